"""A search for jumps that move with a function's numbers, where its operations leave the question open.

It zooms in on the roughest place of each of some random lines in the noise. A jump is a rise that keeps its size as
the window shrinks. It moves if, as the numbers are pushed ever further, it is in the window and then suddenly is not.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.checks import replaced
from jaxmc.core.elementary import exp
from jaxmc.core.functions.program import Program
from jaxmc.core.numerics import working_dtype
from jaxmc.core.programs import stage

# Short lines cross one jump at a time, and long ones reach rare events.
_LENGTHS = np.geomspace(0.2, 6, 256)
# Each zoom keeps at least three cells. The last window is wide enough for float32 to resolve its cells.
_CELLS, _ZOOMS, _WINDOW = 48, 4, 1e-4
# As shares of 1 + |number|. That at `_GAUGE` measures how much the numbers move the function in all.
_PUSHES, _GAUGE = 4.0 ** np.arange(-13, 1), 11
# Rounding makes steps of a few units in a value's last place, or of many if the value is a difference. One of the
# latter size counts only if it is a fair share of the function's range.
_FEW_UNITS, _MANY_UNITS, _FAIR_SHARE = 16, 16_000, 0.01
_FLOATS_AT_ONCE = 1 << 22


@stage
def missed_share(f: Program, positions: tuple[int, ...], dim: int) -> Float[Array, ""]:
    """Roughly, the share of the mean's derivative in those of `f.arrays` that jumps make, at the worst entry."""
    dtype, (of_lines, of_numbers) = working_dtype(), jax.random.split(jax.random.key(0))
    pushes, entries = np.concatenate([_PUSHES, -_PUSHES]).astype(dtype), math.prod(f.shape)
    keys = dict(zip(positions, jax.random.split(of_numbers, len(positions)), strict=True))

    def pushed(size: Array) -> Program:
        def moved(x: Array, key: Array) -> Array:
            heading = jax.random.uniform(key, x.shape, x.dtype, -1, 1)
            return x + size.astype(x.dtype) * (1 + jnp.abs(x)) * (heading + jnp.sign(heading) / 2)

        return replaced(f, arrays=[moved(x, keys[i]) if i in keys else x for i, x in enumerate(f.arrays)])

    def on_line(line: tuple[Array, Array]) -> tuple[Array, ...]:
        key, length = line
        origin, heading = jax.random.normal(key, (2, dim), dtype)

        def along(function: Program, places: Array) -> Float[Array, "places entries"]:
            return jax.vmap(lambda place: function(origin + place * heading).ravel())(places)

        def zoom(window: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            centre, width = window
            places = centre + width * np.linspace(-0.5, 0.5, _CELLS + 1, dtype=dtype)
            values = along(f, places)
            # A third difference: a cell's rise less that of its neighbours.
            bends = _finite(jnp.abs(jnp.diff(values, 3, axis=0)) * emphasis)
            cell = jnp.argmax(bends.max(axis=1))
            closer = (places[cell] + places[cell + 3]) / 2, width * (_WINDOW / length) ** (1 / _ZOOMS)
            return closer, (values[cell + 3] - values[cell], jnp.abs(jnp.diff(values, axis=0)).sum(axis=0))

        # Each line favours other entries of the result, so that a large one does not hide the rest.
        emphasis = exp(4 * jax.random.normal(jax.random.fold_in(key, 1), (1, entries), dtype))
        (centre, _), (rises, variations) = lax.scan(zoom, (length / 2, length), length=_ZOOMS + 1)
        jump, places = rises[-1], jnp.stack([centre - _WINDOW / 2, centre + _WINDOW / 2, length / 2])
        values = lax.map(lambda size: along(pushed(size), places), np.append(pushes, np.zeros(1, dtype)))
        rise = values[:, 1] - values[:, 0]  # Across the window, for each push and last for none.
        is_jump = (jnp.abs(rise[-1] - jump) < jnp.abs(jump) / 4) & (variations[-1] < 1.5 * jnp.abs(jump))
        # The share of the jump that each push leaves in the window. The push that takes it out gives its speed.
        left = jnp.abs(1 + (rise[:-1] - rise[-1:]) / jump[None]).reshape(2, len(_PUSHES), -1)
        exits = (jnp.abs(left[:, :-1] - 1) < 0.15) & ~(left[:, 1:] > 0.15)
        speed = jnp.where(exits, _WINDOW / pushes[None, 1 : len(_PUSHES), None], 0).max(axis=1).min(axis=0)
        changes = jnp.abs(values[np.array([_GAUGE, _GAUGE + len(_PUSHES)]), 2] - values[-1:, 2]) / pushes[_GAUGE]
        missed = jnp.where(is_jump, jnp.abs(jump) * speed, 0) * _density(places[0])
        unit = np.finfo(dtype).eps * jnp.abs(values[-1, 0])
        return tuple(map(_finite, (missed, changes * _density(places[2]), jnp.abs(jump), unit, variations[0])))

    floats = _CELLS * (dim + entries)
    at_once = 1 << max(min(_FLOATS_AT_ONCE // floats, len(_LENGTHS)).bit_length() - 1, 0)
    lines = jax.random.split(of_lines, len(_LENGTHS)), _LENGTHS.astype(dtype)
    missed, seen, jumps, units, ranges = lax.map(on_line, lines, batch_size=at_once)
    rounding = jnp.clip(_FAIR_SHARE * ranges.max(axis=0, keepdims=True), _FEW_UNITS * units, _MANY_UNITS * units)
    missed = jnp.where(jumps > rounding, missed, 0).sum(axis=0)
    return jnp.where(missed > 0, missed / (missed + seen.sum(axis=0).min(axis=0)), 0).max()


def _density(place: Array) -> Array:
    """Of the first of many lines to reach a region: it heads there at about two standard deviations a unit."""
    return exp(-2 * place**2)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
