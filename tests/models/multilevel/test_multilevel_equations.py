"""The multilevel engine against dense and brute-force versions of its equations."""

import multilevel_data as made
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import smallarea as sa
from smallarea.models.multilevel import families
from smallarea.models.multilevel.evidence import Laplace, Propagation
from smallarea.models.multilevel.hyper import Hyper
from smallarea.models.multilevel.links import LINKS
from smallarea.results.result import contents

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")

RATE = -np.log(0.01)
TIMES = np.array(made.YEARS, dtype=float)
PANEL = {"area": ["area", "year"], "variance": "v"}


def scaled_inverse(precision):
    inverse = np.linalg.pinv(precision, rcond=1e-10)
    return inverse / np.exp(np.log(np.diag(inverse)).mean())


def bym2(phi):
    laplacian, field = np.diag(made.adjacency().sum(axis=1)) - made.adjacency(), np.eye(12)
    for part in (slice(0, 8), slice(8, 11)):
        field[part, part] = scaled_inverse(laplacian[part, part])
    return (1 - phi) * np.eye(12) + phi * field


def sar(rho):
    root = np.eye(12) - rho * made.adjacency() / np.maximum(made.adjacency().sum(axis=1), 1)[:, None]
    return np.linalg.inv(root.T @ root)


def ar1(rho):
    return rho ** abs(TIMES[:, None] - TIMES)


def walk(order):
    gaps = np.diff(TIMES)
    slopes = np.diff(np.eye(5), axis=0) / gaps[:, None]
    if order == 1:
        return scaled_inverse(slopes.T * gaps @ slopes)
    bends = np.diff(slopes, axis=0)
    return scaled_inverse(bends.T * (2 / (gaps[1:] + gaps[:-1])) @ bends)


def dense_gaussian(table, g, noise, x):
    """The log-likelihood at the best β, and the mean and covariance of the rows' true values."""
    inverse, y = np.linalg.inv(g + noise), table["y"].to_numpy()
    spread = np.linalg.inv(x.T @ inverse @ x)
    fixed = x @ spread @ x.T @ inverse @ y
    rest = x - g @ inverse @ x
    loglik = stats.multivariate_normal(fixed, g + noise).logpdf(y)
    restricted = loglik + (np.linalg.slogdet(spread)[1] + len(spread) * np.log(2 * np.pi)) / 2
    return loglik, restricted, fixed + g @ inverse @ (y - fixed), g - g @ inverse @ g + rest @ spread @ rest.T


