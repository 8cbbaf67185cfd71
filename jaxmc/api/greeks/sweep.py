"""One more pass over a price's paths, which gives each replicate's derivatives. Their spread gives the errors."""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.api.greeks.bumps import MULTIPLES, BumpSizes
from jaxmc.api.greeks.differences import Differences, bumped_forms, takes_differences
from jaxmc.api.greeks.tables import ForwardPasses, Scenario, SignedDeltas, Slopes, with_fold
from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.count import Count
from jaxmc.core.folding import PaddedFold
from jaxmc.core.functions import programs_in
from jaxmc.core.numerics import safe_ratio, working_dtype
from jaxmc.core.programs import host_stage
from jaxmc.core.results.estimate import Estimate
from jaxmc.core.tracing import is_traced
from jaxmc.engine.defensive import defensive_means
from jaxmc.engine.jacobian import CentralDifferences, Jacobian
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

# So many forward passes take about as long as one backward pass. Up to so many normals in all, any number of them take
# less time than that pass would to compile.
_FEW_PASSES, _BRIEF = 6, 1 << 25
# On a GPU a forward pass stays in registers, whereas a backward one launches kernels and writes memory at each step.
_FEW_IN_THREADS = 1 << 5
# A slope's tail is heavy if its variance rests on fewer paths than this. That counts if, over a usual move, its error
# exceeds that of the price by this share of the price.
_FEW_PATHS, _NOTICEABLE = 20, 1e-4
# A usual move in a number is this share of it, and at least the square of this.
_USUAL_MOVE = 0.1


class Derivatives(NamedTuple):
    """Every array has an axis of replicates, and then one of widths.

    Attributes:
        first: in the model's own numbers; and vega, rho and time.
        wide: the same with any of the model's finite differences twice as wide, which shows their bias.
    """

    first: tuple[Any, ...]
    wide: tuple[Any, ...]
    second: Float[Array, "replicates widths spots"]
    has_heavy_tail: Any


