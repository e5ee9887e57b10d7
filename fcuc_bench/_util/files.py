"""Where data is kept, and how files are written so that a crash loses nothing."""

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


def home() -> Path:
    """The folder of imports, fitted models and cached references."""
    return Path(os.environ.get("FCUC_HOME") or platformdirs.user_data_dir("fcuc-bench")).expanduser()


def write_atomically(path: str | os.PathLike[str], content: str | bytes | Iterable[str]) -> None:
    """Readers see the old file or the new one, never a part. A large text may come in pieces."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot write here, as it is not a regular file.")
        try:
            with draft.open("wb") as file:
                for piece in [content] if isinstance(content, str | bytes) else content:
                    file.write(piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise _refused(path, "write", error) from None


def remove(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise _refused(path, "replace", error) from None


def check_unlocked(path: Path) -> None:
    """Fail before a long job, and not after it, if a file that it will replace is held by another program."""
    if os.name == "nt" and path.is_file():
        try:
            path.open("ab").close()
        except OSError as error:
            raise _refused(path, "replace", error) from None


def _refused(path: str | os.PathLike[str], verb: str, error: OSError) -> InputError:
    advice = " If another program has it open, close it there, and run this again." * isinstance(error, PermissionError)
    return InputError(f"{path}: cannot {verb} the file ({error.strerror or error}).{advice}")


def check_writable(folder: Path) -> None:
    """Make a folder for a long job's output, so that a bad path fails before the work and not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write in this folder ({error.strerror}).") from None


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Hold a folder against other commands. The system lifts the lock when its holder ends, however that happens."""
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


def syntax_error(error: ValueError | RecursionError) -> str:
    """What a parser of JSON or TOML objected to, where its own words are about Python."""
    if isinstance(error, RecursionError):
        return "lists or tables are nested too deeply"
    return "a number has thousands of digits" if "integer string conversion" in str(error) else str(error)


def write_document(path: Path, kind: str, version: int, body: Mapping[str, Any]) -> None:
    """Store JSON under a format name and version, one top-level key a line."""
    document = {"format": kind, "format_version": version, **body}
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read_document(path: Path, kind: str, version: int) -> dict[str, Any]:
    """The body of what `write_document` stored."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}).") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: the file is damaged ({syntax_error(error)}).") from None
    if not isinstance(document, dict) or document.pop("format", None) != kind:
        raise InputError(f"{path}: this is not a file of the format '{kind}'.")
    check_version(path, document.pop("format_version", None), version)
    return document


def check_version(path: Path, found: object, supported: int) -> None:
    if found is None:
        raise InputError(f"{path}: format_version is missing. Add 'format_version = {supported}'.")
    if type(found) is not int:
        raise InputError(f"{path}: format_version must be a whole number with no quotes, such as {supported}.")
    if found != supported:
        raise InputError(
            f"{path}: format_version is {found!r}, but this release reads version {supported}. "
            "If a newer release wrote the file, upgrade fcuc-bench."
        )
