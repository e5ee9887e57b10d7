"""The score of a schedule: operation cost, plus the cost of simulated UFLS, plus penalties."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats, as_megawatts, widened
from fcuc_bench.errors import InputError, counted
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.device import BALANCE_TOLERANCE_MW, NO_INERTIA, SURPLUS, UNIT_TOLERANCE_MW, VIOLATION_KINDS
from fcuc_bench.model.forecast import seed_word
from fcuc_bench.model.scenario import DynamicsDraw, require_scenario, varied
from fcuc_bench.model.store import buy_back_eur, move_levels
from fcuc_bench.model.system import NO_RELAYS, columns_among
from fcuc_bench.model.unit import move_on, running_costs_eur
from fcuc_bench.physics.dynamics import AS_FILED, draw_factors, dynamics_error_on, dynamics_key
from fcuc_bench.physics.frequency import Hours, as_hours, battery_room_mw, figures_of
from fcuc_bench.physics.optimal_ufls import optimal_mw, unavoidable_mw
from fcuc_bench.physics.outages import RelayResponse, extremes_hz, relay_response
from fcuc_bench.physics.records import pack
from fcuc_bench.physics.relays import whole_events
from fcuc_bench.scoring.hour import Account, Before, Needs, settle, violations_shape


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
        return dataclasses.asdict(self)


@dataclass(frozen=True, eq=False)
class Ledger:
    """The hour-by-hour figures behind a score. UFLS is what is charged for, by event."""

    cost_eur: Floats
    ufls_mw: Floats
    violations: Floats

    @property
    def total_eur(self) -> float:
        return float(self.cost_eur.sum())

    @property
    def clean(self) -> bool:
        return not self.violations.any()


def as_schedule(scenario: Scenario, schedule_mw: ArrayLike | None) -> Floats:
    """A checked copy, in which a unit within tolerance of zero is off. Batteries that have no columns are idle."""
    system = require_scenario(scenario).system
    if schedule_mw is None:
        raise InputError(f"{scenario.name}: the schedule is None. Did the method find one?")
    if hasattr(schedule_mw, "objective_eur"):
        raise InputError(f"{scenario.name}: this is a Solution. Pass its .schedule.")
    if hasattr(schedule_mw, "columns"):
        schedule_mw = _from_frame(scenario, schedule_mw)
    schedule = as_megawatts(schedule_mw, "schedule", noise_mw=UNIT_TOLERANCE_MW, signed=system.battery_columns)
    if schedule.shape not in ((scenario.hours, len(names)) for names in (system.unit_names, system.column_names)):
        more = f", then {len(system.batteries)} more for batteries" * bool(system.batteries)
        raise InputError(
            f"The schedule has shape {schedule.shape}, but {scenario.name} has {scenario.hours} hours "
            f"and {len(system.units)} units{more}."
        )
    return widened(schedule, len(system.column_names))


def _from_frame(scenario: Scenario, frame: Any) -> ArrayLike:
    """Units by their names, and rows by the column or index `hour` if there is one."""
    system = scenario.system
    rows = np.asarray(frame[columns_among(system, frame.columns, f"{scenario.name}: the schedule")])
    index = getattr(frame, "index", None)
    named = [(title, frame[title]) for title in frame.columns] + [(getattr(index, "name", None), index)]
    hours = next((values for title, values in named if str(title).strip().lower() == "hour"), None)
    if hours is None or np.asarray(hours).dtype.kind not in "iuf":
        return rows
    if (np.diff(np.sort(hours)) != 1).any():
        raise InputError(f"{scenario.name}: an hour of the schedule is missing or doubled.")
    return rows[np.argsort(np.asarray(hours))]


def keep_ledger(scenario: Scenario, schedule_mw: Floats, factors: Floats = AS_FILED) -> Ledger:
    """Settle each hour of a schedule that is known to be well formed."""
    system, hours = scenario.system, len(schedule_mw)
    (units, grid), levels_mwh = pack(system), levels_of(scenario, schedule_mw)
    violations = np.zeros((hours, *violations_shape(system)))
    ledger = Ledger(np.zeros((hours, 3)), np.zeros((hours, len(system.events))), violations)
    status, last_mw = scenario.initial_hours.copy(), scenario.initial_mw.copy()
    available, most_mw, series_mw = scenario.in_service.copy(), scenario.most_generation_mw, scenario.series_mw
    for t, output_mw in enumerate(np.array(widened(schedule_mw, len(system.column_names)), order="C")):
        due_mwh = scenario.due_level_mwh[: None if t == scenario.hours - 1 else 0].copy()
        needs = Needs(series_mw[t], scenario.net_demand_mw[t], most_mw[t], available[t], due_mwh)
        account = Account(ledger.cost_eur[t], ledger.ufls_mw[t], ledger.violations[t])
        settle(units, grid, factors, Before(status, last_mw, levels_mwh[t]), needs, output_mw, account)
        move_on(status, last_mw, output_mw)
    return ledger


def dynamics_of(real: Scenario, error: float | None, seed: int | None) -> Floats:
    """Return the factors on a real day's dynamics. An error or a seed of None is taken from the day's own draw."""
    draw = real.dynamics_draw or DynamicsDraw()
    error = dynamics_error_on(real.system, draw.dynamics_error if error is None else error)
    word = seed_word(draw.seed if seed is None else seed)
    width = max(len(real.system.units), len(real.system.relays))
    return draw_factors(error, dynamics_key(real.base.series_mw), word, width) if error else AS_FILED


def levels_of(scenario: Scenario, schedule_mw: Floats) -> Floats:
    """The batteries' levels as each hour of a schedule begins, and after its last."""
    levels_mwh = np.zeros((len(schedule_mw) + 1, 1)) + scenario.first_level_mwh
    # This spares a first run the compiling of a kernel.
    if not scenario.system.batteries:
        return levels_mwh
    for t, output_mw in enumerate(widened(schedule_mw, len(scenario.system.column_names))):
        levels_mwh[t + 1] = levels_mwh[t]
        move_levels(pack(scenario.system).grid, levels_mwh[t + 1], output_mw.copy())
    return levels_mwh


