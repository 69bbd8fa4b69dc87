"""The arguments of `sa.ebp` that concern the census and the predictions, checked."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import smallarea as sa
from smallarea.base import limits
from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError
from smallarea.base.indicator import Indicator
from smallarea.base.types import Executor, PathLike
from smallarea.inputs.indicators import parse_indicators
from smallarea.inputs.options import Bootstrap, check_level, whole_number
from smallarea.inputs.population.pools import check_workers
from smallarea.models.ebp.checkpoint import digest
from smallarea.models.ebp.measures import Lines, Measure, line_columns, parse_lines
from smallarea.models.ebp.model import Model
from smallarea.models.ebp.scan import Columns

Arguments = Mapping[str, Any]  # of `sa.ebp`, as the user gave them
_NAMES = ("area", "subarea", "aggregate_to", "census_weights", "census_counts", "unit_id")


@dataclass(frozen=True, eq=False)
class Request:
    """`stacked` says whether the result is indexed by indicator, and `threads` counts the local ones."""

    indicators: list[Indicator]
    lines: Lines
    stacked: bool
    columns: Columns
    benchmarked: bool
    benchmark_weights: Hashable | None
    draws: int
    bootstrap: Bootstrap | None
    level: float
    seed: int
    threads: int
    executor: Executor
    checkpoint: PathLike | None

    @classmethod
    def of(cls, given: Arguments) -> "Request":
        indicators, stacked = parse_indicators(given["indicators"])
        lines, draws = (
            parse_lines(given["threshold"], indicators),
            whole_number(given["draws"], "draws", least=2),
        )
        limits.require_within(draws, limits.REPLICATES, "draws", "A few thousand are plenty.")
        benchmarked = given["benchmark"] is not None and given["benchmark"] is not False
        if given["benchmark_weights"] is not None and not benchmarked:
            raise InputError("benchmark_weights= has no effect without benchmark=. Give both, or neither.")
        folder = given["checkpoint"]
        if folder is not None and not (isinstance(folder, str | os.PathLike) and os.fspath(folder)):
            raise InputError(f"checkpoint= must be the path of a folder, not {folder!r}.")
        return cls(
            indicators,
            lines,
            stacked or any(lines),
            _columns(given, lines),
            benchmarked,
            given["benchmark_weights"],
            draws,
            _bootstrap(given["mse"]),
            check_level(given["level"]),
            whole_number(given["seed"], "seed"),
            check_workers(given["workers"], given["executor"]),
            given["executor"],
            folder,
        )

    def identity(
        self, model: Model, x: Floats, measures: list[Measure], targets: Floats | None
    ) -> dict[str, str]:
        """What a checkpoint must share with this run, the census aside. `x` is the sample's design.

        A function of the user's is known by what it gives for the sample.
        """
        sample, errors = model.sample, model.sample.error_design
        z = None if errors is None else errors.encoding.encode(sample.table, sample.rows)[model.order]
        ids = None if model.ids is None else model.ids.tolist()
        subareas = model.subareas and (
            model.subareas.labels[model.subareas.places].tolist(),
            model.subarea_codes,
        )
        probes = [(model.y, model.weights), (1.37 * model.y[::-2], np.arange(1.0, len(model.y) + 1)[::2])]
        own = [f"{m.function(y.copy(), w.copy()):.10g}" for m in measures if m.function for y, w in probes]
        parts: dict[str, list[object]] = {
            "release": [sa.__version__],
            "formula": [str(sample.formula)],
            "sample": [
                model.y,
                x,
                z,
                model.weights,
                model.codes,
                sample.labels.tolist(),
                ids,
                *(subareas or ()),
            ],
            "transform": [model.transform],
            "method": [model.method],
            "error_model": [errors and errors.names],
            "indicators": [*((m.name, m.kind, m.power, m.probability) for m in measures), own],
            "threshold": [self.columns.lines, *(f"{m.line:.12g} {m.column}" for m in measures)],
            **{name: [getattr(self.columns, name)] for name in (*_NAMES, "levels")},
            "benchmark": [self.columns.benchmark, targets if targets is None else targets.astype(np.float32)],
            "mse": [self.bootstrap],
            **{name: [getattr(self, name)] for name in ("draws", "seed", "level")},
        }
        return {name: digest(values) for name, values in parts.items()}


def _bootstrap(mse: object) -> Bootstrap | None:
    if isinstance(mse, str) and mse.lower() in ("auto", "bootstrap"):
        return Bootstrap()
    if mse is None or (isinstance(mse, Bootstrap) and mse.kind != "residual" and not mse.bias_corrected):
        return mse
    raise InputError(
        f"mse={mse!r} is not available for sa.ebp, whose MSE is a plain bootstrap's. Use mse='auto', "
        "sa.Bootstrap(replicates) with kind='parametric' or 'wild', or mse=None."
    )


def _columns(given: Arguments, lines: Lines) -> Columns:
    levels = () if given["levels"] is None else given["levels"]
    levels = tuple(levels) if isinstance(levels, list | tuple) else (levels,)
    by = None if isinstance(given["benchmark"], bool) else given["benchmark"]
    if isinstance(by, float | Mapping | sa.Result):
        raise InputError(
            "benchmark= takes True or a column, and benchmarks to the sample's own estimates. For other "
            "targets use sa.benchmark(fit, target)."
        )
    named = [(name, given[name]) for name in (*_NAMES, "weights", "benchmark_weights")]
    for argument, name in [*named, ("benchmark", by), *(("levels", name) for name in levels)]:
        needed = argument in ("area", "levels")
        if not isinstance(name, Hashable) or isinstance(name, tuple) or (name is None and needed):
            raise InputError(f"{argument}= must be the name of a column, not {type(name).__name__}.")
    if given["subarea"] == given["area"]:
        raise InputError(f"subarea= and area= both name {given['area']!r}. A subarea is a part of an area.")
    return Columns(
        **{name: given[name] for name in _NAMES}, levels=levels, benchmark=by, lines=line_columns(lines)
    )
