"""The cost of Heston and local-volatility paths beside their peers.

Under Heston, jaxmc draws the asset's normal at every step, so that any payoff can look in between. C and Numba draw
one for the whole path.
"""

import functools
import math
import shutil
from collections.abc import Callable, Iterator

import jax

import jaxmc as mc
from benchmarks.cases import Pricer, Quote
from benchmarks.peers import heston, with_c
from benchmarks.problems import HEADLINE, HESTON_CALL, HESTON_NUMBERS, Problem
from benchmarks.targets import Target
from benchmarks.timing import best_times

HESTON = heston.Call(*HESTON_NUMBERS)
KEY = jax.random.key(0)
DTYPES = "float32", "float64"


def _with_jaxmc(problem: Problem, dtype: str, paths: int) -> Quote:
    with jax.enable_x64(dtype == "float64"):
        result = problem(key=KEY, samples=paths, method=mc.Crude())
        return Quote(float(result.value), float(result.stderr))


def _costs(case: str, steps: int, peers: dict[str, tuple[Pricer, int]], rounds: int) -> dict[str, float]:
    """Nanoseconds per path and step, for peers that agree on the price."""
    timed = best_times({name: functools.partial(*peer) for name, peer in peers.items()}, rounds)
    costs = {name: 1e9 * timed[name][1] / paths / steps for name, (_, paths) in peers.items()}
    print(f"\n{case}, {steps} steps: nanoseconds per path and step")
    reference = timed["jaxmc float64"][0]
    for name, (quote, _) in timed.items():
        print(f"{name:<21}{costs[name]:>8.2f}  {quote.price:.4f} ± {quote.stderr:.4f}", flush=True)
        if abs(quote.price - reference.price) > 4 * math.hypot(quote.stderr, reference.stderr):
            raise SystemExit(f"{name} disagrees on the price of the {case}.")
    return costs


def _beside_c(problem: Problem, in_c: Callable[[str], Pricer], paths: int) -> dict[str, tuple[Pricer, int]]:
    peers = {f"jaxmc {dtype}": (functools.partial(_with_jaxmc, problem, dtype), paths) for dtype in DTYPES}
    return peers | {f"C limit {dtype}": (in_c(dtype), paths) for dtype in DTYPES if shutil.which("gcc")}


def _over_c(case: str, costs: dict[str, float]) -> Iterator[Target]:
    for dtype in DTYPES:
        if limit := costs.get(f"C limit {dtype}"):
            yield Target(case, f"{dtype} time over the C limit", costs[f"jaxmc {dtype}"] / limit, "≤", 2)


def _heston_targets(rounds: int) -> Iterator[Target]:
    peers = _beside_c(HESTON_CALL, functools.partial(heston.with_c, HESTON), 1 << 18)
    peers |= {f"tuned Numba {dtype}": (heston.with_numba(HESTON, dtype), 1 << 17) for dtype in DTYPES}
    costs = _costs("Heston", HESTON.steps, peers | {"QuantLib": (heston.with_quantlib(HESTON), 1 << 12)}, rounds)
    single, numba = costs["jaxmc float32"], min(costs[f"tuned Numba {dtype}"] for dtype in DTYPES)
    yield Target("Heston", "float32 speed over QuantLib", costs["QuantLib"] / single, "≥", 30)
    yield Target("Heston", "float32 speed over tuned Numba's best", numba / single, "≥", 1)
    yield from _over_c("Heston", costs)


def _best_of_targets(rounds: int) -> Iterator[Target]:
    problem, _ = HEADLINE["best-of"]
    (model, payoff), steps = problem.args, problem.keywords["steps"]
    assets, correlation = len(model.spot), float(model.correlation)
    own = math.sqrt(1 - correlation)
    common = (math.sqrt(1 + (assets - 1) * correlation) - own) / assets
    numbers = model.spot[0], model.rate, own, common, payoff.strike, payoff.maturity
    in_c = functools.partial(with_c.calling, "best_of", sizes=[steps, assets], numbers=[*map(float, numbers)])
    yield from _over_c("best-of", _costs("best-of", steps, _beside_c(problem, in_c, 1 << 17), rounds))


def targets(rounds: int = 7) -> Iterator[Target]:
    yield from _heston_targets(rounds)
    yield from _best_of_targets(rounds)
