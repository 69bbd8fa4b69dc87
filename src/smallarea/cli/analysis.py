"""Carrying out an analysis file: direct estimates, model, selection, benchmarking, outputs."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import smallarea as sa
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.base.progress import announce, progress_shown
from smallarea.cli.analysis_file import Analysis
from smallarea.cli.analysis_keys import takes_design
from smallarea.cli.commands import declared
from smallarea.cli.outputs import STORED, check_outputs, opened, show_summary, write_outputs
from smallarea.flags.declare import Options
from smallarea.inputs.files.overrides import overridden
from smallarea.inputs.formulas.guard import guard_formula
from smallarea.inputs.formulas.parse import parse_formula
from smallarea.inputs.options import check_level, number, whole_number
from smallarea.models.direct.command import survey_of, without_population
from smallarea.models.direct.source import read_once, stored_rows
from smallarea.results.result import Result, contents

_SURVEY = "survey"  # a benchmarking target that is the survey's own estimate


def check_analysis(analysis: Analysis) -> None:
    """Refuse sections that do not go together, formulas that run code, and outputs that cannot be written."""
    sections, model = analysis.sections, analysis.sections.get("model", {})
    check_level(analysis.top["level"])
    whole_number(analysis.top["seed"], "seed")
    if "direct" not in sections and not model:
        raise InputError("The file has nothing to estimate. Add a [direct] or a [model] section.")
    for name, needed in [("direct", "survey"), ("select", "model"), ("benchmark", "model")]:
        if name in sections and needed not in sections:
            raise InputError(f"[{name}] needs a [{needed}] section.")
    source = "direct" if _takes_direct(analysis) else "survey"
    if model and model.get("data") is None and source not in sections:
        own = "Give it data = a file, or add" if "data" in model else "Add"
        hint = ' For the records of [survey], write kind = "estimate".' * ("survey" in sections)
        raise InputError(f"[model] has no data. {own} a [{source}] section.{hint}")
    if "survey" in sections and "direct" not in sections and model.get("data") is not None:
        raise InputError("Nothing uses [survey]. Add a [direct] section, or remove data from [model].")
    formulas = [
        ("model", "formula"),
        ("model", "smooth_variances"),
        ("model", "error_model"),
        ("direct", "formula"),
        ("select", "scope"),
        ("select", "keep"),
    ]
    for name, key in formulas:
        text = sections.get(name, {}).get(key)
        # A lone response may be a condition, which the command puts in backticks and guards itself.
        if text is not None and not (
            model.get("kind") == "estimate" and key == "formula" and "~" not in text
        ):
            with _section(name):
                # (1|area) calls what (1+area) would.
                guard_formula(re.sub(r"\|+", "+", text), response=name != "select" and "~" in text)
    with _section("benchmark"):
        _check_targets(analysis)
    with _section("output"):
        _check_output(analysis)


def carry_out(analysis: Analysis, quiet: bool, progress: bool, scheduler: str | None) -> Result:
    """Run a checked analysis, print the last result's summary, write the outputs, and return that result."""
    sections = analysis.sections
    if scheduler is not None and not sections.get("model", {}).get("census"):
        raise InputError("--scheduler has no effect without a [model] that has a census.")
    with overridden(analysis.reading), progress_shown(progress):
        survey = direct = fit = None
        if "direct" in sections or takes_design(sections["model"]["kind"]) or _takes_survey(analysis):
            with _section("survey"):
                survey = survey_of(sections["survey"])
        if "direct" in sections:
            with _section("direct"):
                direct = fit = _direct(analysis, survey)
        if "model" in sections:
            with _section("model"):
                fit = _model(analysis, survey, direct, scheduler)
        assert fit is not None
        if "select" in sections:
            with _section("select"):
                given = {key: value for key, value in sections["select"].items() if value is not None}
                fit = sa.select(fit, **given, seed=analysis.top["seed"])
        if "benchmark" in sections:
            with _section("benchmark"):
                fit = _benchmark(analysis, fit, survey)
        show_summary(fit, quiet)
        with _section("output"):
            _write(analysis, fit, direct)
    return fit


@contextmanager
def _section(name: str) -> Iterator[None]:
    announce(name)
    try:
        yield
    except InputError as error:
        raise InputError(f"In [{name}]: {error}") from error


