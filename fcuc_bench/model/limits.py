"""A system's frequency settings, and the checks that they fit together.

`Limits` say what frequency may do after an outage. Each `Relay` is a stage of under-frequency load shedding, which
trips a block of load. `Protection` says when the generators themselves trip, which blacks the island out.
"""

import dataclasses
from typing import TYPE_CHECKING, Annotated, NamedTuple, Self

from pydantic import Field, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench._util.validation import RECORD_CONFIG, Name, NonNegative, Number, Positive, plain_errors
from fcuc_bench.errors import suggest_name

if TYPE_CHECKING:
    from fcuc_bench.model.system import System

MAX_RELAYS = 100
# Unless a system says otherwise, its generators trip at once this share away from nominal frequency.
_COLLAPSE_SHARE = 0.1
# The settings of a 50 Hz grid are a sixth or more away from 60 Hz, and no grid sets any that far from its nominal.
_OTHER_GRID_SHARE = 0.15


@plain_errors
@dataclass(frozen=True, kw_only=True, config=RECORD_CONFIG)
class Relay:
    """One stage of conventional load shedding. Give every value by its name.

    Attributes:
        block: The load that it trips. Stages that share a block trip it once. Letter case and repeated spaces in its
            name do not count.
        demand_pct: That block's share of demand. All blocks sum to 100 at most.
        store: In the place of `demand_pct`, the name of a battery or a pumped hydro plant whose charging it drops.
        charge_pct: The share of that charging. No customer is cut off.
        frequency_hz: The stage picks up below this frequency.
        rocof_hz_per_s: If given, RoCoF must also be below this negative number.
        delay_s: How long those conditions must hold without a break.
        breaker_s: How long the breaker then takes to open.
    """

    block: Name
    demand_pct: Annotated[Number, Field(gt=0, le=100)] | None = None
    frequency_hz: Positive
    rocof_hz_per_s: Annotated[Number, Field(lt=0)] | None = None
    delay_s: NonNegative
    breaker_s: NonNegative
    store: Name | None = None
    charge_pct: Annotated[Number, Field(gt=0, le=100)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.store is None) != (self.charge_pct is None) or (self.store is None) == (self.demand_pct is None):
            raise ValueError("it needs demand_pct, or else both store and charge_pct")
        return self


@plain_errors
@dataclass(frozen=True, kw_only=True, config=RECORD_CONFIG)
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


class ProtectionSettings(NamedTuple):
    """A `Protection` with its defaults filled in."""

    under_hz: float
    under_s: float
    over_hz: float
    over_s: float
    collapse_hz: float


@plain_errors
@dataclass(frozen=True, kw_only=True, config=RECORD_CONFIG)
class Protection:
    """When the generators trip, and the island blacks out. Give it to a `System` as a dictionary of these keys.

    The defaults are all assumed.

    Attributes:
        under_hz: They trip if frequency stays below this. By default, the limits' `lowest_hz`.
        under_s: For how long, on end.
        over_hz: They trip if it stays above this. By default, 1.04 times nominal.
        over_s: For how long, on end.
        collapse_hz: They trip at once this far from nominal. By default, a tenth of it.
        blackout_factor: How many times its demand a blackout counts for, where it is priced.
    """

    under_hz: Positive | None = None
    under_s: NonNegative = 3.0
    over_hz: Positive | None = None
    over_s: NonNegative = 1.0
    collapse_hz: Positive | None = None
    blackout_factor: Annotated[Number, Field(ge=1, le=1000)] = 5.0

    def settings_for(self, system: "System") -> ProtectionSettings:
        """Return the settings that hold on this system, with the defaults filled in."""
        return ProtectionSettings(
            under_hz=self.under_hz or system.limits.lowest_hz,
            under_s=self.under_s,
            over_hz=self.over_hz or 1.04 * system.nominal_hz,
            over_s=self.over_s,
            collapse_hz=self.collapse_hz or _COLLAPSE_SHARE * system.nominal_hz,
        )


def _block_key(name: str) -> str:
    """Return the form of a block's name that is the same for all of its spellings."""
    return " ".join(name.split()).casefold()


