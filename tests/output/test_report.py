import hashlib
import html
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tool_fits
from made_up import area_fit, area_table, direct, households, squares

import smallarea as sa
from smallarea.output.charts.chart import Axis, Chart, Points
from smallarea.output.report.svg import chart_svg


@pytest.fixture(scope="module")
def fit():
    return area_fit(40, unsampled=3)


@pytest.fixture
def page(tmp_path):
    return lambda fit, **options: sa.report(fit, tmp_path / "a.html", **options).read_text(encoding="utf-8")


def words(page):
    return " ".join(html.unescape(re.sub(r"<(script|style).*?</\1>|<[^>]*>", " ", page, flags=re.S)).split())


def data(page):
    return json.loads(re.search(r'id="data">(.*?)</script>', page, re.S)[1])


def table(page):
    held = data(page)
    return pd.DataFrame([row[6:] for row in held["rows"]], columns=[c["name"] for c in held["columns"]])


def fills(page):
    areas = data(page)["areas"]
    return {areas[int(k)]: fill for k, fill in re.findall(r'data-area="(\d+)" fill="([^"]*)"', page)}


def test_the_findings_state_the_results_own_figures(fit, page):
    text, estimates = words(page(fit, cv_limit=0.1)), fit.estimates
    low, high, middle = (
        estimates["estimate"].idxmin(),
        estimates["estimate"].idxmax(),
        estimates["estimate"].median(),
    )
    ends = estimates.loc[[low, high], "estimate"].tolist()
    sampled = estimates[estimates["in_sample"]]
    before = (np.sqrt(sampled["direct_variance"]) / sampled["direct"].abs() < 0.1).sum()
    assert f"from {ends[0]:.1f} in {low} to {ends[1]:.1f} in {high}." in text
    assert f"{(estimates['cv'] < 0.1).sum()} of the 40 estimates count as reliable" in text
    assert f"alone gives {before} reliable estimates and the model {(sampled['cv'] < 0.1).sum()}." in text
    assert f"median area's estimate in {(estimates['lower'] > middle).sum()} areas" in text
    assert "3 areas without a sample" in text


def test_the_table_has_every_row(fit, page):
    shown = table(page(fit)).set_index("district")
    assert list(shown.index) == list(fit.estimates.index)
    for name in ("Estimate", "Lower", "Upper"):
        np.testing.assert_allclose(shown[name].astype(float), fit.estimates[name.lower()], atol=0.05)
    assert shown["Remark"].str.contains("no sample").tolist() == (~fit.estimates["in_sample"]).tolist()


def test_each_shape_has_the_colour_of_its_own_area(fit, page):
    shapes = squares(["Lake", *fit.estimates.index[::-1]])
    written = page(fit, shapes=shapes)
    layer, painted = data(written)["layers"][0][0], fills(written)
    breaks = [float(label.split()[0]) for label in layer["labels"][1:]]
    for area, row in fit.estimates.iterrows():
        colour = layer["colours"][np.digitize(row["estimate"], breaks)]
        assert painted[area] == (colour if row["in_sample"] else f"url(#h{colour[1:]})")
    assert painted["Lake"] == data(written)["noValue"]
    assert re.search(r'data-area="40" fill="[^"]*" d="M\d{1,3} ', written)  # The lake is in the west.


def test_an_area_without_a_shape_is_named_under_the_map(fit, page):
    with pytest.warns(sa.SmallAreaWarning, match="no shape"):
        assert "not in the shapes: 'Area 1'" in words(page(fit, shapes=squares(fit.estimates.index[1:])))


def test_the_page_asks_for_nothing_else(fit, page):
    written = page(fit, shapes=squares(fit.estimates.index))
    assert not re.search(r'https?:|src=|href="[^#]|@import|url\((?!#)', written)


def test_the_users_text_stays_text(page):
    marked = '<b>x</b></script><!-- & "q" {{ 7*7 }}'
    labels = [marked, *"abcdefghijk"]
    frame = area_table(labels).rename(columns={"district": "<b>area</b>", "y": "<b>y</b>"})
    fit = sa.fay_herriot("`<b>y</b>` ~ x", frame, area="<b>area</b>", variance="variance")
    shapes = squares([*labels, "<b>lake</b>"])
    written = page(fit, shapes=shapes, title=marked, text={marked: marked}, recipe=marked)
    assert not re.search("<b>(x|y|area|lake)", written)
    assert written.count("</script>") == 2
    assert data(written)["areas"][0] == marked
    assert words(written).count(marked) >= 6


def test_shares_are_percentages_and_each_indicator_has_its_own_units(page):
    result = direct(indicators=["mean", "head_count", "gini"])
    shown = table(page(result, shapes=squares(result["mean"].estimates.index))).groupby("Indicator").first()
    first = result.estimates["estimate"].xs("Area 1", level=1)
    assert shown["Estimate"].to_dict() == {
        "mean income": f"{first['mean']:,.0f}",
        "poverty rate by income": f"{first['head_count']:.1%}",
        "Gini coefficient of income": f"{first['gini']:.3f}",
    }


