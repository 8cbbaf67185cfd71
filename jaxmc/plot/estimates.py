"""Pictures of several estimates of one number."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from jaxmc.core.checks import as_numbers, refuse
from jaxmc.core.results.estimate import with_error
from jaxmc.plot import canvas
from jaxmc.plot.results import AnyResult, value_and_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(
    results: Iterable[AnyResult], *, exact: ArrayLike | None = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw estimates against their numbers of samples, with the band of their 95% intervals.

    A cross marks a result whose status is not ok.

    Args:
        results: of the same problem, with different `samples`.
        exact: a known value, drawn as a dashed line.
        label: the name in the legend, to tell methods apart on the same `ax`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, payoff, key = mc.BlackScholes(100.0, 0.2, 0.05), mc.Asian(120.0, 1.0, 16), jax.random.key(0)
        >>> runs = [mc.price(model, payoff, key=key, samples=2**n, method=mc.Crude()) for n in (14, 16, 18)]
        >>> ax = mc.plot.convergence(runs)
    """
    canvas.require_matplotlib()
    runs = list(results) if isinstance(results, Iterable) else []
    if not runs:
        refuse("results", "a list of results with different `samples`", results)
    figures = np.array([value_and_interval(f"results[{index}]", run) for index, run in enumerate(runs)])
    samples, ok = np.array([float(run.samples) for run in runs]), np.array([bool(run.ok) for run in runs])
    order, known = np.argsort(samples), _as_number(exact)
    values, lows, highs = figures[order].T

    ax = canvas.axes(ax)
    (line,) = ax.plot(samples[order], values, marker=".", label=label and canvas.literal(label))
    ax.fill_between(samples[order], lows, highs, color=line.get_color(), alpha=0.2, linewidth=0)
    if not ok.all():
        ax.plot(samples[~ok], figures[~ok, 0], "x", color=line.get_color(), markersize=9)
    if known is not None:
        ax.axhline(known, label="exact", **canvas.GUIDE)
    ax.set(xscale="log", xlabel="samples", ylabel="estimate and 95% interval")
    ax.ticklabel_format(axis="y", useOffset=False)
    canvas.legend(ax)
    return ax


def comparison(results: Mapping[str, AnyResult], *, exact: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Draw the 95% intervals of several methods, one under another, each labelled with its value ± its half-width.

    Args:
        results: by name. The status of any that is not ok is written beside it.
        exact: a known value, drawn as a dashed line.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, payoff = mc.BlackScholes(100.0, 0.2, 0.05), mc.Asian(120.0, 1.0, 16)
        >>> result = mc.price(model, payoff, key=jax.random.key(0), samples=2**16, method=mc.RIS())
        >>> crude = mc.price(model, payoff, key=jax.random.key(0), samples=2**16, method=mc.Crude())
        >>> ax = mc.plot.comparison({"Crude": crude, "RIS": result})
    """
    canvas.require_matplotlib()
    if not isinstance(results, Mapping) or not results:
        refuse("results", "a dict from names to results", results)
    figures = [value_and_interval(f"results[{name!r}]", result) for name, result in results.items()]
    known = _as_number(exact)

    ax, labels = canvas.axes(ax), []
    for row, ((name, result), (value, low, high)) in enumerate(zip(results.items(), figures, strict=True)):
        ax.errorbar(value, row, xerr=[[value - low], [high - value]], fmt="o" if result.ok else "x", capsize=4)
        warning = "" if result.ok else f" ({result.status})"
        labels.append(f"{canvas.literal(name)}{warning}\n{with_error(value, (high - low) / 2)}")
    if known is not None:
        ax.axvline(known, label="exact", **canvas.GUIDE)
    ax.set_yticks(range(len(labels)), labels)
    ax.set(ylim=(len(labels) - 0.5, -0.5), xlabel="estimate and 95% interval")
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    canvas.legend(ax)
    return ax


def _as_number(exact: ArrayLike | None) -> float | None:
    return None if exact is None else float(as_numbers("exact", exact))
