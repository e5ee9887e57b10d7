"""Read a user's file as bytes or as text, with a limit on its size and a clear error if it cannot be read."""

import stat
from pathlib import Path

import chardet

from fcuc_bench.errors import InputError

WINDOWS_1252 = "cp1252"
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")


def file_size(path: Path) -> int:
    """Return the bytes in a regular file. Refuse anything else, since a pipe or a device may never end."""
    try:
        status = path.stat()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read the file ({getattr(error, 'strerror', error)}).") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder, not a file" if stat.S_ISDIR(status.st_mode) else "not a regular file"
        raise InputError(f"{path}: this is {kind}.")
    return status.st_size


def read_bytes(path: Path, *, max_bytes: int) -> bytes:
    """Return the content of a regular file of at most `max_bytes`."""
    size = file_size(path)
    if size > max_bytes:
        raise InputError(
            f"{path}: the file is too large: {size / 1e6:,.1f} MB, and the limit is {max_bytes / 1e6:g} MB."
        )
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}).") from None


def read_text(path: Path, *, max_bytes: int) -> str:
    """Return the text of a file in Unicode or Windows-1252, with `\\n` for every line end."""
    text, _ = decode(read_bytes(path, max_bytes=max_bytes), path)
    return text


def decode(content: bytes, path: Path, code_page: str = WINDOWS_1252) -> tuple[str, str]:
    """Return the text of a file that is in Unicode or in `code_page`, and the name of its encoding.

    There is only one code page to choose from, since a table has too few words to tell several apart.
    """
    encoding = chardet.detect(
        content,
        max_bytes=len(content) + 1,
        include_encodings=[*_UNICODE, code_page],
        no_match_encoding=code_page,
        prefer_superset=False,
        compat_names=False,
    )["encoding"]
    if encoding is None:
        raise InputError(f"{path}: this is not text; it is binary or damaged. Save it as UTF-8.")
    text = content.decode(encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding
