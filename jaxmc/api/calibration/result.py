"""The result of `calibrate`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxmc.core.results.estimate import Figure, Result


class CalibratedModel(Result):
    """A fitted model, and how far it can be trusted.

    Attributes:
        model: the model with its fields fitted.
        residuals: its prices less the given ones, without the weights. A model may be unable to make them small.
        residual_stderrs: their standard errors, as `price` gives them.
        parameters: a `Figure` for each of the fields. Its `stderr` is the distance from the fit that exact prices of
            the model would give: noise, the time step unless `steps` was given, and where the optimiser stopped.
        undetermined: the fields that the prices do not fix. Their errors are infinite.
        at_bounds: the fields that a bound holds back.
    """

    model: Any
    residuals: Float[Array, " prices"]
    residual_stderrs: Float[Array, " prices"]
    parameters: dict[str, Figure]
    undetermined: tuple[str, ...] = eqx.field(static=True)
    at_bounds: tuple[str, ...] = eqx.field(static=True)
    _status: Int32[Array, ""]

    def _facts(self) -> list[tuple[str, str]]:
        remarks = dict.fromkeys(self.at_bounds, ", at a bound") | dict.fromkeys(self.undetermined, ", undetermined")
        residuals = np.abs(jax.device_get(self.residuals))
        return [
            *((name, repr(figure) + remarks.get(name, "")) for name, figure in self.parameters.items()),
            ("residuals", f"{np.sqrt(np.mean(residuals**2)):.2g} in root mean square, {residuals.max():.2g} at most"),
            ("status", self._verdict),
        ]

    def __repr__(self) -> str:
        if not self._is_single:
            return f"CalibratedModel(model={self.model!r}, status={self._status!r})"
        width = max(len(label) for label, _ in self._facts())
        return "\n".join(f"{label:<{width}}  {fact}" for label, fact in self._facts())
