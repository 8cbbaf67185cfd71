"""Autocallables and cliquets written from their term sheets: on NumPy's paths of performances, or by quadrature."""

import functools
import itertools

import numpy as np
from scipy import stats


def autocallable(
    w, times, rate, coupon, trigger=1.0, coupon_level=None, knock_in=None, dates=None, knock_in_dates=None, **past
):
    """`w` has a row per path and a column per time. The two lists of dates are indices into those times."""
    dates = range(len(times)) if dates is None else dates
    coupon, trigger = (np.broadcast_to(terms, len(dates)) for terms in (coupon, trigger))
    coupon_level = trigger if coupon_level is None else np.broadcast_to(coupon_level, len(dates))
    paid, alive, owed = np.zeros(len(w)), np.ones(len(w), bool), past.get("missed_coupons", 0) * coupon[0]
    for number, date in enumerate(dates):
        earns, is_called = w[:, date] >= coupon_level[number], w[:, date] >= trigger[number]
        paid += alive * np.exp(-rate * times[date]) * (earns * (coupon[number] + owed) + is_called)
        owed = np.where(earns, 0, owed + coupon[number]) if past.get("memory") else 0
        alive &= ~is_called
    watched = w[:, [-1] if knock_in_dates is None else knock_in_dates]
    has_lost = (watched < (knock_in or 0)).any(axis=1) | past.get("knocked_in", False)
    return 100 * (paid + alive * np.exp(-rate * times[-1]) * np.where(has_lost, np.minimum(w[:, -1], 1), 1))


def cliquet(w, floor, cap, global_floor=0.0, global_cap=None, past=()):
    returns = w / np.hstack([np.ones((len(w), 1)), w[:, :-1]]) - 1
    total = np.clip(returns, floor, cap).sum(axis=1) + np.clip(past, floor, cap).sum()
    return 100 * np.clip(total, global_floor, global_cap)


def backward_step(nodes, weights, values, starts, mean, deviation):
    return (stats.norm.pdf(nodes[None], starts[:, None] + mean, deviation) * weights) @ values


def panels(edges, per_unit):
    """Gauss's nodes and weights between each two edges, so that a jump at an edge costs no accuracy."""
    rules = [
        (low, high, *np.polynomial.legendre.leggauss(int(per_unit * (high - low)) + 16))
        for low, high in itertools.pairwise(edges)
    ]
    nodes = np.concatenate([low + (high - low) * (x + 1) / 2 for low, high, x, _ in rules])
    return nodes, np.concatenate([(high - low) * w / 2 for low, high, _, w in rules])


def autocallable_by_quadrature(start, vol, rate, times, coupon, coupon_level, knock_in):
    """One Black-Scholes asset with a trigger of 1, on evenly spaced dates, by backward induction."""
    logs, weights = panels([-3.5, np.log(knock_in), np.log(coupon_level), 0, 2], 60)
    step = functools.partial(
        backward_step, logs, weights, mean=(rate - vol**2 / 2) * times[0], deviation=vol * times[0] ** 0.5
    )
    held = np.where(logs < np.log(knock_in), np.exp(logs), 1)
    for date in reversed(range(len(times))):
        values = coupon * (logs >= np.log(coupon_level)) + np.where(logs >= 0, 1, held)
        held = np.exp(-rate * times[0]) * step(values, logs if date else np.log([start]))
    return 100 * held[0]


def up_and_out_by_quadrature(vol, rate, dates, level):
    """A call at the money for a year, on a spot of 100."""
    logs, weights = panels([-2, 0, np.log(level / 100)], 250)
    values = 100 * np.maximum(np.exp(logs) - 1, 0)
    for date in reversed(range(dates)):
        values = backward_step(
            logs, weights, values, logs if date else np.zeros(1), (rate - vol**2 / 2) / dates, vol / dates**0.5
        )
    return np.exp(-rate) * values[0]


def cliquet_by_convolution(vol, rate, dates, bound, cells=20_000):
    """Returns within ±bound over a year, and their sum floored at 0."""
    returns = np.linspace(-bound, bound, cells + 1)
    edges = np.log1p((returns[1:] + returns[:-1]) / 2)
    chances = np.diff(stats.norm.cdf(edges, (rate - vol**2 / 2) / dates, vol / dates**0.5), prepend=0, append=1)
    of_sum = np.fft.irfft(np.fft.rfft(chances, dates * cells + 2) ** dates, dates * cells + 2)[:-1]
    return 100 * np.exp(-rate) * of_sum @ np.maximum(np.linspace(-dates * bound, dates * bound, len(of_sum)), 0)
