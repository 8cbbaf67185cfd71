"""One run over a book: grouping its trades, and dealing the batches to processes and threads."""

import collections
import contextlib
import functools
import itertools
import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import as_completed
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxmc.book.batches import TradeBatch, own_batches, shared_batches
from jaxmc.book.cluster import Cluster
from jaxmc.book.life.dues import outcome_of_ended
from jaxmc.book.market.volatility import with_fitted_surfaces
from jaxmc.book.options import Options
from jaxmc.book.outcomes import Outcome, encoded, outcomes_of
from jaxmc.book.reading.trades import Trade
from jaxmc.book.risk.shocks import with_ladders
from jaxmc.book.routes import Route
from jaxmc.book.shared.models import can_share
from jaxmc.book.shared.route import SharedRoute
from jaxmc.book.structures import Structure
from jaxmc.book.valuation import Purpose
from jaxmc.core.results.status import EstimateWarning, Status
from jaxmc.finance.pricing import Pricing

# No other method would do better on these.
_FINAL = frozenset(map(str, (Status.OK, Status.INVALID_INPUT, Status.NON_FINITE, Status.PRECISION_LIMIT)))

Advance = Callable[[int], object]
Part = Callable[[Route, Sequence[int], Sequence[Trade], Sequence[Outcome]], dict[str, Any]]
"""From a batch's route, the places of its trades in the book, those trades and their prices, to its part of a sum."""


class _Unit(NamedTuple):
    """Trades that cannot be split into batches, and the place of that group."""

    work: float
    trades: Sequence[int]
    place: int


_Task = TypeVar("_Task", TradeBatch, _Unit)


