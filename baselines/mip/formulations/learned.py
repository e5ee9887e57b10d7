"""`learned`: any function of the dispatch, as an estimate of UFLS to price or as a classifier to obey.

Nothing is known of its shape, so the search is local, and the only bound is the cost with no model at all. That
bound also spares the model every set that could not pay even if it needed no shedding.
"""

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np

from fcuc_bench.baselines.mip.backend import optimise
from fcuc_bench.baselines.mip.descent import Boxes, Cost, cheapest_of, descend, typical_dispatches
from fcuc_bench.baselines.mip.nearby import improve, standard_start
from fcuc_bench.baselines.mip.output import (
    add_dispatch,
)
from fcuc_bench.baselines.mip.polish import polished
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.baselines.mip.refinement import Refined, search_sets
from fcuc_bench.baselines.mip.search import explain_infeasible, search_problem
from fcuc_bench.baselines.mip.sets import Columns, can_enumerate, price_all, relax, set_model
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Search, Settings
from fcuc_bench.baselines.solution import Best, Solution
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.calling import Wrapped, at_first_level, wrapped
from fcuc_bench.kernels.hour import running_costs_eur
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.system import System

_NOTE = "The model has no known shape, so the search is local, and the bound leaves the model out."
_BATCH = 20_000
# A search of a set is taken to leave at least this share of what its typical dispatches cost above bare fuel.
_HOPE = 0.6
_ROUNDS, _LAST_ROUNDS = 10, 30
_INSECURE_EUR = 1e7
_REPAIRS = 6


def prepare(system: System, settings: Settings) -> Settings:
    if settings.estimator is None and settings.secure is None:
        raise InputError(
            "The method 'learned' needs a model. From Python, pass estimator=f or secure=g to fb.solve. To rank it, "
            "give bench a function such as: lambda scenario: fb.solve(scenario, 'learned', estimator=f)"
        )
    if settings.estimator is not None and wrapped(system, settings.estimator).gives_flags:
        raise InputError("This estimator returns True and False, not MW. Pass a classifier as secure=.")
    return settings


def solve(scenario: Scenario, settings: Settings, search: Search) -> Solution:
    (estimator, note), (secure, other) = (at_first_level(f, scenario) for f in (settings.estimator, settings.secure))
    solution = _solve(scenario, dataclasses.replace(settings, estimator=estimator, secure=secure), search)
    return dataclasses.replace(solution, message=f"{solution.message} {note or other}".strip())


def _solve(scenario: Scenario, settings: Settings, search: Search) -> Solution:
    estimator, secure = (
        None if f is None else wrapped(scenario.system, f) for f in (settings.estimator, settings.secure)
    )
    problem, bare = Learned(scenario, settings.ufls_cost, estimator=estimator, secure=secure), Problem(scenario)
    floor = search_problem(bare, search.share(0.15).no_tighter_than(OPTIMAL_GAP / 2))
    if floor.bound_eur == np.inf:
        return floor.solution(message=explain_infeasible(bare, search))
    best = Best(bound_eur=floor.bound_eur)
    for start_mw in (floor.schedule_mw, priority_schedule(scenario).schedule_mw):
        if start_mw is not None and not best.within(OPTIMAL_GAP):
            best = best.merge(problem.candidate(start_mw)).merge(problem.polished(start_mw, search.share(0.1), 3))
    if not best.within(max(search.gap, OPTIMAL_GAP)):
        best = _search(problem, search.share(0.85), best)
        best = (
            best if best.schedule_mw is None else best.merge(problem.polished(best.schedule_mw, search, _LAST_ROUNDS))
        )
    if best.schedule_mw is None:
        return best.solution(
            message=f"No schedule was found that the classifier calls secure. {_NOTE}" if secure else ""
        )
    return best.solution(float(problem.estimate_mw(best.schedule_mw).sum()), "" if best.within(OPTIMAL_GAP) else _NOTE)


def _search(problem: "Learned", search: Search, best: Best) -> Best:
    scenario, guide = problem.scenario, None
    if can_enumerate(scenario, problem.classes):
        columns = price_all(scenario, problem.classes, partial(Problem.least_cost_eur, problem))
        bound_eur, regret_eur, _ = relax(scenario, problem.classes, columns, search.share(0.2))
        columns = columns[bound_eur + regret_eur < best.cost_eur]
        hopes = Columns(columns.hour, columns.online, problem.least_cost_eur(columns.hour, columns.online))
        share = 0.5 if scenario.system.ramps_can_bind else 1.0
        found, guide, _ = search_sets(problem, problem.classes, search.share(share), hopes)
        best = best.merge(Best(found.schedule_mw, found.cost_eur))
        if not scenario.system.ramps_can_bind:
            return best
    search.require_continuous()
    if guide is None:
        guide, best = standard_start(problem, search.share(0.15), best)
    return improve(problem, problem.best_among, guide, search, best)


