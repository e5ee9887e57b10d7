"""The search of a small fleet beside one battery, whose level links the hours. Ramp limits must not bind.

A "column" is one commitment in one hour. Its least cost is convex in two figures: what the units generate, and the
battery's room, which is the power that it can add after an outage. So each dispatch gives a tangent plane that lies
below that cost everywhere. The search repeats these steps:

1. The planes give a lower bound on each column's cost between any two levels of a grid.
2. Shortest paths through the columns and the levels give a bound for the day, and a regret for each column: no
   schedule that uses it costs less than the bound plus its regret.
3. A MIP over the columns of least regret gives a schedule.
4. Columns that cannot beat that schedule are dropped. The grid gets finer, and those that are left get more planes.

A MIP over the columns that are left ends the search.

The true levels need not lie on the grid, yet step 2 gives a true bound. Lines of equal level before, equal level after
and equal change cut the square of levels into triangles. If a cost is linear on each triangle, the best path through a
day keeps to the grid, since its constraints are those of a network. So each triangle gets one plane, and each point of
the grid the lowest value of the planes that meet there.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.baselines.constraints.storage import add_batteries
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, BatteryRanges
from fcuc_bench.baselines.solver.milp.backend import SolverResult, optimise
from fcuc_bench.baselines.solver.problem import DispatchRequest, DispatchResult, Problem
from fcuc_bench.baselines.solver.search.commitments import (
    Commitments,
    can_enumerate,
    choice_model,
    price_all,
    solve_by_regret,
)
from fcuc_bench.baselines.solver.search.lagrangian import LagrangianBound, LevelCosts, lagrangian_bound
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import UnitClasses
from fcuc_bench.model.store import BACKING_H, buy_back_eur, output_between_mw
from fcuc_bench.physics.frequency import most_battery_room_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import schedule_battery_room_mw

# The number of steps in the grid of levels, and the most costs that may be held for all columns and pairs of levels.
_FIRST_STEPS = 8
_MAX_STEPS = 128
_MAX_COSTS = 25_000_000
# Columns an hour: so many are few enough for a quick MIP, and so many for the last MIP to take all at once.
_FEW_PER_HOUR = 3
_ALL_AT_ONCE_PER_HOUR = 8
# A schedule this near the bound rules out as many columns as a better one would.
_GOOD_GAP = 5e-3
_MAX_DISPATCH_ROUNDS = 25
_RESERVOIR_H = 24
# The time that the first schedule gets, even past the deadline.
_GRACE_S = 5.0
_TOLERANCE_MW = 1e-7


class _Columns(NamedTuple):
    """The columns that can serve their hours with the battery, sorted by hour. Those of one `kind` share their planes.

    `ranges` has the range of each unit's output (low to high) and of the battery's (least to most).
    """

    hour: Ints
    online: Bools
    kind: Ints
    net_demand_mw: Floats
    ranges: BatteryRanges

    def take(self, index: Bools | Ints) -> "_Columns":
        ranges = BatteryRanges._make(array[index] for array in self.ranges)
        return _Columns(self.hour[index], self.online[index], self.kind[index], self.net_demand_mw[index], ranges)

    @property
    def commitments(self) -> Commitments:
        return Commitments(self.hour, self.online, np.zeros(len(self.hour)))

    def request(self, generation_mw: Floats, room_mw: Floats) -> DispatchRequest:
        """Return the request to dispatch each column at this generation, or at its capacity if that is less."""
        generation_mw = np.minimum(generation_mw, self.ranges.high_mw.sum(axis=1) - 1e-9)
        return DispatchRequest(self.hour, self.ranges.low_mw, self.ranges.high_mw, generation_mw, room_mw)


# The fields of a plane: cost >= constant + per generation * generation + per room * room.
_KIND, _CONSTANT, _PER_GENERATION, _PER_ROOM = range(4)


@dataclass
class _Planes:
    """The tangent planes found so far. `table` has a row of the four fields for each, and is sorted by kind."""

    table: Floats = field(default_factory=lambda: np.zeros((0, 4)))

    def add(self, kind: Ints, request: DispatchRequest, result: DispatchResult) -> None:
        """Add the tangent plane at each of these dispatches. Of parallel planes, only the highest is kept."""
        per_generation = result.per_generation.round(4)
        per_room = result.per_room.round(4)
        constant_eur = result.cost_eur - per_generation * request.generation_mw - per_room * request.room_mw
        table = np.vstack([self.table, np.column_stack([kind, constant_eur, per_generation, per_room])])
        order = np.lexsort((-table[:, _CONSTANT], table[:, _PER_ROOM], table[:, _PER_GENERATION], table[:, _KIND]))
        table = table[order]
        differs_from_last = np.diff(table[:, [_KIND, _PER_GENERATION, _PER_ROOM]], axis=0).any(axis=1)
        self.table = table[np.append(True, differs_from_last)]

    def spans(self, kind: Ints) -> Ints:
        """Return where the planes of each of these kinds begin and end in the table, (len(kind), 2)."""
        kinds = self.table[:, _KIND]
        return np.column_stack([np.searchsorted(kinds, kind), np.searchsorted(kinds, kind, side="right")])

    def select(self, kind: Ints) -> tuple[Ints, Floats]:
        """Return every plane of each of these kinds: its index in `kind`, and its row of the table."""
        begin, end = self.spans(kind).T
        index = np.arange(len(kind)).repeat(end - begin)
        return index, self.table[np.arange(len(index)) + (end - np.cumsum(end - begin))[index]]


def can_search_battery(scenario: Scenario, classes: UnitClasses) -> bool:
    """True for a small fleet with one battery. A reservoir does not count, as an hour hardly moves it on the grid."""
    if len(scenario.system.batteries) != 1:
        return False
    (battery,) = scenario.system.batteries
    is_reservoir = battery.energy_mwh > _RESERVOIR_H * max(battery.power_mw, battery.most_charge_mw)
    return not is_reservoir and can_enumerate(scenario, classes)


def without_ramps(scenario: Scenario) -> Scenario:
    """Return the same day with no ramp limits on any unit."""
    system = scenario.system
    if not system.ramps_can_bind:
        return scenario
    limits: dict[str, Any] = dict.fromkeys(("ramp_up_mw_per_h", "ramp_down_mw_per_h", "start_ramp_mw", "stop_ramp_mw"))
    units = tuple(dataclasses.replace(unit, **limits) for unit in system.units)
    return dataclasses.replace(scenario, system=dataclasses.replace(system, units=units))


def search_battery(problem: Problem, budget: Budget) -> Incumbent:
    """Run the search, and return the best schedule with a lower bound."""
    budget.require_continuous()
    budget = budget.no_tighter_than(OPTIMAL_GAP / 2)
    scenario = problem.scenario
    columns = _list_columns(problem)
    if columns.commitments.unserved_hours(scenario.hours):
        return Incumbent(bound_eur=np.inf)
    search = _Search(problem)
    search.sample_planes(columns, generations=4, rooms=2)
    multipliers: list[Floats] = []
    # A coarse first pass costs little, and leaves far fewer columns for the next.
    steps = int(np.clip(np.sqrt(_MAX_COSTS / len(columns.hour)) - 1, 2, _FIRST_STEPS))
    # A bound on the schedules that use a column which was dropped only for want of memory.
    overflow_bound_eur = np.inf
    is_last_pass = False
    while not is_last_pass:
        costs = _level_costs(scenario, columns, search.planes, steps)
        bound_eur, regret_eur, _ = lagrangian_bound(
            scenario, problem.classes, columns.hour, columns.online, costs, budget.share(0.12), multipliers
        )
        search.raise_bound(min(bound_eur, overflow_bound_eur))
        promising = _most_promising(columns, regret_eur)
        if not search.best.is_within_gap(max(budget.gap, _GOOD_GAP)):
            quick_budget = search.with_grace(budget.share(0.2)).no_tighter_than(_GOOD_GAP / 10)
            search.solve(columns.take(promising), quick_budget, once=True)
        bound_can_rise = bound_eur < overflow_bound_eur
        if search.best.is_within_gap(budget.gap if bound_can_rise else _GOOD_GAP) or budget.left_s <= 0:
            return search.best

        keep = bound_eur + regret_eur < search.best.cost_eur
        is_last_pass = steps >= _MAX_STEPS or keep.sum() <= _FEW_PER_HOUR * scenario.hours
        can_quadruple = 4 * steps <= _MAX_STEPS and keep.sum() * (4 * steps + 1) ** 2 <= _MAX_COSTS
        steps *= 4 if can_quadruple else 2
        max_columns = _MAX_COSTS // (steps + 1) ** 2
        if not is_last_pass and keep.sum() > max_columns:
            max_regret_eur = np.partition(regret_eur, max_columns)[max_columns]
            keep = (regret_eur < max_regret_eur) | promising
            overflow_bound_eur = min(overflow_bound_eur, bound_eur + max_regret_eur)
        columns = columns.take(keep)
        search.sample_planes(columns, generations=7, rooms=5)

    # The first MIP takes in every column that could beat this cost, or only a few if it is infinite.
    to_beat_eur = search.best.cost_eur if len(columns.hour) <= _ALL_AT_ONCE_PER_HOUR * scenario.hours else np.inf
    _, _, bound_eur = solve_by_regret(
        LagrangianBound(bound_eur, regret_eur[keep], to_beat_eur),
        lambda included, budget: search.solve(columns.take(included), budget),
        budget,
        search.best.cost_eur,
    )
    search.raise_bound(min(bound_eur, overflow_bound_eur))
    return search.best


def _list_columns(problem: Problem) -> _Columns:
    """Return every column that can serve its hour at some output of the battery."""
    scenario = problem.scenario

    def zero_if_feasible(hour: Ints, online: Bools) -> Floats:
        ranges = problem.battery_ranges(hour, online)
        return np.where(ranges.least_mw <= ranges.most_mw + SLACK_MW, 0.0, np.inf)

    feasible = price_all(scenario, problem.classes, zero_if_feasible)
    kind = _kinds(problem, feasible.hour, feasible.online)
    ranges = problem.battery_ranges(feasible.hour, feasible.online)
    return _Columns(feasible.hour, feasible.online, kind, scenario.net_demand_mw[feasible.hour], ranges)


def _kinds(problem: Problem, hour: Ints, online: Bools) -> Ints:
    """Number the columns so that two are equal if they have the same commitment and the same constraints."""
    scenario = problem.scenario
    if problem.programs:
        hour_kind = problem.programs.kind[hour]
    else:
        # In the built-in formulations, hours differ only by load damping.
        hour_kind = hour if scenario.system.damping_pu else np.zeros_like(hour)
    units = online.shape[1]
    if units < 50:
        # Read as a binary number, a commitment fits in a float, which is far quicker to sort.
        _, commitment = np.unique(online @ 2.0 ** np.arange(units), return_inverse=True)
    else:
        _, commitment = np.unique(online, axis=0, return_inverse=True)
    return np.asarray(commitment.ravel() * scenario.hours + hour_kind)


def _most_promising(columns: _Columns, regret_eur: Floats) -> Bools:
    """Mark each hour's columns of least regret, and its best that needs nothing of the battery.

    The grid overstates what the battery can do, so without the latter there might be no schedule among them.
    """
    ranges = columns.ranges
    needs_no_battery = (ranges.least_mw <= 0) & (ranges.most_mw >= 0)
    rank = columns.commitments.rank
    best_without_battery = needs_no_battery & (rank(np.where(needs_no_battery, regret_eur, np.inf)) == 0)
    return np.asarray(((rank(regret_eur) < _FEW_PER_HOUR) | best_without_battery) & np.isfinite(regret_eur))


@dataclass
class _Search:
    """The planes and the best schedule so far, with the steps that improve them."""

    problem: Problem
    planes: _Planes = field(default_factory=_Planes)
    best: Incumbent = field(default_factory=Incumbent)

    def raise_bound(self, bound_eur: float) -> None:
        """Record a bound for the columns that are left. Those ruled out cost no less than the best schedule."""
        self.best = self.best.merge(Incumbent(bound_eur=min(bound_eur, self.best.cost_eur)))

    def with_grace(self, budget: Budget) -> Budget:
        """Return the budget, with time to find a first schedule if there is none yet."""
        return budget.at_least(_GRACE_S if self.best.schedule_mw is None else 0.0)

    def sample_planes(self, columns: _Columns, generations: int, rooms: int) -> None:
        """Add planes for each kind of column, at so many generations and rooms spread over their ranges."""
        ranges = columns.ranges
        kinds, first_column, kind_index = np.unique(columns.kind, return_index=True, return_inverse=True)
        lowest_mw = np.full(len(kinds), np.inf)
        highest_mw = np.full(len(kinds), -np.inf)
        column_lowest_mw = np.maximum(columns.net_demand_mw - ranges.most_mw, ranges.low_mw.sum(axis=1) - 1e-6)
        np.minimum.at(lowest_mw, kind_index, column_lowest_mw)
        np.maximum.at(highest_mw, kind_index, columns.net_demand_mw - ranges.least_mw)

        k, generation_step, room_step = np.indices((len(kinds), generations, rooms)).reshape(3, -1)
        generation_mw = lowest_mw[k] + (highest_mw - lowest_mw).clip(0)[k] * generation_step / (generations - 1)
        room_mw = most_battery_room_mw(self.problem.scenario.system)[0] * (room_step + 0.3) / rooms
        request = columns.take(first_column[k]).request(generation_mw, room_mw)
        self.planes.add(kinds[k], request, self.problem.dispatch_at(request, exact=False))

    def solve(self, columns: _Columns, budget: Budget, once: bool = False) -> SolverResult:
        """Return the cost of the best schedule found among these columns, and a bound for them.

        The MIP picks columns, and dispatching those adds planes. Unless `once`, the MIP then picks again.
        """
        while True:
            result, picked, _ = self._solve_mip(columns, budget)
            if picked is None:
                return result
            cost_eur, by_planes_eur = self._dispatch(columns.take(picked), budget)
            # Unless the new planes make its choice more expensive, the MIP would only choose the same again.
            is_settled = min(by_planes_eur, self.best.cost_eur) * (1 - budget.gap / 2) <= result.objective
            if once or is_settled or budget.left_s <= 0:
                return SolverResult(cost_eur, result.bound)

    def _dispatch(self, picked: _Columns, budget: Budget) -> tuple[float, float]:
        """Dispatch one column an hour, by turns planning the battery and adding planes at that plan.

        Return the cost of the best schedule found, and the least cost that the planes allow.
        """
        scenario = self.problem.scenario
        budget = self.with_grace(budget)
        cost_eur = np.inf
        by_planes_eur = -np.inf
        for _ in range(_MAX_DISPATCH_ROUNDS):
            result, _, battery_mw = self._solve_mip(picked, budget.exact())
            if battery_mw is None:
                break
            by_planes_eur = result.objective
            room_mw = schedule_battery_room_mw(scenario, np.column_stack([picked.ranges.low_mw, battery_mw]))[:, 0]
            request = picked.request(picked.net_demand_mw - battery_mw, room_mw)
            dispatch = self.problem.dispatch_at(request)
            found = self.problem.as_incumbent(np.column_stack([dispatch.dispatch_mw, battery_mw]))
            self.best = self.best.merge(found)
            cost_eur = min(cost_eur, found.cost_eur)

            old_table = self.planes.table
            self.planes.add(picked.kind, request, dispatch)
            new_table = self.planes.table
            no_new_plane = old_table.shape == new_table.shape and np.allclose(old_table, new_table, rtol=0, atol=1e-3)
            if no_new_plane or self.best.cost_eur * (1 - budget.gap / 4) <= by_planes_eur + 0.005:
                break
        return cost_eur, by_planes_eur

    def _solve_mip(self, columns: _Columns, budget: Budget) -> tuple[SolverResult, Ints | None, Floats | None]:
        """Pick a column an hour and plan the battery, with the planes for costs.

        Return the result, the columns picked and the battery's output by hour. The last two are None with no solution.
        """
        scenario = self.problem.scenario
        if columns.commitments.unserved_hours(scenario.hours):
            return SolverResult(bound=np.inf), None, None
        model, _, chosen = choice_model(scenario, columns.commitments)
        battery = add_batteries(model, scenario)
        ranges = columns.ranges
        is_picked = chosen.weight

        # Each column has its own output of the battery, generation, room and cost, which are 0 unless it is picked.
        shape = columns.hour.shape
        battery_mw = ranges.least_mw * is_picked + model.variables("more", np.inf, shape)
        generation_mw = ranges.low_mw.sum(axis=1) * is_picked + model.variables("above", np.inf, shape)
        room_mw = model.variables("own_room", np.inf, shape)
        cost_eur = model.variables("cost", np.inf, shape)
        model.add("battery_most", battery_mw <= np.maximum(ranges.most_mw, ranges.least_mw) * is_picked)
        model.add("balance", generation_mw + battery_mw >= columns.net_demand_mw * is_picked)
        model.add("room_power", room_mw + battery_mw <= scenario.system.batteries[0].power_mw * is_picked)
        model.add("battery_output", battery_mw.sum_by(columns.hour, scenario.hours) == battery.output_mw[:, 0])
        model.add("battery_room", room_mw.sum_by(columns.hour, scenario.hours) <= battery.room_mw[:, 0])

        c, planes = self.planes.select(columns.kind)
        _, constant_eur, per_generation, per_room = planes.T
        plane_eur = constant_eur * is_picked[c] + per_generation * generation_mw[c] + per_room * room_mw[c]
        model.add("plane", cost_eur[c] >= plane_eur)
        model.add_cost(cost_eur)
        result = optimise(model, dataclasses.replace(budget, gap=budget.gap / 2))
        if result.values is None:
            return result, None, None
        return result, np.flatnonzero(result[is_picked] > 0.5), result[battery.output_mw[:, 0]]


class _Triangles(NamedTuple):
    """By triangle and corner: its levels before and after, as steps of the grid, and the battery's output and room."""

    corners: Ints
    output_mw: Floats
    room_mw: Floats


