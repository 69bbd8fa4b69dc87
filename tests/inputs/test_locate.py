"""Points in areas, and boundary files that their libraries would misread."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import smallarea as sa
from smallarea.inputs.files.overrides import overridden
from smallarea.inputs.geography.shapes import load_shapes

KM = 1 / 111.195


def strip(names, west=30, south=60, **columns):
    boxes = [shapely.box(west + i, south, west + i + 1, south + 1) for i in range(len(names))]
    return gpd.GeoDataFrame({"district": names, **columns}, geometry=boxes, crs=4326)


def located(rows, shapes, **options):
    points = pd.DataFrame(rows, columns=["lon", "lat"], index=np.arange(len(rows)) + 7)
    return sa.locate(points, shapes, **{"area": "district", "longitude": "lon", "latitude": "lat", **options})


@pytest.mark.parametrize("crs", [4326, 32636])
def test_points_inside_near_and_far(crs):
    # At 60.5° north a degree of longitude is 0.49 of one of latitude.
    east = KM / np.cos(np.radians(60.5))
    rows = [
        (30.5, 60.5),
        (32 + 9 * east, 60.5),
        (32 + 11 * east, 60.5),
        (0, 0),
        (np.nan, 60),
        (30.5, 60 - 4 * KM),
    ]
    shapes = strip([1, 2]).to_crs(crs)
    with pytest.warns(sa.SmallAreaWarning) as said:
        found = located(rows, shapes)
    assert found.fillna(-1).to_dict() == {7: 1, 8: 2, 9: -1, 10: -1, 11: -1, 12: 1}
    assert sum(issubclass(one.category, sa.SmallAreaWarning) for one in said) == 3
    with pytest.warns(sa.SmallAreaWarning):
        assert located(rows, shapes, within_km=5).notna().tolist() == [True, False, False, False, False, True]


def test_points_with_a_geometry_and_a_key(tmp_path):
    points = gpd.GeoDataFrame(geometry=shapely.points([31.5, 30.5], 60.5), crs=4326).to_crs(3857)
    points.to_file(tmp_path / "clusters.shp")
    shapes, key = strip(["Central", "Central"], province=["A", "B"]), sa.Key("province", "district")
    for given in (points, tmp_path / "clusters.shp"):
        assert sa.locate(given, shapes, area=key).tolist() == [("B", "Central"), ("A", "Central")]


def test_borders_and_the_date_line():
    for shapes in (strip(["b", "a"]), strip(["b", "a"])[::-1]):
        with pytest.warns(sa.SmallAreaWarning, match="border"):
            assert located([(31, 60.5)], shapes).tolist() == ["a"]
    assert located([(-179.5, 60.5)], strip(["a", "b"], west=179)).tolist() == ["b"]


def test_mistakes_in_the_coordinates():
    with pytest.warns(sa.SmallAreaWarning, match="changed places"):
        located([(60.5, 30.5)], strip(["a"]))
    with pytest.raises(sa.InputError, match="no longitude"):
        located([(500_000, 60)], strip(["a"]))
    with pytest.raises(sa.InputError, match="projection"):
        located([(30.5, 60.5)], strip(["a"]).to_crs(3857).set_crs(None, allow_override=True))


@pytest.mark.parametrize(
    "argument", ["points", "shapes", "area", "longitude", "latitude", "within_km", "layer"]
)
def test_a_wrong_type_is_an_input_error(argument):
    points = pd.DataFrame({"lon": [30.5], "lat": [60.5]})
    call = {
        "points": points,
        "shapes": strip(["a"]),
        "area": "district",
        "longitude": "lon",
        "latitude": "lat",
    }
    for value in (-1, "other", ["lon"], points[[]], object()):
        with pytest.raises(sa.InputError):
            sa.locate(**{**call, argument: value})


def test_one_name_in_two_places(tmp_path):
    shapes = strip(["Central", "Hill", "Hill", "Central"], province=list("AAAB"))
    with pytest.warns(sa.SmallAreaWarning, match=r"have 'Central' in rows .*sa\.Key"):
        assert len(sa.Graph.from_shapes(shapes, area="district")) == 2
    graph = sa.Graph.from_shapes(shapes, area=sa.Key("province", "district"))
    assert graph.areas.names == ["province", "district"] and len(graph.edges) == 4
    graph.edges.to_csv(tmp_path / "edges.csv")
    for again in (
        sa.Graph.from_edges(tmp_path / "edges.csv", graph.areas),
        sa.Graph.from_edges(graph.edges, graph.areas),
        sa.Graph.from_matrix(graph.matrix, graph.areas),
    ):
        assert again.areas.equals(graph.areas) and (again.matrix != graph.matrix).nnz == 0


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
@pytest.mark.parametrize("name", ["map!v2", "map;v2"])
def test_signs_in_a_path_are_part_of_the_name(tmp_path, name, suffix):
    strip(["a", "b"]).to_file(tmp_path / f"plain.{suffix}")
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem(name))
    strip(["other"]).to_file(tmp_path / f"v2.{suffix}")
    assert load_shapes(tmp_path / f"{name}.{suffix}").district.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("word", "encoding"), [("서울", "euc_kr"), ("Évora", "mac_roman"), ("Łódź", "cp1250")]
)
def test_pythons_names_of_encodings_for_a_shapefile(tmp_path, word, encoding):
    raw, table = word.encode(encoding), tmp_path / "map.dbf"
    strip(["x" * len(raw)]).to_file(tmp_path / "map.shp")
    table.write_bytes(table.read_bytes().replace(b"x" * len(raw), raw))
    with overridden({str(tmp_path): {"encoding": encoding}}):
        assert load_shapes(tmp_path / "map.shp").district[0] == word


def test_geojson_keeps_its_codes_and_does_not_invent_a_projection():
    codes = ["11-01-01", "11-01-02", "2011-01-03", "2011/01/04"]
    for own in (codes[:2], codes[2:3], codes[3:], ["11:01:01"]):
        assert load_shapes(json.loads(strip(own).to_json())).district.tolist() == own
    projected = json.loads(strip(["a"]).to_crs(3857).to_json())
    assert load_shapes(projected).crs == 3857
    with pytest.warns(sa.SmallAreaWarning, match="without a projection"):
        assert load_shapes({name: own for name, own in projected.items() if name != "crs"}).crs is None
