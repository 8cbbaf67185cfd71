"""`greeks`: a price, and then a second pass over its paths that differentiates them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.api.driver import DEFAULT_METHOD, Simulation
from jaxmc.api.greeks.bumps import BumpSizes, final_sample
from jaxmc.api.greeks.differences import REACH, takes_differences
from jaxmc.api.greeks.result import Greeks
from jaxmc.api.greeks.sweep import GreeksSweep
from jaxmc.api.greeks.verdict import StepWeights, judge_greeks
from jaxmc.api.multilevel import neighbour_of, padded_steps_of_levels
from jaxmc.api.price import priced, problem_of
from jaxmc.api.settings import Settings
from jaxmc.core import guard
from jaxmc.core.checks import replaced
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.numerics import take_rows, working_dtype
from jaxmc.core.programs import host_stage
from jaxmc.core.results.reporting import report
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import is_traced, to_device, to_host, without_gradient
from jaxmc.engine.random import Label
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.finance.interval import Interval
from jaxmc.finance.lists.members import Stack, in_order, stacks_of
from jaxmc.finance.lists.pricing import ListPricing
from jaxmc.finance.models.base import Dynamics, Model
from jaxmc.finance.models.custom import PerPathDynamics
from jaxmc.finance.payoffs.base import CashFlows, Payoff
from jaxmc.finance.payoffs.traits import smoothing
from jaxmc.finance.scheme import Scheme
from jaxmc.sampling.base import Method

_UNDERIVABLE = (
    "Autodiff cannot pass through `greeks`. Differentiate `price`, or take a central difference of Greeks with the "
    "same key on both sides."
)


def greeks(
    model: Model,
    payoff: Payoff | Sequence[Payoff],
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

    The arguments are those of `price`. A tolerance applies to the price, and the Greeks use the same paths. For a
    list of payoffs, every figure and sensitivity has a first axis with an entry for each.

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
    if problem.outputs and not isinstance(problem, ListPricing):
        advice = "For a strip, list a contract for each strike, or use jax.jacfwd of `price`"
        raise ArgumentError("strike", "must be one number in `greeks`", f"got {problem.outputs[0]}", advice)
    if problem.model.discontinuity:
        raise ArgumentError("model", f"has no Greeks that can be trusted: {problem.obstacle_to_paths}")
    settings = Settings(samples, rtol, atol, mesh, progress, throw, chunk_size)
    return priced(model, payoff, steps, method, key, settings, functools.partial(differentiated, model))


def suits_continuous_form(simulation: Simulation) -> Any:
    """Whether the payoff has one that can be differentiated under this model. It may be traced."""
    paths: Any = simulation.job.integrand
    return simulation.problem.continuous_payoff is not None and paths.has_wide_shocks()


def differentiated(model: Model, simulation: Simulation, is_continuous: Any = None) -> Greeks:
    """A caller that says which form to take is spared compiling the other."""
    done: Simulation = without_gradient(simulation)
    result = _of_each(done) if isinstance(done.problem, ListPricing) else _of_one(done, is_continuous)
    values, stderrs = (shaped_like(model, tree) for tree in (result.sensitivities, result.sensitivity_stderrs))
    result = to_device(replaced(result, sensitivities=values, sensitivity_stderrs=stderrs))
    if not is_traced(result):
        own: Any = np.where(result._status == result.price._status, int(Status.OK), result._status)
        report((), own, [], False)  # The price has given its own warnings.
    return guard.refuse_derivatives(result, (simulation.problem, simulation.method), _UNDERIVABLE)


def _of_each(done: Simulation) -> Greeks:
    """Each contract of a list has a sweep of its own, on the grid and the random numbers of all."""
    problem, price = done.problem, done.result
    columns = price.value, price.stderr, price._status, done.error_model.roundings, done.verdict.leftover
    columns = [column + np.zeros(problem.outputs, column.dtype) for column in to_host(columns)]

    def of_member(case: tuple[CashFlows, list[Array]]) -> Greeks:
        member, (value, stderr, status, roundings, leftover) = problem.member(case[0]), case[1]
        alone = done._replace(
            result=replaced(price, value=value, stderr=stderr, _status=status),
            problem=member,
            job=replaced(done.job, integrand=member.integrand(0)),
            error_model=done.error_model._replace(roundings=roundings),
            verdict=done.verdict._replace(leftover=leftover),
        )
        return replaced(_of_one(alone), price=None)

    if is_traced(done):
        stacks = [
            Stack(places, lax.map(of_member, (own, take_rows(columns, places)))) for places, own in problem.stacks
        ]
    else:
        stacks = stacks_of([of_member((own, take_rows(columns, place))) for place, own in enumerate(problem.payoffs)])
    return replaced(in_order(stacks), price=price)


def _of_one(done: Simulation, is_continuous: Any = None) -> Greeks:
    priced: Any = done.job.integrand
    draws, rate = done.verdict.draws.part(1, REPLICATES), _short_rate(priced.model, priced.scheme)
    neighbour = neighbour_of(done.problem, done.job)
    final = final_sample(priced, done.job.stream.fork(Label.BUMP_SIZES), done.runner)

    def greeks_by(is_continuous: bool) -> Greeks:
        form = priced.continuous() if is_continuous else priced
        may_jump, reach = smoothing(form.payoff).discontinuity is not None, REACH if takes_differences(form) else 1.0
        widths = BumpSizes.of(priced, final, may_jump, reach, done.job.sampler.is_stratified, draws)
        sweep = GreeksSweep(
            done.result, is_continuous, widths, padded_steps_of_levels(done.job, neighbour), draws, done.runner
        )
        levels, steps = [sweep.derivatives(done.job)], None
        if neighbour is not None:
            levels.append(sweep.derivatives(neighbour.job))
            steps = StepWeights(neighbour.factor, done.problem.ladder.weight, done.verdict.leftover)
        perturbed = None if done.perturbed is None else sweep.derivatives(done.perturbed)
        return judge_greeks(done.result, levels, perturbed, steps, widths, done.error_model, draws, rate)

    is_continuous = suits_continuous_form(done) if is_continuous is None else is_continuous
    if is_traced(is_continuous):
        return lax.cond(is_continuous, lambda: greeks_by(True), lambda: greeks_by(False))
    return greeks_by(bool(is_continuous))


@host_stage
def _short_rate(model: Dynamics, scheme: Scheme) -> Array:
    """At which the discount falls merely because today is later. It is 0 if each path integrates a rate of its own."""

    def discount(time: Array) -> Array:
        return scheme.market(scheme.start(1), Interval.at(time, model.discount(time[None])[0])).discount.sum()

    return -jnp.nan_to_num(jax.grad(discount)(jnp.zeros((), working_dtype())), posinf=0, neginf=0)


def shaped_like(model: Any, tree: Any) -> Any:
    """A tree shaped like the model that ran, in the shape of the one that was given."""

    def restored(given: Any, found: Any) -> Any:
        if not isinstance(given, UserFunction):
            return found
        assert isinstance(found, Program)
        return replaced(given, parameters=found.arrays[len(found.arrays) - len(given.parameters) :])

    if isinstance(tree, PerPathDynamics):
        return tree.given
    return jax.tree.map(restored, model, tree.as_given(), is_leaf=lambda node: isinstance(node, UserFunction))
