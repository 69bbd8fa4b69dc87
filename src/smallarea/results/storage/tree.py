"""A result as a tree of JSON values, with its arrays and tables set aside as numbered leaves.

Every node that is not a plain value or a list has one key, which says what it is. docs/reference/stored.md
describes them.
"""

import datetime
import decimal
import math
import pickle
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import smallarea as sa
from smallarea.base.errors import InputError
from smallarea.base.kinds import CLASS_OF, TAG_OF
from smallarea.inputs.formulas.guard import guard_formula
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.inputs.geography.graph import Graph, graph_of, graph_parts
from smallarea.inputs.key import Key
from smallarea.results.contents import Contents
from smallarea.results.protocols import NO_RECORDS, Checked, Recipe, Storable, Withheld

FORMAT = 2
Node = Any  # a JSON value
_FORMULAS = ("formula", "formulas", "error_model")
_ESTIMATORS = ("fay_herriot", "multivariate_fay_herriot", "nested_error", "ebp", "multilevel", "estimate")
_SIDE_EFFECTS = {"executor", "checkpoint"}


class UnstorableError(Exception):
    """An object is not plain data, as a user's function is not."""


class LaterReleaseError(Exception):
    """A tree holds something that this release does not know."""


class Unpickler(pickle.Unpickler):
    """Opens the tables of pandas 3 under pandas 2.2 too, which lacks their type of text."""

    def find_class(self, module: str, name: str) -> object:
        if name == "StringDtype" and pd.__version__.startswith("2.2."):
            return lambda storage, *_: pd.StringDtype(storage)
        return super().find_class(module, name)


