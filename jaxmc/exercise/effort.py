"""How much work goes into a rule and its upper bound."""

from typing import NamedTuple, Self

import jax
import numpy as np

from jaxmc.core import hardware
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import working_dtype
from jaxmc.exercise.approximator import Approximator
from jaxmc.exercise.learning import Sizes
from jaxmc.exercise.policy import Policy, padded_dates
from jaxmc.exercise.problem import ExercisePricing
from jaxmc.exercise.radial import BLOCK, Radial, radial_dimension
from jaxmc.exercise.regression import LEAST_PATHS, Regression
from jaxmc.exercise.situation import Situation

MOST_ENRICHMENTS = 3
# Each enrichment has this many times the radial functions, and this many times the paths; and twice the branches.
_MORE_CENTRES, _MORE_PATHS = 1.5, 4
_CENTRES_ON_A_LINE, _CENTRES = 16, 96
# A regression has about this many paths on all its dates together, within the bounds that follow.
_POINTS, _FEWEST_PATHS, _MOST_PATHS = 1 << 20, 1 << 13, 1 << 15
# Up to so many normals in a path, more branches are cheap beside the regression.
_SHORT_PATH, _PAIRS_IF_SHORT = 64, 4
# The bytes of the paths that are kept, and of one date's terms, of which there are a few copies.
_RECORD_BYTES, _TERM_BYTES = 1 << 29, 1 << 27
# Rounds of branches on a trunk of the upper bound, and the most work in them, in normals.
_FEWEST_ROUNDS, _MOST_ROUNDS, _TRUNK_WORK = 2, 32, 1 << 14


class Effort(NamedTuple):
    approximator: Approximator
    sizes: Sizes
    rule_cost: float
    rounds: int

    @classmethod
    def of(cls, problem: ExercisePricing, today: Situation, given: Policy | Regression, enrichment: int) -> Self:
        """A policy that is already learned gains only branches by enrichment."""
        regression = given._regression if isinstance(given, Policy) else given
        option, variables = problem.payoff.payoff, len(today.spots) + len(today.factors)
        approximator, centres = regression.approximator(variables), 1
        if approximator is None:
            usual = _CENTRES_ON_A_LINE if radial_dimension(option, today) == 1 else _CENTRES
            centres = BLOCK * round(usual * _MORE_CENTRES**enrichment / BLOCK)
            approximator = Radial(given._rules.fits["widths"].shape[-1] if isinstance(given, Policy) else centres)
        if isinstance(given, Policy):
            _require_fit(given, approximator, problem, today)

        dates, (steps, drivers), size = problem.dates, problem.shape, working_dtype().itemsize
        pairs = _PAIRS_IF_SHORT if steps * drivers <= _SHORT_PATH and drivers > 1 else 1
        variables = sum(len(leaf) if leaf.ndim > 1 else leaf.ndim for leaf in jax.tree.leaves(today))
        affordable = min(_RECORD_BYTES / (dates * (1 + 2 * pairs) * variables), _TERM_BYTES / (centres + variables))
        wanted = min(max(hardware.power_of_two(_POINTS / dates / 2), _FEWEST_PATHS), _MOST_PATHS)
        paths = min(
            wanted * _MORE_PATHS**enrichment, max(hardware.power_of_two(affordable / size + 1) // 2, LEAST_PATHS)
        )

        # The mean over branches is noisier where a period is longer, and where it has more normals.
        cost = approximator.cost(option, today)
        rounds = min(256 * drivers / dates, _TRUNK_WORK / (steps * drivers + dates * cost), _MOST_ROUNDS)
        rounds = max(hardware.power_of_two(rounds), _FEWEST_ROUNDS) << enrichment
        paths = regression.paths or paths
        # Spare rows let other contracts share the programs, but must fit in memory too.
        rows = padded_dates(dates) if padded_dates(dates) * paths * size <= dates * affordable else dates
        return cls(approximator, Sizes(rows, paths, pairs), cost, rounds)


def _require_fit(policy: Policy, approximator: Approximator, problem: ExercisePricing, today: Situation) -> None:
    many = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape[:-1], LEAST_PATHS), x.dtype) if x.ndim else x, today)
    wanted = jax.eval_shape(approximator.blank, problem.payoff.payoff, many)
    if jax.tree.map(np.shape, wanted) != {name: np.shape(rows)[2:] for name, rows in policy._rules.fits.items()}:
        found = f"this model has {len(today.spots)} and {len(today.factors)}"
        raise ArgumentError("policy", "must come from the same kind of `on`, and as many assets and factors", found)
