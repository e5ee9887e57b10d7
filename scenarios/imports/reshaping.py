"""Give a series table a row for each time, and titles if it has none."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.imports.columns import roles_of
from fcuc_bench.scenarios.imports.hints import FORECASTS, MAX_ROWS, SERIES, Options
from fcuc_bench.tables.dates import is_date
from fcuc_bench.tables.grids import Cell, cell_text
from fcuc_bench.tables.numbers import is_number
from fcuc_bench.tables.table import Table

_HOUR_TITLE = re.compile(r"(?:h|he|hr|hour|hora|heure|p|period)?[ _]?(\d{1,3})h?|(\d\d?:\d\d)(?::00)?", re.IGNORECASE)
_LEAST_HOUR_COLUMNS = 23
_SAMPLED_ROWS = 24
_PERIODS_A_DAY = 24, 48, 96, 144, 288


def extra_columns(titles: Sequence[str]) -> list[int]:
    """The columns that have no role, but are needed to reshape the table."""
    return [*_hour_columns(titles), *_day_columns(titles)]


def as_rows(table: Table, path: Path, options: Options) -> Table:
    series = _series_title(table, path, options)
    if not any(table.header):
        table = _titled(table, series, options)
    roles = {role for title in table.header for role in roles_of(title, options)}
    if roles & set(SERIES):
        return table
    if (hours := _hour_columns(table.header)) and not roles & {"hour", "period"}:
        return _stacked(table, hours, "hour", series)
    if (days := _day_columns(table.header)) and "day" not in roles:
        if not roles & {"time", "hour", "period"} and not table.header[0]:
            table = dataclasses.replace(table, header=["hour", *table.header[1:]])
        return _stacked(table, days, "day", series)
    return table


def _hour_columns(titles: Sequence[str]) -> dict[int, str]:
    found = {i: match[1] or match[2] for i, title in enumerate(titles) if (match := _HOUR_TITLE.fullmatch(title))}
    return found if len(set(found.values())) >= _LEAST_HOUR_COLUMNS else {}


def _day_columns(titles: Sequence[str]) -> dict[int, str]:
    return {i: title for i, title in enumerate(titles) if is_date(title)}


def _series_title(table: Table, path: Path, options: Options) -> str:
    """Where no title says which series a table holds, it is the one that its sheet or file is named as."""
    names = table.grid.sheet if table.grid else "", path.stem, *(n for n in FORECASTS if n in path.stem.lower())
    choices = options, dataclasses.replace(options, columns={})
    return next((name for own in choices for name in names if set(roles_of(name, own)) & set(SERIES)), "demand")


def _titled(table: Table, series: str, options: Options) -> Table:
    """Name the columns that a table with no header leaves in no doubt, unless the user has numbered them."""
    first = {i: next(filter(is_number, cells[:_SAMPLED_ROWS]), cells[0]) for i, cells in table.columns.items()}
    given = {role for i in first for role in roles_of(table.title(i), options)}
    free = {i: cell for i, cell in first.items() if not roles_of(table.title(i), options)}
    numbers = [i for i, cell in free.items() if is_number(cell)]
    header, columns = list(table.header), dict(table.columns)
    if not given - set(SERIES):
        dates = [i for i, cell in free.items() if is_date(cell_text(cell)) and (i not in numbers or i == 0)][:1]
        dates *= not (numbers[:1] == dates and len(numbers) in _PERIODS_A_DAY)
        clocks = [i for i, cell in free.items() if re.match(r"\d\d?:\d\d", cell_text(cell))][:1]
        numbers = [i for i in numbers if i not in dates]
        is_matrix = len(numbers) in _PERIODS_A_DAY and not given
        for i, title in zip([*dates, *clocks], ("day", "hour") if clocks or is_matrix else ("time",), strict=False):
            header[i] = title
        for period, i in enumerate(numbers if is_matrix else (), 1):
            header[i] = str(period)
        if is_matrix and not dates:
            columns[len(header)] = [f"day-{row + 1:03}" for row in range(len(table.lines))]
            header.append("day")
    if len(numbers) == 1 and not given & set(SERIES):
        header[numbers[0]] = series
    return dataclasses.replace(table, header=header, columns=columns)


def _stacked(table: Table, labels: Mapping[int, str], role: str, series: str) -> Table:
    """Turn a column for each hour, or for each day, into a row for each of their cells."""
    cells = [(row, i) for row in range(len(table.lines)) for i in labels if table.columns[i][row] != ""]
    if not 0 < len(cells) <= MAX_ROWS:
        raise InputError(
            f"{table.origin}: the {role}s' columns hold {len(cells):,} readings; an import takes 1 to {MAX_ROWS:,}."
        )
    if role == "day":
        cells.sort(key=lambda cell: cell[1])
    others = dataclasses.replace(table, columns={i: column for i, column in table.columns.items() if i not in labels})
    long, width = others.take([row for row, _ in cells]), len(table.header)
    added: dict[int, list[Cell]] = {
        width: [labels[i] for _, i in cells],
        width + 1: [table.columns[i][row] for row, i in cells],
    }
    header = [*("" if i in labels else old for i, old in enumerate(table.header)), role, series]
    what = "times of day" if role == "hour" else "days"
    note = f"took the {len(labels)} columns from '{table.title(min(labels))}' on as the {what} of '{series}'"
    return dataclasses.replace(long, header=header, columns=long.columns | added, notes=[*table.notes, note])
