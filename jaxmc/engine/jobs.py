"""What is added up over the paths: the moments of an estimate, or plain sums."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, UInt32

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.integrand import Estimand
from jaxmc.core.module import FastModule
from jaxmc.core.numerics import Compensated
from jaxmc.core.programs import Pipeline, stage
from jaxmc.core.programs.packing import as_words, count_words, from_words
from jaxmc.core.tracing import fetched
from jaxmc.engine.random import Stream
from jaxmc.engine.random.source import is_staged
from jaxmc.engine.sampler import Draws, Sampler
from jaxmc.engine.summary import Summary

# NumPy summarises a few outputs faster than XLA, and so many values in far less time than XLA takes to compile.
_FEW_OUTPUTS, _FEW_VALUES = 4, 1 << 17
# It takes this many draws at a time, which fit the cache and hide the cost of its calls.
_HOST_BATCH = 1 << 15


class Tally(Protocol):
    """The result of some draws. Merging is associative up to rounding, and works on NumPy's arrays too."""

    def merge(self, other: Any, /) -> Any: ...


def merge(total: Any, part: Any) -> Any:
    """Tallies on the host."""
    with np.errstate(all="ignore"):  # As in JAX, a branch of `where` that is not taken may be NaN.
        return total.merge(part)


def _in_batches(tally: Callable[[int, int], Any], most: int) -> Callable[[int, int], Any]:
    """From a function of a first index and a size of at most `most`, to one of any span."""
    return lambda start, stop: functools.reduce(
        merge, (tally(first, min(most, stop - first)) for first in range(start, stop, most))
    )


class Job(FastModule):
    """Something to add up over the draws that `sampler` makes from `stream`, `chunk` at a time."""

    integrand: Estimand
    sampler: Sampler
    stream: Stream
    chunk: int = eqx.field(static=True)

    @property
    def has_stages(self) -> bool:
        """Whether its `tally` does all its work in stages, so that a pipeline can run it."""
        return False

    @property
    def cost(self) -> int:
        """About how many normals a draw takes, by which a sweep is shared among the cores."""
        return self.sampler.group * (self.integrand.dim + 1)

    def pipeline(self, draws: int) -> Callable[[int, int], Tally]:
        """The tally of the draws from one index up to another, by stages, for a sweep of so many draws."""
        tally = self._staged_tally(draws)
        return _in_batches(lambda first, size: tally(np.uint32(first), np.uint32(size)), self.chunk)

    def launch(self, start: int, stop: int) -> Callable[[], Tally]:
        """Start those draws on an accelerator, which merges the chunks itself. The result waits for their tally."""
        tally = self._staged_tally(stop - start)
        leaves, structure = jax.tree.flatten(tally.shapes)
        likes = [(leaf.shape, leaf.dtype) for leaf in leaves]
        words: Any = np.zeros(count_words(likes), np.uint32)
        merged = Pipeline(_merged_words, words, tally.shapes)
        for first in range(start, stop, self.chunk):
            words = merged.launch(words, tally.launch(np.uint32(first), np.uint32(min(self.chunk, stop - first))))
        words.copy_to_host_async()
        return lambda: structure.unflatten(from_words(fetched(words), likes))

    def _staged_tally(self, draws: int) -> Pipeline:
        """A run in stages has fewer than 2³² draws."""
        zero = np.uint32(0)
        return Pipeline(
            lambda first, size: self.tally(Count.of_word(first), size), zero, zero, calls=draws // self.chunk
        )

    def fitted_to(self, draws: int, mesh: Mesh | None) -> Self:
        """This job without what a sweep of so many draws would not use: a chunk's idle part, or a sampler's branch."""
        chunk = hardware.chunk_for(self.chunk, draws / (1 if mesh is None else mesh.size))
        return replaced(self, sampler=self.sampler.specialised(), chunk=chunk)

    @abc.abstractmethod
    def empty(self) -> Tally:
        """The tally of no draws: shaped like any other, and leaving one unchanged when they merge."""

    @abc.abstractmethod
    def tally(self, first: Count, size: UInt32[Array, ""]) -> Tally:
        """The tally of `size` draws from index `first`, where 0 < size ≤ chunk.

        Both are traced. A whole chunk is drawn, and the draws beyond `size` must not count.
        """


