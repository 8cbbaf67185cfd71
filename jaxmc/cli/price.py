"""`jaxmc price`: price a book of trades from a CSV, TSV, xlsx or Parquet file.

The exit code is 0 if every row is ok, 1 if the output is written but some row is not, and 2 if there is no output.
"""

import argparse
import contextlib
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.api import disk_cache
from jaxmc.book import results
from jaxmc.book.entry import price_book
from jaxmc.book.netting.profiles import set_faults
from jaxmc.book.options import DEFAULT_CAP, DEFAULT_SAMPLES, METHODS, method_name
from jaxmc.book.risk import positions
from jaxmc.cli import processes, terminal

_SOME_NOT_OK, _FAILED, _INTERRUPTED = 1, 2, 128 + signal.SIGINT
_WRITTEN = "output", "risk", "buckets", "pnl", "exposure", "report"
_FORESEEN = ValueError, OSError, ImportError, MemoryError, KeyboardInterrupt, jax.errors.JaxRuntimeError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("book", metavar="BOOK", help="a row per trade; `jaxmc example` prints such a file")
    add("-o", "--output", metavar="OUT", help="the results: CSV, unless it ends in .tsv, .xlsx or .parquet")
    add("--market", metavar="FILE", help="spots, curves, dividends and quotes by name; see `jaxmc example market`")
    add("--scripts", metavar="FILE", help="functions that a row's payoff may name; see `jaxmc example scripts`")
    add("--risk", metavar="FILE", help="write the value and the Greeks, summed by underlying")
    add("--shocks", metavar="LIST", help="add to those the effect of moving each spot, as by -10%%,-5%%,5%%,10%%")
    add("--buckets", metavar="FILE", help="write the book's sensitivity to every row of the market")
    add("--scenarios", metavar="FILE", help="moves of the market, in each of which the book is revalued")
    add("--pnl", metavar="FILE", help="write the profit and loss in each of those")
    add("--exposure", metavar="FILE", help="write the exposure profiles and the CVA of each `netting_set`")
    add("--exposure-times", metavar="LIST", help="their dates, tenors or years, as 1M,6M,2 (default: even steps)")
    add("--exposure-level", type=float, default=0.975, metavar="P", help="of their quantile (default: %(default)s)")
    add("--report", metavar="FILE", help="write an HTML page of the value and the risk, and of whichever of those")
    samples = f"paths per trade (default: {DEFAULT_SAMPLES:,}), or with a tolerance the cap (default: {DEFAULT_CAP:,})"
    add("--samples", type=_number, metavar="N", help=samples)
    add("--rtol", type=float, help="sample until the 95%% half-width is at most this share of the price")
    add("--atol", type=float, help="or until it is at most this, for a quantity of 1")
    add("--seed", type=int, default=0, help="random seed (default: %(default)s)")
    methods = f"one of {', '.join(METHODS)} (default: auto)"
    add("--method", type=method_name, choices=METHODS, default="auto", metavar="NAME", help=methods)
    add("--greeks", action="store_true", help="add delta, gamma, vega and rho, with their standard errors")
    add("--valuation-date", metavar="YYYY-MM-DD", help="today, for a book that has calendar dates")
    add("--encoding", metavar="NAME", help="of a text file that is not in Unicode, such as cp1252 or shift_jis")
    ignore = "columns to pass over, separated by commas; any other unknown one but a label stops the rows that fill it"
    add("--ignore", type=lambda names: names.split(","), action="extend", metavar="COLUMNS", help=ignore)
    add("--resume", action="store_true", help="finish the run that left OUT.journal, if there is one")
    progress = "show a progress bar (default: on a terminal)"
    add("--progress", action=argparse.BooleanOptionalAction, default=sys.stderr.isatty(), help=progress)
    processes.add_arguments(parser)


def with_shocks_attached(argv: Sequence[str]) -> list[str]:
    """`argparse` would take the list in `--shocks -10%,10%` for another option."""
    words = list(argv)
    for place in reversed(range(len(words) - 1)):
        if words[place] == "--shocks" and not words[place + 1].startswith("--"):
            words[place : place + 2] = [f"--shocks={words[place + 1]}"]
    return words


