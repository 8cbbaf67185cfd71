"""A host stage runs in NumPy, and gives what XLA does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxmc.core.programs import host_stage
from jaxmc.core.programs.operations import OPERATIONS

_random = np.random.default_rng(0)
X, Y = _random.normal(size=(2, 3, 4, 5)).astype(np.float32)
# With ties, both signs, and indices beyond either end of every axis.
N = _random.integers(-7, 8, (3, 4, 5)).astype(np.int32)
EDGES = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, 1.5, -1.5, 2.5, -0.25, 0.0], np.float32)
MODES = "clip", "fill"


def elementary(x, y, n, edges):
    unary = jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, jnp.square
    unary += jnp.sin, jnp.cos, jnp.tan, jnp.tanh, jnp.sinh, jnp.cosh, jnp.arctanh, jnp.negative, jnp.isfinite
    unary += lax.rsqrt, lax.logistic, lax.erf, lax.erfc, special.ndtr, lambda x: x**3, lambda x: x**-2
    numbers = jnp.concatenate([x.ravel(), edges])
    gammas = lax.lgamma(3 + abs(x)), lax.digamma(3 + abs(x)), lax.igamma(1 + abs(x), abs(y))
    return [function(numbers) for function in unary], gammas


def binary(x, y, n, edges):
    functions = lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.pow, lax.atan2
    functions += lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge
    first, second = jnp.append(x, edges.repeat(len(edges))), jnp.append(y, jnp.tile(edges, len(edges)))
    return [function(first, second) for function in functions], lax.clamp(-abs(y), x, 0.5 + abs(y))


def integers(x, y, n, edges):
    divisors, words = jnp.where(n[::-1] == 0, 3, n[::-1]), n.astype(np.uint32)
    quotients = lax.div(n, divisors), lax.rem(n, divisors), n // divisors, n % divisors, words // 7, words % 7
    bits = n & divisors, n | divisors, n ^ divisors, ~n, ~(n > 0), n << 3, n >> 1, words * words + words, -words, n**2
    casts = (3 * x).astype(np.int32), x.astype(bool), words.astype(np.float32), lax.bitcast_convert_type(x, np.int32)
    return quotients, bits, casts


def shapes(x, y, n, edges):
    moved = lax.reshape(x, (5, 12), (2, 0, 1)), x.transpose(1, 2, 0), lax.rev(x, (0, 2)), x[:1].squeeze(0)
    grown = lax.broadcast_in_dim(x[:, :1, 0], (3, 2, 4), (0, 2)), jnp.tile(x, (2, 1, 2)), jnp.stack([x, y], 2)
    parts = lax.slice(x, (0, 1, 0), (3, 4, 5), (2, 1, 3)), jnp.split(x, [1, 3], 2), jnp.unstack(x, axis=1)
    return moved, grown, parts, jnp.concatenate([x, y], 1), n + lax.broadcasted_iota(np.int32, n.shape, 1)


def pads(x, y, n, edges):
    widths = (1, 2, 0), (0, 0, 2), (-1, 3, 0), (2, -2, 1), (-3, -1, 1), (-4, 2, 2), (-6, 3, 0)
    return [lax.pad(x[0], y[0, 0, 0], [one, other]) for one, other in zip(widths, widths[::-1], strict=True)]


def windows(x, y, n, edges):
    slices = [lax.dynamic_slice(x, starts[:3], (2, 2, 3)) for starts in n[0]]
    return slices, [lax.dynamic_update_slice(x, y[:2, :2, :3], starts[:3]) for starts in n[1]]


def gathers(x, y, n, edges):
    def taken(mode):
        at = x.at[n[0]], x.at[:, n[0]], x.at[n[0], :, n[1]], x.at[n[0], n[1], 1:3], n.at[n[0, 0]]
        return [own.get(mode=mode) for own in at], jnp.take_along_axis(x, n, 2, mode=mode)

    by_row = jax.vmap(lambda row, start: lax.dynamic_slice(row, start[:2], (2, 3)))(x, n[:, 0])
    return list(map(taken, MODES)), by_row, x.at[n[0]].get(mode="fill", fill_value=7)


def scatters(x, y, n, edges):
    def updated(mode):
        rows, cells = x.at[:, n[0, 0, :4]], x.at[n[0], n[1], n[2]]
        by_row = jax.vmap(lambda row, at, new: row.at[at].add(new, mode=mode))(x, n[:, :, 0], y)
        operations = "add", "mul", "min", "max"
        return by_row, [
            getattr(at, name)(new, mode=mode) for at, new in [(rows, y), (cells, y[0])] for name in operations
        ]

    # Where a place is set twice, XLA may keep either value.
    return list(map(updated, MODES)), x.at[:, 0 * n[0, 0, :3] + np.array([2, 9, 0], np.int32)].set(
        y[:, :3], mode="drop"
    )


def products(x, y, n, edges):
    specifications = "abc,abc->", "abc,abd->acd", "abc,dbc->da", "abc,adc->cabd", "abc,def->abcdef"
    return [jnp.einsum(own, x, y) for own in specifications], n[0] @ n[1].T


def reductions(x, y, n, edges):
    totals = [total(x, axis) for total in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (None, 1, (0, 2), ())]
    flags = (n > 5).any(1), (n > -6).all(2), jnp.bitwise_xor.reduce(n, 0), n.sum(0), n.astype(np.uint32).sum()
    return totals, flags, n.argmax(1), n.argmin(2), edges.max(), edges.min(), edges.argmax(), edges.argmin()


def cumulative(x, y, n, edges):
    functions = lax.cumsum, lax.cumprod, lax.cummax, lax.cummin
    return [
        own(z, axis, reverse) for own in functions for z, axis, reverse in [(x, 0, False), (x, 2, True), (n, 1, True)]
    ]


def sorts(x, y, n, edges):
    by_keys = lax.sort((n, x), 1, num_keys=1), lax.sort((n // 4, x, y), 2, num_keys=2)
    return by_keys, jnp.sort(x, 0), jnp.argsort(n), jnp.sort(edges), jnp.argsort(edges)


def branches(x, y, n, edges):
    cases = [lambda: (x, n), lambda: (x * y, -n), lambda: (jnp.zeros_like(y), n + 1)]
    chosen = [lax.switch(index, cases) for index in (n.min(), 0 * n.min() + 1, n.max())]
    either = [lax.cond(flag, *cases[:2]) for flag in (n.min() < 0, n.min() > 0)]
    return chosen, either, jnp.where(n > 0, x, y), lax.select_n(abs(n) % 3, x, y, x + y)


def factorisations(x, y, n, edges):
    """A column's sign is arbitrary."""
    values, vectors = jnp.linalg.eigh(x[0] @ x[0].T)
    return values, abs(vectors), [abs(part) for mode in ("reduced", "complete") for part in jnp.linalg.qr(y[0].T, mode)]


