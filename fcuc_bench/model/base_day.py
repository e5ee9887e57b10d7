"""The day whose random draws a scaled or capped day keeps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from fcuc_bench._util.arrays import Floats, as_megawatts
from fcuc_bench._util.hashing import content_of
from fcuc_bench.model.forecast import ForecastError


class BaseDay(NamedTuple):
    """A day as it was before a sweep changed it, or its plants capped it.

    Forecast errors and trips are seeded by a day's forecast, and wrong dynamics by its real series. Taking both from
    the base day pairs the draws of all its variants.

    Attributes:
        series_mw: Demand, wind and solar, (hours, 3).
        actual_mw: The same as they really happened, if that is known.
        forecast_error: The model that turns `series_mw` into real series.
    """

    series_mw: Floats
    actual_mw: Floats | None
    forecast_error: ForecastError

    def tolist(self) -> list[Any]:
        """Return the form in which it is hashed and stored, which `as_base_day` reads."""
        actual_mw = None if self.actual_mw is None else self.actual_mw.tolist()
        return [self.series_mw.tolist(), actual_mw, content_of(self.forecast_error)]


def as_base_day(parts: Sequence[Any], what: str) -> BaseDay:
    """Return a checked copy of a `BaseDay`, or of its stored form. `what` names it in errors."""
    series_mw, actual_mw, error = parts
    return BaseDay(
        as_megawatts(series_mw, what),
        None if actual_mw is None else as_megawatts(actual_mw, what),
        error if isinstance(error, ForecastError) else ForecastError(**error),
    )
