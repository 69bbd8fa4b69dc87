import json

import numpy as np
import pandas as pd
import pytest
from made_up import squares
from numpy.testing import assert_array_equal

import smallarea as sa
from smallarea.output import geography
from smallarea.output.colours import RAMPS, class_breaks, shades
from smallarea.output.geography import GRID, outlines
from smallarea.output.linking import link_shapes

AREAS = pd.Index(["North", "South", "East", "West"], name="district")


def signed_area(ring):
    x, y = ring.T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def box(x, y, side):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]


def collection(**polygons):
    features = [
        {"type": "Feature", "id": name, "geometry": {"type": "MultiPolygon", "coordinates": parts}}
        for name, parts in polygons.items()
    ]
    return {"type": "FeatureCollection", "features": features}


def owners(columns, areas=AREAS, shape_area=None, link=None):
    codes, labels = link_shapes(pd.DataFrame(columns), areas, shape_area, link)
    return [labels[code] if code < len(areas) else None for code in codes]


def test_the_column_is_found_from_the_labels():
    assert owners({"code": [1, 2, 3, 4, 5], "NAME": ["West", "Lake", "North", "South", "East"]}) == [
        *("West", None, "North", "South", "East")
    ]


def test_codes_match_across_spellings():
    with pytest.warns(sa.SmallAreaWarning, match="another spelling"):
        assert owners({"fips": ["01002", "01001"]}, pd.Index([1001, 1002], name="fips")) == [1002, 1001]


def test_numbers_that_could_be_row_numbers_are_not_trusted():
    areas = pd.Index([1, 2, 3], name="zone")
    with pytest.raises(sa.InputError, match="could all name the areas"):
        owners({"OBJECTID": [1, 2, 3], "code": [3, 1, 2]}, areas)
    with pytest.warns(sa.SmallAreaWarning, match="'OBJECTID' of the shapes was taken"):
        owners({"OBJECTID": [1, 2, 3]}, areas)
    assert owners({"OBJECTID": [1, 2, 3], "code": [3, 1, 2]}, areas, "code") == [3, 1, 2]


@pytest.mark.parametrize("form", ["dict", "series", "frame", "renamed", "file"])
def test_a_link_table_leads_from_names_to_ids(tmp_path, form):
    pairs = {"North": "04", "South": "03", "East": "02", "West": "01", "Elsewhere": "09"}
    frame = pd.DataFrame({"key": pairs.values(), "district": pairs.keys()})
    frame.to_csv(tmp_path / "link.csv", index=False)
    forms = {
        "dict": pairs,
        "series": pd.Series(pairs),
        "frame": frame,
        "renamed": frame.set_axis(["a", "b"], axis=1),
        "file": tmp_path / "link.csv",
    }
    found = owners({"id": ["01", "02", "03", "04", "09"]}, link=forms[form])
    assert found == ["West", "East", "South", "North", None]


def test_an_area_may_have_several_shapes_but_not_the_reverse():
    link = pd.DataFrame({"district": [*AREAS, "North"], "id": list("abcde")})
    assert owners({"id": list("edcba")}, link=link) == ["North", "West", "East", "South", "North"]
    with pytest.raises(sa.InputError, match="one area only"):
        owners({"id": list("abcd")}, link=link.assign(id=list("abcdb")))


def test_a_misspelled_area_is_named_with_its_nearest_match():
    with pytest.warns(sa.SmallAreaWarning, match="'North' and 'Nordh'"):
        assert owners({"district": ["Nordh", "South", "East", "West"]})[0] is None


@pytest.mark.parametrize(
    ("shapes", "options", "message"),
    [
        (squares(AREAS), {"shape_area": "nme"}, "Did you mean 'name'"),
        (squares(list("abcd")), {}, "No column of the shapes holds"),
        (squares(["North", *"abc"]), {}, "no shape for 3 areas of 4"),
        (squares(["North", None, "East", "West"]), {}, "no label"),
        (squares(AREAS), {"link": pd.DataFrame({"district": AREAS, "a": 1, "b": 2})}, "two columns"),
        ({"type": "Topology", "objects": {}}, {}, "not TopoJSON"),
        (collection(North=[[[[0, 0], [1], [1, 1]]]]), {}, "Feature 1 .* faulty coordinates"),
        (collection(North=[]), {}, "no polygons"),
        ("missing.geojson", {}, "no file"),
    ],
)
def test_bad_shapes(shapes, options, message):
    with pytest.raises(sa.InputError, match=message):
        outlines(shapes, AREAS, **options)


