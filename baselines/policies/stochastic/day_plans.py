"""Plans for a whole day that are made to be played against the real one: `stochastic` on the two-stage track."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from fcuc_bench.baselines.dispatch.ranges import Boxes, boxes_between
from fcuc_bench.baselines.formulations.guides import guide_problem
from fcuc_bench.baselines.policies.greedy import commitment_table
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.outlook import (
    BIN_CHANCES,
    Outlook,
    expected_penalty_eur,
    outlook_of,
    reach_of,
)
from fcuc_bench.baselines.policies.stochastic.set_costs import SetCosts, can_tabulate, cost_at_eur, set_costs
from fcuc_bench.baselines.policies.stochastic.set_points import Prospects, first_guess_mw, improved
from fcuc_bench.baselines.router import schedule_at_any_rate
from fcuc_bench.baselines.search.commitments import can_enumerate, choose_commitments, price_all
from fcuc_bench.baselines.search.symmetry import ordered_classes
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import DECIMALS, Solution, judged
from fcuc_bench.envs import types as at
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.envs.vector import DispatchVectorEnv
from fcuc_bench.kernels.commitments import class_counts
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import keep_ledger, levels_of, rooms_of
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.support.jit import kernel

_SIGMAS, _ROUNDS, _RAMP_SHARES = 2.5, 12, (0.75, 0.45)
# Each is a share of the MIP's use of the battery, and of its power that is counted on.
_BATTERY_USES = (0.0, 0.3), (0.5, 0.15), (1.0, 0.0)
# The plans are tried on days of their own drawing. No public run has seeds this large.
_TRIALS, _FIRST_TRIAL = 200, 2**62


def plan(scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    """Make a few plans, and keep the one that does best on days drawn from the error model."""
    system, outlook, drafts = scenario.system, outlook_of(scenario, np.zeros(3)), []
    idle_mw = np.zeros((scenario.hours, len(system.column_names)))
    tabulated, guides = can_tabulate(system) and can_enumerate(scenario, ordered_classes(scenario)), [(idle_mw, 0.0)]
    if system.can_shift or not tabulated:
        sigmas = max(margin_sigmas(settings, system, "two-stage", "tobit-headroom"), _SIGMAS)
        for day in _with_slack_in_ramps(scenario):
            drafts.append((day, *planned_with_margin(_never_stopping(day), sigmas, budget.share(0.5))))
        guides += [(share * drafts[0][1], trust) for share, trust in _BATTERY_USES]
    for guide_mw, trust in guides if tabulated else ():
        if (plan_mw := _least_expected(scenario, outlook, guide_mw, trust, budget.share(0.3).at_least(1))) is not None:
            drafts.append((scenario, plan_mw, ""))
    if not drafts:
        return Solution("no-solution", message="No commitment keeps the RoCoF limit and the minimum times.")
    plans = [_with_set_points(day, outlook, plan_mw, budget.at_least(2)).round(DECIMALS) for day, plan_mw, _ in drafts]
    # Among several plans, too few days would favour the one whose rare penalties they happen to miss.
    trials = _TRIALS * (1 if len(plans) == 1 else 3)
    best = int(np.argmin(costs_eur := [mean_score_eur(scenario, plan_mw, trials) for plan_mw in plans]))
    message = f"The objective is the plan's mean score on {trials} days drawn from the error model. {drafts[best][2]}"
    return judged(
        Solution("feasible", plans[best], costs_eur[best], message=message.strip()),
        keep_ledger(scenario, plans[best]).clean,
    )


def planned_with_margin(day: Scenario, sigmas: float, budget: Budget) -> tuple[Floats, str]:
    """A quick MIP's schedule, or if that finds none, the priority list's; and a note if it fell short."""
    return schedule_at_any_rate(guide_problem(day), budget.no_tighter_than(1e-3), sigmas)


def _with_slack_in_ramps(day: Scenario) -> Iterator[Scenario]:
    """The day, and the same with slower ramps where those can bind: no real hour ends just as planned."""
    yield day
    system = day.system
    ramps_mw = np.column_stack([system.ramp_up_mw_per_h, system.ramp_down_mw_per_h])
    binds = ramps_mw < (system.p_max_mw - system.p_min_mw)[:, None]
    for share in _RAMP_SHARES if binds.any() else ():
        rows = zip(
            system.units,
            np.where(binds, share * ramps_mw, ramps_mw).tolist(),
            system.start_ramp_mw.tolist(),
            system.stop_ramp_mw.tolist(),
            strict=True,
        )
        units = tuple(
            dataclasses.replace(
                unit, ramp_up_mw_per_h=up, ramp_down_mw_per_h=down, start_ramp_mw=start, stop_ramp_mw=stop
            )
            for unit, (up, down), start, stop in rows
        )
        yield dataclasses.replace(day, system=dataclasses.replace(system, units=units))


def mean_score_eur(day: Scenario, plan_mw: Floats, trials: int = _TRIALS) -> float:
    envs = DispatchVectorEnv(trials, day, forecast_error=True, threads=1, numeric_info=True)
    envs.reset(seed=_FIRST_TRIAL)
    return -float(
        sum(envs.step(np.tile(action, (trials, 1)))[1].mean() for action in schedule_to_actions(day, plan_mw))
    )


def _never_stopping(day: Scenario) -> Scenario:
    """A unit that must come down before it stops cannot be planned to: any rise in demand would lift it again."""
    system, held = day.system, day.system.stop_ramp_mw < day.system.p_max_mw
    if not held.any():
        return day
    units = [
        dataclasses.replace(unit, min_up_h=168) if own else unit for unit, own in zip(system.units, held, strict=True)
    ]
    status = np.where(held, day.initial_hours.clip(max=1), day.initial_hours)
    return dataclasses.replace(day, system=dataclasses.replace(system, units=tuple(units)), initial_hours=status)


def _least_expected(day: Scenario, outlook: Outlook, guide_mw: Floats, trust: float, budget: Budget) -> Floats | None:
    """The commitment of least expected cost, penalties included, with the battery planned as in `guide_mw`.

    Earlier errors will have moved its level, so only the share `trust` of its power is counted on against a penalty.
    """
    system, classes = day.system, ordered_classes(day)
    costs, table, stores_mw = set_costs(system), commitment_table(system, 0.0), guide_mw[:, system.battery_columns]
    sizes, room_mw = [len(members) + 1 for members in table.classes], rooms_of(day, guide_mw).sum(axis=1)
    taken_mw, given_mw = (trust * system.battery_column(key).sum() for key in ("most_charge_mw", "power_mw"))
    by_set_eur = np.array(
        [
            _mean_eur(costs, outlook.bins_mw[t] - stores_mw[t].sum(), BIN_CHANCES, room_mw[t])
            + expected_penalty_eur(day, outlook, t, costs.least_mw - taken_mw, costs.most_mw + given_mw)
            for t in range(day.hours)
        ]
    )

    def cost_eur(hour: Ints, online: Bools) -> Floats:
        place = np.ravel_multi_index(tuple(class_counts(table.classes, online).T), sizes)
        return np.where(day.allows(hour, online), by_set_eur[hour, place], np.inf)

    columns = price_all(day, classes, cost_eur)
    picked = choose_commitments(day, classes, columns, budget.no_tighter_than(1e-4)).picked
    return None if picked is None else np.column_stack([columns.online[picked] * system.p_min_mw, stores_mw])


@kernel
def _mean_eur(costs: SetCosts, net_mw: Floats, chances: Floats, room_mw: float) -> Floats:
    cost_eur = np.where(costs.sound, 0.0, np.inf)
    for k in range(len(cost_eur)):
        for z in range(len(net_mw) if costs.sound[k] else 0):
            cost_eur[k] += chances[z] * cost_at_eur(costs, k, net_mw[z], room_mw)
    return cost_eur


def _with_set_points(day: Scenario, outlook: Outlook, plan_mw: Floats, budget: Budget) -> Floats:
    """The same commitment and batteries, with better set points. Where ramps bind, every other hour moves at once."""
    system, plan_mw = day.system, plan_mw.copy()
    level_mwh, step = levels_of(day, plan_mw)[:-1], 1 + system.ramps_can_bind
    for hour in (np.arange(first, day.hours, step) for first in range(min(step, day.hours))):
        units_mw, stores_mw = plan_mw[:, system.unit_columns], plan_mw[hour, system.battery_columns]
        last_mw = np.vstack([day.initial_mw, units_mw])[hour]
        past = at.Past(np.zeros(last_mw.shape, np.int64), last_mw, np.stack([level_mwh[hour]] * 2, axis=1))
        low_mw, high_mw, _ = reach_of(day, units_mw[hour] > 0, past)
        outcomes_mw = outlook.outcomes_mw[hour]
        prospects = Prospects(hour, low_mw, high_mw, outcomes_mw, level_mwh[hour], np.zeros((*outcomes_mw.shape, 1)))
        # A plan's sum above net demand asks for curtailment, which can pay only where converters take part.
        least_mw, most_mw = (np.column_stack([mw, stores_mw]) for mw in boxes_between(day, units_mw, hour)[:2])
        top_mw = day.most_generation_mw if system.converters_take_part else day.net_demand_mw
        boxes = Boxes(least_mw, most_mw, day.net_demand_mw[hour], top_mw[hour])
        guess_mw = plan_mw[hour] if system.converters_take_part else first_guess_mw(day, prospects, boxes, stores_mw)
        plan_mw[hour] = improved(day, prospects, boxes, guess_mw, _ROUNDS, budget)[0]
    return plan_mw
