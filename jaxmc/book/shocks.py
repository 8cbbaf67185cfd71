"""A trade's change in value as each of its spots moves, on the same paths."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxmc.book.market.surfaces import LocalVols
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.slips import listed
from jaxmc.book.reading.trades import Trade
from jaxmc.book.valuation import Valuation
from jaxmc.core.results.status import Status
from jaxmc.engine.verdict.accuracy import UNSEEN_PATHS

_THIN = Status.NO_HITS, Status.FEW_HITS
# A tolerance is on the price, and not on what a shock makes of it.
_SOUND = Status.OK, Status.TOLERANCE_NOT_MET, Status.PRECISION_LIMIT, Status.DUALITY_GAP


def scenarios(trade: Trade, shocks: Sequence[float]) -> list[Terms]:
    """Its own terms, and then for each shock those with each name's spot moved; or with all, if they have no names."""
    terms, spots = trade.terms, np.array(listed(trade.terms["spot"]))
    moved = np.eye(len(spots)) if len(spots) == len(trade.underlyings) else np.ones((1, len(spots)))
    return [terms, *(_at(terms, (spots * (1 + shock * own)).tolist()) for shock in shocks for own in moved)]


def _at(terms: Terms, spots: list[float]) -> Terms:
    refitted = {"vol": terms["vol"].at(spots)} if isinstance(terms.get("vol"), LocalVols) else {}
    return terms | refitted | {"spot": tuple(spots) if isinstance(terms["spot"], tuple) else spots[0]}


def ladder_of(cases: Sequence[Terms], results: Sequence[Valuation], shocks: int) -> tuple[list[Any], str | None]:
    """`Outcome.ladder` and its doubt, from the valuations of those `scenarios`."""
    base, *shocked = results
    are_thin = [_is_thin(cases[0], base, own) for own in shocked]
    changes = np.array([_change(base, *pair) for pair in zip(shocked, are_thin, strict=True)]).reshape(shocks, -1, 3)
    return changes.transpose(0, 2, 1).tolist(), next(_doubts(cases[1:], shocked, are_thin), None)


def _is_thin(terms: Terms, base: Valuation, shocked: Valuation) -> bool:
    """Whether the shock takes the trade where few paths pay, or none, and those missed would pay as today's do."""
    # Scouts then see the paths that were missed. Of a book's payments, only a rebate may be of another size.
    has_receded = abs(shocked.value) < abs(base.value) and not terms.get("rebate")
    is_missed = shocked.status in _THIN or (shocked.status == Status.MISSED_REGION and has_receded)
    return bool(is_missed and base.parts is not None and base.parts.heaviest > 0)


def _change(base: Valuation, shocked: Valuation, is_thin: bool) -> tuple[float, float, float]:
    before, after = base.parts, shocked.parts
    if before is None or after is None:  # The shock makes the trade invalid.
        return math.nan, math.nan, math.nan
    missed = UNSEEN_PATHS * max(before.heaviest, after.heaviest) if is_thin else 0
    bias = float(before.bias + after.bias)
    if count := len(before.deviations):
        noise = np.std(after.deviations - before.deviations, ddof=1) / math.sqrt(count)
        stderr = math.hypot(noise, before.unseen, after.unseen, bias, missed)
    else:
        # However the two errors are related, that of their difference is at most their sum.
        stderr = float(base.stderr + (missed if is_thin and np.isinf(shocked.stderr) else shocked.stderr + missed))
    return float(shocked.value) - float(base.value), stderr, bias


def _doubts(cases: Sequence[Terms], shocked: Sequence[Valuation], are_thin: Sequence[bool]) -> Iterator[str]:
    for terms, own, is_thin in zip(cases, shocked, are_thin, strict=True):
        if own.status not in _SOUND and not is_thin:
            yield f"{Status(own.status)} under a shock"
        if isinstance(vols := terms.get("vol"), LocalVols) and any(each.is_strained for each in vols.each):
            yield "its quotes allow arbitrage under a shock"
