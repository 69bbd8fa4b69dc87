"""From the arguments of `estimate` to arrays: the sample, the areas and what is known of them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from smallarea.automatic.layout import Layout
from smallarea.automatic.means import CensusMeans, Problem
from smallarea.automatic.spatial import spatial_basis
from smallarea.automatic.survey import Surveyed, surveyed
from smallarea.automatic.unlisted import places_among
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import silenced, warn
from smallarea.base.types import ByArea, Census, Shapes, Table
from smallarea.inputs.columns import KeptRows, Rows, numbers, require_positive
from smallarea.inputs.formulas.conditions import is_condition, row_condition
from smallarea.inputs.formulas.design import Encoding, build_design, response_values
from smallarea.inputs.formulas.parse import ModelFormula, parse_formula, plain_column
from smallarea.inputs.geography.graph import Graph, align_graph, as_graph, graph_parts
from smallarea.inputs.geography.shapes import load_shapes
from smallarea.inputs.labels import (
    appended,
    by_area,
    label_codes,
    label_column,
    match,
    match_all,
    note_without_area,
    require_unique,
)
from smallarea.inputs.names import as_named, spellings
from smallarea.inputs.population.census_means import EncodedRows
from smallarea.inputs.population.incomplete import complete_rows, drops
from smallarea.inputs.population.source import (
    PopulationSource,
    population_source,
    require_room_for_sample,
    spelled_as_sample,
)
from smallarea.inputs.second_table import area_columns_among, lacking_parts, load_second, spelled
from smallarea.models.direct.api import direct
from smallarea.models.direct.design import Survey
from smallarea.models.direct.domains import area_table
from smallarea.models.direct.sample import with_columns
from smallarea.results.fitted import Equation
from smallarea.results.result import contents

_SURVEY, _COVARIATES = "the survey", "the covariates"


@dataclass(frozen=True, eq=False)
class Given:
    """The arguments of `estimate` that say where the data are."""

    survey: Survey | Surveyed
    area: Hashable
    covariates: Table = None
    census: Census = None
    size: ByArea = None
    shapes: Shapes = None
    graph: object = None
    on_missing: str = "error"


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows that count, which `used` marks among the `records`. `codes` index their sorted `labels`."""

    formula: ModelFormula
    records: Surveyed
    used: Bools
    table: pd.DataFrame
    rows: Rows
    y: Floats
    codes: Ints
    labels: pd.Index

    @property
    def kept(self) -> Bools:
        """The rows that count, among all of the survey."""
        return _among_all(self.records, self.used)


@dataclass(frozen=True, eq=False)
class Areas:
    """The areas to estimate: the user's `table` by area, and each sampled label's place in it.

    Sampled areas that the table lacks follow its own, in `places` and in the arrays other than `sizes`.
    """

    table: pd.DataFrame
    places: Ints
    sizes: Floats | None
    x: Floats
    means: Floats
    equation: Equation
    census: CensusMeans | None = None
    further: Floats | None = None


@dataclass(frozen=True, eq=False)
class Data:
    sample: Sample
    areas: Areas
    problem: Problem
    covariates: pd.DataFrame | None
    graph: Graph | None

    @property
    def index(self) -> pd.Index:
        """The areas to estimate, and then the sampled ones that the user's table lacks."""
        listed = self.areas.table.index
        return appended(listed, self.sample.labels[self.areas.places >= len(listed)])


def prepare(formula: str | ModelFormula, given: Given) -> Data:
    """Read, check and match everything."""
    if isinstance(given.area, list | tuple) or given.area is None:
        raise InputError("area= takes one column, or several that name an area together as sa.Key(...).")
    if drops(given.on_missing) and given.census is None:
        raise InputError("on_missing='drop' is for the units' covariates, and so needs census=.")
    records = surveyed(given.survey, given.area)
    model = _formula(formula, records)
    if is_condition(name := plain_column(model.response or ""), records.table.columns):
        holds = row_condition(name, records.table, Rows(_SURVEY), "the response")
        records = replace(records, table=records.table.assign(**{str(name): holds}))
    second = None if given.covariates is None else _covariates(given, records, model)
    sample, graph = _sample(model, records, second, given), _graph(given, records.table)
    if given.census is None:
        areas = _from_table(sample, second, given, graph)
    else:
        areas = _from_census(sample, second, given)
    basis = None if graph is None else _basis(graph, sample, areas)
    blind = len(areas.means) - len(areas.table) if given.census is None else 0
    layout = _layout(sample, areas)
    problem = Problem(layout, areas.x, areas.means, areas.census, areas.further, basis, blind)
    return Data(sample, areas, problem, second, graph)


