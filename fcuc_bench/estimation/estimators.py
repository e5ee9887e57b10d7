"""The built-in estimators of UFLS, and the features of an outage that published models read."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Bools, Floats, widened
from fcuc_bench.model import System
from fcuc_bench.model.commitments import survivors_of
from fcuc_bench.model.plant import series_shares
from fcuc_bench.physics.frequency import as_dispatch, as_hours, battery_room_mw, figures_of, relief_mw, survivor_inertia

# The four features of an outage that published models read.

FEATURES = "inertia_mw_s", "gain_mw", "lost_mw", "reserve_mw"


def unit_shares(system: System) -> tuple[Floats, Floats]:
    """What each unit adds to H and to K: its inertia constant and its governor's gain, times its rating."""
    return system.inertia_mw_s_per_hz * system.nominal_hz / 2, system.gain_mw_per_hz * system.nominal_hz


def over_survivors(by_unit: Floats) -> Floats:
    """For each lost unit, the sum over all the others. Units lie along the last axis."""
    return np.asarray(by_unit.sum(axis=-1, keepdims=True) - by_unit)


def outage_features(system: System, dispatch_mw: ArrayLike) -> Floats:
    """The four features of each unit's outage that published models read. Stores are in none of them.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, (N,) or (batch, N).

    Returns:
        (N, 4) or (batch, N, 4): H, K, p and R. p is the lost power in MW. The others are sums over the survivors: H of
        inertia constant times rating, in MW s; K of governor gain times rating, in MW; and R of headroom, in MW.
    """
    lost_mw = as_dispatch(system, dispatch_mw)[..., system.unit_columns]
    inertia, gain, reserve = (
        over_survivors(own * (lost_mw > 0)) for own in (*unit_shares(system), system.p_max_mw - lost_mw)
    )
    return np.stack([inertia, gain, lost_mw, reserve], axis=-1)


# The built-in estimators. Each is a hinge in the lost power, whose threshold depends on the survivors.

NEVER_MW = 1e9
# The steady state is exact, so this only keeps rounding from tipping its estimate over.
STEADY_MARGIN_MW = 1e-7


class Estimator(Protocol):
    """A function, or an object with `estimate`, from a dispatch in MW to the UFLS in MW of each unit's outage.

    It may be written for one dispatch (N,), for a batch (batch, N), or for both, and returns the same shape. It may
    also take `demand_mw`. It sees the units alone: any batteries are idle and half full, and plants have no
    wind or sun.
    """

    def estimate(self, dispatch_mw: Floats, /) -> ArrayLike: ...


EstimatorLike = Estimator | Callable[..., ArrayLike]


@dataclass(frozen=True)
class HingeEstimator(ABC):
    system: System

    @abstractmethod
    def hinges(self, online: Bools, demand_mw: Floats) -> tuple[Floats, Floats]:
        """The threshold in MW and the slope of each outage, for commitments (batch, N)."""

    def estimate(
        self,
        dispatch_mw: ArrayLike,
        demand_mw: ArrayLike | None = None,
        *,
        level_mwh: ArrayLike | None = None,
        wind_mw: ArrayLike = 0,
        solar_mw: ArrayLike = 0,
    ) -> Floats:
        """MW of UFLS for each unit's outage, in the dispatch's shape. With no inertia left it is all that is lost.

        A hinge is made for batteries that can add no more than their power. While one can, by charging, it gives 0.
        The plants' room, and pumping that the relays drop, come off the loss.
        """
        system, seen = self.system, _seen(self.system, dispatch_mw, demand_mw, level_mwh, wind_mw, solar_mw)
        threshold_mw, slope = self.hinges(seen.units_mw > 0, seen.demand_mw)
        covered = (seen.room_mw <= system.battery_column("power_mw")).all(axis=1, keepdims=True)
        lost_mw = system.events.of_units(seen.loss_mw - seen.other_room_mw)
        return _shaped(system, seen, slope * np.maximum(lost_mw - threshold_mw, 0.0) * covered)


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
        inertia = survivor_inertia(self.system, online)
        return self.a_hz_per_s * inertia, self.b_mw_s_per_hz / np.where(inertia > 0, inertia, np.inf)


