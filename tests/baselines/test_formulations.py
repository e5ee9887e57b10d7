"""`no-reserve` and the authors' four other formulations, against brute force and their published results."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import event, example, given, settings
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.baselines.formulations import (
    corrective_analytical,
    preventive_analytical,
    preventive_logistic,
)
from fcuc_bench.baselines.formulations.corrective_tree import Tree
from fcuc_bench.baselines.formulations.preventive_logistic import fit_nadir_plane
from fcuc_bench.baselines.formulations.published import NADIR_PLANES, TREE_LEAVES, TREE_SPLITS, Plane
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solve import prepare_settings, problem_of
from fcuc_bench.baselines.solver.dispatch.ranges import headroom_needed_mw
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.router import solve_problem
from fcuc_bench.estimation import outage_features
from fcuc_bench.scenarios import import_paper
from tests.support import rules
from tests.support.brute_force import brute_force_rule
from tests.support.helpers import day_of, fcuc, la_palma_dispatch, load_first_hours, system_of, unit
from tests.support.solving import PRICES, as_large_fleet, assert_optimum, assert_valid_heuristic, light_days

LA_PALMA = fb.load_system("la-palma")
DROPS = st.sampled_from([2.0, 4.0, 8.0])


def record_and_assert_optimum(day, solution, optimum_eur):
    event(solution.status)
    assert_optimum(day, solution, optimum_eur)


def solve_formulation(day, formulation, price=None):
    return solve_problem(Problem(day, formulation, price), Settings().start_budget())


@given(light_days())
def test_no_reserve_agrees_with_brute_force(day):
    optimum_eur = brute_force_rule(day, rules.no_rule)
    record_and_assert_optimum(day, fb.solve(day, "no-reserve"), optimum_eur)
    with as_large_fleet():
        record_and_assert_optimum(day, fb.solve(day, "no-reserve"), optimum_eur)


@given(light_days(), st.sampled_from([NADIR_PLANES[3.0], NADIR_PLANES[3.5], Plane(-6, 0.1, 0, -1, 1.5)]))
def test_preventive_logistic_agrees_with_brute_force(day, plane):
    optimum_eur = brute_force_rule(day, rules.logistic(plane))
    formulation = preventive_logistic.formulation(day, Settings(model=(plane, "")))
    record_and_assert_optimum(day, solve_formulation(day, formulation), optimum_eur)
    with as_large_fleet():
        record_and_assert_optimum(day, solve_formulation(day, formulation), optimum_eur)


@pytest.mark.slow
@given(light_days(), DROPS)
def test_preventive_analytical_agrees_with_brute_force(day, drop_hz):
    optimum_eur = brute_force_rule(day, rules.preventive_analytical(drop_hz))
    record_and_assert_optimum(day, fb.solve(day, "preventive-analytical", drop_hz=drop_hz), optimum_eur)
    with as_large_fleet():
        assert_valid_heuristic(day, fb.solve(day, "preventive-analytical", drop_hz=drop_hz), optimum_eur)


@given(light_days(), DROPS, PRICES)
def test_corrective_analytical_agrees_with_brute_force(day, drop_hz, price):
    optimum_eur = brute_force_rule(day, rules.corrective_analytical(drop_hz), price)
    options = {"drop_hz": drop_hz, "ufls_cost": price}
    record_and_assert_optimum(day, fb.solve(day, "corrective-analytical", **options), optimum_eur)
    with as_large_fleet():
        assert_valid_heuristic(day, fb.solve(day, "corrective-analytical", **options), optimum_eur)


def test_a_unit_keeps_headroom_for_every_outage_but_its_own():
    system = system_of(unit("A"), unit("B"), unit("C"), unit("D"))
    needed_mw = headroom_needed_mw(system, np.array([[True, True, True, False]]), np.array([[6.0, 2, 1, 9]]))
    assert needed_mw[0] == pytest.approx([1, 3, 3, 0])


@pytest.mark.slow
@settings(max_examples=settings().max_examples * 2 // 3)
@given(light_days(most_units=3), PRICES, st.booleans())
# A is cheap, and governors could cover its loss at 7 MW. But the tree says that this sheds, so it must carry less.
@example(day_of(system_of(unit("A", block_eur_per_mwh=(10, 10)), unit("B"), unit("C")), [11]), 1e6, False)
def test_corrective_tree_agrees_with_brute_force(day, price, published_splits):
    splits = TREE_SPLITS if published_splits else ((-2.5, 0, 0, 1, -0.1), (-4, 0, 0, 1, -0.1))
    leaves = (2, 0.01, 0, 0.1, -0.05), (1, 0.01, 0, 0.8, -0.04)
    optimum_eur = brute_force_rule(day, rules.tree(splits, leaves), price)
    record_and_assert_optimum(
        day,
        solve_formulation(day, Tree(*(Plane(*weights) for weights in (*splits, *leaves))).formulation(), price),
        optimum_eur,
    )


def test_a_constraint_that_only_a_ramp_breaks_is_cut():
    """At the least generation B may carry 7 MW, but not once A's ramp has taken up the reserve."""
    held = {"min_up_h": 5, "rating_mva": 15, "ramp_down_mw_per_h": 2}
    system = system_of(unit("A", **held), unit("B", **held), unit("C", **held), unit("D"))
    day = day_of(system, [20], [14], initial_hours=[1, 1, 1, -9], initial_mw=[8, 9, 2, 0])
    solution = fb.solve(day, "preventive-analytical", drop_hz=1.3)
    assert_optimum(day, solution, brute_force_rule(day, rules.preventive_analytical(1.3)))
    assert solution.schedule.all()


