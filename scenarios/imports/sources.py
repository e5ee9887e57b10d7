"""An import keeps its own copy of its system. Notice when the file that this came from has since been edited."""

import hashlib
import os
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.system_file import files_of_system, read_system
from fcuc_bench.scenarios.systems import system_names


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
