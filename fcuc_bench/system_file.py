"""Read a system from its TOML file, with errors that name the unit and the field."""

import dataclasses
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.storage import check_version
from fcuc_bench.system import ForecastError, Limits, PublishedTobit, Relay, System, Unit
from fcuc_bench.tables.text import read_text
from fcuc_bench.tables.units import read_unit_table

FORMAT_VERSION = 1
MAX_BYTES = 1_000_000
_MAX_PROBLEMS = 10
_SECTIONS: dict[str, Any] = {
    "units": Unit,
    "relays": Relay,
    "limits": Limits,
    "forecast_error": ForecastError,
    "published_tobit": PublishedTobit,
}


def read_system(path: Path) -> System:
    try:
        document = tomllib.loads(read_text(path, max_bytes=MAX_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}.") from None
    check_version(path, document.pop("format_version", None), FORMAT_VERSION)
    document.setdefault("name", path.stem)
    origin = str(path)
    if isinstance(table := document.get("units"), str):
        table_path = path.parent / table.replace("\\", "/")
        document["units"] = read_unit_table(table_path)
        origin = f"{path} (units from {table_path})"
    return build_system(document, origin)


def build_system(document: Mapping[str, Any], origin: str) -> System:
    """Validate the keys and values of a system file; `origin` names it in errors."""
    try:
        return TypeAdapter(System).validate_python(document)
    except ValidationError as error:
        # A list whose items are wrong is also reported as too short, which would only confuse.
        places = [problem["loc"] for problem in error.errors()]
        problems = [
            _describe(problem, document)
            for problem in error.errors()
            if not any(place[:-1][: len(problem["loc"])] == problem["loc"] != () for place in places)
        ]
        raise InputError("\n".join(f"{origin}: {text}" for text in problems[:_MAX_PROBLEMS])) from None


def _describe(problem: Any, document: Mapping[str, Any]) -> str:
    place = list(problem["loc"])
    record = _SECTIONS.get(place[0], System) if len(place) > 1 else System
    key = str(place[-1]) if place else ""
    if len(place) > 1 and place[0] in ("units", "relays"):
        item = document[place[0]][place[1]]
        name = item.get("name") if isinstance(item, dict) else None
        place[:2] = [f"unit '{name}'" if name else f"{place[0][:-1]} {place[1] + 1}"]
    where = ", ".join(f"item {part + 1}" if isinstance(part, int) else part for part in place)
    match problem["type"]:
        case "unexpected_keyword_argument":
            cause = f"unknown key. {suggestion(key, (field.name for field in dataclasses.fields(record)))}"
        case "missing":
            cause = "this key is required."
        case "value_error":
            cause = f"{problem['ctx']['error']}."
        case _:
            cause = f"{problem['msg'].replace('Input should', 'must')}; found {problem['input']!r:.60}."
    return f"{where}: {cause}" if where else cause