ONES, X = np.ones((5, 5)), made.panel()["x"].to_numpy()
STRUCTURES = {
    "bym2": ("(1|area)", sa.BYM2(made.graph()), lambda phi: np.kron(bym2(phi), ONES)),
    "sar": ("(1|area)", sa.SAR(made.graph()), lambda rho: np.kron(sar(rho), ONES)),
    "ar1": ("(1|area:year)", sa.AR1("year"), lambda rho: np.kron(np.eye(12), ar1(rho))),
    "walk": ("(1|year)", {"year": sa.RandomWalk("year")}, lambda: np.kron(np.ones((12, 12)), walk(1))),
    "smooth walk": (
        "(1|year)",
        {"year": sa.RandomWalk("year", 2)},
        lambda: np.kron(np.ones((12, 12)), walk(2)),
    ),
    "walks": ("(1|year:area)", sa.RandomWalk("year"), lambda: np.kron(np.eye(12), walk(1))),
    "bym2 series": (
        "(1|area:year)",
        (sa.BYM2(made.graph()), sa.AR1("year")),
        lambda phi, rho: np.kron(bym2(phi), ar1(rho)),
    ),
    "bym2 walks": (
        "(1|area:year)",
        (sa.BYM2(made.graph()), sa.RandomWalk("year")),
        lambda phi: np.kron(bym2(phi), walk(1)),
    ),
    "sar series": (
        "(1|area:year)",
        (sa.SAR(made.graph()), sa.AR1("year")),
        lambda rho, t: np.kron(sar(rho), ar1(t)),
    ),
    "slope": (
        "(0 + x|area)",
        {"x|area": sa.SAR(made.graph())},
        lambda rho: np.kron(sar(rho), ONES) * np.outer(X, X),
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_each_structure_has_the_dense_maximum_and_predictions(name):
    term, effects, shape = STRUCTURES[name]
    table = made.panel()
    fit = sa.multilevel(f"y ~ x + {term}", table, **PANEL, effects=effects, method="ml")
    x = np.column_stack([np.ones(60), X, *[table["year"]] * (name == "smooth walk")])

    def dense(values):
        return dense_gaussian(table, values[0] * shape(*values[1:]), np.diag(table["v"]), x)

    best = np.array(list(dict(fit.parameters).values()))
    loglik, _, mean, covariance = dense(best)
    assert sa.criteria(fit)["loglik"] == pytest.approx(loglik, abs=5e-3)
    assert_allclose(fit.estimates["estimate"], mean, atol=2e-3)
    assert (fit.estimates["mse"] > 0.999 * np.diag(covariance)).all()
    for step in 0.03 * np.eye(len(best)):
        assert dense(best * (1 - step))[0] < loglik + 1e-3
        assert abs(best * (1 + step))[1:].max(initial=0) > 1 or dense(best * (1 + step))[0] < loglik + 1e-3


@pytest.mark.parametrize("given", ["number", "matrix", "covariances"])
def test_correlated_sampling_errors_are_those_of_the_dense_model(given):
    table = made.panel()
    sd = np.sqrt(table["v"].to_numpy())
    noise = np.kron(np.eye(12), ar1(0.6)) * np.outer(sd, sd)
    blocks = {
        a: pd.DataFrame(noise[5 * j : 5 * j + 5, 5 * j : 5 * j + 5], made.YEARS, made.YEARS)
        for j, a in enumerate(made.AREAS)
    }
    correlation = {
        "number": 0.6,
        "matrix": pd.DataFrame(ar1(0.6), made.YEARS, made.YEARS).iloc[::-1],
        "covariances": blocks,
    }[given]
    fit = sa.multilevel(
        "y ~ x + (1|area)",
        table.sample(frac=1, random_state=0),
        **PANEL,
        correlation=correlation,
        method="ml",
    )
    g = fit.parameters["sigma2[area]"] * np.kron(np.eye(12), ONES)
    loglik, _, mean, _ = dense_gaussian(table, g, noise, np.column_stack([np.ones(60), X]))
    assert sa.criteria(fit)["loglik"] == pytest.approx(loglik, abs=1e-4)
    assert_allclose(fit.estimates["estimate"], mean, atol=1e-5)


def test_the_gaussian_posterior_is_the_dense_mixture():
    table, x = made.panel(), np.column_stack([np.ones(60), X])
    effects = {"year": sa.RandomWalk("year")}
    fit = sa.multilevel(
        "y ~ x + (1|area) + (1|year)", table, **PANEL, effects=effects, method=sa.Bayes(sa.PC(1, 0.01))
    )
    grid = [(a, b) for a in np.arange(0.05, 3, 0.1) for b in np.arange(0.05, 2.5, 0.1)]
    shapes = np.kron(np.eye(12), ONES), np.kron(np.ones((12, 12)), walk(1))
    nodes = [
        dense_gaussian(table, a**2 * shapes[0] + b**2 * shapes[1], np.diag(table["v"]), x) for a, b in grid
    ]
    logs = np.array([node[1] for node in nodes]) - RATE * np.sum(grid, axis=1) + 2 * np.log(0.1 * RATE)
    weights, means = softmax(logs), np.array([node[2] for node in nodes])
    apart = means - weights @ means
    covariance = np.tensordot(weights, [node[3] for node in nodes], 1) + apart.T * weights @ apart
    assert_allclose(fit.estimates["estimate"], weights @ means, atol=1e-3)
    assert_allclose(fit.covariance(), covariance, atol=5e-4)
    assert_allclose(np.cov(np.asarray(sa.draws(fit, 4000)), rowvar=False), covariance, atol=0.01)
    assert_allclose(list(dict(fit.parameters).values()), weights @ np.square(grid), rtol=0.02)
    assert sa.criteria(fit)["log_marginal_likelihood"] == pytest.approx(logsumexp(logs), abs=0.01)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "multinomial"])
