"""What a book makes of a market's implied volatilities."""

import datetime
import importlib.resources
import re
import warnings

import numpy as np
import pytest
from scipy.stats import norm

import jaxmc as mc
from tests import oracles
from tests.book.markets import item, trade
from tests.finance.surfaces import CHAIN, KINKED, NOISY, RATE, STEEP, kind_of, value_of, vol_of
from tests.support import assert_close, black, slopes

LONG = pytest.mark.long
MODELS = "black_scholes", "local_vol"
BASE = [item("USD", "zero_rate", RATE), item("ACME", "spot", 100)]
PAYMENTS = [(time, 2.0) for time in (0.4, 0.9, 1.4, 1.9)]
PAYING = [*BASE, item("ACME", "implied_vol", 0.25), *(item("ACME", "cash_dividend", 2, time) for time, _ in PAYMENTS)]


def priced(book, market, **options):
    """The rows, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows = mc.price_book(book, market=market, **options)
    return rows, [str(warning.message) for warning in caught if warning.category is UserWarning]


def europeans(quotes, model="local_vol"):
    return [trade(f"{t:g} {k:g}", model=model, kind=kind_of(t, k), maturity=t, strike=k) for t, k, _ in quotes]


def assert_at_quotes(rows, quotes, slack):
    """Within 4 standard errors and `slack`, in volatility. Returns the misses."""
    misses = []
    for row, (time, strike, vol) in zip(rows, quotes, strict=True):
        assert (row["status"], row["message"]) == ("ok", ""), row
        error = row["stderr"] * 1e-4 / (value_of(vol + 1e-4, time, strike) - value_of(vol, time, strike))
        misses.append(abs(vol_of(row["price"], time, strike) - vol))
        assert misses[-1] <= 4 * error + slack, (row, misses[-1], error)
        assert error < vol / 20
    return misses


@LONG
def test_a_book_reprices_a_noisy_surface_and_hears_of_its_arbitrage_once():
    quotes = NOISY.quotes(2.5)[::4]
    rows, notes = priced(europeans(quotes), NOISY.market())
    assert np.median(assert_at_quotes(rows, quotes, 50e-4)) < 15e-4
    [note] = notes
    assert re.match(r"market rows [\d, ]+ and \d+, and \d+ more: the quotes of ACME allow a small arbitrage$", note)


@LONG
def test_a_book_reprices_a_chain_with_far_wings():
    quotes = [quote for quote in CHAIN.quotes(1.5) if quote[0] > 0.3][::30]
    rows, notes = priced(europeans(quotes), CHAIN.market())
    assert_at_quotes(rows, quotes, 20e-4)
    assert not [note for note in notes if "dropped" in note]


@pytest.mark.parametrize("model", ["black_scholes", pytest.param("local_vol", marks=LONG)])
def test_quotes_that_are_free_of_arbitrage_draw_no_warning(model):
    quotes = KINKED.quotes(1)[::12]
    rows, notes = priced(europeans(quotes, model), KINKED.market())
    assert_at_quotes(rows, quotes, 10e-4)
    assert notes == []


def test_black_scholes_takes_steep_wings():
    [row], notes = priced([trade("put", kind="put")], STEEP.market())
    assert (row["status"], notes) == ("ok", [])
    assert_close(row["price"], row["stderr"], 5.4903, 2e-3)


@pytest.mark.parametrize("model", ["black_scholes", pytest.param("local_vol", marks=LONG)])
def test_only_a_trade_that_rests_on_a_contradicted_quote_is_refused(model):
    market = KINKED.market()
    [place] = [i for i, row in enumerate(market) if (row.get("time"), row.get("strike")) == (1, 100)]
    market[place] = market[place] | {"value": 0.61}
    resting = [(1, 100, None), (1, 103, None), (1.2, 100, None)]
    others = [quote for quote in KINKED.quotes() if quote[:2] in ((1, 95), (1, 105), (1.5, 100))]
    rows, notes = priced(europeans(resting + others, model), market)
    assert notes == [f"market row {place + 1}: dropped, since the other quotes of ACME contradict that volatility"]
    for row in rows[:3]:
        assert row["status"] == "invalid_input"
        assert f"market row {place + 1}: the quotes of ACME allow arbitrage, and the trade rests on" in row["message"]
    assert_at_quotes(rows[3:], others, 10e-4)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("quotes", "where"),
    [
        ([(0.26, 1, 90), (2.43, 1, 100), (0.23, 1, 110)], "row 4"),
        ([(0.26, 1, 90), ("243%", 1, 100), (0.23, 1, 110)], "row 4: the quotes of ACME allow arbitrage"),
        ([(0.6, "6M"), (0.243, "1Y")], "rows 3 and 4: the quotes of ACME allow arbitrage"),
    ],
    ids=["a misplaced point", "with its unit", "a calendar"],
)
def test_every_model_checks_the_quotes_that_it_takes(model, quotes, where):
    [row], _ = priced([trade("t", model=model)], [*BASE, *(item("ACME", "implied_vol", *quote) for quote in quotes)])
    assert row["status"] == "invalid_input"
    assert f"market {where}" in row["message"]


def test_a_trade_with_its_own_vol_takes_no_quote():
    market = [*BASE, item("ACME", "implied_vol", 0.6, 0.5), item("ACME", "implied_vol", 0.243, 1)]
    [row], notes = priced([trade("t", vol=0.2)], market)
    assert (row["status"], notes) == ("ok", [])


@pytest.mark.parametrize("today", [None, datetime.date(2027, 1, 15)])
def test_the_example_market_draws_no_warning(today):
    market = importlib.resources.files("jaxmc.book") / "examples" / "market.csv"
    rows, notes = priced([trade(name, name) for name in ("ACME", "BOLT")], str(market), valuation_date=today)
    assert ([row["status"] for row in rows], notes) == (["ok", "ok"], [])


def net_forward(spot=100, rate=RATE, elapsed=0, maturity=2):
    paid = sum(amount * np.exp(rate * (maturity - time)) for time, amount in PAYMENTS if time <= maturity)
    return spot * np.exp(rate * (maturity - elapsed)) - paid


def on_forward(spot=100, vol=0.25, rate=RATE, elapsed=0, maturity=2, strike=100, kind="call"):
    left = maturity - elapsed
    return black(net_forward(spot, rate, elapsed, maturity), strike, vol * left**0.5, np.exp(-rate * left), kind)


def test_under_cash_dividends_a_quote_is_blacks_volatility_on_the_forward():
    assert on_forward() == pytest.approx(12.15, abs=5e-3)
    cases = [{"maturity": 2}, {"maturity": 2, "strike": 70, "kind": "put"}, {"maturity": 1, "strike": 125}]
    rows, _ = priced([trade(str(index), **cells) for index, cells in enumerate(cases)], PAYING)
    for row, cells in zip(rows, cases, strict=True):
        assert row["status"] == "ok"
        assert_close(row["price"], row["stderr"], on_forward(**cells), 5e-3)


@LONG
def test_its_greeks_and_shocks_hold_the_quote_and_the_cash_fixed():
    rows, _ = priced([trade("t", maturity=2)], PAYING, risk=True, shocks=[-0.2], samples=1 << 16)
    figures = slopes(lambda point: on_forward(*point), np.array([100, 0.25, RATE, 0]))
    expected = dict(zip(("delta", "vega", "rho", "theta"), figures, strict=True))
    deviation = 0.25 * 2**0.5
    density = norm.pdf(np.log(net_forward() / 100) / deviation + deviation / 2)
    expected["gamma"] = np.exp(2 * RATE) * density / (net_forward() * deviation)
    expected["shock_-20%"] = on_forward(80) - on_forward()
    [risk] = rows.risk
    for name, value in expected.items():
        assert_close(risk[name], risk[f"{name}_stderr"], value, 0.03 if name == "gamma" else 5e-3)


@LONG
def test_beside_a_quoted_name_one_with_a_vol_pays_cash():
    """Each basket holds one of the two."""
    market = [*PAYING, item("BOLT", "spot", 100), item("BOLT", "vol", 0.25), item("ACME|BOLT", "correlation", 0)]
    market += [item("BOLT", "cash_dividend", amount, time) for time, amount in PAYMENTS]
    rows, _ = priced([trade(own, "ACME|BOLT", maturity=2, on="basket", weights=own) for own in ("1|0", "0|1")], market)
    in_cash = oracles.with_cash_dividends((100, 0.25, RATE, 0), PAYMENTS, 100, 2, "call")
    for row, value in zip(rows, (on_forward(), in_cash), strict=True):
        assert_close(row["price"], row["stderr"], value, 5e-3)


@LONG
def test_an_american_is_paid_cash_at_the_volatility_that_reprices_the_european():
    def in_cash(vol, is_american=False):
        return oracles.with_cash_dividends((100, vol, RATE, 0), PAYMENTS, 100, 2, "call", is_american)

    vol = np.interp(on_forward(), [in_cash(0.23), in_cash(0.25)], [0.23, 0.25])
    [row], _ = priced([trade("t", payoff="american", maturity=2)], PAYING, samples=1 << 16)
    assert row["status"] == "ok"
    assert_close(row["price"], row["stderr"], in_cash(vol, is_american=True), 6e-3)
