"""The report's figures. Call them inside `plots.style()`."""

import pandas as pd
from matplotlib.figure import Figure

from fcuc_bench import plots
from fcuc_bench.arrays import Floats
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import outage_traces

_MARKERS = "osD^vP<>X*h"
_COLOURS = [colour for colour in plots.PALETTE if colour != plots.YELLOW]
# One method that is far off would squeeze all the others into a corner.
_FAR_GAP_PCT = 15.0


def summary_figure(board: pd.DataFrame) -> Figure:
    """Operation cost against UFLS, and each method's gap with its interval."""
    far = board["gap_pct"] > max(_FAR_GAP_PCT, 10 * board["gap_pct"].min())
    near = board[~far]
    figure = plots.new_figure(10, max(3.8, 0.28 * len(near) + 1))
    trade, gaps = figure.subplots(1, 2, width_ratios=[1.2, 1])
    for k, (_, row) in enumerate(near.iterrows()):
        look = {"marker": _MARKERS[k % len(_MARKERS)], "color": _COLOURS[k % len(_COLOURS)], "markersize": 7}
        trade.plot(row["simulated_ufls_mw"], row["operation_cost_eur"], alpha=0.85, **look)
        gaps.plot([row["gap_low_pct"], row["gap_high_pct"]], [k, k], color=look["color"])
        gaps.plot(row["gap_pct"], k, **look)
    trade.set(xlabel="Simulated UFLS (MW a day, all outages)", ylabel="Operation cost (EUR a day)")
    trade.yaxis.set_major_formatter("{x:,.0f}")
    gaps.set_yticks(range(len(near)), [_short(name) for name in near["method"]])
    gaps.set(xlabel="Gap to the oracle (%), with its 95 % interval", ylim=(len(near) - 0.5, -0.5))
    for axes in (trade, gaps):
        axes.grid(alpha=0.25)
    if far.any():
        names = (f"{_short(name)} ({gap:,.0f} %)" for name, gap in board.loc[far, ["method", "gap_pct"]].to_numpy())
        figure.supxlabel(f"Off the scale: {', '.join(names)}", fontsize=8, wrap=True)
    return figure


def day_figure(scenario: Scenario, schedule_mw: Floats) -> Figure:
    """Commitment, dispatch, and frequency after every outage under the relays."""
    # A fixed layout halves the time, and a report may hold hundreds of these.
    figure, system = Figure((13, 3.4)), scenario.system
    commitment, stack, traces = (
        figure.add_axes((left, 0.14, width, 0.77)) for left, width in ((0.06, 0.22), (0.33, 0.27), (0.76, 0.23))
    )
    plots.commitment_chart(commitment, system, schedule_mw)
    plots.dispatch_stack(stack, scenario, schedule_mw)
    relays = outage_traces(scenario, schedule_mw)
    plots.frequency_traces(traces, system, relays.time_s, relays.frequency_hz)
    for axes, title in ((commitment, "Commitment"), (stack, "Dispatch"), (traces, "Every outage, under the relays")):
        axes.set_title(title, y=1.0)
    return figure


def _short(name: str) -> str:
    return name if len(name) <= 30 else f"{name[:29]}…"
