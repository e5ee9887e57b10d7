"""A stochastic dynamic programme for a small fleet, over a table of what an hour costs each commitment.

The state is the last commitment, the bin z in which net demand fell, and the battery's level. Going back from the day's
end, an hour's value is

    V_t(last, z, level) = min over k of [starts(last, k) + E(cost(k) + penalties + V_t+1(k, z', level') | z)]

This is approximate. A start is priced as if the unit had been off since now, or since it last ran; only the minimum
times that bind already are seen; and the battery moves after the error is known. A battery's "room" is the power that
it can add after an outage. Commitments are numbered as in a `CommitmentTable`, which has equal units in one "class".
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import inlined, kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench._util.clock import untimed
from fcuc_bench.baselines.oracles.simulated import safe_estimator
from fcuc_bench.baselines.policies.outlook import BIN_CHANCES, Outlook, surplus_penalty_eur
from fcuc_bench.baselines.policies.simple import cached_commitment_table
from fcuc_bench.baselines.solver.dispatch.headroom_lp import solve_dispatch_lps
from fcuc_bench.baselines.solver.dispatch.ranges import output_ranges
from fcuc_bench.baselines.solver.problem import DispatchRequest
from fcuc_bench.baselines.solver.search.lagrangian import apply_switching_costs
from fcuc_bench.envs import state
from fcuc_bench.envs.secure import ranks_in_class
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.commitments import count_commitments, unit_classes
from fcuc_bench.model.store import battery_range_mw, buy_back_eur, output_between_mw, room_up_mw
from fcuc_bench.model.system import with_lasting_stores
from fcuc_bench.model.unit import hours_held_by_unit, start_costs_eur
from fcuc_bench.physics.frequency import charged_ufls_by_event, initial_rocof, most_battery_room_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.hour import PENALTY_EUR
from fcuc_bench.scoring.score import hour_cost_eur

_MAX_COMMITMENTS = 4096
# The sizes of the grids of generation, of the battery's room, and of its level.
_GENERATIONS = 13
_ROOMS = 7
_LEVELS = 9
# The table's demand, as a share of the peak.
_USUAL_LOAD = 0.7
# With a battery, only this many commitments are followed in each later hour.
_FOLLOWED = 60
_NEVER_EUR = 1e9


class CostTable(NamedTuple):
    """By commitment: its range of generation, whether it can keep the RoCoF limit, and what an hour costs.

    `cost_eur` is (commitments, generations, rooms), on even grids over that range and from 0 to `most_room_mw`.
    """

    least_mw: Floats
    most_mw: Floats
    keeps_rocof: Bools
    cost_eur: Floats
    most_room_mw: float


def can_tabulate(system: System) -> bool:
    """True if an hour's cost depends on so little that a `CostTable` holds it."""
    return (
        count_commitments(unit_classes(system)) <= _MAX_COMMITMENTS
        and len(system.batteries) <= 1
        and not system.ramps_can_bind
        and not system.converters_take_part
    )


@lru_cache(maxsize=8)
def cost_table(system: System) -> CostTable:
    """Return the table. An entry is midway between the least cost by the `headroom` estimate and its true cost."""
    with untimed():
        day = Scenario("usual", system, [_USUAL_LOAD * system.scale_mw])
        online = cached_commitment_table(system, 0.0).online
        low_mw, high_mw, _ = output_ranges(day, np.zeros(len(online), np.int64), online)
        keeps_rocof = initial_rocof(system, low_mw).max(axis=1) <= system.limits.rocof_hz_per_s + 1e-6
        top_room_mw = float(most_battery_room_mw(system).sum())

        shape = int(keeps_rocof.sum()), _GENERATIONS, _ROOMS if system.batteries else 1
        row, generation, room = np.indices(shape).reshape(3, -1)
        bottom_mw = low_mw[keeps_rocof][row]
        top_mw = high_mw[keeps_rocof][row]
        room_mw = top_room_mw * room / (_ROOMS - 1)
        generation_mw = (
            bottom_mw.sum(axis=1) + (top_mw - bottom_mw).sum(axis=1) * generation / (_GENERATIONS - 1) - 1e-9
        )
        request = DispatchRequest(np.zeros_like(row), bottom_mw, top_mw, generation_mw, room_mw)
        result = solve_dispatch_lps(
            day, request, system.events.select_unit_outages(system.ufls_eur_per_mw_h()), safe_estimator(system)
        )
        ufls_mw = _simulated_ufls_mw(system, result.dispatch_mw, room_mw, day.demand_mw[0])
        simulated_eur = hour_cost_eur(system, result.dispatch_mw, ufls_mw)
        cost_eur = np.full((len(online), *shape[1:]), np.inf)
        cost_eur[keeps_rocof] = ((result.cost_eur + simulated_eur) / 2).reshape(shape)
    return CostTable(low_mw.sum(axis=1), high_mw.sum(axis=1), keeps_rocof, cost_eur, top_room_mw)


