"""The built-in estimators of UFLS, and the features of an outage that published models read.

An estimator maps a dispatch of the N units to the MW of load that each unit's outage would shed. The *survivors* of an
outage are the other online units. A survivor's *headroom* is its Pmax less its output, and its *credit* is the part of
the loss that it is trusted to make up. The *room* of a battery or plant is the power that it can add.
A *plant* is a wind or solar farm, and a *store* is a battery or an ultracapacitor.

A *Tobit* estimate is 0 below a threshold, and linear above it, as in the paper of Sarvarizadeh and others. A
*certificate* is the fit that proves, over simulated cases, that an estimate never exceeds the least UFLS that will do.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Bools, Floats, pad_columns
from fcuc_bench.model import System
from fcuc_bench.model.commitments import survivors_of
from fcuc_bench.model.plant import series_shares
from fcuc_bench.physics.frequency import (
    as_dispatch,
    as_hours,
    battery_room_mw,
    figures_by_event,
    relief_mw,
    survivor_inertia,
)

FEATURES = "inertia_mw_s", "gain_mw", "lost_mw", "reserve_mw"
# The first word of the `coverage` of a fall-back. It is how a stored model says that it is one.
FALL_BACK_PREFIX = "FALL-BACK"
# A credit that no loss reaches, so that the estimate is 0.
_UNLIMITED_CREDIT_MW = 1e9
# The steady state is exact, so this only keeps rounding from tipping its estimate above optimal UFLS.
_STEADY_MARGIN_MW = 1e-7
# Nadirs on islands come within about this time, so it is the span over which a first-order lag is matched.
_MATCH_TIME_S = 3.0


class Estimator(Protocol):
    """A function, or an object with `estimate`, from a dispatch in MW to the UFLS in MW of each unit's outage.

    It may be written for one dispatch (N,), for a batch (batch, N), or for both, and returns the same shape. It may
    also take `demand_mw`. Checks and MIPs tell it of the units alone: any batteries are idle and half full, and
    plants have no wind or sun.
    """

    def estimate(self, dispatch_mw: Floats, /) -> ArrayLike: ...


EstimatorLike = Estimator | Callable[..., ArrayLike]


@dataclass(frozen=True)
class HingeEstimator(ABC):
    """An estimator of the form slope * max(0, lost power - threshold). The survivors set the slope and threshold."""

    system: System

    @abstractmethod
    def hinges(self, online: Bools, demand_mw: Floats) -> tuple[Floats, Floats]:
        """Return the threshold in MW and the slope of each outage, for commitments (batch, N)."""

    def estimate(
        self,
        dispatch_mw: ArrayLike,
        demand_mw: ArrayLike | None = None,
        *,
        level_mwh: ArrayLike | None = None,
        wind_mw: ArrayLike = 0,
        solar_mw: ArrayLike = 0,
    ) -> Floats:
        """Return the MW of UFLS for each unit's outage, in the dispatch's shape.

        The plants' room, and the load of any pumps that the relays switch off first, come off the loss. The threshold
        holds for batteries that can add no more than their power, so the estimate is 0 while one can add more by
        ceasing to charge.
        """
        system = self.system
        inputs = _read_inputs(system, dispatch_mw, demand_mw, level_mwh, wind_mw, solar_mw)
        threshold_mw, slope = self.hinges(inputs.output_mw > 0, inputs.demand_mw)
        is_covered = (inputs.room_by_battery_mw <= system.battery_column("power_mw")).all(axis=1, keepdims=True)
        lost_mw = system.events.select_unit_outages(inputs.loss_mw - inputs.other_room_mw)
        return _finish_estimate(system, inputs, slope * np.maximum(lost_mw - threshold_mw, 0.0) * is_covered)


@dataclass(frozen=True)
class RocofTobit(HingeEstimator):
    """The paper's line, b max(0, RoCoF - a). `estimate(dispatch_mw)` gives MW in the shape of the dispatch.

    Attributes:
        system: The island.
        a_hz_per_s: The RoCoF at which shedding begins.
        b_mw_s_per_hz: The MW shed for each Hz/s above that.
    """

    a_hz_per_s: float
    b_mw_s_per_hz: float

    def hinges(self, online: Bools, demand_mw: Floats) -> tuple[Floats, Floats]:
        """RoCoF is the lost power over the survivors' inertia M, so the threshold is a M and the slope is b / M."""
        inertia = survivor_inertia(self.system, online)
        return self.a_hz_per_s * inertia, self.b_mw_s_per_hz / np.where(inertia > 0, inertia, np.inf)


