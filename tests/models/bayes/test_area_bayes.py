"""The Bayesian Fay-Herriot model against dense algebra on fine grids."""

import pickle

import bayes_reference as ref
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import smallarea as sa

TABLE = ref.area_table()
SEEN = TABLE["y"].notna().to_numpy()
X = np.column_stack([np.ones(19), TABLE["x"]])
LOGS = np.arange(-24, 12, 0.1)
FLAT = np.zeros((2, 2))


def fit(table=TABLE, formula="y ~ x", effects=None, transform=None, **priors):
    options = {"method": sa.Bayes(**priors), "effects": effects, "transform": transform}
    return sa.fay_herriot(formula, table, area="area", variance="psi", **options)


def dense(log_prior, y=TABLE["y"], psi=TABLE["psi"], precision=FLAT, mean=None):
    psi = psi.to_numpy()[SEEN]
    cases = ((log_prior(z) + np.log(0.1), np.exp(z) * np.eye(19), psi, precision) for z in LOGS)
    return ref.DensePosterior(X[SEEN], np.eye(19)[SEEN], np.asarray(y)[SEEN], X, cases, mean)


def assert_matches(result, exact, tolerance, shared=2):
    table, sd = result.estimates, np.sqrt(np.diag(exact.covariance))
    assert_allclose(table["estimate"] / sd, exact.mean / sd, atol=tolerance, rtol=0)
    assert_allclose(
        result.covariance() / np.outer(sd, sd), exact.covariance / np.outer(sd, sd), atol=shared * tolerance
    )
    for name, share in (("lower", 0.025), ("median", 0.5), ("upper", 0.975)):
        assert_allclose(exact.below(table[name].to_numpy()), share, atol=tolerance)
    assert_allclose(sa.exceedance(result, 8.0), 1 - exact.below(8.0), atol=tolerance)
    assert_allclose(result.coefficients["estimate"], exact.weights @ exact.betas, atol=tolerance)
    assert result.statistics["log_marginal_likelihood"] == pytest.approx(
        exact.log_integral, abs=5 * tolerance
    )


@pytest.mark.parametrize(
    ("prior", "log_prior"),
    [
        (None, lambda z: z),
        (sa.PC(2, 0.05), lambda z: ref.pc_log_density(z, 2, 0.05)),
        (stats.invgamma(2).pdf, lambda z: stats.invgamma.logpdf(np.exp(z), 2) + z),
        (lambda a: 7 / (1 + float(a)) ** 2, lambda z: z - 2 * np.log1p(np.exp(z))),
    ],
)
def test_each_prior_gives_the_dense_posterior(prior, log_prior):
    result, exact = fit(prior=prior), dense(log_prior)
    assert_matches(result, exact, 1e-4)
    assert result.statistics["integration_error"] < 1e-4
    summary = result.tables["parameter_posterior"].loc["sigma2_u"]
    assert summary["mean"] == pytest.approx(exact.weights @ np.exp(LOGS), rel=1e-4)
    below = np.interp(np.log(summary[["lower", "median", "upper"]]), LOGS + 0.05, np.cumsum(exact.weights))
    assert_allclose(below, [0.025, 0.5, 0.975], atol=1e-3)
    sds = np.sqrt(np.einsum("kii->ki", exact.beta_covariances))
    assert_allclose(
        exact.weights @ stats.norm.cdf(result.coefficients["lower"], exact.betas, sds), 0.025, atol=1e-4
    )
    assert result.coefficients["p"]["x"] == pytest.approx(
        2 * exact.weights @ stats.norm.cdf(0, exact.betas, sds)[:, 1], rel=1e-3
    )


@pytest.mark.parametrize(
    ("given", "precision"),
    [
        (sa.Normal([8, 1], [[2, 1], [1, 9]]), [[2, 1], [1, 9]]),
        (sa.Normal({"x": 1}, {"x": 9}), [[0, 0], [0, 9]]),
        (sa.Normal(1, [0, 9]), [[0, 0], [0, 9]]),
    ],
)
def test_a_normal_prior_on_the_coefficients(given, precision):
    exact = dense(lambda z: z, precision=np.array(precision, float), mean=np.array([8.0, 1]))
    assert_matches(fit(coefficients=given), exact, 1e-4)


