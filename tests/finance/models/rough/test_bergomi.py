"""Rough Bergomi against an exact simulation, published volatilities and closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.finance.models.rough.kernel import ExponentialSum
from tests.finance.models.rough.cholesky import DATES, levels_of
from tests.support import KEY, assert_agrees, assert_close, black_scholes, slopes

MODEL = mc.RoughBergomi(1.0, 0.235**2, 1.9, 0.07, -0.9)
# What cholesky.py prints: for each hurst, xi0, eta, rho and maturity, the price and standard error of the `contracts`.
EXACT = {
    (0.05, 0.04, 2.3, -0.7, 0.02): [
        (0.0017742, 1.3e-05), (0.010289, 1.3e-05), (0.0014927, 6e-06), (0.071718, 0.00024),
        (0.0066313, 2.3e-05), (0.043358, 3.2e-05), (0.042129, 4.1e-05),
    ],
    (0.05, 0.04, 1.5, -0.9, 3.0): [
        (0.015626, 0.00011), (0.12301, 0.0002), (0.014507, 0.00012), (0.10234, 0.00048),
        (0.079749, 0.00023), (0.42089, 0.0002), (0.40984, 0.00029),
    ],
    (0.07, 0.235**2, 1.9, -0.9, 0.25): [
        (0.0075394, 5.6e-05), (0.041159, 6.8e-05), (0.003346, 2.8e-05), (0.080231, 0.00038),
        (0.026695, 7.2e-05), (0.16925, 9.5e-05), (0.16377, 0.00013),
    ],
    (0.3, 0.04, 2.0, -0.8, 0.1): [
        (0.0038744, 9.8e-06), (0.023431, 8.1e-06), (0.0028785, 2.2e-06), (0.078746, 0.0001),
        (0.015212, 2.1e-05), (0.094132, 2.8e-05), (0.091679, 3.9e-05),
    ],
    (0.3, 0.04, 1.0, -0.6, 3.0): [
        (0.015081, 2.2e-05), (0.11891, 2.3e-05), (0.016806, 5.6e-06), (0.09403, 8.4e-05),
        (0.079541, 0.00013), (0.41922, 0.00012), (0.40938, 0.00017),
    ],
}  # fmt: skip
PUBLISHED = (0.07, 0.235**2, 1.9, -0.9, 0.25)


def contracts(xi0, maturity):
    low, high = levels_of(xi0, maturity)
    return [
        mc.European(low, maturity, "put"),
        mc.European(1.0, maturity),
        mc.European(high, maturity),
        mc.Digital(low, maturity, "put"),
        mc.Asian(1.0, maturity, DATES),
        mc.Barrier(mc.European(low, maturity), low, dates=DATES),
        mc.Barrier(mc.European(low, maturity), low),
    ]


def log_contract(maturity):
    """It is worth as much as a variance swap's floating leg."""
    return mc.PathPayoff(lambda spots: -2 * jnp.log(spots[0, 0]), [maturity])


@pytest.mark.parametrize(("shortest", "error"), [(1e-3, 1.1e-4), (2e-6, 1.1e-3)])
@pytest.mark.parametrize("hurst", [1e-3, 0.07, 0.3, 0.49, 0.5])
def test_the_exponentials_give_the_kernel(hurst, shortest, error):
    weights, rates = jax.device_get(jax.jit(ExponentialSum.of)(np.float32(hurst), np.float32(shortest)))
    lags = np.geomspace(shortest, 1, 200)
    kernel = np.sqrt(2 * hurst) * lags ** (hurst - 0.5)
    np.testing.assert_allclose(np.exp(-np.outer(lags, rates)) @ weights, kernel, rtol=error)


@pytest.mark.long
@pytest.mark.parametrize("case", EXACT)
def test_default_prices_agree_with_an_exact_simulation(case):
    hurst, xi0, eta, rho, maturity = case
    for payoff, (value, stderr) in zip(contracts(xi0, maturity), EXACT[case], strict=True):
        result = mc.price(mc.RoughBergomi(1.0, xi0, eta, hurst, rho), payoff, key=KEY, samples=1 << 17)
        assert_agrees(result, value, error=0.01, reference_stderr=stderr)


