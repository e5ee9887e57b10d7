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
    console, cells = _console(), list(rows)
    widths = [2 + max(map(cell_len, "\n".join(column).split("\n"))) for column in zip(header, *cells, strict=True)]
    room = console.width if console.is_terminal else _UNLIMITED_WIDTH
    parts = [[0]]
    for i in range(1, len(header)):
        if len(parts[-1]) > 1 and sum(widths[k] for k in (*parts[-1], i)) - 2 > room:
            parts.append([0])
        parts[-1].append(i)
    console.width = _UNLIMITED_WIDTH
    for part in parts:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
        for i in part:
            table.add_column(header[i], justify="left" if i < text_columns else "right", no_wrap=True)
        for row in cells:
            table.add_row(*(row[i] for i in part))
        console.print(*([table] if part is parts[0] else ["", table]))


@contextmanager
def progress_bar() -> Iterator[progress.Progress]:
    """A bar on standard error; call the result with a stage's name, the steps done and their total."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    with Progress(*columns, TimeElapsedColumn(), console=_console(stderr=True)) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total)
