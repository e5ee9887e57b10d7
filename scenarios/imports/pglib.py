"""Import instances of pglib-uc (github.com/power-grid-lib/pglib-uc) as a suite, and say what had to change.

An instance is a JSON file with a fleet and one horizon of demand. It has no frequency dynamics, so those come from the
user or are assumed. Each unit is converted to a dictionary with the keys of a system file. Where our model cannot hold
a value as it is, the nearest is taken and recorded in `changes`, which become the import's warnings.
"""

import dataclasses
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError
from pydantic.dataclasses import dataclass

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import describe_syntax_error
from fcuc_bench._util.validation import MIN_POWER_MW, describe_validation_error
from fcuc_bench.errors import InputError
from fcuc_bench.io.tables import abridged_list
from fcuc_bench.io.text import read_text
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.scenario import MAX_HOURS
from fcuc_bench.model.unit import MAX_UNITS
from fcuc_bench.scenarios.imports.archive import ImportReport, check_name, save_import
from fcuc_bench.scenarios.system_files import build_system, read_unit_table
from fcuc_bench.scenarios.systems import load_system

MAX_BYTES = 50_000_000
MAX_FILES = 400
# Costs are published to the cent, which can bend a straight curve by about this much at each point.
_ROUNDING_EUR = 0.05
_SOLAR_NAME = re.compile("solar|pv|csp", re.IGNORECASE)
_EARLY_START = (
    "A restart before the first lag costs the hottest price here, where pglib's model charges the coldest, "
    "so costs may be lower than there"
)

_REQUIRED_DYNAMICS = ("rating_mva", "inertia_s", "gain_pu", "a1_s")
_DYNAMICS_KEYS = (*_REQUIRED_DYNAMICS, "a2_s2", "b1_s", "outages_per_year", "repair_h")
_ASSUMED_DYNAMICS = {"inertia_s": 5.0, "gain_pu": 20.0, "a1_s": 8.0}
_ASSUMED_POWER_FACTOR = 0.9
_ASSUMED_NOMINAL_HZ = 60.0
_ASSUMED_LIMITS = {"lowest_hz": 56.4, "sustained_hz": 57.6, "sustained_s": 2.0}

DynamicsSource = System | str | os.PathLike[str]
# For each kind of change, the names of the units, keys or days that it was made to.
Changes = defaultdict[str, list[str]]

# The format. Its fields keep pglib-uc's names, and are in MW and hours. `t0` is the hour before the first.

_Amount = Annotated[float, Field(ge=0, le=1e9)]
_CONFIG = ConfigDict(allow_inf_nan=False)


@dataclass(frozen=True, config=_CONFIG)
class StartupCost:
    """The cost of a start after at least `lag` hours offline."""

    lag: _Amount
    cost: _Amount


@dataclass(frozen=True, config=_CONFIG)
class ProductionCost:
    """The cost of an hour at one output: a corner of the cost curve."""

    mw: _Amount
    cost: _Amount


@dataclass(frozen=True, config=_CONFIG)
class ThermalGenerator:
    """A unit that is committed, with its state before the first hour."""

    must_run: bool
    power_output_minimum: _Amount
    power_output_maximum: _Amount
    ramp_up_limit: _Amount
    ramp_down_limit: _Amount
    ramp_startup_limit: _Amount
    ramp_shutdown_limit: _Amount
    time_up_minimum: _Amount
    time_down_minimum: _Amount
    power_output_t0: _Amount
    unit_on_t0: bool
    time_up_t0: _Amount
    time_down_t0: _Amount
    startup: Annotated[tuple[StartupCost, ...], Field(min_length=1)]
    piecewise_production: Annotated[tuple[ProductionCost, ...], Field(min_length=1)]


@dataclass(frozen=True, config=_CONFIG)
class RenewableGenerator:
    """A plant whose output may be anywhere between two series."""

    power_output_minimum: tuple[_Amount, ...]
    power_output_maximum: tuple[_Amount, ...]


