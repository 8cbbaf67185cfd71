"""One run over a book: grouping its trades, and dealing the batches to processes and threads."""

import collections
import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import as_completed
from typing import NamedTuple

import numpy as np

from jaxmc.book.cluster import Cluster
from jaxmc.book.market.volatility import with_fitted_surfaces
from jaxmc.book.options import Options
from jaxmc.book.outcomes import Outcome, decoded, encoded, outcomes_of
from jaxmc.book.programs import Pricer
from jaxmc.book.reading.trades import Trade
from jaxmc.book.shocks import ladder_of, scenarios
from jaxmc.book.structures import Structure, key_of
from jaxmc.book.valuation import Purpose
from jaxmc.core.results.status import EstimateWarning, Status
from jaxmc.finance.pricing import Pricing

# No other method would do better on these.
_FINAL = frozenset(map(str, (Status.OK, Status.INVALID_INPUT, Status.NON_FINITE, Status.PRECISION_LIMIT)))


class _TradeBatch(NamedTuple):
    work: int
    trades: Sequence[int]
    price: Callable[[Sequence[int]], list[Outcome]]


class BookRun:
    """Every process holds all of `trades` and `outcomes`, and so plans the same batches."""

    def __init__(self, trades: Sequence[Trade], options: Options, cluster: Cluster) -> None:
        self._options, self._cluster = options, cluster
        with cluster.workers() as pool:
            self.trades = with_fitted_surfaces(trades, options.greeks, pool.map)
        self.outcomes: list[Outcome | None] = [None] * len(trades)
        self._groups: dict[Structure, list[int]] = collections.defaultdict(list)
        for index, trade in enumerate(self.trades):
            if not trade.fault:
                self._groups[Structure.of(trade.terms)].append(index)

    def accept(self, records: Iterable[bytes]) -> int:
        """Take in finished batches, and count their trades."""
        outcomes = [outcome for record in records for outcome in decoded(record)]
        for outcome in outcomes:
            self.outcomes[outcome.trade] = outcome
        return len(outcomes)

    def finish(self, keep: Callable[[bytes], None], progress: bool) -> None:
        """Price what is left, and hand each batch's record to `keep`."""
        attempts = range(len(self._options.attempts))
        for attempt in attempts:
            self._work(self._batches(attempt, False), "pricing again" if attempt else "pricing", keep, progress)
        self._explain_invalid()
        for attempt in attempts if self._options.shocks else ():
            self._work(self._batches(attempt, True), "shocking", keep, progress)

    def _work(self, plan: Iterable[_TradeBatch], label: str, keep: Callable[[bytes], None], progress: bool) -> None:
        # A long batch that came last would leave cores idle. A structure's stay together, while its programs are held.
        batches = sorted(plan, key=lambda batch: -batch.work)
        left = sum(len(batch.trades) for batch in batches)
        with _progress_bar(progress and left > 0, left, label) as advance, self._priced(batches) as own_records:
            for own in own_records:
                records = list(filter(None, self._cluster.gathered(own)))
                for record in records:
                    keep(record)
                advance(self.accept(records))

    def _batches(self, attempt: int, is_shocked: bool) -> Iterator[_TradeBatch]:
        options, is_due = self._options, self._lacks_ladder if is_shocked else self._is_due
        purpose: Purpose = "shock" if is_shocked else "greeks" if options.greeks else "price"
        for structure, members in self._groups.items():
            due = [index for index in members if is_due(index, attempt)]
            # The first valid trade vouches for the structure. The others' numbers are checked as they are priced.
            problem = next(filter(None, (self._problem(structure, index) for index in due)), None)
            if problem is None:
                continue
            due = [index for index in due if not self.trades[index].fault]
            cases = 1 + len(options.shocks) * np.size(self.trades[due[0]].terms["spot"]) if is_shocked else 1
            # Trades that are done count too, so that a run which is resumed takes the same route.
            pricer = Pricer(structure, options.attempts[attempt], purpose, problem, len(members) * cases)
            price = functools.partial(self._shocked if is_shocked else self._valued, structure, pricer, attempt)
            size = max(pricer.capacity // cases, 1)
            for first in range(0, len(due), size):
                yield _TradeBatch(pricer.work, due[first : first + size], price)

    def _valued(self, structure: Structure, pricer: Pricer, attempt: int, indices: Sequence[int]) -> list[Outcome]:
        trades, options = (self.trades[index] for index in indices), self._options
        inputs = [(structure.numbers(trade.terms, options.greeks), key_of(trade, options.seed)) for trade in trades]
        return list(outcomes_of(indices, attempt, pricer(inputs)))

    def _shocked(self, structure: Structure, pricer: Pricer, _: int, indices: Sequence[int]) -> list[Outcome]:
        shocks, seed = self._options.shocks, self._options.seed
        cases = {index: scenarios(self.trades[index], shocks) for index in indices}
        inputs = [
            (structure.numbers(terms), key_of(self.trades[index], seed)) for index in indices for terms in cases[index]
        ]
        results, outcomes = iter(pricer(inputs)), []
        for index, own in cases.items():
            ladder, doubt = ladder_of(own, list(itertools.islice(results, len(own))), len(shocks))
            outcome = self.outcomes[index]
            assert outcome is not None
            outcomes.append(outcome._replace(ladder=ladder, ladder_doubt=doubt))
        return outcomes

    def _is_due(self, index: int, attempt: int) -> bool:
        if (outcome := self.outcomes[index]) is None:
            return not self.trades[index].fault
        only_after = self._options.attempts[attempt].only_after
        is_faulty = outcome.status not in _FINAL if only_after is None else outcome.status == str(only_after)
        return outcome.attempt < attempt and is_faulty

    def _lacks_ladder(self, index: int, attempt: int) -> bool:
        """It is priced by the method that priced the trade."""
        outcome, trade = self.outcomes[index], self.trades[index]
        if outcome is None or trade.fault or "spot" not in trade.terms:
            return False
        return outcome.attempt == attempt and outcome.ladder is None and np.isfinite(outcome.figures).all().item()

    def _problem(self, structure: Structure, index: int) -> Pricing | None:
        """That of the trade, or None once its fault is recorded."""
        try:
            return structure.problem(self.trades[index])
        except ValueError as error:
            self.trades[index] = self.trades[index]._replace(fault=str(error))
            return None

    def _explain_invalid(self) -> None:
        for structure, members in self._groups.items():
            for index in members:
                if (outcome := self.outcomes[index]) and outcome.status == str(Status.INVALID_INPUT):
                    self._problem(structure, index)

    @contextlib.contextmanager
    def _priced(self, batches: list[_TradeBatch]) -> Iterator[Iterator[bytes]]:
        """The records of this process's batches as they finish, and then blanks until every process has done."""
        cluster = self._cluster
        own = batches[cluster.process :: cluster.processes]
        blanks = [b""] * (len(batches[:: cluster.processes]) - len(own))
        with warnings.catch_warnings(), cluster.workers() as pool:
            warnings.simplefilter("ignore", EstimateWarning)  # Each row has its status.
            finished = as_completed([pool.submit(lambda one: encoded(one.price(one.trades)), batch) for batch in own])
            yield itertools.chain((future.result() for future in finished), blanks)


@contextlib.contextmanager
def _progress_bar(shown: bool, total: int, label: str) -> Iterator[Callable[[int], object]]:
    if not shown:
        yield lambda finished: None
        return
    from tqdm.auto import tqdm  # Importing it probes for a notebook, and can warn.

    with tqdm(desc=label, total=total, unit=" trades", smoothing=0.05) as bar:
        yield bar.update
