"""Equity models under a Hull-White rate, against Merton's formula for Gaussian rates."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.finance import rates
from tests.support import KEY, assert_agrees, assert_close, black, curvature, slopes

price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())
RATE, CALL = mc.HullWhite(0.03, 0.1, 0.03), mc.European(110.0, 5.0)
MODEL = mc.BlackScholes(100.0, 0.2, RATE, rate_correlation=0.6)


def test_the_implied_volatilities_of_quantlibs_tests(precision):
    maturity, rate = 7305 / 365, mc.HullWhite(0.0525, 0.00883, 0.00526)
    forward, bond = 100 * np.exp(0.0125 * maturity), np.exp(-0.0525 * maturity)
    for correlation, vol in ((-0.75, 0.217064577), (0.0, 0.256402830), (0.75, 0.290461343)):
        model = mc.BlackScholes(100.0, 0.25, rate, 0.04, rate_correlation=correlation)
        result = mc.price(model, mc.European(forward, maturity), key=KEY, samples=1 << 16)
        assert_agrees(result, black(forward, forward, vol * maturity**0.5, bond), error=1e-4)


@pytest.mark.long
def test_heston_under_the_rate_of_benchop(precision):
    """The rate starts at its mean, so its zero rate is that less half the variance of its integral."""
    rate = mc.HullWhite(0.1 - rates.added_variance(0.08, 0.09, 10.0) / 20, 0.08, 0.09)
    result = price(mc.Heston(100.0, 0.04, 0.5, 0.04, 1.0, -0.9, rate), mc.European(100.0, 10.0), samples=1 << 15)
    assert_agrees(result, 54.728065, error=0.003)


@pytest.mark.parametrize("correlation", [-1.0, 0.6])
def test_black_scholes_is_exact_across_the_pieces_of_every_curve(correlation):
    vol, rate, rate_vol = ([2.0], [0.1, 0.3]), ([1.0], [0.01, 0.04]), ([0.5, 3.0], [0.04, 0.01, 0.05])
    short_rate = mc.HullWhite(mc.Piecewise(*rate), 0.3, mc.Piecewise(*rate_vol))
    model = mc.BlackScholes(100.0, mc.Piecewise(*vol), short_rate, 0.01, rate_correlation=correlation)
    expected = rates.hybrid_call(100.0, vol, rate, 0.3, rate_vol, correlation, 110.0, 5.0, 0.01)
    assert_agrees(price(model, CALL), expected, error=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        mc.Heston(100.0, 0.16, 1.0, 0.01, 0.0, -0.7, RATE, rate_correlation=0.6),
        mc.LocalVol(100.0, lambda t, spots: (0.01 + 0.15 * jax.numpy.exp(-t)) ** 0.5, RATE, rate_correlation=0.6),
    ],
)
def test_a_volatility_that_falls_meets_the_rate_at_the_right_times(model):
    times = np.linspace(0, 5, 41)
    vol = times[1:], (0.01 + 0.15 * -np.diff(np.exp(-times)) / times[1]) ** 0.5
    assert_agrees(price(model, CALL), rates.hybrid_call(100.0, vol, 0.03, 0.1, 0.03, 0.6, 110.0, 5.0), error=0.002)


@pytest.mark.long
def test_hestons_pooled_normal_gives_a_digital_its_delta_where_the_rate_is_still_at_first():
    rate_vol, times = ([2.0, 5.0], [0.0, 0.04]), np.linspace(0, 5, 41)
    vol = times[1:], (0.01 + 0.15 * -np.diff(np.exp(-times)) / times[1]) ** 0.5

    def digital(spot):
        low, high = (rates.hybrid_call(spot, vol, 0.03, 0.1, rate_vol, 0.6, strike, 5.0) for strike in (109.9, 110.1))
        return (low - high) / 0.2

    rate = mc.HullWhite(0.03, 0.1, mc.Piecewise(*rate_vol))
    model = mc.Heston(100.0, 0.16, 1.0, 0.01, 0.0, -0.7, rate, rate_correlation=0.6)
    risks = mc.greeks(model, mc.Digital(110.0, 5.0), key=KEY, samples=1 << 15)
    assert_agrees(risks.price, digital(100.0), error=0.005)
    assert_close(risks.delta.value, risks.delta.stderr, digital(100.5) - digital(99.5), 0.02)


@pytest.mark.long
def test_a_variance_that_reverts_within_a_step_gets_shorter_steps():
    model = mc.Heston(100.0, 0.04, 100.0, 0.04, 0.0, -0.7, RATE, rate_correlation=0.6)
    expected = rates.hybrid_call(100.0, 0.2, 0.03, 0.1, 0.03, 0.6, 110.0, 5.0)
    assert_agrees(price(model, CALL, samples=1 << 13), expected, error=0.005)


@pytest.mark.long
def test_merton_is_a_mixture_of_lognormals():
    counts, growth = np.arange(30), np.exp(-0.1 + 0.15**2 / 2)
    variances = 0.2 + rates.added_variance(0.1, 0.03, 5.0, 0.2, -0.5) + counts * 0.15**2
    values = black(100 * np.exp(0.15 - 2.5 * (growth - 1)) * growth**counts, 110.0, variances**0.5, np.exp(-0.15))
    model = mc.Merton(100.0, 0.2, 0.5, -0.1, 0.15, RATE, rate_correlation=-0.5)
    # A date on the way gives the jumps their other form.
    call = mc.Barrier(CALL, 1e-3, dates=4)
    assert_agrees(price(model, call, method=mc.Auto()), stats.poisson.pmf(counts, 2.5) @ values, error=0.002)


@pytest.mark.long
def test_a_share_is_worth_its_spot_whatever_stops_it():
    """With its dividends; or sold at the level that it hits, which tests the discount at the hit."""
    share, paying = mc.European(0.0, 5.0), dataclasses.replace(MODEL, cash_dividends=[(1.0, 5.0), (4.0, 5.0)])
    assert_agrees(price(paying, share), 100 - 5 * np.exp(-0.03) - 5 * np.exp(-0.12), error=1e-3)
    assert_agrees(price(MODEL, mc.Barrier(share, 125.0, "up", rebate=125.0)), 100.0, error=1e-3)


@pytest.mark.long
def test_greeks_reach_every_parameter():
    def exact(point):
        return rates.hybrid_call(*point[:5], point[6], 110.0, 5.0 - point[7], point[5])

    point, risks = (
        np.array([100.0, 0.2, 0.03, 0.1, 0.03, 0.0, 0.6, 0.0]),
        mc.greeks(MODEL, CALL, key=KEY, samples=1 << 16),
    )
    expected, figures = slopes(exact, point), (risks.vega, risks.rho, risks.theta, risks.gamma)
    assert risks.ok
    assert isinstance(risks.sensitivities.rate, mc.HullWhite)
    assert_close(risks.sensitivities, risks.sensitivity_stderrs, expected[:7], 0.01)
    assert_close(
        [f.value for f in figures], [f.stderr for f in figures], [*expected[[1, 2, 7]], curvature(exact, point)], 0.02
    )


@pytest.mark.long
def test_the_continuous_form_on_two_assets_leaves_the_rate_alone():
    vols, bond = np.array([0.2, 0.3]), np.exp(-0.15)

    def exact(point):
        own = [rates.added_variance(0.1, 0.03, 5.0, *pair) for pair in zip(vols, point[1:], strict=True)]
        covariance = 5 * np.outer(vols, vols) * [[1, 0.3], [0.3, 1]] + np.add.outer(own, own) / 2
        deviations = covariance.diagonal() ** 0.5
        cuts, joint = np.log(point[0] / 100 / bond) / deviations - deviations / 2, covariance[0, 1] / deviations.prod()
        given = lambda z: stats.norm.cdf((cuts[1] - joint * z) / (1 - joint**2) ** 0.5)  # noqa: E731
        return bond * stats.norm.expect(given, ub=cuts[0])

    point = np.array([100.0, 0.7, -0.3])
    model = mc.BlackScholes(100.0, vols, RATE, correlation=0.3, rate_correlation=point[1:])
    risks = mc.greeks(model, mc.Digital(100.0, 5.0, on=mc.WorstOf()), key=KEY, samples=1 << 17)
    found = (np.append(own.spot, own.rate_correlation) for own in (risks.sensitivities, risks.sensitivity_stderrs))
    assert_agrees(risks.price, exact(point), error=1e-4)
    assert_close(*found, slopes(exact, point), 0.1)


@pytest.mark.long
def test_a_script_that_jumps_on_a_bond_has_the_rates_greeks():
    def exact(point):
        """A digital is the slope of a swaption in its fixed rate."""
        return -slopes(lambda strike: rates.swaption(*point, strike[0], [2.0, 3.0]), np.array([0.04]))[0]

    digital = mc.Script("def digital():\n    if 1 / bond(2, 3) - 1 > 0.04:\n        pay(1, 3)")
    risks, point = mc.greeks(MODEL, digital, key=KEY, samples=1 << 17), np.array([0.03, 0.1, 0.03])
    assert_agrees(risks.price, exact(point), error=0.002)
    assert_close(risks.sensitivities.rate, risks.sensitivity_stderrs.rate, slopes(exact, point, 1e-2), 0.2)


@pytest.mark.long
def test_simulated_paths_show_the_rate_and_discount_by_it():
    paths = mc.simulate(MODEL, [1.0, 5.0], key=KEY, samples=1 << 14, method=mc.Crude())
    assert paths.factors[:, 1, 0].std() == pytest.approx(0.03 * (-np.expm1(-1) / 0.2) ** 0.5, rel=4 / 2**7.5)
    for amounts, expected in (
        (paths.discounts[:, 1], np.exp(-0.15)),
        ((paths.discounts * paths.spots[..., 0])[:, 1], 100),
    ):
        assert_close(amounts.mean(), amounts.std() / 2**7, expected, 0.005)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.BlackScholes(100.0, 0.2, 0.03, rate_correlation=0.5), "0 unless `rate` is a HullWhite"),
        (lambda: mc.BlackScholes(100.0, 0.2, RATE, rate_correlation=1.5), "`rate_correlation` must be between"),
        (lambda: mc.BlackScholes(100.0, 0.2, RATE, rate_correlation=[0.1, 0.2]), "one for each of 1 assets"),
        (lambda: mc.BlackScholes([1.0, 1.0], 0.2, RATE, rate_correlation=0.8), "`rate_correlation` must be small"),
        (lambda: mc.Heston(1.0, 0.04, 1.0, 0.04, 0.5, -0.9, RATE, rate_correlation=0.5), "`rate_correlation` must be"),
        (lambda: mc.LocalVol.from_implied(100.0, [1.0], [90.0, 110.0], [[0.2, 0.2]], RATE), "`rate` must be known"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()
