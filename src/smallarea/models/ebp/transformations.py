"""The scales on which a unit-level model is fitted, and the estimation of their parameter λ."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev

from smallarea.base.arrays import Floats, Ints

Values: TypeAlias = Floats | float

SMALLEST_SHARE = 0.1  # of the median absolute value: where a response that is not positive starts
_NEARLY_ZERO = 1e-100  # at this λ the formulas give their limit, the logarithm, to the last digit
_ZOOM = np.cos(np.pi * np.arange(6, -1, -1) / 6)


@dataclass(frozen=True)
class UnitScale:
    """t = T(v) for v = (y + `shift`)/`unit`, where T is given by `family`.

    "none" is v, "log" is log v, "box_cox" is (v^λ − 1)/λ and "dual" is (v^λ − v^−λ)/2λ. `lam` and `shift` may
    be arrays with a value per replicate, shaped to broadcast against the values.

    A negative λ of Box-Cox sends part of every normal distribution to infinity. Then v stops at `cap`.
    """

    family: str
    lam: Values = 0.0
    shift: Values = 0.0
    unit: float = 1.0
    cap: float = np.inf

    @property
    def lowest(self) -> Values:
        """The lower end of y."""
        return -np.inf if self.family == "none" else 0.0 - self.shift

    @property
    def numbers(self) -> Floats:
        """What a refit may change, along the last axis."""
        return np.stack([self.lam, self.shift], axis=-1)

    def with_numbers(self, numbers: Floats) -> "UnitScale":
        """The scale of replicates, from the `numbers` of each."""
        return replace(self, lam=numbers[:, 0], shift=numbers[:, 1])

    def take(self, rows: Ints | slice, axes: int) -> "UnitScale":
        """The scale of some replicates, for values with `axes` more axes after that of the replicates."""
        lam, shift = (np.asarray(own)[rows].reshape(-1, *[1] * axes) for own in (self.lam, self.shift))
        return replace(self, lam=lam, shift=shift)

    def forward(self, y: Values) -> Floats:
        """T(y). Values below the lower end count as that end."""
        if self.family == "none":
            return np.asarray(y, dtype=float)
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log(np.maximum(y + self.shift, 0.0) / self.unit)
            if self.family == "log":
                return logs
            lam = self._lam
            return (np.expm1 if self.family == "box_cox" else np.sinh)(lam * logs) / lam

    def inverse(self, t: Floats) -> Floats:
        """y for each t. Values below the range of Box-Cox go to its lower end."""
        if self.family == "none":
            return t
        if self.family == "log":
            v = np.exp(t)
        else:
            lam = self._lam
            v = lam * t
            with np.errstate(divide="ignore", over="ignore"):
                if self.family == "dual":
                    np.arcsinh(v, out=v)
                else:
                    np.log1p(np.maximum(v, -1.0, out=v), out=v)
                v *= 1 / lam
                np.exp(v, out=v)
            if np.any(lam < 0):
                np.minimum(v, np.where(lam < 0, self.cap, np.inf), out=v)
        if self.unit != 1:
            v *= self.unit
        if np.any(self.shift):
            v -= self.shift
        return v

    def ends(self) -> tuple[Values, Values]:
        """The values of t below and above which `inverse` is constant."""
        if self.family != "box_cox":
            return -np.inf, np.inf
        lam = self._lam
        top = np.expm1(-np.abs(lam) * np.log(self.cap)) / lam
        return np.where(lam > 0, -1 / lam, -np.inf), np.where(lam < 0, top, np.inf)

    def log_slope(self, y: Floats) -> Floats:
        """log T′(y)."""
        if self.family == "none":
            return np.zeros(y.shape)
        logs = np.log((y + self.shift) / self.unit)
        if self.family == "dual":
            return np.logaddexp(self.lam * logs, -self.lam * logs) - logs - np.log(2 * self.unit)
        return (self.lam - 1) * logs - np.log(self.unit)

    def standard_form(self) -> tuple[float, float]:
        """a and b for which at + b is the transformation as published, that is, with a `unit` of 1."""
        lam, log_unit = self._lam, np.log(self.unit)
        return float(np.exp(lam * log_unit)), float(np.expm1(lam * log_unit) / lam)

    @property
    def _lam(self) -> Floats:
        return np.where(np.abs(self.lam) < _NEARLY_ZERO, _NEARLY_ZERO, self.lam)


def positive_shift(y: Floats) -> float:
    """0 for a positive response; else what makes its minimum a tenth of its median absolute value."""
    return 0.0 if y.min() > 0 else float(SMALLEST_SHARE * np.median(np.abs(y)) - y.min())


@dataclass(frozen=True)
class Profile:
    """The estimated scale, and the log-likelihood at the values of λ that were tried."""

    scale: UnitScale
    lambdas: Floats
    logliks: Floats
    at_end: bool


class LambdaSearch:
    """Maximises the REML likelihood of T(y) over the geometric mean of T′ (Rojas-Perilla et al. 2020).

    `likelihood` takes responses (B, n) to their maximised log-likelihoods. For the family "log" the parameter
    is the shift, and the search runs over log((shift + min y)/sd y), which has no units.
    """

    def __init__(self, scale: UnitScale, y: Floats, likelihood: Callable[[Floats], Floats]) -> None:
        self._scale, self._y, self._likelihood = scale, y, likelihood
        low, high, self._step = {"box_cox": (-3, 3, 0.25), "dual": (0, 3, 0.25), "log": (-9, 9, 0.5)}[
            scale.family
        ]
        self._low, self._high = float(low), float(high)
        self._least, self._spread = y.min(), y.std()
        self._tried: dict[float, float] = {}

    def everywhere(self) -> Profile:
        """The highest maximum over the whole range, to full precision."""
        grid = np.arange(self._low, self._high + self._step / 2, self._step)
        best = float(
            grid[np.argmax(np.concatenate([self._values(part) for part in np.array_split(grid, 5)]))]
        )
        for reach in (1, 0.2, 0.02):
            best = self._climb(best, reach * self._step)
        self._values(np.array([best]))
        points = np.array(sorted(self._tried))
        scales = self._at(points)
        at_end = best >= self._high or (best <= self._low and self._scale.family != "dual")
        lambdas = scales.shift if self._scale.family == "log" else scales.lam
        return Profile(
            self._at(best), np.asarray(lambdas), np.array([self._tried[p] for p in points]), at_end
        )

    def nearby(self) -> UnitScale:
        """The maximum that is reached by climbing from the scale given, as for a bootstrap replicate."""
        start = self._scale.lam
        if self._scale.family == "log":
            start = np.log(max((self._scale.shift + self._least) / self._spread, np.exp(self._low)))
        return self._at(self._climb(float(np.clip(start, self._low, self._high)), self._step))

    def _at(self, point: Values) -> UnitScale:
        if self._scale.family == "log":
            return replace(self._scale, shift=self._spread * np.exp(point) - self._least)
        return replace(self._scale, lam=point)

    def _values(self, points: Floats) -> Floats:
        scale = self._at(points[:, None])
        slopes = np.exp(scale.log_slope(self._y).mean(axis=1, keepdims=True))
        values = self._likelihood(scale.forward(self._y) / slopes)
        self._tried.update(zip(points.tolist(), values.tolist(), strict=True))
        return values

    def _climb(self, point: float, reach: float) -> float:
        """Move a window uphill until it holds a maximum.

        A polynomial through seven points places the top far better than comparing nearly equal values could.
        """
        for _ in range(int((self._high - self._low) / self._step) + 2):
            low, high = max(point - reach, self._low), min(point + reach, self._high)
            nodes = (low + high) / 2 + (high - low) / 2 * _ZOOM
            values = self._values(nodes)
            curve = Chebyshev.fit(nodes, values - values.max(), len(nodes) - 1)
            roots = curve.deriv().roots()
            flat = roots.real[(roots.imag == 0) & (low < roots.real) & (roots.real < high)]
            candidates = np.array([low, high, *flat])
            point = float(candidates[np.argmax(curve(candidates))])
            if low < point < high or point in (self._low, self._high):
                break
        return point
