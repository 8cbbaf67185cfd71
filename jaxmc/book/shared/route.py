"""A batch of trades on shared paths: their prices and Greeks, their changes in other markets, and their derivatives."""

import collections
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.book.amounts import Amount, stacked
from jaxmc.book.options import Attempt
from jaxmc.book.reading.contracts import Terms
from jaxmc.book.reading.trades import Trade
from jaxmc.book.routes import Cases, OwnPaths, Route, ValueChanges, doubts_of
from jaxmc.book.shared.greeks import can_be_bumped, greeks_of
from jaxmc.book.shared.induction import Induction
from jaxmc.book.shared.members import Member, members_of
from jaxmc.book.shared.models import SharedModel, stream_of, typical_vols
from jaxmc.book.shared.paths import SharedPaths
from jaxmc.book.shared.valuer import MarketCase, Valuer
from jaxmc.book.valuation import FIT_ERRORS, Valuation
from jaxmc.core import hardware
from jaxmc.core.errors import ArgumentError
from jaxmc.core.results.estimate import standard_errors
from jaxmc.core.results.status import Status
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.verdict.accuracy import UNSEEN_PATHS
from jaxmc.engine.verdict.tolerance import FIRST_LOOK, Tolerance
from jaxmc.finance.models.refitted_vol import RefittedLocalVol
from jaxmc.finance.shared.record import GreekBump

# Under a tolerance, each look has this many times the paths of the last.
_GROWTH = 4
# With these statuses a trade needs a proposal of its own, or finer steps, and so goes on to any later attempt.
_FOR_LATER = Status.NO_HITS, Status.FEW_HITS, Status.HEAVY_TAIL, Status.STEP_BIAS, Status.TOLERANCE_NOT_MET
# No scout looks for a rebate, so one that no path met must add less than this share to the error.
_UNNOTICED = 0.5
# A script's amount counts as such a rebate if it may be so many times the most that any path paid.
_UNLIKE = 8
# How far float32 may take a valid correlation matrix's smallest eigenvalue below 0.
_ROUNDING = 1e-6


class _Set(NamedTuple):
    """Some of a batch's trades, by their places in it. `valuer` is None if their model cannot be shared after all."""

    model: SharedModel
    valuer: Valuer | None
    samples: int
    places: list[int]
    members: list[Member]


