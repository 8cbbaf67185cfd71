"""The book's value and Greeks by underlying, in the units in which a desk quotes them."""

import functools
import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from jaxmc.book.amounts import Amount
from jaxmc.book.outcomes import Outcome
from jaxmc.book.reading.trades import Trade
from jaxmc.book.risk.positions import Position, positions_of
from jaxmc.core.results.estimate import rounded
from jaxmc.finance.calendars import DAYS_IN_YEAR

POINT, BASIS_POINT = 1e-2, 1e-4
HEADINGS = {
    "value": "value",
    "cash_delta": "cash delta",
    "cash_gamma": "cash gamma 1%",
    "vega_point": "vega a point",
    "rho_bp": "rho a bp",
    "theta_day": "theta a day",
}
"""The figures of a row, with their headings."""
# A book of notes may have as many sets of names as trades, so beyond this number they share a row.
_MOST_SETS = 3
# Figures between these sizes are written without an exponent.
_PLAIN = 1e-7, 1e16


def desk_rows(
    trades: Sequence[Trade], outcomes: Sequence[Outcome | None], has_greeks: bool, names: dict[Any, str]
) -> list[dict[str, Any]]:
    """For each currency, its single names, its sets of names, and then its total, whose `underlying` is None."""
    columns, figures = list(HEADINGS) if has_greeks else ["value"], functools.partial(_in_desk_units, has_greeks)
    wholes = {own.currency: own for own in positions_of(trades, outcomes, figures, None)}
    is_named = any(trade.labels for trade in trades)
    positions = positions_of(trades, outcomes, figures, names) if is_named else []
    rows = []
    for currency, whole in wholes.items():
        own = [position for position in positions if position.currency == currency]
        singles, sets = ([position for position in own if ("|" in position.name) is wanted] for wanted in (False, True))
        sets = sets if len(sets) <= _MOST_SETS else [_merged("multi-name", currency, sets)]
        rows += [position.row(columns, True) for position in (*singles, *sets)]
        rows.append(whole.row(columns, True) | {"underlying": None})
    return rows


def _in_desk_units(has_greeks: bool, trade: Trade, outcome: Outcome) -> list[Amount] | None:
    if not (has_greeks and outcome.greeks):
        return None if has_greeks else [outcome.price]
    # A trade may have a spot of its own. Under a short rate it has none, and its rho is the whole of that risk.
    spot = np.asarray(trade.terms.get("spot", 0.0), float)
    units = spot, spot**2 * POINT, POINT, BASIS_POINT, 1 / DAYS_IN_YEAR
    return [outcome.price, *(Amount.of(greek).times(unit) for greek, unit in zip(outcome.greeks, units, strict=True))]


def _merged(name: str, currency: str, positions: Sequence[Position]) -> Position:
    merged = Position(name, currency)
    for position in positions:
        merged.amounts += position.amounts
        merged.missing += position.missing
        merged.doubtful += position.doubtful
    return merged


def label_of(row: dict[str, Any]) -> str:
    return "total" if row["underlying"] is None else row["underlying"] or "no underlying"


def figure_texts(value: float, stderr: float, least_error: float = 0.0) -> tuple[str, str]:
    """A figure and its error, down to the second digit of that or of `least_error`, with thousands set apart.

    NaN is blank, and so is an error that rounds to 0.
    """

    def text(number: float) -> str:
        digits = rounded(number, max(stderr, least_error))
        is_plain = number == 0 or _PLAIN[0] < max(abs(number), stderr, least_error) < _PLAIN[1]
        return f"{Decimal(digits) + 0:,f}" if is_plain else digits

    shown, error = "" if math.isnan(value) else text(value), text(stderr) if stderr > 0 else ""
    return (shown, error) if error.strip("0.") else (shown if shown.strip("0.") else shown[:1], "")
