"""Entry points under jit, vmap and export, and what makes them compile."""

import dataclasses
import subprocess
import sys

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.papers import experiment
from tests.support import KEY, assert_agrees, black_scholes, expectation, price

MODEL = mc.BlackScholes(100.0, 0.2, 0.05)


def test_new_numbers_compile_nothing(compilations):
    def run(number, seed, samples):
        model = mc.BlackScholes([number, 95], 0.2, number / 2000, correlation=number / 200)
        asian = mc.Asian(number, number / 50, [0.5, number / 100], on=mc.Basket())
        return price(model, mc.Barrier(asian, 70, dates=3), key=jax.random.key(seed), samples=samples)

    run(100.0, 0, 200_000)
    assert compilations
    compilations.clear()
    for seed, number in enumerate([101.5, 90, np.float64(99), np.float32(98)]):
        run(number, seed, 200_000 + seed)
    assert not compilations


def test_new_strikes_spots_and_keys_do_not_retrace():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def run(model, payoff, key):
        return price(model, payoff, key=key, samples=20_000)

    for seed, (spot, strike) in enumerate([(100.0, 100.0), (105, 90), (np.float32(95), jnp.array(101.0))]):
        result = run(mc.BlackScholes(spot, 0.2, 0.05), mc.European(strike, 1.0), jax.random.key(seed))
        assert_agrees(result, black_scholes(float(spot), float(strike), 0.2, 0.05, 1), error=0.005)


def test_a_users_function_is_traced_once_a_call_and_compiled_once(compilations):
    @chex.assert_max_traces(n=1)
    def call(strike, path):
        return jnp.maximum(path[0, 0] - strike, 0)

    for strike in (90.0, 100.0, 110.0):
        compilations.clear()
        chex.clear_trace_counter()
        result = price(MODEL, mc.PathPayoff(jax.tree_util.Partial(call, strike), [1.0]), key=KEY, samples=20_000)
        assert_agrees(result, black_scholes(100, strike, 0.2, 0.05, 1), error=0.005)
    assert not compilations


@pytest.mark.long
def test_any_callable_will_do():
    class Network(eqx.Module):
        weights: jax.Array

        def __call__(self, g):
            return (self.weights @ g) ** 2

    @dataclasses.dataclass
    class Unhashable:
        level: float

        def __call__(self, g):
            return self.level + g[0]

    captured = jax.random.key(5)
    for f, expected in [
        (Network(jnp.array([3.0, 4.0])), 25),
        (Unhashable(7.0), 7),
        (lambda g: g[0] ** 2 * jax.random.uniform(captured), float(jax.random.uniform(captured))),
    ]:
        assert_agrees(expectation(f, 2, key=KEY, samples=50_000), expected, error=0.007)


@pytest.mark.parametrize(
    ("precision", "options"),
    [
        ("float32", {"method": mc.Crude(True)}),
        ("float32", {"method": mc.RIS("full")}),
        ("float64", {"method": mc.RIS(np.eye(24, 2))}),
        ("float64", {"rtol": 0.004}),
    ],
    ids=["antithetic", "full", "matrix", "rtol"],
    indirect=["precision"],
)
@pytest.mark.long
def test_jit_gives_the_eager_result(precision, options):
    def run():
        return price(*experiment("barrier L=90")[:2], key=KEY, samples=200_000, **options)

    eager, compiled = run(), jax.jit(run)()
    assert (compiled.samples, compiled.evaluations, compiled.status) == (eager.samples, eager.evaluations, eager.status)
    assert float(compiled.value) == pytest.approx(float(eager.value), rel=1e-5)
    assert float(compiled.stderr) == pytest.approx(float(eager.stderr), rel=1e-4)


@pytest.mark.parametrize(
    "options", [{"samples": 50_000}, {"rtol": 0.004}, {"samples": 50_000, "mesh": jax.make_mesh((2,), ("x",))}], ids=str
)
@pytest.mark.long
def test_vmap_gives_each_element_its_own_result(options):
    def run(strike):
        return price(MODEL, mc.European(strike, 1.0), key=KEY, **options)

    strikes = [80.0, 110.0, 150.0]
    batch = jax.vmap(run)(jnp.array(strikes))
    assert batch.ok.all()
    assert "Estimate" in str(batch)
    for index, strike in enumerate(strikes):
        single = run(strike)
        assert batch.samples[index] == single.samples
        assert float(batch.value[index]) == pytest.approx(float(single.value), rel=1e-5)


