"""From the page's form to an analysis file, and from a mistake to the field that it belongs beside."""

import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields

import pandas as pd

from smallarea.app.areas import area_in, fitting_columns
from smallarea.app.tables import Given, is_numeric
from smallarea.app.wording import advised_field, in_page_words
from smallarea.app.workspace import OUTPUTS
from smallarea.base.errors import InputError, listing
from smallarea.cli.analysis_keys import FORMAT
from smallarea.flags.model_options import names_in
from smallarea.inputs.codebook import entry
from smallarea.inputs.formulas.conditions import is_condition
from smallarea.inputs.formulas.guard import guard_formula
from smallarea.inputs.formulas.parse import parse_formula
from smallarea.inputs.key import Key, parts

Tables = Mapping[str, Given]
_DESIGN = ("weights", "strata", "clusters")
_MOST_ANSWERS = 30


@dataclass(frozen=True)
class Form:
    """The fields as typed. An empty one was not filled in."""

    response: str = ""
    area: str = ""
    weights: str = ""
    strata: str = ""
    clusters: str = ""
    missing: str = ""
    formula: str = ""
    size: str = ""
    indicators: str = ""
    threshold: str = ""
    on_missing: str = ""
    shape_area: str = ""
    label: str = ""
    within: str = ""

    @classmethod
    def of(cls, sent: Mapping[str, object]) -> "Form":
        return cls(**{own.name: str(sent.get(own.name) or "") for own in fields(cls)})

    @property
    def key(self) -> Hashable:
        """What names an area."""
        return Key(self.within, self.area) if self.within not in ("", self.area) else self.area

    @property
    def codes(self) -> list[tuple[str, list[str]]]:
        """The codes for no answer, with their column: the response, unless it is named as in `age=98`."""
        entries = (text.rpartition("=") for text in self.missing.split(";") if text.strip())
        return [(column.strip() or self.response, names_in([codes])) for column, _, codes in entries]


def mistakes(form: Form, tables: Tables) -> dict[str, str]:
    """What can be seen to be wrong before anything runs, by field."""
    if "survey" not in tables:
        return {"survey": "Choose the survey's file."}
    if unread := {role: "Mend or remove this file." for role, given in tables.items() if given.frame is None}:
        return unread
    found, survey = {}, tables["survey"].frame
    assert survey is not None
    for name in ("response", "area", "within", *_DESIGN):
        column = getattr(form, name)
        if column not in survey and (column or name in ("response", "area")):
            found[name] = f"Choose a column for “{name.title()}”."
    is_open = "shapes" in tables and form.area in survey and not form.shape_area
    if is_open and len(fitting := fitting_columns(tables["shapes"].frame, survey[form.area])) > 1:
        found["shape_area"] = f"{listing(fitting)} could each name the areas. Choose one."
    if "covariates" in tables and "census" in tables:
        found["census"] = "Give either covariates by area or a census, not both."
    if form.threshold.strip() and not _is_number(form.threshold):
        found["threshold"] = "Write a number such as 1250.5, without separators, or leave it empty."
    for column, codes in form.codes:
        holders = [given.frame for given in tables.values() if _is_coded(given, column, form)]
        if column and not holders:
            found["missing"] = f"Your tables have no column {column!r}."
        elif holders and (odd := [code for code in codes if not _may_hold(holders[0], column, code)]):
            found["missing"] = f"{column!r} has no value {listing(odd)}. Put commas between the codes."
    if form.formula.strip():
        try:
            formula = parse_formula(guard_formula(form.formula))
            columns = [name for given in tables.values() if given.frame is not None for name in given.frame]
            conditions = [name for name in formula.response_columns if is_condition(name, columns)]
            formula.require_columns(dict.fromkeys([*columns, *conditions]), "your tables")
        except InputError as error:
            found["formula"] = in_page_words(str(error))
    elif "response" not in found:
        found["formula"] = "Write the formula, or tick a covariate."
    return found