def _basis(graph: Graph, sample: Sample, areas: Areas) -> Floats | None:
    """The graph must have the areas to estimate, and may have the other sampled ones."""
    listed = areas.table.index
    others = np.flatnonzero(areas.places >= len(listed))
    if len(others):
        with silenced():
            others = others[match(sample.labels[others], graph_parts(graph)[0], _SURVEY, "the graph") >= 0]
    own = spatial_basis(align_graph(graph, appended(listed, sample.labels[others]), extend=False)[1])
    if own is None or len(own) == len(areas.means):
        return own
    basis = np.zeros((len(areas.means), own.shape[1]))
    basis[np.append(np.arange(len(listed)), areas.places[others])] = own
    return basis


def _formula(formula: str | ModelFormula, records: Surveyed) -> ModelFormula:
    if isinstance(formula, str) and "~" not in formula:
        columns = records.table.columns
        is_column = (spellings(formula, columns) or is_condition(formula, columns)) and "`" not in formula
        formula = f"`{formula}` ~ 1" if is_column else f"{formula} ~ 1"
    model = parse_formula(formula)
    if not model.intercept:
        raise InputError(f"sa.estimate needs the intercept, which {str(model)!r} leaves out. Keep it.")
    return model


def _covariates(given: Given, records: Surveyed, model: ModelFormula) -> pd.DataFrame:
    own = model.covariate_columns if given.census is None else ()
    size = [given.size] if given.census is None else []
    table = load_second(given.covariates, "covariates", given.area, records.table, columns=[*own, *size])
    labels = label_column(table, given.area, _COVARIATES)
    require_unique(labels, _COVARIATES, "Keep one row for each area; a table of units goes in census=.")
    return table.set_axis(labels)


def _sample(model: ModelFormula, records: Surveyed, second: pd.DataFrame | None, given: Given) -> Sample:
    table, rows = as_named(records.table, model.response_columns, _SURVEY), Rows(_SURVEY)
    if not records.kept.all():
        rows = KeptRows(_SURVEY, kept=records.kept)
    others = [given.area, *records.design_columns, *([given.size] if isinstance(given.size, str) else [])]
    by_areas = second is not None and given.census is None
    model = model.over(second.columns if second is not None and by_areas else table.columns, without=others)
    y = response_values(model, table, rows, missing=True)
    codes = label_codes(table, given.area, _SURVEY, missing=True)[0]
    note_without_area(codes, given.area, rows, "Such rows do not count in the estimates.")
    if (missing := np.isnan(y)).any():
        warn(
            f"{model.response_name!r} is missing in {counted(int(missing.sum()), 'row')} of {len(y):,} "
            f"({rows.name(missing)}). Such rows do not count in the estimates."
        )
    used = ~missing & (codes >= 0)
    if given.census is not None:
        theirs = () if second is None else second.columns
        own = [name for name in model.covariate_columns if name not in theirs]
        table = as_named(table, own, _SURVEY)
        used &= complete_rows(table, model.covariate_columns, given.area, rows, given.on_missing)
    if not used.any():
        raise InputError(f"No row of the survey has an area and a value of {model.response_name!r}.")
    if not used.all():
        table, rows = table[used], KeptRows(_SURVEY, kept=_among_all(records, used))
    return Sample(model, records, used, table, rows, y[used], *label_codes(table, given.area, _SURVEY))


def _among_all(records: Surveyed, used: Bools) -> Bools:
    kept = records.kept.copy()
    kept[kept] = used
    return kept


def _graph(given: Given, survey: pd.DataFrame) -> Graph | None:
    """The neighbours, if any. The shapes' column of areas may have another name."""
    if given.shapes is not None and given.graph is not None:
        raise InputError("Give the neighbours in one way only: as shapes= or as graph=.")
    if given.shapes is None or isinstance(given.shapes, Graph):
        return given.shapes if given.graph is None else as_graph(given.graph)
    shapes = load_shapes(given.shapes)
    if lacking_parts(given.area, shapes.columns):
        found = {
            name: spelled(shapes[name]) for name in shapes.columns if name != shapes.active_geometry_name
        }
        shapes = shapes.rename(
            columns=area_columns_among(found, given.area, shapes.columns, survey, "the shapes")
        )
    return Graph.from_shapes(shapes, area=given.area)


