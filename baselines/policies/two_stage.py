"""Play a plan that was made on the forecast against the day that really happened."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench.baselines.policies.recourse import Plan, operate
from fcuc_bench.devices.device import LIMIT, STORE_ENERGY, STORE_POWER
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.registry import load_scenario
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring import Score, as_schedule, keep_ledger, levels_of, score
from fcuc_bench.support.arrays import Floats, as_seed

# No public run has seeds this large.
_FIRST_TRIAL = 2**62


def play_plan(
    scenario: Scenario | str,
    plan: ArrayLike,
    seed: int = 0,
    *,
    shedding: str | None = None,
    system: SystemLike | None = None,
) -> Floats:
    """Play a plan against the real day, as an operator would who sees each hour's truth and only the forecast beyond.

    The commitment stays, and outputs move within the rules. Only where load would go unserved does another unit run.

    Args:
        scenario: The forecast, or its name.
        plan: A schedule for it in MW, (hours, N) or (hours, N + batteries).
        seed: Decides the real day, which is `scenario.realise(seed)`.
        shedding: What the score charges for: `optimal` UFLS, or what the `relays` shed. By default the system's own.
        system: A variant of the island to play the day on: a `System`, its name or its file.

    Returns:
        What is really generated in MW, (hours, N + batteries).
    """
    day = load_scenario(scenario, shedding=shedding, system=system)
    return _played_mw(day, _plan_of(day, plan), day.realise(as_seed(seed)))


def score_plan(
    scenario: Scenario | str,
    plan: ArrayLike,
    seed: int = 0,
    *,
    shedding: str | None = None,
    system: SystemLike | None = None,
    dynamics_error: float | None = None,
) -> Score:
    """Score what `play_plan` generates on the real day, as the two-stage track does.

    Args:
        scenario: The forecast, or its name.
        plan: A schedule for it in MW, (hours, N) or (hours, N + batteries).
        seed: Decides the real day.
        shedding: What the score charges for: `optimal` UFLS, or what the `relays` shed. By default the system's own.
        system: A variant of the island to play the day on: a `System`, its name or its file.
        dynamics_error: By what share the real inertia, gains and blocks may differ, as in `score`.

    Returns:
        A `Score`.
    """
    day = load_scenario(scenario, shedding=shedding, system=system)
    result = score(day.realise(seed), play_plan(day, plan, seed), dynamics_error=dynamics_error, seed=seed)
    return dataclasses.replace(result, hint=clipping_of(day, plan))


def mean_score_eur(day: Scenario, plan: ArrayLike, trials: int) -> float:
    """Over days that are drawn from the error model. A day with actuals has only those."""
    known, draws = _plan_of(day, plan), range(trials if day.actual_mw is None else 1)
    reals = (day.realise(_FIRST_TRIAL + k) for k in draws)
    return float(np.mean([keep_ledger(real, _played_mw(day, known, real)).total_eur for real in reals]))


def unplanned_starts(day: Scenario, plan: ArrayLike, played_mw: Floats) -> int:
    """How often the operator brought in a unit that the plan had off."""
    extra = ((played_mw > 0) & (as_schedule(day, plan) <= 0))[:, day.system.unit_columns]
    return int((np.diff(extra, axis=0, prepend=False) & extra).sum())


def _plan_of(day: Scenario, plan: ArrayLike) -> Plan:
    plan_mw = as_schedule(day, plan)
    bounds_mw = day.net_demand_mw.copy(), day.most_generation_mw
    return Plan(plan_mw, levels_of(day, plan_mw)[1:].copy(), day.in_service.copy(), *bounds_mw)


def _played_mw(day: Scenario, plan: Plan, real: Scenario) -> Floats:
    status, last_mw, level_mwh = day.initial_hours.copy(), day.initial_mw.copy(), day.first_level_mwh.copy()
    net_mw, most_mw = real.net_demand_mw.copy(), real.most_generation_mw
    return operate(*pack(day.system), plan, status, last_mw, level_mwh, net_mw, most_mw)


def clipping_of(day: Scenario, plan: ArrayLike) -> str:
    """No unit is run beyond its limits, so such a plan is not played as it stands. This says so."""
    violations = keep_ledger(day, plan_mw := as_schedule(day, plan)).violations
    if not (violations[:, LIMIT].any() or violations[:, STORE_POWER : STORE_ENERGY + 1].any()):
        return ""
    return f"The plan breaks limits of output, and was played within them. {score(day, plan_mw).hint}".strip()
