"""The default method: learn what a pilot can support, try it, and keep what is fastest to the precision."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmc.checks import as_count, replaced
from jaxmc.count import Count
from jaxmc.eager import array_library, cond, scan, to_host
from jaxmc.engine.accuracy import spread_of_replicates
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.run import Runner
from jaxmc.integrand import Integrand
from jaxmc.methods.base import Budget, Learned, Method, Streams
from jaxmc.methods.basis import cosines, waves_for
from jaxmc.methods.components import Components
from jaxmc.methods.costs import Costs
from jaxmc.methods.directions import leading_mirrors
from jaxmc.methods.explore import explore, stage_size
from jaxmc.methods.fitting import best_mixture, best_shift, cover
from jaxmc.methods.sobol import Replicated, Sobol, Tailored, tailored
from jaxmc.methods.stages import Pilot, Pool
from jaxmc.numerics import log_sum_exp

_MOST_COORDINATES = 1 << 13
_MOST_COMPONENTS = 48
# A candidate whose second moment on the pilot is this many times the least is not worth a trial, and a short one
# could flatter it by missing its heavy paths.
_HOPELESS = 30.0
# A trial is short, so what it shows of Sobol points is noisy, and understates their gain in a long run.
_LUCK, _GROWTH = 1.25, 1.3
# Plain Sobol points must win clearly, since their variance may hide in tails that a shift would have tamed.
_HANDICAPS = np.array([1.0, 1.0, 1.5])


class Auto(Replicated):
    """Find the way of sampling that takes the least time to a given precision.

    A pilot finds where the payoff matters, searching outward if it must. From it come a mean shift in as many waves
    of each Brownian motion as it can support, a mixture of shifts if there are several regions, and the directions
    that matter most. Scrambled Sobol points are then tried around the shift, around the mixture, and with neither.
    The least variance × cost wins, and that may be plain sampling. `samples` is rounded up to a power of two.

    Args:
        pilot: about how many paths to learn from, if no search is needed. The default grows with `samples`.

    Example:
        >>> import jax, jaxmc as mc
        >>> result = mc.expectation(lambda g: abs(g[0]) > 5, 1, key=jax.random.key(0), samples=2**18)
        >>> f"{result.value:.2e}"
        '5.73e-07'
    """

    pilot: int | None = eqx.field(static=True)
    _trial: int = eqx.field(static=True, repr=False)

    def __init__(self, *, pilot: int | None = None) -> None:
        self.pilot = None if pilot is None else as_count("pilot", pilot, 1, 1 << 24)
        self._trial = 0

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Method:
        (steps, drivers), paths = shape, self.paths(budget)
        coordinates = waves_for(shape) * drivers
        if coordinates > _MOST_COORDINATES:
            return Sobol()
        # On short paths, the passes over the pilot's coordinates outweigh its simulation.
        affordable = paths / (64 + 1024 * coordinates / (steps * drivers))
        stage = min(paths / 32, max(affordable, 32 * coordinates, 1 << 11), 1 << 13)
        trial = min(max(paths // 128, 1 << 10), 1 << 13)
        return replaced(self, pilot=3 * stage_size(self.pilot or 3 * stage, coordinates), _trial=trial)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        assert self.pilot is not None
        drivers, basis = integrand.drivers, cosines(integrand, waves_for(integrand.shape))
        room = min(2 * drivers + 2, _MOST_COMPONENTS)
        pilot = Pilot(integrand, (basis,), streams.pilot, self.pilot // 3)
        pool, covering, history, evaluations = explore(pilot, functools.partial(cover, starts=1, block=drivers), room)
        xp, candidates = array_library(pool), _candidates(pool, covering, drivers)

        def proposal(candidate: _Candidate, is_sobol: Any) -> Tailored:
            return tailored(
                candidate.components, candidate.mirrors, xp.asarray(is_sobol, covering.weights.dtype), drivers, basis
            )

        def try_out(_: None, candidate: _Candidate) -> tuple[None, Array]:
            def run() -> Array:
                job = Summarise(integrand, proposal(candidate, 1), streams.pilot.fork(np.uint32(1 << 16)), runner.chunk)
                return _log_variances(to_host(runner.quietly().run(job, Count.of(self._trial))))

            return None, cond(xp, candidate.worth_a_trial, run, lambda: xp.full(2, np.inf, covering.weights.dtype))

        plain, stratified = scan(xp, try_out, None, candidates)[1].T
        best, is_sobol = _fastest(plain, stratified, Costs.of(integrand.shape, pilot.coordinates, room))
        chosen = jax.tree.map(lambda rows: rows[best], candidates)
        tried = Count.of_word(candidates.worth_a_trial.sum().astype(np.uint32) * self._trial)
        sightings = pool.sightings(chosen.components.log_density(pool.points[0]))
        return Learned(proposal(chosen, is_sobol), evaluations.plus(tried), history, sightings)


class _Candidate(NamedTuple):
    components: Components
    mirrors: Float[Array, "r k"]
    worth_a_trial: Any


def _candidates(pool: Pool, covering: Components, block: int) -> _Candidate:
    """One shift, a mixture, and neither, stacked."""
    xp, room, points = array_library(pool), len(covering.weights), pool.points[0]
    single, is_mixed = best_shift(pool, covering.mean, room, block), (covering.weights > 0).sum() > 1
    mixture = cond(xp, is_mixed, lambda: best_mixture(pool, covering, block), lambda: single)
    options = single, mixture, Components.single(xp.zeros_like(single.mean), room)
    mirrors = leading_mirrors(pool, single.mean, block)

    moments = xp.stack([log_sum_exp(pool.log_terms - option.log_density(points)) for option in options])
    is_new = xp.stack([xp.asarray(True), is_mixed, (mirrors != 0).any() | (single.mean != 0).any()])
    worth = is_new & ~(moments > moments.min() + float(np.log(_HOPELESS)))
    components = Components(*(xp.stack(parts) for parts in zip(*options, strict=True)))
    return _Candidate(components, xp.stack([mirrors, mirrors, xp.zeros_like(mirrors)]), worth)


def _log_variances(trial: Any) -> Float[Array, "2"]:
    """Per path: of independent draws, and of the scrambled points."""
    xp, moments = array_library(trial), trial.moments
    variances = xp.stack([moments.variance, spread_of_replicates(trial) ** 2 * trial.draws.to_float()])
    log_variances = xp.log(variances + np.finfo(variances.dtype).tiny) + 2 * xp.log(trial.scale)
    # A trial without a hit shows nothing.
    return xp.where(moments.magnitude > 0, log_variances, np.finfo(variances.dtype).max / 4)


def _fastest(plain: Float[Array, "3"], stratified: Float[Array, "3"], costs: Costs) -> tuple[Array, Array]:
    """The candidate with the least variance × cost, and whether it should use Sobol points. All is in logarithms."""
    xp, dtype = array_library(plain), plain.dtype
    gain = xp.where(plain < np.inf, xp.maximum(plain - stratified - float(np.log(_LUCK)), 0) * _GROWTH, 0)
    with_sobol = plain - gain + np.log(_HANDICAPS * [costs.sobol, costs.mixed, costs.sobol]).astype(dtype)
    without = plain + np.log([costs.plain, np.inf, costs.plain]).astype(dtype)
    best = xp.argmin(xp.concatenate([with_sobol, without]))
    return best % 3, best < 3
