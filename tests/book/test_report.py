"""What a trader reads: the figures in a desk's units, on a terminal and in the report."""

import html
import math
import re
import sys
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pyarrow.parquet as pq
import pytest

import jaxmc as mc
from jaxmc.book.programs import Pricer
from jaxmc.book.report.charts import Chart, Series
from jaxmc.book.risk.desk import figure_texts
from jaxmc.cli import main
from tests.book.markets import MARKET, STRIKES, TIMES, closed_form, item, smile, trade
from tests.books import CALL, calls, loaded, saved

VOL = smile(1.0, 100.0)
TEXTS = "<script>alert(1)</script>", "=1+1", '"><img src=x onerror=alert(1)>', "{{ 1 + 1 }}"


class Page(HTMLParser):
    """Its tags, its attributes' names, and the rows of cells in each section."""

    def __init__(self, path):
        super().__init__()
        self.source, self.tags, self.attributes = path.read_text("utf-8"), set(), set()
        self.feed(self.source)
        self.sections = dict(re.findall(r"<h2>(.*?)</h2>(.*?)</section>", self.source, re.DOTALL))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attrs)

    def rows(self, section):
        lines = re.findall(r"<tr.*?</tr>", self.sections[section], re.DOTALL)
        cells = (re.findall(r"<t[dh] .*?>(.*?)</t[dh]>", line) for line in lines)
        return [[html.unescape(re.sub("<.*?>", "", cell)) for cell in own] for own in cells]


def assert_shows(text, expected):
    value, stderr = map(float, text.replace(",", "").split("±"))
    assert abs(value - expected) < 4 * stderr < 0.1 * abs(expected)


@pytest.mark.parametrize(
    ("value", "stderr", "texts"),
    [
        (-1234567.891, 432.1, ("-1,234,570", "430")),
        (0.123456, 0.00123, ("0.1235", "0.0012")),
        (-0.001, 3.0, ("0.0", "3.0")),
        (4.5678e12, 2.5e9, ("4,567,800,000,000", "2,500,000,000")),
        (25e6, 0.0, ("25,000,000", "")),
        (3e-30, 1e-31, ("3.00e-30", "1.0e-31")),
        (1.5, math.inf, ("1.5", "inf")),
        (math.nan, math.nan, ("", "")),
    ],
)
def test_a_figure_is_rounded_to_its_error(value, stderr, texts):
    assert figure_texts(value, stderr) == texts


def test_desk_units_follow_each_trades_own_spot_and_currency():
    market = [*MARKET, item("EUR", "zero_rate", 0.02), item("ACME", "currency", "USD"), item("BOLT", "currency", "EUR")]
    book = [trade("A", quantity=300), trade("B", spot=110, quantity=-100), trade("C", "BOLT", strike=50)]
    rows = mc.price_book([*book, trade("D", "NONE")], market=market, greeks=True)
    euros, all_euros, dollars, all_dollars = rows.desk
    assert [(row["underlying"], row["currency"], row["status"]) for row in rows.desk] == [
        ("BOLT", "EUR", "ok"),
        (None, "EUR", "incomplete"),
        ("ACME", "USD", "ok"),
        (None, "USD", "incomplete"),
    ]
    assert (euros["value"], all_euros["value"]) == pytest.approx([rows[2]["price"]] * 2)
    for name, greek, unit in [
        ("value", "value", lambda spot: 1),
        ("cash_delta", "delta", lambda spot: spot),
        ("cash_gamma", "gamma", lambda spot: spot**2 / 100),
        ("vega_point", "vega", lambda spot: 0.01),
        ("rho_bp", "rho", lambda spot: 1e-4),
        ("theta_day", "theta", lambda spot: 1 / 365),
    ]:
        exact = sum(
            size * closed_form(spot, 100, VOL, 0.01)[greek] * unit(spot) for size, spot in ((300, 100), (-100, 110))
        )
        assert abs(dollars[name] - exact) < 4 * dollars[f"{name}_stderr"] < 0.2 * abs(exact), name
        assert all_dollars[name] == dollars[name]


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    def run(book, *options, is_terminal=True, columns=100):
        monkeypatch.setenv("COLUMNS", str(columns))
        for stream in (sys.stdout, sys.stderr):
            monkeypatch.setattr(stream, "isatty", lambda: is_terminal)
        path = saved(tmp_path / "book.csv", book)
        main(["price", str(path), "-o", str(tmp_path / "out.csv"), "--no-progress", *options])
        return capsys.readouterr()

    return run


