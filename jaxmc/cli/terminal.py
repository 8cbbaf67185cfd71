"""The tables with which `jaxmc price` ends on a terminal."""

import itertools
import shutil
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from jaxmc.book.netting.profiles import by_set, peak_of
from jaxmc.book.results import cause_of, is_ok, needing_attention
from jaxmc.book.risk.desk import HEADINGS, figure_texts, label_of
from jaxmc.book.rows import Rows

_FIGURES = "value", "cash_delta", "vega_point", "theta_day"
_MOST_POSITIONS, _MOST_TRADES, _LONGEST_NAME = 10, 10, 32


def closing_lines(rows: Rows) -> Iterator[str]:
    width = shutil.get_terminal_size().columns
    for _, own in itertools.groupby(rows.desk, lambda row: row["currency"]):
        yield from _positions(list(own), width)
    if not all(map(is_ok, rows.desk)):
        yield "* This sum lacks a trade, or has one whose error may not hold."
    if rows.desk and "cash_delta" not in rows.desk[0]:
        yield "For delta, vega and theta, pass --greeks."
    if rows.exposure:
        yield from _netting_sets(by_set(rows.exposure), width)
    if flagged := needing_attention(rows):
        yield f"\n{len(flagged):,} {'trades need' if len(flagged) > 1 else 'trade needs'} attention:"
        for row in flagged[:_MOST_TRADES]:
            line = f"{row['id']}: {'warning' if is_ok(row) else row['status']}: {cause_of(row)}"
            yield textwrap.fill(_printable(line), max(width, 40), initial_indent="  ", subsequent_indent="      ")
        if len(flagged) > _MOST_TRADES:
            yield f"  and {len(flagged) - _MOST_TRADES:,} more; see the column `message`"


def _positions(rows: list[dict[str, Any]], width: int) -> Iterator[str]:
    """Those of one currency. A long list keeps the largest, and its total is still that of them all."""
    figures, currency = [name for name in _FIGURES if name in rows[0]], rows[0]["currency"]

    def size(row: dict[str, Any]) -> tuple[bool, float]:
        return row["underlying"] is None, max(abs(row[name]) for name in figures) if row["trades"] else 0

    kept = sorted(rows, key=size)[-_MOST_POSITIONS - 1 :]
    shown = [row for row in rows if any(row is own for own in kept)]
    title, headings = f"in {currency}" if currency else "", {name: HEADINGS[name] for name in figures}
    for *lines, last in _tables(title, list(map(label_of, shown)), shown, headings, width):
        yield from ("", *lines, *[f"and {len(rows) - len(shown):,} smaller"] * (len(rows) > len(shown)), last)


def _netting_sets(sets: list[list[dict[str, Any]]], width: int) -> Iterator[str]:
    """A long list keeps those that are not ok, and then those with the highest peaks."""

    def summed_up(rows: list[dict[str, Any]]) -> dict[str, Any]:
        peaks = {name: peak_of(rows, name) for name in ("positive", "pfe")}
        return rows[0] | {own: row[own] for name, row in peaks.items() for own in (name, f"{name}_stderr")}

    rows = sorted(map(summed_up, sets), key=lambda row: (is_ok(row), -row["pfe"]))[:_MOST_POSITIONS]
    labels = [row["netting_set"] + f" in {row['currency']}" * bool(row["currency"]) for row in rows]
    headings = {"cva": "CVA", "positive": "peak positive", "pfe": f"peak PFE {100 * rows[0]['level']:g}%"}
    for lines in _tables("netting set", labels, rows, headings, width):
        yield from ("", *lines, *[f"and {len(sets) - len(rows):,} more"] * (len(sets) > len(rows)))
    if not is_ok(rows[0]):
        yield "* This set is stopped, or its figures may not hold. Its message is above."


def _tables(
    title: str, labels: list[str], shown: list[dict[str, Any]], headings: dict[str, str], width: int
) -> Iterator[list[str]]:
    """The lines of one table, or of two if it is too wide, since lines that wrap cannot be read."""
    labels = list(map(_printable, labels))
    labels = [label if len(label) <= _LONGEST_NAME else label[: _LONGEST_NAME - 3] + "..." for label in labels]
    labels = [label + "*" * (not is_ok(row)) for label, row in zip(labels, shown, strict=True)]
    first, columns = _padded([_printable(title), *labels], "<"), []
    for name, heading in headings.items():
        values, errors = zip(*(figure_texts(row[name], row[f"{name}_stderr"]) for row in shown), strict=True)
        cells = zip(_padded(values, ">"), _padded([error and f" ± {error}" for error in errors], "<"), strict=True)
        columns.append(_padded([heading, *map("".join, cells)], ">"))
    fits = len("  ".join(column[0] for column in (first, *columns))) <= width
    for part in filter(None, [columns] if fits else [columns[:2], columns[2:]]):
        yield ["  ".join(cells).rstrip() for cells in zip(first, *part, strict=True)]


def _padded(texts: Sequence[str], side: str) -> list[str]:
    """To one width on the screen, where a Chinese or Japanese character takes two columns."""
    widths = [len(text) + sum(unicodedata.east_asian_width(own) in "WF" for own in text) for text in texts]
    return [f"{text:{side}{len(text) + max(widths) - width or 1}}" for text, width in zip(texts, widths, strict=True)]


def _printable(text: str) -> str:
    """A control character in an id would be a command to the terminal."""
    return "".join(own if own.isprintable() else ascii(own)[1:-1] for own in text)
