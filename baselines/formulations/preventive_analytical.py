"""`preventive-analytical`: the closed-form nadir of a reserve that ramps linearly over a time T.

From the authors' repository; see `published`. For every outage, with demand d and the allowed drop Δ:

    H R >= f0 T p² / (4 Δ) - D d T p f0 / 4        R >= p - D d / 2

They approximate the products piecewise. This is exact.
"""

from dataclasses import dataclass

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import total_output_mw
from fcuc_bench.baselines.constraints.reserve import of_survivors, static_reserve
from fcuc_bench.baselines.formulations.published import allowed_drop_hz, assumed_note, set_features
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder, Narrowed
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, no_curves
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Model
from fcuc_bench.baselines.solver.problem import RULE_TOLERANCE_MW, Formulation, Problem
from fcuc_bench.estimation.estimators import outage_features, over_survivors, unit_shares
from fcuc_bench.model import Scenario

DELIVERY_S = 4.5
DAMPING_PER_HZ = 0.01


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    limit = NadirLimit(allowed_drop_hz(scenario.system, settings))
    return Formulation(
        rule=limit.rule,
        dispatcher=MeritOrder(limit.narrow, limit.check),
        note=assumed_note(scenario.system, f"T = {DELIVERY_S} s, D = {DAMPING_PER_HZ}"),
        unmet="no set of units has the inertia and reserve to keep the nadir within the allowed drop",
        compact=False,
    )


@dataclass(frozen=True)
class NadirLimit:
    """The first inequality is H R >= a p² - b p."""

    drop_hz: float

    def _terms(self, scenario: Scenario, hour: Ints) -> tuple[float, Floats, Floats]:
        """a, and for each row b and the load's relief D d / 2."""
        scale = scenario.system.nominal_hz * DELIVERY_S / 4
        damping_mw = DAMPING_PER_HZ * scenario.demand_mw[hour, None]
        return scale / self.drop_hz, scale * damping_mw, damping_mw / 2

    def rule(self, hour: Hour) -> None:
        """For each commitment, the reserve needed is convex in p. Its tangents are added where they are broken."""
        assert hour.chosen
        system, chosen, shares = hour.system, hour.chosen, unit_shares(hour.system)[0]
        a, b, relief_mw = self._terms(hour.problem.scenario, hour.index)
        static_reserve(hour.model, system, hour.fleet, total_output_mw(hour.model, hour.fleet), -relief_mw[:, 0])
        reserve_mw = of_survivors(hour.model, system.p_max_mw * hour.on - hour.output_mw)
        inertia = over_survivors(shares * chosen.commitments.online).clip(1e-9)

        def add_tangents(model: Model, values: Floats) -> None:
            lost_mw, own = hour.output_mw.value(values), over_survivors(shares * hour.on.value(values)).clip(1e-9)
            broken = (a * lost_mw - b) * lost_mw / own > reserve_mw.value(values) + RULE_TOLERANCE_MW / 2
            slope = (2 * a * lost_mw - b) / own
            offset_mw = (slope[chosen.row] * inertia + b[chosen.row]) ** 2 / (4 * a * inertia)
            model.add("nadir", reserve_mw >= slope * hour.output_mw - chosen.value(offset_mw), broken & (own > 1e-6))

        hour.model.lazy_rows += (add_tangents,)

    def narrow(self, problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        """With R = spare + p, the lost power lies between the roots of a p² - (b + H) p - H spare."""
        inertia, _, spare_mw, total_mw = set_features(problem, hour, online, low_mw)
        a, b, relief_mw = self._terms(problem.scenario, hour)
        discriminant = (b + inertia) ** 2 + 4 * a * inertia * spare_mw
        middle_mw, reach_mw = (b + inertia) / (2 * a), np.sqrt(discriminant.clip(0)) / (2 * a)
        low_mw = np.maximum(low_mw, middle_mw - reach_mw) * online
        high_mw = np.minimum(high_mw, middle_mw + reach_mw) * online
        possible = (((discriminant >= 0) & (spare_mw >= -relief_mw - SLACK_MW)) | ~online).all(axis=1)
        return Narrowed(low_mw, high_mw, no_curves(online), possible & (low_mw.sum(axis=1) <= total_mw + SLACK_MW))

    def check(self, problem: Problem, schedule_mw: Floats) -> tuple[Floats, Floats]:
        inertia, _, lost_mw, reserve_mw = np.moveaxis(outage_features(problem.scenario.system, schedule_mw), -1, 0)
        a, b, relief_mw = self._terms(problem.scenario, np.arange(len(schedule_mw)))
        needed_mw = np.maximum((a * lost_mw - b) * lost_mw / inertia.clip(1e-9), lost_mw - relief_mw)
        return 0 * lost_mw, (needed_mw - reserve_mw) * (schedule_mw > 0)
