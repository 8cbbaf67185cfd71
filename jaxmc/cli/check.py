"""Test jaxmc on this machine's devices: the special functions, prices with known values, and speed.

The exit code is 0 if all is well, and 1 if not.
"""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxmc.api.greeks.entry import greeks
from jaxmc.api.price import price
from jaxmc.core import elementary, hardware
from jaxmc.core.count import Count
from jaxmc.core.numerics import matmul, working_dtype
from jaxmc.core.quantile import normal_quantile
from jaxmc.core.results.status import EstimateWarning
from jaxmc.core.special import exponential_from
from jaxmc.engine.random import Stream
from jaxmc.engine.verdict.accuracy import FIXED_ROUNDINGS
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.models.cir import CIR
from jaxmc.finance.models.heston import Heston
from jaxmc.finance.payoffs.asian import Asian
from jaxmc.finance.payoffs.caplet import Caplet
from jaxmc.finance.payoffs.digital import Digital
from jaxmc.finance.payoffs.european import European
from jaxmc.sampling.methods.auto import Auto
from jaxmc.sampling.methods.ris import RIS
from jaxmc.sampling.proposals.crude import Crude
from jaxmc.sampling.proposals.sobol import Sobol

_MOST_ERRORS = 4
_POINTS, _PATHS = 1 << 16, 1 << 18
_SPOT, _VOL, _RATE = 100.0, 0.2, 0.05
_STOCK = BlackScholes(_SPOT, _VOL, _RATE)
_SHORT_RATE, _CAPLET, _STEPS = CIR(0.08, 0.2, 0.08, 0.02), Caplet(0.09, 1.0, 1000.0), 299


def run() -> int:
    devices = jax.local_devices()
    mesh = Mesh(np.array(devices), "paths") if len(devices) > 1 else None
    print(f"JAX {jax.__version__}, {working_dtype()}, {len(devices)} × {devices[0].device_kind}", flush=True)
    failed = []
    with warnings.catch_warnings(action="ignore", category=EstimateWarning):
        for name, test in (*_function_tests(), *_price_tests(mesh)):
            try:
                detail, passed = test()
            except (jax.errors.JaxRuntimeError, NotImplementedError, ValueError) as error:
                detail, passed = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}", False
            print(f"{'ok' if passed else 'FAILED':<8}{name:<28}{detail}", flush=True)
            failed += [] if passed else [name]
    print(f"Do not trust results here. These failed: {', '.join(failed)}" if failed else "All is well.")
    return int(bool(failed))


_Test = tuple[str, Callable[[], tuple[str, bool]]]


def _function_tests() -> Iterator[_Test]:
    from scipy import special  # Only this command needs it, and importing it takes a while.

    line, dtype = np.linspace(0, 1, _POINTS), working_dtype()
    tails, eps = np.exp(-0.7 - 30 * line), float(np.finfo(dtype).eps)

    def within(function: Any, exact: Any, points: np.ndarray, most: float, least_size: float = 0) -> Any:
        def test() -> tuple[str, bool]:
            expected = exact(points.astype(dtype).astype(np.float64))
            found = np.asarray(jax.jit(function)(points.astype(dtype)), np.float64)
            error = np.max(np.abs(found - expected) / np.maximum(np.abs(expected), least_size))
            return f"off by at most {error:.1e} of itself; {most:.1e} is allowed", bool(error <= most)

        return test

    rounding, is_single = FIXED_ROUNDINGS * eps, dtype == np.float32
    yield "exp", within(elementary.exp, np.exp, 80 * line - 40, rounding)
    yield "expm1", within(elementary.expm1, np.expm1, 2 * line - 1, rounding)
    yield "log", within(elementary.log, np.log, np.exp(20 * line - 10), rounding)
    yield "log1p", within(elementary.log1p, np.log1p, 1.8 * line - 0.9, rounding)
    yield "square root", within(jnp.sqrt, np.sqrt, 1 + 99 * line, rounding)
    yield "division", within(lambda x: (x + 3) / x, lambda x: (x + 3) / x, 1 + 99 * line, rounding)
    table = 1 + np.sin(np.arange(_POINTS)).reshape(-1, 16) / 2
    yield "matrix product", within(lambda x: matmul(x, x[:16]), lambda x: x @ x[:16], table, rounding)
    allowed = 2e-6 if is_single else 1e-12
    yield "normal quantile", within(normal_quantile, lambda u: -special.ndtri(u), tails, allowed, 1)
    exact_exponential, normals = (lambda z: -special.log_ndtr(-z)), 14 * line - 7
    yield "normal tail", within(exponential_from, exact_exponential, normals, 4e-6 if is_single else 1e-10, 1)
    yield "normal generator", _generator


