"""`fcuc relays`."""

import textwrap
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import fcuc_bench as fb
from fcuc_bench.cli.console import progress_bar, say, show_only_resuming_log, show_table, two_line_titles, warn
from fcuc_bench.cli.options import Methods, Seed, Variant, parse_methods

_WIDTH = 100


def relays_command(
    suite: Annotated[str, Argument(metavar="SUITE", help="The days of one island. See 'fcuc list suites'.")],
    methods: Methods = None,
    blocks: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of block and demand_pct, in the place of the island's stages."),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where the system and the page go.")] = Path("fcuc-relays"),
    system: Variant = None,
    keep_order: Annotated[bool, Option("--keep-order", help="The feeders keep the order in which they go.")] = False,
    alternate: Annotated[
        int, Option(metavar="ROUNDS", help="Schedule for the tuned relays and tune again, so many times.")
    ] = 0,
    planner: Annotated[str, Option(metavar="METHOD", help="What schedules in those rounds.")] = "relay-steps",
    also: Annotated[
        list[str] | None, Option(metavar="SUITE", help="Judge on all of this suite's days too; repeatable.")
    ] = None,
    days: Annotated[int | None, Option(metavar="N", help="Use at most so many days of each split.")] = None,
    effort: Annotated[float, Option(help="How long the search is, as a multiple of the usual.")] = 1.0,
    time_limit: Annotated[float, Option(metavar="S", help="Seconds for each schedule.")] = 5.0,
    seed: Seed = 0,
    jobs: Annotated[int | None, Option(metavar="N", help="Cores to use. By default all, up to 8.")] = None,
    trust: Annotated[
        bool, Option("--trust", help="Also reuse the schedules of your own code, if its source is unchanged.")
    ] = False,
) -> None:
    """Retune an island's relays for the least expected loss of customers' load, with no event that it tries less safe.

    It schedules the days with standard and tobit-headroom, unless --methods names others or a folder of schedules.

    Example: fcuc relays la-palma --out tuned && fcuc bench --system tuned/system.toml --shedding relays
    """
    from fcuc_bench.studies.relay_tuning.report import CAVEAT, CHECKS, headline, text_table

    show_only_resuming_log()
    with progress_bar() as progress:
        study = fb.tune_relays(
            suite,
            parse_methods(methods),
            out=out,
            system=system,
            blocks=blocks,
            keep_order=keep_order,
            alternate=alternate,
            planner=planner,
            also=also or (),
            days=days,
            effort=effort,
            time_limit=time_limit,
            seed=seed,
            jobs=jobs,
            trust=trust,
            progress=progress,
        )
    for name in ("settings", "results", "scores"):
        if table := text_table(study, name):
            say()
            show_table(two_line_titles(table.header), table.cells, text_columns=2)
    paragraphs = [headline(study)]
    if study.changed:
        paragraphs.append(CHECKS)
    if study.defeat:
        paragraphs.append(f"This hour defeated settings that were tried and refused. {study.defeat}")
    say("\n" + "\n".join(textwrap.fill(text, _WIDTH) for text in (*paragraphs, CAVEAT)))
    for note in study.notes:
        warn(note)
    say(f"Wrote {out / 'system.toml'} and {out / 'report.html'}")
