"""Operating points of a system, which are dispatches in MW with shape (points, N).

There are three sources: the paper's grid of outputs (`grid_points`), dispatches that keep only the units' limits
(`random_dispatches`), and seeded samples in splits that never overlap (`draw_points`).
"""

import math
from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.model import System
from fcuc_bench.model.forecast import as_kernel_seed, mix
from fcuc_bench.model.unit import running_cost_eur, running_costs_eur
from fcuc_bench.physics.frequency import initial_rocof
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.dispatch import merit_order, rebalance
from fcuc_bench.scoring.feasibility import output_range

# Demand runs from this share of its peak (`system.scale_mw`) up to the peak.
LOWEST_LOAD = 0.35
_DEMAND_LEVELS = 26
_MAX_OUTPUT_LEVELS = 10_000
_DECIMALS = 4
_PRIORITY_LISTS = 6
_BATCH = 20_000
# Drawing ends after so many batches in a row have brought almost no new dispatch.
_MAX_EMPTY_BATCHES = 3


def default_step_mw(system: System) -> float:
    """Return the grid's usual step: a twentieth of the mean unit, to one significant digit."""
    return float(f"{system.p_max_mw.mean() / 20:.1g}")


def output_levels(system: System, step_mw: float) -> list[Floats]:
    """Return each unit's outputs from Pmin to Pmax in steps."""
    finest_mw = (system.p_max_mw - system.p_min_mw).max() / _MAX_OUTPUT_LEVELS
    if not (step_mw > 0 and finest_mw <= step_mw < math.inf):
        raise InputError(f"The grid's step is {step_mw:g} MW; it must be at least {finest_mw:.2g} MW.")
    return [np.append(np.arange(unit.p_min_mw, unit.p_max_mw - 1e-9, step_mw), unit.p_max_mw) for unit in system.units]


def grid_size(levels_mw: list[Floats]) -> int:
    return math.prod(len(unit_levels) + 1 for unit_levels in levels_mw)


def grid_points(system: System, levels_mw: list[Floats], max_points: int, rng: np.random.Generator) -> Floats:
    """Return every point with each unit off or at one of its levels, or a sample if there are over `max_points`."""
    if grid_size(levels_mw) <= max_points:
        axes = np.meshgrid(*(np.append(0.0, unit_levels) for unit_levels in levels_mw), indexing="ij")
        return np.stack(axes, axis=-1).reshape(-1, len(levels_mw))
    # Uniform draws would nearly all have half the fleet at half load, so each point draws three traits first.
    online_share = rng.uniform(0.2, 1, (max_points, 1))
    cheap_preference = rng.uniform(0, 1.5, (max_points, 1))
    loading_skew = np.exp(rng.uniform(-1.5, 1.5, max_points))
    outputs_mw = []
    for unit_levels in levels_mw:
        index = (rng.random(max_points) ** loading_skew * len(unit_levels)).astype(int)
        outputs_mw.append(unit_levels[index.clip(max=len(unit_levels) - 1)])
    cost_rank = np.argsort(np.argsort(system.column("full_load_eur_per_mwh"))) / len(levels_mw) - 0.5
    online = rng.random((max_points, len(levels_mw))) < online_share - cheap_preference * cost_rank
    return np.asarray(np.column_stack(outputs_mw) * online)


def is_secure_point(system: System, points_mw: Floats) -> Bools:
    """True where some unit runs, every outage keeps the RoCoF limit, and the survivors' capacity covers the load."""
    total_mw = points_mw.sum(axis=1)
    capacity_mw = (points_mw > 0) * system.p_max_mw
    keeps_rocof_limit = initial_rocof(system, points_mw).max(axis=1) <= system.limits.rocof_hz_per_s
    has_static_reserve = capacity_mw.sum(axis=1) - capacity_mw.max(axis=1) >= total_mw
    return np.asarray((total_mw > 0) & keeps_rocof_limit & has_static_reserve)


def is_feasible_point(system: System, points_mw: Floats) -> Bools:
    """True where a point is secure and its generation is within the range of demand."""
    total_mw = points_mw.sum(axis=1)
    is_in_range = (total_mw >= LOWEST_LOAD * system.scale_mw) & (total_mw <= system.scale_mw)
    return np.asarray(is_secure_point(system, points_mw) & is_in_range)


