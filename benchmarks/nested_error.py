"""The nested error model on a million sampled rows in 3,000 areas, with 15 covariates.

python benchmarks/nested_error.py [--full]
"""

import sys

import numpy as np
import pandas as pd
from harness import peak_megabytes, report, seconds

import smallarea as sa

COVARIATES = [f"x{j}" for j in range(15)]
FORMULA = "y ~ " + " + ".join(COVARIATES)


def simulated(rows, areas):
    """A sample with areas of unequal size in random order, and the table of means."""
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 0.8, areas)
    codes = rng.choice(areas, rows, p=shares / shares.sum())
    labels = pd.Series([f"{i:05}" for i in range(areas)])
    means = pd.DataFrame(rng.normal(0, 0.5, (areas, len(COVARIATES))), columns=COVARIATES)
    sample = pd.DataFrame(
        {name: means[name].to_numpy()[codes] + rng.normal(size=rows) for name in COVARIATES}
    )
    y = sample.sum(axis=1) + 0.3 * rng.normal(size=areas)[codes] + rng.normal(size=rows)
    sample = sample.assign(y=y, area=labels.array.take(codes), w=rng.uniform(1, 5, rows))
    return sample, means.assign(area=labels, N=20 * (1 + np.bincount(codes, minlength=areas)))


def main():
    sample, means = simulated(1_000_000, 3_000)

    def timed(**options):
        return seconds(
            lambda: sa.nested_error(FORMULA, sample, area="area", means=means, size="N", **options)
        )

    fit = timed()
    report("nested error, 1,000,000 rows in 3,000 areas, analytic MSE", fit, 2)
    report("  1,000 parametric replicates, on top of that", timed(mse=sa.Bootstrap(1000)) - fit, 5)
    report("  with survey weights", timed(weights="w"))
    report('  method="bayes"', timed(method="bayes"))
    report('  method="henderson", with survey weights', timed(method="henderson", weights="w"))
    report("  a model for the variances, with three terms", timed(error_model="x0 + x1 + x2"))
    if "--full" in sys.argv:
        report("  200 wild replicates", timed(mse=sa.Bootstrap(200, "wild")))
        report("  200 parametric replicates with survey weights", timed(weights="w", mse=sa.Bootstrap(200)))
    report("  peak memory, the sample included", peak_megabytes(), unit="MB")


if __name__ == "__main__":
    main()
