"""The short cuts for mixtures with many degrees of freedom, against the exact distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from smallarea.models.bayes.exact.variances import _gamma_above
from smallarea.numerics.mixture import Mixture


@pytest.mark.parametrize("df", [None, 5, 999, 1000, 50_000])
@pytest.mark.parametrize("apart", [0.02, 0.3, 3])
def test_quantiles_invert_the_exact_distribution_function(df, apart):
    rng = np.random.default_rng(0)
    weights, means = rng.dirichlet(np.ones(12)), rng.normal(5, apart, (12, 50))
    sd = rng.lognormal(0, apart / 3, (12, 50))
    mixture = Mixture(weights, means, sd**2, df and np.full(12, float(df)))
    parts = stats.norm(means, sd) if df is None else stats.t(df, means, sd * np.sqrt(1 - 2 / df))
    for probability in (0.0005, 0.025, 0.5, 0.975):
        assert_allclose(weights @ parts.cdf(mixture.quantile(probability)), probability, rtol=1e-6)


@pytest.mark.parametrize("shape", [3.0, 999.0, 1000.0, 1e5])
def test_gamma_tail(shape):
    logs = np.linspace(-6, 6, 200) / np.sqrt(shape)
    exact = stats.gamma(shape, scale=1 / shape).sf(np.exp(logs))
    assert_allclose(_gamma_above(np.array([shape]), logs), exact, atol=0.006 / max(shape, 1000))
