"""Read one series file as readings in MW, each placed in its day."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcuc_bench.errors import InputError, counted
from fcuc_bench.scenarios.imports.columns import Roles, find_columns, roles_of, split_unit, titles
from fcuc_bench.scenarios.imports.hints import MAX_BYTES, MAX_ROWS, POWER_UNITS_MW, Log, Options
from fcuc_bench.scenarios.imports.plausibility import looks_like_wind_speed
from fcuc_bench.scenarios.imports.reshaping import added_up, as_rows, by_site, check_repeats, extra_columns
from fcuc_bench.scenarios.imports.time_columns import place_rows
from fcuc_bench.scenarios.imports.timeline import HOUR_S, typical_step_s
from fcuc_bench.support.arrays import Floats
from fcuc_bench.tables.numbers import find_decimal_mark, read_numbers
from fcuc_bench.tables.table import Table, line_list, read_table

# Idle turbines and inverters draw a little power; a reading further below zero than this is an error.
_OWN_USE_SHARE = 0.05
# No island's demand is this many MW, so such a file is in smaller units, and so would its wind power be.
_NOT_MEGAWATTS = 300
_MAX_READING = 1e15


class Readings(NamedTuple):
    """`rows` has the place and the `line` of each row, and a column for each series that the file holds."""

    table: Table
    rows: pd.DataFrame
    units: dict[str, str]


def read_readings(path: Path, options: Options, log: Log) -> Readings:
    table = read_table(
        path,
        lambda title: bool(roles_of(title, options)),
        max_bytes=MAX_BYTES,
        max_rows=MAX_ROWS,
        sheet=options.sheet,
        sheet_advice="Choose one with --sheet NAME.",
        also=lambda header: extra_columns(header, options),
    )
    table = as_rows(table, path, options)
    roles = find_columns(table, options)
    columns = [column for own in roles.series.values() for column in own]
    table = _join_units_row(table, columns)
    mark = options.decimal or find_decimal_mark(table, columns, "Pass --decimal point or --decimal comma.")
    (sites, picking), own_log = by_site(table, options), Log()
    parts = [_read_site(site, roles, mark, picking, options, own_log) for site in sites]
    units = {role: unit for part in parts for role, unit in part.units.items()}
    log.notes.extend(dict.fromkeys(own_log.notes))
    log.warnings.extend(dict.fromkeys(own_log.warnings))
    return Readings(
        dataclasses.replace(table, columns={}, lines=(), grid=None), added_up([part.rows for part in parts]), units
    )


def _read_site(table: Table, roles: Roles, mark: str, picking: list[int], options: Options, log: Log) -> Readings:
    notes, columns = list(table.notes), {column: role for role, own in roles.series.items() for column in own}
    values = {column: _read_series(table, column, role, mark, options, notes) for column, role in columns.items()}
    rows, time_columns = place_rows(table, roles.time, options)
    step_s, used, units = _step_s(table, rows), [*time_columns.values(), *picking], {}
    read = [f"{role} from '{table.title(column)}'" for role, column in time_columns.items()]
    demand = next((values[column] for column in roles.series.get("demand", ())), np.zeros(1))
    for column, role in columns.items():
        if np.isnan(values[column]).all():
            if role == "demand" or role in options.columns:
                raise InputError(f"{table.origin}: the column '{table.title(column)}' has no values.")
            notes.append(f"the column '{table.title(column)}' has no values")
        elif role != "wind" or _is_wind_power(table, column, values[column], demand, options, log):
            unit, why = _unit(table, column, list(columns), options)
            power_mw = values[column] * _megawatts_per(unit, table, rows, step_s)
            read.append(f"{'plus' if role in units else f'{role} from'} '{table.title(column)}' in {unit}{why}")
            rows[role], units[role] = rows[role] + power_mw if role in units else power_mw, unit
            used.append(column)
    if ignored := [i for i, title in enumerate(table.header) if i not in used and title]:
        notes.append(f"ignored the column{'s' * (len(ignored) > 1)} {titles(table, ignored)}")
    rows["line"] = table.lines
    if skipped := rows["line"][rows["elapsed_s"].isna()].tolist():
        notes.append(f"skipped {line_list(skipped)}: the clocks of {options.zone} never showed that time")
    every = f"every {step_s / 60:g} min" + ", averaged to hours" * (step_s < HOUR_S)
    log.notes.append(f"Read {table.origin}: {len(rows):,} rows, {every}{', decimal comma' * (mark == ',')}.")
    log.notes.extend(f"  {note}" for note in [", ".join(read), *notes])
    check_repeats(table, rows := rows.dropna(subset="elapsed_s").copy(), used, log)
    return Readings(table, rows, units)


def _join_units_row(table: Table, columns: list[int]) -> Table:
    """A row of units just below the header becomes part of the titles."""
    cells = table.first_row()
    if any(character.isdigit() for text in cells.values() for character in text):
        return table
    header = list(table.header)
    for column in cells.keys() & columns:
        unit, stated = split_unit(cells[column])[1], split_unit(header[column])[1]
        if unit is None or stated not in (None, unit):
            raise table.error(0, column, f"{cells[column][:60]!r} is neither a number nor its unit of power.")
        header[column] += "" if stated else f" ({unit})"
    return dataclasses.replace(table.without_units_row(), header=header)


def _step_s(table: Table, rows: pd.DataFrame) -> float:
    placed = rows.dropna(subset="elapsed_s")
    # Days are set far apart, so that only steps within a day are short.
    step_s = typical_step_s(pd.factorize(placed["day"])[0] * 1e6 + placed["elapsed_s"].to_numpy())
    if step_s > HOUR_S:
        apart = f"{step_s / HOUR_S:g} h apart" if step_s < 25 * HOUR_S else "one a day"
        raise InputError(
            f"{table.origin}: the readings are {apart}, and an import needs one an hour or more. "
            "If the hours have their own column, pass --column day=TITLE --column hour=TITLE."
        )
    return step_s


def _unit(table: Table, column: int, series: list[int], options: Options) -> tuple[str, str]:
    """A title's own unit comes first; `--unit` is for the columns that state none."""
    stated = split_unit(table.title(column))[1]
    if not stated:
        return (options.unit, "") if options.unit else ("MW", " (assumed; see --unit)")
    needed = any(split_unit(table.title(other))[1] is None for other in series)
    if options.unit and not needed and options.unit.rstrip("h") != stated.rstrip("h"):
        raise InputError(
            f"{table.origin}: the column '{table.title(column)}' is in {stated} by its title, but --unit "
            f"says {options.unit}. Leave out --unit, or correct the title."
        )
    return stated, ""


