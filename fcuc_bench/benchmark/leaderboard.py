"""Rank methods by their gap to the oracle, with intervals and paired tests that allow for a week's days being alike."""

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
from fcuc_bench.baselines.solution import LESS_MARGIN, STAND_IN, UNITS_ALONE
from fcuc_bench.benchmark.folder import UNSTATED, merge_settings
from fcuc_bench.benchmark.options import track_of
from fcuc_bench.scenarios.generator import family_of

# Intervals and paired tests for gaps, which allow for the days of one week being alike. A gap is worked out again
# without each week in turn, which is the jackknife. Its spread over weeks, and over an agent's training seeds, then
# gives Student's t.

LEVEL = 0.95
_NOTHING_PCT = 1e-9
# Below this a difference is shown as 0.00. Rounding and a solver's tolerance make such ones, often of one sign.
_LEAST_SHOWN_PCT = 0.005


class Estimate(NamedTuple):
    """A gap in %: over all days, without each week in turn, and for each training seed."""

    gap_pct: float
    without_week_pct: Floats
    by_seed_pct: Floats


class Verdict(NamedTuple):
    """NaN where there are too few days, or a gap is infinite."""

    value_pct: float
    low_pct: float
    high_pct: float
    p_value: float


def week_of(scenario: str) -> str:
    """By a day's name: its date, its number in a year, or the paper's season. Any other day stands alone."""
    suite, _, label = scenario.rpartition("/")
    if numbered := re.fullmatch(r"day-(\d{1,9})", label):
        return f"{suite}/{(int(numbered[1]) - 1) // 7}"
    if seasonal := re.fullmatch(r"(\w+)-d\d", label):
        return f"{suite}/{seasonal[1]}"
    try:
        return f"{suite}/{datetime.date.fromisoformat(label[-10:]).isocalendar()[:2]}"
    except ValueError:
        return scenario


