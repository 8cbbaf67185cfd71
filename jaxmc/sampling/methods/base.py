"""What several methods have in common: a basis of the user's choice, and a pilot that searches."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, as_choice, as_count, as_numbers, finite, replaced
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import Program
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import safe_sqrt
from jaxmc.engine.runner import Runner
from jaxmc.sampling.base import Budget, Learner, Streams
from jaxmc.sampling.geometry.basis import (
    IDENTITY,
    Basis,
    constant_drift,
    pad_rows,
    require_rows,
    rows_cover,
    spanned_by,
)
from jaxmc.sampling.pilot.search import stage_size
from jaxmc.sampling.pilot.stages import Pilot

_MOST_COORDINATES = 1 << 16


class InBasis(Learner):
    """A method whose shift lies in a basis of the user's choice: "constant", "full" or a matrix."""

    matrix: Float[Array, "dim columns"] | None
    basis: str = eqx.field(static=True)

    @staticmethod
    def parse_basis(basis: Any) -> tuple[str, Array | None]:
        if isinstance(basis, str):
            return as_choice("basis", basis, "constant", "full"), None
        matrix = as_numbers("basis", basis, 1, 2)
        return "matrix", matrix.reshape(len(matrix), -1)

    def checks(self) -> Iterator[Check]:
        if self.matrix is not None:
            yield finite("basis", self.matrix)

    def checks_against(self, integrand: Integrand) -> Iterator[Check]:
        if self.matrix is not None:
            yield from rows_cover("basis", len(self.matrix), integrand)

    def coordinates(self, shape: tuple[int, int]) -> int:
        """The size of the orthonormal basis. Raises if a matrix does not fit the shape."""
        steps, drivers = shape
        if self.matrix is None:
            return drivers if self.basis == "constant" else steps * drivers
        require_rows("basis", len(self.matrix), shape)
        return min(steps * drivers, self.matrix.shape[1])

    def orthonormal(self, integrand: Integrand) -> Basis:
        if self.matrix is None:
            return constant_drift(integrand) if self.basis == "constant" else IDENTITY
        return spanned_by(self.matrix, integrand)

    def as_written(self, integrand: Integrand) -> Basis:
        """The papers' matrix A itself, whose scale a given gain depends on."""
        if self.matrix is not None:
            return Basis(pad_rows(self.matrix, integrand))
        if self.basis == "full" or len(integrand.durations) == 1:
            return IDENTITY
        return Basis(safe_sqrt(integrand.durations)[:, None])


class Searching(InBasis):
    """A method whose pilot is a `search`."""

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
            raise ArgumentError("basis", f"must have at most {_MOST_COORDINATES:,} coordinates", f"got {coordinates:,}")
        default = min(max(budget.samples / 64, 96 * coordinates * self.shifts, 3 << 11), 3 << 13)
        return replaced(self, pilot=3 * stage_size(self.pilot or default, coordinates))

    def pilot_for(self, integrand: Integrand, streams: Streams, runner: Runner, score: Program | None = None) -> Pilot:
        assert self.pilot is not None
        return Pilot(integrand, (self.orthonormal(integrand),), streams.pilot, self.pilot // 3, runner, score)
