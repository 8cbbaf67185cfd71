"""Bad input raises an error that names the argument, the value and what is allowed."""

import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.core.errors import ArgumentError
from tests.support import KEY

NAN = float("nan")
ONE, TWO, RATE = mc.BlackScholes(100.0, 0.2), mc.BlackScholes([100.0, 90.0], 0.2), mc.CIR(0.05, 0.2, 0.05, 0.02)
CALL, ASIAN, BASKET = mc.European(100.0, 1.0), mc.Asian(100.0, 1.0, 4), mc.European(90.0, 1.0, on=mc.Basket())
INDEFINITE = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])


def price(model=ONE, payoff=CALL, **options):
    return mc.price(model, payoff, **{"key": KEY, "samples": 2000, "method": mc.Crude()} | options)


BAD_INPUT = {
    r"`vol` must be at least 0.*got -0.2$": lambda: mc.BlackScholes(100.0, -0.2),
    r"`vol`.*got -0.3 at index 1": lambda: mc.BlackScholes(100.0, [0.2, -0.3]),
    r"`vol`.*got nan": lambda: mc.CIR(0.05, 0.2, 0.05, NAN),
    r"`vol` must be a number or a list.*'20%'": lambda: mc.BlackScholes(100.0, "20%"),
    r"`vol` must be a function.*0.2": lambda: mc.LocalVol(100.0, 0.2),
    r"`vol`.*shape \(\) or \(2,\); got \(3,\)": lambda: price(mc.LocalVol([1, 1], lambda t, s: jnp.ones(3)), BASKET),
    r"`vol`.*got -1$": lambda: price(eqx.tree_at(lambda m: m.vol, ONE, -1.0)),
    r"`spot` must be positive.*got 0$": lambda: mc.BlackScholes(0, 0.2),
    r"`spot`.*finite in float32; got 1e\+300": lambda: mc.BlackScholes(1e300, 0.2),
    r"`spot`.*empty": lambda: mc.BlackScholes([], 0.2),
    r"`spot`.*shape \(1, 2\)": lambda: mc.BlackScholes([[1.0, 2.0]], 0.2),
    r"`spot`.*\[1.0, \[2.0\]\]": lambda: mc.BlackScholes([1.0, [2.0]], 0.2),
    r"`spot`.*None": lambda: mc.BlackScholes(None, 0.2),
    r"`spot`.*at most 8,192 assets": lambda: mc.BlackScholes(np.ones(10**5), 0.2),
    r"`spot` has 2, `vol` has 3": lambda: mc.BlackScholes([1.0, 2.0], [0.1, 0.2, 0.3]),
    r"`rate`.*got inf": lambda: mc.BlackScholes(100.0, 0.2, np.inf),
    r"`rate` must be a number.*vmap": lambda: price(jax.tree.map(lambda x: np.stack([x, x]), ONE), BASKET),
    r"`dividend`.*got nan": lambda: mc.BlackScholes(100.0, 0.2, dividend=NAN),
    r"`r0`.*got -0.01": lambda: mc.CIR(-0.01, 0.2, 0.05, 0.02),
    r"`correlation` must be between -1 and 1; got 1.5": lambda: mc.BlackScholes([1, 1], 0.2, correlation=1.5),
    r"`correlation`.*got nan at index \(0, 1\)": lambda: mc.BlackScholes(1, 0.2, correlation=[[1, NAN], [NAN, 1]]),
    r"`correlation`.*smallest eigenvalue is -0.8$": lambda: mc.BlackScholes(1, 0.2, correlation=INDEFINITE),
    r"`correlation`.*smallest eigenvalue is -0.2$": lambda: mc.BlackScholes([1] * 3, 0.2, correlation=-0.6),
    r"`correlation`.*eigenvalue is -2e-08": lambda: mc.BlackScholes(
        1, 0.2, correlation=1.50000001 * np.eye(3) - 0.50000001
    ),
    r"`correlation` must be symmetric": lambda: mc.BlackScholes(1, 0.2, correlation=[[1, 0.5], [0.2, 1]]),
    r"`correlation`.*diagonal; got 0.04": lambda: mc.BlackScholes(1, 0.2, correlation=0.04 * np.eye(2)),
    r"`correlation`.*\(3, 3\); got \(2, 2\)": lambda: mc.BlackScholes([1] * 3, 0.2, correlation=np.eye(2)),
    r"`strike`.*got nan": lambda: mc.European(NAN, 1.0),
    r"`maturity` must be a number.*vmap": lambda: mc.European(100.0, [1.0, 2.0]),
    r"`maturity`.*got -1": lambda: mc.Caplet(0.05, -1.0),
    r"`kind` must be 'call' or 'put'; got 'Call'": lambda: mc.European(100.0, 1.0, "Call"),
    r"`pays`.*'gold'": lambda: mc.Digital(100.0, 1.0, pays="gold"),
    r"`average`.*'harmonic'": lambda: mc.Asian(100.0, 1.0, 4, average="harmonic"),
    r"`fixings`.*empty": lambda: mc.Asian(100.0, 1.0, []),
    r"`fixings`.*got 0$": lambda: mc.Asian(100.0, 1.0, 0),
    r"`fixings` must be a count.*0.5": lambda: mc.Asian(100.0, 1.0, 0.5),
    r"`fixings` must be strictly increasing.*0.25": lambda: mc.Asian(100.0, 1.0, [0.5, 0.25]),
    r"`past` must have the spots at time -0.1, which `fixings` reads": lambda: mc.Asian(100.0, 1.0, [-0.1, 0.5]),
    r"`fixings` must be no later than the maturity; got 1.5": lambda: mc.Asian(100.0, 1.0, [0.5, 1.5]),
    r"`fixings`.*1,048,576; got 1000000000000": lambda: mc.Asian(100.0, 1.0, 10**12),
    r"`dates`.*got 2$": lambda: mc.Barrier(CALL, 90.0, dates=[2.0]),
    r"`dates`.*increasing.*0.25": lambda: mc.Lookback(None, 1.0, dates=[0.5, 0.25]),
    r"`extremum`.*got nan": lambda: mc.Lookback(None, 1.0, extremum=NAN),
    r"`past` must be positive.*got 0 at index 1": lambda: mc.Asian(1.0, 1.0, 2, average="geometric", past=[1, 0]),
    r"`rho` must be between -1 and 1; got -1.2": lambda: mc.Heston(100.0, 0.04, 1.0, 0.04, 0.5, -1.2),
    r"`v0`.*got -0.04": lambda: mc.Heston(100.0, -0.04, 1.0, 0.04, 0.5, 0.0),
    r"`spot` must be a number; got an array": lambda: mc.Merton([100.0, 90.0], 0.2, 1.0, 0.0, 0.1),
    r"`steps`.*rho × xi.*it is 1 and needs 2": lambda: price(mc.Heston(100.0, 0.04, 1.0, 0.04, 4.0, 0.5), steps=1),
    r"`jump_rate`.*got -1": lambda: mc.Merton(100.0, 0.2, -1.0, 0.0, 0.1),
    r"`times`.*increasing.*1": lambda: mc.Piecewise([2.0, 1.0], [0.1, 0.2]),
    r"`values`.*each of 1 `times`.*got 3": lambda: mc.Piecewise([1.0], [0.1, 0.2, 0.3]),
    r"`vol`.*got -0.1 at index 1": lambda: mc.BlackScholes(100.0, mc.Piecewise([1.0], [0.2, -0.1])),
    r"`rate` must be a number; got an array": lambda: mc.BlackScholes(1.0, 0.2, mc.Piecewise([1.0], [[0.1, 0.2]])),
    r"`vols`.*\(1, 2\); got \(2, 1\)": lambda: mc.LocalVol(100.0, ([0.0], [90.0, 110.0], [[0.2], [0.3]])),
    r"`spots`.*increasing": lambda: mc.VolGrid([0.0], [110.0, 90.0], [[0.2, 0.3]]),
    r"`drift`.*shape \(\) or \(1,\); got \(2,\)": lambda: price(mc.SDE(1.0, lambda t, x: jnp.ones(2), lambda t, x: x)),
    r"`bias` must be True or False": lambda: price(bias="yes"),
    r"`times`.*got nan": lambda: mc.PathPayoff(jnp.sum, [0.5, NAN]),
    r"`direction`.*'left'": lambda: mc.Barrier(CALL, 90.0, "left", dates=4),
    r"`level`.*each of 2 assets.*\(3,\)": lambda: price(TWO, mc.Barrier(BASKET, [1, 2, 3], dates=4)),
    r"`level`.*each of 2 assets; got shape \(\)": lambda: price(
        TWO, mc.Barrier(mc.PathPayoff(jnp.sum, [1]), 1, dates=4)
    ),
    r"`weights`.*each of 2 assets; got 3": lambda: price(TWO, mc.European(1.0, 1.0, on=mc.Basket([1, 1, 1]))),
    r"`on` must be Basket.*2 assets": lambda: price(TWO),
    r"`on`.*class": lambda: mc.European(1.0, 1.0, on=mc.Basket),
    r"Caplet needs a short-rate `model`.*BlackScholes": lambda: price(ONE, mc.Caplet(0.05, 1.0)),
    r"European needs a `model` of asset prices.*CIR": lambda: price(RATE),
    r"`model` must be a model": lambda: price(CALL, ONE),
    r"`fn`.*got \(2, 1\)": lambda: price(ONE, mc.PathPayoff(jnp.exp, [0.5, 1.0])),
    r"`f`.*entries.*got \(0,\)": lambda: mc.expectation(lambda g: g[:0], 2, key=KEY),
    r"`f`.*returns one real.*None": lambda: mc.expectation(lambda g: None, 2, key=KEY),
    r"`dim`.*got 0": lambda: mc.expectation(jnp.sum, 0, key=KEY),
    r"`dim`.*got 10000000000": lambda: mc.expectation(jnp.sum, 10**10, key=KEY),
    r"`samples`.*got 0": lambda: price(samples=0),
    r"`samples`.*got 2.5": lambda: price(samples=2.5),
    r"`samples`.*got nan": lambda: price(samples=NAN),
    r"`samples`.*got 1e\+18": lambda: price(samples=1e18),
    r"`samples`.*static under jit": lambda: jax.jit(lambda n: price(samples=n))(1000),
    r"`steps`.*got -1": lambda: price(RATE, mc.Caplet(0.05, 1.0), steps=-1),
    r"`steps`.*1,000,000 × 2": lambda: price(mc.LocalVol([1, 1], lambda t, s: 0.2), BASKET, steps=10**6),
    r"`steps`.*under 0.25; it is 256 and needs 400": lambda: mc.as_function(
        mc.CIR(0.05, 10, 0.05, 0.1), mc.Caplet(0.05, 10)
    ),
    r"`steps`.*under 2; it is 4 and needs 5": lambda: price(mc.CIR(0.05, 10, 0.05, 0.1), mc.Caplet(0.05, 1), steps=4),
    r"`times` must be a list of numbers; got a single number$": lambda: mc.PathPayoff(jnp.sum, 12),
    r"`rtol` must be positive.*got 0": lambda: price(rtol=0.0),
    r"`atol`.*got -1": lambda: price(rtol=0.1, atol=-1),
    r"`key`.*got 42": lambda: price(key=42),
    r"`key`.*vmap": lambda: price(key=jax.random.split(KEY)),
    r"`method`.*'ris'": lambda: price(method="ris"),
    r"`mesh`.*got 4": lambda: price(mesh=4),
    r"`chunk_size` must be a power of two; got 1000": lambda: price(chunk_size=1000),
    r"`shift`.*got nan": lambda: mc.Shift(NAN),
    r"`shift`.*4 × 1; got 5": lambda: price(ONE, ASIAN, method=mc.Shift([0.1] * 5)),
    r"`shift`.*has 3 and needs 4": lambda: price(ONE, ASIAN, method=mc.Shift([0.1] * 3)),
    r"`shift`.*\(4, 1\).*\(2, 2\)": lambda: price(ONE, ASIAN, method=mc.Shift(np.eye(2))),
    r"`basis`.*'diagonal'": lambda: mc.RIS("diagonal"),
    r"`basis`.*has 2 and needs 4": lambda: price(ONE, ASIAN, method=mc.RIS(np.eye(2))),
    r"`pilot` × the coordinates of `basis` must be at most": lambda: mc.expectation(
        jnp.sum, 1000, key=KEY, method=mc.RIS(pilot=10**7)
    ),
    r"`level`.*between 0 and 1; got 95": lambda: price().interval(95),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input(message):
    with pytest.raises(ArgumentError, match=message) as caught:
        BAD_INPUT[message]()
    named = re.match(r"`(\w+)`", message)
    assert caught.value.argument == (named[1] if named else "payoff")


def test_an_error_survives_the_journey_from_a_worker_process():
    with pytest.raises(ValueError, match="`spot`") as caught:
        mc.Merton([100.0, 90.0], 0.2, 1.0, 0.0, 0.1)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.argument, copy.shape) == (str(caught.value), "spot", (2,))


