"""One compiled payoff for a call and a put, or for all eight barriers."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.book.reading.columns import WORDS
from jaxmc.core.checks import replaced
from jaxmc.finance.payoffs.base import CashFlows
from jaxmc.finance.payoffs.wrapper import Wrapper

# These words change a few operations on each path, and no shape. Computing every variant costs little, since XLA
# merges what they have in common, whereas each further program takes seconds to compile.
CHOICES = "kind", "pays", "direction", "knock"


class Variants(Wrapper):
    """`payoff`, with its words replaced by those that `choices` gives as indices into `WORDS`, which may be traced."""

    payoff: CashFlows
    choices: dict[str, Float[Array, ""]]

    def forward(self, compute: Callable[[CashFlows], Any]) -> Any:
        names = list(self.choices)
        variants = itertools.product(*(WORDS[name] for name in names))
        results = [compute(_worded(self.payoff, dict(zip(names, words, strict=True)))) for words in variants]
        for name in reversed(names):
            pick = functools.partial(_pick, self.choices[name] == 0)
            results = [jax.tree.map(pick, *pair) for pair in zip(results[::2], results[1::2], strict=True)]
        return results[0]

    def stripped(self) -> Self:
        """Its words are data already."""
        return self


def _worded(payoff: CashFlows, words: Mapping[str, str]) -> CashFlows:
    inner = {"payoff": _worded(payoff.payoff, words)} if isinstance(payoff, Wrapper) else {}
    return replaced(payoff, **inner, **{name: word for name, word in words.items() if name in vars(payoff)})


def _pick(is_first: Array, first: Any, second: Any) -> Any:
    return first if first is second else jnp.where(is_first, first, second)
