"""Time `pmc` beside pypmc on one mixture adaptation and beside BlackJAX's tempered SMC on logistic regressions, and
measure the memory of weighting="marginal".

The peers take turns and each keeps its best time. A fit that misses the exact mean raises; a speed never does.
`python -m benchmarks.population` runs the regressions alone. There `pmc` leads because the posteriors are nearly
Gaussian. SMC's moves do not rely on that, and are little tuned.
"""

import argparse
import functools
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxmc as mc
from benchmarks.mixture import Adaptation, Fit, two_modes
from benchmarks.targets import Target

MARGINAL_PARTICLES = 50_000
TEMPERED_SIZES = {"particles": 10_000, "iterations": 40}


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


class LogisticRegression(NamedTuple):
    """P(y = 1) = 1 / (1 + exp(-x·θ)), with independent centred normal priors on θ."""

    rows: Any
    """Each x, negated where y is 0."""
    prior_scale: Any

    @classmethod
    def simulated(cls, dim: int, rows: int = 500, prior_scale: float = 5.0) -> "LogisticRegression":
        rng = np.random.default_rng(dim)
        features = np.column_stack([np.ones(rows), rng.standard_normal((rows, dim - 1))])
        is_one = rng.random(rows) < expit(features @ rng.standard_normal(dim))
        return cls(np.where(is_one[:, None], features, -features), prior_scale)

    @property
    def dim(self) -> int:
        return self.rows.shape[1]

    def log_prior(self, theta: Any) -> Any:
        return jax.scipy.stats.norm.logpdf(theta, scale=self.prior_scale).sum()

    def log_likelihood(self, theta: Any) -> Any:
        return jax.nn.log_sigmoid(jnp.asarray(self.rows) @ theta).sum()

    def log_posterior(self, theta: Any) -> Any:
        return self.log_prior(theta) + self.log_likelihood(theta)


def tempered(case: LogisticRegression, key: Any, **changes: Any) -> mc.Population:
    prior = mc.Normal(np.zeros(case.dim), case.prior_scale)
    settings = {"kernels": [], "initial": prior, "tempering": True} | TEMPERED_SIZES | changes
    return mc.pmc(jax.tree_util.Partial(LogisticRegression.log_posterior, case), key=key, **settings)


def time_tempering(dim: int, keys: int) -> Iterator[Target]:
    """Print a row for each peer. Both are judged by their spread over keys, and neither by its own error bar."""
    from benchmarks.peers import with_blackjax

    case = LogisticRegression.simulated(dim)
    nuts = with_blackjax.nuts(case.log_posterior, dim, jax.random.key(keys))

    def with_pmc(key: Any) -> tuple[Any, Any, Any]:
        result = tempered(case, key)
        return result.value, result.log_normaliser, result.ok

    smc = with_blackjax.tempered_smc(case.log_prior, case.log_likelihood, dim, case.prior_scale)
    peers = {"jaxmc": with_pmc, "BlackJAX SMC": smc}
    seconds, runs = {name: [] for name in peers}, {name: [] for name in peers}
    for seed in range(keys):
        for name, run in peers.items():
            start = time.perf_counter()
            runs[name].append(jax.device_get(run(jax.random.key(seed))))
            seconds[name].append(time.perf_counter() - start)

    print(f"\nLogistic regression of {dim} parameters and {len(case.rows)} rows, from the prior: {keys} keys, float32")
    row, rates = "{:<14}{:>7}{:>8}{:>9}{:>19}{:>12}{:>14}{:>12}{:>22}".format, {}
    headings = "effective samples", "a second", "log evidence", "its spread", "gap to NUTS/stderr"
    print(row("", "ok", "warm s", "first s", *headings))
    for name, (first, *warm) in seconds.items():
        means, evidences, ok = (np.array(column, float) for column in zip(*runs[name], strict=True))
        variances = means.var(axis=0, ddof=1)
        # The number of independent draws from the posterior whose mean would vary as little.
        effective = 1 / np.mean(variances / nuts.variance)
        gap = np.max(np.abs(means.mean(axis=0) - nuts.mean) / np.sqrt(variances / keys + nuts.stderr**2))
        rates[name] = effective / min(warm)
        speed = f"{min(warm):.3f}", f"{first:.2f}", f"{effective:,.0f}", f"{rates[name]:,.0f}"
        evidence = f"{evidences.mean():.4f}", f"{evidences.std(ddof=1):.4f}"
        print(row(name, f"{ok.sum():.0f}/{keys}", *speed, *evidence, f"{gap:.1f}"), flush=True)
        if name == "jaxmc":
            if not gap <= 5:
                raise RuntimeError(f"{name} misses the means of NUTS by {gap:.1f} standard errors")
            yield Target(f"pmc, {dim} parameters", "share of keys that are ok", ok.mean(), "≥", 0.9)
    ratio = rates["jaxmc"] / rates["BlackJAX SMC"]
    yield Target(f"pmc, {dim} parameters", "effective samples a second over SMC's", ratio, "≥", 1)


def tempering_targets(keys: int = 20) -> list[Target]:
    return [target for dim in (6, 16) for target in time_tempering(dim, keys)]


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
    yield from tempering_targets()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Tempered pmc beside BlackJAX's tempered SMC.")
    parser.add_argument("--keys", type=int, default=20, help="at least 2")
    print("\ntargets", *tempering_targets(parser.parse_args().keys), sep="\n")
