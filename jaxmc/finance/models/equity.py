"""What models of asset prices have in common."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.checks import Check, as_numbers, bounded, finite, positive, refuse, require_rank
from jaxmc.core.elementary import exp, log
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import matmul, mix, safe_sqrt, sum_rows, working_dtype
from jaxmc.core.problem import FiniteDifferences
from jaxmc.core.tracing import is_traced
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Bridge, Market, Shock
from jaxmc.finance.models.base import Dynamics, LawHints, column
from jaxmc.finance.models.correlation import (
    Root,
    common_direction,
    correlate,
    correlation_checks,
    correlation_root,
    least_exposure,
)
from jaxmc.finance.models.curves import (
    Curve,
    as_curve,
    curve_checks,
    discount_factors,
    first_value,
    integrals,
    knots_of,
)
from jaxmc.finance.models.dividends import CashDividends, as_cash_dividends
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.scheme import ConditionallyGaussian, GridPlan

MAX_ASSETS = 1 << 13
RUIN = -30.0
"""The log-return of an asset that counts as worthless: it has 10⁻¹³ of its price left."""
LEAST_SHOCK = 0.05
"""The least standard deviation of a wide shock, over that of the whole move."""


class EquityModel(Dynamics):
    """Prices that grow at rate − dividend.

    One that calls `_set_hybrid_market` has a field `rate_correlation`, and `free_loadings`. Its `rate` may be given as
    a `HullWhite`, but its scheme and its other methods only ever see a curve: see `Hybrid`.
    """

    rate: eqx.AbstractVar[Curve]
    dividend: eqx.AbstractVar[Curve]
    cash_dividends: eqx.AbstractVar[CashDividends | None]

    asset_ranks: ClassVar[tuple[int, ...]] = (0,)

    def _set_market(self: Any, spot: Any, rate: Any, dividend: Any, cash_dividends: Any) -> None:
        """For `__init__`: convert and store the arguments that all these models have."""
        self.cash_dividends, self.spot = as_cash_dividends(cash_dividends), as_numbers("spot", spot, *self.asset_ranks)
        self.rate, self.dividend = as_curve("rate", rate), as_curve("dividend", dividend, *self.asset_ranks)

    def _set_hybrid_market(self: Any, spot: Any, rate: Any, dividend: Any, cash: Any, rate_correlation: Any) -> None:
        """The same where the rate may be a `HullWhite`. Under a known rate, `rate_correlation` is stored as None."""
        correlation = as_numbers("rate_correlation", 0.0 if rate_correlation is None else rate_correlation, 0, 1)
        if not (is_random := isinstance(rate, HullWhite)) and (is_traced(correlation) or np.any(correlation)):
            refuse("rate_correlation", "0 unless `rate` is a HullWhite", rate_correlation)
        self._set_market(spot, rate.rate if is_random else rate, dividend, cash)
        self.rate, self.rate_correlation = (rate, correlation) if is_random else (self.rate, None)

    def __check_init__(self) -> None:
        if isinstance(self.rate, HullWhite):  # The wrapper checks the correlations as a whole.
            EquityModel.as_dynamics(self)

    def as_dynamics(self) -> Any:
        from jaxmc.finance.models.rates.hybrid import Hybrid

        return Hybrid(self) if isinstance(self.rate, HullWhite) else self

    def free_loadings(self) -> Float[Array, "assets drivers"]:
        """Each spot's Brownian motion on the drivers that move nothing but spots, and so may follow a random rate."""
        raise NotImplementedError

    @property
    def assets(self) -> int:
        return 1

    def checks(self) -> Iterator[Check]:
        require_rank("spot", self.spot, *self.asset_ranks)
        yield positive("spot", self.spot)
        if isinstance(self.rate, HullWhite):
            yield from self.rate.checks()
            if np.shape(correlation := vars(self)["rate_correlation"]) not in ((), (self.assets,)):
                refuse("rate_correlation", f"a number, or one for each of {self.assets} assets", np.shape(correlation))
            yield bounded("rate_correlation", correlation, -1, 1, "between -1 and 1")
        else:
            yield from curve_checks("rate", self.rate, finite, 0)
        yield from curve_checks("dividend", self.dividend, finite, *self.asset_ranks)
        if self.cash_dividends is not None:
            require_rank("cash_dividends", self.cash_dividends.amounts[0], *self.asset_ranks)
            yield from self.cash_dividends.checks()

    def carry(self, intervals: Interval) -> Float[Array, "steps #assets"]:
        """The logarithm of the forward's growth over each interval."""
        times = intervals.start, intervals.end
        return integrals(self.rate, *times) - integrals(self.dividend, *times)

    def discount(self, times: Array) -> Array:
        return discount_factors(self.rate, times)


