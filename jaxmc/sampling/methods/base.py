"""What the methods that learn by `explore` have in common."""

from typing import Any, Self

import equinox as eqx

from jaxmc.core.checks import as_count, replaced
from jaxmc.core.functions import Program
from jaxmc.core.integrand import Integrand
from jaxmc.engine.runner import Runner
from jaxmc.sampling.base import Budget, Streams
from jaxmc.sampling.geometry.basis import InBasis
from jaxmc.sampling.pilot.search import stage_size
from jaxmc.sampling.pilot.stages import Pilot

_MOST_COORDINATES = 1 << 16


class Exploring(InBasis):
    pilot: int | None = eqx.field(static=True)

    def __init__(self, basis: Any, pilot: int | None) -> None:
        self.basis, self.matrix = self.parse_basis(basis)
        self.pilot = None if pilot is None else as_count("pilot", pilot, 1, 1 << 24)

    @property
    def shifts(self) -> int:
        return 1

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        coordinates = self.coordinates(shape)
        if coordinates > _MOST_COORDINATES:
            raise ValueError(f"`basis` must have at most {_MOST_COORDINATES:,} coordinates; got {coordinates:,}")
        default = min(max(budget.samples / 64, 96 * coordinates * self.shifts, 3 << 11), 3 << 13)
        return replaced(self, pilot=3 * stage_size(self.pilot or default, coordinates))

    def pilot_for(self, integrand: Integrand, streams: Streams, runner: Runner, score: Program | None = None) -> Pilot:
        assert self.pilot is not None
        return Pilot(integrand, (self.orthonormal(integrand),), streams.pilot, self.pilot // 3, runner.mesh, score)
