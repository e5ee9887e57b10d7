"""The range of each unit's output in a fixed commitment, and the cheapest dispatch within such ranges."""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.estimation.estimators import over_survivors
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.device import BALANCE_TOLERANCE_MW, UNIT_TOLERANCE_MW
from fcuc_bench.model.unit import ramp_window_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.dispatch import merit_order
from fcuc_bench.scoring.feasibility import can_balance, commitment_ranges

# An estimator as the MIP sees it: for fixed survivors, a convex curve of the lost power.


class Curves(NamedTuple):
    """max(0, slope * lost_mw + intercept_mw over the pieces), by commitment, lost unit and piece.

    Slopes rise from piece to piece.
    """

    slope: Floats
    intercept_mw: Floats

    def at(self, output_mw: Floats) -> Floats:
        lines_mw = self.slope * output_mw[..., None] + self.intercept_mw
        return np.asarray(lines_mw.max(axis=-1, initial=0.0) * (output_mw > 0))


def no_curves(online: Bools) -> Curves:
    return Curves(*np.zeros((2, *online.shape, 0)))


def hinge_curves(threshold_mw: Floats, slope: Floats) -> Curves:
    return Curves(slope[..., None], (-slope * threshold_mw)[..., None])


def convex_floor(knots_mw: Floats, values_mw: Floats, least_mw: Floats) -> Curves:
    """The highest convex curve that never falls and is below these points, but is at least `least_mw`.

    The knots rise along the last axis.
    """
    values_mw = np.minimum.accumulate(values_mw[..., ::-1], axis=-1)[..., ::-1]
    slopes, intercepts_mw = [np.zeros_like(least_mw)], [np.maximum(least_mw, values_mw[..., 0])]
    at_mw, level_mw = knots_mw[..., :1], values_mw[..., :1]
    for _ in range(knots_mw.shape[-1] - 1):
        ahead = knots_mw > at_mw + 1e-9
        chords = np.where(ahead, (values_mw - level_mw) / (knots_mw - at_mw).clip(1e-9), np.inf)
        slopes.append(np.where(ahead.any(axis=-1), chords.min(axis=-1), slopes[-1]))
        intercepts_mw.append(level_mw[..., 0] - slopes[-1] * at_mw[..., 0])
        step = np.where(ahead.any(axis=-1), chords.argmin(axis=-1), -1)[..., None]
        at_mw, level_mw = (np.take_along_axis(part, step, axis=-1) for part in (knots_mw, values_mw))
    slope, intercept_mw = np.stack(slopes, axis=-1), np.stack(intercepts_mw, axis=-1)
    # A piece that the flat one hides is replaced by it, since `fill` takes every piece to be on the curve.
    for k in range(1, slope.shape[-1] - 1):
        rise = slope[..., k + 1] - slope[..., k]
        end_mw = (intercept_mw[..., k] - intercept_mw[..., k + 1]) / rise.clip(1e-12)
        hidden = (rise > 1e-9) & (slope[..., k] * end_mw + intercept_mw[..., k] < intercept_mw[..., 0])
        slope[..., k], intercept_mw[..., k] = (
            slope[..., k] * ~hidden,
            np.where(hidden, intercept_mw[..., 0], intercept_mw[..., k]),
        )
    return Curves(slope, intercept_mw)


# The range of each unit's output in a fixed set, and the cheapest dispatch within such ranges.

SLACK_MW = 1e-7


def survivor_capacity_mw(scenario: Scenario, online: Bools) -> Floats:
    """It counts the room of batteries that are idle."""
    return np.asarray(over_survivors(online * scenario.system.p_max_mw) + scenario.idle_room_mw.sum())


def headroom_needed_mw(system: System, online: Bools, given_mw: Floats) -> Floats:
    """The headroom that each unit needs, if survivors share `given_mw` after each outage by their governors' gains."""
    gain = system.gain_mw_per_hz * online
    drop_hz = given_mw * online / over_survivors(gain).clip(1e-12)
    # The worst outage for a unit is the worst of all, unless that is its own.
    ranked_hz = np.sort(drop_hz, axis=1).clip(0)
    return np.asarray(gain * np.where(drop_hz == ranked_hz[:, -1:], ranked_hz[:, -2:-1], ranked_hz[:, -1:]))


def output_ranges(
    scenario: Scenario, hour: Ints, online: Bools, *, tolerant: bool = False
) -> tuple[Floats, Floats, Bools]:
    """Each unit's least and most output within its limits and RoCoF cap, and whether the hour fits them.

    If `tolerant`, it fits whenever the scorer would pass a dispatch within those outputs.
    """
    unit_mw, balance_mw = (UNIT_TOLERANCE_MW, BALANCE_TOLERANCE_MW + 1e-9) if tolerant else (SLACK_MW, SLACK_MW)
    low_mw, high_mw, sound = sound_ranges(scenario, hour, online, unit_mw)
    balances = can_balance(low_mw, high_mw, scenario.net_demand_mw[hour], scenario.most_generation_mw[hour], balance_mw)
    return low_mw, high_mw, sound & balances


