"""Which areas are neighbours: the graph, the ways to make one, and its alignment with a table."""

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec

import numpy as np
import pandas as pd
import scipy  # It loads scipy.sparse when that is first used.

from smallarea.base import extras, sources
from smallarea.base.calls import call_text
from smallarea.base.errors import InputError, counted, listing, require_flag
from smallarea.base.notes import warn
from smallarea.base.types import PathLike, Shapes, Sparse, Table
from smallarea.inputs.files.source import existing_file
from smallarea.inputs.geography import edges as lists
from smallarea.inputs.geography.contiguity import bordering, nearest_others
from smallarea.inputs.geography.gal import read_gal
from smallarea.inputs.geography.shapes import read_shapes
from smallarea.inputs.key import expanded_index
from smallarea.inputs.options import is_zero, number, one_of

P = ParamSpec("P")


def _remembered(make: Callable[P, "Graph"]) -> Callable[P, "Graph"]:
    """Decorate a constructor, so that the graph keeps the call and the files read for the results to come."""
    signature = inspect.signature(make)

    @functools.wraps(make)
    def call(*args: P.args, **kwargs: P.kwargs) -> "Graph":
        with sources.recorded() as read:
            graph = make(*args, **kwargs)
        _, *given = signature.bind(*args, **kwargs).arguments.items()
        graph._call, graph._sources = call_text(f"Graph.{make.__name__}", dict(given)), tuple(read)
        return graph

    return call


class Graph:
    """The neighbours of each area, for `sa.SAR`, `sa.BYM2` and `sa.spatial_autocorrelation`.

    Make one with `from_shapes`, `from_edges`, `from_matrix`, `from_gal` or `from_libpysal`.
    `sa.Graph(source)` takes the path of a GAL file or of an edge list, or a libpysal graph. Being neighbours
    is mutual: a pair that is given in one direction holds in both. A graph does not change once made.
    """

    _areas: pd.Index
    _matrix: Sparse
    _call = ""
    _sources: tuple[str, ...] = ()

    def __init__(self, source: object) -> None:
        vars(self).update(vars(as_graph(source)))

    @classmethod
    def _of(cls, areas: pd.Index, matrix: Sparse) -> "Graph":
        graph = cls.__new__(cls)
        graph._areas, graph._matrix = areas, lists.mutual(areas, matrix)
        return graph

    @classmethod
    @_remembered
    def from_shapes(
        cls,
        shapes: Shapes,
        area: object = None,
        *,
        contiguity: str = "queen",
        link_islands: bool = False,
        snap: float | None = None,
        layer: str | None = None,
    ) -> "Graph":
        """Areas whose polygons meet, overlap, enclose each other or are parted only by a sliver.

        `shapes` is a GeoDataFrame, a GeoJSON dict, or the path of a shapefile, GeoPackage, GeoJSON or
        GeoParquet file.

        `layer` chooses among a file's layers. `area` is the column of labels or a `sa.Key`, and rows with the
        same label make one area. With `contiguity="queen"` a common corner is enough; `"rook"` needs a common
        border. `link_islands` gives each area without a neighbour its nearest area. `snap` is the widest gap
        that counts as a sliver, in the units of the coordinates; by default it is a thousandth of the square
        root of the smaller area's surface, and 0 bridges no gaps.
        """
        rook = one_of(contiguity, ("queen", "rook"), "contiguity") == "rook"
        if snap is not None and not is_zero(snap):
            snap = number(snap, "snap", above=0)
        require_flag(link_islands, "link_islands")
        extras.require("shapely", "Reading shapes")
        series = read_shapes(shapes, area, layer=layer)
        polygons = np.array(series.array, dtype=object)
        first, second = bordering(polygons, rook=rook, snap=snap)
        if link_islands and len(series) > 1:
            islands = np.setdiff1d(np.arange(len(series)), [first, second])
            degrees = series.crs is not None and series.crs.is_geographic
            first = np.append(first, islands)
            second = np.append(second, nearest_others(polygons, islands, degrees=degrees))
        pairs = (np.append(first, second), np.append(second, first))
        links = scipy.sparse.csr_array((np.ones(len(pairs[0]), dtype=bool), pairs), shape=(len(series),) * 2)
        return cls._of(series.index, links)

    @classmethod
    @_remembered
    def from_edges(cls, table: Table, areas: object = None) -> "Graph":
        """A table, or the path of one, with a row per pair: the area, its neighbour and optionally a weight.

        `areas` lists all the labels, in the order wanted, so that areas without a neighbour are kept.
        A row whose neighbour is empty also names such an area.
        """
        return cls._of(*lists.from_table(table, areas))

    @classmethod
    @_remembered
    def from_matrix(cls, matrix: Table, areas: object = None) -> "Graph":
        """A square matrix of weights, dense or sparse, that is zero for areas that are not neighbours.

        `areas` labels its rows and columns. A frame, or the path of a table, may bring its own labels.
        """
        return cls._of(*lists.from_square(matrix, areas))

    @classmethod
    @_remembered
    def from_gal(cls, path: PathLike, *, encoding: str | None = None) -> "Graph":
        """The GAL file at `path`, as GeoDa, spdep and libpysal write it. `encoding` is as in `read_table`."""
        records = read_gal(existing_file(path), encoding)
        pairs = [(area, neighbor) for area, neighbors in records for neighbor in neighbors]
        return cls.from_edges(pd.DataFrame(pairs, columns=["area", "neighbor"]), [a for a, _ in records])

    @classmethod
    @_remembered
    def from_libpysal(cls, graph: Any) -> "Graph":
        """A libpysal `graph`, of class `Graph` or `W`, with its labels and weights."""
        labels = getattr(graph, "unique_ids", getattr(graph, "id_order", None))
        if labels is None or not type(graph).__module__.startswith("libpysal"):
            raise InputError(f"graph must be a libpysal Graph or W, not {type(graph).__name__}.")
        return cls.from_matrix(graph.sparse, pd.Index(labels).rename(None))

    @property
    def areas(self) -> pd.Index:
        """The labels."""
        return expanded_index(self._areas.copy())

    @property
    def matrix(self) -> Sparse:
        """The weights in the order of `areas`, as given: the models standardise the rows themselves."""
        return self._matrix.copy()

    @property
    def edges(self) -> pd.DataFrame:
        """The pairs in both directions: columns `area`, `neighbor`, and `weight` unless all weights are 1."""
        entries = self._matrix.tocoo()
        table = pd.DataFrame({"area": self._areas[entries.row], "neighbor": self._areas[entries.col]})
        return table if (entries.data == 1).all() else table.assign(weight=entries.data)

    @property
    def islands(self) -> pd.Index:
        """The areas without a neighbour."""
        return expanded_index(self._areas[np.diff(self._matrix.indptr) == 0])

    @property
    def components(self) -> pd.Series:
        """For each area, the number of the connected part that it lies in; 0 is the largest."""
        from scipy.sparse.csgraph import connected_components

        part = connected_components(self._matrix, directed=False)[1]
        rank = np.argsort(np.argsort(-np.bincount(part), kind="stable"))
        return pd.Series(rank[part], index=self.areas, name="component")

    def __len__(self) -> int:
        return len(self._areas)

    def __repr__(self) -> str:
        return (
            f"<Graph of {counted(len(self), 'area')}: {counted(self._matrix.nnz // 2, 'pair')} of "
            f"neighbours, {counted(self.components.nunique(), 'component')}, "
            f"{counted(len(self.islands), 'island')}>"
        )


