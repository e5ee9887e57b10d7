"""The distinct commitments as a list of actions, and which of them can serve an hour."""

from numbers import Real

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.envs.observation import Observation, decode_observation
from fcuc_bench.envs.state import LEVEL, HourData, Past, hour_of, past_of
from fcuc_bench.errors import InputError
from fcuc_bench.model import System
from fcuc_bench.model.commitments import MAX_COMMITMENTS, all_counts, count_commitments, first_in_order, unit_classes
from fcuc_bench.model.store import shift_ranges_mw
from fcuc_bench.model.unit import may_run, may_stop, running_cost_eur, start_cost_eur
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.feasibility import Reach, commitment_ranges, needs_from_row, shortfall_mw

# A margin that leaves few violations under forecast error.
MARGIN_SIGMAS = 2.5
_USUAL_RUN_H = 6


class CommitmentTable:
    """The distinct commitments of an island, of which there may be up to 16,384, as a list of actions.

    Equal units form a class. Action k runs `counts[k, c]` units of class c, whose indices are `classes[c]`.

    Args:
        system: The island.
        margin_sigmas: The standard deviations of forecast error that a secure commitment has to spare each way.
    """

    def __init__(self, system: System, margin_sigmas: float = 0.0) -> None:
        self.system, self.margin_sigmas, self.classes = system, as_margin(margin_sigmas), unit_classes(system)
        if (count := count_commitments(self.classes)) > MAX_COMMITMENTS:
            raise InputError(
                f"{system.name} has {count:,} distinct commitments, and the limit for a list of actions is "
                f"{MAX_COMMITMENTS:,}. Use fcuc_bench/Fleet-v0, or ppo-fleet, which take any fleet."
            )
        self.counts = all_counts(self.classes)
        self.online = first_in_order(self.classes, self.counts)
        self._class_of = np.empty(len(system.units), np.int64)
        for c, members in enumerate(self.classes):
            self._class_of[members] = c
        self._ranges_mw = _ranges(*pack(system), self.online.astype(np.float64), np.empty(0))

    def __len__(self) -> int:
        return len(self.counts)

    def commitments(self, actions: Ints, status: Ints, last_mw: Floats, available: Bools | None = None) -> Floats:
        """Which units each row's action runs: those that must, then those that do, then the warmest."""
        state = status, last_mw, np.ones(status.shape, np.bool_) if available is None else available
        return _assign(pack(self.system).units, self._class_of, self.counts[actions], *state)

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
        """A row of allowed actions for each row of state and of forecast demand, wind and solar."""
        needs_mw = needs_of(self.system, self.margin_sigmas, forecast_mw, curtails, must_take_mw)
        if self.system.batteries:
            levels_mwh = self.system.checked_levels(level_mwh, "level_mwh", len(status))
            needs_mw[:, :2] -= shift_ranges_mw(pack(self.system).grid, levels_mwh)[:, ::-1]
        ranges_mw = self._ranges_mw[: 0 if self.system.ramps_can_bind else None]
        available = np.ones(status.shape, np.bool_) if available is None else available
        return _masks(*pack(self.system), self._class_of, self.counts, ranges_mw, status, last_mw, available, needs_mw)

    def mask_of(self, observation: Observation) -> Bools:
        """The allowed actions, (actions,), from an observation alone.

        Args:
            observation: One of Commit-v0.
        """
        day = decode_observation(self.system, observation)
        return np.asarray(self.masks_in(past_of(day), hour_of(day, 0))[0])

    def masks_in(self, past: Past, hour: HourData) -> Bools:
        kept_mw, level_mwh = hour.uncurtailable_mw, past.store_mwh[:, LEVEL]
        return self.masks(*past[:2], hour.forecast_mw, np.isfinite(kept_mw), hour.available, kept_mw, level_mwh)

    def commitment_of(self, action: int, observation: Observation) -> Bools:
        """An action as Commit-v0 takes it, (N,), from an observation alone.

        Args:
            action: A row of this table.
            observation: One of Commit-v0.
        """
        day = decode_observation(self.system, observation)
        state = *past_of(day)[:2], hour_of(day, 0).available
        return np.asarray(self.commitments(np.array([action]), *state)[0] > 0)


def as_margin(margin_sigmas: float) -> float:
    if not (isinstance(margin_sigmas, Real) and 0 <= margin_sigmas < np.inf):
        raise InputError(f"margin_sigmas is {margin_sigmas!r}; it must be 0 or more.")
    return margin_sigmas


