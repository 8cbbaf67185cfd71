"""The ways of sampling that `Auto` tries, in order. None of them knows what the integrand is."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxmc.core.checks import replaced
from jaxmc.core.dual import array_library, cond
from jaxmc.core.integrand import Integrand
from jaxmc.core.numerics import log_sum_exp, working_dtype
from jaxmc.core.tracing import to_host
from jaxmc.engine.random import Label
from jaxmc.sampling.fit.costs import Costs, cost_of_equivalent_form, cost_of_hedging
from jaxmc.sampling.fit.directions import leading_mirrors, no_mirrors
from jaxmc.sampling.fit.mixtures import best_mixture
from jaxmc.sampling.fit.shifts import best_shift
from jaxmc.sampling.geometry.components import Components
from jaxmc.sampling.methods.trials import Candidate, Standing
from jaxmc.sampling.pilot.exploration import Exploration
from jaxmc.sampling.pilot.search import Findings
from jaxmc.sampling.pilot.spreads import learn_spreads
from jaxmc.sampling.pilot.stages import Pilot
from jaxmc.sampling.pilot.tempering import strays, with_strays
from jaxmc.sampling.proposals.auto import AutoProposal
from jaxmc.sampling.proposals.hedge import FITTING_PATHS, learn_hedge

# A candidate whose second moment on the pilot is this many times the least is ruled out, since a short trial
# could flatter it by missing its heavy paths.
_HOPELESS = math.log(30.0)
# No shift must beat a shift clearly, and so must one shift a mixture: their variance may hide in tails.
_HANDICAP = 1.5
# The later candidates take time to learn and to compile. They are tried only if Sobol points have gained less than
# this in the best trial so far, or for spreads, if a path's variance is still this many times the squared mean.
_WEAK_FOR_PERIODS, _WEAK_FOR_HEDGE, _STILL_RARE = math.log(12.0), math.log(4.0), math.log(16.0)
# Points on the periods have no shift, and in a trial rarely match a shift and points that together gain this much.
_OUT_OF_REACH = math.log(40.0)
# A trial may miss the gaps between many components, so there the bar is lower. Spreads bound every weight, so
# their own trial gets the benefit of the doubt.
_MIXTURE_DOUBT, _BOUNDED = math.log(4.0), 0.4
# Beyond a shift of this length, hits nearer the origin are another region. It gets a component if it would add this
# many times the second moment of the rest.
_FAR, _STRAYS_MATTER = 2.0, math.log(8.0)


class Candidates:
    """Each is made from what the pilot found, and from the best of those before it.

    `origin` is Sobol points on the waves with no shift, in the integrand's equivalent form if it has one.
    """

    def __init__(self, integrand: Integrand, origin: AutoProposal, pilot: Pilot, explored: Exploration) -> None:
        self.integrand, self.origin, self.pilot, self.explored = integrand, origin, pilot, explored
        self.found = found = explored.found
        self.xp = xp = array_library(integrand, found.pool)
        pool, block, capacity = found.pool, integrand.drivers, len(origin.weights)
        self.costs = Costs.of(integrand.shape, pilot.coordinates, capacity)

        unshifted = Components(origin.centres, origin.weights)
        is_promising = (found.history.count > 1) | explored.has_more
        covering = cond(xp, is_promising, lambda: _with_lesser_region(found, pilot), lambda: found.components)
        self.is_mixed = (covering.weights > 0).sum() > 1
        single = cond(
            xp, is_promising, lambda: best_shift(pool, found.components.mean, capacity, block), lambda: unshifted
        )
        mirrors = cond(
            xp, is_promising, lambda: leading_mirrors(pool, single.mean, block), lambda: no_mirrors(single.mean)
        )
        mixture = cond(xp, self.is_mixed, lambda: best_mixture(pool, covering, block), lambda: single)
        self.is_shifted = (mirrors != 0).any() | (single.centres != 0).any()
        self.single, self.mixture = (replaced(origin.turned(mirrors), **law._asdict()) for law in (single, mixture))

        crude = log_sum_exp(pool.log_terms)
        moments = [
            cond(xp, is_new, lambda law=law: self._log_moment(law), lambda: crude)
            for law, is_new in ((single, self.is_shifted), (mixture, self.is_mixed))
        ]
        self.single_moment, self.mixture_moment, self.crude_moment = *moments, crude
        self.hopeless = xp.stack([*moments, crude]).min() + _HOPELESS

    def in_order(self) -> list[Callable[[Standing], Candidate]]:
        """Those that the problem offers."""
        offered = (
            (self.unshifted, self.origin),
            (self.shifted, self.origin),
            (self.mixed, self.origin),
            (self.by_period, self.origin.by_period),
            (self.spread, self.origin.spreads),
            (self.in_own_form, self.origin.recast),
            (self.hedged, self.origin.hedge),
        )
        return [make for make, choice in offered if choice is not None]

    def unshifted(self, _: Standing | None = None) -> Candidate:
        """It is tried however hopeless, since plain paths may show that the others are in the wrong region."""
        is_hopeless = self.crude_moment > self.hopeless
        factor = self.xp.where(is_hopeless, np.inf, _HANDICAP)
        return self._candidate(self.origin, True, self.crude_moment, self.costs.sobol, self.costs.plain, factor)

    def shifted(self, _: Standing) -> Candidate:
        is_tried, factor = (
            self.is_shifted & ~(self.single_moment > self.hopeless),
            self.xp.where(self.is_mixed, _HANDICAP, 1),
        )
        return self._searched(
            self._candidate(self.single, is_tried, self.single_moment, self.costs.sobol, self.costs.plain, factor)
        )

    def mixed(self, _: Standing) -> Candidate:
        is_tried = self.is_mixed & ~(self.mixture_moment > self.hopeless)
        return self._searched(self._candidate(self.mixture, is_tried, self.mixture_moment, self.costs.mixed, np.inf))

    def by_period(self, standing: Standing) -> Candidate:
        """Sobol points on the moves between dates suit a sum of terms that each depend on one, as a cliquet's do."""
        integrand, proposal = self.integrand, replaced(self.origin, by_period=self._number(1))
        is_outrun = standing.crude - standing.variance + standing.sobol_gain > _OUT_OF_REACH
        is_tried = (standing.sobol_gain < _WEAK_FOR_PERIODS) & ~is_outrun & ~(self.crude_moment > self.hopeless)
        cost = Costs.of(integrand.shape, integrand.periods * integrand.drivers, 1).sobol
        return self._candidate(proposal, is_tried, self.crude_moment, cost, np.inf)

    def spread(self, standing: Standing) -> Candidate:
        xp, found, pilot = self.xp, self.found, self.pilot
        has_many = (standing.best.proposal.weights > 0).sum() > 2
        bar = 2 * standing.magnitude + _STILL_RARE - self._number(has_many) * _MIXTURE_DOUBT
        is_wanted = ~(standing.variance < bar) & ~self.integrand.hints.is_deterministic
        if xp is np and not is_wanted:
            return standing.best._replace(is_tried=is_wanted, spent=np.uint32(0))
        learned = learn_spreads(pilot._replace(stream=pilot.stream.fork(Label.SPREADS)), is_wanted)
        (centres, weights), spreads = learned.law
        spare = len(self.origin.weights) - len(weights)
        law = {
            "centres": xp.pad(centres, [(0, spare), (0, 0)]),
            "weights": xp.pad(weights, (0, spare)),
            "spreads": spreads,
        }
        proposal, is_tried = replaced(self.origin, **law), learned.is_found & (spreads != 1).any()
        candidate = self._candidate(
            proposal, is_tried, self._log_moment(learned.law), self.costs.mixed, np.inf, _BOUNDED
        )
        # Only if widening helped do the hits of the wide search say where the event lies.
        wide = self.explored.evidence(proposal.law)
        evidence = cond(xp, found.widening_helped, lambda: wide, lambda: wide._replace(search_hits=learned.narrow_hits))
        spent = learned.stages.astype(np.uint32) * np.uint32(pilot.size)
        return candidate._replace(evidence=evidence, is_on_probation=xp.asarray(True), spent=spent)

    def in_own_form(self, standing: Standing) -> Candidate:
        """The best so far, without the cost of the equivalent form."""
        best, xp = standing.best, self.xp
        whole_cost = xp.exp(xp.minimum(best.costs, 80))
        saving = xp.log(xp.maximum(1 - cost_of_equivalent_form(self.integrand.periods) / whole_cost, 0.25))
        proposal = replaced(best.proposal, recast=self._number(0), sobol=self._number(1))
        return best._replace(
            proposal=proposal, is_tried=xp.asarray(True), costs=best.costs + saving, spent=np.uint32(0)
        )

    def hedged(self, standing: Standing) -> Candidate:
        """Pseudo-random points, since what a hedge leaves lies in every step alike."""
        xp, pilot, origin = self.xp, self.pilot, self.origin
        is_tried = (
            (standing.sobol_gain < _WEAK_FOR_HEDGE)
            & (standing.variance < standing.crude + 1)
            & ~(self.crude_moment > self.hopeless)
        )
        stream = pilot.stream.fork(Label.HEDGE)
        hedge = cond(xp, is_tried, lambda: to_host(learn_hedge(self.integrand, stream)), lambda: origin.hedge)
        recast = None if origin.recast is None else self._number(0)
        proposal = replaced(origin, hedge=hedge, recast=recast, sobol=self._number(0))
        cost = self.costs.plain + cost_of_hedging(self.integrand.shape[0])
        # The pilot's second moment is that of the payoff alone.
        candidate = self._candidate(proposal, is_tried, self._number(-np.inf), np.inf, cost, _HANDICAP)
        return candidate._replace(spent=is_tried.astype(np.uint32) * np.uint32(FITTING_PATHS))

    def _candidate(
        self,
        proposal: AutoProposal,
        is_tried: Any,
        log_moment: Array,
        with_sobol: float,
        without: float,
        factor: Any = 1,
    ) -> Candidate:
        xp, dtype = self.xp, working_dtype()
        extra = 0 if proposal.recast is None else proposal.recast * cost_of_equivalent_form(self.integrand.periods)
        costs = xp.log((xp.asarray([with_sobol, without], dtype) + extra) * self._number(factor))
        evidence: Any = self.explored.evidence(proposal.law) if xp is not np or is_tried else None
        return Candidate(proposal, xp.asarray(is_tried), log_moment, costs, evidence, xp.asarray(False), np.uint32(0))

    def _searched(self, candidate: Candidate) -> Candidate:
        """A shift that was fitted to a few lucky hits of a wide search may lie where the event hardly ever happens."""
        found = self.found
        return candidate._replace(is_on_probation=found.first_hits.drawn & ~found.widening_helped & found.were_hits_few)

    def _log_moment(self, law: Any) -> Array:
        pool = self.found.pool
        return log_sum_exp(pool.log_terms - law.log_density(pool.points[0]))

    def _number(self, value: Any) -> Array:
        return self.xp.asarray(value, working_dtype())


def _with_lesser_region(found: Findings, pilot: Pilot) -> Components:
    """The pilot's mixture, with one more component if hits that it leaves out would make most of its variance."""
    xp, pool, fitted = array_library(found.pool), found.pool, found.components
    points = pool.points[0]
    terms = pool.log_terms - fitted.log_density(points)
    are_strays = strays(fitted, points) & ((fitted.mean**2).sum() > _FAR**2)
    is_needed = (
        log_sum_exp(xp.where(are_strays, terms, -np.inf))
        > log_sum_exp(xp.where(are_strays, -np.inf, terms)) + _STRAYS_MATTER
    )
    enough = 3 * pilot.size // 32
    return cond(xp, is_needed, lambda: with_strays(fitted, points, pool.log_shares, enough), lambda: fitted)
