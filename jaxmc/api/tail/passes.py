"""Passes over the same paths, each with finer bins around the quantile, and the figures that a histogram gives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.api.expectation import OneStep
from jaxmc.api.tail.pilot import Aim, QuantileBracket
from jaxmc.api.tail.tallies import BINS, BinLosses, Histogram, Window
from jaxmc.api.tail.target import Tail
from jaxmc.core.count import Count
from jaxmc.core.dual import repeat
from jaxmc.core.programs import host_stage
from jaxmc.core.results.estimate import Figure
from jaxmc.engine.random import Stream
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.runner import Runner
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import FIXED_ROUNDINGS, UNSEEN_STRATA, Accuracy, ErrorModel

_MOST_PASSES = 8
# The half-width of a 95% interval from the replicates, in standard errors.
_BAND = 2.04
# Another pass follows while the bins, or the guess, could move a figure by more than this share of its error.
_NEGLIGIBLE = 0.25
# A Pareto shape beyond this cannot be told from 1, where the shortfall is infinite.
_HEAVIEST_SHAPE = 0.9


class Reading(NamedTuple):
    """What one pass found.

    Attributes:
        heaviest: the mass of the heaviest path.
        is_short: whether the run found clearly less mass beyond the floor than the pilot vouched for.
        may_be_infinite: whether what lies beyond the largest loss matters, and may have no mean.
    """

    quantile: Figure
    shortfall: Figure
    summary: Summary
    heaviest: Float[Array, ""]
    is_short: Bool[Array, ""]
    may_be_infinite: Bool[Array, ""]


class _Zoom(NamedTuple):
    window: Window
    passes: Int32[Array, ""]
    evaluations: Count


def measure(
    loss: OneStep, tail: Tail, bracket: QuantileBracket, aim: Aim, stream: Stream, draws: int, runner: Runner
) -> tuple[Reading, Count]:
    """The last pass's reading, and the evaluations of all."""
    error_model = aim.error_model._replace(evidence=None, may_jump=np.bool_(loss.hints.may_jump))
    if (rounding := error_model.measured_rounding) is not None:
        # It was measured on the importance, and so is about an error in the chance of the tail.
        tail = tail._replace(rounding=tail.rounding + rounding / tail.chance)
        error_model = error_model._replace(measured_rounding=None)

    def step(zoom: _Zoom, _: Reading | None) -> tuple[_Zoom, Reading, Array]:
        job = BinLosses(
            loss, aim.proposal, stream, runner.chunk, bracket.importance.threshold, zoom.window, aim.importance
        )
        histogram = runner.run(job, Count.of(draws))
        reading, window, is_coarse = _read(histogram, zoom.window, tail, bracket, error_model)
        zoom = _Zoom(window, zoom.passes + 1, zoom.evaluations.plus(Count.of(draws * aim.proposal.group)))
        return zoom, reading, is_coarse & (zoom.passes < _MOST_PASSES)

    end, reading = repeat(step, _Zoom(bracket.window, np.int32(0), Count.of(0)))  # pyright: ignore[reportArgumentType]
    return reading, end.evaluations


class _Survival(NamedTuple):
    """The mass beyond each bin, with its standard error. A first bin stands for the floor and all below it."""

    least: Float[Array, " bins"]
    most: Float[Array, " bins"]
    mass: Float[Array, " bins"]
    stderr: Float[Array, " bins"]

    def crossings(self, errors: np.ndarray) -> Int32[Array, " n"]:
        """The quantile's bin, were the masses higher by each number of standard errors; or else the top one."""
        is_used, bins = self.least <= self.most, np.arange(BINS + 1, dtype=np.int32)
        masses = self.mass[None] + errors.astype(self.mass.dtype)[:, None] * self.stderr[None]
        first = jnp.where((masses <= 1) & is_used[None], bins[None], BINS).min(axis=1)
        return jnp.minimum(first, jnp.where(is_used, bins, 0).max())


