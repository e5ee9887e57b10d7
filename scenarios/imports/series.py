"""Import a user's demand, wind and solar series as a suite of days of hourly means.

Each file is read separately, as `Readings`. These are put on one clock, merged into days, and stored as scenarios. The
"role" of a series is `demand`, `wind` or `solar` for a forecast, or `demand_actual` and so on for what really happened.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fcuc_bench._util.arrays import Floats
from fcuc_bench.errors import InputError, suggest_name
from fcuc_bench.io.tables import abridged_list
from fcuc_bench.io.text import file_size, read_bytes
from fcuc_bench.model import Scenario, System
from fcuc_bench.scenarios.imports.archive import ImportReport, check_name, save_import
from fcuc_bench.scenarios.imports.columns import matches_any, missing_column_error, warn_of_unread_column
from fcuc_bench.scenarios.imports.hourly import merge_into_days, plausibility_warnings
from fcuc_bench.scenarios.imports.options import (
    ACTUALS,
    FORECASTS,
    MAX_BYTES,
    MAX_ROWS,
    SERIES,
    ImportLog,
    ImportOptions,
    as_lists,
    options_for_each_file,
    parse_added_roles,
    parse_columns,
    parse_decimal_mark,
    parse_encoding,
    parse_unit,
    parse_zone,
    where_titles,
)
from fcuc_bench.scenarios.imports.readings import Readings, read_series_file
from fcuc_bench.scenarios.imports.times import PERHAPS_UTC, convert_zone
from fcuc_bench.scenarios.priority_list import warm_started_scenario
from fcuc_bench.scenarios.systems import ISLANDS, SystemLike, load_system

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
    island = load_system(system)
    options = ImportOptions(
        columns=parse_columns(columns),
        where=as_lists(where),
        negative_as_missing=negative_as_missing,
        unit=parse_unit(unit),
        island_zone=parse_zone(timezone),
        day_first=day_first,
        decimal_mark=parse_decimal_mark(decimal),
        sheet=sheet,
        period_end=period_end or None,
        encoding=parse_encoding(encoding),
        added_roles=parse_added_roles(add),
    )
    log = ImportLog()
    readings = _read_files(_paths(files), _paths(actuals), options, per_file or {}, log)
    readings = _put_on_one_clock(readings, log)
    for role in SERIES:
        _fill_absent_series(readings, role, options, log)
    days = merge_into_days(readings, options.added_roles, log)

    forecast_days = {label: day_mw[:, : len(FORECASTS)] for label, day_mw in days.items()}
    demand_unit = _unit_name(readings, "demand", default="MW")
    log.warnings.extend(plausibility_warnings(forecast_days, island, demand_unit))
    has_actuals = [any(role in file.units for file in readings) for role in ACTUALS]
    actual_days = {}
    if any(has_actuals):
        for label, day_mw in days.items():
            actual_days[label] = np.where(has_actuals, day_mw[:, len(FORECASTS) :], forecast_days[label])
        _report_actuals(actual_days, has_actuals, island, _unit_name(readings, "demand_actual", demand_unit), log)
    if system not in ISLANDS:
        log.notes.append(f"The import keeps its own copy of {island.name}. After a change to the system, import again.")
    scenarios = {
        label: _build_scenario(f"{name}/{label}", island, forecast_days[label], actual_days.get(label))
        for label in days
    }
    return save_import(name, scenarios, log.notes, log.warnings, system)


def _paths(files: PathLike | Iterable[PathLike]) -> list[Path]:
    return [Path(file).expanduser() for file in ([files] if isinstance(files, str | os.PathLike) else files)]


def _read_files(
    forecast_paths: list[Path],
    actual_paths: list[Path],
    options: ImportOptions,
    per_file: Mapping[str, Mapping[str, Any]],
    log: ImportLog,
) -> list[Readings]:
    """Return the readings of all files. Refuse titles and units in the options that fit none of them."""
    if not forecast_paths:
        raise InputError("An import needs at least one file of series.")
    paths = [*forecast_paths, *actual_paths]
    _check_total_size(paths)
    readings: list[Readings] = []
    for i, file_options in enumerate(options_for_each_file(paths, options, per_file)):
        file_readings = read_series_file(paths[i], file_options, log)
        keys_for_this_file = [key for key in file_options.where if key not in options.where]
        _check_titles_exist(file_readings, where_titles(keys_for_this_file), "--per-file")
        _check_unit_flag(file_readings, file_options.file_unit, "--per-file")
        readings += file_readings if i < len(forecast_paths) else map(_as_actuals, file_readings)
        if sum(len(file.rows) for file in readings) > MAX_ROWS:
            raise InputError(f"{paths[i]}: with this file, the import passes its limit of {MAX_ROWS:,} rows.")
    _check_titles_exist(readings, where_titles(options.where), "--where")
    for role, names in options.columns.items():
        _check_titles_exist(readings, names, f"--column {role}")
    _check_unit_flag(readings, options.unit, "--unit")
    return readings


def _check_total_size(paths: list[Path]) -> None:
    """Refuse files that together have too many bytes or lines, before any is parsed."""
    names = abridged_list([str(path) for path in paths])
    size = sum(map(file_size, paths))
    if size > MAX_BYTES:
        raise InputError(
            f"{names}: too large: {size / 1e6:,.0f} MB, and the limit for an "
            f"import is {MAX_BYTES / 1e6:g} MB. Import it in parts."
        )
    # A workbook's rows are counted later, as it is read.
    lines = sum(read_bytes(path, max_bytes=MAX_BYTES).count(b"\n") for path in paths)
    if lines > MAX_ROWS:
        raise InputError(f"{names}: too many rows: {lines:,}, and the limit for an import is {MAX_ROWS:,}.")


def _check_titles_exist(files: list[Readings], names: Iterable[str], flag: str) -> None:
    """Refuse a name that the user gave with this flag if it is the title of no column in any of the files."""
    titles = [title for file in files for title in file.table.titles()]
    for name in names:
        if not matches_any(name, titles):
            origins = abridged_list(list(dict.fromkeys(file.table.origin for file in files)))
            raise InputError(f"{origins}: no column is titled '{name}' ({flag}). {suggest_name(name, titles)}")


def _check_unit_flag(files: list[Readings], flag_unit: str | None, flag: str) -> None:
    """Refuse a flag's unit if it applied to no column, since all state theirs, and it contradicts one of them."""
    units = [(file.table.origin, unit) for file in files for role_units in file.units.values() for unit in role_units]
    if flag_unit is None or any(unit.source == flag for _, unit in units):
        return
    for origin, unit in units:
        if unit.contradicts(flag_unit):
            raise InputError(
                f"{origin}: the column '{unit.title}' is in {unit.name} by its {unit.source}, but {flag} "
                f"says {flag_unit}. Leave out {flag}, or correct the file."
            )


