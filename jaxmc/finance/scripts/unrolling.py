"""Following a script's statements through its loops and branches, to the graph of its cash flows."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any

from jaxmc.core.programs.stages import without_collections
from jaxmc.finance.fixings import Fixings, MissingFixingError
from jaxmc.finance.scripts.expressions import Entries, ExpressionReader, Unusable, Value, is_after
from jaxmc.finance.scripts.graph import Scalar
from jaxmc.finance.scripts.outline import Clause, Outline, needed, outline_of
from jaxmc.finance.scripts.syntax import STATEMENTS, Definition, arguments_of
from jaxmc.finance.scripts.tape import Number, concrete_entries

MAX_PASSES = 50_000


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


class _Unroller(ExpressionReader):
    """Both branches of an `if` that depends on the path are followed, and their variables then merged."""

    def __init__(self, definition: Definition, past: Fixings | None, spots_are_positive: bool) -> None:
        super().__init__(definition, past, spots_are_positive)
        self._clauses: list[Clause] = []
        self._branch: Scalar = self._tape.one
        # The time by which it is known whether the contract is still alive, and the latest time of any clause so far.
        self._alive_since = self._last_time = None
        self._enclosing_passes, self._loops, self._passes = 1, 0, 0

    def outline(self, terms: Mapping[str, Any]) -> Outline:
        variables = {}
        for name, default in self._definition.defaults.items():
            if name in terms:
                entries = [self._tape.term(name, *own) for own in enumerate(concrete_entries(terms[name]))]
                variables[name] = Entries(entries) if terms[name].ndim else entries[0]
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

    def _block(self, statements: Sequence[ast.stmt]) -> bool:
        """Follow the statements, and say whether they are sure to return."""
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

    def _assign(self, target: ast.expr, value: Value) -> None:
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
            unset = Unusable(f"it is assigned in only one branch of the `if` on line {statement.lineno}")
            for name in survivors[0] | survivors[1]:
                self._turn_to(statement, name)
                self._variables[name] = self._merged(flag, *(own.get(name, unset) for own in survivors))
        return not survivors

    def _merged(self, flag: Scalar, if_so: Any, otherwise: Any) -> Any:
        if if_so is otherwise or isinstance(if_so, Unusable):
            return if_so
        if isinstance(otherwise, Unusable):
            return otherwise
        if isinstance(if_so, Entries) and isinstance(otherwise, Entries):
            if len(if_so.items) != len(otherwise.items):
                return Unusable("its length depends on the path")
            self._spend(len(if_so.items))
            merged = [self._merged(flag, *pair) for pair in zip(if_so.items, otherwise.items, strict=True)]
            return next((own for own in merged if isinstance(own, Unusable)), Entries(merged, if_so.kind))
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
        if is_after(date, time):
            self.refuse(f"it looks ahead. It is for time {time.value:.6g}, and {cause} time {date.value:.6g}")
        self._tape.rely_on(date, time, self._graph.position.line)
