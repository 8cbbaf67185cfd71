"""Time this tree beside another commit: `python -m benchmarks.against COMMIT`.

Each side has fresh processes with empty caches. The two take turns, so that the machine's moods fall on both alike.
"""

import argparse
import contextlib
import functools
import io
import itertools
import json
import os
import pkgutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc as mc
from benchmarks import desk_book, market, waiting
from benchmarks.problems import FURTHER, HEADLINE, STRUCTURED, TRUE_PRICES

ROOT = Path(__file__).parent.parent
PATHS, RTOL, TURNS = 1 << 20, 1e-4, 4
GAINS = {name: problem for name, (problem, _) in (HEADLINE | STRUCTURED).items()} | FURTHER
# A call, and whether it is in float64.
WARM: dict[str, dict[str, tuple[Callable[..., mc.Estimate], bool]]] = {
    "gains": {name: (functools.partial(problem, samples=PATHS), True) for name, problem in GAINS.items()},
    "true errors": {name: (functools.partial(problem, rtol=RTOL), False) for name, (problem, _) in TRUE_PRICES.items()},
    "cost per path": {
        f"{name}, {type(method).__name__}, float{64 if is_wide else 32}": (
            functools.partial(HEADLINE[name][0], samples=PATHS, method=method),
            is_wide,
        )
        for name in ("caplet", "basket", "barrier basket")
        for method in (mc.Crude(), mc.RIS())
        for is_wide in (False, True)
    },
}


def warm_cost(group: str, name: str, seed: int) -> float:
    """The seconds to the tolerance; or without one, seconds × the squared error."""
    problem, is_wide = WARM[group][name]
    with jax.enable_x64(is_wide):
        start = time.perf_counter()
        result = jax.block_until_ready(problem(key=jax.random.key(seed)))
        return (time.perf_counter() - start) * (1 if group == "true errors" else float(result.stderr) ** 2)


def serve() -> None:
    """Each line of input names a function and its arguments, and is answered by its result."""
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(pkgutil.resolve_name(f"benchmarks.{name}")(*arguments)), flush=True)


def environment(tree: Path, **settings: str) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    return inherited | {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}"} | settings


