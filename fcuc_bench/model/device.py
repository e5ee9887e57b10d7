"""What a kind of device tells the rest of the project, and what the devices share."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats
from fcuc_bench.errors import suggestion

if TYPE_CHECKING:
    from fcuc_bench.model.system import System

# How far a schedule may stray and still be clean: a device from its limits, and the balance or a battery's level.
UNIT_TOLERANCE_MW = 0.001
BALANCE_TOLERANCE_MW = 0.005
# Schedules are written to six decimals, so less than this is no deviation at all.
_ROUNDING_MW = 1e-6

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


class Column(NamedTuple):
    """One of a schedule's, with the range of output that its device can make."""

    name: str
    least_mw: float
    most_mw: float


# The kinds of converter.
STORE, PLANT = range(2)


class Converter(NamedTuple):
    """A device that answers frequency through a droop and a lag. Its figures are totals over its equal `machines`.

    `place` is its index in its own `device`'s part of the kernels' record. Unless it `lasts`, it can run out within an
    event. The relays can drop `dropped_share` of what it takes.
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
    """`key` is the field of `System` that lists them.

    `content` is what is hashed of each. Numba cannot dispatch on classes, so `pack` writes them into the `grid_fields`
    of the record that kernels read. `check` refuses what is wrong only beside the rest of a system.
    """

    key: str
    content: Callable[["System", Any], dict[str, Any]]
    grid_fields: Sequence[tuple[Any, ...]]
    pack: Callable[["System", Any], None]
    check: Callable[["System"], None] = lambda _: None
    columns: Callable[["System"], Sequence[Column]] = lambda _: ()
    converters: Callable[["System"], Sequence[Converter]] = lambda _: ()


class Tally(NamedTuple):
    """What the devices' hour adds up to. `tolerated_mw` is what they stray from their limits with no violation."""

    operation_eur: float
    generation_mw: float
    tolerated_mw: float


@kernel
def record_excess(violations: Floats, kind: int, column: int, excess_mw: float, tolerance_mw: float) -> float:
    """Record an excess that is beyond its tolerance; return one that is within it."""
    if excess_mw > tolerance_mw + 1e-9:
        violations[kind, column] = excess_mw
        return 0.0
    return max(excess_mw - _ROUNDING_MW, 0.0)


def check_name(name: str) -> None:
    if name.lower() == "hour":
        raise ValueError("name 'hour' is taken by the first column of schedule files")


def check_assumed(record: Any) -> None:
    fields = [field.name for field in dataclasses.fields(record)]
    for name in record.assumed:
        if name not in fields:
            raise ValueError(f"assumed lists '{name}', which is not a field. {suggestion(name, fields)}")
