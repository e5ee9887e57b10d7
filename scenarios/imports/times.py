"""Place each row of a series file in its day.

`detect_clock` finds the file's time zone, and whether its times mark the starts or the ends of periods. `place_rows`
then reads the times from whichever columns hold them, and gives "placed rows": a data frame with the columns

- `day`: the day's label, which is its date (`2017-02-14`) if the file has dates;
- `elapsed_s`: the time from the day's start to the start of the row's period, or NaN if the clocks skipped that time;
- `day_hours`: the day's length, which is 23 or 25 when the clocks change.

Nothing that follows needs a time zone. Within this file, `columns` gives the table's column for each role that it has
among `time`, `year`, `month`, `day`, `hour`, `minute` and `period`, and a day number counts the days since 1970.
"""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from datetime import timedelta, timezone, tzinfo
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.errors import InputError
from fcuc_bench.io import dates
from fcuc_bench.io.dates import DAY_S, HOUR_S, Timestamps
from fcuc_bench.io.numbers import EITHER_MARK, read_numbers, read_whole_numbers
from fcuc_bench.io.tables import Table, cell_text
from fcuc_bench.scenarios.imports.columns import RoleColumns, is_local_time, usual_role
from fcuc_bench.scenarios.imports.options import CLOCK_ROLES, ImportLog, ImportOptions

LONGEST_DAY_H = 25
PERIODS_PER_HOUR = (1, 2, 4, 6, 12, 60)
# Stands for the zone of a file whose times all end in +00:00. That may be UTC, or the island's time in winter.
PERHAPS_UTC = timezone(timedelta(0), "+00:00")
_MAX_LABEL_LENGTH = 64
_MAX_RUNNING_HOURS = 1_000_000

# `Hour ending`, `IntervalEnd`, `endtime`
_END_IN_TITLE = re.compile(
    r"(?<![a-z])end(s|ing)?(?![a-z])|(interval|period|hour|time)end|end(time|date)", re.IGNORECASE
)
# `Start time`, `PeriodBegin`
_START_IN_TITLE = re.compile(r"(?<![a-z])(start|begin)|(interval|period|hour|time)(start|begin)", re.IGNORECASE)
# `hour-ending` and `end of each interval`, but not `period ending 31 March`
_END_IN_REMARK = re.compile(
    r"((interval|period|hour)[- ]ending|end of (the |each |its )?(interval|period|hour))(?!\W*\d)", re.IGNORECASE
)


class Placement(NamedTuple):
    """A table's placed rows, and where they came from."""

    rows: pd.DataFrame
    used_columns: dict[str, int]  # By role.
    timestamps: Timestamps | None = None  # None if the hours are numbered.
    zone: tzinfo | None = None  # The zone whose days the rows are in, if that is known.


def detect_clock(
    table: Table, roles: RoleColumns, options: ImportOptions, log: ImportLog
) -> tuple[RoleColumns, ImportOptions]:
    """Return the roles and the options, completed with what the file says of its times.

    This sets `file_zone` and `period_end`, unless the user has, and may switch to a column of local times.
    """
    zone = options.file_zone or _stated_zone(table, roles.time, options, log)
    if zone is None and "time" in roles.time:
        roles = roles._replace(time=roles.time | {"time": _choose_local_time(table, roles.time, options, log)})
    period_end = _detect_period_end(table, roles.time, options, log)
    return roles, dataclasses.replace(options, file_zone=zone, period_end=period_end)


def place_rows(
    table: Table, columns: dict[str, int], options: ImportOptions, notes: list[str], log: ImportLog
) -> Placement:
    """Place a table's rows in the island's days, or in those of the file's zone if the island's is not given.

    It adds to `notes` how the times were read, and to `log` a warning if the file speaks against that.
    """
    file_zone = options.file_zone
    island_zone = options.island_zone
    placement = _place_on_file_clock(table, columns, options)
    rows = placement.rows
    if file_zone and island_zone and file_zone != island_zone:
        converted = convert_zone(rows, file_zone, island_zone)
        if converted is None:
            raise InputError(
                f"{table.origin}: its times are in {file_zone}, but with no dates they cannot be put in {island_zone}."
            )
        rows = converted
        notes.append(f"its times are in {file_zone}, and were put in {island_zone}")
    elif file_zone:
        notes.append(f"its times are in {file_zone}")
    zone = island_zone or file_zone
    if stamps := placement.timestamps:
        if stamps.drift_s:
            notes.append(f"put times that were up to {stamps.drift_s} s off back on their steps")
        if _are_period_ends(stamps, options.period_end):
            notes.append("took each time as the end of its period")
        _warn_if_a_step_off(table, stamps, rows, options, log)
        if zone is None and (stamps.offset_s == 0).all():
            zone = PERHAPS_UTC
    return placement._replace(rows=rows, zone=zone)


