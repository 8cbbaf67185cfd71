"""The sweep behind every derivative: tables of forms of an integrand, all on the same noise.

A form is a pytree that maps noise to values. The rows of a table differ only in their numbers, and so share a program.
Each chunk is differentiated on its own, so none is kept.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.folding import PaddedFold, in_forward_mode, when
from jaxmc.core.integrand import Integrand
from jaxmc.core.module import FastModule
from jaxmc.core.noise import Blocks, joined
from jaxmc.core.numerics import FEW_ROWS, working_dtype
from jaxmc.core.programs import stage
from jaxmc.core.tracing import is_traced, map_each
from jaxmc.engine.jobs import Job, Sums
from jaxmc.engine.partials import Positions, in_turn, partials
from jaxmc.engine.random.labels import Label
from jaxmc.engine.random.stream import Stream


class Batch(NamedTuple):
    """A chunk of paths. Path i belongs to replicate i modulo their number, as it does among Sobol points.

    Attributes:
        roots: of the weights, as in `Draws`. They are 0 for the paths that do not count.
        words: two random ones for each path, if any form needs them.
    """

    noise: Float[Array, "rows paths"]
    roots: Float[Array, " paths"]
    words: tuple[UInt32[Array, " paths"], UInt32[Array, " paths"]] | None

    def values(self, form: Any) -> Float[Array, "*outputs paths"]:
        return (form if self.words is None else form.seeded(self.words[0]))(self.noise)

    def weighed(self, values: Float[Array, "*outputs paths"]) -> Float[Array, "*outputs paths"]:
        roots = jnp.broadcast_to(self.roots, values.shape)
        return jnp.where(roots == 0, 0, values * roots * roots)

    def sums(self, values: Float[Array, "*outputs paths"], replicates: int) -> Float[Array, "replicates *outputs"]:
        by_replicate = self.weighed(values).reshape(*values.shape[:-1], -1, replicates)
        return jnp.moveaxis(by_replicate.sum(axis=-2), -1, 0)


class FormTable(FastModule):
    forms: list[Any]

    @abc.abstractmethod
    def sums(self, batch: Batch, replicates: int) -> Any:
        """A pytree of sums over the batch, from stages alone."""


class Partials(FormTable):
    """The derivatives of each form's weighted sum, for each replicate. The other fields are as in `partials`."""

    orders: tuple[Positions, ...] = eqx.field(static=True)
    directions: Float[Array, "directions coordinates"] | None = None

    def sums(self, batch: Batch, replicates: int) -> list[Float[Array, "replicates *outputs coordinates"]]:
        return map_each(lambda form: replaced(self, forms=[form])._of_row(batch, replicates), self.forms)

    def total(self, form: Any, batch: Batch) -> Float[Array, "*outputs"]:
        return batch.weighed(batch.values(form)).sum(axis=-1)

    @stage
    def _of_row(self, batch: Batch, replicates: int) -> Array:
        (form,) = self.forms if self.directions is None else in_forward_mode(self.forms)

        def of_replicate(batch: Batch) -> Array:
            return partials(lambda form: self.total(form, batch), form, self.orders, self.directions)

        if replicates == 1:
            return of_replicate(batch)[None]
        split = jax.tree.map(lambda rows: jnp.moveaxis(rows.reshape(*rows.shape[:-1], -1, replicates), -1, 0), batch)
        # A batched matrix product is slow on a CPU, and with many drivers one replicate is enough to keep it busy.
        is_wide = hardware.on_cpu() and isinstance(form, PaddedFold) and form.fold.drivers > FEW_ROWS
        return lax.map(of_replicate, split) if is_wide else jax.vmap(of_replicate)(split)


class Changes(FormTable):
    """The change from the first form to each other one. Subtracting path by path keeps the digits of a difference."""

    forms: Any
    """Stacked."""
    is_wanted: Any = np.True_

    @classmethod
    def at(cls, form_at: Callable[[Array], Any], moves: Array, is_wanted: Any = np.True_) -> Self:
        if is_traced(moves):
            return cls(jax.vmap(form_at)(moves), is_wanted)
        forms = list(map(form_at, moves))
        return cls(jax.tree.map(lambda *rows: (jnp if is_traced(rows) else np).stack(rows), *forms), is_wanted)

    def sums(self, batch: Batch, replicates: int) -> Float[Array, "rows replicates *outputs"]:
        changes = functools.partial(_changes, self.forms, batch, replicates)
        return when(self.is_wanted, changes) if is_traced(self.is_wanted) else changes()


@stage
def _changes(forms: Any, batch: Batch, replicates: int) -> Array:
    values = in_turn(batch.values, forms)
    return jnp.moveaxis(batch.sums(values[1:] - values[:1], replicates), 0, 1)


class SumTables(Job):
    """The integrand only says what noise to draw.

    Attributes:
        capacity: the steps whose noise the forms take. Those beyond the integrand's own are never read.
    """

    integrand: Integrand
    tables: dict[str, FormTable]
    capacity: int = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    needs_words: bool = eqx.field(static=True, default=False)

    @property
    def has_stages(self) -> bool:
        return True

    def empty(self) -> Sums:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(self.tally, Count.of(0), np.uint32(0)))

    def tally(self, first: Count, size: UInt32[Array, ""]) -> Sums:
        noise, roots = self.sampler.points(self.integrand, self.stream, first, self.chunk)
        noise, rows = self.integrand.arranged(noise), self.capacity * self.integrand.drivers
        # A backward pass keeps every step anyway, and is slow to compile if the generator is fused in.
        blocks = noise if isinstance(noise, Blocks) else Blocks((hardware.stored(noise.whole()),), noise.dim)
        # Repeats pad it, so that the levels of a ladder share a program.
        spare = blocks.tables[-1:] * (-(-rows // blocks.block) - len(blocks.tables)) if blocks is noise else ()
        words = self.stream.fork(Label.BUMP_SIGNS) if self.needs_words else None
        batch = _batch(blocks.tables + spare, rows, roots, self.sampler.group, words, first, size)
        return Sums.of({name: table.sums(batch, self.replicates) for name, table in self.tables.items()})


@stage
def _batch(
    tables: Sequence[Array],
    rows: int,
    roots: Array | None,
    group: int,
    stream: Stream | None,
    first: Count,
    size: Array,
) -> Batch:
    noise = joined(tables, rows).astype(working_dtype())
    draws = noise.shape[1] // group
    is_wanted = jnp.tile(jnp.arange(draws, dtype=size.dtype) < size, group)
    roots = jnp.where(is_wanted, (jnp.ones_like(noise[0]) if roots is None else roots) * group**-0.5, 0)
    if stream is None:
        return Batch(noise, roots, None)
    low, high = (jnp.tile(word, group) for word in stream.words(first, draws))
    return Batch(noise, roots, (low, high))
