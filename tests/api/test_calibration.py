"""`calibrate` against fits of closed forms and Fourier prices."""

import functools

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxmc as mc
from tests.api.calibrations import HESTON_FIELDS, heston_quotes, swaption_quotes
from tests.finance.rates import hybrid_call
from tests.support import KEY, assert_close, black_scholes, extending_page

calibrate = functools.partial(mc.calibrate, key=KEY, samples=1 << 15)
FLAT = mc.BlackScholes(100.0, 0.4)
CALLS = [mc.European(100.0, 1.0), mc.European(110.0, 2.0)]


def calls(first, second, rate=0.0):
    return [black_scholes(100, 100, first, rate, 1), black_scholes(100, 110, second, rate, 2)]


def assert_fits(fit, expected, error):
    assert fit.ok
    figures = list(fit.parameters.values())
    assert_close([own.value for own in figures], [own.stderr for own in figures], expected, error)


@pytest.mark.long
def test_hestons_parameters_are_recovered():
    truth = 0.04, 1.5, 0.04, 0.5, -0.7
    fit = mc.calibrate(mc.Heston(100.0, 0.09, 0.5, 0.09, 0.2, 0.0), *heston_quotes(truth), HESTON_FIELDS, key=KEY)
    assert_fits(fit, truth, 0.01)
    np.testing.assert_allclose([getattr(fit.model, name) for name in HESTON_FIELDS], truth, rtol=0.03)
    assert np.all(np.abs(fit.residuals) <= 4 * fit.residual_stderrs)


@pytest.mark.long
def test_hull_whites_parameters_are_recovered():
    fit = calibrate(mc.HullWhite(0.03, 0.3, 0.003), *swaption_quotes(0.03, 0.05, 0.01), ["reversion", "vol"])
    assert_fits(fit, [0.05, 0.01], 0.007)


@pytest.mark.long
def test_a_hybrids_rate_is_fitted_by_the_names_of_its_fields():
    model, maturities = mc.BlackScholes(100.0, 0.3, mc.HullWhite(0.02, 0.05, 0.005), rate_correlation=0.5), (1.0, 20.0)
    payoffs = [mc.European(100.0, time) for time in maturities]
    prices = [hybrid_call(100.0, 0.15, 0.02, 0.05, 0.015, 0.5, 100.0, time) for time in maturities]
    assert_fits(calibrate(model, payoffs, prices, ["vol", "rate.vol"]), [0.15, 0.015], 0.03)
    with pytest.raises(ValueError, match=r"got 'rate'.*'rate\.reversion'"):
        calibrate(model, payoffs, prices, ["rate"])


@pytest.mark.long
def test_the_errors_hold_where_the_model_cannot_fit():
    payoffs, prices = heston_quotes((0.04, 1.5, 0.06, 0.5, -0.7))
    weights = np.linspace(2, 1, len(prices))

    def residuals(x):
        return np.subtract(heston_quotes((x[0], 1.5, 0.04, x[1], -0.7))[1], prices)

    best = least_squares(lambda x: weights * residuals(x), [0.04, 0.4], bounds=(0.01, 1), diff_step=1e-4).x
    start = mc.Heston(100.0, 0.09, 1.5, 0.04, 0.8, -0.7)
    fit = calibrate(start, payoffs, prices, ["v0", "xi"], weights=weights, samples=1 << 17)
    assert_fits(fit, best, 0.05)
    np.testing.assert_allclose(fit.residuals, residuals(best), atol=0.05)


def test_a_term_structure_keeps_its_times():
    fit = calibrate(mc.BlackScholes(100.0, mc.Piecewise([1.0], [0.5, 0.05])), CALLS, calls(0.2, 0.065**0.5), ["vol"])
    assert_fits(fit, [0.2, 0.3], 0.005)
    assert fit.model.vol.times.tolist() == [1.0]


@pytest.mark.long
def test_arrays_and_a_correlation_matrix_by_exchange_options():
    vols, pairs = np.array([0.2, 0.3, 0.25]), {(0, 1): 0.8, (0, 2): -0.3, (1, 2): 0.2}
    payoffs, deviations = [mc.European(100.0, 1.0, on=mc.Asset(i)) for i in range(3)], list(vols)
    for (i, j), rho in pairs.items():
        payoffs.append(mc.European(0.0, 1.0, on=mc.Basket(np.eye(3)[i] - np.eye(3)[j])))
        deviations.append(np.sqrt(vols[i] ** 2 + vols[j] ** 2 - 2 * rho * vols[i] * vols[j]))
    model = mc.BlackScholes([100.0] * 3, [0.1] * 3, correlation=np.eye(3))
    fit = calibrate(model, payoffs, black_scholes(100, 100, np.array(deviations), 0, 1), ["vol", "correlation"])
    assert fit.ok
    np.testing.assert_allclose(fit.model.vol, vols, atol=1e-3)
    np.testing.assert_allclose(fit.model.correlation, [[1, 0.8, -0.3], [0.8, 1, 0.2], [-0.3, 0.2, 1]], atol=0.01)


