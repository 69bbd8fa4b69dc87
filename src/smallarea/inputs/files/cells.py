"""From columns of text to columns of numbers, labels, truth values or text."""

from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from smallarea.base.errors import InputError, quoted
from smallarea.base.notes import warn
from smallarea.inputs.files import numbers, published
from smallarea.inputs.files.numbers import Column, Survey, blank, cast, first

# Spreadsheets run text that starts with one of these, so CSV writers put an apostrophe in front.
FORMULA_START = r"'*[=+\-@\t\r\n ]"

_PADDING = " \t\r\n\x00\u00a0\u202f\u3000\u200b\ufeff"
_TRUE, _FALSE = ("TRUE", "True", "true"), ("FALSE", "False", "false")
_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Context:
    """What is known about the cells' file. `place` names the line or row of a position in a column."""

    where: str
    place: Callable[[int], str]
    separator: str = ""
    decimal: str | None = None


def trim(cell: str) -> str:
    """One cell without its padding."""
    return cell.strip(_PADDING)


def trimmed(text: Column) -> Column:
    """A column without padding, and with nulls for its empty cells."""
    text = pc.utf8_trim(text, _PADDING)
    return blank(text, pc.equal(text, ""))


def column_of(cells: Iterable[str | None]) -> Column:
    """Some cells as a `trimmed` column."""
    return trimmed(pa.array(list(cells), pa.string()))


def typed_columns(
    columns: dict[str, Column],
    labels: Collection[Hashable],
    context: Context,
    kept: Collection[Hashable] = (),
    among_numbers: Collection[str] = (),
) -> dict[str, Column]:
    """Give each column of trimmed text its type. The `kept` ones keep a publisher's marks, as text.

    Those `among_numbers` are the text cells of columns that hold numbers otherwise.
    """
    surveys, remarks, percentages = {}, published.Remarks(), set()
    for name in (name for name in columns if name not in labels):
        survey = numbers.survey_plain(text := columns[name])
        may_have_marks = survey is None and name not in kept
        if may_have_marks and (found := published.undressed(name, text, remarks, name in among_numbers)):
            text = found[0]
            percentages |= {name} if found[1] else set()
        surveys[name] = survey or (numbers.survey_mixed if text is columns[name] else numbers.survey)(text)
    remarks.report(context.where)
    usual = usual_decimal(surveys.values())
    typed = {}
    for name, text in columns.items():
        if name in labels:
            typed[name] = _as_labels(text)
        elif not surveys[name].is_numeric:
            typed[name] = _as_truth(surveys[name].values) or unescaped(text)
        elif name not in percentages and _is_code(surveys[name].values):
            typed[name] = unescaped(text)
        else:
            decimal = context.decimal or _decimal_of(name, surveys[name], usual, context)
            typed[name] = _as_numbers(text, surveys[name], decimal)
            if name in percentages:
                typed[name] = text if pa.types.is_string(typed[name].type) else pc.divide(typed[name], 100.0)
            _report_errors(name, text, typed[name], context)
    return typed


def usual_decimal(surveys: Collection[Survey]) -> str | None:
    """The decimal mark that most columns prove; None without such a column, or in a tie."""
    marks = [survey.decimal for survey in surveys]
    points, commas = marks.count("."), marks.count(",")
    return None if points == commas else "." if points > commas else ","


def to_series(column: Column, *, is_label: bool = False) -> pd.Series:
    """An Arrow column in NumPy's types. Gaps turn integers and truth values into floats, but not codes."""
    kind = column.type
    if pa.types.is_integer(kind) and column.null_count:
        largest = pc.max(pc.abs(column)).as_py() or 0
        if is_label or largest > 2**53:
            return pc.cast(column, pa.int64()).to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    if pa.types.is_decimal(kind):
        return to_series(pc.cast(pc.cast(column, pa.string()), pa.float64() if kind.scale else pa.int64()))
    if pa.types.is_null(kind) or (pa.types.is_boolean(kind) and column.null_count):
        column = pc.cast(column, pa.float64())
    return column.to_pandas(date_as_object=False)


def _as_labels(text: Column) -> Column:
    integers = cast(text, pa.int64())
    if integers is not None and pc.all(pc.equal(pc.cast(integers, text.type), text)).as_py():
        return integers
    return unescaped(text)