def price_at_vol(vol, **options):
    return price(mc.BlackScholes(100.0, vol), **options)


def test_traced_input_is_checked_at_run_time():
    run = jax.jit(lambda vol: price_at_vol(vol).value)
    assert run(0.2) > 0
    with pytest.raises(Exception, match=r"`vol` must be at least 0.*got -0.2"):
        run(-0.2).block_until_ready()
    with pytest.raises(ValueError, match=r"`vol`.*got -0.3 in batch element \[1\]; throw=False"):
        jax.vmap(price_at_vol)(jnp.array([0.2, -0.3]))
    with pytest.raises(ValueError, match=r"`vol`.*got -0.2"):
        jax.grad(lambda vol: price_at_vol(vol).value)(-0.2)


@pytest.mark.long
def test_one_bad_element_does_not_sink_a_batch():
    def run(vol, correlation, fixing):
        model = mc.BlackScholes([100.0] * 3, vol, correlation=correlation)
        return price(model, mc.Asian(90.0, 1.0, [fixing], on=mc.Basket()), method=mc.RIS(), throw=False)

    vols, fixings = jnp.array([0.2, -0.2, NAN, 0.2, 0.2]), jnp.array([0.5, 0.5, 0.5, 0.5, 2.0])
    batch = jax.jit(jax.vmap(run))(vols, np.stack([np.eye(3)] * 3 + [INDEFINITE, np.eye(3)]), fixings)
    assert batch.status.tolist() == [mc.Status.OK] + [mc.Status.INVALID_INPUT] * 4
    assert np.isnan(batch.value[1:]).all()
    assert float(batch.value[0]) == pytest.approx(float(run(0.2, np.eye(3), 0.5).value), rel=1e-5)


