"""A contract's payments and its ends, kept by date."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.folding import row_of, with_row

LEDGER_COLUMNS = "amounts", "present_values", "ends"


class Ledger(NamedTuple):
    """`table` has a row for each of the `times`, in which each path has the `LEDGER_COLUMNS`."""

    times: Float[Array, " dates"]
    table: Float[Array, "dates 3 paths"]

    @classmethod
    def blank(cls, times: Array, paths: int) -> Self:
        return cls(times, jnp.zeros((len(times), len(LEDGER_COLUMNS), paths), times.dtype))

    def posted(self, time: Array, *columns: Any) -> Self:
        """Added to the row of the nearest time."""
        row, paths = jnp.argmin(jnp.abs(self.times - time)).astype(np.int32), self.table.shape[-1]
        entry = jnp.stack([jnp.broadcast_to(jnp.ravel(own).astype(self.times.dtype), (paths,)) for own in columns])
        return self._replace(table=with_row(self.table, row_of(self.table, row) + entry, row))

    def output(self, number: Array) -> Float[Array, " paths"]:
        return row_of(self.table.reshape(-1, self.table.shape[-1]), number.astype(np.int32))