def test_a_panel_opens_on_its_last_period(page):
    result = direct(["district", "year"])
    written = page(result, shapes=squares(result.estimates.index.unique(0)))
    last = result.estimates["estimate"].xs(2022, level=1)
    assert f"for 2022 range from {last.min():,.0f} in {last.idxmin()}" in words(written)
    assert data(written)["periods"] == ["2018", "2019", "2022"]
    assert len(table(written)) == 36


@pytest.mark.parametrize("indicators", ["mean", ["mean", "gini"]])
def test_a_result_for_the_whole_population(page, indicators):
    result = direct(None, indicators=indicators)
    assert f"income is {result.estimates['estimate'].iloc[0]:,.0f}, with a 95% interval" in words(
        page(result)
    )
    with pytest.raises(sa.InputError, match="needs estimates by area"):
        page(result, shapes=squares(["all"]))


def test_without_an_mse_nothing_is_called_reliable(page):
    fit = area_fit(mse=None)
    text = words(page(fit, shapes=squares(fit.estimates.index)))
    assert "uncertainty was not computed" in text
    assert "reliable" not in text


@pytest.mark.parametrize("scale", [1e-12, 1e14])
def test_any_units_give_distinct_figures(page, scale):
    frame = area_table().assign(y=lambda t: t["y"] * scale, variance=lambda t: t["variance"] * scale**2)
    fit = sa.fay_herriot("y ~ x", frame, area="district", variance="variance")
    written = page(fit, shapes=squares(fit.estimates.index))
    shown = table(written)["Estimate"].str.replace(",", "").astype(float)
    np.testing.assert_allclose(shown, fit.estimates["estimate"], rtol=5e-3)
    assert len(set(fills(written).values())) >= 5


def test_the_truth_is_matched_by_label(fit, page):
    truth = area_table(40, unsampled=3).set_index("district")["truth"]
    sampled = fit.estimates[fit.estimates["in_sample"]]
    model, survey = (sampled[name].sub(truth).dropna() for name in ("estimate", "direct"))
    for given in ("truth", truth[::-1]):
        text = words(page(fit, truth=given))
        assert f"closer to the truth in {(model.abs() < survey.abs()).sum()} of 37 areas" in text
        assert f"is {1 - np.sqrt((model**2).sum() / (survey**2).sum()):.0%} smaller" in text


def test_a_threshold_adds_its_chances(fit, page):
    shown = table(page(fit, threshold=20))["Chance above 20.0"].str.strip("<>%").astype(float)
    np.testing.assert_allclose(shown, 100 * sa.exceedance(fit, 20), atol=0.1)


def test_options_go_by_indicator(page):
    result = direct(indicators=["mean", "gini"])
    written = page(result, threshold={"gini": 0.25}, truth={"mean": result["mean"].estimates["estimate"]})
    filled = table(written).set_index("Indicator")[["True value", "Chance above the threshold"]].ne("")
    assert filled.groupby(level=0, sort=False).all().to_numpy().tolist() == [[True, False], [False, True]]
    with pytest.raises(sa.InputError, match="must be a dict"):
        page(result, threshold=0.25)


def test_names_stand_with_the_codes(page):
    fit = area_fit(list(range(101, 113)))
    names = pd.Series(dict.fromkeys(fit.estimates.index, "Springfield"))
    written = page(fit, names=names, shapes=squares(fit.estimates.index.tolist(), column="district"))
    assert set(fills(written)) == {f"Springfield ({code})" for code in range(101, 113)}


def test_given_direct_estimates_replace_the_fits_own(page):
    sample, survey = households(), direct()
    fit = sa.nested_error("income ~ x", sample, area="district", census=sample)
    own, given = (table(page(fit, **options))["Direct"].tolist() for options in ({}, {"direct": survey}))
    assert given == [f"{value:,.0f}" for value in survey.estimates["estimate"]] != own