def answers(form: Form, survey: pd.DataFrame) -> list[tuple[str, str]]:
    """The values of a response of categories or codes, each as it is shown and as a formula writes it."""
    values = survey[form.response].dropna() if form.response in survey else pd.Series([])
    if values.nunique() > _MOST_ANSWERS or (is_numeric(values) and values.isin([0, 1]).all()):
        return []
    if not is_numeric(values):
        order = values.cat.categories if values.dtype == "category" else sorted(map(str, values.unique()))
        return [(str(value), repr(str(value))) for value in order]
    names = dict(entry(survey, form.response).get("names", ()))
    written = {code: f"{code:.15g}" for code in sorted(values.unique())}
    return [(f"{text} {names.get(code, '')}".strip(), text) for code, text in written.items()]


def analysis_text(form: Form, tables: Tables) -> str:
    """The analysis file of a form without `mistakes`."""
    survey: dict[str, object] = {name: getattr(form, name) for name in _DESIGN}
    model: dict[str, object] = {"kind": "estimate", "formula": form.formula, "area": _joined(form.key)}
    model |= {role: tables[role].name for role in ("covariates", "census") if role in tables}
    if "census" in tables or "covariates" in tables:
        model |= {"size": form.size, "on_missing": form.on_missing}
    if form.indicators:
        model |= {"indicators": form.indicators, "threshold": form.threshold.strip()}
    sections: dict[str, Mapping[str, object]] = {"survey": {"data": tables["survey"].name, **survey}}
    if "shapes" in tables:
        column = area_in(tables["shapes"].frame, tables["survey"].frame, form.key, form.shape_area)
        sections["shapes"] = {"data": tables["shapes"].name, "area": _joined(column)}
    sections["model"] = model
    sections["output"] = {"estimates": OUTPUTS["workbook"], "report": OUTPUTS["report"], "label": form.label}
    for given in tables.values():
        missing = [f"{name}={','.join(codes)}" for name, codes in form.codes if _is_coded(given, name, form)]
        if reading := {**given.reading, **({"missing": missing} if missing else {})}:
            sections[f"read.{_toml(given.name)}"] = reading
    lines = ["# Put this file beside the files that it names, and run: smallarea run", f"format = {FORMAT}"]
    for name, keys in sections.items():
        lines += ["", f"[{name}]", *(f"{key} = {_toml(value)}" for key, value in keys.items() if value)]
    return "\n".join(lines) + "\n"


def field_of(message: str, form: Form, tables: Tables) -> str:
    """The field that an error of the run is about: the first whose argument, column or file it names."""
    marks = {f"{own.name}=": own.name for own in fields(Form)}
    marks |= {repr(given.name): role for role, given in tables.items()}
    marks |= {repr(getattr(form, name)): name for name in ("size", *_DESIGN, "area", "response")}
    marks |= {"formula": "formula", "ovariate": "formula", "in the graph": "shapes", "one row for": "area"}
    marks |= {"In the survey but": "area"}
    places = {message.find(mark): name for mark, name in marks.items() if mark != "''" and mark in message}
    return advised_field(message) or (places[min(places)] if places else "run")


def _joined(area: Hashable) -> str:
    return "+".join(map(str, parts(area)))


def _is_coded(given: Given, column: str, form: Form) -> bool:
    """Whether a column's codes for no answer apply to this table."""
    roles = ("survey",) if column == form.response else ("survey", "covariates", "census")
    return given.role in roles and given.frame is not None and column in given.frame


def _may_hold(table: pd.DataFrame, column: str, code: str) -> bool:
    names = [name for _, name in entry(table, column).get("names", ())]
    return _is_number(code) or code in names or bool(table[column].isin([code]).any())


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _toml(value: object) -> str:
    """JSON's strings and lists are TOML's, but for the delete character and halves of surrogate pairs."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f").encode(errors="replace").decode()
