"""`corrective-analytical`: UFLS above a closed-form critical loss is priced, and governors have room to give that loss.

From the authors' repository; see `published`. For every outage, with the allowed drop Δ:

    p_crit = (Δ / f0) √(2 H K / T)        UFLS = max(0, p - p_crit)        Pmax_i - p_i >= K_i S_i p_crit / K

They approximate the root piecewise. This is exact.
"""

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.formulations.published import allowed_drop_hz, assumed_note
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder, Narrowed
from fcuc_bench.baselines.solver.dispatch.ranges import headroom_needed_mw, hinge_curves
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.problem import Formulation, Problem
from fcuc_bench.estimation.estimators import over_survivors, unit_shares
from fcuc_bench.model import Scenario

GOVERNOR_S = 8.26


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    system, drop_hz = scenario.system, allowed_drop_hz(scenario.system, settings)

    def critical_mw(online: Bools) -> Floats:
        inertia, gain = (over_survivors(own * online) for own in unit_shares(system))
        return np.asarray(drop_hz / system.nominal_hz * np.sqrt((2 * inertia * gain / GOVERNOR_S).clip(0)))

    def cap_mw(online: Bools) -> Floats:
        return np.asarray((system.p_max_mw - headroom_needed_mw(system, online, critical_mw(online))) * online)

    def rule(hour: Hour) -> None:
        hour.shed(hour.output_mw - hour.by_commitment(critical_mw))
        hour.require(hour.output_mw <= hour.by_commitment(cap_mw), name="governor_headroom")

    def narrow(problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        curves = hinge_curves(critical_mw(online), np.ones(online.shape))
        return Narrowed(low_mw, np.minimum(high_mw, cap_mw(online)), curves, np.ones(len(hour), np.bool_))

    def check(problem: Problem, schedule_mw: Floats) -> tuple[Floats, Floats]:
        return (schedule_mw - critical_mw(schedule_mw > 0)).clip(0), schedule_mw - cap_mw(schedule_mw > 0)

    return Formulation(
        rule=rule,
        dispatcher=MeritOrder(narrow, check),
        note=assumed_note(system, f"T = {GOVERNOR_S} s"),
        unmet="no set of units leaves each governor the headroom for its share of the critical loss",
        compact=False,
    )
