"""The interface of a method."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx

from jaxmc.checks import Check, Checked
from jaxmc.engine.sampler import Sampler
from jaxmc.integrand import Integrand
from jaxmc.random import Stream


class Streams(NamedTuple):
    """The noise of the estimate, and independent noise to learn from."""

    main: Stream
    pilot: Stream


class Learned(eqx.Module):
    proposal: "Proposal"
    evaluations: int = eqx.field(static=True, default=0)
    history: Any = None


class Method(Checked):
    """Learns a proposal for an integrand."""

    def fitted(self, shape: tuple[int, int], samples: int) -> Self:
        """This method with its sizes settled for `samples` paths of (steps, drivers) normals.

        It runs before compilation, so that `learn` is compiled for a few sizes and not for every `samples`.
        Raises if the method cannot apply to that shape.
        """
        return self

    def checks_against(self, integrand: Integrand) -> Iterator[Check]:
        """Conditions that depend on the values in the integrand."""
        yield from ()

    @abc.abstractmethod
    def learn(self, integrand: Integrand, streams: Streams) -> Learned:
        """In an eager call this runs on the host, with NumPy arrays: see `jaxmc.eager`."""


class Proposal(Method, Sampler):
    """A method with nothing left to learn."""

    def learn(self, integrand: Integrand, streams: Streams) -> Learned:
        return Learned(self)
