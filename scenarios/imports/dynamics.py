"""The frequency model of a fleet whose file has none: from the user, or assumed."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.systems import load_system
from fcuc_bench.system import System
from fcuc_bench.tables.table import some
from fcuc_bench.tables.units import read_unit_table

Source = System | str | os.PathLike[str]

_NEEDED = "rating_mva", "inertia_s", "gain_pu", "a1_s"
_KEYS = (*_NEEDED, "a2_s2", "b1_s", "outages_per_year", "repair_h")
_NOT_OF_THE_GRID = "name", "units", "source", "description"
_NOMINAL_HZ, _POWER_FACTOR = 60.0, 0.9
_ASSUMED = {"inertia_s": 5.0, "gain_pu": 20.0, "a1_s": 8.0}
_LIMITS = {"lowest_hz": 56.4, "sustained_hz": 57.6, "sustained_s": 2.0}


def with_dynamics(units: list[dict[str, Any]], source: Source | None) -> tuple[dict[str, Any], str]:
    """The keys of a system with these units, and a note on where its dynamics came from."""
    if source is None:
        units = [unit | _ASSUMED | {"rating_mva": unit["p_max_mw"] / _POWER_FACTOR, "assumed": _KEYS} for unit in units]
        note = "Assumed dynamics: H = 5 s, 5 % droop, a lag of 8 s and a rating of Pmax / 0.9."
        return _on_assumed_grid(units, note)
    if isinstance(source, System) or Path(source).suffix.lower() in ("", ".toml"):
        system = dataclasses.asdict(load_system(source))
        grid = {key: value for key, value in system.items() if key not in _NOT_OF_THE_GRID and value is not None}
        units = _matched(units, system["units"], system["name"])
        return grid | {"units": units}, f"All that the format does not hold is that of {system['name']}."
    units = _matched(units, read_unit_table(Path(source), ("name", *_NEEDED)), str(source))
    return _on_assumed_grid(units, f"The units' dynamics are from {source}.")


def _matched(units: list[dict[str, Any]], rows: list[dict[str, Any]], origin: str) -> list[dict[str, Any]]:
    known: dict[str, dict[str, Any]] = {}
    for row in rows:
        if known.setdefault(row["name"].lower(), row) is not row:
            raise InputError(f"{origin}: the unit '{row['name']}' appears twice.")
    if missing := [f"'{unit['name']}'" for unit in units if unit["name"].strip().lower() not in known]:
        raise InputError(f"{origin}: has no dynamics for {some(missing)}.")
    rows = [known[unit["name"].strip().lower()] for unit in units]
    return [
        unit
        | {key: row[key] for key in _KEYS if key in row}
        | {"assumed": [k for k in row.get("assumed", ()) if k in _KEYS]}
        for unit, row in zip(units, rows, strict=True)
    ]


def _on_assumed_grid(units: list[dict[str, Any]], note: str) -> tuple[dict[str, Any], str]:
    """The RoCoF limit lets the lightest rotor alone survive the largest loss, so it binds no two units."""
    least_inertia = min((2 * unit["inertia_s"] * unit["rating_mva"] / _NOMINAL_HZ for unit in units), default=1)
    rocof = math.ceil(max((unit["p_max_mw"] for unit in units), default=1) / max(least_inertia, 1e-5))
    grid = {"nominal_hz": _NOMINAL_HZ, "limits": _LIMITS | {"rocof_hz_per_s": rocof}, "units": units}
    return grid | {"assumed": ("nominal_hz", "limits", "relays", "damping_pu", "ufls_eur_per_mw")}, (
        f"{note}\nAssumed grid: 60 Hz, never below 56.4 Hz nor below 57.6 Hz for over 2 s, and no relays. The RoCoF "
        f"limit of {rocof:,} Hz/s only keeps a unit from running alone."
    )
