"""Schedule files: the column `hour`, from 1, and a column of MW for each unit and each store that shifts energy."""

import os
from decimal import Decimal
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.scenario import MAX_HOURS
from fcuc_bench.support.arrays import MAX_MW, Floats, Ints, as_megawatts, widened
from fcuc_bench.support.files import write_atomically
from fcuc_bench.system import System, require_system
from fcuc_bench.tables.numbers import EITHER_MARK, read_numbers
from fcuc_bench.tables.solutions import read_solution, solution_text
from fcuc_bench.tables.table import REMARKS, Table, name_key, read_table, some
from fcuc_bench.tables.writing import csv_text, plain_text

MAX_BYTES = 25_000_000
MAX_ROWS = 20_000
# Solvers leave values this far below zero for a unit that is off.
_NOISE_MW = 0.001
_WHOLE = 1e-3
_SOLVER_SLACK_MW = 0.05
_MOST_OUTSIDE = 0.1
_OTHER_FORMATS = (
    "xlsx xlsm xls xlsb ods mps lp nl sol mst gms gdx json jsonl yaml yml toml xml html md tex pdf png svg "
    "parquet feather arrow npy npz pkl pickle h5 hdf5 nc mat db sqlite gz bz2 xz zip"
)


def read_schedule(path: str | os.PathLike[str], system: System, hours: int | None = None) -> Floats:
    """Read a schedule from a table, or from a solver's solution of a model that `fcuc export` wrote.

    Args:
        path: The file.
        system: The island whose units it names.
        hours: If given, the file must have exactly this many.

    Returns:
        MW, (hours, N + batteries). If the file has no column for any battery, they are idle.
    """
    names = ("hour", *require_system(system).column_names)
    if (text := solution_text(Path(path), system.unit_names, MAX_BYTES)) is not None:
        return _from_solution(Path(path), text, system, hours)
    keys = {name.lower() for name in names}
    table = read_table(Path(path), lambda title: _key(title) in keys, max_bytes=MAX_BYTES, max_rows=MAX_ROWS)
    for store in (s for s in system.stores if not s.shifts_energy and s.name.lower() in map(_key, table.header)):
        raise InputError(f"{table.origin}: '{store.name}' shifts no energy, so it has no column in a schedule.")
    hour_column, *unit_columns = _find_columns(table, names, len(system.batteries))
    if {text.lower() for text in table.first_row().values()} <= {"h", "mw"}:
        table = table.without_units_row()
    order = _row_order(table, hour_column, hours)
    schedule_mw = np.column_stack([read_numbers(table, column, EITHER_MARK) for column in unit_columns])
    least_mw = np.where(np.arange(len(unit_columns)) < len(system.units), 0.0, -MAX_MW)
    for row, unit in np.argwhere((schedule_mw < least_mw - _NOISE_MW) | (schedule_mw > MAX_MW)):
        cause = f"the output is {schedule_mw[row, unit]:g}; it must be from {least_mw[unit]:,.0f} to {MAX_MW:,.0f} MW."
        raise table.error(row, unit_columns[unit], cause)
    return widened(np.maximum(schedule_mw[order], least_mw), len(system.column_names))


def write_schedule(path: str | os.PathLike[str], system: System, schedule_mw: ArrayLike) -> None:
    """Write a schedule as CSV, with the column `hour` and one for each unit and battery.

    Args:
        path: The file, which is replaced if it exists.
        system: The island.
        schedule_mw: MW, (hours, N) or (hours, N + batteries).
    """
    require_system(system)
    check_schedule_name(path)
    output_mw = as_megawatts(schedule_mw, "schedule", noise_mw=_NOISE_MW, signed=system.battery_columns)
    names = system.column_names
    if output_mw.ndim != 2 or output_mw.shape[1] not in (len(system.units), len(names)):
        raise InputError(f"The schedule has shape {output_mw.shape}, not (hours, {len(names)}).")
    rows = (
        [hour, *(Decimal(f"{mw:z.6f}") for mw in row)] for hour, row in enumerate(widened(output_mw, len(names)), 1)
    )
    write_atomically(path, csv_text(["hour", *names], rows))


def check_schedule_name(path: str | os.PathLike[str]) -> None:
    """Refuse a name that promises another format than the one that would be written."""
    if (suffix := Path(path).suffix.lower()[1:]) in _OTHER_FORMATS.split():
        raise InputError(
            f"{path}: schedules are written as CSV, which spreadsheets open, not as .{suffix}. End the name in .csv."
        )


