"""`fcuc import` and `fcuc export`."""

import shlex
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fcuc_bench._util.progress import ignore_progress
from fcuc_bench.cli.console import progress_bar, say, warn
from fcuc_bench.cli.options import DropHz, Split, UflsCost
from fcuc_bench.errors import InputError


def import_command(
    name: Annotated[str, Argument(metavar="NAME", help="The new suite's name, or 'paper'.")],
    # An option takes one value, so the files after the first arrive as arguments.
    more_profiles: Annotated[list[Path] | None, Argument(hidden=True, metavar="FILE")] = None,
    system: Annotated[str | None, Option(help="A built-in system, or the path of a TOML file.")] = None,
    profiles: Annotated[
        list[Path] | None,
        Option(metavar="FILE...", help="CSV or Excel files; for 'paper', a clone of the authors' repository."),
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=TITLE",
            help="The column of demand, wind, solar, time, year, month, day, hour, minute or period; or of "
            "demand_actual, wind_actual or solar_actual, beside a forecast. Repeatable. "
            "Several columns of a series add up, and * matches any text. Wind and solar are then read only if named.",
        ),
    ] = None,
    where: Annotated[
        list[str] | None,
        Option(
            metavar="TITLE=VALUE",
            help="Keep only these rows, such as one site's; repeatable. Several sites add up. "
            "With a series before it, as in wind:kind=Wind, it picks that series' rows alone.",
        ),
    ] = None,
    negative_as_missing: Annotated[
        bool, Option("--negative-as-missing", help="Take negative readings, such as -9999, as missing.")
    ] = False,
    unit: Annotated[
        str | None, Option(help="W, kW, MW (the default), GW, or Wh to GWh, for titles that state no unit.")
    ] = None,
    timezone: Annotated[
        str | None, Option(help="The island's time zone, such as Atlantic/Canary, for 23- and 25-hour days.")
    ] = None,
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 01/02/2017.", show_default=False)
    ] = None,
    decimal: Annotated[str | None, Option(metavar="point|comma", help="How to read 1,234.")] = None,
    sheet: Annotated[str | None, Option(help="The sheet to read in each workbook.")] = None,
    period_end: Annotated[
        bool, Option("--period-end", help="Each timestamp is the end of its period, not the start.")
    ] = False,
    actuals: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A file whose series are what really happened; repeatable.")
    ] = None,
    encoding: Annotated[
        str | None, Option(help="The code page of text files, such as shift_jis, if not Unicode or Windows-1252.")
    ] = None,
    add: Annotated[
        list[str] | None,
        Option(metavar="SERIES", help="Add up the files of this series, such as wind from two farms; repeatable."),
    ] = None,
    per_file: Annotated[
        list[str] | None,
        Option(
            metavar="FILE:KEY=VALUE",
            help="What holds for one file alone, as in pv.csv:solar=P or pv.csv:timezone=UTC. KEY is a role, or unit, "
            "timezone, period-end, day-first, decimal, sheet, encoding or where. Repeatable.",
        ),
    ] = None,
    pglib: Annotated[
        list[Path] | None,
        Option(metavar="FILE...", help="pglib-uc instances, in the place of --system and --profiles."),
    ] = None,
    dynamics: Annotated[
        str | None, Option(metavar="FILE", help="For --pglib: a system, or a table of units' dynamics; else assumed.")
    ] = None,
) -> None:
    """Turn demand, wind and solar series into a suite with a scenario for each day.

    'fcuc import paper' gets the paper's 28 days, by download or from --profiles DIR.

    Example: fcuc import mine --system el-hierro --profiles 2016.csv 2017.csv --column demand=Load --unit kW
    """
    if more_profiles and not (profiles or pglib):
        raise InputError(f"Unexpected argument '{more_profiles[0]}'. Files come after --profiles or --pglib.")
    files = [*(profiles or pglib or []), *(more_profiles or [])]
    series_options = (
        column,
        where,
        negative_as_missing,
        unit,
        timezone,
        decimal,
        sheet,
        period_end,
        actuals,
        encoding,
        add,
        per_file,
        day_first is not None,
    )
    if pglib:
        from fcuc_bench.scenarios.imports.pglib import import_pglib

        if any(series_options) or system or profiles:
            raise InputError("--pglib files hold their own units and series. The only other option is --dynamics.")
        report = import_pglib(name, files, dynamics=dynamics)
    elif dynamics:
        raise InputError("--dynamics goes with --pglib. For series, the dynamics are in --system.")
    elif name == "paper":
        from fcuc_bench.scenarios.imports.paper_days import import_paper

        if any(series_options) or files[1:] or system not in (None, "la-palma"):
            raise InputError("'fcuc import paper' takes only --profiles DIR. Give your own series another name.")
        report = import_paper(files[0] if files else None)
    elif system is None or not files:
        raise InputError(
            f"{'--profiles' if system else '--system'} is missing. Run 'fcuc import {name} --system SYSTEM "
            "--profiles FILE...', or 'fcuc import paper' for the paper's days."
        )
    else:
        from fcuc_bench.scenarios.imports.series import import_series

        report = import_series(
            name,
            system,
            files,
            columns=_group_pairs(column or [], "--column", "ROLE=TITLE, as in --column demand=Load", str.lower),
            where=_group_pairs(where or [], "--where", "TITLE=VALUE, as in --where Site=North", str),
            negative_as_missing=negative_as_missing,
            unit=unit,
            timezone=timezone,
            day_first=day_first,
            decimal=decimal,
            sheet=sheet,
            period_end=period_end,
            actuals=actuals or (),
            encoding=encoding,
            add=add or (),
            per_file=_parse_per_file(per_file or []),
        )
    for note in report.notes:
        say(note)
    say(report.summary)
    for warning in report.warnings:
        warn(f"Warning: {warning}")


