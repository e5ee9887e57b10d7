"""Import instances of pglib-uc (github.com/power-grid-lib/pglib-uc) as a suite, and say what had to change."""

import dataclasses
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError
from pydantic.dataclasses import dataclass

from fcuc_bench._util.files import syntax_error
from fcuc_bench._util.validation import LEAST_MW, describe
from fcuc_bench.errors import InputError
from fcuc_bench.io.tables import some
from fcuc_bench.io.text import read_text
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.scenario import MAX_HOURS
from fcuc_bench.model.unit import MAX_UNITS
from fcuc_bench.scenarios.imports.archive import ImportReport, check_name, save_import
from fcuc_bench.scenarios.system_files import build_system, read_unit_table
from fcuc_bench.scenarios.systems import load_system

# The JSON format of pglib-uc (github.com/power-grid-lib/pglib-uc), read and checked.

MAX_BYTES = 50_000_000
_Amount = Annotated[float, Field(ge=0, le=1e9)]
_CONFIG = ConfigDict(allow_inf_nan=False)


@dataclass(frozen=True, config=_CONFIG)
class Step:
    lag: _Amount
    cost: _Amount


@dataclass(frozen=True, config=_CONFIG)
class Point:
    mw: _Amount
    cost: _Amount


@dataclass(frozen=True, config=_CONFIG)
class Thermal:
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
    startup: Annotated[tuple[Step, ...], Field(min_length=1)]
    piecewise_production: Annotated[tuple[Point, ...], Field(min_length=1)]


@dataclass(frozen=True, config=_CONFIG)
class Renewable:
    power_output_minimum: tuple[_Amount, ...]
    power_output_maximum: tuple[_Amount, ...]


@dataclass(frozen=True, config=_CONFIG)
class Instance:
    time_periods: Annotated[int, Field(ge=1, le=MAX_HOURS)]
    demand: tuple[_Amount, ...]
    thermal_generators: dict[str, Thermal]
    renewable_generators: dict[str, Renewable] = Field(default_factory=dict)
    reserves: tuple[_Amount, ...] = ()


def read_instance(path: Path, unknown_keys: list[str]) -> Instance:
    """Adds to `unknown_keys` those that the format does not have."""
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {syntax_error(error)}.") from None
    if not isinstance(document, dict) or not isinstance(units := document.get("thermal_generators"), dict):
        raise InputError(f"{path}: this is no pglib-uc instance, as it has no table of thermal_generators.")
    if len(units) > MAX_UNITS:
        raise InputError(f"{path}: it has {len(units):,} thermal units, and a system holds at most {MAX_UNITS}.")
    try:
        instance = TypeAdapter(Instance).validate_python(document)
    except ValidationError as error:
        raise InputError(describe(error, Instance, document, str(path))) from None
    unknown_keys += _unknown(path, document, Instance)
    for key, record in (("thermal_generators", Thermal), ("renewable_generators", Renewable)):
        unknown_keys += [found for own in document.get(key, {}).values() for found in _unknown(path, own, record)]
    series = {"demand": instance.demand} | {
        f"renewable_generators, {name}, {key}": values
        for name, renewable in instance.renewable_generators.items()
        for key, values in vars(renewable).items()
    }
    for place, values in series.items():
        if len(values) != instance.time_periods:
            raise InputError(f"{path}: {place}: has {len(values)} values, but time_periods is {instance.time_periods}.")
    for name, renewable in instance.renewable_generators.items():
        if any(
            a > b + 1e-9 for a, b in zip(renewable.power_output_minimum, renewable.power_output_maximum, strict=True)
        ):
            raise InputError(f"{path}: renewable_generators, {name}: its minimum is above its maximum in some hour.")
    return instance


def _unknown(path: Path, keys: dict[str, Any], record: Any) -> list[str]:
    """One that is nearly the name of an absent key is a slip, which would lose that key's data."""
    known = {"name", *(field.name for field in dataclasses.fields(record))}
    unknown = sorted(keys.keys() - known)
    for key in unknown:
        for meant in get_close_matches(key.lower(), known - keys.keys() - {"name"}, n=1):
            raise InputError(f"{path}: unknown key {key[:60]!r}. Did you mean '{meant}'?")
    return [repr(key[:60]) for key in unknown]


# The frequency model of a fleet whose file has none: from the user, or assumed.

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


# Import instances of pglib-uc as a suite, and say what had to change.

# For each kind of change, the units or files that it was made to.
Changes = defaultdict[str, list[str]]

MAX_FILES = 400
# Costs are published to the cent, which can bend a straight curve by about this much.
_ROUNDING_EUR = 0.05
_EARLY_START = (
    "A restart before the first lag costs the hottest price here, where pglib's model charges the coldest, "
    "so costs may be lower than there"
)
_SOLAR = re.compile("solar|pv|csp", re.IGNORECASE)


def import_pglib(
    name: str, files: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], *, dynamics: Source | None = None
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
    instances = {
        path: read_instance(path, changes["Keys that the format does not have were left out"]) for path in paths
    }
    units = _units(paths[0], instances[paths[0]], changes)
    for path in paths[1:]:
        others = _units(path, instances[path], Changes(list))
        if odd := sorted(key for key in units.keys() | others.keys() if units.get(key) != others.get(key)):
            raise InputError(f"{path}: its units differ from those of {paths[0]} ({some(odd)}). Import it on its own.")
    keys, note = with_dynamics(list(units.values()), dynamics)
    keys |= {"name": name, "source": f"pglib-uc file {paths[0].name}"}
    keys.setdefault("peak_demand_mw", max(max(instance.demand) for instance in instances.values()) or None)
    system = build_system(keys, str(paths[0]))
    renewables = [own for instance in instances.values() for own in instance.renewable_generators.values()]
    curtails = any(own.power_output_minimum != own.power_output_maximum for own in renewables)
    days = {
        path.stem: _scenario(f"{name}/{path.stem}", system, instance, curtails, changes)
        for path, instance in instances.items()
    }
    notes = [f"Read {len(units)} thermal units. Their costs are taken as EUR, unconverted.", note]
    warnings = [f"{what}: {some(list(dict.fromkeys(who)))}." for what, who in changes.items() if who]
    return save_import(name, days, notes, warnings, dynamics)


