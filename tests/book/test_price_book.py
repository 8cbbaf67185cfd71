"""Pricing books."""

import datetime
import itertools
import math
import pathlib
import threading
from unittest import mock

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from jax.sharding import Mesh
from scipy.stats import norm

import jaxmc as mc
from jaxmc.book import programs
from jaxmc.book.reading import limits
from jaxmc.book.reading.columns import WORDS
from jaxmc.book.reading.contracts import contract
from jaxmc.book.reading.trades import read_book
from jaxmc.book.structures import Structure
from jaxmc.cli import main
from jaxmc.core import hardware
from jaxmc.core.tracing import is_traced
from tests.books import CALL, calls, loaded, saved
from tests.support import KEY, black, black_scholes, numpy_paths


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def assert_agrees(row, expected, *, error, reference_stderr=0.0):
    assert row["status"] == "ok", row
    assert abs(float(row["price"]) - expected) <= 4 * math.hypot(float(row["stderr"]), reference_stderr), expected
    assert float(row["stderr"]) <= error * abs(expected)


def prices(rows):
    return {row["id"]: row["price"] for row in rows}


def test_rows_have_the_right_prices_in_the_books_order():
    put = {"id": 7, **CALL, "kind": "put", "rate": 0.05, "dividend": 0.02, "maturity": "2027-10-25", "quantity": -50}
    rows = mc.price_book([put, *calls(2)], valuation_date=datetime.date(2026, 4, 25))
    frame = pd.DataFrame(rows)
    assert list(frame.columns) == ["id", "price", "stderr", "low", "high", "samples", "status", "message"]
    assert list(frame["id"]) == [7, "T0", "T1"]
    assert_agrees(rows[0], -50 * black_scholes(100, 100, 0.2, 0.05, 548 / 365, 0.02, "put"), error=1e-3)
    assert_agrees(rows[1], black_scholes(100, 90, 0.2, 0, 1), error=1e-3)
    assert np.allclose((frame["high"] - frame["low"]) / frame["stderr"], 2 * 2.0395, rtol=1e-2)  # Student's, at 31.
    assert list(frame["samples"]) == [2**14] * 3


def test_trades_have_independent_errors_of_the_stated_size():
    rows = mc.price_book([{"id": index, **CALL} for index in range(400)])
    exact = black_scholes(100, 100, 0.2, 0, 1)
    assert 0.91 <= np.mean([row["low"] <= exact <= row["high"] for row in rows]) <= 0.985
    assert len(set(prices(rows).values())) > 350


def test_a_price_depends_on_the_seed_and_on_no_other_trade():
    book = calls(300)
    whole = prices(mc.price_book(book))
    assert prices(mc.price_book(book[:100:-1]) + mc.price_book(book[:101])) == whole
    assert sum(price != whole[name] for name, price in prices(mc.price_book(book, seed=1)).items()) > 290


def test_schedules_of_many_lengths_and_both_kinds_share_a_program(compilations):
    def asian(fixings, kind):
        return {"id": f"{fixings} {kind}", **CALL, "payoff": "asian", "average": "geometric"} | {
            "fixings": fixings,
            "kind": kind,
            "rate": 0.05,
        }

    mc.price_book([asian(2, "call")])
    compilations.clear()
    book = [asian(*pair) for pair in itertools.product([1, 7, 16, [0.0, 0.1, 0.75], [0.5]], WORDS["kind"])]
    for trade, row in zip(book, mc.price_book(book), strict=True):
        fixings = trade["fixings"]
        times = np.array(fixings) if isinstance(fixings, list) else np.arange(1, fixings + 1) / fixings
        variance = 0.2**2 * np.minimum.outer(times, times).mean()
        forward = 100 * np.exp((0.05 - 0.2**2 / 2) * times.mean() + variance / 2)
        assert_agrees(row, black(forward, 100, variance**0.5, np.exp(-0.05), trade["kind"]), error=2e-3)
    assert not compilations
    [expired] = mc.price_book([asian(12, "call") | {"maturity": 0, "strike": 90}])
    assert_agrees(expired, 10.0, error=1e-4)


def test_every_schedule_fits_one_of_a_few_sizes():
    sizes = {dates: limits.padded_size(dates) for dates in range(1, limits.MAX_DATES + 1)}
    assert all(dates <= size < max(2 * dates, 17) for dates, size in sizes.items())
    assert len(set(sizes.values())) <= 16


