"""The program that a GPU or a TPU gets, run here on the CPU."""

import contextlib
import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.core import guard, hardware, tracing
from jaxmc.core.checks import positive
from jaxmc.core.programs import stages, store
from jaxmc.core.programs.executables import Executable
from jaxmc.core.programs.interpreter import Routine
from jaxmc.engine import host
from jaxmc.sampling.proposals.shift_mixture import ShiftMixture
from tests.support import KEY, assert_same_up_to_rounding

long = pytest.mark.long
PAIR = mc.BlackScholes([100.0, 90.0], 0.2, correlation=0.5), mc.Asian(95.0, 1.0, 11, on=mc.Basket())
BARRIER_BASKET = (
    mc.BlackScholes([50, 40, 60, 30, 20], 0.2, 0.05, correlation=0.3),
    mc.Barrier(mc.European(50.0, 2.0, on=mc.Basket()), [40, 30, 45, 20, 10], dates=24),
)
CAPLET = mc.CIR(0.08, 0.2, 0.08, 0.02), mc.Caplet(0.08, 1.0, 1000.0)
HESTON = mc.Heston(100.0, 0.04, 1.5, 0.04, 0.6, -0.7, 0.03)
SHIFTS = ShiftMixture(shifts=np.outer([0.2, -0.1], np.ones(22)), weights=np.array([0.7, 0.3]))


@pytest.fixture(autouse=True)
def _small_card(monkeypatch):
    """Its chunks suit the CPU that stands in for it."""
    monkeypatch.setattr(hardware, "_ACCELERATOR_BLOCK", 1 << 19)
    monkeypatch.setattr(hardware, "_ACCELERATOR_CHUNK", 1 << 14)


def in_both_layouts(run):
    expected = run()
    with hardware.laid_out_for("gpu"):
        return run(), expected


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        pytest.param(PAIR, {"method": mc.Shift(0.1), "samples": 70_001}, id="shift", marks=long),
        pytest.param(PAIR, {"method": mc.Crude(antithetic=True)}, id="antithetic", marks=long),
        pytest.param(PAIR, {"method": SHIFTS}, id="mixture", marks=long),
        pytest.param(PAIR, {"method": mc.PMC(iterations=2)}, id="PMC", marks=long),
        pytest.param(BARRIER_BASKET, {"method": mc.Sobol(), "samples": 1 << 16}, id="fused waves", marks=long),
        pytest.param(CAPLET, {"method": mc.Sobol(), "steps": 131}, id="waves in blocks", marks=long),
        pytest.param(CAPLET, {"method": mc.Crude()}, id="coarser levels", marks=long),
        pytest.param((HESTON, mc.Asian(100.0, 1.0, 101)), {"method": mc.Crude()}, id="finer levels", marks=long),
    ],
)
def test_the_layout_changes_a_price_only_by_rounding(problem, options):
    found, expected = in_both_layouts(lambda: mc.price(*problem, key=KEY, **{"samples": 1 << 13} | options))
    assert_same_up_to_rounding(found, expected, rel=1e-2)


@long
def test_the_layout_changes_a_learned_proposals_greeks_only_by_rounding():
    problem, options = (mc.BlackScholes(50.0, 0.3, 0.05), mc.Asian(55.0, 1.0, 64)), {"key": KEY, "samples": 1 << 14}
    proposal = mc.price(*problem, **options).proposal
    found, expected = in_both_layouts(lambda: mc.greeks(*problem, method=proposal, **options))
    assert_same_up_to_rounding(found.price, expected.price, rel=1e-2)
    for name in ("delta", "gamma", "vega", "rho"):
        assert float(getattr(found, name).value) == pytest.approx(float(getattr(expected, name).value), rel=1e-3)


@long
@pytest.mark.parametrize("steps", [None, 16])
def test_autodiff_passes_through_fused_steps(steps):
    def value(r0):
        model = mc.CIR(r0, 0.2, 0.08, 0.02)
        return mc.price(model, CAPLET[1], key=KEY, samples=4096, method=mc.Crude(), steps=steps).value

    found, expected = in_both_layouts(lambda: float(jax.grad(value)(0.08)))
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "problem",
    [
        (mc.BlackScholes(100.0, 0.25, 0.03), mc.Asian(100.0, 1.0, 12)),
        pytest.param(CAPLET, marks=long),
        pytest.param((mc.BlackScholes(100.0, 0.25), mc.Autocallable(3.0, 12, 0.02, knock_in=0.6)), marks=long),
        pytest.param((HESTON, mc.Asian(100.0, 1.0, 16)), marks=long),
    ],
    ids=["Asian", "caplet", "autocallable", "Heston"],
)
def test_a_default_price_makes_the_host_wait_at_most_eight_times(problem, monkeypatch):
    """It waits to fetch anything after a launch, and for the condition of each loop or branch in a program."""
    events, programs, launch, to_numpy, compiled = [], [], Executable.__call__, tracing._to_numpy, stages.compiled

    def launched(program, *arrays):
        events.extend([] if hardware.on_cpu() or isinstance(program._run, Routine) else "L")
        return launch(program, *arrays)

    def noted(function, specs, *rest):
        programs.append("" if hardware.on_cpu() else str(jax.make_jaxpr(function)(*specs)))
        return compiled(function, specs, *rest)

    monkeypatch.setattr(Executable, "__call__", launched)
    monkeypatch.setattr(tracing, "_to_numpy", lambda arrays: events.append("F") or to_numpy(arrays))
    monkeypatch.setattr(stages, "compiled", noted)
    monkeypatch.setattr(hardware, "cpu_cores", lambda: 1)  # No other thread waits in its place.
    store.clear()
    with hardware.laid_out_for("gpu"):
        assert mc.price(*problem, key=KEY).ok
    assert 4 <= "".join(events).count("LF") <= 8
    text = "".join(programs)
    # A choice among platforms is made when compiling.
    assert len(re.findall(r"= (while|scan|cond)\[", text)) == text.count("branches_platforms=(")


