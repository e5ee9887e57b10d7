"""Read a user's file, and decode it however it was saved."""

import codecs
import re
import stat
from pathlib import Path

from fcuc_bench.errors import InputError

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_SAMPLE = 4096


def file_size(path: Path) -> int:
    """The bytes in a regular file. Anything else is refused, since a pipe or a device may never end."""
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
    if (size := file_size(path)) > max_bytes:
        raise InputError(
            f"{path}: the file is too large: {size / 1e6:,.1f} MB, and the limit is {max_bytes / 1e6:g} MB."
        )
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}).") from None


def read_text(path: Path, *, max_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16 or a Western code page, with `\\n` for every line end."""
    return decode(read_bytes(path, max_bytes=max_bytes), path)[0]


def decode(content: bytes, path: Path, given: str | None = None) -> tuple[str, str]:
    """The text, and the encoding in which it was found. One that is `given` is for files that are not Unicode."""
    for encoding in _encodings(content[:_SAMPLE], given):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text and not _CONTROL.search(text, 0, _SAMPLE):
            return text.replace("\r\n", "\n").replace("\r", "\n"), encoding
    raise InputError(
        f"{path}: this is not text in UTF-8, UTF-16 or {given or 'Windows-1252'}; it is binary or damaged. "
        "Save it as UTF-8."
    )


def _encodings(start: bytes, given: str | None) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return (encoding,)
    # Digits and separators have a zero byte in UTF-16, and its side gives the byte order.
    if start.count(0) > len(start) / 4:
        return ("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be",)
    # Windows-1252 leaves five bytes undefined, and those are common letters in files from old Macs.
    return ("utf-8", given) if given else ("utf-8", "cp1252", "mac-roman")
