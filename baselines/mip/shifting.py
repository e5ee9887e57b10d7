"""The search of a small fleet beside one battery, which links the hours.

Shortest paths through the sets and a grid of levels give a bound, and rule most sets out. The grid then gets finer,
and the planes below each set's cost get closer. A MIP over the sets that are left ends the search.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from fcuc_bench.baselines.mip.backend import Answer, optimise
from fcuc_bench.baselines.mip.batteries import add_batteries
from fcuc_bench.baselines.mip.hour_program import Asked, Served
from fcuc_bench.baselines.mip.levels import level_edges
from fcuc_bench.baselines.mip.paths import Relaxation, shortest_paths
from fcuc_bench.baselines.mip.planes import Options, Planes, kinds_of
from fcuc_bench.baselines.mip.ranges import SLACK_MW, Shifts
from fcuc_bench.baselines.mip.sets import can_enumerate, price_all, set_model, widen
from fcuc_bench.baselines.mip.symmetry import ordered_classes
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Search
from fcuc_bench.baselines.solution import Best
from fcuc_bench.frequency import most_room_mw
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import rooms_of
from fcuc_bench.support.arrays import Bools, Floats, Ints

_FIRST_STEPS, _LAST_STEPS = 8, 128
_MOST_EDGES = 25_000_000
_FEW_AN_HOUR, _ALL_AT_ONCE = 3, 8
# A schedule this near the bound rules out as many sets as a better one would.
_GOOD_GAP = 5e-3
_ROUNDS = 25
_LAST_STEP_S = 5.0


class Shifting(Protocol):
    """What this search needs to know of an objective. `Problem` describes each member."""

    @property
    def scenario(self) -> Scenario: ...

    def shift_ranges(self, hour: Ints, online: Bools) -> Shifts: ...

    def serve(self, asked: Asked, exact: bool = True) -> Served: ...

    def candidate(self, schedule_mw: Floats) -> Best: ...


def can_walk(scenario: Scenario) -> bool:
    """Whether this search takes the scenario."""
    return len(scenario.system.batteries) == 1 and can_enumerate(scenario, ordered_classes(scenario))


def without_ramps(scenario: Scenario) -> Scenario:
    if not (system := scenario.system).ramps_can_bind:
        return scenario
    free: dict[str, Any] = dict.fromkeys(("ramp_up_mw_per_h", "ramp_down_mw_per_h", "start_ramp_mw", "stop_ramp_mw"))
    units = tuple(dataclasses.replace(unit, **free) for unit in system.units)
    return dataclasses.replace(scenario, system=dataclasses.replace(system, units=units))


def search_shifts(target: Shifting, search: Search) -> Best:
    """The target's ramps must not bind."""
    search.require_continuous()
    scenario, search = target.scenario, search.no_tighter_than(OPTIMAL_GAP / 2)
    if (options := _options(target)).columns.unserved_hours(scenario.hours):
        return Best(bound_eur=np.inf)
    state, prices, classes = _State(target), list[Floats](), ordered_classes(scenario)
    state.sample(options, 4, 2)
    # A first pass costs little, and leaves far fewer sets for the next. `dropped_eur` bounds any that do not fit.
    steps, dropped_eur = int(np.clip(np.sqrt(_MOST_EDGES / len(options.hour)) - 1, 2, _FIRST_STEPS)), np.inf
    while True:
        edges = level_edges(scenario, options, state.planes, steps)
        bound_eur, regret_eur, _ = shortest_paths(
            scenario, classes, options.hour, options.online, edges, search.share(0.12), prices
        )
        state.raise_bound(min(bound_eur, dropped_eur))
        few = _few(options, regret_eur)
        if not state.best.within(max(search.gap, _GOOD_GAP)):
            first_s = _LAST_STEP_S * (state.best.schedule_mw is None)
            state.solve(
                options.take(few), search.share(0.2).at_least(first_s).no_tighter_than(_GOOD_GAP / 10), once=True
            )
        if state.best.within(_GOOD_GAP if bound_eur >= dropped_eur else search.gap) or search.left_s <= 0:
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
        relaxation, lambda kept, search: state.solve(options.take(kept), search), search, state.best.cost_eur
    )[2]
    state.raise_bound(min(bound_eur, dropped_eur))
    return state.best


def _few(options: Options, regret_eur: Floats) -> Bools:
    """Each hour's most promising sets, and the best that needs nothing of the battery, since the grid flatters it."""
    low_mw, _, least_mw, most_mw, firm_mw = options.shifts
    alone = (least_mw <= 0) & (most_mw >= 0) & (np.maximum(options.net_mw, low_mw.sum(axis=1)) <= firm_mw)
    rank = options.columns.rank
    return np.asarray(
        ((rank(regret_eur) < _FEW_AN_HOUR) | (alone & (rank(np.where(alone, regret_eur, np.inf)) == 0)))
        & np.isfinite(regret_eur)
    )


def _options(target: Shifting) -> Options:
    scenario = target.scenario

    def cost_eur(hour: Ints, online: Bools) -> Floats:
        low_mw, _, least_mw, most_mw, firm_mw = target.shift_ranges(hour, online)
        power_mw = scenario.system.batteries[0].power_mw
        firm = np.maximum(scenario.net_demand_mw[hour], low_mw.sum(axis=1) + least_mw) <= firm_mw + power_mw + SLACK_MW
        return np.where((least_mw <= most_mw + SLACK_MW) & firm, 0.0, np.inf)

    columns = price_all(scenario, ordered_classes(scenario), cost_eur)
    hour, online = columns.hour, columns.online
    return Options(
        hour, online, kinds_of(scenario, hour, online), scenario.net_demand_mw[hour], target.shift_ranges(hour, online)
    )


