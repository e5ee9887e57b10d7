"""Write tables as CSV, Markdown and LaTeX, in which users' text stays text."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


# Write CSV that a spreadsheet opens without running any of it as a formula.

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


# Tables in Markdown and LaTeX, in which users' text stays text.

Cells = Sequence[Sequence[str]]

_LATEX = {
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


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(" ".join(text.split()), quote=False))


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))


def markdown_table(header: Sequence[str], rows: Cells, text_columns: int = 1) -> str:
    lines = ["| " + " | ".join(map(markdown_text, row)) + " |" for row in (header, *rows)]
    lines.insert(1, "|" + "---|" * text_columns + "---:|" * (len(header) - text_columns))
    return "\n".join(lines) + "\n"


def latex_table(
    caption: str, label: str, header: Sequence[str], rows: Cells, text_columns: int = 1, narrow: bool = False
) -> str:
    """Across a journal's page; or if `narrow`, in one column, with two-line titles, and shrunk only if it must be."""
    titles = [_stacked(title, k < text_columns) if narrow else latex_text(title) for k, title in enumerate(header)]
    top, *body = (" & ".join(row) + r" \\" for row in (titles, *(map(latex_text, row) for row in rows)))
    columns = "l" * text_columns + "r" * (len(header) - text_columns)
    kind, width = (
        ("table", r"\ifdim\width>\columnwidth\columnwidth\else\width\fi") if narrow else ("table*", r"\textwidth")
    )
    lines = [
        "% Needs the booktabs and graphicx packages.",
        rf"\begin{{{kind}}}",
        r"\centering",
        rf"\caption{{{latex_text(caption)}}}",
        rf"\label{{{label}}}",
        *[r"\footnotesize\setlength{\tabcolsep}{3pt}"] * narrow,
        rf"\resizebox{{{width}}}{{!}}{{\begin{{tabular}}{{{columns}}}",
        *(r"\toprule", top, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}}",
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"


def _stacked(title: str, left: bool) -> str:
    lines = textwrap.wrap(title, max(len(title) // 2 + 2, 7), break_long_words=False)
    return (
        rf"\shortstack[{'l' if left else 'r'}]{{" + r"\\".join(map(latex_text, lines)) + "}"
        if lines[1:]
        else latex_text(title)
    )
