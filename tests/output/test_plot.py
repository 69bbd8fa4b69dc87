import io

import numpy as np
import pandas as pd
import pytest
import tool_fits
from made_up import area_fit, area_table, direct, households, squares
from numpy.testing import assert_allclose, assert_array_equal

import smallarea as sa
from smallarea.output.colours import NO_VALUE

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return area_fit(12)


@pytest.fixture(scope="module")
def shapes(fit):
    return squares(["Lake", *fit.estimates.index[::-1]], origin=(1000, 1000))


def markers(axes):
    return [line.get_xydata() for line in axes.lines if line.get_linestyle() == "None"]


def by_name(axes, points):
    """The values of a chart that names the areas down its side."""
    names = [label.get_text() for label in axes.get_yticklabels()]
    return pd.Series({names[round(y)]: x for x, y in points}).dropna().sort_index()


def colours_by_square(axes, shapes):
    """The colour at the middle of each square, which is found from its place alone."""
    (drawn,) = axes.collections
    middles = np.array([np.mean(f["geometry"]["coordinates"][0][:4], axis=0) for f in shapes["features"]])
    points = (middles - 1000) * (axes.get_xlim()[1] - 20) / 4
    paths = [next(k for k, path in enumerate(drawn.get_paths()) if path.contains_point(p)) for p in points]
    return {
        f["properties"]["name"]: drawn.get_facecolor()[k]
        for f, k in zip(shapes["features"], paths, strict=True)
    }


def scale_of(figure):
    return figure.axes[-1]._colorbar


def test_compare_shows_each_sampled_area(fit):
    scatter, listed = sa.plot.compare(fit).axes
    sampled = fit.estimates.dropna(subset="direct")
    assert_array_equal(markers(scatter)[0], sampled[["direct", "estimate"]])
    for points, column in zip(markers(listed), ["direct", "estimate"], strict=True):
        assert_array_equal(by_name(listed, points), sampled[column].sort_index())


def test_precision_shows_before_and_after(fit):
    cv, mse = sa.plot.precision(fit, cv_limit=0.15).axes
    table = fit.estimates.sort_index()
    before, after, unsampled = (by_name(cv, points) for points in markers(cv))
    assert_allclose(before, (table["direct_variance"] ** 0.5 / table["direct"]).dropna())
    assert_array_equal(pd.concat([after, unsampled]).sort_index(), table["cv"])
    assert list(unsampled.index) == ["Area 11", "Area 12"]
    assert cv.lines[-1].get_xdata()[0] == 0.15
    assert_array_equal(by_name(mse, markers(mse)[0]), table["direct_variance"].dropna())


def test_intervals_match_results_by_label(fit):
    table = area_table(14).iloc[:1:-1].assign(district=lambda t: t["district"].str.upper())
    other = sa.fay_herriot("y ~ 1", table, area="district", variance="variance")
    (axes,) = sa.plot.intervals({"one": fit, "_other": other}).axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["one", "_other"]
    second = by_name(axes, markers(axes)[1]).rename(str.upper).sort_index()
    assert_array_equal(second, other.estimates["estimate"].sort_index())
    strokes = axes.lines[0].get_xydata().reshape(-1, 3, 2)
    for end, column in enumerate(["lower", "upper"]):
        assert_array_equal(by_name(axes, strokes[:, end]), fit.estimates[column].sort_index())
    assert len(sa.plot.intervals(fit, areas=["Area 2", "Area 5"]).axes[0].get_yticks()) == 2


def test_many_areas_are_thinned_in_the_open():
    many = area_fit(3000)
    (axes,) = sa.plot.intervals(many).axes
    assert "160 of 3,000 shown" in axes.get_xlabel()
    shown = np.concatenate(markers(axes))[:, 1]
    assert [np.nanmin(shown), np.nanmax(shown)] == many.estimates["estimate"].agg(["min", "max"]).tolist()
    assert sa.plot.pairwise(many).axes[0].images[0].get_array().shape == (300, 300)


def test_pairwise_runs_from_the_highest(fit):
    order = fit.estimates["estimate"].sort_values(ascending=False).index
    axes = sa.plot.pairwise(fit).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == list(order)
    assert_allclose(axes.images[0].get_array().filled(np.nan), sa.pairwise(fit).loc[order, order])


