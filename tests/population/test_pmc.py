"""What `pmc` returns, refuses and warns of. Most tests share one compiled program, through `run`."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxmc as mc
from tests.support import KEY, assert_agrees

PARTICLES = 20_001


def cut_normal(low, outside, offset, x):
    return jnp.where(x > low, offset - x**2 / 2, outside)


def scaled_above(level, factor, x):
    """NaN below -50."""
    return factor * jnp.where(x > level, x, 0) + 0 * jnp.sqrt(x + 50)


def run(low=-40.0, outside=-np.inf, offset=0.0, level=-40.0, factor=1.0, laws=((0, 1.5), (1, 2)), **changes):
    kernels = [mc.Independent(mc.Normal(*law)) for law in laws]
    settings = {"key": KEY, "particles": PARTICLES, "iterations": 3, "update": "variance"} | changes
    return mc.pmc(Partial(cut_normal, low, outside, offset), kernels, Partial(scaled_above, level, factor), **settings)


def test_a_target_with_bounded_support_and_an_h_that_is_nan_outside_it():
    result = run(low=1.0, laws=((1, 1), (0, 40)))
    assert_agrees(result, stats.norm.pdf(1) / stats.norm.sf(1), error=0.002)
    exact = np.log(np.sqrt(2 * np.pi) * stats.norm.sf(1))
    assert abs(result.log_normaliser - exact) < 4 * result.log_normaliser_stderr < 0.03
    assert result.particles.min() < 1 < result.resampled.min()
    assert abs(result.resampled.mean() - result.history.value[-1]) < 4 * result.resampled.std() / np.sqrt(PARTICLES)


def test_the_last_iteration_is_self_normalised_importance_sampling():
    result = run(offset=-300.0)
    x, history = np.asarray(result.particles, float), result.history
    weights = np.exp(-300 - x**2 / 2) / (stats.norm.pdf(x[:, None], [0, 1], [1.5, 2]) @ np.array(history.weights[-1]))
    shares = weights / weights.sum()
    np.testing.assert_allclose(np.exp(result.log_weights), shares, rtol=1e-4)
    np.testing.assert_allclose(history.value[-1], shares @ x, atol=1e-6)
    np.testing.assert_allclose(history.variance[-1], PARTICLES * shares**2 @ (x - shares @ x) ** 2, rtol=1e-4)
    np.testing.assert_allclose(history.log_normaliser[-1], np.log(weights.mean()), rtol=1e-6)
    np.testing.assert_allclose(result.effective_samples, 1 / (shares @ shares), rtol=1e-4)
    np.testing.assert_allclose(result.perplexity, np.exp(stats.entropy(shares)) / PARTICLES, rtol=1e-4)
    assert history.weights.shape == (3, 2)
    assert result.samples == 3 * PARTICLES
    np.testing.assert_allclose(result.variance, result.samples * result.stderr**2, rtol=1e-6)
    np.testing.assert_allclose(result.interval(0.99), result.value + np.array([-2.5758, 2.5758]) * result.stderr, 1e-3)


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_the_size_of_h_changes_nothing_else(factor):
    plain, scaled = run(level=0.0), run(level=0.0, factor=factor)
    np.testing.assert_allclose([scaled.value / factor, scaled.stderr / factor], [plain.value, plain.stderr], rtol=1e-4)
    np.testing.assert_allclose(scaled.kernel_weights, plain.kernel_weights, rtol=1e-4)


def test_a_rare_event_is_reached_through_a_kernel():
    assert_agrees(run(level=10.0, laws=((0, 1), (10, 1))), stats.norm.pdf(10), error=0.03)


def test_a_weight_of_zero_stays_there_unless_there_is_a_floor():
    dead, kept = run(weights=[3, 0], level=0.0), run(laws=((0, 1.5), (30, 1)), floor=0.05, level=0.0)
    np.testing.assert_array_equal(dead.history.weights, [[1, 0]] * 3)
    np.testing.assert_allclose(kept.history.weights, [[0.5, 0.5], [0.95, 0.05], [0.95, 0.05]], rtol=1e-6)
    for result in (dead, kept):
        assert_agrees(result, stats.norm.pdf(0), error=0.01)


def test_new_numbers_do_not_recompile(caplog):
    run()
    loc = jnp.asarray(0.5)
    with jax.log_compiles():
        run(low=-3.0, laws=((loc, 2.0), (np.float64(0), 3)), weights=(1, 2), floor=0.1)
    assert "Compiling" not in caplog.text


def test_the_repr_reads_like_an_estimate():
    lines = repr(run(level=0.0)).splitlines()
    assert lines[0].startswith(("0.39", "0.40"))
    assert " ± 0.00" in lines[0]
    assert lines[2].split() == ["samples", "3", "×", "20,001", "in", "float32"]
    assert lines[-1].split() == ["status", "ok"]


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"level": 30.0}, mc.Status.NO_HITS),
        ({"laws": ((0, 0.2), (0, 0.3))}, mc.Status.HEAVY_TAIL),
        ({"low": 3.7, "laws": ((0, 1), (0, 1))}, mc.Status.FEW_HITS),
    ],
)
def test_a_doubtful_estimate_warns(changes, status):
    with pytest.warns(mc.EstimateWarning, match=f"{status}: .*`particles`") as caught:
        result = run(**changes)
    assert caught[0].filename == __file__
    assert result.status == status
    assert not result.ok
    assert result.stderr > 0
    assert np.isfinite(result.kernel_weights).all()


@pytest.mark.parametrize(
    ("changes", "message", "status"),
    [
        ({"low": -2.0, "outside": np.nan}, "`log_target` must be a number or -inf, never NaN", mc.Status.NON_FINITE),
        ({"low": -2.0, "outside": np.inf}, "`log_target` must be a number or -inf", mc.Status.NON_FINITE),
        ({"low": 99.0}, "`log_target` must be above -inf at some particle", mc.Status.NO_HITS),
        ({"factor": np.inf}, "`h` must be finite", mc.Status.NON_FINITE),
        ({"weights": [1, -0.5]}, "`weights` must be at least 0 .* -0.5 at index 1", mc.Status.INVALID_INPUT),
        ({"weights": [0, 0]}, "`weights` must be positive .* their sum is 0", mc.Status.INVALID_INPUT),
        ({"floor": 0.6}, "`floor` must be from 0 to 1/2", mc.Status.INVALID_INPUT),
    ],
)
def test_a_bad_value_raises_or_gives_a_status(changes, message, status):
    with pytest.raises(ValueError, match=message):
        run(**changes)
    with pytest.warns(mc.EstimateWarning):
        result = run(**changes, throw=False)
    assert result.status == status
    assert not np.isfinite(result.stderr)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": [1, 1, 1]}, "`weights` must have one entry for each of the 1 kernels; got 3"),
        ({"kernels": []}, "`kernels` must be a list"),
        ({"kernels": [mc.Normal(0, 1)]}, r"`kernels\[0\]` must be a kernel"),
        ({"kernels": [mc.RandomWalk([1, 2, 3])]}, r"`kernels\[0\].scale` must be a number, or of length 2"),
        ({"kernels": [mc.Independent(mc.Normal(0, 1))]}, r"`kernels\[0\]` must draw particles of float32\[2\]"),
        ({"kernels": [mc.Kernel(lambda key, x: x[0], jnp.dot)]}, r"`kernels\[0\]` must draw particles"),
        ({"kernels": [mc.Kernel(lambda key, x: x, jnp.add)]}, r"`kernels\[0\].log_density` must return one number"),
        ({"initial": None}, "`initial` must be a distribution, unless"),
        ({"initial": np.zeros(2)}, "`initial` must be a distribution with `sample` and `log_prob`"),
        ({"log_target": jnp.square}, "`log_target` must return one number"),
        ({"h": 1.0}, "`h` must be a function"),
        ({"h": lambda x: None}, "`h` must be a function that returns real numbers"),
        ({"particles": 1}, "`particles` must be a whole number"),
        ({"iterations": 0}, "`iterations` must be a whole number"),
        ({"update": "KL"}, "`update` must be 'kl' or"),
        ({"weighting": "double"}, "`weighting` must be 'kernel' or"),
        ({"resampling": None}, "`resampling` must be 'multinomial' or"),
        ({"key": 0}, "`key` must be one JAX key"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    sound = {"log_target": jnp.sum, "kernels": [mc.RandomWalk(1.0)], "initial": mc.Normal([0, 0], 1), "key": KEY}
    with pytest.raises(ValueError, match=message):
        mc.pmc(**(sound | {"particles": 10, "iterations": 1} | changes))


@pytest.mark.long
def test_a_batch_under_jit_matches_single_calls_and_survives_bad_elements():
    def one(scale, outside):
        return run(low=-2.0, outside=outside, laws=((0, scale), (1, 2)), throw=False)

    batch = jax.jit(jax.vmap(one))(jnp.array([1.5, -1.0, 1.5]), jnp.array([-np.inf, -np.inf, np.nan]))
    single = one(1.5, -np.inf)
    assert batch.status.tolist() == [mc.Status.OK, mc.Status.INVALID_INPUT, mc.Status.NON_FINITE]
    np.testing.assert_allclose([batch.value[0], batch.stderr[0]], [single.value, single.stderr], rtol=1e-3)
    assert np.isnan(batch.value[1:]).all()
    assert repr(batch).startswith("Population(value=")


def test_traced_faults_raise_at_run_time_whichever_field_is_used():
    @jax.jit
    def weights_used(weight, outside):
        return run(low=-2.0, outside=outside, weights=[weight, 1.0]).history.weights[0]

    np.testing.assert_allclose(weights_used(3.0, -np.inf), [0.75, 0.25])
    for arguments, name in (((-0.5, -np.inf), "`weights`"), ((1.0, np.nan), "`log_target`")):
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=name):
            jax.block_until_ready(weights_used(*arguments))


def test_constant_inputs_lower_inside_jit_for_every_platform():
    legacy_key = np.zeros(2, np.uint32)
    exported = jax.export.export(jax.jit(lambda: run(key=legacy_key).value), platforms=("cpu", "cuda", "tpu"))()
    assert exported.out_avals[0].shape == ()


def test_a_derivative_is_refused():
    def closing_over(mean):
        kernels = [mc.Independent(mc.Normal(0, 2))]
        return mc.pmc(lambda x: -((x - mean) ** 2), kernels, key=KEY, particles=10, iterations=1).value

    for function in (closing_over, jax.jit(lambda scale: run(laws=((0, scale), (1, 2))).value)):
        with pytest.raises(ValueError, match="Autodiff through `pmc`"):
            jax.grad(function)(1.0)


@pytest.mark.long
def test_adaptation_finds_the_location_and_covariance_of_each_mode(float64):
    """The target is a mixture of the kernels' own families, so two of them can match it. The third starves."""
    factor, centres = np.array([[1.0, 0, 0], [0.8, 0.6, 0], [-0.5, 0.2, 0.1]]), np.array([[-6.0, 0, 1], [6, 1, 0]])
    laws = mc.Normal(centres[0], factor), mc.StudentT(5, centres[1], 0.5 * factor)

    def log_target(x):
        return jnp.logaddexp(np.log(0.3) + laws[0].log_prob(x), np.log(0.7) + laws[1].log_prob(x))

    starts = mc.Normal([-4, 0, 0], 2), mc.StudentT(5, [4, 0, 0], [2, 2, 1]), mc.Normal([0, 0, 500], 1)
    settings = {"key": KEY, "particles": 40_000, "iterations": 15}
    result = mc.pmc(log_target, [mc.Independent(law, adapt=True) for law in starts], **settings)
    assert result.value.dtype == np.float64
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.kernels))
    # The standard error of a fitted number is at most 1 / √12,000, the particles in the smaller mode.
    for kernel, law in zip(result.kernels, laws, strict=False):
        np.testing.assert_allclose(kernel.distribution.loc, law.loc, atol=4 / np.sqrt(12_000))
        np.testing.assert_allclose(kernel.distribution.scale, law.scale, atol=4 / np.sqrt(12_000))
    np.testing.assert_allclose(result.kernel_weights, [0.3, 0.7, 0], atol=4 * np.sqrt(0.21 / 40_000))
    np.testing.assert_array_less(np.abs(result.value - np.array([0.3, 0.7]) @ centres), 4 * result.stderr)
    assert result.stderr.max() < 0.01

    resumed = mc.pmc(log_target, result.kernels, weights=result.kernel_weights, **settings)
    assert result.history.perplexity[0] < 0.1 < 0.99 < resumed.history.perplexity[0]


