"""A netting set's figures, each with all its sources of error, and their status."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.api.exposure.nested import Corrections
from jaxmc.api.exposure.pilot import PilotSample
from jaxmc.api.exposure.tallies import ExposureTally, MeanExposures, QuantileProfile
from jaxmc.core.dual import array_library, jit_if_traced
from jaxmc.core.numerics import matmul, safe_sqrt
from jaxmc.core.results.status import Status

# With fewer effective paths, the spread of a mean's replicates says little of its error.
_FEW_PATHS = 30
# A figure under this share of its profile's peak is too small to spoil the status.
_NEGLIGIBLE = 0.1
# An allowance for a bias is only approximate, so beyond this share of the peak it cannot be vouched for.
_MOST_BIAS = 0.05
# The correction for the hazard's calibration is itself the pilot's, and may be off by this share.
_RECALIBRATION = 0.2
# Of the value, in epsilons, beside what cancels in a closed form.
_ROUNDING = 8


class SetEvidence(NamedTuple):
    """All that the passes have found.

    Attributes:
        tallies: of the steered run, and of any plain one. `paths` has the size of each.
        rounding: of a value at each time.
        miscalibration: what to add to the exposures given default, under wrong-way risk.
        step_changes: those of `variants.changes` for longer steps, times Richardson's weight.
        rule_changes: the same for rules of exercise that are perturbed by their own errors.
        rule_losses: by how much the trades with rights may be misvalued at each time.
        is_certain: whether the set is known to be worth nothing, if every path says so.
    """

    tallies: list[ExposureTally]
    paths: list[Any]
    sample: PilotSample
    are_rare: Bool[Array, "3 times"]
    edges: Float[Array, "times edges"]
    side: Float[Array, ""]
    tail: Float[Array, ""]
    losses: Float[Array, " times"]
    """The chance of default in each period, times the share that is lost."""
    rounding: Float[Array, " times"]
    hidden_bias: Float[Array, ""]
    is_certain: Bool[Array, ""]
    miscalibration: Float[Array, " times"] | None = None
    nested: Corrections | None = None
    step_changes: Float[Array, "groups 4 times"] | None = None
    rule_changes: Float[Array, "groups 4 times"] | None = None
    rule_losses: Float[Array, " times"] | None = None


class SetVerdict(NamedTuple):
    """The rows are the positive, the negative, the quantile; `cva` has a value and an error."""

    values: Float[Array, "3 times"]
    stderrs: Float[Array, "3 times"]
    cva: Float[Array, "2"]
    status: Int32[Array, ""]


@jit_if_traced
def mean_exposures(tallies: list[ExposureTally], paths: list[Any], are_rare: Array) -> MeanExposures:
    """Each from the run that serves it better."""
    xp, runs = array_library(tallies), [MeanExposures.of(*pair) for pair in zip(tallies, paths, strict=True)]
    return MeanExposures(
        *(xp.where(xp.broadcast_to(are_rare, a.shape), a, b) for a, b in zip(runs[0], runs[-1], strict=True))
    )


@jit_if_traced
def judged(evidence: SetEvidence) -> SetVerdict:
    xp, losses = array_library(evidence), evidence.losses
    means, tails = mean_exposures(evidence.tallies, evidence.paths, evidence.are_rare), evidence.tallies[0].tails
    assert tails is not None
    quantiles = QuantileProfile.of(tails, evidence.edges, evidence.tail, evidence.rounding)

    def with_cva(rows: Array) -> Array:
        """The four figures at each time end to end, and then the CVA."""
        total = (rows[..., 2, :] * xp.broadcast_to(losses, rows[..., 2, :].shape)).sum(axis=-1, keepdims=True)
        return xp.concatenate([rows.reshape(*rows.shape[:-2], -1), total], axis=-1)

    def with_quantiles(rows: Array, own: Array) -> Array:
        return xp.concatenate([rows, xp.broadcast_to(own, rows[..., :1, :].shape)], axis=-2)

    values = with_quantiles(means.values, evidence.side * quantiles.values)
    unseen = xp.where(means.counts < _FEW_PATHS, _unseen(evidence), 0)
    sampling = with_cva(with_quantiles(means.deviations, 0 * losses)).std(axis=0, ddof=1) / len(means.deviations) ** 0.5
    share = _ROUNDING * float(np.finfo(values.dtype).eps) + evidence.hidden_bias
    rounding = with_quantiles(means.hits * evidence.rounding[None], evidence.rounding) + share * abs(values)
    errors, biases = [sampling, with_cva(with_quantiles(unseen, quantiles.stderrs)), with_cva(rounding)], {}

    if evidence.miscalibration is not None:
        missed = xp.where(np.arange(4)[:, None] == 2, evidence.miscalibration[None], 0)
        values, errors = values + missed, [*errors, _RECALIBRATION * with_cva(missed)]

    # A bias that is bounded widens the 95% interval by its bound.
    widening = 0
    if (nested := evidence.nested) is not None:
        values, widening = values + nested.values, with_cva(nested.gaps) / 2
        errors.append(xp.append(nested.stderrs, xp.linalg.norm(losses * nested.stderrs[2])))
        biases[Status.REGRESSION_BIAS] = with_cva(with_quantiles(0 * means.values, nested.gaps[3]))
    for status, changes in ((Status.STEP_BIAS, evidence.step_changes), (Status.DUALITY_GAP, evidence.rule_changes)):
        if changes is not None:
            changes = with_cva(changes)
            biases[status] = safe_sqrt(changes.mean(axis=0) ** 2 + changes.var(axis=0, ddof=1) / len(changes))
    if evidence.rule_losses is not None:
        errors.append(with_cva(with_quantiles(means.hits, 1 + 0 * losses) * evidence.rule_losses[None]))
    stderrs = xp.linalg.norm(xp.stack([*errors, *biases.values()]), axis=0) + widening
    values = with_cva(with_quantiles(xp.maximum(values[:3], 0), values[3]))

    profiles = (own[:-1].reshape(4, -1)[np.array([0, 1, 3])] for own in (values, stderrs))
    status = _status(evidence, values, biases, means.counts, quantiles.are_within)
    return SetVerdict(*profiles, cva=xp.stack([values[-1], stderrs[-1]]), status=status)


def _status(evidence: SetEvidence, values: Array, biases: dict[Status, Array], counts: Array, are_within: Array) -> Any:
    """The first fault that applies. `values` and `biases` have the four figures end to end, and then the CVA."""
    xp, sizes = array_library(evidence), abs(values[:-1]).reshape(4, -1)
    peaks = xp.stack([sizes[:2].max(), sizes[:2].max(), sizes[:3].max(), sizes.max()])[:, None]
    faults = {
        Status.NON_FINITE: ~xp.isfinite(values).all(),
        Status.NO_HITS: (peaks == 0).all() & ~evidence.is_certain,
        Status.FEW_HITS: ((counts < _FEW_PATHS) & (sizes > _NEGLIGIBLE * peaks)[:3]).any(),
        Status.MISSED_REGION: ~are_within.all(),
    } | {status: (bias[:-1].reshape(4, -1) > _MOST_BIAS * peaks).any() for status, bias in biases.items()}
    return xp.select(list(faults.values()), [np.int32(own) for own in faults], np.int32(Status.OK))


def _unseen(evidence: SetEvidence) -> Float[Array, "3 times"]:
    """What one more path might add to each mean exposure, if it lay beyond all those that were drawn."""
    xp, sample, is_steered = array_library(evidence), evidence.sample, len(evidence.tallies) > 1
    centred = sample.discounts * (sample.uncovered - matmul(sample.uncovered, sample.weights)[:, None])
    furthest = xp.stack([(sign * sample.uncovered).argmax(axis=1) for sign in (1, -1, 1)])
    ratios = xp.where(evidence.are_rare & is_steered, sample.weights[furthest] * len(sample.weights), 1)
    return ratios * matmul(abs(centred), sample.weights)[None] / evidence.paths[0]
