"""Quantos against closed forms, in which the adjustment is a dividend, and against a PDE in Heston's variance."""

import functools

import jax
import numpy as np
import pytest

import jaxmc as mc
from tests import oracles
from tests.support import KEY, assert_agrees, assert_close, black, slopes

price = functools.partial(mc.price, key=KEY, samples=1 << 15, method=mc.Sobol())
HAUG = 100.0, 0.2, 0.05, 0.04, 0.1, 0.3, 0.08


def quanto(spot, vol, foreign, dividend, *terms):
    return mc.Quanto(mc.BlackScholes(spot, vol, foreign, dividend), *terms)


def closed_form(point, strike=105.0, maturity=0.5):
    spot, vol, foreign, dividend, fx_vol, correlation, rate = point
    forward = spot * np.exp((foreign - dividend - correlation * vol * fx_vol) * maturity)
    return black(forward, strike, vol * maturity**0.5, np.exp(-rate * maturity))


def test_haugs_call_and_put_take_one_step(precision):
    for kind, exact in (("call", 3.552023), ("put", 8.163620)):
        assert_agrees(price(quanto(*HAUG), mc.European(105.0, 0.5, kind)), exact, error=0.001)
    assert mc.as_function(quanto(*HAUG), mc.European(105.0, 0.5)).dim == 1


@pytest.mark.long
def test_greeks_are_shaped_like_the_model():
    risks = mc.greeks(quanto(*HAUG), mc.European(105.0, 0.5), key=KEY, samples=1 << 15, method=mc.Sobol())
    exact = slopes(closed_form, np.array(HAUG))
    assert jax.tree.structure(risks.sensitivities) == jax.tree.structure(quanto(*HAUG))
    assert_close(risks.sensitivities, risks.sensitivity_stderrs, exact, 0.005)
    theta = -slopes(lambda time: closed_form(HAUG, maturity=time[0]), np.array([0.5]))
    figures = risks.delta, risks.vega, risks.rho, risks.theta
    assert_close([f.value for f in figures], [f.stderr for f in figures], [*exact[[0, 1, 6]], *theta], 0.005)


@pytest.mark.long
def test_curves_with_different_times_on_several_assets():
    vols, rate = mc.Piecewise([0.5], [[0.2, 0.1], [0.3, 0.5]]), mc.Piecewise([0.25, 0.5], [0.02, 0.1, 0.04])
    assets = mc.BlackScholes([100.0, 80.0], vols, mc.Piecewise([0.75], [0.01, 0.05]), [0.0, 0.03])
    forward = 80 * np.exp(0.02 - 0.03 + 0.6 * 0.4 * (0.1 + 0.5) / 2)
    result = price(mc.Quanto(assets, 0.4, [0.5, -0.6], rate), mc.European(85.0, 1.0, on=mc.Asset(1)))
    assert_agrees(result, black(forward, 85, 0.13**0.5, np.exp(-0.05)), error=0.002)


@pytest.mark.long
def test_a_rebate_under_jumps_is_discounted_in_the_payments_currency():
    jumps, barrier = (3.0, -0.08, 0.1), mc.Barrier(mc.European(100.0, 1.0), 92.0, rebate=20.0)
    found = price(mc.Quanto(mc.Merton(100.0, 0.2, *jumps, 0.0, 0.01), 0.3, 0.5, 0.2), barrier)
    np.testing.assert_allclose(found.value, price(mc.Merton(100.0, 0.2, *jumps, 0.2, 0.24), barrier).value, rtol=1e-5)


@pytest.mark.long
def test_a_local_volatility_moves_each_drift_and_has_its_own_sensitivity():
    def exact(point):
        return closed_form((90.0, point[0], 0.05, 0.0, 0.3, point[1], 0.08), 90.0, 1.0)

    vols = jax.tree_util.Partial(lambda vols, t, spots: vols, np.array([0.2, 0.3]))
    model = mc.Quanto(mc.LocalVol([100.0, 90.0], vols, 0.05, correlation=0.2), 0.3, [0.4, -0.5], 0.08)
    risks = mc.greeks(
        model, mc.European(90.0, 1.0, on=mc.Asset(1)), key=KEY, samples=1 << 14, method=mc.Sobol(), steps=4
    )
    assert_agrees(risks.price, exact([0.3, -0.5]), error=0.002)
    trees = risks.sensitivities, risks.sensitivity_stderrs
    found, errors = ((jax.tree.leaves(tree.model.vol)[0][1], tree.correlation[1]) for tree in trees)
    assert_close(found, errors, slopes(exact, np.array([0.3, -0.5])), 0.01)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["Heston", "Bates", "several", "levered"])
def test_the_drift_follows_a_variance_that_reaches_zero(kind):
    variance = 0.09, 0.5, 0.06, 1.0, -0.5
    model = {
        "Heston": mc.Heston(100.0, *variance, 0.03),
        "Bates": mc.Bates(100.0, *variance, 0.5, -0.1, 0.1, 0.03),
        "several": mc.Heston([100.0, 50.0], *variance, 0.03, correlation=0.8),
        "levered": mc.StochasticLocalVol(mc.Heston(100.0, 0.36, 0.5, 0.24, 2.0, -0.5, 0.03), lambda t, spot: 0.5),
    }[kind]
    exact = 100 * np.exp(0.03 - 0.1) * oracles.quanto_heston_growth(*variance, 0.4, 1.0)
    assert_agrees(price(mc.Quanto(model, 0.5, 0.8, 0.1), mc.European(0.0, 1.0, on=mc.Asset(0))), exact, error=0.001)


ONE, TWO = mc.BlackScholes(100.0, 0.2), mc.BlackScholes([100.0, 90.0], 0.2, correlation=[[1, 0.9], [0.9, 1]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((mc.CIR(0.05, 0.5, 0.05, 0.1), 0.1, 0.3, 0.0), "`model` must be a BlackScholes"),
        ((mc.Quanto(ONE, 0.1, 0.3, 0.0), 0.1, 0.3, 0.0), "`model` must be a BlackScholes"),
        ((mc.BlackScholes(100.0, 0.2, mc.HullWhite(0.03, 0.1, 0.01)), 0.1, 0.3, 0.0), "`model` .* known rate"),
        ((ONE, 0.1, 0.3, mc.HullWhite(0.03, 0.1, 0.01)), "`rate` must be"),
        ((ONE, -0.1, 0.3, 0.0), "`fx_vol` must be at least 0"),
        ((ONE, 0.1, 1.1, 0.0), "`correlation` must be between"),
        ((TWO, 0.1, [0.1, 0.2, 0.3], 0.0), "`correlation` must be a number, or one for each of 2"),
        ((TWO, 0.1, [0.3, -0.3], 0.0), "`correlation` must be possible"),
        ((mc.BlackScholes([100.0] * 4, 0.2), 0.1, 0.51, 0.0), "`correlation` must be possible"),
        ((mc.BlackScholes([100.0] * 2, 0.2, correlation=0.9), 0.1, [0.3, -0.3], 0.0), "`correlation` must be possible"),
    ],
)
def test_impossible_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        mc.Quanto(*arguments)


def test_correlations_at_the_edge_are_allowed():
    assert mc.Quanto(mc.BlackScholes([100.0] * 4, 0.2), 0.1, 0.5, 0.0).assets == 4
    assert mc.Quanto(mc.BlackScholes([100.0] * 3, 0.2, correlation=1.0), 0.1, -1.0, 0.0).assets == 3
