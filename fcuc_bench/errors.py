"""The one error that bad input raises, and the wording of messages."""

import difflib
import re
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")


class InputError(ValueError):
    """Input that cannot be used. It is a `ValueError`, and its message names the file, the place and the cause."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    by_lower = {option.lower(): option for option in known}
    unpadded = _LEADING_ZEROS.sub("", name.lower())
    padded = [option for option in by_lower if _LEADING_ZEROS.sub("", option) == unpadded]
    begun = padded or [option for option in by_lower if len(name) > 2 and option.startswith(name.lower())]
    if nearest := begun if len(begun) == 1 else difflib.get_close_matches(name.lower(), by_lower, n=1):
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    options = list(by_lower.values())
    return f"Choose from: {', '.join(options[:15])}{', ...' if len(options) > 15 else ''}."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown_name(kind: str, name: object, known: Iterable[str], advice: str = "") -> InputError:
    return InputError(f"Unknown {kind} '{name}'. {suggestion(str(name), known)} {advice}".rstrip())


def printable(text: str) -> str:
    """A file's name that is not UTF-8 reaches Python with characters that no file or terminal takes."""
    return text.encode(errors="backslashreplace").decode()


def in_one_line(error: BaseException, with_place: bool = False) -> str:
    """What a user's code raised, with the last place in that code, since a library's line would not help."""
    libraries = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    steps = list(traceback.walk_tb(error.__traceback__))
    own = [
        (frame, line)
        for frame, line in steps
        if not frame.f_code.co_filename.startswith((*libraries, "<frozen"))
        and not str(frame.f_globals.get("__name__")).startswith("fcuc_bench")
        and not frame.f_code.co_filename.endswith(".pyx")
    ]
    frame, line = (own or steps)[-1]
    # Code that was pickled has lost its file's name.
    code = frame.f_code
    where = f"in {code.co_name}" if code.co_filename == "<dynamic-code>" else Path(code.co_filename).name
    place = "" if "InputError" in type(error).__name__ and not with_place else f" ({where}, line {line})"
    try:
        text = str(error)
    except Exception:
        text = "its message cannot be shown"
    return printable(highs_clash(error) or f"{type(error).__name__}: {text}"[:1000] + place)


def highs_clash(error: BaseException) -> str:
    """The remedy, if this error comes from two builds of HiGHS in one process."""
    if not (isinstance(error, ImportError) and "symbol" in str(error).lower() and "Highs" in str(error)):
        return ""
    return (
        "highspy and OR-Tools each bring their own HiGHS, and these two versions cannot be imported in one process. "
        "Upgrade with pip install 'highspy>=1.16.1', or import only one of them. fb.solve works with either."
    )