@dataclass(frozen=True)
class CertifiedTobit(HingeEstimator):
    """The lost power less the survivors' credits. `estimate(dispatch_mw, demand_mw)` is never above optimal UFLS.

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
        own_mw = np.array(self.credit_mw) * online
        total_mw = own_mw.sum(axis=1) + self.damping_credit_mw(demand_mw) + self.store_credit_mw
        return total_mw[:, None] - own_mw, np.ones_like(own_mw)


@dataclass(frozen=True)
class HeadroomTobit:
    """The largest of K safe estimates that see each survivor's headroom h, and of the steady state's.

    Estimate k is the lost power, less the survivors' sum of min(free, pinned + h), less a constant, load damping's
    share, the room of batteries and plants, and pumping that the relays drop.
    `estimate(dispatch_mw, demand_mw)` is never above optimal UFLS. `is_fall_back` says
    whether it is only the larger of `certified` and the steady state.

    Attributes:
        system: The island.
        free_mw: Each unit's credit if its governor is free, (K, N).
        pinned_mw: Its credit for inertia alone, (K, N).
        base_mw: The constants, (K,).
        credit_per_demand: Load damping's share, in MW for each MW of demand, (K,).
        most_demand_mw: Above this demand only the steady state counts.
        coverage: What was proved.
        assumptions: What that rests on.
    """

    system: System
    free_mw: tuple[tuple[float, ...], ...]
    pinned_mw: tuple[tuple[float, ...], ...]
    base_mw: tuple[float, ...]
    credit_per_demand: tuple[float, ...]
    most_demand_mw: float
    coverage: str
    assumptions: tuple[str, ...]

    @property
    def is_fall_back(self) -> bool:
        return self.coverage.startswith("FALL-BACK")

    def offsets_mw(self, demand_mw: Floats) -> Floats:
        """What comes off each estimate whatever the survivors: (batch, estimates + 1), the steady state's last."""
        system, known_mw = self.system, np.where(np.isinf(demand_mw), self.most_demand_mw, demand_mw)
        credits_mw = (
            _damping_credit_mw(system, rate, self.most_demand_mw, demand_mw) for rate in self.credit_per_demand
        )
        by_demand_mw = np.column_stack([*credits_mw, relief_mw(system, known_mw)])
        return np.asarray(by_demand_mw + np.append(self.base_mw, STEADY_MARGIN_MW))

    @property
    def per_room(self) -> Floats:
        """What a MW of the batteries' room takes off each estimate. A fall-back's `base_mw` already holds all of it."""
        return np.append(np.full(len(self.base_mw), float(not self.is_fall_back)), 1.0)

    def credits_mw(self) -> tuple[Floats, Floats]:
        """The free and the pinned credits, (estimates + 1, N). The steady state's come last: all headroom counts."""
        range_mw = self.system.p_max_mw - self.system.p_min_mw
        return np.array([*self.free_mw, range_mw]), np.array([*self.pinned_mw, 0 * range_mw])

    def estimate(
        self,
        dispatch_mw: ArrayLike,
        demand_mw: ArrayLike | None = None,
        *,
        level_mwh: ArrayLike | None = None,
        wind_mw: ArrayLike = 0,
        solar_mw: ArrayLike = 0,
    ) -> Floats:
        """MW of UFLS for each unit's outage, in the dispatch's shape. With no inertia left it is all that is lost."""
        seen = _seen(self.system, dispatch_mw, demand_mw, level_mwh, wind_mw, solar_mw)
        return _shaped(self.system, seen, self.system.events.of_units(self._by_event(seen)))

    def estimate_events(
        self,
        dispatch_mw: ArrayLike,
        demand_mw: ArrayLike,
        *,
        level_mwh: ArrayLike | None = None,
        wind_mw: ArrayLike = 0,
        solar_mw: ArrayLike = 0,
    ) -> Floats:
        """MW of UFLS by row and event: the units' outages, and then those of the stores and plants that trip."""
        return self._by_event(_seen(self.system, dispatch_mw, demand_mw, level_mwh, wind_mw, solar_mw))

    def _by_event(self, seen: "_Seen") -> Floats:
        system, survives = self.system, ~self.system.events.trips
        headroom_mw, estimate_mw = (system.p_max_mw - seen.units_mw).clip(0), np.zeros(seen.loss_mw.shape)
        planes = zip(*self.credits_mw(), self.offsets_mw(seen.demand_mw).T, self.per_room, strict=True)
        for (free_mw, pinned_mw, offset_mw, per_room), share in zip(
            planes, self.loss_shares(seen.series_mw), strict=True
        ):
            credit_mw = (np.minimum(free_mw, pinned_mw + headroom_mw) * (seen.units_mw > 0)) @ survives.T
            room_mw = per_room * seen.battery_room_mw + seen.other_room_mw
            estimate_mw = np.maximum(estimate_mw, share * seen.loss_mw - credit_mw - offset_mw[:, None] - room_mw)
        return estimate_mw

    def loss_shares(self, series_mw: Floats) -> list[Floats]:
        """For each estimate, the part of each event's loss that is covered, by row and event.

        The certificate is for all of the stores' inertia, and for losses of up to a unit's or a plant's capacity; a
        fall-back's is for the units alone. The steady state needs none of this.
        """
        system, events = self.system, self.system.events
        certified = (events.lost_share.any(axis=1) | (np.arange(len(events)) < len(system.units))) & (
            events.store_inertia_mw_s_per_hz == system.store_inertia_mw_s_per_hz
        )
        certified[len(system.units) :] &= not self.is_fall_back
        of_plants = events.lost_share[:, len(system.batteries) :][:, : len(system.plants)]
        available_mw = series_mw @ series_shares(system) @ of_plants.T
        within = np.minimum(events.most_loss_mw(system) / available_mw.clip(1e-12), 1.0)
        shares = certified * np.where(of_plants.any(axis=1), within, 1.0)
        return [*[shares] * len(self.base_mw), np.ones(shares.shape)]


