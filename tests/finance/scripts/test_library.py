"""The scripts that come with jaxmc, against independent values."""

import functools

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import jaxmc as mc
from tests.finance.scripts import quadrature
from tests.finance.scripts.cases import CALLABLE, CASES, LIBRARY, MONTHS, ONE, PHOENIX, QUARTERS, RATE
from tests.support import KEY, assert_agrees, assert_close, assert_matches_sample, extending_page

price = functools.partial(mc.price, key=KEY, samples=1 << 15)


def test_every_script_of_the_library_has_a_case():
    assert LIBRARY.keys() == {*CASES, "callable_reverse_convertible"}


@pytest.mark.parametrize("name", CASES)
def test_a_script_agrees_with_numpy(name):
    case = CASES[name]
    assert_matches_sample(price(case.model, case.script(name)), case.present_values(), error=0.003)


# By quadrature, to 7e-5. For each target: nothing, up to the target, and in full on the fixing that reaches it.
REDEMPTIONS = {0.3: (0.19550, 0.24455, 0.29781), 0.9: (0.56329, 0.61997, 0.67890)}
FX, LAST_PAYMENTS = mc.BlackScholes(1.05, 0.2), ((0, 0), (1, 0), (1, 1))


def redemption(target, capped, overshoot):
    terms = {"dates": np.arange(1, 21) * 30 / 365, "strike": 1, "gearing": 0}
    return mc.Script(LIBRARY["target_redemption_forward"], **terms, target=target, capped=capped, overshoot=overshoot)


@pytest.mark.long
@pytest.mark.parametrize("target", REDEMPTIONS)
def test_target_redemptions_have_their_reference_values(target, precision):
    for last_payment, expected in zip(LAST_PAYMENTS, REDEMPTIONS[target], strict=True):
        assert_agrees(price(FX, redemption(target, *last_payment)), expected, error=0.001, reference_stderr=4e-5)


THREE_YEARS = {"dates": np.arange(1, 13) / 4, "coupon": 0.02, "knock_in": 0.6}


@pytest.mark.parametrize("watched", [[], pytest.param(np.arange(1, 157) / 52, marks=pytest.mark.long)], ids=len)
def test_a_callable_note_lies_between_its_bounds(watched):
    result = price(ONE, mc.Script(CALLABLE, **THREE_YEARS, watched=watched, no_call=1))
    exact = quadrature.figures(functools.partial(quadrature.with_rights, **THREE_YEARS, watched=watched, first=1))[0]
    assert_agrees(result, exact, error=5e-4)
    lower, upper = result.bounds
    assert lower.value - 4 * lower.stderr <= exact <= upper.value + 4 * upper.stderr


@pytest.mark.long
def test_a_callable_note_is_as_precise_on_a_grid_with_steps_and_padding():
    result = price(mc.LocalVol(100.0, lambda t, s: 0.25 + 0 * s, RATE), mc.Script(CALLABLE, **THREE_YEARS), steps=24)
    assert_agrees(result, quadrature.figures(functools.partial(quadrature.with_rights, **THREE_YEARS))[0], error=5e-4)


GAME = """
def game(dates, coupon, knock_in, call, put):
    for t in dates[:-1]:
        pay(100 * coupon, t)
        may_exercise(put, t)
        may_call(call, t)
    final = spot(dates[-1])
    pay(100 * coupon + (final if final < 100 * knock_in else 100), dates[-1])
"""


@pytest.mark.long
def test_both_sides_may_have_rights_from_today_on():
    for call, put in ((102.0, 85.0), (110.0, 85.0), (120.0, 118.0)):  # Called, held and put today.
        terms = THREE_YEARS | {"call": call, "put": put}
        later = quadrature.figures(functools.partial(quadrature.with_rights, **terms))[0]
        result = price(ONE, mc.Script(GAME, **terms | {"dates": np.arange(13) / 4}))
        assert_agrees(result, 2 + np.clip(later, put, call), error=5e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("amount", "on_lattice"),
    [
        ("1.5 * (85 < spot(t) < 115)", lambda own: 1.5 * (own.above(85) - own.above(115))),
        ("2 * exp(-((spot(t) - 100) / 15) ** 2)", lambda own: 2 * np.exp(-(((own.spots - 100) / 15) ** 2))),
    ],
    ids=["a range", "a bell"],
)
def test_a_rule_sees_the_spot_however_little_of_it_the_coupon_shows(amount, on_lattice):
    def exact(lattice):
        values = 100 + 0 * lattice.spots
        for _ in QUARTERS:
            values = lattice.back(on_lattice(lattice) + np.minimum(values, 100), 0.25)
        return values

    source = f"def f(dates):\n for t in dates:\n  pay({amount}, t)\n  may_call(100, t)\n pay(100, t)"
    risks = mc.greeks(ONE, mc.Script(source, dates=QUARTERS), key=KEY, samples=1 << 16)
    value, _, _, vega = quadrature.figures(exact)
    assert_agrees(risks.price, value, error=1e-4)
    assert_close(risks.vega.value, risks.vega.stderr, vega, 0.05)


