"""Feasible, cheap operating points on a grid: the first two steps of the paper's pipeline."""

import math

import numpy as np

from fcuc_bench.devices.unit import running_costs_eur
from fcuc_bench.errors import InputError
from fcuc_bench.frequency import initial_rocof
from fcuc_bench.kernels.layout import pack
from fcuc_bench.support.arrays import Bools, Floats
from fcuc_bench.system import System

# Generation is looked at from this share of peak demand up to the peak.
LOWEST_LOAD = 0.35
DEMAND_LEVELS = 26
_MAX_LEVELS = 10_000


def default_step_mw(system: System) -> float:
    """A twentieth of the mean unit, to one significant digit."""
    return float(f"{system.p_max_mw.mean() / 20:.1g}")


def output_levels(system: System, step_mw: float) -> list[Floats]:
    """For each unit, its outputs from Pmin to Pmax in steps."""
    finest_mw = (system.p_max_mw - system.p_min_mw).max() / _MAX_LEVELS
    if not (step_mw > 0 and finest_mw <= step_mw < math.inf):
        raise InputError(f"The grid's step is {step_mw:g} MW; it must be at least {finest_mw:.2g} MW.")
    return [np.append(np.arange(unit.p_min_mw, unit.p_max_mw - 1e-9, step_mw), unit.p_max_mw) for unit in system.units]


def grid_points(system: System, levels: list[Floats], most: int, rng: np.random.Generator) -> Floats:
    """The whole grid, with every unit off or at one of its levels; a sample if it has over `most` points."""
    if grid_size(levels) <= most:
        axes = np.meshgrid(*(np.append(0.0, level) for level in levels), indexing="ij")
        return np.stack(axes, axis=-1).reshape(-1, len(levels))
    # Each point draws its own share of units online, loading and taste for cheap units. Uniform draws
    # would nearly all have half the fleet at half load.
    rank = np.argsort(np.argsort(system.column("full_load_eur_per_mwh"))) / len(levels) - 0.5
    share, taste = rng.uniform(0.2, 1, (most, 1)), rng.uniform(0, 1.5, (most, 1))
    skew = np.exp(rng.uniform(-1.5, 1.5, most))
    points = np.column_stack(
        [level[(rng.random(most) ** skew * len(level)).astype(int).clip(max=len(level) - 1)] for level in levels]
    )
    return np.asarray(points * (rng.random(points.shape) < share - taste * rank))


def random_dispatches(system: System, rows: int, rng: np.random.Generator) -> Floats:
    """Two or more units online, anywhere within their limits and often at them. No other rule is kept."""
    shape = rows, len(system.units)
    online = rng.random(shape).argsort(axis=1) < rng.integers(2, shape[1] + 1, (rows, 1))
    level = rng.uniform(-0.2, 1.2, shape).clip(0, 1)
    return np.asarray(online * (system.p_min_mw + level * (system.p_max_mw - system.p_min_mw)))


def with_moving_stores(system: System, dispatch_mw: Floats, rng: np.random.Generator) -> Floats:
    """The same dispatches with each battery at a random power, and often at a limit."""
    share = rng.uniform(-1.2, 1.2, (len(dispatch_mw), len(system.batteries))).clip(-1, 1)
    limit_mw = np.where(share > 0, system.battery_column("power_mw"), system.battery_column("most_charge_mw"))
    return np.column_stack([dispatch_mw, share * limit_mw])


def grid_size(levels: list[Floats]) -> int:
    return math.prod(len(level) + 1 for level in levels)


def secure(system: System, points_mw: Floats) -> Bools:
    """Some unit runs, within the RoCoF limit and the static reserve rule."""
    total_mw, capacity_mw = points_mw.sum(axis=1), (points_mw > 0) * system.p_max_mw
    return np.asarray(
        (total_mw > 0)
        & (initial_rocof(system, points_mw).max(axis=1) <= system.limits.rocof_hz_per_s)
        & (capacity_mw.sum(axis=1) - capacity_mw.max(axis=1) >= total_mw)
    )


def feasible(system: System, points_mw: Floats) -> Bools:
    """Secure, and within the range of demand."""
    total_mw = points_mw.sum(axis=1)
    return np.asarray(
        secure(system, points_mw) & (total_mw >= LOWEST_LOAD * system.scale_mw) & (total_mw <= system.scale_mw)
    )


def cheapest(system: System, points_mw: Floats, share: float) -> Floats:
    """At each level of demand, the given share of the points, by cost per MWh."""
    total_mw = points_mw.sum(axis=1)
    cost = running_costs_eur(pack(system).units, points_mw) / total_mw
    level = np.digitize(total_mw, np.linspace(LOWEST_LOAD, 1, DEMAND_LEVELS + 1)[1:-1] * system.scale_mw)
    keep = np.zeros(len(points_mw), dtype=np.bool_)
    for members in (np.flatnonzero(level == value) for value in np.unique(level)):
        keep[members[np.argsort(cost[members], kind="stable")[: math.ceil(share * len(members))]]] = True
    return np.unique(points_mw[keep], axis=0)
