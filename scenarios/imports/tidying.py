"""Clear a series table of the rows that hold no readings: units, banners and notes."""

import dataclasses
import re

from fcuc_bench.scenarios.imports.columns import Roles, split_unit
from fcuc_bench.scenarios.imports.units import UNIT_LIKE
from fcuc_bench.tables.dates import is_date
from fcuc_bench.tables.grids import Cell, cell_text
from fcuc_bench.tables.numbers import is_number
from fcuc_bench.tables.table import Table, line_list

_COLUMN_LETTERS = re.compile(r"[A-Za-z](\W+[A-Za-z])*")
_CLOCK_OR_COUNT = re.compile(r"\d+([.,]0*)?|\d\d?:\d\d.*")
_LONGEST_FOOTER = 100


def tidied(table: Table, roles: Roles) -> Table:
    series = [column for own in roles.series.values() for column in own]
    # A row of units may have one of letters above or below it.
    table = _join_units_row(_join_units_row(table, series), series)
    table = _without_remarks(_with_days_filled(table, roles.time), series, roles.time)
    table.check_widths()
    return table


def _join_units_row(table: Table, series: list[int]) -> Table:
    """A row of units just below the header becomes part of the titles."""
    cells = table.first_row()
    # A unit may have a factor, as in `x1000 kW`. Any other digit marks a row of data.
    if any(re.search(r"\d", text) and not (i in series and UNIT_LIKE.search(text)) for i, text in cells.items()):
        return table
    header = list(table.header)
    for column in cells.keys() & series:
        unit, stated = split_unit(cells[column])[1], split_unit(header[column])[1]
        is_unit = unit is not None or UNIT_LIKE.search(cells[column])
        if not is_unit and _COLUMN_LETTERS.fullmatch(cells[column]):
            continue
        if not is_unit or stated not in (None, unit):
            raise table.error(0, column, f"{cells[column][:60]!r} is neither a number nor its unit of power.")
        if stated is None or cells[column].lower() != stated.lower():
            header[column] += f" ({cells[column]})"
    return dataclasses.replace(table.without_units_row(), header=header)


def _with_days_filled(table: Table, time: dict[str, int]) -> Table:
    """A day may be written once above its hours, as in merged cells."""
    has_hours = "day" in time and time.keys() & {"time", "hour", "period"}
    if not has_hours or table.columns[time["day"]].count("") < len(table.lines) / 2:
        return table
    days: list[Cell] = []
    for cell in table.columns[time["day"]]:
        days.append(days[-1] if cell == "" and days else cell)
    note = f"took each empty '{table.title(time['day'])}' from the row above"
    return dataclasses.replace(table, columns=table.columns | {time["day"]: days}, notes=[*table.notes, note])


def _without_remarks(table: Table, series: list[int], time: dict[str, int]) -> Table:
    """A remark has neither a time nor a reading. Below the last time it may have a number, as a total does."""
    count = len(table.lines)
    clocks = [table.columns[column] for role, column in time.items() if role in ("time", "hour", "period")]
    clocks = clocks or [table.columns[time["day"]]]
    with_colons = [":" in cell_text(cells[count // 2]) for cells in clocks]

    def has_time(row: int) -> bool:
        texts = [cell_text(cells[row]) for cells in clocks]
        return any(
            (is_date(text) or _CLOCK_OR_COUNT.fullmatch(text)) and (":" in text or not colon)
            for text, colon in zip(texts, with_colons, strict=True)
        )

    def is_footer(row: int) -> bool:
        return not has_time(row) and not any(cell_text(cells[row])[:1].isdigit() for cells in clocks)

    end = count
    while end > max(count - _LONGEST_FOOTER, 1) and is_footer(end - 1):
        end -= 1
    values = zip(*(table.columns[column] for column in series), strict=True)
    unread = [row for row, cells in enumerate(values) if row < end and not any(map(is_number, cells))]
    remarks = {*(row for row in unread if not has_time(row)), *range(end, count)}
    # A column that holds no times at all is for the reader of times to explain.
    if not remarks or not any(has_time(row) for row in range(count) if row not in remarks):
        return table
    lines = [table.lines[row] for row in sorted(remarks)]
    texts = [", ".join(map(cell_text, cells)) for cells in table.rows_at(set(lines[-_LONGEST_FOOTER:])).values()]
    noted = dataclasses.replace(
        table, notes=[*table.notes, f"ignored {line_list(lines)}, with no time"], remarks=[*table.remarks, *texts]
    )
    return noted.take([row for row in range(count) if row not in remarks])
