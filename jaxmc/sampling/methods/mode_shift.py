"""The shift to the mode of the payoff times the density."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.count import Count
from jaxmc.core.dual import array_library
from jaxmc.core.elementary import log
from jaxmc.core.integrand import Integrand
from jaxmc.core.programs import stage
from jaxmc.core.tracing import to_host
from jaxmc.engine.runner import Runner
from jaxmc.sampling.base import Learned, Streams
from jaxmc.sampling.fit.mixtures import cover
from jaxmc.sampling.fit.shifts import best_shift
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.methods.base import Searching
from jaxmc.sampling.pilot.search import search
from jaxmc.sampling.proposals.shift import unchecked_shift

_STEPS = 40
# The pilot follows up to this many, so that a status can report those that the shift leaves out.
_REGIONS = 8
# A line search tries all these multiples of the gradient at once. Being short of a cliff, it needs no smoothness.
_STRIDES = np.append(0.0, 1.5 * 0.7 ** np.arange(31))
_MULTIPLES = np.linspace(0, 3, len(_STRIDES) - 1)


class Ascent(eqx.Module):
    """The shift, and log |f(θ)| − |θ|²/2 there, after each step. Where f is 0 that is the least float."""

    shift: Float[Array, "steps dim"]
    objective: Float[Array, " steps"]


class ModeShift(Searching):
    """Shift G to the θ that maximises log |f(θ)| − |θ|²/2, in all of its coordinates.

    From Glasserman, Heidelberger and Shahabuddin, "Asymptotically optimal importance sampling and stratification for
    pricing path-dependent options". A pilot finds a point where f is not 0, and gradient ascent goes on from there, so
    JAX must be able to differentiate `f`. It may jump. Of several modes this serves one.

    Args:
        pilot: about how many paths to look for the starting point with.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> key, method = jax.random.key(0), mc.ModeShift()
        >>> result = mc.expectation(lambda g: jnp.maximum(g[0] - 1.5, 0), 1, key=key, method=method)
        >>> f"{result.proposal.shift[0]:.2f}"
        '2.00'
    """

    def __init__(self, *, pilot: int | None = None) -> None:
        super().__init__("constant", pilot)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        pilot = self.pilot_for(integrand, streams, runner)
        basis, block = pilot.bases[0], pilot.coordinates
        found = search(pilot, functools.partial(cover, block=block), _REGIONS)
        xp, pool, points = array_library(found), found.pool, found.pool.points[0]
        # The ray through the best shift is free of a single path's noise; the best path is sure to be a hit.
        ray = best_shift(pool, found.components.mean, 1, block).mean[:, None] * _MULTIPLES.astype(points.dtype)[None]
        likeliest = points[:, xp.argmax(pool.log_payoffs - (points * points).sum(axis=0) / 2)]
        history = to_host(_ascend(integrand, basis.embed(xp.concatenate([ray, likeliest[:, None]], axis=1))))
        evidence = found.evidence(Components.single(basis.project(history.shift[-1][:, None])[:, 0]))
        spent = Count.of(_STEPS * (len(_STRIDES) + 1))
        return Learned(unchecked_shift(history.shift[-1]), found.evaluations.plus(spent), history, evidence)


@stage
def _ascend(integrand: Integrand, starts: Float[Array, "dim n"]) -> Ascent:
    def objective(points: Array) -> Array:
        return log(jnp.abs(integrand(points))) - (points * points).sum(axis=0) / 2

    def climb(candidates: Array, _: None) -> tuple[Array, Ascent]:
        heights = jnp.nan_to_num(objective(candidates), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        best = candidates[:, jnp.argmax(heights)]
        slope = jax.grad(lambda theta: objective(theta[:, None])[0])(best)
        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        return best[:, None] + slope[:, None] * _STRIDES.astype(best.dtype)[None], Ascent(
            best, jnp.maximum(heights.max(), np.finfo(best.dtype).min)
        )

    return lax.scan(climb, starts, length=_STEPS)[1]
