from xml.etree import ElementTree

import jax
import pytest
from jax.scipy.stats import norm

import jaxmc as mc
from jaxmc.book.rows import Rows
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
    assert list(facts) == ["price", "delta", "gamma", "vega", "rho", "theta", "status"]
    assert facts["vega"] == repr(greeks.vega)


@pytest.mark.long
def test_the_names_in_a_population_stay_text():
    kernels = [mc.Independent(mc.Normal(0, 2))]
    result = mc.pmc(norm.logpdf, kernels, lambda x: {MARKUP: x}, key=KEY, particles=1000, iterations=1)
    assert cells(result)[0] == [f"value {MARKUP}", f"{result.value[MARKUP]:.3f} ± {result.stderr[MARKUP]:.3f}"]


def test_a_books_ids_and_messages_stay_text():
    trade = {"id": MARKUP, "model": "black_scholes", "payoff": "european", "spot": 100, "strike": 90, "maturity": 1}
    header, row = cells(mc.price_book([trade | {"vol": "<b>"}]))
    shown = dict(zip(header, row, strict=True))
    assert (shown["id"], shown["price"], shown["status"]) == (MARKUP, "", "invalid_input")
    assert "<b>" in shown["message"]


def test_a_long_book_is_cut_short_but_keeps_its_faults():
    sound = {"price": 8.01234, "stderr": 0.012, "low": 7.98882, "high": 8.03586, "samples": 16384, "message": ""}
    sound |= {"delta": [0.51234, 0.25], "delta_stderr": [0.001, 0.02]}
    rows = Rows(sound | {"id": place, "status": "few_hits" if place == 900 else "ok"} for place in range(1000))
    _, first, *others = cells(rows)
    assert first == ["0", "8.012 ± 0.012", "[7.989, 8.036]", "[0.5123 ± 0.0010, 0.250 ± 0.020]", "16,384", "ok", ""]
    assert (len(others), others[-1][0]) == (19, "900")
    assert "20 of 1,000 trades are shown; 1 not ok" in rows._repr_html_()
