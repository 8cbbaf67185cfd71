"""The base of an equity model that is built around another."""

import abc
from typing import Any

from jaxtyping import Array

from jaxmc.core.problem import FiniteDifferences
from jaxmc.finance.models.base import LawHints
from jaxmc.finance.models.curves import Curve
from jaxmc.finance.models.dividends import CashDividends
from jaxmc.finance.models.equity import EquityModel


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
