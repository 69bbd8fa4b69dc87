"""A random table, saved in a random dialect, comes back as it was or with a message."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reader_samples import AREAS, FILES, read

import smallarea as sa
from smallarea.inputs.files.stream import stream_text

QUICK = settings(max_examples=200, derandomize=True, deadline=None, database=None)
WORDS = st.builds("{}{}z".format, st.sampled_from("ABÖÉ"), st.text("abü ,;\"'-.|", max_size=6))
CODES = st.sampled_from([WORDS, st.integers(0, 9999).map("{:05}".format), st.integers(1, 99999)])
CELLS = {
    "whole": st.integers(-(10**7), 10**7),
    "cents": st.integers(-(10**8), 10**8).map(lambda cents: cents / 100),
    "thousandths": st.integers(0, 10**5).map(lambda value: value / 1000),
    "any": st.floats(-1e12, 1e12, allow_subnormal=False),
    "gaps": st.one_of(st.just(np.nan), st.floats(0, 1, allow_subnormal=False)),
    "words": WORDS,
}


@st.composite
def tables(draw):
    def column(cells):
        return draw(st.lists(cells, min_size=count, max_size=count))

    count = draw(st.integers(1, 8))
    kinds = draw(st.lists(st.sampled_from(list(CELLS)), min_size=0, max_size=3))
    others = {f"{kind} {j}": column(CELLS[kind]) for j, kind in enumerate(kinds)}
    return pd.DataFrame({"area": column(draw(CODES)), "n": column(st.integers(1, 500)), **others})


DIALECTS = st.fixed_dictionaries(
    {
        "separator": st.sampled_from(",;\t|"),
        "decimal": st.sampled_from(".,"),
        "grouped": st.booleans(),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
        "missing": st.sampled_from(["", "NA", "."]),
        "above": st.sampled_from([[], [[]], [["Table 1: poverty by area"], []]]),
        "below": st.sampled_from([[], [[], []]]),
    }
)


def written(table, dialect):
    def cell(value):
        if not isinstance(value, float):
            return value
        text = f"{value:,}" if dialect["grouped"] else repr(value)
        swapped = text.translate(str.maketrans(".,", ",.")) if dialect["decimal"] == "," else text
        return dialect["missing"] if np.isnan(value) else swapped

    rows = [list(map(cell, row)) for row in table.astype(object).to_numpy().tolist()]
    stream = io.StringIO()
    writer = csv.writer(
        stream, delimiter=dialect["separator"], quoting=dialect["quoting"], lineterminator=dialect["end"]
    )
    writer.writerows([*dialect["above"], list(table), *rows, *dialect["below"]])
    return stream.getvalue().encode(dialect["encoding"])


def assert_same(found, table):
    pd.testing.assert_frame_equal(found, table, check_dtype=False, check_exact=True)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("reader") / "table"


@QUICK
@given(tables(), DIALECTS)
def test_text_comes_back_exactly_when_the_decimal_mark_is_given(path, table, dialect):
    path.write_bytes(written(table, dialect))
    assert_same(sa.read_table(path, decimal=dialect["decimal"], labels=["area"]), table)


@QUICK
@given(tables(), DIALECTS)
def test_text_is_never_misread_in_silence(path, table, dialect):
    path.write_bytes(written(table, dialect))
    try:
        found, said = read(path, labels=["area"])
    except sa.InputError as error:
        said = str(error)
        assert "decimal=" in said
    if "decimal=" not in said:
        assert_same(found, table)


@settings(QUICK, max_examples=60)
@given(
    tables(), DIALECTS, st.lists(st.tuples(st.integers(2, 60), st.sampled_from(["", "  ", None])), max_size=3)
)
def test_blocks_hold_the_rows_of_the_whole_whatever_blank_lines_lie_between(path, table, dialect, blanks):
    table = pd.concat([table] * 40, ignore_index=True).assign(n=lambda t: t.index + 0.25)
    dialect = {**dialect, "encoding": "utf-8", "end": "\n", "above": []}
    lines = written(table, dialect).decode().splitlines()
    for place, blank in blanks:
        lines.insert(5 * place, dialect["separator"] * (table.shape[1] - 1) if blank is None else blank)
    path.write_text("\n".join(lines), encoding="utf-8")
    found = pd.concat(stream_text(path, ["n"], block_bytes=1024))
    assert found["n"].tolist() == table["n"].tolist()


def test_a_row_that_is_empty_only_in_the_wanted_columns_is_kept(path):
    path.write_text("area,n\na,1\nb,\n,\nc,3\n")
    np.testing.assert_array_equal(pd.concat(stream_text(path, ["n"]))["n"], [1, np.nan, 3])


@settings(QUICK, max_examples=40)
@given(tables())
def test_a_workbook_comes_back(path, table):
    table.to_excel(path.with_suffix(".xlsx"), index=False, engine="xlsxwriter")
    found = sa.read_table(path.with_suffix(".xlsx"), labels=["area"])
    pd.testing.assert_frame_equal(found, table, check_dtype=False, rtol=1e-15, atol=0)


@QUICK
@given(
    st.sampled_from(["text", "areas.ods", "areas_ascii.rds"]), st.integers(0, 10**6), st.binary(max_size=4)
)
def test_a_damaged_file_gives_a_table_or_an_input_error(path, name, place, noise):
    content = AREAS.to_csv().encode() if name == "text" else (FILES / name).read_bytes()
    place %= len(content)
    path.write_bytes(content[:place] + noise + content[place + 2 :])
    try:
        assert len(read(path)[0])
    except sa.InputError as error:
        assert path.name in str(error)
