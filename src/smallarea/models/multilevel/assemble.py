"""Fitting a posed multilevel model, and the result that holds it."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from smallarea.base.arrays import Floats
from smallarea.base.errors import listing
from smallarea.base.notes import silenced, warn
from smallarea.inputs.codebook import variable_label
from smallarea.inputs.key import parts
from smallarea.inputs.responses import note_outside_range
from smallarea.models.multilevel.engine import Fit
from smallarea.models.multilevel.families import Gaussian, sums_by
from smallarea.models.multilevel.fitted import Record
from smallarea.models.multilevel.groups import by_category
from smallarea.models.multilevel.hyper import STRONGEST_CORRELATION
from smallarea.models.multilevel.links import LINKS
from smallarea.models.multilevel.model import Builder, Cells
from smallarea.models.multilevel.population import Piece, by_target
from smallarea.models.multilevel.predict import Prediction, predict
from smallarea.models.multilevel.problem import Problem
from smallarea.models.multilevel.settings import FAMILIES
from smallarea.models.multilevel.summaries import (
    Estimates,
    estimates_of,
    integration_facts,
    parameter_tables,
    shares_of,
)
from smallarea.results.contents import Contents, Description
from smallarea.results.fitted import likelihood_criteria
from smallarea.results.tables import coefficient_tables, effects_table, estimates_table, total_columns


def fit_multilevel(problem: Problem) -> Contents:
    settings, categories, builder = problem.settings, problem.response.categories, Builder(problem)
    cells = builder.cells()
    fit = builder.fit(cells.model)
    tests = _slope_tests(builder, cells, fit)
    population = problem.cells(fit.central.beta)
    aims = problem.aims(population, problem.targets.of(population.codes), cells.members)
    found, bayesian = predict(fit, aims, settings.seed), settings.method is not None
    fit, index = found.fit, problem.targets.index
    if categories is None:
        estimates = estimates_of(
            found.joint, settings.link, index, (found.unseen | bool(aims.hidden)) & bayesian
        )
    else:
        estimates, index = shares_of(found.joint, len(categories)), by_category(categories, index)
        _note_reference(problem, fit, categories)
    parameters, tables = parameter_tables(fit, settings.level) if bayesian else (_estimated(problem, fit), {})
    record, layout = Record(builder, cells, fit, found), "area" if len(settings.keys) == 1 else "panel"
    names = [] if categories is None else list(categories)
    return Contents(
        estimates=_table(problem, estimates, index, population),
        title=f"Multilevel {FAMILIES[settings.family].title} model",
        response=settings.formula.response_name,
        label=variable_label(problem.sample.table, settings.formula.response_name),
        level=settings.level,
        mse_method="posterior variance"
        if bayesian
        else "conditional variance, with the errors of the estimated parameters",
        layout="stacked" if names else layout,
        kinds=dict.fromkeys(names, "category"),
        part_fields={name: {"layout": layout} for name in names if layout == "panel"},
        facts=_facts(builder, fit, [settings.bars[j].name for j in aims.hidden if j < len(settings.bars)]),
        description=_description(problem),
        parameters=parameters,
        statistics=_statistics(problem, fit),
        tables={**tables, **tests},
        **_coefficients(problem, found),
        random_effects=_effects(builder, fit, found),
        **record.fitted_rows(),
        bounds=LINKS[settings.link].bounds,
        area_table=_area_table(problem, index),
        errors=estimates.errors,
        predictive=estimates.predictive,
        bayesian=bayesian,
        model=record,
    )


def _table(problem: Problem, estimates: Estimates, index: pd.Index, population: Piece) -> pd.DataFrame:
    settings, family, count = problem.settings, problem.response.family, len(problem.targets)
    members, copies = problem.members[problem.response.seen], len(index) // count

    def sums(values: Floats) -> Floats:
        return sums_by(members + 1, values, count + 1)[1:]

    is_gaussian = isinstance(family, Gaussian)
    weights = problem.observed_weights
    n = sums(family.size if settings.link == "logit" and not is_gaussian else np.ones(len(members)))
    with np.errstate(invalid="ignore", divide="ignore"):
        direct = np.concatenate(
            [sums(weights * own) / sums(weights) for own in np.atleast_2d(family.observed)]
        )
        known = (
            np.where(n > 0, sums(weights**2 / family.size) / sums(weights) ** 2, np.nan)
            if is_gaussian and settings.sizing
            else None
        )
    if settings.link == "identity":
        note_outside_range(family.observed, estimates.estimate, index, settings.formula.response_name)
    more = {
        "direct": direct,
        "direct_variance": known,
        "n": np.tile(n.astype(int) if (n % 1 == 0).all() else n, copies),
    }
    if known is not None:
        del more["n"]
    elif settings.family == "beta":
        more["direct_variance"] = direct * (1 - direct) / np.where(n > 0, n, np.nan)
    exposed = settings.sizing == "exposure" and np.isfinite(problem.response.weights).all()
    if problem.groups.census is not None or settings.given["size"] is not None or exposed:
        units = np.bincount(problem.targets.of(population.codes), population.sizes)
        size = np.tile(units, copies).astype(float)
        more |= {"size": size, **total_columns(size, estimates.estimate, np.sqrt(estimates.mse))}
    interval, median = estimates.interval(settings.level), estimates.predictive.quantile(0.5)
    return estimates_table(
        index,
        estimates.estimate,
        estimates.mse,
        settings.level,
        interval=interval,
        in_sample=np.tile(n > 0, copies),
        **more,
        median=median,
    )


def _area_table(problem: Problem, index: pd.Index) -> pd.DataFrame:
    groups, targets = problem.groups, problem.targets
    table = by_target(problem.sample.table, problem.members, targets.index)
    if groups.census is not None:
        known = pd.DataFrame(
            {
                name: groups.labels[name][codes]
                for name, codes in groups.found.items()
                if parts(name) == [name]
            },
            index=range(len(targets.of(groups.found))),
        )
        own = [by_target(known, targets.of(groups.found), targets.index)]
        if groups.whole is not None:
            with silenced():
                codes = next(groups.pieces(None, lambda rows, _: np.zeros((len(rows), 0)))).codes
            own.insert(0, by_target(groups.whole, targets.of(codes), targets.index))
        table = pd.concat([*own, table.dropna(axis=1)], axis=1)
        table = table.loc[:, ~table.columns.duplicated()]
    return table.iloc[np.arange(len(index)) % len(table)].set_axis(index)


def _estimated(problem: Problem, fit: Fit) -> dict[str, float]:
    """The maximum-likelihood parameters. Those at the edge of their range are reported."""
    values = {name: float(own[0]) for name, own in fit.values().items()}
    places = dict(zip(values, fit.z[0], strict=True))
    if zero := [term.variance.name for term in fit.system.terms if abs(places[term.variance.name]) < 3e-3]:
        warn(
            f"The estimate of {listing(zero)} is zero, so that term adds nothing and the intervals are too "
            "short. method=sa.Bayes() allows for the values that the data cannot rule out."
        )
    if edge := [
        name
        for name, value in values.items()
        if name.startswith("rho") and abs(value) > 0.995 * STRONGEST_CORRELATION
    ]:
        warn(
            f"The estimate of {listing(edge)} is at the edge of its range. method=sa.Bayes() is more stable."
        )
    if "dispersion" in values and abs(places["dispersion"]) < 3e-3:
        warn(
            "The counts vary no more than the simpler family allows, so the dispersion is as good as "
            "infinite."
        )
    return values | dict.fromkeys(zero, 0.0)


def _note_reference(problem: Problem, fit: Fit, categories: pd.Index) -> None:
    """Report effects that move together, as they do where the first category has some of its own.

    The score for a variance of those is a sum over a term's levels of Σ E(uⱼuₖ | y) / σⱼ²σₖ², for j < k.
    Data say little about it, so the bar is low: about one model in ten that is right is reported too.
    """
    system, state, count = fit.system, fit.central, len(problem.levels)
    if not len(problem.bearers) == problem.depth > 1:
        return
    for j, bar in enumerate(problem.settings.bars):
        seen = np.unique(problem.levels[j].of(problem.groups.codes)[problem.response.seen])
        scores = np.zeros(len(seen))
        for terms in combinations(range(j, len(system.terms), count), 2):
            a, b = (system.starts[k] + seen for k in terms)
            if system.holds(a, b):
                products = state.u[a] * state.u[b] + state.normal.covariances(a, b, system.places(a, b))
                scores += products / np.prod([state.at[system.terms[k].variance.name] + 1e-12 for k in terms])
        if scores.sum() > 0.7 * np.linalg.norm(scores):
            warn(
                f"The effects of {bar} are taken to be independent between categories, but they seem to move "
                f"together against the first, {listing(categories[:1])}. Its intervals are then too short. "
                "Give symmetric=True."
            )
            return


def _statistics(problem: Problem, fit: Fit) -> dict[str, float]:
    if fit.beta is None:
        return {"log_marginal_likelihood": fit.log_evidence, "integration_error": fit.error}
    return likelihood_criteria(fit.log_evidence, fit.z.size + len(fit.beta), int(problem.response.seen.sum()))


def _slope_tests(builder: Builder, cells: Cells, fit: Fit) -> dict[str, pd.DataFrame]:
    """Whether each slope varies: the model against the same without that term.

    Zero is at the edge of a variance's range, so p comes from an equal mixture of two chi-squares.
    """
    bars, terms, rows = builder.problem.settings.bars, cells.model.terms, {}
    for j, bar in enumerate(bars):
        if bar.slope is not None and (fit.beta is not None or builder.prior.proper):
            simpler = builder.fit(
                replace(cells.model, terms=[t for k, t in enumerate(terms) if k % len(bars) != j])
            )
            gain, df = fit.log_evidence - simpler.log_evidence, fit.z.shape[1] - simpler.z.shape[1]
            statistic = max(2 * gain, 0.0)
            p = (chdtrc(df, statistic) + (chdtrc(df - 1, statistic) if df > 1 else statistic < 1e-4)) / 2
            rows[bar.name] = (
                {"log_bayes_factor": gain} if fit.beta is None else {"statistic": statistic, "p": p}
            )
    return {"slope_tests": pd.DataFrame.from_dict(rows, orient="index").rename_axis("term")} if rows else {}


def _coefficients(problem: Problem, found: Prediction) -> dict[str, pd.DataFrame]:
    names, categories = pd.Index(problem.encoding.columns, name="term"), problem.response.categories
    basis = np.kron(np.eye(problem.depth), problem.encoding.to_basis)
    index = names if categories is None else by_category(categories[1:], names)
    return coefficient_tables(
        index, basis @ found.beta.mean, basis @ found.beta_covariance @ basis.T, problem.settings.level
    )


def _effects(builder: Builder, fit: Fit, found: Prediction) -> pd.DataFrame | None:
    problem = builder.problem
    names: list[str] = []
    levels: list[Hashable] = []
    places: list[int] = []
    terms = [
        (bar.name + suffix, own)
        for suffix in builder.suffixes
        for bar, own in zip(problem.settings.bars, problem.levels, strict=True)
    ]
    for j, ((name, own), start) in enumerate(zip(terms, fit.system.starts, strict=False)):
        if j % len(problem.levels) in problem.clustered:
            continue
        names, levels = names + [name] * len(own), levels + own.names
        places += range(start, start + len(own))
    index = pd.MultiIndex.from_arrays([names, pd.Index(levels, dtype=object)], names=["term", "level"])
    return effects_table(index, found.effects[places], found.effect_variances[places]) if names else None


def _facts(builder: Builder, fit: Fit, hidden: list[str]) -> dict[str, str]:
    settings = builder.problem.settings
    facts = {"Formula": settings.text, "Family": f"{FAMILIES[settings.family].title}, {settings.link} link"}
    structured = [
        f"{bar.name}: {' x '.join(type(own).__name__ for own in (bar.space, bar.time, bar.tails) if own)}"
        for bar in settings.bars
        if bar.tails or not bar.independent
    ]
    facts |= {"Effects": "; ".join(structured)} if structured else {}
    if builder.problem.depth > 1 and (categories := builder.problem.response.categories) is not None:
        own = "has" if settings.given["symmetric"] else "has no"
        facts["Reference"] = f"{listing(categories[:1])}, which {own} effects of its own"
    if settings.method is None:
        facts["Method"] = "maximum likelihood" + ("" if fit.system.exact else ", Laplace approximation")
    else:
        facts |= {
            "Method": "hierarchical Bayes" + ("" if fit.system.exact else ", by expectation propagation"),
            "Priors": builder.described(),
        }
    over = "the census" if builder.problem.groups.census is not None else "the data's own rows"
    facts["Target"] = f"mean over {over}" + (f", with {listing(hidden)} integrated out" if hidden else "")
    return facts | integration_facts(fit)


def _description(problem: Problem) -> Description:
    settings = problem.settings
    groupings = listing(list(dict.fromkeys(bar.grouping for bar in settings.bars)))
    sentences = [
        f"The estimates come from a multilevel {FAMILIES[settings.family].title} regression"
        + (f", with effects for {groupings}. " if groupings else ". ")
        + "A group with few observations borrows from the others, and one with many mostly speaks for itself."
    ]
    if any(bar.space for bar in settings.bars):
        sentences.append("Neighbouring areas are taken to be alike, as far as the data bear that out.")
    if any(bar.time for bar in settings.bars):
        sentences.append("Each period also borrows from those before and after it.")
    if problem.groups.census is not None:
        sentences.append(
            "The model predicts for each kind of unit in the census, and an area's estimate is the mean "
            "over its units."
        )
    if settings.method is not None:
        sentences.append(
            "The method is Bayesian: the intervals allow for the uncertainty in every part of the model."
        )
    return Description(tuple(sentences))
