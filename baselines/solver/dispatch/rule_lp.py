"""Dispatch from a rule's own constraints, with nothing else known of it."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import Fleet, generation, output_blocks
from fcuc_bench.baselines.constraints.storage import (
    battery_state_mw,
    given_batteries,
    idle_state_mw,
    scheduled_state_mw,
)
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder
from fcuc_bench.baselines.solver.dispatch.ranges import BatteryRanges, Boxes
from fcuc_bench.baselines.solver.dispatch.tiny_programs import FAILED, INFEASIBLE, Options, Solved, solve_programs
from fcuc_bench.baselines.solver.hour import state_rule
from fcuc_bench.baselines.solver.milp.cuts import optimise_with_cuts
from fcuc_bench.baselines.solver.milp.model import Model, as_expr
from fcuc_bench.baselines.solver.problem import (
    RULE_TOLERANCE_MW,
    Dispatched,
    DispatchRequest,
    DispatchResult,
    Evaluation,
    Formulation,
    Priced,
    Problem,
    Rule,
)
from fcuc_bench.baselines.solver.search.commitments import Commitments, fixed_choice
from fcuc_bench.model.unit import running_costs_eur
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.hour import OPERATION
from fcuc_bench.scoring.score import Ledger

# Dispatch by a MIP for each commitment. It is slow, and takes any rule.


@dataclass(frozen=True)
class Milp:
    """`relaxed` gives the optimistic prices."""

    relaxed: MeritOrder = field(default_factory=MeritOrder)

    def price(self, problem: Problem, hour: Ints, online: Bools) -> Priced:
        return self.relaxed.price(problem, hour, online)

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> Dispatched:
        """Each commitment is a MIP of its own, as a solver would branch on all of them at once."""
        budget.require_continuous()
        system, (_, high_mw, fits) = problem.scenario.system, problem.ranges(hour, online)
        found = Dispatched(np.zeros(online.shape), np.where(fits, -np.inf, np.inf))
        for rows in np.flatnonzero(fits)[:, None]:
            model = Model()
            fleet = output_blocks(model, problem.scenario, as_expr(online[rows]), hour[rows])
            generation(model, problem.scenario, fleet)
            capped = online[rows] & (high_mw[rows] < system.p_max_mw)
            model.add("rocof", fleet.output_mw <= high_mw[rows], where=capped)
            state_rule(problem, model, fleet, fixed_choice(hour[rows], online[rows]))
            result = optimise_with_cuts(model, budget.exact())
            if result.values is not None:
                found.dispatch_mw[rows] = result[fleet.output_mw]
            found.bound_eur[rows] = result.bound
        return found

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        scenario, model, hour = problem.scenario, Model(), np.arange(problem.scenario.hours)
        units_mw = schedule_mw[:, scenario.system.unit_columns]
        batteries = given_batteries(scheduled_state_mw(scenario, schedule_mw))
        # The outputs were rounded, so each may move back by a hair.
        hair_mw = RULE_TOLERANCE_MW / 10 * (units_mw > 0)
        output_mw = units_mw - hair_mw + model.variables("hair", 2 * hair_mw, units_mw.shape)
        fleet = Fleet(as_expr(units_mw > 0), output_mw, as_expr(0.0), hour, batteries)
        stated = state_rule(problem, model, fleet, fixed_choice(hour, units_mw > 0))
        result = optimise_with_cuts(model, Settings().start_budget().exact())
        if result.values is None:
            return Evaluation(np.inf)
        cost_eur = ledger.cost_eur[:, OPERATION].sum() + result.objective
        return Evaluation(float(cost_eur), scenario.system.events.total(result[stated.ufls_mw]))


# Dispatch from a rule's own rows, with nothing else known of it. A day has thousands of commitments, and each is a tiny
# program. A kernel solves them all at once, and the few that it gives up on go to HiGHS.

# Beyond so many columns, the kernel's dense basis is slower than HiGHS.
_MOST_COLUMNS = 400
_MOST_NODES = 2000
# Beside a battery, a rule that cannot be kept is priced instead, so that the cost has a slope toward where it can.
_SHORT_EUR_PER_MW = 1e5
_HOPELESS_EUR = 1e7
_ROUGH_MW, _GENTLE = 0.01, 15


def from_rule(rule: Rule, name: str, note: str = "", unmet: str = "") -> Formulation:
    unmet = unmet or f"no set of units within the RoCoF limit keeps the rule '{name}'"
    return Formulation(rule=rule, dispatcher=RuleLp(), name=name, note=note, unmet=unmet, batched=False)


@dataclass(frozen=True)
class RuleLp:
    def price(self, problem: Problem, hour: Ints, online: Bools) -> Priced:
        """Fuel alone; and the rule's relaxation too for each hour's cheapest commitments, as they most likely win."""
        left, batteries_mw = _for_the_units(problem)
        priced = MeritOrder().price(left, hour, online)
        fuel_eur, reach_eur = priced.cost_eur.copy(), _usual_start_eur(problem)
        listed, waiting = Commitments(hour, online, fuel_eur), np.isfinite(fuel_eur)
        best_eur, count = np.full(problem.scenario.hours, np.inf), 8
        rank = listed.rank(fuel_eur) if (np.diff(hour) >= 0).all() else 0 * hour
        while len(rows := np.flatnonzero(waiting & (rank < count) & (fuel_eur < best_eur[hour] + reach_eur))):
            solved = _within(
                problem,
                hour[rows],
                _boxes(left, hour, priced.floor_mw, priced.cap_mw).take(rows),
                batteries_mw[hour[rows]],
                nodes=1,
            )
            priced.cost_eur[rows] = np.maximum(fuel_eur[rows], solved.cost_eur)
            np.minimum.at(best_eur, hour[rows], priced.cost_eur[rows])
            waiting[rows], count = False, 2 * count
        return priced

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> Dispatched:
        left, batteries_mw = _for_the_units(problem)
        low_mw, high_mw, fits = left.ranges(hour, online)
        found, rows = Dispatched(np.zeros(online.shape), np.full(len(hour), np.inf)), np.flatnonzero(fits)
        solved = _within(
            problem, hour[rows], _boxes(left, hour, low_mw, high_mw).take(rows), batteries_mw[hour[rows]], _MOST_NODES
        )
        found.dispatch_mw[rows], found.bound_eur[rows] = solved.dispatch_mw, solved.cost_eur
        if problem.held_mw is not None:
            return found
        if len(failed := rows[solved.status == FAILED]):
            found.dispatch_mw[failed], found.bound_eur[failed] = Milp().dispatch(
                problem, hour[failed], online[failed], budget
            )
        return _ties_broken(problem, hour, online, found)

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        scenario = problem.scenario
        units_mw = schedule_mw[:, scenario.system.unit_columns]
        solved = _at(problem, np.arange(scenario.hours), units_mw, scheduled_state_mw(scenario, schedule_mw))
        if (solved.status == FAILED).any():
            return Milp().evaluate(problem, schedule_mw, ledger)
        fuel_eur = running_costs_eur(pack(scenario.system).units, np.ascontiguousarray(units_mw))
        cost_eur = ledger.cost_eur[:, OPERATION].sum() + (solved.cost_eur - fuel_eur).sum()
        return Evaluation(float(cost_eur), scenario.system.events.total(solved.ufls_mw))

    def battery_ranges(self, problem: Problem, hour: Ints, online: Bools) -> BatteryRanges:
        return problem.ranges_beside_battery(hour, online)

    def dispatch_at(self, problem: Problem, request: DispatchRequest, exact: bool) -> DispatchResult:
        options = Options(room_up_mw=np.inf, room_down_mw=np.inf, short_eur_per_mw=_SHORT_EUR_PER_MW)
        if not exact:
            # Any price gives a lower bound, as does stopping early. Steep planes would spoil the grid of levels.
            gentle_eur = _GENTLE * max(unit.block_eur_per_mwh[-1] for unit in problem.scenario.system.units)
            options = options._replace(tolerance=_ROUGH_MW, pivots_each=2, short_eur_per_mw=max(gentle_eur, 1.0))
        totals_mw = np.column_stack([request.generation_mw, np.full(len(request.hour), np.inf)])
        solved = _solve(
            problem,
            request.hour,
            request.low_mw,
            request.high_mw,
            totals_mw,
            battery_state_mw(0 * request.room_mw[:, None], request.room_mw[:, None]),
            options,
        )
        # One that no room can save costs more than any schedule. One too large for the kernel gets 0.
        sound = np.isfinite(solved.cost_eur)
        cost_eur = np.where(sound, solved.cost_eur, _HOPELESS_EUR * (solved.status == INFEASIBLE))
        per_generation, per_room = solved.per_generation * sound, solved.per_room * sound
        return DispatchResult(cost_eur, per_generation, per_room, solved.dispatch_mw, solved.ufls_mw)


def dispatch_by_rule(problem: Problem, hour: Ints, boxes: Boxes, batteries_mw: Floats) -> Floats:
    """The units' best outputs within these boxes, or 0 where the kernel finds none."""
    return _within(problem, hour, boxes, batteries_mw, _MOST_NODES).dispatch_mw


