"""`standard`: static N-1 reserve, the paper's Case I. It is the corrective rule with an estimate of zero."""

from dataclasses import dataclass

import numpy as np

from fcuc_bench.baselines.mip.expression import Expr, as_expr
from fcuc_bench.baselines.mip.formulations.corrective import Corrective
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Compact, Fleet, static_reserve
from fcuc_bench.baselines.mip.ranges import Shifts
from fcuc_bench.baselines.mip.search import solve_problem
from fcuc_bench.baselines.settings import Search, Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Ints


def solve(scenario: Scenario, settings: Settings, search: Search) -> Solution:
    return solve_problem(Standard(scenario, shifts=settings.shifts), search, settings.margin_sigmas)


def compact_model(scenario: Scenario, settings: Settings) -> Compact:
    return Standard(scenario, shifts=settings.shifts).compact_model()


@dataclass(frozen=True, eq=False)
class Standard(Corrective):
    @property
    def compact(self) -> bool:
        return True

    @property
    def firm_mw(self) -> float:
        return float(np.sort(self.scenario.system.p_max_mw)[:-1].sum() + self.scenario.idle_room_mw.sum())

    def shift_ranges(self, hour: Ints, online: Bools) -> Shifts:
        capacity_mw = online * self.scenario.system.p_max_mw
        firm_mw = capacity_mw.sum(axis=1) - capacity_mw.max(axis=1) - self.reserve_margin_mw[hour] * online.any(axis=1)
        return super().shift_ranges(hour, online)._replace(firm_mw=firm_mw)

    def unit_rows(self, model: Model, fleet: Fleet) -> Expr:
        static_reserve(model, self.scenario.system, fleet, model.name(fleet.output_mw.sum(1)), self.reserve_margin_mw)
        return as_expr(np.zeros(fleet.on.shape))
