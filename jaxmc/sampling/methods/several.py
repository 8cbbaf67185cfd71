"""One proposal for several outputs, which share their paths. Each output counts by its relative error."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, UInt32

from jaxmc.core import hardware
from jaxmc.core.checks import replaced, unchecked
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, cond, while_loop
from jaxmc.core.integrand import ErrorHints, Integrand
from jaxmc.core.noise import NoiseSource
from jaxmc.core.numerics import log_sum_exp, sum_rows, working_dtype
from jaxmc.core.programs import stage
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import Label
from jaxmc.engine.runner import Runner
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.evidence import JointEvidence, PilotEvidence
from jaxmc.sampling.base import Budget, Learned, Learner, Proposal, Streams
from jaxmc.sampling.geometry.basis import Basis, constant_drift
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.methods.auto import MOST_COMPONENTS, Auto
from jaxmc.sampling.methods.scouted import ScoutedSobol
from jaxmc.sampling.pilot.scouts import Reach, Scouts
from jaxmc.sampling.pilot.stages import Pilot, StageLaw, wide_spread
from jaxmc.sampling.proposals.supplemented import LEAST_PATHS, SPACING, Supplemented

# The survey is kept in memory, as outputs × paths numbers.
_SURVEY_PATHS, _MOST_KEPT = 1 << 12, 1 << 22
# The size of an output that the survey never saw, over that of the smallest that it did.
_UNSEEN = 1e-3

# An output's rarity is E y² / (E |y|)²: the number of paths that are worth one effective sample. Up to the first it
# is common. Beside common outputs, one gets a region only beyond the second, and if the run would hit it too seldom.
_COMMON, _RARE, _ENOUGH_HITS = 16.0, 128.0, 1024
# The share of the paths that stay plain, beside common outputs and without any.
_PLAIN_SHARES = SPACING / (SPACING + 1), 1 / 8
# The trial of a mixture is this many times as long as a plain one, so that each region has some paths.
_LONGER = 2
_MOST_SEARCHES = 8
# A region is kept if it cuts its output's rarity by this factor.
_PROGRESS = 2.0
# An output counts the shifted paths too if they cut its rarity by this factor, since they spoil its stratification.
_CLEAR_GAIN = 6.0
# The share of an output's mean that its trial may leave out of reach.
_UNREACHED = 0.02


def for_several_outputs(method: Learner, shape: tuple[int, int], budget: Budget) -> Learner:
    """A `fitted` method, in the form that serves an integrand with several outputs."""
    if isinstance(method, Auto):
        if (paths := method.paths(budget)) < LEAST_PATHS:
            return ScoutedSobol().fitted(shape, budget)
        # Under a tolerance, the rarest output sets the time.
        return _ForEachOutput(method, _RARE if budget.is_cap else max(_RARE, paths / _ENOUGH_HITS))
    return method if isinstance(method, Proposal | ScoutedSobol) else _ForTheSum(method)


class Magnitude(Integrand):
    """Σ weight × |output|: one number, on which any method can learn."""

    integrand: Integrand
    weights: Float[Array, " outputs"]

    def __init__(self, integrand: Integrand, weights: Array) -> None:
        self.integrand, self.weights = integrand, weights

    @property
    def hints(self) -> ErrorHints:
        return ErrorHints(self.integrand.hints.may_jump)

    @property
    def drivers(self) -> int:
        return self.integrand.drivers

    @property
    def durations(self) -> Float[Array, " steps"]:
        return self.integrand.durations

    def start(self, paths: int) -> Any:
        return self.integrand.start(paths)

    def step(self, state: Any, row: Any, noise: Array) -> Any:
        return self.integrand.step(state, row, noise)

    def finish(self, state: Any) -> Float[Array, " paths"]:
        return _total(self.weights, self.integrand.finish(state))

    def __call__(self, noise: Array | NoiseSource) -> Float[Array, " paths"]:
        return _total(self.weights, self.integrand(noise))


@stage
def _total(weights: Array, outputs: Array) -> Array:
    return sum_rows(jnp.where(weights[:, None] > 0, weights[:, None] * jnp.abs(outputs), 0))


class _Survey(NamedTuple):
    """Every output on one stage of paths, which is a little wide in the constant drifts."""

    points: Float[Array, "coordinates n"]
    log_payoffs: Float[Array, "outputs n"]
    log_shares: Float[Array, "outputs n"]
    """Each path's part of each E |f|."""
    pilot: Pilot

    @classmethod
    def of(cls, integrand: Integrand, basis: Basis, paths: int, streams: Streams, runner: Runner) -> Self:
        xp, dtype = array_library(integrand, basis, streams), working_dtype()
        size = min(paths, hardware.power_of_two(_MOST_KEPT / integrand.outputs[0]))
        pilot = Pilot(integrand, (basis,), streams.pilot.fork(Label.OUTPUTS), size, runner)
        leading = min(pilot.coordinates, integrand.drivers)
        spreads = xp.asarray(np.where(np.arange(pilot.coordinates) < leading, wide_spread(leading), 1), dtype)
        stage = pilot.draw(xp.zeros((), np.uint32), StageLaw(Components.single(0 * spreads), spreads))
        log_payoffs = xp.log(xp.where(xp.isfinite(stage.payoff), abs(stage.payoff), 0))
        log_weights = -stage.law.log_density(stage.points[0]) - math.log(size)
        return cls(stage.points[0], log_payoffs, log_payoffs + log_weights[None], pilot)

    @property
    def paths(self) -> int:
        return self.points.shape[1]

    def log_values(self, law: Components) -> Float[Array, "outputs n"]:
        return self.log_payoffs - law.log_density(self.points)[None]

    def log_rarities(self, law: Components, trial: Summary, scouts: Scouts) -> Float[Array, " outputs"]:
        """Under that law, by its trial or by these paths, whichever is worse.

        An output has infinity if it had no hit, or if the scouts show a region that the trial missed.
        """
        xp, moments = array_library(self, law, trial), trial.moments
        surveyed = log_sum_exp((self.log_values(law) + self.log_shares).T) - 2 * xp.log(trial.scale)
        square = xp.maximum(xp.log(moments.variance + moments.mean**2), surveyed)
        is_seen = (moments.magnitude > 0) & ~scouts.lead(Reach.of_run(trial), law).is_found
        return xp.where(is_seen, square - 2 * xp.log(moments.magnitude), np.inf)


