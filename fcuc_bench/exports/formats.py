"""Days and models in other tools' formats: plain tables, pglib-uc instances and MPS."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fcuc_bench.baselines.solver.milp.model import Model
from fcuc_bench.io.schedules import island_variable
from fcuc_bench.io.writing import csv_text
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.unit import running_cost_eur
from fcuc_bench.physics.records import pack
from fcuc_bench.scenarios.system_files import LISTS

# Scenarios as plain tables: one each for the system, its units, series, outages and initial states.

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


# A scenario in the JSON format of pglib-uc (github.com/power-grid-lib/pglib-uc).


def pglib_document(scenario: Scenario) -> dict[str, Any]:
    solar_mw = np.minimum(scenario.uncurtailable_mw, scenario.solar_mw)
    wind_mw = np.minimum(scenario.uncurtailable_mw - solar_mw, scenario.wind_mw)
    renewables = {
        name: {"name": name, "power_output_minimum": least_mw.tolist(), "power_output_maximum": most_mw.tolist()}
        for name, least_mw, most_mw in (("wind", wind_mw, scenario.wind_mw), ("solar", solar_mw, scenario.solar_mw))
    }
    return {
        "time_periods": scenario.hours,
        "demand": scenario.demand_mw.tolist(),
        "reserves": [0.0] * scenario.hours,
        "thermal_generators": {name: _thermal(scenario, i) for i, name in enumerate(scenario.system.unit_names)},
        "renewable_generators": renewables,
    }


def losses(scenario: Scenario) -> list[str]:
    """What the format drops of this scenario, beyond what it drops of all."""
    system = scenario.system
    tighter = (system.start_ramp_mw > system.p_min_mw + system.ramp_up_mw_per_h) | (
        system.stop_ramp_mw > system.p_min_mw + system.ramp_down_mw_per_h
    )
    return [
        *["pglib cannot hold hours out of service, so every unit is available in these files."]
        * (scenario.available is not None),
        *["pglib also holds a start or a stop to Pmin plus the running ramp, which is tighter here."]
        * int(tighter.any()),
        *["pglib cannot hold stores, so these files have none. A schedule made from them leaves the stores idle."]
        * bool(system.stores),
        *["pglib cannot hold plants, so these files have only the wind and sun that are available."]
        * bool(system.plants),
        *["pglib cannot hold the batteries' levels, so an import of these files begins and ends half full."]
        * (scenario.initial_level_mwh is not None or scenario.final_level_mwh is not None),
        *["pglib cannot hold actuals, so these files have the forecast alone."] * (scenario.actual_mw is not None),
    ]


def _thermal(scenario: Scenario, i: int) -> dict[str, Any]:
    system, unit, status_h = scenario.system, scenario.system.units[i], int(scenario.initial_hours[i])
    points_mw = np.unique(unit.block_edges_mw.clip(unit.p_min_mw)).tolist()
    later = (h for h in unit.start_steps_h if h > unit.min_down_h)
    lags_h = [unit.min_down_h, *(h for h in later if unit.start_cost_eur(h) > unit.start_cost_eur(h - 1))]
    return {
        "name": unit.name,
        "must_run": int(unit.must_run),
        "power_output_minimum": unit.p_min_mw,
        "power_output_maximum": unit.p_max_mw,
        "ramp_up_limit": float(system.ramp_up_mw_per_h[i]),
        "ramp_down_limit": float(system.ramp_down_mw_per_h[i]),
        "ramp_startup_limit": float(system.start_ramp_mw[i]),
        "ramp_shutdown_limit": float(system.stop_ramp_mw[i]),
        "time_up_minimum": unit.min_up_h,
        "time_down_minimum": unit.min_down_h,
        "power_output_t0": float(scenario.initial_mw[i]),
        "unit_on_t0": int(status_h > 0),
        "time_up_t0": max(status_h, 0),
        "time_down_t0": max(-status_h, 0),
        "startup": [{"lag": h, "cost": unit.start_cost_eur(h)} for h in lags_h],
        "piecewise_production": [{"mw": mw, "cost": running_cost_eur(pack(system).units[i], mw)} for mw in points_mw],
    }


# A model as free-format MPS. OR-Tools' writer keeps six digits, which on a large fleet breaks the scorer's limits.


def mps_lines(model: Model, title: str, system: System) -> Iterator[str]:
    """Our rows have one side, or are equations, and our variables start at 0.

    Solvers disagree on the sign of an objective's constant. So a variable that is fixed at 1 carries it, and its name
    tells a solution's reader which island this is.
    """
    fixed = island_variable(system.fleet_hash)
    names, matrix, costs = model.labels(), model.matrix().tocsc(), model.costs().tolist()
    row_names = model.row_labels()
    kinds = np.where(model.row_lower == model.row_upper, "E", np.where(np.isfinite(model.row_upper), "L", "G"))
    yield f"NAME {title} FREE\nROWS\n N cost\n"
    yield from (f" {kind} {row}\n" for kind, row in zip(kinds, row_names, strict=True))
    yield "COLUMNS\n"
    rows, weights, whole = matrix.indices.tolist(), matrix.data.tolist(), False
    for j, name in enumerate(names):
        if model.integer[j] != whole:
            whole = not whole
            yield f" marker 'MARKER' '{'INTORG' if whole else 'INTEND'}'\n"
        yield f" {name} cost {costs[j]!r}\n"
        yield from (f" {name} {row_names[rows[k]]} {weights[k]!r}\n" for k in range(*matrix.indptr[j : j + 2]))
    yield " marker 'MARKER' 'INTEND'\n" * whole
    yield f" {fixed} cost {float(model.objective.constant)!r}\nRHS\n"
    sides = np.where(kinds == "L", model.row_upper, model.row_lower).tolist()
    yield from (f" rhs {row} {side!r}\n" for row, side in zip(row_names, sides, strict=True) if side)
    yield f"BOUNDS\n FX bound {fixed} 1.0\n"
    yield from (
        f" UP bound {name} {top!r}\n" for name, top in zip(names, model.upper.tolist(), strict=True) if top < np.inf
    )
    yield "ENDATA\n"
