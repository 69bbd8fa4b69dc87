"""The validation studies run, and their means of reducing noise leave the figures unbiased."""

import importlib
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from smallarea.models.fay_herriot.combinations import MSES, method_name, mse_name

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def v(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "validation")
    names = ("area_worlds", "cases", "design_based", "jobs", "measure", "run", "unit_worlds")
    return SimpleNamespace(**{name: importlib.import_module(name) for name in names})


def every_case(v):
    return [case for study in v.cases.STUDIES.values() for case in study]


def test_a_study_prints_the_same_tables_whatever_the_workers(v, tmp_path, capsys):
    printed = []
    for name, steps in {"1": ["0.03"], "2": ["0.02", "0.03"]}.items():
        for effort, workers in zip(steps, ("1", "2"), strict=False):
            options = ["--effort", effort, "--workers", workers, "--cache", str(tmp_path / name), "--resume"]
            v.run.main(["measurement-error", *options])
            tables = capsys.readouterr().out.rpartition("Seed 0")[0]
        printed.append(tables)
    assert printed[0] == printed[1]
    assert re.search(r"\| jackknife \(default\) \| \**[+−]\d+\.\d ± ", printed[0])


def test_an_unknown_study_is_refused(v, capsys):
    with pytest.raises(SystemExit):
        v.run.main(["fay"])
    assert "fay: no such study" in capsys.readouterr().err


def test_every_area_level_method_is_studied_with_each_of_its_mses(v):
    areas = v.area_worlds
    kinds = {areas.AreaWorld: "independent", areas.NoisyCovariate: "independent", areas.Spatial: "SAR"}
    kinds |= {areas.RaoYu: "time", areas.SpaceTime: "SAR and time", areas.Bym2: "BYM2"}
    own = {world: world(8).options().get("method") for world in kinds}
    studied = {
        (method_name(case.options.get("method", own[case.world])), kinds[case.world], case.mse)
        for case in every_case(v)
        if case.world in kinds
    }
    assert studied == {(name, kind, mse) for name in MSES for kind in MSES[name] for mse in MSES[name][kind]}
    assert all(mse_name(option) == name for name, option in v.cases.BOOTSTRAPS.items())
    keys = [job.key for study in v.jobs.NAMES for job in v.jobs.jobs_of(study)]
    assert len(set(keys)) == len(keys)


def test_every_world_can_be_fitted(v):
    slow = (v.unit_worlds.BinomialBym2, v.unit_worlds.NestedBym2)
    first = {case.world: case for case in reversed(every_case(v)) if "Robust" not in case.model}
    for case in (case for world, case in first.items() if world not in slow):
        (record,) = v.measure.simulate(case, 12, [0], seed=0)
        scores = np.array(list(record["scores"].values()))
        assert (scores > 0).all() and (scores[..., 2] <= 1).all(), case.model


@pytest.mark.parametrize("name", ["SpaceTime", "Multivariate", "ScaledVariances", "TwoFold", "BinomialBym2"])
def test_the_controls_have_mean_zero(v, name):
    world = (getattr(v.area_worlds, name, None) or getattr(v.unit_worlds, name))(8)
    world.DRAWS, rng = 5, np.random.default_rng(0)
    draws = [world.draw(rng) for _ in range(200)]
    controls = np.array([[*draw.controls, *(tuned() for tuned in draw.tuned.values())] for draw in draws])
    assert (np.abs(controls.mean(axis=0)) < 3.5 * stats.sem(controls)).all()


def test_the_figures_agree_with_a_plain_simulation(v):
    """The direct estimate's MSE is ψ: given 1.1ψ, the bias is 10% and the coverage that of 1.96√1.1."""

    class Direct(v.area_worlds.AreaWorld):
        def fit(self, data, **options):
            y, mse = data["y"], 1.1 * data["psi"]
            reach = 1.96 * np.sqrt(mse)
            table = pd.DataFrame({"estimate": y, "mse": mse, "lower": y - reach, "upper": y + reach})
            return SimpleNamespace(estimates=table)

    records = v.measure.simulate(v.cases.Case("direct", "", Direct, {}, (0, 0), True), 100, range(150), 0)
    found = v.measure.figures(records, "mean", "sampled")
    assert abs(found.bias - 0.1) < 3 * found.bias_se < 0.04
    assert abs(found.coverage - (2 * stats.norm.cdf(1.96 * 1.1**0.5) - 1)) < 3 * found.coverage_se < 0.005
    assert np.isnan(v.measure.figures(records, "mean", "unsampled").bias)


def test_the_informative_design_keeps_its_chances(v):
    people, rng = v.design_based.population({"informative"}), np.random.default_rng(0)
    samples = [v.design_based.sample_of(people, rng) for _ in range(40)]
    weighted, plain = np.array([[np.average(s["y"], weights=s["weight"]), s["y"].mean()] for s in samples]).T
    assert abs(weighted.mean() - people["y"].mean()) < 3 * stats.sem(weighted)
    assert plain.mean() < people["y"].mean() - 10 * stats.sem(plain)
    sizes = people.groupby("area")["chance"].sum().round()
    assert (samples[0].groupby("area").size() == sizes).all()
