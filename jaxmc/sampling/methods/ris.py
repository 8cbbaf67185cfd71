"""Robust importance sampling."""

from typing import Self

import equinox as eqx
from jax.typing import ArrayLike

from jaxmc.core import hardware
from jaxmc.core.checks import as_count, as_flag, replaced
from jaxmc.core.count import Count
from jaxmc.core.errors import ArgumentError
from jaxmc.core.integrand import Integrand
from jaxmc.engine.runner import Runner
from jaxmc.sampling.base import Budget, Learned, Streams
from jaxmc.sampling.fit.staged_newton import STAGES, learn_at_once, learn_in_stages
from jaxmc.sampling.geometry.basis import IDENTITY, constant_drift
from jaxmc.sampling.methods.base import InBasis
from jaxmc.sampling.pilot.stages import Pilot
from jaxmc.sampling.proposals.shift import unchecked_shift

# The pilot is kept in memory for Newton's method, as paths × coordinates numbers.
_DEFAULT_KEPT = 1 << 25
_MOST_KEPT = 1 << 29


class RIS(InBasis):
    """Learn the mean shift of least variance by Newton's method, evaluating each pilot payoff once.

    From Jourdain and Lelong, "Robust adaptive variance reduction for normal random vectors". The second moment
    under a shift θ is v(θ) = E[f(G)² exp(−θ·G + |θ|²/2)], and the logarithm of its sample version is strongly
    convex, so there is no step size to tune.

    By default the sample is a small pilot in three stages. The first is spread wide, to find every region that
    matters, and the others are drawn around the best shift so far.

    Args:
        basis: where the shift may lie. "constant" is one drift per Brownian motion, "full" is every coordinate,
            and a matrix with a row per coordinate is the span of its columns.
        pilot: how many paths to learn from, rounded up to three times a power of two. The default grows
            with `samples` and the basis, from 6,144 to 24,576.
        reuse: follow the paper: learn in one stage from the estimate's own draws of G (the first `pilot` of
            them; by default up to 2²⁰). This leaves a bias of order coordinates / samples.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, payoff = mc.BlackScholes(100.0, 0.2, 0.05), mc.Digital(140.0, 1.0)
        >>> result = mc.price(model, payoff, key=jax.random.key(0), method=mc.RIS())
        >>> f"{result.value:.3f}, shift {result.proposal.shift[0]:.1f}"
        '0.060, shift 1.8'
    """

    pilot: int | None = eqx.field(static=True)
    reuse: bool = eqx.field(static=True)

    def __init__(self, basis: str | ArrayLike = "constant", pilot: int | None = None, reuse: bool = False) -> None:
        self.basis, self.matrix = self.parse_basis(basis)
        self.pilot = None if pilot is None else as_count("pilot", pilot, 1, _MOST_KEPT)
        self.reuse = as_flag("reuse", reuse)

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        coordinates = self.coordinates(shape)
        pilot = self.pilot or _default_pilot(coordinates, shape[0] * shape[1], budget.samples, self.reuse)
        if self.reuse:
            pilot = min(int(pilot), budget.samples)
        else:
            pilot = STAGES * max(hardware.power_of_two(pilot / STAGES), hardware.MIN_CHUNK)
        if pilot * coordinates > _MOST_KEPT:
            requirement = f"× the coordinates of `basis` must be at most {_MOST_KEPT:,}"
            raise ArgumentError("pilot", requirement, f"got {pilot:,} × {coordinates:,}", "Shrink either, or use Crude")
        return replaced(self, pilot=pilot)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        assert self.pilot is not None
        steering = constant_drift(integrand) if self.matrix is None else self.orthonormal(integrand)
        bases = (steering, IDENTITY) if self.basis == "full" and steering is not IDENTITY else (steering,)
        if self.reuse:
            history, evidence = learn_at_once(integrand, bases[-1], streams.main, self.pilot, runner.mesh), None
        else:
            history, evidence = learn_in_stages(Pilot(integrand, bases, streams.pilot, self.pilot // STAGES, runner))
        return Learned(unchecked_shift(history.shift[-1]), Count.of(self.pilot), history, evidence)


def _default_pilot(coordinates: int, dim: int, samples: int, reuse: bool) -> float:
    capacity = _DEFAULT_KEPT // coordinates
    if reuse:
        return min(1 << 20, capacity)
    # A few percent of a long run. On short paths, Newton's passes over the coordinates outweigh the simulation.
    affordable = samples / (32 + 512 * coordinates / dim)
    return STAGES * min(max(affordable, 32 * coordinates, 1 << 11), 1 << 13, capacity / (2 * STAGES))
