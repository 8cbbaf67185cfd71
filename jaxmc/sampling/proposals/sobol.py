"""Randomised quasi-Monte Carlo."""

from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.integrand import Integrand
from jaxmc.core.noise import NoiseSource, StoredNoise
from jaxmc.core.numerics import working_dtype
from jaxmc.engine.random import Label, Stream, sobol
from jaxmc.engine.random.source import GeneratedNoise
from jaxmc.engine.sampler import Draws
from jaxmc.sampling.base import Budget, Learner, Proposal
from jaxmc.sampling.geometry.basis import Basis, cosines, waves_for

T = TypeVar("T")

# A mixture's component is chosen by this coordinate of the points, which leaves the best two to the normals.
_SPARE = 2
_BRIEF = 1 << 22


class Replicated(Learner):
    """A method whose run is a whole net for each replicate."""

    _brief: bool = eqx.field(default=False, static=True, repr=False, kw_only=True)

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Any:
        return replaced(self, _brief=budget.samples <= _BRIEF)

    @property
    def grid_rows(self) -> None:
        return None

    def noise_type(self, integrand: Integrand) -> Any:
        """Where the payoff may jump, a brief run's error has a floor far above float32's rounding of the points."""
        return np.float32 if self._brief and integrand.hints.may_jump else working_dtype()

    def paths(self, budget: Budget) -> int:
        paths = hardware.power_of_two(budget.samples)
        return max(paths // 2 if budget.is_cap and paths > budget.samples else paths, sobol.REPLICATES)


def sobol_normals(
    stream: Stream, first: Count, coordinates: int, size: int, dtype: Any
) -> tuple[Float[Array, "coordinates size"], sobol.Points]:
    """The normals, and one more coordinate of the same points, by which a mixture may choose its component."""
    count = min(coordinates, sobol.MAX_COORDINATES)
    spare = min(_SPARE, count)
    points = sobol.Points.of(stream, first, np.append(np.delete(np.arange(count + 1), spare), spare), size)
    normals = points.take(slice(count)).normals(dtype)
    if count < coordinates:
        rest = stream.fork(Label.BEYOND_SOBOL).normals(first, coordinates - count, size)
        normals = jnp.concatenate([normals, rest.astype(dtype)])
    return normals, points.take(slice(count, None))


def cast(tree: T, dtype: Any) -> T:
    return jax.tree.map(lambda array: array.astype(dtype), tree)


def filled(basis: Basis, inside: Array, integrand: Integrand, stream: Stream, first: Count) -> NoiseSource:
    """Points with the coordinates `inside` the basis, and pseudo-random normals across it."""
    basis = cast(basis, inside.dtype)
    if len(inside) == integrand.dim:
        return StoredNoise(basis.embed(inside))
    assert basis.columns is not None
    return GeneratedNoise(stream, first, integrand.dim, inside.shape[1]).given(basis.columns, inside)


class Sobol(Replicated, Proposal):
    """Scrambled Sobol points, with no shift and no pilot.

    The run is 32 independently scrambled replicates, whose spread gives a Student-t interval. `samples` is rounded up
    to a power of two, and a cap down. Over time steps the points drive the end of each Brownian motion first, then the
    slowest waves of its bridge; pseudo-random normals fill in the rest.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> result = mc.expectation(lambda g: jnp.cos(g).prod(), 2, key=jax.random.key(0), method=mc.Sobol())
        >>> f"{result.value:.4f}"
        '0.3679'
    """

    @property
    def replicates(self) -> int:
        return sobol.REPLICATES

    @property
    def is_stratified(self) -> Any:
        return np.True_

    def placeholder(self, integrand: Integrand) -> Self:
        return self

    def evaluate(self, integrand: Any, noise: NoiseSource) -> Array:
        other = integrand.recast() if integrand.recast_is_sure else None
        return (integrand if other is None else other)(noise)

    def draw(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> Draws:
        waves = waves_for(integrand.shape)
        inside, _ = sobol_normals(stream, first, waves * integrand.drivers, size, self.noise_type(integrand))
        # The basis is the sampler's own choice, and has no derivative where a step has length 0.
        basis = lax.stop_gradient(cosines(integrand, waves))
        return Draws(self.evaluate(integrand, filled(basis, inside, integrand, stream, first))[None])