def _level_costs(scenario: Scenario, columns: _Columns, planes: _Planes, steps: int) -> LevelCosts:
    """Return lower bounds on each column's cost between any two levels of a grid with so many steps."""
    grid = pack(scenario.system).grid
    (battery,) = scenario.system.batteries
    ranges = columns.ranges
    # A triangle that only touches a column's range adds nothing to it, unless that range is a single point.
    inset_mw = np.where(ranges.most_mw - ranges.least_mw > 10 * _TOLERANCE_MW, _TOLERANCE_MW, -10 * _TOLERANCE_MW)
    limits_mw = np.column_stack([ranges.least_mw + inset_mw, ranges.most_mw - inset_mw])
    fuel_eur_per_mwh = np.median([unit.block_eur_per_mwh[-1] for unit in scenario.system.units])
    eur_per_mwh = min(float(fuel_eur_per_mwh), buy_back_eur(grid, 0, 1.0))
    triangles = _triangles(grid, steps)
    spans = planes.spans(columns.kind)
    cost_eur = _corner_costs_eur(triangles, columns.net_demand_mw, limits_mw, planes.table, spans, eur_per_mwh, steps)

    # The first level, and the kink at the level that is due, may lie between two of the grid. Any price on the
    # difference keeps the bound true, and that of fuel keeps it tight.
    levels_mwh = np.linspace(0, battery.energy_mwh, steps + 1)
    near_mwh = battery.energy_mwh / steps * (1 - 1e-9)
    above_first_mwh = levels_mwh - scenario.first_level_mwh[0]
    first_level_eur = np.where(np.abs(above_first_mwh) < near_mwh, eur_per_mwh * above_first_mwh, np.inf)
    below_due_mwh = scenario.due_level_mwh[0] - levels_mwh
    bought_eur = np.array([buy_back_eur(grid, 0, mwh) for mwh in below_due_mwh])
    last_level_eur = np.where(np.abs(below_due_mwh) < near_mwh, eur_per_mwh * below_due_mwh, bought_eur)
    return LevelCosts(cost_eur, first_level_eur, last_level_eur)


