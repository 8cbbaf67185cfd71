"""Rows whose payoff is a function of a file of scripts."""

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.book.market.items import Items
from jaxmc.book.market.lookup import MarketData
from jaxmc.book.reading.trades import read_book
from jaxmc.book.scripts.file import ScriptsFile
from jaxmc.cli import main
from jaxmc.finance.scripts.script import library_text
from tests.book.life import ACME, RATE, day, market_on
from tests.book.markets import MARKET, QUOTED, RATES, closed_form, item, quoted_value
from tests.book.test_recovery import fill_the_disk

OWN = """\
def call(expiry, strike, lag=0):  # Its café.
    pay(max(spot(expiry) - strike, 0), expiry + lag)

def relative(expiry, level=1, is_put=False, quantity=1):
    move = spot(expiry) / spot(0) - level
    pay(quantity * 100 * max(-move if is_put else move, 0), expiry)

def average(dates, strike):
    total = 0
    for t in dates:
        total += spot(t)
    pay(max(total / len(dates) - strike, 0), dates[-1])

def early(seen, paid):
    pay(spot(seen), paid)

def forward(expiry, tenor, rate=0):
    pay(spot(expiry) * bond(expiry, expiry + tenor) - rate, expiry)

def jackpot(expiry, level, prize):
    pay(spot(expiry) + (prize if spot(expiry) > level else 0), expiry)

def put(dates, strike):
    for t in dates:
        may_exercise(max(strike - spot(t), 0), t)

def caplet(expiry):
    pay(1, expiry)

"""
TODAY = day("04-15")
HISTORY = market_on(TODAY)
NOTE = {"payoff": "phoenix", "dates": "3M|6M|9M|1Y", "coupon": "2%", "coupon_level": "80%", "knock_in": "70%"}
CALL = {"payoff": "call", "expiry": 1, "strike": 100}
PLAIN = {"underlying": None, "spot": 100, "vol": 0.2, "rate": 0.03}


@pytest.fixture
def scripts(tmp_path):
    (path := tmp_path / "scripts.py").write_text(OWN + library_text(), "utf-8")
    return path


def book_of(rows):
    return [{"id": str(place), "model": "black_scholes", "underlying": "ACME"} | row for place, row in enumerate(rows)]


def read(row, scripts, market=HISTORY):
    market, scripts = market and MarketData(Items(market, TODAY, None)), ScriptsFile.read(scripts, None)
    return read_book(book_of([row]), TODAY, None, market, scripts=scripts).trades[0]


def agree(row, other, name="price", most=0.01):
    error = "stderr" if name == "price" else f"{name}_stderr"
    stderr = np.hypot(row[error], other.get(error, 0))
    assert row["status"] == other.get("status", "ok") == "ok", (row, other)
    assert abs(row[name] - other[name]) <= 4 * stderr, (name, row, other)
    assert stderr <= most * abs(other[name]), (name, row, other)


