"""With `steps` left out, a price is that in continuous time, and its error bar covers the time step."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests import oracles
from tests.continuous_time import FAMILIES, problem
from tests.support import KEY, assert_agrees, assert_close, black, slopes

price = functools.partial(mc.price, key=KEY, samples=1 << 16, method=mc.Sobol())
DAY = 1 / 365
RATE, CAPLET = mc.CIR(0.08, 0.2, 0.08, 0.02), mc.Caplet(0.09, 1.0, 1000.0)
SPIKE = mc.VolGrid([0, 29 * DAY, 30 * DAY, 31 * DAY, 2], [100.0], np.array([[0.25, 0.25, 1.5, 0.25, 0.25]]).T)


def _reverting(t, x, speed):
    return -speed * (x - 1)


def _flat(t, x, speed):
    return 0.3


def reverting(speed, spot=1.0):
    """Euler's scheme has a bias of about speed × dt / 4 in a call on this."""
    return mc.SDE(spot, _reverting, _flat, args=speed)


def reverting_call(speed, spot=1.0, strike=1.0):
    deviation, gap = 0.3 * np.sqrt(-np.expm1(-2 * speed) / (2 * speed)), 1 + (spot - 1) * np.exp(-speed) - strike
    return gap * stats.norm.cdf(gap / deviation) + deviation * stats.norm.pdf(gap / deviation)


CALL = mc.European(1.0, 1.0)

# The model, the payoff, the exact price, and the relative error to reach from 2¹⁶ paths. The prices
# are from the noncentral chi-square law, the affine and CEV formulas, Black's on the integrated variance, Fourier
# inversion, QuantLib's finite differences and a simulation with exact jump times.
HARD = {
    "the papers' caplet": (RATE, CAPLET, 0.0556040, 1e-4),
    "five-year caplet": (mc.CIR(0.03, 0.8, 0.04, 0.12), mc.Caplet(0.06, 5, 1000), 1.5597596, 1e-3),
    "thirty-year caplet": (mc.CIR(0.03, 1, 0.04, 0.1), mc.Caplet(0.06, 30), 2.4490388e-4, 0.01),
    "bond near 0": (mc.CIR(0.04, 0.15, 0.06, 0.4), mc.PathPayoff(lambda rates: 1.0, [10.0]), 0.74006771, 1e-3),
    "CEV": (mc.LocalVol(100, lambda t, s: 3 * s**-0.5), mc.European(120, 2), 9.4159020, 4e-4),
    "Ornstein-Uhlenbeck": (reverting(2.0), CALL, reverting_call(2.0), 3e-4),
    "a spike of volatility": (mc.LocalVol(100, SPIKE), mc.European(100, 2), 14.28290, 2e-3),
    "Heston put": (mc.Heston(100, 0.04, 0.5, 0.04, 1, -0.9), mc.European(70, 10, "put"), 5.8497697, 0.01),
    "Heston barrier": (
        mc.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7, 0.03),
        mc.Barrier(mc.European(100, 5), 99),
        1.6288,
        0.03,
    ),
    "Merton barrier": (mc.Merton(100, 0.15, 25, 0, 0.05, 0.03), mc.Barrier(mc.European(100, 3), 98), 3.661, 0.012),
}


@pytest.mark.long
@pytest.mark.parametrize("name", HARD)
def test_a_price_that_256_plain_steps_get_wrong(name, study):
    """The study takes each at the default settings, in both precisions."""
    model, payoff, exact, error = HARD[name]
    for x64 in (False, True) if study.is_full else (False,):
        with jax.enable_x64(x64):
            result = mc.price(model, payoff, key=KEY, samples=None if study.is_full else 1 << 16)
            assert_agrees(result, exact, error=error, reference_stderr=0.008 * (name == "Merton barrier"))


@pytest.mark.long
def test_a_tolerance_bounds_the_whole_error(float64):
    model, payoff, exact, _ = HARD["five-year caplet"]
    assert_agrees(mc.price(model, payoff, key=KEY, rtol=1e-4), exact, error=1e-4 / 2)


def random_problems(study):
    """208 of them; or as many calls as make an eighth, which share one program for each family."""
    return [problem(family, number) for family in FAMILIES for number in (range(26) if study.is_full else (0, 3, 6))]


def errors_of(results, problems):
    """In standard errors, those of the exact prices included."""
    pairs = zip(results, problems, strict=True)
    return np.array([(float(r.value) - p.exact) / np.hypot(float(r.stderr), p.error * p.exact) for r, p in pairs])


def priced(problems, study, **options):
    options = {"method": mc.Auto() if study.is_full else mc.Sobol()} | options
    with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):
        return [
            mc.price(
                p.model,
                p.payoff,
                key=jax.random.fold_in(KEY, index),
                **options | ({"steps": p.plain_steps} if options.get("steps") else {}),
            )
            for index, p in enumerate(problems)
        ]


