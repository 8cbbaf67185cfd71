"""A contract with a dict as `past` is the one that a person would season by hand."""

import dataclasses
import functools
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.finance.fixings import MissingFixingError
from jaxmc.finance.payoffs.life.history import ContractHistory, dates_of
from jaxmc.finance.payoffs.life.replay import replay_autocallable
from tests.support import KEY, assert_agrees, assert_close, black_scholes

price = functools.partial(mc.price, key=KEY, samples=1 << 12, method=mc.Crude())
ONE, TWO = mc.BlackScholes(100.0, 0.25, 0.04), mc.BlackScholes([100.0, 50.0], 0.25, 0.04, correlation=0.5)
PAST = {-1.0: 104.0, -0.75: 90.0, -0.5: 68.0, -0.25: 80.0}
PAIRS = {-1.0: [104.0, 50.0], -0.75: [110.0, 46.0], -0.5: [100.0, 33.0], -0.25: [80.0, 60.0]}
LEFT = [0.25, 0.5]
DATES = [-0.75, -0.5, -0.25, *LEFT]
CALL, DISCOUNT = mc.European(100.0, 0.5), np.exp(-0.02)
NOTE = {"coupon": 0.02, "coupon_level": 0.85, "knock_in": 0.7, "memory": True}


def note(past=PAST, **terms):
    return mc.Autocallable(**{"maturity": 0.5, "dates": DATES, "start": -1.0, "past": past} | NOTE | terms)


def by_hand(**terms):
    return mc.Autocallable(**{"maturity": 0.5, "dates": LEFT, "reference": 104.0} | NOTE | terms)


SAME = {
    "asian": (mc.Asian(90.0, 0.5, DATES, past=PAST), mc.Asian(90.0, 0.5, LEFT, past=[90, 68, 80])),
    "asian by a count": (
        mc.Asian(None, 0.5, 3, average="geometric", past=PAST | {0: 97.0}, start=-1),
        mc.Asian(None, 0.5, [0.5], average="geometric", past=[68, 97]),
    ),
    "asian before today's fixing": (mc.Asian(80.0, 0.5, [-0.5, 0], past=PAST), mc.Asian(80.0, 0.5, [0], past=[68])),
    "lookback": (mc.Lookback(None, 0.5, past=PAST), mc.Lookback(None, 0.5, extremum=68.0)),
    "lookback since its start": (mc.Lookback(None, 0.5, past=PAST, start=-0.25), mc.Lookback(None, 0.5, extremum=80.0)),
    "lookback all fixed": (mc.Lookback(None, 0.5, "put", DATES[:3], past=PAST), mc.European(90.0, 0.5, "put")),
    "cliquet": (
        mc.Cliquet(0.5, DATES, -0.05, 0.1, past=PAST, start=-1),
        mc.Cliquet(0.5, LEFT, -0.05, 0.1, past=[90 / 104 - 1, 68 / 90 - 1, 80 / 68 - 1], last_reset=80.0),
    ),
    "note": (note(), by_hand(missed_coupons=2)),
    "note knocked in": (note(knock_in_dates=DATES), by_hand(missed_coupons=2, knock_in_dates=LEFT, knocked_in=True)),
    "note that can no longer be knocked in": (note(knock_in_dates=[-0.75]), by_hand(missed_coupons=2, knock_in=None)),
    "note with terms by date": (
        note(coupon=[0.01, 0.02, 0.03, 0.04, 0.05], trigger=[1.2, 1.1, 1.0, 0.95, 0.9]),
        by_hand(coupon=[0.04, 0.05], trigger=[0.95, 0.9], missed_coupons=1.25),
    ),
    "barrier": (mc.Barrier(CALL, 65.0, dates=DATES, past=PAST), mc.Barrier(CALL, 65.0, dates=LEFT)),
    "barrier hit before its start": (mc.Barrier(CALL, 75.0, past=PAST, start=-0.25), mc.Barrier(CALL, 75.0)),
    "barrier knocked in": (mc.Barrier(CALL, 68.0, knock="in", past=PAST), CALL),
    "barrier past its dates": (mc.Barrier(CALL, 65.0, dates=DATES[:3], past=PAST), CALL),
    "touch": (mc.Touch(110.0, 0.5, past=PAST), mc.Touch(110.0, 0.5)),
}
OF_TWO = {
    "note": (
        note(PAIRS, knock_in_dates=DATES),
        by_hand(reference=[104.0, 50.0], missed_coupons=2, knock_in_dates=LEFT, knocked_in=True),
    ),
    "asian": (
        mc.Asian(70.0, 0.5, DATES, on=mc.Basket(), past=PAIRS),
        mc.Asian(70.0, 0.5, LEFT, on=mc.Basket(), past=[78, 66.5, 70]),
    ),
}
KNOWN = {
    "called": (note({-1.0: 104.0, -0.75: 104.0}), 0),
    "called today": (note(PAST | {0: 105.0}, dates=[-0.5, 0, 0.5]), 104),
    "redeemed today": (note(PAST | {0: 52.0}, maturity=0, dates=[-0.5, 0]), 50),
    "matured": (note({}, maturity=-0.25, dates=DATES[:3]), 0),
    "knocked out": (
        mc.Barrier(mc.Asian(90.0, 0.5, DATES, past={-0.75: 90.0}), 90.0, dates=DATES, past={-0.75: 90.0}),
        0,
    ),
    "knocked out today": (mc.Barrier(CALL, 60.0, rebate=3.0, past=PAST | {0: 59.0}), 3),
    "never knocked in": (mc.Barrier(CALL, 65.0, "down", "in", DATES[:3], 3.0, past=PAST), 3 * DISCOUNT),
    "touched from above": (mc.Touch(95.0, 0.5, past=PAST), DISCOUNT),
    "touched from below": (mc.Touch(75.0, 0.5, "no", past=PAST, start=-0.5), 0),
    "never touched": (mc.Touch((60.0, 95.0), 0.5, "no", DATES[:3], past=PAST), DISCOUNT),
    "cliquet": (mc.Cliquet(0.5, DATES[:3], -0.01, 0.1, past=PAST, start=-1), 8 * DISCOUNT),
    "lookback": (mc.Lookback(85.0, 0.5, dates=DATES[:3], past=PAST), 5 * DISCOUNT),
    "asian at maturity": (mc.Asian(None, 0, [-0.5, 0], past=PAST | {0: 98.0}), 15),
}