class _ForTheSum(Learner):
    """Any method, learning on the sum of the outputs, each over its mean size."""

    method: Learner

    @property
    def prefers_host(self) -> bool:
        return self.method.prefers_host

    def checks_against(self, integrand: Integrand) -> Any:
        return self.method.checks_against(integrand)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        xp, survey = (
            array_library(integrand, streams),
            _Survey.of(integrand, constant_drift(integrand), _SURVEY_PATHS, streams, runner),
        )
        sizes, tiny = xp.exp(log_sum_exp(survey.log_shares.T)), np.finfo(working_dtype()).tiny ** 0.5
        least = xp.where((sizes > 0).any(), xp.where(sizes > 0, sizes, np.inf).min(), 1)
        sizes = xp.maximum(xp.where(sizes > 0, sizes, _UNSEEN * least), tiny)
        learned = self.method.learn(Magnitude(integrand, 1 / sizes), streams, runner)
        # Draws that were made while learning are of the sum, and have no part in any output's estimate.
        evaluations = learned.evaluations.plus(Count.of(learned.head_draws + survey.paths))
        evidence = JointEvidence(learned.evidence, sizes) if isinstance(learned.evidence, PilotEvidence) else None
        return replaced(learned, evaluations=evaluations, evidence=evidence, head=None, head_draws=0)


class _Coverage(NamedTuple):
    """The regions found so far.

    Attributes:
        regions: a mixture in which each of the searches that were `kept` has the same weight.
        is_open: the outputs that have not been searched for.
        missed: of each output's mean, what a search saw and its trial did not reach.
    """

    regions: Components
    kept: Float[Array, ""]
    log_rarities: Float[Array, " outputs"]
    is_open: Bool[Array, " outputs"]
    missed: Float[Array, " outputs"]
    searches: Int32[Array, ""]
    spent: UInt32[Array, ""]


