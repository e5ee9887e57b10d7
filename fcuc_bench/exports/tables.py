"""Scenarios as plain tables: one file for the system, and one each for its units, series and initial states."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from fcuc_bench.scenario import Scenario
from fcuc_bench.system import System
from fcuc_bench.tables.writing import csv_text

_LISTS = "block_eur_per_mwh", "start_eur"


def csv_files(scenarios: Sequence[Scenario]) -> dict[str, str]:
    system = scenarios[0].system
    series = (
        [day.name, hour, *row, int(day.curtailment)]
        for day in scenarios
        for hour, row in enumerate(day.series_mw.tolist(), 1)
    )
    states = (
        [day.name, *state]
        for day in scenarios
        for state in zip(system.unit_names, day.initial_hours.tolist(), day.initial_mw.tolist(), strict=True)
    )
    return {
        "system.csv": csv_text(["key", "value"], _settings(system).items()),
        "units.csv": _units(system),
        "series.csv": csv_text(["scenario", "hour", "demand_mw", "wind_mw", "solar_mw", "curtailment"], series),
        "initial.csv": csv_text(["scenario", "unit", "initial_hours", "initial_mw"], states),
    }


def _settings(system: System) -> dict[str, Any]:
    keys = "name", "nominal_hz", "damping_pu", "ufls_eur_per_mw", "source"
    own = {key: getattr(system, key) for key in keys} | {"assumed": " ".join(system.assumed)}
    return own | dataclasses.asdict(system.limits)


def _units(system: System) -> str:
    """A list becomes numbered columns, which are empty past the end of a unit's own."""
    lengths = {key: max(len(getattr(unit, key)) for unit in system.units) for key in _LISTS}
    rows = []
    for unit, inertia in zip(system.units, system.inertia_mw_s_per_hz.tolist(), strict=True):
        row: dict[str, Any] = {}
        for key, value in dataclasses.asdict(unit).items():
            if key in lengths:
                row |= {f"{key}_{k + 1}": value[k] if k < len(value) else None for k in range(lengths[key])}
            else:
                row[key] = " ".join(value) if key == "assumed" else value
        rows.append(row | {"inertia_mw_s_per_hz": inertia})
    return csv_text(rows[0], (row.values() for row in rows))
