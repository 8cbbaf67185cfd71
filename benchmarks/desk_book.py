"""A seeded book of exotic trades, and the market of its underlyings."""

import itertools
from typing import Any

import numpy as np

Row = dict[str, Any]
FAMILIES = "autocallable", "cliquet", "barrier", "asian", "american"
PILLARS = {91: 0.036, 365: 0.033, 730: 0.032, 1825: 0.034}
"""Zero rates by days."""
_EXPIRIES, _DEVIATIONS = (30, 91, 182, 365, 730, 1095), (-0.6, -0.4, -0.2, -0.1, 0.0, 0.1, 0.2, 0.35)


def market(names: int = 20, density: int = 1, seed: int = 0) -> list[Row]:
    """Every other name pays cash dividends. There are `density` times the usual strikes."""
    rng, rows = np.random.default_rng(seed), []

    def add(name: str, item: str, value: float, days: int | None = None, strike: float | None = None) -> None:
        rows.append({"name": name, "item": item, "time": days and f"{days}D", "strike": strike, "value": value})

    for days, rate in PILLARS.items():
        add("USD", "zero_rate", rate, days)
    logs = np.interp(np.linspace(0, 1, density * len(_DEVIATIONS)), np.linspace(0, 1, len(_DEVIATIONS)), _DEVIATIONS)
    for index in range(names):
        name, spot = f"N{index:02}", round(rng.uniform(20, 300), 2)
        level, skew, wings = rng.uniform(0.18, 0.38), rng.uniform(-0.7, -0.4), rng.uniform(0.5, 0.8)
        add(name, "spot", spot)
        if index % 2:
            for days in range(int(rng.integers(20, 180)), _EXPIRIES[-1], 182):
                add(name, "cash_dividend", round(0.008 * spot, 2), days)
        else:
            add(name, "dividend_yield", 0.016)
        for days, strike in itertools.product(_EXPIRIES, np.round(spot * np.exp(logs), 2).tolist()):
            # Gatheral and Jacquier's SSVI, in "Arbitrage-free SVI volatility surfaces".
            years = days / 365
            variance = level**2 * years
            scaled = wings * (np.log(strike / spot) - 0.017 * years) / np.sqrt(variance * (1 + variance))
            shape = (1 + skew * scaled + np.sqrt((scaled + skew) ** 2 + 1 - skew**2)) / 2
            add(name, "implied_vol", round(level * float(np.sqrt(shape)), 6), days, strike)
    loadings = rng.uniform(0.5, 0.85, names)
    for first, second in itertools.combinations(range(names), 2):
        add(f"N{first:02}|N{second:02}", "correlation", round(loadings[first] * loadings[second], 3))
    return rows


def book(items: list[Row], trades: int, seed: int = 0) -> list[Row]:
    """The `FAMILIES` in turn, under local volatility. Each id starts with its family."""
    rng, spots = np.random.default_rng(seed), {row["name"]: row["value"] for row in items if row["item"] == "spot"}

    def trade(index: int) -> Row:
        family = FAMILIES[index % len(FAMILIES)]
        names = rng.choice(list(spots), 3 if family == "autocallable" else 1, replace=False).tolist()
        spot, days, kind = spots[names[0]], int(rng.integers(90, 540)), str(rng.choice(["call", "put"]))
        struck = "|".join(f"{spots[name] * rng.uniform(0.92, 1.08):.2f}" for name in names)
        option = {"kind": kind, "strike": round(spot * rng.uniform(0.9, 1.1), 2)}
        side = {
            "barrier": round(spot * (0.8 if kind == "call" else 1.2), 2),
            "direction": "down" if kind == "call" else "up",
        }
        note = {"dates": int(rng.integers(4, 13)), "coupon": 0.02, "coupon_level": 0.7, "knock_in": 0.6}
        terms = {
            "autocallable": {"payoff": family, "maturity": f"{2 * days}D", "reference": struck} | note,
            "cliquet": {"payoff": family, "dates": 12, "floor": -0.03, "cap": 0.03, "reference": struck},
            "barrier": {"payoff": "european"} | option | side,
            "asian": {"payoff": family, "fixings": 12} | option,
            "american": {"payoff": family} | option | {"kind": "put"},
        }
        quantity = int(rng.integers(1, 20) * rng.choice([-100, 100, 100]))
        common = {"id": f"{family} {index}", "underlying": "|".join(names), "model": "local_vol", "quantity": quantity}
        return common | {"maturity": f"{days}D"} | terms[family]

    return [trade(index) for index in range(trades)]
