"""Measure every headline figure, and write docs/benchmarks.md with them to another file or in its place.

A run fails if a price disagrees with its peer's or with a known value, and never because of a speed.
"""

import argparse
import importlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import page

# Modules. A headline's has `headline()`, which yields tables. A study's has `targets()` or `report()`, which print.
HEADLINES = (
    "gains",
    "true_error",
    "speed",
    "waiting",
    "market",
    "greeks",
    "exercise",
    "scripts",
    "tail_risk",
    "exposure",
)
STUDIES = (
    "speed",
    "model_speed",
    "compiling",
    "scaling",
    "population",
    "book",
    "market",
    "true_error",
    "gains",
    "scripts",
    "models",
    "exercise",
    "exposure",
    "research",
    "reach",
    "device",
)


def run_headlines(target: Path) -> None:
    """Each has a fresh process, so that none inherits another's programs, threads or memory, or is lost with it."""
    blocks, failed = {"setting": page.setting()} | dict.fromkeys(HEADLINES, "This was not measured."), []
    with tempfile.TemporaryDirectory() as folder:
        for name in HEADLINES:
            start, command = time.perf_counter(), [sys.executable, "-m", "benchmarks", "--headline", name]
            if subprocess.run([*command, "--out", folder], cwd=page.ROOT).returncode:
                failed.append(name)
            else:
                blocks[name] = Path(folder, f"{name}.md").read_text("utf-8")
            page.write(target, blocks)
            print(f"\n{name} took {time.perf_counter() - start:.0f} s", flush=True)
    print(f"The figures are in {target}")
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}")


def run_headline(name: str, out: Path | None) -> None:
    tables = "\n\n".join(map(str, importlib.import_module(f"benchmarks.{name}").headline()))
    print(f"\n{tables}")
    if out:
        out.mkdir(parents=True, exist_ok=True)
        (out / f"{name}.md").write_text(tables, "utf-8")


def run_studies(names: list[str], out: Path) -> None:
    print(page.versions())
    targets = []
    # Imported late and run in this order, since a child process starts from its parent's peak memory.
    for name in sorted(set(names), key=STUDIES.index):
        module = importlib.import_module(f"benchmarks.{name}")
        if hasattr(module, "targets"):
            targets += module.targets(out) if name == "device" else module.targets()
        else:
            module.report()
    if targets:
        print("\ntargets", *targets, sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    job = parser.add_mutually_exclusive_group()
    job.add_argument("--page", type=Path, default=Path("build/benchmarks.md"), help="default: %(default)s")
    job.add_argument("--headline", choices=HEADLINES, help="print only this one")
    job.add_argument("--part", action="append", choices=STUDIES, help="run a longer study instead; may be repeated")
    parser.add_argument("--out", type=Path, help="a folder for the files of --headline, or of --part device")
    arguments = parser.parse_args()
    if arguments.part:
        run_studies(arguments.part, arguments.out or Path("build/device"))
    elif arguments.headline:
        run_headline(arguments.headline, arguments.out)
    else:
        run_headlines(arguments.page)


if __name__ == "__main__":
    main()
