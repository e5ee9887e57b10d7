"""Merge the readings of all files into whole days of hourly means."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from fcuc_bench.errors import InputError, counted
from fcuc_bench.scenarios.imports.hints import MAX_DAYS, SERIES, Log
from fcuc_bench.scenarios.imports.readings import Readings
from fcuc_bench.scenarios.imports.timeline import HOUR_S
from fcuc_bench.support.arrays import Floats
from fcuc_bench.tables.table import some

MAX_FILLED_HOURS = 3
_MAX_HOURS = 26
# Beyond a clock change or a logger's slip, times that disagree mean two series in one column.
_MAX_CLASH_SHARE = 0.1
_SHOWN = 20
_DAY = np.timedelta64(1, "D")


def hourly_days(files: Sequence[Readings], added: Collection[str], log: Log) -> dict[str, Floats]:
    """Each of the series in MW, of shape (hours, 6), by day. Days with too little data are left out.

    Files that hold one series for the same hour give its mean, or its sum if it is among those `added`.
    """
    rows = pd.concat([file.rows.assign(file=i) for i, file in enumerate(files)], ignore_index=True)
    codes, labels = _number_days(rows["day"])
    rows["day"] = codes
    rows["hour"] = codes * _MAX_HOURS + (rows["elapsed_s"].to_numpy() // HOUR_S).astype(np.int64)
    by_file = rows.groupby(["hour", "file"])[list(SERIES)].mean()
    sums = {role: _sum_of_files(by_file[role].dropna(), role, log) for role in added}
    for role in (role for role in SERIES if role not in added):
        _check_overlap(by_file[role].dropna(), role, files, log)
    readings = _merge_repeats(rows, files, added, labels, log).groupby(level="hour")
    slots = range(len(labels) * _MAX_HOURS)
    means_mw = readings.mean().assign(**sums).reindex(slots).to_numpy().reshape(len(labels), _MAX_HOURS, len(SERIES))
    counts = readings["demand"].count().reindex(slots, fill_value=0).to_numpy().reshape(len(labels), -1)
    days: dict[str, Floats] = {}
    found: dict[str, list[str]] = {"filled": [], "thin": [], "odd": [], "skipped": []}
    for label, hours, day_mw, count in zip(
        labels, rows.groupby("day")["day_hours"].max(), means_mw, counts, strict=True
    ):
        day_mw, count = day_mw[:hours], count[:hours]
        gaps = np.isnan(day_mw).any(axis=1)
        if gaps.sum() > MAX_FILLED_HOURS or gaps[:2].all() or gaps[-2:].all():
            role = SERIES[np.isnan(day_mw).sum(axis=0).argmax()]
            found["skipped"].append(f"{label} (no {role} for {gaps.sum()} h)")
            continue
        days[label] = _interpolate(day_mw)
        found["filled"] += _hours(label, np.flatnonzero(gaps))
        found["thin"] += _hours(label, np.flatnonzero((count < np.sort(count)[hours // 2]) & ~gaps))
        found["odd"] += [f"{label} ({hours} h)"] * (hours != 24)
    if not days:
        origins = some([file.table.origin for file in files])
        raise InputError(f"{origins}: no day has enough readings: {some(found['skipped'])}.")
    _report(log, "Filled missing hours from their neighbours (hour 1 starts at midnight)", found["filled"])
    _report(log, "Averaged hours with a gap over the readings that they have", found["thin"])
    _report(log, "Kept days that are not 24 h long, as when the clocks change", found["odd"])
    _report(log, "Skipped incomplete days", found["skipped"])
    _report(log, "Skipped days with no readings", _absent_days(labels))
    return days


def _dates(labels: Sequence[str]) -> pd.DatetimeIndex | None:
    dates = pd.to_datetime(list(labels), format="%Y-%m-%d", errors="coerce")
    return None if dates.hasnans else dates


def _number_days(days: "pd.Series[str]") -> tuple[np.ndarray, list[str]]:
    """Dates go in the calendar's order, and other labels in that of the files."""
    labels = list(days.unique())
    if len(labels) > MAX_DAYS:
        raise InputError(f"Too many days: {len(labels):,}, and the limit is {MAX_DAYS:,}. Import them in parts.")
    if _dates(labels) is not None:
        labels.sort()
    return pd.Index(labels).get_indexer(pd.Index(days)), labels


