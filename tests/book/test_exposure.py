"""A book's netting sets against `exposure` on models and trades written by hand, and against closed forms."""

import html
import math
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.book.journal import Journal
from jaxmc.book.netting import profiles
from jaxmc.book.netting.times import default_times
from jaxmc.book.reading.columns import TableKind
from jaxmc.book.reading.sources import read_table
from jaxmc.cli import main
from tests.books import CALL, loaded, saved
from tests.support import KEY, ROOT, black_scholes, free_port

RATE, SAMPLES, TIMES, DAY = 0.03, 1 << 14, [0.25, 0.5, 0.75], 1 / 365


def item(name, item, value, time=None, strike=None):
    return {"name": name, "item": item, "time": time, "strike": strike, "value": value}


def credit(name, **items):
    return [item(name, own, value) for own, value in ({"hazard": "2%", "recovery": "40%"} | items).items() if value]


ASSETS = [
    *(item("USD", name, value) for name, value in {"zero_rate": RATE, "reversion": 0.05, "rate_vol": "1%"}.items()),
    *(item(name, "spot", spot) for name, spot in {"A": 100, "B": 50, "C": 80}.items()),
    *(item(name, "vol", vol) for name, vol in {"A": 0.2, "B": 0.3, "C": 0.25}.items()),
    *(item(pair, "correlation", rho) for pair, rho in {"A|B": 0.5, "A|C": -0.3, "B|C": 0.1, "A|USD": 0.3}.items()),
]
MARKET = [*ASSETS, *credit("S")]
BANK = mc.Counterparty(0.02, 0.4)
THREE = mc.BlackScholes([100.0, 50, 80], [0.2, 0.3, 0.25], RATE, 0.0, [[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]])
SWAP = {"model": "hull_white", "payoff": "swap", "fixed_rate": "3%", "dates": "0|1|2|3", "underlying": None}
SWAP |= {"strike": None, "maturity": None, "notional": 1000}


def trade(name, **terms):
    option = {"underlying": "A", "model": "black_scholes", "payoff": "european", "strike": 100, "maturity": 1}
    return {"id": name, "netting_set": "S", **option, **terms}


def sets_of(book, market=MARKET, times=TIMES, **options):
    rows = mc.price_book(book, market=market, exposure=True, exposure_times=times, samples=SAMPLES, **options)
    return {own[0]["netting_set"]: own for own in profiles.by_set(rows.exposure)}


def column(rows, name):
    return np.array([row[name] for row in rows])


def assert_as_by_hand(rows, model, trades, quantities, error=0.04, **options):
    """Within 4 standard errors, each of which is under that share of the highest profile."""
    options = {"counterparty": BANK} | options
    risk = mc.exposure(model, trades, column(rows, "time"), quantities=quantities, key=KEY, samples=SAMPLES, **options)
    assert rows[0]["status"] == "ok", rows[0]["message"]
    peak = max(np.abs(getattr(risk, name).value).max() for name in profiles.PROFILES)
    for name in (*profiles.PROFILES, "cva"):
        stderr = np.hypot(column(rows, f"{name}_stderr"), np.asarray(getattr(risk, name).stderr))
        assert (np.abs(column(rows, name) - np.asarray(getattr(risk, name).value)) <= 4 * stderr + 1e-6 * peak).all(), (
            name
        )
        assert stderr.max() < error * (peak if name != "cva" else 4 * float(risk.cva.value))


def assert_profile(rows, name, expected, error=0.01):
    assert rows[0]["status"] == "ok", rows[0]["message"]
    stderr = column(rows, f"{name}_stderr")
    assert (np.abs(column(rows, name) - expected) <= 4 * stderr + 1e-5 * np.max(expected)).all(), column(rows, name)
    assert stderr.max() <= error * np.max(expected)


def test_a_call_on_the_default_times_has_its_closed_form():
    curve = [item("S", "credit_spread", "60bp", "6M"), item("S", "credit_spread", "90bp", "2Y")]
    rows = sets_of([trade("call", quantity=10)], [*ASSETS, *curve, item("S", "Recovery Rate", 0.4)], None)["S"]
    value = 10 * black_scholes(100, 100, 0.2, RATE, 1)
    assert column(rows, "time") == pytest.approx([*np.arange(12) / 12, 1 - DAY, 1])
    assert_profile(rows, "positive", [value] * 13 + [0])
    hazard = (0.006 * 0.5 + (0.009 * 2 - 0.006 * 0.5) / 1.5 * (0.5 - DAY)) / 0.6
    assert_profile(rows, "cva", 0.6 * value * -math.expm1(-hazard))