@dataclass
class Writer:
    """Takes objects apart. With `anything`, an object that is not plain data becomes a leaf as it is."""

    records: bool
    anything: bool = False
    checked: Callable[[], Checked | None] = lambda: None  # asked for when a model's record is left out
    leaves: list[object] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # what kept a model's record from being stored
    _seen: dict[int, tuple[object, Node]] = field(default_factory=dict)

    def node(self, value: object) -> Node:
        if isinstance(value, np.bool_ | np.number | np.str_):
            value = value.item()
        if isinstance(value, float):
            return value if math.isfinite(value) else {"number": repr(value)}
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, list):
            return [self.node(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": [self.node(item) for item in value]}
        if isinstance(value, Mapping):
            if all(type(key) is str for key in value):
                return {"map": {key: self.node(item) for key, item in value.items()}}
            return {"pairs": [[self.node(key), self.node(item)] for key, item in value.items()]}
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        return self._shared(value)

    def _shared(self, value: object) -> Node:
        """An object that may occur again, and is then written once."""
        if isinstance(value, sa.Result):
            return {"result": self.node(value._contents)}
        if isinstance(value, Key):
            return {"key": list(value.columns)}
        if isinstance(value, ModelFormula):
            return {"formula": [value.response, list(value.terms), value.intercept]}
        if isinstance(value, np.ndarray | pd.DataFrame | pd.Series | pd.Index):
            return self._leaf(value)
        if sparse.issparse(value):
            matrix: Any = value
            by_rows = matrix.format != "csc"
            packed = matrix.tocsr() if by_rows else matrix
            parts = [self.node(part) for part in (packed.data, packed.indices, packed.indptr)]
            return {"sparse": ["rows" if by_rows else "columns", list(map(int, matrix.shape)), *parts]}
        if isinstance(value, Graph):
            return {"graph": self.node(list(graph_parts(value)))}
        if (label := _label_node(value)) is not None:
            return label
        name = type(value).__name__
        if type(value) in TAG_OF:
            own = self._kept(value) if isinstance(value, Contents) else self._fields(value)
            number = len(self._seen)
            self._seen[id(value)] = value, {"same": number}
            return {"object": [TAG_OF[type(value)], number, own]}
        if isinstance(value, Storable):
            node = self.node(stored := value.stored(self.records))
            self._seen[id(value)] = value, self._seen[id(stored)][1]
            return node
        if is_dataclass(value) and name in dir(sa) and getattr(sa, name) is type(value):
            return {"option": [_option_tag(name), self._fields(value)]}
        if self.anything:
            return self._leaf(value)
        raise UnstorableError("a Python function" if callable(value) else f"a {name}")

    def _leaf(self, value: object) -> Node:
        self._seen[id(value)] = value, {"leaf": len(self.leaves)}
        self.leaves.append(value)
        return self._seen[id(value)][1]

    def _fields(self, value: Any) -> dict[str, Node]:
        return {own.name: self.node(getattr(value, own.name)) for own in fields(value) if own.init}

    def _kept(self, result: Contents) -> dict[str, Node]:
        own = {each.name: getattr(result, each.name) for each in fields(result)}
        parts = own.pop("part_fields")
        if not self.anything:  # a file goes to others, to whom the paths of this machine say too much
            del own["sources"]
        nodes = self._without_records(own, result)
        pairs = [
            [self.node(name), {"map": self._without_records(dict(part), result.part(name))}]
            for name, part in parts.items()
        ]
        return {**nodes, "part_fields": {"pairs": pairs}}

    def _without_records(self, own: dict[str, object], result: Contents) -> dict[str, Node]:
        """The nodes of some fields of `result`, less what reveals unit records unless they are wanted."""
        record = result.model
        stored = record.stored(self.records) if isinstance(record, Storable) else record
        by_unit = stored is None and record is not None
        for name in ("residuals", "fitted"):
            if not self.records and name in own and (by_unit or not _by_area(own[name], result)):
                own[name] = None
        nodes = {name: self.node(value) for name, value in own.items() if name != "model"}
        if "model" in own:
            nodes["model"] = self._record(replace(NO_RECORDS, checked=self.checked()) if by_unit else stored)
        return nodes

    def _record(self, stored: object) -> Node:
        leaves, seen = len(self.leaves), dict(self._seen)
        try:
            return self.node(stored)
        except UnstorableError as error:
            self.leaves[leaves:], self._seen = [], seen
            self.left_out.append(str(error))
            reason = f"needs the model, which was not saved because it holds {error}. Fit it again."
            return self.node(Withheld(reason, self.checked()))


@dataclass
class Reader:
    """Puts objects together again. Unless the tree is `trusted`, its formulas obey the guard."""

    leaf: Callable[[int], object]
    trusted: bool = False
    _made: dict[int, object] = field(default_factory=dict)
    _refused: list[InputError] = field(default_factory=list)

    def value(self, node: Node) -> Any:
        if not isinstance(node, dict):
            return [self.value(item) for item in node] if isinstance(node, list) else node
        match next(iter(node.items())):
            case "number", text:
                return float(text)
            case "tuple", items:
                return tuple(self.value(items))
            case "map", named:
                return self._named(named)
            case "pairs", pairs:
                return self._guarded({self.value(key): self.value(item) for key, item in pairs})
            case "leaf", number:
                return self.leaf(number)
            case "same", number:
                return self._made[number]
            case "result", inner:
                return sa.Result(self.value(inner))
            case "formula", [response, terms, intercept]:
                formula = ModelFormula(response, tuple(terms), intercept)
                self._guard(formula)
                return formula
            case "sparse", [order, shape, *parts]:
                make = {"rows": sparse.csr_array, "columns": sparse.csc_array}[order]
                matrix = make(tuple(np.array(part) for part in self.value(parts)), shape=tuple(shape))
                matrix.check_format(full_check=True)
                return matrix
            case "key", columns:
                return Key(*columns)
            case "graph", parts:
                return graph_of(*self.value(parts))
            case "option", [tag, own]:
                return _option_class(tag)(**self._named(own))
            case "object", [tag, number, own]:
                self._made[number] = self._object(kind_class(tag), own)
                return self._made[number]
            case key, text:
                return _label_value(key, text)

    def _object(self, cls: type, own: dict[str, Node]) -> object:
        if unknown := own.keys() - {each.name for each in fields(cls)}:
            raise LaterReleaseError(f"the field {min(unknown)!r}")
        made = cls(**self._named(own))
        if isinstance(made, Recipe) and not self.trusted:
            if made.estimator not in _ESTIMATORS:
                raise LaterReleaseError(f"the estimator {made.estimator!r}")
            plain = {name: value for name, value in made.arguments.items() if name not in _SIDE_EFFECTS}
            return replace(made, arguments=plain)
        if isinstance(made, Contents) and not self.trusted:
            return replace(made, sources=())
        return made

    def _named(self, own: dict[str, Node]) -> dict[str, Any]:
        values = {name: self.value(item) for name, item in own.items()}
        return self._guarded(values)

    def _guarded(self, values: dict[Any, Any]) -> dict[Any, Any]:
        for name in _FORMULAS:
            self._guard(values.get(name))
        return values

    def _guard(self, formula: object) -> None:
        if self.trusted or formula is None:
            return
        if isinstance(formula, list | tuple | dict):
            for each in formula.values() if isinstance(formula, dict) else formula:
                self._guard(each)
        elif isinstance(formula, str | ModelFormula):
            try:
                _guard_terms(formula)
            except InputError as error:
                self._refused.append(error)

    def result(self, node: Node) -> Contents:
        """The contents at the root. If a formula calls other code, they come without the fit's record."""
        made = self.value(node)
        if not isinstance(made, Contents):
            raise TypeError("no result")
        if not self._refused:
            return made
        reason = f"needs the model, and the formula of a stored result may run no code. {self._refused[0]}"
        return _without_models(made, Withheld(reason))


def _guard_terms(formula: str | ModelFormula) -> None:
    if isinstance(formula, str):
        guard_formula(re.sub(r"\|+", "+", formula), response=False)  # (1|area) calls what (1+area) would
    else:  # each as it stands, since that is how it is evaluated
        for term in (*filter(None, [formula.response]), *formula.terms):
            guard_formula(f"0 + {term}", response=False)


def _without_models(result: Contents, withheld: Withheld) -> Contents:
    return replace(
        result,
        model=withheld,
        levels={name: _without_models(level, withheld) for name, level in result.levels.items()},
        part_fields={name: {**own, "model": withheld} for name, own in result.part_fields.items()},
    )


def _by_area(values: object, result: Contents) -> bool:
    """Whether residuals or fitted values belong to rows of the estimates, and not to units."""
    if not isinstance(values, pd.Series):
        return False
    index, rows = values.index, result.estimates.index
    return bool(index.names == rows.names and index.is_unique and index.isin(rows).all())


def _option_tag(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower()


def _option_class(tag: str) -> type:
    for name in dir(sa):
        if name[0].isupper() and _option_tag(name) == tag and is_dataclass(found := getattr(sa, name)):
            return found  # type: ignore[return-value]
    raise LaterReleaseError(f"the option {tag!r}")


def kind_class(tag: str) -> type:
    """The class that is stored under a tag."""
    if tag not in CLASS_OF:
        import_kinds()
    if tag not in CLASS_OF:
        raise LaterReleaseError(f"the kind {tag!r}")
    return CLASS_OF[tag]


def import_kinds() -> None:
    """A kind is known once its module is imported, and each such module lies behind some public name."""
    for name in set(dir(sa)) - {"plot", "report", "export"}:
        getattr(sa, name)


def _label_node(value: object) -> Node:
    """The node of a label that JSON has no value for; None for anything else."""
    if value is pd.NA or value is pd.NaT:
        return {"missing": str(value)}
    if isinstance(value, pd.Interval):
        return {"interval": [*map(Writer(records=False).node, (value.left, value.right)), value.closed]}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, datetime.datetime | np.datetime64):
        moment = pd.Timestamp(value)
        return {"moment": [moment.isoformat(), moment.tz and str(moment.tz)]}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    return {"decimal": str(value)} if isinstance(value, decimal.Decimal) else None


def _label_value(key: str, own: Node) -> object:
    match key:
        case "missing":
            return pd.NaT if own == "NaT" else pd.NA
        case "interval":
            return pd.Interval(*Reader([].__getitem__).value(own))
        case "period":
            return pd.Period(ordinal=own[0], freq=own[1])
        case "moment":
            return pd.Timestamp(own[0]).tz_convert(own[1]) if own[1] else pd.Timestamp(own[0])
        case "date":
            return datetime.date.fromisoformat(own)
        case "decimal":
            return decimal.Decimal(own)
    raise LaterReleaseError(f"a value of the type {key!r}")
