"""The options of an import of series, checked: those for all its files, and those of `--per-file` for each one.

A "role" is what a column holds: one of the series, such as `wind`, or a part of the time, such as `hour`. The series
`demand`, `wind` and `solar` are forecasts, and `demand_actual` and so on are what really happened.
"""

import codecs
import dataclasses
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from fcuc_bench.errors import InputError, suggest_name, unknown_name_error
from fcuc_bench.io.dates import zone_named, zone_names
from fcuc_bench.io.text import decode

FORECASTS = ("demand", "wind", "solar")
ACTUALS = tuple(f"{role}_actual" for role in FORECASTS)
SERIES = (*FORECASTS, *ACTUALS)
ROLES = (*SERIES, "time", "year", "month", "day", "hour", "minute", "period")
# The roles that can give the time of day, in order of preference.
CLOCK_ROLES = ("time", "hour", "period")
POWER_UNITS_MW = {"W": 1e-6, "kW": 1e-3, "MW": 1.0, "GW": 1e3}
# The usual spelling of each unit of power or energy, under its spelling in lower case.
UNITS = {name.lower(): name for power in POWER_UNITS_MW for name in (power, f"{power}h")}
UNIT_PATTERN = "(?P<unit>[kmg]?wh?)"

# The limits hold for all the files of an import together.
MAX_BYTES = 150_000_000
MAX_ROWS = 2_000_000
MAX_DAYS = 7_500

_MULTIPLE_OF_UNIT = re.compile(rf"(?P<factor>\d{{1,9}}(?:\.\d{{1,9}})?)? ?{UNIT_PATTERN}", re.IGNORECASE)  # 10MW
_DECIMAL_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}
_YES_OR_NO = {"yes": True, "true": True, "no": False, "false": False}
_PER_FILE_KEYS = ("unit", "timezone", "period-end", "day-first", "decimal", "sheet", "encoding", "where")


@dataclass(frozen=True)
class ImportOptions:
    """How to read a series file. None means that nothing has been said, by the user or so far by the file."""

    columns: Mapping[str, Sequence[str]]  # The titles to read, by role. They may contain `*`.
    where: Mapping[str, Sequence[str]]  # The values of the rows to keep, by a column's title or by `ROLE:TITLE`.
    negative_as_missing: bool
    unit: str | None
    island_zone: tzinfo | None
    day_first: bool | None
    decimal_mark: str | None
    sheet: str | None
    period_end: bool | None
    encoding: str | None
    added_roles: frozenset[str]  # The series whose files add up.

    # The other fields are set for each file.
    file_name: str = ""
    file_zone: tzinfo | None = None
    file_unit: str | None = None
    published_unit: str | None = None
    # `columns` as the user gave them, before any were taken from the conventions of the file's publisher.
    user_columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # Roles that were named for several files, and so need not be in this one.
    optional_roles: frozenset[str] = frozenset()
    # Keys of `where` that may pick no row.
    optional_where_keys: frozenset[str] = frozenset()

    @property
    def clock_zone(self) -> tzinfo | None:
        """The zone in which the file's times are read: its own, or else the island's."""
        return self.file_zone or self.island_zone

    def per_file_flag(self, setting: str) -> str:
        """Return the flag that gives a setting such as `unit=kW` for this file alone, to suggest in a message."""
        return "--per-file " + shlex.quote(f"{self.file_name}:{setting}")


@dataclass(frozen=True)
class ImportLog:
    """What an import tells the user: notes on what it read, and warnings of what may be wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def as_lists(choices: Mapping[str, str | Sequence[str]] | None) -> dict[str, list[str]]:
    """Return a mapping with a list of distinct texts for each key, all stripped of spaces."""
    lists = {}
    for key, value in (choices or {}).items():
        texts = value if isinstance(value, list | tuple) else [value]
        lists[key.strip()] = list(dict.fromkeys(str(text).strip() for text in texts))
    return lists


def parse_columns(columns: Mapping[str, str | Sequence[str]] | None) -> dict[str, list[str]]:
    """Return the titles of `--column` by role. Only a series may have several."""
    titles_by_role = {role.lower(): titles for role, titles in as_lists(columns).items()}
    for role, titles in titles_by_role.items():
        if role not in ROLES:
            first_title = titles[0] if titles else ""
            raise InputError(f"--column {role}={first_title}: '{role}' is not a role. {suggest_name(role, ROLES)}")
        if not titles or not all(titles):
            raise InputError(f"--column {role}= needs the title of a column, as in --column demand=Load.")
        if len(titles) > 1 and role not in SERIES:
            raise InputError(f"--column names two columns as the {role}. Only those of demand, wind or solar add up.")
    return titles_by_role


def parse_unit(unit: str | None) -> str | None:
    """Return the usual spelling of a unit or a multiple of one: `kw` gives `kW`, and `10mw` gives `10 MW`."""
    if unit is None:
        return None
    match = _MULTIPLE_OF_UNIT.fullmatch(unit)
    if not match or float(match["factor"] or 1) == 0:
        raise InputError(
            f"Unknown --unit '{unit}'. Choose from: {', '.join(UNITS.values())}; or a multiple, such as 10MW."
        )
    name = UNITS[match["unit"].lower()]
    return f"{match['factor']} {name}" if match["factor"] else name


def unit_size_mw(unit: str) -> float:
    """Return the MW, or for an energy the MWh, in a unit as `parse_unit` spells it."""
    factor, _, name = unit.rpartition(" ")
    return float(factor or 1) * POWER_UNITS_MW[name.removesuffix("h")]


def parse_decimal_mark(name: str | None) -> str | None:
    """Return `.` for `point` and `,` for `comma`."""
    if name is None:
        return None
    if name.lower() not in _DECIMAL_MARKS:
        raise InputError(f"Unknown --decimal '{name}'. Choose 'point' or 'comma'.")
    return _DECIMAL_MARKS[name.lower()]


def parse_encoding(encoding: str | None) -> str | None:
    """Return Python's name for a code page. Refuse one that the reader of text does not know."""
    if not encoding:
        return None
    try:
        decode(b"", Path(), encoding)
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(f"Unknown --encoding '{encoding}'. Some are shift_jis, gbk, euc-kr and cp1253.") from None


