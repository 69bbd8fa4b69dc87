"""The checks of a model, and the charts of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

from smallarea.output.charts import model as charts
from smallarea.output.charts.chart import Chart
from smallarea.output.report.page import Passage
from smallarea.results.contents import Contents


@dataclass(frozen=True)
class Checks:
    """One sentence for the findings, and the chapter's passages. Direct estimates have neither."""

    verdict: str = ""
    passages: Sequence[Passage] = ()


def checks(result: Contents) -> Checks:
    """What can be checked of this result's model."""
    drawn = _parameter_charts(result)
    return Checks("", [Passage("Parameters", charts=drawn)] * bool(drawn))


def _parameter_charts(result: Contents) -> list[Chart]:
    drawn = []
    if "prior_posterior" in result.tables:
        drawn += charts.posteriors(result.tables["prior_posterior"])
    if "lambda_profile" in result.tables:
        profile = result.tables["lambda_profile"]
        drawn.append(charts.lambda_likelihood(profile, result.parameters["lambda"], result.level))
    return drawn
