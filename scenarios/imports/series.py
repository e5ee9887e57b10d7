"""Import a user's demand, wind and solar series as a suite of days."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.imports import hints as settings
from fcuc_bench.scenarios.imports.archive import ImportReport, check_name, save_import
from fcuc_bench.scenarios.imports.columns import matches, missing_column, passed_over
from fcuc_bench.scenarios.imports.hints import ACTUALS, FORECASTS, MAX_BYTES, MAX_ROWS, SERIES, Log, Options
from fcuc_bench.scenarios.imports.hourly import hourly_days
from fcuc_bench.scenarios.imports.plausibility import range_warnings, system_warnings
from fcuc_bench.scenarios.imports.readings import Readings, read_readings
from fcuc_bench.scenarios.priority_list import warm_day
from fcuc_bench.scenarios.systems import ISLANDS, SystemLike, load_system
from fcuc_bench.support.arrays import Floats
from fcuc_bench.system import System
from fcuc_bench.tables.table import some
from fcuc_bench.tables.text import file_size, read_bytes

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
) -> ImportReport:
    """Store the days in CSV or Excel files as a suite, with scenarios such as `NAME/2017-02-14`.

    Each keyword does what the flag of that name does in `fcuc import`.

    Args:
        name: The new suite's name.
        system: The island: a `System`, a name, or the path of a TOML file.
        files: One file of demand, wind and solar, or several.
        columns: For a role such as `demand`, its column's title; or several titles, which add up.
        where: For a column's title, the value of the rows to keep; or several values, which add up.
        negative_as_missing: Take readings such as -9999 as missing.
        unit: Such as `kW` or `MWh`, for columns whose titles state none. By default MW.
        timezone: The island's zone, such as `Atlantic/Canary`.
        day_first: How to read `01/02/2017`, where no date in the file settles it.
        decimal: `point` or `comma`, to settle `1,234`.
        sheet: The sheet to read in each workbook.
        period_end: Whether a timestamp marks the end of its interval.
        actuals: Files of what really happened. Those in `files` are then its forecasts.

    Returns:
        A report, whose `scenarios` are the days by their labels. Print it to see what was read, filled and skipped.
    """
    check_name(name)
    built_in, system = system in ISLANDS, load_system(system)
    options = Options(
        columns=settings.check_columns(columns),
        where=settings.as_lists(where),
        negative_as_missing=negative_as_missing,
        unit=settings.check_unit(unit),
        zone=settings.find_zone(timezone),
        day_first=day_first,
        decimal=settings.check_decimal(decimal),
        sheet=sheet,
        period_end=period_end,
    )
    log = Log()
    paths, actual_paths = ([own] if isinstance(own, str | os.PathLike) else list(own) for own in (files, actuals))
    readings = _read_files([*paths, *actual_paths] if paths else [], options, log)
    readings[len(paths) :] = map(_as_actuals, readings[len(paths) :])
    measured = [any(role in file.units for file in readings) for role in ACTUALS]
    demand_unit = next((file.units["demand"] for file in readings if "demand" in file.units), "MW")
    days = hourly_days(_complete(readings, options, log), log)
    log.warnings.extend(
        [
            *range_warnings({label: mw[:, :3] for label, mw in days.items()}, system, demand_unit),
            *system_warnings(system),
        ]
    )
    if any(measured):
        real = {label: np.where(measured, mw[:, 3:], mw[:, :3]) for label, mw in days.items()}
        own_unit = next(
            (file.units["demand_actual"] for file in readings if "demand_actual" in file.units), demand_unit
        )
        log.warnings.extend(
            [f"In the actuals: {text}" for text in range_warnings(real, system, own_unit) if text not in log.warnings]
        )
        energy_mwh = np.concatenate(list(real.values())).sum(axis=0)
        totals = (
            f"{role} {mwh:,.3f} MWh" for role, mwh, own in zip(FORECASTS, energy_mwh, measured, strict=True) if own
        )
        log.notes.append(f"Read as actuals: {', '.join(totals)}.")
        log.notes.append(
            "The hourly and two-stage tracks play the actuals, whatever the seed."
            + " A series that has none is just as forecast." * (not all(measured))
        )
    if not built_in:
        log.notes.append(f"The import keeps its own copy of {system.name}. After a change to the system, import again.")
    scenarios = {label: _scenario(f"{name}/{label}", system, day_mw, measured) for label, day_mw in days.items()}
    return save_import(name, scenarios, log.notes, log.warnings)


def _read_files(files: list[PathLike], options: Options, log: Log) -> list[Readings]:
    paths = [Path(file).expanduser() for file in files]
    if not paths:
        raise InputError("An import needs at least one file of series.")
    names = some([str(path) for path in paths])
    if (size := sum(map(file_size, paths))) > MAX_BYTES:
        raise InputError(
            f"{names}: too large: {size / 1e6:,.0f} MB, and the limit for an "
            f"import is {MAX_BYTES / 1e6:g} MB. Import it in parts."
        )
    # Counting line ends refuses too many rows before any is parsed; workbooks are counted as they are read.
    if (lines := sum(read_bytes(path, max_bytes=MAX_BYTES).count(b"\n") for path in paths)) > MAX_ROWS:
        raise InputError(f"{names}: too many rows: {lines:,}, and the limit for an import is {MAX_ROWS:,}.")
    readings = []
    for path in paths:
        readings.append(read_readings(path, options, log))
        if sum(len(file.rows) for file in readings) > MAX_ROWS:
            raise InputError(f"{path}: with this file, the import passes its limit of {MAX_ROWS:,} rows.")
    for name in options.where:
        if not any(matches(name, title) for file in readings for title in file.table.header):
            known = (title for file in readings for title in file.table.header if title)
            raise InputError(f"{names}: no column is titled '{name}' (--where). {suggestion(name, known)}")
    return readings


def _as_actuals(file: Readings) -> Readings:
    roles = dict(zip(FORECASTS, ACTUALS, strict=True))
    if any(role in file.units and own in file.units for role, own in roles.items()):
        raise InputError(f"{file.table.origin}: it has forecasts beside its actuals, so give it with --profiles.")
    units = {roles.get(role, role): unit for role, unit in file.units.items()}
    return Readings(file.table, file.rows.rename(columns=roles), units)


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
    forecast_mw, actual_mw = np.split(day_mw.round(9), 2, axis=1)
    demand_mw, wind_mw, solar_mw = forecast_mw.T
    actuals = np.where(measured, actual_mw, forecast_mw) if any(measured) else None
    return warm_day(name, system, demand_mw, wind_mw, solar_mw, origin="imported", actual_mw=actuals)
