"""What the estimates say, in plain words."""

import numpy as np
import pandas as pd

from smallarea.base.errors import counted
from smallarea.output.charts import estimates as charts
from smallarea.output.columns import percent
from smallarea.output.report.page import Passage
from smallarea.output.report.topic import Topic
from smallarea.output.views import CV_NOTATION, Notation, at_period, has_direct, name_of, periods
from smallarea.results.summary import Section, direct_cv, figure
from smallarea.tools.kinds import kind_of

_LIKELY = 0.8


def findings(topic: Topic, cv_limit: float) -> Passage:
    """The level, the spread and the reliability. A panel is described in its last period."""
    table, time = at_period(topic.result)
    known = table[table["estimate"].notna()]
    if known.empty:
        return Passage(topic.heading, points=[f"There is no estimate of {topic.name}. See the notes."])
    if len(table) == 1:
        return Passage(topic.heading, points=[_single(topic, table, cv_limit), *_line(topic)])
    notation, estimate, cv = topic.notation, known["estimate"], known["cv"]
    tiles = [
        (f"{len(known):,}", "areas estimated" + (f" for {name_of(time)}" if time is not None else "")),
        (notation.text(estimate.median()), "in the median area"),
    ]
    if cv.notna().any():
        tiles.append((f"{(cv < cv_limit).sum():,}", f"with a CV under {percent(cv_limit)}"))
        tiles.append((CV_NOTATION.text(cv.median()), "median CV"))
    points = [
        _spread(topic, estimate, "" if time is None else f" for {name_of(time)}"),
        *_line(topic),
        _separated(known, topic.result.level) if topic.has_cv else "",
        _above_threshold(topic, known),
        _trend(topic),
        _certainty(topic, known, cv_limit),
        _gain(known, cv_limit),
        _coverage(table),
    ]
    return Passage(topic.heading, tiles, points=[point for point in points if point])


def precision(topic: Topic, cv_limit: float) -> Passage:
    """The charts of the estimates and their precision."""
    table, time = at_period(topic.result)
    notation, known, drawn = topic.notation, table[table["estimate"].notna()], []
    if len(known) > 1:
        drawn.append(charts.intervals({"": known}, notation, topic.name, topic.result.level))
        if np.isfinite(table["cv"]).any():
            drawn.append(charts.precision(table, "cv", cv_limit))
        if has_direct(table):
            drawn += [charts.by_area(table, notation, topic.name), charts.against_direct(table, notation)]
    if time is None:
        return Passage(topic.heading, charts=drawn)
    said = [f"The charts of areas are for {name_of(time)}."] if drawn else []
    drawn.append(charts.over_time(topic.table, notation, topic.name))
    return Passage(topic.heading, paragraphs=said, charts=drawn)


def accuracy(topic: Topic) -> Passage:
    """The errors against the true values. Direct and model estimates are compared on the same rows."""
    table = topic.table[topic.table["truth"].notna() & topic.table["estimate"].notna()]
    noun = "rows" if topic.result.layout == "panel" else "areas"
    both = table[table["direct"].notna()] if has_direct(table) else table.iloc[:0]
    errors = {"All estimates": table["estimate"] - table["truth"]}
    points = []
    if len(both):
        model, direct = both["estimate"] - both["truth"], both["direct"] - both["truth"]
        errors = {"Direct": direct, "Model": model}
        if len(both) < len(table):
            errors["Model, no direct estimate"] = (table["estimate"] - table["truth"]).drop(both.index)
        closer = f"is closer to the truth in {(model.abs() < direct.abs()).sum():,} of {len(both):,} {noun}"
        points.append(f"The model {closer} that have a direct estimate.")
        if _root_mean_square(direct) > 0:
            change = _root_mean_square(model) / _root_mean_square(direct) - 1
            size = f"{abs(change):.0%} {'smaller' if change < 0 else 'larger'}"
            points.append(f"Its root mean squared error there is {size} than that of the direct estimates.")
    if len(bounded := table[table["lower"].notna() & table["upper"].notna()]):
        covered = bounded["truth"].between(bounded["lower"], bounded["upper"])
        points.append(
            f"The {percent(topic.result.level)} intervals hold the true value in {covered.sum():,} of "
            f"{len(bounded):,} {noun} ({covered.mean():.0%})."
        )
    return Passage(
        topic.heading,
        points=points,
        tables=[_error_table(errors, topic.notation, noun)],
        charts=[charts.against_truth(table, table["truth"], topic.notation)],
    )


def _root_mean_square(errors: pd.Series) -> float:
    return float(np.sqrt((errors**2).mean()))


def _error_table(errors: dict[str, pd.Series], notation: Notation, noun: str) -> Section:
    finer = Notation(notation.percent, notation.places + notation.percent)
    rows = []
    for name, own in errors.items():
        figures = (_root_mean_square(own), own.abs().mean(), own.mean())
        rows.append([name, f"{len(own):,}", *(finer.text(x).replace("%", " points") for x in figures)])
    header = ["", noun.capitalize(), "Root mean squared error", "Mean absolute error", "Mean error"]
    return Section("", rows, header)


def _has_interval(table: pd.DataFrame) -> pd.Series:
    """An interval of no width counts where the CV is 0, as after a full count, and not if it is unknown."""
    return (table["upper"] > table["lower"]) | (table["cv"] == 0)


