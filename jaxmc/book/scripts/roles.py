"""How a script uses each of its terms. A cell such as `12` or `2D` means one thing as a date, and another as a lag."""

import ast
import collections
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

from jaxmc.finance.scripts.syntax import STATEMENTS, arguments_of

_Source = tuple[str, bool]
"""A variable that a value comes from, and whether it is the whole value rather than one part of a sum."""


class TermRoles(NamedTuple):
    """Names of variables, the terms among them.

    Attributes:
        dates: times at which it reads or pays, or that it compares with those.
        spans: what it only adds to such times, or takes from them.
        lags: the spans in the times of payments.
        lists: what it loops over, indexes or counts.
    """

    dates: frozenset[str]
    spans: frozenset[str]
    lags: frozenset[str]
    lists: frozenset[str]

    @classmethod
    def of(cls, function: ast.FunctionDef) -> Self:
        assigned: dict[str, set[_Source]] = collections.defaultdict(set)
        reads, payments, lists, comparisons = [], [], [], []
        for node in ast.walk(function):
            match node:
                case ast.Assign(targets, value):
                    for target in targets:
                        _record(assigned, target, value)
                case ast.AugAssign(target, operator, value):
                    _record(assigned, target, ast.BinOp(target, operator, value))
                case ast.For(target, items):
                    _record(assigned, target, items)
                    lists.append(items)
                case ast.Subscript(items):
                    lists.append(items)
                case ast.Call(ast.Name("zip" | "len")):
                    lists += [*node.args, *(own.value for own in node.keywords)]
                case ast.Call(ast.Name("spot" | "bond")):
                    reads += arguments_of(node)
                case ast.Call(ast.Name(name)) if name in STATEMENTS:
                    payments.append(arguments_of(node)[1])
                case ast.Compare(left, _, others):
                    comparisons.append([left, *others])

        def traced(values: Iterable[ast.expr], is_whole: bool) -> frozenset[str]:
            pending, found = [source for value in values for source in _sources(value)], set()
            while pending:
                if (source := pending.pop()) not in found:
                    found.add(source)
                    pending += [(name, whole and source[1]) for name, whole in assigned[source[0]]]
            return frozenset(name for name, whole in found if whole == is_whole)

        times = reads + payments
        dates = traced(times, True)
        times += [side for sides in comparisons if traced(sides, True) & dates for side in sides]
        dates, looped = traced(times, True), frozenset(own.id for own in lists if isinstance(own, ast.Name))
        # In `for t in dates: pay(1, t + lag)`, the list holds the dates.
        dates |= traced(times, False) & looped
        return cls(dates, traced(times, False) - dates, traced(payments, False) - dates, looped)


def _record(assigned: dict[str, set[_Source]], target: ast.expr, value: ast.expr) -> None:
    match target, value:
        case ast.Name(name), _:
            assigned[name].update(_sources(value))
        case ast.Tuple(targets) | ast.List(targets), ast.Tuple(values) | ast.Call(ast.Name("zip"), values):
            for pair in zip(targets, values, strict=False):
                _record(assigned, *pair)


def _sources(value: ast.expr, is_whole: bool = True) -> Iterator[_Source]:
    """A product has none, since `days / 365` changes the unit."""
    parts: list[ast.expr] = []
    match value:
        case ast.Name(name):
            yield name, is_whole
        case ast.Subscript(items):
            parts = [items]
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("min" | "max"), items):
            parts = items
        case ast.IfExp(_, if_so, otherwise):
            parts = [if_so, otherwise]
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            parts = [left, right]
            is_whole &= any(isinstance(part, ast.List) for part in parts)  # Then + joins two lists.
    for part in parts:
        yield from _sources(part, is_whole)
