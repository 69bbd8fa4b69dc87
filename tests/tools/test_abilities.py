"""A model offers the tools only what suits it, and each tool says what it lacks."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from tool_fits import fit, graph

import smallarea as sa
from smallarea.results.fitted import Examined, Predicting, Predictions, Residuals, Scored
from smallarea.results.result import contents


class Areas:
    def __init__(self, result):
        self.result, self.table = result, result.estimates[result.estimates["in_sample"]]
        self.areas = self.cells = self.table.index
        self.codes = np.arange(len(self.areas))


class OnlyScored(Areas, Scored):
    def criteria(self, replicates=0, seed=0, only=None):
        return {"waic": 12.0}


class OnlyPredicting(Areas, Predicting):
    def predict(self, left_out):
        direct, ones = self.table["direct"].to_numpy(), np.ones(left_out.sum())
        return Predictions(self.areas[left_out], direct[left_out], ones * direct[~left_out].mean(), ones)


class OnlyExamined(Areas, Examined):
    def residuals(self):
        z = pd.Series(np.random.default_rng(0).normal(size=len(self.areas)), index=self.areas)
        z.iloc[0] = 6
        return Residuals(None, z, None, z, self.table["synthetic"].to_numpy())


@dataclass
class Record:
    fitted: type


def offering(model):
    return sa.Result(replace(contents(fit("plain")), model=Record(model)))


def test_each_ability_serves_its_tools(tmp_path):
    assert sa.criteria(offering(OnlyScored)).to_dict() == {"waic": 12.0}
    direct = fit("plain").estimates["direct"].dropna()
    found = sa.cross_validate(offering(OnlyPredicting), folds=33)
    assert found.score == pytest.approx(direct.var() * 33 / 32)
    found = sa.diagnose(examined := offering(OnlyExamined), graph())
    assert any(one.topic == "outliers" and direct.index[0] in one.problem for one in found.findings)
    assert found.influence.empty and np.isnan(found["curvature_p"]) and np.isfinite(found["moran_p"])
    assert "not tested" in repr(found)
    assert "Residuals: normal Q-Q plot" in sa.report(examined, tmp_path / "a.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.parametrize(
    ("tool", "model", "message"),
    [
        (sa.criteria, OnlyPredicting, r"no likelihood.*with sa\.cross_validate or sa\.evaluate"),
        (sa.cross_validate, OnlyScored, r"without some of its areas.*with sa\.criteria"),
        (sa.diagnose, OnlyScored, "no residuals"),
        (sa.select, OnlyExamined, r"with other terms.*with sa\.diagnose"),
    ],
)
def test_a_tool_says_what_the_model_lacks(tool, model, message):
    with pytest.raises(sa.InputError, match=message):
        tool(offering(model))


def test_a_result_stored_without_records(tmp_path):
    back = sa.load(sa.export(fit("nested"), tmp_path / "a.sae"))
    for tool in (sa.criteria, sa.cross_validate, sa.diagnose, sa.select, sa.unit_weights):
        with pytest.raises(sa.InputError, match="records=True"):
            tool(back)
    whole, bare = (
        sa.report(r, tmp_path / "a.html").read_text(encoding="utf-8") for r in (fit("nested"), back)
    )
    assert "Q-Q" in whole and "Q-Q" not in bare and "records=True" in bare and "Estimates with 95%" in bare
