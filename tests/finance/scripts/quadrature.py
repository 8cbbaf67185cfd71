"""Backward induction on a fine grid of one Black-Scholes spot, for contracts whose state is a few flags or counts."""

import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import norm

_POINTS, _REACH = 1 << 13, 3.0


class Lattice:
    def __init__(self, spot=100.0, vol=0.25, rate=0.03, dividend=0.0):
        self.step = 2 * _REACH / _POINTS
        self.logs = self.step * np.arange(-_POINTS // 2, _POINTS // 2 + 1)
        self.spots, self.vol, self.rate, self.dividend = spot * np.exp(self.logs), vol, rate, dividend

    def above(self, level):
        """The share of each cell that is."""
        return np.clip(np.log(self.spots / level) / self.step + 0.5, 0, 1)

    def back(self, values, span):
        """Along the last axis."""
        mean, deviation = (self.rate - self.dividend - self.vol**2 / 2) * span, self.vol * span**0.5
        weights = norm.pdf(-self.logs, mean, deviation)
        padded = np.pad(values, [(0, 0)] * (np.ndim(values) - 1) + [(_POINTS // 2, _POINTS // 2)], "edge")
        weights = (weights / weights.sum()).reshape(*[1] * (np.ndim(values) - 1), -1)
        return np.exp(-self.rate * span) * fftconvolve(padded, weights, "valid", axes=-1)


def figures(contract, **market):
    """The price, delta, gamma and vega of `contract`, which maps a lattice to today's values."""
    lattice, vol = Lattice(**market), market.get("vol", 0.25)
    (down, value, up), spot = contract(lattice)[_POINTS // 2 - 1 : _POINTS // 2 + 2], lattice.spots[_POINTS // 2]
    slope, curvature = (up - down) / (2 * lattice.step), (up - 2 * value + down) / lattice.step**2
    high, low = (contract(Lattice(**market | {"vol": vol + move}))[_POINTS // 2] for move in (1e-4, -1e-4))
    return np.array([value, slope / spot, (curvature - slope) / spot**2, (high - low) / 2e-4])


def phoenix(lattice, dates, coupon, coupon_level, knock_in, watched=(), trigger=1.0):
    """Struck at 100. The state is whether it is knocked in, and how many coupons it has missed."""
    times, spots = np.unique(np.round([*dates, *watched], 12)), lattice.spots
    missed = np.arange(len(dates) + 1)[None, :, None]
    values = np.stack([100 + 0 * spots, np.minimum(spots, 100)])[:, None] + 0 * missed
    for time, span in zip(times[::-1], np.diff(times, prepend=0)[::-1], strict=True):
        if np.isclose(time, [dates[-1], *watched]).any():
            values[0] = values[1] + lattice.above(100 * knock_in) * (values[0] - values[1])
        if np.isclose(time, dates).any():
            called, paid = lattice.above(100 * trigger), lattice.above(100 * coupon_level)
            owing = np.concatenate([values[:, 1:], values[:, -1:]], axis=1)
            values = (
                100 * (called + paid * coupon * (missed + 1)) + (paid - called) * values[:, :1] + (1 - paid) * owing
            )
        values = lattice.back(values, span)
    return values[0, 0]


def with_rights(lattice, dates, coupon, knock_in, watched=(), call=100.0, put=None, first=0):
    """A reverse convertible that the issuer may `call`, and the holder `put`, on the dates from the `first`."""
    times, spots = np.unique(np.round([*dates, *watched], 12)), lattice.spots
    values = np.stack([100 + 0 * spots, np.minimum(spots, 100)])
    for time, span in zip(times[::-1], np.diff(times, prepend=0)[::-1], strict=True):
        if np.isclose(time, dates[first:-1]).any():
            values = np.clip(values, put, call)
        if np.isclose(time, [dates[-1], *watched]).any():
            values[0] = values[1] + lattice.above(100 * knock_in) * (values[0] - values[1])
        values = lattice.back(values + 100 * coupon * np.isclose(time, dates).any(), span)
    return values[0]


def knock_out_call(lattice, dates, strike, level):
    values = np.maximum(lattice.spots - strike, 0)
    for span in np.diff(dates, prepend=0)[::-1]:
        values = lattice.back(values * (1 - lattice.above(level)), span)
    return values


def days_above(lattice, dates, level, needed):
    """Pays 1 at the end if so many dates were above the level."""
    values = (np.arange(len(dates) + 1) >= needed)[:, None] + 0 * lattice.spots
    for span in np.diff(dates, prepend=0)[::-1]:
        values = lattice.back(values + lattice.above(level) * (np.vstack([values[1:], values[-1:]]) - values), span)
    return values[0]
