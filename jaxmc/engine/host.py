"""An eager sweep, dealt out in short tasks to a thread per core.

XLA runs a loop on one core and shares out only its largest kernels, whereas calls from separate threads run
side by side. Short tasks also keep a long run interruptible and its progress visible.
"""

import collections
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from jax.sharding import Mesh

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.tracing import to_host
from jaxmc.engine.jobs import Job, merge
from jaxmc.engine.sweep import sweep

T = TypeVar("T")

# The size of a task, in normals. The least is a millisecond of one core: less is not worth a thread.
# The most, a fifth of a second, hides the cost of mapping each call's working memory afresh.
_LEAST_TASK = 1 << 19
_CPU_TASK = 1 << 26
_ACCELERATOR_TASK = 1 << 33
# All threads together hold at most this many normals, however many cores and dimensions there are.
_NORMALS_IN_FLIGHT = 1 << 28


def sweep_on_host(
    job: Job,
    start: int,
    stop: int,
    mesh: Mesh | None,
    staged_chunk: int | None,
    report: Callable[[int], Any],
    threads: int | None = None,
) -> Any:
    """`sweep` for concrete inputs. Tasks merge in order, so timing never changes the result."""
    dim = job.integrand.dim
    if mesh is not None or not runs_in_stages(job, stop):
        job = job.fitted_to(stop - start, mesh)
        task = functools.partial(_fused, job, mesh)
    elif hardware.on_cpu():
        job = _in_stages(job, staged_chunk)
        hardware.reuse_freed_memory()
        task = job.pipeline(stop - start)
    else:
        total = launched(job, start, stop, staged_chunk)()
        report(stop - start)
        return total
    is_threaded, devices = mesh is None and hardware.on_cpu(), 1 if mesh is None else mesh.size
    threads = (
        max(min(threads or hardware.cpu_cores(), _NORMALS_IN_FLIGHT // (job.chunk * dim)), 1) if is_threaded else 1
    )
    size = _task_size(stop - start, job.cost, job.chunk, threads, devices)
    run = hardware.as_caller(lambda span: task(*span))
    spans = ((first, min(first + size, stop)) for first in range(start, stop, size))
    parts = map(run, spans) if threads == 1 or size >= stop - start else map_in_threads(run, spans, threads)
    total = None
    for first, part in zip(range(start, stop, size), parts, strict=True):
        total = part if total is None else merge(total, part)
        report(min(size, stop - first))
    return total


def _fused(job: Job, mesh: Mesh | None, start: int, stop: int) -> Any:
    return to_host(sweep(job, Count.of(start), Count.of(stop), mesh))


def runs_in_stages(job: Job, draws: int) -> bool:
    return job.has_stages and hardware.runs_in_stages(job.integrand.shape, draws)


def launched(job: Job, start: int, stop: int, staged_chunk: int | None) -> Callable[[], Any]:
    """Start a job's stages on an accelerator. The result is a function that waits for the tally."""
    return _in_stages(job, staged_chunk).launch(start, stop)


def _in_stages(job: Job, staged_chunk: int | None) -> Job:
    job, chunk = to_host(job), hardware.chunk_in_stages(staged_chunk or job.chunk, job.integrand.dim)
    return replaced(job, sampler=job.sampler.specialised(), chunk=chunk)


def on_spare_core(work: Callable[[], T]) -> Callable[[], T]:
    """Start a short piece of work while the caller works on. The result is a function that waits for it."""
    return _pool(hardware.cpu_cores()).submit(hardware.as_caller(work)).result


def _task_size(draws: int, normals_each: int, chunk: int, threads: int, devices: int) -> int:
    """Draws per task: whole chunks on every device, in about as many tasks as keeps all threads busy."""
    normals = draws * normals_each
    largest = (_CPU_TASK if hardware.on_cpu() else _ACCELERATOR_TASK) * devices
    tasks = min(threads * -(-normals // (largest * threads)), max(normals // _LEAST_TASK, 1))
    unit = chunk * devices
    return unit * -(-draws // (tasks * unit))


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxmc")


def map_in_threads(run: Callable[[Any], Any], spans: Iterator[Any], threads: int) -> Iterator[Any]:
    """`Executor.map` with a bounded queue, so that memory does not grow with the number of tasks."""
    queue: collections.deque[Future[Any]] = collections.deque()
    try:
        for span in spans:
            queue.append(_pool(threads).submit(run, span))
            if len(queue) > 4 * threads:
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
    finally:
        for future in queue:
            future.cancel()
