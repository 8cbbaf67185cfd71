"""Ways to reduce several assets to the one number that a contract is written on."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.core.checks import (
    Check,
    Checked,
    Numbers,
    as_count,
    as_numbers,
    finite,
    positive,
    refuse,
    replaced,
    require_instance,
    require_rank,
)
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import least_row, least_rows, mix, sum_rows
from jaxmc.core.tracing import without_gradient
from jaxmc.finance.models.base import Dynamics, column
from jaxmc.finance.models.custom import model_name
from jaxmc.finance.models.equity import MAX_ASSETS

_REDUCERS = "Basket(), BestOf(), WorstOf() or Asset(index)"

_Rows = Float[Array, "assets paths"]


class Underlying(Checked):
    """A function of the spots; or with a `reference`, of the performances spot / reference."""

    reference: eqx.AbstractVar[Float[Array, "*assets"] | None]

    reduces_assets: ClassVar[bool] = True
    """Whether it speaks for all the assets, so that one level can be watched on it."""
    selects: ClassVar[bool] = True
    """Whether it is always one of its arguments, so that it passes a level just when one of them does."""

    def checks(self) -> Iterator[Check]:
        return reference_checks(self.reference)

    @property
    def is_increasing(self) -> Any:
        """Whether it rises with every spot, and is never negative while they are positive."""
        return True

    def require_assets(self, assets: int) -> None:
        """Raise if this cannot apply to so many assets."""
        if self.reference is not None:
            require_per_asset("reference", self.reference, assets)

    def measured_from(self, reference: Array | None, model: Dynamics) -> Self:
        """This function of performances. Unless one of the two gives a reference, it is today's spots, held fixed."""
        if reference is not None and self.reference is not None:
            raise ArgumentError("reference", "must be given to the contract or to its `on`", "both have one")
        given = self.reference if reference is None else reference
        measured = replaced(self, reference=without_gradient(model.spot) if given is None else given)
        measured.require_assets(model.assets)
        return measured

    def gross(self, spots: _Rows) -> Float[Array, " paths"]:
        """What the result would be if nothing in it cancelled."""
        return self(spots)

    def deviation(self, moves: Float[Array, "assets 1"]) -> Array | None:
        """That of the result if the spots made independent moves of these sizes, or None if it is not linear."""
        return None

    @abc.abstractmethod
    def reduce(self, values: _Rows) -> Float[Array, " paths"]:
        """The number on each path. It must be continuous in the values, since a bridge takes its slope."""

    def ranked(self, spots: _Rows, count: int) -> Float[Array, "ranks paths"]:
        """The result, and then up to `count` − 1 of the performances that are next in line to become it."""
        return self(spots)[None]

    def performances(self, spots: _Rows) -> _Rows:
        return spots if self.reference is None else spots / column(self.reference)

    def __call__(self, spots: _Rows) -> Float[Array, " paths"]:
        return self.reduce(self.performances(spots))


def as_reference(reference: Numbers | None) -> Array | None:
    return None if reference is None else as_numbers("reference", reference, 0, 1)


def reference_checks(reference: Array | None) -> Iterator[Check]:
    if reference is not None:
        require_rank("reference", reference, 0, 1)
        yield positive("reference", reference)


def as_underlying(on: Any) -> Underlying | None:
    if on is not None:
        require_instance("on", on, Underlying, f"None, {_REDUCERS}")
    return on


def require_prices(contract: object, on: Underlying | None, model: Dynamics) -> None:
    """Raise unless `on` makes one number of the model's spots, and those are prices."""
    if model.is_short_rate:
        needs, found = "needs a `model` of asset prices", f"got the short-rate model {model_name(model)}"
        raise ArgumentError("payoff", f"{type(contract).__name__} {needs}", found, "Use Caplet or PathPayoff")
    if on is not None:
        on.require_assets(model.assets)
    elif model.assets > 1:
        refuse("on", f"{_REDUCERS} for a model of {model.assets} assets", None)


def require_per_asset(name: str, values: Array, assets: int) -> None:
    """One number serves them all."""
    if np.shape(values) not in ((), (assets,)):
        raise ArgumentError(name, f"must have one entry for each of {assets} assets", f"got {np.size(values)}")


