"""Unit commitment under the RoCoF limit, and the places where a formulation adds its own rule on outages.

With an hour's set of online units fixed, the RoCoF limit caps each output, and most rules only narrow each
unit's range further. What remains is a merit-order fill.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from fcuc_bench.baselines.mip.curves import Curves, no_curves
from fcuc_bench.baselines.mip.expression import Expr, as_expr
from fcuc_bench.baselines.mip.hour_program import Asked, Served, serve
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Compact, Fleet, compact_model
from fcuc_bench.baselines.mip.ranges import SLACK_MW, Shifts, fill, output_ranges, shift_ranges
from fcuc_bench.baselines.mip.refinement import Refined
from fcuc_bench.baselines.mip.sets import Chosen
from fcuc_bench.baselines.mip.symmetry import first_runs_first, ordered_classes, single_units
from fcuc_bench.baselines.settings import Search
from fcuc_bench.baselines.solution import DECIMALS, Best
from fcuc_bench.errors import InputError
from fcuc_bench.kernels.commitments import Classes
from fcuc_bench.kernels.hour import OPERATION, running_costs_eur
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import keep_ledger
from fcuc_bench.support.arrays import Bools, Floats, Ints

# What a solver's own tolerances and six decimals can leave of a rule.
RULE_TOLERANCE_MW = 1e-4


class Narrowed(NamedTuple):
    """A rule as it bears on fixed sets, a row each: each unit's range, its estimate, and whether the set will do."""

    low_mw: Floats
    high_mw: Floats
    curves: Curves
    possible: Bools


