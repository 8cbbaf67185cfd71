"""The arguments that every entry point shares: how long to run, where, and what to do about faults."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxmc.core import hardware
from jaxmc.core.checks import (
    Check,
    Checked,
    as_count,
    as_flag,
    as_numbers,
    non_negative,
    positive,
    refuse,
    require_instance,
)
from jaxmc.engine.runner import Runner
from jaxmc.engine.verdict.tolerance import Tolerance

MAX_SAMPLES = 1 << 40

# (normals, paths): the bounds on a run of about a second, and on the default cap for a tolerance.
_DEFAULT_RUN = 1 << 28, 1 << 22
_DEFAULT_CAP = 1 << 35, 1 << 30
_LEAST_DEFAULT = 1 << 10


class Settings(Checked):
    rtol: Array | None
    atol: Array | None
    samples: int | None = eqx.field(static=True)
    chunk_size: int | None = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    def __init__(
        self, samples: Any, rtol: Any, atol: Any, mesh: Any, progress: Any, throw: Any, chunk_size: Any
    ) -> None:
        self.samples = None if samples is None else as_count("samples", samples, 1, MAX_SAMPLES)
        self.rtol = None if rtol is None else as_numbers("rtol", rtol)
        self.atol = None if atol is None else as_numbers("atol", atol)
        if mesh is not None:
            require_instance("mesh", mesh, Mesh, "a jax.sharding.Mesh")
        self.mesh = mesh
        self.progress, self.throw = as_flag("progress", progress), as_flag("throw", throw)
        if chunk_size is not None:
            chunk_size = as_count("chunk_size", chunk_size, hardware.MIN_CHUNK, hardware.MAX_CHUNK)
            if chunk_size != hardware.power_of_two(chunk_size):
                refuse("chunk_size", "a power of two", chunk_size)
        self.chunk_size = chunk_size

    def checks(self) -> Iterator[Check]:
        given = {name: x for name, x in (("rtol", self.rtol), ("atol", self.atol)) if x is not None}
        if len(given) == 1:
            yield positive(*given.popitem())
        elif given:
            yield from (non_negative(name, x) for name, x in given.items())
            yield positive("rtol + atol", sum(given.values()))

    @property
    def tolerance(self) -> Tolerance | None:
        if self.rtol is None and self.atol is None:
            return None
        parts: Any = (np.zeros(()) if part is None else part for part in (self.rtol, self.atol))
        return Tolerance(*parts)

    def paths(self, dim: int) -> int:
        """The number of paths, or with a tolerance the cap on it."""
        normals, paths = _DEFAULT_RUN if self.tolerance is None else _DEFAULT_CAP
        return self.samples or max(min(hardware.power_of_two(normals / dim / 2), paths), _LEAST_DEFAULT)

    def runner(self, shape: tuple[int, int], draws: int, outputs: int = 0, further_cost: float = 0) -> Runner:
        """For paths of (steps, drivers) normals, whose blocks each cost so many more normals' time."""
        dim = max(shape[0] * shape[1], outputs)
        if self.chunk_size is None:
            return Runner(
                hardware.chunk_size(dim, draws), self.mesh, self.progress, hardware.staged_chunk(shape, further_cost)
            )
        if self.chunk_size * dim > 1 << 31:
            refuse("chunk_size", f"at most 2³¹ / {dim:,}, the dimension", self.chunk_size)
        return Runner(self.chunk_size, self.mesh, self.progress)
