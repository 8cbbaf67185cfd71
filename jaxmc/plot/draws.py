"""Pictures of weighted draws."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from jaxmc.api.price import PayoffFunction
from jaxmc.core.checks import as_count, refuse
from jaxmc.core.results.estimate import Estimate
from jaxmc.finance.paths import Paths
from jaxmc.finance.payoffs.barrier import Barrier
from jaxmc.finance.payoffs.underlyings import Asset
from jaxmc.plot import canvas
from jaxmc.plot.replay import paths_of, replay
from jaxmc.plot.results import AnyResult, require_single
from jaxmc.population.result import Population

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 1000
_CURVE_POINTS = 256
_EQUAL = "equal weights"


def weight_diagnostics(
    result: AnyResult,
    f: PayoffFunction | None = None,
    *,
    key: Array | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the share of the total that the heaviest draws carry, and give the effective sample size in the legend.

    A perfect proposal lies on the dashed curve. One that starts far above it rests on a few draws.

    Args:
        result: of `pmc`, whose last particles are drawn by their importance weights; or of `price`, whose proposal
            draws up to 8,192 new paths, each of which counts as its weight times its absolute payoff.
        f: for a price, `as_function` of its model, payoff and steps.
        key: for the new paths. By default they are the same at every call.
        label: the name in the legend, to tell methods apart on the same `ax`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, payoff = mc.BlackScholes(100.0, 0.2, 0.05), mc.Asian(120.0, 1.0, 16)
        >>> result = mc.price(model, payoff, key=jax.random.key(0), samples=2**16, method=mc.RIS())
        >>> ax = mc.plot.weight_diagnostics(result, mc.as_function(model, payoff))
    """
    canvas.require_matplotlib()
    require_single("result", result)
    if isinstance(result, Population):
        if f is not None:
            refuse("f", "left out for a result of pmc, which holds its own weights", f)
        sizes = np.exp(np.asarray(result.log_weights, np.float64))
    else:
        drawn = replay(result, f, key)
        sizes = np.abs(drawn.payoffs) * drawn.weights
    shares = np.sort(_shares(sizes))[::-1]
    ranks = np.unique(np.geomspace(1, len(shares), _CURVE_POINTS).round().astype(int))
    effective = f"{100 / (len(shares) * np.sum(shares**2)):.3g}% effective"

    ax = canvas.axes(ax)
    fractions = ranks / len(shares)
    if _EQUAL not in ax.get_legend_handles_labels()[1]:
        ax.plot(fractions, fractions, label=_EQUAL, **canvas.GUIDE)
    name = effective if label is None else f"{canvas.literal(label)}: {effective}"
    ax.plot(fractions, np.cumsum(shares)[ranks - 1], label=name)
    ax.set(xscale="log", xlabel="share of the draws, heaviest first", ylabel="share of the total")
    canvas.legend(ax, loc="upper left")
    return ax


def paths(
    result: Estimate,
    f: PayoffFunction,
    *,
    key: Array | None = None,
    count: int = 40,
    asset: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw paths as the proposal makes them, and paths resampled by their weights, which follow the model again.

    The thick lines are the means of up to 8,192 paths, plain and weighted. Paths have a point at each time of the grid.
    A strike or a barrier on that asset's price is marked.

    Args:
        result: of `price`.
        f: `as_function` of its model, payoff and steps.
        key: for the paths. By default they are the same at every call.
        count: the paths to show of each kind.
        asset: the index of the asset to show.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, payoff = mc.BlackScholes(100.0, 0.2, 0.05), mc.Asian(120.0, 1.0, 16)
        >>> result = mc.price(model, payoff, key=jax.random.key(0), samples=2**16, method=mc.RIS())
        >>> ax = mc.plot.paths(result, mc.as_function(model, payoff))
    """
    canvas.require_matplotlib()
    require_single("result", result)
    count, asset = as_count("count", count, 1, _MOST_LINES), as_count("asset", asset, 0, paths_of(f).model.assets - 1)
    drawn = replay(result, f, key, asset)
    kinds = {"as drawn": np.ones_like(drawn.weights), "reweighted": drawn.weights}
    kinds = {name: _shares(weights) for name, weights in kinds.items()}

    ax = canvas.axes(ax)
    for name, shares in kinds.items():
        (mean,) = ax.plot(drawn.times, drawn.spots @ shares, linewidth=2.5, label=name, zorder=3)
        chosen = _resampled(shares, drawn.spots[-1], count)
        ax.plot(drawn.times, drawn.spots[:, chosen], color=mean.get_color(), linewidth=0.6, alpha=0.4)
    for name, (level, style) in _levels(paths_of(f), asset).items():
        ax.axhline(level, label=name, **canvas.GUIDE).set_linestyle(style)
    ax.set(xlabel="years", ylabel="underlying")
    ax.margins(x=0)
    canvas.legend(ax, loc="upper left")
    return ax


def _levels(paths: Paths, asset: int) -> dict[str, tuple[float, Any]]:
    """The strike and the barriers that are set on that asset's own price, each with the style of its line."""
    payoff, levels = paths.payoff, {}
    is_own = paths.model.assets == 1 and isinstance(payoff.underlying, Asset) and payoff.underlying.reference is None
    while isinstance(payoff, Barrier):
        if payoff.level.ndim or is_own:
            level = float(np.broadcast_to(payoff.level, paths.model.assets)[asset])
            levels[f"barrier at {level:g}"] = level, ":"
        payoff = payoff.payoff
    if is_own and (strike := getattr(payoff, "strike", None)) is not None and not np.ndim(strike):
        levels[f"strike, {float(strike):g}"] = float(strike), "--"
    return levels


def _shares(sizes: np.ndarray) -> np.ndarray:
    total = sizes.sum()
    if not 0 < total < np.inf:
        raise ValueError(
            f"There is nothing to draw: {len(sizes):,} draws from the proposal of `result` come to {total}. "
            "Use a method that reaches the event, such as Auto"
        )
    return sizes / total


def _resampled(shares: np.ndarray, ends: np.ndarray, count: int) -> np.ndarray:
    """The paths at evenly spaced quantiles of their ends, so that a few show the spread of all."""
    order = np.argsort(ends)
    return order[np.searchsorted(np.cumsum(shares[order]), (np.arange(count) + 0.5) / count)]
