"""Time a mixed book beside one large pricing and beside QuantLib, and see how time and memory grow with its size.

A book is timed from its CSV file to its output, journal included, once its programs are compiled.
"""

import collections
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc as mc
from benchmarks.mixed_book import SHARES, Trade, family_of, mixed_book, save, steps_of
from benchmarks.targets import Target

TRADES = 10_000
# Few paths leave the most weight on the bookkeeping, which is all that could grow faster than the book.
_SCALING = {"samples": 1 << 10, "method": "sobol"}
_SAMPLED_TRADES, _REFERENCE_SEEDS = 12, 32
_LARGE_FIXINGS, _LARGE_PATHS = 252, 1 << 21


def timed(book: list[Trade], **options: Any) -> tuple[list[dict[str, Any]], float]:
    with tempfile.TemporaryDirectory() as folder:
        save(book, path := Path(folder, "book.csv"))
        start = time.perf_counter()
        return mc.price_book(path, output=Path(folder, "prices.csv"), **options), time.perf_counter() - start


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def large_pricing_rate() -> float:
    """Path-steps a second on a daily Asian, with the book's method."""
    model, payoff, seconds = mc.BlackScholes(100.0, 0.2, 0.05), mc.Asian(100.0, 1.0, _LARGE_FIXINGS), []
    for seed in range(3):
        start = time.perf_counter()
        float(mc.price(model, payoff, key=jax.random.key(seed), samples=_LARGE_PATHS, method=mc.Sobol()).value)
        seconds.append(time.perf_counter() - start)
    return _LARGE_FIXINGS * _LARGE_PATHS / min(seconds)


def quantlib_seconds(book: list[Trade], rows: list[dict[str, Any]]) -> tuple[float, float]:
    """For the whole book: with error bars, and at its best. A trade that it cannot price counts as free."""
    from benchmarks.peers import book_with_quantlib as peer

    line = "{:<20}{:>8}{:>16}{:>10}".format
    print("\nQuantLib at equal error, in ms a trade\n" + line("", "trades", "pseudo-random", "Sobol"))
    totals = np.zeros(2)
    for family in peer.FAMILIES:
        members = [(trade, row["stderr"]) for trade, row in zip(book, rows, strict=True) if family_of(trade) == family]
        sample, errors = zip(*members[:_SAMPLED_TRADES], strict=True)
        repeats = [[row["price"] for row in mc.price_book(sample, seed=1 + i)] for i in range(_REFERENCE_SEEDS)]
        goals = list(map(peer.Goal, sample, np.mean(repeats, axis=0), errors))
        plain, sobol = peer.with_pseudo_random(goals), peer.with_sobol(goals)
        print(line(family, f"{len(members):,}", f"{1e3 * plain:,.0f}", f"{1e3 * sobol:,.1f}"), flush=True)
        totals += len(members) * np.array([plain, min(plain, sobol)])
    return totals[0], totals[1]


def speed(trades: int) -> list[Target]:
    book = mixed_book(trades)
    first_seconds = timed(book)[1]
    before, (rows, seconds), after = large_pricing_rate(), timed(book), large_pricing_rate()
    rate = sum(row["samples"] * steps_of(trade) for trade, row in zip(book, rows, strict=True)) / seconds
    large, statuses = (before + after) / 2, dict(collections.Counter(row["status"] for row in rows))
    print(f"\n{trades:,} trades of {len(SHARES)} families at the default settings: {statuses}")
    print(f"{seconds:.1f} s, and {first_seconds:.1f} s the first time, with compiling")
    print(
        f"{1e9 / rate:.2f} ns a path-step, and {1e9 / large:.2f} in one large pricing; peak {peak_megabytes():.0f} MB"
    )
    with_error_bars, best = quantlib_seconds(book, rows)
    return [
        Target("book", "path-steps a second over one pricing's", rate / large, "≥", 0.5),
        Target("book", "speed over QuantLib, pseudo-random", with_error_bars / seconds, "≥", 50),
        Target("book", "speed over QuantLib at its best", best / seconds, "≥", 50),
    ]


def scaling(trades: int) -> list[Target]:
    book = mixed_book(10 * trades)
    for size in (trades, 10 * trades):  # A program with more work to do is compiled again, and optimised more.
        timed(book[:size], **_SCALING)
    before, large, after = (timed(book[:size], **_SCALING)[1] for size in (trades, 10 * trades, trades))
    print(f"\nat {_SCALING['samples']:,} paths: {trades:,} trades in {before:.1f} and {after:.1f} s", end="; ")
    print(f"{10 * trades:,} in {large:.1f} s", flush=True)
    return [
        Target("book", "time for ten times the trades", 2 * large / (before + after), "≤", 11),
        Target("book", f"peak MB at {10 * trades:,} trades", peak_megabytes(), "≤", 2000),
    ]


def _in_own_process(part: Callable[[int], list[Target]], trades: int) -> list[Target]:
    # A process inherits its parent's peak memory, and the fork server's is small.
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(part, (trades,))


def targets(trades: int = TRADES) -> Iterator[Target]:
    for part in (speed, scaling):
        yield from _in_own_process(part, trades)
