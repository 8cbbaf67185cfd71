"""The cost of a Heston path beside its peers, and of a basket's Greeks beside its price."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

import jaxmc as mc
from benchmarks.cases import Quote
from benchmarks.peers import heston
from benchmarks.targets import Target

# The Feller condition fails, as it does in most markets, so that both of the scheme's branches are taken.
HESTON = heston.Call(100.0, 0.04, 1.5, 0.04, 0.6, -0.7, 0.03, 100.0, 1.0, 256)
KEY = jax.random.key(0)


def best_times(runs: dict[str, Callable[[], Any]], rounds: int) -> dict[str, tuple[float, Any]]:
    """Each run's result and its best warm time, taking turns."""
    results, best = {name: run() for name, run in runs.items()}, dict.fromkeys(runs, math.inf)
    for _ in range(rounds):
        for name, run in runs.items():
            start = time.perf_counter()
            jax.block_until_ready(run())
            best[name] = min(best[name], time.perf_counter() - start)
    return {name: (best[name], results[name]) for name in runs}


def _with_jaxmc(x64: bool, paths: int) -> Quote:
    with jax.enable_x64(x64):
        model, payoff = mc.Heston(*HESTON[:7]), mc.European(HESTON.strike, HESTON.maturity)
        result = mc.price(model, payoff, key=KEY, samples=paths, steps=HESTON.steps, method=mc.Crude())
        return Quote(float(result.value), float(result.stderr))


def _heston_targets(rounds: int) -> Iterator[Target]:
    peers = {
        "jaxmc float32": (functools.partial(_with_jaxmc, False), 1 << 18),
        "jaxmc float64": (functools.partial(_with_jaxmc, True), 1 << 18),
        "tuned Numba float32": (heston.with_numba(HESTON, "float32"), 1 << 17),
        "tuned Numba float64": (heston.with_numba(HESTON, "float64"), 1 << 17),
        "QuantLib": (heston.with_quantlib(HESTON), 1 << 12),
    }
    timed = best_times({name: functools.partial(*peer) for name, peer in peers.items()}, rounds)
    cost = {name: 1e9 * timed[name][0] / paths / HESTON.steps for name, (_, paths) in peers.items()}
    print(f"\nHeston call, {HESTON.steps} steps: nanoseconds per path and step")
    reference = timed["jaxmc float64"][1]
    for name, (_, quote) in timed.items():
        print(f"{name:<21}{cost[name]:>8.2f}  {quote.price:.4f} ± {quote.stderr:.4f}", flush=True)
        if abs(quote.price - reference.price) > 4 * math.hypot(quote.stderr, reference.stderr):
            raise SystemExit(f"{name} disagrees on the price of the Heston call.")
    single, numba = cost["jaxmc float32"], min(cost["tuned Numba float32"], cost["tuned Numba float64"])
    yield Target("Heston", "float32 speed over QuantLib", cost["QuantLib"] / single, "≥", 30)
    yield Target("Heston", "float32 speed over tuned Numba's best", numba / single, "≥", 1)


def _greeks_targets(rounds: int) -> Iterator[Target]:
    model, payoff = (
        mc.BlackScholes([50.0] * 40, [0.2] * 40, 0.05, correlation=0.2),
        mc.European(50.0, 1.0, on=mc.Basket()),
    )
    print("\nBasket of 40 at 2²⁰ paths: seconds for the price, and with 40 deltas, gammas and vegas")
    for dtype in ("float32", "float64"):
        for method in (mc.Auto(), mc.Crude()):
            label, options = f"{type(method).__name__} {dtype}", {"key": KEY, "samples": 1 << 20, "method": method}
            with jax.enable_x64(dtype == "float64"):
                runs = {f.__name__: functools.partial(f, model, payoff, **options) for f in (mc.price, mc.greeks)}
                (price, _), (greeks, _) = best_times(runs, rounds).values()
            print(f"{label:<21}{price:>8.3f}{greeks:>8.3f}", flush=True)
            yield Target("basket", f"{label} time of greeks over price", greeks / price, "≤", 5)


def targets(rounds: int) -> Iterator[Target]:
    yield from _heston_targets(rounds)
    yield from _greeks_targets(rounds)
