"""Read one series file as readings in MW, each placed in its day.

The steps are: find the table, reshape it to a row for each time, give its columns roles (such as `demand` or `hour`),
take out its remarks, find which clock it keeps, and then read the times and the values of each site that it holds.
Functions add what they did to `notes`, which are shown under the file's name, and their doubts to the `log`.
"""

import dataclasses
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Floats
from fcuc_bench.errors import InputError, count_with_noun
from fcuc_bench.io.dates import HOUR_S
from fcuc_bench.io.numbers import find_decimal_mark, read_numbers
from fcuc_bench.io.tables import Table, line_list, read_table
from fcuc_bench.scenarios.imports import reshaping
from fcuc_bench.scenarios.imports.columns import (
    RoleColumns,
    find_columns,
    fit_options_to_table,
    publishers_columns,
    roles_of_title,
    split_unit,
    title_list,
)
from fcuc_bench.scenarios.imports.options import MAX_BYTES, MAX_ROWS, ImportLog, ImportOptions, unit_size_mw
from fcuc_bench.scenarios.imports.times import LONGEST_DAY_H, detect_clock, hour_of_day, place_rows, step_within_days_s
from fcuc_bench.scenarios.imports.units import ColumnUnit, find_unit

# Idle turbines and inverters draw a little power. A reading below zero by more than this share of the peak is an error.
_MAX_IDLE_SHARE = 0.05
# A demand above this is taken to be in smaller units than MW, in which wind power would be far above any wind speed.
_MAX_DEMAND_IN_MW = 300
_MAX_READING = 1e15


class Readings(NamedTuple):
    """The series that were read from one file."""

    table: Table  # For its origin and its titles.
    # Each reading's `day` label, the time `elapsed_s` since that day began, the day's length `day_hours`, the file's
    # `line`, and a column of MW for each series, which is NaN where a value is missing.
    rows: pd.DataFrame
    units: dict[str, list[ColumnUnit]]  # For each series that was read, the unit of each of its columns.
    zone: tzinfo | None  # The zone whose days the rows are in, if that is known.


def read_series_file(path: Path, options: ImportOptions, log: ImportLog) -> list[Readings]:
    """Return a file's readings. There are several sets if `--where` picks different rows for different series."""
    table = reshaping.to_long_form(_find_table(path, options), path, options)
    options = fit_options_to_table(table, options, log)
    roles = find_columns(table, options)
    table = reshaping.keep_data_rows(table, roles)
    roles, options = detect_clock(table, roles, options, log)
    if options.decimal_mark is None:
        mark = find_decimal_mark(table, roles.series_columns(), "Pass --decimal point or --decimal comma.")
        options = dataclasses.replace(options, decimal_mark=mark)

    readings = []
    sites_log = ImportLog()
    for group, row_filter in reshaping.group_series_by_filter(table, roles, options):
        site_tables = reshaping.split_by_site(table, row_filter, group)
        sites = [_read_site(site_table, group, list(row_filter), options, sites_log) for site_table in site_tables]
        rows = reshaping.add_up_sites([site.rows for site in sites])
        units = {role: column_units for site in sites for role, column_units in site.units.items()}
        readings.append(Readings(table.without_cells(), rows, units, sites[0].zone))
    # What holds for several sites is said once.
    log.notes.extend(dict.fromkeys(sites_log.notes))
    log.warnings.extend(dict.fromkeys(sites_log.warnings))
    return readings


def _find_table(path: Path, options: ImportOptions) -> Table:
    """Return the table whose header has most titles that the user named or that usually have a role."""
    without_names = dataclasses.replace(options, columns={})
    return read_table(
        path,
        lambda title: bool(roles_of_title(title, options) or roles_of_title(title, without_names)),
        max_bytes=MAX_BYTES,
        max_rows=MAX_ROWS,
        sheet=options.sheet,
        sheet_advice="Choose one with --sheet NAME.",
        extra_columns=lambda titles: [*reshaping.reshaping_columns(titles, options), *publishers_columns(titles)],
        encoding=options.encoding,
        loose=True,
    )


