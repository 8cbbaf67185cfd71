"""Time `pmc` beside pypmc on one mixture adaptation, and measure the memory of weighting="marginal".

The peers take turns and each keeps its best time. A fit that misses the exact mean raises; a speed never does.
"""

import functools
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.mixture import Adaptation, Fit, two_modes
from benchmarks.targets import Target

MARGINAL_PARTICLES = 50_000


def with_jaxmc(case: Adaptation, dtype: str) -> Callable[[int], Fit]:
    log_target = functools.partial(case.log_target, jnp)

    def adapt(seed: int) -> Fit:
        kernels = [mc.Independent(mc.Normal(start, case.start_scale), adapt=True) for start in case.starts]
        with jax.enable_x64(dtype == "float64"):
            key = jax.random.key(seed)
            result = mc.pmc(log_target, kernels, key=key, particles=case.particles, iterations=case.iterations)
        last = jax.device_get(jax.block_until_ready(result).history)
        return Fit(last.value[-1], np.sqrt(last.variance[-1] / case.particles), last.effective_samples[-1])

    return adapt


def time_adaptation(rounds: int) -> dict[str, float]:
    """Print a row for each peer, and return its best time."""
    from benchmarks.peers import with_pypmc  # Not at the top, or it would count in the memory of "marginal".

    case = two_modes()
    peers = {f"jaxmc {dtype}": with_jaxmc(case, dtype) for dtype in ("float32", "float64")}
    peers["pypmc"] = functools.partial(with_pypmc.adapt, case)
    seconds, fits = {name: [] for name in peers}, {}
    for seed in range(rounds + 1):
        for name, adapt in peers.items():
            time.sleep(0.2)  # Let the last peer's threads stop spinning.
            start = time.perf_counter()
            fits[name] = adapt(seed)
            seconds[name].append(time.perf_counter() - start)

    components, dim = case.starts.shape
    print(f"\n{components} Gaussians adapted in {dim} dimensions: {case.iterations} × {case.particles:,} particles")
    row = "{:<16}{:>8}{:>13}{:>9}{:>19}{:>20}".format
    print(row("", "warm s", "ns/particle", "first s", "effective samples", "worst error/stderr"))
    for name, (first, *warm) in seconds.items():
        fit, cost = fits[name], 1e9 * min(warm) / case.particles / case.iterations
        error = np.max(np.abs(fit.mean - case.modes.mean(axis=0)) / fit.stderr)
        figures = f"{min(warm):.3f}", f"{cost:.0f}", f"{first:.2f}", f"{fit.effective_samples:,.0f}", f"{error:.1f}"
        print(row(name, *figures), flush=True)
        if not error <= 4:
            raise RuntimeError(f"{name} misses the mean of the target by {error:.1f} standard errors")
    return {name: min(times[1:]) for name, times in seconds.items()}


def run_marginal() -> tuple[float, float]:
    """The seconds and the peak megabytes of a process that runs double Rao-Blackwellisation once."""
    kernels, initial = [mc.RandomWalk(scale) for scale in (0.3, 1.0, 3.0)], mc.Normal([0.0, 0.0], 2.0)
    sizes, start = {"particles": MARGINAL_PARTICLES, "iterations": 1}, time.perf_counter()
    mc.pmc(lambda x: -x @ x / 2, kernels, key=jax.random.key(0), initial=initial, weighting="marginal", **sizes)
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def targets(rounds: int = 3) -> Iterator[Target]:
    # A process inherits its parent's peak memory, and the fork server's is small.
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        marginal_seconds, megabytes = pool.apply(run_marginal)
    seconds = time_adaptation(rounds)
    print(f'\n"marginal", 3 random walks in 2 dimensions: 1 × {MARGINAL_PARTICLES:,} particles')
    print(f"first call {marginal_seconds:.1f} s, peak {megabytes:.0f} MB")
    for dtype in ("float32", "float64"):
        yield Target("pmc", f"{dtype} speed over pypmc", seconds["pypmc"] / seconds[f"jaxmc {dtype}"], "≥", 10)
    yield Target("pmc", 'peak MB of "marginal"', megabytes, "≤", 1000)
