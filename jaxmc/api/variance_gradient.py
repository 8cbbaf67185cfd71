"""Estimators of the gradient of the second moment in a mean shift, draw by draw, and their cross-check."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxmc.core.checks import Numbers, as_choice, as_count, as_numbers, enforce, finite, refuse
from jaxmc.core.count import Count
from jaxmc.core.elementary import exp
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.numerics import matmul, safe_ratio, working_dtype
from jaxmc.core.programs import stage
from jaxmc.core.tracing import is_traced
from jaxmc.engine.random import Stream, key_words

_MOST_NUMBERS = 1 << 27
_STANDARD_ERRORS = 5
_ROUNDINGS = 1 << 10


def _weight(shift: Array, x: Array) -> Array:
    return exp(matmul(shift, shift / 2 - x))


def _u1(f: Program, shift: Array, g: Array) -> Array:
    return (shift - g) * f(g) ** 2 * _weight(shift, g)


def _u2(f: Program, shift: Array, g: Array) -> Array:
    return -g * f(g + shift) ** 2 * exp(-matmul(shift, 2 * g + shift))


def _lemaire_pages(f: Program, shift: Array, g: Array) -> Array:
    return (2 * shift - g) * f(g - shift) ** 2


def _u1_potential(f: Program, shift: Array, g: Array) -> Array:
    return f(g) ** 2 * _weight(shift, g)


def _u2_potential(f: Program, shift: Array, g: Array) -> Array:
    fixed = lax.stop_gradient(shift)
    return f(g + fixed) ** 2 * _weight(fixed, g + fixed) * _weight(shift, g + fixed)


def _square(f: Program, shift: Array, g: Array) -> Array:
    return (f(g + shift) * _weight(shift, g + shift)) ** 2


_CLOSED_FORMS = {"u1": _u1, "u2": _u2, "lemaire-pages": _lemaire_pages}
_DIFFERENTIATED = {"autodiff-u1": _u1_potential, "autodiff-u2": _u2_potential, "pathwise": _square}
_CHECKED = "u1", "u2", "autodiff-u1", "autodiff-u2", "pathwise"


def variance_gradient(
    f: Callable[[Float[Array, " dim"]], ArrayLike],
    shift: Numbers,
    draws: Float[ArrayLike, "n dim"],
    *,
    estimator: str,
    basis: ArrayLike | None = None,
) -> Float[Array, "n k"]:
    """Each draw's estimate of ∇v(θ), where v(θ) = E[f(G)² w(G)] and w(x) = exp(−Aθ·x + |Aθ|²/2).

        "u1"              Aᵀ(Aθ − G) f(G)² w(G)
        "u2"              −AᵀG f(G + Aθ)² exp(−2Aθ·G − |Aθ|²)
        "autodiff-u1"     ∇[f(G)² w(G)]
        "autodiff-u2"     ∇[c w(X)], with X = G + Aθ and c = f(X)² w(X) held fixed
        "pathwise"        ∇[f(G + Aθ)² w(G + Aθ)²], which is right only for a continuous f
        "lemaire-pages"   Aᵀ(2Aθ − G) f(G − Aθ)², whose mean is exp(−|Aθ|²) ∇v

    U¹ and U² are from Lapeyre and Lelong, "A framework for adaptive Monte-Carlo procedures", with the sign of
    |Aθ|² in U² corrected. Only "pathwise" differentiates `f`.

    Args:
        f: maps an array of shape (dim,) to a scalar. `as_function` gives one for a model and a payoff.
        shift: θ, a vector.
        draws: standard normals, with a row per draw.
        basis: A, with a row per coordinate of G and a column per entry of θ. None is the identity.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> draws = jax.random.normal(jax.random.key(0), (10**6, 1))
        >>> rows = mc.variance_gradient(lambda g: jnp.maximum(g[0] - 1, 0), [0.7], draws, estimator="u2")
        >>> f"{rows.mean():.3f}"
        '-0.029'
    """
    as_choice("estimator", estimator, *_CLOSED_FORMS, *_DIFFERENTIATED)
    program, theta, matrix = _problem(f, shift, basis)
    rows: Any = draws if isinstance(draws, jax.Array) else as_numbers("draws", draws, 2)
    dim = len(theta if matrix is None else matrix)
    if rows.ndim != 2 or rows.shape[1] != dim:
        refuse("draws", f"of shape (n, {dim}), to match `{'shift' if matrix is None else 'basis'}`", rows.shape)
    return _rows(program, theta, matrix, jnp.asarray(rows, working_dtype()), estimator)


def _problem(f: Any, shift: Any, basis: Any) -> tuple[Program, Array, Array | None]:
    theta, matrix = as_numbers("shift", shift, 0, 1).reshape(-1), None
    enforce([finite("shift", theta)])
    if basis is not None:
        matrix = as_numbers("basis", basis, 1, 2)
        matrix = matrix.reshape(len(matrix), -1)
        enforce([finite("basis", matrix)])
        if matrix.shape[1] != len(theta):
            refuse("basis", f"of shape (dim, {len(theta)}), with a column per entry of `shift`", matrix.shape)
    program = UserFunction("f", f).trace_scalar((len(theta if matrix is None else matrix),))
    return program, *jax.tree.map(lambda x: x.astype(working_dtype()), (theta, matrix))


@stage
def _rows(f: Any, theta: Array, basis: Array | None, draws: Array, estimator: str) -> Array:
    def embed(theta: Array) -> Array:
        return theta if basis is None else matmul(basis, theta)

    def row(g: Array) -> Array:
        if estimator in _DIFFERENTIATED:
            return jax.grad(lambda theta: _DIFFERENTIATED[estimator](f, embed(theta), g))(theta)
        gradient = _CLOSED_FORMS[estimator](f, embed(theta), g)
        return gradient if basis is None else matmul(gradient, basis)

    return jax.vmap(row)(draws)


class GradientCheck(eqx.Module):
    """How the estimators of ∇v compare on the same draws. Each field is a dict by estimator.

    Attributes:
        mean: its estimate of ∇v.
        stderr: that estimate's standard error.
        noise: its variance per draw, summed over the coordinates. Less means faster learning.
        draw_gap: for the two autodiff forms, the largest difference from the closed form on any draw, over the
            largest entry.
        mean_gap: the largest difference of its mean from that of "u2", in standard errors of the difference.

    Example:
        >>> import jax, jaxmc as mc
        >>> report = mc.check_gradients(lambda g: g[0] > 1, [0.7], key=jax.random.key(0))
        >>> bool(report.noise["u2"] < report.noise["u1"])
        True
    """

    mean: dict[str, Float[Array, " k"]]
    stderr: dict[str, Float[Array, " k"]]
    noise: dict[str, Float[Array, ""]]
    draw_gap: dict[str, Float[Array, ""]]
    mean_gap: dict[str, Float[Array, ""]]

    @property
    def agrees(self) -> dict[str, Bool[Array, ""]]:
        """Whether each estimator is within rounding of its closed form, and 5 standard errors of "u2"."""
        close = {name: gap <= _ROUNDINGS * np.finfo(gap.dtype).eps for name, gap in self.draw_gap.items()}
        return {name: (gap <= _STANDARD_ERRORS) & close.get(name, True) for name, gap in self.mean_gap.items()}

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.noise["u2"]):
            return f"GradientCheck(mean_gap={self.mean_gap!r}, draw_gap={self.draw_gap!r})"
        row = "{:<13}{:>11}{:>11}{:>10}{:>10}  {}".format
        lines = [row("estimator", "|mean|", "noise", "draw gap", "mean gap", "")]
        for name in _CHECKED:
            gaps = f"{self.draw_gap[name]:.1e}" if name in self.draw_gap else "", f"{self.mean_gap[name]:.1f} SE"
            sizes = f"{np.linalg.norm(self.mean[name]):.4g}", f"{self.noise[name]:.3g}"
            lines.append(row(name, *sizes, *gaps, "agrees" if self.agrees[name] else "DISAGREES"))
        return "\n".join(line.rstrip() for line in lines)


def check_gradients(
    f: Callable[[Float[Array, " dim"]], ArrayLike],
    shift: Numbers,
    *,
    key: Array,
    samples: int = 1 << 16,
    basis: ArrayLike | None = None,
) -> GradientCheck:
    """Run the five estimators of `variance_gradient` on the same draws, and report their gaps and their noise.

    Example:
        >>> import jax, jaxmc as mc
        >>> report = mc.check_gradients(lambda g: g[0] > 1, [0.7], key=jax.random.key(0))
        >>> [name for name, agrees in report.agrees.items() if not agrees]
        ['pathwise']
    """
    program, theta, matrix = _problem(f, shift, basis)
    samples = as_count("samples", samples, 2, max(_MOST_NUMBERS // len(theta if matrix is None else matrix), 2))
    report = _check(program, theta, matrix, Stream.split(key_words(key), 1)[0], samples + samples % 2)
    if not is_traced(report) and np.isnan(report.mean["u2"]).any():
        raise ArgumentError(
            "f", "must be finite, and not 0 on every shifted draw", advice="Move `shift`, or raise `samples`"
        )
    return report


def _over(size: Array, f: Program, g: Array) -> Array:
    return f(g) / size


@stage
def _check(f: Program, theta: Array, basis: Array | None, stream: Stream, samples: int) -> GradientCheck:
    draws = stream.normals(Count.of(0), len(theta if basis is None else basis), samples).T.astype(theta.dtype)
    # f is squared, and its gradient squared again, so both are taken in units that keep them within range.
    size = jnp.abs(jax.vmap(f)(draws + (theta if basis is None else matmul(basis, theta))[None])).max()
    size = jnp.where(size > 0, size, np.nan)
    rows = {name: _rows(Partial(_over, size, f), theta, basis, draws, name) for name in _CHECKED}
    unit = jnp.maximum(jnp.abs(rows["u2"]).max(), np.finfo(theta.dtype).tiny)
    rounding = _ROUNDINGS * np.finfo(theta.dtype).eps * jnp.abs(rows["u2"] / unit).mean(axis=0)

    def stderr(values: Array) -> Array:
        return (values / unit).std(axis=0, ddof=1) / samples**0.5

    def mean_gap(values: Array) -> Array:
        difference = values - rows["u2"]
        return jnp.abs(safe_ratio(difference.mean(axis=0) / unit, stderr(difference) + rounding)).max()

    def draw_gap(name: str) -> Array:
        return safe_ratio(jnp.abs(rows[f"autodiff-{name}"] - rows[name]).max(), jnp.abs(rows[name]).max())

    return GradientCheck(
        {name: values.mean(axis=0) * size * size for name, values in rows.items()},
        {name: stderr(values) * unit * size * size for name, values in rows.items()},
        {name: values.var(axis=0, ddof=1).sum() * size**2 * size**2 for name, values in rows.items()},
        {f"autodiff-{name}": draw_gap(name) for name in ("u1", "u2")},
        {name: mean_gap(values) for name, values in rows.items()},
    )
