"""What users stored with an earlier release opens and works."""

import json
import lzma
import pickle
import shutil
import subprocess
import sys
import tempfile
import warnings
import zipfile
from dataclasses import fields
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from stored import objects

import smallarea as sa
from smallarea.base.kinds import CLASS_OF
from smallarea.cli.analysis_keys import FORMAT
from smallarea.cli.main import cli
from smallarea.results.result import restore
from smallarea.results.storage import tree

STORED = Path(__file__).parent.parent / "stored"
needs_pandas_3 = pytest.mark.skipif(
    pd.__version__.startswith("2."), reason="pandas 2 cannot open the tables that pandas 3 pickled"
)


@cache
def results(version):
    """The results of a format by name, each with its estimates and MSEs. Since format 2, most are files."""
    with lzma.open(STORED / f"results-{version}.pickle.xz") as file:
        pickled = pickle.load(file)
    if version == 1:
        return pickled
    with (
        zipfile.ZipFile(STORED / f"results-{version}.zip") as bundle,
        tempfile.TemporaryDirectory() as folder,
    ):
        figures = json.loads(bundle.read("figures.json"))
        files = {name: (sa.load(bundle.extract(f"{name}.sae", folder)), own) for name, own in figures.items()}
    return files | {f"pickled {name}": found for name, found in pickled.items()}


@pytest.mark.parametrize("version", range(1, tree.FORMAT + 1))
def test_stored_results_open_whole(version):
    assert len(results(version)) >= 28
    for name, (result, figures) in results(version).items():
        assert_array_equal(result.estimates[["estimate", "mse"]], figures)
        assert "Estimates" in result.summary()
        if name != "no_mse":
            assert_allclose(np.diag(result.covariance()), result.estimates["mse"], rtol=1e-6, err_msg=name)
            assert sa.draws(result, 2).shape == (2, len(figures))


@needs_pandas_3
@pytest.mark.parametrize("version", [1])
def test_other_pickled_objects_open_and_give_what_they_gave(version):
    with lzma.open(STORED / f"objects-{version}.pickle.xz") as file:
        pickled = pickle.load(file)
    assert len(pickled) >= 35
    for name, (value, figures) in pickled.items():
        for own in (value, pickle.loads(pickle.dumps(value))):
            assert objects.figures(own) == pytest.approx(figures, nan_ok=True), name


@needs_pandas_3
def test_old_paths_open_in_a_fresh_process_and_no_others_do():
    code = "import lzma, pickle, sys; print(type(pickle.load(lzma.open(sys.argv[1]))['plain survey'][0]))"
    run = subprocess.run([sys.executable, "-c", code, STORED / "objects-1.pickle.xz"], capture_output=True)
    assert run.stdout.decode().strip() == str(sa.Survey), run.stderr
    with pytest.raises(AttributeError, match="Census"):
        pickle.loads(b"csmallarea.survey.design\nCensus\n.")


def test_kinds_and_their_fields_are_only_ever_added():
    tree.import_kinds()
    listed = json.loads((STORED / f"kinds-{tree.FORMAT}.json").read_text(encoding="utf-8"))
    ours = {tag: cls for tag, cls in CLASS_OF.items() if cls.__module__.startswith("smallarea.")}
    today = {tag: {own.name for own in fields(cls) if own.init} for tag, cls in ours.items()}
    assert today == {tag: set(names) for tag, names in listed.items()}, "To add, run tests/stored/make.py."


def test_a_fresh_process_finds_every_kind():
    code = "import sys, smallarea.results.storage.tree as t; list(map(t.kind_class, sys.argv[1:]))"
    tags = json.loads((STORED / f"kinds-{tree.FORMAT}.json").read_text(encoding="utf-8"))
    assert subprocess.run([sys.executable, "-c", code, *tags], capture_output=True, text=True).stderr == ""


@pytest.mark.parametrize("name", ["arcsin", "spatial", "robust", "bayes", "nested", "ebp"])
@pytest.mark.parametrize("version", range(1, tree.FORMAT + 1))
def test_stored_results_can_be_refitted(version, name):
    assert sa.cross_validate(results(version)[name][0], folds=2).score > 0


def test_pickles_of_format_1_can_be_saved_with_their_models(tmp_path):
    for name, (result, _) in results(1).items():
        with warnings.catch_warnings(action="error"):
            stored = sa.load(sa.save(result, tmp_path / "a.sae", records=True))
        assert stored.estimates.to_csv() == result.estimates.to_csv(), name


def test_an_exported_direct_result_feeds_a_model():
    fit = sa.fay_herriot("income ~ 1", STORED / "direct-1.csv")
    first = fit.estimates.loc["Bramont", ["direct", "direct_variance", "n"]].astype(float)
    assert_allclose(first, [1355.6846666666668, 6900.917241134491, 60])
    assert fit.estimates.index.name == "district" and not any("taken for" in note for note in fit.notes)


def test_a_result_from_a_later_release_is_refused():
    with pytest.raises(sa.InputError, match="Upgrade"):
        restore(tree.FORMAT + 1, b"")


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_stored_analysis_files_run(version, tmp_path):
    assert CliRunner().invoke(cli, ["demo", str(tmp_path), "--areas", "24"]).exit_code == 0
    (tmp_path / "estimates.csv").unlink()
    outcome = CliRunner().invoke(
        cli, ["run", shutil.copy(STORED / f"analysis-{version}.toml", str(tmp_path))]
    )
    assert outcome.exit_code == 0, outcome.output
    assert sa.read_table(tmp_path / "estimates.csv")["estimate"].between(0, 1).sum() == 24
