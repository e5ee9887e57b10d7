"""Read and write schedule files.

A schedule is an array of MW with a row for each hour, and a column for each unit and then for each battery (a store
that shifts energy), whose output is negative while it charges. It is written as a table with the column `hour`, from 1.
It is read from such a table, or from a solver's solution of an MPS model that `fcuc export` wrote, whose variables are
named `on_HOUR_UNIT`, `output_HOUR_UNIT`, `charge_HOUR_BATTERY` and `discharge_HOUR_BATTERY`.
"""

import math
import os
import re
from collections import Counter
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import MAX_MW, Floats, Ints, as_megawatts, pad_columns
from fcuc_bench._util.files import write_atomically
from fcuc_bench.errors import InputError, suggest_name
from fcuc_bench.io.numbers import EITHER_MARK, read_numbers
from fcuc_bench.io.tables import REMARK_TITLES, Table, abridged_list, name_key, read_table
from fcuc_bench.io.text import read_text
from fcuc_bench.io.writing import csv_text, unescape_formula
from fcuc_bench.model import System, require_system
from fcuc_bench.model.scenario import MAX_HOURS

MAX_BYTES = 25_000_000
MAX_ROWS = 20_000
# Solvers leave values this far below zero for a unit that is off.
_NOISE_MW = 0.001
_INTEGER_TOLERANCE = 1e-3
# A solution is taken to be for another island if over this share of its outputs are this far outside the units' limits.
_MAX_SHARE_OUTSIDE_LIMITS = 0.1
_LIMIT_TOLERANCE_MW = 0.05
_OTHER_EXTENSIONS = (
    "xlsx xlsm xls xlsb ods mps lp nl sol mst gms gdx json jsonl yaml yml toml xml html md tex pdf png svg "
    "parquet feather arrow npy npz pkl pickle h5 hdf5 nc mat db sqlite gz bz2 xz zip"
)

