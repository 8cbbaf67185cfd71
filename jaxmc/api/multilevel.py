"""The runs that make an estimate: one on the method's own grid, and those that correct it for its time steps."""

from typing import Any, NamedTuple, cast

import numpy as np

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.integrand import MAX_DIM, Estimand, Integrand
from jaxmc.core.ladder import Ladder
from jaxmc.core.problem import Problem
from jaxmc.core.tracing import is_traced
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.levels import Levels, Regridded
from jaxmc.engine.random import Label, Stream
from jaxmc.engine.runner import Runner
from jaxmc.engine.verdict.tolerance import FIRST_LOOK, Assessment, needs_finer_steps

# Without a tolerance, the first correction costs at most this share of the main run. Its noise matters more beside
# stratified points, which leave the main run little.
_STRATIFIED_SHARE, _PLAIN_SHARE = 0.45, 0.12
_LEAST_DRAWS, _FIRST_DRAWS = 1 << 10, 1 << 12
# How much shorter than on level 0 the steps may become.
_MOST_REFINEMENT = 64


def run_levels(
    problem: Problem, main: Summarise, draws: int, spent: int, assessment: Assessment, runner: Runner
) -> tuple[list[Any], Assessment]:
    """The summaries that `assessment` takes, of `draws` draws on level 0 or with a tolerance at most that many.

    Of those, the method has `spent` some already. While the inputs are concrete, levels are added until they converge.
    """
    ladder, left, is_eager = problem.ladder, max(draws - spent, 0), not is_traced((main, assessment))
    jobs: list[Any] = [main if left else None]
    runs: list[Any] = [None]
    caps, stream = [left], main.stream
    while True:
        if ladder is not None:
            stream, levels = stream.fork(Label.CORRECTION), levels_up_to(problem, ladder.top)
            jobs.append(regridded(main, levels, stream))
            runs.append(None)
            caps.append(_correction_draws(main, draws, ladder, assessment.tolerance is not None, len(caps) > 1))
            can_refine = (
                is_eager
                and ladder.can_rise
                and ladder.ratio ** (ladder.top + 1) <= _MOST_REFINEMENT
                and ladder.ratio * levels.dim <= MAX_DIM
            )
            # What is known of the scheme's bias applies to the finest grid.
            error_model = assessment.error_model._replace(scheme_bias=levels.hints.scheme_bias)
            error_model = error_model._replace(
                has_smooth_levels=np.bool_(main.integrand.hints.may_jump > levels.hints.may_jump)
            )
            assessment = replaced(assessment, error_model=error_model, can_refine=can_refine)
        runs = _run(jobs, runs, caps, assessment, runner)
        if ladder is None or not assessment.can_refine or not needs_finer_steps(assessment, runs):
            return runs, assessment
        ladder = ladder.raised(1)


def _run(jobs: list[Any], runs: list[Any], caps: list[int], assessment: Assessment, runner: Runner) -> list[Any]:
    if assessment.tolerance is None or not any(caps):
        due = [index for index, (run, cap) in enumerate(zip(runs, caps, strict=True)) if run is None and cap]
        # An accelerator takes the corrections first, and the host then waits once for them and the main run.
        early = {i: runner.start(jobs[i], caps[i]) for i in due[1:] if runner.launches(jobs[i], caps[i])}
        runs = list(runs)
        for i in due:
            runs[i] = early[i]() if i in early else (runner.quietly() if i else runner).run(jobs[i], Count.of(caps[i]))
        return runs
    looks = [Count.of(min(_FIRST_DRAWS if index else FIRST_LOOK, cap)) for index, cap in enumerate(caps)]
    return runner.run_to_tolerance(jobs, runs, looks, [Count.of(cap) for cap in caps], assessment)


def _correction_draws(main: Summarise, draws: int, ladder: Ladder, is_cap: bool, is_refined: bool) -> int:
    """A power of two, as Sobol points need. Under a tolerance, a correction may cost about as much as the main run."""
    share = 2 if is_cap else _STRATIFIED_SHARE if main.sampler.replicates else _PLAIN_SHARE
    affordable = hardware.power_of_two(draws * share / ladder.cost + 1) // 2
    # A level that is added must tell how fast the bias falls, which takes more draws than to correct for it.
    least = _FIRST_DRAWS if is_refined else _LEAST_DRAWS
    return max(affordable, min(hardware.power_of_two(draws), least), hardware.MIN_CHUNK)


def regridded(job: Summarise, integrand: Estimand, stream: Stream) -> Summarise:
    """The job's proposal, on an integrand with another grid."""
    assert isinstance(job.integrand, Integrand)
    longer = max(integrand.dim // job.integrand.dim, 1)
    chunk = min(job.chunk, max(job.chunk // longer, hardware.chunk_size(integrand.dim, job.chunk)))
    return Summarise(integrand, Regridded(job.sampler, job.integrand), stream, chunk)


class Neighbour(NamedTuple):
    """A level next to level 0. A derivative is extrapolated by adding `factor` times its change from there to here."""

    level: int
    job: Summarise
    factor: float


def neighbour_of(problem: Problem, job: Summarise) -> Neighbour | None:
    if (ladder := problem.ladder) is None:
        return None
    level, factor = (1, 1 + ladder.weight) if ladder.top else (-1, -ladder.weight)
    return Neighbour(level, regridded(job, problem.integrand(level), job.stream), factor)


def levels_up_to(problem: Problem, top: int) -> Levels:
    return Levels([cast(Integrand, problem.for_comparing(level)) for level in (top, top - 1, top - 2)])


def padded_steps_of_levels(job: Summarise, neighbour: Neighbour | None) -> int:
    """The steps of a derivative's program that serves both."""
    shapes = [own.integrand.shape for own in (job, *([] if neighbour is None else [neighbour.job]))]
    return hardware.padded_steps(*max(shapes))
