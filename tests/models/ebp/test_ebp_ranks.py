"""The rank transformation."""

import numpy as np
import pytest
from ebp_data import AVERAGES, CENSUS, LINE, SAMPLE, conditional, ebp, same
from numpy.testing import assert_allclose
from scipy import stats

import smallarea as sa
from smallarea.models.ebp import ranks
from smallarea.models.ebp.ranks import RankScale


def scores(sample, weights):
    order = np.argsort(sample["y"].to_numpy())
    w = weights[order] / weights.sum()
    return stats.norm.ppf(np.cumsum(w) - w / 2), sample["y"].to_numpy()[order]


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_fit_is_to_the_normal_scores_of_weighted_ranks(weights):
    fit = ebp(transform="rank", weights=weights)
    t, _ = scores(SAMPLE, np.ones(len(SAMPLE)) if weights is None else SAMPLE["w"].to_numpy())
    assert_allclose(np.sort(fit.fitted + fit.residuals), t, atol=1e-12)
    assert "loglik" not in fit.statistics


@pytest.mark.parametrize("threshold", [LINE, "line"])
def test_averages_match_plain_interpolation(threshold):
    census = CENSUS.assign(line=LINE if threshold == LINE else LINE + 2.0 * CENSUS["members"])
    fit = ebp(census=census, transform="rank", indicators=AVERAGES, threshold=threshold)
    mu, covariance = conditional(fit, SAMPLE, census)
    s, z, (t, values) = (
        np.diag(covariance) ** 0.5,
        np.linspace(-7, 7, 2801),
        scores(SAMPLE, np.ones(len(SAMPLE))),
    )
    y, mass = np.interp(mu[:, None] + s[:, None] * z, t, values), stats.norm.pdf(z) * (z[1] - z[0])
    gap = np.maximum(1 - y / census[["line"]].to_numpy(), 0)
    poor = stats.norm.cdf(np.interp(census["line"], values, t), mu, s)
    for name, own in {
        "mean": y @ mass,
        "head_count": poor,
        "poverty_gap": gap @ mass,
        "poverty_severity": gap**2 @ mass,
    }.items():
        assert_allclose(fit[name].estimates["estimate"], own.reshape(12, -1).mean(axis=1), rtol=1e-3)


def test_tied_values_keep_their_share_on_either_side_of_a_line():
    y = np.concatenate([np.zeros(300), np.linspace(1, 9, 300), np.full(200, 10.0), np.linspace(11, 20, 200)])
    scale, t = RankScale.of(y, np.ones(1000))
    assert t[0] == pytest.approx(stats.norm.ppf(0.15))
    lines = np.array([0, 0.5, 10, 10.5, 20.5])
    assert_allclose(stats.norm.cdf(scale.cut(lines)), [0, 0.3, 0.6, 0.8, 1], atol=1.5e-3)
    assert_allclose(scale.inverse(t)[[0, 450, 700, 900]], y[[0, 450, 700, 900]], rtol=1e-5)
    assert any(
        "same response, 0" in note
        for note in ebp(SAMPLE.assign(y=SAMPLE["y"] * (SAMPLE["x"] > 0)), transform="rank").notes
    )


def test_each_replicate_has_its_own_scale():
    rng = np.random.default_rng(0)
    scales = [RankScale.of(rng.lognormal(size=50), np.ones(50))[0] for _ in range(3)]
    both = scales[0].with_numbers(np.array([own.numbers for own in scales])).take(slice(1, 3), 1)
    t = rng.normal(size=(2, 9)).clip(-2, 2)
    assert_allclose(both.inverse(t), [own.inverse(row) for own, row in zip(scales[1:], t, strict=True)])
    assert_allclose(both.forward(both.inverse(t)), t, atol=1e-9)


def test_the_rough_cells_of_the_replicates_leave_the_mse_as_it_is(monkeypatch):
    options = {"transform": "rank", "indicators": AVERAGES, "mse": sa.Bootstrap(10)}
    rough = ebp(**options).estimates
    monkeypatch.setitem(ranks._CELLS, False, 256)
    assert_allclose(rough["se"], ebp(**options).estimates["se"], rtol=0.02)


def test_units_and_row_order_do_not_matter():
    options = {"transform": "rank", "indicators": ["head_count", "gini"], "mse": sa.Bootstrap(5), "draws": 5}
    options |= {"unit_id": "id", "weights": "w"}
    fit = ebp(**options)
    same(ebp(SAMPLE[::-1].eval("y = y * 1e6"), CENSUS[::-1], threshold=LINE * 1e6, **options), fit, rtol=1e-6)
    table = fit.estimates
    assert ((table["lower"] >= 0) & (table["lower"] < table["upper"]) & (table["upper"] <= 1)).all()
