"""The local volatility that is fitted to quotes with the troubles of real ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.finance.surfaces import CHAIN, KINKED, NOISY, NOISY_SMILE, RATE, SPOT, STEEP, Surface, ssvi
from tests.support import KEY, assert_agrees

pytestmark = pytest.mark.filterwarnings("error:Quotes")

BASIS_POINT = 1e-4
SMILE = ssvi(lambda time: 0.22, -0.6, 0.8)
# It has the shape of STEEP, and so shares the program that fits it.
SMOOTH = Surface.of(SMILE, [0.25, 0.5, 0.6, 1.0], range(80, 111, 5))


def assert_reprices(surface, model, median, worst):
    misses = np.abs(surface.misses(model)) / BASIS_POINT
    assert np.median(misses) <= median, np.median(misses)
    assert misses.max() <= worst, misses.max()


def with_quotes(surface, changes):
    vols = np.array(surface.vols)
    for place, vol in changes.items():
        vols[place] = vol
    return surface._replace(vols=vols)


def test_noisy_quotes_give_a_smooth_local_volatility_and_one_warning():
    with pytest.warns(UserWarning, match="allow arbitrage, and were moved: that at time") as caught:
        model = NOISY.model()
    assert len(caught) == 1
    assert_reprices(NOISY, model, median=10, worst=40)
    logs = np.log(model.vol.vols)
    assert np.abs(np.diff(logs, 2)).max() < 0.6  # A spike of twice its neighbours would give 1.4.
    # The quotes lie a median of 12.5 basis points from the smile without their noise. The fit is nearer.
    assert_reprices(Surface.of(NOISY_SMILE, NOISY.times, NOISY.strikes[0]), model, median=8, worst=40)


def test_a_chain_with_strikes_for_each_expiry_and_far_wings_is_fitted():
    model = CHAIN.model()
    assert_reprices(CHAIN, model, median=4, worst=25)
    assert model.vol.vols.max() > 10 * np.median(np.concatenate(CHAIN.vols))


@pytest.mark.parametrize("surface", [STEEP, KINKED], ids=["steep", "kinked"])
def test_quotes_that_are_free_of_arbitrage_draw_no_warning(surface):
    assert_reprices(surface, surface.model(), median=3, worst=15)


@pytest.mark.long
def test_the_steps_follow_the_steep_wings_of_mertons_model():
    result = mc.price(STEEP.model(), mc.European(100.0, 1.0, "put"), key=KEY, samples=1 << 16, method=mc.Sobol())
    assert_agrees(result, 5.4903, error=0.02)


def test_the_repair_of_a_calendar_is_shared_between_its_expiries():
    """The two expiries have the same variance once the first falls by 50 basis points and the second rises as much."""
    levels = {0.25: 0.25, 0.5: 0.25, 0.6: 0.245 * (0.5 / 0.6) ** 0.5 - 0.005, 1.0: 0.24}
    surface = Surface.of(lambda time, strike: levels[time], levels, SMOOTH.strikes[0])
    with pytest.warns(UserWarning, match="allow arbitrage, and were moved"):
        misses = surface.misses(surface.model()).reshape(4, -1) / BASIS_POINT
    np.testing.assert_allclose(misses, np.outer([0, -50, 50, 0], np.ones(7)), atol=10)


def test_a_small_butterfly_is_repaired_and_named():
    with pytest.warns(UserWarning, match=r"allow arbitrage.*moved: that at time 1 and strike 95 by -0.00"):
        with_quotes(SMOOTH, {(3, 3): SMOOTH.vols[3][3] + 0.008}).model()


@pytest.mark.parametrize(
    ("place", "factor"), [((3, 4), 10), ((0, 3), 0.1), ((1, 0), 1.5), ((2, 6), 0.7), ((3, 2), 1.1)]
)
def test_a_contradicted_quote_is_dropped_and_named(place, factor):
    row, column = place
    named = f"dropped: that at time {SMOOTH.times[row]:g} and strike {SMOOTH.strikes[row][column]:g} of [0-9.]+$"
    with pytest.warns(UserWarning, match=named) as caught:
        model = with_quotes(SMOOTH, {place: factor * SMOOTH.vols[row][column]}).model()
    assert len(caught) == 1
    np.testing.assert_allclose(model.vol.vols, with_quotes(SMOOTH, {place: np.nan}).model().vol.vols, rtol=1e-5)


def test_quotes_that_contradict_each_other_are_refused():
    with pytest.raises(ValueError, match=r"free of arbitrage.*contradict each other: that at time 0.5"):
        mc.LocalVol.from_implied(SPOT, [0.5, 1.0], [90.0, 100.0, 110.0], [[0.3] * 3, [0.18] * 3])


def test_strikes_for_each_expiry_are_a_table_with_gaps():
    gaps = with_quotes(SMOOTH, dict.fromkeys([(0, 0), (0, 1), (3, 5)], np.nan))
    are_quoted = ~np.isnan(gaps.vols)
    rows = ([row[kept] for row, kept in zip(table, are_quoted, strict=True)] for table in gaps[1:])
    table = mc.LocalVol.from_implied(SPOT, gaps.times, gaps.strikes[0], gaps.vols, RATE)
    np.testing.assert_allclose(Surface(gaps.times, *rows).model().vol.vols, table.vol.vols, rtol=2e-3)


def test_a_move_in_one_quote_stays_on_that_quote(precision):
    """At the money, where the strikes lie about half a standard deviation apart. In the wings smoothing spreads it."""
    up, down = (with_quotes(SMOOTH, {(0, 4): SMOOTH.vols[0][4] + move}).model() for move in (1e-3, -1e-3))
    moves = (SMOOTH.misses(up) - SMOOTH.misses(down)) / 2e-3
    np.testing.assert_allclose(moves, [quote[:2] == (0.25, 100) for quote in SMOOTH.quotes(2.5)], atol=0.05)


def local_variance(vols):
    model = mc.LocalVol.from_implied(SPOT, SMOOTH.times, SMOOTH.strikes[0], vols, RATE)
    return (model.vol.vols[:, 2:6] ** 2).sum()


@pytest.mark.long
def test_the_gradient_in_the_quotes_is_that_of_fitting_again():
    vols = jnp.asarray(np.array(SMOOTH.vols), float)
    gradient = jax.jit(jax.grad(local_variance))(vols)
    for moves in np.ones((4, 7)), np.outer([0, 0, 0, 1], np.ones(7)), np.outer(np.ones(4), np.linspace(1, 0, 7)):
        up, down = (local_variance(np.asarray(vols) + sign * 2e-3 * moves) for sign in (1, -1))
        assert np.sum(np.asarray(gradient) * moves) == pytest.approx((up - down) / 4e-3, rel=0.02)


def test_the_fit_has_no_branch_for_an_accelerator_to_wait_on():
    def vols(quotes):
        return mc.LocalVol.from_implied(SPOT, *SMOOTH[:2], quotes, cash_dividends=[(0.3, 1.0)]).vol.vols

    # The one that is left raises the error if the quotes allow arbitrage.
    assert str(jax.make_jaxpr(vols)(np.array(SMOOTH.vols))).count(" cond[") <= 3
