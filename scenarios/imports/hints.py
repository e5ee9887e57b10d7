"""What the user says about their series, and what the import says back."""

import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass, field

from fcuc_bench.errors import InputError, suggestion, unknown_name

SERIES = ("demand", "wind", "solar")
ROLES = (*SERIES, "time", "day", "hour")
POWER_UNITS_MW = {"W": 1e-6, "kW": 1e-3, "MW": 1.0, "GW": 1e3}
UNITS = {name.lower(): name for power in POWER_UNITS_MW for name in (power, f"{power}h")}
_DECIMAL_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}

MAX_BYTES = 150_000_000
MAX_ROWS = 2_000_000
MAX_DAYS = 7_500


@dataclass(frozen=True)
class Options:
    columns: Mapping[str, str]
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


def check_columns(columns: Mapping[str, str] | None) -> dict[str, str]:
    checked = {role.strip().lower(): title.strip() for role, title in (columns or {}).items()}
    for role, title in checked.items():
        if role not in ROLES:
            raise InputError(f"--column {role}={title}: '{role}' is not a role. {suggestion(role, ROLES)}")
        if not title:
            raise InputError(f"--column {role}= needs the title of a column, as in --column demand=Load.")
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
