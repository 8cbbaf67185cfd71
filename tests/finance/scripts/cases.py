"""The library's scripts with some terms, and the same contracts written independently in NumPy."""

from typing import NamedTuple

import numpy as np

import jaxmc as mc
from tests.support import numpy_paths

LIBRARY = mc.script_library()
PHOENIX, CALLABLE = LIBRARY["phoenix"], LIBRARY["callable_reverse_convertible"]
RATE, LAG = 0.03, 0.02
ONE = mc.BlackScholes(100.0, 0.25, RATE)
THREE = mc.BlackScholes([100.0, 90.0, 50.0], [0.25, 0.3, 0.2], RATE, correlation=0.5)
QUARTERS, MONTHS = np.arange(1, 5) / 4, np.arange(1, 13) / 12


class Case(NamedTuple):
    """`flows` maps the spots on the `MONTHS`, of shape (paths, 12, assets), to what is fixed on each."""

    model: mc.BlackScholes
    terms: dict
    flows: object

    def script(self, name):
        return mc.Script(LIBRARY[name], **self.terms, lag=LAG)

    def present_values(self, paths=400_000):
        spot, assets = self.model.spot, self.model.assets
        correlation = None if assets == 1 else 0.5 + 0.5 * np.eye(assets)
        spots = numpy_paths(spot, self.model.vol, RATE, MONTHS, correlation, paths)
        return self.flows(spots, spots / spot) @ np.exp(-RATE * (MONTHS + LAG))


def alive_before(ends):
    return np.cumsum(ends, axis=1) == ends


def on_quarters(flows):
    return np.kron(flows, [0, 0, 1])


def phoenix(_, performances):
    worst = performances.min(axis=2)
    quarterly, numbers = worst[:, 2::3], np.arange(1, 5)
    called = quarterly >= 1
    coupons_so_far = np.maximum.accumulate(numbers * (quarterly >= 0.85), axis=1)
    flows = alive_before(called) * (2 * np.diff(coupons_so_far, axis=1, prepend=0) + 100.0 * called)
    flows[:, -1] += ~called.any(axis=1) * 100 * np.where(worst.min(axis=1) < 0.7, worst[:, -1], 1)
    return on_quarters(flows)


def snowball(_, performances):
    worst = performances.min(axis=2)
    out = worst[:, 2::3] >= 1.03
    flows = alive_before(out) * out * 100 * (1 + 0.15 * QUARTERS)
    flows[:, -1] += ~out.any(axis=1) * np.where(worst.min(axis=1) < 0.75, 100 * np.minimum(worst[:, -1], 1), 115)
    return on_quarters(flows)


def target_redemption_forward(spots, _):
    gains, losses = np.maximum(spots[..., 0] - 95, 0), np.maximum(95 - spots[..., 0], 0)
    so_far = np.minimum(gains.cumsum(axis=1), 30)
    return np.diff(so_far, axis=1, prepend=0) - 2 * losses * (so_far < 30)


def accumulator(spots, _):
    spots = spots[..., 0]
    return (np.maximum.accumulate(spots, axis=1) < 105) * np.where(spots < 90, 2, 1) * (spots - 90)


def range_accrual(_, performances):
    inside = np.abs(performances.min(axis=2) - 1) <= 0.1
    return on_quarters(2 * inside.reshape(-1, 4, 3).mean(axis=2) + np.array([0, 0, 0, 100]))


def at_maturity(amounts):
    return np.outer(amounts, np.eye(12)[-1])


def capped_variance_swap(_, performances):
    variance = (np.diff(np.log(performances[..., 0]), axis=1, prepend=0) ** 2).sum(axis=1)
    return at_maturity(np.minimum(variance, 0.3**2) - 0.2**2)


def napoleon(_, performances):
    returns = np.expm1(np.diff(np.log(performances), axis=1, prepend=0)).reshape(len(performances), 2, -1)
    return np.kron(100 * np.maximum(0.12 + returns.min(axis=2), 0) + np.array([0, 100]), np.eye(6)[-1])


def himalaya(_, performances):
    total, is_left, rows = 0, np.ones_like(performances[:, 0], bool), np.arange(len(performances))
    for month in (3, 7, 11):
        best = np.where(is_left, performances[:, month], -1).argmax(axis=1)
        total, is_left[rows, best] = total + performances[rows, month, best], False
    return at_maturity(100 * np.maximum(total / 3 - 1, 0))


WATCHED = {"dates": QUARTERS, "watched": MONTHS}
CASES = {
    "phoenix": Case(THREE, WATCHED | {"coupon": 0.02, "coupon_level": 0.85, "knock_in": 0.7}, phoenix),
    "snowball": Case(ONE, WATCHED | {"coupon": 0.15, "knock_out": 1.03, "knock_in": 0.75}, snowball),
    "target_redemption_forward": Case(
        ONE, {"dates": MONTHS, "strike": 95, "target": 30, "gearing": 2}, target_redemption_forward
    ),
    "accumulator": Case(ONE, {"dates": MONTHS, "strike": 90, "knock_out": 105}, accumulator),
    "range_accrual": Case(THREE, WATCHED | {"coupon": 0.02, "low": 0.9, "high": 1.1}, range_accrual),
    "capped_variance_swap": Case(
        ONE, {"dates": MONTHS, "strike": 0.2, "cap": 1.5, "per_year": 12}, capped_variance_swap
    ),
    "napoleon": Case(ONE, {"dates": [0.5, 1.0], "resets": MONTHS, "coupon": 0.12}, napoleon),
    "himalaya": Case(THREE, {"dates": MONTHS[3::4]}, himalaya),
}
