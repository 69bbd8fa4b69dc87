"""What a covariance structure has to say of itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.models.fay_herriot.correlated.blocks import Cells
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
from smallarea.models.fay_herriot.correlated.spatial import Autoregression
from smallarea.models.fay_herriot.correlated.terms import BlockStructure
from smallarea.models.fay_herriot.data import AreaData


@dataclass(frozen=True, eq=False)
class Grid:
    """Each of the M cells lies in a `block` and takes a `slot` there, such as an area and a period.

    The effects within a block have the covariance of the `terms`, and an `autoregression` links the blocks.
    `errors` is as in `Cells`.
    """

    block: Ints
    slot: Ints
    errors: Floats
    terms: BlockStructure
    autoregression: Autoregression | None = None

    @classmethod
    def of(cls, data: AreaData) -> "Grid":
        """A block for each area, without effects."""
        return cls(data.area_codes, np.zeros_like(data.area_codes), data.psi, BlockStructure(1, []))

    def kernel(self, data: AreaData) -> CorrelatedKernel:
        cells = Cells(self.block, self.slot, data.sampled, self.errors)
        return CorrelatedKernel(data.x, cells, self.terms, self.autoregression)


@dataclass(frozen=True, eq=False)
class Structure:
    """`build` takes the user's option, the data and the grid so far, and adds its effects to the grid."""

    name: str  # as in "SAR effects"
    title: str
    sentence: str  # for the report
    build: Callable[[Any, AreaData, Grid], Grid]
    argument: str = "effects"  # or "time", whose option has the `column` of periods
    on_graph: bool = False  # whether the option has a `graph`
    links_areas: bool = False
    takes_time: bool = False
