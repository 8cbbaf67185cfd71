"""`simulate` gives paths of the right law, whose derivatives are right or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY, black_scholes

STOCK = mc.BlackScholes(100.0, 0.2, 0.05)
HESTON = mc.Heston(100.0, v0=0.09, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7, rate=0.03)
TIMES = np.array([0.0, 0.25, 0.6, 1.0])
SAMPLES = 1 << 14


def simulate(model=STOCK, times=TIMES, samples=SAMPLES, **options):
    return mc.simulate(model, times, key=KEY, samples=samples, **options)


def assert_mean(sample, expected, bias=1e-5):
    sample = np.asarray(sample, float)
    error = sample.std(axis=0) / len(sample) ** 0.5
    assert np.all(np.abs(sample.mean(axis=0) - expected) <= 4 * error + bias * np.abs(expected)), sample.mean(axis=0)


def merton(jump_rate=0.5, spot=100.0):
    return mc.Merton(spot, 0.2, jump_rate, -0.1, 0.15, rate=0.03)


def test_correlated_assets_have_the_lognormal_law():
    paths = simulate(mc.BlackScholes([100.0, 50.0], [0.2, 0.3], 0.05, correlation=0.6), samples=10_001)
    assert paths.spots.shape == (10_001, 4, 2)
    assert paths.factors.shape == (10_001, 4, 0)
    np.testing.assert_array_equal(paths.weights, np.ones(10_001))
    np.testing.assert_array_equal(paths.spots[:, 0], np.tile([100, 50], (10_001, 1)))
    np.testing.assert_allclose(paths.discounts, np.tile(np.exp(-0.05 * TIMES), (10_001, 1)), rtol=1e-6)
    returns = np.diff(np.log(np.asarray(paths.spots, float)), axis=1).reshape(-1, 6)
    assert_mean(returns, np.outer(np.diff(TIMES), [0.03, 0.005]).ravel())
    expected = np.kron(np.diag(np.diff(TIMES)), [[0.04, 0.036], [0.036, 0.09]])
    np.testing.assert_allclose(np.cov(returns.T), expected, atol=3e-4)


def test_hestons_factor_is_its_variance():
    paths = simulate(HESTON, steps=32)
    assert_mean(paths.factors[..., 0], 0.04 + 0.05 * np.exp(-1.5 * TIMES))
    assert_mean(paths.discounts * paths.spots[..., 0], 100.0)


def test_a_short_rate_discounts_each_path():
    root = np.hypot(0.5, 2**0.5 * 0.1)
    below = (root + 0.5) * np.expm1(root * TIMES) + 2 * root
    level = (2 * root * np.exp((root + 0.5) * TIMES / 2) / below) ** (2 * 0.5 * 0.06 / 0.01)
    paths = simulate(mc.CIR(0.03, 0.5, 0.06, 0.1))
    assert_mean(paths.discounts, level * np.exp(-0.03 * 2 * np.expm1(root * TIMES) / below))
    assert paths.discounts[:, -1].std() > 0.005


def test_jumps_add_their_variance():
    paths = simulate(merton())
    np.testing.assert_array_equal(paths.weights, 1)
    assert_mean(paths.discounts * paths.spots[..., 0], 100.0)
    returns = np.log(np.asarray(paths.spots[:, -1, 0], float))
    assert_mean((returns - returns.mean()) ** 2, 0.04 + 0.5 * (0.1**2 + 0.15**2))


def test_a_time_sees_the_spot_without_that_times_dividend():
    paths = simulate(mc.BlackScholes(100.0, 0.2, 0.05, cash_dividends=[(0.25, 3.0), (1.0, 4.0), (2.0, 5.0)]))
    paid = np.cumsum(np.array([0, 3, 0, 4]) * np.exp(-0.05 * TIMES))
    assert_mean(paths.discounts * paths.spots[..., 0], 100 - paid)


@pytest.mark.long
def test_models_of_the_users_own():
    sde = mc.SDE(1.0, lambda t, x: -2 * x, lambda t, x: 0.3)
    assert_mean(simulate(sde, steps=64).spots[:, -1, 0], (1 - 2 / 64) ** 64, bias=1e-3)

    class Bachelier(mc.CustomModel):
        spot: float

        def start(self):
            return self.spot

        def step(self, state, t, dt, noise):
            return state + 2 * jnp.sqrt(dt) * noise[0]

        def observe(self, state, t):
            return state, jnp.exp(-0.1 * t)

    paths = simulate(Bachelier(5.0))
    assert_mean((paths.spots[..., 0] - 5) ** 2, 4 * TIMES)
    np.testing.assert_allclose(paths.discounts[7], np.exp(-0.1 * TIMES), rtol=1e-6)


@pytest.mark.parametrize("method", [mc.Sobol(), mc.Crude(), mc.Crude(antithetic=True)], ids=["Sobol", "Crude", "pairs"])
def test_more_samples_add_to_the_same_paths(method):
    np.testing.assert_array_equal(
        simulate(samples=3, method=method).spots, simulate(samples=70_001, method=method).spots[:3]
    )


def test_antithetic_paths_lie_side_by_side():
    returns = np.log(simulate(samples=6, method=mc.Crude(antithetic=True)).spots[:, -1, 0] / 100)
    np.testing.assert_allclose(returns[::2] + returns[1::2], 0.06, atol=1e-6)


def test_today_alone():
    np.testing.assert_array_equal(simulate(HESTON, [0.0], 2).spots, np.full((2, 1, 1), 100))


@pytest.mark.long
def test_a_proposal_gives_weighted_paths():
    rare = mc.price(STOCK, mc.European(250.0, 1.0), key=KEY, samples=SAMPLES)
    for method, times in ((mc.Shift(4.5), [1.0]), (rare.proposal, TIMES)):
        paths = simulate(times=times, method=method)
        values = paths.weights * paths.discounts[:, -1] * jnp.maximum(paths.spots[:, -1, 0] - 250, 0)
        assert float(values.mean()) == pytest.approx(black_scholes(100, 250, 0.2, 0.05, 1.0), rel=0.05)


@pytest.mark.long
def test_jit_and_vmap_give_the_same_paths():
    def paths(v0):
        return simulate(mc.Heston(100.0, v0, 1.5, 0.04, 0.5, -0.7), samples=3000, steps=32, method=mc.Crude())

    batch = jax.jit(jax.vmap(paths))(jnp.array([0.04, 0.09]))
    for ours, theirs in zip(jax.tree.leaves(batch), jax.tree.leaves(paths(0.09)), strict=True):
        np.testing.assert_allclose(ours[1], theirs, rtol=1e-3, atol=1e-4)


@pytest.mark.long
def test_derivatives_are_those_of_the_closed_form_path_by_path():
    def spots(vol, times):
        return simulate(mc.BlackScholes(100.0, vol, 0.05), times, 5).spots[..., 0]

    times, values = jnp.asarray(TIMES), np.asarray(spots(0.2, TIMES), float)
    in_vol, in_times = jax.jacfwd(spots, (0, 1))(0.2, times)
    motions = (np.log(values / 100) - 0.03 * TIMES) / 0.2
    np.testing.assert_allclose(in_vol, values * (motions - 0.2 * TIMES), atol=1e-3)
    slopes = 0.03 + 0.2 * np.diff(motions) / (2 * np.diff(TIMES))
    np.testing.assert_allclose(np.diagonal(in_times, 0, 1, 2)[:, 1:], values[:, 1:] * slopes, atol=1e-3)
    np.testing.assert_array_equal(in_times[..., 0], 0)


@pytest.mark.long
def test_a_mean_has_the_right_derivative_in_the_times_between_steps():
    def variance(times):
        return simulate(mc.Heston(100.0, 0.09, 1.5, 0.04, 0.1, -0.7), times, steps=32).factors.mean(axis=0).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(variance))(TIMES[1:]), -0.075 * np.exp(-1.5 * TIMES[1:]), rtol=0.02)


@pytest.mark.long
def test_a_derivative_that_would_be_wrong_is_refused():
    def mean(model, **options):
        return simulate(model, samples=4, **options).spots.mean()

    assert float(jax.grad(lambda spot: mean(merton(spot=spot)))(100.0)) == pytest.approx(float(mean(merton())) / 100)
    cases = {
        "number of jumps": lambda x: mean(merton(x)),
        "may jump": lambda x: mean(mc.LocalVol(x, lambda t, spot: jnp.where(spot > 1, 0.2, 0.3)), steps=2),
        "its method": lambda x: mean(STOCK, method=mc.Shift(x)),
        "kinks": jax.grad(lambda x: mean(mc.CIR(0.03, 0.5, 0.06, x), steps=4)),
    }
    for message, function in cases.items():
        with pytest.raises(ValueError, match=message):
            jax.make_jaxpr(jax.grad(function))(0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": 1.0}, "`times` must be a list"),
        ({"times": []}, "`times`.*empty"),
        ({"times": [1.0, 0.5]}, "`times` must be strictly increasing"),
        ({"times": [-1.0, 0.5]}, "`times` must be at least 0"),
        ({"times": [0.5, np.nan]}, "`times` must be at least 0 and finite"),
        ({"samples": 0}, "`samples` must be a whole number"),
        ({"samples": 10**12}, "`samples` must be a whole number"),
        ({"samples": 10**9}, "`samples` × times"),
        ({"steps": 10**9}, "`steps`"),
        ({"model": "heston"}, "`model` must be a model"),
        ({"method": mc.Auto()}, "`method` must not need a payoff.*Auto"),
        ({"method": mc.Shift([1.0, 2.0])}, "`shift`"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(**arguments)