def _from_solution(path: Path, text: str, system: System, hours: int | None) -> Floats:
    """Many solvers leave out the variables that are 0."""
    values, units = read_solution(path, text, system.fleet_hash), len(system.units)
    hours = hours or min(max(hour for _, hour, _ in values), MAX_HOURS)
    schedule_mw = np.zeros((hours, len(system.column_names)))
    listed = [(hour, unit) for kind, hour, unit in values if kind == "output"]
    last_hour, last_unit = np.max([*listed, (1, 1)], axis=0).tolist()
    lists_zeros = len(listed) == last_hour * last_unit and any(value == 0 for value, _ in values.values())
    if lists_zeros and (last_hour < hours or last_unit < units):
        raise InputError(f"{path}: it is for {last_hour} hours and {last_unit} units, not for {hours} and {units}.")
    for (kind, hour, unit), (value, line) in values.items():
        place = f"{path}, line {line}: {kind}_{hour}_{unit}"
        count, what = (len(system.batteries), "stores that shift energy") if "charge" in kind else (units, "units")
        if not (1 <= hour <= hours and 1 <= unit <= count):
            raise InputError(f"{place} is not of this scenario, which has {hours} hours and {count} {what}.")
        if not -_NOISE_MW <= value <= MAX_MW:
            raise InputError(f"{place} is {value:g}; it must be from 0 to {MAX_MW:,.0f}.")
        if kind == "on" and min(abs(value), abs(value - 1)) > _WHOLE:
            raise InputError(f"{place} is {value:g}, not 0 or 1. The solver gave a relaxation, and no schedule.")
        if kind == "output" and values.get(("on", hour, unit), (1, 0))[0] > 0.5:
            schedule_mw[hour - 1, unit - 1] = max(value, 0.0)
        if "charge" in kind:
            schedule_mw[hour - 1, units + unit - 1] += value if kind == "discharge" else -value
    _check_island(path, schedule_mw[:, :units], system)
    return schedule_mw


def _check_island(path: Path, output_mw: Floats, system: System) -> None:
    """A model keeps each unit within its limits, so its solution can tell of another island without naming it."""
    running = output_mw > _SOLVER_SLACK_MW
    outside = running & (np.abs(output_mw - output_mw.clip(system.p_min_mw, system.p_max_mw)) > _SOLVER_SLACK_MW)
    if outside.sum() > _MOST_OUTSIDE * running.sum():
        t, i = np.argwhere(outside)[0]
        raise InputError(
            f"{path}: this seems to solve a model of another island. {outside.sum()} outputs are outside the limits of "
            f"{system.name}'s units, such as output_{t + 1}_{i + 1}, which is {output_mw[t, i]:g} MW."
        )


def _key(title: str) -> str:
    return plain_text(title).lower()


def _find_columns(table: Table, names: tuple[str, ...], batteries: int) -> list[int]:
    """The column of each name, of which the last are `batteries`. Remarks and untitled columns are left out."""
    keys = {name.lower() for name in names}
    found: dict[str, int] = {}
    for column, title in enumerate(table.header):
        if _key(title) not in keys:
            if not title or name_key(title) in REMARKS:
                continue
            part = "unit or battery" if batteries else "unit"
            raise InputError(
                f"{table.origin}: the column {title[:60]!r} is neither 'hour' nor a {part} of the system. "
                f"{suggestion(title, names)}{_layout_advice(table, keys)}"
            )
        if found.setdefault(_key(title), column) != column:
            raise InputError(f"{table.origin}: the column '{title}' appears twice.")
    if batteries and not any(name.lower() in found for name in names[-batteries:]):
        names = names[:-batteries]
    if missing := [f"'{name}'" for name in names if name.lower() not in found]:
        raise InputError(
            f"{table.origin}: no column for {some(missing)}. A schedule needs 'hour' and a column for "
            "every unit, with 0 where it is off."
        )
    return [found[name.lower()] for name in names]


def _layout_advice(table: Table, keys: set[str]) -> str:
    """With at most one known title, the table may be transposed, or have a row for each hour and unit."""
    if len(keys.intersection(map(_key, table.header))) > 1:
        return ""
    return " A schedule has a row for each hour and a column for each unit; is this one laid out otherwise?"


def _row_order(table: Table, column: int, hours: int | None) -> Ints:
    last = hours or MAX_HOURS
    rows: dict[int, int] = {}
    for row, hour in enumerate(read_numbers(table, column, EITHER_MARK)):
        if not hour.is_integer() or not 1 <= hour <= last:
            raise table.error(row, column, f"there is no hour {hour:g}; hours run from 1 to {last}.")
        if (first := rows.setdefault(int(hour), row)) != row:
            raise table.error(row, column, f"hour {hour:g} is already on line {table.lines[first]}.")
    expected = range(1, (hours or max(rows)) + 1)
    if missing := [str(hour) for hour in expected if hour not in rows]:
        raise InputError(f"{table.origin}: of hours 1 to {len(expected)}, no row has hour {some(missing)}.")
    return np.array([rows[hour] for hour in expected], dtype=np.int64)