def test_a_mixed_book_from_the_command(tmp_path, capsys):
    assert main(["example", "scripts"]) == 0
    (scripts := tmp_path / "s.py").write_bytes((OWN + capsys.readouterr().out).replace("\n", "\r\n").encode("cp1252"))
    (book := tmp_path / "book.csv").write_text(
        "ID;Model;Payoff;Spot;Vol;Strike;Maturity;Expiry;Level;Is Put;Quantity;Side;Notional\n"
        "built in;black_scholes;european;100;20%;100;1;;;;;;\n"
        "call;black_scholes;CALL;100;20%;100;;1Y;;;2;sell;1.000,0\n"
        "put;black_scholes;relative;50;0,2;;;12M;100%;yes;3;;\n"
    )
    arguments = ["price", str(book), "-o", str(output := tmp_path / "out.csv"), "--scripts", str(scripts)]
    assert main([*arguments, "--encoding", "cp1252"]) == 0
    prices = [float(line.split(",")[1]) for line in output.read_text().splitlines()[1:]]
    assert prices == pytest.approx(7.965567 * np.array([1, -2000, 3]), rel=3e-3)
    assert main([*arguments[:3], str(scripts), *arguments[4:], "--encoding", "cp1252"]) == 2
    assert "would overwrite the input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("cells", "terms"),
    [
        (CALL | {"expiry": "2026-04-18", "lag": "3D", "calendar": "XNYS"}, {"expiry": 5 / 365, "lag": 3 / 365}),
        (CALL | {"expiry": 20260515, "strike": "1,250.5"}, {"expiry": 30 / 365, "strike": 1250.5}),
        ({"payoff": "forward", "expiry": 2, "tenor": 5}, {"expiry": 2, "tenor": 5}),
        ({"payoff": "average", "strike": 1, "dates": day("04-14")}, {"dates": (-1 / 365,)}),
        (
            {"payoff": "average", "strike": 1, "dates": "-1W|0D to 2W every 1W|2"},
            {"dates": (-7 / 365, 7 / 365, 14 / 365, 2)},
        ),
        ({"payoff": "relative", "expiry": 1, "is_put": True, "level": "6 months"}, {"is_put": 1, "level": 183 / 365}),
    ],
)
def test_cells_become_terms(cells, terms, scripts):
    trade = read(cells, scripts)
    assert (trade.fault, trade.cautions) == (None, ())
    assert trade.stated["terms"].items() >= terms.items()


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (
            CALL | {"strike": None},
            "row 1, column strike: it is empty or missing, and call (line 1 of scripts.py) needs",
        ),
        (
            {"payoff": "early", "seen": "1Y", "paid": "6M"},
            "scripts.py has a mistake on line 15 (`pay(spot(seen), paid)`): it looks",
        ),
        (NOTE | {"dates": 12}, "column dates: 12 may be a count of dates"),
        (NOTE | {"lag": 2}, "column lag: 2 may mean years, months or days"),
        (NOTE | {"notional": "5M"}, "may be months or millions"),
        (NOTE | {"notional": "-"}, "it may be 0, or the default, 100"),
        (NOTE | {"knock_in": 60}, "60 may mean 6000% or 60%"),
        (NOTE | {"dates": "2026-04-08|3M"}, "column start: it is empty, which means today"),
        (
            NOTE | {"dates": "2026-07-08 to 2027-07-08 every 3M", "Trade Date": "2026-04-01"},
            "column start: it is empty",
        ),
        (NOTE | {"start": "2026-04-03"}, "the market has no fixing for ACME on 2026-04-03"),
        (NOTE | {"start": "-1W", "spot": 1}, "spot: 1 is far from the last fixing"),
        (NOTE | {"wached": "1M"}, "column wached: is it meant as `watched`?"),
        (NOTE | {"cap": 0.1}, "column cap: 0.1 is not a term of this script"),
        (NOTE | {"payment_lag": 2}, "column payment_lag: 2 is not a term of phoenix"),
        (NOTE | {"exercise": "american"}, "A script gives its own rights"),
        (NOTE | {"payoff": "phenix"}, "nor a built-in payoff. Is it meant as `phoenix`?"),
        (CALL | {"expiry": 90}, "90 may mean years, months or days"),
        (CALL | {"strike": "high"}, "'high' is not a number, a time, yes or no"),
        (CALL | {"underlying": "ACME|BOLT"}, "an amount must be one number, and this has 2"),
        (CALL | {"underlying": "CORE"}, "'CORE' is not in the market"),
        (CALL | {"payoff": "european", "maturity": 1}, "column expiry: 1 is in an unknown column"),
        ({"payoff": "forward", "expiry": 1, "tenor": 1, "rate": 0.02}, "the trade's `rate`, or the term `rate` of"),
    ],
)
def test_a_bad_row_is_refused_with_its_cause(cells, message, scripts):
    assert message in read(cells, scripts).fault


