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
from fcuc_bench.scenarios.system_files import LIST_COLUMN_TITLES

# The titles of a unit's lists. Start-up costs are numbered by step, since the steps' hours have columns too.
_LIST_TITLES = LIST_COLUMN_TITLES | {"start_eur": "start{}_eur"}


def csv_files(scenarios: Sequence[Scenario]) -> dict[str, str]:
    """Return scenarios of one system as CSV tables, by file name."""
    system = scenarios[0].system
    series_rows = []
    initial_rows = []
    unavailable_rows = []
    for day in scenarios:
        must_take_mw = np.minimum(day.uncurtailable_mw, day.wind_mw + day.solar_mw)
        hourly_mw = np.column_stack([day.series_mw, must_take_mw]).tolist()
        series_rows += [[day.name, hour, *row_mw] for hour, row_mw in enumerate(hourly_mw, start=1)]
        states = zip(system.unit_names, day.initial_hours.tolist(), day.initial_mw.tolist(), strict=True)
        initial_rows += [[day.name, *state] for state in states]
        unavailable_rows += [[day.name, t + 1, system.unit_names[i]] for t, i in np.argwhere(~day.in_service).tolist()]
    files = {
        "system.csv": csv_text(["key", "value"], _system_keys(system).items()),
        "units.csv": _unit_table(system),
        "series.csv": csv_text(["scenario", "hour", "demand_mw", "wind_mw", "solar_mw", "must_take_mw"], series_rows),
        "initial.csv": csv_text(["scenario", "unit", "initial_hours", "initial_mw"], initial_rows),
        "unavailable.csv": csv_text(["scenario", "hour", "unit"], unavailable_rows),
    }
    if system.stores:
        files |= _store_files(scenarios)
    if system.plants:
        files["plants.csv"] = _plant_table(system)
    return files


def _plant_table(system: System) -> str:
    """Return a CSV table with a row for each kind of wind farm or solar park."""
    plants = [
        dataclasses.asdict(plant) | {"raises_output": int(plant.raises_output), "assumed": " ".join(plant.assumed)}
        for plant in system.plants
    ]
    return csv_text(plants[0], (plant.values() for plant in plants))


def _store_files(scenarios: Sequence[Scenario]) -> dict[str, str]:
    """Return the table of stores, and that of each day's first and final battery levels, by file name."""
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


def _system_keys(system: System) -> dict[str, Any]:
    """Return the values that belong to the island as a whole, with its limits on frequency."""
    keys = {key: getattr(system, key) for key in ("name", "nominal_hz", "damping_pu", "ufls_eur_per_mw", "source")}
    keys["assumed"] = " ".join(system.assumed)
    return keys | dataclasses.asdict(system.limits) | {"shedding": system.shedding}


def _unit_table(system: System) -> str:
    """Return a unit table as system files take it, with every breakpoint and step spelt out."""
    records: list[dict[str, Any]] = [
        dataclasses.asdict(unit)
        | {"break_mw": unit.block_edges_mw[1:-1].tolist(), "start_after_h": unit.start_steps_h}
        | {"must_run": int(unit.must_run), "assumed": " ".join(unit.assumed)}
        for unit in system.units
    ]
    columns: dict[str, list[Any]] = {}
    for key in records[0]:
        values = [record[key] for record in records]
        if key not in _LIST_TITLES:
            columns[key] = values
            continue
        for k in range(max(map(len, values))):
            columns[_LIST_TITLES[key].format(k + 1)] = [items[k] if k < len(items) else None for items in values]
    return csv_text(columns, zip(*columns.values(), strict=True))


def pglib_document(scenario: Scenario) -> dict[str, Any]:
    """Return a scenario in the JSON format of pglib-uc (github.com/power-grid-lib/pglib-uc)."""
    # What cannot be curtailed is taken from the sun first, and then from the wind.
    least_solar_mw = np.minimum(scenario.uncurtailable_mw, scenario.solar_mw)
    least_wind_mw = np.minimum(scenario.uncurtailable_mw - least_solar_mw, scenario.wind_mw)
    renewables = {
        name: {"name": name, "power_output_minimum": least_mw.tolist(), "power_output_maximum": most_mw.tolist()}
        for name, least_mw, most_mw in (
            ("wind", least_wind_mw, scenario.wind_mw),
            ("solar", least_solar_mw, scenario.solar_mw),
        )
    }
    return {
        "time_periods": scenario.hours,
        "demand": scenario.demand_mw.tolist(),
        "reserves": [0.0] * scenario.hours,
        "thermal_generators": {
            name: _pglib_generator(scenario, i) for i, name in enumerate(scenario.system.unit_names)
        },
        "renewable_generators": renewables,
    }


