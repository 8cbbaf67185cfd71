"""Paths per second on two pinned cores over those on one, by threads and by a mesh of a device per core.

Each layout is a process of its own, pinned from its start. They take turns and each keeps its best time.
"""

import contextlib
import functools
import math
import os
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend

import jaxmc as mc
from benchmarks.problems import HEADLINE
from benchmarks.speed import MILLION, Peer, worker
from benchmarks.targets import Target

CASE = "caplet"
LEAST_SPEED_UP = 1.7
# The cores, and the variant in `peers.with_jaxmc`. The first is the baseline.
LAYOUTS = {"1 core": (1, ""), "2 cores, threads": (2, ""), "2 cores, mesh": (2, "mesh")}


@contextlib.contextmanager
def pinned(cores: int) -> Iterator[None]:
    """A process started inside inherits that many cores."""
    allowed = os.sched_getaffinity(0)
    # From both ends, since neighbours are often two threads of one core.
    os.sched_setaffinity(0, [min(allowed), max(allowed)][:cores])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def gathers(jaxpr: Any) -> Iterator[list[Any]]:
    """For each exchange in a program, the arrays that a device sends."""
    if equations := [equation for equation in jaxpr.eqns if equation.primitive.name == "all_gather"]:
        yield [array.aval for equation in equations for array in equation.invars]
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from gathers(inner)


def print_exchanges() -> None:
    """The sizes behind the manual's model of a cluster."""
    problem, mesh = HEADLINE[CASE][0], jax.sharding.Mesh(jax.devices(), ("paths",))
    for method in (mc.Crude(), mc.PMC()):
        program = jax.make_jaxpr(functools.partial(problem, method=method, mesh=mesh))(key=jax.random.key(0))
        sums = max(gathers(program.jaxpr), key=len)  # A pilot sends two arrays.
        size = sum(array.size * array.dtype.itemsize for array in sums)
        print(f"Under {type(method).__name__}, a device sends its sums as {size:,} bytes in {len(sums)} arrays")


def targets(rounds: int = 7) -> Iterator[Target]:
    if not hasattr(os, "sched_setaffinity") or len(os.sched_getaffinity(0)) < 2:
        print("\nScaling is not measured: it needs two cores, and a system that can pin a process to them")
        return
    runs, timings = {}, {name: [] for name in LAYOUTS}
    with contextlib.ExitStack() as stack:
        for name, (cores, variant) in LAYOUTS.items():
            with pinned(cores):
                runs[name] = stack.enter_context(worker(CASE, Peer("jaxmc", "float32", variant, MILLION)))
            runs[name](MILLION)
        for _ in range(rounds):
            for name, run in runs.items():
                time.sleep(0.05)  # Let the last layout's threads stop spinning.
                timings[name].append(run(MILLION))

    best = {name: min(row) for name, row in timings.items()}
    (_, alone), *others = best.items()
    row = "{:<20}{:>9}{:>10}{:>12}".format
    print(f"\nScaling: Crude on the {CASE}, {MILLION:,} paths in float32")
    print(row("", "warm s", "speed-up", "price"))
    for name, timing in best.items():
        print(row(name, f"{timing.seconds:.3f}", f"{alone.seconds / timing.seconds:.2f}", f"{timing.price:.6f}"))
        if not math.isclose(timing.price, alone.price, rel_tol=1e-5):
            raise RuntimeError(f"The price on {name} is {timing.price}, and on one core {alone.price}")
    print_exchanges()
    for name, timing in others:
        yield Target("scaling", f"speed on {name} over 1", alone.seconds / timing.seconds, "≥", LEAST_SPEED_UP)