def _read_site(
    table: Table, roles: RoleColumns, filter_columns: list[int], options: ImportOptions, log: ImportLog
) -> Readings:
    """Return the readings in the rows of one site, which `filter_columns` picked, and log how they were read."""
    notes = list(table.notes)
    role_by_column = {column: role for role, columns in roles.series.items() for column in columns}
    values = {column: _read_values(table, column, role, options, notes) for column, role in role_by_column.items()}
    placement = place_rows(table, roles.time, options, notes, log)
    rows = placement.rows
    step_s = step_within_days_s(rows)
    _check_at_least_hourly(table, step_s)

    used_columns = [*placement.used_columns.values(), *filter_columns]
    sources = [f"{role} from '{table.title(column)}'" for role, column in placement.used_columns.items()]
    units: dict[str, list[ColumnUnit]] = {}
    demand = values[roles.series["demand"][0]] if "demand" in roles.series else None
    for column, role in role_by_column.items():
        title = table.title(column)
        if np.isnan(values[column]).all():
            is_named_exactly = role in options.user_columns and "*" not in "".join(options.user_columns[role])
            if role == "demand" or is_named_exactly:
                raise InputError(f"{table.origin}: the column '{title}' has no values.")
            notes.append(f"the column '{title}' has no values")
            continue
        if (
            role == "wind"
            and "wind" not in options.columns
            and _is_wind_speed(table, column, values[column], demand, log)
        ):
            continue
        unit = find_unit(table, column, options, log)
        power_mw = _to_power_mw(table, column, values[column], unit.name, rows, notes)
        if role in units:
            rows[role] += power_mw
            sources.append(f"plus '{title}' in {unit}")
        else:
            rows[role] = power_mw
            sources.append(f"{role} from '{title}' in {unit}")
        units.setdefault(role, []).append(unit)
        used_columns.append(column)

    if ignored := [column for column, title in enumerate(table.header) if title and column not in used_columns]:
        notes.append(f"ignored the {'columns' if len(ignored) > 1 else 'column'} {title_list(table, ignored)}")
    rows["line"] = table.lines
    if skipped_lines := rows["line"][rows["elapsed_s"].isna()].tolist():
        notes.append(f"skipped {line_list(skipped_lines)}: the clocks of {options.clock_zone} never showed that time")
    log.notes.append(_summary(table, step_s, options))
    log.notes.extend(f"  {note}" for note in [", ".join(sources), *notes])
    rows = rows.dropna(subset="elapsed_s").copy()
    reshaping.check_repeated_times(table, rows, used_columns, log)
    return Readings(table, reshaping.drop_placeholders(table, rows, log), units, placement.zone)


def _summary(table: Table, step_s: float, options: ImportOptions) -> str:
    """Return the sentence that heads a file's notes."""
    facts = [f"{len(table.lines):,} rows", f"every {step_s / 60:g} min"]
    if step_s < HOUR_S:
        facts.append("averaged to hours")
    if options.decimal_mark == ",":
        facts.append("decimal comma")
    return f"Read {table.origin}: {', '.join(facts)}."


def _check_at_least_hourly(table: Table, step_s: float) -> None:
    """Refuse readings that are more than an hour apart."""
    if step_s > HOUR_S:
        spacing = f"{step_s / HOUR_S:g} h apart" if step_s < LONGEST_DAY_H * HOUR_S else "one a day"
        raise InputError(
            f"{table.origin}: the readings are {spacing}, and an import needs one an hour or more. "
            "If the hours have their own column, pass --column day=TITLE --column hour=TITLE."
        )


