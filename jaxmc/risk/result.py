"""The result of `greeks`."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Int32

from jaxmc.eager import is_traced
from jaxmc.estimate import Estimate, Figure, Judged


class Greeks(Judged):
    """A price and its derivatives. Each Greek has a `value` and a `stderr`, and is per unit, not per percent.

    Attributes:
        delta: the derivative in the spot, shaped like it.
        gamma: the second derivative in each spot.
        vega: the derivative in the volatility.
        rho: the derivative in the interest rate.
        sensitivities: a copy of the model that holds, in place of each number, the derivative in that number.
        sensitivity_stderrs: their standard errors, in the same form.
    """

    price: Estimate
    delta: Figure
    gamma: Figure
    vega: Figure
    rho: Figure
    sensitivities: Any
    sensitivity_stderrs: Any
    _status: Int32[Array, ""]

    def __repr__(self) -> str:
        figures = {"price": Figure(self.price.value, self.price.stderr)}
        figures |= {name: getattr(self, name) for name in ("delta", "gamma", "vega", "rho")}
        if is_traced(self) or not eqx.is_array(self._status) or self._status.ndim:
            return f"Greeks({', '.join(f'{name}={figure!r}' for name, figure in figures.items())})"
        lines = [f"{name:<8}{figure!r}" for name, figure in figures.items()]
        return "\n".join([*lines, f"status  {self._verdict}"])
