"""JAX's primitives in NumPy. A function's keyword arguments are the primitive's parameters that it needs."""

import functools
import string
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode, RoundingMethod
from scipy import special


def _same(x: Any, *_: Any) -> Any:
    return x


def _all_same(*arrays: Any) -> list[Any]:
    return list(arrays)


def _div(x: Any, y: Any) -> Any:
    return x / y if x.dtype.kind == "f" else (x - np.fmod(x, y)) // y


def _rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _integer_pow(x: Any, *, y: int) -> Any:
    return x**y


def _clamp(low: Any, x: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high)


def _select_n(which: Any, *cases: Any) -> Any:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def _bitcast_convert_type(x: Any, *, result_type: Any) -> Any:
    return x.view(result_type)


def _broadcast_in_dim(x: Any, *, result_shape: Any, broadcast_dimensions: Any) -> Any:
    aligned, result = [1] * len(result_shape), np.empty(result_shape, x.dtype)
    for axis, size in zip(broadcast_dimensions, x.shape, strict=True):
        aligned[axis] = size
    result[...] = x.reshape(aligned)
    return result


def _iota(*, result_shape: Any, dimension: int) -> Any:
    return np.indices(result_shape)[dimension]


def _reshape(x: Any, *, result_shape: Any, dimensions: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(result_shape)


def _squeeze(x: Any, *, result_shape: Any) -> Any:
    return x.reshape(result_shape)


def _transpose(x: Any, *, permutation: Any) -> Any:
    return x.transpose(permutation)


def _rev(x: Any, *, dimensions: Any) -> Any:
    return np.flip(x, dimensions)


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(x: Any, starts: Any, sizes: Any) -> tuple[slice, ...]:
    firsts = (min(max(int(start), 0), whole - size) for start, whole, size in zip(starts, x.shape, sizes, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_slice(x: Any, *starts: Any, slice_sizes: Any) -> Any:
    return x[_window(x, starts, slice_sizes)]


def _dynamic_update_slice(x: Any, update: Any, *starts: Any) -> Any:
    result = x.copy()
    result[_window(x, starts, update.shape)] = update
    return result


def _concatenate(*arrays: Any, dimension: int) -> Any:
    return np.concatenate(arrays, dimension)


def _split(x: Any, *, sizes: Any, axis: int) -> list[Any]:
    return list(np.split(x, np.cumsum(sizes)[:-1], axis))


def _stack(*arrays: Any, axis: int) -> Any:
    return np.stack(arrays, axis)


def _unstack(x: Any, *, axis: int) -> list[Any]:
    return list(np.moveaxis(x, axis, 0))


def _tile(x: Any, *, reps: Any) -> Any:
    return np.tile(x, reps)


def _pad(x: Any, value: Any, *, padding_config: Any, result_shape: Any) -> Any:
    """Padding may be negative, and may lie between the entries."""
    kept, places = [], []
    for size, whole, (low, _, between) in zip(x.shape, result_shape, padding_config, strict=True):
        step = between + 1
        first, stop = max(-(low // step), 0), min(-((low - whole) // step), size)
        kept.append(slice(first, max(stop, first)))
        places.append(slice(low + first * step, low + max(stop, first) * step, step))
    result = np.full(result_shape, value)
    result[tuple(places)] = x[tuple(kept)]
    return result


def _dot_general(x: Any, y: Any, *, dimension_numbers: Any) -> Any:
    """By `einsum`, since a product would wake BLAS's threads, which then spin on the cores that the paths need."""
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    left, right = list(string.ascii_lowercase[: x.ndim]), list(string.ascii_uppercase[: y.ndim])
    for own, other in zip((*x_summed, *x_batch), (*y_summed, *y_batch), strict=True):
        right[other] = left[own]
    free = [letter for letter in left + right if (letter in left) != (letter in right)]
    return np.einsum(f"{''.join(left)},{''.join(right)}->{''.join([*(left[i] for i in x_batch), *free])}", x, y)


def _reduce(ufunc: Any, x: Any, *, axes: Any) -> Any:
    return ufunc.reduce(x, tuple(axes))


def _arg(function: Any, x: Any, *, axes: Any) -> Any:
    return function(x, axes[0])


def _accumulate(ufunc: Any, x: Any, *, axis: int, reverse: bool) -> Any:
    return np.flip(ufunc.accumulate(np.flip(x, axis), axis), axis) if reverse else ufunc.accumulate(x, axis)


def _sort(*arrays: Any, dimension: int, num_keys: int) -> list[Any]:
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(array, order, dimension) for array in arrays]


def _round(x: Any, *, rounding_method: Any) -> Any:
    return np.rint(x) if rounding_method == RoundingMethod.TO_NEAREST_EVEN else np.trunc(x + np.copysign(0.5, x))


def _lt_to(x: Any, y: Any) -> Any:
    """In a total order, with NaN last."""
    return (x < y) | (np.isnan(y) & ~np.isnan(x))


def _le_to(x: Any, y: Any) -> Any:
    return ~_lt_to(y, x)


def _platform_index(*, platforms: Any) -> int:
    return next(index for index, names in enumerate(platforms) if names is None or "cpu" in names)


def _eigh(x: Any) -> list[Any]:
    is_finite = np.isfinite(x).all()
    return [part if is_finite else part * np.nan for part in np.linalg.eigh(np.nan_to_num(x))[::-1]]


def _qr(x: Any, *, full_matrices: bool) -> list[Any]:
    return list(np.linalg.qr(x, "complete" if full_matrices else "reduced"))


def _addresses(x: Any, indices: Any, shape: Any, numbers: Any, sizes: Any) -> tuple[tuple[Any, ...], Any]:
    """The place in `x` of each entry of a gather's result or a scatter's update, and whether it lies within `x`."""
    windows, dropped, indexed, batched, indices_batched = numbers
    counters, others = np.indices(shape, sparse=True), [axis for axis in range(len(shape)) if axis not in windows]
    kept = [axis for axis in range(x.ndim) if axis not in dropped and axis not in batched]
    places, are_within = [np.zeros((), int)] * x.ndim, np.True_
    for component, axis in enumerate(indexed):
        starts = np.expand_dims(indices[..., component], windows).astype(int)
        places[axis] = starts.clip(0, x.shape[axis] - (sizes[kept.index(axis)] if axis in kept else 1))
        are_within = are_within & (places[axis] == starts)
    for axis, counter in (
        *zip(kept, windows, strict=True),
        *zip(batched, (others[i] for i in indices_batched), strict=True),
    ):
        places[axis] = places[axis] + counters[counter]
    return tuple(np.broadcast_to(place, shape) for place in places), np.broadcast_to(are_within, shape)


def _gather(x: Any, indices: Any, *, dimension_numbers: Any, result_shape: Any, mode: Any, fill_value: Any) -> Any:
    sizes = [result_shape[axis] for axis in dimension_numbers[0]]
    places, are_within = _addresses(x, indices, result_shape, dimension_numbers, sizes)
    return np.where(are_within, x[places], fill_value) if mode == GatherScatterMode.FILL_OR_DROP else x[places]


def _scatter(ufunc: Any, x: Any, indices: Any, updates: Any, *, dimension_numbers: Any, mode: Any) -> Any:
    sizes = [updates.shape[axis] for axis in dimension_numbers[0]]
    (places, are_within), result = _addresses(x, indices, updates.shape, dimension_numbers, sizes), x.copy()
    wanted = are_within | (mode == GatherScatterMode.CLIP)
    places = tuple(place[wanted] for place in places)
    if ufunc is None:
        result[places] = updates[wanted]
    else:
        ufunc.at(result, places, updates[wanted])
    return result


def _polynomial(x: Any, *coefficients: Any) -> Any:
    return functools.reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients), 0 * x)


_UFUNCS = {"add": np.add, "sum": np.add, "max": np.maximum, "min": np.minimum, "mul": np.multiply, "prod": np.multiply}
_UFUNCS |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
_NAMED_ALIKE = "abs sign floor ceil exp expm1 log log1p sqrt square sin cos tan tanh sinh cosh"
_OWN = (
    _div,
    _rsqrt,
    _integer_pow,
    _clamp,
    _select_n,
    _bitcast_convert_type,
    _broadcast_in_dim,
    _iota,
    _reshape,
    _squeeze,
)
_OWN += (_transpose, _rev, _slice, _dynamic_slice, _dynamic_update_slice, _concatenate, _split, _stack, _unstack, _tile)
_OWN += (_pad, _dot_general, _sort, _eigh, _qr, _gather, _platform_index, _lt_to, _le_to, _round, _polynomial)

OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NAMED_ALIKE.split()},
    **{function.__name__[1:]: function for function in _OWN},
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), _same),
    **dict.fromkeys(("optimization_barrier", "device_put"), _all_same),
    **{"add_any": np.add, "sub": np.subtract, "neg": np.negative, "pow": np.power, "rem": np.fmod, "not": np.invert},
    **{
        "eq": np.equal,
        "ne": np.not_equal,
        "lt": np.less,
        "le": np.less_equal,
        "gt": np.greater,
        "ge": np.greater_equal,
    },
    **{"shift_left": np.left_shift, "shift_right_arithmetic": np.right_shift, "is_finite": np.isfinite},
    **{"atan2": np.arctan2, "atanh": np.arctanh, "logistic": special.expit, "igamma": special.gammainc},
    **{"erf": special.erf, "erfc": special.erfc, "lgamma": special.gammaln, "digamma": special.digamma},
    **{"argmax": functools.partial(_arg, np.argmax), "argmin": functools.partial(_arg, np.argmin)},
    **_UFUNCS,
    **{f"reduce_{name}": functools.partial(_reduce, ufunc) for name, ufunc in _UFUNCS.items()},
    **{f"cum{name}": functools.partial(_accumulate, ufunc) for name, ufunc in _UFUNCS.items()},
    **{f"scatter-{name}": functools.partial(_scatter, ufunc) for name, ufunc in _UFUNCS.items()},
    "scatter": functools.partial(_scatter, None),
}