def cheapest_points(system: System, points_mw: Floats, share: float) -> Floats:
    """Return, of the points at each level of demand, the `share` that costs least per MWh."""
    total_mw = points_mw.sum(axis=1)
    cost_eur_per_mwh = running_costs_eur(pack(system).units, points_mw) / total_mw
    demand_level = np.digitize(total_mw, np.linspace(LOWEST_LOAD, 1, _DEMAND_LEVELS + 1)[1:-1] * system.scale_mw)
    is_cheap = np.zeros(len(points_mw), dtype=np.bool_)
    for level in np.unique(demand_level):
        members = np.flatnonzero(demand_level == level)
        by_cost = members[np.argsort(cost_eur_per_mwh[members], kind="stable")]
        is_cheap[by_cost[: math.ceil(share * len(members))]] = True
    return np.unique(points_mw[is_cheap], axis=0)


def random_dispatches(system: System, rows: int, rng: np.random.Generator) -> Floats:
    """Return dispatches with two or more units online, anywhere within their limits and often at them."""
    shape = rows, len(system.units)
    online = rng.random(shape).argsort(axis=1) < rng.integers(2, len(system.units) + 1, (rows, 1))
    loading = rng.uniform(-0.2, 1.2, shape).clip(0, 1)
    return np.asarray(online * (system.p_min_mw + loading * (system.p_max_mw - system.p_min_mw)))


def with_moving_stores(system: System, dispatch_mw: Floats, rng: np.random.Generator) -> Floats:
    """Return the dispatches with a column for each battery, at a random power that is often a limit."""
    share = rng.uniform(-1.2, 1.2, (len(dispatch_mw), len(system.batteries))).clip(-1, 1)
    limit_mw = np.where(share > 0, system.battery_column("power_mw"), system.battery_column("most_charge_mw"))
    return np.column_stack([dispatch_mw, share * limit_mw])


class Split(NamedTuple):
    """A part of a data set. It holds the dispatches whose hash modulo 10 is in `residues`, so none is in two splits."""

    residues: tuple[int, ...]
    wind_shares: tuple[float, float] = (0.0, 0.3)  # The least and the most of demand that wind serves.


SPLITS = {
    "train": Split((0, 1, 2, 3, 4, 5, 6)),
    "validation": Split((7,)),
    "test": Split((8,)),
    "shifted": Split((9,), (0.3, 0.7)),
}


class Points(NamedTuple):
    """Dispatches and their demands, a row each. A row is `scheduled` if it was chosen to be cheap."""

    dispatch_mw: Floats
    demand_mw: Floats
    scheduled: Bools

    def take(self, rows: Ints | Bools | slice) -> "Points":
        return Points(self.dispatch_mw[rows], self.demand_mw[rows], self.scheduled[rows])


def draw_points(system: System, split: str, outages: int, seed: int) -> Points:
    """Return distinct dispatches within the RoCoF limit, until they have `outages` online units between them.

    A system with too few of them gives fewer. A larger sample of the same seed begins with the smaller one.
    """
    if split not in SPLITS:
        raise unknown_name_error("split", split, SPLITS)
    residues, wind_shares = SPLITS[split]
    units, grid = pack(system)
    cost_rank = np.argsort(np.argsort(system.column("full_load_eur_per_mwh"), kind="stable")) / len(units)
    split_key = mix(as_kernel_seed(seed), residues[0])
    parts: list[Points] = []
    known_hashes = np.empty(0, np.int64)
    outage_count = empty_batches = 0
    while outage_count < outages and empty_batches < _MAX_EMPTY_BATCHES:
        key = mix(split_key, len(parts))
        dispatch_mw, demand_mw, scheduled, hashes = _draw_batch(units, grid, cost_rank, *wind_shares, key, _BATCH)
        distinct = np.sort(np.unique(hashes, return_index=True)[1])
        is_wanted = (hashes >= 0) & np.isin(hashes % 10, residues)
        new = distinct[is_wanted[distinct] & ~np.isin(hashes[distinct], known_hashes)]
        parts.append(Points(dispatch_mw, demand_mw, scheduled).take(new))
        known_hashes = np.append(known_hashes, hashes[new])
        outage_count += int(np.count_nonzero(dispatch_mw[new]))
        empty_batches = empty_batches + 1 if len(new) < _BATCH // 1000 else 0
    if not outage_count:
        raise InputError(
            f"{system.name}: found no dispatch within the RoCoF limit for the {split} split, at demands up to "
            f"{system.scale_mw:g} MW. Check peak_demand_mw and the limit."
        )
    points = Points._make(np.concatenate(column) for column in zip(*parts, strict=True))
    outages_so_far = np.count_nonzero(points.dispatch_mw, axis=1).cumsum()
    return points.take(slice(int(np.searchsorted(outages_so_far, outages)) + 1))


