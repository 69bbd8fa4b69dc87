"""The record of a multilevel fit, and what it offers to the tools."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import InputError
from smallarea.base.notes import silenced
from smallarea.inputs.formulas.design import build_design
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.inputs.geography.graph import as_graph
from smallarea.models.multilevel import scores
from smallarea.models.multilevel.engine import Fit
from smallarea.models.multilevel.families import Binomial, Family, Gaussian
from smallarea.models.multilevel.groups import Levels, by_category
from smallarea.models.multilevel.joint import Posterior
from smallarea.models.multilevel.links import LINKS
from smallarea.models.multilevel.model import Builder, Cells
from smallarea.models.multilevel.multinomial import Multinomial, share_posterior
from smallarea.models.multilevel.population import merged
from smallarea.models.multilevel.predict import Prediction, predict
from smallarea.numerics.deletion import beyond_reach
from smallarea.numerics.random import generator
from smallarea.results.contents import Contents
from smallarea.results.fitted import Equation, Examined, Predicting, Predictions, Refitting, Residuals, Scored
from smallarea.results.protocols import Recipe
from smallarea.results.result import contents


@dataclass(frozen=True, eq=False)
class Record:
    builder: Builder
    cells: Cells
    fit: Fit
    found: Prediction

    def fitted(self, result: Contents) -> "FittedLevels":
        return FittedLevels(self, result)

    def stored(self, records: bool) -> Recipe | None:
        problem = self.builder.problem
        has_census = problem.groups.census is not None
        if has_census and problem.groups.whole is None:
            return None
        arguments = self.arguments() | {"census": problem.groups.whole, "effects": self._effects()}
        return Recipe("multilevel", arguments, has_census or problem.sample.rows.labels is None).stored(
            records
        )

    def arguments(self) -> dict[str, object]:
        """The call, with the data as the one table that was made of them."""
        sample = self.builder.problem.sample
        changes = {
            "formula": sample.settings.text,
            "data": sample.table,
            "covariates": None,
            "progress": False,
        }
        return {**sample.settings.given, **changes}

    @cached_property
    def predictors(self) -> tuple[Floats, Floats]:
        """The fixed and the random part (depth, rows) of the rows with a response."""
        problem, found, system = self.builder.problem, self.found, self.fit.system
        rows = problem.rows(problem.response.seen)
        aims = problem.aims(rows, np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp))
        random = system.placed(aims.designs, len(aims.x)) @ found.effects
        return (aims.x @ found.beta.mean).reshape(problem.depth, -1), random.reshape(problem.depth, -1)

    def fitted_rows(self) -> dict[str, pd.Series]:
        """`fitted` and `residuals` on the scale of the estimates; for categories, of each row's own."""
        problem, eta = self.builder.problem, np.add(*self.predictors)
        family, seen, labels = problem.response.family, problem.response.seen, problem.sample.rows.labels
        index = (problem.sample.table.index if labels is None else labels)[seen]
        if isinstance(family, Multinomial):
            observed: Floats = np.ones(len(index))
            fitted = (family.shares(eta) * family.observed).sum(axis=0)
        else:
            observed, fitted = family.observed, LINKS[problem.settings.link].inverse(eta[0])
        return {
            "fitted": pd.Series(fitted, index, name="fitted"),
            "residuals": pd.Series(observed - fitted, index, name="residual"),
        }

    def _effects(self) -> dict[str, object]:
        bars = self.builder.problem.settings.bars
        spaces = [bar.space and replace(bar.space, graph=as_graph(bar.space.graph)) for bar in bars]
        return {bar.name: (space, bar.time, bar.tails) for bar, space in zip(bars, spaces, strict=True)}


