"""Henderson's method, the model for the units' variances, and weights with subareas."""

import numpy as np
import pandas as pd
import pytest
from ebp_data import AVERAGES, LINE, RANKED, SAMPLE, country, design, ebp, same
from numpy.testing import assert_allclose
from scipy import optimize, stats

import smallarea as sa
from smallarea.inputs.indicators import parse_indicators
from smallarea.models.ebp import job
from smallarea.models.ebp.large_area import mix
from smallarea.models.ebp.transformations import UnitScale
from smallarea.models.nested_error.kernel import NestedKernel
from smallarea.models.nested_error.twofold import TwoFoldKernel
from smallarea.numerics.indicators import Distribution

TERMS = "members + x"


def unequal(**sizes):
    sample, census = country(**sizes)
    errors = np.random.default_rng(3).normal(size=len(sample)) * 0.15 * sample["members"]
    return sample.assign(y=sample["y"] * np.exp(errors)), census


def shared(a, b, name):
    return 1.0 * (a[name].to_numpy()[:, None] == b[name].to_numpy())


def conditional(fit, sample, census):
    """The mean of the census units' logs, the covariance of their effects, and their errors' variances."""
    p, alpha = fit.parameters, fit.error_coefficients["estimate"]
    own, others = (
        p["sigma2_e"] * np.exp(t[alpha.index].to_numpy() @ alpha.to_numpy()) for t in (sample, census)
    )

    def effects(a, b):
        return p["sigma2_u"] * shared(a, b, "area") + p.get("sigma2_subarea", 0) * shared(a, b, "village")

    beta = fit.coefficients["estimate"].to_numpy()
    gain = effects(census, sample) @ np.linalg.inv(effects(sample, sample) + np.diag(own))
    mu = design(census) @ beta + gain @ (np.log(sample["y"].to_numpy()) - design(sample) @ beta)
    return mu, effects(census, census) - gain @ effects(sample, census), others


@pytest.mark.parametrize(
    "options",
    [
        {"method": "henderson", "weights": "w"},
        {"error_model": TERMS},
        {"error_model": TERMS, "method": "henderson", "weights": "w"},
    ],
    ids=str,
)
def test_the_fit_is_that_of_nested_error(options):
    sample, census = unequal()
    fit = ebp(sample, census, **options)
    plain = sa.nested_error("log(y) ~ x + kind", sample, census=census, area="area", **options)
    assert_allclose(fit.parameters, plain.parameters[fit.parameters.index], rtol=1e-6)
    pd.testing.assert_frame_equal(fit.coefficients, plain.coefficients, rtol=1e-5)
    if "error_model" in options:
        pd.testing.assert_frame_equal(fit.error_coefficients, plain.error_coefficients, rtol=1e-3)
    assert not np.allclose(fit.estimates["estimate"], ebp(sample, census).estimates["estimate"], rtol=1e-3)


@pytest.mark.parametrize("transform", ["log", sa.BoxCox(1e-9)], ids=str)
@pytest.mark.parametrize("subarea", [None, "village"])
def test_averages_match_the_dense_conditional_distribution(subarea, transform):
    sample, census = unequal(size=90)
    fit = ebp(sample, census, error_model=TERMS, subarea=subarea, transform=transform)
    mu, effects, errors = conditional(fit, sample, census)
    s = np.sqrt(np.diag(effects) + errors)
    mean, a = np.exp(mu + s**2 / 2), (np.log(LINE) - mu) / s
    gap = stats.norm.cdf(a) - mean * stats.norm.cdf(a - s) / LINE
    for name, values in {"mean": mean, "head_count": stats.norm.cdf(a), "poverty_gap": gap}.items():
        assert_allclose(fit[name].estimates["estimate"], values.reshape(12, -1).mean(axis=1), rtol=1e-4)


