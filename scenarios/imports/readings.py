"""Read one series file as readings in MW, each placed in its day."""

import dataclasses
from collections.abc import Mapping
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import MAX_MW, Floats
from fcuc_bench.errors import InputError, counted
from fcuc_bench.io.dates import HOUR_S, zone_named
from fcuc_bench.io.numbers import find_decimal_mark, read_numbers
from fcuc_bench.io.tables import Table, line_list, read_table, some
from fcuc_bench.model import System
from fcuc_bench.model.plant import series_above_capacity
from fcuc_bench.scenarios.imports.columns import (
    Roles,
    columns_of_publishers,
    find_columns,
    names_for,
    publisher_of,
    roles_of,
    split_unit,
    titles,
)
from fcuc_bench.scenarios.imports.hints import (
    FORECASTS,
    MAX_BYTES,
    MAX_ROWS,
    POWER_UNITS_MW,
    Log,
    Options,
    as_lists,
    unit_size_mw,
)
from fcuc_bench.scenarios.imports.reshaping import (
    added_up,
    as_rows,
    by_site,
    check_repeats,
    extra_columns,
    picking_columns,
    tidied,
    views_of,
    without_placeholders,
)
from fcuc_bench.scenarios.imports.times import LONGEST_DAY_H, detect_clock, hour_of_day, place_rows, step_within_days_s
from fcuc_bench.scenarios.imports.units import UnitOf, unit_of

# Notice series that read well but are probably not what the user meant.

# Mean demand outside these shares of the fleet's capacity is far out of its range.
_PLAUSIBLE_SHARES = (0.01, 3.0)
_MAX_RENEWABLE_RATIO = 20
# On nearly every island's clock the sun is highest between these hours.
_NOON_H = (10.75, 15.0)


def looks_like_wind_speed(values: Floats) -> bool:
    """Speeds in m/s are small and hardly ever zero, whereas turbines stand still in every lull."""
    values = values[~np.isnan(values)]
    mean = values.mean()
    return bool(2 < mean < 15 and values.max() < 45 and (values <= 0).mean() < 0.01 and values.std() > 0.25 * mean)


def range_warnings(days: Mapping[str, Floats], system: System, unit: str) -> list[str]:
    """What does not fit the fleet. `unit` is the one in which demand was read."""
    series_mw = np.concatenate(list(days.values()))
    capacity_mw, mean_mw = system.p_max_mw.sum(), series_mw[:, 0].mean()
    low_mw, high_mw = (share * capacity_mw for share in _PLAUSIBLE_SHARES)
    warnings = []
    if not low_mw <= mean_mw <= high_mw:
        scales = {name: mw / unit_size_mw(unit) for name, mw in POWER_UNITS_MW.items()}
        better = [name for name, scale in scales.items() if low_mw <= mean_mw * scale <= high_mw]
        advice = f"try --unit {better[0]}{'h' * unit.endswith('h')}" if better else "check --unit and --system"
        warnings.append(
            f"Mean demand is {mean_mw:,.4g} MW, far outside the range of {system.name}, whose units total "
            f"{capacity_mw:,.4g} MW. The values were read as {unit}; {advice}."
        )
    else:
        if short := [label for label, mw in days.items() if (mw[:, 0] - mw[:, 1:].sum(1)).max() > capacity_mw]:
            warnings.append(f"Net demand is above the fleet's {capacity_mw:,.4g} MW on {some(short)}.")
        if idle := [label for label, mw in days.items() if mw[:, 0].min() == 0]:
            warnings.append(f"Demand is 0 for an hour or more on {some(idle)}. Are readings missing there?")
    for role, peak_mw in zip(FORECASTS[1:], series_mw[:, 1:].max(axis=0), strict=True):
        if peak_mw > _MAX_RENEWABLE_RATIO * series_mw[:, 0].max():
            warnings.append(f"The {role} series peaks at {peak_mw:,.4g} MW, far above demand. Check its unit.")
        if capped := [label for label, day_mw in days.items() if role in series_above_capacity(system, day_mw)]:
            warnings.append(
                f"The {role} series peaks at {peak_mw:,.4g} MW, above the {system.plant_capacity_mw(role):g} MW "
                f"capacity of the {role} plants. It is capped at that on {some(capped)}."
            )
    if (noon_h := _solar_noon_h(days)) and not _NOON_H[0] <= noon_h <= _NOON_H[1]:
        warnings.append(
            f"Solar power centres on {int(noon_h):02}:{int(noon_h % 1 * 60):02}, far from noon. If its file keeps "
            "another clock than the island, pass --timezone, and --per-file FILE:timezone=UTC or that file's own zone."
        )
    if series_mw.max() > MAX_MW:
        raise InputError(" ".join([f"The series reach {series_mw.max():g} MW; the limit is {MAX_MW:,.0f}.", *warnings]))
    return warnings