@pytest.mark.parametrize(
    ("model", "written", "seasoned"),
    [pytest.param(ONE, *pair, id=name) for name, pair in SAME.items()]
    + [pytest.param(TWO, *pair, id=f"{name} on two") for name, pair in OF_TWO.items()],
)
def test_it_is_the_contract_seasoned_by_hand(model, written, seasoned):
    bound = pickle.loads(pickle.dumps(dataclasses.replace(written))).bind(model)
    assert jax.tree.structure(bound) == jax.tree.structure(seasoned.bind(model))  # So it compiles nothing of its own.
    assert float(price(model, written).value) == pytest.approx(float(price(model, seasoned).value), rel=1e-5)


@pytest.mark.parametrize(("contract", "value"), KNOWN.values(), ids=KNOWN)
def test_a_contract_that_is_decided_is_worth_what_it_still_pays(contract, value):
    result = price(ONE, contract)
    assert result.ok
    assert float(result.value) == pytest.approx(value, rel=1e-6)


def test_a_strip_keeps_its_shape_once_it_has_ended():
    strip = mc.Asian([70.0, 80.0, 90.0], 0, [-0.5, 0], past=PAST | {0: 98.0})
    np.testing.assert_allclose(price(ONE, strip).value, [13, 3, 0], rtol=1e-6)
    np.testing.assert_array_equal(price(ONE, mc.Barrier(mc.European([9.0, 10.0], 1.0), 70.0, past=PAST)).value, [0, 0])


def test_a_list_may_have_seasoned_and_ended_contracts():
    contracts = [note(), by_hand(missed_coupons=2), KNOWN["called"][0], KNOWN["touched from above"][0]]
    result = price(ONE, contracts)
    assert np.all(result.ok)
    np.testing.assert_allclose(result.value, [result.value[1], result.value[0], 0, DISCOUNT], rtol=1e-5)


def test_a_coupon_that_is_fixed_today_is_still_paid():
    written = note(PAST | {0: 90.0}, dates=[-0.5, 0, *LEFT])
    assert float(price(ONE, written).value) == pytest.approx(float(price(ONE, by_hand()).value) + 4, rel=1e-5)