class _Seen(NamedTuple):
    """Checked input, a row each. Demand is infinite where none is given. The last three are by event."""

    shape: tuple[int, ...]
    units_mw: Floats
    demand_mw: Floats
    series_mw: Floats
    room_mw: Floats
    loss_mw: Floats
    battery_room_mw: Floats
    other_room_mw: Floats


def _seen(
    system: System,
    dispatch_mw: ArrayLike,
    demand_mw: ArrayLike | None,
    level_mwh: ArrayLike | None,
    wind_mw: ArrayLike,
    solar_mw: ArrayLike,
) -> _Seen:
    dispatch = as_dispatch(system, dispatch_mw)
    unknown = demand_mw is None and not (system.plants and (np.any(wind_mw) or np.any(solar_mw)))
    hours = as_hours(system, dispatch, 0 if unknown else demand_mw, level_mwh, wind_mw, solar_mw)
    units_mw, room_mw = hours.dispatch_mw[:, system.unit_columns], battery_room_mw(system, dispatch, level_mwh)
    demand = np.full(len(units_mw), np.inf) if unknown else hours.series_mw[:, 0]
    if system.has_other_events:
        loss_mw, by_event_mw, *other_mw = figures_of(system, hours)
        by_event = np.nan_to_num(loss_mw), by_event_mw, np.add(*other_mw)
    else:
        by_event = units_mw, room_mw.sum(axis=1, keepdims=True), np.zeros((len(units_mw), 1))
    return _Seen(dispatch.shape, units_mw, demand, hours.series_mw, room_mw, *by_event)


def _shaped(system: System, seen: _Seen, estimate_mw: Floats) -> Floats:
    dark = (np.count_nonzero(seen.units_mw, axis=1, keepdims=True) == 1) & (not system.store_inertia_mw_s_per_hz)
    all_mw = (seen.units_mw - seen.other_room_mw[:, : len(system.units)]).clip(0)
    return widened(np.where(dark, all_mw, estimate_mw), seen.shape[-1]).reshape(seen.shape)


