"""Choose a commitment's set points so that they do well on average over a few outcomes of net demand.

Set points are the outputs that are asked for. Dispatch-v0 then shares out the real imbalance in proportion to each
unit's room, and so does the search here. `Boxes` give the range of each set point and of their sum.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.baselines.oracles.simulated import safe_estimator
from fcuc_bench.baselines.policies.outlook import OUTCOME_CHANCES
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.dispatch.headroom_lp import solve_dispatch_lps
from fcuc_bench.baselines.solver.dispatch.local_search import descend
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes
from fcuc_bench.baselines.solver.problem import DispatchRequest
from fcuc_bench.envs.actions import NO_CURTAILMENT_MW
from fcuc_bench.model import Scenario
from fcuc_bench.model.store import levels_after_mwh
from fcuc_bench.physics.frequency import battery_room_mw, charged_ufls_by_event
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import hour_cost_eur


class Prospects(NamedTuple):
    """Commitments that are to get set points, one a row, and what may happen in their hours."""

    hour: Ints
    # How far each unit and battery can go, (rows, columns).
    low_mw: Floats
    high_mw: Floats
    # The outcomes of net demand, (rows, outcomes).
    net_mw: Floats
    # The batteries' levels as the hour begins.
    level_mwh: Floats
    # The cost of all later hours, (rows, outcomes, levels), on an even grid of the one battery's level.
    later_eur: Floats

    def take(self, rows: Ints) -> "Prospects":
        return Prospects._make(part[rows] for part in self)


def first_guess_mw(day: Scenario, prospects: Prospects, boxes: Boxes, batteries_mw: Floats) -> Floats:
    """Return the set points that are cheapest by the `headroom` estimate of UFLS, given the batteries' outputs."""
    system = day.system
    low_mw = np.ascontiguousarray(boxes.low_mw[:, system.unit_columns])
    high_mw = np.ascontiguousarray(boxes.high_mw[:, system.unit_columns])
    room_mw = battery_room_mw(system, np.column_stack([low_mw, batteries_mw]), prospects.level_mwh).sum(axis=1)
    generation_mw = np.minimum(boxes.least_mw - batteries_mw.sum(axis=1), high_mw.sum(axis=1) - 1e-9)
    request = DispatchRequest(prospects.hour, low_mw, high_mw, generation_mw, room_mw)
    result = solve_dispatch_lps(
        day, request, system.events.select_unit_outages(system.ufls_eur_per_mw_h()), safe_estimator(system)
    )
    return boxes.nearest(np.column_stack([result.dispatch_mw, batteries_mw]))


def improve_set_points(
    day: Scenario, prospects: Prospects, boxes: Boxes, set_mw: Floats, rounds: int, budget: Budget
) -> tuple[Floats, Floats]:
    """Return better set points within the boxes, by a local search, and their expected cost."""
    return descend(partial(expected_cost_eur, day, prospects), boxes, set_mw, rounds, budget)


def expected_cost_eur(day: Scenario, prospects: Prospects, rows: Ints, set_mw: Floats) -> Floats:
    """Return the expected cost of fuel, simulated UFLS and later hours, for set points of these rows of `prospects`."""
    system = day.system
    # With no forecast error, the outcomes are all the same.
    chances = OUTCOME_CHANCES if np.ptp(prospects.net_mw[rows], axis=1).any() else np.ones(1)
    trial, outcome = np.indices((len(set_mw), len(chances))).reshape(2, -1)
    row = rows[trial]
    hour = prospects.hour[row]
    net_mw = prospects.net_mw[row, outcome]
    level_mwh = prospects.level_mwh[row]
    total_mw = net_mw
    if system.converters_take_part:
        asked_mw = set_mw[trial].sum(axis=1)
        curtails = asked_mw > day.net_demand_mw[hour] + NO_CURTAILMENT_MW
        total_mw = np.where(curtails, np.maximum(asked_mw, net_mw), net_mw)
    real_mw = Boxes(prospects.low_mw[row], prospects.high_mw[row], total_mw, total_mw).nearest(set_mw[trial])
    ufls_mw = charged_ufls_by_event(system, real_mw, _series_mw(day, hour, net_mw), level_mwh)
    cost_eur = hour_cost_eur(system, real_mw[:, system.unit_columns], ufls_mw)

    later_eur = prospects.later_eur[row, outcome]
    steps = later_eur.shape[1] - 1
    if steps:
        # Interpolate between the two nearest levels of the grid.
        position = (
            levels_after_mwh(pack(system).grid, level_mwh, real_mw)[:, 0] / system.batteries[0].energy_mwh * steps
        )
        later_eur = (1 - np.abs(position[:, None] - np.arange(steps + 1))).clip(0) * later_eur
    return np.asarray((cost_eur + later_eur.sum(axis=1)).reshape(len(set_mw), -1) @ chances)


def _series_mw(day: Scenario, hour: Ints, net_mw: Floats) -> Floats:
    """Return demand, wind and solar that give this net demand. Wind and solar take the error, up to their capacity."""
    series_mw = day.series_mw[hour]
    renewables_mw = (series_mw[:, 0] - net_mw).clip(0)
    series_mw[:, 1:] *= (renewables_mw / series_mw[:, 1:].sum(axis=1).clip(1e-9))[:, None]
    capped_mw = np.minimum(series_mw, day.system.series_capacity_mw)
    capped_mw[:, 0] = (series_mw[:, 0] - (series_mw - capped_mw).sum(axis=1)).clip(0)
    return np.asarray(capped_mw)
