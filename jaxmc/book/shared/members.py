"""The trades on a set of paths: their contracts, and what is known of each before any path is drawn."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.book.reading.contracts import Terms, model_columns, payoff_of
from jaxmc.book.structures import Structure, as_working_type
from jaxmc.core.guard import all_hold
from jaxmc.core.numerics import matmul, safe_ratio, safe_sqrt, take_rows
from jaxmc.core.programs import host_stage
from jaxmc.exercise.contracts import EarlyExercise
from jaxmc.exercise.induction import Exercisable
from jaxmc.finance.grid import first_date
from jaxmc.finance.lists.members import stacks_of
from jaxmc.finance.market import Bandwidth, Market
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.payoffs.base import Corridor, Outset, cash_flows_of
from jaxmc.finance.payoffs.traits import smoothing
from jaxmc.finance.shared.readers import ContractReader

# Contracts are described so many at a time, and valued so many at a time. Either size is part of a program.
_DESCRIBED, _VALUED = 32, 16


class Facts(NamedTuple):
    """Most are as in `ErrorHints`, `AmountHints` or `Smoothable`.

    Attributes:
        unit: the standard deviations of the market over a year.
        floor: what an American would pay today, and otherwise 0.
    """

    is_valid: Any
    maturity: Any
    may_jump: Any
    is_unbounded: Any
    is_deterministic: Any
    cancellation: Any
    level_condition: Any
    unit: Bandwidth
    smooth_radius: Any
    quiet_time: Any
    floor: Any


class Member(NamedTuple):
    contract: ContractReader | Exercisable
    facts: Facts


class Sheet(NamedTuple):
    """Contracts of one structure, stacked and padded for one call of a stage. `places` are theirs in their list."""

    places: np.ndarray
    rows: Any

    @property
    def size(self) -> Any:
        """The rows that are real."""
        return np.int32(len(self.places))


def by_member(sheets: Sequence[Sheet], tables: Sequence[np.ndarray]) -> np.ndarray:
    """The real rows of each sheet's table, in the order of their list."""
    rows = np.empty((sum(sheet.size for sheet in sheets), *tables[0].shape[1:]), tables[0].dtype)
    for sheet, table in zip(sheets, tables, strict=True):
        rows[sheet.places] = table[: sheet.size]
    return rows


def sheets_of(trees: Sequence[Any]) -> Iterator[Sheet]:
    for places, rows in stacks_of(trees):
        for first in range(0, len(places), _VALUED):
            own = np.minimum(first + np.arange(_VALUED), len(places) - 1)
            yield Sheet(places[first : first + _VALUED], take_rows(rows, own))


def members_of(trades: Sequence[tuple[Terms, np.ndarray, np.ndarray]]) -> list[Member]:
    """Each trade has its terms, its spots, and the covariance of their logarithms over a year."""
    groups: dict[Any, list[Any]] = collections.defaultdict(list)
    for place, (terms, spots, covariance) in enumerate(trades):
        own = {column: term for column, term in terms.items() if column not in model_columns(terms["model"])}
        structure = Structure.of(own)
        groups[structure, len(spots)].append((place, (structure.numbers(own), spots, covariance)))
    members: list[Any] = [None] * len(trades)
    for (structure, _), group in groups.items():
        for first in range(0, len(group), _DESCRIBED):
            places, inputs = zip(*group[first : first + _DESCRIBED], strict=True)
            stack = jax.tree.map(lambda *rows: as_working_type(rows), *inputs)
            described = _described(_ContractKind(structure), *take_rows(stack, np.arange(_DESCRIBED) % len(places)))
            columns, layout = jax.tree.flatten(described)
            for place, row in zip(places, zip(*columns, strict=True), strict=False):
                members[place] = layout.unflatten(row)
    return members


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _ContractKind:
    structure: Structure


@host_stage
def _described(kind: _ContractKind, numbers: dict[str, Any], spots: Array, covariance: Array) -> Member:
    def member(numbers: dict[str, Any], spots: Array, covariance: Array) -> Member:
        contract, model = payoff_of(dict(kind.structure.fixed) | numbers), BlackScholes(spots, 0.0)
        is_exercised = isinstance(contract, EarlyExercise)
        payoff = cash_flows_of(contract.payoff if is_exercised else contract).bind(model)
        checks = [*payoff.checks(), *(contract.checks() if is_exercised else ())]
        reader, origins = ContractReader.of(payoff), spots[:, None]
        today, underlying = Market(origins, jnp.ones_like(spots[0]), origins, 0 * origins), payoff.underlying
        slopes = jax.grad(lambda spots: underlying(spots[:, None])[0])(spots) * spots
        size = (underlying.gross(origins) + jnp.abs(underlying(origins)))[0] / 2
        vols = safe_sqrt(jnp.diagonal(covariance))
        unit = Bandwidth(vols[:, None], safe_ratio(safe_sqrt(matmul(slopes, matmul(covariance, slopes))), size))
        dates = [contract.dates] if is_exercised and contract.dates is not None else []
        first = first_date([*payoff.schedules(), *dates], payoff.maturity)
        spread, traits = vols.mean() * jnp.sqrt(first), smoothing(payoff)
        hints = payoff.hints(Outset(today, reader.calendar, Corridor.of(underlying, today), spread))
        may_jump = traits.discontinuity is not None
        has_levels = may_jump or payoff.monitors.levels > 0
        facts = Facts(
            is_valid=all_hold(checks),
            maturity=payoff.maturity,
            may_jump=jnp.asarray(may_jump),
            is_unbounded=jnp.asarray(hints.is_unbounded),
            is_deterministic=jnp.asarray(hints.is_decided | hints.is_worthless),
            cancellation=jnp.asarray(hints.cancellation, vols.dtype),
            level_condition=jnp.where(has_levels, safe_ratio(1, spread) + jnp.max(hints.level_condition), 0),
            unit=unit,
            smooth_radius=traits.smooth_radius(today, unit, 0),
            quiet_time=first if is_exercised else traits.quiet_time(today, unit),
            floor=payoff.settle(None, today, None)[0] if is_exercised and not dates else 0 * size,
        )
        return Member(Exercisable.of(contract, model) if is_exercised else reader, facts)

    return jax.vmap(member)(numbers, spots, covariance)
