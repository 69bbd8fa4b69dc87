"""The Gaussian area-level and nested error models, reduced to one observation per area.

At unit level every variance is relative to σ²ₑ, that of β's prior included. So one factorisation at a given
ratio σ²ᵤ/σ²ₑ serves all values of σ²ₑ, and the integral over σ²ₑ costs nothing more.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import kind
from smallarea.models.bayes.latent import Effects, Latent, Target
from smallarea.numerics.bym2 import Structure
from smallarea.numerics.quadratic import LOG_2PI, Quadratic
from smallarea.numerics.within import SplitDesign


@kind("goal")
@dataclass(frozen=True, eq=False)
class Goal:
    """What is predicted in each area: `offset` + `x`′β + `share` b + noise of variance `extra` × σ²ₑ."""

    x: Floats
    share: Floats | float = 1.0
    offset: Floats | float = 0.0
    extra: Floats | float = 0.0

    def given(self, latent: Latent) -> Target:
        target = latent.target(self.x, self.share, self.extra)
        target.mean = target.mean + self.offset
        return target


@dataclass(frozen=True, eq=False)
class UnitRows:
    """The sampled units: `x` (n, p), `y`, their areas' `codes`, and Var e/σ²ₑ if it is not 1."""

    x: Floats
    y: Floats
    codes: Ints
    error_scale: Floats | None = None


@kind("hierarchy")
@dataclass(frozen=True, eq=False)
class Hierarchy:
    """yᵢ ~ N(xᵢ′β + bᵢ, ψᵢ) for M areas. `psi` is infinite for an area without data; x and y are finite.

    `within` holds what the variation within areas says about β. That regression leaves the sum of squares
    `rss` from `units` rows; there are none at area level. Var bᵢ is proportional to `effect_scale`, or b is
    a BYM2 field on `structure`.
    """

    x: Floats
    y: Floats
    psi: Floats
    goal: Goal
    within: Quadratic
    effect_scale: Floats | float = 1.0
    structure: Structure | None = None
    units: int = 0
    rss: float = 0.0

    @classmethod
    def of_areas(cls, x: Floats, y: Floats, psi: Floats, structure: Structure | None = None) -> "Hierarchy":
        """The Fay-Herriot model."""
        y = np.where(np.isfinite(psi), y, 0.0)
        return cls(x, y, psi, Goal(x), Quadratic.flat(x.shape[1]), structure=structure)

    @classmethod
    def of_units(
        cls,
        rows: UnitRows,
        goal: Goal,
        effect_scale: Floats | None = None,
        structure: Structure | None = None,
    ) -> "Hierarchy":
        """The nested error model."""
        weights = None if rows.error_scale is None else 1 / rows.error_scale
        design = SplitDesign(rows.x, rows.codes, len(goal.x), weights)
        summary, back = design.summarize(rows.y[None]), np.linalg.inv(design.basis)
        seen, varies = design.totals > 0, design.spread > 0
        logdet = np.log(design.totals[seen]).sum() - np.log(design.weights).sum()
        constant = -float(logdet + (design.rows - seen.sum()) * LOG_2PI) / 2
        return cls(
            x=np.asfortranarray(design.means @ back),
            y=summary.means[0],
            psi=np.divide(1, design.totals, out=np.full(len(seen), np.inf), where=seen),
            goal=goal,
            within=Quadratic((design.spread[:, None] * back)[varies], summary.scores[0, varies], constant),
            effect_scale=1.0 if effect_scale is None else effect_scale,
            structure=structure,
            units=design.rows,
            rss=float(summary.rss[0]),
        )

    def latent(self, variance: float, phi: float, prior: Quadratic) -> Latent:
        """The posterior of β and b at a `variance` σ²ᵤ, or at unit level a ratio, under β's `prior`."""
        effects = Effects(self.psi, variance * self.effect_scale, phi, self.structure)
        return Latent(effects, self.x, self.y, self.within + prior)

    def between_df(self, prior: Quadratic) -> int:
        """The sampled areas, less the directions of β that only their means hold in place."""
        return int(np.isfinite(self.psi).sum()) - self.x.shape[1] + (self.within + prior).rank


@dataclass(frozen=True)
class Noise:
    """The posterior of σ²ₑ at one node: its `mean`, and the gamma distribution of 1/σ²ₑ."""

    mean: float
    shape: float
    rate: float
    log_integral: float

    @property
    def df(self) -> float:
        """The degrees of freedom of a normal whose variance is proportional to σ²ₑ."""
        return max(2 * self.shape, 2.1)


def integrate_noise(df: float, squares: float, pull: float | None = None) -> Noise:
    """Integrate (σ²ₑ)^(−df/2) exp(−squares/2σ²ₑ) over log σ²ₑ, which is closed form.

    With `pull` = rate × √ratio, the integrand has the exponential prior of σᵤ = √ratio × σₑ as a further
    factor. The integral is then numerical, and the gamma distribution has the right first two moments.
    """
    from scipy.optimize import brentq

    if pull is None:
        shape, rate = df / 2, squares / 2
        return Noise(rate / (shape - 1), shape, rate, float(gammaln(shape) - shape * np.log(rate)))
    unit = squares / df  # s = log(σ²ₑ/unit)
    c = pull * np.sqrt(unit)
    mode = brentq(lambda s: df * np.exp(-s) - (df - 1) - c * np.exp(s / 2), -np.log(2 + 2 * c / df), 1.0)
    width = (df * np.exp(-mode) / 2 + c * np.exp(mode / 2) / 4) ** -0.5
    steps = np.arange(-24, 41) / 12
    s = mode + 4 * width * np.sinh(steps)
    logs = -(df - 1) * s / 2 - df * np.exp(-s) / 2 - c * np.exp(s / 2)
    weights = np.exp(logs - logs.max()) * np.cosh(steps) * width / 3
    total = weights.sum()
    precision = weights @ np.exp(-s) / total
    shape = precision**2 * total / (weights @ (np.exp(-s) - precision) ** 2)
    log_integral = logs.max() + np.log(total * c / 2) - df * np.log(unit) / 2
    return Noise(unit * (weights @ np.exp(s)) / total, shape, unit * shape / precision, float(log_integral))
