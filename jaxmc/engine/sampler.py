"""What the engine asks of a method once it has learned."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import numpy as np
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp
from jaxmc.core.integrand import Integrand
from jaxmc.core.module import FastModule
from jaxmc.core.noise import Blocks, NoiseSource, as_source
from jaxmc.core.numerics import working_dtype
from jaxmc.core.programs import stage
from jaxmc.engine.random import Stream
from jaxmc.engine.random.source import is_staged

F = TypeVar("F", bound=Callable[..., Any])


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
    def grouped(cls, payoff: Float[Array, "*outputs paths"], group: int, root_weight: Array | None = None) -> Self:
        """From the first path of every draw, then the second of every draw, and so on."""
        roots = None if root_weight is None else root_weight.reshape(group, -1)
        return cls(payoff.reshape(*payoff.shape[:-1], group, -1).transpose(-2, *range(payoff.ndim - 1), -1), roots)

    def weigh(self, values: Float[Array, "group *outputs draws"]) -> Float[Array, "group *outputs draws"]:
        """Numbers of each path, times its weight."""
        if (roots := self.root_weight) is None:
            return values
        roots = roots[:, *[None] * (values.ndim - roots.ndim)]
        return values * roots * roots

    @property
    def values(self) -> Float[Array, "*outputs draws"]:
        """The weighted value of each draw."""
        return self.weigh(self.payoff).mean(axis=0)


class Points(NamedTuple):
    """The noise of a chunk: the first path of every draw, then the second of every draw, and so on."""

    noise: NoiseSource
    root_weight: Float[Array, " paths"] | None = None
    """As in `Draws`."""

    @classmethod
    def weighted(cls, noise: Float[Array, "dim paths"] | NoiseSource, log_weight: Float[Array, " paths"]) -> Self:
        return cls(as_source(noise), exp(log_weight / 2))

    @property
    def table(self) -> Float[Array, "dim paths"]:
        return self.noise.whole().astype(working_dtype())


class Sampler(FastModule):
    """Chooses each path's noise and its weight."""

    follows_paths: ClassVar[bool] = False
    """Whether its points depend on the integrand's state. If not, all integrands of a shape share its programs."""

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

    @property
    def draws_points(self) -> bool:
        """False if its draws are more than the integrand's values at its `points`."""
        return True

    def points(self, integrand: Any, stream: Stream, first: Count, size: int) -> Points:
        """Those of `size` draws from index `first`, at which the weighted values have the integrand's mean.

        `size` and `first` are multiples of `REPLICATES`. Each draw depends on `stream` and its own index alone.
        A pipeline calls this too, so all that depends on `first` is done by stages, unless it is `in_one_stage`.
        """
        raise NotImplementedError

    def draw(self, integrand: Any, stream: Stream, first: Count, size: int) -> Draws:
        noise, root_weight = self.points(integrand, stream, first, size)
        grouped = _grouped if is_staged(first) else Draws.grouped
        return grouped(self.evaluate(integrand, noise), self.group, root_weight)


@stage
def _grouped(payoff: Array, group: int, root_weight: Array | None) -> Draws:
    return Draws.grouped(payoff, group, root_weight)


class Weighted(Sampler):
    """Draws Gaussian noise from another law than its own."""

    @property
    def is_weighted(self) -> bool:
        """False if that law is known to be the standard one after all."""
        return True

    @abc.abstractmethod
    def log_weights(self, integrand: Integrand, points: NoiseSource) -> Float[Array, " size"]:
        """The logarithm of the standard normal density over this sampler's, at any points, not only its own draws."""


class _Extent(NamedTuple):
    """Stands for any integrand of this shape."""

    shape: tuple[int, int]
    dim: int


def in_one_stage(points: F) -> F:
    """For a `Sampler.points` that is not made of stages. It compiles again for each number of steps."""

    @stage
    @functools.wraps(points)
    def in_blocks(sampler: Sampler, integrand: Integrand | _Extent, *arguments: Any) -> Points:
        found, (steps, drivers) = points(sampler, integrand, *arguments), integrand.shape
        return found._replace(noise=Blocks.of(found.table, hardware.block_steps(steps, drivers) * drivers))

    @functools.wraps(points)
    def either(sampler: Sampler, integrand: Integrand, stream: Stream, first: Count, size: int) -> Points:
        if not is_staged(first):
            return points(sampler, integrand, stream, first, size)
        seen = integrand if sampler.follows_paths else _Extent(integrand.shape, integrand.dim)
        return in_blocks(sampler, seen, stream, first, size)

    return cast(F, either)