def test_a_bad_row_is_explained_and_the_others_are_priced():
    good = calls(2)
    book = [
        {"id": "first", **CALL, "vol": -0.2},
        good[0],
        {"id": "later", **CALL, "spot": 0},
        {"id": "unread", **CALL, "strike": "ATM"},
        {"id": "misfit", **CALL, "payoff": "caplet", "strike": 0.05},
        {"id": "unsorted", **CALL, "payoff": "asian", "fixings": "6M|3M"},
        {"id": "levels", **CALL, "barrier": "80|90", "dates": 4},
        {"id": "huge", **CALL, "spot": [100] * 100, "on": "basket", "payoff": "asian", "fixings": 5000},
        good[1],
    ]
    rows = mc.price_book(book)
    assert [rows[1], rows[-1]] == mc.price_book(good)
    bad = [rows[0], *rows[2:-1]]
    assert all(row["status"] == "invalid_input" and math.isnan(row["price"]) for row in bad)
    places = [(1, "vol"), (3, "spot"), (4, "strike"), (5, "payoff"), (6, "fixings"), (7, "barrier"), (8, "fixings")]
    assert [row["message"].split(":")[0] for row in bad] == [f"row {line}, column {name}" for line, name in places]
    assert "must be positive" in rows[2]["message"]


@pytest.mark.parametrize(
    ("cells", "ending"),
    [
        ({"spot": "90|95"}, "must be basket, best_of or worst_of for a model of 2 assets"),
        ({"barrier": "80|90"}, "`barrier` must have one entry for each of 1 assets, or a number; got a list of 2"),
        ({"model": "merton", "spot": "90|95", "jump_rate": 1, "jump_mean": 0, "jump_std": 0}, "takes several assets"),
        ({"model": "cir", "r0": 0.05, "kappa": 1, "theta": 0.05, "spot": None}, "Use caplet"),
    ],
)
def test_a_fault_is_told_in_a_books_terms(cells, ending):
    assert mc.price_book([{"id": "A", **CALL, **cells}])[0]["message"].endswith(ending)


def test_a_doubtful_cell_is_priced_with_a_warning():
    with pytest.warns(UserWarning, match="row 1, column kappa: 2 is ignored"):
        [row] = mc.price_book([{"id": "A", **CALL, "kappa": 2}])
    assert row["message"].startswith("warning: row 1, column kappa")


