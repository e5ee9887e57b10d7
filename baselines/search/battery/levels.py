"""A lower bound on an hour's cost between any two levels of a battery, as costs between the levels of a grid.

Lines of equal level before, equal level after and equal change cut the square of levels into triangles. If a cost is
linear on each, the best path through a day keeps to the grid, since its rows are those of a network. So each triangle
gets a plane that lies below the true cost, and each point of the grid the lowest value of the planes that meet there.
"""

import numpy as np

from fcuc_bench.baselines.search.battery.planes import Options, Planes
from fcuc_bench.baselines.search.dynamic_program import Edges
from fcuc_bench.devices.store import BACKING_H, buy_back_eur, output_between_mw
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Floats, Ints, Records
from fcuc_bench.support.jit import kernel

_HAIR_MW = 1e-7


def level_edges(scenario: Scenario, options: Options, planes: Planes, steps: int) -> Edges:
    grid, (battery,), ranges = pack(scenario.system).grid, scenario.system.batteries, options.ranges
    # A triangle that only touches a set's range adds nothing to it, unless that range is a single point.
    inset_mw = np.where(ranges.most_mw - ranges.least_mw > 10 * _HAIR_MW, _HAIR_MW, -10 * _HAIR_MW)
    least_room_mw = ranges.low_mw.sum(axis=1) - ranges.firm_mw
    limits_mw = [ranges.least_mw + inset_mw, ranges.most_mw - inset_mw, least_room_mw, options.net_mw - ranges.firm_mw]
    fuel_eur = np.median([unit.block_eur_per_mwh[-1] for unit in scenario.system.units])
    price, spans = min(float(fuel_eur), buy_back_eur(grid, 0, 1.0)), planes.spans(options.kind)
    cost_eur = _edges(
        *_triangles(grid, steps), options.net_mw, np.column_stack(limits_mw), planes.rows, spans, price, steps
    )
    # The first level, and the kink at the level that is due, may lie between two of the grid. Any price on the
    # difference keeps the bound true, and that of fuel keeps it tight.
    levels_mwh, step_mwh = np.linspace(0, battery.energy_mwh, steps + 1), battery.energy_mwh / steps
    above_mwh, short_mwh = levels_mwh - scenario.first_level_mwh[0], scenario.due_level_mwh[0] - levels_mwh
    first_eur = np.where(np.abs(above_mwh) < step_mwh * (1 - 1e-9), price * above_mwh, np.inf)
    last_eur = np.array([buy_back_eur(grid, 0, mwh) for mwh in short_mwh])
    return Edges(cost_eur, first_eur, np.where(np.abs(short_mwh) < step_mwh * (1 - 1e-9), price * short_mwh, last_eur))


@kernel
def _triangles(grid: Records, steps: int) -> tuple[Ints, Floats, Floats]:
    """Each triangle's corners, and there the battery's output and a room that, taken as linear, is never too low."""
    corners, step_mwh = np.empty((2 * steps * steps, 3, 2), np.int64), grid[0].energy_mwh[0] / steps
    output_mw, room_mw, power_mw = np.empty((len(corners), 3)), np.empty((len(corners), 3)), grid[0].power_mw[0]
    for n in range(len(corners)):
        before, after, upper = n // 2 // steps, n // 2 % steps, n % 2
        corners[n] = np.array([[before, after], [before + 1, after + 1], [before + 1 - upper, after + upper]])
        backed_mw = np.minimum(corners[n, :, 0], corners[n, :, 1]) * step_mwh / BACKING_H
        for v in range(3):
            output_mw[n, v] = output_between_mw(grid, 0, corners[n, v, 0] * step_mwh, corners[n, v, 1] * step_mwh)
            room_mw[n, v] = max((power_mw if backed_mw.mean() > power_mw else backed_mw[v]) - output_mw[n, v], 0.0)
    return corners, output_mw, room_mw


@kernel
def _edges(
    corners: Ints,
    output_mw: Floats,
    room_mw: Floats,
    net_mw: Floats,
    limits_mw: Floats,
    planes: Floats,
    spans: Ints,
    price: float,
    steps: int,
) -> Floats:
    """Each row of `limits_mw` has the least and most output, the least room, and the least of the two together."""
    cost_eur = np.full((len(net_mw), steps + 1, steps + 1), np.inf)
    facts = np.empty((len(corners), 4))
    for n in range(len(corners)):
        own_mw, spare_mw = output_mw[n], room_mw[n]
        facts[n] = own_mw.max(), own_mw.min(), spare_mw.max(), (own_mw + spare_mw).max()
    for c in range(len(net_mw)):
        least_mw, most_mw, least_room_mw, least_both_mw = limits_mw[c]
        for n in range(len(corners)):
            if facts[n, 0] < least_mw or facts[n, 1] > most_mw:
                continue
            if facts[n, 2] < least_room_mw - _HAIR_MW or facts[n, 3] < least_both_mw - _HAIR_MW:
                continue
            # A path seeks out the corner that is lowest, once the energy that it moves is priced. So raise that one.
            best, best_eur = 0, -np.inf
            for p in range(spans[c, 0], spans[c, 1]):
                lowest_eur, slope = np.inf, price - planes[p, 2]
                for v in range(3):
                    value_eur = slope * output_mw[n, v] + planes[p, 3] * room_mw[n, v]
                    lowest_eur = value_eur if value_eur < lowest_eur else lowest_eur
                lowest_eur += planes[p, 1] + planes[p, 2] * net_mw[c]
                if lowest_eur > best_eur:
                    best, best_eur = p, lowest_eur
            for v in range(3):
                before, after = corners[n, v, 0], corners[n, v, 1]
                value_eur = (
                    planes[best, 1] + planes[best, 2] * (net_mw[c] - output_mw[n, v]) + planes[best, 3] * room_mw[n, v]
                )
                if value_eur < cost_eur[c, before, after]:
                    cost_eur[c, before, after] = value_eur
    return cost_eur
