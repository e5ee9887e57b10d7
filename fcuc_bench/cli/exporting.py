"""`fcuc export`."""

import shlex
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import fcuc_bench as fb
from fcuc_bench.cli.console import progress_bar, say
from fcuc_bench.cli.options import DropHz, Split, UflsCost
from fcuc_bench.support.progress import silent


def export_command(
    days: Annotated[str, Argument(metavar="SUITE_OR_SCENARIO", help="Such as la-palma, or la-palma/day-200.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")],
    kind: Annotated[str, Option("--format", metavar="FORMAT", help="csv, pglib or mps.")] = "csv",
    method: Annotated[
        str | None, Option(help="For mps: whose model to write, by name or as file.py:name; tobit by default.")
    ] = None,
    split: Split = None,
    ufls_cost: UflsCost = None,
    drop_hz: DropHz = None,
) -> None:
    """Write days, or a method's models of them, as files for other tools.

    A suite gives the days that 'fcuc bench' would run: the test days of a built-in one, or all of your own.

    Example: fcuc export la-palma/day-200 --format mps --method standard --out models
    """
    from fcuc_bench.baselines.settings import Settings
    from fcuc_bench.benchmark.method import solvable
    from fcuc_bench.benchmark.run import chosen_scenarios
    from fcuc_bench.exports.export import export

    one = "/" in days
    if one and split:
        raise fb.InputError(f"--split picks the days of a suite, but {days} is one scenario.")
    flags = ["--scenario" if one else "--suite", days, *(["--split", split] if split else [])]
    scenarios, settings = chosen_scenarios([days] if one else days, split), Settings(ufls_cost, drop_hz=drop_hz)
    with (
        progress_bar() if kind == "mps" and not one else nullcontext(silent) as progress,
        solvable(method or "") as chosen,
    ):
        remarks = export(scenarios, kind, out, shlex.join(flags), chosen, settings, progress)
    say("\n".join(remarks))
