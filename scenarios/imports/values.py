"""Read a series' column as power in MW."""

import numpy as np
import pandas as pd

from fcuc_bench.errors import InputError, counted
from fcuc_bench.scenarios.imports.columns import split_unit
from fcuc_bench.scenarios.imports.hints import Log, Options, unit_size_mw
from fcuc_bench.scenarios.imports.plausibility import looks_like_wind_speed
from fcuc_bench.scenarios.imports.timeline import HOUR_S, hour_of, step_within_days_s
from fcuc_bench.support.arrays import Floats
from fcuc_bench.tables.numbers import read_numbers
from fcuc_bench.tables.table import Table, line_list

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
        means_mw = pd.Series(power_mw, rows.index).groupby([rows["day"], hour_of(rows)]).transform("mean")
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
