"""`simulate`: a model's paths, as arrays."""

import functools
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.api.autodiff.rule import refusal
from jaxmc.api.driver import learns_nothing
from jaxmc.api.settings import Settings
from jaxmc.core import guard
from jaxmc.core.checks import Numbers, as_count, as_numbers, enforce, refuse, require_instance
from jaxmc.core.count import Count
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions.program import in_working_precision
from jaxmc.core.integrand import MAX_DIM
from jaxmc.core.programs import Pipeline, host_stage, stage
from jaxmc.core.results.reporting import admit
from jaxmc.core.tracing import is_traced, to_device, to_host, without_gradient
from jaxmc.engine.random.stream import Stream, key_words
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Sampler
from jaxmc.finance.grid import Dates
from jaxmc.finance.lists.members import Envelope, MemberPricing
from jaxmc.finance.lists.pricing import ListPricing
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import Model
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.models.merton import Merton
from jaxmc.finance.paths import Paths
from jaxmc.finance.pricing import Pricing
from jaxmc.finance.recording import markets_at
from jaxmc.sampling.base import Budget, Learner, Method, Streams
from jaxmc.sampling.proposals.sobol import Sobol

# The paths are the result, so they must fit in memory: this is 8 GB in float32.
_MOST_NUMBERS = 1 << 31
_SOBOL = Sobol()

_INSTEAD = "Differentiate `price` instead."
_DIFFERENCE = "Take a central difference instead, with the same key on both sides."
_COUNTS = f"a path's number of jumps changes in steps as the jump rate or a time moves. {_INSTEAD}"
_KINKS = f"this model's steps may have kinks, which it misses path by path. {_INSTEAD}"
_OF_METHOD = "`simulate` has none in the numbers of its method. Differentiate the `variance` of a price instead."


class SimulatedPaths(eqx.Module):
    """The paths of a model. The mean of `weights * discounts[:, k] * f(spots)` is the price of f, paid at time k.

    Attributes:
        spots: of each asset. Those of a short-rate model are the rate.
        factors: the rest of the state, such as Heston's variance. A `CustomModel` shows all its state.
        discounts: the value today of one unit paid at each time.
        weights: the likelihood ratio of each path. They are 1 unless the method samples from another law.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.Heston(100.0, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7)
        >>> paths = mc.simulate(model, [0.5, 1.0], key=jax.random.key(0), samples=1000)
        >>> paths.spots.shape, paths.factors.shape, paths.discounts.shape, paths.weights.shape
        ((1000, 2, 1), (1000, 2, 1), (1000, 2), (1000,))
    """

    spots: Float[Array, "samples times assets"]
    factors: Float[Array, "samples times factors"]
    discounts: Float[Array, "samples times"]
    weights: Float[Array, " samples"]


def simulate(
    model: Model, times: Numbers, *, key: Array, samples: int, method: Method = _SOBOL, steps: int | None = None
) -> SimulatedPaths:
    """Draw paths of `model` under the pricing measure, and return them at `times`.

    The paths can be differentiated in the model's numbers and in the times, other than a time of 0. A derivative that
    would be wrong on average raises `ValueError`: one that changes a count of jumps, or in a model that may jump.

    Args:
        model: the dynamics, such as `Heston`.
        times: in years, strictly increasing. The first may be 0.
        key: a JAX key. The same key gives the same paths, and more `samples` add to them.
        samples: the exact number of paths. Sobol points are most even at a power of two.
        method: one that learns nothing from a payoff, such as `Sobol`, `Crude`, `Shift` or a result's `proposal`.
        steps: equal steps up to the last time, which the times then join. The default is the model's `default_steps`.
            Their bias is not removed. A model with exact transitions ignores it.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes(100.0, 0.2, 0.05)
        >>> paths = mc.simulate(model, [0.0, 0.5, 1.0], key=jax.random.key(0), samples=2**14)
        >>> [f"{mean:.1f}" for mean in (paths.discounts * paths.spots[..., 0]).mean(axis=0)]
        ['100.0', '100.0', '100.0']
    """
    samples, dates = as_count("samples", samples, 1, _MOST_NUMBERS), Dates("times", as_numbers("times", times, 1))
    assert dates.times is not None
    if len(dates) > MAX_DIM:
        refuse("times", f"a list of at most {MAX_DIM:,}", dates.times.shape)
    checks = enforce(dates.checks(dates.times[-1]))
    problem = ListPricing(model, [Envelope(dates.times[-1], dates)], steps)
    learner = _fitted(method, problem.shared)
    words, _ = admit([*checks, *problem.shared.checks(), *learner.checks()], key_words(key), True)
    problem, learner = in_working_precision((problem, learner))
    paths, points = _laid_out(problem.member(problem.payoffs[0]))
    fixed, runner = (
        without_gradient(paths),
        Settings(samples, None, None, None, False, True, None).runner(paths.shape, samples),
    )
    words, _ = admit(learner.checks_against(fixed), words, True)
    streams = Streams.of(words)
    proposal = without_gradient(learner).learn(fixed, streams, runner).proposal
    today = jax.eval_shape(lambda paths: _shown(paths.today), fixed)
    if samples * len(dates) * (each := len(today[0]) + len(today[1]) + 1) > _MOST_NUMBERS:
        found = f"got {samples:,} × {len(dates):,} × {each:,}"
        allowed = f"× times × (assets + factors + 1) must be at most {_MOST_NUMBERS:,}"
        raise ArgumentError("samples", allowed, found, "Simulate in batches, each with its own key")
    found = _drawn(_Chunks(paths, points, proposal.specialised(), streams.main), samples, runner)
    return _guarded(found, problem, paths, learner)


