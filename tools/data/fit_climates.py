"""Fit the day generator to real series, and print generated beside real statistics.

python -m tools.data.fit_climates ../shared/data
"""

import argparse
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm, rankdata

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.scenarios import days
from fcuc_bench.scenarios import days as climate
from fcuc_bench.scenarios.system_files import DATA

LAGS_H = np.array([1, 2, 3, 6, 12, 24, 48])
# Below this share of its peak, as at dawn, a profile says nothing about the weather.
FAINT = 0.1


class Record(NamedTuple):
    """Real MW by day, hour and series (NaN in gaps), with each day's season and weekday."""

    power_mw: Floats
    season: Ints
    weekday: Ints
    source: str


def la_palma(data: Path) -> Record:
    table = pd.read_csv(data / "la-palma/profiles.csv").set_index(["day", "hour"]).sort_index()
    labels = [f"{season}-d{day}" for season in climate.SEASONS for day in range(1, 8)]
    # The days carry no dates. Demand is low on d5 and lowest on d6, so we take d1 for a Tuesday.
    return Record(
        table.loc[labels].to_numpy().reshape(28, 24, 3),
        np.arange(28) // 7,
        (np.arange(28) + 1) % 7,
        "Fitted to the 28 days of github.com/Miadsrv/FrequencyConstrainedUC (IIT, Comillas).",
    )


def el_hierro(data: Path) -> Record:
    parts = [pd.read_csv(path, index_col=0, parse_dates=True) for path in sorted(data.glob("el-hierro/*.csv"))]
    hourly = pd.concat(parts)[["demand", "wind"]].assign(solar=0.0).resample("h").mean()
    dates = pd.date_range("2017-01-01", periods=climate.DAYS)
    return Record(
        hourly.to_numpy().reshape(climate.DAYS, 24, 3),
        climate.season_weights(np.arange(climate.DAYS)).argmax(axis=1),
        dates.day_of_week.to_numpy(),
        "Fitted to Red Eléctrica de España's measurements for 2017 (github.com/AyrtonB/EL_Hierro).",
    )


def autocorrelation(series: Floats, lag_h: int) -> float:
    return float(pd.Series(series.ravel()).autocorr(lag_h))


def ratio(values: Floats, profile: Floats) -> Floats:
    return np.divide(values, profile, out=np.full_like(values, np.nan), where=profile > FAINT * profile.max())


def fit_series(record: Record, series: int) -> climate.SeriesModel:
    power_mw, kinds = record.power_mw[..., series], climate.day_type(record.weekday)
    mean_mw = np.array([np.nanmean(power_mw[record.season == s], axis=0) for s in range(4)])
    factor, quantiles = np.ones((3, 24)), np.ones((4, len(climate.SCORES)))
    persistence = 0.0, 0.0, 0.0
    if mean_mw.any():
        weather = ratio(power_mw, mean_mw[record.season])
        if climate.SERIES[series] == "demand":
            factor = np.array([np.nanmean(weather[kinds == kind], axis=0) for kind in range(3)])
        weather /= factor[kinds]
        scores = np.full_like(weather, np.nan)
        for season in range(4):
            seen = (record.season == season)[:, None] & np.isfinite(weather)
            quantiles[season] = np.quantile(weather[seen], norm.cdf(climate.SCORES))
            scores[seen] = norm.ppf((rankdata(weather[seen]) - 0.5) / seen.sum())
        persistence = fit_persistence(scores)
    tables = (table.round(4).tolist() for table in (mean_mw, factor, quantiles))
    most_mw = np.nanmax(power_mw) * (1.1 if len(power_mw) < climate.DAYS else 1.0)
    return climate.SeriesModel(next(tables), next(tables), next(tables), *persistence, round(most_mw, 2))


def fit_persistence(scores: Floats) -> tuple[float, float, float]:
    """The mix of a slow and a fast AR(1) noise whose autocorrelation is nearest to the real one."""
    # No two daylight hours are twelve hours apart.
    lags = LAGS_H if np.isfinite(scores[:, 0]).any() else LAGS_H[LAGS_H != 12]
    real = np.array([autocorrelation(scores, lag) for lag in lags])
    mixes = product(np.arange(21) / 20, np.arange(950, 996, 5) / 1000, np.arange(10, 96, 5) / 100)
    share, slow, fast = min(
        mixes, key=lambda m: np.sum((m[0] * m[1] ** lags + (1 - m[0]) * m[2] ** lags - real) ** 2 / lags)
    )
    return float(share), float(slow), float(fast)


def statistics(power_mw: Floats) -> list[str]:
    daily_mw = np.nanmean(power_mw, axis=1)
    figures = np.nanmean(power_mw), np.nanstd(power_mw), np.nanmax(power_mw), daily_mw.std()
    return [f"{figure:.2f}" for figure in (*figures, autocorrelation(power_mw, 1))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with la-palma/profiles.csv and el-hierro/*.csv")
    data = parser.parse_args().data
    print("| Real / generated | Mean MW | Hourly SD | Peak | SD of daily means | 1 h autocorrelation |")
    print("|---|" + "---:|" * 5)
    for island, record in (("la-palma", la_palma(data)), ("el-hierro", el_hierro(data))):
        models = {name: fit_series(record, i) for i, name in enumerate(climate.SERIES)}
        climate.write_climate(DATA / f"{island}-climate.json", models, record.source)
        for i, name in enumerate(climate.SERIES):
            if models[name].most_mw:
                pairs = zip(statistics(record.power_mw[..., i]), statistics(days.year(island)[..., i]), strict=True)
                print(f"| `{island}` {name} | " + " | ".join(map(" / ".join, pairs)) + " |")


if __name__ == "__main__":
    main()
