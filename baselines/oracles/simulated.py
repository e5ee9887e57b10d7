"""The oracles' dispatcher, which finds a fixed commitment's best dispatch with the simulator of optimal UFLS.

An event's *critical loss* is the largest loss that its survivors can ride through with no shedding, so

    UFLS = max(0, loss - critical loss).

The critical loss depends on the survivors' *headroom*, Pmax - output, and on the batteries' *room*, the power that they
can add. If it is concave in those, each of its tangents gives a linear constraint on UFLS, a *cut*, that every dispatch
meets. `_TangentSearch` solves a linear program, simulates the solution, adds cuts where the program missed some UFLS,
and solves again. The program's cost is a lower bound that rises to the true least cost.

A *case* is one commitment in one hour: `hour` is (cases,) and `online` is (cases, units).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints, pad_columns
from fcuc_bench._util.clock import untimed
from fcuc_bench._util.files import data_home
from fcuc_bench.baselines.constraints.generation import Fleet, add_output_variables, add_power_balance
from fcuc_bench.baselines.constraints.ramping import add_ramp_limit_constraints
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.dispatch.headroom_lp import Cuts, solve_dispatch_lps
from fcuc_bench.baselines.solver.dispatch.ranges import (
    BatteryRanges,
    Curves,
    merit_order_dispatch,
    output_ranges,
    survivor_capacity_mw,
)
from fcuc_bench.baselines.solver.milp.backend import optimise
from fcuc_bench.baselines.solver.milp.cuts import cutting_planes
from fcuc_bench.baselines.solver.milp.model import Expr, Model, as_expr
from fcuc_bench.baselines.solver.problem import (
    DispatchedCommitments,
    DispatchRequest,
    DispatchResult,
    Evaluation,
    PricedCommitments,
    Problem,
)
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.estimation.library import load_estimator
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import as_hours, critical_loss_mw, relief_mw
from fcuc_bench.physics.optimal_ufls import optimal_ufls_by_event, unavoidable_ufls_by_event
from fcuc_bench.scoring.hour import OPERATION
from fcuc_bench.scoring.score import (
    Ledger,
    buy_back_cost_eur,
    hour_cost_eur,
    schedule_battery_room_mw,
    schedule_levels_mwh,
    schedule_optimal_ufls_mw,
)

# Cuts approach a limit from outside, so a plan that may never shed aims this far inside it.
PREVENTIVE_MARGIN_MW = 0.002

_DIFFERENCE_STEP = 2e-3
# Slopes to the left and right that differ by more than this mean a kink, where their mean may be no tangent.
_KINK = 0.03
_JITTER_MW = 0.01


@dataclass(frozen=True)
class SimulatorDispatcher:
    """Dispatches for the least score, or if `preventive`, for the least operation cost with no shedding."""

    preventive: bool = False

    @property
    def margin_mw(self) -> float:
        """How much larger than it is each loss is planned to be."""
        return PREVENTIVE_MARGIN_MW if self.preventive else 0.0

    def price(self, problem: Problem, hour: Ints, online: Bools) -> PricedCommitments:
        """Return a lower bound on each case's cost, which counts only the UFLS that is sure to be needed."""
        scenario = problem.scenario
        low_mw, high_mw, fits = output_ranges(scenario, hour, online, tolerant=not self.preventive)
        curves = self.least_ufls_curves(scenario, hour[fits], online[fits], low_mw[fits], high_mw[fits])
        net_demand_mw = scenario.net_demand_mw[hour[fits]]
        dispatch_mw = merit_order_dispatch(
            scenario, net_demand_mw, low_mw[fits], high_mw[fits], curves, problem.unit_prices
        )
        cost_eur = np.full(len(hour), np.inf)
        cost_eur[fits] = self.cost_eur(problem, dispatch_mw, curves.evaluate(dispatch_mw))
        return PricedCommitments(cost_eur, np.zeros(online.shape), low_mw, high_mw)

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> DispatchedCommitments:
        """Return each case's best dispatch and a lower bound on its cost, with no ramps and the batteries idle."""
        return _SolverSearch(self, problem, hour, online, budget, whole_day=False).run()

    def dispatch_day(self, problem: Problem, online: Bools, budget: Budget) -> Floats:
        """Return the best schedule found for a day's commitment, (hours, units), with its ramps and batteries."""
        hour = np.arange(len(online))
        return _SolverSearch(self, problem, hour, online, budget.at_least(5.0), whole_day=True).run().dispatch_mw

    def battery_ranges(self, problem: Problem, hour: Ints, online: Bools) -> BatteryRanges:
        return problem.ranges_beside_battery(hour, online)

    def dispatch_at(self, problem: Problem, request: DispatchRequest, exact: bool) -> DispatchResult:
        """Dispatch cases beside a battery. Unless `exact`, no cuts are added, and the cost is only a lower bound."""
        search = _BatterySearch(self, problem, request)
        if not exact:
            return search.solve_programs()
        best = search.run()
        return DispatchResult(best.bound_eur, search.per_generation, search.per_room, best.dispatch_mw, search.ufls_mw)

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        """Return a schedule's score; or if preventive, its operation cost, which is infinite if it sheds at all."""
        if not self.preventive:
            return Evaluation(ledger.total_eur, float(ledger.ufls_mw.sum()))
        ufls_mw = float(schedule_optimal_ufls_mw(problem.scenario, schedule_mw).sum())
        return Evaluation(np.inf if ufls_mw else float(ledger.cost_eur[:, OPERATION].sum()), ufls_mw)

    def cost_eur(self, problem: Problem, dispatch_mw: Floats, ufls_mw: Floats) -> Floats:
        """Return each dispatch's running cost plus its priced UFLS. If preventive, any UFLS makes it infinite.

        `ufls_mw` has a column for every event, or only for the units' own outages.
        """
        system = problem.scenario.system
        if not self.preventive:
            return hour_cost_eur(system, dispatch_mw, ufls_mw)
        running_eur = hour_cost_eur(system, dispatch_mw, np.zeros(ufls_mw.shape))
        return np.where(ufls_mw.sum(axis=1) > 1e-5, np.inf, running_eur)

    def simulated_cost_eur(self, problem: Problem, hour: Ints, dispatch_mw: Floats) -> Floats:
        """Return `cost_eur` with the simulator's UFLS, and the stores at their first levels."""
        scenario = problem.scenario
        hours = as_hours(scenario.system, dispatch_mw, scenario.demand_mw[hour], scenario.first_level_mwh)
        return self.cost_eur(problem, dispatch_mw, optimal_ufls_by_event(scenario.system, *hours))

    def least_ufls_curves(
        self, scenario: Scenario, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats
    ) -> Curves:
        """Return two lines below each unit's UFLS as a function of its output, (cases, lost unit, 2):

        UFLS >= generation - the load's relief - the survivors' capacity
        UFLS >= output - the critical loss of survivors with unlimited headroom
        """
        system = scenario.system
        demand_mw = scenario.demand_mw[hour]
        generation_mw = scenario.net_demand_mw[hour].clip(low_mw.sum(axis=1), high_mw.sum(axis=1))
        lack_mw = (generation_mw - relief_mw(system, demand_mw))[:, None] - survivor_capacity_mw(scenario, online)
        # The critical loss only matters up to the largest loss, so it is found from what that loss must shed.
        largest_loss_mw = high_mw + online * 2 * self.margin_mw
        shed_mw = unavoidable_ufls_by_event(
            system, *as_hours(system, largest_loss_mw, demand_mw, scenario.first_level_mwh)
        )
        critical_mw = largest_loss_mw - system.events.select_unit_outages(shed_mw)
        intercept_mw = np.stack([(lack_mw + self.margin_mw).clip(0), self.margin_mw - critical_mw], axis=-1)
        slope = np.zeros_like(intercept_mw) + np.array([0.0, 1.0])
        return Curves(slope, intercept_mw * online[..., None])


