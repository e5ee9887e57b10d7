"""Read dates, times and time zones as users' files spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.io.tables import Table, cell_text

# Time zones as files name them.

# Each zone's winter name, with its summer name and its winter offset in hours.
SEASONS = {"CET": ("CEST", 1), "EET": ("EEST", 2), "WET": ("WEST", 0), "GMT": ("BST", 0)}
_NAMED = {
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
# Any other name of this form, such as AST or IST, stands for several zones.
ABBREVIATION = r"(?:[A-Z]{1,3}[SD]T|[CEW]ET|GMT)(?:/[A-Z]{3,4})?"
_OFFSET = r"(?i:UTC|GMT)(?: ?(?P<sign>[-+]) ?(?P<h>[01]?\d)(?::?(?P<m>[0-5]\d))?)?(?![-+/] ?\w)"
ZONE = re.compile(rf"(?<![A-Za-z/])(?:{_OFFSET}|{ABBREVIATION}|[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){{1,2}})(?![A-Za-z/])")


@cache
def zone_names() -> dict[str, str]:
    return {name.lower(): name for name in sorted(available_timezones())}


def zone_named(name: str) -> tzinfo | None:
    """None for a name that is no zone's, or is that of several."""
    if offset := re.fullmatch(_OFFSET, name):
        ahead = timedelta(hours=int(offset["h"] or 0), minutes=int(offset["m"] or 0))
        return timezone(-ahead if offset["sign"] == "-" else ahead) if ahead else UTC
    key = _NAMED.get(name) or ("/" in name and zone_names().get(name.lower()))
    return ZoneInfo(key) if key else None


def zones_in(text: str) -> list[str]:
    """The names in a text that are those of one zone or more."""
    names = (match[0] for match in ZONE.finditer(text[:2000]))
    return [name for name in names if zone_named(name) or re.fullmatch(ABBREVIATION, name)]


# Read a column of dates and times, in any one spelling.

