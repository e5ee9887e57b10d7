"""A scenario in the JSON format of pglib-uc (github.com/power-grid-lib/pglib-uc)."""

from typing import Any

import numpy as np

from fcuc_bench.kernels.hour import running_cost_eur
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario


def pglib_document(scenario: Scenario) -> dict[str, Any]:
    renewables = {
        name: {
            "name": name,
            "power_output_minimum": (0 * series_mw if scenario.curtailment else series_mw).tolist(),
            "power_output_maximum": series_mw.tolist(),
        }
        for name, series_mw in (
            (_free_name(scenario, "wind"), scenario.wind_mw),
            (_free_name(scenario, "solar"), scenario.solar_mw),
        )
    }
    return {
        "time_periods": scenario.hours,
        "demand": scenario.demand_mw.tolist(),
        "reserves": [0.0] * scenario.hours,
        "thermal_generators": {name: _thermal(scenario, i) for i, name in enumerate(scenario.system.unit_names)},
        "renewable_generators": renewables,
    }


def _free_name(scenario: Scenario, name: str) -> str:
    """Readers put both kinds of generator in one table."""
    return _free_name(scenario, f"{name}_") if name in scenario.system.unit_names else name


def _thermal(scenario: Scenario, i: int) -> dict[str, Any]:
    system, unit, status_h = scenario.system, scenario.system.units[i], int(scenario.initial_hours[i])
    edges_mw = np.linspace(0, unit.p_max_mw, len(unit.block_eur_per_mwh) + 1)
    points_mw = np.unique(edges_mw.clip(unit.p_min_mw)).tolist()
    first_h = unit.min_down_h
    later = range(first_h + 1, len(unit.start_eur) + 1)
    lags_h = [first_h, *(h for h in later if unit.start_cost_eur(h) > unit.start_cost_eur(h - 1))]
    up_mw, down_mw = float(system.ramp_up_mw_per_h[i]), float(system.ramp_down_mw_per_h[i])
    return {
        "name": unit.name,
        "must_run": 0,
        "power_output_minimum": unit.p_min_mw,
        "power_output_maximum": unit.p_max_mw,
        "ramp_up_limit": up_mw,
        "ramp_down_limit": down_mw,
        "ramp_startup_limit": up_mw,
        "ramp_shutdown_limit": down_mw,
        "time_up_minimum": unit.min_up_h,
        "time_down_minimum": unit.min_down_h,
        "power_output_t0": float(scenario.initial_mw[i]),
        "unit_on_t0": int(status_h > 0),
        "time_up_t0": max(status_h, 0),
        "time_down_t0": max(-status_h, 0),
        "startup": [{"lag": h, "cost": unit.start_cost_eur(h)} for h in lags_h],
        "piecewise_production": [{"mw": mw, "cost": running_cost_eur(pack(system).units[i], mw)} for mw in points_mw],
    }
