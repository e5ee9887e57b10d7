"""What Fleet-v0's search for candidates needs to know of each island and day, worked out before any episode.

The "critical loss" is the largest sudden loss of generation that the remaining units ride through with no load shed.
Fleet-v0 estimates it from two traits of each unit, summed over those that remain:

    critical loss = prompt_mw + sqrt(inertia x strength)

`prompt_mw` is the part of a governor's response that does not depend on inertia, and `strength` gives the part that
grows as more inertia leaves it more time. Units that are nearly alike are of one "kind".
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints, Records
from fcuc_bench.envs.secure import forecast_needs_mw
from fcuc_bench.envs.state import concatenate_padded, distinct_systems
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.unit import running_costs_eur
from fcuc_bench.physics.optimal_ufls import find_critical_losses
from fcuc_bench.physics.records import pack
from fcuc_bench.scenarios.priority_list import priority_order

# Units are of one kind if the first fields are equal, and the second and their costs are within the tolerance.
_EQUAL_FIELDS = "min_up_h", "min_down_h", "must_run"
_CLOSE_FIELDS = "p_min_mw", "p_max_mw", "inertia_mw_s_per_hz", "ufls_eur_per_mw_h", "ramp_up_mw_per_h", "stop_ramp_mw"
_KIND_TOLERANCE = 0.03

_UNIT_TRAITS = np.dtype(
    [
        ("kind", "i8"),  # The index of the first unit of its kind.
        ("is_slow", "i8"),  # 1 if its minimum times or ramps can bind for more than an hour.
        ("prompt_mw", "f8"),
        ("strength", "f8"),
        ("p_min_eur_per_h", "f8"),  # The cost of running at its least output.
        ("full_load_eur_per_mwh", "f8"),
    ]
)
# Each block of a unit's cost curve appears twice: for output up to the critical loss, and for output beyond it.
_COST_BLOCK = np.dtype([("unit", "i8"), ("beyond_critical", "i8"), ("end_mw", "f8"), ("eur_per_mwh", "f8")])
_SUMMARY = np.dtype(
    [
        ("unit_mw", "f8"),  # The size of a typical unit.
        ("unit_eur", "f8"),  # The cost of an hour of a typical unit at full load.
        ("block_count", "i8"),
        ("kind_count", "i8"),
        ("binding_h", "i8"),  # For how long a choice can bind some unit, or 0 if no unit is slow.
        ("shows_ufls", "i8"),  # The option `ufls_in_observation`.
    ]
)


class IslandData(NamedTuple):
    """What the search knows of one island.

    Attributes:
        traits: A record for each unit.
        priority_list: The units' indices, cheapest first.
        cost_blocks: The blocks of all units' cost curves, cheapest first, with the cost of UFLS counted.
        summary: One record for the whole island.
    """

    traits: Records
    priority_list: Ints
    cost_blocks: Records
    summary: Records


class PackedIslands(NamedTuple):
    """The fields of `IslandData` with a row for each island, and two arrays by hour, with the days end to end.

    Attributes:
        needs_mw: The least and the most that may be generated, and the margins up and down, (hours, 4).
        error_std_mw: The standard deviations of forecast error that those margins are multiples of, (hours, 2).
    """

    traits: Records
    priority_list: Ints
    cost_blocks: Records
    summary: Records
    needs_mw: Floats
    error_std_mw: Floats


def pack_islands(
    scenarios: Sequence[Scenario], forecast_error: bool, margin_sigmas: float, shows_ufls: bool
) -> PackedIslands:
    """Return what the search needs for these days, in the order in which `pack_days` has their islands and hours."""
    islands = [island_data_of(system) for system in distinct_systems(scenarios).values()]
    summary = np.array([island.summary for island in islands])
    summary["shows_ufls"] = shows_ufls
    # Margins of one standard deviation are the standard deviations themselves.
    one_sigma = 1.0 if forecast_error else 0.0
    return PackedIslands(
        traits=concatenate_padded([island.traits[None] for island in islands]),
        priority_list=concatenate_padded([island.priority_list[None] for island in islands]),
        cost_blocks=concatenate_padded([island.cost_blocks[None] for island in islands]),
        summary=summary,
        needs_mw=np.concatenate([_day_needs_mw(day, margin_sigmas) for day in scenarios]),
        error_std_mw=np.concatenate([_day_needs_mw(day, one_sigma)[:, 2:] for day in scenarios]),
    )


def _day_needs_mw(day: Scenario, margin_sigmas: float) -> Floats:
    """Return each hour's least and most generation, and its margins up and down, (hours, 4)."""
    may_curtail = np.isfinite(day.uncurtailable_mw)
    return forecast_needs_mw(day.system, margin_sigmas, day.series_mw, may_curtail, day.uncurtailable_mw)


