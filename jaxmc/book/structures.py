"""What trades must have in common to share a compiled program, and the numbers in which they may differ."""

import hashlib
import math
import statistics
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.api.price import problem_of
from jaxmc.book.market.quoted import MarketTerm
from jaxmc.book.reading.columns import PER_DATE, SCHEDULES, WORDS
from jaxmc.book.reading.contracts import Terms, contract, explained
from jaxmc.book.reading.limits import MAX_NORMALS, padded_size
from jaxmc.book.reading.slips import listed
from jaxmc.book.reading.trades import Trade, located
from jaxmc.core.checks import enforce
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import working_dtype
from jaxmc.finance.grid import Dates
from jaxmc.finance.models.base import Model
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.finance.pricing import Pricing

_BY_DATE = *PER_DATE, "delays"


class Structure(NamedTuple):
    """It depends on its trade alone, so that no other trade can change a price."""

    fixed: tuple[tuple[str, Any], ...]
    """The terms that are compiled in."""
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    """The others, with the shapes of their arrays."""

    @classmethod
    def of(cls, terms: Terms) -> "Structure":
        fixed, shapes = [], []
        for name, value in terms.items():
            if name == "script":
                fixed.append((name, value.listing))
                shapes.append((name, tuple(size for leaf in jax.tree.leaves(value) for size in np.shape(leaf))))
            elif name in SCHEDULES or name in _BY_DATE:
                dates = terms["dates"] if name in _BY_DATE else value
                shapes.append((name, (padded_size(dates if isinstance(dates, int) else len(dates)),)))
            elif name == "past":
                shapes.append((name, (1,)))
            elif name in ("steps", "memory") or name in WORDS:
                fixed.append((name, value))
            elif isinstance(value, MarketTerm):
                shapes.append((name, value.shape))
            else:
                shapes.append((name, np.shape(value) if isinstance(value, tuple) else ()))
        return cls(tuple(sorted(fixed)), tuple(sorted(shapes)))

    @property
    def steps(self) -> int | None:
        return dict(self.fixed).get("steps")

    @property
    def has_early_exercise(self) -> bool:
        fixed = dict(self.fixed)
        return "exercise" in fixed or ("script" in fixed and any(own.rights for own in fixed["script"].routines))

    def numbers(self, terms: Terms, with_greeks: bool = False) -> dict[str, Any]:
        """A pytree of the terms that are not compiled in."""
        numbers = {}
        for name, shape in self.shapes:
            value, maturity = terms[name], terms["maturity"]
            if name in SCHEDULES:
                # At a maturity of 0 the dates of a count coincide, which those of a list may not.
                value = 1 if isinstance(value, int) and maturity == 0 else value
                value = (Dates.none(name) if value == () else Dates(name, value)).padded(shape[0], maturity)
            elif name in _BY_DATE:
                value = np.pad(listed(value), (0, shape[0] - len(listed(value))), "edge")
            elif isinstance(value, MarketTerm):
                value = value.numbers(with_greeks)
            elif name == "past" and terms["payoff"] == "cliquet":
                counted = np.clip(value, terms.get("floor", -np.inf), terms.get("cap", np.inf))
                numbers["past_count"], value = len(value), (counted.mean(),)
            elif name == "past":
                # Only their average and their number matter, so any number of past fixings can share a program.
                mean = statistics.geometric_mean if terms["average"] == "geometric" else np.mean
                merged = terms["fixings"] if isinstance(terms["fixings"], int) and maturity == 0 else 1  # As above.
                numbers["past_count"], value = len(value) / merged, (mean(value),)
            numbers[name] = np.asarray(value) if isinstance(value, tuple) else value
        return numbers

    def contract(self, numbers: dict[str, Any]) -> tuple[Model, Payoff]:
        return contract(dict(self.fixed) | numbers)

    def checked(self, numbers: dict[str, Any]) -> Pricing:
        problem = problem_of(*self.contract(numbers), self.steps)
        enforce(problem.for_method(None).checks())
        return problem

    def problem(self, trade: Trade) -> Pricing:
        """If the trade is invalid, raises `ValueError` with its line and column."""
        try:
            problem = self.checked(jax.tree.map(as_working_type, self.numbers(trade.terms)))
        except ArgumentError as error:
            raise ValueError(located(trade.where, *explained(error, trade.terms))) from None
        if (dim := math.prod(problem.shape)) > MAX_NORMALS:
            column = next((name for name in ("steps", *SCHEDULES) if name in trade.terms), "spot")
            column = "payoff" if column == "spot" and "script" in trade.terms else column
            cause = f"padded dates and steps, times assets, may come to {MAX_NORMALS:,} normals a path; got {dim:,}"
            raise ValueError(located(trade.where, column, cause))
        return problem


def as_working_type(numbers: Any) -> np.ndarray:
    with np.errstate(over="ignore"):  # An overflow is caught by the checks.
        return np.asarray(numbers, working_dtype())


def key_of(trade: Trade, seed: int) -> np.ndarray:
    return key_for(trade.name, seed)


def key_for(name: str, seed: int) -> np.ndarray:
    """The two words of a JAX key."""
    digest = hashlib.blake2b(f"{seed}:{name}".encode(errors="surrogatepass"), digest_size=8).digest()
    return np.frombuffer(digest, "<u4")
