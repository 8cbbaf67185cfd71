"""A measured figure beside its target."""

from typing import NamedTuple


class Target(NamedTuple):
    case: str
    label: str
    figure: float
    relation: str
    bound: float

    def __str__(self) -> str:
        met = self.figure >= self.bound if self.relation == "≥" else self.figure <= self.bound
        figures = f"{self.figure:>12,.{2 if self.bound >= 1 else 4}f} {self.relation} {self.bound:<7}"
        return f"{self.case:<22} {self.label:<42} {figures}{'met' if met else 'MISSED'}"
