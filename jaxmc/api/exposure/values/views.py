"""Contracts that were written for a model of their own assets, in one that has more."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, replaced
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import AmountHints, CashFlows, Outset, PresentValue
from jaxmc.finance.payoffs.traits import Instalments, instalments
from jaxmc.finance.payoffs.underlyings import Underlying
from jaxmc.finance.payoffs.wrapper import Wrapper
from jaxmc.finance.scripts.flows import ScriptFlows
from jaxmc.finance.scripts.operations import COMPARISONS
from jaxmc.finance.scripts.routines import Instruction, Listing, MarketKind, Subroutine, Transfer


class OnAssets(Wrapper, Instalments):
    """Shows a contract, which is bound to a model of its own, only those `rows` of the assets. It has no Greeks."""

    payoff: CashFlows
    rows: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, payoff: CashFlows, rows: tuple[int, ...]) -> None:
        self.payoff, self.rows = payoff, rows

    def bind(self, model: Dynamics) -> Self:
        return self

    def start(self, market: Market) -> Any:
        return self.payoff.start(self.view(market))

    def observe(self, memory: Any, market: Market, today: Any) -> tuple[Any, PresentValue | None]:
        return self.payoff.observe(memory, self.view(market), today)

    def settle(self, memory: Any, market: Market, today: Any) -> PresentValue:
        return self.payoff.settle(memory, self.view(market), today)

    def standing(self, memory: Any) -> tuple[Any, Any]:
        return instalments(self.payoff).standing(memory)

    def hints(self, outset: Outset) -> AmountHints:
        return self.payoff.hints(outset._replace(today=self.view(outset.today)))

    def view(self, market: Market) -> Market:
        rows, shape = np.array(self.rows, np.int32), market.spots.shape

        def own(table: Any) -> Any:
            return table if table is None or len(table) == 1 else table[rows]

        if (bridge := market.bridge) is not None:
            whole = bridge.variance_of

            def variance_of(weights: Array) -> Array:
                assert whole is not None
                return whole(jnp.zeros(shape, weights.dtype).at[rows].set(weights))

            start, variances = self.view(bridge.start), own(bridge.variances)
            bridge = bridge._replace(start=start, variances=variances, variance_of=whole and variance_of)
        spots, origins, log_returns = map(own, (market.spots, market.origins, market.log_returns))
        return market._replace(spots=spots, origins=origins, log_returns=log_returns, bridge=bridge)


class SomeAssets(Underlying):
    """`on`, of only those `rows` of the assets. A contract with rights takes this, since nothing can wrap it."""

    on: Underlying
    rows: tuple[int, ...] = eqx.field(static=True)
    reference: None

    selects: ClassVar[bool] = False

    def __init__(self, on: Underlying, rows: tuple[int, ...]) -> None:
        self.on, self.rows, self.reference = on, rows, None

    def checks(self) -> Iterator[Check]:
        return self.on.checks()

    @property
    def is_increasing(self) -> Any:
        return self.on.is_increasing

    def gross(self, spots: Array) -> Float[Array, " paths"]:
        return self.on.gross(spots[np.array(self.rows, np.int32)])

    def reduce(self, values: Array) -> Float[Array, " paths"]:
        return self.on(values[np.array(self.rows, np.int32)])

    def ranked(self, spots: Array, count: int) -> Float[Array, "ranks paths"]:
        return self.on.ranked(spots[np.array(self.rows, np.int32)], count)


def script_on(flows: ScriptFlows, rows: tuple[int, ...], market: MarketKind) -> ScriptFlows:
    """The script as it would have been compiled for that market, had each `spot(t)` picked those rows."""
    listing = flows.listing
    is_whole = rows == tuple(range(market.assets))
    routines: Any = tuple(own if is_whole else _picking(own, rows, market.assets) for own in listing.routines)
    return replaced(flows, listing=Listing(routines, listing.registers, market, listing.is_replayed))


def _picking(routine: Subroutine, rows: tuple[int, ...], assets: int) -> Subroutine:
    moved = (np.cumsum([1 + (own.operation == "spot") for own in routine.instructions], dtype=int) - 1).tolist()
    instructions = []
    for name, operands, parameter, width in routine.instructions:
        operands = tuple(moved[own] for own in operands)
        if name == "spot":
            instructions.append(Instruction(name, operands, parameter, assets))
            name, operands, parameter = "take", (len(instructions) - 1,), rows
        instructions.append(Instruction(name, operands, moved[parameter] if name in COMPARISONS else parameter, width))
    transfers = (
        Transfer(kind, moved[condition], moved[amount], None if factor is None else moved[factor])
        for kind, condition, amount, factor in routine.transfers
    )
    writes = tuple((register, moved[index]) for register, index in routine.writes)
    return Subroutine(tuple(instructions), tuple(transfers), writes)
