"""Calibrated weights, and variances that know of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from survey_samples import MARGINS, STAGES, TARGETS, staged_records, with_jackknife

import smallarea as sa

TABLE = staged_records()
SURVEY = sa.Survey(TABLE, **STAGES)
METHODS = [("linear", None), ("raking", None), ("logit", (0.8, 1.3)), ("linear", (0.82, 1.2))]


def said(fit, *words):
    return any(all(word in note for word in words) for note in fit.notes)


@pytest.mark.parametrize(("method", "bounds"), METHODS)
def test_weights_meet_the_targets_whatever_the_units_and_the_order(method, bounds):
    before = SURVEY.weights
    w = SURVEY.calibrate(TARGETS, method=method, bounds=bounds).weights
    for name, counts in MARGINS.items():
        assert_allclose(w.groupby(TABLE[name]).sum()[list(counts)], list(counts.values()), rtol=1e-10)
    assert_allclose(w @ TABLE.hours, TARGETS["hours"], rtol=1e-10)
    assert (w / before).round(12).between(*bounds or (0, 9)).all() and SURVEY.weights.equals(before)
    moved = TABLE.assign(hours=1e-9 * (TABLE.hours + 1e6)).sample(frac=1, random_state=0)
    targets = {"hours": 1e-9 * (TARGETS["hours"] + 1050e6), **MARGINS}
    other = sa.Survey(moved, **STAGES).calibrate(targets, method=method, bounds=bounds)
    assert_allclose(other.weights.sort_index(), w, rtol=1e-7)


def test_raking_is_iterative_proportional_fitting_even_from_far_away():
    w = pd.Series(1.0, TABLE.index)
    for name, counts in list(MARGINS.items()) * 200:
        w *= TABLE[name].map(counts) * 1e6 / w.groupby(TABLE[name]).transform("sum")
    targets = {name: pd.Series(counts) * 1e6 for name, counts in MARGINS.items()}
    assert_allclose(sa.Survey(TABLE).calibrate(targets, method="raking").weights, w)


def test_crossed_columns_and_rows_without_a_weight():
    table = TABLE.assign(w=TABLE.w.mask(TABLE.index == 0), sex=TABLE.sex.mask(TABLE.index == 0))
    counts = table.groupby(["sex", "home"]).size() * 12
    w = sa.Survey(table, weights="w").calibrate({("sex", "home"): counts}).weights
    assert np.isnan(w[0])
    assert_allclose(w.groupby([table.sex, table.home]).sum(), counts)


def test_a_second_calibration_is_linearised_by_its_derivative():
    table = TABLE.assign(psu=TABLE.school % 5)

    def fits(w):
        design = sa.Survey(table.assign(w=w * 1050 / table.w.sum()), weights="w", clusters="psu")
        design = design.calibrate({"sex": MARGINS["sex"]}).calibrate({"home": MARGINS["home"]})
        means = pd.DataFrame({"area": list("ABCD"), "hours": [6.0, 6.2, 5.9, 6.1]})
        both = (
            sa.direct("score", design, area="area"),
            sa.greg("score ~ hours", design, area="area", means=means),
        )
        return pd.concat([fit.estimates for fit in both])

    steps = [1e-5 * table.w * (table.psu == k) for k in range(5)]
    totals = [(fits(table.w + step).estimate - fits(table.w - step).estimate) / 2e-5 for step in steps]
    assert_allclose(fits(table.w).mse, 5 * np.var(totals, axis=0, ddof=1), rtol=1e-5)


@pytest.mark.parametrize("variance", ["linearization", sa.Bootstrap(20)])
def test_what_was_calibrated_to_has_no_error(variance):
    design = SURVEY.calibrate(TARGETS, method="raking")
    fit = sa.direct(["sex", "hours", "score"], design, variance=variance)
    assert (fit.estimates.mse == 0).tolist() == [True, True, True, False]
    assert said(fit, "calibration fixes 'hours'")


def test_the_size_of_a_post_stratum_is_exact():
    design = sa.Survey(TABLE.assign(one=1), **STAGES).calibrate(MARGINS)
    found = sa.direct("one", design, area="sex", indicators="total").estimates
    assert_allclose(found[["lower", "upper"]], [[490, 490], [560, 560]])


def test_an_area_that_no_replicate_splits_is_not_taken_for_exact():
    table, names, scales = with_jackknife(TABLE.rename(columns={"school": "psu"}))
    table["area"] = table.area.mask((table.stratum == 2) & (table.psu == 0), "hamlet")
    design = sa.Survey(table, weights="w", replicates=names, replicate_scale=scales)
    fit = sa.direct("score", design.calibrate({"stratum": {0: 300, 1: 400, 2: 600}}), area="area")
    assert fit.estimates.mse.isna().tolist() == [False] * 4 + [True] and not said(fit, "fixes")


def test_targets_by_the_codes_of_a_labelled_column(tmp_path):
    TABLE.astype({"home": "category"}).to_stata(tmp_path / "a.dta", write_index=False)
    design = sa.Survey(tmp_path / "a.dta", **STAGES).calibrate({"home": {0: 360, 1: 290, 2: 400}})
    assert_allclose(design.weights, SURVEY.calibrate({"home": MARGINS["home"]}).weights)


def test_the_bootstrap_of_a_calibrated_sample_does_not_follow_the_rows():
    def mse(table):
        design = sa.Survey(table, weights="w").calibrate(MARGINS, method="raking")
        options = {"where": "hours > 5", "variance": sa.Bootstrap(10)}
        return sa.direct("score > 55", design, area="area", **options).estimates.mse

    table = TABLE.assign(w=8.0)
    assert_allclose(mse(table), mse(table[::-1]))


def test_replicates_that_lose_a_category_are_reported():
    table = TABLE.assign(rare=(TABLE.stratum == 2) & (TABLE.school == 0))
    design = sa.Survey(table, **STAGES | {"population_size": None}, weights="w")
    fit = sa.direct("score", design.calibrate({"rare": {True: 80, False: 1300}}), variance=sa.Bootstrap(20))
    assert said(fit, "of 20 replicates cannot meet") and 0 < fit.estimates.se.item() < 3


def test_negative_weights_serve_means_only():
    design = SURVEY.calibrate({**MARGINS, "hours": 9500})
    fit = sa.direct("score", design, area="area")
    w = design.weights
    assert w.min() < 0 and said(fit, "negative") and (fit.estimates.n_eff > 0).all()
    assert_allclose(
        fit.estimates.estimate, (w * TABLE.score).groupby(TABLE.area).sum() / w.groupby(TABLE.area).sum()
    )
    with pytest.raises(sa.InputError, match="negative, and 'median'"):
        sa.direct("score", design, indicators="median")


def test_too_few_rows_for_the_targets_are_reported():
    assert "fewer than 20 rows" in sa.Survey(TABLE[:100], weights="w").calibrate(TARGETS).summary()
    assert "fewer than" not in SURVEY.calibrate(TARGETS).summary()


def test_the_summary():
    text = SURVEY.calibrate(TARGETS, method="logit", bounds=(0.8, 1.3)).summary()
    for words in ("20 (school), 4 to 9 in each stratum", "Stage 3", "logit within 0.8 to 1.3", "1,050"):
        assert words in text
    plain = sa.Survey(TABLE, strata="stratum", clusters="school", weights="w").summary()
    assert "Degrees of freedom  17" in plain
    assert f"{len(TABLE) * (TABLE.w**2).sum() / TABLE.w.sum() ** 2:.3f}" in plain


@pytest.mark.parametrize(
    ("targets", "options", "message"),
    [
        ({**MARGINS, "sex": {"f": 490, "m": 561}}, {}, "disagree.*'sex' to 1,051, 'home' to 1,050"),
        ({"sex": {"f": 490, "m": 550, "x": 10}}, {}, "No row with a weight has 'sex' = 'x'"),
        ({"sex": {"f": 490, "male": 560}}, {}, "not in the targets of 'sex': 'm'"),
        ({"sex": {"f": 490, "m": 0}}, {}, "not positive in 'm'"),
        ({"sex": {"f": 490, "m": np.nan}}, {}, "missing in 'm'"),
        ({"sex": 490}, {}, "should hold numbers"),
        ({"sexes": {"f": 1}}, {}, "Did you mean 'sex'"),
        ({"hours": "many"}, {}, "target of 'hours'"),
        ([490, 560], {}, "map columns"),
        ({**MARGINS, "is_f": 500}, {}, "contradict each other.*'(is_f|sex)'"),
        (MARGINS, {"bounds": (0.9, 1.14)}, "target of 'sex' = 'f' cannot be met with.*Widen bounds"),
        (
            {**MARGINS, "hours": 7400},
            {"method": "logit", "bounds": (0.7, 1.4)},
            "'hours'.* beside the others",
        ),
        ({**MARGINS, "hours": 64000}, {"method": "raking"}, "'hours'.*cannot be met"),
        (MARGINS, {"method": "logit"}, "needs bounds"),
        (MARGINS, {"bounds": (5, 20)}, "both sides of 1"),
        (MARGINS, {"bounds": 2}, "least and the greatest"),
        (MARGINS, {"method": "rake"}, "not known"),
    ],
)
def test_targets_that_cannot_be_met(targets, options, message):
    with pytest.raises(sa.InputError, match=message):
        sa.Survey(TABLE.assign(is_f=TABLE.sex == "f"), **STAGES).calibrate(targets, **options)


def test_weights_are_on_the_index_of_the_users_frame():
    table = TABLE.set_axis(pd.Index(TABLE.index[::-1], name="person"))
    counts = table.groupby(["sex", "home"]).size() * 12
    weights = sa.Survey(table, weights="w").calibrate({sa.Key("sex", "home"): counts}).weights
    assert_allclose(weights.groupby([table.sex, table.home]).sum(), counts)


def test_the_total_of_the_last_calibration_has_no_error():
    twice = SURVEY.calibrate({"sex": MARGINS["sex"]}).calibrate({"hours": 6400})
    assert sa.direct("hours", twice, indicators="total").estimates.mse.item() == 0
