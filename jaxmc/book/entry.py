"""`price_book`."""

import contextlib
import datetime
import functools
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from jax.sharding import Mesh

from jaxmc.book import migrations, report
from jaxmc.book.cluster import Cluster
from jaxmc.book.journal import Journal
from jaxmc.book.market.items import Items
from jaxmc.book.market.lookup import MarketData
from jaxmc.book.options import Options
from jaxmc.book.outcomes import decoded, encoded
from jaxmc.book.output import outputs
from jaxmc.book.reading.trades import Trade, read_book, was_always_read_so
from jaxmc.book.risk import risk_columns, risk_rows
from jaxmc.book.rows import Rows
from jaxmc.book.run import BookRun
from jaxmc.book.valuation import GREEKS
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
    market: Any = None,
    risk: str | os.PathLike[str] | bool | None = None,
    shocks: Sequence[float | str] | str | None = None,
) -> Rows:
    """Price every trade of a book. Beyond rounding, a price depends only on its row, the market and the settings.

    Args:
        book: the path of a CSV, TSV or xlsx file, a list of dicts, or a data frame. docs/books.md has the columns.
        seed: with a trade's id, it gives that trade's key.
        samples: paths per trade, 16,384 by default; or with a tolerance the cap on them, 2²⁴ by default.
        rtol: sample each trade until its 95% half-width is at most this share of its price.
        atol: or until it is at most this, for a quantity of 1.
        method: a method, or its name. "auto" is `Sobol`, and then `Auto` for each trade whose status is not ok.
        greeks: add delta, gamma, vega and rho, each with its standard error; and with a market or risk, theta.
        valuation_date: today, for a book that has calendar dates.
        output: a CSV, TSV or xlsx file to write. Until it is whole, finished batches go to a journal beside it.
        resume: finish the run that left a journal for `output`, if there is one.
        mesh: devices to spread the trades over. If they belong to several processes, each must make the same call.
        progress: show a progress bar.
        encoding: of a text file that is not in Unicode, such as "cp1251" or "shift_jis".
        market: a table in any of the forms of `book`, from which trades take their models' numbers by `underlying`.
        risk: sum the value and the Greeks by underlying, into the result's attribute `risk`. True, or a file to write.
        shocks: moves of each spot, such as [-0.1, 0.1] or "-10%,10%", whose effects join those sums.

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
    options = Options.of(seed, samples, rtol, atol, method, greeks, valuation_date, risk, shocks)
    cluster = Cluster.of(mesh)
    progress = as_flag("progress", progress) and cluster.leads
    paths = {"output": output, "risk": None if isinstance(risk, bool) else risk}
    if as_flag("resume", resume) and not any(path is not None for path in paths.values()):
        refuse("output", "given with `resume`, since the journal lies beside it", output)
    targets = outputs(paths, [book, market]) if cluster.leads else {}

    items = None if market is None else Items(market, options.valuation_date, encoding)
    read = read_book(book, options.valuation_date, encoding, items and MarketData(items), options.risk)
    digests, settings, market_digest = read.digests(), options.described(), items and items.digest()
    if len(set(cluster.gathered(json.dumps([digests, settings, market_digest]).encode()))) > 1:
        raise ValueError("Every process must be given the same book, the same market and the same settings")

    first = next(iter(targets.values()), None)
    migrated = functools.partial(migrations.journal_header, options)
    journal = first and Journal(first.journal, digests, settings, resume, market_digest, migrated)
    with _kept_for_resuming(journal), cluster.as_default():
        run = BookRun(read.trades, options, cluster)
        cautions = [caution for trade in run.trades for caution in trade.cautions]
        notes = *report.first_few(items.notes if items else (), ""), *read.notes, *report.first_few(cautions)
        for note in notes if cluster.leads else ():
            warnings.warn(note, stacklevel=2)
        run.accept(cluster.broadcast(b"\n".join(_recovered(journal, read.trades) if journal else [])).splitlines())
        run.finish(journal.append if journal else lambda record: None, progress)

        # Results had no theta when they were first released, and gain it only with what is newer still.
        shown = () if not greeks else GREEKS if items or options.risk else GREEKS[:-1]
        rows = Rows(report.row_of(*pair, shown) for pair in zip(run.trades, run.outcomes, strict=True))
        rows.total = report.total_of(run.trades, run.outcomes)
        if options.risk:
            rows.risk = risk_rows(run.trades, run.outcomes, options.shocks, items.names if items else {})
        if "risk" in targets:
            targets["risk"].write(risk_columns(options.shocks), rows.risk or [])
        if "output" in targets:
            targets["output"].write(report.columns(shown), rows)
    cluster.gathered(b"")  # No process reports success before the output exists.
    return rows


def _recovered(journal: Journal, trades: list[Trade]) -> list[bytes]:
    """An earlier digest does not vouch for the trades that its release read otherwise, so they are priced again."""
    if not journal.has_earlier_digest:
        return journal.recovered
    batches = map(decoded, journal.recovered)
    return [encoded([own for own in batch if was_always_read_so(trades[own.trade])]) for batch in batches]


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
