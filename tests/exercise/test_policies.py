"""A rule can be the user's, and can be drawn, saved and passed back."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq

import jaxmc as mc
from jaxmc.exercise.least_squares import least_squares
from tests.exercise.cases import MARKET, MONTHLY, MONTHS, PUT, SAVED, assert_brackets, by_quadrature, quickly
from tests.support import KEY

EXACT = by_quadrature(36, 40, 0.2, 0.06, MONTHS)


def powers(time, x):
    return (x[0] / 40 - 1) ** jnp.arange(1.0, 8.0)


def logarithms(time, x):
    return jnp.log(x)


def network(seed):
    return eqx.nn.MLP(1, "scalar", 16, 2, jnp.tanh, key=jax.random.key(seed))


def test_a_saved_policy_gives_the_same_result(tmp_path):
    first = quickly(MARKET, MONTHLY)
    mc.save_policy(tmp_path / "rule.json", first.policy)
    again = quickly(MARKET, mc.Bermudan(PUT, 12, policy=mc.load_policy(tmp_path / "rule.json")))
    assert (again.value, again.stderr) == (first.value, first.stderr)


def test_version_1_keeps_its_meaning():
    result = quickly(MARKET, mc.Bermudan(PUT, 12, policy=mc.load_policy(SAVED)))
    assert_brackets(result, EXACT, width=0.02)
    assert result.bounds.upper.value - result.bounds.lower.value < 2e-3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": "jaxmc proposal"}, "does not say"),
        ({"version": 2}, "Upgrade"),
        ({"kind": "network"}, "same network"),
        ({"times": [[1.0]]}, "shape"),
        ({"overshoot": ["high"]}, "overshoot"),
        ({"fits": []}, "fits"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(change, cause, tmp_path):
    (tmp_path / "rule.json").write_text(json.dumps(json.loads(SAVED.read_text("utf-8")) | change), "utf-8")
    with pytest.raises(ValueError, match=f"rule.json is not a usable policy.*{cause}"):
        mc.load_policy(tmp_path / "rule.json")


def test_the_boundary_is_where_the_reward_meets_the_value_of_holding_on():
    ax = Figure().subplots()
    assert mc.plot.exercise_boundary(quickly(MARKET, MONTHLY), label="put", ax=ax) is ax
    times, levels = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(times, MONTHS, rtol=1e-6)
    for date in (0, 5, 10):
        exact = brentq(lambda s, left=MONTHS[: 11 - date]: by_quadrature(s, 40, 0.2, 0.06, left) - (40 - s), 30, 39.9)
        assert levels[date] == pytest.approx(exact, abs=0.2)
    assert levels[-1] == 40


def test_the_band_around_a_boundary_passes_over_one_stray_date():
    result = quickly(MARKET, MONTHLY)
    blur = np.where(np.arange(12) == 4, 9.0, 0.5)[None]
    result = eqx.tree_at(lambda result: result.policy._rules.blur, result, blur)
    ax = mc.plot.exercise_boundary(result, ax=Figure().subplots())
    times, edges = ax.collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(abs(edges - np.interp(times, *ax.lines[0].get_xydata().T)), 0.5, rtol=1e-4)


@pytest.mark.long
def test_a_policy_serves_the_same_contract_on_a_later_day():
    rolled = mc.Bermudan(mc.European(40.0, 0.74, "put"), MONTHS[3:] - 0.26, policy=mc.load_policy(SAVED))
    exact = by_quadrature(37, 40, 0.2, 0.06, MONTHS[3:] - 0.26)
    assert_brackets(quickly(mc.BlackScholes(37.0, 0.2, 0.06), rolled), exact, width=0.03)


@pytest.mark.long
@pytest.mark.parametrize(
    "regression",
    [
        lambda seed: mc.Regression(powers),
        lambda seed: mc.Regression(network=network(seed)),
        lambda seed: mc.Regression(logarithms, network=network(seed), optimizer=optax.adamw(3e-3)),
    ],
    ids=["features", "network", "both"],
)
def test_a_users_own_regression(regression, tmp_path):
    result = quickly(MARKET, mc.Bermudan(PUT, 12, policy=regression(0)))
    assert_brackets(result, EXACT, width=0.1)
    mc.save_policy(tmp_path / "rule.json", result.policy)
    with pytest.raises(ValueError, match="Pass a `regression`"):
        mc.load_policy(tmp_path / "rule.json")
    again = quickly(MARKET, mc.Bermudan(PUT, 12, policy=mc.load_policy(tmp_path / "rule.json", regression(1))))
    assert again.value == pytest.approx(float(result.value), rel=1e-6)


@pytest.mark.long
def test_features_that_are_not_finite_are_named():
    with pytest.raises(ValueError, match="`features` must be finite on every path"):
        quickly(MARKET, mc.Bermudan(PUT, 12, policy=mc.Regression(lambda t, x: jnp.log(x - 30))))


def test_least_squares_bears_terms_that_are_nearly_collinear():
    """In float32, the normal equations of these powers have no digit left."""
    x = np.random.default_rng(0).uniform(1, 2, 4096).astype(np.float32)
    terms = np.stack([*(x**n for n in range(1, 7)), 2 * x, np.full_like(x, 0.1)])
    constant, coefficients = least_squares(jnp.asarray(terms), jnp.sin(4 * x), jnp.ones_like(x))
    assert np.std(np.asarray(constant) + np.asarray(coefficients) @ terms - np.sin(4 * x)) < 0.02
    assert coefficients[-1] == 0


def priced_with(policy, model=MARKET, on=None):
    return mc.price(model, mc.Bermudan(mc.European(40.0, 1.0, "put", on), 12, policy=policy), key=KEY)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: mc.American(mc.Asian(40.0, 1.0, 12)), "`payoff` must be a European.*got Asian"),
        (lambda: mc.Bermudan(mc.American(PUT), 4), "`payoff` must be a European.*got American"),
        (lambda: mc.Bermudan(PUT, [0.5, 1.5]), "`dates` must be no later than the maturity"),
        (lambda: mc.Bermudan(PUT, 0), "`dates`"),
        (lambda: mc.Barrier(mc.American(PUT), 30.0), "American, whose holder chooses"),
        (lambda: mc.as_function(MARKET, MONTHLY), "Only `price` and `greeks`"),
        (lambda: mc.price(mc.CIR(0.05, 1.0, 0.05, 0.1), MONTHLY, key=KEY), "short-rate model"),
        (lambda: mc.American(PUT, policy=powers), "`policy` must be.*Regression"),
        (lambda: mc.Regression(optimizer=optax.adam(0.1)), "needs a `network`"),
        (lambda: priced_with(mc.Regression(lambda t, x: x[0])), "`features` must be.*a vector"),
        (lambda: priced_with(mc.Regression(network=lambda x: x.sum())), "`network` must hold arrays"),
        (lambda: priced_with(mc.Regression(network=eqx.nn.MLP(3, 1, 4, 1, key=KEY))), "must take a vector of 1"),
        (lambda: priced_with(mc.load_policy(SAVED), mc.BlackScholes([40.0] * 2, 0.2), mc.WorstOf()), "as many assets"),
        (lambda: mc.save_policy("unwritten.json", None), "`policy` must be the `policy` of a result"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
