"""The one objective that every search takes: a day, a formulation, and the price and margins to plan with.

A formulation is a rule on each hour, stated as rows, on top of unit commitment under the RoCoF limit. All else that it
declares either lets a faster search be used, or warns the router off a bound that would be false.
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
from fcuc_bench.model.commitments import Classes, first_runs_first, ordered_classes, single_units
from fcuc_bench.scoring.hour import OPERATION
from fcuc_bench.scoring.score import Ledger, keep_ledger

Rule = Callable[[Hour], Any]
# What a solver's own tolerances and six decimals can leave of a rule.
RULE_TOLERANCE_MW = 1e-4


class Priced(NamedTuple):
    """A row for each hour and commitment, with each unit's range. Where it cannot serve, the cost is infinite."""

    cost_eur: Floats
    dispatch_mw: Floats
    floor_mw: Floats
    cap_mw: Floats


class Dispatched(NamedTuple):
    """For each row: the best dispatch found, and a lower bound on its cost (infinite if it has none)."""

    dispatch_mw: Floats
    bound_eur: Floats


class Evaluation(NamedTuple):
    """A schedule's planned cost, which is infinite if it breaks the rule, and the UFLS in all that this counts."""

    cost_eur: float
    ufls_mw: float = 0.0


class DispatchRequest(NamedTuple):
    """A row for each program: its hour, each unit's range, the least that they generate, and the batteries' room."""

    hour: Ints
    low_mw: Floats
    high_mw: Floats
    generation_mw: Floats
    room_mw: Floats

    def take(self, rows: Ints) -> "DispatchRequest":
        return DispatchRequest._make(part[rows] for part in self)


class DispatchResult(NamedTuple):
    """Each row's least cost, how that rises with a MW of generation and of room, and the solution."""

    cost_eur: Floats
    per_generation: Floats
    per_room: Floats
    dispatch_mw: Floats
    ufls_mw: Floats


