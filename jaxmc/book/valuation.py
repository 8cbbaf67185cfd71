"""Pricing one trade, down to the few arrays that a book needs."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.api.driver import Simulation
from jaxmc.api.greeks.entry import differentiated, suits_continuous_form
from jaxmc.api.price import priced
from jaxmc.api.settings import Settings
from jaxmc.book.amounts import components
from jaxmc.book.options import Attempt
from jaxmc.book.reading.contracts import field_of
from jaxmc.book.structures import Structure
from jaxmc.core.checks import unchecked
from jaxmc.core.count import Count
from jaxmc.core.programs import host_stage
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import is_traced
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.engine.verdict.judgement import ErrorParts
from jaxmc.sampling.proposals.crude import Crude

GREEKS = "delta", "gamma", "vega", "rho", "theta"
# A surface is fitted on a grid of strikes, which leaves about these relative errors in how it follows the market.
FIT_ERRORS = 1e-3, 5e-3, 1e-3, 1e-3, 1e-3
# A reverse pass sums over its paths, so it is run once for each of so many groups of replicates.
GROUPS = 16
DERIVATIVE_ROWS = 2 + GROUPS

Purpose = Literal["price", "greeks", "shock", "buckets"]
Inputs = tuple[dict[str, Any], Any]
"""A trade's numbers and its key."""


class Valuation(NamedTuple):
    """For a quantity of 1.

    Attributes:
        bias: as in `ErrorParts`.
        greeks: for each of `GREEKS`, if they are wanted, the fields of an `Amount`.
        parts: only for a shock.
        is_void: whether its Greeks were taken in a batch, by a continuous form that turned out not to suit it.
        shared: as in `Amount`, if it was valued with other trades.
        sensitivities: only for buckets: those of `Greeks`, their standard errors, and their replicates' deviations.
        largest: the size of the largest value on any path, if it was valued with other trades.
    """

    value: Array
    stderr: Array
    bias: Array
    freedom: Array
    samples: Count
    status: Array
    greeks: list[Any]
    parts: ErrorParts | None
    is_void: Any = False
    shared: Any = None
    sensitivities: Any = None
    largest: Any = None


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
        if purpose in ("price", "shock"):
            return Valuation(*figures, result._status, [], parts if purpose == "shock" else None)
        suits = suits_continuous_form(simulation)
        risks = differentiated(model, simulation, is_traced(suits) or suits)
        is_void, sensitivities = (
            is_traced(suits) and ~suits,
            (risks.sensitivities, risks.sensitivity_stderrs, risks._deviations.as_given()),
        )
        if purpose == "buckets":
            return Valuation(*figures, risks._status, [], None, is_void, sensitivities=sensitivities)
        greeks = [(getattr(risks, name).value, getattr(risks, name).stderr, risks._biases[name]) for name in GREEKS]
        if dict(structure.fixed)["model"] == "local_vol":
            greeks = _on_fitted_surface(greeks, *(field_of(own, "vol") for own in (model, *sensitivities[::2])))
        return Valuation(*figures, risks._status, greeks, None, is_void)

    settings = Settings(attempt.samples, attempt.rtol, attempt.atol, None, False, False, chunk_size)
    return priced(model, payoff, structure.steps, method, key, settings, finished)


@host_stage
def _on_fitted_surface(greeks: list[Any], surface: Any, in_surface: Any, deviations: Any) -> list[Any]:
    """Theta gains what the surface does as its quotes keep their dates. Each Greek gains the error of the fit."""
    value, stderr, bias = greeks[-1]
    noise = (deviations.vols * surface.slopes.time[None]).reshape(REPLICATES, -1).sum(axis=1).std(
        ddof=1
    ) / REPLICATES**0.5
    # The two parts share their paths, so their errors are not independent.
    greeks = [*greeks[:-1], (value + (in_surface.vols * surface.slopes.time).sum(), stderr + noise, bias)]
    return [
        (value, jnp.hypot(stderr, share * value), jnp.hypot(bias, share * value))
        for (value, stderr, bias), share in zip(greeks, FIT_ERRORS, strict=True)
    ]


def with_errors(estimates: np.ndarray, bias: Any) -> np.ndarray:
    """From the `GROUPS`' estimates, to rows that any linear map keeps: their mean, and its error's `components`."""
    mean = estimates.mean(axis=0)
    return np.concatenate([mean[None], np.moveaxis(components(bias, np.moveaxis(estimates - mean, 0, -1)), -1, 0)])