@pytest.mark.long
def test_intervals_cover_the_true_price_and_are_not_wide(study):
    problems, samples = random_problems(study), 1 << 16 if study.is_full else 1 << 14
    results, plain = (priced(problems, study, samples=samples, steps=steps) for steps in (None, True))
    errors, ok = np.abs(errors_of(results, problems)), np.array([bool(result.ok) for result in results])
    widths = [float(new.stderr / old.stderr) for new, old in zip(results, plain, strict=True)]
    covered = np.mean(errors <= [float((r.interval()[1] - r.value) / r.stderr) for r in results])
    print(
        f"covered {covered:.1%}, ok {ok.mean():.1%}, worst {errors[ok].max():.1f}, median width {np.median(widths):.2f}"
    )
    study.assert_covers(covered, 0.93)
    assert errors[ok].max() < 5
    assert ok.mean() > 0.95
    assert np.median(widths) <= 3


@pytest.mark.long
@pytest.mark.parametrize("rtol", [1e-3, 1e-4])
def test_runs_that_say_ok_are_within_their_tolerance(rtol, study):
    """Heston and Merton take minutes each to reach 1e-4, and their barriers' exact prices are not known so well."""
    quick = ("CIR", "CEV", "Ornstein-Uhlenbeck", "vol grid")
    families = FAMILIES if study.is_full and rtol > 1e-4 else quick
    problems = [problem(family, number) for family in families for number in (range(12) if study.is_full else (0, 3))]
    results = priced(problems, study, rtol=rtol, samples=1 << 24 if rtol > 1e-4 else 1 << 20)
    pairs = [(float(result.value), p) for result, p in zip(results, problems, strict=True) if result.ok]
    within = np.mean([abs(value / p.exact - 1) <= np.hypot(rtol, 2 * p.error) for value, p in pairs])
    print(f"ok {len(pairs)} of {len(problems)}, and of those within {within:.1%}")
    study.assert_covers(within, 0.93)
    assert len(pairs) >= (0.9 if rtol > 1e-4 else 0.5) * len(problems)


def test_given_steps_are_kept_and_the_result_says_so():
    fixed, free = price(reverting(2.0), CALL, steps=256), price(reverting(2.0), CALL, bias=True)
    assert fixed.value - reverting_call(2.0) > 8 * fixed.stderr
    assert "256; the error leaves out their bias" in repr(fixed)
    assert_agrees(free, reverting_call(2.0), error=5e-4)
    assert "leaves out" not in repr(free)
    assert free.bias.value == 0 < free.bias.stderr < free.stderr


@pytest.mark.long
def test_stiff_steps_are_refined_or_else_reported():
    assert_agrees(price(reverting(150.0), CALL, samples=1 << 14), reverting_call(150.0), error=0.03)
    traced = jax.jit(lambda speed: price(reverting(speed), CALL, samples=1 << 14))(150.0)
    assert traced.status is mc.Status.STEP_BIAS


@pytest.mark.long
def test_a_tolerance_below_the_bias_adds_a_level():
    result = price(reverting(12.0), CALL, rtol=1e-3, samples=1 << 22)
    assert_agrees(result, reverting_call(12.0), error=1e-3 / 2)
    assert price(reverting(12.0), CALL, bias=True).bias.stderr > 1e-3 * result.value


@pytest.mark.long
def test_a_default_takes_the_steps_that_it_needs():
    model = mc.CIR(0.03, 3, 0.04, 0.1)
    exact = oracles.cir_caplet(0.03, 3, 0.04, 0.1, 0.05, 30)[1]
    assert_agrees(price(model, mc.Caplet(0.05, 30), samples=1 << 14), exact, error=0.04)


@pytest.mark.long
def test_a_coefficient_that_jumps_just_after_a_grid_point_is_covered():
    """Every level then sees the jump a whole step late, so they agree on the wrong limit."""
    model = mc.LocalVol(100.0, lambda t, spots: jnp.where(t < 0.503, 0.1, 0.4))
    assert_agrees(
        price(model, mc.European(100.0, 1.0), method=mc.Auto()),
        black(100, 100, np.sqrt(0.503 * 0.01 + 0.497 * 0.16)),
        error=0.01,
    )


def reverting_average(speed, times):
    """A call at 1 on the mean over `times`, which is normal."""
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    covariance = 0.09 / (2 * speed) * (np.exp(-speed * (late - early)) - np.exp(-speed * (late + early)))
    return np.sqrt(covariance.mean() / (2 * np.pi))


