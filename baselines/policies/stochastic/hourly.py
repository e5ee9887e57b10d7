"""`stochastic`: the action of least expected cost, from the observation and the system's error model alone.

A few sets of units are worth a close look each hour. On a small fleet a dynamic programme finds them, and on any
other they lie near a MIP's plan. Each gets the set points that the simulator likes best, over the hour's outcomes.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.policies.outlook import BINS_TO_OUTCOMES, Outlook, expected_penalty_eur, outlook_of, reach_of
from fcuc_bench.baselines.policies.playing import AddNote, Policy
from fcuc_bench.baselines.policies.stochastic.cost_to_go import can_tabulate, look_ahead
from fcuc_bench.baselines.policies.stochastic.day_plans import planned_with_margin
from fcuc_bench.baselines.policies.stochastic.set_points import Prospects, expected_eur, first_guess_mw, improved
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Budget, Settings
from fcuc_bench.baselines.solver.dispatch.local_search import cheapest_of
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.envs.observation import Observation, decode_observation, last_sigmas
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.model.unit import ramp_window_mw, start_costs_eur
from fcuc_bench.physics.records import pack

_LOOKED_AT, _IMPROVED, _ROUNDS = 5, 2, 8
_REPLAN_H, _PLAN_SHARE, _PLAN_SIGMAS = 12, 0.1, 1.5
_UNSOUND_EUR = 1e8


class _Choices(NamedTuple):
    """Sets for the coming hour, the cost of the hours after it as in `Prospects`, and where set points may lie.

    `planned_mw` is one more start for the set points, which may curtail for reserve.
    """

    online: Bools
    later_eur: Floats
    boxes: Boxes
    planned_mw: Floats | None = None


@dataclasses.dataclass
class _Plan:
    """What is left of a MIP's schedule, and of the day that it was made for. `note` says if the MIP fell short."""

    schedule_mw: Floats
    note: str
    demand_mw: Floats
    in_service: Bools

    def serves(self, day: Scenario) -> bool:
        hours = len(self.schedule_mw)
        if not min(day.hours, _REPLAN_H) <= hours <= day.hours:
            return False
        return bool((self.demand_mw == day.demand_mw[:hours]).all() and (self.in_service[0] == day.in_service[0]).all())

    def later(self) -> "_Plan":
        return _Plan(self.schedule_mw[1:], self.note, self.demand_mw[1:], self.in_service[1:])


def policy(settings: Settings) -> Policy:
    """The time limit is for 24 hours."""
    limit_s, kept = settings.time_limit or DEFAULT_TIME_LIMIT_S, list[_Plan]()

    def act(
        observation: Observation, system: System, mask: Bools, forecast_error: bool, add_note: AddNote
    ) -> NDArray[np.float32]:
        day, errors = (
            decode_observation(system, observation),
            last_sigmas(system, observation) if forecast_error else None,
        )
        if can_tabulate(system):
            choices = _by_programme(day, outlook := outlook_of(day, errors))
        else:
            if not kept or not kept[0].serves(day):
                budget = dataclasses.replace(settings, time_limit=_PLAN_SHARE * limit_s).start_budget()
                likely = decode_observation(system, observation, use_errors=forecast_error)
                plan_mw, note = planned_with_margin(likely, _PLAN_SIGMAS * forecast_error, budget)
                kept[:] = [_Plan(plan_mw, note, day.demand_mw, day.in_service)]
            add_note(kept[0].note)
            choices = _near_the_plan(day, outlook := outlook_of(first_hours(day, 1), errors), kept[0].schedule_mw, mask)
            kept[0] = kept[0].later()
        set_mw = _best_of(day, outlook, choices, dataclasses.replace(settings, time_limit=limit_s / 24).start_budget())
        action = schedule_to_actions(first_hours(day, 1), set_mw[None])[0]
        if not system.converters_take_part:
            # The sum of the set points shapes the sharing, and asks for no curtailment.
            action[2 * len(system.units)] = -1
        return np.asarray(action)

    return Policy(act, "dispatch")


def _by_programme(day: Scenario, outlook: Outlook) -> _Choices:
    ahead, system = look_ahead(day, outlook), day.system
    best = np.argsort(ahead.cost_eur)[:_LOOKED_AT]
    online, later_eur = ahead.online[best], ahead.later_eur[best]
    slow = np.where(day.initial_hours > 0, system.column("min_down_h"), system.column("min_up_h")) > 1
    for row in np.flatnonzero(((online != (day.initial_hours > 0)) & slow & day.in_service[0]).any(axis=1)):
        bound = look_ahead(day, outlook, online[row])
        later_eur[row] = bound.later_eur[(bound.online != online[row]).sum(axis=1).argmin()]
    low_mw, high_mw, _ = reach_of(day, online)
    middle_mw = np.full(len(online), np.median(outlook.net_mw[0]))
    return _Choices(online, BINS_TO_OUTCOMES @ later_eur, Boxes(low_mw, high_mw, middle_mw, middle_mw))


