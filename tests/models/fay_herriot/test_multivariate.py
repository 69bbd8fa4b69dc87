"""The model for several responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from spacetime_data import dense_mse, dense_predictor

import smallarea as sa

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")

AREAS = 50
FORMULAS = ["a ~ x", "b ~ x + z", "c ~ 1"]
PAIRS = {("a", "b"): "ab", ("c", "a"): "ac", ("b", "c"): "bc"}
STRUCTURES = ["diagonal", "ar1", "heteroscedastic_ar1", "unstructured"]


def responses():
    """Area 0 has no response, and some others lack one or two."""
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"area": np.arange(AREAS), "x": rng.normal(size=AREAS), "z": rng.normal(size=AREAS)})
    deviations = rng.uniform(0.4, 0.9, (AREAS, 3))
    psi = (0.7 * np.eye(3) + 0.3) * deviations[:, :, None] * deviations[:, None]
    root = np.linalg.cholesky(psi + 1.5 * 0.6 ** np.abs(np.arange(3)[:, None] - np.arange(3)))
    y = 30 + table[["x"]].to_numpy() * [1, 2, 0] + (root @ rng.normal(size=(AREAS, 3, 1)))[..., 0]
    y[rng.random(y.shape) < 0.15] = y[0] = np.nan
    table[["a", "b", "c"]] = y
    for r, s in zip(*np.triu_indices(3), strict=True):
        table["abc"[r] + "abc"[s]] = np.where(np.isnan(y[:, r] + y[:, s]), np.nan, psi[:, r, s])
    return table, np.einsum("irs,ij->risj", psi, np.eye(AREAS)).reshape(3 * AREAS, -1)


TABLE, PSI = responses()
COMPLETE = TABLE.dropna().area.iloc[0]


def fit(table=TABLE, formulas=FORMULAS, **options):
    given = {"variance": {"a": "aa", "b": "bb", "c": "cc"}, "covariance": PAIRS, "structure": "unstructured"}
    return sa.multivariate_fay_herriot(formulas, table, area="area", **{**given, **options})


def sigma(structure, theta):
    if structure == "diagonal":
        return np.diag(theta)
    if structure == "unstructured":
        return theta[np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])]
    variances = theta[:3] if structure == "heteroscedastic_ar1" else theta[[0, 0, 0]]
    spread = np.linalg.inv(np.eye(3) - theta[-1] * np.eye(3, k=-1))
    return spread @ np.diag(variances / [1 - theta[-1] ** 2, 1, 1]) @ spread.T


@pytest.mark.parametrize("structure", STRUCTURES)
def test_estimates_and_mse_match_the_dense_equations(structure):
    result = pickle.loads(pickle.dumps(fit(structure=structure)))
    theta, y, one = (
        result.parameters.to_numpy(),
        TABLE[["a", "b", "c"]].to_numpy().T.ravel(),
        TABLE.assign(k=1),
    )
    x = block_diag(one[["k", "x"]], one[["k", "x", "z"]], one[["k"]])

    def covariance_at(at):
        return np.kron(sigma(structure, at), np.eye(AREAS))

    estimate, _, beta = dense_predictor(y, x, covariance_at(theta), PSI)
    assert result.notes == ()
    assert result.estimates.index.names == ["response", "area"]
    assert list(result.estimates.in_sample) == list(~np.isnan(y))
    assert_allclose(result.estimates.estimate, estimate)
    assert_allclose(result.coefficients.estimate, beta)
    assert_allclose(result.tables["effect_covariance"], sigma(structure, theta))
    assert_allclose(
        result.estimates.mse, dense_mse(y, x, covariance_at, theta, PSI, np.eye(len(y))), rtol=1e-6
    )


def test_without_any_correlation_the_responses_are_fitted_apart():
    result = fit(structure="diagonal", covariance=dict.fromkeys(PAIRS, 0), method="ml")
    alone = sa.fay_herriot("b ~ x + z", TABLE, area="area", variance="bb", method="ml")
    assert ["borrow nothing" in note for note in result.notes] == [True]
    for table in ("coefficients", "coefficient_covariance", "random_effects"):
        pd.testing.assert_frame_equal(getattr(result["b"], table), getattr(alone, table), rtol=1e-6)
    pd.testing.assert_series_equal(result["b"].residuals, alone.residuals, rtol=1e-6)
    assert_allclose(result["b"].estimates.mse, alone.estimates.mse, rtol=0.01)
    assert "b ~ x + z" in result["b"].summary()
    assert "a ~ x" not in result["b"].summary()


@pytest.mark.parametrize("mse", ["auto", sa.Bootstrap(4), sa.Bootstrap(4, "residual", bias_corrected=True)])
def test_each_response_may_have_its_own_units_and_the_rows_any_order(mse):
    scaled = TABLE.assign(a=TABLE.a * 1e6, aa=TABLE.aa * 1e12, ab=TABLE.ab * 1e6, ac=TABLE.ac * 1e6)[::-1]
    first, second = fit(mse=mse).estimates, fit(scaled, mse=mse).estimates
    units = np.repeat([1e6, 1, 1], AREAS)
    assert_allclose(second.estimate[first.index], first.estimate * units, rtol=1e-7)
    assert_allclose(second.mse[first.index], first.mse * units**2, rtol=1e-3)


@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_the_bootstraps_agree_with_the_analytic_mse(kind):
    ratio = fit(mse=sa.Bootstrap(60, kind, bias_corrected=True)).estimates.mse / fit().estimates.mse
    assert ratio.mean() == pytest.approx(1, abs=0.06)


def test_a_transformation_carries_the_covariances_to_its_scale():
    y = {name: np.exp(TABLE[name] / 10) for name in "abc"}
    moments = {name: TABLE[name] * y[name[0]] * y[name[1]] / 100 for name in TABLE.columns[-6:]}
    logged, plain = fit(TABLE.assign(**y, **moments), transform="log").estimates, fit().estimates
    assert_allclose(logged.estimate, np.exp(plain.estimate / 10 + plain.mse / 200), rtol=1e-6)


def test_standard_errors_series_and_a_second_table():
    by_area = TABLE.set_index("area")[::-1]
    other = fit(
        TABLE.drop(columns=["x", "z"]).iloc[1:],
        variance=None,
        se={name: np.sqrt(by_area[2 * name]) for name in "abc"},
        covariance={pair: by_area[name] for pair, name in PAIRS.items()},
        covariates=TABLE[["area", "x", "z"]],
    )
    expected = fit().estimates
    assert_allclose(other.estimates.mse[expected.index], expected.mse)


def test_a_direct_result_supplies_the_covariances():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(25), 40)
    rows = pd.DataFrame({"area": area, "w": 1.0, "y": rng.normal(size=25)[area] / 3 + rng.normal(size=1000)})
    survey = sa.Survey(rows, weights="w", strata="area")
    direct = sa.direct("y", survey, area="area", indicators=["mean", "head_count"], threshold=0.1)
    result = sa.multivariate_fay_herriot(["mean ~ 1", "head_count ~ 1"], direct)
    covariance = rows.groupby("area").y.apply(lambda y: y.cov(1.0 * (y < 0.1)) / 40)
    given = sa.multivariate_fay_herriot(
        ["mean ~ 1", "head_count ~ 1"], direct, covariance={("mean", "head_count"): covariance}
    )
    assert_allclose(result.estimates.mse, given.estimates.mse)


def test_notes_name_the_response_or_the_pair():
    table = TABLE.assign(bb=TABLE.bb.mask(TABLE.area == COMPLETE))
    notes = fit(table, covariance={("a", "b"): "ab", ("a", "c"): 0}).notes
    assert notes[0].startswith("For the response 'b': The direct estimate has no sampling variance")
    assert notes[1].startswith("No sampling covariance is given for ('b', 'c'),")


def test_an_exact_response_is_kept():
    table = TABLE.copy()
    table.loc[COMPLETE, ["aa", "ab", "ac"]] = 0
    found = fit(table).estimates.loc["a", COMPLETE]
    assert (found.estimate, found.mse) == (pytest.approx(table.a[COMPLETE]), 0)


def test_a_singular_covariance_of_the_effects_is_a_warning():
    with pytest.warns(sa.SmallAreaWarning, match="singular"):
        fit(TABLE.assign(c=TABLE.a - TABLE.x, cc=TABLE.aa, ac=0.0, bc=0.0))


@pytest.mark.parametrize(
    "values",
    [{"ab": 5}, {"aa": 0}, {"aa": 1, "bb": 1, "cc": 1, "ab": 0.9, "ac": 0.9, "bc": -0.9}],
)
def test_a_covariance_that_is_not_positive_definite_names_the_area(values):
    table = TABLE.copy()
    table.loc[COMPLETE, list(values)] = list(values.values())
    with pytest.raises(sa.InputError, match=rf"not positive definite in area {COMPLETE}\."):
        fit(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formulas": "a ~ x"}, "a list of at least two"),
        ({"formulas": ["a ~ x", "a ~ z"]}, "more than one formula for 'a'"),
        ({"formulas": ["a ~ x", "b ~ w", "c ~ 1"]}, "For the response 'b': There is no column 'w'"),
        ({"variance": "aa"}, "must map each response"),
        ({"variance": {"a": "aa", "b": "bb"}}, "no entry for 'c'"),
        ({"variance": None}, "variance= is missing"),
        ({"covariance": {("a", "d"): "ab"}}, "names 'd', which is not"),
        ({"covariance": {("a", "a"): "ab"}}, "pairs of different responses"),
        ({"covariance": {("a", "b"): "ab", ("b", "a"): "ab"}}, "twice"),
        ({"table": TABLE.assign(ab=TABLE.ab.mask(TABLE.area == COMPLETE))}, f"is missing in area {COMPLETE}"),
        ({"table": TABLE.assign(a=TABLE.a[:25], b=TABLE.b[25:])}, r"for both of \('a', 'b'\)"),
        ({"structure": "unstructred"}, "Did you mean 'unstructured'"),
        ({"method": "amrl"}, "'reml' and 'ml'"),
        ({"mse": "jackknife"}, "'jackknife' is not defined"),
        ({"mse": sa.Bootstrap(kind="wild")}, "'wild bootstrap' is not defined"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sa.InputError, match=message):
        fit(**options)
