"""What trades take from a market file, and what stops them. Nothing here is priced."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxmc as mc
from jaxmc.book.market.items import Items
from jaxmc.book.market.lookup import MarketData
from jaxmc.book.reading.trades import read_book
from jaxmc.book.structures import Structure
from jaxmc.finance.models.curves import integrals
from tests.book.markets import MARKET, RATES, item, smile, trade
from tests.books import CALL, loaded, saved
from tests.support import ROOT

TODAY = datetime.date(2026, 12, 18)
BOOK = [trade("a"), trade("b", "BOLT"), trade("c", "CORE"), trade("all", "ACME|BOLT|CORE", on="worst_of")]
NEXT_ROW = f"row {len(MARKET) + 1}"


def read(book, market=MARKET):
    return read_book(book, TODAY, market=MarketData(Items(market, TODAY, None))).trades


def model_of(cells, market=MARKET):
    [found] = read([cells], market)
    assert not found.fault
    structure = Structure.of(found.terms)
    return structure.contract(structure.numbers(found.terms))[0]


def without(name, what):
    return [row for row in MARKET if (row["name"], row["item"]) != (name, what)]


def test_a_model_takes_its_numbers_from_the_market():
    model = model_of(trade("t", "core|Acme", on="worst_of", maturity=2))
    assert (model.spot.tolist(), model.dividend.tolist()) == ([20, 100], pytest.approx([0, 0.01]))
    assert model.vol == pytest.approx([0.25, smile(2, 100)])
    assert model.correlation[0, 1] == pytest.approx(0.4)
    cash = model.cash_dividends
    assert (cash.times[0], cash.amounts[0].tolist(), cash.amounts[1:].any()) == (pytest.approx(0.4), [0.5, 0], False)
    logs = integrals(model.rate, np.zeros(3, np.float32), np.array([0.5, 1, 2], np.float32))[:, 0]
    assert np.asarray(logs) == pytest.approx([0.018, 0.033, (0.033 + 3 * RATES[3.0]) / 2])


def test_black_scholes_reads_the_surface_at_its_strike_and_maturity():
    assert model_of(trade("t", strike=80)).vol == pytest.approx(smile(1, 80))
    for cells in ({"strike": 160, "weights": 2}, {"strike": "80%", "on": "worst_of", "reference": 100}):
        assert model_of(trade("t", **cells)).vol == pytest.approx(smile(1, 80))
    variance = np.mean([time * np.mean([smile(time, 80), smile(time, 90)]) ** 2 for time in (1, 2)])
    assert model_of(trade("t", strike=85, maturity=1.5)).vol == pytest.approx(np.sqrt(variance / 1.5))


def test_a_trades_own_cells_override_the_market_and_need_none_of_it():
    own = {"spot": 90, "vol": 0.4, "rate": 0.01, "dividend": 0}
    market = [item("ACME", what, "?") for what in ("spot", "implied_vol", "dividend_yield")]
    model = model_of(trade("t", model="local_vol", **own), market)
    assert isinstance(model, mc.BlackScholes)
    assert {name: getattr(model, name) for name in own} == pytest.approx(own)


def test_other_models_take_their_parameters_by_name():
    numbers = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.5, "rho": -0.7}
    model = model_of(trade("t", model="heston", xi=0.3), MARKET + [item("ACME", *pair) for pair in numbers.items()])
    assert {name: getattr(model, name) for name in numbers} == pytest.approx(numbers | {"xi": 0.3})
    assert "the market has no v0 for ACME" in read([trade("t", model="heston")])[0].fault


@pytest.mark.parametrize(
    ("rows", "stopped", "message"),
    [
        ([item("BOLT", "spot", 51)], "b all", f"{NEXT_ROW}: BOLT has two values for spot: 50.0 on row 6"),
        ([item("bolt|acme", "correlation", 0.6)], "all", "two values for correlation"),
        ([item("CORE", "cash_dividend", 0.5, 0.4)], "c all", "two values for cash_dividend"),
        ([item("ACME", "implied_vol", None, 3, 100)], "a all", f"{NEXT_ROW}: the value of implied_vol is empty"),
        ([item("ACME", "implied_vol", 0.2, None, 100)], "a all", "implied_vol needs a time"),
        ([item("ACME", "implied_vol", 0.2, 3)], "a all", "all or none of the rows"),
        ([item("BOLT", "cash_dividend", "2%", 0.5)], "b all", "'2%' is ambiguous"),
        ([item("BOLT", "cash_dividend", -1, 0.5)], "b all", "must be at least 0"),
        ([item("BOLT", "dividend", 0.02)], "b all", "Is it meant as dividend_yield or cash_dividend?"),
        ([item("BOLT", "divdend_yield", 0.02)], "b all", "Is it meant as dividend_yield"),
        ([item("BOLT", None, 0.02)], "b all", "the item is empty"),
        ([item(None, "cash_dividend", 1, 0.5)], "a b c all", "cash_dividend needs one name"),
        ([item("USD", "zero_rate", "high", 5)], "a b c all", "'high' is not a number"),
        ([item("BOLT", "quanto_correlation", 0.3)], "b all", "quanto"),
        ([item("BOLT", "currency", "EUR")], "b all", "EUR"),
        ([item("EUR", "zero_rate", 0.02), item("ACME", "currency", "usd")], "b c all", "2 zero curves"),
        ([item("BOLT", "dividend_yield", 0.04, TODAY)], "b all", "dividend_yield has no time after today"),
        ([item(None, "zero_rate", 0.05, 5)], "a b c all", "needs the name of its curve"),
        ([item("USD", "zero_rate", 0.05, 90)], "a b c all", "Write 90Y, 90M or 90D"),
        ([item("BOLT", "forward", 52, 1), item("EURUSD", "fx_rate", 1.1)], "b all", "dividend_yield"),
        ([item("BOLT", "kappa", "fast"), item("BOLT", "spot", 50), item(None, "spot", 1)], "", ""),
        ([item("BOLT", "cash_dividend", 1, "2026-12-01"), item("BOLT", "beta", 1.2), item("# x", "spot", "")], "", ""),
    ],
)
def test_a_bad_row_stops_only_the_trades_that_need_it(rows, stopped, message):
    faults = {found.id: found.fault for found in read(BOOK, MARKET + rows) if found.fault}
    assert list(faults) == stopped.split()
    assert all(message in fault for fault in faults.values()), faults


def test_what_is_missing_is_named():
    assert read([trade("t", "ACMY")])[0].fault == "row 1, column underlying: 'ACMY' is not in the market"
    for name, what in (("BOLT", "spot"), ("ACME", "implied_vol"), ("ACME|BOLT", "correlation")):
        assert f"the market has no {what} for {name}" in read(BOOK, without(name, what))[-1].fault
    assert "no zero_rate" in read(BOOK, without("USD", "zero_rate"))[0].fault
    assert "--market" in read_book([trade("t", model="local_vol")]).trades[0].fault


def test_an_indefinite_correlation_stops_only_the_trades_that_hold_all_its_names():
    market = [*without("BOLT|CORE", "correlation"), item("BOLT|CORE", "correlation", -0.9)]
    pair, triple = read([trade("pair", "BOLT|CORE", on="basket"), BOOK[-1]], market)
    assert not pair.fault
    assert f"rows 11, 12 and {len(MARKET)}: the correlations of ACME|BOLT|CORE are not positive" in triple.fault


def test_a_quanto_is_refused_by_name():
    market = [*MARKET, item("EUR", "zero_rate", 0.02), item("ACME", "currency", "USD"), item("BOLT", "currency", "EUR")]
    assert model_of(trade("t", "BOLT"), market).rate == 0.02
    quantos = [trade("two", "ACME|BOLT", on="basket"), trade("paid", currency="EUR"), trade("said", quanto="yes")]
    assert all("quanto" in found.fault for found in read(quantos, market) + read(quantos[1:]))


def test_a_dividend_under_a_misspelt_name_draws_a_warning():
    [note] = Items([*MARKET, item("ACEM", "cash_dividend", 1, 0.5)], None, None).notes
    assert note == f"market {NEXT_ROW}: ACEM has cash_dividend, but no spot. Check the name"


def test_a_market_is_the_same_however_it_is_saved(tmp_path):
    plain = [item("USD", "zero_rate", 0.033, 1), item("7203", "spot", 1234.5), item("7203", "cash_dividend", 1.5, 0.2)]
    text = "Close;;;;\r\n\r\nValue;Name;Item;Tenor;Strike\r\n1,5;7203;Cash Dividend;01.03.2027;\r\n"
    (file := tmp_path / "m.csv").write_bytes(
        f"{text}3,3%;usd;ZERO_RATE;12M;N/A\r\n1.234,5;7203;spot;;\r\n".encode("utf-8-sig")
    )
    frame = pd.DataFrame(plain).replace({"7203": 7203.0})
    frame.to_excel(tmp_path / "m.xlsx", index=False)
    sources = plain, file, frame, frame.set_index("name"), tmp_path / "m.xlsx", saved(tmp_path / "n.csv", plain)
    assert len({Items(source, TODAY, None).digest() for source in sources}) == 1
    assert Items(plain, TODAY, None).digest() != Items(plain[:2], TODAY, None).digest()
    with pytest.raises(ValueError, match=r"Cannot read .*b\.csv: the header has no column `item`"):
        Items(saved(tmp_path / "b.csv", BOOK), TODAY, None)


def test_without_a_market_a_name_and_a_reference_in_words_are_labels():
    extras = {"underlying": "ACME", "reference": "FO-17", "coupon": "n/a", "memory": "no"}
    plain, book = read_book([{"id": "A", **CALL}]), read_book([{"id": "A", **CALL, **extras}])
    unlabelled = [own._replace(labels=()) for own in book.trades]
    assert (unlabelled, book.digest(), book.notes) == (plain.trades, plain.digest(), [])
    assert "not a term of this european" in read_book([{"id": "A", **CALL, "cap": 120}]).trades[0].fault


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"coupon": "1%|2%"}, "column coupon: give one number, or one for each of the 4 dates"),
        ({"memory": "maybe"}, "column memory: 'maybe' is not yes or no"),
        ({"barrier": 60}, "column barrier: autocallable has none"),
        ({"KI level": 0.6}, "is it meant as `knock_in`?"),
        ({"reference": "100%"}, "column reference: '100%' is ambiguous"),
        ({"spot": "100|90|80"}, "column spot: give one number, or one for each of the 1 names"),
    ],
)
def test_a_bad_note_is_explained(cells, message):
    note = trade("t", payoff="autocallable", strike=None, dates=4, coupon=0.02)
    assert message in read([note | cells])[0].fault


def test_a_trade_with_no_name_takes_the_rate_of_its_currency():
    market, own = [item("USD", "zero_rate", 0.03), item("EUR", "zero_rate", 0.01)], {"id": "A", **CALL}
    assert model_of(own | {"currency": "eur"}, market).rate == 0.01
    books = (
        read_book([own | {"currency": name}], market=MarketData(Items(market, None, None))) for name in ("USD", "EUR")
    )
    assert len({book.digest() for book in books}) == 2
    assert "2 zero curves" in read([own], market)[0].fault
    assert "'abc' is not a number" in read([own], [item(None, "zero_rate", "abc")])[0].fault
    assert "no zero_rate for USD" in read([own | {"currency": "USD"}], [])[0].fault


def test_a_term_that_would_be_lost_is_refused():
    assert "knocked in" in read([trade("t", barrier=80, knock="in", knocked_in="yes")])[0].fault
    assert "not a term" in read([trade("t", payoff="touch", strike=None, level=90, knocked_in="yes")])[0].fault


def test_without_a_market_each_name_of_a_trade_has_its_own_numbers():
    pair = {"id": "A", **CALL, "underlying": "X|Y", "on": "basket"}
    shared, single = read_book([pair | {"spot": "90|95"}, pair | {"id": "B"}], is_named=True).trades
    assert shared.terms["vol"] == (0.2, 0.2)
    assert "it has 2 names, and the trade has 1 asset" in single.fault


def test_the_example_book_is_the_same_with_ten_labels():
    folder = ROOT / "jaxmc/book/examples"
    labels = {"Trader": "Ann", "Counterparty": "American Bank", "ISIN": "XS0123456789", "Comment": "sell soon, at 2%"}
    labels |= {"Trade Date": "2026-06-01", "Desk": "EQD", "Book": 7, "Strategy": "put", "Status": "Live", "Ref": "A1"}
    market, rows = MarketData(Items(folder / "market.csv", None, None)), loaded(folder / "book.csv")
    plain, labelled = (read_book(book, market=market) for book in (rows, [row | labels for row in rows]))
    assert labelled.trades == plain.trades
    assert not any(trade.fault or trade.cautions for trade in labelled.trades)
