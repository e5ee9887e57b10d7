"""Keep imports in the data folder, one self-contained JSON document each."""

import dataclasses
import hashlib
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fcuc_bench._util.files import home, read_document, write_document
from fcuc_bench.errors import InputError, counted, unknown_name
from fcuc_bench.model import Scenario
from fcuc_bench.scenarios.system_files import build_system, files_of_system, read_system
from fcuc_bench.scenarios.systems import ISLANDS, system_names

# An import keeps its own copy of its system. Notice when the file that this came from has since been edited.


def describe_source(source: object) -> dict[str, Any] | None:
    """What to store of a system file or a table of units. A built-in system, or one made in Python, has no file."""
    if not isinstance(source, str | os.PathLike) or os.fspath(source) in system_names():
        return None
    path = Path(source).expanduser().resolve()
    is_system = path.suffix.lower() in ("", ".toml")
    files = files_of_system(path) if is_system else [path]
    return {
        "files": {str(file): _digest(file) for file in files},
        "system_hash": read_system(path).content_hash if is_system else None,
    }


def edited_file(source: Mapping[str, Any] | None) -> str | None:
    """The files that no longer say what was imported. One that is gone, as on another machine, is not missed."""
    if not source:
        return None
    now = {name: _digest(Path(name)) for name in source["files"]}
    edited = [name for name, digest in now.items() if digest not in (None, source["files"][name])]
    if edited and (source["system_hash"] is None or _hash_now(tuple(now.items())) != source["system_hash"]):
        return " or ".join(edited)
    return None


def _digest(path: Path) -> str | None:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16] if path.is_file() else None
    except OSError:
        return None


@lru_cache(maxsize=16)
def _hash_now(digests: tuple[tuple[str, str | None], ...]) -> str:
    """An edit to a comment or a name changes no number."""
    try:
        return read_system(Path(digests[0][0])).content_hash
    except InputError:
        return ""


FORMAT = "fcuc-bench import"
FORMAT_VERSION = 1
PAPER = "paper"
_TAKEN = (PAPER, "quick", "islands", *ISLANDS)
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_ARRAYS = ("demand_mw", "wind_mw", "solar_mw", "initial_hours", "initial_mw")


@dataclass(frozen=True, repr=False)
class ImportReport:
    """The days that were stored. `notes` say what was read, filled, skipped and ignored."""

    name: str
    path: Path
    scenarios: dict[str, Scenario]
    replaced: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join([*self.notes, *(f"Warning: {text}" for text in self.warnings), self.summary])

    @property
    def summary(self) -> str:
        days = list(self.scenarios.values())
        names = days[0].name if len(days) == 1 else f"{days[0].name} to {days[-1].name}"
        demand, wind, solar = np.concatenate([day.series_mw for day in days]).sum(axis=0)
        return (
            f"Imported {counted(len(days), 'day')} on {days[0].system.name}: {names}.\n"
            f"Energy: demand {demand:,.3f} MWh, wind {wind:,.3f} MWh, solar {solar:,.3f} MWh.\n"
            f"{'Replaced the earlier import' if self.replaced else 'Stored'} in {self.path}."
        )


def imported_names() -> list[str]:
    """No file is opened, so a damaged import is listed too; only loading it fails."""
    try:
        paths = list((home() / "imports").glob("*.json"))
    except OSError:
        return []
    return sorted(path.stem for path in paths if _NAME.fullmatch(path.stem))


def load_import(name: str) -> dict[str, Scenario]:
    """An import's days in order, by label."""
    if name not in (names := imported_names()):
        if name == PAPER:
            raise InputError("The paper's days are not imported yet. Run: fcuc import paper")
        raise (unknown_name("import", name, names) if names else InputError(f"Nothing is imported as '{name}'."))
    path = _path(name)
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}).") from None
    days, source = _load(path, (status.st_mtime_ns, status.st_size, status.st_ino))
    if file := edited_file(source):
        warnings.warn(
            f"{file} has changed since the import '{name}', which keeps its own copy of the system and still uses "
            f"that. To use the file as it is now, run 'fcuc import {name}' again, with the same flags.",
            stacklevel=1,
        )
    return dict(days)


def check_name(name: str) -> None:
    """Refuse a name for a user's import that is taken, or is not a plain file name on every system."""
    if not _NAME.fullmatch(name) or _WINDOWS_DEVICE.fullmatch(name):
        raise InputError(
            f"{name[:80]!r} cannot name an import. Use up to 64 letters (a to z), digits, '-' and '_', "
            "starting with a letter or a digit, and no device name such as 'con'."
        )
    if name.lower() in _TAKEN:
        raise InputError(f"'{name}' is the name of a built-in suite. Choose another, such as '{name}-own'.")
    for other in imported_names():
        if other != name and other.lower() == name.lower():
            raise InputError(f"'{name}' differs from the import '{other}' only in letter case.")


def save_import(
    name: str,
    scenarios: Mapping[str, Scenario],
    notes: Sequence[str],
    warnings: Sequence[str] = (),
    system_source: object = None,
) -> ImportReport:
    """Store days that share a system. An earlier import of this name stays until the new one is whole."""
    if name != PAPER:
        check_name(name)
    first = next(iter(scenarios.values()))
    body = {
        "origin": first.origin,
        "curtailment": first.curtailment,
        "notes": [*notes, *warnings],
        "system": dataclasses.asdict(first.system),
        "system_source": describe_source(system_source),
        "days": {label: day.arrays() for label, day in scenarios.items()},
    }
    replaced = name in imported_names()
    write_document(_path(name), FORMAT, FORMAT_VERSION, body)
    return ImportReport(name, _path(name), dict(scenarios), replaced, tuple(notes), tuple(warnings))


def _path(name: str) -> Path:
    return home() / "imports" / f"{name}.json"


@lru_cache(maxsize=16)
def _load(path: Path, _revision: tuple[int, ...]) -> tuple[dict[str, Scenario], dict[str, Any] | None]:
    document = read_document(path, FORMAT, FORMAT_VERSION)
    try:
        # This also finds a source that is damaged.
        edited_file(source := document.get("system_source"))
        return _scenarios(path.stem, document), source
    except (InputError, KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path}: the import is damaged ({cause}). Import it again, or delete it.") from None


def _scenarios(name: str, document: dict[str, Any]) -> dict[str, Scenario]:
    try:
        system = build_system(document["system"], "system")
    except InputError as error:
        system = build_system(document["system"], "system", as_stored=True)
        warnings.warn(f"The import '{name}' has a faulty {error} Correct it, and import again.", stacklevel=1)
    if not document["days"]:
        raise InputError("it has no days")
    return {
        label: Scenario(
            f"{name}/{label}",
            system,
            **{key: day[key] for key in _ARRAYS} | day,
            curtailment=document["curtailment"],
            origin=document["origin"],
        )
        for label, day in document["days"].items()
    }
