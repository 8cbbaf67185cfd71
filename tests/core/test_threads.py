"""The loop that a GPU runs inside one kernel, run here by the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmc.core import hardware
from jaxmc.core.threads import scan_in_threads

PATHS, STEPS = 256, 7
RANDOM = np.random.default_rng(0)
TABLE, ROW, MATRIX = (RANDOM.normal(size=shape).astype(np.float32) for shape in ((3, PATHS), (PATHS,), (3, 3)))
ROWS = RANDOM.normal(size=(STEPS, 3)).astype(np.float32), np.arange(STEPS) % 2 == 0, np.arange(STEPS, dtype=np.uint32)


@pytest.fixture(autouse=True)
def _for_a_gpu():
    with hardware.laid_out_for("gpu"):
        yield


def moved(table, row):
    top, rest = jnp.split(table, [1])
    mixed = (
        jnp.stack([rest[1], top[0], rest.sum(axis=0)]) * row[0][:, None] + jnp.arange(3.0, dtype=table.dtype)[:, None]
    )
    return jnp.tanh(mixed + (table[:, None] * table[:2][None]).max(axis=(0, 1))[None] + ROW[None])


def hashed(table, row):
    places = jnp.arange(PATHS, dtype=np.uint32)
    return table + (((places >> 1) * np.uint32(7) + row[2]) ^ (places & 1)).astype(table.dtype)[None]


def chosen(table, row):
    return lax.cond(row[1], lambda: jnp.sin(table), lambda: table / 2 + ROW[None])


def nested(table, row):
    return lax.scan(lambda total, weight: (jnp.cos(total) * weight, None), table, row[0], reverse=True)[0]


PER_PATH = {
    "moves and reductions": moved,
    "the path's index": hashed,
    "a branch": chosen,
    "an inner loop": nested,
    "a product": lambda table, row: jnp.tanh(MATRIX @ table),
    "a user's function of one path": lambda table, row: jax.vmap(lambda x: jnp.tanh(MATRIX @ x * row[0]), 1, 1)(table),
    "a checkpoint": lambda table, row: jax.checkpoint(moved)(table, row),
    "a new state": lambda table, row: jnp.broadcast_to(row[0][:, None], table.shape),
}
NOT_PER_PATH = {
    "a mean over the paths": lambda table, row: table - table.mean(axis=1, keepdims=True) * row[0][0],
    "another path's state": lambda table, row: jnp.roll(table, 1, axis=1),
    "the first path's state": lambda table, row: table / 2 + table[:, :1],
    "paths dealt into other rows": lambda table, row: table.reshape(PATHS, 3).T,
    "a look-up": lambda table, row: jnp.asarray(ROW)[(10 * jnp.abs(table)).astype(np.int32)],
}


def by_xla(step, state):
    return lax.scan(lambda *pair: (step(*pair), None), state, ROWS)[0]


def in_threads(step, state, **options):
    return scan_in_threads(step, state, ROWS, PATHS, **options)


def is_one_kernel(function, *arguments):
    program = jax.jit(function).lower(*arguments).as_text()
    return "reduce_window" in program and "while" not in program


@pytest.mark.parametrize("name", PER_PATH | NOT_PER_PATH)
def test_a_step_takes_one_kernel_if_its_paths_do_not_mix_and_changes_no_value(name):
    step = (PER_PATH | NOT_PER_PATH)[name]
    assert is_one_kernel(lambda table: in_threads(step, table), TABLE) == (name in PER_PATH)
    np.testing.assert_allclose(jax.jit(lambda table: in_threads(step, table))(TABLE), by_xla(step, TABLE), atol=2e-5)


def test_a_state_may_have_any_types_and_numbers_that_all_paths_share(precision):
    def step(state, row):
        level = state["level"] * 0.9 + row[0][0].astype(precision) + state["count"].astype(precision)
        return {
            "level": level,
            "was_high": state["was_high"] | ((level > 0) & (state["count"] == 0)),
            "count": state["count"] + row[1].astype(np.int32),
        }

    state = {"level": jnp.asarray(ROW, precision), "was_high": jnp.zeros(PATHS, bool), "count": jnp.int32(0)}
    assert is_one_kernel(lambda state: in_threads(step, state), state)
    found, expected = in_threads(step, state), by_xla(step, state)
    assert 0 < expected["was_high"].sum() < PATHS
    for name, array in expected.items():
        assert found[name].dtype == array.dtype
        np.testing.assert_allclose(np.float64(found[name]), np.float64(array), rtol=1e-6)


@pytest.mark.parametrize("is_forward", [False, True])
def test_derivatives_and_batches_pass_through(is_forward):
    def total(scan, scale, table):
        return jnp.sum(scan(lambda table, row: moved(scale * table, row), table) ** 2)

    def ours(scale, table):
        return total(lambda *pair: in_threads(*pair, count=np.int32(STEPS) if is_forward else None), scale, table)

    def forward(scale, table):
        return jax.jvp(lambda scale: ours(scale, table), (scale,), (jnp.ones_like(scale),))[1]

    slopes, scales = jax.vmap(forward if is_forward else jax.grad(ours), (0, None)), jnp.array([0.1, 0.3])
    assert is_one_kernel(slopes, scales, TABLE) == is_forward
    expected = jax.vmap(jax.grad(lambda scale: total(by_xla, scale, TABLE)))(scales)
    np.testing.assert_allclose(slopes(scales, TABLE), expected, rtol=1e-4)


@pytest.mark.parametrize("step", [moved, NOT_PER_PATH["another path's state"]], ids=["in threads", "by XLA"])
def test_the_rows_beyond_a_count_change_nothing(step):
    padded = jax.tree.map(lambda x: np.concatenate([x, np.full_like(x, 1)[:3]]), ROWS)
    padded[0][STEPS:] = np.nan
    found = jax.jit(lambda count: scan_in_threads(step, TABLE, padded, PATHS, count))(np.int32(STEPS))
    np.testing.assert_allclose(found, by_xla(step, TABLE), atol=2e-5)


def test_steps_that_the_compiler_took_in_another_order_would_give_nan(monkeypatch):
    reduce_window = lax.reduce_window
    monkeypatch.setattr(
        lax, "reduce_window", lambda inputs, *rest: reduce_window(tuple(x[::-1] for x in inputs), *rest)
    )
    assert np.isnan(in_threads(moved, TABLE)).all()