@pytest.mark.parametrize("options", [{}, {"value": "cv"}, {"threshold": 20}, {"limits": (18, 22)}])
def test_each_shape_has_the_colour_of_its_own_value(fit, shapes, options):
    figure = sa.plot.map(fit, shapes, **options)
    values = (
        sa.exceedance(fit, 20) if "threshold" in options else fit.estimates[options.get("value", "estimate")]
    )
    seen, scale = colours_by_square(figure.axes[0], shapes), scale_of(figure)
    assert_allclose([seen[area] for area in values.index], scale.mappable.to_rgba(values.to_numpy()))
    assert matplotlib.colors.to_hex(seen["Lake"]) == NO_VALUE
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["No sample", "No value"]
    if "limits" in options:
        assert (scale.vmin, scale.vmax, scale.extend) == (18, 22, "both")


def test_several_maps_share_one_scale(fit, shapes):
    table = area_table(12).assign(y=lambda t: t["y"] + 10)
    higher = sa.fay_herriot("y ~ x", table[::-1], area="district", variance="variance")
    figure = sa.plot.map([fit, higher], shapes)
    scale = scale_of(figure)
    assert (scale.vmin, scale.vmax) == (fit.estimates["estimate"].min(), higher.estimates["estimate"].max())
    expected = scale.mappable.to_rgba(higher.estimates.loc["Area 3", "estimate"])
    assert_allclose(colours_by_square(figure.axes[1], shapes)["Area 3"], expected)


def test_series_keep_the_gaps_between_periods():
    panel = direct(["district", "year"])
    (axes,) = sa.plot.series(panel, areas="Area 4").axes
    x, y = markers(axes)[0].T
    assert_array_equal(y, panel.estimates.loc["Area 4", "estimate"])
    assert np.diff(x)[1] == 3 * np.diff(x)[0]
    assert len(sa.plot.series(panel).axes) == 12


def test_time_chooses_the_period():
    panel = direct(["district", "year"])
    for time, year in ((None, 2022), ("2019", 2019)):
        (axes,) = sa.plot.intervals(panel, time=time).axes
        assert_array_equal(by_name(axes, markers(axes)[0]), panel.estimates["estimate"].xs(year, level=1))
        assert axes.get_xlabel() == f"income, {year}"
    assert sa.plot.pairwise(panel, time=2018).axes[0].images[0].get_array().shape == (12, 12)


def test_weights_mark_the_areas_own_units():
    sample = households()
    unit_fit = sa.nested_error("income ~ x", sample, area="district", census=pd.concat([sample] * 3))
    own = markers(sa.plot.weights(unit_fit, "Area 2").axes[0])[1][:, 1]
    assert_array_equal(own, sa.unit_weights(unit_fit, "Area 2")[sample["district"] == "Area 2"].nlargest(30))
    assert sa.plot.weights(unit_fit, total=True).axes[1].lines[-1].get_ydata()[-1] == pytest.approx(1080)


def test_weights_of_greg_mark_the_areas_own_units():
    sample = households().assign(w=3.0)
    greg = sa.greg(
        "income ~ x", sa.Survey(sample, weights="w"), area="district", census=pd.concat([sample] * 3)
    )
    own = markers(sa.plot.weights(greg, "Area 2").axes[0])[1][:, 1]
    assert_array_equal(own, sa.unit_weights(greg, "Area 2")[sample["district"] == "Area 2"].nlargest(30))


def test_dollar_signs_are_not_mathematics():
    label = r"$\nosuch{$ 5"
    table = area_table([label, *"abcdefgh"]).rename(columns={"y": "$a^$"})
    fit = sa.fay_herriot("`$a^$` ~ x", table, area="district", variance="variance")
    figures = [
        sa.plot.intervals({label: fit}),
        sa.plot.pairwise(fit),
        sa.plot.map({label: fit}, squares(table["district"])),
    ]
    for figure in figures:
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(picture := io.StringIO(), format="svg")
        assert f">{label}<" in picture.getvalue()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit, shapes: sa.plot.compare(direct()), "no direct estimates"),
        (lambda fit, shapes: sa.plot.compare(fit, time=2020), "has no periods"),
        (lambda fit, shapes: sa.plot.precision(area_fit(mse=None)), "needs the MSE"),
        (lambda fit, shapes: sa.plot.intervals(direct(indicators=["mean", "gini"])), r"as in fit\['mean'\]"),
        (lambda fit, shapes: sa.plot.intervals([fit, area_fit(level=0.9)]), "different levels"),
        (lambda fit, shapes: sa.plot.intervals([fit, area_fit(list("abcdefgh"))]), "no area in common"),
        (lambda fit, shapes: sa.plot.intervals(fit, areas=["Aera 1"]), "Nearest matches"),
        (lambda fit, shapes: sa.plot.intervals(direct(["district", "year"]), time=2020), "is not a period"),
        (lambda fit, shapes: sa.plot.intervals(direct(None)), "by area"),
        (lambda fit, shapes: sa.plot.intervals(fit.estimates), "result of an estimator"),
        (lambda fit, shapes: sa.plot.series(fit), "with periods"),
        (lambda fit, shapes: sa.plot.posterior(fit), 'method="bayes"'),
        (lambda fit, shapes: sa.plot.likelihood(fit), "box_cox"),
        (lambda fit, shapes: sa.plot.map(fit, shapes, value="exceedance"), "go together"),
        (lambda fit, shapes: sa.plot.map(fit, shapes, value="cv", threshold=1), "go together"),
        (lambda fit, shapes: sa.plot.map(fit, shapes, value="estimates"), "Did you mean"),
        (lambda fit, shapes: sa.plot.map(fit, shapes, limits=(2, 1)), "above 2"),
    ],
)
def test_bad_requests_leave_no_figure(fit, shapes, draw, message):
    with pytest.raises(sa.InputError, match=message):
        draw(fit, shapes)
    assert not pyplot.get_fignums()


