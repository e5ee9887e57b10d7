"""`InputError`, which all bad input raises, and helpers that word error messages."""

import difflib
import re
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")
_MAX_LISTED_NAMES = 15
_MAX_MESSAGE_LENGTH = 1000


class InputError(ValueError):
    """Input that cannot be used. It is a `ValueError`, and its message names the file, the place and the cause."""


def unknown_name_error(kind: str, name: object, known: Iterable[str], advice: str = "") -> InputError:
    """Return the error for a name that is not among the `known` ones. `kind` is what it names, such as "unit"."""
    return InputError(f"Unknown {kind} '{name}'. {suggest_name(str(name), known)} {advice}".rstrip())


def suggest_name(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to `name`, or lists the known names if none is near."""
    spellings = {option.lower(): option for option in known}
    typed = name.lower()
    # First try the names that differ only in leading zeros, as day-7 and day-007 do, and then those that begin alike.
    unpadded = _LEADING_ZEROS.sub("", typed)
    matches = [option for option in spellings if _LEADING_ZEROS.sub("", option) == unpadded]
    if not matches and len(name) > 2:
        matches = [option for option in spellings if option.startswith(typed)]
    if len(matches) != 1:
        matches = difflib.get_close_matches(typed, spellings, n=1)
    if matches:
        return f"Did you mean '{spellings[matches[0]]}'?"
    options = list(spellings.values())
    if len(options) > _MAX_LISTED_NAMES:
        options = [*options[:_MAX_LISTED_NAMES], "..."]
    return f"Choose from: {', '.join(options)}."


def count_with_noun(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 day" or "1,200 days"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def escape_unprintable(text: str) -> str:
    """Return the text with escapes for the characters that cannot be written, as in a file name that is not UTF-8."""
    return text.encode(errors="backslashreplace").decode()


def describe_exception(error: BaseException, with_place: bool = False) -> str:
    """Return the type and message of an error that a user's code raised, with the file and line.

    An `InputError` explains itself, so its file and line are added only if `with_place` is true.
    """
    if advice := highs_clash_advice(error):
        return advice
    try:
        message = str(error)
    except Exception:
        message = "its message cannot be shown"
    error_type = type(error).__name__
    text = f"{error_type}: {message}"[:_MAX_MESSAGE_LENGTH]
    if with_place or "InputError" not in error_type:
        text += f" ({_last_place_in_user_code(error)})"
    return escape_unprintable(text)


def _last_place_in_user_code(error: BaseException) -> str:
    """Return the traceback's last file and line outside libraries and this package, or else its very last."""
    library_folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    frames = list(traceback.walk_tb(error.__traceback__))
    user_frames = [
        (frame, line)
        for frame, line in frames
        if not frame.f_code.co_filename.startswith((*library_folders, "<frozen"))
        and not str(frame.f_globals.get("__name__")).startswith("fcuc_bench")
        and not frame.f_code.co_filename.endswith(".pyx")
    ]
    frame, line = (user_frames or frames)[-1]
    code = frame.f_code
    # Code that was pickled has lost its file's name.
    where = f"in {code.co_name}" if code.co_filename == "<dynamic-code>" else Path(code.co_filename).name
    return f"{where}, line {line}"


def highs_clash_advice(error: BaseException) -> str:
    """Return advice if this error comes from two builds of HiGHS in one process, and otherwise an empty string."""
    if not (isinstance(error, ImportError) and "symbol" in str(error).lower() and "Highs" in str(error)):
        return ""
    return (
        "highspy and OR-Tools each bring their own HiGHS, and these two versions cannot be imported in one process. "
        "Upgrade with pip install 'highspy>=1.16.1', or import only one of them. fb.solve works with either."
    )
