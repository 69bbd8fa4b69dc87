"""The checks of a model, and the charts of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from smallarea.base.errors import ConvergenceError, InputError, counted, listing
from smallarea.base.notes import silenced
from smallarea.output.charts import model as charts
from smallarea.output.charts.chart import Chart
from smallarea.output.report.page import Passage
from smallarea.results.contents import Contents
from smallarea.results.derived import before_benchmarking
from smallarea.results.protocols import Checked, Withheld
from smallarea.results.result import Result
from smallarea.results.summary import Section, frame_section
from smallarea.tools.diagnose import diagnose
from smallarea.tools.kinds import is_model

_COMPARED = {
    "sample_mean": "survey mean",
    "census_mean": "census mean",
    "sample_sd": "survey SD",
    "census_sd": "census SD",
    "difference": "difference, in SDs",
}


@dataclass(frozen=True)
class Checks:
    """Sentences for the findings, and the chapter's passages. A result without a model has neither."""

    verdicts: Sequence[str] = ()
    passages: Sequence[Passage] = ()


def checks(result: Contents) -> Checks:
    """What can be checked of this result's model."""
    if not is_model(result):
        return Checks()
    found, compared = _diagnosis(result), _covariates(result)
    drawn = charts.posteriors(result.tables["prior_posterior"]) if "prior_posterior" in result.tables else []
    if "lambda_profile" in result.tables:
        drawn.append(charts.lambda_likelihood(result))
    parameters = [Passage("Parameters", charts=drawn)] * bool(drawn)
    return Checks([*found.verdicts, *compared.verdicts], [*found.passages, *compared.passages, *parameters])


def _diagnosis(result: Contents) -> Checks:
    record = before_benchmarking(result).model
    if isinstance(record, Withheld) and record.checked:
        said = "The checks were made when the result was saved. For their charts, save it with records=True."
        return _told(replace(record.checked, notes=[*record.checked.notes, said]), [])
    try:
        with silenced():  # The summary has its notes.
            found = diagnose(Result(result))
    except (InputError, ConvergenceError) as error:
        return Checks([], [Passage(paragraphs=[f"The model could not be checked here. {error}"])])
    drawn = charts.diagnostic_charts(Result(result), found, raw_effects=False)
    return _told(found._checked(name_units=True), drawn)


def _told(found: Checked, drawn: list[Chart]) -> Checks:
    if found.findings:
        count = counted(len(found.findings), "point")
        verdict = f"The checks of the model raise {count} to look into: see Checks of the model."
        opening = f"The checks raise {count}."
    else:
        verdict = "The checks of the model find no fault."
        opening = "None of these checks finds a fault. That does not prove the model right."
    evidence = Passage(paragraphs=found.notes, tables=[Section(*own) for own in found.tables], charts=drawn)
    return Checks([verdict], [Passage(paragraphs=[opening], points=found.findings), evidence])


def _covariates(result: Contents) -> Checks:
    if (table := result.tables.get("covariate_comparison")) is None or table.empty:
        return Checks()
    flagged = table.index[table["differs"]]
    verdicts = [f"The survey and the census differ in {listing(flagged)}, which can bias the estimates."]
    verdicts *= bool(len(flagged))
    said = ["The model needs each covariate to mean the same in the survey as in the census."]
    said += verdicts or ["None differs by enough to matter."]
    shown = table.assign(differs=table["differs"].map({True: "yes", False: "no"})).rename(columns=_COMPARED)
    passage = Passage("Survey against census", paragraphs=[" ".join(said)], tables=[frame_section("", shown)])
    return Checks(verdicts, [passage])
