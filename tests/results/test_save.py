"""`sa.save` and `sa.load`: what a file keeps, what it must not hold, and what happens to a bad one."""

import datetime
import html
import io
import json
import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from tool_fits import BUILDERS, area_model, areas, country, fit, regions, sizes, survey, unit_model

import smallarea as sa
from smallarea.base import limits
from smallarea.cli.main import cli
from smallarea.results.result import contents


def trip(result, folder, **options):
    return sa.load(sa.save(result, folder / "a.sae", **options))


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, change):
    held = members(path)
    held |= change(held)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in held.items():
            archive.writestr(name, data)


def replacing(old, new):
    def change(held):
        assert old in held["result.json"]
        return {"result.json": held["result.json"].replace(old, new)}

    return change


def numbers_in(path):
    """Every array and table of a file, read without smallarea."""
    for name, data in members(path).items():
        if name.endswith(".npy"):
            yield np.load(io.BytesIO(data), allow_pickle=False)
        elif name.endswith(".parquet"):
            yield pd.read_parquet(io.BytesIO(data)).select_dtypes("number").to_numpy(float)
        else:
            assert name == "result.json"


@pytest.mark.parametrize("name", BUILDERS)
def test_every_result_comes_back_without_its_records(name, tmp_path):
    before, after = fit(name), trip(fit(name), tmp_path)
    assert_frame_equal(after.estimates, before.estimates)
    assert (str(after.summary()), after.notes) == (str(before.summary()), before.notes)
    assert after.tables.keys() == before.tables.keys()
    if before.mse_method:
        for part in contents(before).part_names[:1] or [None]:
            one, other = (result if part is None else result[part] for result in (before, after))
            assert_allclose(
                other.covariance(), one.covariance(), rtol=1e-7, atol=1e-9 * one.estimates["mse"].max()
            )
            assert_allclose(sa.draws(other, 5), sa.draws(one, 5), rtol=1e-6)
    incomes = country().sample["income"].to_numpy()
    for array in numbers_in(tmp_path / "a.sae"):
        assert len(incomes) not in array.shape
        assert np.isin(incomes, array).sum() < 5
    text = members(tmp_path / "a.sae")["result.json"].decode()
    assert "smallarea" not in text and json.loads(text)["format"] == 2


@pytest.mark.parametrize(
    "name", ["arcsin", "spatial", "multivariate", "bayes", "nested", "ebp", "benchmarked"]
)
def test_with_its_records_a_model_can_be_checked_again(name, tmp_path):
    before, after = fit(name), trip(fit(name), tmp_path, records=True)
    assert_allclose(after.residuals, before.residuals)
    assert_allclose(sa.criteria(after), sa.criteria(before))
    assert sa.cross_validate(after, folds=2).score == pytest.approx(sa.cross_validate(before, folds=2).score)


@pytest.mark.parametrize("tool", [sa.criteria, sa.diagnose, sa.cross_validate, sa.select, sa.unit_weights])
def test_a_tool_says_that_it_needs_the_records(tool, tmp_path):
    with pytest.raises(sa.InputError, match="records=True"):
        tool(trip(fit("nested"), tmp_path))


def test_results_that_tools_made_keep_no_records_either(tmp_path):
    benchmarked = sa.benchmark(fit("nested"), 1700)
    for made in (benchmarked, sa.aggregate(benchmarked, by=regions()), sa.select(fit("nested"))):
        after = trip(made, tmp_path)
        assert after.residuals is None and after.fitted is None
        assert not any(len(country().sample) in array.shape for array in numbers_in(tmp_path / "a.sae"))
        assert_allclose(after.covariance(), made.covariance())
        assert "Findings" in sa.report(after, tmp_path / "a.html").read_text(encoding="utf-8").title()


def test_the_report_keeps_the_checks_without_their_charts_or_any_unit(tmp_path):
    before = sa.benchmark(fit("nested"), 1700)
    live, stored = (
        html.unescape(sa.report(one, tmp_path / "a.html").read_text(encoding="utf-8"))
        for one in (before, trip(trip(before, tmp_path), tmp_path))
    )
    found = sa.diagnose(before)
    assert {"skewness", "outliers"} <= {one.topic for one in found.findings}
    kept = [f"raise {len(found.findings)} points", str(found.findings[0]), "test for area effects"]
    assert all(text in live and text in stored for text in kept)
    assert all(text in live and text not in stored for text in ("at index", "Q-Q plot"))
    assert "outlying units" in stored and b"at index" not in members(tmp_path / "a.sae")["result.json"]


