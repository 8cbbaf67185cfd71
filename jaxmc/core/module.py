"""The base of the modules that the engine calls most."""

import equinox as eqx


class FastModule(eqx.Module):
    """Equinox wraps a method in a new module whenever it is looked up, which is a third of a short call's time."""

    __getattribute__ = object.__getattribute__
