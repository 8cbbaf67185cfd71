"""The interval of early exercise holds the true price, and is narrow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests import oracles
from tests.exercise.cases import (
    BEST_OF,
    HESTON_PUTS,
    MARKET,
    MONTHLY,
    MONTHS,
    PUT,
    PUTS,
    assert_brackets,
    best_of,
    by_quadrature,
    heston_put,
    put,
    quickly,
)
from tests.support import KEY, black_scholes, coverage

long = pytest.mark.long


@pytest.mark.parametrize(
    ("spot", "vol", "rate", "dividend"),
    [(36, 0.2, 0.06, 0), (44, 0.8, 0.1, 0.02), (25, 0.2, 0.06, 0), (40, 0.1, -0.01, -0.04), (39, 0.02, 0.06, 0)],
)
def test_a_bermudan_put_agrees_with_quadrature(spot, vol, rate, dividend):
    exact = by_quadrature(spot, 40, vol, rate, MONTHS, dividend=dividend)
    assert_brackets(quickly(mc.BlackScholes(spot, vol, rate, dividend), MONTHLY), exact, width=0.006 * exact)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_of_money_do_not_matter(scale):
    result = quickly(mc.BlackScholes(36 * scale, 0.2, 0.06), mc.Bermudan(mc.European(40 * scale, 1.0, "put"), 12))
    assert_brackets(result, scale * by_quadrature(36, 40, 0.2, 0.06, MONTHS), width=0.03 * scale)


@pytest.mark.parametrize(("vol", "maturity", "exact"), [(0.0, 1.0, 40 * np.exp(-0.005) - 36), (0.2, 0.0, 4.0)])
def test_with_nothing_left_to_chance_the_best_date_is_taken(vol, maturity, exact):
    result = quickly(mc.BlackScholes(36.0, vol, 0.06), mc.Bermudan(mc.European(40.0, maturity, "put"), 12))
    assert_brackets(result, exact, width=1e-3)


def test_the_interval_spans_both_bounds_at_every_level():
    result = quickly(MARKET, MONTHLY)
    lower, upper = result.bounds
    assert lower.value < result.value < upper.value
    for level, errors in ((0.01, 0.01), (0.95, 1.96), (0.9999, 3.89)):
        low, high = result.interval(level)
        assert low <= lower.value - errors * lower.stderr
        assert high >= upper.value + errors * upper.stderr
    assert result.interval()[1] - result.value == pytest.approx(
        2.04 * float(result.stderr), rel=0.01
    )  # Student's, at 31.
    assert f"{lower!r} and {upper!r}" in repr(result)


def test_a_poor_rule_widens_the_interval_and_does_not_move_it_off_the_price():
    poor = quickly(mc.BlackScholes(36.0, 0.6, 0.0), MONTHLY).policy
    result, exact = quickly(MARKET, mc.Bermudan(PUT, 12, policy=poor)), by_quadrature(36, 40, 0.2, 0.06, MONTHS)
    assert result.bounds.lower.value < exact - 0.3
    assert_brackets(result, exact, width=2.0)


@long
@pytest.mark.parametrize("terms", PUTS, ids=str)
@pytest.mark.parametrize("style", ["American", "Bermudan"])
def test_the_published_puts(terms, style):
    exact, rounding = PUTS[terms][style], 5e-4 if style == "American" else 5e-5
    assert_brackets(mc.price(*put(*terms, style), key=KEY), exact - rounding, exact + rounding, width=0.02)


@long
def test_the_published_puts_under_heston():
    for spot in HESTON_PUTS:
        assert_brackets(mc.price(*heston_put(spot), key=KEY), HESTON_PUTS[spot], width=0.003)


@long
@pytest.mark.parametrize(("assets", "width"), [(2, 0.03), (5, 0.06), (50, 1.0)])
def test_the_published_best_of_calls(assets, width):
    result = mc.price(*best_of(assets), key=KEY)
    (low, high), ends = BEST_OF[assets], result.interval()
    assert ends[0] < high
    assert ends[1] > low
    assert_brackets(result, *((13.902,) if assets == 2 else (low, high)), width=width)


@long
def test_an_american_in_and_near_the_region_of_exercise():
    """The boundary is at 32.9, beside which equal steps give a bias that extrapolation cannot remove."""
    for spot in (33.5, 33.0, 32.5, 20.0):
        result = mc.price(*put(spot, 0.2, 1.0, "American"), key=KEY)
        exact = oracles.american(spot, 40, 0.2, 0.06, 1)[0]
        assert_brackets(result, exact - 1e-4, exact + 1e-4, width=0.01)
        assert result.bounds.lower.value >= 40 - spot
    assert result.value == pytest.approx(20, abs=1e-4)


@long
def test_an_american_far_out_of_the_money():
    """So few paths pay that the allowance for the dates' bias is noisy: from 2% to 32% of the price over keys."""
    for spot in (70.0, 100.0):
        exact = oracles.american(spot, 40, 0.2, 0.06, 1)[0]
        result = mc.price(*put(spot, 0.2, 1.0, "American"), key=KEY)
        assert_brackets(result, 0.998 * exact, 1.002 * exact, width=0.35 * exact)
        assert abs(result.value - exact) < 0.04 * exact


