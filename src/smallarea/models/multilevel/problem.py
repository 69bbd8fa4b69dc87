"""From the checked table to the arrays of a latent Gaussian model, and to what it is to predict."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import silenced, warn
from smallarea.base.types import Sparse
from smallarea.inputs.columns import Rows, positive_column
from smallarea.inputs.formulas.design import Encoding, build_design
from smallarea.inputs.formulas.parse import ModelFormula
from smallarea.inputs.key import Key
from smallarea.inputs.labels import label_codes, match_all
from smallarea.inputs.periods import note_far_periods
from smallarea.models.multilevel.bars import Bar
from smallarea.models.multilevel.families import Gaussian
from smallarea.models.multilevel.groups import Levels, distinct_rows, levels_of, times_of
from smallarea.models.multilevel.options import RandomWalk
from smallarea.models.multilevel.population import Groups, Piece, merged, read_groups
from smallarea.models.multilevel.predict import Targets
from smallarea.models.multilevel.response import Response, read_response, whitening
from smallarea.models.multilevel.sample import DATA, Sample
from smallarea.models.multilevel.settings import Settings
from smallarea.models.multilevel.terms import indicators

_STRADDLING = 1.5  # Clusters lie in no more areas than this on average: a few straddle a border.


@dataclass(frozen=True, eq=False)
class Problem:
    """The rows of a `sample`, with or without a response, and the `targets` to estimate.

    `values` has the orthonormal design of the `encoding`, and then a column for each slope. Rows with the
    same code in `patterns` have the same values. `trends` gives the period and its times for each column of
    the design that is the linear part of a walk.
    """

    sample: Sample
    response: Response
    groups: Groups
    targets: Levels
    levels: list[Levels]
    encoding: Encoding
    slope_encodings: list[Encoding]
    values: Floats
    patterns: Ints
    trends: Mapping[str, tuple[Hashable, Floats]]

    @property
    def settings(self) -> Settings:
        return self.sample.settings

    @property
    def depth(self) -> int:
        """The number of linear predictors for each row."""
        return 1 if self.response.categories is None else len(self.response.categories) - 1

    @cached_property
    def bearers(self) -> Floats:
        """For each category that has effects, how they enter the predictors. The first one comes last."""
        first = self.depth > 1 and bool(self.settings.given["symmetric"])
        return np.vstack([np.eye(self.depth), -np.ones((int(first), self.depth))])

    @property
    def p(self) -> int:
        return len(self.encoding.columns)

    @cached_property
    def members(self) -> Ints:
        """The target of each row, or −1."""
        return self.targets.of(self.groups.codes)

    @cached_property
    def clustered(self) -> list[int]:
        """The terms whose levels are groups of sampled units, which their effects would reveal."""
        found = []
        for j, levels in enumerate(self.levels):
            if self.groups.census is not None:
                found += [j] * (not set(levels.labels) <= set(self.groups.found))
            elif not set(levels.labels) <= set(self.settings.keys):
                own, areas = levels.of(self.groups.codes), self.groups.codes[self.settings.keys[0]]
                count = len(np.unique(own))
                found += [j] * (
                    len(np.unique(areas)) < count >= len(distinct_rows([own, areas])[1]) / _STRADDLING
                )
        return found

    @cached_property
    def observed_weights(self) -> Floats:
        """Those of the rows with a response in their area's observed mean."""
        family, size = self.response.family, self.settings.given["size"]
        if not isinstance(family, Gaussian):
            return family.size
        if size is None or self.groups.census is not None:
            return np.ones(len(family.y))
        return positive_column(self.sample.table, size, self.sample.rows, "size")[self.response.seen]

    @cached_property
    def whitening(self) -> Sparse | None:
        """What makes correlated sampling errors independent, over the rows with a response."""
        settings, family, seen = self.settings, self.response.family, self.response.seen
        if settings.given["correlation"] is None:
            return None
        if (
            type(family) is not Gaussian
            or not settings.sizing
            or len(settings.keys) < 2
            or self.sample.rows.labels is None
        ):
            raise InputError(
                "correlation= needs one row for each area and period, with area=[area, period], known "
                "variances, and the Gaussian family with the identity link."
            )
        areas, periods = (self.groups.codes[key][seen] for key in settings.keys)
        labels = self.groups.labels[settings.keys[0]], self.groups.labels[settings.keys[1]]
        return whitening(settings.given["correlation"], 1 / family.size, (areas, periods), labels)

    def slope(self, bar: Bar, values: Floats) -> Floats:
        """What multiplies the effects of a term, in rows with these `values`."""
        if bar.slope is None:
            return np.ones(len(values))
        return values[:, self.p + self.settings.slopes.terms.index(bar.slope)]

    def designs(self, piece: Piece) -> list[Sparse | None]:
        """That of each term; None for one whose grouping the rows lack."""
        return [
            indicators(levels.of(piece.codes), len(levels), self.slope(bar, piece.values))
            if all(name in piece.codes for name in bar.groups)
            else None
            for bar, levels in zip(self.settings.bars, self.levels, strict=True)
        ]

    def rows(self, chosen: Bools | Ints, sizes: Floats | None = None) -> Piece:
        """Some of the data's rows."""
        values, codes = self.values[chosen], {name: own[chosen] for name, own in self.groups.codes.items()}
        return Piece(codes, values, np.ones(len(values)) if sizes is None else sizes)

    def directions(self, beta: Floats) -> Floats:
        """The functions of `values` in which rows must be close, if they are to share a cell."""
        spreads = np.sqrt((self.values[:, self.p :] ** 2).mean(axis=0))
        found = block_diag(beta.reshape(self.depth, -1).T, np.diag(0.5 / spreads))
        return found[:, : 0 if self.settings.link == "identity" else None]

    def cells(self, beta: Floats) -> Piece:
        """What is predicted for, merged as far as the coefficients `beta` allow."""
        found = merged(self._pieces(), self.directions(beta))
        if len(empty := np.setdiff1d(np.arange(len(self.targets)), self.targets.of(found.codes))):
            raise InputError(
                f"The sizes sum to zero in {listing(self.targets.index[empty])}. Remove those rows, or "
                "correct them."
            )
        return found

    def aims(self, cells: Piece, codes: Ints, members: Ints) -> Targets:
        """The means over `cells` by their `codes`, as the engine takes them."""
        designs: list[Sparse | None] = []
        hidden, count = {}, len(self.bearers)
        for own, place in zip(self.bearers, np.eye(count), strict=True):
            for bar, design in zip(self.settings.bars, self.designs(cells), strict=True):
                if design is None:
                    hidden[len(designs)] = np.outer(place, self.slope(bar, cells.values) ** 2)
                designs.append(None if design is None else stacked(own, design))
        private = tuple(k * len(self.levels) + j for k in range(count) for j in self.clustered)
        x = np.kron(np.eye(self.depth), cells.values[:, : self.p])
        return Targets(
            self.settings.link, codes, cells.sizes, x, designs, members, hidden, self.depth, True, private
        )

    def _pieces(self) -> Iterator[Piece]:
        size = self.settings.given["size"]
        if self.groups.census is not None:
            yield from self._compared(self.groups.pieces(size, self._encode))
            return
        weights = self.response.weights
        if size is not None:
            weights = positive_column(self.sample.table, size, self.sample.rows, "size")
            constant = len(distinct_rows([self.members, weights])[1]) == len(self.targets) < len(weights)
            if constant and size != "size=" and weights.max() > 1:
                warn(
                    f"Column {size!r} (size) is the same in all rows of an area, and each row is taken to "
                    "stand "
                    "for that many units. If it is the whole area's population, give a Series by area."
                )
        known = np.bincount(self.members, np.nan_to_num(weights))[self.members] > 0
        if self.settings.sizing and (lost := known & np.isnan(weights)).any():
            warn(
                f"There is no {self.settings.sizing} in {self.sample.rows.name(lost)}, so they have no "
                "weight in their area's estimate."
            )
        yield self.rows(
            np.arange(len(weights)),
            np.where(known, np.nan_to_num(weights, nan=not self.settings.sizing), 1.0),
        )

    def _compared(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        """Pass the census on, and then report the covariates that look as if they were in other units."""
        back, sums = np.linalg.inv(self.encoding.to_basis), np.zeros((3, self.p))
        x = self.values[self.response.seen, : self.p] @ back
        mean, sd = x.mean(axis=0), x.std(axis=0)
        for piece in pieces:
            apart = piece.values[:, : self.p] @ back - mean
            sums += [np.full(self.p, piece.sizes.sum()), piece.sizes @ apart, piece.sizes @ apart**2]
            yield piece
        shift, square = sums[1:] / np.maximum(sums[0], 1e-300)
        spread = np.sqrt(np.maximum(square - shift**2, 0))
        # Cells may hold means, which vary less than units do but are centred alike.
        narrow = (spread < sd / 5) & (abs(shift) > sd / 4)
        if (odd := (sd > 1e-9 * abs(mean)) & ((abs(shift) > sd) | (spread > 5 * sd) | narrow)).any():
            shown = [
                f"{self.encoding.columns[j]} (mean {mean[j]:.4g}, against {mean[j] + shift[j]:.4g})"
                for j in np.flatnonzero(odd)[:5]
            ]
            warn(
                f"The data and the census differ widely in {', '.join(shown)}. Check that both use the same "
                "units and coding."
            )

    def _encode(self, table: pd.DataFrame, rows: Rows) -> Floats:
        for name, (period, times) in self.trends.items():
            codes, labels = label_codes(table, period, rows.source)
            with silenced():
                table = table.assign(
                    **{name: times[match_all(labels, self.groups.labels[period], rows.source, DATA)][codes]}
                )
        x = self.encoding.encode(table, rows) @ self.encoding.to_basis
        return np.hstack([x, *(own.encode(table, rows) for own in self.slope_encodings)])


def stacked(weights: Floats, design: Sparse) -> Sparse:
    """A design once for each of some weights, times it."""
    return (
        design
        if len(weights) == 1
        else sparse.csr_array(
            sparse.vstack([design * w if w else sparse.csr_array(design.shape) for w in weights])
        )
    )


def pose(sample: Sample) -> Problem:
    settings, groups = sample.settings, read_groups(sample)
    area = settings.keys[0]
    for period in settings.keys[1:]:
        if not any(bar.time and bar.time.column == period for bar in settings.bars):
            note_far_periods(groups.labels[period])
    response = read_response(sample, Rows(DATA, groups.labels[area][groups.codes[area]]))
    targets = Levels.among({key: groups.labels[key] for key in settings.keys}, [groups.found])
    levels = []
    for bar in settings.bars:
        known = all(name in groups.found for name in bar.groups)
        if not known and (bar.tails or not bar.independent):
            raise InputError(
                f"The census lacks a column of {bar}, and only independent normal effects can be integrated "
                "out. Add the column."
            )
        levels.append(levels_of(bar, groups.labels, [groups.codes, *[groups.found] * known]))
    x, encoding = build_design(settings.formula, sample.table, sample.rows, response.seen)
    trends = _trends(settings, groups, x, response.seen, sample.table)
    if trends:
        table = sample.table.assign(
            **{name: times[groups.codes[period]] for name, (period, times) in trends.items()}
        )
        formula = settings.formula.with_terms([*settings.formula.terms, *(f"`{name}`" for name in trends)])
        x, encoding = build_design(formula, table, sample.rows, response.seen)
    slopes = [
        build_design(ModelFormula(None, (term,), False), sample.table, sample.rows, response.seen)
        for term in settings.slopes.terms
    ]
    for term, (values, _) in zip(settings.slopes.terms, slopes, strict=True):
        if values.shape[1] > 1:
            raise InputError(
                f"The slope {term} has several columns. For categories write (1|group:column); else give "
                "each column a term."
            )
    values = np.hstack([x @ encoding.to_basis, *(own for own, _ in slopes)])
    patterns = distinct_rows([*values.T[x.shape[1] :], *x.T[::-1]])[0]
    problem = Problem(
        sample,
        response,
        groups,
        targets,
        levels,
        encoding,
        [own for _, own in slopes],
        values,
        patterns,
        trends,
    )
    _require_identified(problem)
    _note_groupings(problem)
    return problem


def _trends(
    settings: Settings, groups: Groups, x: Floats, seen: Bools, table: pd.DataFrame
) -> dict[str, tuple[Hashable, Floats]]:
    """A walk of order 2 leaves its linear trend free. That is a coefficient, unless the formula has one."""
    trends: dict[str, tuple[Hashable, Floats]] = {}
    for bar in settings.bars:
        if isinstance(bar.time, RandomWalk) and bar.time.order == 2 and not bar.outer and bar.slope is None:
            times = times_of(groups.labels[bar.time.column], table)
            if not _spanned(times[groups.codes[bar.time.column]][seen, None], x[seen]):
                trends[f"trend[{bar.name}]"] = bar.time.column, times - times.mean()
    return trends


def _spanned(columns: Floats, x: Floats) -> bool:
    basis = np.linalg.qr(x)[0]
    return bool(abs(columns - basis @ (basis.T @ columns)).max() < 1e-7 * abs(columns).max())


def _note_groupings(problem: Problem) -> None:
    """Report terms that cross the areas where the user is likely to have meant otherwise."""
    settings, groups, area = problem.settings, problem.groups, problem.settings.keys[0]
    for bar, levels in zip(settings.bars, problem.levels, strict=True):
        lacking = [name for name in bar.groups if name not in groups.found]
        partial = isinstance(area, Key) and bar.groups == area.columns[-1:]
        if not (lacking or partial):
            continue
        own = levels.of(groups.codes)
        if len(distinct_rows([own, groups.codes[area]])[1]) <= (_STRADDLING if lacking else 1) * len(
            np.unique(own)
        ):
            continue
        if lacking:
            warn(
                f"The census has no column {listing(lacking)}, so {bar} is integrated out, as clusters are. "
                "But its levels recur across areas. To poststratify by it, give the census that column."
            )
        else:
            warn(
                f"{bar} gives one effect to all areas that share that label. For each area its own, write "
                f"{Bar((area,))}."
            )


def _require_identified(problem: Problem) -> None:
    """Refuse terms that the rows with a response cannot tell from each other, the noise or the covariates."""
    settings, rows = problem.settings, problem.rows(problem.response.seen)
    count = len(rows.sizes)
    if count <= problem.p:
        raise InputError(
            f"The model has {counted(problem.p, 'coefficient')}, and only {counted(count, 'row')} with a "
            "response. Drop covariates."
        )
    codes = [pd.factorize(levels.of(rows.codes))[0] for levels in problem.levels]
    noisy = settings.sizing is None and settings.family in ("gaussian", "binomial", "multinomial")
    for bar, own in zip(settings.bars, codes, strict=True):
        if own.max() == 0:
            raise InputError(
                f"The grouping of {bar} has only one level among the rows with a response. Leave that term "
                "out."
            )
        if bar.independent and bar.slope is None and not bar.tails and own.max() == count - 1 and noisy:
            remedy = (
                "give their known variances as variance= or se="
                if settings.link == "identity"
                else "give counts with trials="
            )
            raise InputError(
                f"Each row is a level of {bar}, so the data cannot tell its effects from the noise. If the "
                f"rows are areas, {remedy}."
            )
        if own.max() < problem.p and _spanned(
            indicators(own, own.max() + 1, problem.slope(bar, rows.values)).toarray(),
            rows.values[:, : problem.p],
        ):
            raise InputError(
                f"The covariates already give each level of {bar} its own coefficient, so the data cannot "
                "tell the two apart. Keep one."
            )
    for (first, ours), (second, theirs) in combinations(zip(settings.bars, codes, strict=True), 2):
        alike = all(bar.independent for bar in (first, second)) and (first.tails is None) == (
            second.tails is None
        )
        if alike and np.array_equal(ours, theirs):
            a, b = (problem.slope(bar, rows.values) for bar in (first, second))
            if (a @ b) ** 2 > (1 - 1e-10) * (a @ a) * (b @ b):
                raise InputError(
                    f"The terms {first} and {second} group the rows alike, so the data cannot tell them "
                    "apart. Keep one."
                )