class SharedRoute(Route):
    """`has_names` says whether the trades' underlyings are those of a market, and not mere labels."""

    def __init__(self, attempt: Attempt, is_last: bool, seed: int, has_names: bool) -> None:
        self._attempt, self._is_last, self._seed, self._has_names = attempt, is_last, seed, has_names

    def valued(self, trades: Sequence[Trade], with_greeks: bool) -> list[Valuation]:
        results: list[Any] = [None] * len(trades)
        for _, valuer, _, places, members in self._sets(trades, [0] * len(trades), with_greeks):
            if valuer is None:
                continue
            by_samples: dict[int, list[int]] = collections.defaultdict(list)
            for index, (place, own) in enumerate(zip(places, self._priced(valuer, members), strict=True)):
                if self._stands(own, trades[place], members[index], with_greeks):
                    results[place] = own
                    if with_greeks and own.status not in _FOR_LATER:
                        by_samples[own.samples.to_number()].append(index)
            for samples, indices in by_samples.items():
                for index, greeks in zip(
                    indices, greeks_of(valuer, [members[i] for i in indices], samples), strict=True
                ):
                    if isinstance(valuer.model, RefittedLocalVol):
                        greeks = [greek.widened(share) for greek, share in zip(greeks, FIT_ERRORS, strict=True)]
                    is_finite = all(np.isfinite(greek.stderr).all() for greek in greeks)
                    results[places[index]] = results[places[index]]._replace(greeks=greeks) if is_finite else None
        alone = OwnPaths.alone(self._attempt, self._seed, with_greeks)
        return [alone(trade) if own is None else own for trade, own in zip(trades, results, strict=True)]

    def changes(self, trades: Sequence[Trade], samples: Sequence[int], cases: Cases) -> list[ValueChanges]:
        results: list[Any] = [None] * len(trades)
        for model, valuer, count, places, members in self._sets(trades, samples):
            assert valuer is not None
            moved, bump = cases(terms := model.terms, trades[places[0]]), GreekBump.none(valuer.model)
            models = {case: model.under(valuer.model, own) for case, own in enumerate(moved) if own is not terms}
            models = {case: own for case, own in models.items() if _is_semi_definite(own)}
            zeros = np.zeros(len(members))
            amounts = [Amount(zeros + (0 if own is terms else np.nan), zeros, zeros) for own in moved]
            if models:
                found = valuer.revalued(
                    members, count, [MarketCase(own, bump) for own in (valuer.model, *models.values())]
                )
                for case, weights in zip(models, np.eye(1 + len(models))[1:], strict=True):
                    amounts[case] = found.combined(np.append(-1, weights[1:]))
            whole, doubts = stacked(amounts), doubts_of(moved)
            for index, place in enumerate(places):
                results[place] = ValueChanges(whole.at((slice(None), index)), doubts)
        return results

    def derivatives(
        self, trades: Sequence[Trade], samples: Sequence[int], quantities: np.ndarray
    ) -> Iterator[tuple[list[int], Terms, Any]]:
        for model, valuer, count, places, members in self._sets(trades, samples):
            assert valuer is not None
            # float32 holds the derivatives of a unit, and perhaps not those of a whole position.
            unit = np.abs(quantities[places]).max() or 1.0
            found = valuer.differentiated(members, count, quantities[places] / unit)
            yield places, model.terms, jax.tree.map(functools.partial(np.multiply, unit), found)

    def _sets(self, trades: Sequence[Trade], samples: Sequence[int], with_greeks: bool = False) -> list[_Set]:
        groups: dict[tuple[SharedModel, int], list[int]] = collections.defaultdict(list)
        for place, (trade, count) in enumerate(zip(trades, samples, strict=True)):
            groups[SharedModel.of(trade), count].append(place)
        sets = [
            _Set(model, self._valuer(model, trades[places[0]], with_greeks), count, places, [])
            for (model, count), places in groups.items()
        ]
        usable = [(own, _market_of(own.valuer)) for own in sets if own.valuer is not None]
        members = iter(members_of([(trades[place].terms, *market) for own, market in usable for place in own.places]))
        for own, _ in usable:
            own.members.extend(next(members) for _ in own.places)
        return sets

    def _valuer(self, shared: SharedModel, trade: Trade, with_greeks: bool) -> Valuer | None:
        try:
            model = shared.built(with_greeks)
        except ArgumentError:
            return None
        if not ((vols := typical_vols(model, shared.horizon)) > 0).all():
            return None
        if shared.has_early_exercise:
            return Induction(model, shared.horizon, vols)
        paths = SharedPaths(model, shared.horizon, vols, stream_of(trade.underlyings * self._has_names, self._seed))
        return paths if paths.has_few_normals else None

    def _priced(self, valuer: Valuer, members: list[Member]) -> list[Valuation]:
        """Under a tolerance, each look takes only the trades that have not yet met it, and still may."""
        _, most, rtol, atol, _ = self._attempt
        if rtol is None and atol is None:
            return valuer.valued(members, max(hardware.power_of_two(most), REPLICATES), None)
        tolerance: Any = Tolerance(np.float32(rtol or 0), np.float32(atol or 0))  # pyright: ignore[reportArgumentType]
        most = max(hardware.power_of_two(most + 1) // 2, REPLICATES)
        results: list[Any] = [None] * len(members)
        due, samples = list(range(len(members))), min(FIRST_LOOK, most)

        def may_meet(own: Valuation) -> bool:
            allowed = max(tolerance.absolute, tolerance.relative * abs(own.value)) / standard_errors(0.95)
            is_near = own.stderr <= allowed * (most / samples) ** valuer.convergence
            return bool(own.status == Status.TOLERANCE_NOT_MET and is_near)

        while due:
            for index, own in zip(due, valuer.valued([members[i] for i in due], samples, tolerance), strict=True):
                results[index] = own
            due, samples = [index for index in due if may_meet(results[index])], min(_GROWTH * samples, most)
        return results

    def _stands(self, own: Valuation, trade: Trade, member: Member, with_greeks: bool) -> bool:
        """If not, the trade is priced on paths of its own."""
        if own.status in _FOR_LATER:
            return not self._is_last
        rebate = np.abs(trade.terms.get("rebate", 0.0))
        if "script" in trade.terms and member.facts.cancellation > _UNLIKE * own.largest:
            rebate = member.facts.cancellation  # For a script, the size of its largest amount.
        is_seen = not rebate or UNSEEN_PATHS * rebate <= _UNNOTICED * own.stderr * own.samples.to_number()
        is_sound = own.status in (Status.OK, Status.PRECISION_LIMIT)
        return bool(is_sound and is_seen and (not with_greeks or can_be_bumped(member.facts)))


def _market_of(valuer: Valuer) -> tuple[np.ndarray, np.ndarray]:
    """Its spots, and the covariance of their logarithms over a year."""
    return np.broadcast_to(valuer.model.spot, valuer.vols.shape), _correlations(valuer.model) * np.outer(
        valuer.vols, valuer.vols
    )


def _correlations(model: Any) -> np.ndarray:
    given = getattr(model, "correlation", None)
    return np.where(np.eye(model.assets, dtype=bool), 1.0, 0.0 if given is None else given)


def _is_semi_definite(model: Any) -> bool:
    return model.assets < 3 or np.linalg.eigvalsh(_correlations(model))[0] > -_ROUNDING
