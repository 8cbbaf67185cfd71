"""A picture of an exercise rule."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxmc.core.errors import ArgumentError
from jaxmc.core.results.estimate import Estimate
from jaxmc.plot import canvas
from jaxmc.plot.results import require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMOOTHED_DATES = 7
_FEW_DATES = 30


def exercise_boundary(result: Estimate, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the level of the underlying beyond which the rule exercises, on each date.

    Where other assets or factors bear on the choice, a band shows about how far they move that level. A date on which
    no path came near the boundary has no point.

    Args:
        result: the price of a `Bermudan` or an `American`.
        label: the name in the legend, to tell contracts apart on the same `ax`.

    Example:
        >>> import jax, jaxmc as mc
        >>> put, model = mc.Bermudan(mc.European(40.0, 1.0, "put"), dates=50), mc.BlackScholes(36.0, 0.2, 0.06)
        >>> ax = mc.plot.exercise_boundary(mc.price(model, put, key=jax.random.key(0)))
    """
    canvas.require_matplotlib()
    require_single("result", result)
    if (policy := getattr(result, "policy", None)) is None:
        raise ArgumentError("result", "has no exercise rule", advice="Price a Bermudan or an American")
    times, levels, blur = (np.asarray(rows) for rows in (policy.times, policy.boundary, policy._rules.blur[0]))
    # One stray path far from the boundary would widen the band on its date alone.
    blur = np.median(sliding_window_view(np.pad(blur, _SMOOTHED_DATES // 2, "edge"), _SMOOTHED_DATES), axis=1)

    ax = canvas.axes(ax)
    marker = "." if np.isfinite(levels).sum() <= _FEW_DATES else ""
    (line,) = ax.plot(times, levels, marker=marker, label=label and canvas.literal(label))
    ax.fill_between(times, levels - blur, levels + blur, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="time, in years", ylabel="underlying at the exercise boundary")
    ax.set_xlim(left=0)
    canvas.legend(ax)
    return ax
