"""Read one series file as readings in MW, each placed in its day.

The steps are: find the table, reshape it to a row for each time, give its columns roles, clear it of remarks, find its
clock, and then read each site's times and values.
"""

import dataclasses
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.imports.clocks import with_its_clock
from fcuc_bench.scenarios.imports.columns import Roles, find_columns, names_for, roles_of, titles
from fcuc_bench.scenarios.imports.hints import MAX_BYTES, MAX_ROWS, Log, Options, as_lists
from fcuc_bench.scenarios.imports.publishers import columns_of_publishers, publisher_of
from fcuc_bench.scenarios.imports.reshaping import as_rows, extra_columns
from fcuc_bench.scenarios.imports.sites import (
    added_up,
    by_site,
    check_repeats,
    picking_columns,
    views_of,
    without_placeholders,
)
from fcuc_bench.scenarios.imports.tidying import tidied
from fcuc_bench.scenarios.imports.time_columns import place_rows
from fcuc_bench.scenarios.imports.timeline import HOUR_S, step_within_days_s
from fcuc_bench.scenarios.imports.units import UnitOf, unit_of
from fcuc_bench.scenarios.imports.values import as_power_mw, is_wind_power, read_values
from fcuc_bench.tables.numbers import find_decimal_mark
from fcuc_bench.tables.table import Table, line_list, read_table
from fcuc_bench.tables.zones import zone_named


class Readings(NamedTuple):
    """`rows` has the place and the `line` of each row, and a column for each series that the file holds.

    `zone` is the one in which the rows are placed, if that is known. `units` has the unit of each series' columns.
    """

    table: Table
    rows: pd.DataFrame
    units: dict[str, list[UnitOf]]
    zone: tzinfo | None = None


def read_readings(path: Path, options: Options, log: Log) -> list[Readings]:
    """There are several if `--where` picks other rows for one series than for another."""
    table = as_rows(_find_table(path, options), path, options)
    options = _as_published(table, options, log)
    roles = find_columns(table, options)
    table = tidied(table, roles)
    roles, options = with_its_clock(table, roles, options, log)
    series = [column for own in roles.series.values() for column in own]
    mark = options.decimal or find_decimal_mark(table, series, "Pass --decimal point or --decimal comma.")
    found, own_log = [], Log()
    for own_roles, where in views_of(table, roles, options):
        sites, picking = by_site(table, where, own_roles)
        parts = [_read_site(site, own_roles, mark, picking, options, own_log) for site in sites]
        units = {role: unit for part in parts for role, unit in part.units.items()}
        bare = dataclasses.replace(table, columns={}, lines=(), grid=None)
        found.append(Readings(bare, added_up([part.rows for part in parts]), units, parts[0].zone))
    log.notes.extend(dict.fromkeys(own_log.notes))
    log.warnings.extend(dict.fromkeys(own_log.warnings))
    return found


def _find_table(path: Path, options: Options) -> Table:
    plain = dataclasses.replace(options, columns={})
    return read_table(
        path,
        lambda title: bool(roles_of(title, options) or roles_of(title, plain)),
        max_bytes=MAX_BYTES,
        max_rows=MAX_ROWS,
        sheet=options.sheet,
        sheet_advice="Choose one with --sheet NAME.",
        also=lambda header: [*extra_columns(header), *picking_columns(header, options), *columns_of_publishers(header)],
        encoding=options.encoding,
        loose=True,
    )


def _as_published(table: Table, options: Options, log: Log) -> Options:
    """A known publisher's conventions, under whatever the user has said."""
    publisher = publisher_of(table)
    columns = names_for(table, options, as_lists(publisher.columns))
    if not publisher.name:
        return dataclasses.replace(options, columns=columns)
    log.notes.append(f"{table.origin} is laid out as {publisher.name} publishes it.")
    picks = as_lists(publisher.where) if as_lists(publisher.columns).items() <= columns.items() else {}
    return dataclasses.replace(
        options,
        columns=columns,
        where=picks | dict(options.where),
        optional_rows=frozenset(picks),
        published_unit=publisher.unit,
        file_zone=options.file_zone or zone_named(publisher.zone or ""),
        period_end=publisher.period_end if options.period_end is None else options.period_end,
        day_first=publisher.day_first if options.day_first is None else options.day_first,
    )


def _read_site(table: Table, roles: Roles, mark: str, picking: list[int], options: Options, log: Log) -> Readings:
    notes = list(table.notes)
    columns = {column: role for role, own in roles.series.items() for column in own}
    values = {column: read_values(table, column, role, mark, options, notes) for column, role in columns.items()}
    rows, time_columns, zone = place_rows(table, roles.time, options, notes, log)
    step_s = _step_s(table, rows)
    used = [*time_columns.values(), *picking]
    units: dict[str, list[UnitOf]] = {}
    read = [f"{role} from '{table.title(column)}'" for role, column in time_columns.items()]
    demand = next((values[column] for column in roles.series.get("demand", ())), np.zeros(1))
    for column, role in columns.items():
        if np.isnan(values[column]).all():
            if role == "demand" or (role in options.named and not options.is_pattern(role)):
                raise InputError(f"{table.origin}: the column '{table.title(column)}' has no values.")
            notes.append(f"the column '{table.title(column)}' has no values")
        elif role != "wind" or is_wind_power(table, column, values[column], demand, options, log):
            unit = unit_of(table, column, options, log)
            power_mw = as_power_mw(table, column, values[column], unit.name, rows, notes)
            read.append(f"{'plus' if role in units else f'{role} from'} '{table.title(column)}' in {unit}")
            rows[role] = rows[role] + power_mw if role in units else power_mw
            units.setdefault(role, []).append(unit)
            used.append(column)
    if ignored := [i for i, title in enumerate(table.header) if i not in used and title]:
        notes.append(f"ignored the column{'s' * (len(ignored) > 1)} {titles(table, ignored)}")
    rows["line"] = table.lines
    if skipped := rows["line"][rows["elapsed_s"].isna()].tolist():
        notes.append(f"skipped {line_list(skipped)}: the clocks of {options.file_zone or zone} never showed that time")
    every = f"every {step_s / 60:g} min" + ", averaged to hours" * (step_s < HOUR_S)
    log.notes.append(f"Read {table.origin}: {len(rows):,} rows, {every}{', decimal comma' * (mark == ',')}.")
    log.notes.extend(f"  {note}" for note in [", ".join(read), *notes])
    check_repeats(table, rows := rows.dropna(subset="elapsed_s").copy(), used, log)
    return Readings(table, without_placeholders(table, rows, log), units, zone)


def _step_s(table: Table, rows: pd.DataFrame) -> float:
    if (step_s := step_within_days_s(rows)) > HOUR_S:
        apart = f"{step_s / HOUR_S:g} h apart" if step_s < 25 * HOUR_S else "one a day"
        raise InputError(
            f"{table.origin}: the readings are {apart}, and an import needs one an hour or more. "
            "If the hours have their own column, pass --column day=TITLE --column hour=TITLE."
        )
    return step_s
