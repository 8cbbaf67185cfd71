import functools

import jax
import numpy as np
import pytest

import jaxmc as mc
from tests.papers import DIGITAL, DIGITAL_PRICE, ROWS, experiment
from tests.support import KEY, assert_agrees


def assert_meets_row(result, row_id):
    reference = ROWS[row_id]["recomputed"]
    assert_agrees(result, reference["price"], error=0.005, reference_stderr=reference["stderr"])
    margin = 0.15 if row_id.startswith("best-of") else 0.10
    assert float(result.variance) == pytest.approx(reference["best_constant_drift_variance"], rel=margin)


@functools.cache
def price_by_ris(option, precision):
    model, payoff, steps = experiment(option)
    with jax.enable_x64(precision == "float64"):
        return mc.price(model, payoff, key=KEY, samples=1 << 18, steps=steps, method=mc.RIS())


ONE_OF_EACH_MODEL = ["basket rho=0.1 K=45", "barrier-basket K=55", "caplet K=0.09", "best-of K=90"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("row_id", "dtype"),
    [(row, "float32") for row in ROWS] + [(row, "float64") for row in ONE_OF_EACH_MODEL],
)
def test_ris_meets_every_row(row_id, dtype):
    # The best-of has reference values for Euler's scheme on S and on log S. One run must meet both.
    result = price_by_ris(row_id.removesuffix(" log-euler"), dtype)
    assert_meets_row(result, row_id)
    assert result.value.dtype == dtype
    crude_variance = float(result.diagnostics.gain) * float(result.variance)
    assert crude_variance == pytest.approx(ROWS[row_id]["recomputed"]["crude_variance"], rel=0.15)


@pytest.mark.long
@pytest.mark.parametrize("row_id", ["basket rho=0.1 K=45", "barrier-basket K=50", "caplet K=0.09"])
def test_the_papers_reuse_of_samples(row_id):
    model, payoff, steps = experiment(row_id)
    result = mc.price(model, payoff, key=KEY, samples=100_000, steps=steps, method=mc.RIS(reuse=True))
    assert_meets_row(result, row_id)
    assert result.evaluations == 200_000


@pytest.mark.parametrize("row_id", ["basket rho=0.2 K=50", "barrier-basket K=50", "caplet K=0.08"])
def test_crude_price_and_variance(row_id):
    model, payoff, steps = experiment(row_id)
    result = mc.price(model, payoff, key=KEY, samples=1 << 18, steps=steps, method=mc.Crude())
    reference = ROWS[row_id]["recomputed"]
    assert_agrees(result, reference["price"], error=0.006, reference_stderr=reference["stderr"])
    assert float(result.variance) == pytest.approx(reference["crude_variance"], rel=0.04)
    assert result.diagnostics.gain == 1


@pytest.mark.long
@pytest.mark.parametrize("method", [mc.RIS(), mc.RIS(reuse=True)], ids=["pilot", "reuse"])
def test_intervals_for_the_digital_cover(method, study):
    def interval(key):
        result = mc.price(*DIGITAL, key=key, samples=10_000, method=method)
        return *result.interval(), result.ok

    low, high, ok = jax.jit(lambda keys: jax.lax.map(interval, keys, batch_size=10))(
        jax.random.split(KEY, study.keys(10_000))
    )
    assert np.all(ok)
    study.assert_covers(np.mean((low <= DIGITAL_PRICE) & (high >= DIGITAL_PRICE)), 0.94, 0.96)
    assert np.max(high - low) < 0.06 * DIGITAL_PRICE
