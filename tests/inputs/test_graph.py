"""Graphs from shapes, lists, matrices and files, and their alignment with a table."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import shapely.affinity
from scipy import sparse
from scipy.spatial import Delaunay
from shapely import box

import smallarea as sa
from smallarea.inputs.files.overrides import overridden
from smallarea.inputs.geography.graph import align_graph

EDGES = pd.DataFrame({"area": ["a", "b", "b", "c"], "neighbor": ["b", "a", "c", "b"]})
CHAIN = {("a", "b"), ("b", "c")}


def pairs(graph):
    return {tuple(sorted(pair)) for pair in graph.edges[["area", "neighbor"]].to_numpy().tolist()}


def shapes(*rows, crs=None):
    return geopandas.GeoDataFrame({"name": [r[0] for r in rows]}, geometry=[r[1] for r in rows], crs=crs)


def squares(gap=0.0, scale=1.0):
    """Four squares: a b below, c d above. A negative gap makes them overlap."""
    corners = {"a": (0, 0), "b": (1, 0), "c": (0, 1), "d": (1, 1)}
    return shapes(
        *((n, box(*scale * np.array([x, y, x + 1 - gap, y + 1 - gap]))) for n, (x, y) in corners.items())
    )


@pytest.mark.parametrize("scale", [1e-4, 1, 1e6])
@pytest.mark.parametrize("gap", [0, 1e-4, -1e-4, -0.02])
def test_slivers_and_overlaps_leave_the_neighbours_as_they_are(gap, scale):
    sides = {("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")}
    frame = squares(gap, scale)
    assert pairs(sa.Graph.from_shapes(frame, "name", contiguity="rook")) == sides
    assert pairs(sa.Graph.from_shapes(frame, "name")) == sides | {("a", "d"), ("b", "c")}


def test_snap_sets_the_widest_gap():
    assert not pairs(sa.Graph.from_shapes(squares(1e-4), "name", snap=0))
    assert not pairs(sa.Graph.from_shapes(squares(0.1), "name"))
    assert len(pairs(sa.Graph.from_shapes(squares(0.1), "name", snap=0.11))) == 4


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
@pytest.mark.parametrize("hole", [True, False])
def test_an_enclave_borders_on_its_host(contiguity, hole):
    town, host = box(4, 4, 5, 5), box(0, 0, 9, 9)
    frame = shapes(("town", town), ("host", host - town if hole else host))
    assert pairs(sa.Graph.from_shapes(frame, "name", contiguity=contiguity)) == {("host", "town")}


def test_voronoi_cells_have_the_neighbours_of_the_triangulation():
    points = np.random.default_rng(0).random((200, 2))
    cells = shapely.voronoi_polygons(
        shapely.multipoints(points), extend_to=box(-1e3, -1e3, 1e3, 1e3), ordered=True
    )
    graph = sa.Graph.from_shapes(shapes(*enumerate(cells.geoms)), "name", contiguity="rook", snap=0)
    starts, neighbors = Delaunay(points).vertex_neighbor_vertices
    assert (graph.matrix != sparse.csr_array((np.ones(len(neighbors)), neighbors, starts))).nnz == 0


def test_shifting_each_polygon_a_little_changes_no_clear_border():
    rng = np.random.default_rng(0)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(rng.random((200, 2)))))
    moved = [shapely.affinity.translate(cell, *rng.normal(0, 3e-6, 2)) for cell in cells]
    tidy, untidy = (
        pairs(sa.Graph.from_shapes(shapes(*enumerate(g)), "name", contiguity="rook")) for g in (cells, moved)
    )
    assert untidy <= tidy
    assert all(cells[i].intersection(cells[j]).length < 0.003 for i, j in tidy - untidy)


def test_islands_components_and_areas_of_several_rows():
    frame = shapes(
        ("a", box(0, 0, 1, 1)), ("b", box(1, 0, 2, 1)), ("a", box(5, 0, 6, 1)), ("c", box(6, 0, 7, 1)),
        ("d", box(0, 9, 1, 10)), ("e", box(1, 9, 2, 10)), ("isle", box(8, 0, 9, 1)),
    )  # fmt: skip
    before = frame.copy()
    graph = sa.Graph.from_shapes(frame, area="name")
    assert pairs(graph) == {("a", "b"), ("a", "c"), ("d", "e")}
    assert list(graph.islands) == ["isle"]
    assert graph.components.tolist() == [0, 0, 0, 1, 1, 2]
    assert repr(graph) == "<Graph of 6 areas: 3 pairs of neighbours, 3 components, 1 island>"
    assert pairs(sa.Graph.from_shapes(frame, "name", link_islands=True)) - pairs(graph) == {("c", "isle")}
    assert frame.equals(before)


def test_the_nearest_area_allows_for_the_latitude():
    rows = ("isle", box(0, 70, 0.1, 70.1)), ("east", box(2, 69, 3, 72)), ("north", box(-1, 71.1, 2, 72))
    for crs, nearest in ((None, "north"), (4326, "east")):
        graph = sa.Graph.from_shapes(shapes(*rows, crs=crs), "name", link_islands=True)
        assert graph.edges.set_index("area").loc["isle", "neighbor"] == nearest


def test_a_ring_that_crosses_itself_is_repaired():
    bow = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    assert pairs(sa.Graph.from_shapes(shapes(("a", bow), ("b", box(1, 0, 2, 1))), "name")) == {("a", "b")}


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson", "parquet"])
def test_files_of_shapes_keep_their_codes(tmp_path, suffix):
    frame, path = squares().assign(name=["01", "02", "NA", "Köln"]).set_crs(4326), tmp_path / f"s.{suffix}"
    frame.to_parquet(path) if suffix == "parquet" else frame.to_file(path)
    graph = sa.Graph.from_shapes(path, area="name")
    assert list(graph.areas) == ["01", "02", "NA", "Köln"] and len(pairs(graph)) == 6


def test_geojson_as_a_dict():
    country = sa.simulate(30, households=40, sample_size=6)
    assert pairs(sa.Graph.from_shapes(country.shapes, "district")) == pairs(
        sa.Graph.from_edges(country.neighbors)
    )
    with pytest.raises(sa.InputError, match="FeatureCollection"):
        sa.Graph.from_shapes({"a": 1}, "name")


def test_geojson_as_it_is_saved(tmp_path):
    path, text = tmp_path / "s.geojson", squares().assign(name=["Köln", *"bcd"]).to_json(ensure_ascii=False)
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(text, encoding)
        assert sa.Graph.from_shapes(path, "name").areas[0] == "Köln"
    for faulty, encoding, message in (
        (text, "cp1252", "not UTF-8"),
        (text.replace('"Feature"', '"feature"', 1), "utf-8", "1 feature without"),
        (text.replace("[[[1.0", "[[[0.5", 1), "utf-8", "closed"),
        ("name,x", "utf-8", "starts with"),
    ):
        path.write_text(faulty, encoding)
        with pytest.raises(sa.InputError, match=message):
            sa.Graph.from_shapes(path, "name")


def test_layers_and_the_parts_of_a_shapefile(tmp_path):
    frame = squares().set_crs(3035)
    frame.to_file(tmp_path / "s.gpkg", layer="all")
    frame[:2].to_file(tmp_path / "s.gpkg", layer="south")
    assert len(sa.Graph.from_shapes(tmp_path / "s.gpkg", "name", layer="south")) == 2
    with pytest.raises(sa.InputError, match="'all' and 'south'"):
        sa.Graph.from_shapes(tmp_path / "s.gpkg", "name")
    frame.to_file(tmp_path / "s.shp")
    (tmp_path / "s.dbf").unlink()
    with pytest.raises(sa.InputError, match="dbf' is missing"):
        sa.Graph.from_shapes(tmp_path / "s.shp", "name")


def test_lists_matrices_and_files_agree(tmp_path):
    matrix = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
    frame = pd.DataFrame(matrix, index=list("abcd"), columns=list("abcd"))
    (tmp_path / "g.gal").write_text("0 4 map name\na 1\nb\nb 2\na c\nc 1\nb\nd 0\n\n")
    (tmp_path / "g.csv").write_text("from,to\na,b\nc,b\nd,\n")
    frame.to_csv(tmp_path / "m.csv")
    for graph in (
        sa.Graph.from_edges(EDGES, areas=list("abcd")),
        sa.Graph.from_matrix(matrix, areas=list("abcd")),
        sa.Graph.from_matrix(sparse.coo_array(matrix), areas=list("abcd")),
        sa.Graph.from_matrix(frame[list("dbca")]),
        sa.Graph.from_matrix(tmp_path / "m.csv"),
        sa.Graph(tmp_path / "g.gal"),
        pickle.loads(pickle.dumps(sa.Graph(tmp_path / "g.csv"))),
    ):
        assert pairs(graph) == CHAIN and list(graph.islands) == ["d"] and len(graph.edges) == 4


def test_libpysal_graphs():
    libpysal = pytest.importorskip("libpysal")
    weights = libpysal.weights.W({"c": ["b"], "a": ["b"], "b": ["a", "c"]})
    assert pairs(sa.Graph(weights)) == pairs(sa.Graph(libpysal.graph.Graph.from_W(weights))) == CHAIN


def test_weights_are_kept_and_faults_in_a_list_are_told():
    assert sa.Graph.from_edges(EDGES.assign(weight=[1, 2, 3, 4])).edges["weight"].tolist() == [1, 2, 3, 4]
    with pytest.warns(sa.SmallAreaWarning, match="one direction only.*'b', 'c'"):
        assert pairs(sa.Graph.from_edges(EDGES[:3])) == CHAIN
    with pytest.warns(sa.SmallAreaWarning, match="own neighbour.*'a'"):
        assert pairs(sa.Graph.from_edges(pd.concat([EDGES, EDGES[:1].assign(neighbor="a")]))) == CHAIN
    with pytest.warns(sa.SmallAreaWarning, match="another spelling"):
        assert len(sa.Graph.from_edges(EDGES.assign(neighbor=EDGES["neighbor"].str.upper()))) == 3


def test_alignment_follows_the_labels():
    graph = sa.Graph.from_edges(EDGES)
    labels, matrix = align_graph(graph, pd.Index(["b", "c"], name="county"), extend=True)
    assert list(labels) == ["b", "c", "a"] and labels.name == "county"
    assert matrix.toarray().tolist() == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
    coded = sa.Graph.from_edges(EDGES.replace({"a": "01", "b": "02", "c": "03"}))
    with pytest.warns(sa.SmallAreaWarning, match="another spelling"):
        assert list(align_graph(coded, pd.Index([3, 1]), extend=True)[0]) == [3, 1, 2]
    with pytest.warns(sa.SmallAreaWarning, match="'d' no neighbour"):
        align_graph(sa.Graph.from_edges(EDGES, areas=list("abcd")), pd.Index(list("abcd")), extend=False)


def test_areas_on_one_side_are_named_with_near_matches():
    graph = sa.Graph.from_edges(EDGES.replace({"a": "Nortfield"}))
    with pytest.raises(sa.InputError, match="Nearest matches: 'Northfield' and 'Nortfield'"):
        align_graph(graph, pd.Index(["Northfield", "b", "c"]), extend=True)
    with pytest.raises(sa.InputError, match="not in the table: 'Nortfield'"):
        align_graph(graph, pd.Index(["b", "c"]), extend=False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sa.Graph.from_shapes(squares(), "nmae"), "Did you mean 'name'"),
        (lambda: sa.Graph.from_shapes(squares()), "Say with area="),
        (lambda: sa.Graph.from_shapes(squares(), "name", contiguity="bishop"), "'queen' and 'rook'"),
        (lambda: sa.Graph.from_shapes(squares().assign(name=["a", None, "c", "d"]), "name"), "rows 2"),
        (lambda: sa.Graph.from_shapes(shapes(("a", shapely.Point(0, 0))), "name"), "'a'.*points"),
        (lambda: sa.Graph.from_shapes("absent.shp", "name"), "no file"),
        (lambda: sa.Graph.from_edges(EDGES[["area"]]), "two or three columns"),
        (lambda: sa.Graph.from_edges(EDGES, areas=["a", "b"]), "not in areas=: 'c'"),
        (lambda: sa.Graph.from_edges(EDGES.assign(weight=[1, -1, 1, 1])), r"\('b', 'a'\) are negative"),
        (lambda: sa.Graph.from_matrix(np.ones((2, 3)), areas=[1, 2]), "square"),
        (lambda: sa.Graph.from_matrix(1 - np.eye(2)), "areas="),
        (lambda: sa.Graph.from_matrix(1 - np.eye(2), areas=[1, 1]), "1 more than once"),
        (lambda: sa.Graph(EDGES), "from_edges"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(sa.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n", "not a GAL file"),
        ("2\na 2\nb\n", "2 neighbours, but 1"),
        ("3\na 1\nb\nb 1\na\n", "cut short"),
    ],
)
def test_bad_gal_files(tmp_path, text, message):
    (tmp_path / "g.gal").write_text(text)
    with pytest.raises(sa.InputError, match=message):
        sa.Graph.from_gal(tmp_path / "g.gal")


@pytest.mark.parametrize("header", [",from,to", '"","a","b"'])
def test_row_numbers_before_the_pairs_are_not_weights(tmp_path, header):
    (tmp_path / "pairs.csv").write_text(f"{header}\n0,NA,1.10\n1,1.10,1.1\n")
    graph = sa.Graph(tmp_path / "pairs.csv")
    assert list(graph.areas) == ["NA", "1.10", "1.1"]
    assert graph.matrix.toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_a_third_column_with_another_name_is_pointed_out():
    with pytest.warns(sa.SmallAreaWarning, match="'distance' .* taken for weights"):
        sa.Graph.from_edges(pd.DataFrame({"from": ["a"], "to": ["b"], "distance": [12.5]}))


@pytest.mark.parametrize("text", ["1,2\n2,3\n3,4\n", "Beja,Faro\nFaro,Lagos\n"])
def test_a_list_without_a_header_does_not_lose_its_first_pair(tmp_path, text):
    (tmp_path / "pairs.csv").write_text(text)
    with pytest.raises(sa.InputError, match="look like areas"):
        sa.Graph(tmp_path / "pairs.csv")


def test_a_command_names_the_encoding_of_a_gal_file_or_a_shapefile(tmp_path):
    gal, shp, names = tmp_path / "n.gal", tmp_path / "n.shp", ["Łomża", "Płock"]
    gal.write_text("2\nŁomża 1\nPłock\nPłock 1\nŁomża\n", encoding="cp1250")
    squares = [shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)]
    geopandas.GeoDataFrame({"name": names}, geometry=squares, crs=4326).to_file(shp, encoding="cp1250")
    shp.with_suffix(".cpg").unlink()
    with overridden({path: {"encoding": "cp1250"} for path in (gal, shp)}):
        assert list(sa.Graph(gal).areas) == list(sa.Graph.from_shapes(shp, "name").areas) == names
