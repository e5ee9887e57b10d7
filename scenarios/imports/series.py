"""Import a user's demand, wind and solar series as a suite of days of hourly means."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Floats
from fcuc_bench.errors import InputError, counted, suggestion
from fcuc_bench.io.tables import some
from fcuc_bench.io.text import file_size, read_bytes
from fcuc_bench.model import Scenario, System
from fcuc_bench.scenarios.imports import hints as settings
from fcuc_bench.scenarios.imports.archive import ImportReport, check_name, save_import
from fcuc_bench.scenarios.imports.columns import matches, missing_column, passed_over
from fcuc_bench.scenarios.imports.hints import (
    ACTUALS,
    FORECASTS,
    MAX_BYTES,
    MAX_DAYS,
    MAX_ROWS,
    SERIES,
    Log,
    Options,
    split_role,
)
from fcuc_bench.scenarios.imports.readings import Readings, range_warnings, read_readings
from fcuc_bench.scenarios.imports.times import PERHAPS_UTC, convert_zone, date_labels, day_numbers, hour_of_day
from fcuc_bench.scenarios.imports.units import UnitOf
from fcuc_bench.scenarios.priority_list import warm_day
from fcuc_bench.scenarios.systems import ISLANDS, SystemLike, load_system

# Merge the readings of all files into whole days of hourly means.

MAX_FILLED_HOURS = 3
_MAX_HOURS = 26
# Beyond a clock change or a logger's slip, times that disagree mean two series in one column.
_MAX_CLASH_SHARE = 0.1
_SHOWN = 20


def hourly_days(files: Sequence[Readings], added: Collection[str], log: Log) -> dict[str, Floats]:
    """Each of the series in MW, of shape (hours, 6), by day. Days with too little data are left out.

    Files that hold one series for the same hour give its mean, or its sum if it is among those `added`.
    """
    rows = pd.concat([file.rows.assign(file=i) for i, file in enumerate(files)], ignore_index=True)
    codes, labels = _number_days(rows["day"])
    rows["day"] = codes
    rows["hour"] = codes * _MAX_HOURS + hour_of_day(rows).to_numpy().astype(np.int64)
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


def _number_days(days: "pd.Series[str]") -> tuple[np.ndarray, list[str]]:
    """Dates go in the calendar's order, and other labels in that of the files."""
    labels = list(days.unique())
    if len(labels) > MAX_DAYS:
        raise InputError(f"Too many days: {len(labels):,}, and the limit is {MAX_DAYS:,}. Import them in parts.")
    if day_numbers(labels) is not None:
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
    if (days := day_numbers(labels)) is None:
        return []
    spans = [date_labels(np.array([days[i] + 1, days[i + 1] - 1])) for i in np.flatnonzero(np.diff(days) > 1)]
    return [f"{first}" if first == last else f"{first} to {last}" for first, last in spans]


def _hours(label: str, hours: Sequence[int] | np.ndarray) -> list[str]:
    """Hours are numbered from 1, as in schedules."""
    return [f"{label} hour {hour + 1}" for hour in hours]


def _report(log: Log, what: str, places: list[str]) -> None:
    if places:
        log.notes.append(f"{what}: {some(places, _SHOWN)}.")


# Import a user's demand, wind and solar series as a suite of days.

PathLike = str | os.PathLike[str]


