"""A run that is stopped goes on from its checkpoint."""

import os
import subprocess
import sys
import time
from pathlib import Path

import ebp_data
import pytest
from ebp_data import CENSUS, SAMPLE, ebp

import smallarea as sa
from smallarea.models.ebp import job, model

OPTIONS = {"indicators": ["poverty_gap", "gini"], "levels": ["region"], "benchmark": True, "draws": 3}
HELD = """
import sys, time
from pathlib import Path
from ebp_data import ebp, sa
from smallarea.models.ebp import job

folder, plain, calls = Path(sys.argv[1]), job._outcome, []

def outcome(work):
    calls.append(work)
    if len(calls) == 6:
        folder.with_name("held").touch()
        time.sleep(600)
    return plain(work)

job._outcome = outcome
ebp(checkpoint=folder, mse=sa.Bootstrap(12), **{options})
"""


def run(**changes):
    return ebp(**{**OPTIONS, "mse": sa.Bootstrap(12), **changes})


def counted(monkeypatch, owner, name):
    calls, plain = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(1) or plain(*given))
    return calls


def equal(a, b):
    return all(a.at(level).estimates.equals(b.at(level).estimates) for level in ("area", "region"))


def test_a_killed_process_goes_on_where_it_stopped(tmp_path, monkeypatch):
    folder, paths = tmp_path / "work", [str(Path(ebp_data.__file__).parent), *sys.path]
    command = [sys.executable, "-W", "ignore", "-c", HELD.format(options=OPTIONS), str(folder)]
    with subprocess.Popen(command, env={**os.environ, "PYTHONPATH": os.pathsep.join(paths)}) as child:
        try:
            deadline = time.monotonic() + 300
            while not (tmp_path / "held").exists():
                assert child.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
        finally:
            child.kill()
    domains, refits = counted(monkeypatch, job, "_outcome"), counted(monkeypatch, model.Model, "refit")
    resumed = run(checkpoint=folder, workers=3)
    assert (len(domains), len(refits)) == (12 + 4 - 5, 0)
    assert equal(resumed, run())


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoint")
    return folder, run(checkpoint=folder)


def test_damaged_work_is_done_again(finished, monkeypatch):
    folder, fit = finished
    cut, flipped = sorted(folder.glob("round0-*"))[:2]
    cut.write_bytes(cut.read_bytes()[:-40])
    content = bytearray(flipped.read_bytes())
    content[300] ^= 1
    flipped.write_bytes(content)
    next(folder.glob("fits-10*")).unlink()
    domains, refits = counted(monkeypatch, job, "_outcome"), counted(monkeypatch, model.Model, "refit")
    assert equal(run(checkpoint=folder, census=CENSUS[::-1]), fit)
    assert (len(domains), len(refits)) == (2, 2)


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"seed": 1}, "seed"),
        ({"threshold": 14}, "threshold"),
        ({"mse": sa.Bootstrap(13)}, "mse"),
        ({"transform": sa.BoxCox(0.1)}, "transform"),
        ({"benchmark": None}, "benchmark"),
        ({"error_model": "members"}, "error_model"),
        ({"weights": "w"}, "sample"),
        ({"sample": SAMPLE.assign(y=SAMPLE["y"].mask(SAMPLE.index == 3, 20))}, "sample"),
        ({"census": CENSUS.assign(x=CENSUS["x"].mask(CENSUS.index == 700, 0))}, "census"),
        ({"census": CENSUS.assign(x=CENSUS["x"].to_numpy()[::-1])}, "census"),
        ({"census": CENSUS.replace({"a11": "a12"})}, "census"),
    ],
)
def test_a_folder_of_other_data_or_options_is_refused(changes, part, finished):
    with pytest.raises(sa.InputError, match=f"differs in .*'{part}'"):
        run(checkpoint=finished[0], **changes)


def test_a_function_is_known_by_what_it_gives(tmp_path):
    def above(line):
        return {"indicators": {"rich": lambda y, w: (y > line).mean()}, "draws": 2, "checkpoint": tmp_path}

    assert ebp(**above(30)).estimates.equals(ebp(**above(30)).estimates)
    with pytest.raises(sa.InputError, match="differs in 'indicators'"):
        ebp(**above(40))


def test_other_files_are_never_mixed_with_it(tmp_path):
    CENSUS.to_parquet(tmp_path / "census.parquet")
    for folder, census, message in [
        (tmp_path, CENSUS, "new or empty folder"),
        (tmp_path / "census.parquet", CENSUS, "must be a folder"),
        (tmp_path / "work", tmp_path, "given as an input"),
        ("", CENSUS, "path of a folder"),
    ]:
        with pytest.raises(sa.InputError, match=message):
            ebp(census=census, checkpoint=folder)


def test_tools_that_fit_again_leave_it_alone(finished):
    assert len(finished[1].predict(threshold=14, mse=None).estimates) == 24