def needs_of(
    system: System, margin_sigmas: float, forecast_mw: Floats, curtails: Bools, must_take_mw: Floats | float
) -> Floats:
    """Return the fields of `Needs` for each row of forecast demand, wind and solar, as (rows, 4)."""
    least_mw = forecast_mw[:, 0] - forecast_mw[:, 1] - forecast_mw[:, 2]
    margin_mw = margin_sigmas * system.forecast_error.net_std_mw(forecast_mw)
    spare_mw = margin_sigmas * system.forecast_error.demand * forecast_mw[:, 0]
    most_mw, below_mw = np.where(curtails, [forecast_mw[:, 0] - must_take_mw, spare_mw], [least_mw, margin_mw])
    return np.column_stack([least_mw, most_mw, margin_mw, below_mw])


@kernel
def _ranges(units: Records, grid: Records, online: Floats, last_mw: Floats) -> Floats:
    """Return the fields of `Reach` for each commitment, as (commitments, 3)."""
    low_mw, high_mw, excess_mw = commitment_ranges(units, grid, online, last_mw)
    ranges_mw = np.empty((len(online), 3))
    for k in range(len(online)):
        ranges_mw[k, 0], ranges_mw[k, 1], ranges_mw[k, 2] = low_mw[k].sum(), high_mw[k].sum(), excess_mw[k]
    return ranges_mw


@kernel
def places_of(units: Records, class_of: Ints, status: Ints, last_mw: Floats, available: Bools) -> Ints:
    """For each unit, how many of its class are called on before it. Where they differ in cost, the cheaper first."""
    reluctance, places = np.empty(len(units)), np.zeros(len(units), np.int64)
    for i in range(len(units)):
        if not may_run(units[i], status[i], available[i]):
            reluctance[i] = np.inf
        elif not may_stop(units[i], status[i], last_mw[i], available[i]):
            reluctance[i] = -2.0
        else:
            run_eur = _USUAL_RUN_H * running_cost_eur(units[i], units[i].p_max_mw)
            reluctance[i] = -1 / (1 + run_eur) if status[i] > 0 else start_cost_eur(units[i], -status[i]) + run_eur
        for j in range(i):
            if class_of[j] == class_of[i]:
                places[i if reluctance[j] <= reluctance[i] else j] += 1
    return places


@kernel
def _assign(units: Records, class_of: Ints, counts: Ints, status: Ints, last_mw: Floats, available: Bools) -> Floats:
    online = np.zeros((len(counts), len(units)))
    for row in range(len(counts)):
        own = row % len(status)
        places = places_of(units, class_of, status[own], last_mw[own], available[own])
        for i in range(len(units)):
            online[row, i] = places[i] < counts[row, class_of[i]]
    return online


@kernel
def _masks(
    units: Records,
    grid: Records,
    class_of: Ints,
    counts: Ints,
    fixed_ranges_mw: Floats,
    status: Ints,
    last_mw: Floats,
    available: Bools,
    needs_mw: Floats,
) -> Bools:
    masks, gap_mw = np.empty((len(status), len(counts)), np.bool_), np.empty(len(counts))
    for row in range(len(status)):
        ranges_mw = fixed_ranges_mw
        if not len(ranges_mw):
            online = _assign(
                units, class_of, counts, status[row : row + 1], last_mw[row : row + 1], available[row : row + 1]
            )
            ranges_mw = _ranges(units, grid, online, last_mw[row])
        needs = needs_from_row(needs_mw[row])
        for k in range(len(counts)):
            gap_mw[k] = shortfall_mw(Reach(ranges_mw[k, 0], ranges_mw[k, 1], ranges_mw[k, 2]), needs)
        places = places_of(units, class_of, status[row], last_mw[row], available[row])
        for i in range(len(units)):
            stays_on = not may_stop(units[i], status[row, i], last_mw[row, i], available[row, i])
            if stays_on or not may_run(units[i], status[row, i], available[row, i]):
                for k in range(len(counts)):
                    if (places[i] < counts[k, class_of[i]]) != stays_on:
                        gap_mw[k] = np.inf
        nearest_mw = np.inf
        for k in range(len(counts)):
            nearest_mw = min(nearest_mw, gap_mw[k])
        for k in range(len(counts)):
            masks[row, k] = gap_mw[k] <= nearest_mw
    return masks
