"""What can be lost in an hour, what survives it, and how often it happens.

A kind of contingency is a function from a system to its events. The simulator, the score, the environments and
`hour.events` in a formulation all read the arrays that `events_of` makes of them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, frozen
from fcuc_bench.errors import InputError

if TYPE_CHECKING:
    from fcuc_bench.model.system import System

HOURS_PER_YEAR = 8760
MAX_EVENTS = 128


class Event(NamedTuple):
    """The `units` that trip together, by their places in the system. An infeed, such as a cable, may go too.

    `infeed_share` is the share of demand that this supplies. The event happens in every hour in which it loses some
    power, even if only one of its units runs. Or it takes one of the `machines` of a `converter`, by its place in
    `system.converters`, and then it happens in every hour.
    """

    name: str
    outages_per_year: float
    units: tuple[int, ...] = ()
    infeed_share: float = 0.0
    converter: int | None = None
    machines: int = 1


def unit_trips(system: "System") -> Iterable[Event]:
    return (Event(unit.name, unit.outages_per_year, units=(i,)) for i, unit in enumerate(system.units))


def converter_trips(system: "System") -> Iterable[Event]:
    return (
        Event(own.name, own.outages_per_year, converter=k, machines=own.machines)
        for k, own in enumerate(system.converters)
        if own.outages_per_year
    )


# The units' own come first, so that event i is the loss of unit i.
CONTINGENCIES: list[Callable[["System"], Iterable[Event]]] = [unit_trips, converter_trips]


@dataclass(frozen=True, eq=False)
class Events:
    """A system's events, as arrays by event. Each stands for `count` equal ones, of `outages_per_year` each.

    `trips` is by event and unit, and `lost_share` by event and converter. `store_inertia_mw_s_per_hz` is what survives.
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
    def others(self) -> tuple[Event, ...]:
        """Those that are not one unit's own outage."""
        return self.listed[self.trips.shape[1] :]

    def of_units(self, by_event: Floats) -> Floats:
        return by_event[..., : self.trips.shape[1]]

    def loss_mw(self, units_mw: Floats, demand_mw: Floats) -> Floats:
        """By hour and event, what is lost of the units and infeeds."""
        return np.asarray(units_mw @ self.trips.T + np.multiply.outer(demand_mw, self.infeed_share))

    def most_loss_mw(self, system: "System") -> Floats:
        of_converters_mw = self.lost_share @ np.array([own.most_mw for own in system.converters])
        return np.asarray(self.loss_mw(system.p_max_mw, np.array(system.scale_mw)) + of_converters_mw)

    def total(self, by_event: Floats | Bools) -> float:
        """The sum over all hours, with each event as often as it stands for."""
        return float((by_event * self.count).sum())

    def eur_per_mw_h(self, ufls_eur_per_mw: float) -> Floats:
        """What one MW of UFLS after each event is expected to cost in an hour."""
        return ufls_eur_per_mw * self.outages_per_year * self.count / HOURS_PER_YEAR


def _check(event: Event, units: int) -> None:
    if not all(isinstance(i, int | np.integer) and 0 <= i < units for i in event.units):
        raise InputError(f"The event '{event.name}': units are places from 0 to {units - 1}, not {event.units}.")
    if not (0 <= event.outages_per_year < np.inf and 0 <= event.infeed_share <= 1):
        raise InputError(
            f"The event '{event.name}' needs outages_per_year of 0 or more, and an infeed_share from 0 to 1."
        )


def events_of(system: "System") -> Events:
    listed = tuple(event for kind in CONTINGENCIES for event in kind(system))
    if len(listed) > MAX_EVENTS:
        raise ValueError(f"the system has {len(listed)} events, and the limit is {MAX_EVENTS}")
    trips = np.zeros((len(listed), len(system.units)), np.bool_)
    lost_share = np.zeros((len(listed), len(system.converters)))
    for k, event in enumerate(listed):
        _check(event, len(system.units))
        trips[k, list(event.units)] = True
        if event.converter is not None:
            lost_share[k, event.converter] = 1 / event.machines
    lost_inertia = lost_share @ np.array([own.inertia_mw_s_per_hz for own in system.converters])
    return Events(
        listed=listed,
        names=tuple(event.name for event in listed),
        outages_per_year=frozen(np.array([event.outages_per_year for event in listed], np.float64)),
        trips=frozen(trips),
        infeed_share=frozen(np.array([event.infeed_share for event in listed], np.float64)),
        count=frozen(np.array([event.machines for event in listed], np.float64)),
        lost_share=frozen(lost_share),
        store_inertia_mw_s_per_hz=frozen((system.store_inertia_mw_s_per_hz - lost_inertia).clip(0)),
    )
