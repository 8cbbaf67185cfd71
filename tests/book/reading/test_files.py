"""Reading books. Nothing here is priced: equal trades give equal prices."""

import datetime
import io
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxmc.book.reading import limits, sources, table
from jaxmc.book.reading.formats import delimited
from jaxmc.book.reading.formats import workbook as workbook_reader
from jaxmc.book.reading.trades import read_book
from tests.books import CALL, saved

TODAY = datetime.date(2026, 4, 25)
CLEAN = """id,model,payoff,kind,spot,vol,rate,strike,maturity,fixings,quantity
Zoë,black_scholes,european,put,1234.5,0.2,0.05,1200,0.5,,2500000
B–2,black_scholes,asian,,100,0.07,-0.01,95.125,1,0.25|0.5|1,-3
"""
COMMON = {"model": "black_scholes", "dividend": 0.0}
FIRST = {"payoff": "european", "kind": "put", "spot": 1234.5, "vol": 0.2, "rate": 0.05, "strike": 1200, "maturity": 0.5}
SECOND = {"payoff": "asian", "kind": "call", "spot": 100, "vol": 0.07, "rate": -0.01, "strike": 95.125, "maturity": 1}
EXPECTED = [
    ("Zoë", COMMON | FIRST, 2_500_000, None),
    ("B–2", COMMON | SECOND | {"fixings": (0.25, 0.5, 1.0), "average": "arithmetic"}, -3, None),
]
HEADER, *LINES = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def with_maturity(text):
    return CLEAN.replace(",1,0.25", f",{text},0.25")


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode Text": CLEAN.replace(",", "\t").encode("utf-16"),
    "accents apart": CLEAN.replace("ë", "e\u0308"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and decimal commas": SEMICOLONS,
    "a line that names the separator": "sep=;\n" + SEMICOLONS,
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("2500000", '"2,500,000"'),
    "thousands points": SEMICOLONS.replace("1234,5", "1.234,5").replace("2500000", "2.500.000"),
    "thousands spaces": SEMICOLONS.replace("1234,5", "1\xa0234,5").replace("2500000", "2 500 000"),
    "thousands apostrophes": CLEAN.replace("1234.5", "1’234.5"),
    "lakhs": CLEAN.replace("2500000", '"25,00,000"'),
    "letter case": HEADER.upper()
    + CLEAN[len(HEADER) :].replace("black_scholes", "Black-Scholes").replace("put", "PUT"),
    "stray spaces": CLEAN.replace(",", " , ").replace("|", " | ").replace("\n", "\xa0\n"),
    "all in quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "a title": 'Equity book, "draft"\nAs of;today\n\n' + CLEAN,
    "extra columns": "\n".join([f"desk,{HEADER},trade date,", *(f'"A, b\nc",{line},03/04/2020,' for line in LINES)]),
    "columns in reverse": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
    "a repeated header": "\n".join([HEADER, LINES[0], HEADER, LINES[1]]),
    "a repeated header in capitals": "\n".join([HEADER, LINES[0], HEADER.upper(), LINES[1]]),
    "R's empty cells": CLEAN.replace(",,", ",NA,"),
    "percentages": CLEAN.replace("0.2,", "20%,").replace("0.07", "7 %").replace("-0.01", "-100bp"),
    "percentages with decimal commas": SEMICOLONS.replace("0,05", "5,0%"),
    "exponents": CLEAN.replace("2500000", "2.5E+06"),
    "accountants' signs": CLEAN.replace("-3", "(3)").replace("-0.01", "−0.01").replace("1200", "$1200"),
    "tenors": with_maturity("1 year").replace("0.25|0.5|1", "0.25|0.5|365D"),
    "an ISO date": with_maturity("2027-04-25"),
    "a timestamp": with_maturity("2027-04-25 00:00:00"),
    "a compact date": with_maturity("20270425"),
    "the day first": with_maturity("25/04/2027"),
    "the month first": with_maturity("4/25/27"),
    "a date with points": with_maturity("25.04.2027"),
    "a named month": with_maturity("25-Apr-27"),
    "a date in words": with_maturity('"April 25, 2027"'),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (path := tmp_path / "book.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_book(path, TODAY)

    return read


def essence(book):
    return [(trade.name, trade.terms, trade.quantity, trade.fault) for trade in book.trades]


def one(**cells):
    return read_book([{"id": "A", **CALL, **cells}], TODAY).trades[0]


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_files_trades(form, read):
    book = read(FORMS[form])
    assert essence(book) == EXPECTED
    assert not any(trade.cautions for trade in book.trades)


def test_a_workbook_gives_the_clean_files_trades(read):
    first = ["Zoë", "black_scholes", "european", "put", 1234.5, "20%", 0.05, 1200, 0.5, None, 2.5e6]
    second = ["B–2", "black_scholes", "asian", None, 100, 0.07, -0.01, 95.125, datetime.datetime(2027, 4, 25)]
    rows = [["My book"], [], [None, *HEADER.split(",")], [None, *first], [], [None, *second, "0.25|0.5|1Y", -3]]
    book = read(workbook([["Read me"]], rows, rows))
    assert essence(book) == EXPECTED
    assert [trade.where for trade in book.trades] == ["line 4", "line 6"]
    assert "looks like a book too" in book.notes[0]


def test_a_workbook_is_read_as_it_is_shown(read):
    rows = [["id", *CALL, "rate"], ["A", *CALL.values(), 0.05], [], *([name, *CALL.values()] for name in "BC")]
    book = openpyxl.load_workbook(io.BytesIO(workbook([*rows, ["D", *(CALL | {"strike": 1.05}).values()]])))
    book.active.merge_cells("H2:H4")
    book.active["H2"].number_format = book.active["F6"].number_format = "0%"
    book.save(file := io.BytesIO())
    *sound, relative = read(file.getvalue()).trades
    assert [repr(trade.terms["rate"]) for trade in sound] == ["0.05", "0.05", "0.0"]
    assert relative.terms["strike"] == 105


def test_a_formula_gives_its_saved_value_and_never_a_default(read):
    rows = [["id", *CALL, "rate"], *([name, *CALL.values(), f"={name}9"] for name in "ABC")]
    with zipfile.ZipFile(io.BytesIO(workbook(rows))) as plain, zipfile.ZipFile(file := io.BytesIO(), "w") as saved:
        for name in plain.namelist():
            xml = re.sub(rb"<f>A9</f><v ?(/>|></v>)", b"<f>A9</f><v>0.05</v>", plain.read(name))
            saved.writestr(name, xml.replace(b"><f>B9</f>", b' t="str"><f>B9</f>'))
    calculated, blank, uncalculated = read(file.getvalue()).trades
    assert (calculated.terms["rate"], blank.terms["rate"]) == (0.05, 0.0)
    assert uncalculated.fault.startswith("line 4, column rate: its formula has no saved value")


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.set_index("id"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.to_dict("records"),
        lambda frame: frame.assign(fixings=[None, np.array([0.25, 0.5, 1])]),
        lambda frame: frame.assign(maturity=[0.5, pd.Timestamp("2027-04-25")]),
    ],
)
def test_frames_and_dicts_give_the_clean_files_trades(convert):
    assert essence(read_book(convert(pd.read_csv(io.StringIO(CLEAN))), TODAY)) == EXPECTED


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        ({"maturity": "03/04/2027"}, "maturity: '03/04/2027' is ambiguous.* 2027-04-03 or 2027-03-04"),
        ({"spot": "1,234"}, "spot: '1,234' is ambiguous.* 1234 or 1.2340"),
        ({"strike": "105%", "spot": "90|95", "on": "basket"}, "strike: '105%' is ambiguous beside `spot`"),
        ({"spot": "100,105,110", "on": "worst_of"}, r"spot: .* one number or a list. Write 100105110 or 100\|105\|110"),
        ({"payoff": "asian", "fixings": 4, "past": "95 100"}, "past: '95 100' may be one number or a list"),
        ({"payoff": "asian", "fixings": 4, "past": "90,95", "vol": "0.2"}, "past: '90,95' may be one number or a list"),
        ({"maturity": "2026-04-24"}, "maturity: 2026-04-24 is before the valuation date"),
        ({"maturity": "2027-02-30"}, "maturity: '2027-02-30' is not a time"),
        ({"maturity": 46502}, "maturity: .*serial number"),
        ({"rate": "#N/A"}, "rate: '#N/A' is not a number"),
        ({"rate": "nan"}, "rate: 'nan' is not a number"),
        ({"rate": True}, "rate: True is not a number"),
        ({"rate": "0.1|0.2"}, "rate: .* is not a single number"),
        ({"spot": "1,23,4"}, "spot: .* is not a number"),
        ({"spot": "99.5, 101.5"}, r"spot: .* is not a number.* separated by \|"),
        ({"payoff": "asian", "fixings": "3M 6M 9M"}, r"fixings: .* is not a time.* separated by \|"),
        ({"quantity": "10⁶"}, "quantity: '10⁶' is not a number"),
        ({"spot": "100||100"}, "spot: '' is not a number"),
        ({"quantity": 10**400}, "quantity: .* is not a finite number"),
        ({"quantity": 1e308}, "quantity: it may be at most"),
        ({"quantity": " - "}, "quantity: '-' is ambiguous"),
        ({"strike": None}, "strike: it is empty or missing"),
        ({"strike": "floating"}, "strike: this trade needs a number"),
        ({"id": " "}, "id: it is empty"),
        ({"Vol": 0.3}, "vol: it is given twice"),
        ({"model": "sabr"}, "model: 'sabr' is not one of black_scholes, heston"),
        ({"correlation": "1|0.5|1"}, "correlation: .*whole matrix"),
        ({"weights": "1|-1", "on": "best of"}, "weights: only a basket"),
        ({"payoff": "caplet", "kind": "put", "strike": 0.05}, "kind: a caplet is a call"),
        ({"payoff": "asian", "fixings": []}, "fixings: the list is empty"),
        ({"payoff": "asian", "fixings": 4, "average": "geometric", "past": "90|0"}, "past: .*positive"),
        ({"payoff": "asian", "fixings": limits.MAX_DATES + 1}, "fixings: .*10,000 dates"),
        ({"payoff": "asian", "fixings": "1|" * 10**6}, "fixings: .*10,000 dates"),
        ({"spot": [1.0] * (limits.MAX_ASSETS + 1)}, "spot: .*500 assets"),
    ],
)
def test_a_bad_cell_is_named(cells, fault):
    assert re.match(f"row 1, column {fault}", one(**cells).fault)


