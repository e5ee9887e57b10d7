"""`fcuc compare` and `fcuc table`."""

import dataclasses
import json
import math
import textwrap
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fcuc_bench.cli.benchmarking import RunPath
from fcuc_bench.cli.console import say
from fcuc_bench.cli.options import AsJson
from fcuc_bench.support.files import write_atomically

_WIDTH = 100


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
    from fcuc_bench.benchmark.comparison import comparisons, picked

    found = comparisons(folder, a, b)
    if as_json:
        fields = dataclasses.asdict(picked(found, board))
        print(
            json.dumps(
                {key: None if isinstance(own, float) and math.isnan(own) else own for key, own in fields.items()}
            )
        )
        return
    shown = found if board is None else [picked(found, board)]
    say("\n\n".join(f"{textwrap.fill(own.board, _WIDTH)}\n{textwrap.fill(str(own), _WIDTH)}" for own in shown))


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
    ranked = boards(rank(as_frame(RunFolder(folder).rows())))
    text = as_latex([with_columns(board, keys) for board in ranked], narrow=True)
    if out:
        write_atomically(out, text)
    say(f"Wrote {out}" if out else text)
