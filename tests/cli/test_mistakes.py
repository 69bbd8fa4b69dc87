"""What can go wrong around every command: files, outputs, signals, pipes and the terminal."""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import smallarea as sa
from smallarea.cli import analysis_keys
from smallarea.cli.main import cli

COUNTRY = sa.simulate(14, households=24, sample_size=12, seed=3)
MODEL = '--formula "income ~ education" --area district'
DIRECT = "direct survey.csv -y income --area district --weights weight"
AREAS = f"fay-herriot direct.csv {MODEL} --variance income_variance --covariates districts.csv"
UNITS = f"nested-error survey.csv {MODEL} --census census"
POVERTY = f"ebp survey.csv {MODEL} --census census --transform log --mse none"
ANALYSIS = """format = 1
[survey]
data = "survey.csv"
weights = "weight"
[direct]
response = "income"
area = "district"
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs links and signals")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("census").mkdir()
    tables = {
        "survey": COUNTRY.sample,
        "direct": COUNTRY.direct,
        "districts": COUNTRY.covariates,
        "census/part": COUNTRY.census,
    }
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)


def run(command, *more):
    return CliRunner().invoke(cli, [*shlex.split(command), *more], catch_exceptions=False)


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@posix
@pytest.mark.parametrize(
    "command",
    [
        f"fay-herriot {MODEL} --variance v",
        f"{AREAS} --covariates",
        f"{AREAS} --neighbors",
        f"{AREAS} --effects sar --shapes",
        f"{DIRECT} --report out.html --shapes",
        f"{DIRECT} --sizes",
        f"nested-error survey.csv {MODEL} --means",
        f"{POVERTY} --census",
        "run",
    ],
)
def test_a_wrong_file_is_a_message(command):
    Path("folder.shp").mkdir()
    Path("loop.gal").symlink_to("loop.gal")
    Path("empty.geojson").touch()
    Path("noise.zip").write_bytes(bytes(range(256)))
    wrong = ["folder.shp", "loop.gal", "empty.geojson", "noise.zip", "survey.csv/x.csv", "~no_one/x.geojson"]
    for name in [*wrong, "x" * 300 + ".gal", "x" * 300 + ".geojson"]:
        done = run(command, name)
        assert done.exit_code == 2, name
        assert Path(name).name[:20] in done.stderr or "format = 1" in done.stderr


@posix
@pytest.mark.parametrize(
    ("command", "output"),
    [
        (DIRECT, "survey.csv"),
        (DIRECT, "census/../survey.csv"),
        (DIRECT, "soft.csv"),
        (DIRECT, "hard.csv"),
        (AREAS, "districts.csv"),
        (UNITS, "census/part.csv"),
        (POVERTY, "census/new.csv"),
        (POVERTY, "alias/part.csv"),
        (POVERTY.replace("census census", "census 'census/*.csv'"), "census/part.csv"),
    ],
)
def test_no_output_takes_the_place_of_an_input(command, output):
    Path("soft.csv").symlink_to("survey.csv")
    Path("hard.csv").hardlink_to("survey.csv")
    Path("alias").symlink_to("census")
    before = files()
    done = run(command, "-o", output)
    assert done.exit_code == 2 and "input" in done.stderr
    assert files() == before


@posix
@pytest.mark.parametrize("taken", ["analysis.toml", "shapes.dbf", "survey.csv"])
def test_an_analysis_keeps_its_own_file_and_those_of_a_shapefile(taken):
    geopandas = pytest.importorskip("geopandas")
    geopandas.GeoDataFrame.from_features(COUNTRY.shapes, crs=4326).to_file("shapes.shp")
    rest = '[shapes]\ndata = "shapes.shp"\n[output]\nestimates = ["link.csv", "map.gpkg"]\n'
    Path("analysis.toml").write_text(ANALYSIS + rest)
    Path("link.csv").symlink_to(taken)
    before = files()
    assert "overwrite an input" in run("run").stderr
    assert files() == before


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_while_writing_leaves_the_earlier_file_and_no_other(name):
    script = f"""
import signal
from smallarea.cli.main import main
from smallarea.output import export

def write_half(table, path):
    path.write_text("half")
    signal.raise_signal(signal.{name})

signal.signal(signal.SIGINT, signal.default_int_handler)
export.write_csv = write_half
main()
"""
    Path("out.csv").write_text("earlier")
    before = files()
    command = [sys.executable, "-c", script, *shlex.split(DIRECT), "-o", "out.csv"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 128 + getattr(signal, name)
    assert "Traceback" not in done.stderr
    assert files() == before and not list(Path().glob(".*"))


@posix
def test_a_closed_pipe_does_not_cost_the_output():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "smallarea", *shlex.split(AREAS), "-o", "out.csv"]
    done = subprocess.run(command, stdout=writing, stderr=writing)
    os.close(writing)
    assert done.returncode == 0
    assert len(pd.read_csv("out.csv")) == 14


def test_an_empty_path_is_not_the_current_folder():
    assert "census is empty" in run(POVERTY, "--census", "").stderr


@pytest.mark.parametrize("command", [UNITS, POVERTY])
def test_an_area_in_two_spellings_is_reported_across_the_files_of_a_census(command):
    for name, label in [("a", "L'Aquila"), ("b", "L’Aquila")]:
        COUNTRY.census[:3].assign(district=label).to_csv(f"census/{name}.csv", index=False)
    assert "differ only in spelling" in run(command).stderr


def test_the_users_text_does_not_steer_the_terminal():
    sly = "\x1b]0;title\x07\x1b[2J\x9b"
    table = COUNTRY.direct.assign(kind=lambda t: [f"{sly}{i % 2}" for i in range(len(t))])
    table["district"] += sly
    table.loc[0, "income_variance"] = 0
    table.to_csv("sly.csv", index=False)
    for formula, code in [("income ~ kind", 0), ("district ~ kind", 2)]:
        command = f"fay-herriot sly.csv --area district --variance income_variance --formula '{formula}'"
        done = CliRunner().invoke(cli, [*shlex.split(command), "-o", f"{sly}.csv"], color=True)
        assert done.exit_code == code and "title" in done.output
        assert done.output.replace("\n", "").isprintable()


TRAP = "I(__import__('pathlib').Path('ran').touch())"


@pytest.mark.parametrize("command", [AREAS, UNITS, POVERTY, DIRECT.replace("-y income", "--census census")])
def test_every_command_guards_its_formula(command):
    assert "may not call" in run(command, "--formula", f"income ~ {TRAP}").stderr
    assert not Path("ran").exists()


@pytest.mark.parametrize("section", ["survey", "direct", "model", "select", "benchmark", "output"])
def test_no_key_of_an_analysis_runs_code(section):
    given = {
        "survey": {"data": "survey.csv", "weights": "weight"},
        "direct": {"response": "income", "area": "district", "indicators": "head_count"},
        "model": {"formula": "income ~ education", "covariates": "districts.csv"},
        "select": {},
        "benchmark": {"target": "survey", "sizes": "population"},
        "output": {},
    }
    for key in analysis_keys.section_keys(section):
        for text in [TRAP, f"income ~ {TRAP}"] if key.type.name == "text" and key.name != "label" else []:
            sections = {**given, section: {**given[section], key.name: text}}
            lines = [
                line
                for name, keys in sections.items()
                for line in [f"[{name}]", *(f'{own} = "{value}"' for own, value in keys.items())]
            ]
            Path("analysis.toml").write_text("\n".join(["format = 1", *lines]))
            assert run("run").exit_code == 2, key.name
            assert not Path("ran").exists()
