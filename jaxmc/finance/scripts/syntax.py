"""Parsing a script, and refusing all Python that is not part of its language. Nothing here runs the user's code."""

import ast
import builtins
import dataclasses
import difflib
import functools
import inspect
import sys
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

from jaxmc.core.checks import refuse
from jaxmc.core.errors import ArgumentError

MAX_CHARACTERS, _MAX_DEPTH = 200_000, 60

STATEMENTS = {"pay": ("amount", "t"), "may_exercise": ("amount", "t"), "may_call": ("amount", "t")}
_FUNCTIONS = {"spot": ("t",), "bond": ("t", "maturity")} | dict.fromkeys(
    ("sum", "abs", "exp", "log", "sqrt", "len"), ("x",)
)
_VARIADIC = "min", "max", "zip"
_CALLABLE = (*STATEMENTS, *_FUNCTIONS, *_VARIADIC)
# These are arguments of `Script` itself.
_RESERVED = "source", "past", "_terms"

_ALLOWED = (
    *(ast.Assign, ast.AugAssign, ast.If, ast.For, ast.Return, ast.Expr, ast.Pass),
    *(ast.Constant, ast.Name, ast.List, ast.Tuple, ast.Subscript, ast.Slice, ast.Call, ast.keyword, ast.IfExp),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.UnaryOp, ast.UAdd, ast.USub, ast.Not, ast.BoolOp, ast.And, ast.Or),
    *(ast.Compare, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq, ast.Load, ast.Store),
)
_ADVICE = {
    ast.While: "Loop with `for` over a list of dates",
    ast.Break: "End the contract with `return`, or put the rest of the loop under an `if`",
    ast.Continue: "Put the rest of the loop under an `if`",
    ast.Attribute: "Functions such as exp and max need no module, and a list grows by += [x]",
    ast.Import: "Functions such as exp and max need no import",
    ast.ImportFrom: "Functions such as exp and max need no import",
    ast.ListComp: "Write a `for` loop",
    ast.GeneratorExp: "Write a `for` loop",
    ast.BitAnd: "Write `and`",
    ast.BitOr: "Write `or`",
    ast.BitXor: "For a power, write **",
}


class ScriptError(ArgumentError):
    """A mistake in a script."""

    @classmethod
    def at(cls, line: int, text: str, cause: str) -> "ScriptError":
        shown = "".join(text.split("\n")[line - 1 : line]).strip()
        quoted = f" (`{shown if len(shown) <= 80 else shown[:77] + '...'}`)" if shown else ""
        return cls("source", f"has a mistake on line {line}{quoted}: {cause}")


@dataclasses.dataclass(frozen=True)
class Definition:
    """The function `name` of `text`, whose lines are counted from the start of that text."""

    text: str = dataclasses.field(repr=False)
    name: str

    @property
    def tree(self) -> ast.FunctionDef:
        return _functions(self.text)[self.name]

    @property
    def defaults(self) -> dict[str, ast.expr | None]:
        """For each term."""
        return _defaults(self.tree)

    @property
    def source(self) -> str:
        return f"{ast.get_source_segment(self.text, self.tree)}\n"

    def error(self, line: int, cause: str) -> ScriptError:
        return ScriptError.at(line, self.text, cause)


def definitions_in(text: str) -> dict[str, Definition]:
    text = textwrap.dedent(text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n"))
    return {name: Definition(text, name) for name in _functions(text)}


def definition_of(source: Any) -> Definition:
    if isinstance(source, Definition):
        return source
    if inspect.isfunction(source):
        try:
            source = inspect.getsource(source)
        except OSError:
            cause = f"Python has not kept the text of {source.__name__}"
            raise ArgumentError("source", "must be a function whose text can be read", cause, "Pass the text") from None
    if not isinstance(source, str):
        refuse("source", "a Python function, or its text", source)
    first, *others = definitions_in(source).values()
    if others:
        raise others[0].error(others[0].tree.lineno, "a script is one function, and this is a second")
    return first


def arguments_of(call: ast.Call) -> list[ast.expr]:
    """In the order of the function's parameters."""
    assert isinstance(call.func, ast.Name)
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    rest = (STATEMENTS | _FUNCTIONS).get(call.func.id, ())[len(call.args) :]
    return [*call.args, *(named[name] for name in rest)]


def with_guess(name: str, known: Iterable[str]) -> str:
    """The end of a sentence about an unknown name."""
    return "".join(f". Is it meant as `{guess}`?" for guess in difflib.get_close_matches(name, list(known), 1))


@functools.lru_cache(1 << 8)
def _functions(text: str) -> dict[str, ast.FunctionDef]:
    if len(text) > MAX_CHARACTERS:
        raise ArgumentError("source", f"must have at most {MAX_CHARACTERS:,} characters", f"got {len(text):,}")
    try:
        module = ast.parse(text)
    except SyntaxError as error:
        raise ScriptError.at(error.lineno or 1, text, f"this is not Python: {error.msg}") from None
    except (RecursionError, MemoryError):
        raise ScriptError.at(1, text, "the text is nested too deeply to parse") from None
    except ValueError as error:
        raise ScriptError.at(1, text, f"this is not Python: {error}") from None
    functions: dict[str, ast.FunctionDef] = {}
    for node in module.body:
        if _is_docstring(node):
            continue
        if not isinstance(node, ast.FunctionDef):
            advice = _ADVICE.get(type(node), "Start with `def`, and give any numbers as its terms")
            raise ScriptError.at(node.lineno, text, f"only a function may stand here. {advice}")
        if functions.setdefault(node.name, node) is not node:
            raise ScriptError.at(node.lineno, text, f"`{node.name}` is defined twice")
        if mistakes := sorted(_mistakes(node), key=lambda mistake: mistake[0]):
            raise ScriptError.at(mistakes[0][0], text, mistakes[0][1])
    if not functions:
        raise ScriptError.at(1, text, "there is no function. A script starts with `def`")
    return functions


def _defaults(function: ast.FunctionDef) -> dict[str, ast.expr | None]:
    given = function.args
    leading = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(leading) - len(given.defaults)) + given.defaults + given.kw_defaults
    return {term.arg: default for term, default in zip([*leading, *given.kwonlyargs], defaults, strict=True)}