def test_sides_and_names_are_netted_under_the_markets_correlations_and_collateral():
    book = [trade("a", quantity=10), trade("b", underlying="B", strike=55, kind="put", side="sell", quantity=8)]
    book += [trade("c", underlying="C", payoff="digital", strike=80, notional=30, maturity=0.6)]
    market = [
        *ASSETS,
        *credit("Bank", wrong_way=0.002, threshold=99, own_threshold="Unlimited"),
        item("S", "threshold", 20),
    ]
    rows = sets_of([own | {"Counterparty": "BANK"} for own in book], [*market, item("S", "MPOR", "10BD")])["S"]
    on = list(map(mc.Asset, range(3)))
    trades = [mc.European(100, 1, on=on[0]), mc.European(55, 1, "put", on[1]), mc.Digital(80, 0.6, on=on[2])]
    options = {
        "counterparty": mc.Counterparty(0.02, 0.4, 0.002),
        "collateral": mc.Collateral(20, 10 / 252, own_threshold=math.inf),
    }
    assert_as_by_hand(rows, THREE, trades, [10, -8, 30], **options)
    assert (rows[0]["counterparty"], rows[0]["threshold"], rows[0]["currency"]) == ("BANK", 20, "USD")


@pytest.mark.long
def test_each_contract_sees_only_its_own_names(tmp_path):
    source = "def worst(end, level):\n    if min(spot(end) / spot(0)) > level:\n        pay(20, end + 0.3)\n"
    (scripts := tmp_path / "scripts.py").write_text(source)
    script = {"payoff": "worst", "underlying": "C|A", "end": 0.6, "level": 0.9, "strike": None, "maturity": None}
    book = [trade("basket", underlying="A|B", on="basket", strike=75, quantity=-1), trade("script", **script)]
    book += [trade("out", underlying="B", strike=50, barrier=42, direction="down", quantity=2)]
    rows = sets_of(book, scripts=scripts)["S"]
    by_hand = source.replace("min(spot(end) / spot(0))", "min(spot(end)[0] / 100, spot(end)[2] / 80)")
    trades = [mc.European(75, 1, on=mc.Basket([0.5, 0.5, 0])), mc.Script(by_hand, end=0.6, level=0.9)]
    trades += [mc.Barrier(mc.European(50, 1, on=mc.Asset(1)), [0.0, 42, 0])]
    assert_as_by_hand(rows, THREE, trades, [-1, 1, 2])


@pytest.mark.long
def test_rights_are_kept_on_some_of_the_names():
    put = {"underlying": "B|C", "on": "worst_of", "strike": 55, "kind": "put", "exercise": "bermudan", "dates": "0.4|1"}
    book = [trade("put", **put), trade("basket", underlying="A|B|C", on="basket", strike=70, quantity=-1)]
    far = mc.WorstOf(reference=[1e-3, 1, 1])
    trades = [mc.Bermudan(mc.European(55, 1, "put", far), [0.4, 1]), mc.European(70, 1, on=mc.Basket())]
    assert_as_by_hand(sets_of(book)["S"], THREE, trades, [1, -1])


def test_swaps_and_their_options_keep_their_closed_forms():
    book = [trade("swap", **SWAP | {"dates": "-0.5|0.5|1.5|2.5", "fixing": "2%", "kind": "receiver"})]
    book += [trade("cap", **SWAP | {"payoff": "cap", "fixed_rate": None, "strike": "3%", "side": "sell"})]
    book += [trade("swaption", **SWAP | {"payoff": "swaption", "dates": "0.4|1.4|2.4", "quantity": 3})]
    trades = [mc.Swap(0.03, [-0.5, 0.5, 1.5, 2.5], "receiver", fixing=0.02), mc.Cap(0.03, [0, 1, 2, 3])]
    trades += [mc.Swaption(mc.Swap(0.03, [0.4, 1.4, 2.4]))]
    assert_as_by_hand(sets_of(book)["S"], mc.HullWhite(RATE, 0.05, 0.01), trades, [1e3, -1e3, 3e3], error=0.01)


@pytest.mark.long
def test_a_swap_gives_the_sets_assets_its_random_rate():
    rows = sets_of([trade("swap", **SWAP), trade("call", quantity=2)])["S"]
    model = mc.BlackScholes(100.0, 0.2, mc.HullWhite(RATE, 0.05, 0.01), rate_correlation=0.3)
    assert_as_by_hand(rows, model, [mc.Swap(0.03, [0, 1, 2, 3]), mc.European(100, 1)], [1e3, 2])
    assert rows[0]["model"] == "black_scholes with hull_white"


