"""The moments and the polynomials of the model with independent effects, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from smallarea.models.fay_herriot.independent import pieces
from smallarea.models.fay_herriot.independent.moments import moments


@pytest.mark.parametrize("size", [1e-3, 1, 1e30])
def test_leaving_out_an_area(size):
    rng = np.random.default_rng(0)
    x, psi, y = rng.normal(size=(30, 3)), rng.lognormal(size=30), rng.normal(size=(1, 30))
    found = moments(x, psi, y, np.array([0, size]), np.arange(30))
    for area in range(30):
        own_x, own_y, w = (np.delete(values, area, 0) for values in (x, y[0], 1 / (size + psi)))
        p = np.diag(w) - w[:, None] * own_x @ np.linalg.solve(own_x.T * w @ own_x, own_x.T * w)
        expected = [w.sum(), w @ w, own_y @ p @ own_y, own_y @ p @ p @ own_y, np.trace(p)]
        assert_allclose([values[1, area] for values in vars(found).values()], expected, rtol=1e-12)


@pytest.mark.parametrize("low", [0, 0.3, 1e9])
def test_a_piece_gives_weights_and_roots_to_rounding(low):
    psi, high = np.array([0.01, 0.5, 40]), (low + 0.01) * np.exp(pieces.STEP) - 0.01
    variances = np.linspace(low, high, 9)
    points, weights = pieces.weights_at(variances, 0.01)
    assert_allclose(weights @ (points[:, None] + psi) ** -2, (variances[:, None] + psi) ** -2, rtol=1e-13)
    places, _ = pieces.falling_places((points[:, None] + 0.01) ** -2 - (variances[1:] + 0.01) ** -2)
    assert_allclose(pieces.variances_at(places, low, high, 0.01), variances[1:], rtol=1e-13)
