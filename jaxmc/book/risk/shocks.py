"""The ladder of a trade's changes in value as each of its spots moves."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxmc.book.market.leverage import FitBump
from jaxmc.book.market.surfaces import LocalVols
from jaxmc.book.outcomes import Outcome
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.slips import listed
from jaxmc.book.reading.trades import Trade
from jaxmc.book.risk.refits import refitted
from jaxmc.book.routes import Route


def shocked(shocks: Sequence[float], terms: Terms, trade: Trade) -> list[Terms]:
    """For each shock, the terms with each name's spot moved; or with all the spots, if they have no names."""
    spots = np.array(listed(terms["spot"]))
    moved = np.eye(len(spots)) if len(spots) == len(trade.underlyings) else np.ones((1, len(spots)))
    return [_at(terms, (spots * (1 + shock * own)).tolist()) for shock in shocks for own in moved]


def _at(terms: Terms, spots: list[float]) -> Terms:
    if "leverage" in terms:
        return refitted(terms, FitBump(spot=spots[0] - terms["spot"]))
    surface = {"vol": terms["vol"].at(spots)} if isinstance(terms.get("vol"), LocalVols) else {}
    return terms | surface | {"spot": tuple(spots) if isinstance(terms["spot"], tuple) else spots[0]}


def with_ladders(
    shocks: Sequence[float], route: Route, trades: Sequence[Trade], outcomes: Sequence[Outcome]
) -> list[Outcome]:
    changes = route.changes(trades, [own.samples for own in outcomes], functools.partial(shocked, shocks))
    return [
        outcome._replace(
            ladder=[amounts.at(cases).stored() for cases in np.arange(len(doubts)).reshape(len(shocks), -1)],
            ladder_doubt=next((f"{doubt} under a shock" for doubt in doubts if doubt), None),
        )
        for outcome, (amounts, doubts) in zip(outcomes, changes, strict=True)
    ]