class Dispatcher(Protocol):
    """Each row of `online` is a commitment in that row's `hour`. Ramps are left out, and the batteries are idle."""

    def price(self, problem: "Problem", hour: Ints, online: Bools) -> Priced:
        """An optimistic cost, cheap enough to give to every commitment."""

    def dispatch(self, problem: "Problem", hour: Ints, online: Bools, budget: Budget) -> Dispatched:
        """The best dispatch, for the few commitments that could be optimal."""

    def evaluate(self, problem: "Problem", schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        """For a whole schedule with no violation."""


class BatteryDispatcher(Dispatcher, Protocol):
    """What the search beside one battery needs too. Costs must be convex in generation and room."""

    def battery_ranges(self, problem: "Problem", hour: Ints, online: Bools) -> BatteryRanges: ...

    def dispatch_at(self, problem: "Problem", request: DispatchRequest, exact: bool) -> DispatchResult:
        """Unless `exact`, a lower bound will do."""


class Relaxation(NamedTuple):
    """A problem to solve first, in a share of the time, since its bound holds for the harder one.

    If its schedule comes within `enough_gap` of that bound, the slow searches are spared.
    """

    problem: Callable[["Problem"], "Problem"]
    share: float
    gap: float = 0.0
    enough_gap: float = 0.0


class Polish(NamedTuple):
    """A local search for the last schedule, by the cost of some hours' dispatches, from so many starts each."""

    cost_eur: Callable[["Problem", Ints, Floats], Floats]
    starts: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Formulation:
    """A rule, and what is known of it.

    Attributes:
        rule: Adds its rows to an `Hour`.
        dispatcher: How fixed commitments are priced. `RuleLp` and `Milp` need nothing but the rule.
        name: The rule's, for messages.
        note: What a user should know of it on this system.
        unmet: Ends the sentence "Hour 3 cannot be served: at a net demand of 25 MW, ...".
        batched: Whether the rule takes many hours at once, along a first axis. The other flags of a rule that does
            not are read off its rows.
        compact: False if the rule asks which units are online, and so is not linear in that.
        symmetric: Whether it treats equal units alike.
        sees_events: Whether it covers the events that are not one unit's outage.
        listed_rule: Tighter rows for a model that picks from listed commitments, whose ranges are priced already.
        firm_mw: No hour with more net demand than this can keep the rule.
        ufls_eur_per_mw_h: In the place of every event's price.
        easier: See `Easier`.
        proves: False if the dispatcher's costs after `dispatch` are no bounds. `weak_bound` may then give one.
        guesses: Whether even its prices are only guesses, and dear ones.
        own_search: In the place of the MIP over its rows, if those do not state the whole objective.
        polish: See `Polish`.
    """

    rule: Rule
    dispatcher: Dispatcher
    name: str = ""
    note: str = ""
    unmet: str = "no set of units keeps the RoCoF limit"
    batched: bool = True
    compact: bool = True
    symmetric: bool = True
    sees_events: bool = False
    listed_rule: Rule | None = None
    firm_mw: Callable[[Scenario], float] = lambda _: np.inf
    ufls_eur_per_mw_h: float | None = None
    easier: Relaxation | None = None
    proves: bool = True
    weak_bound: Callable[["Problem", Budget], float] = lambda *_: -np.inf
    guesses: bool = False
    own_search: Callable[["Problem", Budget, Incumbent, Bools | None], tuple[Incumbent, Bools | None]] | None = None
    polish: Polish | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """`ufls_cost` is the price to plan with, by default the system's.

    The two margins are for forecast error, in standard deviations of net demand. Unless it `schedules_storage`, the
    batteries are idle, and its schedules have no columns for them. `memo` is for what a dispatcher learns.
    `held_mw` fixes the batteries' outputs by hour, which only `RuleLp` can take.
    """

    scenario: Scenario
    formulation: Formulation
    ufls_cost: float | None = None
    schedules_storage: bool = False
    reserve_sigmas: float = 0.0
    range_sigmas: float = 0.0
    held_mw: Floats | None = None
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def event_prices(self) -> Floats:
        """What a MW of UFLS after each event costs in an hour."""
        prices, own = self.scenario.system.ufls_eur_per_mw_h(self.ufls_cost), self.formulation.ufls_eur_per_mw_h
        return prices if own is None else np.full(len(prices), own)

    @property
    def unit_prices(self) -> Floats:
        return self.scenario.system.events.of_units(self.event_prices)

    @cached_property
    def programs(self) -> Programs | None:
        """The rows of a rule on one hour at a time."""
        return None if self.formulation.batched else programs_of(self)

    def holding(self, batteries_mw: Floats) -> "Problem":
        """The rule's rows are not read again."""
        other = dataclasses.replace(self, held_mw=batteries_mw)
        vars(other)["programs"] = self.programs
        return other

    @property
    def symmetric(self) -> bool:
        return self.formulation.symmetric and (not self.programs or self.programs.symmetric)

    @property
    def least_extra_eur(self) -> Floats:
        """The most that the rule can earn in each hour, as a cost. Searches count from it, and so never below 0."""
        return self.programs.least_eur if self.programs else np.zeros(self.scenario.hours)

    @cached_property
    def classes(self) -> Classes:
        return ordered_classes(self.scenario) if self.symmetric else single_units(self.scenario)

    @cached_property
    def reserve_margin_mw(self) -> Floats:
        return self.reserve_sigmas * self.scenario.system.forecast_error.net_std_mw(self.scenario.series_mw)

    @cached_property
    def range_margin_mw(self) -> Floats:
        return self.range_sigmas * self.scenario.system.forecast_error.net_std_mw(self.scenario.series_mw)

    @property
    def lowest_top_mw(self) -> Floats:
        """The most that the online units' minimum outputs may sum to."""
        scenario = self.scenario
        spare_mw = scenario.most_generation_mw - scenario.net_demand_mw
        # Curtailment takes up any error in wind and sun, but not one in demand.
        of_demand_mw = self.range_sigmas * scenario.system.forecast_error.demand * scenario.demand_mw
        return np.asarray(scenario.most_generation_mw - np.maximum(self.range_margin_mw - spare_mw, of_demand_mw))

    def ranges(self, hour: Ints, online: Bools) -> tuple[Floats, Floats, Bools]:
        """Each unit's least and most output before the rule, and whether the hour and its margin fit them."""
        low_mw, high_mw, fits = output_ranges(self.scenario, hour, online)
        fits &= high_mw.sum(axis=1) >= (self.scenario.net_demand_mw + self.range_margin_mw)[hour] - SLACK_MW
        return low_mw, high_mw, fits & (low_mw.sum(axis=1) <= self.lowest_top_mw[hour] + SLACK_MW)

    def ranges_beside_battery(self, hour: Ints, online: Bools) -> BatteryRanges:
        """The units alone hold the margins, as the battery's energy may not last."""
        needed_mw = self.scenario.net_demand_mw + self.range_margin_mw
        return battery_ranges(self.scenario, hour, online, needed_mw, self.lowest_top_mw)

    def price(self, hour: Ints, online: Bools) -> Priced:
        return self.formulation.dispatcher.price(self, hour, online)

    def least_cost_eur(self, hour: Ints, online: Bools) -> Floats:
        return self.price(hour, online).cost_eur

    def dispatch(self, hour: Ints, online: Bools, budget: Budget) -> Dispatched:
        return self.formulation.dispatcher.dispatch(self, hour, online, budget)

    def battery_ranges(self, hour: Ints, online: Bools) -> BatteryRanges:
        return cast(BatteryDispatcher, self.formulation.dispatcher).battery_ranges(self, hour, online)

    def dispatch_at(self, request: DispatchRequest, exact: bool = True) -> DispatchResult:
        return cast(BatteryDispatcher, self.formulation.dispatcher).dispatch_at(self, request, exact)

    def evaluate(self, schedule_mw: Floats) -> Evaluation:
        """The scorer has the first word."""
        ledger = keep_ledger(self.scenario, schedule_mw)
        return self.formulation.dispatcher.evaluate(self, schedule_mw, ledger) if ledger.clean else Evaluation(np.inf)

    def planned(self, ledger: Ledger, ufls_mw: Floats, excess_mw: Floats | float = 0.0) -> Evaluation:
        """From the estimate for each hour and unit's outage, and by how much the rule is broken."""
        if np.max(excess_mw) > RULE_TOLERANCE_MW:
            return Evaluation(np.inf)
        cost_eur = ledger.cost_eur[:, OPERATION].sum() + (ufls_mw @ self.unit_prices).sum()
        return Evaluation(float(cost_eur), float(ufls_mw.sum()))

    def candidate(self, schedule_mw: Floats) -> Incumbent:
        """A schedule at its planned cost, if it is valid and keeps the rule."""
        schedule_mw = schedule_mw if self.held_mw is None else np.column_stack([schedule_mw, self.held_mw])
        schedule_mw = schedule_mw.round(DECIMALS)
        schedule_mw = first_runs_first(self.scenario, schedule_mw) if self.symmetric else schedule_mw
        cost_eur = self.evaluate(schedule_mw).cost_eur
        return Incumbent(schedule_mw, cost_eur) if cost_eur < np.inf else Incumbent()
