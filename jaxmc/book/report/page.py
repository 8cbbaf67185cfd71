"""The report as one page of HTML, which has no script and fetches nothing."""

import pathlib

from jaxmc.book.report import netting, sections, volatility
from jaxmc.book.report.findings import RunFindings

_VERSION = 1
# Each takes the findings, and gives a `Section`, or None if the run has nothing for it.
_SECTIONS = (
    sections.summary,
    sections.attention,
    sections.positions,
    sections.shocks,
    sections.scenarios,
    netting.exposure,
    volatility.vega,
    volatility.fits,
    sections.trades,
    sections.about,
)


def page_of(findings: RunFindings) -> str:
    import jinja2  # Most runs write no page, and need not wait for it.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__ or ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        version=_VERSION,
        title=pathlib.PurePath(findings.about["book"]).name,
        about=findings.about,
        sections=[section for build in _SECTIONS if (section := build(findings))],
    )
