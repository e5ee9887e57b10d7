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
    outcome = {DARK: "The island blacks out", PAST_LIMIT: "A limit is passed"}.get(
        events.grade[event], "The limits hold"
    )
    return WorstEvent(
        place,
        f"{system.events.names[lost]} is lost at {loss_mw[event]:.1f} MW in hour {hour + 1}. {outcome}: customers lose "
        f"{events.shed_mw[event]:.1f} MW, and frequency runs from {events.lowest_hz[event]:.2f} to "
        f"{events.highest_hz[event]:.2f} Hz.",
    )


def day_figure(scenario: Scenario, schedule_mw: Floats, title: str, worst: WorstEvent | None) -> Figure:
    """Commitment, dispatch, and frequency after every outage under the relays. The next call draws over it."""
    system = scenario.system
    figure = _frame(len(system.units) < 12, tuple(mpl.rcParams["font.family"]))
    for axes in figure.axes:
        _empty(axes)
    commitment, stack, traces = figure.axes
    figure.suptitle(textwrap.fill(title, 90, max_lines=2, placeholder=" …"), fontsize=10, y=0.995)
    plots.commitment_chart(commitment, system, schedule_mw, levels_of(scenario, schedule_mw)[1:])
    plots.dispatch_stack(stack, scenario, schedule_mw)
    relays = outage_traces(scenario, schedule_mw)
    plots.frequency_traces(traces, system, relays.time_s, relays.frequency_hz, worst and worst.place)
    outages = "Every outage, under the relays" if system.relays else "Every outage, with no shedding"
    for axes, part in ((commitment, "Commitment"), (stack, "Dispatch"), (traces, outages)):
        axes.set_title(part, y=1.0)
    return figure


@cache
def _frame(short_legend: bool, _fonts: tuple[str, ...]) -> Figure:
    """Two fit side by side on a screen. A report may hold hundreds, so the layout is fixed and the axes are kept.

    Their labels keep the fonts that they were made with.
    """
    figure = Figure((7.2, 6.2))
    FigureCanvasAgg(figure)
    for left, bottom, width, height in (
        (0.09, 0.075, 0.39, 0.36),
        (0.09, 0.555, 0.74 if short_legend else 0.6, 0.335),
        (0.585, 0.075, 0.39, 0.36),
    ):
        axes = figure.add_axes((left, bottom, width, height))
        axes.xaxis.set_label_coords(0.5, -0.038 / height)
        axes.yaxis.set_label_coords(-0.062 / width, 0.5)
    return figure


def _empty(axes: Axes) -> None:
    for artist in (*axes.collections, *axes.patches, *axes.lines):
        artist.remove()
    axes.relim()
    axes.set_autoscale_on(True)
