"""What a report shows, as plain data."""

import datetime
import importlib.metadata
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxmc.book.reading.trades import Trade
from jaxmc.book.report.surfaces import FittedSmiles, QuoteVegas
from jaxmc.book.rows import Rows

_DIGEST_LENGTH = 12


class Contract(NamedTuple):
    """What a trade is. A row that was refused may have only its names."""

    underlying: str
    payoff: str
    model: str


class RunFindings(NamedTuple):
    rows: Rows
    contracts: list[Contract]
    """One for each row."""
    about: dict[str, str]
    """The inputs, the settings and the versions."""
    notes: list[str]
    """The warnings that are not a single trade's."""
    smiles: list[FittedSmiles]
    vegas: list[QuoteVegas] | None
    """None unless there are buckets."""
    exposure: Sequence[dict[str, Any]] = ()
    """A row for each netting set and time."""


def contract_of(trade: Trade) -> Contract:
    payoff = trade.stated.get("script") or trade.stated.get("payoff", "")
    words = trade.stated.get("exercise") if payoff == "european" else None, "barrier" * ("barrier" in trade.stated)
    return Contract("|".join(trade.labels), " ".join(filter(None, words)) or payoff, trade.stated.get("model", ""))


def about_run(
    sources: dict[str, Any], digests: dict[str, Any], settings: dict[str, Any], ignore: Any
) -> dict[str, str]:
    """`digests` and `settings` are as in the journal."""
    about, digests = {}, digests | {"scenarios": settings["scenarios"]}
    for name, source in sources.items():
        if source is not None:
            about[name] = os.fspath(source) if isinstance(source, str | os.PathLike) else "a table given in Python"
            about |= {f"{name} digest": digests[name][:_DIGEST_LENGTH]} if digests[name] else {}
    has_tolerance = settings["rtol"] is not None or settings["atol"] is not None
    given = {name: settings[name] for name in ("valuation date", "method", "rtol", "atol", "seed", "precision")}
    given["samples"] = f"{'at most ' * has_tolerance}{settings['samples']:,} a trade"
    given["ignored columns"] = (ignore if isinstance(ignore, str) else ", ".join(map(str, ignore or ()))) or None
    return about | {
        **{name: str(value) for name, value in given.items() if value is not None},
        "version": f"jaxmc {importlib.metadata.version('jaxmc')}, JAX {jax.__version__}",
        "device": jax.local_devices()[0].device_kind,
        "written": f"{datetime.datetime.now().astimezone():%Y-%m-%d %H:%M %Z}",
    }
