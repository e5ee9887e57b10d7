"""The built-in estimators. Each is a hinge in the lost power, whose threshold depends on the survivors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench.devices.plant import series_shares
from fcuc_bench.frequency import as_dispatch, as_hours, battery_room_mw, figures_of, relief_mw, survivor_inertia
from fcuc_bench.support.arrays import Bools, Floats, widened
from fcuc_bench.system import System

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
