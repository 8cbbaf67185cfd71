"""Early exercise under jit, vmap, a mesh and derivatives, and in a book."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxmc as mc
from tests import oracles
from tests.exercise.cases import MARKET, MONTHLY, MONTHS, PUT, assert_brackets, by_quadrature, put, quickly
from tests.support import KEY, assert_close, curvature, slopes

pytestmark = pytest.mark.long


def exact(point):
    return by_quadrature(point[0], 40, point[1], point[2], MONTHS)


def test_vmap_under_jit_gives_each_spot_its_own_rule_and_tolerance():
    spots = [30.0, 36.0, 44.0]
    priced = jax.vmap(lambda spot: quickly(mc.BlackScholes(spot, 0.2, 0.06), MONTHLY, atol=0.005, samples=1 << 20))
    results = jax.jit(priced)(jnp.array(spots))
    for index, spot in enumerate(spots):
        assert_brackets(jax.tree.map(lambda x, i=index: x[i], results), exact([spot, 0.2, 0.06]), width=0.01)


def test_jit_a_mesh_and_the_chunk_change_only_rounding(float64):
    plain = quickly(MARKET, MONTHLY)
    others = (
        jax.jit(lambda key: quickly(MARKET, MONTHLY, key=key))(KEY),
        quickly(MARKET, MONTHLY, mesh=jax.make_mesh((4,), ("paths",)), chunk_size=512),
    )
    for other in others:
        np.testing.assert_allclose(jax.tree.leaves(other.bounds), jax.tree.leaves(plain.bounds), rtol=1e-6, atol=1e-6)


def american(vol, maturity):
    return quickly(*put(40.0, vol, maturity, "American"), samples=1 << 16, throw=False)


traced_american = jax.jit(american)


def test_a_long_american_is_the_same_whether_its_maturity_is_traced_or_not():
    eager, traced, expected = (
        american(0.2, 10.0),
        traced_american(0.2, 10.0),
        oracles.american(40, 40, 0.2, 0.06, 10)[0],
    )
    assert eager.policy.times.shape == traced.policy.times.shape
    assert abs(eager.value - traced.value) < 0.1 * eager.stderr
    for result in (eager, traced):
        assert_brackets(result, expected, width=0.04)
        assert abs(result.value - expected) < 3 * result.stderr


def test_bad_input_can_become_a_status():
    result = traced_american(-0.2, 1.0)
    assert result.status == mc.Status.INVALID_INPUT
    assert np.isnan([result.value, *jax.tree.leaves(result.bounds)]).all()


def test_the_greeks_and_the_gradient_of_a_bermudan():
    point = np.array([36.0, 0.2, 0.06])
    risks, expected = quickly(MARKET, MONTHLY, mc.greeks, samples=1 << 19), slopes(exact, point, 3e-3)
    figures = risks.delta, risks.vega, risks.rho, risks.gamma
    assert risks.ok
    assert_close(
        [f.value for f in figures], [f.stderr for f in figures], [*expected, curvature(exact, point, step=0.2)], 0.02
    )
    gradient = jax.grad(lambda model: quickly(model, MONTHLY, samples=1 << 19).bounds.lower.value)(MARKET)
    np.testing.assert_allclose([gradient.spot, gradient.vol, gradient.rate], expected, rtol=0.015)


def test_an_option_that_is_taken_today_has_the_greeks_of_its_reward():
    risks = quickly(mc.BlackScholes(30.0, 0.2, 0.06), mc.Bermudan(PUT, [0.0, 0.5]), mc.greeks)
    found = [risks.price.value, risks.delta.value, risks.gamma.value, risks.vega.value, risks.rho.value]
    np.testing.assert_allclose(found, [10, -1, 0, 0, 0], atol=1e-4)


def test_the_errors_of_greeks_cover_a_poor_rule_and_a_close_choice_today():
    times, option = np.array([0.0, 0.5, 1.0]), mc.Bermudan(PUT, [0.0, 0.5])
    poor = mc.Bermudan(PUT, [0.0, 0.5], policy=quickly(mc.BlackScholes(40.0, 0.4, 0.02), option).policy)
    tie = brentq(lambda spot: by_quadrature(spot, 40, 0.2, 0.06, times[1:]) - (40 - spot), 30, 39)
    for spot, contract in ((37.0, poor), *((tie + miss, option) for miss in (-2e-3, 2e-3))):
        expected = slopes(lambda point: by_quadrature(point[0], 40, *point[1:], times), [spot, 0.2, 0.06], 1e-5)
        risks = quickly(mc.BlackScholes(spot, 0.2, 0.06), contract, mc.greeks)
        for figure, slope in zip((risks.delta, risks.vega, risks.rho), expected, strict=True):
            assert abs(figure.value - slope) <= 4 * figure.stderr < 40, (spot, figure, slope)


def test_the_greeks_of_an_american_agree_with_finite_differences():
    """The last spot lies beside the boundary, where gamma jumps, so its error bar must be wide."""
    for spot, error in ((36.0, 0.02), (40.0, 0.02), (44.0, 0.02), (33.0, np.inf)):
        risks = mc.greeks(*put(spot, 0.2, 1.0, "American"), key=KEY)
        assert risks.ok
        for figure, expected in zip(
            (risks.delta, risks.gamma), oracles.american(spot, 40, 0.2, 0.06, 1)[1:], strict=True
        ):
            assert abs(figure.value - expected) <= min(4 * figure.stderr, error * abs(expected)), (
                spot,
                figure,
                expected,
            )


def test_a_book_honours_its_exercise_column():
    trade = {"model": "black_scholes", "payoff": "european", "kind": "put", "strike": 40, "maturity": 1}
    trade |= {"spot": 36, "vol": 0.2, "rate": 0.06}
    styles = {"E": {}, "American": {}, "bermudan": {"dates": 12}}
    rows = mc.price_book([{"id": style, "exercise": style, **trade, **more} for style, more in styles.items()])
    for row, price in zip(rows, (3.84431, 4.48667, exact([36, 0.2, 0.06])), strict=True):
        assert row["status"] == "ok"
        assert abs(row["price"] - price) < 4 * row["stderr"] < 0.03
