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
TABLE["rows"] = 15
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
    keys = [name for name in ("area", "year", "indicator", "response") if name in expected]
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
        ("--denominator x --where kind!='farm'", {}, {"denominator": "x", "where": "kind != 'farm'"}),
        ("-y x>4 -y kind", {}, {"y": ["income", "x>4", "kind"]}),
        (
            "--replicates r_* --replicate-method fay --fay 0.3",
            {"replicates": NAMES, "replicate_scale": 1 / 32 / 0.49},
            {},
        ),
        (
            "--clusters x --population-size psus --population-size rows",
            {"clusters": ["psu", "x"], "population_size": ["psus", "rows"]},
            {},
        ),
    ],
)
def test_options(run, flags, design, options):
    expected = sa.direct(survey=survey(TABLE, **design), **{"y": "income", "area": "area", **options})
    check(run(f"{DESIGN} -y income {flags}"), expected)


def test_targets_from_flags_a_table_and_an_analysis_file(run):
    counts = {("city", 2020): 1400, ("city", 2021): 1500, ("farm", 2020): 1450, ("farm", 2021): 1350}
    counts |= {("town", 2020): 1600, ("town", 2021): 1400}
    design = survey(TABLE).calibrate({("kind", "year"): counts, "x": 35000}, method="logit", bounds=(0.5, 2))
    expected, named = (
        sa.direct("income", design, area="area"),
        {f"{a}+{b}": n for (a, b), n in counts.items()},
    )
    flags = f"{DESIGN} -y income --calibration-method logit --calibration-bounds 0.5,2"
    written = ",".join(f"{name}:{n}" for name, n in named.items())
    check(run(f"{flags} --calibrate kind+year={written} --calibrate x=3.5e4"), expected)
    rows = [*(("kind+year", name, n) for name, n in named.items()), ("x", None, 35000)]
    pd.DataFrame(rows, columns=["variable", "category", "total"]).to_csv("targets.csv", index=False)
    check(outcome := run(f"{flags} --targets targets.csv"), expected)
    assert "spelling" not in outcome.stderr + run(f"{flags} --calibrate year=2020:4400,2021:4300").stderr
    Path("a.toml").write_text(
        f"""format = 1
        [survey]
        data = "survey.csv"
        weights = "w"
        strata = "stratum"
        clusters = ["psu"]
        calibration_method = "logit"
        calibration_bounds = [0.5, 2]
        [survey.calibrate]
        x = 35000
        "kind+year" = {{{", ".join(f'"{name}" = {n}' for name, n in named.items())}}}
        [direct]
        response = "income"
        area = "area"
        [output]
        estimates = "run.csv"
        """
    )
    check(run("run a.toml"), expected, "run.csv")


def test_a_key_and_codes_for_no_value(run):
    table = TABLE.assign(poor=TABLE.poor.mask(TABLE.index < 5, 99))
    table.to_csv("survey.csv", index=False)
    outcome = run(f"{DESIGN.replace('--area area', '--area area+kind')} -y poor --missing poor=99")
    assert outcome.exit_code == 0, outcome.output
    expected = sa.direct("poor", survey(table, missing={"poor": [99]}), area=sa.Key("area", "kind"))
    assert_allclose(pd.read_csv("out.csv").mse, expected.estimates.mse)
    assert expected.estimates.estimate.max() <= 1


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
        ("-y income --calibrate kind=farm:many", "Write counts as"),
        ("-y income --calibrate x=1 --calibrate x=2", "given twice"),
        ("-y income --calibration-method raking", "--calibration-method has no effect"),
        ("--formula income~x --where x>1", "--where has no effect"),
        ("-y income --indicators head_count --threshold low=600", "one poverty line"),
        ("-y income --calibrate kind+year=farm:1,city+2020:2", "the targets"),
        ("-y income --on-missing drop", "--on-missing has no effect"),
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
