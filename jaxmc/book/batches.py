"""Cutting a book's work into batches of about half a second, so that little is lost to a kill."""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxmc.book.options import Attempt
from jaxmc.book.programs import Pricer, batch_work, expected_paths
from jaxmc.book.reading.trades import Trade
from jaxmc.book.risk.refits import RefittedPaths
from jaxmc.book.routes import OwnPaths, Route
from jaxmc.book.shared.models import SharedModel
from jaxmc.book.structures import Structure
from jaxmc.book.valuation import Purpose
from jaxmc.core import hardware
from jaxmc.finance.grid import count_steps
from jaxmc.finance.pricing import Pricing

# In normals: a path of one asset on all its levels, a date of a contract, and a whole backward induction.
_PATH_WORK, _DATE_WORK, _INDUCTION_WORK = 200, 2, 1 << 19
# A continuous barrier looks so many times, beside its dates.
_MONITOR_LOOKS = 100
# The work of each purpose over that of a price.
_DEARER = {"price": 1, "shock": 1, "greeks": 12, "buckets": 4}
# A batch simulates its paths again, which costs little beside so many trades. Their values are held all at once.
_FEWEST_ON_PATHS, _MOST_TRADES = 16, 128


class TradeBatch(NamedTuple):
    """`work` is about how many normals each trade is worth."""

    work: float
    trades: Sequence[int]
    route: Route


def own_batches(
    structure: Structure,
    problem: Pricing,
    attempt: Attempt,
    seed: int,
    purpose: Purpose,
    due: list[int],
    cases: int,
    members: int,
) -> Iterator[TradeBatch]:
    """For the trades that are `due`, among so many `members` of that structure. Each needs so many `cases`."""
    pricer = Pricer(structure, attempt, purpose, problem, members * cases)
    route, size = OwnPaths(structure, pricer, seed), max(pricer.capacity // cases, 1)
    if "leverage" in dict(structure.shapes):
        route, size = RefittedPaths(structure, pricer, Pricer(structure, attempt, "shock", problem, 1), seed), 1
    return (TradeBatch(pricer.work * cases, due[first : first + size], route) for first in range(0, len(due), size))


def shared_batches(
    route: Route,
    trades: Sequence[Trade],
    due: list[tuple[int, Pricing]],
    attempt: Attempt,
    purpose: Purpose,
    cases: int,
) -> Iterator[TradeBatch]:
    """Trades that share paths stay together as far as they can. Each is given with the problem of its structure."""
    sets: dict[SharedModel, list[tuple[int, Pricing]]] = collections.defaultdict(list)
    for pair in due:
        sets[SharedModel.of(trades[pair[0]])].append(pair)
    with hardware.laid_out_for_paths(paths := expected_paths(attempt)):
        budget = batch_work(is_shared=True) / (_DEARER[purpose] * cases)
    batch, work = [], 0.0
    # Like contracts are described together, so like sets are neighbours.
    for model, members in sorted(
        sets.items(), key=lambda pair: (pair[0].has_early_exercise, pair[1][0][1].model.assets)
    ):
        for place, (index, problem) in enumerate(members):
            is_full = work > budget and (place == 0 or len(batch) >= _FEWEST_ON_PATHS)
            if is_full or len(batch) == _MOST_TRADES:
                yield TradeBatch(work / len(batch), batch, route)
                batch, work = [], 0.0
            looks = count_steps(problem.payoff.schedules()) + _MONITOR_LOOKS * problem.payoff.monitors.levels
            each = _DATE_WORK * looks + _PATH_WORK * (place == 0 or not batch)
            work += _INDUCTION_WORK if model.has_early_exercise else paths * problem.model.drivers * each
            batch.append(index)
    if batch:
        yield TradeBatch(work / len(batch), batch, route)
