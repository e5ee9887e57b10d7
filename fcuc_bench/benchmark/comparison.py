"""The paired comparison of two methods of one run."""

import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from fcuc_bench.benchmark.boards import boards
from fcuc_bench.benchmark.folder import RunFolder, as_frame
from fcuc_bench.benchmark.leaderboard import BOARD_COLUMNS, LEVEL, by_board, estimate_of, judge, period_of, rank
from fcuc_bench.benchmark.run import Run
from fcuc_bench.errors import InputError, counted, unknown_name

_SAME_EUR = 0.01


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
        won = f"{self.a} wins {self.days_won} of {counted(self.days, self.period)}, and loses {self.days_lost}."
        if self.days_failed:
            failed = counted(self.days_failed, self.period)
            won += f" On {failed} one has no schedule, and is scored with every unit off."
        if pd.isna(self.p_value):
            return f"These {self.period}s are too few, or cost too little, for a test. {won}"
        better = self.a if self.difference_pct < 0 else self.b
        verdict = (
            f"{better} is better." if self.p_value < 1 - LEVEL else f"These {self.period}s cannot tell them apart."
        )
        alike = f" The {self.period}s lie in one week, so the interval is too narrow." if self.weeks == 1 else ""
        return (
            f"The gap of {self.a} less that of {self.b} is {self.difference_pct:+z.2f} points, with a 95 % interval "
            f"from {self.low_pct:+z.2f} to {self.high_pct:+z.2f} (p = {self.p_value:.2g}). {verdict} {won}{alike}"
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
    return picked(comparisons(run, a, b), board)


def picked(found: list[Comparison], board: int | None) -> Comparison:
    if board not in (*range(1, len(found) + 1), *[None] * (len(found) == 1)):
        listed = "".join(f"\n  {k}: {own.board}" for k, own in enumerate(found, 1))
        raise InputError(
            f"This run has {counted(len(found), 'board')}. Choose one by its number, with --board:{listed}"
        )
    return found[(board or 1) - 1]


def comparisons(run: Run | str | os.PathLike[str], a: str, b: str) -> list[Comparison]:
    """One for each board. Days on which no schedule is valid are left out, unless a board has no others."""
    results = run.results if isinstance(run, Run) else as_frame(RunFolder(Path(run)).rows())
    for name in (name for name in (a, b) if name not in set(results["method"])):
        raise unknown_name("method in this run", name, results["method"].unique())
    keys, found = [key for key in BOARD_COLUMNS if key != "servable"], dict[tuple[object, ...], Comparison]()
    for rows, board in zip(by_board(results), boards(rank(results)), strict=True):
        found.setdefault(tuple(rows[keys].iloc[0]), compared(rows, a, b, board.title))
    # A swept value with no servable day comes last, and must keep its number.
    values = list(results["value"].fillna("").unique()) if "value" in results else [""]
    return [own for _, own in sorted(found.items(), key=lambda item: values.index(item[0][keys.index("value")]))]


def compared(rows: pd.DataFrame, a: str, b: str, title: str) -> Comparison:
    first, second = (rows[rows["method"] == name] for name in (a, b))
    first_eur, second_eur = (own.groupby("scenario")["total_cost_eur"].mean() for own in (first, second))
    return Comparison(
        a,
        b,
        *judge(estimate_of(first), estimate_of(second)),
        days_won=int((first_eur < second_eur - _SAME_EUR).sum()),
        days_lost=int((first_eur > second_eur + _SAME_EUR).sum()),
        days=len(first_eur),
        weeks=int(rows["weeks"].iloc[0]),
        board=title,
        days_failed=rows.loc[rows["method"].isin((a, b)) & rows["schedule_file"].isna(), "scenario"].nunique(),
        period=period_of(rows),
    )
