"""The Fay-Herriot model with covariates that are measured with error, for a stack of data sets at once.

Ybarra and Lohr (2008), Biometrika 95, 919-931. With error covariance C for an area's covariates x, iterate

    β = (Σ w(xx′ − C))⁻¹ Σ wxy,   A = max(0, Σ((y − x′β)² − ψ − β′Cβ)/(m − p)),   w = 1/(A + ψ + β′Cβ).

The direct estimate then has the weight γ = (A + β′Cβ)w.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.models.fay_herriot.correlated.blocks import root
from smallarea.models.fay_herriot.independent.moments import weighted_grams

_ITERATIONS = 500


@dataclass(frozen=True)
class NoisyFits:
    """For n data sets: `beta` (n, p), the area `variance` (n,), and which of them have a solution.

    `corrected` (n, p, p) is Σw(xx′ − C), and `definite` says where it is positive definite.
    """

    beta: Floats
    variance: Floats
    corrected: Floats
    definite: Bools
    ok: Bools
    iterations: int


@dataclass(frozen=True, eq=False)
class NoisyDesign:
    """A design `x` (M, p), of which q combinations have errors with `covariances` (M, q, q).

    `loadings` (q, p) carry the errors to the columns, so C = loadings′ covariance loadings. The `sampled`
    rows of `x` have orthonormal columns, and the sampling variances `psi` (m,).
    """

    x: Floats
    sampled: Bools
    psi: Floats
    loadings: Floats
    covariances: Floats

    def fit(
        self,
        ys: Floats,
        *,
        xs: Floats | None = None,
        left_out: Ints | None = None,
        start: NoisyFits | None = None,
    ) -> NoisyFits:
        """Fit each row of `ys` (n, m), with its own covariates `xs` (n, m, p) if given.

        Or fit one row of `ys` n times, each time without one of the sampled areas `left_out`.
        """
        sums = _Sums(self, ys, xs, left_out)
        count, m = len(ys if left_out is None else left_out), len(self.psi)
        beta = np.zeros((count, self.x.shape[1])) if start is None else np.repeat(start.beta, count, axis=0)
        corrected = np.empty((*beta.shape, beta.shape[1]))
        definite, ok = np.ones(count, dtype=bool), np.zeros(count, dtype=bool)
        rows, iterations = np.arange(count), 0
        while len(rows) and iterations < _ITERATIONS:
            plain = start is None and not iterations
            weights = (
                np.ones((count, m)) if plain else self.weights(beta[rows], sums.variance(beta[rows], rows))
            )
            corrected[rows], definite[rows], target = sums.solve(weights, rows)
            step = target - beta[rows]
            iterations += 1
            # Shorter steps settle an iteration that swings between two values.
            beta[rows] += step if iterations < 30 else step / (1 + iterations // 30)
            if not plain:
                squared = np.einsum("np,npq,nq->n", step, corrected[rows], step)
                rounding = 1e-28 * np.einsum("np,npp,np->n", target, corrected[rows], target)
                ok[rows] = definite[rows] & (squared < 1e-16 + rounding)
            rows = rows[definite[rows] & ~ok[rows]]
        return NoisyFits(beta, sums.variance(beta, np.arange(count)), corrected, definite, ok, iterations)

    def model_variance(self, fits: NoisyFits) -> Floats:
        """A + β′Cβ, the variance of the true value about x′β, shape (n, M)."""
        noise = self.squares(fits.beta) @ self.covariances.reshape(len(self.x), -1).T
        return np.maximum(noise, 0, out=noise) + fits.variance[:, None]

    def predict(self, fits: NoisyFits, ys: Floats, xs: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """The predictions, g₁ = γψ and 1 − γ, each (n, M), from the covariates `xs` (n, M, p) if given."""
        prediction = fits.beta @ self.x.T if xs is None else (xs @ fits.beta[..., None])[..., 0]
        spread, rows = self.model_variance(fits), slice(None) if self.sampled.all() else self.sampled
        rest = np.ones(spread.shape)
        rest[:, rows] = self.psi / (spread[:, rows] + (self.psi + (self.psi == 0)))
        prediction[:, rows] = ys - rest[:, rows] * (ys - prediction[:, rows])
        return prediction, spread * rest, rest

    def beta_covariance(self, fits: NoisyFits, xs: Floats | None = None) -> Floats:
        """The sandwich covariance of β under normal errors, shape (n, p, p). `xs` is as in `fit`.

        An area's term in the equation for β is w(xr + Cβ), with variance wxx′ + w²Cββ′C on average.
        """
        weights, x = self.weights(fits.beta, fits.variance), self.x[self.sampled] if xs is None else xs
        slopes = fits.beta @ self.loadings.T
        pull = np.einsum("mab,nb->nma", self.covariances[self.sampled], slopes) * weights[..., None]
        meat = (x.mT * weights[:, None]) @ x + self.loadings.T @ (pull.mT @ pull) @ self.loadings
        bread = np.linalg.inv(np.where(fits.definite[:, None, None], fits.corrected, meat))
        return bread @ meat @ bread

    def noise(self, normals: Floats) -> Floats:
        """Errors of the design, shape (n, M, p), from standard draws of shape (n, M, q)."""
        return np.einsum("mab,nmb->nma", self._roots, normals) @ self.loadings

    def squares(self, beta: Floats) -> Floats:
        """The products of the noisy covariates' coefficients, shape (n, q²)."""
        slopes = beta @ self.loadings.T
        return (slopes[:, :, None] * slopes[:, None, :]).reshape(len(beta), -1)

    @cached_property
    def flat(self) -> Floats:
        """The sampled areas' error covariances, shape (m, q²)."""
        return self.covariances[self.sampled].reshape(len(self.psi), -1)

    @cached_property
    def _terms(self) -> Floats:
        """What A, 1 and `squares` multiply in 1/w. A variance of zero is raised so that w stays finite."""
        return np.vstack([np.ones(len(self.psi)), np.maximum(self.psi, 1e-10 * self.psi.mean()), self.flat.T])

    @cached_property
    def _roots(self) -> Floats:
        return root(self.covariances)

    def weights(self, beta: Floats, variance: Floats) -> Floats:
        """w = 1/(A + ψ + β′Cβ), shape (n, m)."""
        total = np.column_stack([variance, np.ones(len(beta)), self.squares(beta)]) @ self._terms
        return np.reciprocal(total, out=total)


