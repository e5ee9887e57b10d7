"""The ranges of the units' outputs in fixed commitments, and the cheapest dispatch within such ranges.

Arrays have a row for each commitment: `online`, `low_mw` and `high_mw` are (rows, units), and `hour` is (rows,).
A unit that is off has the range 0 to 0. The survivors of a unit's outage are all other units that are on.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.estimation.estimators import total_of_survivors
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.device import BALANCE_TOLERANCE_MW, UNIT_TOLERANCE_MW
from fcuc_bench.model.unit import ramp_window_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.dispatch import merit_order
from fcuc_bench.scoring.feasibility import can_balance, commitment_ranges

SLACK_MW = 1e-7


def output_ranges(
    scenario: Scenario, hour: Ints, online: Bools, *, tolerant: bool = False
) -> tuple[Floats, Floats, Bools]:
    """Return each unit's lowest and highest output under the RoCoF limit, and whether each row can serve its hour.

    If `tolerant`, a row can serve whenever the scorer, with its tolerances, would pass a dispatch in those ranges.
    """
    unit_slack_mw = UNIT_TOLERANCE_MW if tolerant else SLACK_MW
    balance_slack_mw = BALANCE_TOLERANCE_MW + 1e-9 if tolerant else SLACK_MW
    low_mw, high_mw, is_allowed = ranges_ignoring_balance(scenario, hour, online, unit_slack_mw)
    net_demand_mw = scenario.net_demand_mw[hour]
    balances = can_balance(low_mw, high_mw, net_demand_mw, scenario.most_generation_mw[hour], balance_slack_mw)
    return low_mw, high_mw, is_allowed & balances


def ranges_ignoring_balance(
    scenario: Scenario, hour: Ints, online: Bools, slack_mw: float = SLACK_MW
) -> tuple[Floats, Floats, Bools]:
    """Return the same ranges as `output_ranges`, and whether each row is allowed if the power balance is ignored."""
    low_mw, high_mw, excess_mw = commitment_ranges(*pack(scenario.system), online.astype(np.float64), np.empty(0))
    keeps_limits = excess_mw <= slack_mw
    if scenario.system.needs_machine:
        # An hour with no demand needs no inertia.
        keeps_limits |= (scenario.demand_mw[hour] == 0) & ~online.any(axis=1)
    return low_mw, high_mw, keeps_limits & scenario.allows(hour, online)


def survivor_capacity_mw(scenario: Scenario, online: Bools) -> Floats:
    """Return, for each unit's outage, the survivors' capacity plus the power that idle batteries can add."""
    return np.asarray(total_of_survivors(online * scenario.system.p_max_mw) + scenario.idle_room_mw.sum())


def headroom_needed_mw(system: System, online: Bools, response_mw: Floats) -> Floats:
    """Return the headroom that each unit needs, if the survivors of outage l share `response_mw[l]` by their gains."""
    gain_mw_per_hz = system.gain_mw_per_hz * online
    drop_hz = response_mw * online / total_of_survivors(gain_mw_per_hz).clip(1e-12)
    # The worst outage for a unit is the worst of all, unless that is its own.
    ranked_hz = np.sort(drop_hz, axis=1).clip(0)
    worst_hz = np.where(drop_hz == ranked_hz[:, -1:], ranked_hz[:, -2:-1], ranked_hz[:, -1:])
    return np.asarray(gain_mw_per_hz * worst_hz)


class BatteryRanges(NamedTuple):
    """The units' ranges, and that of one battery's output (`least_mw` to `most_mw`), which is empty if a row fails."""

    low_mw: Floats
    high_mw: Floats
    least_mw: Floats
    most_mw: Floats


def battery_ranges(
    scenario: Scenario, hour: Ints, online: Bools, needed_mw: Floats, usable_mw: Floats
) -> BatteryRanges:
    """Return the ranges in which units and battery can reach each hour's `needed_mw`, and stay within `usable_mw`."""
    (battery,) = scenario.system.batteries
    max_charge_mw = min(battery.most_charge_mw, battery.energy_mwh / battery.efficiency)
    max_discharge_mw = min(battery.power_mw, battery.energy_mwh)
    low_mw, high_mw, is_allowed = ranges_ignoring_balance(scenario, hour, online)
    least_mw = (needed_mw[hour] - high_mw.sum(axis=1)).clip(-max_charge_mw)
    most_mw = (usable_mw[hour] - low_mw.sum(axis=1)).clip(max=max_discharge_mw)
    return BatteryRanges(low_mw, high_mw, least_mw, np.where(is_allowed, most_mw, -np.inf))


