"""A finished relay study, and its folder: the system, the tables and one page with its figures."""

import os
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fcuc_bench._util.files import check_unlocked, remove, write_atomically, write_document
from fcuc_bench.errors import InputError
from fcuc_bench.io import plots
from fcuc_bench.io.writing import frame_text
from fcuc_bench.model import System
from fcuc_bench.physics.outages import simulate_outage
from fcuc_bench.scenarios.system_files import write_system
from fcuc_bench.scoring.score import hours_of
from fcuc_bench.studies.relay_tuning import settings
from fcuc_bench.studies.relay_tuning.cases import guarded_error
from fcuc_bench.studies.relay_tuning.comparison import REPORTED_DRAWS, events_table
from fcuc_bench.studies.relay_tuning.schedules import Planned
from fcuc_bench.studies.report.rendering import inline, render
from fcuc_bench.testing.defeats import Defeat

# The figures of a relay study. Call them inside `plots.style()`.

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


# A finished study, and its folder: the system, the tables and one page.

FORMAT = "fcuc-relay-study", 1
CAVEAT = (
    "This is a study on a one-bus model, with ideal measurement and assumed generator protection. It is no setting "
    "sheet: check any change in a network simulator, and with the island's protection engineers."
)
CHECKS = (
    "The settings were mended until no event ended worse on the training and validation days, also under wrong "
    "dynamics, or in a fresh search of valid hours. Those checks shaped the settings, so they are not independent. The "
    "test days and any further suites are: they were tried once, afterwards, and could only refuse the settings."
)
# It ends the name of the method that scheduled for the tuned relays.
REPLANNED = ", replanned"
_TABLES = "settings", "results", "worse", "scores"
_FILES = "system.toml", "report.html", *(f"{name}.csv" for name in _TABLES)
# By table: each column's title, and the format of its values. Two values are before and after.
_SHOWN: dict[str, dict[str, tuple[str, ...]]] = {
    "results": {
        "Days": ("", "split"),
        "Method": ("", "method"),
        "Count": ("d", "days"),
        "Optimal UFLS MW": (".1f", "optimal_ufls_mw"),
        "Shed MW": (".1f", "shed_before_mw", "shed_after_mw"),
        "Change %": ("+z.0f", "change_pct"),
        "Blackouts": ("d", "blackouts_before", "blackouts_after"),
        "Past a limit": ("d", "past_limit_before", "past_limit_after"),
        "End worse": ("d", "end_worse"),
        "Under draws": ("d", "end_worse_under_draws"),
    },
    "settings": {
        "Block": ("", "block"),
        "Pumps of": ("", "store"),
        "Demand %": ("g", "demand_pct"),
        "Charging %": ("g", "charge_pct"),
        "Frequency Hz": (".2f", "frequency_before_hz", "frequency_after_hz"),
        "RoCoF Hz/s": (".1f", "rocof_before_hz_per_s", "rocof_after_hz_per_s"),
        "Delay s": (".2f", "delay_before_s", "delay_after_s"),
        "Breaker s": ("g", "breaker_s"),
    },
    "scores": {
        "What changes": ("", "change"),
        "Method": ("", "method"),
        "Score EUR": (",.0f", "total_cost_eur"),
        "Operation EUR": (",.0f", "operation_cost_eur"),
        "Shed MW": (".1f", "relay_shed_mw"),
        "Blackouts": ("d", "blackouts"),
    },
    "worse": {
        "Day": ("", "scenario"),
        "Method": ("", "method"),
        "Hour": ("d", "hour"),
        "Lost": ("", "lost"),
        "Loss MW": (".2f", "loss_mw"),
        "Shed MW": (".2f", "shed_before_mw", "shed_after_mw"),
        "Lowest Hz": (".2f", "lowest_before_hz", "lowest_after_hz"),
        "Highest Hz": (".2f", "highest_before_hz", "highest_after_hz"),
        "Ending": ("", "ending_before", "ending_after"),
    },
}