def _sometimes(bad, g):
    return jnp.where(g[0] > 2.5, bad, 1.0)


@pytest.mark.parametrize("method", [mc.Crude(), mc.RIS(), mc.Auto()], ids=["crude", "ris", "auto"])
@pytest.mark.parametrize("bad", [NAN, np.inf, -np.inf])
def test_a_non_finite_payoff_raises_or_gives_a_status(method, bad):
    f, options = jax.tree_util.Partial(_sometimes, bad), {"key": KEY, "samples": 5000, "method": method}
    with pytest.raises(ValueError, match="NaN or infinite"):
        mc.expectation(f, 1, **options)
    with pytest.warns(mc.EstimateWarning):
        assert mc.expectation(f, 1, **options, throw=False).status is mc.Status.NON_FINITE


@pytest.mark.long
def test_a_non_finite_payoff_raises_under_jit():
    run = jax.jit(lambda key: mc.expectation(lambda g: jnp.log(g[0]), 1, key=key, samples=300, method=mc.RIS()).stderr)
    with pytest.raises(Exception, match="`payoff` must be finite on every path"):
        run(KEY).item()


@pytest.mark.parametrize("bad", [-0.2, NAN])
def test_a_digital_does_not_hide_a_broken_local_volatility(bad):
    model = mc.LocalVol(100.0, lambda t, spots: jnp.where(spots > 110, bad, 0.2))
    with pytest.raises(ValueError, match="local volatility"):
        price(model, mc.Digital(100.0, 1.0), steps=4)
