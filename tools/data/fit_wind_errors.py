"""Fit the `rts-gmlc` model of the wind's forecast error, and compare it and the default with the data.

    python -m tools.data.fit_wind_errors DATA    # the folder that holds rts-gmlc

The model is a table of the real output's quantiles for each level of the forecast, read at an AR(1) normal noise.
All outputs are shares of capacity, with the shape (hours, farms).
Each farm counts by itself, since an island's few farms meet much the same weather.
"""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.stats import norm

import fcuc_bench as fb
from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import write_document
from fcuc_bench.io.writing import markdown_table
from fcuc_bench.model.forecast import WIND_FORECASTS, WIND_SIGMAS, WIND_TABLE_FORMAT, WIND_TABLE_PATH

SOURCE = "Fitted to the RTS-GMLC's wind for 2020 (DOE/NREL/ALLIANCE; github.com/GridMod/RTS-GMLC at bbadcf8)"


def read_shares(folder: Path) -> tuple[Floats, Floats]:
    """Return the forecast and the real output. The files have the real output every five minutes."""
    forecast_mw, real_mw = (pd.read_csv(folder / f"{name}_wind.csv").iloc[:, 4:] for name in ("DAY_AHEAD", "REAL_TIME"))
    capacity_mw = pd.read_csv(folder / "gen.csv", index_col="GEN UID").loc[forecast_mw.columns, "PMax MW"].to_numpy()
    hourly_real_mw = real_mw.to_numpy().reshape(len(forecast_mw), 12, -1).mean(axis=1)
    return forecast_mw.to_numpy() / capacity_mw, hourly_real_mw / capacity_mw


def autocorrelation(error: Floats) -> float:
    """Return the correlation between the errors of consecutive hours."""
    return float(np.corrcoef(error[1:].ravel(), error[:-1].ravel())[0, 1])


def fit_table(forecast: Floats, real: Floats) -> dict[str, object]:
    """Return the real output's quantiles and the RMS error by level of the forecast, and the noise's correlation."""
    error = real - forecast
    order = np.argsort(real, axis=None, kind="stable")
    quantiles = []
    rms_errors = []
    for level in WIND_FORECASTS:
        # The levels are evenly spaced in their square roots. An hour's weight falls to 0 at the neighbouring levels.
        weight = (1 - np.abs(np.sqrt(forecast) - np.sqrt(level)) * (len(WIND_FORECASTS) - 1)).clip(0)
        share_below = (np.cumsum(weight.flat[order]) - weight.flat[order] / 2) / weight.sum()
        quantiles.append(np.interp(norm.cdf(WIND_SIGMAS), share_below, real.flat[order]))
        rms_errors.append(np.sqrt(np.average(error**2, weights=weight)))
    return {
        "real": np.round(quantiles, 4).tolist(),
        "rms": np.round(rms_errors, 4).tolist(),
        "correlation": fit_correlation(forecast, np.array(quantiles), autocorrelation(error)),
    }


def fit_correlation(forecast: Floats, quantiles: Floats, target: float) -> float:
    """Return the correlation of the noise at which errors drawn from the quantiles have the target autocorrelation."""
    table = RegularGridInterpolator((np.sqrt(WIND_FORECASTS), WIND_SIGMAS), quantiles)
    noise = np.random.default_rng(0).normal(size=forecast.shape)

    def excess(correlation: float) -> float:
        sigmas = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0).clip(
            WIND_SIGMAS[0], WIND_SIGMAS[-1]
        )
        return autocorrelation(table((np.sqrt(forecast), sigmas)) - forecast) - target

    return round(float(brentq(excess, 0.5, 0.99)), 2)


def draw_real_output(forecast: Floats, **error_model: Any) -> Floats:
    """Return the real output that the package draws, with these fields of La Palma's `ForecastError` changed."""
    base = fb.load_system("la-palma")
    system = dataclasses.replace(base, forecast_error=dataclasses.replace(base.forecast_error, **error_model))
    demand_mw = np.ones(len(forecast))
    return np.column_stack([fb.Scenario("farm", system, demand_mw, farm).realise(0).wind_mw for farm in forecast.T])


def error_statistics(forecast: Floats, real: Floats) -> list[str]:
    """Return the error's mean, SD, 1 % and 99 % quantiles and autocorrelation, and the highest output, as text."""
    error = real - forecast
    values = error.mean(), error.std(), *np.quantile(error, [0.01, 0.99]), autocorrelation(error), real.max()
    return [f"{value:.2f}" for value in values]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    forecast, real = read_shares(parser.parse_args().data / "rts-gmlc")
    write_document(WIND_TABLE_PATH, *WIND_TABLE_FORMAT, {"source": SOURCE, **fit_table(forecast, real)})
    models = {
        "The data": real,
        "rts-gmlc": draw_real_output(forecast, wind_model="rts-gmlc", wind_capacity_mw=1.0),
        "relative": draw_real_output(forecast),
    }
    header = ["Shares of capacity", "Mean error", "SD", "1 % quantile", "99 %", "1 h autocorrelation", "Highest output"]
    rows = [[name, *error_statistics(forecast, output)] for name, output in models.items()]
    print(markdown_table(header, rows, text_columns=1))


if __name__ == "__main__":
    main()