@contextlib.contextmanager
def exported(commit: str) -> Iterator[Path]:
    """A folder with that commit's package."""
    archive = subprocess.check_output(["git", "archive", commit, "jaxmc"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


@contextlib.contextmanager
def server(tree: Path) -> Iterator[Callable[..., Any]]:
    # -P keeps this tree's jaxmc from coming first.
    command = [sys.executable, "-P", "-c", "from benchmarks.against import serve; serve()"]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment(tree), **pipes) as process:

        def ask(*request: Any) -> Any:
            print(json.dumps(request), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


def fresh(tree: Path, *request: Any) -> Any:
    with server(tree) as ask:
        return ask(*request)


def least(measure: Callable[[Path], Any], trees: list[Path], rounds: int) -> np.ndarray:
    return np.min([[measure(tree) for tree in trees] for _ in range(rounds)], axis=0)


def row(name: str, then: float, now: float) -> float:
    print(f"{name:40}{then:10.3g}{now:10.3g}{then / now:8.2f}", flush=True)
    return then / now


def mean_row(name: str, ratios: list[float]) -> float:
    print(f"{name + ', geometric mean':60}{(mean := statistics.geometric_mean(ratios)):8.2f}", flush=True)
    return mean


def first_calls(trees: list[Path], rounds: int) -> None:
    for label, cases in (("prices", waiting.PRICES), ("Greeks", waiting.GREEKS)):
        times = {
            name: least(lambda tree, name=name: fresh(tree, "waiting.first_and_second", name)[0], trees, rounds)
            for name in cases
        }
        mean_row(label, [row(name, *pair) for name, pair in times.items()])


def edits(trees: list[Path], rounds: int) -> None:
    then, now = least(lambda tree: fresh(tree, "waiting.edits"), trees, rounds)
    for figures in (*zip(waiting.EDITS, then, now, strict=True), ("in all", then.sum(), now.sum())):
        row(*figures)


def disk(trees: list[Path], rounds: int) -> None:
    """A first call less a second, with the disk cache warm."""

    def excess(name: str, tree: Path) -> float:
        with tempfile.TemporaryDirectory() as cache:
            return min(-np.diff(fresh(tree, "waiting.first_and_second", name, cache))[0] for _ in range(1 + rounds))

    for name in waiting.PRICES | waiting.GREEKS:
        row(name, *(excess(name, tree) for tree in trees))


def book(trees: list[Path], rounds: int) -> None:
    def cold(tree: Path) -> float:
        with tempfile.TemporaryDirectory() as folder:
            run = functools.partial(
                subprocess.check_output, cwd=folder, env=environment(tree, XDG_CACHE_HOME=f"{folder}/cache")
            )
            command = [sys.executable, "-P", "-m", "jaxmc"]
            for name in ("book", "market"):
                Path(folder, f"{name}.csv").write_bytes(run([*command, "example", name]))
            start = time.perf_counter()
            run([*command, "price", "book.csv", "--market", "market.csv", "--risk", "risk.csv", "--shocks", "-10%,10%"])
            return time.perf_counter() - start

    row("the README's book with risk", *least(cold, trees, rounds))


def demo(trees: list[Path], rounds: int) -> None:
    def cold(tree: Path) -> float:
        with tempfile.TemporaryDirectory() as folder:
            return market.Desk(Path(folder), environment(tree)).python("-m", "jaxmc", "demo").seconds

    row("jaxmc demo", *least(cold, trees, rounds))


def desk(trees: list[Path], _: int) -> None:
    """The book of `--part market`. It takes so long that each side has one turn."""
    items = desk_book.market()
    trades = desk_book.book(items, market.TRADES)
    with tempfile.TemporaryDirectory() as then, tempfile.TemporaryDirectory() as now:
        desks = [market.Desk(Path(own), environment(tree)) for own, tree in zip((then, now), trees, strict=True)]
        for label, options in (("prices", ()), ("with risk", ("--risk", "risk.csv", "--greeks"))):
            for state in ("cold", "cached"):
                seconds, sizes = np.transpose(
                    [own.price(trades, items, "--samples", market.SAMPLES, *options) for own in desks]
                )
                row(f"{label}, {state}", *seconds)
                row("  peak MB", *sizes)
        for column, family in itertools.product(("", "delta_", "gamma_", "vega_"), desk_book.FAMILIES):
            errors = (own.figures(f"{column}stderr", family) for own in desks)
            row(f"median {column}stderr: {family}", *map(np.median, errors))


def warm(trees: list[Path], rounds: int) -> None:
    """The median, over some keys, of the ratio of the least `warm_cost` of each side."""

    def ratio(group: str, name: str, sides: list[Callable[..., Any]]) -> float:
        costs = np.array(
            [
                [[ask("against.warm_cost", group, name, seed) for ask in sides] for _ in range(rounds)]
                for seed in range(TURNS)
            ]
        )
        then, now = costs.min(axis=1)[1:].T  # The first key may compile.
        return row(name, np.median(then), np.median(then) * np.median(now / then))

    means = []
    for group, cases in WARM.items():
        with server(trees[0]) as then, server(trees[1]) as now:
            means.append(mean_row(group, [ratio(group, name, [then, now]) for name in cases]))
    mean_row("the three", means)


PARTS = {part.__name__: part for part in (first_calls, edits, disk, demo, book, desk, warm)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.against", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--part", action="append", choices=PARTS, help="default: all")
    parser.add_argument("--rounds", type=int, default=2)
    arguments = parser.parse_args()
    with exported(arguments.commit) as other:
        print(f"JAX {jax.__version__}: the figure at {arguments.commit}, that here, and the first over the second")
        for name in arguments.part or PARTS:
            print(f"\n{name.replace('_', ' ')}")
            PARTS[name]([other, ROOT], arguments.rounds)


if __name__ == "__main__":
    main()