@dataclasses.dataclass
class UniformLikeNumPyro:
    """Like NumPyro's, its `log_prob` takes no notice of the support."""

    high: float

    def sample(self, key, sample_shape=()):
        return self.high * jax.random.uniform(key, sample_shape)

    def log_prob(self, value):
        return -jnp.log(self.high)

    @property
    def support(self):
        return lambda value: (value >= 0) & (value <= self.high)


class ExponentialLikeDistrax:
    """Like Distrax's Gamma, its `log_prob` is NaN outside the support."""

    def sample(self, *, seed, sample_shape=()):
        return jax.random.exponential(seed, sample_shape)

    def log_prob(self, value):
        return -value + 0 * jnp.log(value)


def laplace_step(width, key, origin):
    steps = width * jax.random.laplace(key, (3,))
    return {"means": origin["means"] + steps[:2], "rate": origin["rate"] + steps[2]}


def laplace_density(width, origin, particle):
    distance = sum(jnp.abs(particle[name] - origin[name]).sum() for name in origin)
    return -distance / width - 3 * jnp.log(2 * width)


@pytest.mark.long
def test_pytrees_with_kernels_of_every_kind():
    def log_target(x):
        return jnp.where(x["rate"] > 0, jnp.log(x["rate"]) - x["rate"], -jnp.inf) - jnp.sum((x["means"] - 1) ** 2) / 2

    batch_of_two = types.SimpleNamespace(
        sample=lambda key, shape: 2 * jax.random.normal(key, (*shape, 2)),
        log_prob=functools.partial(jax.scipy.stats.norm.logpdf, scale=2),
    )
    kernels = [
        mc.Independent({"means": batch_of_two, "rate": UniformLikeNumPyro(1.0)}),
        mc.Kernel(Partial(laplace_step, 1.5), Partial(laplace_density, 1.5)),
        mc.RandomWalk([1.0, 1.0, 2.0]),
        mc.Independent(mc.Normal([1, 1, 2], 2)),
    ]
    result = mc.pmc(
        log_target,
        kernels,
        lambda x: {"moments": jnp.outer(x["means"], x["means"]), "small": x["rate"] < 1},
        key=KEY,
        initial={"means": mc.Normal([0, 0], 2), "rate": ExponentialLikeDistrax()},
        particles=20_000,
        iterations=4,
        resampling="systematic",
    )
    assert result.ok
    for name, exact in {"moments": 1 + np.eye(2), "small": stats.gamma.cdf(1, 2)}.items():
        np.testing.assert_array_less(np.abs(result.value[name] - exact), 4 * result.stderr[name])
        np.testing.assert_array_less(result.stderr[name], 0.02 * exact)
    assert abs(result.log_normaliser - np.log(2 * np.pi)) < 4 * result.log_normaliser_stderr < 0.03
    assert jax.tree.map(jnp.shape, result.resampled) == {"means": (20_000, 2), "rate": (20_000,)}
    assert result.history.value["moments"].shape == (4, 2, 2)
    assert repr(result).startswith("moments[0, 0]  ")
    assert all(isinstance(leaf, jax.Array | np.ndarray | float) for leaf in jax.tree.leaves(result))


@pytest.mark.long
def test_integer_particles_and_a_kernel_whose_density_is_broken():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Die:
        log_mass: float

        def sample(self, key):
            return jax.random.randint(key, (), 0, 16)

        def log_prob(self, value):
            return self.log_mass

    logs, settings = jnp.log(jnp.arange(16.0)), {"key": KEY, "particles": 10_000, "iterations": 1}
    call = functools.partial(mc.pmc, lambda k: logs[k], **settings)
    result = call([mc.Independent(Die(-np.log(16)))])
    assert_agrees(result, 31 / 3, error=0.005)
    assert result.resampled.dtype == np.int32
    for log_mass in (np.nan, -np.inf):
        with pytest.raises(ValueError, match="`kernels` must be such that each kernel"):
            call([mc.Independent(Die(log_mass))])
    with pytest.raises(ValueError, match="a RandomWalk moves floats"):
        call([mc.RandomWalk(1.0)], initial=Die(0.0))