def convert_zone(rows: pd.DataFrame, old_zone: tzinfo, new_zone: tzinfo) -> pd.DataFrame | None:
    """Return the same moments placed in the days of another zone, or None if the days' labels are not dates."""
    day = day_numbers(rows["day"])
    if day is None:
        return None
    elapsed_s = rows["elapsed_s"].to_numpy()
    utc_s = _midnight_utc_s(day, old_zone) + np.nan_to_num(elapsed_s).astype(np.int64)
    return rows.assign(**_rows_in_zone(utc_s, np.isnan(elapsed_s), new_zone).set_axis(rows.index))


def hour_of_day(rows: pd.DataFrame) -> "pd.Series[float]":
    """Return the hour in which each placed row lies, from 0."""
    return rows["elapsed_s"] // HOUR_S


def step_within_days_s(rows: pd.DataFrame) -> float:
    """Return the median time between placed rows of the same day."""
    placed = rows.dropna(subset="elapsed_s")
    # Days are set far apart, so that only the steps within a day are short.
    day_index, _ = pd.factorize(placed["day"])
    return _median_step_s(day_index * 1e6 + placed["elapsed_s"].to_numpy())


def date_labels(day: Ints) -> np.ndarray:
    """Return the label of each day number, such as `2017-02-14`."""
    distinct_days, position = np.unique(day, return_inverse=True)
    return distinct_days.astype("datetime64[D]").astype(str).astype(object)[position]


def day_numbers(labels: "Sequence[str] | pd.Series[str]") -> Ints | None:
    """Return the day number of each label, or None unless all of them are dates."""
    moments = pd.DatetimeIndex(pd.to_datetime(pd.Series(labels), format="%Y-%m-%d", errors="coerce"))
    return None if moments.hasnans else _to_seconds(moments) // DAY_S


def numbered_day_label(index: int) -> str:
    """Return the label of a day in a file with no dates. The first is `day-001`."""
    return f"day-{index + 1:03}"


# Which clock the file keeps


def _stated_zone(table: Table, columns: dict[str, int], options: ImportOptions, log: ImportLog) -> tzinfo | None:
    """Return the first zone that the file gives for its times: in their titles, their first cells or its remarks.

    If it only mentions a zone, or gives an abbreviation of several, warn and return None.
    """
    titles = [table.title(column) for column in columns.values()]
    remarks = "\n".join(table.remarks)
    stated = [name for title in titles for name in dates.zones_in(title)]
    stated += [name for column in columns.values() for name in dates.zones_in_timestamp(table.text(0, column))]
    stated += dates.zones_stated_in(remarks, titles)
    if stated and (zone := dates.zone_named(stated[0])):
        return zone
    mentioned = stated or [name for name in dates.zones_in(remarks) if dates.zone_named(name)]
    if mentioned:
        log.warnings.append(
            f"{table.origin}: it mentions {mentioned[0]}, but its times were read as the island's own. "
            f"If they are not, give their zone with {options.per_file_flag('timezone=ZONE')}, and the island's with "
            "--timezone."
        )
    return None


def _choose_local_time(table: Table, columns: dict[str, int], options: ImportOptions, log: ImportLog) -> int:
    """Return the column to read as the `time`.

    A time that differs from a local time beside it is not the island's. The local one is taken if the island's zone
    is given, and otherwise this only warns.
    """
    chosen = columns["time"]
    if columns.keys() & {"day", "hour", "period"}:
        return chosen
    for column, cells in table.columns.items():
        if not is_local_time(table.header[column]) or cells == table.columns[chosen]:
            continue
        difference = f"'{table.title(chosen)}' differs from '{table.title(column)}'"
        if options.island_zone:
            log.notes.append(f"In {table.origin}, {difference}, which was taken as the time in {options.island_zone}.")
            return column
        flag = options.per_file_flag(f"time={table.title(column)}")
        log.warnings.append(
            f"{table.origin}: {difference}, but was read as the island's own time. Pass --timezone, or {flag}."
        )
    return chosen


