"""A Parquet file gives what the same table gives as a clean CSV file."""

import datetime
import json
import sys
import time
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxmc as mc
from jaxmc.book.programs import Pricer
from jaxmc.book.reading import limits
from jaxmc.book.reading.formats import parquet
from jaxmc.book.reading.trades import read_book
from jaxmc.cli import main
from tests.book.markets import MARKET, trade
from tests.books import CALL, calls, loaded, saved

TODAY = datetime.date(2026, 12, 18)
JUNE, MARCH = datetime.date(2027, 6, 18), datetime.date(2027, 3, 18)
NOTE = {"payoff": "autocallable", "strike": None, "dates": 4, "coupon": 0.02}
PAIR = {"spot": "100|90", "on": "worst_of"}


def written(path, table, **options):
    pq.write_table(table, path, **options)
    return path


def at(hour, zone=None):
    return datetime.datetime(2027, 6, 18, hour, tzinfo=zone)


@pytest.mark.parametrize(
    ("column", "text", "cell", "arrow_type", "others"),
    [
        ("maturity", "2027-06-18", JUNE, pa.date32(), {}),
        ("maturity", "2027-06-18", JUNE, pa.date64(), {}),
        ("maturity", "2027-06-18", at(0), pa.timestamp("ns"), {}),
        ("maturity", "2027-06-18", at(16), pa.timestamp("ms"), {}),
        ("maturity", "2027-06-18", at(0, ZoneInfo("Asia/Tokyo")), pa.timestamp("us", "Asia/Tokyo"), {}),
        ("maturity", "90D", datetime.timedelta(90), pa.duration("ns"), {}),
        ("vol", "0.2", 0.2, pa.float32(), {}),
        ("vol", "0.215", Decimal("0.2150"), pa.decimal128(9, 4), {}),
        ("fixings", "12", Decimal("12.00"), pa.decimal128(9, 2), {"payoff": "asian"}),
        ("id", "7203", 7203, pa.int64(), {}),
        ("id", "1" * 30, Decimal("1" * 30), pa.decimal128(38), {}),
        ("kind", "put", "put", pa.dictionary(pa.int8(), pa.string()), {}),
        ("kind", "put", b"put", pa.binary(), {}),
        ("kind", "put", " put", pa.large_string(), {}),
        ("rate", "", None, pa.null(), {}),
        ("rate", "", None, pa.float64(), {}),
        ("rate", "", np.nan, pa.float64(), {}),
        ("memory", "yes", True, pa.bool_(), NOTE),
        ("memory", "no", False, pa.bool_(), NOTE),
        ("fixings", "2027-03-18|2027-06-18", [MARCH, JUNE], pa.list_(pa.date32()), {"payoff": "asian"}),
        ("fixings", "2027-06-18", [JUNE], pa.list_(pa.date32()), {"payoff": "asian"}),
        ("fixings", "730D|", [2], pa.list_(pa.int32()), {"payoff": "asian", "maturity": "730D"}),
        ("dates", "", [], pa.list_(pa.date32()), {"barrier": 80}),
        ("spot", "100", [100], pa.list_(pa.float64()), {}),
        ("vol", "0.2|0.3", [0.2, 0.3], pa.list_(pa.float32(), 2), PAIR),
        ("correlation", "1|0.3|0.3|1", [[1, 0.3], [0.3, 1]], pa.list_(pa.list_(pa.float32())), PAIR),
    ],
)
def test_a_typed_column_is_read_as_its_text_is(column, text, cell, arrow_type, others, tmp_path):
    row = {"id": "A", **CALL, **others, column: text}
    [expected] = read_book(saved(tmp_path / "book.csv", [row]), TODAY).trades
    table = pa.table({name: [own] for name, own in row.items()} | {column: pa.array([cell], arrow_type)})
    for source in (table, written(tmp_path / "book.parquet", table)):
        book = read_book(source, TODAY)
        assert (expected.fault, book.notes) == (None, [])
        assert book.trades == [expected._replace(where="row 1")]


@pytest.mark.parametrize("index", [None, [5, 3, 9], pd.Index(list("ABC"), name="id"), pd.RangeIndex(7, 10, name="id")])
def test_the_index_of_a_data_frame_is_read_only_if_it_has_a_name(index, tmp_path):
    frame = pd.DataFrame(calls(3), index=index)
    frame = frame.drop(columns="id") if frame.index.name else frame
    frame.to_parquet(tmp_path / "book.parquet")
    frame.to_csv(tmp_path / "book.csv")
    found, expected = (read_book(tmp_path / name) for name in ("book.parquet", "book.csv"))
    assert found.digest() == expected.digest()
    assert [(own.id, own.fault) for own in found.trades] == [(own.id, None) for own in expected.trades]


def test_a_time_in_utc_draws_a_warning_since_it_may_be_the_next_day_elsewhere():
    table = pa.Table.from_pylist([{"id": "A", **CALL, "maturity": at(23, datetime.UTC)}])
    [note] = read_book(table, TODAY).notes
    assert "`maturity` has times in UTC, and 2027-06-18 23:00 is read as 2027-06-18" in note


