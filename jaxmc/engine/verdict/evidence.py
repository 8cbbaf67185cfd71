"""What a pilot saw, and by its account how much of the mean lies where a run did not go."""

from typing import NamedTuple, Protocol, Self

from jaxtyping import Array, Float

from jaxmc.core.dual import array_library
from jaxmc.core.numerics import Compensated
from jaxmc.engine.summary import Summary

# A pilot's path was out of the run's reach if it would have weighed this many times more than any that was drawn.
_OUT_OF_REACH = 10
# So few draws do not measure a region that the search hit often.
_FLUKES = 4
# The factor by which chance may have cut the count of such hits.
_MISCOUNT = 2


class Evidence(Protocol):
    def unreached(self, summary: Summary) -> Float[Array, "*outputs"]:
        """The part of the mean that lies where the run with that summary did not go."""
        ...


class SearchHits(NamedTuple):
    """The paths of one wide stage of a search. In many coordinates their weights say nothing, but their counts do."""

    log_values: Float[Array, " n"]
    """As in `PilotEvidence`."""
    shares: Float[Array, " n"]
    """Each one's part of the stage's hits."""
    variance: Float[Array, ""]
    """Of the stage. Widening raises the odds between two regions to the power 1 / variance."""
    regions: Float[Array, ""]
    """The effective number of the proposal's components."""

    def unreached(self, summary: Summary) -> Float[Array, ""]:
        """Supposing that the hits out of reach are one region, and that each component of the proposal serves one."""
        xp, (log_values, shares, variance, regions) = array_library(summary, self), self
        beyond = (log_values > xp.log(-_OUT_OF_REACH * xp.sort(-summary.peaks)[_FLUKES])) & (shares > 0)
        share = xp.minimum(xp.where(beyond & (beyond.sum() > 1), shares, 0).sum(), 0.5)
        odds = share / (1 - share)
        narrowed = odds * xp.minimum(_MISCOUNT * odds * regions, 1) ** (variance - 1)
        return narrowed * summary.moments.magnitude * summary.scale


class PilotEvidence(NamedTuple):
    """The pilot's paths, as the run's proposal would weigh them."""

    log_values: Float[Array, "*outputs n"]
    """The logarithm of each one's weighted payoff, in size, were the run to draw it."""
    shares: Float[Array, "*outputs n"]
    """The part of the mean size that each one stands for."""
    search_hits: SearchHits | None = None

    def with_paths(self, log_values: Float[Array, "*outputs m"], shares: Float[Array, "*outputs m"]) -> Self:
        xp = array_library(self, log_values, shares)
        return self._replace(
            log_values=xp.concatenate([self.log_values, log_values], axis=-1),
            shares=xp.concatenate([self.shares, shares], axis=-1),
        )

    def unreached(self, summary: Summary) -> Float[Array, "*outputs"]:
        """The part of the mean that lies on paths far heavier than any that the run drew."""
        xp = array_library(summary, self)
        reach = xp.log(_OUT_OF_REACH * summary.largest)[..., None]
        weighed = xp.where(self.log_values > reach, self.shares, 0).sum(axis=-1)
        return weighed if self.search_hits is None else xp.maximum(weighed, self.search_hits.unreached(summary))


class JointEvidence(NamedTuple):
    """What a pilot saw of Σ |output| / size. Whatever the run missed of that may belong to any one output."""

    of_sum: PilotEvidence
    sizes: Float[Array, " outputs"]

    def unreached(self, summary: Summary) -> Float[Array, " outputs"]:
        ratios = (summary.scale / self.sizes)[:, None]
        averages = Compensated(*((part * ratios).sum(axis=0) for part in summary.averages))
        peaks = (summary.peaks / self.sizes[:, None]).sum(axis=0)
        scale = array_library(summary, self).ones_like(peaks[0])
        return self.of_sum.unreached(Summary(summary.draws, scale, averages, peaks)) * self.sizes
