"""What an area-level kernel gives to the methods that are written on top of it.

A kernel is the covariance structure of y = Xβ + b + e. There are M cells to predict (areas, or areas by
period or response), of which m are sampled. The effects b ~ N(0, G(θ)) cover all M cells; the sampling
errors e ~ N(0, Ψ) and the data y cover the m sampled ones, in the same order. V = G[sampled, sampled] + Ψ.
"""

from dataclasses import dataclass
from typing import Protocol

from smallarea.base.arrays import Bools, Floats


class CovarianceOperator(Protocol):
    """An M × M covariance matrix C that is never formed. It must be a `kind`."""

    def diagonal(self) -> Floats:
        """The variances, shape (M,)."""

    def times(self, columns: Floats) -> Floats:
        """C @ columns, shape (M, k)."""

    def sample(self, normals: "Normals") -> Floats:
        """Draws from N(0, C), shape (n, M), one for each row that `normals` gives."""


class Normals(Protocol):
    """A source of independent standard draws that follow the labels, not the row order.

    Every call gives fresh values, with one row per draw.
    """

    def cells(self) -> Floats:
        """One value per cell, shape (n, M)."""

    def areas(self) -> Floats:
        """One value per area, shape (n, areas). Without periods or responses the cells are the areas."""

    def plain(self, count: int) -> Floats:
        """Values for things that have no label, shape (n, count)."""


@dataclass(frozen=True)
class Conditional:
    """The generalised least squares fit and the best linear predictor at given variance parameters.

    With L = G[all, sampled] V⁻¹: `effects` = L(y − Xβ̂), `g1` = diag(G − LG[sampled, all]) and
    `d` = X − LX[sampled], so that g₂ = diag(d Q d′) for Q = `beta_covariance`. `loglik` is the full
    Gaussian log-likelihood at β̂, and `marginal_variance` is diag V.
    """

    beta: Floats
    beta_covariance: Floats
    effects: Floats
    g1: Floats
    d: Floats
    loglik: float
    marginal_variance: Floats

    @property
    def g2(self) -> Floats:
        return ((self.d @ self.beta_covariance) * self.d).sum(axis=1)


class Kernel(Protocol):
    """A covariance structure with its design `x` (M, p), its `sampled` mask (M,) and `psi` = diag Ψ (m,).

    `x` is well conditioned: its sampled rows have orthonormal columns.
    """

    names: tuple[str, ...]
    x: Floats
    sampled: Bools
    psi: Floats

    def solve(self, theta: Floats, columns: Floats) -> Floats:
        """V⁻¹ @ columns, shape (m, k)."""

    def condition(self, theta: Floats, y: Floats) -> Conditional:
        """Coefficients, effects and their variances."""

    def predict(self, theta: Floats, ys: Floats) -> Floats:
        """The predictor Xβ̂ + b̂ alone, for a stack of data sets (n, m); shape (n, M)."""

    def conditional_covariance(self, theta: Floats) -> CovarianceOperator | None:
        """G − LG[sampled, all], whose diagonal is g₁; None when it is diagonal."""

    def simulate_effects(self, theta: Floats, normals: Normals) -> Floats:
        """Effects b, shape (n, M), as a linear function of standard draws."""

    def simulate_errors(self, normals: Normals) -> Floats:
        """Sampling errors e, shape (n, m), as a linear function of standard draws."""

    def standardized_parts(self, theta: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The decorrelated predicted effects and the residuals, each over its own standard deviation.

        The residual bootstrap resamples these in place of normal draws.
        """

    def review(self, theta: Floats) -> dict[str, float]:
        """The parameters as results report them, after a warning for each one that is at a bound."""
