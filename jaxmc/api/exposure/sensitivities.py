"""The CVA's derivatives: one reverse pass through the paths, the regressions and the hazard's calibration.

Jumps in a contract become ramps. A number in which that would still miss a jump takes a central difference instead.
"""

from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxmc.api.autodiff.rule import refusal
from jaxmc.api.exposure.credit import Agreement, calibrated
from jaxmc.api.exposure.noise import NoiseLaw
from jaxmc.api.exposure.result import CvaInputs
from jaxmc.api.exposure.tasks import over_tasks
from jaxmc.api.exposure.valuation import SampleSizes, trained
from jaxmc.api.exposure.values.netting import NettingSet
from jaxmc.api.exposure.values.rights import LearnedRule, following
from jaxmc.core.checks import replaced
from jaxmc.core.dual import array_library
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import in_working_precision
from jaxmc.core.guard import refuse_derivatives
from jaxmc.core.jax_internals import with_tangent
from jaxmc.core.module import FastModule
from jaxmc.core.numerics import matmul, safe_ratio, working_dtype
from jaxmc.core.programs import host_stage, stage
from jaxmc.core.tracing import is_traced, map_each, without_gradient
from jaxmc.engine.partials import Positions, coordinates, displaced, flattened
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.finance.models.curves import Piecewise
from jaxmc.finance.payoffs.traits import smoothing
from jaxmc.finance.scheme import Jumping

# The half-widths of the ramps, in standard deviations of the market. Their bias goes as the square.
_SOFTNESS = 0.25, 0.5
# A bump is this share of its number, or of the next if that is larger; and it leaves about this share as a bias.
_BUMP, _LEAST_SCALE, _BUMP_BIAS = 0.03, 0.1, 0.01
_MOST_BUMPED = 64
# Each group of paths calibrates the hazard for itself, and with regressions it fits those for itself.
_FEWEST_IN_GROUP, _MOST_GROUP_NUMBERS = 1 << 10, 1 << 23
_REGRESSED_GROUPS, _TRAINING_SHARE, _FEWEST_TRAINING = 16, 8, 1 << 12
_ONLY_FIRST = "the CVA has only first derivatives. Take a central difference of jax.grad, with the same key."


class CvaSlopes(NamedTuple):
    values: Float[Array, " coordinates"]
    stderrs: Float[Array, " coordinates"]