def test_cells_that_are_doubted_or_passed_over(scripts):
    assert "'1D' is one date" in read(NOTE | {"watched": "1D"}, scripts).cautions[0]
    assert "column maturity: '1Y' is ignored" in read(NOTE | {"maturity": "1Y"}, scripts).cautions[0]
    assert not read(NOTE | {"Product Type": "Callable", "payment_lag": 0, "participation": "100%"}, scripts).fault
    assert "pass --market" in read(NOTE | PLAIN | {"start": "-1W"}, scripts, None).fault
    assert "`jaxmc example scripts` prints. Save that to a file, and pass --scripts" in read(NOTE, None).fault


def test_records_keep_a_term_apart_from_its_synonym(scripts):
    book = book_of([CALL | {"payoff": "european", "expiry": None, "maturity": 1, "barrier": 80}])
    book.append(book_of([{"payoff": "relative", "expiry": 1, "level": 1.1, "id": "B"}])[0])
    trades = read_book(book, None, None, MarketData(Items(MARKET, None, None)), scripts=ScriptsFile.read(scripts, None))
    assert (trades.trades[0].stated["barrier"], trades.trades[1].stated["terms"]["level"]) == (80, 1.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"\xef\xbb\xbfdef a(t):\r\n    pay(1, t)\r\n    import os\r\n", "it has a mistake on line 3 .`import os`"),
        (b"def a(K, k):\n    pay(K, k)\n", "cannot tell `k` from `K`"),
        (b"def a(t):\n    pay(1, t)  # \xe9\n", "Name its encoding"),
        (b"", "there is no function"),
        (b"#" * 10**6, "at most 200,000 characters"),
    ],
    ids=range(5),
)
def test_a_bad_file_stops_the_book(text, message, scripts):
    scripts.write_bytes(text)
    with pytest.raises(ValueError, match=f"Cannot read .*scripts.py: .*{message}"):
        mc.price_book([], scripts=scripts)


def test_a_changed_script_refuses_a_resume(scripts, tmp_path):
    book, output, text = book_of([CALL | PLAIN]), tmp_path / "out.csv", scripts.read_text("utf-8")
    fill_the_disk(book, output, 2, scripts=scripts)
    with pytest.raises(ValueError, match="was written with scripts"):
        mc.price_book(book, output=output, resume=True)
    scripts.write_text(text.replace("- strike, 0), expiry", "- strike, 1), expiry"), "utf-8")
    with pytest.raises(ValueError, match="belongs to other scripts"):
        mc.price_book(book, output=output, resume=True, scripts=scripts)
    scripts.write_text("# A comment changes nothing.\n" + text, "utf-16")
    assert mc.price_book(book, output=output, resume=True, scripts=scripts) == mc.price_book(book, scripts=scripts)


def test_payments_that_are_known_need_only_the_curve(scripts):
    """`caplet` is the file's, and not the built-in one."""
    market = [row for row in HISTORY if row["item"] in ("zero_rate", "fixing")]
    called = NOTE | {"start": "2026-03-09", "dates": "2026-04-08|2026-10-08", "lag": "10D", "side": "sell"}
    book = book_of([called, {"payoff": "caplet", "expiry": 2}])
    note, bond = mc.price_book(book, market=market, valuation_date=TODAY, scripts=scripts, greeks=True)
    assert note["message"] == "row 1: it has ended, and its last payment is on 2026-04-18."
    assert note["price"] == pytest.approx(-102 * np.exp(-RATE * 3 / 365))
    assert [bond["price"], bond["rho"], bond["delta"]] == pytest.approx(np.exp(-2 * RATE) * np.array([1, -2, 0]))


def test_a_date_today_reads_the_fixing_or_else_the_spot(scripts):
    row = {"payoff": "average", "dates": "-1D|0D", "strike": 0}
    unfixed = [own for own in HISTORY if own["time"] != TODAY]
    for market, spot in ((unfixed, ACME[TODAY]), ([*unfixed, item("ACME", "fixing", 60, TODAY)], 60)):
        assert read(row, scripts, market).standing.dues == ((0, (ACME[day("04-14")] + spot) / 2),)
    assert "fixing must be positive" in read(row, scripts, [*unfixed, item("ACME", "fixing", 0, TODAY)]).fault