def _generator() -> tuple[str, bool]:
    """Compare the generator's CPU and GPU forms. One takes sines by a polynomial, and the other by the device."""
    stream, tables = Stream(jnp.array([1, 2], np.uint32)), []
    for layout in ("cpu", "gpu"):
        with hardware.laid_out_for(layout):
            tables.append(np.asarray(jax.jit(lambda stream: stream.normals(Count.of(0), 16, _POINTS))(stream), float))
    gap, errors = np.abs(tables[0] - tables[1]).max(), (tables[0].var() - 1) * (tables[0].size / 2) ** 0.5
    passed = gap < 1e-5 and abs(errors) < _MOST_ERRORS
    return f"variance off by {errors:+.1f} se; its two forms agree to {gap:.1e}", passed


def _price_tests(mesh: Mesh | None) -> Iterator[_Test]:
    options: dict[str, Any] = {"key": jax.random.key(0), "samples": _PATHS, "mesh": mesh}

    def priced(model: Any, payoff: Any, method: Any, exact: float) -> Callable[[], tuple[str, bool]]:
        def test() -> tuple[str, bool]:
            result = price(model, payoff, method=method, **options)
            return _compared(result, exact, bool(result.ok))

        return test

    def delta() -> tuple[str, bool]:
        risks = greeks(_STOCK, European(_SPOT, 1.0), method=Crude(), **options)
        return _compared(risks.delta, _normal_cdf(_RATE / _VOL + _VOL / 2), bool(risks.ok))

    drift, discount, times = _RATE - _VOL**2 / 2, math.exp(-_RATE), np.arange(1, 65) / 64
    yield "call, Auto", priced(_STOCK, European(_SPOT, 1.0), Auto(), discount * _call(drift, _VOL))
    digital = discount * _normal_cdf((drift - math.log(2.5)) / _VOL)
    yield "rare digital, RIS", priced(_STOCK, Digital(2.5 * _SPOT, 1.0), RIS(), digital)
    average = _call(drift * times.mean(), _VOL * np.minimum.outer(times, times).mean() ** 0.5)
    asian = Asian(_SPOT, 1.0, 64, average="geometric")
    yield "geometric Asian, Sobol", priced(_STOCK, asian, Sobol(), discount * average)
    heston, by_fourier_integral = Heston(_SPOT, 0.04, 1.5, 0.04, 0.5, -0.7), 0.41731897
    yield "Heston call, Crude", priced(heston, European(_SPOT, 1 / 365), Crude(), by_fourier_integral)
    yield "delta of a call", delta
    yield "speed", lambda: _speed(mesh)


def _speed(mesh: Mesh | None) -> tuple[str, bool]:
    """Time a CIR caplet by `Crude`, on enough paths to take half a second."""
    run = functools.partial(price, _SHORT_RATE, _CAPLET, key=jax.random.key(0), method=Crude(), steps=_STEPS, mesh=mesh)
    paths, seconds, chunk = 1 << 14, 0.0, hardware.chunk_size(_STEPS, 1 << 30)
    while True:
        paths = max(paths * (2 if seconds > 0.1 else 8), chunk * (1 if mesh is None else mesh.size))
        jax.block_until_ready(run(samples=paths))  # It may compile.
        start = time.perf_counter()
        is_ok, seconds = bool(run(samples=paths).ok), time.perf_counter() - start
        if seconds >= 0.5:
            return f"{paths * _STEPS / seconds:.2g} path-steps a second", is_ok


def _compared(figure: Any, exact: float, is_ok: bool) -> tuple[str, bool]:
    value, stderr = float(figure.value), float(figure.stderr)
    errors = (value - exact) / stderr
    return f"{value:.7g} ± {stderr:.1e}, exact {exact:.7g}: {errors:+.1f} se", is_ok and abs(errors) <= _MOST_ERRORS


def _call(mean: float, deviation: float) -> float:
    """Undiscounted and at the money, if the log return is normal."""
    forward = math.exp(mean + deviation**2 / 2)
    return _SPOT * (forward * _normal_cdf(mean / deviation + deviation) - _normal_cdf(mean / deviation))


def _normal_cdf(x: float) -> float:
    return math.erfc(-x / 2**0.5) / 2
