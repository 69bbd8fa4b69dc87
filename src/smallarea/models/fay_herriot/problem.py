"""An area-level model as the user asked for it, and the record that its result keeps."""

from dataclasses import dataclass

from smallarea.base.arrays import Floats
from smallarea.inputs.options import AR1, BYM2, SAR, Bayes, Bootstrap, Independent
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.estimator import Estimator, Fit
from smallarea.models.fay_herriot.options import MeasurementError, Robust
from smallarea.models.fay_herriot.transform import Transformation

Method = str | Robust | MeasurementError | Bayes
Effects = SAR | BYM2 | None
Time = AR1 | Independent | None
Mse = str | Bootstrap | None


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaProblem:
    """The data, and options that are known to go together. `mse` is never "auto"."""

    data: AreaData
    method: Method
    transformation: Transformation
    mse: Mse
    level: float
    seed: int
    effects: Effects = None
    time: Time = None


@dataclass(frozen=True, eq=False)
class AreaRecord:
    """`Contents.model` of an area-level fit that is not Bayesian. `mse` is on the scale of the fit."""

    problem: AreaProblem
    estimator: Estimator
    fit: Fit
    mse: Floats | None
