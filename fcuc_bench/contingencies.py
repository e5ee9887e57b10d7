"""What can be lost in an hour, what survives it, and how often it happens.

A kind of contingency is a function from a system to its events. The simulator, the score, the environments and
`hour.events` in a formulation all read the arrays that `events_of` makes of them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fcuc_bench.errors import InputError
from fcuc_bench.support.arrays import Bools, Floats, frozen

if TYPE_CHECKING:
    from fcuc_bench.system import System

HOURS_PER_YEAR = 8760
MAX_EVENTS = 128


class Event(NamedTuple):
    """The `units` that trip together, by their places in the system. An infeed, such as a cable, may go too.

    `infeed_share` is the share of demand that this supplies. The event happens in every hour in which it loses some
    power, even if only one of its units runs.
    """

    name: str
    outages_per_year: float
    units: tuple[int, ...] = ()
    infeed_share: float = 0.0


def unit_trips(system: "System") -> Iterable[Event]:
    return (Event(unit.name, unit.outages_per_year, units=(i,)) for i, unit in enumerate(system.units))


# The units' own come first, so that event i is the loss of unit i.
CONTINGENCIES: list[Callable[["System"], Iterable[Event]]] = [unit_trips]


@dataclass(frozen=True, eq=False)
class Events:
    """A system's events, as arrays by event. `trips` is by event and unit."""

    listed: tuple[Event, ...]
    names: tuple[str, ...]
    outages_per_year: Floats
    trips: Bools
    infeed_share: Floats

    def __len__(self) -> int:
        return len(self.listed)

    @property
    def others(self) -> tuple[Event, ...]:
        """Those that are not one unit's own outage."""
        return self.listed[self.trips.shape[1] :]

    def of_units(self, by_event: Floats) -> Floats:
        return by_event[..., : self.trips.shape[1]]

    def loss_mw(self, units_mw: Floats, demand_mw: Floats) -> Floats:
        """By hour and event, from the units' outputs by hour."""
        return np.asarray(units_mw @ self.trips.T + np.multiply.outer(demand_mw, self.infeed_share))

    def most_loss_mw(self, system: "System") -> Floats:
        return self.loss_mw(system.p_max_mw, np.array(system.scale_mw))

    def eur_per_mw_h(self, ufls_eur_per_mw: float) -> Floats:
        """What one MW of UFLS after each event is expected to cost in an hour."""
        return ufls_eur_per_mw * self.outages_per_year / HOURS_PER_YEAR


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
    for row, event in zip(trips, listed, strict=True):
        _check(event, len(system.units))
        row[list(event.units)] = True
    return Events(
        listed=listed,
        names=tuple(event.name for event in listed),
        outages_per_year=frozen(np.array([event.outages_per_year for event in listed], np.float64)),
        trips=frozen(trips),
        infeed_share=frozen(np.array([event.infeed_share for event in listed], np.float64)),
    )
