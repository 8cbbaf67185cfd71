"""A market's history: the past spots of each name, by day. It is kept apart from the items, so nothing moves it."""

import collections
import hashlib
from collections.abc import Iterator

import numpy as np

from jaxmc.core.checks import unchecked
from jaxmc.finance.calendars import DAYS_IN_YEAR
from jaxmc.finance.fixings import Fixings

# From one fixing to the next, a move by more than this factor may be a change of units, or a split.
LARGEST_MOVE = 3


class FixingTable:
    """Each name is a key, and each day a count from today. A bad row spoils only its own day."""

    def __init__(self) -> None:
        self.days: dict[str, dict[int, tuple[float, int]]] = collections.defaultdict(dict)
        """The value and the line of each fixing."""
        self.faults: dict[str, dict[int, str]] = collections.defaultdict(dict)
        self._joined: dict[tuple[str | None, ...], Fixings] = {}

    def spoil(self, key: str, day: int, cause: str) -> None:
        self.faults[key].setdefault(day, cause)

    def sound(self, key: str | None) -> dict[int, tuple[float, int]]:
        days, faults = self.days.get(key or "", {}), self.faults.get(key or "")
        return {day: own for day, own in days.items() if day not in faults} if faults else days

    def joined(self, keys: tuple[str | None, ...]) -> Fixings:
        """On each day that any of the names has, with NaN where one lacks it. A key of None has none."""
        if keys not in self._joined:
            each = list(map(self.sound, keys))
            days = np.array(sorted(set().union(*each)), int)
            spots = np.full((len(days), len(keys)), np.nan)
            for column, own in enumerate(each):
                spots[np.searchsorted(days, list(own)), column] = [value for value, _ in own.values()]
            self._joined[keys] = unchecked(Fixings, times=tuple((days / DAYS_IN_YEAR).tolist()), spots=spots)
        return self._joined[keys]

    def leaps(self, key: str, spot: float | None) -> Iterator[tuple[int, float, float]]:
        """The line and the value of each fixing that lies far from the next, or the last from the spot; and that."""
        rows = [own for _, own in sorted(self.sound(key).items())]
        values = np.array([*(value for value, _ in rows), *([] if spot is None else [spot])])
        for place in np.flatnonzero(np.abs(np.diff(np.log(values))) > np.log(LARGEST_MOVE)):
            yield rows[place][1], values[place], values[place + 1]

    def facts(self) -> Iterator[str]:
        """For a digest, in any order."""
        for key in self.days.keys() | self.faults.keys():
            values = np.array([(day, value) for day, (value, _) in sorted(self.sound(key).items())], "<f8")
            yield ascii((key, "fixing", hashlib.sha256(values.tobytes()).hexdigest(), sorted(self.faults.get(key, ()))))


def day_of(time: float) -> int:
    return round(time * DAYS_IN_YEAR)
