"""`tail_risk`: quantiles and expected shortfalls of any function of a Gaussian vector."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxmc.api.driver import DEFAULT_METHOD
from jaxmc.api.expectation import OneStep
from jaxmc.api.settings import Settings
from jaxmc.api.tail.passes import measure
from jaxmc.api.tail.pilot import climb, draw_stage
from jaxmc.api.tail.result import RiskFigure, TailRisk
from jaxmc.api.tail.tallies import STAGE_DRAWS
from jaxmc.api.tail.target import Tail
from jaxmc.api.tail.verdict import TailVerdict, judge_tail
from jaxmc.core import hardware
from jaxmc.core.checks import Check, Numbers, as_count, as_numbers, inspectable, require_instance
from jaxmc.core.count import Count
from jaxmc.core.dual import array_library, scan
from jaxmc.core.functions import Program, UserFunction, in_working_precision
from jaxmc.core.guard import refuse_derivatives
from jaxmc.core.integrand import MAX_DIM, ErrorHints
from jaxmc.core.numerics import take_rows
from jaxmc.core.results.reporting import admit, report
from jaxmc.core.results.status import EstimateWarning, Status, warn_caller
from jaxmc.core.tracing import is_traced, map_on_host, to_device, to_host, without_gradient
from jaxmc.engine.random import key_words
from jaxmc.engine.runner import Runner
from jaxmc.sampling.base import Budget, Learner, Method, Streams
from jaxmc.sampling.proposals.crude import Crude

_FINITE_LOSS = (
    "finite on every path, never NaN or infinite (look for an overflow, the logarithm or root of a negative number, "
    "or an `ndtr` that rounds to 1, which jaxmc.from_normal avoids)"
)
_NO_DERIVATIVE = (
    "`tail_risk` has no derivatives. Take a central difference with the same key on both sides. Or, if `f` is "
    "continuous and has no atom at its quantile q, hold q fixed and differentiate "
    "expectation(lambda g: jnp.maximum(f(g) - q, 0), dim, continuous=True, ...).value / (1 - level), which has the "
    "shortfall's derivatives in the numbers of `f`."
)


def tail_risk(
    f: Callable[[Float[Array, " dim"]], ArrayLike],
    dim: int,
    levels: Numbers,
    *,
    key: Array,
    samples: int | None = None,
    method: Method = DEFAULT_METHOD,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
    chunk_size: int | None = None,
) -> TailRisk:
    """Estimate quantiles and expected shortfalls of the loss L = f(G), for `dim` independent standard normals G.

        quantile  = min {x : P(L ≤ x) ≥ level}
        shortfall = quantile + E (L − quantile)⁺ / (1 − level)

    This shortfall is coherent even where the loss has atoms: see Rockafellar and Uryasev, "Conditional value-at-risk
    for general loss distributions". The method learns a proposal for each level's tail. Autodiff is refused.

    Args:
        f: maps an array of shape (dim,) to a scalar, which is large where things go badly.
        dim: the length of G.
        levels: a number strictly between 0 and 1, such as 0.999, or a list of them in any order. Python's floats
            keep every digit of 1 − level, even in float32.
        samples: the paths for each level.

    The other arguments are those of `expectation`.

    Example:
        >>> import jax, jaxmc as mc
        >>> risk = mc.tail_risk(lambda g: g[0], 1, 0.9999, key=jax.random.key(0), samples=2**17)
        >>> f"{risk.quantile.value:.3f}, {risk.shortfall.value:.2f}"
        '3.719, 3.96'
    """
    dim, levels = as_count("dim", dim, 1, MAX_DIM), as_numbers("levels", levels, 0, 1)
    program = UserFunction("f", f).trace_scalar((dim,))
    settings = Settings(samples, None, None, mesh, progress, throw, chunk_size)
    require_instance("method", method, Method, "a method such as jaxmc.Auto() or jaxmc.Crude()")
    budget = Budget(settings.paths(dim), False)
    with hardware.running_on(mesh):
        learner = method.as_learner().bound_to(None).fitted((1, dim), budget)
        draws = -(-learner.paths(budget) // learner.group)
        runner = settings.runner((1, dim), draws, further_cost=program.cost)
        inputs = _admitted(program, dim, levels, learner, key, settings.throw)
        run = functools.partial(_run, draws, runner)
        verdict, evaluations = map_on_host(run, inputs) if learner.prefers_host else run(inputs)
        verdict = _reported(verdict if np.ndim(levels) else take_rows(verdict, 0), levels, settings.throw)
        verdict, paths, evaluations = to_device((verdict, Count.of(draws * learner.group), evaluations))
    figures = [RiskFigure(figure.value, figure.stderr) for figure in verdict[:2]]
    quantile, shortfall = refuse_derivatives(figures, (program, levels), _NO_DERIVATIVE)
    return TailRisk(
        levels=levels,
        quantile=quantile,
        shortfall=shortfall,
        _samples=paths,
        _evaluations=evaluations,
        _status=verdict.status,
    )


class _TailInputs(NamedTuple):
    loss: OneStep
    tails: Tail
    method: Learner
    words: Array
    valid: Array


def _admitted(program: Program, dim: int, levels: Array, method: Learner, key: Any, throw: bool) -> _TailInputs:
    hints = ErrorHints(program.may_jump, is_deterministic=np.bool_(_ignores_noise(program)))
    loss = OneStep(f=without_gradient(program), drivers=dim, hints=hints)
    xp, given = inspectable(levels)
    in_range = Check("levels", "strictly between 0 and 1", given, (given > 0) & (given < 1))
    words, valid = admit([in_range, *method.checks()], key_words(key), throw)
    method = without_gradient(in_working_precision(method))
    words, fits = admit(method.checks_against(loss), words, throw)

    # The subtraction comes before any cast. A level that came in float32 may already be off by eps / 4.
    chances = xp.ravel(xp.where(in_range.holds, 1 - given, 0.5))
    tails = in_working_precision(Tail(chances, float(np.finfo(levels.dtype).eps) / 8 / chances))
    return _TailInputs(loss, tails, method, words, valid & fits)


def _ignores_noise(program: Program) -> bool:
    jaxpr = program.jaxpr
    used = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    return not any(variable is jaxpr.invars[-1] for variable in used)


def _run(draws: int, runner: Runner, inputs: _TailInputs) -> tuple[TailVerdict, Count]:
    """Every level has the same noise and the same compiled programs, and none depends on another."""
    loss, tails, method, words, valid = to_host(inputs)
    plain = draw_stage(loss, Crude(), words, 0, runner)

    def at_level(tail: Tail) -> tuple[TailVerdict, Count]:
        bracket, aim, learning = climb(loss, tail, plain, method, words, runner)
        reading, running = measure(loss, tail, bracket, aim, Streams.of(words).main, draws, runner)
        return judge_tail(loss, tail, bracket, aim, reading, plain.losses, valid), learning.plus(running)

    _, (verdicts, spent) = scan(array_library(inputs, plain), lambda _, tail: (None, at_level(tail)), None, tails)
    by_level = (take_rows(spent, index) for index in range(len(tails.chance)))
    return verdicts, functools.reduce(Count.plus, by_level, Count.of(STAGE_DRAWS))


def _reported(verdict: TailVerdict, levels: Array, throw: bool) -> TailVerdict:
    """Raise for a non-finite loss, and warn once of each other fault, with the levels that have it."""
    is_finite = Check("f", _FINITE_LOSS, verdict.quantile.value, verdict.status != int(Status.NON_FINITE))
    verdict = report(verdict, np.int32(Status.OK), [is_finite], throw)  # pyright: ignore[reportArgumentType]
    if not is_traced((verdict.status, levels)):
        codes = np.ravel(verdict.status)
        for fault in map(Status, sorted(set(codes.tolist()) - {int(Status.OK)})):
            where = ", ".join(map(str, np.ravel(levels)[codes == fault]))
            warn_caller(f"{fault}: At level {where}. {fault.message}", EstimateWarning)
    return verdict