class Boxes(NamedTuple):
    """The range of each unit's output (`low_mw` to `high_mw`) and of their sum (`least_mw` to `most_mw`)."""

    low_mw: Floats
    high_mw: Floats
    least_mw: Floats
    most_mw: Floats

    def take(self, rows: Ints) -> "Boxes":
        return Boxes._make(array[rows] for array in self)

    def nearest(self, dispatch_mw: Floats) -> Floats:
        """Return the dispatch with each output brought into its range, and then the sum, by each unit's room."""
        dispatch_mw = dispatch_mw.clip(self.low_mw, self.high_mw)
        total_mw = dispatch_mw.sum(axis=1)
        gap_mw = (np.minimum(np.maximum(total_mw, self.least_mw), self.most_mw) - total_mw)[:, None]
        room_mw = np.where(gap_mw > 0, self.high_mw, self.low_mw) - dispatch_mw
        share = (np.abs(gap_mw) / np.abs(room_mw.sum(axis=1, keepdims=True)).clip(1e-12)).clip(max=1)
        return np.asarray(dispatch_mw + share * room_mw)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return a random dispatch in each box, with no more generation than is needed."""
        loading = rng.uniform(-0.2, 1.2, self.low_mw.shape)
        return self._replace(most_mw=self.least_mw).nearest(self.low_mw + loading * (self.high_mw - self.low_mw))


def boxes_around_schedule(scenario: Scenario, schedule_mw: Floats, hour: Ints) -> Boxes:
    """Return where each of these hours' dispatch may move, if its commitment, its batteries and its neighbours stay.

    Each unit's range keeps the ramp limits, and always holds its present output.
    """
    system = scenario.system
    units_mw = schedule_mw[:, system.unit_columns]
    batteries_mw = schedule_mw[hour, system.battery_columns].sum(axis=1)
    present_mw = units_mw[hour]
    low_mw, high_mw, _ = output_ranges(scenario, hour, present_mw > 0)
    previous_mw = np.vstack([scenario.initial_mw, units_mw])[hour]
    next_mw = np.vstack([units_mw, np.full(len(system.units), np.nan)])[hour + 1]
    next_in_service = scenario.in_service[(hour + 1).clip(max=scenario.hours - 1)]
    ramp_low_mw, ramp_high_mw = ramp_window_mw(pack(system).units, previous_mw, next_mw, next_in_service)
    return Boxes(
        low_mw=np.minimum(np.maximum(low_mw, ramp_low_mw), present_mw),
        high_mw=np.maximum(np.minimum(high_mw, ramp_high_mw), present_mw),
        least_mw=scenario.net_demand_mw[hour] - batteries_mw,
        most_mw=scenario.most_generation_mw[hour] - batteries_mw,
    )


class Curves(NamedTuple):
    """The estimated UFLS of each unit's outage as a convex curve of its output p. Arrays are (rows, units, pieces).

    The curve is max(0, slope * p + intercept_mw over the pieces), and the slopes rise from piece to piece.
    """

    slope: Floats
    intercept_mw: Floats

    def evaluate(self, output_mw: Floats) -> Floats:
        """Return the estimate at these outputs, which is 0 for a unit that is off."""
        pieces_mw = self.slope * output_mw[..., None] + self.intercept_mw
        return np.asarray(pieces_mw.max(axis=-1, initial=0.0) * (output_mw > 0))


def no_curves(online: Bools) -> Curves:
    """Return curves that are 0 everywhere."""
    return Curves(*np.zeros((2, *online.shape, 0)))


def hinge_curves(threshold_mw: Floats, slope: Floats) -> Curves:
    """Return the curves max(0, slope * (p - threshold))."""
    return Curves(slope[..., None], (-slope * threshold_mw)[..., None])


def convex_floor(knots_mw: Floats, values_mw: Floats, least_mw: Floats) -> Curves:
    """Return the highest convex curve that never falls and lies below these points, raised to at least `least_mw`.

    The knots rise along the last axis. After a flat first piece, each piece is the flattest chord to a later point.
    """
    values_mw = np.minimum.accumulate(values_mw[..., ::-1], axis=-1)[..., ::-1]
    slopes = [np.zeros_like(least_mw)]
    intercepts_mw = [np.maximum(least_mw, values_mw[..., 0])]
    corner_mw = knots_mw[..., :1]
    corner_value_mw = values_mw[..., :1]
    for _ in range(knots_mw.shape[-1] - 1):
        is_later = knots_mw > corner_mw + 1e-9
        chords = np.where(is_later, (values_mw - corner_value_mw) / (knots_mw - corner_mw).clip(1e-9), np.inf)
        slopes.append(np.where(is_later.any(axis=-1), chords.min(axis=-1), slopes[-1]))
        intercepts_mw.append(corner_value_mw[..., 0] - slopes[-1] * corner_mw[..., 0])
        next_knot = np.where(is_later.any(axis=-1), chords.argmin(axis=-1), -1)[..., None]
        corner_mw = np.take_along_axis(knots_mw, next_knot, axis=-1)
        corner_value_mw = np.take_along_axis(values_mw, next_knot, axis=-1)
    slope = np.stack(slopes, axis=-1)
    intercept_mw = np.stack(intercepts_mw, axis=-1)
    # A piece that the flat one hides is replaced by it, since the merit order takes every piece to be on the curve.
    for k in range(1, slope.shape[-1] - 1):
        rise = slope[..., k + 1] - slope[..., k]
        end_mw = (intercept_mw[..., k] - intercept_mw[..., k + 1]) / rise.clip(1e-12)
        is_hidden = (rise > 1e-9) & (slope[..., k] * end_mw + intercept_mw[..., k] < intercept_mw[..., 0])
        slope[..., k] = np.where(is_hidden, 0.0, slope[..., k])
        intercept_mw[..., k] = np.where(is_hidden, intercept_mw[..., 0], intercept_mw[..., k])
    return Curves(slope, intercept_mw)


def merit_order_dispatch(
    scenario: Scenario, total_mw: Floats, low_mw: Floats, high_mw: Floats, curves: Curves, price: Floats
) -> Floats:
    """Return each row's dispatch of `total_mw` that minimises fuel plus `price` times its curves, by merit order.

    Past each kink of its curve, a unit's marginal cost is higher by its `price` times the rise in slope.
    """
    slope_rise = np.diff(curves.slope, axis=-1, prepend=0.0)
    intercept_fall_mw = -np.diff(curves.intercept_mw, axis=-1, prepend=0.0)
    kink_mw = np.divide(intercept_fall_mw, slope_rise, out=np.zeros_like(slope_rise), where=slope_rise > 1e-6)
    kink_mw = np.maximum.accumulate(kink_mw, axis=-1)
    units = pack(scenario.system).units
    return _merit_order_of_rows(units, low_mw, high_mw, kink_mw, slope_rise * price[:, None], total_mw)


@kernel
def _merit_order_of_rows(
    units: Records, low_mw: Floats, high_mw: Floats, kink_mw: Floats, surcharge_eur: Floats, total_mw: Floats
) -> Floats:
    dispatch_mw = np.empty(low_mw.shape)
    for row in range(len(low_mw)):
        merit_order(units, low_mw[row], high_mw[row], kink_mw[row], surcharge_eur[row], total_mw[row], dispatch_mw[row])
    return dispatch_mw
