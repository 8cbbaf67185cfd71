"""Merton's jumps, and the Poisson counts under them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.finance.models.poisson import Quantiles
from tests import oracles
from tests.support import KEY, assert_agrees, assert_close, slopes

price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())
CALL = mc.European(100.0, 1.0)


@pytest.mark.parametrize("jump_rate", [0.0, 0.3, 15.9, 16.1, 200.0])
def test_merton_matches_its_series(precision, jump_rate):
    parameters = 100.0, 0.15, jump_rate, -0.1 / (1 + jump_rate) ** 0.5, 0.2 / (1 + jump_rate) ** 0.5, 0.05, 0.02
    assert_agrees(price(mc.Merton(*parameters), CALL), oracles.merton(parameters, 100.0, 1.0), error=0.001)


def test_a_count_has_the_rank_of_its_normal(float64):
    means, normals = np.array([1e-6, 0.5, 16.0, 16.5, 1e4]), np.linspace(-7, 7, 20_001)
    counts = jax.jit(lambda: jax.vmap(lambda row: row.count_at(normals))(Quantiles.of(jnp.asarray(means))))()
    wrong = counts != stats.poisson.ppf(stats.norm.cdf(normals), means[:, None])
    assert np.all(np.asarray(wrong) @ stats.norm.pdf(normals) * np.diff(normals)[0] < 3e-4)
    assert not np.asarray(wrong)[:3, np.abs(normals) < 6].any()


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [mc.Shift(0.1), mc.RIS(), mc.ADIS(), mc.NADIS(), mc.ModeShift(), mc.CrossEntropy(), mc.Mixture(), mc.PMC((0, 0.5))],
    ids=lambda method: type(method).__name__,
)
def test_every_method_prices_a_jump_model(method):
    parameters = 100.0, 0.15, 1.0, -0.1, 0.2, 0.05, 0.0
    assert_agrees(
        price(mc.Merton(*parameters), CALL, method=method), oracles.merton(parameters, 100.0, 1.0), error=0.01
    )


JUMPY = 100.0, 0.2, 3.0, -0.08, 0.1, 0.05, 0.01


@pytest.mark.long
def test_a_continuous_barrier_sees_each_jump_at_its_time():
    exact = oracles.merton_barrier(JUMPY, 100.0, 1.0, "call", 92.0, "down")
    assert_agrees(price(mc.Merton(*JUMPY), mc.Barrier(CALL, 92.0), samples=1 << 18), exact, error=0.003)


@pytest.mark.long
def test_jump_adapted_paths_keep_their_law_on_dates_and_their_discount_between():
    """A barrier out of reach leaves an Asian as it is. Without a volatility, the first jump is the hit."""
    model, asian = (
        mc.Merton(100.0, 0.2, 3.0, -0.08, 0.1, mc.Piecewise([0.4], [0.02, 0.1])),
        mc.Asian(100.0, 1.0, [0.3, 0.7]),
    )
    plain, watched = price(model, asian), price(model, mc.Barrier(asian, 1e-3))
    assert_agrees(watched, float(plain.value), error=0.005, reference_stderr=float(plain.stderr))
    rebate = mc.Barrier(mc.European(0.0, 2.0, "put"), 50.0, rebate=1.0)
    assert_agrees(price(mc.Merton(100.0, 0.0, 1.0, -5.0, 0.0, 0.3), rebate), -np.expm1(-2.6) / 1.3, error=1e-3)


@pytest.mark.long
def test_greeks_of_a_continuous_barrier_under_jumps():
    def exact(point):
        return oracles.merton_barrier((point[0], 0.2, point[1], *JUMPY[3:]), 100.0, 1.0, "call", 92.0, "down")

    result = mc.greeks(mc.Merton(*JUMPY), mc.Barrier(CALL, 92.0), key=KEY, samples=1 << 18, method=mc.Sobol())
    found, errors = ((tree.spot, tree.jump_rate) for tree in (result.sensitivities, result.sensitivity_stderrs))
    assert_close(found, errors, slopes(exact, np.array([100.0, 3.0]), step=1e-2), [0.01, 0.1])
