"""The search for the fields, which prices cheaply often and accurately seldom.

The optimiser finds the best fit of a coarse simulation, of few paths and steps, and again once that is corrected by a
better one. Then Gauss-Newton steps, on accurate prices with the coarse Jacobian, remove what is left of its bias.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxmc.api.calibration.fields import FreeFields, sizes_of
from jaxmc.api.calibration.pricer import PriceVector, VectorPricer
from jaxmc.api.calibration.verdict import FitVerdict, JacobianPair, judge_fit
from jaxmc.finance.models.base import Model
from jaxmc.sampling.base import Method

# The accurate simulation's paths are divided by these, for a coarse simulation and for a middling one.
_COARSE, _MIDDLING = 128, 8
_LEAST_SAMPLES, _COARSE_STEPS = 1 << 10, 48
# The bump of a finite difference, as a share of a parameter's size. It is wide, since paths may be rough in it.
_BUMP = 0.04
# The fit has settled once a step is this short, and no step is longer than this. Both are shares of a parameter's size.
_SETTLED, _TRUSTED = 3e-4, 0.3
_MOST_ROUNDS = 6


class FieldSearch(NamedTuple):
    """The arguments of `calibrate`, checked."""

    free: FreeFields
    pricer: VectorPricer
    prices: np.ndarray
    weights: np.ndarray
    key: Array
    samples: int
    method: Method
    steps: int | None
    iterations: int

    def run(self) -> tuple[np.ndarray, PriceVector, FitVerdict]:
        """The fields' vector, and the model's prices there."""
        coarse = self._surrogate(_COARSE, 0)
        point, has_ended = self._minimised(coarse, self.free.start, self.prices)
        if has_ended:
            bias = coarse(point) - self._priced(point, _MIDDLING).values
            point, has_ended = self._minimised(coarse, point, self.prices + bias)

        rounds = _MOST_ROUNDS
        while True:
            slopes, found, sizes = self._slopes(point), self._priced(point, 1), sizes_of(point)
            step, doubt = slopes.step(found.less(self.prices, self.weights), self._trusted_room(point))
            moved = np.clip(point + step, self.free.low, self.free.high)
            can_move = has_ended and slopes.are_resolved.all() and np.isfinite(coarse(moved)).all()
            if is_settled := bool(can_move and np.all(np.abs(step) <= doubt + _SETTLED * sizes)):
                point, found = moved, found._replace(values=found.values + slopes.of_prices @ step)
            if is_settled or not can_move or not (rounds := rounds - 1):
                misfit = found.less(self.prices, self.weights)
                return point, found, judge_fit(slopes, misfit, self.free.room(point), sizes, is_settled)
            point = moved

    def _trusted_room(self, point: np.ndarray) -> np.ndarray:
        return np.clip(self.free.room(point), -_TRUSTED * sizes_of(point), _TRUSTED * sizes_of(point))

    def _priced(self, point: np.ndarray, share: int) -> PriceVector:
        return self.pricer.with_errors(self.free.model_at(point), **self._options(share, 2, self.steps))

    def _slopes(self, point: np.ndarray) -> JacobianPair:
        """The Jacobians, taken again on more paths if noise hides some parameter's effect."""

        def pair(share: int) -> JacobianPair:
            coarser, finer = (self._surrogate(share, index).jacobian(point, is_central=True) for index in range(2))
            return JacobianPair(finer, coarser, self.weights)

        return first if (first := pair(_COARSE)).are_resolved.all() else pair(_MIDDLING)

    def _options(self, share: int, stream: int, steps: int | None) -> dict[str, Any]:
        samples, key = max(self.samples // share, _LEAST_SAMPLES), jax.random.fold_in(self.key, stream)
        return {"key": key, "samples": samples, "method": self.method, "steps": steps}

    def _surrogate(self, share: int, index: int) -> "_Surrogate":
        """The surrogate of index 1 has other noise than that of index 0, and twice the steps."""
        options = self._options(share, index, _COARSE_STEPS << index if self.steps is None else self.steps)
        return _Surrogate(functools.partial(self.pricer.values, **options), self.free)

    def _minimised(self, coarse: "_Surrogate", start: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, bool]:
        """The best point, and whether the optimiser ended by itself."""
        from scipy.optimize import least_squares  # Importing it takes a while, and nothing else needs it.

        def point_at(shifted: np.ndarray) -> np.ndarray:
            """SciPy's first step is no longer than its start, so it is given a start of 1 in every number."""
            return np.clip(start + (shifted - 1), self.free.low, self.free.high)

        options: Any = {"xtol": 1e-3, "ftol": 1e-4, "gtol": None, "max_nfev": self.iterations}
        options["jac"] = lambda shifted: self.weights[:, None] * coarse.jacobian(point_at(shifted))
        options["bounds"] = tuple(1 + end for end in self.free.room(start))
        with np.errstate(all="ignore"):  # SciPy divides by a gradient of 0, which the verdict then reports.
            fit = least_squares(lambda x: self.weights * (coarse(point_at(x)) - wanted), np.ones_like(start), **options)
        return point_at(fit.x), fit.success


class _Surrogate:
    """Prices by a coarse simulation, as a function of the fields' vector."""

    def __init__(self, prices: Callable[[Model], np.ndarray], free: FreeFields) -> None:
        self._prices, self._free, self._known = prices, free, {}
        # This call raises for bad input. A later failure only rejects a trial point.
        self._impossible = np.nan * prices(free.model_at(free.start))

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """NaN where the model is impossible for a reason that no bound states, as when a matrix is indefinite."""
        if (name := point.tobytes()) not in self._known:
            try:
                self._known[name] = self._prices(self._free.model_at(point))
            except ValueError:
                self._known[name] = self._impossible
        return self._known[name]

    def jacobian(self, point: np.ndarray, is_central: bool = False) -> np.ndarray:
        """By differences, which unlike autodiff serve every model and payoff, and compile nothing more."""
        columns, (below, above) = [], self._free.room(point)
        for index, bump in enumerate(np.minimum(_BUMP * sizes_of(point), (above - below) / 2)):
            slopes = []
            for move in (bump, -bump):
                moved = point + move * (np.arange(len(point)) == index)
                is_wanted = below[index] <= move <= above[index] and (is_central or not slopes)
                if is_wanted and np.isfinite(self(moved)).all():
                    slopes.append((self(moved) - self(point)) / move)
            columns.append(np.mean(slopes, axis=0) if slopes else 0 * self(point))
        return np.stack(columns, axis=1)