@pytest.mark.long
@pytest.mark.parametrize("fixings", [12, [0.07, 0.3, 0.31, 0.9], 256], ids=["a few", "listed", "one a step"])
def test_dates_stay_on_every_level(fixings):
    times = np.array(fixings) if isinstance(fixings, list) else np.arange(1, fixings + 1) / fixings
    assert_agrees(
        price(reverting(8.0), mc.Asian(1.0, 1.0, fixings), samples=1 << 18), reverting_average(8.0, times), error=5e-3
    )


@pytest.mark.long
@pytest.mark.parametrize("payoff", [CAPLET, mc.Barrier(CAPLET, 0.0, dates=12)], ids=["no dates", "dates"])
def test_what_was_sized_for_the_plain_grid_still_fits(payoff, tmp_path):
    dim = mc.as_function(RATE, payoff).dim
    assert dim == (256 if payoff is CAPLET else 264)
    learned = price(RATE, payoff, method=mc.RIS(np.ones(dim)), samples=1 << 18)
    assert learned.proposal.shift.shape == (dim,)
    mc.save_proposal(tmp_path / "shift.json", learned.proposal)
    for result in (learned, price(RATE, payoff, method=mc.load_proposal(tmp_path / "shift.json"), samples=1 << 18)):
        assert_agrees(result, 0.0556040, error=0.004)


@pytest.mark.long
def test_the_shift_of_auto_fits_the_grid_that_it_was_learned_on():
    shift = price(RATE, CAPLET, method=mc.Auto()).proposal.shift
    assert_agrees(price(RATE, CAPLET, method=mc.Shift(shift)), 0.0556040, error=0.005)


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [mc.Crude(antithetic=True), mc.ADIS(), mc.PMC(iterations=2)], ids=lambda x: type(x).__name__
)
def test_any_method_is_corrected(method):
    """Plain steps would be 1.2% off. The last two make all their draws while they learn."""
    fixed, free = (price(reverting(12.0), CALL, method=method, samples=1 << 17, steps=steps) for steps in (256, None))
    assert_agrees(free, reverting_call(12.0), error=0.01)
    assert 0.007 < 1 - free.value / fixed.value < 0.018


@pytest.mark.long
def test_jit_vmap_and_a_mesh_give_the_eager_result():
    def run(speed, **options):
        return price(reverting(speed), CALL, rtol=1e-3, samples=1 << 18, **options)

    batch = jax.jit(jax.vmap(run))(jnp.array([2.0, 3.0]))
    for index, result in enumerate([run(2.0), run(3.0, mesh=jax.make_mesh((4,), ("x",)))]):
        assert_agrees(result, reverting_call(2.0 + index), error=5e-4)
        assert batch.evaluations[index] == result.evaluations
        assert float(batch.value[index]) == pytest.approx(float(result.value), rel=1e-5)


@pytest.mark.long
def test_memory_is_flat():
    def temporary_bytes(samples):
        run = jax.jit(lambda key: price(reverting(2.0), CALL, key=key, samples=samples).value)
        return run.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(1 << 24) == temporary_bytes(1 << 34) < 2**25


@pytest.mark.long
@pytest.mark.parametrize(
    "payoff",
    [CALL, mc.Barrier(CALL, -9.0, dates=200)],
    ids=["coarser level", "finer level"],
)
def test_derivatives_are_those_in_continuous_time(payoff):
    """Plain steps would put delta 3% off."""
    delta, in_speed = slopes(lambda point: reverting_call(point[1], point[0]), np.array([1.2, 4.0]))
    result = mc.greeks(reverting(4.0, 1.2), payoff, key=KEY, samples=1 << 16, method=mc.Sobol())
    assert_close(
        (result.delta.value, result.sensitivities.args),
        (result.delta.stderr, result.sensitivity_stderrs.args),
        [delta, in_speed],
        0.007,
    )
    if payoff is CALL:
        assert jax.grad(lambda spot: price(reverting(4.0, spot), CALL).value)(1.2) == pytest.approx(delta, rel=0.007)


@pytest.mark.long
def test_a_book_is_priced_in_continuous_time():
    cir = {"model": "cir", "payoff": "caplet", "r0": 0.03, "theta": 0.04, "strike": 0.06}
    trades = [
        cir | {"id": "A", "kappa": 0.8, "vol": 0.12, "maturity": 5},
        cir | {"id": "B", "kappa": 3, "vol": 0.2, "maturity": 30},
    ]
    for trade, row in zip(trades, mc.price_book(trades, samples=1 << 18), strict=True):
        exact = oracles.cir_caplet(0.03, trade["kappa"], 0.04, trade["vol"], 0.06, trade["maturity"])[1]
        assert row["status"] == "ok"
        assert abs(row["price"] - exact) < 4 * row["stderr"] < 0.04 * exact
