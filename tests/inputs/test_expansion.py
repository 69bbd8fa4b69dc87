"""Files that take far more memory than disk are refused, unless they are a census."""

import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import smallarea as sa
from smallarea.base import limits
from smallarea.inputs.population.census import open_census

ZEROS = pd.DataFrame(np.zeros((20_000, 10)), columns=list("abcdefghij"))
WRITERS = {
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
}


@pytest.fixture(autouse=True)
def low_limit(monkeypatch):
    monkeypatch.setattr(limits, "EXPANDED_BYTES", 1_000_000)


@pytest.mark.parametrize("suffix", WRITERS)
def test_only_a_census_may_expand_past_the_limit(tmp_path, suffix):
    path = tmp_path / f"zeros.{suffix}"
    WRITERS[suffix](ZEROS, path)
    with pytest.raises(sa.InputError, match=r"bytes are more than the limit.*zeros.* expands"):
        sa.read_table(path)
    assert sum(len(frame) for frame, _ in open_census(path, {"a": "area"}).chunks()) == len(ZEROS)
    WRITERS[suffix](ZEROS[:10_000], path)
    assert len(sa.read_table(path)) == 10_000


def test_a_long_text_that_is_stored_once_counts_for_each_row(tmp_path):
    pd.DataFrame({"text": ["x" * 1000] * 2000}).to_parquet(tmp_path / "long.parquet")
    with pytest.raises(sa.InputError, match="bytes are more than the limit"):
        sa.read_table(tmp_path / "long.parquet")
    pd.DataFrame({"text": ["x" * 1000, *"y" * 2000]}).to_parquet(tmp_path / "one.parquet")
    assert len(sa.read_table(tmp_path / "one.parquet")) == 2001


def test_an_spss_file_that_declares_no_number_of_rows(tmp_path):
    path = tmp_path / "zeros.zsav"
    WRITERS["zsav"](ZEROS, path)
    data = bytearray(path.read_bytes())
    struct.pack_into("<i", data, 80, -1)
    path.write_bytes(data)
    with pytest.raises(sa.InputError, match="1,000,080 bytes are more than the limit"):
        sa.read_table(path)


def test_a_file_without_compression_has_no_limit(tmp_path):
    ZEROS.astype("int8").to_stata(tmp_path / "zeros.dta", write_index=False)
    assert sa.read_table(tmp_path / "zeros.dta").shape == ZEROS.shape
