"""The sections of the report about the book's trades, value, risk and scenarios."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from jaxmc.book.netting.profiles import set_faults
from jaxmc.book.report.blocks import Card, Cell, Labelled, Paragraph, Section, Tabular, figure, status
from jaxmc.book.report.charts import Chart, Series
from jaxmc.book.report.findings import RunFindings
from jaxmc.book.results import cause_of, counted, is_ok, needing_attention, tally
from jaxmc.book.risk.desk import HEADINGS, label_of

_HEADLINES = "value", "cash_delta", "vega_point", "theta_day"
# With fewer scenarios, the value at risk at every level is just the worst loss.
_FEWEST_FOR_TAIL = 20
_LONGEST_LIST = 15


def summary(findings: RunFindings) -> Section:
    rows = findings.rows
    statuses = tally(row["status"] for row in rows) or "the book is empty"
    blocks: list[Any] = [Paragraph(f"{counted(len(rows), 'trade')}: {statuses}.")]
    for row in rows.desk:
        if row["underlying"] is None and row["trades"]:
            tiles = {HEADINGS[name] + _in(row): figure(row, name) for name in _HEADLINES}
            blocks.append(Labelled(tiles, "tiles"))
            if not is_ok(row):
                lacks = "leave out the trades that have no price or no error, and " * bool(row["missing"])
                doubts = "include some whose errors may not hold" if row["doubtful"] else "so are incomplete"
                blocks.append(Paragraph(f"These totals {lacks}{doubts}.", "caution"))
    legend = "Every figure is followed by its standard error, and is rounded to the second digit of that."
    return Section("Summary", [*blocks, Paragraph(legend, "remark")])


def attention(findings: RunFindings) -> Section:
    blocks: list[Any] = []
    if flagged := needing_attention(findings.rows):
        warning = Cell("warning", style="flagged")
        lines = [
            [str(row["id"]), warning if is_ok(row) else status(row), figure(row, "price"), cause_of(row)]
            for row in flagged
        ]
        blocks.append(Tabular(["trade", "status", "value", "cause"], "ttfw", lines, shown=_LONGEST_LIST))
    else:
        blocks.append(Paragraph("No trade failed or was flagged."))
    others = [
        f"the risk of {label_of(row)} is doubtful for {doubt}"
        for row in findings.rows.risk or ()
        for doubt in row["doubtful"].split("|")
        if doubt.endswith("under a shock)")
    ]
    if notes := [*findings.notes, *others, *set_faults(findings.exposure)]:
        blocks.append(Tabular(["other warnings"], "w", [[note] for note in notes], shown=_LONGEST_LIST))
    return Section("Needs attention", blocks)


def positions(findings: RunFindings) -> Section | None:
    def line(row: dict[str, Any]) -> list[Any]:
        return [label_of(row), *(figure(row, name) for name in HEADINGS), status(row)]

    tables = [
        Tabular([f"underlying{_in(whole)}", *HEADINGS.values(), "status"], "tfffffft", [*map(line, own)], line(whole))
        for _, group in itertools.groupby(findings.rows.desk, lambda row: row["currency"])
        for *own, whole in [list(group)]
    ]
    units = (
        "Cash delta is delta times the spot, and cash gamma is the cash value of the delta that a rise of 1% adds. "
        "Vega is for one point of volatility, rho for one basis point, and theta for one calendar day. A trade on "
        "several names has its value, rho and theta in the row of that set, and the rest in the rows of its names."
    )
    return Section("Value and risk", [*tables, Paragraph(units, "remark")]) if tables else None


def shocks(findings: RunFindings) -> Section | None:
    rows = [row for row in findings.rows.risk or () if "|" not in row["underlying"]]
    names = [name for name in (rows[0] if rows else ()) if name.startswith("shock_") and name.endswith("%")]
    if not names:
        return None
    header = ["underlying", *(name.removeprefix("shock_") for name in names), "status"]
    lines = [[label_of(row) + _in(row), *(figure(row, name) for name in names), status(row)] for row in rows]
    lead = Paragraph("The change in value if one spot alone moves by so much.", "remark")
    return Section("Shocks", [lead, Tabular(header, f"t{'f' * len(names)}t", lines)])


def scenarios(findings: RunFindings) -> Section | None:
    if not (rows := findings.rows.scenarios):
        return None
    blocks = [Paragraph("The profit and loss of the whole book in each scenario, with the worst first.", "remark")]
    for currency in dict.fromkeys(row.get("currency") for row in rows):
        own, tails = (
            [row for row in table if row.get("currency") == currency]
            for table in (rows, findings.rows.scenario_risk or ())
        )
        blocks += _profit_and_loss(sorted(own, key=lambda row: _or(row["pnl"], -math.inf)), tails)
    return Section("Scenarios", blocks)


def _profit_and_loss(rows: Sequence[dict[str, Any]], tails: Sequence[dict[str, Any]]) -> Iterator[Any]:
    known, title = [row for row in rows if math.isfinite(row["pnl"])], f"profit and loss{_in(rows[0])}"
    if len(known) >= _FEWEST_FOR_TAIL:
        shares = [100 * (rank + 0.5) / len(known) for rank in range(len(known))]
        series = Series(title, shares, [row["pnl"] for row in known], stderr=[row["pnl_stderr"] for row in known])
        chart = Chart([series], "percentile of the scenarios", f"{title}, with its 95% band", (480, 200), reach=[0])
        lines = [
            [f"{100 * own['level']:g}%", figure(own, "var"), figure(own, "shortfall"), status(own)] for own in tails
        ]
        table = Tabular(["level", "value at risk", "expected shortfall", "status"], "tfft", lines)
        remark = Paragraph(f"These are losses, taking the {len(known):,} scenarios as equally likely.", "remark")
        yield from (Card("Distribution", [chart]), Card(f"Tail{_in(rows[0])}", [table, remark], 30))
    largest = max((abs(row["pnl"]) for row in known), default=0) or 1
    lines = [
        [str(row["scenario"]), figure(row, "pnl"), Cell("", share=_or(row["pnl"], 0) / largest), status(row)]
        for row in rows
    ]
    # A trade that has no price is missing from every scenario, which needs saying only once.
    if len(messages := {row["message"] for row in rows}) == 1:
        yield from (
            Paragraph(f"They all have the same fault: {message}.", "caution") for message in messages if message
        )
    causes = [[row["message"]] * (len(messages) > 1) for row in rows]
    header = ["scenario", title, "", "status", *["cause"] * (len(messages) > 1)]
    yield Tabular(header, "tfbtw", [line + own for line, own in zip(lines, causes, strict=True)], shown=_LONGEST_LIST)


def trades(findings: RunFindings) -> Section | None:
    if not findings.rows:
        return None
    valid = [own for own in findings.contracts if own.model]
    mix = f"By payoff: {tally(own.payoff for own in valid)}. By model: {tally(own.model for own in valid)}. "
    pairs = sorted(zip(findings.rows, findings.contracts, strict=True), key=lambda pair: -abs(_or(pair[0]["price"], 0)))
    lines = [[str(row["id"]), *own, figure(row, "price"), row.get("currency", ""), status(row)] for row, own in pairs]
    table = Tabular(
        ["trade", "underlying", "payoff", "model", "value", "", "status"], "ttttftt", lines, (), _LONGEST_LIST
    )
    return Section("Trades", [Paragraph(mix * bool(valid) + "The largest come first.", "remark"), table])


def about(findings: RunFindings) -> Section:
    remark = "A digest is the same for the same trades or numbers, however their file was saved."
    facts = Labelled({name: Cell(text) for name, text in findings.about.items()})
    return Section("About this run", [facts, Paragraph(remark, "remark")])


def _in(row: dict[str, Any]) -> str:
    return f" in {row['currency']}" if row.get("currency") else ""


def _or(number: float, otherwise: float) -> float:
    return number if math.isfinite(number) else otherwise
