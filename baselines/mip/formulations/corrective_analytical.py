"""`corrective-analytical`: UFLS above a closed-form critical loss is priced, and governors have room to give that loss.

From the authors' repository; see `published`. For every outage, with the allowed drop Δ:

    p_crit = (Δ / f0) √(2 H K / T)        UFLS = max(0, p - p_crit)        Pmax_i - p_i >= K_i S_i p_crit / K

They approximate the root piecewise. This is exact.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fcuc_bench.baselines.mip.curves import hinge_curves
from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.formulations.published import (
    allowed_drop_hz,
    assumed_note,
)
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Fleet
from fcuc_bench.baselines.mip.problem import Narrowed, Problem
from fcuc_bench.baselines.mip.ranges import headroom_needed_mw
from fcuc_bench.baselines.mip.search import solve_problem
from fcuc_bench.baselines.mip.sets import Chosen
from fcuc_bench.baselines.settings import Search, Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.estimation.features import over_survivors, unit_shares
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints

GOVERNOR_S = 8.26


def solve(scenario: Scenario, settings: Settings, search: Search) -> Solution:
    problem = CorrectiveAnalytical(scenario, settings.ufls_cost, drop_hz=allowed_drop_hz(scenario.system, settings))
    return solve_problem(problem, search, settings.margin_sigmas)


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrectiveAnalytical(Problem):
    drop_hz: float

    unmet: ClassVar[str] = "no set of units leaves each governor the headroom for its share of the critical loss"

    @property
    def note(self) -> str:
        return assumed_note(self.scenario.system, f"T = {GOVERNOR_S} s")

    @property
    def compact(self) -> bool:
        return False

    def critical_mw(self, online: Bools) -> Floats:
        system = self.scenario.system
        inertia, gain = (over_survivors(own * online) for own in unit_shares(system))
        return np.asarray(self.drop_hz / system.nominal_hz * np.sqrt((2 * inertia * gain / GOVERNOR_S).clip(0)))

    def _cap_mw(self, online: Bools) -> Floats:
        system = self.scenario.system
        return np.asarray((system.p_max_mw - headroom_needed_mw(system, online, self.critical_mw(online))) * online)

    def narrow(self, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        curves = hinge_curves(self.critical_mw(online), np.ones(online.shape))
        return Narrowed(low_mw, np.minimum(high_mw, self._cap_mw(online)), curves, np.ones(len(hour), np.bool_))

    def estimate_mw(self, schedule_mw: Floats) -> Floats:
        return (schedule_mw - self.critical_mw(schedule_mw > 0)).clip(0)

    def excess_mw(self, schedule_mw: Floats) -> Floats:
        return schedule_mw - self._cap_mw(schedule_mw > 0)

    def set_rows(self, model: Model, fleet: Fleet, chosen: Chosen) -> Expr:
        """The headroom is in each set's range of output already."""
        ufls_mw = model.variables(np.inf, fleet.on.shape)
        model.add(ufls_mw >= fleet.output_mw - chosen.value(self.critical_mw(chosen.columns.online)))
        return ufls_mw