def test_a_note_with_no_date_left_is_a_bond_less_a_put():
    put = black_scholes(100, 104, 0.25, 0.04, 0.5, kind="put")
    result = price(ONE, note(dates=DATES[:3], knock_in_dates=DATES[:3]))
    assert_agrees(result, 100 * (DISCOUNT - put / 104), error=0.003)


def test_a_notes_past_is_that_of_a_plain_loop():
    rng, times = np.random.default_rng(0), np.arange(-8, 3) / 4
    for case in range(100):
        spots, coupons, memory = rng.uniform(55, 105, (9, 2)), rng.uniform(0, 0.05, 11), bool(case % 2)
        terms = {"coupon": coupons, "trigger": rng.uniform(0.85, 1.1, 11), "coupon_level": 0.75, "knock_in": 0.6}
        paid, owed, is_alive = [], 0.0, True
        for time, worst, coupon, trigger in zip(
            times, spots.min(axis=1) / 100, coupons, terms["trigger"], strict=False
        ):
            owed = owed * memory + coupon
            amount, owed = (owed, 0.0) if worst >= 0.75 else (0.0, owed)
            paid += [(time, 100 * (amount + (worst >= trigger)))] * bool(amount)
            if worst >= trigger:
                is_alive = False
                break
        history = ContractHistory.of(dict(zip(times, spots, strict=False)), None, 0.5)
        dates = dates_of("dates", times, 0.5, history)
        written = mc.Autocallable(0.5, 11, **terms, memory=memory, reference=100.0)
        life = replay_autocallable(history, written.on, vars(written) | {"dates": dates, "knock_in_dates": dates})
        assert life.is_alive == is_alive
        np.testing.assert_allclose(life.paid, paid)
        if is_alive:
            assert life.changes["knocked_in"] == (spots.min() < 60)
            np.testing.assert_allclose(life.changes["coupon"], [coupons[9] + owed * memory, coupons[10]])


def test_a_fixing_at_a_level_has_reached_it_whatever_the_rounding():
    for reference in np.arange(50.0, 150.0):
        at_level = note({-0.5: round(0.7 * reference, 2)}, dates=[-0.5, 0.5], reference=reference, coupon_level=0.7)
        bound = dataclasses.replace(at_level, knock_in_dates=[-0.5, 0.5]).bind(ONE)
        assert (bound.missed_coupons, bound.knocked_in) == (0, 0)


def test_an_asset_on_holiday_stands_at_its_last_fixing():
    past = {-0.5: [100.0, 50.0], -0.25: [70.0, np.nan]}
    assert price(TWO, mc.Touch((60.0, 90.0), 0.5, "no", on=mc.Basket(), past=past)).value == 0


def test_a_changed_term_is_replayed():
    assert dataclasses.replace(note(), coupon_level=0.75).bind(ONE).missed_coupons == 0
    assert dataclasses.replace(note(), past=PAST | {-0.75: 80.0}).bind(ONE).missed_coupons == 3
    assert dataclasses.replace(note(), start=-0.75, trigger=1.1).bind(ONE).on.reference == 90


@pytest.mark.parametrize(
    ("build", "time"),
    [
        (lambda: mc.Asian(90.0, 0.5, DATES), -0.75),
        (lambda: mc.Asian(90.0, 0.5, [-0.6, 0.5], past=PAST), -0.6),
        (lambda: note(PAST | {-0.5: np.nan}), -0.5),
        (lambda: note(start=-2), -2),
        (lambda: note(knock_in_dates=[-0.75, -0.1]), -0.1),
        (lambda: mc.Cliquet(0.5, [-0.1, 0.5], past=PAST, start=-1), -0.1),
        (lambda: mc.Barrier(CALL, 50.0, past=PAST, start=-2), -2),
        (lambda: mc.Barrier(CALL, 70.0, dates=[-0.6, -0.5], rebate=1.0, past=PAST), -0.6),
        (lambda: mc.Touch(50.0, 0.5, dates=[-0.1], past=PAST, start=-1), -0.1),
        (lambda: mc.Lookback(None, 0.5, dates=[-0.1], past=PAST), -0.1),
    ],
)
def test_a_missing_fixing_is_named(build, time):
    with pytest.raises(MissingFixingError) as caught:
        price(ONE, build())
    assert caught.value.time == time


