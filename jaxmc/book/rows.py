"""The list that `price_book` returns, which a notebook shows as a table."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmc.book.amounts import Amount
from jaxmc.book.results import is_ok
from jaxmc.book.valuation import GREEKS
from jaxmc.core.results.estimate import Figure, rounded
from jaxmc.core.results.markup import table

_MOST_SHOWN = 20


class Rows(list[dict[str, Any]]):
    risk: list[dict[str, Any]] | None = None
    """A row per underlying, if that was asked for."""
    buckets: list[dict[str, Any]] | None = None
    """The market's rows, each with the book's sensitivity to it."""
    scenarios: list[dict[str, Any]] | None = None
    """A row per scenario, with its profit and loss."""
    scenario_risk: list[dict[str, Any]] | None = None
    """A row per level, with the value at risk and the expected shortfall over the scenarios."""
    exposure: list[dict[str, Any]] | None = None
    """A row per netting set and time, with its profiles and its CVA."""
    desk: Sequence[dict[str, Any]] = ()
    """The value and any Greeks in a desk's units: a row per underlying and currency, and each currency's total."""
    totals: Mapping[str, Amount] = {}
    """The value of the trades that are ok, by currency."""

    def _repr_html_(self) -> str:
        greeks = [name for name in GREEKS if self and name in self[0]]
        texts = [name for name in ("currency", "status", "message") if not self or name in self[0]]
        header = ["id", "price", "95% interval", *greeks, "samples", *texts]
        # A long book is cut short, keeping first the rows that are not ok.
        shown = sorted(sorted(range(len(self)), key=lambda place: is_ok(self[place]))[:_MOST_SHOWN])
        faults = sum(not is_ok(row) for row in self)
        caption = f"{len(shown)} of {len(self):,} trades are shown; {faults:,} not ok" if len(shown) < len(self) else ""
        lines = (_cells(self[place], greeks, texts) for place in shown)
        return table(lines, header, "<" + ">" * (3 + len(greeks)), caption)


def _cells(row: dict[str, Any], greeks: list[str], texts: list[str]) -> list[str]:
    figures = [""] * (3 + len(greeks))
    if not math.isnan(row["price"]):
        low, high = (rounded(row[end], row["stderr"]) for end in ("low", "high"))
        risks = (_shown(row[name], row[f"{name}_stderr"]) for name in greeks)
        figures = [_shown(row["price"], row["stderr"]), f"[{low}, {high}]", *risks, f"{row['samples']:,}"]
    return [str(row["id"]), *figures, *(row[name] for name in texts)]


def _shown(value: Any, stderr: Any) -> str:
    return repr(Figure(np.asarray(value), np.asarray(stderr)))  # pyright: ignore[reportArgumentType]
