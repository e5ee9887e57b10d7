"""The parts of the annealing oracle: candidate hours, a race among them, and the MIP that joins them into a day.

A *candidate* is one way to serve one hour: a commitment, fixed outputs for the batteries, and the best dispatch of the
units found so far. Simulated annealing improves that dispatch, with the simulator as its cost. In a *race*, all
candidates are annealed a little, and each hour's most promising ones ever longer.

Candidates are made beside a *guide*: a whole schedule, which gives the batteries' levels and the other hours' units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints, pad_columns
from fcuc_bench.baselines.constraints import add_dispatch_constraints
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import DECIMALS, Incumbent
from fcuc_bench.baselines.solver.dispatch.annealing import Cooling, anneal
from fcuc_bench.baselines.solver.dispatch.ranges import (
    SLACK_MW,
    Boxes,
    boxes_around_schedule,
    merit_order_dispatch,
    no_curves,
    ranges_ignoring_balance,
)
from fcuc_bench.baselines.solver.milp.backend import optimise
from fcuc_bench.baselines.solver.search.commitments import Commitments, choice_model
from fcuc_bench.model import Scenario
from fcuc_bench.model.store import battery_range_mw, level_after_mwh, output_between_mw
from fcuc_bench.physics.frequency import battery_room_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import schedule_levels_mwh, settle_schedule

# The time limit is checked after about this many simulated trials.
_TRIALS_PER_BATCH = 5000
# The guessed cost of moving a unit or a battery by a MW off a candidate's dispatch, in MWh of the most expensive fuel.
_UNIT_DETOUR = 0.15
_BATTERY_DETOUR = 1.0
_JOINING_GAP = 2e-4


@dataclass(frozen=True, eq=False)
class Candidates:
    """Candidate hours, one in each row, sorted by hour.

    Attributes:
        boxes: The range of each unit's output, and of their sum.
        level_mwh: The batteries' levels at the start of the hour.
        dispatch_mw: The best dispatch so far, (candidates, units + batteries).
        cost_eur: Its simulated cost, which is infinite until the candidate has been annealed.
    """

    hour: Ints
    boxes: Boxes
    level_mwh: Floats
    dispatch_mw: Floats
    cost_eur: Floats

    def take(self, rows: Ints) -> "Candidates":
        return Candidates(
            self.hour[rows], self.boxes.take(rows), self.level_mwh[rows], self.dispatch_mw[rows], self.cost_eur[rows]
        )

    def merge(self, other: "Candidates") -> "Candidates":
        """Return these candidates and the other ones together, sorted by hour."""
        both = Candidates(
            np.concatenate([self.hour, other.hour]),
            Boxes._make(map(np.concatenate, zip(self.boxes, other.boxes, strict=True))),
            np.concatenate([self.level_mwh, other.level_mwh]),
            np.concatenate([self.dispatch_mw, other.dispatch_mw]),
            np.concatenate([self.cost_eur, other.cost_eur]),
        )
        return both.take(np.argsort(both.hour, kind="stable"))

    @property
    def commitments(self) -> Commitments:
        return Commitments(self.hour, self.boxes.high_mw > 0, self.cost_eur)


class RaceRound(NamedTuple):
    """A round of a race, which anneals each hour's best `per_hour` candidates.

    If it `borrows`, they first try the dispatches that their commitments have in other hours.
    """

    per_hour: int
    cooling: Cooling
    borrows: bool = False


@dataclass(frozen=True, eq=False)
class Annealer:
    """Anneals the candidates of one day, and updates them in place. `effort` scales every number of trials."""

    scenario: Scenario
    rng: np.random.Generator
    effort: float

    def improve(
        self, candidates: Candidates, rows: Ints, cooling: Cooling, budget: Budget, start_mw: Floats | None = None
    ) -> None:
        """Anneal these rows, in their order, while time lasts. Each keeps the result only if it is cheaper.

        They start from their best dispatches, or else from the units' outputs `start_mw`, (rows, units).
        """
        system = self.scenario.system
        cooling = cooling._replace(trials=round(cooling.trials * self.effort))
        batches = len(rows) * (cooling.trials + 2) // _TRIALS_PER_BATCH + 1
        for batch in np.array_split(np.arange(len(rows)), min(batches, max(len(rows), 1))):
            if budget.left_s <= 0:
                return
            trial = candidates.take(rows[batch])
            if start_mw is not None:
                trial.dispatch_mw[:, system.unit_columns] = trial.boxes.nearest(start_mw[batch])
            series_mw = self.scenario.series_mw[trial.hour]
            cost_eur = anneal(
                *pack(system), trial.boxes, series_mw, trial.level_mwh, trial.dispatch_mw, cooling, self.rng
            )
            better = cost_eur < trial.cost_eur
            candidates.dispatch_mw[rows[batch][better]] = trial.dispatch_mw[better]
            candidates.cost_eur[rows[batch][better]] = cost_eur[better]

    def race(
        self, candidates: Candidates, rounds: list[RaceRound], rank: Callable[[Candidates], Ints], budget: Budget
    ) -> None:
        """Run the rounds of a race. Before each, `rank` gives every candidate's place within its hour, from 0."""
        for rounds_done, race_round in enumerate(rounds):
            rows = leading_rows(rank(candidates), race_round.per_hour)
            round_budget = budget.share(min(1.3 / (len(rounds) - rounds_done), 1.0))
            if race_round.borrows:
                self._borrow(candidates, rows, round_budget)
            self.improve(candidates, rows, race_round.cooling, round_budget)

    def _borrow(self, candidates: Candidates, rows: Ints, budget: Budget) -> None:
        """Let each row try the dispatches of the rows with the same commitment that are nearest to it in load."""
        online = candidates.boxes.high_mw[rows] > 0
        commitment = np.unique(online, axis=0, return_inverse=True)[1].ravel()
        order = np.lexsort((candidates.boxes.least_mw[rows], commitment))
        for shift in (1, -1, 2, -2):
            lenders = np.roll(order, shift)
            is_same = commitment[order] == commitment[lenders]
            start_mw = candidates.dispatch_mw[rows[lenders[is_same]], self.scenario.system.unit_columns]
            self.improve(candidates, rows[order[is_same]], Cooling(8, 0.0), budget, start_mw)