@dataclass
class _State:
    """The planes and the best schedule so far."""

    target: Shifting
    planes: Planes = field(default_factory=Planes)
    best: Best = field(default_factory=Best)

    def raise_bound(self, bound_eur: float) -> None:
        """By a bound for the sets that are left. Those that were ruled out cost no less than the best schedule."""
        self.best = self.best.merge(Best(bound_eur=min(bound_eur, self.best.cost_eur)))

    def sample(self, options: Options, generations: int, rooms: int) -> None:
        """Take planes on a grid that spans what each kind of set may have to generate."""
        kinds, first, kind = np.unique(options.kind, return_index=True, return_inverse=True)
        least_mw, most_mw, shifts = np.full(len(kinds), np.inf), np.full(len(kinds), -np.inf), options.shifts
        np.minimum.at(least_mw, kind, np.maximum(options.net_mw - shifts.most_mw, shifts.low_mw.sum(axis=1) - 1e-6))
        np.maximum.at(most_mw, kind, options.net_mw - shifts.least_mw)
        row, share, room = np.indices((len(kinds), generations, rooms)).reshape(3, -1)
        generation_mw = least_mw[row] + (most_mw - least_mw).clip(0)[row] * share / (generations - 1)
        room_mw = most_room_mw(self.target.scenario.system)[0] * (room + 0.3) / rooms
        asked = options.take(first[row]).asked(generation_mw, room_mw)
        self.planes.add(kinds[row], asked, self.target.serve(asked, exact=False))

    def solve(self, options: Options, search: Search, once: bool = False) -> Answer:
        """The best schedule among these sets, with a bound for them. The planes are mended where the MIP goes."""
        while True:
            answer, picked, _ = self._optimise(options, search)
            if picked is None:
                return answer
            cost_eur, planned_eur = self._dispatch(options.take(picked), search)
            # Unless the new planes make its choice dearer, the MIP would only choose the same again.
            if (
                once
                or search.left_s <= 0
                or min(planned_eur, self.best.cost_eur) * (1 - search.gap / 2) <= answer.objective
            ):
                return Answer(cost_eur, answer.bound)

    def _dispatch(self, picked: Options, search: Search) -> tuple[float, float]:
        """For one set an hour: the least cost found, and the least that the planes then allow."""
        scenario, cost_eur, planned_eur = self.target.scenario, np.inf, -np.inf
        search = search.at_least(_LAST_STEP_S * (self.best.schedule_mw is None))
        for _ in range(_ROUNDS):
            answer, _, output_mw = self._optimise(picked, search.exact())
            if output_mw is None:
                break
            room_mw = rooms_of(scenario, np.column_stack([picked.shifts.low_mw, output_mw]))[:, 0]
            asked, known, planned_eur = (
                picked.asked(picked.net_mw - output_mw, room_mw),
                self.planes.rows,
                answer.objective,
            )
            self.planes.add(picked.kind, asked, served := self.target.serve(asked))
            found = self.target.candidate(np.column_stack([served.dispatch_mw, output_mw]))
            self.best, cost_eur = self.best.merge(found), min(cost_eur, found.cost_eur)
            settled = known.shape == self.planes.rows.shape and np.allclose(known, self.planes.rows, rtol=0, atol=1e-3)
            if settled or self.best.cost_eur * (1 - search.gap / 4) <= planned_eur + 0.005:
                break
        return cost_eur, planned_eur

    def _optimise(self, options: Options, search: Search) -> tuple[Answer, Ints | None, Floats | None]:
        """Each set has its own generation, room and cost, which are 0 unless it is picked.

        Returns also the sets picked and the battery's output.
        """
        scenario, (low_mw, high_mw, least_mw, most_mw, firm_mw) = self.target.scenario, options.shifts
        if options.columns.unserved_hours(scenario.hours):
            return Answer(bound=np.inf), None, None
        model, _, (_, weight) = set_model(scenario, options.columns)
        battery = add_batteries(model, scenario)
        more_mw, above_mw, room_mw, cost_eur = (model.variables(np.inf, options.hour.shape) for _ in range(4))
        output_mw, generation_mw = least_mw * weight + more_mw, low_mw.sum(axis=1) * weight + above_mw
        model.add(output_mw <= np.maximum(most_mw, least_mw) * weight)
        model.add(generation_mw + output_mw >= options.net_mw * weight)
        model.add(room_mw + output_mw <= scenario.system.batteries[0].power_mw * weight)
        model.add(generation_mw - room_mw <= np.minimum(firm_mw, high_mw.sum(axis=1)) * weight, where=firm_mw < np.inf)
        model.add(output_mw.sum_by(options.hour, scenario.hours) == battery.output_mw[:, 0])
        model.add(room_mw.sum_by(options.hour, scenario.hours) <= battery.room_mw[:, 0])
        column, terms = self.planes.of(options.kind)
        model.add(
            cost_eur[column]
            >= terms[:, 0] * weight[column] + terms[:, 1] * generation_mw[column] + terms[:, 2] * room_mw[column]
        )
        model.pay(cost_eur)
        if (answer := optimise(model, dataclasses.replace(search, gap=search.gap / 2))).values is None:
            return answer, None, None
        return answer, np.flatnonzero(answer[weight] > 0.5), answer[battery.output_mw[:, 0]]
