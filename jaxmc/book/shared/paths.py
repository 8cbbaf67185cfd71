"""Valuing trades on one set of simulated paths."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array

from jaxmc.book.amounts import components
from jaxmc.book.shared.members import Facts, Member, Sheet, by_member, sheets_of
from jaxmc.book.shared.ramps import holdings_of, ramp_for
from jaxmc.book.shared.valuer import LEFTOVER, MarketCase, Revaluations, Valuer, facts_of, rounding_of
from jaxmc.book.valuation import GROUPS, Valuation, with_errors
from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.integrand import ErrorHints
from jaxmc.core.ladder import Ladder
from jaxmc.core.numerics import working_dtype
from jaxmc.core.programs import Pipeline, host_stage, on_host_cpu, stage
from jaxmc.core.results.status import Status
from jaxmc.engine.jobs import summarised_on_host
from jaxmc.engine.random import Label, Stream
from jaxmc.engine.random.brownian import BridgeOrder, brownian_motions
from jaxmc.engine.random.sobol import MAX_COORDINATES, REPLICATES, Coordinates
from jaxmc.engine.sampler import Draws
from jaxmc.engine.verdict.accuracy import UNSEEN_STRATA, ErrorModel
from jaxmc.engine.verdict.judgement import judge
from jaxmc.engine.verdict.tolerance import Assessment, Tolerance
from jaxmc.finance.models.equity import EquityModel
from jaxmc.finance.shared.grids import Level, nested_grids, scheme_for
from jaxmc.finance.shared.readers import Noise, Splice, pulled_back_to_record, read
from jaxmc.finance.shared.record import GreekBump, pulled_back_to_model, recorded
from jaxmc.sampling.proposals.sobol import Sobol

F = TypeVar("F", bound=Callable[..., Any])

# The best Sobol coordinate places the motions at this share of the horizon, amid the trades' maturities.
_FIRST_POINT = 0.85
# A trade is rare if its value rests on a smaller share of the paths.
_RARE = 0.005
# Up to so many paths, the noise of a difference hides the bias of the two coarser grids. A long step blurs a bucket
# into its neighbours, so for those it takes more noise.
_MOST_ON_COARSE_GRIDS, _MOST_FOR_BUCKETS = 1 << 14, 1 << 12
# A reverse pass takes a group of replicates at a time, from chunks of between so many paths.
_FEWEST_REVERSED, _MOST_REVERSED = 1 << 12, 1 << 13


class _KnownOfDraws(NamedTuple):
    hints: ErrorHints
    shape: tuple[int, int]


def _where_faster(method: F) -> F:
    @functools.wraps(method)
    def run(valuer: Valuer, members: Sequence[Member], samples: int, *arguments: Any) -> Any:
        with hardware.laid_out_for_paths(samples):
            return method(valuer, members, samples, *arguments)

    return cast(F, run)


class SharedPaths(Valuer):
    """Every path is taken on three nested grids, so each value is extrapolated in the time step on its own noise."""

    convergence, bump_sizes = 0.6, (0.25, 0.45)

    def __init__(self, model: EquityModel, horizon: float, vols: np.ndarray, stream: Stream) -> None:
        super().__init__(model, horizon, vols)
        self._stream, self._levels = stream, nested_grids(model, horizon)
        self._capacity = len(self._levels[0].times) - 1

    @property
    def has_few_normals(self) -> bool:
        return self._capacity * self.model.drivers <= MAX_COORDINATES

    @_where_faster
    def valued(self, members: Sequence[Member], samples: int, tolerance: Tolerance | None) -> list[Valuation]:
        results: list[Any] = [None] * len(members)
        orders = self._orders(members)
        for order in set(orders.tolist()):
            places, ladder = np.flatnonzero(orders == order).tolist(), Ladder(2, order, 0, is_shared=True)
            found = self._valued([members[place] for place in places], samples, tolerance, ladder)
            for place, own in zip(places, found, strict=True):
                results[place] = own
        return results

    def _valued(
        self, members: list[Member], samples: int, tolerance: Tolerance | None, ladder: Ladder
    ) -> list[Valuation]:
        sheets = list(sheets_of([parts[0] for parts in holdings_of(members, np.ones(len(members)), 0)]))
        facts, levels = facts_of(members), self._levels_for(members)
        chunk, cases = self._chunk(levels[0], samples), [MarketCase(self.model, GreekBump.none(self.model))]

        def values(first: Count) -> list[Any]:
            noise = self._noise(first, chunk)
            return [[own for own, _ in next(self._read(cases, level, sheets, noise))] for level in levels]

        tables = Pipeline(values, Count.of(0))

        def draw(first: Count) -> Draws:
            fine, middle, coarse = (by_member(sheets, own) for own in tables(first))
            with np.errstate(all="ignore"):  # An overflow shows in the status.
                outputs: Any = np.stack([fine + ladder.weight * (fine - middle), fine - middle, middle - coarse])
            return Draws(outputs[None])

        summary = summarised_on_host(draw, chunk, REPLICATES)(0, samples)
        assessment = Assessment(self._error_model(facts), None, tolerance, ladder)
        verdict = judge(assessment, [summary.output(0), summary], facts.is_valid, np.True_)  # pyright: ignore[reportArgumentType]
        _, upper, lower = summary.moments.mean * summary.scale
        # The bias that is left has the sign of the gap between the two extrapolations.
        bias = np.copysign(verdict.parts.bias, (1 + ladder.weight) * upper - ladder.weight * lower)
        shared = components(bias, np.asarray(verdict.parts.deviations, float))
        is_rare = (verdict.effective_samples < _RARE * samples) & ~facts.is_deterministic
        statuses = np.where(is_rare & (verdict.status == int(Status.OK)), np.int32(Status.FEW_HITS), verdict.status)
        count, largest = Count.of(samples), samples * verdict.parts.heaviest
        columns = zip(verdict.value, verdict.stderr, verdict.freedom, statuses, shared, largest, strict=True)
        return [
            Valuation(value, stderr, 0 * stderr, freedom, count, status, [], None, shared=own, largest=most)
            for value, stderr, freedom, status, own, most in columns
        ]

    def _error_model(self, facts: Facts) -> ErrorModel:
        # Moments explode after some time and not before, so the last maturity usually answers for all.
        is_heavy = _has_infinite_variance(self.model, facts.maturity.max()) and np.array(
            [_has_infinite_variance(self.model, own) for own in facts.maturity]
        )
        hints = ErrorHints(
            may_jump=True,
            cancellation=facts.cancellation,
            is_deterministic=facts.is_deterministic,
            has_infinite_variance=is_heavy & facts.is_unbounded,
            level_condition=facts.level_condition,
        )
        estimand: Any = _KnownOfDraws(hints, (int(self._levels[0].steps), 1))
        error_model = ErrorModel.of(estimand, Sobol())
        return error_model._replace(may_jump=error_model.may_jump & facts.may_jump)

    @_where_faster
    def revalued(
        self, members: Sequence[Member], samples: int, cases: Sequence[MarketCase], moves: np.ndarray | None = None
    ) -> Revaluations:
        ramp = 0 if moves is None else ramp_for(samples)
        holdings = holdings_of(members, np.ones(len(members)), ramp)
        sheets = list(sheets_of([part for parts in holdings for part in parts]))
        facts, levels = facts_of(members), self._pair_for(members, samples <= _MOST_ON_COARSE_GRIDS, moves is not None)
        chunk = self._chunk(levels[0], samples)

        def tallies(first: Count) -> list[Any]:
            noise = self._noise(first, chunk)
            return [[[own for _, own in case] for case in self._read(cases, level, sheets, noise)] for level in levels]

        tables, sums, heaviest = Pipeline(tallies, Count.of(0)), np.zeros(()), np.zeros(())
        for first in range(0, samples, chunk):
            own = np.array([[by_member(sheets, case) for case in level] for level in tables(Count.of(first))], float)
            sums, heaviest = sums + own[..., :-1] * (REPLICATES / samples), np.maximum(heaviest, own[0, ..., -1])
        firsts = np.cumsum([0, *map(len, holdings[:-1])])
        with np.errstate(all="ignore"):  # A case that overflows has no value.
            fine, middle = np.add.reduceat(sums, firsts, axis=2)
            in_steps = self._weights(members)[None, :, None] * (fine - middle)
            in_ramps = fine - sums[0][:, firsts] / np.array([parts[0].quantity for parts in holdings])[None, :, None]
            # A jump that one case has and another lacks is about half the largest value. A ramp passes on a part.
            shares = 1 if moves is None else np.minimum(moves / ramp, 1)[:, None]
            unseen = facts.may_jump * (UNSEEN_STRATA / 2 / samples) * shares * heaviest[:, firsts]
            corrections = np.stack([in_steps, in_ramps], axis=-1).mean(axis=2)
            return Revaluations(fine + in_steps, corrections, unseen + rounding_of(facts, fine.mean(axis=2), 1))

    @on_host_cpu  # Its chunks are small, however many paths there are.
    def differentiated(self, members: Sequence[Member], samples: int, quantities: np.ndarray) -> Any:
        chunk = min(max(samples, _FEWEST_REVERSED), _MOST_REVERSED)
        levels = self._pair_for(members, samples <= _MOST_FOR_BUCKETS)
        model, weights, bump = self.model, self._weights(members), GreekBump.none(self.model)
        sides = (holdings_of(members, quantities * own, ramp_for(samples)) for own in (1 + weights, -weights))
        plans = [list(sheets_of([part for parts in holdings for part in parts])) for holdings in sides]

        def derivatives(noises: dict[int, Noise]) -> list[EquityModel]:
            by_level, motions = [], noises[min(noises)].motions
            for level, sheets in zip(levels, plans, strict=True):
                total: Any = None
                record = recorded(model, bump, level, motions)
                for sheet in sheets:
                    noise = noises[_dates(sheet)]
                    total = pulled_back_to_record(sheet.rows, sheet.size, record, level, noise, total or _zeros(record))
                by_level.append(pulled_back_to_model(model, level, motions, total))
            return by_level

        def noises(first: Count) -> dict[int, Noise]:
            noise = self._noise(first, chunk)
            return {_dates(sheet): noise(_dates(sheet)) for sheet in plans[0]}

        draw, pulled, sums = Pipeline(noises, Count.of(0)), None, None
        for first in (starts := range(0, samples, chunk)):
            groups = _groups_of(draw(Count.of(first)))
            pulled = pulled or Pipeline(derivatives, groups[0])
            own = jax.tree.map(lambda *rows: np.array(rows, float) / len(starts), *map(pulled, groups))
            sums = own if sums is None else jax.tree.map(np.add, sums, own)
        assert sums is not None
        # The two levels have opposite signs, so their sum is the estimate, and their imbalance is the correction.
        ratio = (weights / (1 + weights)).mean()
        return jax.tree.map(
            lambda fine, middle: with_errors(fine + middle, LEFTOVER * (ratio * fine + middle).mean(axis=0)), *sums
        )

    def _read(
        self, cases: Sequence[MarketCase], level: Level, sheets: list[Sheet], noise: Callable[[int], Noise]
    ) -> Iterator[list[Any]]:
        """For each case, the `read` of each sheet. No asset moves another, so one record serves for each."""
        motions, is_spliced = noise(_dates(sheets[0])).motions, any(case.asset is not None for case in cases)
        base = record = recorded(*cases[0][:2], level, motions)
        for last, (model, bump, asset) in zip([cases[0], *cases], cases, strict=False):
            record = record if model is last.model and bump is last.bump else recorded(model, bump, level, motions)
            others: Any = np.arange(model.assets)[:, None] != asset
            splice = Splice(base, others & (asset is not None)) if is_spliced else None
            yield [read(own.rows, own.size, record, level, noise(_dates(own)), splice, REPLICATES) for own in sheets]

    def _noise(self, first: Count, size: int) -> Callable[[int], Noise]:
        """For contracts with any number of dates."""
        drivers, stream, finest = self.model.drivers, self._stream, self._levels[0]
        motions = brownian_motions(
            _coordinates(stream.key.tobytes(), self._capacity * drivers), self._order, first, size
        )
        normals = functools.partial(_normals, stream.fork(Label.MIDPOINTS), first, drivers, size)
        return functools.cache(lambda dates: Noise(finest.times, motions, normals(dates)))

    @functools.cached_property
    def _order(self) -> BridgeOrder:
        finest = self._levels[0]
        return BridgeOrder.of(finest.times[: finest.steps + 1].tolist(), _FIRST_POINT * self.horizon, self._capacity)

    def _chunk(self, level: Level, samples: int) -> int:
        return min(hardware.chunk_for_records((len(level.times) - 1) * self.model.drivers), samples)

    def _levels_for(self, members: Sequence[Member]) -> list[Level]:
        return [level.until(max(member.facts.maturity for member in members)) for level in self._levels]

    def _pair_for(self, members: Sequence[Member], is_coarse: bool, is_trimmed: bool = True) -> list[Level]:
        """Padding a record takes about as long as filling it, but less padding needs other programs than a price's."""
        levels, half = self._levels_for(members), self._capacity // 2
        if not is_coarse:
            return levels[:2]
        return [own.trimmed(half) if is_trimmed and self._levels[1].steps <= half else own for own in levels[1:]]

    def _orders(self, members: Sequence[Any]) -> np.ndarray:
        """Of each one's bias in the time step. A bridge is of first order at best."""
        order = scheme_for(self.model).plan(self.model).order or 1
        return np.array([1 if member.contract.payoff.monitors.levels else order for member in members])

    def _weights(self, members: Sequence[Member]) -> np.ndarray:
        """Richardson's."""
        return 1 / (2.0 ** self._orders(members) - 1)


