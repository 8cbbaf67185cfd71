"""The public interface of the installed jaxmc, as plain data."""

import argparse
import dataclasses
import enum
import inspect
from unittest import mock

import jax

import jaxmc as mc
from jaxmc.cli import main


def _arguments(function):
    """The name, the kind and the default of each."""
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else _plain(p.default)] for p in parameters]


def _plain(default):
    return type(default).__name__ if dataclasses.is_dataclass(default) else repr(default)


def _fields(kind):
    return [field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")]


def _members(kind):
    """Of a result, or of a class that users extend. Those of the others serve the engine, and are internal."""
    members = {name: inspect.getattr_static(kind, name) for name in dir(kind) if not name.startswith("_")}
    return {
        name: _arguments(getattr(kind, name)) if inspect.isfunction(member) else _constant(member)
        for name, member in members.items()
    }


def _constant(member):
    return repr(member) if isinstance(member, int | None) else None


def _described(name, value):
    if isinstance(value, enum.EnumType):
        return {"members": {member.name: member.value for member in value}}
    if not isinstance(value, type):
        return {"arguments": _arguments(value)}
    if issubclass(value, Warning):
        return {"members": {base.__name__: None for base in value.__mro__}}
    is_open = name.startswith("Custom") or name in ("Estimate", "Greeks", "Population", "GradientCheck")
    found = {"fields": _fields(value)} | ({"members": _members(value)} if is_open else {})
    return found if name.startswith("Custom") else found | {"arguments": _arguments(value.__init__)}


def names():
    public = {name: getattr(mc, name) for name in mc.__all__}
    public |= {f"plot.{name}": getattr(mc.plot, name) for name in mc.plot.__all__}
    return {name: _described(name, value) for name, value in public.items()}


def flags():
    """For each command, each flag's default and the words that it takes."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        main([])
    (commands,) = parse.call_args.args[0]._subparsers._group_actions
    return {
        command: {
            flag: [
                repr(action.default) if action.dest != "progress" else None,
                action.required,
                list(action.choices or []),
            ]
            for action in parser._actions
            for flag in action.option_strings or [action.metavar or action.dest]
        }
        for command, parser in commands.choices.items()
    }


def record_fields(result):
    """Of the records inside a result, whose classes have no public name."""
    parts = {name: getattr(result, name, None) for name in ("diagnostics", "history", "proposal", "bias", "delta")}
    return {name: _fields(part) for name, part in parts.items() if dataclasses.is_dataclass(part)}


def figures(result):
    """Each estimate in a result, with its standard error."""
    if isinstance(result, mc.Greeks):
        pairs = [
            (part.value, part.stderr) for part in (result.price, result.delta, result.gamma, result.vega, result.rho)
        ]
        pairs.append((result.sensitivities, result.sensitivity_stderrs))
    else:
        bias = getattr(result, "bias", None)
        pairs = [(result.value, result.stderr), *([] if bias is None else [(bias.value, bias.stderr)])]
    return [[float(x) for leaf in jax.tree.leaves(column) for x in leaf.ravel()] for column in zip(*pairs, strict=True)]
