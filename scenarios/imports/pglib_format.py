"""The JSON format of pglib-uc (github.com/power-grid-lib/pglib-uc), read and checked."""

import dataclasses
import json
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError
from pydantic.dataclasses import dataclass

from fcuc_bench.devices.unit import MAX_UNITS
from fcuc_bench.errors import InputError
from fcuc_bench.scenario import MAX_HOURS
from fcuc_bench.support.files import syntax_error
from fcuc_bench.support.validation import describe
from fcuc_bench.tables.text import read_text

MAX_BYTES = 50_000_000
_Amount = Annotated[float, Field(ge=0, le=1e9)]
_CONFIG = ConfigDict(allow_inf_nan=False)


@dataclass(frozen=True, config=_CONFIG)
class Step:
    lag: _Amount
    cost: _Amount


@dataclass(frozen=True, config=_CONFIG)
class Point:
    mw: _Amount
    cost: _Amount


@dataclass(frozen=True, config=_CONFIG)
class Thermal:
    must_run: bool
    power_output_minimum: _Amount
    power_output_maximum: _Amount
    ramp_up_limit: _Amount
    ramp_down_limit: _Amount
    ramp_startup_limit: _Amount
    ramp_shutdown_limit: _Amount
    time_up_minimum: _Amount
    time_down_minimum: _Amount
    power_output_t0: _Amount
    unit_on_t0: bool
    time_up_t0: _Amount
    time_down_t0: _Amount
    startup: Annotated[tuple[Step, ...], Field(min_length=1)]
    piecewise_production: Annotated[tuple[Point, ...], Field(min_length=1)]


@dataclass(frozen=True, config=_CONFIG)
class Renewable:
    power_output_minimum: tuple[_Amount, ...]
    power_output_maximum: tuple[_Amount, ...]


@dataclass(frozen=True, config=_CONFIG)
class Instance:
    time_periods: Annotated[int, Field(ge=1, le=MAX_HOURS)]
    demand: tuple[_Amount, ...]
    thermal_generators: dict[str, Thermal]
    renewable_generators: dict[str, Renewable] = Field(default_factory=dict)
    reserves: tuple[_Amount, ...] = ()


def read_instance(path: Path, unknown_keys: list[str]) -> Instance:
    """Adds to `unknown_keys` those that the format does not have."""
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {syntax_error(error)}.") from None
    if not isinstance(document, dict) or not isinstance(units := document.get("thermal_generators"), dict):
        raise InputError(f"{path}: this is no pglib-uc instance, as it has no table of thermal_generators.")
    if len(units) > MAX_UNITS:
        raise InputError(f"{path}: it has {len(units):,} thermal units, and a system holds at most {MAX_UNITS}.")
    try:
        instance = TypeAdapter(Instance).validate_python(document)
    except ValidationError as error:
        raise InputError(describe(error, Instance, document, str(path))) from None
    unknown_keys += _unknown(path, document, Instance)
    for key, record in (("thermal_generators", Thermal), ("renewable_generators", Renewable)):
        unknown_keys += [found for own in document.get(key, {}).values() for found in _unknown(path, own, record)]
    series = {"demand": instance.demand} | {
        f"renewable_generators, {name}, {key}": values
        for name, renewable in instance.renewable_generators.items()
        for key, values in vars(renewable).items()
    }
    for place, values in series.items():
        if len(values) != instance.time_periods:
            raise InputError(f"{path}: {place}: has {len(values)} values, but time_periods is {instance.time_periods}.")
    for name, renewable in instance.renewable_generators.items():
        if any(
            a > b + 1e-9 for a, b in zip(renewable.power_output_minimum, renewable.power_output_maximum, strict=True)
        ):
            raise InputError(f"{path}: renewable_generators, {name}: its minimum is above its maximum in some hour.")
    return instance


def _unknown(path: Path, keys: dict[str, Any], record: Any) -> list[str]:
    """One that is nearly the name of an absent key is a slip, which would lose that key's data."""
    known = {"name", *(field.name for field in dataclasses.fields(record))}
    unknown = sorted(keys.keys() - known)
    for key in unknown:
        for meant in get_close_matches(key.lower(), known - keys.keys() - {"name"}, n=1):
            raise InputError(f"{path}: unknown key {key[:60]!r}. Did you mean '{meant}'?")
    return [repr(key[:60]) for key in unknown]
