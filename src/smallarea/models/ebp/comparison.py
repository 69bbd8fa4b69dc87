"""Whether the covariates mean the same in the sample and in the census."""

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.notes import warn
from smallarea.models.ebp.layout import Layout
from smallarea.models.ebp.model import Model
from smallarea.numerics.indicators import ratio

# A difference is reported when it is both too large for chance and large enough to matter.
STANDARD_ERRORS = 4.0
STANDARD_DEVIATIONS = 0.1
SPREAD_FACTOR = 5.0


def compare_covariates(model: Model, x: Floats, centre: Floats, layout: Layout) -> pd.DataFrame:
    """Each column's mean and spread on both sides, with a warning for those that differ.

    `x` is the sample's design, in the model's order. Each sampled unit is compared with the census mean of
    its own area, so a sample that favours some areas raises no alarm.
    """
    units = np.bincount(layout.cells.area, layout.units)
    area_means = layout.area_sums / np.maximum(units, 1)[:, None]
    whole = layout.area_sums.sum(axis=0) / units.sum()
    census_sd = np.sqrt(np.maximum(layout.squares / units.sum() - whole**2, 0))
    area = layout.matched[model.codes]
    shares = (np.ones(len(x)) if model.weights is None else model.weights) * (area >= 0)
    shares /= shares.sum()
    sample_mean, census_mean = shares @ x, shares @ area_means[area] + centre
    sample_sd = np.sqrt(shares @ (x - sample_mean) ** 2)
    gap, pooled = sample_mean - census_mean, np.sqrt((sample_sd**2 + census_sd**2) / 2)
    # Samples come in clusters, which the spread between areas reflects.
    parts = (x - centre - area_means[area] - gap) * shares[:, None]
    between = np.array([(np.bincount(model.codes, column) ** 2).sum() for column in parts.T])
    se = np.sqrt(np.maximum(between, pooled**2 * (shares @ shares)))
    table = pd.DataFrame(
        {
            "sample_mean": sample_mean,
            "census_mean": census_mean,
            "sample_sd": sample_sd,
            "census_sd": census_sd,
            "difference": ratio(gap, pooled),
            "z": ratio(gap, se),
        },
        index=pd.Index(model.sample.encoding.columns, name="term"),
    )[np.ptp(x, axis=0) > 0]
    moved = (table["z"].abs() > STANDARD_ERRORS) & (table["difference"].abs() > STANDARD_DEVIATIONS)
    spreads = table[["sample_sd", "census_sd"]]
    comparable = (layout.matched >= 0).all() & (table["sample_sd"] > 0)
    table["differs"] = moved | (comparable & (spreads.max(axis=1) > SPREAD_FACTOR * spreads.min(axis=1)))
    _report(table[table["differs"]])
    return table


def _report(differing: pd.DataFrame) -> None:
    if not len(differing):
        return
    worst = differing.loc[differing["difference"].abs().sort_values(ascending=False).index[:6]]
    shown = "; ".join(
        f"{row.Index} has mean {row.sample_mean:.4g} (sd {row.sample_sd:.3g}) in the sample and "
        f"{row.census_mean:.4g} (sd {row.census_sd:.3g}) in the census"
        for row in worst.itertuples()
    )
    more = f"; and {len(differing) - len(worst)} more" if len(differing) > len(worst) else ""
    warn(
        f"The covariates differ between the sample and the census: {shown}{more}. Check that both use the "
        "same units, codes and definitions, and give weights= if the design explains it; otherwise the "
        "estimates are biased. See tables['covariate_comparison']."
    )
