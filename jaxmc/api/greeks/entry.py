"""`greeks`: a price, and then a second pass over its paths that differentiates them."""

from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.api.autodiff import mean_sums, refuse_derivatives
from jaxmc.api.driver import DEFAULT_METHOD, Run, run, to_device
from jaxmc.api.greeks.bumps import Widths, extrapolated
from jaxmc.api.greeks.result import Greeks
from jaxmc.api.greeks.sums import Derivatives, Dynamics, SumDerivatives
from jaxmc.api.settings import Settings
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, is_traced, jit_if_traced, without_gradient
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.numerics import safe_ratio
from jaxmc.core.results.estimate import Estimate, Figure
from jaxmc.core.results.status import Status, warn_of
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.verdict.accuracy import Prior
from jaxmc.finance.models.base import Model
from jaxmc.finance.models.custom import Adapted, CustomModel
from jaxmc.finance.paths import Paths, Pricing
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.payoffs.custom import CustomPayoff
from jaxmc.sampling.base import Method
from jaxmc.sampling.methods.custom import CustomMethod

_SAMPLE = np.uint32(4)
# A path's derivative jumps at a payoff's kink, which stratified points may cross alike in every replicate. So an
# error is at least that of a few paths.
_UNSEEN_PATHS = 4


def greeks(
    model: Model | CustomModel,
    payoff: Payoff | CustomPayoff,
    *,
    key: Array,
    samples: int | None = None,
    method: Method | CustomMethod = DEFAULT_METHOD,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    steps: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
    chunk_size: int | None = None,
) -> Greeks:
    """Estimate the price, delta, gamma, vega, rho and the derivative in every number of the model.

    The arguments are those of `price`. A tolerance applies to the price, and the Greeks use the same paths.

    Paths are differentiated with the learned proposal held fixed. Gamma is a difference of deltas, and a payoff that
    jumps is smoothed; both are taken at three widths and extrapolated to none, and the error covers the bias left.

    Raises:
        ValueError: as `price` does; and for a model whose own functions may jump.

    Example:
        >>> import jax, jaxmc as mc
        >>> risks = mc.greeks(mc.BlackScholes(100.0, 0.2, 0.05), mc.Digital(110.0, 1.0), key=jax.random.key(0))
        >>> f"{risks.delta.value:.4f} {risks.sensitivities.dividend:.2f}"
        '0.0180 -1.80'
    """
    problem = Pricing(model, payoff, steps)
    if problem.model.obstacle_to_derivatives:
        raise ValueError(f"`model` has no Greeks that can be trusted: {problem.obstacle_to_derivatives}")
    inputs = run(problem, method, key, Settings(samples, rtol, atol, mesh, progress, throw, chunk_size))
    done: Run = without_gradient(inputs)

    draws = done.draws.part(1, REPLICATES)
    job = _job(done.job, draws)
    means: Derivatives = mean_sums(job, draws, done.runner)
    first = _pulled_back(done.job.integrand, means.first)
    result = _greeks(done.result, first, means.second, job.widths, done.prior, draws)
    values, stderrs = (_unbound(model, tree) for tree in (result.sensitivities, result.sensitivity_stderrs))
    result = to_device(replaced(result, sensitivities=values, sensitivity_stderrs=stderrs))
    if not is_traced(result) and result.status != result.price.status:
        warn_of(result.status)
    return refuse_derivatives(result, inputs.integrand)


def _nudged(paths: Paths, model: Model, vol: Array, rate: Array) -> Dynamics:
    return Dynamics.of(paths, model.nudged(vol, rate).for_derivatives())


@jax.jit
def _job(priced: Summarise, draws: Count) -> SumDerivatives:
    paths: Any = priced.integrand
    widths = Widths.of(paths, priced.sampler, priced.stream.fork(_SAMPLE), draws)
    paths = _nudged(paths, paths.model, *paths.model.nudges).into(paths.for_derivatives())
    return SumDerivatives(paths, priced.sampler, priced.stream, priced.chunk, widths)


@jax.jit
def _pulled_back(paths: Paths, gradients: Dynamics) -> tuple[Any, Array, Array]:
    """From derivatives in the dynamics to those in the model's own numbers, vega and rho."""

    def dynamics(*inputs: Any) -> Dynamics:
        return eqx.filter(_nudged(paths, *inputs), eqx.is_inexact_array)

    _, pull_back = eqx.filter_vjp(dynamics, paths.model, *paths.model.nudges)
    return jax.vmap(jax.vmap(pull_back))(gradients)


@jit_if_traced
def _greeks(price: Estimate, first: Any, second: Array, widths: Widths, prior: Prior, draws: Count) -> Greeks:
    xp = array_library(price, first, second, widths, prior, draws)
    floor = np.finfo(price.value.dtype).eps * 2 * prior.roundings + _UNSEEN_PATHS / draws.to_float()

    def figure(shares: Float[Array, "replicates widths ..."], scale: Any = 0.0) -> Figure:
        estimates, bias = extrapolated(shares * REPLICATES, widths.size)
        value = estimates.mean(axis=0)
        noise = estimates.std(axis=0, ddof=1) / REPLICATES**0.5
        stderr = xp.hypot(xp.hypot(noise, bias), floor * xp.maximum(xp.abs(value), scale))
        # What the price knows of its own paths holds for theirs too.
        return Figure(value + 0 * price.value, xp.where(xp.isfinite(price.stderr), stderr, price.stderr))

    figures, vega, rho = jax.tree.map(figure, first)
    delta: Figure = figures.spot
    gamma = figure(second, safe_ratio(xp.abs(delta.value).ravel(), widths.bumps))
    values, stderrs = (jax.tree.map(attrgetter(part), figures, is_leaf=_is_figure) for part in ("value", "stderr"))
    gamma = jax.tree.map(lambda x: x.reshape(delta.value.shape), gamma)
    found = jax.tree.leaves((delta, gamma, vega, rho), is_leaf=_is_figure)
    finite = xp.stack([xp.isfinite(figure.value).all() for figure in found]).all()
    status = xp.where(finite | xp.isnan(price.value), price._status, int(Status.NON_FINITE))
    return Greeks(
        price=price,
        delta=delta,
        gamma=gamma,
        vega=vega,
        rho=rho,
        sensitivities=values,
        sensitivity_stderrs=stderrs,
        _status=status,
    )


def _is_figure(node: Any) -> bool:
    return isinstance(node, Figure)


def _unbound(model: Any, tree: Any) -> Any:
    """A tree shaped like the model that ran, in the shape of the one that was given."""

    def restored(given: Any, found: Any) -> Any:
        if not isinstance(given, UserFunction):
            return found
        assert isinstance(found, Program)
        return replaced(given, parameters=found.arrays[len(found.arrays) - len(given.parameters) :])

    tree = tree.given if isinstance(tree, Adapted) else tree
    return jax.tree.map(restored, model, tree, is_leaf=lambda node: isinstance(node, UserFunction))