@pytest.mark.long
def test_a_payment_counts_until_it_is_made():
    dated = {"maturity": "2027-01-08", "payment_lag": 3, "calendar": "weekends"}  # From a Friday to a Wednesday.
    book = [trade("late", maturity=0.4, payment_date=0.6), trade("days", netting_set="D", **dated)]
    book += [trade("fixed", netting_set="F", maturity="2026-12-30", payment_date=0.6, quantity=-2)]
    market = [*MARKET, *credit("D"), *credit("F"), item("A", "fixing", 107, "2026-12-30")]
    sets = sets_of(book, market, ["2027-01-12", "2027-01-13", 0.5, 0.6], valuation_date="2027-01-04")
    late = black_scholes(100, 100, 0.2, RATE, 0.4) * math.exp(-0.2 * RATE)
    assert_profile(sets["S"], "positive", [late, late, late, 0], 0.02)
    days = black_scholes(100, 100, 0.2, RATE, 4 * DAY) * math.exp(-5 * DAY * RATE)
    assert_profile(sets["D"], "positive", [days, 0, 0, 0], 0.02)
    assert_profile(sets["F"], "negative", [14 * math.exp(-0.6 * RATE)] * 3 + [0])
    assert sets["D"][0]["date"] == "2027-01-12"


@pytest.mark.long
def test_a_note_that_is_called_is_owed_until_it_is_paid():
    note = {"payoff": "autocallable", "strike": None, "dates": "0.5|1", "coupon": "5%", "knock_in": "70%"}
    book = [trade("note", **note, payment_date=1.02, underlying="B"), trade("hedge", quantity=1e-6)]
    rows = mc.price_book(book, market=MARKET, exposure=True, exposure_times=[0.5, 0.51, 0.53, 1.01], samples=SAMPLES)
    model, payoff = mc.BlackScholes(50.0, 0.3, RATE), mc.Autocallable(1.0, [0.5, 1], coupon=0.05, knock_in=0.7)
    left = float(mc.exposure(model, [payoff], [0.53], key=KEY).positive.value[0]) * math.exp(-0.02 * RATE)
    assert 0.3 < left / rows[0]["price"] < 0.7
    assert_profile(rows.exposure, "positive", [rows[0]["price"], rows[0]["price"], left, left])


@pytest.mark.long
def test_quotes_at_two_strikes_share_a_local_volatility_and_a_change_of_value_is_flagged():
    smile = [item("Q", "implied_vol", vol, 1, strike) for strike, vol in {70: 0.33, 100: 0.24, 130: 0.19}.items()]
    book = [trade("call", underlying="Q"), trade("put", underlying="Q", strike=70, kind="put"), trade("flat")]
    book += [book[1] | {"id": "hedge", "netting_set": "T"}]
    book += [trade("digital", underlying="Q", payoff="digital", netting_set="T", quantity=100)]
    market = [*MARKET, *credit("T"), *smile, item("Q", "spot", 100), item("A|Q", "correlation", 0.2)]
    sets = sets_of(book, market, [0.5])
    options = (100, 0.24, "call"), (70, 0.33, "put"), (100, 0.2, "call")
    value = sum(black_scholes(100, strike, vol, RATE, 1, kind=kind) for strike, vol, kind in options)
    assert_profile(sets["S"], "positive", value, 0.02)
    assert (sets["T"][0]["status"], sets["T"][0]["model"]) == ("doubtful", "local_vol")
    assert "'digital' and 'hedge' would be worth" in sets["T"][0]["message"]


