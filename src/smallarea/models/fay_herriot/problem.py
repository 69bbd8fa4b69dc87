"""An area-level model as the user asked for it."""

from dataclasses import dataclass

from smallarea.base.kinds import Old, kind
from smallarea.inputs.options import AR1, Bayes, Bootstrap, Independent
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.multivariate.stacked import AcrossResponses, StackedData
from smallarea.models.fay_herriot.options import MeasurementError, Robust
from smallarea.models.fay_herriot.structures import without_graph
from smallarea.models.fay_herriot.transform import Transformation

Method = str | Robust | MeasurementError | Bayes
Time = AR1 | Independent | None
Mse = str | Bootstrap | None


@kind("area-problem")
@dataclass(frozen=True, eq=False, kw_only=True)
class AreaProblem:
    """The data, and options that are known to go together. `mse` is never "auto".

    `effects` is None or an option of `structures.STRUCTURES`. Its graph is the data's `adjacency`.
    """

    data: AreaData
    method: Method
    transformation: Transformation
    mse: Mse
    level: float
    seed: int
    effects: object = None
    time: Time = None

    @classmethod
    def from_format_1(cls, old: Old) -> "AreaProblem":
        data, effects = old.data, without_graph(old.effects)
        if isinstance(data, Old):
            data, effects = StackedData.of(data.parts, data.correlations), AcrossResponses(old.data.structure)
        same = {name: getattr(old, name) for name in ("method", "transformation", "mse", "level", "seed")}
        return cls(data=data, effects=effects, time=old.time, **same)
