"""Stochastic-local volatility against finite differences, Fourier prices and the quotes that it is fitted to."""

import functools
import warnings

import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxmc as mc
from tests import oracles
from tests.finance.surfaces import RATE, SMOOTH, SPOT, misses_by_simulation
from tests.support import KEY, assert_agrees, assert_close, slopes

price = functools.partial(mc.price, key=KEY, samples=1 << 15, method=mc.Sobol())
HESTON = mc.Heston(SPOT, 0.046, 1.5, 0.046, 0.4, -0.6, RATE)
SPOTS = np.geomspace(20.0, 500.0, 32)


def by_finite_differences(parameters, leverages, strike, maturity):
    """A put, under a leverage that is linear between `SPOTS`."""
    rows = ql.Matrix([[float(leverage)] * 2 for leverage in leverages])
    surface = ql.FixedLocalVolSurface(oracles._date(0), [1e-4, 50.0], SPOTS.tolist(), rows, ql.Actual360())
    model, scheme = oracles._heston_model(*parameters), ql.FdmSchemeDesc.Hundsdorfer()
    engine = ql.FdHestonVanillaEngine(model, 40, 200, 60, 2, scheme, surface)
    return oracles._value(ql.VanillaOption(*oracles._terms(strike, maturity, "put")), engine)


@pytest.mark.long
def test_double_no_touches_match_benchop(precision):
    """Of von Sydow et al., "BENCHOP-SLV"."""
    for spot, expected in {75.0: 0.933801, 100.0: 0.914799, 125.0: 0.592983}.items():
        model = mc.StochasticLocalVol(mc.Heston(spot, 0.114, 2.58, 0.043, 1.0, -0.36), lambda t, spot: 0.01 * spot)
        assert_agrees(price(model, mc.Touch((50.0, 150.0), 1.0, "no"), samples=1 << 16), expected, error=0.004)


@pytest.mark.long
def test_intervals_cover_on_random_problems(study):
    """A constant leverage L is Heston's model with L² v, and so has a Fourier price."""
    rng, found = np.random.default_rng(0), []
    for index in range(study.keys(160)):
        v0, kappa, theta, xi, rho = rng.uniform([0.02, 0.5, 0.02, 0.1, -0.9], [0.09, 4, 0.09, 1, 0.3])
        level, power = rng.uniform([0.7, -0.7], [1.3, 0.7]) * [1, index % 2]
        strike, maturity, leverages = rng.uniform(95, 115), rng.integers(3, 25) / 12, level * (SPOTS / SPOT) ** power
        parameters = SPOT, v0, kappa, theta, xi, rho, RATE, 0.01
        scaled = SPOT, level**2 * v0, kappa, level**2 * theta, level * xi, rho, RATE, 0.01
        exact = (
            by_finite_differences(parameters, leverages, strike, maturity)
            if power
            else oracles.heston(scaled, strike, maturity, "put")
        )
        model = mc.StochasticLocalVol(mc.Heston(*parameters), mc.VolGrid([0.0], SPOTS, [leverages]))
        with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):
            result = price(model, mc.European(strike, maturity, "put"), key=jax.random.key(index), samples=1 << 14)
        low, high = result.interval()
        found.append((low <= exact <= high, result.ok & (result.stderr < 0.01 * exact)))
    covered, precise = np.mean(found, axis=0)
    study.assert_covers(covered, 0.93)
    assert precise >= 0.9


@pytest.mark.long
def test_greeks_hold_the_leverage_fixed():
    """With no volatility of variance, a leverage that is a power of the spot gives the CEV model."""

    def leverage(scale, time, spot):
        return scale * spot**-0.5

    def exact(x):
        return oracles.cev_call(x[0], x[1] * x[2], 0.5, 105.0, 1.0)[0]

    model = mc.StochasticLocalVol(mc.Heston(SPOT, 0.04, 0.0, 0.04, 0.0, -0.5), jax.tree_util.Partial(leverage, 12.0))
    risks = mc.greeks(model, mc.European(105.0, 1.0), key=KEY, samples=1 << 14, method=mc.Sobol())
    values = risks.delta.value, risks.vega.value, jax.tree.leaves(risks.sensitivities.leverage)
    stderrs = risks.delta.stderr, risks.vega.stderr, jax.tree.leaves(risks.sensitivity_stderrs.leverage)
    assert_close(values, stderrs, slopes(exact, np.array([SPOT, 0.2, 12.0])), 0.01)


