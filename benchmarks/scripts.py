"""Scripts against the built-in contracts, against `Crude` and against DAL; and the wait for a new script."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxmc as mc
from benchmarks.gains import race
from benchmarks.page import Table
from benchmarks.peers import with_dal
from benchmarks.problems import NOTE, ONE_ASSET, THREE_ASSETS, priced
from benchmarks.targets import Target
from benchmarks.timing import timed

KEYS = 10
VOLS = np.linspace(0.2, 0.3, 6)

_OWN = mc.script_library("""
def autocallable(dates, coupon, coupon_level, knock_in):
    for t in dates:
        worst = min(spot(t) / spot(0))
        if worst >= coupon_level:
            pay(coupon, t)
        if worst >= 1:
            pay(100, t)
            return
    pay(100 * (worst if worst < knock_in else 1), dates[-1])

def cliquet(dates, floor, cap):
    total = 0
    for before, t in zip([0] + dates, dates):
        total += min(max(spot(t) / spot(before) - 1, floor), cap)
    pay(100 * max(total, 0), dates[-1])

def asian(dates, strike):
    total = 0
    for t in dates:
        total += spot(t)
    pay(max(total / len(dates) - strike, 0), dates[-1])

def up_and_out(dates, strike, level):
    for t in dates:
        if spot(t) >= level:
            return
    pay(max(spot(dates[-1]) - strike, 0), dates[-1])
