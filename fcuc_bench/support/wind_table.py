"""The wind's error as it was in the RTS-GMLC's four farms. tools/fit_wind_errors.py makes the table."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fcuc_bench.support.arrays import Floats, frozen
from fcuc_bench.support.files import read_document

PATH = Path(__file__).parent / "data" / "wind-rts-gmlc.json"
FORMAT = "fcuc-wind-errors", 1
LARGEST_SIGMAS = 3.0
# Most forecasts are low, so the rows are evenly spaced in the square root of the forecast.
FORECASTS = np.linspace(0, 1, 11) ** 2
SIGMAS = np.linspace(-LARGEST_SIGMAS, LARGEST_SIGMAS, 13)


class WindTable(NamedTuple):
    """In shares of capacity: the real output at each forecast and quantile, and the error's RMS at each forecast."""

    real: Floats
    rms: Floats
    correlation: float


@cache
def wind_table() -> WindTable:
    stored = read_document(PATH, *FORMAT)
    return WindTable(frozen(np.array(stored["real"])), frozen(np.array(stored["rms"])), stored["correlation"])
