"""What a Python function reads from its surroundings, to tell when a trace of it has gone stale.

Without this, a loop over `strike` around a function that reads `strike` would price the first one every time.
"""

import collections
import functools
import numbers
import types
from collections.abc import Iterator
from typing import Any

from jax.tree_util import PyTreeDef

_MOST_BINDINGS = 512
_COMPARED_BY_VALUE = numbers.Number, str, types.MethodType, PyTreeDef


def bindings(roots: list[Any]) -> list[Any]:
    """The values of the variables, attributes and dict entries that can be reached from `roots`, nearest first."""
    found: list[Any] = []
    seen, queue = set(), collections.deque(roots)
    while queue and len(found) < _MOST_BINDINGS:
        value = queue.popleft()
        found.append(value)
        if id(value) not in seen:
            seen.add(id(value))
            queue.extend(_bound_in(value))
    return found


def same_bindings(before: list[Any], now: list[Any]) -> bool:
    def same(a: Any, b: Any) -> bool:
        return a is b or (type(a) is type(b) and isinstance(a, _COMPARED_BY_VALUE) and a == b)

    return len(before) == len(now) and all(map(same, before, now))


def _bound_in(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        scope = value.__globals__
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return [*cells, *(scope[name] for name in _names(value.__code__) if name in scope)]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, types.ModuleType | type) or hasattr(type(value), "__array__"):
        return []
    attributes = list(getattr(value, "__dict__", {}).values())
    call = type(value).__call__ if callable(value) else None
    return [*attributes, call] if isinstance(call, types.FunctionType) else attributes


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
