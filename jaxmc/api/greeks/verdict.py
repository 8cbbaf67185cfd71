"""From the replicates' derivatives to Greeks with errors: extrapolation to a bump of 0, and the spread."""

from operator import attrgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmc.api.greeks.bumps import BumpSizes
from jaxmc.api.greeks.result import Greeks
from jaxmc.api.greeks.sweep import Derivatives
from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, jit_if_traced
from jaxmc.core.numerics import safe_ratio
from jaxmc.core.results.estimate import Estimate, Figure
from jaxmc.core.results.status import Status
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.verdict.accuracy import ErrorModel

# Richardson's weights for the `MULTIPLES` of a width, which leave a bias of the second, fourth and sixth order in it.
_SECOND, _FOURTH, _SIXTH = np.array([[1, 0, 0], [4 / 3, -1 / 3, 0], [1.5, -0.6, 0.1]])
_SECOND_ONE_SIDED, _THIRD_ONE_SIDED = np.array([[2, -1, 0], [3, -3, 1]])
# A path's derivative jumps at a payoff's kink, which stratified points may cross alike in every replicate. So an
# error is at least that of a few paths.
_UNSEEN_PATHS = 4
# Bounds on the bias of the time steps that a derivative keeps, over its Richardson correction.
_LEFTOVER = 0.1, 4.0
# A bound on a bias, as a standard error.
_ALLOWANCE = 0.5


class StepWeights(NamedTuple):
    """How derivatives on level 0 and on the level next to it combine.

    Attributes:
        factor: on the change from the first to the second, to give their limit.
        weight: Richardson's.
        leftover: the bias that the price kept, over its Richardson correction.
    """

    factor: Any
    weight: Any
    leftover: Float[Array, ""]


class _Judged(NamedTuple):
    value: Any
    stderr: Any
    bias: Any
    """The part of `stderr` that comes from the time steps or an exercise rule."""
    deviations: Any = None
    """Of each replicate's estimate from `value`."""


