"""`preventive-analytical`: the closed-form nadir of a reserve that ramps linearly over a time T.

From the authors' repository; see `published`. For every outage, with demand d and the allowed drop Δ:

    H R >= f0 T p² / (4 Δ) - D d T p f0 / 4        R >= p - D d / 2

They approximate the products piecewise. This is exact.
"""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fcuc_bench.baselines.mip.curves import no_curves
from fcuc_bench.baselines.mip.expression import Expr, as_expr
from fcuc_bench.baselines.mip.formulations.published import (
    allowed_drop_hz,
    assumed_note,
    set_features,
)
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Fleet, of_survivors, static_reserve
from fcuc_bench.baselines.mip.problem import RULE_TOLERANCE_MW, Narrowed, Problem
from fcuc_bench.baselines.mip.ranges import SLACK_MW
from fcuc_bench.baselines.mip.search import solve_problem
from fcuc_bench.baselines.mip.sets import Chosen
from fcuc_bench.baselines.settings import Search, Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.estimation.features import outage_features, over_survivors, unit_shares
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints

DELIVERY_S = 4.5
DAMPING_PER_HZ = 0.01


def solve(scenario: Scenario, settings: Settings, search: Search) -> Solution:
    problem = PreventiveAnalytical(scenario, drop_hz=allowed_drop_hz(scenario.system, settings))
    return solve_problem(problem, search, settings.margin_sigmas)


@dataclass(frozen=True, eq=False, kw_only=True)
class PreventiveAnalytical(Problem):
    """The first rule is H R >= a p² - b p. `tangents` has the (hour, lost unit, slope) of its cuts so far."""

    drop_hz: float
    tangents: tuple[tuple[int, int, float], ...] = ()

    unmet: ClassVar[str] = "no set of units has the inertia and reserve to keep the nadir within the allowed drop"

    @property
    def note(self) -> str:
        return assumed_note(self.scenario.system, f"T = {DELIVERY_S} s, D = {DAMPING_PER_HZ}")

    @property
    def compact(self) -> bool:
        return False

    def _terms(self, hour: Ints) -> tuple[float, Floats, Floats]:
        """a, and for each row b and the load's relief D d / 2."""
        scale, damping_mw = (
            self.scenario.system.nominal_hz * DELIVERY_S / 4,
            DAMPING_PER_HZ * self.scenario.demand_mw[hour, None],
        )
        return scale / self.drop_hz, scale * damping_mw, damping_mw / 2

    def narrow(self, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        """With R = spare + p, the lost power lies between the roots of a p² - (b + H) p - H spare."""
        inertia, _, spare_mw, total_mw = set_features(self, hour, online, low_mw)
        a, b, relief_mw = self._terms(hour)
        discriminant = (b + inertia) ** 2 + 4 * a * inertia * spare_mw
        middle_mw, reach_mw = (b + inertia) / (2 * a), np.sqrt(discriminant.clip(0)) / (2 * a)
        low_mw, high_mw = (
            np.maximum(low_mw, middle_mw - reach_mw) * online,
            np.minimum(high_mw, middle_mw + reach_mw) * online,
        )
        possible = (((discriminant >= 0) & (spare_mw >= -relief_mw - SLACK_MW)) | ~online).all(axis=1)
        return Narrowed(low_mw, high_mw, no_curves(online), possible & (low_mw.sum(axis=1) <= total_mw + SLACK_MW))

    def excess_mw(self, schedule_mw: Floats) -> Floats:
        inertia, _, lost_mw, reserve_mw = np.moveaxis(outage_features(self.scenario.system, schedule_mw), -1, 0)
        a, b, relief_mw = self._terms(np.arange(len(schedule_mw)))
        needed_mw = np.maximum((a * lost_mw - b) * lost_mw / inertia.clip(1e-9), lost_mw - relief_mw)
        return np.asarray((needed_mw - reserve_mw) * (schedule_mw > 0))

    def set_rows(self, model: Model, fleet: Fleet, chosen: Chosen) -> Expr:
        """Each set's range of output is the whole rule, unless a ramp forces more generation. Then tangents are."""
        system, hours, online = self.scenario.system, chosen.columns.hour, chosen.columns.online
        static_reserve(model, system, fleet, model.name(fleet.output_mw.sum(1)), -self._terms(fleet.hour)[2][:, 0])
        reserve_mw = of_survivors(model, system.p_max_mw * fleet.on - fleet.output_mw)
        inertia, (a, b, _) = over_survivors(unit_shares(system)[0] * online).clip(1e-9), self._terms(hours)
        for hour, lost, slope in self.tangents:
            offset_mw = (slope * inertia[:, lost] + b[:, 0]) ** 2 / (4 * a * inertia[:, lost])
            model.add(reserve_mw[hour, lost] >= slope * fleet.output_mw[hour, lost] - chosen.value(offset_mw)[hour])
        return as_expr(np.zeros(fleet.on.shape))

    def tightened(self, schedule_mw: Floats) -> Problem | None:
        inertia, _, lost_mw, _ = np.moveaxis(outage_features(self.scenario.system, schedule_mw), -1, 0)
        a, b, _ = self._terms(np.arange(len(schedule_mw)))
        slope, broken = (2 * a * lost_mw - b) / inertia.clip(1e-9), self.excess_mw(schedule_mw) > RULE_TOLERANCE_MW / 2
        new = {(int(t), int(lost), round(slope[t, lost], 4)) for t, lost in np.argwhere(broken)} - set(self.tangents)
        return dataclasses.replace(self, tangents=(*self.tangents, *sorted(new))) if new else None
