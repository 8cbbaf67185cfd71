"""Tables as plain text, and in HTML for notebooks. There every cell is escaped, so a user's text is never markup."""

import html
from collections.abc import Iterable, Sequence

# A notebook's MathJax would otherwise typeset whatever lies between two dollar signs.
_TABLE = '<table class="tex2jax_ignore mathjax_ignore" style="font-variant-numeric: tabular-nums">'


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def table(rows: Iterable[Sequence[str]], header: Sequence[str] = (), align: str = "", caption: str = "") -> str:
    """The first cell of a row is its label. `align` has "<" or ">" for each column, and by default all are "<"."""

    def line(cells: Sequence[str], headings: int) -> str:
        sides = align.ljust(len(cells), "<")
        return f"<tr>{''.join(_cell(text, index < headings, sides[index]) for index, text in enumerate(cells))}</tr>"

    head = f"<thead>{line(header, len(header))}</thead>" if header else ""
    title = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    return f"{_TABLE}{title}{head}<tbody>{''.join(line(row, 1) for row in rows)}</tbody></table>"


def _cell(text: str, is_heading: bool, side: str) -> str:
    tag = "th" if is_heading else "td"
    style = "text-align: right; white-space: nowrap" if side == ">" else "text-align: left"
    return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'
