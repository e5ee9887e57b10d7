"""Read cells as numbers, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.io.tables import Cell, Table, cell_text, name_key

# Stands for the decimal mark where numbers never reach the thousands, so that any mark is a decimal one.
EITHER_MARK = ".,"
_MISSING = re.compile(r"|-+|\?|nan|n/?a|n/?d|n/e|null|none|#[a-z/0]+[!?]?", re.IGNORECASE)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '\u2019]\d{3})+(,\d*)?"),
}
_USUAL_MARK = {",": ".", "\t": ".", "|": ".", ";": ","}


def parse_number(cell: Cell, mark: str) -> float | None:
    """None for what is no finite number under this decimal mark."""
    if not isinstance(cell, str):
        return cell if math.isfinite(cell) else None
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if mark in _GROUPED and _GROUPED[mark].fullmatch(text):
        text = "".join(character for character in text if character.isdigit() or character in f"-{mark}")
    if "." in text and "." not in mark:
        return None
    if "," in mark:
        text = text.replace(",", ".")
    return number if _PLAIN.fullmatch(text) and math.isfinite(number := float(text)) else None


def is_number(cell: Cell) -> bool:
    """Under either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def find_decimal_mark(table: Table, columns: Iterable[int], advice: str) -> str:
    """The mark that the numbers prove, or else the separator's usual one if nothing speaks against it."""
    doubtful: tuple[int, int, str] | None = None
    hundreds = False
    for column in columns:
        for row, cell in enumerate(table.columns[column]):
            if not isinstance(cell, str):
                continue
            if "." not in cell and "," not in cell:
                hundreds = hundreds or (len(cell) == 3 and cell.isdigit())
                continue
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks and not doubtful:
                doubtful = row, column, cell
    if not doubtful:
        return "."
    row, column, cell = doubtful
    # 998 beside 1.002 suggests thousands, whatever the separator.
    if (usual := _USUAL_MARK.get(table.separator, "none")) in cell and not hundreds:
        return usual
    small, large = cell.replace(",", "."), re.sub(r"[.,]", "", cell)
    raise table.error(row, column, f"'{cell}' is ambiguous: it may be {small} or {large}. {advice}")


def read_numbers(table: Table, column: int, mark: str, *, allow_missing: bool = False) -> Floats:
    """With `allow_missing`, an empty cell, `n/a` or a spreadsheet's error is NaN."""
    numbers = np.full(len(table.lines), np.nan)
    for row, cell in enumerate(table.columns[column]):
        if not (allow_missing and isinstance(cell, str) and _MISSING.fullmatch(cell)):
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
    in_percent = _is_in_percent(table.header[column])
    if isinstance(cell, str):
        if cell.endswith("%") and (percent := parse_number(cell[:-1].rstrip(), EITHER_MARK)) is not None:
            if in_percent:
                return percent
            raise table.error(row, column, f"{cell!r} is a percentage, but this column takes plain numbers.")
    elif in_percent and 0 < abs(cell) <= 1 and table.grid and table.grid.may_hide_percentages:
        raise table.error(
            row,
            column,
            f"{cell:g} may stand for {cell:g} % or {100 * cell:g} %, as this workbook's formats cannot be read. "
            "Save it as .xlsx or CSV.",
        )
    if (number := parse_number(cell, mark)) is not None:
        return number
    if cell == "":
        raise table.error(row, column, "the cell is empty.")
    other_mark = parse_number(cell, EITHER_MARK) is not None
    why = f", as the table's decimal mark is '{mark}'" if other_mark else ""
    raise table.error(row, column, f"{cell_text(cell)[:60]!r} is not a number{why}.")


@lru_cache(maxsize=64)
def _is_in_percent(title: str) -> bool:
    return name_key(title).endswith("pct")
