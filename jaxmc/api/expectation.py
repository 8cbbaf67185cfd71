"""`expectation`: the mean of any function of a Gaussian vector."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.api.driver import DEFAULT_METHOD, estimate
from jaxmc.api.settings import Settings
from jaxmc.core.checks import Check, as_count, as_flag, refuse, replaced
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.functions.jumps import missed_share
from jaxmc.core.functions.rounding import nudged, takes_probabilities
from jaxmc.core.functions.smoothness import Roughness, Variable, roughness
from jaxmc.core.integrand import MAX_DIM, MAX_OUTPUTS, ErrorHints, Integrand
from jaxmc.core.numerics import working_dtype
from jaxmc.core.problem import Problem
from jaxmc.core.results.estimate import Estimate
from jaxmc.core.tracing import is_traced, to_host
from jaxmc.sampling.base import Method

# Probabilities are nudged by these units in the last place. The first shows an event that rounding has made. The second
# carries enough paths across a jump to measure one that rounding has only moved.
_NUDGES = 1, 256
# A smaller share of a derivative may be due to the steps that rounding makes in a continuous function.
_MOST_MISSED = 0.002


def expectation(
    f: Callable[[Float[Array, " dim"]], ArrayLike],
    dim: int,
    *,
    key: Array,
    samples: int | None = None,
    method: Method = DEFAULT_METHOD,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
    chunk_size: int | None = None,
    continuous: bool = False,
) -> Estimate:
    """Estimate E f(G), where G is a vector of `dim` independent standard normals.

    Args:
        f: maps an array of shape (dim,) to a number, or to an array, whose entries then share their paths and each
            have an error and a status. To change its numbers without recompiling, hold them in arrays, or make it an
            Equinox module or a `jax.tree_util.Partial`.
        dim: the length of G.
        continuous: your word that `f` is continuous in the parameters that you differentiate in. Autodiff needs it only
            if the operations of `f` may jump, as a comparison may. It is still refused if a search then finds a jump.

    The other arguments are those of `price`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> result = mc.expectation(lambda g: jnp.exp(g.sum()), 2, key=jax.random.key(0))
        >>> f"{result.value:.2f}"
        '2.72'
    """
    dim = as_count("dim", dim, 1, MAX_DIM)
    program = UserFunction("f", f).trace((dim,))
    if not 1 <= math.prod(program.shape) <= MAX_OUTPUTS:
        refuse("f", f"a function whose result has from 1 to {MAX_OUTPUTS:,} entries", program.shape)
    problem = _Expectation(f=program, shape=(1, dim), continuous=as_flag("continuous", continuous))
    result = estimate(problem, method, key, Settings(samples, rtol, atol, mesh, progress, throw, chunk_size))
    return result if len(program.shape) < 2 else _reshaped(result, program.shape)


def _reshaped(result: Estimate, shape: tuple[int, ...]) -> Estimate:
    fields = {name: getattr(result, name) for name in ("value", "stderr", "diagnostics", "_status", "_freedom")}
    return replaced(result, **jax.tree.map(lambda entries: entries.reshape(shape), fields), _outputs=shape)


class _Expectation(Problem):
    f: Program
    shape: tuple[int, int] = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)

    @property
    def outputs(self) -> tuple[int, ...]:
        return self.f.shape

    def obstacle_to_derivatives(self, orders: tuple[tuple[int, ...], ...]) -> str | None:
        if not self.continuous and self._jumping(orders):
            return (
                "`f` may jump, and a derivative taken path by path misses jumps. If it is continuous, pass "
                "continuous=True; if not, take a central difference with the same key on both sides."
            )
        # A kink counts only if it moves in two of the derivatives: one makes it a jump, and another misses that.
        if sum(not self.f.is_smooth_in(positions) for positions in orders) < 2:
            return None
        return (
            "`f` takes a maximum, an absolute value or a branch that depends on these numbers, and path by path that "
            "kink is missed. Smooth it, or take a central difference of jax.grad with the same key on both sides."
        )

    def derivative_checks(self, integrand: Any, orders: tuple[tuple[int, ...], ...]) -> Iterator[Check]:
        if positions := self._jumping(orders):
            share = missed_share(self.f, positions, self.shape[1])
            allowed = (
                "continuous in the numbers that are differentiated, as continuous=True says, but it has a jump that "
                "moves with them. Smooth it, or take a central difference with the same key on both sides"
            )
            yield Check("f", allowed, share, share <= _MOST_MISSED, "autodiff would miss a share of roughly")

    def _jumping(self, orders: tuple[tuple[int, ...], ...]) -> tuple[int, ...]:
        """Those of the differentiated arrays with which a jump of `f` may move."""

        def may_jump_in(*positions: int) -> bool:
            arrays = [
                Variable(Roughness(i in positions), value=lambda array=array: None if is_traced(array) else array)
                for i, array in enumerate(self.f.arrays)
            ]
            return roughness(self.f.jaxpr, [*arrays, Variable(Roughness.CONSTANT, True)]) == Roughness.JUMPING

        moved = sorted({position for positions in orders for position in positions})
        return tuple(filter(may_jump_in, moved)) if self.f.may_jump and may_jump_in(*moved) else ()

    @property
    def is_smooth(self) -> bool:
        return True

    def integrand(self, level: int = 0) -> Integrand:
        return OneStep(f=to_host(self.f), drivers=self.shape[1], hints=ErrorHints(self.f.may_jump))


class OneStep(Integrand):
    f: Program
    drivers: int = eqx.field(static=True)
    hints: ErrorHints

    @property
    def outputs(self) -> tuple[int, ...]:
        return (math.prod(self.f.shape),) if self.f.shape else ()

    @property
    def durations(self) -> Any:
        return np.ones(1, working_dtype())

    def start(self, paths: int) -> None:
        return None

    def step(self, state: None, row: None, noise: Float[Array, "drivers paths"]) -> Float[Array, "*outputs paths"]:
        return jax.vmap(self.f, in_axes=1, out_axes=-1)(noise).reshape(*self.outputs, -1)

    def finish(self, state: Any) -> Float[Array, "*outputs paths"]:
        return state

    def rounding_errors(self) -> "_RoundingErrors | None":
        if not takes_probabilities(self.f.jaxpr):
            return None
        return _RoundingErrors(exact=self, drivers=self.drivers, hints=ErrorHints(may_jump=False))


class _RoundingErrors(Integrand):
    """The change in a path's value for each unit in the last place of the normal probabilities that it takes."""

    exact: OneStep
    drivers: int = eqx.field(static=True)
    hints: ErrorHints

    @property
    def outputs(self) -> tuple[int, ...]:
        return self.exact.outputs

    @property
    def has_covariance(self) -> bool:
        return False

    @property
    def durations(self) -> Any:
        return self.exact.durations

    def start(self, paths: int) -> None:
        return None

    def step(self, state: None, row: None, noise: Float[Array, "drivers paths"]) -> Float[Array, "*outputs paths"]:
        exact, values = self.exact, self.exact(noise)

        def slope(units: int) -> Array:
            moved = replaced(exact, f=replaced(exact.f, jaxpr=nudged(exact.f.jaxpr, units)))(noise)
            return jnp.where(jnp.isnan(moved), 0, jnp.abs(moved - values) / units)

        return jnp.stack([slope(units) for units in _NUDGES]).mean(axis=0)

    def finish(self, state: Any) -> Float[Array, "*outputs paths"]:
        return state
