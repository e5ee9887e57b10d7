"""Place each row of a series file in its day.

A place is a day's label, the time elapsed since that day began, and the day's length. Clock changes are
settled here, so that nothing later needs a time zone.
"""

from datetime import datetime, timedelta, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from fcuc_bench.errors import InputError
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.tables.dates import DAY_S, Stamps
from fcuc_bench.tables.table import Table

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
