"""The sections of the report about each name's quotes."""

import bisect
import collections
import itertools
import statistics
from typing import Any

import numpy as np

from jaxmc.book.amounts import Amount, total
from jaxmc.book.report.blocks import Card, Cell, Paragraph, Section, Tabular
from jaxmc.book.report.charts import Chart, Series
from jaxmc.book.report.findings import RunFindings
from jaxmc.book.report.surfaces import FittedSmiles, QuoteVegas, SurfacePoint
from jaxmc.book.results import counted, is_ok
from jaxmc.book.risk.desk import BASIS_POINT, POINT, figure_texts
from jaxmc.finance.implied.calibration import NOTABLE_MISS

# More strikes than this do not fit across a page, and are summed between these percentages of the spot.
_MOST_STRIKES, _BANDS = 9, (70, 80, 90, 97, 103, 110, 120, 130)
_BAND_LABELS = f"<{_BANDS[0]}%", *(f"{low}–{high}%" for low, high in itertools.pairwise(_BANDS)), f"≥{_BANDS[-1]}%"
_CLEAR_OF_NOISE = 2
# Each vega is rounded as if its error were at least this share of the largest, so a remote quote has a plain 0.
_FINEST = 1e-2
# The axis of the misses reaches so many basis points, so that a good fit looks good.
_LEAST_REACH = 10


def vega(findings: RunFindings) -> Section | None:
    title = "Vega by expiry and strike"
    if findings.vegas is None:
        hint = "To see it here, add --buckets to the command, or buckets=True in Python."
        return Section(title, [Paragraph(hint, "remark")]) if "market" in findings.about else None
    if not findings.vegas:
        return Section(title, [Paragraph("No trade takes an implied volatility from the market.", "remark")])
    lead = (
        "The change in value if one quote rises by a point, with its standard error below it. Blue is long and red is "
        "short. A figure in grey is within two standard errors of zero. The errors of neighbouring quotes largely "
        "cancel, so a sum is more precise than its parts. The sum of them all is a second estimate of the "
        "name's vega."
    )
    blocks: list[Any] = [Paragraph(lead, "remark")]
    if words := sorted({row["status"] for row in findings.rows.buckets or () if not is_ok(row)}):
        blocks.append(Paragraph(f"These are {' or '.join(words)}, because of trades that need attention.", "caution"))
    currencies = collections.defaultdict(list)
    for row in findings.rows.desk:
        currencies[row["underlying"]] += [row["currency"]] * bool(row["currency"] and row["trades"])
    return Section(title, [*blocks, *(_vega_card(own, currencies[own.name]) for own in findings.vegas)])


def _vega_card(quotes: QuoteVegas, currencies: list[str]) -> Card:
    strikes = sorted({point.strike or 0.0 for point, _ in quotes.vegas})
    base, is_banded = quotes.spot or statistics.median(strikes), len(strikes) > _MOST_STRIKES
    labels = _BAND_LABELS if is_banded else [f"{strike:,.6g}" if strike else "any" for strike in strikes]
    # The key None gathers a whole row or column.
    parts, expiries = collections.defaultdict(list), {}
    for (expiry, time, strike), amount in sorted(quotes.vegas, key=lambda pair: pair[0].time):
        expiries.setdefault(time := round(time, 5), expiry)
        column = (
            bisect.bisect(_BANDS, round(100 * (strike or 0) / base, 6)) if is_banded else strikes.index(strike or 0)
        )
        for key in itertools.product((time, None), (column, None)):
            parts[key].append(amount)
    sums = {key: total(own) for key, own in parts.items()}
    columns = [column for column in range(len(labels)) if (None, column) in sums]
    largest = max(abs(amount.value) for key, amount in sums.items() if None not in key) or 1

    def line(label: str, time: float | None) -> list[Cell]:
        keys = [(time, column) for column in (*columns, None)]
        return [Cell(label), *(_shaded(sums[key], largest, None in key) if key in sums else Cell("") for key in keys)]

    header, lines = ["expiry", *(labels[own] for own in columns), "all"], [line(expiries[own], own) for own in expiries]
    table = Tabular(header, "t" + "s" * (len(columns) + 1), lines, line("all", None))
    remarks = [f"The strikes are shares of {base:,.6g}."] * is_banded
    remarks += [f"Amounts in {' and '.join(currencies)} are added as they stand."] * (len(currencies) > 1)
    unit = f" in {currencies[0]}" if len(currencies) == 1 else ""
    spot = f", spot {quotes.spot:,.6g}" if quotes.spot else ""
    blocks = [table, *[Paragraph(" ".join(remarks), "remark")] * bool(remarks)]
    return Card(f"{quotes.name}{unit}{spot}", blocks, table.least_width)


