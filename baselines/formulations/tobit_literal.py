"""The paper's formulation as printed, big-M rows and all. Names and comments give its equation labels.

It is the reference for the fast formulations, and too weak to solve a real day with an open solver.
The paper leaves the two cost functions open; those, and rows (7b) to (7e), come from the shared modules.
"""

import numpy as np

from fcuc_bench._util.arrays import Bools
from fcuc_bench.baselines.constraints.commitment import Switching, add_commitment
from fcuc_bench.baselines.constraints.generation import Fleet, output_blocks, power_balance
from fcuc_bench.baselines.constraints.ramping import ramp_limits
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import DECIMALS, Incumbent, Solution
from fcuc_bench.baselines.solver.milp.backend import optimise
from fcuc_bench.baselines.solver.milp.model import Expr, Model, as_expr
from fcuc_bench.baselines.solver.search.compact import Compact
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.estimators import RocofTobit
from fcuc_bench.model import Scenario, System


def solve(scenario: Scenario, settings: Settings, budget: Budget, commitment: Bools | None = None) -> Solution:
    """Objective and estimate are the model's own. With `commitment`, only the dispatch is left to choose.

    With no estimator, it is the paper's Case I.
    """
    budget.require_continuous()
    model, fleet, ufls_mw, _ = compact_model(scenario, settings)
    answer = optimise(model if commitment is None else model.fixed(fleet.on, commitment), budget)
    if answer.values is None:
        return Incumbent(bound_eur=answer.bound).solution()
    schedule_mw = (answer[fleet.output_mw] * (answer[fleet.on] > 0.5)).round(DECIMALS)
    return Incumbent(schedule_mw, answer.objective, answer.bound).solution(float(answer[ufls_mw].sum()))


def compact_model(scenario: Scenario, settings: Settings) -> Compact:
    system, line, model = scenario.system, settings.estimator, Model()
    switching = add_commitment(model, scenario)  # (7a), (7b), (7d), (7e)
    one_switch_an_hour(model, switching)
    fleet = output_blocks(model, scenario, switching.on)  # (7a), (7f)
    reserve_mw = capacity_limit(model, system, fleet)
    ramp_limits(model, scenario, fleet)  # (7h), (7i)
    power_balance(model, fleet, scenario.net_demand_mw, scenario.most_generation_mw)  # (7j)
    printed_rocof_limit(model, system, fleet)
    ufls_mw = as_expr(np.zeros(fleet.on.shape))
    if line is not None:
        if not isinstance(line, RocofTobit) or line.a_hz_per_s < 0:
            raise InputError("The paper's rows can hold only a line b * max(0, RoCoF - a) with a >= 0.")
        ufls_mw = tobit_rows(model, system, line, initial_rocof(model, system, fleet))
        model.pay(system.events.of_units(system.ufls_eur_per_mw_h(settings.ufls_cost)) * ufls_mw)  # (11), (12)
    model.add("eq10_reserve", _over_survivors(reserve_mw[:, None, :]) >= fleet.output_mw - ufls_mw)  # (7l) or (10)
    return Compact(model, fleet, ufls_mw)


def _over_survivors(by_lost_and_unit: Expr) -> Expr:
    return (by_lost_and_unit * (1 - np.eye(by_lost_and_unit.shape[-1]))).sum(-1)


def one_switch_an_hour(model: Model, switching: Switching) -> None:
    model.add("eq7c_one_switch", switching.start + switching.stop <= 1)


def capacity_limit(model: Model, system: System, fleet: Fleet) -> Expr:
    reserve_mw = model.variables("reserve", np.inf, fleet.on.shape)
    model.add("eq7g_capacity", fleet.output_mw + reserve_mw <= system.p_max_mw * fleet.on)
    return reserve_mw


def printed_rocof_limit(model: Model, system: System, fleet: Fleet) -> None:
    inertia = _over_survivors(system.inertia_mw_s_per_hz * fleet.on[:, None, :])
    model.add("eq7k_rocof", inertia >= fleet.output_mw * (1 / system.limits.rocof_hz_per_s))


def initial_rocof(model: Model, system: System, fleet: Fleet) -> Expr:
    """y[t, l, i] stands for the product of RoCoF after losing l and u[t, i]."""
    m1, count, on = system.limits.rocof_hz_per_s, len(system.units), fleet.on[:, None, :]
    others = ~np.eye(count, dtype=np.bool_)
    rocof = model.variables("rocof", m1, fleet.on.shape)
    y = model.variables("y", m1 * others, (*fleet.on.shape, count))
    model.add("eq9a", _over_survivors(system.inertia_mw_s_per_hz * y) == fleet.output_mw)
    model.add("eq9b", y <= m1 * on, where=others)
    model.add("eq9c", y <= rocof[..., None], where=others)
    model.add("eq9d", y >= rocof[..., None] - m1 * (1 - on), where=others)
    return rocof


def tobit_rows(model: Model, system: System, line: RocofTobit, rocof: Expr) -> Expr:
    a, b = line.a_hz_per_s, line.b_mw_s_per_hz
    # The paper suggests the largest UFLS seen, but below a * b, row (6c) would forbid small RoCoFs.
    m2_over_b = max(a, system.limits.rocof_hz_per_s - a)
    m2 = b * m2_over_b
    ufls_mw, z = model.variables("estimate", np.inf, rocof.shape), model.variables("z", 1, rocof.shape, integer=True)
    model.add("eq6a", rocof <= a + m2_over_b * z)
    model.add("eq6b", ufls_mw <= m2 * z)
    model.add("eq6c", ufls_mw <= b * (rocof - a) + m2 * (1 - z))
    model.add("eq6d", ufls_mw >= b * (rocof - a) - m2 * (1 - z))
    return ufls_mw
