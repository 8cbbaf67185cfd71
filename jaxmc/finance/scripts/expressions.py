"""The value of a script's expression: a number on the tape, a node of the graph, or a list of them."""

import ast
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, NoReturn

from jaxmc.finance.fixings import HALF_A_DAY, Fixings
from jaxmc.finance.scripts.graph import GraphWriter, Node, Scalar
from jaxmc.finance.scripts.syntax import Definition, arguments_of
from jaxmc.finance.scripts.tape import Number, concrete_entries, margin

MAX_OPERATIONS = 500_000

_ARITHMETIC = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_ORDERS = {ast.Gt: "greater", ast.GtE: "at_least", ast.Lt: "greater", ast.LtE: "at_least"}
_FOLDS = {"min": "min", "max": "max", "sum": "add"}


class Entries(NamedTuple):
    """A list, the result of arithmetic on lists, or a vector of past spots. They differ only in what + does."""

    items: Sequence[Any]
    kind: Literal["list", "result", "vector"] = "list"


class Unusable(NamedTuple):
    """A variable that cannot be read, and why."""

    cause: str


Value = Scalar | Entries


class ExpressionReader:
    """Writes expressions into the graph, given the script's variables so far and its past."""

    def __init__(self, definition: Definition, past: Fixings | None, spots_are_positive: bool) -> None:
        self._definition, self._past, self._graph = definition, past, GraphWriter(spots_are_positive)
        self._tape, self._variables, self._operations = self._graph.tape, {}, 0
        self._fixed = [] if past is None else concrete_entries(past.spots)

    def refuse(self, cause: str) -> NoReturn:
        raise self._definition.error(self._graph.position.line, cause)

    def _turn_to(self, node: Any, role: Any = None) -> None:
        site, position = (node.lineno, node.col_offset, node.end_col_offset, role), self._graph.position
        self._graph.position = type(position)(node.lineno, site, *position[2:])
        self._spend(1)

    def _spend(self, operations: int) -> None:
        self._operations += operations
        if self._operations + len(self._graph.nodes) > MAX_OPERATIONS:
            self.refuse(f"its loops come to over {MAX_OPERATIONS:,} operations, which is the limit")

    def _sign_of(self, time: Number) -> int:
        """-1 for the past, 0 for today and 1 for the future."""
        assert time.value is not None
        self._tape.rely_on_order(time, self._tape.zero, self._graph.position.line)
        return 0 if abs(time.value) <= margin(time.value, 0) else 1 if time.value > 0 else -1

    def _read(self, name: str, time: Number, *operands: Number) -> Value:
        graph, tape, past, line = self._graph, self._tape, self._past, self._graph.position.line
        if time.value is None:
            tape.rely_on(tape.zero, time, line, may_equal=past is None or past.row_at(0.0) is None)
        elif (sign := self._sign_of(time)) <= 0:
            if name == "spot" and past is not None and (row := past.row_at(time.value)) is not None:
                tape.rely_on(tape.literal(past.times[row] - HALF_A_DAY), time, line)
                tape.rely_on(time, tape.literal(past.times[row] + HALF_A_DAY), line)
                assets = past.spots.shape[1]
                spots = [tape.term("past", own, self._fixed[own]) for own in range(row * assets, (row + 1) * assets)]
                return spots[0] if assets == 1 else Entries(spots, "vector")
            if sign < 0:  # It is refused only if it turns out to matter.
                return graph.node("missing", parameter=(time.value, name), date=time)
        graph.position = graph.position._replace(latest=graph.later(graph.position.latest, time))
        return graph.node(name, *operands, date=time)

    def _value(self, expression: ast.expr) -> Value:
        graph = self._graph
        match expression:
            case ast.Name(name):
                value = self._variables.get(name, Unusable("it has not been assigned yet"))
                if isinstance(value, Unusable):
                    self._turn_to(expression)
                    self.refuse(f"`{name}` cannot be read here, since {value.cause}")
                return value
            case ast.Constant(value):
                return self._tape.literal(float(value))  # pyright: ignore[reportArgumentType]
            case ast.List(items) | ast.Tuple(items):
                return Entries([self._value(item) for item in items])
            case ast.BinOp(left, operator, right):
                return self._combined(expression, operator, self._value(left), self._value(right))
            case ast.UnaryOp(operator, operand):
                value = self._value(operand)
                self._turn_to(expression)
                if isinstance(operator, ast.Not):
                    return self._each(lambda own: graph.applied("not", graph.truth(own)), value)
                return self._applied("negate", value) if isinstance(operator, ast.USub) else value
            case ast.BoolOp():
                return self._logic(expression)
            case ast.Compare():
                return self._comparison(expression)
            case ast.IfExp(test, if_so, otherwise):
                tested = self._value(test)
                self._turn_to(expression)
                flag = self._each(graph.truth, tested)
                if isinstance(flag, Number) and flag.is_literal:
                    return self._value(if_so if flag.value else otherwise)
                branches = self._value(if_so), self._value(otherwise)
                self._turn_to(expression)
                return self._each(graph.selected, flag, *branches)
            case ast.Subscript():
                return self._subscript(expression)
        assert isinstance(expression, ast.Call)
        return self._call(expression)

    def _flag(self, test: ast.expr) -> Scalar:
        value = self._value(test)
        self._turn_to(test, "truth")
        flag = self._graph.truth(self._one(value, "a condition"))
        return self._graph.node("single", flag) if isinstance(flag, Node) else flag

    def _logic(self, expression: ast.BoolOp) -> Value:
        """As in Python, the result is one of the operands, and those after a decisive one are not looked at."""
        graph, is_and, result = self._graph, isinstance(expression.op, ast.And), self._value(expression.values[0])

        def joined(first: Scalar, second: Scalar) -> Scalar:
            if first.is_flag and second.is_flag:
                return graph.applied("and" if is_and else "or", first, second)
            return graph.selected(graph.truth(first), *((second, first) if is_and else (first, second)))

        for operand in expression.values[1:]:
            self._turn_to(operand, "joined")
            if isinstance(result, Number) and (flag := graph.truth(result)).is_literal and bool(flag.value) != is_and:
                break
            following = self._value(operand)
            self._turn_to(operand, "joined")
            result = self._each(joined, result, following)
        return result

    def _comparison(self, expression: ast.Compare) -> Value:
        left, result = self._value(expression.left), None
        for operator, operand in zip(expression.ops, expression.comparators, strict=True):
            right = self._value(operand)
            self._turn_to(operand, "compared")
            if (name := _ORDERS.get(type(operator))) is not None:
                flag = self._applied(
                    name, *((left, right) if isinstance(operator, ast.Gt | ast.GtE) else (right, left))
                )
            else:
                flag = self._each(self._graph.equal, left, right)
                flag = flag if isinstance(operator, ast.Eq) else self._applied("not", flag)
            left, result = right, flag if result is None else self._applied("and", result, flag)
        assert result is not None
        return result

    def _combined(self, where: Any, operator: ast.operator, left: Value, right: Value) -> Value:
        self._turn_to(where)
        if isinstance(operator, ast.FloorDiv | ast.Mod):
            whole = self._applied("floor", self._applied("divide", left, right))
            is_rest = isinstance(operator, ast.Mod)
            return self._applied("subtract", left, self._applied("multiply", right, whole)) if is_rest else whole
        match operator, left, right:
            case (ast.Add(), Entries(), Number()) | (ast.Add(), Number(), Entries()) if _has_list_display(where):
                self.refuse("a number may be meant to join this list, or to add to each entry. To join, make it a list")
            case ast.Add(), Entries(first, "list"), Entries(second, "list"):
                self._spend((len(first) + len(second)) // 16)
                return Entries([*first, *second])
            case ast.Add(), Entries(_, first), Entries(_, second) if _has_list_display(where):
                if "result" in (first, second):
                    self.refuse("+ may be meant to join these lists, or to add their entries. Write a `for` loop")
            case (ast.Mult(), Entries(items), Number() as count) | (ast.Mult(), Number() as count, Entries(items)):
                if _has_list_display(where):
                    return self._repeated(items, count)
        if isinstance(operator, ast.Sub) and left is self._tape.one and isinstance(right, Node) and right.is_flag:
            return self._applied("not", right)
        return self._applied(_ARITHMETIC[type(operator)], left, right)

    def _repeated(self, items: Sequence[Any], count: Number) -> Entries:
        if len(items) != 1:
            self.refuse(
                "* may be meant to repeat this list, or to multiply each entry. Write out the list that you mean"
            )
        self._spend((copies := max(self._whole(count, "a list's number of copies"), 0)) // 16)
        return Entries([*items] * copies)

    def _subscript(self, expression: ast.Subscript) -> Value:
        value, index = self._value(expression.value), expression.slice
        parts = (index.lower, index.upper, index.step) if isinstance(index, ast.Slice) else (index,)
        values = [part and self._value(part) for part in parts]
        self._turn_to(expression)
        numbers = tuple(None if own is None else self._whole(own, "an index") for own in values)
        if numbers[2:] == (0,):
            self.refuse("a slice's step is 0")
        if isinstance(value, Node):
            return self._graph.node("take", value, parameter=numbers)
        items = self._items(value)
        if isinstance(index, ast.Slice):
            self._spend(len(items) // 16)
            return Entries(items[slice(*numbers)], value.kind if isinstance(value, Entries) else "list")
        assert numbers[0] is not None
        if not -len(items) <= numbers[0] < len(items):
            self.refuse(f"the index {numbers[0]} is outside a list of {len(items)}")
        return items[numbers[0]]

    def _call(self, call: ast.Call) -> Value:
        assert isinstance(call.func, ast.Name)
        name, arguments = call.func.id, [self._value(argument) for argument in arguments_of(call)]
        self._turn_to(call)
        first = arguments[0]
        if name in ("spot", "bond"):
            times = [self._known(argument, "a time") for argument in arguments]
            if name == "bond":
                self._require_bond(*times)
            return self._read(name, *times)
        if name == "zip":
            return self._zipped(call, [self._items(argument) for argument in arguments])
        if name == "abs":
            return self._applied("max", first, self._applied("negate", first))
        if name in ("exp", "log", "sqrt"):
            return self._applied(name, first)
        if isinstance(first, Node) and len(arguments) == 1:
            return self._graph.node(f"{name}_of", first)
        items = arguments if len(arguments) > 1 else self._items(first)
        if name == "len" or (name == "sum" and not items):
            return self._tape.literal(float(len(items)))
        if not items:
            self.refuse(f"an empty list has no {name}")
        return functools.reduce(functools.partial(self._applied, _FOLDS[name]), items)

    def _zipped(self, call: ast.Call, lists: list[Sequence[Any]]) -> Entries:
        """Unequal lists are refused unless the call slices, spells out or shares them, since dates would be lost."""
        self._spend(sum(map(len, lists)) // 4)
        shortest = min(map(len, lists))
        kept = {id(item) for items in lists if len(items) == shortest for item in items}
        is_reshaped = any(isinstance(node, ast.Slice | ast.List) for node in ast.walk(call))
        for items in lists:
            if len(items) > shortest and not is_reshaped and kept.isdisjoint(map(id, items)):
                advice = "Give each date its own entry, or cut the longer list by a slice"
                self.refuse(f"zip has lists of {shortest} and {len(items)} entries. {advice}")
        return Entries([Entries(row) for row in zip(*lists, strict=False)])

    def _require_bond(self, time: Number, maturity: Number) -> None:
        if is_after(time, maturity):
            self.refuse(f"the bond matures at {maturity.value:.6g}, before it is read at {time.value:.6g}")
        self._tape.rely_on(time, maturity, self._graph.position.line)

    def _applied(self, operation: str, *operands: Value) -> Value:
        def applied(*scalars: Scalar) -> Scalar:
            try:
                return self._graph.applied(operation, *scalars)
            except ZeroDivisionError:
                self.refuse("it divides by 0")
            except (ArithmeticError, ValueError):
                self.refuse(f"{operation} of {' and '.join(f'{own.value:g}' for own in scalars)} is no finite number")

        return self._each(applied, *operands)

    def _each(self, function: Callable[..., Scalar], *operands: Value) -> Value:
        """Entry by entry, where a number, or a list of one, stands for every entry."""
        lists = [operand.items for operand in operands if isinstance(operand, Entries)]
        if not lists or any(isinstance(operand, Node) for operand in operands):
            return function(*map(self._as_operand, operands))
        if len(lengths := {len(items) for items in lists} - {1} or {1}) > 1:
            self.refuse(f"lists of {' and '.join(map(str, sorted(lengths)))} entries cannot be combined")
        self._spend(count := lengths.pop())
        kind = "vector" if any(isinstance(own, Entries) and own.kind == "vector" for own in operands) else "result"
        columns = [items * count if len(items := list(self._items(own))) == 1 else items for own in operands]
        return Entries([function(*map(self._entry, row)) for row in zip(*columns, strict=True)], kind)

    def _entry(self, value: Value) -> Scalar:
        if isinstance(value, Entries):
            self.refuse("a list of lists is no vector")
        return value

    def _as_operand(self, value: Value) -> Scalar:
        if not isinstance(value, Entries):
            return value
        if not value.items:
            self.refuse("the list is empty")
        self._spend(len(value.items) // 4)
        entries = list(map(self._entry, value.items))
        return entries[0] if len(entries) == 1 else self._graph.node("stack", *entries)

    def _items(self, value: Value) -> Sequence[Any]:
        """A number counts as a list of one, as it does in a book's cell."""
        if isinstance(value, Node):
            advice = "Take spots by their indices, or all at once, as in sum(weights * spot(t))"
            self.refuse(f"a list of terms is needed here, and this depends on the market. {advice}")
        return value.items if isinstance(value, Entries) else [value]

    def _one(self, value: Value, what: str) -> Scalar:
        if isinstance(value, Entries) and len(value.items) != 1:
            self.refuse(f"{what} must be one number, and this has {len(value.items)}")
        return self._as_operand(value)

    def _known(self, value: Value, what: str) -> Number:
        if isinstance(number := self._one(value, what), Node):
            self.refuse(f"{what} must follow from the terms alone, and this depends on the market")
        return number

    def _whole(self, value: Value, what: str) -> int:
        if (number := self._known(value, what)).value is None:
            self.refuse(f"{what} cannot be traced. Keep that term out of jit and vmap")
        if not number.value.is_integer():
            self.refuse(f"{what} must be a whole number, and this is {number.value:g}")
        self._tape.rely_on_order(number, self._tape.literal(number.value), self._graph.position.line)
        return int(number.value)


def _has_list_display(node: ast.AST) -> bool:
    return any(isinstance(child, ast.List | ast.Tuple) for child in ast.iter_child_nodes(node))


def is_after(first: Number, second: Number) -> bool:
    """Whether both times are known, and the first is later by more than rounding."""
    if first.value is None or second.value is None:
        return False
    return first.value > second.value + margin(first.value, second.value)
