"""Two dispatchers that need nothing of a formulation but its constraints.

`ProgramDispatcher` is for a formulation written for one hour at a time. Each commitment in each hour is then a tiny
program. A kernel solves thousands of those at once, and the few that it gives up on go to `MipDispatcher`, which hands
a MIP for each commitment to the solver. That is slow, but takes any formulation.

Both have the methods of a `Dispatcher`. Row k of an array is the commitment `online[k]` in `hour[k]`. The batteries'
"state" has their rooms (what they can add after an outage), their discharging and their charging side by side.
"""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import Fleet, add_balance_of_hours, add_output_variables
from fcuc_bench.baselines.constraints.storage import (
    batteries_from_state,
    battery_state_mw,
    idle_state_mw,
    scheduled_state_mw,
)
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder
from fcuc_bench.baselines.solver.dispatch.ranges import BatteryRanges, Boxes
from fcuc_bench.baselines.solver.dispatch.tiny_programs import (
    FAILED,
    INFEASIBLE,
    KernelOptions,
    KernelResults,
    solve_programs,
)
from fcuc_bench.baselines.solver.hour import add_formulation
from fcuc_bench.baselines.solver.milp.cuts import optimise_with_cuts
from fcuc_bench.baselines.solver.milp.model import Model, as_expr
from fcuc_bench.baselines.solver.problem import (
    RULE_TOLERANCE_MW,
    DispatchedCommitments,
    DispatchRequest,
    DispatchResult,
    Evaluation,
    Formulation,
    PricedCommitments,
    Problem,
    Rule,
)
from fcuc_bench.baselines.solver.search.commitments import Commitments, fixed_choice
from fcuc_bench.model.unit import running_costs_eur
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.hour import OPERATION
from fcuc_bench.scoring.score import Ledger

# Beyond so many variables, the kernel's dense basis is slower than HiGHS.
_MAX_KERNEL_VARIABLES = 400
_TO_OPTIMALITY = KernelOptions(max_nodes=2000)
# Beside a battery, a lack of room or generation is priced, so that the cost has a slope toward where there is none.
_PENALTY_EUR_PER_MW = 1e5
# More than any schedule costs.
_INFEASIBLE_EUR = 1e7


def formulation_from_rule(rule: Rule, name: str, note: str = "", infeasible_reason: str = "") -> Formulation:
    """Return the formulation whose constraints `rule` adds to one hour at a time."""
    infeasible_reason = infeasible_reason or f"no set of units within the RoCoF limit keeps the rule '{name}'"
    return Formulation(
        rule=rule,
        dispatcher=ProgramDispatcher(),
        name=name,
        note=note,
        infeasible_reason=infeasible_reason,
        batched=False,
    )