def _units(path: Path, instance: Instance, changes: Changes) -> dict[str, dict[str, Any]]:
    units = {}
    for name, own in instance.thermal_generators.items():
        if own.power_output_maximum < LEAST_MW:
            changes["Left out, as Pmax is 0"].append(name)
            continue
        if (p_min_mw := max(own.power_output_minimum, LEAST_MW)) > own.power_output_minimum:
            changes[f"Pmin was raised to {LEAST_MW} MW, since 0 MW means off"].append(name)
        keys: dict[str, Any] = {"name": name, "p_min_mw": p_min_mw, "p_max_mw": own.power_output_maximum}
        for key, hours in (("min_up_h", own.time_up_minimum), ("min_down_h", own.time_down_minimum)):
            keys[key] = max(math.ceil(hours), 1)
            if keys[key] != hours:
                changes["A minimum time was rounded up to whole hours"].append(name)
        for way, switch, running_mw, switching_mw in (
            ("up", "start", own.ramp_up_limit, own.ramp_startup_limit),
            ("down", "stop", own.ramp_down_limit, own.ramp_shutdown_limit),
        ):
            # The format ramps the output above Pmin, in a start or a stop too.
            switching_mw = min(switching_mw, own.power_output_minimum + running_mw)
            if switching_mw < own.power_output_minimum:
                changes["A start-up or shut-down limit was raised to Pmin"].append(name)
            keys[f"ramp_{way}_mw_per_h"] = max(running_mw, 1e-6)
            keys[f"{switch}_ramp_mw"] = max(switching_mw, p_min_mw)
        # Of steps that fall in the same whole hour, the last holds.
        steps = {max(math.ceil(step.lag), 1): step.cost for step in sorted(own.startup, key=lambda step: step.lag)}
        if min(steps) > keys["min_down_h"] and len(set(steps.values())) > 1:
            changes[_EARLY_START].append(name)
        keys |= {"start_after_h": list(steps), "start_eur": list(steps.values()), "must_run": own.must_run}
        units[name] = keys | _running_cost(f"{path}: unit '{name}'", name, own, changes)
    return units


def _running_cost(place: str, name: str, unit: Thermal, changes: Changes) -> dict[str, Any]:
    """The first segment is extended down to 0 MW."""
    points_mw, costs_eur = np.array(sorted({(point.mw, point.cost) for point in unit.piecewise_production})).T
    ends_mw = unit.power_output_minimum, unit.power_output_maximum
    if not np.allclose(points_mw[[0, -1]], ends_mw, rtol=0, atol=1e-3) or not np.diff(points_mw).all():
        raise InputError(f"{place}: piecewise_production must run from Pmin to Pmax, with one cost for each MW.")
    prices = np.diff(costs_eur) / np.diff(points_mw) if len(points_mw) > 1 else np.zeros(1)
    convex = np.maximum.accumulate(prices).clip(0)
    if (moved_eur := ((convex - prices) * np.diff(points_mw)).sum()) > _ROUNDING_EUR * len(points_mw):
        raise InputError(f"{place}: piecewise_production falls or is not convex, by {moved_eur:,.2f} an hour.")
    if moved_eur > 1e-6:
        changes["A cost curve was made convex, by a few cents"].append(name)
    return {
        "no_load_eur_per_h": float(costs_eur[0] - convex[0] * points_mw[0]),
        "block_eur_per_mwh": convex.tolist(),
        "break_mw": points_mw[1:-1].tolist(),
    }


def _scenario(name: str, system: System, instance: Instance, curtails: bool, changes: Changes) -> Scenario:
    wind_mw, solar_mw, must_take_mw = np.zeros((3, instance.time_periods))
    for source, own in instance.renewable_generators.items():
        (solar_mw if _SOLAR.search(source) else wind_mw)[:] += own.power_output_maximum
        must_take_mw += own.power_output_minimum
        if not _SOLAR.search(source) and "wind" not in source.lower():
            changes["Counted as wind, and so given its forecast error"].append(source)
    if any(instance.reserves):
        changes["The reserve series was left out, as the score prices UFLS in its place"].append(name)
    by_name = {unit.strip(): own for unit, own in instance.thermal_generators.items()}
    units = [by_name[unit] for unit in system.unit_names]
    hours = np.array([max(unit.time_up_t0, 1) if unit.unit_on_t0 else -max(unit.time_down_t0, 1) for unit in units])
    given_mw = np.array([unit.power_output_t0 for unit in units])
    initial_mw = given_mw.clip(system.p_min_mw, system.p_max_mw) * (hours > 0)
    for i, unit in enumerate(units):
        if abs(initial_mw[i] - given_mw[i]) > LEAST_MW or int(abs(hours[i])) not in (
            unit.time_up_t0,
            unit.time_down_t0,
        ):
            changes["An initial state was moved within the unit's limits, or to whole hours"].append(
                system.unit_names[i]
            )
    return Scenario(
        name,
        system,
        instance.demand,
        wind_mw,
        solar_mw,
        initial_hours=np.trunc(hours),
        initial_mw=initial_mw,
        curtailment=curtails,
        origin="imported",
        must_take_mw=np.minimum(must_take_mw, wind_mw + solar_mw),
    )