@kernel
def _triangles(grid: Records, steps: int) -> _Triangles:
    """Cut the square of levels into triangles. The room, taken as linear between a triangle's corners, is never low."""
    count = 2 * steps * steps
    step_mwh = grid[0].energy_mwh[0] / steps
    power_mw = grid[0].power_mw[0]
    corners = np.empty((count, 3, 2), np.int64)
    output_mw = np.empty((count, 3))
    room_mw = np.empty((count, 3))
    for n in range(count):
        before = n // 2 // steps
        after = n // 2 % steps
        upper_half = n % 2
        third_corner = [before + 1 - upper_half, after + upper_half]
        corners[n] = np.array([[before, after], [before + 1, after + 1], third_corner])
        # The power and the stored energy each limit the room, so either alone gives an upper bound. Take the tighter.
        by_energy_mw = np.minimum(corners[n, :, 0], corners[n, :, 1]) * step_mwh / BACKING_H
        for v in range(3):
            output_mw[n, v] = output_between_mw(grid, 0, corners[n, v, 0] * step_mwh, corners[n, v, 1] * step_mwh)
            limit_mw = power_mw if by_energy_mw.mean() > power_mw else by_energy_mw[v]
            room_mw[n, v] = max(limit_mw - output_mw[n, v], 0.0)
    return _Triangles(corners, output_mw, room_mw)


