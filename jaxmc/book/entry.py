"""`price_book`."""

import contextlib
import datetime
import json
import os
import warnings
from collections.abc import Iterator
from typing import Any

from jax.sharding import Mesh

from jaxmc.book import report
from jaxmc.book.cluster import Cluster
from jaxmc.book.journal import Journal
from jaxmc.book.options import Options
from jaxmc.book.outcomes import decoded, encoded
from jaxmc.book.output import Output
from jaxmc.book.reading.trades import Trade, read_book
from jaxmc.book.rows import Rows
from jaxmc.book.run import BookRun
from jaxmc.core.checks import as_flag, refuse
from jaxmc.sampling.base import Method


def price_book(
    book: Any,
    *,
    seed: int = 0,
    samples: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: str | Method = "auto",
    greeks: bool = False,
    valuation_date: datetime.date | str | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    mesh: Mesh | None = None,
    progress: bool = False,
    encoding: str | None = None,
) -> list[dict[str, Any]]:
    """Price every trade of a book. Beyond rounding, a price depends only on its own row and on these settings.

    Args:
        book: the path of a CSV, TSV or xlsx file, a list of dicts, or a data frame. docs/books.md has the columns.
        seed: with a trade's id, it gives that trade's key.
        samples: paths per trade, 16,384 by default; or with a tolerance the cap on them, 2²⁴ by default.
        rtol: sample each trade until its 95% half-width is at most this share of its price.
        atol: or until it is at most this, for a quantity of 1.
        method: a method, or its name. "auto" is `Sobol`, and then `Auto` for each trade whose status is not ok.
        greeks: add delta, gamma, vega and rho, each with its standard error.
        valuation_date: today, for a book that has calendar dates.
        output: a CSV, TSV or xlsx file to write. Until it is whole, finished batches go to a journal beside it.
        resume: finish the run that left a journal for `output`, if there is one.
        mesh: devices to spread the trades over. If they belong to several processes, each must make the same call.
        progress: show a progress bar.
        encoding: of a text file that is not in Unicode, such as "cp1251" or "shift_jis".

    Returns:
        A dict per trade, in the book's order: `id`, `price`, `stderr`, `low`, `high`, `samples`, `status`, `message`
        and any Greeks. Figures include the quantity. A bad row has the status "invalid_input" and a price of NaN.

    Raises:
        ValueError: for bad settings, a book that cannot be read as a whole, or a journal of another job.

    Example:
        >>> import jaxmc as mc
        >>> call = {"model": "black_scholes", "payoff": "european", "spot": 100, "strike": 100, "maturity": "1Y"}
        >>> for row in mc.price_book([{"id": "A", "vol": "20%", **call}, {"id": "B", "vol": "high", **call}]):
        ...     print(row["id"], f"{row['price']:.1f}", row["message"] or row["status"])
        A 8.0 ok
        B nan row 2, column vol: 'high' is not a number
    """
    options, cluster = Options.of(seed, samples, rtol, atol, method, greeks, valuation_date), Cluster.of(mesh)
    progress = as_flag("progress", progress) and cluster.leads
    if as_flag("resume", resume) and output is None:
        refuse("output", "given with `resume`, since the journal lies beside it", output)
    target = Output(output, book) if output is not None and cluster.leads else None

    read = read_book(book, options.valuation_date, encoding)
    cautions = [caution for trade in read.trades for caution in trade.cautions]
    for note in (*read.notes, *report.first_few(cautions)) if cluster.leads else ():
        warnings.warn(note, stacklevel=2)
    digests, settings = read.digests(), options.described()
    if len(set(cluster.gathered(json.dumps([digests, settings]).encode()))) > 1:
        raise ValueError("Every process must be given the same book and the same settings")

    run = BookRun(read.trades, options, cluster)
    journal = target and Journal(target.journal, digests, settings, resume)
    with _kept_for_resuming(journal), cluster.as_default():
        run.accept(cluster.broadcast(b"\n".join(_recovered(journal, read.trades) if journal else [])).splitlines())
        run.finish(journal.append if journal else lambda record: None, progress)
        rows = [report.row_of(*pair, options.greeks) for pair in zip(run.trades, run.outcomes, strict=True)]
        if target:
            target.write(report.columns(options.greeks), rows)
    cluster.gathered(b"")  # No process reports success before the output exists.
    return Rows(rows)


def _recovered(journal: Journal, trades: list[Trade]) -> list[bytes]:
    """A release that ignored the column `exercise` priced such trades as Europeans, so they are priced again."""
    if not journal.has_earlier_digest:
        return journal.recovered
    batches = map(decoded, journal.recovered)
    return [encoded([own for own in batch if "exercise" not in trades[own.trade].terms]) for batch in batches]


@contextlib.contextmanager
def _kept_for_resuming(journal: Journal | None) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if journal:
            journal.close()
            error.add_note(f"What was finished is kept in {journal.path}. Run again with --resume")
        raise
    if journal:
        journal.discard()
