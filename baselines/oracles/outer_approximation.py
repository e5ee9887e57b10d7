"""The oracle's MIP, for a large fleet and wherever ramps bind: one binary for each unit and hour, with cuts on UFLS.

An event's UFLS is its loss less its *critical loss*, the largest that the survivors ride through with no shedding. At
first the MIP charges only a safe estimate of that, and its bound then holds for the score. After each solve, tangents
of the simulated critical loss are added, in the units' on/off variables as well as in their headroom. Those may cut off
good schedules, so they only guide the search, and later bounds are not used.
"""

import dataclasses

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.formulations.tobit_headroom import add_headroom_estimate
from fcuc_bench.baselines.oracles.simulated import SimulatorDispatcher, Survivors, safe_estimator
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.backend import SolverResult, optimise
from fcuc_bench.baselines.solver.milp.cuts import cutting_planes
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.router import is_enumerable
from fcuc_bench.baselines.solver.search.compact import compact_model, solve_with_best_commitments
from fcuc_bench.estimation.library import load_base_fleet_estimate
from fcuc_bench.model import Scenario
from fcuc_bench.scoring.score import schedule_battery_room_mw, schedule_optimal_ufls_mw

# The first solve, which gives the bound, has this share of the time and this gap.
_BOUND_SHARE = 0.4
_BOUND_GAP = OPTIMAL_GAP / 5
_MOST_ROUNDS = 10_000
# An hour gets a tangent if the MIP missed more UFLS than this.
_TOLERANCE_MW = 0.01
# A unit that is off is simulated at this fraction of its size, with half its range as headroom, to give it slopes too.
_OFFLINE_FRACTION = 0.02


def add_safe_ufls(dispatcher: SimulatorDispatcher, hour: Hour) -> None:
    """Add the oracles' constraints: each event sheds at least the `headroom` estimate, which is never too high."""
    estimator = safe_estimator(hour.system)
    ufls_mw = add_headroom_estimate(hour, estimator, dispatcher.margin_mw)
    if estimator.is_fall_back and (base_fleet := load_base_fleet_estimate(hour.system)):
        # A large fleet's estimator is coarse. A tighter one holds in the hours when no peaking unit runs.
        base_fleet_mw = add_headroom_estimate(hour, base_fleet.estimator)
        hour.require(ufls_mw >= base_fleet_mw, where=base_fleet.covers, name="base_fleet")
    hour.shed(ufls_mw)


def search_by_tangents(
    dispatcher: SimulatorDispatcher, problem: Problem, budget: Budget, best: Incumbent, online: Bools | None
) -> tuple[Incumbent, Bools | None]:
    """Improve on `best` and its bound. Also return the last commitment that was tried, (hours, units).

    `online`, if given, is the best commitment with ramps left out, and is tried first.
    """
    if problem.scenario.system.ramps_can_bind and online is not None:
        best = best.merge(problem.as_incumbent(dispatcher.dispatch_day(problem, online, budget)))
    mip = _TangentMip(dispatcher, problem, budget, best)
    cutting_planes(mip.solve, mip.dispatch_and_cut, _MOST_ROUNDS)
    return mip.best, mip.tried[-1] if mip.tried else online


def shedding_hours(scenario: Scenario, schedule_mw: Floats) -> Bools:
    """Return, for each hour, whether any event needs shedding."""
    return np.asarray(schedule_optimal_ufls_mw(scenario, schedule_mw).any(axis=1))


