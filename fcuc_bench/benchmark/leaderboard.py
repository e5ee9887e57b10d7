"""Rank methods by their gap to the oracle, with intervals and paired tests.

A board is a set of results that may be compared: one track on one system, under the same conditions. A method's gap is
100 x (its summed scores / the summed references - 1), where a day's reference is the oracle's score.

The days of one week are alike, so intervals come from the jackknife over weeks: the gap is worked out again without
each week in turn. That spread, and the spread over an agent's training seeds, then give Student's t.
"""

import datetime
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations
from string import ascii_letters
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.hashing import digest
from fcuc_bench.baselines.settings import OPTIMAL_GAP
from fcuc_bench.baselines.solution import FALLBACK_NOTE, REDUCED_MARGIN_NOTE, UNITS_ALONE_NOTE
from fcuc_bench.benchmark.folder import COLUMN_DEFAULTS, merge_settings
from fcuc_bench.benchmark.options import track_of
from fcuc_bench.scenarios.generator import family_of

# The confidence level of intervals and tests.
CONFIDENCE_LEVEL = 0.95
# Results that differ in any of these are never ranked together. `servable` is False for days with no valid schedule.
BOARD_COLUMNS = "track", "system", "servable", "shedding", "sweep", "value", "dynamics_error", "rules_version"
CONDITION_COLUMNS = tuple(column for column in BOARD_COLUMNS if column != "servable")

# Older runs lack these, and so may a table of the user's own.
_OPTIONAL_COLUMNS = [
    "blackouts",
    "hours_without_inertia",
    "unplanned_starts",
    "margin_sigmas",
    "objective_eur",
    "bound_eur",
]
_NEGLIGIBLE_EUR = 0.005
_NEGLIGIBLE_PCT = 1e-9
# Below this a difference is shown as 0.00. Rounding and a solver's tolerance make such ones, often of one sign.
_LEAST_SHOWN_PCT = 0.005
_DAY_H = 24
_WEEK_H = 168


class Estimate(NamedTuple):
    """A method's gap in %: over all days, without each week in turn, and for each training seed."""

    gap_pct: float
    without_week_pct: Floats
    by_seed_pct: Floats


class Interval(NamedTuple):
    """A gap or a difference of gaps, its confidence interval, and the p-value of its being 0. NaN is unknown."""

    value_pct: float
    low_pct: float
    high_pct: float
    p_value: float


def rank(results: pd.DataFrame) -> pd.DataFrame:
    """Return the leaderboard: a row for each board and method, with the best method first.

    Costs, MW and time are means a scenario. Counts are totals over the scenarios, averaged over seeds and prices.
    """
    return pd.concat([_rank_board(rows) for rows in by_board(results)], ignore_index=True)


