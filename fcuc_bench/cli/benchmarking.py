"""`fcuc bench`, the commands that read its runs (`report`, `rescore`, `compare` and `table`), and `fcuc paper`.

A command's docstring is its help. Each imports what it needs as it runs, so that `fcuc --help` is quick.
"""

import dataclasses
import json
import math
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.cells import cell_len
from typer import Argument, Exit, Option

import fcuc_bench as fb
from fcuc_bench._util.files import write_atomically
from fcuc_bench.cli.console import progress_bar, say, show_only_resuming_log, show_table, warn
from fcuc_bench.cli.options import (
    AsJson,
    Backend,
    DropHz,
    DynamicsError,
    Margin,
    Methods,
    Scenarios,
    Seeds,
    Split,
    TimeLimit,
    Track,
    Trips,
    UflsCost,
    Variant,
    parse_methods,
    parse_seeds,
)
from fcuc_bench.errors import count_with_noun

if TYPE_CHECKING:
    from fcuc_bench.benchmark.boards import Board

RunPath = Annotated[Path, Argument(metavar="DIR", help="A folder that 'fcuc bench' wrote.")]

_LINE_WIDTH = 100
_NAME_WIDTH = 30
_COLUMN_GAP = 2


def bench_command(
    *,
    suite: Annotated[str, Option(help="See 'fcuc list suites'.")] = "quick",
    split: Split = None,
    scenario: Scenarios = None,
    methods: Methods = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where the run is kept.")] = Path("fcuc-results"),
    track: Track = "day-ahead",
    seeds: Seeds = None,
    jobs: Annotated[int, Option(metavar="N", help="Worker processes, each with one thread.")] = 1,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")] = None,
    ufls_cost: UflsCost = None,
    drop_hz: DropHz = None,
    margin: Margin = None,
    tune_margin: Annotated[
        bool, Option("--tune-margin", help="Tune each method's margin on validation days, as ours are tuned.")
    ] = False,
    trips: Trips = None,
    shedding: Annotated[
        str | None,
        Option(metavar="RULE", help="optimal, relays, or both side by side. By default the system's own rule."),
    ] = None,
    system: Variant = None,
    dynamics_error: DynamicsError = None,
    sweep: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=V1,V2",
            help="A board for each value of a system's or device's key, such as ufls_eur_per_mw or Battery.power_mw; "
            "or of renewable_scale or dynamics_error.",
        ),
    ] = None,
    time_limit: TimeLimit = None,
    backend: Backend = "highs",
    reference: Annotated[bool, Option(help="Solve the oracle on days that have no stored score.")] = True,
    fresh: Annotated[bool, Option("--fresh", help="Reuse no earlier row, and retry unproven oracle scores.")] = False,
    trust: Annotated[
        bool, Option("--trust", help="Also reuse the rows of your own code, if its source is unchanged.")
    ] = False,
) -> None:
    """Run methods over a suite of days, and rank them by their gap to the oracle, the best schedule known.

    The same command resumes an interrupted run, but your own code runs again unless you pass --trust.
    The default split is test for built-in suites, and all for imported ones.
    An oracle with no stored score gets at least 60 s a day, whatever --time-limit is.
    A run that ends exits with 0, even if some of its rows failed.

    Example: fcuc bench --suite la-palma --methods standard,tobit,my_module:plan --jobs 2
    """
    flags = dict(locals())

    from fcuc_bench.benchmark.boards import boards, side_by_side
    from fcuc_bench.benchmark.options import Options
    from fcuc_bench.benchmark.run import causes_of_failure, run_benchmark

    if len(sweep or ()) > 1:
        raise fb.InputError("--sweep varies one key. Make a run for each.")
    show_only_resuming_log()
    # Each flag is the option of the same name, but for these.
    flags |= {
        "suite": scenario or suite,
        "seeds": parse_seeds(seeds),
        "margin_sigmas": margin,
        "sweep": sweep[0] if sweep else None,
    }
    with progress_bar() as progress:
        run = run_benchmark(parse_methods(methods), Options.from_arguments(flags | {"progress": progress}))
    for board in (*boards(run.leaderboard), *side_by_side(run.leaderboard)):
        show_board(board)
    for line in causes_of_failure(run.results):
        warn(line)
    if run.displaced:
        warn(
            f"This table lacks {count_with_noun(run.displaced, 'row')} of the last run in {out}. Use "
            "--out to keep runs apart."
        )
    reused = f", {run.reused} of them from an earlier run" if run.reused else ""
    say(f"\nWrote {count_with_noun(len(run.results), 'row')} to {out / 'results.csv'}{reused}.")
    if sweep:
        say(f"The curve is {out / 'sweep.png'}.")
    say(f"Every column is in leaderboard.md beside it. For figures: fcuc report {out}")


