"""Read a column of dates and times, in any one spelling."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcuc_bench.support.arrays import Floats, Ints
from fcuc_bench.tables.grids import cell_text
from fcuc_bench.tables.table import Table

DAY_S = 86_400
_EPOCH = date(1970, 1, 1)
_SERIAL_EPOCH = datetime(1899, 12, 30)
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")
_UNAMBIGUOUS = ("%Y %m %d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d")
# English, Spanish, Portuguese and French, with no accents. A word counts by how it begins.
_MONTHS = {
    "jan": "jan ene",
    "feb": "feb fev",
    "mar": "mar",
    "apr": "apr abr avr",
    "may": "may mai",
    "jun": "jun juin",
    "jul": "jul juil",
    "aug": "aug ago aou",
    "sep": "sep set",
    "oct": "oct out",
    "nov": "nov",
    "dec": "dec dic dez",
}
_WEEKDAY_OR_FILLER = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun|lun|mie|jue|vie|sab|dom|seg|ter|qua|qui|sex|mer|jeu|ven|sam|dim)[a-z]*"
    r"|martes|mardi|feira|de|del|le|a|as|las?|"
)
_CLOCK = re.compile(
    r"(?P<h>\d\d?):(?P<m>[0-5]\d)(:(?P<s>[0-5]\d([.,]\d+)?))? ?((?P<half>[ap])\.? ?m\.?)? ?"
    r"(?P<utc>z|utc|gmt)?((?P<sign>[+-])(?P<zh>[01]?\d)(:?(?P<zm>[0-5]\d))?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|2\d)\d\d)(\d\d)(\d\d)(?:[T ]?(\d\d)(\d\d)?(\d\d)?(Z?))?")
_RANGE = re.compile(r"(\d\d?:\d\d) ?[-\u2013] ?(\d\d?:\d\d)")
_IN_UTC = re.compile(r"(?<![a-z/])utc(?![a-z]| ?[-+/] ?\w)", re.IGNORECASE)
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?")


class Stamps(NamedTuple):
    """Each row's day since 1970, its clock time, and its offset from UTC, which is NaN if none is written.

    With `are_starts`, the file gave each period as a range, and these are its starts.
    """

    day: Ints
    clock_s: Ints
    offset_s: Floats
    are_starts: bool = False


def is_date(text: str) -> bool:
    spelling = _split(text)[0]
    return any(_day(spelling, form) is not None for form in (*_UNAMBIGUOUS, *_DAY_FIRST, *_MONTH_FIRST))


def read_stamps(table: Table, column: int, *, clock_column: int | None = None, day_first: bool | None = None) -> Stamps:
    """Times come from `clock_column` if there is one. Each distinct date and time is parsed once."""
    first_rows: dict[str, int] = {}
    clocks: dict[str, tuple[int, float] | None] = {}
    rows = len(table.lines)
    stamps = Stamps(np.zeros(rows, dtype=np.int64), np.zeros(rows, dtype=np.int64), np.zeros(rows))
    place = column if clock_column is None else clock_column
    ranges = _are_ranges(cell_text(cell) for cell in table.columns[place][:200])
    for row, cell in enumerate(table.columns[column]):
        spelling, clock = _split(cell_text(cell))
        if clock_column is not None:
            clock = cell_text(table.columns[clock_column][row])
        if clock not in clocks:
            clocks[clock] = _clock(_RANGE.sub(r"\1", clock) if ranges else clock)
        if (parsed := clocks[clock]) is None:
            raise table.error(row, place, f"{clock[:60]!r} is not a time such as 13:30 or 13:30:00+01:00.")
        stamps.day[row] = first_rows.setdefault(spelling, row)
        stamps.clock_s[row], stamps.offset_s[row] = parsed
    days = np.zeros(rows, dtype=np.int64)
    days[list(first_rows.values())] = _days(table, column, first_rows, day_first)
    if any(_IN_UTC.search(table.header[own]) for own in (column, place)):
        stamps.offset_s[np.isnan(stamps.offset_s)] = 0.0
    return _midnight_last(stamps._replace(day=days[stamps.day], are_starts=ranges))


def _are_ranges(texts: Iterable[str]) -> bool:
    """Whether 00:00-01:00 is a period, and no time with an offset: the next one then begins at its end."""
    pairs = list(dict.fromkeys(match.groups() for text in texts if (match := _RANGE.search(text))))
    return len({end for _, end in pairs}) > 2 and (pairs[0][1] == pairs[1][0] or pairs[0][0] == pairs[1][1])


def _midnight_last(stamps: Stamps) -> Stamps:
    """Where every 00:00 follows the late evening of its own date, it stands for 24:00."""
    midnight = stamps.clock_s == 0
    closes = np.append(False, (np.diff(stamps.day) == 0) & (stamps.clock_s[:-1] >= 22 * 3600))
    return stamps._replace(clock_s=stamps.clock_s + DAY_S * midnight) if closes[midnight].all() else stamps


def _split(text: str) -> tuple[str, str]:
    """The date and the time of day in a cell."""
    if (colon := text.find(":")) > 0:
        start = colon - 2 if text[max(colon - 2, 0) : colon].isdigit() and colon > 1 else colon - 1
        return text[:start].rstrip(" T,_-"), text[start:]
    if match := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, utc = match.groups("")
        return f"{year}-{month}-{day}", f"{hour or 0}:{minute or '00'}:{second or '00'}{utc}"
    if _SERIAL.fullmatch(text):
        # A spreadsheet's count of days, often cut to too few decimals to hit the minute.
        exact_s = float(text.replace(",", ".")) * DAY_S
        minute_s = round(exact_s / 60) * 60
        moment = _SERIAL_EPOCH + timedelta(seconds=minute_s if abs(exact_s - minute_s) < 5 else round(exact_s))
        return str(moment.date()), str(moment.time())
    return text, "0:00"


def _clock(text: str) -> tuple[int, float] | None:
    if not (match := _CLOCK.fullmatch(" ".join(text.split()))):
        return None
    hour = int(match["h"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    clock_s = hour * 3600 + int(match["m"]) * 60 + round(float((match["s"] or "0").replace(",", ".")))
    offset_s = 0.0 if match["utc"] else math.nan
    if match["sign"]:
        offset_s = int(f"{match['sign']}1") * (int(match["zh"]) * 3600 + int(match["zm"] or 0) * 60)
    return (clock_s, offset_s) if clock_s <= DAY_S else None


@lru_cache(maxsize=16)
def _in_english(spelling: str) -> str:
    """The date's three parts, with a month's name in the form that `strptime` takes."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", spelling[:100].lower()) if not unicodedata.combining(c))
    words = (
        re.sub(r"^1(er|o)$", "1", word)
        for word in re.split(r"[-/., ]+", plain)
        if not _WEEKDAY_OR_FILLER.fullmatch(word)
    )
    parts = [
        next(
            (month for month, starts in _MONTHS.items() if word.isalpha() and word.startswith(tuple(starts.split()))),
            word,
        )
        for word in words
    ]
    # In Spanish and French, "mar" is short for Tuesday too.
    return " ".join(parts[len(parts) == 4 and parts[0] == "mar" :])


