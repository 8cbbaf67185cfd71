"""What the engine asks of a method once it has learned."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.count import Count
from jaxmc.core.elementary import exp
from jaxmc.core.integrand import Integrand
from jaxmc.core.noise import NoiseSource, as_source
from jaxmc.core.numerics import working_dtype
from jaxmc.engine.random import Stream


class Draws(NamedTuple):
    """Independent draws, each the mean of a group of weighted paths (two for an antithetic pair)."""

    payoff: Float[Array, "group *outputs draws"]
    root_weight: Float[Array, "group *#outputs draws"] | None = None
    """A weight is applied in two halves, since it may leave the range of the type while the product stays inside.

    Outputs share it, unless it has their axes too.
    """

    @classmethod
    def weighted(cls, payoff: Float[Array, "*outputs draws"], log_weight: Float[Array, " draws"]) -> Self:
        return cls(payoff[None], exp(log_weight / 2)[None])

    @classmethod
    def grouped(cls, payoff: Float[Array, "*outputs paths"], group: int) -> Self:
        """From the first path of every draw, then the second of every draw, and so on."""
        return cls(jnp.moveaxis(payoff.reshape(*payoff.shape[:-1], group, -1), -2, 0))

    def weigh(self, values: Float[Array, "group draws"]) -> Float[Array, "group draws"]:
        """One number of each path, times its weight."""
        return values if self.root_weight is None else values * self.root_weight * self.root_weight

    @property
    def values(self) -> Float[Array, "*outputs draws"]:
        """The weighted value of each draw."""
        if self.root_weight is None:
            return self.payoff.mean(axis=0)
        root = jnp.expand_dims(self.root_weight, range(1, 1 + self.payoff.ndim - self.root_weight.ndim))
        return (self.payoff * root * root).mean(axis=0)


class Sampler(eqx.Module):
    """Chooses each path's noise and its weight."""

    @property
    def group(self) -> int:
        """Paths per draw."""
        return 1

    @property
    def replicates(self) -> int:
        """Draws whose indices differ modulo this are independent. It is 0 if all are."""
        return 0

    @property
    def is_stratified(self) -> Any:
        """Whether the draws within a replicate depend on each other, so that only replicates tell the error."""
        return np.False_

    @property
    def log_weight_size(self) -> Float[Array, ""] | float:
        """The typical magnitude of the terms of a log weight, whose rounding the error bar must cover."""
        return 0.0

    def further_paths(self, draws: Count) -> Count:
        """Any that it evaluates beyond the groups of so many draws."""
        return Count.of(0)

    def specialised(self) -> Self:
        """This sampler without the branches that its concrete numbers rule out, which then need no compiling."""
        return self

    def evaluate(self, integrand: Any, noise: NoiseSource) -> Float[Array, "*outputs paths"]:
        """The integrand's values, in whichever of its forms this sampler's noise was chosen for."""
        return integrand(noise)

    @abc.abstractmethod
    def draw(self, integrand: Any, stream: Stream, first: Count, size: int) -> Draws:
        """`size` draws from index `first`, whose weighted values have the integrand's mean.

        `size` and `first` are multiples of `REPLICATES`. Each draw depends on `stream` and
        its own index alone. The integrand's outputs are passed on as they are.
        """


def noise_of(sampler: Sampler, integrand: Integrand, stream: Stream, first: Count, size: int) -> Draws:
    """The draws, with each path's noise, of shape (group, dim, draws), in place of its payoff."""
    return sampler.draw(OnGrid(integrand, lambda noise: noise.whole().astype(working_dtype())), stream, first, size)


class OnGrid(eqx.Module):
    """Has the grid of `integrand`, and gives another function of its noise."""

    integrand: Integrand
    function: Callable[[NoiseSource], Array] = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "integrand"), name)

    def recast(self, dtype: Any = None) -> None:
        """The function has no other form."""

    def hedgeable(self) -> None:
        """Nor has it any steps."""

    def __call__(self, noise: Array | NoiseSource) -> Array:
        return self.function(as_source(noise))


class Weighted(Sampler):
    """Draws Gaussian noise from another law than its own."""

    @abc.abstractmethod
    def log_weights(self, integrand: Integrand, points: NoiseSource) -> Float[Array, " size"]:
        """The logarithm of the standard normal density over this sampler's, at any points, not only its own draws."""