def _megawatts_per(unit: str, table: Table, rows: pd.DataFrame, step_s: float) -> float:
    if unit in POWER_UNITS_MW:
        return POWER_UNITS_MW[unit]
    times = rows[["day", "elapsed_s"]].drop_duplicates().sort_values("elapsed_s")
    steps_s = times.groupby("day")["elapsed_s"].diff().groupby(times["day"]).agg(["median", "count"])
    for day in steps_s.index[(steps_s["count"] > 12) & (abs(steps_s["median"] / step_s - 1) > 0.1)]:
        raise InputError(
            f"{table.origin}: on {day} the readings are not {step_s / 60:g} min apart as elsewhere, so "
            f"{unit} cannot be turned into power. Give each interval length its own file."
        )
    return POWER_UNITS_MW[unit.removesuffix("h")] * HOUR_S / step_s


def _is_wind_power(table: Table, column: int, wind: Floats, demand: Floats, options: Options, log: Log) -> bool:
    title = table.title(column)
    if "wind" in options.columns or split_unit(title)[1] or not looks_like_wind_speed(wind):
        return True
    is_speed = (demand > _NOT_MEGAWATTS).mean() > 0.5
    action = (
        f"It was left out; if it is a power, pass --column wind={title}."
        if is_speed
        else "It was read as generation; to leave it out, name the other columns with --column."
    )
    log.warnings.append(f"{table.origin}: '{title}' looks like a wind speed in m/s, not a power. {action}")
    return not is_speed


def _read_series(table: Table, column: int, role: str, mark: str, options: Options, notes: list[str]) -> Floats:
    values = read_numbers(table, column, mark, allow_missing=True)
    if np.isnan(values).all():
        return values
    floor = 0.0 if role.startswith("demand") else -_OWN_USE_SHARE * max(np.nanmax(values), 0.0)
    lines = np.asarray(table.lines)
    if len(below := np.flatnonzero(values < floor)):
        where = f"{counted(len(below), 'reading')}, on {line_list(lines[below].tolist())}"
        if not options.negative_as_missing:
            cause = f"{role} is {values[below[0]]:g}, but cannot be negative ({where})."
            raise table.error(int(below[0]), column, f"{cause} To treat them as missing, pass --negative-as-missing.")
        notes.append(f"took negative {role} as missing: {where}")
        values[below] = np.nan
    for row in np.flatnonzero(values > _MAX_READING):
        raise table.error(int(row), column, f"{values[row]:g} is too large to be a power in any unit.")
    if (negative := values < 0).any():
        notes.append(f"took slightly negative {role} as 0 on {line_list(lines[negative].tolist())}")
    if (missing := np.isnan(values)).any():
        notes.append(f"{role} has no value on {line_list(lines[missing].tolist())}")
    return np.maximum(values, 0.0)
