"""The program that a GPU or a TPU gets, run here on the CPU."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.core import hardware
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


@long
def test_the_readmes_example_simulates_at_most_twice_the_paths_that_it_reports(monkeypatch):
    simulated, sweep = [], host.sweep

    def spy(job, start, stop, mesh):
        simulated.append(-(-(stop.to_number() - start.to_number()) // job.chunk) * job.chunk)
        return sweep(job, start, stop, mesh)

    monkeypatch.setattr(host, "sweep", spy)
    model = mc.BlackScholes([50.0] * 40, 0.2, 0.05, correlation=0.2)
    with hardware.laid_out_for("gpu"):
        result = mc.price(model, mc.European(50.0, 1.0, on=mc.Basket()), key=KEY, rtol=1e-4)
    pilot = int(result.history.count) * (1 << 13)
    assert result.samples < sum(simulated) + pilot <= 2 * result.samples


@long
def test_a_tolerance_under_jit_takes_large_chunks_and_then_small_ones():
    def run():
        model, payoff = mc.BlackScholes(100.0, 0.2), mc.European(100.0, 1.0)
        return jax.jit(lambda key: mc.price(model, payoff, key=key, rtol=4e-3, method=mc.Crude(), chunk_size=1 << 18))(
            KEY
        )

    assert_same_up_to_rounding(*in_both_layouts(run))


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
