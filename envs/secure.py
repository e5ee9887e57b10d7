"""An island's distinct commitments as a list of actions, and which of them are secure in an hour.

Equal units form a "class", and a commitment is told apart only by how many units of each class it runs. It is "secure"
if it keeps minimum times and ramps, and can serve the forecast within limits and RoCoF caps, with a margin to spare.
Its "shortfall" says how far it is from that, and is the same for all secure commitments.

Arrays of state have a row for each episode. `status` is each unit's hours on (positive) or off (negative), `last_mw`
its last output, and `available` whether it is in service.
"""

from numbers import Real
from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import inlined, kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.envs.observation import Observation, decode_observation
from fcuc_bench.envs.state import LEVEL, HourData, Past, hour_data_of, initial_past
from fcuc_bench.errors import InputError
from fcuc_bench.model import System
from fcuc_bench.model.commitments import (
    MAX_COMMITMENTS,
    all_class_counts,
    commitments_from_counts,
    count_commitments,
    unit_classes,
)
from fcuc_bench.model.store import battery_range_mw, total_battery_ranges_mw
from fcuc_bench.model.unit import may_run, may_stop, running_cost_eur, start_cost_eur
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.feasibility import Needs, Reach, commitment_ranges, needs_from_row, shortfall_mw

# The default margin, in standard deviations of forecast error. It leaves few violations.
MARGIN_SIGMAS = 2.5
# The units of a class are ranked by the cost of starting them and running them for this long.
_TYPICAL_RUN_H = 6


class _PackedTable(NamedTuple):
    """A `CommitmentTable` as kernels take it.

    Attributes:
        class_of: Each unit's class.
        counts: How many units of each class each commitment runs, (commitments, classes).
        fixed_reach_mw: The fields of each commitment's `Reach`. It has no rows if ramps make that depend on the state.
    """

    class_of: Ints
    counts: Ints
    fixed_reach_mw: Floats


class CommitmentTable:
    """The distinct commitments of an island, of which there may be up to 16,384, as a list of actions.

    Equal units form a class. Action k runs `counts[k, c]` units of class c, whose indices are `classes[c]`.

    Args:
        system: The island.
        margin_sigmas: The standard deviations of forecast error that a secure commitment has to spare each way.
    """

    def __init__(self, system: System, margin_sigmas: float = 0.0) -> None:
        self.system = system
        self.margin_sigmas = as_margin(margin_sigmas)
        self.classes = unit_classes(system)
        count = count_commitments(self.classes)
        if count > MAX_COMMITMENTS:
            raise InputError(
                f"{system.name} has {count:,} distinct commitments, and the limit for a list of actions is "
                f"{MAX_COMMITMENTS:,}. Use fcuc_bench/Fleet-v0, or ppo-fleet, which take any fleet."
            )
        self.counts = all_class_counts(self.classes)
        self.online = commitments_from_counts(self.classes, self.counts)

        class_of = np.empty(len(system.units), np.int64)
        for index, members in enumerate(self.classes):
            class_of[members] = index
        fixed_reach_mw = np.empty((0, 3))
        if not system.ramps_can_bind:
            fixed_reach_mw = _reach_mw(*pack(system), self.online.astype(np.float64), np.empty(0))
        self._packed = _PackedTable(class_of, self.counts, fixed_reach_mw)

    def __len__(self) -> int:
        return len(self.counts)

    def commitments(self, actions: Ints, status: Ints, last_mw: Floats, available: Bools | None = None) -> Floats:
        """Return which units each action runs, (actions, N), given a row of state for each action or one for all.

        Of each class it takes the units that must run, then those that are running, then the cheapest to start.
        """
        if available is None:
            available = np.ones(status.shape, np.bool_)
        units = pack(self.system).units
        return _choose_units(units, self._packed.class_of, self.counts[actions], status, last_mw, available)

    def masks(
        self,
        status: Ints,
        last_mw: Floats,
        forecast_mw: Floats,
        curtails: Bools,
        available: Bools | None = None,
        must_take_mw: Floats | float = 0.0,
        level_mwh: Floats | None = None,
    ) -> Bools:
        """Return the allowed actions, (rows, actions), for each row of state and of forecast demand, wind and solar.

        `curtails` says in which rows wind and solar may be curtailed, and `level_mwh` has the batteries' levels.
        """
        units, grid = pack(self.system)
        needs_mw = forecast_needs_mw(self.system, self.margin_sigmas, forecast_mw, curtails, must_take_mw)
        if self.system.batteries:
            levels_mwh = self.system.checked_levels(level_mwh, "level_mwh", len(status))
            # The batteries' most output lowers the least that the units must generate, and the other way round.
            needs_mw[:, :2] -= total_battery_ranges_mw(grid, levels_mwh)[:, ::-1]
        if available is None:
            available = np.ones(status.shape, np.bool_)
        return _secure_masks(units, grid, self._packed, status, last_mw, available, needs_mw)

    def masks_in(self, past: Past, hour: HourData) -> Bools:
        """Return the allowed actions, (rows, actions), for each row of these records."""
        return self.masks(
            past.status,
            past.last_mw,
            hour.forecast_mw,
            curtails=np.isfinite(hour.uncurtailable_mw),
            available=hour.available,
            must_take_mw=hour.uncurtailable_mw,
            level_mwh=past.store_mwh[:, LEVEL],
        )

    def mask_of(self, observation: Observation) -> Bools:
        """Return the allowed actions, (actions,), from an observation alone.

        Args:
            observation: One of Commit-v0.
        """
        day = decode_observation(self.system, observation)
        return np.asarray(self.masks_in(initial_past(day), hour_data_of(day, 0))[0])

    def commitment_of(self, action: int, observation: Observation) -> Bools:
        """Return an action as Commit-v0 takes it, (N,), from an observation alone.

        Args:
            action: A row of this table.
            observation: One of Commit-v0.
        """
        day = decode_observation(self.system, observation)
        past = initial_past(day)
        online = self.commitments(np.array([action]), past.status, past.last_mw, hour_data_of(day, 0).available)
        return np.asarray(online[0] > 0)


