"""What the user says about their series, and what the import says back."""

import codecs
import dataclasses
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from fcuc_bench.errors import InputError, suggestion, unknown_name
from fcuc_bench.io.dates import zone_named, zone_names
from fcuc_bench.io.text import decode

FORECASTS = ("demand", "wind", "solar")
ACTUALS = tuple(f"{role}_actual" for role in FORECASTS)
SERIES = (*FORECASTS, *ACTUALS)
ROLES = (*SERIES, "time", "year", "month", "day", "hour", "minute", "period")
# The roles that can give the time of day, in order of preference.
CLOCK_ROLES = ("time", "hour", "period")
POWER_UNITS_MW = {"W": 1e-6, "kW": 1e-3, "MW": 1.0, "GW": 1e3}
UNITS = {name.lower(): name for power in POWER_UNITS_MW for name in (power, f"{power}h")}
_MULTIPLE_OF_UNIT = re.compile(r"((?:\d{1,9}(?:\.\d{1,9})?)?) ?([kmg]?wh?)", re.IGNORECASE)
_DECIMAL_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}
_ANSWERS = {"yes": True, "true": True, "no": False, "false": False}
_SETTINGS = "unit", "timezone", "period-end", "day-first", "decimal", "sheet", "encoding", "where"

MAX_BYTES = 150_000_000
MAX_ROWS = 2_000_000
MAX_DAYS = 7_500


@dataclass(frozen=True)
class Options:
    """How to read a file.

    `columns` has the titles to read for each role, and `named` those of them that the user gave. `where` has the
    values to keep of some columns. `zone` is the island's, and `file_zone` the one in which the file is stamped.
    """

    columns: Mapping[str, Sequence[str]]
    where: Mapping[str, Sequence[str]]
    negative_as_missing: bool
    unit: str | None
    zone: tzinfo | None
    day_first: bool | None
    decimal: str | None
    sheet: str | None
    period_end: bool | None
    encoding: str | None
    added: frozenset[str]
    file: str = ""
    file_zone: tzinfo | None = None
    file_unit: str | None = None
    published_unit: str | None = None
    named: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # Roles that were named for several files, and so need not be in this one.
    optional_roles: frozenset[str] = frozenset()
    # Keys of `where` that may pick no row.
    optional_rows: frozenset[str] = frozenset()

    @property
    def clock_zone(self) -> tzinfo | None:
        """The zone in which the file's times are read."""
        return self.file_zone or self.zone

    def is_pattern(self, role: str) -> bool:
        return any("*" in name for name in self.named[role])


@dataclass(frozen=True)
class Log:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def as_lists(choices: Mapping[str, str | Sequence[str]] | None) -> dict[str, list[str]]:
    return {
        key.strip(): list(
            dict.fromkeys(str(text).strip() for text in (texts if isinstance(texts, list | tuple) else [texts]))
        )
        for key, texts in (choices or {}).items()
    }


def check_columns(columns: Mapping[str, str | Sequence[str]] | None) -> dict[str, list[str]]:
    checked = {role.lower(): titles for role, titles in as_lists(columns).items()}
    for role, titles in checked.items():
        if role not in ROLES:
            raise InputError(
                f"--column {role}={''.join(titles[:1])}: '{role}' is not a role. {suggestion(role, ROLES)}"
            )
        if not titles or not all(titles):
            raise InputError(f"--column {role}= needs the title of a column, as in --column demand=Load.")
        if len(titles) > 1 and role not in SERIES:
            raise InputError(f"--column names two columns as the {role}. Only those of demand, wind or solar add up.")
    return checked


def check_unit(unit: str | None) -> str | None:
    """Return the usual spelling of a unit such as `kw`, or of a multiple such as `10MW`."""
    if unit is None:
        return None
    match = _MULTIPLE_OF_UNIT.fullmatch(unit)
    if not match or float(match[1] or 1) == 0:
        raise InputError(
            f"Unknown --unit '{unit}'. Choose from: {', '.join(UNITS.values())}; or a multiple, such as 10MW."
        )
    return f"{match[1]} {UNITS[match[2].lower()]}".strip()


def unit_size_mw(unit: str) -> float:
    """Return the MW, or for an energy the MWh, in a unit that `check_unit` has spelt."""
    factor, _, name = unit.rpartition(" ")
    return float(factor or 1) * POWER_UNITS_MW[name.removesuffix("h")]