def test_bym2_with_an_island_and_several_components():
    structure = ref.dense_structure(ref.adjacency())
    psi = TABLE["psi"].to_numpy()[SEEN]
    phis, chances = ref.mixing_prior(structure, 0.6, 0.5, step=0.25)
    grid = [
        (z, phi, chance) for z in np.arange(-16, 4, 0.4) for phi, chance in zip(phis, chances, strict=True)
    ]
    cases = (
        (
            ref.pc_log_density(z, 3) + np.log(0.4 * chance),
            np.exp(z) * ((1 - phi) * np.eye(19) + phi * structure),
            psi,
            FLAT,
        )
        for z, phi, chance in grid
    )
    exact = ref.DensePosterior(X[SEEN], np.eye(19)[SEEN], TABLE["y"].to_numpy()[SEEN], X, cases)
    result = fit(effects=sa.BYM2(ref.graph(), sa.PC(0.6, 0.5)), prior=sa.PC(3))
    assert_matches(result, exact, 2e-3, shared=4)  # the engine keeps the correlations of 24 nodes
    assert result.parameters["phi"] == pytest.approx(exact.weights @ np.array(grid)[:, 1], abs=2e-3)
    drawn, sd = sa.draws(result, 6000), result.estimates["se"].to_numpy()
    assert_allclose(drawn.mean() / sd, exact.mean / sd, atol=0.05)
    assert_allclose(drawn.cov() / np.outer(sd, sd), exact.covariance / np.outer(sd, sd), atol=0.08)
    for _, curve in result.tables["prior_posterior"].groupby("parameter"):
        assert curve["posterior"].sum() * np.diff(curve["value"])[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("transform", ["log", "logit", "arcsin"])
def test_moments_are_those_on_the_original_scale(transform):
    t, psi = (TABLE["y"] - 5) / 8, TABLE["psi"] / 64
    inverse, slope = {
        "log": (np.exp, np.exp(t)),
        "logit": (expit, expit(t) * expit(-t)),
        "arcsin": (lambda t: np.sin(np.clip(t, 0, np.pi / 2)) ** 2, np.sin(2 * t)),
    }[transform]
    table = TABLE.assign(y=inverse(t), psi=psi * slope**2, n=1 / (4 * psi))
    result = fit(table, transform=sa.Arcsin("n") if transform == "arcsin" else transform, prior=sa.PC(0.5))
    exact, z = dense(lambda z: ref.pc_log_density(z, 0.5), t, psi), np.linspace(-7, 7, 141)
    values = inverse(np.minimum(exact.means[..., None] + exact.sds[..., None] * z, 100))
    mean, square = (exact.weights @ (values**k @ (0.1 * stats.norm.pdf(z))) for k in (1, 2))
    rows, found = SEEN | (transform != "log"), result.estimates
    assert_allclose(found["estimate"][rows], mean[rows], rtol=1e-4)
    assert_allclose(found["mse"][rows], (square - mean**2)[rows], rtol=1e-3)
    assert_allclose(sa.exceedance(result, found["upper"]), 0.025, atol=1e-6)
    assert_allclose(np.diag(result.covariance()), found["mse"])
    if transform == "log":
        assert_allclose(found["estimate"][~SEEN], found["median"][~SEEN])
        assert "no posterior mean" in " ".join(result.notes)


def test_shares_with_very_wide_posteriors():
    result = fit(TABLE[:6].assign(y=expit(TABLE["y"] - 8), psi=TABLE["psi"] / 100), transform="logit")
    drawn = sa.draws(result, 20_000)
    assert_allclose(result.estimates["estimate"], drawn.mean(), atol=0.01)
    assert_allclose(result.estimates["se"], drawn.std(), rtol=0.03)


def test_dic_and_waic_are_those_of_the_draws():
    result = fit()
    logs = stats.norm.logpdf(
        TABLE["y"][SEEN], sa.draws(result, 20_000).to_numpy()[:, SEEN], np.sqrt(TABLE["psi"][SEEN])
    )
    at_mean = stats.norm.logpdf(result.residuals, 0, np.sqrt(TABLE["psi"][SEEN])).sum()
    assert result.statistics["dic"] == pytest.approx(-4 * logs.mean(0).sum() + 2 * at_mean, abs=0.4)
    waic = -2 * (np.log(np.exp(logs).mean(0)).sum() - logs.var(0).sum())
    assert result.statistics["waic"] == pytest.approx(waic, abs=0.4)


def test_plug_in_variants():
    reml = sa.fay_herriot("y ~ x", TABLE, area="area", variance="psi")
    assert_allclose(fit(ratio="reml").estimates["estimate"], reml.estimates["estimate"], rtol=1e-7)
    mean = fit().parameters["sigma2_u"]
    assert_allclose(fit(ratio="mean").estimates["mse"], fit(ratio=mean).estimates["mse"])
    none = fit(ratio=0).estimates
    assert_allclose(none["estimate"], none["synthetic"])
    assert fit(TABLE.assign(psi=50 * TABLE["psi"]), ratio="reml").parameters["sigma2_u"] == 0


@pytest.mark.parametrize("spatial", [False, True])
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_row_order_and_pickling_do_not_matter(spatial, unit):
    effects = sa.BYM2(ref.graph()) if spatial else None
    other = TABLE.assign(y=TABLE["y"] * unit, psi=TABLE["psi"] * unit**2, x=TABLE["x"] * 1e-9).sample(
        frac=1, random_state=1
    )
    first, second = fit(effects=effects), pickle.loads(pickle.dumps(fit(other, effects=effects)))
    columns = ["estimate", "se", "lower", "median"]
    assert_allclose(second.estimates.sort_index()[columns], unit * first.estimates[columns], rtol=1e-6)
    assert_allclose(sa.draws(second, 20).sort_index(axis=1), unit * sa.draws(first, 20), rtol=1e-6)
    assert not [note for note in second.notes if "prior" in note]


def test_the_default_prior_of_bym2():
    effects, shares = sa.BYM2(ref.graph()), TABLE.assign(y=expit(TABLE["y"] - 9), psi=TABLE["psi"] / 100)
    for table, transform, u in ((TABLE, None, TABLE["y"].std()), (shares, "logit", 1)):
        default, given = (fit(table, "y ~ 1", effects, transform, prior=p) for p in (None, sa.PC(u, 0.01)))
        assert_allclose(default.estimates["mse"], given.estimates["mse"])


def test_areas_that_only_the_graph_has_are_predicted():
    whole = fit(formula="y ~ 1", effects=sa.BYM2(ref.graph()))
    part = fit(TABLE[SEEN], formula="y ~ 1", effects=sa.BYM2(ref.graph()))
    assert_allclose(part.estimates["estimate"].sort_index(), whole.estimates["estimate"])


@pytest.mark.parametrize("spatial", [False, True])
@pytest.mark.parametrize("transform", [None, "logit"])
def test_a_variance_of_zero_keeps_the_direct_estimate(spatial, transform):
    table = TABLE.assign(y=expit(TABLE["y"] - 9), psi=TABLE["psi"].mask(TABLE.index < 3, 0) / 100)
    result = fit(table, effects=sa.BYM2(ref.graph()) if spatial else None, transform=transform)
    for name in ("estimate", "lower", "upper"):
        assert_allclose(result.estimates[name][:3], table["y"][:3], rtol=1e-12)
    assert (result.estimates["mse"][:3] == 0).all()
    assert np.isfinite(result.statistics).all()
    assert_allclose(logit(sa.draws(result, 3).iloc[:, 0]), TABLE["y"][0] - 9)


def test_moments_that_do_not_exist_are_infinite():
    result = fit(TABLE[:7])
    assert result.parameters["sigma2_u"] == np.inf
    assert np.isinf(result.estimates["mse"]).tolist() == (~SEEN[:7]).tolist()
    assert np.isinf(result.coefficients["se"]).all()
    assert np.isfinite(result.estimates[["estimate", "lower", "upper"]]).all(axis=None)
    assert "infinite" in result.summary()


@pytest.mark.parametrize(
    ("rows", "priors", "message"),
    [
        (5, {}, "improper: it needs 1 more.*sa.PC"),
        (7, {"ratio": "mean"}, "nothing to plug in"),
        (19, {"prior": lambda a: 1 / a}, "piles up at 0"),
        (19, {"prior": lambda a: a**9}, "improper"),
        (19, {"prior": lambda a: -a}, "not a log density"),
        (19, {"prior": lambda a: 0}, "density is 0"),
        (19, {"prior": lambda a, b: 1}, "prior failed"),
        (19, {"error": sa.ScaledInvChi2(1, 1)}, "leave error= out"),
        (19, {"ratio": 1, "prior": sa.PC(1)}, "no effect"),
        (19, {"ratio": "reml", "effects": sa.BYM2(ref.graph())}, "With BYM2"),
        (19, {"coefficients": sa.Normal([1, 2, 3], 1)}, "2 coefficients: 'Intercept' and 'x'"),
        (19, {"coefficients": sa.Normal({"X": 1}, 1)}, "Did you mean 'x'"),
        (19, {"coefficients": sa.Normal(0, -1)}, "positive semi-definite"),
        (19, {"coefficients": sa.Normal("a", 1)}, "finite numbers"),
    ],
)
def test_bad_priors_are_refused(rows, priors, message):
    with pytest.raises(sa.InputError, match=message):
        fit(TABLE[:rows], **priors)


def test_exact_areas_on_the_regression_are_refused():
    table = TABLE.assign(y=TABLE["y"].mask(TABLE.index > 13, 0), psi=TABLE["psi"].mask(TABLE.index > 13, 0))
    with pytest.raises(sa.InputError, match=r"improper at σᵤ = 0.*smooth_variances"):
        fit(table)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"prior": sa.PC(1e4)}, "far from that of the data"),
        ({"prior": sa.PC(1e-9)}, "far from that of the data"),
        ({"prior": sa.PC(0.05)}, "at odds with the data.*larger"),
        ({"prior": stats.invgamma(20, scale=2000).pdf}, "at odds with the data.*smaller"),
        ({"coefficients": sa.Normal({"x": 30}, {"x": 100})}, "coefficients is at odds"),
        ({"prior": lambda a: 1 + np.sign(np.sin(1e4 * a))}, "integration .* is rough"),
    ],
)
def test_doubtful_priors_are_reported(priors, message):
    with pytest.warns(sa.SmallAreaWarning, match=message):
        fit(TABLE.assign(psi=TABLE["psi"] / 4), **priors)


