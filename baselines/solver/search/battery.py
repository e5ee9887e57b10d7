"""The searches of a small fleet beside one battery, which links the hours."""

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
from fcuc_bench.baselines.solver.search.commitments import Commitments, can_enumerate, choice_model, price_all, widen
from fcuc_bench.baselines.solver.search.lagrangian import Edges, Relaxation, lagrangian_bound
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import Classes
from fcuc_bench.model.store import BACKING_H, buy_back_eur, output_between_mw
from fcuc_bench.physics.frequency import most_room_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import rooms_of

# A set's least cost is convex in what it generates and in the battery's room, so tangent planes lie below it.


class Options(NamedTuple):
    """The sets that can serve each hour beside a battery, sorted by hour. Those of one `kind` have the same costs."""

    hour: Ints
    online: Bools
    kind: Ints
    net_mw: Floats
    ranges: BatteryRanges

    def take(self, rows: Bools | Ints) -> "Options":
        ranges = BatteryRanges._make(part[rows] for part in self.ranges)
        return Options(self.hour[rows], self.online[rows], self.kind[rows], self.net_mw[rows], ranges)

    @property
    def columns(self) -> Commitments:
        return Commitments(self.hour, self.online, np.zeros(len(self.hour)))

    def request(self, generation_mw: Floats, room_mw: Floats) -> DispatchRequest:
        low_mw, high_mw = self.ranges[:2]
        return DispatchRequest(
            self.hour, low_mw, high_mw, np.minimum(generation_mw, high_mw.sum(axis=1) - 1e-9), room_mw
        )


def kinds_of(problem: Problem, hour: Ints, online: Bools) -> Ints:
    """A commitment costs the same in two hours if they have the same rule. Ours differ only by load damping."""
    scenario = problem.scenario
    rule = problem.programs.kind[hour] if problem.programs else hour * bool(scenario.system.damping_pu)
    key = (
        online @ 2.0 ** np.arange(online.shape[1])
        if online.shape[1] < 50
        else np.unique(online, axis=0, return_inverse=True)[1].ravel()
    )
    kind = np.unique(key, return_inverse=True)[1]
    return np.asarray(kind * scenario.hours + rule)


@dataclass
class Planes:
    """Rows of a kind, and of the EUR at nothing, for each MW generated and for each MW of room. Sorted by kind."""

    rows: Floats = field(default_factory=lambda: np.zeros((0, 4)))

    def add(self, kind: Ints, request: DispatchRequest, served: DispatchResult) -> None:
        per_generation, per_room = served.per_generation.round(4), served.per_room.round(4)
        constant_eur = served.cost_eur - per_generation * request.generation_mw - per_room * request.room_mw
        rows = np.vstack([self.rows, np.column_stack([kind, constant_eur, per_generation, per_room])])
        # Of parallel planes, only the highest counts.
        rows = rows[np.lexsort((-rows[:, 1], rows[:, 3], rows[:, 2], rows[:, 0]))]
        self.rows = rows[np.append(True, np.diff(rows[:, [0, 2, 3]], axis=0).any(axis=1))]

    def spans(self, kind: Ints) -> Ints:
        """Where each kind's rows begin and end."""
        kinds = self.rows[:, 0]
        return np.column_stack([np.searchsorted(kinds, kind), np.searchsorted(kinds, kind, side="right")])

    def of(self, kind: Ints) -> tuple[Ints, Floats]:
        """Every plane of each of these kinds: its place in `kind`, and its three terms."""
        first, end = self.spans(kind).T
        place = np.arange(len(kind)).repeat(end - first)
        return place, self.rows[np.arange(len(place)) + (end - np.cumsum(end - first))[place], 1:]


# A lower bound on an hour's cost between any two levels of a battery, as costs between the levels of a grid. Lines of
# equal level before, equal level after and equal change cut the square of levels into triangles. If a cost is linear on
# each, the best path through a day keeps to the grid, since its rows are those of a network. So each triangle gets a
# plane that lies below the true cost, and each point of the grid the lowest value of the planes that meet there.

_HAIR_MW = 1e-7


