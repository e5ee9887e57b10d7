"""Five simple policies. They pick the units that run, and leave outputs and batteries to the environment.

- `random` takes a random commitment that can serve the forecast.
- `priority-list` adds the cheapest units first, until the hour is secure. A commitment is secure if it can serve the
  forecast within all limits, with a margin for forecast error to spare.
- `greedy` simulates each secure commitment, and takes the cheapest for the coming hour.
- `first-candidate` and `discounted` are controls that a trained agent must beat. They choose among the candidate
  commitments that Fleet-v0 offers: the first that is allowed, or that with the least discounted estimate of cost.
"""

from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Bools
from fcuc_bench._util.files import read_document
from fcuc_bench.baselines.policies.margins import ANY_SYSTEM, margin_sigmas
from fcuc_bench.baselines.policies.outlook import coming_hour_ranges
from fcuc_bench.baselines.policies.playing import AddNote, Policy, within_mask
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.search.neighbourhood import neighbours
from fcuc_bench.envs import state
from fcuc_bench.envs.fleet.estimates import SPAN_STARTS_H
from fcuc_bench.envs.fleet.offers import split_observation
from fcuc_bench.envs.observation import WINDOW_H, Observation, decode_observation
from fcuc_bench.envs.secure import CommitmentTable, forecast_needs_mw
from fcuc_bench.envs.transition import play_candidates
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.commitments import MAX_COMMITMENTS, count_commitments, unit_classes
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.model.system import hashes_at_usual_prices, with_known_dynamics
from fcuc_bench.physics.records import pack
from fcuc_bench.scenarios.priority_list import LOOK_AHEAD_H, VIOLATION_WEIGHT, priority_schedule, priority_shortfall
from fcuc_bench.scoring.feasibility import Needs, Reach, shortfall_mw

DISCOUNTS_PATH = Path(__file__).parents[1] / "data" / "discounted.json"
DISCOUNTS_FORMAT = "fcuc-discounted", 1
_RANDOM_DRAWS = 2000

cached_commitment_table = lru_cache(maxsize=16)(CommitmentTable)


def random_policy(settings: Settings) -> Policy:
    """Return `random`, which draws commitments until one can serve the forecast."""

    def act(
        observation: Observation, system: System, mask: Bools, rng: np.random.Generator, add_note: AddNote
    ) -> Bools:
        day = decode_observation(system, observation)
        last_mw = day.initial_mw.copy()
        needs_mw = day.net_demand_mw[0], day.most_generation_mw[0]
        for _ in range(_RANDOM_DRAWS):
            # Each draw has its own chance that a unit runs, so that small and large commitments both come up.
            online = within_mask(rng.random(len(system.units)) < rng.random(), mask)
            if (
                priority_shortfall(*pack(system), online.astype(np.float64), last_mw, *needs_mw)
                < 1e-5 * VIOLATION_WEIGHT
            ):
                return online
        add_note(f"None of {_RANDOM_DRAWS:,} random commitments could serve the forecast, so it took the last.")
        return online

    return Policy(act)


def priority_list_policy(settings: Settings) -> Policy:
    def act(observation: Observation, system: System, forecast_error: bool) -> Bools:
        sigmas = margin_sigmas(settings, system, "hourly", "priority-list") if forecast_error else 0.0
        return _priority_commitment(decode_observation(system, observation), sigmas)

    return Policy(act)


def _priority_commitment(day: Scenario, sigmas: float) -> Bools:
    """Return the units that the priority list runs in the day's first hour."""
    return np.asarray(priority_schedule(first_hours(day, 1 + LOOK_AHEAD_H), sigmas).schedule_mw[0] > 0)


