"""A SciPy law's quantile at Φ(z), as a piecewise polynomial in z. Each tail is read from its own small chances."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmc.core.checks import refuse

# In standard deviations. Further out, float64 holds no chance.
_REACH, _FIRST_WIDTH = 37, 1 / 8
_DEGREE = 7
# A piece is halved until it is right to this share of its size, or to what a change of this much in the chance would
# make, as in Derflinger, Hörmann and Leydold, "Random variate generation by numerical inversion when only the density
# is known".
_TOLERANCE = 1e-12
_MOST_HALVINGS, _MOST_PIECES = 24, 1 << 12
_MOST_ATOMS, _MOST_LOST_MASS = 1 << 20, 1e-8
# Chebyshev's extrema on [0, 1]. Every other one is a node, and the rest test the fit.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))) / 2


class QuantileTable(NamedTuple):
    """Between two `knots`, a polynomial in the share of the way from one to the other, highest power first."""

    knots: Float[np.ndarray, " pieces+1"]
    coefficients: Float[np.ndarray, "powers pieces"]
    is_continuous: bool


def of_density(law: Any) -> QuantileTable:
    """It ends where the law's own `ppf` or `isf` stops giving finite numbers."""
    starts, width = np.arange(-_REACH, _REACH, _FIRST_WIDTH), _FIRST_WIDTH
    values = _quantiles(law, starts[:, None] + width * _POINTS)
    is_finite, middle = np.isfinite(values.sum(axis=1)), len(starts) // 2
    is_kept = np.append(np.cumprod(is_finite[middle - 1 :: -1])[::-1], np.cumprod(is_finite[middle:])) > 0
    starts, values, end = starts[is_kept], values[is_kept], starts[is_kept][-1] + width

    pieces = []
    while True:
        coefficients, fits = _fitted(starts, width, values)
        if fits.all() or len(pieces) == _MOST_HALVINGS or (~fits).sum() > _MOST_PIECES:
            break
        pieces.append((starts[fits], coefficients[:, fits]))
        width /= 2
        starts = np.append(starts[~fits], starts[~fits] + width)
        values = _quantiles(law, starts[:, None] + width * _POINTS)
    # A piece that never fits holds a jump, over a gap in the law.
    coefficients[:-1, ~fits] = 0
    starts, coefficients = (np.concatenate(part, axis=-1) for part in zip(*pieces, (starts, coefficients), strict=True))
    order = np.argsort(starts)
    return QuantileTable(np.append(starts[order], end), coefficients[:, order], bool(fits.all()))


def of_atoms(law: Any) -> QuantileTable:
    from scipy.special import ndtri  # The caller has imported SciPy already, and `import jaxmc` need not.

    atoms, chances = _atoms(law)
    if not abs(chances.sum() - 1) < _MOST_LOST_MASS:
        refuse("law", f"a law whose mass lies on at most {_MOST_ATOMS:,} atoms", law)
    atoms, chances = atoms[chances > 0], chances[chances > 0]
    below, above = np.cumsum(chances)[:-1], np.cumsum(chances[::-1])[-2::-1]
    knots = np.where(below < above, ndtri(below), -ndtri(above)).clip(-_REACH, _REACH)
    return QuantileTable(np.concatenate([[-_REACH], knots, [_REACH]]), atoms[None].astype(float), False)


def _atoms(law: Any) -> tuple[np.ndarray, np.ndarray]:
    """Those around the median, out to where the chances are 0 or the atoms too many; and their chances."""
    family, median, reach = getattr(law, "dist", law), law.ppf(0.5), 16
    if hasattr(family, "xk"):  # From `rv_discrete(values=...)`, whose atoms need not be whole numbers.
        return family.xk + (law.support()[0] - family.xk[0]), family.pk
    while True:
        atoms = median + np.arange(-reach, reach)
        chances = law.pmf(atoms)
        if chances[0] == chances[-1] == 0 or len(atoms) >= _MOST_ATOMS:
            return atoms, chances
        reach *= 2


def _quantiles(law: Any, normals: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    values, is_lower = np.empty_like(normals), normals < 0
    for side, inverse in ((is_lower, law.ppf), (~is_lower, law.isf)):
        values[side] = inverse(ndtr(-np.abs(normals[side])))
    return values


def _fitted(starts: np.ndarray, width: float, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's coefficients, and whether they meet the tolerance."""
    rises = (values - values[:, :1]).T
    coefficients = np.linalg.solve(np.vander(_POINTS[::2]), rises[::2])
    errors = np.abs(np.vander(_POINTS[1::2], _DEGREE + 1) @ coefficients - rises[1::2]).max(axis=0)
    chances = width * np.exp(-(starts**2) / 2) / np.sqrt(2 * np.pi)
    coefficients[-1] = values[:, 0]
    return coefficients, errors * chances <= _TOLERANCE * (np.abs(values).max(axis=1) * chances + np.abs(rises[-1]))
