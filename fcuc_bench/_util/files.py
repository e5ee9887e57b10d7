"""The user's data folder, writes that a crash cannot leave half done, and versioned JSON documents.

A failure is raised as an `InputError` that names the file and the cause.
"""

import contextlib
import json
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import platformdirs

from fcuc_bench.errors import InputError


def data_home() -> Path:
    """Return the folder of the user's imports, fitted models and cached references. `FCUC_HOME` overrides it."""
    return Path(os.environ.get("FCUC_HOME") or platformdirs.user_data_dir("fcuc-bench")).expanduser()


def write_atomically(path: str | os.PathLike[str], content: str | bytes | Iterable[str]) -> None:
    """Write a file so that readers see either the old one or all of the new one. A long text may come in pieces."""
    pieces = [content] if isinstance(content, str | bytes) else content
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot write here, as it is not a regular file.")
        try:
            with draft.open("wb") as file:
                for piece in pieces:
                    file.write(piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise _file_error(path, "write", error) from None


def remove_file(path: Path) -> None:
    """Delete a file that is about to be replaced, if it exists."""
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise _file_error(path, "replace", error) from None


def check_unlocked(path: Path) -> None:
    """Raise `InputError` if another program holds this file, as it can on Windows. Call it before a long job."""
    if os.name == "nt" and path.is_file():
        try:
            path.open("ab").close()
        except OSError as error:
            raise _file_error(path, "replace", error) from None


def _file_error(path: str | os.PathLike[str], verb: str, error: OSError) -> InputError:
    """Return the error that says why a file cannot be written or replaced."""
    message = f"{path}: cannot {verb} the file ({error.strerror or error})."
    if isinstance(error, PermissionError):
        message += " If another program has it open, close it there, and run this again."
    return InputError(message)


def check_writable(folder: Path) -> None:
    """Make a folder if it is missing, and raise `InputError` unless files can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write in this folder ({error.strerror}).") from None


@contextlib.contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Lock a folder against other commands, or raise `InputError` if one has it locked.

    The operating system releases the lock when this process ends, even in a crash.
    """
    import filelock

    check_writable(folder)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"{folder}: another command is writing here. Wait for it, or choose another folder.") from None
    except (OSError, NotImplementedError) as error:
        raise InputError(f"{folder}: cannot lock the folder ({error}). Choose one on another disk.") from None
    try:
        yield
    finally:
        lock.release()


def describe_syntax_error(error: ValueError | RecursionError) -> str:
    """Return the message of a JSON or TOML parser's error, reworded if it is about Python and not about the file."""
    if isinstance(error, RecursionError):
        return "lists or tables are nested too deeply"
    if "integer string conversion" in str(error):
        return "a number has thousands of digits"
    return str(error)


def write_document(path: Path, kind: str, version: int, body: Mapping[str, Any]) -> None:
    """Write `body` as JSON, one top-level key a line, after the name (`kind`) and version of its format."""
    document = {"format": kind, "format_version": version, **body}
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read_document(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Return the body of a file that `write_document` wrote, after checking the name and version of its format."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}).") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: the file is damaged ({describe_syntax_error(error)}).") from None
    if not isinstance(document, dict) or document.pop("format", None) != kind:
        raise InputError(f"{path}: this is not a file of the format '{kind}'.")
    check_version(path, document.pop("format_version", None), version)
    return document


def check_version(path: Path, found: object, supported: int) -> None:
    """Raise `InputError` unless the `format_version` found in a file is the supported one."""
    if found is None:
        raise InputError(f"{path}: format_version is missing. Add 'format_version = {supported}'.")
    if type(found) is not int:
        raise InputError(f"{path}: format_version must be a whole number with no quotes, such as {supported}.")
    if found != supported:
        raise InputError(
            f"{path}: format_version is {found!r}, but this release reads version {supported}. "
            "If a newer release wrote the file, upgrade fcuc-bench."
        )
