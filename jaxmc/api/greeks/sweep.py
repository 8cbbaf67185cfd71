"""One more pass over a price's paths, which gives each replicate's derivatives. Their spread gives the errors."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.api.greeks.bumps import MULTIPLES, BumpSizes
from jaxmc.api.greeks.differences import Differences, bumped_forms, takes_differences
from jaxmc.api.greeks.tables import Scenario, SignedDeltas, SpotMove, with_fold
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.folding import PaddedFold
from jaxmc.core.numerics import working_dtype
from jaxmc.core.programs import host_stage
from jaxmc.engine.defensive import defensive_means
from jaxmc.engine.jacobian import Jacobian
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.levels import Regridded
from jaxmc.engine.partials import flattened
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.runner import Runner
from jaxmc.engine.tables import FormTable, Partials, SumTables
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.models.custom import PerPathDynamics
from jaxmc.finance.models.equity import cash_dividends_of
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.traits import smoothing
from jaxmc.sampling.proposals.auto import AutoProposal


class Derivatives(NamedTuple):
    """Every array has an axis of replicates, and then one of widths.

    Attributes:
        first: in the model's own numbers; and vega, rho and time.
        wide: the same with any of the model's finite differences twice as wide, which shows their bias.
    """

    first: tuple[Any, ...]
    wide: tuple[Any, ...]
    second: Float[Array, "replicates widths spots"]


class GreeksSweep(NamedTuple):
    is_continuous: bool
    widths: BumpSizes
    room: int
    draws: Count
    runner: Runner

    def derivatives(self, priced: Summarise) -> Derivatives:
        paths = self._paths(priced)
        is_smoothed = smoothing(paths.payoff).discontinuity is not None
        bare = replaced(paths, model=None, hints=None, bandwidth=self.widths.bandwidth if is_smoothed else None)
        scenario = Scenario(_unbumped(paths.model), np.zeros((), working_dtype()), bare)
        jacobian = Jacobian(scenario, scenario.moved, 0, self.room)
        pathwise, central, by_values = jacobian.pathwise(), jacobian.differences((1, 2)), None
        (form,) = pathwise.forms

        def at(multiple: float) -> PaddedFold:
            return with_fold(form, bandwidth=self.widths.bandwidth_at(multiple)) if is_smoothed else form

        multiples, forms = (
            MULTIPLES.tolist(),
            [at(multiple) for multiple in MULTIPLES.tolist()[: None if is_smoothed else 1]],
        )
        tables: dict[str, FormTable] = {"pathwise": Partials(forms, pathwise.orders)}
        if takes_differences(paths):
            tables["by values"], by_values = bumped_forms(paths, self.widths, self.room)
        else:
            bumps, side = self.widths.bumps, self.widths.side
            moves = (
                SpotMove(at(size), side * size * bumps, sign * size * bumps) for sign in (1, -1) for size in multiples
            )
            tables["deltas"] = SignedDeltas(list(moves))
        if central is not None:
            tables["central"] = central.table
        job = SumTables(paths, priced.sampler, priced.stream, priced.chunk, tables, self.room, REPLICATES)
        means = defensive_means(job, self.draws, self.runner)
        found = jacobian.pulled_back(pathwise, _by_width(means["pathwise"]))
        differences = (
            None if by_values is None else Differences.of(means["by values"], by_values, len(self.widths.bumps))
        )
        rows = [found] if central is None else central.replacing(found, means["central"])
        firsts = [_named(paths.model, row, differences) for row in rows]
        return Derivatives(
            firsts[0], firsts[-1], differences.gamma if differences else _gamma(means["deltas"], self.widths.bumps)
        )

    def _paths(self, priced: Summarise) -> Paths:
        paths, sampler = cast(Paths, priced.integrand), priced.sampler
        proposal = sampler.proposal if isinstance(sampler, Regridded) else sampler
        if isinstance(proposal, AutoProposal) and proposal.recast is not None:
            paths = paths.rearranged()
        paths, scheme = paths.continuous() if self.is_continuous else paths, type(paths.scheme).for_derivatives()
        return paths if scheme is type(paths.scheme) else _under(paths, paths.model, scheme)


_under = host_stage(Paths.under)


@host_stage
def _unbumped(model: Dynamics) -> Dynamics:
    """With a number for each bump, if it needs any of its own."""
    return model.bumped(*model.zero_bumps)


@host_stage
def _by_width(rows: list[Array]) -> Array:
    return jnp.stack(rows, axis=1)


@host_stage
def _gamma(deltas: list[Array], bumps: Array) -> Array:
    up, down = jnp.split(jnp.stack(deltas, axis=1), 2, axis=1)
    return (up - down) / (2 * MULTIPLES.astype(bumps.dtype)[None, :, None] * bumps[None, None])


@host_stage
def _named(
    model: Dynamics, derivatives: Float[Array, "replicates widths coordinates"], differences: Differences | None
) -> tuple[Any, ...]:
    """From the coordinates of a `Scenario` to the model's own numbers, vega, rho and time."""

    def coordinates_of(model: Dynamics, vol: Any, rate: Any, elapsed: Array) -> Array:
        scenario = Scenario(model.bumped(vol, rate), elapsed, cast(Any, None))
        return flattened(scenario, scenario.moved)

    _, pull_back = eqx.filter_vjp(coordinates_of, model, *model.zero_bumps, jnp.zeros((), working_dtype()))
    in_model, vega, rho, theta = jax.vmap(jax.vmap(pull_back))(derivatives)
    if differences is not None:
        in_model, vega = _with_differences(in_model, vega, differences)
    return _unknown_in_dates(model, in_model), vega, rho, theta


def _with_differences(in_model: Any, vega: Any, differences: Differences) -> tuple[Any, Any]:
    in_model = eqx.tree_at(lambda model: model.spot, in_model, differences.delta.reshape(in_model.spot.shape))
    if differences.vega is None:
        return in_model, vega
    found = differences.vega.reshape(vega.shape)
    vega = jnp.where(jnp.isnan(found), vega, found)
    # A flat volatility is itself the number that vega is taken in.
    return replaced(in_model, vol=vega) if eqx.is_array(getattr(in_model, "vol", None)) else in_model, vega


def _unknown_in_dates(model: Dynamics, derivatives: Any) -> Any:
    """The grid is held fixed, so a derivative in a number that sets one of its times is NaN and not 0."""
    if (cash := cash_dividends_of(derivatives)) is not None:
        return replaced(derivatives, cash_dividends=replaced(cash, times=cash.times * np.nan))
    if not isinstance(model, PerPathDynamics) or not model.mandatory_times():
        return derivatives
    moves = eqx.filter_grad(lambda model: sum(jnp.sum(times) for times in model.mandatory_times()))(model)
    return jax.tree.map(lambda move, rows: jnp.where((move != 0)[None, None], np.nan, rows), moves, derivatives)