def _fitted(method: Method, problem: Pricing) -> Learner:
    require_instance("method", method, Method, "a method such as jaxmc.Sobol() or jaxmc.Crude()")
    learner = method.as_learner().bound_to(problem.steering_shape)
    if not learns_nothing(learner):
        advice = "Use Sobol, Crude, Shift, or the `proposal` of a price"
        raise ArgumentError("method", "must not need a payoff to learn from", f"got {type(method).__name__}", advice)
    # As for a long run, so that the precision of the noise does not depend on the number of paths.
    return learner.fitted(problem.shape, Budget(_MOST_NUMBERS, False))


@host_stage
def _laid_out(member: MemberPricing) -> tuple[Paths, Array]:
    grid, (dates,) = member.grid(), member.payoff.schedules()
    return member.on(grid), grid.slots(dates, member.envelope.maturity)


def _shown(market: Market) -> tuple[Array, Array, Array]:
    spots = market.spots
    return (
        spots,
        spots[:0] if market.factors is None else market.factors,
        jnp.broadcast_to(market.discount, spots.shape[1:]),
    )


class _Chunks(eqx.Module):
    paths: Paths
    points: Array
    sampler: Sampler
    stream: Stream

    def one(self, size: int, first: Count) -> SimulatedPaths:
        noise, roots = self.sampler.points(without_gradient(self.paths), self.stream, first, size)
        return _by_path(markets_at(self.paths, noise, self.points, _shown), roots, self.sampler.group)

    @stage
    def fused(self, size: int, firsts: Any) -> SimulatedPaths:
        return lax.map(lambda first: self.one(size, Count.of_word(first)), firsts)


@stage
def _by_path(markets: tuple[Array, ...], roots: Array | None, group: int) -> SimulatedPaths:
    """The paths of a draw, such as an antithetic pair, go side by side."""

    def rows(table: Array) -> Array:
        split = table.reshape(*table.shape[:-1], group, table.shape[-1] // group)
        return jnp.moveaxis(split, (-1, -2), (0, 1)).reshape(table.shape[-1], *table.shape[:-1])

    weights = jnp.ones_like(markets[-1][0]) if roots is None else (roots * roots).astype(markets[-1].dtype)
    return SimulatedPaths(*map(rows, (*markets, weights)))


def _drawn(chunks: _Chunks, samples: int, runner: Runner) -> SimulatedPaths:
    group = chunks.sampler.group
    draws = -(-samples // group)
    if is_traced(chunks) or not runner.uses_stages(chunks.paths.shape):
        found = chunks.fused(runner.chunk, np.arange(0, draws, runner.chunk, dtype=np.uint32))
        return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:samples], found)
    size = cast(int, runner.staged_chunk)
    pipeline = Pipeline(functools.partial(to_host(chunks).one, size), Count.of(0))
    parts = [pipeline(Count.of(first)) for first in range(0, draws, size)]
    return to_device(jax.tree.map(lambda *rows: np.concatenate(rows)[:samples], *parts))


def _guarded(found: SimulatedPaths, problem: ListPricing, paths: Paths, method: Learner) -> SimulatedPaths:
    """With the derivatives that would be wrong refused."""
    if not is_traced((problem, method)):
        return found
    model = problem.model
    first = model.discontinuity and str(
        refusal(1, f"{model.discontinuity}, which it misses path by path. {_DIFFERENCE}")
    )
    is_smooth = isinstance(model, BlackScholes | Merton) and model.cash_dividends is None
    messages = first, None if is_smooth else str(refusal(2, _KINKS))
    found = jax.tree.map(lambda leaf: guard.with_orders(leaf, problem, messages), found)
    found = guard.refuse_derivatives(found, paths.expected_jumps, str(refusal(1, _COUNTS)))
    return guard.refuse_derivatives(found, method, str(refusal(1, _OF_METHOD)))
