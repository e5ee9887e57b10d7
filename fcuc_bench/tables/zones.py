"""Time zones as files name them."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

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
