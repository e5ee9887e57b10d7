"""`stochastic` on the two-stage track: a plan for the whole day, made to be played against the real one.

It drafts a few commitments. A large fleet gets that of a MIP with a margin. A small one gets those of least expected
cost by a table of hourly costs, for several uses of its battery, and the MIP's too if it has one. Each draft gets set
points, and is played on days drawn from the error model.
"""

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.formulations.guides import guide_problem
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.outlook import (
    BIN_CHANCES,
    Outlook,
    coming_hour_ranges,
    expected_penalty_eur,
    outlook_of,
)
from fcuc_bench.baselines.policies.simple import cached_commitment_table
from fcuc_bench.baselines.policies.stochastic.cost_to_go import (
    CostTable,
    can_tabulate,
    cost_table,
    interpolate_cost_eur,
)
from fcuc_bench.baselines.policies.stochastic.set_points import Prospects, first_guess_mw, improve_set_points
from fcuc_bench.baselines.policies.two_stage import mean_score_eur
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import DECIMALS, Solution, mark_if_invalid
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes, boxes_around_schedule
from fcuc_bench.baselines.solver.router import schedule_with_fallback
from fcuc_bench.baselines.solver.search.commitments import can_enumerate, choose_commitments, price_all
from fcuc_bench.envs import state
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import class_counts, ordered_classes
from fcuc_bench.scoring.score import schedule_battery_room_mw, schedule_levels_mwh, settle_schedule

_SEARCH_ROUNDS = 12
_TRIAL_DAYS = 60
# Each pair is a share of the MIP's use of the battery, and the share of its power that is counted on against penalties.
_BATTERY_USES = (0.0, 0.3), (0.5, 0.15), (1.0, 0.0)