def as_margin(margin_sigmas: float | None) -> float:
    """Return a user's margin, or raise `InputError` unless it is a finite number, 0 or more."""
    if not (isinstance(margin_sigmas, Real) and 0 <= margin_sigmas < np.inf):
        raise InputError(f"margin_sigmas is {margin_sigmas!r}; it must be 0 or more.")
    return margin_sigmas


def forecast_needs_mw(
    system: System, margin_sigmas: float, forecast_mw: Floats, curtails: Bools, must_take_mw: Floats | float
) -> Floats:
    """Return the fields of `Needs` for each row of forecast demand, wind and solar, as (rows, 4).

    They are the least and the most that may be generated, and the margins up and down. Where wind and solar may be
    curtailed, down to `must_take_mw`, the margin down covers only the error in demand.
    """
    demand_mw, wind_mw, solar_mw = forecast_mw.T
    net_demand_mw = demand_mw - wind_mw - solar_mw
    most_mw = np.where(curtails, demand_mw - must_take_mw, net_demand_mw)
    margin_up_mw = margin_sigmas * system.forecast_error.net_std_mw(forecast_mw)
    margin_down_mw = np.where(curtails, margin_sigmas * system.forecast_error.demand * demand_mw, margin_up_mw)
    return np.column_stack([net_demand_mw, most_mw, margin_up_mw, margin_down_mw])


@inlined
def needs_less_batteries(grid: Records, level_mwh: Floats, needs: Needs) -> Needs:
    """Return what an hour needs of the units, if the batteries give or take all that their levels allow."""
    least_mw = needs.least_mw
    most_mw = needs.most_mw
    for k in range(grid[0].batteries):
        low_mw, high_mw = battery_range_mw(grid, k, level_mwh[k])
        least_mw -= high_mw
        most_mw -= low_mw
    return Needs(least_mw, most_mw, needs.margin_up_mw, needs.margin_down_mw)


