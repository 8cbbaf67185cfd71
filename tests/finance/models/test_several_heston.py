"""Heston's model on several assets, against each asset's Fourier prices and a simulation in NumPy."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import jaxmc as mc
from tests import oracles
from tests.support import KEY, assert_agrees, assert_close, assert_matches_sample, black, in_equivalent_form, slopes

price = functools.partial(mc.price, key=KEY, samples=1 << 15, method=mc.Sobol())
FIRST, SECOND = (100.0, 0.04, 1.5, 0.04, 0.6, -0.7, 0.03, 0.0), (90.0, 0.09, 2.0, 0.06, 0.4, -0.4, 0.03, 0.02)
PAIR = mc.Heston(*np.transpose([FIRST, SECOND])[:6], 0.03, [0.0, 0.02], correlation=0.8)
EXCHANGE = mc.European(0.0, 1.0, on=mc.Basket([1.0, -1.0]))


@pytest.mark.long
def test_each_asset_has_its_own_fourier_prices(precision):
    for index, own in enumerate((FIRST, SECOND)):
        put = price(PAIR, mc.European(95.0, 1.0, "put", on=mc.Asset(index)))
        assert_agrees(put, oracles.heston(own, 95.0, 1.0, "put"), error=0.005)


@pytest.mark.long
def test_the_motions_have_the_stated_correlations():
    rho, among = np.array([-0.7, -0.9, 0.3]), np.array([[1, 0.8, -0.2], [0.8, 1, 0.1], [-0.2, 0.1, 1]])
    model = mc.Heston(100.0, 0.04, 1.0, 0.04, 0.3, rho, correlation=among)
    paths = mc.simulate(model, [1e-3], key=KEY, samples=1 << 14, steps=1)
    variances = np.outer(rho, rho) * among + np.diag(1 - rho**2)
    expected = np.block([[among, among * rho[None]], [rho[:, None] * among, variances]])
    np.testing.assert_allclose(np.corrcoef(np.hstack([paths.spots[:, 0], paths.factors[:, 0]]).T), expected, atol=0.005)


@pytest.mark.long
def test_a_spread_and_a_worst_of_digital_match_euler_steps_in_numpy():
    """The digital runs in its continuous form, which moves the spots and must leave the variances as they are."""
    spot, v0, kappa, theta, xi, rho, rate, dividend = np.transpose([FIRST, SECOND])[..., None]
    xi, random, dt = xi / 2, np.random.default_rng(1), 1 / 100
    returns, v = np.zeros((2, 200_000)), v0
    for _ in range(100):
        moves, others = random.standard_normal((2, *returns.shape)) * dt**0.5
        moves[1] = 0.8 * moves[0] + 0.6 * moves[1]
        held = np.maximum(v, 0)
        returns += (rate - dividend - held / 2) * dt + np.sqrt(held) * moves
        v = v + kappa * (theta - held) * dt + xi * np.sqrt(held) * (rho * moves + np.sqrt(1 - rho**2) * others)
    spots, model = spot * np.exp(returns), dataclasses.replace(PAIR, xi=xi[:, 0])
    assert_matches_sample(price(model, EXCHANGE), np.exp(-0.03) * np.maximum(spots[0] - spots[1], 0), error=0.002)
    payoff = mc.Digital(90.0, 1.0, on=mc.WorstOf())
    digital = price(model, payoff, method=in_equivalent_form(model, payoff))
    assert_matches_sample(digital, np.exp(-0.03) * (spots.min(axis=0) > 90), error=0.003)


@pytest.mark.long
@pytest.mark.parametrize(("rho", "correlation"), [([-1.0, 0.5], 0.3), ([-0.7, 1.0], -1.0), ([-0.7, -0.7], 1.0)])
def test_constant_variances_give_margrabes_price_at_any_correlations(rho, correlation):
    model = mc.Heston([100.0, 90.0], [0.04, 0.09], [1.0, 1.0], [0.04, 0.09], [0.0, 0.0], rho, 0.03, [0, 0], correlation)
    assert_agrees(price(model, EXCHANGE), black(100, 90, (0.13 - 0.12 * correlation) ** 0.5), error=0.003)


@pytest.mark.long
def test_sensitivities_where_a_variance_reaches_zero():
    """The first asset's put depends on nothing of the second's, though its paths do."""

    def exact(point):
        return oracles.heston((*point, 0.03, 0.0), 100.0, 1.0, "put")

    model = dataclasses.replace(PAIR, correlation=[[1.0, 0.8], [0.8, 1.0]])
    put = mc.European(100.0, 1.0, "put", on=mc.Asset(0))
    risks = mc.greeks(model, put, key=KEY, samples=1 << 14, method=mc.Sobol(), steps=32)
    names = "spot", "v0", "kappa", "theta", "xi", "rho"
    found, errors = (
        np.array([getattr(tree, name) for name in names]) for tree in (risks.sensitivities, risks.sensitivity_stderrs)
    )
    assert_close(found[:, 0], errors[:, 0], slopes(exact, np.array(FIRST[:6])), [0.02, 0.02, 0.2, 0.05, 0.1, 0.5])
    assert risks.vega.value.shape == (2,)
    assert np.all(np.abs(found[:, 1]) <= 4 * errors[:, 1] + 1e-4)
    assert abs(risks.sensitivities.correlation[0, 1]) < 4 * risks.sensitivity_stderrs.correlation[0, 1] < 0.3


@pytest.mark.long
def test_a_random_rate_has_the_correlation_asked_for_with_each_spot():
    rate, wanted = mc.HullWhite(0.03, 0.1, 0.02), [0.4, 0.1]
    model = dataclasses.replace(PAIR, rate=rate, rate_correlation=wanted)
    paths = mc.simulate(model, [1e-3], key=KEY, samples=1 << 14, steps=1)
    found = np.corrcoef(np.hstack([paths.spots[:, 0], paths.factors[:, 0]]).T)
    np.testing.assert_allclose([found[0, 1], *found[-1, :-1]], [0.8, *wanted, 0, 0], atol=0.005)
    with pytest.raises(ValueError, match="rate_correlation"):
        dataclasses.replace(model, rate_correlation=[0.4, -0.4])


@pytest.mark.long
def test_a_book_prices_them_on_shared_paths():
    terms = dict(zip(("v0", "kappa", "theta", "xi", "rho", "rate"), FIRST[1:], strict=False))
    contract = {"payoff": "european", "strike": 95, "maturity": 1, "on": "worst_of"}
    [row] = mc.price_book([{"id": "a", "model": "heston", "spot": "100|90", "correlation": 0.8} | terms | contract])
    alone = price(mc.Heston([100.0, 90.0], **terms, correlation=0.8), mc.European(95.0, 1.0, on=mc.WorstOf()))
    assert_agrees(alone, row["price"], error=0.01, reference_stderr=row["stderr"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"xi": [0.1, 0.2, 0.3]}, "`xi` has 3"),
        ({"rho": [-0.7, -1.1]}, "`rho` must be between -1 and 1.* at index 1"),
        ({"correlation": [[1, 0.5], [0.4, 1]]}, "`correlation` must be symmetric"),
        ({"correlation": 1.2}, "`correlation` must be between"),
    ],
)
def test_impossible_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(PAIR, **arguments)


@pytest.mark.long
def test_lists_of_one_entry_are_one_asset():
    listed = mc.Heston(*([number] for number in FIRST[:6]), 0.03, correlation=0.5)
    both = (jax.jit(lambda m: price(m, mc.European(100.0, 1.0), steps=4).value)(m) for m in (listed, mc.Heston(*FIRST)))
    np.testing.assert_allclose(*both, rtol=1e-6)
