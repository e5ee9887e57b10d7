"""Play a plan that was made on the forecast against the day that really happened."""

import dataclasses

from numpy.typing import ArrayLike

from fcuc_bench.baselines.policies.playing import play, replaying
from fcuc_bench.devices.device import LIMIT, STORE_ENERGY, STORE_POWER
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.registry import load_scenario
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring import Score, as_schedule, keep_ledger, score
from fcuc_bench.support.arrays import Floats, as_seed


def play_plan(
    scenario: Scenario | str,
    plan: ArrayLike,
    seed: int = 0,
    *,
    shedding: str | None = None,
    system: SystemLike | None = None,
) -> Floats:
    """Play a plan against the real day. Its commitment stays, and the units and batteries share each hour's error.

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
    return play(
        replaying(schedule_to_actions(day, plan), "dispatch"), day, as_seed(seed), forecast_error=True
    ).schedule_mw


def score_plan(
    scenario: Scenario | str,
    plan: ArrayLike,
    seed: int = 0,
    *,
    shedding: str | None = None,
    system: SystemLike | None = None,
) -> Score:
    """Score what `play_plan` generates on the real day, as the two-stage track does.

    Args:
        scenario: The forecast, or its name.
        plan: A schedule for it in MW, (hours, N) or (hours, N + batteries).
        seed: Decides the real day.
        shedding: What the score charges for: `optimal` UFLS, or what the `relays` shed. By default the system's own.
        system: A variant of the island to play the day on: a `System`, its name or its file.

    Returns:
        A `Score`.
    """
    day = load_scenario(scenario, shedding=shedding, system=system)
    return dataclasses.replace(score(day.realise(seed), play_plan(day, plan, seed)), hint=clipping_of(day, plan))


def clipping_of(day: Scenario, plan: ArrayLike) -> str:
    """An action cannot ask for an output beyond its limits, so such a plan is not played as it stands. This says so."""
    violations = keep_ledger(day, plan_mw := as_schedule(day, plan)).violations
    if not (violations[:, LIMIT].any() or violations[:, STORE_POWER : STORE_ENERGY + 1].any()):
        return ""
    return f"The plan breaks limits of output, and was played within them. {score(day, plan_mw).hint}".strip()
