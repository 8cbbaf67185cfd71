"""A script's payments that are not made on the date on which it works them out."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmc.api.exposure.values.periods import Outstanding
from jaxmc.core.checks import replaced
from jaxmc.core.elementary import exp
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced
from jaxmc.finance.bonds import Bonds, priced
from jaxmc.finance.grid import latest
from jaxmc.finance.market import Market
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.payoffs.base import CashFlows
from jaxmc.finance.payoffs.ledger import Ledger
from jaxmc.finance.payoffs.wrapper import Wrapper
from jaxmc.finance.scripts.flows import ScriptFlows

_AMOUNTS, _PRESENT_VALUES = np.eye(3)[:2]


class ByFixing(NamedTuple):
    """Each payment with a lag has a row of the ledger, and is owed from its fixing until it is made."""

    outstanding: Outstanding
    bonds: Bonds

    def laid_out(self, model: Dynamics, times: Array) -> Self:
        return priced(self, model.bond_terms, 0)

    def owed(self, table: Float[Array, "payments paths"], markets: Market, nodes: Any) -> Float[Array, "nodes paths"]:
        (rows, are_real), rates = self.outstanding, markets.coordinates[:, :1] if markets.rate is None else markets.rate
        bonds = exp(self.bonds.log_levels[nodes][..., None] - self.bonds.slopes[nodes][..., None] * rates)
        return jnp.where(are_real[nodes][..., None], table[rows[nodes]] * bonds, 0).sum(axis=1)


class ByNode(NamedTuple):
    """A script that is replayed at its maturity posts each payment to the first node that is not before it."""

    is_live: Bool[Array, " nodes"]

    def laid_out(self, model: Dynamics, times: Array) -> Self:
        return self

    def paid(self, table: Float[Array, "nodes+1 paths"]) -> Float[Array, "nodes paths"]:
        return jnp.cumsum(table[:-1], axis=0)


def script_in(payoff: Any) -> Any:
    """The payoff, or what it holds if that is a script under a rule of exercise."""
    return payoff.payoff if isinstance(payoff, Wrapper) and payoff.reads_factors else payoff


def with_script(payoff: Any, script: ScriptFlows) -> CashFlows:
    return script if isinstance(payoff, ScriptFlows) else replaced(payoff, payoff=script)


def ledger_for(payoff: CashFlows, nodes: np.ndarray) -> tuple[CashFlows, ByFixing | ByNode | None]:
    """The payoff, made to keep a ledger if its values at the nodes need one."""
    if not isinstance(script := script_in(payoff), ScriptFlows):
        return payoff, None
    payments, dates = [table.times for table in script.tables], script.dates.times
    if is_traced((payments, dates)):
        raise ArgumentError("trades", "must have dates that are not traced in `exposure`")
    dtype = working_dtype()

    def keeping(keys: np.ndarray, weights: np.ndarray, **fields: Any) -> CashFlows:
        ledger = Ledger(keys.astype(dtype), weights.astype(dtype))  # pyright: ignore[reportArgumentType]
        return with_script(payoff, replaced(script, ledger=ledger, **fields))

    if script.listing.is_replayed:
        last = max(float(np.max(own, initial=0)) for own in payments)
        return keeping(np.append(nodes, max(nodes[-1], last) + 1), _PRESENT_VALUES), ByNode(last > latest(nodes))

    # The first row of the middle routine's table is for no date, and the last date has a routine of its own.
    fixings = (
        0.0,
        np.insert(np.asarray(dates), 0, np.inf)[: len(payments[1]), None],
        float(script.maturity),
    )
    starts = np.concatenate(
        [np.broadcast_to(*pair).ravel() for pair in zip(fixings, map(np.shape, payments), strict=True)]
    )
    ends = np.concatenate([np.ravel(own) for own in payments])
    lagged = np.unique((found := Outstanding.of(starts, ends, nodes)).rows[found.are_real])
    if not len(lagged):
        return payoff, None
    # The ledger takes a payment's time for its key. So the time gives way to its row, or to 0 if it needs none.
    keys = np.zeros(len(ends), dtype)
    keys[lagged] = 1 + np.arange(len(lagged))
    parts = np.split(keys, np.cumsum([np.size(own) for own in payments[:-1]]))
    tables = tuple(
        own._replace(times=part.reshape(np.shape(own.times))) for own, part in zip(script.tables, parts, strict=True)
    )
    starts = np.broadcast_to(nodes[:, None], found.rows.shape)
    bonds = Bonds.between(starts.astype(dtype), np.maximum(ends[found.rows], starts).astype(dtype))
    ledger = ByFixing(found._replace(rows=keys[found.rows].astype(np.int32)), bonds)
    return keeping(np.arange(len(lagged) + 1), _AMOUNTS, tables=tables), ledger