def test_only_a_terminal_gets_the_closing_table(command, tmp_path):
    book = [{"id": "A", "underlying": "ACME", **CALL, "quantity": 1000}]
    book.append(book[0] | {"id": "\x1b[2JB", "underlying": "BOLT", "vol": "high"})
    piped, written = command(book, "--greeks", is_terminal=False), (tmp_path / "out.csv").read_bytes()
    assert piped.out.splitlines()[-1].startswith("wrote")
    assert "is not a number" in piped.err

    shown = command(book, "--greeks")
    assert (shown.err, (tmp_path / "out.csv").read_bytes()) == ("", written)
    header, acme, bolt, whole, *rest = (re.split(r"\s{2,}", line.strip()) for line in shown.out.splitlines()[4:])
    assert header == ["value", "cash delta", "vega a point", "theta a day"]
    assert (acme[0], bolt, whole) == ("ACME", ["BOLT*"], ["total*", *acme[1:]])
    for text, exact in zip(acme[1:], (7965.57, 53982.8, 396.95, -10.875), strict=True):
        assert_shows(text, exact)
    assert rest[-2:] == [
        ["1 trade needs attention:"],
        [r"\x1b[2JB: invalid_input: line 3, column vol: 'high' is not a number"],
    ]
    assert max(map(len, command(book[:1], "--greeks", columns=50).out.splitlines()[3:])) <= 50


def test_a_long_book_has_a_short_table_whose_total_is_of_all(command):
    book = [row | {"underlying": f"N{place}", "quantity": 10**place} for place, row in enumerate(calls(14))]
    lines = command(book).out.splitlines()
    assert {line.split()[0] for line in lines[5:15]} == {f"N{place}" for place in range(4, 14)}
    assert lines[15] == "and 4 smaller"
    assert float(lines[16].split()[1].replace(",", "")) == float(lines[1].split()[1])
    assert lines[17:] == ["For delta, vega and theta, pass --greeks."]


def test_the_report_alone_says_what_was_priced_and_what_failed(tmp_path):
    book = saved(
        tmp_path / "desk.csv", [trade("A", quantity=100), trade("late", maturity=2.5), trade("bad", strike="x")]
    )
    options = ["--market", str(saved(tmp_path / "close.csv", MARKET)), "--seed", "7", "--shocks", "10%"]
    assert main(["price", str(book), "--report", str(tmp_path / "report.html"), *options]) == 1
    page = Page(tmp_path / "report.html")
    assert list(page.sections)[:4] == ["Summary", "Needs attention", "Value and risk", "Shocks"]
    assert [row[:2] for row in page.rows("Needs attention")[1:]] == [["bad", "invalid_input"], ["late", "warning"]]
    assert "leave out the trades that have no price" in page.sections["Summary"]
    assert "--buckets" in page.sections["Vega by expiry and strike"]
    assert_shows("".join(page.rows("Trades")[1][4:6]), 100 * closed_form(100, 100, VOL, 0.01)["value"])
    for fact in ("desk.csv", "close.csv", "seed</dt><dd>7<", "16,384", "jaxmc 0."):
        assert fact in page.sections["About this run"]
    assert not re.search(r"https?:|url\(|@import|href=\"[^#]", page.source)