def by_board(results: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield each board's results, with the further columns `servable`, `reference_eur`, `weight`, `week` and `weeks`.

    Days that have no valid schedule at all are ranked apart, as their penalties would drown all other days.
    Generated islands of like size are ranked together. Their costs are then weighed per MW of peak demand, and a whole
    island stands in the place of a week.
    """
    results = results.assign(
        **{key: results[key].fillna(default) if key in results else default for key, default in COLUMN_DEFAULTS.items()}
    )
    family = results["system"].map(family_of)
    not_generated = family == results["system"]
    results = results.assign(
        system=family.mask(not_generated, _distinct_system_names(results)),
        weight=(1 / results["peak_demand_mw"]).mask(not_generated, 1.0),
        week=results["system"].mask(not_generated, results["scenario"].map(week_of)),
    )
    results = results.assign(servable=_is_servable(results)).sort_values("servable", ascending=False, kind="stable")
    for _, rows in results.groupby(list(BOARD_COLUMNS), sort=False):
        # A day with no oracle score is measured against the best that any method did on it.
        best_eur = rows.groupby(["scenario", "seed", "price_factor"])["total_cost_eur"].transform("min")
        weeks = rows["week"].nunique()
        # Within a single week, the days have to count as independent.
        week = rows["week"] if weeks > 1 else rows["scenario"]
        yield rows.assign(reference_eur=rows["oracle_eur"].fillna(best_eur), weeks=weeks, week=week)


def _distinct_system_names(results: pd.DataFrame) -> "pd.Series[str]":
    """Return each row's system name, with the start of its hash if unlike systems have that name."""
    conditions = [results[column] for column in CONDITION_COLUMNS]
    is_ambiguous = results["system_hash"].groupby(conditions).transform("nunique") > 1
    return results["system"].mask(is_ambiguous, results["system"] + " #" + results["system_hash"].astype(str).str[:6])


def _is_servable(results: pd.DataFrame) -> "pd.Series[bool]":
    """For each row, True unless the oracle has proven that its real day has no valid schedule."""
    infeasible = results["oracle_status"] == "infeasible"
    # Under forecast error, each seed is another real day.
    has_forecast_error = results["track"].map(lambda name: track_of(name).forecast_error)
    real_day = [results[column] for column in (*CONDITION_COLUMNS, "scenario")]
    real_day.append(results["seed"].where(has_forecast_error, 0))
    return ~infeasible.groupby(real_day).transform("any")


def week_of(scenario: str) -> str:
    """Return a label for a day's week, by its name's number, date or season. Any other day is a week of its own."""
    suite, _, label = scenario.rpartition("/")
    if numbered := re.fullmatch(r"day-(\d{1,9})", label):
        return f"{suite}/{(int(numbered[1]) - 1) // 7}"
    if seasonal := re.fullmatch(r"(\w+)-d\d", label):
        return f"{suite}/{seasonal[1]}"
    try:
        date = datetime.date.fromisoformat(label[-10:]).isocalendar()
    except ValueError:
        return scenario
    return f"{suite}/{date.year, date.week}"


def period_name(hours: Collection[float]) -> str:
    """Return the word for scenarios of these lengths: "day", "week", or "scenario" for any others."""
    if all(length == _WEEK_H for length in hours):
        return "week"
    # The day on which the clocks go back has one more hour.
    return "day" if max(hours) <= _DAY_H + 1 else "scenario"


def period_of(results: pd.DataFrame) -> str:
    """Return the word for these results' scenarios. Where a row does not give its hours, its name tells a week."""
    hours_by_name = results["scenario"].str.contains(r"/week-\d+$").map({True: _WEEK_H, False: _DAY_H}).astype(float)
    hours = results.reindex(columns=["hours"])["hours"].astype(float)
    return period_name(set(hours.where(hours.notna(), hours_by_name)))


def estimate_gap(rows: pd.DataFrame) -> Estimate:
    """Return the gap of one method's results on one board, as a mean over the track's prices."""

    def mean_gaps_pct(part: pd.DataFrame) -> Floats:
        by_price = _gaps_by_price_pct(part, "total_cost_eur", "reference_eur")
        return np.asarray(np.mean(list(by_price.values()), axis=0))

    by_seed_pct = [mean_gaps_pct(seed_rows)[0] for _, seed_rows in rows.groupby("training_seed")]
    gap_pct, *without_week_pct = mean_gaps_pct(rows)
    return Estimate(float(gap_pct), np.array(without_week_pct), np.array(by_seed_pct))


def _gaps_by_price_pct(rows: pd.DataFrame, cost_column: str, reference_column: str) -> dict[Any, Floats]:
    """Return, for each price factor, the gap over all weeks followed by the gap without each week.

    It is a ratio of sums, as a day can cost nothing. Where all the references are 0, any cost is an infinite gap.
    """
    gaps_pct = {}
    for factor, price_rows in rows.groupby("price_factor"):
        weighted = price_rows[[cost_column, reference_column]].mul(price_rows["weight"], axis=0)
        by_day = weighted.groupby([price_rows["week"], price_rows["scenario"]]).mean()
        by_week = by_day.groupby(level=0).sum().to_numpy()
        total = by_week.sum(axis=0)
        cost_eur, reference_eur = np.vstack([total, total - by_week]).T
        ratio = (cost_eur - reference_eur) / reference_eur.clip(_NEGLIGIBLE_EUR)
        if_no_reference = np.where(cost_eur > _NEGLIGIBLE_EUR, np.inf, 0.0)
        gaps_pct[factor] = np.where(reference_eur > _NEGLIGIBLE_EUR, 100 * ratio, if_no_reference)
    return gaps_pct


def interval_of_gap(first: Estimate, second: Estimate | None = None) -> Interval:
    """Return the interval and t test of one gap, or of its paired difference from a second on the same days.

    They are NaN if there are fewer than two weeks, or a gap is infinite.
    """
    with np.errstate(invalid="ignore"):
        value_pct = first.gap_pct - (second.gap_pct if second else 0.0)
        without_week_pct = first.without_week_pct - (second.without_week_pct if second else 0.0)
    weeks = len(without_week_pct)
    if weeks < 2 or not np.isfinite([value_pct, *without_week_pct]).all():
        return Interval(value_pct if np.isfinite(value_pct) else np.nan, np.nan, np.nan, np.nan)

    # The variance has a part for the weeks, and one for each method that has several training seeds.
    variances = [(weeks - 1) * without_week_pct.var()]
    degrees = [weeks - 1]
    for estimate in (first, second):
        if estimate and len(estimate.by_seed_pct) > 1:
            variances.append(np.var(estimate.by_seed_pct, ddof=1) / len(estimate.by_seed_pct))
            degrees.append(len(estimate.by_seed_pct) - 1)
    standard_error_pct = np.sqrt(np.sum(variances))
    is_tie = abs(value_pct) < _LEAST_SHOWN_PCT
    if standard_error_pct < _NEGLIGIBLE_PCT:
        return Interval(value_pct, value_pct, value_pct, 1.0 if is_tie else 0.0)
    # The degrees of freedom of a sum of variances, by Welch and Satterthwaite.
    freedom = np.sum(variances) ** 2 / np.sum(np.square(variances) / degrees)
    low_pct, high_pct = value_pct + standard_error_pct * stdtrit(
        freedom, [(1 - CONFIDENCE_LEVEL) / 2, (1 + CONFIDENCE_LEVEL) / 2]
    )
    p_value = 1.0 if is_tie else float(2 * stdtr(freedom, -abs(value_pct) / standard_error_pct))
    return Interval(value_pct, float(low_pct), float(high_pct), p_value)


def tie_letters(estimates: Sequence[Estimate]) -> list[str]:
    """Return letters for each method. Two share a letter if, and only if, their paired test cannot tell them apart."""
    groups = [frozenset(range(len(estimates)))]
    for i, j in combinations(range(len(estimates)), 2):
        if interval_of_gap(estimates[i], estimates[j]).p_value >= 1 - CONFIDENCE_LEVEL:
            continue
        # Split each group that holds both, and drop any part that lies within another.
        parts: set[frozenset[int]] = set()
        for group in groups:
            parts.update([group - {i}, group - {j}] if {i, j} <= group else [group])
        groups = [part for part in parts if not any(part < other for other in parts)]
    letters = [""] * len(estimates)
    for number, members in enumerate(sorted(sorted(group) for group in groups if len(group) > 1)):
        for i in members:
            letters[i] += ascii_letters[number] if number < len(ascii_letters) else f"({number})"
    return letters


def _rank_board(results: pd.DataFrame) -> pd.DataFrame:
    """Return the leaderboard's rows for one board."""
    by_method = [rows for _, rows in results.groupby("method", sort=False)]
    estimates = [estimate_gap(rows) for rows in by_method]
    board = pd.DataFrame([_summarise(rows, estimate) for rows, estimate in zip(by_method, estimates, strict=True)])
    board = board.sort_values(["gap_pct", "total_cost_eur"], kind="stable")
    ties = tie_letters([estimates[index] for index in board.index])
    return board.assign(ties=ties, benchmark_version=_benchmark_version(results))


def _benchmark_version(results: pd.DataFrame) -> str:
    """Return the version of the scoring rules, joined to a hash of all else that decides a score or a gap."""
    columns = ["scenario_hash", "seed", "price_factor", "trips", "reference_eur"]
    episodes = results[columns].astype({"reference_eur": float}).round(2).fillna(-1).drop_duplicates()
    first = results.iloc[0]
    content = [first["track"], float(first["dynamics_error"]), sorted(map(str, episodes.to_numpy().tolist()))]
    return f"{first['rules_version']:g}-{digest(content)[:6]}"


def _summarise(rows: pd.DataFrame, estimate: Estimate) -> dict[str, Any]:
    """Return the leaderboard's row for one method's results on one board, in the order of its stored columns."""

    def days_with(condition: "pd.Series[bool]") -> int:
        return rows.loc[condition, "scenario"].nunique()

    def days_with_message(text: str) -> int:
        return days_with(rows["message"].astype(str).str.contains(text, regex=False))

    def total(counts: "pd.Series[Any]") -> float:
        """Sum each scenario's mean count, so that more seeds or prices do not add to it. NaN if any is unknown."""
        if counts.isna().any():
            return np.nan
        count = round(float(counts.groupby(rows["scenario"]).mean().sum()), 9)
        return int(count) if count.is_integer() else count

    interval = interval_of_gap(estimate)
    by_price_pct = _gaps_by_price_pct(rows, "total_cost_eur", "reference_eur")
    price_gaps = {f"gap_{factor}x_pct": _finite_or_nan(gaps_pct[0]) for factor, gaps_pct in by_price_pct.items()}
    optional = rows.reindex(columns=_OPTIONAL_COLUMNS).astype(float)
    objective_eur = optional["objective_eur"]
    mip_gap = (objective_eur - optional["bound_eur"]) / objective_eur.abs().clip(_NEGLIGIBLE_EUR)
    below_oracle = rows["total_cost_eur"] < rows["oracle_eur"] * (1 - OPTIMAL_GAP) - 0.01
    return {
        **{column: rows[column].iloc[0] for column in ("track", "system", "servable", "method", "chooses")},
        "gap_pct": interval.value_pct,
        "gap_low_pct": np.maximum(interval.low_pct, _least_possible_gap_pct(rows)),
        "gap_high_pct": interval.high_pct,
        **{column: rows[column].mean() for column in ("total_cost_eur", "operation_cost_eur", "simulated_ufls_mw")},
        "avoidable_ufls_mw": (rows["simulated_ufls_mw"] - rows["unavoidable_ufls_mw"]).clip(lower=0).mean(),
        "relay_shed_mw": rows["relay_shed_mw"].mean(),
        "lowest_frequency_hz": rows["lowest_frequency_hz"].min(),
        "violations": total(rows["violations"]),
        "failed": total(rows["schedule_file"].isna()),
        "solve_time_s": rows["solve_time_s"].mean(),
        "days": rows["scenario"].nunique(),
        "seeds": rows["seed"].nunique(),
        "days_without_oracle": days_with(rows["oracle_eur"].isna()),
        "penalty_eur": rows["penalty_eur"].mean(),
        "highest_frequency_hz": rows["highest_frequency_hz"].max(),
        "days_unproven": days_with(rows["oracle_status"] == "feasible"),
        "oracle_gap_pct": _oracle_gap_pct(rows),
        "days_refuted": days_with(rows["oracle_refuted"].astype(bool)),
        "trips": bool(rows["trips"].any()),
        **(price_gaps if len(price_gaps) > 1 else {}),
        "episodes": len(rows.drop_duplicates(["scenario", "seed"])),
        "blackouts": total(optional["blackouts"]),
        "shedding": rows["shedding"].iloc[0],
        "hours_without_inertia": total(optional["hours_without_inertia"]),
        "ignores_events": bool(days_with_message(UNITS_ALONE_NOTE)),
        "days_ahead_of_oracle": days_with(below_oracle & (rows["dynamics_error"] == 0) & (rows["violations"] == 0)),
        **{column: rows[column].iloc[0] for column in ("sweep", "value", "dynamics_error", "rules_version")},
        "margin_sigmas": optional["margin_sigmas"].mean(),
        "unplanned_starts": total(optional["unplanned_starts"]),
        "mip_gap_pct": 100 * mip_gap.clip(lower=0).max(),
        "weeks": int(rows["weeks"].iloc[0]),
        "seed_list": " ".join(map(str, rows["seed"].unique())),
        "training_seeds": len(estimate.by_seed_pct),
        "days_failed": days_with(rows["schedule_file"].isna()),
        "days_with_stand_in": days_with_message(FALLBACK_NOTE),
        "days_short_of_margin": days_with_message(REDUCED_MARGIN_NOTE),
        "settings": merge_settings(rows["settings"].unique()),
        "reference": _reference_kind(rows),
        "period": period_of(rows),
    }


def _oracle_gap_pct(rows: pd.DataFrame) -> float:
    """Return the gap of the oracle's own scores to its lower bounds. A day with no oracle score adds no gap."""
    rows = rows.assign(floor_eur=rows["oracle_bound_eur"].where(rows["oracle_eur"].notna(), rows["reference_eur"]))
    by_price_pct = _gaps_by_price_pct(rows, "reference_eur", "floor_eur")
    return _finite_or_nan(np.mean([gaps_pct[0] for gaps_pct in by_price_pct.values()]))


def _least_possible_gap_pct(rows: pd.DataFrame) -> float:
    """Return where an interval is cut off. No method can beat the best one, nor a proven oracle on the other days."""
    to_best = rows["oracle_eur"].isna()
    to_proven_oracle = (rows["oracle_status"] == "optimal") & (rows["dynamics_error"] == 0)
    no_gap_is_negative = (rows["total_cost_eur"] >= rows["reference_eur"] - _NEGLIGIBLE_EUR).all()
    return 0.0 if to_best.any() and (to_best | to_proven_oracle).all() and no_gap_is_negative else -np.inf


def _reference_kind(results: pd.DataFrame) -> str:
    """Return what the gaps are to: "oracle", "hindsight", "best", or "mixed" if only some are to the best method."""
    if results["oracle_eur"].isna().all():
        return "best"
    if results["oracle_eur"].isna().any():
        return "mixed"
    return "hindsight" if track_of(results["track"].iloc[0]).forecast_error else "oracle"


def _finite_or_nan(value: Any) -> float:
    return float(value) if np.isfinite(value) else np.nan
