"""Valuing options with early exercise on one asset, by backward induction."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmc.book.amounts import COMPONENTS
from jaxmc.book.shared.members import Member, by_member, sheets_of
from jaxmc.book.shared.valuer import LEFTOVER, MarketCase, Revaluations, Valuer, facts_of, rounding_of
from jaxmc.book.valuation import GROUPS, Valuation, with_errors
from jaxmc.core.count import Count
from jaxmc.core.numerics import working_dtype
from jaxmc.core.programs import Pipeline, on_host_cpu
from jaxmc.core.results.estimate import standard_errors
from jaxmc.core.results.status import Status
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.verdict.judgement import first_fault
from jaxmc.engine.verdict.tolerance import FIRST_LOOK, Tolerance
from jaxmc.exercise.induction import RATIO, induced, pulled_back_by_induction
from jaxmc.finance.shared.grids import LEVELS
from jaxmc.finance.shared.record import GreekBump

_WEIGHT = 1 / (RATIO - 1)
# The error is this share of the gap between the two extrapolations; and lest that vanish by chance, this of the last.
_OF_GAP, _OF_CORRECTION = 0.25, 0.05
# In epsilons of the value, for a few hundred steps.
_ROUNDINGS = 16
# An error beyond this share of the value means that the option pays only in the grid's far, coarse cells.
_LARGEST_ERROR = 0.005
# Under a tolerance the nodes may be up to this many times as dense.
_MOST_FINENESS = 4


class Induction(Valuer):
    """It draws no path, and its error is that of its grid."""

    convergence, bump_sizes = 1.5, (0.08, 0.08)

    def valued(self, members: Sequence[Member], samples: int, tolerance: Tolerance | None) -> list[Valuation]:
        fineness = 1 if tolerance is None else min(max(math.isqrt(samples // FIRST_LOOK), 1), _MOST_FINENESS)
        fine, middle, coarse = self._values(
            members, [MarketCase(self.model, GreekBump.none(self.model))], LEVELS, fineness
        )[0]
        facts = facts_of(members)
        value, rougher = fine + _WEIGHT * (fine - middle), middle + _WEIGHT * (middle - coarse)
        bias = _OF_GAP * np.abs(value - rougher) + _OF_CORRECTION * np.abs(value - fine)
        value = np.maximum(value, facts.floor)
        stderr = bias + rounding_of(facts, value, _ROUNDINGS * fineness) * (value != 0)
        faults = {Status.INVALID_INPUT: ~facts.is_valid, Status.FEW_HITS: ~(stderr < _LARGEST_ERROR * value)}
        if tolerance is not None:
            is_missed = standard_errors(0.95) * stderr > np.maximum(tolerance.absolute, tolerance.relative * value)
            faults[Status.PRECISION_LIMIT] = is_missed & ((fineness == _MOST_FINENESS) | (2 * bias < stderr))
            faults[Status.TOLERANCE_NOT_MET] = is_missed
        columns = zip(value, stderr, first_fault(np, faults), strict=True)
        infinity: Any = np.float64(np.inf)
        return [
            Valuation(own, error, error, infinity, Count.of(0), status, [], None, shared=np.zeros(COMPONENTS))
            for own, error, status in columns
        ]

    def revalued(
        self, members: Sequence[Member], samples: int, cases: Sequence[MarketCase], moves: np.ndarray | None = None
    ) -> Revaluations:
        fine, middle = np.moveaxis(self._values(members, cases, 2, 1), 1, 0)
        corrections = _WEIGHT * (fine - middle)
        estimates = np.repeat((fine + corrections)[..., None], REPLICATES, axis=-1)
        return Revaluations(estimates, corrections[..., None], rounding_of(facts_of(members), fine, _ROUNDINGS))

    @on_host_cpu
    def differentiated(self, members: Sequence[Member], samples: int, quantities: np.ndarray) -> Any:
        holdings = list(zip((own.contract for own in members), quantities.astype(working_dtype()), strict=True))
        sheets, vol = list(sheets_of(holdings)), self.vols[0]

        def derivatives(level: Any) -> list[Any]:
            return [pulled_back_by_induction(own.rows, own.size, self.model, vol, level) for own in sheets]

        def extrapolated(fine: np.ndarray, middle: np.ndarray) -> np.ndarray:
            correction = _WEIGHT * (fine - middle)
            return with_errors(np.repeat([fine + correction], GROUPS, axis=0), LEFTOVER * correction)

        pulled = Pipeline(derivatives, np.int32(0))
        levels = (jax.tree.map(lambda *rows: np.sum(rows, 0, float), *pulled(np.int32(level))) for level in range(2))
        return jax.tree.map(extrapolated, *levels)

    @on_host_cpu
    def _values(self, members: Sequence[Member], cases: Sequence[MarketCase], levels: int, fineness: int) -> np.ndarray:
        """By case, level and member."""
        sheets, vol = list(sheets_of([member.contract for member in members])), self.vols[0]

        def on_level(level: Any) -> list[Any]:
            return [
                [induced(own.rows, own.size, case.model, case.bump, vol, level, fineness) for own in sheets]
                for case in cases
            ]

        tables = Pipeline(on_level, np.int32(0))
        by_level = [[by_member(sheets, case) for case in tables(np.int32(level))] for level in range(levels)]
        return np.array(by_level, float).swapaxes(0, 1)
