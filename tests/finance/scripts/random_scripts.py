"""Random scripts, and Python itself as their plain interpreter."""

import functools
import random

import numpy as np

PAST = -0.5, -0.25, -0.2


class Writer:
    """Every value stays near 1, so that conditions go both ways. Nothing looks ahead."""

    def __init__(self, seed):
        self.random, self.lines = random.Random(seed), []
        self.assets = self.random.choice([1, 1, 3])

    def terms(self):
        pick = self.random.choice
        dates = pick(
            [[0.25, 0.5, 0.75, 1.0], [0.5, 1.0], [1.0], [-0.25, 0.0, 0.3, 0.6, 1.0], [0.1 * n for n in range(1, 9)]]
        )
        watched = pick([[0.2, 0.5, 0.7], [-0.2, 0.25, 0.4, 0.5], [], [0.7]])
        levels = [round(self.random.uniform(0.85, 1.15), 3) for _ in dates]
        start = -0.5 if min([*dates, *watched]) <= 0 else pick([0.0, -0.5, 0.05])
        return {"dates": dates, "watched": watched, "levels": levels, "start": start, "lag": pick([0, 0.03]), "k": 0.97}

    def source(self):
        pick, write = self.random.choice, self.lines.append
        write(
            "def contract(dates, watched, levels, start, lag, k):\n    a, b, low, flag, before = 1, k, 2, False, start"
        )
        loops = [self.paying_loop, *self.random.sample([self.watching_loop, self.paying_loop], pick([0, 0, 1]))]
        for number, loop in enumerate(loops):
            loop(number)
        write("    t = dates[-1]\n    level = levels[0]")
        self.block(1, "t + lag", pick([1, 2]))
        write(f"    pay({self.number(2)} if {self.condition(1)} else {self.number(1)}, t + lag)")
        return "\n".join(self.lines)

    def paying_loop(self, number):
        """A second one reads what the first has left, and so can only pay at the end."""
        dates = self.random.choice(["dates", "dates[::-1]"]) if number else "dates"
        self.lines.append(f"    for t, level in zip({dates}, levels):")
        self.block(2, "dates[-1] + lag" if number else "t + lag", self.random.choice([2, 3, 4]))
        self.lines.append("        before = t")

    def watching_loop(self, _):
        seen = self.performance()
        body = self.random.choice(
            [f"low = min(low, {seen})", f"if {seen} < k:\n            flag = True", f"b += {seen} - 1"]
        )
        self.lines.append(f"    for t in watched:\n        {body}")

    def block(self, depth, time, count):
        pad, pick = "    " * depth, self.random.choice
        for _ in range(count):
            kind = pick(["assign", "assign", "pay", "if", "end"] if depth < 4 else ["assign", "pay"])
            if kind == "assign":
                options = [
                    f"a = {self.number(2)}",
                    f"b += {self.number(1)} - 1",
                    f"low = min(low, {self.performance()})",
                ]
                self.lines.append(pad + pick([*options, f"flag = flag or {self.condition(0)}", "a, b = b, a", "b = 1"]))
            elif kind == "pay":
                self.lines.append(f"{pad}pay({self.number(2)}, {time})")
            elif kind == "end":
                self.lines += [
                    f"{pad}if {self.condition(1)}:",
                    f"{pad}    pay({self.number(1)}, {time})",
                    f"{pad}    return",
                ]
            else:
                for head in pick([["if"], ["if", "else"], ["if", "elif", "else"]]):
                    self.lines.append(pad + ("else:" if head == "else" else f"{head} {self.condition(1)}:"))
                    self.block(depth + 1, time, pick([1, 2]))

    def performance(self):
        pick = self.random.choice
        ratio = pick(["spot(t) / spot(start)", "spot(t) / spot(start)", "spot(t) / 100", "spot(t) / spot(before)"])
        return pick(
            [f"min({ratio})", f"min({ratio})", f"max({ratio})", f"({ratio})[-1]", f"sum({ratio}) / len(spot(t))"]
        )

    def number(self, depth):
        pick = self.random.choice
        if depth == 0:
            return pick([self.performance(), self.performance(), "a", "b", "low", "level", "k", "bond(t, t + 1)"])
        x, y = self.number(depth - 1), self.number(depth - 1)
        forms = ["{}", "({} + {} - 1)", "({} * {})", "min({}, {})", "max({}, {})", "(2 - {})", "exp(min({}, 2) - 1)"]
        forms += ["sqrt(abs({}))", "({} / (0.5 + abs({}) / 2))", "(1 + log(0.1 + {} ** 2) / 2)", "(1 + abs({} - k))"]
        if self.random.random() < 0.15:
            return f"({x} if {self.condition(0)} else {y})"
        return pick(forms).format(x, y)

    def condition(self, depth):
        pick, order = self.random.choice, self.random.choice(["<", "<=", ">", ">="])
        if depth and self.random.random() < 0.35:
            return pick(["({} and {})", "({} or {})", "(not {})"]).format(self.condition(0), self.condition(0))
        level, seen = pick(["level", "k", "1.0123"]), self.performance()
        usual = [f"{seen} {order} {level}"] * 4 + [
            f"{level} {order} {seen}",
            f"0.9 < {seen} < 1.1",
            "flag",
            "flag == 0",
        ]
        return pick([*usual, f"low {order} 0.9312", f"{self.number(1)} {order} 1.0123", f"max({seen} - k, 0) > 0"])


def interpreted(source, terms, spots, rate):
    """The present value on one path, whose `spots` are a function of the time."""
    total = []

    def extreme(pick, *values):
        return functools.reduce(pick, values if len(values) > 1 else values[0])

    def pay(amount, time):
        total.append(amount * np.exp(-rate * time) * (time >= 0))

    names = {"spot": spots, "pay": pay, "bond": lambda start, end: np.exp(rate * (start - end))}
    names |= {"min": functools.partial(extreme, min), "max": functools.partial(extreme, max)}
    exec(source, names := names | {"exp": np.exp, "log": np.log, "sqrt": np.sqrt})
    names["contract"](**terms)
    return sum(total)
