"""How far an island's real days are from their forecasts."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench.support.arrays import Floats
from fcuc_bench.support.fields import CONFIG, Number, Positive, Share
from fcuc_bench.support.validation import plain_errors
from fcuc_bench.support.wind_table import FORECASTS, wind_table


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
class ForecastError:
    """How far the real day is from its forecast. Give it to a `System` as a dictionary of these keys.

    Attributes:
        demand: The standard deviation of demand's error, as a share of its forecast, up to 0.33.
        wind: The same for wind.
        solar: The same for solar.
        correlation: That of one hour's error with the next.
        wind_model: `relative`, or `rts-gmlc`, which has a size and a correlation of its own.
        wind_capacity_mw: The wind farms' capacity. It goes with `rts-gmlc`, and only with that.
    """

    demand: Share = 0.02
    wind: Share = 0.15
    solar: Share = 0.15
    correlation: Annotated[Number, Field(ge=0, lt=1)] = 0.8
    wind_model: Literal["relative", "rts-gmlc"] = "relative"
    wind_capacity_mw: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.wind_model == "relative") != (self.wind_capacity_mw is None):
            raise ValueError('wind_model = "rts-gmlc" and wind_capacity_mw go together: give both, or neither')
        return self

    @property
    def correlations(self) -> Floats:
        wind = wind_table().correlation if self.wind_capacity_mw else self.correlation
        return np.array([self.correlation, wind, self.correlation])

    @property
    def std(self) -> Floats:
        return np.array([self.demand, self.wind, self.solar])

    def net_std_mw(self, series_mw: Floats) -> Floats:
        """The standard deviation of net demand, for forecasts of demand, wind and solar (..., 3)."""
        std_mw = series_mw * self.std
        if capacity_mw := self.wind_capacity_mw:
            std_mw[..., 1] = capacity_mw * np.interp(series_mw[..., 1] / capacity_mw, FORECASTS, wind_table().rms)
        return np.asarray(np.sqrt((std_mw**2).sum(axis=-1)))