def _damping_credit_mw(system: System, credit_per_demand: float, most_demand_mw: float, demand_mw: Floats) -> Floats:
    """An unknown (infinite) demand is taken at the top of the certified range; above it, no estimate."""
    if not system.damping_pu:
        return np.zeros_like(demand_mw)
    demand_mw = np.where(np.isinf(demand_mw), most_demand_mw, demand_mw)
    return np.where(demand_mw > most_demand_mw, NEVER_MW, credit_per_demand * demand_mw)


# UFLS from the closed form of the paper's equations 2 to 4, with one first-order governor.

# Nadirs on islands come within about this time, so it is the span over which a governor is matched.
MATCH_TIME_S = 3.0


def nadir(inertia: Floats, gain: Floats, lag_s: Floats, damping: Floats) -> tuple[Floats, Floats]:
    """The time of the nadir, and its drop in Hz for each MW lost, for a governor gain / (1 + lag s).

    A response that never overshoots has its nadir at infinity.
    """
    natural = np.sqrt((damping + gain) / (inertia * lag_s))
    decay = (inertia + damping * lag_s) / (2 * inertia * lag_s)
    ringing = np.sqrt(np.abs(natural**2 - decay**2)).clip(1e-9)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Equation 3 prints a plain arctangent, which is negative whenever decay * lag < 1.
        swinging_s = np.arctan2(ringing * lag_s, decay * lag_s - 1) / ringing
        creeping_s = np.arctanh(ringing * lag_s / (decay * lag_s - 1)) / ringing
    time_s = np.where(natural > decay, swinging_s, np.where(creeping_s > 0, creeping_s, np.inf))
    return time_s, (1 + np.sqrt(gain * lag_s / inertia) * np.exp(-decay * time_s)) / (damping + gain)


def equivalent_lag_s(system: System) -> Floats:
    """For each governor, the first-order lag that gives the same energy over MATCH_TIME_S after a step."""
    from scipy.optimize import brentq
    from scipy.signal import step

    def energy_gap(lag_s: float, energy: float) -> float:
        return float(MATCH_TIME_S + lag_s * np.expm1(-MATCH_TIME_S / lag_s) - energy)

    lags = {}
    for b1, a1, a2 in {loop[2:] for loop in system.loops}:
        governor = np.trim_zeros([b1, 1.0], "f"), np.trim_zeros([a2, a1, 1.0, 0.0], "f")
        energy = step(governor, T=np.linspace(0, MATCH_TIME_S, 31))[1][-1]
        lags[b1, a1, a2] = brentq(energy_gap, 1e-4, 1e7, args=(np.clip(energy, 1e-5, MATCH_TIME_S - 1e-3),))
    return np.array([lags[loop[2:]] for loop in system.loops])


@dataclass(frozen=True)
class Analytical(HingeEstimator):
    """max(0, lost power - p_crit), where p_crit puts the nadir at the sustained limit (48 Hz).

    The survivors act as one governor with the sum of their gains, and the lag that keeps the sum of their
    initial rates, gain / lag.
    """

    lag_s: tuple[float, ...]

    def hinges(self, online: Bools, demand_mw: Floats) -> tuple[Floats, Floats]:
        system, survivors = self.system, survivors_of(online)
        inertia = (survivors @ system.inertia_mw_s_per_hz).clip(1e-9)
        gain = (survivors @ system.gain_mw_per_hz).clip(1e-9)
        rate = (survivors @ (system.gain_mw_per_hz / self.lag_s)).clip(1e-9)
        damping = system.damping_pu * np.nan_to_num(demand_mw, posinf=0.0)[:, None] / system.nominal_hz
        _, drop_hz_per_mw = nadir(inertia, gain, gain / rate, damping)
        return (system.nominal_hz - system.limits.sustained_hz) / drop_hz_per_mw, np.ones_like(gain)


def analytical_estimator(system: System) -> Analytical:
    return Analytical(system, tuple(equivalent_lag_s(system).tolist()))
