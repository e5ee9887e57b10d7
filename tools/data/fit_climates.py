"""Fit the day generator to real series, store each island's climate, and print real beside generated statistics.

    python -m tools.data.fit_climates DATA

Each series (demand, wind, solar) is modelled as

    power = mean of the season and hour x factor of the type of day and hour x weather

The weather has the real quantiles of its season. Its normal scores are a mix of a slow and a fast AR(1) noise.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm, rankdata

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.scenarios import days as climate
from fcuc_bench.scenarios.system_files import DATA_FOLDER

LAGS_H = np.array([1, 2, 3, 6, 12, 24, 48])
# Below this share of its peak, as at dawn, a profile says nothing about the weather.
MIN_SHARE_OF_PEAK = 0.1


class Measurements(NamedTuple):
    """An island's real power, (days, 24, series) with NaN in gaps, and each day's season and weekday."""

    power_mw: Floats
    season: Ints
    weekday: Ints
    source: str


def read_la_palma(data: Path) -> Measurements:
    """Read La Palma's 28 days, which are a week of each season."""
    table = pd.read_csv(data / "la-palma/profiles.csv").set_index(["day", "hour"]).sort_index()
    labels = [f"{season}-d{day}" for season in climate.SEASONS for day in range(1, 8)]
    # The days carry no dates. Demand is low on d5 and lowest on d6, so we take d1 for a Tuesday.
    return Measurements(
        table.loc[labels].to_numpy().reshape(28, 24, 3),
        np.arange(28) // 7,
        (np.arange(28) + 1) % 7,
        "Fitted to the 28 days of github.com/Miadsrv/FrequencyConstrainedUC (IIT, Comillas).",
    )


def read_el_hierro(data: Path) -> Measurements:
    """Read El Hierro's 2017 as hourly means. It has no solar power."""
    parts = [pd.read_csv(path, index_col=0, parse_dates=True) for path in sorted(data.glob("el-hierro/*.csv"))]
    hourly = pd.concat(parts)[["demand", "wind"]].assign(solar=0.0).resample("h").mean()
    dates = pd.date_range("2017-01-01", periods=climate.DAYS)
    return Measurements(
        hourly.to_numpy().reshape(climate.DAYS, 24, 3),
        climate.season_weights(np.arange(climate.DAYS)).argmax(axis=1),
        dates.day_of_week.to_numpy(),
        "Fitted to Red Eléctrica de España's measurements for 2017 (github.com/AyrtonB/EL_Hierro).",
    )


def autocorrelation(series: Floats, lag_h: int) -> float:
    return float(pd.Series(series.ravel()).autocorr(lag_h))


def divide_by_profile(values: Floats, profile: Floats) -> Floats:
    """Return values / profile, with NaN where the profile is near zero."""
    return np.divide(
        values, profile, out=np.full_like(values, np.nan), where=profile > MIN_SHARE_OF_PEAK * profile.max()
    )


def fit_series(measured: Measurements, series: int) -> climate.SeriesModel:
    """Fit the model of the series with this index. Only demand depends on the type of day."""
    power_mw = measured.power_mw[..., series]
    day_types = climate.day_type(measured.weekday)
    mean_mw = np.array([np.nanmean(power_mw[measured.season == season], axis=0) for season in range(4)])
    day_factor = np.ones((3, 24))
    quantiles = np.ones((4, len(climate.NOISE_LEVELS)))
    persistence = (0.0, 0.0, 0.0)
    if mean_mw.any():
        weather = divide_by_profile(power_mw, mean_mw[measured.season])
        if climate.SERIES[series] == "demand":
            day_factor = np.array([np.nanmean(weather[day_types == kind], axis=0) for kind in range(3)])
        weather /= day_factor[day_types]
        normal_scores = np.full_like(weather, np.nan)
        for season in range(4):
            known = (measured.season == season)[:, None] & np.isfinite(weather)
            quantiles[season] = np.quantile(weather[known], norm.cdf(climate.NOISE_LEVELS))
            normal_scores[known] = norm.ppf((rankdata(weather[known]) - 0.5) / known.sum())
        persistence = fit_persistence(normal_scores)
    max_mw = np.nanmax(power_mw)
    if len(power_mw) < climate.DAYS:
        # A part of a year probably misses the year's peak.
        max_mw *= 1.1
    return climate.SeriesModel(
        mean_mw.round(4).tolist(),
        day_factor.round(4).tolist(),
        quantiles.round(4).tolist(),
        *persistence,
        round(max_mw, 2),
    )


def fit_persistence(normal_scores: Floats) -> tuple[float, float, float]:
    """Return the (share, slow, fast) on a grid for which share slow^lag + (1 - share) fast^lag best fits the
    autocorrelation of the scores, which are (days, 24).
    """
    # Solar power has no score at midnight, and no two of its hours are twelve hours apart.
    lags_h = LAGS_H if np.isfinite(normal_scores[:, 0]).any() else LAGS_H[LAGS_H != 12]
    real = np.array([autocorrelation(normal_scores, lag_h) for lag_h in lags_h])

    def squared_error(mix: tuple[float, float, float]) -> float:
        share, slow, fast = mix
        modelled = share * slow**lags_h + (1 - share) * fast**lags_h
        return float(np.sum((modelled - real) ** 2 / lags_h))

    grid = product(np.arange(21) / 20, np.arange(950, 996, 5) / 1000, np.arange(10, 96, 5) / 100)
    share, slow, fast = min(grid, key=squared_error)
    return float(share), float(slow), float(fast)


def statistics(power_mw: Floats) -> list[str]:
    """Return the mean, the hourly SD, the peak, the SD of daily means and the 1 h autocorrelation, as text."""
    daily_mw = np.nanmean(power_mw, axis=1)
    figures = np.nanmean(power_mw), np.nanstd(power_mw), np.nanmax(power_mw), daily_mw.std()
    return [f"{figure:.2f}" for figure in (*figures, autocorrelation(power_mw, 1))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with la-palma/profiles.csv and el-hierro/*.csv")
    data = parser.parse_args().data
    print("| Real / generated | Mean MW | Hourly SD | Peak | SD of daily means | 1 h autocorrelation |")
    print("|---|---:|---:|---:|---:|---:|")
    for island, measured in (("la-palma", read_la_palma(data)), ("el-hierro", read_el_hierro(data))):
        models = {name: fit_series(measured, i) for i, name in enumerate(climate.SERIES)}
        climate.write_climate(DATA_FOLDER / f"{island}-climate.json", models, measured.source)
        for i, name in enumerate(climate.SERIES):
            if models[name].most_mw:
                real = statistics(measured.power_mw[..., i])
                generated = statistics(climate.synthetic_year(island)[..., i])
                cells = [" / ".join(pair) for pair in zip(real, generated, strict=True)]
                print(f"| `{island}` {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
