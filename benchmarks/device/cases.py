"""What is timed on a device. Each call is told whether to run small, and gives a value, its error and a status."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks import desk_book, exposure
from benchmarks.mixed_book import save
from benchmarks.problems import NOTE, ONE_ASSET, THREE_ASSETS

Outcome = tuple[float, float, str]

STEPS = 300
CAPLET = mc.CIR(0.08, 0.2, 0.08, 0.02), mc.Caplet(0.08, 1.0, 1000.0)
BASKET = mc.BlackScholes([50.0] * 40, 0.2, 0.05, correlation=0.2), mc.European(50.0, 1.0, on=mc.Basket())
HESTON_ASIAN = mc.Heston(100.0, 0.04, 1.5, 0.04, 0.6, -0.7, 0.03), mc.Asian(100.0, 1.0, 16)
AMERICAN = mc.BlackScholes(36.0, 0.2, 0.06), mc.American(mc.European(40.0, 1.0, "put"))


class DeviceCase(NamedTuple):
    run: Callable[[bool], Outcome]
    exact: tuple[float, float] | None = None
    """The true value, and how far off that may itself be."""
    has_rate: bool = False
    """Whether it simulates the caplet on the `plain_paths`."""


def plain_paths(is_small: bool) -> int:
    return 1 << (14 if is_small else 27)


def call(entry: Callable[..., Any], *problem: Any, **options: Any) -> Callable[[bool], Outcome]:
    def run(is_small: bool) -> Outcome:
        result = entry(*problem, key=_key(), samples=1 << 12 if is_small else None, **options)
        price = getattr(jax.block_until_ready(result), "price", result)
        return float(price.value), float(price.stderr), str(result.status)

    return run


@functools.cache
def _key() -> jax.Array:
    return jax.random.key(0)


def crude(is_small: bool) -> Outcome:
    result = mc.price(*CAPLET, key=_key(), steps=STEPS, samples=plain_paths(is_small), method=mc.Crude())
    return float(result.value), float(result.stderr), str(result.status)


def plain_jax(is_small: bool) -> Outcome:
    paths = plain_paths(is_small)
    chunk = min(paths, 1 << 22)
    mean, square = np.mean([_caplet_moments(index, chunk) for index in range(paths // chunk)], axis=0, dtype=float)
    return mean, ((square - mean**2) / paths) ** 0.5, "ok"


@functools.partial(jax.jit, static_argnums=1)
def _caplet_moments(index: int, paths: int) -> jax.Array:
    """The loop that a user would write, on a chunk that fills a card."""

    def step(state: tuple[jax.Array, jax.Array], key: jax.Array) -> tuple[Any, None]:
        (rate, total), level = state, jnp.maximum(state[0], 0)
        rate += 0.2 * (0.08 - level) / STEPS + 0.02 * jnp.sqrt(level / STEPS) * jax.random.normal(key, (paths,))
        return (rate, total + level), None

    start = jnp.full(paths, 0.08), jnp.zeros(paths)
    (rate, total), _ = jax.lax.scan(step, start, jax.random.split(jax.random.key(index), STEPS))
    values = 1000 * jnp.exp(-(total + (rate - 0.08) / 2) / STEPS) * jnp.maximum(rate - 0.08, 0)
    return jnp.stack([values.mean(), (values * values).mean()])


def cva(is_small: bool) -> Outcome:
    """Of the 200 swaps of `benchmarks.exposure`, on enough paths to be given to a card."""
    result = exposure.swaps(samples=1 << (13 if is_small else 24))
    return float(result.cva.value), float(result.cva.stderr), str(result.status)


def desk(is_small: bool) -> Outcome:
    """The book of `--part market`, from its files to those of its prices and its risk."""
    folder = Path(_desk_files(is_small).name)
    rows = mc.price_book(
        folder / "book.csv",
        market=folder / "market.csv",
        samples=1 << (10 if is_small else 12),
        output=folder / "prices.csv",
        risk=folder / "risk.csv",
    )
    total = rows.totals["USD"]
    return float(total.value), float(total.stderr), "ok" if all(row["status"] == "ok" for row in rows) else "not ok"


@functools.cache
def _desk_files(is_small: bool) -> tempfile.TemporaryDirectory[str]:
    folder, items = tempfile.TemporaryDirectory(), desk_book.market(3 if is_small else 20)
    save(items, Path(folder.name, "market.csv"))
    save(desk_book.book(items, 5 if is_small else 1000), Path(folder.name, "book.csv"))
    return folder


# The exact values are from the noncentral chi-square law, quadrature and finite differences. That of Euler's scheme
# on the caplet is from the CUDA C peer, and the CVA from a separate simulation in NumPy.
DEFAULT_PRICES = {
    "caplet": DeviceCase(call(mc.price, *CAPLET), (1.884804, 1e-6)),
    "basket": DeviceCase(call(mc.price, *BASKET)),
    "Asian": DeviceCase(call(mc.price, ONE_ASSET, mc.Asian(100.0, 1.0, 12))),
    "autocallable": DeviceCase(call(mc.price, ONE_ASSET, NOTE), (99.41533, 1e-5)),
    "Heston Asian": DeviceCase(call(mc.price, *HESTON_ASIAN)),
}
CASES = {
    "plain paths": DeviceCase(crude, (1.8851, 1e-3), has_rate=True),
    "plain JAX": DeviceCase(plain_jax, (1.8851, 1e-3), has_rate=True),
    **DEFAULT_PRICES,
    "autocallable's Greeks": DeviceCase(call(mc.greeks, ONE_ASSET, NOTE), (99.41533, 1e-5)),
    "Heston Asian's Greeks": DeviceCase(call(mc.greeks, *HESTON_ASIAN)),
    "worst-of note's Greeks": DeviceCase(call(mc.greeks, THREE_ASSETS, NOTE)),
    "American": DeviceCase(call(mc.price, *AMERICAN), (4.4867, 1e-4)),
    "CVA": DeviceCase(cva, (2.11931, 1e-4)),
    "desk": DeviceCase(desk),
}
