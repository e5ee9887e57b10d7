"""Parse dates, clock times and time zones as users' files spell them.

`read_timestamps` parses a whole column. The other public functions say what one cell, title or remark holds.
A date is given as a day number, counted from 1970-01-01, and a clock time as the seconds since that day's midnight.
"""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.io.grids import Cell
from fcuc_bench.io.numbers import read_whole_numbers
from fcuc_bench.io.tables import Table, cell_text

HOUR_S = 3600
DAY_S = 24 * HOUR_S
EPOCH = datetime(1970, 1, 1)
_FIRST_YEAR = 1900
_LAST_YEAR = 2199
_SAMPLED_ROWS = 200

# Time zones

# These abbreviations each stand for one zone. Any other, such as AST or IST, stands for several.
_ZONE_BY_ABBREVIATION = {
    **dict.fromkeys(("CET", "CEST", "CET/CEST"), "Europe/Brussels"),
    **dict.fromkeys(("EET", "EEST", "EET/EEST"), "Europe/Athens"),
    **dict.fromkeys(("WET", "WEST", "WET/WEST"), "Europe/Lisbon"),
    **dict.fromkeys(("BST", "GMT/BST"), "Europe/London"),
    "AEST": "Australia/Brisbane",
    "AEST/AEDT": "Australia/Sydney",
    "AWST": "Australia/Perth",
    "HST": "Pacific/Honolulu",
    "JST": "Asia/Tokyo",
    "KST": "Asia/Seoul",
}
_SUMMER_OFFSETS_H = {"CEST": 2, "EEST": 3, "WEST": 1, "BST": 1}
_SEASONAL_OFFSETS_H = {"CET": 1, "EET": 2, "WET": 0, "GMT": 0, **_SUMMER_OFFSETS_H}

_ABBREVIATION = r"(?:[A-Z]{1,3}[SD]T|[CEW]ET|GMT)(?:/[A-Z]{3,4})?"  # JST, CET/CEST
_OFFSET_SIZE = r"(?P<offset_h>[01]?\d)(?::?(?P<offset_min>[0-5]\d))?"  # 3, 03:30, 0330
_UTC_OFFSET = rf"(?i:UTC|GMT)(?: ?(?P<sign>[-+]) ?{_OFFSET_SIZE})?(?![-+/] ?\w)"  # UTC, GMT-3
_REGION_AND_CITY = r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2}"  # Atlantic/Canary
_ZONE = rf"(?<![A-Za-z/])(?:{_UTC_OFFSET}|{_ABBREVIATION}|{_REGION_AND_CITY})(?![A-Za-z/])"
# `Time (CET)`, `time in UTC`, `time_local`
_ZONE_AFTER_TITLE = re.compile(rf"[\s_(\[]+(?:in )?(?:{_ZONE}|(?i:local(?: time)?))[)\]]?$")
# `13:30 (CET)`, `13:30 (UTC+1)`, `13:30 CEST`
_ZONE_AFTER_CLOCK = re.compile(
    rf" ?(?:\((?P<bracketed>{_ABBREVIATION}|UTC[^)]*)\)|(?<![A-Za-z])(?!GMT)(?P<bare>{_ABBREVIATION}))$"
)
_FINAL_Z = re.compile(r"(?<=\d)Z$")
# The words before the zone in `Time zone: UTC` and `All times are in CET`, but not in `Export time: 10:00 UTC`.
_ABOUT_ALL_TIMES = r"(?:time ?zone|\btimes|time ?stamps?|\bdates)\b[^\d.;]{0,25}?"

# Clock times

