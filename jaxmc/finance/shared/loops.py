"""A loop whose length is data, which reads rows of tables, and which can be differentiated in reverse mode."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxmc.core.numerics import row_of, with_row

Step = Callable[[Array, Any, Any, list[list[Array]]], tuple[Any, Any]]
"""From its number, the state, the constants and its rows of each table, to the next state and an output."""
_FIRST = np.int32(0)


def looped(
    step: Step,
    count: Array,
    state: Any,
    constants: Any,
    tables: Sequence[Array],
    places: Sequence[Sequence[Int[Array, " capacity"]]],
) -> tuple[Any, Any]:
    """The state after `count` steps, and their outputs, padded with zeros.

    Each table has some lists of `places`, and step k gets the row that each list names in its entry k. Derivatives pass
    through the state, the constants and the tables, and not through whatever else `step` closes over.

    JAX cannot reverse such a loop, and would add up a whole table of zeros for each row that a step reads.
    """
    # Both passes share one trace of the step. They are traced later than it, so what it closes over must be handed on.
    traced = eqx.filter_closure_convert(step, _FIRST, state, constants, _rows_at(places, tables, _FIRST))
    arrays, rest = eqx.partition(traced, eqx.is_array)
    closed = jax.tree_util.Partial(lambda arrays, *inputs: eqx.combine(arrays, rest)(*inputs), arrays)
    return _loop((state, constants, list(tables)), _Itinerary(closed, count, places))


class _Itinerary(NamedTuple):
    step: Any
    steps: Array
    places: Any


def _rows_at(places: Any, tables: Sequence[Array], index: Any) -> list[list[Array]]:
    return [[row_of(table, row_of(own, index)) for own in lists] for table, lists in zip(tables, places, strict=True)]


def _run(inputs: Any, plan: _Itinerary, keeps_states: bool) -> tuple[Any, Any]:
    (state, constants, tables), (step, count, places) = inputs, plan

    def advance(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        after, output = step(index, carry[0], constants, _rows_at(places, tables, index))
        kept = output, carry[0] if keeps_states else None
        return after, with_row(carry[1], kept, index)

    output = jax.eval_shape(step, _FIRST, state, constants, _rows_at(places, tables, _FIRST))[1]
    shapes = output, state if keeps_states else None
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(places[0][0]), *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(_FIRST, count, advance, (state, blank))


@jax.custom_vjp
def _loop(inputs: Any, plan: _Itinerary) -> tuple[Any, Any]:
    end, (outputs, _) = _run(inputs, plan, keeps_states=False)
    return end, outputs


def _forward(inputs: Any, plan: _Itinerary) -> tuple[Any, Any]:
    end, (outputs, states) = _run(inputs, plan, keeps_states=True)
    return (end, outputs), (states, *inputs[1:], plan)


def _backward(kept: Any, cotangents: tuple[Any, Any]) -> tuple[Any, None]:
    (states, constants, tables, (step, count, places)), (in_end, in_outputs) = kept, cotangents

    def retreat(done: Array, carry: tuple[Any, Any, list[Array]]) -> tuple[Any, Any, list[Array]]:
        (in_state, in_constants, in_tables), index = carry, count - 1 - done
        state, in_output = row_of((states, in_outputs), index)

        def numbers(*inputs: Any) -> Any:
            return eqx.filter(step(index, *inputs), eqx.is_inexact_array)

        _, pull_back = eqx.filter_vjp(numbers, state, constants, _rows_at(places, tables, index))
        in_state, own, in_rows = pull_back((in_state, in_output))
        in_tables = list(in_tables)
        for number, (lists, rows) in enumerate(zip(places, in_rows, strict=True)):
            for place, row in zip((row_of(own, index) for own in lists), rows, strict=True):
                in_tables[number] = with_row(in_tables[number], row_of(in_tables[number], place) + row, place)
        return in_state, jax.tree.map(jnp.add, in_constants, own), in_tables

    zeros = jax.tree.map(jnp.zeros_like, (eqx.filter(constants, eqx.is_inexact_array), tables))
    return lax.fori_loop(_FIRST, count, retreat, (eqx.filter(in_end, eqx.is_inexact_array), *zeros)), None


_loop.defvjp(_forward, _backward)