def leading_rows(place: Ints, per_hour: float) -> Ints:
    """Return the rows whose place within their hour is below `per_hour`: all first places, then all seconds, etc."""
    return np.argsort(place, kind="stable")[: np.count_nonzero(place < per_hour)]


def score_schedule(scenario: Scenario, schedule_mw: Floats | None) -> Incumbent:
    """Return a schedule, rounded and with its score, or an empty `Incumbent` if it is None or has a violation."""
    if schedule_mw is None:
        return Incumbent()
    schedule_mw = pad_columns(schedule_mw, len(scenario.system.column_names)).round(DECIMALS)
    ledger = settle_schedule(scenario, schedule_mw)
    return Incumbent(schedule_mw, ledger.total_eur) if ledger.breaks_no_rule else Incumbent()


def candidates_from_schedule(scenario: Scenario, schedule_mw: Floats, hour: Ints) -> Candidates:
    """Return these hours of a schedule as candidates, which may move as far as ramps to the hours beside them allow."""
    boxes = boxes_around_schedule(scenario, schedule_mw, hour)
    level_mwh = schedule_levels_mwh(scenario, schedule_mw)[hour]
    return Candidates(hour, boxes, level_mwh, schedule_mw[hour], np.full(len(hour), np.inf))


def candidates_from_commitments(
    scenario: Scenario, guide_mw: Floats, hour: Ints, online: Bools, batteries_mw: Floats
) -> Candidates:
    """Return a candidate, in merit order, for each commitment that can serve its hour beside its batteries' outputs.

    A unit that is off in the guide's hour before or after is held to its start-up or shut-down ramp.
    """
    system = scenario.system
    low_mw, high_mw, fits = ranges_ignoring_balance(scenario, hour, online)
    if system.ramps_can_bind:
        guide = guide_mw[:, system.unit_columns] > 0
        starts = ~np.vstack([scenario.initial_hours > 0, guide])[hour]
        stops = ~np.vstack([guide, np.ones(len(system.units), np.bool_)])[hour + 1]
        high_mw = np.where(starts, np.minimum(high_mw, system.start_ramp_mw), high_mw)
        high_mw = np.where(stops, np.minimum(high_mw, system.stop_ramp_mw), high_mw)
    least_mw = scenario.net_demand_mw[hour] - batteries_mw.sum(axis=1)
    most_mw = scenario.most_generation_mw[hour] - batteries_mw.sum(axis=1)
    fits &= (high_mw.sum(axis=1) >= least_mw - SLACK_MW) & (low_mw.sum(axis=1) <= most_mw + SLACK_MW)

    hour = hour[fits]
    boxes = Boxes(low_mw, high_mw, least_mw, most_mw).take(np.flatnonzero(fits))
    no_ufls_prices = np.zeros(len(system.units))
    units_mw = merit_order_dispatch(
        scenario, boxes.least_mw, boxes.low_mw, boxes.high_mw, no_curves(online[fits]), no_ufls_prices
    )
    dispatch_mw = np.column_stack([units_mw, batteries_mw[fits]])
    return Candidates(
        hour, boxes, schedule_levels_mwh(scenario, guide_mw)[hour], dispatch_mw, np.full(len(hour), np.inf)
    )