def test_the_inputs_are_fingerprinted_and_never_overwritten(tmp_path, page):
    source = tmp_path / "areas.html"
    area_table().to_csv(source, index=False)
    fit = sa.fay_herriot("y ~ x", source, area="district", variance="variance")
    text = words(page(fit))
    assert hashlib.sha256(source.read_bytes()).hexdigest() in text
    assert "sa.fay_herriot(formula='y ~ x'" in text
    with pytest.raises(sa.InputError, match="overwrite an input"):
        sa.report(fit, source)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.pdf", {}, "must end in .html"),
        ("a.html", {"shape_area": "name"}, "Give shapes="),
        ("a.html", {"cv_limit": 20}, "a fraction"),
        ("a.html", {"text": "Hello"}, "dict of headings"),
        ("a.html", {"title": 3}, "must be text"),
        ("a.html", {"truth": [1, 2]}, "never by position"),
        ("a.html", {"truth": "district"}, "finite numbers"),
    ],
)
def test_bad_requests_leave_no_file(fit, tmp_path, name, options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.report(fit, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_no_extra_is_needed(tmp_path):
    area_table().to_csv(tmp_path / "areas.csv", index=False)
    (tmp_path / "shapes.geojson").write_text(json.dumps(squares(area_table()["district"])))
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'geopandas', 'shapely', 'pyogrio']))\n"
        "import smallarea as sa\n"
        "fit = sa.fay_herriot('y ~ x', 'areas.csv', area='district', variance='variance')\n"
        "sa.report(fit, 'a.html', shapes='shapes.geojson')\n"
        "sa.plot.compare(fit)"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert "sa.plot needs matplotlib" in run.stderr
    assert len(fills((tmp_path / "a.html").read_text(encoding="utf-8"))) == 20


def test_many_points_make_a_small_picture():
    x, y = np.random.default_rng(0).normal(size=(2, 200_000))
    assert len(chart_svg(Chart("", Axis(), Axis(), [Points(x, y)]))) < 200_000


def test_what_the_checks_find_reaches_the_findings(fit, page):
    assert "The checks of the model find no fault." in words(page(fit))
    frame = area_table(40)
    frame.loc[4, "y"] += 90
    faulty = sa.fay_herriot("y ~ x", frame, area="district", variance="variance")
    text, found = words(page(faulty)), sa.diagnose(faulty).findings
    assert f"raise {len(found)} points to look into" in text
    assert all(finding.problem in text for finding in found)
    assert "Brown" not in text
    assert "Checks of the model" not in words(page(direct()))


def unit_fit(**options):
    return sa.nested_error("income ~ x", households(), area="district", census=households(size=90), **options)


def panel_fit():
    frame = pd.concat(
        area_table(15, seed=k).assign(year=2018 + k, y=lambda t, k=k: t["y"] + 3 * k) for k in range(4)
    )
    return sa.fay_herriot("y ~ x", frame, area="district", variance="variance", time=sa.AR1("year"))


def joint_fit():
    frame = area_table(30, unsampled=0).assign(z=area_table(30, unsampled=0, seed=1)["y"])
    variance = {"y": "variance", "z": "variance"}
    return sa.multivariate_fay_herriot(["y ~ x", "z ~ 1"], frame, area="district", variance=variance)


@pytest.mark.parametrize(
    ("make", "phrases"),
    [
        (direct, ["These are direct estimates"]),
        (unit_fit, ["each respondent's value", "Area effects: normal Q-Q plot"]),
        (lambda: unit_fit(method="synthetic"), ["takes no account of what sets an area apart"]),
        (lambda: unit_fit(method="survey_regression"), ["corrected by the residuals"]),
        (lambda: sa.aggregate(unit_fit()), ["each respondent's value", "combined into"]),
        (lambda: sa.benchmark(unit_fit(), 1e4), ["each respondent's value", "(benchmarking)", "Influence"]),
        (lambda: area_fit(method="bayes"), ["combines each direct estimate", "Prior and posterior"]),
        (lambda: area_fit(method=sa.Robust()), ["Outlying areas"]),
        (panel_fit, ["other periods", "All areas over time"]),
        (joint_fit, ["modelled together", "estimates of y range", "estimates of z range"]),
    ],
)
def test_the_method_is_that_of_the_result(page, make, phrases):
    text = words(page(make()))
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_a_change_is_judged_by_its_interval(page):
    change = sa.change(panel_fit(), 2018, 2021)
    text = words(page(change, shapes=squares(change.estimates.index)))
    assert "Estimates of change in y from 2018 to 2021" in text
    assert f"shows a rise in {(change.estimates['lower'] > 0).sum()} areas" in text
    assert "CV" not in text


def test_direct_estimates_serve_the_indicators_that_they_have(page):
    sample = households()
    fit = sa.ebp("income ~ x", sample, sample, area="district", threshold=6000, transform="log", mse=None)
    with pytest.warns(sa.SmallAreaWarning, match="line is 6,000 in the fit and 5,000 in direct="):
        written = page(fit, direct=direct(indicators=["head_count", "gini"], threshold=5000))
    compared = table(written).query("Direct != ''")["Indicator"]
    assert compared.tolist() == ["poverty rate by income"] * 12
    assert "not comparable" in words(written)
    assert "not comparable" not in words(page(fit, direct=direct(indicators="head_count", threshold=6000)))
    with pytest.raises(sa.InputError, match="none of these but 'gini'"):
        page(fit, direct=direct(indicators="gini"))