def _sum_of_files(means_mw: "pd.Series[float]", role: str, log: Log) -> "pd.Series[float]":
    """An hour that one of the files lacks is missing, and not smaller. A few hours in which more overlap are too."""
    hours = means_mw.groupby(level="hour")
    counts = hours.count().value_counts()
    count = max(counts.index[counts >= min(counts.max(), _MAX_HOURS // 2)], default=0)
    log.notes.append(f"Added up the {role} of {counted(count, 'file')} in each hour.")
    return hours.sum().where(hours.count() == count)


def _check_overlap(means_mw: "pd.Series[float]", role: str, files: Sequence[Readings], log: Log) -> None:
    """Files that cover the same hours may be one series, or several plants."""
    hours = means_mw.groupby(level="hour")
    shared = hours.count() > 1
    differ = hours.max() - hours.min() > 1e-9
    if differ.sum() <= 2 and (role.startswith("demand") or shared.mean() <= _MAX_CLASH_SHARE or not means_mw.any()):
        return
    first = (differ if differ.any() else shared).idxmax()
    both = " and ".join(files[i].table.origin for i in means_mw.xs(first, level="hour").index[:2])
    advice = f"If they are different plants or areas, add them up with --add {role}."
    if differ.sum() > 2 and differ.mean() > _MAX_CLASH_SHARE:
        raise InputError(f"{both} give different values of {role} for the same {differ.sum():,} hours. {advice}")
    log.warnings.append(f"{both} both give {role} for {shared.sum():,} hours, and their mean was taken. {advice}")


def _merge_repeats(
    rows: pd.DataFrame, files: Sequence[Readings], added: Collection[str], labels: list[str], log: Log
) -> pd.DataFrame:
    """One row for each time: files may overlap, or hold different series for the same times."""
    times = rows.groupby(["hour", "elapsed_s"])[list(SERIES)]
    merged = [role for role in SERIES if role not in added and rows[role].any()]
    repeated = (times.count()[merged] > 1).any(axis=1)
    spread = (times.max() - times.min())[merged] > 1e-9
    clash = spread.any(axis=1)
    hours = clash[clash].index.get_level_values("hour").unique()
    if len(hours) > 2 and clash.mean() > _MAX_CLASH_SHARE:
        hour, elapsed_s = clash[clash].index[0]
        role = spread[clash].iloc[0].idxmax()
        same = rows[(rows["hour"] == hour) & (rows["elapsed_s"] == elapsed_s) & rows[role].notna()][:2]
        places = [f"{files[i].table.origin}, line {n}" for i, n in zip(same["file"], same["line"], strict=True)]
        raise InputError(
            f"{' and '.join(places)} give different values for the same time, as do {clash.sum() - 1:,} "
            "other times. An import takes one value for each time."
        )
    where = [text for hour in hours for text in _hours(labels[hour // _MAX_HOURS], [hour % _MAX_HOURS])]
    _report(log, "Averaged times that appear twice with different values", where)
    if copies := int((repeated & ~clash).sum()):
        log.notes.append(f"Counted once the times that are repeated with the same values ({copies:,}).")
    return times.mean()


def _interpolate(day_mw: Floats) -> Floats:
    filled_mw = day_mw.copy()
    for series_mw in filled_mw.T:
        if (gaps := np.isnan(series_mw)).any():
            series_mw[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), series_mw[~gaps])
    return filled_mw


def _absent_days(labels: list[str]) -> list[str]:
    if (dates := _dates(labels)) is None:
        return []
    days = dates.to_numpy().astype("datetime64[D]")
    spans = [(days[i] + _DAY, days[i + 1] - _DAY) for i in np.flatnonzero(np.diff(days) > _DAY)]
    return [f"{first}" if first == last else f"{first} to {last}" for first, last in spans]


def _hours(label: str, hours: Sequence[int] | np.ndarray) -> list[str]:
    """Hours are numbered from 1, as in schedules."""
    return [f"{label} hour {hour + 1}" for hour in hours]


def _report(log: Log, what: str, places: list[str]) -> None:
    if places:
        log.notes.append(f"{what}: {some(places, _SHOWN)}.")
