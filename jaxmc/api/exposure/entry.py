"""`exposure`: its arguments, and its passes in turn."""

import contextlib
import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxmc.api.driver import DEFAULT_METHOD
from jaxmc.api.exposure.credit import Agreement, Collateral, Counterparty
from jaxmc.api.exposure.passes import Passes
from jaxmc.api.exposure.result import CvaInputs, Exposure
from jaxmc.api.exposure.valuation import SampleSizes
from jaxmc.api.exposure.values.netting import NettingSet
from jaxmc.api.exposure.values.trades import BoundTrades, as_trades
from jaxmc.api.exposure.verdict import SetVerdict
from jaxmc.api.greeks.entry import shaped_like
from jaxmc.api.settings import Settings
from jaxmc.api.tail.result import RiskFigure
from jaxmc.core import hardware
from jaxmc.core.checks import (
    Check,
    Numbers,
    as_flag,
    as_numbers,
    enforce,
    finite,
    increasing,
    non_negative,
    refuse,
    require_instance,
)
from jaxmc.core.dual import array_library
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import in_working_precision
from jaxmc.core.guard import refuse_derivatives, refuse_if_used
from jaxmc.core.results.reporting import admit, report
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import is_traced, to_device, to_host, without_gradient
from jaxmc.engine.random import key_words
from jaxmc.finance.models.base import Model
from jaxmc.finance.payoffs.base import Payoff
from jaxmc.sampling.base import Method
from jaxmc.sampling.methods.auto import Auto
from jaxmc.sampling.proposals.crude import Crude
from jaxmc.sampling.proposals.sobol import Sobol

MAX_TIMES = 1 << 12
_MOST_SAMPLES = 1 << 36
_LEAST_TAIL = 1e-9
_FINITE = "of finite value on every path. Look for an overflow, or the logarithm or root of a negative number"
_DIFFERENCE = "Take a central difference instead, with the same key on both sides."
_ONLY_CVA = f"Of an exposure, only `cva.value` has derivatives. {_DIFFERENCE}"
_ONLY_MARKET = f"The CVA has derivatives in `model`, `counterparty` and `quantities` alone. {_DIFFERENCE}"


def exposure(
    model: Model,
    trades: Sequence[Payoff],
    times: Numbers,
    *,
    key: Array,
    quantities: Numbers | None = None,
    level: float = 0.975,
    counterparty: Counterparty | None = None,
    collateral: Collateral | None = None,
    sensitivities: bool = False,
    samples: int | None = None,
    method: Method = DEFAULT_METHOD,
    steps: int | None = None,
    mesh: Mesh | None = None,
    throw: bool = True,
    _cleared: Mapping[int, Callable[[np.ndarray], np.ndarray]] | None = None,
) -> Exposure:
    """Estimate a netting set's exposure at future times, and its credit valuation adjustment.

    Let V(t) be the value at t of all that the trades pay after t, W(t) that value less any collateral, and D(t) the
    discount. With the times t₁ < t₂ < … and t₀ = 0,

        positive(t) = E[D(t) max(W(t), 0)]
        cva = (1 − recovery) Σₖ E[D(tₖ) max(W(tₖ), 0) × the chance of default between tₖ₋₁ and tₖ]

    as in Pykhtin and Zhu, "A guide to modeling counterparty credit risk". A trade's V comes from a closed form where
    there is one, and otherwise from a regression on its own state. A nested simulation then corrects each figure for
    the regression's error, and its `stderr` covers what is left.

    Args:
        model: the dynamics, under which the quantiles are taken too.
        trades: a list of payoffs, which may have rights. A swaption that is exercised becomes its swap.
        times: in years, strictly increasing. The first may be 0.
        quantities: one for each trade, negative for one that is sold. By default each is 1.
        level: that of the quantile.
        counterparty: for the CVA. `jax.grad` of its value passes to the model, the counterparty and the quantities.
        collateral: the agreement, if there is one.
        sensitivities: also give all those derivatives, with their errors.
        samples: the paths of the longest run, rounded up to a power of two from 8,192. Every other pass grows with it.
        method: `Auto()` learns where to sample; `Sobol()` and `Crude()` take plain paths.

    The other arguments are those of `price`. The times, the level and the trades' dates must not be traced.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, swap = mc.HullWhite(0.03, 0.05, 0.01), mc.Swap(0.03, dates=range(6), notional=100.0)
        >>> risk = mc.exposure(model, [swap], [1, 2, 3, 4], key=jax.random.key(0), counterparty=mc.Counterparty(0.02))
        >>> [f"{value:.1f}" for value in risk.positive.value], f"{risk.cva.value:.3f}"
        (['1.4', '1.4', '1.1', '0.6'], '0.053')
    """
    settings, given = Settings(samples, None, None, mesh, False, throw, None), (trades, times, collateral)
    sensitivities, trades = as_flag("sensitivities", sensitivities), as_trades(trades)
    _require_kinds(model, counterparty, collateral, method, sensitivities)
    if (settings.samples or 0) > _MOST_SAMPLES:
        refuse("samples", f"at most {_MOST_SAMPLES:,} in `exposure`", samples)
    if not (isinstance(level, numbers.Real) and _LEAST_TAIL <= float(level) <= 1 - _LEAST_TAIL):
        refuse("level", "a number strictly between 0 and 1, such as 0.975, and static under jit", level)
    quantities = as_numbers("quantities", np.ones(len(trades)) if quantities is None else quantities, 1)
    if len(quantities) != len(trades):
        refuse("quantities", f"one for each of {len(trades):,} trades", len(quantities))
    inputs = in_working_precision(CvaInputs(model.as_dynamics(), counterparty, quantities))
    fixed, trades, collateral = jax.tree.map(without_gradient, (inputs, trades, collateral))
    nodes, agreement = _nodes(times, collateral)
    checks = [*fixed.model.checks(), finite("quantities", without_gradient(quantities))]
    checks = enforce([*checks, *(check for own in (fixed.counterparty, collateral) if own for check in own.checks())])
    cleared = {place: own(nodes) for place, own in (_cleared or {}).items()}  # A book's trades may be paid late.

    with hardware.running_on(mesh):
        bound = BoundTrades.of(fixed.model, trades, nodes, cleared, steps, key, throw)
        netting_set = NettingSet.of(fixed.model, bound.trades, fixed.quantities, nodes, steps, cleared)
        words, is_valid = admit([*checks, *bound.checks, *netting_set.shared.checks()], key_words(key), throw)
        sized = functools.partial(SampleSizes.of, netting_set, settings.samples, min(level, 1 - level))
        with hardware.laid_out_for_paths(sized().chunk) if mesh is None else contextlib.nullcontext():
            sizes = sized()
            passes = Passes(netting_set, bound, agreement, fixed.counterparty, level, sizes, to_host(words), mesh)
            verdict, law = passes.run(method)
            verdict = _reported(verdict, is_valid, throw)
            problem = passes.for_derivatives(law, verdict.cva, key, steps)
            slopes = problem.slopes(fixed, tuple(range(len(jax.tree.leaves(fixed))))) if sensitivities else ()

    def guarded(figures: Any) -> Any:
        return jax.tree.map(lambda own: refuse_if_used(own, (inputs, given), inputs, _ONLY_CVA), figures)

    values, stderrs, (cva, cva_stderr), status = to_device(verdict)
    if counterparty is not None:
        cva = refuse_derivatives(problem.value_of(inputs, cva), given, _ONLY_MARKET)
    positive, negative, pfe = guarded([RiskFigure(*pair) for pair in zip(values, stderrs, strict=True)])
    slopes, slope_stderrs = guarded([_shaped(own, fixed, model) for own in slopes]) or (None, None)
    return Exposure(
        times=to_device(netting_set.nodes[agreement.at_times]),
        positive=positive,
        negative=negative,
        pfe=pfe,
        cva=None if counterparty is None else RiskFigure(cva, guarded(cva_stderr)),
        sensitivities=slopes,
        sensitivity_stderrs=slope_stderrs,
        level=float(level),
        samples=sizes.paths,
        _status=status,
    )


