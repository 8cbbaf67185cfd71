"""`price`: a model and a payoff, joined into one fold over Gaussian noise."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.api.autodiff.rule import refusal
from jaxmc.api.driver import DEFAULT_METHOD, Simulation, run_problem
from jaxmc.api.early_exercise import simulate_exercise
from jaxmc.api.settings import Settings
from jaxmc.api.step_bias import step_bias
from jaxmc.core import hardware
from jaxmc.core.checks import as_flag, enforce, refuse, replaced
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import in_working_precision
from jaxmc.core.guard import refuse_derivatives, with_orders
from jaxmc.core.jax_internals import enable_x64, is_x64_enabled
from jaxmc.core.programs import stage
from jaxmc.core.results.estimate import Estimate
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import is_traced, to_device
from jaxmc.exercise.contracts import has_rights
from jaxmc.exercise.problem import ExercisePricing
from jaxmc.finance.lists.pricing import ListPricing
from jaxmc.finance.models.base import Model
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.pricing import Pricing
from jaxmc.sampling.base import Method

T = TypeVar("T")

_COUNTS = "a path's number of jumps changes in steps as this number moves. Differentiate `price` instead."
_KINKS = "path by path, it misses any kink in the payoff or the model. Take jax.hessian of `price` instead."


def price(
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
    bias: bool = False,
) -> Estimate:
    """Estimate the value at time 0 of `payoff` under `model`.

    Args:
        model: the dynamics, such as `BlackScholes`.
        payoff: the contract, such as `European`. A list of them is priced on one set of paths, and the result has an
            entry for each.
        key: a JAX key. The same key gives the same paths.
        samples: the number of paths, or with a tolerance the cap on it. With no tolerance, the default answers
            in about a second.
        method: how to sample. The default learns a proposal from a small pilot.
        rtol: sample until the 95% half-width is at most this share of the value.
        atol: sample until the 95% half-width is at most this. With both, meeting either is enough.
        steps: by default the value is that in continuous time, and its error covers the time step. Given a number,
            it is that of the model's scheme on so many equal steps and the payoff's dates, and the error leaves out
            their bias. A model with exact transitions ignores it.
        mesh: devices to spread the paths over.
        progress: show a progress bar. It has no effect under `jit` or `vmap`.
        throw: if false, a bad traced input or a non-finite payoff gives NaN and a status instead of raising.
        chunk_size: paths to simulate at a time, a power of two. It changes speed and memory, not the result.
        bias: also estimate the bias of the given `steps`, as `result.bias`. It takes about twice the time.

    Raises:
        ValueError: for bad input or a non-finite payoff. Under `jit`, JAX may wrap it in a `JaxRuntimeError`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes(spot=[50.0] * 40, vol=0.2, rate=0.05, correlation=0.2)
        >>> payoff = mc.European(strike=50.0, maturity=1.0, on=mc.Basket())
        >>> result = mc.price(model, payoff, key=jax.random.key(0), rtol=1e-3)
        >>> f"{result.value:.1f} {result.status}"
        '3.3 ok'
        >>> trades = [mc.European(100.0, 0.5), mc.Asian(100.0, 1.0, 12), mc.Digital(110.0, 2.0)]
        >>> results = mc.price(mc.BlackScholes(100.0, 0.2), trades, key=jax.random.key(0), samples=2**16)
        >>> [f"{value:.1f}" for value in results.value], results.covariance.shape
        (['5.6', '4.9', '0.3'], (3, 3))
    """
    settings, bias = Settings(samples, rtol, atol, mesh, progress, throw, chunk_size), as_flag("bias", bias)

    def finished(simulation: Simulation) -> Estimate:
        result = replaced(simulation.result, bias=step_bias(simulation) if bias else None)
        return simulation._replace(result=result).differentiable()

    return priced(model, payoff, steps, method, key, settings, finished)


def priced(
    model: Model,
    payoff: Payoff | Sequence[Payoff],
    steps: int | None,
    method: Method,
    key: Array,
    settings: Settings,
    finish: Callable[[Simulation], T],
) -> T:
    """Simulate, report any fault, and `finish`.

    A weighted payoff may be in float32's range where the payoff itself is not, as for a call on a very volatile asset.
    So an eager call that finds no finite value in float32 tries float64, and gives its result in float32.
    """
    with hardware.running_on(settings.mesh):
        if has_rights(payoff):
            simulation = simulate_exercise(model, payoff, steps, method, key, settings)
        else:
            simulation = run_problem(problem_of(model, payoff, steps), method, key, settings)
        if _may_fit_float64(simulation):
            with enable_x64(True):
                wide = priced(model, payoff, steps, method, key, settings, finish)
                return jax.tree.map(lambda x: x.astype(np.float32) if eqx.is_inexact_array(x) else x, wide)
        result = replaced(simulation.result, _fixed_steps=simulation.problem.fixed_steps)
        return finish(simulation._replace(result=result).reported(settings.throw))


def problem_of(model: Model, payoff: Any, steps: int | None) -> Any:
    """Early exercise has no rule yet, so its problem is good only for its shape and its checks."""
    if isinstance(payoff, list | tuple):
        for index, member in enumerate(payoff):
            if has_rights(member):
                raise ArgumentError(
                    f"payoff[{index}]", "must not have early exercise in a list", advice="Price it alone"
                )
        return ListPricing(model, payoff, steps)
    return ExercisePricing(model, payoff, steps) if has_rights(payoff) else Pricing(model, payoff, steps)


def _may_fit_float64(simulation: Simulation) -> bool:
    status = simulation.verdict.status
    can_widen = (
        not is_x64_enabled()
        and hardware.platform() != "tpu"
        and not is_traced((status, simulation.problem, simulation.method))
    )
    return can_widen and bool(np.any(status == Status.NON_FINITE)) and simulation.problem.may_overflow


class PayoffFunction(eqx.Module):
    """A discounted payoff as a function of its `dim` normals."""

    integrand: Paths
    obstacle: str | None = eqx.field(static=True)
    """To a derivative in the numbers of the model or the payoff."""

    @property
    def dim(self) -> int:
        return self.integrand.dim

    def __call__(self, normals: Float[Array, " dim"]) -> Float[Array, "*strikes"]:
        if np.shape(normals) != (self.dim,):
            refuse("normals", f"of shape ({self.dim},)", np.shape(normals))
        paths, first = self.integrand, self.obstacle and str(refusal(1, self.obstacle))
        value = _on_one_path(paths, jnp.asarray(normals))
        value = refuse_derivatives(value, paths.expected_jumps, str(refusal(1, _COUNTS)))
        return with_orders(value, paths, (first, str(refusal(2, _KINKS))))


@stage
def _on_one_path(paths: Paths, normals: Float[Array, " dim"]) -> Array:
    return paths(normals[:, None])[..., 0]


def as_function(model: Model, payoff: Payoff, *, steps: int | None = None) -> PayoffFunction:
    """The f for which the price is E f(G), to pass to `variance_gradient`, `check_gradients` or a `Family`.

    Its `dim` is the length of G, which holds the normals of the first time step, then those of the second, and so on.
    It is the model's scheme on one grid, by default of the model's `default_steps`, and is not extrapolated.

    Derivatives in G are those of the function as it is. One in the model's or the payoff's numbers raises `ValueError`
    if its mean would not be the derivative of the price: where f may jump, and at the second order.

    Example:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> f = mc.as_function(mc.BlackScholes(100.0, 0.2), mc.Asian(90.0, 1.0, 4))
        >>> f.dim, round(float(f(jnp.zeros(4))), 1)
        (4, 8.8)
    """
    problem = Pricing(model, payoff, steps)
    enforce(problem.checks())
    return PayoffFunction(to_device(in_working_precision(problem).integrand(0)), problem.obstacle_to_paths)
