"""`smallarea direct` gives what the library gives, and its file feeds `smallarea fay-herriot`."""

from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from survey_samples import area_figures, records, survey, with_jackknife

import smallarea as sa
from smallarea.cli.main import cli
from smallarea.inputs import tables

CODES = dict(zip("ABCDE", ["01", "02", "03", "04", "NA"], strict=True))
TABLE, NAMES, _ = with_jackknife(records().replace({"area": CODES}))
TABLE["poor"] = TABLE.poor.mask(TABLE.area == "01", 0)
FIGURES = area_figures().replace({"area": CODES})
SIZES = FIGURES.set_index("area").N
DESIGN = "direct survey.csv --weights w --strata stratum --clusters psu --area area -o out.csv"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.assign(N=TABLE.area.map(SIZES)).to_csv("survey.csv", index=False)
    FIGURES.to_csv("areas.csv", index=False)
    return lambda words: CliRunner().invoke(cli, words.split())


def check(outcome, fit, path="out.csv"):
    assert outcome.exit_code == 0, outcome.output
    written, expected = sa.read_table(path, labels=["area"]), fit.estimates.reset_index()
    keys = [name for name in ("area", "year", "indicator") if name in expected]
    written, expected = (table.set_index(keys).sort_index() for table in (written, expected))
    assert list(written.index) == list(expected.index)
    assert_allclose(written[["estimate", "mse"]], expected[["estimate", "mse"]], rtol=1e-9)


@pytest.mark.parametrize(
    ("flags", "design", "options"),
    [
        ("", {}, {}),
        ("--area year", {}, {"area": ["area", "year"]}),
        ("--population-size psus --indicators total", {"population_size": "psus"}, {"indicators": "total"}),
        (
            "--indicators head_count,gini --threshold 700",
            {},
            {"indicators": ["head_count", "gini"], "threshold": 700},
        ),
        ("--bootstrap 30 --seed 4", {}, {"variance": sa.Bootstrap(30), "seed": 4}),
        ("--replicates r_* --replicate-scale 0.875", {"replicates": NAMES, "replicate_scale": 0.875}, {}),
        ("--sizes areas.csv --size N --variance poisson", {}, {"sizes": SIZES, "variance": "poisson"}),
        ("--size N", {}, {"sizes": SIZES}),
    ],
)
def test_options(run, flags, design, options):
    expected = sa.direct("income", survey(TABLE, **design), **{"area": "area", **options})
    check(run(f"{DESIGN} -y income {flags}"), expected)


def test_greg(run):
    expected = sa.greg("income ~ x", survey(TABLE), area="area", means=FIGURES, size="N")
    check(run(f"{DESIGN} --formula income~x --means areas.csv --size N"), expected)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "dta"])
def test_the_file_feeds_a_model_with_its_repaired_variances(run, suffix):
    assert "All rows have the same value" in run(f"{DESIGN} -y poor -o direct.{suffix}").stderr
    expected = sa.fay_herriot("poor ~ x", sa.direct("poor", survey(TABLE), area="area"), covariates=FIGURES)
    check(
        run(f"fay-herriot direct.{suffix} --formula poor~x --covariates areas.csv -o fit.csv"),
        expected,
        "fit.csv",
    )
    assert expected.estimates.se["01"] > 0.01


def test_a_panel_and_one_of_several_indicators_feed_a_model(run):
    run(f"{DESIGN} -y income --area year --indicators mean,gini")
    direct = sa.direct("income", survey(TABLE), area=["area", "year"], indicators="gini")
    expected = sa.fay_herriot("gini ~ 1", direct, time=sa.Independent("year"))
    outcome = run("fay-herriot out.csv --formula gini~1 --time year --time-effects independent -o fit.csv")
    check(outcome, expected, "fit.csv")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "either --response"),
        ("-y incme", "Did you mean 'income'"),
        ("-y income --means areas.csv", "--means has no effect without --formula"),
        ("--formula income~x --indicators gini", "--indicators has no effect"),
        ("--formula income~open(x)", "open"),
        ("-y income --replicates 500", "give --bootstrap"),
        ("-y income --bootstrap 50 --variance poisson", "--bootstrap has no effect"),
        ("-y income --sizes areas.csv", "'N' and 'x'"),
        ("-y income --strata x", "--single-cluster adjust"),
    ],
)
def test_mistakes(run, flags, message):
    outcome = run(f"{DESIGN} {flags}")
    assert outcome.exit_code == 2 and message in outcome.stderr


def test_the_whole_population(run):
    outcome = run("direct survey.csv -y income --weights w --indicators mean,total -o out.csv")
    assert "Direct estimates: income" in outcome.stdout
    assert_allclose(pd.read_csv("out.csv").estimate[1], TABLE.w @ TABLE.income)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "dta"])
def test_the_file_knows_what_it_estimates(run, suffix):
    run(f"{DESIGN} -y income --indicators head_count --threshold 700 -o direct.{suffix}")
    for name in ("gini", "poor"):
        outcome = run(f"fay-herriot direct.{suffix} --formula {name}~1")
        assert outcome.exit_code == 2 and "estimates the head_count of 'income'" in outcome.stderr
    for name in ("head_count", "income", "estimate"):
        assert run(f"fay-herriot direct.{suffix} --formula {name}~1").exit_code == 0


def test_the_file_is_read_once_and_keeps_its_codes_and_notes(run, monkeypatch):
    run(f"{DESIGN} -y income")
    path, opened, locate = Path("out.csv"), [], tables.locate
    path.write_text(path.read_text().replace('"', "") + "\nSource: a survey of households\n")
    monkeypatch.setattr(tables, "locate", lambda *given: opened.append(given) or locate(*given))
    outcome = run("fay-herriot out.csv --formula income~1 -o fit.csv")
    assert len(opened) == outcome.stderr.count("footnotes") == outcome.stdout.count("footnotes") == 1
    fit = sa.fay_herriot("income ~ 1", sa.direct("income", survey(TABLE), area="area"))
    check(outcome, fit, "fit.csv")
    assert run("fay-herriot out.csv --formula income~1 -o out.csv").exit_code == 2
