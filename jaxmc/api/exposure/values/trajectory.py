"""A model's state at every point of a grid, which all the trades of a netting set read."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.core.folding import StepTable, normals_of_step
from jaxmc.core.module import FastModule
from jaxmc.core.numerics import take_rows
from jaxmc.core.programs import stage
from jaxmc.finance.interval import Interval
from jaxmc.finance.market import Market
from jaxmc.finance.paths import Paths
from jaxmc.finance.scheme import Scheme


class StatePaths(NamedTuple):
    """`states` has a row for today, and one for the end of each step."""

    states: Any
    noise: Float[Array, "steps drivers paths"]


class Stepper(FastModule):
    """A scheme on a grid.

    Attributes:
        intervals: a row for each step.
        arrivals: the interval that ends at each point, as much of it as a market needs.
        moves: the drivers that the scheme takes. Any others belong to its bridges.
    """

    scheme: Scheme
    intervals: StepTable
    arrivals: Interval
    moves: int = eqx.field(static=True)
    bridge_steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, paths: Paths) -> Self:
        ends = (own._replace(terms=None, drops=None) for own in (paths.edges[0], paths.intervals))
        arrivals = jax.tree.map(lambda today, later: jnp.concatenate([jnp.asarray(today)[None], later]), *ends)
        intervals, layout = StepTable.of(paths.intervals, paths.shape[0]), paths.layout
        return cls(paths.scheme, intervals, arrivals, layout.moves, layout.bridge_steps)

    @property
    def steps(self) -> int:
        return len(self.intervals.table)

    @stage
    def trajectory(self, noise: Float[Array, "dim paths"]) -> StatePaths:
        scheme, by_step = self.scheme, noise.reshape(self.steps, -1, noise.shape[1])

        def advance(state: Any, step: tuple[Array, Array]) -> tuple[Any, Any]:
            interval, normals = self.intervals.unpacked(step[0]), normals_of_step(step[1], by_step.shape[1])
            return scheme.step(scheme.ex_dividend(state, interval), interval, normals[: self.moves]), state

        last, states = lax.scan(advance, scheme.start(noise.shape[1]), (self.intervals.table, by_step))
        return StatePaths(jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), states, last), by_step)

    def markets(self, trajectory: StatePaths, points: Int[Array, " n"]) -> Market:
        """Stacked, with a discount for each path."""

        def market(state: Any, arrival: Interval) -> Market:
            own = self.scheme.market(state, arrival)
            return own._replace(discount=jnp.broadcast_to(own.discount, own.spots.shape[1:]))

        return jax.vmap(market)(*take_rows((trajectory.states, self.arrivals), points))
