"""The result of `greeks`."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Int32

from jaxmc.core.results.estimate import Estimate, Figure, Result


class Greeks(Result):
    """A price and its derivatives. Each Greek has a `value` and a `stderr`, and is per unit, not per percent.

    Attributes:
        delta: the derivative in the spot, shaped like it.
        gamma: the second derivative in each spot.
        vega: the derivative in the volatility.
        rho: the derivative in the interest rate.
        theta: the derivative in today's date, per year, with the spots and every date of the contract held fixed.
        sensitivities: a copy of the model that holds, in place of each number, the derivative in that number.
        sensitivity_stderrs: their standard errors, in the same form.

    Example:
        >>> import jax, jaxmc as mc
        >>> risks = mc.greeks(mc.BlackScholes(100.0, 0.2, 0.05), mc.Digital(110.0, 1.0), key=jax.random.key(0))
        >>> f"{risks.price.value:.3f} {risks.vega.value:.2f}", bool(risks.ok)
        ('0.354 0.23', True)
    """

    price: Estimate
    delta: Figure
    gamma: Figure
    vega: Figure
    rho: Figure
    sensitivities: Any
    sensitivity_stderrs: Any
    _status: Int32[Array, ""]
    theta: Figure = eqx.field(default=None, kw_only=True)
    _biases: Any = eqx.field(default=None, kw_only=True)
    """By name, the part of each Greek's error that comes from the time steps or an exercise rule."""
    _deviations: Any = eqx.field(default=None, kw_only=True)
    """Of each replicate's `sensitivities` from their mean, along a first axis."""

    @property
    def _figures(self) -> dict[str, Figure]:
        price = Figure(self.price.value, self.price.stderr)
        return {"price": price} | {name: getattr(self, name) for name in ("delta", "gamma", "vega", "rho", "theta")}

    def _facts(self) -> list[tuple[str, str]]:
        figures = ((name, repr(figure)) for name, figure in self._figures.items())
        return [*figures, *self.price._step_facts(), ("status", self._verdict)]

    def __repr__(self) -> str:
        if not self._is_single:
            return f"Greeks({', '.join(f'{name}={figure!r}' for name, figure in self._figures.items())})"
        return "\n".join(f"{label:<8}{fact}" for label, fact in self._facts())
