"""What a GREG result keeps so that `unit_weights` can give its calibrated weights."""

from dataclasses import dataclass

import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import kind
from smallarea.models.direct.regression import Assisted


@kind("greg")
@dataclass(frozen=True, eq=False)
class Record:
    """The regression with its sampling `weights`, and the labels of its rows and areas."""

    regression: Assisted
    weights: Floats
    rows: pd.Index
    areas: pd.Index

    @property
    def codes(self) -> Ints:
        return self.regression.area

    @property
    def sizes(self) -> Floats | None:
        return self.regression.sizes

    def row_weights(self) -> "Record":
        return self

    def of(self, combination: Floats) -> Floats:
        return self.regression.calibrated_weights(self.weights, combination)

    def stored(self, records: bool) -> "Record | None":
        return self if records else None
