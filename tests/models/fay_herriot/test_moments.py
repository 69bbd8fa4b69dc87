"""The moments without one area, by the series and by plain sums, against deleting that area."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from smallarea.models.fay_herriot.independent.moments import moments


@pytest.mark.parametrize("spread", [0, 1e-4, 0.029, 0.5])
@pytest.mark.parametrize("size", [1e-3, 1, 1e30])
def test_leaving_out_an_area(spread, size):
    rng = np.random.default_rng(0)
    x, psi, y = rng.normal(size=(30, 3)), rng.lognormal(size=30), rng.normal(size=(1, 30))
    variance = size + np.linspace(0, spread, 30)[None] * (size + psi.min())
    found = moments(x, psi, y, variance, 3, np.arange(30))
    for area in range(30):
        w = np.where(np.arange(30) == area, 0, 1 / (variance[0, area] + psi)) ** np.arange(1, 4)[:, None]
        assert_allclose(found.total[:, 0, area], w.sum(axis=1), rtol=1e-13)
        assert_allclose(found.square[:, 0, area], w @ y[0] ** 2, rtol=1e-13)
        assert_allclose(found.cross[:, 0, area], (w * y) @ x, rtol=1e-10)
        assert_allclose(found.gram[:, 0, area], np.einsum("km,mi,mj->kij", w, x, x), rtol=1e-10)
