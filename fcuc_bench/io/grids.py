"""Read a text file or a workbook as grids of cells, before anything is known of the table in it.

A workbook gives a grid for each sheet. A text file gives one for each likely separator, and the caller picks one.
"""

import csv
import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from fcuc_bench.errors import InputError, suggest_name
from fcuc_bench.io.text import WINDOWS_1252, decode, read_bytes

# Only a workbook gives floats. They stay floats, so that no decimal mark applies to them.
Cell = str | float
# A row's line number, from 1, and its cells.
NumberedRow = tuple[int, list[Cell]]

MAX_UNPACKED_BYTES = 400_000_000
MAX_SHEET_CELLS = 20_000_000
_SEPARATORS = ",;\t|"
_ZIP_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
# A cell with the time 24:00 may be read as one of these dates, on which workbooks' calendars begin.
_FIRST_DAYS = ("1899-12-31", "1900-01-01", "1904-01-02")
_ISO_DURATION = re.compile(r"PT(\d+)H(\d\d)M(\d\d(?:\.\d+)?)S")  # PT24H00M00S

# Patterns for the XML of an .xlsx sheet.
_ADDRESS = rb"(?P<letters>[A-Z]{1,3})(?P<line>\d{1,9})"  # C4
_LAST_CORNER = re.compile(rb'dimension ref="(?:[A-Z]+\d+:)?%s"' % _ADDRESS)  # <dimension ref="A1:C4"/>
_CELL_ADDRESS = re.compile(rb'\sr="%s"' % _ADDRESS)
_FILLED_CELL = re.compile(rb' r="%s"[^<>]*(?<!/)><(?!/)' % _ADDRESS)  # <c r="C4"><v>, but not <c r="C4"/>
_CELL_WITH_STYLE = rb'<(?:\w+:)?c\s[^<>]*?\bs="(?:%s)"[^<>]*>'  # <c r="C4" s="2">, with the styles to fill in
# In a number format, a % sign that is quoted, escaped or used as padding does not scale the number.
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].')
_BUILT_IN_PERCENT_FORMATS = ("9", "10")


@dataclass(frozen=True)
class Grid:
    """The rows of one sheet, or of a text that is split at one separator. Each call of `rows()` starts from the top."""

    rows: Callable[[], Iterator[NumberedRow]]
    separator: str = ""
    sheet: str = ""
    # True for text that is not Unicode, if the user named no code page.
    assumes_windows_1252: bool = False
    # True for a sheet whose formats cannot be read, so that a cell of 0.06 may show 6%.
    may_hide_percentages: bool = False


def read_grids(
    path: Path, *, max_bytes: int, max_rows: int, sheet: str | None = None, encoding: str | None = None
) -> list[Grid]:
    """Return a grid for each sheet that is not empty, or only for `sheet`; or for each separator, the comma first.

    The content decides whether the file is a workbook, since extensions often mislead.
    """
    content = read_bytes(path, max_bytes=max_bytes)
    if content.startswith((_ZIP_SIGNATURE, _XLS_SIGNATURE)):
        return _workbook_grids(content, path, max_rows, sheet)
    text, used_encoding = decode(content, path, encoding or WINDOWS_1252)
    is_assumed = encoding is None and used_encoding == WINDOWS_1252
    _check_row_count(path, text.count("\n"), max_rows)
    utf8 = text.encode()  # A quarter of the memory that StringIO would take.
    return [
        Grid(partial(_text_rows, utf8, separator, path), separator, assumes_windows_1252=is_assumed)
        for separator in _SEPARATORS
    ]


