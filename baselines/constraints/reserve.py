"""Constraints on what is left after a unit's outage: the RoCoF limit and static reserve.

Arrays are (hours, units). The survivors of unit l's outage are all other units that are on. In the equations, u is 1 if
a unit is on, and p is its output.
"""

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.constraints.generation import Fleet, min_generation_mw
from fcuc_bench.baselines.solver.milp.model import Expr, Model
from fcuc_bench.model import Scenario, System


def add_rocof_constraints(model: Model, scenario: Scenario, fleet: Fleet) -> None:
    """Add p[l] <= RoCoF limit * (the inertia of the survivors and the stores), for the outage of each unit l.

    The survivors carry the rest of the hour's demand, which takes a certain inertia. Where even that is enough, the
    constraint is left out.
    """
    system = scenario.system
    rocof_hz_per_s = system.limits.rocof_hz_per_s
    survivors_output_mw = min_generation_mw(scenario)[fleet.hour, None] - system.p_max_mw
    min_inertia_per_mw = (system.inertia_mw_s_per_hz / system.p_max_mw).min()
    can_bind = rocof_hz_per_s * min_inertia_per_mw * survivors_output_mw < system.p_max_mw
    if can_bind.any():
        inertia = sum_over_survivors(model, system.inertia_mw_s_per_hz * fleet.on) + system.store_inertia_mw_s_per_hz
        model.add("rocof", fleet.output_mw <= rocof_hz_per_s * inertia, where=can_bind)


def add_static_reserve_constraints(
    model: Model, system: System, fleet: Fleet, total_mw: Expr, margin_mw: Floats, applies: ArrayLike = True
) -> None:
    """Add sum(Pmax * u) + the batteries' room - the largest Pmax online >= total output + margin.

    The variable z[k] is 1 if a unit of the k-th smallest size or larger is on. The largest Pmax is then the sum of z[k]
    times the step from one size to the next, which keeps the linear relaxation tight. The margin counts only while a
    unit is on, and a unit's outage only where `applies` holds.
    """
    sizes_mw, size_index = np.unique(system.p_max_mw, return_inverse=True)
    size_is_online = model.variables("largest", 1, (fleet.on.shape[0], len(sizes_mw)))
    model.add("largest_online", size_is_online[:, size_index] >= fleet.on, where=applies)
    model.add("largest_ladder", size_is_online[:, :-1] >= size_is_online[:, 1:])
    largest_mw = (np.diff(sizes_mw, prepend=0.0) * size_is_online).sum(1)
    firm_capacity_mw = (system.p_max_mw * fleet.on).sum(1) + fleet.room_mw - largest_mw
    model.add("reserve", firm_capacity_mw >= total_mw + margin_mw * size_is_online[:, 0])


def sum_over_survivors(model: Model, by_unit: Expr) -> Expr:
    """Return, for each hour and lost unit, the sum of `by_unit` over all other units."""
    return model.add_sum_variable("online", by_unit.sum(1))[:, None] - by_unit


def multiply_by_survivors_sum(model: Model, fleet: Fleet, value: Expr, upper: Floats, by_unit: Floats) -> Expr:
    """Return value[t, l] * (the sum of `by_unit` over the survivors of l), where 0 <= value <= upper.

    The result is flat, with an entry for each hour t and lost unit l whose `upper` is positive. Each product
    y = value * u is made linear, with no error, by

        y <= upper * u,    y <= value,    y >= value - upper * (1 - u)
    """
    hour, lost = upper.nonzero()
    survives = np.arange(upper.shape[1]) != lost[:, None]
    on = fleet.on[hour]
    if on.is_constant:
        return value[hour, lost] * np.asarray((on.constant * survives) @ by_unit)
    big_m = upper[hour, lost, None]
    factor = value[hour, lost, None]
    product = model.variables("product", big_m * survives, survives.shape)
    model.add("product_on", product <= big_m * on, where=survives)
    model.add("product_max", product <= factor, where=survives)
    model.add("product_min", product >= factor - big_m * (1 - on), where=survives)
    return (by_unit * product).sum(1)
