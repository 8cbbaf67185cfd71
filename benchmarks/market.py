"""Time the command on a desk's book and its market, cold and from its cache, and check its risk by repricing.

Nearly half the time goes on the autocallables, since no two have the same three names, and so none share their paths.
"""

import csv
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import desk_book
from benchmarks.desk_book import Row
from benchmarks.mixed_book import save
from benchmarks.page import Table
from benchmarks.targets import Target

TRADES, SAMPLES = 1000, 1 << 12
_ROUNDS, _SAMPLED_TRADES, _SCALED_TRADES, _SCENARIOS = 5, 10, 10_000, 250
_SEEDS, _REPRICED_TRADES = 6, 50
# A Greek, the items that move it and by how much: as a share for the spots.
_BUMPS = ("delta", "spot", 0.01), ("vega", "implied_vol", 0.005), ("rho", "zero_rate", 0.005)


class Timing(NamedTuple):
    seconds: float
    megabytes: float


class Desk:
    """A folder with its own cache of programs."""

    def __init__(self, folder: Path, environment: Mapping[str, str] = os.environ) -> None:
        folder.mkdir(exist_ok=True)
        self.folder, self._environment = folder, dict(environment)

    def python(self, *arguments: Any) -> Timing:
        # Not the folder itself, where Python would take the cache's `jaxmc` for the package.
        environment, start = self._environment | {"XDG_CACHE_HOME": str(self.folder / "cache")}, time.perf_counter()
        command = [sys.executable, *map(str, arguments)]
        with subprocess.Popen(command, cwd=self.folder, env=environment, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if os.waitstatus_to_exitcode(status) > 1:
            raise RuntimeError(f"{command} failed")
        return Timing(time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))

    def price(self, book: list[Row], items: list[Row], *options: Any) -> Timing:
        save(book, self.folder / "book.csv")
        save(items, self.folder / "market.csv")
        return self.python("-m", "jaxmc", "price", "book.csv", "--market", "market.csv", "-o", "prices.csv", *options)

    def rows(self, name: str = "prices.csv") -> list[Row]:
        with (self.folder / name).open(newline="") as file:
            return list(csv.DictReader(file))

    def figures(self, column: str, family: str) -> np.ndarray:
        """All those in a column of the prices, for one of the `FAMILIES`."""
        return np.array("|".join(row[column] for row in self.rows() if row["id"].startswith(family)).split("|"), float)


def example(desk: Desk) -> Iterator[Target]:
    (desk.folder / "plain.csv").write_bytes(subprocess.check_output([sys.executable, "-m", "jaxmc", "example"]))
    command = "-m", "jaxmc", "price", "plain.csv", "-o", "plain.out"
    cold = desk.python(*command).seconds
    pairs = [(desk.python("-c", "import jaxmc").seconds, desk.python(*command).seconds) for _ in range(_ROUNDS)]
    imported, cached = np.median(pairs, axis=0)
    print(
        f"\nthe 12-trade example: {cold:.1f} s cold and {cached:.2f} s cached; importing takes {imported:.2f} s",
        flush=True,
    )
    yield Target("market", "cached example over `import jaxmc`", cached / imported, "≤", 2)


def headline(trades: int = TRADES, samples: int = SAMPLES) -> Iterator[Table]:
    items = desk_book.market()
    book, rows = desk_book.book(items, trades), []
    jobs = {"Prices": (), "With risk": ("--risk", "risk.csv"), f"With {len(items):,} buckets": ("--buckets", "b.csv")}
    with tempfile.TemporaryDirectory() as folder:
        desks = [Desk(Path(folder, str(index))) for index in range(len(jobs))]
        for desk, (label, options) in zip(desks, jobs.items(), strict=True):
            cold, cached = (desk.price(book, items, "--samples", samples, *options) for _ in range(2))
            ok = np.mean([row["status"] == "ok" for row in desk.rows()])
            rows.append([label, cold.seconds, cached.seconds, max(cold.megabytes, cached.megabytes), f"{ok:.1%}"])
        yield Table(["Run", "First (s)", "Again (s)", "Memory (MB)", "`ok`"], rows)
        yield beside_quantlib(desks[0], book, items, samples)


def buckets_and_scenarios(desk: Desk, trades: int, samples: int) -> Iterator[Target]:
    """From the cache. Each scenario moves every spot and every quote."""
    for density in (4, 1):
        items = desk_book.market(density=density)
        book = desk_book.book(items, trades)
        prices, buckets = (
            [desk.price(book, items, "--samples", samples, *options) for _ in range(2)][-1].seconds
            for options in ((), ("--buckets", "buckets.csv"))
        )
        print(f"{len(items):,} buckets: {buckets:.1f} s, against {prices:.1f} s for the prices", flush=True)
        yield Target("market", f"{len(items):,} buckets over the prices", buckets / prices, "≤", 6)
    rng, names = np.random.default_rng(0), [row["name"] for row in items if row["item"] == "spot"]
    moves = [
        {"scenario": scenario, "name": name, "item": item, "factor": np.exp(size * rng.standard_normal())}
        for scenario, name in itertools.product(range(_SCENARIOS), names)
        for item, size in (("spot", 0.02), ("implied_vol", 0.03))
    ]
    save(moves, desk.folder / "scenarios.csv")
    timing = desk.price(book, items, "--samples", samples, "--scenarios", "scenarios.csv", "--pnl", "pnl.csv")
    print(f"{_SCENARIOS} scenarios: {timing.seconds:.0f} s, {timing.megabytes:,.0f} MB", flush=True)
    yield Target("market", f"{_SCENARIOS} scenarios over the prices", timing.seconds / prices, "≤", 200)