@long
def test_an_american_call_is_european_unless_there_is_a_dividend():
    call = mc.American(mc.European(100.0, 1.0))
    for rate in (0.0, 0.05):
        result = quickly(mc.BlackScholes(100.0, 0.3, rate), call, samples=1 << 17)
        assert_brackets(result, black_scholes(100, 100, 0.3, rate, 1), width=0.04)
    for dividend in (0.02, 0.1):
        result = quickly(mc.BlackScholes(100.0, 0.3, 0.05, dividend), call, samples=1 << 17)
        assert_brackets(result, oracles.american(100, 100, 0.3, 0.05, 1, dividend, "call")[0], width=0.04)


def with_a_yield_from_mid_year(time, x):
    return jnp.where(time < 0.51, 0.05, -0.25) * x


@long
def test_an_american_can_be_taken_just_as_a_yield_begins():
    """It is nearly always best to, so the reward then is a bound that equal steps fall short of."""
    call, at_least = mc.American(mc.European(70.0, 1.0)), black_scholes(100, 70, 0.2, 0.05, 0.51)
    curve = mc.BlackScholes(100.0, 0.2, 0.05, mc.Piecewise([0.51], [0.0, 0.3]))
    assert_brackets(quickly(curve, call), at_least, at_least + 0.005, width=0.04)
    unannounced = mc.SDE(100.0, with_a_yield_from_mid_year, lambda t, x: 0.2 * x, 0.05)
    assert_brackets(quickly(unannounced, call), at_least, at_least + 0.005, width=1.5)


@long
def test_an_american_on_given_steps_is_that_bermudan_and_knows_its_bias():
    result = quickly(MARKET, mc.American(PUT), steps=12, bias=True, samples=1 << 17)
    exact = by_quadrature(36, 40, 0.2, 0.06, MONTHS)
    assert_brackets(result, exact, width=0.01)
    assert result.bias.value == pytest.approx(exact - 4.4867, rel=0.3)


@long
@pytest.mark.parametrize("dates", [[0.0, 0.3, 0.35], [0.1, 0.5, 1.0]])
def test_listed_dates_may_hold_today_and_lack_the_maturity(dates, precision):
    for spot in (30.0, 38.0):
        exact = by_quadrature(spot, 40, 0.2, 0.06, np.unique([*dates, 1.0]))
        assert_brackets(quickly(mc.BlackScholes(spot, 0.2, 0.06), mc.Bermudan(PUT, dates)), exact, width=0.04)


@long
@pytest.mark.parametrize("jumps", [(1.0, -0.1, 0.2), (0.005, -0.7, 0.1)], ids=["frequent", "rare"])
def test_under_merton(jumps):
    result = quickly(mc.Merton(40.0, 0.2, *jumps, 0.06), MONTHLY, samples=1 << 17)
    assert_brackets(result, by_quadrature(40, 40, 0.2, 0.06, MONTHS, jumps=jumps), width=0.04)


class HiddenVolatility(mc.CustomModel):
    """The volatility is drawn in the first step, and is low or high ever after. Only the state shows which."""

    spot: float
    drivers = 2
    default_steps = None

    def start(self):
        return {"log": 0.0, "vol": 0.0}

    def step(self, state, time, dt, normals):
        vol = jnp.where(time == 0, jnp.where(normals[1] > 0, 0.1, 0.5), state["vol"])
        return {"log": state["log"] + (0.06 - vol**2 / 2) * dt + vol * jnp.sqrt(dt) * normals[0], "vol": vol}

    def observe(self, state, time):
        return self.spot * jnp.exp(state["log"]), jnp.exp(-0.06 * time)