@pytest.mark.filterwarnings("ignore:market row")
@pytest.mark.parametrize(
    ("others", "items", "cause"),
    [
        ([], credit("X", hazard=None), "no hazard or credit_spread for X"),
        ([], credit("X", recovery=None), "no recovery for X"),
        ([], credit("X", credit_spread="1%"), "both a hazard and a credit_spread"),
        ([], credit("X", recovery=40), "recovery is a share from 0 to 1"),
        ([], credit("X", hazard=None, credit_spread=120), "may mean 120bp"),
        ([], credit("X", threshold=5), "no margin_period for X"),
        ([], credit("X", threshold=5, margin_period=10), "may mean days or years"),
        ([], credit("X", threshold="5%", margin_period="2W"), "an amount of money"),
        ([], credit("X", treshold=5), "Is it meant as threshold"),
        ([], [*credit("X"), item("X.", "threshold", 5)], "meant for X?"),
        ([], [*credit("X", hazard=None), item("X", "hazard", "5%", 1), item("X", "hazard", "1%", 2)], "would rise"),
        ([{"strike": "high"}], credit("X"), "no price for 'other'. row 3, column strike"),
        ([{"vol": 0.3}], credit("X"), "'other' and 'x' disagree on the vol of A"),
        ([{"spot": 101}], credit("X"), "disagree on the spot of A"),
        ([{"rate": 0.01}], credit("X"), "disagree on the zero curve"),
        ([{"underlying": "Z"}], [*credit("X"), item("Z", "spot", 9), item("Z", "vol", 0.1)], "no correlation for"),
        ([CALL | {"underlying": None}], credit("X"), "does not name each asset"),
        ([{"counterparty": "P"}, {"counterparty": "Q", "id": "third"}], credit("X"), "counterparties 'P' and 'Q'"),
        ([CALL | {"underlying": None, "rate": 0.01, "currency": "EUR"}], credit("X"), "are in EUR and USD"),
    ],
)
def test_a_fault_stops_only_its_set(others, items, cause):
    book = [trade("fine"), trade("x", netting_set="X"), *(trade("other", netting_set="X") | own for own in others)]
    sets = sets_of([own | ({"strike": 9} if own["underlying"] == "Z" else {}) for own in book], [*MARKET, *items])
    [stopped] = sets["X"]
    assert (stopped["status"], math.isnan(stopped["cva"])) == ("invalid_input", True)
    assert cause in stopped["message"]
    assert_profile(sets["S"], "positive", black_scholes(100, 100, 0.2, RATE, 1))


def test_trades_that_are_in_no_set_or_may_be_in_any():
    with pytest.warns(UserWarning, match="leaves out 1 trade with no `netting_set`: 'listed'"):
        sets = sets_of([trade("call"), trade("listed", netting_set=None), trade("lost", netting_set="#N/A")])
    assert (list(sets), sets["S"][0]["status"], sets["S"][0]["trades"]) == (["S"], "doubtful", 1)
    assert "may lack 'lost'" in sets["S"][0]["message"]


def test_a_book_without_a_market_has_profiles_and_no_cva():
    rows = sets_of([{"id": "call", **CALL, "Netting Set": 7.0}], None, "3M, 0.5; 9M")["7"]
    assert_profile(rows, "positive", black_scholes(100, 100, 0.2, 0, 1))
    assert math.isnan(rows[0]["cva"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"exposure_times": "1M,soon"}, "'soon' is not a time"),
        ({"exposure_times": [-1]}, "before today"),
        ({"exposure_times": [30, 90]}, "years, months or days"),
        ({"exposure_times": []}, "got 0"),
        ({"exposure_level": 97.5}, "exposure_level"),
        ({"ignore": "netting_set"}, "no column `netting_set`"),
        ({"exposure": None, "exposure_times": [1]}, "given with `exposure_times`"),
    ],
)
def test_bad_settings_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        mc.price_book([trade("call")], market=MARKET, **{"exposure": True} | options)


@pytest.mark.parametrize("last", [DAY / 2, 0.1, 2, 30, 50, 200])
def test_the_default_times_are_few_and_reach_the_end(last):
    times = default_times(np.linspace(last / 100, last, 100).tolist())
    assert (times[0], times[-1]) == (0, last)
    assert len(times) <= 43


def test_credit_moves_no_price_bucket_or_scenario():
    def run(market):
        rows = mc.price_book([trade("call")], market=market, buckets=True, scenarios=[{"scenario": 1, "factor": 1.1}])
        return rows, rows.scenarios, column(rows.buckets, "sensitivity").tolist()

    *plain, buckets = run(ASSETS)
    assert run([*ASSETS, *credit("S", recovery="95%")]) == (*plain, [*buckets, 0, 0])


