"""Areas that two columns name give, in every tool and output, what their plain names give."""

import copy
import json

import pandas as pd
import pytest
import tool_fits
from numpy.testing import assert_allclose
from tool_fits import country

import smallarea as sa

KEY, LEVELS = sa.Key("zone", "place"), ["zone", "place"]


def keys():
    """Each place occurs in three zones, and the pairs sort as the districts do."""
    names = sorted(country().covariates["district"])
    return pd.DataFrame([(f"Z{k // 12}", f"P{k % 12:02}") for k in range(36)], index=names, columns=LEVELS)


def keyed(table):
    return table.join(keys(), on="district")


def shapes():
    found = copy.deepcopy(country().shapes)
    for feature in found["features"]:
        zone, place = keys().loc[feature["properties"]["district"]]
        feature["properties"] = {"ADM1": zone, "ADM2": place, "old": feature["properties"]["district"]}
    return found


@pytest.fixture(scope="module", params=["area", "panel"])
def pair(request):
    table = keyed(tool_fits.areas() if request.param == "area" else tool_fits.panel())
    options = {"variance": "income_variance", "time": None if request.param == "area" else sa.AR1("year")}
    return [sa.fay_herriot("income ~ benefits + noise", table, area=a, **options) for a in (KEY, "district")]


def test_tables_by_area_have_both_levels(pair):
    tools = [
        lambda fit: sa.exceedance(fit, 1500),
        lambda fit: sa.exceedance(fit, fit.estimates["estimate"] * 1.01),
        lambda fit: sa.draws(fit, 3).T,
        lambda fit: sa.ranks(fit, n=20),
        sa.pairwise,
        lambda fit: sa.diagnose(fit).influence,
        lambda fit: sa.diagnose(fit).standardized_residuals,
        lambda fit: sa.cross_validate(fit, 2).predictions,
        lambda fit: sa.compare({"a": fit, "b": fit}).estimates,
        lambda fit: sa.select(fit).estimates.astype(float),
    ]
    for tool in tools:
        ours, plain = map(tool, pair)
        assert ours.index.names[:2] == LEVELS
        assert_allclose(ours, plain, atol=1e-9)


def test_regions_come_from_a_level_a_key_or_a_series(pair):
    sizes = keyed(country().covariates).set_index(LEVELS)["population"]
    expected = sa.aggregate(pair[1], "zone", sizes="population")
    assert_allclose(sa.aggregate(pair[0], "zone", sizes=sizes).estimates["mse"], expected.estimates["mse"])
    moved = sa.benchmark(pair[0], expected, sizes=sizes.swaplevel())
    assert_allclose(moved.estimates["adjustment"], 0, atol=1e-8)
    both = sa.Key("zone", "region")
    cells = sa.aggregate(pair[0], both, sizes=sizes)
    assert cells.estimates.index.names[:2] == ["zone", "region"]
    assert_allclose(sa.aggregate(cells, "zone").estimates["mse"], expected.estimates["mse"])
    target = cells.estimates["estimate"] * 1.1
    moved = sa.benchmark(pair[0], target, by=both, sizes=sizes)
    assert_allclose(moved.estimates["estimate"], 1.1 * pair[1].estimates["estimate"])
    assert_allclose(
        sa.benchmark(moved, cells, sizes=sizes).estimates["estimate"], pair[1].estimates["estimate"]
    )
    if "year" in pair[0].estimates.index.names:
        ours, plain = (sa.change(fit, 2020, 2023).estimates for fit in pair)
        assert ours.index.names == LEVELS
        assert_allclose(ours["mse"], plain["mse"])


def test_neighbours(pair):
    pytest.importorskip("geopandas")
    graphs = [sa.Graph.from_shapes(shapes(), area=name) for name in (sa.Key("ADM1", "ADM2"), "old")]
    for values in (pair, [fit.estimates["estimate"] for fit in pair]):
        assert_allclose(*map(sa.spatial_autocorrelation, values, graphs))
    assert_allclose(*(sa.diagnose(fit, graph)["moran_p"] for fit, graph in zip(pair, graphs, strict=True)))


@pytest.mark.parametrize("kind", ["csv", "xlsx", "dta", "geojson"])
def test_exports_have_both_columns(pair, tmp_path, kind):
    if kind == "geojson":
        pytest.importorskip("geopandas")
        given = shapes()
        given["features"].append({**given["features"][0], "properties": {"ADM1": "Z9", "ADM2": "Lake"}})
        features = json.loads(sa.export(pair[0], tmp_path / "a.geojson", shapes=given).read_text())[
            "features"
        ]
        back = pd.DataFrame([feature["properties"] for feature in features])
        assert back.iloc[-1][LEVELS].tolist() == ["Z9", "Lake"]
        back = back.iloc[:-1]
    else:
        back = sa.read_table(sa.export(pair[0], tmp_path / f"a.{kind}"))
    assert back[LEVELS].equals(pair[0].estimates.reset_index()[LEVELS].astype(back["zone"].dtype))
    assert_allclose(back["estimate"], pair[0].estimates["estimate"])


def test_maps_find_both_columns_or_follow_a_link(pair, tmp_path):
    def paths(fit, **options):
        page = sa.report(fit, tmp_path / "a.html", shapes=shapes(), **options).read_text(encoding="utf-8")
        return [line for line in page.splitlines() if "data-area" in line and "<path" in line]

    expected, link = paths(pair[1]), keys().rename_axis("old").reset_index()
    names = link.set_index(LEVELS)["old"]
    assert paths(pair[0], names=names) == expected
    assert "Alford (Z0, P00)" in (tmp_path / "a.html").read_text(encoding="utf-8")
    for options in ({"shape_area": sa.Key("ADM1", "ADM2")}, {"link": link}, {"link": names}):
        assert paths(pair[0], **options) == expected


def test_plots_name_both_parts(pair):
    pyplot, fit, some = pytest.importorskip("matplotlib.pyplot"), pair[0], [("Z0", "P01"), ("Z1", "P01")]
    for draw in (sa.plot.intervals, sa.plot.pairwise):
        names = {tick.get_text() for tick in draw(fit, areas=some).axes[0].get_yticklabels()}
        assert names == {"Z0, P01", "Z1, P01"}
    assert len(sa.plot.map([fit, fit], shapes()).axes[0].collections[0].get_paths()) == 36
    if "year" in fit.estimates.index.names:
        assert sa.plot.series(fit, areas=some[0]).axes[0].get_title("left") == "Z0, P01"
        assert len(sa.plot.series(fit).axes) == 12
    pyplot.close("all")


def test_evaluation_and_unit_weights():
    def direct(area):
        return lambda sample: sa.direct("income", sa.Survey(sample, weights="weight"), area=area)

    population = keyed(country().population)
    ours, plain = (
        sa.evaluate(population, {"direct": direct(area)}, area=area, y="income", n=5, replicates=3).areas
        for area in (KEY, "district")
    )
    assert ours.index.names == ["estimator", *LEVELS]
    assert_allclose(ours, plain)
    fit = sa.nested_error("income ~ education", keyed(country().sample), area=KEY, census=population)
    weights = sa.unit_weights(fit, ("Z1", "P03"))
    assert_allclose(weights @ country().sample["income"], fit.estimates.loc[("Z1", "P03"), "estimate"])
