"""The interface of a method."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxmc.core.checks import Check, Checked
from jaxmc.core.count import Count
from jaxmc.core.integrand import Integrand
from jaxmc.engine.random import Stream
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Sampler
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import Sightings


class Streams(NamedTuple):
    """The noise of the estimate, and independent noise to learn from."""

    main: Stream
    pilot: Stream


class Budget(NamedTuple):
    samples: int
    is_cap: bool
    """Whether a tolerance may end the run sooner."""


class Learned(eqx.Module):
    """What a method has learned.

    Attributes:
        evaluations: the payoff evaluations that it took, other than one for each draw in `head`.
        head: the `head_draws` draws made while learning that count in the estimate.
        settled: false if the learning is known to have gone astray.
    """

    proposal: "Proposal"
    evaluations: Count = eqx.field(default_factory=lambda: Count.of(0))
    history: Any = None
    sightings: Sightings | None = None
    head: Summary | None = None
    head_draws: int = eqx.field(static=True, default=0)
    settled: Any = np.True_


class Method(Checked):
    """Learns a proposal for an integrand."""

    # Equinox wraps each method in a new module whenever it is looked up, which is a fifth of a short pilot's time.
    __getattribute__ = object.__getattribute__

    @property
    def group(self) -> int:
        """Paths per draw."""
        return 1

    def paths(self, budget: Budget) -> int:
        """The budget's paths, rounded as this method needs."""
        return budget.samples

    def fitted(self, shape: tuple[int, int], budget: Budget) -> "Method":
        """This method with its sizes settled for a budget of paths of (steps, drivers) normals.

        It runs before compilation, so that `learn` is compiled for a few sizes and not for every `samples`.
        Raises if the method cannot apply to that shape.
        """
        return self

    def checks_against(self, integrand: Integrand) -> Iterator[Check]:
        """Conditions that depend on the values in the integrand."""
        yield from ()

    def stand_in(self, integrand: Integrand) -> "Proposal | None":
        """A proposal shaped like the one to be learned, so that an eager call can compile its run meanwhile."""
        return None

    @abc.abstractmethod
    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        """In an eager call this runs on the host, with NumPy arrays: see `jaxmc.eager`."""


class Proposal(Method, Sampler):
    """A method with nothing left to learn."""

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        return Learned(self)
