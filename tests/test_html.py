from xml.etree import ElementTree

import jax
import pytest
from jax.scipy.stats import norm

import jaxmc as mc
from tests.papers import DIGITAL
from tests.support import KEY

MARKUP = "<script>alert('x & y')</script>"


def cells(result):
    return [[cell.text or "" for cell in row] for row in ElementTree.fromstring(result._repr_html_()).iter("tr")]


@pytest.fixture(scope="module")
def estimate():
    return mc.price(*DIGITAL, key=KEY, samples=4096, method=mc.Crude())


def test_an_estimate_shows_the_rounded_figures_of_its_text(estimate):
    facts = dict(cells(estimate))
    assert facts["value"] == f"{estimate.value:.4f} ± {estimate.stderr:.4f}"
    assert facts["samples"] == "4,096 in float32"
    assert all(fact in repr(estimate) for fact in facts.values())


def test_a_batch_falls_back_to_text(estimate):
    assert jax.tree.map(lambda leaf: leaf[None], estimate)._repr_html_() is None


@pytest.mark.long
def test_greeks_have_a_row_each():
    greeks = mc.greeks(*DIGITAL, key=KEY, samples=1 << 14, method=mc.Crude())
    facts = dict(cells(greeks))
    assert list(facts) == ["price", "delta", "gamma", "vega", "rho", "status"]
    assert facts["vega"] == repr(greeks.vega)


@pytest.mark.long
def test_the_names_in_a_population_stay_text():
    kernels = [mc.Independent(mc.Normal(0, 2))]
    result = mc.pmc(norm.logpdf, kernels, lambda x: {MARKUP: x}, key=KEY, particles=1000, iterations=1)
    assert cells(result)[0] == [f"value {MARKUP}", f"{result.value[MARKUP]:.3f} ± {result.stderr[MARKUP]:.3f}"]
