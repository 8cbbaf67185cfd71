"""The default method: learn what a pilot can support, try it, and keep what is fastest to the precision."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import as_count, replaced
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, cond, scan
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import log_sum_exp, working_dtype
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import Label
from jaxmc.engine.runner import Runner
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import spread_of_replicates
from jaxmc.sampling.base import Budget, Learned, Learner, Streams
from jaxmc.sampling.fit.costs import Costs
from jaxmc.sampling.fit.directions import leading_mirrors, no_mirrors, shows_no_direction
from jaxmc.sampling.fit.mixtures import best_mixture, cover
from jaxmc.sampling.fit.shifts import best_shift
from jaxmc.sampling.geometry.basis import cosines, waves_for
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.pilot.search import search, stage_size
from jaxmc.sampling.pilot.stages import Pilot, Pool
from jaxmc.sampling.proposals.auto import AutoProposal, auto_proposal
from jaxmc.sampling.proposals.sobol import Replicated, Sobol

_MOST_COORDINATES = 1 << 13
_MOST_COMPONENTS = 48
_MOST_TOLERATED = 16
# A candidate whose second moment on the pilot is this many times the least is ruled out, since a short trial
# could flatter it by missing its heavy paths.
_HOPELESS = 30.0
# The most by which noise alone may put the pilot's second moment above a trial's.
_SLACK = 1.5
# A trial is short, so what it shows of Sobol points is noisy, and understates their gain in a long run.
_LUCK, _GROWTH = 1.25, 1.6
# No shift must beat a shift clearly, and so must one shift a mixture: their variance may hide in tails.
_HANDICAP = math.log(1.5)


class Auto(Replicated):
    """Find the way of sampling that takes the least time to a given precision.

    A pilot finds where the payoff matters, searching outward if it must. From it come a mean shift in as many waves
    of each Brownian motion as it can support, a mixture of shifts if there are several regions, and the directions
    that matter most. Scrambled Sobol points are then tried around the shift, around the mixture, and with neither.
    The least variance × cost wins, and that may be plain sampling. `samples` is rounded up to a power of two, and
    a cap down. Beyond 8,192 drivers there is no pilot, and this is `Sobol`.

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
    _tolerated: float = eqx.field(static=True, repr=False)

    prefers_host: ClassVar[bool] = True

    def __init__(self, *, pilot: int | None = None) -> None:
        self.pilot = None if pilot is None else as_count("pilot", pilot, 1, 1 << 24)
        self._trial, self._tolerated, self._brief = 0, 0.0, False

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Learner:
        (steps, drivers), paths = shape, self.paths(budget)
        coordinates = waves_for(shape) * drivers
        if coordinates > _MOST_COORDINATES:
            return Sobol().fitted(shape, budget)
        # On short paths, the passes over the pilot's coordinates outweigh its simulation.
        affordable = paths / (64 + 1024 * coordinates / (steps * drivers))
        stage = min(paths / 32, max(affordable, 32 * coordinates, 1 << 11), 1 << 13)
        trial = min(max(paths // 128, 1 << 10), 1 << 13)
        # A mixture is fitted only where it can repay the time that fitting takes.
        costs = Costs.of(shape, coordinates, _room(shape))
        tolerated = min(1 + (costs.mixed + costs.fitting / paths) / costs.plain, _MOST_TOLERATED)
        return replaced(
            super().fitted(shape, budget),
            pilot=3 * stage_size(self.pilot or 3 * stage, coordinates),
            _trial=trial,
            _tolerated=tolerated,
        )

    def placeholder(self, integrand: Integrand) -> AutoProposal:
        basis, dtype = cosines(integrand, waves_for(integrand.shape)), working_dtype()
        centre: Any = np.zeros(basis.coordinates(integrand.dim), dtype)
        origin, is_sobol = Components.single(centre, _room(integrand.shape)), array_library(centre).ones((), dtype)
        return auto_proposal(self, origin, no_mirrors(centre), is_sobol, integrand.drivers, basis)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        assert self.pilot is not None
        drivers, basis = integrand.drivers, cosines(integrand, waves_for(integrand.shape))
        room, refit = _room(integrand.shape), functools.partial(cover, block=drivers, tolerated=self._tolerated)
        pilot = Pilot(integrand, (basis,), streams.pilot, self.pilot // 3, runner.mesh)
        xp, dtype = array_library(integrand, streams), working_dtype()
        origin = Components.single(xp.zeros(pilot.coordinates, dtype), room)

        def proposal(components: Components, mirrors: Array, is_sobol: Any) -> AutoProposal:
            return auto_proposal(self, components, mirrors, xp.asarray(is_sobol, dtype), drivers, basis)

        def trial(components: Components, mirrors: Array) -> Summarise:
            return Summarise(
                integrand, proposal(components, mirrors, 1), streams.pilot.fork(Label.TRIALS), runner.chunk
            )

        # The trial without a shift needs nothing from the pilot, whose work on the host leaves the other cores idle.
        unshifted = runner.start(trial(origin, no_mirrors(origin.mean)), self._trial) if xp is np else None
        found = search(pilot, refit, room, shows_no_direction)
        candidates = _candidates(found.pool, found.components, origin, drivers, found.history.count > 1)

        def try_out(_: None, candidate: _Candidate) -> tuple[None, Array]:
            def run() -> Array:
                if unshifted is not None and candidate.is_origin:
                    return _log_variances(unshifted(), candidate)
                job = trial(candidate.components, candidate.mirrors)
                return _log_variances(runner.quietly().run(job, Count.of(self._trial)), candidate)

            return None, cond(xp, candidate.is_tried, run, lambda: xp.full(2, np.inf, dtype))

        plain, stratified = scan(xp, try_out, None, candidates)[1].T
        best, is_sobol = _fastest(plain, stratified, Costs.of(integrand.shape, pilot.coordinates, room))
        components, mirrors = Components(*(rows[best] for rows in candidates.components)), candidates.mirrors[best]
        tried = Count.of_word(candidates.is_tried.sum().astype(np.uint32) * self._trial)
        evaluations = found.evaluations.plus(tried)
        return Learned(proposal(components, mirrors, is_sobol), evaluations, found.history, found.evidence(components))


def _room(shape: tuple[int, int]) -> int:
    """Components enough for both tails of every driver, and for a few times at which a path may turn."""
    steps, drivers = shape
    return min(2 * drivers + (2 if steps == 1 else 6), _MOST_COMPONENTS)


class _Candidate(NamedTuple):
    components: Components
    mirrors: Float[Array, "r k"]
    log_moment: Float[Array, ""]
    """The second moment, by the pilot's account."""
    is_hopeful: Any
    is_origin: Any

    @property
    def is_tried(self) -> Any:
        return self.is_hopeful | self.is_origin


def _candidates(pool: Pool, covering: Components, origin: Components, block: int, promising: Array) -> _Candidate:
    """One shift, a mixture, and neither, stacked."""
    xp, room, points = array_library(pool), len(covering.weights), pool.points[0]
    is_mixed = (covering.weights > 0).sum() > 1
    single = cond(xp, promising, lambda: best_shift(pool, covering.mean, room, block), lambda: origin)
    mirrors = cond(xp, promising, lambda: leading_mirrors(pool, single.mean, block), lambda: no_mirrors(single.mean))
    options = single, cond(xp, is_mixed, lambda: best_mixture(pool, covering, block), lambda: single), origin

    crude, is_new = log_sum_exp(pool.log_terms), ((mirrors != 0).any() | (single.centres != 0).any(), is_mixed)

    def log_moment(option: Components, differs: Array) -> Array:
        return cond(xp, differs, lambda: log_sum_exp(pool.log_terms - option.log_density(points)), lambda: crude)

    moments = xp.stack([*map(log_moment, options, is_new), crude])
    is_hopeful = xp.stack([*is_new, xp.asarray(True)]) & ~(moments > moments.min() + math.log(_HOPELESS))
    components = Components(*(xp.stack(parts) for parts in zip(*options, strict=True)))
    mirrors = xp.stack([mirrors, mirrors, xp.zeros_like(mirrors)])
    return _Candidate(components, mirrors, moments, is_hopeful, np.arange(3) == 2)


def _log_variances(trial: Summary, candidate: _Candidate) -> Float[Array, "2"]:
    """Per path: of independent draws, and of the scrambled points."""
    xp, moments, log_unit = array_library(trial), trial.moments, 2 * array_library(trial).log(trial.scale)
    variances = xp.stack([moments.variance, spread_of_replicates(trial) ** 2 * trial.draws.to_float()])
    # The pilot looked further afield. What it saw beyond the trial lies in rare paths, which no points can balance.
    unseen = xp.exp(xp.minimum(candidate.log_moment - log_unit, 40)) - _SLACK * (moments.variance + moments.mean**2)
    log_variances = xp.log(variances + xp.fmax(unseen, np.finfo(variances.dtype).tiny)) + log_unit
    # A trial without a hit shows nothing.
    log_variances = xp.where(moments.magnitude > 0, log_variances, np.finfo(variances.dtype).max / 4)
    return xp.where(candidate.is_hopeful, log_variances, np.inf)


def _fastest(plain: Float[Array, "3"], stratified: Float[Array, "3"], costs: Costs) -> tuple[Array, Array]:
    """The candidate with the least variance × cost, and whether it should use Sobol points. All is in logarithms."""
    xp, dtype = array_library(plain), plain.dtype
    gain = xp.where(plain < np.inf, xp.maximum(plain - stratified - math.log(_LUCK), 0) * _GROWTH, 0)
    is_mixed = plain[1] < np.inf
    plain = plain + xp.where(xp.stack([is_mixed, xp.asarray(False), xp.asarray(True)]), _HANDICAP, 0).astype(dtype)
    with_sobol = plain - gain + np.log([costs.sobol, costs.mixed, costs.sobol]).astype(dtype)
    without = plain + np.log([costs.plain, np.inf, costs.plain]).astype(dtype)
    best = xp.argmin(xp.concatenate([with_sobol, without]))
    return best % 3, best < 3
