"""A covariance structure that is defined wholly here, and registered by one line, gets all the rest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from spacetime_data import dense_mse, dense_predictor

import smallarea as sa
from smallarea.base.kinds import kind
from smallarea.models.fay_herriot.correlated.structure import Grid, Structure
from smallarea.models.fay_herriot.correlated.terms import BlockStructure, Term
from smallarea.models.fay_herriot.structures import STRUCTURES


@kind("test-regional")
@dataclass(frozen=True)
class Regional:
    """The areas of a region share an effect, and each has one of its own."""

    column: str


def regional(option, data, grid):
    region = pd.factorize(data.table[option.column], sort=True)[0]
    slot = pd.Series(data.ranks[0]).groupby(region).rank().to_numpy(dtype=int) - 1
    size = slot.max() + 1
    terms = [Term("sigma2_region", np.ones((size, size))), Term("sigma2_u", np.eye(size))]
    return Grid(region, slot, grid.errors, BlockStructure(size, terms))


SENTENCE = "Areas borrow from their region."
REGIONAL = Structure("regional", "Regional Fay-Herriot model", SENTENCE, regional, links_areas=True)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(STRUCTURES, Regional, REGIONAL)


def areas():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 2)), columns=["x", "z"])
    table = table.assign(area=range(101, 161), region=rng.integers(12, size=60), v=rng.uniform(0.3, 1, 60))
    y = 20 + table.x + 1.5 * rng.normal(size=12)[table.region] + rng.normal(scale=np.sqrt(1 + table.v))
    return table.assign(y=y.mask(table.index < 3), people=1.0)


def fit(table=None, formula="y ~ x", **options):
    table = areas() if table is None else table
    return sa.fay_herriot(formula, table, area="area", variance="v", effects=Regional("region"), **options)


def test_it_gets_reml_and_the_analytic_mse():
    table, result = areas(), fit()
    y, psi, x = table.y.to_numpy(), np.diag(table.v), np.column_stack([np.ones(60), table.x])
    contrasts = np.linalg.svd(x[3:])[0][:, 2:]

    def covariance(theta):
        return theta[0] * np.equal.outer(*[table.region.to_numpy()] * 2) + theta[1] * np.eye(60)

    def deviance(logs):
        v, z = contrasts.T @ (covariance(np.exp(logs)) + psi)[3:, 3:] @ contrasts, contrasts.T @ y[3:]
        return np.linalg.slogdet(v)[1] + z @ np.linalg.solve(v, z)

    theta = result.parameters[["sigma2_region", "sigma2_u"]].to_numpy()
    assert_allclose(theta, np.exp(optimize.minimize(deviance, [0, 0]).x), rtol=1e-4)
    assert_allclose(result.estimates.estimate, dense_predictor(y, x, covariance(theta), psi)[0])
    assert_allclose(result.estimates.mse, dense_mse(y, x, covariance, theta, psi, np.eye(60)), rtol=1e-5)


@pytest.mark.parametrize("way", ["parametric", "residual"])
def test_it_gets_the_bootstrap_in_any_row_order(way):
    option = sa.Bootstrap(40, way)
    found = fit(mse=option).estimates.mse
    assert found.mean() == pytest.approx(fit().estimates.mse.mean(), rel=0.15)
    assert_allclose(fit(areas()[::-1], mse=option).estimates.mse[found.index], found, rtol=1e-4)


def test_it_gets_every_tool_also_after_being_stored(tmp_path):
    sa.save(original := fit(formula="y ~ x + z"), tmp_path / "fit.sae")
    result, plain = (
        sa.load(tmp_path / "fit.sae"),
        sa.fay_herriot("y ~ x + z", areas(), area="area", variance="v"),
    )
    assert sa.criteria(result, replicates=5)["aic"] < sa.criteria(plain)["aic"] - 10
    assert list(sa.select(result, criterion="bic").coefficients.index) == ["Intercept", "x"]
    assert sa.cross_validate(result, folds=5).score < sa.cross_validate(plain, folds=5).score
    assert sa.diagnose(result)["area_effects_p"] < 1e-6 and len(sa.diagnose(result).influence) == 57
    whole = sa.aggregate(result, sizes="people").estimates
    assert_allclose(whole.mse, original.covariance().to_numpy().mean())
    assert sa.benchmark(result, 21, sizes="people").estimates.estimate.mean() == pytest.approx(21)
    assert_allclose(sa.draws(result, 5), sa.draws(original, 5))
    assert sa.exceedance(result, 20).shape[0] == sa.ranks(result).shape[0] == len(sa.pairwise(result)) == 60
    assert len(sa.compare({"regional": result, "plain": plain}).summary()) > 0
    sa.export(result, tmp_path / "fit.csv")
    sa.report(result, tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert SENTENCE in page and "Regional Fay-Herriot model" in page and "sigma2_region" in page


def test_what_it_does_not_get_is_refused():
    with pytest.raises(sa.InputError, match="for regional effects use method 'reml' or 'ml'"):
        fit(method="robust")
    with pytest.raises(sa.InputError, match="regional effects cannot be combined with time="):
        fit(time=sa.AR1("region"))