def _for_the_units(problem: Problem) -> tuple[Problem, Floats]:
    """The problem with the demand that the batteries leave, and their state by hour."""
    scenario = problem.scenario
    if problem.held_mw is None:
        return problem, idle_state_mw(scenario, scenario.hours)
    demand_mw = (scenario.demand_mw - problem.held_mw.sum(axis=1)).clip(0)
    left = dataclasses.replace(problem, scenario=dataclasses.replace(scenario, demand_mw=demand_mw))
    return left, scheduled_state_mw(scenario, np.column_stack([0 * scenario.in_service, problem.held_mw]))


def _usual_start_eur(problem: Problem) -> float:
    """A commitment that costs this much more than its hour's best is seldom worth the starts that it saves."""
    return float(np.median([unit.start_eur[0] for unit in problem.scenario.system.units])) / 2


def _ties_broken(problem: Problem, hour: Ints, online: Bools, found: Dispatched) -> Dispatched:
    """Where the plain merit order is as good, it stands, so that ties are broken as by the built-in methods."""
    plain = MeritOrder().price(problem, hour, online)
    rows = np.flatnonzero(np.isfinite(found.bound_eur))
    batteries_mw = idle_state_mw(problem.scenario, len(rows))
    solved = _at(problem, hour[rows], plain.dispatch_mw[rows], batteries_mw, tolerance=1e-7)
    tied = rows[(solved.status != FAILED) & (solved.cost_eur <= found.bound_eur[rows] + 1e-5)]
    found.dispatch_mw[tied] = plain.dispatch_mw[tied]
    return found