def files(folder, names=("S", "T", "U")):
    book = [trade(f"call {name}", netting_set=name, strike=90 + 5 * place) for place, name in enumerate(names)]
    market = [*ASSETS, *(row for name in names[:-1] for row in credit(name))]
    paths = saved(folder / "book.csv", book), "--market", saved(folder / "market.csv", market)
    return ["price", *map(str, paths), "--samples", str(SAMPLES), "--exposure-times", "3M,6M,9M"]


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_names_stay_text_in_every_output(suffix, tmp_path, capsys, monkeypatch):
    names, output, page = (
        ("=1+1", "<script>\x1b"[: 8 + (suffix == "csv")], "007"),
        tmp_path / f"e.{suffix}",
        tmp_path / "r.html",
    )
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert main([*files(tmp_path, names), "--exposure", str(output), "--report", str(page)]) == 1
    kind = TableKind("exposure", lambda name: name if name in profiles.EXPOSURE_COLUMNS else None, ("netting_set",))
    table = read_table(kind, output, None)
    assert list(table.names) == list(profiles.EXPOSURE_COLUMNS)
    assert [row.cells[0].lstrip("'") for row in table.rows[::3]] == list(names)
    assert suffix != "csv" or loaded(output)[0]["netting_set"] == "'=1+1"
    text, (out, err) = page.read_text("utf-8"), capsys.readouterr()
    assert "<script>" not in text
    assert text.count("<svg") == 2
    assert f"<figcaption>{html.escape(names[1])}" in text
    assert "no hazard or credit_spread for 007" in text
    assert "netting set '007' is invalid_input" in err
    assert all(part in out for part in ("CVA", "peak PFE 97.5%", "007 in USD*"))
    assert "\x1b" not in out


def test_a_finished_set_is_not_run_again_unless_its_inputs_change(tmp_path, monkeypatch, capsys):
    command, output, runs = files(tmp_path), tmp_path / "exposure.csv", []
    command += ["--exposure", str(output)]
    assert main(command) == 1
    whole, append = output.read_bytes(), Journal.append
    output.unlink()

    def until_a_cva(journal, record):
        append(journal, record)
        if b'"cva"' in record:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", until_a_cva)
        assert main(command) > 2
    changes = [("market.csv", "40%", "41%"), ("book.csv", ",T,", ",S,"), ("book.csv", ",95,", ",96,")]
    for path, old, new in ((tmp_path / name, *rest) for name, *rest in changes):
        path.write_text((text := path.read_text()).replace(old, new))
        assert main([*command, "--resume"]) == 2
        assert "Cannot resume" in capsys.readouterr().err
        path.write_text(text)
    assert main([*command, "--resume", "--exposure-level", "0.99"]) == 2
    monkeypatch.setattr(
        profiles, "exposure", lambda *given, **options: runs.append(0) or mc.exposure(*given, **options)
    )
    assert main([*command, "--resume"]) == 1
    assert (len(runs), output.read_bytes()) == (1, whole)


def test_a_journal_of_version_3_is_resumed(tmp_path, monkeypatch):
    options = {"market": MARKET, "output": tmp_path / "prices.csv"}
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "discard", Journal.close)
        rows = mc.price_book([trade("call")], **options)
    journal = tmp_path / "prices.csv.journal"
    journal.write_bytes((kept := journal.read_bytes()).replace(b'"version": 4', b'"version": 3'))
    assert journal.read_bytes() != kept
    monkeypatch.setattr(Journal, "append", None)
    assert mc.price_book([trade("call")], resume=True, **options) == rows


def test_a_set_depends_on_the_seed_and_not_on_the_rest_of_the_book():
    book, market = [trade("a"), trade("b", strike=110), trade("c", netting_set="T")], [*MARKET, *credit("T")]
    mesh = jax.sharding.Mesh(np.array(jax.devices()), "trades")
    alone, pfe = column(sets_of(book[1::-1])["S"], "pfe"), column(sets_of(book, market, mesh=mesh)["S"], "pfe")
    assert (alone == pfe).all()
    assert (column(sets_of(book[:2], seed=1)["S"], "pfe") != pfe).any()


@pytest.mark.long
def test_two_processes_share_the_sets(tmp_path):
    command, address = files(tmp_path), f"127.0.0.1:{free_port()}"
    assert main([*command, "--exposure", str(tmp_path / "alone.csv")]) == 1
    command = [sys.executable, "-m", "jaxmc", *command, "--exposure", str(tmp_path / "shared.csv"), "--distributed"]
    command += ["--coordinator", address, "--processes", "2", "--process-id"]
    environment = os.environ | {"JAX_COORDINATOR_BIND_ADDRESS": address, "JAX_PLATFORMS": "cpu"}
    processes = [subprocess.Popen([*command, rank], cwd=ROOT, env=environment) for rank in "01"]
    try:
        assert [process.wait(240) for process in processes] == [1, 1]
    finally:
        for process in processes:
            process.kill()
    for shared, alone in zip(*(loaded(tmp_path / name) for name in ("shared.csv", "alone.csv")), strict=True):
        assert (shared["netting_set"], shared["status"]) == (alone["netting_set"], alone["status"])
        assert float(shared["pfe"] or 0) == pytest.approx(float(alone["pfe"] or 0), rel=1e-3)