def unescaped(text: Column) -> Column:
    """Text without the apostrophe that keeps a spreadsheet from running it, or the ="007" around a code."""
    if pc.any(pc.starts_with(text, '="')).as_py():
        text = pc.replace_substring_regex(text, '^="([^"]*)"$', r"\1")
    if not pc.any(pc.starts_with(text, "'")).as_py():
        return text
    return pc.replace_substring_regex(text, f"^'({FORMULA_START})", r"\1")


def _as_truth(values: Column) -> Column:
    words = pc.is_in(values.drop_null(), pa.array(_TRUE + _FALSE))
    if not pc.all(words).as_py():
        return None
    return pc.if_else(pc.is_null(values), None, pc.is_in(values, pa.array(_TRUE)))


def _is_code(values: Column) -> bool:
    """Whether some value has a leading zero, or all are whole and some too long for an integer."""
    # Compared as text, exactly the values that start with a zero and a digit lie from "00" up to "0:".
    if pc.any(pc.and_(pc.greater_equal(values, "00"), pc.less(values, "0:"))).as_py():
        return True
    longest = pc.max(pc.binary_length(values)).as_py() or 0
    if longest < 19 or cast(values, pa.int64()) is not None:
        return False
    return all(pc.all(pc.ascii_is_decimal(part)).as_py() for part in (values[:200], values))


def _decimal_of(name: str, survey: Survey, usual: str | None, context: Context) -> str:
    """The decimal mark of one column. Whatever its own values do not prove is reported."""
    if survey.decimal and usual and survey.decimal != usual:
        warn(
            f"Column {name!r} of {context.where} was read with a decimal {_MARK_NAMES[survey.decimal]}, "
            f"though other columns have a decimal {_MARK_NAMES[usual]}. Codes belong in labels=."
        )
    decimal = survey.decimal or usual
    if survey.ambiguous is None:
        return decimal or survey.plain_mark
    value = survey.values[survey.ambiguous].as_py()
    mark = "." if "." in value else ","
    commas = context.separator == ","
    if commas and not survey.decimal and (decimal or mark) == ".":
        return "."
    # Three digits after every comma of a long column suggest thousands, whatever the other columns have.
    if mark == decimal and (mark == "." or context.separator == ";" or len(survey.values) < 10):
        return mark
    found = f"Column {name!r} of {context.where} has {quoted(value)} in {context.place(survey.ambiguous)}"
    remedy = (
        f"give decimal={mark!r} if the {_MARK_NAMES[mark]} marks decimals, "
        f"or decimal={numbers.OTHER_MARK[mark]!r} if it marks thousands"
    )
    # Lists with semicolons come from countries that write decimal commas, the others mostly do not.
    likely = "," if context.separator == ";" else "."
    if decimal is None and mark != likely and not commas:
        raise InputError(f"{found}, which can be read in two ways: {remedy} (see sa.read_table).")
    decimal = decimal or likely
    warn(f"{found}, which was read as {numbers.parse(pa.array([value]), decimal)[0]}. To be sure, {remedy}.")
    return decimal


def _as_numbers(text: Column, survey: Survey, decimal: str) -> Column:
    values = survey.values
    has_no_mark = survey.decimal is None and survey.ambiguous is None
    if survey.plain is not None and (has_no_mark or decimal == survey.plain_mark):
        integers = cast(values, pa.int64()) if has_no_mark and values.null_count < len(values) else None
        return survey.plain if integers is None else integers
    spelled = numbers.parse(values, decimal)
    if spelled.null_count == values.null_count:
        return cast(spelled, pa.int64()) or pc.cast(spelled, pa.float64())
    if has_no_mark:
        return unescaped(text)
    # The column stays text, spelled so that only its stray values fail to be numbers.
    return pc.coalesce(spelled, values)


def _report_errors(name: str, text: Column, typed: Column, context: Context) -> None:
    if typed.null_count == text.null_count:
        return
    position = first(pc.is_in(text, pa.array(numbers.SPREADSHEET_ERRORS)))
    if position is not None:
        warn(
            f"Column {name!r} of {context.where} has the spreadsheet error {text[position]} in "
            f"{context.place(position)}. Such cells count as missing."
        )