_HOURS_MINUTES = r"\d\d?:\d\d"
_CLOCK_TIME = re.compile(
    rf"""(?P<hour>\d\d?) : (?P<minute>[0-5]\d) (: (?P<second>[0-5]\d([.,]\d+)?))? [ ]?
    ((?P<am_or_pm>[ap]) \.? [ ]? m \.?)? [ ]?
    (?P<utc>z|utc|gmt)? ((?P<sign>[+-]) {_OFFSET_SIZE})?""",
    re.IGNORECASE | re.VERBOSE,
)
_MIDNIGHT_AFTER_DATE = re.compile(r"[ T]0?0:00")
_CLOCK_TIME_OR_COUNT = re.compile(rf"{_HOURS_MINUTES}.*|\d+([.,]0*)?")
# `7`, `H07`, `hour 7`, `7h`, `07:30`
_HOUR_TITLE = re.compile(
    rf"(?:h|he|hr|hour|hora|heure|p|period)?[ _]?(?P<number>\d{{1,3}})h?|(?P<clock>{_HOURS_MINUTES})(?::00)?",
    re.IGNORECASE,
)
# `13:00-14:00`
_CLOCK_RANGE = re.compile(rf"(?P<start>{_HOURS_MINUTES}) ?[-\u2013] ?(?P<end>{_HOURS_MINUTES})")
# `13:00 - 14.02.2017 14:00`, which is what follows the first date in a range with two dates
_DATED_RANGE = re.compile(rf"(?P<start>.+?)(?: (?:[-\u2013]|to) |/)\d{{1,4}}[-/.]\w+[-/.]\d+[ T]{_HOURS_MINUTES}.*")

# Dates

# `20170214`, `201702141330`, `20170214T133000Z`
_COMPACT_TIMESTAMP = re.compile(r"((?:19|2\d)\d\d)(\d\d)(\d\d)(?:[T :_]?(\d\d)(\d\d)?(\d\d)?(Z?))?")
# `42780.5625`, a spreadsheet's count of days since its epoch
_SERIAL_DATE = re.compile(r"[2-7]\d{4}([.,]\d+)?")
_SERIAL_EPOCH = datetime(1899, 12, 30)
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d+")
_DATE_SEPARATORS = re.compile(r"[-/., ]+")
# Formats for `strptime`. A month's name is first turned into `#` and its number, since `%b` would follow the locale.
_DAY_FIRST_FORMATS = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST_FORMATS = ("%m %d %Y", "%m %d %y")
_UNAMBIGUOUS_FORMATS = ("%Y %m %d", "%d #%m %Y", "%d #%m %y", "#%m %d %Y", "#%m %d %y", "%Y #%m %d")
# How each month's name begins in English, Spanish, Portuguese and French, with no accents.
_MONTH_PREFIXES = (
    ("jan", "ene"),
    ("feb", "fev"),
    ("mar",),
    ("apr", "abr", "avr"),
    ("may", "mai"),
    ("jun", "juin"),
    ("jul", "juil"),
    ("aug", "ago", "aou"),
    ("sep", "set"),
    ("oct", "out"),
    ("nov",),
    ("dec", "dic", "dez"),
)
_WEEKDAY_OR_FILLER = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun|lun|mie|jue|vie|sab|dom|seg|ter|qua|qui|sex|mer|jeu|ven|sam|dim)[a-z]*"
    r"|martes|mardi|feira|de|del|le|a|as|las?|"
)


class Timestamps(NamedTuple):
    """The time of each row of a table, on the file's own clock."""

    day: Ints
    clock_s: Ints  # Up to and including 24:00.
    offset_s: Floats  # Ahead of UTC, or NaN where no offset is written.
    # True if the file gives each period as a range, of which these are the starts.
    are_range_starts: bool = False
    # True if offsets come from marks such as CEST, which a file may write only on the days when its clocks change.
    has_seasonal_marks: bool = False
    # The most by which any time was moved back on to the file's regular step.
    drift_s: int = 0

    @property
    def wall_s(self) -> Ints:
        """The seconds since 1970 on the file's clock."""
        return self.day * DAY_S + self.clock_s


class _ClockTime(NamedTuple):
    """A parsed time of day."""

    clock_s: int
    offset_s: float  # NaN if none is written.
    zone_mark: str  # Such as CEST, or empty.
    is_24_00: bool


