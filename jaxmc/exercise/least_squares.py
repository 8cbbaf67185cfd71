"""Linear regression on paths, in a form that float32 can bear."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxmc.core.numerics import matmul, safe_ratio

# Added to the diagonal of each Gram matrix, as a share of its trace: what float32 needs to factorise it, and a margin.
_FIRST_RIDGE, _SECOND_RIDGE = 2e-6, 5e-7
# Terms with few distinct values round alike on every path, and may need these multiples of a ridge.
_RETRIES = np.array([1, 30, 1000])
# The first Gram matrix only conditions the second, so a part of the paths will do.
_PART, _PATHS_PER_TERM = 8, 8
# A spread below so many epsilons of the mean is rounding.
_ROUNDING = 64


class Scores(NamedTuple):
    """Turns each row into standard deviations from its mean, or into 0 if it was constant."""

    means: Float[Array, " rows"]
    units: Float[Array, " rows"]

    @classmethod
    def of(cls, rows: Float[Array, "rows paths"], shares: Float[Array, " paths"] | None = None) -> Self:
        """`shares` weigh the paths, and add up to 1."""
        shares = jnp.full(rows.shape[1], 1 / rows.shape[1], rows.dtype) if shares is None else shares
        means = rows[:, 0] + matmul(rows - rows[:, :1], shares)
        spreads = jnp.sqrt(matmul((rows - means[:, None]) ** 2, shares))
        varies = spreads > _ROUNDING * np.finfo(rows.dtype).eps * jnp.abs(means)
        return cls(means, safe_ratio(1, jnp.where(varies, spreads, 0)))

    def __call__(self, rows: Float[Array, "rows paths"]) -> Float[Array, "rows paths"]:
        return (rows - self.means[:, None]) * self.units[:, None]


def least_squares(
    terms: Float[Array, "terms paths"], targets: Float[Array, " paths"], weights: Float[Array, " paths"]
) -> tuple[Float[Array, ""], Float[Array, " terms"]]:
    """The constant and the coefficients. The terms may be collinear, constant, or of any sizes.

    Normal equations square the condition number. So the terms are first made nearly orthogonal, as in Fukaya, Kannan,
    Nakatsukasa, Yamamoto and Yanagisawa, "Shifted Cholesky QR for computing the QR factorization of ill-conditioned
    matrices".
    """
    shares = weights / weights.sum()
    scores, mean = Scores.of(terms, shares), targets[0] + matmul(targets - targets[0], shares)
    design = scores(terms) * jnp.sqrt(shares)[None]
    few = design[:, : max(len(shares) // _PART, _PATHS_PER_TERM * len(terms))]
    rough = _cholesky(matmul(few, few.T) * (len(shares) / few.shape[1]), _FIRST_RIDGE)
    whitening = solve_triangular(rough, jnp.eye(len(terms), dtype=mean.dtype), lower=True)
    white = matmul(whitening, design)
    moments = matmul(white, (targets - mean) * jnp.sqrt(shares))
    solution = cho_solve((_cholesky(matmul(white, white.T), _SECOND_RIDGE), True), moments)
    coefficients = matmul(solution, whitening) * scores.units
    return mean - matmul(coefficients, scores.means), coefficients


def _cholesky(gram: Float[Array, "terms terms"], ridge: float) -> Float[Array, "terms terms"]:
    ridges = (ridge * _RETRIES[:, None, None] * np.eye(len(gram))[None]).astype(gram.dtype)
    # One at a time: on a CPU a batch waits for XLA's threads, and so hangs if each of those is running such a batch.
    factors = jnp.stack([jnp.linalg.cholesky(gram + jnp.maximum(jnp.trace(gram), 1) * own) for own in ridges])
    return factors[jnp.argmax(jnp.isfinite(factors).all(axis=(1, 2)))]
