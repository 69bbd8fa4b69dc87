"""`sa.ebp` on a real Dask cluster of two processes, bound to 127.0.0.1."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from ebp_data import CENSUS, SAMPLE, ebp, same

import smallarea as sa
from smallarea.cli.main import cli

distributed = pytest.importorskip("distributed")
OPTIONS = {"indicators": ["mean", "poverty_gap", "gini"], "mse": sa.Bootstrap(5), "draws": 5, "unit_id": "id"}


@pytest.fixture(scope="module")
def client():
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("census")
    for i in range(6):
        CENSUS[i::6].to_parquet(path / f"{i}.parquet")
    return path


@pytest.mark.parametrize("kind", ["files", "frame", "dask"])
def test_a_cluster_gives_the_same_numbers(kind, client, folder):
    census = {"files": folder, "frame": CENSUS}.get(kind)
    if kind == "dask":
        census = pytest.importorskip("dask.dataframe").read_parquet(folder)
    same(ebp(census=census, executor=client, **OPTIONS), ebp(**OPTIONS), rtol=1e-12)


@pytest.mark.parametrize("kind", ["files", "dask"])
def test_nested_error_sums_up_its_census_anywhere(kind, client, folder):
    census = folder if kind == "files" else pytest.importorskip("dask.dataframe").read_parquet(folder)
    alone = sa.nested_error("y ~ I(x**2)", SAMPLE, census=CENSUS, area="area", workers=1)
    for where in ({"executor": client}, {"workers": 3}):
        same(sa.nested_error("y ~ I(x**2)", SAMPLE, census=census, area="area", **where), alone, rtol=1e-12)
        with pytest.raises(sa.InputError, match=r"'x'.*missing"):
            sa.nested_error("y ~ x", SAMPLE, census=CENSUS.assign(x=float("nan")), area="area", **where)
        with pytest.raises(sa.InputError, match="only to read a census"):
            sa.nested_error("y ~ 1", SAMPLE, area="area", **where)


def test_a_workers_refusal_reaches_the_user(client):
    with pytest.raises(sa.InputError, match="'camp'"):
        ebp(census=CENSUS.replace({"city": "camp"}), executor=client)
    with pytest.raises(sa.InputError, match="Give one of them"):
        sa.ebp("y ~ x", SAMPLE, CENSUS, area="area", executor=client, workers=2)


def test_a_failure_midway_leaves_the_client_open_and_the_cluster_empty(client, folder):
    with pytest.raises(ZeroDivisionError):
        ebp(census=folder, executor=client, indicators={"own": lambda y, w: time.sleep(0.05) or 1 / 0})
    deadline = time.monotonic() + 60
    while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert client.submit(abs, -1).result() == 1


def test_the_command_uses_a_scheduler(client, folder, tmp_path):
    SAMPLE.to_parquet(tmp_path / "s.parquet")
    flags = ["--area", "area", "--formula", "y ~ x", "--replicates", "5", "--census", str(folder), "-o"]
    for name, more in {
        "local": ["--workers", "2"],
        "cluster": ["--scheduler", client.scheduler.address],
    }.items():
        done = CliRunner().invoke(
            cli, ["ebp", str(tmp_path / "s.parquet"), *flags, f"{tmp_path}/{name}.csv", *more]
        )
        assert done.exit_code == 0, done.output
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "local.csv"), pd.read_csv(tmp_path / "cluster.csv"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_worker_may_be_stopped_midway(client, folder, tmp_path):
    place, here = str(tmp_path), os.getpid()

    def held(y, weights):
        """Shows which processes are predicting, and holds them there until one has been stopped."""
        if os.getpid() != here and not Path(place, "go").exists():
            Path(place, f"{os.getpid()}.pid").touch()
            while not Path(place, "go").exists():
                time.sleep(0.02)
        return y.max()

    options = {**OPTIONS, "indicators": ["mean", "gini", {"richest": held}]}
    ours = set(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(ebp, census=folder, executor=client, checkpoint=tmp_path / "kept", **options)
        try:
            deadline = time.monotonic() + 120
            while not (busy := list(tmp_path.glob("*.pid"))) and not running.done():
                assert time.monotonic() < deadline
                time.sleep(0.02)
            stopped = int(busy[0].stem)
            assert stopped in ours
            os.kill(stopped, signal.SIGKILL)
        finally:
            (tmp_path / "go").touch()
        same(running.result(timeout=120), ebp(**options), rtol=1e-12)
    assert stopped not in client.run(os.getpid).values()
    # What the cluster finished serves a local run.
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "kept").iterdir()}
    same(ebp(census=folder, checkpoint=tmp_path / "kept", **options), running.result(), rtol=1e-15)
    assert kept == {path: path.stat().st_mtime_ns for path in (tmp_path / "kept").iterdir()}


def test_a_task_that_kills_every_worker_is_explained_and_the_run_can_go_on(client, folder, tmp_path):
    place, here = str(tmp_path), os.getpid()

    def fatal(y, weights):
        """Ends the worker that takes the area without its last row, as a lack of memory would."""
        if len(y) == 59 and os.getpid() != here and not Path(place, "mended").exists():
            os._exit(1)
        return y.max()

    options = {"census": CENSUS[:-1], "indicators": {"richest": fatal}, "threshold": None, "draws": 3}
    client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    with pytest.raises(sa.InputError, match="died, most likely for lack of memory"):
        ebp(executor=client, checkpoint=tmp_path / "kept", **options)
    (tmp_path / "mended").touch()
    same(ebp(executor=client, checkpoint=tmp_path / "kept", **options), ebp(**options), rtol=1e-12)
