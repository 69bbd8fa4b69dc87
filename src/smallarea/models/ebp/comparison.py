"""Whether the covariates mean the same in the sample and in the census."""

from collections.abc import Hashable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from smallarea.base import types
from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import collected, silenced, warn
from smallarea.base.progress import progress_bar
from smallarea.base.work import working
from smallarea.inputs.codebook import value_labels_known
from smallarea.inputs.columns import (
    KeptRows,
    Rows,
    column,
    covariate_categories,
    numeric_column,
    require_positive,
)
from smallarea.inputs.formulas.design import build_design
from smallarea.inputs.formulas.parse import ModelFormula, parse_formula, plain_column
from smallarea.inputs.labels import match, mismatch
from smallarea.inputs.population.census import Census, open_census
from smallarea.inputs.population.census_pass import ChunkNotes, Reader, encoded, reduced
from smallarea.inputs.population.incomplete import complete_rows, prepared_census
from smallarea.inputs.population.pools import check_workers, spread
from smallarea.inputs.tables import load_table
from smallarea.models.direct.design import Survey
from smallarea.models.direct.sample import records_of, sample_and_weights
from smallarea.models.ebp.geography import Geography
from smallarea.models.ebp.model import Model
from smallarea.models.ebp.scan import Gathered, area_codes, moments
from smallarea.models.nested_error.sample import SOURCE
from smallarea.numerics.indicators import ratio

# A difference is reported when it is both too large for chance and large enough to matter.
STANDARD_ERRORS = 4.0
STANDARD_DEVIATIONS = 0.1
SPREAD_FACTOR = 5.0
_UNSEEN = "not in the sample"


@dataclass(frozen=True, eq=False)
class _Moments:
    """By area of the census, its `units` and the `sums` of x − `centre`; and the `squares` of that in all."""

    centre: Floats
    units: Floats
    sums: Floats
    squares: Floats


class _Terms:
    """Every column of a design, also those that a model would drop, for the sample and for the census.

    Each factor adds two `extra` columns: for its first category, and for those that the sample lacks.
    """

    def __init__(self, formula: ModelFormula, table: pd.DataFrame, rows: Rows) -> None:
        with silenced():
            encoding = build_design(formula, table, rows)[1]
            encoding.encode(table[:1], rows)  # refuses terms that depend on the other rows
        names = ["Intercept"] * formula.intercept + [str(plain_column(term)) for term in formula.terms]
        if encoding.spec is not None:
            names = [name.replace("`", "") for name in encoding.spec.column_names]
        self.encoding = replace(encoding, columns=tuple(names), kept=np.arange(len(names)), probe=None)
        self.extra = [
            f"{name}[{own}]" for name, levels in encoding.levels.items() for own in (levels[0], _UNSEEN)
        ]

    def values(self, table: pd.DataFrame, rows: Rows) -> Floats:
        extra, known = [], {}
        for name, levels in self.encoding.levels.items():
            given = covariate_categories(column(table, name, rows.source), rows)
            found = match(given.categories, levels, f"column {name!r} of {rows.source}", SOURCE)
            codes = found[given.codes]
            if (codes < 0).any():
                unseen = listing(given.categories[np.unique(given.codes[codes < 0])])
                warn(f"Column {name!r} of the census has {unseen}, which the sample lacks. Merge categories.")
            known[name] = pd.Categorical.from_codes(np.maximum(codes, 0), levels)
            extra += [codes == 0, codes < 0]
        return np.column_stack([encoded(self.encoding, table.assign(**known), rows), *extra])


