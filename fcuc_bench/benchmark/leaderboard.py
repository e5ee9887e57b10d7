"""Rank methods by their gap to the oracle, within one track and one system."""

from typing import Any

import numpy as np
import pandas as pd

RESAMPLES = 5000
BOARD_COLUMNS = "track", "system", "servable"


def rank(results: pd.DataFrame) -> pd.DataFrame:
    """A row for each track, system and method. Costs, MW and time are means a day; counts are totals.

    Days that have no valid schedule at all are ranked apart, as their penalties would drown all other days.
    """
    unservable = (results["oracle_status"] == "infeasible").groupby(results["scenario"]).transform("any")
    results = results.assign(servable=~unservable).sort_values("servable", ascending=False, kind="stable")
    groups = results.groupby(list(BOARD_COLUMNS), sort=False)
    return pd.concat([_rank_group(group) for _, group in groups], ignore_index=True)


def _rank_group(results: pd.DataFrame) -> pd.DataFrame:
    # A day with no oracle score is measured against the best that any method did on it.
    best_eur = results.groupby(["scenario", "seed"])["total_cost_eur"].transform("min")
    results = results.assign(reference_eur=results["oracle_eur"].fillna(best_eur))
    days = results["scenario"].nunique()
    # Every method gets the same resampled days, each with all its seeds and with its own oracle score.
    picks = np.random.default_rng(0).multinomial(days, np.full(days, 1 / days), RESAMPLES)
    entries = [_entry(rows, picks) for _, rows in results.groupby("method", sort=False)]
    return pd.DataFrame(entries).sort_values("total_cost_eur", kind="stable")


def _entry(rows: pd.DataFrame, picks: Any) -> dict[str, Any]:
    by_day = rows.groupby("scenario")[["total_cost_eur", "reference_eur"]].mean().to_numpy()
    # The gap is a ratio of sums, since a windy day can cost the oracle nothing.
    cost_eur, reference_eur = np.vstack([by_day.sum(axis=0), picks @ by_day]).T
    gap_pct = 100 * (cost_eur - reference_eur) / reference_eur.clip(1e-9)
    low_pct, high_pct = np.percentile(gap_pct[1:], [2.5, 97.5])
    return {
        **{column: rows[column].iloc[0] for column in (*BOARD_COLUMNS, "method", "chooses")},
        "gap_pct": gap_pct[0],
        "gap_low_pct": low_pct,
        "gap_high_pct": high_pct,
        **{column: rows[column].mean() for column in ("total_cost_eur", "operation_cost_eur", "simulated_ufls_mw")},
        "avoidable_ufls_mw": (rows["simulated_ufls_mw"] - rows["unavoidable_ufls_mw"]).clip(lower=0).mean(),
        "relay_shed_mw": rows["relay_shed_mw"].mean(),
        "lowest_frequency_hz": rows["lowest_frequency_hz"].min(),
        "violations": int(rows["violations"].sum()),
        "failed": int(rows["schedule_file"].isna().sum()),
        "solve_time_s": rows["solve_time_s"].mean(),
        "days": len(by_day),
        "seeds": rows["seed"].nunique(),
        "days_without_oracle": rows.loc[rows["oracle_eur"].isna(), "scenario"].nunique(),
    }
