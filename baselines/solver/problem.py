"""The optimisation problem that every search takes: a day, a formulation, and the price and margins to plan with.

All problems are unit commitment under the RoCoF limit. A *formulation* adds its own constraints to each hour. Its
*dispatcher* solves the small problem that is left once the hour's *commitment*, the units that are online, is fixed.

Dispatchers work on batches of *cases*. A case is one commitment in one hour: `hour` is (cases,), counted from 0, and
`online` is (cases, units).
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import DECIMALS, Incumbent
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, BatteryRanges, battery_ranges, output_ranges
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.programs import Programs, programs_of
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import UnitClasses, ordered_classes, single_unit_classes, sort_equal_units
from fcuc_bench.scoring.hour import OPERATION
from fcuc_bench.scoring.score import Ledger, settle_schedule

# A function that adds a formulation's constraints and costs to an hour.
Rule = Callable[[Hour], Any]
# A schedule may break those constraints by this much, which covers a solver's tolerances and rounding to six decimals.
RULE_TOLERANCE_MW = 1e-4


class PricedCommitments(NamedTuple):
    """For each case: an optimistic cost, a first dispatch, and each unit's least and most output.

    The cost is infinite if the commitment cannot serve the hour.
    """

    cost_eur: Floats
    dispatch_mw: Floats
    floor_mw: Floats
    cap_mw: Floats


class DispatchedCommitments(NamedTuple):
    """For each case: the best dispatch found, and a lower bound on its cost, which is infinite if none is feasible."""

    dispatch_mw: Floats
    bound_eur: Floats


class Evaluation(NamedTuple):
    """A schedule's cost under a formulation, infinite if it breaks a constraint, and the total UFLS in that cost."""

    cost_eur: float
    ufls_mw: float = 0.0


class DispatchRequest(NamedTuple):
    """Cases to dispatch beside a battery.

    Each has its hour, each unit's range of output, the least that the units must generate together, and the battery's
    room, which is the power that it can add after an outage.
    """

    hour: Ints
    low_mw: Floats
    high_mw: Floats
    generation_mw: Floats
    room_mw: Floats

    def take(self, cases: Ints) -> "DispatchRequest":
        return DispatchRequest._make(part[cases] for part in self)


class DispatchResult(NamedTuple):
    """For each case of a request: the least cost, its slopes in generation and in room (EUR/MW), and the solution."""

    cost_eur: Floats
    per_generation: Floats
    per_room: Floats
    dispatch_mw: Floats
    ufls_mw: Floats


