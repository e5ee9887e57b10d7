"""The score of a schedule: operation cost, plus the cost of simulated UFLS, plus penalties.

A schedule is MW by hour and column. Its columns are the units, with 0 for off, and then the batteries. An *event* is
the outage of a unit, or another contingency, and each is simulated in every hour.

`score` is the entry point for users. It checks the schedule, and adds figures on frequency and a hint at any likely
mistake. Solvers call `settle_schedule`, which works out only the costs, hour by hour, with `scoring.hour.settle_hour`.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats, as_megawatts, pad_columns
from fcuc_bench.errors import InputError, count_with_noun
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.device import BALANCE_TOLERANCE_MW, NO_INERTIA, SURPLUS, UNIT_TOLERANCE_MW, VIOLATION_KINDS
from fcuc_bench.model.forecast import as_kernel_seed
from fcuc_bench.model.scenario import DynamicsDraw, require_scenario, scenario_variant
from fcuc_bench.model.store import advance_levels, buy_back_eur
from fcuc_bench.model.system import NO_RELAYS, match_schedule_columns
from fcuc_bench.model.unit import advance_unit_state, running_costs_eur
from fcuc_bench.physics.dynamics import NO_FACTORS, draw_factors, dynamics_error_for, dynamics_key
from fcuc_bench.physics.frequency import Hours, as_hours, battery_room_mw, figures_by_event
from fcuc_bench.physics.optimal_ufls import optimal_ufls_by_event, unavoidable_ufls_by_event
from fcuc_bench.physics.outages import RelayResponse, extremes_hz, relay_response
from fcuc_bench.physics.records import pack
from fcuc_bench.physics.relays import simulate_relays
from fcuc_bench.scoring.hour import Account, HourConditions, HourStart, settle_hour, violations_shape


@dataclass(frozen=True)
class Violation:
    """A rule that a schedule breaks.

    Attributes:
        kind: Such as `unserved`, `rocof` or `min-up`.
        hour: Counted from 1.
        unit: The unit's or battery's name, or None for the balance and for `no-inertia`.
        amount: By how much: in hours for a minimum time, in MWh for a battery's level, and otherwise in MW.
    """

    kind: str
    hour: int
    unit: str | None
    amount: float


@dataclass(frozen=True)
class Score:
    """What a schedule costs. Each figure in MW sums every event over every hour.

    Attributes:
        operation_cost_eur: No-load cost, fuel and starts.
        ufls_cost_eur: The expected cost of what is shed under the `shedding` rule.
        penalty_eur: For violations.
        total_cost_eur: The sum of those three, which is the score.
        simulated_ufls_mw: Optimal UFLS, under either rule.
        unavoidable_ufls_mw: The same with unlimited headroom.
        relay_shed_mw: What the system's relays would shed. A blackout counts as its hour's demand.
        lowest_frequency_hz: The lowest in any outage, under the relays; with no relays, nothing is shed.
        violations: A list of `Violation`.
        highest_frequency_hz: The highest, after the relays have shed too much. Both extremes end with a blackout,
            and neither is part of the score.
        hint: A likely slip behind the violations, such as outputs in kW; or why the score is better than it should be.
        levels_mwh: Each battery's level as each hour begins, and after the last: (hours + 1, batteries).
        next_state: The state in which the schedule ends, as keywords of the next day's `Scenario`: `initial_hours`,
            `initial_mw` and `initial_level_mwh`.
        blackouts: How many outages would end in one.
        shedding: The rule that was charged for: `optimal` or `relays`.
        hours_without_inertia: The hours with demand, but with no unit online and no store that gives inertia.
    """

    operation_cost_eur: float
    ufls_cost_eur: float
    penalty_eur: float
    total_cost_eur: float
    simulated_ufls_mw: float
    unavoidable_ufls_mw: float
    relay_shed_mw: float
    lowest_frequency_hz: float
    violations: list[Violation]
    highest_frequency_hz: float | None = None
    hint: str = ""
    levels_mwh: list[list[float]] = field(default_factory=list, repr=False, compare=False)
    next_state: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    blackouts: int = 0
    shedding: str = "optimal"
    hours_without_inertia: int = 0

    def to_dict(self) -> dict[str, Any]:
        """The score as plain values, ready for JSON."""
        return dataclasses.asdict(self)


@dataclass(frozen=True, eq=False)
class Ledger:
    """The figures behind a score, with a row for each hour.

    `cost_eur` has the costs of operation, UFLS and penalties. `ufls_mw` is what is charged for, by event. `violations`
    has their amounts, by kind and column.
    """

    cost_eur: Floats
    ufls_mw: Floats
    violations: Floats

    @property
    def total_eur(self) -> float:
        return float(self.cost_eur.sum())

    @property
    def breaks_no_rule(self) -> bool:
        """True if the schedule breaks no rule."""
        return not self.violations.any()


def score(
    scenario: Scenario,
    schedule: ArrayLike | None,
    *,
    shedding: str | None = None,
    system: System | None = None,
    dynamics_error: float | None = None,
    seed: int | None = None,
) -> Score:
    """Score a schedule, by simulating every outage in every hour.

    Args:
        scenario: The day.
        schedule: MW by hour and unit, (hours, N), with 0 for off; or a DataFrame with a column for each unit.
            Batteries may have columns after the units, negative while they charge. Without those they are idle.
        shedding: What to charge for: `optimal` UFLS, or what the `relays` shed. By default the system's own rule.
        system: A variant of the day's island, to score it on.
        dynamics_error: In the events, each unit's inertia and gain and each relay block is off by up to this share.
            By default that of the episode, for an environment's real day, and otherwise the system's own, usually 0.
        seed: Decides those errors, together with the day. By default a real day's own seed, and otherwise 0.

    Returns:
        A `Score`.
    """
    scenario = scenario_variant(scenario, system, shedding)
    schedule_mw = as_schedule(scenario, schedule)
    system = scenario.system
    factors = draw_dynamics(scenario, dynamics_error, seed)
    ledger = settle_schedule(scenario, schedule_mw, factors)
    operation_eur, ufls_eur, penalty_eur = ledger.cost_eur.sum(axis=0).tolist()
    violations = []
    for t, amounts in enumerate(ledger.violations):
        violations += list_violations(system, t + 1, amounts)

    # The rest is reported under either shedding rule, and is no part of the total cost.
    levels_mwh = schedule_levels_mwh(scenario, schedule_mw)
    hours = schedule_as_hours(scenario, schedule_mw)
    least_ufls_mw = ledger.ufls_mw if system.shedding == "optimal" else optimal_ufls_by_event(system, *hours, factors)
    under_relays = simulate_relays(system, *hours, factors=factors)
    lowest_hz, highest_hz = extremes_hz(system, hours, under_relays, factors)
    no_unit_online = ~schedule_mw[:, system.unit_columns].any(axis=1) & (scenario.demand_mw > 0)
    hours_without_inertia = 0 if system.store_inertia_mw_s_per_hz else int(no_unit_online.sum())
    hint = _likely_mistake(scenario, schedule_mw, violations) or _caveat(system, hours_without_inertia, violations)
    return Score(
        operation_cost_eur=operation_eur,
        ufls_cost_eur=ufls_eur,
        penalty_eur=penalty_eur,
        total_cost_eur=operation_eur + ufls_eur + penalty_eur,
        simulated_ufls_mw=system.events.total(least_ufls_mw),
        unavoidable_ufls_mw=system.events.total(unavoidable_ufls_by_event(system, *hours, factors)),
        relay_shed_mw=system.events.total(under_relays.shed_mw),
        lowest_frequency_hz=lowest_hz,
        violations=violations,
        highest_frequency_hz=highest_hz,
        hint=hint,
        levels_mwh=levels_mwh.tolist(),
        next_state=_next_state(scenario, schedule_mw, levels_mwh[-1]),
        blackouts=round(system.events.total(under_relays.blackout)),
        shedding=system.shedding,
        hours_without_inertia=hours_without_inertia,
    )


def settle_schedule(scenario: Scenario, schedule_mw: Floats, factors: Floats = NO_FACTORS) -> Ledger:
    """Score each hour of a schedule that is known to be well formed. The `factors` scale the dynamics in its events."""
    system = scenario.system
    units, grid = pack(system)
    hours = len(schedule_mw)
    ledger = Ledger(
        cost_eur=np.zeros((hours, 3)),
        ufls_mw=np.zeros((hours, len(system.events))),
        violations=np.zeros((hours, *violations_shape(system))),
    )
    levels_mwh = schedule_levels_mwh(scenario, schedule_mw)
    series_mw = scenario.series_mw
    most_mw = scenario.most_generation_mw
    # The kernel takes writable arrays, and would be compiled again for read-only ones.
    status = scenario.initial_hours.copy()
    last_mw = scenario.initial_mw.copy()
    available = scenario.in_service.copy()
    outputs_mw = np.array(pad_columns(schedule_mw, len(system.column_names)), order="C")
    for t, output_mw in enumerate(outputs_mw):
        due_mwh = scenario.due_level_mwh.copy() if t == scenario.hours - 1 else np.empty(0)
        needs = HourConditions(series_mw[t], scenario.net_demand_mw[t], most_mw[t], available[t], due_mwh)
        account = Account(ledger.cost_eur[t], ledger.ufls_mw[t], ledger.violations[t])
        settle_hour(units, grid, factors, HourStart(status, last_mw, levels_mwh[t]), needs, output_mw, account)
        advance_unit_state(status, last_mw, output_mw)
    return ledger


def as_schedule(scenario: Scenario, schedule_mw: ArrayLike | None) -> Floats:
    """Return a checked copy of a user's schedule, with a column for every unit and battery.

    A unit whose output is within tolerance of 0 is off. Batteries that have no columns are idle.
    """
    system = require_scenario(scenario).system
    if schedule_mw is None:
        raise InputError(f"{scenario.name}: the schedule is None. Did the method find one?")
    if hasattr(schedule_mw, "objective_eur"):
        raise InputError(f"{scenario.name}: this is a Solution. Pass its .schedule.")
    if hasattr(schedule_mw, "columns"):
        schedule_mw = _from_frame(scenario, schedule_mw)
    schedule = as_megawatts(schedule_mw, "schedule", noise_mw=UNIT_TOLERANCE_MW, signed=system.battery_columns)
    if schedule.shape not in ((scenario.hours, len(system.units)), (scenario.hours, len(system.column_names))):
        expected = f"{scenario.hours} hours and {len(system.units)} units"
        if system.batteries:
            expected += f", then {len(system.batteries)} more for batteries"
        raise InputError(f"The schedule has shape {schedule.shape}, but {scenario.name} has {expected}.")
    return pad_columns(schedule, len(system.column_names))


def _from_frame(scenario: Scenario, frame: Any) -> ArrayLike:
    """Return a DataFrame's values with its columns matched by name, and its rows sorted by `hour` if it has that."""
    values = np.asarray(frame[match_schedule_columns(scenario.system, frame.columns, f"{scenario.name}: the schedule")])
    # The hours may be a column, or the index. Not every library's frames have an index.
    index = getattr(frame, "index", None)
    candidates = [(title, frame[title]) for title in frame.columns] + [(getattr(index, "name", None), index)]
    hours = next((column for title, column in candidates if str(title).strip().lower() == "hour"), None)
    if hours is None or np.asarray(hours).dtype.kind not in "iuf":
        return values
    if (np.diff(np.sort(hours)) != 1).any():
        raise InputError(f"{scenario.name}: an hour of the schedule is missing or doubled.")
    return values[np.argsort(np.asarray(hours))]


