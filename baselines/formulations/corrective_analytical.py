"""`corrective-analytical`: UFLS above a closed-form critical loss is priced, and governors have room to give that loss.

From github.com/Miadsrv/FrequencyConstrainedUC. For every outage, with p the lost power, Δ the allowed drop from f0,
T the governors' time constant, and H and K the survivors' inertia and gain (see `published.py`):

    p_crit = (Δ / f0) √(2 H K / T)        UFLS = max(0, p - p_crit)

Each survivor i, whose own part of K is K_i, keeps the headroom for its share of the critical loss:

    Pmax_i - p_i >= p_crit K_i / K

The authors approximate the root piecewise. Here it is worked out for each commitment, which is exact.
"""

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.formulations.published import allowed_drop_hz, assumed_constants_note
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder, Narrowed
from fcuc_bench.baselines.solver.dispatch.ranges import headroom_needed_mw, hinge_curves
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.problem import Formulation, Problem
from fcuc_bench.estimation.estimators import total_of_survivors, unit_inertia_and_gain
from fcuc_bench.model import Scenario, System

GOVERNOR_S = 8.26


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    """Return the formulation for the settings' allowed drop."""
    system = scenario.system
    drop_hz = allowed_drop_hz(system, settings)

    def add_constraints(hour: Hour) -> None:
        """Price the loss above the critical one, and cap each output, by the commitment that the model picks."""
        hour.shed(hour.output_mw - hour.by_commitment(lambda online: critical_loss_mw(system, drop_hz, online)))
        cap_mw = hour.by_commitment(lambda online: output_cap_mw(system, drop_hz, online))
        hour.require(hour.output_mw <= cap_mw, name="governor_headroom")

    def narrow_ranges(problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        """Return the same estimate and caps for fixed commitments."""
        curves = hinge_curves(critical_loss_mw(system, drop_hz, online), np.ones(online.shape))
        high_mw = np.minimum(high_mw, output_cap_mw(system, drop_hz, online))
        return Narrowed(low_mw, high_mw, curves, np.ones(len(hour), np.bool_))

    return Formulation(
        rule=add_constraints,
        dispatcher=MeritOrder(narrow_ranges),
        note=assumed_constants_note(system, f"T = {GOVERNOR_S} s"),
        infeasible_reason="no set of units leaves each governor the headroom for its share of the critical loss",
        compact=False,
    )


def critical_loss_mw(system: System, drop_hz: float, online: Bools) -> Floats:
    """Return p_crit, by commitment and lost unit."""
    inertia_mw_s, gain_mw = (total_of_survivors(by_unit * online) for by_unit in unit_inertia_and_gain(system))
    return np.asarray(drop_hz / system.nominal_hz * np.sqrt((2 * inertia_mw_s * gain_mw / GOVERNOR_S).clip(0)))


def output_cap_mw(system: System, drop_hz: float, online: Bools) -> Floats:
    """Return the most output that leaves a unit its share of every other's critical loss, by commitment and unit."""
    headroom_mw = headroom_needed_mw(system, online, critical_loss_mw(system, drop_hz, online))
    return np.asarray((system.p_max_mw - headroom_mw) * online)