def read_timestamps(
    table: Table, column: int, *, clock_column: int | None = None, day_first: bool | None = None
) -> Timestamps:
    """Parse a column of dates, with the clock times that are in the same cells, or else in `clock_column`.

    A date with no time stands for midnight. If `day_first` is None, the dates themselves must settle their order.
    """
    time_column = column if clock_column is None else clock_column
    range_pattern = _range_pattern(table, time_column)
    # Each distinct date and each distinct time is parsed only once.
    parse_clock_time = cache(_parse_clock_time)
    first_row_by_date: dict[str, int] = {}
    first_rows = []
    times = []
    for row, cell in enumerate(table.columns[column]):
        date_text, clock_text = _split_timestamp(cell_text(cell))
        if clock_column is not None:
            clock_text = table.text(row, clock_column)
        time = parse_clock_time(range_pattern.sub(r"\g<start>", clock_text) if range_pattern else clock_text)
        if time is None:
            raise table.error(row, time_column, f"{clock_text[:60]!r} is not a time such as 13:30 or 13:30:00+01:00.")
        first_rows.append(first_row_by_date.setdefault(date_text, row))
        times.append(time)
    days = np.zeros(len(times), dtype=np.int64)
    days[list(first_row_by_date.values())] = _parse_dates(table, column, first_row_by_date, day_first)

    # CET alone often stands for the zone all year. Beside CEST it means the winter's offset.
    has_seasonal_marks = any(time.zone_mark in _SUMMER_OFFSETS_H for time in times)
    offset_s = np.array([time.offset_s for time in times], dtype=np.float64)
    if has_seasonal_marks:
        marked_h = np.array([_SEASONAL_OFFSETS_H.get(time.zone_mark, np.nan) for time in times])
        offset_s = np.where(np.isnan(marked_h), offset_s, HOUR_S * marked_h)
    clock_s = np.array([time.clock_s for time in times])
    stamps = Timestamps(days[first_rows], clock_s, offset_s, range_pattern is not None, has_seasonal_marks)

    midnight_ends_day = np.array([time.is_24_00 for time in times])
    if time_column != column:
        # A date in a separate column does not move on when its time is rounded up to midnight.
        midnight_ends_day |= clock_s > DAY_S / 2
    return _with_closing_midnights(_without_drift(stamps, midnight_ends_day))


def join_date_parts(table: Table, columns: Mapping[str, int]) -> Table:
    """Return the table with whole dates in the day's column.

    `columns` has the column of the `year`, of the `month` or of both, and then that of the `day`. With no month, the
    day is that of the year. With no year, the result is a label such as `02-14`.
    """
    dates: list[Cell]
    if "month" in columns:
        rows = zip(*map(table.texts, columns.values()), strict=True)
        dates = ["-".join(part.zfill(2) for part in row) for row in rows]
    else:
        years = read_years(table, columns["year"]).tolist()
        days = read_whole_numbers(table, columns["day"], "day", 1, 366).tolist()
        dates = [str(date(year, 1, 1) + timedelta(day - 1)) for year, day in zip(years, days, strict=True)]
    first_date = cell_text(dates[0])
    if "year" in columns and not is_date(first_date):
        raise table.error(0, columns["day"], f"the year, month and day make {first_date[:40]!r}, which is no date.")
    return replace(table, columns=table.columns | {columns["day"]: dates})


def read_years(table: Table, column: int) -> Ints:
    return read_whole_numbers(table, column, "year", _FIRST_YEAR, _LAST_YEAR)


def has_several_clock_hours(table: Table, column: int) -> bool:
    """True if a column's first rows have clock times in more than one hour, and so are more than dates at 00:00."""
    texts = map(cell_text, table.columns[column][:_SAMPLED_ROWS])
    return len({text.partition(":")[0][-2:] for text in texts if has_clock_time(text)}) > 1


def is_date(text: str) -> bool:
    """True if a text is a date in any known spelling, with or without a clock time after it."""
    date_text, _ = _split_timestamp(text)
    return any(_day_number(date_text, date_format) is not None for date_format in _date_formats(day_first=None))


def is_time(text: str) -> bool:
    """True if a text could give a row's time: it is a date, a clock time, or the number of an hour or a period."""
    return is_date(text) or bool(_CLOCK_TIME_OR_COUNT.fullmatch(text))


def has_clock_time(text: str) -> bool:
    """True if a timestamp has a time of day, which a colon shows."""
    return ":" in text


def starts_with_clock_time(text: str) -> bool:
    return bool(re.match(_HOURS_MINUTES, text))


