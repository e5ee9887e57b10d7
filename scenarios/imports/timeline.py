"""Place each row of a series file in its day.

A place is a day's label, the time elapsed since that day began, and the day's length. Clock changes are
settled here, so that nothing later needs a time zone.
"""

import unicodedata
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.imports.hints import Options
from fcuc_bench.support.arrays import Floats, Ints
from fcuc_bench.tables.dates import DAY_S, Stamps, is_date, read_stamps
from fcuc_bench.tables.grids import cell_text
from fcuc_bench.tables.numbers import EITHER_MARK, read_numbers
from fcuc_bench.tables.table import Table

HOUR_S = 3600
_MAX_LABEL = 64


def place_rows(table: Table, columns: dict[str, int], options: Options) -> tuple[pd.DataFrame, dict[str, int]]:
    """Each row's `day`, `elapsed_s` and `day_hours`, and the columns that gave them.

    `elapsed_s` is NaN for a time that the clocks skipped.
    """
    first = {role: cell_text(table.columns[i][0]) for role, i in columns.items()}
    whole = [role for role in ("time", "hour") if role in first and is_date(first[role])]
    parts = [role for role in ("time", "hour") if role in first and role not in whole]
    date = "day" if "day" in first else next(iter(whole), None)
    if whole and (not parts or len(set(table.columns[columns[whole[0]]][:2])) > 1):
        used = {"time": columns[whole[0]]}
    elif date and parts:
        used = {"day": columns[date], "hour": columns[parts[0]]}
    elif "hour" in first:
        return _by_running_hour(table, columns["hour"]), {"hour": columns["hour"]}
    else:
        used = {"time": columns[date or "time"]}
    if "time" in used:
        stamps = read_stamps(table, used["time"], day_first=options.day_first)
    elif ":" in first[parts[0]]:
        stamps = read_stamps(table, used["day"], clock_column=used["hour"], day_first=options.day_first)
    else:
        return _by_day_and_hour(table, used["day"], used["hour"], options), used
    return _by_stamp(table, stamps, options.zone, options.period_end), used


def typical_step_s(seconds: Floats | Ints) -> float:
    """The usual time between readings; an hour if there is only one."""
    steps = np.diff(np.unique(seconds.astype(np.float64)))
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else HOUR_S


def _by_stamp(table: Table, stamps: Stamps, zone: ZoneInfo | None, period_end: bool) -> pd.DataFrame:
    wall_s = stamps.day * DAY_S + stamps.clock_s
    offset_s = stamps.offset_s
    if np.isnan(offset_s).all():
        offset_s = _zone_offsets_s(wall_s, zone) if zone else np.zeros(len(wall_s))
    elif np.isnan(offset_s).any():
        line = table.lines[int(np.isnan(offset_s).argmax())]
        raise InputError(f"{table.origin}, line {line}: this time has no offset from UTC, but others do.")
    skipped = np.isnan(offset_s)
    ahead_s = np.nan_to_num(offset_s).astype(np.int64)
    utc_s = wall_s - ahead_s
    if period_end or ((stamps.clock_s == DAY_S).any() and stamps.clock_s.all()):
        utc_s -= round(typical_step_s(utc_s))
    if zone:
        day = _seconds(_index(utc_s).tz_localize("UTC").tz_convert(zone).tz_localize(None)) // DAY_S
        start_s, end_s = _midnight_s(day, zone), _midnight_s(day + 1, zone)
    else:
        day = (utc_s + ahead_s) // DAY_S
        start_s, end_s = _bounds_by_offset_s(day, utc_s, ahead_s)
    elapsed_s = np.where(skipped, np.nan, utc_s - start_s)
    return _places(_date_labels(day), elapsed_s, -((start_s - end_s) // HOUR_S))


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


def _zone_offsets_s(wall_s: Ints, zone: ZoneInfo) -> Floats:
    """Of a time that the clocks show twice, the earlier reading is taken as summer time."""
    wall = _index(wall_s)
    summer = ~wall.duplicated(keep="first" if wall_s[0] <= wall_s[-1] else "last")
    local = wall.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    return np.asarray((wall - local.tz_convert(None)).total_seconds(), dtype=np.float64)


def _midnight_s(day: Ints, zone: ZoneInfo) -> Ints:
    days, which = np.unique(day, return_inverse=True)
    first = np.ones(len(days), dtype=bool)
    local = _index(days * DAY_S).tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
    return _seconds(local.tz_convert(None))[which]


def _by_day_and_hour(table: Table, day_column: int, hour_column: int, options: Options) -> pd.DataFrame:
    hour = _hours_from_zero(table, hour_column, most=25)
    labels = [unicodedata.normalize("NFC", cell_text(cell)) for cell in table.columns[day_column]]
    if is_date(labels[0]):
        day = read_stamps(table, day_column, day_first=options.day_first).day
        labels = list(_date_labels(day))
        stamps = Stamps(day, np.minimum(hour, 23) * HOUR_S, np.full(len(day), np.nan))
        places = _by_stamp(table, stamps, options.zone, period_end=False)
    else:
        for row, label in enumerate(labels):
            if not (0 < len(label) <= _MAX_LABEL and label.isprintable()) or set(label) & set("/\\@"):
                cause = f"needs 1 to {_MAX_LABEL} printable characters, and no slash or @"
                raise table.error(row, day_column, f"{label[:80]!r} is no date, and a day's label {cause}.")
        places = _places(np.array(labels, dtype=object), hour * HOUR_S, np.full(len(hour), 24))
    # Markets count the hours of a clock-change day through to 23 or 25, whatever the clocks show.
    by_day = pd.Series(hour).groupby(np.array(labels, dtype=object))
    hours = by_day.transform("max").to_numpy() + 1
    short = (hours == 23) & (by_day.transform("nunique") == 23)
    counted = (hours == 25) | (short & ((places["day_hours"] == 23) | (options.zone is None)))
    places.loc[counted, "elapsed_s"] = hour[counted] * float(HOUR_S)
    places.loc[counted, "day_hours"] = hours[counted]
    return places


def _by_running_hour(table: Table, column: int) -> pd.DataFrame:
    day, hour = np.divmod(_hours_from_zero(table, column, most=1_000_000), 24)
    labels = np.array([f"day-{number + 1:03}" for number in day], dtype=object)
    return _places(labels, hour * HOUR_S, np.full(len(day), 24))


def _hours_from_zero(table: Table, column: int, most: int) -> Ints:
    """Hours count from 1, unless the file has an hour 0."""
    hours = read_numbers(table, column, EITHER_MARK)
    start = int(hours.min() > 0)
    for row in np.flatnonzero((hours % 1 != 0) | (hours < 0) | (hours >= most + start)):
        cause = f"{hours[row]:g} is not a whole hour from {start} to {most + start - 1:,}."
        raise table.error(int(row), column, cause)
    return hours.astype(np.int64) - start


def _places(labels: np.ndarray, elapsed_s: Floats | Ints, day_hours: Ints) -> pd.DataFrame:
    return pd.DataFrame(
        {"day": pd.Series(labels, dtype=object), "elapsed_s": elapsed_s.astype(np.float64), "day_hours": day_hours}
    )


def _date_labels(day: Ints) -> np.ndarray:
    days, which = np.unique(day, return_inverse=True)
    return days.astype("datetime64[D]").astype(str).astype(object)[which]


def _index(seconds: Ints) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"))


def _seconds(index: pd.DatetimeIndex) -> Ints:
    return index.to_numpy().astype("datetime64[s]").astype(np.int64)