def graph_parts(graph: Graph) -> tuple[pd.Index, Sparse]:
    """The labels, flat also for a `Key`, and the weights in their order. `graph_of` takes them back."""
    return graph._areas, graph._matrix


def graph_of(areas: pd.Index, weights: Sparse) -> Graph:
    """The graph with these `graph_parts`."""
    return Graph._of(areas, weights)


def as_graph(source: object) -> Graph:
    """A `Graph` from itself, the path of a GAL file or an edge list, or a libpysal graph."""
    if isinstance(source, Graph):
        for path in source._sources:
            sources.record(path)
        return source
    if isinstance(source, str | os.PathLike):
        suffix = Path(source).suffix.lower()
        if suffix not in (".shp", ".gpkg", ".geojson", ".json", ".fgb"):
            return Graph.from_gal(source) if suffix == ".gal" else Graph.from_edges(source)
    elif type(source).__module__.startswith("libpysal"):
        return Graph.from_libpysal(source)
    given = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else type(source).__name__
    raise InputError(
        f"A graph is a sa.Graph, the path of a GAL file or a libpysal graph, not {given}. Make one with "
        "sa.Graph.from_shapes(shapes, area=...), .from_edges(table) or .from_matrix(matrix, areas=...)."
    )


def align_graph(graph_like: object, labels: pd.Index, *, extend: bool) -> tuple[pd.Index, Sparse]:
    """The distinct `labels` of a table, and the graph's weights in their order.

    Areas that only the graph has are appended to the labels if `extend`, and refused otherwise.
    """
    graph = as_graph(graph_like)
    labels, order = lists.placed(labels, graph._areas, extend=extend)
    is_aligned = np.array_equal(order, np.arange(len(graph._areas)))
    matrix = scipy.sparse.csr_array(
        graph._matrix if is_aligned else graph._matrix[order][:, order], copy=True
    )
    matrix.sort_indices()
    if not matrix.nnz:
        raise InputError("No area of the graph has a neighbour. Check the shapes or the list of neighbours.")
    if len(islands := labels[np.diff(matrix.indptr) == 0]):
        warn(
            f"The graph gives {listing(islands)} no neighbour, so nothing is borrowed over space there. "
            "sa.Graph.from_shapes(..., link_islands=True) links an island to its nearest area."
        )
    return labels, matrix
