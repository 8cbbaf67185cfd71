"""A date's payments and its next state, averaged over one random move of its spots.

The cuts of its comparisons divide that move into regions, in each of which they are all decided. The move is either the
step's own shock, which is exact, or a small shift of the levels, which leaves a bias that Greeks extrapolate away.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.numerics import least_row, safe_ratio
from jaxmc.core.special import REMOTE_NORMAL
from jaxmc.finance.market import Market, Shock
from jaxmc.finance.payoffs.crossing.band import Band, chances_around
from jaxmc.finance.payoffs.crossing.kernel_smoothing import ramp
from jaxmc.finance.scripts.evaluation import Evaluation, Rows
from jaxmc.finance.scripts.operations import OPERATIONS, select, share
from jaxmc.finance.scripts.routines import CLOSING

# A move that never happens, in standard deviations or in widths of a ramp.
NEVER = 1e4
# These keep an inversion and its derivative in the range of float32.
_LEAST_LOADING, _LARGEST_LEVEL, _LARGEST_EXPONENT = 1e-12, 1e18, 41.0


def cut_of(values: Evaluation, index: int, loadings: Rows) -> Rows:
    """The move at which a comparison changes, if the market's coordinates change by `loadings` × the move."""
    instructions, dependences, market = values.routine.instructions, values.conditions.dependences, values.market
    (name, (left, right)), direction = instructions[index][:2], dependences[index].trend
    assert direction is not None

    def threshold(index: int, level: Rows, sign: int) -> Rows:
        """The comparison of sign × value with sign × level holds for direction × move above this."""
        own, operands, parameter, _ = instructions[index]

        def always_or_never() -> Rows:
            holds = OPERATIONS[name].on_arrays(*(values[index], level)[::sign])
            return NEVER * (1 - 2 * holds)

        if not dependences[index].moves:
            return always_or_never()
        if own == "spot":
            is_moved = loadings > _LEAST_LOADING
            gaps = market.coordinates_of(_within_range(level)) - market.coordinates
            moves = jnp.clip(gaps * (direction / jnp.where(is_moved, loadings, 1)), -NEVER, NEVER)
            return jnp.where(is_moved, moves, always_or_never())
        if own in ("min", "max", "select"):
            first, second = (threshold(operand, level, sign) for operand in operands[-2:])
            if own == "select":
                return select(values[operands[0]], first, second)
            return jnp.where((first > second) == ((own == "min") == (sign > 0)), first, second)
        if own in ("min_of", "max_of"):
            each = threshold(operands[0], level, sign)
            return (-least_row(-each) if (own == "min_of") == (sign > 0) else least_row(each))[None]
        if own == "take":
            rows = range(instructions[operands[0]].width)
            if len(level) > 1:
                level = jnp.stack([level[parameter.index(row) if row in parameter else 0] for row in rows])
            each = threshold(operands[0], level, sign)
            return jnp.stack([each[row] for row in parameter])
        is_first = dependences[operands[0]].moves
        others = [values[operand] for operand in operands if not dependences[operand].moves]
        is_flipped = own == "negate" or (own == "subtract" and not is_first)
        return threshold(
            operands[not is_first], _inverted(values, own, level, is_first, *others), -sign if is_flipped else sign
        )

    moving, level, sign = (left, right, 1) if dependences[left].moves else (right, left, -1)
    return direction * threshold(moving, values[level], sign)


def _inverted(values: Evaluation, name: str, level: Rows, is_first: bool, *others: Rows) -> Rows:
    """The moving operand for which the operation gives `level`."""
    if name == "exp":
        return jnp.where(level > 0, values.applied("log", jnp.where(level > 0, level, 1)), -_LARGEST_LEVEL)
    if name == "log":
        return values.applied("exp", jnp.minimum(level, _LARGEST_EXPONENT))
    if name == "subtract":
        return level + others[0] if is_first else others[0] - level
    inverse = {"negate": "negate", "add": "subtract", "multiply": "divide", "divide": "multiply"}[name]
    return values.applied(inverse, level, *others)


def _within_range(level: Rows) -> Rows:
    """A date on which a comparison does not apply may give it any level, even NaN."""
    return jnp.where(jnp.abs(level) < _LARGEST_LEVEL, level, jnp.where(level < 0, -_LARGEST_LEVEL, _LARGEST_LEVEL))


class Partition(NamedTuple):
    """The `cuts` in rising order; and for each region, from the lowest, the value of each comparison."""

    cuts: list[Rows]
    flags: list[dict[int, Rows]]

    @classmethod
    def of(cls, values: Evaluation, cuts: dict[int, Rows]) -> Self:
        """Equal cuts keep the order of the text, so that each moves with its own level alone."""
        rows = [row[None] for own in cuts.values() for row in hardware.stored(own)]
        ranks: list[Any] = [0.0] * len(rows)
        for first, second in itertools.combinations(range(len(rows)), 2):
            is_swapped = (rows[first] > rows[second]).astype(rows[first].dtype)
            ranks[first], ranks[second] = ranks[first] + is_swapped, ranks[second] + (1 - is_swapped)
        ordered = [
            _total(jnp.where(rank == place, row, 0) for rank, row in zip(ranks, rows, strict=True))
            for place in range(len(rows))
        ]
        dtype, flags = values.market.spots.dtype, []
        for region in range(len(rows) + 1):
            passed = iter(
                jnp.asarray(rank < region if 0 < region < len(rows) else np.full((1, 1), region > 0), dtype)
                for rank in ranks
            )
            rising = {index: jnp.concatenate([next(passed) for _ in own]) for index, own in cuts.items()}
            flags.append(
                {i: own if values.conditions.dependences[i].trend == 1 else 1 - own for i, own in rising.items()}
            )
        return cls(ordered, flags)


