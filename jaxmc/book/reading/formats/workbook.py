"""Reading and writing xlsx workbooks, through openpyxl."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import IO, Any

from jaxmc.book.reading.columns import TableKind
from jaxmc.book.reading.limits import MAX_BYTES
from jaxmc.book.reading.notation import as_tenor
from jaxmc.book.reading.table import Percentage, Row, Suffixed, Table, body, find_header, no_header, require_few_rows

# A program that writes formulas without calculating them sets this flag, and saves 0 or nothing as their values.
_CALCULATE_ON_LOAD = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)""")
# The parts of a number format: literal text; colours, currencies and widths, which are skipped; and digit codes.
_PARTS = re.compile(r'("[^"]*"|\\.)|\[[^]]*\]|[_*].|(.)')
# Units that scale the number beside which a format shows them.
_MULTIPLES = re.compile(
    r"\b(bps?|pct|percent|k|tsd|m|mm|mn|mln|mio|bn|mrd|b|thousands?|[mb]illions?)\b|[‰千万億亿]", re.I
)
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("xlsx files need openpyxl: pip install openpyxl defusedxml") from None
    return openpyxl


def read_workbook(kind: TableKind, data: bytes) -> Table:
    """The first visible sheet that has a header."""
    library = openpyxl()

    @cache
    def load(values: bool) -> Any:
        return library.load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)

    with _damage_named(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MAX_BYTES:
        raise ValueError(f"it unpacks to more than {MAX_BYTES:,} bytes. Split it, or save it as CSV")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles and extensions, which are not read.
        with _damage_named():
            is_stale = bool(_CALCULATE_ON_LOAD.search(load(False)._archive.read("xl/workbook.xml")))
            titles = [sheet.title for sheet in load(False).worksheets if sheet.sheet_state == "visible"]
        sheets = [(title, _rows(load, title, is_stale)) for title in titles]
        tables = [(title, header, rows) for title, rows in sheets if (header := find_header(kind, rows))]
        if not tables:
            raise ValueError(f"each sheet has {no_header(kind)}")
        (title, header, rows), *others = tables
        notes = (
            f"only the sheet `{title}` is read, though `{other}` looks like a {kind.name} too" for other, *_ in others
        )
        with _damage_named(), load(False)[title]._get_source() as file:
            source = file.read()
        # These rows end in a value. Counting them takes seconds, where reading them would take minutes.
        require_few_rows(source.count(b"</c></row>") - header.line)
        rows = _unmerged(rows, _merged_down(source))
        return Table(header.cells, body(kind, rows, header.cells), tuple(notes))


@contextlib.contextmanager
def _damage_named() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise ValueError(f"it is not a sound xlsx workbook ({error}). Save it again as xlsx or CSV") from error


def _rows(load: Callable[[bool], Any], title: str, is_stale: bool) -> Iterator[Row]:
    """Read both formulas and saved values, since by its value alone an uncalculated formula looks empty, or 0."""

    def cells_of(values: bool) -> Iterator[tuple[int, Any]]:
        sheet = load(values)[title]
        sheet.reset_dimensions()  # Some writers understate them.
        yield from enumerate(sheet.iter_rows(), 1)

    saved = cells_of(True)
    with _damage_named():
        for line, cells in cells_of(False):
            if formulas := [place for place, cell in enumerate(cells) if cell.data_type == "f"]:
                cells = next(row for number, row in saved if number == line)
            numeric = (place for place in formulas if cells[place].data_type == "n")
            lacking = tuple(place for place in numeric if cells[place].value in (None, 0 if is_stale else None))
            yield Row(line, tuple(map(_value, cells)), None, lacking)


def _value(cell: Any) -> Any:
    """A number is read with the unit that its format shows."""
    if type(value := cell.value) not in (int, float):
        return value
    digits, word = _format(cell.number_format, value < 0)
    if "%" in digits:
        return Percentage(value)
    # A percent sign in quotes or after a backslash is shown beside the number as it is: 0.5 then reads 0.5%.
    if "%" in word:
        return Percentage(value / 100)
    # A comma after the digits only displays the number in thousands, so a unit such as K must not scale it.
    if not word or re.search(r"[0#],+(?![,0#?])", digits):
        return value
    if _MULTIPLES.search(word) or as_tenor(f"1{word}"):
        return f"{value:.15g}{word}"
    if not any(map(str.isalpha, word)):
        return value
    suffixed = Suffixed(value)
    suffixed.word = word
    return suffixed


@cache
def _format(number_format: str, is_negative: bool) -> tuple[str, str]:
    """The codes and the literal text of the section that applies. The second is for negative numbers."""
    sections = [["", ""]]
    for literal, code in _PARTS.findall(number_format):
        if code == ";":
            sections.append(["", ""])
        sections[-1][bool(literal)] += literal.strip('"\\') or code
    digits, word = sections[is_negative and len(sections) > 1]
    return digits, word.strip(" ()-+")


def _merged_down(source: bytes) -> list[tuple[int, int, int]]:
    """The place, first line and last line of each merged cell, which openpyxl does not give while it streams."""
    ranges, place = _MERGED.findall(source), openpyxl().utils.column_index_from_string
    return [(place(column.decode()) - 1, int(first), int(last)) for column, first, last in ranges]


def _unmerged(rows: Iterable[Row], merged: list[tuple[int, int, int]]) -> Iterator[Row]:
    """Copy a merged cell's value down its rows. The file has it only in the first, and the others would seem empty."""
    waiting, spanning = sorted(merged, key=lambda span: -span[1]), {}
    for row in rows:
        while waiting and waiting[-1][1] <= row.line:
            place, first, last = waiting.pop()
            spanning[place] = last, row.at(place) if first == row.line else None
        spanning = {place: span for place, span in spanning.items() if span[0] >= row.line}
        if spanning and any(cell is not None for cell in row.cells):
            places = range(max(len(row.cells), max(spanning) + 1))
            row = row._replace(cells=tuple(spanning[at][1] if at in spanning else row.at(at) for at in places))
        yield row


def write_workbook(file: IO[bytes], rows: Iterable[Sequence[Any]], title: str) -> None:
    library = openpyxl()
    workbook = library.Workbook(write_only=True)
    sheet = workbook.create_sheet(title)

    def text(value: str) -> Any:
        cell = library.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", value))
        cell.data_type = "s"  # Or openpyxl would take a leading = for a formula.
        return cell

    for row in rows:
        sheet.append([text(value) if isinstance(value, str) else value for value in row])
    workbook.save(file)
