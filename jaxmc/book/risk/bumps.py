"""Sensitivities to the market's rows by central differences, for trades whose model has no derivative in them."""

from collections.abc import Iterator

import numpy as np

from jaxmc.book.amounts import Amount, total
from jaxmc.book.market.items import Items
from jaxmc.book.market.quoted import MarketMove
from jaxmc.book.reading.trades import Trade
from jaxmc.book.risk.scenarios import in_moved_markets
from jaxmc.book.routes import Route

# Large enough to stand out from the noise of a fit by particles. Any other item moves by a share of its value.
_SIZES = {"implied_vol": 0.01, "rho": 0.05, "correlation": 0.05} | dict.fromkeys(
    ("zero_rate", "dividend_yield", "repo"), 0.005
)
_SPOT_SHARE, _SHARE = 0.02, 0.1
# This share of the gap between the two one-sided differences counts as the bias of their mean.
_LEFTOVER = 0.125
# Of a name. Each takes two fits, and among more a move of one alone would soon allow arbitrage.
_MOST_QUOTES = 64


class RowBumps:
    """The moves are kept, so that all the trades on a name share their fits."""

    def __init__(self, items: Items) -> None:
        self._sizes, self._skipped = {}, set()
        for (_, item), entries in items.entries.items():
            for entry in (own for own in entries.values() if isinstance(own.value, float)):
                share = _SPOT_SHARE if item == "spot" else _SHARE
                self._sizes[entry.line] = _SIZES.get(item, share * (abs(entry.value) or 1))
                if item == "implied_vol" and len(entries) > _MOST_QUOTES:
                    self._skipped.add(entry.line)
        self._moves = {
            line: [MarketMove({line: size}), MarketMove({line: -size})] for line, size in self._sizes.items()
        }

    def slopes(self, route: Route, trade: Trade, samples: int) -> Iterator[tuple[int, Amount | None]]:
        """For each row that the trade takes. A slope is None if it is not known."""
        cases = {line: in_moved_markets(moves, trade.terms) for line, moves in self._moves.items()}
        cases = {line: pair for line, pair in cases.items() if pair[0] is not trade.terms}
        yield from ((line, None) for line in cases if line in self._skipped)
        if not (lines := [line for line in cases if line not in self._skipped]):
            return
        [(changes, doubts)] = route.changes(
            [trade], [samples], lambda *_: [own for line in lines for own in cases[line]]
        )
        for place, line in enumerate(lines):
            up, down = changes.at(2 * place), changes.at(2 * place + 1)
            bias = 2 * _LEFTOVER * abs(up.value + down.value)
            slope = total([up, down.times(-1), Amount(0.0, bias, bias)]).times(0.5 / self._sizes[line])
            yield line, None if any(doubts[2 * place : 2 * place + 2]) or not np.isfinite(slope.stderr) else slope
