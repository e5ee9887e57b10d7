"""Write CSV that a spreadsheet opens without running any of it as a formula."""

import csv
import io
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# Text that already looks neutralised gets one more apostrophe, so that the step can be undone exactly.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would read as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def plain_text(text: str) -> str:
    """The inverse of `spreadsheet_text`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_text(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """A comma-separated table. Text is neutralised, numbers stay numbers and None is an empty cell."""
    return "".join(_line(row) for row in (header, *rows))


def frame_text(frame: "pd.DataFrame") -> str:
    plain = frame.astype(object).where(frame.notna(), None)
    return csv_text(plain.columns, plain.itertuples(index=False))


def _line(cells: Iterable[object]) -> str:
    # The writer quotes only the line breaks that its terminator holds, so it is given both.
    line = io.StringIO()
    writer = csv.writer(line, lineterminator="\r\n")
    writer.writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in cells)
    return line.getvalue().removesuffix("\r\n") + "\n"
