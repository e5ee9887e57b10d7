"""The candidate hours of the annealing oracle, the race among them, and the day that it makes of them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints, widened
from fcuc_bench.baselines.constraints import add_dispatch
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import DECIMALS, Incumbent
from fcuc_bench.baselines.solver.dispatch.annealing import Cooling, anneal
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, Boxes, boxes_between, fill, no_curves, sound_ranges
from fcuc_bench.baselines.solver.milp.backend import optimise
from fcuc_bench.baselines.solver.search.commitments import Commitments, choice_model
from fcuc_bench.model import Scenario
from fcuc_bench.model.store import battery_range_mw, level_after_mwh, output_between_mw
from fcuc_bench.physics.frequency import battery_room_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import keep_ledger, levels_of

# A race among candidate hours. All are annealed a little, and the most promising ever longer.

_TRIALS_A_LOOK_AT_THE_CLOCK = 5000


@dataclass(frozen=True, eq=False)
class Candidates:
    """A row for each, sorted by hour: where its units may move, its batteries' levels, and its best dispatch so far."""

    hour: Ints
    boxes: Boxes
    level_mwh: Floats
    dispatch_mw: Floats
    cost_eur: Floats

    def take(self, rows: Ints) -> "Candidates":
        parts = self.level_mwh[rows], self.dispatch_mw[rows], self.cost_eur[rows]
        return Candidates(self.hour[rows], self.boxes.take(rows), *parts)

    def joined(self, other: "Candidates") -> "Candidates":
        boxes = Boxes._make(map(np.concatenate, zip(self.boxes, other.boxes, strict=True)))
        hour, level_mwh, dispatch_mw, cost_eur = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("hour", "level_mwh", "dispatch_mw", "cost_eur")
        )
        return Candidates(hour, boxes, level_mwh, dispatch_mw, cost_eur).take(np.argsort(hour, kind="stable"))

    @property
    def commitments(self) -> Commitments:
        return Commitments(self.hour, self.boxes.high_mw > 0, self.cost_eur)


class RaceRound(NamedTuple):
    """A round of the race, for so many candidates an hour. If it `borrows`, they first try other hours' dispatches."""

    kept: int
    cooling: Cooling
    borrows: bool = False


@dataclass(frozen=True, eq=False)
class Annealer:
    """`effort` scales every count of trials."""

    scenario: Scenario
    rng: np.random.Generator
    effort: float

    def improve(
        self, own: Candidates, rows: Ints, cooling: Cooling, budget: Budget, start_mw: Floats | None = None
    ) -> None:
        """Anneal these rows in their order while time lasts, from their best or from the units' `start_mw`."""
        system = self.scenario.system
        cooling = cooling._replace(trials=round(cooling.trials * self.effort))
        batches = len(rows) * (cooling.trials + 2) // _TRIALS_A_LOOK_AT_THE_CLOCK + 1
        for batch in np.array_split(np.arange(len(rows)), min(batches, max(len(rows), 1))):
            if budget.left_s <= 0:
                return
            part = own.take(rows[batch])
            if start_mw is not None:
                part.dispatch_mw[:, system.unit_columns] = part.boxes.nearest(start_mw[batch])
            series_mw = self.scenario.series_mw[part.hour]
            cost_eur = anneal(*pack(system), part.boxes, series_mw, part.level_mwh, part.dispatch_mw, cooling, self.rng)
            better = cost_eur < part.cost_eur
            own.dispatch_mw[rows[batch][better]] = part.dispatch_mw[better]
            own.cost_eur[rows[batch][better]] = cost_eur[better]

    def race(
        self, own: Candidates, heats: list[RaceRound], places: Callable[[Candidates], Ints], budget: Budget
    ) -> None:
        """`places` ranks each hour's candidates from 0, by what they cost so far."""
        for done, heat in enumerate(heats):
            place = places(own)
            rows = np.argsort(place, kind="stable")[: np.count_nonzero(place < heat.kept)]
            share = budget.share(min(1.3 / (len(heats) - done), 1.0))
            if heat.borrows:
                self._borrow(own, rows, share)
            self.improve(own, rows, heat.cooling, share)

    def _borrow(self, own: Candidates, rows: Ints, budget: Budget) -> None:
        """What suits a commitment in one hour often suits it in the hours nearest in load."""
        online: Bools = own.boxes.high_mw[rows] > 0
        kind = np.unique(online, axis=0, return_inverse=True)[1].ravel()
        order = np.lexsort((own.boxes.least_mw[rows], kind))
        for shift in (1, -1, 2, -2):
            alike = kind[order] == np.roll(kind[order], shift)
            start_mw = own.dispatch_mw[rows[np.roll(order, shift)[alike]], self.scenario.system.unit_columns]
            self.improve(own, rows[order[alike]], Cooling(8, 0.0), budget, start_mw)


# The hours that the annealing oracle tries, and the day that it makes of them.

# What it is guessed to cost, in units of the dearest fuel, to move a MW off a candidate's dispatch.
_UNIT_DETOUR, _BATTERY_DETOUR = 0.15, 1.0
_GAP = 2e-4


def scored(scenario: Scenario, schedule_mw: Floats | None) -> Incumbent:
    """A schedule at its score, if it is valid."""
    if schedule_mw is None:
        return Incumbent()
    schedule_mw = widened(schedule_mw, len(scenario.system.column_names)).round(DECIMALS)
    ledger = keep_ledger(scenario, schedule_mw)
    return Incumbent(schedule_mw, ledger.total_eur) if ledger.clean else Incumbent()


