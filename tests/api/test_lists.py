"""A list of payoffs shares one set of paths, and each entry has its own contract's value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as mc
from tests.support import KEY, black, black_scholes, curvature, slopes

STOCK = mc.BlackScholes(100.0, 0.2, 0.05)
HESTON = mc.Heston(100.0, 0.04, 1.5, 0.04, 0.5, -0.7, 0.05)
SAMPLES = 1 << 14


def price(model, payoffs, **options):
    return mc.price(model, payoffs, **{"key": KEY, "samples": SAMPLES, "method": mc.Sobol()} | options)


def assert_agree(result, expected, error, reference_stderr=0.0):
    value, stderr = np.asarray(result.value, float), np.asarray(result.stderr, float)
    assert np.all(np.abs(value - expected) <= 4 * np.hypot(stderr, reference_stderr)), (value, expected, stderr)
    assert np.all(stderr <= error * np.abs(expected)), (stderr, expected)


def digital(strike, maturity, spot=100.0, vol=0.2, rate=0.05):
    lower = (np.log(spot / strike) + (rate - vol**2 / 2) * maturity) / (vol * maturity**0.5)
    return np.exp(-rate * maturity) * norm.cdf(lower)


def geometric_asian(strike, times, spot=100.0, vol=0.2, rate=0.05):
    variance = vol**2 * np.minimum.outer(times, times).mean()
    forward = spot * np.exp((rate - vol**2 / 2) * times.mean() + variance / 2)
    return black(forward, strike, variance**0.5, np.exp(-rate * times[-1]))


def down_and_out(strike, level, maturity, spot=100.0, vol=0.2, rate=0.05):
    image = (level / spot) ** (2 * rate / vol**2 - 1) * black_scholes(level**2 / spot, strike, vol, rate, maturity)
    return black_scholes(spot, strike, vol, rate, maturity) - image


def lookback(maturity, spot=100.0, vol=0.2, rate=0.05):
    """The floating-strike call of Goldman, Sosin and Gatto."""
    upper, ratio = (rate + vol**2 / 2) * maturity**0.5 / vol, vol**2 / (2 * rate)
    lower = upper - vol * maturity**0.5
    return spot * (
        norm.cdf(upper) - ratio * norm.cdf(-upper) - np.exp(-rate * maturity) * (1 - ratio) * norm.cdf(lower)
    )


class Coupons(mc.CustomPayoff):
    times: tuple

    def cash_flows(self, path):
        return jnp.where(path[:, 0] > 100, 1.0, 0.0)


def mixed_list():
    forward_start = mc.PathPayoff(lambda s: jnp.maximum(s[2, 0] - s[1, 0], 0) / s[0, 0], [0.0, 0.3, 0.8])
    cases = [
        (mc.European(95.0, 0.5), black_scholes(100, 95, 0.2, 0.05, 0.5)),
        (mc.Barrier(mc.European(100.0, 0.7), 90.0, "down", "out"), down_and_out(100, 90, 0.7)),
        (mc.Asian(100.0, 1.0, 4, average="geometric"), geometric_asian(100, np.arange(1, 5) / 4)),
        (mc.European(110.0, 2.0, "put"), black_scholes(100, 110, 0.2, 0.05, 2.0, kind="put")),
        (mc.Digital(105.0, 1.5), digital(105, 1.5)),
        (mc.Lookback(None, 1.0), lookback(1.0)),
        (forward_start, black_scholes(1, 1, 0.2, 0.05, 0.5)),
        (Coupons((0.25, 1.25)), digital(100, 0.25) + digital(100, 1.25)),
        (mc.European(90.0, 0.0), 10.0),
        (mc.Asian(100.0, 0.6, 3, average="geometric"), geometric_asian(100, np.arange(1, 4) / 5)),
    ]
    return zip(*cases, strict=True)


@pytest.mark.long
def test_contracts_of_any_type_and_dates_have_their_closed_forms_eagerly_and_under_jit():
    payoffs, expected = mixed_list()
    result = price(STOCK, payoffs)
    assert_agree(result, expected, 0.01)
    assert result.ok.all()
    np.testing.assert_allclose(np.diag(result.covariance), result.stderr**2, rtol=1e-5)
    # Rounding may take a path across a digital's strike.
    changes = jax.jit(lambda model: price(model, payoffs).value)(STOCK) - result.value
    assert np.all(np.abs(changes) <= 1e-4 * result.value + result.stderr / 4)


def parities(maturity):
    """A call less a put less a forward is 0, and so is a call less its knock-in and its knock-out."""
    call = mc.European(100.0, maturity)
    forward = [mc.European(100.0, maturity, "put"), mc.European(0.0, maturity)]
    return [call, *forward, *(mc.Barrier(call, 90.0, "down", side) for side in ("in", "out")), mc.Asian(90.0, 2.0, 3)]


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "steps"),
    [
        (HESTON, 16),
        (mc.Merton(100.0, 0.2, 0.5, -0.1, 0.15, 0.05), None),
        (mc.Merton(100.0, 0.2, 0.004, -0.3, 0.15, 0.05), None),
        (mc.BlackScholes(100.0, 0.2, 0.05, cash_dividends=[(0.5, 3.0), (1.0, 2.0)]), None),
    ],
    ids=["Heston", "jumps", "rare jumps", "dividends"],
)
def test_all_see_the_same_paths(model, steps):
    call, put, asset, knock_in, knock_out, _ = price(model, parities(0.5), method=mc.Crude(), steps=steps).value
    assert float(knock_in + knock_out) == pytest.approx(float(call), rel=1e-5)
    if not isinstance(model, mc.Merton):  # Its paths may be weighted, so that the strike's mean is random too.
        assert float(call - put) == pytest.approx(float(asset) - 100 * np.exp(-0.025), abs=1e-4)
    paid = 3 * np.exp(-0.025) if model.cash_dividends else 0
    assert float(asset) == pytest.approx(100 - paid, abs=4 * 17 / SAMPLES**0.5)


def test_the_covariance_is_that_of_the_paths():
    times, forwards = np.array([0.5, 1.0, 2.0]), [mc.European(0.0, time) for time in (0.5, 1.0, 2.0)]
    covariance = price(STOCK, forwards, method=mc.Crude()).covariance * SAMPLES
    np.testing.assert_allclose(covariance, 1e4 * np.expm1(0.04 * np.minimum.outer(times, times)), rtol=0.05)


@pytest.mark.long
def test_many_contracts_share_their_programs(compilations):
    def contracts(maturities):
        return [mc.European(90.0 + i / 10, maturities[i % 4], ("call", "put")[i % 2]) for i in range(200)]

    price(STOCK, contracts([0.25, 0.5, 0.75, 1.0]))
    assert len(compilations) < 15
    compilations.clear()
    payoffs = contracts([0.5, 1.0, 2.0, 3.0])
    expected = [black_scholes(100, own.strike, 0.2, 0.05, own.maturity, kind=own.kind) for own in payoffs]
    assert_agree(price(STOCK, payoffs), expected, 0.01)
    assert not compilations


@pytest.mark.long
def test_the_default_method_meets_a_tolerance_for_common_and_rare_contracts():
    payoffs = [mc.European(100.0, 0.5), mc.Digital(260.0, 1.0), mc.European(40.0, 1.0, "put")]
    result = mc.price(STOCK, payoffs, key=KEY, rtol=0.02)
    expected = (
        black_scholes(100, 100, 0.2, 0.05, 0.5),
        digital(260, 1),
        black_scholes(100, 40, 0.2, 0.05, 1, kind="put"),
    )
    assert_agree(result, expected, 0.011)
    assert result.ok.all()


@pytest.mark.long
def test_the_time_step_is_extrapolated_or_its_bias_measured():
    """Euler's scheme gives dX = −2 X dt a mean of (1 − 2 dt) to the power of the steps."""
    model = mc.SDE(1.0, lambda t, x: -2 * x, lambda t, x: 0.01)
    payoffs, limit = [mc.European(0.0, 0.5), mc.European(0.0, 1.0)], np.exp([-1, -2])
    assert_agree(price(model, payoffs, samples=1 << 12), limit, 1e-3)
    fixed = price(model, payoffs, samples=1 << 12, steps=16, bias=True)
    assert_agree(fixed, (7 / 8) ** np.array([8, 16]), 1e-3)
    np.testing.assert_allclose(fixed.bias.value, fixed.value - limit, rtol=0.05)


