"""The nested error kernels against dense versions of their equations."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from smallarea.base.errors import ConvergenceError, InputError
from smallarea.models.nested_error.kernel import NestedKernel
from smallarea.models.nested_error.twofold import TwoFoldKernel


def make(seed, areas=12, spread=1.0):
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(areas), rng.integers(1, 9, areas)))
    n = len(codes)
    x = np.column_stack([np.ones(n), rng.normal(size=n), rng.normal(size=areas)[codes]])
    y = x @ [3, 1, -1] + spread * rng.normal(size=areas)[codes] + rng.normal(size=n)
    return x, y, codes, rng


def dense(x, y, v, restricted):
    """The log-likelihood, β and its covariance."""
    inverse = np.linalg.inv(v)
    q = np.linalg.inv(x.T @ inverse @ x)
    beta = q @ x.T @ inverse @ y
    r = y - x @ beta
    deviance = np.linalg.slogdet(2 * np.pi * v)[1] + r @ inverse @ r
    return -(deviance - restricted * np.linalg.slogdet(2 * np.pi * q)[1]) / 2, beta, q


def dense_score(x, y, v, parts, restricted):
    inverse = np.linalg.inv(v)
    p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    return np.array([y @ p @ d @ p @ y / np.trace((p if restricted else inverse) @ d) - 1 for d in parts])


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("scaled", [True, False])
def test_fit_solves_the_dense_equations(restricted, scaled):
    x, y, codes, rng = make(1)
    k, a = (rng.uniform(0.5, 3, n) if scaled else np.ones(n) for n in (len(y), 14))
    kernel = NestedKernel(x, codes, 14, **({"error_scale": k, "effect_scale": a} if scaled else {}))
    fit = pickle.loads(pickle.dumps(kernel)).fit(y, restricted)
    z = np.eye(14)[codes]
    parts = [z * a @ z.T, np.diag(k)]
    v = fit.sigma2_u * parts[0] + fit.sigma2_e * parts[1]
    assert_allclose(dense_score(x, y, v, parts, restricted), 0, atol=1e-11)
    loglik, beta, q = dense(x, y, v, False)
    weights = fit.sigma2_u * a[:, None] * np.linalg.solve(v, z).T
    assert_allclose(fit.loglik, loglik)
    assert_allclose(fit.beta, beta)
    assert_allclose(kernel.beta_covariance(fit), q)
    assert_allclose(kernel.covariance(fit.sigma2_u, fit.sigma2_e, fit.sigma2_u / fit.sigma2_e), q)
    assert_allclose(fit.effects, weights @ (y - x @ beta))
    assert_allclose(fit.effect_variance, fit.sigma2_u * a * (1 - np.diag(weights @ z)))
    orthonormal = x @ kernel.model.basis
    assert_allclose(kernel.profile(np.array([y, y, y]), restricted), dense(orthonormal, y, v, restricted)[0])


@pytest.mark.parametrize("restricted", [True, False])
def test_the_highest_maximum_is_found(restricted):
    zeros = 0
    for seed in range(40):
        x, y, codes, _ = make(seed, areas=5, spread=seed % 3 / 2)
        kernel = NestedKernel(x, codes)
        summary = kernel.model.summarize(y[None])
        ratios = np.append(
            kernel.variances(kernel.summarize(y[None]), restricted).ratio, [0, *np.geomspace(1e-4, 1e4, 300)]
        )
        deviance = (len(y) - 3 * restricted) * np.log(kernel.residual_squares(summary, ratios))
        deviance += np.log1p(np.outer(ratios, np.bincount(codes))).sum(axis=1)
        deviance += restricted * np.linalg.slogdet(kernel.model.gram(kernel.omega(ratios)))[1]
        assert deviance[0] <= deviance.min() + 1e-10
        zeros += ratios[0] == 0
    assert 0 < zeros < 40


@pytest.mark.parametrize("spread", [1.0, 1e6])
def test_units_and_offsets_do_not_matter(spread):
    x, y, codes, _ = make(2, spread=spread)
    fit = NestedKernel(x, codes).fit(y)
    other = NestedKernel(x * [1, 1e-9, 1e7], codes).fit((y + 1e5) * 1e-30)
    assert_allclose([other.sigma2_u * 1e60, other.sigma2_e * 1e60], [fit.sigma2_u, fit.sigma2_e], rtol=1e-8)
    assert 0.5 < fit.sigma2_e < 2


def test_survey_weights_follow_you_and_rao():
    x, y, codes, rng = make(3)
    w = rng.uniform(1, 9, len(y))
    kernel = NestedKernel(x, codes, weights=w)
    fit, plain = kernel.fit(y), NestedKernel(x, codes).fit(y)
    assert (fit.sigma2_u, fit.sigma2_e) == (plain.sigma2_u, plain.sigma2_e)
    z = np.eye(12)[codes]
    shares = (z * w[:, None] / (w @ z)).T
    gamma = fit.sigma2_u / (fit.sigma2_u + fit.sigma2_e * (shares**2).sum(axis=1))
    rows = w[:, None] * (x - z * gamma @ shares @ x)
    f = np.linalg.solve(x.T @ rows, rows.T)
    assert_allclose(fit.beta, f @ y)
    assert_allclose(fit.effects, gamma * (shares @ (y - x @ fit.beta)))
    assert_allclose(
        kernel.beta_covariance(fit), f @ (fit.sigma2_u * z @ z.T + fit.sigma2_e * np.eye(len(y))) @ f.T
    )


def test_designs_and_responses_without_an_estimate_are_refused():
    x, y, codes, _ = make(4)
    with pytest.raises(InputError, match="too few within"):
        NestedKernel(x, np.arange(len(y))).fit(y)
    with pytest.raises(InputError, match="between areas"):
        NestedKernel(np.eye(12)[codes], codes).fit(y)
    with pytest.raises(ConvergenceError, match="exactly"):
        NestedKernel(x, codes).fit(x[:, 1] + codes)
    with pytest.raises(InputError, match="told apart"):
        TwoFoldKernel(x, codes, np.arange(12))


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_two_fold_matches_the_dense_model(seed, restricted):
    x, y, codes, rng = make(seed, areas=24, spread=seed / 2)
    parents = np.append(np.arange(24) // 4, [0, 6])
    y = y + (seed % 2) * 2 * rng.normal(size=7)[parents[codes]]
    kernel = TwoFoldKernel(x, codes, parents)
    fit = kernel.fit(y, restricted)
    z = np.hstack([np.eye(7)[parents[codes]], np.eye(26)[codes]])
    parts = np.array([z[:, :7] @ z[:, :7].T, z[:, 7:] @ z[:, 7:].T, np.eye(len(y))])
    theta = np.array([fit.sigma2_u, fit.sigma2_subarea, fit.sigma2_e])
    v = np.tensordot(theta, parts, 1)
    score = dense_score(x, y, v, parts, restricted)
    assert_allclose(score[theta > 0], 0, atol=1e-8)
    assert (score[theta == 0] < 0).all()
    orthonormal = np.linalg.qr(x)[0]
    best = minimize(lambda t: -dense(orthonormal, y, np.tensordot(t**2, parts, 1), restricted)[0], np.ones(3))
    assert_allclose(kernel.profile(y[None], restricted, start=fit), -best.fun, atol=1e-6)
    loglik, beta, q = dense(x, y, v, False)
    g = np.diag(np.repeat(theta[:2], [7, 26]))
    weights = g @ np.linalg.solve(v, z).T
    posterior, both = g - weights @ z @ g, np.hstack([np.eye(7)[parents], np.eye(26)])
    assert_allclose(fit.loglik, loglik)
    assert_allclose(fit.beta, beta)
    assert_allclose(kernel.beta_covariance(fit), q)
    assert_allclose(np.append(fit.effects, fit.subarea_effects), weights @ (y - x @ beta), atol=1e-12)
    assert_allclose(fit.effect_variance, np.diag(posterior)[:7], atol=1e-12)
    total = fit.subarea_variance + (1 - fit.subarea_gamma) ** 2 * fit.effect_variance[parents]
    assert_allclose(total, np.diag(both @ posterior @ both.T), atol=1e-12)
    errors = np.append(kernel.effect_errors(fit), kernel.subarea_errors(fit))
    assert_allclose(errors, np.diag(posterior + weights @ x @ q @ x.T @ weights.T), atol=1e-12)
