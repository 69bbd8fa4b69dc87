"""The covariance that draws and stored results take, which has no cluster totals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from survey_samples import STAGES, TARGETS, area_figures, records, staged_records, survey, with_jackknife

import smallarea as sa
from smallarea.models.direct import covariance
from smallarea.results.result import contents


def raked():
    return sa.Survey(staged_records(), **STAGES).calibrate(TARGETS, method="raking")


def jackknife():
    table, names, scales = with_jackknife(records())
    return sa.Survey(table, weights="w", replicates=names, replicate_scale=scales)


FITS = {
    "totals": lambda: sa.direct("income", survey(), area="area", indicators=["mean", "total"]),
    "calibrated": lambda: sa.direct(["score", "home"], raked(), area="area", indicators="total"),
    "greg": lambda: sa.greg("income ~ x", survey(), area="area", means=area_figures(), size="N"),
    "jackknife": lambda: sa.direct("kind", jackknife(), area="area"),
}


class Identity:
    """Standard draws that show the root of a covariance."""

    def __init__(self):
        self.columns = np.eye(200)

    def plain(self, count):
        drawn, self.columns = np.hsplit(self.columns, [count])
        return drawn


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("name", FITS)
def test_the_reduced_form_and_its_root_give_the_covariance(monkeypatch, name, large):
    if large:
        monkeypatch.setattr(covariance, "_WIDE", 2)
        monkeypatch.setattr(covariance, "_is_dense", lambda matrix: False)
    live = contents(FITS[name]()).errors.covariance
    reduced, identity = live.stored(False), np.eye(len(live.diagonal()))
    scale = np.sqrt(np.outer(live.diagonal(), live.diagonal()))
    root = reduced.sample(Identity())
    assert_allclose(reduced.diagonal(), live.diagonal())
    assert_allclose(reduced.times(identity) / scale, live.times(identity) / scale, atol=1e-10)
    assert_allclose(root.T @ root / scale, live.times(identity) / scale, atol=1e-7)


@pytest.mark.parametrize("name", FITS)
def test_a_stored_result_gives_what_it_gave_without_rows_or_clusters(tmp_path, name):
    fit = FITS[name]()
    sa.save(fit, tmp_path / "a.sae")
    back = sa.load(tmp_path / "a.sae")
    assert_allclose(back.covariance(), fit.covariance(), rtol=1e-7)
    assert_allclose(sa.draws(back, 5), sa.draws(fit, 5))
    held = contents(back).errors.covariance
    assert max(*held.near.shape, *held.less.shape, *held.plus.shape) == len(fit.estimates)
    assert back.residuals is None


def test_stored_replicates_depend_on_their_covariance_alone():
    rng = np.random.default_rng(0)
    deviations, rotation = rng.normal(size=(6, 9)), np.linalg.qr(rng.normal(size=(6, 6)))[0]
    first, second = (covariance.Replicated(d).stored(False).plus for d in (deviations, rotation @ deviations))
    assert_allclose(first, second, atol=1e-10)


def test_the_weights_of_greg_are_stored_only_with_the_records(tmp_path):
    fit = FITS["greg"]()
    sa.save(fit, tmp_path / "a.sae", records=True)
    assert_allclose(sa.unit_weights(sa.load(tmp_path / "a.sae")), sa.unit_weights(fit))
    sa.save(fit, tmp_path / "a.sae")
    with pytest.raises(sa.InputError, match="records"):
        sa.unit_weights(sa.load(tmp_path / "a.sae"))