class FittedLevels(Scored, Predicting, Refitting, Examined):
    """The observations are the rows with a response; for categories, each category's count in each area."""

    def __init__(self, record: Record, result: Contents) -> None:
        self._record, self._problem, self.result = record, record.builder.problem, result
        problem, seen = self._problem, self._problem.response.seen
        keys = problem.settings.keys
        sampled = Levels.among(problem.targets.labels, [problem.rows(seen).codes])
        self._cell = sampled.of(problem.rows(seen).codes)
        present, self._area = np.unique(problem.groups.codes[keys[0]][seen], return_inverse=True)
        self.areas, self._sampled = problem.groups.labels[keys[0]][present], sampled.index
        self._area_of_cell = np.searchsorted(present, sampled.codes[keys[0]])
        categories = problem.response.categories
        self.cells = sampled.index if categories is None else by_category(categories, sampled.index)
        self.codes = self._area if categories is None else np.tile(self._area_of_cell, len(categories))
        if categories is not None:
            self.approximate = (
                "each count is held against its own fitted share, which makes the residuals small"
            )
        self._weights = problem.observed_weights
        self.spatial = any(bar.space for bar in problem.settings.bars)

    @property
    def joint(self) -> bool:
        return self._problem.response.categories is not None

    @property
    def default_criterion(self) -> str:
        return "waic" if self.result.bayesian else "aic"

    @property
    def remedies(self) -> dict[str, str]:
        wider = {"binomial": "beta_binomial", "poisson": "negative_binomial"}.get(
            self._problem.settings.family
        )
        spread = (
            {}
            if wider is None
            else dict.fromkeys(
                ("scale", "spread", "outliers"), f"Add a term for the clusters, or try family={wider!r}."
            )
        )
        return {
            **spread,
            "area_outliers": "Give the area's term heavy tails: effects=sa.StudentT(3).",
            "spatial": "Give the area's term a graph: effects=sa.BYM2(graph).",
            "zero_variance": "Fit with method=sa.Bayes().",
        }

    def criteria(self, replicates: int = 0, seed: int = 0, only: str | None = None) -> dict[str, float]:
        if replicates:
            raise InputError("replicates= is for the bootstrap criteria of sa.fay_herriot. Leave it out.")
        known = {name: value for name, value in self.result.statistics.items() if name != "integration_error"}
        return known if only in known else self._information | known

    def residuals(self) -> Residuals:
        """Randomised quantile residuals (Dunn and Smyth 1996), each of a row given all the others."""
        record, family, state = self._record, self._record.cells.family, self._record.fit.central
        if isinstance(family, Multinomial):
            return self._category_residuals(family)
        (fixed, random), given = record.predictors, self._problem.response.family
        assert isinstance(given, Family)
        given, index = replace(given, hyper=family.hyper), record.fitted_rows()["fitted"].index
        mean = LINKS[self._problem.settings.link].inverse((fixed + random)[0])
        q = scores.row_marginals(state.marginals, family, record.cells.codes, state.at)
        standardized = self._randomised(*scores.predictive_range(family, q, state.at))
        # Pearson's residuals of counts are not normal even where the model is right.
        raw = (
            (given.y - mean) / np.sqrt(given.variance(mean, state.at))
            if isinstance(given, Gaussian)
            else standardized
        )
        by_area = pd.Series(self._sums(standardized[None])[0] / np.sqrt(np.bincount(self._cell)), self.cells)
        return Residuals(
            pd.Series(raw, index), pd.Series(standardized, index), self._effects(), by_area, fixed[0]
        )

    def _category_residuals(self, family: Multinomial) -> Residuals:
        fixed, random = self._record.predictors
        counts, totals = self._sums(family.y), self._sums(family.size[None])
        regression, mean = (
            (self._sums(family.size * family.shares(eta)) / totals).ravel() for eta in (fixed, fixed + random)
        )
        each = Binomial(counts.ravel(), np.resize(totals, counts.size))
        standardized = pd.Series(self._randomised(*each.below(LINKS["logit"].forward(mean), {})), self.cells)
        return Residuals(standardized, standardized, None, standardized, regression)

    def _randomised(self, low: Floats, high: Floats) -> Floats:
        """Normal scores of uniform draws between the ends, which do not depend on the order of the rows."""
        order = np.argsort(np.lexsort((low.round(9), high.round(9), self.codes)))
        uniform = low + generator(self._problem.settings.seed).random(len(low))[order] * (high - low)
        return ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))

    def unexplained(self) -> pd.Series:
        family, (fixed, _) = self._problem.response.family, self._record.predictors
        mean = (
            family.shares(fixed)
            if isinstance(family, Multinomial)
            else LINKS[self._problem.settings.link].inverse(fixed)
        )
        return pd.Series(
            (self._sums(self._weights * (family.observed - mean)) / self._sums(self._weights[None])).ravel(),
            self.cells,
        )

    def indispensable(self, left_out: Bools) -> Bools:
        rows, x = left_out[self._area], self._problem.values[self._problem.response.seen, : self._problem.p]
        return np.bincount(self._area, rows & beyond_reach(x, ~rows)) > 0

    def predict(self, left_out: Bools) -> Predictions:
        """What is predicted is the mean of an area's own sampled rows, with their clusters drawn anew."""
        problem, builder, out = self._problem, self._record.builder, left_out[self._area]
        cells = builder.cells(~out)
        fit, family = builder.fit(cells.model), problem.response.family
        wanted, codes = np.unique(self._cell[out], return_inverse=True)
        rows = problem.rows(np.flatnonzero(problem.response.seen)[out], self._weights[out])
        state = fit.central
        rows = merged([replace(rows, codes={**rows.codes, None: codes})], problem.directions(state.beta))
        joint = predict(fit, problem.aims(rows, rows.codes[None], np.full(len(cells.members), -1))).joint
        totals = self._sums(self._weights[None])[0, wanted]
        direct = self._sums(self._weights * np.atleast_2d(family.observed))[:, wanted] / totals
        if isinstance(family, Multinomial):
            mean, variance, _, _ = share_posterior(joint, len(family.y))
            noise = mean * (1 - mean) / np.resize(totals, len(mean))
        else:
            mean, variance, _ = (posterior := Posterior(joint, problem.settings.link)).moments()
            mean = posterior.quantile(0.5) if problem.settings.link == "log" else mean
            own = replace(family.take(np.flatnonzero(out)), hyper=builder.own)
            noise = (
                np.bincount(codes, self._weights[out] ** 2 * own.variance(mean[codes], state.at)) / totals**2
            )
        places = (np.arange(len(direct))[:, None] * len(self._sampled) + wanted).ravel()
        return Predictions(self.cells[places], direct.ravel(), mean, variance + noise)

    def equations(self) -> list[Equation]:
        problem, table = self._problem, self._problem.sample.table
        with silenced():
            encoding = build_design(
                problem.settings.formula, table, problem.sample.rows, problem.response.seen
            )[1]
        return [Equation(encoding, table, problem.sample.rows, np.arange(len(table)), problem.response.seen)]

    def refit(self, formulas: list[ModelFormula], quick: bool = False) -> Contents:
        import smallarea as sa

        text = replace(self._problem.settings, formula=formulas[0]).text
        arguments = (
            self._record.arguments() | {"formula": text} | ({"census": None, "size": None} if quick else {})
        )
        return contents(sa.multilevel(**arguments))  # type: ignore[arg-type]

    @cached_property
    def _information(self) -> dict[str, float]:
        cells = self._record.cells
        return scores.information(self._record.fit, cells.family, cells.codes, cells.model.constant)

    def _sums(self, values: Floats) -> Floats:
        """Over the rows of each sampled area, or area and period."""
        return np.array([np.bincount(self._cell, own) for own in values])

    def _effects(self) -> pd.Series | None:
        """The area's independent effects over their standard deviations as predictions."""
        problem, found, fit = self._problem, self._record.found, self._record.fit
        for bar, levels, term, start in zip(
            problem.settings.bars, problem.levels, fit.system.terms, fit.system.starts, strict=False
        ):
            if (
                bar.groups == problem.settings.keys[:1]
                and bar.slope is None
                and bar.independent
                and not (bar.tails or self.joint)
            ):
                places = start + levels.index.get_indexer(self.areas)
                explained = self.result.parameters[term.variance.name] - found.effect_variances[places]
                if (explained > 0).all():
                    return pd.Series(found.effects[places] / np.sqrt(explained), self.areas)
        return None
