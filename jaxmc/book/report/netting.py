"""The section of the report about the netting sets."""

import math
from typing import Any

from jaxmc.book.netting.profiles import by_set, peak_of
from jaxmc.book.report.blocks import Card, Paragraph, Section, Tabular, figure, status
from jaxmc.book.report.charts import Chart, Series
from jaxmc.book.report.findings import RunFindings
from jaxmc.book.results import is_ok
from jaxmc.book.risk.desk import figure_texts

_MOST_CHARTS = 24


def exposure(findings: RunFindings) -> Section | None:
    if not (sets := by_set(findings.exposure)):
        return None
    valued = sorted((own for own in sets if not math.isnan(own[0]["pfe"])), key=lambda own: -peak_of(own, "pfe")["pfe"])
    lead = (
        "Positive is the mean of what the counterparty owes, and negative of what it is owed: both discounted, and "
        f"after any collateral. The PFE is the {100 * sets[0][0]['level']:g}% quantile of what it owes, not discounted."
    )
    blocks: list[Any] = [Paragraph(lead, "remark")]
    if noted := sorted((own[0] for own in sets if own[0]["message"]), key=is_ok):
        lines = [[row["netting_set"], status(row), row["message"]] for row in noted]
        blocks.append(Tabular(["netting set", "status", "cause"], "ttw", lines, shown=_MOST_CHARTS))
    if valued:
        header = ["netting set", "counterparty", "", "CVA", "peak positive", "peak PFE", "status"]
        blocks.append(Tabular(header, "tttffft", list(map(_line, valued)), shown=_MOST_CHARTS))
    blocks += map(_card, valued[:_MOST_CHARTS])
    if len(valued) > _MOST_CHARTS:
        blocks.append(Paragraph(f"Only the {_MOST_CHARTS} sets with the highest PFE are drawn.", "remark"))
    return Section("Exposure", blocks)


def _line(rows: list[dict[str, Any]]) -> list[Any]:
    first, peaks = rows[0], (figure(peak_of(rows, name), name) for name in ("positive", "pfe"))
    return [first["netting_set"], first["counterparty"], first["currency"], figure(first, "cva"), *peaks, status(first)]


def _card(rows: list[dict[str, Any]]) -> Card:
    first, times = rows[0], [row["time"] for row in rows]
    series = [
        Series(label, times, [row[name] for row in rows], stderr=[row[f"{name}_stderr"] for row in rows])
        for name, label in (("positive", "positive"), ("negative", "negative"), ("pfe", "PFE"))
    ]
    facts = [f"CVA {cva}"] if (cva := " ± ".join(filter(None, figure_texts(first["cva"], first["cva_stderr"])))) else []
    facts += ["no collateral" if math.isnan(first["threshold"]) else f"threshold {first['threshold']:,.10g}"]
    chart = Chart(series, "years", f"exposure in {first['currency']}" if first["currency"] else "exposure", reach=[0])
    return Card(first["netting_set"], [chart, Paragraph("; ".join(filter(None, [*facts, first["model"]])), "remark")])