class Dispatcher(Protocol):
    """Prices and dispatches fixed commitments under one formulation, with no ramps and with the batteries idle."""

    def price(self, problem: "Problem", hour: Ints, online: Bools) -> PricedCommitments:
        """Return an optimistic cost for each case. This must be fast enough to run on every commitment."""

    def dispatch(self, problem: "Problem", hour: Ints, online: Bools, budget: Budget) -> DispatchedCommitments:
        """Return the best dispatch of each case. This runs only on the few commitments that could be optimal."""

    def evaluate(self, problem: "Problem", schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        """Return the cost of a whole schedule, in whose `ledger` the scorer found no violation."""


class BatteryDispatcher(Dispatcher, Protocol):
    """A dispatcher that also lets a search move one battery. Its costs must be convex in generation and in room."""

    def battery_ranges(self, problem: "Problem", hour: Ints, online: Bools) -> BatteryRanges:
        """Return the range of each unit's output and of the battery's, for each case."""

    def dispatch_at(self, problem: "Problem", request: DispatchRequest, exact: bool) -> DispatchResult:
        """Return each case's cheapest dispatch. Unless `exact`, the cost may be only a lower bound."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Formulation:
    """The constraints that a method adds to each hour, their dispatcher, and some facts about them.

    Attributes:
        rule: The function that adds the constraints to an `Hour`.
        dispatcher: Prices and dispatches fixed commitments. `ProgramDispatcher` and `MipDispatcher` work for any
            `rule`.
        name: What messages call a user's rule.
        note: What a user should know about the formulation on this system.
        infeasible_reason: Why an hour is infeasible. It ends the sentence "Hour 3 cannot be served: at a net demand of
            25 MW, ...".
        batched: True if `rule` takes many hours at once, along a first axis. Otherwise it is called for each hour,
            and the problem finds out from the constraints whether they are symmetric and see all events.
        compact: True if the constraints are linear in the units' on/off variables. False if `rule` can only state
            them for given commitments.
        symmetric: True if the constraints treat equal units alike.
        sees_events: True if they also cover the events other than the outage of one unit.
        listed_rule: A tighter `rule` for a MIP that picks from a list of priced commitments.
        firm_mw: Returns the most net demand that an hour of a given day can have and still meet the constraints.
    """

    rule: Rule
    dispatcher: Dispatcher
    name: str = ""
    note: str = ""
    infeasible_reason: str = "no set of units keeps the RoCoF limit"
    batched: bool = True
    compact: bool = True
    symmetric: bool = True
    sees_events: bool = False
    listed_rule: Rule | None = None
    firm_mw: Callable[[Scenario], float] = lambda scenario: np.inf


@dataclass(frozen=True, eq=False)
class Problem:
    """A day to schedule under a formulation.

    Attributes:
        ufls_cost: The price of UFLS to plan with, in EUR per MW shed. By default it is the system's.
        schedules_storage: True if the search moves the batteries. Otherwise schedules have no columns for them.
        reserve_sigmas: The extra reserve kept for forecast error, in standard deviations of net demand.
        range_sigmas: How far the online units must be able to move either way, in the same unit.
        held_mw: Fixed outputs of the batteries, (hours, batteries). Only the dispatcher `ProgramDispatcher` supports
            them.
        ufls_eur_per_mw_h: If given, one hourly price for UFLS after any event, whatever its rate and `ufls_cost`.
        memo: Where a dispatcher may keep what it learns from one call to the next.
    """

    scenario: Scenario
    formulation: Formulation
    ufls_cost: float | None = None
    schedules_storage: bool = False
    reserve_sigmas: float = 0.0
    range_sigmas: float = 0.0
    held_mw: Floats | None = None
    ufls_eur_per_mw_h: float | None = None
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def event_prices(self) -> Floats:
        """The cost in EUR, for one hour, of each MW of UFLS that an event would cause, by event."""
        prices = self.scenario.system.ufls_eur_per_mw_h(self.ufls_cost)
        return prices if self.ufls_eur_per_mw_h is None else np.full(len(prices), self.ufls_eur_per_mw_h)

    @property
    def unit_prices(self) -> Floats:
        """The `event_prices` of the units' own outages, by unit."""
        return self.scenario.system.events.select_unit_outages(self.event_prices)

    @cached_property
    def programs(self) -> Programs | None:
        """Each hour's constraints as a small linear program, or None if the formulation is batched."""
        return None if self.formulation.batched else programs_of(self)

    def with_batteries_held(self, batteries_mw: Floats) -> "Problem":
        """Return the same problem with the batteries' outputs fixed, (hours, batteries)."""
        problem = dataclasses.replace(self, held_mw=batteries_mw)
        # The programs are slow to build and stay the same, so the copy starts with them in its cache.
        vars(problem)["programs"] = self.programs
        return problem

    @property
    def symmetric(self) -> bool:
        """True if equal units are interchangeable under the formulation."""
        return self.formulation.symmetric and (not self.programs or self.programs.symmetric)

    @property
    def least_extra_eur(self) -> Floats:
        """The least that a user's rule can add to each hour's cost, which is negative if the rule can earn money.

        Searches subtract it, so that the costs that they compare are never below 0.
        """
        return self.programs.least_eur if self.programs else np.zeros(self.scenario.hours)

    @cached_property
    def classes(self) -> UnitClasses:
        """The groups of interchangeable units. If the formulation is not symmetric, each unit is a group."""
        return ordered_classes(self.scenario) if self.symmetric else single_unit_classes(self.scenario)

    @cached_property
    def reserve_margin_mw(self) -> Floats:
        """`reserve_sigmas` in MW, by hour."""
        return self.reserve_sigmas * self.scenario.system.forecast_error.net_std_mw(self.scenario.series_mw)

    @cached_property
    def range_margin_mw(self) -> Floats:
        """`range_sigmas` in MW, by hour."""
        return self.range_sigmas * self.scenario.system.forecast_error.net_std_mw(self.scenario.series_mw)

    @property
    def max_total_p_min_mw(self) -> Floats:
        """The most that the online units' minimum outputs may sum to, by hour, if they are to keep the margin down."""
        scenario = self.scenario
        curtailable_mw = scenario.most_generation_mw - scenario.net_demand_mw
        # Curtailment takes up an error in wind and sun, but not one in demand.
        demand_error_mw = self.range_sigmas * scenario.system.forecast_error.demand * scenario.demand_mw
        margin_down_mw = np.maximum(self.range_margin_mw - curtailable_mw, demand_error_mw)
        return np.asarray(scenario.most_generation_mw - margin_down_mw)

    def ranges(self, hour: Ints, online: Bools) -> tuple[Floats, Floats, Bools]:
        """Return each unit's least and most output, and whether each case can meet its net demand with the margins.

        The outputs keep the units' limits and the RoCoF limit. The formulation's constraints are not applied.
        """
        low_mw, high_mw, fits = output_ranges(self.scenario, hour, online)
        needed_mw = self.scenario.net_demand_mw + self.range_margin_mw
        fits &= high_mw.sum(axis=1) >= needed_mw[hour] - SLACK_MW
        fits &= low_mw.sum(axis=1) <= self.max_total_p_min_mw[hour] + SLACK_MW
        return low_mw, high_mw, fits

    def ranges_beside_battery(self, hour: Ints, online: Bools) -> BatteryRanges:
        """Return the units' and the battery's ranges of output for each case, before the formulation's constraints.

        The units alone hold the margins, since the battery's energy may not last.
        """
        needed_mw = self.scenario.net_demand_mw + self.range_margin_mw
        return battery_ranges(self.scenario, hour, online, needed_mw, self.max_total_p_min_mw)

    # The next five methods only pass the problem to its dispatcher. `Dispatcher` says what each returns.

    def price(self, hour: Ints, online: Bools) -> PricedCommitments:
        return self.formulation.dispatcher.price(self, hour, online)

    def least_cost_eur(self, hour: Ints, online: Bools) -> Floats:
        return self.price(hour, online).cost_eur

    def dispatch(self, hour: Ints, online: Bools, budget: Budget) -> DispatchedCommitments:
        return self.formulation.dispatcher.dispatch(self, hour, online, budget)

    def battery_ranges(self, hour: Ints, online: Bools) -> BatteryRanges:
        return cast(BatteryDispatcher, self.formulation.dispatcher).battery_ranges(self, hour, online)

    def dispatch_at(self, request: DispatchRequest, exact: bool = True) -> DispatchResult:
        return cast(BatteryDispatcher, self.formulation.dispatcher).dispatch_at(self, request, exact)

    def evaluate(self, schedule_mw: Floats) -> Evaluation:
        """Return a schedule's cost under the formulation. It is infinite if the scorer finds any violation."""
        ledger = settle_schedule(self.scenario, schedule_mw)
        if not ledger.breaks_no_rule:
            return Evaluation(np.inf)
        return self.formulation.dispatcher.evaluate(self, schedule_mw, ledger)

    def evaluate_estimate(self, ledger: Ledger, ufls_mw: Floats, excess_mw: Floats | float = 0.0) -> Evaluation:
        """Return a schedule's operation cost plus the price of its estimated UFLS, (hours, lost unit).

        `excess_mw` is how far it breaks the formulation's constraints. Beyond the tolerance, the cost is infinite.
        """
        if np.max(excess_mw) > RULE_TOLERANCE_MW:
            return Evaluation(np.inf)
        cost_eur = ledger.cost_eur[:, OPERATION].sum() + (ufls_mw @ self.unit_prices).sum()
        return Evaluation(float(cost_eur), float(ufls_mw.sum()))

    def as_incumbent(self, schedule_mw: Floats) -> Incumbent:
        """Return a schedule, rounded and with its cost, or an empty `Incumbent` if it is not feasible.

        Among interchangeable units, the earlier ones are made to run first.
        """
        if self.held_mw is not None:
            schedule_mw = np.column_stack([schedule_mw, self.held_mw])
        schedule_mw = schedule_mw.round(DECIMALS)
        if self.symmetric:
            schedule_mw = sort_equal_units(self.scenario, schedule_mw)
        cost_eur = self.evaluate(schedule_mw).cost_eur
        return Incumbent(schedule_mw, cost_eur) if cost_eur < np.inf else Incumbent()
