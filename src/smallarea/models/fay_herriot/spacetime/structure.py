"""The kernel of an area-level model whose effects are correlated over space, over time, or both."""

import numpy as np
import pandas as pd

from smallarea.base import limits
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, counted
from smallarea.inputs.labels import label_ranks
from smallarea.inputs.options import AR1, BYM2, SAR, Independent
from smallarea.inputs.periods import period_times
from smallarea.models.fay_herriot.correlated.blocks import Cells
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
from smallarea.models.fay_herriot.correlated.spatial import Autoregression
from smallarea.models.fay_herriot.correlated.structures import BlockStructure, over_time
from smallarea.models.fay_herriot.data import AreaData

# The kernel holds about twenty arrays of areas × periods × periods.
_BLOCK_ENTRIES = 50_000_000


def structured_kernel(
    data: AreaData, effects: SAR | BYM2 | None, time: AR1 | Independent | None
) -> CorrelatedKernel:
    """SAR area effects, a series of effects over `time` for each area, or both."""
    area = data.area_codes
    if time is None:
        slot, structure = np.zeros_like(area), BlockStructure(1, [])
    else:
        slot, times = period_slots(data, time)
        remedy = "Fit fewer periods at a time, or join them into longer ones."
        entries = len(data.areas) * len(times) ** 2
        limits.require_within(entries, _BLOCK_ENTRIES, "areas × periods × periods", remedy)
        observed = np.zeros((len(data.areas), len(times)), dtype=bool)
        observed[area[data.sampled], slot[data.sampled]] = True
        lags = _seen_lags(observed, times)
        _require_identified(lags, time, spatial=effects is not None)
        structure = over_time(times, lags if isinstance(time, AR1) else None, effects is None)
    autoregression = None if effects is None else Autoregression(data.adjacency)
    kernel = CorrelatedKernel(data.x, Cells(area, slot, data.sampled, data.psi), structure, autoregression)
    require_enough_data(kernel)
    return kernel


def period_slots(data: AreaData, time: AR1 | Independent) -> tuple[Ints, Floats]:
    """Each cell's period, numbered in order of time, and the times of those periods."""
    codes, periods = pd.factorize(data.index.get_level_values(1))
    if isinstance(time, Independent):
        return label_ranks(periods)[codes], np.arange(len(periods), dtype=float)
    kind = data.table[time.column].dtype
    ordered = kind.categories if isinstance(kind, pd.CategoricalDtype) and kind.ordered else None
    times, slots = np.unique(period_times(periods, time.column, ordered), return_inverse=True)
    return slots[codes], times


def require_enough_data(kernel: CorrelatedKernel) -> None:
    """Refuse a model with more parameters than direct estimates, or with effects for a single area."""
    estimates, coefficients, parameters = len(kernel.psi), kernel.x.shape[1], len(kernel.names)
    areas = int(kernel.cells.observed.any(axis=1).sum())
    if estimates < coefficients + parameters or areas < 2:
        raise InputError(
            f"There are too few direct estimates: {estimates:,} in {counted(areas, 'area')}, for a model "
            f"with {counted(coefficients, 'coefficient')} and {counted(parameters, 'variance parameter')}. "
            "Use more areas, fewer covariates or simpler effects."
        )


def _seen_lags(observed: Bools, times: Floats) -> Floats:
    """The distinct distances between two sampled periods of the same area."""
    together = np.triu(observed.T.astype(float) @ observed > 0, 1)
    return np.unique(np.round((times - times[:, None])[together], 9))


def _require_identified(lags: Floats, time: AR1 | Independent, spatial: bool) -> None:
    """Each parameter of the series needs a lag of its own, unless the graph tells the area effects apart."""
    if not len(lags) and (isinstance(time, AR1) or not spatial):
        raise InputError(
            f"No area has direct estimates for two periods of {time.column!r}, so nothing can be learnt "
            "about change over time. Add periods, or leave time= out."
        )
    if len(lags) == 1 and isinstance(time, AR1) and not spatial:
        raise InputError(
            f"With direct estimates for only two periods of {time.column!r} in an area, a lasting area "
            f"effect and a correlated series look the same. Use time=sa.Independent({time.column!r}), or add "
            "a period."
        )
