"""Input checks, stated once and applied to concrete and traced values alike.

Types and shapes are always known, so they raise at once. A condition on values is a `Check`: `enforce`
raises where the values are concrete, and `core.guard` applies the rest at run time.
"""

import numbers
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.core.errors import ArgumentError
from jaxmc.core.module import FastModule
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced, without_gradient

M = TypeVar("M", bound=eqx.Module)

Numbers = ArrayLike | Sequence[Any]
"""A number, an array, or nested lists of them."""


class Check(NamedTuple):
    """Argument `name` must be `allowed`: `holds` says, for each entry of `value`, whether it is."""

    name: str
    allowed: str
    value: Any
    holds: Any
    quantity: str = "got"
    limits: tuple[float, float] = -np.inf, np.inf
    """The range outside which it fails, if it is `bounded`."""

    def error(self, offender: float, where: str = "") -> ArgumentError:
        return ArgumentError(self.name, f"must be {self.allowed}", f"{self.quantity} {offender:.7g}{where}")


class Checked(FastModule):
    """A module whose `checks` run when it is built, and again when it is used."""

    def checks(self) -> Iterator[Check]:
        yield from ()

    def __check_init__(self) -> None:
        enforce(self.checks())


def replaced(module: M, **fields: Any) -> M:
    """A copy with some fields changed, static ones too, and not checked again."""
    changed = object.__new__(type(module))
    for name, value in (vars(module) | fields).items():
        object.__setattr__(changed, name, value)
    return changed


def unchecked(kind: type[M], **fields: Any) -> M:
    """A module of computed values. If one is NaN, the estimate's status will name the cause."""
    return replaced(object.__new__(kind), **fields)


def refuse(name: str, allowed: str, value: object) -> NoReturn:
    shown = repr(value)
    raise ArgumentError(name, f"must be {allowed}", f"got {shown if len(shown) <= 120 else shown[:117] + '...'}")


def enforce(checks: Iterable[Check]) -> list[Check]:
    """Raise for the first concrete check that fails, and return the checks that wait on traced values."""
    pending = []
    for check in checks:
        if is_traced(check.holds):
            pending.append(check)
        elif not np.all(check.holds):
            values = np.broadcast_to(check.value, np.shape(check.holds))
            place = tuple(int(i) for i in np.argwhere(~np.asarray(check.holds))[0])
            where = f" at index {place[0] if len(place) == 1 else place}" if values.size > 1 else ""
            raise check.error(values[place], where)
    return pending


def inspectable(*values: Any) -> tuple[Any, ...]:
    """An array library and `values` in it: NumPy unless one is traced, so that checks stay concrete."""
    values = without_gradient(values)
    if is_traced(values):
        return jnp, *(jnp.asarray(value, working_dtype()) for value in values)
    return np, *(np.asarray(value) for value in values)


def known(value: Any) -> float | None:
    """`value` if it is one finite number that is not traced, so that a size may depend on it."""
    value = without_gradient(value)
    return None if is_traced(value) or np.ndim(value) or not np.isfinite(value) else float(value)


def bounded(name: str, value: Any, low: float, high: float, allowed: str) -> Check:
    _, value = inspectable(value)
    return Check(name, allowed, value, (value >= low) & (value <= high), limits=(float(low), float(high)))


def _type_name() -> str:
    return f"float{8 * working_dtype().itemsize}"


def _limits() -> tuple[Any, Any]:
    limits = np.finfo(working_dtype())
    return limits.tiny, limits.max


def finite(name: str, value: Any) -> Check:
    _, largest = _limits()
    return bounded(name, value, -largest, largest, f"finite in {_type_name()}")


def non_negative(name: str, value: Any) -> Check:
    return bounded(name, value, 0, _limits()[1], f"at least 0 and finite in {_type_name()}")


def positive(name: str, value: Any) -> Check:
    return bounded(name, value, *_limits(), f"positive and finite in {_type_name()}")


def increasing(name: str, value: Any) -> Check:
    _, value = inspectable(value)
    return Check(name, "strictly increasing", value[1:], value[1:] > value[:-1], "out of order is")


_RANKS = ("a number", "a list of numbers", "a matrix", "a stack of matrices")


def _describe_ranks(ranks: tuple[int, ...]) -> str:
    return " or ".join(_RANKS[rank] for rank in ranks)


def require_rank(name: str, value: Any, *ranks: int) -> None:
    shape = np.shape(value)
    if len(shape) not in ranks or 0 in shape:
        found = "an empty one" if 0 in shape else f"an array of shape {shape}" if shape else "a single number"
        advice = "To run a batch, use jax.vmap" if len(shape) > max(ranks) else ""
        raise ArgumentError(name, f"must be {_describe_ranks(ranks)}", f"got {found}", advice, shape)


def as_numbers(name: str, value: Any, *ranks: int) -> Array:
    """`value` as a float array of one of the given ranks (by default a scalar).

    Concrete values are copied to the host at the precision given, and cast only when they are used.
    """
    ranks = ranks or (0,)
    try:
        array: Any = jnp.asarray(value) if is_traced(value) else np.array(value)
    except (TypeError, ValueError):
        refuse(name, _describe_ranks(ranks), value)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        refuse(name, _describe_ranks(ranks), value)
    require_rank(name, array, *ranks)
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def as_count(name: str, value: Any, least: int, most: int) -> int:
    """`value` as a Python integer in [least, most]. A whole float such as 1e6 counts."""
    allowed = f"a whole number from {least:,} to {most:,}"
    if is_traced(value):
        refuse(name, f"{allowed}, and static under jit", value)
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        refuse(name, allowed, value)
    if not least <= float(min(number, most + 1)) <= most or number % 1:
        refuse(name, allowed, value)
    return int(float(number))


def as_choice(name: str, value: Any, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        refuse(name, " or ".join(map(repr, choices)), value)
    return value


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        refuse(name, "True or False", value)
    return bool(value)


def as_key(key: Any) -> Array:
    """One JAX key, typed or legacy, as a typed one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape in ((2,), (4,)):
        key = jax.random.wrap_key_data(key, impl="threefry2x32" if shape == (2,) else "rbg")
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or shape != ():
        refuse("key", "one JAX key such as jax.random.key(0); for a batch of keys use jax.vmap", key)
    return key


def require_instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        refuse(name, example, value)