def _total(terms: Iterable[Any]) -> Any:
    return functools.reduce(jnp.add, terms)


def _mean(chances: Sequence[Any], each: Iterable[Any]) -> Any:
    return _total(map(share, chances, each))


def integrated(values: Evaluation, shock: Shock) -> tuple[Rows, Rows, Float[Array, " paths"]]:
    """The mean of what falls due as the shock varies, the chance of living on, and the shock's normal given that.

    Glasserman and Staum, "Conditioning on one-step survival for barrier option simulations".
    """
    routine, conditions, normal = values.routine, values.conditions, shock.normal
    if not conditions.paying:
        return *values.outcome(), normal
    cuts = {index: cut_of(values, index, shock.loadings).astype(normal.dtype) for index in conditions.paying}
    partition = Partition.of(
        values, {i: jnp.clip(normal[None] + cut, -REMOTE_NORMAL, REMOTE_NORMAL) for i, cut in cuts.items()}
    )
    remote, (below, above) = (
        jnp.full_like(normal[None], REMOTE_NORMAL),
        zip(*map(chances_around, partition.cuts), strict=True),
    )
    # Subtract the two small chances rather than the two that are near 1.
    inner = (
        jnp.where(below[k] < above[k], below[k + 1] - below[k], above[k] - above[k + 1]) for k in range(len(below) - 1)
    )
    chances, nothing = [below[0], *inner, above[-1]], 0 * below[0]
    lows, highs = (
        [(-remote, nothing), *zip(partition.cuts, below, strict=True)],
        [*zip(partition.cuts, above, strict=True), (remote, nothing)],
    )
    markets: list[Any] = [None] * len(chances)
    if any(routine.instructions[own].operation == "spot" for own in routine.upstream(routine.outputs, cuts)):
        low, under, high, over, inside = hardware.stored(
            [jnp.concatenate(own) for own in (*zip(*lows, strict=True), *zip(*highs, strict=True), chances)]
        )
        markets = [
            redrawn(values.market, shock, draw) for draw in Band(low, high).point(normal[None], under, inside, over)
        ]
    dues, lives = zip(
        *(values.under(*region).outcome() for region in zip(partition.flags, markets, strict=True)), strict=True
    )
    trends = {conditions.dependences[own.condition].trend for own in routine.transfers if own.kind == "return"} - {0}
    due, alive = _mean(chances, dues), _mean(chances, lives)
    if not trends or values.phase == CLOSING:
        return due, alive, normal

    def outermost(ends: Sequence[tuple[Rows, Rows]], lives: Sequence[Rows]) -> tuple[Rows, Rows]:
        """Of the last region in which the contract lives on. If there is none, the path has no weight."""
        cut, beyond = ends[0]
        for (own, own_beyond), life in zip(ends[1:], lives[1:], strict=True):
            cut, beyond = jnp.where(life > 0, own, cut), jnp.where(life > 0, own_beyond, beyond)
        return cut, beyond

    low, under = (None, 0) if trends == {1} else outermost(lows[::-1], lives[::-1])
    high, over = (None, 0) if trends == {-1} else outermost(highs, lives)
    return due, alive, hardware.stored(Band(low, high).point(normal[None], under, alive, over))[0]


def redrawn(market: Market, shock: Shock, normal: Float[Array, " paths"]) -> Market:
    """The market, were the shock's normal another."""
    coordinates = market.coordinates + shock.loadings * (normal - shock.normal.astype(normal.dtype))[None]
    return market._replace(
        spots=market.spots_at(coordinates), log_returns=coordinates if market.is_logarithmic else None
    )


def ramped(values: Evaluation, root_times: Array, continuation: Any) -> tuple[Rows, Rows, dict[int, Rows]]:
    """The mean of what falls due as the levels shift, the chance of living on, and the registers' means given that.

    `root_times` set the widths: for the cuts that are `ramped`, and for the `first_hits`.
    """
    conditions, bandwidth = values.conditions, values.market.bandwidth
    narrow, wide = (bandwidth.assets * bandwidth.capped(root_time) for root_time in root_times)

    def chance_below(cut: Rows) -> Rows:
        return ramp(cut, jnp.ones((), cut.dtype), cut > 0)

    hits = {}
    for index in sorted(conditions.first_hits):
        trend: Any = conditions.dependences[index].trend
        hits[index] = chance_below(-trend * cut_of(values, index, wide))
    partition = Partition.of(values, {index: cut_of(values, index, narrow) for index in conditions.ramped})
    regions = [values.under(hits | flags) for flags in partition.flags]
    if len(regions) == 1:
        return *regions[0].outcome(continuation), regions[0].written()
    chances = [high - low for low, high in itertools.pairwise([0.0, *map(chance_below, partition.cuts), 1.0])]
    dues, lives = zip(*(region.outcome(continuation) for region in regions), strict=True)
    alive, written = _mean(chances, lives), regions[0].written()
    given = [safe_ratio(chance * life, alive) for chance, life in zip(chances, lives, strict=True)]
    for register, index in values.routine.writes:
        if not values.routine.upstream([index]).isdisjoint(conditions.ramped):
            mean = _mean(given, (region[index] for region in regions))
            written[register] = jnp.where(alive > 0, mean, written[register])
    return _mean(chances, dues), alive, written
