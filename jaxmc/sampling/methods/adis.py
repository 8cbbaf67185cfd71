"""Importance sampling by stochastic approximation: Lapeyre and Lelong's two algorithms."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int32

from jaxmc.core.checks import Check, as_choice, as_count, as_flag, as_numbers, positive, replaced
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library
from jaxmc.core.functions.program import Program
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import to_host
from jaxmc.engine.random import Stream
from jaxmc.engine.runner import Runner
from jaxmc.engine.verdict.evidence import PilotEvidence
from jaxmc.sampling.approximation.loop import (
    Approximation,
    Recursion,
    TracedOptimiser,
    approximate,
    traced_rule,
    whole_steps,
)
from jaxmc.sampling.approximation.objective import Objective
from jaxmc.sampling.approximation.shift_objective import ESTIMATORS, ShiftObjective
from jaxmc.sampling.base import Budget, Learned, Proposal, Streams
from jaxmc.sampling.methods.base import InBasis
from jaxmc.sampling.proposals.shift import unchecked_shift

_DEFAULT_BATCH = 256
# Updates follow one another, so they keep one core busy. A long run therefore stops adapting once θ has nothing left
# to gain, and spreads the rest over all cores and devices.
_SHORT_RUN = 1 << 17
_DEFAULT_PILOT = 1 << 16
_MOST_PILOT = 1 << 28
# A plain gain can throw θ anywhere, so its first ball is small. Ours takes bounded steps, as most optimisers do.
_RADIUS, _WIDE_RADIUS = 1.5, 40.0


class Trajectory(eqx.Module):
    """The course of a stochastic approximation, in at most 1,024 evenly spaced rows. The last row is its end.

    Attributes:
        parameter: θ, or its window average, in the basis that the recursion used.
        shift: the shift of G that this gives. It is None for a `Family`.
        resets: the truncations so far.
        paths: the paths learned from so far.
    """

    parameter: Float[Array, "rows k"]
    shift: Float[Array, "rows dim"] | None
    resets: Int32[Array, " rows"]
    paths: Int32[Array, " rows"]


class Approximating(InBasis):
    gain: Float[Array, ""] | None
    radius: Float[Array, ""] | None
    window: Float[Array, ""]
    rule: Any = eqx.field(static=True)
    gradient: str = eqx.field(static=True)
    averaged: bool = eqx.field(static=True)
    batch: int | None = eqx.field(static=True)
    pilot: int | None = eqx.field(static=True)
    _traced_rule: Program | TracedOptimiser | None = eqx.field(repr=False)
    """It replaces `rule` once the method is fitted."""

    counts_pilot: eqx.AbstractClassVar[bool]

    def __init__(
        self,
        basis: str | ArrayLike = "constant",
        gradient: str = "u2",
        averaged: bool = False,
        gain: ArrayLike | optax.Schedule | optax.GradientTransformation | None = None,
        batch: int | None = None,
        *,
        pilot: int | None = None,
        radius: ArrayLike | None = None,
        window: ArrayLike = 1.0,
    ) -> None:
        self.basis, self.matrix = self.parse_basis(basis)
        self.gradient = as_choice("gradient", gradient, *ESTIMATORS)
        self.averaged = as_flag("averaged", averaged)
        is_rule = callable(gain) or isinstance(gain, optax.GradientTransformation)
        self.rule, self._traced_rule = gain if is_rule else None, None
        self.gain = None if is_rule or gain is None else as_numbers("gain", gain)
        self.batch = None if batch is None else as_count("batch", batch, 1, 1 << 20)
        self.pilot = None if pilot is None else as_count("pilot", pilot, 1, _MOST_PILOT)
        self.radius = None if radius is None else as_numbers("radius", radius)
        self.window = as_numbers("window", window)

    @property
    def is_tuned(self) -> bool:
        return self.gain is not None or self._traced_rule is not None

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        given = {"gain": self.gain, "radius": self.radius, "window": self.window}
        yield from (positive(name, value) for name, value in given.items() if value is not None)

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        coordinates = self.coordinates(shape)
        return self.fitted_to_size(coordinates if self.matrix is None else self.matrix.shape[1], budget)

    def fitted_to_size(self, size: int, budget: Budget) -> Self:
        """`fitted`, for a θ with so many entries."""
        throughout = not budget.is_cap and (self.batch is not None or budget.samples <= _SHORT_RUN)
        pilot = self.pilot or min(budget.samples, _MOST_PILOT if throughout else _DEFAULT_PILOT)
        if self.counts_pilot:
            pilot = min(pilot, budget.samples)
        batch = min(self.batch or _DEFAULT_BATCH, pilot)
        steps = whole_steps(pilot, batch)
        if budget.is_cap and self.counts_pilot and steps * batch > budget.samples:
            steps = budget.samples // batch
        rule = self._traced_rule if self.rule is None else traced_rule(self.rule, size)
        return replaced(self, batch=batch, pilot=steps * batch, rule=None, _traced_rule=rule)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        xp = array_library(self, integrand)
        basis = self.as_written(integrand) if self.is_tuned else self.orthonormal(integrand)
        start = xp.zeros(basis.coordinates(integrand.dim), working_dtype())
        objective = ShiftObjective(integrand, basis, ESTIMATORS[self.gradient])
        outcome = self.approximate(objective, start, streams.pilot, integrand.dim, _WIDE_RADIUS, runner.mesh)
        shifts = basis.embed(outcome.iterates.parameters.T).T
        return self.learned(objective, outcome, unchecked_shift(shifts[-1]), shifts, 0)

    def approximate(
        self, objective: Objective, start: Array, stream: Stream, width: int, wide: Any, mesh: Mesh | None
    ) -> Approximation:
        """`wide` is the radius of the ball unless the gain is a number."""
        assert self.pilot is not None
        assert self.batch is not None
        radius: Any = (
            np.asarray(wide if self.gain is None else _RADIUS, start.dtype) if self.radius is None else self.radius
        )
        window, steps = self.window if self.averaged else None, self.pilot // self.batch
        recursion = Recursion(self.gain, self._traced_rule, radius, window, self.batch, steps, self.counts_pilot)
        return to_host(approximate(objective, recursion, start, stream, width, mesh))

    def learned(
        self,
        objective: Objective,
        outcome: Approximation,
        proposal: Proposal,
        shifts: Array | None,
        spent: int,
        evidence: PilotEvidence | None = None,
    ) -> Learned:
        """`spent` is the evaluations that came before the recursion."""
        assert self.pilot is not None
        shared = self.counts_pilot and objective.probe_gives_draws and not self.averaged
        return Learned(
            proposal,
            Count.of(spent + (0 if shared else self.pilot)),
            Trajectory(outcome.iterates.parameters, shifts, outcome.iterates.resets, outcome.iterates.paths),
            evidence,
            head=outcome.summary,
            head_draws=self.pilot if self.counts_pilot else 0,
            settled=outcome.settled,
        )


class ADIS(Approximating):
    """Learn the mean shift by stochastic approximation, from the very paths that make the estimate.

        ξ = mean of H(θᵢ₋₁, Gᵢ),    θᵢ = θᵢ₋₁ − γᵢ U(θᵢ₋₁, Gᵢ), randomly truncated

    Algorithm 1.2 of Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures", with the on-line variance
    of their Corollary 2.4. `batch=1` with a number for `gain` is that algorithm exactly.

    Args:
        basis: where the shift may lie, as for `RIS`.
        gradient: "u1", "u2" or "lemaire-pages". With "u2" and no averaging, one payoff evaluation serves both the
            estimate and the update.
        averaged: estimate at the moving-window average of θ (`window_average`) rather than at θ.
        gain: a number γ for γₙ = γ / (n + 1)^0.95, an Optax schedule, or a whole Optax optimiser. By default it
            is a guarded Newton step that needs no tuning.
        batch: the paths whose gradients are averaged in one update; by default 256.
        pilot: the paths to adapt on, after which θ stays put. By default that is all of them if `batch` is given
            or they are at most 2¹⁷. In a longer run, or one to a tolerance, it is 2¹⁶.
        radius: the first radius of `random_truncation`; by default 1.5 if `gain` is a number, and otherwise 40.
        window: the τ of the average. Unless `gain` is a number or a schedule, the window is that of `gain=1`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, payoff = mc.BlackScholes(100.0, 0.2, 0.05), mc.Digital(140.0, 1.0)
        >>> result = mc.price(model, payoff, key=jax.random.key(0), samples=10**5, method=mc.ADIS())
        >>> f"{result.value:.2f}, shift {result.history.shift[-1, 0]:.1f}"
        '0.06, shift 1.8'
    """

    counts_pilot: ClassVar[bool] = True
    __init__ = Approximating.__init__  # Or type checkers would make one up from the fields.


class NADIS(Approximating):
    """Learn the mean shift by stochastic approximation on a pilot, then estimate on fresh paths.

    Algorithm 1.1 of Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures". The arguments are those
    of `ADIS`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, payoff = mc.BlackScholes(100.0, 0.2, 0.05), mc.Digital(140.0, 1.0)
        >>> f"{mc.price(model, payoff, key=jax.random.key(0), samples=10**5, method=mc.NADIS()).value:.2f}"
        '0.06'
    """

    counts_pilot: ClassVar[bool] = False
    __init__ = Approximating.__init__
