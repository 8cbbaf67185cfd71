"""`jaxmc check`, and cold and warm times on this machine's accelerator, within nine minutes. On a CPU it runs small.

Each case has a process and a time limit of its own, so that one which fails loses nothing else. This process never
opens the device.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.device.cases import CASES, DEFAULT_PRICES
from benchmarks.targets import Target

_SECONDS, _SECONDS_EACH = 530, 180
_MOST_ERRORS = 4


class Session:
    """Appends each result to `results.jsonl` as it comes."""

    def __init__(self, out: Path, scratch: Path) -> None:
        self.results: dict[str, dict[str, Any]] = {}
        self._out, self._scratch, self._deadline = out, scratch, time.monotonic() + _SECONDS
        out.mkdir(parents=True, exist_ok=True)
        (out / "results.jsonl").write_text("")

    def check(self) -> None:
        if (report := self._run("check", sys.executable, "-m", "jaxmc", "check")) is not None:
            self._keep("check", {"report": report}, report)

    def cuda_c(self) -> None:
        source, built = Path(__file__).with_name("caplet.cu"), self._scratch / "caplet"
        command = "nvcc", "-O3", "--use_fast_math", "-arch=native", source, "-o", built
        if self._run("CUDA C", *command) is not None and (printed := self._run("CUDA C", built)):
            value, rate = map(float, printed.split())
            self._keep("CUDA C", {"value": value, "rate": rate}, f"CUDA C: {value}, {rate:.3g} path-steps a second")

    def case(self, name: str) -> None:
        if (printed := self._run(name, sys.executable, "-m", "benchmarks.device.worker", name, self._out)) is None:
            return
        found = json.loads(printed.splitlines()[-1])
        line = "{name} on {card}: {value:.7g} ± {stderr:.1g} {status}; {cold:.2f} s cold and {warm:.4f} s warm"
        line += ", {rate:.3g} path-steps a second" if "rate" in found else ""
        line += "\n    {kernels:,} kernels kept the card busy for {busy:.4f} s" if found["kernels"] else ""
        self._keep(name, found, line.format(name=name, **found))

    def _run(self, name: str, *command: Any) -> str | None:
        """What it printed, or None if it failed."""
        limit = min(self._deadline - time.monotonic(), _SECONDS_EACH)
        environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
        try:
            done = subprocess.run(
                list(map(str, command)), capture_output=True, text=True, timeout=limit, env=environment
            )
            if not done.returncode:
                return done.stdout.strip()
            fault = (done.stdout + done.stderr)[-2000:]
        except subprocess.TimeoutExpired:
            fault = "it ran out of time"
        self._keep(name, {"fault": fault}, f"{name} FAILED: {fault}")
        return None

    def _keep(self, name: str, result: dict[str, Any], shown: str) -> None:
        self.results[name] = result
        with (self._out / "results.jsonl").open("a") as file:
            print(json.dumps({"name": name} | result), file=file)
        print(shown, flush=True)


def targets(out: Path, cases: Sequence[str] = tuple(CASES)) -> Iterator[Target]:
    with tempfile.TemporaryDirectory() as scratch:
        session = Session(out, Path(scratch))
        session.check()
        for name in cases:
            session.case(name)
        if shutil.which("nvcc") and any(result.get("platform") == "gpu" for result in session.results.values()):
            session.cuda_c()
    results = {name: result for name, result in session.results.items() if "fault" not in result}
    print(f"The results, and a profile of each case, are in {out}")
    if "plain paths" in results:
        for peer, bound in (("CUDA C", 2), ("plain JAX", 1 / 3)):
            if peer in results:
                ratio = results[peer]["rate"] / results["plain paths"]["rate"]
                yield Target("plain paths", f"time over that of {peer}", ratio, "≤", round(bound, 3))
    for name in (name for name in DEFAULT_PRICES if name in results):
        yield Target(name, "warm, in ms", 1e3 * results[name]["warm"], "≤", 30)
    if "desk" in results:
        yield Target("desk", "with risk, warm, in s", results["desk"]["warm"], "≤", 5)
    failed = [name for name, result in session.results.items() if "fault" in result or _is_wrong(name, result)]
    if failed:
        sys.exit(f"These failed, or gave a wrong price: {', '.join(failed)}")


def _is_wrong(name: str, result: dict[str, Any]) -> bool:
    if name not in CASES:
        return False
    exact, slack = CASES[name].exact or (result["value"], 0)
    return result["status"] != "ok" or not abs(result["value"] - exact) <= _MOST_ERRORS * result["stderr"] + slack
