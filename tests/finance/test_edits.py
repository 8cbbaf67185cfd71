"""After an edit to a call, nothing is stale, and only the stage that has changed is compiled again."""

import dataclasses
import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.core.programs import store
from tests.support import KEY, assert_agrees, assert_close, black

price = functools.partial(mc.price, key=KEY, samples=1 << 14, method=mc.Crude())
STOCK, CALL = mc.BlackScholes(100.0, 0.2, 0.05), mc.European(100.0, 1.0)
VOL, VOLS = 0.1, [0.1]


class _ReadsAGlobal(mc.CustomModel):
    spot: float

    default_steps = None

    def start(self):
        return self.spot

    def step(self, state, time, dt, normals):
        return state * jnp.exp(VOL * jnp.sqrt(dt) * normals[0] - VOL**2 * dt / 2)

    def observe(self, state, time):
        return state, 1.0


class _ReadsAList(mc.CustomPayoff):
    times: tuple

    def cash_flows(self, path):
        return VOLS[0] * path[:, 0]


# Each is built once, and has the price that it should at a volatility.
READERS = {
    "CustomModel": (_ReadsAGlobal(100.0), CALL, lambda vol: black(100, 100, vol)),
    "LocalVol": (mc.LocalVol(100.0, lambda t, spots: VOLS[0]), CALL, lambda vol: black(100, 100, vol)),
    "SDE": (mc.SDE(100.0, lambda t, x: 0.0, lambda t, x: VOLS[0]), CALL, lambda vol: vol / np.sqrt(2 * np.pi)),
    "PathPayoff": (STOCK, mc.PathPayoff(lambda path: VOLS[0] * path[0, 0], [1.0]), lambda vol: 100 * vol),
    "CustomPayoff": (STOCK, _ReadsAList((1.0,)), lambda vol: 100 * vol),
}


@pytest.mark.parametrize("name", READERS)
def test_a_function_sees_a_global_or_a_list_that_has_changed(name, monkeypatch):
    model, payoff, exact = READERS[name]
    for vol in (0.1, 0.2):
        monkeypatch.setitem(globals(), "VOL", vol)
        VOLS[0] = vol
        assert_agrees(price(model, payoff, steps=1), exact(vol), error=0.02)


@pytest.mark.long
def test_the_features_of_a_regression_see_a_list_that_has_changed():
    scales = [1.0]
    put = mc.Bermudan(mc.European(110.0, 1.0, "put"), 4, policy=mc.Regression(lambda t, x: scales[0] * x))
    before = price(STOCK, put).policy._rules.fits["slopes"]
    scales[0] = 2.0
    assert before.any()
    np.testing.assert_allclose(price(STOCK, put).policy._rules.fits["slopes"], before / 2, rtol=1e-3)


@pytest.mark.long
def test_the_args_of_an_sde_may_be_a_network():
    network = eqx.nn.MLP(1, "scalar", 4, 1, activation=jnp.tanh, key=KEY)
    model = mc.SDE(100.0, lambda t, x, net: 0.0, lambda t, x, net: 20 + net(t[None]), args=network)

    def exact(net):
        return jnp.sqrt(((20 + jax.vmap(net)(jnp.arange(4.0)[:, None] / 4)) ** 2).mean() / (2 * np.pi))

    assert_agrees(price(model, CALL, steps=4), float(exact(network)), error=0.02)
    risks = mc.greeks(model, CALL, key=KEY, samples=1 << 16, steps=4, method=mc.Crude())
    slopes = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(eqx.filter_grad(exact)(network))])
    found, errors = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree.args)])
        for tree in (risks.sensitivities, risks.sensitivity_stderrs)
    )
    assert risks.ok
    assert_close(risks.delta.value, risks.delta.stderr, 0.5, 0.01)
    assert_close(found, errors, slopes, 0.1)


@pytest.fixture
def compiled_by(compilations):
    """The names of the programs that a price compiles. No other test's are in memory, and the disk is not read."""

    def run(model, payoff, **options):
        compilations.clear()
        result = mc.price(model, payoff, **{"key": KEY, "samples": 1 << 16} | options)
        assert result.ok
        return {re.sub(r"^jit\(|(_[0-9a-f]{16})?\)$", "", details["fun_name"]) for details in compilations}

    store.clear()
    jax.config.update("jax_enable_compilation_cache", False)
    yield run
    jax.config.update("jax_enable_compilation_cache", True)


@pytest.mark.long
@pytest.mark.cpu
def test_an_edit_compiles_only_the_stage_that_it_changes(compiled_by):
    asian, curve = mc.Asian(100.0, 1.0, 12), mc.Piecewise([0.5], [0.04, 0.06])
    assert compiled_by(STOCK, asian) >= {"_simulated", "_observed"}
    assert not compiled_by(STOCK, dataclasses.replace(asian, kind="put"))
    assert not compiled_by(STOCK, mc.Asian(100.0, 1.0, 13))
    assert not compiled_by(STOCK, asian, rtol=1e-3)
    assert not compiled_by(mc.BlackScholes(100.0, 0.2, curve), asian)
    assert compiled_by(STOCK, mc.Lookback(100.0, 1.0, dates=12)) == {"_observed"}

    def skew():
        return mc.LocalVol(100.0, lambda t, spots: 2 * spots**-0.5, 0.05)

    assert compiled_by(skew(), asian, steps=12) == {"_simulated"}
    assert not compiled_by(skew(), asian, steps=12)


@pytest.mark.long
def test_a_bermudan_with_one_more_date_or_of_the_other_kind_compiles_nothing(compiled_by):
    def bermudan(kind, dates):
        return mc.Bermudan(mc.European(100.0, 1.0, kind), dates)

    assert compiled_by(STOCK, bermudan("put", 12), method=mc.Sobol())
    assert not compiled_by(STOCK, bermudan("put", 13), method=mc.Sobol())
    assert not compiled_by(STOCK, bermudan("call", 12), method=mc.Sobol())