class _ForEachOutput(Learner):
    """`Auto` for several outputs: plain Sobol points, and a region for each output that those would hardly hit.

    A shift that suits one output can ruin another. So the regions join the plain points in a defensive mixture, as in
    Hesterberg, "Weighted average importance sampling and defensive mixture distributions". The rarest output is
    searched for first, and its region often serves its neighbours too. The others count the plain points alone.
    """

    auto: Auto
    rare: float = eqx.field(static=True)

    prefers_host: ClassVar[bool] = True

    def origin(self, integrand: Integrand) -> Supplemented:
        one = self.auto.origin(integrand)
        law = Components.single(one.centres[0], min(1 + 3 * len(one.weights), MOST_COMPONENTS))
        plain = np.zeros(integrand.outputs, working_dtype())
        one = replaced(one, **law._asdict(), by_period=None, spreads=None, _increments=None)
        return unchecked(Supplemented, **vars(one), plain_outputs=plain)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        xp, origin, dtype = array_library(integrand, streams), self.origin(integrand), working_dtype()
        form, plain = integrand.equivalent_form(np.float32) or integrand, Components(origin.centres, origin.weights)
        survey, places = (
            _Survey.of(form, origin.basis, self.auto.trial_paths, streams, runner),
            np.arange(*integrand.outputs, dtype=np.int32),
        )

        def trial(law: Components, paths: int) -> Summary:
            job = Summarise(
                integrand, replaced(origin, **law._asdict()), streams.pilot.fork(Label.TRIALS), runner.chunk
            )
            return runner.quietly().run(job, Count.of(paths))

        scouts, is_random = self.auto.scouts(survey.pilot)(), ~integrand.hints.is_deterministic
        opening = trial(plain, self.auto.trial_paths)
        first = survey.log_rarities(plain, opening, scouts)
        has_common = ((first < math.log(_COMMON)) & is_random).any()
        plain_share, rare = (
            xp.where(has_common, *pair).astype(dtype) for pair in (_PLAIN_SHARES, (self.rare, _COMMON))
        )

        def law_of(regions: Components, kept: Array) -> Components:
            shares = regions.weights * (1 - plain_share)
            own = xp.where(kept > 0, plain_share, 1)
            return Components(xp.pad(regions.centres, [(1, 0), (0, 0)]), xp.concatenate([own[None], shares]))

        def wants_region(state: _Coverage) -> Array:
            # An output in the midst of a region is still as rare as that region's share of the paths is small.
            bar = xp.maximum(rare, _COMMON * state.kept / (1 - plain_share))
            return state.is_open & (state.log_rarities > xp.log(bar))

        def search_for_rarest(state: _Coverage) -> _Coverage:
            index = xp.argmax(xp.where(wants_region(state), state.log_rarities, -np.inf)).astype(np.int32)
            stream = streams.pilot.fork(Label.OUTPUTS).stage(state.searches.astype(np.uint32))
            target = Magnitude(form, (places == index).astype(dtype))
            explored = self.auto.explore(self.auto.pilot_on(target, origin.basis, stream, runner))
            regions = state.regions.joined(explored.found.components, 1 / (state.kept + 1))
            law = law_of(regions, state.kept + 1)
            summary = trial(law, _LONGER * self.auto.trial_paths)
            own, log_rarities = summary.output(index), survey.log_rarities(law, summary, scouts)
            unreached = explored.evidence(law).unreached(own)
            is_short = (places == index) & (unreached > _UNREACHED * own.moments.magnitude * own.scale)
            state = state._replace(
                is_open=state.is_open & (places != index),
                missed=xp.where(is_short, unreached, state.missed),
                searches=state.searches + 1,
                spent=state.spent + explored.found.evaluations.low + summary.draws.low,
            )
            joined = state._replace(regions=regions, kept=state.kept + 1, log_rarities=log_rarities)
            has_helped = log_rarities[index] < state.log_rarities[index] - math.log(_PROGRESS)
            return cond(xp, has_helped, lambda: joined, lambda: state)

        none, zeros = Components(plain.centres[1:], plain.weights[1:]), xp.zeros(len(places), dtype)
        spent = xp.asarray(survey.paths + scouts.paths + self.auto.trial_paths, np.uint32)
        start = _Coverage(none, zeros[0], first, (zeros == 0) & is_random, zeros, xp.zeros((), np.int32), spent)
        end = while_loop(
            xp, lambda state: wants_region(state).any() & (state.searches < _MOST_SEARCHES), search_for_rarest, start
        )
        law = law_of(end.regions, end.kept)
        is_plain = has_common & (first < end.log_rarities + math.log(_CLEAR_GAIN))
        log_values = xp.where(is_plain[:, None], survey.log_values(plain), survey.log_values(law))
        # An output that the searches never came to may still have a lead.
        lead = scouts.lead(Reach.of_run(opening), law)
        missed = xp.where(end.is_open & lead.is_found, xp.exp(lead.log_share), end.missed)
        evidence = PilotEvidence(log_values, xp.exp(survey.log_shares))
        evidence = evidence.with_paths(zeros[:, None] + np.inf, missed[:, None])
        proposal = replaced(origin, **law._asdict(), plain_outputs=is_plain.astype(dtype))
        return Learned(proposal, Count.of_word(end.spent), evidence=evidence)