def _check_row_count(path: Path, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise InputError(f"{path}: too many rows: {rows:,}, and the limit is {max_rows:,}.")


def _text_rows(utf8: bytes, separator: str, path: Path) -> Iterator[NumberedRow]:
    """Yield the rows of a CSV text, each with the line on which it starts. Refuse a quote that is left open."""
    lines = io.TextIOWrapper(io.BytesIO(utf8), encoding="utf-8")
    # The blank line at the end comes back as an empty row, unless an open quote takes it in.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            last_row_line = line
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: not a table ({error}). Is a quote left open?") from None
    if cells and "\n" in cells[-1].strip():
        raise InputError(f"{path}, line {last_row_line}: a quote is left open, and takes in all the lines below it.")


def _workbook_grids(content: bytes, path: Path, max_rows: int, sheet_name: str | None) -> list[Grid]:
    """Return a grid for each sheet that is not empty, or only for the one of this name."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(_ZIP_SIGNATURE):
            _check_unpacked_size(content, path)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [name for name in workbook.sheet_names if sheet_name is None or name.lower() == sheet_name.lower()]
        if sheet_name is not None and not names:
            advice = suggest_name(sheet_name, workbook.sheet_names)
            raise InputError(f"{path}: no sheet is named '{sheet_name}'. {advice}")
        sheets = [workbook.get_sheet_by_name(name, load_merged_cells=False) for name in names]
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot open this as a workbook ({error}). It may be damaged, locked or a zip archive."
        ) from None
    grids = []
    for sheet in sheets:
        _check_row_count(path, sheet.height, max_rows)
        if sheet.height:
            percentages = _percentage_cells(content, sheet.name)
            rows = partial(_sheet_rows, sheet, percentages or set())
            grids.append(Grid(rows, sheet=sheet.name, may_hide_percentages=percentages is None))
    return grids


def _check_unpacked_size(content: bytes, path: Path) -> None:
    """Refuse a zipped workbook that could exhaust memory.

    A sheet is loaded as a full rectangle, so one stray cell in a far corner is enough for that.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            limit = f"{MAX_UNPACKED_BYTES / 1e6:g} MB"
            raise InputError(f"{path}: the workbook is too large: over {limit} unpacked. Save it as CSV.")
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/"):
                continue
            with archive.open(name) as member:
                corner = _LAST_CORNER.search(member.read(4096))
            if corner and _column_number(corner["letters"]) * int(corner["line"]) <= MAX_SHEET_CELLS:
                continue
            # The stated corner also counts cells that have a format and no value, which are not loaded.
            last_letters = b"A"
            last_line = 0
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                last_letters = max(last_letters, cell["letters"], key=_column_number)
                last_line = max(last_line, int(cell["line"]))
            if _column_number(last_letters) * last_line > MAX_SHEET_CELLS:
                raise InputError(
                    f"{path}: a sheet reaches cell {last_letters.decode()}{last_line}, and the limit is "
                    f"{MAX_SHEET_CELLS:,} cells. Delete the rows and columns beyond the table."
                )


@cache
def _column_number(letters: bytes) -> int:
    """Return 1 for the column A, 27 for AA and so on."""
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(letters)))


def _sheet_rows(sheet: Any, percentages: set[tuple[int, int]]) -> Iterator[NumberedRow]:
    """Yield a sheet's rows. `percentages` has the line and the column number of each cell that shows one."""
    # Rows come from the sheet's top, but cells from its first column that is in use.
    _, columns_skipped = sheet.start
    for line, values in enumerate(sheet.iter_rows(), 1):
        numbered_values = enumerate(values, columns_skipped + 1)
        yield line, [_as_cell(value, (line, column) in percentages) for column, value in numbered_values]


def _as_cell(value: object, is_percentage: bool) -> Cell:
    """Return a workbook's plain number as a float, and any other value as the text that a CSV file would have."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{100 * value:.15g}%" if is_percentage else float(value)
    # A time of 24:00 comes as a duration, or as the first day of the workbook's calendar.
    if isinstance(value, datetime.date) and str(value).startswith(_FIRST_DAYS):
        clock = value.time() if isinstance(value, datetime.datetime) else datetime.time()
        value = datetime.timedelta(days=1, hours=clock.hour, minutes=clock.minute, seconds=clock.second)
    if isinstance(value, datetime.timedelta):
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    text = str(value).strip()
    duration = _ISO_DURATION.fullmatch(text)
    return ":".join(duration.groups()) if duration else text


def _percentage_cells(content: bytes, sheet_name: str) -> set[tuple[int, int]] | None:
    """Return the line and the column number of each cell that shows a percentage, or None if that cannot be told.

    A cell that shows 6% stores 0.06, and python-calamine gives that number without its format.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "content.xml" in archive.namelist():
                # An OpenDocument file has no addresses on its cells.
                return None if b'value-type="percentage"' in archive.read("content.xml") else set()
            styles = _percent_styles(archive)
            if not styles:
                return set()
            sheet_xml = archive.read(_sheet_path(archive, sheet_name))
    except (zipfile.BadZipFile, KeyError, ElementTree.ParseError):
        return None
    cells = set()
    for tag in re.findall(_CELL_WITH_STYLE % b"|".join(styles), sheet_xml):
        address = _CELL_ADDRESS.search(tag)
        if address is None:
            return None
        cells.add((int(address["line"]), _column_number(address["letters"])))
    return cells


def _percent_styles(archive: zipfile.ZipFile) -> list[bytes]:
    """Return the numbers of an .xlsx workbook's cell styles that show a percentage."""
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    percent_formats = set(_BUILT_IN_PERCENT_FORMATS)
    for custom_format in styles.iterfind("{*}numFmts/{*}numFmt"):
        if "%" in _LITERAL_IN_FORMAT.sub("", custom_format.attrib["formatCode"]):
            percent_formats.add(custom_format.attrib["numFmtId"])
    numbered_styles = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    return [b"%d" % number for number, style in numbered_styles if style.get("numFmtId") in percent_formats]


def _sheet_path(archive: zipfile.ZipFile, sheet_name: str) -> str:
    """Return where an .xlsx workbook keeps the sheet of this name."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
    link_ids = {sheet.get("name"): value for sheet in sheets for key, value in sheet.items() if key.endswith("}id")}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.attrib["Target"] for link in links}
    return "xl/" + targets[link_ids[sheet_name]].removeprefix("/xl/")
