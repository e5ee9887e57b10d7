"""A board's figure. It names what it shows, so that it can stand alone. Call it inside `plots.style()`."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fcuc_bench import plots
from fcuc_bench.benchmark.boards import Board, reference_name
from fcuc_bench.benchmark.tracks import shown_method, track_of
from fcuc_bench.errors import counted

# One method that is far off would squeeze all the others into a corner.
_FAR_GAP_PCT = 15.0
# For each shedding rule, the column that it charges for and that column's name.
_SHED = {"optimal": ("simulated_ufls_mw", "Simulated UFLS"), "relays": ("relay_shed_mw", "Customers' load lost")}


def summary_figure(board: Board, results: pd.DataFrame, oracle: pd.DataFrame) -> Figure:
    """Operation cost against UFLS, and each method's gap with its interval.

    `results` has the board's rows, and `oracle` the oracle's. With several prices, each method is a curve.
    """
    ranked, track = board.figures, board.figures["track"].iloc[0]
    usual_pct = ranked["gap_pct"].quantile(0.5, interpolation="lower")
    far = (ranked["gap_pct"] > max(_FAR_GAP_PCT, 10 * ranked["gap_pct"].min(), 3 * usual_pct)) | (ranked["failed"] > 0)
    far &= not far.all()
    near = ranked[~far]
    names = [shown_method(method, track) for method in near["method"]]
    # Each name stands twice: in the legend, and beside its gap.
    names_in = 2 * max(plots.text_width_in(names, 9), 1.4)
    figure = plots.new_figure(8.7 + names_in, max(4.6, 0.27 * len(near) + 1.6))
    figure.suptitle(textwrap.fill(board.title, 130), fontsize=10)
    trade, gaps = figure.subplots(1, 2, width_ratios=[1.5, 1])
    lines, (shed, shed_name) = [], _SHED[ranked["shedding"].iloc[0]]
    if len(oracle):
        lines.append(
            (
                _curve(trade, oracle, shed, plots.method_look("oracle", 0), priced=True),
                track_of(track).reference.removeprefix("the "),
            )
        )
    for k, (_, row) in enumerate(near.iterrows()):
        look = plots.method_look(names[k], k)
        if row["method"] != "oracle" or not len(oracle) or track_of(track).two_stage:
            lines.append((_curve(trade, results[results["method"] == row["method"]], shed, look), names[k]))
        gaps.plot([row["gap_low_pct"], row["gap_high_pct"]], [k, k], color=look["color"])
        gaps.plot(row["gap_pct"], k, **look)
    prices = "; markers grow with the price" if results["price_factor"].nunique() > 1 else ""
    trade.set_xlabel(f"{shed_name} (MW a {board.period}, all outages){prices}")
    trade.set_ylabel(f"Operation cost (EUR a {board.period})")
    trade.yaxis.set_major_formatter("{x:,.0f}")
    trade.legend(*zip(*lines, strict=True), loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
    gaps.set_yticks(range(len(near)), names)
    gap_label = textwrap.fill(f"Gap to {reference_name(ranked)} (%),", 45) + "\nwith its 95 % interval"
    gaps.set(xlabel=gap_label, ylim=(len(near) - 0.5, -0.5))
    for axes in (trade, gaps):
        axes.grid(alpha=0.25)
    notes = list(board.notes)
    if settings := [f"{name} ({text})" for name, text in zip(names, near["settings"], strict=True) if text]:
        notes.append(f"Settings: {', '.join(settings)}.")
    if far.any():
        left_out = (f"{row['method']} ({_why_far(row)})" for _, row in ranked[far].iterrows())
        notes.append(f"Not drawn: {', '.join(left_out)}.")
    if notes:
        # Matplotlib's own wrapping would read a user's dollar signs as maths.
        figure.supxlabel(textwrap.fill(" ".join(notes), 170), fontsize=8)
    return figure


def _curve(axes: Axes, rows: pd.DataFrame, shed: str, look: dict[str, Any], priced: bool = False) -> Any:
    """A point for each price, joined in their order. Returns a line for the legend."""
    points = rows.groupby("price_factor")[[shed, "operation_cost_eur"]].mean()
    ufls_mw, cost_eur = points.to_numpy().T
    axes.plot(ufls_mw, cost_eur, color=look["color"], linewidth=2 if priced else 1, alpha=0.85)
    sizes = np.linspace(20, 80, len(points)) if len(points) > 1 else 50
    axes.scatter(ufls_mw, cost_eur, sizes, look["color"], marker=look["marker"], alpha=0.85, linewidths=0, zorder=3)
    for factor, *place in points.itertuples() if priced and len(points) > 1 else ():
        axes.annotate(
            f"{factor}x", (place[0], place[1]), xytext=(-6, -6), textcoords="offset points", ha="right", va="top"
        )
    return axes.plot([], [], linewidth=float(len(points) > 1), **look)[0]


def _why_far(row: Any) -> str:
    return (
        f"failed on {counted(row['days_failed'], row['period'])}" if row["failed"] else f"gap {row['gap_pct']:,.0f} %"
    )
