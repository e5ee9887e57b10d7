"""One schedule of one day, with its worst event. Call it inside `plots.style()`."""

import textwrap
from functools import cache
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fcuc_bench import plots
from fcuc_bench.frequency import figures_of
from fcuc_bench.report.event_figure import limit_passed
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import hours_of, levels_of, outage_traces
from fcuc_bench.shedding.relays import DARK, PAST_LIMIT, whole_events
from fcuc_bench.support.arrays import Floats


class WorstEvent(NamedTuple):
    """`place` is its row of `outage_traces`."""

    place: int
    text: str


def worst_event_of(scenario: Scenario, schedule_mw: Floats) -> WorstEvent | None:
    """A blackout is worst, then passing a limit, then the most load shed, and then the lowest frequency."""
    system, hours = scenario.system, hours_of(scenario, schedule_mw)
    loss_mw, events = figures_of(system, hours).loss_mw, whole_events(system, *hours)
    if not (happens := ~np.isnan(loss_mw)).any():
        return None
    place = int(np.lexsort((-events.lowest_hz[happens], events.shed_mw[happens], events.grade[happens]))[-1])
    hour, lost = event = tuple(np.argwhere(happens)[place])
    outcome = "The limits hold"
    if events.grade[event] == DARK:
        outcome = "The island blacks out"
    elif events.grade[event] == PAST_LIMIT:
        outcome = f"Frequency {limit_passed(system.limits, events.lowest_hz[event])}"
    return WorstEvent(
        place,
        f"{system.events.names[lost]} is lost at {loss_mw[event]:.1f} MW in hour {hour + 1}. {outcome}: customers lose "
        f"{events.shed_mw[event]:.1f} MW, and frequency runs from {events.lowest_hz[event]:.2f} to "
        f"{events.highest_hz[event]:.2f} Hz.",
    )


def day_figure(scenario: Scenario, schedule_mw: Floats, title: str, worst: WorstEvent | None) -> Figure:
    """Commitment, dispatch, and frequency after every outage under the relays. The next call draws over it."""
    system = scenario.system
    figure = _frame(tuple(mpl.rcParams["font.family"]))
    for axes in figure.axes:
        _empty(axes)
    commitment, stack, traces = figure.axes
    plots.commitment_chart(commitment, system, schedule_mw, levels_of(scenario, schedule_mw)[1:])
    plots.dispatch_stack(stack, scenario, schedule_mw)
    relays = outage_traces(scenario, schedule_mw)
    plots.frequency_traces(traces, system, relays.time_s, relays.frequency_hz, worst and worst.place)
    outages = "Every outage, under the relays" if system.relays else "Every outage, with no shedding"
    for axes, part in ((commitment, "Commitment"), (stack, "Dispatch"), (traces, outages)):
        axes.set_title(part, y=1.0)
    _lay_out(figure, title)
    return figure


@cache
def _frame(_fonts: tuple[str, ...]) -> Figure:
    """A report may hold hundreds of figures, so the axes are kept. Their labels keep the fonts they were made with."""
    figure = Figure()
    FigureCanvasAgg(figure)
    for _ in range(3):
        figure.add_axes((0, 0, 1, 1))
    return figure


def _lay_out(figure: Figure, title: str) -> None:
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


def _empty(axes: Axes) -> None:
    for artist in (*axes.collections, *axes.patches, *axes.lines):
        artist.remove()
    axes.relim()
    axes.set_autoscale_on(True)
