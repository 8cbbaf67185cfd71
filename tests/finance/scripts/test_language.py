"""What a script may say, and how its mistakes are refused."""

import dataclasses
import pickle
import textwrap

import equinox as eqx
import numpy as np
import pytest

import jaxmc as mc
from tests.finance.scripts.cases import ONE, PHOENIX, QUARTERS, RATE, THREE
from tests.support import KEY, assert_agrees, black_scholes

STILL = mc.BlackScholes([100.0, 80.0, 50.0], 0.0)


def script(body, past=None, **terms):
    return mc.Script(f"def f({', '.join(terms)}):\n{textwrap.indent(body, '    ')}", past, **terms)


def value(payoff, model=STILL):
    return float(mc.price(model, payoff, key=KEY, samples=256, method=mc.Crude()).value)


@pytest.mark.parametrize(
    ("amount", "expected"),
    [
        ("sum(spot(1) * w) + len(spot(1)) + len(w)", 100 + 160 + 150 + 6),
        ("max(spot(1)[1:]) - spot(1)[-1] + min(spot(1)[::2] / w[:2])", 80 - 50 + 25),
        ("sum(spot(1) > 60) + sum([1] + w) + sum(w / sum(w)) + w[-1]", 2 + 7 + 1 + 3),
        ("7 // 2 + 7 % 4 + spot(1)[0] // 30 + 2**3 + abs(-2) + sqrt(4) + log(exp(1))", 3 + 3 + 3 + 8 + 2 + 2 + 1),
        ("(0 or 5) + (2 and 3) + (not 4) + (1 < 2 < spot(1)[2] < 4) + (spot(1)[0] != 7)", 5 + 3 + 0 + 0 + 1),
        ("min([spot(1)[0], 3, spot(1)[1]]) + sum(max(spot(1), 60)) + sum(1 if spot(1) > 60 else w)", 3 + 240 + 5),
        ("len([1] * len(w) + 2 * [5]) + sum([2] * w[2]) + sum(w * 2) + len(zip(w, w[1:]))", 5 + 6 + 12 + 2),
    ],
)
def test_expressions_mean_what_they_do_in_python_or_in_numpy(amount, expected):
    assert value(script(f"pay({amount}, t=1)", w=[1, 2, 3])) == pytest.approx(expected, rel=1e-6)


def call(strike, maturity=1.0):
    """Its names exist only in the script's language, so Python could not run it."""
    pay(max(spot(maturity) - strike, 0), maturity)


def test_a_function_is_read_as_its_text_and_can_be_copied():
    payoff = dataclasses.replace(pickle.loads(pickle.dumps(mc.Script(call, strike=90))), strike=105)
    assert_agrees(mc.price(ONE, payoff, key=KEY, samples=1 << 14), black_scholes(100, 105, 0.25, RATE, 1), error=1e-3)


def test_a_term_that_is_changed_in_place_is_unrolled_again():
    payoff = script("if early:\n    pay(1, 1)\nelse:\n    pay(2, 2)", early=True)
    assert value(eqx.tree_at(lambda own: own._terms["early"], payoff, np.zeros(()))) == 2


@pytest.mark.parametrize(
    "sides",
    ["spot(-1) {} level * spot(-2)", "spot(-1) / spot(-2) {} level", "spot(-1) / spot(-2) - 1 {} level - 1"],
)
def test_a_fixing_that_is_written_as_its_level_is_at_it(sides, precision):
    body = "\n".join(f"pay({1 << k} * ({sides.format(own)}), 1)" for k, own in enumerate((">=", "<=", ">", "<")))
    for level, start, fixing in (1.1, 100, 110), (0.55, 100, 55), (0.8, 101, 80.8), (0.7, 104, 72.8), (1.01, 33, 33.33):
        for gap, expected in (0, 1 + 2), (1e-3, 1 + 4), (-1e-3, 2 + 8):
            payoff = script(body, {-2: start, -1: fixing + gap}, level=level)
            assert value(payoff, mc.BlackScholes(100.0, 0.0)) == pytest.approx(expected)