def draw_dynamics(real: Scenario, error: float | None, seed: int | None) -> Floats:
    """Return the factors on a real day's dynamics. An error or a seed of None is taken from the day's own draw."""
    draw = real.dynamics_draw or DynamicsDraw()
    error = dynamics_error_for(real.system, draw.dynamics_error if error is None else error)
    word = as_kernel_seed(draw.seed if seed is None else seed)
    width = max(len(real.system.units), len(real.system.relays))
    return draw_factors(error, dynamics_key(real.base.series_mw), word, width) if error else NO_FACTORS


def list_violations(system: System, hour: int, amounts: Floats) -> list[Violation]:
    """Return a `Violation` for each amount that is not 0 in one hour's table of (kinds, columns)."""
    violations = []
    # Flat indices are quicker, and an environment calls this in most steps of an untrained agent.
    for index in amounts.ravel().nonzero()[0].tolist():
        kind, column = divmod(index, amounts.shape[1])
        unit = system.column_names[column] if SURPLUS < kind < NO_INERTIA else None
        violations.append(Violation(VIOLATION_KINDS[kind], hour, unit, amounts.item(index)))
    return violations


def _next_state(scenario: Scenario, schedule_mw: Floats, level_mwh: Floats) -> dict[str, Any]:
    """Return the state in which a schedule ends, as keywords for the next day's `Scenario`."""
    system = scenario.system
    status = scenario.initial_hours.copy()
    last_mw = scenario.initial_mw.copy()
    for output_mw in schedule_mw:
        advance_unit_state(status, last_mw, output_mw.copy())
    return {
        "initial_hours": status.tolist(),
        "initial_mw": np.where(status > 0, last_mw.clip(system.p_min_mw, system.p_max_mw), 0.0).tolist(),
        "initial_level_mwh": level_mwh.tolist(),
    }


