"""What the user says about their series, and what the import says back."""

import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from fcuc_bench.errors import InputError, suggestion, unknown_name

FORECASTS = ("demand", "wind", "solar")
ACTUALS = tuple(f"{role}_actual" for role in FORECASTS)
SERIES = (*FORECASTS, *ACTUALS)
ROLES = (*SERIES, "time", "year", "month", "day", "hour", "minute", "period")
POWER_UNITS_MW = {"W": 1e-6, "kW": 1e-3, "MW": 1.0, "GW": 1e3}
UNITS = {name.lower(): name for power in POWER_UNITS_MW for name in (power, f"{power}h")}
_DECIMAL_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}

MAX_BYTES = 150_000_000
MAX_ROWS = 2_000_000
MAX_DAYS = 7_500


@dataclass(frozen=True)
class Options:
    """`columns` has the titles that were named for each role, and `where` the values to keep of some columns."""

    columns: Mapping[str, Sequence[str]]
    where: Mapping[str, Sequence[str]]
    negative_as_missing: bool
    unit: str | None
    zone: zoneinfo.ZoneInfo | None
    day_first: bool | None
    decimal: str | None
    sheet: str | None
    period_end: bool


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
    if unit is not None and unit.lower() not in UNITS:
        raise InputError(f"Unknown --unit '{unit}'. Choose from: {', '.join(UNITS.values())}.")
    return None if unit is None else UNITS[unit.lower()]


def check_decimal(decimal: str | None) -> str | None:
    if decimal is not None and decimal.lower() not in _DECIMAL_MARKS:
        raise InputError(f"Unknown --decimal '{decimal}'. Choose 'point' or 'comma'.")
    return None if decimal is None else _DECIMAL_MARKS[decimal.lower()]


def find_zone(name: str | None) -> zoneinfo.ZoneInfo | None:
    if name is None:
        return None
    known = {zone.lower(): zone for zone in sorted(zoneinfo.available_timezones())}
    if name.lower() not in known:
        raise unknown_name("time zone", name, known.values())
    return zoneinfo.ZoneInfo(known[name.lower()])
