"""A leaderboard in a terminal of 100 columns. The run's files keep every column."""

import textwrap

from rich.cells import cell_len

from fcuc_bench.benchmark.boards import Board, columns_that_fit
from fcuc_bench.benchmark.folder import SETTINGS_SEPARATOR
from fcuc_bench.cli.console import say, show_table

WIDTH = 100
_LONGEST_NAME = 30


def show_board(board: Board) -> None:
    """The last word of each title, its unit, goes on a line of its own. Then columns are left out until all fit."""
    titles = ["\n".join(title.rsplit(" ", 1)) for title in board.header]
    cells = [[_wrapped(title, cell) for title, cell in zip(board.header, row, strict=True)] for row in board.cells]
    widths = [2 + max(map(cell_len, "\n".join(column).split("\n"))) for column in zip(titles, *cells, strict=True)]
    shown = columns_that_fit(board, widths, WIDTH + 2)
    say("\n" + textwrap.fill(board.title, WIDTH))
    rows = ([row[i] for i in shown] for row in cells)
    show_table([titles[i] for i in shown], rows, text_columns=sum(i < board.text_columns for i in shown))
    for note in board.footnotes:
        say(textwrap.fill(note, WIDTH))


def _wrapped(title: str, cell: str) -> str:
    """A long name takes several lines, and each setting has a line of its own."""
    if title == "Method":
        return textwrap.fill(cell, _LONGEST_NAME)
    return cell.replace(SETTINGS_SEPARATOR, "\n") if title == "Settings" else cell
