"""Keys of several columns, dropped rows and other names, in a census of any form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.base.notes import collected, silenced
from smallarea.inputs.columns import Rows
from smallarea.inputs.files.overrides import overridden
from smallarea.inputs.formulas.design import build_design
from smallarea.inputs.formulas.parse import parse_formula
from smallarea.inputs.key import expanded, expanded_index, regrouped
from smallarea.inputs.labels import by_area, label_codes
from smallarea.inputs.population import census as census_module
from smallarea.inputs.population.pools import started
from smallarea.inputs.population.source import population_source

KEY = sa.Key("province", "district")
_rng = np.random.default_rng(0)
CENSUS = pd.DataFrame(
    {
        "province": np.repeat([1, 2], 300),
        "district": np.tile(np.repeat(["Central", "Hill", "Lake"], 100), 2),
        "x": np.sort(_rng.normal(size=600)),
        "urban": _rng.random(600) < 0.4,
    }
).assign(name=lambda table: table.district + table.province.astype(str))
SAMPLE = CENSUS[:500:7]


def summarized(census, area=KEY, terms="x + urban", **options):
    """The means of the design by area, and the notes."""
    formula = parse_formula(terms, response=False)
    with silenced(), collected() as notes:
        source = population_source(
            area, census=census, sample=SAMPLE, covariates=formula.covariate_columns, **options
        )
        _, encoding = build_design(formula, SAMPLE, Rows("the sample"))
        population = source.summarize(encoding, SAMPLE, *label_codes(SAMPLE, area, "the sample"))
    return expanded(pd.DataFrame(population.means[:, 1:], population.labels)), " ".join(notes)


@pytest.fixture(params=["frame", "csv", "stream", "parquet", "folders"])
def stored(request, tmp_path, monkeypatch):
    monkeypatch.setattr(census_module, "CHUNK_ROWS", 170)
    monkeypatch.setattr(census_module, "WHOLE_TEXT_BYTES", 100 if request.param == "stream" else 10**6)

    def store(table):
        if request.param in ("csv", "stream"):
            table.to_csv(tmp_path / "census", index=False)
        elif request.param != "frame":
            folders = [table.columns[0], "urban"] if request.param == "folders" else None
            table.to_parquet(tmp_path / "census", partition_cols=folders)
        return table if request.param == "frame" else tmp_path / "census"

    return store


def require_means(found, table, area=KEY.columns):
    expected = table.groupby(list(area))[["x", "urban"]].mean()
    assert found.index.tolist() == expected.index.tolist() and found.index.names == list(area)
    assert_allclose(found, expected)


def test_a_key_of_two_columns(stored):
    found, said = summarized(stored(CENSUS))
    require_means(found, CENSUS)
    assert not said


def test_columns_under_other_names(stored):
    found, said = summarized(
        stored(CENSUS.rename(columns={"province": "PROVINCE", "district": "Bezirk", "x": "X"}))
    )
    require_means(found, CENSUS)
    assert all(f"'{name}'" in said for name in ("PROVINCE", "Bezirk", "X"))


def test_dropped_rows_are_counted_by_area(stored):
    holed = CENSUS.assign(x=CENSUS.x.mask(CENSUS.index.isin([3, 250, 251, 252]), -666666666))
    holed.loc[500:, "x"], holed.loc[1, "name"] = np.nan, None
    census = stored(holed)
    found, said = summarized(census, "name", on_missing="drop")
    require_means(found, CENSUS[:500].drop([1, 3, 250, 251, 252]), ["name"])
    assert "Dropped 105 rows of 600" in said and "No row is left of 'Lake2'" in said
    assert "'Lake2' (100 of 100), 'Lake1' (3 of 100), 'Central1' (1 of 99)" in said
    with pytest.raises(sa.InputError, match="on_missing='drop'"):
        summarized(census)


def test_a_commands_missing_codes_reach_every_piece(stored):
    census = stored(CENSUS.assign(x=CENSUS.x.mask(CENSUS.index == 400, 99)))
    if not isinstance(census, pd.DataFrame):
        with overridden({str(census): {"missing": {"x": [99]}}}):
            require_means(summarized(census, on_missing="drop")[0], CENSUS.drop(400))


@pytest.mark.parametrize(
    "log", ["_delta_log/0.json", ".hoodie/hoodie.properties", "metadata/v1.metadata.json"]
)
def test_tables_that_keep_superseded_files_are_refused(tmp_path, log):
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    (tmp_path / "year=1").mkdir()
    CENSUS.to_parquet(part := tmp_path / "year=1" / "a.parquet")
    for census in (tmp_path, part.parent, str(tmp_path / "*" / "*.parquet")):
        with pytest.raises(sa.InputError, match="count twice"):
            summarized(census)
    require_means(summarized([part])[0], CENSUS)


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I(center(x) * center(x))", "I(x > x.median())", "{x / max(x)}"]
)
def test_terms_that_depend_on_other_rows_are_right_or_refused(term):
    with pytest.raises(sa.InputError, match=r"depends on the other rows|Cannot evaluate"):
        summarized(CENSUS, terms=term)


def test_a_dotted_name_beside_its_twin_is_right_or_refused():
    table = pd.DataFrame({"hh.size": np.arange(50.0), "hh_size": _rng.normal(size=50)})
    x, encoding = build_design(parse_formula("y ~ poly(hh.size, 2) + hh_size"), table, Rows("the sample"))
    try:
        assert_allclose(encoding.encode(table[:9], Rows("the census")), x[:9])
    except sa.InputError as error:
        assert "depends on the other rows" in str(error)


@pytest.mark.parametrize(
    "terms", ["center(x) + poly(x, 2):urban", "bs(x, df=4) + C(district)", "scale(log(x + 9))"]
)
def test_transforms_with_a_state_encode_a_part_as_the_whole(terms):
    with silenced():
        x, encoding = build_design(parse_formula(terms, response=False), SAMPLE, Rows("the sample"))
    assert_allclose(encoding.encode(SAMPLE[:9], Rows("the census")), x[:9], atol=1e-12)


def test_the_users_levels_come_back_by_name_or_in_order():
    _, labels = label_codes(CENSUS, KEY, "the census")
    sizes = pd.Series(np.arange(6), expanded_index(labels))
    for given in (sizes[::-1], sizes.swaplevel(), sizes.rename_axis([None, None]), sizes.to_dict()):
        assert by_area(given, labels, None, "sizes").tolist() == list(range(6))
    panel = pd.MultiIndex.from_product([labels, [2020, 2021]], names=[KEY, "year"])
    assert regrouped(expanded_index(panel), panel.names).equals(panel)
    for columns in ((), ("a",), ("a", "a"), (["a", "b"],)):
        with pytest.raises(sa.InputError, match="two or more"):
            sa.Key(*columns)


@pytest.mark.parametrize(
    ("text", "written", "words"),
    [
        ("y ~ I(a^2) + as.factor(b) + {a^3}", "y ~ I(a ** 2) + factor(b) + {a ** 3}", ""),
        ("y ~ a^2 + (a + b)^2", "y ~ a + b + a:b", "write I(a^2)"),
        ("y ~ . - b + log(a)", "y ~ a + `c d` + log(a)", ""),
        ("log(Y) ~ .^2 - 1 - b:`c d`", "log(Y) ~ a + b + `c d` + a:b + a:`c d` - 1", ""),
    ],
)
def test_formulas_as_r_writes_them(text, written, words):
    columns = ["Unnamed: 0", "y", "a", "b", "c d", "W", *KEY.columns]
    for _ in range(2):
        with silenced(), collected() as notes:
            assert str(parse_formula(text).over(columns, ["w", KEY, None, CENSUS.x])) == written
        assert words in " ".join(notes) and bool(notes) == bool(words)


def test_a_covariate_with_one_level_is_reported():
    with pytest.warns(sa.SmallAreaWarning, match="'Central' in every row"):
        build_design(parse_formula("y ~ x + district"), CENSUS[:50], Rows("the sample"))


def test_a_killed_worker_is_explained():
    distributed = pytest.importorskip("distributed")
    cluster = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.Client(**cluster) as client,
        pytest.raises(sa.InputError, match="lack of memory"),
        started(1, client),
    ):
        raise distributed.KilledWorker("task", None, 3)