@kernel
def _uniform(key: int, counter: int) -> float:
    """Return a number in [0, 1) that looks random, and depends on the arguments alone."""
    return mix(key, counter) / 2.0**63


@kernel
def _commit_in_order(
    units: Records, grid: Records, order: Ints, net_mw: float, demand_mw: float, reserve_factor: float, online: Floats
) -> bool:
    """Start units until they serve `net_mw` with `reserve_factor` times the largest to spare, writing `online`.

    Return True if they serve it within the RoCoF limit, even with less to spare.
    """
    low_mw = np.empty(len(units))
    high_mw = np.empty(len(units))
    online.fill(0.0)
    min_output_mw = capacity_mw = largest_mw = 0.0
    serves = False
    for i in order:
        if min_output_mw + units[i].p_min_mw <= demand_mw:
            online[i] = 1.0
            min_output_mw += units[i].p_min_mw
            capacity_mw += units[i].p_max_mw
            largest_mw = max(largest_mw, units[i].p_max_mw)
            serves = output_range(units, grid, online, online[:0], low_mw, high_mw) == 0 and high_mw.sum() >= net_mw
            if serves and capacity_mw - reserve_factor * largest_mw >= max(net_mw, min_output_mw):
                break
    return serves


@kernel
def _draw_batch(
    units: Records, grid: Records, cost_rank: Floats, min_wind: float, max_wind: float, key: int, rows: int
) -> tuple[Floats, Floats, Bools, Ints]:
    """Return dispatches, demands, which rows are scheduled, and each dispatch's hash, or -1 where none was found.

    A scheduled row takes the cheapest of a few noisy priority lists, and lies between the merit order and even loading.
    The others start units in a random order, and put each anywhere in its range.
    """
    unit_count = len(units)
    dispatch_mw = np.zeros((rows, unit_count))
    demand_mw = np.empty(rows)
    scheduled = np.arange(rows) % 2 == 0
    hashes = np.full(rows, -1)
    online = np.empty(unit_count)
    priority = np.empty(unit_count)
    low_mw = np.empty(unit_count)
    high_mw = np.empty(unit_count)
    merit_mw = np.empty(unit_count)
    spread_mw = np.empty(unit_count)
    no_curves = np.empty((unit_count, 0))
    for row in range(rows):
        row_key = mix(key, row)
        demand_mw[row] = round(grid[0].scale_mw * (LOWEST_LOAD + (1 - LOWEST_LOAD) * _uniform(row_key, 0)), _DECIMALS)
        net_mw = demand_mw[row] * (1 - min_wind - (max_wind - min_wind) * _uniform(row_key, 1))
        reserve_factor = (1.5 if scheduled[row] else 2.5) * _uniform(row_key, 2)
        spread_share = _uniform(row_key, 3) if scheduled[row] else 1.0
        jitter = 0.1 if scheduled[row] else 1.0
        best_cost_eur = np.inf
        for attempt in range(_PRIORITY_LISTS if scheduled[row] else 1):
            for i in range(unit_count):
                priority[i] = (cost_rank[i] if scheduled[row] else 0.0) + 0.7 * _uniform(mix(row_key, 4 + attempt), i)
            if not _commit_in_order(units, grid, np.argsort(priority), net_mw, demand_mw[row], reserve_factor, online):
                continue
            output_range(units, grid, online, online[:0], low_mw, high_mw)
            merit_order(units, low_mw, high_mw, no_curves, no_curves, net_mw, merit_mw)
            cost_eur = 0.0
            for i in range(unit_count):
                cost_eur += running_cost_eur(units[i], merit_mw[i]) * online[i]
                loading = min(max(0.5 + 1.4 * jitter * (_uniform(mix(row_key, 99), i) - 0.5), 0.0), 1.0)
                spread_mw[i] = low_mw[i] + loading * (high_mw[i] - low_mw[i])
            if cost_eur < best_cost_eur:
                best_cost_eur = cost_eur
                rebalance(low_mw, high_mw, net_mw, spread_mw)
                hashes[row] = 0
                for i in range(unit_count):
                    output_mw = round(merit_mw[i] + spread_share * (spread_mw[i] - merit_mw[i]), _DECIMALS)
                    dispatch_mw[row, i] = min(max(output_mw, low_mw[i]), high_mw[i])
                    hashes[row] = mix(hashes[row] + 1, round(dispatch_mw[row, i] * 10.0**_DECIMALS))
    return dispatch_mw, demand_mw, scheduled, hashes
