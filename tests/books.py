"""Trades and files that the tests of books share. Calls and puts like `CALL` share their compiled stages."""

import csv

CALL = {"model": "black_scholes", "payoff": "european", "spot": 100, "vol": 0.2, "strike": 100, "maturity": 1}


def calls(count):
    return [{"id": f"T{index}", **CALL, "strike": 90 + 20 * index / count} for index in range(count)]


def saved(path, trades):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for trade in trades for name in trade)))
        writer.writeheader()
        writer.writerows(trades)
    return path


def loaded(path, **dialect):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, **dialect))
