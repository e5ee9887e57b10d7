"""Give a series table one row for each time, whatever shape it was saved in.

`to_long_form` handles tables with no header, or with a column for each hour or day. `keep_data_rows` takes out rows of
units and remarks. A table may also have a row for each site (a plant, an area, a kind of generation) and time: then
`--where` picks sites, each is read separately, and `add_up_sites` sums them.

A column's "role" is what it holds: a series, such as `demand`, or a part of the time, such as `hour`.
The functions that take data frames work on "placed rows", which have a `day` label, the time `elapsed_s` since that day
began, the day's length `day_hours`, the file's `line`, and a column of MW for each series.
"""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import pandas as pd

from fcuc_bench.errors import InputError, suggest_name
from fcuc_bench.io.dates import HOUR_S, has_clock_time, hour_in_title, is_date, is_time, starts_with_clock_time
from fcuc_bench.io.grids import Cell
from fcuc_bench.io.numbers import is_number
from fcuc_bench.io.tables import Table, abridged_list, cell_text, line_list
from fcuc_bench.scenarios.imports.columns import RoleColumns, matches_any, name_matches, roles_of_title, split_unit
from fcuc_bench.scenarios.imports.options import (
    CLOCK_ROLES,
    FORECASTS,
    MAX_ROWS,
    SERIES,
    ImportLog,
    ImportOptions,
    split_where_key,
    where_titles,
)
from fcuc_bench.scenarios.imports.times import PERIODS_PER_HOUR, hour_of_day, numbered_day_label, step_within_days_s
from fcuc_bench.scenarios.imports.units import LIKE_A_UNIT

MAX_SITES = 200
_MIN_HOUR_COLUMNS = 23
_PERIODS_PER_DAY = [24 * per_hour for per_hour in PERIODS_PER_HOUR]
_MAX_FOOTER_ROWS = 100
_SAMPLED_ROWS = 24
_SAMPLED_TIMES = 2000
_CLOCK_CHANGES_PER_YEAR = 2
# More rows of zeros than this are a second series, which is refused when the hours are merged.
_MAX_PLACEHOLDER_SHARE = 0.1
_COLUMN_LETTERS = re.compile(r"[A-Za-z](\W+[A-Za-z])*")  # `A`, or `C = A + B`
_LETTER = r"[^\W\d]"
_TIME = ["day", "elapsed_s"]

# For each column that picks rows, the values to keep.
RowFilter = Mapping[int, Sequence[str]]


def reshaping_columns(titles: Sequence[str], options: ImportOptions) -> list[int]:
    """Return the columns that have no role, but are needed here: those of an hour or a day, and those of `--where`."""
    names = where_titles(options.where)
    filters = [column for column, title in enumerate(titles) if any(name_matches(name, title) for name in names)]
    return [*_hour_columns(titles), *_day_columns(titles), *filters]


# Tables with no header, or with a column for each hour or day


def to_long_form(table: Table, path: Path, options: ImportOptions) -> Table:
    """Return the table with titles if it had none, and with any columns for each hour or day stacked into rows."""
    series_title = _implied_series_title(table, path, options)
    if not any(table.header):
        table = _add_titles(table, series_title, options)
    roles = {role for title in table.header for role in roles_of_title(title, options)}
    if roles.intersection(SERIES):
        return table
    hour_columns = _hour_columns(table.header)
    if hour_columns and not roles & {"hour", "period"}:
        return _stack_columns(table, hour_columns, "hour", series_title)
    day_columns = _day_columns(table.header)
    if day_columns and "day" not in roles:
        if not roles.intersection(CLOCK_ROLES) and not table.header[0]:
            table = dataclasses.replace(table, header=["hour", *table.header[1:]])
        return _stack_columns(table, day_columns, "day", series_title)
    return table


def _hour_columns(titles: Sequence[str]) -> dict[int, str]:
    """Return the hour or period that each column's title gives, if there are enough of them for a day."""
    hours = {column: hour for column, title in enumerate(titles) if (hour := hour_in_title(title))}
    return hours if len(set(hours.values())) >= _MIN_HOUR_COLUMNS else {}


