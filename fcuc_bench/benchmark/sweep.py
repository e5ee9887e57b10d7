"""The conditions of a run, and a sweep of one of them over several values."""

import dataclasses
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench.baselines.settings import Settings
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.scenario import initial_mw_on
from fcuc_bench.model.system import DEVICES
from fcuc_bench.physics.dynamics import as_dynamics_error
from fcuc_bench.scenarios.system_files import build_system

Sweep = str | Mapping[str, Iterable[Any]]
MAX_VALUES = 50
_LARGEST = 1e18
_SOURCES = "wind", "solar"
# Each multiplies these sources' series and capacity.
_SCALES = {"renewable_scale": _SOURCES, "wind_scale": ("wind",), "solar_scale": ("solar",)}
_SETTINGS = "ufls_cost", "margin_sigmas", "drop_hz"
_NOTES = "name", "source", "assumed", "description", "block", "store"


class Conditions(NamedTuple):
    """What all rows of one board share. `value` is that of the key `sweep`, and `label` is its text.

    With no `dynamics_error`, each system has its own.
    """

    settings: Settings
    dynamics_error: float | None = None
    sweep: str = ""
    value: Any = None

    @property
    def label(self) -> str:
        if isinstance(self.value, bool):
            return str(self.value).lower()
        return f"{self.value:.12g}" if isinstance(self.value, Real) else str(self.value) * bool(self.sweep)

    def days(self, days: Sequence[Scenario]) -> list[Scenario]:
        if self.sweep in ("", "dynamics_error", *_SETTINGS):
            return list(days)
        if self.sweep in _SCALES:
            sources = _SCALES[self.sweep]
            scales = dict.fromkeys(sources, self.value)
            return [_scaled(day, _with_capacity(day.system, sources, self.value), scales) for day in days]
        return [_day_with_key(day, self.sweep, self.value) for day in days]


def swept(plain: Conditions, sweep: Sweep | None) -> list[Conditions]:
    if sweep is None:
        return [plain]
    key, values = _parsed(sweep)
    if key in (*_SCALES, *_SETTINGS):
        for value in (
            own for own in values if isinstance(own, bool) or not isinstance(own, Real) or not 0 <= float(own) < np.inf
        ):
            raise InputError(f"The sweep of {key} has the value {value!r}; it needs numbers, 0 or more.")
    if (
        plain.dynamics_error
        if key == "dynamics_error"
        else key in _SETTINGS and getattr(plain.settings, key) is not None
    ):
        raise InputError(f"{key} is both given and swept. Leave one out.")
    found = [
        Conditions(
            dataclasses.replace(plain.settings, **{key: value}) if key in _SETTINGS else plain.settings,
            as_dynamics_error(value) if key == "dynamics_error" else plain.dynamics_error,
            key,
            value,
        )
        for value in values
    ]
    return list({own.label: own for own in found}.values())


def _parsed(sweep: Sweep) -> tuple[str, list[Any]]:
    values: list[Any] = []
    if isinstance(sweep, str):
        key, _, texts = sweep.partition("=")
        values = [_value(text.strip()) for text in texts.split(",") if text.strip()]
    elif isinstance(sweep, Mapping) and len(sweep) == 1:
        ((key, given),) = sweep.items()
        values = [own.item() if isinstance(own, np.generic) else own for own in np.array(given, object, ndmin=1)]
    if not values or not str(key).strip() or not all(isinstance(own, Real | str) for own in values):
        raise InputError(f"The sweep is {sweep!r:.80}. It has one key and its values, as in damping_pu=0,1,2.")
    if any(isinstance(own, int) and abs(own) > _LARGEST for own in values):
        raise InputError(f"The sweep of {key} has a value beyond {_LARGEST:g}.")
    if len(values) > MAX_VALUES:
        raise InputError(f"The sweep has {len(values)} values, and the limit is {MAX_VALUES}.")
    return str(key).strip(), values


def _value(text: str) -> Any:
    for read in (int, float, lambda own: tomllib.loads(f"value = {own.lower()}")["value"]):
        try:
            return read(text)
        except ValueError:
            continue
    return text


