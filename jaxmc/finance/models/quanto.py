"""Assets whose price is paid in another currency, at a fixed rate of exchange."""

from collections.abc import Iterator
from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import (
    Check,
    Numbers,
    as_numbers,
    bounded,
    finite,
    non_negative,
    refuse,
    replaced,
    require_rank,
)
from jaxmc.finance.interval import Interval
from jaxmc.finance.models.base import Needs, column
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.models.correlation import joint_check
from jaxmc.finance.models.curves import Curve, Piecewise, as_curve, curve_checks, knots_of, lifted, weighted_sum
from jaxmc.finance.models.equity import EquityModel, EquityScheme, ModelWrapper
from jaxmc.finance.models.heston import SquareRootVariance
from jaxmc.finance.models.local_vol import LocalVol
from jaxmc.finance.models.merton import Merton
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.models.stochastic_local.model import StochasticLocalVol
from jaxmc.finance.scheme import GridPlan, Scheme, derived_scheme

_WITH_KNOWN_VOLS = BlackScholes, Merton
_WITH_RANDOM_VOLS = LocalVol, SquareRootVariance, StochasticLocalVol


class Quanto(ModelWrapper):
    """A model whose payoffs are paid in another currency, one unit for each of its own.

    The spots keep their dynamics, but each drift falls by correlation × σ × fx_vol, where σ is the spot's volatility
    at that instant. Payments are discounted at `rate`. Under `BlackScholes` and `Merton` the steps stay exact.
    Reiner, "Quanto mechanics".

    The exchange rate is the price of the assets' currency in that of the payments. It is lognormal and does not jump.
    A random variance keeps its parameters, as it does if it is uncorrelated with that rate.

    Args:
        model: `BlackScholes`, `Merton`, `LocalVol`, `Heston`, `Bates` or `StochasticLocalVol`, with the known rate of
            the assets' own currency.
        fx_vol: the volatility of the exchange rate.
        correlation: of the exchange rate with the spots: a number, or one per asset.
        rate: that of the payments' currency, a number or a `Piecewise`. `greeks` takes rho in it.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.Quanto(mc.BlackScholes(100.0, 0.2, 0.05, 0.04), fx_vol=0.1, correlation=0.3, rate=0.08)
        >>> f"{mc.price(model, mc.European(105.0, 0.5), key=jax.random.key(0)).value:.3f}"
        '3.552'
    """

    model: EquityModel
    fx_vol: Float[Array, ""]
    correlation: Float[Array, "*assets"]
    rate: Curve

    def __init__(self, model: EquityModel, fx_vol: Numbers, correlation: Numbers, rate: Numbers | Piecewise) -> None:
        if not isinstance(model, _WITH_KNOWN_VOLS + _WITH_RANDOM_VOLS):
            refuse("model", "a BlackScholes, Merton, LocalVol, Heston, Bates or StochasticLocalVol", model)
        if isinstance(model.rate, HullWhite):
            refuse("model", "one with a known rate, since a random one would need its own adjustment", model.rate)
        self.model, self.fx_vol = model, as_numbers("fx_vol", fx_vol)
        self.correlation, self.rate = as_numbers("correlation", correlation, 0, 1), as_curve("rate", rate)

    def checks(self) -> Iterator[Check]:
        yield from self.model.checks()
        require_rank("fx_vol", self.fx_vol, 0)
        yield non_negative("fx_vol", self.fx_vol)
        yield from curve_checks("rate", self.rate, finite, 0)
        if np.shape(self.correlation) not in ((), (self.assets,)):
            refuse("correlation", f"a number, or one for each of {self.assets} assets", np.shape(self.correlation))
        yield bounded("correlation", self.correlation, -1, 1, "between -1 and 1")
        if self.assets > 1:
            yield joint_check("correlation", self.correlation, cast(Any, self.model).correlation, self.assets)

    def as_dynamics(self) -> Self:
        return replaced(self, model=self.model.as_dynamics())

    @property
    def _inner(self) -> EquityModel:
        return self.model

    @property
    def dividend(self) -> Curve:
        """The yield under which the spots grow at rate − dividend, but for what a random volatility takes."""
        model = self.model
        terms: list[tuple[Any, Curve]] = [(1, self.rate), (-1, model.rate), (1, model.dividend)]
        if isinstance(model, _WITH_KNOWN_VOLS):
            terms.append((self.correlation * self.fx_vol, model.vol))
        return weighted_sum(terms)

    def scheme(self, needs: Needs) -> type[Scheme]:
        return _adjusted(self.model.scheme(needs))

    def bumped(self, vol: Array, rate: Array) -> Self:
        return replaced(self, model=self.model.bumped(vol, jnp.zeros_like(rate)), rate=lifted(self.rate, rate))


class _QuantoScheme(EquityScheme):
    """Comes before the scheme of the inner model among the bases of a class, which so keeps all that scheme's traits.

    Attributes:
        drag: what each unit of ∫ σ dt takes from a log-return. It is None for a known σ, which is in the dividend.
    """

    drag: Float[Array, "#assets 1"] | None

    def __init__(self, model: Quanto) -> None:
        super().__init__(model.model)
        self.drag = None if isinstance(model.model, _WITH_KNOWN_VOLS) else column(model.correlation * model.fx_vol)

    @classmethod
    def plan(cls, model: Quanto) -> GridPlan:
        plan = super().plan(model.model)
        # √v is not smooth at 0, so a drift that follows it loses the second order.
        return plan._replace(order=plan.order and 1, bridge_times=(plan.bridge_times, knots_of(model.rate)))

    @classmethod
    def for_derivatives(cls) -> type[Scheme]:
        return _adjusted(cast(type[Scheme], cls.__bases__[1]).for_derivatives())

    @classmethod
    def most_jumps(cls, model: Quanto, periods: int, maturity: float | None) -> int | None:
        return cast(Any, super()).most_jumps(model.model, periods, maturity)

    def terms(self, model: Quanto, intervals: Interval) -> Any:
        # A scheme that moves between jumps also discounts between them, so it must know the payments' rate.
        inner = replaced(model.model, rate=model.rate, dividend=model.dividend) if self.drag is None else model.model
        return super().terms(inner, intervals)

    def hidden_bias(self, model: Quanto, intervals: Interval) -> Any:
        return super().hidden_bias(model.model, intervals)

    def has_wide_shocks(self, model: Quanto, intervals: Interval) -> Any:
        return cast(Any, super()).has_wide_shocks(model.model, intervals)

    def step(self, state: Any, interval: Interval, noise: Array) -> Any:
        after = cast(Any, super()).step(state, interval, noise)
        if self.drag is None:
            return after
        return self.shifted(after, -self.drag * self.integrated_vols(state, after, interval, noise))


def _adjusted(scheme: type[Scheme]) -> type[Scheme]:
    return derived_scheme(f"Quanto{scheme.__name__}", _QuantoScheme, scheme)