def _is_docstring(node: ast.AST) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant) and isinstance(node.value.value, str)


def _mistakes(function: ast.FunctionDef) -> Iterator[tuple[int, str]]:
    given, terms = function.args, _defaults(function)
    for decorator in function.decorator_list:
        yield decorator.lineno, "a script takes no decorator"
    if given.vararg or given.kwarg:
        yield function.lineno, "each term needs a name of its own, without *"
    if len(terms) < len(given.posonlyargs + given.args + given.kwonlyargs):
        yield function.lineno, "two terms have the same name"
    for name in terms.keys() & _RESERVED:
        yield function.lineno, f"a term cannot be called `{name}`"
    names = [node for node in ast.walk(function) if isinstance(node, ast.Name)]
    variables = {*terms, *(node.id for node in names if isinstance(node.ctx, ast.Store))}
    # No recursion, since the depth is not yet known to be modest.
    pending = [(node, function, function.lineno, 0) for node in (*filter(None, terms.values()), *function.body)]
    while pending:
        node, parent, line, depth = pending.pop()
        line = getattr(node, "lineno", line)
        if depth > _MAX_DEPTH:
            yield line, f"it is nested over {_MAX_DEPTH} deep, which is the limit"
        elif cause := _mistake_in(node, parent, variables):
            yield line, cause
        elif not _is_docstring(node):
            children = (child for child in ast.iter_child_nodes(node) if child is not getattr(node, "func", None))
            pending += [(child, node, line, depth + 1) for child in children]


def _mistake_in(node: ast.AST, parent: ast.AST, variables: set[str]) -> str | None:
    match node:
        case _ if not isinstance(node, _ALLOWED):
            advice = _ADVICE.get(type(node))
            return f"Python's {type(node).__name__} is not part of a script{f'. {advice}' if advice else ''}"
        case ast.Constant(value) if not isinstance(value, int | float):
            return "a script has only numbers, and lists of them"
        case ast.Constant(int(value) | float(value)) if value > sys.float_info.max:
            return "this number is too large"
        case ast.Name(name) if name not in variables:
            if name in _CALLABLE:
                return f"`{name}` is a function, and needs its arguments"
            return f"the name `{name}` is unknown{with_guess(name, variables) or '. Make it a term, or assign it'}"
        case ast.Subscript(ctx=ast.Store()):
            return "only a name can be assigned, and not an entry"
        case ast.Return(value) if value is not None:
            return "`return` takes no value. Write pay(amount, t) before it"
        case ast.For(orelse=[_, *_]):
            return "a loop takes no `else`"
        case ast.Expr(value) if not (_is_docstring(node) or isinstance(value, ast.Call)):
            return _mistake_in(value, node, variables) or "this value is not used. Assign it, or pay it"
        case ast.Call():
            return _mistake_in_call(node, isinstance(parent, ast.Expr), variables)
    return None


def _mistake_in_call(call: ast.Call, stands_alone: bool, variables: set[str]) -> str | None:
    if not isinstance(call.func, ast.Name):
        return _mistake_in(call.func, call, variables) or "only a function's name can be called"
    if (name := call.func.id) not in _CALLABLE:
        guess = "" if hasattr(builtins, name) else with_guess(name, _CALLABLE)
        return f"the function `{name}` is unknown{guess or '. There are ' + ', '.join(_CALLABLE)}"
    if name in variables:
        return f"`{name}` is called here, but is also the name of a value. Rename the value"
    if stands_alone != (name in STATEMENTS):
        return "this value is not used. Assign it, or pay it" if stands_alone else f"{name} needs a line of its own"
    if name in _VARIADIC:
        return f"{name} takes one or more values, without names" if call.keywords or not call.args else None
    wanted, named = (STATEMENTS | _FUNCTIONS)[name], [str(keyword.arg) for keyword in call.keywords]
    if len(call.args) > len(wanted) or sorted(named) != sorted(wanted[len(call.args) :]):
        return f"it must be written as {name}({', '.join(wanted)})"
    return None
