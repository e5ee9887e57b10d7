"""What the three kinds of device share: units, stores and plants.

Each kind describes itself to `System` with a `Device`. Units and batteries have columns in a schedule, and their
kernels record the limits that a schedule breaks. Stores and plants respond to frequency as `Converter`s.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats
from fcuc_bench.errors import suggest_name

if TYPE_CHECKING:
    from fcuc_bench.model.system import System

# How far an output may pass its limits with no violation.
UNIT_TOLERANCE_MW = 0.001
# The same for the power balance, and for a battery's level in MWh.
BALANCE_TOLERANCE_MW = 0.005
# Schedules are written to six decimals, so less than this is no deviation at all.
_ROUNDING_MW = 1e-6

# An hour's violations are an array of amounts, (kinds, schedule columns). These are the kinds, and their indices.
VIOLATION_KINDS = (
    "unserved",
    "surplus",
    "limit",
    "ramp",
    "rocof",
    "min-up",
    "min-down",
    "store-power",
    "store-energy",
    "no-inertia",
)
UNSERVED, SURPLUS, LIMIT, RAMP, ROCOF, MIN_UP, MIN_DOWN, STORE_POWER, STORE_ENERGY, NO_INERTIA = range(10)

# The kinds of converter.
STORE, PLANT = range(2)


class Column(NamedTuple):
    """A column of a schedule, with the range of output of its unit or battery."""

    name: str
    least_mw: float
    most_mw: float


class Converter(NamedTuple):
    """A store or a plant, as it responds to frequency through a droop and a lag. Figures are totals of its machines.

    Attributes:
        name: The store's or plant's name.
        device: `STORE` or `PLANT`.
        place: Its index among the stores or the plants in the grid record.
        gain_mw_per_hz: Its response to each Hz beyond the deadband.
        deadband_hz: It ignores a smaller deviation than this.
        lag_s: The time constant of its response.
        most_mw: Its largest output before an event.
        machines: How many equal machines it is made of.
        outages_per_year: How often each machine trips.
        inertia_mw_s_per_hz: What it adds to the island's inertia.
        lasts: False if its energy can run out during an event.
        dropped_share: The share of its charging that the relays can drop.
    """

    name: str
    device: int
    place: int
    gain_mw_per_hz: float
    deadband_hz: float
    lag_s: float
    most_mw: float
    machines: int
    outages_per_year: float
    inertia_mw_s_per_hz: float = 0.0
    lasts: bool = True
    dropped_share: float = 0.0


class Response(NamedTuple):
    """A converter in one hour: its output, how far that can rise and fall, and its energy. Room down is negative."""

    output_mw: float
    room_up_mw: float
    room_down_mw: float
    energy_mw_s: float


class Device(NamedTuple):
    """A kind of device, as the functions through which a `System` handles all devices of that kind.

    Attributes:
        key: The field of `System` that lists them.
        content: Returns what is hashed of one of them.
        grid_fields: The NumPy fields that they add to the grid record, from which kernels read the system.
        pack: Writes those fields into a grid record.
        check: Raises `ValueError` if they do not fit the rest of the system.
        columns: Returns their columns in a schedule.
        converters: Returns their converters.
    """

    key: str
    content: Callable[["System", Any], dict[str, Any]]
    grid_fields: Sequence[tuple[Any, ...]]
    pack: Callable[["System", Any], None]
    check: Callable[["System"], None] = lambda _: None
    columns: Callable[["System"], Sequence[Column]] = lambda _: ()
    converters: Callable[["System"], Sequence[Converter]] = lambda _: ()


class Tally(NamedTuple):
    """The devices' totals in one hour. `tolerated_mw` sums their excesses that are too small to be violations."""

    operation_eur: float
    generation_mw: float
    tolerated_mw: float


@kernel
def record_excess(violations: Floats, kind: int, column: int, excess_mw: float, tolerance_mw: float) -> float:
    """Write an excess over a limit into `violations[kind, column]` and return 0, if it is beyond the tolerance.

    Otherwise return the tolerated excess, which is 0 if the limit is kept.
    """
    if excess_mw > tolerance_mw + 1e-9:
        violations[kind, column] = excess_mw
        return 0.0
    return max(excess_mw - _ROUNDING_MW, 0.0)


def check_name(name: str) -> None:
    """Raise `ValueError` if a device's name is reserved."""
    if name.lower() == "hour":
        raise ValueError("name 'hour' is taken by the first column of schedule files")


def check_assumed(record: Any) -> None:
    """Raise `ValueError` if the `assumed` list of a dataclass names anything but its fields."""
    fields = [field.name for field in dataclasses.fields(record)]
    for name in record.assumed:
        if name not in fields:
            raise ValueError(f"assumed lists '{name}', which is not a field. {suggest_name(name, fields)}")
