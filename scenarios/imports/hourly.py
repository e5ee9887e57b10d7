"""Merge the readings of all an import's files into whole days of hourly means, and check that they suit the island.

A day is an array of MW with a row for each hour, and a column for each of `SERIES`: the forecasts of demand, wind and
solar, and then their actuals. While readings are merged, a "slot" numbers the hours of all days in one sequence:
slot = the day's index * `_SLOTS_PER_DAY` + the hour of the day.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import MAX_MW, Floats
from fcuc_bench.errors import InputError, count_with_noun
from fcuc_bench.io.tables import abridged_list
from fcuc_bench.model import System
from fcuc_bench.model.plant import series_above_capacity
from fcuc_bench.scenarios.imports.options import MAX_DAYS, POWER_UNITS_MW, SERIES, ImportLog, unit_size_mw
from fcuc_bench.scenarios.imports.readings import Readings
from fcuc_bench.scenarios.imports.times import date_labels, day_numbers, hour_of_day

MAX_FILLED_HOURS = 3
_SLOTS_PER_DAY = 26
_TOLERANCE_MW = 1e-9
# A clock change or a logger's slip can give a time two values. In more hours, and in more than this share of all
# times, they mean that two different series were mixed.
_MAX_CLASHING_HOURS = 2
_MAX_CLASH_SHARE = 0.1
_MAX_PLACES_IN_NOTE = 20
# Mean demand outside these shares of the fleet's capacity is far out of its range.
_PLAUSIBLE_DEMAND_SHARES = (0.01, 3.0)
_MAX_RATIO_TO_DEMAND = 20
# On nearly every island's clock the sun is highest between these hours.
_EARLIEST_NOON_H = 10.75
_LATEST_NOON_H = 15.0


def merge_into_days(files: Sequence[Readings], added_roles: Collection[str], log: ImportLog) -> dict[str, Floats]:
    """Return each day's hourly means by its label. Short gaps are filled, and days with longer ones are left out.

    Files that hold one series for the same hour give its mean, or its sum if it is among the `added_roles`.
    """
    rows = pd.concat([file.rows.assign(file=i) for i, file in enumerate(files)], ignore_index=True)
    labels = _ordered_labels(rows["day"])
    rows["day"] = pd.Index(labels).get_indexer(pd.Index(rows["day"]))
    rows["slot"] = rows["day"] * _SLOTS_PER_DAY + hour_of_day(rows).astype(np.int64)
    means_by_file_mw = rows.groupby(["slot", "file"])[list(SERIES)].mean()
    sums_mw = {}
    for role in SERIES:
        if role in added_roles:
            sums_mw[role] = _add_up_files(means_by_file_mw[role].dropna(), role, log)
        else:
            _check_overlap(means_by_file_mw[role].dropna(), role, files, log)
    by_slot = _merge_repeated_times(rows, files, added_roles, labels, log).groupby(level="slot")
    slots = range(len(labels) * _SLOTS_PER_DAY)
    means_mw = by_slot.mean().assign(**sums_mw).reindex(slots).to_numpy().reshape(len(labels), _SLOTS_PER_DAY, -1)
    reading_counts = by_slot["demand"].count().reindex(slots, fill_value=0).to_numpy().reshape(len(labels), -1)

    days = {}
    filled_hours = []
    partial_hours = []
    skipped_days = []
    for i, hours in enumerate(rows.groupby("day")["day_hours"].max()):
        day_mw = means_mw[i, :hours]
        is_gap = np.isnan(day_mw).any(axis=1)
        if is_gap.sum() > MAX_FILLED_HOURS or is_gap[:2].all() or is_gap[-2:].all():
            worst_role = SERIES[np.isnan(day_mw).sum(axis=0).argmax()]
            skipped_days.append(f"{labels[i]} (no {worst_role} for {is_gap.sum()} h)")
            continue
        days[labels[i]] = _fill_gaps(day_mw)
        counts = reading_counts[i, :hours]
        usual_count = np.sort(counts)[hours // 2]
        filled_hours += [_hour_name(labels[i], hour) for hour in np.flatnonzero(is_gap).tolist()]
        partial_hours += [
            _hour_name(labels[i], hour) for hour in np.flatnonzero((counts < usual_count) & ~is_gap).tolist()
        ]
    if not days:
        origins = abridged_list([file.table.origin for file in files])
        raise InputError(f"{origins}: no day has enough readings: {abridged_list(skipped_days)}.")
    odd_days = [f"{label} ({len(day_mw)} h)" for label, day_mw in days.items() if len(day_mw) != 24]
    _note_places(log, "Filled missing hours from their neighbours (hour 1 starts at midnight)", filled_hours)
    _note_places(log, "Averaged hours with a gap over the readings that they have", partial_hours)
    _note_places(log, "Kept days that are not 24 h long, as when the clocks change", odd_days)
    _note_places(log, "Skipped incomplete days", skipped_days)
    _note_places(log, "Skipped days with no readings", _absent_dates(labels))
    return days


def _ordered_labels(days: "pd.Series[str]") -> list[str]:
    """Return the distinct labels of days: in the calendar's order if they are dates, and otherwise in the files'."""
    labels = list(days.unique())
    if len(labels) > MAX_DAYS:
        raise InputError(f"Too many days: {len(labels):,}, and the limit is {MAX_DAYS:,}. Import them in parts.")
    return labels if day_numbers(labels) is None else sorted(labels)


def _add_up_files(means_mw: "pd.Series[float]", role: str, log: ImportLog) -> "pd.Series[float]":
    """Return a series' sum in each slot, given its means by slot and file.

    The sum needs a fixed number of files: the largest that occurs in about half a day's hours or more. In a slot with
    fewer or more it is NaN, and not smaller or larger.
    """
    by_slot = means_mw.groupby(level="slot")
    slots_by_file_count = by_slot.count().value_counts()
    is_usual = slots_by_file_count >= min(slots_by_file_count.max(), _SLOTS_PER_DAY // 2)
    file_count = max(slots_by_file_count.index[is_usual], default=0)
    log.notes.append(f"Added up the {role} of {count_with_noun(file_count, 'file')} in each hour.")
    return by_slot.sum().where(by_slot.count() == file_count)


def _check_overlap(means_mw: "pd.Series[float]", role: str, files: Sequence[Readings], log: ImportLog) -> None:
    """Check the files that give a series for the same hours, from its means by slot and file.

    They may be different plants that should add up. So refuse them if they often differ. Warn if they sometimes
    differ, or if they give the same wind or solar power for much of the time.
    """
    by_slot = means_mw.groupby(level="slot")
    is_shared = by_slot.count() > 1
    differs = by_slot.max() - by_slot.min() > _TOLERANCE_MW
    clashes = differs.sum() > _MAX_CLASHING_HOURS
    may_be_twin_plants = (
        role not in ("demand", "demand_actual") and is_shared.mean() > _MAX_CLASH_SHARE and means_mw.any()
    )
    if not clashes and not may_be_twin_plants:
        return
    first_slot = (differs if differs.any() else is_shared).idxmax()
    origins = " and ".join(files[i].table.origin for i in means_mw.xs(first_slot, level="slot").index[:2])
    advice = f"If they are different plants or areas, add them up with --add {role}."
    if clashes and differs.mean() > _MAX_CLASH_SHARE:
        raise InputError(f"{origins} give different values of {role} for the same {differs.sum():,} hours. {advice}")
    log.warnings.append(f"{origins} both give {role} for {is_shared.sum():,} hours, and their mean was taken. {advice}")


def _merge_repeated_times(
    rows: pd.DataFrame, files: Sequence[Readings], added_roles: Collection[str], labels: list[str], log: ImportLog
) -> pd.DataFrame:
    """Return the mean of each series at each time, by `slot` and `elapsed_s`. Refuse values that often differ."""
    by_time = rows.groupby(["slot", "elapsed_s"])[list(SERIES)]
    roles = [role for role in SERIES if role not in added_roles and rows[role].any()]
    is_repeated = (by_time.count()[roles] > 1).any(axis=1)
    differs_by_role = (by_time.max() - by_time.min())[roles] > _TOLERANCE_MW
    differs = differs_by_role.any(axis=1)
    clashing_times = differs[differs].index
    clashing_slots = clashing_times.get_level_values("slot").unique()
    if len(clashing_slots) > _MAX_CLASHING_HOURS and differs.mean() > _MAX_CLASH_SHARE:
        slot, elapsed_s = clashing_times[0]
        role = differs_by_role[differs].iloc[0].idxmax()
        pair = rows[(rows["slot"] == slot) & (rows["elapsed_s"] == elapsed_s) & rows[role].notna()][:2]
        places = [f"{files[i].table.origin}, line {line}" for i, line in zip(pair["file"], pair["line"], strict=True)]
        raise InputError(
            f"{' and '.join(places)} give different values for the same time, as do {differs.sum() - 1:,} "
            "other times. An import takes one value for each time."
        )
    clashing_hours = [_hour_name(labels[slot // _SLOTS_PER_DAY], slot % _SLOTS_PER_DAY) for slot in clashing_slots]
    _note_places(log, "Averaged times that appear twice with different values", clashing_hours)
    if copies := int((is_repeated & ~differs).sum()):
        log.notes.append(f"Counted once the times that are repeated with the same values ({copies:,}).")
    return by_time.mean()


def _fill_gaps(day_mw: Floats) -> Floats:
    """Return a day with each NaN interpolated from the hours beside it."""
    filled_mw = day_mw.copy()
    for series_mw in filled_mw.T:
        is_gap = np.isnan(series_mw)
        if is_gap.any():
            series_mw[is_gap] = np.interp(np.flatnonzero(is_gap), np.flatnonzero(~is_gap), series_mw[~is_gap])
    return filled_mw


def _absent_dates(labels: list[str]) -> list[str]:
    """Return the dates, or spans of dates, that lie between these. There are none if the labels are not dates."""
    days = day_numbers(labels)
    if days is None:
        return []
    before_gaps = np.flatnonzero(np.diff(days) > 1)
    spans = zip(date_labels(days[before_gaps] + 1), date_labels(days[before_gaps + 1] - 1), strict=True)
    return [first if first == last else f"{first} to {last}" for first, last in spans]


def _hour_name(label: str, hour: int) -> str:
    """Return how a message names an hour of a day: from 1, as in schedules."""
    return f"{label} hour {hour + 1}"


def _note_places(log: ImportLog, action: str, places: list[str]) -> None:
    if places:
        log.notes.append(f"{action}: {abridged_list(places, _MAX_PLACES_IN_NOTE)}.")


# Series that read well, but are probably not what the user meant


def plausibility_warnings(days: Mapping[str, Floats], system: System, demand_unit: str) -> list[str]:
    """Return a warning for each way in which days do not suit the island. Refuse values beyond any system's range.

    Here a day has three columns: demand, wind and solar. `demand_unit` is the unit in which demand was read.
    """
    series_mw = np.concatenate(list(days.values()))
    peak_demand_mw, peak_wind_mw, peak_solar_mw = series_mw.max(axis=0)
    warnings = _demand_warnings(days, series_mw[:, 0].mean(), system, demand_unit)
    for role, peak_mw in (("wind", peak_wind_mw), ("solar", peak_solar_mw)):
        if peak_mw > _MAX_RATIO_TO_DEMAND * peak_demand_mw:
            warnings.append(f"The {role} series peaks at {peak_mw:,.4g} MW, far above demand. Check its unit.")
        if capped_days := [label for label, day_mw in days.items() if role in series_above_capacity(system, day_mw)]:
            warnings.append(
                f"The {role} series peaks at {peak_mw:,.4g} MW, above the {system.plant_capacity_mw(role):g} MW "
                f"capacity of the {role} plants. It is capped at that on {abridged_list(capped_days)}."
            )
    noon_h = _solar_noon_h([day_mw[:, 2] for day_mw in days.values()])
    if noon_h is not None and not _EARLIEST_NOON_H <= noon_h <= _LATEST_NOON_H:
        warnings.append(
            f"Solar power centres on {int(noon_h):02}:{int(noon_h % 1 * 60):02}, far from noon. If its file keeps "
            "another clock than the island, pass --timezone, and --per-file FILE:timezone=UTC or that file's own zone."
        )
    if series_mw.max() > MAX_MW:
        raise InputError(" ".join([f"The series reach {series_mw.max():g} MW; the limit is {MAX_MW:,.0f}.", *warnings]))
    return warnings


def _demand_warnings(days: Mapping[str, Floats], mean_mw: float, system: System, unit: str) -> list[str]:
    """Return a warning if mean demand suggests another unit, or else those for days when it is too high or is 0."""
    capacity_mw = system.p_max_mw.sum()
    low_mw, high_mw = (share * capacity_mw for share in _PLAUSIBLE_DEMAND_SHARES)
    if not low_mw <= mean_mw <= high_mw:
        scales = {name: size_mw / unit_size_mw(unit) for name, size_mw in POWER_UNITS_MW.items()}
        better_units = [name for name, scale in scales.items() if low_mw <= mean_mw * scale <= high_mw]
        energy_suffix = "h" if unit.endswith("h") else ""
        advice = f"try --unit {better_units[0]}{energy_suffix}" if better_units else "check --unit and --system"
        return [
            f"Mean demand is {mean_mw:,.4g} MW, far outside the range of {system.name}, whose units total "
            f"{capacity_mw:,.4g} MW. The values were read as {unit}; {advice}."
        ]
    short_days = []
    empty_days = []
    for label, day_mw in days.items():
        demand_mw, wind_mw, solar_mw = day_mw.T
        if (demand_mw - (wind_mw + solar_mw)).max() > capacity_mw:
            short_days.append(label)
        if demand_mw.min() == 0:
            empty_days.append(label)
    warnings = []
    if short_days:
        warnings.append(f"Net demand is above the fleet's {capacity_mw:,.4g} MW on {abridged_list(short_days)}.")
    if empty_days:
        warnings.append(f"Demand is 0 for an hour or more on {abridged_list(empty_days)}. Are readings missing there?")
    return warnings


def _solar_noon_h(days_mw: list[Floats]) -> float | None:
    """Return the hour around which solar power gathers, as its mean on a 24-hour dial, or None if it is spread out."""
    directions = np.concatenate([np.exp(2j * np.pi * (np.arange(len(day_mw)) + 0.5) / 24) for day_mw in days_mw])
    solar_mw = np.concatenate(days_mw)
    resultant = solar_mw @ directions
    return float(np.angle(resultant) * 12 / np.pi % 24) if abs(resultant) > 0.5 * solar_mw.sum() else None