def _detect_period_end(table: Table, columns: dict[str, int], options: ImportOptions, log: ImportLog) -> bool | None:
    """Return True if the times mark the ends of their periods, False if the starts, and None if nothing tells.

    What the user says comes first, and then the titles. A remark only draws a warning.
    """
    titles = " ".join(table.title(column) for column in columns.values())
    if options.period_end and _START_IN_TITLE.search(titles):
        log.warnings.append(
            f"{table.origin}: by its titles it stamps the starts of periods, but they were read as ends. "
            f"Leave out --period-end, or pass {options.per_file_flag('period-end=no')}."
        )
    if options.period_end is not None:
        return options.period_end
    if _END_IN_TITLE.search(titles) and not _START_IN_TITLE.search(titles):
        return True
    if remark := _END_IN_REMARK.search("\n".join(table.remarks)):
        log.warnings.append(
            f"{table.origin}: a note says '{remark[0]}'. If each time ends its period, pass --period-end."
        )
        return None
    return False if _other_clock_starts_at_midnight(table, columns) else None


def _other_clock_starts_at_midnight(table: Table, columns: dict[str, int]) -> bool:
    """True if the file has both local times and others, such as UTC, and those that are not read start at midnight."""
    time_columns = {column for column in table.columns if usual_role(table.header[column]) == "time"}
    if not any(is_local_time(table.header[column]) for column in time_columns):
        return False
    return any(dates.is_at_midnight(table.text(0, column)) for column in time_columns - set(columns.values()))


def _are_period_ends(stamps: Timestamps, period_end: bool | None) -> bool:
    """True if times are read as the ends of periods. That needs no flag if there is a 24:00 and no 00:00."""
    if period_end and not stamps.are_range_starts:
        return True
    return bool((stamps.clock_s == DAY_S).any() and (stamps.clock_s != 0).all())


def _warn_if_a_step_off(
    table: Table, stamps: Timestamps, rows: pd.DataFrame, options: ImportOptions, log: ImportLog
) -> None:
    """Warn if the file's first and last times suggest that ends of periods were read as starts, or the reverse."""
    wall_s = stamps.wall_s
    if stamps.are_range_starts or options.period_end is False or rows["elapsed_s"].iloc[wall_s.argmin()] == 0:
        return
    step_s = _median_step_s(wall_s)
    first_and_last_s = (wall_s.min() % DAY_S, wall_s.max() % DAY_S)
    read_as_ends = _are_period_ends(stamps, options.period_end)
    if not read_as_ends and first_and_last_s == (step_s, 0):
        log.warnings.append(
            f"{table.origin}: it runs from one step after midnight to midnight, as if each time ended its period. "
            f"If so, pass --period-end, or for this file alone {options.per_file_flag('period-end=yes')}."
        )
    elif read_as_ends and first_and_last_s == (0, DAY_S - step_s):
        log.warnings.append(
            f"{table.origin}: it runs from midnight to one step before it, as if each time began its period. "
            f"If so, leave out --period-end, or pass {options.per_file_flag('period-end=no')}."
        )


# Which columns give the time


def _place_on_file_clock(table: Table, columns: dict[str, int], options: ImportOptions) -> Placement:
    """Decide how the file gives its times, and place its rows in the days of the clock that it keeps.

    It may have a column of timestamps; hours that run on through the file; or days, with clock times or with numbered
    hours or periods beside them.
    """
    clock_roles = [role for role in CLOCK_ROLES if role in columns]
    dated_roles = [role for role in clock_roles if dates.is_date(table.text(0, columns[role]))]
    hour_roles = [role for role in clock_roles if role not in dated_roles and _is_useful(table, role, columns, options)]
    dated_column = columns[dated_roles[0]] if dated_roles else None
    hour_role = hour_roles[0] if hour_roles else None

    # Dates that change from the first row to the second have their own times, whatever stands beside them.
    if dated_column is not None and (hour_role is None or len(set(table.columns[dated_column][:2])) > 1):
        return _place_by_timestamps(table, dated_column, columns, options)
    used_columns = _date_columns(table, columns, dated_column)
    if not used_columns:
        if hour_role in ("hour", "period"):
            return _place_by_running_hours(table, columns[hour_role], columns)
        # No column has dates, so this raises the error that says what a date looks like.
        return _place_by_timestamps(table, columns.get("time", max(columns.values())), columns, options)
    if len(used_columns) > 1:
        table = dates.join_date_parts(table, used_columns)
    if hour_role is None:
        placement = _place_by_timestamps(table, used_columns.pop("day"), columns, options)
        return placement._replace(used_columns=used_columns | placement.used_columns)

    hour_column = columns[hour_role]
    used_columns["period" if hour_role == "period" else "hour"] = hour_column
    if any(dates.has_clock_time(cell_text(cell)) for cell in table.columns[hour_column][:2]):
        stamps = dates.read_timestamps(
            table, used_columns["day"], clock_column=hour_column, day_first=options.day_first
        )
        return Placement(_rows_at(table, stamps, options.clock_zone, options.period_end), used_columns, stamps)
    return _place_by_numbered_hours(table, used_columns, columns, options)


