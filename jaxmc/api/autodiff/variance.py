"""The derivatives of a variance in the numbers θ of its proposal.

The variance is v(θ) = E[f² w_θ] less a constant. With draws y = f w from the present θ, held where they are,

    v(θ′) = E[y² exp Δ],    Δ = log w_θ′ − log w_θ

whose gradient is the estimator U² of Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures". It never
differentiates f. The mean of exp(−Δ) is 1 for every θ′, so value² × exp(−Δ) is added as a control. That leaves the
gradient (y² − value²) ∇log w, whose noise vanishes with the variance itself.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxmc.api.autodiff.rule import Differentiated, refusal
from jaxmc.core import guard
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.engine.jobs import Job, Sums
from jaxmc.engine.partials import Positions, coordinates, partials
from jaxmc.sampling.base import Trainable


class RelativeVariance(Differentiated):
    """The variance over its present size. Its `figure` is 1, and a rare event's squares stay in range."""

    value: Float[Array, "*outputs"]
    stderr: Float[Array, "*outputs"]

    def derivative(self, inputs: Trainable, orders: tuple[Positions, ...]) -> Array:
        if (obstacle := inputs.obstacle_to_training(len(orders), self.job.integrand.dim)) is not None:
            raise refusal(len(orders), obstacle)
        unit = safe_ratio(1, self.stderr * jnp.sqrt(self.draws.to_float()))
        job = _SumSquares(**vars(self.job), method=inputs, orders=orders, unit=unit, mean=self.value)
        found = self.runner.quietly().run(job, self.draws).over(self.draws.to_float())
        # With no hit the error is infinite, and nothing is known of its slope.
        return jnp.where(jnp.isinf(self.stderr)[..., *(None for _ in orders)], np.nan, found)


class _SumSquares(Job):
    method: Trainable
    orders: tuple[Positions, ...] = eqx.field(static=True)
    unit: Float[Array, "*outputs"]
    mean: Float[Array, "*outputs"]

    def empty(self) -> Sums:
        sizes = [coordinates(self.method, positions) for positions in self.orders]
        return Sums.of(jnp.zeros((*self.integrand.outputs, *sizes), working_dtype()))

    def tally(self, first: Count, size: UInt32[Array, ""]) -> Sums:
        def total(method: Trainable) -> Array:
            draws, log_weights = method.reweighed(self.integrand, self.stream, first, self.chunk)  # pyright: ignore[reportArgumentType]
            squares = (lax.stop_gradient(draws.values) * self.unit[..., None]) ** 2
            change = jnp.broadcast_to(log_weights - lax.stop_gradient(log_weights), squares.shape)
            terms = squares * exp(change) + (self.mean * self.unit)[..., None] ** 2 * exp(-change)
            is_wanted = jnp.broadcast_to(jnp.arange(self.chunk, dtype=size.dtype) < size, terms.shape)
            return jnp.where(is_wanted, terms, 0).sum(axis=-1)

        return Sums.of(partials(total, self.method, self.orders))


def untrainable(figure: Array, method: Any, problem: Any) -> Array:
    reason = (
        "this method's variance has no derivative in its numbers. Shift, Drift and a CustomMethod without stages have "
        "one, except under early exercise. Otherwise take a central difference, with the same key on both sides."
    )
    return guard.refuse_if_used(figure, method, problem, str(refusal(1, reason)))


def held_fixed(correlation: Array, method: Any) -> Array:
    reason = "a covariance has none in the proposal's numbers. Differentiate the `variance` of a combination instead."
    return guard.refuse_if_used(correlation, method, method, str(refusal(1, reason)))
