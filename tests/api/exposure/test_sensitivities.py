"""The CVA's derivatives, against differences of independent values."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.exercise.least_squares import least_squares
from tests.api.exposure.lattice import Case
from tests.finance import rates
from tests.support import KEY, assert_close, black, slopes

pytestmark = pytest.mark.long
DATES, TIMES = np.arange(6.0), np.array([0.25, 0.5, 0.75])
FORWARD = [mc.European(100.0, 1.0, kind) for kind in ("call", "put")]


def chances(hazard, times):
    return -np.diff(np.exp(-hazard * times), prepend=1)


def swap_cva(numbers):
    near, far, reversion, vol, hazard, recovery, quantity = numbers
    swaptions = [rates.swaption(([2.0], [near, far]), reversion, vol, 0.03, DATES[start:]) for start in range(1, 5)]
    return quantity * (1 - recovery) * chances(hazard, DATES[1:-1]) @ swaptions


def test_a_swaps_sensitivities_to_its_curve_its_model_and_its_counterparty():
    model, counterparty = mc.HullWhite(mc.Piecewise([2.0], [0.02, 0.035]), 0.05, 0.01), mc.Counterparty(0.02)
    found = mc.exposure(
        model, [mc.Swap(0.03, DATES)], DATES[1:-1], key=KEY, counterparty=counterparty, sensitivities=True
    )
    values, stderrs = (
        (own.model.rate.values, own.model.reversion, own.model.vol, *jax.tree.leaves(own.counterparty)[:2], own[2])
        for own in (found.sensitivities, found.sensitivity_stderrs)
    )
    expected = slopes(swap_cva, np.array([0.02, 0.035, 0.05, 0.01, 0.02, 0.4, 1]))
    assert_close(np.hstack(values), np.hstack(stderrs), expected, 0.01)


def forward_cva(numbers, trades=FORWARD, quantities=(1.0, -1.0), **options):
    model, counterparty = mc.BlackScholes(*numbers[:3]), mc.Counterparty(numbers[3])
    return mc.exposure(model, trades, TIMES, key=KEY, quantities=quantities, counterparty=counterparty, **options)


def exact_forward_cva(numbers):
    spot, vol, rate, hazard = numbers
    return 0.6 * chances(hazard, TIMES) @ black(spot * np.exp(rate), 100, vol * TIMES**0.5, np.exp(-rate))


NUMBERS = np.array([100, 0.2, 0.03, 0.05])


@pytest.mark.parametrize(
    "transform", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))], ids=["grad", "fwd", "jit"]
)
def test_autodiff_gives_them_too(transform):
    found = transform(lambda numbers: forward_cva(numbers, samples=1 << 15).cva.value)(jnp.asarray(NUMBERS))
    np.testing.assert_allclose(found, slopes(exact_forward_cva, NUMBERS), rtol=5e-3)


def test_under_vmap_a_bad_input_gets_a_status():
    batch = jnp.asarray(NUMBERS[None] * np.array([[1, 1, 1, 1], [1, 1, 1, -1]]))
    found = jax.vmap(lambda numbers: forward_cva(numbers, samples=1 << 15, throw=False))(batch)
    assert found.status.tolist() == [mc.Status.OK, mc.Status.INVALID_INPUT]
    assert_close(found.cva.value[0], found.cva.stderr[0], exact_forward_cva(NUMBERS), 0.005)
    assert np.isnan(found.cva.value[1])


@pytest.mark.parametrize(
    "case",
    [
        Case(quantities=(1.0, 0.0, -1.0), points=(12, 30), wrong_way=0.05),
        Case(quantities=(1.0, 0.0, -1.0), points=(12, 30), threshold=0.0),
        Case(quantities=(0.0, 1.0, 0.0), points=(12, 30)),
    ],
    ids=["jumps, in one pass", "under collateral", "a rule that is learned again"],
)
def test_those_of_regressed_trades(case):
    def slope(name, step):
        ends = (dataclasses.replace(case, **{name: getattr(case, name) + own}) for own in (step, -step))
        (above, error), (below, other) = (own.expected(1 << 15) for own in ends)
        return (above.cva - below.cva) / (2 * step), np.hypot(error.cva, other.cva) / (2 * step)

    found = case.exposure(KEY, sensitivities=True)
    for part, name, step in (("model", "spot", 2.0), ("model", "vol", 0.02), ("counterparty", "wrong_way", 0.01)):
        value, stderr = (getattr(getattr(own, part), name) for own in (found.sensitivities, found.sensitivity_stderrs))
        expected, reference_stderr = slope(name, step)
        assert abs(value - expected) <= 4 * np.hypot(stderr, reference_stderr), (name, value, stderr, expected)
        assert stderr < 0.1 * abs(expected), (name, stderr, expected)


def test_the_derivative_sees_a_swaption_being_exercised():
    def cva(rate, **options):
        trades = [mc.Swaption(mc.Swap(0.03, DATES[1:]))]
        return mc.exposure(mc.HullWhite(rate, 0.05, 0.01), trades, [3.0], key=KEY, **options)

    counterparty = mc.Counterparty(0.02)
    found, above, below = (
        cva(0.03 + own, counterparty=counterparty, sensitivities=not own) for own in (0, 1e-3, -1e-3)
    )
    difference = (above.cva.value - below.cva.value) / 2e-3
    assert float(found.sensitivities.model.rate) == pytest.approx(float(difference), rel=0.02)


@pytest.mark.parametrize(
    ("figure", "message"),
    [
        (lambda x: forward_cva([x, *NUMBERS[1:]], samples=1).positive.value.sum(), "only `cva.value`"),
        (lambda x: forward_cva([x, *NUMBERS[1:]], samples=1).cva.stderr, "only `cva.value`"),
        (lambda x: forward_cva(NUMBERS, [mc.European(x, 1.0)], [1.0], samples=1).cva.value, "`quantities` alone"),
        (jax.grad(lambda x: forward_cva([x, *NUMBERS[1:]], samples=1).cva.value), "only first derivatives"),
    ],
    ids=["a profile", "an error", "a strike", "the second"],
)
def test_any_other_derivative_is_refused(figure, message):
    with pytest.raises(ValueError, match=message):
        jax.grad(figure)(100.0)


def test_a_regression_hands_lapack_no_batch():
    """A batch waits for XLA's threads. The groups of paths run at once, and could so keep all of those waiting."""
    traced = jax.make_jaxpr(least_squares)(np.ones((3, 64), np.float32), *np.ones((2, 64), np.float32))
    assert set(re.findall(r"\[([\d,]+)\] = cholesky", str(traced))) == {"3,3"}
