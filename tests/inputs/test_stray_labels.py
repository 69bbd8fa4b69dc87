"""A census label that has gone wrong in one row does not become an area in silence."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.inputs.population import census as pieces

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
AREAS = ["Alberg", "North 1", "North 2", "01001", "Ward A", "East Holm", "1-11", "A"]
RNG = np.random.default_rng(0)
CENSUS = pd.DataFrame({"area": np.repeat(AREAS, 40), "x": RNG.normal(size=320)})
SAMPLE = CENSUS[::5].assign(y=lambda t: t.x + RNG.normal(size=64) + np.repeat(np.arange(8), 8))
FITS = {
    "ebp": lambda c: sa.ebp("y ~ x", SAMPLE, c, area="area", indicators="mean", transform=None, mse=None),
    "nested": lambda c: sa.nested_error("y ~ x", SAMPLE, area="area", census=c),
    "greg": lambda c: sa.greg("y ~ x", sa.Survey(SAMPLE), area="area", census=c),
}


def label_notes(fit, *labels):
    census = pd.concat([CENSUS, pd.DataFrame({"area": labels, "x": 0.5})], ignore_index=True)
    return [note for note in FITS[fit](census).notes if "has labels" in note]


@pytest.mark.parametrize(
    ("stray", "meant"),
    [
        ("<b>Alberg</b>", "Alberg"),
        ("**Alberg**", "Alberg"),
        ("Alberg*", "Alberg"),
        ("Al\tberg", "Alberg"),
        ("Albreg", "Alberg"),
        ("North\t1", "North 1"),
        ("North&nbsp;2", "North 2"),
        ("North1", "North 1"),
        ("010\t01", "01001"),
        ("01001\u200b", "01001"),
    ],
)
def test_a_stray_label_is_named_with_the_one_that_was_meant(stray, meant):
    (note,) = label_notes("nested", stray)
    assert repr(stray) in note and repr(meant) in note


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("chunk_rows", [320, 1000])
def test_each_estimator_says_it_once(fit, chunk_rows, monkeypatch):
    monkeypatch.setattr(pieces, "CHUNK_ROWS", chunk_rows)
    assert len(label_notes(fit, "Alberg<br>")) == len(label_notes(fit, "Albreg")) == 1


@pytest.mark.parametrize("fit", FITS)
def test_ordinary_neighbours_of_a_label_raise_no_alarm(fit):
    assert not label_notes(fit, "North 3", "01002", "Ward B", "West Holm", "11-1", "A*", *["Alborg"] * 10)


def test_markup_in_the_survey_itself():
    table = SAMPLE.assign(area=["Alberg</td>", *SAMPLE.area[1:]])
    assert "'Alberg' and 'Alberg</td>'" in sa.direct("y", sa.Survey(table), area="area").notes[0]


def test_a_copy_of_the_census_in_its_folder(tmp_path):
    CENSUS[:100].to_parquet(tmp_path / "part.0.parquet")
    CENSUS[100:].to_parquet(tmp_path / "part.1.parquet")
    assert not FITS["nested"](tmp_path).notes
    CENSUS[100:].to_csv(tmp_path / "part.1.csv.gz", index=False)
    assert "'part.1.csv.gz' and 'part.1.parquet' all count" in FITS["nested"](tmp_path).notes[0]
