"""Which experiment fills which table."""

from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.reproduce import populations, shifts
from benchmarks.reproduce.tables import TABLES

Experiment = Callable[[list[list[float]]], Sequence[Sequence[float]]]
"""From the settings of each row to our figures for it."""


def _by_row(row: Callable[..., Sequence[float]]) -> Experiment:
    return lambda cases: [row(*case) for case in cases]


def _by_iteration(run: Callable[..., np.ndarray], *arguments: float) -> Experiment:
    return lambda cases: run(*arguments)[[int(iteration) - 1 for (iteration,) in cases]]


EXPERIMENTS: dict[str, Experiment] = {
    "ris-digital": _by_row(shifts.digital),
    "ris-basket": _by_row(shifts.ris_basket),
    "ris-exchange": lambda cases: shifts.ris_exchanges(len(cases)),
    "ris-barrier": _by_row(lambda level: shifts.ris_barrier(f"barrier L={level}")),
    "ris-barrier-basket": _by_row(lambda strike: shifts.ris_barrier(f"barrier-basket K={strike}")),
    "ris-best-of": _by_row(shifts.ris_best_of),
    "adis-basket": _by_row(shifts.adis_basket),
    "adis-basket-times": _by_row(shifts.adis_basket_times),
    "adis-barrier-basket": _by_row(shifts.adis_barrier_basket),
    "adis-barrier-basket-times": _by_row(shifts.adis_barrier_basket_times),
    "pmc-normal": _by_iteration(populations.normal_mean_with_deviations),
    **{f"pmc-caplet-{strike}": _by_iteration(populations.caplet, strike) for strike in (0.07, 0.08, 0.09)},
    "pmc-caplet-drifts": _by_row(populations.caplet_under_drift),
    "talk-mixture": _by_iteration(populations.mixture_weights),
    "talk-walks": _by_iteration(populations.walk_weights),
    "talk-normal": _by_iteration(populations.normal_mean),
}


def ours(name: str) -> np.ndarray:
    return np.array(EXPERIMENTS[name](TABLES[name].cases), np.float64)
