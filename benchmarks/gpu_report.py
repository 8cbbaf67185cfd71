"""What jaxmc's programs become when they are compiled for an A100. It needs JAX's CUDA plugin, but no GPU."""

import argparse
import contextlib
import functools
import os
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks import a100, against, desk_book
from benchmarks.problems import HEADLINE, HESTON_CALL, HESTON_NUMBERS, NOTE, ONE_ASSET, priced
from benchmarks.targets import Target
from jaxmc.core import hardware

ASIAN = "Heston Asian"
CASES = {name: HEADLINE[name][0] for name in ("caplet", "basket", "barrier basket", "best-of")} | {
    "Heston": HESTON_CALL,
    "daily barrier": priced(mc.BlackScholes(100.0, 0.2, 0.05), mc.Barrier(mc.European(100.0, 1.0), 80.0, dates=252)),
    ASIAN: functools.partial(priced(mc.Heston(*HESTON_NUMBERS[:7]), mc.Asian(100.0, 1.0, 16)), samples=1 << 17),
}
PROGRAMS = "Crude", "Shift", "Auto", "Sobol", "Greeks"
MOST_GIB = 4
_ROW = "{:<16}{:<11}{:>10}{:>9}{:>16}{:>8}{:>13}".format


def measured(name: str, program: str) -> tuple[int, int, float, int, float]:
    """The chunk, its kernels and its bytes a normal; the memory; and the seconds to trace and compile under `jit`."""
    problem, mesh = CASES[name], a100.mesh()
    options = {option: given for option, given in problem.keywords.items() if option != "samples"}
    fold, learned = mc.as_function(*problem.args, **options).integrand, _learned(name)
    # Compiling needs `jit`, which would hide the proposal's choices, and count branches that it never takes.
    usual = mc.Sobol() if name == ASIAN else learned.proposal.specialised()
    method = {"Crude": mc.Crude(), "Shift": mc.Shift(0.1)}.get(program, usual)
    entry = mc.greeks if program == "Greeks" else mc.price

    def figures(key: jax.Array) -> Any:
        result = entry(*problem.args, **problem.keywords, key=key, method=method, mesh=mesh)
        return (result.delta, result.gamma, result.vega) if entry is mc.greeks else (result.value, result.stderr)

    kernels, written, memory, seconds = a100.compiled(figures, mesh, np.zeros(2, np.uint32))
    with hardware.running_on(mesh):
        chunk = hardware.chunk_size(fold.dim, int(learned.samples))
        chunk = hardware.chunk_for_derivatives(chunk, fold.dim) if program == "Greeks" else chunk
    return chunk, kernels, written / chunk / fold.dim, memory, seconds


@functools.cache
def _learned(name: str) -> mc.Estimate:
    """On the CPU."""
    return CASES[name](key=jax.random.key(0))


def cases(names: list[str], other: Callable[..., Any] | None) -> Iterator[Target]:
    """`other` asks another commit, whose figures are shown below each row."""
    print(_ROW("", "", "chunk", "kernels", "bytes a normal", "MiB", "compiling, s"))
    ratios: dict[bool, list[tuple[float, float]]] = {False: [], True: []}
    for name in names:
        for program in (own for own in PROGRAMS if own == "Greeks" or (own == "Sobol") == (name == ASIAN)):
            rows = [measured(name, program), *([other("gpu_report.measured", name, program)] if other else [])]
            for labels, (chunk, kernels, each, memory, seconds) in zip(
                [(name, program), ("", "  before")], rows, strict=False
            ):
                print(_ROW(*labels, f"{chunk:,}", kernels, f"{each:.1f}", memory >> 20, f"{seconds:.1f}"), flush=True)
            if program in ("Crude", "Auto"):
                most = 8 if program == "Auto" else 5 if name in ("basket", "best-of") else 2
                yield Target(name, f"bytes a normal, {program}", rows[0][2], "≤", most)
            if program in ("Auto", "Greeks"):
                yield Target(name, f"working memory of {program}, in GiB", rows[0][3] / 2**30, "≤", MOST_GIB)
            if other:
                ratios[program == "Greeks"].append((rows[0][1] / rows[1][1], rows[1][4] / rows[0][4]))
    for is_greeks, pairs in ratios.items() if other else ():
        label, (kernels, sooner) = "Greeks" if is_greeks else "prices", zip(*pairs, strict=True)
        yield Target(label, "compile sooner, geometric mean", statistics.geometric_mean(sooner), "≥", 3)
        yield Target(
            label,
            "share of the kernels, geometric mean",
            statistics.geometric_mean(kernels),
            "≤",
            0.25 if is_greeks else 1,
        )
        yield Target(label, "share of the kernels, at most", max(kernels), "≤", 0.25 if is_greeks else 1)