@kernel
def ranks_in_class(units: Records, class_of: Ints, status: Ints, last_mw: Floats, available: Bools) -> Ints:
    """Return each unit's rank in its class: how many of that class are called on before it, in one row of state.

    Those that must run come first, then those that are running, then those that are off, and last those that may not
    run. In the two middle groups the cheaper comes first.
    """
    sort_keys = np.empty(len(units))
    ranks = np.zeros(len(units), np.int64)
    for i in range(len(units)):
        unit = units[i]
        if not may_run(unit, status[i], available[i]):
            sort_keys[i] = np.inf
        elif not may_stop(unit, status[i], last_mw[i], available[i]):
            sort_keys[i] = -2.0
        else:
            run_eur = _TYPICAL_RUN_H * running_cost_eur(unit, unit.p_max_mw)
            # A running unit's key is between -1 and 0, and so below the cost of any start.
            sort_keys[i] = -1 / (1 + run_eur) if status[i] > 0 else start_cost_eur(unit, -status[i]) + run_eur
        for j in range(i):
            if class_of[j] == class_of[i]:
                later_unit = i if sort_keys[j] <= sort_keys[i] else j
                ranks[later_unit] += 1
    return ranks


@kernel
def _choose_units(
    units: Records, class_of: Ints, counts: Ints, status: Ints, last_mw: Floats, available: Bools
) -> Floats:
    """Return which units run, (commitments, N), if each commitment takes its `counts` of each class by rank.

    The state has a row for each commitment, or one for all.
    """
    online = np.zeros((len(counts), len(units)))
    for k in range(len(counts)):
        row = k % len(status)
        ranks = ranks_in_class(units, class_of, status[row], last_mw[row], available[row])
        for i in range(len(units)):
            online[k, i] = ranks[i] < counts[k, class_of[i]]
    return online


@kernel
def _reach_mw(units: Records, grid: Records, online: Floats, last_mw: Floats) -> Floats:
    """Return each commitment's least and most generation, and the MW by which it must break a cap: (commitments, 3).

    An empty `last_mw` leaves ramps out.
    """
    low_mw, high_mw, excess_mw = commitment_ranges(units, grid, online, last_mw)
    reach_mw = np.empty((len(online), 3))
    for k in range(len(online)):
        reach_mw[k, 0] = low_mw[k].sum()
        reach_mw[k, 1] = high_mw[k].sum()
        reach_mw[k, 2] = excess_mw[k]
    return reach_mw


@kernel
def _secure_masks(
    units: Records,
    grid: Records,
    table: _PackedTable,
    status: Ints,
    last_mw: Floats,
    available: Bools,
    needs_mw: Floats,
) -> Bools:
    """Return, for each row, which commitments have the least shortfall: the secure ones, if there are any."""
    commitment_count = len(table.counts)
    masks = np.empty((len(status), commitment_count), np.bool_)
    shortfalls_mw = np.empty(commitment_count)
    for row in range(len(status)):
        reach_mw = table.fixed_reach_mw
        if not len(reach_mw):
            end = row + 1
            online = _choose_units(
                units, table.class_of, table.counts, status[row:end], last_mw[row:end], available[row:end]
            )
            reach_mw = _reach_mw(units, grid, online, last_mw[row])
        needs = needs_from_row(needs_mw[row])
        for k in range(commitment_count):
            shortfalls_mw[k] = shortfall_mw(Reach(reach_mw[k, 0], reach_mw[k, 1], reach_mw[k, 2]), needs)
        _rule_out_forbidden_switches(units, table, status[row], last_mw[row], available[row], shortfalls_mw)

        least_shortfall_mw = np.inf
        for k in range(commitment_count):
            least_shortfall_mw = min(least_shortfall_mw, shortfalls_mw[k])
        for k in range(commitment_count):
            masks[row, k] = shortfalls_mw[k] <= least_shortfall_mw
    return masks


@inlined
def _rule_out_forbidden_switches(
    units: Records, table: _PackedTable, status: Ints, last_mw: Floats, available: Bools, shortfalls_mw: Floats
) -> None:
    """Give an infinite shortfall to each commitment that stops a unit that must run, or runs one that may not."""
    ranks = ranks_in_class(units, table.class_of, status, last_mw, available)
    for i in range(len(units)):
        must_be_on = not may_stop(units[i], status[i], last_mw[i], available[i])
        if must_be_on or not may_run(units[i], status[i], available[i]):
            for k in range(len(table.counts)):
                is_on = ranks[i] < table.counts[k, table.class_of[i]]
                if is_on != must_be_on:
                    shortfalls_mw[k] = np.inf