@jit_if_traced
def judge_greeks(
    price: Estimate,
    levels: list[Derivatives],
    perturbed: Derivatives | None,
    steps: StepWeights | None,
    widths: BumpSizes,
    error_model: ErrorModel,
    draws: Count,
    short_rate: Array,
) -> Greeks:
    """`perturbed` has the derivatives of `Simulation.perturbed`."""
    xp = array_library(price, levels, steps, widths, error_model, draws)
    firsts, wide, seconds, heavy = zip(levels[0] if perturbed is None else perturbed, *levels, strict=True)
    floor = np.finfo(price.value.dtype).eps * 2 * error_model.roundings + _UNSEEN_PATHS / draws.to_float()

    def figure(
        wide: Array,
        under_perturbed: Array,
        *shares: Float[Array, "replicates widths ..."],
        scale: Any = 0.0,
        side: Any = 0,
    ) -> _Judged:
        combined, bias = shares[0], 0.0
        if steps is not None:
            change = shares[1] - shares[0]
            combined = shares[0] + steps.factor * change
            # Derivatives have no third level, and are taken to converge as well as the price does.
            bias = xp.clip(steps.leftover, *_LEFTOVER) * steps.weight * xp.abs(change[:, 0].sum(axis=0))
        estimates, width_bias = _extrapolated(combined * REPLICATES, widths.size, side)
        value = estimates.mean(axis=0)
        if perturbed is not None and price.bounds is not None:
            # An error in the rule costs the price its square, but a derivative the error itself.
            share = safe_ratio(price.bounds.upper.value - price.bounds.lower.value, xp.abs(price.value))
            lacking = value * (xp.sqrt(share) + 4 * share)
            bias = xp.hypot(bias, _ALLOWANCE * xp.hypot(lacking, (under_perturbed - shares[0])[:, 0].sum(axis=0)))
        width_bias = xp.hypot(width_bias, _ALLOWANCE * (wide - shares[0])[:, 0].sum(axis=0))
        parts = value, estimates.std(axis=0, ddof=1) / REPLICATES**0.5, width_bias, bias
        # Fused into nested calls of `hypot`, each sum would be compiled hundreds of times.
        value, spread, width_bias, bias = parts if xp is np else hardware.stored(parts)
        noise = xp.hypot(spread, width_bias)
        stderr = xp.hypot(xp.hypot(noise, bias), floor * xp.maximum(xp.abs(value), scale))
        # What the price knows of its own paths holds for theirs too.
        stderr = xp.where(xp.isfinite(price.stderr), stderr, price.stderr)
        return _Judged(value + 0 * price.value, stderr, bias + 0 * value, estimates - value[None])

    figures, vega, rho, in_time = jax.tree.map(figure, wide[1], *firsts)
    # The paths stay discounted to the old today, and the price is to be in the money of the new one.
    theta = in_time._replace(
        value=in_time.value + short_rate * price.value, stderr=in_time.stderr + xp.abs(short_rate) * price.stderr
    )
    delta: _Judged = figures.spot
    gamma = figure(seconds[1], *seconds, scale=safe_ratio(xp.abs(delta.value).ravel(), widths.bumps), side=widths.side)
    if perturbed is not None:
        # Gamma jumps to 0 at an exercise boundary, which is known only roughly.
        jump = xp.where(widths.is_at_kink, _ALLOWANCE * gamma.value, 0)
        gamma = gamma._replace(stderr=xp.hypot(gamma.stderr, jump))
    values, stderrs, deviations = (
        jax.tree.map(attrgetter(part), figures, is_leaf=_is_figure) for part in ("value", "stderr", "deviations")
    )
    gamma = jax.tree.map(lambda x: x.reshape(delta.value.shape), gamma._replace(deviations=None))
    found = jax.tree.leaves((delta, gamma, vega, rho, theta), is_leaf=_is_figure)
    finite = xp.stack([xp.isfinite(figure.value).all() for figure in found]).all()
    status = xp.where((price._status == int(Status.OK)) & heavy[1], int(Status.HEAVY_TAIL), price._status)
    status = xp.where(finite | xp.isnan(price.value), status, int(Status.NON_FINITE))
    named = {"delta": delta, "gamma": gamma, "vega": vega, "rho": rho, "theta": theta}
    return Greeks(
        price=price,
        sensitivities=values,
        sensitivity_stderrs=stderrs,
        _status=status,
        _deviations=deviations,
        _biases=jax.tree.map(attrgetter("bias"), named, is_leaf=_is_figure),
        **jax.tree.map(lambda judged: Figure(judged.value, judged.stderr), named, is_leaf=_is_figure),
    )


def _is_figure(node: Any) -> bool:
    return isinstance(node, _Judged)


def _extrapolated(estimates: Float[Array, "replicates widths ..."], size: Array, side: Any) -> tuple[Any, Any]:
    """Each replicate's estimate at a width of 0, and a measure of the bias that is left. One width needs neither."""
    xp = array_library(estimates, size)
    if estimates.shape[1] == 1:
        return estimates[:, 0], 0.0
    levels = xp.moveaxis(estimates, 1, -1)

    def weighed(weights: np.ndarray) -> Array:
        return (levels * xp.broadcast_to(weights.astype(levels.dtype), levels.shape)).sum(axis=-1)

    sixth, first_fix, second_fix = map(weighed, (_SIXTH, _FOURTH - _SECOND, _SIXTH - _FOURTH))
    first_fix, second_fix = xp.abs(first_fix.mean(axis=0)), xp.abs(second_fix.mean(axis=0))
    # Corrections that shrink slowly betray a kink within reach, which leaves more. The second may vanish by chance.
    allowance = xp.clip(safe_ratio(10 * second_fix, first_fix) ** 2, 0.5, 4)
    # A one-sided difference has odd powers of the width in its bias too.
    third, last_fix = weighed(_THIRD_ONE_SIDED), xp.abs(weighed(_THIRD_ONE_SIDED - _SECOND_ONE_SIDED).mean(axis=0))
    return xp.where(side == 0, sixth, third), xp.where(
        side == 0, xp.hypot(allowance * second_fix, size**4 * first_fix), last_fix / 2
    )
