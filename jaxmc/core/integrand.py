"""What is integrated: a fold over Gaussian noise. This is all that methods and the engine know of a problem."""

import abc
import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jaxmc.core import hardware
from jaxmc.core.checks import replaced
from jaxmc.core.folding import PaddedFold, StepTable, fold_in_stages, normals_of_step
from jaxmc.core.module import FastModule
from jaxmc.core.noise import Blocks, NoiseSource, as_source
from jaxmc.core.numerics import take_rows, working_dtype
from jaxmc.core.threads import scan_in_threads

MAX_DIM = 1 << 20
MAX_OUTPUTS = 1 << 12
# The cost of summarising one output of a path, in normals.
OUTPUT_COST = 2


class ErrorHints(eqx.Module):
    """What is known of the draws beforehand, and a sample may not show. The error bar and the status use it.

    Attributes:
        may_jump: the value can jump as the noise moves, so even a sample of equal values may have missed others.
        cancellation: the size of the terms whose difference is the value. Their rounding is its error too.
        is_deterministic: the noise has no effect, so a sample of zeros proves the value 0.
        has_infinite_variance: no error bar can hold.
        scheme_bias: the relative bias of the time steps, where comparing grids would not show it.
        may_be_hedged: a hedge may leave most draws all but equal, so that modest ones stand out.
        level_condition: the relative change in the value, over that in a level or in the spot that it is compared with.

    For several outputs, a hint that is a number may have an entry for each.
    """

    may_jump: bool = eqx.field(static=True)
    cancellation: Any = 0.0
    is_deterministic: Any = np.False_
    has_infinite_variance: Any = np.False_
    scheme_bias: Any = 0.0
    may_be_hedged: bool = eqx.field(static=True, default=False)
    level_condition: Any = 0.0


class Estimand(FastModule):
    """A random number or array whose mean is wanted. This is all that the engine knows of it."""

    hints: eqx.AbstractVar[ErrorHints]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The steps of one draw, and the random numbers in each. It must be known without tracing."""

    @property
    def dim(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def outputs(self) -> tuple[int, ...]:
        """The shape of one draw's value: () for a number, or (n,) for n of them."""
        return ()

    @property
    def has_covariance(self) -> bool:
        """Whether that of its outputs is wanted."""
        return bool(self.outputs)

    def rounding_errors(self) -> "Estimand | None":
        """Gives the size of each draw's rounding error, if that may be far more than the `hints` say."""
        return None