def _boxes(problem: Problem, hour: Ints, low_mw: Floats, high_mw: Floats) -> Boxes:
    return Boxes(low_mw, high_mw, problem.scenario.net_demand_mw[hour], problem.scenario.most_generation_mw[hour])


def _within(problem: Problem, hour: Ints, boxes: Boxes, batteries_mw: Floats, nodes: int) -> Solved:
    totals_mw = np.column_stack([boxes.least_mw, boxes.most_mw])
    return _solve(problem, hour, boxes.low_mw, boxes.high_mw, totals_mw, batteries_mw, Options(nodes=nodes))


def _at(
    problem: Problem, hour: Ints, units_mw: Floats, batteries_mw: Floats, tolerance: float = RULE_TOLERANCE_MW
) -> Solved:
    """With the outputs fixed, only the rule's own variables are left to choose."""
    totals_mw = np.tile([-np.inf, np.inf], (len(hour), 1))
    return _solve(problem, hour, units_mw, units_mw, totals_mw, batteries_mw, Options(tolerance, _MOST_NODES))


def _solve(
    problem: Problem,
    hour: Ints,
    low_mw: Floats,
    high_mw: Floats,
    totals_mw: Floats,
    batteries_mw: Floats,
    options: Options,
) -> Solved:
    programs, system, count = problem.programs, problem.scenario.system, len(hour)
    assert programs
    per_generation, per_room = np.zeros((2, count))
    by_event = count, len(system.events)
    solved = Solved(
        np.full(count, FAILED),
        np.full(count, -np.inf),
        per_generation,
        per_room,
        np.zeros(low_mw.shape),
        np.zeros(by_event),
    )
    low_mw, high_mw, totals_mw, batteries_mw = map(np.ascontiguousarray, (low_mw, high_mw, totals_mw, batteries_mw))
    kind = programs.kind[hour]
    for k in np.unique(kind):
        if len((program := programs.distinct[k]).upper) <= _MOST_COLUMNS:
            solve_programs(
                pack(system).units,
                program,
                np.flatnonzero(kind == k),
                low_mw,
                high_mw,
                totals_mw,
                batteries_mw,
                options,
                solved,
            )
    solved.cost_eur[:] -= programs.least_eur[hour]
    return solved
