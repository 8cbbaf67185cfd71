import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import jaxmc as mc
from jaxmc.finance.grid import Dates, count_steps, merge_dates
from tests.support import KEY, assert_agrees, assert_matches_sample, black, black_scholes, numpy_paths

MODEL = mc.BlackScholes(100.0, 0.25, 0.1)
QUARTERS = np.arange(1, 5) / 4


def price(payoff, model=MODEL, **options):
    return mc.price(model, payoff, key=KEY, samples=1 << 18, **{"method": mc.RIS()} | options)


@pytest.mark.parametrize(("kind", "sign"), [("call", 1), ("put", -1)])
@pytest.mark.parametrize("pays", ["cash", "asset"])
def test_digitals(kind, sign, pays):
    lower = (np.log(100 / 115) + 0.1 - 0.25**2 / 2) / 0.25
    expected = np.exp(-0.1) * norm.cdf(sign * lower) if pays == "cash" else 100 * norm.cdf(sign * (lower + 0.25))
    assert_agrees(price(mc.Digital(115.0, 1.0, kind, pays=pays)), expected, error=0.002)


@pytest.mark.parametrize("times", [[0.1, 0.35, 0.5], [0.0, 0.5, 2.0]], ids=["paid later", "fixed today"])
def test_geometric_asian_matches_its_closed_form(precision, times):
    variance = 0.25**2 * np.minimum.outer(times, times).mean()
    forward = 100 * np.exp((0.1 - 0.25**2 / 2) * np.mean(times) + variance / 2)
    result = price(mc.Asian(100.0, 2.0, times, average="geometric"))
    assert_agrees(result, black(forward, 100.0, variance**0.5, np.exp(-0.2)), error=0.003)


def test_floating_asian_is_settled_against_the_spot_at_maturity():
    paths = numpy_paths(100, 0.25, 0.1, [0.25, 0.5, 1.0])[..., 0]
    sample = np.exp(-0.1) * np.maximum(paths[:, :2].mean(axis=1) - paths[:, 2], 0)
    assert_matches_sample(price(mc.Asian(None, 1.0, [0.25, 0.5], "put")), sample, error=0.004)


def test_a_count_and_its_list_of_times_give_the_same_paths():
    by_count, by_list = (price(mc.Asian(100.0, 1.0, dates), method=mc.Crude()) for dates in (4, QUARTERS))
    assert float(by_count.value) == pytest.approx(float(by_list.value), rel=1e-6)


@pytest.mark.parametrize(("on", "reduce"), [(mc.BestOf(), np.max), (mc.WorstOf(), np.min), (mc.Basket(), np.mean)])
@pytest.mark.parametrize("assets", [3, 11])
def test_reducers(on, reduce, assets):
    spots, correlation = np.linspace(95, 105, assets), 0.6 * np.eye(assets) + 0.4
    final = numpy_paths(spots, 0.25, 0.1, [1.0], correlation)[:, 0]
    result = price(mc.European(120.0, 1.0, "put", on), mc.BlackScholes(spots, 0.25, 0.1, correlation=0.4))
    assert_matches_sample(result, np.exp(-0.1) * np.maximum(120 - reduce(final, axis=1), 0), error=0.004)


@pytest.mark.parametrize(("direction", "level"), [("down", 90.0), ("up", 120.0)])
@pytest.mark.parametrize("knock", ["out", "in"])
def test_barriers_with_rebates(direction, level, knock):
    paths = numpy_paths(100, 0.25, 0.1, QUARTERS)[..., 0]
    beyond = paths <= level if direction == "down" else paths >= level
    call, hit = np.exp(-0.1) * np.maximum(paths[:, -1] - 100, 0), beyond.any(axis=1)
    if knock == "out":
        sample = np.where(hit, 20 * np.exp(-0.1 * QUARTERS[beyond.argmax(axis=1)]), call)
    else:
        sample = np.where(hit, call, 20 * np.exp(-0.1))
    result = price(mc.Barrier(mc.European(100.0, 1.0), level, direction, knock, dates=4, rebate=20.0))
    assert_matches_sample(result, sample, error=0.002)


def test_a_spot_beyond_a_barrier_that_is_watched_today():
    out, in_ = (price(mc.Barrier(mc.European(100.0, 1.0), 100.0, "down", k, [0.0, 1.0], 3.0)) for k in ("out", "in"))
    assert out.value == 3
    assert_agrees(in_, black_scholes(100, 100, 0.25, 0.1, 1), error=0.002)


def test_one_level_watches_the_underlying_and_several_watch_each_asset():
    model, call = mc.BlackScholes([100.0, 80.0], 0.25, 0.1), mc.European(90.0, 1.0, on=mc.Basket())
    paths = numpy_paths([100, 80], 0.25, 0.1, QUARTERS)
    amount = np.exp(-0.1) * np.maximum(paths[:, -1].mean(axis=1) - 90, 0)
    for level, alive in [
        (85.0, (paths.mean(axis=2) > 85).all(axis=1)),
        ([95, 60], (paths > [95, 60]).all(axis=(1, 2))),
    ]:
        assert_matches_sample(price(mc.Barrier(call, level, dates=4), model), amount * alive, error=0.003)


def test_nested_barriers_on_an_asian_each_keep_their_own_dates():
    inner = mc.Barrier(mc.Asian(100.0, 1.0, 2), 95.0, dates=[0.1, 0.5])
    paths = numpy_paths(100, 0.25, 0.1, [0.1, 1 / 3, 0.5, 2 / 3, 1.0])[..., 0]
    alive = (paths[:, [0, 2]] > 95).all(axis=1) & (paths[:, [1, 3, 4]] < 130).all(axis=1)
    sample = np.exp(-0.1) * alive * np.maximum(paths[:, [2, 4]].mean(axis=1) - 100, 0)
    assert_matches_sample(price(mc.Barrier(inner, 130.0, "up", dates=3)), sample, error=0.005)


@pytest.mark.parametrize("model", [MODEL, mc.LocalVol(100.0, lambda t, s: 0.25, 0.1)], ids=["exact", "scheme"])
def test_path_payoff_sees_exactly_its_times(model):
    payoff = mc.PathPayoff(lambda path: jnp.maximum(path[2, 0] / path[1, 0] - 1, 0) * path[0, 0], [0.0, 0.37, 1.5])
    expected = np.exp(-0.037) * black_scholes(100, 100, 0.25, 0.1, 1.13)
    assert_agrees(price(payoff, model, steps=3), expected, error=0.002)


@jax.jit
def _merged(schedules, maturity):
    grid = merge_dates(schedules, maturity)
    return grid.times, [grid.times[grid.slots(dates, maturity)] for dates in schedules]


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.sets(st.integers(0, 24), min_size=4, max_size=4), st.floats(0.01, 30))
def test_the_grid_holds_each_distinct_date_once(listed, maturity):
    listed = np.array(sorted(listed))
    schedules = [Dates("steps", 6), Dates("dates", 4), Dates("fixings", maturity * listed / 24)]
    times, found = _merged(schedules, maturity)
    distinct = np.unique([*range(0, 25, 4), *range(0, 25, 6), *listed]) * maturity / 24
    assert len(times) == count_steps(schedules) + 1
    np.testing.assert_allclose(times[: len(distinct)], distinct, rtol=1e-6)
    assert np.all(times[len(distinct) :] == times[len(distinct) - 1])
    for dates, expected in zip(found, (np.arange(1, 7) / 6, QUARTERS, listed / 24), strict=True):
        np.testing.assert_allclose(dates, maturity * expected, rtol=1e-6)