@dataclass(frozen=True)
class CertifiedTobit(HingeEstimator):
    """The lost power less the survivors' credits. `estimate(dispatch_mw, demand_mw)` is never above optimal UFLS.

    For a lost power p, it is `max(0, p - sum of the survivors' credit_mw - credit_per_demand * demand -
    store_credit_mw)`.

    Attributes:
        system: The island.
        credit_mw: The part of a loss that each survivor is trusted to make up, (N,).
        credit_per_demand: The same for load damping, in MW for each MW of demand.
        most_demand_mw: Above this demand the estimate is 0.
        coverage: What was proved.
        assumptions: What that rests on.
        store_credit_mw: The credit of all stores together.
    """

    credit_mw: tuple[float, ...]
    credit_per_demand: float
    most_demand_mw: float
    coverage: str
    assumptions: tuple[str, ...]
    store_credit_mw: float = 0.0

    def damping_credit_mw(self, demand_mw: Floats) -> Floats:
        return _damping_credit_mw(self.system, self.credit_per_demand, self.most_demand_mw, demand_mw)

    def hinges(self, online: Bools, demand_mw: Floats) -> tuple[Floats, Floats]:
        """Return the credits of the survivors, the stores and damping as each threshold, and slopes of 1."""
        unit_credit_mw = np.array(self.credit_mw) * online
        total_credit_mw = unit_credit_mw.sum(axis=1) + self.damping_credit_mw(demand_mw) + self.store_credit_mw
        return total_credit_mw[:, None] - unit_credit_mw, np.ones_like(unit_credit_mw)