def run(arguments: argparse.Namespace) -> int:
    try:
        with _plain_warnings(), _compilation_cache():
            return _price(arguments)
    except (Exception, KeyboardInterrupt) as error:  # Python's own exit code, 1, would say that the output is written.
        if not isinstance(error, _FORESEEN):
            traceback.print_exc()
        code = _INTERRUPTED if isinstance(error, KeyboardInterrupt) else _FAILED
        _tell(". ".join([f"error: {_cause(error)}", *getattr(error, "__notes__", [])]))
    if jax.distributed.is_initialized():
        os._exit(code)  # On the way out JAX would wait minutes for the other processes.
    return code


def _price(arguments: argparse.Namespace) -> int:
    start = time.perf_counter()
    if not (files := [path for name in _WRITTEN if (path := getattr(arguments, name))]):
        raise ValueError("give -o/--output or --risk, or else --buckets, --pnl, --exposure or --report")
    if arguments.shocks is not None and arguments.risk is None and arguments.report is None:
        raise ValueError("--shocks needs --risk or --report")
    for option, needed in (
        ("pnl", "scenarios"),
        ("scenarios", "market"),
        ("buckets", "market"),
        ("exposure_times", "exposure"),
    ):
        if getattr(arguments, option) is not None and getattr(arguments, needed) is None:
            raise ValueError(f"--{option.replace('_', '-')} needs --{needed}")
    processes.join(arguments)
    names = "seed", "samples", "rtol", "atol", "method", "greeks", "valuation_date", "output", "resume", "progress"
    names += "encoding", "market", "risk", "shocks", "ignore", "buckets", "scenarios", "pnl", "scripts", "report"
    names += "exposure", "exposure_times", "exposure_level"
    mesh = Mesh(np.array(jax.devices()), "trades") if jax.device_count() > 1 else None
    rows = price_book(arguments.book, mesh=mesh, **{name: getattr(arguments, name) for name in names})
    if jax.process_index() == 0:
        risk_faults = results.first_few(list(positions.faults(rows.risk or [])), "")
        # On one screen, the closing table would only repeat the faults of the trades.
        faults = () if sys.stdout.isatty() and sys.stderr.isatty() else results.faults(rows)
        for line in (
            *faults,
            *risk_faults,
            *results.scenario_faults(rows.scenarios or []),
            *set_faults(rows.exposure or []),
        ):
            _tell(line)
        summary = results.summary(rows, rows.totals, time.perf_counter() - start)
        lines = [*summary, *results.scenario_summary(rows.scenario_risk or []), f"wrote {' and '.join(files)}"]
        text = "\n".join([*lines, *(terminal.closing_lines(rows) if sys.stdout.isatty() else ())])
        print(text.encode(encoding := sys.stdout.encoding or "utf-8", "backslashreplace").decode(encoding))
    tables = rows, rows.risk, rows.buckets, rows.scenarios, rows.exposure
    return 0 if all(results.is_ok(row) for table in tables for row in table or ()) else _SOME_NOT_OK


@contextlib.contextmanager
def _compilation_cache() -> Iterator[None]:
    """Keep compiled programs between runs, in the user's cache folder unless JAX has been given another."""
    previous = tuple(getattr(jax.config, name) for name in disk_cache.SETTINGS)
    try:
        if jax.config.values["jax_enable_compilation_cache"]:
            disk_cache.enable_disk_cache()
    except OSError as error:
        warnings.warn(f"no programs are kept on disk. {_cause(error)}", stacklevel=1)
        disk_cache.configure((None, previous[1]))  # Or JAX would still load from a folder that it was given.
    try:
        yield
    finally:
        disk_cache.configure(previous)


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
        yield


def _number(text: str) -> float:
    try:
        return int(number) if (number := float(text)).is_integer() else number
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _cause(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return "interrupted" if isinstance(error, KeyboardInterrupt) else str(error) or type(error).__name__


def _tell(message: str) -> None:
    print(f"jaxmc: {message}", file=sys.stderr, flush=True)
