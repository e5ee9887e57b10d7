"""`no-reserve`, the authors' four other formulations and `learned`."""

import dataclasses
from itertools import product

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
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solve import prepared, problem_of
from fcuc_bench.baselines.solver.dispatch.ranges import headroom_needed_mw
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.router import solve_problem
from fcuc_bench.estimation import outage_features
from fcuc_bench.scenarios import import_paper
from tests.support import rules
from tests.support.brute_force import brute_force_rule
from tests.support.helpers import battery, day_of, fcuc, la_palma_dispatch, part_of, system_of, ultracapacitor, unit
from tests.support.solving import PRICES, as_large_fleet, assert_optimum, light_days

LA_PALMA = fb.load_system("la-palma")
DROPS = st.sampled_from([2.0, 4.0, 8.0])


def check(day, solution, optimum_eur):
    event(solution.status)
    assert_optimum(day, solution, optimum_eur)


def solved(day, formulation, price=None):
    return solve_problem(Problem(day, formulation, price), Settings().start_budget())


def assert_valid_heuristic(day, solution, optimum_eur):
    if solution.schedule is not None:
        assert fb.score(day, solution.schedule).violations == []
        assert solution.bound_eur <= optimum_eur + 0.02 <= solution.objective_eur * (1 + 1e-4) + 0.04


@given(light_days())
def test_no_reserve_agrees_with_brute_force(day):
    check(day, fb.solve(day, "no-reserve"), optimum_eur := brute_force_rule(day, rules.no_rule))
    with as_large_fleet():
        check(day, fb.solve(day, "no-reserve"), optimum_eur)


@given(light_days(), st.sampled_from([NADIR_PLANES[3.0], NADIR_PLANES[3.5], Plane(-6, 0.1, 0, -1, 1.5)]))
def test_preventive_logistic_agrees_with_brute_force(day, row):
    check(
        day,
        solved(day, preventive_logistic.formulation(day, Settings(model=(row, "")))),
        optimum_eur := brute_force_rule(day, rules.logistic(row)),
    )
    with as_large_fleet():
        check(day, solved(day, preventive_logistic.formulation(day, Settings(model=(row, "")))), optimum_eur)


@pytest.mark.slow
@given(light_days(), DROPS)
def test_preventive_analytical_agrees_with_brute_force(day, drop_hz):
    optimum_eur = brute_force_rule(day, rules.preventive_analytical(drop_hz))
    check(day, fb.solve(day, "preventive-analytical", drop_hz=drop_hz), optimum_eur)
    with as_large_fleet():
        assert_valid_heuristic(day, fb.solve(day, "preventive-analytical", drop_hz=drop_hz), optimum_eur)


@given(light_days(), DROPS, PRICES)
def test_corrective_analytical_agrees_with_brute_force(day, drop_hz, price):
    optimum_eur, options = brute_force_rule(day, rules.corrective_analytical(drop_hz), price), {"ufls_cost": price}
    check(day, fb.solve(day, "corrective-analytical", drop_hz=drop_hz, **options), optimum_eur)
    with as_large_fleet():
        assert_valid_heuristic(day, fb.solve(day, "corrective-analytical", drop_hz=drop_hz, **options), optimum_eur)


def test_a_unit_keeps_headroom_for_every_outage_but_its_own():
    system = system_of(unit("A"), unit("B"), unit("C"), unit("D"))
    needed_mw = headroom_needed_mw(system, np.array([[True, True, True, False]]), np.array([[6.0, 2, 1, 9]]))
    assert needed_mw[0] == pytest.approx([1, 3, 3, 0])


