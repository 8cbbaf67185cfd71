"""`tail_risk` against exact quantiles and shortfalls. Most losses are cases of one function, to share its programs."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.stats import binom, chi2, norm

import jaxmc as mc
from jaxmc.api.tail.tallies import STAGE_DRAWS
from tests.support import KEY, assert_close

DIM, LEVELS = 5, np.array([0.99, 0.999, 0.9999, 0.99999])
NAMES, DEFAULT, LOADING = DIM - 1, 0.01, 0.6
KINDS = "normal", "chi-square", "lognormal", "two-sided", "defaults", "step", "cap", "NaN"
tail_risk = functools.partial(mc.tail_risk, key=KEY, samples=1 << 17)
crude = functools.partial(tail_risk, method=mc.Crude(), samples=1 << 14)


def _loss(kind, scale, level, g):
    z = g.sum() / DIM**0.5
    defaults = LOADING * g[0] + (1 - LOADING**2) ** 0.5 * g[1:] > float(norm.isf(DEFAULT))
    count, step = defaults.sum().astype(g.dtype), (z > level).astype(g.dtype)
    cases = z, g @ g, jnp.exp(z), abs(z), count, step, jnp.minimum(z, level), jnp.log(z + level)
    return scale * jax.lax.select_n(kind, *cases)


def loss(kind, scale=1.0, level=0.0):
    return Partial(_loss, np.array(KINDS.index(kind), np.int32), scale, float(level))


def exact(kind, levels):
    chance = 1 - np.asarray(levels)
    z = norm.isf(chance / 2 if kind == "two-sided" else chance)
    if kind == "lognormal":
        return np.exp(z), np.exp(0.5) * norm.sf(z - 1) / chance
    if kind == "chi-square":
        return chi_square(DIM, chance)
    if kind == "defaults":
        factor = np.linspace(-9, 9, 1801)
        given = norm.cdf((norm.ppf(DEFAULT) + LOADING * factor) / (1 - LOADING**2) ** 0.5)
        beyond = binom.sf(np.arange(NAMES + 1)[:, None], NAMES, given) @ norm.pdf(factor) * 0.01
        counts = np.argmax(beyond[:, None] <= chance, axis=0)
        return counts, counts + np.array([beyond[count:].sum() for count in counts]) / chance
    return z, norm.pdf(z) / norm.sf(z)


def chi_square(degrees, chance):
    quantile = chi2.isf(chance, degrees)
    return quantile, degrees * chi2.sf(quantile, degrees + 2) / chance


def assert_right(result, expected, error):
    assert np.all(result.ok), result
    for figure, value in zip((result.quantile, result.shortfall), expected, strict=True):
        assert_close(figure.value, figure.stderr, value, error)


def assert_same(first, second):
    np.testing.assert_array_equal(first.status, second.status)
    for a, b in ((first.quantile, second.quantile), (first.shortfall, second.shortfall)):
        np.testing.assert_allclose(a.value, b.value, rtol=2e-5)
        np.testing.assert_allclose(a.stderr, b.stderr, rtol=1e-2)


@pytest.mark.long
class TestAuto:
    @pytest.mark.parametrize("kind", ["normal", "chi-square", "lognormal", "two-sided"])
    def test_far_levels_are_within_three_parts_in_a_thousand(self, kind):
        result, expected = tail_risk(loss(kind), DIM, LEVELS), exact(kind, LEVELS)
        assert_right(result, expected, 2e-3)
        np.testing.assert_allclose([result.quantile.value, result.shortfall.value], expected, rtol=3e-3)
        assert result.samples == 1 << 17

    @pytest.mark.parametrize("scale", [1e-30, 1e30])
    def test_any_scale_and_a_level_that_float32_cannot_hold(self, scale):
        levels = [1 - 1e-10, 0.1, 0.9]
        assert_right(tail_risk(loss("normal", scale), DIM, levels), scale * np.array(exact("normal", levels)), 5e-3)

    def test_a_count_of_defaults_has_its_exact_quantile_and_the_coherent_shortfall(self):
        levels = [0.5, *LEVELS]
        result, expected = tail_risk(loss("defaults"), DIM, levels), exact("defaults", levels)
        np.testing.assert_array_equal(result.quantile.value, expected[0])
        assert_right(result, expected, 0.01)

    @pytest.mark.parametrize("side", [-1, 1])
    def test_the_error_spans_the_gap_where_the_level_is_at_the_edge_of_an_atom(self, side):
        chance = 1e-3 * (1 + side * 1e-6)
        result = tail_risk(loss("step", level=norm.isf(chance)), DIM, 0.999)
        assert result.ok
        low, high = result.quantile.interval()
        assert low <= 0 < 1 <= high
        assert_close(result.shortfall.value, result.shortfall.stderr, min(chance / 1e-3, 1), 0.01)

    def test_a_rare_loss_beyond_a_large_atom_is_found(self):
        assert_right(tail_risk(loss("step", level=5.0), DIM, 0.99), (0.0, norm.sf(5) / 0.01), 0.01)

    def test_a_cap_is_both_figures(self):
        assert_right(tail_risk(loss("cap", level=3.0), DIM, 0.99999), (3.0, 3.0), 1e-5)


def test_plain_sampling_serves_the_middle_of_the_law(precision):
    result = crude(loss("normal"), DIM, [0.9, 0.5])
    assert result.quantile.value.dtype == precision
    assert np.all(result.ok)
    for figure, value in zip((result.quantile, result.shortfall), exact("normal", [0.9, 0.5]), strict=True):
        assert np.all(abs(np.asarray(figure.value) - value) < 4 * np.asarray(figure.stderr))
        assert np.all(figure.stderr < 0.025)


def test_a_level_does_not_depend_on_the_others():
    several, one = crude(loss("lognormal"), DIM, [0.99, 0.9]), crude(loss("lognormal"), DIM, 0.9)
    assert one.quantile.value.shape == ()
    assert one.status is mc.Status.OK
    assert (one.quantile.value, one.shortfall.value) == (several.quantile.value[1], several.shortfall.value[1])
    assert several.evaluations > one.evaluations >= one.samples + STAGE_DRAWS


def test_a_level_beyond_the_sample_has_a_status_of_its_own():
    with pytest.warns(mc.EstimateWarning, match=r"At level 0\.999999\."):
        result = crude(loss("normal"), DIM, [0.9, 0.999999])
    assert result.ok.tolist() == [True, False]
    assert result.quantile.stderr[1] == np.inf
    header, near, far, samples, fault = repr(result).splitlines()
    assert header.split() == ["level", "quantile", "shortfall", "status"]
    assert (near.split()[::7], far.split()[0]) == (["0.9", "ok"], "0.999999")
    assert samples == "samples: 16,384 for each level, in float32"
    assert fault.startswith(far.split()[-1])
    assert "0.999999" in result._repr_html_()


def test_an_event_that_no_path_met_is_not_taken_for_a_constant():
    with pytest.warns(mc.EstimateWarning, match="no_hits"):
        assert crude(loss("step", level=6.0), DIM, 0.9).shortfall.stderr == np.inf


def test_the_shortfall_allows_for_an_atom_that_no_path_met():
    expected = exact("defaults", [0.9997])[1]
    for key in jax.random.split(KEY, 8):
        with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):
            result = crude(loss("defaults"), DIM, 0.9997, key=key, samples=1 << 16)
        assert not result.ok or abs(result.shortfall.value - expected) < 4 * result.shortfall.stderr


@pytest.mark.long
def test_a_proposal_that_misses_the_tail_is_caught():
    with pytest.warns(mc.EstimateWarning, match="missed_region"):
        crude(loss("normal"), DIM, 0.9999, method=mc.Shift(-2.0), samples=1 << 17)


def test_a_constant_loss():
    assert_right(crude(lambda g: -3.0, 1, [0.5, 0.99999]), (-3.0, -3.0), 1e-5)


def test_a_nan_raises_or_has_a_status_even_far_from_the_tail():
    with pytest.raises(ValueError, match="`f` must be finite"):
        crude(loss("NaN", level=2.0), DIM, 0.99)
    with pytest.warns(mc.EstimateWarning, match="non_finite"):
        assert np.isnan(crude(loss("NaN", level=2.0), DIM, 0.99, throw=False).quantile.value)


@pytest.mark.parametrize("levels", [0.0, 1.0, 99, [0.9, np.nan], [], [[0.9]], "0.9"])
def test_bad_levels_are_refused(levels):
    with pytest.raises(ValueError, match="`levels` must be"):
        crude(loss("normal"), DIM, levels)


def test_bad_levels_have_a_status_without_throw():
    with pytest.warns(mc.EstimateWarning, match="invalid_input"):
        assert np.isnan(crude(loss("normal"), DIM, 1.5, throw=False).shortfall.value)


@pytest.mark.parametrize("figure", ["quantile", "shortfall"])
def test_derivatives_are_refused(figure):
    for run in (lambda x: crude(loss("normal", x), DIM, 0.9), lambda x: crude(loss("normal"), DIM, x)):
        with pytest.raises(ValueError, match=r"no derivatives.*central difference"):
            jax.grad(lambda x, run=run: getattr(run(x), figure).value)(0.9)


@pytest.mark.long
def test_a_mesh_and_the_chunk_size_change_only_rounding():
    run = functools.partial(crude, loss("lognormal"), DIM, [0.5, 0.99], samples=10_001)
    assert_same(run(mesh=jax.sharding.Mesh(jax.devices(), "paths"), chunk_size=256), run())


@pytest.mark.long
@pytest.mark.parametrize("method", [mc.Crude(), mc.Auto()], ids=["Crude", "Auto"])
def test_under_jit_and_vmap(method):
    def run(scale):
        return crude(loss("normal", scale), DIM, [0.9, 0.99], method=method)

    batch = jax.jit(jax.vmap(run))(jnp.array([1.0, 3.0]))
    for index, scale in enumerate([1.0, 3.0]):
        own = jax.tree.map(lambda x, index=index: x[index], batch)
        assert_right(own, scale * np.array(exact("normal", [0.9, 0.99])), 0.03)
        if isinstance(method, mc.Crude):  # Rounding may tip one of Auto's choices.
            assert_same(own, run(scale))


@pytest.mark.long
@pytest.mark.xfail(
    raises=mc.EstimateWarning, strict=True, reason="The widest scouts hit on every side, which gives `missed_region`"
)
def test_a_sum_of_fifty_lognormals_is_not_taken_for_several_regions():
    grid, chance = np.arange(1 << 16) * 0.002, 1e-5
    one = np.diff(norm.cdf(np.log(grid + 0.001) / 0.25), prepend=0)
    masses = np.fft.irfft(np.fft.rfft(one) ** 50)
    quantile = grid[np.argmax(1 - masses.cumsum() <= chance)]
    expected = quantile, quantile + np.maximum(grid - quantile, 0) @ masses / chance
    assert_right(tail_risk(lambda g: jnp.exp(0.25 * g).sum(), 50, 1 - chance), expected, 1e-3)


def _with_jackpot(size, distance, g):
    return jnp.exp(0.25 * g).sum() + jnp.where(g[0] - g[1] > 2**0.5 * distance, size, 0)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
@pytest.mark.parametrize(
    ("size", "distance"),
    [
        (100.0, 4.5),
        (1e4, 5.5),
        pytest.param(1e7, 6.5, marks=pytest.mark.xfail(strict=True, reason="The sum's own leads hide that jackpot's")),
    ],
)
def test_a_jackpot_beside_that_sum_is_counted_or_has_a_status(size, distance):
    """The quantile is over 60, and the sum is within 20 of that wherever the jackpot is paid."""
    for key in KEY, *jax.random.split(KEY, 1):
        result = tail_risk(Partial(_with_jackpot, size, distance), 50, 1 - 1e-5, key=key)
        least = 60 + (size - 20) * norm.sf(distance) / 1e-5
        assert not result.ok or result.shortfall.value + 4 * result.shortfall.stderr > least


@pytest.mark.long
@pytest.mark.parametrize("kind", ["normal", "chi-square", "lognormal", "defaults"])
def test_intervals_cover(kind, study):
    results = [tail_risk(loss(kind), DIM, LEVELS, key=key) for key in jax.random.split(KEY, study.keys(48))]
    for name, expected in zip(("quantile", "shortfall"), exact(kind, LEVELS), strict=True):
        low, high = np.stack([getattr(result, name).interval() for result in results], axis=1)
        study.assert_covers(np.mean((low <= expected) & (expected <= high)), 0.93)