def safe_estimator(system: System) -> HeadroomTobit:
    """Return the system's `headroom` estimator, whose UFLS is never too high. Loading it is not timed."""
    return _load_safe_estimator(system, data_home())


@lru_cache(maxsize=16)
def _load_safe_estimator(system: System, _home: Path) -> HeadroomTobit:
    """Load the estimator once for each system and each folder in which a user's estimators may be stored."""
    with untimed():
        estimator = load_estimator(system, "headroom")
    assert isinstance(estimator, HeadroomTobit)
    return estimator


class Tangents(NamedTuple):
    """Tangent planes of the critical loss, one in each row:

        critical loss <= constant_mw + per_copy_mw @ copies + per_headroom @ headroom_mw + per_room @ room_mw

    `smooth` is False for a plane that was taken at a kink, and so may not be valid.
    """

    constant_mw: Floats
    per_copy_mw: Floats
    per_headroom: Floats
    per_room: Floats
    smooth: Bools


class Survivors(NamedTuple):
    """What some events leave, one in each row.

    `copies` is 1 for a unit that survives and 0 for the others, or a fraction that scales the unit. `headroom_mw` is by
    unit too, and `room_mw` is by battery.
    """

    copies: Floats
    headroom_mw: Floats
    room_mw: Floats
    demand_mw: Floats

    def critical_mw(self, system: System) -> Floats:
        """Return each event's simulated critical loss."""
        return critical_loss_mw(system, self.copies, self.demand_mw, self.headroom_mw, room_mw=self.room_mw)

    def jittered(self, chosen: Bools, rng: np.random.Generator) -> "Survivors":
        """Return the chosen events with a little more headroom and room, to move them off any kink."""
        copies, headroom_mw, room_mw, demand_mw = (part[chosen] for part in self)
        headroom_mw = headroom_mw + rng.uniform(0, _JITTER_MW, headroom_mw.shape)
        room_mw = room_mw + rng.uniform(0, _JITTER_MW, room_mw.shape)
        return Survivors(copies, headroom_mw, room_mw, demand_mw)

    def tangents(self, system: System, *, in_copies: bool) -> Tangents:
        """Return each event's tangent, by central differences. The slopes in `copies` are 0 unless `in_copies`."""
        step = _DIFFERENCE_STEP
        count, units = self.copies.shape
        survives = self.copies > 0
        # A point is one event's copies, headrooms and rooms, side by side.
        headroom_mw = np.where(survives, self.headroom_mw.clip(step), 0.0)
        point = np.column_stack([self.copies, headroom_mw, self.room_mw.clip(step)])
        event, axis = np.column_stack([survives & in_copies, survives, np.ones(self.room_mw.shape, np.bool_)]).nonzero()
        shift = np.eye(point.shape[1])[axis] * step

        trials = np.vstack([point, point[event] + shift, point[event] - shift])
        copies, headroom_mw, room_mw = np.split(trials, [units, 2 * units], axis=1)
        demand_mw = self.demand_mw[np.concatenate([np.arange(count), event, event])]
        critical_mw = Survivors(copies, headroom_mw, room_mw, demand_mw).critical_mw(system)
        centre_mw, right_mw, left_mw = np.split(critical_mw, [count, count + len(event)])

        slope = np.zeros(point.shape)
        slope[event, axis] = ((right_mw - left_mw) / (2 * step)).clip(0)
        bend = np.zeros(point.shape)
        bend[event, axis] = np.abs(right_mw + left_mw - 2 * centre_mw[event]) / step
        per_copy_mw, per_headroom, per_room = np.split(slope, [units, 2 * units], axis=1)
        smooth = bend[:, units:].max(axis=1) <= _KINK
        return Tangents(centre_mw - (slope * point).sum(axis=1), per_copy_mw, per_headroom, per_room, smooth)