def calls(x, y, n, edges):
    def total(x):
        return (jax.checkpoint(jnp.sin)(x) * jax.nn.relu(x) * lax.stop_gradient(x) + jnp.copy(x)[n[0]].sum()).sum()

    return jax.grad(total)(x), lax.optimization_barrier((x, n)), jax.device_put(y)


CASES = [elementary, binary, integers, shapes, pads, windows, gathers, scatters, products, reductions, cumulative]
CASES += [sorts, branches, factorisations, calls]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_numpy_gives_what_xla_does(case, compilations):
    found = jax.tree.leaves(host_stage(case)(X, Y, N, EDGES))
    assert not any(case.__name__ in details["fun_name"] for details in compilations)
    for index, (ours, theirs) in enumerate(zip(found, jax.tree.leaves(jax.jit(case)(X, Y, N, EDGES)), strict=True)):
        assert (type(ours), ours.shape, ours.dtype) == (np.ndarray, theirs.shape, theirs.dtype), index
        tolerance = 2e-5 if ours.dtype.kind == "f" else 0
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, err_msg=f"result {index}")


def test_an_operation_that_numpy_lacks_is_left_to_xla():
    assert "while" not in OPERATIONS
    doubled = host_stage(lambda x: lax.while_loop(lambda x: x < 100, lambda x: 2 * x, x))(np.float32(3))
    assert (type(doubled), doubled) == (np.ndarray, 192)


def test_it_is_inlined_under_a_transformation():
    assert jax.grad(host_stage(lambda x: x**3))(2.0) == 12
