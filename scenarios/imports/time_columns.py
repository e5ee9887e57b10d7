"""Put each row's time together from whichever columns hold its parts."""

import dataclasses
import unicodedata
from datetime import date, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.imports.hints import Log, Options, per_file
from fcuc_bench.scenarios.imports.timeline import (
    HOUR_S,
    are_ends,
    by_count,
    by_stamp,
    date_labels,
    moved,
    places,
    typical_step_s,
)
from fcuc_bench.support.arrays import Ints
from fcuc_bench.tables.dates import DAY_S, Stamps, is_date, read_stamps
from fcuc_bench.tables.grids import Cell, cell_text
from fcuc_bench.tables.numbers import EITHER_MARK, read_numbers
from fcuc_bench.tables.table import Table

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