@pytest.mark.slow
@settings(max_examples=settings().max_examples * 2 // 3)
@given(light_days(most_units=3), PRICES, st.sampled_from([0, 1]))
# A is cheap, and governors could cover its loss at 7 MW. But the tree says that this sheds, so it must carry less.
@example(day_of(system_of(unit("A", block_eur_per_mwh=(10, 10)), unit("B"), unit("C")), [11]), 1e6, 0)
def test_corrective_tree_agrees_with_brute_force(day, price, which):
    splits = TREE_SPLITS if which else ((-2.5, 0, 0, 1, -0.1), (-4, 0, 0, 1, -0.1))
    leaves = (2, 0.01, 0, 0.1, -0.05), (1, 0.01, 0, 0.8, -0.04)
    optimum_eur = brute_force_rule(day, rules.tree(splits, leaves), price)
    check(
        day, solved(day, Tree(*(Plane(*weights) for weights in (*splits, *leaves))).formulation(), price), optimum_eur
    )


def test_a_row_that_only_a_ramp_breaks_is_cut():
    """At the least generation B may carry 7 MW, but not once A's ramp has taken up the reserve."""
    held = {"min_up_h": 5, "rating_mva": 15, "ramp_down_mw_per_h": 2}
    system = system_of(unit("A", **held), unit("B", **held), unit("C", **held), unit("D"))
    day = day_of(system, [20], [14], initial_hours=[1, 1, 1, -9], initial_mw=[8, 9, 2, 0])
    solution = fb.solve(day, "preventive-analytical", drop_hz=1.3)
    assert_optimum(day, solution, brute_force_rule(day, rules.preventive_analytical(1.3)))
    assert solution.schedule.all()


@pytest.fixture
def rivals(shared):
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
    day = part_of("la-palma/day-200", 12)
    problem = problem_of(METHODS[method], day, prepared(method, day.system, Settings()))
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


def test_the_published_rows_are_the_authors(shared):
    table = pd.read_csv(shared / "la-palma/nadir-classifiers.csv").set_index("nadir_limit_hz")
    rows = table[["intercept", "w_inertia_mws", "w_gain_mw", "w_lost_mw", "w_reserve_mw"]]
    assert {drop_hz: tuple(row) for drop_hz, row in rows.iterrows()} == NADIR_PLANES


def test_features_are_sums_over_the_survivors():
    features = outage_features(LA_PALMA, la_palma_dispatch(G1=3, G2=3.5, G7=7))
    assert features[6] == pytest.approx([2 * 1.749 * 5.4, 2 * 20 * 5.4, 7, 2 * 3.82 - 6.5])


def test_elsewhere_rows_are_fitted_constants_are_assumed_and_the_tree_refuses():
    day = part_of("la-gomera/day-200", 3)
    assert "fitted to our simulator" in fb.solve(day, "preventive-logistic").message
    assert fit_nadir_plane(day.system, 2.5)[1] > 0.95
    assert all("assumed here" in fb.solve(day, f"{kind}-analytical").message for kind in ("preventive", "corrective"))
    with pytest.raises(fb.InputError, match=r"La Palma alone.*'learned'"):
        fb.solve(day, "corrective-tree")
    home = part_of("la-palma/day-200", 3)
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


def simulator(system):
    return lambda dispatch_mw, demand_mw: fb.optimal_ufls(system, dispatch_mw, demand_mw)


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
    row = (0, 0, 0, -1, 1)

    def secure(dispatch_mw):
        return outage_features(day.system, dispatch_mw) @ row[1:] >= -1e-6

    optimum_eur, solution = brute_force_rule(day, rules.logistic(row)), fb.solve(day, "learned", secure=secure)
    assert_valid_heuristic(day, solution, optimum_eur)
    if solution.schedule is not None:
        assert secure(solution.schedule)[solution.schedule > 0].all()
    if not day.system.ramps_can_bind and optimum_eur < np.inf:
        assert solution.objective_eur <= optimum_eur * 1.002


def test_learned_with_the_simulator_nears_the_oracle_and_calls_it_in_batches():
    day, sizes = fb.load_scenario("la-palma/day-200"), []

    def estimate(dispatch_mw):
        sizes.append(len(dispatch_mw) if dispatch_mw.ndim == 2 else 1)
        return fb.optimal_ufls(LA_PALMA, dispatch_mw)

    solution = fb.solve(day, "learned", estimator=estimate)
    assert solution.objective_eur == pytest.approx(fb.score(day, solution.schedule).total_cost_eur)
    assert solution.objective_eur < 1.0015 * stored_reference(day).objective_eur
    assert (solution.status, "no known shape" in solution.message) == ("feasible", True)
    assert np.mean(sizes) > 100


def test_learned_is_optimal_where_the_model_costs_nothing_and_clips_at_zero():
    day = part_of("la-palma/day-200", 4)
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


def test_the_large_fleet():
    day = part_of("lanzarote-fuerteventura/day-200", 3)
    solutions = {m: fb.solve(day, m) for m in ("no-reserve", "preventive-logistic", "preventive-analytical", "oracle")}
    solutions["learned"] = fb.solve(day, "learned", estimator=simulator(day.system))
    assert all(fb.score(day, solution.schedule).violations == [] for solution in solutions.values())
    assert solutions["no-reserve"].status == solutions["preventive-logistic"].status == "optimal"
    assert "best near" in solutions["preventive-analytical"].message
    assert solutions["learned"].objective_eur < 1.01 * solutions["oracle"].objective_eur


@pytest.mark.slow
def test_preventive_has_a_schedule_on_the_large_fleet_with_no_time_at_all():
    day = fb.load_scenario("lanzarote-fuerteventura/day-016")
    result = fb.score(day, fb.solve(day, "preventive", time_limit=1e-4).schedule)
    assert (result.simulated_ufls_mw, result.violations) == (0, [])


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_each_system_and_option_or_refuses_with_a_reason(method):
    plain = system_of(*(unit(name, inertia_s=3, a1_s=9) for name in "ABCD"), peak_demand_mw=25)
    ramped = dataclasses.replace(plain, units=[dataclasses.replace(u, ramp_up_mw_per_h=7) for u in plain.units])
    stored = [
        dataclasses.replace(system, stores=stores)
        for system, stores in ((plain, [battery()]), (ramped, [battery(), battery(name="Second"), ultracapacitor()]))
    ]
    cases = [part_of("la-palma/day-200", 1), *(day_of(system, [9, 11]) for system in (plain, ramped, *stored))]
    solved_some = False
    for day, option in product(cases, [None, "estimator", "secure", "drop_hz"]):
        values = {"estimator": fb.load_estimator(day.system, "certified"), "secure": lambda mw: mw < 99, "drop_hz": 3}
        options = {option: values[option]} if option else {}
        if option and option not in METHODS[method].takes:
            with pytest.raises(fb.InputError, match=f"uses no {option}. These do"):
                fb.solve(day, method, **options)
            continue
        try:
            solution = fb.solve(day, method, **options)
        except fb.InputError as refusal:
            reasons = {
                "corrective-tree": "La Palma alone",
                "ppo": "trained for",
                "ppo-dispatch": "trained for",
                "learned": "needs a model",
                "relay-steps": "has none",
                "tobit-literal": "only a line",
            }
            refuses_stores = day.system.stores and METHODS[method].stores == "refused"
            assert ("which has stores: " if refuses_stores else reasons[method]) in str(refusal)
            continue
        assert solution.schedule.shape == (day.hours, len(day.system.column_names))
        if day.system.stores:
            assert METHODS[method].stores != "refused"
            assert METHODS[method].stores != "idle" or not solution.schedule[:, 4:].any()
        assert fb.score(day, solution.schedule).violations == []
        solved_some = True
    assert solved_some


def test_a_classifier_is_not_priced_as_an_estimator():
    with pytest.raises(fb.InputError, match="secure="):
        fb.solve("la-gomera/day-016", "learned", estimator=lambda mw: mw < 2)
