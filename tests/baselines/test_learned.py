"""`learned`, which takes any function of the dispatch as an estimator or a classifier."""

import numpy as np
import pytest
from hypothesis import given, settings

import fcuc_bench as fb
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.estimation import outage_features
from tests.support import rules
from tests.support.brute_force import brute_force_rule
from tests.support.helpers import day_of, load_first_hours, system_of, unit
from tests.support.solving import assert_valid_heuristic, light_days

LA_PALMA = fb.load_system("la-palma")


@settings(max_examples=settings().max_examples // 2)
@given(light_days())
def test_learned_comes_near_brute_force_and_claims_only_what_it_proves(day):
    """A convex estimate that reads headroom, so that brute force can solve it too."""

    def estimate(dispatch_mw):
        _, _, lost_mw, reserve_mw = np.moveaxis(outage_features(day.system, dispatch_mw), -1, 0)
        return lost_mw - 0.5 * reserve_mw

    optimum_eur = brute_force_rule(day, rules.half_of_reserve, 1e5)
    solution = fb.solve(day, "learned", estimator=estimate)
    assert (solution.status == "infeasible") == (optimum_eur == np.inf)
    assert_valid_heuristic(day, solution, optimum_eur)
    if optimum_eur < np.inf:
        assert solution.objective_eur <= optimum_eur * (1.0002 if solution.status == "optimal" else 1.02)
        assert solution.estimated_ufls_mw == pytest.approx(
            (estimate(solution.schedule) * (solution.schedule > 0)).clip(0).sum()
        )


@settings(max_examples=settings().max_examples // 2)
@given(light_days())
def test_learned_obeys_a_classifier(day):
    plane = (0, 0, 0, -1, 1)

    def secure(dispatch_mw):
        return outage_features(day.system, dispatch_mw) @ plane[1:] >= -1e-6

    optimum_eur = brute_force_rule(day, rules.logistic(plane))
    solution = fb.solve(day, "learned", secure=secure)
    assert_valid_heuristic(day, solution, optimum_eur)
    if solution.schedule is not None:
        assert secure(solution.schedule)[solution.schedule > 0].all()
    if not day.system.ramps_can_bind and optimum_eur < np.inf:
        assert solution.objective_eur <= optimum_eur * 1.002


def test_learned_with_the_simulator_nears_the_oracle_and_calls_it_in_batches():
    day = fb.load_scenario("la-palma/day-200")
    sizes = []

    def estimate(dispatch_mw):
        sizes.append(len(dispatch_mw) if dispatch_mw.ndim == 2 else 1)
        return fb.optimal_ufls(LA_PALMA, dispatch_mw)

    solution = fb.solve(day, "learned", estimator=estimate)
    assert solution.objective_eur == pytest.approx(fb.score(day, solution.schedule).total_cost_eur)
    assert solution.objective_eur < 1.0015 * stored_reference(day).objective_eur
    assert (solution.status, "no known shape" in solution.message) == ("feasible", True)
    assert np.mean(sizes) > 100


def test_learned_is_optimal_where_the_model_costs_nothing_and_clips_at_zero():
    day = load_first_hours("la-palma/day-200", 4)
    solution = fb.solve(day, "learned", estimator=lambda mw: -mw)
    assert (solution.status, solution.estimated_ufls_mw) == ("optimal", 0)
    assert solution.objective_eur == pytest.approx(fb.solve(day, "no-reserve").objective_eur)


def test_learned_takes_steps_single_dispatches_and_models_that_tell_equal_units_apart():
    day = day_of(system_of(*map(unit, "ABC")), [12, 12], initial_hours=[9, 9, 9])
    stepped = fb.solve(day, "learned", estimator=lambda mw: [100.0 * (mw[0] > 0), 100.0 * (mw[1] > 3), 0.0])
    assert stepped.estimated_ufls_mw == 0
    assert fb.solve(day, "learned", secure=lambda mw: mw < 0).status == "no-solution"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a model"),
        ({"estimator": lambda mw: mw * np.nan}, "finite number.*loss of A"),
        ({"secure": lambda mw: 0.7 + 0 * mw}, "True or False"),
        ({"secure": lambda mw: True}, "one value for each"),
    ],
)
def test_learned_refuses_a_model_that_it_cannot_use(options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.solve(day_of(system_of(*map(unit, "ABC")), [12]), "learned", **options)


def test_a_classifier_is_not_priced_as_an_estimator():
    with pytest.raises(fb.InputError, match="secure="):
        fb.solve("la-gomera/day-016", "learned", estimator=lambda mw: mw < 2)
