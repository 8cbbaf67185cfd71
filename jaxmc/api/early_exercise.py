"""Early exercise: learn a rule, run under it for the lower bound, and add the duality gap for the upper."""

import functools
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc.api.driver import Simulation, run_problem
from jaxmc.api.settings import Settings
from jaxmc.core import hardware
from jaxmc.core.checks import enforce, finite, replaced, require_instance
from jaxmc.core.count import Count
from jaxmc.core.functions import in_working_precision
from jaxmc.core.numerics import take_rows, working_dtype
from jaxmc.core.programs import host_stage
from jaxmc.core.results.estimate import standard_errors
from jaxmc.core.results.reporting import admit
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import is_traced, to_host, without_gradient
from jaxmc.engine.random import Label, key_words
from jaxmc.engine.runner import Runner
from jaxmc.engine.sampler import Sampler
from jaxmc.exercise.bounds import GapAllowance, bounded, gap_allowance, margin_for
from jaxmc.exercise.branching import StoppedPaths
from jaxmc.exercise.dual import DualityGaps
from jaxmc.exercise.effort import MOST_ENRICHMENTS, Effort
from jaxmc.exercise.learning import learn_rules
from jaxmc.exercise.policy import Policy, Rule
from jaxmc.exercise.problem import ExercisePricing, Gap
from jaxmc.exercise.regression import Regression
from jaxmc.exercise.stopping import Stopped, StoppedOption
from jaxmc.finance.grid import Dates
from jaxmc.finance.models.base import Model
from jaxmc.sampling.base import Method, Streams
from jaxmc.sampling.proposals.crude import Crude

# The upper bound has one trunk for so many paths of the lower, within these bounds.
_PATHS_PER_TRUNK, _FEWEST_TRUNKS, _MOST_TRUNKS = 64, 1 << 9, 1 << 12
# The share of a tolerance that the gap may take. Enriching stops once it narrows the gap by less than the next.
_GAP_SHARE, _PROGRESS = 0.6, 0.8
# A gap beyond this share of the tolerance puts it out of reach. The run then aims for an error this share of the gap.
_OUT_OF_REACH, _MINOR_ERROR = 0.9, 0.25
# The last run moves the price, and with it a relative tolerance, so aim a little inside.
_SAFETY = 0.98
# No error is less than this many epsilons of the price.
_LEAST_ERROR = 64
# The least perturbation of a rule, as a share of its mean gain from stopping. The upper bound may miss such an error.
_LEAST_MARGIN = 0.01


class _Bracket(NamedTuple):
    """A rule, a run under it, and its gap."""

    problem: ExercisePricing
    simulation: Simulation
    gap: GapAllowance


def simulate_exercise(
    model: Model, contract: Any, steps: int | None, method: Method, key: Any, settings: Settings
) -> Simulation:
    """While the inputs are concrete, an American gets more dates until their bias falls as it should."""
    require_instance("method", method, Method, "a method such as jaxmc.Auto() or jaxmc.Crude()")
    given, refinement = getattr(contract, "policy", None) or Regression(), 0
    while True:
        problem = ExercisePricing(model, contract, steps, refinement)
        simulation = _Run(problem, given, method, key, settings).finished()
        status = simulation.verdict.status
        if is_traced(status) or status != Status.STEP_BIAS or not problem.has_finer_dates:
            return simulation
        refinement += 1


def under_rules(simulation: Simulation) -> tuple[Stopped, Stopped]:
    """The contract under its rule, and under that rule perturbed by its own error."""
    own, perturbed = _ruled(simulation.job), _ruled(simulation.perturbed)
    assert own.rule is not None
    return own, replaced(perturbed, margin=jnp.maximum(perturbed.margin, _LEAST_MARGIN * own.rule.overshoot))


def _ruled(job: Any) -> Stopped:
    """An American keeps the dates of its finest grid."""
    stopped: Any = without_gradient(job.integrand).payoff
    if isinstance(stopped, StoppedOption) and stopped.dates is None and stopped.rule is not None:
        return replaced(stopped, dates=Dates.of_knots(stopped.rule.times)[0])
    return stopped


