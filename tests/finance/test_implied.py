"""From prices to implied volatilities, and from those to a local volatility."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import jaxmc as mc
from tests import oracles
from tests.support import KEY, black, black_scholes

HESTON = 100.0, 0.04, 1.5, 0.05, 0.6, -0.7, 0.03, 0.01
TIMES, STRIKES = [0.5, 1.0], [80.0, 90.0, 100.0, 110.0, 120.0]
SKEW = np.array([[0.29, 0.255, 0.225, 0.205, 0.195], [0.275, 0.25, 0.228, 0.21, 0.2]])


@pytest.mark.parametrize("kind", ["call", "put"])
def test_implied_vol_inverts_blacks_formula(kind, precision):
    vol, maturity, score = np.meshgrid([0.02, 0.2, 1.5], [0.01, 1.0, 10.0], np.linspace(-4, 4, 9))
    strike = 100 * np.exp(0.04 * maturity + score * vol * maturity**0.5)
    price = black_scholes(100, strike, vol, 0.05, maturity, 0.01, kind)
    found = mc.implied_vol(price, 100.0, strike, maturity, kind, 0.05, 0.01)
    np.testing.assert_allclose(found, vol, rtol=2e-4 if precision == "float32" else 1e-7)


def test_implied_vol_takes_curves_and_has_derivatives():
    price = black_scholes(100, 110, 0.3, 0.04, 2.0)
    vol = functools.partial(
        mc.implied_vol, spot=100.0, strike=110.0, maturity=2.0, rate=mc.Piecewise([1.0], [0.03, 0.05])
    )
    upper = (np.log(100 / 110) + 0.08) / (0.3 * 2**0.5) + 0.15 * 2**0.5
    vega = 100 * norm.pdf(upper) * 2**0.5
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(vol))(price), [0.3, 1 / vega], rtol=1e-5)
    assert jax.hessian(vol)(price) == pytest.approx(-upper * (upper - 0.3 * 2**0.5) / 0.3 / vega**2, rel=1e-3)


@pytest.mark.long
def test_derivatives_are_right_where_the_forward_is_the_strike():
    def in_spot(function):
        return [jax.jacfwd(function)(spot) for spot in (100.0, 100.001)]

    np.testing.assert_allclose(*in_spot(lambda spot: mc.implied_vol(8.0, spot, 100.0, 1.0)), rtol=1e-3)
    np.testing.assert_allclose(
        *in_spot(lambda spot: mc.LocalVol.from_implied(spot, TIMES, STRIKES, SKEW).vol.vols), atol=3e-4
    )


def test_an_impossible_price_is_refused_or_nan():
    for price in (9.0, 100.0, np.nan):
        with pytest.raises(ValueError, match="`price` must be from the call's value at a volatility of 0"):
            mc.implied_vol(price, 100.0, 90.0, 1.0)
    np.testing.assert_array_equal(
        mc.implied_vol([9.0, 10.0, 100.0], 100.0, 90.0, 1.0, throw=False), [np.nan, 0, np.nan]
    )
    with pytest.raises(ValueError, match="`maturity` must be"):
        mc.implied_vol(1.0, 100.0, 100.0, 0.0)


def test_zero_rates_give_their_own_discounts():
    times, rates = np.array([0.5, 2.0, 3.0]), np.array([0.02, 0.035, 0.03])
    model = mc.BlackScholes(1.0, 0.0, mc.Piecewise.from_zero_rates(times, rates))
    bonds = [mc.as_function(model, mc.Digital(0.0, time))(jnp.zeros(1)) for time in times]
    np.testing.assert_allclose(bonds, np.exp(-rates * times), rtol=1e-6)
    with pytest.raises(ValueError, match="`rates` must be one for each of 3"):
        mc.Piecewise.from_zero_rates(times, rates[:2])


def assert_reprices(model, time, strike, vol, forward, discount, on=None, samples=1 << 17):
    """To within 10 basis points of volatility, of which the error bar is a small part."""
    kind = "put" if strike < forward else "call"
    result = mc.price(model, mc.European(strike, time, kind, on), key=KEY, samples=samples, method=mc.Sobol())
    low, high = (black(forward, strike, (vol + move) * time**0.5, discount, kind) for move in (-1e-3, 1e-3))
    assert result.ok
    assert low < result.value < high, (time, strike, (result.value - low) / (high - low) * 20 - 10)
    assert result.stderr < (high - low) / 6


@pytest.mark.long
def test_a_local_volatility_reprices_hestons_quotes(study):
    times, strikes = np.array([1, 3, 6, 12, 24, 60]) / 12, 100 * np.exp(np.sinh(np.linspace(-2.7, 2.7, 21)) / 8)
    forwards, discounts, vols = 100 * np.exp(0.02 * times), np.exp(-0.03 * times), np.full((6, 21), np.nan)
    for (i, j), _ in np.ndenumerate(vols):
        kind, root = "put" if strikes[j] < forwards[i] else "call", times[i] ** 0.5
        if (price := oracles.heston(HESTON, strikes[j], times[i], kind)) > 1e-6:
            vols[i, j] = brentq(lambda v: black(forwards[i], strikes[j], v * root, discounts[i], kind) - price, 0.01, 2)  # noqa: B023
    model = mc.LocalVol.from_implied(100.0, times, strikes, vols, 0.03, 0.01)
    deviations = vols * times[:, None] ** 0.5
    are_inside = np.abs(np.log(forwards[:, None] / strikes) / deviations + deviations / 2) <= norm.ppf(0.9)
    for i in (0, 3, 5):
        inside = np.flatnonzero(are_inside[i])
        for j in inside[[0, len(inside) // 2, -1] if study.is_full else [-(i % 2)]]:
            assert_reprices(model, times[i], strikes[j], vols[i, j], forwards[i], discounts[i], samples=1 << 19)


@pytest.mark.long
def test_each_asset_has_its_own_quotes_curves_and_dividends():
    model = mc.LocalVol.from_implied(
        [100.0, 20.0],
        [TIMES, [0.25, 0.6, 2.0]],
        [STRIKES, [18.0, 22.0]],
        [SKEW, [[0.4, 0.36], [np.nan, 0.37], [0.39, 0.37]]],
        mc.Piecewise([0.5], [0.02, 0.04]),
        [0.0, 0.03],
        0.5,
        cash_dividends=[(0.5, [4.0, 0.0])],
    )
    forward = (100 * np.exp(0.01) - 4) * np.exp(0.02)
    assert_reprices(model, 1.0, 90.0, 0.25, forward, np.exp(-0.03), mc.Asset(0))
    assert_reprices(model, 2.0, 22.0, 0.37, 20 * np.exp(0.01), np.exp(-0.07), mc.Asset(1), 1 << 18)


def test_a_flat_smile_gives_the_forward_volatilities():
    model = mc.LocalVol.from_implied(100.0, TIMES, STRIKES, [[0.2] * 5, [0.25] * 5])
    np.testing.assert_allclose(model.vol.vols, [[0.2] * 5, [(2 * 0.25**2 - 0.2**2) ** 0.5] * 5], rtol=5e-3)


@pytest.mark.long
def test_the_vega_of_a_quoted_option_lies_on_its_own_quote():
    def value(vols):
        model = mc.LocalVol.from_implied(100.0, TIMES, STRIKES, vols)
        return mc.price(model, mc.European(110.0, 1.0), key=KEY, samples=1 << 17, method=mc.Sobol()).value

    expected = np.zeros_like(SKEW)
    expected[1, 3] = 100 * norm.pdf(np.log(100 / 110) / 0.21 + 0.105)
    np.testing.assert_allclose(jax.grad(value)(jnp.asarray(SKEW, float)), expected, atol=0.03 * expected.max())


@pytest.mark.parametrize(
    ("times", "levels"),
    [([1 / 365, 8 / 365, 1.0], [0.8, 0.45, 0.3]), ([0.1, 1.0, 1.25], [0.4, np.nan, 0.22])],
    ids=["before earnings", "an expiry with no quote"],
)
def test_a_steep_term_structure_is_no_arbitrage(times, levels):
    model = mc.LocalVol.from_implied(100.0, times, [90.0, 100.0, 110.0], np.outer(levels, np.ones(3)))
    variance = np.diff(model.vol.times, prepend=0) @ model.vol.vols[:, 1] ** 2
    assert variance == pytest.approx(levels[-1] ** 2 * times[-1], rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((100.0, TIMES, STRIKES, SKEW.T), r"`vols` must be of shape .*\(2, 5\)"),
        ((100.0, TIMES[::-1], STRIKES, SKEW), "`times` must be"),
        ((100.0, TIMES, STRIKES, -SKEW), "`vols` must be"),
        ((100.0, TIMES, STRIKES, SKEW * np.nan), "must hold a quote"),
        ((100.0, TIMES, [STRIKES] * 3, SKEW), "one for each of the 2 times"),
        ((100.0, TIMES, [STRIKES, STRIKES[1:]], SKEW), r"in rows as long as those of `strikes`, \[5, 4\]"),
        ((100.0, TIMES, [STRIKES, STRIKES[::-1]], SKEW), "`strikes` must be increasing"),
        (([100.0] * 3, TIMES, STRIKES, [SKEW] * 2), "once for each of the 3 spots"),
    ],
)
def test_bad_quotes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        mc.LocalVol.from_implied(*arguments)
