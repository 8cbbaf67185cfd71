"""One run over a book: grouping its trades, and dealing the batches to processes and threads."""

import collections
import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import NamedTuple

from jaxmc.book.cluster import Cluster
from jaxmc.book.options import Options
from jaxmc.book.outcomes import Outcome, decoded, encoded, outcomes_of
from jaxmc.book.programs import BatchProgram, EagerProgram, program_for
from jaxmc.book.reading.trades import Trade
from jaxmc.book.structures import Structure, key_of
from jaxmc.core import hardware
from jaxmc.core.results.status import EstimateWarning, Status

# No other method would do better on these.
_FINAL = frozenset(map(str, (Status.OK, Status.INVALID_INPUT, Status.NON_FINITE, Status.PRECISION_LIMIT)))


class _TradeBatch(NamedTuple):
    rank: int
    """How many batches of its structure come before it."""
    structure: Structure
    program: BatchProgram | EagerProgram
    trades: Sequence[int]


class BookRun:
    """Every process holds all of `trades` and `outcomes`, and so plans the same batches."""

    def __init__(self, trades: Sequence[Trade], options: Options, cluster: Cluster) -> None:
        self.trades = list(trades)
        self.outcomes: list[Outcome | None] = [None] * len(trades)
        self._options, self._cluster = options, cluster
        self._groups: dict[Structure, list[int]] = collections.defaultdict(list)
        for index, trade in enumerate(trades):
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
        for attempt in range(len(self._options.attempts)):
            batches = list(self._batches(attempt))
            left = sum(len(batch.trades) for batch in batches)
            bar = _progress_bar(progress and left > 0, left, "pricing again" if attempt else "pricing")
            with bar as advance, self._priced(batches, attempt) as own_records:
                for own in own_records:
                    records = list(filter(None, self._cluster.gathered(own)))
                    for record in records:
                        keep(record)
                    advance(self.accept(records))
        self._explain_invalid()

    def _batches(self, attempt: int) -> Iterator[_TradeBatch]:
        for structure, members in self._groups.items():
            due = [index for index in members if self._is_due(index, attempt)]
            # Checking on the host costs as much as pricing. So the first valid trade vouches for the structure, and
            # the others' values are checked by the compiled program.
            dim = next(filter(None, (self._dimension(structure, index) for index in due)), None)
            if dim is None:
                continue
            due = [index for index in due if not self.trades[index].fault]
            settings = structure, self._options.attempts[attempt], self._options.greeks
            program = EagerProgram(*settings) if attempt else program_for(*settings, dim, self._cluster.mesh)
            for rank, first in enumerate(range(0, len(due), program.capacity)):
                yield _TradeBatch(rank, structure, program, due[first : first + program.capacity])

    def _is_due(self, index: int, attempt: int) -> bool:
        if (outcome := self.outcomes[index]) is None:
            return not self.trades[index].fault
        return outcome.attempt < attempt and outcome.status not in _FINAL

    def _dimension(self, structure: Structure, index: int) -> int | None:
        """The normals in a path of that trade, or None once its fault is recorded."""
        try:
            return structure.dimension(self.trades[index])
        except ValueError as error:
            self.trades[index] = self.trades[index]._replace(fault=str(error))
            return None

    def _explain_invalid(self) -> None:
        for structure, members in self._groups.items():
            for index in members:
                if (outcome := self.outcomes[index]) and outcome.status == str(Status.INVALID_INPUT):
                    self._dimension(structure, index)

    @contextlib.contextmanager
    def _priced(self, batches: list[_TradeBatch], attempt: int) -> Iterator[Iterator[bytes]]:
        """The records of this process's batches as they finish, and then blanks until every process has done."""
        cluster = self._cluster

        @hardware.as_caller
        def record(batch: _TradeBatch) -> bytes:
            trades = (self.trades[index] for index in batch.trades)
            inputs = [(batch.structure.numbers(trade.terms), key_of(trade, self._options.seed)) for trade in trades]
            return encoded(list(outcomes_of(batch.trades, attempt, *batch.program(inputs))))

        # In order of rank, threads start on different programs and compile them side by side.
        own = sorted(batches[cluster.process :: cluster.processes], key=lambda batch: batch.rank)
        blanks = [b""] * (len(batches[:: cluster.processes]) - len(own))
        pool = ThreadPoolExecutor(cluster.threads, thread_name_prefix="jaxmc-book")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EstimateWarning)  # Each row has its status.
            try:
                finished = as_completed([pool.submit(record, batch) for batch in own])
                yield itertools.chain((future.result() for future in finished), blanks)
            finally:
                pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _progress_bar(shown: bool, total: int, label: str) -> Iterator[Callable[[int], object]]:
    if not shown:
        yield lambda finished: None
        return
    from tqdm.auto import tqdm  # Importing it probes for a notebook, and can warn.

    with tqdm(desc=label, total=total, unit=" trades", smoothing=0.05) as bar:
        yield bar.update