def test_the_method_outlasts_aggregation_and_a_part_is_not_spatial(page):
    whole = sa.aggregate(tool_fits.fit("space_time"), "region", sizes="population")
    said = words(page(sa.change(whole, 2020, 2023)))
    assert "from its neighbours" in said and "other periods" in said
    said = words(page(joint_fit()[joint_fit().estimates.index[0][0]]))
    assert "modelled together" in said and "neighbours" not in said


def test_a_result_without_a_model_has_no_checks(page):
    for result in (tool_fits.fit("greg"), sa.aggregate(tool_fits.fit("bayes"), "region", sizes="population")):
        assert "sa.diagnose" not in words(page(result))


def test_a_sample_without_a_case_still_has_its_interval(page):
    none = sa.direct("y", sa.Survey(pd.DataFrame({"y": np.zeros(40), "w": 10.0}), weights="w"))
    assert f"interval from 0.0% to {none.estimates['upper'].iloc[0]:.1%}" in words(page(none))
    shares = sa.direct("poor", tool_fits.survey(), area="district")
    table = shares.estimates
    unsettled = table["lower"].le(table["estimate"].median()) & table["upper"].ge(table["estimate"].median())
    assert table["cv"].isna().any() and f"For the other {unsettled.sum()} " in words(page(shares))


def test_the_call_of_given_direct_estimates_is_shown(page):
    assert "sa.direct(" in words(page(tool_fits.fit("nested"), direct=tool_fits.fit("direct")))


def test_the_label_comes_from_the_user_or_from_the_file(page, tmp_path):
    households().to_stata(
        tmp_path / "h.dta", variable_labels={"income": "yearly <income>"}, write_index=False
    )
    survey = sa.Survey(tmp_path / "h.dta", weights="w")
    one = sa.direct("income", survey, area="district")
    assert "Estimates of yearly &lt;income&gt;" in page(one)
    assert "Estimates of yearly <income>" in words(page(sa.aggregate(one, sizes="n")))
    text = words(page(one, label="pay"))
    assert "The estimates of pay range" in text and "yearly" not in text
    several = sa.direct("income", survey, area="district", indicators=["mean", "gini"])
    text = words(page(several, label="pay"))
    assert "of mean pay range" in text and "of Gini coefficient of pay range" in text
    text = words(page(several, label={"gini": "inequality"}))
    assert "of mean yearly <income> range" in text and "of inequality range" in text
    assert "Estimates of inequality" in page(several["gini"], label="inequality")
    with pytest.raises(sa.InputError, match="'mean' and 'gini'"):
        page(several, label={"Gini": "inequality"})
    with pd.read_stata(sa.export(one, tmp_path / "a.dta", label="pay"), iterator=True) as back:
        assert back.variable_labels()["estimate"] == "The estimate of pay"


def test_levels_lines_and_covariates_are_shown(page):
    result = tool_fits.fit("ranked")
    text, north = words(page(result)), result.at("region")["head_count[low]"].estimates.loc["North"]
    assert f"North poverty rate by income (line: low) {north['estimate']:.1%} {north['lower']:.1%}" in text
    assert "Error coefficients" in text and "None differs by enough to matter" in text
    assert "Estimates of poverty (income)" in text
    assert "The poverty line is 700." in text and "The poverty line is 1,000." in text
    assert "difference, in SDs" in text and "False" not in text.partition("To reproduce")[0]
    census = tool_fits.country().census.eval("education = education + 3")
    other = sa.ebp("income ~ education", tool_fits.country().sample, census, area="district", mse=None)
    assert "The survey and the census differ in 'education'" in words(page(other))
    assert "share with status = seeking" in words(page(tool_fits.fit("categories")))


def test_areas_with_value_labels_meet_their_codes_in_shapes_and_sizes(page, tmp_path):
    country = tool_fits.country()
    codes = {name: 101 + k for k, name in enumerate(country.truth.index)}
    labels = {"district": {code: name for name, code in codes.items()}}
    for name in ("sample", "census"):
        table = getattr(country, name).assign(district=lambda t: t["district"].map(codes))
        table.to_stata(tmp_path / f"{name}.dta", write_index=False, value_labels=labels)
    made = sa.nested_error(
        "income ~ 1", tmp_path / "sample.dta", area="district", census=tmp_path / "census.dta"
    )
    features = [
        {**one, "properties": {"code": codes[one["properties"]["district"]]}}
        for one in country.shapes["features"]
    ]
    for result in (made, sa.load(sa.save(made, tmp_path / "a.sae"))):
        assert fills(page(result, shapes={"features": features})) == fills(page(made, shapes=country.shapes))
        by_code = sa.aggregate(result, sizes=tool_fits.sizes().rename(codes))
        assert by_code.estimates["estimate"].item() == pytest.approx(
            sa.aggregate(made).estimates["estimate"].item()
        )