class GreeksSweep(NamedTuple):
    """Gamma is a difference of deltas at each of the `MULTIPLES` of a bump. Any ramp widens with it."""

    price: Estimate
    is_continuous: bool
    widths: BumpSizes
    capacity: int
    draws: Count
    runner: Runner

    def derivatives(self, priced: Summarise) -> Derivatives:
        quietest, bumps = self._paths(priced, self.is_continuous), self.widths.bumps
        # A path that is perturbed cannot also be drawn given that it survives.
        paths = self._paths(priced, False) if smoothing(quietest.payoff).is_perturbed else quietest
        is_smoothed, is_differenced = smoothing(paths.payoff).discontinuity is not None, takes_differences(paths)
        bare = replaced(paths, model=None, hints=None, bandwidth=self.widths.bandwidth if is_smoothed else None)
        scenario = Scenario(_unbumped(paths.model), cast(Array, np.zeros((), working_dtype())), bare)
        jacobian, has_one_spot = (
            Jacobian(scenario, scenario.moved, 0, self.capacity),
            len(bumps) == 1 and not is_differenced,
        )
        is_forward = not scenario.has_functions and self._goes_forward(jacobian, paths, is_smoothed, has_one_spot)
        is_with_slopes = is_forward and has_one_spot  # The first derivatives then share gamma's passes.
        pathwise, central = jacobian.pathwise(len(jacobian.origin) * is_forward), jacobian.differences((1, 2))
        forms, unit = pathwise.forms, safe_ratio(1, abs(self.price.value))
        if is_smoothed:
            forms = [with_fold(forms[0], bandwidth=self.widths.bandwidth_at(size)) for size in MULTIPLES.tolist()]

        tables: dict[str, FormTable] = {}
        if is_differenced:
            tables["values"], widths = bumped_forms(quietest, self.widths, self.capacity)
        elif has_one_spot:
            tables["slopes"] = _forward_passes(forms, pathwise, self.widths, unit)
        else:
            sizes = zip(forms * (len(MULTIPLES) // len(forms)), MULTIPLES.tolist(), strict=True)
            rows = [
                (cast(Paths, form.fold).bandwidth, self.widths.side * size * bumps, sign * size * bumps)
                for form, size in sizes
                for sign in (1, -1)
            ]
            tables["slopes"] = SignedDeltas(forms[:1], rows, unit)
        if central is not None:
            tables["central"] = central.table
        if not is_with_slopes:  # It is the slowest to trace, and the others compile meanwhile.
            tables["first"] = replaced(pathwise, forms=forms)
        needs_words = len(bumps) > 1 or smoothing(paths.payoff).is_perturbed
        job = SumTables(
            paths, priced.sampler, priced.stream, priced.chunk, tables, self.capacity, REPLICATES, needs_words
        )
        means = defensive_means(job, self.draws, self.runner)

        found, differences, is_heavy = None, None, np.False_
        if is_differenced:
            differences = Differences.of(means["values"], widths, len(bumps))  # pyright: ignore[reportPossiblyUnboundVariable]
            gamma = differences.gamma
        else:
            gamma, found, is_heavy = _from_slopes(
                means["slopes"], bumps, jacobian, central, (self.price.value, self.price.stderr), self.draws
            )
        if not is_with_slopes:
            found = jacobian.pulled_back(pathwise, _by_width(means["first"]))
        rows = [found] if central is None else central.replacing(cast(Array, found), means["central"])
        firsts = [_named(paths.model, cast(Array, row), differences) for row in rows]
        return Derivatives(firsts[0], firsts[-1], gamma, is_heavy)

    def _goes_forward(self, jacobian: Jacobian, paths: Paths, is_smoothed: bool, has_one_spot: bool) -> bool:
        if not hardware.on_cpu():
            # A user's function may have a rule for reverse mode alone.
            is_offered = self.capacity > 1 and (has_one_spot or not programs_in(paths.payoff))
            return is_offered and len(jacobian.origin) <= _FEW_IN_THREADS
        brief = 0 if is_traced(self.draws) else _BRIEF // (self.draws.to_number() * self.capacity * paths.drivers)
        return has_one_spot and len(jacobian.origin) * (len(MULTIPLES) if is_smoothed else 1) <= max(brief, _FEW_PASSES)

    def _paths(self, priced: Summarise, is_continuous: bool) -> Paths:
        paths, sampler = cast(Paths, priced.integrand), priced.sampler
        proposal = sampler.proposal if isinstance(sampler, Regridded) else sampler
        if isinstance(proposal, AutoProposal) and proposal.recast is not None:
            paths = paths.rearranged()
        paths, scheme = paths.continuous() if is_continuous else paths, type(paths.scheme).for_derivatives()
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
def _forward_passes(forms: list[PaddedFold], pathwise: Partials, widths: BumpSizes, unit: Array) -> ForwardPasses:
    """For one spot: its delta up and down by each bump, and then the directions of `pathwise`, if it has any."""
    leaves, spot = jax.tree.leaves(forms[0]), cast(Paths, forms[0].fold).scheme.spot
    place = next(position for position, leaf in enumerate(leaves) if leaf is spot)
    positions = (place,) if pathwise.directions is None else pathwise.orders[0]
    axis = np.repeat(np.array(positions) == place, [leaves[position].size for position in positions]).astype(spot.dtype)
    others = jnp.zeros((0, len(axis)), axis.dtype) if pathwise.directions is None else pathwise.directions
    rows = []
    for form, sizes in zip(forms, np.split(MULTIPLES.astype(axis.dtype), len(forms)), strict=True):
        moves = (
            (sizes[:, None] * (widths.side + np.array([[1, -1]], axis.dtype))).reshape(-1, 1)
            * widths.bumps[0]
            * axis[None]
        )
        rows.append((form, jnp.vstack([moves, 0 * others]), jnp.vstack([np.tile(axis, (len(moves), 1)), others])))
    return ForwardPasses(rows, positions, unit)


@host_stage
def _from_slopes(
    slopes: list[Slopes],
    bumps: Array,
    jacobian: Jacobian,
    central: CentralDifferences | None,
    price: tuple[Array, Array],
    draws: Count,
) -> tuple[Array, Array, Array]:
    """Gamma; any first derivatives; and whether any slope has a heavy tail."""
    own = 2 * len(MULTIPLES) * len(bumps) // len(slopes)
    rows, powers = jax.tree.map(lambda *parts: jnp.stack(parts), *slopes)
    up, down = jnp.moveaxis(rows[:, :own].reshape(len(MULTIPLES), 2, len(bumps), -1), (1, 3), (0, 1))
    gamma = (up - down) / (2 * MULTIPLES.astype(bumps.dtype)[None, :, None] * bumps[None, None])
    moves = _USUAL_MOVE * jnp.maximum(jnp.abs(flattened(jacobian.source, jacobian.moved)), _USUAL_MOVE)
    if central is not None:
        moves = jnp.where(central.table.is_wanted & central.axes.any(axis=0), 0, moves)
    moves, count = jnp.append(jnp.tile(bumps, own // len(bumps)), moves)[: rows.shape[1]], draws.to_float()
    squares, fourths = powers[0].T
    is_noticeable = jnp.sqrt(squares / count) * moves > _NOTICEABLE + safe_ratio(price[1], jnp.abs(price[0]))
    return gamma, jnp.moveaxis(rows[:, own:], 2, 0), (is_noticeable & (count * squares**2 < _FEW_PATHS * fourths)).any()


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
        return eqx.tree_at(cash_dividends_of, derivatives, replaced(cash, times=cash.times * np.nan))
    if not isinstance(model, PerPathDynamics) or not model.mandatory_times():
        return derivatives
    moves = eqx.filter_grad(lambda model: sum(jnp.sum(times) for times in model.mandatory_times()))(model)
    return jax.tree.map(lambda move, rows: jnp.where((move != 0)[None, None], np.nan, rows), moves, derivatives)