def hours_of(scenario: Scenario, schedule_mw: Floats) -> Hours:
    """A schedule as a shedding rule takes it."""
    level_mwh = levels_of(scenario, schedule_mw)[:-1]
    return as_hours(scenario.system, schedule_mw, scenario.demand_mw, level_mwh, scenario.wind_mw, scenario.solar_mw)


def least_ufls_of(scenario: Scenario, schedule_mw: Floats) -> Floats:
    """Optimal UFLS by hour and event, whatever rule the score charges for."""
    return optimal_mw(scenario.system, *hours_of(scenario, schedule_mw))


def rooms_of(scenario: Scenario, schedule_mw: Floats) -> Floats:
    """What each battery can add after an outage, in each hour of a schedule."""
    return battery_room_mw(scenario.system, schedule_mw.round(9), levels_of(scenario, schedule_mw)[:-1])


def buy_back_of(scenario: Scenario, last_mwh: Floats) -> float:
    """What it costs to end the day at these levels."""
    grid = pack(scenario.system).grid
    return sum(buy_back_eur(grid, k, short_mwh) for k, short_mwh in enumerate(scenario.due_level_mwh - last_mwh))


def list_violations(system: System, hour: int, amounts: Floats) -> list[Violation]:
    """One hour's table of amounts, by kind and unit, as records."""
    found = []
    # Flat, as an environment asks this in most steps of a new agent.
    for place in amounts.ravel().nonzero()[0].tolist():
        kind, column = divmod(place, amounts.shape[1])
        unit = system.column_names[column] if SURPLUS < kind < NO_INERTIA else None
        found.append(Violation(VIOLATION_KINDS[kind], hour, unit, amounts.item(place)))
    return found


def outage_traces(scenario: Scenario, schedule_mw: Floats) -> RelayResponse:
    """Every event that can happen, in every hour, under the relays: a row each."""
    system, hours = scenario.system, hours_of(scenario, schedule_mw)
    every, happens = relay_response(system, hours), ~np.isnan(figures_of(system, hours).loss_mw).ravel()
    parts = every.frequency_hz, every.shed_mw, every.lowest_hz, every.highest_hz
    return RelayResponse(every.time_s, *(part[happens] for part in parts))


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
    scenario = varied(scenario, system, shedding)
    schedule_mw, system = as_schedule(scenario, schedule), scenario.system
    factors = dynamics_of(scenario, dynamics_error, seed)
    ledger = keep_ledger(scenario, schedule_mw, factors)
    levels_mwh = levels_of(scenario, schedule_mw)
    hours = hours_of(scenario, schedule_mw)
    forced_mw, relays = unavoidable_mw(system, *hours, factors), whole_events(system, *hours, factors=factors)
    lowest_hz, highest_hz = extremes_hz(system, hours, relays, factors)
    operation_eur, ufls_eur, penalty_eur = ledger.cost_eur.sum(axis=0).tolist()
    violations = [
        found for t, amounts in enumerate(ledger.violations) for found in list_violations(system, t + 1, amounts)
    ]
    least_mw = ledger.ufls_mw if system.shedding == "optimal" else optimal_mw(system, *hours, factors)
    no_machine = ~schedule_mw[:, system.unit_columns].any(axis=1) & (scenario.demand_mw > 0)
    weightless_h = 0 if system.store_inertia_mw_s_per_hz else int(no_machine.sum())
    slip = _likely_slip(scenario, schedule_mw, violations) if violations else ""
    return Score(
        operation_cost_eur=operation_eur,
        ufls_cost_eur=ufls_eur,
        penalty_eur=penalty_eur,
        total_cost_eur=operation_eur + ufls_eur + penalty_eur,
        simulated_ufls_mw=system.events.total(least_mw),
        unavoidable_ufls_mw=system.events.total(forced_mw),
        relay_shed_mw=system.events.total(relays.shed_mw),
        lowest_frequency_hz=lowest_hz,
        violations=violations,
        highest_frequency_hz=highest_hz,
        hint=slip or _caveat(system, weightless_h, violations),
        levels_mwh=levels_mwh.tolist(),
        next_state=_next_state(scenario, schedule_mw, levels_mwh[-1]),
        blackouts=round(system.events.total(relays.blackout)),
        shedding=system.shedding,
        hours_without_inertia=weightless_h,
    )