@dataclass(frozen=True, eq=False, kw_only=True)
class Learned(Problem):
    """Its `least_cost_eur` and `refine` are guesses, not bounds, so only this file's search may use it."""

    estimator: Wrapped | None
    secure: Wrapped | None

    @property
    def symmetric(self) -> bool:
        return all(model.symmetric for model in (self.estimator, self.secure) if model)

    def estimate_mw(self, schedule_mw: Floats) -> Floats:
        return self._ask(self.estimator, np.arange(len(schedule_mw)), schedule_mw, 0.0).clip(0)

    def excess_mw(self, schedule_mw: Floats) -> Floats:
        return 1 - self._ask(self.secure, np.arange(len(schedule_mw)), schedule_mw, 1.0)

    def cost_eur(self, hour: Ints, dispatch_mw: Floats) -> Floats:
        """Running cost and priced estimate, and for each insecure outage far more than any hour can cost."""
        cost_eur = running_costs_eur(pack(self.scenario.system).units, np.ascontiguousarray(dispatch_mw))
        cost_eur += self._ask(self.estimator, hour, dispatch_mw, 0.0).clip(0) @ self.ufls_eur_per_mw_h
        # Among insecure dispatches, those that lose less power are likely to be nearer to secure ones.
        insecure = 1 - self._ask(self.secure, hour, dispatch_mw, 1.0)
        return np.asarray(
            cost_eur + _INSECURE_EUR * (insecure * (1 + dispatch_mw / self.scenario.system.p_max_mw.sum())).sum(axis=1)
        )

    def least_cost_eur(self, hour: Ints, online: Bools) -> Floats:
        bare_eur, _, start_eur = self._starts(hour, online)
        with np.errstate(invalid="ignore"):
            return np.where(start_eur < _INSECURE_EUR, bare_eur + _HOPE * (start_eur - bare_eur), np.inf)

    def refine(self, hour: Ints, online: Bools, search: Search) -> Refined:
        _, start_mw, _ = self._starts(hour, online)
        dispatch_mw, cost_eur = descend(self._cost_in(hour), self._boxes(hour, online), start_mw, _ROUNDS, search)
        return Refined(dispatch_mw, np.where(cost_eur < _INSECURE_EUR, cost_eur, np.inf))

    def polished(self, schedule_mw: Floats, search: Search, rounds: int) -> Best:
        return self.candidate(
            polished(self.scenario, self.cost_eur, schedule_mw, search, starts=1 + rounds // 15, rounds=rounds)
        )

    def best_among(self, columns: Columns, search: Search, known: Best) -> Best:
        """A MIP with ramps picks the sets, each at its fuel and at what the model is guessed to add to that.

        Where the picked set turns out dearer once its ramps are known, its guess is raised and the MIP picks again.
        """
        scenario, best = self.scenario, Best()
        extra_eur = columns.cost_eur - self.price(columns.hour, columns.online).cost_eur
        alive, hours = np.ones(len(extra_eur), np.bool_), np.arange(scenario.hours)
        for _ in range(_REPAIRS):
            if columns[alive].unserved_hours(scenario.hours):
                break
            model, switching, chosen = set_model(scenario, columns[alive])
            fleet = add_dispatch(model, scenario, switching)
            model.pay(extra_eur[alive] * chosen.weight)
            if (answer := optimise(model, search.share(0.4).no_tighter_than(3e-4))).values is None:
                break
            picked, planned_mw = np.flatnonzero(alive)[answer[chosen.weight] > 0.5], answer[fleet.output_mw]
            schedule_mw = polished(
                scenario, self.cost_eur, planned_mw * columns.online[picked], search, starts=1, rounds=_ROUNDS
            )
            best = best.merge(self.candidate(schedule_mw))
            added_eur = self.cost_eur(hours, schedule_mw) - answer[fleet.cost_eur].sum(axis=1)
            if best.cost_eur < known.cost_eur or (added_eur <= extra_eur[picked] + 0.01).all():
                break
            extra_eur[picked], alive[picked] = np.maximum(extra_eur[picked], added_eur), added_eur < _INSECURE_EUR / 2
        return best

    def _boxes(self, hour: Ints, online: Bools) -> Boxes:
        low_mw, high_mw, _ = self.ranges(hour, online)
        return Boxes(low_mw, high_mw, self.scenario.net_demand_mw[hour], self.scenario.most_generation_mw[hour])

    def _cost_in(self, hour: Ints) -> Cost:
        return lambda rows, dispatch_mw: self.cost_eur(hour[rows], dispatch_mw)

    def _starts(self, hour: Ints, online: Bools) -> tuple[Floats, Floats, Floats]:
        """Each set's cost with no model, and the best of its typical dispatches with that one's cost."""
        bare_eur, dispatch_mw, *_ = self.price(hour, online)
        start_eur, rows = bare_eur.copy(), np.flatnonzero(np.isfinite(bare_eur))
        if len(rows):
            typical_mw = typical_dispatches(
                self.scenario.system, self._boxes(hour[rows], online[rows]), dispatch_mw[rows]
            )
            trials_mw = np.concatenate([dispatch_mw[rows, None], typical_mw], axis=1)
            dispatch_mw[rows], start_eur[rows] = cheapest_of(self._cost_in(hour), rows, trials_mw)
        return bare_eur, dispatch_mw, start_eur

    def _ask(self, model: Wrapped | None, hour: Ints, dispatch_mw: Floats, otherwise: float) -> Floats:
        """The model's answer for each online unit's outage. It never sees a dispatch with no unit online."""
        answers, online = np.full(dispatch_mw.shape, otherwise), dispatch_mw > 0
        if model is None:
            return answers
        rows = np.flatnonzero(online.any(axis=1))
        for first in range(0, len(rows), _BATCH):
            batch = rows[first : first + _BATCH]
            answers[batch] = np.where(
                online[batch], model(dispatch_mw[batch], self.scenario.demand_mw[hour[batch]]), otherwise
            )
        bad = ~np.isin(answers, (0, 1)) if model is self.secure else ~np.isfinite(answers)
        for row, lost in np.argwhere(bad):
            kind = (
                "classifier must give True or False" if model is self.secure else "estimator must give a finite number"
            )
            raise InputError(
                f"The {kind} for each online unit's outage. It gave {answers[row, lost]} for the loss of "
                f"{self.scenario.system.unit_names[lost]} from {dispatch_mw[row].round(3).tolist()} MW."
            )
        return answers
