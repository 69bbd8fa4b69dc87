"""The estimates of `sa.ebp`, against dense algebra and plain simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from ebp_data import AVERAGES, CENSUS, LINE, RANKED, SAMPLE, conditional, country, design, ebp, same
from numpy.testing import assert_allclose
from scipy import optimize, stats

import smallarea as sa
from smallarea.inputs.indicators import parse_indicators
from smallarea.models.ebp import job
from smallarea.numerics.indicators import Distribution

ROOTED = SAMPLE.assign(y=(0.4 + 0.88 * np.log(SAMPLE["y"])) ** 2.5)
INVERSES = {
    None: lambda t, _: t,
    "log": lambda t, _: np.exp(t),
    "box_cox": lambda t, lam: np.maximum(1 + lam * t, 1e-30) ** (1 / lam),
    "dual": lambda t, lam: (lam * t + np.sqrt(1 + (lam * t) ** 2)) ** (1 / lam),
    "log_shift": lambda t, lam: np.exp(t) - lam,
}
FORWARDS = {
    "box_cox": (lambda y, lam: (y**lam - 1) / lam, lambda y, lam: y ** (lam - 1), (0.01, 1)),
    "dual": (
        lambda y, lam: (y**lam - y**-lam) / (2 * lam),
        lambda y, lam: (y ** (lam - 1) + y ** (-lam - 1)) / 2,
        (0.01, 1),
    ),
    "log_shift": (
        lambda y, lam: np.log(y + lam),
        lambda y, lam: 1 / (y + lam),
        (-0.9 * ROOTED["y"].min(), 20),
    ),
}


def unit_means(fit, transform, sample, census, line=LINE):
    """Each census unit's expected y and poverty measures, by a fine midpoint rule."""
    mu, covariance = conditional(fit, sample, census)
    z = np.linspace(-8, 8, 1601)
    y = INVERSES[transform](
        mu[:, None] + np.sqrt(np.diag(covariance))[:, None] * z, fit.parameters.get("lambda")
    )
    gap, mass = np.maximum(1 - y / np.reshape(line, (-1, 1)), 0), stats.norm.pdf(z) * (z[1] - z[0])
    lines = np.broadcast_to(line, len(mu))
    cut = [np.interp(own, row, z) for own, row in zip(lines, y, strict=True)]
    columns = {"mean": y @ mass, "poverty_gap": gap @ mass, "poverty_severity": gap**2 @ mass}
    return pd.DataFrame({**columns, "head_count": stats.norm.cdf(cut)}, index=census.index)


def check_averages(fit, values, groups, weights):
    totals = values.mul(weights, axis=0).groupby(groups).sum()
    for name in values:
        assert_allclose(
            fit[name].estimates["estimate"], totals[name] / weights.groupby(groups).sum(), rtol=1e-4
        )
    assert_allclose(fit["total"].estimates["estimate"], totals["mean"], rtol=1e-4)


@pytest.mark.parametrize("transform", INVERSES)
def test_averages_match_the_dense_conditional_distribution(transform):
    fit = ebp(ROOTED, transform=transform, indicators=AVERAGES, census_weights="members")
    check_averages(fit, unit_means(fit, transform, ROOTED, CENSUS), CENSUS["area"], CENSUS["members"])
    assert "simulation_error" not in fit.estimates
    assert fit["mean"].estimates["in_sample"].tolist() == [True] * 9 + [False] * 3


@pytest.mark.parametrize("level", ["area", "village", "region", "kind"])
def test_two_effects_linked_units_and_a_column_of_lines_at_any_level(level):
    census = CENSUS.assign(line=np.where(CENSUS["kind"] == "city", 20.0, 12.0))
    sample = SAMPLE[SAMPLE["village"] % 4 != 0]
    options = {"subarea": "village", "unit_id": "id", "threshold": "line", "aggregate_to": level}
    fit = ebp(sample, census, indicators=AVERAGES, census_weights="members", **options)
    values = unit_means(fit, "log", sample, census, census["line"].to_numpy())
    gap = np.maximum(1 - sample["y"] / census["line"][sample.index], 0)
    values.loc[sample.index] = np.column_stack([sample["y"], gap, gap**2, gap > 0])
    check_averages(fit, values, census[level], census["members"])
    counts = sample.groupby(level).size().reindex(fit["mean"].estimates.index, fill_value=0)
    assert fit["mean"].estimates["n"].tolist() == counts.tolist()


