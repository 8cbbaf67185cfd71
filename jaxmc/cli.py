"""The `jaxmc` command."""

import argparse
from collections.abc import Sequence

import jax

from jaxmc import demo
from jaxmc.checks import as_count
from jaxmc.settings import MAX_SAMPLES


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="jaxmc", description="Monte Carlo that learns where to sample.")
    commands = parser.add_subparsers(dest="command", required=True)
    show = commands.add_parser("demo", help="price three options, crude beside adaptive", description=demo.__doc__)
    show.add_argument("--samples", type=float, default=1 << 20, help="paths per price (default: %(default)s)")
    show.add_argument("--seed", type=int, default=0, help="random seed (default: %(default)s)")
    show.add_argument("--float64", action="store_true", help="compute in double precision")
    arguments = parser.parse_args(argv)
    try:
        samples = as_count("--samples", arguments.samples, 1, MAX_SAMPLES)
        seed = as_count("--seed", arguments.seed, 0, 2**31 - 1)
    except ValueError as error:
        show.error(str(error))
    with jax.enable_x64(arguments.float64 or jax.enable_x64.value):
        for line in demo.report(samples, seed):
            print(line, flush=True)
    return 0
