"""Read each row's time from a series file, decide which clock it keeps, and place the row in its day."""

import dataclasses
import re
import unicodedata
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.errors import InputError
from fcuc_bench.io.dates import DAY_S, ZONE, Stamps, is_date, read_stamps, zone_named, zones_in
from fcuc_bench.io.numbers import EITHER_MARK, read_numbers
from fcuc_bench.io.tables import Cell, Table, cell_text
from fcuc_bench.scenarios.imports.columns import Roles, is_local_time, usual_role
from fcuc_bench.scenarios.imports.hints import Log, Options, per_file

# Place each row of a series file in its day. A place is a day's label, the time elapsed since that day began, and the
# day's length. Clock changes are settled here, so that nothing later needs a time zone.

HOUR_S = 3600


def typical_step_s(seconds: Floats | Ints) -> float:
    """The usual time between readings; an hour if there is only one."""
    steps = np.diff(np.unique(seconds.astype(np.float64)))
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else HOUR_S


def step_within_days_s(rows: pd.DataFrame) -> float:
    placed = rows.dropna(subset="elapsed_s")
    # Days are set far apart, so that only steps within a day are short.
    return typical_step_s(pd.factorize(placed["day"])[0] * 1e6 + placed["elapsed_s"].to_numpy())


def hour_of(rows: pd.DataFrame) -> "pd.Series[float]":
    return rows["elapsed_s"] // HOUR_S


def by_stamp(table: Table, stamps: Stamps, zone: tzinfo | None, period_end: bool) -> pd.DataFrame:
    wall_s = stamps.day * DAY_S + stamps.clock_s
    offset_s = stamps.offset_s
    if np.isnan(offset_s).all():
        offset_s = _zone_offsets_s(wall_s, zone) if zone else np.zeros(len(wall_s))
    elif zone and stamps.by_season:
        offset_s = np.where(np.isnan(offset_s), _zone_offsets_s(wall_s, zone), offset_s)
    elif np.isnan(offset_s).any():
        line = table.lines[int(np.isnan(offset_s).argmax())]
        raise InputError(f"{table.origin}, line {line}: this time has no offset from UTC, but others do.")
    skipped = np.isnan(offset_s)
    ahead_s = np.nan_to_num(offset_s).astype(np.int64)
    utc_s = wall_s - ahead_s
    if are_ends(stamps, period_end):
        step_s = round(typical_step_s(utc_s))
        # Some files give a period's last minute or second, as in 00:59.
        if step_s > 60 and (short_s := -wall_s % step_s).max() <= 60:
            utc_s = utc_s + short_s
        # A period starts under the offset that the one before it ended with.
        order, ends_s = np.argsort(utc_s, kind="stable"), utc_s
        # Where the step changes within a file, a period begins no earlier than the one before it ends.
        distinct_s, which = np.unique(ends_s, return_inverse=True)
        gaps_s = np.diff(distinct_s)
        utc_s = ends_s - np.minimum(np.append(gaps_s[:1] if len(gaps_s) else step_s, gaps_s), step_s)[which]
        before = order[np.searchsorted(ends_s[order], utc_s)]
        ahead_s = np.where(ends_s[before] == utc_s, ahead_s[before], ahead_s)
    if zone:
        return _in_zone(utc_s, skipped, zone)
    day = (utc_s + ahead_s) // DAY_S
    return _within(day, *_bounds_by_offset_s(day, utc_s, ahead_s), utc_s, skipped)


def are_ends(stamps: Stamps, period_end: bool) -> bool:
    """A file with 24:00 and no 00:00 needs no flag."""
    return (period_end and not stamps.are_starts) or bool((stamps.clock_s == DAY_S).any() and stamps.clock_s.all())


