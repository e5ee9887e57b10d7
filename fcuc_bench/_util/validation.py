"""The kinds of value that records hold, as pydantic checks them, and pydantic's errors in plain words."""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError

from fcuc_bench.errors import InputError, suggestion

# The kinds of value that a system's records hold, as pydantic checks them.

LEAST_MW = 0.01


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag)]
Positive = Annotated[Number, Field(gt=0, le=1e9)]
NonNegative = Annotated[Number, Field(ge=0, le=1e9)]
Power = Annotated[Number, Field(ge=LEAST_MW, le=5000)]
Hours = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1, le=168)]
HoursOff = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1, le=8784)]
Count = Annotated[int, BeforeValidator(_not_a_flag), Field(ge=1, le=1000)]
Share = Annotated[Number, Field(ge=0, le=0.33)]
Name = Annotated[str, Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f]*$")]
CONFIG = ConfigDict(extra="forbid", allow_inf_nan=False, str_strip_whitespace=True, coerce_numbers_to_str=True)


# Pydantic's errors in plain words, with the record and the field that each is about.

_MAX_PROBLEMS = 10
_Record = TypeVar("_Record", bound=type)
_Function = TypeVar("_Function", bound=Callable[..., Any])


class InvalidRecord(ValidationError, InputError):
    """Bad arguments of a record. Programs may catch it as either of its bases."""

    def __str__(self) -> str:
        return self.title

    def __repr__(self) -> str:
        return f"InputError({self.title!r})"

    def __reduce__(self) -> Any:
        # What pydantic keeps of the call itself cannot be pickled.
        return _invalid, (self.title, [{**problem, "input": None} for problem in self.errors()])


def _invalid(text: str, problems: list[Any]) -> Exception:
    return InvalidRecord.from_exception_data(text, problems)


def plain_errors(record: _Record) -> _Record:
    """Make a pydantic dataclass raise `InvalidRecord`."""
    validate = record.__init__  # type: ignore[misc]

    @functools.wraps(validate)
    def __init__(self: Any, /, *args: Any, **keys: Any) -> None:
        try:
            validate(self, *args, **keys)
            return
        except ValidationError as error:
            origin = f"{record.__name__} {keys['name']!r:.60}" if "name" in keys else record.__name__
            invalid = _invalid(describe(error, type(self), keys, origin), error.errors())
        # Raised out here, so that pydantic's own error does not ride along as its context.
        raise invalid

    record.__init__ = __init__  # type: ignore[misc]
    return record


class UnknownKeyword(InputError, TypeError):
    """Programs may catch it as either of its bases."""


def named_keywords(function: _Function) -> _Function:
    """Answer a mistyped keyword with the nearest right one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Any, **keys: Any) -> Any:
        for key in keys.keys() - known:
            raise UnknownKeyword(f"Unknown keyword '{key}'. {suggestion(key, known)}")
        return function(*args, **keys)

    return typing.cast(_Function, checked)


def describe(error: ValidationError, record: type, document: Mapping[str, Any], origin: str) -> str:
    """A line for each problem in the keys and values of `document`, which `origin` names."""
    # A list whose items are wrong is also reported as too short, which would only confuse.
    places = [problem["loc"] for problem in error.errors()]
    problems = [
        _sentence(problem, record, document)
        for problem in error.errors()
        if not any(place[:-1][: len(problem["loc"])] == problem["loc"] != () for place in places)
    ]
    if any(problem["type"] == "unexpected_positional_argument" for problem in error.errors()):
        problems = ["give each value by its key, as in name=..."]
    return "\n".join(f"{origin}: {text}" for text in problems[:_MAX_PROBLEMS])


def _sentence(problem: Any, record: Any, document: Mapping[str, Any]) -> str:
    place = list(problem["loc"])
    key, section = str(place[-1]) if place else "", _section(record, place[0]) if len(place) > 1 else None
    if section and isinstance(place[1], int):
        items = document[place[0]]
        item = items[place[1]] if isinstance(items, list | tuple) else None
        name = item.get("name") if isinstance(item, dict) else None
        place[:2] = [f"{place[0][:-1]} '{name}'" if name else f"{place[0][:-1]} {place[1] + 1}"]
    where = ", ".join(f"item {part + 1}" if isinstance(part, int) else part for part in place)
    match problem["type"]:
        case "unexpected_keyword_argument" if section and key in (field.name for field in dataclasses.fields(record)):
            cause = "this key is the whole system's. In a TOML file, put it above the first [table]."
        case "unexpected_keyword_argument":
            cause = f"unknown key. {suggestion(key, (field.name for field in dataclasses.fields(section or record)))}"
        case "missing":
            cause = "this key is required."
        case "value_error":
            cause = f"{problem['ctx']['error']}."
        case "too_short" | "too_long":
            limit = "least {min_length}" if problem["type"] == "too_short" else "most {max_length}"
            cause = f"must have at {limit} items; found {{actual_length}}.".format(**problem["ctx"])
        case "tuple_type":
            cause = f"must be a list; found {problem['input']!r:.60}."
        case _:
            cause = f"{problem['msg'].replace('Input should', 'must')}; found {problem['input']!r:.60}."
    return f"{where}: {cause}" if where else cause


def _section(record: Any, key: str) -> Any:
    """The kind of record that a key holds, alone or in a list, if it holds one."""
    kinds = [field.type for field in dataclasses.fields(record) if field.name == key]
    while kinds:
        if isinstance(kind := kinds.pop(), type) and dataclasses.is_dataclass(kind):
            return kind
        kinds += typing.get_args(kind)
    return None