def _near_the_plan(day: Scenario, outlook: Outlook, plan_mw: Floats, mask: Bools) -> _Choices:
    """The plan's set, and those with one quick unit switched. Set points stay within a ramp of the plan's next hour."""
    system, count = day.system, len(day.system.units)
    (may_stop, may_run), quick = mask.reshape(-1, 2).T, system.column("min_up_h") * system.column("min_down_h") == 1
    flips = np.vstack([np.zeros(count, np.bool_), np.eye(count, dtype=np.bool_)[quick]])
    units, batteries = system.unit_columns, system.battery_columns
    online = np.unique((((plan_mw[0, units] > 0) ^ flips) & may_run) | ~may_stop, axis=0)
    low_mw, high_mw, _ = reach_of(day, online)
    later_eur, total_mw = np.zeros(len(online)), np.full(len(online), np.median(outlook.net_mw[0]))
    if len(plan_mw) > 1:
        next_mw = plan_mw[1, units]
        status = np.where(online, 1, day.initial_hours.clip(max=0) - 1)
        later_eur = start_costs_eur(pack(system).units, status) @ (next_mw > 0)
        no_hour_mw, everyone = np.full((1, count), np.nan), np.ones((1, count), np.bool_)
        bottom_mw, top_mw = ramp_window_mw(pack(system).units, no_hour_mw, next_mw[None].copy(), everyone)
        # Any rise would be shared by a unit that is to stop, and could keep it from that. A fall does no harm.
        total_mw[((high_mw[:, units] > top_mw + 1e-6) & (next_mw == 0)).any(axis=1)] = outlook.net_mw[0, -1]
        high_mw[:, units] = np.clip(top_mw, low_mw[:, units], high_mw[:, units])
        low_mw[:, units] = np.clip(bottom_mw, low_mw[:, units], high_mw[:, units])
    low_mw[:, batteries] = high_mw[:, batteries] = plan_mw[0, batteries].clip(
        low_mw[:, batteries], high_mw[:, batteries]
    )
    most_mw = total_mw
    if system.converters_take_part:
        total_mw = np.full(len(online), day.net_demand_mw[0])
        most_mw = np.full(len(online), day.most_generation_mw[0])
    return _Choices(
        online,
        later_eur[:, None, None] + np.zeros((len(BINS_TO_OUTCOMES), 1)),
        Boxes(low_mw, high_mw, total_mw, most_mw),
        plan_mw[0] if system.converters_take_part else None,
    )


def _best_of(day: Scenario, outlook: Outlook, choices: _Choices, budget: Budget) -> Floats:
    """The set points of the choice with the least expected cost."""
    online, later_eur, boxes, planned_mw = choices
    low_mw, high_mw, sound = reach_of(day, online)
    fixed_eur = (
        online @ start_costs_eur(pack(day.system).units, day.initial_hours[None].copy())[0] + _UNSOUND_EUR * ~sound
    )
    fixed_eur += expected_penalty_eur(day, outlook, 0, low_mw.sum(axis=1), high_mw.sum(axis=1))
    hour = np.zeros(len(online), np.int64)
    prospects = Prospects(
        hour, low_mw, high_mw, outlook.outcomes_mw[hour], day.first_level_mwh + hour[:, None], later_eur
    )
    shares = np.linspace(0, 1, 7 if later_eur.shape[-1] > 1 else 1)
    rows, share = np.arange(len(online)).repeat(len(shares)), np.tile(shares, len(online))[:, None]
    stores_mw = ((1 - share) * boxes.low_mw[rows] + share * boxes.high_mw[rows])[:, day.system.battery_columns]
    guess_mw = first_guess_mw(day, prospects.take(rows), boxes.take(rows), stores_mw)
    if planned_mw is not None:
        trials_mw = np.stack([guess_mw, boxes.nearest(np.tile(planned_mw, (len(online), 1)))], axis=1)
        guess_mw = cheapest_of(lambda own, mw: expected_eur(day, prospects.take(own), mw), rows, trials_mw)[0]
    guess_eur = (expected_eur(day, prospects.take(rows), guess_mw) + fixed_eur[rows]).reshape(len(online), -1)
    best = np.argsort(guess_eur.min(axis=1))[:_IMPROVED]
    start_mw = guess_mw[best * len(shares) + guess_eur[best].argmin(axis=1)]
    set_mw, cost_eur = improved(day, prospects.take(best), boxes.take(best), start_mw, _ROUNDS, budget)
    return np.asarray(set_mw[(cost_eur + fixed_eur[best]).argmin()])
