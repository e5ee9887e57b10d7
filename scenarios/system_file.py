"""A system's TOML file. Errors in reading it name the unit and the field."""

import dataclasses
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import TypeAdapter, ValidationError

from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.support.files import check_version, syntax_error, write_atomically
from fcuc_bench.support.hashing import later_keys
from fcuc_bench.support.validation import describe
from fcuc_bench.system import System
from fcuc_bench.system.island import AS_STORED
from fcuc_bench.tables.text import read_text
from fcuc_bench.tables.units import read_unit_table

FORMAT_VERSION = 1
MAX_BYTES = 1_000_000
DATA = Path(__file__).parent / "data"


def read_system(path: Path) -> System:
    document = _document(path)
    check_version(path, document.pop("format_version", None), FORMAT_VERSION)
    document.setdefault("name", path.stem)
    # Only a built-in system has days of its own, but a copy of its file must read too.
    document.pop("suite", None)
    origin = str(path)
    if "extends" in document:
        document = _keys_of(document.pop("extends"), path) | document
    if table_path := _unit_table(path, document):
        document["units"] = read_unit_table(table_path)
        origin = f"{path} (units from {table_path})"
    if "every_unit" in document:
        document["units"] = _overridden(document.get("units"), document.pop("every_unit"), path)
    return build_system(document, origin)


def files_of_system(path: Path) -> list[Path]:
    """A system file, and its table of units if it has one."""
    return [path, *filter(None, [_unit_table(path, _document(path))])]


def _document(path: Path) -> dict[str, Any]:
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {syntax_error(error)}.") from None


def _unit_table(path: Path, document: Mapping[str, Any]) -> Path | None:
    table = document.get("units")
    return path.parent / table.replace("\\", "/") if isinstance(table, str) else None


def _overridden(units: Any, keys: Any, path: Path) -> Any:
    """Units that are not yet a list of tables are left for `System` to refuse."""
    if not isinstance(keys, dict):
        raise InputError(f"{path}: every_unit is a table of a unit's keys, such as {{ repair_h = 50 }}.")
    return (
        [unit | keys if isinstance(unit, dict) else unit for unit in units]
        if isinstance(units, list | tuple)
        else units
    )


def _keys_of(name: Any, path: Path) -> dict[str, Any]:
    """The built-in system that a file extends."""
    if name not in (names := sorted(file.stem for file in DATA.glob("*.toml"))):
        raise InputError(f"{path}: extends: {unknown_name('built-in system', name, names)}")
    return dataclasses.asdict(read_system(DATA / f"{name}.toml")) | {"description": ""}


def build_system(document: Mapping[str, Any], origin: str, *, as_stored: bool = False) -> System:
    """Validate the keys and values of a system file; `origin` names it in errors.

    With `as_stored`, blocks keep their spellings and settings need not fit the nominal frequency, so that a run or an
    import that holds such a system can be opened.
    """
    try:
        return TypeAdapter(System).validate_python(document, context=AS_STORED if as_stored else None)
    except ValidationError as error:
        raise InputError(describe(error, System, document, origin)) from None


def write_system(path: Path, system: System) -> None:
    """The whole of it, so that the file needs no other."""
    write_atomically(path, tomli_w.dumps({"format_version": FORMAT_VERSION, **_keys(system)}, multiline_strings=True))


def _keys(value: Any) -> Any:
    """A record with no key that is at its default."""
    if dataclasses.is_dataclass(value):
        return {key: _keys(own) for key, own in later_keys(value, ()).items()}
    return [_keys(own) for own in value] if isinstance(value, tuple) else value