def _day_columns(titles: Sequence[str]) -> dict[int, str]:
    return {column: title for column, title in enumerate(titles) if is_date(title)}


def _implied_series_title(table: Table, path: Path, options: ImportOptions) -> str:
    """Return a title for readings that have none: the sheet's or file's name if that names a series, or `demand`."""
    names = [table.grid.sheet, path.stem, *(role for role in FORECASTS if role in path.stem.lower())]
    for options_to_try in (options, dataclasses.replace(options, columns={})):
        for name in names:
            if set(roles_of_title(name, options_to_try)).intersection(SERIES):
                return name
    return "demand"


def _add_titles(table: Table, series_title: str, options: ImportOptions) -> Table:
    """Title the columns of a table with no header, where their content leaves no doubt and the user has not named them.

    These are a column of dates, one of clock times, and either one column of numbers or one for each period of a day.
    """
    named_roles: set[str] = set()
    samples = {}
    for column, cells in table.columns.items():
        if roles := roles_of_title(table.title(column), options):
            named_roles.update(roles)
        else:
            # A column counts as one of numbers even if its first readings are missing.
            samples[column] = next(filter(is_number, cells[:_SAMPLED_ROWS]), cells[0])
    number_columns = [column for column, cell in samples.items() if is_number(cell)]
    header = list(table.header)
    columns = dict(table.columns)

    if named_roles.issubset(SERIES):
        # A number can be a date only in the first column, and only if it is not one of a day's readings.
        date_column = next(
            (
                column
                for column, cell in samples.items()
                if is_date(cell_text(cell)) and (column == 0 or not is_number(cell))
            ),
            None,
        )
        if date_column in number_columns and len(number_columns) in _PERIODS_PER_DAY:
            date_column = None
        clock_column = next(
            (column for column, cell in samples.items() if starts_with_clock_time(cell_text(cell))), None
        )
        number_columns = [column for column in number_columns if column != date_column]
        has_a_row_per_day = len(number_columns) in _PERIODS_PER_DAY and not named_roles
        time_columns = [column for column in (date_column, clock_column) if column is not None]
        time_titles = ("day", "hour") if clock_column is not None or has_a_row_per_day else ("time",)
        for column, title in zip(time_columns, time_titles, strict=False):
            header[column] = title
        if has_a_row_per_day:
            for period, column in enumerate(number_columns, 1):
                header[column] = str(period)
            if date_column is None:
                columns[len(header)] = [numbered_day_label(row) for row in range(len(table.lines))]
                header.append("day")
    if len(number_columns) == 1 and not named_roles.intersection(SERIES):
        header[number_columns[0]] = series_title
    return dataclasses.replace(table, header=header, columns=columns)


def _stack_columns(table: Table, labels: Mapping[int, str], role: str, series_title: str) -> Table:
    """Turn the columns in `labels`, one for each `hour` or each `day`, into a row for each of their filled cells.

    The table gains two columns: `role`, with the labels, and `series_title`, with the readings.
    """
    rows = range(len(table.lines))
    if role == "hour":
        positions = [(row, column) for row in rows for column in labels if table.columns[column][row] != ""]
    else:
        positions = [(row, column) for column in labels for row in rows if table.columns[column][row] != ""]
    if not 0 < len(positions) <= MAX_ROWS:
        raise InputError(
            f"{table.origin}: the {role}s' columns hold {len(positions):,} readings; an import takes 1 to {MAX_ROWS:,}."
        )
    other_columns = {column: cells for column, cells in table.columns.items() if column not in labels}
    stacked = dataclasses.replace(table, columns=other_columns).select_rows([row for row, _ in positions])
    new_columns: dict[int, list[Cell]] = {
        len(table.header): [labels[column] for _, column in positions],
        len(table.header) + 1: [table.columns[column][row] for row, column in positions],
    }
    header = ["" if column in labels else title for column, title in enumerate(table.header)]
    stacked = dataclasses.replace(stacked, header=[*header, role, series_title], columns=stacked.columns | new_columns)
    noun = "times of day" if role == "hour" else "days"
    first_title = table.title(min(labels))
    return stacked.with_note(
        f"took the {len(labels)} columns from '{first_title}' on as the {noun} of '{series_title}'"
    )


