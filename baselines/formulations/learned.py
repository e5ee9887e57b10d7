"""`learned`: schedule a day under a user's own model, which may be any function of the dispatch.

The model is an *estimator*, whose UFLS for each unit's outage is priced, or a *classifier*, which must call every
outage secure, or both. Nothing is known of its shape, so the search is local. The only lower bound is the *bare cost*:
the least operation cost with no model at all.

A *commitment* is the units that are online in an hour. `hour` (cases,) and `online` (cases, units) are a batch of them.
"""

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints import add_dispatch_constraints
from fcuc_bench.baselines.formulations.standard import NO_RESERVE
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Budget, Settings
from fcuc_bench.baselines.solution import Incumbent, Solution
from fcuc_bench.baselines.solver.dispatch.local_search import (
    Cost,
    cheapest_of,
    descend,
    polish_schedule,
    typical_dispatches,
)
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes
from fcuc_bench.baselines.solver.milp.backend import optimise
from fcuc_bench.baselines.solver.problem import DispatchedCommitments, Evaluation, PricedCommitments, Problem
from fcuc_bench.baselines.solver.router import (
    ENUMERATION_SHARE,
    as_solution,
    enumeration_suffices,
    is_enumerable,
    is_finished,
    polish,
    route,
)
from fcuc_bench.baselines.solver.search.commitments import Commitments, bound_and_regrets, choice_model, price_all
from fcuc_bench.baselines.solver.search.enumeration import SearchResult, search_commitments
from fcuc_bench.baselines.solver.search.neighbourhood import search_from_guide, standard_guide
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.calling import BatchedEstimator, as_batched_estimator, bind_battery_levels
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.unit import running_costs_eur
from fcuc_bench.physics.records import pack
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.scoring.score import Ledger

_LOCAL_SEARCH_NOTE = "The model has no known shape, so the search is local, and the bound leaves the model out."
_DISPATCHES_PER_CALL = 20_000
# A commitment's best dispatch is guessed to keep this share of what its typical dispatches cost above the bare cost.
_GUESSED_SHARE = 0.6
_DESCENT_ROUNDS = 10
_MOST_MIP_SOLVES = 6
# The penalty for an insecure outage, which is far more than any hour can cost.
_INSECURE_EUR = 1e7


def prepare(system: System, settings: Settings) -> Settings:
    """Check that the settings have a model, and that an estimator gives MW. They are returned unchanged."""
    if settings.estimator is None and settings.secure is None:
        raise InputError(
            "The method 'learned' needs a model. From Python, pass estimator=f or secure=g to fb.solve. To rank it, "
            "give bench a function such as: lambda scenario: fb.solve(scenario, 'learned', estimator=f)"
        )
    if settings.estimator is not None and as_batched_estimator(system, settings.estimator).is_classifier:
        raise InputError("This estimator returns True and False, not MW. Pass a classifier as secure=.")
    return settings


