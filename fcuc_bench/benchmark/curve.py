"""A sweep's curve. Call it inside `plots.style()`."""

import textwrap

import pandas as pd
from matplotlib.figure import Figure

from fcuc_bench.benchmark.boards import reference_name
from fcuc_bench.benchmark.leaderboard import by_board, period_of, rank
from fcuc_bench.benchmark.tracks import RULE_TITLES, shown_method
from fcuc_bench.errors import counted
from fcuc_bench.io import plots

_MOST_ISLANDS = 8
# In characters: where the title or label of a panel wraps.
_PANEL_WIDTH = 42


def _on_the_same_days(results: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The boards of the days that can be served at every value. Else a dear day that drops out would look a saving."""
    lost = {day for rows in by_board(results) if not rows["servable"].all() for day in rows["scenario"]}
    period = period_of(results)
    if (kept := results[~results["scenario"].isin(lost)]).empty:
        note = f"No {period} can be served at every value, so penalties count."
        return rank(results.assign(oracle_status=None)), note
    return rank(kept), f"Left out: {counted(len(lost), period)} that cannot be served at some value." if lost else ""


def sweep_figure(results: pd.DataFrame) -> Figure:
    """Each method's score and gap against the swept value: a row of panels for each system and rule."""
    figures, note = _on_the_same_days(results)
    key, track, labels = figures["sweep"].iloc[0], figures["track"].iloc[0], list(figures["value"].unique())
    numbers = pd.to_numeric(pd.Series(labels, labels), errors="coerce")
    numeric = bool(numbers.notna().all())
    figures = figures.assign(x=figures["value"].map(numbers if numeric else labels.index)).sort_values(
        "x", kind="stable"
    )
    # A sweep of the rule itself has one curve across both.
    rule = figures["shedding"].map(RULE_TITLES) if key != "shedding" else ""
    groups = list(figures.groupby(figures["system"] + rule, sort=False))
    if len(groups) > _MOST_ISLANDS:
        groups, note = (
            groups[:_MOST_ISLANDS],
            f"{note} Only the first {_MOST_ISLANDS} of {len(groups)} systems are drawn.",
        )
    methods = list(figures["method"].unique())
    legend_in = plots.text_width_in([shown_method(method, track) for method in methods], 8)
    figure = plots.new_figure(8.2 + max(legend_in, 1.3), 3.5 * len(groups))
    for (title, own), (scores, gaps) in zip(groups, figure.subplots(len(groups), 2, squeeze=False), strict=True):
        lines = []
        for method, rows in own.groupby("method", sort=False):
            look = plots.method_look(str(method), methods.index(method))
            scores.plot(rows["x"], rows["total_cost_eur"], **look)
            (line,) = gaps.plot(rows["x"], rows["gap_pct"], **look)
            lines.append((line, shown_method(str(method), track)))
            gaps.vlines(rows["x"], rows["gap_low_pct"], rows["gap_high_pct"], color=look["color"], alpha=0.5)
        scores.set(ylabel=f"Score (EUR a {own['period'].iloc[0]})", title=textwrap.fill(str(title), _PANEL_WIDTH))
        scores.yaxis.set_major_formatter("{x:,.0f}")
        gaps.set(ylabel=textwrap.fill(f"Gap to {reference_name(own)} (%)", _PANEL_WIDTH), title="With 95 % intervals")
        gaps.legend(*zip(*lines, strict=True), loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
        for axes in (scores, gaps):
            axes.set_xlabel(textwrap.fill(key, _PANEL_WIDTH))
            axes.grid(alpha=0.25)
            axes.locator_params("x", nbins=5)
            if not numeric:
                axes.set_xticks(range(len(labels)), labels)
    if note:
        figure.supxlabel(textwrap.fill(note.strip(), 140), fontsize=8)
    return figure