# Rows that hold no readings


def keep_data_rows(table: Table, roles: RoleColumns) -> Table:
    """Return the table without its rows of units and remarks, and with a day in every row."""
    # A row of units may have one of letters above or below it.
    for _ in range(2):
        table = _join_units_row(table, roles.series_columns())
    table = _drop_remarks(_fill_days_down(table, roles.time), roles)
    table.check_widths()
    return table


def _join_units_row(table: Table, series_columns: list[int]) -> Table:
    """If the first row is not data, drop it, and add any units in it to the titles of the series."""
    texts = table.first_row_texts()
    for column, text in texts.items():
        # A unit may have a factor, as in `x1000 kW`. Any other digit marks a row of data.
        if any(map(str.isdecimal, text)) and not (column in series_columns and LIKE_A_UNIT.search(text)):
            return table
    header = list(table.header)
    for column, text in texts.items():
        if column not in series_columns:
            continue
        _, row_unit = split_unit(text)
        _, title_unit = split_unit(header[column])
        is_unit = row_unit is not None or LIKE_A_UNIT.search(text)
        if not is_unit and _COLUMN_LETTERS.fullmatch(text):
            continue
        if not is_unit or title_unit not in (None, row_unit):
            raise table.error(0, column, f"{text[:60]!r} is neither a number nor its unit of power.")
        if title_unit is None or text.lower() != title_unit.lower():
            header[column] += f" ({text})"
    return dataclasses.replace(table.without_units_row(), header=header)


def _fill_days_down(table: Table, time_columns: dict[str, int]) -> Table:
    """Copy each day into the empty cells below it, if most are empty, as where cells were merged."""
    if "day" not in time_columns or not time_columns.keys() & CLOCK_ROLES:
        return table
    day_column = time_columns["day"]
    if table.columns[day_column].count("") < len(table.lines) / 2:
        return table
    days: list[Cell] = []
    for cell in table.columns[day_column]:
        days.append(days[-1] if cell == "" and days else cell)
    table = dataclasses.replace(table, columns=table.columns | {day_column: days})
    return table.with_note(f"took each empty '{table.title(day_column)}' from the row above")


