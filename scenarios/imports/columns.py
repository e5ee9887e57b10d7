"""Decide which column of a series file plays which role, and in what unit."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import pandas as pd

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.io.dates import is_date, read_timestamps, without_zone, zones_in
from fcuc_bench.io.numbers import is_number
from fcuc_bench.io.tables import Table, cell_text, name_key, some
from fcuc_bench.scenarios.imports.hints import ACTUALS, ROLES, SERIES, UNITS, Options, per_file, split_role

_ALIASES = {
    "demand": "demand load demanda totaldemand totalload systemdemand systemload consumption",
    "wind": "wind windpower windgeneration windoutput eolica",
    "solar": "solar solarpower solargeneration solaroutput solarpv pv pvpower fotovoltaica",
    **{role: name_key(role) for role in ACTUALS},
    "time": "time datetime timestamp localtime timelocal datetimelocal fechahora ts timeutc utctime "
    "datetimeutc timestamputc utctimestamp mtu settlementdate intervaldatetime "
    "start starttime intervalstart periodstart end endtime intervalend intervalending periodend periodending",
    "year": "year yr ano annee",
    "month": "month mes mois",
    "day": "day date fecha dia jour dayofmonth dayofyear doy",
    "hour": "hour hours hora heure hourofday hourending",
    "minute": "minute minutes minuto",
    "period": "period periodo periode interval settlementperiod",
}
_ROLE_BY_KEY = {alias: role for role, aliases in _ALIASES.items() for alias in aliases.split()}
_MENTIONS = {"wind": re.compile("wind(?!ow)|eoli"), "solar": re.compile("solar|pv|[fh]otovolt")}
_WEATHER = re.compile("speed|veloc|dir|gust|radia|ms$|wm2$")
_UNIT_AT_END = re.compile(r"(.*?)(?:^|[\W_]|(?=[kmg]))(?:in )?([kmg]?wh?)[)\]]?", re.IGNORECASE | re.DOTALL)
_UNIT_WITHIN = re.compile(r"(.*?)[(\[]([kmg]?wh?)[)\]].*", re.IGNORECASE | re.DOTALL)
_SAMPLED_ROWS = 200
_ENCODING = "If its titles look garbled, give its code page, as in --encoding shift_jis."


def split_unit(title: str) -> tuple[str, str | None]:
    """`Load (kW)` gives `Load` and `kW`."""
    plain = unicodedata.normalize("NFKC", title[:200])
    match = _UNIT_AT_END.fullmatch(plain) or _UNIT_WITHIN.fullmatch(plain)
    return (match[1], UNITS[match[2].lower()]) if match else (title, None)


def matches(name: str, text: str) -> bool:
    """Whether a name that the user gave stands for this title or value. A `*` stands for any characters."""
    if "*" in name and name != text:
        pattern = ".*".join(map(re.escape, re.split(r"\*+", " ".join(name.split()))[:5]))
        return bool(re.fullmatch(pattern, " ".join(text[:200].split()), re.IGNORECASE))
    spellings = {text, name_key(text), name_key(split_unit(text)[0]), name_key(without_zone(text[:200]))}
    return text == f"column {name}" or bool((spellings - {""}) & {name, name_key(name)})


def usual_role(title: str) -> str | None:
    if role := _ROLE_BY_KEY.get(name_key(split_unit(title)[0])):
        return role
    role = _ROLE_BY_KEY.get(name_key(without_zone(unicodedata.normalize("NFKC", title[:200]))))
    return None if role in SERIES else role


def is_local_time(title: str) -> bool:
    return "local" in name_key(title) and usual_role(title) == "time"


def names_for(table: Table, options: Options, published: Mapping[str, list[str]]) -> dict[str, Sequence[str]]:
    """The titles to read in this file. One of several files need not have those that were named for all."""
    present = [table.title(i) for i in range(len(table.header))]
    names: dict[str, Sequence[str]] = {}
    for role, own in options.columns.items():
        found = [name for name in own if any(matches(name, title) for title in present)]
        if role not in options.optional_roles or (found and role not in options.added):
            names[role] = own
        elif found:
            names[role] = found
    if names.keys() & SERIES:
        return names
    if published:
        return {**names, **published}
    # As long as the file has a demand, naming any series keeps its others from being read.
    has_demand = any(roles_of(title, options) == ["demand"] for title in present)
    return names | {role: own for role, own in options.columns.items() if role in SERIES and has_demand}


def roles_of(title: str, options: Options) -> list[str]:
    """Once any column is named, the series other than demand are read only if they are named too."""
    role = usual_role(title)
    # A pattern is for series, and passes over the columns of time.
    if named := [
        own
        for own, names in options.columns.items()
        if any(matches(name, title) and (role in (None, *SERIES) or "*" not in name) for name in names)
    ]:
        return named
    if role is None or role in options.columns or (options.columns and role in SERIES[1:]):
        return []
    return [role]


class Roles(NamedTuple):
    """The columns that add up to each series, and the column of each part of the time."""

    series: dict[str, list[int]]
    time: dict[str, int]


def find_columns(table: Table, options: Options) -> Roles:
    found = {role: columns for role in ROLES if (columns := _columns_of(table, role, options))}
    picked = {split_role(key)[0] for key in options.where}
    for pair in combinations(found, 2):
        if not picked & set(pair) and (both := sorted(set(found[pair[0]]) & set(found[pair[1]]))):
            own = per_file(options, f"{pair[0]}={table.title(both[0])}")
            raise InputError(
                f"{table.origin}: the column {titles(table, both[:1])} is given two roles. Tie each role to its file, "
                f"as in {own}; or to its rows, as in --where {pair[0]}:TITLE=VALUE."
            )
    series = {role: columns for role, columns in found.items() if role in SERIES}
    time = {role: columns[0] for role, columns in found.items() if role not in SERIES}
    if not series:
        raise missing_column(table, next((role for role in SERIES if role in options.columns), "demand"), options)
    for role in (options.columns.keys() & SERIES) - series.keys() - options.optional_roles:
        raise missing_column(table, role, options)
    for role in options.columns.keys() - SERIES - time.keys():
        raise missing_column(table, role, options)
    # What the user names as the time comes before what was only recognised.
    named = options.columns.keys() - SERIES
    unused = (
        {"time"} if "day" in named and named & {"hour", "period"} else {"hour", "period"} if "time" in named else set()
    )
    time = {role: column for role, column in time.items() if role not in unused - named}
    if "time" not in time and not named and (untitled := _untitled_dates(table, strict=bool(time))) is not None:
        time["time"] = untitled
    if not time.keys() - {"year", "month", "minute"}:
        raise missing_column(table, "time", options)
    return Roles(series, time)


def _columns_of(table: Table, role: str, options: Options) -> list[int]:
    candidates = [i for i in table.columns if role in roles_of(table.title(i), options)]
    if role not in options.columns:
        groups = {"": candidates}
    else:
        # A name stands for the column that has just that title, if there is one.
        groups = {
            name: [i for i in candidates if table.title(i) == name]
            or [i for i in candidates if matches(name, table.title(i))]
            for name in options.columns[role]
        }
    for name, columns in groups.items():
        if len(columns) > 1 and "*" not in name:
            columns = groups[name] = _settled(table, role, columns, options)
        if len(columns) > 1 and not ("*" in name and role in SERIES):
            if not name and role in ("year", "month", "minute", "period"):
                return []
            adding = " Name each to add them up." * (role in SERIES)
            raise InputError(
                f"{table.origin}: the columns {titles(table, columns)} could each be the {role}. "
                f"Give them different titles, or choose one with --column {role}=TITLE.{adding}"
            )
        if candidates and not columns:
            raise missing_column(table, role, options, name)
    return sorted({column for columns in groups.values() for column in columns})


def _settled(table: Table, role: str, rivals: list[int], options: Options) -> list[int]:
    """Of several columns with a title for one role, the one that their content leaves in no doubt; or all."""
    cells = {i: table.columns[i][:_SAMPLED_ROWS] for i in rivals}
    if role in SERIES:
        return [i for i in rivals if any(map(is_number, cells[i]))] or rivals
    if all(table.columns[i] == table.columns[rivals[0]] for i in rivals):
        return rivals[:1]
    dates = [i for i in rivals if is_date(cell_text(cells[i][0]))]
    if role == "day" and len(dates) == 1:
        return dates if all(_is_part_of(table, i, dates[0], options) for i in rivals if i != dates[0]) else rivals
    if role == "time":
        for prefers in (is_local_time, zones_in, lambda title: "end" not in name_key(title)):
            rivals = [i for i in rivals if prefers(table.header[i])] or rivals
    return rivals


def _is_part_of(table: Table, column: int, dates: int, options: Options) -> bool:
    """Whether a column only repeats the dates' day of the month, of the year or of the week."""
    rows = [row for row, cell in enumerate(table.columns[dates]) if is_date(cell_text(cell))]
    day = read_timestamps(table.take(rows), dates, day_first=options.day_first).day
    when = pd.DatetimeIndex(day.astype("datetime64[D]"))
    labels = pd.Series([cell_text(table.columns[column][row]) for row in rows])
    numbers = pd.to_numeric(labels, errors="coerce").to_numpy()
    by_weekday = labels.groupby(when.day_of_week).nunique().max() == 1 and (
        when.day_of_week.nunique() == labels.nunique()
    )
    return bool(
        (numbers == when.day).all() or (numbers == when.day_of_year).all() or (by_weekday and not numbers.max() > 7)
    )


