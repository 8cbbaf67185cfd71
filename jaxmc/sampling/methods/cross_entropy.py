"""The cross-entropy method."""

from collections.abc import Callable
from typing import Self

from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.core.checks import replaced
from jaxmc.core.functions import Program, UserFunction
from jaxmc.core.integrand import Integrand
from jaxmc.engine.runner import Runner
from jaxmc.sampling.base import Budget, Learned, Streams
from jaxmc.sampling.fit.shifts import mean_shift
from jaxmc.sampling.methods.base import Searching
from jaxmc.sampling.pilot.search import search
from jaxmc.sampling.proposals.shift import unchecked_shift


class CrossEntropy(Searching):
    """Shift G to its mean under the ideal proposal, whose density is proportional to |f| times the normal one.

        θ = E[|f(G)| G] / E|f(G)|

    From Rubinstein and Kroese, "The cross-entropy method". A rare event is reached through rising levels. With a
    `score`, each stage aims at the best tenth of the one before. Without one, the stages widen until they hit, and
    then aim at (|f| × the normal density)^β as β rises to 1.

    Args:
        score: maps G, of shape (dim,), to a scalar that rises towards the event.
        basis: where the shift may lie, as for `RIS`.
        pilot: about how many paths to learn from, if the event is not rare.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> method = mc.CrossEntropy(score=jnp.sum)
        >>> result = mc.expectation(lambda g: g.sum() > 12, 4, key=jax.random.key(0), samples=10**5, method=method)
        >>> f"{result.value:.0e}"
        '1e-09'
    """

    score: UserFunction | Program | None

    def __init__(
        self,
        *,
        score: Callable[[Array], ArrayLike] | None = None,
        basis: str | ArrayLike = "constant",
        pilot: int | None = None,
    ) -> None:
        super().__init__(basis, pilot)
        self.score = None if score is None else UserFunction("score", score)

    def fitted(self, shape: tuple[int, int], budget: Budget) -> Self:
        score = self.score.trace_scalar((shape[0] * shape[1],)) if isinstance(self.score, UserFunction) else None
        return replaced(super().fitted(shape, budget), score=score)

    def learn(self, integrand: Integrand, streams: Streams, runner: Runner) -> Learned:
        assert not isinstance(self.score, UserFunction)
        pilot = self.pilot_for(integrand, streams, runner, self.score)
        found = search(pilot, lambda target, *_: mean_shift(target, 1, pilot.coordinates))
        proposal = unchecked_shift(found.history.shift[-1])
        return Learned(proposal, found.evaluations, found.history, found.evidence(found.components))
