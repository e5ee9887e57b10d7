"""Find the table in a user's text file or workbook: its separator or sheet, its header and its rows.

A file is first read as several grids of cells, one for each sheet or each likely separator. The caller says which
titles it wants, and the header is the row, in any grid, that has most of them. A "line" is a line number in the file,
from 1, and a "row" is an index into the table's data, from 0.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from fcuc_bench.errors import InputError
from fcuc_bench.io.grids import Cell, Grid, NumberedRow, read_grids

MAX_COLUMNS = 1000
# The titles, as `name_key` gives them, of the columns of free text that any table may have.
REMARK_TITLES = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_MAX_HEADER_ROW = 100
# These only tell a row of data from a row of titles, so they are loose.
_LIKE_A_NUMBER = re.compile(r"[-+]?[\d ]*[.,]?\d+([.,]\d+)?(e[-+]?\d+)?", re.IGNORECASE)  # 1 234,5
_LIKE_A_TIME = re.compile(r"\d:\d\d|^\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}$")  # 3:30, 14-Feb-17
_TOTAL_LABEL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """The header and the rows of data that were found in a file."""

    origin: str  # The file, and its sheet, as messages name it.
    grid: Grid
    header: Sequence[str]
    lines: Sequence[int]  # The line of each row.
    columns: dict[int, list[Cell]]  # The cells of the wanted and the untitled columns, by their index in `header`.
    notes: Sequence[str]  # What was assumed or left out, to tell the user.
    remarks: Sequence[str] = ()  # The file's text above and below the table.
    width_errors: Mapping[int, str] = field(default_factory=dict)  # By line, if it has more cells than the header.

    def title(self, column: int) -> str:
        """Return a column's title or, if it has none, `column 3` or the like."""
        return self.header[column] or f"column {column + 1}"

    def titles(self) -> list[str]:
        return [self.title(column) for column in range(len(self.header))]

    def text(self, row: int, column: int) -> str:
        return cell_text(self.columns[column][row])

    def texts(self, column: int) -> list[str]:
        return [cell_text(cell) for cell in self.columns[column]]

    def error(self, row: int, column: int, cause: str) -> InputError:
        """Return an error that names the file, the line and the column of a cell."""
        return InputError(f"{self.origin}, line {self.lines[row]}, column '{self.title(column)}': {cause}")

    def check_widths(self) -> None:
        """Refuse the table if one of its rows has more cells than the header."""
        for line in self.lines:
            if line in self.width_errors:
                raise InputError(f"{self.origin}, line {line}: {self.width_errors[line]}")

    def first_row_texts(self) -> dict[int, str]:
        """Return the first row's texts by column, with no brackets around them. Blanks and dashes are left out."""
        texts = {column: self.text(0, column).strip("()[]") for column in self.columns}
        return {column: text for column, text in texts.items() if text.strip("-")}

    def read_lines(self, lines: Collection[int]) -> dict[int, list[Cell]]:
        """Return all the cells on each of these lines, including those that the table did not keep."""
        last_line = max(lines)
        cells_by_line = {}
        for line, cells in self.grid.rows():
            if line > last_line:
                break
            if line in lines:
                cells_by_line[line] = cells
        return cells_by_line

    def select_rows(self, rows: Sequence[int]) -> "Table":
        columns = {column: [cells[row] for row in rows] for column, cells in self.columns.items()}
        return replace(self, lines=[self.lines[row] for row in rows], columns=columns)

    def without_cells(self) -> "Table":
        """Return the table with no rows, so that its titles can be kept without its file staying in memory."""
        return replace(self, grid=replace(self.grid, rows=lambda: iter(())), lines=(), columns={})

    def with_note(self, note: str) -> "Table":
        return replace(self, notes=[*self.notes, note])

    def without_units_row(self) -> "Table":
        """Return the table without its first row, and with a note that this was taken as a row of units."""
        if len(self.lines) == 1:
            raise InputError(f"{self.origin}: there are no rows of data below line {self.lines[0]}.")
        return self.select_rows(range(1, len(self.lines))).with_note(f"took line {self.lines[0]} as a row of units")


class _Header(NamedTuple):
    """A row that may be the header."""

    grid: Grid
    line: int
    titles: list[str]  # Up to the last that is not blank.
    cell_count: int  # Including blank cells at the end.
    wanted_title_count: int
    wanted_words: int = 0  # The wanted titles that have a letter.
    words: int = 0  # All the titles that have a letter.

    def rank(self) -> tuple[int, int, int]:
        """Return a key that is greatest for the best header. Words count first, since data can equal a title like 1."""
        return self.wanted_words, self.wanted_title_count, self.words


