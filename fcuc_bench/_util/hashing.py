"""Hashes of content. References, models and weights are filed under them, so they must never drift."""

import dataclasses
import hashlib
import json
from collections.abc import Collection
from typing import Any

_NOTES = ("source", "assumed", "description", "name")
# The keys that format 1 hashed, whatever their values. Never add to these.
_FIRST_KEYS = {
    "Unit": "p_min_mw p_max_mw rating_mva inertia_s gain_pu a1_s a2_s2 b1_s no_load_eur_per_h block_eur_per_mwh "
    "start_eur min_up_h min_down_h ramp_up_mw_per_h ramp_down_mw_per_h outages_per_year",
    "Relay": "block demand_pct frequency_hz rocof_hz_per_s delay_s breaker_s",
    "Limits": "rocof_hz_per_s lowest_hz sustained_hz sustained_s",
    "ForecastError": "demand wind solar correlation",
    "PublishedTobit": "a_hz_per_s b_mw_s_per_hz",
    "System": "nominal_hz limits units relays damping_pu ufls_eur_per_mw peak_demand_mw forecast_error published_tobit",
}


def digest(content: Any) -> str:
    """A short hash of JSON-like content, the same on every platform."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def later_keys(record: Any, first_keys: Collection[str]) -> dict[str, Any]:
    """A dataclass's fields that were added after `first_keys` were released, and that it uses.

    One that is left at its default is no part of the hash, so adding a key orphans nothing.
    """
    found = {}
    for field in dataclasses.fields(record):
        default = field.default_factory() if callable(field.default_factory) else field.default
        value = getattr(record, field.name)
        value = value.tolist() if hasattr(value, "tolist") else value
        if field.name not in first_keys and value != default:
            found[field.name] = value
    return found


def content_of(value: Any) -> Any:
    """What is hashed of a record: no name, no notes, and no later key that it does not use."""
    if isinstance(value, tuple):
        return tuple(map(content_of, value))
    if not dataclasses.is_dataclass(value):
        return value
    kinds = (kind.__name__ for kind in type(value).__mro__)
    first = next((_FIRST_KEYS[kind] for kind in kinds if kind in _FIRST_KEYS), "").split()
    keys = {key: getattr(value, key) for key in first} | later_keys(value, [*first, *_NOTES])
    return {key: content_of(item) for key, item in keys.items()}