def is_at_midnight(timestamp: str) -> bool:
    """True if a timestamp has a date, and then the hour and minute 00:00."""
    return bool(_MIDNIGHT_AFTER_DATE.search(timestamp))


def hour_in_title(title: str) -> str | None:
    """Return the number or the clock time in a column's title such as `H07` or `07:30`, or None for other titles."""
    match = _HOUR_TITLE.fullmatch(title)
    return (match["number"] or match["clock"]) if match else None


@cache
def zone_names() -> dict[str, str]:
    """Return the names in the IANA time zone database, each under its spelling in lower case."""
    return {name.lower(): name for name in sorted(available_timezones())}


def zone_named(name: str) -> tzinfo | None:
    """Return the zone of a name such as `UTC+2`, `CET` or `Asia/Tokyo`, or None if it names no zone or several."""
    if offset := re.fullmatch(_UTC_OFFSET, name):
        offset_s = _offset_s(offset)
        return timezone(timedelta(seconds=offset_s)) if offset_s else UTC
    if name in _ZONE_BY_ABBREVIATION:
        return ZoneInfo(_ZONE_BY_ABBREVIATION[name])
    if "/" in name and name.lower() in zone_names():
        return ZoneInfo(zone_names()[name.lower()])
    return None


def zones_in(text: str) -> list[str]:
    """Return the names of zones in a text, including abbreviations that stand for several zones."""
    names = (match[0] for match in re.finditer(_ZONE, text[:2000]))
    return [name for name in names if zone_named(name) or re.fullmatch(_ABBREVIATION, name)]


def zones_in_timestamp(timestamp: str) -> list[str]:
    """Return the names of zones in a cell that has a clock time. A final Z counts as UTC."""
    return zones_in(_FINAL_Z.sub(" UTC", timestamp)) if has_clock_time(timestamp) else []


def zones_stated_in(remarks: str, titles: Sequence[str]) -> list[str]:
    """Return the names of the zones that remarks give for the columns with these titles, and then for all times."""
    # The words before the zone in `local_time in Asia/Nicosia` and `"time": "UTC"`.
    about_titles = [rf"(?<!\w){re.escape(title)}\W{{1,4}}(?:is |in ){{0,2}}" for title in titles]
    names = []
    for words_before in (*about_titles, _ABOUT_ALL_TIMES):
        for match in re.finditer(rf"(?i:{words_before})(?={_ZONE})", remarks):
            names += zones_in(remarks[match.end() :])[:1]
    return names


def without_zone(title: str) -> str:
    """Return a column's title without the zone, or the word `local`, at its end."""
    return _ZONE_AFTER_TITLE.sub("", title)


def _offset_s(match: re.Match[str]) -> int:
    """Return the seconds ahead of UTC that a match's sign, hours and minutes stand for, or 0 if it has none."""
    size_s = HOUR_S * int(match["offset_h"] or 0) + 60 * int(match["offset_min"] or 0)
    return -size_s if match["sign"] == "-" else size_s


def _range_pattern(table: Table, column: int) -> re.Pattern[str] | None:
    """Return the pattern of a column's times if they are ranges with a start and an end, or else None."""
    _, first_clock_text = _split_timestamp(table.text(0, column))
    if _DATED_RANGE.fullmatch(first_clock_text):
        return _DATED_RANGE
    # `00:00-01:00` may also be a time with an offset from UTC. But the ends of ranges vary, and neighbours touch.
    matches = (_CLOCK_RANGE.search(cell_text(cell)) for cell in table.columns[column][:_SAMPLED_ROWS])
    ranges = list(dict.fromkeys(match.groups() for match in matches if match))
    if len({end for _, end in ranges}) <= 2:
        return None
    (first_start, first_end), (second_start, second_end) = ranges[:2]
    return _CLOCK_RANGE if first_end == second_start or first_start == second_end else None


