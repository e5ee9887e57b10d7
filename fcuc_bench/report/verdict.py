"""Who won a board, and whether that is significant, in a sentence or two."""

import pandas as pd

from fcuc_bench.baselines.oracles.references import ORACLES
from fcuc_bench.benchmark.boards import Board, reference_name
from fcuc_bench.benchmark.comparison import compared
from fcuc_bench.benchmark.statistics import LEVEL
from fcuc_bench.benchmark.tracks import shown_method, track_of
from fcuc_bench.errors import counted


def verdict_of(board: Board, results: pd.DataFrame) -> str:
    """The oracles are the yardstick, and win only where they plan on the forecast or stand alone."""
    ranked, track = board.figures, board.figures["track"].iloc[0]
    entries = ranked[~ranked["method"].isin(ORACLES) | track_of(track).two_stage]
    first, *others = (entries if len(entries) else ranked).to_dict("records")
    name = shown_method(first["method"], track)
    gap = "" if pd.isna(first["gap_pct"]) else f", with a gap of {first['gap_pct']:z.2f} % to {reference_name(ranked)}"
    failed = f" It found no schedule on {counted(first['days_failed'], board.period)}." if first["failed"] else ""
    if not others:
        return f"{name} stands alone{gap}.{failed}"
    test, second = compared(results, first["method"], others[0]["method"], ""), shown_method(others[0]["method"], track)
    if not (test.days_won or test.days_lost):
        return f"{name} and {second} tie{gap}.{failed}"
    if pd.isna(test.p_value):
        return f"{name} wins{gap}. These {board.period}s are too few to test its lead over {second}.{failed}"
    significant = "significant" if test.p_value < 1 - LEVEL else "not significant"
    alike = f", but the {board.period}s lie in one week" if test.weeks == 1 else ""
    lead = f"Its lead of {-test.difference_pct:z.2f} points over {second} is {significant}"
    return f"{name} wins{gap}. {lead} (p = {test.p_value:.2g}){alike}.{failed}"
