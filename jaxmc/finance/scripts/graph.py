"""The values of a script that depend on the path, as a graph with no loops or branches.

A comparison with a running extreme, such as `low < knock_in`, becomes a comparison on each date and a flag. The engine
can smooth those, and a rule of exercise can learn from the flag.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

from jaxmc.finance.scripts.operations import COMPARISONS, FLAG_OPERATIONS, OPERATIONS
from jaxmc.finance.scripts.tape import EPSILON, Number, TapeWriter


class Cursor(NamedTuple):
    """Where the unrolling has got to.

    Attributes:
        site: the same for all passes through one expression of the text.
        turn: counts the passes of all loops.
        latest: the last time that the outermost loop has read.
    """

    line: int
    site: Hashable
    turn: int
    latest: Number | None


class Node:
    """`date` is the last time whose market it reads, if it reads any."""

    __slots__ = "date", "is_flag", "operands", "operation", "parameter", "position"
    value, is_literal = None, False

    def __init__(
        self, operation: str, operands: "tuple[Scalar, ...]", parameter: Any, date: Number | None, position: Cursor
    ) -> None:
        self.operation, self.operands, self.parameter = operation, operands, parameter
        self.date, self.position, self.is_flag = date, position, operation in (*FLAG_OPERATIONS, "single")


Scalar = Number | Node
"""A node may also stand for a vector, such as the spots of several assets."""
_Wrappers = tuple[tuple[str, Scalar], ...]
"""Rising functions, each an operation and its second operand, from the outermost in."""


class GraphWriter:
    """Applies operations: at once where their operands are known, and otherwise by adding nodes.

    Attributes:
        positives: the entries of the tape that are known to be positive, and that scale some node.
        has_assumed: whether it has used its licence to take the spots for positive.
    """

    def __init__(self, spots_are_positive: bool) -> None:
        self.tape, self.position = TapeWriter(), Cursor(1, None, 0, None)
        self.nodes: dict[Hashable, Node] = {}
        self.positives: set[int] = set()
        self._may_assume, self.has_assumed = spots_are_positive, False
        self._levels: dict[Hashable, Any] = {}
        self._spread: dict[Hashable, Scalar] = {}

    def later(self, first: Number | None, second: Number | None) -> Number | None:
        if first is None or second is None or first is second:
            return first or second
        if first.value is None or second.value is None:
            return self.tape.applied("max", (first, second))
        return first if first.value >= second.value else second

    def node(self, operation: str, *operands: Scalar, parameter: Any = None, date: Number | None = None) -> Node:
        site = self.position.site, operation
        if (node := self.nodes.get(key := (site, operands, parameter, date))) is None:
            for operand in operands:
                date = self.later(date, operand.date)
            position = self.position._replace(site=site)
            node = self.nodes[key] = Node(operation, operands, parameter, date, position)
        return node

    def applied(self, operation: str, *operands: Scalar) -> Scalar:
        if operation in COMPARISONS:
            return self._compared(operation, *operands)
        if operation in ("multiply", "min", "max") and all(operand.is_flag for operand in operands):
            operation = "or" if operation == "max" else "and"
        if operation in ("and", "or"):
            decisive = self.tape.one if operation == "or" else self.tape.zero
            if decisive in operands:
                return decisive
        if operation == "power" and operands[1].is_literal and operands[1].value in (2, 0.5):
            operation, operands = "square" if operands[1].value == 2 else "sqrt", operands[:1]
        if all(isinstance(operand, Number) for operand in operands):
            return self.tape.applied(operation, operands)  # pyright: ignore[reportArgumentType]
        if operation in ("multiply", "divide"):
            for operand in operands:
                self._is_positive(operand, False)
        return self.node(operation, *operands)

    def selected(self, flag: Scalar, if_so: Scalar, otherwise: Scalar) -> Scalar:
        if flag.is_literal or if_so is otherwise:
            return if_so if flag.value else otherwise
        one, zero, apply = self.tape.one, self.tape.zero, self.applied
        if if_so.is_flag and otherwise.is_flag:
            if if_so is one or if_so is flag:
                return apply("or", flag, otherwise)
            if otherwise is zero or otherwise is flag:
                return apply("and", flag, if_so)
            if if_so is zero:
                return apply("and", apply("not", flag), otherwise)
            if otherwise is one:
                return apply("or", apply("not", flag), if_so)
        test = flag.operands[0] if isinstance(flag, Node) and flag.operation == "single" else flag
        if isinstance(test, Node) and test.operation in COMPARISONS and {if_so, otherwise} == {*test.operands}:
            return apply("max" if if_so is test.operands[0] else "min", if_so, otherwise)
        return apply("select", flag, if_so, otherwise)

    def equal(self, left: Scalar, right: Scalar) -> Scalar:
        return self.applied("and", self.applied("at_least", left, right), self.applied("at_least", right, left))

    def truth(self, value: Scalar) -> Scalar:
        return value if value.is_flag else self.applied("not", self.equal(value, self.tape.zero))

    def _is_positive(self, factor: Scalar, may_be_spot: bool = True) -> bool:
        if isinstance(factor, Node):
            is_assumed = may_be_spot and self._may_assume and factor.operation == "spot"
            self.has_assumed |= is_assumed
            return is_assumed or (factor.operation == "stack" and all([*map(self._is_positive, factor.operands)]))
        if factor.value is not None and factor.value > 0:
            self.tape.rely_on(self.tape.zero, factor, self.position.line, False)
            self.positives.add(factor.place)
        return factor.place in self.positives

    def _compared(self, operation: str, left: Scalar, right: Scalar) -> Scalar:
        if _time_of(left) == _time_of(right):
            return self._directly(operation, left, right)
        is_left = _time_of(left) > _time_of(right)
        value, level = (left, right) if is_left else (right, left)
        wrappers, core = self._unwrapped(value)
        # A level that changes from pass to pass would take a comparison for every pair of dates.
        if self._levels.setdefault((self.position.site, operation, is_left), (level, wrappers)) != (level, wrappers):
            wrappers, core = (), value
            if not core.is_flag:
                return self._directly(operation, left, right)
        return self._spread_over(core, operation, is_left, level, wrappers)

    def _directly(self, operation: str, left: Scalar, right: Scalar) -> Scalar:
        if isinstance(left, Node) or isinstance(right, Node):
            return self.node(operation, left, right)
        # A fixing that is written as exactly its level must count as that, however the two were rounded.
        tape, reads_past = self.tape, left.rounding is not None or right.rounding is not None
        sign = 1 if operation == "greater" else -1
        if left.value is None or right.value is None:
            if reads_past:
                size = tape.applied("max", (right, tape.applied("negate", (right,))))
                right = tape.applied("add", (right, tape.applied("multiply", (size, tape.literal(4 * sign * EPSILON)))))
            return tape.applied(operation, (left, right))
        tape.rely_on_order(left, right, self.position.line)
        level = right.value + sign * reads_past * (left.error + right.error)
        return tape.literal(float(OPERATIONS[operation].on_floats(left.value, level)))

    def _unwrapped(self, value: Scalar) -> tuple[_Wrappers, Scalar]:
        """`value` as rising functions of an extreme or a choice; or if it is no such thing, as itself."""
        wrappers, core = [], value
        while (
            isinstance(core, Node) and core.operation in ("add", "subtract", "multiply", "divide") and len(wrappers) < 4
        ):
            inner, other = core.operands
            if core.operation in ("add", "multiply") and _time_of(other) > _time_of(inner):
                inner, other = other, inner
            if _time_of(other) >= _time_of(inner):
                break
            wrappers.append((core.operation, other))
            core = inner
        factors = (other for operation, other in wrappers if operation in ("multiply", "divide"))
        return (tuple(wrappers), core) if _is_choice(core) and all(map(self._is_positive, factors)) else ((), value)

    def _spread_over(self, core: Scalar, operation: str, is_left: bool, level: Scalar, wrappers: _Wrappers) -> Scalar:
        """The comparison of each alternative of `core`, joined. A chain of them may be too long for recursion."""
        position, start = self.position, max(_time_of(other) for other in (level, *(other for _, other in wrappers)))
        question, pending = (position.site, operation, is_left, level, wrappers), [core]

        def compared(value: Scalar) -> Scalar:
            for name, other in reversed(wrappers):
                value = self.applied(name, value, other)
            return self._directly(operation, *((value, level) if is_left else (level, value)))

        while pending:
            value = pending[-1]
            is_split = isinstance(value, Node) and _is_choice(value) and _time_of(value) > start
            parts = value.operands[-2:] if isinstance(value, Node) and is_split else ()
            if (question, value) in self._spread:
                pending.pop()
            elif missing := [part for part in parts if (question, part) not in self._spread]:
                pending += missing
            else:
                if isinstance(value, Node) and value is not core:
                    self.position = value.position._replace(line=position.line)
                self.position = self.position._replace(
                    site=(position.site, isinstance(value, Node) and value.position.site)
                )
                answers = [self._spread[question, part] for part in parts]
                if isinstance(value, Node) and value.is_flag:
                    answer = self.selected(value, compared(self.tape.one), compared(self.tape.zero))
                elif not isinstance(value, Node) or not is_split:
                    answer = compared(value)
                elif value.operation == "select":
                    answer = self.selected(value.operands[0], *answers)
                else:
                    answer = self.applied("or" if (value.operation == "max") == is_left else "and", *answers)
                self._spread[question, value], self.position = answer, position
        return self._spread[question, core]


def _is_choice(value: Scalar) -> bool:
    if not isinstance(value, Node):
        return False
    has_known_branch = value.operation == "select" and any(isinstance(own, Number) for own in value.operands[1:])
    return has_known_branch or value.operation in ("min", "max")


def _time_of(value: Scalar) -> float:
    """All traced times count as one."""
    return -math.inf if value.date is None else math.inf if value.date.value is None else value.date.value