def _price(payoff: Any, spot: jax.Array, entry: Callable[..., Any] = mc.price, **options: Any) -> Any:
    return entry(mc.BlackScholes(spot, 0.25, 0.03), payoff, samples=1 << 17, **options)


def _fitted(spot: jax.Array, **_: Any) -> Any:
    quotes = [[0.26, 0.22, 0.2], [0.25, 0.22, 0.205]]
    return mc.LocalVol.from_implied(spot, [0.5, 1.0], [90.0, 100.0, 110.0], quotes).vol


def _population(spot: jax.Array, **options: Any) -> Any:
    kernels = [mc.RandomWalk(0.1), mc.Independent(mc.Normal(0.0, 10.0))]
    return mc.pmc(
        lambda x: -((x - spot) ** 2) / 2,
        kernels,
        lambda x: x,
        initial=mc.Normal(0.0, 10.0),
        particles=1 << 17,
        iterations=5,
        **options,
    ).value


# Each takes a traced spot, so that its checks are in the program.
ENTRY_POINTS: dict[str, Callable[..., Any]] = {
    "price": lambda spot, **options: _price(NOTE, spot, **options).value,
    "Greeks": lambda spot, **options: _price(NOTE, spot, mc.greeks, method=mc.Sobol(), **options).delta,
    "early exercise": lambda spot, **options: (
        _price(mc.Bermudan(mc.European(100.0, 1.0, "put"), 12), spot, method=mc.Sobol(), **options).bounds
    ),
    "tail risk": lambda spot, **options: (
        mc.tail_risk(lambda g: spot * jnp.exp(g / 4).sum(), 4, 0.999, samples=1 << 17, **options).quantile
    ),
    "pmc": _population,
    "fit": _fitted,
}


def _book() -> None:
    items = desk_book.market(3)
    mc.price_book(desk_book.book(items, 5), market=items, samples=1 << 15, greeks=True)


EAGER_CALLS: dict[str, Callable[[], Any]] = {
    "price": lambda: mc.price(ONE_ASSET, NOTE, key=jax.random.key(0)),
    "Greeks": lambda: mc.greeks(ONE_ASSET, NOTE, key=jax.random.key(0), samples=1 << 17),
    "book": _book,
}


def entry_points() -> None:
    row = "{:<27}{:>6}{:>10}{:>9}{:>13}{:>8}{:>14}".format
    print("\n" + row("", "cards", "programs", "kernels", "MiB written", "MiB", "compiling, s"))

    def show(name: str, cards: int, programs: list[a100.Compiled]) -> None:
        kernels, written, memory, seconds = zip(*programs, strict=True)
        figures = sum(kernels), f"{sum(written) / 2**20:,.0f}", max(memory) >> 20, f"{sum(seconds):.1f}"
        print(row(name, cards, len(programs), *figures), flush=True)

    for name, call in ENTRY_POINTS.items():
        for mesh in (a100.mesh(1), a100.mesh(2)):
            with hardware.running_on(mesh):
                function = functools.partial(lambda call, mesh, spot, key: call(spot, key=key, mesh=mesh), call, mesh)
                show(
                    f"{name}, under jit",
                    mesh.size,
                    [a100.compiled(function, mesh, np.float32(0), np.zeros(2, np.uint32))],
                )
    for name, eager in EAGER_CALLS.items():
        # A stage runs on one card, and a book deals its batches to each of several.
        show(f"{name}, in stages", 1, a100.compiled_stages(eager))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_report", description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="default: all, and the entry points")
    parser.add_argument("--entry-points", action="store_true", help="those alone")
    parser.add_argument("--against", metavar="COMMIT", help="compile each case by that commit too")
    arguments = parser.parse_args()
    jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
    print(f"JAX {jax.__version__}, compiled for an A100 and not run. Kernels and bytes are those of one chunk.")
    with contextlib.ExitStack() as stack:
        other = arguments.against and stack.enter_context(
            against.server(stack.enter_context(against.exported(arguments.against)))
        )
        targets = [] if arguments.entry_points else list(cases(arguments.case or list(CASES), other))
    if not arguments.case:
        entry_points()
    print("\ntargets" if targets else "", *targets, sep="\n")


if __name__ == "__main__":
    main()
