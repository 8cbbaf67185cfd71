"""A few thousand paths from a learned proposal, kept whole, which the engine never does."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.api.price import PayoffFunction
from jaxmc.core.checks import enforce, refuse
from jaxmc.core.count import Count
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import in_working_precision
from jaxmc.core.noise import StoredNoise
from jaxmc.core.programs import stage
from jaxmc.core.results.estimate import Estimate
from jaxmc.engine.random import Stream, key_words
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Sampler
from jaxmc.finance.paths import Paths
from jaxmc.sampling.base import Budget, Proposal, Streams

_MOST_DRAWS, _FEWEST_DRAWS = 1 << 13, 1 << 6
_MOST_NORMALS = 1 << 24


class Replay(NamedTuple):
    times: np.ndarray
    spots: np.ndarray
    """Of one asset, with a row per time and a column per path."""
    payoffs: np.ndarray
    weights: np.ndarray


def replay(result: Any, f: Any, key: Array | None, asset: int = 0) -> Replay:
    paths = paths_of(f)
    if not isinstance(result, Estimate) or not isinstance(result.proposal, Proposal):
        refuse("result", "a result of price", type(result))
    size = max(_FEWEST_DRAWS, min(_MOST_DRAWS, 1 << (_MOST_NORMALS // paths.dim).bit_length() - 1))
    streams = Streams.of(key_words(jax.random.key(0) if key is None else key))
    try:
        method = result.proposal.fitted(paths.shape, Budget(size, False))
        enforce(method.checks_against(paths))
    except ValueError as error:
        raise ArgumentError("f", f"must have the model, payoff and steps that gave `result`: {error}") from None
    sampler = in_working_precision(method).learn(paths, streams, Runner(size, None, False)).proposal
    spots, payoffs, roots = jax.device_get(_simulate(sampler, paths, streams.main, asset, size))
    real = np.append(True, np.asarray(paths.durations) > 0)
    times = np.append(0, paths.intervals.end)
    return Replay(times[real], spots[real], payoffs.astype(np.float64), roots.astype(np.float64) ** 2)


def paths_of(f: Any) -> Paths:
    if not isinstance(f, PayoffFunction) or not isinstance(f.integrand, Paths):
        refuse("f", "jaxmc.as_function(model, payoff, steps=...), as they were priced", f)
    return f.integrand


@stage
def _simulate(sampler: Sampler, paths: Paths, stream: Stream, asset: int, size: int) -> tuple[Array, Array, Array]:
    points = sampler.points(paths, stream, Count.of(0), size)
    end, features = paths.fold(StoredNoise(points.table), record=True)
    assert features is not None
    roots = jnp.ones(points.noise.paths) if points.root_weight is None else points.root_weight
    return features[:, asset], paths.finish(end), roots
