"""`greeks`: a price, and then a second pass over its paths that differentiates them."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.api.driver import DEFAULT_METHOD, Simulation, to_device
from jaxmc.api.greeks.bumps import BumpSizes
from jaxmc.api.greeks.differences import REACH, Differences, takes_differences
from jaxmc.api.greeks.result import Greeks
from jaxmc.api.greeks.sums import Derivatives, ModelNumbers, SumDerivatives
from jaxmc.api.greeks.verdict import StepWeights, judge_greeks
from jaxmc.api.multilevel import neighbour_of
from jaxmc.api.price import priced, problem_of
from jaxmc.api.settings import Settings
from jaxmc.core import guard
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.numerics import working_dtype
from jaxmc.core.results.status import warn_of
from jaxmc.core.tracing import is_traced, to_host, without_gradient
from jaxmc.engine.defensive import defensive_means
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.levels import Regridded
from jaxmc.engine.random import Label
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.finance.models.base import Dynamics, Interval, Model
from jaxmc.finance.models.custom import PerPathDynamics
from jaxmc.finance.models.equity import cash_dividends_of
from jaxmc.finance.models.traits import Differentiable
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.payoffs.traits import smoothing
from jaxmc.sampling.base import Method
from jaxmc.sampling.proposals.auto import AutoProposal

_UNDERIVABLE = (
    "Autodiff cannot pass through `greeks`. Differentiate `price`, or take a central difference of Greeks with the "
    "same key on both sides."
)


def greeks(
    model: Model,
    payoff: Payoff,
    *,
    key: Array,
    samples: int | None = None,
    method: Method = DEFAULT_METHOD,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    steps: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
    chunk_size: int | None = None,
) -> Greeks:
    """Estimate the price, delta, gamma, vega, rho, theta and the derivative in every number of the model.

    The arguments are those of `price`. A tolerance applies to the price, and the Greeks use the same paths.

    Paths are differentiated with the learned proposal held fixed, and a contract with levels in its continuous form.
    Gamma is a difference of deltas, and any jump that remains is smoothed; both are taken at three widths and
    extrapolated to none, and the error covers the bias left.

    Raises:
        ValueError: as `price` does; and for a model whose own functions may jump.

    Example:
        >>> import jax, jaxmc as mc
        >>> risks = mc.greeks(mc.BlackScholes(100.0, 0.2, 0.05), mc.Digital(110.0, 1.0), key=jax.random.key(0))
        >>> f"{risks.delta.value:.4f} {risks.sensitivities.dividend:.2f}"
        '0.0180 -1.80'
    """
    problem = problem_of(model, payoff, steps)
    if problem.outputs:
        found, advice = f"got {problem.outputs[0]}", "For a strip, use jax.jacfwd of `price`, or jax.vmap of `greeks`"
        raise ArgumentError("strike", "must be one number in `greeks`", found, advice)
    if problem.model_discontinuity:
        raise ArgumentError("model", f"has no Greeks that can be trusted: {problem.obstacle_to_paths}")
    settings = Settings(samples, rtol, atol, mesh, progress, throw, chunk_size)
    return priced(model, payoff, steps, method, key, settings, functools.partial(differentiated, model))


def suits_continuous_form(simulation: Simulation) -> Any:
    """Whether the payoff has one that can be differentiated under this model. It may be traced."""
    return simulation.problem.continuous_payoff is not None and simulation.job.integrand.has_wide_shocks  # pyright: ignore[reportAttributeAccessIssue]


def differentiated(model: Model, simulation: Simulation, is_continuous: Any = None) -> Greeks:
    """A caller that says which form to take is spared compiling the other."""
    done: Simulation = without_gradient(simulation)
    draws, rate = done.verdict.draws.part(1, REPLICATES), to_host(_short_rate(done.problem.model))

    def greeks_by(is_continuous: bool) -> Greeks:
        def derivatives(job: Summarise) -> tuple[Any, Array]:
            means: Derivatives = defensive_means(_job(job, widths, is_continuous), draws, done.runner)
            return _pulled_back(job.integrand, means.first, means.differences), means.second

        widths = _widths(done.job, draws, is_continuous)
        levels, steps = [derivatives(done.job)], None
        if (neighbour := neighbour_of(done.problem, done.job)) is not None:
            levels.append(derivatives(neighbour.job))
            steps = StepWeights(neighbour.factor, done.problem.ladder.weight, done.verdict.leftover)
        doubtful = None if done.doubtful is None else derivatives(done.doubtful)
        return judge_greeks(done.result, levels, doubtful, steps, widths, done.error_model, draws, rate)

    is_continuous = suits_continuous_form(done) if is_continuous is None else is_continuous
    if is_traced(is_continuous):
        result = lax.cond(is_continuous, lambda: greeks_by(True), lambda: greeks_by(False))
    else:
        result = greeks_by(bool(is_continuous))
    values, stderrs = (_unbound(model, tree) for tree in (result.sensitivities, result.sensitivity_stderrs))
    result = to_device(replaced(result, sensitivities=values, sensitivity_stderrs=stderrs))
    if not is_traced(result) and result.status != result.price.status:
        warn_of(result.status)
    return guard.refuse_derivatives(result, (simulation.problem, simulation.method), _UNDERIVABLE)


def _bumped(paths: Paths, model: Differentiable, vol: Array, rate: Array, elapsed: Array) -> ModelNumbers:
    return ModelNumbers.of(paths, model.bumped(vol, rate).for_derivatives(), elapsed)


def _unmoved(model: Differentiable) -> tuple[Any, ...]:
    """The arguments of `_bumped` at which it is differentiated."""
    return model, *model.zero_bumps, jnp.zeros((), working_dtype())


@jax.jit
def _short_rate(model: Dynamics) -> Array:
    """At which the discount falls merely because today is later. It is 0 if each path integrates a rate of its own."""
    today = Interval.empty()
    slope = jax.grad(lambda time: model.market(model.start(1), today._replace(end=time)).discount.sum())(today.end)
    return -jnp.nan_to_num(slope, posinf=0, neginf=0)


@functools.partial(jax.jit, static_argnums=2)
def _widths(priced: Summarise, draws: Count, is_continuous: bool) -> BumpSizes:
    paths: Any = priced.integrand
    may_jump = smoothing((paths.continuous() if is_continuous else paths).payoff).discontinuity is not None
    return BumpSizes.of(
        paths,
        may_jump,
        REACH if takes_differences(paths) else 1,
        priced.sampler,
        priced.stream.fork(Label.BUMP_SIZES),
        draws,
    )


@functools.partial(jax.jit, static_argnums=2)
def _job(priced: Summarise, widths: BumpSizes, is_continuous: bool) -> SumDerivatives:
    given: Any = priced.integrand
    paths, proposal = given, priced.sampler.proposal if isinstance(priced.sampler, Regridded) else priced.sampler
    if isinstance(proposal, AutoProposal) and proposal.recast is not None:
        paths = paths.rearranged()
    paths = (paths.continuous() if is_continuous else paths).for_derivatives()
    paths = _bumped(paths, *_unmoved(given.model)).into(paths)
    return SumDerivatives(paths, priced.sampler, priced.stream, priced.chunk, widths)


@jax.jit
def _pulled_back(paths: Any, gradients: ModelNumbers, differences: Differences | None) -> tuple[Any, ...]:
    """From derivatives in the dynamics to those in the model's own numbers, vega, rho and time."""

    def dynamics(*inputs: Any) -> ModelNumbers:
        return eqx.filter(_bumped(paths, *inputs), eqx.is_inexact_array)

    _, pull_back = eqx.filter_vjp(dynamics, *_unmoved(paths.model))
    # A coefficient such as √t has no slope at time 0, where it bears on a single step.
    starts = jnp.nan_to_num(gradients.intervals.start, posinf=0, neginf=0)
    gradients = gradients._replace(intervals=gradients.intervals._replace(start=starts))
    in_model, vega, rho, theta = jax.vmap(jax.vmap(pull_back))(gradients)
    if differences is not None:
        in_model, vega = _with_differences(in_model, vega, differences)
    return _unknown_in_dates(paths.model, in_model), vega, rho, theta