class _EventCuts(NamedTuple):
    """Cuts, one in each row, that each hold for one event of one case:

    ufls[case, event] >= loss[case, event] - constant_mw - per_headroom @ headroom[case] - per_room @ room[case]
    """

    case: Ints
    event: Ints
    constant_mw: Floats
    per_headroom: Floats
    per_room: Floats

    def take(self, chosen: Bools) -> "_EventCuts":
        return _EventCuts._make(part[chosen] for part in self)


class _Plan(NamedTuple):
    """A linear program's solution for some cases: outputs, the batteries' room, UFLS by event, and each case's cost.

    `buy_back_eur` is the fee for what the batteries lack at the end of a whole day. It is not in `cost_eur`.
    """

    dispatch_mw: Floats
    room_mw: Floats
    ufls_mw: Floats
    cost_eur: Floats
    buy_back_eur: float = 0.0


class _TangentSearch(ABC):
    """The loop that adds tangents until linear programs agree with the simulator. A subclass supplies the programs.

    Attributes:
        open_cases: The cases that the next round solves.
        best_mw: Each case's cheapest dispatch so far, whose simulated cost is `best_eur`.
        bound_eur: Each case's cost in its last program.
    """

    most_rounds: int
    # A program that misses more UFLS than this gets a cut. It is one number, or one for each event.
    tolerance_mw: Floats | float

    def __init__(self, dispatcher: SimulatorDispatcher, problem: Problem, hour: Ints, online: Bools, seed: int) -> None:
        self.dispatcher = dispatcher
        self.problem = problem
        self.hour = hour
        self.online = online
        self.rng = np.random.default_rng(seed)
        self.open_cases = np.arange(len(hour))
        self.best_mw = np.zeros(online.shape)
        self.best_eur = np.full(len(hour), np.inf)
        self.bound_eur = np.full(len(hour), -np.inf)

    @abstractmethod
    def solve(self) -> _Plan | None:
        """Return the cheapest plan for the open cases under the cuts so far, or None if none was found."""

    @abstractmethod
    def add_cuts(self, cuts: _EventCuts, missed_cases: Ints) -> None:
        """Keep these cuts for the next programs, and set `open_cases` from the cases in which UFLS was missed."""

    @abstractmethod
    def is_better(self, cost_eur: Floats, best_eur: Floats) -> Bools:
        """Return which open cases should replace their best dispatch with a new one of this cost."""

    def run(self) -> DispatchedCommitments:
        """Solve and cut in turn until no UFLS is missed. Return each case's best dispatch and its lower bound."""
        if len(self.hour):
            cutting_planes(self.solve, self._simulate_and_cut, self.most_rounds)
        return DispatchedCommitments(self.best_mw, np.minimum(self.bound_eur, self.best_eur))

    def _simulate_and_cut(self, plan: _Plan) -> bool:
        """Simulate a plan, keep it where it is the best so far, and cut where it missed UFLS. True if it missed any."""
        system = self.problem.scenario.system
        cases = self.open_cases
        online = self.online[cases]
        demand_mw = self.problem.scenario.demand_mw[self.hour[cases]]
        units_mw = plan.dispatch_mw[:, system.unit_columns]
        margin_mw = self.dispatcher.margin_mw

        # One entry for each event that loses power. `row` is its row of the plan.
        row, event = system.events.loss_mw(online.astype(np.float64), demand_mw).nonzero()
        copies = (online[row] & ~system.events.trips[event]).astype(np.float64)
        headroom_mw = (system.p_max_mw - units_mw[row]).clip(0) * copies
        survivors = Survivors(copies, headroom_mw, plan.room_mw[row], demand_mw[row])
        loss_mw = system.events.loss_mw(units_mw, demand_mw)[row, event]
        ufls_mw = np.zeros(plan.ufls_mw.shape)
        ufls_mw[row, event] = (loss_mw + margin_mw / 2 - survivors.critical_mw(system)).clip(0)

        cost_eur = self.dispatcher.cost_eur(self.problem, units_mw, ufls_mw)
        cost_eur[-1] += plan.buy_back_eur
        better = self.is_better(cost_eur, self.best_eur[cases])
        self.best_mw[cases[better]] = plan.dispatch_mw[better]
        self.best_eur[cases[better]] = cost_eur[better]
        self.bound_eur[cases] = plan.cost_eur

        missed = (ufls_mw - plan.ufls_mw > self.tolerance_mw)[row, event] & np.isfinite(plan.cost_eur[row])
        if not missed.any():
            return False
        # Solutions land on kinks, so each tangent is taken a little to one side.
        planes = survivors.jittered(missed, self.rng).tangents(system, in_copies=False)
        case = cases[row[missed]]
        cuts = _EventCuts(case, event[missed], planes.constant_mw - margin_mw, planes.per_headroom, planes.per_room)
        self.add_cuts(cuts.take(planes.smooth), np.unique(case))
        return True


