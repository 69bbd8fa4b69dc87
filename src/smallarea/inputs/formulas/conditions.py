"""Conditions on the rows of a table, such as `age >= 18 and sex == "f"`.

They are worked out here from their syntax tree: no code is run, wherever the text comes from.
"""

import ast
import re
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.base import limits
from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.notes import warn
from smallarea.inputs.codebook import entry
from smallarea.inputs.columns import Rows, column, is_missing, numbers
from smallarea.inputs.formulas.parse import quote_dotted, syntax_tree
from smallarea.inputs.names import spellings
from smallarea.inputs.responses import note_codes, yes_or_no

_SIGNS = re.compile(
    r"""`[^`]*`|"[^"]*"|'[^']*'|%in%|\bc\(|\bis\.na\(|[<>=!]=|&&?|\|\|?|[=!~^]|\b(?:TRUE|FALSE)\b"""
)
# As R, Stata and pandas write them. In Python, & and | would bind before the comparisons around them.
_PYTHON = {
    "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "~": " not ", "=": "==", "^": "**",
    "%in%": " in ", "c(": "(", "is.na(": "missing(", "TRUE": "True", "FALSE": "False",
}  # fmt: skip
_OPERATIONS: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}  # fmt: skip
_FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
} | {"I": np.positive}


def is_condition(text: object, columns: Collection[Hashable]) -> bool:
    """Whether an argument that may be a column or a condition is a condition."""
    if not isinstance(text, str) or spellings(text, columns):
        return False
    return re.search(r"[<>=&|!~]|%in%|\b(in|not) |\b(missing|is\.na)\(", text) is not None


def row_condition(text: object, table: pd.DataFrame, rows: Rows, argument: str = "where") -> Floats:
    """1 where the condition holds, 0 where it does not, and NaN where missing values leave it open.

    The name of a column of truth values is a condition too.
    """
    if not isinstance(text, str):
        raise InputError(f'{argument}= must be a condition such as "age >= 18", not {type(text).__name__}.')
    limits.require_within(len(text), limits.FORMULA_CHARACTERS, "characters in a condition", "Shorten it.")
    written = _SIGNS.sub(lambda sign: _PYTHON.get(sign[0], sign[0]), text)
    try:
        tree, names = syntax_tree(f"`{text}`" if spellings(text, table.columns) else quote_dotted(written))
    except InputError as error:
        raise InputError(
            f"Cannot read the condition {text[:200]!r}. Write it as age >= 18 and sex == 'f', with backticks "
            "around a column name that has spaces or signs in it."
        ) from error

    def take(name: str) -> pd.Series:
        return column(table, names.get(name, name), rows.source, f"part of {argument}")

    try:
        with np.errstate(all="ignore"):
            values = _Condition(text[:200], take, rows).truth(tree.body)
    except RecursionError as error:
        raise InputError(f"The condition {text[:80]!r} is too long. Make it a column.") from error
    if not np.ndim(values):
        raise InputError(f"The condition {text[:200]!r} names no column.")
    return values


