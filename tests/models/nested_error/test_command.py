"""`smallarea nested-error` gives what the library gives."""

import pandas as pd
import pytest
from click.testing import CliRunner
from nested_data import country
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.cli.main import cli

SAMPLE, MEANS, CENSUS = country()
SAMPLE["high"] = SAMPLE["y"] > 12
TOTALS = MEANS.assign(x=MEANS["x"] * MEANS["N"])
EDGES = pd.DataFrame({"area": MEANS["area"][:-1].array, "neighbor": MEANS["area"][1:].array})
BY_MEANS = {"means": MEANS, "size": "N"}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"sample": SAMPLE, "means": MEANS, "totals": TOTALS, "edges": EDGES}.items():
        table.to_csv(f"{name}.csv", index=False)
    CENSUS.to_parquet("census.parquet")

    def invoke(flags, formula="y ~ x"):
        start = ["nested-error", "sample.csv", "--formula", formula, "--area", "area", "-o", "out.csv"]
        return CliRunner().invoke(cli, [*start, *flags.split()])

    return invoke


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--means means.csv --size N", BY_MEANS),
        (
            "--totals totals.csv --size N --method ml --weights w",
            {**BY_MEANS, "method": "ml", "weights": "w"},
        ),
        (
            "--census census.parquet --error-scale k --effect-scale a --method survey_regression",
            {**BY_MEANS, "error_scale": "k", "effect_scale": "a", "method": "survey_regression"},
        ),
        (
            "--means means.csv --replicates 50 --bootstrap-kind wild --seed 3 --level 0.9",
            {"means": MEANS, "mse": sa.Bootstrap(50, "wild"), "seed": 3, "level": 0.9},
        ),
        (
            "--means means.csv --method bayes --prior pc:3,0.05 --error-prior 4,5 --ratio mean",
            {"means": MEANS, "method": sa.Bayes(sa.PC(3, 0.05), error=sa.ScaledInvChi2(4, 5), ratio="mean")},
        ),
        (
            "--means means.csv --neighbors edges.csv --mixing-prior 0.5,0.8",
            {"means": MEANS, "effects": sa.BYM2(sa.Graph.from_edges(EDGES), sa.PC(0.5, 0.8))},
        ),
        ("--census census.parquet --family binomial", {"census": CENSUS, "family": "binomial"}),
    ],
)
def test_flags_reach_the_estimator(run, flags, options):
    formula = "high ~ x" if "family" in options else "y ~ x"
    done = run(flags, formula)
    assert done.exit_code == 0, done.output
    wanted, columns = sa.nested_error(formula, SAMPLE, area="area", **options), ["estimate", "mse", "lower"]
    assert_allclose(pd.read_csv("out.csv")[columns], wanted.estimates[columns], rtol=1e-6)
    assert "Coefficients" in done.output


@pytest.mark.parametrize(
    ("flags", "formula", "message"),
    [
        ("", "y ~ x", "--means"),
        ("--means means.csv", "y ~ log(x)", "--census"),
        ("--means means.csv --prior flat", "y ~ x", "has no effect"),
        ("--means means.csv", "y ~ print(x)", "print"),
        ("--means means.csv -o means.csv", "y ~ x", "means.csv"),
    ],
)
def test_mistakes_are_explained_and_nothing_is_written(run, tmp_path, flags, formula, message):
    done = run(flags, formula)
    assert done.exit_code != 0 and message in done.output and "Traceback" not in done.output
    assert not (tmp_path / "out.csv").exists()
