"""A finished relay study: the tables that compare today's relays with the tuned ones, and the folder that holds them.

An event is the loss of one unit, plant or store in one hour. Its ending is a grade: 0 if it is held, 1 past a frequency
limit, and 2 in a blackout. "Before" is under today's relays and "after" under the tuned ones. A plan is one method's
schedule for one day.
"""

import os
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fcuc_bench._util.files import check_unlocked, remove_file, write_atomically, write_document
from fcuc_bench.errors import InputError
from fcuc_bench.io import plots
from fcuc_bench.io.writing import frame_as_csv
from fcuc_bench.model import System
from fcuc_bench.physics.frequency import figures_by_event
from fcuc_bench.physics.optimal_ufls import optimal_ufls_by_event
from fcuc_bench.physics.outages import simulate_outage
from fcuc_bench.physics.relays import ENDS_IN_BLACKOUT, ENDS_PAST_LIMITS, ENDS_WITHIN_LIMITS
from fcuc_bench.scenarios.system_files import write_system
from fcuc_bench.scoring.score import schedule_as_hours
from fcuc_bench.studies.relay_tuning.cases import (
    REPORTED_DRAWS,
    Plan,
    group_by_split_and_method,
    guarded_error,
    reported_draws,
    scheduled_cases,
    simulate,
)
from fcuc_bench.studies.relay_tuning.settings import DELAY_RANGE_S, ROCOF_RANGE_HZ_PER_S, frequency_range_hz
from fcuc_bench.studies.report.rendering import as_data_url, render
from fcuc_bench.testing.defeats import Defeat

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
_ENDINGS = "held", "past a limit", "blackout"
_BEFORE_AND_AFTER = "before", "after"
_COLOURS = {"before": plots.ORANGE, "after": plots.BLUE}
_PLOTTED_S = 20
_TABLES = "settings", "results", "worse", "scores"
_FILES = "system.toml", "report.html", *(f"{name}.csv" for name in _TABLES)
# By table and title: the format of a printed column, and the one or two (before, after) columns that it shows.
_PRINTED_COLUMNS: dict[str, dict[str, tuple[str, ...]]] = {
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


def events_table(today: System, tuned: System, plans: Sequence[Plan]) -> pd.DataFrame:
    """Return a row for each event that can happen, before and after. Its `plan` is an index into `plans`."""
    cases = scheduled_cases(plans, tuned, today)
    loss_mw = figures_by_event(today, cases.hours).loss_mw
    row, event = np.nonzero(~np.isnan(loss_mw))
    plan_index = np.repeat(np.arange(len(plans)), [plan.day.hours for plan in plans])[row]
    columns = {
        "plan": plan_index,
        "method": np.array([plan.method for plan in plans])[plan_index],
        "scenario": np.array([plan.day.name for plan in plans])[plan_index],
        "hour": np.concatenate([np.arange(plan.day.hours) + 1 for plan in plans])[row],
        "lost": np.array(today.events.names)[event],
        "count": today.events.count[event].astype(np.int64),
        "loss_mw": loss_mw[row, event],
        "optimal_ufls_mw": optimal_ufls_by_event(today, *cases.hours)[row, event],
    }
    for when, system in (("before", today), ("after", tuned)):
        outcomes = simulate(system, cases)
        columns[f"shed_{when}_mw"] = outcomes.shed_mw[row, event]
        columns[f"lowest_{when}_hz"] = outcomes.lowest_hz[row, event]
        columns[f"highest_{when}_hz"] = outcomes.highest_hz[row, event]
        columns[f"ending_{when}"] = outcomes.grade[row, event]
    return pd.DataFrame(columns)


def worse_events(events: pd.DataFrame) -> pd.DataFrame:
    """Return the events that end worse, and then those that shed more, by how much. Endings become words."""
    ends_worse = (events["ending_after"] > events["ending_before"]).to_numpy()
    more_mw = (events["shed_after_mw"] - events["shed_before_mw"]).to_numpy()
    order = np.lexsort((-more_mw, ~ends_worse))
    is_listed = ends_worse | (more_mw > 1e-6)
    worse = events.iloc[order[is_listed[order]]].drop(columns="plan").reset_index(drop=True)
    for column in ("ending_before", "ending_after"):
        worse[column] = [_ENDINGS[grade] for grade in worse[column]]
    return worse


def results_table(today: System, tuned: System, plans: Sequence[Plan], seed: int) -> pd.DataFrame:
    """Return a row for each split and method: test days first, then further suites, validation and training days."""
    rows = [
        {"split": split, "method": method} | _summarise(today, tuned, group, seed)
        for (split, method), group in group_by_split_and_method(plans).items()
    ]
    rank = {"test": 0, "validation": 2, "train": 3}
    return pd.DataFrame(sorted(rows, key=lambda row: rank.get(str(row["split"]), 1)))


def _summarise(today: System, tuned: System, plans: Sequence[Plan], seed: int) -> dict[str, object]:
    """Return the figures of one row of results. MW are means a day, and counts are totals."""
    events = events_table(today, tuned, plans)

    def total(values: "pd.Series[float] | pd.Series[bool]") -> float:
        return float((values * events["count"]).sum())

    before_mw = total(events["shed_before_mw"]) / len(plans)
    after_mw = total(events["shed_after_mw"]) / len(plans)
    draws = reported_draws(today, tuned, plans, seed)
    return {
        "days": len(plans),
        "optimal_ufls_mw": total(events["optimal_ufls_mw"]) / len(plans),
        "shed_before_mw": before_mw,
        "shed_after_mw": after_mw,
        "change_pct": 100 * (after_mw / before_mw - 1) if before_mw else np.nan,
        **{
            f"blackouts_{when}": round(total(events[f"ending_{when}"] == ENDS_IN_BLACKOUT))
            for when in _BEFORE_AND_AFTER
        },
        **{
            f"past_limit_{when}": round(total(events[f"ending_{when}"] == ENDS_PAST_LIMITS))
            for when in _BEFORE_AND_AFTER
        },
        "events": int(events["count"].sum()),
        "end_worse": round(total(events["ending_after"] > events["ending_before"])),
        "end_worse_under_draws": round(today.events.total(simulate(tuned, draws).grade > simulate(today, draws).grade)),
    }


def settings_table(today: System, tuned: System) -> pd.DataFrame:
    """Return a row for each tuned stage, beside today's stage of the same block and kind. A missing setting is NaN."""
    unmatched = list(today.relays)
    old_stages = []
    for stage in tuned.relays:
        same_block = (old for old in unmatched if old.block == stage.block)
        match = next((old for old in same_block if bool(old.rocof_hz_per_s) == bool(stage.rocof_hz_per_s)), None)
        if match:
            unmatched.remove(match)
        old_stages.append(match)
    fixed_keys = "block", "demand_pct", "store", "charge_pct", "breaker_s"
    table = pd.DataFrame({key: [getattr(stage, key) for stage in tuned.relays] for key in fixed_keys})
    for setting, unit in (("frequency", "hz"), ("rocof", "hz_per_s"), ("delay", "s")):
        for when, stages in (("before", old_stages), ("after", tuned.relays)):
            values = [getattr(stage, f"{setting}_{unit}") if stage else None for stage in stages]
            table[f"{setting}_{when}_{unit}"] = np.array(values, dtype=float)
    return table


class TextTable(NamedTuple):
    header: list[str]
    cells: list[list[str]]


def text_table(study: RelayStudy, name: str) -> TextTable | None:
    """Return one of the study's tables as text, without its empty columns; or None if it has no rows."""
    frame = getattr(study, name)
    if frame is None or frame.empty:
        return None
    columns = {
        title: (style, keys)
        for title, (style, *keys) in _PRINTED_COLUMNS[name].items()
        if frame[keys].notna().any(axis=None)
    }

    def cell(row: dict[str, Any], style: str, keys: list[str]) -> str:
        """Return "before to after", or one value where they are the same."""
        return " to ".join(dict.fromkeys("-" if pd.isna(row[key]) else format(row[key], style) for key in keys))

    cells = [[cell(row, style, keys) for style, keys in columns.values()] for row in frame.to_dict("records")]
    return TextTable(list(columns), cells)


def headline(study: RelayStudy) -> str:
    """Return the study's result on the test days, in a few sentences."""
    if not study.changed:
        return "The relays stay as they are: system.toml has today's settings."
    test = study.results[study.results["split"] == "test"]
    is_replanned = test["method"].str.endswith(REPLANNED)
    given = test[~is_replanned]
    replanned = test[is_replanned]
    text = (
        f"On the test days, customers lose {given['shed_after_mw'].mean():,.1f} MW a day over all events, against "
        f"{given['shed_before_mw'].mean():,.1f} MW before. {_worse_events_sentence(given)}"
    )
    if len(replanned):
        text += f" With schedules made for the new relays, they lose {replanned['shed_after_mw'].mean():,.1f} MW. "
        text += _worse_events_sentence(replanned)
    return text


def _worse_events_sentence(results: pd.DataFrame) -> str:
    return f"Of {results['events'].sum():,} events, {results['end_worse'].sum():,} end worse."


def check_folder(folder: Path, inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Raise an `InputError` if writing a study there would replace an input, a locked file or a file of the user's."""
    for name in _FILES:
        path = folder / name
        if path.exists() and not (folder / "study.json").exists():
            raise InputError(f"{folder}: holds a {name} that is not from 'fcuc relays'. Choose another folder.")
        if any(Path(file).expanduser().resolve() == path.resolve() for file in inputs):
            raise InputError(f"{path}: this is an input, and the study would replace it. Choose another folder.")
        check_unlocked(path)


def write_study(study: RelayStudy, today: System, test_plans: Sequence[Plan], suite: str, seed: int) -> None:
    """Write study.json, system.toml, the tables, the figures and report.html to the study's folder."""
    folder = study.folder
    tuned = study.system
    events = events_table(today, tuned, test_plans)
    about = {"suite": suite, "seed": seed, "hash_before": today.content_hash, "hash_after": tuned.content_hash}
    write_document(folder / "study.json", *FORMAT, about | {"changed": study.changed, "notes": study.notes})
    write_system(folder / "system.toml", tuned)
    for name in _TABLES:
        if (frame := getattr(study, name)) is None:
            remove_file(folder / f"{name}.csv")
        else:
            write_atomically(folder / f"{name}.csv", frame_as_csv(frame))
    with plots.style():
        figures = {
            "shed": _plot_shed_against_loss(events),
            "worst": _plot_worst_events(today, tuned, test_plans, events),
        }
        images = {name: as_data_url(plots.save(figure, folder / "figures" / name)) for name, figure in figures.items()}
    page = render(
        Path(__file__).with_name("page.html.j2"),
        study=study,
        today=today,
        suite=suite,
        seed=seed,
        caveat=CAVEAT,
        checks=CHECKS,
        headline=headline(study),
        tables={name: text_table(study, name) for name in _TABLES},
        images=images,
        frequency_range_hz=frequency_range_hz(today),
        rocof_range_hz_per_s=ROCOF_RANGE_HZ_PER_S,
        delay_range_s=DELAY_RANGE_S,
        error_pct=100 * guarded_error(today),
        draws=REPORTED_DRAWS,
    )
    write_atomically(folder / "report.html", page)


def _plot_shed_against_loss(events: pd.DataFrame) -> Figure:
    figure = plots.new_figure(9, 3.8)
    for axes, when in zip(figure.subplots(1, 2, sharex=True, sharey=True), _BEFORE_AND_AFTER, strict=True):
        for column, colour, label in (
            (f"shed_{when}_mw", _COLOURS[when], "Shed by the relays"),
            ("optimal_ufls_mw", "0.4", "Optimal UFLS, the least that would do"),
        ):
            axes.scatter(events["loss_mw"], events[column], 3, colour, linewidths=0, rasterized=True, label=label)
        failed = events[events[f"ending_{when}"] > ENDS_WITHIN_LIMITS]
        if len(failed):
            style: dict[str, Any] = {"marker": "x", "linewidths": 1, "label": "Past a limit, or a blackout"}
            axes.scatter(failed["loss_mw"], failed[f"shed_{when}_mw"], 12, plots.VERMILION, **style)
        axes.set(xlabel="MW lost in the event", ylabel="MW shed", title=f"Every test event, {when} tuning")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, markerscale=2, fontsize=8)
    return figure


def _plot_worst_events(today: System, tuned: System, plans: Sequence[Plan], events: pd.DataFrame) -> Figure:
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
            _plot_frequency(axes, today, tuned, plans[event["plan"]], event)
            place = f"{event['lost']} at {event['loss_mw']:.1f} MW, hour {event['hour']} of {event['scenario']}"
            axes.set_title(f"{title}\n{textwrap.fill(place, 60, max_lines=2)}", fontsize=9)
    return figure


def _plot_frequency(axes: Axes, today: System, tuned: System, plan: Plan, event: Any) -> None:
    """Plot frequency before and after tuning, and its limits, for one row of `events_table`."""
    hours = schedule_as_hours(plan.day, plan.schedule_mw)
    row = event["hour"] - 1
    demand_mw, wind_mw, solar_mw = hours.series_mw[row]
    level_mwh = hours.level_mwh[row]
    # A user's schedule may pass the limits of output.
    _, low_mw, high_mw = zip(*today.columns, strict=True)
    dispatch_mw = hours.dispatch_mw[row].clip(low_mw, high_mw)
    for when, system in (("before", today), ("after", tuned)):
        trace = simulate_outage(
            system, dispatch_mw, event["lost"], demand_mw, level_mwh=level_mwh, wind_mw=wind_mw, solar_mw=solar_mw
        )
        early = trace.time_s <= _PLOTTED_S
        ending = "blackout" if trace.blackout else f"{trace.shed_mw:.1f} MW shed"
        label = f"{when.title()}: {ending}"
        axes.plot(trace.time_s[early], trace.frequency_hz[early], color=_COLOURS[when], label=label)
    for limit_hz in (tuned.limits.lowest_hz, tuned.limits.sustained_hz, tuned.protection.settings_for(tuned).over_hz):
        axes.axhline(limit_hz, color="grey", linestyle=":", linewidth=1)
    axes.set(xlabel="Seconds after the loss", ylabel="Hz", xlim=(-0.3, _PLOTTED_S))
    axes.legend(loc="lower right", fontsize=8, frameon=True, edgecolor="none")
