"""Decide which column of a series file plays which role.

A "role" is one of the series, such as `wind`, or a part of the time, such as `hour`. A "title" is what the file's
header says, and a "name" is what the user gave with `--column` or `--where`. A column gets its role from the user's
name for it, from the layout of a known publisher's downloads, or from a usual title such as `Load (kW)`.
"""

import dataclasses
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import pandas as pd

from fcuc_bench.errors import InputError, suggest_name
from fcuc_bench.io.dates import is_date, read_timestamps, without_zone, zone_named, zones_in
from fcuc_bench.io.numbers import is_number
from fcuc_bench.io.tables import Table, abridged_list, cell_text, name_key
from fcuc_bench.scenarios.imports.options import (
    ACTUALS,
    ROLES,
    SERIES,
    UNIT_PATTERN,
    UNITS,
    ImportLog,
    ImportOptions,
    as_lists,
    split_where_key,
)

# In lower case, with no accents, spaces or punctuation.
_USUAL_TITLES = {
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
_ROLE_BY_USUAL_TITLE = {title: role for role, titles in _USUAL_TITLES.items() for title in titles.split()}
# Parts of a title that suggest a series, and parts that show it to be the weather and not a power.
_HINT_OF_ROLE = {"wind": re.compile("wind(?!ow)|eoli"), "solar": re.compile("solar|pv|[fh]otovolt")}
_HINT_OF_WEATHER = re.compile("speed|veloc|dir|gust|radia|ms$|wm2$")
# `Load (kW)`, `load_mw`, `LoadMW`, `Load in kW`
_TITLE_ENDING_IN_UNIT = re.compile(
    rf"(?P<words>.*?)(?:^|[\W_]|(?=[kmg]))(?:in )?{UNIT_PATTERN}[)\]]?", re.IGNORECASE | re.DOTALL
)
# `Load [MW] - North`
_TITLE_CONTAINING_UNIT = re.compile(rf"(?P<words>.*?)[(\[]{UNIT_PATTERN}[)\]].*", re.IGNORECASE | re.DOTALL)
# These limits keep the patterns quick on any input.
MAX_TITLE_LENGTH = 200
_MAX_PARTS_OF_NAME = 5
_SAMPLED_ROWS = 200


class RoleColumns(NamedTuple):
    """The columns that add up to each series, and the column of each part of the time."""

    series: dict[str, list[int]]
    time: dict[str, int]

    def series_columns(self) -> list[int]:
        return [column for columns in self.series.values() for column in columns]


def find_columns(table: Table, options: ImportOptions) -> RoleColumns:
    """Return the columns of each role. The table needs a series, a time, and every column that the user named."""
    columns_by_role = {role: columns for role in ROLES if (columns := _columns_of_role(table, role, options))}
    _check_one_role_each(table, columns_by_role, options)
    series = {role: columns for role, columns in columns_by_role.items() if role in SERIES}
    time = {role: columns[0] for role, columns in columns_by_role.items() if role not in SERIES}
    named_series = [role for role in SERIES if role in options.columns]
    named_times = options.columns.keys() - SERIES
    if not series:
        raise missing_column_error(table, named_series[0] if named_series else "demand", options)
    for role in ROLES:
        is_optional = role in SERIES and role in options.optional_roles
        if role in options.columns and role not in columns_by_role and not is_optional:
            raise missing_column_error(table, role, options)

    # What the user names as the time displaces what was only recognised.
    displaced: set[str] = set()
    if "day" in named_times and named_times & {"hour", "period"}:
        displaced = {"time"}
    elif "time" in named_times:
        displaced = {"hour", "period"}
    time = {role: column for role, column in time.items() if role in named_times or role not in displaced}
    if "time" not in time and not named_times:
        untitled = _untitled_date_column(table, allow_numbers=not time)
        if untitled is not None:
            time["time"] = untitled
    if not time.keys() - {"year", "month", "minute"}:
        raise missing_column_error(table, "time", options)
    return RoleColumns(series, time)


def roles_of_title(title: str, options: ImportOptions) -> list[str]:
    """Return the roles for which the user named this title, or else its usual role, or none.

    Once any column is named, the series other than demand are read only if they are named too.
    """
    usual = usual_role(title)
    # A name with `*` is for series, and passes over the columns of time.
    is_time = usual is not None and usual not in SERIES
    named_roles = [
        role
        for role, names in options.columns.items()
        if any(name_matches(name, title) and not (is_time and "*" in name) for name in names)
    ]
    if named_roles:
        return named_roles
    if usual is None or usual in options.columns or (options.columns and usual in SERIES and usual != "demand"):
        return []
    return [usual]


def usual_role(title: str) -> str | None:
    """Return the role that a title usually has. A unit may follow it, and so may a zone if it is a time's."""
    words, _ = split_unit(title)
    if role := _ROLE_BY_USUAL_TITLE.get(name_key(words)):
        return role
    role = _ROLE_BY_USUAL_TITLE.get(name_key(without_zone(normalise_title(title))))
    return None if role in SERIES else role


def is_local_time(title: str) -> bool:
    return "local" in name_key(title) and usual_role(title) == "time"


def normalise_title(title: str) -> str:
    """Return the start of a title, with full-width letters, superscripts and the like as plain characters."""
    return unicodedata.normalize("NFKC", title[:MAX_TITLE_LENGTH])


def split_unit(title: str) -> tuple[str, str | None]:
    """Return the words of a title and its unit, if it has one: `Load (kW)` gives `Load` and `kW`."""
    plain = normalise_title(title)
    match = _TITLE_ENDING_IN_UNIT.fullmatch(plain) or _TITLE_CONTAINING_UNIT.fullmatch(plain)
    return (match["words"], UNITS[match["unit"].lower()]) if match else (title, None)


def name_matches(name: str, text: str) -> bool:
    """True if a name that the user gave stands for this title or cell.

    A `*` in the name stands for any characters. A name with none may differ in case and punctuation, may leave out a
    unit or a zone, or may be the number of an untitled column.
    """
    if "*" in name and name != text:
        parts = re.split(r"\*+", " ".join(name.split()))[:_MAX_PARTS_OF_NAME]
        pattern = ".*".join(map(re.escape, parts))
        return bool(re.fullmatch(pattern, " ".join(text[:MAX_TITLE_LENGTH].split()), re.IGNORECASE))
    words, _ = split_unit(text)
    spellings = {text, name_key(text), name_key(words), name_key(without_zone(text[:MAX_TITLE_LENGTH]))} - {""}
    return name in spellings or name_key(name) in spellings or text == f"column {name}"


def matches_any(name: str, texts: Iterable[str]) -> bool:
    return any(name_matches(name, text) for text in texts)


def title_list(table: Table, columns: Iterable[int]) -> str:
    """Return the titles of these columns, quoted, for a message."""
    return abridged_list([repr(table.title(column)[:60]) for column in columns], limit=20)


def missing_column_error(table: Table, role: str, options: ImportOptions, name: str = "") -> InputError:
    """Return the error for a role that has no column. `name` is the one not found; by default the role's first."""
    if name or role in options.columns:
        name = name or options.columns[role][0]
        message = f"no column is titled '{name}' (--column {role}). {suggest_name(name, table.titles())}"
    else:
        titles = title_list(table, range(len(table.header)))
        other = ", or with --column day=TITLE --column hour=TITLE" if role == "time" else "; likewise for wind or solar"
        message = f"found no {role} column among {titles}. Name it with --column {role}=TITLE{other}."
        if not all(table.header):
            message += " A column with no title goes by its number."
    if table.grid.assumes_windows_1252:
        message += " If its titles look garbled, give its code page, as in --encoding shift_jis."
    return InputError(f"{table.origin}: {message}")


def warn_of_unread_column(table: Table, role: str, options: ImportOptions, log: ImportLog) -> None:
    """Warn of the first title that suggests `wind` or `solar` power, but has no role."""
    for title in table.header:
        key = name_key(title)
        if _HINT_OF_ROLE[role].search(key) and not _HINT_OF_WEATHER.search(key) and not roles_of_title(title, options):
            reason = " Once any column is named, wind and solar must be named too." if options.columns else ""
            advice = f'If it is a power, and not the weather, pass --column "{role}={title[:60]}".'
            log.warnings.append(f"{table.origin}: '{title[:60]}' was not read, so {role} is 0.{reason} {advice}")
            return


def _columns_of_role(table: Table, role: str, options: ImportOptions) -> list[int]:
    """Return the columns that play a role. There are several only if the user names several series, or uses `*`."""
    candidates = [column for column in table.columns if role in roles_of_title(table.title(column), options)]
    if role not in options.columns:
        columns = _narrow_down(table, role, candidates, options)
        if len(columns) <= 1:
            return columns
        if role in ("year", "month", "minute", "period"):
            return []  # The time can often be read without these.
        raise _ambiguity_error(table, role, columns)
    chosen: set[int] = set()
    for name in options.columns[role]:
        # A name stands for the column that has exactly that title, if there is one.
        columns = [column for column in candidates if table.title(column) == name]
        columns = columns or [column for column in candidates if name_matches(name, table.title(column))]
        if "*" not in name:
            columns = _narrow_down(table, role, columns, options)
        if len(columns) > 1 and not ("*" in name and role in SERIES):
            raise _ambiguity_error(table, role, columns)
        if candidates and not columns:
            raise missing_column_error(table, role, options, name)
        chosen.update(columns)
    return sorted(chosen)


def _ambiguity_error(table: Table, role: str, columns: list[int]) -> InputError:
    advice = " Name each to add them up." if role in SERIES else ""
    return InputError(
        f"{table.origin}: the columns {title_list(table, columns)} could each be the {role}. "
        f"Give them different titles, or choose one with --column {role}=TITLE.{advice}"
    )


def _narrow_down(table: Table, role: str, columns: list[int], options: ImportOptions) -> list[int]:
    """Of several columns whose titles fit one role, return those that their content or titles still leave in doubt."""
    if len(columns) <= 1:
        return columns
    if role in SERIES:
        return [column for column in columns if any(map(is_number, table.columns[column][:_SAMPLED_ROWS]))] or columns
    if all(table.columns[column] == table.columns[columns[0]] for column in columns):
        return columns[:1]
    if role == "day":
        date_columns = [column for column in columns if is_date(table.text(0, column))]
        others = [column for column in columns if column not in date_columns]
        if len(date_columns) == 1 and all(_repeats_dates(table, other, date_columns[0], options) for other in others):
            return date_columns
    if role == "time":
        # Prefer a local time, then one with a stated zone, and then the start of a period to its end.
        for is_preferred in (is_local_time, zones_in, lambda title: "end" not in name_key(title)):
            columns = [column for column in columns if is_preferred(table.header[column])] or columns
    return columns


def _repeats_dates(table: Table, column: int, date_column: int, options: ImportOptions) -> bool:
    """True if a column only repeats the day of the month, of the year or of the week of the dates beside it."""
    dated = table.select_rows([row for row, text in enumerate(table.texts(date_column)) if is_date(text)])
    day = read_timestamps(dated, date_column, day_first=options.day_first).day
    calendar = pd.DatetimeIndex(day.astype("datetime64[D]"))
    labels = pd.Series(dated.texts(column))
    numbers = pd.to_numeric(labels, errors="coerce").to_numpy()
    if (numbers == calendar.day).all() or (numbers == calendar.day_of_year).all():
        return True
    weekdays = calendar.day_of_week
    has_a_label_for_each_weekday = (
        labels.groupby(weekdays).nunique().max() == 1 and weekdays.nunique() == labels.nunique()
    )
    return bool(has_a_label_for_each_weekday and not numbers.max() > 7)


def _check_one_role_each(table: Table, columns_by_role: dict[str, list[int]], options: ImportOptions) -> None:
    """Refuse a column that has two roles, unless `--where` picks separate rows for one of them."""
    roles_with_rows = {role for role, _ in map(split_where_key, options.where)}
    for role, other_role in combinations([role for role in columns_by_role if role not in roles_with_rows], 2):
        if shared := set(columns_by_role[role]) & set(columns_by_role[other_role]):
            flag = options.per_file_flag(f"{role}={table.title(min(shared))}")
            raise InputError(
                f"{table.origin}: the column {title_list(table, [min(shared)])} is given two roles. Tie each role to "
                f"its file, as in {flag}; or to its rows, as in --where {role}:TITLE=VALUE."
            )


def _untitled_date_column(table: Table, allow_numbers: bool) -> int | None:
    """Return the first column that has dates and no title, as a data frame's index does, or None.

    With `allow_numbers`, a plain number may be a date, such as `20170214` or a spreadsheet's `42780.5`.
    """
    for column, cells in table.columns.items():
        if table.header[column]:
            continue
        for text in map(cell_text, cells[:2]):
            if is_date(text) and (allow_numbers or not text.replace(".", "", 1).isdigit()):
                return column
    return None


# Publishers' downloads


class _Publisher(NamedTuple):
    """The layout of one kind of download, and the options that it implies.

    A file fits if it has all `required_titles` and some of `columns`, and a remark matches `remark_pattern`.
    """

    name: str
    columns: Mapping[str, str]
    required_titles: Sequence[str] = ()
    remark_pattern: str = ""
    where: Mapping[str, str] = {}
    unit: str | None = None
    zone: str = ""
    period_end: bool | None = None
    day_first: bool | None = None


_ENTSOE = _Publisher("ENTSO-E", {}, day_first=True)
_AEMO = _Publisher("AEMO", {}, unit="MW", zone="UTC+10", period_end=True)  # Market time has no summer time.
_NINJA = _Publisher("renewables.ninja", {}, period_end=False)
_PUBLISHERS = (
    _ENTSOE._replace(columns={"demand": "Actual Total Load*"}),
    _ENTSOE._replace(columns={"demand": "Day-ahead Total Load Forecast*"}),
    _ENTSOE._replace(columns={"wind": "Wind*Actual Aggregated*", "solar": "Solar*Actual Aggregated*"}),
    _ENTSOE._replace(columns={"wind": "Generation - Wind*Day Ahead*", "solar": "Generation - Solar*Day Ahead*"}),
    _ENTSOE._replace(
        columns={"wind": "Generation", "solar": "Generation"},
        required_titles=["MTU*", "Production Type"],
        where={"wind:Production Type": "Wind*", "solar:Production Type": "Solar*"},
    ),
    _AEMO._replace(columns={"demand": "TOTALDEMAND"}, required_titles=["SETTLEMENTDATE"]),
    _AEMO._replace(columns={"demand": "OPERATIONAL_DEMAND"}, required_titles=["INTERVAL_DATETIME"]),
    _Publisher("PVGIS", {"solar": "P"}, required_titles=["H_sun", "T2m"], unit="W", zone="UTC"),
    _NINJA._replace(columns={"solar": "electricity"}, remark_pattern=r"Renewables\.ninja (Solar|PV)"),
    _NINJA._replace(columns={"wind": "electricity"}, remark_pattern=r"Renewables\.ninja Wind"),
)


def publishers_columns(titles: Sequence[str]) -> list[int]:
    """Return the columns whose titles are part of some publisher's layout."""
    names = {name for publisher in _PUBLISHERS for name in (*publisher.required_titles, *publisher.columns.values())}
    return [column for column, title in enumerate(titles) if any(name_matches(name, title) for name in names)]


def fit_options_to_table(table: Table, options: ImportOptions, log: ImportLog) -> ImportOptions:
    """Return the options with the names to read in this table, and with its publisher's conventions if it has one.

    What the user has said always comes first.
    """
    publisher = _find_publisher(table)
    if publisher is None:
        return dataclasses.replace(options, columns=_names_to_read(table, options, {}))
    log.notes.append(f"{table.origin} is laid out as {publisher.name} publishes it.")
    published_columns = as_lists(publisher.columns)
    columns = _names_to_read(table, options, published_columns)
    reads_published_columns = published_columns.items() <= columns.items()
    published_where = as_lists(publisher.where) if reads_published_columns else {}
    return dataclasses.replace(
        options,
        columns=columns,
        where=published_where | dict(options.where),
        optional_where_keys=frozenset(published_where),
        published_unit=publisher.unit,
        file_zone=options.file_zone or zone_named(publisher.zone),
        period_end=publisher.period_end if options.period_end is None else options.period_end,
        day_first=publisher.day_first if options.day_first is None else options.day_first,
    )


def _find_publisher(table: Table) -> _Publisher | None:
    """Return the first layout that a table has, with only those of its columns that are present; or None."""
    for publisher in _PUBLISHERS:
        columns = {role: name for role, name in publisher.columns.items() if matches_any(name, table.header)}
        has_titles = columns and all(matches_any(name, table.header) for name in publisher.required_titles)
        if has_titles and re.search(publisher.remark_pattern, "\n".join(table.remarks)):
            return publisher._replace(columns=columns)
    return None


def _names_to_read(
    table: Table, options: ImportOptions, published_columns: Mapping[str, list[str]]
) -> dict[str, Sequence[str]]:
    """Return the names to read in this table, by role: the user's, and the publisher's if none of those is a series.

    One of several files need not have the roles that were named for all. Of a series whose files add up, it need not
    have every column either.
    """
    titles = table.titles()
    names_by_role: dict[str, Sequence[str]] = {}
    for role, names in options.columns.items():
        present_names = [name for name in names if matches_any(name, titles)]
        if role not in options.optional_roles:
            names_by_role[role] = names
        elif present_names:
            names_by_role[role] = present_names if role in options.added_roles else names
    if names_by_role.keys() & SERIES:
        return names_by_role
    if published_columns:
        return {**names_by_role, **published_columns}
    if any(roles_of_title(title, options) == ["demand"] for title in titles):
        # In a file that has a demand, naming any series keeps its others from being read.
        names_by_role |= {role: names for role, names in options.columns.items() if role in SERIES}
    return names_by_role