def _with_differences(in_model: Any, vega: Any, differences: Differences) -> tuple[Any, Any]:
    in_model = eqx.tree_at(lambda model: model.spot, in_model, differences.delta.reshape(in_model.spot.shape))
    if differences.vega is None:
        return in_model, vega
    found = differences.vega.reshape(vega.shape)
    vega = jnp.where(jnp.isnan(found), vega, found)
    # A flat volatility is itself the number that vega is taken in.
    return replaced(in_model, vol=vega) if eqx.is_array(getattr(in_model, "vol", None)) else in_model, vega


def _unknown_in_dates(model: Dynamics, derivatives: Any) -> Any:
    """The grid is held fixed, so a derivative in a number that sets one of its times is NaN and not 0."""
    if (cash := cash_dividends_of(derivatives)) is not None:
        return replaced(derivatives, cash_dividends=replaced(cash, times=cash.times * np.nan))
    if not isinstance(model, PerPathDynamics) or not model.mandatory_times():
        return derivatives
    moves = eqx.filter_grad(lambda model: sum(jnp.sum(times) for times in model.mandatory_times()))(model)
    return jax.tree.map(lambda move, rows: jnp.where((move != 0)[None, None], np.nan, rows), moves, derivatives)


def _unbound(model: Any, tree: Any) -> Any:
    """A tree shaped like the model that ran, in the shape of the one that was given."""

    def restored(given: Any, found: Any) -> Any:
        if not isinstance(given, UserFunction):
            return found
        assert isinstance(found, Program)
        return replaced(given, parameters=found.arrays[len(found.arrays) - len(given.parameters) :])

    if isinstance(tree, PerPathDynamics):
        return tree.given
    # The model that ran may be of a subclass, or have other settings, for the sake of a better scheme.
    dynamic = (field.name for field in dataclasses.fields(tree) if not field.metadata.get("static"))
    tree = replaced(model, **{name: getattr(tree, name) for name in dynamic})
    return jax.tree.map(restored, model, tree, is_leaf=lambda node: isinstance(node, UserFunction))