def test_leave_one_out_is_the_ratio_of_marginal_likelihoods(family):
    table = made.people(36, seed=2).assign(area=np.arange(36) % 4, y=lambda own: own["y"].round())
    response = {"gaussian": "y", "poisson": "visits", "multinomial": "status"}[family]
    method = sa.Bayes(sa.PC(1, 0.01))

    def criteria(rows):
        return sa.criteria(sa.multilevel(f"{response} ~ 1", rows, area="area", family=family, method=method))

    whole = criteria(table)
    each = {
        key: criteria(table.drop(rows.index[0]))["log_marginal_likelihood"]
        for key, rows in table.groupby(response)
    }
    exact = -2 * (whole["log_marginal_likelihood"] - table[response].map(each)).sum()
    assert whole["loo"] == pytest.approx(exact, rel=0.005)
    assert whole["waic"] == pytest.approx(exact, abs=0.6)


DISPERSION = Hyper("dispersion", float)


@pytest.mark.parametrize(
    "family", [families.Binomial, families.BetaBinomial, families.Poisson, families.NegativeBinomial]
)
@pytest.mark.parametrize("dispersion", [2.5, 1e5])
def test_counts_have_their_stated_distribution(family, dispersion):
    is_rate = issubclass(family, families.Poisson)
    y, at, eta = np.arange(150.0 if is_rate else 8.0), {"dispersion": dispersion}, np.array([-0.4])
    own, mean = family(y, np.full(len(y), 7.0), DISPERSION), np.exp(-0.4) if is_rate else expit(-0.4)
    masses = np.exp(own.log_density(eta + 0 * y, at) + own.constants())
    assert_allclose([masses.sum(), masses @ y / 7], [1, mean])
    assert_allclose(masses @ (y / 7 - mean) ** 2, own.variance(mean, at))
    assert_allclose(own.below(eta + 0 * y, at), [masses.cumsum() - masses, masses.cumsum()], atol=1e-8)


@pytest.mark.parametrize(("n", "eta"), [(3.0, 0.3), (7.5, -2.0), (40.0, 3.0)])
def test_the_beta_family_has_the_binomial_moments_and_ends(n, eta):
    share, mean = np.concatenate([[0, 1], (np.arange(20_000) + 0.5) / 20_000]), expit(eta)
    own = families.Beta(share * n, np.full(len(share), n))
    masses = np.exp(own.log_density(np.full(len(share), eta), {}) + own.constants()) / np.where(
        share % 1, 20_000, 1
    )
    assert_allclose(masses[:2], [(1 - mean) ** n, mean**n])
    assert_allclose(
        [masses.sum(), masses @ share, masses @ (share - mean) ** 2],
        [1, mean, mean * (1 - mean) / n],
        rtol=1e-4,
    )


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("cases", {"family": "beta_binomial", "trials": "n"}),
        ("cases", {"family": "negative_binomial", "exposure": "n"}),
        ("share", {"family": "beta", "effective_size": "n"}),
        ("y", {"link": "log"}),
        ("region", {"family": "multinomial", "trials": "cases"}),
    ],
)
def test_the_gradients_are_those_of_the_values(response, options):
    table = made.panel().assign(region=np.tile(["a", "b", "c"], 20))
    fit = sa.multilevel(
        f"{response} ~ x + (1|area)", table, area="area", effects=sa.SAR(made.graph()), method="ml", **options
    )
    state = contents(fit).model.fit.central
    system, d = state.normal.system, len(state.z)
    point = np.append(state.z + 0.2, state.beta + 0.3)

    def laplace(at):
        return Laplace(system, at[:d], at[d:], state.u)

    slopes = [(laplace(point + h).value - laplace(point - h).value) / 2e-3 for h in 1e-3 * np.eye(len(point))]
    assert_allclose(np.concatenate(laplace(point).gradient()), slopes, rtol=2e-3, atol=2e-3)
    values = [
        [Propagation(system, point[:d] + s * h, None, 1e-9).value for s in (1, -1)] for h in 1e-2 * np.eye(d)
    ]
    assert_allclose(
        Propagation(system, point[:d], None, 1e-9).gradient(),
        -np.diff(values)[:, 0] / 2e-2,
        rtol=0.01,
        atol=0.01,
    )


def by_quadrature(likelihood, inverse, grid, centres, density=stats.norm.pdf):
    """Each area's mean, sd and distribution function on the `grid` of η = β + σu, under the PC prior."""
    masses = np.zeros(likelihood.shape)
    for sigma in np.arange(0.025, 4.5, 0.05):
        prior = np.maximum(density((grid - centres[:, None]) / sigma), 1e-300)
        prior /= prior.sum(axis=1, keepdims=True)
        each = prior @ likelihood.T
        others = np.exp(np.log(each).sum(axis=1, keepdims=True) - np.log(each) - RATE * sigma)
        masses += others.T @ prior * likelihood
    masses /= masses.sum(axis=1, keepdims=True)
    mean = masses @ inverse(grid)
    return mean, np.sqrt(masses @ inverse(grid) ** 2 - mean**2), masses.cumsum(axis=1) - masses / 2