class _TangentMip:
    """The MIP with its tangents so far, the `best` schedule and bound, and the commitments that were `tried`."""

    def __init__(self, dispatcher: SimulatorDispatcher, problem: Problem, budget: Budget, best: Incumbent) -> None:
        self.dispatcher = dispatcher
        self.problem = problem
        self.bound_gap = max(budget.gap, _BOUND_GAP)
        # On a small fleet, some time is left for the polish that follows.
        self.budget = budget.share(0.8 if is_enumerable(problem) else 1.0).no_tighter_than(OPTIMAL_GAP)
        self.model, self.fleet, self.ufls_mw, _ = compact_model(problem)
        self.best = best
        self.tried: list[Bools] = []

    def solve(self) -> SolverResult:
        """Solve the MIP, starting from the best schedule. The bound is kept only while there are no tangents."""
        if self.tried:
            budget = self.budget.share(0.5 if self.budget.left_s > 10 else 0.9)
        else:
            budget = dataclasses.replace(self.budget.share(_BOUND_SHARE), gap=self.bound_gap)
        result = optimise(
            self.model, budget, solve_with_best_commitments(self.best, self.problem, self.model, self.fleet, budget)
        )
        if not self.tried:
            self.best = self.best.merge(Incumbent(bound_eur=result.bound))
        return result

    def dispatch_and_cut(self, result: SolverResult) -> bool:
        """Dispatch the MIP's commitment with the simulator, and add tangents at both dispatches. True to go on."""
        if result.values is None:
            return False
        online = result[self.fleet.on] > 0.5
        if any(np.array_equal(online, earlier) for earlier in self.tried):
            return False
        self.tried.append(online)
        schedule_mw = self.dispatcher.dispatch_day(self.problem, online, self.budget)
        self.best = self.best.merge(self.problem.as_incumbent(schedule_mw))
        if self.best.is_within_gap(self.budget.gap) or self.budget.left_s <= 0:
            return False

        self._add_tangents(self.fleet.schedule_mw(result.values), result[self.ufls_mw])
        self._add_tangents(schedule_mw, np.zeros(self.ufls_mw.shape))
        if self.dispatcher.preventive and self.best.schedule_mw is None:
            # Tangents alone close in slowly, so keep these units and add one in each hour that still sheds.
            still_sheds = shedding_hours(self.problem.scenario, schedule_mw)
            self.model.add("kept", self.fleet.on >= 1, where=online)
            self.model.add("one_more", (self.fleet.on * ~online).sum(1) >= 1, where=still_sheds)
        return True

    def _add_tangents(self, schedule_mw: Floats, planned_ufls_mw: Floats) -> None:
        """In each hour where the plan misses some UFLS, take a tangent at the worst event, and apply it to all events.

        With help_i = per_copy_i * on_i + per_headroom_i * (Pmax_i * on_i - output_i), the constraint is

            UFLS >= loss - (constant + per_room @ room + the sum of help_i over the event's survivors).
        """
        scenario = self.problem.scenario
        system = scenario.system
        events = system.events
        missed_mw = schedule_optimal_ufls_mw(scenario, schedule_mw) - planned_ufls_mw
        hour = np.flatnonzero(missed_mw.max(axis=1) > (0 if self.dispatcher.preventive else _TOLERANCE_MW))
        if not len(hour):
            return

        units_mw = schedule_mw[hour, system.unit_columns]
        survives = (units_mw > 0) & ~events.trips[missed_mw[hour].argmax(axis=1)]
        offline_headroom_mw = _OFFLINE_FRACTION * (system.p_max_mw - system.p_min_mw) / 2
        survivors = Survivors(
            copies=np.where(survives, 1.0, _OFFLINE_FRACTION),
            headroom_mw=np.where(survives, system.p_max_mw - units_mw, offline_headroom_mw),
            room_mw=schedule_battery_room_mw(scenario, schedule_mw)[hour],
            demand_mw=scenario.demand_mw[hour],
        )
        planes = survivors.tangents(system, in_copies=True)

        on = self.fleet.on[hour]
        output_mw = self.fleet.output_mw[hour]
        margin_mw = self.dispatcher.margin_mw
        help_mw = planes.per_copy_mw * on + planes.per_headroom * (system.p_max_mw * on - output_mw)
        other_help_mw = planes.constant_mw.clip(0) + (planes.per_room * self.fleet.batteries.room_mw[hour]).sum(1)
        whole_fleet_mw = self.model.add_sum_variable("help", help_mw.sum(1)) + other_help_mw
        # A unit that trips takes its help with it, as well as its output.
        tripped_mw = ((output_mw + margin_mw * on + help_mw)[:, None] * events.trips).sum(-1).compressed()
        infeed_mw = np.multiply.outer(survivors.demand_mw, events.infeed_share) + margin_mw * (events.infeed_share > 0)
        self.model.add("tangent", self.ufls_mw[hour] >= tripped_mw + infeed_mw - whole_fleet_mw[:, None])
