"""Pricing the trades of one structure, a batch at a time."""

import collections
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int32

from jaxmc.api.greeks.entry import greeks
from jaxmc.api.price import price
from jaxmc.book import own_cache
from jaxmc.book.options import Attempt
from jaxmc.book.outcomes import GREEKS
from jaxmc.book.structures import Structure, as_working_type
from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.jax_internals import is_x64_enabled
from jaxmc.core.results.estimate import Estimate, Figure
from jaxmc.engine.verdict.tolerance import FIRST_LOOK

Inputs = tuple[dict[str, Any], Any]
"""A trade's numbers and its key."""
Results = tuple[Estimate, list[Figure]]
"""Its estimate, and any Greeks."""

_MOST_TRADES = 1 << 8
# A batch's normals on one device: about half a second, so that little is lost to a kill and the cores end together.
_CPU_BATCH, _ACCELERATOR_BATCH = 1 << 26, 1 << 33
# The paths that an accelerator needs at once to be busy.
_ACCELERATOR_LOAD = 1 << 20
# What a path costs beside its normals, and the paths to expect of a run to a tolerance.
_OVERHEAD, _TYPICAL_RUN = 8, 1 << 17
_KEPT_PROGRAMS = 64
_recent: collections.OrderedDict[Any, "BatchProgram"] = collections.OrderedDict()


