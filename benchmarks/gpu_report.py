"""What each benchmark case becomes when it is compiled for an A100. It needs JAX's CUDA plugin, but no GPU."""

import argparse
import functools
from collections.abc import Iterator

import jax

import jaxmc as mc
from benchmarks import a100
from benchmarks.problems import HEADLINE, HESTON_CALL, priced
from benchmarks.targets import Target
from jaxmc.core import hardware

CASES = {name: HEADLINE[name][0] for name in ("caplet", "basket", "barrier basket", "best-of")} | {
    "Heston": HESTON_CALL,
    "daily barrier": priced(mc.BlackScholes(100.0, 0.2, 0.05), mc.Barrier(mc.European(100.0, 1.0), 80.0, dates=252)),
}
MOST_BYTES, BOUND_CASES = {"Crude": 2, "Shift": 2, "Auto": 8}, ("caplet", "barrier basket", "Heston")
MOST_GIB = 4
PROGRAMS = "plain JAX", "Crude", "Shift", "Auto", "Greeks"
_ROW = "{:<16}{:<11}{:>10}{:>9}{:>16}{:>8}{:>13}".format


def plain_jax(fold: object, paths: int, key: jax.Array) -> jax.Array:
    """The same steps, on a table from `jax.random.normal`."""
    noise = jax.random.normal(key, (*fold.shape, paths))
    if len(noise) == 1:
        return fold(noise[0]).mean()
    end, _ = jax.lax.scan(lambda state, row: (fold.step(state, *row), None), fold.start(paths), (fold.schedule, noise))
    return fold.finish(end).mean()


def report(name: str, programs: list[str], mesh: jax.sharding.Mesh) -> Iterator[Target]:
    """`Auto` learns on the CPU. Its proposal is compiled, as in an eager call, and `Greeks` uses it too."""
    problem = CASES[name]
    fold, learned = mc.as_function(*problem.args, **problem.keywords).integrand, problem(key=jax.random.key(0))
    with hardware.running_on(mesh):
        paths = hardware.chunk_size(fold.dim, int(learned.samples))

    def figures(entry: object, method: object, key: jax.Array) -> object:
        result = entry(*problem.args, **problem.keywords, key=key, method=method, mesh=mesh)
        return (result.value, result.stderr) if entry is mc.price else (result.delta, result.gamma, result.vega)

    # Compiling needs `jit`, which would hide the proposal's choices, and count branches that it never takes.
    proposal = learned.proposal.specialised()
    methods = {"Crude": mc.Crude(), "Shift": mc.Shift(0.1), "Auto": proposal}
    functions = {label: functools.partial(figures, mc.price, method) for label, method in methods.items()}
    functions["Greeks"] = functools.partial(figures, mc.greeks, proposal)
    functions["plain JAX"] = functools.partial(plain_jax, fold, paths)
    for label in programs:
        kernels, written, memory, seconds = a100.compiled(functions[label], mesh)
        with hardware.running_on(mesh):
            chunk = hardware.chunk_for_derivatives(paths, fold.dim) if label == "Greeks" else paths
        each = written / chunk / fold.dim
        print(_ROW(name, label, f"{chunk:,}", kernels, f"{each:.1f}", memory >> 20, f"{seconds:.0f}"), flush=True)
        if label in MOST_BYTES and name in BOUND_CASES:
            yield Target(name, f"bytes a normal, {label}", each, "≤", MOST_BYTES[label])
        if label in ("Auto", "Greeks"):
            yield Target(name, f"working memory of {label}, in GiB", memory / 2**30, "≤", MOST_GIB)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_report", description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="default: all")
    parser.add_argument("--program", action="append", choices=PROGRAMS, help="default: all")
    arguments = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    print(f"JAX {jax.__version__}, compiled for an A100 and not run. Kernels and bytes are those of one chunk.")
    print(_ROW("", "", "chunk", "kernels", "bytes a normal", "MiB", "compiling, s"))
    mesh, programs = a100.mesh(), arguments.program or PROGRAMS
    targets = [target for name in arguments.case or CASES for target in report(name, programs, mesh)]
    print("\ntargets", *targets, sep="\n")


if __name__ == "__main__":
    main()