def _shared(analysis: Analysis) -> dict[str, Any]:
    """What a command takes from the options that all commands have."""
    shapes, output = analysis.sections.get("shapes", {}), analysis.sections.get("output", {})
    return {
        "level": analysis.top["level"],
        "seed": analysis.top["seed"],
        "progress": True,
        "shapes": shapes.get("data"),
        "shape_area": shapes.get("area"),
        "link": shapes.get("link"),
        "cv_limit": output.get("cv_limit", 0.2),
        "label": output.get("label"),
        "records": output.get("records"),
    }


def _check_targets(analysis: Analysis) -> None:
    for key in ("target", "target_variance"):
        value = analysis.sections.get("benchmark", {}).get(key)
        if value == _SURVEY and "direct" not in analysis.sections and not _is_plain_mean(analysis):
            raise InputError(f'{key} = "survey" needs a [direct] section.')
        if value not in (None, _SURVEY):
            _require_numbers(value, f'{key}, if it is not "survey",')


def _is_plain_mean(analysis: Analysis) -> bool:
    """Whether the model itself says what the survey's own estimate is: the mean of its response."""
    model = analysis.sections["model"]
    return takes_design(model["kind"]) and not model.get("indicators")


def _require_numbers(value: Any, subject: str) -> None:
    if not isinstance(value, dict):
        number(value, subject)
        return
    for item in value.values():
        _require_numbers(item, subject)


def _check_output(analysis: Analysis) -> None:
    output, model = analysis.sections.get("output", {}), analysis.sections.get("model", {})
    if output.get("direct") and "direct" not in analysis.sections:
        raise InputError("direct needs a [direct] section.")
    for key in ("names", "threshold", "truth", "text"):
        if output.get(key) is not None and output["report"] is None:
            raise InputError(f"{key} has no effect without a report.")
    if output.get("threshold") is not None:
        _require_numbers(output["threshold"], "threshold")
    text = output.get("text") or {}
    if not isinstance(text, dict) or not all(isinstance(value, str) for value in text.values()):
        raise InputError('text must be a table of headings and texts: [output.text], then Heading = "text".')
    if output.get("result") and not output["result"].lower().endswith(STORED):
        raise InputError(f"result is the stored result, whose name ends in {STORED}.")
    has_shapes = bool(model) and declared(model["kind"]).takes_shapes(model)
    check_outputs(
        [*_tables(output), *output.get("direct", ())], output.get("report"), _shared(analysis), has_shapes
    )


def _tables(output: Options) -> list[str]:
    """The files of the last result. It is stored beside the report unless it has a place of its own."""
    named = [*output.get("estimates", ()), *filter(None, [output.get("result")])]
    if output.get("report") and not any(path.lower().endswith(STORED) for path in named):
        beside = os.path.splitext(output["report"])[0] + STORED
        named += [beside] * (beside not in output["direct"])
    return named


def _direct(analysis: Analysis, survey: sa.Survey | None, **changes: Any) -> Result:
    options = {**_shared(analysis), "survey": survey, **analysis.sections["direct"], **changes}
    return declared("direct").estimate(options)


def _model(
    analysis: Analysis, survey: sa.Survey | None, direct: Result | None, scheduler: str | None
) -> Result:
    options = {**_shared(analysis), **analysis.sections["model"], "scheduler": scheduler}
    if takes_design(options["kind"]):
        options |= {**analysis.sections["survey"], "survey": survey}
    elif options["data"] is not None:
        options["data"] = opened(options["data"])
    elif _takes_direct(analysis):
        options["data"] = direct
    elif _takes_survey(analysis):
        options["data"] = survey
    else:
        options["data"] = analysis.sections["survey"]["data"]
        _report_unused_design(analysis)
    if options.get("smooth_variances") is not None:
        if options["variance"] or options["se"] or options["transform"] == "arcsin":
            raise InputError(
                "smooth_variances gives the model its variances, so it does not go with variance or se; "
                "nor with the arcsin transformation, which takes effective sample sizes in their place."
            )
        options["data"], area = read_once(options["data"], options["area"])
        options["variance"] = _smoothed(options, area)
    return declared(options["kind"]).estimate(options)


