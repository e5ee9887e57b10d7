"""`greedy`: of the commitments that are secure with a margin, the cheapest for the coming hour."""

from functools import lru_cache

import numpy as np

from fcuc_bench._util.arrays import Bools
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.outlook import reach_of
from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.search.neighbourhood import neighbours
from fcuc_bench.envs import state as at
from fcuc_bench.envs.observation import Observation, decode_observation
from fcuc_bench.envs.secure import CommitmentTable, needs_of
from fcuc_bench.envs.transition import play_candidates
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.commitments import MAX_COMMITMENTS, count_commitments, unit_classes
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.physics.records import pack
from fcuc_bench.scenarios.priority_list import LOOK_AHEAD_H, priority_schedule
from fcuc_bench.scoring.feasibility import Needs, Reach, shortfall_mw

commitment_table = lru_cache(maxsize=16)(CommitmentTable)


def policy(settings: Settings) -> Policy:
    def act(observation: Observation, system: System, mask: Bools, forecast_error: bool) -> Bools:
        day, sigmas = (
            decode_observation(system, observation),
            margin_sigmas(settings, system, "hourly", "greedy") * forecast_error,
        )
        past, hour = at.past_of(day), at.hour_of(day, 0)
        if count_commitments(unit_classes(system)) <= MAX_COMMITMENTS:
            table = commitment_table(system, sigmas)
            online = table.commitments(np.flatnonzero(table.masks_in(past, hour)), *past[:2], hour.available) > 0
        else:
            online = _secure_nearby(day, mask, sigmas)
        outcome, pasts = (
            at.new_outcome(len(online), at.outcome_shape(system)),
            past.take(np.zeros(len(online), np.int64)),
        )
        play_candidates(*pack(system), pasts, online.astype(np.float64), hour, day.hours, outcome)
        return np.asarray(online[outcome.totals[:, at.REWARD].argmax()])

    return Policy(act)


def _secure_nearby(day: Scenario, mask: Bools, sigmas: float) -> Bools:
    """The sets within a switch or a swap of the present one, and the list's. If none is secure, the nearest."""
    may_stop, may_run = mask.reshape(-1, 2).T
    listed = priority_schedule(first_hours(day, 1 + LOOK_AHEAD_H), sigmas).schedule_mw[:1] > 0
    online = np.unique((np.vstack([neighbours(day.initial_hours[None] > 0, 0), listed]) & may_run) | ~may_stop, axis=0)
    low_mw, high_mw, sound = reach_of(day, online)
    hour = at.hour_of(day, 0)
    needs_mw = needs_of(
        day.system, sigmas, hour.forecast_mw, np.isfinite(hour.uncurtailable_mw), hour.uncurtailable_mw
    )[0]
    needs = Needs(*needs_mw)
    reaches_mw = np.column_stack([low_mw.sum(axis=1), high_mw.sum(axis=1), ~sound])
    gap_mw = np.array([shortfall_mw(Reach(*reach_mw), needs) for reach_mw in reaches_mw])
    return np.asarray(online[gap_mw <= gap_mw.min()])
