"""Find the table in a user's file: its separator or sheet, its header and its rows."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from fcuc_bench.errors import InputError
from fcuc_bench.tables.grids import Cell, Grid, cell_text, read_grids

MAX_COLUMNS = 1000
# Titles, as `name_key` gives them, of columns that even a strict table may have.
REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_HEADER_LINES = 100
_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """`columns` holds the cells of the wanted and the untitled columns, by their index in `header`."""

    origin: str
    separator: str
    header: Sequence[str]
    lines: Sequence[int]
    columns: dict[int, list[Cell]]
    notes: Sequence[str]

    def title(self, column: int) -> str:
        return self.header[column] or f"column {column + 1}"

    def error(self, row: int, column: int, cause: str) -> InputError:
        return InputError(f"{self.origin}, line {self.lines[row]}, column '{self.title(column)}': {cause}")

    def first_row(self) -> dict[int, str]:
        """The cells of the first row that are not blank or a dash, with no brackets around them."""
        cells = {column: cell_text(cells[0]).strip("()[]") for column, cells in self.columns.items()}
        return {column: text for column, text in cells.items() if text.strip("-")}

    def without_units_row(self) -> "Table":
        if len(self.lines) == 1:
            raise InputError(f"{self.origin}: there are no rows of data below line {self.lines[0]}.")
        columns = {column: cells[1:] for column, cells in self.columns.items()}
        notes = [*self.notes, f"took line {self.lines[0]} as a row of units"]
        return replace(self, lines=self.lines[1:], columns=columns, notes=notes)


class _Header(NamedTuple):
    wanted: int
    filled: int
    line: int
    titles: list[str]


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
) -> Table:
    """The header is the row, under any separator or on any sheet, with the most wanted titles."""
    grids = read_grids(path, max_bytes=max_bytes, max_rows=max_rows, sheet=sheet)
    found = [(header, grid) for grid in grids if (header := _find_header(grid, wanted))]
    if not found:
        raise InputError(f"{path}: the file is empty.")
    header, grid = max(found, key=lambda pair: (pair[0].wanted, pair[0].filled))
    rivals = [f"'{other.sheet}'" for rival, other in found if other.sheet and rival.wanted == header.wanted]
    if header.wanted and len(rivals) > 1:
        raise InputError(f"{path}: the sheets {', '.join(rivals)} could each be the table. {sheet_advice}")
    origin = f"{path}, sheet '{grid.sheet}'" if grid.sheet else str(path)
    if len(header.titles) > MAX_COLUMNS:
        raise InputError(f"{origin}: too many columns: {len(header.titles):,}; the limit is {MAX_COLUMNS:,}.")
    notes = [f"ignored sheet '{other.sheet}'" for other in grids if other.sheet != grid.sheet]
    notes += ["read as Windows-1252, since it is not UTF-8"] * (grid.encoding == "cp1252")
    return _read_body(origin, grid, header, wanted, notes)


def _find_header(grid: Grid, wanted: Callable[[str], bool]) -> _Header | None:
    candidates = []
    for line, cells in islice(grid.rows(), _HEADER_LINES):
        titles = [cell_text(cell) for cell in cells]
        while titles and not titles[-1]:
            titles.pop()
        if filled := [title for title in titles[: MAX_COLUMNS + 1] if title]:
            words = sum(any(map(str.isalpha, title)) for title in filled)
            candidates.append(_Header(sum(map(wanted, filled)), words, line, titles))
    return max(candidates, key=lambda header: (header.wanted, header.filled), default=None)


def _read_body(origin: str, grid: Grid, header: _Header, wanted: Callable[[str], bool], notes: list[str]) -> Table:
    width = len(header.titles)
    columns: dict[int, list[Cell]] = {i: [] for i, t in enumerate(header.titles) if not t or wanted(t)}
    lines: list[int] = []
    left_out: dict[str, list[int]] = {"above the header": [], "repeating the header": [], "of totals": []}
    short: list[int] = []
    last: list[Cell] = []
    for line, cells in grid.rows():
        if line == header.line or cells.count("") == len(cells) or cells == ["```"]:
            continue
        if line < header.line or cells[:width] == header.titles:
            left_out["above the header" if line < header.line else "repeating the header"].append(line)
            continue
        if len(cells) < width:
            short.append(line)
            cells += [""] * (width - len(cells))
        elif grid.separator and header.wanted and any(cells[width:]):
            raise InputError(
                f"{origin}, line {line}: {len(cells)} cells, but the header on line {header.line} has "
                f"{width}. A number or a name that holds the separator {grid.separator!r} needs quotes."
            )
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
    return Table(origin, grid.separator, header.titles, lines, columns, notes)


def line_list(lines: Sequence[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {some([str(line) for line in lines])}"


def some(items: Sequence[str], most: int = 8) -> str:
    """A list cut short, for a message."""
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")
