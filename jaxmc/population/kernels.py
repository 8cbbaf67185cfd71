"""The kernels that `pmc` mixes."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, Self

import equinox as eqx
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxmc.core.checks import Check, Checked, Numbers, as_flag, refuse
from jaxmc.core.errors import ArgumentError
from jaxmc.population import foreign
from jaxmc.population.distributions import LocationScale, as_scale, elliptical, scale_checks
from jaxmc.population.moves import EllipticalMove, Move, TracedMove
from jaxmc.population.space import Space
from jaxmc.population.tracing import as_pytree, trace, trace_density


class AbstractKernel(Checked):
    @abc.abstractmethod
    def move(self, name: str, space: Space) -> Move:
        """The kernel on particles laid out as `space`. An error calls it `name`."""

    def updated(self, move: Any) -> Self:
        """The kernel with what its move has learned."""
        return self


class Independent(AbstractKernel):
    """A kernel that draws from `distribution`, wherever the particle was.

    Args:
        distribution: `Normal`, `StudentT`, `Cauchy`, one of NumPyro's or Distrax's, or any object with
            `sample(key)` and a normalised `log_prob(x)`. A pytree of them draws a pytree with independent leaves.
        adapt: learn the location and the full scale matrix of a `Normal`, `StudentT` or `Cauchy`, as in Cappé,
            Douc, Guillin, Marin and Robert, "Adaptive importance sampling in general mixture classes".

    Example:
        >>> import jax, jaxmc as mc
        >>> kernel = mc.Independent(mc.Normal(0.0, 5.0), adapt=True)
        >>> result = mc.pmc(lambda x: -2 * (x - 3) ** 2, [kernel], key=jax.random.key(0), particles=10**4, iterations=4)
        >>> fitted = result.kernels[0].distribution
        >>> f"{fitted.loc:.1f} {fitted.scale:.1f}"
        '3.0 0.5'
    """

    distribution: Any
    adapt: bool = eqx.field(static=True)

    def __init__(self, distribution: Any, adapt: bool = False) -> None:
        self.distribution = foreign.as_distribution("distribution", distribution)
        self.adapt = as_flag("adapt", adapt)
        if self.adapt and not isinstance(distribution, LocationScale):
            refuse("distribution", "jaxmc's Normal, StudentT or Cauchy when adapt=True", distribution)

    def checks(self) -> Iterator[Check]:
        for factor in foreign.factors(self.distribution):
            if isinstance(factor, LocationScale):
                yield from factor.checks()

    def space(self, name: str) -> Space:
        """The layout of a draw."""
        if isinstance(self.distribution, LocationScale):
            return Space.of_shape(self.distribution.event_shape)
        return trace(name, Partial(foreign.sample, self.distribution), random=True)[1]

    def move(self, name: str, space: Space) -> Move:
        if isinstance(self.distribution, LocationScale):
            if self.distribution.event_shape != (space.size,) or space != space.real:
                _require_draws(name, self.space(name), space)
            return EllipticalMove(self.distribution.law(full=self.adapt), adapt=self.adapt, markov=False)
        sampler, drawn = trace(name, Partial(foreign.sample, self.distribution), random=True)
        _require_draws(name, drawn, space)
        density = trace_density(name, Partial(foreign.log_prob, self.distribution), space)
        return TracedMove(sampler, density, markov=False)

    def updated(self, move: Any) -> Self:
        if not self.adapt:
            return self
        return eqx.tree_at(lambda kernel: kernel.distribution, self, self.distribution.moved_to(move.law))


class RandomWalk(AbstractKernel):
    """A Gaussian step from the particle.

    Args:
        scale: its standard deviation, one for each coordinate, or the lower Cholesky factor of its covariance.

    Example:
        >>> import jax, jaxmc as mc
        >>> walks, start = [mc.RandomWalk(0.5), mc.RandomWalk(2.0)], mc.Normal(0.0, 2.0)
        >>> result = mc.pmc(
        ...     jax.scipy.stats.norm.logpdf, walks, key=jax.random.key(0), initial=start, particles=10**5, iterations=4
        ... )
        >>> int(result.kernel_weights.argmax())
        1
    """

    scale: Array

    def __init__(self, scale: Numbers) -> None:
        self.scale = as_scale(scale)

    def checks(self) -> Iterator[Check]:
        yield from scale_checks(self.scale)

    def move(self, name: str, space: Space) -> Move:
        if space != space.real:
            raise ArgumentError(name, f"must be a Kernel that suits particles of {space}", "a RandomWalk moves floats")
        if np.shape(self.scale)[:1] not in ((), (space.size,)):
            allowed = f"a number, or of length {space.size} like a particle"
            refuse(f"{name}.scale", allowed, np.shape(self.scale))
        return EllipticalMove(elliptical(space.size, 0.0, self.scale), markov=True)


class Kernel(AbstractKernel):
    """A Markov kernel of your own. Both functions are written for one particle.

    Args:
        sample: `sample(key, origin)` draws a new particle.
        log_density: `log_density(origin, particle)` is the normalised log density of that draw.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> laplace_step = mc.Kernel(
        ...     sample=lambda key, origin: origin + jax.random.laplace(key),
        ...     log_density=lambda origin, particle: -jnp.abs(particle - origin) - jnp.log(2.0),
        ... )
    """

    sample: Callable[[Array, Any], Any]
    log_density: Callable[[Any, Any], Any]

    def __init__(self, sample: Callable[[Array, Any], Any], log_density: Callable[[Any, Any], Any]) -> None:
        self.sample, self.log_density = as_pytree("sample", sample), as_pytree("log_density", log_density)

    def move(self, name: str, space: Space) -> Move:
        sampler, drawn = trace(f"{name}.sample", self.sample, space, random=True)
        _require_draws(name, drawn, space)
        density = trace_density(f"{name}.log_density", self.log_density, space, space)
        return TracedMove(sampler, density, markov=True)


def _require_draws(name: str, drawn: Space, space: Space) -> None:
    # Integers of two widths are alike, but a mass and a density cannot be mixed.
    discrete = [[dtype.kind != "f" for dtype in layout.dtypes] for layout in (drawn, space)]
    if drawn.real != space.real or discrete[0] != discrete[1]:
        raise ArgumentError(name, f"must draw particles of {space}, like the first distribution", f"got {drawn}")
