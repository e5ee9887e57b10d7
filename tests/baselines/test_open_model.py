"""The MathOpt model that users add to."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ortools.math_opt.python import mathopt

import fcuc_bench as fb
from fcuc_bench.baselines.catalogue import METHODS
from tests.support.brute_force import brute_force
from tests.support.helpers import day_of, load_first_hours
from tests.support.solving import assert_optimum, small_days

DAY = load_first_hours("la-palma/day-200", 2)
LINEAR_MODELS = """no-reserve standard tobit tobit-refit tobit-certified tobit-headroom tobit-literal
corrective-tree preventive-logistic preventive-cone relay-steps"""


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_its_own_optimum_or_refuses(method):
    if method not in LINEAR_MODELS.split():
        with pytest.raises(fb.InputError, match=r"not one linear model\. These are: no-reserve, standard"):
            fb.build_model(DAY, method)
        return
    solution = fb.build_model(DAY, method, ufls_cost=50_000).solve()
    assert_optimum(DAY, solution, fb.solve(DAY, method, ufls_cost=50_000).objective_eur)
    ufls_eur = solution.objective_eur - fb.score(DAY, solution.schedule).operation_cost_eur
    assert ufls_eur == pytest.approx(solution.estimated_ufls_mw * 50_000 * 2 / 8760, abs=0.05)


@pytest.mark.slow
@given(small_days(), st.sampled_from(["highs", mathopt.SolverType.GSCIP]))
def test_the_model_agrees_with_brute_force(day, backend):
    assert_optimum(day, fb.build_model(day, "standard").solve(backend), brute_force(day))


def test_added_constraints_costs_and_variables_count():
    built = fb.build_model(DAY, "tobit")
    plain = built.solve()
    assert plain.schedule[1, 4] > 0
    assert plain.estimated_ufls_mw > 0
    assert built.on[1]["G5"] is built.on[1][4] is built.variables["on_2_5"]
    built.model.add_linear_constraint(built.on[1]["G5"] == 0)
    built.model.add_linear_constraint(sum(built.ufls_mw[0]) <= 0)
    constrained = built.solve()
    assert constrained.schedule[1, 4] == 0
    assert fb.load_estimator(DAY.system, "published").estimate(constrained.schedule[0]).max() < 1e-4
    assert constrained.objective_eur > plain.objective_eur + 1
    built.model.delete_variable(built.model.add_variable())
    built.model.minimize(built.model.objective.as_linear_expression() - 1e6 * built.model.add_variable(lb=0, ub=1))
    with_revenue = built.solution(mathopt.solve(built.model, mathopt.SolverType.GSCIP))
    assert with_revenue.status == "optimal"
    assert with_revenue.objective_eur == pytest.approx(constrained.objective_eur - 1e6, abs=0.5)
    built.model.add_linear_constraint(built.output_mw[1]["G5"] >= 1)
    assert built.solve().status == "infeasible"


def test_a_model_that_lost_constraints_is_not_called_optimal():
    built = fb.build_model(DAY, "no-reserve")
    for constraint in list(built.model.linear_constraints()):
        built.model.delete_linear_constraint(constraint)
    solution = built.solve()
    assert solution.status == "no-solution"
    assert "violations" in solution.message


def test_refusals_give_the_reason():
    built = fb.build_model(DAY, "standard")
    year = day_of(DAY.system, np.full(8000, 20))
    for call, message in (
        (lambda: built.solve("cp-sat"), "no continuous variables"),
        (lambda: built.solve("hihgs"), "Did you mean 'highs'"),
        (lambda: built.solve(mathopt.SolverType.GLOP), "GLOP could not run this model"),
        (lambda: built.on[0]["g7"], "Did you mean 'G7'"),
        (lambda: fb.build_model(year, "standard"), "at most 4,132 hours"),
        (lambda: fb.build_model(DAY, "standard", estimator=np.zeros_like), "uses no estimator"),
        (lambda: fb.build_model(DAY, estimator=np.zeros_like), "no compact model"),
    ):
        with pytest.raises(fb.InputError, match=message):
            call()
    built.model.maximize(built.on[0][0])
    with pytest.raises(fb.InputError, match="maximises"):
        built.solve()


def test_a_fall_back_is_named():
    day = dataclasses.replace(load_first_hours("lanzarote-fuerteventura/day-200", 1), name="one/hour")
    assert "FALL-BACK" in fb.build_model(day, "tobit-headroom").solve(gap=0.05).message


def test_mistakes_in_added_constraints_keep_their_cause():
    built = fb.build_model(DAY, "no-reserve")
    other = fb.build_model(DAY, "no-reserve")
    with pytest.raises(fb.InputError, match="another model"):
        built.solution(mathopt.solve(other.model, mathopt.SolverType.GSCIP))
    other.model.objective.add_linear(-other.model.add_variable(lb=0))
    unbounded = other.solve()
    assert unbounded.status == "no-solution"
    assert "no floor" in unbounded.message
    for hour in built.on:
        built.model.add_linear_constraint(hour[0] == 1, name="mine")
    with pytest.raises(fb.InputError, match="duplicate name"):
        built.solve()