""")


def _every(count: int, years: int = 1) -> np.ndarray:
    return np.arange(1, count * years + 1) / count


def _autocallable(dates: np.ndarray) -> mc.Script:
    return mc.Script(_OWN["autocallable"], dates=dates, coupon=2.0, coupon_level=0.7, knock_in=0.6)


def _first_calls() -> Iterator[Target]:
    quarters, months, days = _every(4, 3), _every(12), _every(252)
    cases = {
        "phoenix": {"dates": quarters, "coupon": 0.02, "coupon_level": 0.7, "knock_in": 0.6},
        "snowball": {"dates": months, "watched": days, "coupon": 0.15, "knock_out": 1.03, "knock_in": 0.75},
        "target_redemption_forward": {"dates": months, "strike": 100.0, "target": 30.0, "gearing": 2.0},
        "accumulator": {"dates": days, "strike": 92.0, "knock_out": 105.0},
        "range_accrual": {"dates": _every(4), "watched": days, "coupon": 0.02, "low": 0.8, "high": 1.2},
        "capped_variance_swap": {"dates": days, "strike": 0.25},
        "napoleon": {"dates": _every(1, 2), "resets": _every(12, 2), "coupon": 0.12},
        "himalaya": {"dates": _every(1, 3)},
        "callable_reverse_convertible": {"dates": quarters, "coupon": 0.025, "knock_in": 0.6},
    }
    key = jax.random.key(0)
    for model in ONE_ASSET, THREE_ASSETS:
        mc.price(model, _autocallable(quarters), key=key)
    print(f"\nA new script under a model already used, in s\n{'':<30}{'first':>8}{'warm':>8}")
    waits = {}
    for name, terms in cases.items():
        model, source = THREE_ASSETS if name == "himalaya" else ONE_ASSET, mc.script_library()[name]
        first, warm = (timed(lambda: mc.price(model, mc.Script(source, **terms), key=key))[1] for _ in range(2))  # noqa: B023
        print(f"{name:<30}{first:>8.2f}{warm:>8.2f}", flush=True)
        waits[name] = first - warm
    yield Target(
        "callable script", "first call less a warm one, in s", waits.pop("callable_reverse_convertible"), "≤", 3
    )
    yield Target("other scripts", "the same, at most", max(waits.values()), "≤", 3)


def _against_built_ins() -> Iterator[Target]:
    months, note = _every(12), _autocallable(_every(4, 3))
    cases = {
        "autocallable": (ONE_ASSET, note, NOTE),
        "worst-of autocallable": (THREE_ASSETS, note, NOTE),
        "cliquet": (
            ONE_ASSET,
            mc.Script(_OWN["cliquet"], dates=months, floor=-0.02, cap=0.02),
            mc.Cliquet(1.0, 12, -0.02, 0.02),
        ),
        "Asian": (ONE_ASSET, mc.Script(_OWN["asian"], dates=months, strike=100.0), mc.Asian(100.0, 1.0, 12)),
        "up-and-out": (
            ONE_ASSET,
            mc.Script(_OWN["up_and_out"], dates=_every(52), strike=100.0, level=125.0),
            mc.Barrier(mc.European(100.0, 1.0), 125.0, "up", dates=52),
        ),
    }
    print(f"\nScripts at 2²⁰ paths in float64\n{'':<24}{'gain':>10}{'s':>8}{'built-in s':>12}{'cost / built-in':>17}")
    for name, (model, script, built_in) in cases.items():
        (crude, auto), (_, other) = (race(priced(model, payoff), KEYS) for payoff in (script, built_in))
        if abs(auto.values.mean() - other.values.mean()) > 4 * np.sqrt(np.mean(auto.stderrs**2 + other.stderrs**2)):
            raise RuntimeError(f"The {name} and its script disagree: {other.values.mean()} and {auto.values.mean()}")
        gain, ratio = crude.stated_cost / auto.stated_cost, auto.stated_cost / other.stated_cost
        print(f"{name:<24}{gain:>10.0f}{auto.seconds:>8.3f}{other.seconds:>12.3f}{ratio:>17.2f}", flush=True)
        if name == "autocallable":
            yield Target("autocallable script", "gain of Auto over Crude", gain, "≥", 30)


def _against_dal() -> Table:
    """DAL's points are not random, so an error is the root mean square over volatilities, for both.

    jaxmc's pilot takes as long however few the paths are, so its lead is small at a coarse error.
    """
    note = _autocallable(np.array(with_dal.DAYS) / 365)

    def ours(vol: float, paths: int, seed: int = 0) -> float:
        key = jax.random.fold_in(jax.random.key(seed), round(1000 * vol))
        return float(mc.price(mc.BlackScholes(100.0, vol, 0.03, 0.01), note, key=key, samples=paths).value)

    truths = np.array([ours(vol, 1 << 24, seed=1) for vol in VOLS])

    def measured(name: str, price: Callable[[float, int], float], power: int) -> tuple[float, float]:
        price(VOLS[0], 1 << power)
        values, seconds = np.array([timed(price, vol, 1 << power) for vol in VOLS]).T
        error = np.sqrt(np.mean((values - truths) ** 2))
        print(f"{name:<8}{f'2^{power}':>6}{np.median(seconds):>9.4f}{error:>10.5f}", flush=True)
        return np.median(seconds), error

    print(f"\nThe autocallable as a script\n{'':<8}{'paths':>6}{'s':>9}{'error':>10}")
    runs, rows = [measured("jaxmc", ours, power) for power in range(14, 22)], []
    for power in 18, 20, 22:
        seconds, error = measured("DAL", with_dal.autocallable, power)
        if error > 0.1:
            raise RuntimeError(f"DAL and jaxmc disagree by {error}")
        # The fewest paths from which on we do at least as well, so that one lucky count does not decide.
        enough = [own for index, (own, _) in enumerate(runs) if all(later <= error for _, later in runs[index:])]
        own = enough[0] if enough else runs[-1][0] * (runs[-1][1] / error) ** 2
        rows.append([error, seconds, own, seconds / own])
    return Table(["Error", "DAL (s)", "jaxmc (s)", "Gain"], rows)


def headline() -> Iterator[Table]:
    with jax.enable_x64(True):
        yield _against_dal()


def targets() -> Iterator[Target]:
    yield from _first_calls()
    with jax.enable_x64(True):
        yield from _against_built_ins()
