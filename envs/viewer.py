"""Render an episode as text or as an image: its dispatch, each outage's load shedding (UFLS), and the worst frequency.

An "event" is the outage of a unit, or another sudden loss. The units' outages come first in every array by event.
"""

import textwrap
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Floats
from fcuc_bench.model import Scenario
from fcuc_bench.physics.frequency import as_hours, charged_ufls_by_event
from fcuc_bench.physics.outages import RelayResponse, relay_response
from fcuc_bench.scoring.score import schedule_levels_mwh

_BAR_WIDTH = 30
# The text shows a frequency trace as a row of these characters, one for every fourth sample of its first 20 s.
_SPARKS = "▁▂▃▄▅▆▇█"
_SPARK_COUNT = 50
_SAMPLES_PER_SPARK = 4


class Frame(NamedTuple):
    """What is drawn: the hours played so far, and the events of the last one, or before any of the initial state."""

    scenario: Scenario
    schedule_mw: Floats
    units_mw: Floats  # Each unit's output in that hour.
    ufls_mw: Floats  # By event, what the score charges for.
    response: RelayResponse  # By event, the frequency and the load shed under the relays.
    worst_event: int  # The one with the lowest frequency.

    @property
    def title(self) -> str:
        return f"{self.scenario.name}, hour {len(self.schedule_mw)} of {self.scenario.hours}"

    @property
    def worst_label(self) -> str:
        """A line that names the worst event, its lowest frequency, and what the relays shed."""
        events = self.scenario.system.events
        if not self.units_mw.any() and not events.other_events:
            return "No unit is online"
        lowest_hz = self.response.lowest_hz[self.worst_event]
        shed_mw = self.response.shed_mw[self.worst_event]
        return f"Worst outage: {events.names[self.worst_event]}, {lowest_hz:.2f} Hz, relays shed {shed_mw:.2f} MW"


def make_frame(scenario: Scenario, schedule_mw: Floats, real_mw: Floats) -> Frame:
    """Simulate the events of the last hour played, and return a frame. `real_mw` has each played hour's series."""
    system = scenario.system
    has_played = len(schedule_mw) > 0
    dispatch_mw = schedule_mw[-1] if has_played else scenario.initial_mw
    series_mw = real_mw[-1] if has_played else scenario.series_mw[0]
    demand_mw, wind_mw, solar_mw = series_mw
    level_mwh = schedule_levels_mwh(scenario, schedule_mw[:-1])[-1]
    response = relay_response(system, as_hours(system, dispatch_mw, demand_mw, level_mwh, wind_mw, solar_mw))
    return Frame(
        scenario=scenario,
        schedule_mw=schedule_mw,
        units_mw=dispatch_mw[system.unit_columns],
        ufls_mw=charged_ufls_by_event(system, dispatch_mw, series_mw, level_mwh)[0],
        response=response,
        worst_event=int(response.lowest_hz.argmin()),
    )


def as_text(view: Frame) -> str:
    """Return a frame as text: a line for each unit, battery and other event, and then the worst frequency trace."""
    system = view.scenario.system
    width = max(map(len, (*system.column_names, *system.events.names)))
    lines = [view.title]

    units_ufls_mw = system.events.select_unit_outages(view.ufls_mw)
    for name, output_mw, ufls_mw in zip(system.unit_names, view.units_mw, units_ufls_mw, strict=True):
        bar = "█" * round(_BAR_WIDTH * output_mw / system.p_max_mw.max())
        state = f"{output_mw:7.2f} MW  UFLS {ufls_mw:6.2f} MW  {bar}" if output_mw else "    off"
        lines.append(f"{name:<{width}} {state}")

    # Summing the last row gives zeros if there is none.
    batteries_mw = view.schedule_mw[-1:, system.battery_columns].sum(axis=0)
    levels_mwh = schedule_levels_mwh(view.scenario, view.schedule_mw)[-1]
    for battery, output_mw, level_mwh in zip(system.batteries, batteries_mw, levels_mwh, strict=True):
        energy = f"now holds {level_mwh:.2f} of {battery.energy_mwh:g} MWh"
        lines.append(f"{battery.name:<{width}} {output_mw:z7.2f} MW  {energy}")

    for event, ufls_mw in zip(system.events.other_events, view.ufls_mw[len(system.units) :], strict=True):
        lines.append(f"{event.name:<{width}} {'trips':>10}  UFLS {ufls_mw:6.2f} MW")
    return "\n".join([*lines, view.worst_label, _sparkline(view.response.frequency_hz[view.worst_event]), ""])


def _sparkline(frequency_hz: Floats) -> str:
    """Return a frequency trace as a line of text. The trace is NaN after a blackout."""
    samples_hz = frequency_hz[::_SAMPLES_PER_SPARK][:_SPARK_COUNT]
    samples_hz = samples_hz[~np.isnan(samples_hz)]
    heights = (samples_hz - samples_hz.min()) / max(np.ptp(samples_hz), 1e-9) * (len(_SPARKS) - 1)
    sparks = "".join(_SPARKS[round(height)] for height in heights)
    ending = "20 s" if len(samples_hz) == _SPARK_COUNT else "blackout"
    return f"0 s {sparks} {ending}"


def as_image(view: Frame) -> NDArray[np.uint8]:
    """Return a frame as an image, (height, width, 3): the dispatch above, and the UFLS and the worst trace below."""
    from fcuc_bench.io import plots

    system = view.scenario.system
    with plots.style():
        # Long names add whole inches, so that a frame's sides stay even, as video needs.
        extra_in = int(max(plots.text_width_in([*system.column_names, *system.events.names], 9) - 0.5, 0))
        figure = plots.new_figure(10 + extra_in, 6.4 + extra_in)
        axes = figure.subplot_mosaic([["stack", "stack"], ["ufls", "trace"]])
        plots.draw_dispatch_stack(axes["stack"], view.scenario, view.schedule_mw)
        axes["stack"].set_title(view.title)

        colours = plots.unit_colours(system) + [plots.BLACK] * len(system.events.other_events)
        axes["ufls"].bar(system.events.names, view.ufls_mw, color=colours)
        title = "Customers' load lost in each outage" if system.shedding == "relays" else "Optimal UFLS of each outage"
        axes["ufls"].set(title=title, ylabel="MW", ylim=(0, max(1, view.ufls_mw.max() * 1.1)))
        axes["ufls"].tick_params(axis="x", labelrotation=90)

        worst_trace_hz = view.response.frequency_hz[[view.worst_event]]
        plots.draw_frequency_traces(axes["trace"], system, view.response.time_s, worst_trace_hz)
        axes["trace"].set_title(textwrap.fill(view.worst_label, 55))
        return plots.pixels(figure)
