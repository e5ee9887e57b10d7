"""Tables in Markdown and LaTeX, in which users' text stays text."""

import html
import re
import textwrap
from collections.abc import Sequence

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