def solve(scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    """Return the best schedule found under the settings' estimator and classifier."""
    estimator, estimator_note = bind_battery_levels(settings.estimator, scenario)
    classifier, classifier_note = bind_battery_levels(settings.secure, scenario)
    black_box = BlackBox(
        None if estimator is None else as_batched_estimator(scenario.system, estimator),
        None if classifier is None else as_batched_estimator(scenario.system, classifier),
    )
    formulation = dataclasses.replace(
        NO_RESERVE, dispatcher=black_box, symmetric=black_box.is_symmetric, sees_events=False
    )
    problem = Problem(scenario, formulation, settings.ufls_cost)
    search = partial(_search, black_box)
    solution = as_solution(problem, search(problem, budget), budget, search)

    notes = []
    if solution.status == "feasible":
        notes.append(_LOCAL_SEARCH_NOTE)
    elif solution.status == "no-solution" and classifier is not None:
        notes.append(f"No schedule was found that the classifier calls secure. {_LOCAL_SEARCH_NOTE}")
    notes += [solution.message, estimator_note or classifier_note]
    return dataclasses.replace(solution, message=" ".join(filter(None, notes)))


@dataclass(frozen=True, eq=False)
class BlackBox:
    """The dispatcher for a user's models, which it can only call. Its costs are guesses, and not lower bounds."""

    estimator: BatchedEstimator | None
    classifier: BatchedEstimator | None

    @property
    def is_symmetric(self) -> bool:
        """True if the models treat equal units alike."""
        return all(model.symmetric for model in (self.estimator, self.classifier) if model)

    def price(self, problem: Problem, hour: Ints, online: Bools) -> PricedCommitments:
        """Guess each commitment's cost from its typical dispatches. It is infinite if none of those is secure."""
        bare, typical_eur = self._best_typical_dispatch(problem, hour, online)
        with np.errstate(invalid="ignore"):
            guess_eur = bare.cost_eur + _GUESSED_SHARE * (typical_eur - bare.cost_eur)
        return bare._replace(cost_eur=np.where(typical_eur < _INSECURE_EUR, guess_eur, np.inf))

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> DispatchedCommitments:
        """Return each commitment's dispatch after a local search, and its cost, which is infinite if it is insecure."""
        typical, _ = self._best_typical_dispatch(problem, hour, online)
        boxes = _output_boxes(problem, hour, online)
        cost = self._cost_by_case(problem, hour)
        dispatch_mw, cost_eur = descend(cost, boxes, typical.dispatch_mw, _DESCENT_ROUNDS, budget)
        return DispatchedCommitments(dispatch_mw, np.where(cost_eur < _INSECURE_EUR, cost_eur, np.inf))

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        """Return a schedule's operation cost plus its priced estimate, or infinity if any outage is insecure."""
        hour = np.arange(len(schedule_mw))
        ufls_mw = self._estimated_ufls_mw(problem.scenario, hour, schedule_mw)
        return problem.evaluate_estimate(ledger, ufls_mw, self._insecure_outages(problem.scenario, hour, schedule_mw))

    def cost_eur(self, problem: Problem, hour: Ints, dispatch_mw: Floats) -> Floats:
        """Return each dispatch's running cost, plus its priced estimate and a penalty for each insecure outage."""
        scenario = problem.scenario
        cost_eur = running_costs_eur(pack(scenario.system).units, np.ascontiguousarray(dispatch_mw))
        cost_eur += self._estimated_ufls_mw(scenario, hour, dispatch_mw) @ problem.unit_prices
        # An insecure outage that loses less power is likely to be nearer to a secure one, so it is penalised less.
        severity = 1 + dispatch_mw / scenario.system.p_max_mw.sum()
        penalties = (self._insecure_outages(scenario, hour, dispatch_mw) * severity).sum(axis=1)
        return np.asarray(cost_eur + _INSECURE_EUR * penalties)

    def _cost_by_case(self, problem: Problem, hour: Ints) -> Cost:
        """Return `cost_eur` as a function of indices into `hour` and of a dispatch for each."""
        return lambda cases, dispatch_mw: self.cost_eur(problem, hour[cases], dispatch_mw)

    def _best_typical_dispatch(self, problem: Problem, hour: Ints, online: Bools) -> tuple[PricedCommitments, Floats]:
        """Try each commitment in merit order, and in a few typical dispatches that spread the risk.

        Returns the bare cost together with the best of those dispatches, and then that dispatch's `cost_eur`.
        """
        bare = MeritOrder().price(problem, hour, online)
        typical_eur = bare.cost_eur.copy()
        cases = np.flatnonzero(np.isfinite(bare.cost_eur))
        if len(cases):
            boxes = _output_boxes(problem, hour[cases], online[cases])
            merit_order_mw = bare.dispatch_mw[cases]
            typical_mw = typical_dispatches(problem.scenario.system, boxes, merit_order_mw)
            trials_mw = np.concatenate([merit_order_mw[:, None], typical_mw], axis=1)
            cost = self._cost_by_case(problem, hour)
            bare.dispatch_mw[cases], typical_eur[cases] = cheapest_of(cost, cases, trials_mw)
        return bare, typical_eur

    def _estimated_ufls_mw(self, scenario: Scenario, hour: Ints, dispatch_mw: Floats) -> Floats:
        """Return the estimator's UFLS, (dispatches, lost unit). It is 0 if there is no estimator."""
        ufls_mw = _call_model(self.estimator, scenario, hour, dispatch_mw, default=0.0)
        is_valid = np.isfinite(ufls_mw)
        _check_answers(scenario.system, dispatch_mw, ufls_mw, is_valid, "The estimator must give a finite number")
        return ufls_mw.clip(0)

    def _insecure_outages(self, scenario: Scenario, hour: Ints, dispatch_mw: Floats) -> Floats:
        """Return 1 where the classifier calls an outage insecure and 0 elsewhere, (dispatches, lost unit)."""
        secure = _call_model(self.classifier, scenario, hour, dispatch_mw, default=1.0)
        is_valid = (secure == 0) | (secure == 1)
        _check_answers(scenario.system, dispatch_mw, secure, is_valid, "The classifier must give True or False")
        return 1 - secure


def _call_model(
    model: BatchedEstimator | None, scenario: Scenario, hour: Ints, dispatch_mw: Floats, default: float
) -> Floats:
    """Return a model's answer for each online unit's outage, and `default` for the other units or with no model.

    The model is never given a dispatch with no unit online.
    """
    answers = np.full(dispatch_mw.shape, default)
    if model is None:
        return answers
    online = dispatch_mw > 0
    cases = np.flatnonzero(online.any(axis=1))
    for first in range(0, len(cases), _DISPATCHES_PER_CALL):
        batch = cases[first : first + _DISPATCHES_PER_CALL]
        answers[batch] = np.where(online[batch], model(dispatch_mw[batch], scenario.demand_mw[hour[batch]]), default)
    return answers


def _check_answers(system: System, dispatch_mw: Floats, answers: Floats, is_valid: Bools, requirement: str) -> None:
    """Raise an InputError that shows the first of a model's answers that is not valid, if there is one."""
    if not is_valid.all():
        case, lost = np.argwhere(~is_valid)[0]
        raise InputError(
            f"{requirement} for each online unit's outage. It gave {answers[case, lost]} for the loss of "
            f"{system.unit_names[lost]} from {dispatch_mw[case].round(3).tolist()} MW."
        )


def _output_boxes(problem: Problem, hour: Ints, online: Bools) -> Boxes:
    """Return the range of each unit's output, and of their sum, for each commitment."""
    low_mw, high_mw, _ = problem.ranges(hour, online)
    return Boxes(low_mw, high_mw, problem.scenario.net_demand_mw[hour], problem.scenario.most_generation_mw[hour])


def _search(black_box: BlackBox, problem: Problem, budget: Budget) -> SearchResult:
    """Solve the day with no model for a bound and a start, then search the commitments, and polish the dispatch."""
    scenario = problem.scenario
    cost_eur = partial(black_box.cost_eur, problem)
    bare = route(Problem(scenario, NO_RESERVE), budget.share(0.15).no_tighter_than(OPTIMAL_GAP / 2))
    best = bare.best.rescored(problem.as_incumbent)
    # A good first schedule rules out many commitments, for which the model then need not be called.
    for start_mw in (bare.best.schedule_mw, priority_schedule(scenario).schedule_mw):
        if start_mw is not None and not best.is_within_gap(OPTIMAL_GAP):
            best = best.merge(problem.as_incumbent(start_mw))
            best = best.merge(polish(problem, cost_eur, start_mw, budget.share(0.1), starts=1, rounds=3))
    if is_finished(best, budget):
        return SearchResult(best, None, bare.unserved)

    search_budget = budget.share(0.85)
    needs_linking = not enumeration_suffices(problem)
    guide = None
    if is_enumerable(problem):
        enumeration_budget = search_budget.share(ENUMERATION_SHARE if needs_linking else 1.0)
        commitments = _promising_commitments(problem, enumeration_budget, best.cost_eur)
        found = search_commitments(problem, enumeration_budget, commitments)
        # Its bound is made of guesses, so only its schedule is kept.
        best = best.merge(Incumbent(found.best.schedule_mw, found.best.cost_eur))
        if is_finished(best, budget):
            return SearchResult(best)
        guide = found.online

    if needs_linking:
        budget.require_continuous()
        if guide is None:
            guide, best = standard_guide(problem, search_budget.share(0.15), best)
        best_among = partial(_best_schedule_among, black_box, problem)
        best = search_from_guide(problem, best_among, guide, search_budget, best)

    if best.schedule_mw is not None:
        best = best.merge(polish(problem, cost_eur, best.schedule_mw, budget, starts=3))
    return SearchResult(best)


def _promising_commitments(problem: Problem, budget: Budget, known_eur: float) -> Commitments:
    """Return, with their guessed costs, the commitments that could be in a day whose bare cost is below `known_eur`."""
    scenario = problem.scenario
    bare = price_all(scenario, problem.classes, lambda hour, online: MeritOrder().price(problem, hour, online).cost_eur)
    relaxation = bound_and_regrets(scenario, problem.classes, bare, budget.share(0.2))
    promising = bare[relaxation.bound_eur + relaxation.regret_eur < known_eur]
    return Commitments(promising.hour, promising.online, problem.least_cost_eur(promising.hour, promising.online))


def _best_schedule_among(
    black_box: BlackBox, problem: Problem, commitments: Commitments, budget: Budget, known: Incumbent
) -> Incumbent:
    """Return a good schedule, with ramps, that uses only these commitments. Stop at the first that beats `known`.

    A MIP picks the commitments, each at its fuel cost plus what the model is guessed to add. Where a picked one turns
    out more expensive once its ramps are known, its guess is raised and the MIP picks again.
    """
    scenario = problem.scenario
    cost_eur = partial(black_box.cost_eur, problem)
    guessed_extra_eur = (
        commitments.cost_eur - MeritOrder().price(problem, commitments.hour, commitments.online).cost_eur
    )
    allowed = np.ones(len(guessed_extra_eur), np.bool_)
    best = Incumbent()
    for _ in range(_MOST_MIP_SOLVES):
        if commitments[allowed].unserved_hours(scenario.hours):
            break
        model, switching, chosen = choice_model(scenario, commitments[allowed])
        fleet = add_dispatch_constraints(model, scenario, switching)
        model.add_cost(guessed_extra_eur[allowed] * chosen.weight)
        result = optimise(model, budget.share(0.4).no_tighter_than(3e-4))
        if result.values is None:
            break

        picked = np.flatnonzero(allowed)[result[chosen.weight] > 0.5]
        planned_mw = result[fleet.output_mw] * commitments.online[picked]
        schedule_mw = polish_schedule(scenario, cost_eur, planned_mw, budget, starts=1, rounds=_DESCENT_ROUNDS)
        best = best.merge(problem.as_incumbent(schedule_mw))
        extra_eur = cost_eur(np.arange(scenario.hours), schedule_mw) - result[fleet.cost_eur].sum(axis=1)
        if best.cost_eur < known.cost_eur or (extra_eur <= guessed_extra_eur[picked] + 0.01).all():
            break
        guessed_extra_eur[picked] = np.maximum(guessed_extra_eur[picked], extra_eur)
        allowed[picked] = extra_eur < _INSECURE_EUR / 2
    return best