def _dates(sheet: Sheet) -> int:
    return sheet.rows.reader.times.shape[-1] - 1


def _groups_of(noises: dict[int, Noise]) -> list[dict[int, Noise]]:
    """Each has the paths of some whole replicates."""

    def split(table: Any) -> Any:
        return np.moveaxis(table.reshape(*table.shape[:-1], -1, GROUPS), -1, 0).copy()

    motions = split(noises[min(noises)].motions)
    normals = {dates: split(own.normals) for dates, own in noises.items()}
    return [
        {dates: Noise(own.times, motions[group], normals[dates][group]) for dates, own in noises.items()}
        for group in range(GROUPS)
    ]


def _zeros(record: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), record)


@functools.lru_cache(1 << 6)
def _coordinates(key: bytes, count: int) -> Coordinates:
    return Coordinates.of(Stream(np.frombuffer(key, np.uint32)), np.arange(count), Count.of(0))  # pyright: ignore[reportArgumentType]


@stage
def _normals(stream: Stream, first: Count, drivers: int, size: int, dates: int) -> Array:
    return stream.normals(first, dates * drivers, size).reshape(dates, drivers, size).astype(working_dtype())


@host_stage
def _has_infinite_variance(model: EquityModel, maturity: Any) -> Any:
    return model.law_hints(maturity).has_infinite_variance