@kernel
def _corner_costs_eur(
    triangles: _Triangles,
    net_demand_mw: Floats,
    limits_mw: Floats,
    planes: Floats,
    spans: Ints,
    eur_per_mwh: float,
    steps: int,
) -> Floats:
    """Return the costs, (columns, level before, level after), which are infinite where a column cannot serve.

    For column c, `spans[c]` locates its planes, and `limits_mw[c]` has the least and the most output that it needs of
    the battery. `eur_per_mwh` is a guess at the value of stored energy.
    """
    corners, output_mw, room_mw = triangles
    cost_eur = np.full((len(net_demand_mw), steps + 1, steps + 1), np.inf)
    highest_mw, lowest_mw = np.empty((2, len(corners)))
    for n in range(len(corners)):
        highest_mw[n] = output_mw[n].max()
        lowest_mw[n] = output_mw[n].min()
    for c in range(len(net_demand_mw)):
        min_output_mw, max_output_mw = limits_mw[c]
        for n in range(len(corners)):
            if highest_mw[n] < min_output_mw or lowest_mw[n] > max_output_mw:
                continue
            # A path seeks out the corner that is cheapest once the energy that it moves is priced. So take the plane
            # whose cheapest corner is highest.
            best = 0
            best_eur = -np.inf
            for p in range(spans[c, 0], spans[c, 1]):
                cheapest_eur = np.inf
                per_output = eur_per_mwh - planes[p, _PER_GENERATION]
                for v in range(3):
                    corner_eur = per_output * output_mw[n, v] + planes[p, _PER_ROOM] * room_mw[n, v]
                    cheapest_eur = corner_eur if corner_eur < cheapest_eur else cheapest_eur
                cheapest_eur += planes[p, _CONSTANT] + planes[p, _PER_GENERATION] * net_demand_mw[c]
                if cheapest_eur > best_eur:
                    best = p
                    best_eur = cheapest_eur
            for v in range(3):
                before = corners[n, v, 0]
                after = corners[n, v, 1]
                generation_eur = planes[best, _PER_GENERATION] * (net_demand_mw[c] - output_mw[n, v])
                value_eur = planes[best, _CONSTANT] + generation_eur + planes[best, _PER_ROOM] * room_mw[n, v]
                if value_eur < cost_eur[c, before, after]:
                    cost_eur[c, before, after] = value_eur
    return cost_eur