def _simulated_ufls_mw(system: System, units_mw: Floats, room_mw: Floats, demand_mw: float) -> Floats:
    """Return the UFLS of each dispatch, beside a full battery at the output that leaves it this room."""
    dispatch_mw = np.column_stack([units_mw, system.battery_column("power_mw") - room_mw[:, None]])
    full_mwh = system.battery_column("energy_mwh")
    return charged_ufls_by_event(with_lasting_stores(system), dispatch_mw, np.array([demand_mw, 0, 0]), full_mwh)


@inlined
def interpolate_cost_eur(costs: CostTable, k: int, generation_mw: float, room_mw: float) -> float:
    """Return commitment k's cost by bilinear interpolation. Beyond its range, the cost stays that of the end."""
    table = costs.cost_eur
    _, generations, rooms = table.shape
    share = (generation_mw - costs.least_mw[k]) / max(costs.most_mw[k] - costs.least_mw[k], 1e-9)
    generation = min(max(share, 0.0), 1.0) * (generations - 1)
    room = min(room_mw / max(costs.most_room_mw, 1e-9), 1.0) * (rooms - 1)
    g = min(int(generation), generations - 2)
    r = int(room)
    next_r = min(r + 1, rooms - 1)
    less_room_eur = table[k, g, r] + (generation - g) * (table[k, g + 1, r] - table[k, g, r])
    more_room_eur = table[k, g, next_r] + (generation - g) * (table[k, g + 1, next_r] - table[k, g, next_r])
    cost_eur: float = less_room_eur + (room - r) * (more_room_eur - less_room_eur)
    return cost_eur


class CostToGo(NamedTuple):
    """For each commitment that may run in the coming hour: its units, and the expected cost from now on, with starts.

    `later_eur` is the cost after that hour, (commitments, bins, levels).
    """

    online: Bools
    cost_eur: Floats
    later_eur: Floats