def schedule_levels_mwh(scenario: Scenario, schedule_mw: Floats) -> Floats:
    """Return the batteries' levels as each hour begins and after the last, as (hours + 1, batteries)."""
    levels_mwh = np.zeros((len(schedule_mw) + 1, 1)) + scenario.first_level_mwh
    # This spares a first run the compiling of a kernel.
    if not scenario.system.batteries:
        return levels_mwh
    for t, output_mw in enumerate(pad_columns(schedule_mw, len(scenario.system.column_names))):
        levels_mwh[t + 1] = levels_mwh[t]
        advance_levels(pack(scenario.system).grid, levels_mwh[t + 1], output_mw.copy())
    return levels_mwh


def schedule_as_hours(scenario: Scenario, schedule_mw: Floats) -> Hours:
    """Return a schedule as the simulation takes it, with each hour's demand, wind, solar and batteries' levels."""
    level_mwh = schedule_levels_mwh(scenario, schedule_mw)[:-1]
    return as_hours(scenario.system, schedule_mw, scenario.demand_mw, level_mwh, scenario.wind_mw, scenario.solar_mw)


def schedule_optimal_ufls_mw(scenario: Scenario, schedule_mw: Floats) -> Floats:
    """Return a schedule's optimal UFLS as (hours, events), whichever shedding rule the score charges for."""
    return optimal_ufls_by_event(scenario.system, *schedule_as_hours(scenario, schedule_mw))


