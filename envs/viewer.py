"""Render an episode: the dispatch stack, each outage's UFLS, and the worst frequency trace."""

import textwrap
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Floats
from fcuc_bench.model import Scenario
from fcuc_bench.physics.frequency import as_hours, charged_mw
from fcuc_bench.physics.outages import RelayResponse, relay_response
from fcuc_bench.scoring.score import levels_of

_BAR_WIDTH = 30
_SPARKS = "▁▂▃▄▅▆▇█"


class Frame(NamedTuple):
    """The hours played so far, and the outages of the last one (before any, of the initial state)."""

    scenario: Scenario
    schedule_mw: Floats
    dispatch_mw: Floats
    ufls_mw: Floats
    response: RelayResponse
    worst: int

    @property
    def title(self) -> str:
        return f"{self.scenario.name}, hour {len(self.schedule_mw)} of {self.scenario.hours}"

    @property
    def worst_label(self) -> str:
        if not self.dispatch_mw.any() and not self.scenario.system.events.others:
            return "No unit is online"
        name, lowest_hz = self.scenario.system.events.names[self.worst], self.response.lowest_hz[self.worst]
        return f"Worst outage: {name}, {lowest_hz:.2f} Hz, relays shed {self.response.shed_mw[self.worst]:.2f} MW"


def frame(scenario: Scenario, schedule_mw: Floats, real_mw: Floats) -> Frame:
    played = len(schedule_mw) > 0
    dispatch_mw = schedule_mw[-1] if played else scenario.initial_mw
    series_mw = real_mw[-1] if played else scenario.series_mw[0]
    system, level_mwh = scenario.system, levels_of(scenario, schedule_mw[:-1])[-1]
    response = relay_response(system, as_hours(system, dispatch_mw, series_mw[0], level_mwh, *series_mw[1:]))
    ufls_mw = charged_mw(system, dispatch_mw, series_mw, level_mwh)[0]
    return Frame(
        scenario, schedule_mw, dispatch_mw[system.unit_columns], ufls_mw, response, int(response.lowest_hz.argmin())
    )


def as_text(view: Frame) -> str:
    system = view.scenario.system
    width = max(map(len, (*system.column_names, *system.events.names)))
    lines = [view.title]
    for name, output_mw, ufls_mw in zip(
        system.unit_names, view.dispatch_mw, system.events.of_units(view.ufls_mw), strict=True
    ):
        bar = "█" * round(_BAR_WIDTH * output_mw / system.p_max_mw.max())
        state = f"{output_mw:7.2f} MW  UFLS {ufls_mw:6.2f} MW  {bar}" if output_mw else "    off"
        lines.append(f"{name:<{width}} {state}")
    output_mw = view.schedule_mw[-1:, system.battery_columns].sum(axis=0)
    for store, mw, mwh in zip(system.batteries, output_mw, levels_of(view.scenario, view.schedule_mw)[-1], strict=True):
        lines.append(f"{store.name:<{width}} {mw:z7.2f} MW  now holds {mwh:.2f} of {store.energy_mwh:g} MWh")
    for event, ufls_mw in zip(system.events.others, view.ufls_mw[len(system.units) :], strict=True):
        lines.append(f"{event.name:<{width}} {'trips':>10}  UFLS {ufls_mw:6.2f} MW")
    trace_hz = view.response.frequency_hz[view.worst, :200:4]
    trace_hz = trace_hz[~np.isnan(trace_hz)]
    height = (trace_hz - trace_hz.min()) / max(np.ptp(trace_hz), 1e-9) * (len(_SPARKS) - 1)
    spark = "".join(_SPARKS[round(level)] for level in height)
    return "\n".join([*lines, view.worst_label, f"0 s {spark} {'20 s' if len(trace_hz) == 50 else 'blackout'}", ""])


def as_image(view: Frame) -> NDArray[np.uint8]:
    from fcuc_bench.io import plots

    system = view.scenario.system
    with plots.style():
        # Long names add whole inches, so that a frame's sides stay even, as video needs.
        extra_in = int(max(plots.text_width_in([*system.column_names, *system.events.names], 9) - 0.5, 0))
        figure = plots.new_figure(10 + extra_in, 6.4 + extra_in)
        axes = figure.subplot_mosaic([["stack", "stack"], ["ufls", "trace"]])
        plots.dispatch_stack(axes["stack"], view.scenario, view.schedule_mw)
        axes["stack"].set_title(view.title)
        axes["ufls"].bar(
            system.events.names,
            view.ufls_mw,
            color=plots.unit_colours(system) + [plots.BLACK] * len(system.events.others),
        )
        shed = "Customers' load lost in" if system.shedding == "relays" else "Optimal UFLS of"
        axes["ufls"].set(title=f"{shed} each outage", ylabel="MW", ylim=(0, max(1, view.ufls_mw.max() * 1.1)))
        axes["ufls"].tick_params(axis="x", labelrotation=90)
        plots.frequency_traces(axes["trace"], system, view.response.time_s, view.response.frequency_hz[[view.worst]])
        axes["trace"].set_title(textwrap.fill(view.worst_label, 55))
        return plots.pixels(figure)
