"""A row of results: what a method returned, and its score."""

from typing import Any

import numpy as np

from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.solution import Solution, judged
from fcuc_bench.benchmark.attempt import Failure
from fcuc_bench.model import Scenario
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import score

Row = dict[str, Any]

SCORE_COLUMNS = (
    "operation_cost_eur",
    "ufls_cost_eur",
    "penalty_eur",
    "total_cost_eur",
    "simulated_ufls_mw",
    "unavoidable_ufls_mw",
    "relay_shed_mw",
    "lowest_frequency_hz",
    "violations",
)
SOLVE_COLUMNS = ("status", "objective_eur", "bound_eur", "estimated_ufls_mw", "solve_time_s", "message")
COLUMNS = (
    "scenario",
    "method",
    "seed",
    "track",
    "system",
    "chooses",
    *SCORE_COLUMNS,
    *SOLVE_COLUMNS,
    "oracle_status",
    "oracle_eur",
    "oracle_bound_eur",
    "scenario_hash",
    "schedule_file",
    "highest_frequency_hz",
    "ufls_eur_per_mw",
    "price_factor",
    "oracle_refuted",
    "trips",
    "peak_demand_mw",
    "blackouts",
    "shedding",
    "hours_without_inertia",
    "margin_sigmas",
    "unplanned_starts",
    "dynamics_error",
    "sweep",
    "value",
    "training_seed",
    "system_hash",
    "rules_version",
    "settings",
    "hours",
)
# It goes up whenever the same schedule or plan can get another score. In version 1, two-stage plans had no recourse.
# In version 2, wind and sun could pass their plants' capacity.
RULES_VERSION = 3
# What a row means if it lacks a column, as those of earlier releases do.
UNSTATED: Row = {
    "price_factor": 1,
    "oracle_refuted": False,
    "trips": False,
    "shedding": "optimal",
    "message": "",
    "dynamics_error": 0.0,
    "sweep": "",
    "value": "",
    "training_seed": 0,
    "system_hash": "",
    "scenario_hash": "",
    "rules_version": 1,
    "settings": "",
}


def score_fields(real: Scenario, schedule_mw: Floats | None, dynamics_error: float, seed: int) -> Row:
    """A day with no schedule is scored with every unit off, and each of its hours counts as a violation."""
    off_mw = np.zeros((real.hours, len(real.system.units)))
    result = score(real, off_mw if schedule_mw is None else schedule_mw, dynamics_error=dynamics_error, seed=seed)
    fields = result.to_dict() | {"violations": len(result.violations)}
    del fields["levels_mwh"], fields["next_state"]
    if schedule_mw is None:
        # Where wind covers demand, all off is clean and free; a failure must not gain by that.
        spared_h = real.hours - len({violation.hour for violation in result.violations})
        extra_eur = spared_h * float(pack(real.system).grid["fixed_penalty_eur"][0])
        fields["violations"] += spared_h
        fields["penalty_eur"] += extra_eur
        fields["total_cost_eur"] += extra_eur
        fields |= {"lowest_frequency_hz": None, "highest_frequency_hz": None, "hours_without_inertia": 0, "hint": ""}
    return fields


def solve_fields(result: Solution | Failure, violations: int, hint: str) -> Row:
    result = judged(result, not violations, hint) if isinstance(result, Solution) else result
    return {column: getattr(result, column, None) for column in SOLVE_COLUMNS}
