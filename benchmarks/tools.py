"""Selection, benchmarking and the other tools, on simulated areas."""

import numpy as np
import pandas as pd
from harness import peak_megabytes, report, seconds

import smallarea as sa


def areas(count, covariates, groups):
    """Correlated covariates, of which five matter."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count, covariates)) + 0.5 * rng.normal(size=(count, 1))
    variance = rng.lognormal(0, 0.8, count)
    y = 50 + x[:, :5] @ [1, -0.8, 0.5, 0.3, 0.2] + rng.normal(size=count) * np.sqrt(1 + variance)
    columns = {
        "id": [f"{i:06d}" for i in range(count)],
        "y": y,
        "v": variance,
        "size": rng.integers(500, 9000, count),
        "region": rng.integers(groups, size=count),
        "county": rng.integers(3143, size=count),
        "kind": rng.integers(6, size=count),
    }
    return pd.DataFrame({**columns, **{f"x{j}": x[:, j] for j in range(covariates)}})


def model(table, covariates):
    formula = "y ~ " + " + ".join(f"x{j}" for j in range(covariates))
    return sa.fay_herriot(formula, table, area="id", variance="v")


def choosing():
    table = areas(3143, 300, 50)
    full, small = model(table, 30), model(table, 5)
    report("Reference: one fit with 30 covariates, 3,143 areas", seconds(lambda: model(table, 30), 0.5))
    for direction in ("backward", "forward", "both"):
        taken = seconds(lambda direction=direction: sa.select(full, direction=direction))
        report(f"Stepwise selection among 30 covariates, 3,143 areas, {direction}", taken, 2)
    scope = [f"x{j}" for j in range(300)]
    report(
        "Lasso among 300 covariates, 3,143 areas",
        seconds(lambda: sa.select(small, direction="lasso", scope=scope)),
    )
    report("Criteria with 1,000 replicates, 3,143 areas", seconds(lambda: sa.criteria(small, 1000)))
    report("Diagnostics, 3,143 areas", seconds(lambda: sa.diagnose(small)))
    report("Cross-validation in 10 folds, 3,143 areas", seconds(lambda: sa.cross_validate(small)))


def reconciling():
    table = areas(85_000, 5, 50)
    fit = model(table, 5)

    def targets(by):
        return (table["y"] * table["size"]).groupby(table[by]).sum() / table.groupby(by)["size"].sum()

    regional = {"target": targets("region"), "by": "region", "sizes": "size"}
    for method, mse in [
        ("ratio", "model"),
        ("difference", "model"),
        ("mse", "model"),
        ("covariance", "exact"),
    ]:
        taken = seconds(
            lambda method=method, mse=mse: sa.benchmark(fit, method=method, mse=mse, **regional), 1
        )
        report(f"Benchmarking 85,000 areas to 50 regions, {method}, mse={mse}", taken, 1)
    both = [regional["target"], targets("kind")]
    taken = seconds(lambda: sa.benchmark(fit, both, by=["region", "kind"], sizes="size"), 1)
    report("Benchmarking 85,000 areas to 50 regions and 6 kinds at once, ratio", taken)
    counties = targets("county")
    taken = seconds(lambda: sa.benchmark(fit, counties, by="county", sizes="size"), 1)
    report("Benchmarking 85,000 areas to 3,143 counties, ratio", taken)
    report(
        "Aggregating 85,000 areas to 3,143 counties",
        seconds(lambda: sa.aggregate(fit, "county", sizes="size"), 1),
    )


if __name__ == "__main__":
    choosing()
    reconciling()
    report("Peak memory", peak_megabytes(), unit="MB")
