"""Options whose future values have closed forms: sums of terms amount × exp(a + b x) × Φ(α + β x), for a state x."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmc.core.dual import array_library
from jaxmc.core.elementary import exp, log
from jaxmc.core.functions import in_working_precision
from jaxmc.core.numerics import mix, safe_ratio, safe_sqrt, working_dtype
from jaxmc.core.programs import host_stage
from jaxmc.core.special import normal_cdf
from jaxmc.finance.grid import latest
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.models.black_scholes import BlackScholes
from jaxmc.finance.models.curves import deviations, integrals
from jaxmc.finance.models.rates.hull_white import HullWhite
from jaxmc.finance.models.rates.hybrid import Hybrid
from jaxmc.finance.payoffs.digital import Digital
from jaxmc.finance.payoffs.european import European
from jaxmc.finance.payoffs.swaps import Cap, Swap, Swaption
from jaxmc.finance.payoffs.underlyings import Asset

# With less volatility left than this, Φ is a step. The square of its inverse is still finite.
_LEAST_DEVIATION = 1e-12
# The rate at which an option is at the money is sought within ±100%.
_BISECTIONS = 30


class OptionTable(NamedTuple):
    """`coefficients` are the amount, a, b, α and β of each term at each node. `rows` say which state is its x."""

    coefficients: Float[Array, "nodes 5 terms"]
    rows: Int[Array, " terms"]

    def values(self, states: Float[Array, "nodes rows paths"]) -> Float[Array, "nodes paths"]:
        def at_node(node: tuple[Array, Array]) -> Array:
            (a, b, alpha, beta), x = node[0][1:, :, None], node[1] if len(node[1]) == 1 else node[1][self.rows]
            return mix(node[0][0], exp(a + b * x) * normal_cdf(alpha + beta * x))

        return lax.map(jax.checkpoint(at_node, prevent_cse=False), (self.coefficients, states))

    @host_stage
    def gross(self) -> Float[Array, " nodes"]:
        """The size of its terms, at today's state."""
        amounts, a, _, alpha, _ = jnp.moveaxis(self.coefficients, 1, 0)
        return jnp.linalg.norm(amounts * exp(a) * normal_cdf(alpha), axis=1)


def has_closed_form(trade: Any, model: Dynamics) -> bool:
    if type(trade) in (European, Digital):
        return type(model) is BlackScholes and model.cash_dividends is None and isinstance(trade.underlying, Asset)
    # Jamshidian's decomposition needs the swap to be at the money at one rate only.
    is_european = isinstance(trade, Swaption) and not trade.has_rights and not np.ndim(trade.swap.notional)
    return (is_european or isinstance(trade, Cap)) and isinstance(model, HullWhite | Hybrid)


class SpotOptions(NamedTuple):
    """Calls, puts and digitals under Black-Scholes. Each pays `shares` × S + `cash` if sign × (S − strike) > 0."""

    owners: Int[Array, " options"]
    assets: Int[Array, " options"]
    are_live: Bool[Array, "nodes options"]
    terms: Float[Array, "6 options"]
    """The maturity, the strike, the sign, `shares`, `cash`, and the reference by which the spot is divided."""

    @classmethod
    def of(cls, trades: Sequence[tuple[int, Any]], nodes: np.ndarray) -> Self:
        def terms(option: Any) -> list[Any]:
            on, sign, is_asset = option.underlying, option.sign, getattr(option, "pays", None) == "asset"
            pays = (sign, -sign * option.strike) if isinstance(option, European) else (is_asset, not is_asset)
            reference = 1 if on.reference is None else on.reference[on.index] if on.reference.ndim else on.reference
            return [option.maturity, option.strike, sign, *pays, reference]

        rows, xp = [terms(option) for _, option in trades], array_library([option for _, option in trades])
        places: Any = np.array([(place, option.underlying.index) for place, option in trades], np.int32).T
        are_live = np.array([row[0] for row in rows]) > latest(nodes)[:, None]
        return cls(places[0], places[1], are_live, xp.asarray(rows, working_dtype()).T)

    def laid_out(self, model: Any, quantities: Array, nodes: Array) -> OptionTable:
        maturities, strikes, signs, shares, cash, references = self.terms
        options = np.arange(len(maturities))

        def at_node(time: Array, are_live: Array) -> Array:
            span = jnp.full_like(maturities, time), jnp.maximum(maturities, time)
            spot, rate, dividend, deviation = (
                jnp.broadcast_to(own, (len(options), model.assets))[options, self.assets]
                for own in (
                    model.spot,
                    integrals(model.rate, *span),
                    integrals(model.dividend, *span),
                    deviations(model.vol, *span),
                )
            )
            log_forward, deviation = log(spot / references) + rate - dividend, jnp.maximum(deviation, _LEAST_DEVIATION)
            beta, held = signs / deviation, jnp.where(are_live, quantities[self.owners], 0)
            alpha = beta * (log_forward - log(jnp.maximum(strikes, np.finfo(strikes.dtype).tiny)))
            in_shares = held * shares, log_forward - rate, 1 + 0 * rate, alpha + signs * deviation / 2, beta
            in_cash = held * cash, -rate, 0 * rate, alpha - signs * deviation / 2, beta
            return jnp.concatenate([jnp.stack(in_shares), jnp.stack(in_cash)], axis=1)

        return OptionTable(jax.vmap(at_node)(nodes, self.are_live), jnp.tile(self.assets, 2))