def parse_added_roles(names: str | Sequence[str]) -> frozenset[str]:
    """Return the series that `--add` names."""
    roles = [name.strip().lower() for name in ([names] if isinstance(names, str) else names)]
    for role in roles:
        if role not in SERIES:
            raise InputError(f"--add {role}: this is no series. {suggest_name(role, SERIES)}")
    return frozenset(roles)


def parse_zone(name: str | None) -> tzinfo | None:
    """Return the zone of any name in the IANA database, or of an offset or abbreviation that a file could give."""
    if name is None:
        return None
    iana_name = zone_names().get(name.lower())
    zone = ZoneInfo(iana_name) if iana_name else zone_named(name)
    if zone is None:
        raise unknown_name_error("time zone", name, zone_names().values())
    return zone


def split_where_key(key: str) -> tuple[str, str]:
    """Return the series and the title in a key of `where` such as `wind:kind`. The series is empty if it is for all."""
    prefix, _, title = key.partition(":")
    role = prefix.strip().lower()
    return (role, title.strip()) if role in SERIES and title else ("", key)


def where_titles(keys: Iterable[str]) -> list[str]:
    """Return the titles of the columns by which these keys of `where` pick rows."""
    return [title for _, title in map(split_where_key, keys)]


def options_for_each_file(
    paths: Sequence[Path], options: ImportOptions, per_file: Mapping[str, Mapping[str, Any]]
) -> list[ImportOptions]:
    """Return each file's options. `per_file` has settings by a file's path or name, in which `*` matches any text."""
    names = [path.name for path in paths]
    for pattern in map(str, per_file):
        if not any(_names_file(pattern, path) for path in paths):
            raise InputError(
                f"--per-file {pattern}: this is none of the import's files. {suggest_name(pattern, names)}"
            )
    optional_roles = frozenset(options.columns if len(paths) > 1 else ())
    each_file = []
    for path in paths:
        settings: dict[str, Any] = {}
        for pattern, pattern_settings in per_file.items():
            if _names_file(str(pattern), path):
                settings |= pattern_settings
        file_name = path.name if names.count(path.name) == 1 else str(path)
        file_options = dataclasses.replace(options, file_name=file_name, optional_roles=optional_roles)
        each_file.append(_apply_settings(file_options, settings))
    return each_file


def _names_file(pattern: str, path: Path) -> bool:
    return Path(pattern).expanduser() == path or fnmatchcase(str(path), pattern) or fnmatchcase(path.name, pattern)


def _apply_settings(options: ImportOptions, given: Mapping[str, Any]) -> ImportOptions:
    """Return the options with one file's settings in their place. A key is a role or one of `_PER_FILE_KEYS`."""
    given = {key.strip().lower(): value for key, value in given.items()}
    file_columns = parse_columns({role: given[role] for role in ROLES if role in given})
    settings = {key.replace("_", "-"): value for key, value in given.items() if key not in ROLES}
    for key in settings:
        if key not in _PER_FILE_KEYS:
            advice = suggest_name(key, (*_PER_FILE_KEYS, *ROLES))
            raise InputError(f"--per-file {options.file_name}: unknown setting '{key}'. {advice}")
    shared_columns = dict(options.columns)
    if file_columns.keys() & SERIES:
        # A file whose series are named for it takes none of those that are named for all.
        shared_columns = {role: titles for role, titles in shared_columns.items() if role not in SERIES}
    return dataclasses.replace(
        options,
        columns=shared_columns | file_columns,
        user_columns=shared_columns | file_columns,
        optional_roles=options.optional_roles - file_columns.keys(),
        where={**options.where, **as_lists(settings.get("where"))},
        file_unit=parse_unit(settings.get("unit")),
        file_zone=parse_zone(settings.get("timezone")),
        period_end=_parse_yes_or_no(settings, "period-end", options.period_end),
        day_first=_parse_yes_or_no(settings, "day-first", options.day_first),
        decimal_mark=parse_decimal_mark(settings.get("decimal")) or options.decimal_mark,
        sheet=settings.get("sheet", options.sheet),
        encoding=parse_encoding(settings.get("encoding")) or options.encoding,
    )


def _parse_yes_or_no(settings: Mapping[str, Any], key: str, default: bool | None) -> bool | None:
    """Return a setting as a boolean, or `default` if it is absent."""
    if key not in settings:
        return default
    answer = str(settings[key]).lower()
    if answer not in _YES_OR_NO:
        raise InputError(f"--per-file: {key} is yes or no, not '{settings[key]}'.")
    return _YES_OR_NO[answer]
