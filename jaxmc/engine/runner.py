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
from jaxtyping import Array

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.numerics import take_rows
from jaxmc.core.tracing import is_traced
from jaxmc.engine.host import launched, on_spare_core, runs_in_stages, sweep_on_host
from jaxmc.engine.jobs import Job, Summarise, merge
from jaxmc.engine.sweep import sweep
from jaxmc.engine.verdict.tolerance import Assessment, next_looks


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Runner:
    """Where and how jobs run."""

    chunk: int
    """The draws to simulate at a time in the estimate."""
    mesh: Mesh | None
    progress: bool
    staged_chunk: int | None = None
    """The same for a run in stages, if that differs. The pilot and every level share it, and so their programs."""

    def quietly(self) -> "Runner":
        return dataclasses.replace(self, progress=False)

    def uses_stages(self, shape: tuple[int, int]) -> bool:
        """Whether a few such paths are best drawn by a run's stages. An accelerator's chunks are too large."""
        is_staged = self.staged_chunk is not None and self.mesh is None and hardware.runs_in_stages(shape, 0)
        return is_staged and hardware.on_cpu()

    def run(self, job: Job, draws: Count) -> Any:
        """The tally of the first `draws` draws."""
        with hardware.running_on(self.mesh):
            if is_traced(draws):
                return sweep(job, Count.of(0), draws, self.mesh)
            total = draws.to_number()
            if self.mesh is not None:
                # Every device is to have some.
                share = max(hardware.power_of_two(total / self.mesh.size), hardware.MIN_CHUNK)
                job = replaced(job, chunk=min(job.chunk, share))
            if is_traced(job):
                return sweep(job.fitted_to(total, self.mesh), Count.of(0), draws, self.mesh)
            with _progress_bar(self.progress, job, total) as report:
                return sweep_on_host(job, 0, total, self.mesh, self.staged_chunk, functools.partial(report, total))

    def run_each(self, job_of: Callable[[Any], Job], cases: Sequence[tuple[Any, Count]]) -> list[Any]:
        """The tally of `job_of(case)` for each case and its number of draws, from one compiled program."""
        if not is_traced((job_of(cases[0][0]), cases)):
            return [self.run(job_of(case), draws) for case, draws in cases]
        stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *cases)
        tallies = lax.map(lambda pair: self.run(job_of(pair[0]), pair[1]), stacked)
        return [take_rows(tallies, index) for index in range(len(cases))]

    def start(self, job: Job, draws: int) -> Callable[[], Any]:
        """A function that gives a short concrete job's tally. Meanwhile it runs on an accelerator or a spare core."""
        if self.launches(job, draws):
            launch = functools.partial(launched, job, 0, draws, self.staged_chunk)
            if not self.has_spare_core:
                return launch()
            # Another thread waits for the compiler, while the caller's own programs compile too.
            launching = on_spare_core(launch)
            return lambda: launching()()
        if self.has_spare_core:
            return on_spare_core(
                lambda: sweep_on_host(job, 0, draws, None, self.staged_chunk, lambda _: None, threads=1)
            )
        return lambda: self.quietly().run(job, Count.of(draws))

    def launches(self, job: Job, draws: int) -> bool:
        """Whether an accelerator would run that job behind the host."""
        return self.mesh is None and not hardware.on_cpu() and not is_traced(job) and runs_in_stages(job, draws)

    @property
    def has_spare_core(self) -> bool:
        # The processes of a mesh must launch their programs in the same order, which threads would not.
        return self.mesh is None and hardware.cpu_cores() > 1

    def run_to_tolerance(
        self,
        jobs: Sequence[Summarise | None],
        runs: Sequence[Any],
        looks: Sequence[Count],
        caps: Sequence[Count],
        assessment: Assessment,
    ) -> list[Any]:
        """Take each job up to its look, and then on until the tolerance is met or its cap is spent.

        `runs` has each one's summary so far, or None. A job that is None stays so.
        """
        if is_traced((jobs, runs, assessment)):
            return _traced_to_tolerance(jobs, looks, caps, assessment, self.mesh)
        runs = list(runs)
        with _progress_bar(self.progress and jobs[0] is not None, jobs[0], looks[0].to_number()) as report:
            while True:
                spans = [
                    (0 if run is None else run.draws.to_number(), look.to_number())
                    for run, look in zip(runs, looks, strict=True)
                ]
                if all(done >= look for done, look in spans):
                    return runs
                for index, (job, (done, look)) in enumerate(zip(jobs, spans, strict=True)):
                    if job is not None and done < look:
                        shown = functools.partial(report, look) if index == 0 else lambda finished: None
                        part = sweep_on_host(job, done, look, self.mesh, self.staged_chunk, shown)
                        runs[index] = merge(runs[index], part) if done else part
                looks = next_looks(assessment, caps, runs)


def _extended(run: Any, job: Job, stop: Count, mesh: Mesh | None) -> Any:
    """`run` up to `stop`, which is traced. Chunks that it would not fill give way to small ones."""
    sizes, start = hardware.chunk_sizes(job.chunk), run.draws
    if len(sizes) > 1:
        unit = job.chunk * (1 if mesh is None else mesh.size)
        is_long = start.plus(Count.of(unit // 2)).below(stop)
        run = run.merge(sweep(job, start, stop.where(is_long, start), mesh))
    return run.merge(sweep(replaced(job, chunk=sizes[-1]), run.draws, stop, mesh))


@functools.partial(jax.jit, static_argnums=4)
def _traced_to_tolerance(
    jobs: Sequence[Summarise | None],
    looks: Sequence[Count],
    caps: Sequence[Count],
    assessment: Assessment,
    mesh: Mesh | None,
) -> list[Any]:
    def is_unfinished(carry: tuple[list[Any], list[Count]]) -> Array:
        return jnp.stack([run.draws.below(look) for run, look in zip(*carry, strict=True) if run is not None]).any()

    def advance(carry: tuple[list[Any], list[Count]]) -> tuple[list[Any], list[Count]]:
        runs = [
            None if job is None else _extended(run, job, look, mesh)
            for job, run, look in zip(jobs, *carry, strict=True)
        ]
        return runs, next_looks(assessment, caps, runs)

    return lax.while_loop(
        is_unfinished, advance, ([None if job is None else job.empty() for job in jobs], list(looks))
    )[0]


@contextlib.contextmanager
def _progress_bar(shown: bool, job: Any, planned: int) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of the draws now planned and the draws just finished."""
    if not shown:
        yield lambda planned, finished: None
        return
    from tqdm.auto import tqdm  # Importing it probes for a notebook, and can warn.

    with tqdm(total=planned * job.sampler.group, unit=" paths", unit_scale=True) as bar:

        def report(planned: int, finished: int) -> None:
            bar.total = planned * job.sampler.group
            if hasattr(bar, "container"):  # A notebook's widget keeps a total of its own.
                bar.container.children[1].max = bar.total  # pyright: ignore[reportAttributeAccessIssue]
            bar.update(finished * job.sampler.group)

        yield report