class ExerciseRegions(NamedTuple):
    """Each option is used where side × (rate − boundary) > 0. `deviations` are those of the rate, seen from today."""

    expiries: Float[Array, " options"]
    sides: Float[Array, " options"]
    boundaries: Float[Array, " options"]
    deviations: Float[Array, " options"]


class BondOptions(NamedTuple):
    """Swaptions and caplets under Hull-White, as options on bonds: Jamshidian, "An exact bond option formula".

    The first options are the swaptions, in order.
    """

    owners: Int[Array, " options"]
    expiries: Float[Array, " options"]
    sizes: Float[Array, " options"]
    are_live: Bool[Array, "nodes options"]
    options: Int[Array, " bonds"]
    ends: Float[Array, " bonds"]
    amounts: Float[Array, " bonds"]

    @classmethod
    def of(cls, trades: Sequence[tuple[int, Any]], nodes: np.ndarray) -> Self:
        parts: Any = [
            (place, *_bonds_of(own)) for place, own in sorted(trades, key=lambda own: isinstance(own[1], Cap))
        ]
        xp, dtype = array_library(parts), working_dtype()
        owners = np.concatenate([np.full(len(own[1]), own[0], np.int32) for own in parts])
        expiries = np.concatenate([own[1] for own in parts])
        sizes, ends, amounts = (xp.concatenate([own[k].astype(dtype).ravel() for own in parts]) for k in (2, 3, 4))
        widths = [own[3].shape[1] for own in parts for _ in own[1]]
        options = np.repeat(np.arange(len(owners), dtype=np.int32), widths)
        fields: Any = owners, expiries.astype(dtype), sizes, expiries > latest(nodes)[:, None], options, ends, amounts
        return cls(*fields)

    def laid_out(self, model: Any, quantities: Array, nodes: Array) -> tuple[OptionTable, ExerciseRegions]:
        rate, today = model.short_rate if isinstance(model, Hybrid) else model, jnp.zeros((), nodes.dtype)
        expiries, own = self.expiries, self.options
        log_levels, slopes = rate.bond_terms(expiries[own], self.ends, today)
        sides, boundaries = self._at_the_money(self.amounts * exp(log_levels), slopes)
        # A bond that outlives the option by a year shows the rate's mean under the forward measure of its expiry.
        at_expiry = rate.bond_terms(expiries, expiries + 1, today)

        def at_node(time: Array, are_live: Array) -> Array:
            def bonds(ends: Array) -> tuple[Array, Array]:
                return rate.bond_terms(jnp.full_like(ends, time), jnp.maximum(ends, time), today)

            near, far, (a, b) = bonds(expiries), bonds(expiries + 1), bonds(self.ends)
            variances = rate.variances(time, jnp.maximum(expiries, time))
            means = (at_expiry[0] - far[0] + near[0]) / at_expiry[1] + at_expiry[1] * variances / 2
            scales = sides / jnp.maximum(safe_sqrt(variances), _LEAST_DEVIATION)
            alpha = scales[own] * ((means - boundaries)[own] - slopes * variances[own])
            held = jnp.where(are_live, quantities[self.owners] * self.sizes, 0)
            return jnp.stack(
                [held[own] * self.amounts, a, -b, alpha, (scales * (far[1] - near[1]) / at_expiry[1])[own]]
            )

        table = OptionTable(jax.vmap(at_node)(nodes, self.are_live), jnp.zeros_like(own))
        return table, ExerciseRegions(expiries, sides, boundaries, safe_sqrt(rate.variances(today, expiries)))

    def _at_the_money(self, amounts: Array, slopes: Array) -> tuple[Array, Array]:
        def worth(rates: Array, scales: Any = 1) -> Array:
            bonds = scales * amounts * exp(-slopes * rates[self.options])
            return jax.ops.segment_sum(bonds, self.options, len(self.expiries))

        ones = jnp.ones_like(self.expiries)
        sides = jnp.where(worth(ones) >= worth(-ones), ones, -ones)

        def halved(count: Array, rates: Array) -> Array:
            step = jnp.where(sides * worth(rates) > 0, -ones, ones) * 0.5 ** count.astype(rates.dtype)
            return lax.stop_gradient(rates + step)

        roots = lax.fori_loop(np.int32(1), np.int32(_BISECTIONS), halved, 0 * lax.stop_gradient(ones))
        # The implicit function theorem gives each root its derivative.
        left, slope = worth(roots), lax.stop_gradient(worth(roots, -slopes))
        return sides, roots - safe_ratio(left - lax.stop_gradient(left), slope)


_remainder = host_stage(Swap.remainder)


def _bonds_of(trade: Swaption | Cap) -> tuple[Any, ...]:
    """For each of its options: the expiry, the size, and a row each of its bonds' ends and amounts."""
    if isinstance(trade, Swaption):
        own = in_working_precision(trade)
        portfolio = _remainder(own.swap, own.times)
        return np.asarray(trade.times, float), np.ones(1), portfolio.bonds.ends, portfolio.amounts
    dates, legs = np.asarray(trade.dates, float).clip(0), trade.legs()
    per_unit = safe_ratio(legs[:, 1:], legs[:, :1]) * np.array([[1, -1]], legs.dtype)
    return dates[:-1], legs[:, 0], np.stack([dates[:-1], dates[1:]], axis=1), per_unit
