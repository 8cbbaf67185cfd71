"""The rounding error that only running an integrand can show."""

from typing import Any

from jaxtyping import Array, Float

from jaxmc.core.count import Count
from jaxmc.core.integrand import Estimand
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import Stream
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Sampler

# An error needs only its leading digit.
_DRAWS = 1 << 13


def measured_rounding(
    integrand: Estimand, sampler: Sampler, stream: Stream, runner: Runner
) -> Float[Array, "*outputs"] | None:
    """The mean of the integrand's `rounding_errors` on the first draws of the run, if it has any."""
    if (errors := integrand.rounding_errors()) is None:
        return None
    summary: Any = runner.quietly().run(Summarise(errors, sampler, stream, runner.chunk), Count.of(_DRAWS))
    return summary.moments.mean * summary.scale