def _split_timestamp(text: str) -> tuple[str, str]:
    """Return the text of the date and that of the clock time in a cell, which is `0:00` if it has none."""
    if compact := _COMPACT_TIMESTAMP.fullmatch(text):
        year, month, day, hour, minute, second, utc = compact.groups("")
        return f"{year}-{month}-{day}", f"{hour or 0}:{minute or '00'}:{second or '00'}{utc}"
    colon = text.find(":")
    if colon > 0:
        hour_digits = 2 if colon > 1 and text[colon - 2 : colon].isdigit() else 1
        return text[: colon - hour_digits].rstrip(" T,_-"), text[colon - hour_digits :]
    if _SERIAL_DATE.fullmatch(text):
        # A serial date is often cut to too few decimals to hit the minute.
        exact_s = float(text.replace(",", ".")) * DAY_S
        minute_s = round(exact_s / 60) * 60
        moment = _SERIAL_EPOCH + timedelta(seconds=minute_s if abs(exact_s - minute_s) < 5 else round(exact_s))
        return str(moment.date()), str(moment.time())
    return text, "0:00"


def _parse_clock_time(text: str) -> _ClockTime | None:
    """Parse a text such as `13:30`, `1:30 pm` or `13:30:00+01:00`. Return None if it is no time from 0:00 to 24:00."""
    text = " ".join(text.split())
    zone_mark = ""
    if suffix := _ZONE_AFTER_CLOCK.search(text):
        zone_mark = suffix["bracketed"] or suffix["bare"]
        if zone_named(zone_mark):
            text = text[: suffix.start()]
    match = _CLOCK_TIME.fullmatch(text)
    if not match:
        return None
    hour = int(match["hour"])
    if match["am_or_pm"] and hour <= 12:
        hour = hour % 12 + (12 if match["am_or_pm"].lower() == "p" else 0)
    second = round(float((match["second"] or "0").replace(",", ".")))
    clock_s = hour * HOUR_S + int(match["minute"]) * 60 + second
    offset_s = _offset_s(match) if match["utc"] or match["sign"] else math.nan
    return _ClockTime(clock_s, offset_s, zone_mark, is_24_00=hour == 24) if clock_s <= DAY_S else None


def _parse_dates(table: Table, column: int, first_row_by_date: dict[str, int], day_first: bool | None) -> list[int]:
    """Return the day number of each distinct date in a column.

    One format must fit them all, since a mixture is the sign of dates that a spreadsheet has garbled. If several
    formats fit, they must agree.
    """
    if day_first is None and all(map(_DOTTED_DATE.fullmatch, first_row_by_date)):
        day_first = True  # Nobody who writes dates with dots puts the month first.
    days_by_format: dict[str, list[int]] = {date_format: [] for date_format in _date_formats(day_first)}
    for date_text, row in first_row_by_date.items():
        for date_format in list(days_by_format):
            day = _day_number(date_text, date_format)
            if day is None:
                del days_by_format[date_format]
            else:
                days_by_format[date_format].append(day)
        if not days_by_format:
            order = {None: "", True: " with the day first", False: " with the month first"}[day_first]
            example = "spelt like those above it" if row else "such as 2017-02-14 13:30"
            raise table.error(row, column, f"{table.text(row, column)[:60]!r} is not a date{order}, {example}.")
    for k, (date_text, row) in enumerate(first_row_by_date.items()):
        if len({days[k] for days in days_by_format.values()}) > 1:
            raise table.error(
                row,
                column,
                f"'{date_text}' is ambiguous: no date in the file shows whether the day or the month comes "
                "first. Pass --day-first or --month-first.",
            )
    return next(iter(days_by_format.values()))


def _date_formats(day_first: bool | None) -> tuple[str, ...]:
    """Return the formats that agree with `day_first`, which are all of them if it is None."""
    if day_first is None:
        return _UNAMBIGUOUS_FORMATS + _DAY_FIRST_FORMATS + _MONTH_FIRST_FORMATS
    return _UNAMBIGUOUS_FORMATS + (_DAY_FIRST_FORMATS if day_first else _MONTH_FIRST_FORMATS)


def _day_number(date_text: str, date_format: str) -> int | None:
    """Return a date's days since 1970, or None if it does not fit the format or its year is implausible."""
    try:
        moment = datetime.strptime(_date_in_numbers(date_text), date_format)
    except ValueError:
        return None
    return (moment - EPOCH).days if _FIRST_YEAR <= moment.year <= _LAST_YEAR else None