MISTAKES = [
    ("x = 1\npay(spot(2), 1)", 3, "looks ahead"),
    ("if spot(2)[0] > 1:\n    x = 1\nelse:\n    x = 2\npay(x, 1)", 6, "looks ahead"),
    ("if spot(2)[0] > 1:\n    return\npay(1, 1)", 4, "looks ahead"),
    ("may_call(1, 2)\npay(1, 1)", 3, "looks ahead"),
    ("may_exercise(spot(2)[0], 1)", 2, "looks ahead"),
    ("pay(spot(2)[0], 2)\nmay_call(1, 1)", 3, "an earlier line fixes an amount after"),
    ("if False:\n    pay(datse, 1)", 3, "`datse` is unknown. Is it meant as `dates`?"),
    ("pay(x, 1)\nx = 1", 2, "has not been assigned"),
    ("if spot(1)[0] > 1:\n    x = 1\npay(x, 1)", 4, "only one branch of the `if` on line 2"),
    ("import os", 2, "Import is not part"),
    ("while True:\n    pass", 2, "While is not part"),
    ("pay(np.exp(1), 1)", 2, "need no module"),
    ("x = dates.__class__", 2, "Attribute is not part"),
    ("x = [t for t in dates]", 2, "Write a `for` loop"),
    ("x = (lambda: 1)()", 2, "Lambda is not part"),
    ("pay(eval('1'), 1)", 2, "`eval` is unknown"),
    ("pay('1', 1)", 2, "only numbers"),
    ("return 1", 2, "takes no value"),
    ("spot(1)", 2, "is not used"),
    ("x = pay(1, 1)", 2, "a line of its own"),
    ("pay(1)", 2, r"pay\(amount, t\)"),
    ("pay(1, 1", 2, "not Python"),
    ("dates[0] = 1", 2, "not an entry"),
    ("pay(1, spot(1)[0])", 2, "must follow from the terms alone"),
    ("for s in spot(1):\n    pass", 2, "depends on the market"),
    ("pay(1, dates[300])", 2, "outside a list of 300"),
    ("pay(1, dates[0.5])", 2, "whole number"),
    ("pay(spot(1)[3], 1)", 2, "no entry of 3"),
    ("pay(spot(1), 1)", 2, "must be one number, and this has 3"),
    ("if spot(1) > 1:\n    pay(1, 1)", 2, "a condition must be one number"),
    ("pay(sum(spot(1) * [1, 2]), 1)", 2, "2 and 3 entries"),
    ("for t in [0] + dates[1]:\n    pass", 2, "may be meant to join this list"),
    ("x = [0] + (dates - 1)", 2, "may be meant to join these lists"),
    ("x = [1, 2] * 100", 2, "may be meant to repeat this list"),
    ("x = [1] * 0.5", 2, "number of copies must be a whole number"),
    ("x = [1] * 10**12", 2, "over 500,000 operations"),
    ("level = 1.5\nfor t, own in zip(dates, level):\n    pass", 3, "zip has lists of 1 and 300 entries"),
    ("pay(any(spot(1) > 1), 1)", 2, "`any` is unknown. There are"),
    ("pay(1 / dates[0], 1)", 2, "divides by 0"),
    ("pay(log(-1), 1)", 2, "no finite number"),
    ("pay(9**9**9**9, 1)", 2, "no finite number"),
    ("pay(bond(2, 1), 2)", 2, "before it is read"),
    ("for t in dates:\n    for u in dates:\n        pass", 3, "over 50,000 passes"),
    ("x = dates\nfor t in dates:\n    x = x + x", 4, "over 500,000 operations"),
    ("pay(" + "-" * 100 + "1, 1)", 2, "nested over 60 deep"),
    ("x = []\nfor t in dates:\n    x = [spot(t)[0], spot(t)[1]] + x\npay(sum(x), 299)", 4, "holds too many values"),
]


