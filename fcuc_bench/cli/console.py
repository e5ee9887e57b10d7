"""Terminal output. Users' text is printed as it is, never read as markup."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from fcuc_bench._util import progress

_UNLIMITED_WIDTH = 10_000


def _console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(message: str = "") -> None:
    """Print a message to standard output."""
    _console().print(message, soft_wrap=True)


def warn(message: str) -> None:
    """Print to standard error, which keeps `--json` output clean."""
    _console(stderr=True).print(message, soft_wrap=True)


def show_only_resuming_log() -> None:
    """Print why rows run again as soon as a run logs it. A command lists failures itself, below its tables."""
    from fcuc_bench.benchmark.run import LOG, RESUMING_LOG

    LOG.addHandler(logging.NullHandler())
    # This handler looks up standard error for each line, so the line appears above a progress bar.
    assert logging.lastResort
    RESUMING_LOG.addHandler(logging.lastResort)


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, text_columns: int = 1) -> None:
    """Print a table whose first columns are text and the rest numbers. No figure is ever cut short.

    In a terminal that is too narrow, the table comes in parts, each with the first column.
    """
    console = _console()
    cells = list(rows)
    widths = [2 + max(map(cell_len, "\n".join(column).split("\n"))) for column in zip(header, *cells, strict=True)]
    parts = _split_columns(widths, console.width if console.is_terminal else _UNLIMITED_WIDTH)
    console.width = _UNLIMITED_WIDTH
    for part in parts:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
        for column in part:
            table.add_column(header[column], justify="left" if column < text_columns else "right", no_wrap=True)
        for row in cells:
            table.add_row(*(row[column] for column in part))
        if part is not parts[0]:
            console.print()
        console.print(table)


def _split_columns(widths: list[int], screen_width: int) -> list[list[int]]:
    """Return groups of column indices that each fit the screen. Every group begins with column 0."""
    parts = [[0]]
    for column in range(1, len(widths)):
        width_with_it = sum(widths[index] for index in (*parts[-1], column)) - 2
        if len(parts[-1]) > 1 and width_with_it > screen_width:
            parts.append([0])
        parts[-1].append(column)
    return parts


def two_line_titles(titles: Iterable[str]) -> list[str]:
    """Return column titles with their last word on a second line, which makes a table narrower."""
    return ["\n".join(title.rsplit(" ", 1)) for title in titles]


@contextmanager
def progress_bar() -> Iterator[progress.Progress]:
    """Show a bar on standard error. Call what it yields with a stage's name, the steps done and their total."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    with Progress(*columns, TimeElapsedColumn(), console=_console(stderr=True)) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total)
