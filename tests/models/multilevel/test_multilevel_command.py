"""`smallarea multilevel` and its analysis file give what the function does."""

import multilevel_data as made
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.cli.main import cli

FORMULA = "y ~ x + (1|area) + (1|year) + (1|area:year)"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made.panel().to_csv("panel.csv", index=False)
    edges = pd.concat([made.graph().edges, pd.DataFrame({"area": ["a11"]})])
    edges.to_csv("edges.csv", index=False)


def run(formula, *flags):
    arguments = ["multilevel", "panel.csv", "--formula", formula, "--area", "area", "-o", "out.csv", *flags]
    return CliRunner().invoke(cli, arguments, catch_exceptions=False)


@pytest.mark.parametrize(
    ("flags", "effects"),
    [
        ("--effects year=rw2 --effects ar1", {"year": sa.RandomWalk("year", 2), "area:year": sa.AR1("year")}),
        ("--neighbors edges.csv", sa.BYM2(made.graph())),
        (
            "--neighbors edges.csv --effects area:year=sar+rw1:year",
            (sa.SAR(made.graph()), sa.RandomWalk("year")),
        ),
    ],
)
def test_the_flags_give_the_structures(flags, effects):
    done = run(FORMULA, "--period", "year", "--variance", "v", "--method", "ml", *flags.split())
    assert done.exit_code == 0, done.output
    fit = sa.multilevel(
        FORMULA, made.panel(), area=["area", "year"], variance="v", method="ml", effects=effects
    )
    assert_allclose(pd.read_csv("out.csv")["estimate"], fit.estimates["estimate"], rtol=1e-5)


def test_the_analysis_file(tmp_path):
    (tmp_path / "analysis.toml").write_text(
        'format = 1\n[model]\nkind = "multilevel"\ndata = "panel.csv"\nformula = "cases ~ x + (1|area)"\n'
        'area = "area"\nfamily = "binomial"\ntrials = "n"\neffects = ["t:4"]\n'
        '[output]\nestimates = "out.csv"\n'
    )
    done = CliRunner().invoke(cli, ["run", "analysis.toml"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    options = {"area": "area", "family": "binomial", "trials": "n", "effects": sa.StudentT(4)}
    fit = sa.multilevel("cases ~ x + (1|area)", made.panel(), **options)
    assert_allclose(pd.read_csv("out.csv")["estimate"], fit.estimates["estimate"], rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "flags", "message"),
    [
        ("y ~ (0 + len(x)|area)", [], "len"),
        ("y ~ len(x) + (1|area)", [], "len"),
        ("y ~ (1|area)", ["--effects", "car"], "takes bym2"),
        ("y ~ (1|area)", ["--link-islands"], "no effect without"),
    ],
)
def test_mistakes_are_named(formula, flags, message):
    done = run(formula, *flags)
    assert done.exit_code != 0
    assert message in " ".join(done.output.split())
