"""Fit the `rts-gmlc` model of the wind's forecast error, and compare it and the default with the data.

    python -m tools.data.fit_wind_errors DATA    # the folder that holds rts-gmlc

Each farm counts by itself, since an island's few farms meet much the same weather.
"""

import argparse
import dataclasses
from pathlib import Path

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
from fcuc_bench.model.forecast import FORECASTS, FORMAT, PATH, SIGMAS

SOURCE = "Fitted to the RTS-GMLC's wind for 2020 (DOE/NREL/ALLIANCE; github.com/GridMod/RTS-GMLC at bbadcf8)"


def read_shares(folder: Path) -> tuple[Floats, Floats]:
    """Forecast and real output over capacity, by hour and farm."""
    forecast, real = (pd.read_csv(folder / f"{name}_wind.csv").iloc[:, 4:] for name in ("DAY_AHEAD", "REAL_TIME"))
    capacity_mw = pd.read_csv(folder / "gen.csv", index_col="GEN UID").loc[forecast.columns, "PMax MW"].to_numpy()
    return forecast.to_numpy() / capacity_mw, real.to_numpy().reshape(len(forecast), 12, -1).mean(axis=1) / capacity_mw


def persistence(error: Floats) -> float:
    return float(np.corrcoef(error[1:].ravel(), error[:-1].ravel())[0, 1])


def fit(forecast: Floats, real: Floats) -> dict[str, object]:
    """Quantiles of the real output near each forecast, and the correlation that gives errors the data's persistence."""
    error, rows, rms, order = real - forecast, [], [], np.argsort(real, axis=None, kind="stable")
    for knot in FORECASTS:
        weight = (1 - np.abs(np.sqrt(forecast) - np.sqrt(knot)) * (len(FORECASTS) - 1)).clip(0)
        below = (np.cumsum(weight.flat[order]) - weight.flat[order] / 2) / weight.sum()
        rows.append(np.interp(norm.cdf(SIGMAS), below, real.flat[order]))
        rms.append(np.sqrt(np.average(error**2, weights=weight)))
    table, noise = (
        RegularGridInterpolator((np.sqrt(FORECASTS), SIGMAS), rows),
        np.random.default_rng(0).normal(size=real.shape),
    )

    def excess(correlation: float) -> float:
        sigmas = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0).clip(SIGMAS[0], SIGMAS[-1])
        return persistence(table((np.sqrt(forecast), sigmas)) - forecast) - persistence(error)

    correlation = round(float(brentq(excess, 0.5, 0.99)), 2)
    return {"real": np.round(rows, 4).tolist(), "rms": np.round(rms, 4).tolist(), "correlation": correlation}


def drawn(forecast: Floats, **model: object) -> Floats:
    base = fb.load_system("la-palma")
    system = dataclasses.replace(base, forecast_error=dataclasses.replace(base.forecast_error, **model))  # type: ignore[arg-type]
    return np.column_stack([fb.Scenario("farm", system, 1 + 0 * own, own).realise(0).wind_mw for own in forecast.T])


def figures(forecast: Floats, real: Floats) -> list[str]:
    error = real - forecast
    lag = persistence(error)
    return [f"{value:.2f}" for value in (error.mean(), error.std(), *np.quantile(error, [0.01, 0.99]), lag, real.max())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    forecast, real = read_shares(parser.parse_args().data / "rts-gmlc")
    write_document(PATH, *FORMAT, {"source": SOURCE, **fit(forecast, real)})
    models = {
        "The data": real,
        "rts-gmlc": drawn(forecast, wind_model="rts-gmlc", wind_capacity_mw=1.0),
        "relative": drawn(forecast),
    }
    header = ["Shares of capacity", "Mean error", "SD", "1 % quantile", "99 %", "1 h autocorrelation", "Highest output"]
    print(markdown_table(header, [[name, *figures(forecast, own)] for name, own in models.items()], 1))


if __name__ == "__main__":
    main()
