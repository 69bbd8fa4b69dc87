"""Henderson's method III and the model for the units' variances, against their dense equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from smallarea.base.errors import ConvergenceError, InputError
from smallarea.models.nested_error.error_model import unit_kernel
from smallarea.models.nested_error.henderson import HendersonKernel


def units(areas=15, most=12, seed=0):
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(areas), rng.integers(1, most, areas)))
    n = len(codes)
    x = np.column_stack([np.ones(n), rng.normal(size=n), rng.normal(size=areas)[codes]])
    z = np.column_stack([x[:, 1], rng.random(n) < 0.4])
    z = z - z.mean(axis=0)
    y = x.sum(axis=1) + rng.normal(size=areas)[codes] + np.exp(z @ [0.3, -0.4]) * rng.normal(size=n)
    return x, z, y, codes, rng.uniform(1, 6, n)


def residual_maker(x, c):
    return np.eye(len(x)) - x @ np.linalg.pinv((x.T * c) @ x, 1e-11) @ (x.T * c)


def quadratic_forms(x, codes, c):
    dummies = np.eye(codes.max() + 1)[codes]
    makers = residual_maker(x, c), residual_maker(np.hstack([x, dummies]), c)
    return [(m.T * c) @ m for m in makers], dummies


@pytest.mark.parametrize("weighted", [False, True])
def test_henderson_sets_both_sums_of_squares_to_their_expectations(weighted):
    x, z, y, codes, w = units()
    w, k, a = w if weighted else None, np.exp(z[:, 0]), np.linspace(0.5, 2, 15)
    forms, dummies = quadratic_forms(x, codes, (w if weighted else 1) / k)
    factors = [[np.trace(form @ v) for v in ((dummies * a) @ dummies.T, np.diag(k))] for form in forms]
    fit = HendersonKernel(x, codes, error_scale=k, effect_scale=a, weights=w).fit(y)
    assert_allclose([fit.sigma2_u, fit.sigma2_e], np.linalg.solve(factors, [y @ f @ y for f in forms]))


@pytest.mark.parametrize("weighted", [False, True])
def test_the_covariance_of_hendersons_variances(weighted):
    x, _, _, codes, w = units(150, 7)
    forms, dummies = quadratic_forms(x, codes, w if weighted else np.ones(len(w)))
    same = dummies @ dummies.T
    back = np.linalg.inv([[np.vdot(form, same), np.trace(form)] for form in forms])
    products = [form @ (0.3 * same + np.eye(len(w))) for form in forms]
    exact = back @ np.array([[2 * np.vdot(a, b.T) for a in products] for b in products]) @ back.T
    kernel = HendersonKernel(x, codes, weights=w if weighted else None)
    assert_allclose(kernel.variance_covariance(0.3), exact, rtol=0.04)


@pytest.mark.parametrize("restricted", [True, False])
def test_the_variance_model_maximises_the_likelihood(restricted):
    x, z, y, codes, _ = units()

    def deviance(theta):
        v = np.exp(theta[0]) * (codes[:, None] == codes) + np.diag(np.exp(theta[1] + z @ theta[2:]))
        inverse = np.linalg.inv(v)
        gram = x.T @ inverse @ x
        r = y - x @ np.linalg.solve(gram, x.T @ inverse @ y)
        return np.linalg.slogdet(v)[1] + restricted * np.linalg.slogdet(gram)[1] + r @ inverse @ r

    kernel = unit_kernel(x, codes, 15, z=z)
    fit, best = kernel.fit(y, restricted), minimize(deviance, np.zeros(4), tol=1e-9).x
    assert_allclose([np.log(fit.sigma2_u), np.log(fit.sigma2_e), *fit.alpha], best, atol=2e-5)
    steps = 1e-3 * np.eye(4)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    bends = [[sum(s * t * deviance(best + s * a + t * b) for s, t in signs) for a in steps] for b in steps]
    covariance = np.linalg.inv(np.array(bends) / 8e-6)[2:, 2:]
    assert_allclose(kernel.alpha_covariance(y, fit, restricted), covariance, atol=1e-4)


@pytest.mark.parametrize("weighted", [False, True])
def test_hendersons_alpha_solves_the_gamma_regression_within_areas(weighted):
    x, z, y, codes, w = units()
    fit = unit_kernel(x, codes, 15, z=z, weights=w if weighted else None, method="henderson").fit(y)
    w, k = w if weighted else np.ones(len(y)), np.exp(z @ fit.alpha)
    maker = residual_maker(np.hstack([x, np.eye(15)[codes]]), w / k)
    surplus = ((maker @ y) ** 2 / fit.sigma2_e - maker**2 @ k) / k
    assert_allclose((w * surplus) @ np.column_stack([np.ones(len(y)), z]), 0, atol=1e-5)


@pytest.mark.parametrize("method", ["reml", "henderson"])
def test_alpha_has_no_units_and_a_start_changes_little(method):
    x, z, y, codes, w = units(40)
    kernel = unit_kernel(x, codes, 40, z=z, weights=w, method=method)
    fit = kernel.fit(y)
    other = unit_kernel(x, codes, 40, z=z * [1e-9, 1e6], weights=1e4 * w, method=method).fit(1e6 * y)
    assert_allclose(other.alpha * [1e-9, 1e6], fit.alpha, rtol=1e-6)
    assert_allclose(kernel.fit(y, start=kernel.fit(y[::-1])).alpha, fit.alpha, atol=0.02)


@pytest.mark.parametrize("method", ["reml", "henderson"])
def test_a_variance_that_runs_to_zero_is_refused(method):
    x, z, y, codes, _ = units()
    with pytest.raises((ConvergenceError, InputError), match="error_model"):
        unit_kernel(x, codes, 15, z=z, method=method).fit(np.where(z[:, 1] > 0, 1.0, y))