class CorrelatedModel(EquityModel):
    """Any number of assets, each driven by one Brownian motion."""

    correlation: eqx.AbstractVar[Float[Array, "..."] | None]

    asset_ranks: ClassVar[tuple[int, ...]] = (0, 1)

    @property
    def per_asset(self) -> dict[str, Any]:
        """The arguments that may have an entry per asset."""
        cash = {} if self.cash_dividends is None else {"cash_dividends": self.cash_dividends.amounts[0]}
        return {"spot": self.spot, "dividend": first_value(self.dividend)} | cash

    @property
    def assets(self) -> int:
        arguments = [*self.per_asset.values(), self.correlation]
        return next((shape[0] for argument in arguments if (shape := getattr(argument, "shape", ()))), 1)

    def checks(self) -> Iterator[Check]:
        for name, value in self.per_asset.items():
            require_rank(name, value, 0, 1)
        lengths = {name: len(value) for name, value in self.per_asset.items() if np.ndim(value)}
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"`{name}` has {length}" for name, length in lengths.items())
            raise ArgumentError(
                next(iter(lengths)), "and the others must each be a number or have one entry per asset", found
            )
        if self.assets > MAX_ASSETS:
            refuse("spot", f"for at most {MAX_ASSETS:,} assets", self.assets)
        yield from super().checks()
        yield from correlation_checks(self.correlation, self.assets)

    def free_loadings(self) -> Array:
        return correlate(correlation_root(self.correlation, self.assets), jnp.eye(self.assets, dtype=working_dtype()))


class ModelWrapper(EquityModel):
    """Describes itself as the inner model does. A subclass has its own rate, scheme and bumps."""

    @property
    @abc.abstractmethod
    def _inner(self) -> EquityModel:
        """The model that it is built around."""

    @property
    def spot(self) -> Array:
        return self._inner.spot

    @property
    def dividend(self) -> Curve:
        return self._inner.dividend

    @property
    def cash_dividends(self) -> CashDividends | None:
        return self._inner.cash_dividends

    @property
    def assets(self) -> int:
        return self._inner.assets

    @property
    def drivers(self) -> int:
        return self._inner.drivers

    @property
    def default_steps(self) -> int | None:
        return self._inner.default_steps

    def mandatory_times(self) -> Any:
        return self._inner.mandatory_times()

    def law_hints(self, maturity: Array) -> LawHints:
        return self._inner.law_hints(maturity)

    @property
    def discontinuity(self) -> str | None:
        return self._inner.discontinuity

    @property
    def finite_differences(self) -> FiniteDifferences | None:
        return self._inner.finite_differences

    @property
    def zero_bumps(self) -> tuple[Any, Any]:
        return self._inner.zero_bumps

    def least_vols(self, times: Array) -> Array | None:
        return self._inner.least_vols(times)