class _SolverSearch(_TangentSearch):
    """A search that gives the solver one linear program for all open cases.

    The cases are independent and the batteries idle, unless they are the hours of a `whole_day`. Then ramps link them,
    and the batteries move if the problem schedules storage.
    """

    most_rounds = 40

    def __init__(
        self,
        dispatcher: SimulatorDispatcher,
        problem: Problem,
        hour: Ints,
        online: Bools,
        budget: Budget,
        *,
        whole_day: bool,
    ) -> None:
        super().__init__(dispatcher, problem, hour, online, seed=0)
        units = len(problem.scenario.system.units)
        batteries = len(problem.scenario.system.batteries)
        self.budget = budget
        self.whole_day = whole_day
        self.moves_batteries = whole_day and problem.schedules_storage
        self.tolerance_mw = 1e-6 if dispatcher.preventive else 0.002
        self.cuts = _EventCuts(hour[:0], hour[:0], np.empty(0), np.empty((0, units)), np.empty((0, batteries)))
        if self.moves_batteries:
            self.best_mw = pad_columns(self.best_mw, units + batteries)

    def solve(self) -> _Plan | None:
        """Build the program for the open cases with their cuts so far, and solve it."""
        scenario = self.problem.scenario
        model = Model()
        fleet, ufls_mw = self._add_dispatch(model)
        self._add_cut_constraints(model, fleet, ufls_mw)
        result = optimise(model, self.budget)
        if result.values is None:
            return None
        dispatch_mw = fleet.schedule_mw(result.values)
        cost_eur = self.dispatcher.cost_eur(self.problem, dispatch_mw[:, scenario.system.unit_columns], result[ufls_mw])
        if not self.moves_batteries:
            return _Plan(dispatch_mw, np.tile(scenario.idle_room_mw, (len(dispatch_mw), 1)), result[ufls_mw], cost_eur)
        buy_back_eur = buy_back_cost_eur(scenario, schedule_levels_mwh(scenario, dispatch_mw)[-1])
        return _Plan(
            dispatch_mw, schedule_battery_room_mw(scenario, dispatch_mw), result[ufls_mw], cost_eur, buy_back_eur
        )

    def add_cuts(self, cuts: _EventCuts, missed_cases: Ints) -> None:
        self.cuts = _EventCuts._make(map(np.concatenate, zip(self.cuts, cuts, strict=True)))
        if not self.whole_day:
            self.open_cases = missed_cases

    def is_better(self, cost_eur: Floats, best_eur: Floats) -> Bools:
        if self.whole_day:
            return np.full(len(cost_eur), cost_eur.sum() <= best_eur.sum())
        return cost_eur <= best_eur

    def _add_dispatch(self, model: Model) -> tuple[Fleet, Expr]:
        """Add the open cases' outputs with their limits, and their priced UFLS, (cases, events). Return both."""
        scenario = self.problem.scenario
        system = scenario.system
        hour = self.hour[self.open_cases]
        online = self.online[self.open_cases]
        low_mw, high_mw, _ = output_ranges(scenario, hour, online)
        fleet = add_output_variables(model, scenario, as_expr(online), schedules_storage=self.moves_batteries)
        least_mw = scenario.net_demand_mw[hour]
        most_mw = scenario.most_generation_mw[hour]
        if not self.moves_batteries:
            # A commitment may serve its hour only within the scorer's tolerance, and then comes as near as it can.
            least_mw = least_mw.clip(low_mw.sum(axis=1), high_mw.sum(axis=1))
            most_mw = most_mw.clip(low_mw.sum(axis=1), high_mw.sum(axis=1))
        add_power_balance(model, fleet, least_mw, most_mw)
        model.add("rocof", fleet.output_mw <= high_mw, where=online & (high_mw < system.p_max_mw))
        if self.whole_day:
            add_ramp_limit_constraints(model, scenario, fleet)

        happens = system.events.loss_mw(online.astype(np.float64), scenario.demand_mw[hour]) > 0
        ufls_mw = model.variables("ufls", np.where(happens, np.inf, 0), happens.shape)
        if not self.moves_batteries:
            curves = self.dispatcher.least_ufls_curves(scenario, hour, online, low_mw, high_mw)
            lack_mw, offset_mw = np.moveaxis(curves.intercept_mw, -1, 0)
            ufls_mw += pad_columns(lack_mw, len(system.events))
            unit_ufls_mw = ufls_mw[:, system.unit_columns]
            model.add("unavoidable", unit_ufls_mw >= fleet.output_mw + offset_mw, where=high_mw + offset_mw > 0)
        model.add_cost(self.problem.event_prices * ufls_mw)
        return fleet, ufls_mw

    def _add_cut_constraints(self, model: Model, fleet: Fleet, ufls_mw: Expr) -> None:
        """Add the inequality of `_EventCuts` for each cut of an open case."""
        scenario = self.problem.scenario
        system = scenario.system
        cuts = self.cuts.take(np.isin(self.cuts.case, self.open_cases))
        row = np.searchsorted(self.open_cases, cuts.case)
        output_mw = fleet.output_mw[row]
        critical_mw = (cuts.per_headroom * (system.p_max_mw - output_mw)).sum(1) + cuts.constant_mw
        critical_mw += (cuts.per_room * fleet.batteries.room_mw[row]).sum(1)
        lost_infeed_mw = system.events.infeed_share[cuts.event] * scenario.demand_mw[self.hour[cuts.case]]
        loss_mw = (output_mw * system.events.trips[cuts.event]).sum(1) + lost_infeed_mw
        model.add("tangent", ufls_mw[row, cuts.event] >= loss_mw - critical_mw)


