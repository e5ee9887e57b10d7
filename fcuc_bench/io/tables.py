"""Find the table in a user's text file or workbook: its separator or sheet, its header and its rows."""

import csv
import datetime
import io
import re
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.io.percentages import percentage_cells
from fcuc_bench.io.text import WINDOWS_1252, decode, read_bytes

# The grids of cells that a file may hold: a workbook's sheets, or text split at each likely separator.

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


# Find the table in a user's file: its separator or sheet, its header and its rows.

MAX_COLUMNS = 1000
# Titles, as `name_key` gives them, of columns that even a strict table may have.
REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_HEADER_LINES = 100
_NUMBER = re.compile(r"[-+]?[\d ]*[.,]?\d+([.,]\d+)?(e[-+]?\d+)?", re.IGNORECASE)
_MOMENT = re.compile(r"\d:\d\d|^\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}$")
_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """`columns` holds the cells of the wanted and the untitled columns, by their index in `header`.

    `grid` is where they came from, and `remarks` is the text around them. `too_wide` has an error for each line with
    more cells than the header.
    """

    origin: str
    separator: str
    header: Sequence[str]
    lines: Sequence[int]
    columns: dict[int, list[Cell]]
    notes: Sequence[str]
    grid: Grid | None = None
    remarks: Sequence[str] = ()
    too_wide: Mapping[int, str] = field(default_factory=dict)

    def title(self, column: int) -> str:
        return self.header[column] or f"column {column + 1}"

    def text(self, row: int, column: int) -> str:
        return cell_text(self.columns[column][row])

    def texts(self, column: int) -> list[str]:
        return [cell_text(cell) for cell in self.columns[column]]

    def error(self, row: int, column: int, cause: str) -> InputError:
        return InputError(f"{self.origin}, line {self.lines[row]}, column '{self.title(column)}': {cause}")

    def check_widths(self) -> None:
        for line in sorted(self.too_wide.keys() & set(self.lines) if self.too_wide else ()):
            raise InputError(f"{self.origin}, line {line}: {self.too_wide[line]}")

    def first_row(self) -> dict[int, str]:
        """The cells of the first row that are not blank or a dash, with no brackets around them."""
        cells = {column: cell_text(cells[0]).strip("()[]") for column, cells in self.columns.items()}
        return {column: text for column, text in cells.items() if text.strip("-")}

    def rows_at(self, lines: Collection[int]) -> dict[int, list[Cell]]:
        """Every cell on these lines, by reading the file again."""
        rows = takewhile(lambda row: row[0] <= last, self.grid.rows()) if self.grid and (last := max(lines)) else ()
        return {line: cells for line, cells in rows if line in lines}

    def take(self, rows: Sequence[int]) -> "Table":
        columns = {column: [cells[row] for row in rows] for column, cells in self.columns.items()}
        return replace(self, lines=[self.lines[row] for row in rows], columns=columns)

    def without_units_row(self) -> "Table":
        if len(self.lines) == 1:
            raise InputError(f"{self.origin}: there are no rows of data below line {self.lines[0]}.")
        columns = {column: cells[1:] for column, cells in self.columns.items()}
        notes = [*self.notes, f"took line {self.lines[0]} as a row of units"]
        return replace(self, lines=self.lines[1:], columns=columns, notes=notes)


class _Header(NamedTuple):
    """`rank` counts its wanted words, its wanted titles, and all its words. `cells` counts blank ones too."""

    rank: tuple[int, int, int]
    line: int
    titles: list[str]
    cells: int

    @property
    def wanted(self) -> int:
        return self.rank[1]