def _takes_direct(analysis: Analysis) -> bool:
    """Whether the model is one of direct estimates, and not of the survey's records."""
    model = analysis.sections.get("model", {})
    family = model.get("family")
    may_be_of_areas = family == "beta" or (family == "gaussian" and not model.get("census"))
    return model.get("kind") == "fay_herriot" or (
        model.get("kind") == "multilevel" and may_be_of_areas and "direct" in analysis.sections
    )


def _takes_survey(analysis: Analysis) -> bool:
    """Whether the model gets the whole design: it has no weights of its own, or no column holds them."""
    survey = analysis.sections.get("survey", {})
    return bool(survey) and any(
        [analysis.sections["model"]["kind"] == "multilevel", survey["calibrate"], survey["targets"]]
    )


def _report_unused_design(analysis: Analysis) -> None:
    """A unit-level model takes the records of [survey], and nothing of its design."""
    survey, model = analysis.sections["survey"], analysis.sections["model"]
    if "direct" in analysis.sections:
        return
    design = [key for key, value in survey.items() if value and key not in ("data", "single_cluster")]
    if unused := [key for key in design if survey[key] != model.get(key)]:
        warn(
            f"Nothing uses {listing(unused)} in [survey], which serve [direct]. A unit-level model takes "
            "survey weights from weights in [model]."
        )


def _smoothed(model: Options, area: Any) -> Any:
    """The variances of the quantity that the model's formula names."""
    data, name = model["data"], parse_formula(model["formula"]).response_name
    if isinstance(data, Result):
        layout = contents(data).layout
        return sa.smooth_variances(model["smooth_variances"], data[name] if layout == "stacked" else data)
    keys = [area, model["time"]] if model["time"] else [area]
    return sa.smooth_variances(model["smooth_variances"], stored_rows(data.frame, name, keys)[0], area=keys)


def _benchmark(analysis: Analysis, fit: Result, survey: sa.Survey | None) -> Result:
    given = {key: value for key, value in analysis.sections["benchmark"].items() if value is not None}
    if "bounds" in given:
        given["bounds"] = None if given["bounds"] == "none" else given["bounds"]
    if _SURVEY in given.values():
        result = contents(fit)
        period = result.estimates.index.names[1:] if result.layout == "panel" else []
        groups = (*filter(None, [given.get("by")]), *period)
        if "direct" in analysis.sections:
            target = _direct(analysis, survey, area=groups, **without_population(analysis.sections["direct"]))
        else:
            assert survey is not None
            target = sa.direct(result.response, survey, area=given.get("by"), level=result.level)
        if analysis.sections["model"].get("data") is None and survey and result.response in survey.data:
            _require_same_response(fit, target)
        if contents(target).layout == "stacked" and result.layout != "stacked":
            target = target[result.indicator or result.response]
        given |= {key: target for key in ("target", "target_variance") if given.get(key) == _SURVEY}
    return sa.benchmark(fit, **given)


def _require_same_response(fit: Result, target: Result) -> None:
    """Refuse the same indicator of another column. A head count may well be the mean of another column."""
    ours, theirs = _quantities(fit), _quantities(target)
    if not ours & theirs and {name for _, name in ours} & {name for _, name in theirs}:
        raise InputError(
            f'"survey" stands for the estimate of {contents(target).response!r} in [direct], but the model '
            f"estimates {contents(fit).response!r}. Give both the same response, or give target as a number."
        )


def _quantities(fit: Result) -> set[tuple[str, str]]:
    result = contents(fit)
    return {(result.response, name) for name in result.part_names or [result.indicator or "mean"]}


def _write(analysis: Analysis, fit: Result, direct: Result | None) -> None:
    output, shared = analysis.sections.get("output", {}), _shared(analysis)
    if direct is not None:
        write_outputs(direct, output.get("direct", ()), None, shared)
    more = {key: output.get(key) for key in ("names", "threshold", "truth", "text")}
    if direct is not None and direct is not fit and "direct" not in fit.estimates and output.get("report"):
        if _quantities(direct) & _quantities(fit):
            more["direct"] = direct
        else:
            warn("The report does not compare the model with [direct], which estimates something else.")
    title = analysis.top["title"]
    write_outputs(
        fit,
        _tables(output),
        output.get("report"),
        shared,
        title=title,
        recipe=analysis.text,
        **more,
    )
