"""What each feature adds to the first call of a fresh process, and to a later one."""

import functools
import itertools
import multiprocessing
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxmc as mc
from benchmarks.market import Desk
from benchmarks.problems import HESTON_CALL
from benchmarks.timing import timed

PATHS, SHAPES = 1 << 16, 1000
STOCK, PUT = mc.BlackScholes(36.0, 0.2, 0.06), mc.European(40.0, 1.0, "put")


def loss(g: jax.Array) -> jax.Array:
    return jnp.exp(g.sum() / len(g) ** 0.5)


def tail_risk(**options: object) -> mc.TailRisk:
    return mc.tail_risk(loss, 10, [0.99, 0.9999], **options)


# The call, and whether it is wrapped in `jit`.
CALLS = {
    "Heston call, 256 steps": (HESTON_CALL, False),
    "the same under jit": (HESTON_CALL, True),
    "the same with bias=True": (functools.partial(HESTON_CALL, bias=True), False),
    "the same in continuous time": (functools.partial(HESTON_CALL, steps=None), False),
    "Bermudan put, 50 dates": (functools.partial(mc.price, STOCK, mc.Bermudan(PUT, 50)), False),
    "Greeks of the Bermudan": (functools.partial(mc.greeks, STOCK, mc.Bermudan(PUT, 50)), False),
    "American put": (functools.partial(mc.price, STOCK, mc.American(PUT)), False),
    "Greeks of the American": (functools.partial(mc.greeks, STOCK, mc.American(PUT)), False),
    "mean of a lognormal loss": (functools.partial(mc.expectation, loss, 10), False),
    "its tail at two levels": (tail_risk, False),
    "that tail under jit": (tail_risk, True),
}


def first_and_second(name: str) -> list[float]:
    call, is_jitted = CALLS[name]
    run = (jax.jit if is_jitted else lambda f: f)(lambda key: call(key=key, samples=PATHS))
    return [timed(run, jax.random.key(0))[1] for _ in range(2)]


def peak_after_shapes() -> float:
    """In megabytes, once one process has priced so many Asians on baskets, no two of the same size."""
    sizes = itertools.product(range(1, 41), range(1, 26))
    for assets, fixings in itertools.islice(sizes, SHAPES):
        model = mc.BlackScholes([100.0] * assets, 0.2, correlation=0.3)
        mc.price(model, mc.Asian(100.0, 1.0, 5 * fixings, on=mc.Basket()), key=jax.random.key(0), samples=1024)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def commands(desk: Desk) -> None:
    print(f"jaxmc check: {desk.python('-m', 'jaxmc', 'check').seconds:.1f}", flush=True)
    for name in ("book", "market"):
        example = subprocess.check_output([sys.executable, "-m", "jaxmc", "example", name])
        (desk.folder / f"{name}.csv").write_bytes(example)
    price = "-m", "jaxmc", "price", "book.csv", "--market", "market.csv"
    for options in (("-o", "prices.csv"), ("--risk", "risk.csv", "--shocks", "-10%,10%")):
        cold, cached = (desk.python(*price, *options).seconds for _ in range(2))
        print(f"the README's book with {' '.join(options)}: {cold:.1f} and {cached:.1f}", flush=True)


def report() -> None:
    print(f"\nseconds for a first call and for a second, at {PATHS:,} paths in float32")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, (first, second) in zip(CALLS, pool.imap(first_and_second, CALLS), strict=True):
            print(f"{name}: {first:.1f} and {second:.2f}", flush=True)
        print(f"peak MB after {SHAPES:,} shapes: {pool.apply(peak_after_shapes):,.0f}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        commands(Desk(Path(folder)))