@host_stage
def _read(
    histogram: Histogram, window: Window, tail: Tail, bracket: QuantileBracket, error_model: ErrorModel
) -> tuple[Reading, Window, Bool[Array, ""]]:
    """The reading, the window for another pass, and whether that is needed."""
    guess, unit = window.guess, window.unit
    eps, per_weight = np.finfo(guess.dtype).eps, 1 / tail.chance / histogram.summary.draws.to_float()
    heaviest = histogram.heaviest * per_weight
    by_replicate = jnp.pad(histogram.weights.high * per_weight, [(0, 1), (0, 0)])
    beyond = jnp.cumsum(by_replicate[::-1], axis=0)[::-1]
    spread = jnp.maximum(beyond.std(axis=1, ddof=1) * REPLICATES**0.5, UNSEEN_STRATA * heaviest)
    least, most = (jnp.append(bracket.floor, ends) for ends in (histogram.least, histogram.most))
    curve = _Survival(least, most, beyond.sum(axis=1), spread + eps * error_model.roundings + tail.rounding)

    # Woodruff's interval: the losses at which the band around the curve crosses 1.
    bins = curve.crossings(_BAND * np.arange(-2, 3))
    centre, below = bins[2], jnp.maximum(bins[2] - 1, 0)
    lows, highs = least[bins], most[bins]
    quantile = jnp.where(curve.mass[below] + curve.mass[centre] < 2, lows[2], highs[2])
    quantile = jnp.where(jnp.isinf(quantile), histogram.least.min(), quantile)
    # For a density these four lengths are alike. A gap between atoms shows in one, even at twice the band's width.
    reach = jnp.diff(jnp.stack([lows[0], lows[1], quantile, highs[3], highs[4]]))
    rounding = eps * FIXED_ROUNDINGS * abs(quantile)
    stderr = jnp.where(jnp.isinf(lows[0]), np.inf, reach.max() / 1.96 + rounding)
    is_in_band = (np.arange(BINS + 1, dtype=np.int32) >= bins[0]) & (np.arange(BINS + 1, dtype=np.int32) <= bins[4])
    widest = jnp.where(is_in_band & (least < most), most - least, 0).max()

    # Rockafellar and Uryasev: the shortfall is the least value of the convex c + E(L − c)⁺ / (1 − level), which it
    # takes at the quantile. So a guess c errs by at most its distance times the slope there.
    excess = Accuracy.of(histogram.summary.output(1), error_model)
    shortfall = guess + excess.value / tail.chance * unit
    is_past = jnp.where(guess < quantile, histogram.most > guess, histogram.least >= guess)
    slope = 1 - jnp.where(is_past[:, None], by_replicate[:-1], 0).sum()
    bias = abs((guess - quantile) * slope)
    # The quantile's own doubt is of second order, unless it spans a gap.
    doubt = jnp.where(jnp.isinf(stderr), 0, 2 * stderr * curve.stderr[below])
    own = (jnp.where(excess.value == 0, 0, excess.stderr) + excess.value * tail.rounding) / tail.chance * unit
    # No draw shows how far losses go beyond the largest. Under a Pareto tail they exceed it by ξ / (1 − ξ) of itself.
    shape = jnp.minimum(bracket.shape, _HEAVIEST_SHAPE)
    unseen = histogram.farthest * per_weight * unit * shape / (1 - shape)
    error = jnp.hypot(jnp.hypot(own, unseen), doubt) + rounding

    is_short = curve.mass[0] + _BAND * curve.stderr[0] < bracket.least_mass
    figures = Figure(quantile, stderr), Figure(shortfall, error + bias)
    window = Window(jnp.maximum(lows[0], histogram.least.min()), highs[4], quantile, unit)
    scale = jnp.where(jnp.isinf(stderr), highs[4] - window.low, stderr)
    is_coarse = (widest > _NEGLIGIBLE * scale) | (bias > _NEGLIGIBLE * error)
    reading = Reading(
        *figures, histogram.summary, heaviest, is_short, (bracket.shape > _HEAVIEST_SHAPE) & (unseen > own)
    )
    return reading, window, is_coarse & bracket.is_finite & jnp.isfinite(shortfall)
