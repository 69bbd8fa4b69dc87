"""Effects that are correlated over space, over time, or both."""

from dataclasses import replace

import numpy as np
import pandas as pd

from smallarea.base import limits
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError
from smallarea.inputs.labels import label_ranks
from smallarea.inputs.options import AR1, SAR, Independent
from smallarea.inputs.periods import note_far_periods, period_times
from smallarea.models.fay_herriot.correlated.spatial import Autoregression
from smallarea.models.fay_herriot.correlated.structure import Grid, Structure
from smallarea.models.fay_herriot.correlated.terms import over_time
from smallarea.models.fay_herriot.data import AreaData

# The kernel holds about twenty arrays of areas × periods × periods.
_BLOCK_ENTRIES = 50_000_000


def _over_space(effects: SAR, data: AreaData, grid: Grid) -> Grid:
    return replace(grid, autoregression=Autoregression(data.adjacency))


def _over_time(time: AR1 | Independent, data: AreaData, grid: Grid) -> Grid:
    slot, times = period_slots(data, time)
    remedy = "Fit fewer periods at a time, or join them into longer ones."
    entries = len(data.areas) * len(times) ** 2
    limits.require_within(entries, _BLOCK_ENTRIES, "areas × periods × periods", remedy)
    observed = np.zeros((len(data.areas), len(times)), dtype=bool)
    observed[grid.block[data.sampled], slot[data.sampled]] = True
    lags, spatial = _seen_lags(observed, times), grid.autoregression is not None
    _require_identified(lags, time, spatial)
    return replace(
        grid, slot=slot, terms=over_time(times, lags if isinstance(time, AR1) else None, not spatial)
    )


SPATIAL = Structure(
    "SAR",
    "Spatial Fay-Herriot model",
    "Neighbouring areas may be alike, so each area also borrows from its neighbours.",
    _over_space,
    on_graph=True,
    links_areas=True,
    takes_time=True,
)
SMOOTH = replace(SPATIAL, name="BYM2", takes_time=False)  # only Bayes fits these, and it builds them itself
TEMPORAL = Structure(
    "time", "Rao-Yu model", "Each period also borrows from the same area's other periods.", _over_time, "time"
)


def period_slots(data: AreaData, time: AR1 | Independent) -> tuple[Ints, Floats]:
    """Each cell's period, numbered in order of time, and the times of those periods."""
    codes, periods = pd.factorize(data.index.get_level_values(1))
    if isinstance(time, Independent):
        note_far_periods(periods.rename(time.column))
        return label_ranks(periods)[codes], np.arange(len(periods), dtype=float)
    kind = data.table[time.column].dtype
    ordered = kind.categories if isinstance(kind, pd.CategoricalDtype) and kind.ordered else None
    times, slots = np.unique(period_times(periods, time.column, ordered), return_inverse=True)
    return slots[codes], times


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
