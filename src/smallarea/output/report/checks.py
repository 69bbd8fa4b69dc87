"""The checks of a model, and the charts of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

from smallarea.base.errors import ConvergenceError, InputError, counted
from smallarea.base.notes import silenced
from smallarea.output.charts import model as charts
from smallarea.output.charts.chart import Chart
from smallarea.output.charts.diagnostics import diagnostic_charts
from smallarea.output.report.page import Passage
from smallarea.results.contents import Contents
from smallarea.results.result import Result
from smallarea.tools.diagnose import diagnose


@dataclass(frozen=True)
class Checks:
    """One sentence for the findings, and the chapter's passages. A result without a model has neither."""

    verdict: str = ""
    passages: Sequence[Passage] = ()


def checks(result: Contents) -> Checks:
    """What can be checked of this result's model."""
    if not result.parameters:
        return Checks()
    drawn = _parameter_charts(result)
    parameters = [Passage("Parameters", charts=drawn)] * bool(drawn)
    try:
        with silenced():  # The summary has its notes.
            found = diagnose(Result(result))
    except (InputError, ConvergenceError) as error:
        return Checks(
            "", [Passage(paragraphs=[f"The model could not be checked here. {error}"]), *parameters]
        )
    if found.findings:
        count = counted(len(found.findings), "point")
        verdict = f"The checks of the model raise {count} to look into: see Checks of the model."
        opening = Passage(paragraphs=[f"The checks raise {count}."], points=list(map(str, found.findings)))
    else:
        verdict = "The checks of the model find no fault."
        opening = Passage(
            paragraphs=["None of these checks finds a fault. That does not prove the model right."]
        )
    evidence = Passage(
        paragraphs=found.notes,
        tables=[section for section in found.summary().sections if section.header],
        charts=diagnostic_charts(Result(result), found, raw_effects=False),
    )
    return Checks(verdict, [opening, evidence, *parameters])


def _parameter_charts(result: Contents) -> list[Chart]:
    drawn = []
    if "prior_posterior" in result.tables:
        drawn += charts.posteriors(result.tables["prior_posterior"])
    if "lambda_profile" in result.tables:
        profile = result.tables["lambda_profile"]
        drawn.append(charts.lambda_likelihood(profile, result.parameters["lambda"], result.level))
    return drawn
