"""One peer on one case, in a process of its own so that its first call and its peak memory are its own.

Each line of input is a number of paths to price; each line of output is that run's `Timing`.
"""

import importlib
import json
import resource
import sys
import time
from typing import NamedTuple

from benchmarks.cases import CASES


class Timing(NamedTuple):
    seconds: float
    price: float
    stderr: float
    peak_megabytes: float


def main(case: str, module: str, dtype: str, variant: str) -> None:
    price = importlib.import_module(f"benchmarks.peers.with_{module}").pricer(CASES[case], dtype, variant)
    unit = 2**20 if sys.platform == "darwin" else 2**10
    for line in sys.stdin:
        start = time.perf_counter()
        quote = price(int(line))
        seconds = time.perf_counter() - start
        print(
            json.dumps(Timing(seconds, *quote, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)), flush=True
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
