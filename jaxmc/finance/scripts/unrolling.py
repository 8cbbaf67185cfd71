"""Following a script's text through its loops, with its terms and its past, to the graph of its cash flows."""

import ast
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, NoReturn

from jaxmc.core.programs.stages import without_collections
from jaxmc.finance.fixings import HALF_A_DAY, Fixings, MissingFixingError
from jaxmc.finance.scripts.graph import GraphWriter, Node, Scalar
from jaxmc.finance.scripts.outline import Clause, Outline, needed, outline_of
from jaxmc.finance.scripts.syntax import STATEMENTS, Definition, arguments_of
from jaxmc.finance.scripts.tape import Number, concrete_entries, margin

MAX_PASSES, MAX_OPERATIONS = 50_000, 500_000

_ARITHMETIC = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_ORDERS = {ast.Gt: "greater", ast.GtE: "at_least", ast.Lt: "greater", ast.LtE: "at_least"}
_FOLDS = {"min": "min", "max": "max", "sum": "add"}


class _Entries(NamedTuple):
    """A list, the result of arithmetic on lists, or a vector of past spots. They differ only in what + does."""

    items: Sequence[Any]
    kind: Literal["list", "result", "vector"] = "list"


class _Unusable(NamedTuple):
    """A variable that cannot be read, and why."""

    cause: str


_Value = Scalar | _Entries


@without_collections()
def unrolled(
    definition: Definition, terms: Mapping[str, Any], past: Fixings | None, spots_are_positive: bool
) -> Outline:
    unroller = _Unroller(definition, past, spots_are_positive)
    try:
        return unroller.outline(terms)
    except OverflowError:
        unroller.refuse("a number is too large")
    except RecursionError:
        unroller.refuse("its lists are nested too deeply")