def _solar_noon_h(days: Mapping[str, Floats]) -> float | None:
    """The hour of the day around which solar power gathers, if it does."""
    turns = np.concatenate([np.exp(2j * np.pi * (np.arange(len(mw)) + 0.5) / 24) for mw in days.values()])
    solar_mw = np.concatenate([mw[:, 2] for mw in days.values()])
    centre = solar_mw @ turns
    return float(np.angle(centre) * 12 / np.pi % 24) if abs(centre) > 0.5 * solar_mw.sum() else None


# Read a series' column as power in MW.

# Idle turbines and inverters draw a little power; a reading further below zero than this is an error.
_OWN_USE_SHARE = 0.05
# No island's demand is this many MW, so such a file is in smaller units, and so would its wind power be.
_NOT_MEGAWATTS = 300
_MAX_READING = 1e15


def as_power_mw(table: Table, column: int, values: Floats, unit: str, rows: pd.DataFrame, notes: list[str]) -> Floats:
    """A column has its own step, which may be longer than the table's. Its mean then stands for all of each hour."""
    present = ~np.isnan(values)
    step_s, table_step_s = step_within_days_s(rows[present]), step_within_days_s(rows)
    if not unit.endswith("h"):
        power_mw = values * unit_size_mw(unit)
    else:
        # Energy that is missing more often than not still belongs to the table's intervals.
        step_s = step_s if step_s <= HOUR_S else table_step_s
        _check_even(table, rows[present], step_s, unit)
        power_mw = values * unit_size_mw(unit) * HOUR_S / step_s
    if table_step_s < step_s <= HOUR_S:
        notes.append(f"'{table.title(column)}' has a reading every {step_s / 60:g} min")
        means_mw = pd.Series(power_mw, rows.index).groupby([rows["day"], hour_of_day(rows)]).transform("mean")
        return np.where(present, power_mw, means_mw)
    if not present.all():
        lines = np.asarray(table.lines)[~present].tolist()
        notes.append(f"{table.title(column)} has no value on {line_list(lines)}")
    return power_mw


def _check_even(table: Table, rows: pd.DataFrame, step_s: float, unit: str) -> None:
    times = rows[["day", "elapsed_s"]].drop_duplicates().sort_values("elapsed_s")
    steps_s = times.groupby("day")["elapsed_s"].diff().groupby(times["day"]).agg(["median", "count"])
    for day in steps_s.index[(steps_s["count"] > 12) & (abs(steps_s["median"] / step_s - 1) > 0.1)]:
        raise InputError(
            f"{table.origin}: on {day} the readings are not {step_s / 60:g} min apart as elsewhere, so "
            f"{unit} cannot be turned into power. Give each interval length its own file."
        )


def is_wind_power(table: Table, column: int, wind: Floats, demand: Floats, options: Options, log: Log) -> bool:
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


def read_values(table: Table, column: int, role: str, mark: str, options: Options, notes: list[str]) -> Floats:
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
    return np.maximum(values, 0.0)


# Read one series file as readings in MW, each placed in its day. The steps are: find the table, reshape it to a row for
# each time, give its columns roles, clear it of remarks, find its clock, and then read each site's times and values.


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
    roles, options = detect_clock(table, roles, options, log)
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
    rows, time_columns, _, zone = place_rows(table, roles.time, options, notes, log)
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
        apart = f"{step_s / HOUR_S:g} h apart" if step_s < LONGEST_DAY_H * HOUR_S else "one a day"
        raise InputError(
            f"{table.origin}: the readings are {apart}, and an import needs one an hour or more. "
            "If the hours have their own column, pass --column day=TITLE --column hour=TITLE."
        )
    return step_s