def schedule_battery_room_mw(scenario: Scenario, schedule_mw: Floats) -> Floats:
    """Return the MW that each battery can add after an outage, as (hours, batteries)."""
    return battery_room_mw(scenario.system, schedule_mw.round(9), schedule_levels_mwh(scenario, schedule_mw)[:-1])


def buy_back_cost_eur(scenario: Scenario, last_mwh: Floats) -> float:
    """Return the cost, in EUR, of the energy that the batteries lack if they end the day at the levels `last_mwh`."""
    grid = pack(scenario.system).grid
    return sum(buy_back_eur(grid, k, short_mwh) for k, short_mwh in enumerate(scenario.due_level_mwh - last_mwh))


def hour_cost_eur(system: System, units_mw: Floats, ufls_mw: Floats) -> Floats:
    """Return the cost of running the units and of UFLS, for each row of outputs. Starts are not included.

    `ufls_mw` has a column for every event, or only for the units' outages, which come first.
    """
    running_eur = running_costs_eur(pack(system).units, np.ascontiguousarray(units_mw))
    return np.asarray(running_eur + ufls_mw @ system.ufls_eur_per_mw_h()[: ufls_mw.shape[1]])


def outage_traces(scenario: Scenario, schedule_mw: Floats) -> RelayResponse:
    """Return frequency traces under the relays, with a row for each event that can happen in each hour."""
    hours = schedule_as_hours(scenario, schedule_mw)
    response = relay_response(scenario.system, hours)
    can_happen = ~np.isnan(figures_by_event(scenario.system, hours).loss_mw).ravel()
    return RelayResponse(
        time_s=response.time_s,
        frequency_hz=response.frequency_hz[can_happen],
        shed_mw=response.shed_mw[can_happen],
        lowest_hz=response.lowest_hz[can_happen],
        highest_hz=response.highest_hz[can_happen],
    )


