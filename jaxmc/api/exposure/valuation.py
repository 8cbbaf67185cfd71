"""What every pass over a netting set's paths shares: its layout, its regressions and its terms of credit."""

from typing import Any, NamedTuple, Self

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxmc.api.exposure.credit import Agreement
from jaxmc.api.exposure.noise import NoiseLaw
from jaxmc.api.exposure.tasks import joined, over_tasks
from jaxmc.api.exposure.values.netting import NettingSet, SetLayout, each, motions, read
from jaxmc.api.exposure.values.reading import TradeReader, TradeReading
from jaxmc.api.exposure.values.regression import fitted
from jaxmc.api.exposure.values.trajectory import Stepper
from jaxmc.core import hardware
from jaxmc.core.tracing import to_host
from jaxmc.engine.random.sobol import REPLICATES
from jaxmc.exercise.approximator import Fit

# The default run costs about as much as so many normals, within these bounds on its paths.
_DEFAULT_WORK, _FEWEST_DEFAULT, _MOST_DEFAULT = 1 << 29, 1 << 14, 1 << 17
# What a regressed trade costs at each node, and a term of a closed form, in normals.
_REGRESSION_COST, _TERM_COST = 16, 2
_MOST_CHUNK_ON_CPU = 1 << 11
# A regression's paths times its nodes, over the run's paths; and the bounds on its paths.
_TRAINING_SHARE, _FEWEST_TRAINING, _MOST_TRAINING, _MOST_TRAINING_ROWS = 8, 1 << 12, 1 << 17, 1 << 22
# The means have the longer run, unless the quantile lies beyond this chance. The other run has this share of it.
_FAR_TAIL, _LESSER_SHARE = 0.01, 4
_PILOT_SHARE, _FEWEST_PILOT, _MOST_PILOT, _MOST_PILOT_NUMBERS = 16, 1 << 11, 1 << 13, 1 << 26


class SampleSizes(NamedTuple):
    """The paths of each pass, all powers of two and multiples of the `chunk`. `paths` is the longer of the two runs."""

    chunk: int
    paths: int
    plain: int
    steered: int
    pilot: int
    training: int

    @classmethod
    def of(cls, netting_set: NettingSet, samples: int | None, tail: float) -> Self:
        (steps, drivers), nodes = netting_set.shape, len(netting_set.nodes)
        width = 0 if netting_set.periods is None else netting_set.periods.running.rows.shape[1]
        terms = width + (0 if netting_set.options is None else 2 * len(netting_set.options.owners))
        cost = steps * drivers + nodes * (_TERM_COST * terms + _REGRESSION_COST * len(netting_set.regressed))
        default = min(max(hardware.power_of_two(_DEFAULT_WORK / cost / 2), _FEWEST_DEFAULT), _MOST_DEFAULT)
        paths = max(hardware.power_of_two(samples or default), REPLICATES * hardware.MIN_CHUNK)
        fewer = max(paths // _LESSER_SHARE, REPLICATES * hardware.MIN_CHUNK)
        plain, steered = (fewer, paths) if tail < _FAR_TAIL else (paths, fewer)
        chunk = min(hardware.chunk_for_records(steps * drivers + nodes * width), fewer // REPLICATES)
        chunk = min(chunk, _MOST_CHUNK_ON_CPU) if hardware.on_cpu() else chunk
        pilot = min(paths // _PILOT_SHARE, _MOST_PILOT, hardware.power_of_two(_MOST_PILOT_NUMBERS / (steps * drivers)))
        training = min(hardware.power_of_two(min(_TRAINING_SHARE * paths, _MOST_TRAINING_ROWS) / nodes), _MOST_TRAINING)
        return cls(
            chunk, paths, plain, steered, max(pilot, _FEWEST_PILOT, chunk), max(training, _FEWEST_TRAINING, chunk)
        )


class SetValuation(NamedTuple):
    """A netting set that is ready to be valued on any noise.

    Attributes:
        side: 1 if the quantile lies in the upper tail, and -1 if in the lower.
        wrong_way: None if it is known to be 0.
    """

    layout: SetLayout
    fits: list[Fit]
    agreement: Agreement
    side: Float[Array, ""]
    wrong_way: Float[Array, ""] | None


def trained(layout: SetLayout, law: NoiseLaw, paths: int, softness: Any = None, mesh: Mesh | None = None) -> list[Fit]:
    """The regressions of its trades, all on the same paths. Only a few trades' paths are held at a time."""
    chunks = np.arange(paths // law.size, dtype=np.uint32)

    def fit(reader: TradeReader) -> Fit:
        shared = reader._replace(swap=None), layout.stepper, law, softness
        reading, moves = joined(over_tasks(_training_chunk, shared, chunks, mesh=mesh))
        return to_host(fitted(reading, moves, reader.is_live))

    return each(fit, layout.readers)


def _training_chunk(
    reader: TradeReader, stepper: Stepper, law: NoiseLaw, softness: Any, chunk: Any, replicate: Any
) -> tuple[TradeReading, Array]:
    trajectory = stepper.trajectory(law.drawn(replicate, chunk)[0])
    reading = read(reader, stepper, trajectory, softness)._replace(owed=None, first_payment=None)
    return reading, motions(stepper, trajectory, reader.nodes, reader.points[-1])
