"""The passes over a netting set's paths: regressions, a pilot, the runs, and the checks of their biases."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxmc.api.exposure.credit import Agreement, Counterparty
from jaxmc.api.exposure.nested import corrections
from jaxmc.api.exposure.noise import NoiseLaw
from jaxmc.api.exposure.pilot import LearnedLaws, learned, miscalibration
from jaxmc.api.exposure.sensitivities import CvaProblem
from jaxmc.api.exposure.tallies import Ruler, edges_for, tallied
from jaxmc.api.exposure.valuation import SampleSizes, SetValuation, trained
from jaxmc.api.exposure.values.netting import NettingSet, SetLayout, each
from jaxmc.api.exposure.values.reading import is_decided
from jaxmc.api.exposure.values.rights import following
from jaxmc.api.exposure.values.trades import BoundTrades
from jaxmc.api.exposure.variants import changes
from jaxmc.api.exposure.verdict import SetEvidence, SetVerdict, judged, mean_exposures
from jaxmc.core.checks import known, replaced
from jaxmc.core.dual import array_library
from jaxmc.core.functions import in_working_precision
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced, to_host
from jaxmc.engine.random import Stream
from jaxmc.exercise.approximator import Fit
from jaxmc.sampling.base import Method, Streams
from jaxmc.sampling.proposals.crude import Crude
from jaxmc.sampling.proposals.sobol import Sobol

# A key's first streams are those of `price`, on which any rule of exercise has been learned.
_STREAMS = *Streams._fields, "training", "run", "nested", "sensitivities"
# A closed form rounds by about so many epsilons of the terms that cancel in it. An option's go through more steps.
_ROUNDING, _TERM_ROUNDING = 2, 4
# Where a coefficient may jump between grid points, two grids show only a part of the bias.
_ROUGH_STEPS = 3
# A perturbed rule bounds a bias, so it counts as two standard errors.
_BOUND_SHARE = 0.5


@dataclasses.dataclass
class Passes:
    netting_set: NettingSet
    bound: BoundTrades
    agreement: Agreement
    counterparty: Counterparty | None
    level: float
    sizes: SampleSizes
    words: Array
    mesh: Mesh | None

    def __post_init__(self) -> None:
        self._layout, self._streams = self.netting_set.laid_out(), Stream.split(self.words, len(_STREAMS))
        durations, drivers = self._layout.stepper.arrivals.dt[1:], self.netting_set.shape[1]
        self._law = NoiseLaw.of(self._streams[0], durations, drivers, self.sizes.chunk)
        self._times = self.netting_set.nodes[self.agreement.at_times]
        self._side, self._tail = np.array(
            [1, 1 - self.level] if self.level >= 0.5 else [-1, self.level], working_dtype()
        )
        self._places = [int(own.place) for own in self.netting_set.regressed]

    def _law_for(self, purpose: str) -> NoiseLaw:
        """That of plain paths, on the stream for that purpose."""
        return replaced(self._law, stream=self._streams[_STREAMS.index(purpose)])

    def run(self, method: Method) -> tuple[SetVerdict, NoiseLaw]:
        """Also the law that suits the CVA."""
        sizes, tail, wrong_way = self.sizes, self._tail, self._wrong_way
        fits = trained(self._layout, self._law_for("training"), sizes.training, mesh=self.mesh)
        valuation = SetValuation(self._layout, fits, self.agreement, self._side, wrong_way)
        pilot = learned(valuation, self._law_for("run"), sizes, self._chances, float(tail))
        ruler = Ruler(edges := edges_for(pilot.sample, self._side, tail, self._rounding), pilot.intercepts)
        runs = self._runs(method, pilot, ruler)
        tallies, paths = [tallied(valuation, *own, self.mesh) for own in runs], [float(own[2]) for own in runs]

        means, sample, checks = mean_exposures(tallies, paths, pilot.are_rare), pilot.sample, {}
        if wrong_way is not None:
            checks["miscalibration"] = miscalibration(sample, wrong_way, self._chances, means.masses[2])
        if fits:
            stream = self._law_for("nested").stream
            checks["nested"] = corrections(valuation, sample, means.values[2], stream, sizes, tail, self.mesh)
        variants = self._variants()
        layouts = [layout for layout, _ in variants.values()]
        found = changes(valuation, layouts, pilot.steered, ruler, sizes.pilot, tail, self._rounding, self.mesh)
        checks |= {name: weight * own for (name, (_, weight)), own in zip(variants.items(), found, strict=True)}

        is_still = self.netting_set.shared.model.law_hints(self._times[-1]).is_deterministic
        evidence = SetEvidence(
            tallies=tallies,
            paths=paths,
            sample=sample._replace(noise=None),
            are_rare=pilot.are_rare,
            edges=edges,
            side=self._side,
            tail=tail,
            losses=self._chances * (1 if self.counterparty is None else 1 - self.counterparty.recovery),
            rounding=self._rounding,
            hidden_bias=self._layout.hidden_bias,
            is_certain=self._is_certain(fits) | is_still,
            rule_losses=self._rule_losses(),
            **checks,
        )
        is_rare = pilot.are_rare[2, 0]
        return judged(evidence), runs[0 if is_traced(is_rare) or is_rare else -1][0]

    def _runs(self, method: Method, pilot: LearnedLaws, ruler: Ruler) -> list[tuple[NoiseLaw, Ruler, int]]:
        """The first gives the quantiles. Each has its number of paths."""
        if isinstance(method, Sobol):
            return [(pilot.plain, ruler, self.sizes.paths)]
        if isinstance(method, Crude):
            return [(replaced(pilot.plain, waves=None), ruler, self.sizes.paths)]
        return [(pilot.steered, ruler, self.sizes.steered), (pilot.plain, ruler._replace(edges=None), self.sizes.plain)]

    @functools.cached_property
    def _chances(self) -> Any:
        """Of default in each period. Without a counterparty, the pilot weighs all the times alike."""
        times, counterparty = self._times, self.counterparty
        return np.full_like(times, 1 / len(times)) if counterparty is None else counterparty.default_chances(times)

    @property
    def _wrong_way(self) -> Array | None:
        own = self.counterparty
        return None if own is None or known(own.wrong_way) == 0 else own.wrong_way

    @functools.cached_property
    def _rounding(self) -> Array:
        """Of a value at each time."""
        sizes, options = self.bound.notionals(self.netting_set.quantities, self._times), self._layout.options
        if options is not None:
            sizes = sizes + _TERM_ROUNDING * to_host(options.gross())[self.agreement.at_times]
        return _ROUNDING * float(np.finfo(working_dtype()).eps) * sizes

    def for_derivatives(self, law: NoiseLaw, cva: Array, key: Array, steps: int | None) -> CvaProblem:
        rules, training = self.bound.rules, self._law_for("sensitivities")
        rights = {index: rules[place].contract for index, place in enumerate(self._places) if place in rules}
        fields = {"agreement": self.agreement, "rights": rights, "key": key, "cva": cva, "steps": steps}
        return CvaProblem.sized(self.sizes, self.netting_set, law, training, mesh=self.mesh, **fields)

    def _variants(self) -> dict[str, tuple[SetLayout, float]]:
        """By their fields in `SetEvidence`, each with the bias that a change of 1 stands for."""
        netting_set, rules, found = self.netting_set, self.bound.rules, {}
        if (ladder := netting_set.shared.ladder) is not None:
            weight = ladder.weight * (1 if ladder.is_smooth else _ROUGH_STEPS)
            found["step_changes"] = netting_set.laid_out(netting_set.level - 1), weight
        if rules:
            trades = [
                following(own, in_working_precision(rules[place].perturbed), "margin", "dates")
                if place in rules
                else own
                for place, own in zip(self._places, netting_set.regressed, strict=True)
            ]
            found["rule_changes"] = replaced(netting_set, regressed=trades).laid_out(), _BOUND_SHARE
        return found

    @property
    def _are_live(self) -> Any:
        """For each regressed trade that is held, at each of the user's times."""
        rows = [(own.is_live & (own.quantity != 0))[self.agreement.at_times] for own in self._layout.readers]
        return array_library(rows).stack(to_host(rows)) if rows else np.zeros((0, 1), bool)

    def _is_certain(self, fits: list[Fit]) -> Any:
        """Whether an exposure of 0 on every path is true: trades or collateral cancel, or the trades are over."""
        if not fits:
            return np.True_
        layout, are_live = self._layout, self._are_live
        xp, rows = array_library(fits, are_live), self.agreement.at_times
        have_paid = (are_live & xp.stack([(own["most"] > own["least"])[rows] for own in fits])).any()
        if not is_traced(have_paid) and have_paid:
            return have_paid
        trades = [(own.payoff, it.calendar) for own, it in zip(self.netting_set.regressed, layout.readers, strict=True)]
        are_decided = each(lambda own: is_decided(own[0], own[1], layout.stepper.scheme), trades)
        return have_paid | (xp.stack(to_host(are_decided)) | ~are_live.any(axis=1)).all()

    def _rule_losses(self) -> Array | None:
        rules, readers, are_live = self.bound.rules, self._layout.readers, self._are_live
        parts = (
            array_library(are_live, own, rules[place]).where(is_live, abs(own.quantity) * rules[place].loss, 0)
            for place, own, is_live in zip(self._places, readers, are_live, strict=True)
            if place in rules
        )
        return sum(parts) if rules else None  # pyright: ignore[reportReturnType]