def _as_actuals(file: Readings) -> Readings:
    """Return a file's readings with `demand` renamed `demand_actual`, and so on."""
    actual_roles = dict(zip(FORECASTS, ACTUALS, strict=True))
    if any(forecast in file.units and actual in file.units for forecast, actual in actual_roles.items()):
        raise InputError(f"{file.table.origin}: it has forecasts beside its actuals, so give it with --profiles.")
    units = {actual_roles.get(role, role): role_units for role, role_units in file.units.items()}
    return file._replace(rows=file.rows.rename(columns=actual_roles), units=units)


def _put_on_one_clock(files: list[Readings], log: ImportLog) -> list[Readings]:
    """Return all files' readings in the days of the first that has a demand. With --timezone they already are.

    A file is converted only if both state their zones. Otherwise its times stay as they are written, with a warning.
    """
    reference = next((file for file in files if "demand" in file.units), files[0])
    aligned = []
    for file in files:
        if file.zone == reference.zone:
            aligned.append(file)
            continue
        rows = None
        if file.zone and reference.zone and file.zone is not PERHAPS_UTC and reference.zone is not PERHAPS_UTC:
            rows = convert_zone(file.rows, file.zone, reference.zone)
        # A winter's file of demand may be all in +00:00, and the summer's in mixed offsets, on the same clock.
        continues_demand = "demand" in file.units and (file.zone or reference.zone) is PERHAPS_UTC
        if rows is not None:
            log.notes.append(
                f"Put the times of {file.table.origin} in {reference.zone}, as in {reference.table.origin}."
            )
        elif not continues_demand:
            log.warnings.append(
                f"{_describe_zone(file)}, and {_describe_zone(reference)}. Their times were matched as "
                "they are written, which may shift one by hours. Give the island's zone with --timezone."
            )
        aligned.append(file if rows is None else file._replace(rows=rows))
    return aligned


