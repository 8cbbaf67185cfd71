"""An independent nested valuation under Black-Scholes: outer paths from SciPy, and inner means by quadrature.

All dates lie on a lattice of equal steps.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import jaxmc as mc

STEPS, MARGIN, EXERCISE, COUPON = 48, 2, 4, 12
RETURNS = np.linspace(-3, 3, 6001)
NOTE = """
def note(dates, coupon, level):
    missed = 0
    for t in dates:
        missed += coupon
        if spot(t) >= level:
            pay(missed, t)
            missed = 0
        if spot(t) >= 110:
            return
    pay(min(spot(dates[-1]) - level, 0), dates[-1])
"""


class Figures(NamedTuple):
    positive: np.ndarray
    negative: np.ndarray
    pfe: np.ndarray
    cva: np.ndarray


@dataclasses.dataclass(frozen=True)
class Case:
    """A down-and-out call, a Bermudan put, and a note with memory that may be called."""

    spot: float = 100.0
    vol: float = 0.25
    rate: float = 0.04
    maturity: float = 1.0
    barrier: float = 85.0
    strike: float = 105.0
    coupon: float = 3.0
    level: float = 90.0
    quantities: tuple = (1.0, 0.7, -1.0)
    points: tuple = (3, 12, 21, 30, 38, 46)
    threshold: float | None = None
    hazard: float = 0.03
    wrong_way: float = 0.0
    quantile: float = 0.975

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        return cls(
            *rng.uniform([95, 0.15, 0.01, 0.5, 75, 95, 1, 80], [105, 0.35, 0.06, 3, 92, 110, 4, 98]),
            quantities=tuple(rng.choice([-1, 1], 3) * rng.uniform(0.5, 1.5, 3)),
            points=tuple(np.sort(rng.choice(np.arange(1, STEPS), 6, replace=False))),
            threshold=[None, 0.0, None, 3.0][seed % 4],
            wrong_way=rng.uniform(-0.05, 0.05) * (seed % 3 == 0),
        )

    @property
    def dt(self):
        return self.maturity / STEPS

    def exposure(self, key, **options):
        maturity, dates = self.maturity, self.dt * np.arange(COUPON, STEPS + 1, COUPON)
        trades = [
            mc.Barrier(mc.European(100.0, maturity), self.barrier),
            mc.Bermudan(mc.European(self.strike, maturity, "put"), STEPS // EXERCISE),
            mc.Script(NOTE, dates=dates, coupon=self.coupon, level=self.level),
        ]
        held = np.flatnonzero(self.quantities)
        return mc.exposure(
            mc.BlackScholes(self.spot, self.vol, self.rate),
            [trades[place] for place in held],
            self.dt * np.array(self.points),
            key=key,
            quantities=np.array(self.quantities)[held],
            level=self.quantile,
            counterparty=mc.Counterparty(self.hazard, wrong_way=self.wrong_way),
            collateral=None if self.threshold is None else mc.Collateral(self.threshold, MARGIN * self.dt),
            **options,
        )

    def expected(self, paths=1 << 16, replicates=8):
        """The figures, and their standard errors."""
        tables = self._tables()
        runs = [self._figures(self._values(tables, paths, seed)) for seed in range(replicates)]
        columns = list(map(np.array, zip(*runs, strict=True)))
        errors = (own.std(axis=0, ddof=1) / replicates**0.5 for own in columns)
        return Figures(*(own.mean(axis=0) for own in columns)), Figures(*errors)

    def _stepped_back(self, values):
        deviation, drift = self.vol * self.dt**0.5, (self.rate - self.vol**2 / 2) * self.dt
        smooth = gaussian_filter1d(values, deviation / (RETURNS[1] - RETURNS[0]), mode="nearest", truncate=7)
        return np.exp(-self.rate * self.dt) * np.interp(RETURNS + drift, RETURNS, smooth)

    def _tables(self):
        """After each point's payments: the Bermudan's value, and the note's for each number of missed coupons."""
        spots, nothing = 100 * np.exp(RETURNS), 0 * RETURNS
        earns, is_called = (
            np.clip(0.5 + np.log(spots / level) / (RETURNS[1] - RETURNS[0]), 0, 1) for level in (self.level, 110)
        )
        tables = {STEPS: (nothing, [nothing] * 5)}
        for point in range(STEPS, 0, -1):
            put, notes = tables[point]
            if point % EXERCISE == 0:
                put = np.maximum(put, self.strike - spots)
            if point % COUPON == 0:
                last = np.minimum(spots - self.level, 0) * (point == STEPS)
                notes = [
                    earns * ((missed + 1) * self.coupon + (1 - is_called) * notes[0])
                    + (1 - earns) * notes[min(missed + 1, 4)]
                    + last
                    for missed in range(5)
                ]
            tables[point - 1] = self._stepped_back(put), [self._stepped_back(own) for own in notes]
        return tables

    def _down_and_out(self, spots, left):
        def call(spots):
            deviation = self.vol * left**0.5
            upper = (np.log(spots / 100) + self.rate * left) / deviation + deviation / 2
            return spots * ndtr(upper) - 100 * np.exp(-self.rate * left) * ndtr(upper - deviation)

        power = 2 * self.rate / self.vol**2 - 1
        return call(spots) - (self.barrier / spots) ** power * call(self.barrier**2 / spots)

    def _values(self, tables, paths, seed):
        times = self.dt * np.arange(1, STEPS + 1)
        variances, axes = np.linalg.eigh(np.minimum.outer(times, times))
        uniforms = qmc.Sobol(STEPS + 1, seed=seed).random(paths).T
        motions = (axes * variances**0.5)[:, ::-1] @ ndtri(uniforms[:-1].clip(1e-12))
        spots = self.spot * np.exp((self.rate - self.vol**2 / 2) * times[:, None] + self.vol * motions)
        spots = np.vstack([np.full(paths, self.spot), spots])
        gaps = np.maximum(np.log(spots / self.barrier), 0)
        survival, is_held, is_alive, missed, values = 1, True, True, np.zeros(paths, int), {}
        for point in range(max(self.points) + 1):
            (put, notes), returns = tables[point], np.log(spots[point] / 100)
            if point:
                survival = survival * -np.expm1(-2 * gaps[point - 1] * gaps[point] / (self.vol**2 * self.dt))
            if point and point % EXERCISE == 0:
                is_held = is_held & (self.strike - spots[point] <= np.interp(returns, RETURNS, put))
            if point and point % COUPON == 0:
                missed, is_alive = np.where(spots[point] >= self.level, 0, missed + 1), is_alive & (spots[point] < 110)
            if point in self.points or point + MARGIN in self.points or point == 0:
                parts = (
                    (survival > uniforms[-1]) * self._down_and_out(spots[point], self.maturity - point * self.dt),
                    is_held * np.interp(returns, RETURNS, put),
                    is_alive * np.choose(missed, [np.interp(returns, RETURNS, own) for own in notes[:4]]),
                )
                values[point] = np.dot(self.quantities, parts)
        return values

    def _figures(self, values):
        times, gross = self.dt * np.array(self.points), np.array([values[point] for point in self.points])
        net = gross
        if self.threshold is not None:
            called = np.array([values[max(point - MARGIN, 0)] for point in self.points])
            net = gross - np.sign(called) * np.maximum(np.abs(called) - self.threshold, 0)
        positive, negative = (np.exp(-self.rate * times)[:, None] * np.maximum(sign * net, 0) for sign in (1, -1))
        cva = 0.6 * (positive * default_chances(self.hazard, self.wrong_way, times, gross)).sum(axis=0).mean()
        return positive.mean(axis=1), negative.mean(axis=1), np.quantile(net, self.quantile, axis=1), cva


def default_chances(hazard, wrong_way, times, values):
    """On each path in each period, with the scale of its hazard found by iteration."""
    survival, rows = 1, []
    for target, own in zip(-np.diff(np.exp(-hazard * times), prepend=1), values, strict=True):
        hazards = target * np.exp(wrong_way * own)
        for _ in range(8):
            hazards *= target / np.mean(survival * -np.expm1(-hazards))
        rows.append(survival * -np.expm1(-hazards))
        survival = survival - rows[-1]
    return np.array(rows)


def assert_near(figure, expected, error, reference_stderr=0.0, errors=4):
    """Within so many standard errors at every time, with errors under that share of the profile's peak."""
    value, stderr = np.array(figure.value, float), np.array(figure.stderr, float)
    peak = np.abs(expected).max()
    assert np.all(np.abs(value - expected) <= errors * np.hypot(stderr, reference_stderr) + 1e-7 * peak), (
        figure,
        expected,
    )
    assert np.all(stderr <= error * peak), (figure, expected)