def _from_table(sample: Sample, table: pd.DataFrame | None, given: Given, graph: Graph | None) -> Areas:
    """Covariates of the areas: from their table, or else the survey's columns that are constant in each."""
    model, source = sample.formula, _COVARIATES
    if table is None:
        table, source = area_table(sample.table, sample.codes, sample.labels, []), _SURVEY
        columns = sample.table.columns
        if lacking := [name for name in model.covariate_columns if not spellings(name, table.columns)]:
            raise InputError(
                f"The formula has {listing(lacking)}, which the survey "
                f"{'does not give by area' if spellings(lacking[0], columns) else 'lacks'}. Give covariates= "
                "(one row for each area) or census= (one row for each unit), or the response alone."
            )
        table = as_named(table, model.covariate_columns, source)
        if graph is not None and not model.terms:
            with silenced():
                table = table.reindex(align_graph(graph, sample.labels, extend=True)[0])
    places = places_among(sample.labels, table.index, source, "the pooled sampling variances")
    table, count = _spelled(table, sample, places), len(table)
    rows, sampled = Rows(source, table.index), np.bincount(places, minlength=count)[:count] > 0
    means, encoding = _area_design(model, table, rows, sampled)
    if unlisted := int((places >= count).sum()):
        means = np.vstack([means, np.tile(means[sampled].mean(axis=0), (unlisted, 1))])
    sizes = None
    if given.size is not None:
        sizes = numbers(by_area(given.size, table.index, table, "size"), "size=", rows)
        require_positive(sizes, "size=", rows)
        _require_room(sample, places, sizes, "size= gives")
    equation = Equation(encoding, table, rows, np.arange(len(table)), sampled)
    return Areas(table, places, sizes, means[places[sample.codes]], means, equation)


def _spelled(table: pd.DataFrame, sample: Sample, places: Ints) -> pd.DataFrame:
    listed = places < len(table)
    return table.set_axis(spelled_as_sample(table.index, sample.labels[listed], places[listed]))


def _require_room(sample: Sample, places: Ints, sizes: Floats, limit: str) -> None:
    listed, remedy = places < len(sizes), "Check the sizes: they count units, not thousands."
    counts = np.bincount(sample.codes)[listed]
    require_room_for_sample(counts, sizes[places[listed]], sample.labels[listed], limit, remedy)


def _area_design(
    model: ModelFormula, table: pd.DataFrame, rows: Rows, sampled: Bools
) -> tuple[Floats, Encoding]:
    x, encoding = build_design(model, table, rows, sampled)
    if sampled.sum() <= x.shape[1]:
        raise InputError(
            f"The survey covers {counted(int(sampled.sum()), 'area')}: too few for {str(model)!r}. "
            + ("Use fewer covariates." if model.terms else "Check area=, or use sa.direct.")
        )
    return x, encoding


def _from_census(sample: Sample, second: pd.DataFrame | None, given: Given) -> Areas:
    """Terms whose columns are in the table of covariates, and not in the survey, are the areas' own."""
    model, table = sample.formula, sample.table
    theirs = set() if second is None else set(second.columns) - set(table.columns)
    area_terms = [term for term in model.terms if theirs >= set(model.with_terms([term]).covariate_columns)]
    if second is not None and not area_terms:
        raise InputError(
            "With census=, covariates= serves the terms whose columns the survey lacks, and the formula has "
            "none. Add them to it, or leave covariates= out."
        )
    units = model.with_terms(term for term in model.terms if term not in area_terms)
    columns = units.covariate_columns
    source = population_source(
        given.area, census=given.census, size=given.size, sample=table, covariates=columns,
        on_missing=given.on_missing,
    )  # fmt: skip
    table = source.complete(table, columns, sample.codes, sample.labels)
    x, encoding = build_design(units, table, sample.rows, lenient=True)
    if len(x) <= x.shape[1] or len(sample.labels) < 2:
        raise InputError(
            f"The survey has {counted(len(x), 'row')} in {counted(len(sample.labels), 'area')}: too few for "
            f"{str(model)!r}. Use fewer covariates, or check area=."
        )
    known, places, means, sizes = _census_areas(source, encoding, sample, x)
    unlisted, further = places >= len(known), None
    if second is not None:
        labels = appended(known.index, sample.labels[unlisted])
        second = second.iloc[match_all(labels, second.index, "the census or the survey", _COVARIATES)]
        second = second.set_axis(labels)[[name for name in second if name in theirs]]
        sampled = np.bincount(places, minlength=len(labels)) > 0
        further = _area_design(model.with_terms(area_terms), second, Rows(_COVARIATES, labels), sampled)[0]
        further = further[:, 1:]
        known = known.assign(
            **{name: second[name].array[: len(known)] for name in second if name not in known}
        )
        table = table.assign(**{name: second[name].array.take(places[sample.codes]) for name in second})
    whole = replace(encoding, formula=model)
    equation = Equation(whole, table, sample.rows, np.arange(len(x)), np.ones(len(x), dtype=bool))
    census = partial(_census_means, source, encoding, sizes, _stand_ins(sample, x, places, len(known)))
    return Areas(known, places, sizes, x, means, equation, census, further)


