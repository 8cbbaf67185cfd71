"""Time this tree beside another commit: `python -m benchmarks.against COMMIT`.

Each side of each case has a fresh process, for its first call. The two then take turns at warm calls, so that the
machine's moods fall on both alike. The figures are the least of all rounds.
"""

import argparse
import contextlib
import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxmc as mc
from benchmarks.first_call import METHODS, PATHS
from benchmarks.first_call import PROBLEMS as FIRST_CALLS
from benchmarks.problems import HEADLINE

ROOT = Path(__file__).parent.parent
PROBLEMS = {name: problem for name, (problem, _) in HEADLINE.items()} | FIRST_CALLS
RUNS = {
    f"{case}, {name}": functools.partial(PROBLEMS[case], method=METHODS[name]) for case in PROBLEMS for name in METHODS
}
RUNS["caplet, bias"] = functools.partial(PROBLEMS["caplet"], method=mc.Crude(), bias=True)
RUNS["barrier, Greeks"] = functools.partial(mc.greeks, *PROBLEMS["barrier"].args, method=mc.Crude())
WARM_SECONDS, TURNS = 0.15, 6


def serve(name: str) -> None:
    """Print the time of the first call, and then for each line of input the least time of some warm calls."""
    key = jax.random.key(0)

    def timed(samples: int) -> float:
        start = time.perf_counter()
        jax.block_until_ready(RUNS[name](key=key, samples=samples))
        return time.perf_counter() - start

    print(timed(PATHS), flush=True)
    for _ in sys.stdin:
        times = [timed(4 * PATHS)]
        while sum(times) < WARM_SECONDS:
            times.append(timed(4 * PATHS))
        print(min(times), flush=True)


def measure(name: str, trees: list[Path]) -> list[tuple[float, float]]:
    """The first and the warm time of each tree."""
    servers, first, warm = [], [], [[] for _ in trees]
    with contextlib.ExitStack() as stack:
        for tree in trees:
            # -P keeps this tree's jaxmc from coming first.
            environment = os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}", "JAX_ENABLE_COMPILATION_CACHE": "0"}
            command = [sys.executable, "-P", "-c", f"from benchmarks.against import serve; serve({name!r})"]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            servers.append(stack.enter_context(subprocess.Popen(command, env=environment, **pipes)))
            first.append(float(servers[-1].stdout.readline()))
        for _ in range(TURNS):
            for server, times in zip(servers, warm, strict=True):
                print(file=server.stdin, flush=True)
                times.append(float(server.stdout.readline()))
    return list(zip(first, map(min, warm), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.against", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument(
        "--run", action="append", choices=RUNS, metavar="NAME", help='such as "caplet, Auto"; default: all'
    )
    parser.add_argument("--rounds", type=int, default=2)
    arguments = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", arguments.commit, "jaxmc"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as other, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(other, filter="data")
        print(f"JAX {jax.__version__}: seconds at {arguments.commit}, seconds here, and their ratio")
        print(f"{'':24}{'first call':>24}{'warm':>24}")
        for name in arguments.run or RUNS:
            then, now = np.min([measure(name, [Path(other), ROOT]) for _ in range(arguments.rounds)], axis=0)
            print(
                f"{name:24}",
                *(f"{a:8.3f}{b:8.3f}{b / a:8.2f}" for a, b in zip(then, now, strict=True)),
                sep="",
                flush=True,
            )


if __name__ == "__main__":
    main()
