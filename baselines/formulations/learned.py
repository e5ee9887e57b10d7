"""`learned`: any function of the dispatch, as an estimate of UFLS to price or as a classifier to obey.

Nothing is known of its shape, so the search is local, and the only bound is the cost with no model at all. That
bound also spares the model every set that could not pay even if it needed no shedding.
"""

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints import add_dispatch
from fcuc_bench.baselines.formulations.standard import NO_RESERVE
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Budget, Settings
from fcuc_bench.baselines.solution import Incumbent, Solution
from fcuc_bench.baselines.solver.dispatch.local_search import Cost, cheapest_of, descend, polished, typical_dispatches
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes
from fcuc_bench.baselines.solver.milp.backend import optimise
from fcuc_bench.baselines.solver.problem import Dispatched, Evaluation, Formulation, Polish, Priced, Problem, Relaxation
from fcuc_bench.baselines.solver.router import solve_problem
from fcuc_bench.baselines.solver.search.commitments import Commitments, choice_model
from fcuc_bench.baselines.solver.search.neighbourhood import improve, standard_start
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.calling import Wrapped, at_first_level, wrapped
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.unit import running_costs_eur
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import Ledger

_NOTE = "The model has no known shape, so the search is local, and the bound leaves the model out."
_BATCH = 20_000
# A search of a set is taken to leave at least this share of what its typical dispatches cost above bare fuel.
_HOPE = 0.6
_ROUNDS = 10
_INSECURE_EUR = 1e7
_GUESSES = 6


def prepare(system: System, settings: Settings) -> Settings:
    if settings.estimator is None and settings.secure is None:
        raise InputError(
            "The method 'learned' needs a model. From Python, pass estimator=f or secure=g to fb.solve. To rank it, "
            "give bench a function such as: lambda scenario: fb.solve(scenario, 'learned', estimator=f)"
        )
    if settings.estimator is not None and wrapped(system, settings.estimator).gives_flags:
        raise InputError("This estimator returns True and False, not MW. Pass a classifier as secure=.")
    return settings