def _group_pairs(pairs: list[str], flag: str, usage: str, normalise_key: Callable[[str], str]) -> dict[str, list[str]]:
    """Return the values of a repeated KEY=VALUE option, by key. `flag` and `usage` are for the error message."""
    values_by_key: dict[str, list[str]] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"{flag} {pair}: write {usage}.")
        values_by_key.setdefault(normalise_key(key.strip()), []).append(value)
    return values_by_key


def _parse_per_file(settings: list[str]) -> dict[str, dict[str, Any]]:
    """Turn the FILE:KEY=VALUE texts of `--per-file` into the `per_file` argument of `import_series`."""
    from fcuc_bench.scenarios.imports.options import ROLES

    usage = "FILE:KEY=VALUE, as in --per-file pv.csv:unit=kW"
    options_by_file: dict[str, dict[str, Any]] = {}
    for file_and_key, values in _group_pairs(settings, "--per-file", usage, str).items():
        file, _, key = file_and_key.rpartition(":")
        if not file:
            raise InputError(f"--per-file {file_and_key}={values[0]}: write {usage}.")
        key = key.strip().lower()
        options = options_by_file.setdefault(file, {})
        if key == "where":
            options[key] = _group_pairs(values, f"--per-file {file_and_key}=", "FILE:where=TITLE=VALUE", str)
        else:
            # A role may have several columns. Of any other key, the last value counts.
            options[key] = values if key in ROLES else values[-1]
    return options_by_file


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
    from fcuc_bench.benchmark.method import name_or_formulation
    from fcuc_bench.benchmark.run import select_scenarios
    from fcuc_bench.exports.export import export

    is_one_scenario = "/" in days
    if is_one_scenario and split:
        raise InputError(f"--split picks the days of a suite, but {days} is one scenario.")
    # The export's note shows the flags with which `fcuc bench` runs the same days.
    bench_flags = ["--scenario" if is_one_scenario else "--suite", days]
    if split:
        bench_flags += ["--split", split]
    scenarios = select_scenarios([days] if is_one_scenario else days, split)
    settings = Settings(ufls_cost, drop_hz=drop_hz)
    is_slow = kind == "mps" and not is_one_scenario
    with (
        progress_bar() if is_slow else nullcontext(ignore_progress) as progress,
        name_or_formulation(method or "") as loaded_method,
    ):
        remarks = export(scenarios, kind, out, shlex.join(bench_flags), loaded_method, settings, progress)
    say("\n".join(remarks))
