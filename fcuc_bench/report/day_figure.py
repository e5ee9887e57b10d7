"""One schedule of one day, with its worst event. Call it inside `plots.style()`."""

import textwrap
from typing import NamedTuple

import numpy as np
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
    """Commitment, dispatch, and frequency after every outage under the relays. Two fit side by side on a screen."""
    # A fixed layout halves the time, and a report may hold hundreds of these.
    figure, system = Figure((7.2, 6.2)), scenario.system
    figure.suptitle(textwrap.fill(title, 90, max_lines=2, placeholder=" …"), fontsize=10, y=0.995)
    commitment = figure.add_axes((0.09, 0.075, 0.39, 0.36))
    stack = figure.add_axes((0.09, 0.555, 0.74 if len(system.units) < 12 else 0.6, 0.335))
    traces = figure.add_axes((0.585, 0.075, 0.39, 0.36))
    plots.commitment_chart(commitment, system, schedule_mw, levels_of(scenario, schedule_mw)[1:])
    plots.dispatch_stack(stack, scenario, schedule_mw)
    relays = outage_traces(scenario, schedule_mw)
    plots.frequency_traces(traces, system, relays.time_s, relays.frequency_hz, worst and worst.place)
    outages = "Every outage, under the relays" if system.relays else "Every outage, with no shedding"
    for axes, part in ((commitment, "Commitment"), (stack, "Dispatch"), (traces, outages)):
        axes.set_title(part, y=1.0)
    return figure