def with_one_name_per_block(relays: tuple[Relay, ...]) -> tuple[Relay, ...]:
    """Return the stages with each block spelled as in its first stage, so that it is counted and shed once."""
    first_names: dict[str, str] = {}
    renamed = []
    for relay in relays:
        name = first_names.setdefault(_block_key(relay.block), relay.block)
        renamed.append(relay if name == relay.block else dataclasses.replace(relay, block=name))
    return tuple(renamed)


def lowest_stage_hz(system: "System") -> float:
    """Return the lowest threshold that a stage may have. The island blacks out before frequency falls below it."""
    collapse_hz = system.protection.settings_for(system).collapse_hz
    return system.nominal_hz - max(collapse_hz, _COLLAPSE_SHARE * system.nominal_hz)


def check_settings_fit_nominal(system: "System") -> None:
    """Raise `ValueError` if a stage, limit or protection level is too far from nominal, as 48 Hz is from 60 Hz."""
    nominal_hz = system.nominal_hz
    protection = system.protection.settings_for(system)
    lowest_hz = lowest_stage_hz(system)
    for relay in system.relays:
        if relay.frequency_hz < lowest_hz - 1e-9:
            raise ValueError(
                f"relay block '{relay.block}': its stage at {relay.frequency_hz:g} Hz can never act, since this "
                f"{nominal_hz:g} Hz grid blacks out at {nominal_hz - protection.collapse_hz:g} Hz. Give the system "
                f"relays for {nominal_hz:g} Hz, or none with relays = []"
            )
    levels_hz = {
        "limits: lowest_hz": system.limits.lowest_hz,
        "protection: under_hz": protection.under_hz,
        "protection: over_hz": protection.over_hz,
    }
    farthest_hz = max(protection.collapse_hz, _OTHER_GRID_SHARE * nominal_hz)
    for key, level_hz in levels_hz.items():
        if abs(level_hz - nominal_hz) > farthest_hz + 1e-9:
            raise ValueError(
                f"{key} is {level_hz:g}, which does not fit a nominal_hz of {nominal_hz:g}. It may be at most "
                f"{farthest_hz:g} Hz away"
            )


def check_limits_and_protection(system: "System") -> None:
    """Raise `ValueError` unless the limits and protection levels are in order around the nominal frequency."""
    nominal_hz = system.nominal_hz
    if not system.limits.lowest_hz <= system.limits.sustained_hz < nominal_hz:
        raise ValueError("limits need lowest_hz <= sustained_hz < nominal_hz")
    protection = system.protection.settings_for(system)
    if not protection.under_hz < nominal_hz < protection.over_hz:
        raise ValueError("protection needs under_hz < nominal_hz < over_hz")
    if protection.collapse_hz > nominal_hz / 2:
        raise ValueError(f"protection: collapse_hz is a distance from {nominal_hz:g} Hz, such as 5")


def check_relays(system: "System") -> None:
    """Raise `ValueError` if a stage is invalid here, a block's stages disagree, or the blocks shed over 100 %."""
    first_stages: dict[str, Relay] = {}
    battery_names = [battery.name for battery in system.batteries]
    for relay in system.relays:
        place = f"relay block '{relay.block}'"
        if relay.frequency_hz >= system.nominal_hz:
            raise ValueError(f"{place}: frequency_hz must be below nominal_hz")
        if relay.store is not None and relay.store not in battery_names:
            hint = suggest_name(relay.store, battery_names) if battery_names else ""
            raise ValueError(f"{place}: no store that shifts energy is named '{relay.store}'. {hint}")
        first_stage = first_stages.setdefault(relay.block, relay)
        for key in ("demand_pct", "store", "charge_pct"):
            if getattr(first_stage, key) != getattr(relay, key):
                raise ValueError(f"{place}: its stages differ in {key}")
    # The blocks with no store are those of customers' demand.
    for store in (None, *battery_names):
        blocks = [stage for stage in first_stages.values() if stage.store == store]
        total_pct = sum(block.demand_pct or block.charge_pct or 0 for block in blocks)
        if total_pct > 100 + 1e-9:
            key = f"charge_pct of '{store}'" if store else "demand_pct"
            raise ValueError(f"the relay blocks' {key} sums to {total_pct:g}, above 100")
