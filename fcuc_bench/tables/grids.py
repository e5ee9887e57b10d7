"""The grids of cells that a file may hold: a workbook's sheets, or text split at each likely separator."""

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

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.tables.percentages import percentage_cells
from fcuc_bench.tables.text import WINDOWS_1252, decode, read_bytes

# Only a workbook gives floats. They stay floats, so that no decimal mark applies to them.
Cell = str | float
Row = tuple[int, list[Cell]]

MAX_UNPACKED_BYTES = 400_000_000
MAX_SHEET_CELLS = 20_000_000
_SEPARATORS = ",;\t|"
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_DIMENSION = re.compile(rb'dimension ref="(?:[A-Z]+\d+:)?([A-Z]{1,3})(\d{1,9})"')
_FILLED_CELL = re.compile(rb' r="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)><(?!/)')
_FIRST_DAYS = "1899-12-31", "1900-01-01", "1904-01-02"
_ISO_DURATION = re.compile(r"PT(\d+)H(\d\d)M(\d\d(?:\.\d+)?)S")


@dataclass(frozen=True)
class Grid:
    """`rows()` gives each row with its line number. A grid has either a separator or a sheet's name."""

    rows: Callable[[], Iterator[Row]]
    separator: str = ""
    sheet: str = ""
    # True for text that is not Unicode, if the user named no code page.
    assumes_windows_1252: bool = False
    # True for a sheet whose formats cannot be read, so that a cell of 0.06 may show 6%.
    may_hide_percentages: bool = False


def cell_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def read_grids(
    path: Path, *, max_bytes: int, max_rows: int, sheet: str | None = None, encoding: str | None = None
) -> list[Grid]:
    """The content decides what kind of file this is, as extensions often mislead."""
    content = read_bytes(path, max_bytes=max_bytes)
    if content.startswith((_ZIP, _OLD_EXCEL)):
        return _sheets(content, path, max_rows, sheet)
    text, found = decode(content, path, encoding or WINDOWS_1252)
    assumed = encoding is None and found == WINDOWS_1252
    _check_length(path, text.count("\n"), max_rows)
    encoded = text.encode()  # A quarter of the memory that StringIO would take.
    return [Grid(partial(_text_rows, encoded, mark, path), mark, assumes_windows_1252=assumed) for mark in _SEPARATORS]


def _check_length(path: Path, rows: int, max_rows: int) -> None:
    if rows > max_rows:
        raise InputError(f"{path}: too many rows: {rows:,}, and the limit is {max_rows:,}.")


def _text_rows(encoded: bytes, separator: str, path: Path) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(encoded), encoding="utf-8")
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


def _sheets(content: bytes, path: Path, max_rows: int, chosen: str | None) -> list[Grid]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(_ZIP):
            _check_archive(content, path)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [name for name in workbook.sheet_names if chosen is None or name.lower() == chosen.lower()]
        if chosen is not None and not names:
            raise InputError(f"{path}: no sheet is named '{chosen}'. {suggestion(chosen, workbook.sheet_names)}")
        sheets = [workbook.get_sheet_by_name(name, load_merged_cells=False) for name in names]
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot open this as a workbook ({error}). It may be damaged, locked or a zip archive."
        ) from None
    for sheet in sheets:
        _check_length(path, sheet.height, max_rows)
    return [_sheet_grid(sheet, content) for sheet in sheets if sheet.height]


def _sheet_grid(sheet: Any, content: bytes) -> Grid:
    addresses = percentage_cells(content, sheet.name)
    percentages = {(line, _column_number(letters)) for letters, line in addresses or ()}
    return Grid(partial(_sheet_rows, sheet, percentages), sheet=sheet.name, may_hide_percentages=addresses is None)


def _check_archive(content: bytes, path: Path) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell in a far corner could exhaust memory."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            limit = f"{MAX_UNPACKED_BYTES / 1e6:g} MB"
            raise InputError(f"{path}: the workbook is too large: over {limit} unpacked. Save it as CSV.")
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            with archive.open(name) as member:
                corner = _DIMENSION.search(member.read(4096))
            if corner and _column_number(corner[1]) * int(corner[2]) <= MAX_SHEET_CELLS:
                continue
            # The stated corner also counts cells that have a format and no value, which are not loaded.
            width, height = b"A", 0
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                width, height = max(width, cell[1], key=_column_number), max(height, int(cell[2]))
            if _column_number(width) * height > MAX_SHEET_CELLS:
                raise InputError(
                    f"{path}: a sheet reaches cell {width.decode()}{height}, and the limit is "
                    f"{MAX_SHEET_CELLS:,} cells. Delete the rows and columns beyond the table."
                )


@cache
def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(letters[::-1]))


def _sheet_rows(sheet: Any, percentages: set[tuple[int, int]]) -> Iterator[Row]:
    # Rows come from the sheet's top, but cells from its first column that is in use.
    first_column = sheet.start[1] + 1
    for line, values in enumerate(sheet.iter_rows(), 1):
        yield line, [_cell(value, (line, column) in percentages) for column, value in enumerate(values, first_column)]


def _cell(value: object, is_percentage: bool) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{100 * value:.15g}%" if is_percentage else float(value)
    # A time of 24:00 comes as a duration, or as the first day of the workbook's calendar.
    if isinstance(value, datetime.date) and str(value).startswith(_FIRST_DAYS):
        clock = value.time() if isinstance(value, datetime.datetime) else datetime.time()
        value = datetime.timedelta(1, hours=clock.hour, minutes=clock.minute, seconds=clock.second)
    if isinstance(value, datetime.timedelta):
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    text = str(value).strip()
    return ":".join(duration.groups()) if (duration := _ISO_DURATION.fullmatch(text)) else text
