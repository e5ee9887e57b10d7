"""Decide which column of a series file plays which role, and in what unit."""

import re
from collections import Counter
from typing import NamedTuple

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.scenarios.imports.hints import ACTUALS, ROLES, SERIES, UNITS, Options
from fcuc_bench.tables.dates import is_date
from fcuc_bench.tables.grids import cell_text
from fcuc_bench.tables.table import Table, name_key, some

_ALIASES = {
    "demand": "demand load demanda totaldemand totalload systemdemand systemload consumption",
    "wind": "wind windpower windgeneration windoutput eolica",
    "solar": "solar solarpower solargeneration solaroutput solarpv pv pvpower fotovoltaica",
    **{role: name_key(role) for role in ACTUALS},
    "time": "time datetime timestamp localtime timelocal datetimelocal fechahora ts timeutc utctime "
    "datetimeutc timestamputc utctimestamp",
    "year": "year yr ano annee",
    "month": "month mes mois",
    "day": "day date fecha dia jour dayofmonth dayofyear doy",
    "hour": "hour hora heure hourofday hourending",
    "minute": "minute minutes minuto",
    "period": "period periodo periode interval settlementperiod",
}
_ROLE_BY_KEY = {alias: role for role, aliases in _ALIASES.items() for alias in aliases.split()}
_MENTIONS = {"wind": re.compile("wind(?!ow)|eoli"), "solar": re.compile("solar|pv|[fh]otovolt")}
_WEATHER = re.compile("speed|veloc|dir|gust|radia|ms$|wm2$")
_UNIT_AT_END = re.compile(r"(.*?)(?:^|[\W_]|(?=[kmg]))(?:in )?([kmg]?wh?)[)\]]?", re.IGNORECASE)


def split_unit(title: str) -> tuple[str, str | None]:
    """`Load (kW)` gives `Load` and `kW`."""
    match = _UNIT_AT_END.fullmatch(title) if len(title) < 200 else None
    return (match[1], UNITS[match[2].lower()]) if match else (title, None)


def matches(name: str, text: str) -> bool:
    """Whether a name that the user gave stands for this title or value. A `*` stands for any characters."""
    if "*" in name and name != text:
        return bool(re.fullmatch(".*".join(map(re.escape, re.split(r"\*+", name)[:5])), text[:200], re.IGNORECASE))
    return bool(({text, name_key(text), name_key(split_unit(text)[0])} - {""}) & {name, name_key(name)})


def roles_of(title: str, options: Options) -> list[str]:
    """Once any column is named, the series other than demand are read only if they are named too."""
    role = _ROLE_BY_KEY.get(name_key(split_unit(title)[0]))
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
    for column, count in Counter(column for columns in found.values() for column in columns).items():
        if count > 1:
            raise InputError(f"{table.origin}: the column {titles(table, [column])} is given two roles.")
    series = {role: columns for role, columns in found.items() if role in SERIES}
    time = {role: columns[0] for role, columns in found.items() if role not in SERIES}
    if not series:
        raise missing_column(table, "demand", options)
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


def _untitled_dates(table: Table, strict: bool) -> int | None:
    """A data frame's index has no title. If `strict`, it must not be a plain number, as a spreadsheet's dates are."""
    for column in (column for column in table.columns if not table.header[column]):
        texts = (cell_text(cell) for cell in table.columns[column][:2])
        if any(is_date(text) and not (strict and text.replace(".", "", 1).isdigit()) for text in texts):
            return column
    return None


def missing_column(table: Table, role: str, options: Options, name: str = "") -> InputError:
    if name := name or next(iter(options.columns.get(role, ())), ""):
        hint = suggestion(name, filter(None, table.header))
        return InputError(f"{table.origin}: no column is titled '{name}' (--column {role}). {hint}")
    every = titles(table, list(range(len(table.header))))
    other = ", or with --column day=TITLE --column hour=TITLE" if role == "time" else "; likewise for wind or solar"
    return InputError(
        f"{table.origin}: found no {role} column among {every}. Name it with --column {role}=TITLE{other}."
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