@dataclass(frozen=True, config=_CONFIG)
class Instance:
    """The content of one file."""

    time_periods: Annotated[int, Field(ge=1, le=MAX_HOURS)]
    demand: tuple[_Amount, ...]
    thermal_generators: dict[str, ThermalGenerator]
    renewable_generators: dict[str, RenewableGenerator] = Field(default_factory=dict)
    reserves: tuple[_Amount, ...] = ()


def import_pglib(
    name: str,
    files: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    dynamics: DynamicsSource | None = None,
) -> ImportReport:
    """Store instances of pglib-uc as a suite, with the scenario `NAME/ITS-STEM` for each file.

    Args:
        name: The new suite's name.
        files: One JSON file, or up to 400 that have the same units.
        dynamics: A system, by name or file, or a table with a row for each unit. Without it they are assumed.

    Returns:
        A report, whose `scenarios` are the days by their labels. Print it to see what had to change.
    """
    check_name(name)
    paths = [Path(file).expanduser() for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not 1 <= len(paths) <= MAX_FILES or len({path.stem for path in paths}) < len(paths):
        raise InputError(f"Give from 1 to {MAX_FILES} files, and no two of the same name.")
    changes = Changes(list)
    instances = {path: _read_instance(path, changes) for path in paths}
    first_path, *other_paths = paths
    units = _convert_units(first_path, instances[first_path], changes)
    for path in other_paths:
        others = _convert_units(path, instances[path], Changes(list))
        if differing := sorted(unit for unit in units.keys() | others.keys() if units.get(unit) != others.get(unit)):
            raise InputError(
                f"{path}: its units differ from those of {first_path} ({abridged_list(differing)}). "
                "Import it on its own."
            )
    system_keys, dynamics_note = _system_with_dynamics(list(units.values()), dynamics)
    system_keys |= {"name": name, "source": f"pglib-uc file {first_path.name}"}
    system_keys.setdefault("peak_demand_mw", max(max(instance.demand) for instance in instances.values()) or None)
    system = build_system(system_keys, str(first_path))
    plants = [plant for instance in instances.values() for plant in instance.renewable_generators.values()]
    curtailment = any(plant.power_output_minimum != plant.power_output_maximum for plant in plants)
    days = {
        path.stem: _build_scenario(f"{name}/{path.stem}", system, instance, curtailment, changes)
        for path, instance in instances.items()
    }
    notes = [f"Read {len(units)} thermal units. Their costs are taken as EUR, unconverted.", dynamics_note]
    warnings = [f"{change}: {abridged_list(list(dict.fromkeys(names)))}." for change, names in changes.items() if names]
    return save_import(name, days, notes, warnings, dynamics)


def _read_instance(path: Path, changes: Changes) -> Instance:
    """Read and check one file."""
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {describe_syntax_error(error)}.") from None
    units = document.get("thermal_generators") if isinstance(document, dict) else None
    if not isinstance(units, dict):
        raise InputError(f"{path}: this is no pglib-uc instance, as it has no table of thermal_generators.")
    if len(units) > MAX_UNITS:
        raise InputError(f"{path}: it has {len(units):,} thermal units, and a system holds at most {MAX_UNITS}.")
    try:
        instance = TypeAdapter(Instance).validate_python(document)
    except ValidationError as error:
        raise InputError(describe_validation_error(error, Instance, document, str(path))) from None
    unknown_keys = _unknown_keys(path, document, Instance)
    for unit in units.values():
        unknown_keys += _unknown_keys(path, unit, ThermalGenerator)
    for plant in document.get("renewable_generators", {}).values():
        unknown_keys += _unknown_keys(path, plant, RenewableGenerator)
    changes["Keys that the format does not have were left out"] += unknown_keys
    _check_series(path, instance)
    return instance


def _unknown_keys(path: Path, entry: dict[str, Any], record_type: Any) -> list[str]:
    """Return, quoted, the keys of a JSON object that its record does not have.

    One that is nearly the name of an absent key is refused as a misspelling, which would lose that key's data.
    """
    fields = {field.name for field in dataclasses.fields(record_type)}
    unknown = sorted(entry.keys() - fields - {"name"})
    for key in unknown:
        if similar := get_close_matches(key.lower(), fields - entry.keys(), n=1):
            raise InputError(f"{path}: unknown key {key[:60]!r}. Did you mean '{similar[0]}'?")
    return [repr(key[:60]) for key in unknown]


def _check_series(path: Path, instance: Instance) -> None:
    """Refuse a series of the wrong length, and a plant whose minimum is ever above its maximum."""
    series = {"demand": instance.demand}
    for name, plant in instance.renewable_generators.items():
        series |= {f"renewable_generators, {name}, {key}": values for key, values in vars(plant).items()}
    for place, values in series.items():
        if len(values) != instance.time_periods:
            raise InputError(f"{path}: {place}: has {len(values)} values, but time_periods is {instance.time_periods}.")
    for name, plant in instance.renewable_generators.items():
        if (np.array(plant.power_output_minimum) > np.array(plant.power_output_maximum) + 1e-9).any():
            raise InputError(f"{path}: renewable_generators, {name}: its minimum is above its maximum in some hour.")


def _convert_units(path: Path, instance: Instance, changes: Changes) -> dict[str, dict[str, Any]]:
    """Return the keys of each thermal unit that can run, by name, as a system file has them, but for its dynamics."""
    units = {}
    for name, unit in instance.thermal_generators.items():
        if unit.power_output_maximum < MIN_POWER_MW:
            changes["Left out, as Pmax is 0"].append(name)
        else:
            units[name] = _operating_keys(name, unit, changes) | _running_cost_keys(path, name, unit, changes)
    return units


def _operating_keys(name: str, unit: ThermalGenerator, changes: Changes) -> dict[str, Any]:
    """Return a unit's limits of output, minimum times, ramps and start costs."""
    p_min_mw = max(unit.power_output_minimum, MIN_POWER_MW)
    if p_min_mw > unit.power_output_minimum:
        changes[f"Pmin was raised to {MIN_POWER_MW} MW, since 0 MW means off"].append(name)
    min_up_h = _whole_hours(unit.time_up_minimum)
    min_down_h = _whole_hours(unit.time_down_minimum)
    if min_up_h != unit.time_up_minimum or min_down_h != unit.time_down_minimum:
        changes["A minimum time was rounded up to whole hours"].append(name)
    # The format ramps the output above Pmin, in a start or a stop too.
    start_ramp_mw = min(unit.ramp_startup_limit, unit.power_output_minimum + unit.ramp_up_limit)
    stop_ramp_mw = min(unit.ramp_shutdown_limit, unit.power_output_minimum + unit.ramp_down_limit)
    if min(start_ramp_mw, stop_ramp_mw) < unit.power_output_minimum:
        changes["A start-up or shut-down limit was raised to Pmin"].append(name)
    # Of the start costs whose lags fall in the same whole hour, the last holds.
    start_eur_by_hours = {_whole_hours(start.lag): start.cost for start in sorted(unit.startup, key=attrgetter("lag"))}
    if min(start_eur_by_hours) > min_down_h and len(set(start_eur_by_hours.values())) > 1:
        changes[_EARLY_START].append(name)
    return {
        "name": name,
        "p_min_mw": p_min_mw,
        "p_max_mw": unit.power_output_maximum,
        "min_up_h": min_up_h,
        "min_down_h": min_down_h,
        "ramp_up_mw_per_h": max(unit.ramp_up_limit, 1e-6),
        "ramp_down_mw_per_h": max(unit.ramp_down_limit, 1e-6),
        "start_ramp_mw": max(start_ramp_mw, p_min_mw),
        "stop_ramp_mw": max(stop_ramp_mw, p_min_mw),
        "start_after_h": list(start_eur_by_hours),
        "start_eur": list(start_eur_by_hours.values()),
        "must_run": unit.must_run,
    }


def _whole_hours(hours: float) -> int:
    return max(math.ceil(hours), 1)


def _running_cost_keys(path: Path, name: str, unit: ThermalGenerator, changes: Changes) -> dict[str, Any]:
    """Return a unit's convex cost curve, as a price for each block and the cost of its first block extended to 0 MW."""
    place = f"{path}: unit '{name}'"
    points_mw, costs_eur = np.array(sorted({(point.mw, point.cost) for point in unit.piecewise_production})).T
    widths_mw = np.diff(points_mw)
    limits_mw = (unit.power_output_minimum, unit.power_output_maximum)
    if not np.allclose(points_mw[[0, -1]], limits_mw, rtol=0, atol=1e-3) or not widths_mw.all():
        raise InputError(f"{place}: piecewise_production must run from Pmin to Pmax, with one cost for each MW.")
    given_eur_per_mwh = np.diff(costs_eur) / widths_mw if len(points_mw) > 1 else np.zeros(1)
    convex_eur_per_mwh = np.maximum.accumulate(given_eur_per_mwh).clip(0)
    added_eur = ((convex_eur_per_mwh - given_eur_per_mwh) * widths_mw).sum()
    if added_eur > _ROUNDING_EUR * len(points_mw):
        raise InputError(f"{place}: piecewise_production falls or is not convex, by {added_eur:,.2f} an hour.")
    if added_eur > 1e-6:
        changes["A cost curve was made convex, by a few cents"].append(name)
    return {
        "no_load_eur_per_h": float(costs_eur[0] - convex_eur_per_mwh[0] * points_mw[0]),
        "block_eur_per_mwh": convex_eur_per_mwh.tolist(),
        "break_mw": points_mw[1:-1].tolist(),
    }


def _system_with_dynamics(units: list[dict[str, Any]], source: DynamicsSource | None) -> tuple[dict[str, Any], str]:
    """Return the keys of a system with these units, and a note on where its dynamics came from.

    A system as the `source` gives the units' dynamics and the grid. A table of units gives only the former.
    """
    if source is None:
        units = [
            unit
            | _ASSUMED_DYNAMICS
            | {"rating_mva": unit["p_max_mw"] / _ASSUMED_POWER_FACTOR, "assumed": _DYNAMICS_KEYS}
            for unit in units
        ]
        note = "Assumed dynamics: H = 5 s, 5 % droop, a lag of 8 s and a rating of Pmax / 0.9."
        return _system_on_assumed_grid(units, note)
    if isinstance(source, System) or Path(source).suffix.lower() in ("", ".toml"):
        system = dataclasses.asdict(load_system(source))
        not_copied = ("name", "units", "source", "description")
        grid = {key: value for key, value in system.items() if key not in not_copied and value is not None}
        units = _join_dynamics(units, system["units"], system["name"])
        return grid | {"units": units}, f"All that the format does not hold is that of {system['name']}."
    units = _join_dynamics(units, read_unit_table(Path(source), ("name", *_REQUIRED_DYNAMICS)), str(source))
    return _system_on_assumed_grid(units, f"The units' dynamics are from {source}.")


def _join_dynamics(units: list[dict[str, Any]], rows: list[dict[str, Any]], origin: str) -> list[dict[str, Any]]:
    """Return the units, each with the dynamics in the row of its name. `origin` names the rows in errors."""
    row_by_name = {}
    for row in rows:
        if row["name"].lower() in row_by_name:
            raise InputError(f"{origin}: the unit '{row['name']}' appears twice.")
        row_by_name[row["name"].lower()] = row
    if missing := [f"'{unit['name']}'" for unit in units if unit["name"].strip().lower() not in row_by_name]:
        raise InputError(f"{origin}: has no dynamics for {abridged_list(missing)}.")
    joined = []
    for unit in units:
        row = row_by_name[unit["name"].strip().lower()]
        dynamics = {key: row[key] for key in _DYNAMICS_KEYS if key in row}
        assumed = [key for key in row.get("assumed", ()) if key in _DYNAMICS_KEYS]
        joined.append(unit | dynamics | {"assumed": assumed})
    return joined


def _system_on_assumed_grid(units: list[dict[str, Any]], note: str) -> tuple[dict[str, Any], str]:
    """Return the keys of a 60 Hz system with these units, and the note with those assumptions added.

    Its RoCoF limit is the largest Pmax over the least 2 H S / f0, so any one unit's inertia covers another's outage.
    """
    inertias_mw_s_per_hz = [2 * unit["inertia_s"] * unit["rating_mva"] / _ASSUMED_NOMINAL_HZ for unit in units]
    largest_outage_mw = max((unit["p_max_mw"] for unit in units), default=1)
    rocof_hz_per_s = math.ceil(largest_outage_mw / max(min(inertias_mw_s_per_hz, default=1), 1e-5))
    system_keys = {
        "nominal_hz": _ASSUMED_NOMINAL_HZ,
        "limits": _ASSUMED_LIMITS | {"rocof_hz_per_s": rocof_hz_per_s},
        "units": units,
        "assumed": ("nominal_hz", "limits", "relays", "damping_pu", "ufls_eur_per_mw"),
    }
    note += (
        "\nAssumed grid: 60 Hz, never below 56.4 Hz nor below 57.6 Hz for over 2 s, and no relays. The RoCoF "
        f"limit of {rocof_hz_per_s:,} Hz/s only keeps a unit from running alone."
    )
    return system_keys, note


def _build_scenario(name: str, system: System, instance: Instance, curtailment: bool, changes: Changes) -> Scenario:
    """Return an instance's day. A plant counts as solar if its name says so, and otherwise as wind."""
    wind_mw, solar_mw, must_take_mw = np.zeros((3, instance.time_periods))
    for plant_name, plant in instance.renewable_generators.items():
        must_take_mw += plant.power_output_minimum
        if _SOLAR_NAME.search(plant_name):
            solar_mw += plant.power_output_maximum
        else:
            wind_mw += plant.power_output_maximum
            if "wind" not in plant_name.lower():
                changes["Counted as wind, and so given its forecast error"].append(plant_name)
    if any(instance.reserves):
        changes["The reserve series was left out, as the score prices UFLS in its place"].append(name)
    initial_hours, initial_mw = _initial_state(system, instance, changes)
    return Scenario(
        name,
        system,
        instance.demand,
        wind_mw,
        solar_mw,
        initial_hours=initial_hours,
        initial_mw=initial_mw,
        curtailment=curtailment,
        origin="imported",
        must_take_mw=np.minimum(must_take_mw, wind_mw + solar_mw),
    )


def _initial_state(system: System, instance: Instance, changes: Changes) -> tuple[Floats, Floats]:
    """Return each unit's whole hours online (negative if offline) before the first hour, and its output then."""
    unit_by_name = {name.strip(): unit for name, unit in instance.thermal_generators.items()}
    initial_hours = np.zeros(len(system.units))
    initial_mw = np.zeros(len(system.units))
    for i, name in enumerate(system.unit_names):
        unit = unit_by_name[name]
        if unit.unit_on_t0:
            initial_hours[i] = max(int(unit.time_up_t0), 1)
            initial_mw[i] = np.clip(unit.power_output_t0, system.p_min_mw[i], system.p_max_mw[i])
        else:
            initial_hours[i] = -max(int(unit.time_down_t0), 1)
        output_changed = abs(initial_mw[i] - unit.power_output_t0) > MIN_POWER_MW
        hours_changed = abs(initial_hours[i]) not in (unit.time_up_t0, unit.time_down_t0)
        if output_changed or hours_changed:
            changes["An initial state was moved within the unit's limits, or to whole hours"].append(name)
    return initial_hours, initial_mw
