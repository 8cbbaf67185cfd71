"""Pictures of a method's history."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmc.core.checks import refuse
from jaxmc.core.errors import ArgumentError
from jaxmc.core.results.estimate import Estimate
from jaxmc.plot import canvas
from jaxmc.plot.results import AnyResult, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COORDINATES = 64


def shift_trajectory(result: Estimate, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the shift of G as it was learned, a line for each coordinate, in one colour.

    Of more than 64 coordinates, 64 are drawn, evenly spaced by their last values. A cross marks a reset by the
    truncation of `ADIS` or `NADIS`. For `adaptive_expectation`, the lines are those of the parameter θ.

    Args:
        result: of a method that learns a shift: any but `Crude`, `Sobol`, `Shift` and `PMC`.
        label: the name in the legend, to tell methods apart on the same `ax`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, payoff = mc.BlackScholes(100.0, 0.2, 0.05), mc.Asian(120.0, 1.0, 16)
        >>> result = mc.price(model, payoff, key=jax.random.key(0), samples=2**16, method=mc.RIS())
        >>> ax = mc.plot.shift_trajectory(result)
    """
    canvas.require_matplotlib()
    require_single("result", result)
    history = result.history
    name = next((name for name in ("shift", "parameter") if getattr(history, name, None) is not None), None)
    if name is None:
        raise ArgumentError(
            "result", "has no history of a shift", advice="Use a method that learns one, such as RIS or ADIS"
        )
    rows = np.asarray(getattr(history, name))[: getattr(history, "count", None)]
    rows = _some_columns(rows.reshape(len(rows), -1))
    by_paths = hasattr(history, "paths")
    progress = np.asarray(history.paths) if by_paths else np.arange(1, len(rows) + 1)

    ax = canvas.axes(ax)
    style = {"marker": "" if by_paths else ".", "linewidth": 1.5 if rows.shape[1] <= 5 else 0.6}
    (line,) = ax.plot(progress, rows[:, 0], label=label and canvas.literal(label), **style)
    ax.plot(progress, rows[:, 1:], color=line.get_color(), **style)
    if by_paths:
        if (resets := np.diff(history.resets, prepend=0) > 0).any():
            ax.plot(progress[resets], rows[resets, 0], "x", color=line.get_color())
        ax.set(xscale="log", xlabel="paths learned from")
    else:
        ax.set_xlabel("iteration")
        canvas.count_along_x(ax)
    ax.set_ylabel(name)
    canvas.legend(ax)
    return ax


def kernel_weights(result: AnyResult, *, labels: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draw the weight that each kernel of a mixture had at each iteration.

    Args:
        result: of `pmc`, or of the method `PMC`.
        labels: a name for each kernel or drift.

    Example:
        >>> import jax, jaxmc as mc
        >>> walks, start = [mc.RandomWalk(0.5), mc.RandomWalk(2.0)], mc.Normal(0.0, 2.0)
        >>> result = mc.pmc(
        ...     jax.scipy.stats.norm.logpdf, walks, key=jax.random.key(0), initial=start, particles=10**5, iterations=4
        ... )
        >>> ax = mc.plot.kernel_weights(result, labels=["short steps", "long steps"])
    """
    canvas.require_matplotlib()
    require_single("result", result)
    if not hasattr(result.history, "weights"):
        raise ArgumentError(
            "result", "has no history of kernel weights", advice="It must come from pmc, or from method=PMC()"
        )
    weights = np.asarray(result.history.weights)
    iterations, kernels = weights.shape
    if labels is None:
        labels = [f"kernel {index}" for index in range(kernels)]
    elif isinstance(labels, str) or np.shape(labels) != (kernels,):
        refuse("labels", f"a list of {kernels} names, one for each kernel", labels)

    ax = canvas.axes(ax)
    for column, label in zip(weights.T, labels, strict=True):
        ax.plot(np.arange(1, iterations + 1), column, marker=".", label=canvas.literal(label))
    ax.set(xlabel="iteration", ylabel="kernel weight", ylim=(-0.03, 1.03))
    canvas.count_along_x(ax)
    canvas.legend(ax)
    return ax


def _some_columns(rows: np.ndarray) -> np.ndarray:
    # Steps that only pad the time grid are never shifted.
    moved = rows[:, rows.any(axis=0)] if rows.any() else rows[:, :1]
    if moved.shape[1] <= _MOST_COORDINATES:
        return moved
    return moved[:, np.argsort(moved[-1])[np.linspace(0, moved.shape[1] - 1, _MOST_COORDINATES, dtype=int)]]