def moved(rows: pd.DataFrame, old: tzinfo, new: tzinfo) -> pd.DataFrame | None:
    """The same moments in the days of another zone; or None if the days are labels, and no dates."""
    days = pd.to_datetime(rows["day"], format="%Y-%m-%d", errors="coerce")
    if days.hasnans:
        return None
    elapsed_s = rows["elapsed_s"].to_numpy()
    utc_s = _midnight_s(_seconds(pd.DatetimeIndex(days)) // DAY_S, old) + np.nan_to_num(elapsed_s).astype(np.int64)
    return rows.assign(**_in_zone(utc_s, np.isnan(elapsed_s), new).set_axis(rows.index))


def _in_zone(utc_s: Ints, skipped: Bools, zone: tzinfo) -> pd.DataFrame:
    day = _seconds(_index(utc_s).tz_localize("UTC").tz_convert(zone).tz_localize(None)) // DAY_S
    return _within(day, _midnight_s(day, zone), _midnight_s(day + 1, zone), utc_s, skipped)


def _within(day: Ints, start_s: Ints, end_s: Ints, utc_s: Ints, skipped: Bools) -> pd.DataFrame:
    elapsed_s = np.where(skipped, np.nan, utc_s - start_s)
    return places(date_labels(day), elapsed_s, -((start_s - end_s) // HOUR_S))


def _bounds_by_offset_s(day: Ints, utc_s: Ints, ahead_s: Ints) -> tuple[Ints, Ints]:
    """When each row's day starts and ends, by the offsets of that day's first and last rows."""
    order = np.lexsort((utc_s, day))
    begin, end = np.searchsorted(day[order], [day, day + 1])
    before, first, last = order[np.maximum(begin - 1, 0)], order[begin], order[end - 1]
    start_s = day * DAY_S - ahead_s[first]
    # Where the clocks skip midnight itself, the day starts when the day before ends.
    follows = utc_s[first] - utc_s[before] <= HOUR_S
    previous_end_s = np.minimum(day * DAY_S - ahead_s[before], utc_s[first])
    return np.where(follows, np.maximum(start_s, previous_end_s), start_s), (day + 1) * DAY_S - ahead_s[last]


def _zone_offsets_s(wall_s: Ints, zone: tzinfo) -> Floats:
    """Of a time that the clocks show twice, the earlier reading is taken as summer time."""
    wall = _index(wall_s)
    summer = ~wall.duplicated(keep="first" if wall_s[0] <= wall_s[-1] else "last")
    local = wall.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    return np.asarray((wall - local.tz_convert(None)).total_seconds(), dtype=np.float64)


def _midnight_s(day: Ints, zone: tzinfo) -> Ints:
    days, which = np.unique(day, return_inverse=True)
    first = np.ones(len(days), dtype=bool)
    local = _index(days * DAY_S).tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
    return _seconds(local.tz_convert(None))[which]


def by_count(
    table: Table, labels: np.ndarray, day: Ints | None, hour: Ints, into_s: Ints, zone: tzinfo | None
) -> pd.DataFrame:
    """Rows whose hours are numbered, from 0, and that lie `into_s` into them. `day` is None if labels are no dates."""
    if day is None:
        found = places(labels, hour * HOUR_S + into_s, np.full(len(hour), 24))
    else:
        stamps = Stamps(day, np.minimum(hour, 23) * HOUR_S + into_s, np.full(len(day), np.nan))
        found = by_stamp(table, stamps, zone, period_end=False)
    # Markets count the hours of a clock-change day through to 23 or 25, whatever the clocks show.
    by_day = pd.Series(hour).groupby(labels)
    hours = by_day.transform("max").to_numpy() + 1
    counted = (hours == 25) | ((hours == 23) & (by_day.transform("nunique") == 23).to_numpy())
    if day is not None:
        for own in np.unique(day[counted]):
            rows = day == own
            counted[rows] = hours[rows][0] in _lengths_h(int(own), zone)
    for row in np.flatnonzero((hour == 24) & ~counted):
        raise InputError(
            f"{table.origin}, line {table.lines[int(row)]}: {labels[row]} has a 25th hour, but no clocks went back "
            f"that day{f' in {zone}' if zone else ''}. Number a day's hours from 0 to 23, or from 1 to 24."
        )
    found.loc[counted, "elapsed_s"] = hour[counted] * float(HOUR_S) + into_s[counted]
    found.loc[counted, "day_hours"] = hours[counted]
    return found


def _lengths_h(day: int, zone: tzinfo | None) -> set[int]:
    """How long a day was in a zone, or if that is not known, in any zone."""
    start, end = (datetime(1970, 1, 1) + timedelta(day + k) for k in range(2))
    shifts = ((own.utcoffset(start), own.utcoffset(end)) for own in ([zone] if zone else _every_zone()))
    return {
        24 + round((before - after) / timedelta(hours=1))
        for before, after in shifts
        if before is not None and after is not None
    }


@cache
def _every_zone() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in available_timezones()]


def places(labels: np.ndarray, elapsed_s: Floats | Ints, day_hours: Ints) -> pd.DataFrame:
    return pd.DataFrame(
        {"day": pd.Series(labels, dtype=object), "elapsed_s": elapsed_s.astype(np.float64), "day_hours": day_hours}
    )


def date_labels(day: Ints) -> np.ndarray:
    days, which = np.unique(day, return_inverse=True)
    return days.astype("datetime64[D]").astype(str).astype(object)[which]


def _index(seconds: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"))


def _seconds(index: pd.DatetimeIndex) -> Ints:
    return index.to_numpy().astype("datetime64[s]").astype(np.int64)


# Put each row's time together from whichever columns hold its parts.

SEEMS_UTC = timezone(timedelta(0), "+00:00")
_MAX_LABEL = 64
_LONGEST_DAY_H = 25
_PERIODS_AN_HOUR = 1, 2, 4, 6, 12, 60


class _Placed(NamedTuple):
    rows: pd.DataFrame
    used: dict[str, int]
    stamps: Stamps | None = None


def place_rows(
    table: Table, columns: dict[str, int], options: Options, notes: list[str], log: Log
) -> tuple[pd.DataFrame, dict[str, int], tzinfo | None]:
    """Each row's `day`, `elapsed_s` and `day_hours`; the columns that gave them; and their zone, if that is known.

    `elapsed_s` is NaN for a time that the clocks skipped.
    """
    own, island = options.file_zone, options.zone
    rows, used, stamps = _place(table, columns, dataclasses.replace(options, zone=own or island))
    if own and island and own != island:
        if (converted := moved(rows, own, island)) is None:
            raise InputError(
                f"{table.origin}: its times are in {own}, but with no dates they cannot be put in {island}."
            )
        rows = converted
    if own:
        notes.append(f"its times are in {own}" + f", and were put in {island}" * bool(island and island != own))
    if stamps:
        _review(table, stamps, rows, options, notes, log)
    return rows, used, island or own or _fixed_zone(stamps)


def _fixed_zone(stamps: Stamps | None) -> tzinfo | None:
    """Times that are all written with +00:00 may well be in UTC, and not the island's own."""
    return SEEMS_UTC if stamps and (stamps.offset_s == 0).all() else None


def _review(table: Table, stamps: Stamps, rows: pd.DataFrame, options: Options, notes: list[str], log: Log) -> None:
    """Say how the times were read, and warn where the file's first and last speak against that."""
    if stamps.drift_s:
        notes.append(f"put times that were up to {stamps.drift_s} s off back on their steps")
    if ends := are_ends(stamps, bool(options.period_end)):
        notes.append("took each time as the end of its period")
    wall_s = stamps.day * DAY_S + stamps.clock_s
    step_s, first_s, last_s = typical_step_s(wall_s), wall_s.min() % DAY_S, wall_s.max() % DAY_S
    if stamps.are_starts or options.period_end is False or rows["elapsed_s"].iloc[wall_s.argmin()] == 0:
        return
    if not ends and (first_s, last_s) == (step_s, 0):
        log.warnings.append(
            f"{table.origin}: it runs from one step after midnight to midnight, as if each time ended its period. "
            f"If so, pass --period-end, or for this file alone {per_file(options, 'period-end=yes')}."
        )
    elif ends and (first_s, last_s) == (0, DAY_S - step_s):
        log.warnings.append(
            f"{table.origin}: it runs from midnight to one step before it, as if each time began its period. "
            f"If so, leave out --period-end, or pass {per_file(options, 'period-end=no')}."
        )


def _place(table: Table, columns: dict[str, int], options: Options) -> _Placed:
    first = {role: cell_text(table.columns[i][0]) for role, i in columns.items()}
    whole = [role for role in ("time", "hour", "period") if role in first and is_date(first[role])]
    parts = [role for role in ("time", "hour", "period") if role in first and role not in whole]
    # Beside a date with its time, a period is a tariff's or some other label.
    parts = [
        role for role in parts if role != "period" or (first[role][:1].isdigit() and not _has_clock(table, columns))
    ]
    if "hour" in parts and "hour" not in options.columns and _only_counts_rows(table, columns):
        parts.remove("hour")
    if whole and (not parts or len(set(table.columns[columns[whole[0]]][:2])) > 1):
        return _by_stamps(table, {"time": columns[whole[0]]}, columns, options)
    table, used = _with_dates(table, columns, next(iter(whole), None))
    if "day" not in used:
        if not parts or parts[0] == "time":
            return _by_stamps(table, {"time": columns.get("time", max(columns.values()))}, columns, options)
        return _Placed(*_by_running_hour(table, columns[parts[0]], columns))
    if not parts:
        found = _by_stamps(table, {"time": used.pop("day")}, columns, options)
        return found._replace(used=used | found.used)
    used["period" if parts[0] == "period" else "hour"] = clock = columns[parts[0]]
    if any(":" in cell_text(cell) for cell in table.columns[clock][:2]):
        stamps = read_stamps(table, used["day"], clock_column=clock, day_first=options.day_first)
        return _Placed(by_stamp(table, stamps, options.zone, bool(options.period_end)), used, stamps)
    return _Placed(_by_numbers(table, used, columns, options), used)


def _only_counts_rows(table: Table, columns: dict[str, int]) -> bool:
    """Return True if the hours run on through the file, beside dates that have their own times of day."""
    hours = pd.to_numeric(pd.Series(table.columns[columns["hour"]]), errors="coerce")
    return bool(hours.is_monotonic_increasing and hours.max() > _LONGEST_DAY_H and _has_clock(table, columns))


def _has_clock(table: Table, columns: dict[str, int]) -> bool:
    cells = (table.columns[columns[role]] for role in ("time", "day") if role in columns)
    return any(
        len({cell_text(cell).partition(":")[0][-2:] for cell in own[:200] if ":" in cell_text(cell)}) > 1
        for own in cells
    )


def _by_stamps(table: Table, used: dict[str, int], columns: dict[str, int], options: Options) -> _Placed:
    stamps = read_stamps(table, used["time"], day_first=options.day_first)
    if "minute" in columns and not (stamps.clock_s % HOUR_S).any():
        most = 60 if stamps.clock_s.any() else 1440
        stamps = stamps._replace(clock_s=stamps.clock_s + 60 * _whole(table, columns["minute"], "minute", 0, most))
        used = used | {"minute": columns["minute"]}
    return _Placed(by_stamp(table, stamps, options.zone, bool(options.period_end)), used, stamps)


def _with_dates(table: Table, columns: dict[str, int], whole: str | None) -> tuple[Table, dict[str, int]]:
    """The table with its year and month joined to the day's column, and the columns that make the day."""
    if "day" not in columns:
        return table, {"day": columns[whole]} if whole else {}
    if is_date(sample := cell_text(table.columns[columns["day"]][0])) or not sample.isdigit():
        return table, {"day": columns["day"]}
    used: dict[str, int] = {role: columns[role] for role in ("year", "month", "day") if role in columns}
    if whole and len(used) < 3:
        return table, {"day": columns[whole]}
    joined: list[Cell]
    if list(used) == ["year", "day"]:
        counts = (
            _whole(table, used["year"], "year", 1900, 2199).tolist(),
            _whole(table, used["day"], "day", 1, 366).tolist(),
        )
        joined = [str(date(year, 1, 1) + timedelta(day - 1)) for year, day in zip(*counts, strict=True)]
    else:
        rows = zip(*(table.columns[column] for column in used.values()), strict=True)
        joined = ["-".join(cell_text(cell).zfill(2 * (len(used) > 1)) for cell in row) for row in rows]
    if "year" in used and not is_date(cell_text(joined[0])):
        raise table.error(
            0, used["day"], f"the year, month and day make {cell_text(joined[0])[:40]!r}, which is no date."
        )
    return dataclasses.replace(table, columns=table.columns | {used["day"]: joined}), used


def _by_numbers(table: Table, used: dict[str, int], columns: dict[str, int], options: Options) -> pd.DataFrame:
    """Days with numbered hours or periods. Adds to `used` a column that divides the hours further."""
    labels, day = _days(table, used["day"], options)
    column, by_periods = used.get("hour", used.get("period", 0)), "period" in used
    numbers = read_numbers(table, column, EITHER_MARK)
    per_hour, start = (
        _periods_an_hour(pd.Series(numbers).groupby(labels).agg(["min", "max"]), by_periods),
        int(numbers.min() > 0),
    )
    count = _whole(table, column, "hour" if per_hour == 1 else "period", start, 25 * per_hour + start - 1) - start
    hour, into_s = count // per_hour, count % per_hour * (HOUR_S // per_hour)
    repeats = pd.DataFrame({"day": labels, "count": count}).duplicated().mean() > 0.1
    if per_hour == 1 and "minute" in columns and (repeats or "minute" in options.columns):
        used["minute"], into_s = columns["minute"], 60 * _whole(table, columns["minute"], "minute", 0, 60)
        if day is not None and (hour * HOUR_S + into_s).max() <= 24 * HOUR_S:
            stamps = Stamps(day, hour * HOUR_S + into_s, np.full(len(day), np.nan))
            return by_stamp(table, stamps, options.zone, bool(options.period_end))
        into_s -= into_s.min() if into_s.max() == HOUR_S else 0
    elif not by_periods and "period" in columns and repeats:
        period = _whole(table, columns["period"], "period", 0, 1500)
        if (per_hour := int(pd.Series(period).groupby([labels, hour]).nunique().median())) not in _PERIODS_AN_HOUR:
            raise InputError(f"{table.origin}: most hours have {per_hour} periods, which is not 2, 4, 6, 12 or 60.")
        used["period"], into_s = columns["period"], (period - period.min()) % per_hour * (HOUR_S // per_hour)
    return by_count(table, labels, day, hour, into_s, options.zone)


def _periods_an_hour(ranges: pd.DataFrame, by_periods: bool) -> int:
    """From each day's first and last number. A column of hours is one of periods only if its days plainly are."""
    usual = (ranges["max"] + (ranges["min"].min() == 0)).quantile(0.5, interpolation="higher")
    fitting = [n for n in _PERIODS_AN_HOUR if (22 * n < usual <= 25 * n if by_periods else usual == 24 * n)]
    return fitting[0] if fitting and ranges["min"].median() <= 1 + 3 * fitting[0] else 1


def _days(table: Table, column: int, options: Options) -> tuple[np.ndarray, Ints | None]:
    labels = [unicodedata.normalize("NFC", cell_text(cell)) for cell in table.columns[column]]
    if is_date(labels[0]):
        return date_labels(day := read_stamps(table, column, day_first=options.day_first).day), day
    for row, label in enumerate(labels):
        if not (0 < len(label) <= _MAX_LABEL and label.isprintable()) or set(label) & set("/\\@"):
            cause = f"needs 1 to {_MAX_LABEL} printable characters, and no slash or @"
            raise table.error(row, column, f"{label[:80]!r} is no date, and a day's label {cause}.")
    return np.array(labels, dtype=object), None


def _by_running_hour(table: Table, column: int, columns: dict[str, int]) -> tuple[pd.DataFrame, dict[str, int]]:
    """Hours that run on through the file, or through each year."""
    start, used = int(read_numbers(table, column, EITHER_MARK).min() > 0), {"hour": column}
    day, hour = np.divmod(_whole(table, column, "hour", start, 1_000_000 + start - 1) - start, 24)
    labels, into_s = np.array([f"day-{number + 1:03}" for number in day], dtype=object), 0 * hour
    if "year" in columns and len(set(table.columns[columns["year"]])) > 1 and pd.Index(24 * day + hour).has_duplicates:
        year = _whole(table, used.setdefault("year", columns["year"]), "year", 1900, 2199)
        labels = date_labels((year - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64) + day)
    if "minute" in columns:
        into_s = 60 * _whole(table, used.setdefault("minute", columns["minute"]), "minute", 0, 59)
    return places(labels, hour * HOUR_S + into_s, np.full(len(day), 24)), used


def _whole(table: Table, column: int, what: str, least: int, most: int) -> Ints:
    numbers = read_numbers(table, column, EITHER_MARK)
    for row in np.flatnonzero((numbers % 1 != 0) | (numbers < least) | (numbers > most)):
        raise table.error(int(row), column, f"{numbers[row]:g} is not a whole {what} from {least} to {most:,}.")
    return numbers.astype(np.int64)


# Which clock a series file keeps: its zone, and whether it stamps the starts or the ends of its periods.

_ENDS = re.compile(r"(?<![a-z])end(s|ing)?(?![a-z])|(interval|period|hour|time)end|end(time|date)", re.IGNORECASE)
_STARTS = re.compile(r"(?<![a-z])(start|begin)|(interval|period|hour|time)(start|begin)", re.IGNORECASE)
_ENDS_IN_A_NOTE = re.compile(
    r"((interval|period|hour)[- ]ending|end of (the |each |its )?(interval|period|hour))(?!\W*\d)", re.IGNORECASE
)
# Such as "Time zone: UTC" and "All times are in CET", but not "Export time: 10:00 UTC".
_OF_ALL_TIMES = r"(?:time ?zone|\btimes|time ?stamps?|\bdates)\b[^\d.;]{0,25}?"


def with_its_clock(table: Table, roles: Roles, options: Options, log: Log) -> tuple[Roles, Options]:
    """What the file says of its times, where the user has not said it for this file."""
    zone = options.file_zone or _stated_zone(table, roles, options, log)
    if zone is None and "time" in roles.time:
        roles = _by_the_local_clock(table, roles, options, log)
    period_end = _stamps_ends(table, roles, options, log)
    return roles, dataclasses.replace(options, file_zone=zone, period_end=period_end)


def _stated_zone(table: Table, roles: Roles, options: Options, log: Log) -> tzinfo | None:
    """By the titles of its times, then by their first cells, and then by its notes."""
    titles = [table.title(column) for column in roles.time.values()]
    cells = [cell_text(table.columns[column][0]) for column in roles.time.values()]
    notes = "\n".join(table.remarks)
    names = [name for title in titles for name in zones_in(title)]
    names += [name for cell in cells if ":" in cell for name in zones_in(re.sub(r"(?<=\d)Z$", " UTC", cell))]
    for lead in (*(rf"(?<!\w){re.escape(title)}\W{{1,4}}(?:is |in ){{0,2}}" for title in titles), _OF_ALL_TIMES):
        for match in re.finditer(rf"(?i:{lead})(?={ZONE.pattern})", notes):
            names += zones_in(notes[match.end() :])[:1]
    if names and (zone := zone_named(names[0])):
        return zone
    if doubtful := names or [name for name in zones_in(notes) if zone_named(name)]:
        log.warnings.append(
            f"{table.origin}: it mentions {doubtful[0]}, but its times were read as the island's own. "
            f"If they are not, give their zone with {per_file(options, 'timezone=ZONE')}, and the island's with "
            "--timezone."
        )
    return None


def _by_the_local_clock(table: Table, roles: Roles, options: Options, log: Log) -> Roles:
    """A time that differs from a local time beside it is not the island's own."""
    chosen = roles.time["time"]
    for column in (column for column in table.columns if column != chosen and is_local_time(table.header[column])):
        if table.columns[column] == table.columns[chosen] or roles.time.keys() & {"day", "hour", "period"}:
            continue
        differs = f"'{table.title(chosen)}' differs from '{table.title(column)}'"
        if options.zone:
            log.notes.append(f"In {table.origin}, {differs}, which was taken as the time in {options.zone}.")
            return roles._replace(time=roles.time | {"time": column})
        log.warnings.append(
            f"{table.origin}: {differs}, but was read as the island's own time. Pass --timezone, or "
            f"{per_file(options, f'time={table.title(column)}')}."
        )
    return roles


def _stamps_ends(table: Table, roles: Roles, options: Options, log: Log) -> bool | None:
    titles = " ".join(table.title(column) for column in roles.time.values())
    if options.period_end and _STARTS.search(titles):
        log.warnings.append(
            f"{table.origin}: by its titles it stamps the starts of periods, but they were read as ends. "
            f"Leave out --period-end, or pass {per_file(options, 'period-end=no')}."
        )
    if options.period_end is not None:
        return options.period_end
    if _ENDS.search(titles) and not _STARTS.search(titles):
        return True
    if said := _ENDS_IN_A_NOTE.search("\n".join(table.remarks)):
        log.warnings.append(
            f"{table.origin}: a note says '{said[0]}'. If each time ends its period, pass --period-end."
        )
    elif _other_clock_starts_at_midnight(table, roles):
        return False
    return None


def _other_clock_starts_at_midnight(table: Table, roles: Roles) -> bool:
    """Return True if a column of UTC beside the local times, or the reverse, explains why they start after midnight."""
    clocks = [column for column in table.columns if usual_role(table.header[column]) == "time"]
    if not any(is_local_time(table.header[column]) for column in clocks):
        return False
    others = set(clocks) - set(roles.time.values())
    return any(re.search(r"[ T]0?0:00", cell_text(table.columns[column][0])) for column in others)