class _Unroller:
    """Both branches of an `if` that depends on the path are followed, and their variables then merged."""

    def __init__(self, definition: Definition, past: Fixings | None, spots_are_positive: bool) -> None:
        self._definition, self._past, self._graph = definition, past, GraphWriter(spots_are_positive)
        self._tape, self._variables, self._clauses = self._graph.tape, {}, []
        self._fixed = [] if past is None else concrete_entries(past.spots)
        self._branch: Scalar = self._tape.one
        # The last time that bears on whether the contract is alive, and the last of all that it has paid or read.
        self._alive_since = self._last_time = None
        self._enclosing_passes, self._loops, self._passes, self._operations = 1, 0, 0, 0

    def outline(self, terms: Mapping[str, Any]) -> Outline:
        variables = {}
        for name, default in self._definition.defaults.items():
            if name in terms:
                entries = [self._tape.term(name, *own) for own in enumerate(concrete_entries(terms[name]))]
                variables[name] = _Entries(entries) if terms[name].ndim else entries[0]
            elif default is not None:
                variables[name] = self._value(default)
        self._variables = variables
        self._block(self._definition.tree.body)
        # Once nothing is left to pay, it does not matter how the contract ended.
        clauses = self._clauses if any(clause.kind != "return" for clause in self._clauses) else []
        nodes = needed(self._graph, clauses)
        if missing := [(*node.parameter, node.position.line) for node in nodes if node.operation == "missing"]:
            time, name, line = min(missing)
            if name == "bond":
                raise self._definition.error(line, "a bond's past price is not among the fixings. Give it as a term")
            raise MissingFixingError.at(time, f"line {line} of {self._definition.name}")
        return outline_of(self._definition, self._graph, nodes, clauses)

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

    def _block(self, statements: Sequence[ast.stmt]) -> bool:
        """Whether it is sure to return."""
        return any(map(self._statement, statements))

    def _statement(self, statement: ast.stmt) -> bool:
        match statement:
            case ast.Assign(targets, value):
                result = self._value(value)
                for target in targets:
                    self._assign(target, result)
            case ast.AugAssign(target, operator, value):
                self._assign(target, self._combined(statement, operator, self._value(target), self._value(value)))
            case ast.If():
                return self._if(statement)
            case ast.For():
                return self._for(statement)
            case ast.Return():
                self._turn_to(statement)
                self._clause("return", self._tape.zero, None)
                return True
            case ast.Expr(ast.Call(ast.Name(name)) as call) if name in STATEMENTS:
                amount, time = map(self._value, arguments_of(call))
                self._turn_to(call)
                self._clause(name, self._one(amount, "an amount"), self._known(time, "a time"))
        return False

    def _assign(self, target: ast.expr, value: _Value) -> None:
        if isinstance(target, ast.Name):
            self._variables[target.id] = value
            return
        assert isinstance(target, ast.Tuple | ast.List)
        self._turn_to(target)
        if len(items := self._items(value)) != len(target.elts):
            self.refuse(f"there are {len(target.elts)} names for {len(items)} values")
        for own, item in zip(target.elts, items, strict=True):
            self._assign(own, item)

    def _if(self, statement: ast.If) -> bool:
        graph, flag = self._graph, self._flag(statement.test)
        if flag.is_literal:
            return self._block(statement.body if flag.value else statement.orelse)
        outer, before, survivors = self._branch, self._variables, []
        for block in (statement.body, statement.orelse):
            self._turn_to(statement, block is statement.body)
            own = flag if block is statement.body else graph.applied("not", flag)
            self._branch = own if outer is self._tape.one else graph.applied("and", outer, own)
            self._variables = dict(before)
            if not self._block(block):
                survivors.append(self._variables)
        self._branch, self._variables = outer, dict(survivors[0]) if survivors else before
        if len(survivors) == 2:
            unset = _Unusable(f"it is assigned in only one branch of the `if` on line {statement.lineno}")
            for name in survivors[0] | survivors[1]:
                self._turn_to(statement, name)
                self._variables[name] = self._merged(flag, *(own.get(name, unset) for own in survivors))
        return not survivors

    def _merged(self, flag: Scalar, if_so: Any, otherwise: Any) -> Any:
        if if_so is otherwise or isinstance(if_so, _Unusable):
            return if_so
        if isinstance(otherwise, _Unusable):
            return otherwise
        if isinstance(if_so, _Entries) and isinstance(otherwise, _Entries):
            if len(if_so.items) != len(otherwise.items):
                return _Unusable("its length depends on the path")
            self._spend(len(if_so.items))
            merged = [self._merged(flag, *pair) for pair in zip(if_so.items, otherwise.items, strict=True)]
            return next((own for own in merged if isinstance(own, _Unusable)), _Entries(merged, if_so.kind))
        return self._graph.selected(flag, self._as_operand(if_so), self._as_operand(otherwise))

    def _for(self, loop: ast.For) -> bool:
        items = self._value(loop.iter)
        self._turn_to(loop)
        items, graph, enclosing = self._items(items), self._graph, self._enclosing_passes
        self._enclosing_passes, self._passes = enclosing * len(items), self._passes + len(items)
        if max(self._enclosing_passes, self._passes) > MAX_PASSES:
            self.refuse(f"the loops make over {MAX_PASSES:,} passes, which is the limit")
        self._loops += 1
        has_returned = False
        for number, item in enumerate(items):
            latest = graph.position.latest if number or self._loops > 1 else None
            graph.position = graph.position._replace(turn=graph.position.turn + 1, latest=latest)
            self._assign(loop.target, item)
            if has_returned := self._block(loop.body):
                break
        self._loops, self._enclosing_passes = self._loops - 1, enclosing
        graph.position = graph.position._replace(turn=graph.position.turn + 1)
        return has_returned

    def _clause(self, kind: str, amount: Scalar, time: Number | None) -> None:
        graph, condition = self._graph, self._branch
        known = graph.later(condition.date, amount.date)
        if time is None:
            time = graph.later(self._last_time, known) or self._tape.zero
        else:
            self._require_known(known, time, "its amount or its condition reads the market at")
            self._require_known(self._alive_since, time, "whether the contract is alive by this line is settled at")
            if time.value is None:
                condition = graph.applied("and", condition, graph.applied("at_least", time, self._tape.zero))
            elif self._sign_of(time) < 0:
                return
        self._last_time = graph.later(self._last_time, time)
        if kind != "pay":
            self._alive_since = graph.later(self._alive_since, known if kind == "return" else time)
        position = graph.position._replace(site=(graph.position.site, kind))
        self._clauses.append(Clause(kind, condition, amount, time, known, position))

    def _require_known(self, date: Number | None, time: Number, cause: str) -> None:
        if date is None:
            return
        if _is_after(date, time):
            self.refuse(f"it looks ahead. It is for time {time.value:.6g}, and {cause} time {date.value:.6g}")
        self._tape.rely_on(date, time, self._graph.position.line)

    def _sign_of(self, time: Number) -> int:
        """-1 for the past, 0 for today and 1 for the future."""
        assert time.value is not None
        self._tape.rely_on_order(time, self._tape.zero, self._graph.position.line)
        return 0 if abs(time.value) <= margin(time.value, 0) else 1 if time.value > 0 else -1

    def _read(self, name: str, time: Number, *operands: Number) -> _Value:
        graph, tape, past, line = self._graph, self._tape, self._past, self._graph.position.line
        if time.value is None:
            tape.rely_on(tape.zero, time, line, may_equal=past is None or past.row_at(0.0) is None)
        elif (sign := self._sign_of(time)) <= 0:
            if name == "spot" and past is not None and (row := past.row_at(time.value)) is not None:
                tape.rely_on(tape.literal(past.times[row] - HALF_A_DAY), time, line)
                tape.rely_on(time, tape.literal(past.times[row] + HALF_A_DAY), line)
                assets = past.spots.shape[1]
                spots = [tape.term("past", own, self._fixed[own]) for own in range(row * assets, (row + 1) * assets)]
                return spots[0] if assets == 1 else _Entries(spots, "vector")
            if sign < 0:  # It is refused only if it turns out to matter.
                return graph.node("missing", parameter=(time.value, name), date=time)
        graph.position = graph.position._replace(latest=graph.later(graph.position.latest, time))
        return graph.node(name, *operands, date=time)

    def _value(self, expression: ast.expr) -> _Value:
        graph = self._graph
        match expression:
            case ast.Name(name):
                value = self._variables.get(name, _Unusable("it has not been assigned yet"))
                if isinstance(value, _Unusable):
                    self._turn_to(expression)
                    self.refuse(f"`{name}` cannot be read here, since {value.cause}")
                return value
            case ast.Constant(value):
                return self._tape.literal(float(value))  # pyright: ignore[reportArgumentType]
            case ast.List(items) | ast.Tuple(items):
                return _Entries([self._value(item) for item in items])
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

    def _logic(self, expression: ast.BoolOp) -> _Value:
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

    def _comparison(self, expression: ast.Compare) -> _Value:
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

    def _combined(self, where: Any, operator: ast.operator, left: _Value, right: _Value) -> _Value:
        self._turn_to(where)
        if isinstance(operator, ast.FloorDiv | ast.Mod):
            whole = self._applied("floor", self._applied("divide", left, right))
            is_rest = isinstance(operator, ast.Mod)
            return self._applied("subtract", left, self._applied("multiply", right, whole)) if is_rest else whole
        match operator, left, right:
            case (ast.Add(), _Entries(), Number()) | (ast.Add(), Number(), _Entries()) if _has_list_display(where):
                self.refuse("a number may be meant to join this list, or to add to each entry. To join, make it a list")
            case ast.Add(), _Entries(first, "list"), _Entries(second, "list"):
                self._spend((len(first) + len(second)) // 16)
                return _Entries([*first, *second])
            case ast.Add(), _Entries(_, first), _Entries(_, second) if _has_list_display(where):
                if "result" in (first, second):
                    self.refuse("+ may be meant to join these lists, or to add their entries. Write a `for` loop")
            case (ast.Mult(), _Entries(items), Number() as count) | (ast.Mult(), Number() as count, _Entries(items)):
                if _has_list_display(where):
                    return self._repeated(items, count)
        if isinstance(operator, ast.Sub) and left is self._tape.one and isinstance(right, Node) and right.is_flag:
            return self._applied("not", right)
        return self._applied(_ARITHMETIC[type(operator)], left, right)

    def _repeated(self, items: Sequence[Any], count: Number) -> _Entries:
        if len(items) != 1:
            self.refuse(
                "* may be meant to repeat this list, or to multiply each entry. Write out the list that you mean"
            )
        self._spend((copies := max(self._whole(count, "a list's number of copies"), 0)) // 16)
        return _Entries([*items] * copies)

    def _subscript(self, expression: ast.Subscript) -> _Value:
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
            return _Entries(items[slice(*numbers)], value.kind if isinstance(value, _Entries) else "list")
        assert numbers[0] is not None
        if not -len(items) <= numbers[0] < len(items):
            self.refuse(f"the index {numbers[0]} is outside a list of {len(items)}")
        return items[numbers[0]]

    def _call(self, call: ast.Call) -> _Value:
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

    def _zipped(self, call: ast.Call, lists: list[Sequence[Any]]) -> _Entries:
        """As in Python, the shortest decides; but only where that is meant, since a forgotten level loses dates."""
        self._spend(sum(map(len, lists)) // 4)
        shortest = min(map(len, lists))
        kept = {id(item) for items in lists if len(items) == shortest for item in items}
        is_reshaped = any(isinstance(node, ast.Slice | ast.List) for node in ast.walk(call))
        for items in lists:
            if len(items) > shortest and not is_reshaped and kept.isdisjoint(map(id, items)):
                advice = "Give each date its own entry, or cut the longer list by a slice"
                self.refuse(f"zip has lists of {shortest} and {len(items)} entries. {advice}")
        return _Entries([_Entries(row) for row in zip(*lists, strict=False)])

    def _require_bond(self, time: Number, maturity: Number) -> None:
        if _is_after(time, maturity):
            self.refuse(f"the bond matures at {maturity.value:.6g}, before it is read at {time.value:.6g}")
        self._tape.rely_on(time, maturity, self._graph.position.line)

    def _applied(self, operation: str, *operands: _Value) -> _Value:
        def applied(*scalars: Scalar) -> Scalar:
            try:
                return self._graph.applied(operation, *scalars)
            except ZeroDivisionError:
                self.refuse("it divides by 0")
            except (ArithmeticError, ValueError):
                self.refuse(f"{operation} of {' and '.join(f'{own.value:g}' for own in scalars)} is no finite number")

        return self._each(applied, *operands)

    def _each(self, function: Callable[..., Scalar], *operands: _Value) -> _Value:
        """Entry by entry, where a number, or a list of one, stands for every entry."""
        lists = [operand.items for operand in operands if isinstance(operand, _Entries)]
        if not lists or any(isinstance(operand, Node) for operand in operands):
            return function(*map(self._as_operand, operands))
        if len(lengths := {len(items) for items in lists} - {1} or {1}) > 1:
            self.refuse(f"lists of {' and '.join(map(str, sorted(lengths)))} entries cannot be combined")
        self._spend(count := lengths.pop())
        kind = "vector" if any(isinstance(own, _Entries) and own.kind == "vector" for own in operands) else "result"
        columns = [items * count if len(items := list(self._items(own))) == 1 else items for own in operands]
        return _Entries([function(*map(self._entry, row)) for row in zip(*columns, strict=True)], kind)

    def _entry(self, value: _Value) -> Scalar:
        if isinstance(value, _Entries):
            self.refuse("a list of lists is no vector")
        return value

    def _as_operand(self, value: _Value) -> Scalar:
        if not isinstance(value, _Entries):
            return value
        if not value.items:
            self.refuse("the list is empty")
        self._spend(len(value.items) // 4)
        entries = list(map(self._entry, value.items))
        return entries[0] if len(entries) == 1 else self._graph.node("stack", *entries)

    def _items(self, value: _Value) -> Sequence[Any]:
        """A number counts as a list of one, as it does in a book's cell."""
        if isinstance(value, Node):
            advice = "Take spots by their indices, or all at once, as in sum(weights * spot(t))"
            self.refuse(f"a list of terms is needed here, and this depends on the market. {advice}")
        return value.items if isinstance(value, _Entries) else [value]

    def _one(self, value: _Value, what: str) -> Scalar:
        if isinstance(value, _Entries) and len(value.items) != 1:
            self.refuse(f"{what} must be one number, and this has {len(value.items)}")
        return self._as_operand(value)

    def _known(self, value: _Value, what: str) -> Number:
        if isinstance(number := self._one(value, what), Node):
            self.refuse(f"{what} must follow from the terms alone, and this depends on the market")
        return number

    def _whole(self, value: _Value, what: str) -> int:
        if (number := self._known(value, what)).value is None:
            self.refuse(f"{what} cannot be traced. Keep that term out of jit and vmap")
        if not number.value.is_integer():
            self.refuse(f"{what} must be a whole number, and this is {number.value:g}")
        self._tape.rely_on_order(number, self._tape.literal(number.value), self._graph.position.line)
        return int(number.value)


def _has_list_display(node: ast.AST) -> bool:
    return any(isinstance(child, ast.List | ast.Tuple) for child in ast.iter_child_nodes(node))


def _is_after(first: Number, second: Number) -> bool:
    """As far as is known, and by more than rounding."""
    if first.value is None or second.value is None:
        return False
    return first.value > second.value + margin(first.value, second.value)