class _BatterySearch(_TangentSearch):
    """A search beside one battery, with a small compiled program for each case, which has the `headroom` estimate.

    Only the units' own outages get cuts. A cut holds wherever the commitment and the load's damping are the same, so
    cuts are pooled under that key for all later requests. Each is an array: the unit lost, the constant, the slopes in
    each unit's headroom, and the slope in room.

    `per_generation`, `per_room` and `ufls_mw` are those of each case's last program.
    """

    most_rounds = 15

    def __init__(self, dispatcher: SimulatorDispatcher, problem: Problem, request: DispatchRequest) -> None:
        system = problem.scenario.system
        self.pool: dict[tuple[bytes, float], list[Floats]] = problem.memo.setdefault("cuts", {})
        super().__init__(dispatcher, problem, request.hour, request.high_mw > 0, seed=len(self.pool))
        self.request = request
        damping_mw = problem.scenario.demand_mw[request.hour] * system.damping_pu
        self.keys = list(zip(map(bytes, self.online), damping_mw.tolist(), strict=True))
        gets_cuts = (problem.event_prices > 0) & (np.arange(len(system.events)) < len(system.units))
        self.tolerance_mw = np.where(gets_cuts, 0.0005, np.inf)
        self.per_generation = np.zeros(len(request.hour))
        self.per_room = np.zeros(len(request.hour))
        self.ufls_mw = np.zeros(self.online.shape)

    def solve_programs(self) -> DispatchResult:
        """Solve each open case's program with the pool's cuts for it."""
        scenario = self.problem.scenario
        # All cuts go into one table, of which each case gets a span of rows.
        table = np.reshape([cut for cuts in self.pool.values() for cut in cuts], (-1, len(scenario.system.units) + 3))
        ends = np.cumsum([0, *map(len, self.pool.values())]).tolist()
        span_by_key = {key: ends[k : k + 2] for k, key in enumerate(self.pool)}
        spans = [span_by_key.get(self.keys[case], (0, 0)) for case in self.open_cases.tolist()]
        cuts = Cuts(
            spans=np.array(spans, np.int64).reshape(-1, 2),
            lost=table[:, 0].astype(np.int64),
            constant_mw=table[:, 1].copy(),
            per_headroom=table[:, 2:-1].copy(),
            per_room=table[:, -1].copy(),
        )
        request = self.request.take(self.open_cases)
        return solve_dispatch_lps(scenario, request, self.problem.unit_prices, safe_estimator(scenario.system), cuts)

    def solve(self) -> _Plan:
        """Solve the open cases' programs, and record their slopes and UFLS."""
        cases = self.open_cases
        result = self.solve_programs()
        self.per_generation[cases] = result.per_generation
        self.per_room[cases] = result.per_room
        self.ufls_mw[cases] = result.ufls_mw
        ufls_mw = pad_columns(result.ufls_mw, len(self.problem.scenario.system.events))
        return _Plan(result.dispatch_mw, self.request.room_mw[cases, None], ufls_mw, result.cost_eur)

    def add_cuts(self, cuts: _EventCuts, missed_cases: Ints) -> None:
        table = np.column_stack([cuts.event, cuts.constant_mw, cuts.per_headroom, cuts.per_room])
        for case, cut in zip(cuts.case, table, strict=True):
            self.pool.setdefault(self.keys[case], []).append(cut)
        self.open_cases = missed_cases

    def is_better(self, cost_eur: Floats, best_eur: Floats) -> Bools:
        return cost_eur < best_eur
