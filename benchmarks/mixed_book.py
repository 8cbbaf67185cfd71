"""A seeded book of every model and payoff, with monthly, weekly, daily and irregular schedules."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

import jaxmc as mc

Trade = dict[str, Any]

SHARES = {
    "european": 0.20,
    "digital": 0.05,
    "asian": 0.25,
    "barrier": 0.20,
    "continuous barrier": 0.05,
    "lookback": 0.05,
    "basket": 0.05,
    "heston": 0.05,
    "merton": 0.05,
    "caplet": 0.05,
}
_DATES_A_YEAR = 12, 52, 252


def mixed_book(size: int) -> list[Trade]:
    """A shorter book is the start of a longer one. An id begins with its trade's family."""
    random = np.random.default_rng(0)
    return [_trade(str(random.choice(list(SHARES), p=list(SHARES.values()))), index, random) for index in range(size)]


def family_of(trade: Trade) -> str:
    return trade["id"].rpartition(" ")[0]


def steps_of(trade: Trade) -> int:
    """The time steps that the trade needs, without any padding."""
    dates = trade.get("fixings") or trade.get("dates") or 1
    scheme = {"heston": mc.Heston.default_steps, "cir": mc.CIR.default_steps}.get(trade["model"])
    return scheme or (len(dates) if isinstance(dates, list) else dates)


def save(book: list[Trade], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for trade in book for name in trade)))
        writer.writeheader()
        for trade in book:
            writer.writerow({name: "|".join(map(str, v)) if isinstance(v, list) else v for name, v in trade.items()})


def _trade(family: str, index: int, random: np.random.Generator) -> Trade:
    def between(low: float, high: float) -> float:
        return round(float(random.uniform(low, high)), 4)

    def either(*words: str) -> str:
        return words[random.integers(len(words))]

    days = int(random.integers(91, 731))
    trade: Trade = {"id": f"{family} {index}", "model": "black_scholes", "payoff": "european", "maturity": days / 365}
    if family == "caplet":
        rates = {"r0": 0.05, "kappa": between(0.1, 0.5), "theta": between(0.045, 0.06), "vol": between(0.04, 0.1)}
        return trade | rates | {"model": "cir", "payoff": "caplet", "strike": between(0.04, 0.055), "notional": 1e6}

    trade |= {"kind": either("call", "put"), "strike": between(90, 110), "spot": 100.0, "rate": between(0.0, 0.05)}
    if family == "heston":
        variance = {"v0": between(0.03, 0.09), "theta": between(0.03, 0.09), "kappa": between(1, 3)}
        return trade | variance | {"model": "heston", "xi": between(0.2, 0.6), "rho": between(-0.8, -0.3)}

    trade["vol"] = between(0.15, 0.4)
    dates = round(days / 365 * _DATES_A_YEAR[random.integers(len(_DATES_A_YEAR))])
    match family:
        case "digital":
            trade["payoff"] = "digital"
        case "asian":
            irregular = [*np.sort(random.choice(np.arange(1, days), min(dates, 24) - 1, replace=False)).tolist(), days]
            trade |= {"payoff": "asian", "fixings": [d / 365 for d in irregular] if random.random() < 0.2 else dates}
        case "barrier" | "continuous barrier":
            direction = either("down", "up")
            # Beyond the money, or within its reach: a barrier that leaves nothing to pay would not be traded.
            is_reverse = (direction == "up") == (trade["kind"] == "call")
            distance = between(20, 30) if is_reverse else between(4, 10)
            trade |= {"barrier": 100 + (distance if direction == "up" else -distance), "direction": direction}
            trade |= {"knock": either("out", "in")} | ({"dates": dates} if family == "barrier" else {})
        case "lookback":
            trade |= {"payoff": "lookback", "dates": dates}
        case "basket":
            trade |= {"spot": [between(95, 105) for _ in range(5)], "on": "basket", "correlation": between(0.2, 0.8)}
        case "merton":
            jumps = {"jump_rate": between(0.1, 1), "jump_mean": between(-0.2, 0), "jump_std": between(0.05, 0.2)}
            trade |= jumps | {"model": "merton"}
    return trade
