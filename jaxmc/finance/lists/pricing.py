"""The problem of pricing a list of payoffs under one model."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmc.core.checks import Check, replaced, require_instance, unchecked
from jaxmc.core.errors import ArgumentError
from jaxmc.core.integrand import MAX_OUTPUTS, ErrorHints
from jaxmc.core.ladder import Ladder
from jaxmc.core.numerics import take_rows
from jaxmc.core.problem import FiniteDifferences, PathLaw, Problem
from jaxmc.core.programs import host_stage
from jaxmc.core.tracing import is_traced
from jaxmc.finance.grid import Grid, count_steps
from jaxmc.finance.interval import Interval
from jaxmc.finance.lists.members import Envelope, MemberPricing, Stack, in_order, merged, stacks_of
from jaxmc.finance.lists.paths import ListPaths, RecordReader
from jaxmc.finance.models.base import Dynamics, Model
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.base import CashFlows, cash_flows_of
from jaxmc.finance.payoffs.traits import smoothing
from jaxmc.finance.pricing import Pricing


class ListPricing(Problem):
    """The `shared` problem, whose payoff is the members' `Envelope`, settles the grid and the scheme."""

    shared: Pricing
    payoffs: list[CashFlows]
    dates_move: bool = eqx.field(static=True)

    def __init__(self, model: Model, payoffs: Sequence[Any], steps: int | None) -> None:
        require_instance("model", model, Model, "a model such as jaxmc.BlackScholes(...)")
        if not 1 <= len(payoffs) <= MAX_OUTPUTS:
            allowed = f"must be a payoff, or a list of from 1 to {MAX_OUTPUTS:,}"
            raise ArgumentError("payoff", allowed, f"got {len(payoffs):,}" if payoffs else "got an empty list")
        dynamics = model.as_dynamics()
        self.payoffs = [_bound(payoff, dynamics, index) for index, payoff in enumerate(payoffs)]
        self.shared = Pricing(model, Envelope.of(self.payoffs), steps)
        self.dates_move = is_traced([(payoff.maturity, payoff.schedules()) for payoff in self.payoffs])

    def member(self, payoff: CashFlows) -> MemberPricing:
        return MemberPricing.of(self.shared, payoff, self.dates_move)

    def for_method(self, rows: int | None) -> Self:
        return replaced(self, shared=self.shared.for_method(rows))

    @property
    def outputs(self) -> tuple[int, ...]:
        return (len(self.payoffs),)

    @property
    def model(self) -> Dynamics:
        return self.shared.model

    @property
    def shape(self) -> tuple[int, int]:
        return self.shared.shape

    @property
    def steering_shape(self) -> tuple[int, int]:
        return self.shared.steering_shape

    @property
    def ladder(self) -> Ladder | None:
        return self.shared.ladder

    @property
    def path_cost(self) -> int:
        folds = sum(payoff.monitors.levels > 0 for payoff in self.payoffs)
        return self.shared.path_cost * max(folds, 1)

    @property
    def fixed_steps(self) -> int | None:
        return self.shared.fixed_steps

    @property
    def finite_differences(self) -> FiniteDifferences | None:
        return self.shared.finite_differences

    @property
    def may_overflow(self) -> bool:
        return True

    def checks(self) -> Iterator[Check]:
        for index, payoff in enumerate(self.payoffs):
            yield from (check._replace(name=f"payoff[{index}].{check.name}") for check in payoff.checks())
        yield from self.shared.checks()

    def moves_dates(self, positions: tuple[int, ...]) -> bool:
        """Whether any contract's dates depend on those leaves."""
        if not self.dates_move:
            return False
        leaves, dated = jax.tree.leaves(self), [(own.maturity, own.schedules()) for own in self.payoffs]
        return not {id(leaves[position]) for position in positions}.isdisjoint(map(id, jax.tree.leaves(dated)))

    @property
    def obstacle_to_paths(self) -> str | None:
        return self._first(member.obstacle_to_paths for member in map(self.member, self.payoffs))

    def obstacle_to_error_derivatives(self, moved: tuple[int, ...]) -> str | None:
        if self.moves_dates(moved):
            return "the error of a list has no derivative in its dates. Price that contract alone."
        return self._first(member.obstacle_to_error_derivatives(moved) for member in map(self.member, self.payoffs))

    def path_law(self) -> PathLaw:
        return self.shared.path_law()

    def obstacle_to_derivatives(self, orders: tuple[tuple[int, ...], ...]) -> str | None:
        if len(orders) > 1 and self.moves_dates(orders[1]):
            return "a list has one grid, on which a date cannot be bumped. Price that contract alone."
        return self._first(member.obstacle_to_derivatives(orders) for member in map(self.member, self.payoffs))

    @staticmethod
    def _first(obstacles: Iterator[str | None]) -> str | None:
        return next((f"in `payoff[{index}]`, {found}" for index, found in enumerate(obstacles) if found), None)

    def derivative_checks(self, integrand: Any, orders: tuple[tuple[int, ...], ...]) -> Iterator[Check]:
        for _, payoffs in self.stacks:
            if smoothing(first := take_rows(payoffs, 0)).discontinuity is not None:
                check = next(self.member(first).derivative_checks(self.member(first).integrand(0), orders))
                yield check._replace(holds=_have_wide_shocks(self._bare, payoffs))

    def bump_scale(self, integrand: Any, stream: Any) -> Array:
        def bump_scale(payoff: CashFlows) -> Array:
            return self.member(payoff).bump_scale(self.member(payoff).integrand(0), stream)

        return jnp.concatenate([lax.map(bump_scale, payoffs) for _, payoffs in self.stacks]).min()

    def grid(self, level: int = 0) -> Grid:
        return self._bare._grid(level)

    @host_stage
    def _grid(self, level: int) -> Grid:
        return self.shared.grid(level)

    def integrand(self, level: int = 0) -> ListPaths:
        return self.on(self.grid(level))

    def differentiable_form(self, level: int, capacity: int | None = None) -> ListPaths:
        return self.on(self.grid(level), for_derivatives=True)

    def on(self, grid: Grid, for_derivatives: bool = False) -> ListPaths:
        """Contracts of one structure are laid on the grid together, and those that then step alike share a program."""
        bare, dates = self._bare, max(count_steps(payoff.schedules()) for payoff in self.payoffs)
        shared, recorded = bare._shared_on(grid, for_derivatives)
        readers, folds, hints = [], [], []
        for places, payoffs in self.stacks:
            form, own = bare._members_on(payoffs, grid, shared.intervals, recorded, dates, for_derivatives)
            (readers if isinstance(form, RecordReader) else folds).append(Stack(places, form))
            hints.append(Stack(places, own))
        may_jump = any(own.may_jump for _, own in hints)
        hints = in_order([Stack(places, replaced(own, may_jump=may_jump)) for places, own in hints])
        stacks = merged(readers), merged(folds)
        order = np.argsort(np.concatenate([places for kind in stacks for places, _ in kind])).astype(np.int32)
        readers, folds = ([rows for _, rows in kind] for kind in stacks)
        return unchecked(
            ListPaths, shared=shared, recorded=recorded, readers=readers, folds=folds, order=order, hints=hints
        )

    @host_stage
    def _shared_on(self, grid: Grid, for_derivatives: bool) -> tuple[Paths, Array]:
        shared, (dates,) = self.shared, self.shared.payoff.schedules()
        shared = replaced(shared, scheme=shared.scheme.for_derivatives()) if for_derivatives else shared
        return shared.on(grid), jnp.pad(grid.slots(dates, shared.payoff.maturity), (1, 0))

    @host_stage
    def _members_on(
        self, payoffs: CashFlows, grid: Grid, shared: Interval, recorded: Array, dates: int, for_derivatives: bool
    ) -> tuple[RecordReader | Paths, ErrorHints]:
        def of_member(payoff: CashFlows) -> tuple[RecordReader | Paths, ErrorHints]:
            member = self.member(payoff)
            paths, jumps = member.on(grid), smoothing(payoff).discontinuity is not None
            if for_derivatives and (jumps or self.dates_move or paths.feeds_back):
                own = replaced(member, scheme=member.scheme.for_derivatives()).on(grid)
                return own.continuous() if jumps else own, paths.hints
            if not paths.feeds_back:
                return RecordReader.of(member, grid, recorded, dates), paths.hints

            # A scheme's terms may depend on the maturity, and every contract must see the same paths.
            def live(theirs: Array, own: Array) -> Array:
                return jnp.where(jnp.expand_dims(paths.durations > 0, range(1, own.ndim)), theirs, own)

            intervals = paths.intervals._replace(terms=jax.tree.map(live, shared.terms, paths.intervals.terms))
            return replaced(paths, intervals=intervals), paths.hints

        return jax.vmap(of_member)(payoffs)

    @property
    def stacks(self) -> list[Stack]:
        return stacks_of(self.payoffs)

    @property
    def _bare(self) -> Self:
        """Without the payoffs, so that a program does not depend on the rest of the list."""
        return replaced(self, payoffs=[])


@host_stage
def _have_wide_shocks(problem: ListPricing, payoffs: CashFlows) -> Array:
    return jax.vmap(lambda payoff: problem.member(payoff).integrand(0).has_wide_shocks())(payoffs).all()


def _bound(payoff: Any, model: Dynamics, index: int) -> CashFlows:
    name = f"payoff[{index}]"
    try:
        bound = cash_flows_of(payoff).bind(model)
    except ArgumentError as error:
        raise error.within("payoff", name) from None
    if bound.strikes is not None:
        found, advice = f"got {len(bound.strikes):,}", "List a contract for each strike"
        raise ArgumentError(f"{name}.strike", "must be one number in a list", found, advice)
    return bound