@dataclass(frozen=True, eq=False)
class RelayStudy:
    """What `tune_relays` found. An event *ends worse* if it newly passes a frequency limit, or newly blacks out.

    Attributes:
        system: The whole island, with its tuned relays; or as it is today, if no settings passed every check.
        settings: A DataFrame with each stage's settings, before and after.
        results: A DataFrame by split and method: the MW shed a day, and the events that are not held, before and after.
        worse: A DataFrame of every event of the test days, and of further suites, that sheds more or ends worse.
        scores: After alternating, a DataFrame of the test days' scores with neither change, with each, and with both.
        defeat: If no settings could be mended, the last valid hour that defeated some of them. Otherwise None.
        notes: Where the study is weaker than it looks.
        folder: Where it is kept.
        changed: Whether new settings passed every check. If not, the first note says why.
    """

    system: System
    settings: pd.DataFrame
    results: pd.DataFrame
    worse: pd.DataFrame
    scores: pd.DataFrame | None
    defeat: Defeat | None
    notes: tuple[str, ...]
    folder: Path
    changed: bool


class Shown(NamedTuple):
    header: list[str]
    cells: list[list[str]]


def shown(study: RelayStudy, name: str) -> Shown | None:
    """One of its tables as text, with no column that is empty; or None if it has no rows."""
    if (frame := getattr(study, name)) is None or frame.empty:
        return None
    columns = {title: own for title, own in _SHOWN[name].items() if frame[list(own[1:])].notna().any(axis=None)}

    def cell(row: dict[str, Any], style: str, *keys: str) -> str:
        return " to ".join(dict.fromkeys("-" if pd.isna(row[key]) else format(row[key], style) for key in keys))

    return Shown(list(columns), [[cell(row, *own) for own in columns.values()] for row in frame.to_dict("records")])


def check_folder(folder: Path, inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Before the work, so that nothing of the user's is replaced."""
    for path in (folder / name for name in _FILES):
        if path.exists() and not (folder / "study.json").exists():
            raise InputError(f"{folder}: holds a {path.name} that is not from 'fcuc relays'. Choose another folder.")
        if any(Path(own).expanduser().resolve() == path.resolve() for own in inputs):
            raise InputError(f"{path}: this is an input, and the study would replace it. Choose another folder.")
        check_unlocked(path)


def write_study(study: RelayStudy, today: System, test: Sequence[Planned], suite: str, seed: int) -> None:
    folder, tuned, events = study.folder, study.system, events_table(today, study.system, test)
    about = {"suite": suite, "seed": seed, "hash_before": today.content_hash, "hash_after": tuned.content_hash}
    write_document(folder / "study.json", *FORMAT, about | {"changed": study.changed, "notes": study.notes})
    write_system(folder / "system.toml", tuned)
    for name in _TABLES:
        if (frame := getattr(study, name)) is None:
            remove(folder / f"{name}.csv")
        else:
            write_atomically(folder / f"{name}.csv", frame_text(frame))
    with plots.style():
        figures = {"shed": shed_figure(events), "worst": worst_figure(today, tuned, test, events)}
        images = {name: inline(plots.save(figure, folder / "figures" / name)) for name, figure in figures.items()}
    page = render(
        Path(__file__).with_name("page.html.j2"),
        study=study,
        today=today,
        suite=suite,
        seed=seed,
        caveat=CAVEAT,
        checks=CHECKS,
        headline=headline(study),
        tables={name: shown(study, name) for name in _TABLES},
        images=images,
        frequency_range_hz=settings.frequency_range_hz(today),
        ranges=settings,
        error_pct=100 * guarded_error(today),
        draws=REPORTED_DRAWS,
    )
    write_atomically(folder / "report.html", page)


def headline(study: RelayStudy) -> str:
    if not study.changed:
        return "The relays stay as they are: system.toml has today's settings."
    test = study.results[study.results["split"] == "test"]
    anew = test["method"].str.endswith(REPLANNED)
    given, replanned = test[~anew], test[anew]
    text = (
        f"On the test days, customers lose {given['shed_after_mw'].mean():,.1f} MW a day over all events, against "
        f"{given['shed_before_mw'].mean():,.1f} MW before. {_end_worse(given)}"
    )
    if len(replanned):
        text += f" With schedules made for the new relays, they lose {replanned['shed_after_mw'].mean():,.1f} MW. "
        text += _end_worse(replanned)
    return text


def _end_worse(rows: pd.DataFrame) -> str:
    return f"Of {rows['events'].sum():,} events, {rows['end_worse'].sum():,} end worse."
