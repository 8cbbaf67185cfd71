"""The tables of docs/benchmarks.md, each of which stands between `<!-- name -->` and `<!-- end -->`."""

import importlib.metadata
import platform
import re
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs/benchmarks.md"
BLOCK = re.compile(r"<!-- (\w+) -->\n.*?<!-- end -->", re.DOTALL)
_PACKAGES = {"jax": "JAX", "numba": "Numba", "quantlib": "QuantLib", "scipy": "SciPy", "dal-python": "DAL"}
_PACKAGES |= {"open-source-risk-engine": "ORE"}


class Table(NamedTuple):
    """As a string it is Markdown. A float is shown to two digits, which is all that a timing has, and None as blank."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str | int | float | None]]

    def __str__(self) -> str:
        headings, *rows = (f"| {' | '.join(map(_cell, row))} |" for row in (self.headings, *self.rows))
        return "\n".join([headings, "|---" * len(self.headings) + "|", *rows])


def _cell(content: str | int | float | None) -> str:
    if isinstance(content, float):
        rounded = float(f"{content:.2g}")
        return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"
    return f"{content:,}" if isinstance(content, int) else content or ""


def versions() -> str:
    found = {own.name.lower().replace("_", "-"): own.version for own in importlib.metadata.distributions()}
    known = (f"{label} {found[name]}" for name, label in _PACKAGES.items() if name in found)
    return ", ".join([f"Python {platform.python_version()}", *known])


def setting() -> str:
    import cpuinfo  # The studies run without it.
    import loky

    commit = subprocess.check_output(["git", "describe", "--always", "--dirty"], cwd=ROOT, text=True).strip()
    processor = cpuinfo.get_cpu_info()["brand_raw"]
    return f"These figures are from commit {commit}, on {loky.cpu_count()} cores ({processor}), with {versions()}."


def write(target: Path, blocks: Mapping[str, str]) -> None:
    text = BLOCK.sub(lambda old: f"<!-- {old[1]} -->\n\n{blocks[old[1]]}\n\n<!-- end -->", PAGE.read_text("utf-8"))
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(text, "utf-8")
