"""The field types that pydantic checks in a system's records, and pydantic's errors in plain words.

A record is a pydantic dataclass, such as `Unit` or `System`. A section is a field of a record that holds another
record or a list of them, such as a system's `limits` or `units`.
"""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError

from fcuc_bench.errors import InputError, suggest_name

MIN_POWER_MW = 0.01
_MAX_PROBLEMS = 10
_Record = TypeVar("_Record", bound=type)
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_refuse_boolean)]
Positive = Annotated[Number, Field(gt=0, le=1e9)]
NonNegative = Annotated[Number, Field(ge=0, le=1e9)]
Power = Annotated[Number, Field(ge=MIN_POWER_MW, le=5000)]
Hours = Annotated[int, BeforeValidator(_refuse_boolean), Field(ge=1, le=168)]
HoursOff = Annotated[int, BeforeValidator(_refuse_boolean), Field(ge=1, le=8784)]
Count = Annotated[int, BeforeValidator(_refuse_boolean), Field(ge=1, le=1000)]
# A relative standard deviation. Three of them must not take a series below zero.
Share = Annotated[Number, Field(ge=0, le=0.33)]
Name = Annotated[str, Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f]*$")]
RECORD_CONFIG = ConfigDict(extra="forbid", allow_inf_nan=False, str_strip_whitespace=True, coerce_numbers_to_str=True)


class InvalidRecord(ValidationError, InputError):
    """The error for bad arguments of a record. Programs may catch it as either of its bases.

    Its `title` holds the whole message.
    """

    def __str__(self) -> str:
        return self.title

    def __repr__(self) -> str:
        return f"InputError({self.title!r})"

    def __reduce__(self) -> Any:
        # The input that pydantic keeps with each problem cannot always be pickled.
        return _invalid_record, (self.title, [{**problem, "input": None} for problem in self.errors()])


def _invalid_record(message: str, problems: list[Any]) -> Exception:
    return InvalidRecord.from_exception_data(message, problems)


def plain_errors(record: _Record) -> _Record:
    """Make a pydantic dataclass raise `InvalidRecord`, with a plain message, when its arguments are bad."""
    pydantic_init = record.__init__  # type: ignore[misc]

    @functools.wraps(pydantic_init)
    def __init__(self: Any, /, *args: Any, **kwargs: Any) -> None:
        try:
            pydantic_init(self, *args, **kwargs)
            return
        except ValidationError as error:
            origin = f"{record.__name__} {kwargs['name']!r:.60}" if "name" in kwargs else record.__name__
            plain_error = _invalid_record(describe_validation_error(error, type(self), kwargs, origin), error.errors())
        # This is outside the handler, so that tracebacks do not show pydantic's error too.
        raise plain_error

    record.__init__ = __init__  # type: ignore[misc]
    return record


class UnknownKeyword(InputError, TypeError):
    """The error for a keyword that a function does not take. Programs may catch it as either of its bases."""


def suggest_keywords(function: _Function) -> _Function:
    """Make a function refuse an unknown keyword with an error that suggests the nearest right one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        for keyword in kwargs:
            if keyword not in known:
                raise UnknownKeyword(f"Unknown keyword '{keyword}'. {suggest_name(keyword, known)}")
        return function(*args, **kwargs)

    return typing.cast(_Function, wrapper)


def describe_validation_error(error: ValidationError, record: type, document: Mapping[str, Any], origin: str) -> str:
    """Return a line "origin: place: cause" for each of the first ten problems that pydantic found.

    `document` holds the keys and values from which the class `record` was to be made, and `origin` names it.
    """
    problems = error.errors()
    if any(problem["type"] == "unexpected_positional_argument" for problem in problems):
        return f"{origin}: give each value by its key, as in name=..."
    # A list whose items are wrong is also reported as too short, which would only confuse.
    containers = {problem["loc"][:depth] for problem in problems for depth in range(1, len(problem["loc"]))}
    lines = []
    for problem in problems:
        location = problem["loc"]
        if location in containers:
            continue
        section = _section_type(record, location[0]) if len(location) > 1 else None
        place = _describe_place(location, document, in_section=section is not None)
        cause = _describe_cause(problem, record, section)
        lines.append(f"{origin}: {place}: {cause}" if place else f"{origin}: {cause}")
    return "\n".join(lines[:_MAX_PROBLEMS])


def _describe_place(location: tuple[Any, ...], document: Mapping[str, Any], *, in_section: bool) -> str:
    """Return pydantic's location in words: ("units", 0, "start_eur", 1) becomes "unit 'G1', start_eur, item 2"."""
    parts = list(location)
    if in_section and isinstance(location[1], int):
        key, index = location[:2]
        items = document[key]
        item = items[index] if isinstance(items, list | tuple) else None
        name = item.get("name") if isinstance(item, dict) else None
        singular = key[:-1]
        parts[:2] = [f"{singular} '{name}'" if name else f"{singular} {index + 1}"]
    return ", ".join(f"item {part + 1}" if isinstance(part, int) else part for part in parts)


def _describe_cause(problem: Any, record: type, section: type | None) -> str:
    """Return a sentence that says what is wrong. `section` is the class of the section that the problem is in."""
    match problem["type"]:
        case "unexpected_keyword_argument":
            key = str(problem["loc"][-1])
            if section and key in _field_names(record):
                return "this key is the whole system's. In a TOML file, put it above the first [table]."
            return f"unknown key. {suggest_name(key, _field_names(section or record))}"
        case "missing":
            return "this key is required."
        case "value_error":
            return f"{problem['ctx']['error']}."
        case "too_short":
            return "must have at least {min_length} items; found {actual_length}.".format(**problem["ctx"])
        case "too_long":
            return "must have at most {max_length} items; found {actual_length}.".format(**problem["ctx"])
        case "tuple_type":
            return f"must be a list; found {problem['input']!r:.60}."
        case _:
            return f"{problem['msg'].replace('Input should', 'must')}; found {problem['input']!r:.60}."


def _field_names(record: type) -> list[str]:
    return [field.name for field in dataclasses.fields(record)]


def _section_type(record: type, key: str | int) -> type | None:
    """Return the class of the record or records that a field holds, or None if it holds plain values."""
    annotations: list[Any] = [field.type for field in dataclasses.fields(record) if field.name == key]
    while annotations:
        annotation = annotations.pop()
        if isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
            return annotation
        annotations += typing.get_args(annotation)
    return None