def _day(spelling: str, form: str) -> int | None:
    try:
        found = datetime.strptime(_in_english(spelling), form)
    except ValueError:
        return None
    return (found.date() - _EPOCH).days if 1900 <= found.year < 2200 else None


def _days(table: Table, column: int, first_rows: dict[str, int], day_first: bool | None) -> list[int]:
    """One spelling must fit every row: a mixture is the sign of dates that a spreadsheet has garbled."""
    if day_first is None and all(re.fullmatch(r"\d\d?\.\d\d?\.\d+", text) for text in first_rows):
        day_first = True  # Nobody who writes dates with dots puts the month first.
    forms = _UNAMBIGUOUS + _DAY_FIRST * (day_first is not False) + _MONTH_FIRST * (day_first is not True)
    readings: dict[str, list[int]] = {form: [] for form in forms}
    for count, (spelling, row) in enumerate(first_rows.items()):
        for form in list(readings):
            if (day := _day(spelling, form)) is None:
                del readings[form]
            else:
                readings[form].append(day)
        if not readings:
            order = {None: "", True: " with the day first", False: " with the month first"}[day_first]
            like = "spelt like those above it" if count else "such as 2017-02-14 13:30"
            text = cell_text(table.columns[column][row])
            raise table.error(row, column, f"{text[:60]!r} is not a date{order}, {like}.")
    first, *others = readings.values()
    for (spelling, row), *days in zip(first_rows.items(), first, *others, strict=True):
        if len(set(days)) > 1:
            raise table.error(
                row,
                column,
                f"'{spelling}' is ambiguous: no date in the file shows whether the day or the month comes "
                "first. Pass --day-first or --month-first.",
            )
    return first