def compare_covariates(
    formula: str,
    sample: types.Table,
    census: types.Census,
    *,
    weights: Hashable | None = None,
    area: Hashable | None = None,
    census_counts: Hashable | None = None,
    on_missing: str = "error",
    workers: int | None = None,
    executor: types.Executor = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Check that the covariates mean the same in the sample and in the census, before any model is fitted.

    Args:
        formula: Such as "income ~ age + C(education)". The response is not used, and may be left out.
        sample: A table of sampled units, or a `sa.Survey`, whose weights and clusters then count.
        census: As for `sa.ebp`; it may be larger than memory.
        weights: The sample's column of survey weights.
        area: With it, each sampled unit is compared with the census mean of its own area. That suits a
            sample that leaves out areas, or favours some and has no weights.
        census_counts: The census column that says how many like units a row stands for.
        on_missing: "error", or "drop" to leave out the rows of either table that lack a covariate.
        workers: The local threads that read the census.
        executor: A `dask.distributed.Client` whose workers do that.
        progress: Whether long work shows a progress bar.

    Returns:
        By term: the means in the `sample` and the `census`, their `difference`, its `se`, the standard
        deviations `sample_sd` and `census_sd`, and whether the term is `flagged`. It is when the means differ
        by over 4 standard errors and 0.1 standard deviations, or the deviations by a factor of 5. A factor's
        first category gets a row if it is flagged, and those that only the census has share one that is.
    """
    with collected(), working(progress), value_labels_known():
        reader = spread(check_workers(workers, executor), executor)
        terms = parse_formula(formula, response=False)
        clusters = records_of(sample, [area]).cluster if isinstance(sample, Survey) else None
        sample, weights = sample_and_weights(sample, weights, [area])
        table = load_table(sample, "sample", labels=[area], columns=[*terms.covariate_columns, weights])
        terms = terms.over(table.columns, without=[area, weights, census_counts])
        if not len(table) or not terms.covariate_columns:
            raise InputError(
                "There is nothing to compare: the sample has no rows, or the formula no covariate."
            )
        kept = complete_rows(table, terms.covariate_columns, area, Rows(SOURCE), on_missing)
        table, rows = table[kept], KeptRows(SOURCE, kept=kept)
        design, shares = _Terms(terms, table, rows), _counts(table, weights, rows, "weights")
        x, (codes, labels) = design.values(table, rows), area_codes(table, area, rows)
        census = prepared_census(census, area, table, terms.covariate_columns, on_missing, reader)
        areas, found = _census_moments(census, design, x.mean(axis=0), area, census_counts, reader)
        matched = match(labels, areas, SOURCE, "the census")
        if (matched < 0).any():
            details = mismatch(labels, areas, matched, SOURCE, "the census")
            if not shares[matched[codes] >= 0].any():
                raise InputError(f"No area of the sample is in the census. {details}")
            warn(f"The sampled areas that the census lacks are left out. {details}")
        groups = [codes] * (area is not None) + ([] if clusters is None else [clusters[kept]])
    names = [*design.encoding.columns, *design.extra]
    return _shown(_compared(names, x, shares, matched[codes], groups, found), design)


def _shown(table: pd.DataFrame, design: _Terms) -> pd.DataFrame:
    place, first = np.arange(len(table)), len(design.encoding.columns)
    unseen = (place > first) & ((place - first) % 2 == 1) & (table["census_sd"] + table["census_mean"] > 0)
    table = table.rename(columns={"sample_mean": "sample", "census_mean": "census"})
    table = table.assign(difference=table["sample"] - table["census"], flagged=table["differs"] | unseen)
    shown = (place >= design.encoding.formula.intercept) & ((place < first) | table["flagged"])
    columns = ["sample", "census", "difference", "se", "sample_sd", "census_sd", "flagged"]
    return table.loc[shown & ~table.index.duplicated(), columns]


def census_comparison(
    model: Model, x: Floats, centre: Floats, gathered: Gathered, census: Census, places: Geography
) -> pd.DataFrame:
    """The table that a result keeps, with a warning for terms that differ. `x` is in the model's order."""
    sums = gathered.sums[np.argsort(census.unite([gathered.areas])[0][0])]
    found = _Moments(centre, np.bincount(places.area, places.units).astype(float), sums, gathered.squares)
    clusters = [] if model.sample.clusters is None else [model.sample.clusters[model.order]]
    area = places.matched[model.codes]
    table = _compared(model.sample.encoding.columns, x, model.weights, area, [model.codes, *clusters], found)
    table = table.drop(columns="se")[np.ptp(x, axis=0) > 0]
    _report(table[table["differs"]])
    return table


def _counts(table: pd.DataFrame, name: Hashable | None, rows: Rows, argument: str) -> Floats:
    if name is None:
        return np.ones(len(table))
    values = numeric_column(table, name, rows, argument)
    require_positive(values, f"Column {name!r}", rows, zero=True)
    return values


def _reduce(
    design: _Terms, centre: Floats, area: Hashable, size: Hashable, table: pd.DataFrame, rows: Rows
) -> tuple[pd.Index, _Moments]:
    (codes, labels), counts = area_codes(table, area, rows), _counts(table, size, rows, "census_counts")
    _, sums, squares = moments(design.values(table, rows), centre, 0 * centre, codes, counts)
    return labels, _Moments(centre, np.bincount(codes, counts).astype(float), sums, squares)


def _census_moments(
    source: types.Census, design: _Terms, centre: Floats, area: Hashable, size: Hashable, reader: Reader
) -> tuple[pd.Index, _Moments]:
    """The census's areas, and its moments."""
    needed: dict[Hashable, str] = dict.fromkeys(
        design.encoding.formula.covariate_columns, "part of the formula"
    )
    needed |= {name: role for name, role in ((area, "area"), (size, "census_counts")) if name is not None}
    text = [name for name, levels in design.encoding.levels.items() if levels.inferred_type == "string"]
    census, chunks, notes = open_census(source, needed, [area, *text]), [], ChunkNotes()
    with (
        progress_bar("Reading the census", len(census.pieces)) as advance,
        closing(
            reader(partial(reduced, partial(_reduce, design, centre, area, size)), census.pieces)
        ) as read,
    ):
        for piece in read:
            for chunk, said in piece:
                chunks.append(chunk)
                notes.pass_on(said)
            advance(1)
    if not any(own.units.any() for _, own in chunks):
        raise InputError("The census has no rows, or none that stands for a unit.")
    places, areas = census.unite([labels for labels, _ in chunks])
    units, sums = np.zeros(len(areas)), np.zeros((len(areas), len(centre)))
    for at, (_, own) in zip(places, chunks, strict=True):
        units[at] += own.units
        sums[at] += own.sums
    return areas, _Moments(centre, units, sums, np.sum([own.squares for _, own in chunks], axis=0))


def _compared(
    names: Sequence[str], x: Floats, weights: Floats, area: Ints, groups: list[Ints], census: _Moments
) -> pd.DataFrame:
    """Each column's mean and spread on both sides, and the standard error of the difference.

    Each sampled unit is compared with the census mean of its own `area` (−1: none), so a sample that favours
    some areas raises no alarm. The error is the largest that independent units or any of the `groups` give.
    """
    area_means, units = census.sums / np.where(census.units > 0, census.units, 1)[:, None], census.units.sum()
    census_sd = np.sqrt(np.maximum(census.squares / units - (census.sums.sum(axis=0) / units) ** 2, 0))
    shares = weights * (area >= 0)
    shares /= shares.sum()
    sample_mean, census_mean = shares @ x, shares @ area_means[area] + census.centre
    sample_sd = np.sqrt(shares @ (x - sample_mean) ** 2)
    gap, pooled = sample_mean - census_mean, np.sqrt((sample_sd**2 + census_sd**2) / 2)
    parts = (x - census.centre - area_means[area] - gap) * shares[:, None]
    between = [[(np.bincount(codes, column) ** 2).sum() for column in parts.T] for codes in groups]
    between = between or [(parts**2).sum(axis=0)]
    # A census in other units has a spread that says nothing of the sampling error.
    varies = np.ptp(x, axis=0) > 0
    se = np.sqrt(
        np.max(
            [*between, np.where(varies & (not groups), sample_sd, pooled) ** 2 * (shares @ shares)], axis=0
        )
    )
    table = pd.DataFrame(
        {
            "sample_mean": sample_mean,
            "census_mean": census_mean,
            "sample_sd": sample_sd,
            "census_sd": census_sd,
            "difference": ratio(gap, pooled),
            "z": ratio(gap, se),
            "se": se,
        },
        index=pd.Index(names, name="term"),
    )
    moved = (table["z"].abs() > STANDARD_ERRORS) & (table["difference"].abs() > STANDARD_DEVIATIONS)
    # What is constant on both sides has nothing but rounding for a standard error.
    moved = moved.where(
        varies | (census_sd > 1e-6 * np.abs(gap)), ~np.isclose(sample_mean, census_mean, atol=0)
    )
    spreads = table[["sample_sd", "census_sd"]]
    comparable = (area >= 0).all() & varies & (table["sample_sd"] > 0)
    table["differs"] = moved | (comparable & (spreads.max(axis=1) > SPREAD_FACTOR * spreads.min(axis=1)))
    return table


def _report(differing: pd.DataFrame) -> None:
    if not len(differing):
        return
    worst = differing.loc[differing["difference"].abs().sort_values(ascending=False).index[:6]]
    shown = "; ".join(
        f"{row.Index} has mean {row.sample_mean:.4g} (sd {row.sample_sd:.3g}) in the sample and "
        f"{row.census_mean:.4g} (sd {row.census_sd:.3g}) in the census"
        for row in worst.itertuples()
    )
    more = f"; and {len(differing) - len(worst)} more" if len(differing) > len(worst) else ""
    warn(
        f"The covariates differ between the sample and the census: {shown}{more}. Check that both use the "
        "same units, codes and definitions, and give weights= if the design explains it; otherwise the "
        "estimates are biased. See tables['covariate_comparison']."
    )
