"""`tobit-literal`: the paper's formulation as printed, with its big-M constraints. Names give its equation labels.

From Sarvarizadeh, Sigrist, Rouco, Rajabdorri and Lobato, "A Corrective Frequency-Constrained Unit Commitment with
Data-driven Estimation of Optimal UFLS in Island Power Systems". It is the reference for the fast formulations, and too
weak to solve a real day with an open solver. The two cost functions, which the paper leaves open, and constraints (7b),
(7d) and (7e) come from the shared modules.

Below, l is the lost unit and i a survivor. A unit has the binary u, output p, reserve r and inertia M in MW s/Hz.
"""

import numpy as np

from fcuc_bench._util.arrays import Bools
from fcuc_bench.baselines.constraints.commitment import add_commitment
from fcuc_bench.baselines.constraints.generation import Fleet, add_output_variables, add_power_balance
from fcuc_bench.baselines.constraints.ramping import add_ramp_limit_constraints
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import DECIMALS, Incumbent, Solution
from fcuc_bench.baselines.solver.milp.backend import optimise
from fcuc_bench.baselines.solver.milp.model import Expr, Model, as_expr
from fcuc_bench.baselines.solver.search.compact import CompactModel
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.estimators import RocofTobit
from fcuc_bench.model import Scenario, System


def solve(scenario: Scenario, settings: Settings, budget: Budget, commitment: Bools | None = None) -> Solution:
    """Solve the printed model, and report its own objective and estimate.

    With no estimator, it is the paper's Case I. With `commitment`, (hours, units), only the dispatch is left to choose.
    """
    budget.require_continuous()
    model, fleet, ufls_mw, _ = compact_model(scenario, settings)
    result = optimise(model if commitment is None else model.with_fixed(fleet.on, commitment), budget)
    if result.values is None:
        return Incumbent(bound_eur=result.bound).solution()
    schedule_mw = (result[fleet.output_mw] * (result[fleet.on] > 0.5)).round(DECIMALS)
    return Incumbent(schedule_mw, result.objective, result.bound).solution(float(result[ufls_mw].sum()))


def compact_model(scenario: Scenario, settings: Settings) -> CompactModel:
    """Return the printed model. Its last constraint, Σ_i r_i >= p_l - UFLS_l, is (10), or (7l) with no estimator."""
    system = scenario.system
    line = settings.estimator
    model = Model()
    switching = add_commitment(model, scenario)  # (7a), (7b), (7d), (7e)
    model.add("eq7c_one_switch", switching.start + switching.stop <= 1)
    fleet = add_output_variables(model, scenario, switching.on)  # (7a), (7f)
    reserve_mw = add_capacity_constraints(model, system, fleet)
    add_ramp_limit_constraints(model, scenario, fleet)  # (7h), (7i)
    add_power_balance(model, fleet, scenario.net_demand_mw, scenario.most_generation_mw)  # (7j)
    add_rocof_constraints(model, system, fleet)
    ufls_mw = as_expr(np.zeros(fleet.on.shape))
    if line is not None:
        if not isinstance(line, RocofTobit) or line.a_hz_per_s < 0:
            raise InputError("The paper's constraints can hold only a line b * max(0, RoCoF - a) with a >= 0.")
        ufls_mw = add_tobit_constraints(model, system, line, add_initial_rocof(model, system, fleet))
        model.add_cost(
            system.events.select_unit_outages(system.ufls_eur_per_mw_h(settings.ufls_cost)) * ufls_mw
        )  # (11), (12)
    model.add("eq10_reserve", _sum_over_survivors(reserve_mw[:, None, :]) >= fleet.output_mw - ufls_mw)
    return CompactModel(model, fleet, ufls_mw)


def _sum_over_survivors(by_lost_and_unit: Expr) -> Expr:
    """Return Σ_{i ≠ l} of an array whose last two axes are l and i."""
    return (by_lost_and_unit * (1 - np.eye(by_lost_and_unit.shape[-1]))).sum(-1)


def add_capacity_constraints(model: Model, system: System, fleet: Fleet) -> Expr:
    """Add (7g), p + r <= Pmax u, and return the reserve r by hour and unit."""
    reserve_mw = model.variables("reserve", np.inf, fleet.on.shape)
    model.add("eq7g_capacity", fleet.output_mw + reserve_mw <= system.p_max_mw * fleet.on)
    return reserve_mw


def add_rocof_constraints(model: Model, system: System, fleet: Fleet) -> None:
    """Add (7k), Σ_i M_i u_i >= p_l / the RoCoF limit."""
    inertia_mw_s_per_hz = _sum_over_survivors(system.inertia_mw_s_per_hz * fleet.on[:, None, :])
    model.add("eq7k_rocof", inertia_mw_s_per_hz >= fleet.output_mw * (1 / system.limits.rocof_hz_per_s))


def add_initial_rocof(model: Model, system: System, fleet: Fleet) -> Expr:
    """Add (9a) to (9d), which state RoCoF_l Σ_i M_i u_i = p_l, and return the RoCoF by hour and lost unit.

    y[t, l, i] stands for the product of RoCoF_l and u_i, and the big M, m1, is the RoCoF limit.
    """
    m1 = system.limits.rocof_hz_per_s
    unit_count = len(system.units)
    on = fleet.on[:, None, :]
    survives = ~np.eye(unit_count, dtype=np.bool_)
    rocof = model.variables("rocof", m1, fleet.on.shape)
    y = model.variables("y", m1 * survives, (*fleet.on.shape, unit_count))
    model.add("eq9a", _sum_over_survivors(system.inertia_mw_s_per_hz * y) == fleet.output_mw)
    model.add("eq9b", y <= m1 * on, where=survives)
    model.add("eq9c", y <= rocof[..., None], where=survives)
    model.add("eq9d", y >= rocof[..., None] - m1 * (1 - on), where=survives)
    return rocof


def add_tobit_constraints(model: Model, system: System, line: RocofTobit, rocof: Expr) -> Expr:
    """Add (6a) to (6d), which state UFLS = b max(0, RoCoF - a), and return the UFLS by hour and lost unit.

    The binary z is 1 where the RoCoF is above a, and m2 is the big M.
    """
    a = line.a_hz_per_s
    b = line.b_mw_s_per_hz
    # The paper suggests the largest UFLS seen for m2, but below a * b, (6c) would forbid small RoCoFs.
    m2_over_b = max(a, system.limits.rocof_hz_per_s - a)
    m2 = b * m2_over_b
    ufls_mw = model.variables("estimate", np.inf, rocof.shape)
    z = model.variables("z", 1, rocof.shape, integer=True)
    model.add("eq6a", rocof <= a + m2_over_b * z)
    model.add("eq6b", ufls_mw <= m2 * z)
    model.add("eq6c", ufls_mw <= b * (rocof - a) + m2 * (1 - z))
    model.add("eq6d", ufls_mw >= b * (rocof - a) - m2 * (1 - z))
    return ufls_mw
