"""The interface of a method."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxmc.core.checks import Check, Checked
from jaxmc.core.count import Count
from jaxmc.core.dual import jit_if_traced
from jaxmc.core.integrand import Integrand
from jaxmc.core.noise import StoredNoise
from jaxmc.core.tracing import fetched, is_traced
from jaxmc.engine.random import Stream
from jaxmc.engine.rounding import measured_rounding
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Draws, Sampler, Weighted
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict.accuracy import ErrorModel
from jaxmc.engine.verdict.evidence import Evidence


class Streams(NamedTuple):
    """The noise of the estimate, and independent noise to learn from."""

    main: Stream
    pilot: Stream

    @classmethod
    def of(cls, words: UInt32[Array, " words"]) -> Self:
        return cls(*Stream.split(words, 2))


class Budget(NamedTuple):
    samples: int
    is_cap: bool
    """Whether a tolerance may end the run sooner."""


class Learned(eqx.Module):
    """What a method has learned.

    Attributes:
        evaluations: the payoff evaluations that it took, other than one for each draw in `head`.
        evidence: the pilot's paths, by which the verdict can tell that the run missed a region.
        head: the `head_draws` draws made while learning that count in the estimate.
        settled: false if the learning is known to have gone astray.
        gain_of_form: by how much the form in which the proposal evaluates the integrand cuts the variance by itself.
    """

    proposal: "Proposal"
    evaluations: Count = eqx.field(default_factory=lambda: Count.of(0))
    history: Any = None
    evidence: Evidence | None = None
    head: Summary | None = None
    head_draws: int = eqx.field(static=True, default=0)
    settled: Any = np.True_
    gain_of_form: Any = None


class Method(eqx.Module):
    """Any way of sampling, whether it is built in or a user's `CustomMethod`."""

    @abc.abstractmethod
    def as_learner(self) -> "Learner":
        """This method in the form that the driver runs."""


class Learner(Method, Checked):
    """Learns a proposal for an integrand. A new method needs only `learn`."""

    prefers_host: ClassVar[bool] = False
    """Whether its learning has so many branches that an eager `vmap` is faster one element at a time."""

    def as_learner(self) -> Self:
        return self

    @property
    def group(self) -> int:
        """Paths per draw."""
        return 1

    @property
    def grid_rows(self) -> int | None:
        """None if this method, and its proposal, suit any time grid.

        Otherwise the normals of a path that it was sized for, or 0 if that is not known.
        """
        return 0

    def paths(self, budget: Budget) -> int:
        """The budget's paths, rounded as this method needs."""
        return budget.samples

    def bound_to(self, steering_shape: tuple[int, int] | None) -> "Learner":
        """With any function of the user's traced for a problem of that `steering_shape`. Raises if it does not fit."""
        return self

    def fitted(self, shape: tuple[int, int], budget: Budget) -> "Learner":
        """This method with its sizes settled for a budget of paths of (steps, drivers) normals.

        It runs before compilation, so that `learn` is compiled for a few sizes and not for every `samples`.
        Raises if the method cannot apply to that shape.
        """
        return self

    def checks_against(self, integrand: Integrand) -> Iterator[Check]:
        """Conditions that depend on the values in the integrand."""
        yield from ()

    @abc.abstractmethod
    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        """A proposal under which the integrand's weighted mean is unbiased, and the record of finding it.

        This is called on the result of `fitted`. It draws from `streams.pilot`, through `runner` or on its mesh, and
        returns shapes that do not depend on values. In an eager call it runs on the host, with NumPy's arrays, and
        under `jit` it is traced: see `core.dual`.
        """


class Proposal(Learner, Sampler):
    """A method with nothing left to learn."""

    def on(self, integrand: Integrand) -> Self:
        """Ready to draw on that grid."""
        return self

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        return Learned(self.on(integrand))

    def has_wrong_weights(self, integrand: Integrand, stream: Stream) -> Any:
        """Whether its weights are shown not to fit its draws, as can happen only if a user wrote them."""
        return np.False_


class Trainable(Learner):
    """A method whose variance can be differentiated in its own numbers."""

    @property
    def is_trainable(self) -> bool:
        """False if this one's variance has no derivative at all."""
        return True

    def obstacle_to_training(self, order: int, dim: int) -> str | None:
        """Why a derivative of that order would be wrong and what to do instead, or None if it is right."""
        return None

    @abc.abstractmethod
    def reweighed(
        self, integrand: Integrand, stream: Stream, first: Count, size: int
    ) -> tuple[Draws, Float[Array, " size"]]:
        """Its proposal's draws, and their log weights, whose derivatives are those at points that are held fixed."""


class WeightedProposal(Proposal, Weighted, Trainable):
    """Independent draws from a law whose density is known everywhere."""

    def reweighed(self, integrand: Integrand, stream: Stream, first: Count, size: int) -> tuple[Draws, Array]:
        ready = self.on(integrand)
        points = lax.stop_gradient(ready).points(integrand, stream, first, size)
        table = points.table
        return Draws.grouped(integrand(table), 1, points.root_weight), ready.log_weights(integrand, StoredNoise(table))


def run_pilot(method: Learner, integrand: Any, words: Array, runner: Runner) -> tuple[Learned, Stream, ErrorModel]:
    """What `method` learns, the stream that is left for the estimate, and what is known of its error beforehand."""
    if not isinstance(method, Proposal) or is_traced((method, integrand)) or not is_traced(words):
        return _learned(method, integrand, words, runner)
    # A traced key alone leaves the proposal's numbers on the host, so that its choices need no compiling.
    with np.errstate(all="ignore"):
        return _learn(*fetched((method, integrand)), words, runner)


def _learn(method: Learner, integrand: Any, words: Array, runner: Runner) -> tuple[Learned, Stream, ErrorModel]:
    streams = _streams(words)
    learned = method.learn(integrand, streams, runner)
    error_model = ErrorModel.of(integrand, learned.proposal, learned.evidence)._replace(
        measured_rounding=measured_rounding(integrand, learned.proposal, streams.main, runner),
        has_wrong_weights=learned.proposal.has_wrong_weights(integrand, streams.main),
    )
    return learned, streams.main, error_model


_learned, _streams = jit_if_traced(_learn), jit_if_traced(Streams.of)
