"""Hashes of the content of systems and scenarios.

References, models and weights are stored under these hashes, so a hash must never change between releases. The fields
of the first file format are always hashed. A field that was added later is hashed only if it differs from its default.
"""

import dataclasses
import hashlib
import json
from collections.abc import Collection
from typing import Any

_NOTE_FIELDS = ("source", "assumed", "description", "name")
# The fields of format 1, by class. Never add to these.
_FORMAT_1_FIELDS = {
    "Unit": "p_min_mw p_max_mw rating_mva inertia_s gain_pu a1_s a2_s2 b1_s no_load_eur_per_h block_eur_per_mwh "
    "start_eur min_up_h min_down_h ramp_up_mw_per_h ramp_down_mw_per_h outages_per_year",
    "Relay": "block demand_pct frequency_hz rocof_hz_per_s delay_s breaker_s",
    "Limits": "rocof_hz_per_s lowest_hz sustained_hz sustained_s",
    "ForecastError": "demand wind solar correlation",
    "PublishedTobit": "a_hz_per_s b_mw_s_per_hz",
    "System": "nominal_hz limits units relays damping_pu ufls_eur_per_mw peak_demand_mw forecast_error published_tobit",
}


def digest(content: Any) -> str:
    """Return a 16-digit hexadecimal hash of JSON-like content, which is the same on every platform."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def hashed_content(value: Any) -> Any:
    """Return a value with each dataclass in it replaced by a dictionary of the fields that are hashed.

    Names and notes are left out, and so are later fields that have their default.
    """
    if isinstance(value, tuple):
        return tuple(map(hashed_content, value))
    if not dataclasses.is_dataclass(value):
        return value
    always_hashed = _format_1_fields(type(value))
    fields = {name: getattr(value, name) for name in always_hashed}
    fields |= non_default_fields(value, [*always_hashed, *_NOTE_FIELDS])
    return {name: hashed_content(item) for name, item in fields.items()}


def non_default_fields(record: Any, excluded: Collection[str]) -> dict[str, Any]:
    """Return the fields of a dataclass that differ from their defaults and are not `excluded`. Arrays become lists."""
    fields = {}
    for field in dataclasses.fields(record):
        default = field.default_factory() if callable(field.default_factory) else field.default
        value = getattr(record, field.name)
        if hasattr(value, "tolist"):
            value = value.tolist()
        if field.name not in excluded and value != default:
            fields[field.name] = value
    return fields


def _format_1_fields(record_type: type) -> list[str]:
    """Return the fields that a class or its nearest base had in format 1. A class that came later has none."""
    for base in record_type.__mro__:
        if base.__name__ in _FORMAT_1_FIELDS:
            return _FORMAT_1_FIELDS[base.__name__].split()
    return []
