"""What is left of a scripted trade today, given its names' fixings."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc.book.life.trade import Archive, TradeState, missing_fixing, payments_story, require_same_units
from jaxmc.book.reading.contracts import Terms, market_kind, spot_column
from jaxmc.book.reading.limits import padded_size
from jaxmc.book.reading.slips import CellError
from jaxmc.book.scripts.file import BookScript
from jaxmc.core.checks import unchecked
from jaxmc.core.errors import ArgumentError
from jaxmc.finance.fixings import HALF_A_DAY, Fixings, MissingFixingError
from jaxmc.finance.scripts.flows import ScriptFlows
from jaxmc.finance.scripts.script import Script
from jaxmc.finance.scripts.syntax import ScriptError


class ScriptStanding(NamedTuple):
    """`flows` is None if all that it still pays is known. It needs the zero curve until the `horizon`."""

    flows: ScriptFlows | None
    horizon: float
    standing: TradeState
    has_past: bool


def remainder_of(
    script: BookScript,
    stated: Terms,
    spots: Sequence[float],
    names: tuple[str, ...],
    archive: Archive | None,
    today: datetime.date | None,
) -> ScriptStanding:
    """`spots` are today's, with NaN for any that is not known."""
    fixings = archive.fixings(names) if archive and names else unchecked(Fixings, times=(), spots=np.zeros((0, 1)))
    overrides = "spot" in stated and not _has_past_times(script, stated)
    past = _anchored(fixings, spots, overrides) if spot_column(stated["model"]) else fixings
    try:
        contract = Script(script.definition, past, **stated["terms"])  # pyright: ignore[reportArgumentType]
        flows = contract.bound_to(kind := market_kind(stated, len(spots)))
    except MissingFixingError as error:
        firsts = first_times(script, stated) or {"payoff": 0.0}
        raise missing_fixing(error, archive, names, today, min(firsts, key=firsts.__getitem__)) from None
    except ScriptError as error:
        raise CellError("payoff", f"with this row's terms, {script.file} {error.requirement}") from None
    except ArgumentError as error:
        raise CellError(error.argument, str(error)) from None
    read = [past.times[entry[2] // len(spots)] for entry in contract._outline.tape if entry[:2] == ("term", "past")]
    if has_past := min(read, default=0) < 0:
        require_same_units(stated, names, fixings)
    if archive and fixings.times and 0 in read:  # Today's spot must not stand in for a bad fixing.
        archive.require_sound(names, 0.0, 0.0)
    dues = _dues(contract)
    if dues is None or (kind.has_random_rates and any(time > 0 for time, _ in dues)):
        return ScriptStanding(*padded_with_horizon(flows), TradeState(), has_past)
    story = ("it has ended" if read or not dues else "its payments are all known") + payments_story(dues, today)
    return ScriptStanding(None, max((time for time, _ in dues), default=0.0), TradeState(dues, True, story), has_past)


def padded_with_horizon(flows: ScriptFlows) -> tuple[ScriptFlows, float]:
    horizon = max(float(flows.maturity), *(table.bonds.ends.max(initial=0) for table in flows.tables))
    return flows.padded(padded_size(len(flows.dates))), float(horizon)


def first_times(script: BookScript, stated: Terms) -> dict[str, float]:
    """Of each term that the row gives, and that holds dates."""
    return {term: np.min(value) for term, value in stated["terms"].items() if term in script.roles.dates}


def _has_past_times(script: BookScript, stated: Terms) -> bool:
    return min(first_times(script, stated).values(), default=0) < 0


def _anchored(fixings: Fixings, spots: Sequence[float], overrides: bool) -> Fixings:
    """With the spots as today's fixing where there is none, so that a shock moves the market and not the contract."""
    earlier, rows = sum(time < -HALF_A_DAY for time in fixings.times), np.asarray(fixings.spots)
    latest = np.array(spots, float)
    if earlier < len(rows) and not overrides:
        latest = np.where(np.isnan(rows[earlier]), latest, rows[earlier])
    table = np.vstack([rows[:earlier].reshape(earlier, len(spots)), latest])
    return unchecked(Fixings, times=(*fixings.times[:earlier], 0.0), spots=table)


def _dues(contract: Script) -> tuple[tuple[float, float], ...] | None:
    """The time and the amount of each payment, or None if any is still uncertain."""
    outline = contract._outline
    if outline.nodes or outline.has_rights:
        return None
    values: Any = contract._values(outline).concrete
    payments = ((own.parameter, *own.operands) for own in outline.clauses if own.operation == "pay")
    dues = ((max(values[time], 0.0), values[~condition] * values[~amount]) for time, condition, amount in payments)
    return tuple(sorted((float(time), float(amount)) for time, amount in dues if amount))