@pytest.mark.parametrize("name", FORWARDS)
def test_lambda_maximises_the_scaled_restricted_likelihood(name):
    forward, slope, bounds = FORWARDS[name]
    y, x = ROOTED["y"].to_numpy(), design(ROOTED)
    shared, vectors = np.linalg.eigh(ROOTED["area"].to_numpy()[:, None] == ROOTED["area"].to_numpy())

    def deviance(point):
        t, v = forward(y, point[0]) / stats.gmean(slope(y, point[0])), 1 + np.exp(point[1]) * shared
        xs, ts = vectors.T @ x / np.sqrt(v)[:, None], vectors.T @ t / np.sqrt(v)
        rss = np.linalg.lstsq(xs, ts)[1][0]
        return (len(y) - 4) * np.log(rss) + np.log(v).sum() + np.linalg.slogdet(xs.T @ xs)[1]

    best = optimize.minimize(
        deviance, [np.mean(bounds), 0], method="Nelder-Mead", tol=1e-9, bounds=[bounds, (-9, 9)]
    ).x[0]
    fit = ebp(ROOTED, transform=name)
    assert fit.parameters["lambda"] == pytest.approx(best, rel=1e-5)
    assert_allclose(fit.fitted + fit.residuals, forward(y, fit.parameters["lambda"]))
    profile = fit.tables["lambda_profile"]
    assert profile["lambda"].is_monotonic_increasing
    assert profile["lambda"][profile["loglik"].idxmax()] == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_fit_is_that_of_nested_error_on_the_transformed_scale(weights):
    fit = ebp(transform=sa.BoxCox(0.3), weights=weights)
    sample = SAMPLE.assign(y=(SAMPLE["y"] ** 0.3 - 1) / 0.3)
    plain = sa.nested_error("y ~ x + kind", sample, area="area", census=CENSUS, weights=weights)
    pd.testing.assert_frame_equal(fit.coefficients, plain.coefficients, rtol=1e-6)
    assert_allclose(fit.parameters[["sigma2_u", "sigma2_e"]], plain.parameters[["sigma2_u", "sigma2_e"]])
    assert_allclose(fit.residuals, plain.residuals, atol=1e-9)
    assert "lambda_profile" not in fit.tables


def drawn(fit, sample, census, rows, draws, linked):
    """The indicators of populations drawn from the dense conditional distribution."""
    part = census[rows]
    mu, covariance = conditional(fit, sample, part)
    y = np.exp(
        mu + np.random.default_rng(1).standard_normal((draws, len(mu))) @ np.linalg.cholesky(covariance).T
    )
    if linked:
        y = np.where(part.index.isin(sample.index), sample["y"].reindex(part.index), y)
    spread = Distribution.of(y, part["members"].to_numpy(float))
    return np.array([spread.evaluate(indicator) for indicator in parse_indicators(RANKED)[0]])


