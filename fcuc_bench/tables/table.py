"""Find the table in a user's file: its separator or sheet, its header and its rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from fcuc_bench.errors import InputError
from fcuc_bench.tables.grids import Cell, Grid, Row, cell_text, read_grids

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
