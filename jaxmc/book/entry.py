"""`price_book`."""

import contextlib
import datetime
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from jax.sharding import Mesh

from jaxmc.book import results
from jaxmc.book.cluster import Cluster
from jaxmc.book.journal import Journal
from jaxmc.book.market.items import Items
from jaxmc.book.market.lookup import MarketData
from jaxmc.book.market.scenarios import ScenarioReader, digest_of
from jaxmc.book.migrations import EarlierJournal
from jaxmc.book.netting.members import Memberships
from jaxmc.book.netting.profiles import EXPOSURE_COLUMNS, ExposureOptions, exposure_rows
from jaxmc.book.options import Options
from jaxmc.book.output import outputs
from jaxmc.book.payments import as_paid
from jaxmc.book.reading.columns import column_named
from jaxmc.book.reading.extras import as_ignored
from jaxmc.book.reading.trades import read_book
from jaxmc.book.report.findings import RunFindings, about_run, contract_of
from jaxmc.book.report.page import page_of
from jaxmc.book.report.surfaces import smiles_of, vegas_of
from jaxmc.book.risk.buckets import BUCKET_COLUMNS, buckets_of
from jaxmc.book.risk.desk import desk_rows
from jaxmc.book.risk.positions import risk_columns, risk_rows
from jaxmc.book.risk.scenarios import pnl_columns, revalued
from jaxmc.book.rows import Rows
from jaxmc.book.run import BookRun
from jaxmc.book.scripts.file import ScriptsFile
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
    ignore: Sequence[str] | str | None = None,
    buckets: str | os.PathLike[str] | bool | None = None,
    scenarios: Any = None,
    pnl: str | os.PathLike[str] | None = None,
    scripts: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    exposure: str | os.PathLike[str] | bool | None = None,
    exposure_times: Sequence[Any] | str | None = None,
    exposure_level: float = 0.975,
) -> Rows:
    """Price every trade of a book. Beyond rounding, a price depends only on its row, the market and the settings.

    Args:
        book: the path of a CSV, TSV, xlsx or Parquet file, a list of dicts, or a data frame.
            docs/book-columns.md has the columns.
        seed: it gives all the random numbers.
        samples: paths per trade, 16,384 by default; or with a tolerance the cap on them, 2²⁴ by default.
        rtol: sample each trade until its 95% half-width is at most this share of its price.
        atol: or until it is at most this, for a quantity of 1.
        method: a method, or its name. "auto" is `Sobol` with scouts, and then `Auto` for each trade that is not ok.
        greeks: add delta, gamma, vega and rho, each with its standard error; and with a market or risk, theta.
        valuation_date: today, for a book that has calendar dates. Tenors such as 6M then follow the calendar.
        output: a CSV, TSV, xlsx or Parquet file. Until it is whole, finished batches go to a journal beside it.
        resume: finish the run that left a journal for `output`, if there is one.
        mesh: devices to spread the trades over. If they belong to several processes, each must make the same call.
        progress: show a progress bar.
        encoding: of a text file that is not in Unicode, such as "cp1252" or "shift_jis".
        market: a table in any of the forms of `book`, from which trades take their models' numbers by `underlying`.
        risk: sum the value and the Greeks by underlying, into the result's attribute `risk`. True, or a file to write.
        shocks: moves of each spot, such as [-0.1, 0.1] or "-10%,10%", whose effects join those sums.
        ignore: columns of the book or the market to pass over. Any other that is unknown, and is not plainly a label
            such as `trader`, stops the rows that fill it.
        buckets: find the book's sensitivity to each row of the market, into the attribute `buckets`. True, or a file.
        scenarios: a table of moves of the market. The attribute `scenarios` then has the book's profit and loss in
            each, and `scenario_risk` the value at risk and the expected shortfall over them.
        pnl: a file to write that profit and loss to.
        scripts: a file of functions such as `Script` takes. A row's `payoff` may name one, whose terms are columns.
        report: an HTML page to write, with the value and the risk, and any buckets, scenarios and exposure. It
            implies `risk`.
        exposure: find the profiles and the CVA of each `netting_set`, into the attribute `exposure`. True, or a file.
        exposure_times: their dates, tenors or years. By default each set has even steps up to its last payment.
        exposure_level: that of their quantile.

    Returns:
        A dict per trade, in the book's order: `id`, `price`, `stderr`, `low`, `high`, `samples`, `status`, `message`,
        any Greeks, and `currency` if any trade has one. Figures include the side and the size. A bad row has the
        status "invalid_input" and a price of NaN. The attribute `totals` has the book's value in each currency,
        and `desk` has it by underlying, with any Greeks in a desk's units.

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
    # Theta is shown only with a market or risk.
    shown = () if not greeks else GREEKS if market is not None or options.risk else GREEKS[:-1]
    options = options if report is None else options._replace(greeks=True, risk=True)
    cluster = Cluster.of(mesh)
    progress = as_flag("progress", progress) and cluster.leads
    options, has_buckets = options._replace(has_market=market is not None), buckets is not None and buckets is not False
    if market is None and (has_buckets or scenarios is not None):
        refuse("market", f"given with `{'buckets' if has_buckets else 'scenarios'}`, which are of its rows", market)
    if pnl is not None and scenarios is None:
        refuse("scenarios", "given with `pnl`", scenarios)
    of_sets = ExposureOptions.of(options, exposure_times, exposure_level, samples is not None)
    has_exposure = exposure is not None and exposure is not False
    if exposure_times is not None and not has_exposure:
        refuse("exposure", "given with `exposure_times`", exposure)
    paths = {"output": output, "risk": risk, "buckets": buckets, "pnl": pnl, "report": report, "exposure": exposure}
    paths |= {name: None for name in ("risk", "buckets", "exposure") if isinstance(paths[name], bool)}
    if as_flag("resume", resume) and not any(path is not None for path in paths.values()):
        refuse("output", "given with `resume`, since the journal lies beside it", output)
    targets = outputs(paths, [book, market, scenarios, scripts]) if cluster.leads else {}

    ignored, today = as_ignored(ignore), options.valuation_date
    functions = ScriptsFile.read(scripts, encoding)
    items = None if market is None else Items(market, today, encoding, ignored)
    reader = items and scenarios is not None and ScenarioReader(scenarios, items, today, encoding, ignored)
    moves = reader.scenarios() if reader else None
    if items:  # Ignoring a market's `side` (bid or ask) must not also ignore the book's (buy or sell).
        ignored -= set(filter(column_named, items.ignored))
    supplier = items and MarketData(items)
    read = read_book(book, today, encoding, supplier, options.risk, ignored, functions)
    sets = Memberships.of(read) if has_exposure else None
    digests = {"book": read.digest(), "market": items and items.digest(), "scripts": functions.digest()}
    settings = options.described()
    settings |= {"buckets": has_buckets or None, "scenarios": digest_of(moves, items) if items and moves else None}
    asked = {"the digest of the netting sets": sets and sets.digest(), **of_sets.described()}
    asked["the digest of the market's credit"] = items and items.digest(of_credit=True)[:16]
    settings |= asked if sets else dict.fromkeys(asked)
    if len(set(cluster.gathered(json.dumps([digests, settings]).encode()))) > 1:
        raise ValueError("Every process must be given the same book, market, scripts and settings")

    first, earlier = next(iter(targets.values()), None), EarlierJournal(options, read, items)
    journal = first and Journal(first.journal, digests, settings, resume, earlier)
    with _kept_for_resuming(journal), cluster.as_default():
        run = BookRun(read.trades, options, cluster, journal.append if journal else lambda record: None, progress)
        cautions = [caution for trade in run.trades for caution in trade.cautions]
        notes = [items.notes[:] if items else [], reader.notes if reader else [], sets.notes if sets else []]
        said = *(note for own in notes for note in results.first_few(own, "")), *read.notes
        for note in (*said, *results.first_few(cautions)) if cluster.leads else ():
            warnings.warn(note, stacklevel=2)
        run.accept(cluster.broadcast(b"\n".join(journal.recovered if journal else [])).splitlines())
        run.finish()

        outcomes, has_currencies = list(map(as_paid, run.trades, run.outcomes)), any(t.currency for t in run.trades)
        rows = Rows(results.row_of(*pair, shown, has_currencies) for pair in zip(run.trades, outcomes, strict=True))
        rows.totals = results.totals_of(run.trades, outcomes)
        names, by_line = items.names if items else {}, None
        rows.desk = desk_rows(run.trades, outcomes, options.greeks, names)
        if options.risk:
            rows.risk = risk_rows(run.trades, outcomes, options.shocks, names)
        if items and has_buckets:
            rows.buckets, by_line, missing = buckets_of(run, items)
            if missing and cluster.leads:
                notes.append([f"the buckets lack {', '.join(results.first_few(missing, ''))}"])
                warnings.warn(notes[-1][0], stacklevel=2)
        if moves is not None:
            rows.scenarios, rows.scenario_risk = revalued(run, moves)
        if sets:
            rows.exposure = exposure_rows(run, sets, supplier, of_sets)
        tables = {
            "exposure": (EXPOSURE_COLUMNS, rows.exposure),
            "pnl": (pnl_columns(has_currencies), rows.scenarios),
            "buckets": (BUCKET_COLUMNS, rows.buckets),
            "risk": (risk_columns(options.shocks, has_currencies), rows.risk),
            "output": (results.columns(shown, has_currencies), rows),
        }
        for name in filter(targets.__contains__, tables):
            targets[name].write(*tables[name])
        if "report" in targets:
            sources = {"book": book, "market": market, "scripts": scripts, "scenarios": scenarios}
            findings = RunFindings(
                rows,
                list(map(contract_of, run.trades)),
                about_run(sources, digests, settings, ignore),
                [note for own in (*notes, read.notes) for note in own],
                smiles_of(run.trades),
                vegas_of(items, by_line) if items and by_line is not None else None,
                rows.exposure or (),
            )
            targets["report"].write_text(page_of(findings))
    cluster.gathered(b"")  # No process reports success before the output exists.
    return rows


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
