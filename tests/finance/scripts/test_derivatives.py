"""Greeks of scripts beside their levels, and scripts under JAX's transformations."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.finance.scripts import quadrature
from tests.finance.scripts.cases import CALLABLE, MONTHS, ONE, PHOENIX, QUARTERS, RATE
from tests.support import KEY, assert_agrees, assert_close, black_scholes, slopes

KNOCK_OUT = """
def knock_out(dates, strike, level):
    for t in dates:
        if spot(t) >= level:
            return
    pay(max(spot(dates[-1]) - strike, 0), dates[-1])
"""
DAYS_ABOVE = """
def days_above(dates, level, needed):
    count = 0
    for t in dates:
        count += spot(t) > level
    pay(count >= needed, dates[-1])
"""
NOTE = {"dates": QUARTERS, "coupon": 0.04, "coupon_level": 0.8, "knock_in": 0.7}
# For each, the script, its twin on a lattice, its terms, and a spot beside one of its levels.
BESIDE_A_LEVEL = {
    "no jump left": (KNOCK_OUT, quadrature.knock_out_call, {"dates": MONTHS, "strike": 100, "level": 120}, 118.0),
    "ramps": (PHOENIX, quadrature.phoenix, NOTE | {"dates": QUARTERS - 0.2}, 81.0),
    "equal levels": (PHOENIX, quadrature.phoenix, NOTE | {"coupon_level": 1.0}, 99.0),
    "a first hit": (PHOENIX, quadrature.phoenix, NOTE | {"watched": MONTHS}, 76.0),
    "no ramp serves": (DAYS_ABOVE, quadrature.days_above, {"dates": MONTHS, "level": 100, "needed": 8}, 106.0),
    "rights": (CALLABLE, quadrature.with_rights, {"dates": QUARTERS, "coupon": 0.02, "knock_in": 0.7}, 95.0),
}


def case(name):
    source, twin, terms, spot = BESIDE_A_LEVEL[name]
    exact = quadrature.figures(functools.partial(twin, **terms), spot=spot)
    return mc.BlackScholes(spot, 0.25, RATE), mc.Script(source, {0: 100.0}, **terms), exact


@pytest.mark.long
@pytest.mark.parametrize("name", BESIDE_A_LEVEL)
def test_greeks_agree_with_quadrature(name):
    (model, script, exact), (_, twin, terms, spot) = case(name), BESIDE_A_LEVEL[name]
    risks = mc.greeks(model, script, key=KEY, samples=1 << 16)
    rho = slopes(
        lambda rate: quadrature.figures(functools.partial(twin, **terms), spot=spot, rate=rate[0])[0], np.array([RATE])
    )
    figures = risks.price, risks.delta, risks.gamma, risks.vega, risks.rho
    assert risks.ok
    assert_close(
        [own.value for own in figures], [own.stderr for own in figures], [*exact, *rho], [0.01, 0.03, 0.25, 0.05, 0.1]
    )


@pytest.mark.long
def test_greeks_are_no_noisier_than_the_best_bump(study):
    model, script, exact = case("ramps")
    sizes, ours, bumps = np.array([0.01, 0.02, 0.04]), [], []
    for key in jax.random.split(KEY, study.keys(64)):
        risks = mc.greeks(model, script, key=key, samples=1 << 14)

        def moved(spot=0.0, vol=0.0, key=key, method=risks.price.proposal):
            other = mc.BlackScholes(model.spot * (1 + spot), model.vol + vol, RATE)
            return float(mc.price(other, script, key=key, samples=1 << 14, method=method).value)

        (up, down), (higher, lower) = (
            np.array([[moved(**{name: size}) for size in own] for own in (sizes, -sizes)]) for name in ("spot", "vol")
        )
        steps = sizes * model.spot
        ours.append([risks.delta.value, risks.gamma.value, risks.vega.value])
        bumps.append(
            np.stack(
                [(up - down) / (2 * steps), (up + down - 2 * moved()) / steps**2, (higher - lower) / (2 * sizes)],
                axis=1,
            )
        )
    own, others = (np.sqrt(np.mean((np.array(found) - exact[1:]) ** 2, axis=0)) for found in (ours, bumps))
    assert np.all(own <= others.min(axis=0) * (1 if study.is_full else 1.5)), own / others.min(axis=0)


def value(source, past=None, model=ONE, samples=1 << 16, method=mc.Sobol(), **terms):  # noqa: B008
    return mc.price(model, mc.Script(source, past, **terms), key=KEY, samples=samples, method=method).value


@pytest.mark.long
@pytest.mark.parametrize("name", ["no jump left", "ramps", "equal levels"])
def test_the_gradient_in_the_terms(name):
    source, twin, terms, _ = BESIDE_A_LEVEL[name]
    # The price has a kink where the coupon's level meets the trigger.
    moved = {key: float(own) for key, own in terms.items() if key != "dates" and own != 1}
    found = jax.grad(lambda own: value(source, method=mc.Auto(), **terms | own))(moved)

    def exact(point):
        return quadrature.figures(functools.partial(twin, **terms | dict(zip(moved, point, strict=True))))[0]

    np.testing.assert_allclose(
        [found[key] for key in moved], slopes(exact, np.array([*moved.values()]), 1e-3), rtol=0.02
    )


CALL = "def call(strike, maturity, lag=0): pay(max(spot(maturity) - strike, 0), maturity + lag)"


def lagged_call(point):
    return black_scholes(100, point[0], 0.25, RATE, point[1]) * np.exp(-RATE * point[2])


@pytest.mark.parametrize(
    "transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.long)], ids=["eager", "jit"]
)
def test_the_gradient_in_times(transform):
    point = np.array([105.0, 1.0, 0.5])
    found = transform(jax.grad(lambda own: value(CALL, strike=own[0], maturity=own[1], lag=own[2])))(jnp.asarray(point))
    np.testing.assert_allclose(found, slopes(lagged_call, point), rtol=2e-3)


def test_a_branch_that_is_not_taken_may_have_no_value():
    source = "def f(strike):\n x = spot(1) - strike\n pay(x * log(x) if x > 1 else 0 * sqrt(max(x, 0)), 1)"
    twin = "def f(strike):\n x = max(spot(1) - strike, 1)\n pay(x * log(x), 1)"
    found, expected = (
        jax.grad(lambda strike, own=own: value(own, samples=1 << 12, strike=strike))(100.0) for own in (source, twin)
    )
    assert float(found) == pytest.approx(float(expected), rel=0.01)


def test_a_derivative_that_would_miss_a_jump_is_refused():
    with pytest.raises(ValueError, match=r"the script jumps.*Use jaxmc.greeks"):
        jax.grad(lambda vol: value(PHOENIX, model=mc.BlackScholes(100.0, vol), samples=256, **NOTE))(0.2)


@pytest.mark.long
def test_jit_and_vmap_give_the_eager_prices():
    terms, levels = NOTE | {"watched": MONTHS[:5]}, jnp.array([0.7, 0.9])
    priced = functools.partial(value, PHOENIX, samples=1 << 12)
    eager = [priced(**terms | {"knock_in": level}) for level in levels.tolist()]
    np.testing.assert_allclose(jax.vmap(lambda level: priced(**terms | {"knock_in": level}))(levels), eager, rtol=1e-5)
    traces = []

    @jax.jit
    def of_script(script):
        traces.append(script)
        return mc.price(ONE, script, key=KEY, samples=1 << 12, method=mc.Sobol()).value

    scripts = [mc.Script(PHOENIX, **terms | {"knock_in": level}) for level in levels.tolist()]
    np.testing.assert_allclose([of_script(script) for script in scripts], eager, rtol=1e-5)
    assert len(traces) == 1
    with pytest.raises(Exception, match="as they were when the `Script` was built"):
        of_script(jax.tree.map(lambda term: term[::-1] if np.ndim(term) else term, scripts[0])).block_until_ready()


@pytest.mark.long
def test_traced_dates_may_lie_in_any_order_but_not_look_ahead():
    terms = jax.tree.map(jnp.asarray, NOTE | {"watched": MONTHS})
    priced = jax.jit(
        lambda terms: mc.price(ONE, mc.Script(PHOENIX, **terms), key=KEY, samples=1 << 14, method=mc.Sobol())
    )
    exact = quadrature.figures(functools.partial(quadrature.phoenix, **NOTE, watched=MONTHS))[0]
    assert_agrees(priced(terms), exact, error=0.001)
    with pytest.raises(Exception, match="does not look ahead"):
        priced(terms | {"watched": terms["watched"] + 0.1}).value.block_until_ready()


@pytest.mark.long
def test_a_script_with_rights_runs_under_jit():
    model, script, exact = case("rights")
    priced = jax.jit(
        lambda coupon: mc.price(
            model, dataclasses.replace(script, coupon=coupon), key=KEY, samples=1 << 14, method=mc.Crude()
        )
    )
    assert_agrees(priced(0.02), exact[0], error=0.002)