@pytest.fixture
def rivals(shared):
    """The authors' day, the table of their runs, and a function that reads a run's schedule."""
    import_paper(shared / "la-palma/authors")
    runs = pd.read_csv(shared / "la-palma/rivals/objectives.csv").set_index("run")
    day = fb.load_scenario("paper/summer-d4")
    return day, runs, lambda run: fb.read_schedule(shared / f"la-palma/rivals/{run}.csv", LA_PALMA)


def plane_value(plane, schedule_mw):
    """Return a plane's value on La Palma, by hour and lost unit."""
    return plane.constant + outage_features(LA_PALMA, schedule_mw) @ plane[1:]


def test_the_authors_schedules_are_feasible_in_our_models(rivals):
    day, runs, read_schedule = rivals
    for name, run in runs.iterrows():
        schedule_mw = read_schedule(name)
        online = schedule_mw > 0
        inertia_mw_s, _, lost_mw, reserve_mw = np.moveaxis(outage_features(LA_PALMA, schedule_mw), -1, 0)
        price = np.nan_to_num(run.ufls_cost_eur_per_mw) * 2 / 8760
        ufls_eur = run.objective_eur - run.operation_eur
        result = fb.score(day, schedule_mw)
        assert result.violations == []
        assert result.operation_cost_eur == pytest.approx(run.operation_eur, abs=0.02)
        if run.method == "corrective-tree":
            first, second, small_mw, large_mw = (plane_value(p, schedule_mw) for p in (*TREE_SPLITS, *TREE_LEAVES))
            # The authors' outages lie on the splits, so one that is just above a split counts as below it.
            ufls_mw = np.where((first > 0.001) & online, np.where(second > 0.001, large_mw, small_mw), 0.0)
            needed_mw = headroom_needed_mw(LA_PALMA, online, schedule_mw - ufls_mw)
            assert (schedule_mw + needed_mw - LA_PALMA.p_max_mw)[online].max() < 1e-5
            assert ufls_mw.sum() * price == pytest.approx(ufls_eur, abs=0.02)
        elif run.method == "preventive-logistic":
            plane = NADIR_PLANES[run.drop_hz]
            short_mw = -plane_value(plane, schedule_mw) / max(abs(plane.loss), abs(plane.reserve))
            assert abs(np.maximum(lost_mw - reserve_mw, short_mw)[online].max()) < 1e-5
        elif run.method == "corrective-analytical":
            ufls_mw = (schedule_mw - corrective_analytical.critical_loss_mw(LA_PALMA, run.drop_hz, online)).clip(0)
            assert (schedule_mw - corrective_analytical.output_cap_mw(LA_PALMA, run.drop_hz, online)).max() < 0.02
            assert abs(ufls_mw.sum() - ufls_eur / price) < 0.02 * online.sum()
        else:
            a, b, relief_mw = preventive_analytical.coefficients(day, run.drop_hz, np.arange(day.hours))
            needed_mw = np.maximum((a * lost_mw - b) * lost_mw / inertia_mw_s, lost_mw - relief_mw)
            assert (needed_mw - reserve_mw <= 0.027 * reserve_mw)[online].all()


