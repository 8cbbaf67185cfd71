"""The `jaxmc` command."""

import argparse
import atexit
import functools
import gc
import importlib.resources
import sys
from collections.abc import Sequence

from jaxmc.api.settings import MAX_SAMPLES
from jaxmc.cli import check, demo, price
from jaxmc.core.checks import as_count
from jaxmc.core.jax_internals import enable_x64, is_x64_enabled
from jaxmc.finance.scripts.script import library_text


def main(argv: Sequence[str] | None = None) -> int:
    # On its way out, Python would spend half a second looking for cycles among JAX's objects.
    atexit.register(gc.freeze)
    parser = argparse.ArgumentParser(prog="jaxmc", description="Monte Carlo that learns where to sample.")
    commands = parser.add_subparsers(dest="command", required=True)

    book = commands.add_parser("price", help="price a book of trades", description=price.__doc__)
    price.add_arguments(book)
    book.set_defaults(run=price.run)

    example = commands.add_parser("example", help="print an example book or market, or the library of scripts")
    files = "plain needs no market, book is priced against market, and scripts is for --scripts (default: %(default)s)"
    example.add_argument("file", nargs="?", choices=("plain", "book", "market", "scripts"), default="plain", help=files)
    example.set_defaults(run=_print_example)

    show = commands.add_parser("demo", help="price three options, crude beside adaptive", description=demo.__doc__)
    show.add_argument("--samples", type=float, default=1 << 20, help="paths per price (default: %(default)s)")
    show.add_argument("--seed", type=int, default=0, help="random seed (default: %(default)s)")
    show.set_defaults(run=functools.partial(_show_demo, show))

    test = commands.add_parser("check", help="test this machine's devices", description=check.__doc__)
    test.set_defaults(run=lambda _: check.run())
    for command in (book, show, test):
        command.add_argument("--float64", action="store_true", help="compute in double precision")

    arguments = parser.parse_args(price.with_shocks_attached(sys.argv[1:] if argv is None else argv))
    with enable_x64(getattr(arguments, "float64", False) or is_x64_enabled()):
        return arguments.run(arguments)


def _print_example(arguments: argparse.Namespace) -> int:
    example = importlib.resources.files("jaxmc.book").joinpath("examples", f"{arguments.file}.csv")
    print(library_text() if arguments.file == "scripts" else example.read_text("utf-8"), end="")
    return 0


def _show_demo(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> int:
    try:
        samples = as_count("--samples", arguments.samples, 1, MAX_SAMPLES)
        seed = as_count("--seed", arguments.seed, 0, 2**31 - 1)
    except ValueError as error:
        parser.error(str(error))
    for line in demo.report(samples, seed):
        print(line, flush=True)
    return 0