def beside_quantlib(desk: Desk, book: list[Row], items: list[Row], samples: int) -> Table:
    """jaxmc's time is the command's on all the trades of a kind, and is mostly its start-up.

    QuantLib is timed on a few of them, and its Monte Carlo is scaled to jaxmc's error. The gap between the two prices
    includes that between their ways to fill a surface.
    """
    from benchmarks.peers import desk_with_quantlib as peer

    rows = []
    models = {row["name"]: peer.process(items, row["name"]) for row in items if row["item"] == "dividend_yield"}
    for family in peer.FAMILIES:
        own = [trade | {"quantity": 1} for trade in book if trade["id"].startswith(family)]
        ours = desk.price(own, items, "--samples", samples).seconds / len(own)
        pairs = [pair for pair in zip(own, desk.rows(), strict=True) if pair[0]["underlying"] in models][
            :_SAMPLED_TRADES
        ]
        values, errors, seconds = np.array([peer.priced(trade, models[trade["underlying"]]) for trade, _ in pairs]).T
        prices, stderrs = np.array([[row["price"], row["stderr"]] for _, row in pairs], float).T
        theirs = np.mean(seconds * np.where(errors > 0, errors / stderrs, 1) ** 2)
        shares = (f"{np.median(np.abs(part) / prices):.2%}" for part in (stderrs, values - prices))
        rows.append([family.capitalize(), 1e3 * ours, 1e3 * theirs, *shares])
    return Table(["Trade", "jaxmc (ms)", "QuantLib (ms)", "jaxmc's error", "Gap"], rows)


def repricing(desk: Desk, samples: int) -> Iterator[Target]:
    """All names move at once. Each trade counts with the sign of its Greek, since netting would hide a fault."""
    items = desk_book.market(3)
    book, spots = (
        desk_book.book(items, _REPRICED_TRADES),
        {row["name"]: row["value"] for row in items if row["item"] == "spot"},
    )
    desk.price(book, items, "--samples", samples, "--greeks")
    rows, families = desk.rows(), np.array([trade["id"].split()[0] for trade in book])

    def values(item: str, bump: float) -> np.ndarray:
        def moved(value: float) -> float:
            return value * (1 + bump) if item == "spot" else value + bump

        market = [row | {"value": moved(row["value"])} if row["item"] == item else row for row in items]
        prices = []
        for seed in range(1, 1 + _SEEDS):
            desk.price(book, market, "--samples", samples, "--seed", seed)
            prices.append([row["price"] for row in desk.rows()])
        return np.array(prices, float)

    def figures(column: str, item: str) -> Iterator[float]:
        for trade, row in zip(book, rows, strict=True):
            weights = [spots[name] for name in trade["underlying"].split("|")] if item == "spot" else 1
            yield (np.array(row[column].split("|"), float) * weights).sum()

    print(f"\nthe Greeks of {len(book)} trades, summed and by repricing on {_SEEDS} seeds")
    for greek, item, bump in _BUMPS:
        own, errors = (np.array(list(figures(greek + part, item))) for part in ("", "_stderr"))
        slopes, gaps = np.sign(own) * (values(item, bump) - values(item, -bump)) / (2 * bump), []
        for family in desk_book.FAMILIES:
            chosen = families == family
            summed, stderr, repriced = (
                np.abs(own[chosen]).sum(),
                np.linalg.norm(errors[chosen]),
                slopes[:, chosen].sum(axis=1),
            )
            spread = repriced.std(ddof=1) / _SEEDS**0.5
            print(f"{greek} of {family}: {summed:,.0f} ± {stderr:,.0f} and {repriced.mean():,.0f} ± {spread:,.0f}")
            gaps.append(abs(summed - repriced.mean()) / np.hypot(stderr, spread))
        yield Target("market", f"{greek} from repricing, in errors", max(gaps), "≤", 4)


def scaling(desk: Desk) -> Iterator[Target]:
    """Few paths leave the most weight on reading, fitting and keeping the results."""

    def timing(trades: int, density: int) -> Timing:
        items = desk_book.market(density=density)
        return desk.price(desk_book.book(items, trades), items, "--samples", 1024)

    usual = [timing(_SCALED_TRADES, 1) for _ in range(2)][-1]
    for label, larger in (("trades", timing(10 * _SCALED_TRADES, 1)), ("quotes", timing(_SCALED_TRADES, 10))):
        print(f"ten times the {label}: {larger.seconds:.1f} s against {usual.seconds:.1f} s", flush=True)
        yield Target("market", f"time for ten times the {label}", larger.seconds / usual.seconds, "≤", 11)
        yield Target("market", f"peak MB with ten times the {label}", larger.megabytes, "≤", 4000)


def targets(trades: int = TRADES, samples: int = SAMPLES) -> Iterator[Target]:
    with tempfile.TemporaryDirectory() as folder:
        desk = Desk(Path(folder))
        yield from example(desk)
        yield from buckets_and_scenarios(desk, trades, samples)
        yield from repricing(desk, samples)
        yield from scaling(desk)
