"""The one place that imports Matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jaxmc.core.checks import require_instance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GUIDE: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 1}


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "jaxmc.plot needs Matplotlib. Run `pip install '.[plot]'` in your clone of jaxmc, "
            "or `pip install matplotlib`",
            name=error.name,
        ) from error


def axes(ax: Axes | None) -> Axes:
    """`ax`, or those of a new figure. Call it once the input is checked, so that an error leaves no empty figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1]
    from matplotlib.axes import Axes

    require_instance("ax", ax, Axes, "one Matplotlib Axes, or None")
    return ax


def literal(text: object) -> str:
    """A user's text, in which Matplotlib finds no mathematics."""
    return str(text).replace("$", r"\$")


def count_along_x(ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def legend(ax: Axes, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", **options)
