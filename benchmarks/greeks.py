"""The warm time of `greeks` over that of `price`, by the default method in float32."""

import functools
from collections.abc import Iterator

import jax

import jaxmc as mc
from benchmarks.page import Table
from benchmarks.problems import NOTE, ONE_ASSET
from benchmarks.timing import best_times
from benchmarks.waiting import HESTON, SKEW

# The model, the payoff and the paths.
CASES = {
    "Basket of 40": (
        mc.BlackScholes([50.0] * 40, [0.2] * 40, 0.05, correlation=0.2),
        mc.European(50.0, 1.0, on=mc.Basket()),
        1 << 20,
    ),
    "Autocallable": (ONE_ASSET, NOTE, 1 << 20),
    "Local-volatility autocallable": (SKEW, NOTE, 1 << 16),
    "Heston Asian": (HESTON, mc.Asian(100.0, 1.0, 12), 1 << 16),
}


def headline(rounds: int = 3) -> Iterator[Table]:
    rows = []
    for name, (model, payoff, paths) in CASES.items():
        options = {"key": jax.random.key(0), "samples": paths}
        runs = {entry.__name__: functools.partial(entry, model, payoff, **options) for entry in (mc.price, mc.greeks)}
        (_, price), (_, greeks) = best_times(runs, rounds).values()
        rows.append([name, paths, price, greeks / price])
    yield Table(["Contract", "Paths", "Price (s)", "Greeks over price"], rows)
