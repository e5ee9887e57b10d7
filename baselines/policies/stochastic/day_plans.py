"""Plans for a whole day that are made to be played against the real one: `stochastic` on the two-stage track."""

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.formulations.guides import guide_problem
from fcuc_bench.baselines.policies.greedy import commitment_table
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.outlook import BIN_CHANCES, Outlook, expected_penalty_eur, outlook_of, reach_of
from fcuc_bench.baselines.policies.stochastic.cost_to_go import SetCosts, can_tabulate, cost_at_eur, set_costs
from fcuc_bench.baselines.policies.stochastic.set_points import Prospects, first_guess_mw, improved
from fcuc_bench.baselines.policies.two_stage import mean_score_eur
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import DECIMALS, Solution, judged
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes, boxes_between
from fcuc_bench.baselines.solver.router import schedule_at_any_rate
from fcuc_bench.baselines.solver.search.commitments import can_enumerate, choose_commitments, price_all
from fcuc_bench.envs import state as at
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import class_counts, ordered_classes
from fcuc_bench.scoring.score import keep_ledger, levels_of, rooms_of

_ROUNDS, _TRIALS = 12, 60
# Each is a share of the MIP's use of the battery, and of its power that is counted on.
_BATTERY_USES = (0.0, 0.3), (0.5, 0.15), (1.0, 0.0)


def plan(scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    """Make a few plans, and keep the one that does best on days drawn from the error model."""
    system, outlook, drafts = scenario.system, outlook_of(scenario, np.zeros(3)), []
    idle_mw = np.zeros((scenario.hours, len(system.column_names)))
    tabulated, guides = can_tabulate(system) and can_enumerate(scenario, ordered_classes(scenario)), [(idle_mw, 0.0)]
    if system.can_shift or not tabulated:
        sigmas = margin_sigmas(settings, system, "two-stage", "tobit-headroom")
        drafts.append(planned_with_margin(scenario, sigmas, budget.share(0.5 if tabulated else 0.8)))
        guides += [(share * drafts[0][0], trust) for share, trust in _BATTERY_USES]
    for guide_mw, trust in guides if tabulated else ():
        if (plan_mw := _least_expected(scenario, outlook, guide_mw, trust, budget.share(0.3).at_least(1))) is not None:
            drafts.append((plan_mw, ""))
    if not drafts:
        return Solution("no-solution", message="No commitment keeps the RoCoF limit and the minimum times.")
    plans = [_with_set_points(scenario, outlook, plan_mw, budget.at_least(2)).round(DECIMALS) for plan_mw, _ in drafts]
    best = int(np.argmin(costs_eur := [mean_score_eur(scenario, plan_mw, _TRIALS) for plan_mw in plans]))
    message = f"The objective is the plan's mean score on {_TRIALS} days drawn from the error model. {drafts[best][1]}"
    return judged(
        Solution("feasible", plans[best], costs_eur[best], message=message.strip()),
        keep_ledger(scenario, plans[best]).clean,
    )


def planned_with_margin(day: Scenario, sigmas: float, budget: Budget) -> tuple[Floats, str]:
    """A quick MIP's schedule, or if that finds none, the priority list's; and a note if it fell short."""
    return schedule_at_any_rate(guide_problem(day), budget.no_tighter_than(1e-3), sigmas)


def _least_expected(day: Scenario, outlook: Outlook, guide_mw: Floats, trust: float, budget: Budget) -> Floats | None:
    """The commitment of least expected cost, penalties included, with the battery planned as in `guide_mw`.

    Earlier errors will have moved its level, so only the share `trust` of its power is counted on against a penalty.
    """
    system, classes = day.system, ordered_classes(day)
    costs, table, stores_mw = set_costs(system), commitment_table(system, 0.0), guide_mw[:, system.battery_columns]
    sizes, room_mw = [len(members) + 1 for members in table.classes], rooms_of(day, guide_mw).sum(axis=1)
    taken_mw, given_mw = (trust * system.battery_column(key).sum() for key in ("most_charge_mw", "power_mw"))
    fleet_mw = costs.most_mw[costs.sound].max(initial=0) + given_mw
    # The operator meets a shortfall by starting a unit.
    start_eur = np.median([unit.start_eur[-1] + unit.full_load_eur_per_h for unit in system.units])
    by_set_eur = np.array(
        [
            _mean_eur(costs, outlook.bins_mw[t] - stores_mw[t].sum(), BIN_CHANCES, room_mw[t])
            + expected_penalty_eur(day, outlook, t, costs.least_mw - taken_mw, np.full_like(costs.most_mw, fleet_mw))
            + start_eur * (outlook.net_mw[t] > costs.most_mw[:, None] + given_mw).mean(axis=1)
            for t in range(day.hours)
        ]
    )

    # The plan itself must serve the forecast.
    by_set_eur[day.net_demand_mw[:, None] - stores_mw.sum(axis=1, keepdims=True) > costs.most_mw + 1e-6] = np.inf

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
