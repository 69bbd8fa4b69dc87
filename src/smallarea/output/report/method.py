"""How the estimates were made, in plain words and then in full."""

from smallarea.output.columns import further_tables, percent
from smallarea.output.report.page import Passage
from smallarea.output.views import parts
from smallarea.results.contents import Contents
from smallarea.results.summary import frame_section, summarize

_DIRECT = (
    "These are direct estimates: each comes from the area's own sample, weighted as the survey was designed. "
    "They need no model, but are imprecise where the sample is small."
)
_ASSISTED = (
    "Each estimate is a regression prediction for the area's population, corrected by the residuals of the "
    "area's own sample. It holds up when the regression is wrong, but is imprecise where the sample is small."
)
_SYNTHETIC = (
    "Each estimate is a regression prediction for the area's population. It takes no account of what sets an "
    "area apart beyond its covariates."
)
_AREA_LEVEL = (
    "A survey has few respondents in each area, so its direct estimates are noisy. This model combines each "
    "direct estimate with a prediction from all areas together. The noisier the direct estimate, the more "
    "weight the prediction gets. An area without a sample gets the prediction alone."
)
_UNIT_LEVEL = (
    "A survey has few respondents in each area, so its direct estimates are noisy. This model relates each "
    "respondent's value to what is also known of the whole population, and allows each area an effect of its "
    "own. It then predicts for the population of each area. The smaller an area's sample, the nearer to zero "
    "its own effect is held."
)
_SPATIAL = "Neighbouring areas may be alike, so each area also borrows from its neighbours."
_TEMPORAL = "Each period also borrows from the same area's other periods."
_JOINT = "The responses are modelled together, so each can borrow from the others."
_ROBUST = "Outlying areas are given less influence on the others."
_NOISY = "Some covariates are estimates themselves, and the model allows for their errors."
_BAYESIAN = "The fit is Bayesian: each estimate sums up the posterior distribution of the true value."
_BENCHMARKED = (
    "The estimates were then adjusted to agree with published figures for larger regions (benchmarking)."
)
_CHANGE = (
    "Each figure is the difference between two periods, and its interval allows for the errors they share."
)
_AGGREGATED = "The areas' estimates were then combined into those of larger regions."


def method(result: Contents) -> list[Passage]:
    """The method in words, the specification, and the tables of the fit."""
    sections = [s for s in summarize(result).sections if s.heading not in ("Estimates", "Precision", "Notes")]
    further = [frame_section(heading, table) for heading, table in further_tables(result).items()]
    return [Passage(paragraphs=[_approach(result), _uncertainty(result)], tables=[*sections, *further])]


def _approach(result: Contents) -> str:
    base = _family(result)
    if base not in (_AREA_LEVEL, _UNIT_LEVEL):
        extras = {}
    else:
        title = result.title.lower()  # aggregates and changes keep it, and not the parameters
        extras = {
            _SPATIAL: any(word in title for word in ("spatial", "space-time", "bym2")),
            _TEMPORAL: "rao-yu" in title or "space-time" in title,
            _JOINT: "multivariate" in title,
            _ROBUST: "robust" in title,
            _NOISY: "measurement" in title,
            _BAYESIAN: result.bayesian,
        }
    extras |= {
        _BENCHMARKED: any("Benchmarked" in part.facts for part in parts(result)),
        _AGGREGATED: "Aggregated" in result.facts,
        _CHANGE: result.is_change,
    }
    return " ".join([base, *(sentence for sentence, holds in extras.items() if holds)])


def _family(result: Contents) -> str:
    """The title and the facts tell, because they outlast aggregation, and the model's record does not."""
    if result.title.startswith(("Direct", "GREG")):
        return _DIRECT if result.title.startswith("Direct") else _ASSISTED
    if result.title.startswith(("Nested error", "Logistic", "Empirical best")):
        by_method = {"survey regression": _ASSISTED, "synthetic": _SYNTHETIC}
        return by_method.get(result.facts.get("Method", ""), _UNIT_LEVEL)
    return _AREA_LEVEL


def _uncertainty(result: Contents) -> str:
    if result.mse_method is None:
        return "The uncertainty of the estimates was not computed."
    level = percent(result.level)
    if result.bayesian:
        meaning = (
            f"Given the model and the data, the intervals hold the true value with a probability of {level}."
        )
    else:
        meaning = f"The intervals are built so that about {level} of them hold the true value."
    caveat = "" if _family(result) in (_DIRECT, _ASSISTED) else ", and take the model to be right"
    return (
        f"{meaning} They do not cover errors of coverage, non-response or measurement in the survey{caveat}."
    )
