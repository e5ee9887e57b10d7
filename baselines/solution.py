"""`Solution`, which a method returns, and `Incumbent`, the best schedule and bound that a search has so far."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.settings import OPTIMAL_GAP

Status = Literal["optimal", "feasible", "infeasible", "no-solution"]
# A schedule's MW are rounded to so many decimals.
DECIMALS = 6
# Two costs that differ by less than this are not told apart.
_CENT_EUR = 0.01

# Leaderboards look for these phrases in a result's message.
UNITS_ALONE_NOTE = "It plans for the units' own outages alone"
FALLBACK_NOTE = "found no schedule, so it took the priority list's"
REDUCED_MARGIN_NOTE = "could keep a margin of only"
VIOLATIONS_NOTE = "The method's schedule has violations."


@dataclass(frozen=True, eq=False)
class Solution:
    """What a method found. Your own method may return one too.

    Attributes:
        status: `optimal` (proven to 0.01 %), `feasible` (a valid schedule), `infeasible` (none exists) or
            `no-solution` (none was found, or the schedule has violations).
        schedule: MW, (hours, N + batteries), or None.
        objective_eur: What the method minimised. That is the score only for the oracles and the policies.
        bound_eur: A proven floor under that objective.
        estimated_ufls_mw: The UFLS that the method expected, over all outages and hours.
        solve_time_s: Without compilation, and without a first fit of an estimator.
        message: Why there is no schedule, what the bound assumes, or what else is weaker than it looks.
    """

    status: Status
    schedule: Floats | None = None
    objective_eur: float | None = None
    bound_eur: float | None = None
    estimated_ufls_mw: float | None = None
    solve_time_s: float = 0.0
    message: str = ""


def refutes_bound(cost_eur: float, bound_eur: float) -> bool:
    """True if a valid schedule of this cost shows the lower bound to be false, by more than the solver's tolerance."""
    return bound_eur > cost_eur + OPTIMAL_GAP * abs(cost_eur) + _CENT_EUR


def is_proven(cost_eur: float, bound_eur: float) -> bool:
    """True if the lower bound is near enough to the cost to call the schedule optimal."""
    return cost_eur - bound_eur <= OPTIMAL_GAP * abs(cost_eur) + _CENT_EUR


def mark_if_invalid(solution: Solution, clean: bool, hint: str = "") -> Solution:
    """Return the solution, or if the scorer did not find its schedule `clean`, one marked "no-solution" with `hint`."""
    if clean or solution.status not in ("optimal", "feasible"):
        return solution
    message = " ".join(filter(None, [VIOLATIONS_NOTE, hint, solution.message]))
    return dataclasses.replace(solution, status="no-solution", message=message)


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The cheapest schedule that a search has found, if any, and its lower bound on the cost of every schedule.

    A bound of infinity proves that no schedule exists.
    """

    schedule_mw: Floats | None = None
    cost_eur: float = np.inf
    bound_eur: float = -np.inf

    def merge(self, other: "Incumbent") -> "Incumbent":
        """Return the cheaper of the two schedules, with the higher of the two bounds."""
        cheaper = other if other.cost_eur < self.cost_eur else self
        return Incumbent(cheaper.schedule_mw, cheaper.cost_eur, max(self.bound_eur, other.bound_eur))

    def rescored(self, candidate: Callable[[Floats], "Incumbent"]) -> "Incumbent":
        """Carry a relaxation's result to the full problem: keep the bound, and cost the schedule by `candidate`."""
        found = Incumbent() if self.schedule_mw is None else candidate(self.schedule_mw)
        return found.merge(Incumbent(bound_eur=self.bound_eur))

    def is_within_gap(self, gap: float) -> bool:
        """True if the bound proves the cost to be within this share of the optimum, or that no schedule exists."""
        return self.bound_eur >= self.cost_eur * (1 - gap) - _CENT_EUR

    def solution(self, estimated_ufls_mw: float | None = None, message: str = "", offset_eur: float = 0.0) -> Solution:
        """Return the result with its status.

        Searches count costs from the least that the objective can be. `offset_eur` is that least, and is added back.
        """
        if self.schedule_mw is None:
            if self.bound_eur == np.inf:
                return Solution("infeasible", message=message)
            return Solution("no-solution", bound_eur=max(self.bound_eur, 0.0) + offset_eur, message=message)
        if refutes_bound(self.cost_eur, self.bound_eur):
            raise RuntimeError(f"A bound of {self.bound_eur} EUR lies above a schedule of {self.cost_eur} EUR.")
        objective_eur = self.cost_eur + offset_eur
        bound_eur = float(np.clip(self.bound_eur, 0.0, self.cost_eur)) + offset_eur
        status: Status = "optimal" if is_proven(objective_eur, bound_eur) else "feasible"
        return Solution(status, self.schedule_mw, objective_eur, bound_eur, estimated_ufls_mw, message=message)
