"""Operating points of a system: the paper's grid of cheap ones, and seeded samples."""

import math
from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.model import System
from fcuc_bench.model.forecast import mix, seed_word
from fcuc_bench.model.unit import running_cost_eur, running_costs_eur
from fcuc_bench.physics.frequency import initial_rocof
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.dispatch import merit_order, rebalance
from fcuc_bench.scoring.feasibility import output_range

# Feasible, cheap operating points on a grid: the first two steps of the paper's pipeline.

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


# Seeded operating points, both like those that schedulers pick and spread evenly, in splits that never meet.


class Split(NamedTuple):
    """A dispatch belongs to the split that holds its hash modulo 10, so no seed or size can put it in two.

    Wind serves a share of demand within `wind`, where the units can make room for it.
    """

    residues: tuple[int, ...]
    wind: tuple[float, float] = (0.0, 0.3)


SPLITS = {
    "train": Split((0, 1, 2, 3, 4, 5, 6)),
    "validation": Split((7,)),
    "test": Split((8,)),
    "shifted": Split((9,), (0.3, 0.7)),
}
DECIMALS = 4
_SCHEDULED_TRIES = 6
_BATCH = 20_000
_BARREN_BATCHES = 3


class Points(NamedTuple):
    """A row for each dispatch. It is `scheduled` if it was chosen to be cheap."""

    dispatch_mw: Floats
    demand_mw: Floats
    scheduled: Bools

    def take(self, rows: Ints | Bools | slice) -> "Points":
        return Points(self.dispatch_mw[rows], self.demand_mw[rows], self.scheduled[rows])


def draw_points(system: System, split: str, outages: int, seed: int) -> Points:
    """Distinct dispatches within all limits and the RoCoF limit, until they have this many outages between them.

    A system with too few of them gives fewer. A larger sample of the same seed begins with the smaller one.
    """
    if split not in SPLITS:
        raise unknown_name("split", split, SPLITS)
    (units, grid), (residues, wind) = pack(system), SPLITS[split]
    full_load_eur = system.column("full_load_eur_per_mwh")
    rank, key = np.argsort(np.argsort(full_load_eur, kind="stable")) / len(units), mix(seed_word(seed), residues[0])
    parts: list[Points] = []
    seen, found, barren = np.empty(0, np.int64), 0, 0
    while found < outages and barren < _BARREN_BATCHES:
        dispatch_mw, demand_mw, scheduled, hashes = _draw(units, grid, rank, *wind, mix(key, len(parts)), _BATCH)
        first = np.sort(np.unique(hashes, return_index=True)[1])
        new = first[(hashes[first] >= 0) & np.isin(hashes[first] % 10, residues) & ~np.isin(hashes[first], seen)]
        parts.append(Points(dispatch_mw, demand_mw, scheduled).take(new))
        seen, found = np.append(seen, hashes[new]), found + int(np.count_nonzero(parts[-1].dispatch_mw))
        barren = barren + 1 if len(new) < _BATCH // 1000 else 0
    if not found:
        raise InputError(
            f"{system.name}: found no dispatch within the RoCoF limit for the {split} split, at demands up to "
            f"{system.scale_mw:g} MW. Check peak_demand_mw and the limit."
        )
    points = Points._make(np.concatenate(part) for part in zip(*parts, strict=True))
    return points.take(slice(int(np.searchsorted(np.count_nonzero(points.dispatch_mw, axis=1).cumsum(), outages)) + 1))


@kernel
def _uniform(key: int, counter: int) -> float:
    return mix(key, counter) / 2.0**63


@kernel
def _commit(
    units: Records, grid: Records, order: Ints, net_mw: float, demand_mw: float, spare: float, on: Floats
) -> bool:
    """Start units in order until they can serve the hour, with `spare` times the largest of them left over."""
    low_mw, high_mw = np.empty(len(units)), np.empty(len(units))
    on.fill(0.0)
    lowest_mw = capacity_mw = largest_mw = 0.0
    serves = False
    for i in order:
        if lowest_mw + units[i].p_min_mw <= demand_mw:
            on[i], lowest_mw = 1.0, lowest_mw + units[i].p_min_mw
            capacity_mw, largest_mw = capacity_mw + units[i].p_max_mw, max(largest_mw, units[i].p_max_mw)
            serves = output_range(units, grid, on, on[:0], low_mw, high_mw) == 0 and high_mw.sum() >= net_mw
            if serves and capacity_mw - spare * largest_mw >= max(net_mw, lowest_mw):
                break
    return serves


@kernel
def _draw(
    units: Records, grid: Records, rank: Floats, least_wind: float, most_wind: float, key: int, rows: int
) -> tuple[Floats, Floats, Bools, Ints]:
    """Every other row is the cheapest of a few noisy priority lists. The hash is -1 where nothing was found."""
    count = len(units)
    dispatch_mw, demand_mw, hashes = np.zeros((rows, count)), np.empty(rows), np.full(rows, -1)
    on, low_mw, high_mw, none = np.empty(count), np.empty(count), np.empty(count), np.empty((count, 0))
    score, cheap_mw, spread_mw, scheduled = np.empty(count), np.empty(count), np.empty(count), np.arange(rows) % 2 == 0
    for row in range(rows):
        own, listed, least_eur = mix(key, row), scheduled[row], np.inf
        demand_mw[row] = round(grid[0].scale_mw * (LOWEST_LOAD + (1 - LOWEST_LOAD) * _uniform(own, 0)), DECIMALS)
        net_mw = demand_mw[row] * (1 - least_wind - (most_wind - least_wind) * _uniform(own, 1))
        spare = (1.5 if listed else 2.5) * _uniform(own, 2)
        # From the merit order to even loading; or else anywhere in each unit's range.
        evenness, jitter = (_uniform(own, 3), 0.1) if listed else (1.0, 1.0)
        for attempt in range(_SCHEDULED_TRIES if listed else 1):
            for i in range(count):
                score[i] = rank[i] * listed + 0.7 * _uniform(mix(own, 4 + attempt), i)
            if not _commit(units, grid, np.argsort(score), net_mw, demand_mw[row], spare, on):
                continue
            output_range(units, grid, on, on[:0], low_mw, high_mw)
            merit_order(units, low_mw, high_mw, none, none, net_mw, cheap_mw)
            cost_eur = 0.0
            for i in range(count):
                cost_eur += running_cost_eur(units[i], cheap_mw[i]) * on[i]
                level = min(max(0.5 + 1.4 * jitter * (_uniform(mix(own, 99), i) - 0.5), 0.0), 1.0)
                spread_mw[i] = low_mw[i] + level * (high_mw[i] - low_mw[i])
            if cost_eur < least_eur:
                rebalance(low_mw, high_mw, net_mw, spread_mw)
                least_eur, hashes[row] = cost_eur, 0
                for i in range(count):
                    output_mw = round(cheap_mw[i] + evenness * (spread_mw[i] - cheap_mw[i]), DECIMALS)
                    dispatch_mw[row, i] = min(max(output_mw, low_mw[i]), high_mw[i])
                    hashes[row] = mix(hashes[row] + 1, round(dispatch_mw[row, i] * 10.0**DECIMALS))
    return dispatch_mw, demand_mw, scheduled, hashes
