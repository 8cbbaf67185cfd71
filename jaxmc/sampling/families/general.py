"""A family written by the user, and control variates as one."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Numbers, as_flag, as_numbers, finite, refuse
from jaxmc.core.count import Count
from jaxmc.core.elementary import log
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.numerics import matmul
from jaxmc.engine.random import Stream
from jaxmc.engine.sampler import Draws
from jaxmc.sampling.approximation.gains import family_gain
from jaxmc.sampling.approximation.gauss_newton import gauss_newton_gain
from jaxmc.sampling.approximation.objective import Probe
from jaxmc.sampling.families.base import MOST_PARAMETERS, AnyFamily, Beginning, BoundFamily, Source, probe_of


class Family(AnyFamily):
    """Any H(θ, X) whose mean is the same for every θ, for `adaptive_expectation` to find the θ of least variance.

    This is the framework of Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures".

    Args:
        h: maps θ and one draw of X to a scalar.
        sample: maps a JAX key to one draw of X, an array; or a count, for a vector of that many standard normals.
        start: the first θ: a number or a vector.
        gradient: maps θ and a draw to U, whose mean is the gradient of E H² in θ. By default autodiff gives 2 H ∇H.
        continuous: your word that `h` is continuous in θ. Autodiff is refused without it if `h` compares or rounds.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def blend(theta, u):  # exp(U) and exp(1 − U) have the same mean.
        ...     return (1 - theta) * jnp.exp(u) + theta * jnp.exp(1 - u)
        >>> family = mc.Family(blend, jax.random.uniform, start=0.0)
        >>> result = mc.adaptive_expectation(family, key=jax.random.key(0), samples=10**5)
        >>> f"{result.value:.2f} at {result.proposal.parameter[0]:.1f}"
        '1.72 at 0.5'
    """

    h: UserFunction
    source: Source
    start: Float[Array, "*k"]
    gradient: UserFunction | None
    continuous: bool = eqx.field(static=True)

    def __init__(
        self,
        h: Callable[[Array, Array], ArrayLike],
        sample: Callable[[Array], ArrayLike] | int,
        start: Numbers,
        gradient: Callable[[Array, Array], ArrayLike] | None = None,
        continuous: bool = False,
    ) -> None:
        self.h, self.source, self.start = UserFunction("h", h), Source.of(sample), as_numbers("start", start, 0, 1)
        self.gradient = None if gradient is None else UserFunction("gradient", gradient)
        self.continuous = as_flag("continuous", continuous)

    def checks(self) -> Iterator[Check]:
        if np.size(self.start) > MOST_PARAMETERS:
            refuse("start", f"of at most {MOST_PARAMETERS:,} parameters", np.size(self.start))
        yield finite("start", self.start)

    def bind(self) -> BoundFamily:
        source, shape = self.source.bind(), np.shape(self.start)
        h = self.h.trace_scalar(shape, source.shape)
        gradient = None if self.gradient is None else self.gradient.trace(shape, source.shape)
        if gradient is not None and gradient.shape != shape:
            refuse("gradient", f"a function whose result has the shape of `start`, {shape}", gradient.shape)
        if gradient is None and h.may_jump and not self.continuous:
            advice = "If `h` is continuous in θ, pass continuous=True; if not, pass `gradient`."
            raise ArgumentError("h", "compares or rounds, and autodiff misses a jump in θ", advice=advice)
        return _Bound(h=h, gradient=gradient, source=source, start=self.start, may_jump=h.may_jump)


class ControlVariates(AnyFamily):
    """The family H(θ, X) = f(X) − θ·(controls(X) − means), for `adaptive_expectation`.

    Args:
        f: maps one draw of X to a scalar.
        controls: maps it to a scalar or a vector whose mean is known.
        sample: the law of X, as for `Family`.
        means: the controls' exact means.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> family = mc.ControlVariates(jnp.exp, lambda u: u, jax.random.uniform, means=0.5)
        >>> f"{mc.adaptive_expectation(family, key=jax.random.key(0), samples=10**5).value:.2f}"
        '1.72'
    """

    f: UserFunction
    controls: UserFunction
    source: Source
    means: Float[Array, "*k"]

    def __init__(
        self,
        f: Callable[[Array], ArrayLike],
        controls: Callable[[Array], ArrayLike],
        sample: Callable[[Array], ArrayLike] | int,
        means: Numbers = 0.0,
    ) -> None:
        self.f, self.controls = UserFunction("f", f), UserFunction("controls", controls)
        self.source, self.means = Source.of(sample), as_numbers("means", means, 0, 1)

    def checks(self) -> Iterator[Check]:
        yield finite("means", self.means)

    def bind(self) -> BoundFamily:
        source = self.source.bind()
        f, controls = self.f.trace_scalar(source.shape), self.controls.trace(source.shape)
        count = math.prod(controls.shape)
        if len(controls.shape) > 1 or not 0 < count <= MOST_PARAMETERS:
            refuse("controls", f"a function that returns 1 to {MOST_PARAMETERS:,} numbers in a row", controls.shape)
        if np.shape(self.means) not in ((), (count,)):
            refuse("means", f"a number, or one for each of the {count} controls", np.shape(self.means))
        h, start = _Controlled(f, controls, self.means), np.zeros(count)
        return _Bound(h=h, gradient=None, source=source, start=start, may_jump=f.may_jump or controls.may_jump)


class _Controlled(eqx.Module):
    f: Program
    controls: Program
    means: Float[Array, "*k"]

    def __call__(self, theta: Array, x: Array) -> Array:
        return self.f(x) - matmul(theta, self.controls(x).ravel() - self.means)


class _Bound(BoundFamily):
    h: Callable[[Array, Array], Array]
    gradient: Program | None
    source: Source
    start: Any

    @property
    def parameters(self) -> int:
        return np.size(self.start)

    @property
    def shape(self) -> tuple[int, int]:
        return 1, max(math.prod(self.source.shape), 1)

    def begin(self, stream: Stream, mesh: Mesh | None) -> Beginning:
        return Beginning(self.start.ravel())

    def _over_draws(self, function: Callable[..., Any], theta: Array, points: Array) -> Any:
        return jax.vmap(function, (None, -1), -1)(theta.reshape(self.start.shape), points)

    def draws(self, theta: Array, stream: Stream, first: Count, size: int) -> Draws:
        return Draws(self._over_draws(self.h, theta, self.source.draw(stream, first, size))[None])

    def observe(self, theta: Array, stream: Stream, first: Count, size: int) -> tuple[Array, Array]:
        points = self.source.draw(stream, first, size)
        if self.gradient is None:
            return self._over_draws(jax.value_and_grad(self.h), theta, points)
        return self._over_draws(self.h, theta, points), self._over_draws(self.gradient, theta, points)

    def probe(self, theta: Array, observed: tuple[Array, Array]) -> Probe:
        values, slopes = observed
        # ∇H has mean 0, so taking away the mean of H leaves the gradient and removes much of its noise.
        terms = values - values.mean() if self.gradient is None and len(values) > 1 else values
        tiny, slopes = np.finfo(terms.dtype).tiny, slopes.reshape(len(theta), -1)
        unit, slope_unit = (jnp.maximum(jnp.abs(x).max(), tiny) for x in (terms, slopes))
        terms, draws = terms / unit, Draws(values[None])
        if self.gradient is not None:
            return probe_of(slopes / unit / unit, terms**2, 2 * log(unit), draws)
        slopes, log_units = slopes / slope_unit, log(jnp.stack([unit, slope_unit]))
        probe = probe_of(2 * terms[None] * slopes, terms**2, log_units.sum(), draws)
        return probe._replace(extra=(2 * matmul(slopes, slopes.T), log_units))

    def own_gain(self, batch: int) -> optax.GradientTransformation:
        return gauss_newton_gain() if self.gradient is None else family_gain()