def import_series(
    name: str,
    system: SystemLike,
    files: PathLike | Iterable[PathLike],
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    where: Mapping[str, str | Sequence[str]] | None = None,
    negative_as_missing: bool = False,
    unit: str | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    period_end: bool = False,
    actuals: PathLike | Iterable[PathLike] = (),
    encoding: str | None = None,
    add: str | Sequence[str] = (),
    per_file: Mapping[str, Mapping[str, Any]] | None = None,
) -> ImportReport:
    """Store the days in CSV or Excel files as a suite, with scenarios such as `NAME/2017-02-14`.

    Each keyword does what the flag of that name does in `fcuc import`.

    Args:
        name: The new suite's name.
        system: The island: a `System`, a name, or the path of a TOML file.
        files: One file of demand, wind and solar, or several.
        columns: For a role such as `demand`, its column's title; or several titles, which add up.
        where: For a column's title, the value of the rows to keep; or several values, which add up. A key such as
            `wind:kind` picks the rows of one series.
        negative_as_missing: Take readings such as -9999 as missing.
        unit: Such as `kW` or `MWh`, for columns whose titles state none. By default MW.
        timezone: The island's zone, such as `Atlantic/Canary`.
        day_first: How to read `01/02/2017`, where no date in the file settles it.
        decimal: `point` or `comma`, to settle `1,234`.
        sheet: The sheet to read in each workbook.
        period_end: Whether a timestamp marks the end of its interval.
        actuals: Files of what really happened. Those in `files` are then its forecasts.
        encoding: The code page of text files, such as `shift_jis`, where it is not Unicode or Windows-1252.
        add: The series, such as `wind`, whose files are of different plants, and add up.
        per_file: For a file's name, what holds for it alone, as in `{"pv.csv": {"solar": "P", "timezone": "UTC"}}`.

    Returns:
        A report, whose `scenarios` are the days by their labels. Print it to see what was read, filled and skipped.
    """
    check_name(name)
    source, system = system, load_system(system)
    options = Options(
        columns=settings.check_columns(columns),
        where=settings.as_lists(where),
        negative_as_missing=negative_as_missing,
        unit=settings.check_unit(unit),
        zone=settings.find_zone(timezone),
        day_first=day_first,
        decimal=settings.check_decimal(decimal),
        sheet=sheet,
        period_end=period_end or None,
        encoding=settings.check_encoding(encoding),
        added=settings.check_added(add),
    )
    log = Log()
    readings = _read_files(_paths(files), _paths(actuals), options, per_file or {}, log)
    measured = [any(role in file.units for file in readings) for role in ACTUALS]
    days = hourly_days(_complete(_on_one_clock(readings, log), options, log), options.added, log)
    demand_unit = _unit_read(readings, "demand", "MW")
    log.warnings.extend(range_warnings({label: mw[:, :3] for label, mw in days.items()}, system, demand_unit))
    if any(measured):
        _report_actuals(days, measured, system, _unit_read(readings, "demand_actual", demand_unit), log)
    if source not in ISLANDS:
        log.notes.append(f"The import keeps its own copy of {system.name}. After a change to the system, import again.")
    scenarios = {label: _scenario(f"{name}/{label}", system, day_mw, measured) for label, day_mw in days.items()}
    return save_import(name, scenarios, log.notes, log.warnings, source)


def _paths(files: PathLike | Iterable[PathLike]) -> list[Path]:
    return [Path(file).expanduser() for file in ([files] if isinstance(files, str | os.PathLike) else files)]


def _unit_read(files: list[Readings], role: str, usual: str) -> str:
    return next((file.units[role][0].name for file in files if role in file.units), usual)


def _report_actuals(days: Mapping[str, Floats], measured: list[bool], system: System, unit: str, log: Log) -> None:
    real = {label: np.where(measured, mw[:, 3:], mw[:, :3]) for label, mw in days.items()}
    doubts = [text for text in range_warnings(real, system, unit) if text not in log.warnings]
    log.warnings.extend(f"In the actuals: {text}" for text in doubts)
    energy_mwh = np.concatenate(list(real.values())).sum(axis=0)
    totals = (f"{role} {mwh:,.3f} MWh" for role, mwh, own in zip(FORECASTS, energy_mwh, measured, strict=True) if own)
    log.notes.append(f"Read as actuals: {', '.join(totals)}.")
    log.notes.append(
        "The hourly and two-stage tracks play the actuals, whatever the seed."
        + " A series that has none is just as forecast." * (not all(measured))
    )


def _read_files(
    forecasts: list[Path], actuals: list[Path], options: Options, own: Mapping[str, Mapping[str, Any]], log: Log
) -> list[Readings]:
    if not forecasts:
        raise InputError("An import needs at least one file of series.")
    _check_size(paths := [*forecasts, *actuals])
    readings: list[Readings] = []
    for k, (path, own_options) in enumerate(zip(paths, settings.for_each_file(paths, options, own), strict=True)):
        found = read_readings(path, own_options, log)
        _check_titles(found, (split_role(key)[1] for key in own_options.where.keys() - options.where), "--per-file")
        _check_unit(found, own_options.file_unit, "--per-file")
        readings += found if k < len(forecasts) else map(_as_actuals, found)
        if sum(len(file.rows) for file in readings) > MAX_ROWS:
            raise InputError(f"{path}: with this file, the import passes its limit of {MAX_ROWS:,} rows.")
    _check_titles(readings, (split_role(key)[1] for key in options.where), "--where")
    for role, names in options.columns.items():
        _check_titles(readings, names, f"--column {role}")
    _check_unit(readings, options.unit, "--unit")
    return readings


def _check_size(paths: list[Path]) -> None:
    names = some([str(path) for path in paths])
    if (size := sum(map(file_size, paths))) > MAX_BYTES:
        raise InputError(
            f"{names}: too large: {size / 1e6:,.0f} MB, and the limit for an "
            f"import is {MAX_BYTES / 1e6:g} MB. Import it in parts."
        )
    # Counting line ends refuses too many rows before any is parsed; workbooks are counted as they are read.
    if (lines := sum(read_bytes(path, max_bytes=MAX_BYTES).count(b"\n") for path in paths)) > MAX_ROWS:
        raise InputError(f"{names}: too many rows: {lines:,}, and the limit for an import is {MAX_ROWS:,}.")