def test_a_prior_with_steps():
    exact = dense(lambda z: z if -2.05 < z < 0.05 else -np.inf)
    result = fit(prior=stats.uniform(np.exp(-2.05), np.exp(0.05) - np.exp(-2.05)).pdf)
    assert_allclose(result.estimates["estimate"], exact.mean, atol=2e-3)


def test_a_short_gauss_rule_keeps_the_posterior(monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": range(200), "x": rng.normal(size=200), "psi": rng.uniform(0.2, 2, 200)})
    table["y"] = (rng.normal(size=200) * np.sqrt(0.5 + table["psi"])).mask(table.index < 5)
    short = fit(table)
    monkeypatch.setattr("smallarea.models.bayes.exact.solve._COUNTS", ())
    whole = fit(table)
    assert len(pickle.dumps(short)) < len(pickle.dumps(whole))
    assert_allclose(short.estimates.astype(float), whole.estimates.astype(float), atol=1e-6, rtol=1e-5)
    assert_allclose(short.covariance(), whole.covariance(), atol=1e-7)
    assert_allclose(short.statistics, whole.statistics)


@pytest.mark.parametrize("precision", [1e10, 1e16, 1e22])
def test_a_coefficient_that_its_prior_fixes_acts_as_an_offset(precision):
    table = TABLE.assign(x=TABLE["x"] + 3)
    fixed = fit(table, coefficients=sa.Normal({"x": 0.7}, {"x": precision}))
    offset = fit(table.assign(y=table["y"] - 0.7 * table["x"]), "y ~ 1").estimates
    np.testing.assert_allclose(
        fixed.estimates["estimate"], offset["estimate"] + 0.7 * table["x"].to_numpy(), 1e-6
    )
    np.testing.assert_allclose(fixed.estimates["mse"], offset["mse"], 1e-5)
    assert fixed.coefficients.loc["x", "se"] == pytest.approx(precision**-0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"prior": sa.PC(1e-300)}, "PC: u is too far"),
        ({"prior": lambda variance: 1e300}, "too large to compute"),
        ({"coefficients": sa.Normal(1e300, 1)}, "lost to rounding"),
        ({"coefficients": sa.Normal(1e300, 1e300)}, "lost to rounding"),
        ({"ratio": 1e300}, "ratio is too far"),
    ],
)
def test_priors_past_the_range_of_numbers_are_refused(priors, message):
    with pytest.raises(sa.InputError, match=message):
        fit(**priors)