@pytest.mark.long
def test_a_mesh_and_a_batch_of_traced_maturities():
    def result(maturities, **options):
        return price(
            STOCK,
            [mc.European(100.0, maturities[0]), mc.Asian(100.0, maturities[1], 2, average="geometric")],
            **options,
        )

    batch = np.array([[0.5, 1.0], [1.5, 0.4]])
    expected = [[black_scholes(100, 100, 0.2, 0.05, a), geometric_asian(100, np.array([b / 2, b]))] for a, b in batch]
    assert_agree(jax.jit(jax.vmap(result))(batch), expected, 0.01)
    on_mesh = result(batch[0], mesh=jax.make_mesh((4,), ("paths",)))
    np.testing.assert_allclose(on_mesh.value, result(batch[0]).value, rtol=1e-5)


def exact(x):
    """Of `traded`, at its spot, volatility, rate and two maturities."""
    market = {"spot": x[0], "vol": x[1], "rate": x[2]}
    call, knock_out = black_scholes(x[0], 100, x[1], x[2], x[3]), down_and_out(100, 90, 0.5, **market)
    return np.array([call, digital(105, x[4], **market), knock_out])


def traded(x, maturities=(1.0, 1.0)):
    knock_out = mc.Barrier(mc.European(100.0, 0.5), 90.0, "down", "out")
    return mc.BlackScholes(*x[:3]), [mc.European(100.0, maturities[0]), mc.Digital(105.0, maturities[1]), knock_out]