@long
def test_the_rule_sees_the_state_of_a_users_model():
    exact = np.mean([by_quadrature(36, 40, vol, 0.06, MONTHS) for vol in (0.1, 0.5)])
    assert_brackets(quickly(HiddenVolatility(36.0), MONTHLY, samples=1 << 17), exact, width=0.06)


@long
def test_a_bermudan_under_an_euler_scheme_is_that_in_continuous_time():
    lognormal = mc.SDE(36.0, lambda t, x: 0.06 * x, lambda t, x: 0.4 * x, rate=lambda t, x: 0.06)
    result = quickly(lognormal, mc.Bermudan(PUT, 4), samples=1 << 17)
    assert_brackets(result, by_quadrature(36, 40, 0.4, 0.06, np.arange(1, 5) / 4), width=0.06)


@long
@pytest.mark.parametrize(
    "on",
    [mc.Asset(1), mc.WorstOf(), mc.Basket([2.0, -1.0])],
    ids=["Asset", "WorstOf", "spread"],
)
def test_any_underlying_of_two_assets_that_move_as_one(on):
    result = quickly(
        mc.BlackScholes([36.0, 36.0], 0.2, 0.06, correlation=1.0), mc.Bermudan(mc.European(40.0, 1.0, "put", on), 12)
    )
    assert_brackets(result, by_quadrature(36, 40, 0.2, 0.06, MONTHS), width=0.04)


@long
def test_a_tolerance_enriches_the_rule_until_the_gap_fits():
    model, option = mc.BlackScholes([100.0] * 3, [0.1, 0.25, 0.4], 0.05, 0.1), best_of(3)[1]
    loose, tight = (mc.price(model, option, key=KEY, method=mc.Sobol(), atol=atol) for atol in (0.3, 0.012))
    (first, last) = (float(r.bounds.upper.value - r.bounds.lower.value) for r in (loose, tight))
    assert last < 0.7 * first
    assert_brackets(tight, *loose.interval(), width=2 * 0.012)


@long
def test_a_gap_that_will_not_fit_a_tolerance_has_its_status():
    line = mc.Bermudan(PUT, 12, policy=mc.Regression(lambda t, x: x))
    with pytest.warns(mc.EstimateWarning, match="duality_gap"):
        result = quickly(MARKET, line, atol=0.01, samples=None)
    assert result.status == mc.Status.DUALITY_GAP
    assert result.interval()[0] < by_quadrature(36, 40, 0.2, 0.06, MONTHS) < result.interval()[1]


@long
def test_a_tolerance_that_the_cap_rules_out_is_not_blamed_on_the_gap():
    with pytest.warns(mc.EstimateWarning, match="tolerance_not_met"):
        result = quickly(MARKET, MONTHLY, rtol=1e-5)
    assert result.policy._rules.fits["widths"].shape == quickly(MARKET, MONTHLY).policy._rules.fits["widths"].shape


@long
def test_the_default_method_gains_on_crude_sampling():
    auto, crude = (mc.price(*put(36.0, 0.2, 1.0), key=KEY, samples=1 << 20, method=m) for m in (mc.Auto(), mc.Crude()))
    assert_brackets(crude, 4.4778, width=0.02)
    assert crude.bounds.lower.stderr > 8 * auto.bounds.lower.stderr


@long
def test_an_american_is_not_extrapolated_too_far():
    """One rule on all the grids would leave it 0.0023 too high."""
    values = [float(quickly(*put(36.0, 0.2, 1.0, "American"), key=key).value) for key in jax.random.split(KEY, 80)]
    assert abs(np.mean(values) - 4.48667) < 4 * np.std(values) / len(values) ** 0.5 < 0.0015


def test_the_interval_covers(study):
    for style in ("Bermudan", "American") if study.is_full else ("Bermudan",):
        assert_covers(style, study)


def assert_covers(style, study):
    runs = [quickly(*put(36.0, 0.2, 1.0, style), key=key) for key in jax.random.split(KEY, study.keys(200))]
    results = jax.tree.map(lambda *rows: np.stack(rows), *runs)
    assert np.all(results.ok)
    study.assert_covers(coverage(results, {"Bermudan": 4.47781, "American": 4.48667}[style]), 0.93)
    assert np.median(jax.device_get(results.stderr)) < 0.005