@dataclass(frozen=True)
class ProgramDispatcher:
    """The dispatcher that solves each hour's program in a kernel."""

    def price(self, problem: Problem, hour: Ints, online: Bools) -> PricedCommitments:
        """Return lower bounds: the cost of fuel, or that of the linear relaxation for commitments that may well win.

        Each hour's commitments are taken in growing batches, by their fuel, until the rest are far behind the best.
        """
        units_problem, batteries_mw = _net_of_batteries(problem)
        prices = MeritOrder().price(units_problem, hour, online)
        boxes = _boxes(units_problem, hour, prices.floor_mw, prices.cap_mw)
        fuel_eur = prices.cost_eur.copy()
        is_sorted_by_hour = (np.diff(hour) >= 0).all()
        rank = Commitments(hour, online, fuel_eur).rank(fuel_eur) if is_sorted_by_hour else np.zeros_like(hour)
        # A commitment that costs this much more than its hour's best is seldom worth the starts that it saves.
        margin_eur = float(np.median([unit.start_eur[0] for unit in problem.scenario.system.units])) / 2
        best_eur = np.full(problem.scenario.hours, np.inf)
        is_waiting = np.isfinite(fuel_eur)
        per_hour = 8
        while True:
            rows = np.flatnonzero(is_waiting & (rank < per_hour) & (fuel_eur < best_eur[hour] + margin_eur))
            if not len(rows):
                return prices
            relaxed = _solve(problem, hour[rows], boxes.take(rows), batteries_mw[hour[rows]], KernelOptions())
            prices.cost_eur[rows] = np.maximum(fuel_eur[rows], relaxed.cost_eur)
            np.minimum.at(best_eur, hour[rows], prices.cost_eur[rows])
            is_waiting[rows] = False
            per_hour *= 2

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> DispatchedCommitments:
        """Return each commitment's optimal dispatch and its cost, which is infinite if it has none."""
        units_problem, batteries_mw = _net_of_batteries(problem)
        low_mw, high_mw, can_serve = units_problem.ranges(hour, online)
        rows = np.flatnonzero(can_serve)
        boxes = _boxes(units_problem, hour, low_mw, high_mw).take(rows)
        results = _solve(problem, hour[rows], boxes, batteries_mw[hour[rows]], _TO_OPTIMALITY)
        found = DispatchedCommitments(np.zeros(online.shape), np.full(len(hour), np.inf))
        found.dispatch_mw[rows] = results.dispatch_mw
        found.bound_eur[rows] = results.cost_eur
        if problem.held_mw is not None:
            # The two steps below take the batteries to be idle.
            return found
        failed = rows[results.status == FAILED]
        if len(failed):
            by_solver = MipDispatcher().dispatch(problem, hour[failed], online[failed], budget)
            found.dispatch_mw[failed] = by_solver.dispatch_mw
            found.bound_eur[failed] = by_solver.bound_eur
        _prefer_merit_order(problem, hour, online, found)
        return found

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        """Return a schedule's operation cost plus what the formulation charges for it, and its estimated UFLS."""
        scenario = problem.scenario
        units_mw = schedule_mw[:, scenario.system.unit_columns]
        batteries_mw = scheduled_state_mw(scenario, schedule_mw)
        results = _solve_at_outputs(problem, np.arange(scenario.hours), units_mw, batteries_mw, RULE_TOLERANCE_MW)
        if (results.status == FAILED).any():
            return MipDispatcher().evaluate(problem, schedule_mw, ledger)
        fuel_eur = running_costs_eur(pack(scenario.system).units, np.ascontiguousarray(units_mw))
        cost_eur = ledger.cost_eur[:, OPERATION].sum() + (results.cost_eur - fuel_eur).sum()
        return Evaluation(float(cost_eur), scenario.system.events.total(results.ufls_mw))

    def battery_ranges(self, problem: Problem, hour: Ints, online: Bools) -> BatteryRanges:
        return problem.ranges_beside_battery(hour, online)

    def dispatch_at(self, problem: Problem, request: DispatchRequest, exact: bool) -> DispatchResult:
        """Return the least cost at a given generation and room of the battery, and its slopes in those two.

        Unless `exact`, the cost is only a lower bound.
        """
        options = KernelOptions(penalty_eur_per_mw=_PENALTY_EUR_PER_MW)
        if not exact:
            # Any penalty gives a lower bound, as does stopping early. Steep planes would spoil the grid of levels.
            max_fuel_eur_per_mwh = max(unit.block_eur_per_mwh[-1] for unit in problem.scenario.system.units)
            penalty_eur_per_mw = max(15 * max_fuel_eur_per_mwh, 1.0)
            options = KernelOptions(tolerance=0.01, penalty_eur_per_mw=penalty_eur_per_mw, pivots_per_variable=2)
        boxes = Boxes(request.low_mw, request.high_mw, request.generation_mw, np.full(len(request.hour), np.inf))
        room_mw = request.room_mw[:, None]
        results = _solve(problem, request.hour, boxes, battery_state_mw(np.zeros_like(room_mw), room_mw), options)
        # A program that is too large for the kernel gets the bound 0.
        fallback_eur = np.where(results.status == INFEASIBLE, _INFEASIBLE_EUR, 0.0)
        has_cost = np.isfinite(results.cost_eur)
        return DispatchResult(
            np.where(has_cost, results.cost_eur, fallback_eur),
            np.where(has_cost, results.per_generation, 0.0),
            np.where(has_cost, results.per_room, 0.0),
            results.dispatch_mw,
            results.ufls_mw,
        )


@dataclass(frozen=True)
class MipDispatcher:
    """The dispatcher that solves a MIP for each commitment. `relaxed` gives the quick lower bounds."""

    relaxed: MeritOrder = field(default_factory=MeritOrder)

    def price(self, problem: Problem, hour: Ints, online: Bools) -> PricedCommitments:
        return self.relaxed.price(problem, hour, online)

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> DispatchedCommitments:
        """Return each commitment's best dispatch and a bound on its cost.

        Each is a MIP of its own, since in one model the solver would branch on all their combinations.
        """
        budget.require_continuous()
        scenario = problem.scenario
        _, high_mw, can_serve = problem.ranges(hour, online)
        found = DispatchedCommitments(np.zeros(online.shape), np.full(len(hour), np.inf))
        for k in np.flatnonzero(can_serve):
            row = slice(k, k + 1)
            model = Model()
            fleet = add_output_variables(model, scenario, as_expr(online[row]), hour[row])
            add_balance_of_hours(model, scenario, fleet)
            is_capped = online[row] & (high_mw[row] < scenario.system.p_max_mw)
            model.add("rocof", fleet.output_mw <= high_mw[row], where=is_capped)
            add_formulation(problem, model, fleet, fixed_choice(hour[row], online[row]))
            result = optimise_with_cuts(model, budget.exact())
            if result.values is not None:
                found.dispatch_mw[row] = result[fleet.output_mw]
            found.bound_eur[row] = result.bound
        return found

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        """Return a schedule's operation cost plus what the formulation charges for it, and its estimated UFLS."""
        scenario = problem.scenario
        hour = np.arange(scenario.hours)
        units_mw = schedule_mw[:, scenario.system.unit_columns]
        online = units_mw > 0
        model = Model()
        # The outputs were rounded, so each may move back a little.
        rounding_mw = RULE_TOLERANCE_MW / 10 * online
        output_mw = units_mw - rounding_mw + model.variables("rounding", 2 * rounding_mw, units_mw.shape)
        batteries = batteries_from_state(scheduled_state_mw(scenario, schedule_mw))
        fleet = Fleet(as_expr(online), output_mw, as_expr(0.0), hour, batteries)
        ufls_mw = add_formulation(problem, model, fleet, fixed_choice(hour, online)).ufls_mw
        result = optimise_with_cuts(model, Settings().start_budget().exact())
        if result.values is None:
            return Evaluation(np.inf)
        cost_eur = ledger.cost_eur[:, OPERATION].sum() + result.objective
        return Evaluation(float(cost_eur), scenario.system.events.total(result[ufls_mw]))


