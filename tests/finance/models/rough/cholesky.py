"""Prices under rough Bergomi that owe nothing to jaxmc. `python -m` on this module prints those of test_bergomi.py.

W and Y are drawn exactly on 1,024 steps by Cholesky's factor, and the spot takes Euler steps on 64, 256 and 1,024.
A continuous barrier has a Brownian bridge. The three prices are extrapolated, path by path, with two terms of bias:
one in 1 / steps, and one in proportion to the error of the third moment, which is known by quadrature.
"""

import numpy as np
from scipy.special import hyp2f1, ndtr

STEPS, PAIRS, BATCH, DATES = (64, 256, 1024), 150_000, 500, 8
# Each has xi0, eta, rho and the maturity. The spot is 1, and the rates are 0.
MARKETS = {
    0.05: [(0.04, 2.3, -0.7, 0.02), (0.04, 1.5, -0.9, 3.0)],
    0.07: [(0.235**2, 1.9, -0.9, 0.25)],
    0.3: [(0.04, 2.0, -0.8, 0.1), (0.04, 1.0, -0.6, 3.0)],
}


def levels_of(xi0, maturity):
    """A put's strike and a call's in the wings. The first is also the barrier."""
    return np.exp(np.array([-1.521, 0.886]) * np.sqrt(xi0 * maturity))


def covariance(hurst, early, late):
    return (
        2 * hurst / (hurst + 0.5) * early ** (hurst + 0.5) * late ** (hurst - 0.5)
    ) * hyp2f1(0.5 - hurst, 1, 1.5 + hurst, early / late)  # fmt: skip


def with_increments(hurst, times):
    """The covariance of Y at each of the times but the first with each increment of W."""
    integrals = np.sqrt(2 * hurst) / (hurst + 0.5) * np.maximum(times[1:, None] - times, 0) ** (hurst + 0.5)
    return -np.diff(integrals)


def third_moment_error(hurst, eta, steps):
    """Of ∫∫ kernel(t − s) E[√v(s) v(t)] ds dt, for a maturity of 1."""

    def moment(early, late):
        return np.exp(eta**2 * (covariance(hurst, np.minimum(early, late), late) / 2 - early ** (2 * hurst) / 8))

    times = np.linspace(0, 1, steps + 1)
    euler = (with_increments(hurst, times) * moment(times[:-1], times[1:, None]))[:-1].sum() / steps
    nodes, weights = np.polynomial.legendre.leggauss(200)
    nodes, weights = ((nodes + 1) / 2) ** 4, 2 * weights * ((nodes + 1) / 2) ** 3
    late, lags = nodes[:, None], nodes[:, None] * nodes
    return euler - weights @ (np.sqrt(2 * hurst) * lags ** (hurst - 0.5) * late * moment(late - lags, late)) @ weights


def payoffs(hurst, market, y, dw, db):
    """A put, two calls, a digital put, an Asian call and two knock-out calls; and three controls, of mean 0."""
    (xi0, eta, rho, maturity), steps = market, len(y)
    eta, (low, high) = eta * maturity**hurst, levels_of(xi0, maturity)
    drift = (np.log(xi0 * maturity) / 2 - eta**2 / 4 * (np.arange(steps) / steps) ** (2 * hurst)).astype(y.dtype)
    vols = np.exp(eta / 2 * y + drift[:, None])
    variances, moves = vols**2 / steps, vols * dw
    total, integral = variances.sum(axis=0, dtype=float), moves.sum(axis=0, dtype=float)
    forward, deviation = np.exp(rho * integral - rho**2 * total / 2), np.sqrt((1 - rho**2) * total)

    def black(strike, sign):
        upper = np.log(forward / strike) / deviation + deviation / 2
        chance = ndtr(sign * (upper - deviation))
        return sign * (forward * ndtr(sign * upper) - strike * chance), chance

    logs = np.cumsum(rho * moves + (1 - rho**2) ** 0.5 * vols * db - variances / 2, axis=0)
    spots = np.exp(logs[steps // DATES - 1 :: steps // DATES])
    heights = np.maximum(np.pad(logs, [(1, 0), (0, 0)]) - float(np.log(low)), 0)
    alive = (1 - np.exp(np.maximum(-2 * heights[1:] * heights[:-1] / variances, -30))).prod(axis=0)
    call = np.maximum(spots[-1] - low, 0)
    values = black(low, -1)[0], black(1, 1)[0], black(high, 1)[0], black(low, -1)[1]
    values += np.maximum(spots.mean(axis=0) - 1, 0), call * (spots.min(axis=0) > low), call * alive
    return np.stack([*values, forward - 1, spots[-1] - 1, total - xi0 * maturity])


def prices(hurst):
    rng, finest = np.random.default_rng(0), STEPS[-1]
    times = np.linspace(0, 1, finest + 1)
    shared = with_increments(hurst, times) * finest**0.5
    whole = covariance(hurst, np.minimum.outer(times[1:], times[1:]), np.maximum.outer(times[1:], times[1:]))
    root = np.hstack([shared, np.linalg.cholesky(whole - shared @ shared.T)]).astype(np.float32)
    samples = [[[] for _ in STEPS] for _ in MARKETS[hurst]]
    for _ in range(PAIRS // BATCH):
        normals = rng.standard_normal((3 * finest, BATCH), np.float32)
        y = np.pad(root @ normals[: 2 * finest], [(1, 0), (0, 0)])[:-1]
        for level, steps in enumerate(STEPS):
            dw, db = normals.reshape(3, steps, -1, BATCH)[::2].sum(axis=2) / finest**0.5
            for market, own in zip(MARKETS[hurst], samples, strict=True):
                pair = (payoffs(hurst, market, *(s * x for x in (y[:: finest // steps], dw, db))) for s in (1, -1))
                own[level].append(sum(pair) / 2)
    for market, own in zip(MARKETS[hurst], samples, strict=True):
        by_level, steps = np.stack([np.hstack(level) for level in own]), np.array(STEPS)
        # Above a Hurst index of 1/6 the third moment's error is itself of first order.
        slow = [third_moment_error(hurst, market[1] * market[3] ** hurst, n) for n in STEPS]
        weights = np.linalg.inv([np.ones(3), 1 / steps, slow if hurst < 1 / 6 else steps ** -(hurst + 0.5)])[:, 0]
        weights = np.array([weights if hurst < 1 / 6 else [0, -1 / 3, 4 / 3]] * 6 + [weights])
        values = np.einsum("pl,lpn->np", weights, by_level[:, :7])
        design = np.column_stack([np.ones(PAIRS), by_level[:, 7:].reshape(-1, PAIRS).T])
        fit = np.linalg.lstsq(design, values)[0]
        yield (hurst, *market), fit[0], (values - design @ fit).std(axis=0) / PAIRS**0.5


if __name__ == "__main__":
    for index in MARKETS:
        for case, values, errors in prices(index):
            print(
                f"{case}: {[(float(f'{v:.5g}'), float(f'{e:.1e}')) for v, e in zip(values, errors, strict=True)]},",
                flush=True,
            )
