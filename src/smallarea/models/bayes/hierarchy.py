"""The Gaussian area-level and nested error models, reduced to one observation per area.

At unit level every variance is relative to σ²ₑ, that of β's prior included. So one factorisation at a given
ratio σ²ᵤ/σ²ₑ serves all values of σ²ₑ, and the integral over σ²ₑ costs nothing more.
"""

from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import kind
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

    @property
    def within_df(self) -> int:
        """The degrees of freedom of `rss`."""
        return self.units - int(np.isfinite(self.psi).sum()) - len(self.within.root)

    def between_df(self, prior: Quadratic) -> int:
        """The sampled areas, less the directions of β that only their means hold in place."""
        return int(np.isfinite(self.psi).sum()) - self.x.shape[1] + (self.within + prior).rank
