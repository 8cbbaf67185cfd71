"""The numbers that follow from a script's terms and its past alone, and the arithmetic that gives them."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.checks import Check, inspectable
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced, without_gradient
from jaxmc.finance.scripts.operations import ARITIES, FLAG_OPERATIONS, OPERATIONS, confined

# Numbers that differ by less than this share may be one number, rounded in two ways.
ROUNDING = 1e-5
_LEAST_DIFFERENCE = 1e-7
# The most that float32 may have changed a term or a fixing, as a share of it, with a margin.
EPSILON = float(np.finfo(np.float32).eps)

TapeEntry = tuple[Any, ...]
"""("literal", value), ("term", name, index), or the name of an operation and the places of its operands."""


class Number:
    """An entry of the tape, while the script is being unrolled.

    Attributes:
        value: None if it is traced.
        is_literal: whether it follows from the script's text and the lengths of its terms alone.
        rounding: if it follows from a fixing, a bound on its error, which is 0 if it is traced; and otherwise None.
    """

    __slots__ = "is_flag", "is_literal", "place", "rounding", "value"
    date = None

    def __init__(self, place: int, value: float | None, is_literal: bool = False, is_flag: bool = False) -> None:
        self.place, self.value, self.is_literal, self.is_flag = place, value, is_literal, is_flag
        self.rounding: float | None = None

    @property
    def error(self) -> float:
        return self.rounding or (0.0 if self.is_literal or self.is_flag else EPSILON * abs(self.value or 0))


class Premise(NamedTuple):
    """What a script was unrolled on: the entry `low` is less than `high`, or else about equal if it `may_equal`."""

    low: int
    high: int
    may_equal: bool
    line: int


def margin(first: Any, second: Any) -> Any:
    return ROUNDING * (abs(first) + abs(second)) / 2 + _LEAST_DIFFERENCE


class TapeWriter:
    """Equal entries are written once. The first two are 0 and 1."""

    def __init__(self) -> None:
        self.entries: dict[TapeEntry, Number] = {}
        self.premises: dict[tuple[int, int, bool], Premise] = {}
        self.zero, self.one = self.literal(0.0), self.literal(1.0)

    def literal(self, value: float) -> Number:
        return self._entry(("literal", value), value, True, value in (0, 1))

    def term(self, name: str, index: int, value: float | None) -> Number:
        number = self._entry(("term", name, index), value)
        number.rounding = number.error if name == "past" else None
        return number

    def applied(self, name: str, operands: Sequence[Number]) -> Number:
        """Raises `ArithmeticError` or `ValueError` if the result is no finite number."""
        values, value = [operand.value for operand in operands], None
        if None not in values and not math.isfinite(value := float(OPERATIONS[name].on_floats(*values))):
            raise OverflowError
        if value is not None and all(operand.is_literal for operand in operands):
            return self.literal(value)
        number = self._entry((name, *(operand.place for operand in operands)), value, False, name in FLAG_OPERATIONS)
        if any(operand.rounding is not None for operand in operands) and not number.is_flag:
            number.rounding = 0.0 if value is None else _error_of(name, operands, value)
        return number

    def rely_on(self, low: Number, high: Number, line: int, may_equal: bool = True) -> None:
        if low is not high and not (low.is_literal and high.is_literal):
            self.premises.setdefault(
                (low.place, high.place, may_equal), Premise(low.place, high.place, may_equal, line)
            )

    def rely_on_order(self, first: Number, second: Number, line: int) -> None:
        """As their values have it."""
        assert first.value is not None
        assert second.value is not None
        is_near = abs(first.value - second.value) <= margin(first.value, second.value)
        if is_near or first.value < second.value:
            self.rely_on(first, second, line, is_near)
        if is_near or second.value < first.value:
            self.rely_on(second, first, line, is_near)

    def _entry(self, entry: TapeEntry, *facts: Any) -> Number:
        if (number := self.entries.get(entry)) is None:
            number = self.entries[entry] = Number(len(self.entries), *facts)
        return number


def _error_of(name: str, operands: Sequence[Any], value: float) -> float:
    """To first order. So a small difference of two fixings keeps the errors of both."""
    moved = (
        _or_nan(name, [own.value + own.error * (place == index) for place, own in enumerate(operands)])
        for index in range(len(operands))
    )
    return 0.0 if name == "floor" else sum(abs(own - value) for own in moved if math.isfinite(own))


def concrete_entries(term: Any) -> list[float] | list[None]:
    term = without_gradient(term)
    return [None] * term.size if is_traced(term) else np.asarray(term, float).ravel().tolist()


class TapeValues(NamedTuple):
    """Those of every entry. `concrete` is NaN where an entry `is_traced`, and only there is `traced` read."""

    concrete: np.ndarray
    is_traced: np.ndarray
    traced: Float[Array, " entries"] | None

    @classmethod
    def of(cls, tape: Sequence[TapeEntry], terms: Mapping[str, Any]) -> "TapeValues":
        given = {name: None if is_traced(term) else concrete_entries(term) for name, term in terms.items()}
        values: list[Any] = []
        for name, *operands in tape:
            if name == "literal":
                values.append(operands[0])
            elif name == "term":
                values.append(own[operands[1]] if (own := given[operands[0]]) else None)
            else:
                known = [values[place] for place in operands]
                values.append(None if None in known else _or_nan(name, known))
        concrete, places = np.array(values, float), [place for place, value in enumerate(values) if value is None]
        traced = _traced(tape, terms, concrete, places) if places else None
        return cls(concrete, np.isin(np.arange(len(values)), places), traced)

    def __call__(self, places: Any) -> Any:
        """In NumPy, unless one of them is traced."""
        places = np.asarray(places, int)
        return (
            self.traced[places] if self.traced is not None and self.is_traced[places].any() else self.concrete[places]
        )

    def fault(self, premises: Sequence[Premise]) -> Any:
        """The line of one that does not hold, or else 0."""
        lows, highs, may_equal, lines = np.array([(0, 0, True, 0), *premises], int).T
        xp, low, high = inspectable(self(lows), self(highs))
        holds = xp.where(may_equal > 0, low <= high + margin(low, high), low < high)
        return xp.where(holds, 0, lines.astype(low.dtype)).max()


def premises_check(fault: Any) -> Check:
    allowed = (
        "such that the script does not look ahead, with no traced time in the past, and with its dates and branches as "
        "they were when the `Script` was built"
    )
    _, fault = inspectable(fault)
    return Check("terms", allowed, fault, fault == 0, "they are not so on line")


def _or_nan(name: str, operands: list[float]) -> float:
    try:
        return float(OPERATIONS[name].on_floats(*operands))
    except (ArithmeticError, ValueError):
        return math.nan


def _traced(tape: Sequence[TapeEntry], terms: Mapping[str, Any], concrete: np.ndarray, places: list[int]) -> Array:
    values = jnp.asarray(np.nan_to_num(concrete), working_dtype())
    for name, term in terms.items():
        if pairs := [(place, tape[place][2]) for place in places if tape[place][:2] == ("term", name)]:
            own, indices = np.array(pairs).T
            values = values.at[own].set(term.ravel()[indices].astype(values.dtype))
    if not (steps := [place for place in places if tape[place][0] != "term"]):
        return values
    names = tuple(sorted({tape[place][0] for place in steps}))
    rows = [(place, names.index(tape[place][0]), *tape[place][1:], 0, 0)[:5] for place in steps]
    return _run(names, values, np.array(rows, np.int32))


@functools.partial(jax.jit, static_argnums=0)
def _run(names: tuple[str, ...], values: Array, rows: Array) -> Array:
    """By a loop over the entries, since a seasoned trade has thousands, which would take long to compile one by one."""
    branches = [lambda operands, name=name: confined(name, *operands[: ARITIES[name]]) for name in names]

    def step(values: Array, row: Array) -> tuple[Array, None]:
        return values.at[row[0]].set(lax.switch(row[1], branches, values[row[2:]])), None

    return lax.scan(step, values, rows)[0]
