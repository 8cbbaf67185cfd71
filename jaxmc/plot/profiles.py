"""A picture of a netting set's exposure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmc.api.exposure.result import Exposure
from jaxmc.core.checks import refuse
from jaxmc.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def exposure(result: Exposure, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw a netting set's profiles against time, with their 95% intervals. The negative exposure is drawn below 0.

    Args:
        result: that of `jaxmc.exposure`.
        label: its name in the legend, to tell netting sets apart on the same `ax`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, swap = mc.HullWhite(0.03, 0.05, 0.01), mc.Swap(0.03, dates=range(6), notional=100.0)
        >>> ax = mc.plot.exposure(mc.exposure(model, [swap], [1, 2, 3, 4], key=jax.random.key(0)))
    """
    canvas.require_matplotlib()
    if not (isinstance(result, Exposure) and result._is_single):
        refuse("result", "one result of exposure, outside jit", type(result))
    profiles = {
        f"{100 * result.level:g}% quantile": (result.pfe, 1, "--"),
        "positive": (result.positive, 1, "-"),
        "negative": (result.negative, -1, ":"),
    }
    ax, times, colour = canvas.axes(ax), np.asarray(result.times), None
    prefix = "" if label is None else f"{canvas.literal(label)}: "
    for name, (figure, sign, style) in profiles.items():
        marker = "." if len(times) == 1 else None
        (line,) = ax.plot(times, sign * figure.value, style, color=colour, marker=marker, label=prefix + name)
        colour = line.get_color()
        low, high = figure.interval()
        ax.fill_between(times, sign * low, sign * high, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, color="0.7", linewidth=0.5)
    ax.set(xlabel="years", ylabel="exposure", title=None if result.ok else f"Status: {result.status}")
    canvas.legend(ax)
    return ax