@pytest.mark.long
def test_strips_digitals_and_early_exercise_keep_their_order():
    put = mc.Bermudan(mc.European(100.0, 1.0, "put"), 2)  # With no rate, it is worth the European.
    digital = -np.diff(black_scholes(100, np.array([99.99, 100.01]), 0.2, 0, 1)) / 0.02
    prices = [*black_scholes(100, np.array([100, 90, 120]), 0.2, 0, 1), *digital]
    fit = calibrate(FLAT, [put, mc.European([90.0, 120.0], 1.0), mc.Digital(100.0, 1.0)], prices, ["vol"])
    assert_fits(fit, 0.2, 0.005)
    assert np.abs(fit.residuals).max() < 0.03


@pytest.mark.long
def test_the_fields_of_inner_and_custom_models():
    levered = mc.StochasticLocalVol(mc.Heston(100.0, 0.04, 0.0, 0.04, 0.0, 0.0), lambda t, spot: 2.0)
    payoffs = [mc.European(100.0, 1.0, kind) for kind in ("call", "put")]
    prices = [black_scholes(100, 100, 0.2, 0.03, 1, kind=kind) for kind in ("call", "put")]
    assert_fits(calibrate(levered, payoffs, prices, ["heston.v0", "rate"]), [0.01, 0.03], 0.02)
    normal = extending_page().Bachelier(100.0, 5.0)
    assert_fits(calibrate(normal, CALLS[0], 20 / np.sqrt(2 * np.pi), ["vol"]), 20.0, 0.005)


def test_a_search_may_start_from_zero_on_a_bound(precision):
    assert_fits(calibrate(mc.BlackScholes(100.0, 0.0), CALLS, calls(0.2, 0.2), ["vol"]), 0.2, 0.002)


def test_bounds_hold_a_field_back():
    fit = calibrate(FLAT, CALLS, calls(0.2, 0.2), ["vol"], bounds={"vol": (0.25, None)})
    assert (fit.status, fit.at_bounds) == (mc.Status.OK, ("vol",))
    np.testing.assert_allclose(fit.residuals, np.subtract(calls(0.25, 0.25), calls(0.2, 0.2)), atol=0.02)


def test_a_field_that_the_prices_do_not_fix_is_named():
    """Calls that both outlast a change of volatility see only the total variance before it."""
    model = mc.BlackScholes(100.0, mc.Piecewise([0.3, 0.6], [0.1, 0.3, 0.2]))
    with pytest.warns(mc.EstimateWarning, match="undetermined in `vol`"):
        fit = calibrate(model, CALLS * 2, calls(0.2, 0.2) * 2, ["vol"])
    assert (fit.status, fit.undetermined) == (mc.Status.UNDETERMINED, ("vol",))
    assert np.isinf(fit.parameters["vol"].stderr).tolist() == [True, True, False]
    assert "undetermined" in repr(fit)


@pytest.mark.long
def test_one_maturity_does_not_fix_the_reversion_of_hestons_variance():
    payoffs, prices = heston_quotes((0.04, 1.5, 0.04, 0.5, -0.7), [1.0] * 3)
    with pytest.warns(mc.EstimateWarning, match="undetermined in .*`kappa`"):
        calibrate(mc.Heston(100.0, 0.06, 1.0, 0.06, 0.3, -0.5), payoffs, prices, HESTON_FIELDS, samples=1 << 17)


@pytest.mark.parametrize("options", [{"iterations": 1}, {"prices": [150.0, 150.0]}, {"prices": [-1.0, -1.0]}])
def test_a_search_that_finds_no_fit_is_not_ok(options):
    with pytest.warns(mc.EstimateWarning):
        assert not calibrate(FLAT, CALLS, **{"prices": calls(0.2, 0.2), "fields": ["vol"]} | options).ok


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fields": ["sigma"]}, "`fields` must each name numbers of the model.*'sigma'.*'vol'"),
        ({"fields": ["vol", "vol"]}, "`fields` must be without repeats"),
        ({"prices": [1.0]}, "`prices` must be one for each of the 2"),
        ({"prices": [1.0, np.nan]}, "`prices` must be finite"),
        ({"weights": [1.0, -1.0]}, "`weights` must be at least 0"),
        ({"bounds": {"rate": (0, 1)}}, "`bounds` must be a dict from names in `fields`"),
        ({"bounds": {"vol": (-2, -1)}}, r"`bounds\['vol'\]` must be .* that the model allows"),
        ({"payoffs": [1.0, 2.0]}, "`payoffs` must be a payoff"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(FLAT, **{"payoffs": CALLS, "prices": [8.0, 7.0], "fields": ["vol"]} | options)


def test_traced_input_is_refused():
    with pytest.raises(ValueError, match="outside jit"):
        jax.grad(lambda first: calibrate(FLAT, CALLS, [first, 7.0], ["vol"]).model.vol)(8.0)
