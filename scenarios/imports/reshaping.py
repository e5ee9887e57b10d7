"""Give a series table one row for each time, whatever shape it was saved in."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import pandas as pd

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.io.dates import HOUR_S, has_clock_time, hour_in_title, is_date, is_time, starts_with_clock_time
from fcuc_bench.io.numbers import is_number
from fcuc_bench.io.tables import Cell, Table, cell_text, line_list, some
from fcuc_bench.scenarios.imports.columns import Roles, matches, roles_of, split_unit
from fcuc_bench.scenarios.imports.hints import CLOCK_ROLES, FORECASTS, MAX_ROWS, SERIES, Log, Options, split_role
from fcuc_bench.scenarios.imports.times import PERIODS_PER_HOUR, hour_of_day, numbered_day_label, step_within_days_s
from fcuc_bench.scenarios.imports.units import UNIT_LIKE

# Clear a series table of the rows that hold no readings: units, banners and notes.

_COLUMN_LETTERS = re.compile(r"[A-Za-z](\W+[A-Za-z])*")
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
    has_hours = "day" in time and time.keys() & set(CLOCK_ROLES)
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
    clocks = [table.columns[column] for role, column in time.items() if role in CLOCK_ROLES]
    clocks = clocks or [table.columns[time["day"]]]
    with_colons = [has_clock_time(cell_text(cells[count // 2])) for cells in clocks]

    def has_time(row: int) -> bool:
        texts = [cell_text(cells[row]) for cells in clocks]
        return any(
            is_time(text) and (has_clock_time(text) or not colon)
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


# Give a series table a row for each time, and titles if it has none.

_LEAST_HOUR_COLUMNS = 23
_SAMPLED_ROWS = 24
_PERIODS_A_DAY = [24 * per_hour for per_hour in PERIODS_PER_HOUR]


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
        if not roles & set(CLOCK_ROLES) and not table.header[0]:
            table = dataclasses.replace(table, header=["hour", *table.header[1:]])
        return _stacked(table, days, "day", series)
    return table


def _hour_columns(titles: Sequence[str]) -> dict[int, str]:
    found = {i: hour for i, title in enumerate(titles) if (hour := hour_in_title(title))}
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
        clocks = [i for i, cell in free.items() if starts_with_clock_time(cell_text(cell))][:1]
        numbers = [i for i in numbers if i not in dates]
        is_matrix = len(numbers) in _PERIODS_A_DAY and not given
        for i, title in zip([*dates, *clocks], ("day", "hour") if clocks or is_matrix else ("time",), strict=False):
            header[i] = title
        for period, i in enumerate(numbers if is_matrix else (), 1):
            header[i] = str(period)
        if is_matrix and not dates:
            columns[len(header)] = [numbered_day_label(row) for row in range(len(table.lines))]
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


# Series files with a row for each site or plant, from which `--where` picks.

MAX_SITES = 200
_SAMPLED_TIMES = 2000
_CHANGES_A_YEAR = 2
# More rows of zeros than this are a second series, which is refused when the hours are merged.
_MAX_PLACEHOLDER_SHARE = 0.1

# For each column that picks rows, the values to keep.
Where = Mapping[int, Sequence[str]]


def picking_columns(titles: Sequence[str], options: Options) -> list[int]:
    names = [split_role(key)[1] for key in options.where]
    return [i for i, title in enumerate(titles) if any(matches(name, title) for name in names)]


def views_of(table: Table, roles: Roles, options: Options) -> list[tuple[Roles, Where]]:
    """The series that read the same rows, and what picks those."""
    views: dict[str, tuple[Roles, Where]] = {}
    for role, columns in roles.series.items():
        # What is said for one series comes after what is said for all, and so takes its place.
        keys = sorted((key for key in options.where if split_role(key)[0] in ("", role)), key=split_role)
        where = {i: key for key in keys for i in table.columns if matches(split_role(key)[1], table.title(i))}
        if any(key in options.optional_rows and not _present(table, i, options.where[key]) for i, key in where.items()):
            continue
        values = {i: options.where[key] for i, key in where.items()}
        views.setdefault(repr(values), (roles._replace(series={}), values))[0].series[role] = columns
    if not views:
        raise InputError(f"{table.origin}: no row is of wind or solar.")
    return list(views.values())


def _present(table: Table, column: int, values: Sequence[str]) -> bool:
    return any(matches(value, cell_text(cell)) for cell in set(table.columns[column]) for value in values)


def by_site(table: Table, picking: Where, roles: Roles) -> tuple[list[Table], list[int]]:
    """A table for each site that is picked and has readings, and the columns that did the picking."""
    if not picking:
        return [table], []
    labels = pd.DataFrame({i: [cell_text(cell) for cell in table.columns[i]] for i in picking})
    for column, wanted in picking.items():
        present, kept = list(labels[column].unique()), set()
        for value in wanted:
            if not (found := [value] if value in present else [text for text in present if matches(value, text)]):
                raise InputError(
                    f"{table.origin}: no row has '{value}' under '{table.title(column)}'. {suggestion(value, present)}"
                )
            kept.update(found)
        labels = labels[labels[column].isin(kept)]
    if (sites := labels.groupby(list(picking), sort=False)).ngroups > MAX_SITES:
        raise InputError(
            f"{table.origin}: --where picks {sites.ngroups:,} sites to add up, and the limit is {MAX_SITES}."
        )
    names = some([" ".join(map(str, site)) for site, _ in sites])
    note = f"{'added up' if sites.ngroups > 1 else 'kept'} the rows of {names}: {len(labels):,} of {len(table.lines):,}"
    noted = dataclasses.replace(table, notes=[*table.notes, note])
    tables = [noted.take(rows.index.tolist()) for _, rows in sites]
    series = [column for own in roles.series.values() for column in own]
    read = [own for own in tables if any(is_number(cell) for column in series for cell in own.columns[column])]
    return read or tables[:1], list(picking)


def added_up(sites: list[pd.DataFrame]) -> pd.DataFrame:
    """A time that any site lacks is missing from the sum. Sites that keep different steps add up by the hour."""
    if len(sites) == 1:
        return sites[0]
    if len({(step_within_days_s(site), site["elapsed_s"].min() % step_within_days_s(site)) for site in sites}) > 1:
        sites = [site.assign(elapsed_s=hour_of_day(site) * HOUR_S) for site in sites]
    place, roles = ["day", "elapsed_s"], [role for role in SERIES if any(role in site for site in sites)]
    own = [site.reindex(columns=[*place, *roles], fill_value=0.0).groupby(place, sort=False).mean() for site in sites]
    totals = pd.concat(own).groupby(place, sort=False).sum(min_count=len(sites))
    firsts = pd.concat(sites).groupby(place, sort=False).agg({"day_hours": "max", "line": "min"})
    return firsts.join(totals).reset_index()


def check_repeats(table: Table, rows: pd.DataFrame, used: Collection[int], log: Log) -> None:
    """Rows that share a time are averaged later. That is wrong if some other column tells them apart."""
    repeated = rows[rows.duplicated(["day", "elapsed_s"], keep=False)]
    if repeated.empty:
        return
    time = repeated.groupby(["day", "elapsed_s"], sort=False).ngroup()
    sample = repeated[time < _SAMPLED_TIMES]
    cells, often = table.rows_at(set(sample["line"])), len(repeated) > len(rows) / 10
    for column in (i for i, title in enumerate(table.header) if title and i not in used):
        labels = pd.Series([cell_text([*cells[line], *[""] * column][column]) for line in sample["line"]], sample.index)
        # A site has a name, or a whole number in many rows; a measurement or a row's number is neither.
        named = labels.str.contains(r"[^\W\d]").any()
        numbered = often and labels.str.fullmatch(r"\d+").all() and labels.nunique() <= min(len(labels) / 2, MAX_SITES)
        if not (named or numbered) or (labels.groupby(time).nunique() > 1).mean() < 0.9:
            continue
        title, hours = (
            table.title(column),
            len(repeated.assign(hour=hour_of_day(repeated)).groupby(["day", "hour"])),
        )
        place = (
            f"{table.origin}: the column '{title}' ({some(list(labels.unique()))}) tells apart rows that share a time"
        )
        if hours > _CHANGES_A_YEAR * (1 + rows["day"].nunique() // 366):
            lines = line_list(sample["line"][time == 0].tolist())
            raise InputError(
                f"{place}, as on {lines}. Pick one with --where '{title}={labels.iloc[0]}', or add all up with "
                f"--where '{title}=*'. If it is a part of the time, name its role with --column."
            )
        log.warnings.append(f"{place}, in {hours} h. They were averaged; if the clocks changed then, pass --timezone.")
        return


def without_placeholders(table: Table, rows: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Leave out each row of zeros whose time also has a real reading, as loggers write when the clocks change."""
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
        f"({some(list(placeholders['day'].unique()))}), since another row has a reading for the same time."
    )
    return rows[~is_placeholder].copy()