def plan(scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    """Return the draft that does best on days drawn from the error model."""
    system = scenario.system
    outlook = outlook_of(scenario, np.zeros(3))
    has_table = can_tabulate(system) and can_enumerate(scenario, ordered_classes(scenario))
    drafts = []
    guides = [(np.zeros((scenario.hours, len(system.column_names))), 0.0)]
    if system.can_shift or not has_table:
        sigmas = margin_sigmas(settings, system, "two-stage", "tobit-headroom")
        mip_mw, note = plan_with_margin(scenario, sigmas, budget.share(0.5 if has_table else 0.8))
        drafts.append((mip_mw, note))
        guides += [(share * mip_mw, power_share) for share, power_share in _BATTERY_USES]
    if has_table:
        for guide_mw, power_share in guides:
            draft_mw = _draft_from_table(scenario, outlook, guide_mw, power_share, budget.share(0.3).at_least(1))
            if draft_mw is not None:
                drafts.append((draft_mw, ""))
    if not drafts:
        return Solution("no-solution", message="No commitment keeps the RoCoF limit and the minimum times.")

    plans_mw = [_with_set_points(scenario, outlook, mw, budget.at_least(2)).round(DECIMALS) for mw, _ in drafts]
    scores_eur = [mean_score_eur(scenario, plan_mw, _TRIAL_DAYS) for plan_mw in plans_mw]
    best = int(np.argmin(scores_eur))
    _, note = drafts[best]
    message = f"The objective is the plan's mean score on {_TRIAL_DAYS} days drawn from the error model. {note}"
    solution = Solution("feasible", plans_mw[best], scores_eur[best], message=message.strip())
    return mark_if_invalid(solution, settle_schedule(scenario, plans_mw[best]).breaks_no_rule)


def plan_with_margin(day: Scenario, sigmas: float, budget: Budget) -> tuple[Floats, str]:
    """Return a quick MIP's schedule, or else the priority list's, and a note if the MIP fell short."""
    return schedule_with_fallback(guide_problem(day), budget.no_tighter_than(1e-3), sigmas)


def _draft_from_table(
    day: Scenario, outlook: Outlook, guide_mw: Floats, power_share: float, budget: Budget
) -> Floats | None:
    """Return the commitment of least expected cost at minimum outputs, with the battery as in `guide_mw`, or None.

    Earlier errors will have moved the battery's level, so only `power_share` of its power counts against a penalty.
    """
    system = day.system
    costs = cost_table(system)
    batteries_mw = guide_mw[:, system.battery_columns]
    room_mw = schedule_battery_room_mw(day, guide_mw).sum(axis=1)
    charge_mw = power_share * system.battery_column("most_charge_mw").sum()
    discharge_mw = power_share * system.battery_column("power_mw").sum()
    # The operator meets a shortfall by starting a unit, so load goes unserved only beyond the whole fleet's reach.
    start_eur = np.median([unit.start_eur[-1] + unit.full_load_eur_per_h for unit in system.units])
    fleet_mw = np.full_like(costs.most_mw, costs.most_mw[costs.keeps_rocof].max(initial=0) + discharge_mw)
    expected_eur = np.empty((day.hours, len(fleet_mw)))
    for t in range(day.hours):
        running_eur = _mean_cost_eur(costs, outlook.bin_middles_mw[t] - batteries_mw[t].sum(), BIN_CHANCES, room_mw[t])
        penalty_eur = expected_penalty_eur(day, outlook, t, costs.least_mw - charge_mw, fleet_mw)
        start_chance = (outlook.net_mw[t] > costs.most_mw[:, None] + discharge_mw).mean(axis=1)
        expected_eur[t] = running_eur + penalty_eur + start_eur * start_chance
    # The plan itself must serve the forecast.
    expected_eur[day.net_demand_mw[:, None] - batteries_mw.sum(axis=1, keepdims=True) > costs.most_mw + 1e-6] = np.inf

    table_classes = cached_commitment_table(system, 0.0).classes
    class_sizes = [len(members) + 1 for members in table_classes]

    def look_up_eur(hour: Ints, online: Bools) -> Floats:
        index = np.ravel_multi_index(tuple(class_counts(table_classes, online).T), class_sizes)
        return np.where(day.allows(hour, online), expected_eur[hour, index], np.inf)

    classes = ordered_classes(day)
    candidates = price_all(day, classes, look_up_eur)
    picked = choose_commitments(day, classes, candidates, budget.no_tighter_than(1e-4)).picked
    return None if picked is None else np.column_stack([candidates.online[picked] * system.p_min_mw, batteries_mw])


@kernel
def _mean_cost_eur(costs: CostTable, generation_mw: Floats, chances: Floats, room_mw: float) -> Floats:
    """Return each commitment's expected cost over these generations, or infinity if it breaks the RoCoF limit."""
    cost_eur = np.where(costs.keeps_rocof, 0.0, np.inf)
    for k in range(len(cost_eur)):
        if costs.keeps_rocof[k]:
            for z in range(len(generation_mw)):
                cost_eur[k] += chances[z] * interpolate_cost_eur(costs, k, generation_mw[z], room_mw)
    return cost_eur


def _with_set_points(day: Scenario, outlook: Outlook, plan_mw: Floats, budget: Budget) -> Floats:
    """Return the plan with better set points for its units. Where ramps bind, even hours move first and then odd."""
    system = day.system
    plan_mw = plan_mw.copy()
    level_mwh = schedule_levels_mwh(day, plan_mw)[:-1]
    # A sum above net demand asks for curtailment, which can pay only where converters take part.
    most_total_mw = day.most_generation_mw if system.converters_take_part else day.net_demand_mw
    step = 2 if system.ramps_can_bind else 1
    for first in range(min(step, day.hours)):
        hours = np.arange(first, day.hours, step)
        units_mw = plan_mw[:, system.unit_columns]
        batteries_mw = plan_mw[hours, system.battery_columns]
        last_mw = np.vstack([day.initial_mw, units_mw])[hours]
        past = state.Past(np.zeros(last_mw.shape, np.int64), last_mw, np.stack([level_mwh[hours]] * 2, axis=1))
        low_mw, high_mw, _ = coming_hour_ranges(day, units_mw[hours] > 0, past)
        net_mw = outlook.outcomes_mw[hours]
        prospects = Prospects(hours, low_mw, high_mw, net_mw, level_mwh[hours], np.zeros((*net_mw.shape, 1)))
        within_ramps = boxes_around_schedule(day, units_mw, hours)
        boxes = Boxes(
            np.column_stack([within_ramps.low_mw, batteries_mw]),
            np.column_stack([within_ramps.high_mw, batteries_mw]),
            day.net_demand_mw[hours],
            most_total_mw[hours],
        )
        guess_mw = (
            plan_mw[hours] if system.converters_take_part else first_guess_mw(day, prospects, boxes, batteries_mw)
        )
        plan_mw[hours], _ = improve_set_points(day, prospects, boxes, guess_mw, _SEARCH_ROUNDS, budget)
    return plan_mw
