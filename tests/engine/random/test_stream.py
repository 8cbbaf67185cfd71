import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.engine.random import Stream, key_words
from jaxmc.engine.random.box_muller import box_muller
from jaxmc.engine.random.threefry import threefry, threefry_on_host
from tests.support import KEY, assert_agrees

ONES, PI = (0xFFFFFFFF,) * 2, (0x243F6A88, 0x85A308D3)

_normals = jax.jit(Stream.normals, static_argnums=(2, 3))


def stream_of(seed, number=0):
    return Stream.split(np.asarray(key_words(jax.random.key(seed))), 2)[number]


def normals(stream, dim, paths, first=0):
    return np.asarray(_normals(stream, Count.of(first), dim, paths), np.float64)


def exact_box_muller(first, second):
    """The transform that the polynomials approximate, in float64."""
    signed = first.view(np.int32) + ((second & 0xFF) + 0.5) / 256
    radius = np.sqrt(-2 * np.log(np.abs(signed) / 2**31)) * np.sign(signed)
    angle = ((second.view(np.int32) >> 8) + 0.5) * np.pi / 2**24
    return np.stack([radius * np.sin(angle), radius * np.cos(angle)])


@pytest.fixture(scope="module")
def table():
    return normals(stream_of(0), 64, 1 << 18)


# From kat_vectors in D. E. Shaw Research's Random123.
@pytest.mark.parametrize(
    ("rounds", "counter", "key", "expected"),
    [
        (13, (0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        (13, ONES, ONES, (0xFD36D048, 0x2D17272C)),
        (13, PI, (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
        (20, (0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        (20, ONES, ONES, (0x1CB996FC, 0xBB002BE7)),
        (20, PI, (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(rounds, counter, key, expected):
    assert threefry_on_host(key, *counter, rounds) == expected
    key, counter = (np.array(words, np.uint32) for words in (key, counter))
    assert tuple(int(word) for word in threefry(key, *counter, rounds)) == expected


@pytest.mark.parametrize("first", [0, 2**32 - 4, 2**33 - 4, 2**40 - 8])
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_draw_is_the_documented_function_of_its_indices(first, platform):
    stream = stream_of(3)
    pair, row = np.meshgrid(first // 2 + np.arange(4), np.arange(3))
    counter = (pair % 2**32).astype(np.uint32), ((pair >> 32 << 20) + row).astype(np.uint32)
    expected = exact_box_muller(*map(np.asarray, threefry(stream.key, *counter, 13))).transpose(1, 2, 0).reshape(3, 8)
    with hardware.laid_out_for(platform):
        found = jax.jit(lambda count: stream.normals(count, 3, 8))(Count.of(first))
    np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_transform_has_its_documented_accuracy(platform):
    first, second = np.random.default_rng(0).integers(0, 2**32, (2, 1 << 21), np.uint32)
    first[::2] >>= np.arange(1 << 20, dtype=np.uint32) % 32  # Reach all the way into the tail.
    with hardware.laid_out_for(platform):
        exact, found = exact_box_muller(first, second), np.array(jax.jit(box_muller)(first, second), np.float64)
    radius = np.hypot(*exact)
    assert np.max(np.abs(found - exact) / np.maximum(radius, 1 / radius)) < 3e-7
    typical = np.s_[:, 1::2]
    assert abs((found[typical] ** 2).sum() / (exact[typical] ** 2).sum() - 1) < 3e-8


def test_extreme_bits_give_finite_normals_that_reach_beyond_seven_sigma():
    edges = np.array([0, 1, 0xFF, 0x7FFFFFFF, 0x80000000, 0x800000FF, 0xFFFFFFFF], np.uint32)
    for found in jax.jit(box_muller)(*np.meshgrid(edges, edges)):
        assert np.isfinite(found).all()
        assert 7.4 < found.max() < 7.5
        assert -7.5 < found.min() < -7.4


@pytest.mark.parametrize("order", range(1, 7))
def test_moments(table, order):
    mean, spread = stats.norm.moment(order), np.sqrt(stats.norm.moment(2 * order) - stats.norm.moment(order) ** 2)
    assert abs(np.mean(np.polyval([1] + [0] * order, table)) - mean) < 4 * spread / np.sqrt(table.size)


def test_histogram_is_normal_out_to_the_tails(table):
    inner = stats.norm.ppf(np.linspace(0.001, 0.999, 500))
    edges = np.concatenate([[-np.inf, -4.5, -4, -3.5], inner, [3.5, 4, 4.5, np.inf]])
    expected = np.diff(stats.norm.cdf(edges)) * table.size
    assert 1e-4 < stats.chisquare(np.histogram(table, edges)[0], expected).pvalue < 1 - 1e-4


@pytest.mark.long
def test_plain_sampling_finds_the_five_sigma_tail():
    beyond = mc.expectation(lambda g: jnp.sum(jnp.abs(g) > 5), 64, key=KEY, samples=1 << 23, method=mc.Crude())
    assert_agrees(beyond, 128 * stats.norm.sf(5), error=0.07)


def assert_independent(a, b):
    for transform in (lambda z: z, lambda z: (z * z - 1) / np.sqrt(2)):
        assert abs(np.mean(transform(a) * transform(b))) < 4 / np.sqrt(a.size)


@pytest.mark.parametrize("lag", [1, 2, 3, 32])
def test_no_correlation_across_paths_or_steps(table, lag):
    assert_independent(table[:16, lag:], table[:16, :-lag])
    assert_independent(table[lag:, : 1 << 16], table[:-lag, : 1 << 16])


def test_the_two_paths_of_one_counter_are_independent(table):
    assert_independent(table[:, ::2], table[:, 1::2])


def test_no_correlation_across_keys_streams_or_high_words():
    base = normals(stream_of(0), 16, 1 << 16)
    for other in (stream_of(1), stream_of(2), stream_of(0, number=1)):
        assert_independent(base, normals(other, 16, 1 << 16))
    for first in (2**32, 2**33):
        assert_independent(base, normals(stream_of(0), 16, 1 << 16, first))


def test_consecutive_seeds_give_independent_first_draws():
    words = np.stack([np.zeros(1 << 18), np.arange(1 << 18)], axis=1).astype(np.uint32)
    firsts = np.asarray(jax.jit(jax.vmap(lambda w: Stream.split(w, 2)[0].normals(Count.of(0), 1, 2)))(words))[:, 0]
    assert stats.kstest(firsts.ravel(), "norm").pvalue > 1e-4
    assert_independent(firsts[1:], firsts[:-1])


def test_every_kind_of_key_works():
    def mean(key):
        return float(mc.expectation(jnp.sum, 1, key=key, samples=1000, method=mc.Crude()).value)

    assert mean(jax.random.PRNGKey(7)) == mean(jax.random.key(7))
    assert mean(jax.random.key(7, impl="rbg")) != mean(jax.random.key(8, impl="rbg"))
