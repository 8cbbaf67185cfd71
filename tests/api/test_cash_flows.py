"""Cash flows by date, and the chance of ending on each."""

import functools

import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as mc
from tests.finance.scripts.cases import CALLABLE, CASES, LAG, MONTHS, ONE, QUARTERS, RATE
from tests.finance.scripts.quadrature import Lattice
from tests.support import KEY, assert_close, extending_page, numpy_paths

cash_flows = functools.partial(mc.cash_flows, key=KEY, samples=1 << 15)
PUT = mc.European(100.0, 1.0, "put")


def assert_matches(estimate, sample):
    stderr = np.hypot(estimate.stderr, sample.std(axis=0) / len(sample) ** 0.5)
    assert_close(estimate.value, stderr, sample.mean(axis=0), 0.03)


def test_a_scripts_flows_and_ends_agree_with_numpy():
    case, spots = CASES["snowball"], numpy_paths(100.0, 0.25, RATE, MONTHS)
    profile, amounts = cash_flows(ONE, case.script("snowball")), case.flows(spots, spots / 100)[:, 2::3]
    np.testing.assert_allclose(profile.times, QUARTERS + LAG, rtol=1e-6)
    assert_matches(profile.amounts, amounts)
    assert_matches(profile.present_values, amounts * np.exp(-RATE * (QUARTERS + LAG)))
    assert_matches(profile.ends, amounts > 0)


def test_a_continuous_knock_out_ends_as_the_reflection_principle_says():
    profile = cash_flows(mc.BlackScholes(100.0, 0.2, 0.02), mc.Barrier(PUT, 90.0))
    hit = 2 * norm.cdf(np.log(0.9) / (0.2 * np.sqrt(MONTHS)))
    assert_close(profile.ends.value, profile.ends.stderr, np.diff([0, *hit[:-1], 1]), 0.03)
    assert not profile.amounts.value[:-1].any()


CONTRACTS = {
    "Autocallable": lambda: mc.Autocallable(1.0, 4, 0.02, coupon_level=0.8, knock_in=0.7, memory=True),
    "seasoned": lambda: mc.Autocallable(
        1.0, [-0.5, 0, 1], 0.02, coupon_level=0.7, start=-1, past={-1: 110, -0.5: 100, 0: 100}
    ),
    "Barrier": lambda: mc.Barrier(PUT, 90.0, dates=4, rebate=1.0),
    "CustomPayoff": lambda: extending_page().note,
    "Bermudan": lambda: mc.Bermudan(PUT, [0.5, 0.75]),
    "callable": lambda: mc.Script(CALLABLE, dates=QUARTERS, coupon=0.02, knock_in=0.8),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CONTRACTS)
def test_present_values_add_up_to_the_price_and_chances_to_1(name):
    payoff = CONTRACTS[name]()
    profile, price = cash_flows(ONE, payoff), mc.price(ONE, payoff, key=KEY, samples=1 << 15)
    worth, stderr = profile.present_values.value, np.hypot(profile.present_values.stderr.sum(), price.stderr)
    assert_close(worth.sum(), stderr, float(price.value), 0.02)
    assert len(profile.times) > 1
    assert np.all(worth > 0)
    np.testing.assert_allclose(worth, profile.amounts.value * np.exp(-RATE * profile.times), rtol=0.01)
    assert float(profile.ends.value.sum()) == pytest.approx(1, abs=1e-3)


@pytest.mark.long
def test_the_chance_of_a_call_allows_for_the_error_of_the_rule():
    """The note is worth nearly the same whether it is called or not, so the price hardly fixes the boundary."""
    source = "def f(dates):\n for t in dates:\n  pay(1.5 * (85 < spot(t) < 115), t)\n  may_call(100, t)\n pay(100, t)"
    lattice, values = Lattice(), 100.0
    for _ in QUARTERS[1:]:
        values = lattice.back(1.5 * (lattice.above(85) - lattice.above(115)) + np.minimum(values, 100), 0.25)
    first = np.exp(RATE / 4) * lattice.back(1.0 * (values > 100), 0.25)[len(values) // 2]
    ends = cash_flows(ONE, mc.Script(source, dates=QUARTERS), samples=1 << 18).ends
    assert_close(ends.value[0], ends.stderr[0], first, 0.03)


def test_several_contracts_are_refused():
    for payoff in ([PUT, PUT], mc.European([90.0, 100.0], 1.0)):
        with pytest.raises(ValueError, match="one contract"):
            cash_flows(ONE, payoff)