def assert_close(fit, mean, sd, below, values, mean_within=0.05, sd_within=0.06):
    table = fit.estimates
    assert abs((table["estimate"] - mean) / sd).max() < mean_within
    assert_allclose(table["se"], sd, rtol=sd_within)
    for end, wanted in (("lower", 0.025), ("upper", 0.975)):
        assert_allclose(
            [np.interp(v, values, own) for v, own in zip(table[end], below, strict=True)], wanted, atol=0.012
        )


def test_rare_events_in_small_clusters_match_quadrature():
    y, grid = np.array([0] * 48 + [1] * 6 + [2, 2, 3, 3, 4, 4]), np.arange(-16, 6, 0.04)
    table = pd.DataFrame({"area": range(60), "y": y, "n": 4})
    fit = sa.multilevel("y ~ (1|area)", table, area="area", family="binomial", trials="n")
    likelihood = stats.binom.pmf(y[:, None], 4, expit(grid))
    assert_close(fit, *by_quadrature(likelihood, expit, grid, np.arange(-7, 0, 0.08)), expit(grid), 0.1, 0.1)


def test_the_rows_of_an_area_without_cases_count_together():
    """A slope that is held at zero keeps the units apart, and must change nothing."""
    y, grid = np.array([0] * 9 + [1, 1, 2, 5, 9, 14, 22]), np.arange(-22, 6, 0.05)
    table = pd.DataFrame({"area": np.repeat(range(16), 30), "y": (np.arange(30) < y[:, None]).ravel() * 1})
    table["x"] = np.random.default_rng(0).normal(size=len(table))
    method = sa.Bayes(coefficients=sa.Normal(0, {"x": 1e8}))
    fit = sa.multilevel("y ~ x + (1|area)", table, area="area", family="binomial", method=method)
    likelihood = stats.binom.pmf(y[:, None], 30, expit(grid))
    assert_close(fit, *by_quadrature(likelihood, expit, grid, np.arange(-8, 0, 0.1)), expit(grid), 0.05, 0.1)


