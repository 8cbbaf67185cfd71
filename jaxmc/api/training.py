"""`train_drift`: stochastic gradient descent on the second moment of a `Drift`."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import Check, as_count, replaced, require_instance
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp, log
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import in_working_precision
from jaxmc.core.functions.program import Program, program_on_trees
from jaxmc.core.guard import refuse_derivatives
from jaxmc.core.noise import StoredNoise
from jaxmc.core.numerics import effective_size, log_sum_exp, normalised, working_dtype
from jaxmc.core.programs import stage
from jaxmc.core.results.reporting import admit, report
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import without_gradient
from jaxmc.engine.random import Stream, key_words
from jaxmc.engine.runner import Runner
from jaxmc.finance.models.base import Model
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.pricing import Pricing
from jaxmc.sampling.base import Budget, run_pilot
from jaxmc.sampling.methods.auto import Auto
from jaxmc.sampling.proposals.drift import Drift

_LEARNING_RATE = 0.01
# One path in so many comes from the guide, whose pilot is that of a run of this size.
_GUIDED, _GUIDE_BUDGET = 4, Budget(1 << 17, False)
# The powers of |y| that may weigh a batch beside |y| itself. The last gives the second moment, and the first gives the
# cross-entropy. The highest is taken that keeps this share of the first one's effective paths.
_POWERS, _LEAST_SHARE = (0.0, 0.25, 0.5, 0.75, 1.0), 0.125
_UNDERIVABLE = "Autodiff cannot pass through `train_drift`. Train outside it, or under jax.lax.stop_gradient."


class Training(NamedTuple):
    """What `train_drift` found.

    Attributes:
        drift: the trained method. Its `fn` has the type of the one that was given.
        variances: the variance per path before each update, as that update's batch estimates it.
    """

    drift: Drift
    variances: Float[Array, " iterations"]


def train_drift(
    drift: Drift,
    model: Model,
    payoff: Payoff,
    *,
    key: Array,
    optimiser: optax.GradientTransformation | None = None,
    iterations: int = 1000,
    batch: int = 1024,
    steps: int | None = None,
) -> Training:
    """Fit the floating-point arrays in `drift.fn`, to cut the variance of that price.

    Each update descends on the logarithm of the sample second moment of a fresh batch, Σ f² w w_θ, where w is the
    weight with which a path was drawn and w_θ the one that the drift would give it. The paths are held fixed, so the
    payoff may jump. A quarter of them come from a proposal that `Auto` learns, which finds a rare event at once and
    keeps every region in sight. While a few paths carry the sum, a lower moment stands in for the second.

    Price with another key than this one, or the estimate is not independent of the drift.

    Args:
        drift: where to start. Its `fn` is a pytree with arrays, such as an Equinox module.
        optimiser: any from Optax. The default is Adam, at a rate that falls from 0.01 to 0 along a cosine.
        iterations: the number of updates.
        batch: the paths in each, rounded up to a multiple of 128.
        steps: as in `price`.

    Raises:
        ValueError: for bad input, a non-finite payoff, or if no path ever paid.

    Example:
        >>> import jax, jax.numpy as jnp, optax, jaxmc as mc
        >>> start = mc.Drift(jax.tree_util.Partial(lambda a, t, spots: a[0] + a[1] * t, jnp.zeros(2)))
        >>> model, payoff = mc.BlackScholes(100.0, 0.2), mc.Asian(130.0, 1.0, 12)
        >>> trained = mc.train_drift(start, model, payoff, key=jax.random.key(0), optimiser=optax.adam(0.05))
        >>> result = mc.price(model, payoff, key=jax.random.key(1), samples=2**16, method=trained.drift)
        >>> bool(result.diagnostics.gain > 50)
        True
    """
    require_instance("drift", drift, Drift, "a jaxmc.Drift")
    iterations, batch = as_count("iterations", iterations, 1, 1 << 20), as_count("batch", batch, 1, 1 << 20)
    if optimiser is None:
        optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, iterations))
    require_instance("optimiser", optimiser, optax.GradientTransformation, "an Optax optimiser")
    if not jax.tree.leaves(eqx.filter(drift.fn, eqx.is_inexact_array)):
        advice = "Make it an Equinox module or a jax.tree_util.Partial, with its numbers in arrays"
        raise ArgumentError("drift", "must have arrays to train in its `fn`", "it has none", advice)
    problem = Pricing(model, payoff, steps).for_method(None)
    if problem.outputs:
        raise ArgumentError("strike", "must be one number in `train_drift`", f"got {problem.outputs[0]}")
    checks = [*problem.checks(), *drift.as_learner().bound_to(problem.steering_shape).checks()]
    words, _ = admit(checks, key_words(key), True)

    # The guide must suit the plain paths, which are those that a drift is used on.
    fixed = without_gradient(in_working_precision(replaced(problem, continuous_payoff=None, most_jumps=None)))
    paths = fixed.integrand(0)
    runner = Runner(hardware.chunk_size(paths.dim, _GUIDE_BUDGET.samples), None, False)
    learned, stream, _ = run_pilot(Auto().fitted(fixed.shape, _GUIDE_BUDGET), paths, words, runner)
    trainer = _Trainer(fixed, paths, learned.proposal.specialised(), stream, 128 * math.ceil(batch / 128))
    numbers = replaced(eqx.filter(drift, eqx.is_inexact_array), memory=None)
    rest = replaced(eqx.filter(drift, eqx.is_inexact_array, inverse=True), memory=drift.memory)
    # The drift and the optimiser are the user's code, so they are traced at every call and found by what they compute.
    arrays, others = eqx.partition((trainer, without_gradient(numbers), rest), eqx.is_array)
    descend = functools.partial(_descend, given=optimiser, iterations=iterations)
    descent, shapes = program_on_trees(lambda arrays: descend(*eqx.combine(arrays, others)), arrays)
    found = _results(descent, jax.tree.leaves(arrays))
    numbers, (variances, means) = jax.tree.unflatten(jax.tree.structure(shapes), found)

    checks = [
        Check("payoff", "finite on every path, as must the drift be", means.sum(), jnp.isfinite(means).all()),
        Check("payoff", "other than 0 on some path", 0.0, (means != 0).any(), "every one gave"),
    ]
    numbers, variances = report((numbers, variances), np.int32(Status.OK), checks, True)  # pyright: ignore[reportArgumentType]
    numbers, variances = refuse_derivatives((numbers, variances), (problem, drift), _UNDERIVABLE)
    return Training(eqx.combine(numbers, rest), variances)


class _Trainer(eqx.Module):
    problem: Pricing
    paths: Paths
    guide: Any
    stream: Stream
    batch: int = eqx.field(static=True)

    def points(self, drift: Drift, number: Array) -> Float[Array, "dim batch"]:
        """Each update has its own draws, by their index."""
        sizes = self.batch - self.batch // _GUIDED, self.batch // _GUIDED
        parts = []
        for index, (sampler, size) in enumerate(zip((self._proposal(drift), self.guide), sizes, strict=True)):
            capacity = hardware.power_of_two(size)  # Sobol points come in such blocks.
            first = Count.of_float(number.astype(working_dtype()) * capacity)
            parts.append(
                sampler.points(self.paths, self.stream.stage(np.uint32(index)), first, capacity).table[:, :size]
            )
        return jnp.concatenate(parts, axis=1)

    def log_weights(self, drift: Drift, points: Array) -> Float[Array, " batch"]:
        return self._proposal(drift).log_weights(self.paths, StoredNoise(points))

    def _proposal(self, drift: Drift) -> Any:
        return drift.as_learner().bound_to(self.problem.steering_shape)


@stage
def _results(program: Program, arrays: list[Array]) -> list[Array]:
    return program.results(*arrays)


def _descend(trainer: _Trainer, numbers: Any, rest: Any, given: optax.GradientTransformation, iterations: int) -> Any:
    optimiser = optax.with_extra_args_support(given)

    def update(carry: tuple[Any, Any], number: Array) -> tuple[Any, tuple[Array, Array]]:
        numbers, state = carry
        points = trainer.points(eqx.combine(numbers, rest), number)

        def log_weights_at(numbers: Any) -> Array:
            return trainer.log_weights(eqx.combine(numbers, rest), points)

        log_weights, pull_back = jax.vjp(log_weights_at, numbers)
        sample = _Weighed.of(
            trainer.paths(points), log_weights, trainer.guide.log_weights(trainer.paths, StoredNoise(points))
        )
        value, slopes = jax.value_and_grad(sample.loss)(log_weights)
        (gradient,) = pull_back(slopes)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes integers with floats.
            extras = {"value": value, "grad": gradient, "value_fn": lambda x: sample.loss(log_weights_at(x))}
            moves, state = optimiser.update(gradient, state, numbers, **extras)
            return (optax.apply_updates(numbers, moves), state), (sample.variance, sample.mean)

    (numbers, _), history = lax.scan(update, (numbers, optimiser.init(numbers)), jnp.arange(iterations, dtype=np.int32))
    return numbers, history


class _Weighed(NamedTuple):
    """A batch, weighed against the mixture of the drift and the guide.

    Attributes:
        log_weights: the drift's.
        terms: each path's share of the moment, in logarithms.
        chances: the same for its share of the drift's own law.
    """

    log_weights: Float[Array, " batch"]
    terms: Float[Array, " batch"]
    chances: Float[Array, " batch"]
    mean: Float[Array, ""]
    variance: Float[Array, ""]

    @classmethod
    def of(cls, payoffs: Array, log_weights: Array, guide_log_weights: Array) -> "_Weighed":
        densities = [math.log(1 - 1 / _GUIDED) - log_weights, math.log(1 / _GUIDED) - guide_log_weights]
        drawn, log_sizes = -log_sum_exp(jnp.stack(densities)) - math.log(len(payoffs)), log(jnp.abs(payoffs))
        own = jnp.where(payoffs == 0, 0, log_sizes + log_weights)
        terms = jnp.stack([log_sizes + drawn + power * own for power in _POWERS])
        sizes = jax.vmap(lambda row: effective_size(normalised(row)))(terms)
        chosen = terms[jnp.cumprod(sizes >= _LEAST_SHARE * sizes[0], dtype=np.int32).sum() - 1]
        mean = (payoffs * exp(drawn)).sum()
        variance = jnp.maximum(exp(log_sum_exp(terms[-1])) - mean**2, 0)
        return cls(log_weights, chosen, drawn - log_weights, mean, variance)

    def loss(self, log_weights: Array) -> Float[Array, ""]:
        """The second term has a mean of 0 for any drift, and cancels much of the first one's noise."""
        change = log_weights - self.log_weights
        has_hits = self.terms.max() > -np.inf
        terms = jnp.where(has_hits, self.terms, 0)
        return jnp.where(has_hits, log_sum_exp(terms + change) + log_sum_exp(self.chances - change), 0)
