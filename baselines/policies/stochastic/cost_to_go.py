"""A dynamic programme for a small fleet, over a table of what an hour costs each commitment."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import inlined, kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench._util.clock import untimed
from fcuc_bench.baselines.oracles.simulated import safe_estimator
from fcuc_bench.baselines.policies.greedy import commitment_table
from fcuc_bench.baselines.policies.outlook import BIN_CHANCES, Outlook, beyond_eur
from fcuc_bench.baselines.solver.dispatch.headroom_lp import solve_lps
from fcuc_bench.baselines.solver.dispatch.ranges import output_ranges
from fcuc_bench.baselines.solver.problem import DispatchRequest
from fcuc_bench.baselines.solver.search.lagrangian import switch_sets
from fcuc_bench.envs import state as at
from fcuc_bench.envs.secure import places_of
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.commitments import count_commitments, unit_classes
from fcuc_bench.model.store import battery_range_mw, buy_back_eur, output_between_mw, room_up_mw
from fcuc_bench.model.system import with_lasting_stores
from fcuc_bench.model.unit import holds_h, start_costs_eur
from fcuc_bench.physics.frequency import charged_mw, initial_rocof, most_room_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.hour import PENALTY_EUR
from fcuc_bench.scoring.score import hour_cost_eur

# What an hour costs each set of a small fleet, at any generation and room: a table that is made once for a system.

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


# A dynamic programme for a small fleet. Its state is the set of units, the battery's level and the last net error. It
# prices each start as if the unit had been off since now, or since it last ran, and sees only the minimum times that
# bind already. In later hours it lets the battery move after the error is known.

_LEVELS = 9
# With a battery, only this many sets an hour are followed.
_FOLLOWED = 60
_NEVER_EUR = 1e9


class Ahead(NamedTuple):
    """For each set that may run in the coming hour: its units, and the expected cost from now on, starts and all.

    `later_eur` is the cost after that hour, by set, bin of its net demand and level on an even grid.
    """

    online: Bools
    cost_eur: Floats
    later_eur: Floats


def levels_mwh(day: Scenario) -> Floats:
    return np.linspace(0, day.system.batteries[0].energy_mwh, _LEVELS) if day.system.can_shift else np.zeros(1)


def look_ahead(day: Scenario, outlook: Outlook, first: Bools | None = None) -> Ahead:
    """With `first`, the coming hour has these units, and the minimum times that follow from that count too."""
    system, (units, grid), costs = day.system, pack(day.system), set_costs(day.system)
    table, past, levels = commitment_table(system, 0.0), at.past_of(day), levels_mwh(day)
    status, switched = (
        day.initial_hours,
        np.zeros(len(units), np.bool_) if first is None else first != (day.initial_hours > 0),
    )
    age_h = np.where(switched, 0, np.abs(status)) + np.arange(day.hours)[:, None]
    on = (status > 0) ^ switched
    # A unit that switches now has been in its new state for one hour when the next begins.
    held_h = holds_h(units, np.where(switched, np.where(on, 1, -1), status)[None])[0] + switched
    held = np.arange(day.hours)[:, None] < held_h
    may_run = day.in_service & (on | ~held)
    must_run = day.held_on | (on & held & np.minimum.accumulate(day.in_service))
    member = np.array([[i in members for members in table.classes] for i in range(len(units))], np.int64)
    fits = (table.counts >= (must_run @ member)[:, None]) & (table.counts <= (may_run @ member)[:, None])
    allowed = np.asarray(fits.all(axis=2)) & costs.sound
    order = np.lexsort(
        (places_of(units, member.argmax(axis=1), status, past.last_mw[0], day.in_service[0]), member.argmax(axis=1))
    )
    start_eur = start_costs_eur(units, -np.where(on, np.arange(day.hours)[:, None], age_h).clip(1))[:, order]
    last_eur = [buy_back_eur(grid, 0, day.due_level_mwh[0] - mwh) if system.can_shift else 0.0 for mwh in levels]
    later_eur = np.zeros((len(table), len(BIN_CHANCES), len(levels))) + last_eur
    sizes, edges_mw = np.array([len(members) + 1 for members in table.classes]), outlook.edges_mw
    idle_room_mw = float(day.idle_room_mw.sum())
    for t in range(day.hours - 1, -1, -1):
        sets = np.flatnonzero(allowed[t] if allowed[t].any() else costs.sound)
        before = levels if t or not system.can_shift else day.first_level_mwh.copy()
        if t and system.can_shift:
            rough_eur = (
                _hour_eur(
                    grid, costs, sets, edges_mw[t], levels[[_LEVELS // 2]], levels, 0 * later_eur + last_eur, 0.0
                )[..., 0]
                @ BIN_CHANCES
            )
            sets = sets[np.argsort(rough_eur)[:_FOLLOWED]]
        hour_eur = _hour_eur(grid, costs, sets, edges_mw[t], before, levels, later_eur, idle_room_mw)
        taken_mw = np.array([battery_range_mw(grid, 0, mwh)[0] if system.can_shift else 0.0 for mwh in before])
        hour_eur += beyond_eur(day, -outlook.most_mw[t, ::-1], -(costs.least_mw[sets, None] + taken_mw))[:, None]
        if t:
            later_eur = _before_switching(outlook.moves(t) @ hour_eur, sets, sizes, start_eur[t])
    online = table.commitments(sets, *past[:2], day.in_service[:1]) > 0
    return Ahead(
        online, hour_eur[..., 0] @ BIN_CHANCES + online @ start_costs_eur(units, past.status)[0], later_eur[sets]
    )


@kernel
def _hour_eur(
    grid: Records,
    costs: SetCosts,
    sets: Ints,
    edges_mw: Floats,
    before_mwh: Floats,
    after_mwh: Floats,
    later_eur: Floats,
    idle_room_mw: float,
) -> Floats:
    """The least cost of an hour and all after it, by set, bin and level before."""
    g, moves = grid[0], len(after_mwh) > 1
    cost_eur = np.empty((len(sets), len(edges_mw) - 1, len(before_mwh)))
    output_mw, room_mw = np.zeros(len(after_mwh)), np.full(len(after_mwh), idle_room_mw)
    for j in range(len(before_mwh)):
        low_mw, high_mw = battery_range_mw(grid, 0, before_mwh[j]) if moves else (0.0, 0.0)
        for k in range(len(after_mwh) if moves else 0):
            output_mw[k] = output_between_mw(grid, 0, before_mwh[j], after_mwh[k])
            room_mw[k] = room_up_mw(grid, 0, before_mwh[j], output_mw[k])
        reached = np.flatnonzero((output_mw >= low_mw - 1e-9) & (output_mw <= high_mw + 1e-9))
        if not len(reached):
            reached = np.argsort(np.abs(output_mw))[:1]
        for row in range(len(sets)):
            own, most_mw = sets[row], costs.most_mw[sets[row]]
            for z in range(len(edges_mw) - 1):
                net_mw, best_eur = (edges_mw[z] + edges_mw[z + 1]) / 2, np.inf
                for after in reached:
                    # What the units cannot make, the battery must give after all.
                    lacking_eur = 2 * g.dearest_eur_per_mwh * max(net_mw - output_mw[after] - most_mw, 0.0)
                    value_eur = (
                        cost_at_eur(costs, own, net_mw - output_mw[after], room_mw[after])
                        + lacking_eur
                        + later_eur[own, z, after]
                    )
                    best_eur = value_eur if value_eur < best_eur else best_eur
                short_mw = max(edges_mw[z + 1] - most_mw - high_mw - 1e-5, 0.0)
                chance = min(short_mw / max(edges_mw[z + 1] - edges_mw[z], 1e-9), 1.0)
                cost_eur[row, z, j] = best_eur + chance * (
                    g.fixed_penalty_eur + PENALTY_EUR * max(net_mw - most_mw - high_mw, short_mw / 2)
                )
    return cost_eur


@kernel
def _before_switching(chosen_eur: Floats, sets: Ints, sizes: Ints, start_eur: Floats) -> Floats:
    """From the cost of choosing each of these sets, to that of having run any set in the hour before."""
    _, bins, levels = chosen_eur.shape
    value_eur, free_eur = np.empty(sizes.prod()), np.zeros(len(start_eur))
    later_eur = np.empty((len(value_eur), bins, levels))
    for z in range(bins):
        for j in range(levels):
            value_eur.fill(_NEVER_EUR)
            for row in range(len(sets)):
                value_eur[sets[row]] = chosen_eur[row, z, j]
            switch_sets(value_eur, sizes, free_eur, start_eur)
            later_eur[:, z, j] = value_eur
    return later_eur
