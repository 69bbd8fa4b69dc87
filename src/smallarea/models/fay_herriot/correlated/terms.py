"""The covariance Σ of one area's effects over its T periods or responses.

Every structure is a sum of variances (or covariances) times matrices that depend on at most one
correlation ρ: Σ = Σₐ θₐ maskₐ ∘ ρ^lagsₐ, with the stationary terms divided by 1 − ρ².
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from smallarea.base.arrays import Floats

CORRELATION_BOUND = 0.999


@dataclass(frozen=True)
class Term:
    """One variance or covariance, and the T × T matrix that it multiplies."""

    name: str
    mask: Floats
    lags: Floats | float = 0.0
    stationary: bool = False


class BlockStructure:
    """Σ as a function of θ: the terms' parameters, then the `correlation` if it has a name.

    `step` is the lag over which the data show the correlation, and `signed` says whether it may be negative.
    """

    def __init__(
        self,
        size: int,
        terms: Sequence[Term],
        correlation: str | None = None,
        *,
        step: float = 1.0,
        signed: bool = True,
    ) -> None:
        self.size, self.correlation, self.step = size, correlation, step
        self.names = (*(term.name for term in terms), *([correlation] if correlation else []))
        self.masks = np.array([term.mask for term in terms], dtype=float).reshape(-1, size, size)
        self._lags = np.array([term.lags * term.mask for term in terms]).reshape(self.masks.shape)
        self._stationary = np.array([term.stationary for term in terms], dtype=float)[:, None, None]
        # The slots to whose variance each term adds directly, shape (terms, T); none for a covariance.
        self.loads = np.einsum("att->at", self.masks * (self._lags == 0))
        self.stationary_terms = [a for a, term in enumerate(terms) if term.stationary]
        self.correlated_terms = [a for a, lags in enumerate(self._lags) if lags.any()]
        self.lower = np.where(self.loads.any(axis=1), 0.0, -np.inf)
        self.upper = np.full(len(terms), np.inf)
        if correlation:
            self.lower = np.append(self.lower, -CORRELATION_BOUND if signed else 0.0)
            self.upper = np.append(self.upper, CORRELATION_BOUND)

    @property
    def has_covariances(self) -> bool:
        """Whether Σ is unstructured, so that bounds alone do not keep it positive semidefinite."""
        return bool(np.isinf(self.lower).any())

    def matrix(self, theta: Floats) -> Floats:
        """Σ, shape (T, T)."""
        return self._weighted(theta, self._bases(theta, 0))

    def derivatives(self, theta: Floats) -> Floats:
        """∂ₐΣ, shape (k, T, T)."""
        if not self.correlation:
            return self.masks
        return np.concatenate([self._bases(theta, 0), [self._weighted(theta, self._bases(theta, 1))]])

    def curvature(self, theta: Floats, weights: Floats) -> Floats:
        """Σ_ab weights_ab ∂²_ab Σ for symmetric weights (k, k), shape (T, T)."""
        if not self.correlation or weights[-1, -1] == 0:
            return np.zeros((self.size, self.size))
        mixed = self._weighted(weights[-1], self._bases(theta, 1))
        return 2 * mixed + weights[-1, -1] * self._weighted(theta, self._bases(theta, 2))

    def _weighted(self, weights: Floats, bases: Floats) -> Floats:
        return np.einsum("a,ast->st", weights[: len(bases)], bases)

    def _bases(self, theta: Floats, order: int) -> Floats:
        """The derivative of that order in ρ of each term's matrix."""
        if not self.correlation:
            return self.masks
        rho, d = theta[-1], self._lags
        c = self._stationary / (1 - rho**2)
        if order == 0:
            value = rho**d
        else:
            slope = d * rho ** np.maximum(d - 1, 0)
            value = slope + 2 * rho * c * rho**d
        if order == 2:
            bend = d * (d - 1) * rho ** np.where(d > 1, d - 2, 0)
            value = bend + 4 * rho * c * slope + (2 * c + 8 * rho**2 * c**2) * rho**d
        return self.masks * value * (1 + rho**2 * c)


def over_time(times: Floats, seen_lags: Floats | None, with_area_effect: bool) -> BlockStructure:
    """An effect for each period, at `times` counted in multiples of the smallest gap.

    The effects are independent when `seen_lags` is None. Otherwise they are a stationary AR(1) series, and
    `seen_lags` holds the distances between sampled periods of the same area. The correlation is not
    negative when a lag is fractional, or when the data, with even lags only, cannot show its sign.
    """
    size = len(times)
    ones = np.ones((size, size))
    terms = [Term("sigma2_u", ones)] if with_area_effect else []
    if seen_lags is None:
        return BlockStructure(size, [*terms, Term("sigma2_t", np.eye(size))])
    lags = np.abs(times[:, None] - times)
    signed = bool(np.all(lags % 1 == 0) and np.any(seen_lags % 2 == 1))
    terms.append(Term("sigma2_t", ones, lags, stationary=True))
    return BlockStructure(size, terms, "rho_t", step=float(seen_lags.min()), signed=signed)


def across_responses(structure: str, responses: Sequence[str]) -> BlockStructure:
    """The structures of Benavent and Morales (2016), CSDA 94, 372-390, and the unstructured one."""
    size = len(responses)
    unit, order = np.eye(size), np.arange(size, dtype=float)
    names = [f"sigma2_u[{response}]" for response in responses]
    if structure == "ar1":
        term = Term("sigma2_u", np.ones((size, size)), np.abs(order[:, None] - order), stationary=True)
        return BlockStructure(size, [term], "rho")
    if structure == "heteroscedastic_ar1":
        # Innovation j reaches the responses from j on. The first response starts as in a stationary series.
        terms = [
            Term(name, np.outer(order >= j, order >= j) * 1.0, order[:, None] + order - 2 * j, j == 0)
            for j, name in enumerate(names)
        ]
        return BlockStructure(size, terms, "rho")
    terms = [Term(name, np.diag(row)) for name, row in zip(names, unit, strict=True)]
    if structure == "unstructured":
        for r, s in combinations(range(size), 2):
            pair = np.outer(unit[r], unit[s])
            terms.append(Term(f"covariance_u[{responses[r]}, {responses[s]}]", pair + pair.T))
    return BlockStructure(size, terms)
