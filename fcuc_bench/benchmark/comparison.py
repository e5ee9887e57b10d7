"""The paired comparison of two methods of one run.

A run has a board for each system and set of conditions, on which methods are ranked by their gap: the % by which their
score is above the oracle's. The test is of the difference between two gaps, on the same days.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from fcuc_bench.benchmark.boards import boards
from fcuc_bench.benchmark.folder import RunFolder, as_frame
from fcuc_bench.benchmark.leaderboard import (
    CONDITION_COLUMNS,
    CONFIDENCE_LEVEL,
    by_board,
    estimate_gap,
    interval_of_gap,
    period_of,
    rank,
)
from fcuc_bench.benchmark.run import Run
from fcuc_bench.errors import InputError, count_with_noun, unknown_name_error

# A day on which two scores are closer than this is neither won nor lost.
_TIE_EUR = 0.01


@dataclass(frozen=True)
class Comparison:
    """Method A beside method B, on the same days. A figure that too few days cannot give is NaN.

    Attributes:
        a: The first method.
        b: The second.
        difference_pct: A's gap less B's, in points. Below 0, A is better.
        low_pct: The low end of its 95 % interval.
        high_pct: The high end.
        p_value: The chance of so large a difference, in either direction, if the two were equally good.
        days_won: The days on which A scores less than B, over all seeds and prices.
        days_lost: Those on which it scores more.
        days: All days.
        weeks: How many weeks they lie in. With only one, the days are taken to be independent.
        board: The board's title.
        days_failed: The days on which either has no schedule. Those count with every unit off, and can decide the test.
        period: What the fields above count as a day: `day`, `week` in a suite of whole weeks, or else `scenario`.
    """

    a: str
    b: str
    difference_pct: float
    low_pct: float
    high_pct: float
    p_value: float
    days_won: int
    days_lost: int
    days: int
    weeks: int
    board: str
    days_failed: int = 0
    period: str = "day"

    def __str__(self) -> str:
        tally = (
            f"{self.a} wins {self.days_won} of {count_with_noun(self.days, self.period)}, and loses {self.days_lost}."
        )
        if self.days_failed:
            failed = count_with_noun(self.days_failed, self.period)
            tally += f" On {failed} one has no schedule, and is scored with every unit off."
        if pd.isna(self.p_value):
            return f"These {self.period}s are too few, or cost too little, for a test. {tally}"
        if self.p_value < 1 - CONFIDENCE_LEVEL:
            verdict = f"{self.a if self.difference_pct < 0 else self.b} is better."
        else:
            verdict = f"These {self.period}s cannot tell them apart."
        caveat = f" The {self.period}s lie in one week, so the interval is too narrow." if self.weeks == 1 else ""
        return (
            f"The gap of {self.a} less that of {self.b} is {self.difference_pct:+z.2f} points, with a 95 % interval "
            f"from {self.low_pct:+z.2f} to {self.high_pct:+z.2f} (p = {self.p_value:.2g}). {verdict} {tally}{caveat}"
        )


def compare(run: Run | str | os.PathLike[str], a: str, b: str, *, board: int | None = None) -> Comparison:
    """Test whether one method of a run is better than another, day by day.

    Args:
        run: What `bench` returned, or its folder.
        a: A method's name in that run.
        b: Another's.
        board: Which board, counted from 1. It is needed only if the run has several, as after a sweep.

    Returns:
        A `Comparison`.
    """
    return choose_board(compare_on_each_board(run, a, b), board)


def choose_board(comparisons: list[Comparison], board: int | None) -> Comparison:
    """Return the comparison on the board of this number, counted from 1. None will do if there is only one."""
    if board is None and len(comparisons) == 1:
        return comparisons[0]
    if board is None or not 1 <= board <= len(comparisons):
        titles = "".join(f"\n  {number}: {comparison.board}" for number, comparison in enumerate(comparisons, 1))
        raise InputError(
            f"This run has {count_with_noun(len(comparisons), 'board')}. Choose one by its number, "
            f"with --board:{titles}"
        )
    return comparisons[board - 1]


def compare_on_each_board(run: Run | str | os.PathLike[str], a: str, b: str) -> list[Comparison]:
    """Return a comparison for each board. Days with no valid schedule are left out, unless a board has no others."""
    results = run.results if isinstance(run, Run) else as_frame(RunFolder(Path(run)).rows())
    for name in (a, b):
        if name not in set(results["method"]):
            raise unknown_name_error("method in this run", name, results["method"].unique())
    by_conditions: dict[tuple[object, ...], Comparison] = {}
    # The boards of days that can be served come first.
    for rows, board in zip(by_board(results), boards(rank(results)), strict=True):
        conditions = tuple(rows[list(CONDITION_COLUMNS)].iloc[0])
        by_conditions.setdefault(conditions, compare_on_board(rows, a, b, board.title))
    # So a swept value with no such day has come last, and must get its place in the sweep back.
    values = list(results["value"].fillna("").unique()) if "value" in results else [""]
    value_index = CONDITION_COLUMNS.index("value")
    in_sweep_order = sorted(by_conditions, key=lambda conditions: values.index(conditions[value_index]))
    return [by_conditions[conditions] for conditions in in_sweep_order]


def compare_on_board(rows: pd.DataFrame, a: str, b: str, title: str) -> Comparison:
    """Compare two methods on one board, whose results are as `by_board` gives them."""
    rows_a = rows[rows["method"] == a]
    rows_b = rows[rows["method"] == b]
    a_eur = rows_a.groupby("scenario")["total_cost_eur"].mean()
    b_eur = rows_b.groupby("scenario")["total_cost_eur"].mean()
    difference = interval_of_gap(estimate_gap(rows_a), estimate_gap(rows_b))
    has_failed = rows["method"].isin((a, b)) & rows["schedule_file"].isna()
    return Comparison(
        a=a,
        b=b,
        difference_pct=difference.value_pct,
        low_pct=difference.low_pct,
        high_pct=difference.high_pct,
        p_value=difference.p_value,
        days_won=int((a_eur < b_eur - _TIE_EUR).sum()),
        days_lost=int((a_eur > b_eur + _TIE_EUR).sum()),
        days=len(a_eur),
        weeks=int(rows["weeks"].iloc[0]),
        board=title,
        days_failed=rows.loc[has_failed, "scenario"].nunique(),
        period=period_of(rows),
    )