def _untitled_dates(table: Table, strict: bool) -> int | None:
    """A data frame's index has no title. If `strict`, it must not be a plain number, as a spreadsheet's dates are."""
    for column in (column for column in table.columns if not table.header[column]):
        texts = (cell_text(cell) for cell in table.columns[column][:2])
        if any(is_date(text) and not (strict and text.replace(".", "", 1).isdigit()) for text in texts):
            return column
    return None


def missing_column(table: Table, role: str, options: Options, name: str = "") -> InputError:
    garbled = f" {_ENCODING}" if table.grid and table.grid.assumes_windows_1252 else ""
    if name := name or next(iter(options.columns.get(role, ())), ""):
        hint = suggestion(name, map(table.title, range(len(table.header))))
        return InputError(f"{table.origin}: no column is titled '{name}' (--column {role}). {hint}{garbled}")
    every = titles(table, list(range(len(table.header))))
    other = ", or with --column day=TITLE --column hour=TITLE" if role == "time" else "; likewise for wind or solar"
    return InputError(
        f"{table.origin}: found no {role} column among {every}. Name it with --column {role}=TITLE{other}."
        + " A column with no title goes by its number." * (not all(table.header))
        + garbled
    )


def passed_over(table: Table, role: str, options: Options) -> str:
    """A warning, if no column was read as wind or solar though a title suggests one."""
    for title in table.header:
        key = name_key(title)
        if _MENTIONS[role].search(key) and not _WEATHER.search(key) and not roles_of(title, options):
            why = " Once any column is named, wind and solar must be named too." * bool(options.columns)
            advice = f'If it is a power, and not the weather, pass --column "{role}={title[:60]}".'
            return f"{table.origin}: '{title[:60]}' was not read, so {role} is 0.{why} {advice}"
    return ""


