"""Selection against a plain search that refits every candidate through the public functions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tool_fits import country, fit, survey, unit_model

import smallarea as sa
from smallarea.models.nested_error import units
from smallarea.tools import stepwise
from smallarea.tools.arrays.lasso import _Problem


def simulated(seed=0, m=120, count=14):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(m, count)) + 0.6 * rng.normal(size=(m, 1))
    table = pd.DataFrame(x, columns=[f"x{j}" for j in range(count)])
    table = table.assign(
        id=np.arange(m),
        v=rng.lognormal(-1, 1, m),
        kind=rng.choice(list("abcd"), m),
        other=rng.choice(list("uvw"), m),
    )
    signal = x[:, :4] @ [1, -0.7, 0.3, 0.15] + 1.5 * (table["kind"] == "b")
    return table.assign(y=signal + rng.normal(size=m) * np.sqrt(0.3 + table["v"]))


def model(terms, table=None, **options):
    formula = terms if "~" in terms else "y ~ " + (" + ".join(terms) or "1")
    return sa.fay_herriot(
        formula, simulated() if table is None else table, area="id", variance="v", **options
    )


def terms_of(result):
    return {name.split("[")[0] if ":" not in name else name for name in result.coefficients.index} - {
        "Intercept"
    }


def plain_search(start, offered, value, direction):
    current, values = set(start), [value(start)]
    while True:
        moves = [t for t in offered if direction != ("forward" if t in current else "backward")]
        best = min(((value(sorted(current ^ {t})), t) for t in moves), default=(np.inf, ""))
        if best[0] >= values[-1]:
            return current, values
        current ^= {best[1]}
        values.append(best[0])


OFFERED = ["x0", "x1", "x2", "x3", "x4", "kind", "other"]


@pytest.mark.parametrize(
    ("criterion", "direction", "start"),
    [
        ("aic", "backward", OFFERED),
        ("bic", "forward", []),
        ("kic", "both", ["x4", "other"]),
        ("r2_fh", "backward", OFFERED),
    ],
)
def test_the_search_takes_the_steps_of_a_plain_one(criterion, direction, start):
    table, sign = simulated(), -1 if criterion == "r2_fh" else 1
    chosen, values = plain_search(
        start, OFFERED, lambda t: sign * sa.criteria(model(t, table))[criterion], direction
    )
    found = sa.select(model(start, table), criterion, direction, scope=OFFERED)
    assert terms_of(found) == chosen
    assert_allclose(found.tables["selection"][criterion], sign * np.array(values))
    assert_allclose(found.estimates["mse"], model(sorted(chosen), table).estimates["mse"])


@pytest.mark.parametrize("direction", ["backward", "forward", "both"])
def test_passing_over_hopeless_moves_changes_no_step(direction, monkeypatch):
    full = model([*(f"x{j}" for j in range(14)), "kind", "other"], simulated(1, m=60), method="ml")
    quick = sa.select(full, direction=direction).tables["selection"]
    monkeypatch.setattr(stepwise, "EXHAUSTIVE", 1000)
    pd.testing.assert_frame_equal(quick, sa.select(full, direction=direction).tables["selection"])


@pytest.mark.parametrize(
    ("criterion", "options"), [("caic", {}), ("aic", {"weights": "weight"}), ("loo", {"method": "synthetic"})]
)
def test_unit_level_steps_have_the_criteria_of_their_fits(criterion, options):
    found = sa.select(
        unit_model("income ~ members", **options), criterion, "forward", scope="education + urban + region"
    )
    assert "education" in terms_of(found)
    assert found.tables["selection"][criterion].iloc[-1] == pytest.approx(sa.criteria(found)[criterion])


def test_bootstrap_and_cross_validated_criteria_share_their_draws():
    start = model(["x0", "x9"])
    found = sa.select(start, "kicb2", replicates=30, seed=4)
    assert found.tables["selection"]["kicb2"].iloc[-1] == pytest.approx(
        sa.criteria(found, 30, seed=4)["kicb2"]
    )
    found = sa.select(start, "cv", folds=3, seed=4)
    assert found.tables["selection"]["cv"].iloc[-1] == pytest.approx(
        sa.cross_validate(found, 3, seed=4).score
    )


@pytest.mark.parametrize("direction", ["backward", "lasso"])
def test_main_effects_stay_under_their_interaction(direction):
    table = simulated()
    table["y"] += 2 * table["x8"] * table["x9"]
    found = sa.select(model("y ~ x0 + x1 + kind + x8*x9 + other*x7", table), direction=direction)
    assert {"x8", "x9", "x8:x9", "kind"} <= terms_of(found)
    assert sum(name.startswith("kind") for name in found.coefficients.index) == 3


def test_an_interaction_waits_for_its_main_effects():
    table = simulated()
    table["y"] += table["x0"] + 3 * table["x0"] * table["x1"]
    steps = list(sa.select(model([], table), direction="forward", scope="x1*x0").tables["selection"].index)
    assert "add x1:x0" not in steps[:3]
    assert "x1:x0" in terms_of(sa.select(model(["x0", "x1"], table), direction="forward", scope="x1*x0"))


def test_a_factor_takes_the_place_of_a_missing_intercept():
    table = simulated().assign(y=lambda t: t["y"] + 5)
    found = sa.select(model("y ~ 0 + other + kind + x0 + x1 + x9", table), "bic")
    assert terms_of(found) == {"kind", "x0", "x1"} and len(found.coefficients) == 6
    assert found.tables["selection"]["bic"].iloc[-1] == pytest.approx(sa.criteria(found)["bic"])


def test_kept_terms_stay_and_redundant_ones_go():
    table = simulated().assign(twice=lambda t: 2 * t["x0"], constant=1.0).rename(columns={"x1": "a b"})
    found = sa.select(model(["x0", "twice", "constant", "x9"], table), "bic", keep="x9", scope=["a b"])
    assert terms_of(found) in ({"x0", "x9", "a b"}, {"twice", "x9", "a b"})
    assert not found.notes


def test_the_lasso_finds_a_few_terms_among_more_than_there_are_areas():
    table = simulated(m=150, count=200)
    names = [*(f"x{j}" for j in range(200)), "kind", "other"]
    found = sa.select(model([], table), direction="lasso", scope=names)
    assert {"x0", "x1", "kind"} <= terms_of(found) and len(terms_of(found)) <= 12
    other = table.sample(frac=1, random_state=0).assign(
        y=table["y"] * 1e6, v=table["v"] * 1e12, x0=table["x0"] * 1e-9
    )
    assert terms_of(sa.select(model([], other), direction="lasso", scope=names)) == terms_of(found)
    with pytest.raises(sa.InputError, match="'lasso'"):
        sa.select(model([], table), scope=names)


def test_the_lasso_meets_its_optimality_conditions():
    rng, groups = np.random.default_rng(0), np.array([0, 0, 0, 1, 2, 2, 3])
    z = rng.normal(size=(40, 7)) + rng.normal(size=(40, 1))
    z = np.column_stack([z, z[:, 0] - z[:, 3] + rng.normal(size=40)])
    problem = _Problem(np.array([z.T @ z, z[:30].T @ z[:30]]), groups)
    beta = problem.minimize(np.zeros((2, 7)), 0.3)
    pull = problem.norms(problem.moments - (problem._grams @ beta[..., None])[..., 0]) / (
        0.3 * problem._largest
    )
    active = problem.norms(beta) > 0
    assert active.any() and not active.all()
    assert_allclose(pull[active], 1, rtol=1e-3)
    assert (pull[~active] <= 1).all()


def test_each_response_has_its_own_terms():
    found = sa.select(fit("multivariate"), "bic", keep="poor ~ noise")
    assert "noise" in found["poor"].coefficients.index and "noise" not in found["income"].coefficients.index
    assert "drop noise (for income)" in found.tables["selection"].index


def test_a_stored_result_can_be_selected_unless_its_census_was_too_large(monkeypatch):
    stored = pickle.loads(pickle.dumps(fit("nested")))
    assert terms_of(sa.select(stored)) == terms_of(sa.select(fit("nested")))
    monkeypatch.setattr(units, "_KEPT_CENSUS_ROWS", len(country().census) - 1)
    with pytest.raises(sa.InputError, match="without its census"):
        sa.select(pickle.loads(pickle.dumps(fit("nested"))))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"criterion": "aik"}, "Did you mean"),
        ({"criterion": "caic"}, "has no caic. Choose from 'aic'"),
        ({"criterion": "loglik"}, "never falls"),
        ({"direction": "up"}, "The choices are"),
        ({"replicates": 10}, "no use otherwise"),
        ({"criterion": "aicc", "replicates": 0}, "above 0"),
        ({"folds": 5}, "serves only"),
        ({"direction": "lasso", "criterion": "bic"}, "tuned by cross-validation"),
        ({"scope": "x1 + kinds"}, "Did you mean 'kind'"),
        ({"scope": "z ~ x1"}, "the fit is for 'y'"),
        ({"scope": ["x1", "y"]}, "holds the response"),
        ({"scope": 3}, "terms as text"),
        ({"keep": "x5"}, "neither in the fit"),
        ({"keep": "x0"}, "no term to choose"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sa.InputError, match=message):
        sa.select(model(["x0"]), **arguments)


def test_the_scope_reaches_the_columns_of_the_second_table():
    direct = sa.direct("income", survey(), area="district")
    area = sa.fay_herriot("income ~ 1", direct, covariates=country().covariates)
    unit = sa.nested_error(
        "income ~ education", country().sample, area="district", means=country().covariates
    )
    for start in (area, unit):
        found = sa.select(start, direction="forward", scope="benefits + night_lights", keep="benefits")
        assert found.tables["selection"]["aic"].iloc[-1] == pytest.approx(sa.criteria(found)["aic"])


def test_notes_on_the_data_stay_and_those_on_the_old_model_go():
    table = simulated().assign(twice=lambda t: 2 * t["x0"], v=lambda t: t["v"].mask(t["id"] == 3))
    start = model(["x0", "twice", "x9"], table)
    assert len(start.notes) == 2
    assert [note for note in start.notes if "unsampled" in note] == list(sa.select(start).notes)
