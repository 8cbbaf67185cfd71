"""Runs a job to its end: in one XLA loop where inputs are traced, and from the host where they are not."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax
from jax.sharding import Mesh

from jaxmc.count import Count
from jaxmc.eager import is_traced, jit_if_traced
from jaxmc.engine.accuracy import FIRST_LOOK, Prior, Tolerance
from jaxmc.engine.host import merge, sweep_on_host
from jaxmc.engine.jobs import Job, Summarise
from jaxmc.engine.summary import Summary
from jaxmc.engine.sweep import sweep

_next_look = jit_if_traced(Tolerance.next_look)


def run(job: Job, draws: Count, mesh: Mesh | None, progress: bool) -> Any:
    """The tally of the first `draws` draws."""
    if is_traced((job, draws)):
        return sweep(job, Count.of(0), draws, mesh)
    with _progress_bar(progress, job) as report:
        return sweep_on_host(job, 0, draws.to_number(), mesh, functools.partial(report, draws.to_number()))


def run_to_tolerance(
    job: Summarise, prior: Prior, tolerance: Tolerance, cap: int, mesh: Mesh | None, progress: bool
) -> Summary:
    """Draw until the tolerance is met, or `cap` draws are spent."""
    done, look = 0, min(FIRST_LOOK, cap)
    if is_traced((job, prior, tolerance)):
        return _traced_to_tolerance(job, prior, tolerance, Count.of(look), Count.of(cap), mesh)
    summary = None
    with _progress_bar(progress, job) as report:
        while done < look:
            part = sweep_on_host(job, done, look, mesh, functools.partial(report, look))
            summary = part if summary is None else merge(summary, part)
            done, look = look, _next_look(tolerance, summary, prior, Count.of(cap)).to_number()
    assert summary is not None
    return summary


@functools.partial(jax.jit, static_argnums=5)
def _traced_to_tolerance(
    job: Summarise, prior: Prior, tolerance: Tolerance, look: Count, cap: Count, mesh: Mesh | None
) -> Summary:
    def advance(carry: tuple[Summary, Count]) -> tuple[Summary, Count]:
        summary, look = carry
        summary = summary.merge(sweep(job, summary.draws, look, mesh))
        return summary, tolerance.next_look(summary, prior, cap)

    return lax.while_loop(lambda carry: carry[0].draws.below(carry[1]), advance, (job.empty(), look))[0]


@contextlib.contextmanager
def _progress_bar(shown: bool, job: Job) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of the draws now planned and the draws just finished."""
    if not shown:
        yield lambda planned, finished: None
        return
    from tqdm.auto import tqdm  # Importing it probes for a notebook, and can warn.

    with tqdm(unit=" paths", unit_scale=True) as bar:

        def report(planned: int, finished: int) -> None:
            bar.total = planned * job.sampler.group
            bar.update(finished * job.sampler.group)

        yield report