def test_the_rows_of_a_cluster_count_together():
    rng, cluster = np.random.default_rng(1), np.repeat(range(150), 20)
    y = rng.binomial(
        1, expit(-4 + 0.5 * rng.normal(size=15)[cluster // 10] + 1.5 * rng.normal(size=150)[cluster])
    )
    table = pd.DataFrame({"area": cluster // 10, "cluster": cluster, "x": rng.normal(size=3000), "y": y})
    options = {"area": "area", "family": "binomial", "census": pd.DataFrame({"area": range(15), "x": 0.0})}
    summed = sa.multilevel("y ~ (1|area) + (1|cluster)", table, **options)
    method = sa.Bayes(coefficients=sa.Normal(0, {"x": 1e8}))
    apart = sa.multilevel("y ~ x + (1|area) + (1|cluster)", table, method=method, **options)
    assert apart.parameters["sigma2[cluster]"] == pytest.approx(
        summed.parameters["sigma2[cluster]"], rel=0.04
    )
    assert (
        abs((apart.estimates["estimate"] - summed.estimates["estimate"]) / summed.estimates["se"]).max()
        < 0.12
    )


def test_heavy_tails_match_quadrature_also_where_there_is_no_data():
    y, grid = (
        np.append(0.3 * np.random.default_rng(0).normal(size=20), [2.5, np.nan]),
        np.arange(-14, 14, 0.02),
    )
    table = pd.DataFrame({"area": range(22), "y": y, "se": 0.25})
    fit = sa.multilevel(
        "y ~ (1|area)", table, area="area", se="se", effects=sa.StudentT(4), method=sa.Bayes(sa.PC(1, 0.01))
    )
    likelihood = np.nan_to_num(stats.norm.pdf(y[:, None], grid, 0.25), nan=1)
    found = by_quadrature(
        likelihood, lambda t: t, grid, np.arange(-0.6, 0.6, 0.02), lambda t: (1 + t**2 / 4) ** -2.5
    )
    assert_close(fit, *found, grid)
    drawn = np.asarray(sa.draws(fit, 4000))[:, -1]
    assert stats.kstest(np.interp(drawn, grid, found[2][-1]), "uniform").pvalue > 0.01


@pytest.mark.parametrize("outliers", [(1, 57), (4, 40)])
def test_heavy_tails_match_quadrature_for_counts(outliers):
    y, grid = np.append(np.random.default_rng(0).binomial(60, 0.3, 20), outliers), np.arange(-25, 25, 0.02)
    table = pd.DataFrame({"area": range(22), "y": y, "n": 60})
    fit = sa.multilevel(
        "y ~ (1|area)", table, area="area", family="binomial", trials="n", effects=sa.StudentT(3)
    )
    likelihood, centres = stats.binom.pmf(y[:, None], 60, expit(grid)), np.arange(-1.6, 0, 0.02)
    mean, sd, _ = by_quadrature(likelihood, expit, grid, centres, lambda t: (1 + t**2 / 3) ** -2)
    assert abs((fit.estimates["estimate"] - mean) / sd).max() < 0.1
    assert_allclose(fit.estimates["se"], sd, rtol=0.06)


def test_an_unmatched_fit_that_fails_names_a_family_that_suits():
    table = pd.DataFrame({"area": range(20), "y": [0.0] * 19 + [0.2], "se": 0.1})
    with pytest.raises(sa.ConvergenceError, match="binomial or Poisson family"):
        sa.multilevel("y ~ (1|area)", table, area="area", se="se", link="logit")


def test_the_unmatched_log_link_matches_quadrature():
    rng, grid = np.random.default_rng(1), np.arange(-5, 4, 0.02)
    y = np.exp(0.5 * rng.normal(size=30)) + 0.3 * rng.normal(size=30)
    fit = sa.multilevel(
        "y ~ (1|area)", pd.DataFrame({"area": range(30), "y": y, "se": 0.3}), area="area", se="se", link="log"
    )
    likelihood = stats.norm.pdf(y[:, None], np.exp(grid), 0.3)
    assert_close(fit, *by_quadrature(likelihood, np.exp, grid, np.arange(-1, 1, 0.02)), np.exp(grid))


def test_multinomial_shares_without_effects_are_dirichlet():
    counts = np.array([30, 12, 7, 50])
    table = pd.DataFrame({"area": "all", "status": list("abcd"), "count": counts})
    fit = sa.multilevel("status ~ 1", table, area="area", family="multinomial", trials="count")
    exact, grid = stats.beta(counts[:, None], counts.sum() - counts[:, None]), np.linspace(0, 1, 2001)
    assert_close(fit, exact.mean().ravel(), exact.std().ravel(), exact.cdf(grid), grid)
    assert_allclose(fit.covariance(), stats.dirichlet(counts).cov(), atol=1e-4)
    assert_allclose(np.asarray(sa.draws(fit, 50)).sum(axis=1), 1)


def counted_shares(seed, size, level, sd, **options):
    """The fit to counts in 50 areas, whose categories have log weights of this `level` and `sd`."""
    rng, count = np.random.default_rng(seed), len(level)
    counts = rng.multinomial(size, softmax(level + rng.normal(size=(50, count)) * sd, axis=1))
    table = pd.DataFrame({"area": np.repeat(range(50), count), "y": list("abcd"[:count]) * 50})
    table["n"] = counts.ravel()
    return sa.multilevel("y ~ (1|area)", table, area="area", family="multinomial", trials="n", **options)


def test_a_variance_that_the_data_only_bound_is_integrated_to_its_steep_side():
    """The means are those of 86,000 draws of a Metropolis sampler."""
    fit = counted_shares(7, 4, [0, -1, -2, 0], [0, 1, 1, 1])
    assert_allclose(fit.parameters, [0.280, 0.111, 1.531], atol=0.07)


def test_effects_of_the_first_category_are_reported_or_else_fitted():
    def reported(fit):
        return any("symmetric=True" in note for note in fit.notes)

    assert not reported(counted_shares(0, 100, [0, 0, 0], [0, 0.5, 0.5]))
    assert reported(counted_shares(0, 100, [0, 0, 0], [0.8, 0.3, 0.3]))
    fit = counted_shares(0, 100, [0, 0, 0], [0.8, 0.3, 0.3], symmetric=True)
    assert not reported(fit) and fit.parameters.idxmax() == "sigma2[area, a]"
    assert fit.parameters.max() == pytest.approx(0.64, abs=0.25)


@pytest.mark.parametrize("term", ["area", "cluster"])
def test_symmetric_effects_do_not_depend_on_the_first_category(term):
    """The census lacks the clusters, so their effects are integrated out."""
    options = {"area": "area", "family": "multinomial", "census": made.cells(), "size": "units"}
    table, formula = made.people(), f"status ~ x + (1|{term})"
    first, second, plain = (
        sa.multilevel(formula, table.replace({"work": name}), symmetric=symmetric, **options)
        .estimates.rename({name: "work"})
        .sort_index()
        for name, symmetric in (("work", True), ("at work", True), ("work", False))
    )
    assert (abs(first["estimate"] - second["estimate"]) < 0.1 * first["se"]).all()
    assert_allclose(first["se"], second["se"], rtol=0.06)
    if term == "area":
        assert not np.allclose(first["se"], plain["se"], rtol=0.1)


def test_the_first_categorys_noise_is_integrated_out_with_the_others():
    eta, variance = np.array([[-1.0], [0.5]]), np.array([[0.2], [0.5], [2.0]])
    noise = np.sqrt(variance) * np.random.default_rng(0).normal(size=(3, 100_000))
    drawn = softmax(np.vstack([noise[2], eta + noise[:2]]), axis=0).mean(axis=1)
    assert_allclose(LINKS["logit"].parts(eta, variance).ravel(), drawn, atol=0.005)


@pytest.mark.parametrize(
    ("response", "family"), [("case", "binomial"), ("visits", "poisson"), ("y", "gaussian")]
)
def test_poststratification_matches_draws_of_every_cell(response, family):
    """With clusters integrated out, and with an age and two areas that the sample lacks."""
    census, rng = made.cells(), np.random.default_rng(0)
    formula = f"{response} ~ x + (1|area) + (1|age) + (1|cluster)"
    fit = sa.multilevel(formula, made.people(), area="area", family=family, census=census, size="units")
    record, draws = contents(fit).model, []
    basis, nodes = record.builder.problem.encoding.to_basis, record.fit
    for z, sites, count in zip(nodes.z, nodes.sites, rng.multinomial(6000, nodes.weights), strict=True):
        system, at = nodes.system, nodes.system.values(z)
        design = np.hstack([system.x, system.z.toarray()])
        variances = np.repeat([np.inf, *list(at.values())[:3]], [2, 12, 5, 60])
        covariance = np.linalg.inv(design.T * sites.precision @ design + np.diag(1 / variances))
        w = rng.multivariate_normal(
            covariance @ design.T @ sites.linear, covariance, count, method="cholesky"
        )
        eta = (
            w[:, :2] @ basis.T @ [np.ones(180), census["x"]]
            + w[:, 2 + np.arange(180) // 15]
            + w[:, 14 + census["age"]]
        )
        points, masses = np.polynomial.hermite_e.hermegauss(12)
        inverse = {"binomial": expit, "poisson": np.exp, "gaussian": lambda t: t}[family]
        means = inverse(eta[..., None] + np.sqrt(at["sigma2[cluster]"]) * points) @ masses / masses.sum()
        sizes = census["units"].to_numpy().reshape(12, 15)
        draws.append((means.reshape(-1, 12, 15) * sizes).sum(axis=2) / sizes.sum(axis=1))
    draws, table = np.vstack(draws), fit.estimates
    # Under the log link the unsampled age gives a mean a floor, which three moments describe less well.
    lowest = 0.02 if family == "poisson" else 0.012
    for name, wanted, within in (("lower", 0.025, lowest), ("median", 0.5, 0.03), ("upper", 0.975, 0.012)):
        assert_allclose((draws < table[name].to_numpy()).mean(axis=0), wanted, atol=within)
    # A tenth of a standard deviation is 0.04 of probability at the median, and the draws' own error 0.01.
    overall = np.quantile(np.asarray(sa.draws(fit, 4000)).mean(axis=1), [0.05, 0.5, 0.95])
    assert_allclose(
        (draws.mean(axis=1)[:, None] < overall).mean(axis=0), [0.05, 0.5, 0.95], rtol=0.05, atol=0.02
    )
    assert list(table["in_sample"]) == [True] * 10 + [False] * 2