def _describe_zone(file: Readings) -> str:
    return f"{file.table.origin} is in {file.zone}" if file.zone else f"{file.table.origin} states no one zone"


def _fill_absent_series(files: list[Readings], role: str, options: ImportOptions, log: ImportLog) -> None:
    """Add a series, in place, to the rows of each file that lacks it.

    It is 0 beside a demand, unless other files are there to give it. Otherwise it is NaN, for missing.
    """
    lacking = [file for file in files if role not in file.units]
    is_in_no_file = len(lacking) == len(files)
    if is_in_no_file and (role == "demand" or role in options.columns):
        raise missing_column_error(files[0].table, role, options)
    if role in ACTUALS:
        for file in lacking:
            file.rows[role] = 0.0 if is_in_no_file and "demand" in file.units else np.nan
        return
    if is_in_no_file and any(f"{role}_actual" in file.units for file in files):
        raise InputError(f"There are actuals of {role}, but no forecast of it. Name that with --column {role}=TITLE.")
    has_separate_files = any(role in file.units and "demand" not in file.units for file in files)
    zero_origins = [file.table.origin for file in lacking if "demand" in file.units and not has_separate_files]
    for file in lacking:
        if file.table.origin in zero_origins:
            file.rows[role] = 0.0
            warn_of_unread_column(file.table, role, options, log)
        else:
            file.rows[role] = np.nan
    if zero_origins and is_in_no_file:
        log.notes.append(f"No {role} column was read, so {role} is 0.")
    elif zero_origins:
        log.notes.append(f"No {role} column was read from {abridged_list(zero_origins)}, so {role} is 0 there.")


def _unit_name(files: list[Readings], role: str, default: str) -> str:
    """Return the unit in which a series' first column was read."""
    return next((file.units[role][0].name for file in files if role in file.units), default)


def _report_actuals(
    days: Mapping[str, Floats], has_actuals: list[bool], system: System, demand_unit: str, log: ImportLog
) -> None:
    """Log the energy of the actuals, and what is implausible in them but not in the forecasts.

    Each day is (hours, 3), and `has_actuals` says which of demand, wind and solar were given.
    """
    new_warnings = [text for text in plausibility_warnings(days, system, demand_unit) if text not in log.warnings]
    log.warnings.extend(f"In the actuals: {text}" for text in new_warnings)
    energy_mwh = np.concatenate(list(days.values())).sum(axis=0)
    totals = [f"{role} {energy_mwh[i]:,.3f} MWh" for i, role in enumerate(FORECASTS) if has_actuals[i]]
    log.notes.append(f"Read as actuals: {', '.join(totals)}.")
    note = "The hourly and two-stage tracks play the actuals, whatever the seed."
    if not all(has_actuals):
        note += " A series that has none is just as forecast."
    log.notes.append(note)


def _build_scenario(name: str, system: System, forecast_mw: Floats, actual_mw: Floats | None) -> Scenario:
    """Return a day with a warm start, from its demand, wind and solar, (hours, 3), capped at the plants' capacity."""
    # Nine decimals keep every reading's precision, and drop the noise that the order of a sum leaves.
    demand_mw, wind_mw, solar_mw = np.minimum(forecast_mw.round(9), system.series_capacity_mw).T
    if actual_mw is not None:
        actual_mw = np.minimum(actual_mw.round(9), system.series_capacity_mw)
    return warm_started_scenario(name, system, demand_mw, wind_mw, solar_mw, origin="imported", actual_mw=actual_mw)
