"""`standard` and the Tobit formulations: their optima, statuses and messages, on each back end."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench.baselines.formulations import tobit_literal
from fcuc_bench.baselines.settings import BACKENDS, Settings
from fcuc_bench.estimation import RocofTobit, certify
from fcuc_bench.scenarios import import_paper
from tests.support.brute_force import brute_force
from tests.support.helpers import day_of, load_first_hours, system_of, unit, with_units
from tests.support.solving import PRICES, as_large_fleet, assert_optimum, small_days

LA_PALMA = fb.load_system("la-palma")


@pytest.mark.slow
@given(small_days())
def test_standard_agrees_with_brute_force(day):
    optimum_eur = brute_force(day)
    assert_optimum(day, fb.solve(day, "standard"), optimum_eur)
    assert_optimum(day, tobit_literal.solve(day, Settings(), Settings().start_budget()), optimum_eur)
    with as_large_fleet():
        assert_optimum(day, fb.solve(day, "standard"), optimum_eur)


@pytest.mark.slow
@given(small_days(), st.sampled_from([0.3, 1.0, 1.66]), st.sampled_from([1.0, 3.2, 8.0]), PRICES)
def test_every_tobit_formulation_agrees_with_brute_force(day, a, b, price):
    line = RocofTobit(day.system, a, b)
    optimum_eur = brute_force(day, lambda demand_mw, others, inertia: (a * inertia, b / inertia), price)
    options = {"estimator": line, "ufls_cost": price}
    assert_optimum(day, fb.solve(day, "tobit", **options), optimum_eur)
    assert_optimum(day, fb.solve(day, "tobit", estimator=line.estimate, ufls_cost=price), optimum_eur)
    with as_large_fleet():
        assert_optimum(day, fb.solve(day, "tobit", **options), optimum_eur)
    literal = fb.solve(day, "tobit-literal", **options)
    assert_optimum(day, literal, optimum_eur)
    if literal.schedule is not None:
        formula_mw = b * (fb.initial_rocof(day.system, literal.schedule) - a).clip(0)
        assert literal.estimated_ufls_mw == pytest.approx(formula_mw.sum(), abs=1e-3)


@pytest.mark.slow
@given(small_days(), PRICES)
def test_certified_agrees_with_brute_force_and_never_overshoots_on_its_schedules(day, price):
    model = certify(day.system)

    def hinge(demand_mw, others, inertia):
        return np.array(model.credit_mw)[others].sum() + model.credit_per_demand * demand_mw, 1

    optimum_eur = brute_force(day, hinge, price)
    with as_large_fleet():
        assert_optimum(day, fb.solve(day, "tobit", estimator=model, ufls_cost=price), optimum_eur)
    solution = fb.solve(day, "tobit", estimator=model, ufls_cost=price)
    assert_optimum(day, solution, optimum_eur)
    schedule = solution.schedule
    if schedule is not None:
        assert (model.estimate(schedule, day.demand_mw) <= fb.optimal_ufls(day.system, schedule, day.demand_mw)).all()


def trio(**changes):
    """Two cheap units can hold reserve for 10 MW; above that the expensive one, C, must run.

    A has the longest minimum times, so that C's are held by its own window, and not by the fleet's widest.
    """
    return system_of(unit("A", min_up_h=4, min_down_h=4), unit("B"), unit("C", no_load_eur_per_h=1000, **changes))


@pytest.mark.parametrize(
    ("changes", "initial_h", "demand_mw", "runs"),
    [
        ({}, -9, [8, 15, 8, 8, 8], [0, 1, 0, 0, 0]),
        ({"min_up_h": 3}, -9, [15, 8, 8, 8, 8], [1, 1, 1, 0, 0]),
        ({"min_up_h": 3}, 1, [8, 8, 8, 8, 8], [1, 1, 0, 0, 0]),
        ({"min_up_h": 3}, -9, [8, 8, 8, 8, 15], [0, 0, 0, 0, 1]),
        ({"min_down_h": 3}, 9, [15, 8, 8, 15, 8], [1, 1, 1, 1, 0]),
        ({"min_down_h": 3}, 9, [15, 8, 8, 8, 15], [1, 0, 0, 0, 1]),
        ({"min_down_h": 3}, -1, [8, 8, 15, 8, 8], [0, 0, 1, 0, 0]),
        ({"start_eur": (100, 5000)}, 9, [15, 8, 8, 15, 8], None),
    ],
)
@pytest.mark.parametrize("method", ["standard", "tobit-literal"])
def test_minimum_times_and_start_costs(changes, initial_h, demand_mw, runs, method):
    day = day_of(trio(**changes), demand_mw, initial_hours=[9, 9, initial_h])
    solution = fb.solve(day, method, estimator=None if method == "standard" else RocofTobit(day.system, 2.5, 1))
    online = (solution.schedule[:, 2] > 0).tolist()
    assert online == runs if runs else online in ([1, 1, 0, 1, 0], [1, 0, 1, 1, 0])
    assert solution.objective_eur == pytest.approx(brute_force(day), abs=0.01)


def test_ties_go_to_equal_shares_and_to_the_first_unit():
    for system in (system_of(*map(unit, "ABCD")), system_of(*(unit(name, min_up_h=2) for name in "ABCD"))):
        assert fb.solve(day_of(system, [9, 18, 18]), "standard").schedule.tolist() == [
            [4.5, 4.5, 0, 0],
            *[[6, 6, 6, 0]] * 2,
        ]


@pytest.mark.parametrize(
    ("demand_mw", "wind_mw", "options", "message"),
    [
        ([9, 31], None, {}, "Hour 2 cannot be served: .* above the fleet's capacity of 30"),
        ([3, 9], None, {}, "Hour 1 cannot be served: the RoCoF limit needs two units"),
        ([9, 9], [0, 12], {"curtailment": False}, "Hour 2 .* allows no curtailment"),
        ([9, 9, 25], None, {}, "Hour 3 .* holds the reserve"),
        ([9, 15, 9], None, {"initial_hours": [9, 9, -1]}, "Hour 2 .* minimum up and down times"),
    ],
)
def test_an_infeasible_day_says_which_hour_and_why(demand_mw, wind_mw, options, message):
    day = day_of(trio(min_down_h=3), demand_mw, wind_mw, **options)
    for context in (mock.MagicMock(), as_large_fleet()):
        with context:
            solution = fb.solve(day, "standard")
        assert (solution.status, solution.schedule, solution.objective_eur) == ("infeasible", None, None)
        with pytest.raises(fb.InputError, match=message):
            raise fb.InputError(solution.message)


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_back_end_maps_its_statuses(backend):
    day = load_first_hours("la-palma/day-200", 9)
    assert_optimum(day, fb.solve(day, "tobit", backend=backend), fb.solve(day, "tobit").objective_eur)
    stuck = day_of(trio(min_down_h=3), [9, 15], initial_hours=[9, 9, -1])
    assert fb.solve(stuck, "standard", backend=backend).status == "infeasible"


@pytest.mark.parametrize("backend", ["highs", "scip"])
def test_each_back_end_stops_at_its_time_limit(backend):
    """Without the limit this would run for hours."""
    solution = fb.solve("la-palma/day-200", "tobit-literal", backend=backend, time_limit=1)
    assert solution.status in ("no-solution", "feasible")
    assert 0 <= solution.bound_eur < fb.solve("la-palma/day-200", "tobit").objective_eur


def test_cp_sat_refuses_continuous_models():
    with pytest.raises(fb.InputError, match="Use highs or scip"):
        fb.solve("lanzarote-fuerteventura/day-200", "standard", backend="cp-sat")


@pytest.mark.parametrize("island", ["la-palma", "el-hierro", "lanzarote-fuerteventura"])
@pytest.mark.parametrize("method", ["standard", "tobit", "oracle", "commit-oracle"])
def test_no_time_at_all_still_gives_a_valid_schedule_and_a_bound(island, method):
    day = fb.load_scenario(f"{island}/day-017")
    solution = fb.solve(day, method, time_limit=1e-4)
    assert solution.status == "feasible"
    assert 0 < solution.bound_eur < solution.objective_eur
    assert fb.score(day, solution.schedule).violations == []


@pytest.mark.slow
def test_the_large_fleet_is_solved_and_its_ramps_and_minimum_times_bind():
    day = fb.load_scenario("lanzarote-fuerteventura/day-021")
    solution = fb.solve(day, "tobit-certified")
    assert solution.status == "optimal"
    assert fb.score(day, solution.schedule).violations == []
    free = with_units(day.system, ramp_up_mw_per_h=None, ramp_down_mw_per_h=None, min_up_h=1, min_down_h=1)
    unbound = fb.solve(dataclasses.replace(day, system=free), "standard").schedule
    assert {"ramp", "min-up"} <= {violation.kind for violation in fb.score(day, unbound).violations}


def test_an_estimator_with_no_compact_form_on_a_large_fleet_says_that_it_is_a_heuristic():
    day = load_first_hours("lanzarote-fuerteventura/day-200", 6)
    solution = fb.solve(day, "analytical")
    assert "best near" in solution.message
    assert fb.score(day, solution.schedule).violations == []


@pytest.mark.slow
def test_la_palma_with_binding_ramps_and_a_week_long_horizon():
    day = dataclasses.replace(load_first_hours("la-palma/day-200", 6), initial_hours=None, initial_mw=None)
    units = [dataclasses.replace(u, ramp_up_mw_per_h=u.p_min_mw) for u in LA_PALMA.units]
    ramped = dataclasses.replace(day, system=dataclasses.replace(LA_PALMA, units=units))
    week = day_of(LA_PALMA, *np.vstack([fb.load_scenario(f"la-palma/day-20{d}").series_mw[:, :2] for d in range(7)]).T)
    solutions = {scenario: fb.solve(scenario, "tobit", gap=1e-4) for scenario in (day, ramped, week)}
    assert all(s.status == "optimal" and not fb.score(d, s.schedule).violations for d, s in solutions.items())
    assert solutions[ramped].objective_eur > solutions[day].objective_eur + 1


def test_with_the_optimal_commitment_fixed_the_literal_model_gives_the_same_objective():
    day = fb.load_scenario("la-palma/day-200")
    fast = fb.solve(day, "tobit")
    settings = Settings(estimator=fb.load_estimator(LA_PALMA, "published"))
    literal = tobit_literal.solve(day, settings, settings.start_budget(), commitment=fast.schedule > 0)
    assert literal.objective_eur == pytest.approx(fast.objective_eur, abs=0.02)


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        (lambda p: np.sqrt((p - 3).clip(0)), "not convex"),
        (lambda p: 20 - p, "falls"),
        (lambda p: p.sum(axis=-1, keepdims=True) + 0 * p, "depends on the other units' output"),
        (lambda p: p * np.nan, "not a finite number"),
        (lambda p: p.sum(), "one value for each"),
    ],
)
def test_an_estimator_of_the_wrong_shape_is_refused(estimate, message):
    with pytest.raises(fb.InputError, match=message):
        fb.solve(day_of(trio(), [15]), "tobit", estimator=estimate)


def test_a_curved_estimator_is_priced_and_credited():
    solution = fb.solve(day_of(trio(), [12], initial_hours=[9, 9, -9]), "tobit", estimator=lambda p: p**2 / 10)
    assert solution.schedule[0] == pytest.approx([6, 6, 0], abs=0.6)
    assert solution.estimated_ufls_mw == pytest.approx(7.2, abs=0.15)


def test_an_estimator_of_another_system_is_refused():
    with pytest.raises(fb.InputError, match="other parameters"):
        fb.solve("la-gomera/day-001", "tobit", estimator=fb.load_estimator(LA_PALMA, "published"))


@pytest.mark.parametrize(
    ("name", "objectives_eur"),
    [("summer-d4", (70_207.17, 68_910.86, 70_517.38)), ("winter-d1", (69_405.05, 67_655.06, 69_076.27))],
)
def test_the_papers_cases(shared, name, objectives_eur):
    import_paper(shared / "la-palma/authors")
    day = fb.load_scenario(f"paper/{name}")
    for (method, price), objective_eur in zip(
        (("standard", 0), ("tobit", 0), ("tobit", 1e5)), objectives_eur, strict=True
    ):
        solution = fb.solve(day, method, ufls_cost=price)
        assert_optimum(day, solution, objective_eur)
        assert solution.objective_eur == pytest.approx(objective_eur, abs=0.011)
    if name == "summer-d4":
        assert fb.score(day, solution.schedule).operation_cost_eur == pytest.approx(69_778.47, abs=0.01)
        assert solution.estimated_ufls_mw == pytest.approx(32.36, abs=0.005)
        assert fb.solve(day, "tobit-certified", ufls_cost=0).objective_eur <= 70_050


def test_an_estimator_that_tells_equal_units_apart_is_not_taken_to_be_symmetric():
    day = day_of(system_of(*map(unit, "ABC")), [9], initial_hours=[9, 9, 9])
    solution = fb.solve(day, "tobit", estimator=lambda p: p * [1, 0, 0])
    assert (solution.schedule[0, 0], solution.estimated_ufls_mw) == (0, 0)


@pytest.mark.slow
def test_a_users_estimator_is_tried_out_once_for_a_whole_day_of_mpc():
    single = []

    def estimate(dispatch_mw):
        single.append(dispatch_mw.ndim == 1)
        return 0 * dispatch_mw

    fb.solve(day_of(trio(), [9, 12, 15]), "mpc", estimator=estimate)
    assert sum(single) == 128
