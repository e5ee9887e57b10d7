"""Play a plan that was made on the forecast against the day that really happened."""

import dataclasses

from numpy.typing import ArrayLike

from fcuc_bench.baselines.policies.playing import play, replaying
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.kernels.hour import LIMIT, STORE_POWER
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.registry import load_scenario
from fcuc_bench.scoring import Score, as_schedule, keep_ledger, score
from fcuc_bench.support.arrays import Floats, as_seed


def play_plan(scenario: Scenario | str, plan: ArrayLike, seed: int = 0) -> Floats:
    """What is really generated, in MW by hour and unit, if `plan` is played in Dispatch-v0 against `realise(seed)`.

    The commitment stays as planned, and the units and batteries share each hour's real imbalance.
    """
    day = load_scenario(scenario)
    return play(
        replaying(schedule_to_actions(day, plan), "dispatch"), day, as_seed(seed), forecast_error=True
    ).schedule_mw


def score_plan(scenario: Scenario | str, plan: ArrayLike, seed: int = 0) -> Score:
    """The score of `play_plan` on that real day, as on the two-stage track. `scenario` is the forecast."""
    day = load_scenario(scenario)
    return dataclasses.replace(score(day.realise(seed), play_plan(day, plan, seed)), hint=clipping_of(day, plan))


def clipping_of(day: Scenario, plan: ArrayLike) -> str:
    """An action cannot ask for an output beyond its limits, so such a plan is not played as it stands. This says so."""
    violations = keep_ledger(day, plan_mw := as_schedule(day, plan)).violations
    if not (violations[:, LIMIT].any() or violations[:, STORE_POWER:].any()):
        return ""
    return f"The plan breaks limits of output, and was played within them. {score(day, plan_mw).hint}".strip()
