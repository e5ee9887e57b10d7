"""What frequency may do, and the relays that defend it."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field
from pydantic.dataclasses import dataclass

from fcuc_bench.support.fields import CONFIG, Name, NonNegative, Number, Positive
from fcuc_bench.support.validation import plain_errors


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
class Relay:
    """One stage of conventional load shedding. Give every value by its name.

    Attributes:
        block: The load that it trips. Stages that share a block trip it once.
        demand_pct: That block's share of demand. All blocks sum to 100 at most.
        frequency_hz: The stage picks up below this frequency.
        rocof_hz_per_s: If given, RoCoF must also be below this negative number.
        delay_s: How long those conditions must hold without a break.
        breaker_s: How long the breaker then takes to open.
    """

    block: Name
    demand_pct: Annotated[Number, Field(gt=0, le=100)]
    frequency_hz: Positive
    rocof_hz_per_s: Annotated[Number, Field(lt=0)] | None = None
    delay_s: NonNegative
    breaker_s: NonNegative


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
class Limits:
    """What frequency may do after an outage. Give every value by its name.

    Attributes:
        rocof_hz_per_s: The fastest that it may begin to fall, as a positive number.
        lowest_hz: It must always stay above this.
        sustained_hz: It may be below this only for a while.
        sustained_s: How long that may be, on end.
    """

    rocof_hz_per_s: Positive
    lowest_hz: Positive
    sustained_hz: Positive
    sustained_s: Annotated[Number, Field(ge=0.1, le=30)]


def check_relays(relays: Sequence[Relay], nominal_hz: float) -> None:
    shares: dict[str, float] = {}
    for relay in relays:
        if relay.frequency_hz >= nominal_hz:
            raise ValueError(f"relay block '{relay.block}': frequency_hz must be below nominal_hz")
        if shares.setdefault(relay.block, relay.demand_pct) != relay.demand_pct:
            raise ValueError(f"relay block '{relay.block}': its stages differ in demand_pct")
    if sum(shares.values()) > 100 + 1e-9:
        raise ValueError(f"the relay blocks' demand_pct sums to {sum(shares.values()):g}, above 100")