def test_a_fixing_that_changes_nothing_is_not_demanded():
    assert note(knock_in_dates=[-0.6, -0.5, -0.1]).bind(ONE).knocked_in == 1
    assert mc.Barrier(CALL, 70.0, knock="in", dates=[-0.6, -0.5, -0.1], past=PAST).bind(ONE) is CALL


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.Asian(90.0, 0.5, 6, past=PAST), "as a count may run from today or from the start"),
        (lambda: mc.Asian(90.0, 0.5, DATES, past=PAST, past_count=2, past_average=90.0), "the same past twice"),
        (lambda: mc.Asian(90.0, -0.5, DATES, past=PAST), "no later than the maturity"),
        (lambda: mc.Asian(90.0, 0.5, [-0.25, -0.5], past=PAST), "strictly increasing"),
        (lambda: mc.Asian(90.0, 0.5, DATES, past=PAIRS), "a spot for each of 1 assets"),
        (lambda: note(missed_coupons=1), "the same past twice"),
        (lambda: note(start=None), "`reference` or `start` must be given"),
        (lambda: note(start=0.1), "cannot start later"),
        (lambda: note(start=-0.5), "no earlier than `start`"),
        (lambda: note(coupon=[0.01, 0.02]), "one for each of 5 dates"),
        (lambda: mc.Cliquet(0.5, DATES, past=PAST, start=-1, last_reset=80.0), "the same past twice"),
        (lambda: mc.Touch(95.0, 0.5, dates=DATES, past=PAST), "`start` must be given"),
    ],
)
def test_a_past_with_two_readings_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        price(ONE, build())


@pytest.mark.long
def test_a_traced_contract_has_the_same_past():
    def at_one_path(f):
        return f(np.zeros(f.dim, np.float32))

    traced = eqx.filter_jit(lambda contract: at_one_path(mc.as_function(ONE, contract)))

    for contract, _ in (*SAME.values(), *KNOWN.values()):
        plain = eqx.filter_jit(at_one_path)(mc.as_function(ONE, contract))
        assert float(traced(contract)) == pytest.approx(float(plain), rel=1e-4)


@pytest.mark.long
@pytest.mark.cpu
def test_levels_under_vmap_and_a_missing_fixing_under_jit():
    def knocked_in(level):
        return price(ONE, mc.Barrier(CALL, level, knock="in", dates=DATES, past=PAST), samples=1 << 14)

    results = jax.vmap(knocked_in)(np.array([70.0, 1.0], np.float32))
    assert_close(results.value[0], results.stderr[0], black_scholes(100, 100, 0.25, 0.04, 0.5), 0.02)
    assert results.value[1] == 0

    @jax.jit
    def called(trigger):
        return price(ONE, note({-1.0: 104.0, -0.75: 90.0}, trigger=trigger))

    assert called(0.8).ok
    assert called(0.8).value == 0
    with pytest.raises(Exception, match=r"every fixing that is needed; it lacks the time -0\.5"):
        jax.block_until_ready(called(1.0))


@pytest.mark.long
def test_derivatives_reach_the_terms_and_the_fixings():
    def average(fixing):
        return price(ONE, mc.Asian(10.0, 0.5, DATES, past=PAST | {-0.5: fixing})).value

    assert float(jax.grad(average)(68.0)) == pytest.approx(DISCOUNT / 5, rel=1e-4)

    def value(coupon):
        return price(ONE, note(PAST | {0: 90.0}, dates=[-0.5, 0, *LEFT], coupon=coupon, memory=False)).value

    seasoned = jax.grad(lambda coupon: price(ONE, by_hand(coupon=coupon, memory=False)).value)(0.02)
    assert float(jax.grad(value)(0.02)) == pytest.approx(float(seasoned) + 100, rel=1e-4)
    written = note(PAST | {0: 90.0}, dates=[-0.5, 0, *LEFT])
    with_coupon, without = (mc.greeks(ONE, each, key=KEY, samples=1 << 14) for each in (written, by_hand()))
    assert with_coupon.ok
    assert_close(
        with_coupon.delta.value, np.hypot(with_coupon.delta.stderr, without.delta.stderr), without.delta.value, 0.1
    )
    risks = mc.greeks(ONE, KNOWN["touched from above"][0], key=KEY, samples=1 << 12, method=mc.Crude())
    assert risks.ok
    assert (risks.delta.value, risks.vega.value) == (0, 0)
    assert float(risks.rho.value) == pytest.approx(-0.5 * DISCOUNT, rel=1e-5)