@pytest.mark.parametrize(
    "options", [{}, {"subarea": "village", "unit_id": "id"}, {"aggregate_to": "region"}], ids=str
)
@pytest.mark.parametrize("mixed", [False, True])
def test_gini_and_quantiles_match_plain_simulation(options, mixed, monkeypatch):
    level = options.get("aggregate_to", "area")
    sample, census = country(size=(1440 if mixed else 60) // (3 if level == "region" else 1))
    monkeypatch.setattr(job, "LARGE_PER_DRAW", 0)
    monkeypatch.setattr(job, "LARGE", 900)
    fit = ebp(sample, census, indicators=RANKED, census_weights="members", draws=400, **options)
    assert ("mixture" in fit.summary()) == mixed
    for label in census[level].iloc[[0, -1]]:
        values = drawn(fit, sample, census, census[level] == label, 1500, "unit_id" in options)
        found = fit.estimates.xs(label, level=1)
        noise = np.hypot(found["simulation_error"], values.std(axis=1) / 1500**0.5)
        assert (
            np.abs(found["estimate"] - values.mean(axis=1)) < 3.5 * noise + 0.002 * mixed * found["estimate"]
        ).all()
        if not mixed:
            assert_allclose(found["simulation_error"], values.std(axis=1) / 20, rtol=0.2)
        elif not options:
            assert (found["simulation_error"] == 0).all()


def test_a_quantile_beyond_the_last_unit_is_the_expected_maximum():
    sample, census = country(areas=4, sampled=4, size=1000)
    far = ebp(sample, census, indicators=["quantile_99.99", {"most": lambda y, w: y.max()}])
    assert_allclose(far["quantile_99.99"].estimates["estimate"], far["most"].estimates["estimate"])
    assert "mixture" in ebp(sample, census, indicators="quantile_95").summary()


def test_own_indicator_agrees_with_the_closed_form():
    own = {"poor": lambda y, w: np.average(y < LINE, weights=w), "heads": lambda y, w: w.sum()}
    fit = ebp(indicators=["head_count", own], census_weights="members", draws=300)
    exact, found = fit["head_count"].estimates, fit["poor"].estimates
    assert (np.abs(found["estimate"] - exact["estimate"]) < 4 * found["simulation_error"]).all()
    assert_allclose(fit["heads"].estimates["estimate"], exact["size"])
    same(pickle.loads(pickle.dumps(fit)), fit)


def test_counts_stand_for_repeated_rows():
    cells = CENSUS.assign(count=np.arange(len(CENSUS)) % 4)
    options = {"indicators": ["mean", "poverty_gap", "gini"], "census_weights": "members", "draws": 10}
    expanded = cells.loc[cells.index.repeat(cells["count"])]
    same(ebp(census=cells, census_counts="count", **options), ebp(census=expanded, **options))
    options["mse"] = sa.Bootstrap(5)
    same(ebp(census=cells, census_counts="count", **options), ebp(census=expanded, **options), rtol=2e-3)


def test_thresholds():
    median = Distribution.of(SAMPLE["y"].to_numpy(), SAMPLE["w"].to_numpy()).quantile(0.5)
    default = ebp(threshold=None, weights="w")
    assert default.statistics["threshold"] == pytest.approx(0.6 * median)
    same(default, ebp(threshold=0.6 * float(median), weights="w"))
    same(ebp(threshold=lambda y: y.mean() / 2), ebp(threshold=SAMPLE["y"].mean() / 2))


@pytest.mark.parametrize("transform", [None, "log", "box_cox", "log_shift", sa.BoxCox(-1.5)], ids=str)
def test_units_do_not_matter(transform):
    options = {"indicators": ["mean", "head_count", "median"], "draws": 5, "mse": sa.Bootstrap(5)}
    before = ebp(ROOTED, transform=transform, **options).estimates
    sample, census = ROOTED.eval("x = x * 1e-9\ny = y * 1e9"), CENSUS.eval("x = x * 1e-9")
    after = ebp(sample, census, transform=transform, threshold=LINE * 1e9, **options).estimates
    factor = np.repeat([1e9, 1, 1e9], 12)
    for column in ("estimate", "se", "lower", "upper"):
        assert_allclose(after[column] / factor, before[column], rtol=1e-5, atol=1e-9)


def test_a_response_that_is_not_positive_is_shifted():
    sample = SAMPLE.assign(y=SAMPLE["y"] - 10)
    shift = 0.1 * sample["y"].abs().median() - sample["y"].min()
    fit = ebp(sample)
    assert fit.parameters["shift"] == pytest.approx(shift)
    assert any("shift" in note for note in fit.notes)
    same(fit, ebp(sample, transform=sa.LogShift(shift)))


def test_a_negative_lambda_is_capped_and_said():
    fit = ebp(transform=sa.BoxCox(-0.7), indicators=["mean", "gini"], mse=sa.Bootstrap(5), draws=5)
    assert any("infinite" in note and "capped" in note for note in fit.notes)
    assert np.isfinite(fit.estimates[["estimate", "mse"]]).all(axis=None)
    assert (fit["mean"].estimates["estimate"] < 10 * SAMPLE["y"].max()).all()
    assert not ebp(transform=sa.BoxCox(-0.7), indicators="head_count").notes


def test_a_covariate_that_only_the_census_has_is_taken_by_area():
    sample, census = (
        table.assign(light=table["area"].str[1:].astype(float) ** 0.5) for table in (SAMPLE, CENSUS)
    )
    same(ebp(SAMPLE, census, "y ~ x + light"), ebp(sample, census, "y ~ x + light"))


def test_inputs_are_left_alone():
    sample, census = SAMPLE.copy(), CENSUS.copy()
    ebp(sample, census, indicators=["gini", "mean"], unit_id="id", mse=sa.Bootstrap(2), draws=2)
    assert sample.equals(SAMPLE) and census.equals(CENSUS)


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_effects_and_their_errors_are_those_of_nested_error(weights):
    sample = SAMPLE.assign(w=1.0 + np.arange(len(SAMPLE)) % 3)
    effects = ebp(formula="y ~ x", sample=sample, transform=None, weights=weights).random_effects
    linear = sa.nested_error("y ~ x", sample, census=CENSUS, area="area", weights=weights)
    assert_allclose(effects, linear.random_effects.loc[effects.index])


def test_benchmarking_to_a_survey_leaves_the_gini_as_it_is():
    options = {"indicators": ["mean", "gini"], "threshold": None}
    fit, survey = ebp(draws=3, **options), sa.direct("y", sa.Survey(SAMPLE), **options)
    adjusted = sa.benchmark(fit, survey)
    assert "leaves 'gini' as estimated" in adjusted.notes[-1]
    assert_allclose(adjusted["gini"].estimates["estimate"], fit["gini"].estimates["estimate"])
    assert_allclose(sa.aggregate(adjusted["mean"]).estimates["estimate"], SAMPLE["y"].mean())


@pytest.mark.parametrize("indicators", ["head_count", ["mean", "head_count"]])
def test_another_poverty_line_is_noted_in_targets_and_comparisons(indicators):
    fit, survey = ebp(indicators=indicators), sa.Survey(SAMPLE)
    for line in (LINE, 1.1 * LINE):
        whole, by_area = (
            sa.direct("y", survey, area=area, indicators=indicators, threshold=line)
            for area in (None, "area")
        )
        made = [sa.benchmark(fit, whole), sa.compare({"direct": by_area, "model": fit})]
        made.append(sa.benchmark(sa.aggregate(fit), whole))
        noted = [any("The poverty line is" in note for note in one.notes) for one in made]
        assert noted == [line != LINE] * 3