@pytest.mark.long
def test_the_smile_of_mccrickerd_and_pakkanen(precision):
    """Theirs has 312 Euler steps. Its bias is taken from cholesky.py, as that of 256 steps times (256 / 312)^0.6."""
    strikes = np.exp([-0.1787, 0, 0.1041])
    published, bias = np.array([0.2961, 0.2061, 0.1576]), np.array([-0.0016, -0.0003, 0.0028])
    result = mc.price(MODEL, mc.European(strikes, 0.25), key=KEY, samples=1 << 19)
    vols, upper = (np.asarray(mc.implied_vol(result.value + k * result.stderr, 1.0, strikes, 0.25)) for k in (0, 1))
    assert np.all(result.ok)
    assert np.all(upper - vols < 5e-4)
    assert np.all(np.abs(vols - published) < 4 * np.hypot(upper - vols, np.array([5.5, 2.7, 2.6]) / 2e4) + np.abs(bias))


@pytest.mark.long
def test_a_week_keeps_its_price_on_the_grid_of_thirty_years():
    (hurst, xi0, eta, rho, maturity), exact = next(iter(EXACT.items()))
    model, call = mc.RoughBergomi(1.0, xi0, eta, hurst, rho), contracts(xi0, maturity)[2]
    result = mc.price(model, [call, mc.European(1.0, 30.0, "put")], key=KEY, samples=1 << 18, method=mc.Sobol())
    assert_close(result.value[0], np.hypot(result.stderr[0], exact[2][1]), exact[2][0], 0.02)


def test_the_bias_is_small_and_nearly_of_first_order():
    call, (exact, _) = contracts(0.235**2, 0.25)[2], EXACT[PUBLISHED][2]
    options = {"key": KEY, "samples": 1 << 18, "method": mc.Sobol()}
    prices = [float(mc.price(MODEL, call, steps=steps, **options).value) for steps in (4, 16, 64)]
    assert 4**0.7 < (prices[1] - prices[0]) / (prices[2] - prices[1]) < 4**1.1
    # Euler's scheme is off by 21% on as many steps.
    assert prices[2] == pytest.approx(exact, rel=0.03)


def test_the_forward_and_the_variance_swap_are_exact_on_any_grid():
    model = dataclasses.replace(MODEL, xi0=mc.Piecewise([0.3], [0.09, 0.04]), rate=0.03, dividend=0.01)
    paths = mc.simulate(model, [0.001, 0.45, 1.0], key=KEY, samples=1 << 18, method=mc.Crude(), steps=5)
    last = np.asarray(paths.spots, float)[:, -1, 0]
    samples = np.stack([last, -2 * (np.log(last) - 0.02), paths.factors[:, -1, 0]])
    assert_close(samples.mean(axis=1), samples.std(axis=1) / 2**9, [np.exp(0.02), 0.055, 0.04], 0.02)


def test_without_correlation_the_smile_is_symmetric():
    model, options = dataclasses.replace(MODEL, rho=0.0), {"key": KEY, "samples": 1 << 17, "method": mc.Sobol()}
    call, put = (mc.price(model, mc.European(*terms), **options) for terms in ((1.25, 0.5), (0.8, 0.5, "put")))
    assert_agrees(call, 1.25 * float(put.value), error=0.01, reference_stderr=1.25 * float(put.stderr))


@pytest.mark.long
def test_intervals_cover_closed_forms(study):
    """In turn: a variance swap, a forward, and an option under a variance that is not random."""
    rng, outcomes = np.random.default_rng(0), []
    for index in range(study.keys(240)):
        xi0, eta, hurst, rho = rng.uniform([0.02, 0.5, 0.03, -1.0], [0.1, 2.0, 0.5, -0.2])
        maturity, strike = np.exp(rng.uniform([-3, -0.05], [0.5, 0.05]))
        payoff, exact, eta = [
            (log_contract(maturity), xi0 * maturity, eta),
            (mc.European(0.0, maturity), 1.0, eta),
            (mc.European(strike, maturity), black_scholes(1.0, strike, xi0**0.5, 0.0, maturity), 0.0),
        ][index % 3]
        result = mc.price(mc.RoughBergomi(1.0, xi0, eta, hurst, rho), payoff, key=jax.random.key(index), rtol=0.015)
        low, high = result.interval()
        outcomes.append((low <= exact <= high, bool(result.ok) and result.stderr < 0.01 * exact))
    covered, good = np.mean(outcomes, axis=0)
    study.assert_covers(covered, 0.93)
    assert good >= 0.9