def _check_titles(files: list[Readings], names: Iterable[str], flag: str) -> None:
    """Each title that the user gave must be in one of these files."""
    known = [file.table.title(i) for file in files for i in range(len(file.table.header))]
    for name in (name for name in names if not any(matches(name, title) for title in known)):
        origins = some(list(dict.fromkeys(file.table.origin for file in files)))
        raise InputError(f"{origins}: no column is titled '{name}' ({flag}). {suggestion(name, known)}")


def _check_unit(files: list[Readings], unit: str | None, flag: str) -> None:
    """A flag's unit is for the columns that state none. If there are no such columns, it must agree with the others."""
    units: list[tuple[Readings, UnitOf]] = [(file, u) for file in files for own in file.units.values() for u in own]
    if unit is None or any(own.source == flag for _, own in units):
        return
    for file, own in units:
        if own.contradicts(unit):
            raise InputError(
                f"{file.table.origin}: the column '{own.title}' is in {own.name} by its {own.source}, but {flag} "
                f"says {unit}. Leave out {flag}, or correct the file."
            )


def _as_actuals(file: Readings) -> Readings:
    roles = dict(zip(FORECASTS, ACTUALS, strict=True))
    if any(role in file.units and own in file.units for role, own in roles.items()):
        raise InputError(f"{file.table.origin}: it has forecasts beside its actuals, so give it with --profiles.")
    units = {roles.get(role, role): unit for role, unit in file.units.items()}
    return file._replace(rows=file.rows.rename(columns=roles), units=units)


def _on_one_clock(files: list[Readings], log: Log) -> list[Readings]:
    """With no --timezone, the days are those of the demand's file. Others follow it if both state their zones."""
    lead = next((file for file in files if "demand" in file.units), files[0])
    aligned = []
    for file in files:
        if file.zone != lead.zone:
            stated = lead.zone is not PERHAPS_UTC and file.zone is not PERHAPS_UTC
            if (
                stated
                and file.zone
                and lead.zone
                and (rows := convert_zone(file.rows, file.zone, lead.zone)) is not None
            ):
                log.notes.append(f"Put the times of {file.table.origin} in {lead.zone}, as in {lead.table.origin}.")
                file = file._replace(rows=rows)
            elif "demand" not in file.units or PERHAPS_UTC is not (file.zone or lead.zone):
                zones = [f"is in {own.zone}" if own.zone else "states no one zone" for own in (file, lead)]
                log.warnings.append(
                    f"{file.table.origin} {zones[0]}, and {lead.table.origin} {zones[1]}. Their times were matched as "
                    "they are written, which may shift one by hours. Give the island's zone with --timezone."
                )
        aligned.append(file)
    return aligned


def _complete(files: list[Readings], options: Options, log: Log) -> list[Readings]:
    """Give every file all the series: 0 for one that is absent, or NaN if it has files of its own."""
    for role in SERIES:
        lacking = [file for file in files if role not in file.units]
        if len(lacking) == len(files) and (role == "demand" or role in options.columns):
            raise missing_column(files[0].table, role, options)
        if role in ACTUALS:
            for file in lacking:
                file.rows[role] = 0.0 if len(lacking) == len(files) and "demand" in file.units else np.nan
            continue
        if len(lacking) == len(files) and any(f"{role}_actual" in file.units for file in files):
            raise InputError(
                f"There are actuals of {role}, but no forecast of it. Name that with --column {role}=TITLE."
            )
        elsewhere = role == "demand" or any(role in file.units and "demand" not in file.units for file in files)
        zeros = [] if elsewhere else [file.table.origin for file in lacking if "demand" in file.units]
        for file in lacking:
            file.rows[role] = 0.0 if file.table.origin in zeros else np.nan
        if zeros:
            where = "" if len(lacking) == len(files) else f" from {some(zeros)}"
            log.notes.append(f"No {role} column was read{where}, so {role} is 0{' there' * bool(where)}.")
            unread = (passed_over(file.table, role, options) for file in lacking if file.table.origin in zeros)
            log.warnings.extend(filter(None, unread))
    return files


def _scenario(name: str, system: System, day_mw: Floats, measured: list[bool]) -> Scenario:
    # Nine decimals keep every reading's precision, and drop the noise that the order of a sum leaves.
    capped_mw = np.minimum(day_mw.round(9), np.tile(system.series_capacity_mw, 2))
    forecast_mw, actual_mw = np.split(capped_mw, 2, axis=1)
    demand_mw, wind_mw, solar_mw = forecast_mw.T
    actuals = np.where(measured, actual_mw, forecast_mw) if any(measured) else None
    return warm_day(name, system, demand_mw, wind_mw, solar_mw, origin="imported", actual_mw=actuals)