@lru_cache(maxsize=16)
def _date_in_numbers(date_text: str) -> str:
    """Return a date's three parts as the formats take them: `martes 14 de febrero de 2017` gives `14 #2 2017`."""
    decomposed = unicodedata.normalize("NFKD", date_text[:100].lower())
    unaccented = "".join(character for character in decomposed if not unicodedata.combining(character))
    words = [word for word in _DATE_SEPARATORS.split(unaccented) if not _WEEKDAY_OR_FILLER.fullmatch(word)]
    parts = [_word_in_numbers(word) for word in words]
    if len(parts) == 4 and parts[0] == "#3":
        del parts[0]  # In Spanish and French, "mar" is short for Tuesday too.
    return " ".join(parts)


def _word_in_numbers(word: str) -> str:
    """Return `#2` for a name of February and so on, `1` for the ordinals `1er` and `1o`, and other words unchanged."""
    for month, prefixes in enumerate(_MONTH_PREFIXES, 1):
        if word.isalpha() and word.startswith(prefixes):
            return f"#{month}"
    return "1" if word in ("1er", "1o") else word


def _without_drift(stamps: Timestamps, midnight_ends_day: Bools) -> Timestamps:
    """Move times back on to their regular step, since one that is a second early would count in the wrong hour.

    A row that ends up at midnight is put at 24:00 of the day before if `midnight_ends_day` is true for it.
    """
    distinct_s, position = np.unique(stamps.wall_s, return_inverse=True)
    regular_s = _regular_times_s(distinct_s)[position]
    day, clock_s = np.divmod(regular_s, DAY_S)
    is_24_00 = midnight_ends_day & (clock_s == 0)
    return stamps._replace(
        day=np.where(is_24_00, day - 1, day),
        clock_s=np.where(is_24_00, DAY_S, clock_s),
        drift_s=int(abs(regular_s - stamps.wall_s).max()),
    )


def _regular_times_s(times_s: Ints) -> Ints:
    """Remove from sorted, distinct times the small errors that a spreadsheet's sums and roundings leave.

    They are unchanged unless their usual step is a whole number of minutes that divides an hour.
    """
    gaps_s = np.diff(times_s)
    step_s = 60 * round(np.median(gaps_s) / 60) if len(gaps_s) else 0
    if not 0 < step_s <= HOUR_S or HOUR_S % step_s:
        return times_s
    # How far each time is from the nearest multiple of the step.
    errors_s = (times_s + step_s // 2) % step_s - step_s // 2

    # A constant shift is meant: some files give each period's middle, or its last second or minute, as in 00:59:59.
    starts_a_second_before_midnight = (times_s[0] + 1) % DAY_S == 0
    is_some_seconds_early = -60 < errors_s[0] < -1
    if (errors_s == errors_s[0]).all() and not starts_a_second_before_midnight and not is_some_seconds_early:
        return times_s

    # If every gap is nearly a whole number of steps, count the steps from the first time. This undoes a growing drift.
    steps = np.round(gaps_s / step_s).astype(np.int64)
    slips_s = gaps_s - steps * step_s
    tolerance_s = min(60, step_s // 6)
    if steps.all() and abs(slips_s).max() <= tolerance_s and abs(slips_s.sum()) <= max(steps.sum() / 10, tolerance_s):
        first_s = times_s[0] - errors_s[0] if abs(errors_s[0]) <= 2 * tolerance_s else 60 * round(times_s[0] / 60)
        return np.asarray(first_s + step_s * np.append(0, steps.cumsum()))
    return np.where(abs(errors_s) <= tolerance_s // 2, times_s - errors_s, times_s)


def _with_closing_midnights(stamps: Timestamps) -> Timestamps:
    """Take 00:00 as 24:00 if, wherever it occurs, it follows the late evening of the same date."""
    is_midnight = stamps.clock_s == 0
    follows_evening = np.append(False, (np.diff(stamps.day) == 0) & (stamps.clock_s[:-1] >= 22 * HOUR_S))
    if not follows_evening[is_midnight].all():
        return stamps
    return stamps._replace(clock_s=np.where(is_midnight, DAY_S, stamps.clock_s))