def solve(scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    (estimator, note), (secure, other) = (at_first_level(f, scenario) for f in (settings.estimator, settings.secure))
    models = BlackBox(*(None if f is None else wrapped(scenario.system, f) for f in (estimator, secure)))
    problem = Problem(scenario, models.formulation(), settings.ufls_cost)
    solution = solve_problem(problem, budget)
    weak = _NOTE * (solution.status == "feasible")
    if solution.status == "no-solution" and secure:
        weak = f"No schedule was found that the classifier calls secure. {_NOTE}"
    return dataclasses.replace(solution, message=" ".join(filter(None, [weak, solution.message, note or other])))


@dataclass(frozen=True, eq=False)
class BlackBox:
    """A dispatcher by local search."""

    estimator: Wrapped | None
    secure: Wrapped | None

    def formulation(self) -> Formulation:
        return dataclasses.replace(
            NO_RESERVE,
            dispatcher=self,
            symmetric=all(model.symmetric for model in (self.estimator, self.secure) if model),
            sees_events=False,
            easier=Relaxation(lambda problem: Problem(problem.scenario, NO_RESERVE), share=0.15, gap=OPTIMAL_GAP / 2),
            proves=False,
            guesses=True,
            own_search=self.search,
            polish=Polish(self.cost_eur, starts=3),
        )

    def price(self, problem: Problem, hour: Ints, online: Bools) -> Priced:
        bare, start_eur = self._starts(problem, hour, online)
        with np.errstate(invalid="ignore"):
            hope_eur = bare.cost_eur + _HOPE * (start_eur - bare.cost_eur)
        return bare._replace(cost_eur=np.where(start_eur < _INSECURE_EUR, hope_eur, np.inf))

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> Dispatched:
        start_mw, boxes = self._starts(problem, hour, online)[0].dispatch_mw, _boxes(problem, hour, online)
        dispatch_mw, cost_eur = descend(self._cost_in(problem, hour), boxes, start_mw, _ROUNDS, budget)
        return Dispatched(dispatch_mw, np.where(cost_eur < _INSECURE_EUR, cost_eur, np.inf))

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        scenario, hour = problem.scenario, np.arange(len(schedule_mw))
        ufls_mw = self._ask(scenario, self.estimator, hour, schedule_mw, 0.0).clip(0)
        return problem.planned(ledger, ufls_mw, 1 - self._ask(scenario, self.secure, hour, schedule_mw, 1.0))

    def cost_eur(self, problem: Problem, hour: Ints, dispatch_mw: Floats) -> Floats:
        """Running cost and priced estimate, and for each insecure outage far more than any hour can cost."""
        scenario = problem.scenario
        cost_eur = running_costs_eur(pack(scenario.system).units, np.ascontiguousarray(dispatch_mw))
        cost_eur += self._ask(scenario, self.estimator, hour, dispatch_mw, 0.0).clip(0) @ problem.unit_prices
        # Among insecure dispatches, those that lose less power are likely to be nearer to secure ones.
        insecure = 1 - self._ask(scenario, self.secure, hour, dispatch_mw, 1.0)
        return np.asarray(
            cost_eur + _INSECURE_EUR * (insecure * (1 + dispatch_mw / scenario.system.p_max_mw.sum())).sum(axis=1)
        )

    def search(self, problem: Problem, budget: Budget, best: Incumbent, guide: Bools | None) -> tuple[Incumbent, Bools]:
        if guide is None:
            guide, best = standard_start(problem, budget.share(0.15), best)
        return improve(problem, partial(self._best_among, problem), guide, budget, best), guide

    def _best_among(self, problem: Problem, listed: Commitments, budget: Budget, known: Incumbent) -> Incumbent:
        """A MIP with ramps picks the commitments, each at its fuel and at what the model is guessed to add to that.

        Where the picked one turns out dearer once its ramps are known, its guess is raised and the MIP picks again.
        """
        scenario, best, cost_eur = problem.scenario, Incumbent(), partial(self.cost_eur, problem)
        extra_eur = listed.cost_eur - MeritOrder().price(problem, listed.hour, listed.online).cost_eur
        alive, hours = np.ones(len(extra_eur), np.bool_), np.arange(scenario.hours)
        for _ in range(_GUESSES):
            if listed[alive].unserved_hours(scenario.hours):
                break
            model, switching, chosen = choice_model(scenario, listed[alive])
            fleet = add_dispatch(model, scenario, switching)
            model.pay(extra_eur[alive] * chosen.weight)
            if (result := optimise(model, budget.share(0.4).no_tighter_than(3e-4))).values is None:
                break
            picked = np.flatnonzero(alive)[result[chosen.weight] > 0.5]
            planned_mw = result[fleet.output_mw] * listed.online[picked]
            schedule_mw = polished(scenario, cost_eur, planned_mw, budget, starts=1, rounds=_ROUNDS)
            best = best.merge(problem.candidate(schedule_mw))
            added_eur = cost_eur(hours, schedule_mw) - result[fleet.cost_eur].sum(axis=1)
            if best.cost_eur < known.cost_eur or (added_eur <= extra_eur[picked] + 0.01).all():
                break
            extra_eur[picked], alive[picked] = np.maximum(extra_eur[picked], added_eur), added_eur < _INSECURE_EUR / 2
        return best

    def _cost_in(self, problem: Problem, hour: Ints) -> Cost:
        return lambda rows, dispatch_mw: self.cost_eur(problem, hour[rows], dispatch_mw)

    def _starts(self, problem: Problem, hour: Ints, online: Bools) -> tuple[Priced, Floats]:
        """Each commitment's cost with no model but the best of its typical dispatches, and that one's full cost."""
        bare = MeritOrder().price(problem, hour, online)
        start_eur, rows = bare.cost_eur.copy(), np.flatnonzero(np.isfinite(bare.cost_eur))
        if len(rows):
            boxes, cheapest_mw = _boxes(problem, hour[rows], online[rows]), bare.dispatch_mw[rows]
            typical_mw = typical_dispatches(problem.scenario.system, boxes, cheapest_mw)
            trials_mw = np.concatenate([cheapest_mw[:, None], typical_mw], axis=1)
            bare.dispatch_mw[rows], start_eur[rows] = cheapest_of(self._cost_in(problem, hour), rows, trials_mw)
        return bare, start_eur

    def _ask(
        self, scenario: Scenario, model: Wrapped | None, hour: Ints, dispatch_mw: Floats, otherwise: float
    ) -> Floats:
        """The model's answer for each online unit's outage. It never sees a dispatch with no unit online."""
        answers, online = np.full(dispatch_mw.shape, otherwise), dispatch_mw > 0
        if model is None:
            return answers
        rows = np.flatnonzero(online.any(axis=1))
        for first in range(0, len(rows), _BATCH):
            batch = rows[first : first + _BATCH]
            answers[batch] = np.where(
                online[batch], model(dispatch_mw[batch], scenario.demand_mw[hour[batch]]), otherwise
            )
        bad = ~np.isin(answers, (0, 1)) if model is self.secure else ~np.isfinite(answers)
        for row, lost in np.argwhere(bad):
            kind = (
                "classifier must give True or False" if model is self.secure else "estimator must give a finite number"
            )
            raise InputError(
                f"The {kind} for each online unit's outage. It gave {answers[row, lost]} for the loss of "
                f"{scenario.system.unit_names[lost]} from {dispatch_mw[row].round(3).tolist()} MW."
            )
        return answers


def _boxes(problem: Problem, hour: Ints, online: Bools) -> Boxes:
    low_mw, high_mw, _ = problem.ranges(hour, online)
    return Boxes(low_mw, high_mw, problem.scenario.net_demand_mw[hour], problem.scenario.most_generation_mw[hour])
