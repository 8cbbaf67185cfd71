"""One compiled payoff for a call and a put, or for all eight barriers."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmc.book.reading.columns import WORDS
from jaxmc.core.checks import Check, replaced
from jaxmc.finance.grid import Dates, Grid
from jaxmc.finance.market import Blur, Market
from jaxmc.finance.models.base import Model
from jaxmc.finance.payoffs.barrier import Barrier
from jaxmc.finance.payoffs.base import Payoff

# These words change a few operations on each path, and no shape. Computing every variant costs little, since XLA
# merges what they have in common, whereas each further program takes seconds to compile.
CHOICES = "kind", "pays", "direction", "knock"


class Either(Payoff):
    """`payoff`, with its words replaced by those that `choices` gives as indices into `WORDS`, which may be traced."""

    payoff: Payoff
    choices: dict[str, Float[Array, ""]]

    def _chosen(self, compute: Callable[[Payoff], Any]) -> Any:
        names = list(self.choices)
        variants = itertools.product(*(WORDS[name] for name in names))
        results = [compute(_worded(self.payoff, dict(zip(names, words, strict=True)))) for words in variants]
        for name in reversed(names):
            pick = functools.partial(_pick, self.choices[name] == 0)
            results = [jax.tree.map(pick, *pair) for pair in zip(results[::2], results[1::2], strict=True)]
        return results[0]

    def start(self, market: Market) -> Any:
        return self._chosen(lambda payoff: payoff.start(market))

    def observe(self, memory: Any, market: Market, today: Any) -> Any:
        return self._chosen(lambda payoff: payoff.observe(memory, market, today))

    def settle(self, memory: Any, market: Market, calendar: Any) -> Float[Array, " paths"]:
        return self._chosen(lambda payoff: payoff.settle(memory, market, calendar))

    def cancelled(self, today: Market) -> Float[Array, ""]:
        return self._chosen(lambda payoff: payoff.cancelled(today))

    def is_decided(self, today: Market, calendar: Any) -> Bool[Array, ""]:
        return self._chosen(lambda payoff: payoff.is_decided(today, calendar))

    def clearance(self, today: Market, unit: Blur) -> Float[Array, ""]:
        return self._chosen(lambda payoff: payoff.clearance(today, unit))

    @property
    def is_unbounded(self) -> Any:
        return self._chosen(lambda payoff: payoff.is_unbounded)

    # The rest is the same for every variant.

    def checks(self) -> Iterator[Check]:
        return self.payoff.checks()

    def bind(self, model: Model) -> Self:
        return replaced(self, payoff=self.payoff.bind(model))

    def schedules(self) -> list[Dates]:
        return self.payoff.schedules()

    def calendar(self, grid: Grid) -> Any:
        return self.payoff.calendar(grid)

    def underlying(self, market: Market) -> Float[Array, " paths"]:
        return self.payoff.underlying(market)

    def gross(self, market: Market) -> Float[Array, " paths"]:
        return self.payoff.gross(market)

    @property
    def maturity(self) -> Float[Array, ""]:
        return self.payoff.maturity

    @property
    def obstacle_to_derivatives(self) -> str | None:
        return self.payoff.obstacle_to_derivatives

    @property
    def may_jump(self) -> bool:
        return self.payoff.may_jump

    @property
    def watches(self) -> int:
        return self.payoff.watches

    @property
    def drivers(self) -> int:
        return self.payoff.drivers

    @property
    def reduces_assets(self) -> bool:
        return self.payoff.reduces_assets


def _worded(payoff: Payoff, words: Mapping[str, str]) -> Payoff:
    inner = {"payoff": _worded(payoff.payoff, words)} if isinstance(payoff, Barrier) else {}
    return replaced(payoff, **inner, **{name: word for name, word in words.items() if name in vars(payoff)})


def _pick(is_first: Array, first: Any, second: Any) -> Any:
    return first if first is second else jnp.where(is_first, first, second)
