"""What a GREG result keeps so that `unit_weights` can give its calibrated weights."""

from dataclasses import dataclass

import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.models.direct.regression import Assisted


@dataclass(frozen=True, eq=False)
class Calibration:
    """The regression with its sampling `weights`, and the labels of its rows and areas."""

    regression: Assisted
    weights: Floats
    rows: pd.Index
    areas: pd.Index