@dataclass(frozen=True)
class _Condition:
    """Truth values are 1, 0 and NaN for unknown."""

    text: str
    take: Callable[[str], pd.Series]
    rows: Rows

    def truth(self, node: ast.expr) -> Floats:
        values = self.number(node)
        if ((values != 0) & (values != 1) & ~np.isnan(values)).any():
            shown = self.take(node.id).name if isinstance(node, ast.Name) else ast.unparse(node)[:80]
            raise InputError(
                f"In the condition {self.text!r}, {shown} is neither true nor false. "
                "Compare it with a value, as in age >= 18."
            )
        return values

    def number(self, node: ast.expr) -> Floats:
        match node:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return np.asarray(float(value))
            case ast.Name(id=name):
                return self.numbers_of(self.take(name))
            case ast.BoolOp(op=op, values=terms):
                settles, truths = float(isinstance(op, ast.Or)), [self.truth(term) for term in terms]
                return _combined(truths, settles)
            case ast.UnaryOp(op=ast.Not(), operand=term):
                return 1 - self.truth(term)
            case ast.UnaryOp(op=op, operand=term) if type(op) in _OPERATIONS:
                return np.asarray(_OPERATIONS[type(op)](self.number(term)))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATIONS:
                return np.asarray(_OPERATIONS[type(op)](self.number(left), self.number(right)))
            case ast.Compare(left=left, ops=ops, comparators=rest):
                return _combined(list(map(self.compared, [left, *rest], ops, rest)), 0.0)
            case ast.Call(func=ast.Name(id="missing"), args=[ast.Name(id=name)], keywords=[]):
                return is_missing(self.take(name)).astype(float)
            case ast.Call(func=called, args=terms, keywords=[]):
                function = _FUNCTIONS.get(ast.unparse(called).removeprefix("np."))
                if function is not None and function.nin == len(terms):
                    return np.asarray(function(*map(self.number, terms)))
        raise self.not_allowed(node)

    def not_allowed(self, node: ast.expr) -> InputError:
        return InputError(
            f"{ast.unparse(node)[:80]} is not allowed in the condition {self.text!r}. Use columns, numbers, "
            f"texts in quotes, arithmetic, comparisons, in, and, or, not, and the functions "
            f"{listing(['missing', *_FUNCTIONS], 20)}."
        )

    def numbers_of(self, values: pd.Series) -> Floats:
        codes, is_labelled = entry(values, values.name).get("codes"), values.dtype == "category"
        if codes and is_labelled and set(values.cat.categories) <= set(codes):
            return np.asarray(values.map(codes), dtype=float)
        if (answers := yes_or_no(values)) is not None:
            return answers
        found = numbers(values, f"Column {values.name!r}", self.rows, missing=True)
        note_codes(found, values, values.name, self.rows.source, self.text)
        return found

    def compared(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Floats:
        if isinstance(op, ast.In | ast.NotIn):
            choices = right.elts if isinstance(right, ast.List | ast.Tuple | ast.Set) else [right]
            found = _combined([self.compared(left, ast.Eq(), choice) for choice in choices], 1.0)
            return found if isinstance(op, ast.In) else 1 - found
        if type(op) not in _OPERATIONS:
            raise self.not_allowed(ast.Compare(left, [op], [right]))
        operation = _OPERATIONS[type(op)]
        match left, right:
            case ast.Name(id=name), ast.Constant(value=str() as word):
                a, b = self.against_text(self.take(name), word, op)
            case ast.Constant(value=str() as word), ast.Name(id=name):
                b, a = self.against_text(self.take(name), word, op)
            case ast.Name(id=one), ast.Name(id=other) if isinstance(op, ast.Eq | ast.NotEq) and all(
                self.take(name).dtype.kind == "O" for name in (one, other)
            ):
                both = pd.concat([self.take(name).astype(object) for name in (one, other)])
                a, b = np.split(np.where(is_missing(both), np.nan, pd.factorize(both)[0]), 2)
            case _:
                a, b = self.number(left), self.number(right)
                # A file's single-precision 0.1 is not the 0.1 that is typed.
                if any(isinstance(n, ast.Name) and self.take(n.id).dtype == "float32" for n in (left, right)):
                    a, b = (side.astype("float32").astype(float) for side in (a, b))
        return np.where(np.isnan(a) | np.isnan(b), np.nan, operation(a, b))

    def against_text(self, values: pd.Series, word: str, op: ast.cmpop) -> tuple[Floats, Floats]:
        """A column and a text as numbers that compare as they do."""
        codes = entry(values, values.name).get("codes", {})
        if word in codes:
            return self.numbers_of(values), np.asarray(float(codes[word]))
        answer = yes_or_no(pd.Series([word]))
        if answer is not None and (answers := yes_or_no(values)) is not None:
            return answers, answer[0]
        date = pd.to_datetime(word, format="ISO8601", errors="coerce") if values.dtype.kind == "M" else pd.NaT
        if pd.notna(date):
            days = (values.dt.tz_localize(None) - date.tz_localize(None)) / pd.Timedelta(days=1)
            return days.to_numpy(dtype=float), np.asarray(0.0)
        ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered
        if values.dtype.kind != "O" or not (ordered or isinstance(op, ast.Eq | ast.NotEq)):
            raise InputError(
                f"The condition {self.text!r} cannot compare column {values.name!r} with the text "
                f"{word!r} in that way. Write a number without quotes; compare text with ==, != or in."
            )
        categories = pd.Categorical(values)
        names = [str(name) for name in categories.categories]
        if word not in names:
            absent = f"Column {values.name!r} of {self.rows.source} is never {word!r}."
            absent += did_you_mean(word, names)
            if not isinstance(op, ast.Eq | ast.NotEq):
                raise InputError(absent)
            warn(f"{absent} It has {listing(names)}.")
        position = names.index(word) if word in names else -1
        return np.where(is_missing(values), np.nan, categories.codes), np.asarray(float(position))


def _combined(truths: list[Floats], settles: float) -> Floats:
    """Any of them, if 1 `settles` it; all of them, if 0 does. Otherwise one unknown leaves it unknown."""
    stacked = np.array(np.broadcast_arrays(1 - settles, *truths))
    otherwise = np.where(np.isnan(stacked).any(axis=0), np.nan, 1 - settles)
    return np.where((stacked == settles).any(axis=0), settles, otherwise)