@dataclass(frozen=True)
class HeadroomTobit:
    """The largest of K safe estimates that see each survivor's headroom h, and of the steady state's.

    For a lost power p, estimate k is `max(0, p - sum over the survivors of min(free_mw[k], pinned_mw[k] + h) -
    base_mw[k] - credit_per_demand[k] * demand - room)`. The room is that of batteries and plants, and pumping that the
    relays drop. The steady state's estimate is `p - sum of h - load damping's relief - room`.
    `estimate(dispatch_mw, demand_mw)` is never above optimal UFLS.

    Attributes:
        system: The island.
        free_mw: Each unit's credit if its governor is free, (K, N).
        pinned_mw: Its credit for inertia alone, (K, N).
        base_mw: The constants, (K,).
        credit_per_demand: Load damping's share, in MW for each MW of demand, (K,).
        most_demand_mw: Above this demand only the steady state counts.
        coverage: What was proved.
        assumptions: What that rests on.
        is_fall_back: Whether it is only the larger of a `CertifiedTobit` and the steady state, on too large a fleet.
    """

    system: System
    free_mw: tuple[tuple[float, ...], ...]
    pinned_mw: tuple[tuple[float, ...], ...]
    base_mw: tuple[float, ...]
    credit_per_demand: tuple[float, ...]
    most_demand_mw: float
    coverage: str
    assumptions: tuple[str, ...]
    is_fall_back: bool = field(default=False, repr=False)

    def estimate(
        self,
        dispatch_mw: ArrayLike,
        demand_mw: ArrayLike | None = None,
        *,
        level_mwh: ArrayLike | None = None,
        wind_mw: ArrayLike = 0,
        solar_mw: ArrayLike = 0,
    ) -> Floats:
        """Return the MW of UFLS for each unit's outage, in the dispatch's shape."""
        inputs = _read_inputs(self.system, dispatch_mw, demand_mw, level_mwh, wind_mw, solar_mw)
        return _finish_estimate(
            self.system, inputs, self.system.events.select_unit_outages(self._largest_estimate_mw(inputs))
        )

    def estimate_events(
        self,
        dispatch_mw: ArrayLike,
        demand_mw: ArrayLike,
        *,
        level_mwh: ArrayLike | None = None,
        wind_mw: ArrayLike = 0,
        solar_mw: ArrayLike = 0,
    ) -> Floats:
        """Return the MW of UFLS as (batch, events): the units' outages, and then those of stores and plants."""
        inputs = _read_inputs(self.system, dispatch_mw, demand_mw, level_mwh, wind_mw, solar_mw)
        return self._largest_estimate_mw(inputs)

    # The next four methods give the terms of K + 1 estimates, of which the last is the steady state's.

    def credits_mw(self) -> tuple[Floats, Floats]:
        """Return each unit's credits with ample headroom (free) and with none (pinned), each (K + 1, N)."""
        range_mw = self.system.p_max_mw - self.system.p_min_mw
        return np.array([*self.free_mw, range_mw]), np.array([*self.pinned_mw, 0 * range_mw])

    def offsets_mw(self, demand_mw: Floats) -> Floats:
        """Return each estimate's constant plus its credit for load damping, (batch, K + 1)."""
        damping_mw = [
            _damping_credit_mw(self.system, rate, self.most_demand_mw, demand_mw) for rate in self.credit_per_demand
        ]
        damping_mw.append(relief_mw(self.system, np.where(np.isinf(demand_mw), self.most_demand_mw, demand_mw)))
        return np.asarray(np.column_stack(damping_mw) + np.append(self.base_mw, _STEADY_MARGIN_MW))

    @property
    def per_room(self) -> Floats:
        """What a MW of the batteries' room takes off each estimate. A fall-back's `base_mw` already holds all of it."""
        return np.append(np.full(len(self.base_mw), 0.0 if self.is_fall_back else 1.0), 1.0)

    def loss_shares(self, series_mw: Floats) -> list[Floats]:
        """Return, for each estimate, the share of each event's loss that it may count, (batch, events).

        The certificate covers events in which no store that gives inertia is lost, and losses of up to a unit's or a
        plant's capacity. A fall-back's covers the units' outages alone. The steady state holds for every loss.
        """
        system = self.system
        events = system.events
        is_unit_outage = np.arange(len(events)) < len(system.units)
        is_certified = is_unit_outage if self.is_fall_back else is_unit_outage | events.lost_share.any(axis=1)
        is_certified = is_certified & (events.store_inertia_mw_s_per_hz == system.store_inertia_mw_s_per_hz)
        # `lost_share` is the share of each battery's and then each plant's output that an event takes away.
        lost_plant_share = events.lost_share[:, len(system.batteries) :][:, : len(system.plants)]
        available_mw = series_mw @ series_shares(system) @ lost_plant_share.T
        share_within_capacity = np.minimum(events.most_loss_mw(system) / available_mw.clip(1e-12), 1.0)
        shares = is_certified * np.where(lost_plant_share.any(axis=1), share_within_capacity, 1.0)
        return [shares] * len(self.base_mw) + [np.ones(shares.shape)]

    def _largest_estimate_mw(self, inputs: "_Inputs") -> Floats:
        """Return the largest of 0 and the K + 1 estimates, (batch, events)."""
        survives = ~self.system.events.trips
        headroom_mw = (self.system.p_max_mw - inputs.output_mw).clip(0)
        free_mw, pinned_mw = self.credits_mw()
        offsets_mw = self.offsets_mw(inputs.demand_mw)
        shares = self.loss_shares(inputs.series_mw)
        largest_mw = np.zeros(inputs.loss_mw.shape)
        for k, per_room in enumerate(self.per_room):
            credit_mw = (np.minimum(free_mw[k], pinned_mw[k] + headroom_mw) * (inputs.output_mw > 0)) @ survives.T
            room_mw = per_room * inputs.battery_room_mw + inputs.other_room_mw
            estimate_mw = shares[k] * inputs.loss_mw - credit_mw - offsets_mw[:, k, None] - room_mw
            largest_mw = np.maximum(largest_mw, estimate_mw)
        return largest_mw