@stage
def _merged_words(words: UInt32[Array, " words"], part: Any) -> UInt32[Array, " words"]:
    """Words that are all 0 stand for no tally yet."""
    leaves, structure = jax.tree.flatten(part)
    total = structure.unflatten(from_words(words, [(leaf.shape, leaf.dtype) for leaf in leaves]))
    return jnp.where(words.any(), as_words(jax.tree.leaves(total.merge(part))), as_words(leaves))


class Summarise(Job):
    def empty(self) -> Summary:
        outputs = self.integrand.outputs
        summary = Summary.empty(self.sampler.replicates, outputs)
        zeros = jnp.zeros(2 * outputs, summary.scale.dtype)
        return summary._replace(covariance=zeros) if self.integrand.has_covariance else summary

    @property
    def has_stages(self) -> bool:
        return self.sampler.draws_points

    def tally(self, first: Count, size: UInt32[Array, ""]) -> Summary:
        if not is_staged(first):
            return _summary(self.sampler.draw(self.integrand, self.stream, first, self.chunk), first, size, *self._kept)
        return _summary_of_paths(*self._paths(first), self.sampler.group, first, size, *self._kept)

    def pipeline(self, draws: int) -> Callable[[int, int], Tally]:
        outputs = math.prod(self.integrand.outputs)
        if outputs > _FEW_OUTPUTS and draws * outputs > _FEW_VALUES:
            return super().pipeline(draws)
        paths, group = Pipeline(self._paths, Count.of(0), calls=draws // self.chunk), self.sampler.group

        def draw(first: Count) -> Draws:
            values, root_weight = paths(first)
            return Draws.grouped(values, group, root_weight)

        return summarised_on_host(draw, self.chunk, *self._kept)

    def _paths(self, first: Count) -> tuple[Array, Array | None]:
        noise, root_weight = self.sampler.points(self.integrand, self.stream, first, self.chunk)
        return self.sampler.evaluate(self.integrand, noise), root_weight

    @property
    def _kept(self) -> tuple[int, Any]:
        """The errors of stratified points covary as their replicates do, and not as their draws."""
        return self.sampler.replicates, ~self.sampler.is_stratified if self.integrand.has_covariance else None


def summarised_on_host(
    draw: Callable[[Count], Draws], chunk: int, replicates: int = 0, needs_covariance: Any = None
) -> Callable[[int, int], Summary]:
    """As `Job.pipeline`, given the draws of the chunk that starts at any index."""

    def tally(first: int, size: int) -> Summary:
        chunks = [draw(Count.of(index)) for index in range(first, first + size, chunk)]
        used = -(-size // hardware.MIN_CHUNK) * hardware.MIN_CHUNK
        draws = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :used], *chunks)
        with np.errstate(all="ignore"):  # As in JAX, an overflow shows in the result.
            return _summary(draws, Count.of(first), np.uint32(size), replicates, needs_covariance)

    return _in_batches(tally, max(_HOST_BATCH // chunk, 1) * chunk)


def _summary(draws: Draws, first: Count, size: Any, replicates: int, needs_covariance: Any) -> Summary:
    summary = Summary.of(draws, first, size, replicates)
    return summary if needs_covariance is None else summary.with_covariance(draws, size, needs_covariance)


@stage
def _summary_of_paths(values: Array, root_weight: Array | None, group: int, *rest: Any) -> Summary:
    return _summary(Draws.grouped(values, group, root_weight), *rest)


class Sums(NamedTuple):
    terms: Any
    """A pytree of `Compensated` sums."""

    @classmethod
    def of(cls, sums: Any) -> Self:
        zeros = jax.tree.map(lambda total: np.zeros(total.shape, total.dtype), sums)
        return cls(jax.tree.map(Compensated, sums, zeros))

    def merge(self, other: Self) -> "Sums":
        return Sums(jax.tree.map(lambda a, b: a.plus(b.high + b.low), self.terms, other.terms, is_leaf=_is_sum))

    def over(self, count: Array) -> Any:
        return jax.tree.map(lambda total: total.high / count, self.terms, is_leaf=_is_sum)


def _is_sum(node: Any) -> bool:
    return isinstance(node, Compensated)
