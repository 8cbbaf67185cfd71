"""Laws that stay easy to sample when they are tilted by exp(θx − ψ(θ))."""

import abc
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, Checked, Numbers, as_numbers, finite, positive, refuse
from jaxmc.core.elementary import exp, expm1, log1p
from jaxmc.population.distributions import Normal
from jaxmc.sampling.families.poisson import poisson


class Law(Checked):
    """A number, or a vector of independent numbers if a parameter is a vector."""

    @property
    def shape(self) -> tuple[int, ...]:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self)]
        if len(set(shapes) - {()}) > 1:
            raise ValueError(f"The parameters of a law must be numbers or vectors of one length; got shapes {shapes}")
        return max(shapes)

    @abc.abstractmethod
    def cumulant(self, theta: Float[Array, " k"]) -> Float[Array, " k"]:
        """ψ(θ) = log E exp(θX) in each coordinate. It is not finite where there is no such tilt."""

    @abc.abstractmethod
    def tilted_sum(self, key: Array, theta: Float[Array, " k"], terms: Any) -> Float[Array, " k"]:
        """The sum of `terms` independent draws under the tilt."""


class _NormalLaw(Law):
    loc: Float[Array, "*k"]
    scale: Float[Array, "*k"]

    def checks(self) -> Iterator[Check]:
        yield finite("loc", self.loc)
        yield positive("scale", self.scale)

    def cumulant(self, theta: Array) -> Array:
        return theta * self.loc + (theta * self.scale) ** 2 / 2

    def tilted_sum(self, key: Array, theta: Array, terms: Any) -> Array:
        noise = jax.random.normal(key, theta.shape, theta.dtype)
        return terms * (self.loc + theta * self.scale**2) + jnp.sqrt(terms) * self.scale * noise


class Gamma(Law):
    """The gamma law, with density proportional to x^(concentration − 1) exp(−rate x), for `Esscher`.

    Args:
        concentration: the shape: a positive number, or one for each coordinate.
        rate: 1 / scale, in the same form.

    Example:
        >>> import jax, jaxmc as mc
        >>> tail = mc.Esscher(lambda x: x > 20, mc.Gamma(2.0, 1.0))
        >>> f"{mc.adaptive_expectation(tail, key=jax.random.key(0), samples=2**16).value:.0e}"
        '4e-08'
    """

    concentration: Float[Array, "*k"]
    rate: Float[Array, "*k"]

    def __init__(self, concentration: Numbers, rate: Numbers = 1.0) -> None:
        self.concentration = as_numbers("concentration", concentration, 0, 1)
        self.rate = as_numbers("rate", rate, 0, 1)

    def checks(self) -> Iterator[Check]:
        yield positive("concentration", self.concentration)
        yield positive("rate", self.rate)

    def cumulant(self, theta: Array) -> Array:
        return -self.concentration * log1p(-theta / self.rate)

    def tilted_sum(self, key: Array, theta: Array, terms: Any) -> Array:
        concentration = jnp.where(terms > 0, terms, 1) * self.concentration
        total = jax.random.gamma(key, concentration, theta.shape, theta.dtype)
        return jnp.where(terms > 0, total, 0) / (self.rate - theta)


class Exponential(Gamma):
    """The exponential law with mean 1 / rate, for `Esscher`.

    Args:
        rate: a positive number, or one for each coordinate.

    Example:
        >>> import jax, jaxmc as mc
        >>> tail = mc.Esscher(lambda x: x > 20, mc.Exponential(1.0))
        >>> f"{mc.adaptive_expectation(tail, key=jax.random.key(0), samples=2**16).value:.0e}"
        '2e-09'
    """

    def __init__(self, rate: Numbers = 1.0) -> None:
        super().__init__(1.0, rate)


class Poisson(Law):
    """The Poisson law with mean `rate`, for `Esscher`. Its draws are floats.

    Args:
        rate: a positive number, or one for each coordinate.

    Example:
        >>> import jax, jaxmc as mc
        >>> tail = mc.Esscher(lambda x: x > 12, mc.Poisson(2.0))
        >>> f"{mc.adaptive_expectation(tail, key=jax.random.key(0), samples=2**16).value:.0e}"
        '2e-07'
    """

    rate: Float[Array, "*k"]

    def __init__(self, rate: Numbers) -> None:
        self.rate = as_numbers("rate", rate, 0, 1)

    def checks(self) -> Iterator[Check]:
        yield positive("rate", self.rate)

    def cumulant(self, theta: Array) -> Array:
        return self.rate * expm1(theta)

    def tilted_sum(self, key: Array, theta: Array, terms: Any) -> Array:
        return poisson(key, terms * self.rate * exp(theta))


class CompoundPoisson(Law):
    """The sum of a Poisson number of independent jumps, for `Esscher`.

    Args:
        rate: the mean number of jumps.
        jumps: the law of each: `Normal`, `Exponential`, `Gamma` or `Poisson`.

    Example:
        >>> import jax, jaxmc as mc
        >>> tail = mc.Esscher(lambda x: x > 25, mc.CompoundPoisson(2.0, mc.Exponential(1.0)))
        >>> f"{mc.adaptive_expectation(tail, key=jax.random.key(0), samples=2**16).value:.0e}"
        '1e-07'
    """

    rate: Float[Array, "*k"]
    jumps: Law

    def __init__(self, rate: Numbers, jumps: Any) -> None:
        self.rate, self.jumps = as_numbers("rate", rate, 0, 1), as_law("jumps", jumps)

    def checks(self) -> Iterator[Check]:
        yield positive("rate", self.rate)
        yield from self.jumps.checks()

    def cumulant(self, theta: Array) -> Array:
        return self.rate * expm1(self.jumps.cumulant(theta))

    def tilted_sum(self, key: Array, theta: Array, terms: Any) -> Array:
        count_key, jumps_key = jax.random.split(key)
        count = poisson(count_key, terms * self.rate * exp(self.jumps.cumulant(theta)))
        return self.jumps.tilted_sum(jumps_key, theta, count)


def as_law(name: str, law: Any) -> Law:
    if isinstance(law, Normal):
        if np.ndim(law.scale) > 1:
            refuse(name, "a Normal with independent coordinates, whose `scale` is no matrix", law)
        return _NormalLaw(law.loc, law.scale)
    if not isinstance(law, Law):
        refuse(name, "jaxmc's Normal, Exponential, Gamma, Poisson or CompoundPoisson", law)
    return law
