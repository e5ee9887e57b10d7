"""The kinds of value that a system's records hold, as pydantic checks them."""

from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field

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