def own_hours(scenario: Scenario, schedule_mw: Floats, hour: Ints) -> Candidates:
    """These hours of a schedule, free to move while the hours beside them stay."""
    boxes, level_mwh = boxes_between(scenario, schedule_mw, hour), levels_of(scenario, schedule_mw)[hour]
    return Candidates(hour, boxes, level_mwh, schedule_mw[hour], np.full(len(hour), np.inf))


def other_hours(scenario: Scenario, guide_mw: Floats, hour: Ints, online: Bools, batteries_mw: Floats) -> Candidates:
    """Those of these commitments that can serve their hour beside these batteries, each in merit order.

    The levels are the guide's, and so are the hours that decide whether a unit starts or stops.
    """
    system, ran = scenario.system, guide_mw[:, scenario.system.unit_columns] > 0
    low_mw, high_mw, fits = sound_ranges(scenario, hour, online)
    if system.ramps_can_bind:
        starts = ~np.vstack([scenario.initial_hours > 0, ran])[hour]
        stops = ~np.vstack([ran, np.ones(ran.shape[1], np.bool_)])[hour + 1]
        high_mw = np.where(starts, np.minimum(high_mw, system.start_ramp_mw), high_mw)
        high_mw = np.where(stops, np.minimum(high_mw, system.stop_ramp_mw), high_mw)
    least_mw = scenario.net_demand_mw[hour] - batteries_mw.sum(axis=1)
    most_mw = scenario.most_generation_mw[hour] - batteries_mw.sum(axis=1)
    fits &= (high_mw.sum(axis=1) >= least_mw - SLACK_MW) & (low_mw.sum(axis=1) <= most_mw + SLACK_MW)
    boxes, hour = Boxes(low_mw, high_mw, least_mw, most_mw).take(np.flatnonzero(fits)), hour[fits]
    no_prices = np.zeros(len(system.units))
    units_mw = fill(scenario, boxes.least_mw, boxes.low_mw, boxes.high_mw, no_curves(online[fits]), no_prices)
    dispatch_mw = np.column_stack([units_mw, batteries_mw[fits]])
    return Candidates(hour, boxes, levels_of(scenario, guide_mw)[hour], dispatch_mw, np.full(len(hour), np.inf))


def battery_options_mw(scenario: Scenario, guide_mw: Floats, step: float) -> Floats:
    """By hour, option and battery: the guide's outputs, and those that leave one battery a step fuller or emptier.

    A step is a share of an hour at its power. It is in energy, so that steps in different hours cancel exactly.
    """
    system, level_mwh = scenario.system, levels_of(scenario, guide_mw)
    grid, own_mw = pack(system).grid, guide_mw[:, system.battery_columns]
    options_mw = np.repeat(own_mw[:, None], 1 + 2 * len(system.batteries), axis=1)
    for t, k in product(range(scenario.hours), range(len(system.batteries))):
        battery, after_mwh = system.batteries[k], level_after_mwh(grid, k, level_mwh[t, k], own_mw[t, k])
        step_mwh = step * min(max(battery.power_mw, battery.most_charge_mw), battery.energy_mwh)
        least_mw, most_mw = battery_range_mw(grid, k, 0.0)[0], battery_range_mw(grid, k, battery.energy_mwh)[1]
        for option, change_mwh in enumerate((-step_mwh, step_mwh), 1 + 2 * k):
            output_mw = output_between_mw(grid, k, level_mwh[t, k], after_mwh + change_mwh)
            options_mw[t, option, k] = np.clip(output_mw, least_mw, most_mw)
    return options_mw


def linked_day(scenario: Scenario, own: Candidates, budget: Budget) -> Floats | None:
    """A MIP picks one for each hour. Where ramps or levels do not allow its dispatch, it pays to move off that."""
    system = scenario.system
    if own.commitments.unserved_hours(scenario.hours):
        return None
    model, switching, chosen = choice_model(scenario, own.commitments)
    fleet = add_dispatch(model, scenario, switching, system.can_shift)
    model.pay(own.cost_eur * chosen.weight)
    model.pay(-fleet.cost_eur)
    dearest_eur = max(float(pack(system).grid["dearest_eur_per_mwh"][0]), 1.0)
    for output_mw, columns, detour in (
        (fleet.output_mw, system.unit_columns, _UNIT_DETOUR),
        (fleet.batteries.output_mw, system.battery_columns, _BATTERY_DETOUR / system.battery_column("efficiency")),
    ):
        if output_mw.shape[1]:
            above_mw, below_mw = (model.variables(name, np.inf, output_mw.shape) for name in ("above", "below"))
            model.add("detour", output_mw == chosen.value(own.dispatch_mw[:, columns]) + above_mw - below_mw)
            model.pay(detour * dearest_eur * (above_mw + below_mw))
    if system.can_shift:
        lacking_mw = model.variables("lacking", np.inf, fleet.batteries.room_mw.shape)
        counted_mw = battery_room_mw(system, own.dispatch_mw, own.level_mwh)
        model.add("room_counted_on", fleet.batteries.room_mw + lacking_mw >= chosen.value(counted_mw))
        model.pay(_BATTERY_DETOUR * dearest_eur * lacking_mw)
    result = optimise(model, budget.no_tighter_than(_GAP))
    return None if result.values is None else fleet.schedule_mw(result.values)
