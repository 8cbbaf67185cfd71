"""Where the pilots stop finding what pays, and whether the status says so. Nothing here is timed."""

import bisect
import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import jaxmc as mc
from benchmarks import jackpots

PATHS, KEYS = 1 << 18, 10
DISTANCES = np.arange(2, 36, 0.5)
REGION_DISTANCE, JACKPOTS = 6.0, 200


def half_space(distance: float, g: jax.Array) -> jax.Array:
    return g.sum() / len(g) ** 0.5 > distance


def any_half_space(directions: jax.Array, g: jax.Array) -> jax.Array:
    return (directions @ g).max() > REGION_DISTANCE


def outcomes(f: Callable[..., jax.Array], dim: int, exact: float, method: object = None) -> tuple[int, int, int]:
    """The keys on which the result is `ok` and within 4 standard errors; is flagged; and is `ok` but further off."""
    options = {"samples": PATHS, "method": method or mc.Auto()}
    results = [mc.expectation(f, dim, key=jax.random.key(seed), **options) for seed in range(KEYS)]
    agree = [abs(float(result.value) - exact) <= 4 * float(result.stderr) for result in results if result.ok]
    return sum(agree), KEYS - len(agree), len(agree) - sum(agree)


def is_lost(method: object, dim: int, distance: float) -> bool:
    return outcomes(Partial(half_space, distance), dim, stats.norm.sf(distance), method)[0] < 0.9 * KEYS


def farthest_half_spaces() -> None:
    print(f"\nthe farthest half-space, in σ, that is right on 9 keys of {KEYS}")
    for method in (mc.RIS(), mc.Auto()):
        for dim in (1, 3, 10, 40, 100):
            found = bisect.bisect(DISTANCES, False, key=functools.partial(is_lost, method, dim))
            print(
                f"{type(method).__name__}, {dim} coordinates: {DISTANCES[found - 1] if found else 'none'}", flush=True
            )


def several_regions() -> None:
    print(f"\nhalf-spaces {REGION_DISTANCE:g}σ away in random orthogonal directions: right, flagged, wrong but ok")
    for dim in (10, 100):
        axes = stats.ortho_group.rvs(dim, random_state=0)[:10]
        for count in (2, 3, 5, 10):
            event = Partial(any_half_space, axes * (np.arange(10) < count)[:, None])
            print(f"{count} in {dim} coordinates:", *outcomes(event, dim, count * stats.norm.sf(REGION_DISTANCE)))


def hidden_regions() -> None:
    print(f"\n{JACKPOTS} jackpots at {jackpots.PATHS:,} paths in float32: precise, flagged, wrong but ok")
    with jax.enable_x64(False):
        for study in (jackpots.expectations, jackpots.book):
            print(f"{study.__name__}:", *(f"{share:.1%}" for share in study(JACKPOTS)), flush=True)


def scattered_tails() -> None:
    print(f"\nkeys of {KEYS} on which tail_risk is ok at the level 0.99999")
    losses = {
        "a sum of 50 lognormals of volatility 0.5": (lambda g: jnp.exp(0.5 * g).sum(), 50),
        "20 independent defaults with a chance of 1%": (lambda g: (g > stats.norm.isf(0.01)).sum(), 20),
    }
    for name, (loss, dim) in losses.items():
        results = (mc.tail_risk(loss, dim, 0.99999, key=jax.random.key(seed), samples=PATHS) for seed in range(KEYS))
        print(f"{name}: {sum(bool(result.ok) for result in results)}", flush=True)


def report() -> None:
    print(f"\nreach at {PATHS:,} paths in float64")
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):
        farthest_half_spaces()
        several_regions()
        hidden_regions()
        scattered_tails()
