"""A dynamic programme for a small fleet. Its state is the set of units, the battery's level and the last net error.

It prices each start as if the unit had been off since now, or since it last ran, and sees only the minimum times
that bind already. In later hours it lets the battery move after the error is known.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.policies.greedy import commitment_table
from fcuc_bench.baselines.policies.outlook import BIN_CHANCES, Outlook, beyond_eur
from fcuc_bench.baselines.policies.stochastic.set_costs import SetCosts, cost_at_eur, set_costs
from fcuc_bench.baselines.search.dynamic_program import switch_sets
from fcuc_bench.devices.store import battery_range_mw, buy_back_eur, output_between_mw, room_up_mw
from fcuc_bench.devices.unit import holds_h, start_costs_eur
from fcuc_bench.envs import types as at
from fcuc_bench.envs.secure import places_of
from fcuc_bench.kernels.hour import PENALTY_EUR
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints, Records
from fcuc_bench.support.jit import kernel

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