def _shaded(amount: Amount, largest: float, is_sum: bool) -> Cell:
    texts = figure_texts(amount.value, amount.stderr, _FINEST * largest)
    if abs(amount.value) <= _CLEAR_OF_NOISE * amount.stderr or texts[0] == "0":
        return Cell(*texts, "noise")
    return Cell(*texts, share=0 if is_sum else amount.value / largest)


def fits(findings: RunFindings) -> Section | None:
    lead = (
        "The dots are the market's quotes. The lines join the volatilities that the fitted local volatility gives at "
        "the same strikes, and the lower chart has the difference. A cross is a quote that was dropped, because the "
        "others contradict it."
    )
    cards = list(map(_fit_card, findings.smiles))
    return Section("Fit of the surfaces", [Paragraph(lead, "remark"), *cards]) if cards else None


def _fit_card(smiles: FittedSmiles) -> Card:
    every = [quote for row in smiles.quotes for quote in row]
    has_strikes = every[0][0].strike is not None

    def place(point: SurfacePoint) -> float:
        return point.strike or point.time

    upper, lower = [], []
    for row in smiles.quotes if has_strikes else [every]:
        points, quoted, fitted = zip(*row, strict=True)
        label, x, (quoted, fitted) = points[0].expiry, list(map(place, points)), np.array([quoted, fitted])
        upper += [Series(label, x, quoted / POINT, "dots"), Series(label, x, fitted / POINT)]
        lower.append(Series(label, x, (fitted - quoted) / BASIS_POINT, "dots"))
    upper += [Series(upper[0].label, [place(point)], [vol / POINT], "crosses") for point, vol in smiles.dropped]
    # Both charts span the same strikes.
    lower += [Series(lower[0].label, [place(point)], [0], "line") for point, _ in smiles.dropped]
    x_title = "strike" if has_strikes else "years"
    charts = (
        Chart(upper, x_title, "implied volatility, %"),
        Chart(lower, x_title, "fit less quote, bp", (360, 120), (-_LEAST_REACH, _LEAST_REACH), has_legend=False),
    )

    misses = np.nan_to_num([abs(fitted - quoted) for _, quoted, fitted in every], nan=np.inf, posinf=np.inf)
    worst = every[int(misses.argmax())][0]
    where = worst.expiry + (f" and {worst.strike:,.6g}" if has_strikes else "")
    found = [
        f"Over {counted(len(every), 'quote')}, the median miss is {np.median(misses) / BASIS_POINT:,.1f} bp.",
        f"The worst is {misses.max() / BASIS_POINT:,.1f} bp, at {where}.",
        *[f"The fit leaves out {counted(len(smiles.dropped), 'quote')}."] * bool(smiles.dropped),
        *[f"This is the worst of {smiles.fits:,} fits, on different forwards."] * (smiles.fits > 1),
    ]
    if smiles.leverage_miss is not None:
        found.append(f"Its leverage misses by up to {smiles.leverage_miss / BASIS_POINT:,.0f} bp beyond its noise.")
    is_poor = smiles.dropped or max(misses.max(), smiles.leverage_miss or 0) > NOTABLE_MISS
    remark = Paragraph(" ".join(found), "caution" if is_poor else "remark")
    return Card(f"{smiles.name}, spot {smiles.spot:,.6g}", [*charts, remark])
