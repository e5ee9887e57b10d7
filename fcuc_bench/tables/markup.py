"""Tables in Markdown and LaTeX, in which users' text stays text."""

import html
import re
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


def latex_table(caption: str, label: str, header: Sequence[str], rows: Cells, text_columns: int = 1) -> str:
    top, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in (header, *rows))
    columns = "l" * text_columns + "r" * (len(header) - text_columns)
    lines = [
        "% Needs the booktabs and graphicx packages.",
        r"\begin{table*}",
        r"\centering",
        rf"\caption{{{latex_text(caption)}}}",
        rf"\label{{{label}}}",
        rf"\resizebox{{\textwidth}}{{!}}{{\begin{{tabular}}{{{columns}}}",
        *(r"\toprule", top, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"
