"""`stochastic` as a policy: the action of least expected cost, from the observation and the error model alone.

Each hour it shortlists a few commitments. On a small fleet a dynamic programme finds them, and on any other they lie
near a MIP's plan. Each gets the set points that do best in the simulator, over a few outcomes of the hour's net demand.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.policies.outlook import (
    BINS_TO_OUTCOMES,
    Outlook,
    coming_hour_ranges,
    expected_penalty_eur,
    outlook_of,
)
from fcuc_bench.baselines.policies.playing import AddNote, Policy, within_mask
from fcuc_bench.baselines.policies.stochastic.cost_to_go import can_tabulate, cost_to_go
from fcuc_bench.baselines.policies.stochastic.day_plans import plan_with_margin
from fcuc_bench.baselines.policies.stochastic.set_points import (
    Prospects,
    expected_cost_eur,
    first_guess_mw,
    improve_set_points,
)
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Budget, Settings
from fcuc_bench.baselines.solver.dispatch.local_search import cheapest_of
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.envs.observation import Observation, decode_observation, last_sigmas
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.model.unit import ramp_window_mw, start_costs_eur
from fcuc_bench.physics.records import pack

# How many commitments are shortlisted, and how many of those get a search for set points.
_SHORTLISTED = 5
_SEARCHED = 2
_SEARCH_ROUNDS = 8
_BATTERY_GUESSES = 7
# A MIP's plan is renewed when fewer hours of it are left. It gets this share of the time limit, and this margin.
_REPLAN_H = 12
_PLAN_TIME_SHARE = 0.1
_PLAN_SIGMAS = 1.5
_BREAKS_ROCOF_EUR = 1e8


class _Shortlist(NamedTuple):
    """The coming hour's commitments, their later costs, (commitments, outcomes, levels), and their outputs' ranges.

    `planned_mw` is one more guess at the set points, which may curtail for reserve.
    """

    online: Bools
    later_eur: Floats
    boxes: Boxes
    planned_mw: Floats | None = None


class _MipPlan(NamedTuple):
    """What is left of a MIP's schedule, and of the day that it was made for. `note` says if the MIP fell short."""

    schedule_mw: Floats
    note: str
    demand_mw: Floats
    in_service: Bools

    def serves(self, day: Scenario) -> bool:
        """True if enough of it is left, and the forecast demand and the units in service are as it assumed."""
        hours = len(self.schedule_mw)
        if not min(day.hours, _REPLAN_H) <= hours <= day.hours:
            return False
        return bool((self.demand_mw == day.demand_mw[:hours]).all() and (self.in_service[0] == day.in_service[0]).all())

    def without_first_hour(self) -> "_MipPlan":
        return _MipPlan(self.schedule_mw[1:], self.note, self.demand_mw[1:], self.in_service[1:])


def policy(settings: Settings) -> Policy:
    """Return the policy. The settings' time limit is for 24 hours."""
    time_limit_s = settings.time_limit or DEFAULT_TIME_LIMIT_S
    plan: _MipPlan | None = None

    def act(
        observation: Observation, system: System, mask: Bools, forecast_error: bool, add_note: AddNote
    ) -> NDArray[np.float32]:
        nonlocal plan
        day = decode_observation(system, observation)
        last_errors = last_sigmas(system, observation) if forecast_error else None
        if can_tabulate(system):
            outlook = outlook_of(day, last_errors)
            shortlist = _shortlist_by_programme(day, outlook)
        else:
            if plan is None or not plan.serves(day):
                budget = dataclasses.replace(settings, time_limit=_PLAN_TIME_SHARE * time_limit_s).start_budget()
                likely_day = decode_observation(system, observation, use_errors=forecast_error)
                plan_mw, note = plan_with_margin(likely_day, _PLAN_SIGMAS if forecast_error else 0.0, budget)
                plan = _MipPlan(plan_mw, note, day.demand_mw, day.in_service)
            add_note(plan.note)
            outlook = outlook_of(first_hours(day, 1), last_errors)
            shortlist = _shortlist_near_plan(day, outlook, plan.schedule_mw, mask)
            plan = plan.without_first_hour()
        budget = dataclasses.replace(settings, time_limit=time_limit_s / 24).start_budget()
        set_mw = _best_set_points(day, outlook, shortlist, budget)
        action = schedule_to_actions(first_hours(day, 1), set_mw[None])[0]
        if not system.converters_take_part:
            # The sum of the set points only shapes the sharing, so this entry asks for no curtailment.
            action[2 * len(system.units)] = -1
        return np.asarray(action)

    return Policy(act, "dispatch")


def _shortlist_by_programme(day: Scenario, outlook: Outlook) -> _Shortlist:
    """Return the commitments that the dynamic programme finds cheapest."""
    values = cost_to_go(day, outlook)
    best = np.argsort(values.cost_eur)[:_SHORTLISTED]
    online = values.online[best]
    later_eur = values.later_eur[best]
    # A switch that begins a minimum time binds later hours, so the programme is run again with it.
    was_on = day.initial_hours > 0
    switch_binds = np.where(was_on, day.system.column("min_down_h"), day.system.column("min_up_h")) > 1
    for row in np.flatnonzero(((online != was_on) & switch_binds & day.in_service[0]).any(axis=1)):
        after_switch = cost_to_go(day, outlook, online[row])
        nearest = (after_switch.online != online[row]).sum(axis=1).argmin()
        later_eur[row] = after_switch.later_eur[nearest]
    low_mw, high_mw, _ = coming_hour_ranges(day, online)
    median_mw = np.full(len(online), np.median(outlook.net_mw[0]))
    return _Shortlist(online, BINS_TO_OUTCOMES @ later_eur, Boxes(low_mw, high_mw, median_mw, median_mw))


