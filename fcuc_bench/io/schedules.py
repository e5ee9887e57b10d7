"""Schedule files: tables with a column of MW for each unit and battery, and solvers' solution files."""

import math
import os
import re
from collections import Counter
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import MAX_MW, Floats, Ints, as_megawatts, widened
from fcuc_bench._util.files import write_atomically
from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.io.numbers import EITHER_MARK, read_numbers
from fcuc_bench.io.tables import REMARKS, Table, name_key, read_table, some
from fcuc_bench.io.text import read_text
from fcuc_bench.io.writing import csv_text, plain_text
from fcuc_bench.model import System, require_system
from fcuc_bench.model.scenario import MAX_HOURS

# Solvers' solution files, as far as they name the variables of our MPS models.

_VARIABLE = re.compile(r"(?<![\w.])(on|output|charge|discharge)_(\d{1,6})_(\d{1,6})(?![\w.])")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]|,\d)"
# What follows a name: `1.5` (Gurobi, SCIP, CBC, HiGHS), `* 1.5` (GLPK), `value="1.5"` (CPLEX) or `"X": 1.5` (JSON).
_AFTER = re.compile(rf"""(?:"[^<>]*?\svalue="|"\s*,\s*"X"\s*:\s*"?|"?\s*[:=,;]\s*|\s+(?:\*\s+)?)({_NUMBER})""")
# HiGHS's pretty style has the name last: index, status, lower, upper, value, dual, type.
_BEFORE = re.compile(rf"\s*\d+\s+(?:[A-Z]{{2}}\s+)?\S+\s+\S+\s+({_NUMBER})\s")
_ISLAND = re.compile(r"(?<![\w.])island_([0-9a-f]{16})\b")
# In a file of several solutions, each begins with its objective, as CPLEX, Gurobi, SCIP, CBC and HiGHS write it.
_OBJECTIVE = re.compile(rf'(?:\bobjective ?value[ :="]+|^Objective +)({_NUMBER})', re.MULTILINE | re.IGNORECASE)
# HiGHS goes on to name the variables again, with their dual values and their places in the basis.
_AFTER_THE_VALUES = re.compile(r"^# (Dual solution values|Basis)", re.MULTILINE)
# How GLPK, CBC, HiGHS, SCIP and CPLEX say that the values in their file are no solution.
_NO_SOLUTION = re.compile(
    r"^Status: +(INTEGER )?(UNDEFINED|EMPTY|INFEASIBLE|UNBOUNDED)"
    r"|^(Integer infeasible|Infeasible|Unbounded)\b"
    r"|^Stopped on .*no integer solution"
    r"|^(Model status *:|solution status:) *(infeasible|unbounded)"
    r"|\bsolutionStatusString=\"[^\"]*(infeasible|unbounded)[^\"]*\"|\bprimalFeasible=\"0\"",
    re.MULTILINE | re.IGNORECASE,
)


def island_variable(fleet_hash: str) -> str:
    return f"island_{fleet_hash}"


def solution_text(path: Path, unit_names: tuple[str, ...], max_bytes: int) -> str | None:
    """The file's text, if it is a solver's and no table. The reader of tables reports a file that cannot be read."""
    try:
        text = read_text(path, max_bytes=max_bytes)
    except InputError:
        return None
    named = (
        ("output_" in text or "charge_" in text)
        and _VARIABLE.search(text)
        and not any(map(_VARIABLE.search, unit_names))
    )
    return text if named or path.suffix.lower() == ".sol" else None


def read_solution(path: Path, text: str, fleet_hash: str) -> dict[tuple[str, int, int], tuple[float, int]]:
    """Return the value and the line of each (kind of variable, hour, unit or store), in the file's best solution."""
    if re.search(r"^ENDATA", text, re.MULTILINE) and re.search(r"^ROWS", text, re.MULTILINE):
        raise InputError(f"{path}: this is the model. Solve it, and give the solver's solution file.")
    if status := _NO_SOLUTION.search(text, 0, 10_000):
        raise InputError(f"{path}: the solver may have found no solution, as it reports {status[0]!r}.")
    if (island := _ISLAND.search(text)) and island[1] != fleet_hash:
        raise InputError(f"{path}: this solves a model of another island, or of this one with other units.")
    found: dict[tuple[str, int, int], tuple[float, int]] = {}
    line, counted, pretty = 1, 0, bool(re.search(r"^ *Index +Status .* Name\s*$", text[:10_000], re.MULTILINE))
    mentions: Counter[str] = Counter()
    for name in _VARIABLE.finditer(text, *_best_solution(text)):
        mentions[name[0]] += 1
        line, counted = line + text.count("\n", counted, name.start()), name.start()
        if pretty:
            value = _BEFORE.match(text, text.rfind("\n", 0, name.start()) + 1, name.start())
        else:
            value = _AFTER.match(text, name.end(), name.end() + 200)
        if value is None:
            raise InputError(f"{path}, line {line}: {name[0]} has no value after it.")
        found.setdefault((name[1], int(name[2]), int(name[3])), (float(value[1]), line))
    # A second list of the same variables changes nothing, but one of other variables would blend with the first.
    if len(set(mentions.values())) > 1:
        repeated, count = mentions.most_common(1)[0]
        raise InputError(
            f"{path}: {repeated} is given {count} times, so this seems to hold several solutions. Keep only one."
        )
    if not any(kind != "on" for kind, *_ in found):
        raise InputError(
            f"{path}: holds no variable such as output_1_1. The solver may have found no solution, or have written "
            "numbers in the place of names. The model must come from fcuc export --format mps."
        )
    return found


def _best_solution(text: str) -> tuple[int, int]:
    """Return where the values of the cheapest solution start and end in the text. Of equal ones it is the first."""
    objectives = {0: math.inf} | {match.start(): float(match[1]) for match in _OBJECTIVE.finditer(text)}
    spans = [span for span in pairwise([*objectives, len(text)]) if _VARIABLE.search(text, *span)]
    start, end = min(spans, key=lambda span: objectives[span[0]], default=(0, 0))
    if duals := _AFTER_THE_VALUES.search(text, start, end):
        end = duals.start()
    return start, end


# Schedule files: the column `hour`, from 1, and a column of MW for each unit and each store that shifts energy.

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