def _single(topic: Topic, table: pd.DataFrame, cv_limit: float) -> str:
    row, text, cv = table.iloc[0], topic.notation.text, table["cv"].iloc[0]
    where = f" for {name_of(table.index[0])}" if topic.result.has_areas else ""
    sentence = f"The estimate of {topic.name}{where} is {text(row['estimate'])}"
    if not _has_interval(table).iloc[0]:
        return f"{sentence}. Its precision is not known."
    level = percent(topic.result.level)
    sentence += f", with a {level} interval from {text(row['lower'])} to {text(row['upper'])}."
    if np.isnan(cv):
        return sentence
    return (
        f"{sentence} Its coefficient of variation (CV), the standard error as a share of the estimate, "
        f"is {CV_NOTATION.text(cv)}{'.' if cv < cv_limit else ': use it with caution.'}"
    )


def _spread(topic: Topic, estimate: pd.Series, when: str) -> str:
    text = topic.notation.text

    def end(value: float) -> str:
        areas = estimate.index[estimate == value]
        return f"{text(value)} in {name_of(areas[0]) if len(areas) == 1 else counted(len(areas), 'area')}"

    lowest, highest = end(estimate.min()), end(estimate.max())
    if estimate.min() == estimate.max():
        return f"The estimate of {topic.name}{when} is {lowest}."
    sentence = f"The estimates of {topic.name}{when} range from {lowest} to {highest}."
    if len(estimate) < 8:
        return sentence
    low, high = estimate.quantile([0.25, 0.75])
    return f"{sentence} Half of them lie between {text(low)} and {text(high)}."


def _line(topic: Topic) -> list[str]:
    result = topic.result
    if kind_of(result, result.indicator) != "poverty" or "threshold" not in result.statistics:
        return []
    line = result.statistics["threshold"]
    return [f"The poverty line is {f'{line:,.0f}' if line % 1 == 0 else figure(line)}."]


def _separated(table: pd.DataFrame, level: float) -> str:
    middle = table["estimate"].median()
    table = table[_has_interval(table)]
    if len(table) < 3:
        return ""
    above, below = (table["lower"] > middle).sum(), (table["upper"] < middle).sum()
    rest = len(table) - above - below
    if rest == len(table):
        return f"No area stands out: every {percent(level)} interval includes the median area's estimate."
    unsettled = f" For the other {rest:,} the data do not settle the side." if rest else ""
    return (
        f"The whole {percent(level)} interval lies above the median area's estimate in {_areas(above)}, "
        f"and below it in {_areas(below)}.{unsettled}"
    )


def _above_threshold(topic: Topic, table: pd.DataFrame) -> str:
    if topic.threshold is None:
        return ""
    above, below = (table["exceedance"] >= _LIKELY).sum(), (table["exceedance"] <= 1 - _LIKELY).sum()
    return (
        f"With a chance of at least {percent(_LIKELY)}, the true value is above "
        f"{topic.notation.text(topic.threshold)} in {_areas(above)}, and below it in {_areas(below)}."
    )


def _trend(topic: Topic) -> str:
    if topic.result.layout != "panel" or len(times := periods(topic.result)) < 2:
        return ""
    ends = topic.table["estimate"].unstack(1)[[times[0], times[-1]]].dropna()
    if ends.empty:
        return ""
    first, last = map(topic.notation.text, ends.median())
    return (
        f"Among the {counted(len(ends), 'area')} estimated in both periods, the median was {first} in "
        f"{name_of(times[0])} and {last} in {name_of(times[-1])}."
    )


def _certainty(topic: Topic, table: pd.DataFrame, cv_limit: float) -> str:
    if topic.result.mse_method is None:
        return "The uncertainty was not computed."
    if topic.has_cv:
        return _reliability(table, cv_limit)
    return (
        f"The whole {percent(topic.result.level)} interval shows a rise in "
        f"{_areas((table['lower'] > 0).sum())}, and a fall in {_areas((table['upper'] < 0).sum())}. "
        "Elsewhere there may have been no change."
    )


def _reliability(table: pd.DataFrame, cv_limit: float) -> str:
    cv = table["cv"]
    good, weak, unknown = (cv < cv_limit).sum(), (cv >= cv_limit).sum(), cv.isna().sum()
    many = "All" if good == len(cv) else f"{good:,} of the" if good else "None of the"
    return (
        f"{many} {len(cv):,} estimates {'count' if good > 1 else 'counts'} as reliable, with a standard "
        f"error under {percent(cv_limit)} of the estimate. That ratio is the coefficient of variation (CV)."
        + f" The table marks {weak:,} to be used with caution." * bool(weak)
        + f" For {unknown:,} the CV is not known." * bool(unknown)
    )


def _gain(table: pd.DataFrame, cv_limit: float) -> str:
    if not has_direct(table, "direct_variance"):
        return ""
    both = pd.DataFrame({"direct": direct_cv(table), "model": table["cv"]}).dropna()
    if both.empty:
        return ""
    (before, after), (few, many) = map(CV_NOTATION.text, both.median()), (both < cv_limit).sum()
    gives = f"the survey alone gives {counted(few, 'reliable estimate')} and the model {many:,}"
    if not few and not many:
        gives = "neither the survey alone nor the model gives a reliable estimate"
    return (
        f"In the {counted(len(both), 'area')} where the two can be compared, {gives}. "
        f"The median CV there goes from {before} to {after}."
    )


def _coverage(table: pd.DataFrame) -> str:
    missing = table["estimate"].isna()
    sentences = []
    if unsampled := (~table["in_sample"] & ~missing).sum():
        sentences.append(
            f"The estimates for {counted(unsampled, 'area')} without a sample rest on the model alone."
        )
    if missing.any():
        sentences.append(f"There is no estimate for {counted(missing.sum(), 'area')}.")
    return " ".join(sentences)


def _areas(count: int) -> str:
    return counted(count, "area") if count else "no area"
