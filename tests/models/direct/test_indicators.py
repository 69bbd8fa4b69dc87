import numpy as np
import pytest
from numpy.testing import assert_allclose

from smallarea import InputError, SmallAreaWarning
from smallarea.inputs.indicators import call_threshold, parse_indicators, parse_threshold
from smallarea.numerics.indicators import ByArea, Distribution


def plain_quantile(y, w, p):
    cumulative = np.cumsum(w) / w.sum()
    first = np.flatnonzero(cumulative > p + 1e-12)[0]
    tie = first > 0 and abs(cumulative[first - 1] - p) <= 1e-12
    return (y[first] + y[first - 1]) / 2 if tie else y[first]


def plain(y, w):
    y, w = y[w > 0], w[w > 0]
    y, w = y[np.argsort(y)], w[np.argsort(y)]
    gini = np.sum(np.outer(w, w) * np.abs(y[:, None] - y)) / (2 * w.sum() * (w @ y))
    share = (w * y)[y > plain_quantile(y, w, 0.8)].sum() / (w * y)[y <= plain_quantile(y, w, 0.2)].sum()
    mean = w @ y / w.sum()
    return [mean, w @ y, gini, share, plain_quantile(y, w, 0.5), plain_quantile(y, w, 0.1), y.max()]


INDICATORS = parse_indicators(
    ["mean", "total", "gini", "quintile_share", "median", "quantile_10", {"top": lambda y, w: y.max()}]
)[0]


def test_areas_and_replicate_weights_match_the_definitions():
    rng = np.random.default_rng(0)
    area = rng.permutation(np.repeat(np.arange(12), [1, 2, 5, 10, 10, 11, 20, 22, 40, 41, 45, 0]))
    y = rng.lognormal(size=len(area)).round(1) + 0.1
    weights = 0.1 * rng.integers(0, 3, size=(6, len(area)))
    weights[0] = 0.1
    values = ByArea(y, area, 12).evaluate(INDICATORS, weights)
    for replicate, w in enumerate(weights):
        for code in range(12):
            if w[area == code].any():
                assert_allclose(
                    values[replicate, :, code], plain(y[area == code], w[area == code]), atol=1e-12
                )
            else:
                assert np.isnan(values[replicate, 2:, code]).all()


@pytest.mark.parametrize("weighted", [False, True])
def test_stacks_of_draws_match_the_definitions(weighted):
    rng = np.random.default_rng(1)
    draws = rng.lognormal(size=(4, 30))
    w = rng.integers(1, 4, 30).astype(float) if weighted else None
    distribution = Distribution.of(draws, w)
    values = np.array([distribution.evaluate(indicator) for indicator in INDICATORS]).T
    assert_allclose(values, [plain(y, np.ones(30) if w is None else w) for y in draws])


def test_a_unit_on_the_line_is_not_poor():
    indicators = parse_indicators(["head_count", "poverty_gap", "poverty_severity"])[0]
    distribution = Distribution.of(np.array([10.0, 5.0, 20.0, 30.0]))
    assert [distribution.evaluate(one, 10.0) for one in indicators] == [0.25, 0.125, 0.0625]


@pytest.mark.parametrize(
    ("indicators", "cause"),
    [
        ("gin", "Did you mean 'gini'"),
        ("quantile_0", "above 0"),
        ("quantile_100", "below 100"),
        ([], "empty"),
        (["mean", "mean"], "more than once"),
        ({"top": 3}, "'top' must be a function"),
        ({"top": lambda y: y.max()}, "two arguments"),
        (np.mean, "takes a name"),
    ],
)
def test_bad_indicators_name_their_cause(indicators, cause):
    with pytest.raises(InputError, match=cause):
        parse_indicators(indicators)


def test_a_threshold_is_never_ignored():
    with pytest.warns(SmallAreaWarning, match="threshold= was not used"):
        assert parse_threshold(10, parse_indicators("mean")[0]) is None


def test_a_quantile_written_as_a_fraction_is_pointed_out():
    with pytest.warns(SmallAreaWarning, match="write 'quantile_90'"):
        assert parse_indicators("quantile_0.9")[0][0].probability == pytest.approx(0.009)


def test_a_threshold_function_may_leave_out_the_weights():
    y, w = np.array([1.0, 2.0, 6.0]), np.array([1.0, 1.0, 2.0])
    assert call_threshold(np.median, y, w) == 2
    assert call_threshold(lambda y, weights: y @ weights, y, w) == 15