def _is_useful(table: Table, role: str, columns: dict[str, int], options: ImportOptions) -> bool:
    """True if the column of the `time`, `hour` or `period`, which holds no dates, helps to give the time of day.

    Beside dates that have their own times, a period is a tariff's or some other label, and hours that run on through
    the file only count its rows.
    """
    dates_have_times = any(
        dates.has_several_clock_hours(table, columns[other]) for other in ("time", "day") if other in columns
    )
    if role == "period":
        return table.text(0, columns[role])[:1].isdigit() and not dates_have_times
    if role == "hour" and "hour" not in options.columns and dates_have_times:
        hours = pd.to_numeric(pd.Series(table.columns[columns[role]]), errors="coerce")
        return not (hours.is_monotonic_increasing and hours.max() > LONGEST_DAY_H)
    return True


def _date_columns(table: Table, columns: dict[str, int], dated_column: int | None) -> dict[str, int]:
    """Return the columns that give the day, by role: the `day` alone, or with the `year` or `month`; or none.

    `dated_column` is a column of another role that holds dates, if there is one.
    """
    if "day" not in columns:
        return {} if dated_column is None else {"day": dated_column}
    first_day = table.text(0, columns["day"])
    if dates.is_date(first_day) or not first_day.isdigit():
        return {"day": columns["day"]}
    parts: dict[str, int] = {role: columns[role] for role in ("year", "month", "day") if role in columns}
    return parts if dated_column is None or len(parts) == 3 else {"day": dated_column}


def _place_by_timestamps(table: Table, column: int, columns: dict[str, int], options: ImportOptions) -> Placement:
    """Place rows by a column of timestamps. If all are on the hour, a column of minutes is added to them."""
    stamps = dates.read_timestamps(table, column, day_first=options.day_first)
    used_columns = {"time": column}
    if "minute" in columns and not (stamps.clock_s % HOUR_S).any():
        # Beside bare dates, the minutes run through the whole day.
        minutes_s = _read_minutes_s(table, columns, highest=60 if stamps.clock_s.any() else 24 * 60)
        stamps = stamps._replace(clock_s=stamps.clock_s + minutes_s)
        used_columns["minute"] = columns["minute"]
    return Placement(_rows_at(table, stamps, options.clock_zone, options.period_end), used_columns, stamps)


def _place_by_running_hours(table: Table, column: int, columns: dict[str, int]) -> Placement:
    """Place rows by hours that are numbered through the whole file, or through each year. All days have 24 hours."""
    used_columns = {"hour": column}
    running_hour = _read_counts(table, column, "hour", _MAX_RUNNING_HOURS)
    day, hour = np.divmod(running_hour, 24)
    has_several_years = "year" in columns and len(set(table.columns[columns["year"]])) > 1
    if has_several_years and pd.Index(running_hour).has_duplicates:
        used_columns["year"] = columns["year"]
        years = (dates.read_years(table, columns["year"]) - dates.EPOCH.year).astype("datetime64[Y]")
        labels = date_labels(years.astype("datetime64[D]").astype(np.int64) + day)
    else:
        labels = np.array([numbered_day_label(index) for index in day], dtype=object)
    elapsed_s = hour * HOUR_S
    if "minute" in columns:
        used_columns["minute"] = columns["minute"]
        elapsed_s += _read_minutes_s(table, columns, highest=59)
    return Placement(_placed_rows(labels, elapsed_s, np.full(len(day), 24)), used_columns)


