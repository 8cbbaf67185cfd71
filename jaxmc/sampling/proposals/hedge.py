"""A hedge learned by regression on the state. Its gains have a mean of 0 however poor it is, so they are a control.

    gains = Σ over steps, and over innovations k, of  innovationₖ × polynomialₖ(factors before the step)

Each block of time has its own polynomials, fitted together so that the gains are nearest to the value in least squares.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmc.core import hardware
from jaxmc.core.checks import Check, finite, refuse, require_rank
from jaxmc.core.count import Count
from jaxmc.core.integrand import Hedgeable, Integrand, LessControl
from jaxmc.core.numerics import matmul, safe_ratio, take_rows, working_dtype
from jaxmc.core.programs import host_stage, on_host_cpu, stage
from jaxmc.engine.random import Stream

FITTING_PATHS = 1 << 13
_BLOCKS, _LEAST_STEPS, _MOST_STEPS = 10, 16, 1 << 11
# Of a block. More would take longer to evaluate than the step itself.
_MOST_COEFFICIENTS, _MOST_DEGREE = 30, 6
# Factors are squashed into (−1, 1), so that a position stays bounded. They reach 0.7 at so many standard deviations.
_REACH = 1.5
_RIDGE = 1e-4
_CHUNK = 1 << 9


class Hedge(NamedTuple):
    """Each array has a row for each of some equal blocks of time, so that it suits any grid.

    Attributes:
        centres: of the factors.
        units: the inverse of their spreads.
        coefficients: of each innovation's polynomial. They are all 0 for no hedge.
    """

    centres: Float[Array, "blocks factors"]
    units: Float[Array, "blocks factors"]
    coefficients: Float[Array, "blocks innovations terms"]

    @classmethod
    def none(cls, integrand: Integrand) -> Self | None:
        """No hedge, in the shape of one for that integrand; or None if it has too few steps or too many factors.

        Several outputs would each need their own.
        """
        shape = integrand.hedge_shape if isinstance(integrand, Hedgeable) and not integrand.outputs else None
        if shape is None or not _LEAST_STEPS <= integrand.shape[0] <= _MOST_STEPS:
            return None
        (factors, innovations), dtype = shape, working_dtype()
        if (powers := _powers(factors, innovations)) is None:
            return None
        zeros: Any = np.zeros((_BLOCKS, factors), dtype), np.zeros((_BLOCKS, innovations, len(powers)), dtype)
        return cls(zeros[0], *zeros)

    def checks(self) -> Iterator[Check]:
        for name, rank in (("centres", 2), ("units", 2), ("coefficients", 3)):
            require_rank(name, getattr(self, name), rank)
            yield finite(name, getattr(self, name))
        shapes = [np.shape(array) for array in self]
        if shapes[0] != shapes[1] or shapes[0][0] != shapes[2][0]:
            refuse("hedge", "arrays with a row for each block of time", shapes)

    def suits(self, integrand: Integrand) -> bool:
        blank = Hedge.none(integrand)
        return blank is not None and all(np.shape(a) == np.shape(b) for a, b in zip(self, blank, strict=True))


class Hedged(LessControl):
    """The value of `integrand`, less the gains of `hedge`."""

    integrand: Hedgeable
    hedge: Hedge

    def __init__(self, integrand: Hedgeable, hedge: Hedge) -> None:
        self.integrand, self.hedge = integrand, hedge

    @property
    def schedule(self) -> tuple[Any, Hedge]:
        return self.integrand.schedule, _by_step(self.hedge, self.durations)

    def start(self, paths: int) -> tuple[Any, Array]:
        return self.integrand.start(paths), jnp.zeros(paths, working_dtype())

    def step(self, state: tuple[Any, Array], row: tuple[Any, Hedge], noise: Array) -> tuple[Any, Array]:
        (before, gains), (own, hedge), integrand = state, row, self.integrand
        after = hardware.stored(integrand.step(before, own, noise))
        terms = _terms(integrand.factors(before, own), hedge.centres, hedge.units, len(hedge.coefficients))
        for coefficients, innovation in zip(
            hedge.coefficients, integrand.innovations(before, after, own, noise), strict=True
        ):
            gains = gains + innovation * functools.reduce(jnp.add, map(jnp.multiply, coefficients, terms))
        return after, gains

    def finish(self, state: tuple[Any, Array]) -> Float[Array, " paths"]:
        return self.integrand.finish(state[0]) - state[1]


@host_stage
def _by_step(hedge: Hedge, durations: Array) -> Hedge:
    return take_rows(hedge, _blocks(durations))


@on_host_cpu
@stage
def learn_hedge(given: Integrand, stream: Stream) -> Hedge:
    """From `FITTING_PATHS` plain paths. The first few set the centres and the units."""
    integrand = given.hedgeable()
    assert integrand is not None
    dtype, blank = working_dtype(), Hedge.none(integrand)
    assert blank is not None
    blocks = _blocks(integrand.durations)
    members = (np.arange(_BLOCKS, dtype=np.int32)[:, None] == blocks[None]).astype(dtype)

    def add(carry: tuple[Array, Array, Array], first: Array) -> tuple[Any, None]:
        factors, innovations, values = _recorded(integrand, stream.normals(Count.of_word(first), given.dim, _CHUNK))
        scales = zip(_scales(factors, members), carry[:2], strict=True)
        centres, units = (jnp.where(first == 0, new, old) for new, old in scales)
        terms_of = functools.partial(_terms, innovations=innovations.shape[1])
        terms = jnp.stack(jax.vmap(terms_of)(factors, centres[blocks], units[blocks]), axis=1)
        gains = matmul(members, (innovations[:, :, None] * terms[:, None]).reshape(len(terms), -1)).reshape(-1, _CHUNK)
        table = jnp.nan_to_num(jnp.concatenate([gains, (values - values.mean())[None]]), posinf=0, neginf=0)
        return (centres, units, carry[2] + matmul(table, table.T)), None

    size = blank.coefficients.size
    start = blank.centres, blank.units, jnp.zeros((size + 1, size + 1), dtype)
    centres, units, moments = lax.scan(add, start, jnp.arange(0, FITTING_PATHS, _CHUNK, dtype=np.uint32))[0]
    scales = safe_ratio(1, jnp.sqrt(jnp.diagonal(moments)[:-1]))
    gram = moments[:-1, :-1] * scales[None] * scales[:, None] + _RIDGE * np.eye(size, dtype=dtype)
    coefficients = scales * jnp.linalg.solve(gram, scales * moments[:-1, -1])
    hedge = Hedge(centres, units, coefficients.reshape(blank.coefficients.shape))
    return jax.tree.map(functools.partial(jnp.nan_to_num, posinf=0, neginf=0), hedge)


def _recorded(integrand: Hedgeable, noise: Array) -> tuple[Array, Array, Array]:
    """The factors and the innovations of each step, and the values."""

    def advance(before: Any, step: tuple[Any, Array]) -> tuple[Any, tuple[Array, Array]]:
        row, normals = step[0], step[1].astype(working_dtype())
        after = hardware.stored(integrand.step(before, row, normals))
        return after, (integrand.factors(before, row), integrand.innovations(before, after, row, normals))

    steps = integrand.schedule, noise.reshape(*integrand.shape, -1)
    state, (factors, innovations) = lax.scan(advance, integrand.start(noise.shape[1]), steps)
    return factors, innovations, integrand.finish(state)


def _scales(factors: Float[Array, "steps factors paths"], members: Float[Array, "blocks steps"]) -> tuple[Array, Array]:
    shares = safe_ratio(members, members.sum(axis=1, keepdims=True))
    centres = matmul(shares, factors.mean(axis=2))
    spreads = jnp.sqrt(matmul(shares, ((factors - matmul(members.T, centres)[..., None]) ** 2).mean(axis=2)))
    return centres, safe_ratio(1 / _REACH, spreads)


def _blocks(durations: Float[Array, " steps"]) -> Int[Array, " steps"]:
    middles = safe_ratio(jnp.cumsum(durations) - durations / 2, durations.sum())
    return jnp.minimum((middles * _BLOCKS).astype(np.int32), _BLOCKS - 1)


def _terms(factors: Float[Array, "factors paths"], centres: Array, units: Array, innovations: int) -> list[Array]:
    scores = (factors - centres[:, None]) * units[:, None]
    squashed = hardware.stored(scores * lax.rsqrt(1 + scores * scores))
    terms: dict[tuple[int, ...], Array] = {(): jnp.ones_like(squashed[0])}
    for power in (_powers(len(factors), innovations) or [])[1:]:
        terms[power] = terms[power[:-1]] * squashed[power[-1]]
    return list(terms.values())


def _powers(factors: int, innovations: int) -> list[tuple[int, ...]] | None:
    """The monomials, each as the factors that it multiplies, to the highest degree that fits. None if under 2."""
    powers: list[tuple[int, ...]] = []
    for degree in range(_MOST_DEGREE + 1):
        if math.comb(factors + degree, degree) * innovations > _MOST_COEFFICIENTS:
            return powers if degree > 2 else None
        powers += itertools.combinations_with_replacement(range(factors), degree)
    return powers
