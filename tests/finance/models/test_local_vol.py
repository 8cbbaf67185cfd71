"""Local volatility from a function."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc
from tests.support import KEY, assert_agrees, black, black_scholes, price

SAMPLES = 1 << 18


def test_local_vol_of_time_alone(precision):
    """Euler's scheme reads the volatility at the start of each step, and is otherwise exact."""
    model = mc.LocalVol(100.0, lambda t, spots: 0.1 + 0.3 * t, 0.05, 0.02)
    result = price(model, mc.European(110.0, 1.0), key=KEY, samples=SAMPLES, steps=5)
    vol = np.sqrt(np.mean((0.1 + 0.3 * np.arange(5) / 5) ** 2))
    assert_agrees(result, black_scholes(100, 110, vol, 0.05, 1, 0.02), error=0.002)


def test_local_vol_at_its_default_steps_matches_a_displaced_diffusion():
    """With vol = 0.1 (S + 100) / S, the sum S + 100 is lognormal."""
    model = mc.LocalVol(100.0, lambda t, spots: 0.1 * (spots + 100) / spots)
    result = price(model, mc.European(120.0, 1.0), key=KEY, samples=SAMPLES)
    assert_agrees(result, black(200.0, 220.0, 0.1), error=0.002)


def test_a_local_volatility_that_is_infinite_at_zero_absorbs():
    """For dS = 3 √S dW, the law of S is known (Feller's branching diffusion): Poisson-many exponential jumps."""
    scale = 9 * 3.0 / 2
    counts = np.arange(1, 60)
    calls = counts * scale * stats.gamma.sf(100, counts + 1, scale=scale) - 100 * stats.gamma.sf(
        100, counts, scale=scale
    )
    model = mc.LocalVol(100.0, lambda t, spots: 3 / jnp.sqrt(spots))
    result = price(model, mc.European(100.0, 3.0), key=KEY, samples=SAMPLES)
    assert_agrees(result, stats.poisson.pmf(counts, 100 / scale) @ calls, error=0.002)