def read_table(
    path: Path,
    wanted: Callable[[str], bool],
    *,
    max_bytes: int,
    max_rows: int,
    sheet: str | None = None,
    sheet_advice: str = "Keep only one of them.",
    extra_columns: Callable[[Sequence[str]], Collection[int]] = lambda titles: (),
    encoding: str | None = None,
    loose: bool = False,
) -> Table:
    """Return the table whose header has most titles that are `wanted`, with the cells of those and untitled columns.

    `extra_columns` picks more columns to keep, given the header's titles. `sheet_advice` ends the error for sheets that
    fit equally well. A `loose` table may have no header, and may have remarks among its rows: the caller takes those
    out, and then calls `check_widths`.
    """
    grids = read_grids(path, max_bytes=max_bytes, max_rows=max_rows, sheet=sheet, encoding=encoding)
    headers = [header for grid in grids if (header := _best_header(grid, wanted))]
    if not headers:
        _check_quotes(grids)
        raise InputError(f"{path}: the file is empty.")
    header = max(headers, key=_Header.rank)
    best_sheets = [
        f"'{other.grid.sheet}'" for other in headers if other.wanted_title_count == header.wanted_title_count
    ]
    if header.grid.sheet and header.wanted_title_count and len(best_sheets) > 1:
        raise InputError(f"{path}: the sheets {', '.join(best_sheets)} could each be the table. {sheet_advice}")
    if loose:
        header = _blank_header(header, grids) or header
    if not header.wanted_title_count:
        _check_quotes(grids)

    origin = f"{path}, sheet '{header.grid.sheet}'" if header.grid.sheet else str(path)
    if len(header.titles) > MAX_COLUMNS:
        raise InputError(f"{origin}: too many columns: {len(header.titles):,}; the limit is {MAX_COLUMNS:,}.")
    notes = [f"ignored sheet '{grid.sheet}'" for grid in grids if grid.sheet != header.grid.sheet]
    if header.grid.assumes_windows_1252:
        notes.append("read as Windows-1252, since it is not UTF-8")
    if not any(header.titles):
        notes.append("found no header")
    columns = {column for column, title in enumerate(header.titles) if not title or wanted(title)}
    table = _read_rows(origin, header, sorted(columns.union(extra_columns(header.titles))), notes)
    if not loose:
        table.check_widths()
    return table


def cell_text(cell: Cell) -> str:
    """Return a cell as text. A workbook's whole number has no `.0`."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def name_key(title: str) -> str:
    """Return a title in lower case with no accents, spaces or punctuation, so that spellings can be compared."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", title).casefold()))


def abridged_list(items: Sequence[str], limit: int = 8) -> str:
    """Return the first items as a list for a message, as in `a, b, c and 12 more`."""
    listed = ", ".join(items[:limit])
    return f"{listed} and {len(items) - limit:,} more" if len(items) > limit else listed


def line_list(lines: Sequence[int]) -> str:
    """Return `line 3` or `lines 3, 5`, for a message."""
    noun = "lines" if len(lines) > 1 else "line"
    return f"{noun} {abridged_list([str(line) for line in lines])}"


def _top_rows(grid: Grid) -> Iterator[NumberedRow]:
    """Yield the rows that may hold the header. Under the wrong separator a quote can seem open, which ends them."""
    with suppress(InputError):
        yield from islice(grid.rows(), _MAX_HEADER_ROW)


def _check_quotes(grids: list[Grid]) -> None:
    """Raise the error for an open quote, if one may have hidden the header."""
    for grid in grids:
        list(islice(grid.rows(), _MAX_HEADER_ROW))


def _best_header(grid: Grid, wanted: Callable[[str], bool]) -> _Header | None:
    """Return the row near a grid's top that is most like the header, or None if all are blank."""
    candidates = []
    for line, cells in _top_rows(grid):
        titles = [cell_text(cell) for cell in cells]
        while titles and not titles[-1]:
            titles.pop()
        filled_titles = [title for title in titles[: MAX_COLUMNS + 1] if title]
        if filled_titles:
            words = [title for title in filled_titles if any(map(str.isalpha, title))]
            wanted_titles = set(filter(wanted, set(filled_titles)))
            wanted_words = wanted_titles.intersection(words)
            candidates.append(
                _Header(grid, line, titles, len(cells), len(wanted_titles), len(wanted_words), len(words))
            )
    return max(candidates, key=_Header.rank, default=None)


