"""Rows on what survives a unit's outage: the RoCoF limit, and static reserve."""

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.constraints.generation import Fleet, least_generation_mw
from fcuc_bench.baselines.solver.milp.model import Expr, Model
from fcuc_bench.model import Scenario, System


def of_survivors(model: Model, by_unit: Expr) -> Expr:
    """For each hour and lost unit, the sum over all the other units."""
    return model.short("online", by_unit.sum(1))[:, None] - by_unit


def times_survivors(model: Model, fleet: Fleet, value: Expr, most: Floats, by_unit: Floats) -> Expr:
    """For each hour and lost unit where `most` is positive: a `value` from 0 to that, times a sum over the survivors.

    It is exact, through the value's product with each unit's binary.
    """
    hour, lost = most.nonzero()
    others = np.arange(most.shape[1]) != lost[:, None]
    top, factor, on = most[hour, lost, None], value[hour, lost, None], fleet.on[hour]
    if not on.weights.any():
        return value[hour, lost] * np.asarray((on.constant * others) @ by_unit)
    product = model.variables("product", top * others, others.shape)
    model.add("product_on", product <= top * on, where=others)
    model.add("product_max", product <= factor, where=others)
    model.add("product_min", product >= factor - top * (1 - on), where=others)
    return (by_unit * product).sum(1)


def rocof_limit(model: Model, scenario: Scenario, fleet: Fleet) -> None:
    """Survivors that carry the rest of the hour have some inertia, and where that is enough no row is needed."""
    system, rocof = scenario.system, scenario.system.limits.rocof_hz_per_s
    carried_mw = least_generation_mw(scenario)[fleet.hour, None] - system.p_max_mw
    can_bind = rocof * (system.inertia_mw_s_per_hz / system.p_max_mw).min() * carried_mw < system.p_max_mw
    if can_bind.any():
        inertia = of_survivors(model, system.inertia_mw_s_per_hz * fleet.on) + system.store_inertia_mw_s_per_hz
        model.add("rocof", fleet.output_mw <= rocof * inertia, can_bind)


def static_reserve(
    model: Model, system: System, fleet: Fleet, total_mw: Expr, margin_mw: Floats, applies: ArrayLike = True
) -> None:
    """Capacity and room exceed generation and a margin by the largest unit online. A ladder of sizes keeps it tight."""
    sizes_mw, rung = np.unique(system.p_max_mw, return_inverse=True)
    reaches = model.variables("largest", 1, (fleet.on.shape[0], len(sizes_mw)))
    model.add("largest_online", reaches[:, rung] >= fleet.on, where=applies)
    model.add("largest_ladder", reaches[:, :-1] >= reaches[:, 1:])
    largest_mw = (np.diff(sizes_mw, prepend=0.0) * reaches).sum(1)
    model.add(
        "reserve",
        (system.p_max_mw * fleet.on).sum(1) + fleet.room_mw - largest_mw >= total_mw + margin_mw * reaches[:, 0],
    )