@pytest.mark.parametrize("method", ["tobit", "corrective-analytical", "preventive-analytical", "preventive-logistic"])
def test_a_schedule_is_judged_by_the_formulation_that_the_fast_path_states(method):
    """The method's own schedule is accepted at its objective, and the cheaper one with no reserve is refused."""
    day = load_first_hours("la-palma/day-200", 12)
    problem = problem_of(METHODS[method], day, prepare_settings(method, day.system, Settings()))
    solution = fb.solve(day, method)
    assert problem.evaluate(solution.schedule).cost_eur == pytest.approx(solution.bound_eur, rel=1e-5)
    assert problem.evaluate(fb.solve(day, "no-reserve").schedule).cost_eur == np.inf


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [
        ("MCFCUC_100", -0.3, 0),
        ("MPFCUC_2.5", -0.3, 0),
        ("MPFCUC_3", -0.3, 0),
        ("ACFCUC_50", -1, 1),
        ("APFCUC_3", -1, 1),
    ],
)
def test_the_authors_objectives_are_reached(rivals, name, least, most):
    day, runs, _ = rivals
    run = runs.loc[name]
    options = {"ufls_cost": run.ufls_cost_eur_per_mw, "drop_hz": run.drop_hz}
    solution = fb.solve(day, run.method, **{key: value for key, value in options.items() if not np.isnan(value)})
    assert solution.status == "optimal"
    assert least <= 100 * ((solution.objective_eur - 0.01) / run.objective_eur - 1) <= most


def test_the_published_classifiers_are_the_authors(shared):
    table = pd.read_csv(shared / "la-palma/nadir-classifiers.csv").set_index("nadir_limit_hz")
    rows = table[["intercept", "w_inertia_mws", "w_gain_mw", "w_lost_mw", "w_reserve_mw"]]
    assert {drop_hz: tuple(row) for drop_hz, row in rows.iterrows()} == NADIR_PLANES


def test_features_are_sums_over_the_survivors():
    features = outage_features(LA_PALMA, la_palma_dispatch(G1=3, G2=3.5, G7=7))
    assert features[6] == pytest.approx([2 * 1.749 * 5.4, 2 * 20 * 5.4, 7, 2 * 3.82 - 6.5])


def test_elsewhere_classifiers_are_fitted_constants_are_assumed_and_the_tree_refuses():
    day = load_first_hours("la-gomera/day-200", 3)
    assert "fitted to our simulator" in fb.solve(day, "preventive-logistic").message
    assert fit_nadir_plane(day.system, 2.5)[1] > 0.95
    assert all("assumed here" in fb.solve(day, f"{kind}-analytical").message for kind in ("preventive", "corrective"))
    with pytest.raises(fb.InputError, match=r"La Palma alone.*'learned'"):
        fb.solve(day, "corrective-tree")
    home = load_first_hours("la-palma/day-200", 3)
    default, stated, unlisted = (fb.solve(home, "preventive-logistic", drop_hz=hz) for hz in (None, 2.5, 2.55))
    assert (default.objective_eur, default.message) == (stated.objective_eur, "")
    assert "No classifier is published" in unlisted.message


@pytest.mark.slow
def test_the_allowed_drop_is_a_flag(tmp_path):
    command = ["bench", "--scenario", "la-palma/day-200", "--methods", "preventive-logistic,priority-list", "--drop-hz"]
    costs_eur = []
    for drop_hz in (2, 3):
        assert fcuc(*command, drop_hz, "--out", tmp_path).returncode == 0
        costs_eur.append(pd.read_csv(tmp_path / "results.csv").objective_eur[0])
    assert costs_eur[0] > costs_eur[1]
    assert (
        "the fall from 50 Hz"
        in fcuc("solve", "la-palma/day-200", "--method", "preventive-logistic", "--drop-hz", 47.5).stderr
    )


def test_formulations_give_valid_schedules_on_the_large_fleet():
    day = load_first_hours("lanzarote-fuerteventura/day-200", 3)
    solutions = {m: fb.solve(day, m) for m in ("no-reserve", "preventive-logistic", "preventive-analytical", "oracle")}
    solutions["learned"] = fb.solve(day, "learned", estimator=partial(fb.optimal_ufls, day.system))
    assert all(fb.score(day, solution.schedule).violations == [] for solution in solutions.values())
    assert solutions["no-reserve"].status == solutions["preventive-logistic"].status == "optimal"
    assert "best near" in solutions["preventive-analytical"].message
    assert solutions["learned"].objective_eur < 1.01 * solutions["oracle"].objective_eur


@pytest.mark.slow
def test_preventive_has_a_schedule_on_the_large_fleet_with_no_time_at_all():
    day = fb.load_scenario("lanzarote-fuerteventura/day-016")
    result = fb.score(day, fb.solve(day, "preventive", time_limit=1e-4).schedule)
    assert (result.simulated_ufls_mw, result.violations) == (0, [])
