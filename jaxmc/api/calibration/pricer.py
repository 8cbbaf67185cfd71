"""The prices of any mix of payoffs as one vector, on fixed noise."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxmc.api.price import price, problem_of
from jaxmc.core.errors import ArgumentError
from jaxmc.core.results.estimate import Estimate
from jaxmc.core.results.status import EstimateWarning
from jaxmc.exercise.contracts import has_rights
from jaxmc.finance.models.base import Model
from jaxmc.finance.payoffs.base import Payoff


class PriceVector(NamedTuple):
    values: np.ndarray
    covariance: np.ndarray
    """0 for a price whose error is not known."""
    statuses: np.ndarray

    def less(self, prices: np.ndarray, weights: np.ndarray) -> "PriceVector":
        """The weighted residuals."""
        return PriceVector(
            weights * (self.values - prices), self.covariance * np.outer(weights, weights), self.statuses
        )


class VectorPricer:
    """Plain payoffs share one set of paths. A list takes no strip or early exercise, so those run alone."""

    def __init__(self, model: Model, payoffs: Any) -> None:
        payoffs = list(payoffs) if isinstance(payoffs, Sequence) else [payoffs]
        if not payoffs or not all(isinstance(payoff, Payoff) for payoff in payoffs):
            found = next((f"got a {type(own).__name__}" for own in payoffs if not isinstance(own, Payoff)), "got none")
            raise ArgumentError("payoffs", "must be a payoff, or a list of them", found)
        shapes = [() if has_rights(payoff) else problem_of(model, payoff, None).outputs for payoff in payoffs]
        alone = [i for i, payoff in enumerate(payoffs) if shapes[i] or has_rights(payoff)]
        listed = sorted(set(range(len(payoffs))) - set(alone))
        self._runs: list[Any] = [[payoffs[i] for i in listed]] * bool(listed) + [payoffs[i] for i in alone]
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
        self._order = np.argsort(np.concatenate([np.arange(ends[i], ends[i + 1]) for i in listed + alone]))

    def __len__(self) -> int:
        return len(self._order)

    def values(self, model: Model, key: Array, **options: Any) -> np.ndarray:
        return self._joined([run.value for run in self._estimates(model, key, options)])

    def with_errors(self, model: Model, key: Array, **options: Any) -> PriceVector:
        runs = self._estimates(model, key, options)
        covariance, first = np.zeros((len(self), len(self))), 0
        for run in runs:
            own = slice(first, first := first + run.value.size)
            covariance[own, own] = np.nan_to_num(np.asarray(run.covariance, float), posinf=0, neginf=0)
        statuses = self._joined([run.status for run in runs]).astype(int)
        return PriceVector(self._joined([run.value for run in runs]), covariance[self._order][:, self._order], statuses)

    def _estimates(self, model: Model, key: Array, options: dict[str, Any]) -> list[Estimate]:
        """Each run has noise of its own, so that their errors are independent."""
        with warnings.catch_warnings(action="ignore", category=EstimateWarning):
            return [price(model, run, key=jax.random.fold_in(key, i), **options) for i, run in enumerate(self._runs)]

    def _joined(self, parts: list[Any]) -> np.ndarray:
        return np.concatenate([np.asarray(part, float).ravel() for part in parts])[self._order]