@pytest.mark.long
@pytest.mark.parametrize(("kappa", "xi", "rho", "expiries"), [(1.5, 0.4, -0.6, [0, 2, 4]), (1.0, 1.0, -0.7, [0])])
def test_the_fit_gives_back_a_smooth_surface(kappa, xi, rho, expiries):
    heston = mc.Heston(SPOT, 0.046, kappa, 0.046, xi, rho, RATE)
    with warnings.catch_warnings(action="error"):
        model = mc.StochasticLocalVol.from_implied(heston, *SMOOTH, key=KEY)
    for expiry in expiries:
        misses, stderrs = misses_by_simulation(model, SMOOTH, expiry, 1 << 17)
        assert np.abs(misses).max() < 15e-4
        assert stderrs.max() < 5e-4


@pytest.mark.long
def test_a_fit_that_misses_its_quotes_says_so():
    with pytest.warns(UserWarning, match=r"The leverage misses quotes: that at time \S+ and strike"):
        mc.StochasticLocalVol.from_implied(mc.Heston(SPOT, 0.046, 0.5, 0.046, 2.0, -0.9, RATE), *SMOOTH, key=KEY)


@pytest.mark.long
def test_a_fit_with_cash_dividends_from_no_variance():
    heston = mc.Heston(SPOT, 0.0, 3.0, 0.06, 0.4, -0.5, cash_dividends=[(0.3, 5.0)])
    model = mc.StochasticLocalVol.from_implied(heston, [1.0], [80.0, 95.0, 110.0], [[0.25, 0.22, 0.2]], key=KEY)
    strikes = [80.0, 95.0, 110.0]
    vols = mc.implied_vol(price(model, mc.European(strikes, 1.0), samples=1 << 17).value, 95.0, strikes, 1.0)
    np.testing.assert_allclose(vols, [0.25, 0.22, 0.2], atol=2e-3)


@pytest.mark.long
def test_a_fit_runs_under_jit_and_refuses_derivatives():
    def leverage(xi):
        heston = mc.Heston(SPOT, 0.046, 1.5, 0.046, xi, -0.6, RATE)
        return mc.StochasticLocalVol.from_implied(heston, *SMOOTH, key=KEY, particles=1 << 12).leverage.vols.mean()

    assert jax.jit(leverage)(0.4) == pytest.approx(leverage(0.4), rel=0.01)
    with pytest.raises(ValueError, match="a fit by particles has no derivative"):
        jax.grad(leverage)(0.4)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match=r"`heston` must be a jaxmc\.Heston model of one asset"):
        mc.StochasticLocalVol(mc.BlackScholes(SPOT, 0.2), lambda t, spot: 1.0)
    with pytest.raises(ValueError, match="`leverage` must be a function of"):
        mc.StochasticLocalVol(HESTON, 1.0)
    with pytest.raises(ValueError, match="`leverage` must be a function whose result is one number"):
        price(mc.StochasticLocalVol(HESTON, lambda t, spot: np.ones(2)), mc.European(100.0, 1.0))
    with pytest.raises(ValueError, match="`heston` must have a variance"):
        mc.StochasticLocalVol.from_implied(mc.Heston(SPOT, 0.0, 1.0, 0.0, 0.4, 0.0), *SMOOTH, key=KEY)
    with pytest.raises(ValueError, match="`key` must be one JAX key"):
        mc.StochasticLocalVol.from_implied(HESTON, *SMOOTH, key=0)
