"""One short call of each entry point. `make test-colab` runs these on Colab's versions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as mc
from jaxmc.cli import main
from tests.books import calls, saved
from tests.support import KEY, assert_agrees, assert_close, black_scholes

pytestmark = pytest.mark.long
STOCK, CALL, FEW = mc.BlackScholes(100.0, 0.2, 0.05), mc.European(100.0, 1.0), {"key": KEY, "samples": 1 << 14}
PRICE, DELTA = black_scholes(100, 100, 0.2, 0.05, 1), norm.cdf(0.35)


def test_price_in_continuous_time_on_a_mesh(precision):
    model, mesh = mc.LocalVol(100.0, lambda t, spots: 0.2 + 0 * spots, 0.05), jax.sharding.Mesh(jax.devices(), "paths")
    assert_agrees(mc.price(model, CALL, method=mc.Crude(), mesh=mesh, **FEW), PRICE, error=0.02)


def test_price_under_jit_vmap_and_grad():
    def value(spot):
        return mc.price(mc.BlackScholes(spot, 0.2, 0.05), CALL, method=mc.Sobol(), **FEW).value

    deltas = jax.jit(jax.vmap(jax.grad(value)))
    np.testing.assert_allclose(deltas(jnp.full(2, 100.0)), DELTA, rtol=2e-3)
    found = r".*got -1 in batch element \[1\]" if jax.default_backend() == "cpu" else ""
    with pytest.raises(jax.errors.JaxRuntimeError, match=f"`spot` must be positive{found}"):
        deltas(jnp.array([100.0, -1.0])).block_until_ready()


def test_a_function_that_reads_a_numpy_array():
    weights = np.array([0.6, 0.8], np.float32)
    assert_agrees(mc.expectation(lambda g: (g @ weights) ** 2, 2, method=mc.Sobol(), **FEW), 1.0, error=0.01)


def test_greeks():
    assert_close(*jax.tree.leaves(mc.greeks(STOCK, CALL, **FEW).delta), DELTA, 0.02)


def test_a_script_with_its_greeks_its_cash_flows_and_a_right():
    digital = mc.Script("def f():\n if spot(0.5) > 0 and spot(1) > 100:\n  pay(1, 1)")
    assert_close(*jax.tree.leaves(mc.greeks(STOCK, digital, **FEW).delta), np.exp(-0.05) * norm.pdf(0.15) / 20, 0.02)
    amounts = mc.cash_flows(STOCK, digital, **FEW).amounts
    assert_close(amounts.value[-1], amounts.stderr[-1], norm.cdf(0.15), 0.02)
    early = mc.Script("def f():\n for t in [0.5, 1]:\n  may_exercise(max(spot(t) - 100, 0), t)")
    assert_agrees(mc.price(STOCK, early, **FEW), PRICE, error=0.01)


def still(rate):
    return mc.Heston(100.0, 0.04, 1.0, 0.04, 0.0, -0.5, rate)


@pytest.mark.parametrize(
    "model",
    [
        lambda: still(mc.HullWhite(0.05, 0.1, 0.0)),
        lambda: mc.Quanto(mc.Bates(100.0, 0.04, 1.0, 0.04, 0.0, -0.5, 0.1, 0.0, 0.0, 0.05), 0.1, 0.0, 0.05),
        lambda: mc.RoughBergomi(100.0, 0.04, 0.0, 0.1, -0.5, 0.05),
        lambda: mc.StochasticLocalVol.from_implied(still(0.05), [1.0], [90.0, 100.0, 110.0], [[0.2] * 3], key=KEY),
    ],
    ids=["a hybrid", "a quanto of Bates", "rough Bergomi", "stochastic-local"],
)
def test_a_further_model_in_its_limit_of_black_scholes(model):
    assert_agrees(mc.price(model(), CALL, method=mc.Crude(), **FEW), PRICE, error=0.03)


def test_exposure_in_closed_form_and_by_regression_with_its_sensitivities():
    trades = [CALL, mc.Script("def f():\n pay(max(spot(1) - 100, 0), 1)")]
    risk = mc.exposure(STOCK, trades, [0.5], counterparty=mc.Counterparty(2.0, 0.0), sensitivities=True, **FEW)
    assert_close(risk.positive.value, risk.positive.stderr, 2 * PRICE, 0.01)
    delta = risk.sensitivities.model.spot, risk.sensitivity_stderrs.model.spot
    assert_close(*delta, 2 * DELTA * (1 - np.exp(-1)), 0.02)


def test_calibrate():
    fit = mc.calibrate(mc.BlackScholes(100.0, 0.4, 0.05), [CALL], [PRICE], ["vol"], key=KEY)
    assert float(fit.model.vol) == pytest.approx(0.2, rel=1e-3)


def test_expectation_and_a_saved_proposal(tmp_path):
    def beyond(g):
        return g.sum() > 8

    mc.save_proposal(tmp_path / "saved.json", mc.expectation(beyond, 4, **FEW).proposal)
    assert_agrees(
        mc.expectation(beyond, 4, method=mc.load_proposal(tmp_path / "saved.json"), **FEW), norm.sf(4), error=0.02
    )


def test_adaptive_expectation():
    family = mc.Esscher(lambda x: x > 8, mc.Exponential(1.0))
    assert_agrees(mc.adaptive_expectation(family, **FEW), np.exp(-8), error=0.1)


def test_pmc():
    kernels = [mc.Independent(mc.StudentT(5.0, 0.0, 2.0))]
    found = mc.pmc(lambda x: -((x - 1) ** 2) / 2, kernels, lambda x: x, key=KEY, particles=4096, iterations=3)
    assert found.ok
    assert_close(found.value, found.stderr, 1.0, 0.03)


def test_a_book_from_python_and_from_the_command(tmp_path, monkeypatch):
    (row,) = mc.price_book(calls(1))
    assert row["status"] == "ok"
    assert main(["price", str(saved(tmp_path / "book.csv", calls(1))), "-o", str(tmp_path / "out.csv")]) == 0
    assert f"{row['price']:.3f}"[:-1] in (tmp_path / "out.csv").read_text("utf-8")
