"""Some of a model's fields as one vector of numbers, with the bounds that the model's own checks set."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxmc.core.checks import refuse
from jaxmc.core.errors import ArgumentError
from jaxmc.finance.models.base import Model

# These say where a curve's or a grid's values lie. They stay as they are, unless they are named.
_AXES = {"times", "spots", "cuts"}
# A number that starts nearer 0 is measured in this unit, about the size of a rate or a variance.
_LEAST_UNIT = 0.05


class _FreeLeaf(NamedTuple):
    """A leaf of the model, and the flat indices in it of the numbers that move."""

    field: str
    leaf: int
    entries: np.ndarray
    is_symmetric: bool


class FreeFields:
    """The vector holds each number over its `units`, so that all are of about one size."""

    def __init__(self, model: Model, fields: Any, bounds: Mapping[str, Any] | None) -> None:
        fields, bounds = [fields] if isinstance(fields, str) else fields, {} if bounds is None else bounds
        if not (isinstance(fields, Sequence) and fields and all(isinstance(name, str) for name in fields)):
            refuse("fields", 'a list of the names of the model\'s arguments, such as ["vol"]', fields)
        if not isinstance(bounds, Mapping) or not set(bounds) <= set(fields):
            refuse("bounds", "a dict from names in `fields` to (low, high)", bounds)
        paths, leaves = zip(*jax.tree.leaves_with_path(model), strict=True)
        self._structure, self._leaves = jax.tree.structure(model), list(leaves)
        names = [tuple(jax.tree_util.keystr(path, simple=True, separator=".").split(".")) for path in paths]
        chosen = [(field, leaf) for field in fields for leaf in _leaves_of(field, model, names, leaves)]
        if len({leaf for _, leaf in chosen}) < len(chosen):
            refuse("fields", "without repeats", fields)
        for _, leaf in chosen:
            self._leaves[leaf] = np.array(leaves[leaf], float)
        checks = list(jax.tree.unflatten(self._structure, self._leaves).as_dynamics().checks())

        self._slots, columns = [], []
        for field, leaf in chosen:
            value = self._leaves[leaf]
            own = [check.limits for check in checks if check.value is value]
            low, high = _within(field, value, own, bounds.get(field, (None, None)))
            is_symmetric = names[leaf][-1] == "correlation" and value.ndim == 2
            moves = np.triu(low < high, 1) if is_symmetric else low < high
            self._leaves[leaf] = value = np.where(
                moves | moves.T if is_symmetric else True, value.clip(low, high), value
            )
            self._slots.append(_FreeLeaf(field, leaf, np.flatnonzero(moves), is_symmetric))
            columns.append(np.stack([value[moves], low[moves], high[moves]]))
        table = np.concatenate(columns, axis=1)
        if not table.size:
            refuse("bounds", "wide enough for some number to move", bounds)
        self.units = np.maximum(np.abs(table[0]), _LEAST_UNIT)
        self.start, self.low, self.high = table / self.units

    def model_at(self, point: np.ndarray) -> Any:
        """It is not checked until it is priced."""
        return jax.tree.unflatten(self._structure, self._filled(self._leaves, point))

    def room(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest moves from there."""
        return self.low - point, self.high - point

    def by_field(self, numbers: np.ndarray) -> dict[str, Any]:
        """A vector's numbers, shaped like each field and 0 where it does not move. A function's are a list."""
        leaves, found = self._filled({slot.leaf: 0 * self._leaves[slot.leaf] for slot in self._slots}, numbers), {}
        for slot in self._slots:
            found.setdefault(slot.field, []).append(leaves[slot.leaf])
        return {field: own[0] if len(own) == 1 else own for field, own in found.items()}

    def named(self, flags: np.ndarray) -> tuple[str, ...]:
        """The fields that have a flagged number."""
        owners = [slot.field for slot in self._slots for _ in slot.entries]
        return tuple(dict.fromkeys(owner for owner, flag in zip(owners, flags, strict=True) if flag))

    def _filled(self, leaves: Any, point: np.ndarray) -> Any:
        leaves, ends = leaves.copy(), np.cumsum([len(slot.entries) for slot in self._slots])
        for slot, numbers in zip(self._slots, np.split(point * self.units, ends[:-1]), strict=True):
            leaves[slot.leaf] = leaf = np.array(leaves[slot.leaf])
            for side in (leaf, leaf.T)[: 1 + slot.is_symmetric]:
                side.flat[slot.entries] = numbers
        return leaves


def sizes_of(point: np.ndarray) -> np.ndarray:
    """Each number's own, unless it has come much nearer 0 than it started."""
    return np.maximum(np.abs(point), 0.2)


def _leaves_of(field: str, model: Model, names: list[tuple[str, ...]], leaves: Sequence[Any]) -> list[int]:
    """A field of an inner model needs no prefix, unless an outer one has a field of that name."""
    wanted = tuple(field.split("."))
    floats = [i for i, leaf in enumerate(leaves) if isinstance(leaf, int) or eqx.is_inexact_array_like(leaf)]
    found = {
        names[i][:end] for i in floats for end in range(len(names[i]) + 1) if names[i][:end][-len(wanted) :] == wanted
    }
    outermost = sorted(path for path in found if len(path) == min(map(len, found)))
    if len(outermost) == 1:
        (path,) = outermost
        inner = {".".join(name[: len(path) + 1]) for name in names if name[: len(path)] == path}
        if not isinstance(_attribute(model, path), Model):
            return [i for i in floats if names[i][: len(path)] == path and _AXES.isdisjoint(names[i][len(path) :])]
    else:
        inner = {".".join(path) for path in outermost} or {names[i][0] for i in floats}
    raise ArgumentError(
        "fields", "must each name numbers of the model", f"got {field!r}", f"Choose among {sorted(inner)}"
    )


def _attribute(model: Model, path: tuple[str, ...]) -> Any:
    found: Any = model
    for name in path:
        found = getattr(found, name, None)
    return found


def _within(field: str, value: np.ndarray, limits: list[Any], given: Any) -> tuple[np.ndarray, np.ndarray]:
    """The range of each number that the model's `limits` and the user's bounds both allow."""
    try:
        low, high = (
            np.broadcast_to(np.asarray(default if end is None else end, float), value.shape)
            for end, default in zip(given, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        refuse(f"bounds[{field!r}]", f"a pair (low, high), each None or of a shape that fits {value.shape}", given)
    for least, most in limits:
        # A limit that only asks for a finite number would upset the optimiser's scaling.
        least, most = (end if abs(end) < float(np.finfo(np.float32).max) else np.inf * end for end in (least, most))
        low, high = np.maximum(low, least), np.minimum(high, most)
    if not np.all(low <= high):
        refuse(f"bounds[{field!r}]", "a pair (low, high) with values between them that the model allows", given)
    return np.asarray(low), np.asarray(high)
