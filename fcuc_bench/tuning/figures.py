"""The figures of a relay study. Call them inside `plots.style()`."""

import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fcuc_bench import plots
from fcuc_bench.outages import simulate_outage
from fcuc_bench.scoring import hours_of
from fcuc_bench.system import System
from fcuc_bench.tuning.schedules import Planned

_SHOWN_S = 20
_COLOURS = {"before": plots.ORANGE, "after": plots.BLUE}


def shed_figure(events: pd.DataFrame) -> Figure:
    figure = plots.new_figure(9, 3.8)
    for axes, (when, colour) in zip(figure.subplots(1, 2, sharex=True, sharey=True), _COLOURS.items(), strict=True):
        for column, own_colour, label in (
            (f"shed_{when}_mw", colour, "Shed by the relays"),
            ("optimal_ufls_mw", "0.4", "Optimal UFLS, the least that would do"),
        ):
            axes.scatter(events["loss_mw"], events[column], 3, own_colour, linewidths=0, rasterized=True, label=label)
        dark = events[events[f"ending_{when}"] > 0]
        if len(dark):
            look: dict[str, Any] = {"marker": "x", "linewidths": 1, "label": "Past a limit, or a blackout"}
            axes.scatter(dark["loss_mw"], dark[f"shed_{when}_mw"], 12, plots.VERMILION, **look)
        axes.set(xlabel="MW lost in the event", ylabel="MW shed", title=f"Every test event, {when} tuning")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, markerscale=2, fontsize=8)
    return figure


def worst_figure(today: System, tuned: System, planned: Sequence[Planned], events: pd.DataFrame) -> Figure:
    figure = plots.new_figure(9, 5.6)
    harms = {
        "Most shed before": events["shed_before_mw"],
        "Most shed after": events["shed_after_mw"],
        "Lowest frequency after": -events["lowest_after_hz"],
        "Highest frequency after": events["highest_after_hz"],
    }
    for axes, (title, harm) in zip(figure.subplots(2, 2).flat, harms.items(), strict=True):
        if len(events):
            event = events.iloc[int(harm.argmax())]
            _traces(axes, {"before": today, "after": tuned}, planned[event["schedule"]], event)
            place = f"{event['lost']} at {event['loss_mw']:.1f} MW, hour {event['hour']} of {event['scenario']}"
            axes.set_title(f"{title}\n{textwrap.fill(place, 60, max_lines=2)}", fontsize=9)
    return figure


def _traces(axes: Axes, systems: dict[str, System], planned: Planned, event: Any) -> None:
    hour = (part[event["hour"] - 1] for part in hours_of(planned.day, planned.schedule_mw))
    dispatch_mw, (demand_mw, wind_mw, solar_mw), level_mwh = hour
    for when, system in systems.items():
        # A user's schedule may pass the limits of output.
        within_mw = dispatch_mw.clip(*zip(*(column[1:] for column in system.columns), strict=True))
        trace = simulate_outage(
            system, within_mw, event["lost"], demand_mw, level_mwh=level_mwh, wind_mw=wind_mw, solar_mw=solar_mw
        )
        early = trace.time_s <= _SHOWN_S
        ending = "blackout" if trace.blackout else f"{trace.shed_mw:.1f} MW shed"
        axes.plot(
            trace.time_s[early], trace.frequency_hz[early], color=_COLOURS[when], label=f"{when.title()}: {ending}"
        )
    limits = system.limits
    for hz in (limits.lowest_hz, limits.sustained_hz, system.protection.on(system).over_hz):
        axes.axhline(hz, color="grey", linestyle=":", linewidth=1)
    axes.set(xlabel="Seconds after the loss", ylabel="Hz", xlim=(-0.3, _SHOWN_S))
    axes.legend(loc="lower right", fontsize=8, frameon=True, edgecolor="none")