@pytest.mark.parametrize("size", [60, 1000])
def test_gini_and_quantiles_match_plain_simulation(size):
    sample, census = unequal(areas=5, sampled=5, size=size, n=40)
    fit = ebp(sample, census, error_model=TERMS, indicators=RANKED, threshold=None)
    assert ("mixture" in fit.summary()) == (size == 1000)
    mu, effects, errors = conditional(fit, sample, census[:size])
    rng = np.random.default_rng(0)
    u = effects[0, 0] ** 0.5 * stats.norm.ppf((np.arange(2000)[:, None] + 0.5) / 2000)
    drawn = Distribution.of(np.exp(rng.normal(mu + u, errors**0.5)))
    values = np.array([drawn.evaluate(indicator) for indicator in parse_indicators(RANKED)[0]])
    found = fit.estimates.xs("a00", level=1)
    noise = np.hypot(found["simulation_error"], values.std(axis=1) / 2000**0.5)
    assert (abs(found["estimate"] - values.mean(axis=1)) < 3.5 * noise + 0.002 * found["estimate"]).all()


def test_a_mixture_of_unequal_variances_has_the_right_quantiles_and_gini():
    means, weights, eta = np.array([0.0, 0.4, -0.3]), np.array([1.0, 3.0, 2.0]), np.array([-1.1, 0.07, 0.9])
    mixture = mix(means[None], weights, np.array([[0.5]]), np.zeros((1, 0)), np.zeros(0), 1 / 40, eta[None])
    sd, share = 0.5 * np.exp(eta / 2), weights / 6
    tenth = optimize.brentq(lambda t: share @ stats.norm.cdf(t, means, sd) - 0.1, -3, 3)
    income = share * np.exp(means + sd**2 / 2)
    above = stats.norm.cdf(((means + sd**2)[:, None] - means) / np.hypot(sd[:, None], sd))
    exact = [np.exp(tenth), 2 * income @ above @ share / income.sum() - 1]
    found = mixture.evaluate(parse_indicators(["quantile_10", "gini"])[0], UnitScale("log"))[0]
    assert_allclose(found, exact, rtol=5e-4)


@pytest.mark.parametrize("kind", ["parametric", "wild"])
def test_bins_leave_the_mse_as_it_is(kind, monkeypatch):
    sample, census = unequal(size=700)
    options = {"error_model": TERMS, "indicators": AVERAGES, "mse": sa.Bootstrap(6, kind)}
    binned = ebp(sample, census, **options).estimates
    monkeypatch.setattr(job, "fewest", lambda rows, *_: rows)
    # Classes of variances are coarser than bins of x′β. With 200 replicates se itself is uncertain by 5%.
    assert_allclose(binned["se"], ebp(sample, census, **options).estimates["se"], rtol=0.02)


def test_the_bootstrap_draws_unequal_errors():
    sample, census = unequal(areas=12, sampled=10, size=20, n=20, seed=1)
    census.loc[census["area"] > "a09", ["x", "kind"]] = 0.0, "city"
    census["members"] = census["members"].mask(census["area"] == "a10", 1).mask(census["area"] == "a11", 5)
    fit = ebp(
        sample,
        census,
        error_model="members",
        indicators="quantile_5",
        threshold=None,
        mse=sa.Bootstrap(50),
        draws=10,
    )
    cv = fit.estimates["cv"]
    assert cv["a11"] > 1.15 * cv["a10"]


def test_row_order_and_units_change_nothing():
    sample, census = unequal()
    options = {"error_model": TERMS, "indicators": ["head_count", "gini"], "mse": sa.Bootstrap(3), "draws": 4}
    options["formula"] = "y ~ kind"
    moved = (
        table.sample(frac=1, random_state=0).eval("members = members * 1e6") for table in (sample, census)
    )
    same(ebp(*moved, **options), ebp(sample, census, **options), rtol=1e-5)


def dense_deviance(sample, t, ratio_u, ratio_v, k):
    x = design(sample)
    v = ratio_u * shared(sample, sample, "area") + ratio_v * shared(sample, sample, "village") + np.diag(k)
    solved = np.linalg.solve(v, np.column_stack([x, t]))
    gram, moments = x.T @ solved[:, :-1], x.T @ solved[:, -1]
    rss = t @ solved[:, -1] - moments @ np.linalg.solve(gram, moments)
    return (len(t) - 4) * np.log(rss) + np.linalg.slogdet(v)[1] + np.linalg.slogdet(gram)[1]


