"""The conditions of a board, and a sweep of one key over several values, with a board for each.

The key may be a setting of the methods (`drop_hz`), `dynamics_error`, a scale on wind and sun (`wind_scale`), or any
key of the system's file (`damping_pu`, `Battery.power_mw`). A swept day keeps all of its random draws.
"""

import contextlib
import dataclasses
import math
import tomllib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench.baselines.settings import Settings
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.scenario import initial_mw_on_variant
from fcuc_bench.model.system import DEVICES
from fcuc_bench.physics.dynamics import as_dynamics_error
from fcuc_bench.scenarios.system_files import build_system

# One key and its values: "damping_pu=0,1,2" or {"damping_pu": [0, 1, 2]}.
Sweep = str | Mapping[str, Iterable[Any]]

_MAX_VALUES = 50
_MAX_INTEGER = 1e18
_SOURCES = "wind", "solar"
# Each of these keys multiplies the series and the capacity of these sources.
_SCALE_KEYS = {"renewable_scale": _SOURCES, "wind_scale": ("wind",), "solar_scale": ("solar",)}
_SETTING_KEYS = "ufls_cost", "margin_sigmas", "drop_hz"
# These keys of a system's file hold names and remarks, and cannot be swept.
_TEXT_KEYS = "name", "source", "assumed", "description", "block", "store"


class Conditions(NamedTuple):
    """What all rows of one board share.

    Attributes:
        settings: The methods' settings.
        dynamics_error: The share by which the dynamics are off in the events, or None for each system's own.
        sweep: The swept key, or an empty text.
        value: That key's value on this board.
    """

    settings: Settings
    dynamics_error: float | None = None
    sweep: str = ""
    value: Any = None

    @property
    def label(self) -> str:
        """The swept value as text, which is empty if nothing is swept."""
        if not self.sweep:
            return ""
        if isinstance(self.value, bool):
            return str(self.value).lower()
        return f"{self.value:.12g}" if isinstance(self.value, Real) else str(self.value)

    def vary_days(self, days: Sequence[Scenario]) -> list[Scenario]:
        """Return the days with the swept value applied to their system and series."""
        if self.sweep in ("", "dynamics_error", *_SETTING_KEYS):
            return list(days)
        if self.sweep in _SCALE_KEYS:
            sources = _SCALE_KEYS[self.sweep]
            scales = dict.fromkeys(sources, self.value)
            return [_scaled_day(day, _scaled_system(day.system, sources, self.value), scales) for day in days]
        return [_day_with_key(day, self.sweep, self.value) for day in days]


def conditions_of_sweep(base: Conditions, sweep: Sweep | None) -> list[Conditions]:
    """Return the conditions for each distinct value of a sweep. With no sweep, return only those that were given."""
    if sweep is None:
        return [base]
    key, values = _parse_sweep(sweep)
    for value in values:
        is_amount = isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf
        if key in (*_SCALE_KEYS, *_SETTING_KEYS) and not is_amount:
            raise InputError(f"The sweep of {key} has the value {value!r}; it needs numbers, 0 or more.")
    is_given_setting = key in _SETTING_KEYS and getattr(base.settings, key) is not None
    if is_given_setting or (key == "dynamics_error" and base.dynamics_error):
        raise InputError(f"{key} is both given and swept. Leave one out.")
    by_label = {}
    for value in values:
        settings = dataclasses.replace(base.settings, **{key: value}) if key in _SETTING_KEYS else base.settings
        dynamics_error = as_dynamics_error(value) if key == "dynamics_error" else base.dynamics_error
        conditions = Conditions(settings, dynamics_error, key, value)
        by_label[conditions.label] = conditions
    return list(by_label.values())


def _parse_sweep(sweep: Sweep) -> tuple[str, list[Any]]:
    """Return a sweep's key and its values, which are numbers, booleans or texts."""
    key = ""
    values: list[Any] = []
    if isinstance(sweep, str):
        key, _, texts = sweep.partition("=")
        values = [_parse_value(text.strip()) for text in texts.split(",") if text.strip()]
    elif isinstance(sweep, Mapping) and len(sweep) == 1:
        ((key, given),) = sweep.items()
        values = [item.item() if isinstance(item, np.generic) else item for item in np.array(given, object, ndmin=1)]
    if not values or not str(key).strip() or not all(isinstance(value, Real | str) for value in values):
        raise InputError(f"The sweep is {sweep!r:.80}. It has one key and its values, as in damping_pu=0,1,2.")
    if any(isinstance(value, int) and abs(value) > _MAX_INTEGER for value in values):
        raise InputError(f"The sweep of {key} has a value beyond {_MAX_INTEGER:g}.")
    if len(values) > _MAX_VALUES:
        raise InputError(f"The sweep has {len(values)} values, and the limit is {_MAX_VALUES}.")
    return str(key).strip(), values