def test_a_date_needs_a_valuation_date():
    assert "--valuation-date" in read_book([{"id": "A", **CALL, "maturity": "2027-04-25"}]).trades[0].fault


def test_other_cells_settle_an_ambiguous_one_and_say_so(read):
    lines = ["id;model;payoff;spot;vol;strike;maturity", "A;black_scholes;european;1.234;20%;1000;03/05/2026"]
    assert "'1.234' is ambiguous" in read("\n".join(lines)).trades[0].fault
    settled = read("\n".join([*lines, "B;black_scholes;european;100;0,2;100;25/05/2026"])).trades[0]
    assert (settled.terms["spot"], settled.terms["maturity"]) == (1234, 8 / 365)
    assert "is read as 1234" in settled.cautions[0]
    assert "is read as 2026-05-03" in settled.cautions[1]
    at_odds = ["B;black_scholes;european;100;0,2;100;1", "C;black_scholes;european;100;0.2;100;1"]
    assert "is ambiguous" in read("\n".join(lines + at_odds)).trades[0].fault


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("dividnd", "dividend"),
        ("Dividend Yield", "dividend"),
        ("rtae", "rate"),
        ("risk-free rate", "rate"),
        ("barier", "barrier"),
        ("qty", "quantity"),
        ("Call/Put", "kind"),
        ("RiskFreeRate", "rate"),
        ("BarrierLevel", "barrier"),
        ("annual dividends", "dividend"),
    ],
)
def test_a_misspelt_column_never_becomes_a_default(name, meant):
    assert one(**{name: "1"}).fault.startswith(f"row 1, column {name}: is it meant as `{meant}`?")
    assert one(**{f"#{name}": "1"}).fault is None


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("barrier direction", "direction"),
        ("BarrierType", "direction"),
        ("barrier_rebate", "rebate"),
        ("In/Out", "knock"),
    ],
)
def test_a_column_that_resembles_two_never_becomes_a_default(name, meant):
    assert f"is it meant as `{meant}`?" in one(barrier=80, **{name: "1"}).fault


