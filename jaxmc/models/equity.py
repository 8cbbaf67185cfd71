"""What models of correlated asset prices under a constant interest rate have in common."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc.checks import Check, as_numbers, finite, positive, refuse, require_rank
from jaxmc.models.base import Interval, Market, Model
from jaxmc.models.correlation import Root, correlate, correlation_checks, correlation_root
from jaxmc.numerics import working_dtype

MAX_ASSETS = 1 << 13


def column(values: Array) -> Float[Array, "#assets 1"]:
    """A number or an entry per asset, shaped to broadcast over paths."""
    return values.reshape(-1, 1)


def market_inputs(spot: Any, rate: Any, dividend: Any, correlation: Any) -> tuple[Array, Array, Array, Array | None]:
    return (
        as_numbers("spot", spot, 0, 1),
        as_numbers("rate", rate),
        as_numbers("dividend", dividend, 0, 1),
        None if correlation is None else as_numbers("correlation", correlation, 0, 2),
    )


class EquityModel(Model):
    """dSᵢ / Sᵢ = (rate − dividendᵢ) dt + volᵢ dWᵢ. The state is log(S / spot), which keeps the most digits."""

    spot: eqx.AbstractVar[Float[Array, "*assets"]]
    rate: eqx.AbstractVar[Float[Array, ""]]
    dividend: eqx.AbstractVar[Float[Array, "*assets"]]
    correlation: eqx.AbstractVar[Float[Array, "..."] | None]

    @abc.abstractmethod
    def volatility(self, state: Array, time: Array) -> Float[Array, "#assets #paths"]: ...

    @property
    def per_asset(self) -> dict[str, Any]:
        """The arguments that may have an entry per asset."""
        return {"spot": self.spot, "dividend": self.dividend}

    @property
    def assets(self) -> int:
        arguments = [*self.per_asset.values(), self.correlation]
        return next((shape[-1] for argument in arguments if (shape := getattr(argument, "shape", ()))), 1)

    def checks(self) -> Iterator[Check]:
        assets, per_asset = self.assets, self.per_asset
        require_rank("rate", self.rate, 0)
        for name, value in per_asset.items():
            require_rank(name, value, 0, 1)
        lengths = {name: len(value) for name, value in per_asset.items() if np.ndim(value)}
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"`{name}` has {length}" for name, length in lengths.items())
            raise ValueError(f"Each argument must be a number or have one entry per asset, but {found}")
        if assets > MAX_ASSETS:
            refuse("spot", f"for at most {MAX_ASSETS:,} assets", assets)
        yield positive("spot", self.spot)
        yield finite("rate", self.rate)
        yield finite("dividend", self.dividend)
        yield from correlation_checks(self.correlation, assets)

    def constants(self) -> Root:
        return correlation_root(self.correlation, self.assets)

    def start(self, paths: int) -> Float[Array, "assets paths"]:
        return jnp.zeros((self.assets, paths), working_dtype())

    def step(self, constants: Root, state: Array, interval: Interval, noise: Array) -> Array:
        vol = self.volatility(state, interval.start)
        drift = self.rate - column(self.dividend) - vol * vol / 2
        return state + (drift * interval.dt + vol * interval.sqrt_dt * correlate(constants, noise))

    def spots(self, state: Array) -> Float[Array, "assets paths"]:
        return column(self.spot) * jnp.exp(state)

    def market(self, state: Array, interval: Interval) -> Market:
        return Market(self.spots(state), jnp.exp(-self.rate * interval.end), jnp.log(column(self.spot)) + state)