class CvaProblem(FastModule):
    """All that the CVA depends on beside its `CvaInputs`.

    Attributes:
        rights: each trade that has any as it was given, after its place among the `regressed`.
        law: of the paths; `training` is that of the regressions'.
        cva: its value and its error, as the run found them.
    """

    netting_set: NettingSet
    agreement: Agreement
    rights: dict[int, Any]
    key: Array
    law: NoiseLaw
    training: NoiseLaw
    cva: Float[Array, "2"]
    groups: tuple[int, int] = eqx.field(static=True)
    """The independent replicates, and the groups of paths in each."""
    steps: int | None = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    @classmethod
    def sized(
        cls, sizes: SampleSizes, netting_set: NettingSet, law: NoiseLaw, training: NoiseLaw, **fields: Any
    ) -> Self:
        replicates, size = REPLICATES, max(sizes.chunk, _FEWEST_IN_GROUP)
        if netting_set.regressed:
            replicates, size = _REGRESSED_GROUPS, max(sizes.training // _TRAINING_SHARE, _FEWEST_TRAINING)
        elif size * np.prod(law.shape) > _MOST_GROUP_NUMBERS:
            size = sizes.chunk
        law, training = (replaced(own, size=size) for own in (law, training))
        groups = replicates, max(sizes.paths // (replicates * size), 1)
        return cls(netting_set=netting_set, law=law, training=training, groups=groups, **fields)

    def value_of(self, inputs: CvaInputs, cva: Array) -> Array:
        """The CVA, carrying its derivatives in the inputs."""
        return with_tangent(cva, (inputs, self), _tangent) if is_traced(inputs) else cva

    def slopes(self, inputs: CvaInputs, positions: Positions) -> CvaSlopes:
        """In those leaves of the inputs, end to end."""
        bumped = tuple(own for own in positions if own in self._bumped(inputs))
        direct = tuple(own for own in positions if own not in bumped)
        parts = [method(inputs, own) for method, own in ((self._reversed, direct), (self._differenced, bumped)) if own]
        leaves, xp = jax.tree.leaves(inputs), array_library(parts)
        owners = np.repeat(direct + bumped, [np.size(leaves[own]) for own in direct + bumped])
        slopes, biases = (
            xp.concatenate(own, axis=-1)[..., np.argsort(owners, kind="stable")] for own in zip(*parts, strict=True)
        )
        values = slopes.mean(axis=0)
        return CvaSlopes(values, xp.hypot(slopes.std(axis=0, ddof=1) / len(slopes) ** 0.5, biases))

    def _reversed(self, inputs: CvaInputs, positions: Positions) -> tuple[Array, Array]:
        """Each replicate's derivatives, and an allowance for their bias."""
        netting_set, moves_model = self.netting_set, min(positions) < len(jax.tree.leaves(inputs.model))
        jumps = [own.payoff.monitors.levels or smoothing(own.payoff).discontinuity for own in netting_set.regressed]
        widths = _SOFTNESS if moves_model and (any(jumps) or netting_set.swaps) else (None,)
        found = [self._by_replicate(_gradient, inputs, positions, softness) for softness in widths]
        correction = (found[0] - found[-1]) / 3
        cvas, slopes = (found[0] + correction)[:, 0], (found[0] + correction)[:, 1:]
        bias = self._relative_bias(cvas) * abs(slopes.mean(axis=0))
        return slopes, bias + abs(correction[:, 1:].mean(axis=0)) / 2

    def _differenced(self, inputs: CvaInputs, positions: Positions) -> tuple[Array, Array]:
        if (count := coordinates(inputs, positions)) > _MOST_BUMPED:
            requirement = f"must have at most {_MOST_BUMPED} numbers for the CVA's derivatives in it here"
            advice = "Early exercise or jumps make each take two more runs. Bump the model yourself, with the same key"
            raise ArgumentError("model", requirement, f"got {count:,}", advice)

        def at(moves: Any) -> Array:
            moved = _displaced(inputs, positions, moves)
            return self._relearned(moved.model)._by_replicate(_value, moved)

        bumps = _bumps(inputs, positions)
        xp = array_library(self, inputs)
        axes = np.eye(count, dtype=bumps.dtype)
        above, below = xp.split(
            xp.stack(map_each(at, [sign * axis * bumps for sign in (1, -1) for axis in axes]), axis=1), 2, axis=1
        )
        slopes = (above - below) / (2 * bumps[None])
        return slopes, (_BUMP_BIAS + self._relative_bias((above + below).mean(axis=1) / 2)) * abs(slopes.mean(axis=0))

    def _relative_bias(self, cvas: Array) -> Array:
        """A derivative is taken to be off by as large a share as these groups' own CVA is, or the run's may be."""
        value, stderr = self.cva
        return safe_ratio(abs(cvas.mean() - value) + stderr, value)

    def _by_replicate(self, function: Any, *arguments: Any) -> Array:
        shared = replaced(self, rights={}, key=None, cva=None, mesh=None), *arguments
        return over_tasks(function, shared, np.arange(self.groups[0], dtype=np.uint32), self.groups[1], self.mesh)

    def _bumped(self, inputs: CvaInputs) -> Positions:
        """The leaves in which a path's derivative would miss a jump."""
        model, leaves, scheme = inputs.model, jax.tree.leaves(inputs.model), self.netting_set.shared.scheme
        is_rough = any(own.swap or smoothing(own.payoff).is_perturbed for own in self.netting_set.regressed)
        has_jumps = model.discontinuity or issubclass(scheme, Jumping) or scheme.for_derivatives() is not scheme
        if self.rights or is_rough or has_jumps:
            return tuple(range(len(leaves)))
        if (differences := model.finite_differences) is None or not (is_traced(differences.apply) or differences.apply):
            return ()
        return tuple(i for i, leaf in enumerate(leaves) if any(leaf is own.number for own in differences.ranges))

    def _relearned(self, model: Any) -> Self:
        """A rule's own change moves the time of exercise, and so the exposure, at the first order."""
        trades = list(self.netting_set.regressed)
        for place, contract in self.rights.items():
            rule = LearnedRule.of(model, contract, self.steps, self.key, False)
            trades[place] = following(trades[place], in_working_precision(rule.stopped), "rule")
        return replaced(self, netting_set=replaced(self.netting_set, regressed=trades))


def _tangent(_: Array, operands: tuple[CvaInputs, CvaProblem], own: Any, moved: dict[int, Array]) -> Array:
    inputs, problem = without_gradient(operands)
    slopes = refuse_derivatives(
        jnp.asarray(problem.slopes(inputs, tuple(moved)).values), operands[0], str(refusal(2, _ONLY_FIRST))
    )
    return (slopes * flattened(list(moved.values()), tuple(range(len(moved))))).sum()


def _cva(problem: CvaProblem, inputs: CvaInputs, softness: Any, replicate: Array, group: Array) -> Array:
    (model, counterparty, quantities), agreement = inputs, problem.agreement
    netting_set = replaced(
        problem.netting_set, shared=replaced(problem.netting_set.shared, model=model), quantities=quantities
    )
    layout, training = netting_set.laid_out(), problem.training.on(replicate).on(group)
    noise, weights = problem.law.drawn(replicate, group)
    found = layout.values(trained(layout, training, training.size, softness), noise, softness)
    values, chances = agreement.rows(found.values), counterparty.default_chances(netting_set.nodes[agreement.at_times])
    exposures = found.discounts[agreement.at_times] * jnp.maximum(agreement.uncovered(*values), 0)
    defaults = calibrated(chances, counterparty.wrong_way * values[0], weights)[1]
    given_default = safe_ratio(matmul(defaults * exposures, weights), matmul(defaults, weights))
    return (1 - counterparty.recovery) * matmul(chances, given_default)


@stage
def _value(problem: CvaProblem, inputs: CvaInputs, replicate: Array, group: Array) -> Array:
    return _cva(problem, inputs, None, replicate, group)


@stage
def _gradient(
    problem: CvaProblem, inputs: CvaInputs, positions: Positions, softness: Any, replicate: Array, group: Array
) -> Float[Array, " 1+coordinates"]:
    """The CVA of one group of paths, and then its derivatives."""

    def at(moves: Array) -> Array:
        return _cva(problem, displaced(inputs, positions, moves), softness, replicate, group)

    return jnp.append(*jax.value_and_grad(at)(jnp.zeros(coordinates(inputs, positions), working_dtype())))


_displaced = host_stage(displaced)


def _bumps(inputs: CvaInputs, positions: Positions) -> Array:
    """None changes the sign of its number, or the order of a curve's times."""
    leaves, xp = jax.tree.leaves(inputs), array_library(inputs)
    curves = jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, Piecewise))
    knots = [own.times for own in curves if isinstance(own, Piecewise)]

    def bump(leaf: Array) -> Array:
        sizes = abs(xp.ravel(leaf))
        room = xp.diff(sizes, prepend=0 * sizes[:1]).min() if any(leaf is own for own in knots) else sizes
        return xp.minimum(_BUMP * xp.maximum(sizes, _LEAST_SCALE), xp.where(room > 0, room / 4, np.inf))

    return cast(Array, xp.concatenate([bump(leaves[own]) for own in positions]))