def _drop_remarks(table: Table, roles: RoleColumns) -> Table:
    """Move to the table's `remarks` the rows with neither a time nor a reading, and all those below the last time."""
    row_count = len(table.lines)
    time_columns = [column for role, column in roles.time.items() if role in CLOCK_ROLES] or [roles.time["day"]]
    # Among clock times, a bare date or number is a banner.
    needs_clock_time = {column: has_clock_time(table.text(row_count // 2, column)) for column in time_columns}

    def has_time(row: int) -> bool:
        texts = {column: table.text(row, column) for column in time_columns}
        return any(is_time(text) and (has_clock_time(text) or not needs_clock_time[i]) for i, text in texts.items())

    def is_footer(row: int) -> bool:
        return not has_time(row) and not any(table.text(row, column)[:1].isdigit() for column in time_columns)

    footer_start = row_count
    while footer_start > max(row_count - _MAX_FOOTER_ROWS, 1) and is_footer(footer_start - 1):
        footer_start -= 1
    remark_rows = set(range(footer_start, row_count))
    for row, readings in enumerate(zip(*(table.columns[column] for column in roles.series_columns()), strict=True)):
        if not any(map(is_number, readings)) and not has_time(row):
            remark_rows.add(row)
    data_rows = [row for row in range(row_count) if row not in remark_rows]
    # If no row has a time, the reader of times gives the better error.
    if not remark_rows or not any(map(has_time, data_rows)):
        return table
    lines = [table.lines[row] for row in sorted(remark_rows)]
    remarks = [", ".join(map(cell_text, cells)) for cells in table.read_lines(set(lines[-_MAX_FOOTER_ROWS:])).values()]
    table = dataclasses.replace(table.select_rows(data_rows), remarks=[*table.remarks, *remarks])
    return table.with_note(f"ignored {line_list(lines)}, with no time")


# Tables with a row for each site


def group_series_by_filter(
    table: Table, roles: RoleColumns, options: ImportOptions
) -> list[tuple[RoleColumns, RowFilter]]:
    """Return each group of series for which `--where` picks the same rows, with the filter that picks them.

    A key of `--where` is a column's title, or `SERIES:TITLE` for one series alone. The optional keys are those that we
    add for a publisher's file of all kinds of generation, to pick its wind and solar. A series that those do not find
    is left out.
    """
    groups: dict[str, tuple[RoleColumns, RowFilter]] = {}
    for role, columns in roles.series.items():
        key_by_column: dict[int, str] = {}
        # Keys for all series sort first, so that one for this series alone takes their place.
        for key in sorted(options.where, key=split_where_key):
            key_role, title = split_where_key(key)
            if key_role in ("", role):
                key_by_column |= {column: key for column in table.columns if name_matches(title, table.title(column))}
        row_filter = {column: options.where[key] for column, key in key_by_column.items()}
        optional_columns = [column for column, key in key_by_column.items() if key in options.optional_where_keys]
        if all(_has_any_value(table, column, row_filter[column]) for column in optional_columns):
            group, _ = groups.setdefault(repr(row_filter), (RoleColumns({}, roles.time), row_filter))
            group.series[role] = columns
    if not groups:
        raise InputError(f"{table.origin}: no row is of wind or solar.")
    return list(groups.values())


def _has_any_value(table: Table, column: int, values: Sequence[str]) -> bool:
    return any(matches_any(value, set(table.texts(column))) for value in values)


def split_by_site(table: Table, row_filter: RowFilter, roles: RoleColumns) -> list[Table]:
    """Return a table for each site that the filter picks. Sites with no readings are left out, unless all are so."""
    if not row_filter:
        return [table]
    labels = pd.DataFrame({column: table.texts(column) for column in row_filter})
    for column, values in row_filter.items():
        present = list(labels[column].unique())
        picked = set()
        for value in values:
            matching = [value] if value in present else [text for text in present if name_matches(value, text)]
            if not matching:
                raise InputError(
                    f"{table.origin}: no row has '{value}' under '{table.title(column)}'. "
                    f"{suggest_name(value, present)}"
                )
            picked.update(matching)
        labels = labels[labels[column].isin(picked)]
    sites = labels.groupby(list(row_filter), sort=False)
    if sites.ngroups > MAX_SITES:
        raise InputError(
            f"{table.origin}: --where picks {sites.ngroups:,} sites to add up, and the limit is {MAX_SITES}."
        )
    names = abridged_list([" ".join(map(str, site)) for site, _ in sites])
    verb = "added up" if sites.ngroups > 1 else "kept"
    table = table.with_note(f"{verb} the rows of {names}: {len(labels):,} of {len(table.lines):,}")
    tables = [table.select_rows(rows.index.tolist()) for _, rows in sites]
    with_readings = [
        site for site in tables if any(is_number(cell) for i in roles.series_columns() for cell in site.columns[i])
    ]
    return with_readings or tables[:1]


def add_up_sites(sites: list[pd.DataFrame]) -> pd.DataFrame:
    """Return the sum of the sites' placed rows. It is NaN at a time that any site lacks.

    Sites whose readings are at different times within the hour are added by their hourly means.
    """
    if len(sites) == 1:
        return sites[0]
    steps_s = [step_within_days_s(site) for site in sites]
    phases_s = [site["elapsed_s"].min() % step_s for site, step_s in zip(sites, steps_s, strict=True)]
    if len(set(steps_s)) > 1 or len(set(phases_s)) > 1:
        sites = [site.assign(elapsed_s=hour_of_day(site) * HOUR_S) for site in sites]
    columns = [*_TIME, *(role for role in SERIES if any(role in site for site in sites))]
    means_mw = [site.reindex(columns=columns, fill_value=0.0).groupby(_TIME, sort=False).mean() for site in sites]
    totals_mw = pd.concat(means_mw).groupby(_TIME, sort=False).sum(min_count=len(sites))
    times = pd.concat(sites).groupby(_TIME, sort=False).agg({"day_hours": "max", "line": "min"})
    return times.join(totals_mw).reset_index()


def check_repeated_times(table: Table, rows: pd.DataFrame, used_columns: Collection[int], log: ImportLog) -> None:
    """Refuse placed rows that share a time if an unused column tells them apart, since they would be averaged.

    If that happens in so few hours that clock changes could explain it, only warn.
    """
    repeated = rows[rows.duplicated(_TIME, keep=False)]
    if repeated.empty:
        return
    time_index = repeated.groupby(_TIME, sort=False).ngroup()
    lines = repeated["line"][time_index < _SAMPLED_TIMES]
    cells_by_line = table.read_lines(set(lines))
    repeats_often = len(repeated) > len(rows) / 10
    for column, title in enumerate(table.header):
        if not title or column in used_columns:
            continue
        texts = [cell_text(cells[column]) if column < len(cells) else "" for cells in (cells_by_line[n] for n in lines)]
        labels = pd.Series(texts, lines.index)
        # A site has a name, or a whole number in many rows. A measurement or a row's number is neither.
        are_names = labels.str.contains(_LETTER).any()
        are_few_numbers = labels.str.isdecimal().all() and labels.nunique() <= min(len(labels) / 2, MAX_SITES)
        tells_rows_apart = (labels.groupby(time_index).nunique() > 1).mean() >= 0.9
        if not (tells_rows_apart and (are_names or (repeats_often and are_few_numbers))):
            continue
        finding = (
            f"{table.origin}: the column '{title}' ({abridged_list(list(labels.unique()))}) tells apart "
            "rows that share a time"
        )
        hours = repeated.groupby(["day", hour_of_day(repeated)]).ngroups
        years = 1 + rows["day"].nunique() // 366
        if hours > _CLOCK_CHANGES_PER_YEAR * years:
            raise InputError(
                f"{finding}, as on {line_list(lines[time_index == 0].tolist())}. Pick one with "
                f"--where '{title}={labels.iloc[0]}', or add all up with --where '{title}=*'. "
                "If it is a part of the time, name its role with --column."
            )
        log.warnings.append(
            f"{finding}, in {hours} h. They were averaged; if the clocks changed then, pass --timezone."
        )
        return


def drop_placeholders(table: Table, rows: pd.DataFrame, log: ImportLog) -> pd.DataFrame:
    """Drop each placed row of zeros whose time also has a real reading, as loggers write when the clocks change."""
    # An island's demand is never 0, so it tells a placeholder whatever the other series hold.
    roles = ["demand"] if "demand" in rows else [role for role in SERIES if role in rows]
    largest_mw = rows[roles].max(axis=1)
    largest_at_that_time_mw = largest_mw.groupby([rows["day"], rows["elapsed_s"]]).transform("max")
    is_placeholder = (largest_mw == 0) & (largest_at_that_time_mw > 0)
    if not 0 < is_placeholder.mean() <= _MAX_PLACEHOLDER_SHARE:
        return rows
    placeholders = rows[is_placeholder]
    log.warnings.append(
        f"{table.origin}: left out the 0 on {line_list(placeholders['line'].tolist())} "
        f"({abridged_list(list(placeholders['day'].unique()))}), since another row has a reading for the same time."
    )
    return rows[~is_placeholder].copy()