def greedy_policy(settings: Settings) -> Policy:
    """Return `greedy`, which takes the secure commitment that is cheapest for the coming hour."""

    def act(observation: Observation, system: System, mask: Bools, forecast_error: bool) -> Bools:
        day = decode_observation(system, observation)
        sigmas = margin_sigmas(settings, system, "hourly", "greedy") if forecast_error else 0.0
        past = state.initial_past(day)
        hour = state.hour_data_of(day, 0)
        if count_commitments(unit_classes(system)) <= MAX_COMMITMENTS:
            table = cached_commitment_table(system, sigmas)
            secure = np.flatnonzero(table.masks_in(past, hour))
            online = table.commitments(secure, past.status, past.last_mw, hour.available) > 0
        else:
            online = _secure_neighbours(day, mask, sigmas)
        results = state.new_hour_results(len(online), state.hour_results_shape(system))
        past_copies = past.take(np.zeros(len(online), np.int64))
        play_candidates(*pack(system), past_copies, online.astype(np.float64), hour, day.hours, results)
        return np.asarray(online[results.totals[:, state.REWARD].argmax()])

    return Policy(act)


def _secure_neighbours(day: Scenario, mask: Bools, sigmas: float) -> Bools:
    """Return the secure commitments among the priority list's and those a switch or a swap from the present one.

    If none is secure, it returns those that fall least short.
    """
    nearby = np.vstack([neighbours(day.initial_hours[None] > 0, 0), _priority_commitment(day, sigmas)])
    online = np.unique(within_mask(nearby, mask), axis=0)
    low_mw, high_mw, keeps_rocof = coming_hour_ranges(day, online)
    reaches_mw = np.column_stack([low_mw.sum(axis=1), high_mw.sum(axis=1), ~keeps_rocof])
    hour = state.hour_data_of(day, 0)
    may_curtail = np.isfinite(hour.uncurtailable_mw)
    needs = Needs(*forecast_needs_mw(day.system, sigmas, hour.forecast_mw, may_curtail, hour.uncurtailable_mw)[0])
    shortfalls_mw = np.array([shortfall_mw(Reach(*reach_mw), needs) for reach_mw in reaches_mw])
    return np.asarray(online[shortfalls_mw <= shortfalls_mw.min()])


def first_candidate_policy(settings: Settings) -> Policy:
    def act(observation: Observation, mask: Bools) -> int:
        return int(mask.argmax())

    return Policy(act, "fleet", margin_sigmas(settings, None, "hourly", "first-candidate"))


def discounted_policy(settings: Settings) -> Policy:
    def act(observation: Observation, mask: Bools, system: System, forecast_error: bool) -> NDArray[np.intp]:
        return tuned_discounts(system, forecast_error).choose(observation, mask)

    return Policy(act, "fleet", margin_sigmas(settings, None, "hourly", "discounted"))


class Discounts(NamedTuple):
    """Each hour counts `discount` times the one before, and a start counts `start_share` of its cost."""

    discount: float
    start_share: float

    def choose(self, observations: Observation, masks: Bools) -> NDArray[np.intp]:
        """Return the allowed candidate with the least sum of discounted cost, share of start cost, and risk."""
        candidates, _ = split_observation(observations)
        # Fleet-v0 estimates an hourly cost for each of a few spans of the hours ahead.
        span_weights = np.add.reduceat(self.discount ** np.arange(WINDOW_H), SPAN_STARTS_H[:-1])
        estimates = candidates["cost"] @ span_weights + self.start_share * candidates["start"] + candidates["risk"]
        return np.asarray(np.where(masks, estimates, np.inf).argmin(axis=-1))


@cache
def tuned_discounts(system: System, forecast_error: bool) -> Discounts:
    """Return what tools/data/tune_discounted.py found for this system, else for one of its name, else for any."""
    stored = _stored_discounts()
    namesakes = [key for key, entry in stored.items() if entry["system"] == system.name]
    namesakes.sort(key=lambda key: stored[key]["shedding"] != system.shedding)
    keys = *hashes_at_usual_prices(with_known_dynamics(system)), *namesakes, ANY_SYSTEM
    case = discounts_case(forecast_error)
    return next(Discounts(*stored[key][case]) for key in keys if case in stored.get(key, {}))


def discounts_case(forecast_error: bool) -> str:
    return "forecast error" if forecast_error else "known data"


@cache
def _stored_discounts() -> dict[str, Any]:
    return read_document(DISCOUNTS_PATH, *DISCOUNTS_FORMAT)