def cost_to_go(day: Scenario, outlook: Outlook, first_online: Bools | None = None) -> CostToGo:
    """Run the dynamic programme. With `first_online`, the coming hour has these units, whose minimum times count."""
    system = day.system
    units, grid = pack(system)
    costs = cost_table(system)
    table = cached_commitment_table(system, 0.0)
    class_sizes = np.array([len(members) + 1 for members in table.classes])
    allowed, start_eur = _allowed_and_start_costs(day, first_online)
    edges_mw = outlook.bin_edges_mw
    idle_room_mw = float(day.idle_room_mw.sum())

    levels_mwh = np.zeros(1)
    final_eur = np.zeros((len(table), len(BIN_CHANCES), 1))
    if system.can_shift:
        levels_mwh = np.linspace(0, system.batteries[0].energy_mwh, _LEVELS)
        final_eur = final_eur + np.array([buy_back_eur(grid, 0, day.due_level_mwh[0] - mwh) for mwh in levels_mwh])
    later_eur = final_eur
    for t in reversed(range(day.hours)):
        choices = np.flatnonzero(allowed[t] if allowed[t].any() else costs.keeps_rocof)
        before_mwh = day.first_level_mwh.copy() if system.can_shift and t == 0 else levels_mwh
        if system.can_shift and t > 0:
            # Follow those that would be cheapest in a last hour that begins with a half-full battery.
            half_mwh = levels_mwh[[_LEVELS // 2]]
            rough_eur = _hour_and_later_eur(grid, costs, choices, edges_mw[t], half_mwh, levels_mwh, final_eur, 0.0)
            choices = choices[np.argsort(rough_eur[..., 0] @ BIN_CHANCES)[:_FOLLOWED]]
        value_eur = _hour_and_later_eur(
            grid, costs, choices, edges_mw[t], before_mwh, levels_mwh, later_eur, idle_room_mw
        )
        battery_low_mw = np.array(
            [battery_range_mw(grid, 0, mwh)[0] if system.can_shift else 0.0 for mwh in before_mwh]
        )
        value_eur += surplus_penalty_eur(day, outlook, t, costs.least_mw[choices, None] + battery_low_mw)[:, None]
        if t > 0:
            later_eur = _best_switch_eur(outlook.transition_chances(t) @ value_eur, choices, class_sizes, start_eur[t])

    past = state.initial_past(day)
    online = table.commitments(choices, past.status, past.last_mw, day.in_service[:1]) > 0
    cost_eur = value_eur[..., 0] @ BIN_CHANCES + online @ start_costs_eur(units, past.status)[0]
    return CostToGo(online, cost_eur, later_eur[choices])


def _allowed_and_start_costs(day: Scenario, first_online: Bools | None) -> tuple[Bools, Floats]:
    """Return, by hour, which commitments are allowed, and the units' start costs, class by class in calling order."""
    units = pack(day.system).units
    table = cached_commitment_table(day.system, 0.0)
    hours = np.arange(day.hours)[:, None]
    status = day.initial_hours
    on = status > 0 if first_online is None else first_online
    switched = on != (status > 0)

    # A unit that switches now has been in its new state for one hour when the next begins.
    next_status = np.where(switched, np.where(on, 1, -1), status)
    held = hours < hours_held_by_unit(units, next_status[None])[0] + switched
    may_run = day.in_service & (on | ~held)
    must_run = day.held_on | (on & held & np.minimum.accumulate(day.in_service))
    in_class = np.array([[i in members for members in table.classes] for i in range(len(units))], np.int64)
    fits = (table.counts >= (must_run @ in_class)[:, None]) & (table.counts <= (may_run @ in_class)[:, None])
    allowed = np.asarray(fits.all(axis=2)) & cost_table(day.system).keeps_rocof

    class_of = in_class.argmax(axis=1)
    ranks = ranks_in_class(units, class_of, status, state.initial_past(day).last_mw[0], day.in_service[0])
    off_h = hours + np.where(on | switched, 0, np.abs(status))
    return allowed, start_costs_eur(units, -off_h.clip(1))[:, np.lexsort((ranks, class_of))]


@kernel
def _hour_and_later_eur(
    grid: Records,
    costs: CostTable,
    choices: Ints,
    edges_mw: Floats,
    before_mwh: Floats,
    after_mwh: Floats,
    later_eur: Floats,
    idle_room_mw: float,
) -> Floats:
    """Return the cost of an hour and all after it, (choices, bins, levels before), at the best level after it."""
    battery_moves = len(after_mwh) > 1
    cost_eur = np.empty((len(choices), len(edges_mw) - 1, len(before_mwh)))
    battery_mw = np.zeros(len(after_mwh))
    room_mw = np.full(len(after_mwh), idle_room_mw)
    # What the units cannot make, the battery must give after all, at this price.
    lacking_eur_per_mw = 2 * grid[0].dearest_eur_per_mwh
    for before in range(len(before_mwh)):
        low_mw = 0.0
        high_mw = 0.0
        if battery_moves:
            low_mw, high_mw = battery_range_mw(grid, 0, before_mwh[before])
            for j in range(len(after_mwh)):
                battery_mw[j] = output_between_mw(grid, 0, before_mwh[before], after_mwh[j])
                room_mw[j] = room_up_mw(grid, 0, before_mwh[before], battery_mw[j])
        reachable = np.flatnonzero((battery_mw >= low_mw - 1e-9) & (battery_mw <= high_mw + 1e-9))
        if not len(reachable):
            reachable = np.argsort(np.abs(battery_mw))[:1]
        for row in range(len(choices)):
            k = choices[row]
            most_mw = costs.most_mw[k]
            for z in range(len(edges_mw) - 1):
                net_mw = (edges_mw[z] + edges_mw[z + 1]) / 2
                best_eur = np.inf
                for after in reachable:
                    units_mw = net_mw - battery_mw[after]
                    hour_eur = interpolate_cost_eur(costs, k, units_mw, room_mw[after])
                    value_eur = hour_eur + lacking_eur_per_mw * max(units_mw - most_mw, 0.0) + later_eur[k, z, after]
                    best_eur = value_eur if value_eur < best_eur else best_eur
                # Load goes unserved in the part of bin z that even the units and the battery together cannot reach.
                short_mw = max(edges_mw[z + 1] - most_mw - high_mw - 1e-5, 0.0)
                chance = min(short_mw / max(edges_mw[z + 1] - edges_mw[z], 1e-9), 1.0)
                penalty_eur = grid[0].fixed_penalty_eur + PENALTY_EUR * max(net_mw - most_mw - high_mw, short_mw / 2)
                cost_eur[row, z, before] = best_eur + chance * penalty_eur
    return cost_eur


@kernel
def _best_switch_eur(choice_eur: Floats, choices: Ints, class_sizes: Ints, start_eur: Floats) -> Floats:
    """Return, for every commitment of the hour before, the least of starts plus `choice_eur` over the choices."""
    _, bins, levels = choice_eur.shape
    value_eur = np.empty(class_sizes.prod())
    stop_eur = np.zeros(len(start_eur))
    later_eur = np.empty((len(value_eur), bins, levels))
    for z in range(bins):
        for level in range(levels):
            value_eur.fill(_NEVER_EUR)
            for row in range(len(choices)):
                value_eur[choices[row]] = choice_eur[row, z, level]
            apply_switching_costs(value_eur, class_sizes, stop_eur, start_eur)
            later_eur[:, z, level] = value_eur
    return later_eur