@pytest.mark.parametrize(("body", "line", "cause"), MISTAKES)
def test_a_mistake_is_refused_with_its_line(body, line, cause):
    with pytest.raises(ValueError, match=f"line {line}\\b.*{cause}"):
        mc.price(THREE, script(body, dates=range(300)), key=KEY)


def test_nothing_in_the_text_is_run(tmp_path):
    write = f"open({str(tmp_path / 'ran')!r}, 'w')"
    for text in (f"{write}\ndef f(): pass", f"def f(x={write}): pass", f"@{write}\ndef f(): pass", f"def f(): {write}"):
        with pytest.raises(ValueError, match="line 1"):
            mc.Script(text)
    mc.Script(f"def f(x: {write} = 1) -> {write}: pass")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"source": 3}, "`source` must be a Python function"),
        ({"source": "def f(): pass\ndef g(): pass"}, "line 2.*is a second"),
        ({"source": call}, "`strike` is a term of call, and must be given"),
        ({"source": call, "strike": 1, "strik": 1}, "Is it meant as `strike`"),
        ({"source": call, "strike": "90"}, "`strike` must be a number"),
        ({"source": call, "strike": np.nan}, "`strike` must be finite"),
        ({"source": call, "strike": 1, "past": [1.0]}, "`past` must be a dict"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        mc.Script(**arguments)


TERMS = {"dates": QUARTERS - 0.6, "coupon": 0.02, "coupon_level": 0.85, "knock_in": 0.7, "start": -0.6}
FIXED = {-0.6: 110.0, -0.35: 90.0, -0.1: 92.0}


def test_a_seasoned_script_is_the_note_that_is_seasoned_by_hand():
    seasoned = mc.Script(PHOENIX, FIXED | {-0.2: 70.0}, **TERMS, watched=[-0.3, -0.2, 0.3])
    by_hand = mc.Autocallable(
        0.4, [0.15, 0.4], 0.02, 1.0, 0.85, 0.7, memory=True, reference=110.0, missed_coupons=2, knocked_in=True
    )
    ours, theirs = (mc.price(ONE, own, key=KEY, samples=1 << 14) for own in (seasoned, by_hand))
    assert_agrees(ours, float(theirs.value), error=2e-4, reference_stderr=float(theirs.stderr))


def test_only_a_fixing_that_bears_on_a_payment_is_demanded():
    with pytest.raises(ValueError, match=r"spots at time -0.3, which line \d+ of phoenix reads"):
        mc.Script(PHOENIX, FIXED, **TERMS, watched=[-0.3])
    called = {-0.6: 110.0, -0.35: 111.0}
    assert value(mc.Script(PHOENIX, called, **TERMS, watched=[-0.3]), ONE) == 0
    assert value(mc.Script(PHOENIX, called, **TERMS, lag=0.4), ONE) == pytest.approx(102 * np.exp(-RATE * 0.05))


def test_todays_fixing_stands_in_for_the_models_spot():
    assert [value(script("pay(spot(0), 0)", past), ONE) for past in (None, {0: 90.0})] == [100, 90]


def test_a_program_does_not_depend_on_the_numbers_or_on_how_many_dates_there_are():
    notes = (
        mc.Script(
            PHOENIX,
            dates=np.arange(1, n + 1) / 4,
            coupon=1 / n,
            coupon_level=0.8,
            knock_in=0.6,
            watched=np.arange(1, 3 * n) / 12,
        )
        for n in (5, 40)
    )
    first, second = (note.bind(THREE).listing for note in notes)
    assert first == second
    assert sum(len(routine.instructions) for routine in first.routines) < 80


def test_a_script_that_reads_its_path_twice_is_replayed():
    body = "mean = 0\nfor t in dates:\n    mean += spot(t) / len(dates)\n"
    body += "for t in dates:\n    pay((spot(t) - mean) ** 2 / len(dates), 1)"
    dates = np.arange(1, 201) / 200
    payoff, twin = script(body, dates=dates), mc.PathPayoff(lambda spots: spots.var(), dates)
    assert payoff.bind(ONE).listing.is_replayed
    assert value(payoff, ONE) == pytest.approx(value(twin, ONE), rel=1e-4)