@long
def test_a_long_run_is_one_program_and_gives_what_its_stages_do(monkeypatch):
    def price():
        return mc.price(HESTON, mc.Asian(100.0, 1.0, 16), key=KEY, samples=1 << 15, method=mc.Sobol(), steps=48)

    with hardware.laid_out_for("gpu"):
        staged, swept, sweep = price(), [], host.sweep
        monkeypatch.setattr(hardware, "_ACCELERATOR_FUSED_RUN", 1)
        monkeypatch.setattr(host, "sweep", lambda *arguments: swept.append(1) or sweep(*arguments))
        assert_same_up_to_rounding(price(), staged, rel=1e-2)
    assert swept == [1]


@long
@pytest.mark.parametrize("problem", [(HESTON, mc.Asian(100.0, 1.0, 4)), PAIR], ids=["Heston", "two assets"])
def test_greeks_by_forward_passes_in_threads_are_those_by_reverse_mode(problem):
    found, expected = in_both_layouts(lambda: mc.greeks(*problem, key=KEY, samples=1 << 13, method=mc.Sobol(), steps=8))
    for name in ("delta", "gamma", "vega", "rho", "theta"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert np.all(np.abs(ours.value - theirs.value) < 0.1 * theirs.stderr + 1e-4 * np.abs(theirs.value))


@pytest.mark.parametrize("is_under_mesh", [False, True])
@pytest.mark.cpu
def test_each_of_several_gpus_makes_the_checks_for_itself(is_under_mesh):
    """XLA refuses to share out an assertion among devices."""
    mesh = jax.sharding.Mesh(jax.devices()[:2], "paths")

    def checked(spot):
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh) if is_under_mesh else contextlib.nullcontext():
            return guard.raise_unless([positive("spot", spot)])

    spot = jax.ShapeDtypeStruct((), np.float32, sharding=jax.sharding.NamedSharding(mesh, jax.P()))
    program = jax.jit(checked).trace(spot).lower(lowering_platforms=("cuda",)).as_text()
    assert re.search("manual_computation.*__xla_gpu_assert.*sdy.return", program, re.DOTALL)


@long
@pytest.mark.cpu
def test_tail_risk_adds_no_floats_by_a_scatter_whose_order_a_gpu_would_not_repeat():
    def risk(key):
        return mc.tail_risk(lambda g: g.sum(), 2, 0.99, key=key, samples=1 << 14, method=mc.Sobol())

    found, expected = in_both_layouts(lambda: risk(KEY))
    assert float(found.shortfall.value) == pytest.approx(float(expected.shortfall.value), rel=1e-5)
    assert float(found.quantile.value) == pytest.approx(float(expected.quantile.value), rel=1e-5)
    adds = in_both_layouts(lambda: "scatter-add" in str(jax.make_jaxpr(lambda key: risk(key))(KEY)))
    assert adds == (False, True)


def test_a_surface_is_fitted_on_the_host_and_under_jit_has_no_branches():
    def fitted(spot):
        return mc.LocalVol.from_implied(spot, [0.5, 1.0], [90.0, 100.0, 110.0], [[0.26, 0.22, 0.2]] * 2).vol.vols

    found, expected = in_both_layouts(lambda: fitted(100.0))
    np.testing.assert_array_equal(found, expected)
    with hardware.laid_out_for("gpu"):
        assert " cond[" not in str(jax.make_jaxpr(fitted)(100.0))


@long
def test_a_tolerance_under_jit_takes_large_chunks_and_then_small_ones():
    def run():
        model, payoff = mc.BlackScholes(100.0, 0.2), mc.European(100.0, 1.0)
        return jax.jit(lambda key: mc.price(model, payoff, key=key, rtol=4e-3, method=mc.Crude(), chunk_size=1 << 18))(
            KEY
        )

    assert_same_up_to_rounding(*in_both_layouts(run))


@pytest.mark.cpu
def test_the_layout_follows_the_mesh_and_the_default_device():
    gpus = SimpleNamespace(devices=np.array([SimpleNamespace(platform="gpu")]))
    assert hardware.on_cpu()
    with hardware.running_on(gpus):
        assert hardware.platform() == "gpu"
        assert host.on_spare_core(hardware.platform)() == "gpu"
    with jax.default_device("gpu"):
        assert hardware.platform() == "gpu"
        with hardware.running_on(jax.sharding.Mesh(jax.devices("cpu"), "paths")):
            assert hardware.on_cpu()


@long
def test_the_layout_leaves_early_exercise_with_a_cash_dividend_within_its_error():
    """Rounding moves the rule, and with it the dates on which a few paths stop."""
    model, call = mc.BlackScholes(100.0, 0.2, 0.05, cash_dividends=[(0.6, 5.0)]), mc.European(90.0, 1.0)
    found, expected = in_both_layouts(
        lambda: mc.price(model, mc.Bermudan(call, 4), key=KEY, samples=1 << 13, method=mc.Sobol())
    )
    assert found.ok
    for ours, theirs in zip(found.bounds, expected.bounds, strict=True):
        assert abs(ours.value - theirs.value) < 0.2 * theirs.stderr