def _blank_header(best: _Header, grids: list[Grid]) -> _Header | None:
    """Return a header with no titles, just above the data, if the `best` one is only data or a heading. Else None."""
    # A comma may be a decimal mark, so any other separator that splits the rows is the likelier.
    for grid in [best.grid] if best.grid.sheet else [*grids[1:], grids[0]]:
        cells_by_line = {line: cells for line, cells in _top_rows(grid) if any(cells)}
        if not cells_by_line:
            continue
        kinds_by_line = {line: _cell_kinds(cells) for line, cells in cells_by_line.items()}
        ((usual_kinds, _),) = Counter(islice(kinds_by_line.values(), 24)).most_common(1)
        width = len(usual_kinds)
        # A row that begins with a time is data, even if its reading is missing.
        data_lines = [
            line for line, kinds in kinds_by_line.items() if kinds == usual_kinds or kinds[:1] == usual_kinds[:1] == "t"
        ]
        first_line = data_lines[0]
        first_cells = cells_by_line[first_line]
        counts_up = [cell_text(cell) for cell in first_cells[1:4]] in (["1", "2", "3"], ["2", "3", "4"])
        is_header_of_hours = counts_up and width > 22
        if width < 2 or not set(usual_kinds) & set("nt") or is_header_of_hours:
            continue
        only_headings_above = all(len(kinds) < 2 for line, kinds in kinds_by_line.items() if line < first_line)
        if best.line in data_lines or (not best.wanted_title_count and only_headings_above):
            # Untitled columns are kept, so this counts as having a wanted title.
            return _Header(grid, first_line - 1, [""] * width, max(len(first_cells), width), wanted_title_count=1)
    return None


def _cell_kinds(cells: list[Cell]) -> str:
    """Return a letter for each cell up to the last that is filled: n(umber), t(ime), w(ord), or a space if blank."""
    kinds = ""
    for cell in cells:
        text = cell_text(cell)[:80]
        if _LIKE_A_NUMBER.fullmatch(text):
            kinds += "n"
        elif _LIKE_A_TIME.search(text):
            kinds += "t"
        else:
            kinds += "w" if text else " "
    return kinds.rstrip()


def _read_rows(origin: str, header: _Header, kept_columns: list[int], notes: list[str]) -> Table:
    """Return the table below a header, and add to `notes` what was left out.

    That is the text above the header, repeats of the header, and a last row of totals. Blank rows get no note.
    """
    grid = header.grid
    width = len(header.titles)
    columns: dict[int, list[Cell]] = {column: [] for column in kept_columns}
    lines = []
    remarks = []
    ignored_lines: dict[str, list[int]] = {"above the header": [], "repeating the header": [], "of totals": []}
    short_lines = []
    width_errors = {}
    has_untitled_cells = False
    last_cells: list[Cell] = []
    for line, cells in grid.rows():
        # A blank header has the number of the line above the data, which may hold a remark.
        if (line < header.line or (line == header.line and not any(header.titles))) and any(cells):
            remarks.append(", ".join(filter(None, map(cell_text, cells))))
        if line == header.line or cells.count("") == len(cells) or cells == ["```"]:
            continue
        if line < header.line or cells[:width] == header.titles:
            ignored_lines["above the header" if line < header.line else "repeating the header"].append(line)
            continue
        if len(cells) < width:
            short_lines.append(line)
            cells += [""] * (width - len(cells))
        elif grid.separator and header.wanted_title_count and any(cells[width:]):
            if len(cells) > header.cell_count:
                width_errors[line] = (
                    f"{len(cells)} cells, but the header on line {header.line} has {header.cell_count}. "
                    f"A number or a name that holds the separator {grid.separator!r} needs quotes."
                )
            else:
                has_untitled_cells = True
        lines.append(line)
        last_cells = cells
        for column, column_cells in columns.items():
            column_cells.append(cells[column])

    last_label = next((cell_text(cell) for cell in last_cells if cell != ""), "")
    if _TOTAL_LABEL.fullmatch(last_label):
        ignored_lines["of totals"].append(lines.pop())
        for column_cells in columns.values():
            column_cells.pop()
    if not lines:
        raise InputError(f"{origin}: there are no rows of data below the header on line {header.line}.")
    notes += [f"ignored {line_list(ignored)} {reason}" for reason, ignored in ignored_lines.items() if ignored]
    if short_lines:
        notes.append(f"took the last cells as empty on {line_list(short_lines)}, where they are absent")
    if has_untitled_cells:
        notes.append(f"ignored the cells after column {width}, which have no titles")
    return Table(origin, grid, header.titles, lines, columns, notes, remarks, width_errors)
