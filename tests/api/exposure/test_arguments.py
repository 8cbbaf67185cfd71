"""Bad input to `exposure`, and how its result shows itself."""

import jax
import numpy as np
import pytest

import jaxmc as mc
from tests.support import KEY

STOCK, CALL = mc.BlackScholes(100.0, 0.25, 0.04, 0.01), mc.European(105.0, 1.0)
GOOD = {"model": STOCK, "trades": [CALL], "times": [0.0, 0.25, 0.5, 0.9], "key": KEY}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": CALL}, "`model` must be a model"),
        ({"trades": []}, "`trades` must be a list of from 1 to"),
        ({"trades": [CALL, "swap"]}, r"`trades\[1\]` must be a payoff"),
        ({"trades": [mc.European([90.0, 100.0], 1.0)]}, r"`trades\[0\].strike` must be one number"),
        ({"trades": [CALL, mc.Caplet(0.03, 1.0)]}, r"`trades\[1\]` Caplet needs a short-rate"),
        ({"trades": [mc.Swap(0.03, [-0.5, 0.5])]}, r"`trades\[0\].fixing` must be given"),
        ({"times": [0.5, 0.25]}, "`times` must be strictly increasing"),
        ({"times": [-0.5]}, "`times` must be at least 0"),
        ({"times": np.arange(5000)}, "`times` must be a list of at most 4,096"),
        ({"quantities": [1, 2]}, "`quantities` must be one for each of 1 trades"),
        ({"quantities": [np.nan]}, "`quantities` must be finite"),
        ({"level": 97.5}, "`level` must be a number strictly between 0 and 1"),
        ({"counterparty": 0.02}, "`counterparty` must be a jaxmc.Counterparty"),
        ({"sensitivities": True}, "since the sensitivities are those of the CVA"),
        ({"collateral": 0.0}, "`collateral` must be a jaxmc.Collateral"),
        ({"method": mc.RIS()}, "`method` must be jaxmc.Auto"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        mc.exposure(**GOOD | changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.Counterparty(-0.01), "`hazard` must be at least 0"),
        (lambda: mc.Counterparty(0.01, recovery=40), "`recovery` must be a share from 0 to 1"),
        (lambda: mc.Counterparty(0.01, wrong_way=np.inf), "`wrong_way` must be finite"),
        (lambda: mc.Collateral(-1.0), "`threshold` must be at least 0"),
        (lambda: mc.Collateral(margin_period=-0.1), "`margin_period` must be at least 0"),
    ],
)
def test_bad_terms_of_credit_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("name", ["times", "trades"])
def test_traced_dates_are_refused(name):
    with pytest.raises(ValueError, match=f"`{name}.* traced in `exposure`"):
        jax.jit(lambda own: mc.exposure(**GOOD | {name: own}).pfe.value)(GOOD[name])


def test_the_result_shows_and_draws_its_profiles():
    found = mc.exposure(**GOOD, counterparty=mc.Counterparty(0.02))
    header, today, *_, status = repr(found).splitlines()
    assert (header.split(), status) == (["time", "positive", "negative", "pfe"], "status: ok")
    assert today.split()[1].startswith(f"{found.positive.value[0]:.3f}"[:-1])
    assert "cva" in found._repr_html_()
    quantile, positive, negative = mc.plot.exposure(found, label="A$B").get_lines()[:3]
    assert quantile.get_label() == r"A\$B: 97.5% quantile"
    np.testing.assert_array_equal(positive.get_xydata().T, [found.times, found.positive.value])
    np.testing.assert_array_equal(negative.get_ydata(), -found.negative.value)
    with pytest.raises(ValueError, match="`result` must be one result of exposure"):
        mc.plot.exposure(found.cva)