class BookRun:
    """Every process holds all of `trades` and `outcomes`, and so plans the same batches.

    `keep` is handed the record of each batch that finishes.
    """

    def __init__(
        self, trades: Sequence[Trade], options: Options, cluster: Cluster, keep: Callable[[bytes], None], progress: bool
    ) -> None:
        self._options, self._cluster, self._keep, self._progress = options, cluster, keep, progress
        self.trades = with_fitted_surfaces(trades, options.greeks, self.map)
        self.outcomes: list[Outcome | None] = [None] * len(trades)
        self._parts: dict[str, list[dict[str, Any]]] = collections.defaultdict(list)
        self._groups: dict[Structure, list[int]] = collections.defaultdict(list)
        self._problems: dict[Structure, Pricing] = {}
        for index, trade in enumerate(self.trades):
            if trade.standing.has_ended:
                self.outcomes[index] = outcome_of_ended(index, trade, options.greeks)
            elif not trade.fault:
                self._groups[Structure.of(trade.terms)].append(index)

    def map(self, work: Callable[[Any], Any], inputs: Iterable[Any]) -> list[Any]:
        """On this process's threads."""
        with self._cluster.workers() as pool:
            return list(pool.map(work, inputs))

    def accept(self, records: Iterable[bytes]) -> int:
        """Take in finished batches, and count their trades."""
        count = 0
        for record in map(json.loads, records):
            if isinstance(record, dict):
                self._parts[record["part"]].append(record)
            for fields in () if isinstance(record, dict) else record:
                self.outcomes[fields[0]] = Outcome(*fields)
            count += len(record["trades"] if isinstance(record, dict) else record)
        return count

    def finish(self) -> None:
        """Price what is left, with any Greeks and shocks."""
        options = self._options
        for attempt in range(len(options.attempts)):
            due = {index for index in range(len(self.trades)) if self._is_due(index, attempt)}
            batches = self._batches(attempt, due, "greeks" if options.greeks else "price")
            self._work_with_bar(
                "pricing again" if attempt else "pricing", batches, functools.partial(self._valued, attempt)
            )
        self._explain_invalid()
        if shocks := options.shocks:
            due = (
                index
                for index in self.priced
                if self._outcome(index).ladder is None and "spot" in self.trades[index].terms
            )
            batches = self._batches_as_priced(due, "shock", 1 + len(shocks))
            self._work_with_bar(
                "shocking", batches, lambda own: encoded(with_ladders(shocks, own.route, *self._inputs(own)))
            )

    def parts(self, label: str, purpose: Purpose, compute: Part, advance: Advance, cases: int = 1) -> list[Any]:
        """Of a sum over the `priced` trades, in the book's order. Each batch needs so many `cases` of each trade."""
        done = {index for part in self._parts[label] for index in part["trades"]}
        advance(len(done) + sum(trade.standing.has_ended for trade in self.trades))
        # The batches are planned as if none were done, so that a run which is resumed adds up the same parts.
        batches = self._batches_as_priced(self.priced, purpose, cases)
        batches = [own._replace(trades=left) for own in batches if (left := [i for i in own.trades if i not in done])]

        def record(batch: TradeBatch) -> bytes:
            return encoded(
                {"part": label, "trades": batch.trades} | compute(batch.route, batch.trades, *self._inputs(batch))
            )

        self._work(batches, record, advance)
        return sorted(self._parts.pop(label), key=lambda part: part["trades"])

    def units(self, label: str, groups: Sequence[Sequence[int]], compute: Callable[[int], dict[str, Any]]) -> list[Any]:
        """What `compute` makes of the place of each group of trades, in their order."""
        done = {part["place"] for part in self._parts[label]}
        due = [_Unit(len(own), own, place) for place, own in enumerate(groups) if place not in done]

        def record(unit: _Unit) -> bytes:
            return encoded({"part": label, "trades": unit.trades, "place": unit.place} | compute(unit.place))

        self._work_with_bar(label, due, record)
        return sorted(self._parts.pop(label), key=lambda part: part["place"])

    @functools.cached_property
    def priced(self) -> list[int]:
        """The trades that have a price and an error bar, once the run has finished pricing."""
        pairs = enumerate(zip(self.trades, self.outcomes, strict=True))
        return [index for index, (trade, own) in pairs if own and not trade.fault and np.isfinite(own.figures).all()]

    @property
    def unpriced(self) -> list[int]:
        """The others that a sum lacks."""
        priced = set(self.priced)
        return [
            index for index, trade in enumerate(self.trades) if index not in priced and (trade.fault or trade.quantity)
        ]

    @property
    def owed(self) -> list[Trade]:
        """The priced trades with payments that are already known. No batch includes those."""
        return [self.trades[index] for index in self.priced if self.trades[index].standing.dues]

    @property
    def doubted(self) -> list[tuple[int, str]]:
        """The priced trades that count and are not ok, with their statuses."""
        statuses = ((index, self._outcome(index).status) for index in self.priced if self.trades[index].quantity)
        return [(index, status) for index, status in statuses if status != str(Status.OK)]

    @contextlib.contextmanager
    def progress_bar(self, label: str, total: int) -> Iterator[Advance]:
        if not (self._progress and total):
            yield lambda finished: None
            return
        from tqdm.auto import tqdm  # Importing it probes for a notebook, and can warn.

        with tqdm(desc=label, total=total, unit=" trades", smoothing=0.05) as bar:
            yield bar.update

    def _batches(
        self, attempt: int, due: set[int], purpose: Purpose, cases: int = 1, shared: set[int] | None = None
    ) -> list[TradeBatch]:
        """Of the trades that are `due`. Those that share their paths are given, or else all that can."""
        options, batches, together = self._options, [], []
        settings, seed = options.attempts[attempt], options.seed
        for structure, members in self._groups.items():
            own = [index for index in members if index in due]
            if (problem := self._problem_of(structure, own)) is None:
                continue
            own, shares = [index for index in own if not self.trades[index].fault], shared
            if shares is None:
                may_share = attempt == 0 and options.shares_paths and can_share(structure, problem)
                shares = {index for index in own if may_share and self.trades[index].terms["maturity"] > 0}
            # The reverse pass on shared paths takes every derivative path by path, which a square root forbids.
            shares = set() if purpose == "buckets" and problem.model.finite_differences else shares
            together += [(index, problem) for index in own if index in shares]
            if alone := [index for index in own if index not in shares]:
                # Trades that are done count too, so that a run which is resumed takes the same route.
                batches += own_batches(structure, problem, settings, seed, purpose, alone, cases, len(members))
        route = SharedRoute(settings, len(options.attempts) == 1, seed, options.has_market)
        return [
            *batches,
            *shared_batches(route, self.trades, sorted(together, key=lambda pair: pair[0]), settings, purpose, cases),
        ]

    def _batches_as_priced(self, due: Iterable[int], purpose: Purpose, cases: int) -> list[TradeBatch]:
        """Each trade takes the method and the paths that priced it."""
        outcomes = list(map(self._outcome, due))
        shared = {own.trade for own in outcomes if own.shared}
        return [
            batch
            for attempt in range(len(self._options.attempts))
            for batch in self._batches(
                attempt, {own.trade for own in outcomes if own.attempt == attempt}, purpose, cases, shared
            )
        ]

    def _valued(self, attempt: int, batch: TradeBatch) -> bytes:
        trades = [self.trades[index] for index in batch.trades]
        return encoded(
            list(outcomes_of(batch.trades, trades, attempt, batch.route.valued(trades, self._options.greeks)))
        )

    def _outcome(self, index: int) -> Outcome:
        outcome = self.outcomes[index]
        assert outcome is not None
        return outcome

    def _inputs(self, batch: TradeBatch) -> tuple[list[Trade], list[Outcome]]:
        return [self.trades[index] for index in batch.trades], list(map(self._outcome, batch.trades))

    def _is_due(self, index: int, attempt: int) -> bool:
        if (outcome := self.outcomes[index]) is None:
            return not self.trades[index].fault
        only_after = self._options.attempts[attempt].only_after
        is_faulty = outcome.status not in _FINAL if only_after is None else outcome.status == str(only_after)
        return outcome.attempt < attempt and is_faulty

    def _problem_of(self, structure: Structure, due: list[int]) -> Pricing | None:
        """The first valid trade vouches for the structure. The others' numbers are checked as they are priced."""
        if structure not in self._problems and (found := next(filter(None, map(self._problem, due)), None)):
            self._problems[structure] = found
        return self._problems.get(structure) if due else None

    def _problem(self, index: int) -> Pricing | None:
        """That of the trade, or None once its fault is recorded."""
        try:
            return Structure.of(self.trades[index].terms).problem(self.trades[index])
        except ValueError as error:
            self.trades[index] = self.trades[index]._replace(fault=str(error))
            return None

    def _explain_invalid(self) -> None:
        for outcome in filter(None, self.outcomes):
            if outcome.status == str(Status.INVALID_INPUT):
                self._problem(outcome.trade)

    def _work_with_bar(self, label: str, batches: list[_Task], record: Callable[[_Task], bytes]) -> None:
        with self.progress_bar(label, sum(len(batch.trades) for batch in batches)) as advance:
            self._work(batches, record, advance)

    def _work(self, batches: list[_Task], record: Callable[[_Task], bytes], advance: Advance) -> None:
        # A long batch that came last would leave cores idle. A structure's stay together, while its programs are held.
        batches, cluster = sorted(batches, key=lambda batch: -batch.work), self._cluster
        own = batches[cluster.process :: cluster.processes]
        # A process that has done sends blanks until all have.
        blanks = [b""] * (len(batches[:: cluster.processes]) - len(own))
        with warnings.catch_warnings(), cluster.workers() as pool:
            warnings.simplefilter("ignore", EstimateWarning)  # Each row has its status.
            finished = (future.result() for future in as_completed([pool.submit(record, batch) for batch in own]))
            for message in itertools.chain(finished, blanks):
                records = list(filter(None, cluster.gathered(message)))
                for each in records:
                    self._keep(each)
                advance(self.accept(records))
