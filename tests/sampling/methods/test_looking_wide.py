"""By default, a region that the first pilot never sees gets into the value, or else into the status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.stats import norm

import jaxmc as mc
from benchmarks import jackpots
from tests.support import KEY, assert_agrees, assert_close, beyond, black_scholes, over_keys

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
CALL = {
    "model": "black_scholes",
    "spot": 100,
    "vol": 0.2,
    "rate": 0.03,
    "payoff": "european",
    "strike": 100,
    "maturity": 1,
}


def _call_and_jackpots(sizes, distances, g):
    return jax.nn.relu(g[0]) + jnp.where(g[1:4] > distances, sizes, 0).sum()


def call_and(*pairs):
    """Up to three jackpots, each a size and a distance; and the true mean."""
    sizes, distances = np.transpose([*pairs, *[(0, 0)] * (3 - len(pairs))])
    return Partial(_call_and_jackpots, jnp.array(sizes), jnp.array(distances)), norm.pdf(0) + sizes @ norm.sf(distances)


def assert_mostly_precise(results, exact):
    outcomes = jackpots.Outcomes.of((result.ok, result.value, result.stderr, exact) for result in results)
    assert outcomes.wrong == 0
    assert outcomes.precise >= 0.8


def on_keys(f, dim, count=20, **options):
    return [mc.expectation(f, dim, key=key, samples=1 << 16, **options) for key in jax.random.split(KEY, count)]


@pytest.mark.long
@pytest.mark.parametrize("dim", [10, 50])
def test_a_jackpot_beside_a_call_is_found_on_every_key(dim):
    f, exact = call_and((1e6, 4.75))
    assert exact == pytest.approx(1.416026, abs=1e-6)
    for result in on_keys(f, dim):
        assert_agrees(result, exact, error=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    "pairs", [[(-3e4, 4.75)], [(1e11, 7.0)], [(3e4, 4.5), (5e6, 5.5), (2e9, 6.5)]], ids=["a loss", "far out", "three"]
)
def test_other_jackpots_are_found(pairs):
    f, exact = call_and(*pairs)
    assert_mostly_precise(on_keys(f, 10), exact)


def test_a_jackpot_too_small_to_matter_costs_no_search():
    plain, other = (on_keys(call_and((size, 7.0))[0], 10, 5) for size in (0.0, 1.0))
    assert [result.evaluations for result in other] == [result.evaluations for result in plain]
    assert all(result.evaluations < 1.25 * result.samples for result in plain)


@pytest.mark.long
@pytest.mark.parametrize("problems", [jackpots.expectations, jackpots.book])
def test_seeded_jackpots_are_measured_and_none_is_wrong(problems, study):
    outcomes = problems(200) if study.is_full else problems(50, (10,))
    assert outcomes.wrong <= 0.02
    assert outcomes.precise >= 0.8


@pytest.mark.long
def test_a_compiled_call_finds_a_jackpot():
    f, exact = call_and((1e6, 4.75))
    results = over_keys(lambda key: mc.expectation(f, 10, key=key, samples=1 << 16), 20)
    assert np.all(results.ok)
    assert_close(results.value, results.stderr, exact, 0.01)


@pytest.mark.long
def test_an_entry_of_an_array_has_its_jackpot_found():
    f, exact = call_and((1e6, 4.75))
    for result in on_keys(lambda g: jnp.stack([jnp.cos(g[0]), f(g)]), 10, 5):
        assert np.all(result.ok)
        assert_close(result.value, result.stderr, [np.exp(-0.5), exact], 0.02)


@pytest.mark.long
def test_where_there_is_no_pilot_the_status_tells_of_a_jackpot():
    plain, hiding = (mc.expectation(call_and((size, 4.75))[0], 9000, key=KEY, samples=1 << 10) for size in (0.0, 1e6))
    assert_agrees(plain, norm.pdf(0), error=0.02)
    assert hiding.status is mc.Status.MISSED_REGION


@pytest.mark.long
def test_a_book_counts_a_rare_large_rebate():
    rebate = 1e6 * np.exp(-0.03) * norm.cdf((np.log(0.4107) - 0.01) / 0.2)
    rows = mc.price_book([{"id": index, **CALL, "barrier": 41.07, "dates": "1Y", "rebate": 1e6} for index in range(20)])
    assert {row["status"] for row in rows} == {"ok"}
    prices, errors = ([row[column] for row in rows] for column in ("price", "stderr"))
    assert_close(prices, errors, black_scholes(100, 100, 0.2, 0.03, 1) + rebate, 0.01)


@pytest.mark.long
def test_a_rare_large_rebate_on_several_dates_is_counted():
    """The barrier is so far off that all but a thousandth of its hits are on the second date."""
    payoff = mc.Barrier(mc.European(100.0, 1.0), 41.07, dates=2, rebate=1e6)
    exact = black_scholes(100, 100, 0.2, 0, 1) + 1e6 * norm.cdf((np.log(0.4107) + 0.02) / 0.2)
    results = [
        mc.price(mc.BlackScholes(100.0, 0.2), payoff, key=key, samples=1 << 16) for key in jax.random.split(KEY, 10)
    ]
    assert_mostly_precise(results, exact)


@pytest.mark.parametrize("years", [1, 4, 7, 10, pytest.param(30, marks=pytest.mark.long)])
def test_a_very_volatile_call_is_the_spot_less_what_the_strike_takes(precision, years):
    for key in jax.random.split(KEY, 10):
        result = mc.price(mc.BlackScholes(100.0, 3.0, 0.02), mc.European(100.0, float(years)), key=key, samples=1 << 16)
        assert_agrees(result, black_scholes(100, 100, 3, 0.02, years), error=1e-3)


@pytest.mark.long
def test_a_book_prices_a_call_whose_payoffs_overflow_float32():
    [row] = mc.price_book([{"id": "A", **CALL, "vol": "300%", "maturity": 30}])
    assert row["status"] == "ok"
    assert_close(row["price"], row["stderr"], 100, 1e-3)


@pytest.mark.long
def test_a_lucky_plain_hit_does_not_discard_a_good_proposal(study):
    """A plain trial hits this event on one key in a thousand, and its mean is then a thousand times the truth."""
    results = [
        mc.expectation(beyond(4.77), 1, key=key, samples=1 << 10) for key in jax.random.split(KEY, study.keys(8000))
    ]
    assert all(result.ok and result.stderr < 0.1 * norm.sf(4.77) for result in results)