def dispatch_by_rule(problem: Problem, hour: Ints, boxes: Boxes, batteries_mw: Floats) -> Floats:
    """Return the units' best outputs within these boxes and with this state of the batteries, or 0 if none is found."""
    return _solve(problem, hour, boxes, batteries_mw, _TO_OPTIMALITY).dispatch_mw


def _net_of_batteries(problem: Problem) -> tuple[Problem, Floats]:
    """Return the problem with the demand that the batteries' fixed outputs leave, and the batteries' state by hour."""
    scenario = problem.scenario
    if problem.held_mw is None:
        return problem, idle_state_mw(scenario, scenario.hours)
    demand_mw = (scenario.demand_mw - problem.held_mw.sum(axis=1)).clip(0)
    units_problem = dataclasses.replace(problem, scenario=dataclasses.replace(scenario, demand_mw=demand_mw))
    schedule_mw = np.column_stack([np.zeros(scenario.in_service.shape), problem.held_mw])
    return units_problem, scheduled_state_mw(scenario, schedule_mw)


def _prefer_merit_order(problem: Problem, hour: Ints, online: Bools, found: DispatchedCommitments) -> None:
    """Write the plain merit order's dispatch into `found` where it is as good, to break ties as built-in methods do."""
    merit_order_mw = MeritOrder().price(problem, hour, online).dispatch_mw
    rows = np.flatnonzero(np.isfinite(found.bound_eur))
    batteries_mw = idle_state_mw(problem.scenario, len(rows))
    results = _solve_at_outputs(problem, hour[rows], merit_order_mw[rows], batteries_mw, tolerance=1e-7)
    tied = rows[(results.status != FAILED) & (results.cost_eur <= found.bound_eur[rows] + 1e-5)]
    found.dispatch_mw[tied] = merit_order_mw[tied]


def _boxes(problem: Problem, hour: Ints, low_mw: Floats, high_mw: Floats) -> Boxes:
    """Return these ranges of the units' outputs, with the range of generation that each hour allows."""
    return Boxes(low_mw, high_mw, problem.scenario.net_demand_mw[hour], problem.scenario.most_generation_mw[hour])


def _solve_at_outputs(
    problem: Problem, hour: Ints, units_mw: Floats, batteries_mw: Floats, tolerance: float
) -> KernelResults:
    """Solve with the outputs fixed and no power balance, so that only the formulation's own variables are chosen."""
    unlimited_mw = np.full(len(hour), np.inf)
    boxes = Boxes(units_mw, units_mw, -unlimited_mw, unlimited_mw)
    return _solve(problem, hour, boxes, batteries_mw, _TO_OPTIMALITY._replace(tolerance=tolerance))


def _solve(problem: Problem, hour: Ints, boxes: Boxes, batteries_mw: Floats, options: KernelOptions) -> KernelResults:
    """Run the kernel on each row, with its hour's program. A program too large for it is FAILED, at a cost of -inf."""
    programs = problem.programs
    assert programs
    system = problem.scenario.system
    results = KernelResults(
        status=np.full(len(hour), FAILED),
        cost_eur=np.full(len(hour), -np.inf),
        per_generation=np.zeros(len(hour)),
        per_room=np.zeros(len(hour)),
        dispatch_mw=np.zeros(boxes.low_mw.shape),
        ufls_mw=np.zeros((len(hour), len(system.events))),
    )
    boxes = Boxes._make(map(np.ascontiguousarray, boxes))
    batteries_mw = np.ascontiguousarray(batteries_mw)
    kind = programs.kind[hour]
    for k in np.unique(kind):
        program = programs.distinct[k]
        if len(program.upper) <= _MAX_KERNEL_VARIABLES:
            rows = np.flatnonzero(kind == k)
            solve_programs(pack(system).units, program, rows, boxes, batteries_mw, options, results)
    # Searches count each hour's cost from the least that the formulation can charge.
    results.cost_eur[:] -= programs.least_eur[hour]
    return results
