"""A wind farm or a solar park: its keys, its output in an hour, and its response.

It has no column in a schedule. What the schedule leaves of demand decides how much of every plant is used.
"""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench._util.hashing import content_of
from fcuc_bench._util.validation import CONFIG, Count, Name, NonNegative, Number, plain_errors
from fcuc_bench.model.device import PLANT, Converter, Device, Response, check_assumed, check_name

if TYPE_CHECKING:
    from fcuc_bench.model.system import System

MAX_PLANTS = 8
# Their places in an hour's series, after demand.
_SERIES = {"wind": 1, "solar": 2}
_ROUNDING_FACTOR = 1.001


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
class Plant:
    """Some equal wind farms or solar parks. Give every value by its name.

    A source's series is capped at its plants' total capacity. They share it by their capacities, and all are
    curtailed by the same share.

    Attributes:
        name: Unique among units, stores and plants.
        source: `wind` or `solar`.
        capacity_mw: That of each one.
        count: How many there are.
        outages_per_year: How often each one trips.
        droop_pu: The share of nominal frequency over which it moves by its capacity. With none, it does not respond.
        deadband_hz: It ignores a drop or a rise of frequency that is smaller than this.
        lag_s: The time constant of its response.
        raises_output: Whether it gives what is curtailed when frequency falls. Otherwise it only backs off.
        assumed: The names of the values that are assumptions.
    """

    name: Name
    source: Literal["wind", "solar"]
    capacity_mw: Annotated[Number, Field(gt=0, le=5000)]
    count: Count = 1
    outages_per_year: NonNegative = 0.0
    droop_pu: Annotated[Number, Field(ge=0.005, le=1)] | None = None
    deadband_hz: Annotated[Number, Field(ge=0, le=5)] = 0.2
    lag_s: Annotated[Number, Field(ge=0, le=10)] = 0.5
    raises_output: bool = False
    assumed: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.raises_output and not self.droop_pu:
            raise ValueError("raises_output needs a droop_pu, such as 0.05")
        check_name(self.name)
        check_assumed(self)
        return self


def series_shares(system: "System") -> Floats:
    """By series and plant: the part of demand, wind and solar that is available to all `count` of it."""
    capacity_mw = np.zeros((3, len(system.plants)))
    for k, plant in enumerate(system.plants):
        capacity_mw[_SERIES[plant.source], k] = plant.count * plant.capacity_mw
    return np.asarray(capacity_mw / capacity_mw.sum(axis=1, keepdims=True).clip(1e-300))


def series_above_capacity(system: "System", series_mw: Floats) -> list[str]:
    """Return the sources whose series pass their plants' capacity by more than rounding. `series_mw` is (rows, 3)."""
    above = series_mw > _ROUNDING_FACTOR * system.series_capacity_mw
    return [source for source, column in _SERIES.items() if above[:, column].any()]


def _converters(system: "System") -> list[Converter]:
    return [
        Converter(
            name=plant.name,
            device=PLANT,
            place=k,
            gain_mw_per_hz=plant.count * plant.capacity_mw / (plant.droop_pu or np.inf) / system.nominal_hz,
            deadband_hz=plant.deadband_hz,
            lag_s=plant.lag_s,
            most_mw=plant.count * plant.capacity_mw,
            machines=plant.count,
            outages_per_year=plant.outages_per_year,
        )
        for k, plant in enumerate(system.plants)
    ]


def _pack_plants(system: "System", grid: Any) -> None:
    count = len(system.plants)
    grid["series_capacity_mw"] = system.series_capacity_mw
    grid["plant_shares"][:count] = series_shares(system).T
    grid["plant_raises"][:count] = [plant.raises_output for plant in system.plants]


PLANTS = Device(
    key="plants",
    # Here the key `source` is no note.
    content=lambda system, plant: content_of(plant) | {"source": plant.source},
    grid_fields=[
        ("plant_shares", "f8", (MAX_PLANTS, 3)),
        ("plant_raises", "f8", MAX_PLANTS),
        ("series_capacity_mw", "f8", 3),
    ],
    pack=_pack_plants,
    converters=_converters,
)


@kernel
def plant_response(grid: Records, k: int, series_mw: Floats, output_mw: Floats) -> Response:
    """`series_mw` is the hour's demand, wind and solar, and `output_mw` its row of the schedule."""
    g, renewable_mw = grid[0], series_mw[1] + series_mw[2]
    used = min(max((series_mw[0] - output_mw.sum()) / renewable_mw, 0.0), 1.0) if renewable_mw > 0 else 0.0
    available_mw = g.plant_shares[k, 1] * series_mw[1] + g.plant_shares[k, 2] * series_mw[2]
    own_mw = used * available_mw
    return Response(own_mw, g.plant_raises[k] * (available_mw - own_mw), -own_mw, np.inf)