def level_edges(scenario: Scenario, options: Options, planes: Planes, steps: int) -> Edges:
    grid, (battery,), ranges = pack(scenario.system).grid, scenario.system.batteries, options.ranges
    # A triangle that only touches a set's range adds nothing to it, unless that range is a single point.
    inset_mw = np.where(ranges.most_mw - ranges.least_mw > 10 * _HAIR_MW, _HAIR_MW, -10 * _HAIR_MW)
    least_room_mw = ranges.low_mw.sum(axis=1) - ranges.firm_mw
    limits_mw = [ranges.least_mw + inset_mw, ranges.most_mw - inset_mw, least_room_mw, options.net_mw - ranges.firm_mw]
    fuel_eur = np.median([unit.block_eur_per_mwh[-1] for unit in scenario.system.units])
    price, spans = min(float(fuel_eur), buy_back_eur(grid, 0, 1.0)), planes.spans(options.kind)
    cost_eur = _edges(
        *_triangles(grid, steps), options.net_mw, np.column_stack(limits_mw), planes.rows, spans, price, steps
    )
    # The first level, and the kink at the level that is due, may lie between two of the grid. Any price on the
    # difference keeps the bound true, and that of fuel keeps it tight.
    levels_mwh, step_mwh = np.linspace(0, battery.energy_mwh, steps + 1), battery.energy_mwh / steps
    above_mwh, short_mwh = levels_mwh - scenario.first_level_mwh[0], scenario.due_level_mwh[0] - levels_mwh
    first_eur = np.where(np.abs(above_mwh) < step_mwh * (1 - 1e-9), price * above_mwh, np.inf)
    last_eur = np.array([buy_back_eur(grid, 0, mwh) for mwh in short_mwh])
    return Edges(cost_eur, first_eur, np.where(np.abs(short_mwh) < step_mwh * (1 - 1e-9), price * short_mwh, last_eur))


@kernel
def _triangles(grid: Records, steps: int) -> tuple[Ints, Floats, Floats]:
    """Each triangle's corners, and there the battery's output and a room that, taken as linear, is never too low."""
    corners, step_mwh = np.empty((2 * steps * steps, 3, 2), np.int64), grid[0].energy_mwh[0] / steps
    output_mw, room_mw, power_mw = np.empty((len(corners), 3)), np.empty((len(corners), 3)), grid[0].power_mw[0]
    for n in range(len(corners)):
        before, after, upper = n // 2 // steps, n // 2 % steps, n % 2
        corners[n] = np.array([[before, after], [before + 1, after + 1], [before + 1 - upper, after + upper]])
        backed_mw = np.minimum(corners[n, :, 0], corners[n, :, 1]) * step_mwh / BACKING_H
        for v in range(3):
            output_mw[n, v] = output_between_mw(grid, 0, corners[n, v, 0] * step_mwh, corners[n, v, 1] * step_mwh)
            room_mw[n, v] = max((power_mw if backed_mw.mean() > power_mw else backed_mw[v]) - output_mw[n, v], 0.0)
    return corners, output_mw, room_mw


@kernel
def _edges(
    corners: Ints,
    output_mw: Floats,
    room_mw: Floats,
    net_mw: Floats,
    limits_mw: Floats,
    planes: Floats,
    spans: Ints,
    price: float,
    steps: int,
) -> Floats:
    """Each row of `limits_mw` has the least and most output, the least room, and the least of the two together."""
    cost_eur = np.full((len(net_mw), steps + 1, steps + 1), np.inf)
    facts = np.empty((len(corners), 4))
    for n in range(len(corners)):
        own_mw, spare_mw = output_mw[n], room_mw[n]
        facts[n] = own_mw.max(), own_mw.min(), spare_mw.max(), (own_mw + spare_mw).max()
    for c in range(len(net_mw)):
        least_mw, most_mw, least_room_mw, least_both_mw = limits_mw[c]
        for n in range(len(corners)):
            if facts[n, 0] < least_mw or facts[n, 1] > most_mw:
                continue
            if facts[n, 2] < least_room_mw - _HAIR_MW or facts[n, 3] < least_both_mw - _HAIR_MW:
                continue
            # A path seeks out the corner that is lowest, once the energy that it moves is priced. So raise that one.
            best, best_eur = 0, -np.inf
            for p in range(spans[c, 0], spans[c, 1]):
                lowest_eur, slope = np.inf, price - planes[p, 2]
                for v in range(3):
                    value_eur = slope * output_mw[n, v] + planes[p, 3] * room_mw[n, v]
                    lowest_eur = value_eur if value_eur < lowest_eur else lowest_eur
                lowest_eur += planes[p, 1] + planes[p, 2] * net_mw[c]
                if lowest_eur > best_eur:
                    best, best_eur = p, lowest_eur
            for v in range(3):
                before, after = corners[n, v, 0], corners[n, v, 1]
                value_eur = (
                    planes[best, 1] + planes[best, 2] * (net_mw[c] - output_mw[n, v]) + planes[best, 3] * room_mw[n, v]
                )
                if value_eur < cost_eur[c, before, after]:
                    cost_eur[c, before, after] = value_eur
    return cost_eur