DAY_S = 86_400
_EPOCH = date(1970, 1, 1)
_SERIAL_EPOCH = datetime(1899, 12, 30)
# A month's name is turned into its number after a #, since `%b` would follow the process's locale.
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")
_UNAMBIGUOUS = ("%Y %m %d", "%d #%m %Y", "%d #%m %y", "#%m %d %Y", "#%m %d %y", "%Y #%m %d")
# English, Spanish, Portuguese and French, with no accents. A word counts by how it begins.
_MONTHS = (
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
_CLOCK = re.compile(
    r"(?P<h>\d\d?):(?P<m>[0-5]\d)(:(?P<s>[0-5]\d([.,]\d+)?))? ?((?P<half>[ap])\.? ?m\.?)? ?"
    r"(?P<utc>z|utc|gmt)?((?P<sign>[+-])(?P<zh>[01]?\d)(:?(?P<zm>[0-5]\d))?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|2\d)\d\d)(\d\d)(\d\d)(?:[T :_]?(\d\d)(\d\d)?(\d\d)?(Z?))?")
_RANGE = re.compile(r"(\d\d?:\d\d) ?[-\u2013] ?(\d\d?:\d\d)")
_DATED_RANGE = re.compile(r"(.+?)(?: (?:[-\u2013]|to) |/)\d{1,4}[-/.]\w+[-/.]\d+[ T]\d\d?:\d\d.*")
_ZONE_MARK = re.compile(rf" ?(?:\(({ABBREVIATION}|UTC[^)]*)\)|(?<![A-Za-z])(?!GMT)({ABBREVIATION}))$")
_SUMMER_H = {summer: winter_h + 1 for summer, winter_h in SEASONS.values()}
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?")


class Stamps(NamedTuple):
    """Each row's day since 1970, its clock time, and its offset from UTC, which is NaN if none is written.

    With `are_starts`, the file gave each period as a range, and these are its starts. With `by_season`, some offsets
    are from marks such as CEST, which a file may write only where its clocks change. `drift_s` is the most by which a
    time was moved back on to its step.
    """

    day: Ints
    clock_s: Ints
    offset_s: Floats
    are_starts: bool = False
    by_season: bool = False
    drift_s: int = 0


class _Clock(NamedTuple):
    clock_s: int
    offset_s: float
    mark: str
    is_24: bool


def is_date(text: str) -> bool:
    spelling = _split(text)[0]
    return any(_day(spelling, form) is not None for form in (*_UNAMBIGUOUS, *_DAY_FIRST, *_MONTH_FIRST))


def read_stamps(table: Table, column: int, *, clock_column: int | None = None, day_first: bool | None = None) -> Stamps:
    """Times come from `clock_column` if there is one. Each distinct date and time is parsed once."""
    first_rows: dict[str, int] = {}
    clocks: dict[str, _Clock | None] = {}
    spelt_as: list[int] = []
    times: list[_Clock] = []
    place = column if clock_column is None else clock_column
    ranges = _are_ranges(cell_text(cell) for cell in table.columns[place][:200])
    dated = bool(_DATED_RANGE.fullmatch(_split(cell_text(table.columns[place][0]))[1]))
    for row, cell in enumerate(table.columns[column]):
        spelling, clock = _split(cell_text(cell))
        if clock_column is not None:
            clock = cell_text(table.columns[clock_column][row])
        start = _DATED_RANGE.sub(r"\1", clock) if dated else _RANGE.sub(r"\1", clock) if ranges else clock
        if start not in clocks:
            clocks[start] = _clock(start)
        if (parsed := clocks[start]) is None:
            raise table.error(row, place, f"{clock[:60]!r} is not a time such as 13:30 or 13:30:00+01:00.")
        spelt_as.append(first_rows.setdefault(spelling, row))
        times.append(parsed)
    days = np.zeros(len(times), dtype=np.int64)
    days[list(first_rows.values())] = _days(table, column, first_rows, day_first)
    # CET alone often stands for the zone all year. Beside CEST it means the winter's offset.
    by_season = any(clock and clock.mark in _SUMMER_H for clock in clocks.values())
    marks_h = _SUMMER_H | {winter: hours for winter, (_, hours) in SEASONS.items()} if by_season else {}
    offset_s = np.array([3600 * marks_h[time.mark] if time.mark in marks_h else time.offset_s for time in times], float)
    stamps = Stamps(days[spelt_as], np.array([time.clock_s for time in times]), offset_s, ranges or dated, by_season)
    # A date in a column of its own does not move on when its time rounds up to midnight.
    is_24 = np.array([time.is_24 or (place != column and time.clock_s > DAY_S / 2) for time in times])
    return _midnight_last(_on_their_steps(stamps, is_24))


def _on_their_steps(stamps: Stamps, is_24: Bools) -> Stamps:
    """Undo what a spreadsheet's sums and roundings do to even steps. A second early would be in the wrong hour."""
    wall_s = stamps.day * DAY_S + stamps.clock_s
    distinct_s, which = np.unique(wall_s, return_inverse=True)
    even_s = _evened_s(distinct_s)[which]
    day, clock_s = np.divmod(even_s, DAY_S)
    closes = is_24 & (clock_s == 0)
    return stamps._replace(day=day - closes, clock_s=clock_s + DAY_S * closes, drift_s=int(abs(even_s - wall_s).max()))


def _evened_s(times_s: Ints) -> Ints:
    gaps_s = np.diff(times_s)
    step_s = 60 * round(np.median(gaps_s) / 60) if len(gaps_s) else 0
    if not 0 < step_s <= 3600 or 3600 % step_s:
        return times_s
    off_s = (times_s + step_s // 2) % step_s - step_s // 2
    # Some files give each period's last second or minute, as in 00:59:59, or its middle.
    if (off_s == off_s[0]).all() and (times_s[0] + 1) % DAY_S and not -60 < off_s[0] < -1:
        return times_s
    steps = np.round(gaps_s / step_s).astype(np.int64)
    slips_s, most_s = gaps_s - steps * step_s, min(60, step_s // 6)
    if steps.all() and abs(slips_s).max() <= most_s and abs(slips_s.sum()) <= max(steps.sum() / 10, most_s):
        first_s = times_s[0] - off_s[0] if abs(off_s[0]) <= 2 * most_s else 60 * round(times_s[0] / 60)
        return np.asarray(first_s + step_s * np.append(0, steps.cumsum()))
    return np.where(abs(off_s) <= most_s // 2, times_s - off_s, times_s)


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
    if match := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, utc = match.groups("")
        return f"{year}-{month}-{day}", f"{hour or 0}:{minute or '00'}:{second or '00'}{utc}"
    if (colon := text.find(":")) > 0:
        start = colon - 2 if text[max(colon - 2, 0) : colon].isdigit() and colon > 1 else colon - 1
        return text[:start].rstrip(" T,_-"), text[start:]
    if _SERIAL.fullmatch(text):
        # A spreadsheet's count of days, often cut to too few decimals to hit the minute.
        exact_s = float(text.replace(",", ".")) * DAY_S
        minute_s = round(exact_s / 60) * 60
        moment = _SERIAL_EPOCH + timedelta(seconds=minute_s if abs(exact_s - minute_s) < 5 else round(exact_s))
        return str(moment.date()), str(moment.time())
    return text, "0:00"


def _clock(text: str) -> _Clock | None:
    text, mark = " ".join(text.split()), ""
    if (marked := _ZONE_MARK.search(text)) and zone_named(mark := marked[1] or marked[2]):
        text = text[: marked.start()]
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hour = int(match["h"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    clock_s = hour * 3600 + int(match["m"]) * 60 + round(float((match["s"] or "0").replace(",", ".")))
    offset_s = 0.0 if match["utc"] else math.nan
    if match["sign"]:
        offset_s = int(f"{match['sign']}1") * (int(match["zh"]) * 3600 + int(match["zm"] or 0) * 60)
    return _Clock(clock_s, offset_s, mark, hour == 24) if clock_s <= DAY_S else None


@lru_cache(maxsize=16)
def _in_numbers(spelling: str) -> str:
    """The date's three parts, as `strptime` takes them."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", spelling[:100].lower()) if not unicodedata.combining(c))
    words = (
        re.sub(r"^1(er|o)$", "1", word)
        for word in re.split(r"[-/., ]+", plain)
        if not _WEEKDAY_OR_FILLER.fullmatch(word)
    )
    parts = [
        next((f"#{k}" for k, starts in enumerate(_MONTHS, 1) if word.isalpha() and word.startswith(starts)), word)
        for word in words
    ]
    # In Spanish and French, "mar" is short for Tuesday too.
    return " ".join(parts[len(parts) == 4 and parts[0] == "#3" :])


def _day(spelling: str, form: str) -> int | None:
    try:
        found = datetime.strptime(_in_numbers(spelling), form)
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