class _Inputs(NamedTuple):
    """The checked arguments of `estimate`, with a row for each dispatch."""

    dispatch_shape: tuple[int, ...]
    output_mw: Floats
    demand_mw: Floats  # Infinite where none is given.
    series_mw: Floats  # Demand, wind and sun.
    room_by_battery_mw: Floats
    # The rest have a column for each event, or one for all events.
    loss_mw: Floats
    battery_room_mw: Floats
    other_room_mw: Floats  # The plants' room, and pumping that the relays drop.


def _read_inputs(
    system: System,
    dispatch_mw: ArrayLike,
    demand_mw: ArrayLike | None,
    level_mwh: ArrayLike | None,
    wind_mw: ArrayLike,
    solar_mw: ArrayLike,
) -> _Inputs:
    """Check the arguments of `estimate`, and work out each event's loss and the room that it leaves."""
    dispatch = as_dispatch(system, dispatch_mw)
    # What the plants give depends on demand, so with wind or sun `as_hours` must see that it is missing.
    demand_is_unknown = demand_mw is None and not (system.plants and (np.any(wind_mw) or np.any(solar_mw)))
    hours = as_hours(system, dispatch, 0 if demand_is_unknown else demand_mw, level_mwh, wind_mw, solar_mw)
    output_mw = hours.dispatch_mw[:, system.unit_columns]
    room_mw = battery_room_mw(system, dispatch, level_mwh)
    demand_mw = np.full(len(output_mw), np.inf) if demand_is_unknown else hours.series_mw[:, 0]
    if system.has_other_events:
        events = figures_by_event(system, hours)
        by_event = np.nan_to_num(events.loss_mw), events.battery_room_mw, events.plant_room_mw + events.pumping_mw
    else:
        by_event = output_mw, room_mw.sum(axis=1, keepdims=True), np.zeros((len(output_mw), 1))
    return _Inputs(dispatch.shape, output_mw, demand_mw, hours.series_mw, room_mw, *by_event)


def _finish_estimate(system: System, inputs: _Inputs, estimate_mw: Floats) -> Floats:
    """Return the estimate in the dispatch's shape, with the whole loss for an outage that leaves no inertia."""
    is_lone_unit = np.count_nonzero(inputs.output_mw, axis=1, keepdims=True) == 1
    is_blackout = is_lone_unit & (not system.store_inertia_mw_s_per_hz)
    whole_loss_mw = (inputs.output_mw - inputs.other_room_mw[:, : len(system.units)]).clip(0)
    shape = inputs.dispatch_shape
    return pad_columns(np.where(is_blackout, whole_loss_mw, estimate_mw), shape[-1]).reshape(shape)


def _damping_credit_mw(system: System, credit_per_demand: float, most_demand_mw: float, demand_mw: Floats) -> Floats:
    """Return credit_per_demand * demand, or no limit above `most_demand_mw`, which stands for an unknown demand."""
    if not system.damping_pu:
        return np.zeros_like(demand_mw)
    demand_mw = np.where(np.isinf(demand_mw), most_demand_mw, demand_mw)
    return np.where(demand_mw > most_demand_mw, _UNLIMITED_CREDIT_MW, credit_per_demand * demand_mw)


@dataclass(frozen=True)
class Analytical(HingeEstimator):
    """max(0, lost power - p_crit), where p_crit puts the nadir at the frequency that may only briefly be passed.

    These are the paper's equations 2 to 4. The survivors act as one first-order governor with the sum of their gains,
    and the lag that keeps the sum of their initial rates, gain / lag.
    """

    lag_s: tuple[float, ...]

    def hinges(self, online: Bools, demand_mw: Floats) -> tuple[Floats, Floats]:
        system = self.system
        survivors = survivors_of(online)
        inertia = (survivors @ system.inertia_mw_s_per_hz).clip(1e-9)
        gain = (survivors @ system.gain_mw_per_hz).clip(1e-9)
        rate = (survivors @ (system.gain_mw_per_hz / self.lag_s)).clip(1e-9)
        damping = system.damping_pu * np.nan_to_num(demand_mw, posinf=0.0)[:, None] / system.nominal_hz
        _, drop_hz_per_mw = nadir(inertia, gain, gain / rate, damping)
        return (system.nominal_hz - system.limits.sustained_hz) / drop_hz_per_mw, np.ones_like(gain)


