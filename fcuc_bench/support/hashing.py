"""Hashes of content. References, models and weights are filed under them, so they must never drift."""

import dataclasses
import hashlib
import json
from collections.abc import Collection
from typing import Any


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
