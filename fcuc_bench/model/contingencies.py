"""The events that a schedule is scored against: what each one trips, and how often it happens.

A kind of contingency is a function that returns a system's events of that kind. `build_events` gathers all kinds into
arrays, which the simulator, the score, the environments and `hour.events` in a formulation read. A converter is a
store or a plant, and may be made of several equal machines that trip one at a time.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, read_only
from fcuc_bench.errors import InputError

if TYPE_CHECKING:
    from fcuc_bench.model.system import System

HOURS_PER_YEAR = 8760
MAX_EVENTS = 128


class Event(NamedTuple):
    """A sudden loss of some units, of an infeed such as a cable, or of one machine of a converter.

    An event of units or an infeed is charged in every hour in which it loses some power, even if only one of its units
    runs. A converter's event is charged in every hour.

    Attributes:
        name: Its name in results.
        outages_per_year: How often it happens, to each machine.
        units: The indices of the units that trip together.
        infeed_share: The share of demand that the lost infeed supplies.
        converter: The index in `system.converters` of the converter that loses a machine.
        machines: How many equal machines that converter has.
    """

    name: str
    outages_per_year: float
    units: tuple[int, ...] = ()
    infeed_share: float = 0.0
    converter: int | None = None
    machines: int = 1


def unit_trips(system: "System") -> Iterable[Event]:
    """Return the outage of each unit by itself."""
    return (Event(unit.name, unit.outages_per_year, units=(i,)) for i, unit in enumerate(system.units))


def converter_trips(system: "System") -> Iterable[Event]:
    """Return the loss of one machine of each converter that can trip."""
    return (
        Event(converter.name, converter.outages_per_year, converter=k, machines=converter.machines)
        for k, converter in enumerate(system.converters)
        if converter.outages_per_year
    )


# The units' outages come first, so that event i is the loss of unit i.
CONTINGENCIES: list[Callable[["System"], Iterable[Event]]] = [unit_trips, converter_trips]


@dataclass(frozen=True, eq=False)
class Events:
    """A system's events, as arrays whose first axis is the event.

    Attributes:
        listed: The events themselves.
        names: Their names.
        outages_per_year: How often each happens, to each machine.
        trips: True where an event trips a unit, (events, units).
        infeed_share: The share of demand that each loses with an infeed.
        count: How many equal events each stands for: one for each machine.
        lost_share: The share of each converter that is lost, (events, converters).
        store_inertia_mw_s_per_hz: The stores' inertia that is left after each.
    """

    listed: tuple[Event, ...]
    names: tuple[str, ...]
    outages_per_year: Floats
    trips: Bools
    infeed_share: Floats
    count: Floats
    lost_share: Floats
    store_inertia_mw_s_per_hz: Floats

    def __len__(self) -> int:
        return len(self.listed)

    @property
    def other_events(self) -> tuple[Event, ...]:
        """The events that follow the single units' outages."""
        return self.listed[self.trips.shape[1] :]

    def select_unit_outages(self, by_event: Floats) -> Floats:
        """Return the part of an array (..., events) that belongs to the single units' outages, (..., units)."""
        return by_event[..., : self.trips.shape[1]]

    def loss_mw(self, units_mw: Floats, demand_mw: Floats) -> Floats:
        """Return the power that is lost with units and infeeds, (hours, events), for outputs (hours, units)."""
        return np.asarray(units_mw @ self.trips.T + np.multiply.outer(demand_mw, self.infeed_share))

    def most_loss_mw(self, system: "System") -> Floats:
        """Return each event's loss when every unit and converter is at full output, and demand is at its peak."""
        converter_loss_mw = self.lost_share @ np.array([converter.most_mw for converter in system.converters])
        return np.asarray(self.loss_mw(system.p_max_mw, np.array(system.scale_mw)) + converter_loss_mw)

    def total(self, by_event: Floats | Bools) -> float:
        """Return the sum of an array (..., events), with each event counted `count` times."""
        return float((by_event * self.count).sum())

    def eur_per_mw_h(self, ufls_eur_per_mw: float) -> Floats:
        """Return the expected cost in one hour of each MW that would be shed after each event."""
        return ufls_eur_per_mw * self.outages_per_year * self.count / HOURS_PER_YEAR


def build_events(system: "System") -> Events:
    """Return the system's events of every kind in `CONTINGENCIES`."""
    events = tuple(event for contingency in CONTINGENCIES for event in contingency(system))
    if len(events) > MAX_EVENTS:
        raise ValueError(f"the system has {len(events)} events, and the limit is {MAX_EVENTS}")
    trips = np.zeros((len(events), len(system.units)), np.bool_)
    lost_share = np.zeros((len(events), len(system.converters)))
    for k, event in enumerate(events):
        _check_event(event, len(system.units))
        trips[k, list(event.units)] = True
        if event.converter is not None:
            lost_share[k, event.converter] = 1 / event.machines
    lost_inertia = lost_share @ np.array([converter.inertia_mw_s_per_hz for converter in system.converters])
    return Events(
        listed=events,
        names=tuple(event.name for event in events),
        outages_per_year=read_only(np.array([event.outages_per_year for event in events], np.float64)),
        trips=read_only(trips),
        infeed_share=read_only(np.array([event.infeed_share for event in events], np.float64)),
        count=read_only(np.array([event.machines for event in events], np.float64)),
        lost_share=read_only(lost_share),
        store_inertia_mw_s_per_hz=read_only((system.store_inertia_mw_s_per_hz - lost_inertia).clip(0)),
    )


def _check_event(event: Event, unit_count: int) -> None:
    """Raise `InputError` if an event names a unit that does not exist, or has a rate or share out of range."""
    if not all(isinstance(i, int | np.integer) and 0 <= i < unit_count for i in event.units):
        raise InputError(f"The event '{event.name}': units are places from 0 to {unit_count - 1}, not {event.units}.")
    if not (0 <= event.outages_per_year < np.inf and 0 <= event.infeed_share <= 1):
        raise InputError(
            f"The event '{event.name}' needs outages_per_year of 0 or more, and an infeed_share from 0 to 1."
        )
