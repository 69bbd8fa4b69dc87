"""The arguments `indicators=` and `threshold=`, for direct estimates and for census predictions."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.indicator import Indicator
from smallarea.base.notes import warn
from smallarea.inputs.options import number, takes

POVERTY_POWERS = {"head_count": 0, "poverty_gap": 1, "poverty_severity": 2}
NAMES = ("mean", "total", *POVERTY_POWERS, "gini", "quintile_share", "median")
_QUANTILE = re.compile(r"quantile_([0-9]{1,2}(?:\.[0-9]+)?)")


@dataclass(frozen=True)
class Threshold:
    """The poverty line: a fixed `value`, a `column`, a `function` of the sample, or else the default."""

    value: float | None = None
    column: str | None = None
    function: Callable[..., float] | None = None

    @property
    def is_estimated(self) -> bool:
        """Whether the line is computed from the sample, and so has a sampling error of its own."""
        return self.value is None and self.column is None


def parse_indicators(indicators: object) -> tuple[list[Indicator], bool]:
    """The indicators asked for, and whether the result is indexed by indicator (a list or dict)."""
    if isinstance(indicators, str):
        return [_named(indicators, indicators)], False
    items = [indicators] if isinstance(indicators, Mapping) else indicators
    if not isinstance(items, Iterable) or isinstance(items, set | frozenset):
        raise InputError(
            f"indicators= takes a name, a list or {{name: function(y, weights)}}, not {indicators!r}."
        )
    parsed = [indicator for item in items for indicator in _parse_item(item)]
    names = [indicator.name for indicator in parsed]
    if not names:
        raise InputError(f"indicators= is empty. Choose from {listing([*NAMES, 'quantile_NN'], most=20)}.")
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(f"indicators= has {listing(repeated)} more than once. Name each once.")
    return parsed, True


def kind_named(name: str) -> str:
    """The kind of the built-in indicator of this name; for any other name, "own"."""
    try:
        return _named(name, name).kind
    except InputError:
        return "own"


def parse_threshold(threshold: object, indicators: list[Indicator]) -> Threshold | None:
    """The poverty line, or None when no indicator needs one."""
    if not any(indicator.needs_threshold for indicator in indicators):
        if threshold is not None:
            warn(
                f"threshold= was not used: it serves only the indicators {listing(list(POVERTY_POWERS))}. "
                "Ask for one of them with indicators=, or leave threshold= out."
            )
        return None
    if threshold is None:
        return Threshold()
    if isinstance(threshold, str):
        return Threshold(column=threshold)
    if callable(threshold):
        return Threshold(function=threshold)
    return Threshold(value=number(threshold, "threshold (unless it is a column or a function)"))


def call_threshold(function: Callable[..., float], y: Floats, weights: Floats) -> float:
    """The line that the user's `function(y, weights)`, or `function(y)`, gives for a sample."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    second = parameters[1] if len(parameters) > 1 else None
    if second is not None and second.name in ("w", "weights") and second.kind is second.KEYWORD_ONLY:
        value = function(y.copy(), **{second.name: weights.copy()})
    elif second is not None and (second.default is second.empty or second.name in ("w", "weights")):
        value = function(y.copy(), weights.copy())
    else:
        value = function(y.copy())
    return number(_one_number(value, "The function given as threshold="), "The result of threshold=")


def check_line(line: Floats | float, indicators: list[Indicator]) -> None:
    """Refuse a line that is not positive for the indicators that divide by it."""
    gaps = [indicator.name for indicator in indicators if indicator.needs_threshold and indicator.power]
    if gaps and np.min(line) <= 0:
        raise InputError(
            f"The threshold must be positive for {listing(gaps)}, but is {np.min(line):g}. "
            "Give the poverty line with threshold=."
        )


def _parse_item(item: object) -> list[Indicator]:
    if isinstance(item, str):
        return [_named(item, item)]
    if not isinstance(item, Mapping):
        raise InputError(f"indicators= holds {item!r}. Give a name, or {{name: function(y, weights)}}.")
    return [_defined(name, definition) for name, definition in item.items()]


def _defined(name: object, definition: object) -> Indicator:
    if not isinstance(name, str):
        raise InputError(f"The name of an indicator must be text, not {name!r}.")
    if isinstance(definition, str):
        return _named(name, definition)
    if not callable(definition):
        raise InputError(f"Indicator {name!r} must be a function(y, weights), not {definition!r}.")
    if not takes(definition, 2):
        raise InputError(f"Indicator {name!r} must take two arguments: y and weights.")
    return Indicator(name, "own", function=_Checked(name, definition))


def _named(name: str, definition: str) -> Indicator:
    kind = definition.strip().lower()
    if kind in POVERTY_POWERS:
        return Indicator(name, "poverty", power=POVERTY_POWERS[kind])
    if kind in NAMES:
        return Indicator(name, "quantile" if kind == "median" else kind)
    if (match := _QUANTILE.fullmatch(kind)) and float(match[1]) > 0:
        if (percent := float(match[1])) < 1:
            warn(
                f"{definition!r} has {percent:g}% of the units below it, as its number is a percentage. For "
                f"{100 * percent:g}%, write 'quantile_{100 * percent:g}'."
            )
        return Indicator(name, "quantile", probability=percent / 100)
    raise InputError(
        f"The indicator {definition!r} is not known.{did_you_mean(definition, NAMES)} The choices are "
        f"{', '.join(NAMES)}, quantile_NN with a percentage above 0 and below 100 (such as quantile_10), "
        "and {name: function(y, weights)}."
    )


@dataclass(frozen=True)
class _Checked:
    """A user's indicator, held to giving one number."""

    name: str
    function: Callable[[Floats, Floats], object]

    def __call__(self, y: Floats, weights: Floats) -> float:
        return _one_number(self.function(y, weights), f"Indicator {self.name!r}")


def _one_number(value: object, source: str) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise InputError(f"{source} must return one number, but returned {repr(value)[:60]}.")
    return float(array.item())
