"""What a user waits for in a fresh process: a first call, and the edits of a notebook's cell."""

import multiprocessing
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.market import Desk
from benchmarks.page import Table
from benchmarks.problems import NOTE, ONE_ASSET
from benchmarks.timing import timed

PATHS = 1 << 16
SKEW = mc.LocalVol(100.0, mc.VolGrid([0.0, 3.0], np.linspace(50, 150, 16), [np.linspace(0.4, 0.2, 16)] * 2), 0.03)
HESTON = mc.Heston(100.0, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03)
CURVE = mc.BlackScholes(100.0, 0.25, mc.Piecewise([0.5], [0.02, 0.04]), 0.01)


def call(model: Any, payoff: Any, entry: Callable[..., Any] = mc.price, **options: Any) -> Callable[[], Any]:
    return lambda: entry(model, payoff, key=jax.random.key(0), **(options or {"samples": PATHS}))


def forward_start() -> mc.Estimate:
    """Each run makes a new `lambda`, as running a cell again does."""
    return call(ONE_ASSET, mc.PathPayoff(lambda s: jnp.maximum(s[1, 0] - s[0, 0], 0), [0.5, 1.0]))()


PRICES = {
    "Asian": call(ONE_ASSET, mc.Asian(100.0, 1.0, 12)),
    "autocallable": call(ONE_ASSET, NOTE),
    "weekly barrier under Heston": call(HESTON, mc.Barrier(mc.European(100.0, 1.0), 80.0, dates=52)),
    "American put": call(ONE_ASSET, mc.American(mc.European(100.0, 1.0, "put"))),
}
GREEKS = {
    "the autocallable's Greeks": call(ONE_ASSET, NOTE, mc.greeks),
    "the same under local volatility": call(SKEW, NOTE, mc.greeks, samples=PATHS // 4),
}
CELL = call(ONE_ASSET, mc.Asian(100.0, 1.0, 24))
EDITS = {
    "a put for a call": call(ONE_ASSET, mc.Asian(100.0, 1.0, 24, "put")),
    "one more fixing": call(ONE_ASSET, mc.Asian(100.0, 1.0, 25, "put")),
    "more paths": call(ONE_ASSET, mc.Asian(100.0, 1.0, 25, "put"), samples=4 * PATHS),
    "a tolerance": call(ONE_ASSET, mc.Asian(100.0, 1.0, 25, "put"), rtol=1e-4),
    "a Piecewise rate": call(CURVE, mc.Asian(100.0, 1.0, 25, "put")),
    "listed fixings": call(CURVE, mc.Asian(100.0, 1.0, np.linspace(0.1, 1.0, 19), "put")),
    "another payoff": call(CURVE, mc.Cliquet(1.0, 25, -0.02, 0.02)),
    "another model": call(mc.Merton(100.0, 0.2, 0.5, -0.1, 0.15, 0.03), mc.Asian(100.0, 1.0, 25, "put")),
    "a lambda": forward_start,
    "the same lambda again": forward_start,
}


def first_and_second(name: str, cache: str | None = None) -> list[float]:
    if cache:
        mc.enable_disk_cache(cache)
    jax.block_until_ready(jax.random.key(0))
    return [timed((PRICES | GREEKS)[name])[1] for _ in range(2)]


def edits() -> list[float]:
    CELL()
    return [timed(edit)[1] for edit in EDITS.values()]


def headline(rounds: int = 2) -> Iterator[Table]:
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in PRICES | GREEKS:
            first, second = np.min([pool.apply(first_and_second, (name,)) for _ in range(rounds)], axis=0)
            with tempfile.TemporaryDirectory() as cache:
                _, *cached = (pool.apply(first_and_second, (name, cache))[0] for _ in range(1 + rounds))
            rows.append([name[0].upper() + name[1:], first, min(cached), second])
    with tempfile.TemporaryDirectory() as folder:
        demo = min(Desk(Path(folder, str(turn))).python("-m", "jaxmc", "demo").seconds for turn in range(rounds))
    yield Table(["Call", "First", "From disk", "Second"], [*rows, ["All of `jaxmc demo`", demo, None, None]])
