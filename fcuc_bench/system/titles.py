"""Find a schedule's columns among the titles of a frame."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.system.island import System


def columns_among(system: System, titles: Iterable[object], what: str) -> list[Any]:
    """The titles of a frame's columns in a schedule's order, matched as in a file. Batteries may have none."""
    keys: dict[str, Any] = {}
    known = [name.lower() for name in system.column_names]
    for title in titles:
        if (key := str(title).strip().lower()) in keys and key in known:
            raise InputError(f"{what}: the column '{title}' appears twice.")
        keys[key] = title
    for store in system.stores:
        if not store.shifts_energy and store.name.lower() in keys:
            raise InputError(f"{what}: '{store.name}' shifts no energy, so it has no column.")
    batteries = known[system.battery_columns]
    others = [key for key in keys if key not in known]
    moved = any(key in keys or get_close_matches(key, others) for key in batteries)
    names = system.column_names if moved else system.unit_names
    if missing := [name for name in names if name.lower() not in keys]:
        hint = f" {suggestion(missing[0], others)}" if get_close_matches(missing[0].lower(), others) else ""
        raise InputError(f"{what} has no column for {', '.join(missing)}.{hint}")
    if batteries and not moved and (unread := [f"'{keys[key]}'" for key in others if key != "hour"]):
        idle = ", ".join(system.column_names[system.battery_columns])
        warnings.warn(f"{what}: {idle} has no column, and is idle. Not read: {', '.join(unread)}.", stacklevel=5)
    return [keys[name.lower()] for name in names]
