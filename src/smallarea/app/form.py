"""From the page's form to an analysis file, and from a mistake to the field that it belongs beside."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields

from smallarea.app.guesses import area_column
from smallarea.app.tables import Given
from smallarea.app.workspace import OUTPUTS
from smallarea.base.errors import InputError, nearest
from smallarea.base.notes import silenced
from smallarea.cli.analysis_keys import FORMAT
from smallarea.inputs.formulas.guard import guard_formula
from smallarea.inputs.formulas.parse import parse_formula
from smallarea.inputs.labels import match, unmatched

Tables = Mapping[str, Given]
_DESIGN = ("weights", "strata", "clusters")
_MOST_LABELS = 200


@dataclass(frozen=True)
class Form:
    """The fields as typed. An empty one was not filled in."""

    response: str = ""
    area: str = ""
    weights: str = ""
    strata: str = ""
    clusters: str = ""
    single_cluster: str = ""
    missing: str = ""
    formula: str = ""
    size: str = ""
    indicators: str = ""
    threshold: str = ""
    on_missing: str = ""
    shape_area: str = ""
    label: str = ""

    @classmethod
    def of(cls, sent: Mapping[str, object]) -> "Form":
        return cls(**{own.name: str(sent.get(own.name) or "") for own in fields(cls)})


def mistakes(form: Form, tables: Tables) -> dict[str, str]:
    """What can be seen to be wrong before anything runs, by field."""
    if "survey" not in tables:
        return {"survey": "Choose the survey's file."}
    if unread := {role: "Mend or remove this file." for role, given in tables.items() if given.frame is None}:
        return unread
    found, survey = {}, tables["survey"].frame
    assert survey is not None
    for name in ("response", "area", *_DESIGN):
        column = getattr(form, name)
        if column not in survey and (column or name not in _DESIGN):
            found[name] = f"Choose the column of the {name}."
    if "covariates" in tables and "census" in tables:
        found["census"] = "Give either covariates by area or a census, not both."
    if form.indicators and "census" not in tables:
        found["indicators"] = "Poverty indicators need a census."
    if form.threshold.strip() and not _is_number(form.threshold):
        found["threshold"] = "Write a number such as 1250.5, without separators, or leave it empty."
    if not all(map(_is_number, _codes(form))):
        found["missing"] = "Write numbers with commas between them, such as 98, 99."
    if form.formula.strip():
        try:
            columns = {name for given in tables.values() if given.frame is not None for name in given.frame}
            parse_formula(guard_formula(form.formula)).require_columns(columns, "your tables")
        except InputError as error:
            found["formula"] = str(error)
    elif "response" not in found:
        found["formula"] = "Write the formula, or tick a covariate."
    return found


def mismatches(form: Form, tables: Tables) -> list[dict[str, object]]:
    """For each other table, the areas that only it or only the survey has, the near matches side by side."""
    survey = tables.get("survey")
    if survey is None or survey.frame is None or form.area not in survey.frame:
        return []
    ours = survey.labels(form.area)
    found: list[dict[str, object]] = []
    for role, given in tables.items():
        if role == "survey" or given.frame is None:
            continue
        chosen = form.shape_area if role == "shapes" and form.shape_area in given.frame else None
        column = chosen or area_column(given, form.area, ours)
        theirs = ours[:0] if column is None else given.labels(column)
        with silenced():
            places = match(ours, theirs, "the survey", f"the {role}")
        lost, spare = ours[places < 0], theirs[unmatched(theirs, places)].tolist()
        others, pairs = len(spare), []
        for label in lost[:_MOST_LABELS]:
            near = nearest(label, spare[:5000])
            spare = [own for own in spare if own != near]
            pairs.append([str(label), "" if near is None else str(near)])
        pairs += [["", str(label)] for label in spare[:_MOST_LABELS]] if len(lost) else []
        counts = {"matched": len(ours) - len(lost), "lost": len(lost), "spare": others}
        found.append({"role": role, "column": column, "pairs": pairs, **counts})
    return found


def analysis_text(form: Form, tables: Tables) -> str:
    """The analysis file of a form without `mistakes`."""
    survey: dict[str, object] = {name: getattr(form, name) for name in (*_DESIGN, "single_cluster")}
    model: dict[str, object] = {"kind": "estimate", "formula": form.formula, "area": form.area}
    model |= {role: tables[role].name for role in ("covariates", "census") if role in tables}
    if "census" in tables or "covariates" in tables:
        model |= {"size": form.size, "on_missing": form.on_missing}
    if form.indicators:
        model |= {"indicators": form.indicators, "threshold": form.threshold.strip()}
    sections: dict[str, Mapping[str, object]] = {"survey": {"data": tables["survey"].name, **survey}}
    if "shapes" in tables:
        shapes = tables["shapes"]
        column = form.shape_area or area_column(shapes, form.area, tables["survey"].labels(form.area))
        sections["shapes"] = {"data": shapes.name, "area": column}
    sections["model"] = model
    sections["output"] = {"estimates": OUTPUTS["workbook"], "report": OUTPUTS["report"], "label": form.label}
    for role, given in tables.items():
        missing = [f"{form.response}={','.join(_codes(form))}"] if role == "survey" and _codes(form) else None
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
    marks |= {"formula": "formula", "ovariate": "formula"}
    remedies = [name for name in ("single_cluster", "on_missing", "missing") if f"{name}=" in message]
    places = {message.find(mark): name for mark, name in marks.items() if mark != "''" and mark in message}
    return remedies[0] if remedies else places[min(places)] if places else "run"


def _codes(form: Form) -> list[str]:
    return [code for code in re.split(r"[,;\s]+", form.missing) if code]


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _toml(value: object) -> str:
    """JSON's strings and lists are TOML's, but for the delete character and halves of surrogate pairs."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f").encode(errors="replace").decode()