@pytest.mark.long
@pytest.mark.parametrize("point", [(1.0, 0.05, 1.9, 0.07, -0.9), (1.0, 0.05, 1.0, 0.499, -0.5)])
def test_every_sensitivity_is_the_slope_of_the_price(point, float64):
    # The listed maturity leaves the grid a step of length 0.
    payoff, options = mc.Asian(1.0, 0.5, [0.1, 0.5]), {"key": KEY, "samples": 1 << 12, "method": mc.Sobol(), "steps": 8}
    found = mc.greeks(mc.RoughBergomi(*point), payoff, **options).sensitivities
    expected = slopes(lambda x: float(mc.price(mc.RoughBergomi(*x), payoff, **options).value), np.array(point), 1e-6)
    np.testing.assert_allclose([found.spot, found.xi0, found.eta, found.hurst, found.rho], expected, rtol=2e-3)


@pytest.mark.long
def test_greeks_at_the_edges_of_the_parameters():
    call, options = mc.European(1.0, 0.5), {"key": KEY, "samples": 1 << 16, "method": mc.Sobol()}
    for eta, hurst, rho in ((1.0, 0.5, -1.0), (1.0, 1e-3, 0.0), (0.0, 0.1, -1.0), (0.0, 0.5, -0.5)):
        risks = mc.greeks(mc.RoughBergomi(1.0, 0.04, eta, hurst, rho, 0.03), call, **options)
        assert np.isfinite(jax.tree.leaves(risks.sensitivities)).all()
    expected = slopes(lambda x: black_scholes(x[0], 1.0, *x[1:]), np.array([1.0, 0.2, 0.03, 0.5])) * [1, 1, 1, -1]
    figures = risks.delta, risks.vega, risks.rho, risks.theta
    assert_close([f.value for f in figures], [f.stderr for f in figures], expected, 0.01)


@pytest.mark.long
def test_under_jit_and_vmap_with_a_derivative_in_hurst():
    def value(hurst):
        model = mc.RoughBergomi(1.0, 0.04, 1.5, hurst, -0.7)
        return mc.price(model, mc.Digital(1.0, 0.5), key=KEY, samples=1 << 14, method=mc.Sobol(), steps=8).value

    values, derivatives = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([0.1, 0.2, 0.3]))
    assert float(values[1]) == pytest.approx(float(value(0.2)), rel=1e-3)
    wide = (
        mc.price(mc.RoughBergomi(1.0, 0.04, 1.5, h, -0.7), mc.Digital(1.0, 0.5), key=KEY, steps=8) for h in (0.22, 0.18)
    )
    assert float(derivatives[1]) == pytest.approx(np.subtract(*(float(r.value) for r in wide)) / 0.04, rel=0.1)


@pytest.mark.long
def test_early_exercise_of_a_put_is_worth_nothing_without_rates():
    put, (exact, stderr) = mc.European(1.0, 0.25, "put"), EXACT[PUBLISHED][1]
    result = mc.price(MODEL, mc.Bermudan(put, 4), key=KEY, samples=1 << 15)
    assert_agrees(result, exact, error=0.01, reference_stderr=stderr)


def test_a_call_whose_variance_explodes_is_not_ok():
    model, options = mc.RoughBergomi(1.0, 0.09, 2.0, 0.2, -0.3), {"key": KEY, "samples": 1 << 14, "method": mc.Sobol()}
    with pytest.warns(mc.EstimateWarning):
        assert mc.price(model, mc.European(1.0, 3.0), **options).status == mc.Status.HEAVY_TAIL
    assert mc.price(model, mc.European(1.0, 3.0, "put"), **options).ok
    assert mc.price(model, mc.European(1.0, 0.1), **options).ok


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("xi0", 0.0),
        ("xi0", mc.Piecewise([1.0], [0.04, -0.01])),
        ("eta", -1.0),
        ("hurst", 0.0),
        ("hurst", 0.6),
        ("rho", 0.1),
        ("rho", -1.1),
        ("hurst", [0.1, 0.2]),
    ],
)
def test_impossible_parameters_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        dataclasses.replace(MODEL, **{name: value})
