"""Rank methods by their gap to the oracle, within one track, one system and one shedding rule."""

from typing import Any

import numpy as np
import pandas as pd

from fcuc_bench.baselines.settings import OPTIMAL_GAP
from fcuc_bench.baselines.solution import UNITS_ALONE
from fcuc_bench.benchmark.tracks import track_of
from fcuc_bench.scenarios.generator.islands import family_of
from fcuc_bench.support.arrays import Floats

RESAMPLES = 5000
BOARD_COLUMNS = "track", "system", "servable", "shedding"
_NOTHING_EUR = 0.005
_IF_ABSENT = {"shedding": "optimal", "message": ""}


def rank(results: pd.DataFrame) -> pd.DataFrame:
    """A row for each track, system, shedding rule and method. Costs, MW and time are means a day; counts are totals.

    Days that have no valid schedule at all are ranked apart, as their penalties would drown all other days.
    Generated islands of like size are ranked together. Their costs then count per MW of peak demand, and whole islands
    are resampled in the place of days.
    """
    results = results.assign(**{key: usual for key, usual in _IF_ABSENT.items() if key not in results})
    family = results["system"].map(family_of)
    alone = family == results["system"]
    weight, draw = (1 / results["peak_demand_mw"]).mask(alone, 1.0), results["system"].mask(alone, results["scenario"])
    results = results.assign(system=family, weight=weight, draw=draw)
    results = results.assign(servable=servable(results)).sort_values("servable", ascending=False, kind="stable")
    groups = results.groupby(list(BOARD_COLUMNS), sort=False)
    return pd.concat([_rank_group(group) for _, group in groups], ignore_index=True)


def servable(results: pd.DataFrame) -> "pd.Series[bool]":
    """For each row, whether its real day has a valid schedule, for all that the oracle knows."""
    infeasible = results["oracle_status"] == "infeasible"
    # Where the future is hidden, each seed is another real day.
    hidden = results["track"].map(lambda name: track_of(name).forecast_error)
    day = [results["track"], results["shedding"], results["scenario"], results["seed"] * hidden]
    return ~infeasible.groupby(day).transform("any")


def _rank_group(results: pd.DataFrame) -> pd.DataFrame:
    # A day with no oracle score is measured against the best that any method did on it.
    best_eur = results.groupby(["scenario", "seed", "price_factor"])["total_cost_eur"].transform("min")
    results = results.assign(reference_eur=results["oracle_eur"].fillna(best_eur))
    days = results["draw"].nunique()
    # Every method and price gets the same resampled days, each with all its seeds and with its own oracle score.
    picks = np.vstack([np.ones(days), np.random.default_rng(0).multinomial(days, np.full(days, 1 / days), RESAMPLES)])
    entries = [_entry(rows, picks) for _, rows in results.groupby("method", sort=False)]
    return pd.DataFrame(entries).sort_values(["gap_pct", "total_cost_eur"], kind="stable")


def _gaps_pct(rows: pd.DataFrame, cost: str, reference: str, picks: Floats) -> dict[Any, Floats]:
    """For each price, the gap on each row of `picks`. It is a ratio of sums, since a windy day can cost nothing.

    Where all the days picked cost nothing, any cost is infinitely more.
    """
    gaps = {}
    for factor, priced in rows.groupby("price_factor"):
        weighted = priced[[cost, reference]].mul(priced["weight"], axis=0)
        cost_eur, reference_eur = (picks @ weighted.groupby(priced["draw"]).mean().to_numpy()).T
        ratio = (cost_eur - reference_eur) / reference_eur.clip(_NOTHING_EUR)
        gaps[factor] = np.where(
            reference_eur > _NOTHING_EUR, 100 * ratio, np.where(cost_eur > _NOTHING_EUR, np.inf, 0.0)
        )
    return gaps


def _entry(rows: pd.DataFrame, picks: Floats) -> dict[str, Any]:
    by_price = _gaps_pct(rows, "total_cost_eur", "reference_eur", picks)
    gap_pct = np.mean(list(by_price.values()), axis=0)
    with np.errstate(invalid="ignore"):
        low_pct, high_pct = np.percentile(gap_pct[1:], [2.5, 97.5])
    rows = rows.assign(bound_eur=rows["oracle_bound_eur"].where(rows["oracle_eur"].notna(), rows["reference_eur"]))
    own_gap_pct = np.mean(list(_gaps_pct(rows, "reference_eur", "bound_eur", picks[:1]).values()))

    def days_with(condition: "pd.Series[bool]") -> int:
        return rows.loc[condition, "scenario"].nunique()

    def total(column: str) -> Any:
        """Older runs lack some counts."""
        return rows[column].sum(skipna=False) if column in rows else np.nan

    ahead = rows["total_cost_eur"] < rows["oracle_eur"] * (1 - OPTIMAL_GAP) - 0.01
    return {
        **{column: rows[column].iloc[0] for column in ("track", "system", "servable", "method", "chooses")},
        "gap_pct": _finite(gap_pct[0]),
        "gap_low_pct": _finite(low_pct),
        "gap_high_pct": _finite(high_pct),
        **{column: rows[column].mean() for column in ("total_cost_eur", "operation_cost_eur", "simulated_ufls_mw")},
        "avoidable_ufls_mw": (rows["simulated_ufls_mw"] - rows["unavoidable_ufls_mw"]).clip(lower=0).mean(),
        "relay_shed_mw": rows["relay_shed_mw"].mean(),
        "lowest_frequency_hz": rows["lowest_frequency_hz"].min(),
        "violations": int(rows["violations"].sum()),
        "failed": int(rows["schedule_file"].isna().sum()),
        "solve_time_s": rows["solve_time_s"].mean(),
        "days": rows["scenario"].nunique(),
        "seeds": rows["seed"].nunique(),
        "days_without_oracle": days_with(rows["oracle_eur"].isna()),
        "penalty_eur": rows["penalty_eur"].mean(),
        "highest_frequency_hz": rows["highest_frequency_hz"].max(),
        "days_unproven": days_with(rows["oracle_status"] == "feasible"),
        "oracle_gap_pct": _finite(own_gap_pct),
        "days_refuted": days_with(rows["oracle_refuted"].astype(bool)),
        "trips": bool(rows["trips"].any()),
        **{f"gap_{factor}x_pct": _finite(gaps[0]) for factor, gaps in by_price.items() if len(by_price) > 1},
        # Released programs read this. With the generators' protection, no frequency runs away.
        "beyond_model": False,
        "episodes": len(rows.drop_duplicates(["scenario", "seed"])),
        "blackouts": total("blackouts"),
        "shedding": rows["shedding"].iloc[0],
        "hours_without_inertia": total("hours_without_inertia"),
        "ignores_events": bool(rows["message"].astype(str).str.contains(UNITS_ALONE, regex=False).any()),
        "days_ahead_of_oracle": days_with(ahead & (rows["violations"] == 0)),
    }


def _finite(value: Any) -> float:
    return float(value) if np.isfinite(value) else np.nan