# Patterns for solvers' solution files. A solver's status and its column titles are within its first characters.
_HEAD_LENGTH = 10_000
_VARIABLE = re.compile(r"(?<![\w.])(?P<kind>on|output|charge|discharge)_(?P<hour>\d{1,6})_(?P<number>\d{1,6})(?![\w.])")
_ISLAND_VARIABLE = re.compile(r"(?<![\w.])island_(?P<fleet_hash>[0-9a-f]{16})\b")
_VALUE = r"(?P<value>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\w.]|,\d)"
_VALUE_AFTER_NAME = re.compile(
    rf"""(?:
        "[^<>]*?\svalue="           # name="x" value="1.5" (CPLEX)
        | "\s*,\s*"X"\s*:\s*"?      # "x", "X": 1.5 (Gurobi's JSON)
        | "?\s*[:=,;]\s*            # x = 1.5, "x": 1.5
        | \s+(?:\*\s+)?             # x 1.5 (Gurobi, SCIP, CBC, HiGHS), x * 1.5 (GLPK)
    ){_VALUE}""",
    re.VERBOSE,
)
# HiGHS's "pretty" style has the name last: index, status, lower, upper, value, dual, type, name.
_PRETTY_HEADER = re.compile(r"^ *Index +Status .* Name\s*$", re.MULTILINE)
_VALUE_BEFORE_NAME = re.compile(rf"\s*\d+\s+(?:[A-Z]{{2}}\s+)?\S+\s+\S+\s+{_VALUE}\s")
# In a file of several solutions, each begins with its objective, as CPLEX, Gurobi, SCIP, CBC and HiGHS write it.
_OBJECTIVE = re.compile(rf'(?:\bobjective ?value[ :="]+|^Objective +){_VALUE}', re.MULTILINE | re.IGNORECASE)
# HiGHS goes on to name the variables again, with their dual values and their places in the basis.
_END_OF_PRIMAL_VALUES = re.compile(r"^# (Dual solution values|Basis)", re.MULTILINE)
_NO_SOLUTION_STATUS = re.compile(
    r"^Status: +(INTEGER )?(UNDEFINED|EMPTY|INFEASIBLE|UNBOUNDED)"  # GLPK
    r"|^(Integer infeasible|Infeasible|Unbounded)\b|^Stopped on .*no integer solution"  # CBC
    r"|^(Model status *:|solution status:) *(infeasible|unbounded)"  # HiGHS, SCIP
    r"|\bsolutionStatusString=\"[^\"]*(infeasible|unbounded)[^\"]*\"|\bprimalFeasible=\"0\"",  # CPLEX
    re.MULTILINE | re.IGNORECASE,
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
    require_system(system)
    solution_text = _solution_text(Path(path), system)
    if solution_text is not None:
        return _schedule_from_solution(Path(path), solution_text, system, hours)
    return _schedule_from_table(Path(path), system, hours)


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
    output_mw = pad_columns(output_mw, len(names))
    # A Decimal keeps its six places, and unlike text is not escaped for its minus sign.
    rows = ([hour, *(Decimal(f"{mw:z.6f}") for mw in row_mw)] for hour, row_mw in enumerate(output_mw, 1))
    write_atomically(path, csv_text(["hour", *names], rows))


def check_schedule_name(path: str | os.PathLike[str]) -> None:
    """Refuse a file name whose extension promises another format than CSV."""
    extension = Path(path).suffix.lower().removeprefix(".")
    if extension in _OTHER_EXTENSIONS.split():
        raise InputError(
            f"{path}: schedules are written as CSV, which spreadsheets open, not as .{extension}. End the name in .csv."
        )


def island_variable(fleet_hash: str) -> str:
    """Return the name of the variable by which an exported model, and so its solution, identifies its island."""
    return f"island_{fleet_hash}"


# Tables


def _schedule_from_table(path: Path, system: System, hours: int | None) -> Floats:
    """Read a schedule from a table, whose rows and columns may be in any order."""
    known_keys = {name.lower() for name in ("hour", *system.column_names)}
    table = read_table(path, lambda title: _title_key(title) in known_keys, max_bytes=MAX_BYTES, max_rows=MAX_ROWS)
    for store in system.stores:
        if not store.shifts_energy and store.name.lower() in map(_title_key, table.header):
            raise InputError(f"{table.origin}: '{store.name}' shifts no energy, so it has no column in a schedule.")
    hour_column, *power_columns = _find_columns(table, system, known_keys)
    if {text.lower() for text in table.first_row_texts().values()} <= {"h", "mw"}:
        table = table.without_units_row()
    rows_by_hour = _rows_by_hour(table, hour_column, hours)
    schedule_mw = np.column_stack([read_numbers(table, column, EITHER_MARK) for column in power_columns])
    is_unit = np.arange(len(power_columns)) < len(system.units)
    lowest_mw = np.where(is_unit, 0.0, -MAX_MW)
    for row, i in np.argwhere((schedule_mw < lowest_mw - _NOISE_MW) | (schedule_mw > MAX_MW)):
        cause = f"the output is {schedule_mw[row, i]:g}; it must be from {lowest_mw[i]:,.0f} to {MAX_MW:,.0f} MW."
        raise table.error(row, power_columns[i], cause)
    return pad_columns(np.maximum(schedule_mw[rows_by_hour], lowest_mw), len(system.column_names))


def _title_key(title: str) -> str:
    """Return a title in lower case, without the apostrophe that may keep it from being read as a formula."""
    return unescape_formula(title).lower()


def _find_columns(table: Table, system: System, known_keys: set[str]) -> list[int]:
    """Return the columns of the hour, of each unit and, unless the table has none of them, of each battery.

    Any other column is refused, unless it holds remarks or has no title.
    """
    names = ["hour", *system.column_names]
    column_by_key: dict[str, int] = {}
    for column, title in enumerate(table.header):
        key = _title_key(title)
        if key in column_by_key:
            raise InputError(f"{table.origin}: the column '{title}' appears twice.")
        if key in known_keys:
            column_by_key[key] = column
        elif title and name_key(title) not in REMARK_TITLES:
            advice = suggest_name(title, names)
            if len(known_keys.intersection(map(_title_key, table.header))) <= 1:
                advice += (
                    " A schedule has a row for each hour and a column for each unit; is this one laid out otherwise?"
                )
            noun = "unit or battery" if system.batteries else "unit"
            raise InputError(
                f"{table.origin}: the column {title[:60]!r} is neither 'hour' nor a {noun} of the system. {advice}"
            )
    if not any(battery.name.lower() in column_by_key for battery in system.batteries):
        names = ["hour", *system.unit_names]
    if missing := [f"'{name}'" for name in names if name.lower() not in column_by_key]:
        raise InputError(
            f"{table.origin}: no column for {abridged_list(missing)}. A schedule needs 'hour' and a column for "
            "every unit, with 0 where it is off."
        )
    return [column_by_key[name.lower()] for name in names]


def _rows_by_hour(table: Table, hour_column: int, hours: int | None) -> Ints:
    """Return the row of each hour from 1 to `hours`, or to the table's last. Each must have exactly one."""
    last_hour = hours or MAX_HOURS
    row_by_hour: dict[int, int] = {}
    for row, hour in enumerate(read_numbers(table, hour_column, EITHER_MARK)):
        if not hour.is_integer() or not 1 <= hour <= last_hour:
            raise table.error(row, hour_column, f"there is no hour {hour:g}; hours run from 1 to {last_hour}.")
        if hour in row_by_hour:
            raise table.error(row, hour_column, f"hour {hour:g} is already on line {table.lines[row_by_hour[hour]]}.")
        row_by_hour[int(hour)] = row
    all_hours = range(1, (hours or max(row_by_hour)) + 1)
    if missing := [str(hour) for hour in all_hours if hour not in row_by_hour]:
        raise InputError(f"{table.origin}: of hours 1 to {len(all_hours)}, no row has hour {abridged_list(missing)}.")
    return np.array([row_by_hour[hour] for hour in all_hours], dtype=np.int64)


# Solvers' solution files


class _Variable(NamedTuple):
    """A variable of an exported model. Hours, units and batteries are numbered from 1."""

    kind: str
    hour: int
    number: int


def _solution_text(path: Path, system: System) -> str | None:
    """Return a file's text if it is a solver's solution, by its extension or its variables, and otherwise None."""
    try:
        text = read_text(path, max_bytes=MAX_BYTES)
    except InputError:
        return None  # It may be a workbook. If not, the reader of tables reports the error.
    if path.suffix.lower() == ".sol":
        return text
    has_variables = ("output_" in text or "charge_" in text) and _VARIABLE.search(text)
    # A table would have such names too, if the units are named like variables.
    return text if has_variables and not any(map(_VARIABLE.search, system.unit_names)) else None


def _schedule_from_solution(path: Path, text: str, system: System, hours: int | None) -> Floats:
    """Return the schedule in a solver's solution. An absent variable is 0, since many solvers leave those out."""
    _check_is_solution(path, text, system)
    values, lines = _read_variables(path, text)
    unit_count = len(system.units)
    hours = hours or min(max(variable.hour for variable in values), MAX_HOURS)
    _check_not_smaller(path, values, hours, unit_count)
    schedule_mw = np.zeros((hours, len(system.column_names)))
    for variable, value in values.items():
        kind, hour, number = variable
        place = f"{path}, line {lines[variable]}: {kind}_{hour}_{number}"
        is_battery = kind in ("charge", "discharge")
        count = len(system.batteries) if is_battery else unit_count
        if not (1 <= hour <= hours and 1 <= number <= count):
            noun = "stores that shift energy" if is_battery else "units"
            raise InputError(f"{place} is not of this scenario, which has {hours} hours and {count} {noun}.")
        if not -_NOISE_MW <= value <= MAX_MW:
            raise InputError(f"{place} is {value:g}; it must be from 0 to {MAX_MW:,.0f}.")
        if kind == "on" and min(abs(value), abs(value - 1)) > _INTEGER_TOLERANCE:
            raise InputError(f"{place} is {value:g}, not 0 or 1. The solver gave a relaxation, and no schedule.")
        if kind == "output" and values.get(_Variable("on", hour, number), 1) > 0.5:
            schedule_mw[hour - 1, number - 1] = max(value, 0.0)
        if is_battery:
            schedule_mw[hour - 1, unit_count + number - 1] += value if kind == "discharge" else -value
    _check_unit_limits(path, schedule_mw[:, :unit_count], system)
    return schedule_mw


def _check_is_solution(path: Path, text: str, system: System) -> None:
    """Refuse the model itself, a file whose solver found no solution, and one that names another island."""
    if re.search(r"^ENDATA", text, re.MULTILINE) and re.search(r"^ROWS", text, re.MULTILINE):
        raise InputError(f"{path}: this is the model. Solve it, and give the solver's solution file.")
    if status := _NO_SOLUTION_STATUS.search(text, 0, _HEAD_LENGTH):
        raise InputError(f"{path}: the solver may have found no solution, as it reports {status[0]!r}.")
    island = _ISLAND_VARIABLE.search(text)
    if island and island["fleet_hash"] != system.fleet_hash:
        raise InputError(f"{path}: this solves a model of another island, or of this one with other units.")


def _read_variables(path: Path, text: str) -> tuple[dict[_Variable, float], dict[_Variable, int]]:
    """Return the value of each variable in a file's cheapest solution, and the line on which it stands."""
    has_names_last = _PRETTY_HEADER.search(text, 0, _HEAD_LENGTH)
    values = {}
    lines = {}
    mentions: Counter[str] = Counter()
    line = 1
    previous_start = 0
    for name in _VARIABLE.finditer(text, *_cheapest_solution_span(text)):
        mentions[name[0]] += 1
        line += text.count("\n", previous_start, name.start())
        previous_start = name.start()
        if has_names_last:
            line_start = text.rfind("\n", 0, name.start()) + 1
            match = _VALUE_BEFORE_NAME.match(text, line_start, name.start())
        else:
            match = _VALUE_AFTER_NAME.match(text, name.end(), name.end() + 200)
        if match is None:
            raise InputError(f"{path}, line {line}: {name[0]} has no value after it.")
        variable = _Variable(name["kind"], int(name["hour"]), int(name["number"]))
        if variable not in values:
            values[variable] = float(match["value"])
            lines[variable] = line
    # A second list of the same variables changes nothing, but one of other variables would blend with the first.
    if len(set(mentions.values())) > 1:
        repeated_name, count = mentions.most_common(1)[0]
        raise InputError(
            f"{path}: {repeated_name} is given {count} times, so this seems to hold several solutions. Keep only one."
        )
    if all(variable.kind == "on" for variable in values):
        raise InputError(
            f"{path}: holds no variable such as output_1_1. The solver may have found no solution, or have written "
            "numbers in the place of names. The model must come from fcuc export --format mps."
        )
    return values, lines


def _cheapest_solution_span(text: str) -> tuple[int, int]:
    """Return where the values of the cheapest solution start and end in the text. Of equal ones it is the first."""
    objective_by_start = {0: math.inf} | {match.start(): float(match["value"]) for match in _OBJECTIVE.finditer(text)}
    end_by_start = dict(pairwise([*objective_by_start, len(text)]))
    starts = [start for start, end in end_by_start.items() if _VARIABLE.search(text, start, end)]
    if not starts:
        return 0, 0
    start = min(starts, key=lambda start: objective_by_start[start])
    duals = _END_OF_PRIMAL_VALUES.search(text, start, end_by_start[start])
    return start, duals.start() if duals else end_by_start[start]


def _check_not_smaller(path: Path, values: dict[_Variable, float], hours: int, unit_count: int) -> None:
    """Refuse a solution for fewer hours or units. That shows only if the solver lists every variable, zeros too."""
    outputs = [variable for variable in values if variable.kind == "output"]
    last_hour = max([1, *(output.hour for output in outputs)])
    last_unit = max([1, *(output.number for output in outputs)])
    lists_every_variable = len(outputs) == last_hour * last_unit and 0 in values.values()
    if lists_every_variable and (last_hour < hours or last_unit < unit_count):
        raise InputError(
            f"{path}: it is for {last_hour} hours and {last_unit} units, not for {hours} and {unit_count}."
        )


def _check_unit_limits(path: Path, output_mw: Floats, system: System) -> None:
    """Refuse a solution with many outputs outside the units' limits, since no model of this island allows them."""
    is_running = output_mw > _LIMIT_TOLERANCE_MW
    excess_mw = np.abs(output_mw - output_mw.clip(system.p_min_mw, system.p_max_mw))
    is_outside = is_running & (excess_mw > _LIMIT_TOLERANCE_MW)
    if is_outside.sum() > _MAX_SHARE_OUTSIDE_LIMITS * is_running.sum():
        t, i = np.argwhere(is_outside)[0]
        raise InputError(
            f"{path}: this seems to solve a model of another island. {is_outside.sum()} outputs are outside the limits "
            f"of {system.name}'s units, such as output_{t + 1}_{i + 1}, which is {output_mw[t, i]:g} MW."
        )