# The search of a small fleet beside one battery, which links the hours. Shortest paths through the sets and a grid of
# levels give a bound, and rule most sets out. The grid then gets finer, and the planes below each set's cost get
# closer. A MIP over the sets that are left ends the search.

_FIRST_STEPS, _LAST_STEPS = 8, 128
_MOST_EDGES = 25_000_000
_FEW_AN_HOUR, _ALL_AT_ONCE = 3, 8
# A schedule this near the bound rules out as many sets as a better one would.
_GOOD_GAP = 5e-3
_ROUNDS = 25
_RESERVOIR_H = 24
_LAST_STEP_S = 5.0


def can_search_battery(scenario: Scenario, classes: Classes) -> bool:
    """A grid of levels is too coarse for a reservoir, which an hour hardly moves."""
    if len(scenario.system.batteries) != 1:
        return False
    (battery,) = scenario.system.batteries
    is_reservoir = battery.energy_mwh > _RESERVOIR_H * max(battery.power_mw, battery.most_charge_mw)
    return not is_reservoir and can_enumerate(scenario, classes)


def without_ramps(scenario: Scenario) -> Scenario:
    if not (system := scenario.system).ramps_can_bind:
        return scenario
    free: dict[str, Any] = dict.fromkeys(("ramp_up_mw_per_h", "ramp_down_mw_per_h", "start_ramp_mw", "stop_ramp_mw"))
    units = tuple(dataclasses.replace(unit, **free) for unit in system.units)
    return dataclasses.replace(scenario, system=dataclasses.replace(system, units=units))


