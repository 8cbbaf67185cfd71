"""One integrand at two step sizes, on the same Brownian paths."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.integrand import ErrorHints, Integrand
from jaxmc.core.numerics import take_rows
from jaxmc.engine.random import Label, Stream
from jaxmc.engine.sampler import Draws, Sampler, noise_of


class TwoLevels(Integrand):
    """Gives the value on the coarse grid, and the correction that cutting every step in two adds to it.

    Each step takes the coarse normals, and as many again that place the middle of the step. The two halves are taken
    through that middle and through its mirror image, which cancels most of the correction's noise: Giles and Szpruch,
    "Antithetic multilevel Monte Carlo estimation for multi-dimensional SDEs without Lévy area simulation".
    """

    coarse: Integrand
    fine: Integrand
    hints: ErrorHints
    drivers: int = eqx.field(static=True)

    def __init__(self, coarse: Integrand, fine: Integrand) -> None:
        self.coarse, self.fine, self.hints, self.drivers = coarse, fine, coarse.hints, 2 * coarse.drivers

    @property
    def outputs(self) -> tuple[int, ...]:
        return (2,)

    @property
    def durations(self) -> Float[Array, " steps"]:
        return self.coarse.durations

    @property
    def schedule(self) -> tuple[Any, Any, Any]:
        halves = self.fine.schedule
        return self.coarse.schedule, take_rows(halves, slice(0, None, 2)), take_rows(halves, slice(1, None, 2))

    def start(self, paths: int) -> tuple[Any, Any]:
        return self.coarse.start(paths), self.fine.start(2 * paths)

    def step(self, state: tuple[Any, Any], row: Any, noise: Float[Array, "drivers paths"]) -> tuple[Any, Any]:
        (coarse, fine), (whole, middle) = state, jnp.split(noise, 2)
        early, late = (whole + middle) * 0.5**0.5, (whole - middle) * 0.5**0.5
        fine = self.fine.step(fine, row[1], hardware.stored(jnp.concatenate([early, late], axis=1)))
        fine = self.fine.step(hardware.stored(fine), row[2], hardware.stored(jnp.concatenate([late, early], axis=1)))
        return self.coarse.step(coarse, row[0], whole), fine

    def finish(self, state: tuple[Any, Any]) -> Float[Array, "2 paths"]:
        coarse = self.coarse.finish(state[0])
        return jnp.stack([coarse, self.fine.finish(state[1]).reshape(2, -1).mean(axis=0) - coarse])


class WithMidpoints(Sampler):
    """For `TwoLevels`: the coarse normals come from `proposal`, and the middles are plain."""

    proposal: Sampler

    @property
    def group(self) -> int:
        return self.proposal.group

    @property
    def replicates(self) -> int:
        return self.proposal.replicates

    def draw(self, integrand: TwoLevels, stream: Stream, first: Count, size: int) -> Draws:
        coarse = integrand.coarse
        noise, root_weight = noise_of(self.proposal, coarse, stream, first, size)
        middles = stream.fork(Label.MIDPOINTS).normals(first, coarse.dim, size).astype(noise.dtype)

        def with_middles(whole: Float[Array, "dim size"]) -> Array:
            parts = [part.reshape(*coarse.shape, size) for part in (whole, middles)]
            return jnp.concatenate(parts, axis=1).reshape(-1, size)

        return Draws(jnp.stack([integrand(with_middles(whole)) for whole in noise]), root_weight)
