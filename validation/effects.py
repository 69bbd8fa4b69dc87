"""Random effects with known parameters, in dense algebra that shares nothing with the library.

Knowing the parameters gives the simulation two exact ways to cut its noise. The distribution of the true
values given the data replaces the one value that was drawn, and statistics with a mean of zero serve as
control variates.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import Delaunay
from scipy.special import eval_hermitenorm, factorial, ndtr, ndtri

STRATA = 50
HUBER = 1.345


class Effects:
    """Effects u ~ N(0, G) of M cells, of which the `sampled` are seen as u + e, with e ~ N(0, `noise`).

    `covariance` gives G from the vector of `parameters`. `x` (M, p) is the design of the cells. The
    target is the mean of each run of `pooled` cells.
    """

    def __init__(self, covariance, parameters, sampled, noise, x, pooled=1):
        self._pooled = pooled
        self.sampled, self.noise = sampled, np.diag(noise) if noise.ndim == 1 else noise
        theta = np.array(parameters, dtype=float)
        self.covariance = g = covariance(*theta)
        self.slopes = [(covariance(*(theta + h)) - covariance(*(theta - h))) / 2e-5 for h in _steps(theta)]
        seen = np.ix_(sampled, sampled)
        self._marginal = g[seen] + self.noise
        self._inverse = np.linalg.inv(self._marginal)
        self._gain = g[:, sampled] @ self._inverse
        self._posterior = g - self._gain @ g[sampled]
        self.sd = np.sqrt(np.diag(self._posterior))
        self._seen_slopes = np.array([slope[seen] for slope in self.slopes])
        products = self._inverse @ self._seen_slopes
        self._traces = np.einsum("aii->a", products)
        self._information = np.einsum("aij,bji->ab", products, products) / 2
        self._q = np.linalg.inv(x[sampled].T @ self._inverse @ x[sampled])
        self._x, self._d = x[sampled], x - self._gain @ x[sampled]
        self._roots = np.linalg.cholesky(g), np.linalg.cholesky(self.noise)

    def draw(self, rng):
        """The effects (M,) and the errors (m,)."""
        return tuple(root @ rng.standard_normal(len(root)) for root in self._roots)

    def mean(self, seen):
        """E(u | u + e)."""
        return self._gain @ seen

    def joint_draws(self, seen, count, rng):
        """Draws of u given u + e, shape (count, M)."""
        return self.mean(seen) + rng.standard_normal((count, len(self.sd))) @ self._posterior_root.T

    def controls(self, seen):
        """Statistics of mean zero, each for the sampled and for the unsampled cells.

        `variance` is what one scoring step from the true parameters adds to g₁; `coefficients` is the
        squared error that β̂ brings, less its mean; `level` is the error of β̂ in the mean prediction.
        """
        solved = self._inverse @ seen
        scores = (self._seen_slopes @ solved @ solved - self._traces) / 2
        error = self._q @ (self._x.T @ solved)
        excess = (self._d @ error) ** 2 - np.vecdot(self._d @ self._q, self._d)
        return {
            "variance": self.directions @ scores,
            "coefficients": np.array([excess[group].mean() for group in (self.sampled, ~self.sampled)]),
            "level": np.full(2, self._x.mean(axis=0) @ error),
        }

    def moment_control(self, seen):
        """What drives Prasad and Rao's estimate: the plain squares, less their mean."""
        return np.full(2, np.mean(seen**2 - np.diag(self._marginal)))

    def robust_control(self, seen):
        """As the control `variance`, but from residuals that are clipped at Huber's constant."""
        reach = HUBER * np.sqrt(np.diag(self._marginal))
        solved = self._inverse @ np.clip(seen, -reach, reach)
        return self.directions @ (self._seen_slopes @ solved @ solved - self._clipped_traces)

    @cached_property
    def _clipped_traces(self):
        sd = np.sqrt(np.diag(self._marginal))
        clipped = np.outer(sd, sd) * clipped_covariance(self._marginal / np.outer(sd, sd))
        return np.einsum("aij,ij->a", self._seen_slopes, self._inverse @ clipped @ self._inverse)

    @cached_property
    def directions(self):
        """I⁻¹∇g₁, with g₁ averaged over the sampled and over the unsampled cells; shape (2, parameters)."""
        rest = np.eye(len(self.sd))
        rest[:, self.sampled] -= self._gain
        rest = rest.reshape(-1, self._pooled, len(rest)).mean(axis=1)
        sampled = self.sampled.reshape(-1, self._pooled).any(axis=1)
        grams = [rest[group].T @ rest[group] / group.sum() for group in (sampled, ~sampled)]
        gradients = np.array([[np.vdot(gram, slope) for gram in grams] for slope in self.slopes])
        return np.linalg.solve(self._information, gradients).T

    @cached_property
    def _posterior_root(self):
        return np.linalg.cholesky(self._posterior)


def stratified_normals(mean, sd, rng):
    """One draw of N(mean, sd²) from each of `STRATA` equally likely intervals, shape (STRATA, M)."""
    return mean + sd * ndtri((np.arange(STRATA)[:, None] + rng.random((STRATA, len(mean)))) / STRATA)


def clipped_covariance(correlation):
    """The covariance of standard normals that are clipped at ±HUBER, by Mehler's series."""
    inside, density = 2 * ndtr(HUBER) - 1, np.exp(-(HUBER**2) / 2) / np.sqrt(2 * np.pi)
    orders = np.arange(3, 30, 2)
    terms = (2 * density * eval_hermitenorm(orders - 2, HUBER)) ** 2 / factorial(orders)
    series = correlation * np.polynomial.polynomial.polyval(correlation**2, [inside**2, *terms])
    np.fill_diagonal(series, inside - 2 * HUBER * density + HUBER**2 * (1 - inside))
    return series


def sampled_areas(size):
    """`size` sampled areas, and half as many without sample."""
    return np.arange(size + size // 2) < size


def spread_out(low, high, count, rng):
    """Values evenly spaced on the log scale, in random order."""
    return rng.permutation(np.geomspace(low, high, count))


def random_map(count, rng):
    """The adjacency matrix of areas around random points, which have about six neighbours each."""
    corners = Delaunay(rng.random((count, 2))).simplices
    adjacency = np.zeros((count, count))
    adjacency[corners, np.roll(corners, 1, axis=1)] = 1
    return np.maximum(adjacency, adjacency.T)


def sar_covariance(adjacency, variance, rho):
    filtered = np.eye(len(adjacency)) - rho * adjacency / adjacency.sum(axis=1, keepdims=True)
    return variance * np.linalg.inv(filtered.T @ filtered)


def bym2_covariance(adjacency, variance, phi):
    smooth = np.linalg.pinv(np.diag(adjacency.sum(axis=1)) - adjacency, hermitian=True, rtol=1e-10)
    smooth /= np.exp(np.log(np.diag(smooth)).mean())
    return variance * ((1 - phi) * np.eye(len(adjacency)) + phi * smooth)


def ar1_covariance(length, variance, rho):
    steps = np.arange(length)
    return variance * rho ** np.abs(steps - steps[:, None]) / (1 - rho**2)


def _steps(theta):
    return 1e-5 * np.eye(len(theta))