def _shortlist_near_plan(day: Scenario, outlook: Outlook, plan_mw: Floats, mask: Bools) -> _Shortlist:
    """Return the plan's commitment, and those with one unit switched whose minimum times are an hour."""
    system = day.system
    count = len(system.units)
    units = system.unit_columns
    batteries = system.battery_columns
    is_quick = system.column("min_up_h") * system.column("min_down_h") == 1
    switches = np.vstack([np.zeros(count, np.bool_), np.eye(count, dtype=np.bool_)[is_quick]])
    online = np.unique(within_mask((plan_mw[0, units] > 0) ^ switches, mask), axis=0)
    low_mw, high_mw, _ = coming_hour_ranges(day, online)
    next_starts_eur = np.zeros(len(online))
    total_mw = np.full(len(online), np.median(outlook.net_mw[0]))
    if len(plan_mw) > 1:
        # Each pays for the starts that lead back to the plan, and stays within a ramp of the plan's next hour.
        next_mw = plan_mw[1, units]
        status = np.where(online, 1, day.initial_hours.clip(max=0) - 1)
        next_starts_eur = start_costs_eur(pack(system).units, status) @ (next_mw > 0)
        no_hour_mw = np.full((1, count), np.nan)
        all_in_service = np.ones((1, count), np.bool_)
        bottom_mw, top_mw = ramp_window_mw(pack(system).units, no_hour_mw, next_mw[None].copy(), all_in_service)
        # A share of any rise could keep a unit from its planned stop, so the set points then cover the highest demand.
        stop_at_risk = ((high_mw[:, units] > top_mw + 1e-6) & (next_mw == 0)).any(axis=1)
        total_mw[stop_at_risk] = outlook.net_mw[0, -1]
        high_mw[:, units] = np.clip(top_mw, low_mw[:, units], high_mw[:, units])
        low_mw[:, units] = np.clip(bottom_mw, low_mw[:, units], high_mw[:, units])
    batteries_mw = plan_mw[0, batteries].clip(low_mw[:, batteries], high_mw[:, batteries])
    low_mw[:, batteries] = high_mw[:, batteries] = batteries_mw
    later_eur = next_starts_eur[:, None, None] + np.zeros((len(BINS_TO_OUTCOMES), 1))
    if not system.converters_take_part:
        return _Shortlist(online, later_eur, Boxes(low_mw, high_mw, total_mw, total_mw))
    least_mw = np.full(len(online), day.net_demand_mw[0])
    most_mw = np.full(len(online), day.most_generation_mw[0])
    return _Shortlist(online, later_eur, Boxes(low_mw, high_mw, least_mw, most_mw), plan_mw[0])


def _best_set_points(day: Scenario, outlook: Outlook, shortlist: _Shortlist, budget: Budget) -> Floats:
    """Return the set points of the shortlisted commitment with the least expected cost."""
    online, later_eur, boxes, planned_mw = shortlist
    count = len(online)
    low_mw, high_mw, keeps_rocof = coming_hour_ranges(day, online)
    # These costs do not depend on the set points.
    fixed_eur = online @ start_costs_eur(pack(day.system).units, day.initial_hours[None].copy())[0]
    fixed_eur += np.where(keeps_rocof, 0.0, _BREAKS_ROCOF_EUR)
    fixed_eur += expected_penalty_eur(day, outlook, 0, low_mw.sum(axis=1), high_mw.sum(axis=1))
    hour = np.zeros(count, np.int64)
    level_mwh = np.tile(day.first_level_mwh, (count, 1))
    prospects = Prospects(hour, low_mw, high_mw, outlook.outcomes_mw[hour], level_mwh, later_eur)
    cost_of = partial(expected_cost_eur, day, prospects)

    # Guess set points for each commitment, at several outputs of the battery if its level has a later cost.
    guesses = _BATTERY_GUESSES if later_eur.shape[-1] > 1 else 1
    rows = np.arange(count).repeat(guesses)
    share = np.tile(np.linspace(0, 1, guesses), count)[:, None]
    batteries_mw = ((1 - share) * boxes.low_mw[rows] + share * boxes.high_mw[rows])[:, day.system.battery_columns]
    guess_mw = first_guess_mw(day, prospects.take(rows), boxes.take(rows), batteries_mw)
    if planned_mw is not None:
        trials_mw = np.stack([guess_mw, boxes.nearest(np.tile(planned_mw, (count, 1)))], axis=1)
        guess_mw, _ = cheapest_of(cost_of, rows, trials_mw)
    guess_eur = (cost_of(rows, guess_mw) + fixed_eur[rows]).reshape(count, guesses)

    best = np.argsort(guess_eur.min(axis=1))[:_SEARCHED]
    start_mw = guess_mw[best * guesses + guess_eur[best].argmin(axis=1)]
    set_mw, cost_eur = improve_set_points(day, prospects.take(best), boxes.take(best), start_mw, _SEARCH_ROUNDS, budget)
    return np.asarray(set_mw[(cost_eur + fixed_eur[best]).argmin()])
