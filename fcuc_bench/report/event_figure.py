"""One event under both shedding rules. Call it inside `plots.style()`."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from fcuc_bench import plots
from fcuc_bench.outages import Trace, simulate_outage
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import hours_of, least_ufls_of
from fcuc_bench.shedding.relays import whole_events
from fcuc_bench.support.arrays import Floats
from fcuc_bench.system.limits import Limits

_SHOWN_S = 14


def telling_event(scenario: Scenario, schedule_mw: Floats) -> tuple[int, int] | None:
    """The hour and unit whose outage needs most shedding, of those in which the relays shed and the island lives."""
    of_units = scenario.system.events.of_units
    events = whole_events(scenario.system, *hours_of(scenario, schedule_mw))
    shed_mw = of_units(events.shed_mw * ~events.blackout)
    telling = np.where(shed_mw > 0, of_units(least_ufls_of(scenario, schedule_mw)) + 1e-3 * shed_mw, 0)
    hour, lost = np.unravel_index(telling.argmax(), telling.shape)
    return (int(hour), int(lost)) if telling.any() else None


def limit_passed(limits: Limits, nadir_hz: float) -> str:
    """Name the limit that an insecure event passed, given its lowest frequency. Of both, it is the lowest one."""
    if nadir_hz < limits.lowest_hz:
        return f"falls below {limits.lowest_hz:g} Hz"
    return f"stays below {limits.sustained_hz:g} Hz for over {limits.sustained_s:g} s"


def event_figure(scenario: Scenario, schedule_mw: Floats, hour: int, lost: int, title: str) -> Figure:
    system, limits = scenario.system, scenario.system.limits
    dispatch_mw, (demand_mw, wind_mw, solar_mw), level_mwh = (part[hour] for part in hours_of(scenario, schedule_mw))
    figure = plots.new_figure(7.2, 3.3)
    axes, least_mw = figure.subplots(), float(least_ufls_of(scenario, schedule_mw)[hour, lost])

    def trace_of(relays: bool, shed_mw: float) -> Trace:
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

    by_relays = trace_of(relays=True, shed_mw=0.0)
    draw(by_relays, plots.GREEN, f"The real relays wait, and then cut {by_relays.shed_mw:.1f} MW")
    optimal = trace_of(relays=False, shed_mw=least_mw)
    draw(optimal, plots.BLUE, f"The paper's rule sheds {optimal.shed_mw:.1f} MW at once: just enough")
    if least_mw:
        unshed = trace_of(relays=False, shed_mw=0.0)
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
