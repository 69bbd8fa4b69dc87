import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from area_cases import fit, share_table
from click.testing import CliRunner
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.cli.main import COMMANDS, cli
from smallarea.cli.messages import as_flags
from smallarea.models.fay_herriot import command
from smallarea.models.fay_herriot.independent.area_variance import METHODS

TABLE = share_table(24, unsampled=2).assign(vx=0.02, vz=0.03, cxz=0.01)
RING = pd.DataFrame({"area": TABLE.area, "neighbor": np.roll(TABLE.area, 1)})
BASE = ["fay-herriot", "data.csv", "--formula", "y ~ x + z", "--area", "area", "--variance", "v"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False)
    RING.to_csv("ring.csv", index=False)
    return tmp_path


def run(*arguments):
    return CliRunner().invoke(cli, list(arguments), catch_exceptions=False)


def written(*arguments):
    outcome = run(*arguments, "-o", "out.csv")
    assert outcome.exit_code == 0, outcome.output
    return sa.read_table("out.csv")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--method amrl --level 0.8", {"method": "amrl", "level": 0.8}),
        ("--variance-df 8", {"variance_df": 8}),
        ("--transform log --back slud_maiti", {"transform": sa.Log("slud_maiti")}),
        ("--transform arcsin --effective-size n", {"transform": sa.Arcsin("n")}),
        ("--mse weighted_jackknife", {"mse": "weighted_jackknife"}),
        ("--mse none", {"mse": None}),
        (
            "--replicates 40 --bootstrap-kind residual --bias-corrected --seed 3",
            {"mse": sa.Bootstrap(40, "residual", True), "seed": 3},
        ),
        (
            "--robust-k 1 --robust-correction 2 --mse pseudolinear",
            {"method": sa.Robust(1, 2), "mse": "pseudolinear"},
        ),
        (
            "--error-variance x=vx --error-variance z=vz --error-covariance x,z=cxz",
            {"method": sa.MeasurementError({"x": "vx", "z": "vz", ("x", "z"): "cxz"})},
        ),
        ("--neighbors ring.csv", {"effects": sa.SAR("ring.csv")}),
        ("--method bayes --prior pc:0.1,0.05", {"method": sa.Bayes(sa.PC(0.1, 0.05))}),
        (
            "--method bayes --coefficient-prior 0,2 --ratio reml",
            {"method": sa.Bayes(coefficients=sa.Normal(0, 2), ratio="reml")},
        ),
        (
            "--effects bym2 --neighbors ring.csv --mixing-prior 0.3,0.5",
            {"method": "bayes", "effects": sa.BYM2("ring.csv", sa.PC(0.3, 0.5))},
        ),
    ],
)
def test_flags_give_what_the_library_gives(flags, options):
    columns = ["estimate", "mse", "lower"]
    found = written(*BASE, *flags.split())[columns].astype(float)
    assert_allclose(found, fit(TABLE, **options).estimates[columns], rtol=1e-6)


def test_every_method_is_offered():
    assert set(METHODS) < set(command._METHODS)


def test_shapes_and_time():
    country = sa.simulate(20, households=30)
    rng = np.random.default_rng(0)
    panel = pd.concat(
        [
            country.direct.assign(year=year, income=lambda t: t.income + rng.normal(0, 300, len(t)))
            for year in (1, 2, 4)
        ]
    )
    panel.to_csv("panel.csv", index=False)
    pd.Series(country.shapes).to_json("shapes.geojson")
    flags = "panel.csv --formula income~1 --area district --variance income_variance"
    flags += " --time year --shapes shapes.geojson"
    options = {
        "area": "district",
        "variance": "income_variance",
        "effects": sa.SAR(sa.Graph.from_edges(country.neighbors)),
    }
    expected = sa.fay_herriot("income ~ 1", panel, time=sa.Independent("year"), **options).estimates[
        "estimate"
    ]
    found = written("fay-herriot", *flags.split(), "--effects", "sar", "--time-effects", "independent")
    assert_allclose(
        found.set_index(["district", "year"])["estimate"].loc[expected.index], expected, rtol=1e-5
    )


def test_the_summary_goes_to_standard_output_and_warnings_to_standard_error():
    TABLE.eval("v = v * 30").to_csv("data.csv", index=False)
    outcome = run(*BASE)
    assert "Coefficients" in outcome.stdout
    assert outcome.stderr.count("Warning: The variance") == 1
    assert "--method amrl" in outcome.stderr
    assert run(*BASE, "--quiet").stdout == ""


def test_reading_options_go_to_the_file_that_they_name():
    TABLE[["area", "y", "v"]].assign(area="Łódź" + TABLE.area).to_csv(
        "data.csv", index=False, encoding="cp1250"
    )
    with pd.ExcelWriter("covariates.xlsx") as book:
        TABLE[["area", "x", "z"]].assign(x=0.0).to_excel(book, sheet_name="old", index=False)
        TABLE[["area", "x", "z"]].assign(area="Łódź" + TABLE.area).to_excel(
            book, sheet_name="new", index=False
        )
    found = written(
        *BASE, "--covariates", "covariates.xlsx", "--encoding", "cp1250", "--sheet", "covariates.xlsx=new"
    )
    assert "--sheet covariates.xlsx=VALUE" in run(*BASE, "--covariates", "covariates.xlsx").stderr
    assert found["area"][0] == "ŁódźA000"
    assert_allclose(found["estimate"], fit(TABLE).estimates["estimate"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--formula y~xx", "Did you mean 'x'"),
        ("--formula y~print(x)", "may not call 'print'"),
        ("--covariates absent.csv", "absent.csv"),
        ("--se v", "--variance or --se"),
        ("--method rml", "reml"),
        ("--back naive", "--back has no effect without --transform"),
        ("--mse analytic --replicates 50", "--replicates has no effect"),
        ("--prior flat", "--method bayes"),
        ("--method bayes --prior pc:1", "U,ALPHA"),
        ("--method ml --robust-k 2", "--method robust"),
        ("--method measurement_error", "--error-variance"),
        ("--effects sar", "--shapes or --neighbors"),
        ("--shapes ring.csv", "Nothing uses --shapes"),
        ("--decimal other.csv=,", "names no input"),
        ("-o data.csv", "overwrite an input"),
        ("-o ./out.csv", "same name"),
        ("-o absent/out.csv", "no folder"),
        ("-o out.pdf", ".xlsx"),
    ],
)
def test_a_mistake_is_a_short_message_and_leaves_nothing(flags, words, folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    outcome = run(*BASE, "-o", "out.csv", *flags.split())
    assert outcome.exit_code == 2
    assert words in outcome.stderr
    assert len(outcome.stderr) < 700
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_only_the_commands_own_arguments_become_flags():
    message = "Column 'area=' is bad; use method='amrl', sa.Graph(area=...) or other=1, or area=."
    expected = "Column 'area=' is bad; use --method amrl, sa.Graph(area=...) or other=1, or --area."
    assert as_flags(message, ["area", "method"]) == expected


def test_an_unknown_command_offers_the_nearest():
    assert "Did you mean 'fay-herriot'" in run("fay-heriot").stderr


def test_every_help_has_examples():
    assert [name for name in COMMANDS if "Example" not in run(name, "--help").output] == []


def test_the_list_of_commands_imports_nothing_heavy():
    script = (
        "import sys; from click.testing import CliRunner; from smallarea.cli.main import cli\n"
        "assert 'Example' in CliRunner().invoke(cli, ['--help']).output\n"
        "assert not {'numpy', 'pandas'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == ""
