"""A local volatility that reprices quotes, fitted one expiry at a time.

As in Andreasen and Huge, "Volatility interpolation", it has a value at each quoted strike, and is constant from one
expiry to the next. The prices under any local volatility are free of arbitrage, so the fit is also the repair.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core import guard
from jaxmc.core.checks import Check, enforce
from jaxmc.core.elementary import exp, log
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import in_working_precision
from jaxmc.core.numerics import matmul
from jaxmc.core.results.status import warn_caller
from jaxmc.core.tracing import is_traced, without_gradient
from jaxmc.finance.implied.black import moneyness, time_value
from jaxmc.finance.implied.dupire import Calls, StrikeGrid
from jaxmc.finance.models.curves import Curve, integrals

_STEPS, _ITERATIONS = 12, 12
# The iterations end early once none changes the logarithm of a local volatility by more than this.
_SETTLED = 1e-3
# Each iteration takes the best step of these. They are in volatilities: the first is none, and the last goes nowhere.
_DAMPINGS = np.array([0.0, 0.002, 0.006, 0.02, 0.06, 0.2, 0.6, 1e9])
# A change of e between neighbouring local volatilities costs as much as missing a quote by this.
_ROUGHNESS = 1e-3
# The bounds on a local volatility, over its expiry's typical quote; and on one iteration's change in its logarithm.
_LEAST, _MOST, _LONGEST_STEP = 0.03, 10.0, 1.0
# A quote more than so many standard deviations from the forward has almost no price, and counts for ever less.
_REMOTE = 3.0
# Moving a quote by more than the first draws a warning, and by more than the second an error.
NOTABLE_REPAIR, LARGEST_REPAIR = 3e-4, 1e-2
_MOST_NAMED = 5


class Quotes(NamedTuple):
    """Of one asset. A volatility of NaN is no quote, and an expiry that repeats the last is padding."""

    spot: Float[Array, ""]
    times: Float[Array, " times"]
    strikes: Float[Array, " strikes"]
    vols: Float[Array, "times strikes"]
    rate: Curve
    dividend: Curve
    cash_times: Float[Array, " dividends"]
    cash_amounts: Float[Array, " dividends"]

    def forwards(self, times: Float[Array, " n"]) -> Float[Array, " n"]:
        """Without the cash dividends."""
        return self.spot * exp(
            (integrals(self.rate, 0 * times, times) - integrals(self.dividend, 0 * times, times))[:, 0]
        )


def local_vols(quotes: Quotes, whose: str = "") -> Float[Array, "times strikes"]:
    """Up to each time, at each strike. Raises or warns if quotes had to move; `whose` names the asset there."""
    vols, repairs = fitted(in_working_precision(quotes))
    repairs, quotes = without_gradient((repairs, quotes))
    if is_traced(repairs):
        allowed = f"free of arbitrage, to within {LARGEST_REPAIR:g}"
        check = Check("vols", allowed, repairs, jnp.abs(repairs) <= LARGEST_REPAIR, "a quote would move by")
        return vols + guard.raise_unless(enforce([check])).astype(vols.dtype)
    sizes = np.nan_to_num(np.abs(repairs), nan=np.inf)
    if sizes.max() > NOTABLE_REPAIR:
        worst = [np.unravel_index(place, sizes.shape) for place in np.argsort(-sizes, axis=None)[:_MOST_NAMED]]
        named = "; ".join(
            f"that at time {quotes.times[i]:g} and strike {quotes.strikes[j]:g} by {repairs[i, j]:+.4f}"
            for i, j in worst
            if sizes[i, j] > NOTABLE_REPAIR
        )
        if sizes.max() > LARGEST_REPAIR:
            found = f"to remove it, quotes{whose} would have to move: {named}"
            raise ArgumentError("vols", "must be free of arbitrage", found, "Mend those quotes, or set them to NaN")
        warn_caller(f"Quotes{whose} allow arbitrage, or nearly, and were moved: {named}")
    return vols if is_traced(vols) else np.asarray(vols)  # pyright: ignore[reportReturnType]


@jax.jit
def fitted(quotes: Quotes) -> tuple[Float[Array, "times strikes"], Float[Array, "times strikes"]]:
    """The local volatilities, and by about how much each quote moves under them."""
    fixed = lax.stop_gradient(quotes)
    deviations = jnp.nanmean(fixed.vols, axis=1) * jnp.sqrt(fixed.times)
    distances = jnp.abs(log(fixed.strikes[None] / fixed.forwards(fixed.times)[:, None]))
    farthest = jnp.where(jnp.isnan(fixed.vols), 0, distances).max()
    grid = StrikeGrid.around_one(jnp.nanmin(deviations) / 2, jnp.maximum(6 * jnp.nanmax(deviations), 1.5 * farthest))

    def fit(carry: tuple[Calls, Array], row: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        guess, expiry = carry[1], _Expiry(quotes, grid, carry[0], *row)

        def solved() -> tuple[Any, Any]:
            logs = expiry.fitted(guess)
            calls = expiry.calls(logs)
            return (calls, logs), (exp(logs), expiry.misses(calls))

        return lax.cond(expiry.end > expiry.start, solved, lambda: (carry, (exp(guess), 0 * guess)))

    guess = jnp.full_like(fixed.strikes, log(jnp.nanmean(fixed.vols)))
    rows = jnp.pad(quotes.times[:-1], (1, 0)), quotes.times, quotes.vols
    return lax.scan(fit, (grid.today(), guess), rows)[1]


class _Expiry(NamedTuple):
    """The time from one expiry to the next. Its unknowns are the logarithms of the local volatilities."""

    quotes: Quotes
    grid: StrikeGrid
    before: Calls
    start: Float[Array, ""]
    end: Float[Array, ""]
    vols: Float[Array, " strikes"]

    def calls(self, logs: Float[Array, " strikes"]) -> Calls:
        """At its end. The steps are even in √t, and each cash dividend ends one."""
        quotes, grid, shares = self.quotes, self.grid, (np.arange(1, _STEPS) / _STEPS).astype(logs.dtype)
        inner = (jnp.sqrt(self.end) * shares + jnp.sqrt(lax.stop_gradient(self.start)) * (1 - shares)) ** 2
        ends = jnp.concatenate([inner, self.end[None], jnp.clip(quotes.cash_times, self.start, self.end)])
        is_due = (quotes.cash_times > self.start) & (quotes.cash_times <= self.end)
        drops = jnp.pad(jnp.where(is_due, quotes.cash_amounts / quotes.forwards(quotes.cash_times), 0), (_STEPS, 0))
        order = jnp.argsort(ends)
        lengths = jnp.diff(ends[order], prepend=self.start)

        def step(calls: Calls, row: tuple[Array, ...]) -> tuple[Calls, None]:
            length, forward, drop, is_paid = row

            def diffused() -> Calls:
                vols = jnp.interp(forward * grid.strikes, quotes.strikes, exp(logs))
                return grid.diffused(calls, vols * vols * length)

            if not len(quotes.cash_times):
                return diffused(), None
            # Most dividends fall in other expiries, and leave a step with nothing to do.
            moved = lax.cond(length > 0, diffused, lambda: calls)
            return lax.cond(is_paid, lambda: grid.at(moved, grid.strikes + drop), lambda: moved), None

        rows = lengths, quotes.forwards(ends[order] - lengths / 2), drops[order], jnp.pad(is_due, (_STEPS, 0))[order]
        return lax.scan(step, self.before, rows)[0]

    def misses(self, calls: Calls) -> Float[Array, " strikes"]:
        """Of each quote's price, over its vega. A quote is Black's volatility on the forward net of cash dividends."""
        quotes, is_quoted = self.quotes, ~jnp.isnan(self.vols)
        drops = jnp.where(quotes.cash_times <= self.end, quotes.cash_amounts / quotes.forwards(quotes.cash_times), 0)
        forward, strikes = 1 - drops.sum(), quotes.strikes / quotes.forwards(self.end[None])
        intrinsic, distance = moneyness(jnp, forward, strikes)
        deviation = jnp.where(is_quoted, self.vols, 1) * jnp.sqrt(self.end)
        unit = jnp.sqrt(forward * strikes)
        wanted = intrinsic + unit * time_value(distance, deviation)
        exponent = jnp.minimum((distance / deviation) ** 2, _REMOTE**2) + deviation**2 / 4
        vega = lax.stop_gradient(unit * exp(-exponent / 2) * jnp.sqrt(self.end / (2 * np.pi)))
        return jnp.where(is_quoted, (self.grid.at(calls, strikes) - wanted) / vega, 0)

    def residuals(self, logs: Float[Array, " strikes"]) -> Array:
        # The last term settles the level of an expiry that has no quote near the forward, and leaves the later ones
        # their variance.
        quotes = lax.stop_gradient(self.quotes)
        levels = jnp.where(quotes.times >= self.end, jnp.nanmean(quotes.vols, axis=1), np.nan)
        pull = (logs - log(jnp.nanmin(jnp.append(levels, jnp.nanmean(quotes.vols))))) / 32
        return jnp.concatenate([self.misses(self.calls(logs)), _ROUGHNESS * jnp.diff(logs), _ROUGHNESS * pull])

    def fitted(self, guess: Float[Array, " strikes"]) -> Float[Array, " strikes"]:
        """By Levenberg and Marquardt. By the implicit function theorem, its derivative is that of one more step."""
        fixed, guess = lax.stop_gradient((self, guess))
        typical = log(jnp.nanmean(fixed.quotes.vols))

        def improved(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            logs, _, count, _ = carry
            slopes, residuals = jax.jacfwd(lambda logs: (fixed.residuals(logs),) * 2, has_aux=True)(logs)
            left, values, right = jnp.linalg.svd(slopes, full_matrices=False)
            gains = values[None] / (values[None] ** 2 + _DAMPINGS.astype(logs.dtype)[:, None] ** 2)
            steps = matmul(gains * matmul(residuals, left)[None], right)
            inverse = matmul(right.T * gains[:1], left.T)
            tried = logs[None] - jnp.clip(steps, -_LONGEST_STEP, _LONGEST_STEP)
            tried = jnp.clip(tried, typical + float(np.log(_LEAST)), typical + float(np.log(_MOST)))
            best = tried[jnp.nanargmin((jax.vmap(fixed.residuals)(tried) ** 2).sum(axis=1))]
            return best, inverse, count + 1, jnp.abs(best - logs).max() > _SETTLED

        blank = jnp.zeros((len(guess), 3 * len(guess) - 1), guess.dtype)
        start = guess, blank, np.int32(0), np.True_
        logs, inverse, *_ = lax.while_loop(lambda carry: (carry[2] < _ITERATIONS) & carry[3], improved, start)
        step = matmul(inverse, self.residuals(logs))
        return logs - (step - lax.stop_gradient(step))