def test_a_name_may_lack_its_underscore():
    assert one(model="Merton", JumpRate=0.5, jumpmean=0, **{"Jump Std": 0.1}).terms["jump_rate"] == 0.5


@pytest.mark.parametrize(
    ("cells", "caution"),
    [
        ({"knock": "in"}, "knock: 'in' is ignored, since it is not used without a `barrier`"),
        ({"kappa": 2}, "kappa: 2 is ignored"),
        ({"spot": 4500}, "strike: 100 is read as a price, far from the spot of 4500. For a share of it, write 100%"),
        ({"strike": 1.05}, "strike: 1.05 is read as a price"),
        ({"barrier": 120}, "direction: it is empty, which means down"),
        (
            {"payoff": "asian", "fixings": "1M"},
            "fixings: '1M' is one date. For a date that often, write their count, 12",
        ),
    ],
)
def test_a_doubtful_cell_draws_a_warning(cells, caution):
    [found] = one(**cells).cautions
    assert found.startswith(f"row 1, column {caution}")


@pytest.mark.parametrize(
    ("cell", "schedule"),
    [("12", 12), (12.0, 12), ("0.5", (0.5,)), ("1Y", (1.0,)), ([1], (1.0,)), ("0|1Y6M", (0, 548 / 365))],
)
def test_a_whole_number_counts_dates_and_anything_else_lists_them(cell, schedule):
    assert one(payoff="asian", fixings=cell).terms["fixings"] == schedule


