"""`calibrate`: its arguments, and its result."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxmc.api.calibration.fields import FreeFields
from jaxmc.api.calibration.pricer import VectorPricer
from jaxmc.api.calibration.result import CalibratedModel
from jaxmc.api.calibration.search import FieldSearch
from jaxmc.api.settings import MAX_SAMPLES
from jaxmc.core.checks import (
    Numbers,
    as_count,
    as_key,
    as_numbers,
    enforce,
    finite,
    non_negative,
    refuse,
    require_instance,
)
from jaxmc.core.errors import ArgumentError
from jaxmc.core.numerics import working_dtype
from jaxmc.core.results.estimate import Figure
from jaxmc.core.results.status import Status, warn_of
from jaxmc.core.tracing import is_traced, to_device
from jaxmc.finance.models.base import Model
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.sampling.base import Method
from jaxmc.sampling.proposals.sobol import Sobol

_SOBOL = Sobol()


def calibrate(
    model: Model,
    payoffs: Payoff | Sequence[Payoff],
    prices: Numbers,
    fields: Sequence[str],
    *,
    key: Array,
    weights: Numbers | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    samples: int = 1 << 19,
    method: Method = _SOBOL,
    steps: int | None = None,
    iterations: int = 60,
) -> CalibratedModel:
    """Fit `fields` of `model` so as to minimise Σ (weight × (the model's price − the given price))².

    The search is local, from the model's own values, by SciPy's `least_squares`. It cannot run under `jit` or `vmap`.

    Args:
        payoffs: any contracts. A strip counts for each of its strikes.
        prices: one for each, in order.
        fields: names of the model's arguments. All the numbers of an array, a `Piecewise` or a `VolGrid` are fitted,
            but not their times. An argument of an inner model is named as in "rate.vol", or just "xi" if that is clear.
        key: a JAX key. Every trial is priced on the same noise.
        weights: what each residual is multiplied by. With 1 / vega, the fit is about that in implied volatility.
        bounds: (low, high) for any of the fields, each None, a number or an array. The model's own limits hold too.
        samples: the paths of the accurate prices. Four times as many about halve the fields' errors.
        method: how to sample. One that learns may learn differently at each trial, which slows the search.
        steps: as in `price`. By default the fit is that of the model in continuous time.
        iterations: the most trials of each search.

    Example:
        >>> import jax, jaxmc as mc
        >>> calls, start = [mc.European(100.0, 1.0), mc.European(100.0, 2.0)], mc.Piecewise([1.0], [0.1, 0.1])
        >>> fit = mc.calibrate(mc.BlackScholes(100.0, start), calls, [7.966, 14.307], ["vol"], key=jax.random.key(0))
        >>> fit.model.vol.values.round(3).tolist(), str(fit.status)
        ([0.2, 0.3], 'ok')
    """
    require_instance("model", model, Model, "a model such as jaxmc.BlackScholes(...)")
    if is_traced((model, payoffs, prices, key := as_key(key), weights, bounds)):
        raise ArgumentError("calibrate", "must have concrete arguments", advice="Call it outside jit, vmap and grad")
    free, pricer = FreeFields(model, fields, bounds), VectorPricer(model, payoffs)
    prices = _one_for_each("prices", prices, len(pricer))
    weights = np.ones(len(pricer)) if weights is None else _one_for_each("weights", weights, len(pricer))
    enforce([non_negative("weights", weights)])
    samples, iterations = as_count("samples", samples, 1, MAX_SAMPLES), as_count("iterations", iterations, 1, 1 << 20)
    search = FieldSearch(free, pricer, prices, weights, key, samples, method, steps, iterations)
    point, found, verdict = search.run()

    undetermined = free.named(np.isinf(verdict.stderrs))
    if verdict.status != Status.OK:
        warn_of(verdict.status, f" in {', '.join(f'`{name}`' for name in undetermined)}" * bool(undetermined))
    values, stderrs = free.by_field(point), free.by_field(verdict.stderrs)
    return CalibratedModel(
        model=free.model_at(point),
        residuals=_for_user(found.values - prices),
        residual_stderrs=_for_user(np.sqrt(found.covariance.diagonal())),
        parameters={name: _for_user(Figure(values[name], stderrs[name])) for name in values},
        undetermined=undetermined,
        at_bounds=free.named(verdict.are_at_bounds),
        _status=jax.device_put(np.int32(verdict.status)),
    )


def _for_user(arrays: Any) -> Any:
    return to_device(jax.tree.map(lambda array: array.astype(working_dtype()), arrays))


def _one_for_each(name: str, given: Any, count: int) -> np.ndarray:
    numbers = np.asarray(as_numbers(name, given, 0, 1, 2), float).ravel()
    if len(numbers) != count:
        refuse(name, f"one for each of the {count:,} contracts in `payoffs`", len(numbers))
    enforce([finite(name, numbers)])
    return numbers