@pytest.mark.parametrize("subarea", [None, "village"])
def test_lambda_and_alpha_maximise_the_restricted_likelihood_together(subarea):
    sample, census = unequal(n=15)
    fit = ebp(sample, census, error_model=TERMS, subarea=subarea, transform="box_cox")
    y, z, p = sample["y"].to_numpy(), sample[["members", "x"]].to_numpy(), fit.parameters

    def deviance(point):
        t = (y ** point[0] - 1) / point[0] / stats.gmean(y) ** (point[0] - 1)
        return dense_deviance(sample, t, point[3], point[4] if subarea else 0, np.exp(z @ point[1:3]))

    ratios = np.array([p["sigma2_u"], p.get("sigma2_subarea", 0)]) / p["sigma2_e"]
    best = np.array([p["lambda"], *fit.error_coefficients["estimate"], *ratios])
    slopes = [(deviance(best + 1e-5 * unit) - deviance(best - 1e-5 * unit)) / 2e-5 for unit in np.eye(5)]
    assert_allclose(slopes, 0, atol=5e-3)


def test_a_wild_term_of_the_error_model_is_named():
    sample, census = unequal()
    with pytest.raises(sa.InputError, match="too large to compute in row 1"):
        ebp(sample, census.assign(members=census["members"].mask(census.index == 0, 999)), error_model=TERMS)
    with pytest.raises(sa.InputError, match=r"no column 'members' \(given as part of error_model"):
        ebp(sample, census.drop(columns="members"), error_model=TERMS)


class TestWeightsWithSubareas:
    x, y, w = design(SAMPLE), np.log(SAMPLE["y"].to_numpy()), SAMPLE["w"].to_numpy()
    village, parents = SAMPLE["village"].to_numpy(), np.arange(27) // 3
    k = SAMPLE["members"].to_numpy() / 3

    def kernel(self, weights):
        return TwoFoldKernel(self.x, self.village, self.parents, error_scale=self.k, weights=weights)

    def test_equal_weights_change_nothing(self):
        options = {"subarea": "village", "mse": sa.Bootstrap(3)}
        weighted, plain = ebp(SAMPLE.assign(w=7.0), weights="w", **options), ebp(**options)
        same(weighted, plain)
        assert_allclose(weighted.coefficient_covariance, plain.coefficient_covariance, atol=1e-12)
        assert_allclose(weighted.tables["subarea_effects"], plain.tables["subarea_effects"])

    def test_the_weighted_equations_hold(self):
        fit = self.kernel(self.w).fit(self.y)
        effects = fit.effects[self.parents] + fit.subarea_effects
        residuals = self.y - self.x @ fit.beta - effects[self.village]
        assert_allclose(self.x.T @ (self.w / self.k * residuals), 0, atol=1e-9)
        v = fit.sigma2_u * shared(SAMPLE, SAMPLE, "area") + fit.sigma2_subarea * shared(
            SAMPLE, SAMPLE, "village"
        )
        dense = stats.multivariate_normal.logpdf(
            self.y, self.x @ fit.beta, v + np.diag(fit.sigma2_e * self.k)
        )
        assert fit.loglik == pytest.approx(dense)

    def test_without_a_subarea_effect_it_is_you_and_raos(self):
        y = (
            self.y
            - 0.9
            * (
                pd.Series(self.y).groupby(self.village).transform("mean")
                - pd.Series(self.y).groupby(self.village // 3).transform("mean")
            ).to_numpy()
        )
        fit = self.kernel(self.w).fit(y)
        assert fit.sigma2_subarea == 0
        one = NestedKernel(self.x, self.village // 3, error_scale=self.k, weights=self.w).fit(y)
        assert_allclose(np.append(fit.beta, fit.effects), np.append(one.beta, one.effects), rtol=1e-5)

    def test_the_variances_are_those_of_the_linear_predictor(self, monkeypatch):
        kernel = self.kernel(self.w)
        fit = kernel.fit(self.y)
        point = np.array([fit.sigma2_u, fit.sigma2_subarea]) / fit.sigma2_e
        monkeypatch.setattr(kernel, "_climb", lambda *_: type("Held", (), {"point": point}))
        units = [kernel.fit(self.y + unit) for unit in np.eye(len(self.y))]
        by_beta = np.array([own.beta - fit.beta for own in units])
        v = fit.sigma2_u * shared(SAMPLE, SAMPLE, "area") + fit.sigma2_subarea * shared(
            SAMPLE, SAMPLE, "village"
        )
        v += np.diag(fit.sigma2_e * self.k)
        assert_allclose(kernel.beta_covariance(fit), by_beta.T @ v @ by_beta, rtol=1e-6)