@lru_cache(maxsize=1024, typed=True)
def _with_key(system: System, key: str, value: Any) -> System:
    document = dataclasses.asdict(system)
    places = _places(document)
    if not (found := {name.lower(): own for name, own in places.items()}.get(key.lower())):
        endings = [name for name in places if name.endswith(f".{key}")]
        raise unknown_name("key to sweep", key, endings or [*places, *_SCALES, *_SETTINGS, "dynamics_error"])
    # Of several stages or devices, those that do not use a key stay without it, unless none does.
    for table, field in [own for own in found if own[0][own[1]] is not None] or found:
        table[field] = value
    origin = f"{system.name} with {key} = {value}"
    changed = build_system(document, origin)
    wind_ratio = _capacity_ratio(system, changed, "wind")
    if wind_ratio != 1 and system.forecast_error.wind_capacity_mw:
        # The model of the wind's errors is for the same farms.
        document["forecast_error"]["wind_capacity_mw"] *= wind_ratio
        return build_system(document, origin)
    return changed


def _places(document: dict[str, Any]) -> dict[str, list[tuple[dict[str, Any], str]]]:
    """Each key that holds one value, by each of its names: `G7.p_min_mw`, `units.G7.p_min_mw`, `units.p_min_mw`."""
    tables = [("", document), *((f"{key}.", own) for key, own in document.items() if isinstance(own, dict))]
    for kind in ("relays", *(device.key for device in DEVICES)):
        for own in document[kind]:
            name = own.get("name") or own["block"]
            tables += [(prefix, own) for prefix in (f"{kind}.", f"{kind}.{name}.", f"{name}.")]
    places: dict[str, list[tuple[dict[str, Any], str]]] = {}
    for prefix, table in tables:
        for field in (
            key for key, own in table.items() if key not in _NOTES and not isinstance(own, dict | tuple | list)
        ):
            places.setdefault(prefix + field, []).append((table, field))
    return places


def _day_with_key(day: Scenario, key: str, value: Any) -> Scenario:
    """Return the day on its system with this key changed. Wind and solar change with their plants' capacity."""
    system = _with_key(day.system, key, value)
    scales = {source: _capacity_ratio(day.system, system, source) for source in _SOURCES}
    return _scaled(day, system, scales)


def _capacity_ratio(before: System, after: System, source: str) -> float:
    capacity_mw = before.plant_capacity_mw(source)
    return after.plant_capacity_mw(source) / capacity_mw if capacity_mw else 1.0


def _scaled(day: Scenario, system: System, scales: Mapping[str, float]) -> Scenario:
    """Return the day on this system, with the series of some sources scaled. It keeps all of its random draws."""
    factors = np.array([1.0, *(scales.get(source, 1.0) for source in _SOURCES)])
    series_mw = day.series_mw * factors
    share = series_mw[:, 1:].sum(axis=1) / (day.wind_mw + day.solar_mw).clip(1e-12)
    return dataclasses.replace(
        day,
        system=system,
        initial_mw=initial_mw_on(day, system),
        wind_mw=series_mw[:, 1],
        solar_mw=series_mw[:, 2],
        must_take_mw=None if day.must_take_mw is None else day.must_take_mw * share,
        actual_mw=None if day.actual_mw is None else day.actual_mw * factors,
        base_day=day.base,
    )


@lru_cache(maxsize=1024)
def _with_capacity(system: System, sources: tuple[str, ...], scale: float) -> System:
    document = dataclasses.asdict(system)
    for plant in (own for own in document["plants"] if own["source"] in sources):
        plant["capacity_mw"] *= scale
    document["plants"] = [own for own in document["plants"] if own["capacity_mw"]]
    if "wind" in sources and system.forecast_error.wind_capacity_mw:
        # The model of its errors needs some capacity, however small.
        document["forecast_error"]["wind_capacity_mw"] *= max(scale, 1e-6)
    return build_system(document, f"{system.name} with {scale:g} times its {' and '.join(sources)}")
