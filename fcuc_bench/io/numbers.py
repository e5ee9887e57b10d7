"""Read a table's cells as numbers, with a point or a comma as the decimal mark.

A `mark` is `"."`, `","` or `EITHER_MARK`. Under one mark, the other may group the thousands, as in `1.234,5`.
"""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.io.grids import Cell
from fcuc_bench.io.tables import Table, name_key

# For numbers that never reach the thousands, so that a point and a comma can only be decimal marks.
EITHER_MARK = ".,"
# An empty cell, `-`, `n/a` and the like, or a spreadsheet's error such as `#DIV/0!`.
_MISSING_VALUE = re.compile(r"|-+|\?|nan|n/?a|n/?d|n/e|null|none|#[a-z/0]+[!?]?", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED_NUMBER_BY_MARK = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019]\d{3})+(\.\d*)?"),  # 1,234.5
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '\u2019]\d{3})+(,\d*)?"),  # 1.234,5
}
_USUAL_MARK_BY_SEPARATOR = {",": ".", "\t": ".", "|": ".", ";": ","}


def parse_number(cell: Cell, mark: str) -> float | None:
    """Return a cell's number, or None if it is not a finite number under this decimal mark."""
    if not isinstance(cell, str):
        return cell if math.isfinite(cell) else None
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if mark != EITHER_MARK and _GROUPED_NUMBER_BY_MARK[mark].fullmatch(text):
        text = "".join(character for character in text if character.isdigit() or character in ("-", mark))
    if mark == "," and "." in text:
        return None
    if mark != ".":
        text = text.replace(",", ".")
    if not _PLAIN_NUMBER.fullmatch(text):
        return None
    number = float(text)
    return number if math.isfinite(number) else None


def is_number(cell: Cell) -> bool:
    """True if a cell is a finite number under one decimal mark or the other."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def find_decimal_mark(table: Table, columns: Iterable[int], advice: str) -> str:
    """Return the decimal mark of these columns: that of the first cell which is a number under only one mark.

    If there are only ambiguous cells, such as `1.234`, their mark is a decimal one if it is usual with the file's
    separator and nothing suggests thousands. Otherwise the table is refused, with `advice` at the end of the error.
    """
    first_ambiguous: tuple[int, int, str] | None = None
    has_hundreds = False
    for column in columns:
        for row, cell in enumerate(table.columns[column]):
            if not isinstance(cell, str):
                continue
            if "." not in cell and "," not in cell:
                has_hundreds = has_hundreds or (len(cell) == 3 and cell.isdigit())
                continue
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks and not first_ambiguous:
                first_ambiguous = (row, column, cell)
    if not first_ambiguous:
        return "."
    row, column, cell = first_ambiguous
    usual_mark = _USUAL_MARK_BY_SEPARATOR.get(table.grid.separator)
    # 998 beside 1.002 suggests thousands, whatever the separator.
    if usual_mark and usual_mark in cell and not has_hundreds:
        return usual_mark
    as_decimal = cell.replace(",", ".")
    as_thousands = as_decimal.replace(".", "")
    raise table.error(row, column, f"'{cell}' is ambiguous: it may be {as_decimal} or {as_thousands}. {advice}")


def read_numbers(table: Table, column: int, mark: str, *, allow_missing: bool = False) -> Floats:
    """Return a column's numbers. With `allow_missing`, an empty cell, `n/a` or a spreadsheet's error is NaN."""
    numbers = np.full(len(table.lines), np.nan)
    for row, cell in enumerate(table.columns[column]):
        if not (allow_missing and isinstance(cell, str) and _MISSING_VALUE.fullmatch(cell)):
            numbers[row] = read_number(table, row, column, mark)
    return numbers


def read_whole_numbers(table: Table, column: int, noun: str, lowest: int, highest: int) -> Ints:
    """Return a column of whole numbers from `lowest` to `highest`. `noun` says in an error what they count."""
    numbers = read_numbers(table, column, EITHER_MARK)
    for row in np.flatnonzero((numbers % 1 != 0) | (numbers < lowest) | (numbers > highest)):
        raise table.error(int(row), column, f"{numbers[row]:g} is not a whole {noun} from {lowest} to {highest:,}.")
    return numbers.astype(np.int64)


def read_number(table: Table, row: int, column: int, mark: str) -> float:
    """Return a cell's number. In a column whose title ends in `pct`, both `6` and `6%` give 6."""
    cell = table.columns[column][row]
    is_in_percent = _is_in_percent(table.header[column])
    if isinstance(cell, str):
        percent = parse_number(cell[:-1].rstrip(), EITHER_MARK) if cell.endswith("%") else None
        if percent is not None:
            if is_in_percent:
                return percent
            raise table.error(row, column, f"{cell!r} is a percentage, but this column takes plain numbers.")
    elif is_in_percent and 0 < abs(cell) <= 1 and table.grid.may_hide_percentages:
        raise table.error(
            row,
            column,
            f"{cell:g} may stand for {cell:g} % or {100 * cell:g} %, as this workbook's formats cannot be read. "
            "Save it as .xlsx or CSV.",
        )
    number = parse_number(cell, mark)
    if number is not None:
        return number
    if cell == "":
        raise table.error(row, column, "the cell is empty.")
    has_other_mark = parse_number(cell, EITHER_MARK) is not None
    reason = f", as the table's decimal mark is '{mark}'" if has_other_mark else ""
    raise table.error(row, column, f"{table.text(row, column)[:60]!r} is not a number{reason}.")


@lru_cache(maxsize=64)
def _is_in_percent(title: str) -> bool:
    return name_key(title).endswith("pct")
