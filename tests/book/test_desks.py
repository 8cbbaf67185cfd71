"""Books and markets as desks keep them: each convention gives its right value, or a message that names the cause."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.stats import norm

import jaxmc as mc
from jaxmc.cli import main
from tests.book.markets import item
from tests.books import CALL, loaded, saved
from tests.support import black_scholes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Each is in its row's message too.

PLAIN = {"id": "A", **CALL, "rate": 0.03}
ON_MARKET = PLAIN | {"underlying": "X", "spot": None, "vol": None, "rate": None}
NOTE = PLAIN | {"payoff": "autocallable", "strike": None, "dates": 4, "coupon": 0.02, "knock_in": 0.6, "vol": 0.3}
CLIQUET = PLAIN | {"payoff": "cliquet", "strike": None, "dates": 4, "cap": 0.05}
BEGUN = {"trade date": "2026-06-01", "maturity": "2027-06-01"}
RATE, SPOT, QUOTE = item("USD", "zero_rate", 0.03), item("X", "spot", 100), item("X", "implied_vol", 0.243)
MARKET = [RATE, SPOT, QUOTE]


def call(spot=100, strike=100, vol=0.2, rate=0.03, maturity=1, dividend=0):
    return black_scholes(spot, strike, vol, rate, maturity, dividend)


def priced(trade, market=None, **options):
    [row] = mc.price_book([trade], market=market, **options)
    return row


def assert_worth(row, value, name="price", error=2e-3):
    stderr = row["stderr" if name == "price" else f"{name}_stderr"]
    assert row["status"] == "ok", row
    assert abs(row[name] - value) <= 4 * stderr <= 4 * error * abs(value), (name, row[name], stderr, value)


def assert_refused(row, cause):
    assert row["status"] == "invalid_input", row
    assert re.search(cause, row["message"]), row["message"]


def smile(spot, strikes, times=("1Y",)):
    """The second strike and those above it are quoted at 0.243."""
    quotes = [(time, strike, 0.243 if place else 0.28) for time in times for place, strike in enumerate(strikes)]
    return [RATE, item("X", "spot", spot), *(item("X", "implied_vol", vol, *at) for *at, vol in quotes)]


@pytest.mark.parametrize(
    ("cells", "value"),
    [
        *(({"side": word}, -call()) for word in ("sell", "S", "Short", "SOLD", "Sell to Open", -1, "-1.0")),
        *(({"side": word}, call()) for word in ("Buy", "b", "long", "+1", None)),
        *(({name: "Sell", "quantity": 3}, -3 * call()) for name in ("Buy/Sell", "B/S", "LongShort", "direction")),
        ({"participation": "150%"}, 1.5 * call()),
        ({"Participation Rate": 0.8, "notional": 1000, "side": "sell", "quantity": 2}, -1600 * call()),
        ({"notional": -50}, -50 * call()),
        ({"repo": "2%"}, call(dividend=0.02)),
        ({"Borrow Cost": "50bp", "dividend": 0.01}, call(dividend=0.015)),
        ({"payment_date": "2Y"}, call() * np.exp(-0.03)),
        ({"Pay Date": 1}, call()),
        ({"currency": "eur", "pay_currency": "EUR"}, call()),
        ({"spot": 250, "strike": "110%"}, call(250, 275)),
        ({"spot": 250, "strike": "100%", "reference": 240}, call(250, 240)),
        ({"rate": "75%"}, call(rate=0.75)),
        ({"Counterparty Type": "Sell-side", "Asset Class": "Latin American", "Category": "Short dated"}, call()),
        ({"Instrument": "Best Buy Call", "Security Name": "American Express", "Product": "S&P 500 call"}, call()),
        ({"Trade Type": "S", "quantity": "2-", "Status": "P"}, -2 * call()),
    ],
    ids=str,
)
def test_a_desks_column_is_honoured(cells, value):
    assert_worth(row := priced(PLAIN | cells), value)
    assert row["message"] == ""


@pytest.mark.parametrize(
    ("trade", "cause"),
    [
        (PLAIN | {"side": "sell", "quantity": -2}, "column side: .*a short position or a long one"),
        (PLAIN | {"B/S": "B", "notional": -2}, "column B/S: .*a short position or a long one"),
        (PLAIN | {"side": "pay"}, "'pay' is not buy or sell"),
        (PLAIN | {"side": "-"}, "may be a sale"),
        (PLAIN | {"side": "buy", "direction": "short"}, "contradicts the side"),
        (PLAIN | {"direction": "Verkauf"}, "column direction"),
        (PLAIN | {"pay_currency": "JPY"}, "column pay_currency: .*quanto"),
        (PLAIN | {"currency": "EUR", "Settlement Ccy": "USD"}, "quanto"),
        (PLAIN | {"currency": "#N/A"}, "is not a currency"),
        (PLAIN | {"payment_date": "6M"}, "before the maturity"),
        (PLAIN | {"payment_date": 2, "exercise": "american"}, "every payment, or only the last"),
        (PLAIN | {"strike": "100%", "notional": 1e6}, "count options, or be the cash value of 10000"),
        (PLAIN | {"barrier": "80%"}, "of the spot or of the `strike`"),
        (PLAIN | BEGUN | {"strike": "100%"}, "when the trade was struck"),
        (NOTE | BEGUN, "column reference: .*the trade date is past"),
        (CLIQUET | BEGUN, "column reference: .*the trade date is past"),
        (PLAIN | BEGUN | {"payoff": "lookback"}, "column extremum: .*the trade date is past"),
        (PLAIN | BEGUN | {"payoff": "asian", "fixings": 4}, "column past: .*the trade date is past"),
        (PLAIN | {"Product Type": "American Call"}, "column Product Type: .*bears on the price"),
        (PLAIN | {"CP": "P"}, "column CP: is it meant as `kind`"),
        (NOTE | {"Ref.": "95.5"}, "column Ref.: is it meant as `reference`"),
        (PLAIN | {"product": "Equity Put"}, "column product: .*bears on the price"),
        (PLAIN | {"TradeType": "SELL"}, "column TradeType: .*bears on the price"),
        (PLAIN | {"status": "Cancelled"}, "column status: .*bears on the price"),
        (PLAIN | {"Instrument Name": "SPX 100 Put"}, "column Instrument Name: .*bears on the price"),
        (PLAIN | {"Trade Type": "S"}, "column Trade Type: .*bears on the price"),
        (PLAIN | {"CP Type": "P"}, "column CP Type: .*bears on the price"),
        (PLAIN | {"barrier": 80, "Status": "KO"}, "column Status: .*bears on the price"),
        (NOTE | {"Note Type": "Issuer Callable"}, "column Note Type: .*bears on the price"),
        *((NOTE | {name: 95}, "is it meant as `reference`") for name in ("Ref 1", "ref_index", "Ref (spot)")),
        *(
            (NOTE | {name: "2026-06-01 10:42", "maturity": "2027-06-01"}, "column reference: .*the trade date is past")
            for name in ("Date Traded", "TransactionDate", "Trade Date (UTC)", "exec_timestamp")
        ),
        (NOTE | BEGUN | {"trade date": "01/02/2027"}, "column reference: .*the trade date is past"),
        (CLIQUET | BEGUN | {"reference": 90, "dates": "2027-03-01|2027-06-01"}, "column past: .*has been reset"),
        (PLAIN | {"quantity": -2, "notional": -5}, "may repeat the sale or undo it"),
        *((PLAIN | {"strike": strike}, "or a distance from it") for strike in ("+5%", "-5%")),
        *((PLAIN | {"strike": "90%", "reference": cell}, "column reference: .*positive price") for cell in (0, "100%")),
        (PLAIN | {"spot": "90|40", "reference": "100|50", "on": "worst_of"}, "strike: 100 may mean 10000% or 100%"),
        (PLAIN | {"premium": 9, "my pv": 9, "fee": 1}, 'column premium: .*--ignore "premium,my pv,fee"'),
        (PLAIN | {"barrier": 80, "rebate": "2%"}, "in cash, or a share"),
        (PLAIN | {"reference": 95}, "column reference: .*--ignore reference"),
        (PLAIN | {"vol": 24.3}, "column vol: 24.3 may mean 2430% or 24.3%"),
        (PLAIN | {"vol": "20%|25", "spot": "90|95", "on": "basket"}, "25 may mean 2500% or 25%"),
        (PLAIN | {"rate": 0.75}, "0.75 may mean 75% or 0.75%"),
        (PLAIN | {"rate": -0.1}, "-0.1 may mean -10% or -0.1%"),
        (PLAIN | {"dividend": 0.5}, "0.5 may mean 50% or 0.5%"),
        (PLAIN | {"repo": 2}, "2 may mean 200% or 2%"),
        (PLAIN | {"participation": 150}, "150 may mean 15000% or 150%"),
        (PLAIN | {"maturity": 90}, "Write 90Y, 90M or 90D"),
        (NOTE | {"knock_in": 60}, "60 may mean 6000% or 60%"),
        (NOTE | {"participation": 1.5}, "the returns or the whole payment"),
        (NOTE | {"put_strike": 0.8}, "column put_strike: .*--ignore put_strike"),
        (NOTE | {"first_call_date": "6M"}, "column first_call_date: .*--ignore first_call_date"),
        (NOTE | {"issuer_call": "yes"}, "column issuer_call: .*--ignore issuer_call"),
        (NOTE | {"knocked_in": "yes"}, "column reference: .*knocked in"),
        (NOTE | {"memory": "yes", "missed_coupons": 2}, "column reference: .*missed coupons"),
        (NOTE | {"past": "90|95"}, "column past: .*not a term"),
        (PLAIN | {"barrier": 80, "extremum": 75}, "column extremum: .*not a term"),
        (NOTE | {"dates": "0|6M|1Y"}, "column reference: .*observed today"),
        (CLIQUET | {"past": "1%|-2%", "reference": 90}, "column last_reset"),
        (CLIQUET | {"last_reset": 95, "reference": 90}, "column past"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_row_that_could_be_misread_is_refused(trade, cause):
    assert_refused(priced(trade, valuation_date="2027-01-15"), cause)


LABELS = (
    "trader,Counterparty,ISIN,comment,Trade Date,desk,book,portfolio,strategy,Notes,CUSIP,Legal Entity,client_ref,"
    "Sales Person,TradeID,Murex ID,booked by,Last Modified,status,Description,broker,Account No,Source System,region,"
    "CounterpartyName,tradedate,Remarks,Cost Centre,ticker,Asset Class,netting set,Unnamed: 0,Booking Entity,"
    "CP,Ref,Trader Initials,Hedge Group,created_at,Internal Note,#anything,Cpty,Counter Party,Trade #,Deal No.,LEI,UTI,"
    "External Reference,Contract ID,Transaction Date,Business Unit,Comments 2,Ops Notes,tradeRef,Exec Time,As Of,"
    "Comment1,Trade ID (Murex),Product Family,Order Type,C/Party,Signed Off By,Client Tier,Cost Centre Code,index"
)
TERMS = (
    "leverage,multiplier,fx_rate,Start Date,strike date,lockout,Settlement Date,coupon type,barrier status,side code,"
    "Currency Code,issuer spread,premium,calendar,day count,cp,position,type,date,Fixing Source,#REF!,Faktor,数量,"
    "client side,callable note,curve name,client buys,broker commission,trader override,counterparty haircut,"
    "issuer date,no call,put_strike,lot size,Discounting ID,Value Date,reference spot,index level,exchange rate,"
    "fund cost,buyer"
)


def test_labels_need_no_word():
    row = priced(PLAIN | dict.fromkeys(LABELS.split(","), "x 17"))
    assert (row, row["message"]) == (priced(PLAIN), "")


@pytest.mark.parametrize("name", TERMS.split(","))
def test_any_other_column_stops_only_the_rows_that_fill_it(name):
    book = [PLAIN | {name: 2}, PLAIN | {"id": "B", name: "n/a"}]
    filled, empty = mc.price_book(book)
    assert_refused(filled, f"column {name}: .*--ignore")
    assert empty["status"] == "ok"
    assert mc.price_book(book, ignore=[name.upper()])[0] == priced(PLAIN)


def test_the_command_ignores_known_columns_too_and_sums_each_currency(tmp_path, capsys):
    extras = {"notional": 5e6, "my pv": 1, "underlying": "X"}
    book = [PLAIN | extras | {"id": place, "ccy": name} for place, name in enumerate(["EUR", "JPY", "eur"])]
    path, output = saved(tmp_path / "book.csv", book), tmp_path / "out.csv"
    assert main(["price", str(path), "-o", str(output), "--ignore", "notional,my pv"]) == 0
    assert [row["currency"] for row in loaded(output)] == ["EUR", "JPY", "EUR"]
    totals = re.findall(r"total(.*): ([\d.]+)", capsys.readouterr().out)
    assert [(unit, round(float(value) / call(), 1)) for unit, value in totals] == [(" in EUR", 2), (" in JPY", 1)]


def test_a_label_may_repeat_what_its_row_says():
    sale = PLAIN | {"kind": "put", "quantity": -1}
    assert priced(sale | {"Product Type": "European Put", "Trade Type": "Sell", "status": "Live"}) == priced(sale)


def test_a_name_that_one_file_needs_is_ignored_only_in_the_other():
    trade, market = ON_MARKET | {"side": "sell", "value": 9, "time": "10:42"}, smile(100, [90, 100], ("1Y", "2Y"))
    row = priced(trade, [row | {"side": "mid"} for row in market], ignore=["side", "value", "time"])
    assert_worth(row, -call(vol=0.243))


def test_pence_are_not_added_to_pounds():
    market = [item("GBP", "zero_rate", 0.03), SPOT, QUOTE, item("X", "currency", "GBp")]
    totals = mc.price_book([ON_MARKET, PLAIN | {"id": "B", "currency": "gbp"}], market=market).totals
    assert sorted(totals) == ["GBP", "GBX"]
    assert abs(totals["GBX"].value - call(vol=0.243)) < 4 * totals["GBX"].stderr < 0.05


def test_a_quantity_that_is_not_available_says_so():
    assert "column quantity: 'n/a' is taken for 1" in priced(PLAIN | {"quantity": "n/a"})["message"]


@pytest.mark.parametrize(
    ("cells", "caution"),
    [
        ({"quantity": 50, "notional": 5000}, "column notional: .*equals that times the strike or the spot"),
        ({"barrier": 0.7}, "column barrier: 0.7 is read as a price.*write 70%"),
    ],
)
def test_a_doubtful_row_says_so(cells, caution):
    assert re.search(caution, priced(PLAIN | cells)["message"])


def test_a_trades_own_units_and_a_short_rates_level_are_checked_against_the_market():
    assert_refused(priced(ON_MARKET | {"spot": 1, "strike": 1}, smile(100, [90, 110])), "column spot: no quote of X")
    market = [item("X", name, value) for name, value in {"r0": 0.03, "kappa": 1, "theta": 2.5, "vol": 0.1}.items()]
    caplet = ON_MARKET | {"model": "cir", "payoff": "caplet", "strike": 0.03}
    assert_refused(priced(caplet, market), "theta 2.5 may mean 250% or 2.5%")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_one_quote_in_percent_among_fractions_is_dropped():
    market = [*smile(100, [90, 110]), item("X", "implied_vol", 24.3, "1Y", 100)]
    assert_refused(priced(ON_MARKET, market), "row 5: .*the others contradict")


def test_a_timestamp_is_not_a_trade_date():
    note = NOTE | {"maturity": "2027-06-01"}
    stamped = priced(note | {"timestamp": "2027-01-14 18:00"}, valuation_date="2027-01-15")
    assert (stamped["status"], stamped["message"]) == ("ok", "")


def test_utf_16_without_its_mark_names_the_way_out(tmp_path):
    path = saved(tmp_path / "book.csv", [PLAIN])
    path.write_bytes(path.read_text().encode("utf-16-le"))
    with pytest.raises(ValueError, match=r"utf-16-le.*--encoding"):
        mc.price_book(path)
    assert mc.price_book(path, encoding="utf-16-le") == [priced(PLAIN)]


def test_a_frames_row_numbers_and_a_row_of_totals_are_left_out(tmp_path):
    pd.DataFrame([PLAIN, {"id": "Grand Total", "strike": 100}]).to_csv(tmp_path / "book.csv")
    with pytest.warns(UserWarning, match="line 3 is a row of totals"):
        assert mc.price_book(tmp_path / "book.csv") == [priced(PLAIN)]


def test_participation_gears_an_option_and_not_its_rebate():
    knocked_out = PLAIN | {"barrier": 100, "direction": "down", "rebate": 2, "participation": 1.5, "notional": 10}
    assert priced(knocked_out)["price"] == pytest.approx(20, rel=1e-5)


@pytest.mark.parametrize("cells", [{"maturity": "9D"}, {"maturity": "1D", "payment_date": "9D"}], ids=str)
def test_a_note_is_paid_after_its_final_observation(cells):
    note, day = NOTE | {"spot": 62, "reference": 100, "dates": "1D"} | cells, 1 / 365
    lower = (np.log(62 / 60) + (0.03 - 0.3**2 / 2) * day) / (0.3 * day**0.5)
    repaid = 100 * norm.cdf(lower) + 62 * np.exp(0.03 * day) * norm.cdf(-lower - 0.3 * day**0.5)
    assert_worth(row := priced(note), repaid * np.exp(-0.03 * 9 * day))
    assert ("taken for the day of payment" in row["message"]) == ("payment_date" not in cells)


def test_a_note_that_is_observed_after_its_last_date_or_struck_after_its_trade_date_says_so():
    note = NOTE | {"dates": "3M|6M|9M", "Trade Date": "03/04/2026"}
    message = priced(note, valuation_date="2027-01-15")["message"]
    assert "the final level is read then" in message
    assert "its trade date is past" in message


@pytest.mark.long
def test_greeks_shocks_and_risk_follow_the_desks_columns():
    cells = {"side": "S", "quantity": 10, "participation": 1.5, "repo": 0.02, "payment_date": 3, "strike": "110%"}
    book = [PLAIN | cells | {"id": name, "underlying": "X", "currency": name} for name in ("EUR", "JPY")]
    rows = mc.price_book([*book, PLAIN | {"underlying": "X", "vol": "high"}], greeks=True, shocks=[0.1])

    def value(spot=100, vol=0.2, rate=0.03, today=0):
        return -15 * call(spot, 110, vol, rate, 1 - today, 0.02) * np.exp(-2 * rate)

    exact = {"gamma": (value(101) - 2 * value() + value(99))}
    for name, argument, at in (
        ("delta", "spot", 100),
        ("vega", "vol", 0.2),
        ("rho", "rate", 0.03),
        ("theta", "today", 0),
    ):
        exact[name] = (value(**{argument: at + 1e-5}) - value(**{argument: at - 1e-5})) / 2e-5
    for name, figure in exact.items():
        assert_worth(rows[0], figure, name, error=0.01)
    assert [(row["currency"], row["trades"], row["missing"]) for row in rows.risk] == [("EUR", 1, "A"), ("JPY", 1, "A")]
    for name, figure in (exact | {"value": value(), "shock_+10%": value(110) - value()}).items():
        assert_worth(rows.risk[1] | {"status": "ok"}, figure, name, error=0.01)


DISCOUNTS = [item("USD", "discount_factor", np.exp(-0.03 * time), time) for time in (0, 0.5, 1, 2)]
CURVE = [item("USD", "zero_rate", rate, time) for time, rate in ((1, 0.03), (3, 0.05))]
DIVIDENDS = [item("X", "cash_dividend", 2, time) for time in (0.4, 0.9, 1.4, 1.9)]
YIELDS = [item("X", "dividend_yield", 0.01, 0.5), item("X", "dividend_yield", 0.02, 1), item("X", "repo", 0.005)]


@pytest.mark.parametrize(
    ("market", "cells", "value"),
    [
        ([*DISCOUNTS, SPOT, QUOTE], {}, call(vol=0.243)),
        ([*CURVE, SPOT, QUOTE], {"payment_date": 2}, call(vol=0.243) * np.exp(-0.06)),
        ([*MARKET, *YIELDS], {}, call(vol=0.243, dividend=0.025)),
        ([*MARKET, *YIELDS], {"repo": "1%"}, call(vol=0.243, dividend=0.03)),
        (
            [RATE, SPOT, QUOTE | {"value": 0.25}, *DIVIDENDS],
            {"dividend": "4%", "maturity": 2},
            call(100, 100, 0.25, 0.03, 2, 0.04),
        ),
        ([item("USD", "zero_rate", "75%"), SPOT, QUOTE], {}, call(vol=0.243, rate=0.75)),
        ([RATE, SPOT, QUOTE | {"Instrument Type": "Put"}], {}, call(vol=0.243)),
        (smile(250, ["80%", "90%", "120%"]), {"strike": 225}, call(250, 225, 0.243)),
        (smile(40, [32, 36, 48]), {"strike": "80%"}, call(40, 32, 0.28)),
        (smile(100, [80, 90, 120], [1, 2, 3, 5, 10, 12]), {}, call(vol=0.243)),
    ],
)
def test_a_desks_market_is_honoured(market, cells, value):
    assert_worth(row := priced(ON_MARKET | cells, market), value)
    assert (row["message"], row["currency"]) == ("", "USD")


@pytest.mark.parametrize(
    ("market", "cause"),
    [
        ([item("USD", "zero_rate", 0.75), SPOT, QUOTE], "zero_rate 0.75 may mean 75% or 0.75%"),
        ([item("USD", "zero_rate", 0.97, 1), SPOT, QUOTE], "the item discount_factor"),
        ([item("USD", "discount_factor", 97.04, 1), SPOT, QUOTE], "0.97 or 97%"),
        ([item("USD", "discount", 0.97, 1), SPOT, QUOTE], "meant as discount_factor"),
        ([*MARKET, item("X", "dividend_yield", 0.5)], "0.5 may mean 50% or 0.5%"),
        ([RATE, SPOT, item("X", "implied_vol", 24.3)], "24.3 may mean 2430% or 24.3%"),
        ([RATE, SPOT, item("X", "vol", 24.3)], "24.3 may mean 2430% or 24.3%"),
        ([*smile(100, [90, 110]), item("X", "implied_vol", 24.3, 2, 100)], "24.3 may mean"),
        *((smile(spot, [80, 100, 120]), "prices or percentages.*write 80%") for spot in (250, 40, 125)),
        (smile(2.5, [0.8, 1, 1.2]), "prices or percentages.*write 80%"),
        (smile(100, [0.8, 0.9]), "none is near it"),
        (smile(100, [90, 110], [1, 3, 6, 12]), "Write 12Y, 12M or 12D"),
        (smile(100, [90, 110], [1, 2, 3, 6]), "Write 6Y, 6M or 6D"),
        (smile(100, [90, 110], [7, 14, 21]), "Write 21Y, 21M or 21D"),
        (smile(100, [90, 110], [3, 6, 9, 12, 15]), "Write 15Y, 15M or 15D"),
        ([*(item("USD", "zero_rate", 0.03, time) for time in range(1, 13)), SPOT, QUOTE], "Write 12Y, 12M or 12D"),
        ([*MARKET, *(item("X", "cash_dividend", 1, time) for time in (3, 9))], "Write 9Y, 9M or 9D"),
        *(
            ([*MARKET, item(name, "cash_dividend", 3, 0.5)], "row 4")
            for name in ("#N/A", "#REF!", "#NV", "#n/a", "N/A", "X.")
        ),
        ([*MARKET, item("X", "#REF!", 3, 0.5)], "'#REF!' is not an item"),
        ([*MARKET, item("X", "cash_dividend", 150, 0.5)], "cannot pay a dividend of 150"),
        ([*MARKET, *(item("X", "cash_dividend", 60, time) for time in (0.3, 0.6))], "no forward is left after 120"),
        ([*MARKET, item("X", "DPS", 2, 0.5)], "meant as cash_dividend"),
        ([*DISCOUNTS, item("USD", "discount_factor", 0.59, 1.5), SPOT, QUOTE], "row 4: .*a forward rate of -9"),
        ([RATE, SPOT | {"unit": "pence"}, QUOTE], "unit, 'pence' is in an unknown column.*--ignore unit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_market_that_could_be_misread_is_refused(market, cause):
    assert_refused(priced(ON_MARKET, market), cause)


@pytest.mark.parametrize(
    ("market", "cells", "caution"),
    [
        ([item("USD", "zero_rate", 0.03, "3M"), SPOT, QUOTE], {"maturity": 10}, "zero_rate of USD ends at 0.25 years"),
        ([*MARKET, item("X", "dividend_yield", 0.01, "1M")], {}, "dividend_yield of X ends at"),
        (smile(100, [90, 110], ["3M"]), {"maturity": 10}, "quotes of X end at 0.25 years"),
        ([*smile(100, [90, 110]), item("X", "vol", 0.2)], {}, "both a vol and an implied_vol"),
        (smile(140, [50, 100, 150]), {}, "read as prices. For shares of the spot, write 50%"),
    ],
)
def test_a_doubtful_market_says_so_on_the_row(market, cells, caution):
    row = priced(ON_MARKET | cells, market)
    assert (row["status"], caution in row["message"]) == ("ok", True), row


def test_a_surface_pasted_as_a_matrix_is_refused(tmp_path):
    rows = [
        [*RATE, None, None],
        [*RATE.values(), None, None],
        [*SPOT.values(), None, None],
        ["X", "implied_vol", "1Y", None, 0.32, 0.243, 0.22],
    ]
    (tmp_path / "market.csv").write_text("\n".join(",".join(str(cell or "") for cell in row) for row in rows))
    pd.DataFrame(rows).to_excel(tmp_path / "market.xlsx", index=False, header=False)
    for name in ("market.csv", "market.xlsx"):
        assert_refused(priced(ON_MARKET, tmp_path / name), "line 4: .*a column with no name")


@pytest.mark.parametrize(
    ("today", "tenor", "days"),
    [("2027-01-15", "6M", 181), ("2027-01-31", "1M", 28), ("2027-06-01", "1Y", 366), ("2027-01-15", "1.5Y2W", 561)],
)
def test_with_a_valuation_date_tenors_follow_the_calendar(today, tenor, days):
    end = datetime.date.fromisoformat(today) + datetime.timedelta(days)
    market = [*MARKET, item("X", "cash_dividend", 3, end + datetime.timedelta(1))]
    row = priced(ON_MARKET | {"maturity": tenor}, market, valuation_date=today)
    assert row == priced(ON_MARKET | {"maturity": end}, market, valuation_date=today)
    assert_worth(row, call(vol=0.243, maturity=days / 365))


def test_six_months_on_the_calendar_end_before_the_next_days_dividend():
    market = [*MARKET[:2], item("X", "vol", 0.25), item("X", "cash_dividend", 3, "2027-07-16")]
    assert_worth(priced(ON_MARKET | {"maturity": "6M"}, market, valuation_date="2027-01-15"), 7.72)


def workbook(path, cells, formats=(), is_calculated=False):
    """Each formula has the saved value 0, as XlsxWriter leaves it."""
    book, trade = openpyxl.Workbook(), PLAIN | cells
    book.calculation.fullCalcOnLoad = None if is_calculated else True
    for row in (list(trade), list(trade.values())):
        book.active.append(row)
    for column, form in dict(formats).items():
        book.active.cell(2, list(trade).index(column) + 1).number_format = form
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as plain, zipfile.ZipFile(path, "w") as written:
        for name in plain.namelist():
            written.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>0</v>", plain.read(name)))
    return mc.price_book(path)[0]


def test_a_formula_that_was_never_calculated_is_not_zero(tmp_path):
    path = tmp_path / "book.xlsx"
    for column, formula in {"quantity": "=10*100", "rate": "=0.04+0.01"}.items():
        assert_refused(workbook(path, {column: formula}), f"column {column}: its formula has no saved value")
    assert_worth(workbook(path, {"rate": "=1-1"}, is_calculated=True), call(rate=0))
    assert_worth(workbook(path, {"comment": "=A2"}), call())


@pytest.mark.parametrize(
    ("column", "number", "form", "value"),
    [
        ("maturity", 6, '0"M"', call(maturity=0.5)),
        ("maturity", 6, r"0\M", call(maturity=0.5)),
        ("maturity", 73, '0 "days"', call(maturity=0.2)),
        ("rate", 250, '0" bp"', call(rate=0.025)),
        ("quantity", 2e6, '0.0,,"M"', 2e6 * call()),
        ("quantity", 2000, '#,##0" shares";[Red]-#,##0', 2000 * call()),
        ("quantity", 2, '0"M"', None),
        ("quantity", 2, '"$"0.0"mm"', None),
        ("quantity", 2, '0" Mio. €"', None),
        ("rate", 0.15, '0.00" pct"', None),
        ("maturity", 6, '0" Monate"', None),
    ],
)
def test_a_number_has_the_unit_that_its_format_shows(column, number, form, value, tmp_path):
    row = workbook(tmp_path / "book.xlsx", {column: number}, {column: form})
    assert_worth(row, value) if value else assert_refused(row, f"column {column}")