def test_a_row_that_may_have_lost_a_separator_draws_a_warning(read):
    assert read(CLEAN).notes == []
    [note] = read(CLEAN.replace(",,2500000", ",2500000")).notes
    assert note.startswith("line 2 has 10 cells, and the header 11")


def test_a_shifted_or_cut_row_is_refused_by_its_line(read):
    shifted = read(f'A "title\n\n{HEADER}\n{LINES[0].replace("1234.5", "1,234.5")}\n{LINES[1]}\n').trades
    assert shifted[0].fault.startswith("line 4, column 12: the row has 12 cells, and the header 11")
    assert shifted[1].fault is None
    assert [bool(trade.fault) for trade in read(CLEAN.removesuffix("|1,-3\n")).trades] == [False, True]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "it is empty"),
        ("\n".join(LINES), "no header"),
        (CLEAN.replace("id,", "trade_id,"), "no column `id`. Is it `trade_id`?"),
        (CLEAN.replace("quantity", "Vol"), "two columns for `vol`"),
        (CLEAN.replace("B–2", "Zoe\u0308"), "duplicate id 'Zoë', on line 2 and line 3"),
        (CLEAN.replace("2500000", '"2500000'), "line 2 opens a quote"),
        (CLEAN.replace("Zoë", '"Zoë').replace("B–2", '"B–2'), "takes in the rows up to line 3"),
        (CLEAN + HEADER.replace("vol,rate", "rate,vol"), "line 4 is a second header"),
        (CLEAN.encode("cp1252"), "Name its encoding with --encoding"),
        (workbook([["id"]])[:200], "not a sound xlsx"),
        (b"\xd0\xcf\x11\xe0", "xls workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_book_is_refused_with_the_cause(content, cause, read):
    with pytest.raises(ValueError, match=f"book.csv: .*{re.escape(cause)}"):
        read(content)


def test_a_book_past_a_limit_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(table, "MAX_ROWS", 5)
    endless = ({"id": index, **CALL} for index in range(sys.maxsize))
    with pytest.raises(ValueError, match="more than 5 rows"):
        read_book(endless)
    monkeypatch.setattr(sources, "MAX_BYTES", 50)
    with pytest.raises(ValueError, match="more than 50 bytes"):
        read_book(saved(tmp_path / "book.csv", [{"id": 1, **CALL}]))


def test_the_largest_correlation_matrix_fits_in_a_cell(tmp_path):
    matrix = "|".join(map(str, np.eye(limits.MAX_ASSETS).ravel()))
    [trade] = read_book(saved(tmp_path / "book.csv", [{"id": 1, **CALL, "correlation": matrix}])).trades
    assert np.array_equal(trade.terms["correlation"], np.eye(limits.MAX_ASSETS))


def test_a_workbook_without_its_reader_names_the_package(read, monkeypatch):
    content = workbook([["id"]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read(content)


@pytest.mark.parametrize(
    "cells",
    [
        {"spot": "100,95", "vol": "0,2"},
        {"spot": "1,250,000", "strike": 1e6},
        {"spot": "1 234", "strike": 1200},
        {"maturity": "60Y", "rate": "-"},
        {"barrier": 120, "direction": "down", "dates": "1Y"},
        {"barrier": 80, "dates": "continuous"},
    ],
)
def test_a_plain_cell_draws_no_warning(cells):
    trade = one(**cells)
    assert (trade.cautions, trade.fault) == ((), None)


@pytest.mark.parametrize(
    ("value", "form", "rate"),
    [
        (0.5, r"0.0\%", 0.005),
        (0.5, '0.0"%"', 0.005),
        (0.5, '0.0" % p.a."', 0.005),
        (-0.5, r"0.0%;-0.0\%", -0.005),
        (0.005, "0.0%", 0.005),
        (0.005, "0.000_%", 0.005),
    ],
)
def test_a_percent_sign_that_is_only_shown_means_what_it_shows(value, form, rate, tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["rate", "id", *CALL])
    workbook.active.append([value, "A", *CALL.values()])
    workbook.active["A2"].number_format = form
    workbook.save(tmp_path / "book.xlsx")
    assert read_book(tmp_path / "book.xlsx").trades[0].terms["rate"] == pytest.approx(rate)


@pytest.mark.parametrize(
    ("column", "plain", "other"),
    [
        ("exercise", "European", "asian"),
        ("Exercise Style", "E", "X"),
        ("style", None, "Bermudan"),
        ("IsAmerican", None, True),
        ("quanto", None, "yes"),
        ("quanto_correlation", None, -0.3),
        ("Product Type", "Vanilla", "Quanto"),
        ("status", "Live", "Knocked out"),
        ("cash_dividends", None, "0.5:1.5"),
        ("Ex-Dividend Date", "n/a", "2027-03-15"),
        ("cap", None, 130),
        ("barrier2", None, 130),
    ],
)
def test_a_column_that_changes_the_contract_refuses_its_row(column, plain, other):
    trades = [
        {"id": name, **CALL, "dividend": 0, "correlation": 0, column: cell}
        for name, cell in (("A", plain), ("B", other))
    ]
    kept, refused = read_book(trades).trades
    assert kept.fault is None
    assert f"column {column}" in refused.fault
    assert read_book([{"id": "B", **CALL, f"#{column}": other}]).trades[0].fault is None


def test_a_column_about_something_else_refuses_nothing():
    extras = {"market cap": 5e9, "counterparty": "American", "book": "exotics"}
    assert read_book([{"id": "A", **CALL, **extras}]).trades[0].fault is None


@pytest.mark.parametrize(
    ("cells", "style", "fault"),
    [
        ({"exercise": " AM "}, "american", None),
        ({"Exercise Style": "A", "product": "American"}, "american", None),
        ({"exercise": "Bermudan", "dates": "3M|6M"}, "bermudan", None),
        ({"exercise": "vanilla"}, None, None),
        ({"exercise": "bermudan"}, None, "column dates: it is empty"),
        ({"exercise": "american", "barrier": 80}, None, "column exercise: only the payoff european"),
        ({"exercise": "american", "payoff": "digital"}, None, "column exercise: only the payoff european"),
        ({"style": "American"}, None, "is it meant as `exercise`?"),
        ({"exercise": "american", "callable": "yes"}, None, "column callable"),
    ],
)
def test_the_style_of_exercise_is_honoured_or_refused(cells, style, fault):
    (trade,) = read_book([{"id": "A", **CALL, **cells}]).trades
    assert trade.terms.get("exercise") == style
    assert trade.fault is None if fault is None else fault in trade.fault


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Сделка"), ("shift_jis", "取引ソ"), ("utf-8", "Ünï"), ("utf-16", "Ünï")]
)
def test_a_named_encoding_keeps_the_ids(encoding, name, tmp_path):
    text, path = f"id,{','.join(CALL)}\n{name},{','.join(map(str, CALL.values()))}\n", tmp_path / "book.csv"
    path.write_bytes(text.encode(encoding))
    book = read_book(path, encoding=encoding)
    assert (book.trades[0].id, book.trades[0].fault, book.notes) == (name, None, [])


def test_a_byte_order_mark_overrules_a_named_encoding(tmp_path):
    (path := tmp_path / "book.csv").write_bytes(CLEAN.encode("utf-8-sig"))
    assert read_book(path, encoding="cp1252").trades[0].id == "Zoë"


def test_a_wrong_encoding_is_named(tmp_path):
    path = tmp_path / "book.csv"
    path.write_text(f"id,{','.join(CALL)}\nÜ,{','.join(map(str, CALL.values()))}\n", "utf-8")
    with pytest.raises(ValueError, match="'ascii' codec can't decode"):
        read_book(path, encoding="ascii")
    for name in ("klingon", "zlib", 1251):
        with pytest.raises(ValueError, match="`encoding` must be the name of one for text"):
            read_book(path, encoding=name)


@pytest.mark.parametrize("reader", [delimited, workbook_reader], ids=["csv", "xlsx"])
def test_too_many_rows_are_refused_before_any_is_read(reader, monkeypatch, tmp_path):
    def written(trades):
        rows = [["A title"], ["id", *CALL], *([f"T{index}", *CALL.values()] for index in range(trades)), *[[]] * 9]
        if reader is delimited:
            (tmp_path / "book").write_text("\n".join(",".join(map(str, row)) for row in rows), "utf-8")
        else:
            with (tmp_path / "book").open("wb") as file:
                reader.write_workbook(file, rows, "book")
        return tmp_path / "book"

    monkeypatch.setattr(table, "MAX_ROWS", 5)
    assert len(read_book(written(5)).trades) == 5
    monkeypatch.delattr(reader, "body")
    with pytest.raises(ValueError, match="more than 5 rows"):
        read_book(written(6))
