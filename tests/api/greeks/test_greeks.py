"""Greeks against differences of independent prices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

import jaxmc as mc
from tests import oracles
from tests.support import KEY, assert_close, black_scholes, curvature, over_keys, slopes

greeks = functools.partial(mc.greeks, key=KEY, samples=1 << 18, method=mc.Sobol())
MARKET = np.array([100.0, 0.2, 0.05, 0.02])
MODEL, CALL = mc.BlackScholes(*MARKET), mc.European(105.0, 1.0)
LONG = pytest.mark.long


def assert_greeks(result, exact, *, error, gamma_error=None):
    """`exact` is the price as a function of `MARKET`."""
    assert result.ok
    first = slopes(exact, MARKET)
    for figure, expected in zip((result.delta, result.vega, result.rho), first, strict=False):
        assert_close(figure.value, figure.stderr, expected, error)
    assert_close(result.gamma.value, result.gamma.stderr, curvature(exact, MARKET), gamma_error or error)


def european(market):
    spot, vol, rate, dividend = market
    return black_scholes(spot, 105.0, vol, rate, 1.0, dividend)


def digital(market, strike=115.0, maturity=1.0):
    spot, vol, rate, dividend = market
    distance = np.log(spot / strike) + (rate - dividend - vol**2 / 2) * maturity
    return np.exp(-rate * maturity) * norm.cdf(distance / vol / maturity**0.5)


def knock_out(market, level=80.0):
    return oracles.barrier(market, 105.0, 1.0, "call", level, "down", "out", 2.0)


CLOSED_FORMS = {
    "European": (CALL, european),
    "digital": (mc.Digital(115.0, 1.0), digital),
    "barrier": (mc.Barrier(CALL, 80.0, rebate=2.0), knock_out),
}


@LONG
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_are_met_at_the_defaults(name):
    payoff, exact = CLOSED_FORMS[name]
    assert_greeks(mc.greeks(MODEL, payoff, key=KEY, samples=1 << 20), exact, error=0.01)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_and_every_sensitivity(name):
    payoff, exact = CLOSED_FORMS[name]
    result = greeks(MODEL, payoff)
    assert_greeks(result, exact, error=0.001, gamma_error=0.01)
    assert jax.tree.structure(result.sensitivities) == jax.tree.structure(MODEL)
    assert_close(result.sensitivities, result.sensitivity_stderrs, slopes(exact, MARKET), 0.001)


def test_gamma_next_to_a_barrier_does_not_reach_across_it():
    result = greeks(MODEL, mc.Barrier(CALL, 99.0, rebate=2.0))
    assert_greeks(result, functools.partial(knock_out, level=99.0), error=0.002, gamma_error=0.05)


@LONG
def test_a_path_payoff_is_not_taken_to_be_continuous(float64):
    result = greeks(MODEL, mc.PathPayoff(lambda path: path[0, 0] > 115, [1.0]))
    assert_greeks(result, digital, error=0.002, gamma_error=0.05)


@LONG
def test_a_path_payoff_has_a_quiet_vega_under_a_volatility_function():
    """A slope in one random direction of the 48 entries of this path would have four times the error."""
    model = mc.LocalVol([100.0] * 4, lambda t, s: 0.2, 0.05, 0.02)
    payoff = mc.PathPayoff(lambda path: path[-1].min() > 85, np.arange(1, 13) / 12)

    def exact(market):
        spot, vol, rate, dividend = market
        return np.exp(-rate) * norm.cdf((np.log(spot / 85) + rate - dividend - vol**2 / 2) / vol) ** 4

    vega = greeks(model, payoff, samples=1 << 16, steps=12, method=mc.Crude()).vega
    assert_close(vega.value, vega.stderr, slopes(exact, MARKET)[1], 0.02)


@LONG
@pytest.mark.parametrize("as_function", [False, True])
def test_a_barrier_on_dates(as_function):
    def exact(market):
        spot, vol, rate, dividend = market
        law = norm(np.log(spot) + (rate - dividend - vol**2 / 2) / 2, vol / 2**0.5)

        def alive(x):
            return law.pdf(x) * black_scholes(np.exp(x), 105.0, vol, rate, 0.5, dividend)

        return np.exp(-rate / 2) * integrate.quad(alive, np.log(100), 7, epsabs=1e-12, epsrel=1e-12)[0]

    payoff = mc.Barrier(CALL, 100.0, dates=[0.5])
    if as_function:
        payoff = mc.PathPayoff(
            lambda path: jnp.where(path[0, 0] > 100, jnp.maximum(path[1, 0] - 105, 0), 0), [0.5, 1.0]
        )
    assert_greeks(greeks(MODEL, payoff, samples=1 << 20), exact, error=0.01 if as_function else 0.003, gamma_error=0.05)


@LONG
def test_asian():
    exact = functools.partial(oracles.arithmetic_asian, strike=105.0, maturity=1.0, fixings=[0.25, 0.5, 0.75, 1.0])
    assert_greeks(greeks(MODEL, mc.Asian(105.0, 1.0, 4)), exact, error=0.002, gamma_error=0.01)


@LONG
def test_lookback():
    exact = functools.partial(oracles.lookback, strike=None, maturity=1.0, kind="call", extremum=92.0)
    assert_greeks(greeks(MODEL, mc.Lookback(None, 1.0, extremum=92.0)), exact, error=0.002, gamma_error=0.01)


def test_basket():
    point, weights = np.array([90.0, 100.0, 110.0, 0.2, 0.3, 0.25, 0.05, 0.4]), [0.5, 0.2, 0.3]

    def exact(x):
        return oracles.basket(x[:3], x[3:6], x[6], x[7] + (1 - x[7]) * np.eye(3), weights, 100.0, 1.0)

    model = mc.BlackScholes(point[:3], point[3:6], point[6], correlation=point[7])
    result, first = greeks(model, mc.European(100.0, 1.0, on=mc.Basket(weights))), slopes(exact, point)
    assert_close(result.delta.value, result.delta.stderr, first[:3], 0.002)
    assert_close(result.vega.value, result.vega.stderr, first[3:6], 0.003)
    assert_close(result.sensitivities.correlation, result.sensitivity_stderrs.correlation, first[7], 0.005)
    assert_close(result.gamma.value, result.gamma.stderr, [curvature(exact, point, i) for i in range(3)], 0.04)


@LONG
def test_many_assets_with_one_that_matters():
    model = mc.BlackScholes([100.0] * 12, [0.2] * 12, 0.05, 0.02, correlation=0.3)
    result = greeks(model, mc.Digital(115.0, 1.0, on=mc.Basket(np.eye(12)[5])), samples=1 << 20)
    assert_close(result.delta.value[5], result.delta.stderr[5], slopes(digital, MARKET)[0], 0.005)
    assert_close(result.gamma.value[5], result.gamma.stderr[5], curvature(digital, MARKET), 0.1)
    assert not np.delete(result.delta.value, 5).any()


@LONG
@pytest.mark.parametrize(("xi", "error"), [(0.3, 0.03), (1.0, 0.04)], ids=["Feller holds", "the variance touches 0"])
def test_heston(xi, error):
    point = np.array([100.0, 0.04, 1.5, 0.05, xi, -0.7, 0.03, 0.01])
    exact = functools.partial(oracles.heston, strike=105.0, maturity=1.0)
    result, first = greeks(mc.Heston(*point), CALL, samples=1 << 17, steps=64), slopes(exact, point)
    assert_close(result.sensitivities, result.sensitivity_stderrs, first, error)
    assert_close(result.gamma.value, result.gamma.stderr, curvature(exact, point), error)
    assert_close(result.vega.value, result.vega.stderr, 2 * 0.2 * first[1], error)


@LONG
@pytest.mark.parametrize(("v0", "theta", "xi"), [(0.0, 0.04, 1.0), (0.04, 0.0, 1.0), (0.0, 0.04, 0.0)])
def test_heston_stays_finite_at_its_edges(v0, theta, xi):
    result = greeks(mc.Heston(100.0, v0, 1.5, theta, xi, -0.7), CALL, samples=1 << 14, steps=64, chunk_size=2048)
    assert result.ok
    assert np.isfinite(jax.tree.leaves((result.sensitivities, result.sensitivity_stderrs, result.gamma))).all()


@LONG
@pytest.mark.parametrize("jump_rate", [0.0, 0.8])
def test_merton_has_a_derivative_in_its_jump_rate(jump_rate):
    point = np.array([100.0, 0.15, jump_rate, -0.1, 0.2, 0.05, 0.02])
    exact = functools.partial(oracles.merton, strike=105.0, maturity=1.0)
    result, first = greeks(mc.Merton(*point), CALL), slopes(exact, point + 2e-5 * np.eye(7)[2])
    for name, expected in zip(("spot", "vol", "jump_rate"), first, strict=False):
        assert_close(getattr(result.sensitivities, name), getattr(result.sensitivity_stderrs, name), expected, 0.01)


def _flat(vol, t, spots):
    return vol


@LONG
@pytest.mark.parametrize(
    "model",
    [
        mc.LocalVol(100.0, jax.tree_util.Partial(_flat, 0.2), 0.05, 0.02),
        mc.LocalVol(100.0, ([0.0, 1.0], [90.0, 110.0], np.full((2, 2), 0.2)), 0.05, 0.02),
        mc.BlackScholes(100.0, mc.Piecewise([0.3], [0.2, 0.2]), mc.Piecewise([0.6], [0.05, 0.05]), 0.02),
    ],
    ids=["function", "grid", "term structure"],
)
def test_vega_and_rho_move_a_whole_surface_or_curve(model):
    result = greeks(model, CALL, steps=4)
    assert_greeks(result, european, error=0.002, gamma_error=0.01)
    assert jax.tree.structure(result.sensitivities) == jax.tree.structure(model)
    by_part = sum(np.sum(leaf) for leaf in jax.tree.leaves(result.sensitivities.vol))
    assert_close(by_part, 10 * result.vega.stderr, float(result.vega.value), 0.02)


@LONG
def test_the_arguments_of_an_sde():
    model = mc.SDE(100.0, lambda t, x, args: 0.0, lambda t, x, args: args["vol"], args={"vol": 20.0})
    result, density = greeks(model, CALL, steps=2), norm.pdf(0.25)
    assert_close(result.sensitivities.args, result.sensitivity_stderrs.args, density, 0.002)
    assert_close(result.vega.value, result.vega.stderr, 20 * density, 0.002)
    assert_close(result.gamma.value, result.gamma.stderr, density / 20, 0.01)


@LONG
@pytest.mark.parametrize(
    "method",
    [mc.Crude(antithetic=True), mc.Shift(0.5), mc.ADIS(), mc.Mixture(), mc.PMC()],
    ids=lambda method: type(method).__name__,
)
def test_every_kind_of_proposal(method):
    assert_greeks(greeks(MODEL, CALL, method=method, samples=200_001), european, error=0.01, gamma_error=0.03)


@LONG
def test_the_error_bars_cover():
    results = over_keys(
        lambda key: greeks(MODEL, mc.Digital(115.0, 1.0), key=key, samples=1 << 13, method=mc.Shift(0.7)), 400
    )
    delta, vega, rho, _ = slopes(digital, MARKET)
    for figure, exact in zip(
        (results.delta, results.vega, results.rho, results.gamma),
        (delta, vega, rho, curvature(digital, MARKET)),
        strict=True,
    ):
        assert 0.92 <= np.mean(np.abs(figure.value - exact) <= 2.04 * figure.stderr) <= 0.99


@LONG
@pytest.mark.parametrize("route", ["jit and vmap", "mesh", "chunk"])
def test_every_route_gives_the_same_greeks(route):
    def run(spot, **options):
        return greeks(mc.BlackScholes(spot, 0.2), CALL, method=mc.Shift(0.5), samples=20_000, **options)

    if route == "jit and vmap":
        found = jax.tree.map(lambda x: x[1], jax.jit(jax.vmap(run))(jnp.array([90.0, 100.0])))
    else:
        found = run(100.0, **{"mesh": jax.make_mesh((4,), ("x",))} if route == "mesh" else {"chunk_size": 256})
    for figures in zip(*([g.delta, g.gamma, g.vega, g.rho] for g in (found, run(100.0))), strict=True):
        np.testing.assert_allclose(*map(jax.tree.leaves, figures), rtol=1e-3)


@pytest.mark.long
def test_under_jit_memory_does_not_grow_with_paths():
    def temporary_bytes(samples):
        compiled = jax.jit(functools.partial(greeks, samples=samples, method=mc.Crude())).lower(MODEL, CALL).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**10) < 1.01 * temporary_bytes(10**5)


@LONG
@pytest.mark.parametrize("spots", [100.0, [100.0, 100.0]], ids=["one asset", "two"])
def test_a_greek_with_a_heavy_tail_has_that_status_though_its_price_is_ok(spots):
    """The slope of x^¼ has no variance near 0."""

    def root(path):
        gain = path[0, 0] - 100
        return jnp.where(gain > 0, jnp.where(gain > 0, gain, 1) ** 0.25, 0)

    run = functools.partial(greeks, mc.BlackScholes(spots, 0.2), samples=1 << 16, method=mc.Crude())
    with pytest.warns(mc.EstimateWarning, match="heavy_tail"):
        results = [run(mc.PathPayoff(root, [1.0], continuous=True), key=key) for key in jax.random.split(KEY, 20)]
    assert all(result.price.ok for result in results)
    assert sum(result.status == mc.Status.HEAVY_TAIL for result in results) > 10  # A sample may hide such a tail.


class WithNoSlopeInTime(mc.CustomModel):
    spot: float
    default_steps, continuous = None, True

    def start(self):
        return self.spot

    def step(self, state, time, dt, normals):
        return state + 20 * dt**0.5 * normals[0] + jnp.sqrt(jnp.maximum(dt - 2, 0))

    def observe(self, state, time):
        return state, 1.0


def test_a_theta_that_is_not_finite_has_that_status():
    with pytest.warns(mc.EstimateWarning, match="non_finite"):
        result = greeks(WithNoSlopeInTime(100.0), CALL)
    assert result.price.ok
    assert np.isfinite(result.delta.value)
    assert (np.isfinite(result.theta.value), result.status) == (False, mc.Status.NON_FINITE)


@LONG
def test_greeks_lost_to_a_root_of_zero_are_mended_as_their_warning_says():
    def greeks_of_root(floor):
        model = mc.SDE(1.0, lambda t, x: 0.0, lambda t, x: jnp.maximum(x, floor) ** 0.5)
        return greeks(model, mc.European(1.0, 1.0), samples=1 << 14, steps=32)

    with pytest.warns(mc.EstimateWarning, match=r"a power of 0.*jnp\.maximum\(x, 1e-12\)"):
        bare = greeks_of_root(0.0)
    floored = greeks_of_root(1e-12)
    assert bare.price.ok
    assert np.isfinite([floored.delta.value, floored.gamma.value, floored.theta.value]).all()
    assert abs(floored.price.value - bare.price.value) < bare.price.stderr


@LONG
def test_the_bias_of_a_models_finite_difference_is_in_its_error():
    """At v0 = 0 the difference is one-sided, and so has a bias of the first order."""
    point = np.array([100.0, 0.0, 0.2, 0.4, 0.6, 0.0, 0.0, 0.0])
    exact = functools.partial(oracles.heston, strike=100.0, maturity=0.1)
    result = greeks(mc.Heston(*point), mc.European(100.0, 0.1), samples=1 << 18, steps=64)
    expected = (exact(point + 2e-6 * np.eye(8)[1]) - exact(point + 1e-6 * np.eye(8)[1])) / 1e-6
    assert_close(result.sensitivities.v0, result.sensitivity_stderrs.v0, expected, 0.03)


def test_no_hits_is_no_confident_zero():
    with pytest.warns(mc.EstimateWarning, match="no_hits"):
        result = greeks(MODEL, mc.European(1e4, 1.0))
    assert (result.status, result.delta.stderr) == (mc.Status.NO_HITS, np.inf)


def test_a_certain_payoff_has_its_exact_greeks():
    for model, payoff in [(mc.BlackScholes(110.0, 0.0), CALL), (mc.BlackScholes(110.0, 0.2), mc.European(105.0, 0.0))]:
        result = greeks(model, payoff)
        assert result.ok
        assert_close(result.delta.value, result.delta.stderr, 1.0, 1e-4)
        assert result.gamma.value == 0


def test_what_cannot_be_right_is_refused():
    with pytest.raises(ValueError, match="continuous=True"):
        greeks(mc.LocalVol(100.0, lambda t, spots: jnp.where(spots > 100, 0.2, 0.3)), CALL)
    with pytest.raises(ValueError, match="cannot pass through `greeks`"):
        jax.grad(lambda spot: greeks(mc.BlackScholes(spot, 0.2), CALL).delta.value)(100.0)


class WorstOfNote(mc.CustomPayoff):
    times = tuple(np.arange(1, 9) / 4)

    def cash_flows(self, path):
        worst = path.min(axis=1) / 100
        is_called = jnp.where(worst >= 1, 1.0, 0.0)
        alive = jnp.cumprod(jnp.append(1.0, 1 - is_called))
        paid = alive[:-1] * (100 * is_called + jnp.where(worst >= 0.7, 2.0, 0.0))
        return paid.at[-1].add(alive[-1] * 100 * jnp.where(worst[-1] < 0.6, worst[-1], 1))


def _skewed(lift, t, spots):
    return 0.25 * (spots / 100) ** -0.3 + lift


@LONG
def test_a_users_worst_of_note_has_greeks_that_are_quieter_than_bumps():
    def under(run, key, move=0.0, lift=0.0):
        model = mc.LocalVol([100.0 + move, 100, 100, 100], jax.tree_util.Partial(_skewed, lift), 0.03, correlation=0.5)
        return run(model, WorstOfNote(), key=key, samples=1 << 11, steps=8, method=mc.Crude())

    def both(key):
        risks = under(mc.greeks, key)
        moves = ((1.0, 0.0), (-1.0, 0.0), (0.0, 0.01), (0.0, -0.01))
        up, down, wider, narrower = (under(mc.price, key, *move).value for move in moves)
        return [risks.delta.value[0], risks.vega.value], [(up - down) / 2, (wider - narrower) / 0.02]

    found, bumped = np.array([both(key) for key in jax.random.split(KEY, 64)]).swapaxes(0, 1)
    assert np.all(found.var(axis=0) < bumped.var(axis=0))
    assert_close(found.mean(axis=0), (found - bumped).std(axis=0) / 8, bumped.mean(axis=0), 0.05)