def pglib_omissions(scenario: Scenario) -> Iterator[str]:
    """Yield a sentence for each thing that pglib drops of this scenario, beyond what it drops of all."""
    system = scenario.system
    fast_start = system.start_ramp_mw > system.p_min_mw + system.ramp_up_mw_per_h
    fast_stop = system.stop_ramp_mw > system.p_min_mw + system.ramp_down_mw_per_h
    if scenario.available is not None:
        yield "pglib cannot hold hours out of service, so every unit is available in these files."
    if fast_start.any() or fast_stop.any():
        yield "pglib also holds a start or a stop to Pmin plus the running ramp, which is tighter here."
    if system.stores:
        yield "pglib cannot hold stores, so these files have none. A schedule made from them leaves the stores idle."
    if system.plants:
        yield "pglib cannot hold plants, so these files have only the wind and sun that are available."
    if scenario.initial_level_mwh is not None or scenario.final_level_mwh is not None:
        yield "pglib cannot hold the batteries' levels, so an import of these files begins and ends half full."
    if scenario.actual_mw is not None:
        yield "pglib cannot hold actuals, so these files have the forecast alone."


def _pglib_generator(scenario: Scenario, i: int) -> dict[str, Any]:
    """Return unit `i`, with its initial state, as one of pglib's thermal generators."""
    system = scenario.system
    unit = system.units[i]
    status_h = int(scenario.initial_hours[i])
    points_mw = np.unique(unit.block_edges_mw.clip(unit.p_min_mw)).tolist()
    # pglib's first start-up cost is at the minimum down time, and each later one must be higher.
    later_steps_h = (h for h in unit.start_steps_h if h > unit.min_down_h)
    lags_h = [unit.min_down_h, *(h for h in later_steps_h if unit.start_cost_eur(h) > unit.start_cost_eur(h - 1))]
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


def mps_lines(model: Model, title: str, system: System) -> Iterator[str]:
    """Yield a model as free-format MPS. Its constraints must be one-sided or equations, and its variables start at 0.

    OR-Tools' own writer keeps six digits, which on a large fleet breaks the scorer's limits.
    """
    # Solvers disagree on the sign of an objective's constant. So a variable that is fixed at 1 carries it, and its
    # name tells the reader of a solution which island this is.
    fixed_variable = island_variable(system.fleet_hash)
    variable_names = model.variable_names()
    constraint_names = model.constraint_names()
    matrix = model.matrix().tocsc()
    costs = model.costs().tolist()
    senses = np.where(model.row_lower == model.row_upper, "E", np.where(np.isfinite(model.row_upper), "L", "G"))
    yield f"NAME {title} FREE\nROWS\n N cost\n"
    yield from (f" {sense} {name}\n" for sense, name in zip(senses, constraint_names, strict=True))
    yield "COLUMNS\n"
    constraint_of_entry = matrix.indices.tolist()
    coefficients = matrix.data.tolist()
    among_integers = False
    for j, name in enumerate(variable_names):
        if model.integer[j] != among_integers:
            among_integers = not among_integers
            yield f" marker 'MARKER' '{'INTORG' if among_integers else 'INTEND'}'\n"
        yield f" {name} cost {costs[j]!r}\n"
        for entry in range(matrix.indptr[j], matrix.indptr[j + 1]):
            yield f" {name} {constraint_names[constraint_of_entry[entry]]} {coefficients[entry]!r}\n"
    if among_integers:
        yield " marker 'MARKER' 'INTEND'\n"
    yield f" {fixed_variable} cost {float(model.objective.constant)!r}\nRHS\n"
    right_sides = np.where(senses == "L", model.row_upper, model.row_lower).tolist()
    yield from (f" rhs {name} {side!r}\n" for name, side in zip(constraint_names, right_sides, strict=True) if side)
    yield f"BOUNDS\n FX bound {fixed_variable} 1.0\n"
    for name, upper in zip(variable_names, model.upper.tolist(), strict=True):
        if upper < np.inf:
            yield f" UP bound {name} {upper!r}\n"
    yield "ENDATA\n"
