"""A scenario in the JSON format of pglib-uc (github.com/power-grid-lib/pglib-uc)."""

from typing import Any

import numpy as np

from fcuc_bench.devices.unit import running_cost_eur
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario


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
