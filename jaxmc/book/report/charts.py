"""Lines, dots and error bands, laid out in the coordinates of an SVG picture."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

# Dark enough to print, and in an order that suits a run of expiries.
_COLOURS = np.array([(11, 60, 140), (26, 143, 184), (42, 145, 74), (200, 146, 0), (196, 69, 28), (142, 42, 142)])
_LEFT, _RIGHT, _TOP, _BOTTOM = 50, 14, 22, 34
_PIXELS_A_TICK, _FEWEST_TICKS = (60, 32), 3
_ERRORS_IN_BAND = 1.96


class Series(NamedTuple):
    """Those of one label have one colour. With `stderr`, a line lies in the band of its 95% intervals."""

    label: str
    x: Sequence[float]
    y: Sequence[float]
    style: Literal["line", "dots", "crosses"] = "line"
    stderr: Sequence[float] | None = None


class PlottedSeries(NamedTuple):
    style: str
    colour: str
    points: list[tuple[float, float]]
    band: list[tuple[float, float]]


class Chart:
    """Points that are not finite are left out. The vertical axis reaches at least the values in `reach`."""

    kind = "chart"

    def __init__(
        self,
        series: Sequence[Series],
        x_title: str,
        y_title: str,
        size: tuple[int, int] = (360, 200),
        reach: Sequence[float] = (),
        has_legend: bool = True,
    ) -> None:
        self.x_title, self.y_title, (self.width, self.height) = x_title, y_title, size
        self.left, self.right, self.top, self.bottom = _LEFT, self.width - _RIGHT, _TOP, self.height - _BOTTOM
        tables = list(map(_finite, series))
        x, _, low, high = np.concatenate(tables, axis=1)
        self.x_axis = _Axis(x, self.left, self.right, _PIXELS_A_TICK[0])
        self.y_axis = _Axis(np.concatenate([low, high, reach]), self.bottom, self.top, _PIXELS_A_TICK[1])
        labels = list(dict.fromkeys(own.label for own in series))
        colours = {label: _colour(place / max(len(labels) - 1, 1)) for place, label in enumerate(labels)}
        self.legend = colours if has_legend and len(labels) > 1 else {}
        self.traces = [self._trace(own, colours[own.label], table) for own, table in zip(series, tables, strict=True)]

    def _trace(self, series: Series, colour: str, table: np.ndarray) -> PlottedSeries:
        x = self.x_axis.pixels(table[0])
        middle, low, high = (list(zip(x, self.y_axis.pixels(y), strict=True)) for y in table[1:])
        return PlottedSeries(series.style, colour, middle, [] if series.stderr is None else low + high[::-1])


class _Axis:
    """From pixel `start` to pixel `end`, with ticks at round numbers about `spacing` apart."""

    def __init__(self, values: np.ndarray, start: int, end: int, spacing: int) -> None:
        low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
        margin = 0.04 * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 1
        self._range, self._ends = (low - margin, high + margin), (start, end)
        rough = (high - low + 2 * margin) * spacing / abs(end - start)
        power = 10.0 ** math.floor(math.log10(rough))
        choices = {
            step: step * np.arange(math.ceil(self._range[0] / step), math.floor(self._range[1] / step) + 1)
            for step in (power * digit for digit in (0.5, 1, 2, 5, 10))
        }
        step = min(choices, key=lambda step: (len(choices[step]) < _FEWEST_TICKS, abs(math.log(step / rough))))
        ticks = choices[step]
        unit, suffix = next((own for own in ((1e9, "bn"), (1e6, "m"), (1e3, "k")) if step >= own[0]), (1, ""))
        texts = (f"{tick / unit:,.10g}{suffix * bool(tick)}" for tick in ticks)
        self.ticks = list(zip(self.pixels(ticks), texts, strict=True))

    def pixels(self, values: np.ndarray) -> list[float]:
        return np.interp(values, self._range, self._ends).round(1).tolist()


def _finite(series: Series) -> np.ndarray:
    """The rows x, y, and the ends of its intervals."""
    y, half_width = np.array(series.y, float), _ERRORS_IN_BAND * np.array(0 if series.stderr is None else series.stderr)
    table = np.array([series.x, y, y - half_width, y + half_width], float)
    return table[:, np.isfinite(table).all(axis=0)]


def _colour(share: float) -> str:
    stops = np.linspace(0, 1, len(_COLOURS))
    return "#" + "".join(f"{round(np.interp(share, stops, channel)):02x}" for channel in _COLOURS.T)
