"""`tobit-headroom`: the safe estimate that sees headroom is priced, in the place of any rule on reserve."""

from dataclasses import dataclass

import numpy as np

from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.hour_program import Asked, Served, serve, shared_equally
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Fleet, of_survivors
from fcuc_bench.baselines.mip.problem import Priced, Problem
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.scoring import levels_of
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.system import System


@dataclass(frozen=True, eq=False, kw_only=True)
class PricedHeadroom(Problem):
    estimator: HeadroomTobit

    @property
    def note(self) -> str:
        return self.estimator.coverage.partition(" It is safe")[0] if self.estimator.is_fall_back else ""

    def price(self, hour: Ints, online: Bools) -> Priced:
        priced, scenario = super().price(hour, online), self.scenario
        rows = np.flatnonzero(np.isfinite(priced.cost_eur))
        room_mw = np.full(len(hour), scenario.idle_room_mw.sum())
        served = self.serve(
            Asked(hour, priced.floor_mw, priced.cap_mw, scenario.net_demand_mw[hour], room_mw).take(rows)
        )
        priced.cost_eur[rows], priced.dispatch_mw[rows] = served.cost_eur, served.dispatch_mw
        return priced

    def serve(self, asked: Asked, exact: bool = True) -> Served:
        served = serve(self.scenario, asked, self.ufls_eur_per_mw_h, self.estimator)
        return served._replace(dispatch_mw=shared_equally(self.scenario, served.dispatch_mw))

    def estimate_mw(self, schedule_mw: Floats) -> Floats:
        scenario = self.scenario
        level_mwh = levels_of(scenario, schedule_mw)[:-1]
        return self.estimator.estimate(schedule_mw, scenario.demand_mw, level_mwh=level_mwh)[
            :, : len(scenario.system.units)
        ]

    def unit_rows(self, model: Model, fleet: Fleet) -> Expr:
        return headroom_rows(model, self.scenario.system, self.estimator, fleet, self.scenario.demand_mw)


def headroom_rows(
    model: Model, system: System, estimator: HeadroomTobit, fleet: Fleet, demand_mw: Floats, spare_mw: float = 0.0
) -> Expr:
    """A variable for each hour and outage that is at least the estimate. Whoever pays for it makes the two equal.

    The survivors must have `spare_mw` more than the steady state needs.
    """
    ufls_mw, headroom_mw = model.variables(np.inf, fleet.on.shape), system.p_max_mw * fleet.on - fleet.output_mw
    range_mw = system.p_max_mw - system.p_min_mw
    offsets_mw = estimator.offsets_mw(demand_mw).T
    for k, (free_mw, pinned_mw) in enumerate(zip(*estimator.credits_mw(), strict=True)):
        # Only a unit whose credit has a kink within its range needs a variable.
        never_pinned, never_free = pinned_mw >= free_mw, pinned_mw + range_mw <= free_mw
        kinked, when_pinned_mw = ~never_pinned & ~never_free, pinned_mw * fleet.on + headroom_mw
        credit_mw = model.variables(free_mw * kinked, fleet.on.shape)
        model.add(credit_mw <= free_mw * fleet.on, where=kinked)
        model.add(credit_mw <= when_pinned_mw, where=kinked)
        credit_mw += never_pinned * free_mw * fleet.on + (never_free & ~never_pinned) * when_pinned_mw
        lost_mw = fleet.output_mw + spare_mw * (k == len(offsets_mw) - 1) * fleet.on
        offset_mw = offsets_mw[k] + estimator.per_room[k] * fleet.room_mw
        model.add(ufls_mw >= lost_mw - of_survivors(model, credit_mw) - offset_mw[:, None])
    return ufls_mw
