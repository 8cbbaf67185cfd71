"""A digest of what a traced function or a structure of arguments means, which is the same in every process."""

import dataclasses
import enum
import functools
import hashlib
import sys
from types import FunctionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxmc.core.jax_internals import Literal, eval_jaxpr
from jaxmc.core.tracing import is_traced

_OUR_PACKAGES = "jaxmc", "jax", "jaxlib", "equinox", "numpy", "ml_dtypes", "builtins"
_DEFINED_IN_PYTHON = 1 << 9  # Py_TPFLAGS_HEAPTYPE
_CUSTOM_RULES = "custom_jvp_call", "custom_vjp_call"


class Fingerprint(NamedTuple):
    digest: str
    foreign: tuple[Any, ...]
    """What the digest cannot see into, such as a callback or a user's class."""


def fingerprint(value: Any, jaxprs: list[Any] | None = None) -> Fingerprint:
    """The traced functions in `value` are added to `jaxprs`, in an order that the digest determines."""
    reader = _Reader([] if jaxprs is None else jaxprs)
    reader.read(value)
    # A rule of differentiation is no part of a traced function until it is used, so use it.
    for body in list(reader.custom_rules):
        reader.read(_pullback(*body))
    return Fingerprint(hashlib.sha256("\0".join(reader.words).encode()).hexdigest(), tuple(reader.foreign))


class _Reader:
    def __init__(self, jaxprs: list[Any]) -> None:
        self.jaxprs = jaxprs
        self.words: list[str] = []
        self.foreign: list[Any] = []
        self.custom_rules: list[tuple[Any, Any]] = []

    def read(self, value: Any) -> None:
        if _is_foreign_code(value):
            self.foreign.append(value)
        elif value is None or isinstance(value, str | int | float | complex | np.dtype | enum.Enum):
            self.words.append(repr(value))
        elif isinstance(value, tuple | list | dict):
            self.words.append(f"{len(value)} of")
            for part in value.items() if isinstance(value, dict) else value:
                self.read(part)
        elif isinstance(value, set | frozenset):
            self.read(sorted(value, key=repr))
        elif isinstance(value, PyTreeDef):
            self.read((value.node_data(), value.children()))
        elif hasattr(value, "eqns"):
            self.jaxprs.append(value)
            self._read_jaxpr(getattr(value, "jaxpr", value))
            self.read(list(getattr(value, "consts", ())))
        elif hasattr(value, "__array__") and not isinstance(value, type) and not is_traced(value):
            is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(value) if is_key else value)
            self.read((str(value.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()))
        elif isinstance(value, type) or (isinstance(value, FunctionType) and value.__module__.startswith("jaxmc.")):
            self.words.append(f"{value.__module__}.{value.__qualname__}")
        elif dataclasses.is_dataclass(value) and _is_ours(type(value)):
            self.read((type(value), [getattr(value, field.name) for field in dataclasses.fields(value)]))
        elif _is_ours(type(value)) and not callable(value) and not is_traced(value) and " at 0x" not in repr(value):
            self.words.append(repr(value))
        else:
            self.foreign.append(value)

    def _read_jaxpr(self, jaxpr: Any) -> None:
        numbers: dict[Any, int] = {}

        def name(atoms: Any) -> None:
            for atom in atoms:
                self.words.append(str(atom.aval))
                self.read(atom.val if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers)))

        name([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self.words.append(equation.primitive.name)
            if equation.primitive.name in _CUSTOM_RULES:
                self.read(equation.params["call_jaxpr"])
                self.custom_rules.append((jaxpr, equation))
            else:
                self.read(equation.params)
            name([*equation.invars, *equation.outvars])
        name(jaxpr.outvars)


def _is_foreign_code(value: Any) -> bool:
    return callable(value) and not _is_ours(value if isinstance(value, type | FunctionType) else type(value))


def _is_ours(code: Any) -> bool:
    """Whether a class or a function is that of a package whose version is known.

    A user's can claim such a module, as under `functools.wraps` or `exec`, so it is looked up there.
    """
    if str(code.__module__).partition(".")[0] not in _OUR_PACKAGES:
        return False
    if isinstance(code, type) and (code.__module__ != "builtins" or not code.__flags__ & _DEFINED_IN_PYTHON):
        return True
    return functools.reduce(_member, code.__qualname__.split("."), sys.modules.get(code.__module__)) is code


def _member(owner: Any, name: str) -> Any:
    return getattr(owner, name, None)


def _pullback(jaxpr: Any, equation: Any) -> Any:
    """That of one equation, traced; or the error that it raises, should it have none."""
    variables = list({atom: None for atom in equation.invars if not isinstance(atom, Literal)})
    alone = jaxpr.replace(constvars=[], invars=variables, outvars=equation.outvars, eqns=[equation])

    def pulled_back(*operands: Any) -> Any:
        results, pull_back = jax.vjp(lambda *operands: _floats(eval_jaxpr(alone, [], *operands)), *operands)
        return _floats(pull_back(results))

    try:
        return jax.make_jaxpr(pulled_back)(*(jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in variables))
    except Exception as error:  # A user's rule may raise anything, and a price has no need of it.
        return type(error).__name__


def _floats(arrays: Any) -> list[Any]:
    return [array for array in arrays if jnp.issubdtype(array.dtype, np.inexact)]