def _parse_value(text: str) -> Any:
    """Read a text as an integer, a float, or a TOML value such as `true`. Any other stays a text."""
    with contextlib.suppress(ValueError):
        return int(text)
    with contextlib.suppress(ValueError):
        return float(text)
    with contextlib.suppress(ValueError):
        return tomllib.loads(f"value = {text.lower()}")["value"]
    return text


def _day_with_key(day: Scenario, key: str, value: Any) -> Scenario:
    """Return the day on its system with this key changed. Wind and solar change with their plants' capacity."""
    system = _system_with_key(day.system, key, value)
    scales = {source: _capacity_ratio(day.system, system, source) for source in _SOURCES}
    return _scaled_day(day, system, scales)


@lru_cache(maxsize=1024, typed=True)
def _system_with_key(system: System, key: str, value: Any) -> System:
    """Return the system with a key of its file set to this value, in every table that the key's name covers."""
    document = dataclasses.asdict(system)
    tables_by_name = _sweepable_keys(document)
    name = {name.lower(): name for name in tables_by_name}.get(key.lower())
    if name is None:
        longer_names = [name for name in tables_by_name if name.endswith(f".{key}")]
        all_names = [*tables_by_name, *_SCALE_KEYS, *_SETTING_KEYS, "dynamics_error"]
        raise unknown_name_error("key to sweep", key, longer_names or all_names)
    field = name.rpartition(".")[2]
    # Of several relay stages or devices, those that do not use a key stay without it, unless none does.
    tables_with_value = [table for table in tables_by_name[name] if table[field] is not None]
    for table in tables_with_value or tables_by_name[name]:
        table[field] = value
    origin = f"{system.name} with {key} = {value}"
    changed = build_system(document, origin)
    wind_ratio = _capacity_ratio(system, changed, "wind")
    if wind_ratio != 1 and system.forecast_error.wind_capacity_mw:
        # The model of the wind's errors is for the same farms.
        document["forecast_error"]["wind_capacity_mw"] *= wind_ratio
        return build_system(document, origin)
    return changed


def _sweepable_keys(document: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """Return the tables of a system's document that hold each key, by each of the key's names.

    One unit's key is `G7.p_min_mw` or `units.G7.p_min_mw`, and `units.p_min_mw` covers all units.
    """
    prefixed_tables = [("", document)]
    prefixed_tables += [(f"{key}.", table) for key, table in document.items() if isinstance(table, dict)]
    for kind in ("relays", *(device.key for device in DEVICES)):
        for table in document[kind]:
            name = table.get("name") or table["block"]
            prefixed_tables += [(prefix, table) for prefix in (f"{kind}.", f"{kind}.{name}.", f"{name}.")]
    tables_by_name = defaultdict(list)
    for prefix, table in prefixed_tables:
        for field, value in table.items():
            if field not in _TEXT_KEYS and not isinstance(value, dict | tuple | list):
                tables_by_name[prefix + field].append(table)
    return tables_by_name


def _capacity_ratio(before: System, after: System, source: str) -> float:
    capacity_mw = before.plant_capacity_mw(source)
    return after.plant_capacity_mw(source) / capacity_mw if capacity_mw else 1.0


def _scaled_day(day: Scenario, system: System, scales: Mapping[str, float]) -> Scenario:
    """Return the day on this system, with the series of some sources scaled. It keeps all of its random draws."""
    # The series' columns are demand, wind and solar.
    factors = np.array([1.0, *(scales.get(source, 1.0) for source in _SOURCES)])
    series_mw = day.series_mw * factors
    renewable_ratio = series_mw[:, 1:].sum(axis=1) / (day.wind_mw + day.solar_mw).clip(1e-12)
    return dataclasses.replace(
        day,
        system=system,
        initial_mw=initial_mw_on_variant(day, system),
        wind_mw=series_mw[:, 1],
        solar_mw=series_mw[:, 2],
        must_take_mw=None if day.must_take_mw is None else day.must_take_mw * renewable_ratio,
        actual_mw=None if day.actual_mw is None else day.actual_mw * factors,
        base_day=day.base,
    )


@lru_cache(maxsize=1024)
def _scaled_system(system: System, sources: tuple[str, ...], scale: float) -> System:
    """Return the system with the capacity of these sources' plants scaled. A plant with none left is removed."""
    document = dataclasses.asdict(system)
    for plant in document["plants"]:
        if plant["source"] in sources:
            plant["capacity_mw"] *= scale
    document["plants"] = [plant for plant in document["plants"] if plant["capacity_mw"]]
    if "wind" in sources and system.forecast_error.wind_capacity_mw:
        # The model of the wind's errors needs some capacity, however small.
        document["forecast_error"]["wind_capacity_mw"] *= max(scale, 1e-6)
    return build_system(document, f"{system.name} with {scale:g} times its {' and '.join(sources)}")
