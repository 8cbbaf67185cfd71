"""Pricing one trade, down to the few arrays that a book needs."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.api.driver import Simulation
from jaxmc.api.greeks.entry import differentiated, suits_continuous_form
from jaxmc.api.price import priced
from jaxmc.api.settings import Settings
from jaxmc.book.options import Attempt
from jaxmc.book.structures import Structure
from jaxmc.core.checks import unchecked
from jaxmc.core.count import Count
from jaxmc.core.programs import host_stage
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import is_traced
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.verdict.judgement import ErrorParts
from jaxmc.finance.models.refitted_vol import RefittedLocalVol
from jaxmc.sampling.proposals.crude import Crude

GREEKS = "delta", "gamma", "vega", "rho", "theta"
# A surface is fitted on a grid of strikes, which leaves about these relative errors in how it follows the market.
_FIT_ERRORS = {"delta": 1e-3, "gamma": 5e-3, "vega": 1e-3, "rho": 1e-3, "theta": 0.0}

Purpose = Literal["price", "greeks", "shock"]
Inputs = tuple[dict[str, Any], Any]
"""A trade's numbers and its key."""


class Valuation(NamedTuple):
    """For a quantity of 1.

    Attributes:
        bias: as in `ErrorParts`.
        greeks: for each of `GREEKS`, if they are wanted, a value, a standard error and a bias.
        parts: only for a shock.
        is_void: whether its Greeks were taken in a batch, by a continuous form that turned out not to suit it.
    """

    value: Array
    stderr: Array
    bias: Array
    freedom: Array
    samples: Count
    status: Array
    greeks: list[tuple[Array, Array, Array]]
    parts: ErrorParts | None
    is_void: Any = False


_UNKNOWN: Any = np.float64(np.nan)
REFUSED = Valuation(*[_UNKNOWN] * 4, Count.of(0), np.int32(Status.INVALID_INPUT), [], None)  # pyright: ignore
"""That of a trade with an invalid number."""


class _ReplicatedCrude(Crude):
    """The same paths, also summed in replicates, whose spread gives the error of a difference."""

    @property
    def replicates(self) -> int:
        return REPLICATES


def valuation(
    structure: Structure, attempt: Attempt, purpose: Purpose, inputs: Inputs, chunk_size: int | None = None
) -> Valuation:
    (numbers, key), method = inputs, attempt.method
    model, payoff = structure.contract(numbers)
    if purpose == "shock" and type(method) is Crude:
        method = unchecked(_ReplicatedCrude, **vars(method))

    def finished(simulation: Simulation) -> Valuation:
        result, parts = simulation.result, simulation.error_parts
        figures = result.value, result.stderr, parts.bias, result._freedom, result._samples
        if purpose != "greeks":
            return Valuation(*figures, result._status, [], parts if purpose == "shock" else None)
        suits = suits_continuous_form(simulation)
        risks = differentiated(model, simulation, is_traced(suits) or suits)
        greeks = [(getattr(risks, name).value, getattr(risks, name).stderr, risks._biases[name]) for name in GREEKS]
        if isinstance(model, RefittedLocalVol):
            greeks = [_widened(*greek, _FIT_ERRORS[name]) for name, greek in zip(GREEKS, greeks, strict=True)]
        return Valuation(*figures, risks._status, greeks, None, is_traced(suits) and ~suits)

    settings = Settings(attempt.samples, attempt.rtol, attempt.atol, None, False, False, chunk_size)
    return priced(model, payoff, structure.steps, method, key, settings, finished)


@host_stage
def _widened(value: Array, stderr: Array, bias: Array, share: float) -> tuple[Array, Array, Array]:
    return value, jnp.hypot(stderr, share * value), jnp.hypot(bias, share * value)