class _Sums:
    """The sums over areas in the two equations, taken about the ordinary fit to keep their digits."""

    def __init__(self, design: NoisyDesign, ys: Floats, xs: Floats | None, left_out: Ints | None) -> None:
        self._design, self._xs, self._left_out = design, xs, left_out
        self._x = np.asfortranarray(design.x[design.sampled])
        self._ordinary = ys @ self._x
        if xs is None:
            self._residuals = ys - self._ordinary @ self._x.T
        else:
            self._residuals = ys - (xs @ self._ordinary[..., None])[..., 0]

    def solve(self, weights: Floats, rows: Ints) -> tuple[Floats, Bools, Floats]:
        """For the data sets `rows`: Σw(xx′ − C), whether it is positive definite, and β."""
        ordinary, residuals = self._of(rows)
        if self._left_out is not None:
            weights[np.arange(len(rows)), self._left_out[rows]] = 0
        gram: Floats
        if self._xs is not None:
            weighted = self._xs[rows].mT * weights[:, None]
            gram, right = weighted @ self._xs[rows], (weighted @ residuals[..., None])[..., 0]
        else:
            gram = weighted_grams(self._x, weights)
            right = (
                weights @ (residuals.T * self._x) if len(residuals) == 1 else (weights * residuals) @ self._x
            )
        loadings = self._design.loadings
        noise = loadings.T @ (weights @ self._design.flat).reshape(len(rows), *[len(loadings)] * 2) @ loadings
        corrected = gram - noise
        definite = np.linalg.eigvalsh(corrected)[:, 0] > 1e-13 * np.einsum("npp->n", gram)
        usable = np.where(definite[:, None, None], corrected, np.eye(loadings.shape[1]))
        shift = np.linalg.solve(usable, right[..., None] + noise @ ordinary[..., None])[..., 0]
        return corrected, definite, ordinary + shift * definite[:, None]

    def variance(self, beta: Floats, rows: Ints) -> Floats:
        """A for the data sets `rows`."""
        design, (ordinary, residuals) = self._design, self._of(rows)
        shift, squares = beta - ordinary, design.squares(beta)
        if self._xs is None:
            total = np.vecdot(residuals, residuals) + np.vecdot(shift, shift)
        else:
            total = ((residuals - (self._xs[rows] @ shift[..., None])[..., 0]) ** 2).sum(axis=1)
        total = total - design.psi.sum() - squares @ design.flat.sum(axis=0)
        freedom = len(design.psi) - beta.shape[1]
        if self._left_out is not None:
            out, freedom = self._left_out[rows], freedom - 1
            own = residuals[0, out] - np.vecdot(self._x[out], shift)
            total -= own**2 - design.psi[out] - np.vecdot(squares, design.flat[out])
        return np.maximum(total / freedom, 0)

    def _of(self, rows: Ints) -> tuple[Floats, Floats]:
        chosen = rows if self._left_out is None else slice(None)
        return self._ordinary[chosen], self._residuals[chosen]