def name_key(title: str) -> str:
    """What is left of a name without its letter case, accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", title).casefold()))


def read_table(
    path: Path,
    wanted: Callable[[str], bool],
    *,
    max_bytes: int,
    max_rows: int,
    sheet: str | None = None,
    sheet_advice: str = "Keep only one of them.",
    also: Callable[[Sequence[str]], Collection[int]] = lambda titles: (),
    encoding: str | None = None,
    loose: bool = False,
) -> Table:
    """The header is the row, under any separator or on any sheet, with the most wanted titles.

    `also` picks, from the header, more columns to keep. A `loose` table may have no header, and may have notes among
    its rows: the caller takes those out, and then calls `check_widths`.
    """
    grids = read_grids(path, max_bytes=max_bytes, max_rows=max_rows, sheet=sheet, encoding=encoding)
    found = [(header, grid) for grid in grids if (header := _find_header(grid, wanted))]
    if not found:
        _check_quotes(grids)
        raise InputError(f"{path}: the file is empty.")
    header, grid = max(found, key=lambda pair: pair[0].rank)
    rivals = [f"'{other.sheet}'" for rival, other in found if other.sheet and rival.wanted == header.wanted]
    if header.wanted and len(rivals) > 1:
        raise InputError(f"{path}: the sheets {', '.join(rivals)} could each be the table. {sheet_advice}")
    if loose and (bare := _without_header(header, grid, grids)):
        header, grid = bare
    if not header.wanted:
        _check_quotes(grids)
    origin = f"{path}, sheet '{grid.sheet}'" if grid.sheet else str(path)
    if len(header.titles) > MAX_COLUMNS:
        raise InputError(f"{origin}: too many columns: {len(header.titles):,}; the limit is {MAX_COLUMNS:,}.")
    notes = [f"ignored sheet '{other.sheet}'" for other in grids if other.sheet != grid.sheet]
    if grid.assumes_windows_1252:
        notes.append("read as Windows-1252, since it is not UTF-8")
    if not any(header.titles):
        notes.append("found no header")
    kept = {*also(header.titles), *(i for i, title in enumerate(header.titles) if not title or wanted(title))}
    table = _read_body(origin, grid, header, sorted(kept), notes)
    if not loose:
        table.check_widths()
    return table


def _first_rows(grid: Grid) -> Iterator[Row]:
    """Yield the rows that may hold the header. Under the wrong separator a quote can seem open, which ends them."""
    with suppress(InputError):
        yield from islice(grid.rows(), _HEADER_LINES)


def _check_quotes(grids: list[Grid]) -> None:
    """Raise the error for an open quote, if one may have hidden the header."""
    for grid in grids:
        list(islice(grid.rows(), _HEADER_LINES))


def _without_header(best: _Header, grid: Grid, grids: list[Grid]) -> tuple[_Header, Grid] | None:
    """If the best header is only one more row of data, a blank one above the first."""
    # A comma may be a decimal mark, so any other separator that splits the rows is the likelier.
    for own in [grid] if grid.sheet else [*grids[1:], grids[0]]:
        rows = [(line, _kinds(cells), cells) for line, cells in _first_rows(own) if any(cells)]
        kinds = Counter(kinds for _, kinds, _ in rows[:24]).most_common(1)[0][0] if rows else ""
        # A row that begins with a time is data, even if its reading is missing.
        alike = [row for row in rows if row[1] == kinds or row[1][:1] == kinds[:1] == "t"]
        line, _, cells = alike[0] if alike else (0, "", [])
        counts_up = [cell_text(cell) for cell in cells[1:4]] in (["1", "2", "3"], ["2", "3", "4"])
        if len(kinds) < 2 or not set(kinds) & set("nt") or (counts_up and len(kinds) > 22):
            continue
        is_data = any(at == best.line for at, _, _ in alike)
        is_title = not best.wanted and all(len(own_kinds) < 2 for at, own_kinds, _ in rows if at < line)
        if is_data or is_title:
            return _Header((0, 1, 0), line - 1, [""] * len(kinds), max(len(cells), len(kinds))), own
    return None


def _kinds(cells: list[Cell]) -> str:
    """A letter for each cell: a number, a time, a word, or blank."""
    texts = [cell_text(cell)[:80] for cell in cells]
    kinds = (
        "n" if _NUMBER.fullmatch(text) else "t" if _MOMENT.search(text) else "w" if text else " " for text in texts
    )
    return "".join(kinds).rstrip()


def _find_header(grid: Grid, wanted: Callable[[str], bool]) -> _Header | None:
    candidates = []
    for line, cells in _first_rows(grid):
        titles = [cell_text(cell) for cell in cells]
        while titles and not titles[-1]:
            titles.pop()
        if filled := [title for title in titles[: MAX_COLUMNS + 1] if title]:
            # A title may be a number, which a row of data can hold too, and many times over. So words count first.
            words, found = {title for title in filled if any(map(str.isalpha, title))}, set(filter(wanted, set(filled)))
            rank = len(found & words), len(found), sum(title in words for title in filled)
            candidates.append(_Header(rank, line, titles, len(cells)))
    return max(candidates, key=lambda header: header.rank, default=None)


def _read_body(origin: str, grid: Grid, header: _Header, kept: list[int], notes: list[str]) -> Table:
    width, untitled = len(header.titles), False
    columns: dict[int, list[Cell]] = {i: [] for i in kept}
    lines: list[int] = []
    left_out: dict[str, list[int]] = {"above the header": [], "repeating the header": [], "of totals": []}
    short: list[int] = []
    remarks: list[str] = []
    too_wide: dict[int, str] = {}
    last: list[Cell] = []
    for line, cells in grid.rows():
        if line <= header.line and (line < header.line or not any(header.titles)) and any(cells):
            remarks.append(", ".join(filter(None, map(cell_text, cells))))
        if line == header.line or cells.count("") == len(cells) or cells == ["```"]:
            continue
        if line < header.line or cells[:width] == header.titles:
            left_out["above the header" if line < header.line else "repeating the header"].append(line)
            continue
        if len(cells) < width:
            short.append(line)
            cells += [""] * (width - len(cells))
        elif grid.separator and header.wanted and any(cells[width:]):
            if len(cells) > header.cells:
                too_wide[line] = (
                    f"{len(cells)} cells, but the header on line {header.line} has {header.cells}. "
                    f"A number or a name that holds the separator {grid.separator!r} needs quotes."
                )
            else:
                untitled = True
        lines.append(line)
        last = cells
        for i, column in columns.items():
            column.append(cells[i])
    if _TOTAL.fullmatch(next((cell_text(cell) for cell in last if cell != ""), "")):
        left_out["of totals"].append(lines.pop())
        for column in columns.values():
            column.pop()
    if not lines:
        raise InputError(f"{origin}: there are no rows of data below the header on line {header.line}.")
    notes += [f"ignored {line_list(found)} {why}" for why, found in left_out.items() if found]
    notes += [f"took the last cells as empty on {line_list(short)}, where they are absent"] * bool(short)
    notes += [f"ignored the cells after column {width}, which have no titles"] * untitled
    return Table(origin, grid.separator, header.titles, lines, columns, notes, grid, remarks, too_wide)


def line_list(lines: Sequence[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {some([str(line) for line in lines])}"


def some(items: Sequence[str], most: int = 8) -> str:
    """A list cut short, for a message."""
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")
