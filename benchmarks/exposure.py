"""Exposure: the CVA of 200 swaps beside ORE, a far quantile beside plain paths, and how time and memory grow."""

import multiprocessing
import resource
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmc as mc
from benchmarks.page import Table
from benchmarks.peers import with_ore
from benchmarks.peers.with_ore import Market, PlainSwap
from benchmarks.targets import Target
from benchmarks.timing import timed

MARKET = Market(rate=0.03, reversion=0.03, vol=0.01, hazard=0.02, recovery=0.4)
TIMES = np.arange(1, 121) / 4
_ACCUMULATOR = mc.script_library()["accumulator"]


def portfolio(count: int = 200, seed: int = 0) -> list[PlainSwap]:
    """Swaps with notionals in millions, each of which is `jaxmc.Swap(*swap)`.

    They end within 30 years and pay every 3, 6 or 12 months. Half start today, and the others in any of the next 60
    months, so that most of those reset between two of the `TIMES`.
    """
    rng, swaps = np.random.default_rng(seed), []
    for _ in range(count):
        start = rng.integers(1, 61) if rng.random() < 0.5 else 0
        years, period = rng.integers(1, (360 - start) // 12 + 1), rng.choice([3, 6, 12])
        dates = (start + np.arange(0, 12 * years + 1, period)) / 12
        fixed_rate, kind = round(rng.uniform(0.02, 0.04), 4), str(rng.choice(["payer", "receiver"]))
        swaps.append(PlainSwap(fixed_rate, dates, kind, float(rng.choice([1, 2, 5, 10, 20, 50]))))
    return swaps


def swaps(count: int = 200, dates: int = 120, seed: int = 0, **options: Any) -> mc.Exposure:
    """As ORE's time does, this includes building the trades."""
    model, counterparty = mc.HullWhite(*MARKET[:3]), mc.Counterparty(*MARKET[3:])
    trades, times = [mc.Swap(*swap) for swap in portfolio(count)], TIMES[-1] * np.arange(1, dates + 1) / dates
    return mc.exposure(model, trades, times, key=jax.random.key(seed), counterparty=counterparty, **options)


def exotics(count: int = 3, dates: int = 12, seed: int = 0, **options: Any) -> mc.Exposure:
    """Barriers, Asians and scripts, none of which has a closed form here."""
    kinds = (
        lambda strike: mc.Barrier(mc.European(strike, 1.0), 0.85 * strike, dates=52),
        lambda strike: mc.Asian(strike, 1.0, 12, "put"),
        lambda strike: mc.Script(
            _ACCUMULATOR, dates=np.arange(1, 13) / 12, strike=0.95 * strike, knock_out=1.1 * strike
        ),
    )
    trades = [kinds[place % 3](100.0 + place // 3) for place in range(count)]
    model, times = mc.BlackScholes(100.0, 0.25, 0.03), (np.arange(dates) + 0.5) / dates
    quantities = np.resize([1.0, -1.0, 0.1], count)
    return mc.exposure(model, trades, times, key=jax.random.key(seed), quantities=quantities, **options)


class Runs(NamedTuple):
    """A figure on each of several seeds, and the median seconds of a run."""

    figures: np.ndarray
    seconds: float

    @classmethod
    def of(cls, run: Callable[[int], Any], seeds: int) -> "Runs":
        run(seeds)
        figures, seconds = zip(*(timed(run, seed) for seed in range(seeds)), strict=True)
        return cls(np.array(figures, float), statistics.median(seconds))

    def error(self, truth: Any) -> float:
        """The root mean square, which holds any bias as well as the spread, over the largest true figure."""
        return float(np.sqrt(np.mean((self.figures - truth) ** 2)) / np.max(truth))


def _first_call(samples: int) -> float:
    jax.block_until_ready(jax.random.key(0))
    return timed(swaps, samples=samples)[1]


def _in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def _against_ore(seeds: int = 10) -> Iterator[list[Any]]:
    """ORE's paths, its error and its seconds; and ours, warm and cold, on the fewest paths that do as well."""
    truth = float(swaps(seed=-1, samples=1 << 21).cva.value)
    ours = {
        1 << power: Runs.of(lambda seed, n=1 << power: swaps(seed=seed, samples=n).cva.value, 2 * seeds)
        for power in range(13, 18)
    }
    for paths in 1 << 13, 1 << 15, 1 << 17:
        runs = [with_ore.exposure(portfolio(), MARKET, TIMES, paths, seed) for seed in range(seeds)]
        theirs = Runs(np.array([run.cva for run in runs]), statistics.median(run.seconds for run in runs))
        if (error := theirs.error(truth)) > 0.005:
            raise RuntimeError(f"ORE and jaxmc disagree by {error:.2%}")
        # The fewest from which on we do as well, so that one lucky count does not decide.
        samples = min(n for n in ours if all(later.error(truth) <= error for m, later in ours.items() if m >= n))
        yield [paths, error, theirs.seconds, ours[samples].seconds, _in_fresh_process(_first_call, samples)]


def _far_quantiles(seeds: int = 8) -> Iterator[list[Any]]:
    """The error of a 99.9% profile and its seconds, by `Auto` and by `Crude`; and the gain."""
    for name, run in {"200 swaps, 120 dates": swaps, "3 exotic trades, 12 dates": exotics}.items():
        runs = [
            Runs.of(lambda seed, m=method, f=run: f(seed=seed, level=0.999, samples=1 << 17, method=m).pfe.value, seeds)
            for method in (mc.Auto(), mc.Crude())
        ]
        auto, crude = (own.error(own.figures.mean(axis=0)) * (seeds / (seeds - 1)) ** 0.5 for own in runs)
        if (gap := runs[1].error(runs[0].figures.mean(axis=0))) > 2 * (auto + crude):
            raise RuntimeError(f"Auto and Crude disagree by {gap:.2%}")
        yield [
            name,
            auto,
            runs[0].seconds,
            crude,
            runs[1].seconds,
            (crude / auto) ** 2 * runs[1].seconds / runs[0].seconds,
        ]


def _cost_of_sensitivities() -> float:
    plain, both = (Runs.of(lambda seed, s=own: swaps(seed=seed, sensitivities=s).cva.value, 3) for own in (False, True))
    return both.seconds / plain.seconds


def headline() -> Iterator[Table]:
    rows = [[f"{error:.3%}", *seconds, seconds[0] / seconds[1]] for _, error, *seconds in _against_ore()]
    yield Table(["Error in the CVA", "ORE (s)", "jaxmc (s)", "Its first call (s)", "Gain"], rows)
    rows = [[name, f"{auto:.2%}", f"{crude:.2%}", gain] for name, auto, _, crude, _, gain in _far_quantiles()]
    yield Table(["99.9% quantiles", "Error by `Auto`", "By `Crude`", "Gain"], rows)
    yield Table(["Sensitivities", "Time over the CVA's"], [["200 swaps", _cost_of_sensitivities()]])


def _seconds_and_memory(run: Callable[..., Any], options: dict[str, int]) -> tuple[float, float]:
    seconds = min(timed(run, **options)[1] for _ in range(3))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def targets() -> Iterator[Target]:
    """A run's paths are a power of two, so they grow eightfold, against a bound in proportion."""
    for run, count, dates in (swaps, 200, 120), (exotics, 3, 12):
        base = {"count": count, "dates": dates, "samples": 1 << 17}
        seconds, _ = _in_fresh_process(_seconds_and_memory, run, base)
        for name, factor in ("count", 10), ("dates", 10), ("samples", 8):
            more, memory = _in_fresh_process(_seconds_and_memory, run, base | {name: factor * base[name]})
            yield Target(run.__name__, f"time with {factor} × the {name}", more / seconds, "≤", 11 * factor / 10)
            yield Target(run.__name__, "and its memory, in GiB", memory, "≤", 4)
