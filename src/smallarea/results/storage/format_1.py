"""Pickles of format 1, which name classes of which many have moved or are gone.

Their internal objects are read as `Old` bags. Those in the table of `moved` then become today's kinds, from
the inside out.
"""

import io
from dataclasses import fields, replace
from functools import cache
from typing import Any

import smallarea as sa
from smallarea.base.kinds import Converting, Old
from smallarea.base.notes import silenced
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.results.contents import Contents, Description, History
from smallarea.results.derived import Benchmarked
from smallarea.results.storage.moved import MOVED
from smallarea.results.storage.tree import Unpickler, kind_class

_DESIGN_BASED = "Each estimate rests on the area's own sample, weighted as the survey was designed."
_MODEL_BASED = (
    "A survey has few respondents in each area, so its direct estimates are noisy. This model lets each area "
    "borrow from what all areas together show. An area without a sample gets the model's prediction alone."
)


class _Unpickler(Unpickler):
    def find_class(self, module: str, name: str) -> object:
        is_public_class = name[0].isupper() and name in dir(sa)
        if not module.startswith("smallarea.") or is_public_class or name == "restore":
            return super().find_class(module, name)
        return _bag(f"{module.removeprefix('smallarea.')}.{name}")


@cache
def _bag(path: str) -> type[Old]:
    return type(path.rpartition(".")[2], (Old,), {"path": path})


def opened(stored: bytes) -> Contents:
    """The contents of a result that was pickled in format 1."""
    return _result(_upgraded(_Unpickler(io.BytesIO(stored)).load(), {}))


class _OldSurvey(Old):
    """Turns into today's survey when its attributes arrive, since nobody else would convert it."""

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__dict__, self.__class__ = vars(_survey(self)), sa.Survey  # type: ignore[assignment]


def stand_in(path: str) -> object:
    """What Python finds today at a `path` of the table."""
    today = MOVED[path] or ""
    if today == "sa.Survey":
        return _OldSurvey
    return getattr(sa, today.removeprefix("sa.")) if today.startswith("sa.") else _bag(path)


def _upgraded(value: Any, made: dict[int, object]) -> Any:
    """`value` with today's objects in it. `made` has those that were met before, by the old one's id."""
    if type(value) in (list, tuple):
        return type(value)(_upgraded(item, made) for item in value)
    if type(value) is dict:
        return {key: _upgraded(item, made) for key, item in value.items()}
    if type(value) is sa.MeasurementError:  # the one option that a fit filled with an internal object
        return sa.MeasurementError(_upgraded(value.errors, made))
    if not isinstance(value, Old):
        return value
    if id(value) not in made:
        bag = made[id(value)] = object.__new__(type(value))
        vars(bag).update(_upgraded(vars(value), made))
        made[id(value)] = _today(bag)
    return made[id(value)]


def _today(old: Old) -> object:
    own = vars(old)
    if old.path == "results.contents.Contents":
        return _result(own)
    if old.path == "inputs.formula.ModelFormula":
        return ModelFormula(old.response, old.terms, old.intercept)
    if (tag := MOVED.get(old.path)) is None or tag.startswith("sa."):  # its owner's conversion reads it
        return old
    cls: Any = kind_class(tag)
    if issubclass(cls, Converting):
        return cls.from_format_1(old)
    return cls(**{each.name: own[each.name] for each in fields(cls) if each.name in own})


def _result(own: dict[str, Any]) -> Contents:
    """Format 1 told what a result is by its title and the lines of its summary."""
    result = Contents(**own)
    facts = {
        **result.facts,
        **{k: v for part in result.part_fields.values() for k, v in part.get("facts", {}).items()},
    }
    by_design = result.title.startswith(("Direct", "GREG")) or facts.get("Method") == "survey regression"
    model = result.model
    if isinstance(model, Benchmarked):
        model = replace(model, squared=(result.mse_method or "").endswith("plus the squared adjustment"))
    return replace(
        result,
        model=model,
        description=Description((_DESIGN_BASED if by_design else _MODEL_BASED,), model_based=not by_design),
        history=History("Benchmarked" in facts, "Aggregated" in facts, facts.get("Change")),
    )


def _survey(old: Old) -> "sa.Survey":
    """The survey is described again. Its population sizes, which were not kept, follow from the fractions."""
    table, sizes = old._table, None
    if old._fraction.any():
        sizes = "\0population"
        by_stratum = old._strata.count / old._fraction
        table = table.assign(**{sizes: by_stratum[old._strata.of_cluster[old._cluster]]})
    replicates = {"replicates": old._replicates, "replicate_scale": old._scales} if old._replicates else {}
    with silenced():
        made = sa.Survey(table, **old._given, population_size=sizes, single_cluster=old._rule, **replicates)
    made._call = old._call
    made._design = replace(
        made._design,
        table=made._design.table.drop(columns=sizes or []),
        columns=[name for name in made._design.columns if name != sizes],
        path=old._path,
        notes=old._notes,
        sources=old._sources,
    )
    return made
