"""The figures of a report: a board, a day's schedule and an event. Draw them inside `plots.style()`."""

import textwrap
from functools import cache
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fcuc_bench._util.arrays import Floats
from fcuc_bench.benchmark.boards import Board, reference_name
from fcuc_bench.benchmark.options import label_of_method, track_of
from fcuc_bench.errors import count_with_noun
from fcuc_bench.io import plots
from fcuc_bench.model import Limits, Scenario
from fcuc_bench.physics.frequency import figures_by_event
from fcuc_bench.physics.outages import Trace, simulate_outage
from fcuc_bench.physics.relays import ENDS_IN_BLACKOUT, ENDS_PAST_LIMITS, simulate_relays
from fcuc_bench.scoring.score import outage_traces, schedule_as_hours, schedule_levels_mwh, schedule_optimal_ufls_mw

# One method that is far off would squeeze all the others into a corner.
_FAR_GAP_PCT = 15.0
# For each shedding rule, the column that it charges for and that column's name.
_SHED_COLUMNS = {
    "optimal": ("simulated_ufls_mw", "Simulated UFLS"),
    "relays": ("relay_shed_mw", "Customers' load lost"),
}
# How much of an event is drawn.
_SHOWN_S = 14


def summary_figure(board: Board, results: pd.DataFrame, oracle: pd.DataFrame) -> Figure:
    """Draw a board: operation cost against UFLS on the left, and each method's gap with its interval on the right.

    `results` has the board's rows, and `oracle` the oracle's. With several prices, each method is a curve.
    """
    ranked = board.ranking
    track = ranked["track"].iloc[0]
    far = _is_far_off(ranked)
    near = ranked[~far]
    names = [label_of_method(method, track) for method in near["method"]]
    # Each name stands twice: in the legend, and beside its gap.
    names_in = 2 * max(plots.text_width_in(names, 9), 1.4)
    figure = plots.new_figure(8.7 + names_in, max(4.6, 0.27 * len(near) + 1.6))
    figure.suptitle(textwrap.fill(board.title, 130), fontsize=10)
    trade_off, gaps = figure.subplots(1, 2, width_ratios=[1.5, 1])
    shed_column, shed_name = _SHED_COLUMNS[ranked["shedding"].iloc[0]]
    legend = []
    if len(oracle):
        line = _draw_curve(trade_off, oracle, shed_column, plots.method_style("oracle", 0), label_prices=True)
        legend.append((line, track_of(track).reference.removeprefix("the ")))
    for k, (_, row) in enumerate(near.iterrows()):
        look = plots.method_style(names[k], k)
        already_drawn = row["method"] == "oracle" and len(oracle) and not track_of(track).two_stage
        if not already_drawn:
            line = _draw_curve(trade_off, results[results["method"] == row["method"]], shed_column, look)
            legend.append((line, names[k]))
        gaps.plot([row["gap_low_pct"], row["gap_high_pct"]], [k, k], color=look["color"])
        gaps.plot(row["gap_pct"], k, **look)
    prices = "; markers grow with the price" if results["price_factor"].nunique() > 1 else ""
    trade_off.set_xlabel(f"{shed_name} (MW a {board.period}, all outages){prices}")
    trade_off.set_ylabel(f"Operation cost (EUR a {board.period})")
    trade_off.yaxis.set_major_formatter("{x:,.0f}")
    trade_off.legend(*zip(*legend, strict=True), loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
    gaps.set_yticks(range(len(near)), names)
    gap_label = textwrap.fill(f"Gap to {reference_name(ranked)} (%),", 45) + "\nwith its 95 % interval"
    gaps.set(xlabel=gap_label, ylim=(len(near) - 0.5, -0.5))
    for axes in (trade_off, gaps):
        axes.grid(alpha=0.25)
    notes = list(board.notes)
    if settings := [f"{name} ({text})" for name, text in zip(names, near["settings"], strict=True) if text]:
        notes.append(f"Settings: {', '.join(settings)}.")
    if far.any():
        left_out = (f"{row['method']} ({_why_left_out(row)})" for _, row in ranked[far].iterrows())
        notes.append(f"Not drawn: {', '.join(left_out)}.")
    if notes:
        # Matplotlib's own wrapping would read a user's dollar signs as maths.
        figure.supxlabel(textwrap.fill(" ".join(notes), 170), fontsize=8)
    return figure


def _is_far_off(ranked: pd.DataFrame) -> "pd.Series[bool]":
    """Mark the methods that failed or have a far larger gap than the others, unless that is all of them."""
    gap_pct = ranked["gap_pct"]
    limit_pct = max(_FAR_GAP_PCT, 10 * gap_pct.min(), 3 * gap_pct.quantile(0.5, interpolation="lower"))
    far = (gap_pct > limit_pct) | (ranked["failed"] > 0)
    return far & (not far.all())


def _why_left_out(row: Any) -> str:
    if row["failed"]:
        return f"failed on {count_with_noun(row['days_failed'], row['period'])}"
    return f"gap {row['gap_pct']:,.0f} %"


def _draw_curve(
    axes: Axes, rows: pd.DataFrame, shed_column: str, look: dict[str, Any], label_prices: bool = False
) -> Any:
    """Draw a method's mean cost and UFLS at each price, joined in their order. Return a line for the legend."""
    points = rows.groupby("price_factor")[[shed_column, "operation_cost_eur"]].mean()
    ufls_mw, cost_eur = points.to_numpy().T
    is_curve = len(points) > 1
    axes.plot(ufls_mw, cost_eur, color=look["color"], linewidth=2 if label_prices else 1, alpha=0.85)
    sizes = np.linspace(20, 80, len(points)) if is_curve else 50
    axes.scatter(ufls_mw, cost_eur, sizes, look["color"], marker=look["marker"], alpha=0.85, linewidths=0, zorder=3)
    if label_prices and is_curve:
        for factor, x, y in points.itertuples():
            axes.annotate(f"{factor}x", (x, y), xytext=(-6, -6), textcoords="offset points", ha="right", va="top")
    return axes.plot([], [], linewidth=1.0 if is_curve else 0.0, **look)[0]


class WorstEvent(NamedTuple):
    """A day's worst event: its `place` among the traces of all events, and a sentence that describes it."""

    place: int
    text: str


def worst_event_of(scenario: Scenario, schedule_mw: Floats) -> WorstEvent | None:
    """Return a schedule's worst event under the relays, or None if nothing can be lost.

    A blackout is worst, then passing a limit, then the most load shed, and then the lowest frequency.
    """
    system = scenario.system
    hours = schedule_as_hours(scenario, schedule_mw)
    loss_mw = figures_by_event(system, hours).loss_mw
    events = simulate_relays(system, *hours)
    happens = ~np.isnan(loss_mw)
    if not happens.any():
        return None
    place = int(np.lexsort((-events.lowest_hz[happens], events.shed_mw[happens], events.grade[happens]))[-1])
    event = tuple(np.argwhere(happens)[place])
    hour, lost = event
    outcome = "The limits hold"
    if events.grade[event] == ENDS_IN_BLACKOUT:
        outcome = "The island blacks out"
    elif events.grade[event] == ENDS_PAST_LIMITS:
        outcome = f"Frequency {limit_passed(system.limits, events.lowest_hz[event])}"
    return WorstEvent(
        place,
        f"{system.events.names[lost]} is lost at {loss_mw[event]:.1f} MW in hour {hour + 1}. {outcome}: customers lose "
        f"{events.shed_mw[event]:.1f} MW, and frequency runs from {events.lowest_hz[event]:.2f} to "
        f"{events.highest_hz[event]:.2f} Hz.",
    )


def day_figure(scenario: Scenario, schedule_mw: Floats, title: str, worst: WorstEvent | None) -> Figure:
    """Draw a schedule's commitment, dispatch and frequency traces. Save it at once, as the next call reuses it."""
    system = scenario.system
    figure = _reused_figure(tuple(mpl.rcParams["font.family"]))
    for axes in figure.axes:
        _clear_axes(axes)
    commitment, stack, traces = figure.axes
    plots.draw_commitment_chart(commitment, system, schedule_mw, schedule_levels_mwh(scenario, schedule_mw)[1:])
    plots.draw_dispatch_stack(stack, scenario, schedule_mw)
    relays = outage_traces(scenario, schedule_mw)
    plots.draw_frequency_traces(traces, system, relays.time_s, relays.frequency_hz, worst and worst.place)
    outages = "Every outage, under the relays" if system.relays else "Every outage, with no shedding"
    for axes, part in ((commitment, "Commitment"), (stack, "Dispatch"), (traces, outages)):
        axes.set_title(part, y=1.0)
    _place_axes(figure, title)
    return figure


@cache
def _reused_figure(_fonts: tuple[str, ...]) -> Figure:
    """Return a figure with three axes, made once for each choice of fonts, since a report may draw hundreds of days."""
    figure = Figure()
    FigureCanvasAgg(figure)
    for _ in range(3):
        figure.add_axes((0, 0, 1, 1))
    return figure


def _place_axes(figure: Figure, title: str) -> None:
    """Place the title and the axes, in inches. Two figures fit side by side on a screen, unless long names widen them.

    Matplotlib's own layout would draw each figure twice.
    """
    commitment, stack, traces = figure.axes
    tick_labels = commitment.get_yticklabels()
    names_in = plots.text_width_in([label.get_text() for label in tick_labels], float(tick_labels[0].get_fontsize()))
    left_in = max(0.65, 1.05 * names_in + 0.2)
    legend = stack.get_legend()
    assert legend is not None
    legend_in = 1.05 * legend.get_window_extent().width / figure.dpi + 0.1
    width_in = max(left_in + 6.55, 0.65 + 4.3 + legend_in)
    title_lines = textwrap.wrap(title, 80)
    height_in = 5.9 + 0.17 * max(len(title_lines), 2)
    figure.set_size_inches(width_in, height_in)
    figure.suptitle("\n".join(title_lines), fontsize=10, y=0.995)
    for axes, (x_in, y_in, across_in, up_in) in (
        (commitment, (left_in, 0.47, 2.8, 2.23)),
        (stack, (0.65, 3.44, width_in - 0.65 - legend_in, 2.08)),
        (traces, (left_in + 3.57, 0.47, 2.8, 2.23)),
    ):
        axes.set_position((x_in / width_in, y_in / height_in, across_in / width_in, up_in / height_in))
        axes.xaxis.set_label_coords(0.5, -0.235 / up_in)
        axes.yaxis.set_label_coords(-0.45 / across_in, 0.5)


def _clear_axes(axes: Axes) -> None:
    """Remove what was plotted, but keep the ticks and labels, which are slow to make."""
    for artist in (*axes.collections, *axes.patches, *axes.lines):
        artist.remove()
    axes.relim()
    axes.set_autoscale_on(True)


def illustrative_event(scenario: Scenario, schedule_mw: Floats) -> tuple[int, int] | None:
    """Return the hour and lost unit that best show the two shedding rules, or None if the relays never shed.

    Of the outages in which they shed with no blackout, it is the one with the most optimal UFLS.
    """
    select_unit_outages = scenario.system.events.select_unit_outages
    events = simulate_relays(scenario.system, *schedule_as_hours(scenario, schedule_mw))
    shed_mw = select_unit_outages(events.shed_mw * ~events.blackout)
    rank = np.where(
        shed_mw > 0, select_unit_outages(schedule_optimal_ufls_mw(scenario, schedule_mw)) + 1e-3 * shed_mw, 0
    )
    hour, lost = np.unravel_index(rank.argmax(), rank.shape)
    return (int(hour), int(lost)) if rank.any() else None


def limit_passed(limits: Limits, nadir_hz: float) -> str:
    """Name the limit that an insecure event passed, given its lowest frequency. Of both, it is the lowest one."""
    if nadir_hz < limits.lowest_hz:
        return f"falls below {limits.lowest_hz:g} Hz"
    return f"stays below {limits.sustained_hz:g} Hz for over {limits.sustained_s:g} s"


def event_figure(scenario: Scenario, schedule_mw: Floats, hour: int, lost: int, title: str) -> Figure:
    """Draw frequency after unit `lost` trips in `hour`: under the relays, with optimal UFLS, and with no shedding."""
    system = scenario.system
    limits = scenario.system.limits
    dispatch_mw, (demand_mw, wind_mw, solar_mw), level_mwh = (
        part[hour] for part in schedule_as_hours(scenario, schedule_mw)
    )
    figure = plots.new_figure(7.2, 3.3)
    axes = figure.subplots()
    optimal_mw = float(schedule_optimal_ufls_mw(scenario, schedule_mw)[hour, lost])

    def simulate(relays: bool, shed_mw: float) -> Trace:
        """Simulate the outage with the relays on or off, and with `shed_mw` shed at once."""
        return simulate_outage(
            system,
            dispatch_mw,
            lost,
            demand_mw,
            relays=relays,
            shed_mw=shed_mw,
            level_mwh=level_mwh,
            wind_mw=wind_mw,
            solar_mw=solar_mw,
        )

    def draw(trace: Trace, colour: str, label: str) -> None:
        shown = trace.time_s <= _SHOWN_S
        axes.plot(
            [-1, *trace.time_s[shown]], [system.nominal_hz, *trace.frequency_hz[shown]], color=colour, label=label
        )

    by_relays = simulate(relays=True, shed_mw=0.0)
    draw(by_relays, plots.GREEN, f"The real relays wait, and then cut {by_relays.shed_mw:.1f} MW")
    optimal = simulate(relays=False, shed_mw=optimal_mw)
    draw(optimal, plots.BLUE, f"The paper's rule sheds {optimal.shed_mw:.1f} MW at once: just enough")
    if optimal_mw:
        unshed = simulate(relays=False, shed_mw=0.0)
        draw(unshed, plots.VERMILION, f"With none shed, it {limit_passed(limits, unshed.frequency_hz.min())}")
    for hz, text in (
        (limits.sustained_hz, f"At most {limits.sustained_s:g} s below this"),
        (limits.lowest_hz, "Never below this"),
    ):
        axes.axhline(hz, color="grey", linestyle=":", linewidth=1)
        axes.annotate(text, (_SHOWN_S, hz), (0, -10), textcoords="offset points", ha="right", color="dimgrey")
    axes.set(xlabel="Seconds after the failure", ylabel="Frequency (Hz)", xlim=(-1, _SHOWN_S))
    axes.set_title(textwrap.fill(title, 80))
    axes.set_ylim(limits.lowest_hz - 0.6, None)
    figure.legend(loc="outside lower center")
    return figure
