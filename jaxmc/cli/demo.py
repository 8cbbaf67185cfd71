"""The papers' three main options, priced by crude sampling, by the papers' method and by the default."""

import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax

from jaxmc.api.price import price
from jaxmc.core.numerics import working_dtype
from jaxmc.core.programs import store
from jaxmc.core.results.estimate import Estimate, rounded
from jaxmc.core.results.status import EstimateWarning
from jaxmc.finance.models.base import Model
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.models.cir import CIR
from jaxmc.finance.payoffs.barrier import Barrier
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.payoffs.caplet import Caplet
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.payoffs.underlyings import Basket
from jaxmc.sampling.base import Method
from jaxmc.sampling.methods.auto import Auto
from jaxmc.sampling.methods.ris import RIS
from jaxmc.sampling.proposals.crude import Crude


class Case(NamedTuple):
    name: str
    model: Model
    payoff: Payoff
    steps: int | None = None


CASES = (
    Case("40-asset basket", BlackScholes([50.0] * 40, 0.2, 0.05, correlation=0.2), European(50.0, 1.0, on=Basket())),
    Case(
        "barrier basket",
        BlackScholes([50.0, 40.0, 60.0, 30.0, 20.0], 0.2, 0.05, correlation=0.3),
        Barrier(European(50.0, 2.0, on=Basket()), [40.0, 30.0, 45.0, 20.0, 10.0], dates=24),
    ),
    Case("CIR caplet", CIR(0.08, 0.2, 0.08, 0.02), Caplet(0.08, 1.0, notional=1000.0), steps=299),
)

# Runs of different sizes share their programs, so a short one compiles them.
_PATHS_TO_COMPILE = 1 << 12
_ROW = "{:<17}{:<7}{:>11}{:>11}{:>10}{:>9}{:>11}  {}"


def report(samples: int, seed: int) -> Iterator[str]:
    """The lines of the table, each as soon as it is known."""
    yield f"{samples:,} paths in {working_dtype()} on {jax.default_backend().upper()}\n"
    yield _ROW.format("option", "method", "price", "stderr", "variance", "seconds", "gain", "status")
    for case in CASES:
        costs = []
        for method in (Crude(), RIS(), Auto()):
            result, seconds = _timed(case, method, samples, seed)
            value, stderr, variance = float(result.value), float(result.stderr), float(result.variance)
            costs.append(variance * seconds)
            figures = rounded(value, stderr), rounded(stderr, stderr), f"{variance:.3g}", f"{seconds:.3f}"
            gain = f"{costs[0] / costs[-1]:,.1f}"
            yield _ROW.format(case.name, type(method).__name__, *figures, gain, result.status)
    yield "\nSeconds include the pilot but not compiling. Gain is how many times sooner a given error is reached."


def _timed(case: Case, method: Method, samples: int, seed: int) -> tuple[Estimate, float]:
    def run(paths: int) -> tuple[Estimate, float]:
        key, start = jax.random.key(seed), time.perf_counter()
        result = price(case.model, case.payoff, key=key, samples=paths, method=method, steps=case.steps)
        return jax.block_until_ready(result), time.perf_counter() - start

    with warnings.catch_warnings(action="ignore", category=EstimateWarning):
        run(min(samples, _PATHS_TO_COMPILE))
    programs, timed = store.size(), run(samples)
    # A very long run compiles a fused program of its own.
    return timed if store.size() == programs else run(samples)