def _read_values(table: Table, column: int, role: str, options: ImportOptions, notes: list[str]) -> Floats:
    """Return a series' column in the file's unit, with NaN where a value is missing.

    Slightly negative wind or solar is taken as 0. Other negative values are refused, or taken as missing if the user
    asks for that.
    """
    assert options.decimal_mark is not None
    values = read_numbers(table, column, options.decimal_mark, allow_missing=True)
    if np.isnan(values).all():
        return values
    lowest_valid = 0.0 if role in ("demand", "demand_actual") else -_MAX_IDLE_SHARE * max(np.nanmax(values), 0.0)
    lines = np.asarray(table.lines)
    invalid_rows = np.flatnonzero(values < lowest_valid)
    if len(invalid_rows):
        places = f"{count_with_noun(len(invalid_rows), 'reading')}, on {line_list(lines[invalid_rows].tolist())}"
        if not options.negative_as_missing:
            row = int(invalid_rows[0])
            cause = f"{role} is {values[row]:g}, but cannot be negative ({places})."
            raise table.error(row, column, f"{cause} To treat them as missing, pass --negative-as-missing.")
        notes.append(f"took negative {role} as missing: {places}")
        values[invalid_rows] = np.nan
    if (values > _MAX_READING).any():
        row = int((values > _MAX_READING).argmax())
        raise table.error(row, column, f"{values[row]:g} is too large to be a power in any unit.")
    if (values < 0).any():
        notes.append(f"took slightly negative {role} as 0 on {line_list(lines[values < 0].tolist())}")
    return np.maximum(values, 0.0)


def _is_wind_speed(table: Table, column: int, wind: Floats, demand: Floats | None, log: ImportLog) -> bool:
    """True if a column of wind with no unit must be a speed, and so is left out. Warn if it even looks like one."""
    title = table.title(column)
    _, unit = split_unit(title)
    wind = wind[~np.isnan(wind)]
    # Speeds in m/s are small and hardly ever zero, whereas turbines stand still in every lull.
    is_small = 2 < wind.mean() < 15 and wind.max() < 45
    if unit or not (is_small and (wind <= 0).mean() < 0.01 and wind.std() > 0.25 * wind.mean()):
        return False
    is_speed = demand is not None and bool((demand > _MAX_DEMAND_IN_MW).mean() > 0.5)
    if is_speed:
        action = f"It was left out; if it is a power, pass --column wind={title}."
    else:
        action = "It was read as generation; to leave it out, name the other columns with --column."
    log.warnings.append(f"{table.origin}: '{title}' looks like a wind speed in m/s, not a power. {action}")
    return is_speed


def _to_power_mw(table: Table, column: int, values: Floats, unit: str, rows: pd.DataFrame, notes: list[str]) -> Floats:
    """Convert a column of power, or of energy in each period, to MW.

    A column may have a longer step than its table. The rows between its readings then get the mean of their hour.
    """
    is_present = ~np.isnan(values)
    step_s = step_within_days_s(rows[is_present])
    table_step_s = step_within_days_s(rows)
    if unit.endswith("h"):
        if step_s > HOUR_S:
            # Energy that is missing more often than not still belongs to the table's periods.
            step_s = table_step_s
        _check_even_steps(table, rows[is_present], step_s, unit)
        power_mw = values * unit_size_mw(unit) * HOUR_S / step_s
    else:
        power_mw = values * unit_size_mw(unit)
    if table_step_s < step_s <= HOUR_S:
        notes.append(f"'{table.title(column)}' has a reading every {step_s / 60:g} min")
        hourly_mw = pd.Series(power_mw, rows.index).groupby([rows["day"], hour_of_day(rows)]).transform("mean")
        return np.where(is_present, power_mw, hourly_mw)
    if not is_present.all():
        missing_lines = np.asarray(table.lines)[~is_present].tolist()
        notes.append(f"{table.title(column)} has no value on {line_list(missing_lines)}")
    return power_mw


def _check_even_steps(table: Table, rows: pd.DataFrame, step_s: float, unit: str) -> None:
    """Refuse readings of energy if some day's median step differs from `step_s` by over a tenth."""
    times = rows[["day", "elapsed_s"]].drop_duplicates().sort_values("elapsed_s")
    steps_s = times.groupby("day")["elapsed_s"].diff().groupby(times["day"]).agg(["median", "count"])
    uneven_days = steps_s.index[(steps_s["count"] > 12) & (abs(steps_s["median"] / step_s - 1) > 0.1)]
    if len(uneven_days):
        raise InputError(
            f"{table.origin}: on {uneven_days[0]} the readings are not {step_s / 60:g} min apart as elsewhere, so "
            f"{unit} cannot be turned into power. Give each interval length its own file."
        )
