"""Against the values that sae, emdi and hbsae computed on simulated data: see reference/make.R."""

from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa

FOLDER = Path(__file__).parent / "reference"
AREAS, EDGES, SAMPLE, MEANS, VALUES = (
    pd.read_csv(FOLDER / f"{name}.csv", comment="#")
    for name in ("areas", "edges", "sample", "means", "values")
)
NOISE = sa.MeasurementError({"noisy_x1": "noise", "noisy_x2": "noise"})


def by_area(formula="y ~ x1 + x2", variance="v", **options):
    return sa.fay_herriot(formula, AREAS, area="area", variance=variance, **options)


def by_unit(**options):
    return sa.nested_error("y ~ x1 + x2", SAMPLE, area="area", means=MEANS, size="size", **options)


def spatial():
    back = EDGES.rename(columns={"area": "neighbor", "neighbor": "area"})
    return by_area("spatial ~ x1 + x2", effects=sa.SAR(sa.Graph.from_edges(pd.concat([EDGES, back]))))


def direct():
    survey, sizes = sa.Survey(SAMPLE, weights="weight"), MEANS.set_index("area")["size"]
    return sa.direct("y", survey, area="area", sizes=sizes, variance="poisson")


# Each case has the relative tolerance that the peer's own precision allows.
CASES = {
    "sae_reml": (by_area, 1e-8),
    "sae_ml": (partial(by_area, method="ml"), 1e-8),
    "sae_fh": (partial(by_area, method="fay_herriot"), 1e-8),
    "sae_direct": (direct, 1e-8),
    "sae_sar": (spatial, 1e-5),  # our traces are finite differences
    "sae_nested": (by_unit, 1e-6),  # lme4's optimiser
    # emdi finds the variance to within about 1e-4, whatever its size; a transformation makes it small.
    "emdi_amrl": (partial(by_area, method="amrl"), 1e-4),
    "emdi_log": (partial(by_area, "income ~ x1 + x2", "income_v", transform="log"), 1e-3),
    "emdi_arcsin": (partial(by_area, "share ~ x1 + x2", None, transform=sa.Arcsin("n_eff")), 1e-3),
    "emdi_robust": (partial(by_area, "outlying ~ x1 + x2", method="robust"), 1e-6),
    "emdi_measurement_error": (partial(by_area, "y ~ noisy_x1 + noisy_x2", method=NOISE), 1e-6),
    "hbsae_area": (partial(by_area, method="bayes"), 1e-4),  # it pins σ²ₑ at 1 by a prior, so not exactly
    "hbsae_unit": (partial(by_unit, method="bayes"), 1e-5),  # the two quadratures
}


def test_every_reference_is_used():
    assert set(VALUES["case"]) == set(CASES)


@pytest.mark.parametrize("case", CASES)
def test_agrees(case):
    fit, tolerance = CASES[case]
    ours, theirs = fit().estimates.sort_index(), VALUES[VALUES["case"] == case]
    assert_allclose(ours["estimate"], theirs["estimate"], rtol=tolerance)
    if theirs["mse"].notna().any():
        assert_allclose(ours["mse"], theirs["mse"], rtol=tolerance)