def judge(one: Estimate, other: Estimate | None = None) -> Verdict:
    """One gap, or its paired difference from another on the same days."""
    with np.errstate(invalid="ignore"):
        value_pct = one.gap_pct - (other.gap_pct if other else 0.0)
        without_pct = one.without_week_pct - (other.without_week_pct if other else 0.0)
    weeks = len(without_pct)
    if weeks < 2 or not np.isfinite([value_pct, *without_pct]).all():
        return Verdict(value_pct if np.isfinite(value_pct) else np.nan, np.nan, np.nan, np.nan)
    seeded = [own.by_seed_pct for own in (one, other) if own and len(own.by_seed_pct) > 1]
    variances = np.array([(weeks - 1) * without_pct.var(), *(np.var(own, ddof=1) / len(own) for own in seeded)])
    is_tie = abs(value_pct) < _LEAST_SHOWN_PCT
    if (error_pct := np.sqrt(variances.sum())) < _NOTHING_PCT:
        return Verdict(value_pct, value_pct, value_pct, float(is_tie))
    # By Welch and Satterthwaite.
    freedom = variances.sum() ** 2 / (variances**2 / [weeks - 1, *(len(own) - 1 for own in seeded)]).sum()
    low_pct, high_pct = value_pct + error_pct * stdtrit(freedom, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    p_value = 1.0 if is_tie else float(2 * stdtr(freedom, -abs(value_pct) / error_pct))
    return Verdict(value_pct, float(low_pct), float(high_pct), p_value)


def tie_letters(estimates: Sequence[Estimate]) -> list[str]:
    """Two methods share a letter if, and only if, their paired test cannot tell them apart."""
    groups = [frozenset(range(len(estimates)))]
    for i, j in combinations(range(len(estimates)), 2):
        if not judge(estimates[i], estimates[j]).p_value >= 1 - LEVEL:
            split = {part for own in groups for part in ([own - {i}, own - {j}] if {i, j} <= own else [own])}
            groups = [own for own in split if not any(own < wider for wider in split)]
    ties = sorted(sorted(own) for own in groups if len(own) > 1)
    letters = [ascii_letters[k] if k < len(ascii_letters) else f"({k})" for k in range(len(ties))]
    return [
        "".join(letter for letter, own in zip(letters, ties, strict=True) if i in own) for i in range(len(estimates))
    ]


# Rank methods by their gap to the oracle, among results that may be compared.

# Results that differ in any of these are never ranked together.
BOARD_COLUMNS = "track", "system", "servable", "shedding", "sweep", "value", "dynamics_error", "rules_version"
_NOTHING_EUR = 0.005
_DAY_H = 24
_WEEK_H = 168


def rank(results: pd.DataFrame) -> pd.DataFrame:
    """A row for each board and method.

    Costs, MW and time are means a scenario. Counts are totals over the scenarios, averaged over seeds and prices.
    """
    return pd.concat([_rank_board(rows) for rows in by_board(results)], ignore_index=True)


def by_board(results: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Each board's results, with the `reference_eur` and the `weight` of each, and the `week` that it is like.

    Days that have no valid schedule at all are ranked apart, as their penalties would drown all other days.
    Generated islands of like size are ranked together. Their costs then count per MW of peak demand, and a whole
    island stands in the place of a week.
    """
    stated = {key: results[key].fillna(usual) if key in results else usual for key, usual in UNSTATED.items()}
    results = results.assign(**stated)
    family = results["system"].map(family_of)
    alone = family == results["system"]
    results = results.assign(
        system=family.mask(alone, _variant_names(results)),
        weight=(1 / results["peak_demand_mw"]).mask(alone, 1.0),
        week=results["system"].mask(alone, results["scenario"].map(week_of)),
    )
    results = results.assign(servable=_servable(results)).sort_values("servable", ascending=False, kind="stable")
    for _, rows in results.groupby(list(BOARD_COLUMNS), sort=False):
        # A day with no oracle score is measured against the best that any method did on it.
        best_eur = rows.groupby(["scenario", "seed", "price_factor"])["total_cost_eur"].transform("min")
        weeks = rows["week"].nunique()
        yield rows.assign(
            reference_eur=rows["oracle_eur"].fillna(best_eur),
            weeks=weeks,
            week=rows["week" if weeks > 1 else "scenario"],
        )


def period_name(hours: Collection[float]) -> str:
    """Return the word for scenarios of these lengths: "day", "week", or "scenario" for any others."""
    if all(length == _WEEK_H for length in hours):
        return "week"
    # The day on which the clocks go back has one more hour.
    return "day" if max(hours) <= _DAY_H + 1 else "scenario"


def period_of(results: pd.DataFrame) -> str:
    """Return the word for these results' scenarios. Where a row does not give its hours, its name tells a week."""
    named_hours = results["scenario"].str.contains(r"/week-\d+$").map({True: _WEEK_H, False: _DAY_H}).astype(float)
    hours = results.reindex(columns=["hours"])["hours"].astype(float)
    return period_name(set(hours.where(hours.notna(), named_hours)))


def reference_of(results: pd.DataFrame) -> str:
    """Return what the gaps are to: "oracle", "hindsight", "best", or "mixed" if only some are to the best."""
    if results["oracle_eur"].isna().all():
        return "best"
    if results["oracle_eur"].isna().any():
        return "mixed"
    return "hindsight" if track_of(results["track"].iloc[0]).forecast_error else "oracle"


def _variant_names(results: pd.DataFrame) -> "pd.Series[str]":
    """Unlike systems of one name are told apart by their hashes."""
    keys = [results[key] for key in BOARD_COLUMNS if key != "servable"]
    unlike = results["system_hash"].groupby(keys).transform("nunique") > 1
    return results["system"].mask(unlike, results["system"] + " #" + results["system_hash"].astype(str).str[:6])


def _servable(results: pd.DataFrame) -> "pd.Series[bool]":
    """For each row, whether its real day has a valid schedule, for all that the oracle knows."""
    infeasible = results["oracle_status"] == "infeasible"
    # Where the future is hidden, each seed is another real day.
    hidden = results["track"].map(lambda name: track_of(name).forecast_error)
    day = [*(results[key] for key in (*BOARD_COLUMNS, "scenario") if key != "servable"), results["seed"] * hidden]
    return ~infeasible.groupby(day).transform("any")


def _rank_board(results: pd.DataFrame) -> pd.DataFrame:
    methods = [rows for _, rows in results.groupby("method", sort=False)]
    estimates = [estimate_of(rows) for rows in methods]
    board = pd.DataFrame(list(map(_entry, methods, estimates))).sort_values(
        ["gap_pct", "total_cost_eur"], kind="stable"
    )
    return board.assign(ties=tie_letters([estimates[k] for k in board.index]), benchmark_version=_version(results))


def _version(results: pd.DataFrame) -> str:
    """The version of the rules, and a hash of all else that decides a score or a gap."""
    keys = ["scenario_hash", "seed", "price_factor", "trips", "reference_eur"]
    episodes = results[keys].astype({"reference_eur": float}).round(2).fillna(-1).drop_duplicates()
    first = results.iloc[0]
    content = [first["track"], float(first["dynamics_error"]), sorted(map(str, episodes.to_numpy().tolist()))]
    return f"{first['rules_version']:g}-{digest(content)[:6]}"


def estimate_of(rows: pd.DataFrame) -> Estimate:
    """Of one method's results on one board."""

    def gaps_pct(own: pd.DataFrame) -> Floats:
        return np.asarray(np.mean(list(_gaps_pct(own, "total_cost_eur", "reference_eur").values()), axis=0))

    by_seed_pct = [gaps_pct(own)[0] for _, own in rows.groupby("training_seed")]
    whole_pct, *without_pct = gaps_pct(rows)
    return Estimate(float(whole_pct), np.array(without_pct), np.array(by_seed_pct))


def _gaps_pct(rows: pd.DataFrame, cost: str, reference: str) -> dict[Any, Floats]:
    """For each price: the gap over all weeks, and then without each. It is a ratio of sums, as a day can cost nothing.

    Where all the days cost nothing, any cost is infinitely more.
    """
    gaps = {}
    for factor, priced in rows.groupby("price_factor"):
        weighted = priced[[cost, reference]].mul(priced["weight"], axis=0)
        by_week = weighted.groupby([priced["week"], priced["scenario"]]).mean().groupby(level=0).sum().to_numpy()
        cost_eur, reference_eur = np.vstack([by_week.sum(axis=0), by_week.sum(axis=0) - by_week]).T
        ratio = (cost_eur - reference_eur) / reference_eur.clip(_NOTHING_EUR)
        gaps[factor] = np.where(
            reference_eur > _NOTHING_EUR, 100 * ratio, np.where(cost_eur > _NOTHING_EUR, np.inf, 0.0)
        )
    return gaps


def _entry(rows: pd.DataFrame, estimate: Estimate) -> dict[str, Any]:
    by_price = _gaps_pct(rows, "total_cost_eur", "reference_eur")
    verdict = judge(estimate)
    rows = rows.assign(floor_eur=rows["oracle_bound_eur"].where(rows["oracle_eur"].notna(), rows["reference_eur"]))
    own_gap_pct = np.mean([gaps[0] for gaps in _gaps_pct(rows, "reference_eur", "floor_eur").values()])
    # Older runs lack some columns, and so may a table of the user's own.
    known = rows.reindex(
        columns=[
            "blackouts",
            "hours_without_inertia",
            "unplanned_starts",
            "margin_sigmas",
            "objective_eur",
            "bound_eur",
        ]
    ).astype(float)

    def days_with(condition: "pd.Series[bool]") -> int:
        return rows.loc[condition, "scenario"].nunique()

    def days_that_say(text: str) -> int:
        return days_with(rows["message"].astype(str).str.contains(text, regex=False))

    def total(counts: "pd.Series[Any]") -> float:
        """Sum each scenario's mean count, so that more seeds or prices do not add to it. NaN if any is unknown."""
        if counts.isna().any():
            return np.nan
        count = round(float(counts.groupby(rows["scenario"]).mean().sum()), 9)
        return int(count) if count.is_integer() else count

    ahead = (rows["total_cost_eur"] < rows["oracle_eur"] * (1 - OPTIMAL_GAP) - 0.01) & (rows["dynamics_error"] == 0)
    left = (known["objective_eur"] - known["bound_eur"]) / known["objective_eur"].abs().clip(_NOTHING_EUR)
    return {
        **{column: rows[column].iloc[0] for column in ("track", "system", "servable", "method", "chooses")},
        "gap_pct": verdict.value_pct,
        "gap_low_pct": np.maximum(verdict.low_pct, _least_gap_pct(rows)),
        "gap_high_pct": verdict.high_pct,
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
        "oracle_gap_pct": _finite(own_gap_pct),
        "days_refuted": days_with(rows["oracle_refuted"].astype(bool)),
        "trips": bool(rows["trips"].any()),
        **{f"gap_{factor}x_pct": _finite(gaps[0]) for factor, gaps in by_price.items() if len(by_price) > 1},
        "episodes": len(rows.drop_duplicates(["scenario", "seed"])),
        "blackouts": total(known["blackouts"]),
        "shedding": rows["shedding"].iloc[0],
        "hours_without_inertia": total(known["hours_without_inertia"]),
        "ignores_events": bool(days_that_say(UNITS_ALONE)),
        "days_ahead_of_oracle": days_with(ahead & (rows["violations"] == 0)),
        **{column: rows[column].iloc[0] for column in ("sweep", "value", "dynamics_error", "rules_version")},
        "margin_sigmas": known["margin_sigmas"].mean(),
        "unplanned_starts": total(known["unplanned_starts"]),
        "mip_gap_pct": 100 * left.clip(lower=0).max(),
        "weeks": int(rows["weeks"].iloc[0]),
        "seed_list": " ".join(map(str, rows["seed"].unique())),
        "training_seeds": len(estimate.by_seed_pct),
        "days_failed": days_with(rows["schedule_file"].isna()),
        "days_with_stand_in": days_that_say(STAND_IN),
        "days_short_of_margin": days_that_say(LESS_MARGIN),
        "settings": merge_settings(rows["settings"].unique()),
        "reference": reference_of(rows),
        "period": period_of(rows),
    }


def _least_gap_pct(rows: pd.DataFrame) -> float:
    """Return where an interval is cut off. No method can beat the best one, nor a proven oracle on the other days."""
    to_best = rows["oracle_eur"].isna()
    to_proven_oracle = (rows["oracle_status"] == "optimal") & (rows["dynamics_error"] == 0)
    no_gap_is_negative = (rows["total_cost_eur"] >= rows["reference_eur"] - _NOTHING_EUR).all()
    return 0.0 if to_best.any() and (to_best | to_proven_oracle).all() and no_gap_is_negative else -np.inf


def _finite(value: Any) -> float:
    return float(value) if np.isfinite(value) else np.nan