class Priced(NamedTuple):
    """A row for each hour and set. Where the set cannot serve the hour, the cost is infinite."""

    cost_eur: Floats
    dispatch_mw: Floats
    floor_mw: Floats
    cap_mw: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """As it stands, it has no rule on reserve or UFLS. A formulation overrides the first group of members.

    `ufls_cost` is the price to plan with, by default the system's. The two margins are for forecast error, in
    standard deviations of net demand. The batteries are idle unless it `shifts` energy, which a formulation can do
    if `unit_rows`, `shift_ranges` and `serve` state its rule. Only then do its schedules have their columns.
    """

    scenario: Scenario
    ufls_cost: float | None = None
    reserve_sigmas: float = 0.0
    range_sigmas: float = 0.0
    shifts: bool = False

    # Ends the sentence "Hour 3 cannot be served: at a net demand of 25 MW, ...".
    unmet: ClassVar[str] = "no set of units keeps the RoCoF limit"

    @property
    def compact(self) -> bool:
        """Whether `unit_rows` states the whole rule, so that a fleet of any size is solved exactly."""
        return True

    @property
    def symmetric(self) -> bool:
        """Whether the rule treats equal units alike."""
        return True

    @property
    def firm_mw(self) -> float:
        """No hour with more net demand than this can keep the rule."""
        return float(self.scenario.system.p_max_mw.sum())

    @property
    def note(self) -> str:
        """What a user should know of the rule on this system."""
        return ""

    def narrow(self, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        """The rule for fixed sets. If this can only relax it, `refine` must be overridden too.

        The ranges must hold at any generation that the hour allows, since a ramp may force more than is needed.
        """
        return Narrowed(low_mw, high_mw, no_curves(online), np.ones(len(hour), np.bool_))

    def refine(self, hour: Ints, online: Bools, search: Search) -> Refined:
        """The best dispatch of fixed sets, for the few that a search wants."""
        priced = self.price(hour, online)
        return Refined(priced.dispatch_mw, priced.cost_eur)

    def estimate_mw(self, schedule_mw: Floats) -> Floats:
        """The UFLS that is priced, by hour and lost unit."""
        return np.zeros((len(schedule_mw), len(self.scenario.system.units)))

    def excess_mw(self, schedule_mw: Floats) -> Floats:
        """By how much each hour and outage breaks the rule."""
        return np.zeros(schedule_mw.shape)

    def unit_rows(self, model: Model, fleet: Fleet) -> Expr:
        """Add the rule over each unit's binary and output. Returns the estimate, by hour and lost unit."""
        return as_expr(np.zeros(fleet.on.shape))

    def set_rows(self, model: Model, fleet: Fleet, chosen: Chosen) -> Expr:
        """The same, in a model that also picks each hour's set from a list."""
        return self.unit_rows(model, fleet)

    def shift_ranges(self, hour: Ints, online: Bools) -> Shifts:
        """The rule for fixed sets beside one battery. The units alone hold the margins, as its energy may not last."""
        needed_mw = self.scenario.net_demand_mw + self.range_margin_mw
        return shift_ranges(self.scenario, hour, online, needed_mw, self.lowest_top_mw)

    def serve(self, asked: Asked, exact: bool = True) -> Served:
        """The least cost of fixed sets at a given generation and room. Unless `exact`, a lower bound will do."""
        return serve(self.scenario, asked, self.ufls_eur_per_mw_h)._replace(
            dispatch_mw=fill(
                self.scenario,
                asked.generation_mw,
                asked.low_mw,
                asked.high_mw,
                no_curves(asked.high_mw > 0),
                self.ufls_eur_per_mw_h,
            )
        )

    def tightened(self, schedule_mw: Floats) -> "Problem | None":
        """If `set_rows` leaves out cuts that this schedule breaks, the same problem with them."""
        return None

    # What follows is common to all formulations.

    @cached_property
    def ufls_eur_per_mw_h(self) -> Floats:
        return self.scenario.system.ufls_eur_per_mw_h(self.ufls_cost)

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

    def price(self, hour: Ints, online: Bools) -> Priced:
        """The least running and estimated UFLS cost of each row's set in its hour, if ramps did not bind."""
        scenario = self.scenario
        low_mw, high_mw, fits = self.ranges(hour, online)
        priced, hour = Priced(np.full(len(hour), np.inf), np.zeros(online.shape), low_mw, high_mw), hour[fits]
        low_mw, high_mw, curves, possible = self.narrow(hour, online[fits], low_mw[fits], high_mw[fits])
        possible = possible & (low_mw <= high_mw + SLACK_MW).all(axis=1)
        possible &= high_mw.sum(axis=1) >= scenario.net_demand_mw[hour] - SLACK_MW
        possible &= low_mw.sum(axis=1) <= scenario.most_generation_mw[hour] + SLACK_MW
        dispatch_mw = fill(scenario, scenario.net_demand_mw[hour], low_mw, high_mw, curves, self.ufls_eur_per_mw_h)
        cost_eur = running_costs_eur(pack(scenario.system).units, dispatch_mw)
        priced.cost_eur[fits] = np.where(possible, cost_eur + curves.at(dispatch_mw) @ self.ufls_eur_per_mw_h, np.inf)
        priced.dispatch_mw[fits], priced.floor_mw[fits], priced.cap_mw[fits] = dispatch_mw, low_mw, high_mw
        return priced

    def least_cost_eur(self, hour: Ints, online: Bools) -> Floats:
        return self.price(hour, online).cost_eur

    def compact_model(self) -> Compact:
        if not self.compact:
            raise InputError(
                "With this estimator the rule has no compact model: it is stated for one set of units at a time. "
                "Use a built-in estimator, or fb.solve."
            )
        model, fleet = compact_model(self.scenario, self.shifts)
        ufls_mw = self.unit_rows(model, fleet)
        model.pay(self.ufls_eur_per_mw_h * ufls_mw)
        system, needed = self.scenario.system, self.range_margin_mw > 0
        most_mw, least_mw = (
            (mw * fleet.on).sum(1) + fleet.batteries.output_mw.sum(1) for mw in (system.p_max_mw, system.p_min_mw)
        )
        model.add(most_mw >= self.scenario.net_demand_mw + self.range_margin_mw, needed)
        model.add(least_mw <= self.lowest_top_mw, needed)
        return Compact(model, fleet, ufls_mw, self.note)

    def candidate(self, schedule_mw: Floats) -> Best:
        """A schedule at its planned cost, if it keeps the rule and the scorer, which has its own code, passes it."""
        schedule_mw = schedule_mw.round(DECIMALS)
        schedule_mw = first_runs_first(self.scenario, schedule_mw) if self.symmetric else schedule_mw
        ledger = keep_ledger(self.scenario, schedule_mw)
        if not ledger.clean or self.excess_mw(schedule_mw).max() > RULE_TOLERANCE_MW:
            return Best()
        ufls_eur = (self.estimate_mw(schedule_mw) @ self.ufls_eur_per_mw_h).sum()
        return Best(schedule_mw, float(ledger.cost_eur[:, OPERATION].sum() + ufls_eur))
