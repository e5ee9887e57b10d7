"""Notice series that read well but are probably not what the user meant."""

from collections.abc import Mapping

import numpy as np

from fcuc_bench.devices.plant import series_above_capacity
from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.imports.hints import FORECASTS, POWER_UNITS_MW, unit_size_mw
from fcuc_bench.support.arrays import MAX_MW, Floats
from fcuc_bench.system import System
from fcuc_bench.tables.table import some

# Mean demand outside these shares of the fleet's capacity is far out of its range.
_PLAUSIBLE_SHARES = (0.01, 3.0)
_MAX_RENEWABLE_RATIO = 20
# On nearly every island's clock the sun is highest between these hours.
_NOON_H = (10.75, 15.0)


def looks_like_wind_speed(values: Floats) -> bool:
    """Speeds in m/s are small and hardly ever zero, whereas turbines stand still in every lull."""
    values = values[~np.isnan(values)]
    mean = values.mean()
    return bool(2 < mean < 15 and values.max() < 45 and (values <= 0).mean() < 0.01 and values.std() > 0.25 * mean)


def range_warnings(days: Mapping[str, Floats], system: System, unit: str) -> list[str]:
    """What does not fit the fleet. `unit` is the one in which demand was read."""
    series_mw = np.concatenate(list(days.values()))
    capacity_mw, mean_mw = system.p_max_mw.sum(), series_mw[:, 0].mean()
    low_mw, high_mw = (share * capacity_mw for share in _PLAUSIBLE_SHARES)
    warnings = []
    if not low_mw <= mean_mw <= high_mw:
        scales = {name: mw / unit_size_mw(unit) for name, mw in POWER_UNITS_MW.items()}
        better = [name for name, scale in scales.items() if low_mw <= mean_mw * scale <= high_mw]
        advice = f"try --unit {better[0]}{'h' * unit.endswith('h')}" if better else "check --unit and --system"
        warnings.append(
            f"Mean demand is {mean_mw:,.4g} MW, far outside the range of {system.name}, whose units total "
            f"{capacity_mw:,.4g} MW. The values were read as {unit}; {advice}."
        )
    else:
        if short := [label for label, mw in days.items() if (mw[:, 0] - mw[:, 1:].sum(1)).max() > capacity_mw]:
            warnings.append(f"Net demand is above the fleet's {capacity_mw:,.4g} MW on {some(short)}.")
        if idle := [label for label, mw in days.items() if mw[:, 0].min() == 0]:
            warnings.append(f"Demand is 0 for an hour or more on {some(idle)}. Are readings missing there?")
    for role, peak_mw in zip(FORECASTS[1:], series_mw[:, 1:].max(axis=0), strict=True):
        if peak_mw > _MAX_RENEWABLE_RATIO * series_mw[:, 0].max():
            warnings.append(f"The {role} series peaks at {peak_mw:,.4g} MW, far above demand. Check its unit.")
        if capped := [label for label, day_mw in days.items() if role in series_above_capacity(system, day_mw)]:
            warnings.append(
                f"The {role} series peaks at {peak_mw:,.4g} MW, above the {system.plant_capacity_mw(role):g} MW "
                f"capacity of the {role} plants. It is capped at that on {some(capped)}."
            )
    if (noon_h := _solar_noon_h(days)) and not _NOON_H[0] <= noon_h <= _NOON_H[1]:
        warnings.append(
            f"Solar power centres on {int(noon_h):02}:{int(noon_h % 1 * 60):02}, far from noon. If its file keeps "
            "another clock than the island, pass --timezone, and --per-file FILE:timezone=UTC or that file's own zone."
        )
    if series_mw.max() > MAX_MW:
        raise InputError(" ".join([f"The series reach {series_mw.max():g} MW; the limit is {MAX_MW:,.0f}.", *warnings]))
    return warnings


def _solar_noon_h(days: Mapping[str, Floats]) -> float | None:
    """The hour of the day around which solar power gathers, if it does."""
    turns = np.concatenate([np.exp(2j * np.pi * (np.arange(len(mw)) + 0.5) / 24) for mw in days.values()])
    solar_mw = np.concatenate([mw[:, 2] for mw in days.values()])
    centre = solar_mw @ turns
    return float(np.angle(centre) * 12 / np.pi % 24) if abs(centre) > 0.5 * solar_mw.sum() else None
