"""`bias=True`."""

import functools

import jax
import numpy as np
import pytest

import jaxmc as mc
from tests import oracles
from tests.finance.models.test_curves import RATE, VOL
from tests.support import KEY, black

price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())
CALL = mc.European(100.0, 1.0)
FELLER_BROKEN = 100.0, 0.04, 0.5, 0.04, 1.0, -0.9, 0.0, 0.0


@pytest.mark.parametrize(
    "method", [mc.Crude(antithetic=True), pytest.param(mc.Auto(), marks=pytest.mark.long)], ids=repr
)
def test_the_bias_of_the_steps_is_measured(method):
    """A volatility of time alone is read at the start of each step, so the scheme's own price is known."""
    model = mc.LocalVol(100.0, lambda t, spots: 0.1 + 0.3 * t)
    result = price(model, mc.European(100.0, 1.0), steps=8, bias=True, method=method)
    at_8, at_16, limit = (black(100, 100, np.mean((0.1 + 0.3 * np.arange(n) / n) ** 2) ** 0.5) for n in (8, 16, 10**6))
    assert abs(result.bias.value - 2 * (at_8 - at_16)) < 4 * result.bias.stderr < 0.06 * abs(at_8 - limit)
    assert float(result.bias.value) == pytest.approx(at_8 - limit, rel=0.08)
    assert "time-step bias" in repr(result)


@pytest.mark.long
def test_the_bias_of_heston_is_measured_under_jit():
    payoff = mc.European(100.0, 10.0)
    result = jax.jit(lambda model: price(model, payoff, steps=10, bias=True, samples=1 << 20))(
        mc.Heston(*FELLER_BROKEN)
    )
    true_bias = float(result.value) - oracles.heston(FELLER_BROKEN, 100.0, 10.0)
    assert 0.5 < float(result.bias.value) / true_bias < 2
    assert result.bias.stderr < 0.2 * abs(true_bias)


def test_exact_steps_have_no_bias():
    model = mc.BlackScholes(100.0, VOL, RATE, mc.Piecewise([0.1], [0.1, 0.0]))
    assert price(model, CALL).bias is None
    assert jax.tree.leaves(price(model, CALL, bias=True).bias) == [0, 0]