@pytest.mark.long
@pytest.mark.parametrize("knock_in", [1.0, 1.01])
def test_a_watch_today_is_worth_the_same_on_the_spot_that_is_held(knock_in, scripts):
    terms = {"dates": [0.5, 1], "watched": [0, 0.5], "coupon": 0.02, "coupon_level": 0.8, "knock_in": knock_in}
    [row] = mc.price_book(book_of([NOTE | PLAIN | terms]), scripts=scripts)
    note, model = mc.Script(mc.script_library()["phoenix"], **terms), mc.BlackScholes(100.0, 0.2, 0.03)
    free = mc.price(model, note, key=jax.random.key(0), samples=1 << 14, method=mc.Sobol())
    agree(row, {"price": float(free.value), "stderr": float(free.stderr)}, most=1e-3)


@pytest.mark.long
def test_risk_holds_todays_spot_as_the_strike(scripts):
    """With the contract's `spot(0)` free to move, every figure but the value would be 0."""
    scenarios = [{"scenario": "fall", "name": "BOLT", "item": "spot", "factor": 0.9}]
    book = book_of([{"payoff": "relative", "underlying": "BOLT", "expiry": 1, "quantity": 0.5}])
    rows = mc.price_book(book, market=MARKET, scripts=scripts, shocks=[-0.1], scenarios=scenarios, buckets=True)
    exact, [risk] = closed_form(50, 50, 0.3, 0), rows.risk
    fall = closed_form(45, 50, 0.3, 0)["value"] - exact["value"]
    for name in (*exact, "shock_-10%"):
        agree(risk, exact | {"shock_-10%": fall}, name, 0.03)
    agree(rows.scenarios[0], {"pnl": fall}, "pnl")
    agree(rows.buckets[MARKET.index(item("BOLT", "spot", 50))], {"sensitivity": exact["delta"]}, "sensitivity")


@pytest.mark.long
@pytest.mark.parametrize("model", ["black_scholes", "local_vol"])
def test_bonds_and_lags_read_the_curve_beyond_the_last_date(model, scripts):
    """Both pay at 2.25 years, so their rate risk is that of the forward rate from 0.25 to then."""
    book = book_of([CALL | {"expiry": 0.25, "lag": "2Y"}, {"payoff": "forward", "expiry": 0.25, "tenor": 2}])
    book = [row | {"model": model} for row in book]
    scenarios = [{"scenario": str(time), "item": "zero_rate", "time": time, "shift": 1e-3} for time in RATES]
    rows = mc.price_book(book, market=QUOTED, scripts=scripts, greeks=True, buckets=True, scenarios=scenarios)
    bond = np.exp(0.25 * RATES[0.5] - (0.375 * RATES[1.0] + 0.625 * 3 * RATES[3.0]))
    values = bond * quoted_value(0.25, 100, 1), bond * 100 * np.exp(-0.0025)
    for row, value in zip(rows, values, strict=True):
        assert row["price"] == pytest.approx(value, abs=4 * row["stderr"] + 0.005)
    assert rows[1]["rho"] == pytest.approx(-2 * values[1], rel=2e-3)
    assert [own["sensitivity"] for own in rows.buckets[1:3]] == pytest.approx(
        -sum(values) * np.array([0.375, 1.875]), rel=2e-3
    )
    assert [1e-3 * own["sensitivity"] for own in rows.buckets[:3]] == pytest.approx(
        [own["pnl"] for own in rows.scenarios], rel=0.01
    )


