"""The distributions that ship with jaxmc."""

import math
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Checked, Numbers, as_numbers, finite, inspectable, positive, refuse
from jaxmc.core.functions import in_working_precision
from jaxmc.core.numerics import working_dtype
from jaxmc.core.programs import stage
from jaxmc.engine.random import Stream, key_words
from jaxmc.population.elliptical import Elliptical
from jaxmc.population.noise import KernelNoise
from jaxmc.population.shard import Shard


def as_scale(scale: Numbers) -> Array:
    scale = as_numbers("scale", scale, 0, 1, 2)
    if scale.ndim == 2 and scale.shape[0] != scale.shape[1]:
        refuse("scale", "square, if it is a matrix", scale.shape)
    return scale


def scale_checks(scale: Array) -> Iterator[Check]:
    if np.ndim(scale) < 2:
        yield positive("scale", scale)
        return
    xp, matrix = inspectable(scale)
    yield finite("scale", matrix)
    yield Check("scale", "lower triangular: the Cholesky factor of a covariance", matrix, xp.triu(matrix, 1) == 0)
    yield Check("scale", "positive on its diagonal", xp.diagonal(matrix), xp.diagonal(matrix) > 0)


def elliptical(dim: int, loc: Any, scale: Any, df: Any = None, *, full: bool = False) -> Elliptical:
    """The law in working precision, with a matrix for its scale if it must be `full`."""
    (loc, scale, df), ones = in_working_precision((loc, scale, df)), np.ones(dim, working_dtype())
    if scale.ndim < 2:
        scale = (scale * ones)[None] * np.diag(ones) if full else scale * ones
    return Elliptical(loc * ones, scale, df)


class LocationScale(Checked):
    """A distribution of numbers or vectors that `pmc` draws with its own generator, and can adapt."""

    loc: eqx.AbstractVar[Array]
    scale: eqx.AbstractVar[Array]
    df: eqx.AbstractVar[Array | float | None]

    def __check_init__(self) -> None:
        if self.loc.ndim and self.scale.ndim and len(self.loc) != len(self.scale):
            refuse("scale", f"a number, or of the same length as `loc`, {len(self.loc)}", self.scale.shape)

    def checks(self) -> Iterator[Check]:
        yield finite("loc", self.loc)
        yield from scale_checks(self.scale)
        if self.df is not None:
            yield positive("df", self.df)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return np.shape(self.loc) or np.shape(self.scale)[:1]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Draws of shape `sample_shape + event_shape`."""
        shape = tuple(np.atleast_1d(sample_shape).tolist())
        return _sample(self.law(), key_words(key), math.prod(shape)).reshape(shape + self.event_shape)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        """The log density at one point, or at each of a batch along the leading axes."""
        law, points = self.law(), jnp.asarray(value, working_dtype())
        batch = points.shape[: points.ndim - len(self.event_shape)]
        if points.shape != batch + self.event_shape:
            refuse("value", f"of a shape that ends in {self.event_shape}", points.shape)
        return law.log_density(points.reshape(-1, len(law.loc)).T).reshape(batch)

    def law(self, full: bool = False) -> Elliptical:
        return elliptical(math.prod(self.event_shape), self.loc, self.scale, self.df, full=full)

    def moved_to(self, law: Elliptical) -> Self:
        shape = self.event_shape
        parameters = law.loc.reshape(shape), law.scale.reshape(shape * 2)
        return eqx.tree_at(lambda old: (old.loc, old.scale), self, parameters)


class Normal(LocationScale):
    """The law of loc + scale z, for standard normal z.

    Args:
        loc: a number or a vector.
        scale: a standard deviation, one for each coordinate, or the lower Cholesky factor of a covariance.

    Example:
        >>> import jaxmc as mc
        >>> f"{mc.Normal([0.0, 0.0], 2.0).log_prob([0.0, 2.0]):.4f}"
        '-3.7242'
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        self.loc, self.scale = as_numbers("loc", loc, 0, 1), as_scale(scale)

    @property
    def df(self) -> None:
        return None


class StudentT(LocationScale):
    """Student's t with `df` degrees of freedom, and `loc` and `scale` as for `Normal`.

    For a vector it is the multivariate t, whose coordinates share one random scale.

    Example:
        >>> import jaxmc as mc
        >>> f"{mc.StudentT(df=3.0, loc=0.0, scale=1.0).log_prob(0.0):.3f}"
        '-1.001'
    """

    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: ArrayLike, loc: Numbers, scale: Numbers) -> None:
        self.df, self.loc, self.scale = as_numbers("df", df), as_numbers("loc", loc, 0, 1), as_scale(scale)


class Cauchy(LocationScale):
    """`StudentT` with one degree of freedom.

    Example:
        >>> import jaxmc as mc
        >>> f"{mc.Cauchy(loc=0.0, scale=1.0).log_prob(0.0):.3f}"
        '-1.145'
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        self.loc, self.scale = as_numbers("loc", loc, 0, 1), as_scale(scale)

    @property
    def df(self) -> float:
        return 1.0


@stage
def _sample(law: Elliptical, words: Array, count: int) -> Float[Array, "count dim"]:
    (stream,) = Stream.split(words, 1)
    return law.draw(KernelNoise.of(stream.key, len(law.loc), Shard(count))).T