class Asset(Underlying):
    """One of the model's assets.

    Args:
        index: its place among the spots, from 0.
        reference: as in `Basket`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes([100.0, 100.0], 0.2, 0.05, correlation=0.5)
        >>> payoff = mc.European(100.0, 1.0, on=mc.Asset(1))
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.2f}"
        '10.45'
    """

    index: int = eqx.field(static=True)
    reference: Float[Array, "*assets"] | None

    def __init__(self, index: int, reference: Numbers | None = None) -> None:
        self.index, self.reference = as_count("index", index, 0, MAX_ASSETS - 1), as_reference(reference)

    def require_assets(self, assets: int) -> None:
        super().require_assets(assets)
        if self.index >= assets:
            refuse("index", f"from 0 to {assets - 1} for a model of {assets} asset{'s' * (assets > 1)}", self.index)

    def reduce(self, values: _Rows) -> Float[Array, " paths"]:
        return values[self.index]


class _OnlyAsset(Asset):
    """What a contract without `on` is written on."""

    reduces_assets: ClassVar[bool] = False

    def __init__(self) -> None:
        super().__init__(0)


FIRST_ASSET: Underlying = _OnlyAsset()


class Basket(Underlying):
    """The weighted sum Σ wᵢ Sᵢ.

    Args:
        weights: one per asset; by default equal, and summing to 1. Signed weights give spreads and exchanges.
        reference: a number, or one per asset. With it, each Sᵢ stands for the performance Sᵢ / referenceᵢ.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes([100.0, 100.0], 0.2, 0.05, correlation=0.5)
        >>> payoff = mc.European(0.0, 1.0, on=mc.Basket([1.0, -1.0]))  # The right to exchange one for the other.
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.2f}"
        '7.97'
    """

    weights: Float[Array, " assets"] | None
    reference: Float[Array, "*assets"] | None

    selects: ClassVar[bool] = False

    def __init__(self, weights: Numbers | None = None, reference: Numbers | None = None) -> None:
        self.weights = None if weights is None else as_numbers("weights", weights, 1)
        self.reference = as_reference(reference)

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        if self.weights is not None:
            require_rank("weights", self.weights, 1)
            yield finite("weights", self.weights)

    @property
    def is_increasing(self) -> Any:
        return self.weights is None or (self.weights >= 0).all() & (self.weights > 0).any()

    def require_assets(self, assets: int) -> None:
        super().require_assets(assets)
        if self.weights is not None:
            require_per_asset("weights", self.weights, assets)

    def gross(self, spots: _Rows) -> Float[Array, " paths"]:
        return self(spots) if self.weights is None else mix(jnp.abs(self.weights), self.performances(spots))

    def deviation(self, moves: Float[Array, "assets 1"]) -> Array | None:
        weights = 1 / len(moves) if self.weights is None else self.weights
        return jnp.linalg.norm(self.performances(moves)[:, 0] * weights)

    def reduce(self, values: _Rows) -> Float[Array, " paths"]:
        return sum_rows(values) / len(values) if self.weights is None else mix(self.weights, values)


class _Extreme(Underlying):
    reference: Float[Array, "*assets"] | None

    def __init__(self, reference: Numbers | None = None) -> None:
        self.reference = as_reference(reference)


class BestOf(_Extreme):
    """The highest of the spots; or with a `reference`, as in `Basket`, of the performances.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes([100.0, 100.0], 0.2, 0.05, correlation=0.5)
        >>> payoff = mc.European(100.0, 1.0, on=mc.BestOf())
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.2f}"
        '15.52'
    """

    def reduce(self, values: _Rows) -> Float[Array, " paths"]:
        return -least_row(-values)

    def ranked(self, spots: _Rows, count: int) -> Float[Array, "ranks paths"]:
        return -least_rows(-self.performances(spots), count)


class WorstOf(_Extreme):
    """The lowest of the spots; or with a `reference`, as in `Basket`, of the performances.

    Example:
        >>> import jax, jaxmc as mc
        >>> model = mc.BlackScholes([100.0, 100.0], 0.2, 0.05, correlation=0.5)
        >>> payoff = mc.European(1.0, 1.0, "put", on=mc.WorstOf(reference=[100.0, 100.0]))
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol()).value:.3f}"
        '0.085'
    """

    def reduce(self, values: _Rows) -> Float[Array, " paths"]:
        return least_row(values)

    def ranked(self, spots: _Rows, count: int) -> Float[Array, "ranks paths"]:
        return least_rows(self.performances(spots), count)
