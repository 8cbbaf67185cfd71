import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from matplotlib.figure import Figure

import jaxmc as mc
from tests.papers import DIGITAL, DIGITAL_PRICE
from tests.support import KEY

ASIAN = mc.BlackScholes([50.0, 80.0], 0.3, 0.05), mc.Asian(75.0, 1.0, [0.25, 0.5, 1.0], on=mc.Basket())


@pytest.fixture
def ax():
    return Figure().subplots()


def digital(method, samples=4096):
    return mc.price(*DIGITAL, key=KEY, samples=samples, method=method, chunk_size=4096)


def curve(ax, label):
    (line,) = (line for line in ax.lines if line.get_label().startswith(label))
    return line.get_xydata().T


def test_convergence_draws_each_interval_in_order_of_samples(ax):
    large, small = digital(mc.Crude(), 16384), digital(mc.Crude())
    assert mc.plot.convergence([large, small], exact=DIGITAL_PRICE, label="crude", ax=ax) is ax
    np.testing.assert_allclose(curve(ax, "crude"), [[4096, 16384], [small.value, large.value]])
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 4096, 1]), small.interval())
    assert curve(ax, "exact")[1, 0] == pytest.approx(DIGITAL_PRICE)


def test_comparison_names_a_bad_status_and_takes_names_as_text(ax):
    with pytest.warns(mc.EstimateWarning):
        missed = mc.price(DIGITAL[0], mc.Digital(900.0, 1.0), key=KEY, samples=4096, method=mc.Crude(), chunk_size=4096)
    good = digital(mc.Crude())
    assert mc.plot.comparison({r"$\oops$": good, "far": missed}, ax=ax) is ax
    first, second = (label.get_text() for label in ax.get_yticklabels())
    assert float(first.partition("±")[2]) == pytest.approx(float(good.interval()[1] - good.value), rel=0.05)
    assert second.startswith("far (no_hits)")
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], good.interval(), rtol=1e-6)
    ax.figure.draw_without_rendering()


def test_weight_diagnostics_of_a_crude_digital_are_its_hit_rate(ax):
    mc.plot.weight_diagnostics(digital(mc.Crude()), mc.as_function(*DIGITAL), label="crude", ax=ax)
    fractions, shares = curve(ax, "crude: ")
    hit_rate = DIGITAL_PRICE * np.exp(0.05)
    np.testing.assert_allclose(shares, np.minimum(fractions / hit_rate, 1), rtol=0.17)  # 4 standard errors.


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda result: mc.plot.convergence(result), "`results` must be a list"),
        (lambda result: mc.plot.convergence([1.0]), r"`results\[0\]` must be a result"),
        (lambda result: mc.plot.convergence([result], exact="high"), "`exact`"),
        (lambda result: mc.plot.comparison([result]), "a dict from names"),
        (lambda result: mc.plot.comparison({"a": result}, ax=3), "`ax`"),
        (lambda result: mc.plot.comparison({"a": jax.tree.map(lambda x: x[None], result)}), "one result"),
        (lambda result: mc.plot.shift_trajectory(result), "no history of a shift"),
        (lambda result: mc.plot.kernel_weights(result), "no history of kernel weights"),
        (lambda result: mc.plot.weight_diagnostics(result), "`f` must be jaxmc.as_function"),
        (lambda result: mc.plot.paths(result, mc.as_function(*DIGITAL), asset=1), "`asset`"),
    ],
)
def test_bad_input_is_named(draw, message):
    with pytest.raises(ValueError, match=message):
        draw(digital(mc.Crude()))


def test_importing_jaxmc_leaves_matplotlib_alone_and_a_plot_names_what_to_install():
    code = "import sys, jaxmc; assert 'matplotlib' not in sys.modules; sys.modules['matplotlib'] = None\n"
    done = subprocess.run([sys.executable, "-c", code + "jaxmc.plot.comparison({})"], capture_output=True, text=True)
    assert "pip install '.[plot]'" in done.stderr.splitlines()[-1]


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [mc.Auto(), mc.Mixture(2), mc.PMC(), mc.Crude(antithetic=True)], ids=lambda m: type(m).__name__
)
def test_reweighted_paths_grow_at_the_rate_of_interest(method, ax):
    result = mc.price(*ASIAN, key=KEY, samples=1 << 16, method=method)
    assert mc.plot.paths(result, mc.as_function(*ASIAN), asset=1, count=5, ax=ax) is ax
    times, means = curve(ax, "reweighted")
    np.testing.assert_allclose(times, [0, 0.25, 0.5, 1])
    np.testing.assert_allclose(means, 80 * np.exp(0.05 * times), rtol=0.04)
    assert (curve(ax, "as drawn")[1, -1] > 1.1 * means[-1]) == (not isinstance(method, mc.Crude))
    assert len(ax.lines) == 2 * (5 + 1)


def test_paths_show_the_strike_and_the_barrier(ax):
    problem = mc.BlackScholes(100.0, 0.2), mc.Barrier(mc.European(110.0, 1.0), 90.0, dates=2)
    mc.plot.paths(mc.price(*problem, key=KEY, samples=4096, method=mc.Crude()), mc.as_function(*problem), ax=ax)
    assert (curve(ax, "strike")[1, 0], curve(ax, "barrier")[1, 0]) == (110, 90)


@pytest.mark.long
def test_paths_refuse_another_problem():
    result = mc.price(*ASIAN, key=KEY, samples=4096, method=mc.Shift(jnp.full((3, 2), 0.1)))
    with pytest.raises(ValueError, match="`f` must have the model, payoff and steps"):
        mc.plot.paths(result, mc.as_function(*DIGITAL))


@pytest.mark.long
@pytest.mark.parametrize("method", [mc.RIS(), mc.ADIS(), mc.Auto(), mc.ModeShift()], ids=lambda m: type(m).__name__)
def test_the_trajectory_ends_near_the_digitals_strike(method, ax, precision):
    result = digital(method, 1 << 16)
    assert mc.plot.shift_trajectory(result, label="shift", ax=ax) is ax
    assert curve(ax, "shift")[1, -1] == result.history.shift[-1, 0] == pytest.approx(1.8, abs=0.4)


@pytest.mark.long
def test_a_population_shows_its_kernels_and_its_effective_samples(ax):
    kernels = [mc.Independent(mc.Normal(0, 1.5)), mc.Independent(mc.Cauchy(2, 1))]
    result = mc.pmc(norm.logpdf, kernels, key=KEY, particles=4000, iterations=3)
    mc.plot.kernel_weights(result, labels=["normal", "Cauchy"], ax=ax)
    np.testing.assert_allclose(curve(ax, "Cauchy"), [[1, 2, 3], result.history.weights[:, 1]])
    ax.clear()
    mc.plot.weight_diagnostics(result, ax=ax)
    assert curve(ax, f"{result.effective_samples / 40:.3g}% effective")[1, -1] == pytest.approx(1)
    with pytest.raises(ValueError, match="`labels` must be a list of 2"):
        mc.plot.kernel_weights(result, labels=["one"], ax=ax)