def test_a_file_that_is_cut_short(tmp_path):
    path = tmp_path / "a.geojson"
    path.write_text(json.dumps(squares(AREAS))[:200])
    with pytest.raises(sa.InputError, match="cannot be read as GeoJSON"):
        outlines(path, AREAS)


def test_geojson_and_geopandas_give_the_same_outlines():
    geopandas = pytest.importorskip("geopandas")
    shapes = collection(North=[[box(0, 0, 4), box(1, 1, 1)], [box(5, 0, 1)]], South=[[box(1, 1, 1)]])
    frame = geopandas.GeoDataFrame.from_features([{**f, "properties": {}} for f in shapes["features"]])
    ours, theirs = outlines(shapes, AREAS[:2]), outlines(frame.geometry.set_axis(AREAS[:2]), AREAS[:2])
    assert [len(rings) for rings in ours.shapes.values()] == [3, 1]
    for area, rings in ours.shapes.items():
        assert_array_equal(np.concatenate(rings), np.concatenate(theirs.shapes[area]))


def test_holes_run_the_other_way_and_enclaves_come_last():
    shapes = collection(South=[[box(1, 1, 1)[::-1]]], North=[[box(0, 0, 4), box(1, 1, 1)]])
    found = outlines(shapes, AREAS[:2]).shapes
    assert list(found) == [0, 1]
    assert [signed_area(ring) > 0 for rings in found.values() for ring in rings] == [True, False, True]


@pytest.mark.parametrize("origin", [(10, 55), (178.5, -20), (-70, -50)])
def test_the_projection_keeps_areas_also_across_the_date_line(origin):
    shapes = squares(list("abcdef"), origin=origin, width=6)
    on_sphere = []
    for feature in shapes["features"]:
        ring = np.array(feature["geometry"]["coordinates"][0])
        on_sphere.append(np.ptp(np.sin(np.radians(ring[:, 1]))))
        ring[:, 0] = (ring[:, 0] + 180) % 360 - 180
        feature["geometry"]["coordinates"] = [ring.tolist()]
    found = outlines(shapes, pd.Index(list("abcdef"))).shapes
    ratios = np.array([signed_area(found[k][0]) for k in range(6)]) / on_sphere
    assert np.ptp(ratios) < 2e-3 * ratios.mean()


def test_metres_are_drawn_as_they_are():
    assert outlines(squares(AREAS, origin=(4e6, 3e6), width=9e4), AREAS).size == (GRID, round(GRID * 2 / 3))


def test_thinning_opens_no_gaps_and_loses_no_area(monkeypatch):
    monkeypatch.setattr(geography, "_MOST_POINTS", 8000)
    shapes = squares(AREAS, origin=(1e5, 1e5), width=1e4, steps=3000)
    shapes["features"] += collection(Speck=[[box(1e5, 1e5, 0.01)]])["features"]
    shapes["features"][-1]["properties"] = {"name": "Speck"}
    found = outlines(shapes, AREAS).shapes
    assert sum(len(rings[0]) for rings in found.values()) < 8010
    assert signed_area(found[4][0]) > 0
    shared = set(map(tuple, found[0][0])) & set(map(tuple, found[1][0]))
    assert len(shared) > len(found[0][0]) / 5


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
def test_classes_hold_similar_numbers_in_any_units(scale):
    values = np.random.default_rng(0).lognormal(size=6000) * scale
    counts = np.bincount(np.digitize(values, class_breaks(values, 12)))
    assert len(counts) == 6
    assert counts.min() > 600
    assert class_breaks(np.full(5, scale), 12) == []


@pytest.mark.parametrize("ramp", ["estimate", "cv"])
def test_the_order_of_colours_survives_grey_print(ramp):
    rgb = np.array([list(bytes.fromhex(colour[1:])) for colour in shades(RAMPS[ramp], 6)])
    assert (np.diff(rgb @ [0.3, 0.59, 0.11]) < -20).all()