@pytest.mark.parametrize(
    "options",
    [
        {"samples": 0},
        {"rtol": -1.0},
        {"seed": -1},
        {"method": "magic"},
        {"valuation_date": "03/04/2027"},
        {"mesh": 4},
        {"output": "no/such/folder.csv"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_setting_is_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        mc.price_book(calls(1), **options)


def test_a_users_own_method_is_accepted():
    class Plain(mc.CustomMethod):
        def sample(self, normals):
            return normals, 0.0

    assert mc.price_book([], method=Plain()) == []


@pytest.mark.parametrize(
    "terms",
    [
        {"payoff": "lookback", "strike": None, "extremum": 100, "fixings": 16},
        {"barrier": 100.5, "direction": "up", "dates": 16, "rebate": 1},
        {"payoff": "asian", "fixings": 16, "past": "90|95|120"},
    ],
    ids=lambda terms: " ".join(terms),
)
def test_a_structures_numbers_pay_what_the_terms_do(terms):
    def payoffs(model, payoff):
        function = mc.as_function(model, payoff)
        # Row by row, so that both have the same noise but for the padding's.
        noise = np.random.default_rng(0).standard_normal((function.dim, 64), np.float32)
        return jax.jit(lambda integrand: integrand(noise))(function.integrand)

    terms = read_book([{"id": "A", **CALL, **terms}]).trades[0].terms
    structure = Structure.of(terms)
    shared = payoffs(*structure.contract(structure.numbers(terms)))
    np.testing.assert_allclose(shared, payoffs(*contract(terms)), atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ({"kind": "put"}, {"rtol": 1e-4}),
        ({"payoff": "asian", "fixings": 5, "past": "90|95"}, {"shocks": [0.1]}),
        ({"barrier": 90, "dates": 12}, {"greeks": True}),
        ({"barrier": 90, "rebate": 1, "rate": 0.05}, {}),
    ],
    ids=["tolerance", "risk", "continuous form", "bridge"],
)
def test_a_batch_gives_what_plain_calls_do(terms, options, monkeypatch):
    changes = {}, {"vol": -1}, {"vol": 0, "spot": 105}, {"spot": 103, "maturity": 2}
    book = [{"id": index, **CALL, **terms, **change} for index, change in enumerate(changes)]
    alone = mc.price_book(book, method="sobol", **options)
    monkeypatch.setattr(programs, "FEWEST_BATCHED", 1)
    with mock.patch.object(programs, "_batch", wraps=programs._batch) as batch:
        together = mc.price_book(book, method="sobol", **options)
    assert batch.called
    for found, expected in zip([*together, *(together.risk or [])], [*alone, *(alone.risk or [])], strict=True):
        for name, value in expected.items():
            # Rounding moves an error by more of itself, and a figure by little of its error.
            error = np.nan_to_num(expected.get(f"{name}_stderr", 0), posinf=0)
            rel = 0.02 if "stderr" in name else 1e-5
            close = value if isinstance(value, str) else pytest.approx(value, rel=rel, abs=0.02 * error, nan_ok=True)
            assert found[name] == close, name


@pytest.mark.parametrize(
    ("terms", "method"),
    [
        ({"model": "heston", "vol": None, "v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.5, "rho": 0}, "sobol"),
        ({"model": "merton", "jump_rate": 1, "jump_mean": 0, "jump_std": 0.1}, "sobol"),
        ({"exercise": "bermudan", "dates": 4}, "sobol"),
        ({}, "ris"),
    ],
    ids=["time steps", "jumps", "exercise", "learning"],
)
def test_a_trade_whose_numbers_choose_how_it_is_priced_is_never_batched(terms, method, monkeypatch):
    monkeypatch.setattr(programs, "FEWEST_BATCHED", 1)
    monkeypatch.setattr("jaxmc.book.run.can_share", lambda *_: False)
    monkeypatch.setattr(programs.Pricer, "_alone", mock.Mock(side_effect=InterruptedError))
    monkeypatch.delattr(programs.Pricer, "_together")
    with pytest.raises(InterruptedError):
        mc.price_book([{"id": "A", **CALL, **terms}], method=method, samples=256)


def test_an_asian_that_expires_today_weighs_each_fixing_alike():
    trade = {"id": "A", **CALL, "payoff": "asian", "maturity": 0, "fixings": 3, "past": "140"}
    terms = read_book([trade]).trades[0].terms
    structure = Structure.of(terms)
    function = mc.as_function(*structure.contract(structure.numbers(terms)))
    assert float(jax.jit(lambda f: f(np.zeros(f.dim, np.float32)))(function)) == pytest.approx(10)


def test_devices_change_no_price():
    mesh = Mesh(np.array(jax.devices()).reshape(2, -1), ("a", "b"))
    book = [*calls(1030), {"id": "alone", **CALL, "kind": "put"}]
    assert prices(mc.price_book(book, mesh=mesh)) == pytest.approx(prices(mc.price_book(book)), rel=2e-6)


@pytest.mark.long
def test_each_accelerator_gets_its_share_of_the_trades(monkeypatch):
    book, devices, call = calls(4), jax.devices()[2:], programs.Pricer.__call__
    expected, used, barrier = prices(mc.price_book(book)), set(), threading.Barrier(4, timeout=60)

    def watched(pricer, trades):
        barrier.wait()
        used.add(jax.default_device.value)
        return call(pricer, trades)

    monkeypatch.setattr(programs, "_CALL_SHARE", 1)
    monkeypatch.setattr(programs.Pricer, "__call__", watched)
    with hardware.laid_out_for("gpu"):
        assert prices(mc.price_book(book, mesh=Mesh(devices, "trades"))) == pytest.approx(expected, rel=2e-6)
    assert used == set(devices)


@pytest.mark.long
@pytest.mark.parametrize("stop", [{}, {"rtol": 1e-3}], ids=["samples", "rtol"])
def test_small_trades_share_an_accelerators_launches_and_keep_their_prices(stop, monkeypatch):
    book = [*calls(20), {"id": "bad", **CALL, "vol": -1}]
    expected = prices(mc.price_book(book, **stop))
    monkeypatch.setattr(programs, "FEWEST_BATCHED", 1)
    with hardware.laid_out_for("gpu"):
        assert programs.trades_at_once(256, 1 << 17, False) == (64, 1 << 14)
        assert prices(mc.price_book(book, **stop)) == pytest.approx(expected, rel=2e-6, nan_ok=True)


@pytest.mark.long
def test_an_accelerator_prices_a_lone_early_exercise_trade_once(monkeypatch):
    priced, valuation = [], programs.valuation
    best_of = {"payoff": "bermudan", "dates": 4, "spot": "100|95", "on": "best_of"}
    monkeypatch.setattr(programs, "valuation", lambda *inputs: priced.append(is_traced(inputs)) or valuation(*inputs))
    monkeypatch.setattr(programs, "FEWEST_BATCHED", 1)
    with hardware.laid_out_for("gpu"):
        (row,) = mc.price_book([{"id": "lone", **CALL, **best_of}], method="sobol", samples=4096)
    assert (row["status"], priced) == ("ok", [False])


@pytest.mark.long
def test_a_trade_that_sobol_points_miss_is_priced_again():
    book = [*calls(1), {"id": "far", **CALL, "strike": 300}]
    plain, rescued = mc.price_book(book, method="sobol"), mc.price_book(book)
    assert (plain[1]["status"], plain[1]["stderr"]) == ("no_hits", math.inf)
    assert rescued[0] == plain[0]
    assert_agrees(rescued[1], black_scholes(100, 300, 0.2, 0, 1), error=1e-2)


@pytest.mark.long
def test_a_heavy_tail_gets_more_paths_and_keeps_its_status_if_it_is_real():
    heston = {"model": "heston", "spot": 100, "v0": 0.09, "kappa": 0.5, "theta": 0.09, "xi": 1, "rho": 0.5, "steps": 2}
    call = {"id": "A", "payoff": "european", "strike": 100, "maturity": 3}  # Its variance is infinite from 1.8 years.
    [row] = mc.price_book([call | heston], samples=1 << 10)
    assert (row["status"], row["samples"]) == ("heavy_tail", 1 << 13)


@pytest.mark.long
def test_a_tolerance_is_met_in_float64(tmp_path):
    book, output = saved(tmp_path / "book.csv", calls(2)), tmp_path / "out.csv"
    assert main(["price", str(book), "-o", str(output), "--rtol", "1e-4", "--float64", "--method", "Sobol"]) == 0
    row = loaded(output)[1]
    assert_agrees(row, black_scholes(100, 100, 0.2, 0, 1), error=1e-4 / 2)
    assert len(row["price"]) > 12


@pytest.mark.long
def test_greeks_match_closed_forms(tmp_path):
    put = {"id": "put", **CALL, "kind": "put", "quantity": -2}
    exchange = {"id": "exchange", **CALL, "spot": "100|100", "vol": "0.3|0.4", "weights": "1|-1", "strike": 0}
    rows = mc.price_book([put, exchange], greeks=True, samples=2**16, output=tmp_path / "out.csv")
    density, ratio = norm.pdf(0.1), norm.pdf(0.25) / 0.5
    expected = [
        {"delta": 2 * norm.cdf(-0.1), "gamma": -density / 10, "vega": -200 * density, "rho": 200 * norm.cdf(0.1)},
        {"delta": [norm.cdf(0.25), -norm.cdf(-0.25)], "gamma": [ratio / 100] * 2, "vega": [30 * ratio, 40 * ratio]},
    ]
    for row, exact in zip(rows, expected, strict=True):
        assert row["status"] == "ok"
        for name, value in exact.items():
            stderr = np.array(row[f"{name}_stderr"])
            assert np.all((abs(np.subtract(row[name], value)) <= 4 * stderr) & (stderr <= 0.03 * np.abs(value))), name
    assert loaded(tmp_path / "out.csv")[1]["delta"] == "|".join(map(str, rows[1]["delta"]))


@pytest.mark.long
def test_the_example_book_is_priced_right(tmp_path, capsys):
    assert main(["example"]) == 0
    (book := tmp_path / "book.csv").write_text(capsys.readouterr().out)
    rows = {row["id"]: row for row in mc.price_book(book)}
    assert {(row["status"], row["message"]) for row in rows.values()} == {("ok", "")}
    assert_agrees(rows["digital"], 2500 * np.exp(-0.05) * norm.cdf((np.log(100 / 110) + 0.03) / 0.2), error=1e-3)

    correlation = 0.5 + 0.5 * np.eye(3)
    worst = numpy_paths([100] * 3, np.array([0.2, 0.25, 0.3]), 0.05, [2.0], correlation)[:, 0].min(axis=1)
    weekly = numpy_paths(100, 0.2, 0.05, np.arange(1, 53) / 52, paths=100_000)[..., 0]
    samples = {
        "worst of three": np.exp(-0.1) * np.maximum(90 - worst, 0),
        "up and in": np.exp(-0.05) * np.maximum(110 - weekly[:, -1], 0) * (weekly.max(axis=1) >= 110),
    }
    for name, sample in samples.items():
        assert_agrees(rows[name], sample.mean(), error=2e-2, reference_stderr=sample.std() / len(sample) ** 0.5)

    merton = mc.Merton(100.0, 0.2, 0.5, -0.1, 0.15, 0.03), mc.European(90.0, 1.0, "put")
    heston = mc.Heston(100.0, 0.04, 1.5, 0.04, 0.5, -0.7, 0.03), mc.European(100.0, 1.0)
    for name, pair in {"merton put": merton, "heston call": heston}.items():
        direct = mc.price(*pair, key=KEY, samples=2**18, method=mc.Crude())
        assert_agrees(rows[name], float(direct.value), error=5e-3, reference_stderr=float(direct.stderr))


def test_the_command_reports_by_its_exit_code(tmp_path, capsys):
    book, output = saved(tmp_path / "book.csv", calls(3)), tmp_path / "out.tsv"
    assert main(["price", str(book), "-o", str(output), "--progress"]) == 0
    shown = capsys.readouterr()
    assert "3 ok" in shown.out
    assert "3/3" in shown.err
    assert_agrees(loaded(output, delimiter="\t")[0], black_scholes(100, 90, 0.2, 0, 1), error=1e-3)

    saved(book, [*calls(1), {"id": "bad", **CALL, "vol": "high", "desk": "A"}])
    assert main(["price", str(book), "-o", str(output)]) == 1
    shown = capsys.readouterr().err
    assert "line 3, column vol" in shown
    assert "desk" not in shown
    assert [(row["status"], bool(row["price"])) for row in loaded(output, delimiter="\t")] == [
        ("ok", True),
        ("invalid_input", False),
    ]

    written = output.read_bytes()
    assert main(["price", str(saved(book, calls(1) * 2)), "-o", str(output)]) == 2
    assert main(["price", str(tmp_path / "missing.csv"), "-o", str(output)]) == 2
    assert "missing.csv: No such file" in capsys.readouterr().err
    assert output.read_bytes() == written
    assert {path.name for path in tmp_path.iterdir()} == {"book.csv", "out.tsv"}


@pytest.mark.parametrize("error", [MemoryError, TypeError])
def test_a_crash_does_not_claim_an_output(error, tmp_path, monkeypatch, capsys):
    def crash(*arguments):
        raise error

    monkeypatch.setattr(Structure, "problem", crash)
    assert main(["price", str(saved(tmp_path / "book.csv", calls(1))), "-o", str(tmp_path / "out.csv")]) == 2
    assert f"error: {error.__name__}. What was finished is kept" in capsys.readouterr().err


def test_text_stays_text_in_the_output(tmp_path):
    names = ["=1+1", "@SUM(A1)", "-A1", "+A1", "-5", 'a,"b"\nc']
    book = [{"id": name, **CALL} for name in names]
    rows = mc.price_book(book, output=tmp_path / "out.csv")
    assert [row["id"] for row in rows] == names
    assert [row["id"] for row in loaded(tmp_path / "out.csv")] == [f"'{name}" for name in names[:4]] + names[4:]

    mc.price_book([{"id": pathlib.Path("=A1"), **CALL}], output=tmp_path / "out.csv")
    assert loaded(tmp_path / "out.csv")[0]["id"] == "'=A1"

    mc.price_book(book, output=tmp_path / "out.xlsx")
    _, *cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_rows()
    assert [(row[0].value, row[0].data_type) for row in cells] == [(name, "s") for name in names]
    assert [row[1].value for row in cells] == list(prices(rows).values())


@pytest.mark.parametrize("route", ["itself", "symlink_to", "hardlink_to", "journal"])
def test_the_output_never_overwrites_the_input(route, tmp_path):
    book = saved(tmp_path / ("out.csv.journal" if route == "journal" else "book.csv"), calls(1))
    content, output = book.read_bytes(), book if route == "itself" else tmp_path / "out.csv"
    if route.endswith("_to"):
        getattr(output, route)(book)
    with pytest.raises(ValueError, match="would overwrite the input"):
        mc.price_book(book, output=output)
    assert book.read_bytes() == content
