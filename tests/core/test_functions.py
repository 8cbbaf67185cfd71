"""Users' functions and modules: what is read of them, and what they may hold."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from jax.tree_util import Partial

import jaxmc as mc
from jaxmc.core.functions import UserFunction
from tests.support import KEY, assert_agrees, assert_close, black_scholes, slopes

KNOTS = np.array([0.0, 1.0, 2.0])


@jax.jit
def elu(x):
    """It has the name of one of JAX's, and jumps."""
    return jnp.floor(x)


SMOOTH = [jax.nn.softplus, jax.nn.gelu, jax.nn.softmax, special.logsumexp, special.ndtr, special.log_ndtr]
SMOOTH += [lambda x: jnp.sqrt(1 + (x**2).sum()), lambda x: jnp.exp(x) ** 0.3]
SMOOTH += [lambda x: jnp.tanh(1 / (1 + x**2)), lambda x: jnp.exp(-1 / x**2), lambda x: jnp.log(1 / x), special.ndtri]
SMOOTH += [special.gammaln, jnp.cumsum, jnp.fft.irfft, lambda x: x.at[0].add(x[1]), lambda x: jnp.convolve(x, x)]
SMOOTH += [
    lambda x: jnp.linalg.cholesky(jnp.diag(x)),
    lambda x: jnp.linalg.solve(jnp.diag(x), x),
    jax.checkpoint(jnp.sin),
]
SMOOTH += [lambda x: jax.lax.scan(lambda y, t: (jnp.where(t < 1, jnp.tanh(y / t), y), None), x, KNOTS + 0.5)[0]]
KINKED = [jax.nn.elu, jax.nn.relu, jax.nn.leaky_relu, jnp.abs, jnp.max, jnp.sort, lambda x: jnp.interp(x, KNOTS, KNOTS)]
KINKED += [
    jnp.linalg.norm,
    lambda x: jnp.abs(x - 1) / x,
    lambda x: (x - 2) / jnp.abs(x - 1),
    lambda x: x[0] / jnp.abs(x[1]),
    lambda x: (1 + x / 200) / jnp.abs(1 + x / 100),
    lambda x: (x + -1.0) / jnp.abs(x + -2.0),
    lambda x: x**2 / jnp.abs(x),
    lambda x: x / jnp.sqrt(x) / jnp.sqrt(x),
    lambda x: x / (1 + jnp.abs(x)),
    lambda x: jnp.maximum(x - 1, 0) / x,
    lambda x: jnp.maximum(x, 0) ** 2 / x,
    lambda x: jnp.maximum(x, 1) / x,
    lambda x: jnp.maximum(jnp.exp(x), 0) / jnp.exp(x),
    lambda x: jnp.maximum(x * x[::-1], 0) / (1 + x**2),
    lambda x: jnp.abs(x - 1) * (1 - x) / (x - 1),
    lambda x: jnp.hypot(x, 0.0),
    lambda x: (x * x) ** 0.5,
    lambda x: jnp.linalg.eigvalsh(jnp.diag(x)),
]
JUMPING = [
    lambda x: jnp.arctan(1 / x),
    lambda x: jnp.tanh(2 + x[0] * (x[1] - 1) ** -3),
    lambda x: jnp.exp(-1 / x),
    lambda x: jax.nn.sigmoid(x[0] / x[1]),
    lambda x: special.ndtr(x**-1.0),
    lambda x: jnp.clip(jnp.reciprocal(x), -1, 1),
    lambda x: (1 / x) / jnp.sqrt(1 + (1 / x) ** 2),
    lambda x: jnp.arctan(jnp.tan(x)),
    lambda x: jax.lax.scan(lambda pair, _: ((1 / x, jnp.tanh(pair[0])), None), (x, x), length=2)[0][1],
    lambda x: jnp.interp(1.0, jnp.sort(x), KNOTS),
    lambda x: jax.pure_callback(np.floor, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
    lambda x: jax.ffi.ffi_call("unknown", jax.ShapeDtypeStruct(x.shape, x.dtype))(x),
    lambda x: jnp.interp(x, 100 * jnp.array([0.0, 1.0, 1.0]), KNOTS),
    jax.jit(lambda x: jnp.interp(x, jnp.array([0.0, 1.0, 1.0]), KNOTS)),
    jax.vmap(jax.grad(jax.nn.leaky_relu)),
    lambda x: jax.lax.sort_key_val(x, x**2)[1],
    elu,
    jnp.argmax,
    lambda x: x / jnp.abs(x),
    lambda x: jnp.sin(x) / jnp.abs(x),
    lambda x: jnp.abs(jnp.sin(x)) / x,
    lambda x: jnp.expm1(x) * (2 * jnp.abs(x) ** -1),
    lambda x: 0.2 + x[0] * (x[1] - 1) / jnp.abs(x[1] - 1),
    lambda x: 0.1 * jnp.abs(x[0] - 1) / (x[0] - 1),
    lambda x: jnp.log(x) / jnp.sqrt(jnp.log(x) ** 2),
    lambda x: -x * (x * x) ** -0.5,
    lambda x: (x - 1) / jnp.abs(1 - x),
    lambda x: jnp.maximum(x, 0) / x,
    lambda x: jnp.minimum(0.0, 2 * (x - 1)) / (1 - x),
    lambda x: jnp.clip(x, 0) ** 2 / x**2,
    lambda x: jax.nn.relu(x[0] - x[1]) / (x[0] - x[1]),
    lambda x: jnp.where(x > 0, 1.0, 0.0),
    lambda x: jax.nn.softplus(jnp.sign(x)),
    lambda x: jnp.searchsorted(KNOTS, x),
    lambda x: jnp.interp(x, KNOTS, KNOTS, left=5.0),
    lambda x: jnp.interp(x, jnp.array([0.0, 1.0, 1.0]), KNOTS),
    lambda x: jax.lax.cond(x[0] > 0, lambda: 1.0, lambda: 0.0),
    lambda x: jax.lax.scan(lambda total, entry: (total + jnp.ceil(entry), None), 0.0, x)[0],
]


@pytest.mark.parametrize("function", [*SMOOTH, *KINKED, *JUMPING])
def test_jumps_and_kinks_are_told_apart(function):
    program = UserFunction("f", Partial(lambda a, g: function(a + g), jnp.ones(3))).trace((3,))
    assert program.may_jump == (function in JUMPING)
    assert program.is_smooth_in([len(program.arrays) - 1]) == (function in SMOOTH)
    assert program.is_smooth_in([])


def test_knots_that_are_a_functions_own_numbers_are_read_at_each_call():
    def with_knots(*knots):
        return UserFunction("f", Partial(jnp.interp, xp=np.array(knots, float), fp=KNOTS)).trace((3,))

    assert [with_knots(0, 1, 2).may_jump, with_knots(0, 1, 1).may_jump] == [False, True]


@pytest.mark.parametrize(("level", "jumps"), [(None, False), (100.0, True)])
def test_a_local_volatility_is_read_for_positive_spots(level, jumps):
    def vol(t, spots):
        gap = spots[0] if level is None else spots[0] - level
        return 0.3 + 0.1 * jnp.abs(gap) / gap

    assert (mc.LocalVol(100.0, vol).as_dynamics().discontinuity is not None) == jumps


def test_dividing_by_a_parameter_or_by_time_makes_no_pole():
    vol = Partial(lambda width, t, spots: 0.2 + 0.1 * jnp.tanh(jnp.log(spots[0] / 100) / width / (t + 0.1)), 0.5)
    sde = mc.SDE(1.0, lambda t, x, a: jnp.tanh(x / a), lambda t, x, a: jnp.exp(-x / (1 + t)), args=0.5)
    for model in (mc.LocalVol(100.0, vol), sde):
        assert model.as_dynamics().discontinuity is None


def test_a_call_on_a_ratio_of_spots_does_not_jump():
    payoff = mc.PathPayoff(lambda spots: jnp.maximum(spots[1, 0] / spots[0, 0] - 1, 0), [0.5, 1.0])
    assert not payoff.bind(mc.BlackScholes(100.0, 0.2)).fn.may_jump


def test_the_past_of_an_asian_is_not_kept_for_another_average():
    with pytest.raises(ValueError, match="given again"):
        dataclasses.replace(mc.Asian(100.0, 1.0, 4, past=[50.0, 150.0]), average="geometric")


def _bent(level, t, spots):
    x = spots[0] / 100
    return level * (
        jax.nn.softplus(x) + 0.1 * jax.nn.elu(x - 1) + jnp.interp(x, jnp.arange(3.0), 0.2 * jnp.arange(3.0))
    )


def test_a_local_volatility_through_softplus_elu_and_interp_is_differentiated(float64):
    def value(x):
        model = mc.LocalVol(x[0], Partial(_bent, x[1]))
        return mc.price(model, mc.European(100.0, 1.0), key=KEY, samples=2048, steps=4, method=mc.Crude()).value

    point = np.array([101.0, 0.15])
    np.testing.assert_allclose(jax.grad(value)(point), slopes(value, point, 1e-7), rtol=1e-3)


class Networked(mc.CustomModel):
    spot: float
    network: eqx.nn.MLP

    default_steps = None
    continuous = True

    def start(self):
        return jnp.log(self.spot)

    def step(self, state, time, dt, normals):
        deviation = (0.2 + 0.01 * self.network(jnp.ones(1))) * jnp.sqrt(dt)
        return state + deviation * (normals[0] - deviation / 2)

    def observe(self, state, time):
        return jnp.exp(state), 1.0


class NetworkedCall(mc.CustomPayoff):
    network: eqx.nn.MLP

    times = (1.0,)
    continuous = True

    def cash_flows(self, path):
        return jnp.maximum(path[:, 0] - 100 - self.network(jnp.ones(1)), 0)


@pytest.mark.long
def test_a_network_is_an_ordinary_field_of_a_model_and_a_payoff():
    network, options = eqx.nn.MLP(1, "scalar", 4, 1, key=KEY), {"key": KEY, "samples": 1 << 14, "method": mc.Sobol()}
    pair, output = (Networked(100.0, network), NetworkedCall(network)), float(network(jnp.ones(1)))

    def exact(outputs):
        return black_scholes(100, 100 + outputs[1], 0.2 + 0.01 * outputs[0], 0, 1)

    expected, risks = slopes(exact, np.full(2, output)), mc.greeks(*pair, **options)
    assert_agrees(risks.price, exact([output, output]), error=1e-3)
    in_bias = (tree.network.layers[-1].bias for tree in (risks.sensitivities, risks.sensitivity_stderrs))
    assert_close(*in_bias, expected[0], 0.01)
    gradients = eqx.filter_jit(eqx.filter_grad(lambda pair: mc.price(*pair, **options).value))(pair)
    np.testing.assert_allclose([tree.network.layers[-1].bias.item() for tree in gradients], expected, rtol=0.01)


def _with_args(t, x, a):
    return a


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda x: mc.LocalVol(x, Partial(_bent, 0.1), cash_dividends=[(0.5, 1.0)]), "spot"),
        (lambda x: mc.LocalVol(x, ([0, 1], [90, 100], np.full((2, 2), 0.2))), "spot"),
        (lambda x: mc.SDE(x, _with_args, _with_args, _with_args, args=0.2), "spot"),
        (lambda x: mc.SDE(1.0, _with_args, _with_args, args=x), "args"),
        (lambda x: mc.Merton(x, 0.2, 1.0, 0.0, 0.1), "spot"),
        (lambda x: mc.Heston(x, 0.04, 1.0, 0.04, 0.5, -0.5), "spot"),
        (lambda x: mc.CIR(x, 1.0, 0.03, 0.1), "r0"),
        (lambda x: mc.Asian(x, 1.0, [], past=[90.0, 110.0]), "strike"),
        (lambda x: mc.Touch(x, 1.0, dates=3), "level"),
        (lambda x: mc.Cliquet(x, 4, past=[0.01]), "maturity"),
        (lambda x: mc.Autocallable(x, 12, 0.02, knock_in=0.6, knocked_in=True), "maturity"),
        (lambda x: mc.Barrier(mc.PathPayoff(jnp.sum, [1.0]), x, dates=2), "level"),
        (lambda x: mc.PathPayoff(jnp.sum, [x]), None),
    ],
)
def test_replace_gives_what_the_constructor_would(make, name):
    bumped = dataclasses.replace(make(2.0), **{name: 3.0}) if name else dataclasses.replace(make(3.0))
    assert eqx.tree_equal(bumped, make(3.0))
