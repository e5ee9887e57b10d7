"""A sweep's curve. Call it inside `plots.style()`."""

import pandas as pd
from matplotlib.figure import Figure

from fcuc_bench import plots
from fcuc_bench.benchmark.tracks import RULE_TITLES, shown_method, track_of

_MOST_ISLANDS = 8
_LONGEST_NAME = 30


def sweep_figure(leaderboard: pd.DataFrame) -> Figure:
    """Each method's score and gap against the swept value: a row of panels for each system and rule."""
    figures = leaderboard[leaderboard["servable"]] if leaderboard["servable"].any() else leaderboard
    key, track, labels = figures["sweep"].iloc[0], figures["track"].iloc[0], list(figures["value"].unique())
    numbers = pd.to_numeric(pd.Series(labels, labels), errors="coerce")
    numeric = bool(numbers.notna().all())
    figures = figures.assign(x=figures["value"].map(numbers if numeric else labels.index)).sort_values(
        "x", kind="stable"
    )
    # A sweep of the rule itself has one curve across both.
    rule = figures["shedding"].map(RULE_TITLES) if key != "shedding" else ""
    groups = list(figures.groupby(figures["system"] + rule, sort=False))[:_MOST_ISLANDS]
    figure, methods = plots.new_figure(9.5, 3.5 * len(groups)), list(figures["method"].unique())
    for (title, own), (scores, gaps) in zip(groups, figure.subplots(len(groups), 2, squeeze=False), strict=True):
        lines = []
        for method, rows in own.groupby("method", sort=False):
            look = plots.method_look(str(method), methods.index(method))
            scores.plot(rows["x"], rows["total_cost_eur"], **look)
            lines.append(
                (gaps.plot(rows["x"], rows["gap_pct"], **look)[0], shown_method(str(method), track)[:_LONGEST_NAME])
            )
            gaps.vlines(rows["x"], rows["gap_low_pct"], rows["gap_high_pct"], color=look["color"], alpha=0.5)
        scores.set(ylabel="Score (EUR a day)", title=str(title))
        scores.yaxis.set_major_formatter("{x:,.0f}")
        gaps.set(ylabel=f"Gap to {track_of(track).reference} (%)", title="With 95 % intervals")
        gaps.legend(*zip(*lines, strict=True), loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
        for axes in (scores, gaps):
            axes.set_xlabel(key)
            axes.grid(alpha=0.25)
            if not numeric:
                axes.set_xticks(range(len(labels)), labels)
    return figure