def _caveat(system: System, weightless_h: int, violations: list[Violation]) -> str:
    if system.shedding == "relays":
        return "" if system.relays else NO_RELAYS.format(system.name)
    if not weightless_h or any(violation.kind == "unserved" for violation in violations):
        return ""
    return (
        f"In {counted(weightless_h, 'hour')} no inertia is online, and no real grid could run so. The paper's rule "
        "charges nothing for that; under the relays it is a violation."
    )


def _next_state(scenario: Scenario, schedule_mw: Floats, level_mwh: Floats) -> dict[str, Any]:
    system, status, last_mw = scenario.system, scenario.initial_hours.copy(), scenario.initial_mw.copy()
    for output_mw in schedule_mw:
        move_on(status, last_mw, output_mw.copy())
    return {
        "initial_hours": status.tolist(),
        "initial_mw": (last_mw.clip(system.p_min_mw, system.p_max_mw) * (status > 0)).tolist(),
        "initial_level_mwh": level_mwh.tolist(),
    }


def _likely_slip(scenario: Scenario, schedule_mw: Floats, violations: list[Violation]) -> str:
    """Recognise a schedule that is in the wrong form, rather than a poor one."""
    total_mw, net_mw = schedule_mw.sum(axis=1), scenario.net_demand_mw
    schedule_mw, stores_mw = (
        schedule_mw[:, scenario.system.unit_columns],
        schedule_mw[:, scenario.system.battery_columns],
    )
    running_mw = schedule_mw[schedule_mw > 0]
    if not len(running_mw):
        return ""
    if (running_mw == 1).all():
        return "The schedule holds only 0 and 1, as a commitment does. It must give each unit's output in MW."
    if running_mw.min() > 10 * scenario.system.p_max_mw.max():
        return "Every output is far above the largest unit's. A schedule is in MW, not kW."
    if running_mw.max() <= 1 and total_mw.sum() < 0.5 * net_mw.sum():
        return "No output is above 1. A schedule is in MW, not in shares of each unit's capacity."
    flipped_mw, slack_mw = total_mw - 2 * stores_mw.sum(axis=1), BALANCE_TOLERANCE_MW
    balances = (net_mw - slack_mw <= flipped_mw) & (flipped_mw <= scenario.most_generation_mw + slack_mw)
    if balances.all() and any(violation.unit is None for violation in violations):
        return (
            "The stores' sign looks reversed. Their column is positive while they give, and negative while they charge."
        )
    for t, i in np.argwhere(np.where(schedule_mw > 0, ~scenario.in_service, scenario.held_on)):
        rule = "must run" if scenario.held_on[t, i] else "is out of service"
        return f"{scenario.system.unit_names[i]} {rule} in hour {t + 1}. That counts as one of its limits."
    if "@" in scenario.name and any(violation.unit is None for violation in violations):
        return "This is a real day. To play a plan that was made on its forecast, call score_plan(day, plan, seed)." * (
            sum(violation.unit is None for violation in violations) >= scenario.hours / 4
        )
    for decimals in (0, 1, 2):
        # Rounding moves each output by half a step at most, and an hour's sum by that for each unit online.
        step_mw, online = 10.0**-decimals, (schedule_mw > 0).sum(axis=1)
        small = [v for v in violations if v.amount <= (step_mw if v.unit else step_mw / 2 * online[v.hour - 1]) + 1e-6]
        rounded = np.allclose(running_mw, running_mw.round(decimals), rtol=0, atol=1e-5)
        if rounded and sum("min-" not in v.kind for v in small) > len(violations) / 2:
            return (
                f"The outputs look rounded to {step_mw:g} MW, but the scorer allows only {UNIT_TOLERANCE_MW} MW "
                f"a unit and {BALANCE_TOLERANCE_MW} MW of balance. Keep three decimals or more."
            )
    if np.allclose(total_mw, scenario.demand_mw, atol=0.05) and (total_mw > scenario.most_generation_mw + 0.05).any():
        allowed = "only some" if scenario.curtailment else "no"
        return f"Generation equals demand, but this day allows {allowed} curtailment. Subtract wind and solar."
    return ""


def hour_cost_eur(system: System, units_mw: Floats, ufls_mw: Floats) -> Floats:
    """Each row's running cost, and that of its UFLS, which is by event or only for the units' own."""
    running_eur = running_costs_eur(pack(system).units, np.ascontiguousarray(units_mw))
    return np.asarray(running_eur + ufls_mw @ system.ufls_eur_per_mw_h()[: ufls_mw.shape[1]])