class _Run:
    def __init__(
        self, problem: ExercisePricing, given: Policy | Regression, method: Method, key: Any, settings: Settings
    ) -> None:
        self.problem, self.given, self.method, self.key, self.settings = problem, given, method, key, settings
        fixed = problem.for_method(method.as_learner().grid_rows)
        words, _ = admit([*fixed.checks(), *settings.checks()], key_words(key), settings.throw)
        self.fixed: ExercisePricing = without_gradient(in_working_precision(fixed))
        self.stream, self.today = Streams.of(to_host(words)).main, self.fixed.today()

    def finished(self) -> Simulation:
        tolerance = without_gradient(in_working_precision(self.settings.tolerance))
        if tolerance is None:
            problem, simulation, gap = self._bracket(0, 1)
        elif is_traced((self.fixed, self.stream, self.method, self.given, tolerance)):
            problem, simulation, gap = self._bracket(0, 1 - _GAP_SHARE)
        else:
            (problem, _, gap), share = self._enriched()
            simulation = self._simulated(problem, share)

        result, (is_taken, may_be_taken) = bounded(simulation.result, gap, self.fixed, tolerance)
        regression = self.given._regression if isinstance(self.given, Policy) else self.given
        assert problem.rules is not None
        simulation = simulation._replace(result=replaced(result, policy=Policy(problem.rules, regression)))
        simulation = _with_payoff(simulation, is_taken_today=is_taken)
        perturbed = _with_payoff(simulation, margin=margin_for(problem.rules, gap), is_taken_today=may_be_taken).job
        return simulation._replace(perturbed=perturbed)

    def _enriched(self) -> tuple[_Bracket, float]:
        """The first rule whose gap fits the tolerance, or else the best; and the share that is left for sampling."""
        best, least = None, np.inf
        for enrichment in range(MOST_ENRICHMENTS + 1):
            bracket = self._bracket(enrichment, None)
            first = bracket.simulation.result
            tolerance: Any = self.settings.tolerance
            allowed = max(float(tolerance.absolute), float(tolerance.relative) * abs(float(first.value)))
            below, above = bracket.gap
            needed = (below.value + above.value) / 2 + standard_errors(0.95) * max(below.stderr, above.stderr)
            share = float(needed) / allowed if allowed > 0 else np.inf
            has_progressed = share < _PROGRESS * least
            if best is None or share < least:
                best, least = bracket, share
            # A narrower gap is of no use once the cap on paths, or rounding, leaves the larger error.
            cap = self.settings.paths(bracket.simulation.problem.path_cost)
            floor = max(
                first.stderr * (first.samples / cap) ** 0.5,
                _LEAST_ERROR * np.finfo(working_dtype()).eps * abs(first.value),
            )
            if share <= _GAP_SHARE or not has_progressed or needed < floor:
                break
        assert best is not None
        return best, _share_for_sampling(least)

    def _bracket(self, enrichment: int, share: float | None) -> _Bracket:
        effort = Effort.of(self.fixed, self.today, without_gradient(self.given), enrichment)
        problem = replaced(self.problem.with_payoff(approximator=effort.approximator), rule_cost=effort.rule_cost)
        problem = replaced(problem, rules=self._rules(effort))
        simulation = self._simulated(problem, share)
        paths = self.settings.paths(simulation.problem.path_cost)
        trunks = min(max(hardware.power_of_two(paths / _PATHS_PER_TRUNK), _FEWEST_TRUNKS), _MOST_TRUNKS) << enrichment
        return _Bracket(problem, simulation, self._duality_gaps(simulation, effort.rounds, trunks))

    def _rules(self, effort: Effort) -> Rule:
        if isinstance(self.given, Policy):
            return without_gradient(in_working_precision(self.given._rules))
        fixed, stream = self.fixed, self.stream.fork(Label.EXERCISE)
        paths = fixed.with_payoff(approximator=effort.approximator).integrand(0)

        def compile_gap(blanks: Rule) -> None:
            if self.settings.mesh is None and hardware.runs_in_stages(paths.shape, _MOST_TRUNKS):
                job = self._gaps(paths, Crude(), np.False_, effort.rounds, _case(fixed, blanks, fixed.gaps[0]))
                job.pipeline(0)

        rules = learn_rules(paths, cast(Array, fixed.strides), fixed.dates, stream, effort.sizes, compile_gap)
        if self.settings.throw and self.given.kind != "radial":
            constants = rules.fits["constant"]
            enforce([finite(self.given.kind, constants)._replace(allowed="finite on every path that it learns from")])
        return rules

    def _simulated(self, problem: ExercisePricing, share: float | None) -> Simulation:
        """The run under a rule, to that share of any tolerance. With None, it ends at its first look."""
        settings = self.settings
        if settings.tolerance is not None:
            relative, absolute = settings.tolerance
            parts = (0 * relative, np.float32(1e30)) if share is None else (share * relative, share * absolute)
            settings = replaced(
                settings, rtol=parts[0], atol=parts[1], progress=settings.progress and share is not None
            )
        return run_problem(problem, self.method, self.key, settings)

    def _duality_gaps(self, simulation: Simulation, rounds: int, trunks: int) -> GapAllowance:
        problem, paths = without_gradient(simulation.problem), simulation.job.integrand
        assert isinstance(paths, StoppedPaths)
        rules = problem.rules
        assert rules is not None
        job = functools.partial(self._gaps, paths, simulation.job.sampler, rules.is_rare[0] > 0, rounds)
        cases = [(_case(problem, rules, gap), Count.of(trunks)) for gap in problem.gaps]
        is_on_host = self.settings.mesh is None and not is_traced((paths, cases, simulation.job.sampler, self.stream))
        with hardware.laid_out_for("cpu" if is_on_host else hardware.platform()):  # Its few trunks take many steps.
            summaries = Runner(hardware.MIN_CHUNK, self.settings.mesh, False).run_each(job, cases)
        return gap_allowance(summaries, problem, simulation.result.value)

    def _gaps(
        self, paths: StoppedPaths, sampler: Sampler, is_rare: Any, rounds: int, case: tuple[Rule, Any, Any]
    ) -> DualityGaps:
        """Only a rare payment needs the lower bound's sampler."""
        sampler, is_plain = (sampler, ~is_rare) if is_traced(is_rare) else (sampler if is_rare else Crude(), None)
        stream = self.stream.fork(Label.DUALITY_GAP)
        return DualityGaps(
            _under(paths, *case[:2]),
            sampler,
            stream,
            hardware.MIN_CHUNK,
            is_plain,
            cast(Array, np.int32(rounds)),
            case[2],
        )


