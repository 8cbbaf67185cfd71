"""The compiled form of a script: straight-line routines on a few registers, and a table of numbers for each."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxmc.finance.scripts.outline import RIGHTS


class Instruction(NamedTuple):
    """Gives an array with `width` rows, and the paths along its last axis.

    Beside the `OPERATIONS`, there are these, each with its `parameter`:

        column      where it starts in the table's row, and whether it is known to be positive
        register    its number
        constant    its value
        spot
        bond        its number among the row's bonds
        discount
        take        the rows that it picks
        stack, min_of, max_of, sum_of

    In a replay, `spot`, `bond` and `discount` have an operand: the row of the record. A comparison's parameter is the
    instruction that says whether it applies on that date.
    """

    operation: str
    operands: tuple[int, ...]
    parameter: Any
    width: int


class Transfer(NamedTuple):
    """A `Clause` in a routine. `factor` turns its amount into the money of the date on which the routine runs."""

    kind: str
    condition: int
    amount: int
    factor: int | None


class Subroutine(NamedTuple):
    """`writes` has each register that changes, with its next value. All are read before any is written."""

    instructions: tuple[Instruction, ...]
    transfers: tuple[Transfer, ...]
    writes: tuple[tuple[int, int], ...]

    @property
    def rights(self) -> set[str]:
        return {transfer.kind for transfer in self.transfers if transfer.kind in RIGHTS}

    @property
    def outputs(self) -> list[int]:
        """What the transfers read."""
        return [own for transfer in self.transfers for own in transfer[1:] if own is not None]

    def upstream(self, roots: Any, stops: Any = ()) -> set[int]:
        """The instructions on which some depend, themselves included, as far as any of the `stops`."""
        found = set(roots)
        for index in reversed(range(len(self.instructions))):
            if index in found and index not in stops:
                found.update(self.instructions[index].operands)
        return found


class MarketKind(NamedTuple):
    """What a script's compiled form depends on, of its model."""

    assets: int
    has_positive_spots: bool
    has_bonds: bool
    has_random_rates: bool


OPENING, BODY, CLOSING = range(3)


@dataclasses.dataclass(frozen=True)
class Listing:
    """A routine for today, one for each later date but the last, and one for the last.

    A script that `is_replayed` has only the middle one. It runs at maturity, once for each pass of the script's loops,
    on a record of the path. That serves any script, but leaves nothing to smooth or to exercise on the way.

    Attributes:
        registers: the width of each.
    """

    routines: tuple[Subroutine, Subroutine, Subroutine]
    registers: tuple[int, ...]
    market: MarketKind
    is_replayed: bool

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        """Every call of a stage asks for it."""
        return hash((self.routines, self.registers))

    def __getstate__(self) -> dict[str, Any]:
        """Another process hashes strings otherwise."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


class PlaceTable(NamedTuple):
    """The places on the tape of a routine's numbers, with a row for each time that it runs.

    The middle routine's first row is for a point of the grid that is none of its dates.
    """

    columns: np.ndarray
    bond_starts: np.ndarray
    bond_ends: np.ndarray
    transfer_times: np.ndarray
