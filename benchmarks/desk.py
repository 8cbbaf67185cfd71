"""The cost of Heston and local-volatility paths beside their peers, and of a basket's Greeks beside its price."""

import functools
import math
import shutil
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

import jaxmc as mc
from benchmarks.cases import Pricer, Quote
from benchmarks.peers import heston, with_c
from benchmarks.problems import HEADLINE, HESTON_CALL, HESTON_NUMBERS, Problem
from benchmarks.targets import Target

HESTON = heston.Call(*HESTON_NUMBERS)
KEY = jax.random.key(0)
DTYPES = "float32", "float64"


def best_times(runs: dict[str, Callable[[], Any]], rounds: int) -> dict[str, tuple[float, Any]]:
    """Each run's result and its best warm time, taking turns."""
    results, best = {name: run() for name, run in runs.items()}, dict.fromkeys(runs, math.inf)
    for _ in range(rounds):
        for name, run in runs.items():
            start = time.perf_counter()
            jax.block_until_ready(run())
            best[name] = min(best[name], time.perf_counter() - start)
    return {name: (best[name], results[name]) for name in runs}


def _with_jaxmc(problem: Problem, dtype: str, paths: int) -> Quote:
    with jax.enable_x64(dtype == "float64"):
        result = problem(key=KEY, samples=paths, method=mc.Crude())
        return Quote(float(result.value), float(result.stderr))


def _costs(case: str, steps: int, peers: dict[str, tuple[Pricer, int]], rounds: int) -> dict[str, float]:
    """Nanoseconds per path and step, for peers that agree on the price."""
    timed = best_times({name: functools.partial(*peer) for name, peer in peers.items()}, rounds)
    costs = {name: 1e9 * timed[name][0] / paths / steps for name, (_, paths) in peers.items()}
    print(f"\n{case}, {steps} steps: nanoseconds per path and step")
    reference = timed["jaxmc float64"][1]
    for name, (_, quote) in timed.items():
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


def _greeks_targets(rounds: int) -> Iterator[Target]:
    model, payoff = (
        mc.BlackScholes([50.0] * 40, [0.2] * 40, 0.05, correlation=0.2),
        mc.European(50.0, 1.0, on=mc.Basket()),
    )
    print("\nBasket of 40 at 2²⁰ paths: seconds for the price, and with 40 deltas, gammas and vegas")
    for dtype in DTYPES:
        for method in (mc.Auto(), mc.Crude()):
            label, options = f"{type(method).__name__} {dtype}", {"key": KEY, "samples": 1 << 20, "method": method}
            with jax.enable_x64(dtype == "float64"):
                runs = {f.__name__: functools.partial(f, model, payoff, **options) for f in (mc.price, mc.greeks)}
                (price, _), (greeks, _) = best_times(runs, rounds).values()
            print(f"{label:<21}{price:>8.3f}{greeks:>8.3f}", flush=True)
            yield Target("basket", f"{label} time of greeks over price", greeks / price, "≤", 5)


def targets(rounds: int) -> Iterator[Target]:
    yield from _heston_targets(rounds)
    yield from _best_of_targets(rounds)
    yield from _greeks_targets(rounds)
