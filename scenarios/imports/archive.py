"""Store imported suites in the user's data folder, and load them.

An import is one self-contained JSON document, with its days and a copy of its system. It also records the files that
the system came from, so that loading it can warn when they have been edited since.
"""

import dataclasses
import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np

from fcuc_bench._util.files import data_home, read_document, write_document
from fcuc_bench.errors import InputError, count_with_noun, unknown_name_error
from fcuc_bench.model import Scenario
from fcuc_bench.scenarios.system_files import build_system, files_of_system, read_system
from fcuc_bench.scenarios.systems import ISLANDS, system_names

FORMAT = "fcuc-bench import"
FORMAT_VERSION = 1
PAPER = "paper"
_BUILT_IN_NAMES = (PAPER, "quick", "islands", *ISLANDS)
_VALID_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_REQUIRED_ARRAYS = ("demand_mw", "wind_mw", "solar_mw", "initial_hours", "initial_mw")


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
        """The report's last lines: the days, their energy, and where they were stored."""
        days = list(self.scenarios.values())
        names = days[0].name if len(days) == 1 else f"{days[0].name} to {days[-1].name}"
        demand_mwh, wind_mwh, solar_mwh = np.concatenate([day.series_mw for day in days]).sum(axis=0)
        return (
            f"Imported {count_with_noun(len(days), 'day')} on {days[0].system.name}: {names}.\n"
            f"Energy: demand {demand_mwh:,.3f} MWh, wind {wind_mwh:,.3f} MWh, solar {solar_mwh:,.3f} MWh.\n"
            f"{'Replaced the earlier import' if self.replaced else 'Stored'} in {self.path}."
        )


def imported_names() -> list[str]:
    """Return the names of the stored imports. No file is opened, so a damaged one is listed too."""
    try:
        paths = list((data_home() / "imports").glob("*.json"))
    except OSError:
        return []
    return sorted(path.stem for path in paths if _VALID_NAME.fullmatch(path.stem))


def load_import(name: str) -> dict[str, Scenario]:
    """Return an import's days in order, by label. Warn if the files of its system have changed since it was made."""
    names = imported_names()
    if name not in names:
        if name == PAPER:
            raise InputError("The paper's days are not imported yet. Run: fcuc import paper")
        if not names:
            raise InputError(f"Nothing is imported as '{name}'.")
        raise unknown_name_error("import", name, names)
    path = _import_path(name)
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}).") from None
    days, source = _read_import(path, (status.st_mtime_ns, status.st_size, status.st_ino))
    if edited := _edited_files(source):
        warn(
            f"{' or '.join(edited)} has changed since the import '{name}', which keeps its own copy of the system and "
            f"still uses that. To use the file as it is now, run 'fcuc import {name}' again, with the same flags.",
            stacklevel=1,
        )
    return dict(days)


def check_name(name: str) -> None:
    """Refuse a name for a user's import that is taken, or is not a plain file name on every system."""
    if not _VALID_NAME.fullmatch(name) or _WINDOWS_DEVICE.fullmatch(name):
        raise InputError(
            f"{name[:80]!r} cannot name an import. Use up to 64 letters (a to z), digits, '-' and '_', "
            "starting with a letter or a digit, and no device name such as 'con'."
        )
    if name.lower() in _BUILT_IN_NAMES:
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
    """Store days that share a system. An earlier import of this name stays until the new one is whole.

    `system_source` is what the user gave as the system, or as its dynamics. If that is a file, its digest is stored.
    """
    if name != PAPER:
        check_name(name)
    first_day = next(iter(scenarios.values()))
    body = {
        "origin": first_day.origin,
        "curtailment": first_day.curtailment,
        "notes": [*notes, *warnings],
        "system": dataclasses.asdict(first_day.system),
        "system_source": _describe_source(system_source),
        "days": {label: day.arrays() for label, day in scenarios.items()},
    }
    replaced = name in imported_names()
    write_document(_import_path(name), FORMAT, FORMAT_VERSION, body)
    return ImportReport(name, _import_path(name), dict(scenarios), replaced, tuple(notes), tuple(warnings))


def _import_path(name: str) -> Path:
    return data_home() / "imports" / f"{name}.json"


@lru_cache(maxsize=16)
def _read_import(path: Path, _revision: tuple[int, ...]) -> tuple[dict[str, Scenario], dict[str, Any] | None]:
    """Return a stored import's days, and the record of its system's files. `_revision` only keys the cache."""
    document = read_document(path, FORMAT, FORMAT_VERSION)
    try:
        source = document.get("system_source")
        _edited_files(source)  # This fails here if the record is damaged.
        return _build_days(path.stem, document), source
    except (InputError, KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path}: the import is damaged ({cause}). Import it again, or delete it.") from None


def _build_days(name: str, document: dict[str, Any]) -> dict[str, Scenario]:
    """Return the scenarios in a stored import. A system that fails today's checks still opens, with a warning."""
    try:
        system = build_system(document["system"], "system")
    except InputError as error:
        system = build_system(document["system"], "system", as_stored=True)
        warn(f"The import '{name}' has a faulty {error} Correct it, and import again.", stacklevel=1)
    if not document["days"]:
        raise InputError("it has no days")
    days = {}
    for label, arrays in document["days"].items():
        for key in _REQUIRED_ARRAYS:
            if key not in arrays:
                raise KeyError(key)
        days[label] = Scenario(
            f"{name}/{label}", system, **arrays, curtailment=document["curtailment"], origin=document["origin"]
        )
    return days


def _describe_source(source: object) -> dict[str, Any] | None:
    """Return the record of a system file or a table of units: each file's digest, and the hash of any system.

    It is None for a built-in system or one made in Python, which have no file.
    """
    if not isinstance(source, str | os.PathLike) or os.fspath(source) in system_names():
        return None
    path = Path(source).expanduser().resolve()
    is_system = path.suffix.lower() in ("", ".toml")
    files = files_of_system(path) if is_system else [path]
    return {
        "files": {str(file): _file_digest(file) for file in files},
        "system_hash": read_system(path).content_hash if is_system else None,
    }


def _edited_files(source: Mapping[str, Any] | None) -> list[str]:
    """Return the files in a record of `_describe_source` whose content has changed.

    A file that is gone, as on another machine, does not count. Nor does an edit that leaves the system's hash as it
    was, such as one to a comment.
    """
    if not source:
        return []
    digests = {name: _file_digest(Path(name)) for name in source["files"]}
    edited = [name for name, digest in digests.items() if digest not in (None, source["files"][name])]
    if edited and source["system_hash"] is not None:
        system_file = next(iter(digests))
        if _current_system_hash(system_file, tuple(digests.values())) == source["system_hash"]:
            return []
    return edited


def _file_digest(path: Path) -> str | None:
    """Return a short SHA-256 of a file, or None if it cannot be read."""
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16] if path.is_file() else None
    except OSError:
        return None


@lru_cache(maxsize=16)
def _current_system_hash(system_file: str, _digests: tuple[str | None, ...]) -> str:
    """Return the hash of the system in a file, or an empty text if it is faulty. `_digests` only keys the cache."""
    try:
        return read_system(Path(system_file)).content_hash
    except InputError:
        return ""