def test_diagnostics_show_the_standardised_residuals(fit):
    found, axes = sa.diagnose(fit), sa.plot.diagnostics(fit).axes
    residuals = found.standardized_residuals
    assert_allclose(markers(axes[0])[0][:, 1], np.sort((residuals - residuals.mean()) / residuals.std()))
    assert np.trapezoid(*axes[1].lines[0].get_xydata().T[::-1]) == pytest.approx(1, abs=0.01)
    assert_allclose(markers(axes[4])[0], np.column_stack([fit.estimates["synthetic"][:10], residuals]))
    assert_array_equal(by_name(axes[5], markers(axes[5])[0]), found.influence.sort_index())


def test_posterior_draws_the_fits_densities():
    bayes = area_fit(method="bayes")
    (axes,) = sa.plot.posterior(bayes).axes
    assert_array_equal(axes.lines[0].get_xydata(), bayes.tables["prior_posterior"][["value", "posterior"]])
    assert "improper" in axes.get_legend().get_texts()[1].get_text()


def test_the_likelihood_curve_agrees_with_the_likelihood_between_the_values_tried():
    sample = households()
    options = {"area": "district", "indicators": "head_count", "mse": None}
    free = sa.ebp("income ~ x", sample, sample, transform="box_cox", **options)
    x, y = sa.plot.likelihood(free).axes[0].lines[0].get_xydata().T
    x, y = x[np.isfinite(x)], y[np.isfinite(x)]

    def restricted(lam):
        """The REML log-likelihood of the scaled response, from dense matrices."""
        income, design = sample["income"].to_numpy(), np.column_stack([np.ones(len(sample)), sample["x"]])
        z = (income**lam - 1) / lam / np.exp(np.log(income).mean()) ** (lam - 1)
        held = sa.nested_error(
            "z ~ x", sample.assign(z=z), area="district", census=sample, mse=None
        ).parameters
        same = sample["district"].to_numpy()[:, None] == sample["district"].to_numpy()
        v = held["sigma2_e"] * np.eye(len(z)) + held["sigma2_u"] * same
        solved = np.linalg.solve(v, design)
        rest = z - design @ np.linalg.solve(design.T @ solved, solved.T @ z)
        logs = np.linalg.slogdet(v)[1] + np.linalg.slogdet(design.T @ solved)[1]
        return -(logs + rest @ np.linalg.solve(v, rest)) / 2

    best = free.parameters["lambda"]
    for lam in (best - 0.17, best + 0.21):
        assert np.interp(lam, x, y) == pytest.approx(restricted(lam) - restricted(best), rel=0.02)


def test_a_change_is_not_drawn_by_its_cv():
    change = sa.change(tool_fits.fit("panel"), 2020, 2023)
    (axes,) = sa.plot.precision(change).axes
    assert "Standard error" in axes.get_title("left")
    direct, model = (np.sort(line.get_xdata()) for line in axes.lines[:2])
    table = change.estimates
    assert_allclose(model, np.sort(table["se"].where(table["in_sample"])))
    assert_allclose(direct, np.sort(table["direct_variance"] ** 0.5))
    with pytest.raises(sa.InputError, match="threshold=0"):
        sa.plot.map(change, tool_fits.country().shapes, value="cv")


def test_direct_estimates_of_another_indicator_are_refused():
    with pytest.raises(sa.InputError, match="'total income', but the fit 'income'"):
        sa.plot.compare(tool_fits.fit("nested"), tool_fits.fit("direct_several")["total"])


def test_a_label_names_the_axis():
    assert sa.plot.intervals(area_fit(), label="cost in $").axes[0].get_xlabel() == r"cost in \$"