def _case(problem: ExercisePricing, rules: Rule, gap: Gap) -> tuple[Rule, Any, Any]:
    """The rule, the points from one of its dates to the next, and the side."""
    return (
        take_rows(rules, min(gap.grid, len(rules.times) - 1)),
        problem.strides[gap.grid],
        working_dtype().type(gap.side),
    )


def _share_for_sampling(gap_share: float) -> float:
    """The share of a tolerance that is left for sampling, given the share that the duality gap takes."""
    if gap_share < _OUT_OF_REACH:
        return _SAFETY * (1 - gap_share)
    return _MINOR_ERROR * gap_share if np.isfinite(gap_share) else 1


@host_stage
def _under(paths: StoppedPaths, rule: Rule, stride: Array) -> StoppedPaths:
    rows = rule.rows_for(jnp.pad(paths.intervals.end, (1, 0)))
    paths = replaced(paths, payoff=replaced(paths.payoff, rule=rule), calendar=paths.calendar._replace(row=rows))
    return paths.thinned(stride)


def _with_payoff(simulation: Simulation, **fields: Any) -> Simulation:
    """With those numbers of the stopped payoff changed, for the passes that differentiate it."""

    def changed(holder: Any) -> Any:
        return replaced(holder, payoff=replaced(holder.payoff, **fields))

    job = replaced(simulation.job, integrand=changed(simulation.job.integrand))
    return simulation._replace(problem=changed(simulation.problem), job=job)