def battery_options_mw(scenario: Scenario, guide_mw: Floats, step: float) -> Floats:
    """Return outputs to try, (hours, options, batteries): the guide's, then each battery a step emptier and fuller.

    A step is this share of an hour at the battery's power. It is in energy, so steps in different hours cancel exactly.
    """
    system = scenario.system
    grid = pack(system).grid
    level_mwh = schedule_levels_mwh(scenario, guide_mw)
    guide_output_mw = guide_mw[:, system.battery_columns]
    options_mw = np.repeat(guide_output_mw[:, None], 1 + 2 * len(system.batteries), axis=1)
    for t, (k, battery) in product(range(scenario.hours), enumerate(system.batteries)):
        after_mwh = level_after_mwh(grid, k, level_mwh[t, k], guide_output_mw[t, k])
        step_mwh = step * min(max(battery.power_mw, battery.most_charge_mw), battery.energy_mwh)
        least_mw, _ = battery_range_mw(grid, k, 0.0)
        _, most_mw = battery_range_mw(grid, k, battery.energy_mwh)
        for option, change_mwh in enumerate((-step_mwh, step_mwh), 1 + 2 * k):
            output_mw = output_between_mw(grid, k, level_mwh[t, k], after_mwh + change_mwh)
            options_mw[t, option, k] = np.clip(output_mw, least_mw, most_mw)
    return options_mw


def join_into_day(scenario: Scenario, candidates: Candidates, budget: Budget) -> Floats | None:
    """Return the schedule of a MIP that picks one candidate for each hour at its simulated cost, or None.

    Where ramps or levels do not allow a picked dispatch, the MIP pays a guessed price for each MW that it moves off it.
    """
    system = scenario.system
    if candidates.commitments.unserved_hours(scenario.hours):
        return None
    model, switching, chosen = choice_model(scenario, candidates.commitments)
    fleet = add_dispatch_constraints(model, scenario, switching, system.can_shift)
    model.add_cost(candidates.cost_eur * chosen.weight)
    # The candidates' costs include fuel, which `add_dispatch_constraints` has charged as well.
    model.add_cost(-fleet.cost_eur)

    fuel_eur_per_mwh = max(float(pack(system).grid["dearest_eur_per_mwh"][0]), 1.0)
    for output_mw, columns, detour in (
        (fleet.output_mw, system.unit_columns, _UNIT_DETOUR),
        (fleet.batteries.output_mw, system.battery_columns, _BATTERY_DETOUR / system.battery_column("efficiency")),
    ):
        if output_mw.shape[1]:
            above_mw = model.variables("above", np.inf, output_mw.shape)
            below_mw = model.variables("below", np.inf, output_mw.shape)
            model.add("detour", output_mw == chosen.value(candidates.dispatch_mw[:, columns]) + above_mw - below_mw)
            model.add_cost(detour * fuel_eur_per_mwh * (above_mw + below_mw))
    if system.can_shift:
        # A candidate's cost also counted on the power that its batteries could add after an outage.
        lacking_mw = model.variables("lacking", np.inf, fleet.batteries.room_mw.shape)
        counted_mw = battery_room_mw(system, candidates.dispatch_mw, candidates.level_mwh)
        model.add("room_counted_on", fleet.batteries.room_mw + lacking_mw >= chosen.value(counted_mw))
        model.add_cost(_BATTERY_DETOUR * fuel_eur_per_mwh * lacking_mw)
    result = optimise(model, budget.no_tighter_than(_JOINING_GAP))
    return None if result.values is None else fleet.schedule_mw(result.values)
