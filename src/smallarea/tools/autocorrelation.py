"""Whether neighbouring areas are alike, in some values or in what a model leaves unexplained."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, counted, listing, quoted
from smallarea.base.notes import warn
from smallarea.base.types import Sparse
from smallarea.inputs.columns import Rows, numbers
from smallarea.inputs.geography.graph import Graph, as_graph, graph_parts
from smallarea.inputs.key import Key, regrouped
from smallarea.inputs.labels import labelled_series, match_all, unmatched
from smallarea.results.contents import Contents
from smallarea.results.fitted import Examined
from smallarea.results.result import Result, contents
from smallarea.tools.arrays.autocorrelation import moran_and_geary
from smallarea.tools.kinds import is_model

_TESTS = pd.Index(["moran", "geary"], name="test")


def spatial_autocorrelation(values: object, graph: object) -> pd.DataFrame:
    """Moran's I and Geary's C, with tests of whether neighbours are more alike than chance would make them.

    The weights are row-standardised and the variances are those under randomisation. Areas without a value
    are left out with their links, and a warning names them unless the values are a model's.

    Args:
        values: A Series by area, or a result. Of an area-level model, the residuals (y − x′β̂)/√v of the
            sampled areas are tested: what the covariates leave to the effects and the sampling errors. Of a
            unit-level model, the sampled areas' predicted effects; of direct estimates, the estimates.
            Of a benchmarked model, the model behind it is tested.
        graph: A `Graph`, the path of a GAL file or an edge list, or a libpysal graph.

    Returns:
        The rows `moran` and `geary`, with the columns `statistic`, `p` (one-sided, for positive dependence),
        `expected`, `se`, `z` and `areas`. A panel, or a result with several responses or indicators, has
        these two rows for each period, response or indicator.
    """
    neighbours = as_graph(graph)
    if isinstance(values, Result):
        series = _of_result(contents(values))
    elif isinstance(values, pd.Series | Mapping):
        series = labelled_series(values, "values")
        width = neighbours.areas.nlevels
        if width > 1 and series.index.nlevels >= width:
            names = [Key(*neighbours.areas.names), *series.index.names[width:]]
            series = series.set_axis(regrouped(series.index, names))
    else:
        raise InputError(
            f"values must be a Series indexed by area or a result, not {type(values).__name__}. "
            "From a table, take table.set_index(area_column)[column]."
        )
    has_gaps = isinstance(values, Result) and values.coefficients is not None
    return tests_by_group(series, neighbours, report_gaps=not has_gaps)


def tests_by_group(series: pd.Series, graph: Graph, *, report_gaps: bool) -> pd.DataFrame:
    """The tests of a Series. That a model has no residual in an unsampled area is no gap to report."""
    numeric = numbers(series, "values", Rows("the areas", series.index), missing=True)
    codes, areas = pd.factorize(series.index.get_level_values(0))
    known, matrix = graph_parts(graph)
    at = match_all(areas.rename(series.index.names[0]), known, "the values", "the graph")[codes]
    if report_gaps and len(lacking := known[unmatched(known, at[~np.isnan(numeric)])]):
        warn(f"The tests leave out {counted(len(lacking), 'area')} without a value: {listing(lacking)}.")
    if series.index.nlevels == 1:
        return _tests(numeric, matrix[at][:, at], "")
    groups = series.index.droplevel(0)
    tables = {}
    for group in groups[~np.isnan(numeric)].unique():
        rows = groups.isin([group])
        tables[group] = _tests(numeric[rows], matrix[at[rows]][:, at[rows]], f" for {quoted(group)}")
    if not tables:
        raise InputError("All the values are missing.")
    return pd.concat(tables, names=groups.names)


def _tests(values: Floats, adjacency: Sparse, which: str) -> pd.DataFrame:
    known = np.flatnonzero(~np.isnan(values))
    values, adjacency = values[known], adjacency[known][:, known]
    if len(values) < 4:
        raise InputError(f"The tests need at least 4 areas with a value, and have {len(values)}{which}.")
    if not adjacency.nnz:
        raise InputError(f"No two areas with a value{which} are neighbours. Check the graph.")
    if np.ptp(values) <= 1e-14 * np.abs(values).max():
        raise InputError(f"All the values{which} are equal, so they have no autocorrelation to measure.")
    table = pd.DataFrame(moran_and_geary(values, adjacency), index=_TESTS).assign(areas=len(values))
    if table["p"].isna().any():
        warn(f"On this graph every arrangement of the values{which} gives the same statistic, so p is NaN.")
    return table


def _of_result(result: Contents) -> pd.Series:
    """What is tested of a result, with the area as the first level of the index."""
    if not result.has_areas:
        raise InputError("This result has no areas. Estimate with area=.")
    if is_model(result):
        model = Examined.behind(result, "sa.spatial_autocorrelation")
        if model.spatial:
            warn(
                "The residuals of this fit include its spatial effects, so they are expected to be "
                "autocorrelated. To see whether such effects are needed, test the fit without them."
            )
        series, stacked = model.unexplained(), model.joint
    else:
        series, stacked = result.estimates["estimate"], result.layout == "stacked"
    return series.swaplevel(0, 1) if stacked else series
