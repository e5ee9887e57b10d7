"""What the search for candidates knows of each island and day before any episode."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints, Records
from fcuc_bench.envs.secure import needs_of
from fcuc_bench.envs.state import islands_of, joined
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.unit import running_costs_eur
from fcuc_bench.physics.optimal_ufls import batch_critical
from fcuc_bench.physics.records import pack
from fcuc_bench.scenarios.priority_list import priority_order

# Units whose sizes, dynamics and costs are all within this share are of one kind.
_ALIKE = 0.03
_SAME = "min_up_h", "min_down_h", "must_run"
_NEAR = "p_min_mw", "p_max_mw", "inertia_mw_s_per_hz", "ufls_eur_per_mw_h", "ramp_up_mw_per_h", "stop_ramp_mw"

# A unit's governor, with an inertia M, can ride through a loss of about prompt_mw + sqrt(M x strength).
_TRAITS = np.dtype(
    [("kind", "i8"), ("slow", "i8"), *((name, "f8") for name in ("prompt_mw", "strength", "least_eur", "average_eur"))]
)
# A unit's cost block, once for the part below its critical loss and once for the part `above`, which also sheds.
_PIECE = np.dtype([("unit", "i8"), ("above", "i8"), ("end_mw", "f8"), ("eur_per_mwh", "f8")])
# `unit_mw` and `unit_eur` are the size and hourly cost of a typical unit. `memory_h` is how long a choice can bind.
_SUMMARY = np.dtype(
    [("unit_mw", "f8"), ("unit_eur", "f8"), *((name, "i8") for name in ("pieces", "kinds", "memory_h", "shows_ufls"))]
)
# In Plants.needs_mw, the columns of `needs_of` are followed by the standard deviations behind its two margins.
STD = 4


class IslandData(NamedTuple):
    """One island. `order` is the priority list, and `pieces` are in order of price."""

    traits: Records
    order: Ints
    pieces: Records
    summary: Records


class Plants(NamedTuple):
    """The same by island, and for each hour of `Days` what a secure commitment needs."""

    traits: Records
    order: Ints
    pieces: Records
    summary: Records
    needs_mw: Floats


def pack_plants(scenarios: Sequence[Scenario], forecast_error: bool, margin_sigmas: float, shows_ufls: bool) -> Plants:
    plants = [plant_of(system) for system in islands_of(scenarios).values()]
    traits, order, pieces, summary = (joined([part[None] for part in parts]) for parts in zip(*plants, strict=True))
    summary["shows_ufls"] = shows_ufls
    needs_mw = np.concatenate([_needs_mw(day, forecast_error, margin_sigmas) for day in scenarios])
    return Plants(traits, order, pieces, summary, needs_mw)


def _needs_mw(day: Scenario, forecast_error: bool, margin_sigmas: float) -> Floats:
    hour = day.series_mw, np.isfinite(day.uncurtailable_mw), day.uncurtailable_mw
    std_mw = needs_of(day.system, float(forecast_error), *hour)[:, 2:]
    return np.hstack([needs_of(day.system, margin_sigmas, *hour), std_mw])


@lru_cache(maxsize=1024)
def plant_of(system: System) -> IslandData:
    units, order = pack(system).units, priority_order(system)
    least_eur, full_eur = (running_costs_eur(units, np.diag(mw)) for mw in (system.p_min_mw, system.p_max_mw))
    traits = np.zeros(len(units), _TRAITS)
    alone_mw = _critical_alone_mw(system, 1)
    gradual_mw = (_critical_alone_mw(system, 4) - alone_mw).clip(0, alone_mw)
    traits["prompt_mw"], traits["strength"] = alone_mw - gradual_mw, gradual_mw**2 / system.inertia_mw_s_per_hz
    traits["least_eur"], traits["average_eur"] = least_eur, full_eur / system.p_max_mw
    cold_eur = [unit.start_eur[-1] for unit in system.units]
    traits["kind"] = _kinds(units, np.column_stack([alone_mw, least_eur, full_eur, cold_eur]))
    ramps_mw = np.min(
        [system.ramp_up_mw_per_h, system.ramp_down_mw_per_h, system.start_ramp_mw, system.stop_ramp_mw], axis=0
    )
    binds_h = np.max([units["min_up_h"], units["min_down_h"], np.ceil(system.p_max_mw / ramps_mw)], axis=0)
    traits["slow"] = binds_h > 1
    pieces = _pieces(system)
    # The typical unit is the mean of those that the list needs at the peak, weighted by their size.
    needed = order[: np.searchsorted(system.p_max_mw[order].cumsum(), system.scale_mw) + 1]
    unit_mw, unit_eur = (
        np.average(own[needed], weights=system.p_max_mw[needed]) for own in (system.p_max_mw, full_eur)
    )
    summary = unit_mw, max(unit_eur, 1.0), len(pieces), len(set(traits["kind"])), binds_h.max() * (binds_h.max() > 1)
    return IslandData(traits, order, pieces, np.array([(*summary, True)], _SUMMARY))


def _critical_alone_mw(system: System, inertia_factor: float) -> Floats:
    """The loss that each unit could ride through alone, with a free governor and this many times its inertia."""
    units, grid = (records.copy() for records in pack(system))
    units["inertia_mw_s_per_hz"] *= inertia_factor
    grid["stores"], grid["batteries"], grid["store_inertia"], grid["first_empty_s"] = 0, 0, 0, np.inf
    loss_mw, none = np.empty(len(units)), np.empty((0, 0))
    for i in range(len(units)):
        batch_critical(units[i : i + 1], grid, np.ones((1, 1)), none, none, np.zeros(1), loss_mw[i : i + 1])
    return loss_mw


def _kinds(units: Records, more: Floats) -> Ints:
    """For each unit, the first that is like it. Offering every one of several near twins would crowd out all else."""
    same, near = np.column_stack([units[name] for name in _SAME]), np.column_stack([*(units[n] for n in _NEAR), more])
    alike = (same[:, None] == same).all(axis=-1) & np.isclose(near[:, None], near, _ALIKE, 0).all(axis=-1)
    kinds = np.arange(len(units))
    for i in kinds.tolist():
        kinds[i] = np.flatnonzero(alike[i] & (kinds == np.arange(len(units))))[0]
    return kinds


def _pieces(system: System) -> Records:
    surcharge_eur = system.ufls_eur_per_mw_h()
    pieces = [
        (i, above, end_mw, eur_per_mwh)
        for i, unit in enumerate(system.units)
        for end_mw, eur_per_mwh in zip(unit.block_edges_mw[1:], unit.block_eur_per_mwh, strict=True)
        if end_mw > unit.p_min_mw
        for above in (0, 1)
    ]
    return np.array(sorted(pieces, key=lambda piece: piece[3] + piece[1] * surcharge_eur[piece[0]]), _PIECE)
