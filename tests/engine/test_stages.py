"""A run in stages gives what the same work gives as one fused program, under every sampler."""

import functools

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.core import hardware
from jaxmc.engine import host
from jaxmc.sampling.proposals.shift_mixture import ShiftMixture
from tests.support import KEY, assert_same_up_to_rounding

# Its 67 steps are a whole block and a padded one.
MODEL, PAYOFF = mc.BlackScholes([100.0, 90.0], 0.2, correlation=0.5), mc.Asian(105.0, 1.0, 67, on=mc.Basket())
price = functools.partial(mc.price, MODEL, PAYOFF, key=KEY, samples=5000)


class Wide(mc.CustomMethod):
    def sample(self, normals):
        point = 1.02 * normals
        return point, ((normals**2 - point**2) / 2 + float(np.log(1.02))).sum()


SAMPLERS = {
    "Crude": mc.Crude,
    "antithetic": lambda: mc.Crude(antithetic=True),
    "Sobol": mc.Sobol,
    "Shift": lambda: mc.Shift(0.05),
    "mixture": lambda: ShiftMixture(shifts=np.outer([0.1, -0.05], np.ones(134)), weights=np.array([0.7, 0.3])),
    "Auto": lambda: price(samples=1 << 16).proposal,
    "Drift": lambda: mc.Drift(lambda t, spots: 50 / spots),
    "CustomMethod": Wide,
}


@pytest.mark.parametrize(
    "name", [name if name == "Crude" else pytest.param(name, marks=pytest.mark.long) for name in SAMPLERS]
)
def test_stages_change_a_result_only_by_rounding(name, monkeypatch):
    method, fused = SAMPLERS[name](), []
    monkeypatch.setattr(host, "sweep", lambda *arguments, sweep=host.sweep: fused.append(1) or sweep(*arguments))
    staged = price(method=method)
    assert not fused
    # Under `jit` the same sweep is inlined.
    monkeypatch.setattr(hardware, "runs_in_stages", lambda *_: False)
    assert_same_up_to_rounding(price(method=method, chunk_size=512), staged, rel=1e-2)
    assert fused


def test_a_price_is_the_same_with_jit_disabled():
    def run():
        return mc.price(mc.BlackScholes(100.0, 0.2), mc.Asian(100.0, 1.0, 4), key=KEY, samples=1 << 12)

    with jax.disable_jit():
        found = run()
    assert found.value == run().value