def _reported(verdict: SetVerdict, is_valid: Any, throw: bool) -> SetVerdict:
    xp = array_library(verdict, is_valid)
    status = xp.where(is_valid, verdict.status, np.int32(Status.INVALID_INPUT))
    figures = [xp.where(is_valid, own, np.nan) for own in verdict[:3]]
    is_finite = Check("trades", _FINITE, figures[0].sum(), status != int(Status.NON_FINITE))
    return SetVerdict(*report(figures, status, [is_finite], throw), status=status)


def _require_kinds(model: Any, counterparty: Any, collateral: Any, method: Any, sensitivities: bool) -> None:
    require_instance("model", model, Model, "a model such as jaxmc.HullWhite(...)")
    if counterparty is not None or sensitivities:
        purpose = ", since the sensitivities are those of the CVA" if sensitivities else ", or None"
        require_instance("counterparty", counterparty, Counterparty, f"a jaxmc.Counterparty{purpose}")
    if collateral is not None:
        require_instance("collateral", collateral, Collateral, "a jaxmc.Collateral, or None")
    if type(method) not in (Auto, Sobol, Crude):
        refuse("method", "jaxmc.Auto(), jaxmc.Sobol() or jaxmc.Crude() in `exposure`", method)


def _nodes(times: Any, collateral: Collateral | None) -> tuple[np.ndarray, Agreement]:
    """The times and their margin calls together, in order; and which are which."""
    given = without_gradient(as_numbers("times", times, 1)), 0.0 if collateral is None else collateral.margin_period
    for name, own in zip(("times", "margin_period"), given, strict=True):
        if is_traced(own):
            raise ArgumentError(name, "must not be traced in `exposure`", advice="Close over it, or use a NumPy array")
    times, period = (np.asarray(own, float) for own in given)
    if len(times) > MAX_TIMES:
        refuse("times", f"a list of at most {MAX_TIMES:,}", times.shape)
    enforce([non_negative("times", times), increasing("times", times)])
    nodes, rows = np.unique(np.append(times, np.maximum(times - period, 0)), return_inverse=True)
    at_times, at_calls = np.split(rows.astype(np.int32), 2)
    terms: Any = () if collateral is None else (at_calls, in_working_precision(collateral.thresholds))
    return nodes, Agreement(at_times, *terms)  # pyright: ignore[reportArgumentType]


def _shaped(numbers: Array, inputs: CvaInputs, model: Model) -> CvaInputs:
    leaves, structure = jax.tree.flatten(inputs)
    parts = array_library(numbers).split(numbers, np.cumsum([np.size(leaf) for leaf in leaves[:-1]]))
    found = structure.unflatten(part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True))
    return to_device(found._replace(model=shaped_like(model, found.model)))