class Integrand(Estimand):
    """A function of `steps` × `drivers` standard normals, evaluated on a chunk of paths at once:

        state = start(paths)
        for row, normals in zip(schedule, noise):
            state = step(state, row, normals)
        return finish(state)

    Paths lie along the last axis of every array, where a CPU's vector units and a GPU's warps want them. No path's
    value may depend on another's.
    """

    drivers: eqx.AbstractVar[int]

    @property
    @abc.abstractmethod
    def durations(self) -> Float[Array, " steps"]:
        """The length of each step, in the working type. Steps of length 0 pad the end, and ignore their noise."""

    @property
    def schedule(self) -> Any:
        """Whatever `step` needs to know about each step, as a pytree of arrays with a row per step."""
        return None

    @abc.abstractmethod
    def start(self, paths: int) -> Any:
        """The state at time 0 of so many paths: any pytree of arrays."""

    @abc.abstractmethod
    def step(self, state: Any, row: Any, noise: Float[Array, "drivers paths"]) -> Any:
        """The state one step later, given that step's row of `schedule` and its normals in the working type.

        If there are several steps, the result must have the structure, shapes and types of `state`.
        """

    @abc.abstractmethod
    def finish(self, state: Any) -> Float[Array, "*outputs paths"]:
        """The value of each path, given the state after the last step. A path that has broken down gives NaN."""

    def features(self, state: Any, row: Any) -> Float[Array, "features paths"] | None:
        """A few numbers that describe `state` to an outsider, or None if there are none.

        `row` is that of the step that led to the state, and None at time 0.
        """
        return None

    @property
    def periods(self) -> int:
        """At most how many runs of steps there are between the dates on which the value depends."""
        return 1

    @property
    def ends_period(self) -> Bool[Array, " steps"] | None:
        """Whether each step ends at one of those dates, if there are several periods."""
        return None

    def equivalent_form(self, dtype: Any = None) -> "Integrand | None":
        """Another function of as many normals with the same mean, which is smoother or needs fewer of them; or None.

        Given a type, it need be no more exact than normals of that type are.
        """
        return None

    @property
    def equivalent_form_converges(self) -> bool:
        """Whether each path of that form nears a limit as the steps shrink, so that it can compare two grids."""
        return False

    @property
    def prefers_equivalent_form(self) -> bool:
        """Whether that form is known to repay its cost, so that a method may take it without a trial."""
        return False

    def hedgeable(self) -> "Hedgeable | None":
        """A form with the same mean on which a hedge can be learned, or None."""
        return None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.durations), self.drivers

    def __call__(self, noise: Float[Array, "dim paths"] | NoiseSource) -> Float[Array, "*outputs paths"]:
        noise = self.arranged(as_source(noise))
        return self.in_stages(noise) if isinstance(noise, Blocks) else self.finish(self.fold(noise)[0])

    def arranged(self, noise: NoiseSource) -> NoiseSource:
        """The noise that the steps take, which has the same law."""
        return noise

    def padded(self, capacity: int) -> PaddedFold:
        """For derivatives: its steps, padded to `capacity`. It takes noise that is `arranged`."""
        return PaddedFold(self.stripped(), StepTable.of(self.schedule, self.shape[0]).part(0, capacity, capacity))

    def seeded(self, words: UInt32[Array, " paths"]) -> Self:
        """With a random word for each path, should it smooth a jump in a random direction."""
        return self

    def stripped(self) -> Self:
        """With only what `start`, `step` and `finish` read, so that all which step alike share their programs."""
        return self

    def in_stages(self, noise: Blocks) -> Float[Array, "*outputs paths"]:
        return fold_in_stages(self.stripped(), self.schedule, noise)

    def fold(
        self, source: NoiseSource, record: bool = False
    ) -> tuple[Any, Float[Array, "points features paths"] | None]:
        """The last state; and with `record`, the features at time 0 and after each step."""
        (steps, drivers), start = self.shape, self.start(source.paths)
        if steps > 1 and not record and not hardware.on_cpu():
            inputs, normals = source.by_step(drivers)

            def step(state: Any, row: Any) -> Any:
                return self.step(state, row[0], normals(row[1]).astype(working_dtype()))

            return scan_in_threads(step, start, (self.schedule, inputs), source.paths), None
        size = max(source.rows_at_once // drivers, 1)
        whole, rest = divmod(steps, size) if steps > size else (0, steps)
        state, records = start, []

        def run_block(state: Any, block: tuple[Any, Any], length: int) -> tuple[Any, Any]:
            first, rows = block
            return self.run_steps(state, rows, source.rows(first * drivers, length * drivers), record)

        if whole:
            rows = jax.tree.map(lambda x: x[: whole * size].reshape(whole, size, *x.shape[1:]), self.schedule)
            blocks = size * np.arange(whole, dtype=np.uint32), rows
            state, features = lax.scan(functools.partial(run_block, length=size), state, blocks)
            records.extend([] if features is None else [features.reshape(-1, *features.shape[2:])])
        if rest:
            rows = take_rows(self.schedule, slice(whole * size, None)) if whole else self.schedule
            state, features = run_block(state, (whole * size, rows), rest)
            records.extend([] if features is None else [features])
        opening = self.features(start, None) if record else None
        return state, None if opening is None else jnp.concatenate([opening[None], *records])

    def run_steps(self, state: Any, rows: Any, noise: Float[Array, "n paths"], record: bool = False) -> tuple[Any, Any]:
        """The state after some rows of the schedule, and any features."""
        drivers = self.drivers

        def advance(state: Any, step: tuple[Any, Array]) -> tuple[Any, Any]:
            state = self.step(state, step[0], normals_of_step(step[1], drivers))
            return state, self.features(state, step[0]) if record else None

        if len(noise) == drivers:
            state, features = advance(state, (take_rows(rows, 0), noise))
            return state, None if features is None else features[None]
        return lax.scan(advance, state, (rows, noise.reshape(-1, drivers * noise.shape[1])))


class Hedgeable(Integrand):
    """Shows enough of each step to build martingales, which are controls with a mean of 0."""

    @property
    @abc.abstractmethod
    def hedge_shape(self) -> tuple[int, int] | None:
        """The number of `factors`, and of `innovations`; or None if no hedge is to be learned."""

    @abc.abstractmethod
    def factors(self, state: Any, row: Any) -> Float[Array, "factors paths"]:
        """The few numbers of `state` that bear most on the future, before the step of that row."""

    @abc.abstractmethod
    def innovations(self, before: Any, after: Any, row: Any, noise: Array) -> Float[Array, "innovations paths"]:
        """What was unforeseen in a step: each has a mean of 0 given `before`, and a size that goes as √dt."""


class LessControl(Integrand):
    """Another integrand less a control with a mean of 0, on the same steps and noise."""

    integrand: eqx.AbstractVar[Integrand]

    @property
    def hints(self) -> ErrorHints:
        return self.integrand.hints

    @property
    def drivers(self) -> int:
        return self.integrand.drivers

    @property
    def durations(self) -> Float[Array, " steps"]:
        return self.integrand.durations

    def stripped(self) -> Self:
        return replaced(self, integrand=self.integrand.stripped())
