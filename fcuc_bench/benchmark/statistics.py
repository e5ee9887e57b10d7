"""Intervals and paired tests for gaps, which allow for the days of one week being alike.

A gap is worked out again without each week in turn, which is the jackknife. Its spread over weeks, and over an agent's
training seeds, then gives Student's t.
"""

import datetime
import re
from collections.abc import Sequence
from itertools import combinations
from string import ascii_letters
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from fcuc_bench.support.arrays import Floats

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
