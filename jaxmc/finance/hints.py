"""What a model and a payoff together tell of a price's error, before any path is drawn."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmc.core.integrand import ErrorHints
from jaxmc.core.numerics import safe_ratio, safe_sqrt, take_rows
from jaxmc.finance.grid import first_date
from jaxmc.finance.models.base import Dynamics
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.base import AmountHints, Corridor, Outset, for_each_strike
from jaxmc.finance.payoffs.traits import smoothing
from jaxmc.finance.scheme import ConditionallyGaussian


def error_hints(model: Dynamics, paths: Paths, in_continuous_time: bool, is_too_large_to_refine: bool) -> ErrorHints:
    payoff = paths.payoff
    maturity, has_jumps = payoff.maturity, smoothing(payoff).discontinuity is not None
    spread = first_spread(model, paths) if payoff.monitors.levels or has_jumps else jnp.zeros_like(maturity)
    law, amount = model.law_hints(maturity), amount_hints(paths, spread)
    has_jumps &= not amount.seems_continuous
    condition = safe_ratio(1, spread) + jnp.max(amount.level_condition) if payoff.monitors.levels or has_jumps else 0
    scheme_bias = paths.scheme.hidden_bias(model, paths.intervals) if in_continuous_time else 0.0
    return ErrorHints(
        may_jump=has_jumps or law.has_jumps,
        cancellation=jnp.asarray(amount.cancellation, maturity.dtype),
        is_deterministic=law.is_deterministic | (maturity == 0) | amount.is_decided | amount.is_worthless,
        has_infinite_variance=law.has_infinite_variance & jnp.any(amount.is_unbounded),
        scheme_bias=jnp.asarray(1.0 if is_too_large_to_refine else scheme_bias, maturity.dtype),
        level_condition=lax.stop_gradient(jnp.asarray(condition, maturity.dtype)),
    )


def first_spread(model: Dynamics, paths: Paths) -> Array:
    """That of the `Outset`."""
    scheme, payoff, maturity, today = paths.scheme, paths.payoff, paths.payoff.maturity, paths.today
    # A `CustomModel` has a bridge only if its step has derivatives, which only a monitor may ask of it.
    if not (payoff.monitors.levels or isinstance(scheme, ConditionallyGaussian)):
        return jnp.zeros_like(maturity)
    start, first = scheme.start(1), take_rows(paths.intervals, 0)
    variances = scheme.bridge(start, start, first, jnp.zeros((model.drivers, 1), maturity.dtype)).variances
    variance = (variances if today.is_logarithmic else safe_ratio(variances, today.spots**2)).mean()
    return safe_sqrt(safe_ratio(variance, first.dt) * first_date(payoff.schedules(), maturity))


def amount_hints(paths: Paths, spread: Any = 0.0) -> AmountHints:
    """For a strip, each has an entry for every strike."""
    today = paths.today
    outset = Outset(today, paths.calendar, Corridor.of(paths.payoff.underlying, today), spread)
    return for_each_strike(paths.payoff, lambda payoff: payoff.hints(outset))
