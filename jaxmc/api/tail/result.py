"""The result of `tail_risk`."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxmc.core.count import Count
from jaxmc.core.results.estimate import Figure, Result, precision_of, student_errors, with_error
from jaxmc.core.results.markup import aligned, table
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import is_traced
from jaxmc.engine.random.sobol import REPLICATES

_HEADER = "level", "quantile", "shortfall", "status"


class RiskFigure(Figure):
    """A figure whose error comes from the run's replicates."""

    def interval(self, level: float = 0.95) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The confidence interval (low, high) that covers each true value with probability `level`."""
        with precision_of(self.stderr):
            half_width = float(student_errors(level, np.float64(REPLICATES - 1))) * self.stderr  # pyright: ignore[reportArgumentType]
            return self.value - half_width, self.value + half_width

    __repr__ = Figure.__repr__


class TailRisk(Result):
    """Quantiles and expected shortfalls. Each has a `value`, a `stderr` and an `interval()`.

    Those, `status` and `ok` are shaped like `levels`, and in their order.

    Attributes:
        levels: as they were given.
        quantile: the value at risk: the least x with P(L ≤ x) ≥ level.
        shortfall: the mean of the worst 1 − level of outcomes, with only its share of an atom at the quantile.

    Example:
        >>> import jax, jaxmc as mc
        >>> risk = mc.tail_risk(lambda g: g[0], 1, [0.9, 0.99], key=jax.random.key(0), method=mc.Sobol())
        >>> [f"{quantile:.2f}" for quantile in risk.quantile.value]
        ['1.28', '2.33']
    """

    levels: Float[Array, "*levels"]
    quantile: RiskFigure
    shortfall: RiskFigure
    _samples: Count
    _evaluations: Count
    _status: Int32[Array, "*levels"]

    @property
    def samples(self) -> Any:
        """The number of paths in each level's estimate: an exact integer, or a float while traced."""
        return self._samples.to_number()

    @property
    def evaluations(self) -> Any:
        """The number of evaluations of the loss, over all levels, pilots and passes."""
        return self._evaluations.to_number()

    @property
    def _is_single(self) -> bool:
        return not is_traced(self) and eqx.is_array(self._status) and not np.ndim(self._samples.low)

    def _rows(self) -> list[tuple[str, ...]]:
        quantiles, shortfalls = (
            map(with_error, np.ravel(figure.value), np.ravel(figure.stderr))
            for figure in (self.quantile, self.shortfall)
        )
        statuses = (str(Status(code)) for code in np.ravel(self._status).tolist())
        return list(zip(map(str, np.ravel(self.levels)), quantiles, shortfalls, statuses, strict=True))

    def _facts(self) -> list[tuple[str, str]]:
        faults = map(Status, sorted(set(np.ravel(self._status).tolist()) - {int(Status.OK)}))
        samples = f"{self.samples:,} for each level, in {self.quantile.value.dtype}"
        return [("samples", samples), *((str(fault), fault.message) for fault in faults)]

    def _repr_html_(self) -> str | None:
        return table(self._rows(), _HEADER, "<>><") + table(self._facts()) if self._is_single else None

    def __repr__(self) -> str:
        if not self._is_single:
            figures = f"quantile={self.quantile!r}, shortfall={self.shortfall!r}"
            return f"TailRisk(levels={self.levels!r}, {figures}, status={self._status!r})"
        lines = aligned([_HEADER, *self._rows()])
        return "\n".join([*lines, *(f"{label}: {fact}" for label, fact in self._facts())])
