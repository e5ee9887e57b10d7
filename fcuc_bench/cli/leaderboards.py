"""A leaderboard in a terminal of 100 columns. The run's files keep every column."""

import textwrap

from rich.cells import cell_len

from fcuc_bench.benchmark.boards import Board, columns_that_fit
from fcuc_bench.cli.console import say, show_table

WIDTH = 100
_LONGEST_NAME = 30


def show_board(board: Board) -> None:
    """The last word of each title, its unit, goes on a line of its own. Then columns are left out until all fit."""
    titles = ["\n".join(title.rsplit(" ", 1)) for title in board.header]
    cells = [[_short(name), *rest] for name, *rest in board.cells]
    widths = [
        2 + max(map(cell_len, [*title.split("\n"), *column])) for title, *column in zip(titles, *cells, strict=True)
    ]
    shown = columns_that_fit(board, widths, WIDTH + 2)
    say("\n" + textwrap.fill(board.title, WIDTH))
    rows = ([row[i] for i in shown] for row in cells)
    show_table([titles[i] for i in shown], rows, text_columns=1 + (1 in shown))
    for note in board.footnotes:
        say(textwrap.fill(note, WIDTH))


def _short(name: str) -> str:
    """Both ends stay, since a path differs at its end and a module at its start."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"
