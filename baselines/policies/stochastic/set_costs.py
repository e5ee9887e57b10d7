"""What an hour costs each set of a small fleet, at any generation and room: a table that is made once for a system."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.dispatch.headroom_lp import solve_lps
from fcuc_bench.baselines.dispatch.ranges import output_ranges
from fcuc_bench.baselines.oracles.simulated import safe_estimator
from fcuc_bench.baselines.policies.greedy import commitment_table
from fcuc_bench.baselines.problem import DispatchRequest
from fcuc_bench.frequency import charged_mw, initial_rocof, most_room_mw
from fcuc_bench.kernels.commitments import count_commitments, unit_classes
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import hour_cost_eur
from fcuc_bench.support.arrays import Bools, Floats
from fcuc_bench.support.clock import untimed
from fcuc_bench.support.jit import inlined
from fcuc_bench.system import System
from fcuc_bench.system.variants import with_lasting_stores

_MOST_SETS = 4096
_GENERATIONS, _ROOMS = 13, 7
_USUAL_LOAD = 0.7


class SetCosts(NamedTuple):
    """By set, in the order of a `CommitmentTable`. `cost_eur` is on even grids from no room and from `least_mw`."""

    least_mw: Floats
    most_mw: Floats
    sound: Bools
    cost_eur: Floats
    most_room_mw: float


def can_tabulate(system: System) -> bool:
    """Whether an hour's cost depends on so little that a table holds it."""
    return (
        count_commitments(unit_classes(system)) <= _MOST_SETS
        and len(system.batteries) <= 1
        and not system.ramps_can_bind
        and not system.converters_take_part
    )


@lru_cache(maxsize=8)
def set_costs(system: System) -> SetCosts:
    """Each entry is midway between the least cost by the `headroom` estimate, and that dispatch's true cost."""
    with untimed():
        day, online = Scenario("usual", system, [_USUAL_LOAD * system.scale_mw]), commitment_table(system, 0.0).online
        low_mw, high_mw, _ = output_ranges(day, np.zeros(len(online), np.int64), online)
        sound = initial_rocof(system, low_mw).max(axis=1) <= system.limits.rocof_hz_per_s + 1e-6
        shape, top_mw = (
            (int(sound.sum()), _GENERATIONS, _ROOMS if system.batteries else 1),
            float(most_room_mw(system).sum()),
        )
        row, share, room = np.indices(shape).reshape(3, -1)
        low, high, room_mw = low_mw[sound][row], high_mw[sound][row], top_mw * room / (_ROOMS - 1)
        generation_mw = low.sum(axis=1) + (high - low).sum(axis=1) * share / (_GENERATIONS - 1) - 1e-9
        prices = system.events.of_units(system.ufls_eur_per_mw_h())
        result = solve_lps(
            day, DispatchRequest(0 * row, low, high, generation_mw, room_mw), prices, safe_estimator(system)
        )
        simulated_eur = hour_cost_eur(
            system, result.dispatch_mw, _ufls_mw(system, result.dispatch_mw, room_mw, day.demand_mw[0])
        )
        cost_eur = np.full((len(online), *shape[1:]), np.inf)
        cost_eur[sound] = ((result.cost_eur + simulated_eur) / 2).reshape(shape)
    return SetCosts(low_mw.sum(axis=1), high_mw.sum(axis=1), sound, cost_eur, top_mw)


def _ufls_mw(system: System, dispatch_mw: Floats, room_mw: Floats, demand_mw: float) -> Floats:
    """A full battery has this room at some output."""
    full_mwh, power_mw = system.battery_column("energy_mwh"), system.battery_column("power_mw")
    whole_mw = np.column_stack([dispatch_mw, power_mw - room_mw[:, None] * np.ones(len(power_mw))])
    return charged_mw(with_lasting_stores(system), whole_mw, np.array([demand_mw, 0, 0]), full_mwh)


@inlined
def cost_at_eur(costs: SetCosts, k: int, generation_mw: float, room_mw: float) -> float:
    """Beyond the set's range, the cost stays that of its end."""
    table, (_, generations, rooms) = costs.cost_eur, costs.cost_eur.shape
    share = (generation_mw - costs.least_mw[k]) / max(costs.most_mw[k] - costs.least_mw[k], 1e-9)
    place = min(max(share, 0.0), 1.0) * (generations - 1)
    room = min(room_mw / max(costs.most_room_mw, 1e-9), 1.0) * (rooms - 1)
    g, r = min(int(place), generations - 2), int(room)
    more = min(r + 1, rooms - 1)
    less_eur = table[k, g, r] + (place - g) * (table[k, g + 1, r] - table[k, g, r])
    more_eur = table[k, g, more] + (place - g) * (table[k, g + 1, more] - table[k, g, more])
    cost_eur: float = less_eur + (room - r) * (more_eur - less_eur)
    return cost_eur