@pytest.mark.long
def test_a_rule_learns_from_what_the_script_remembers():
    """An Asian call that can be taken early. Its bounds are close only if the rule sees the average and the spot."""
    source = """
    def early_asian(dates, strike):
        total = count = 0
        for t in dates:
            total, count = total + spot(t), count + 1
            may_exercise(max(total / count - strike, 0), t)
    """
    result, held = price(ONE, mc.Script(source, dates=MONTHS, strike=100)), price(ONE, mc.Asian(100.0, 1.0, 12))
    lower, upper = result.bounds
    assert result.ok
    assert held.value + 0.3 < lower.value <= upper.value < 1.005 * lower.value


@pytest.mark.long
def test_coverage(study):
    """Of the notes that have an exact value, on many keys."""
    terms = {"dates": QUARTERS, "watched": MONTHS, "coupon": 0.02, "knock_in": 0.75}
    cases = [(FX, redemption(0.3, *last), value) for last, value in zip(LAST_PAYMENTS, REDEMPTIONS[0.3], strict=True)]
    for source, own, exact in (
        (PHOENIX, {"coupon_level": 0.85}, quadrature.phoenix),
        (CALLABLE, {}, quadrature.with_rights),
    ):
        cases.append(
            (ONE, mc.Script(source, **terms, **own), quadrature.figures(functools.partial(exact, **terms, **own))[0])
        )
    runs = [
        (mc.price(model, script, key=key, samples=1 << 12), exact)
        for model, script, exact in cases
        for key in jax.random.split(KEY, study.keys(80))
    ]
    study.assert_covers(np.mean([run.interval()[0] <= exact <= run.interval()[1] for run, exact in runs]), 0.93)
    assert np.mean([run.ok and run.stderr < 0.005 * exact for run, exact in runs]) >= 0.9


NOTE = {"dates": QUARTERS, "coupon": 0.02, "coupon_level": 0.9, "knock_in": 0.8}
MODELS = {
    "Heston": lambda: mc.Heston(100.0, 0.04, 1.5, 0.04, 0.5, -0.7, RATE),
    "Merton": lambda: mc.Merton(100.0, 0.2, 1.0, -0.1, 0.15, RATE),
    "LocalVol": lambda: mc.LocalVol([100.0, 90.0], lambda t, s: 2.5 * s**-0.5, RATE, correlation=0.5),
    "cash dividends": lambda: mc.BlackScholes(100.0, 0.25, RATE, cash_dividends=[(0.5, 2.0)]),
    "SDE": lambda: mc.SDE(100.0, lambda t, x: 0.0, lambda t, x: 25.0, RATE),
    "CustomModel": lambda: extending_page().Bachelier(100.0, 25.0),
}


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_a_script_is_the_built_in_note_under_any_model(name):
    model = MODELS[name]()
    ours, theirs = (
        price(model, own)
        for own in (mc.Script(PHOENIX, **NOTE), mc.Autocallable(1.0, 4, 0.02, 1.0, 0.9, 0.8, memory=True))
    )
    assert_agrees(ours, float(theirs.value), error=0.001, reference_stderr=float(theirs.stderr))


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [mc.Crude, mc.Sobol, mc.RIS, mc.ADIS, mc.Mixture, mc.CrossEntropy, mc.ModeShift, mc.PMC]
)
def test_a_script_works_with_any_method(method):
    exact = quadrature.figures(functools.partial(quadrature.phoenix, **NOTE))[0]
    assert_agrees(price(ONE, mc.Script(PHOENIX, **NOTE), method=method()), exact, error=0.002)


def test_a_rare_condition_is_aimed_at():
    source = "def f(level):\n if spot(0.5) > level:\n  pay(1, 0.5)\n  return\n pay(0 * spot(1), 1)"
    exact = np.exp(-RATE / 2) * norm.sf(np.log(3), (RATE - 0.25**2 / 2) / 2, 0.25 * 0.5**0.5)
    assert exact < 1e-9
    assert_agrees(price(ONE, mc.Script(source, level=300)), exact, error=0.01)


def test_scripts_and_built_in_contracts_share_a_list():
    results = price(ONE, [CASES["accumulator"].script("accumulator"), mc.European(100.0, 2.0)])
    sample = CASES["accumulator"].present_values()
    assert (
        abs(results.value[0] - sample.mean()) < 4 * np.hypot(results.stderr[0], sample.std() / len(sample) ** 0.5) < 2
    )


def test_bonds_and_lags_are_right_under_a_random_rate():
    model, exact = mc.CIR(0.05, 0.5, 0.06, 0.1), ql.CoxIngersollRoss(0.05, 0.06, 0.5, 0.1)
    option = mc.Script("def f(strike): pay(max(bond(1, 3) - strike, 0), 1)", strike=0.89)
    assert_agrees(price(model, option), exact.discountBondOption(ql.Option.Call, 0.89, 1.0, 3.0), error=0.005)
    # A payment of 1 / bond at its end is worth as much as 1 at its start.
    rolled = mc.Script("def f(): pay(1 / bond(1, 3), 3)")
    assert_agrees(price(model, rolled), exact.discountBond(0.0, 1.0, 0.05), error=1e-4)