@lru_cache(maxsize=1024)
def island_data_of(system: System) -> IslandData:
    """Return what the search needs to know of an island."""
    units = pack(system).units
    p_min_eur = running_costs_eur(units, np.diag(system.p_min_mw))
    full_load_eur = running_costs_eur(units, np.diag(system.p_max_mw))
    cold_start_eur = [unit.start_eur[-1] for unit in system.units]
    binding_h = _binding_hours(system)
    # Four times the inertia doubles the square root, so the gain in critical loss equals that term.
    critical_mw = _critical_alone_mw(system, inertia_factor=1)
    root_term_mw = (_critical_alone_mw(system, inertia_factor=4) - critical_mw).clip(0, critical_mw)

    traits = np.zeros(len(units), _UNIT_TRAITS)
    traits["kind"] = _kinds(units, np.column_stack([critical_mw, p_min_eur, full_load_eur, cold_start_eur]))
    traits["is_slow"] = binding_h > 1
    traits["prompt_mw"] = critical_mw - root_term_mw
    traits["strength"] = root_term_mw**2 / system.inertia_mw_s_per_hz
    traits["p_min_eur_per_h"] = p_min_eur
    traits["full_load_eur_per_mwh"] = full_load_eur / system.p_max_mw

    priority_list = priority_order(system)
    cost_blocks = _cost_blocks(system)
    # The typical unit is the mean of those that the priority list runs at peak demand, weighted by their size.
    peak_units = priority_list[: np.searchsorted(system.p_max_mw[priority_list].cumsum(), system.scale_mw) + 1]
    sizes_mw = system.p_max_mw[peak_units]
    summary = np.zeros(1, _SUMMARY)
    summary["unit_mw"] = np.average(sizes_mw, weights=sizes_mw)
    summary["unit_eur"] = max(np.average(full_load_eur[peak_units], weights=sizes_mw), 1.0)
    summary["block_count"] = len(cost_blocks)
    summary["kind_count"] = len(set(traits["kind"]))
    summary["binding_h"] = binding_h.max() if traits["is_slow"].any() else 0
    return IslandData(traits, priority_list, cost_blocks, summary)


def _binding_hours(system: System) -> Floats:
    """Return, for each unit, the longest of its minimum times and of the time that its slowest ramp takes to Pmax."""
    units = pack(system).units
    ramps_mw = [system.ramp_up_mw_per_h, system.ramp_down_mw_per_h, system.start_ramp_mw, system.stop_ramp_mw]
    ramping_h = np.ceil(system.p_max_mw / np.min(ramps_mw, axis=0))
    return np.asarray(np.max([units["min_up_h"], units["min_down_h"], ramping_h], axis=0))


def _critical_alone_mw(system: System, inertia_factor: float) -> Floats:
    """Return the loss that each unit could ride through alone, with ample headroom and this many times its inertia."""
    units, grid = (records.copy() for records in pack(system))
    units["inertia_mw_s_per_hz"] *= inertia_factor
    # This leaves a battery's response, which is a converter's, in each unit's figure. It must stay: the figures rank
    # the candidates, so taking it out would change what each action does, and needs a new version of the id.
    grid["stores"] = grid["batteries"] = grid["store_inertia"] = 0
    grid["first_empty_s"] = np.inf
    one_copy = np.ones((1, 1))
    no_limits = np.empty((0, 0))
    no_demand_mw = np.zeros(1)
    loss_mw = np.empty(len(units))
    for i in range(len(units)):
        find_critical_losses(units[i : i + 1], grid, one_copy, no_limits, no_limits, no_demand_mw, loss_mw[i : i + 1])
    return loss_mw


def _kinds(units: Records, figures: Floats) -> Ints:
    """Return each unit's kind: the index of the first unit that is like it and begins a kind.

    `figures` has further values that must be close, a row for each unit. Without kinds, the swaps of near twins would
    crowd all other candidates out.
    """
    equal_values = np.column_stack([units[name] for name in _EQUAL_FIELDS])
    close_values = np.column_stack([*(units[name] for name in _CLOSE_FIELDS), figures])
    are_equal = (equal_values[:, None] == equal_values).all(axis=-1)
    are_close = np.isclose(close_values[:, None], close_values, rtol=_KIND_TOLERANCE, atol=0).all(axis=-1)
    kinds = np.arange(len(units))
    for i in range(len(units)):
        begins_a_kind = kinds == np.arange(len(units))
        kinds[i] = np.flatnonzero(are_equal[i] & are_close[i] & begins_a_kind)[0]
    return kinds


def _cost_blocks(system: System) -> Records:
    """Return the units' cost blocks above Pmin, cheapest first. Output beyond the critical loss also pays for UFLS."""
    blocks = np.array(
        [
            (i, beyond_critical, end_mw, eur_per_mwh)
            for i, unit in enumerate(system.units)
            for end_mw, eur_per_mwh in zip(unit.block_edges_mw[1:], unit.block_eur_per_mwh, strict=True)
            if end_mw > unit.p_min_mw
            for beyond_critical in (0, 1)
        ],
        _COST_BLOCK,
    )
    ufls_eur_per_mwh = blocks["beyond_critical"] * system.ufls_eur_per_mw_h()[blocks["unit"]]
    return blocks[np.argsort(blocks["eur_per_mwh"] + ufls_eur_per_mwh, kind="stable")]