HESTON = {"model": "heston", "v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.4, "rho": -0.6}


@pytest.mark.long
def test_a_note_shares_the_paths_of_the_built_in_one(scripts):
    note = NOTE | HESTON | {"dates": "0.25|0.5|0.75|1"}
    built_in = note | {"payoff": "autocallable", "maturity": 1, "memory": "yes", "knock_in_dates": "0.25|0.5|0.75|1"}
    row, other = mc.price_book(
        book_of([note | {"watched": note["dates"]}, built_in]), market=MARKET, scripts=scripts, greeks=True
    )
    assert row["price"] == pytest.approx(other["price"], rel=1e-5)
    for name in ("delta", "gamma", "vega", "rho", "theta"):
        agree(row, other, name, 0.25)


@pytest.mark.long
def test_the_rate_risk_of_late_coupons_on_shared_paths_agrees_with_bumps(scripts):
    book = book_of([NOTE | HESTON | {"dates": "0.25|0.5|0.75|1", "watched": "0.25|0.5|0.75|1", "lag": "1Y"}])
    moves = [{"time": time, "shift": size} for time in RATES for size in (-0.01, 0.01)]
    scenarios = [move | {"scenario": place, "item": "zero_rate"} for place, move in enumerate(moves)]
    rows = mc.price_book(book, market=MARKET, scripts=scripts, greeks=True, buckets=True, scenarios=scenarios)
    slopes = np.diff(np.reshape([own["pnl"] for own in rows.scenarios], (-1, 2)))[:, 0] / 0.02
    assert [own["sensitivity"] for own in rows.buckets[:3]] == pytest.approx(slopes, abs=1.5)
    assert rows[0]["rho"] == pytest.approx(slopes.sum(), rel=0.015)


@pytest.mark.long
def test_a_prize_that_no_shared_path_wins_is_not_missed(scripts):
    """It is 4.5 standard deviations away, and adds about a third to the price."""
    flat = HESTON | PLAIN | {"vol": None, "rate": 0, "theta": 0.04, "xi": 1e-3, "rho": 0}
    prize = {"payoff": "jackpot", "expiry": 1, "level": 100 * np.exp(0.88), "prize": 1e7}
    [row] = mc.price_book(book_of([prize | flat]), scripts=scripts)
    assert row["status"] != "ok" or abs(row["price"] - 133.98) < 4 * row["stderr"] < 20, row


@pytest.mark.long
def test_other_models_and_rights(scripts):
    merton = PLAIN | {"model": "merton", "jump_rate": 0.5, "jump_mean": -0.1, "jump_std": 0.1}
    cir = {"model": "cir", "underlying": None, "r0": 0.05, "kappa": 0.5, "theta": 0.05, "vol": 0.1}
    put = PLAIN | {"dates": "0.25|0.5|0.75|1", "strike": 110}
    book = [CALL | merton, merton | {"payoff": "european", "strike": 100, "maturity": 1}]
    book += [put | {"payoff": "put"}, put | {"payoff": "bermudan", "kind": "put", "maturity": 1}]
    rows = mc.price_book(book_of([*book, cir | {"payoff": "caplet", "expiry": 2}]), scripts=scripts)
    agree(*rows[:2])
    agree(*rows[2:4])
    root = np.sqrt(0.25 + 2 * 0.01)
    scale = (root + 0.5) * np.expm1(2 * root) + 2 * root
    bond = (2 * root * np.exp(0.5 + root) / scale) ** 5 * np.exp(-0.1 * np.expm1(2 * root) / scale)
    assert (rows[4]["status"], rows[4]["price"]) == ("ok", pytest.approx(bond, rel=1e-5))


@pytest.mark.long
def test_many_notes_of_one_structure_share_a_program(scripts):
    book = book_of(
        NOTE | PLAIN | {"coupon": 0.001 * place, "dates": np.arange(1, 4 + place % 8) / 4} for place in range(64)
    )
    together, alone = (
        mc.price_book(own, scripts=scripts, samples=1 << 10, method="sobol") for own in (book, book[-2:])
    )
    assert [row["price"] for row in together[-2:]] == pytest.approx([row["price"] for row in alone], rel=1e-5)
