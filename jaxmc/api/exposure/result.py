"""The result of `exposure`."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxmc.api.tail.result import RiskFigure
from jaxmc.core.results.estimate import Result, with_error
from jaxmc.core.results.markup import aligned, table

_HEADER = "time", "positive", "negative", "pfe"
_MOST_ROWS = 14


class CvaInputs(NamedTuple):
    """Copies of the arguments, which hold a figure in the place of each number."""

    model: Any
    counterparty: Any
    quantities: Float[Array, " trades"]


class Exposure(Result):
    """A netting set's profiles and its CVA. Each has a `value`, a `stderr` and an `interval()`.

    Let W be the set's value, less any collateral.

    Attributes:
        times: as they were given. Each profile has an entry for each.
        positive: the mean of max(W, 0), discounted to today.
        negative: the same for max(−W, 0).
        pfe: the potential future exposure: the quantile of W at `level`, not discounted.
        cva: the credit valuation adjustment, or None without a counterparty.
        sensitivities: if they were asked for, the CVA's derivatives in each number of the `model`, the `counterparty`
            and the `quantities`.
        sensitivity_stderrs: their standard errors, in the same form.
        samples: the paths of the longest run.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, call = mc.BlackScholes(100.0, 0.2), mc.European(100.0, 1.0)
        >>> profile = mc.exposure(model, [call], [0.25, 0.5], key=jax.random.key(0))
        >>> [f"{value:.2f}" for value in profile.positive.value], bool(profile.ok)
        (['7.97', '7.97'], True)
    """

    times: Float[Array, " times"]
    positive: RiskFigure
    negative: RiskFigure
    pfe: RiskFigure
    cva: RiskFigure | None
    sensitivities: CvaInputs | None
    sensitivity_stderrs: CvaInputs | None
    level: float = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    _status: Int32[Array, ""]

    def _rows(self) -> list[tuple[str, ...]]:
        """Those of a long profile are spread evenly over it."""
        shown = np.unique(np.linspace(0, len(self.times) - 1, _MOST_ROWS).round().astype(int))
        columns = (
            map(with_error, *np.array([own.value, own.stderr])[:, shown])
            for own in (self.positive, self.negative, self.pfe)
        )
        return list(zip((f"{time:.4g}" for time in np.asarray(self.times)[shown]), *columns, strict=True))

    def _facts(self) -> list[tuple[str, str]]:
        return [
            *([] if self.cva is None else [("cva", repr(self.cva))]),
            ("times", f"{len(self.times):,}, with the pfe at {100 * self.level:g}%"),
            ("samples", f"{self.samples:,} in {self.positive.value.dtype}"),
            ("status", self._verdict),
        ]

    def _repr_html_(self) -> str | None:
        return table(self._rows(), _HEADER, ">>>>") + table(self._facts()) if self._is_single else None

    def __repr__(self) -> str:
        if not self._is_single:
            figures = ", ".join(f"{name}={getattr(self, name)!r}" for name in (*_HEADER[1:], "cva"))
            return f"Exposure({figures}, status={self._status!r})"
        return "\n".join([*aligned([_HEADER, *self._rows()]), *(f"{label}: {fact}" for label, fact in self._facts())])