def show_board(board: "Board") -> None:
    """Print a board with its title and notes. Columns are left out until it fits; the run's files keep them all."""
    from fcuc_bench.benchmark.boards import columns_that_fit
    from fcuc_bench.benchmark.folder import SETTINGS_SEPARATOR

    def wrap_cell(title: str, cell: str) -> str:
        if title == "Method":
            return textwrap.fill(cell, _NAME_WIDTH)
        return cell.replace(SETTINGS_SEPARATOR, "\n") if title == "Settings" else cell

    # The last word of each title, its unit, goes on a line of its own.
    titles = ["\n".join(title.rsplit(" ", 1)) for title in board.header]
    rows = [list(map(wrap_cell, board.header, row)) for row in board.cells]
    lines_by_column = ["\n".join(column).split("\n") for column in zip(titles, *rows, strict=True)]
    widths = [max(map(cell_len, lines)) + _COLUMN_GAP for lines in lines_by_column]
    indices = columns_that_fit(board, widths, _LINE_WIDTH + _COLUMN_GAP)
    say("\n" + textwrap.fill(board.title, _LINE_WIDTH))
    show_table(
        [titles[i] for i in indices],
        [[row[i] for i in indices] for row in rows],
        text_columns=sum(i < board.text_columns for i in indices),
    )
    for note in board.footnotes:
        say(textwrap.fill(note, _LINE_WIDTH))


def report_command(
    folder: RunPath, scenario: Annotated[list[str] | None, Option(help="Draw only this day; repeatable.")] = None
) -> None:
    """Write a run's leaderboard and figures as one HTML page, and each figure as PDF and PNG.

    Example: fcuc report fcuc-results
    """
    from fcuc_bench.studies.report.page import write_report

    with progress_bar() as progress:
        page = write_report(folder, scenario, progress)
    say(f"Wrote {page}, and its figures in {folder / 'figures'}")


def rescore_command(folder: RunPath) -> None:
    """Score a run again from the schedules and scenarios that it kept. Exits with 1 if a figure differs.

    Figures that a later release has corrected are listed, and are no failure.

    Example: fcuc rescore fcuc-results
    """
    from fcuc_bench.benchmark.folder import rescore

    with progress_bar() as progress:
        count, differences = rescore(folder, progress)
    say("\n".join(difference.text for difference in differences) or f"All {count} rows score as recorded.")
    if not all(difference.is_correction for difference in differences):
        raise Exit(1)


def paper_command(
    out: Annotated[Path, Option(metavar="DIR", help="Where the tables and figures go.")] = Path("fcuc-paper"),
    system: Annotated[
        str | None, Option(metavar="FILE", help="Run the paper's days on this variant of La Palma.")
    ] = None,
) -> None:
    """Redo the tables and figures of Sarvarizadeh and others' paper, and say which of its claims hold.

    Run 'fcuc import paper' first.

    Example: fcuc paper --out study
    """
    from fcuc_bench.studies.paper.document import variant_note, write_study

    variant = None if system is None else fb.load_system(system)
    with progress_bar() as progress:
        sections = write_study(out, progress, variant)
    if variant:
        say(variant_note(variant))
    for section in sections:
        if section.headline:
            say(f"\n{section.title}")
            show_table(section.header, section.rows, text_columns=section.text_columns)
    say(f"\nWrote {out / 'paper.md'}, with its figures and data beside it.")


def compare_command(
    folder: RunPath,
    a: Annotated[str, Argument(metavar="A", help="A method of that run.")],
    b: Annotated[str, Argument(metavar="B", help="Another.")],
    board: Annotated[int | None, Option(metavar="N", help="Only this board, counted from 1.")] = None,
    as_json: AsJson = False,
) -> None:
    """Test whether method A is better than B: the difference of their gaps, its interval, a p-value and the days won.

    Example: fcuc compare fcuc-results tobit-headroom standard
    """
    from fcuc_bench.benchmark.comparison import choose_board, compare_on_each_board

    comparisons = compare_on_each_board(folder, a, b)
    if as_json:
        fields = dataclasses.asdict(choose_board(comparisons, board))
        # JSON has no NaN.
        unknown = [key for key, value in fields.items() if isinstance(value, float) and math.isnan(value)]
        print(json.dumps(fields | dict.fromkeys(unknown)))
        return
    if board is not None:
        comparisons = [choose_board(comparisons, board)]
    paragraphs = [
        f"{textwrap.fill(comparison.board, _LINE_WIDTH)}\n{textwrap.fill(str(comparison), _LINE_WIDTH)}"
        for comparison in comparisons
    ]
    say("\n\n".join(paragraphs))


def table_command(
    folder: RunPath,
    columns: Annotated[
        str,
        Option(
            metavar="a,b",
            help="Those after the method: interval, and any figure of the board by its name in leaderboard.csv.",
        ),
    ] = "settings,gap_pct,interval,ties,margin_sigmas,mip_gap_pct",
    out: Annotated[Path | None, Option(metavar="FILE", help="Write it here, and not to the terminal.")] = None,
) -> None:
    """Write a run's boards as LaTeX tables that fit one column of a journal.

    Example: fcuc table fcuc-results --columns gap_pct,interval,relay_shed_mw,mip_gap_pct --out table.tex
    """
    from fcuc_bench.benchmark.boards import as_latex, boards, with_columns
    from fcuc_bench.benchmark.folder import RunFolder, as_frame
    from fcuc_bench.benchmark.leaderboard import rank

    keys = [key.strip() for key in columns.split(",") if key.strip()]
    leaderboard = rank(as_frame(RunFolder(folder).rows()))
    text = as_latex([with_columns(board, keys) for board in boards(leaderboard)], narrow=True)
    if out:
        write_atomically(out, text)
    say(f"Wrote {out}" if out else text)
