"""Builds limit.c for this machine and calls it. Its first call includes the build."""

import ctypes
import functools
import platform
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.cases import Caplet, Case, Pricer, Quote

FLAGS = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-shared", "-fPIC"]
if platform.machine() == "x86_64":
    FLAGS.append("-mprefer-vector-width=512")


@functools.cache
def _library(dtype: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        real, built = "float" if dtype == "float32" else "double", f"{folder}/limit.so"
        source = Path(__file__).with_name("limit.c")
        subprocess.run(["gcc", *FLAGS, f"-DREAL={real}", source, "-o", built, "-lm"], check=True)
        return ctypes.CDLL(built)


def pricer(case: Case, dtype: str, variant: str) -> Pricer:
    if isinstance(case, Caplet):
        name, sizes, numbers = "caplet", [case.steps], case[:7]
    else:
        name, sizes = "basket", [case.steps, len(case.spots)]
        numbers = *case.increments(), case.strike, case.discount, *case.spots, *case.log_levels()
    return calling(name, dtype, sizes, numbers)


def calling(name: str, dtype: str, sizes: Sequence[int], numbers: Sequence[float]) -> Pricer:
    def price(paths: int) -> Quote:
        sums = (ctypes.c_double * 2)()
        getattr(_library(dtype), name)(paths, *sizes, (ctypes.c_double * len(numbers))(*numbers), sums)
        return Quote.of_sums(*sums, paths)

    return price