def _census_areas(
    source: PopulationSource, encoding: Encoding, sample: Sample, x: Floats
) -> tuple[pd.DataFrame, Ints, Floats, Floats]:
    """The census's columns by area, the sampled areas' places, the design's means, and the sizes."""
    assert source.census is not None
    means, sizes, _, table = source.census.summarize(encoding, ())
    places = places_among(sample.labels, table.index, "the census", "the fit")
    source.census.note_strays(table.index, places[places < len(table)])
    _require_room(sample, places, sizes, "the population size")
    if len((own := _stand_ins(sample, x, places, len(table))).x):
        more = np.column_stack([np.bincount(own.codes, own.counts * column) for column in own.x.T])
        means = np.vstack([means, more[len(table) :]])
    return _spelled(table, sample, places), places, means, sizes


def _stand_ins(sample: Sample, x: Floats, places: Ints, listed: int) -> EncodedRows:
    """Where the census lacks an area, its sampled rows stand in, with weights that sum to 1."""
    area = places[sample.codes]
    rows = area >= listed
    area, weights = area[rows], sample.records.weights[sample.used][rows]
    return EncodedRows(x[rows], area, weights / np.bincount(area, weights)[area])


def _census_means(
    source: PopulationSource,
    encoding: Encoding,
    sizes: Floats,
    stand_ins: EncodedRows,
    values: Callable[[Floats, Ints], list[Floats]],
) -> Floats:
    def sums(rows: EncodedRows) -> Floats:
        return np.array(
            [np.bincount(rows.codes, rows.counts * v, len(sizes)) for v in values(rows.x, rows.codes)]
        )

    with silenced():  # The first reading has said all there is to say.
        means = sum(map(sums, source.cells(encoding))) / sizes
    return np.hstack([means, sums(stand_ins)[:, len(sizes) :]]) if len(stand_ins.x) else means


def _layout(sample: Sample, areas: Areas) -> Layout:
    records, used, sizes, survey = sample.records, sample.used, areas.sizes, sample.records.replicated
    layout = Layout(
        count=len(areas.means),
        area=areas.places[sample.codes],
        weights=records.weights[used],
        cluster=records.cluster[used],
        stratum=records.stratum[used],
        replicated=None if survey is None else partial(_replicated, sample, areas, survey),
        counting=records.counting,
    )
    if sizes is not None and len(sizes) < layout.count:  # The weights give the rest, on the others' scale.
        known, guessed, listed = layout.sampled[: len(sizes)], layout.sizes, len(sizes)
        scaled = guessed * sizes[known].sum() / guessed[:listed][known].sum()
        sizes = np.append(sizes, np.maximum(scaled, layout.n + 1)[listed:])
    return replace(layout, known_sizes=sizes)


def _replicated(sample: Sample, areas: Areas, survey: Survey, values: Floats) -> Floats:
    """The variances of the areas' means of `values`, by the survey's replicate weights."""
    kept, count = sample.kept, len(areas.means)
    columns = {name: np.full(len(kept), np.nan) for name in ("residual value", "residual place")}
    columns["residual value"][kept] = values
    columns["residual place"][:] = count
    columns["residual place"][kept] = areas.places[sample.codes]
    with silenced():
        found = direct("residual value", with_columns(survey, columns), area="residual place")
    return contents(found).estimates["mse"].reindex(np.arange(count)).to_numpy(dtype=float)