def check_decimal(decimal: str | None) -> str | None:
    if decimal is not None and decimal.lower() not in _DECIMAL_MARKS:
        raise InputError(f"Unknown --decimal '{decimal}'. Choose 'point' or 'comma'.")
    return None if decimal is None else _DECIMAL_MARKS[decimal.lower()]


def check_encoding(encoding: str | None) -> str | None:
    """Return the code page's name, if it is one that the reader of text knows."""
    if not encoding:
        return None
    try:
        decode(b"", Path(), encoding)
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(f"Unknown --encoding '{encoding}'. Some are shift_jis, gbk, euc-kr and cp1253.") from None


def check_added(roles: str | Sequence[str]) -> frozenset[str]:
    added = frozenset(role.strip().lower() for role in ([roles] if isinstance(roles, str) else roles))
    for role in added.difference(SERIES):
        raise InputError(f"--add {role}: this is no series. {suggestion(role, SERIES)}")
    return added


def find_zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    known = zone_names().get(name.lower())
    if not (zone := ZoneInfo(known) if known else zone_named(name)):
        raise unknown_name("time zone", name, zone_names().values())
    return zone


def split_role(key: str) -> tuple[str, str]:
    """A key of `where` is a title, after `wind:` or the like if it is for one series alone."""
    role, _, title = key.partition(":")
    return (role.strip().lower(), title.strip()) if role.strip().lower() in SERIES and title else ("", key)


def per_file(options: Options, setting: str) -> str:
    """The flag that says something of this file alone."""
    return f"--per-file {shlex.quote(f'{options.file}:{setting}')}"


def for_each_file(paths: Sequence[Path], options: Options, own: Mapping[str, Mapping[str, Any]]) -> list[Options]:
    """`own` has settings by a file's path or name, in which `*` matches any text."""

    def fits(pattern: str, path: Path) -> bool:
        return Path(pattern).expanduser() == path or any(fnmatchcase(t, pattern) for t in (str(path), path.name))

    for pattern in (pattern for pattern in own if not any(fits(str(pattern), path) for path in paths)):
        hint = suggestion(str(pattern), (path.name for path in paths))
        raise InputError(f"--per-file {pattern}: this is none of the import's files. {hint}")
    names = [path.name for path in paths]
    shared = frozenset(options.columns if len(paths) > 1 else ())
    return [
        _overridden(
            dataclasses.replace(
                options, file=path.name if names.count(path.name) == 1 else str(path), optional_roles=shared
            ),
            {key: value for pattern, keys in own.items() if fits(str(pattern), path) for key, value in keys.items()},
        )
        for path in paths
    ]


def _overridden(options: Options, keys: Mapping[str, Any]) -> Options:
    own = {key.strip().lower(): value for key, value in keys.items()}
    columns = check_columns({key: own.pop(key) for key in ROLES if key in own})
    own = {key.replace("_", "-"): value for key, value in own.items()}
    for key in own.keys() - set(_SETTINGS):
        raise InputError(f"--per-file {options.file}: unknown setting '{key}'. {suggestion(key, (*_SETTINGS, *ROLES))}")
    # A file whose series are named for it takes none of those that are named for all.
    kept = {role: names for role, names in options.columns.items() if role not in SERIES or not columns.keys() & SERIES}
    return dataclasses.replace(
        options,
        columns=kept | columns,
        named=kept | columns,
        optional_roles=options.optional_roles - columns.keys(),
        where={**options.where, **as_lists(own.get("where"))},
        file_unit=check_unit(own.get("unit")),
        file_zone=find_zone(own.get("timezone")),
        period_end=_answer(own, "period-end", options.period_end),
        day_first=_answer(own, "day-first", options.day_first),
        decimal=check_decimal(own.get("decimal")) or options.decimal,
        sheet=own.get("sheet", options.sheet),
        encoding=check_encoding(own.get("encoding")) or options.encoding,
    )


def _answer(own: Mapping[str, Any], key: str, usual: bool | None) -> bool | None:
    if key not in own:
        return usual
    if (text := str(own[key]).lower()) not in _ANSWERS:
        raise InputError(f"--per-file: {key} is yes or no, not '{own[key]}'.")
    return _ANSWERS[text]
