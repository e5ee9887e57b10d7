"""Set points that do well on average, once Dispatch-v0 has shared out the real imbalance."""

from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.baselines.oracles.simulated import safe_estimator
from fcuc_bench.baselines.policies.outlook import OUTCOME_CHANCES
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.dispatch.headroom_lp import solve_lps
from fcuc_bench.baselines.solver.dispatch.local_search import descend
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes
from fcuc_bench.baselines.solver.problem import DispatchRequest
from fcuc_bench.envs.actions import NO_CURTAILMENT_MW
from fcuc_bench.model import Scenario
from fcuc_bench.model.store import levels_after_mwh
from fcuc_bench.physics.frequency import battery_room_mw, charged_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import hour_cost_eur


class Prospects(NamedTuple):
    """A row for each set in an hour: how far its units and batteries can go, and the outcomes of net demand.

    `later_eur` is the cost of the hours after it, by row, outcome and the one battery's level on an even grid.
    """

    hour: Ints
    low_mw: Floats
    high_mw: Floats
    net_mw: Floats
    level_mwh: Floats
    later_eur: Floats

    def take(self, rows: Ints) -> "Prospects":
        return Prospects._make(part[rows] for part in self)


def expected_eur(day: Scenario, prospects: Prospects, set_mw: Floats) -> Floats:
    """Fuel, simulated UFLS and the later cost."""
    system = day.system
    # With no error, the outcomes are all the same.
    chances = OUTCOME_CHANCES if np.ptp(prospects.net_mw, axis=1).any() else np.ones(1)
    row, outcome = np.indices((len(set_mw), len(chances))).reshape(2, -1)
    net_mw, level_mwh = prospects.net_mw[row, outcome], prospects.level_mwh[row]
    hour, total_mw = prospects.hour[row], net_mw
    if system.converters_take_part:
        asked_mw = set_mw[row].sum(axis=1)
        total_mw = np.where(
            asked_mw > day.net_demand_mw[hour] + NO_CURTAILMENT_MW, np.maximum(asked_mw, net_mw), net_mw
        )
    real_mw = Boxes(prospects.low_mw[row], prospects.high_mw[row], total_mw, total_mw).nearest(set_mw[row])
    ufls_mw = charged_mw(system, real_mw, _series_mw(day, hour, net_mw), level_mwh)
    cost_eur = hour_cost_eur(system, real_mw[:, system.unit_columns], ufls_mw)
    later_eur = prospects.later_eur[row, outcome]
    if (steps := later_eur.shape[1] - 1) == 0:
        return np.asarray((cost_eur + later_eur[:, 0]).reshape(len(set_mw), -1) @ chances)
    place = levels_after_mwh(pack(system).grid, level_mwh, real_mw)[:, 0] / system.batteries[0].energy_mwh * steps
    weights = (1 - np.abs(place[:, None] - np.arange(steps + 1))).clip(0)
    return np.asarray((cost_eur + (weights * later_eur).sum(axis=1)).reshape(len(set_mw), -1) @ chances)


def _series_mw(day: Scenario, hour: Ints, net_mw: Floats) -> Floats:
    """All of the error in net demand is put down to wind and sun, but what would pass their capacity to demand."""
    series_mw = day.series_mw[hour]
    series_mw[:, 1:] *= ((series_mw[:, 0] - net_mw).clip(0) / series_mw[:, 1:].sum(axis=1).clip(1e-9))[:, None]
    capped_mw = np.minimum(series_mw, day.system.series_capacity_mw)
    capped_mw[:, 0] = (series_mw[:, 0] - (series_mw - capped_mw).sum(axis=1)).clip(0)
    return np.asarray(capped_mw)


def first_guess_mw(day: Scenario, prospects: Prospects, boxes: Boxes, stores_mw: Floats) -> Floats:
    """With the batteries at these outputs, the units' best by the `headroom` estimate."""
    system = day.system
    low_mw, high_mw = (np.ascontiguousarray(mw[:, system.unit_columns]) for mw in boxes[:2])
    room_mw = battery_room_mw(day.system, np.column_stack([low_mw, stores_mw]), prospects.level_mwh).sum(axis=1)
    generation_mw = np.minimum(boxes.least_mw - stores_mw.sum(axis=1), high_mw.sum(axis=1) - 1e-9)
    result = solve_lps(
        day,
        DispatchRequest(prospects.hour, low_mw, high_mw, generation_mw, room_mw),
        system.events.of_units(system.ufls_eur_per_mw_h()),
        safe_estimator(system),
    )
    return boxes.nearest(np.column_stack([result.dispatch_mw, stores_mw]))


def improved(
    day: Scenario, prospects: Prospects, boxes: Boxes, set_mw: Floats, rounds: int, budget: Budget
) -> tuple[Floats, Floats]:
    """Better set points within the boxes, and their expected cost."""
    return descend(lambda rows, mw: expected_eur(day, prospects.take(rows), mw), boxes, set_mw, rounds, budget)
