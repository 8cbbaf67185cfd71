"""Runs a job to its end: in one XLA loop where inputs are traced, and from the host where they are not."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.numerics import take_rows
from jaxmc.core.tracing import is_traced
from jaxmc.engine.host import merge, sweep_on_host, sweep_on_spare_core
from jaxmc.engine.jobs import Job, Summarise
from jaxmc.engine.summary import Summary
from jaxmc.engine.sweep import sweep
from jaxmc.engine.verdict.accuracy import FIRST_LOOK, ErrorModel, Tolerance, next_look


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Runner:
    """Where and how jobs run."""

    chunk: int
    """The draws to simulate at a time in the estimate."""
    mesh: Mesh | None
    progress: bool

    def quietly(self) -> "Runner":
        return Runner(self.chunk, self.mesh, False)

    def run(self, job: Job, draws: Count) -> Any:
        """The tally of the first `draws` draws."""
        if self.mesh is not None and not is_traced(draws):
            job = _cut_for(job, draws.to_number() / self.mesh.size)
        if is_traced((job, draws)):
            return sweep(job, Count.of(0), draws, self.mesh)
        total = draws.to_number()
        with _progress_bar(self.progress, job) as report:
            return sweep_on_host(job, 0, total, self.mesh, functools.partial(report, total))

    def run_each(self, job_of: Callable[[Any], Job], cases: Sequence[tuple[Any, Count]]) -> list[Any]:
        """The tally of `job_of(case)` for each case and its number of draws, from one compiled program."""
        if not is_traced((job_of(cases[0][0]), cases)):
            return [self.run(job_of(case), draws) for case, draws in cases]
        stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *cases)
        tallies = lax.map(lambda pair: self.run(job_of(pair[0]), pair[1]), stacked)
        return [take_rows(tallies, index) for index in range(len(cases))]

    def start(self, job: Job, draws: int) -> Callable[[], Any]:
        """A function that gives the tally of a short concrete job, which meanwhile runs on a spare core if it can."""
        if self._has_spare_core:
            return sweep_on_spare_core(job, draws)
        return lambda: self.quietly().run(job, Count.of(draws))

    def compile(self, job: Job) -> None:
        """Get ready for concrete jobs of this shape, if a spare core can do that while the caller works on."""
        if self._has_spare_core:
            sweep_on_spare_core(job, 0)

    @property
    def _has_spare_core(self) -> bool:
        # The processes of a mesh must launch their programs in the same order, which threads would not.
        return self.mesh is None and hardware.on_cpu() and hardware.cpu_cores() > 1

    def run_to_tolerance(
        self, job: Summarise, head: Summary | None, error_model: ErrorModel, tolerance: Tolerance, cap: int
    ) -> Summary:
        """Draw until the tolerance is met, counting any draws in `head`, or until `cap` more are spent."""
        done, look = 0, min(FIRST_LOOK, cap)
        if is_traced((job, head, error_model, tolerance)):
            return _traced_to_tolerance(job, head, error_model, tolerance, Count.of(look), Count.of(cap), self.mesh)
        summary = None
        with _progress_bar(self.progress, job) as report:
            while done < look:
                part = sweep_on_host(job, done, look, self.mesh, functools.partial(report, look))
                summary = part if summary is None else merge(summary, part)
                done, look = look, next_look(tolerance, head, summary, error_model, Count.of(cap)).to_number()
        assert summary is not None
        return summary


def _cut_for(job: Job, draws_each: float) -> Job:
    """In chunks so small that every device has some."""
    return replaced(job, chunk=min(job.chunk, max(hardware.power_of_two(draws_each), hardware.MIN_CHUNK)))


@functools.partial(jax.jit, static_argnums=6)
def _traced_to_tolerance(
    job: Summarise,
    head: Summary | None,
    error_model: ErrorModel,
    tolerance: Tolerance,
    look: Count,
    cap: Count,
    mesh: Mesh | None,
) -> Summary:
    def advance(carry: tuple[Summary, Count]) -> tuple[Summary, Count]:
        summary, look = carry
        summary = summary.merge(sweep(job, summary.draws, look, mesh))
        return summary, tolerance.next_look(head, summary, error_model, cap)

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
