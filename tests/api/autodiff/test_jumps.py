"""A derivative of `expectation` needs no flag unless `f` may jump, and is refused with the flag if it does jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.stats import norm

import jaxmc as mc
from tests.support import KEY

# Far above the error of 2¹⁴ Sobol points in one dimension, and far below any term of these slopes.
TOLERANCE = 0.003


def _step(holds):
    return holds.astype(float)


def slope_of(f, continuous=False):
    def mean(c):
        return mc.expectation(
            Partial(f, c), 1, key=KEY, samples=1 << 14, method=mc.Sobol(), continuous=continuous
        ).value

    return jax.grad(mean)


def test_a_smooth_or_kinked_function_needs_no_flag():
    def f(c, g):  # Its jump does not move with c.
        return (g[0] - c) ** 2 + jnp.maximum(g[0] - c, 0) + c * _step(g[0] > 0)

    assert float(slope_of(f)(0.5)) == pytest.approx(1 - norm.sf(0.5) + 0.5, abs=TOLERANCE)


def test_the_flag_admits_a_comparison_only_where_the_branches_meet():
    def f(numbers, g):
        return jnp.where(g[0] > numbers[0], g[0] - numbers[0] + numbers[1], 0)

    with pytest.raises(ValueError, match="continuous=True"):
        slope_of(f)(jnp.array([0.5, 0.0]))
    slope = jax.jit(slope_of(f, continuous=True))
    np.testing.assert_allclose(slope(jnp.array([0.5, 0.0])), np.array([-1, 1]) * norm.sf(0.5), atol=TOLERANCE)
    with pytest.raises(Exception, match="has a jump that moves"):
        slope(jnp.array([0.5, 1.0])).block_until_ready()


def test_an_indicator_is_refused_despite_the_flag():
    with pytest.raises(ValueError, match=r"has a jump that moves.*central difference"):
        slope_of(lambda c, g: g[0] > c, continuous=True)(2.0)


@pytest.mark.parametrize(
    "f",
    [lambda c, g: jnp.arctan(1 / (g[0] - c)), lambda c, g: jnp.interp(g[0], jnp.array([-9, c, c, 9]), jnp.arange(4.0))],
    ids=["pole", "knot"],
)
def test_a_jump_that_compares_nothing_is_refused_under_jit(f):
    with pytest.raises(ValueError, match="may jump"):
        jax.make_jaxpr(slope_of(f))(0.5)


def _call(x, c):
    return jnp.where(x > c, x - c, 0)


JUMPS = [
    lambda c, g: g[7] > c + 5,
    lambda c, g: g[0] > 2 + c / 1000,
    lambda c, g: g[0] > c * g[1],
    lambda c, g: 1000 * g[0] + 10 * _step(g[1] > 0) + _step(g[2] > c),
    lambda c, g: _call(g[0], c) + 0.05 * _step(g[1] > c),
    lambda c, g: _call(100 * jnp.exp(0.05 * g.sum()), 100) * _step(g.cumsum().max() < 4 + c),
    lambda c, g: jnp.floor(3 * g[0] + c),
    lambda c, g: jnp.tanh(1 / (g[0] - c)),
    lambda c, g: jnp.interp(g[0], jnp.array([-9, c, c, 9]), jnp.arange(4.0)),
]
CONTINUOUS = [
    lambda c, g: _call(g[0], c + 4),
    lambda c, g: _call(100 * jnp.exp(0.01 * g[0]), 100 + c),
    lambda c, g: 1e4 + _call(g, c).sum(),
    lambda c, g: _call(g[0], c) * _step(g[1] > 0),
    lambda c, g: _call(g[0], c) + (1 + c) * _step((1 + c) * g[1] > 0),
    lambda c, g: jnp.sqrt(_call(g[0], c)),
    lambda c, g: _call(g[0], c) - _call(g[0], c + 0.002),
    lambda c, g: _call(-jnp.log(-jnp.log(jax.scipy.special.ndtr(g[0]))), c),
    lambda c, g: jnp.where(c > 1, 0, _step(g[0] > 0)) + _call(g[1], c),
]


@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")  # So few paths miss the rare events.
@pytest.mark.parametrize("c", [0.0, 0.7])
def test_the_flag_is_refused_for_jumps_that_move_and_for_no_others(c):
    def is_refused(index):
        def mean(c):
            f = Partial(_chosen, np.int32(index), c)
            return mc.expectation(f, 20, key=KEY, samples=256, method=mc.Crude(), continuous=True, throw=False).value

        try:
            jax.grad(mean)(c)
        except ValueError as error:
            if "has a jump that moves" not in str(error):
                raise
            return True
        return False

    assert [*map(is_refused, range(len(JUMPS) + len(CONTINUOUS)))] == [True] * len(JUMPS) + [False] * len(CONTINUOUS)


def _chosen(index, c, g):
    """One program for all the cases, which is compiled once."""
    return jax.lax.switch(index, [lambda f=f: jnp.asarray(f(c, g), float) for f in (*JUMPS, *CONTINUOUS)])