def sound_ranges(
    scenario: Scenario, hour: Ints, online: Bools, slack_mw: float = SLACK_MW
) -> tuple[Floats, Floats, Bools]:
    """The same ranges, and whether the commitment breaks no rule but perhaps the balance."""
    low_mw, high_mw, excess_mw = commitment_ranges(*pack(scenario.system), online.astype(np.float64), np.empty(0))
    sound = excess_mw <= slack_mw
    if scenario.system.needs_machine:
        sound |= (scenario.demand_mw[hour] == 0) & ~online.any(axis=1)
    return low_mw, high_mw, sound & scenario.allows(hour, online)


class BatteryRanges(NamedTuple):
    """For each row's set: its units' ranges, and that of the battery's output, which is empty if the set won't do."""

    low_mw: Floats
    high_mw: Floats
    least_mw: Floats
    most_mw: Floats


def battery_ranges(
    scenario: Scenario, hour: Ints, online: Bools, needed_mw: Floats, usable_mw: Floats
) -> BatteryRanges:
    """With the battery, the units must be able to reach each hour's `needed_mw`, and to stay within `usable_mw`."""
    (battery,) = scenario.system.batteries
    low_mw, high_mw, allowed = sound_ranges(scenario, hour, online)
    least_mw = (needed_mw[hour] - high_mw.sum(axis=1)).clip(
        -min(battery.most_charge_mw, battery.energy_mwh / battery.efficiency)
    )
    most_mw = (usable_mw[hour] - low_mw.sum(axis=1)).clip(max=min(battery.power_mw, battery.energy_mwh))
    return BatteryRanges(low_mw, high_mw, least_mw, np.where(allowed, most_mw, -np.inf))


class Boxes(NamedTuple):
    """A row for each set: each unit's range of output, which is empty if it is off, and the range of their sum."""

    low_mw: Floats
    high_mw: Floats
    least_mw: Floats
    most_mw: Floats

    def take(self, rows: Ints) -> "Boxes":
        return Boxes._make(part[rows] for part in self)

    def nearest(self, dispatch_mw: Floats) -> Floats:
        """Bring each output into its range, and then the sum, in proportion to each unit's room."""
        dispatch_mw = dispatch_mw.clip(self.low_mw, self.high_mw)
        total_mw = dispatch_mw.sum(axis=1)
        gap_mw = (np.minimum(np.maximum(total_mw, self.least_mw), self.most_mw) - total_mw)[:, None]
        room_mw = np.where(gap_mw > 0, self.high_mw, self.low_mw) - dispatch_mw
        share = (np.abs(gap_mw) / np.abs(room_mw.sum(axis=1, keepdims=True)).clip(1e-12)).clip(max=1)
        return np.asarray(dispatch_mw + share * room_mw)

    def draw(self, rng: np.random.Generator) -> Floats:
        """A random dispatch in each box, with no more generation than is needed."""
        level = rng.uniform(-0.2, 1.2, self.low_mw.shape)
        return self._replace(most_mw=self.least_mw).nearest(self.low_mw + level * (self.high_mw - self.low_mw))


def boxes_between(scenario: Scenario, schedule_mw: Floats, hour: Ints) -> Boxes:
    """Where the dispatch of each of these hours may move, if its commitment, batteries and neighbours stay."""
    system = scenario.system
    given_mw, schedule_mw = schedule_mw[hour, system.battery_columns].sum(axis=1), schedule_mw[:, system.unit_columns]
    own_mw = schedule_mw[hour]
    low_mw, high_mw, _ = output_ranges(scenario, hour, own_mw > 0)
    before_mw = np.vstack([scenario.initial_mw, schedule_mw])[hour]
    after_mw = np.vstack([schedule_mw, np.full(len(system.units), np.nan)])[hour + 1]
    in_service = scenario.in_service[(hour + 1).clip(max=scenario.hours - 1)]
    bottom_mw, top_mw = ramp_window_mw(pack(system).units, before_mw, after_mw, in_service)
    low_mw, high_mw = np.maximum(low_mw, bottom_mw), np.minimum(high_mw, top_mw)
    limits_mw = scenario.net_demand_mw[hour] - given_mw, scenario.most_generation_mw[hour] - given_mw
    return Boxes(np.minimum(low_mw, own_mw), np.maximum(high_mw, own_mw), *limits_mw)


def fill(
    scenario: Scenario, total_mw: Floats, low_mw: Floats, high_mw: Floats, curves: Curves, price: Floats
) -> Floats:
    """Each row's dispatch at least fuel cost plus `price` times its curves."""
    rise = np.diff(curves.slope, axis=-1, prepend=0.0)
    fall_mw = -np.diff(curves.intercept_mw, axis=-1, prepend=0.0)
    kink_mw = np.maximum.accumulate(np.divide(fall_mw, rise, out=np.zeros_like(rise), where=rise > 1e-6), axis=-1)
    units = pack(scenario.system).units
    return _fill(units, low_mw, high_mw, kink_mw, rise * price[:, None], total_mw)


@kernel
def _fill(
    units: Records, low_mw: Floats, high_mw: Floats, kink_mw: Floats, surcharge_eur: Floats, total_mw: Floats
) -> Floats:
    dispatch_mw = np.empty(low_mw.shape)
    for row in range(len(low_mw)):
        merit_order(units, low_mw[row], high_mw[row], kink_mw[row], surcharge_eur[row], total_mw[row], dispatch_mw[row])
    return dispatch_mw
