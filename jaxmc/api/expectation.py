"""`expectation`: the mean of any function of a Gaussian vector."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.api.driver import DEFAULT_METHOD, estimate
from jaxmc.api.settings import Settings
from jaxmc.core.checks import as_count, as_flag
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.integrand import MAX_DIM, ErrorHints, Integrand, Problem
from jaxmc.core.numerics import working_dtype
from jaxmc.core.results.estimate import Estimate
from jaxmc.sampling.base import Method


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
        f: maps an array of shape (dim,) to a scalar. To change its numbers
            without recompiling, make it an Equinox module or a `jax.tree_util.Partial`.
        dim: the length of G.
        continuous: your word that `f` is continuous in the parameters that you differentiate in. Without it,
            autodiff through the result is refused.

    The other arguments are those of `price`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> result = mc.expectation(lambda g: jnp.exp(g.sum()), 2, key=jax.random.key(0))
        >>> f"{result.value:.2f}"
        '2.72'
    """
    dim = as_count("dim", dim, 1, MAX_DIM)
    program = UserFunction("f", f).trace_scalar((dim,))
    problem = _Expectation(f=program, shape=(1, dim), continuous=as_flag("continuous", continuous))
    return estimate(problem, method, key, Settings(samples, rtol, atol, mesh, progress, throw, chunk_size))


class _Expectation(Problem):
    f: Program
    shape: tuple[int, int] = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)

    @property
    def obstacle_to_derivatives(self) -> str | None:
        if self.continuous:
            return None
        return (
            "`f` may jump, and a derivative taken path by path misses jumps. If it is continuous, pass "
            "continuous=True; if not, take a central difference with the same key on both sides."
        )

    def integrand(self, level: int = 0) -> Integrand:
        return OneStep(f=self.f, drivers=self.shape[1], hints=ErrorHints(self.f.may_jump and not self.continuous))


class OneStep(Integrand):
    f: Program
    drivers: int = eqx.field(static=True)
    hints: ErrorHints

    @property
    def durations(self) -> Any:
        return np.ones(1, working_dtype())

    def start(self, paths: int) -> None:
        return None

    def step(self, state: None, row: None, noise: Float[Array, "drivers paths"]) -> Float[Array, " paths"]:
        return jax.vmap(self.f, in_axes=1)(noise)

    def finish(self, state: Any) -> Float[Array, " paths"]:
        return state