def _place_by_numbered_hours(
    table: Table, used_columns: dict[str, int], columns: dict[str, int], options: ImportOptions
) -> Placement:
    """Place rows by the `day` in `used_columns`, and the `hour` or `period` there, which is numbered within each day.

    If rows share an hour, a further column of minutes or of periods divides it.
    """
    labels, day = _read_days(table, used_columns["day"], options.day_first)
    role = "period" if "period" in used_columns else "hour"
    per_hour = _periods_per_hour(read_numbers(table, used_columns[role], EITHER_MARK), labels, role)
    count = _read_counts(table, used_columns[role], "hour" if per_hour == 1 else "period", LONGEST_DAY_H * per_hour)
    hour = count // per_hour
    past_hour_s = count % per_hour * (HOUR_S // per_hour)
    often_repeats = pd.DataFrame({"day": labels, "count": count}).duplicated().mean() > 0.1

    if per_hour == 1 and "minute" in columns and (often_repeats or "minute" in options.columns):
        used_columns = used_columns | {"minute": columns["minute"]}
        past_hour_s = _read_minutes_s(table, columns, highest=60)
        clock_s = hour * HOUR_S + past_hour_s
        if day is not None and clock_s.max() <= DAY_S:
            stamps = Timestamps(day, clock_s, np.full(len(day), np.nan))
            return Placement(_rows_at(table, stamps, options.clock_zone, options.period_end), used_columns)
        if past_hour_s.max() == HOUR_S:
            # Minutes that run up to 60 are the ends of their periods.
            past_hour_s -= past_hour_s.min()
    elif role == "hour" and "period" in columns and often_repeats:
        used_columns = used_columns | {"period": columns["period"]}
        period = read_whole_numbers(table, columns["period"], "period", 0, LONGEST_DAY_H * 60)
        per_hour = int(pd.Series(period).groupby([labels, hour]).nunique().median())
        if per_hour not in PERIODS_PER_HOUR:
            raise InputError(f"{table.origin}: most hours have {per_hour} periods, which is not 2, 4, 6, 12 or 60.")
        past_hour_s = (period - period.min()) % per_hour * (HOUR_S // per_hour)
    return Placement(_rows_in_numbered_hours(table, labels, day, hour, past_hour_s, options.clock_zone), used_columns)


def _read_days(table: Table, column: int, day_first: bool | None) -> tuple[np.ndarray, Ints | None]:
    """Return each row's day as a label and as a day number. The numbers are None for labels such as `winter`."""
    labels = [unicodedata.normalize("NFC", text) for text in table.texts(column)]
    if dates.is_date(labels[0]):
        day = dates.read_timestamps(table, column, day_first=day_first).day
        return date_labels(day), day
    for row, label in enumerate(labels):
        if not (0 < len(label) <= _MAX_LABEL_LENGTH and label.isprintable()) or set(label) & set("/\\@"):
            requirement = f"needs 1 to {_MAX_LABEL_LENGTH} printable characters, and no slash or @"
            raise table.error(row, column, f"{label[:80]!r} is no date, and a day's label {requirement}.")
    return np.array(labels, dtype=object), None


def _read_counts(table: Table, column: int, noun: str, max_count: int) -> Ints:
    """Return a column of hours or periods numbered from 0. The file numbers them from 0 if it has a 0, else from 1."""
    first = 1 if read_numbers(table, column, EITHER_MARK).min() > 0 else 0
    return read_whole_numbers(table, column, noun, first, first + max_count - 1) - first


def _read_minutes_s(table: Table, columns: dict[str, int], highest: int) -> Ints:
    """Return the column of minutes, in seconds."""
    return 60 * read_whole_numbers(table, columns["minute"], "minute", 0, highest)


def _periods_per_hour(numbers: Floats, labels: np.ndarray, role: str) -> int:
    """Return how many of the numbered periods make an hour, from how far the numbers run in a typical day.

    A column whose role is `hour` counts shorter periods only if its days have exactly 48, 96 and so on.
    """
    by_day = pd.Series(numbers).groupby(labels)
    last_numbers = by_day.max() + 1 if numbers.min() == 0 else by_day.max()
    per_day = last_numbers.quantile(0.5, interpolation="higher")
    for per_hour in PERIODS_PER_HOUR:
        fits = 22 * per_hour < per_day <= LONGEST_DAY_H * per_hour if role == "period" else per_day == 24 * per_hour
        if fits:
            starts_early_in_the_day = by_day.min().median() <= 1 + 3 * per_hour
            return per_hour if starts_early_in_the_day else 1
    return 1


# From times to placed rows


def _rows_in_numbered_hours(
    table: Table, labels: np.ndarray, day: Ints | None, hour: Ints, past_hour_s: Ints, zone: tzinfo | None
) -> pd.DataFrame:
    """Return placed rows for hours that are numbered from 0 in each day. `day` is None if the labels are not dates.

    The numbers are taken as clock hours, except in a day whose 23 or 25 hours are counted through, as markets do.
    """
    elapsed_s = hour * HOUR_S + past_hour_s
    if day is None:
        rows = _placed_rows(labels, elapsed_s, np.full(len(hour), 24))
    else:
        stamps = Timestamps(day, np.minimum(hour, 23) * HOUR_S + past_hour_s, np.full(len(day), np.nan))
        rows = _rows_at(table, stamps, zone, period_end=False)
    by_day = pd.Series(hour).groupby(labels)
    day_hours = by_day.transform("max").to_numpy() + 1
    is_counted_through = (day_hours == 25) | ((day_hours == 23) & (by_day.transform("nunique") == 23).to_numpy())
    if day is not None:
        for odd_day in np.unique(day[is_counted_through]):
            in_day = day == odd_day
            is_counted_through[in_day] = day_hours[in_day][0] in _possible_lengths_h(int(odd_day), zone)
    for row in np.flatnonzero((hour == 24) & ~is_counted_through):
        raise InputError(
            f"{table.origin}, line {table.lines[int(row)]}: {labels[row]} has a 25th hour, but no clocks went back "
            f"that day{f' in {zone}' if zone else ''}. Number a day's hours from 0 to 23, or from 1 to 24."
        )
    rows.loc[is_counted_through, "elapsed_s"] = elapsed_s[is_counted_through].astype(np.float64)
    rows.loc[is_counted_through, "day_hours"] = day_hours[is_counted_through]
    return rows


def _possible_lengths_h(day: int, zone: tzinfo | None) -> set[int]:
    """Return how long a day was in a zone or, if that is None, in any zone of the world."""
    start = dates.EPOCH + timedelta(day)
    lengths_h = set()
    for candidate in [zone] if zone else _all_zones():
        offset_at_start = candidate.utcoffset(start)
        offset_at_end = candidate.utcoffset(start + timedelta(1))
        if offset_at_start is not None and offset_at_end is not None:
            lengths_h.add(24 + round((offset_at_start - offset_at_end) / timedelta(hours=1)))
    return lengths_h


@cache
def _all_zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in dates.zone_names().values()]


def _rows_at(table: Table, stamps: Timestamps, zone: tzinfo | None, period_end: bool | None) -> pd.DataFrame:
    """Return placed rows for timestamps: in the days of `zone`, or if that is None, in the days as they are written."""
    written_offset_s = _utc_offsets_s(table, stamps, zone)
    is_skipped = np.isnan(written_offset_s)
    offset_s = np.nan_to_num(written_offset_s).astype(np.int64)
    utc_s = stamps.wall_s - offset_s
    if _are_period_ends(stamps, period_end):
        utc_s, offset_s = _period_starts(utc_s, offset_s)
    if zone:
        return _rows_in_zone(utc_s, is_skipped, zone)
    day = (utc_s + offset_s) // DAY_S
    day_start_s, day_end_s = _day_bounds_utc_s(day, utc_s, offset_s)
    return _rows_between(day, day_start_s, day_end_s, utc_s, is_skipped)


def _utc_offsets_s(table: Table, stamps: Timestamps, zone: tzinfo | None) -> Floats:
    """Return each time's offset from UTC: as written, or else the zone's, or else 0. NaN marks a skipped time."""
    is_missing = np.isnan(stamps.offset_s)
    if zone and (is_missing.all() or stamps.has_seasonal_marks):
        # Of a time that the clocks show twice, the earlier reading is taken as summer time.
        wall = _to_datetimes(stamps.wall_s)
        is_summer = ~wall.duplicated(keep="first" if wall[0] <= wall[-1] else "last")
        utc = wall.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT").tz_convert(None)
        return np.where(is_missing, (wall - utc).total_seconds(), stamps.offset_s)
    if is_missing.any() and not is_missing.all():
        line = table.lines[int(is_missing.argmax())]
        raise InputError(f"{table.origin}, line {line}: this time has no offset from UTC, but others do.")
    return np.nan_to_num(stamps.offset_s)


def _period_starts(ends_utc_s: Ints, offset_s: Ints) -> tuple[Ints, Ints]:
    """Return when each period starts, in UTC, and the offset from UTC that holds then, given the same for its end."""
    step_s = round(_median_step_s(ends_utc_s))
    # Some files give a period's last minute or second, as in 00:59.
    shortfall_s = -(ends_utc_s + offset_s) % step_s
    if step_s > 60 and shortfall_s.max() <= 60:
        ends_utc_s = ends_utc_s + shortfall_s
    # Where the step changes within a file, a period starts no earlier than the one before it ends.
    distinct_ends_s, position = np.unique(ends_utc_s, return_inverse=True)
    gaps_s = np.diff(distinct_ends_s)
    lengths_s = np.minimum(np.append(gaps_s[:1] if len(gaps_s) else step_s, gaps_s), step_s)
    starts_utc_s = ends_utc_s - lengths_s[position]
    # A period starts under the offset with which the one before it ended.
    order = np.argsort(ends_utc_s, kind="stable")
    previous = order[np.searchsorted(ends_utc_s[order], starts_utc_s)]
    return starts_utc_s, np.where(ends_utc_s[previous] == starts_utc_s, offset_s[previous], offset_s)


def _day_bounds_utc_s(day: Ints, utc_s: Ints, offset_s: Ints) -> tuple[Ints, Ints]:
    """Return when each row's day starts and ends, in UTC, by the offsets of that day's first and last rows."""
    order = np.lexsort((utc_s, day))
    begin, end = np.searchsorted(day[order], [day, day + 1])
    first_row = order[begin]
    last_row = order[end - 1]
    row_before = order[np.maximum(begin - 1, 0)]
    start_s = day * DAY_S - offset_s[first_row]
    # Where the clocks skip midnight itself, the day starts when the day before ends.
    follows_day_before = utc_s[first_row] - utc_s[row_before] <= HOUR_S
    previous_end_s = np.minimum(day * DAY_S - offset_s[row_before], utc_s[first_row])
    start_s = np.where(follows_day_before, np.maximum(start_s, previous_end_s), start_s)
    return start_s, (day + 1) * DAY_S - offset_s[last_row]


def _rows_in_zone(utc_s: Ints, is_skipped: Bools, zone: tzinfo) -> pd.DataFrame:
    """Return placed rows for moments in UTC, in the days of a zone."""
    wall = _to_datetimes(utc_s).tz_localize("UTC").tz_convert(zone).tz_localize(None)
    day = _to_seconds(wall) // DAY_S
    return _rows_between(day, _midnight_utc_s(day, zone), _midnight_utc_s(day + 1, zone), utc_s, is_skipped)


def _midnight_utc_s(day: Ints, zone: tzinfo) -> Ints:
    """Return the first moment of each day in a zone, in UTC."""
    distinct_days, position = np.unique(day, return_inverse=True)
    take_earlier = np.ones(len(distinct_days), dtype=bool)
    local = _to_datetimes(distinct_days * DAY_S).tz_localize(zone, ambiguous=take_earlier, nonexistent="shift_forward")
    return _to_seconds(local.tz_convert(None))[position]


def _rows_between(day: Ints, day_start_s: Ints, day_end_s: Ints, utc_s: Ints, is_skipped: Bools) -> pd.DataFrame:
    """Return placed rows for moments whose days' bounds are known. A day's length is rounded up to whole hours."""
    elapsed_s = np.where(is_skipped, np.nan, utc_s - day_start_s)
    return _placed_rows(date_labels(day), elapsed_s, np.ceil((day_end_s - day_start_s) / HOUR_S).astype(np.int64))


def _placed_rows(labels: np.ndarray, elapsed_s: Floats | Ints, day_hours: Ints) -> pd.DataFrame:
    return pd.DataFrame(
        {"day": pd.Series(labels, dtype=object), "elapsed_s": elapsed_s.astype(np.float64), "day_hours": day_hours}
    )


def _median_step_s(times_s: Floats | Ints) -> float:
    """Return the median gap between distinct times, or an hour if there is only one time."""
    steps_s = np.diff(np.unique(times_s.astype(np.float64)))
    return float(np.quantile(steps_s, 0.5, method="lower")) if len(steps_s) else HOUR_S


def _to_datetimes(seconds: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"))


def _to_seconds(datetimes: pd.DatetimeIndex) -> Ints:
    return datetimes.to_numpy().astype("datetime64[s]").astype(np.int64)
