"""Hull-White, with swaps, caps and swaptions, against closed forms and QuantLib."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.finance import rates
from tests.support import KEY, assert_agrees, assert_close, curvature, slopes

price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())
QUARTERS, YEARS = np.arange(5) / 4, np.arange(2.0, 7.0)
CURVE, VOLS = ([1.0, 3.0], [0.01, 0.025, 0.04]), ([0.7, 2.5], [0.012, 0.005, 0.02])
MODEL = mc.HullWhite(mc.Piecewise(*CURVE), 0.1, mc.Piecewise(*VOLS))


def cap(model, strike, dates, kind="payer"):
    return sum(rates.swaption(*model, strike, dates[k : k + 2], kind) for k in range(len(dates) - 1))


def test_the_values_of_tf_quant_finance(precision):
    swaption, model = mc.Swaption(mc.Swap(0.011, 1 + QUARTERS, notional=100.0)), mc.HullWhite(0.01, 0.03, 0.02)
    stepped = dataclasses.replace(model, vol=mc.Piecewise([0.5], [0.01, 0.02]))
    for result, expected in (
        (price(model, swaption), 0.716324),
        (price(stepped, swaption), 0.559306),
        (price(model, mc.Cap(0.01, QUARTERS, notional=100.0)), 0.407209),
    ):
        assert_agrees(result, expected, error=1e-3, reference_stderr=3e-7)


@pytest.mark.parametrize("reversion", [-0.2, -1e-5, 0.0, 1e-7, 1e-3, 0.3, 20.0])
def test_any_reversion_keeps_its_digits(reversion):
    model = dataclasses.replace(MODEL, reversion=reversion)
    result = price(model, mc.Swaption(mc.Swap(0.042, 2 * YEARS, "receiver")))
    assert_agrees(result, rates.swaption(CURVE, reversion, VOLS, 0.042, 2 * YEARS, "receiver"), error=3e-3)


def test_swaps_and_floors_on_a_curve_whose_knots_are_among_their_dates():
    dates, sizes, bond = np.array([-1.5, -0.5, 1.0, 2.0, 3.0]), [9.0, 3.0, 2.0, 1.0], lambda t: rates.discount(CURVE, t)
    floating = 3 * 1.5 * 0.05 * bond(1) + 2 * bond(1) - bond(2) - bond(3)
    expected = 0.02 * (3 * 1.5 * bond(1) + 2 * bond(2) + bond(3)) - floating
    assert_agrees(price(MODEL, mc.Swap(0.02, dates, "receiver", sizes, fixing=0.05)), expected, error=1e-3)
    expected = 1.5 * 0.02 * bond(1) + cap((CURVE, 0.1, VOLS), 0.03, dates[2:], "receiver")
    assert_agrees(price(MODEL, mc.Cap(0.03, dates, "floor", fixing=0.01)), expected, error=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("model", [mc.CIR(0.03, 0.5, 0.04, 0.1), mc.BlackScholes(100.0, 0.2, mc.Piecewise(*CURVE))])
def test_payer_less_receiver_is_the_swap_under_other_models(model):
    swaps = [mc.Swap(0.03, YEARS, kind) for kind in ("payer", "receiver")]
    result = price(model, [*map(mc.Swaption, swaps), swaps[0]], samples=1 << 14)
    payer, receiver, swap = result.value
    assert abs(payer - receiver - swap) <= 4 * result.stderr.sum() < 0.02 * swap


@pytest.mark.long
def test_greeks_hold_the_curve_and_reach_every_parameter():
    def exact(point):
        return rates.swaption(*point[:3], 0.03, YEARS - point[3])

    def from_excess(point):
        """A short rate above the curve is a higher curve, by an amount that decays."""
        return rates.swaption((YEARS, 0.03 + point[0] * shares), 0.1, 0.01, 0.03, YEARS)

    point, shares = (
        np.array([0.03, 0.1, 0.01, 0.0]),
        -np.diff(np.exp(-0.1 * np.r_[0, YEARS])) / np.diff(np.r_[0, YEARS]) / 0.1,
    )
    risks = mc.greeks(mc.HullWhite(*point[:3]), mc.Swaption(mc.Swap(0.03, YEARS)), key=KEY, samples=1 << 16)
    in_model, figures = slopes(exact, point), (risks.rho, risks.vega, risks.theta, risks.delta, risks.gamma)
    assert risks.ok
    assert_close(risks.sensitivities, risks.sensitivity_stderrs, in_model[:3], 0.01)
    expected = [*in_model[[0, 2, 3]], *slopes(from_excess, np.zeros(1)), curvature(from_excess, np.zeros(1), step=1e-4)]
    assert_close([f.value for f in figures], [f.stderr for f in figures], expected, 0.02)


@pytest.mark.long
def test_contracts_pass_through_jit_vmap_and_grad():
    model, dates = mc.HullWhite(0.03, 0.1, 0.01), np.array([-0.5, 0.5, 1.5, 2.5])
    run, seasoned = jax.jit(functools.partial(price, model)), mc.Cap(0.03, dates, fixing=0.02)
    assert_agrees(run(seasoned), cap((0.03, 0.1, 0.01), 0.03, dates[1:]), error=2e-3)
    with pytest.raises(Exception, match="`dates` must be strictly increasing"):
        jax.block_until_ready(run(jax.tree.map(lambda x: x[::-1] if x.ndim else x, seasoned)))

    def value(point):
        swap = mc.Swap(point[2], YEARS.astype(np.float32) + point[3])
        return price(mc.HullWhite(point[0], 0.1, point[1]), mc.Swaption(swap)).value

    points = np.array([[0.03, 0.01, 0.03, 0.0], [0.02, 0.015, 0.025, 0.5]])
    expected = [slopes(lambda p: rates.swaption(p[0], 0.1, p[1], p[2], YEARS + p[3]), point) for point in points]
    np.testing.assert_allclose(jax.vmap(jax.grad(value))(jnp.asarray(points)), expected, rtol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "fixed_rate", "dates", "kind"),
    [
        ((0.01, 0.03, 0.01), 0.011, np.arange(1, 5.1, 0.5), "payer"),
        ((0.03, 0.03, 0.01), 0.03, np.arange(1, 30.1), "receiver"),
        ((0.03, 0.05, 0.01), 0.05, np.arange(1, 5.1, 0.5), "payer"),
        ((0.03, 0.05, 0.01), 0.05, np.arange(1, 5.1, 0.5), "receiver"),
    ],
)
def test_a_bermudan_is_narrowly_bounded(model, fixed_rate, dates, kind):
    result = mc.price(mc.HullWhite(*model), mc.Swaption(mc.Swap(fixed_rate, dates, kind), dates[:-1]), key=KEY)
    low, high = result.interval()
    assert high - low < 0.002 * result.value
    assert_agrees(result, rates.bermudan(*model, fixed_rate, dates, kind, (300, 600)), error=0.001)


@pytest.mark.long
def test_a_bermudan_is_entered_today_or_on_its_best_date_under_a_known_rate():
    swap, model = mc.Swap(0.02, [0.0, 1.0, 3.0, 5.0]), mc.HullWhite(mc.Piecewise(*CURVE), 0.1, 0.0)
    bonds = np.array([rates.discount(CURVE, time) for time in swap.dates])
    periods = -np.diff(bonds) - 0.02 * np.diff(swap.dates) * bonds[1:]
    assert_agrees(price(model, mc.Swaption(swap, [0.0, 1.0, 3.0])), periods[1:].sum(), error=1e-3)
    free = mc.Swaption(dataclasses.replace(swap, fixed_rate=0.0), [0.0, 1.0, 3.0])
    assert_agrees(price(model, free), 1 - bonds[-1], error=1e-3)
    profile = mc.cash_flows(model, mc.Swaption(swap, [0.0, 1.0, 3.0]), key=KEY, samples=1 << 12)
    assert profile.times @ profile.ends.value == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.HullWhite(0.03, 0.1, -0.01), "`vol` must be at least 0"),
        (lambda: mc.HullWhite(0.03, np.nan, 0.01), "`reversion` must be finite"),
        (lambda: mc.Swap(0.03, [1.0]), "`dates` must be the start and then each payment"),
        (lambda: mc.Swap(0.03, [2.0, 1.0]), "`dates` must be strictly increasing"),
        (lambda: mc.Cap([0.03, 0.04], YEARS), "`strike` must be a number, or one for each of 4 periods"),
        (lambda: mc.Cap(0.03, YEARS, "payer"), "`kind` must be 'cap' or 'floor'"),
        (lambda: price(MODEL, mc.Swap(0.03, [-0.25, 0.25])), "`fixing` must be given"),
        (lambda: mc.Swaption(mc.Cap(0.03, YEARS)), "`swap` must be a jaxmc.Swap"),
        (lambda: mc.Swaption(mc.Swap(0.03, YEARS), YEARS), "`exercise` must be no later than the start of the swap's"),
        (lambda: mc.Swaption(mc.Swap(0.03, YEARS - 3)), "`exercise` must be today or later"),
        (lambda: price(MODEL, [mc.Swaption(mc.Swap(0.03, YEARS), [2.0, 3.0])]), "must not have early exercise"),
        (lambda: price(mc.SDE(1.0, lambda t, x: x, lambda t, x: x, lambda t, x: x[0]), mc.Cap(0.03, YEARS)), "bonds"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.long
def test_intervals_cover_random_swaptions_and_hybrids(study):
    rng, found = np.random.default_rng(0), []
    for seed in range(study.keys(400)):
        rate, reversion, vol, correlation = rng.uniform([-0.01, -0.05, 0.003, -0.9], [0.06, 0.3, 0.015, 0.9])
        maturity, moneyness, model = rng.uniform(0.25, 15), rng.uniform(-2, 2), mc.HullWhite(rate, reversion, vol)
        if seed % 2:
            terms = (
                rate + moneyness * vol * min(maturity, 2) ** 0.5 / 2,
                maturity + np.arange(11) * rng.uniform(0.25, 2),
            )
            terms = *terms, ("payer", "receiver")[rng.integers(2)]
            payoff, expected = mc.Swaption(mc.Swap(*terms)), rates.swaption(rate, reversion, vol, *terms)
        else:
            own = rng.uniform(0.1, 0.4)
            strike = 100 * np.exp(rate * maturity + moneyness * own * maturity**0.5)
            model, payoff = (
                mc.BlackScholes(100.0, own, model, rate_correlation=correlation),
                mc.European(strike, maturity),
            )
            expected = rates.hybrid_call(100.0, own, rate, reversion, vol, correlation, strike, maturity)
        result = mc.price(model, payoff, key=jax.random.key(seed), samples=1 << 16, throw=False)
        low, high = result.interval()
        found.append((low <= expected <= high, result.ok and result.stderr < 0.01 * expected))
    covered, good = np.mean(found, axis=0)
    print(covered, good)
    study.assert_covers(covered, 0.93)
    assert good >= 0.9
