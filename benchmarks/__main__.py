"""Time jaxmc beside its peers, and set each figure beside its target.

The exit code reports disagreement on a price, and never a speed.
"""

import argparse
import importlib
import importlib.metadata
import importlib.util
import platform
from pathlib import Path

from benchmarks.cases import CASES

PARTS = (
    "speed",
    "first_call",
    "compiling",
    "desk",
    "scaling",
    "population",
    "book",
    "market",
    "true_error",
    "gains",
    "scripts",
    "models",
    "exercise",
    "research",
    "tail_risk",
    "reach",
    "device",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--part", action="append", choices=PARTS, help="default: all")
    parser.add_argument("--case", action="append", choices=CASES, help="for speed; default: all")
    parser.add_argument("--rounds", type=int, default=7, help="for speed and desk")
    parser.add_argument("--keys", type=int, default=20, help="for gains: the least number of keys")
    parser.add_argument("--skip", action="append", default=[], help='for gains: an option to leave out, or "further"')
    parser.add_argument("--out", type=Path, default=Path("build/device"), help="for device: where its files go")
    arguments = parser.parse_args()
    installed = (name for name in ("jax", "numba", "numpy", "QuantLib") if importlib.util.find_spec(name))
    versions = (f"{name} {importlib.metadata.version(name)}" for name in installed)
    print(f"Python {platform.python_version()}", *versions, sep=", ")

    options = {
        "speed": (arguments.case or CASES, arguments.rounds),
        "device": (arguments.out,),
        "desk": (arguments.rounds,),
        "gains": (arguments.keys, arguments.skip),
    }
    # Imported late and run in this order, since a child process starts from its parent's peak memory.
    parts = (part for part in PARTS if part in (arguments.part or PARTS))
    targets = []
    for part in parts:
        module = importlib.import_module(f"benchmarks.{part}")
        if hasattr(module, "targets"):
            targets += module.targets(*options.get(part, ()))
        else:
            module.report()
    if targets:
        print("\ntargets", *targets, sep="\n")


if __name__ == "__main__":
    main()