def titles(table: Table, columns: list[int]) -> str:
    return some([repr(table.title(column)[:60]) for column in columns], most=20)


# What the downloads of some publishers leave unsaid, or say in their own words.


class Publisher(NamedTuple):
    """A file is theirs if it has each title in `marks` and some of `columns`, and `note` stands above its header."""

    name: str
    marks: Sequence[str]
    columns: Mapping[str, str]
    where: Mapping[str, str] = {}
    note: str = ""
    unit: str | None = None
    zone: str | None = None
    period_end: bool | None = None
    day_first: bool | None = None


def _entsoe(columns: Mapping[str, str], *marks: str, where: Mapping[str, str] | None = None) -> Publisher:
    return Publisher("ENTSO-E", marks, columns, where or {}, day_first=True)


def _aemo(time: str, demand: str) -> Publisher:
    """Market time is UTC+10 all year."""
    return Publisher("AEMO", [time], {"demand": demand}, unit="MW", zone="UTC+10", period_end=True)


PUBLISHERS = (
    _entsoe({"demand": "Actual Total Load*"}),
    _entsoe({"demand": "Day-ahead Total Load Forecast*"}),
    _entsoe({"wind": "Wind*Actual Aggregated*", "solar": "Solar*Actual Aggregated*"}),
    _entsoe({"wind": "Generation - Wind*Day Ahead*", "solar": "Generation - Solar*Day Ahead*"}),
    _entsoe(
        {"wind": "Generation", "solar": "Generation"},
        "MTU*",
        "Production Type",
        where={"wind:Production Type": "Wind*", "solar:Production Type": "Solar*"},
    ),
    _aemo("SETTLEMENTDATE", "TOTALDEMAND"),
    _aemo("INTERVAL_DATETIME", "OPERATIONAL_DEMAND"),
    Publisher("PVGIS", ["H_sun", "T2m"], {"solar": "P"}, unit="W", zone="UTC"),
    Publisher("renewables.ninja", [], {"solar": "electricity"}, note=r"Renewables\.ninja (Solar|PV)", period_end=False),
    Publisher("renewables.ninja", [], {"wind": "electricity"}, note=r"Renewables\.ninja Wind", period_end=False),
)
UNKNOWN = Publisher("", [], {})


def columns_of_publishers(titles: Sequence[str]) -> list[int]:
    names = {name for publisher in PUBLISHERS for name in (*publisher.marks, *publisher.columns.values())}
    return [i for i, title in enumerate(titles) if any(matches(name, title) for name in names)]


def publisher_of(table: Table) -> Publisher:
    def has(name: str) -> bool:
        return any(matches(name, title) for title in table.header)

    for publisher in PUBLISHERS:
        columns = {role: name for role, name in publisher.columns.items() if has(name)}
        if columns and all(map(has, publisher.marks)) and re.search(publisher.note, "\n".join(table.remarks)):
            return publisher._replace(columns=columns)
    return UNKNOWN