def analytical_estimator(system: System) -> Analytical:
    """Return the `Analytical` estimator whose lags give each governor's energy in the first seconds after a step."""
    from scipy.optimize import brentq
    from scipy.signal import step

    def energy_error(lag_s: float, energy: float) -> float:
        return float(_MATCH_TIME_S + lag_s * np.expm1(-_MATCH_TIME_S / lag_s) - energy)

    # A governor is (1 + b1 s) / (1 + a1 s + a2 s^2). One more 1 / s turns its power into energy.
    governors = [loop[2:] for loop in system.loops]
    lags_s = {}
    for b1, a1, a2 in set(governors):
        transfer_function = np.trim_zeros([b1, 1.0], "f"), np.trim_zeros([a2, a1, 1.0, 0.0], "f")
        _, energies = step(transfer_function, T=np.linspace(0, _MATCH_TIME_S, 31))
        energy = np.clip(energies[-1], 1e-5, _MATCH_TIME_S - 1e-3)
        lags_s[b1, a1, a2] = float(brentq(energy_error, 1e-4, 1e7, args=(energy,)))
    return Analytical(system, tuple(lags_s[governor] for governor in governors))


def nadir(inertia: Floats, gain: Floats, lag_s: Floats, damping: Floats) -> tuple[Floats, Floats]:
    """Return the time of the nadir, and its drop in Hz for each MW lost, for a governor gain / (1 + lag s).

    A response that never overshoots has its nadir at infinity.
    """
    natural_rate = np.sqrt((damping + gain) / (inertia * lag_s))
    decay_rate = (inertia + damping * lag_s) / (2 * inertia * lag_s)
    damped_rate = np.sqrt(np.abs(natural_rate**2 - decay_rate**2)).clip(1e-9)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The paper's equation 3 prints a plain arctangent, which is negative whenever decay * lag < 1.
        underdamped_s = np.arctan2(damped_rate * lag_s, decay_rate * lag_s - 1) / damped_rate
        overdamped_s = np.arctanh(damped_rate * lag_s / (decay_rate * lag_s - 1)) / damped_rate
    time_s = np.where(natural_rate > decay_rate, underdamped_s, np.where(overdamped_s > 0, overdamped_s, np.inf))
    return time_s, (1 + np.sqrt(gain * lag_s / inertia) * np.exp(-decay_rate * time_s)) / (damping + gain)


def outage_features(system: System, dispatch_mw: ArrayLike) -> Floats:
    """The four features of each unit's outage that published models read. Stores are in none of them.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, (N,) or (batch, N).

    Returns:
        (N, 4) or (batch, N, 4): H, K, p and R. p is the lost power in MW. The others are sums over the survivors: H of
        inertia constant times rating, in MW s; K of governor gain times rating, in MW; and R of headroom, in MW.
    """
    output_mw = as_dispatch(system, dispatch_mw)[..., system.unit_columns]
    online = output_mw > 0
    unit_inertia_mw_s, unit_gain_mw = unit_inertia_and_gain(system)
    inertia_mw_s = total_of_survivors(unit_inertia_mw_s * online)
    gain_mw = total_of_survivors(unit_gain_mw * online)
    reserve_mw = total_of_survivors((system.p_max_mw - output_mw) * online)
    return np.stack([inertia_mw_s, gain_mw, output_mw, reserve_mw], axis=-1)


def unit_inertia_and_gain(system: System) -> tuple[Floats, Floats]:
    """Return what each unit adds to H and to K: its inertia constant and its governor's gain, times its rating."""
    return system.inertia_mw_s_per_hz * system.nominal_hz / 2, system.gain_mw_per_hz * system.nominal_hz


def total_of_survivors(by_unit: Floats) -> Floats:
    """Return, for each lost unit, the sum over all the others. Units lie along the last axis."""
    return np.asarray(by_unit.sum(axis=-1, keepdims=True) - by_unit)
