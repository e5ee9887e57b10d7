"""Write tables as CSV, Markdown and LaTeX.

Users' names appear in these tables, so all text is escaped: none of it runs as a formula or is read as markup.
"""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# Text that already looks escaped gets one more apostrophe, so that escaping can be undone exactly.
_FORMULA_START = re.compile(r"'*[=+\-@\t\r]")
_MARKDOWN_SYMBOL = re.compile(r"[\\`*_\[\]|$~]")
_LATEX_ESCAPES = {
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
}


def escape_formula(text: str) -> str:
    """Return the text with an apostrophe before it if a spreadsheet would read it as a formula."""
    return f"'{text}" if _FORMULA_START.match(text) else text


def unescape_formula(text: str) -> str:
    """Return a cell's text without the apostrophe that keeps a spreadsheet from reading it as a formula."""
    return text[1:] if text.startswith("'") and _FORMULA_START.match(text) else text


def csv_text(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """Return a comma-separated table. Text is escaped, numbers stay numbers and None is an empty cell."""
    return "".join(_csv_line(row) for row in (header, *rows))


def frame_as_csv(frame: "pd.DataFrame") -> str:
    """Return a data frame as CSV, without its index. A missing value is an empty cell."""
    cells = frame.astype(object).where(frame.notna(), None)
    return csv_text(cells.columns, cells.itertuples(index=False))


def _csv_line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    # The writer quotes only the line breaks that its terminator holds, so it is given both.
    writer = csv.writer(line, lineterminator="\r\n")
    writer.writerow(escape_formula(cell) if isinstance(cell, str) else cell for cell in cells)
    return line.getvalue().removesuffix("\r\n") + "\n"


def escape_markdown(text: str) -> str:
    """Return the text on one line, escaped so that Markdown shows it as it is."""
    return _MARKDOWN_SYMBOL.sub(r"\\\g<0>", html.escape(" ".join(text.split()), quote=False))


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Return a Markdown table. The first `text_columns` are aligned left, and the others right."""
    lines = ["| " + " | ".join(map(escape_markdown, row)) + " |" for row in (header, *rows)]
    lines.insert(1, "|" + "---|" * text_columns + "---:|" * (len(header) - text_columns))
    return "\n".join(lines) + "\n"


def latex_table(
    caption: str,
    label: str,
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    text_columns: int = 1,
    narrow: bool = False,
) -> str:
    """Return a LaTeX table as wide as a journal's page. The first `text_columns` are aligned left, the others right.

    A `narrow` table is for one column of the page. It wraps its titles, and is shrunk only if it does not fit.
    """
    alignments = "l" * text_columns + "r" * (len(header) - text_columns)
    if narrow:
        environment = "table"
        width = r"\ifdim\width>\columnwidth\columnwidth\else\width\fi"
        spacing = [r"\footnotesize\setlength{\tabcolsep}{3pt}"]
        titles = list(map(_wrapped_latex_title, header, alignments))
    else:
        environment = "table*"
        width = r"\textwidth"
        spacing = []
        titles = list(map(_escape_latex, header))
    lines = [
        "% Needs the booktabs and graphicx packages.",
        rf"\begin{{{environment}}}",
        r"\centering",
        rf"\caption{{{_escape_latex(caption)}}}",
        rf"\label{{{label}}}",
        *spacing,
        rf"\resizebox{{{width}}}{{!}}{{\begin{{tabular}}{{{alignments}}}",
        r"\toprule",
        " & ".join(titles) + r" \\",
        r"\midrule",
        *(" & ".join(map(_escape_latex, row)) + r" \\" for row in rows),
        r"\bottomrule",
        r"\end{tabular}}",
        rf"\end{{{environment}}}",
    ]
    return "\n".join(lines) + "\n"


def _escape_latex(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in " ".join(text.split()))


def _wrapped_latex_title(title: str, alignment: str) -> str:
    """Return a column's title on about two lines, aligned to the left (`l`) or the right (`r`)."""
    lines = textwrap.wrap(title, max(len(title) // 2 + 2, 7), break_long_words=False)
    if len(lines) < 2:
        return _escape_latex(title)
    stacked_lines = r"\\".join(map(_escape_latex, lines))
    return rf"\shortstack[{alignment}]{{{stacked_lines}}}"
