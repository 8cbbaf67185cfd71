"""Estimators of the gradient of the second moment in a mean shift."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxmc.core.count import Count
from jaxmc.core.elementary import exp, log
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import matmul
from jaxmc.engine.random import Stream
from jaxmc.engine.sampler import Draws
from jaxmc.sampling.approximation.objective import Objective, Probe
from jaxmc.sampling.approximation.shift_gain import Estimator, ShiftedBatch, shift_gain
from jaxmc.sampling.geometry.basis import Basis
from jaxmc.sampling.proposals.shift import unchecked_shift

# Lapeyre and Lelong print U² with exp(+|μ|²) where this has exp(−|μ|²): the same root, but not the gradient.
# Lemaire and Pagès's estimator has the mean exp(−|μ|²) ∇v.
ESTIMATORS = {"u1": Estimator(0, 1), "u2": Estimator(1, 2), "lemaire-pages": Estimator(-1, 0)}


class ShiftObjective(Objective):
    """H(θ, G) = φ(G + Aθ) w(G + Aθ). The basis A need not be orthonormal unless the gain is our own."""

    integrand: Integrand
    basis: Basis
    estimator: Estimator = eqx.field(static=True)

    @property
    def probe_gives_draws(self) -> bool:
        return self.estimator.side == 1

    def own_gain(self, batch: int) -> optax.GradientTransformation:
        return shift_gain(self.estimator, batch)

    def draws(self, theta: Array, stream: Stream, first: Count, size: int) -> Draws:
        draws = unchecked_shift(self.basis.embed(theta)).draw(self.integrand, stream, first, size + size % 2)
        return Draws(*(part[:, :size] for part in draws))  # pyright: ignore[reportOptionalSubscript]

    def observe(self, theta: Array, stream: Stream, first: Count, size: int) -> tuple[Array, Array]:
        noise = stream.normals(first, self.integrand.dim, size + size % 2)[:, :size]
        points = noise.astype(theta.dtype) + self.estimator.side * self.basis.embed(theta)[:, None]
        return self.integrand(points), self.basis.project(points)

    def probe(self, theta: Array, observed: tuple[Array, Array]) -> Probe:
        (side, power), (payoff, projected), shift = self.estimator, observed, self.basis.embed(theta)
        along, half_norm, log_payoffs = matmul(theta, projected), matmul(shift, shift) / 2, log(jnp.abs(payoff))
        log_squares = 2 * log_payoffs + power * (half_norm - along)
        log_unit = jnp.maximum(log_squares.max(), np.finfo(shift.dtype).min)
        squares = exp(log_squares - log_unit)
        gradient = self.basis.project(shift[:, None])[:, 0] * squares.sum() - matmul(projected, squares)
        draws = Draws.weighted(payoff, half_norm - along) if self.probe_gives_draws else None
        paths = ShiftedBatch(projected, log_payoffs, log_payoffs + side**2 * half_norm - side * along)
        return Probe(gradient, squares, log_unit, None, draws, paths)