class BatchProgram:
    """Any number of trades up to `capacity`, in one compiled call that is sharded over this process's devices."""

    def __init__(self, structure: Structure, attempt: Attempt, with_greeks: bool, dim: int, mesh: Mesh | None) -> None:
        self._devices = 1 if mesh is None else mesh.size
        is_capped = attempt.rtol is not None or attempt.atol is not None
        paths = min(attempt.samples, _TYPICAL_RUN) if is_capped else attempt.samples
        width, chunk = trades_at_once(dim, paths, with_greeks)
        batch = (_CPU_BATCH if hardware.on_cpu() else _ACCELERATOR_BATCH) // (paths * (dim + _OVERHEAD) * width)
        self.capacity = self._devices * width * min(max(batch, 1), _MOST_TRADES // width)

        priced = functools.partial(_priced, structure, attempt, with_greeks, chunk_size=chunk)
        run = functools.partial(_first_rows, jax.jit(priced), width)
        if mesh is not None:
            rows = PartitionSpec(mesh.axis_names)
            run = jax.shard_map(run, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
        self._jitted = jax.jit(run, compiler_options=hardware.compiler_options(one_core=True))
        self._mesh, self._program, self._run = mesh, None, _compiled_once(self._launch)

    def __call__(self, trades: Sequence[Inputs]) -> Results:
        # Trades are dealt round the devices. The rows after each one's last are filler, which a CPU never prices.
        dealt = np.arange(self.capacity).reshape(-1, self._devices).T
        counts = (dealt < len(trades)).sum(axis=1, dtype=np.int32)
        numbers, keys = zip(*trades, strict=True)
        stacked = jax.tree.map(lambda *rows: as_working_type(rows), *numbers), np.stack(keys)
        results = self._run(counts, _rows(stacked, dealt.ravel() % len(trades)))
        return _rows(jax.device_get(results), np.argsort(dealt.ravel())[: len(trades)])

    def _launch(self, *arguments: Any) -> Results:
        if self._program is None and (place := own_cache.folder()):
            devices = [jax.default_device.value] if self._mesh is None else list(self._mesh.devices.flat)
            self._program = own_cache.compiled(self._jitted.lower(*arguments), devices, place)
        return (self._program or self._jitted)(*arguments)


class EagerProgram:
    """Trades priced by plain calls. For a method that learns, these compile in a quarter of the time."""

    capacity = 4

    def __init__(self, structure: Structure, attempt: Attempt, with_greeks: bool) -> None:
        self._priced = _compiled_once(functools.partial(_priced, structure, attempt, with_greeks))

    def __call__(self, trades: Sequence[Inputs]) -> Results:
        results = [self._priced((jax.tree.map(as_working_type, numbers), key)) for numbers, key in trades]
        return jax.tree.map(lambda *rows: np.stack(rows), *results)


def program_for(structure: Structure, attempt: Attempt, with_greeks: bool, dim: int, mesh: Mesh | None) -> BatchProgram:
    """The same program as for the last book that needed it, so that a second book compiles nothing."""
    leaves, method = jax.tree.flatten(attempt.method)
    values = tuple(np.asarray(leaf).tobytes() + repr(np.shape(leaf)).encode() for leaf in leaves)
    key = (
        structure,
        attempt._replace(method=(method, values)),
        with_greeks,
        mesh,
        is_x64_enabled(),
        hardware.platform(),
        jax.default_device.value,
    )
    program = _recent.pop(key, None) or BatchProgram(structure, attempt, with_greeks, dim, mesh)
    _recent[key] = program
    if len(_recent) > _KEPT_PROGRAMS:
        _recent.popitem(last=False)
    return program


def trades_at_once(dim: int, paths: int, with_greeks: bool) -> tuple[int, int | None]:
    """How many trades to vmap together, and the chunk of each if it is not the usual one.

    One fills a CPU's cache, and under vmap each waits for the slowest. Small ones share an accelerator's launches.
    """
    room = hardware.chunk_size(dim, _ACCELERATOR_LOAD)
    if hardware.on_cpu() or paths >= _ACCELERATOR_LOAD:
        return 1, None
    room = hardware.chunk_for_derivatives(room, dim) if with_greeks else room
    chunk = min(room, hardware.chunk_size(dim, min(paths, FIRST_LOOK)))
    return min(room // chunk, _MOST_TRADES), chunk


def _priced(
    structure: Structure, attempt: Attempt, with_greeks: bool, inputs: Inputs, chunk_size: int | None = None
) -> Results:
    numbers, key = inputs
    options = attempt._asdict() | {"key": key, "steps": structure.steps, "throw": False, "chunk_size": chunk_size}
    if not with_greeks:
        return replaced(price(*structure.contract(numbers), **options), history=None, proposal=None, policy=None), []
    risks = greeks(*structure.contract(numbers), **options)
    estimate = replaced(risks.price, history=None, proposal=None, policy=None, _status=risks._status)
    return estimate, [getattr(risks, name) for name in GREEKS]


def _first_rows(priced: Any, width: int, count: Int32[Array, "1"], inputs: Inputs) -> Results:
    """`priced` on the first `count` rows, `width` at a time. The count is traced, so batches of any size are alike."""
    shapes = jax.eval_shape(priced, _rows(inputs, 0))
    blank = jax.tree.map(lambda shape: jnp.zeros((len(inputs[1]), *shape.shape), shape.dtype), shapes)

    def advance(index: Array, results: Results) -> Results:
        if width == 1:
            return jax.tree.map(lambda rows, row: rows.at[index].set(row), results, priced(_rows(inputs, index)))
        places = index * width + jnp.arange(width, dtype=index.dtype)
        return jax.tree.map(
            lambda rows, new: rows.at[places].set(new), results, jax.vmap(priced)(_rows(inputs, places))
        )

    return lax.fori_loop(np.int32(0), -(-count[0] // width), advance, blank)


def _rows(tree: Any, places: Any) -> Any:
    return jax.tree.map(lambda array: array[places], tree)


def _compiled_once(function: Callable[..., Results]) -> Callable[..., Results]:
    """Threads that make a first call together would each compile it, so the others wait."""
    lock, compiled = threading.Lock(), threading.Event()

    def run(*arguments: Any) -> Results:
        with lock:
            if not compiled.is_set():
                results = function(*arguments)
                compiled.set()
                return results
        return function(*arguments)

    return run
