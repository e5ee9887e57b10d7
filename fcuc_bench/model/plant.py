"""Wind farms and solar parks: their parameters, their output in an hour, and their response to frequency.

A plant has no column in a schedule. The demand that the schedule leaves decides how much wind and solar is used, and
the rest is curtailed. The three series are demand, wind and solar, in that order.
"""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench._util.hashing import hashed_content
from fcuc_bench._util.validation import RECORD_CONFIG, Count, Name, NonNegative, Number, plain_errors
from fcuc_bench.model.device import PLANT, Converter, Device, Response, check_assumed, check_name

if TYPE_CHECKING:
    from fcuc_bench.model.system import System

MAX_PLANTS = 8
_SERIES_INDEX = {"wind": 1, "solar": 2}
# A series that passes its capacity by less than this factor is taken to be rounded.
_ROUNDING_FACTOR = 1.001


@plain_errors
@dataclass(frozen=True, kw_only=True, config=RECORD_CONFIG)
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
    """Return each plant's share of each series, (3, plants): its total capacity over that of its source."""
    capacity_mw = np.zeros((3, len(system.plants)))
    for k, plant in enumerate(system.plants):
        capacity_mw[_SERIES_INDEX[plant.source], k] = plant.count * plant.capacity_mw
    # The floor avoids 0 / 0 for a series with no plants.
    source_capacity_mw = capacity_mw.sum(axis=1, keepdims=True).clip(1e-300)
    return np.asarray(capacity_mw / source_capacity_mw)


def series_above_capacity(system: "System", series_mw: Floats) -> list[str]:
    """Return the sources whose series pass their plants' capacity by more than rounding. `series_mw` is (rows, 3)."""
    above = series_mw > _ROUNDING_FACTOR * system.series_capacity_mw
    return [source for source, column in _SERIES_INDEX.items() if above[:, column].any()]


def _converters(system: "System") -> list[Converter]:
    """Return a converter for each plant. Its gain is capacity / (droop f0), or 0 if it has no droop."""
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
    """Write the plants' fields into the grid record that kernels read."""
    count = len(system.plants)
    grid["series_capacity_mw"] = system.series_capacity_mw
    grid["plant_shares"][:count] = series_shares(system).T
    grid["plant_raises"][:count] = [plant.raises_output for plant in system.plants]


PLANTS = Device(
    key="plants",
    # In other records `source` is a note, which is not hashed. A plant's is wind or solar.
    content=lambda system, plant: hashed_content(plant) | {"source": plant.source},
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
    """Return the output of plant `k` in one hour, and its room up and down. Its energy never runs out.

    `series_mw` is the hour's demand, wind and solar, and `output_mw` its row of the schedule.
    """
    wind_mw = series_mw[1]
    solar_mw = series_mw[2]
    renewable_mw = wind_mw + solar_mw
    used_share = 0.0
    if renewable_mw > 0:
        remaining_demand_mw = series_mw[0] - output_mw.sum()
        used_share = min(max(remaining_demand_mw / renewable_mw, 0.0), 1.0)
    available_mw = grid[0].plant_shares[k, 1] * wind_mw + grid[0].plant_shares[k, 2] * solar_mw
    used_mw = used_share * available_mw
    room_up_mw = available_mw - used_mw if grid[0].plant_raises[k] else 0.0
    return Response(used_mw, room_up_mw, -used_mw, np.inf)