def test_a_loaded_result_is_saved_again_as_it_was(tmp_path):
    first = sa.save(fit("spatial"), tmp_path / "first.sae")
    assert sa.save(sa.load(first), tmp_path / "second.sae").read_bytes() == first.read_bytes()
    assert_frame_equal(pickle.loads(pickle.dumps(sa.load(first))).estimates, fit("spatial").estimates)


@pytest.mark.parametrize(
    "labels",
    [
        lambda n: [f"{k:05}" for k in range(n)],
        lambda n: ["NA", "null", *range(n - 2)],
        lambda n: pd.Categorical(np.arange(n)[::-1], ordered=True),
        lambda n: pd.date_range("2020", periods=n, tz="Europe/Vienna"),
        lambda n: pd.period_range("2020Q1", periods=n),
        lambda n: [datetime.date(2020, 1, 1) + datetime.timedelta(k) for k in range(n)],
        lambda n: np.arange(n) / 2,
    ],
)
def test_labels_and_columns_of_any_type_are_kept(labels, tmp_path):
    table = areas()
    count = len(table)
    table = table.assign(
        district=labels(count),
        mixed=[1, "a", None, 2.5] * (count // 4),
        counts=pd.array([1, None] * (count // 2), dtype="Int64"),
        bands=pd.cut(table["benefits"], 3),
    )
    table[7] = 1.0
    before = area_model(table)
    after = trip(before, tmp_path)
    assert_frame_equal(after.estimates, before.estimates, check_freq=False)
    assert_frame_equal(contents(after).area_table, contents(before).area_table, check_freq=False)


def test_a_key_of_two_columns_is_kept(tmp_path):
    key = sa.Key("region", "district")
    before = sa.fay_herriot("income ~ benefits", areas(), area=key, variance="income_variance")
    after = trip(before, tmp_path)
    assert_frame_equal(after.estimates, before.estimates)
    assert after.estimates.index.names == ["region", "district"]
    assert sa.cross_validate(after).score == pytest.approx(sa.cross_validate(before).score)


def test_an_export_to_a_stored_result_keeps_its_label(tmp_path):
    stored = sa.load(sa.export(fit("plain"), tmp_path / "a.sae", label="household wages"))
    assert "Estimates of household wages" in sa.report(stored, tmp_path / "a.html").read_text("utf-8")
    with pytest.raises(sa.InputError, match="no cv_limit="):
        sa.export(fit("plain"), tmp_path / "a.sae", cv_limit=0.3)


def test_a_function_is_not_stored_and_the_rest_is(tmp_path):
    before = area_model(method=sa.Bayes(prior=lambda variance: 1 / (1 + variance / 1e5)))
    with pytest.warns(sa.SmallAreaWarning, match="Python function"):
        after = trip(before, tmp_path)
    assert_allclose(
        sa.aggregate(after, sizes=sizes()).estimates["mse"],
        sa.aggregate(before, sizes=sizes()).estimates["mse"],
    )
    with pytest.raises(sa.InputError, match="Python function"):
        sa.cross_validate(after)
    assert sa.cross_validate(pickle.loads(pickle.dumps(before)), folds=2).score > 0


@pytest.mark.parametrize("model", [area_model, unit_model])
def test_a_stored_formula_runs_no_code(model, tmp_path):
    area_level = model is area_model
    before = model(formula=f"income ~ np.cbrt({'benefits' if area_level else 'members'})")
    after = trip(before, tmp_path, records=True)
    assert_frame_equal(after.estimates, before.estimates)
    with pytest.raises(sa.InputError, match=r"may run no code.*cbrt"):
        sa.cross_validate(after)


def test_saving_warns_of_estimates_that_reveal_a_row(tmp_path):
    sample = country().sample
    first = sample["district"].iloc[0]
    few = pd.concat([sample[sample["district"] == first].head(2), sample[sample["district"] != first]])
    direct = sa.direct("income", sa.Survey(few, weights="weight"), area="district")
    years = few.assign(year=np.arange(len(few)) % 2)
    panel = sa.direct("income", sa.Survey(years, weights="weight"), area=["district", "year"])
    bayes = sa.nested_error("income ~ 1", few, area="district", census=country().census, method="bayes")
    for result in (direct, bayes, sa.change(panel, 0, 1), sa.aggregate(bayes, regions())):
        with pytest.warns(sa.SmallAreaWarning, match=f"{first}' rests on one or two rows"):
            sa.save(result, tmp_path / "a.sae")
    plenty = sa.direct("income", survey(), area="district")
    with warnings.catch_warnings(action="error"):
        sa.save(plenty, tmp_path / "a.sae")


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (replacing(b'"format": 2', b'"format": 3'), "later smallarea.*format 3"),
        (replacing(b'"factored"', b'"folded"'), "later smallarea.*'folded'"),
        (replacing(b'"costly"', b'"cheap"'), "later smallarea.*'cheap'"),
        (lambda held: {"result.json": b"[]"}, "damaged"),
        (lambda held: {name: data[:-9] for name, data in held.items() if name.endswith(".npy")}, "damaged"),
        (lambda held: {name: b"PAR1" for name in held if name.endswith(".parquet")}, "damaged"),
    ],
)
def test_a_changed_file_is_refused_by_name(change, says, tmp_path):
    rewrite(sa.save(fit("plain"), tmp_path / "mine.sae"), change)
    with pytest.raises(sa.InputError, match=f"mine.sae.*{says}"):
        sa.load(tmp_path / "mine.sae")


def test_other_files_are_refused_by_name(tmp_path, monkeypatch):
    whole = sa.save(fit("plain"), tmp_path / "whole.sae").read_bytes()
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    others = {
        "damaged": [whole[:-30], flipped],
        "a pickle": [pickle.dumps(fit("plain"))],
        "not a stored": [b"", b"a,b"],
    }
    for says, files in others.items():
        for data in files:
            (tmp_path / "odd.sae").write_bytes(data)
            with pytest.raises(sa.InputError, match=f"odd.sae.* is {says}"):
                sa.load(tmp_path / "odd.sae")
    monkeypatch.setattr(limits, "EXPANDED_BYTES", 1000)
    with pytest.raises(sa.InputError, match=r"limit of 1,000.*whole\.sae"):
        sa.load(tmp_path / "whole.sae")


def test_a_file_names_no_folder_of_its_maker(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    areas().to_csv("areas.csv", index=False)
    text = members(sa.save(sa.benchmark(area_model("areas.csv"), 1700, sizes="population"), "a.sae"))[
        "result.json"
    ]
    assert b"areas.csv" in text and tmp_path.name.encode() not in text


def test_a_failed_save_leaves_the_earlier_file_and_the_inputs(tmp_path, monkeypatch):
    areas().to_csv(tmp_path / "areas.csv", index=False)
    result = area_model(tmp_path / "areas.csv")
    with pytest.raises(sa.InputError, match="overwrite an input"):
        sa.save(result, tmp_path / "areas.csv")
    earlier = sa.save(result, tmp_path / "a.sae").read_bytes()
    monkeypatch.setattr("smallarea.results.storage.archive.member_of", lambda leaf: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        sa.save(fit("log"), tmp_path / "a.sae")
    assert (tmp_path / "a.sae").read_bytes() == earlier
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.sae", "areas.csv"]


def test_commands_store_a_result_and_report_from_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    country().sample.to_csv("survey.csv", index=False)
    (tmp_path / "map.geojson").write_text(json.dumps(country().shapes))

    def run(line):
        return CliRunner().invoke(cli, line.split())

    model = "nested-error survey.csv --formula income~1 --area district -q"
    assert (
        run(f"{model} -o a.sae --label wages").exit_code == run(f"{model} -o b.sae --records").exit_code == 0
    )
    assert sa.load("a.sae").residuals is None and len(sa.load("b.sae").residuals) == len(country().sample)
    assert "no effect" in run(f"{model} -o a.csv --records").output
    assert run("report a.sae --shapes map.geojson").exit_code == 0
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert 'id="map-figure"' in page and "wages" in page
    assert run("report a.sae -o a.csv").exit_code == 0
    assert_allclose(sa.read_table("a.csv")["estimate"], sa.load("a.sae").estimates["estimate"])
    for line, says in {
        "report survey.csv": "not a stored",
        "report a.sae -o a.sae": "overwrite an input",
    }.items():
        assert (run(line).exit_code, says in run(line).output) == (2, True)