def search_battery(problem: Problem, budget: Budget) -> Incumbent:
    """The problem's ramps must not bind."""
    budget.require_continuous()
    scenario, budget = problem.scenario, budget.no_tighter_than(OPTIMAL_GAP / 2)
    if (options := _options(problem)).columns.unserved_hours(scenario.hours):
        return Incumbent(bound_eur=np.inf)
    state, prices, classes = _State(problem), list[Floats](), problem.classes
    state.sample(options, 4, 2)
    # A first pass costs little, and leaves far fewer sets for the next. `dropped_eur` bounds any that do not fit.
    steps, dropped_eur = int(np.clip(np.sqrt(_MOST_EDGES / len(options.hour)) - 1, 2, _FIRST_STEPS)), np.inf
    while True:
        edges = level_edges(scenario, options, state.planes, steps)
        bound_eur, regret_eur, _ = lagrangian_bound(
            scenario, classes, options.hour, options.online, edges, budget.share(0.12), prices
        )
        state.raise_bound(min(bound_eur, dropped_eur))
        few = _few(options, regret_eur)
        if not state.best.within(max(budget.gap, _GOOD_GAP)):
            first_s = _LAST_STEP_S * (state.best.schedule_mw is None)
            state.solve(
                options.take(few), budget.share(0.2).at_least(first_s).no_tighter_than(_GOOD_GAP / 10), once=True
            )
        if state.best.within(_GOOD_GAP if bound_eur >= dropped_eur else budget.gap) or budget.left_s <= 0:
            return state.best
        alive = bound_eur + regret_eur < state.best.cost_eur
        last = steps >= _LAST_STEPS or alive.sum() <= _FEW_AN_HOUR * scenario.hours
        steps *= 4 if alive.sum() * (4 * steps + 1) ** 2 <= _MOST_EDGES and 4 * steps <= _LAST_STEPS else 2
        if not last and alive.sum() > (room := _MOST_EDGES // (steps + 1) ** 2):
            reach_eur = np.partition(regret_eur, room)[room]
            alive, dropped_eur = (regret_eur < reach_eur) | few, min(dropped_eur, bound_eur + reach_eur)
        options = options.take(alive)
        state.sample(options, 7, 5)
        if last:
            break
    reached_eur = state.best.cost_eur if len(options.hour) <= _ALL_AT_ONCE * scenario.hours else np.inf
    relaxation = Relaxation(bound_eur, regret_eur[alive], reached_eur)
    bound_eur = widen(
        relaxation, lambda kept, budget: state.solve(options.take(kept), budget), budget, state.best.cost_eur
    )[2]
    state.raise_bound(min(bound_eur, dropped_eur))
    return state.best


def _few(options: Options, regret_eur: Floats) -> Bools:
    """Each hour's most promising sets, and the best that needs nothing of the battery, since the grid flatters it."""
    low_mw, _, least_mw, most_mw, firm_mw = options.ranges
    alone = (least_mw <= 0) & (most_mw >= 0) & (np.maximum(options.net_mw, low_mw.sum(axis=1)) <= firm_mw)
    rank = options.columns.rank
    return np.asarray(
        ((rank(regret_eur) < _FEW_AN_HOUR) | (alone & (rank(np.where(alone, regret_eur, np.inf)) == 0)))
        & np.isfinite(regret_eur)
    )


def _options(problem: Problem) -> Options:
    scenario = problem.scenario

    def cost_eur(hour: Ints, online: Bools) -> Floats:
        low_mw, _, least_mw, most_mw, firm_mw = problem.battery_ranges(hour, online)
        power_mw = scenario.system.batteries[0].power_mw
        firm = np.maximum(scenario.net_demand_mw[hour], low_mw.sum(axis=1) + least_mw) <= firm_mw + power_mw + SLACK_MW
        return np.where((least_mw <= most_mw + SLACK_MW) & firm, 0.0, np.inf)

    columns = price_all(scenario, problem.classes, cost_eur)
    hour, online = columns.hour, columns.online
    return Options(
        hour,
        online,
        kinds_of(problem, hour, online),
        scenario.net_demand_mw[hour],
        problem.battery_ranges(hour, online),
    )


@dataclass
class _State:
    """The planes and the best schedule so far."""

    problem: Problem
    planes: Planes = field(default_factory=Planes)
    best: Incumbent = field(default_factory=Incumbent)

    def raise_bound(self, bound_eur: float) -> None:
        """By a bound for the sets that are left. Those that were ruled out cost no less than the best schedule."""
        self.best = self.best.merge(Incumbent(bound_eur=min(bound_eur, self.best.cost_eur)))

    def sample(self, options: Options, generations: int, rooms: int) -> None:
        """Take planes on a grid that spans what each kind of set may have to generate."""
        kinds, first, kind = np.unique(options.kind, return_index=True, return_inverse=True)
        least_mw, most_mw, ranges = np.full(len(kinds), np.inf), np.full(len(kinds), -np.inf), options.ranges
        np.minimum.at(least_mw, kind, np.maximum(options.net_mw - ranges.most_mw, ranges.low_mw.sum(axis=1) - 1e-6))
        np.maximum.at(most_mw, kind, options.net_mw - ranges.least_mw)
        row, share, room = np.indices((len(kinds), generations, rooms)).reshape(3, -1)
        generation_mw = least_mw[row] + (most_mw - least_mw).clip(0)[row] * share / (generations - 1)
        room_mw = most_room_mw(self.problem.scenario.system)[0] * (room + 0.3) / rooms
        request = options.take(first[row]).request(generation_mw, room_mw)
        self.planes.add(kinds[row], request, self.problem.dispatch_at(request, exact=False))

    def solve(self, options: Options, budget: Budget, once: bool = False) -> SolverResult:
        """The best schedule among these sets, with a bound for them. The planes are mended where the MIP goes."""
        while True:
            answer, picked, _ = self._optimise(options, budget)
            if picked is None:
                return answer
            cost_eur, planned_eur = self._dispatch(options.take(picked), budget)
            # Unless the new planes make its choice dearer, the MIP would only choose the same again.
            if (
                once
                or budget.left_s <= 0
                or min(planned_eur, self.best.cost_eur) * (1 - budget.gap / 2) <= answer.objective
            ):
                return SolverResult(cost_eur, answer.bound)

    def _dispatch(self, picked: Options, budget: Budget) -> tuple[float, float]:
        """For one set an hour: the least cost found, and the least that the planes then allow."""
        scenario, cost_eur, planned_eur = self.problem.scenario, np.inf, -np.inf
        budget = budget.at_least(_LAST_STEP_S * (self.best.schedule_mw is None))
        for _ in range(_ROUNDS):
            answer, _, output_mw = self._optimise(picked, budget.exact())
            if output_mw is None:
                break
            room_mw = rooms_of(scenario, np.column_stack([picked.ranges.low_mw, output_mw]))[:, 0]
            request, known, planned_eur = (
                picked.request(picked.net_mw - output_mw, room_mw),
                self.planes.rows,
                answer.objective,
            )
            self.planes.add(picked.kind, request, served := self.problem.dispatch_at(request))
            found = self.problem.candidate(np.column_stack([served.dispatch_mw, output_mw]))
            self.best, cost_eur = self.best.merge(found), min(cost_eur, found.cost_eur)
            settled = known.shape == self.planes.rows.shape and np.allclose(known, self.planes.rows, rtol=0, atol=1e-3)
            if settled or self.best.cost_eur * (1 - budget.gap / 4) <= planned_eur + 0.005:
                break
        return cost_eur, planned_eur

    def _optimise(self, options: Options, budget: Budget) -> tuple[SolverResult, Ints | None, Floats | None]:
        """Each set has its own generation, room and cost, which are 0 unless it is picked.

        Returns also the sets picked and the battery's output.
        """
        scenario, (low_mw, high_mw, least_mw, most_mw, firm_mw) = self.problem.scenario, options.ranges
        if options.columns.unserved_hours(scenario.hours):
            return SolverResult(bound=np.inf), None, None
        model, _, chosen = choice_model(scenario, options.columns)
        weight = chosen.weight
        battery = add_batteries(model, scenario)
        more_mw, above_mw, room_mw, cost_eur = (
            model.variables(name, np.inf, options.hour.shape) for name in ("more", "above", "own_room", "cost")
        )
        output_mw, generation_mw = least_mw * weight + more_mw, low_mw.sum(axis=1) * weight + above_mw
        model.add("battery_most", output_mw <= np.maximum(most_mw, least_mw) * weight)
        model.add("balance", generation_mw + output_mw >= options.net_mw * weight)
        model.add("room_power", room_mw + output_mw <= scenario.system.batteries[0].power_mw * weight)
        model.add(
            "firm", generation_mw - room_mw <= np.minimum(firm_mw, high_mw.sum(axis=1)) * weight, where=firm_mw < np.inf
        )
        model.add("battery_output", output_mw.sum_by(options.hour, scenario.hours) == battery.output_mw[:, 0])
        model.add("battery_room", room_mw.sum_by(options.hour, scenario.hours) <= battery.room_mw[:, 0])
        column, terms = self.planes.of(options.kind)
        model.add(
            "plane",
            cost_eur[column]
            >= terms[:, 0] * weight[column] + terms[:, 1] * generation_mw[column] + terms[:, 2] * room_mw[column],
        )
        model.pay(cost_eur)
        if (answer := optimise(model, dataclasses.replace(budget, gap=budget.gap / 2))).values is None:
            return answer, None, None
        return answer, np.flatnonzero(answer[weight] > 0.5), answer[battery.output_mw[:, 0]]