POINT = np.array([100.0, 0.2, 0.05, 1.0, 1.0])


@pytest.mark.long
def test_autodiff_passes_through_each_entry():
    in_market = jax.jacfwd(lambda x: price(*traded(x)).value)(POINT[:3])
    np.testing.assert_allclose(in_market, slopes(exact, POINT).T[:, :3], rtol=0.03)


@pytest.mark.long
def test_a_shared_maturity_moves_for_one_contract_alone():
    found = jax.jit(jax.jacrev(lambda x: price(*traded(POINT, x)).value))(POINT[3:])
    np.testing.assert_allclose(found, slopes(exact, POINT).T[:, 3:], rtol=0.03)


@pytest.mark.long
def test_a_second_derivative():
    def value(spot, maturity=1.0):
        return price(mc.BlackScholes(spot, 0.2, 0.05), [mc.European(100.0, maturity), mc.European(100.0, 0.5)]).value[0]

    assert float(jax.hessian(value)(100.0)) == pytest.approx(curvature(exact, POINT)[0], rel=0.03)
    with pytest.raises(ValueError, match="Price that contract alone"):
        jax.hessian(value, 1)(100.0, 1.0)


@pytest.mark.long
def test_greeks_have_an_entry_for_each_contract():
    risks = mc.greeks(*traded(POINT), key=KEY, samples=SAMPLES, method=mc.Sobol())
    delta, vega, rho, *in_maturities = slopes(exact, POINT)
    in_barriers = (down_and_out(100, 90, 0.501) - down_and_out(100, 90, 0.499)) / 0.002
    assert_agree(risks.price, exact(POINT), 0.01)
    assert_agree(risks.delta, delta, 0.01)
    assert_agree(risks.vega, vega, 0.1)
    assert_agree(risks.rho, rho, 0.02)
    assert_agree(risks.theta, -sum(in_maturities) - [0, 0, in_barriers], 0.1)
    assert_agree(risks.gamma, curvature(exact, POINT), 0.5)
    np.testing.assert_array_equal(risks.sensitivities.spot, risks.delta.value)
    assert risks.ok.shape == risks.sensitivity_stderrs.dividend.shape == (3,)
    assert risks.ok.all()
    assert "delta" in repr(risks)


@pytest.mark.long
def test_greeks_under_jit():
    strikes, maturities = np.array([100.0, 90.0]), np.array([1.0, 0.5])
    payoffs = list(map(mc.European, strikes, maturities))
    delta = jax.jit(lambda model: mc.greeks(model, payoffs, key=KEY, samples=SAMPLES, method=mc.Sobol()).delta)(STOCK)
    assert_agree(delta, norm.cdf((np.log(100 / strikes) + 0.07 * maturities) / (0.2 * maturities**0.5)), 0.01)


CALL = mc.European(100.0, 1.0)


@pytest.mark.parametrize("entry", [mc.price, mc.greeks])
@pytest.mark.parametrize(
    ("payoffs", "message"),
    [
        ([], "`payoff` must be.*empty list"),
        ([CALL] * 5000, "`payoff` must be.*4,096; got 5,000"),
        ([CALL, "put"], r"`payoff\[1\]` must be a payoff"),
        ([CALL, [CALL]], r"`payoff\[1\]` must be a payoff"),
        ((CALL, CALL, mc.American(mc.European(100.0, 1.0, "put"))), r"`payoff\[2\]` must not have early exercise"),
        ([mc.European([90.0, 100.0], 1.0)], r"`payoff\[0\].strike` must be one number"),
        ([CALL, mc.Caplet(0.05, 1.0)], r"payoff\[1\]"),
    ],
)
def test_a_bad_list_is_refused_by_its_index(entry, payoffs, message):
    with pytest.raises(ValueError, match=message):
        entry(STOCK, payoffs, key=KEY)
