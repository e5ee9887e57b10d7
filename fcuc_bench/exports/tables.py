"""Scenarios as plain tables: one each for the system, its units, series, outages and initial states."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from fcuc_bench.scenario import Scenario
from fcuc_bench.system import System
from fcuc_bench.tables.units import LISTS
from fcuc_bench.tables.writing import csv_text

_TITLES = LISTS | {"start_eur": "start{}_eur"}
_SERIES = "scenario", "hour", "demand_mw", "wind_mw", "solar_mw", "must_take_mw"


def csv_files(scenarios: Sequence[Scenario]) -> dict[str, str]:
    system = scenarios[0].system
    series = (
        [day.name, hour, *row, min(kept_mw, row[1] + row[2])]
        for day in scenarios
        for hour, (row, kept_mw) in enumerate(
            zip(day.series_mw.tolist(), day.uncurtailable_mw.tolist(), strict=True), 1
        )
    )
    states = (
        [day.name, *state]
        for day in scenarios
        for state in zip(system.unit_names, day.initial_hours.tolist(), day.initial_mw.tolist(), strict=True)
    )
    out = (
        [day.name, t + 1, system.unit_names[i]] for day in scenarios for t, i in np.argwhere(~day.in_service).tolist()
    )
    return (
        {
            "system.csv": csv_text(["key", "value"], _settings(system).items()),
            "units.csv": _units(system),
            "series.csv": csv_text(_SERIES, series),
            "initial.csv": csv_text(["scenario", "unit", "initial_hours", "initial_mw"], states),
            "unavailable.csv": csv_text(["scenario", "hour", "unit"], out),
        }
        | (_store_files(scenarios) if system.stores else {})
        | (_plant_file(system) if system.plants else {})
    )


def _plant_file(system: System) -> dict[str, str]:
    plants = [
        dataclasses.asdict(plant) | {"raises_output": int(plant.raises_output), "assumed": " ".join(plant.assumed)}
        for plant in system.plants
    ]
    return {"plants.csv": csv_text(plants[0], (plant.values() for plant in plants))}


def _store_files(scenarios: Sequence[Scenario]) -> dict[str, str]:
    system = scenarios[0].system
    stores = [
        dataclasses.asdict(store)
        | {
            "charge_mw": store.most_charge_mw,
            "shifts_energy": int(store.shifts_energy),
            "inertia_mw_s_per_hz": store.counted_inertia_mw_s_per_hz(system.limits.rocof_hz_per_s),
            "synchronous": int(store.synchronous),
            "assumed": " ".join(store.assumed),
        }
        for store in system.stores
    ]
    levels = (
        [day.name, store.name, *mwh]
        for day in scenarios
        for store, *mwh in zip(system.batteries, day.first_level_mwh.tolist(), day.due_level_mwh.tolist(), strict=True)
    )
    return {
        "stores.csv": csv_text(stores[0], (store.values() for store in stores)),
        "levels.csv": csv_text(["scenario", "store", "initial_level_mwh", "final_level_mwh"], levels),
    }


def _settings(system: System) -> dict[str, Any]:
    keys = "name", "nominal_hz", "damping_pu", "ufls_eur_per_mw", "source"
    own = {key: getattr(system, key) for key in keys} | {"assumed": " ".join(system.assumed)}
    return own | dataclasses.asdict(system.limits) | {"shedding": system.shedding}


def _units(system: System) -> str:
    """A unit table as system files take it, with every breakpoint and step spelt out."""
    records: list[dict[str, Any]] = [
        dataclasses.asdict(unit)
        | {"break_mw": unit.block_edges_mw[1:-1].tolist(), "start_after_h": unit.start_steps_h}
        | {"must_run": int(unit.must_run), "assumed": " ".join(unit.assumed)}
        for unit in system.units
    ]
    columns: dict[str, list[Any]] = {}
    for key in records[0]:
        values = [record[key] for record in records]
        if key not in _TITLES:
            columns[key] = values
            continue
        for k in range(max(map(len, values))):
            columns[_TITLES[key].format(k + 1)] = [own[k] if k < len(own) else None for own in values]
    return csv_text(columns, zip(*columns.values(), strict=True))
