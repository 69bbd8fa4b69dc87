"""`smallarea ebp` gives what the library gives."""

import socket
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from ebp_data import CENSUS, SAMPLE, ebp, same
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.cli.main import cli
from smallarea.inputs.population import census as census_module


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SAMPLE.to_csv("sample.csv", index=False)
    CENSUS.to_parquet("census.parquet")

    def invoke(flags, census="census.parquet", formula="y ~ x + kind"):
        start = ["ebp", "sample.csv", "--census", census, "--formula", formula, "--area", "area"]
        line = [] if "--threshold" in flags else ["--threshold", "15"]
        return CliRunner().invoke(cli, [*start, "-o", "out.csv", *line, *flags.split()])

    return invoke


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--replicates 3", {"transform": "box_cox", "mse": sa.Bootstrap(3)}),
        ("--mse none --transform none --weights w", {"transform": None, "weights": "w"}),
        (
            "--transform dual --lambda 0.4 --indicators gini,head_count --draws 7 --seed 3 --mse none",
            {"transform": sa.Dual(0.4), "indicators": ["gini", "head_count"], "draws": 7, "seed": 3},
        ),
        (
            "--transform log --subarea village --aggregate-to region --unit-id id --census-weights members "
            "--bootstrap-kind wild --replicates 3 --workers 2",
            {
                "subarea": "village",
                "aggregate_to": "region",
                "unit_id": "id",
                "census_weights": "members",
                "mse": sa.Bootstrap(3, "wild"),
            },
        ),
        ("--transform log --census-counts members --mse none", {"census_counts": "members"}),
        (
            "--transform rank --method henderson --error-model members --benchmark region "
            "--levels region,kind --benchmark-weights w --threshold low=10 --threshold 20 "
            "--checkpoint work --replicates 3",
            {"transform": "rank", "method": "henderson", "error_model": "members", "benchmark": "region"}
            | {"levels": ["region", "kind"], "benchmark_weights": "w", "mse": sa.Bootstrap(3)}
            | {"threshold": {"low": 10, "20": 20}},
        ),
        ("--transform log --benchmark-all --on-missing drop --mse none", {"benchmark": True}),
    ],
)
def test_flags(run, flags, options):
    done = run(flags)
    assert done.exit_code == 0, done.output
    columns = ["estimate", "mse"]
    assert_allclose(pd.read_csv("out.csv")[columns], ebp(**options).estimates[columns], rtol=1e-6)


@pytest.mark.parametrize("whole", [10**9, 100])
def test_reading_options_reach_the_census(run, whole, monkeypatch):
    monkeypatch.setattr(census_module, "WHOLE_TEXT_BYTES", whole)
    CENSUS.replace({"a11": "Łódź"}).to_csv("c.csv", index=False, encoding="cp1250")
    done = run("--mse none --encoding c.csv=cp1250 --workers 2", census="c.csv")
    assert done.exit_code == 0, done.output
    assert "Łódź" in set(pd.read_csv("out.csv")["area"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--transform log --lambda 1", "no --lambda"),
        ("--workers 2 --scheduler=", "Give one of them"),
        ("--scheduler=", "is empty"),
        ("--census-weights size", "no column 'size'"),
        ("-o census.parquet", "census.parquet"),
    ],
)
def test_mistakes(run, flags, message, tmp_path):
    done = run(flags)
    assert done.exit_code == 2 and message in done.output
    assert not (tmp_path / "out.csv").exists()


def test_a_scheduler_that_does_not_answer(run, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("smallarea.flags.workers._CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        done = run(f"--scheduler tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert done.exit_code == 2 and "Cannot reach a Dask scheduler" in done.output


def test_the_analysis_file_takes_the_same_options(run):
    Path("job").mkdir()
    Path("job/analysis.toml").write_text(
        """format = 1
        [model]
        kind = "ebp"
        data = "../sample.csv"
        census = "../census.parquet"
        formula = "y ~ x + kind"
        area = "area"
        transform = "rank"
        method = "henderson"
        error_model = "members"
        threshold = { low = 10, high = 20 }
        levels = ["region"]
        benchmark_all = true
        replicates = 3
        checkpoint = "work"
        [output]
        result = "fit.sae"
        """
    )
    for _ in range(2):
        done = CliRunner().invoke(cli, ["run", "job/analysis.toml"])
        assert done.exit_code == 0, done.output
    options = {"transform": "rank", "method": "henderson", "error_model": "members", "benchmark": True}
    expected = ebp(threshold={"low": 10, "high": 20}, levels=["region"], mse=sa.Bootstrap(3), **options)
    same(sa.load("job/fit.sae").at("region"), expected.at("region"), rtol=1e-6)
    assert list(Path("job/work").glob("round0-*"))


def test_the_error_model_runs_no_code(run):
    done = run("--error-model open('x','w')")
    assert done.exit_code and "open" in done.output and not Path("x").exists()
