"""Running one of a script's routines on a chunk of paths."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.elementary import exp
from jaxmc.core.numerics import least_row, sum_rows
from jaxmc.finance.bonds import Bonds
from jaxmc.finance.market import Market
from jaxmc.finance.scripts.jumps import jumps_of
from jaxmc.finance.scripts.operations import OPERATIONS, confined, select, share
from jaxmc.finance.scripts.routines import Instruction, Listing

Rows = Float[Array, "#width #paths"]

_STEEP = "multiply", "divide", "power", "square", "exp", "log", "sqrt"
_REDUCTIONS = {"min_of": least_row, "max_of": lambda rows: -least_row(-rows), "sum_of": sum_rows}


class TableRow(NamedTuple):
    """The numbers of one run of a routine; or with a first axis, of all its runs. Only a ledger needs the `times`."""

    numbers: Float[Array, "*rows columns"]
    bonds: Bonds
    times: Float[Array, "*rows transfers"] | None


class Posting(NamedTuple):
    """What one transfer does. Each is a chance, or a mean, given that the contract was alive before this date.

    Attributes:
        worth: of the `amount`, in the money of this date.
    """

    amount: Any
    worth: Any
    ends: Any


class Evaluation:
    """The values of a routine's instructions, each worked out when it is first asked for.

    `market` is that of the date; in a replay it is a function of the row of the record.
    """

    def __init__(
        self,
        listing: Listing,
        phase: int,
        row: TableRow,
        registers: Sequence[Rows],
        market: Market | Callable[[Array], Market],
        is_blended: bool = False,
    ) -> None:
        self.routine, self.conditions = listing.routines[phase], jumps_of(listing).conditions[phase]
        self.phase, self.market = phase, cast(Any, market)
        self._listing, self._registers, self._is_blended = listing, registers, is_blended
        self._numbers, self._log_levels, self._slopes = (
            own[:, None] if own.ndim == 1 else own for own in (row.numbers, *row.bonds[2:])
        )
        self._values: dict[int, Rows] = {}

    def under(self, flags: Mapping[int, Rows], market: Market | None = None) -> Self:
        """With those values for some comparisons, and perhaps another market on the same date."""
        other, dependences = copy.copy(self), self.conditions.dependences
        kept = {index: value for index, value in self._values.items() if not dependences[index].moves}
        other._values, other.market = kept | dict(flags), self.market if market is None else market
        return other

    def __getitem__(self, index: int) -> Rows:
        values, instructions = self._values, self.routine.instructions
        for due in sorted(self.routine.upstream([index], values) - values.keys()) if index not in values else ():
            values[due] = self._computed(due, instructions[due], [values[own] for own in instructions[due].operands])
        return values[index]

    def applied(self, name: str, *operands: Rows) -> Rows:
        is_steep = name in _STEEP and jumps_of(self._listing).has_poles
        return confined(name, *operands) if is_steep else OPERATIONS[name].on_arrays(*operands)

    def _computed(self, index: int, instruction: Instruction, operands: list[Rows]) -> Rows:
        name, _, parameter, width = instruction
        if name in ("spot", "bond", "discount"):
            market = self.market(operands[0].reshape(())) if operands else self.market
            if name != "bond":
                return market.spots if name == "spot" else market.discount.reshape(1, -1)
            level, slope = self._log_levels[parameter][None], self._slopes[parameter][None]
            return exp(level - slope * market.bond_factor if self._listing.market.has_random_rates else level)
        if name == "column":
            return self._numbers[parameter[0] : parameter[0] + width]
        if name == "register":
            return self._registers[parameter]
        if name == "constant":
            return jnp.full((1, 1), parameter, self._numbers.dtype)
        if name in ("take", "stack"):
            rows = [operands[0][row][None] for row in parameter] if name == "take" else operands
            return jnp.concatenate(jnp.broadcast_arrays(*rows))
        if name in _REDUCTIONS:
            return _REDUCTIONS[name](operands[0])[None]
        if self._is_blended and index in self.conditions.links:
            first, second = operands
            return jnp.where(first > second if name == "or" else first < second, first, second)
        if self._is_blended and name == "select" and instruction.operands[0] in self.conditions.blended:
            return share(operands[0], operands[1]) + share(1 - operands[0], operands[2])
        return self.applied(name, *operands)

    def written(self) -> dict[int, Rows]:
        return {register: self[index] for register, index in self.routine.writes}

    def postings(self, continuation: Any = None) -> tuple[list[Posting], Any]:
        """One for each transfer, and the chance that the contract lives on after them all.

        A right is used where it beats the `continuation`: the worth of all later dates. With None, none is used.
        """
        taken, alive, postings = self._rights_taken(continuation), 1.0, []
        for number, (kind, condition, amount, factor) in enumerate(self.routine.transfers):
            chance = alive * (self[condition] if kind in ("pay", "return") else taken.get(number, 0.0))
            paid = 0.0 if kind == "return" else share(chance, self[amount])
            ends = 0.0 if kind == "pay" else chance
            postings.append(Posting(paid, paid if factor is None else paid * self[factor], ends))
            alive = alive - ends
        return postings, alive

    def outcome(self, continuation: Any = None) -> tuple[Any, Any]:
        """The worth of all that falls due, and the chance that the contract lives on."""
        postings, alive = self.postings(continuation)
        return functools.reduce(jnp.add, (posting.worth for posting in postings), 0.0), alive

    def _rights_taken(self, continuation: Any) -> dict[int, Rows]:
        """From the last back, since each is weighed against all that follows it."""
        taken, worth = {}, continuation
        if continuation is None or not self.routine.rights:
            return taken
        for number, (kind, condition, amount, factor) in reversed(list(enumerate(self.routine.transfers))):
            applies, own = self[condition], self[amount] if factor is None else self[amount] * self[factor]
            if kind == "pay":
                worth = worth + share(applies, own)
                continue
            if kind != "return":
                is_better = own > worth if kind == "may_exercise" else own < worth
                taken[number] = applies = lax.stop_gradient(jnp.where(is_better, applies, 0))
            worth = select(applies, own, worth)
        return taken
