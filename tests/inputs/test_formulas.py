import builtins
import contextlib

import numpy as np
import pandas as pd
import pytest
from area_cases import area_table, fit
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import smallarea as sa
from smallarea.base import limits
from smallarea.inputs.columns import Rows
from smallarea.inputs.formulas.design import build_design, response_values
from smallarea.inputs.formulas.guard import guard_formula
from smallarea.inputs.formulas.parse import parse_formula

TABLE = area_table().assign(kind=list("abc") * 10)
ROWS = Rows("the data")


def design(formula, table=TABLE):
    return build_design(parse_formula(formula), table, ROWS)


def test_terms_become_the_expected_columns():
    x, encoding = design("y ~ log(v) + C(kind) + x:z - 1")
    assert encoding.columns == ("log(v)", "C(kind)[a]", "C(kind)[b]", "C(kind)[c]", "x:z")
    assert_allclose(x[:, [0, 2, 4]], np.column_stack([np.log(TABLE.v), TABLE.kind == "b", TABLE.x * TABLE.z]))


def test_dotted_and_spaced_names_work():
    table = TABLE.rename(columns={"y": "tobacco.use", "x": "per.cent", "z": "night lights"})
    result = fit(table, "tobacco.use ~ I(per.cent * 1.0) + `night lights`")
    assert_allclose(result.estimates["estimate"], fit(TABLE).estimates["estimate"])


def test_another_table_is_encoded_as_the_first():
    x, encoding = design("y ~ scale(x) + kind")
    assert_allclose(encoding.encode(TABLE[TABLE.kind == "c"], ROWS), x[2::3])
    with pytest.raises(sa.InputError, match="'d', which the sample lacks"):
        encoding.encode(TABLE.assign(kind="d"), ROWS)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("x + z", "one response"),
        ("y ~ x + (1 | kind)", "formula"),
        ("y ~ .", "Name the covariates"),
        ("y ~ log(x)", r"log\(x\).*not defined"),
        ("y ~ x +* z", "Cannot read"),
        ("y ~ 0", "no column"),
        ("y ~ " + "x + " * 6000 + "z", "characters"),
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "terms"),
        ("y ~ (" + "+".join(f"x{i}" for i in range(60)) + ")**9", "terms"),
    ],
)
def test_a_bad_formula_is_explained(formula, words):
    with pytest.raises(sa.InputError, match=words):
        design(formula)


def test_too_many_categories_are_refused():
    table = pd.DataFrame({"y": 1.0, "code": [f"c{i}" for i in range(3000)]})
    with pytest.raises(sa.InputError, match="categories in column 'code'"):
        design("y ~ code", table)


@pytest.mark.parametrize(
    "terms",
    ["log(v) + I(x**2) + C(kind, Treatment('b'))", "np.sqrt(v):x + poly(z, 2)", "I(x > 0) + bs(z, df=4)"],
)
def test_the_guard_passes_the_documented_transforms(terms):
    assert design(guard_formula(f"y ~ {terms}"))[0].shape[1] > 3


@pytest.mark.parametrize(
    "term",
    [
        "print(x)",
        "I(x.values)",
        "{x.__class__}",
        "I([v for v in x])",
        "I((lambda: 1)())",
        "I(x[0])",
        "np.load(x)",
        "I(9**9**9)",
        "I('a' * 99999999999)",
        "poly(x, 100000)",
        "I(f'{x}')",
        "I((v := 1))",
        "log(x, out=z)",
        "I(x * I(9)**999)",
        "I(1 in x)",
        "I(x * (not 0))",
        r"I(kind == 'a\\b')",
        "I(`o'k` + (kind == 'a'))",
    ],
)
def test_the_guard_refuses_all_else(term):
    for formula in (f"y ~ z + {term}", f"{term} ~ z"):
        with pytest.raises(sa.InputError):
            fit(TABLE, guard_formula(formula))


PIECES = [
    *["x", "z", "kind", "1", "2.5", "'a'", "`x`", "`", "'", '"', " ", ",", ".", "\\", "\n", "#", "="],
    *["+", "-", "*", "**", ":", "/", "(", ")", "{", "}", "[", "]", "I(", "C(", "log(", "np.", "Q("],
    *["tripwire()", "tripwire", "`tripwire()`", "'tripwire()'", "I(tripwire())", "{tripwire()}"],
]


# Pieces at random seldom parse. These do, and hide the call among quotes of every kind.
HIDING = st.lists(st.sampled_from(["`", "'", '"', "\\", "'''", "#", "\n", "a", ",", ")"]), max_size=3).map(
    "".join
)
QUOTED = st.builds("{0}{1}{0}".format, st.sampled_from(["`", "'", '"', "'''"]), HIDING)
FORMS = [
    "I({}, {})",
    "C({}, levels=[{}])",
    "log({} + {})",
    "{{{} * {}}}",
    "{}:{}",
    "({} + {})",
    "poly({}, {})",
]
NESTED = st.recursive(
    st.sampled_from(["x", "kind", "2", "tripwire()"]) | QUOTED,
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=5,
)
BETWEEN_QUOTES = st.builds("I(x, {}, tripwire(), {})".format, QUOTED, QUOTED)


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(PIECES), min_size=1, max_size=7).map("".join) | NESTED | BETWEEN_QUOTES,
    st.booleans(),
)
def test_guarded_text_never_runs_other_code_and_never_crashes(terms, on_the_left):
    calls = []
    builtins.tripwire = lambda: calls.append(1)
    try:
        with contextlib.suppress(sa.InputError):
            formula = parse_formula(guard_formula(f"{terms} ~ x" if on_the_left else f"y ~ {terms}"))
            # Whoever writes the formula may also name the columns.
            names = {*formula.response_columns, *formula.covariate_columns} - {*TABLE, "tripwire"}
            table = TABLE.assign(**dict.fromkeys(names, TABLE.x))
            build_design(formula, table, ROWS)
            response_values(formula, table, ROWS)
    finally:
        del builtins.tripwire
    assert not calls


FACTORS = st.sampled_from(["x", "kind", "C(z > 0)", "poly(z, 2)", "bs(v, df=4)", "log(v)", "C(kind == 'a')"])


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(FACTORS, min_size=1, max_size=3, unique=True), st.sampled_from("+*:"), st.booleans())
def test_the_width_of_a_design_is_known_before_it_is_built(factors, operator, intercept):
    text = f"{int(intercept)} + {operator.join(factors)}"
    width = model_matrix(text, TABLE).shape[1]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "DESIGN_COLUMNS", width + 3)  # Without an intercept, no category is taken off.
        design(f"y ~ {text}")
        patch.setattr(limits, "DESIGN_COLUMNS", width - 1)
        with pytest.raises(sa.InputError, match="columns in the design"):
            design(f"y ~ {text}")


NAMES = st.sampled_from(["x", "x1", "_x", "X", "in", "Intercept", "log", "C", "np", "e5", "True"])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(NAMES, min_size=1, max_size=5), st.sampled_from(["+", " + ", "  +"]))
def test_a_plain_sum_is_read_as_the_parser_reads_it(names, plus):
    text = f" y ~{plus.join(names)} "
    assert parse_formula(text) == parse_formula(f"{text} + 1")