def test_a_text_file_may_start_with_the_same_letters(tmp_path):
    path = saved(tmp_path / "book.csv", calls(2))
    path.write_text("PARENT BOOK\n" + path.read_text())
    assert len(read_book(path).trades) == 2


def test_a_damaged_file_is_refused(tmp_path):
    path = written(tmp_path / "book.parquet", pa.Table.from_pylist(calls(50)), write_page_checksum=True)
    data, start = path.read_bytes(), pq.read_metadata(path).row_group(0).column(5).data_page_offset
    flipped = data[: start - 9] + bytes([data[start - 9] ^ 1]) + data[start - 8 :]
    for damaged in (data[:4], data[: len(data) // 2], data[:-1], data[:100] + data[300:], flipped, b"PARE" + bytes(9)):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"Cannot read .*book\.parquet: it is not a sound Parquet file"):
            mc.price_book(path)


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (lambda: pa.nulls(limits.MAX_ROWS + 1, pa.int8()), "more than 1,000,000 rows"),
        (lambda: pa.array(["x" * 1000] * 2000), "unpacks to more than 1,000,000 bytes"),
        (lambda: pa.array([[1] * 20_000]), "unpacks to more than 10,000 values"),
    ],
)
def test_a_small_file_that_unpacks_past_a_limit_is_refused_quickly(column, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "MAX_BYTES", 1_000_000)
    monkeypatch.setattr(parquet, "MAX_VALUES", 10_000)
    path, start = written(tmp_path / "book.parquet", pa.table({"id": column()})), time.process_time()
    with pytest.raises(ValueError, match=cause):
        mc.price_book(path)
    assert time.process_time() - start < 1


def test_without_pyarrow_the_run_stops_before_any_pricing(tmp_path, monkeypatch, capsys):
    typed = written(tmp_path / "book.parquet", pa.Table.from_pylist(calls(1)))
    plain = saved(tmp_path / "book.csv", calls(1))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    for book, output in ((typed, "out.csv"), (plain, "out.parquet")):
        assert main(["price", str(book), "-o", str(tmp_path / output)]) == 2
        assert "Parquet files need pyarrow: pip install pyarrow" in capsys.readouterr().err
    assert sorted(tmp_path.iterdir()) == [plain, typed]


def test_every_table_of_the_command_may_be_parquet(tmp_path):
    inputs = {
        "book": [trade("A"), trade("B", strike=90), trade("C", "NONE")],
        "market": MARKET,
        "scenarios": [{"scenario": JUNE, "item": "spot", "factor": 0.9}],
    }
    outputs = "output", "risk", "buckets", "pnl"
    for name, rows in inputs.items():
        saved(tmp_path / f"{name}.csv", rows)
        written(tmp_path / f"{name}.parquet", pa.Table.from_pylist(rows))
    for suffix in ("csv", "parquet"):
        _, *options = (f"--{name}={tmp_path / name}.{suffix}" for name in (*inputs, *outputs))
        assert main(["price", f"{tmp_path / 'book'}.{suffix}", "--greeks", *options]) == 1
    for name in outputs:
        table, texts = pq.read_table(tmp_path / f"{name}.parquet"), loaded(tmp_path / f"{name}.csv")
        assert table.column_names == list(texts[0])
        assert json.loads(table.schema.metadata[b"jaxmc"])["version"] == 1
        for row, expected in zip(table.to_pylist(), texts, strict=True):
            for column, cell in row.items():
                text = expected[column].replace("line 4", "row 3")
                assert cell == (text if isinstance(cell, str) else float(text) if text else None), (name, column)
    schema = pq.read_schema(tmp_path / "output.parquet")
    assert [str(schema.field(name).type) for name in ("id", "price", "samples")] == ["string", "double", "int64"]


def test_a_column_with_lists_and_a_table_with_no_rows_keep_their_types(tmp_path):
    rows = [{"id": 10**30, "delta": 0.5}, {"id": "\udc80", "delta": [0.1, 0.2]}, {"id": "C", "delta": np.nan}]
    parquet.write_parquet(tmp_path / "out.parquet", ["id", "delta"], rows, "prices")
    assert pq.read_table(tmp_path / "out.parquet").to_pydict() == {
        "id": [str(10**30), "\\udc80", "C"],
        "delta": [[0.5], [0.1, 0.2], None],
    }
    for name, book in (("empty", []), ("full", calls(1))):
        mc.price_book(book, output=tmp_path / f"{name}.parquet")
    assert pq.read_schema(tmp_path / "empty.parquet") == pq.read_schema(tmp_path / "full.parquet")


def test_a_failed_write_spares_the_old_file_and_is_resumed_without_pricing(tmp_path, monkeypatch):
    def full(table, file, **options):
        file.write(b"PAR1")
        raise OSError(28, "No space left on device")

    output = tmp_path / "out.parquet"
    expected = mc.price_book(calls(3), output=output)
    before = output.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(pq, "write_table", full)
        with pytest.raises(OSError, match="No space left"):
            mc.price_book(calls(3), output=output)
    assert output.read_bytes() == before
    output.unlink()
    monkeypatch.delattr(Pricer, "__call__")
    mc.price_book(pa.Table.from_pylist(calls(3)), output=output, resume=True)
    assert pq.read_table(output).to_pylist() == expected
    assert list(tmp_path.iterdir()) == [output]