def _caveat(system: System, hours_without_inertia: int, violations: list[Violation]) -> str:
    """Return a warning if the score says less about the schedule than it seems to, or else an empty text."""
    if system.shedding == "relays":
        return "" if system.relays else NO_RELAYS.format(system.name)
    if not hours_without_inertia or any(violation.kind == "unserved" for violation in violations):
        return ""
    return (
        f"In {count_with_noun(hours_without_inertia, 'hour')} no inertia is online, and no real grid "
        "could run so. The paper's "
        "rule charges nothing for that; under the relays it is a violation."
    )


def _likely_mistake(scenario: Scenario, schedule_mw: Floats, violations: list[Violation]) -> str:
    """Return a hint if the violations suggest that a schedule is in the wrong form, or else an empty text."""
    if not violations:
        return ""
    system = scenario.system
    units_mw = schedule_mw[:, system.unit_columns]
    running_mw = units_mw[units_mw > 0]
    if not len(running_mw):
        return ""
    total_mw = schedule_mw.sum(axis=1)
    island_violations = sum(violation.unit is None for violation in violations)

    if (running_mw == 1).all():
        return "The schedule holds only 0 and 1, as a commitment does. It must give each unit's output in MW."
    if running_mw.min() > 10 * system.p_max_mw.max():
        return "Every output is far above the largest unit's. A schedule is in MW, not kW."
    if running_mw.max() <= 1 and total_mw.sum() < 0.5 * scenario.net_demand_mw.sum():
        return "No output is above 1. A schedule is in MW, not in shares of each unit's capacity."
    if island_violations and _balances_with_batteries_reversed(scenario, schedule_mw):
        return (
            "The stores' sign looks reversed. Their column is positive while they give, and negative while they charge."
        )
    wrong_status = np.where(units_mw > 0, ~scenario.in_service, scenario.held_on)
    if wrong_status.any():
        t, i = np.argwhere(wrong_status)[0]
        status = "must run" if scenario.held_on[t, i] else "is out of service"
        return f"{system.unit_names[i]} {status} in hour {t + 1}. That counts as one of its limits."
    is_real_day = "@" in scenario.name
    if is_real_day and island_violations:
        if island_violations < scenario.hours / 4:
            return ""
        return "This is a real day. To play a plan that was made on its forecast, call score_plan(day, plan, seed)."
    for decimals in (0, 1, 2):
        if _explained_by_rounding(units_mw, violations, decimals):
            return (
                f"The outputs look rounded to {10.0**-decimals:g} MW, but the scorer allows only {UNIT_TOLERANCE_MW} "
                f"MW a unit and {BALANCE_TOLERANCE_MW} MW of balance. Keep three decimals or more."
            )
    if np.allclose(total_mw, scenario.demand_mw, atol=0.05) and (total_mw > scenario.most_generation_mw + 0.05).any():
        allowed = "only some" if scenario.curtailment else "no"
        return f"Generation equals demand, but this day allows {allowed} curtailment. Subtract wind and solar."
    return ""


def _balances_with_batteries_reversed(scenario: Scenario, schedule_mw: Floats) -> bool:
    """Return True if every hour would balance with the opposite sign on the batteries' outputs."""
    total_mw = schedule_mw.sum(axis=1) - 2 * schedule_mw[:, scenario.system.battery_columns].sum(axis=1)
    enough = total_mw >= scenario.net_demand_mw - BALANCE_TOLERANCE_MW
    not_too_much = total_mw <= scenario.most_generation_mw + BALANCE_TOLERANCE_MW
    return bool((enough & not_too_much).all())


def _explained_by_rounding(units_mw: Floats, violations: list[Violation], decimals: int) -> bool:
    """Return True if the outputs are rounded to `decimals`, and most violations are small enough to be due to it."""
    if not np.allclose(units_mw, units_mw.round(decimals), rtol=0, atol=1e-5):
        return False
    step_mw = 10.0**-decimals
    online_count = (units_mw > 0).sum(axis=1)
    explained = 0
    for violation in violations:
        # Rounding moves each output by half a step at most, and an hour's sum by that for each unit online.
        most_error_mw = step_mw if violation.unit else step_mw / 2 * online_count[violation.hour - 1]
        if violation.kind not in ("min-up", "min-down") and violation.amount <= most_error_mw + 1e-6:
            explained += 1
    return explained > len(violations) / 2