@pytest.mark.parametrize("more", [[], [70, 95, 105, 120]], ids=["by strike", "in bands"])
def test_vega_lies_at_its_quote_and_scenarios_come_worst_first(more, tmp_path):
    market = [*MARKET, *(item("ACME", "implied_vol", smile(2.0, strike), 2.0, strike) for strike in more)]
    moves = [{"scenario": f"S{move}", "item": "spot", "factor": 1 + move / 100} for move in range(10, -11, -1)]
    mc.price_book([trade("A", quantity=100)], market=market, buckets=True, scenarios=moves, report=tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    header, *lines = page.rows("Vega by expiry and strike")
    cells = {(line[0], strike): text for line in lines for strike, text in zip(header[1:], line[1:], strict=True)}
    column = "97–103%" if more else "100"
    filled = {key: text for key, text in cells.items() if text not in ("0", "")}
    assert set(filled) == {("1Y", column), ("1Y", "all"), ("all", column), ("all", "all")}
    for text in filled.values():
        assert float(text.split("±")[0]) == pytest.approx(closed_form(100, 100, VOL, 0.01)["vega"], rel=0.01)
    listed = [row for row in page.rows("Scenarios") if row[0].startswith("S")]
    assert [row[0] for row in listed] == [f"S{move}" for move in range(-10, 11)]
    before, after = (closed_form(spot, 100, VOL, 0.01)["value"] for spot in (100, 90))
    assert_shows("".join(listed[0][1:3]), 100 * (after - before))
    assert "expected shortfall" in page.sections["Scenarios"]


@pytest.mark.long
def test_a_hedge_on_shared_paths_cancels_its_error_and_the_fit_shows_a_dropped_quote(tmp_path):
    market = [row | {"value": 0.6} if (row["time"], row["strike"]) == (0.25, 90) else row for row in MARKET]
    book = [trade("long", model="local_vol"), trade("short", model="local_vol", quantity=-1, strike=100.5)]
    with pytest.warns(UserWarning, match="dropped"):
        rows = mc.price_book(book, market=market, report=tmp_path / "report.html")
    assert rows.desk[-1]["value_stderr"] == rows.totals["USD"].stderr < 0.5 * rows[0]["stderr"]
    page = Page(tmp_path / "report.html")
    fit = page.sections["Fit of the surfaces"]
    assert f"Over {len(TIMES) * len(STRIKES) - 1} quotes" in fit
    assert fit.count('class="crosses"') == 1
    assert float(re.search(r"The worst is ([\d.]+) bp", fit)[1]) < 10
    assert "dropped" in page.sections["Needs attention"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_a_users_text_stays_text_in_the_page_and_in_every_table(suffix, tmp_path):
    market = [item("USD", "zero_rate", 0.03)]
    market += [item(text, *cells) for text in TEXTS for cells in (("spot", 100), ("implied_vol", 0.2))]
    book = [trade(text, text) for text in TEXTS] + [trade(f"{text}!", text, strike=text) for text in TEXTS]
    moves = [{"scenario": text, "name": text, "item": "spot", "factor": 0.9} for text in TEXTS]
    paths = {name: tmp_path / f"{name}{suffix}" for name in ("output", "risk", "buckets", "pnl")}
    source = saved(tmp_path / "<b>.csv", book)
    with pytest.warns(UserWarning, match="the buckets lack"):
        mc.price_book(source, market=market, scenarios=moves, report=tmp_path / "report.html", **paths)

    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "img", "b"}
    assert not page.attributes & {"src", "onerror"}
    for section in ("Value and risk", "Scenarios", "Trades"):
        assert set(TEXTS) <= {row[0] for row in page.rows(section)}
    assert {f"{text}!" for text in TEXTS} <= {row[0] for row in page.rows("Needs attention")}
    for path in paths.values():
        expected = set(TEXTS)
        if suffix == ".xlsx":
            cells = [cell for row in openpyxl.load_workbook(path).active for cell in row]
            assert "f" not in {cell.data_type for cell in cells}
            found = {cell.value for cell in cells}
        elif suffix == ".parquet":
            found = set(pq.read_table(path).column(0).to_pylist())
        else:
            found = {cell for row in loaded(path, delimiter="," if suffix == ".csv" else "\t") for cell in row.values()}
            assert not [cell for cell in found if cell.startswith("=")]
            expected = {text.replace("=1", "'=1") for text in TEXTS}
        assert expected <= found


def test_a_report_adds_no_column_and_if_it_fails_the_run_is_resumed(tmp_path, monkeypatch):
    paths = {"output": tmp_path / "out.csv", "report": tmp_path / "report.html"}
    with monkeypatch.context() as patch:
        patch.setattr("jaxmc.book.entry.page_of", lambda findings: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            mc.price_book(calls(2), **paths)
    assert list(loaded(paths["output"])[0])[-1] == "message"
    monkeypatch.delattr(Pricer, "__call__")
    mc.price_book(calls(2), resume=True, **paths)
    assert sorted(tmp_path.iterdir()) == list(paths.values())


def test_a_book_with_no_price_has_a_report_and_a_bad_path_is_refused(tmp_path):
    for book, words in (([], "the book is empty"), ([{"id": "A", **CALL, "vol": "x"}], "1 invalid_input")):
        mc.price_book(book, report=tmp_path / "report.html")
        assert words in Page(tmp_path / "report.html").sections["Summary"]
    for name, cause in (("report.pdf", r"ends in \.html"), ("no/report.html", "a folder that exists")):
        with pytest.raises(ValueError, match=f"report.*{cause}"):
            mc.price_book([], report=tmp_path / name)


def test_a_chart_puts_its_points_and_its_band_where_its_ticks_say():
    chart = Chart([Series("A", [0, 1, 2], [0, 2e6, np.nan], stderr=[0, 1e6 / 1.96, 0])], "x", "y")
    x, y = ({text: pixel for pixel, text in axis.ticks} for axis in (chart.x_axis, chart.y_axis))
    [trace] = chart.traces
    assert trace.points == [(x["0"], y["0"]), (x["1"], y["2m"])]
    assert trace.band[1:3] == [(x["1"], y["1m"]), (x["1"], y["3m"])]