@pytest.mark.long
def test_functions_may_close_over_traced_values():
    def run(vol):
        model = mc.LocalVol(100.0, lambda t, spots: vol, 0.05)
        return price(model, mc.European(100.0, 1.0), key=KEY, samples=50_000, steps=2)

    batch = jax.vmap(run)(jnp.array([0.1, 0.3]))
    for index, vol in enumerate([0.1, 0.3]):
        assert_agrees(jax.tree.map(lambda x, i=index: x[i], batch), black_scholes(100, 100, vol, 0.05, 1), error=0.003)


def _price_for_export(model, payoff, key, **options):
    result = price(model, payoff, key=key, samples=20_000, steps=4, **options)
    return result.value, result.status


def exported(model, payoff, platforms, **options):
    leaves, structure = jax.tree.flatten((model, payoff))
    run = jax.jit(lambda key, *leaves: _price_for_export(*jax.tree.unflatten(structure, leaves), key, **options))
    return jax.export.export(run, platforms=platforms)(KEY, *leaves), leaves


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("row_id", ["caplet K=0.08", "barrier-basket K=50", "best-of K=80", "matrix"])
def test_pricing_lowers_for_accelerators_with_explicit_precision(platform, row_id):
    if row_id == "matrix":
        model = mc.BlackScholes(100.0, 0.2, correlation=0.5 + 0.5 * np.eye(10))
        payoff = mc.PathPayoff(lambda path: path[0] @ path[1], [0.5, 1.0])
    else:
        model, payoff, _ = experiment(row_id)
    assert_products_are_exact(exported(model, payoff, [platform])[0])


@pytest.mark.long
@pytest.mark.parametrize("name", ["Auto", "ADIS", "Mixture", "CrossEntropy", "ModeShift", "PMC"])
def test_every_method_lowers_for_accelerators_with_explicit_precision(name):
    problem = experiment("barrier-basket K=50")[:2]
    assert_products_are_exact(exported(*problem, ["cuda", "tpu"], method=getattr(mc, name)())[0])


def assert_products_are_exact(program):
    products = [line for line in program.mlir_module().splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_an_exported_program_reports_bad_input_by_its_status():
    program, (spot, vol, *rest) = exported(MODEL, mc.European(100.0, 1.0), ["cpu"])
    value, status = program.call(KEY, spot, vol, *rest)
    assert status == int(mc.Status.OK)
    assert float(value) == pytest.approx(float(_price_for_export(MODEL, mc.European(100.0, 1.0), KEY)[0]), rel=1e-5)
    value, status = program.call(KEY, spot, -vol, *rest)
    assert status == int(mc.Status.INVALID_INPUT)
    assert np.isnan(value)


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import os, jax, equinox
before = dict(jax.config.values), dict(os.environ)
import jaxmc
assert before == (dict(jax.config.values), dict(os.environ))
jax.config.update("jax_num_cpu_devices", 3)  # Refused once a backend exists.
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=f"{mc.__path__[0]}/..")


STRIKE = 0.0


def _reads_a_global(g):
    return STRIKE + 0 * g[0]


def test_a_function_is_traced_again_when_what_it_reads_has_changed(monkeypatch, compilations):
    @dataclasses.dataclass
    class Contract:
        strike: float

        def __call__(self, g):
            return self.strike + 0 * g[0]

    contract, terms, strike = Contract(0.0), {"strike": 0.0}, 0
    functions = [
        lambda g: _reads_a_global(g),
        jax.tree_util.Partial(_reads_a_global),
        lambda g: strike + 0 * g[0],
        lambda g: terms["strike"] + 0 * g[0],
        contract,
        contract.__call__,
    ]

    def values():
        return [float(expectation(f, 1, key=KEY, samples=256, method=mc.Crude()).value) for f in functions]

    for strike in (90, 110):
        monkeypatch.setitem(globals(), "STRIKE", strike)
        contract.strike = terms["strike"] = strike
        assert values() == [strike] * len(functions)
    compilations.clear()
    assert values() == [110] * len(functions)
    assert not compilations


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_mesh_may_also_be_the_ambient_one(transform):
    mesh = jax.make_mesh((2,), ("x",))

    def run(mesh=None):
        return price(MODEL, mc.European(100.0, 1.0), key=KEY, samples=50_000, mesh=mesh, method=mc.Crude()).value

    expected = float(run())
    with jax.set_mesh(mesh):
        assert float(transform(lambda: run(mesh))()) == pytest.approx(expected, rel=1e-6)