class EquityScheme(ConditionallyGaussian):
    """Its state holds log(S / spot), which keeps the most digits."""

    spot: Array
    cash: Float[Array, "dividends *assets"] | None
    pools_normal: ClassVar[bool] = False
    """Whether one normal gives the spot's own noise from one look to the next, whatever the steps between."""

    def __init__(self, model: EquityModel) -> None:
        self.spot, self.cash = model.spot, model.cash_dividends and model.cash_dividends.amounts

    @classmethod
    def plan(cls, model: Any) -> GridPlan:
        return GridPlan(bridge_times=knots_of(model.rate, model.dividend))

    def log_returns(self, state: Any) -> Float[Array, "assets paths"]:
        return state

    def shifted(self, state: Any, moves: Float[Array, "assets paths"]) -> Any:
        """The state with those added to its `log_returns`."""
        return state + moves

    def integrated_vols(self, before: Any, after: Any, interval: Interval, noise: Array) -> Array:
        """∫ σ dt of each asset over a step, shaped like the variances of its `bridge`."""
        return safe_sqrt(self.bridge(before, after, interval, noise).variances * interval.dt)

    def shock_of(self, after: Any, normal: Array, loadings: Array) -> tuple[Shock, Callable[[Array], Any]]:
        return Shock(normal, loadings), lambda other: self.shifted(after, loadings * (other - normal)[None])

    def ex_dividend(self, state: Any, interval: Interval) -> Any:
        if self.cash is None:
            return state

        def dropped() -> Any:
            returns = jnp.maximum(self.log_returns(state), RUIN)
            left = 1 - self.share_paid(returns, interval)
            return self.shifted(state, log(jnp.maximum(left, exp(RUIN - returns))))

        return lax.cond(interval.drops.any(), dropped, lambda: state) if hardware.on_cpu() else dropped()

    def share_paid(self, returns: Float[Array, "assets paths"], interval: Interval) -> Float[Array, "assets paths"]:
        """The cash dividends with which the interval opens, over the spots at those log-returns."""
        assert self.cash is not None
        return column(matmul(interval.drops, self.cash)) / column(self.spot) * exp(-returns)

    def market(self, state: Any, interval: Interval) -> Market:
        origins, returns = column(self.spot), self.log_returns(state)
        return Market(origins * exp(returns), interval.discounts[1], origins, returns)


class Diffusion(EquityScheme):
    """Its spots move only by Brownian motions, so its `bridge` gives them at any time inside a step."""

    def __init__(self, model: EquityModel) -> None:
        super().__init__(model)

    @abc.abstractmethod
    def loadings(self) -> Float[Array, "assets drivers"]:
        """Each asset's Brownian motion, as a combination of those of the drivers."""


class CorrelatedScheme(Diffusion):
    """For a `CorrelatedModel`."""

    root: Root
    common: tuple[Array, Array] | None
    """The `common_direction` of several assets."""
    assets: int = eqx.field(static=True)

    def __init__(self, model: CorrelatedModel) -> None:
        super().__init__(model)
        self.assets, self.root = model.assets, correlation_root(model.correlation, model.assets)
        self.common = None if self.assets == 1 else common_direction(self.root, self.assets, working_dtype())

    def start(self, paths: int) -> Float[Array, "assets paths"]:
        return jnp.zeros((self.assets, paths), working_dtype())

    def loadings(self) -> Array:
        return correlate(self.root, jnp.eye(self.assets, dtype=working_dtype()))

    @abc.abstractmethod
    def deviations(self, state: Array, interval: Interval) -> Float[Array, "#assets #paths"]:
        """The standard deviation of each log-return over a step from `state`."""

    def bridge(self, before: Array, after: Array, interval: Interval, noise: Array) -> Bridge:
        deviations = self.deviations(before, interval)

        def variance_of(weights: Array) -> Array:
            return sum_rows(correlate(self.root, weights * deviations) ** 2)

        return Bridge(self.market(before, interval.previous), deviations**2, variance_of)

    def shock(self, before: Array, after: Array, interval: Interval, noise: Array) -> Any:
        if self.common is None:
            return self.shock_of(after, noise[0], self.deviations(before, interval))
        direction, exposures = self.common
        return self.shock_of(after, mix(direction[:, 0], noise), exposures * self.deviations(before, interval))

    def has_wide_shocks(self, model: Any, intervals: Interval) -> Any:
        return np.bool_(self.assets == 1) | (least_exposure(model.correlation, self.assets) > LEAST_SHOCK)


def cash_dividends_of(model: Dynamics) -> CashDividends | None:
    return model.cash_dividends if isinstance(model, EquityModel) else None
