"""`fb.formulation`: a user's rule gets all that a built-in one does."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench.baselines.formulations.preventive_cone import delivery_times_s
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch import rule_lp
from fcuc_bench.benchmark.attempt import Attempt, perform
from fcuc_bench.benchmark.method import Project
from fcuc_bench.benchmark.shipping import pack_method
from fcuc_bench.scoring.score import schedule_battery_room_mw
from tests.support import rules
from tests.support.brute_force import brute_force, brute_force_rule
from tests.support.helpers import battery, day_of, fcuc, load_first_hours, system_of, ultracapacitor, unit
from tests.support.solving import PRICES, as_large_fleet, assert_optimum, light_days

THREE = system_of(unit("A", block_eur_per_mwh=(10, 20)), unit("B"), unit("C"))
DAY = day_of(THREE, [11, 13])
FEWER = settings(max_examples=settings().max_examples // 2)


def n_minus_1(hour):
    room = hour.system.p_max_mw * hour.on - hour.output_mw
    hour.require(room.sum() - room >= hour.output_mw)


def with_batteries(hour):
    hour.require(hour.events.headroom_mw + hour.events.room_mw >= hour.events.loss_mw)


def half_of_reserve(hour):
    hour.shed(hour.events.loss_mw - 0.5 * hour.events.headroom_mw)


def in_blocks(hour):
    blocks = hour.variables(len(hour.events), upper=9, integer=True)
    hour.require(2.5 * blocks >= hour.events.loss_mw - 0.5 * hour.events.headroom_mw)
    hour.shed(2.5 * blocks)


def squares(hour):
    (norm,) = hour.variables(1)
    hour.cone(norm, hour.output_mw)
    hour.pay(40 * norm)


def earning(hour):
    sold = hour.variables(1, upper=3)
    hour.require(sold <= (hour.system.p_max_mw * hour.on - hour.output_mw).sum() / 4)
    hour.pay(-5000 * sold)


def solve(day, rule, **options):
    return fb.solve(day, fb.formulation(rule), **options)


@pytest.mark.slow
@given(light_days())
def test_n_minus_1_agrees_with_brute_force_by_every_route(day):
    optimum_eur = brute_force(day)
    assert_optimum(day, solve(day, n_minus_1), optimum_eur)
    assert_optimum(day, fb.build_model(day, fb.formulation(n_minus_1)).solve(), optimum_eur)
    with as_large_fleet():
        assert_optimum(day, solve(day, n_minus_1), optimum_eur)


@given(light_days(), PRICES)
def test_a_priced_shed_agrees_with_brute_force(day, price):
    assert_optimum(
        day, solve(day, half_of_reserve, ufls_cost=price), brute_force_rule(day, rules.half_of_reserve, price)
    )


@FEWER
@given(light_days(), st.sampled_from([in_blocks, squares, earning]))
def test_integers_cones_and_earnings_have_one_optimum_by_every_route(day, rule):
    solutions = [solve(day, rule), fb.build_model(day, fb.formulation(rule)).solve()]
    with as_large_fleet():
        solutions.append(solve(day, rule))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rule_lp, "_MAX_KERNEL_VARIABLES", 0)
        solutions.append(solve(day, rule))
    event(f"{rule.__name__}: {solutions[0].status}")
    assert {solution.status for solution in solutions} in ({"optimal"}, {"infeasible"})
    if solutions[0].status == "optimal":
        assert [s.objective_eur for s in solutions] == pytest.approx([solutions[0].objective_eur] * 4, rel=3e-4, abs=1)


def test_what_a_rule_pays_is_in_the_objective_and_what_it_sheds_is_the_estimate():
    solution = solve(DAY, squares)
    extra_eur = 40 * np.linalg.norm(solution.schedule, axis=1).sum()
    assert solution.objective_eur == pytest.approx(
        fb.score(DAY, solution.schedule).operation_cost_eur + extra_eur, abs=0.05
    )
    assert solve(DAY, earning).objective_eur < 0
    solution = solve(DAY, half_of_reserve, ufls_cost=1000)
    headroom_mw = THREE.p_max_mw * (solution.schedule > 0) - solution.schedule
    shed_mw = solution.schedule - 0.5 * (headroom_mw.sum(axis=1, keepdims=True) - headroom_mw)
    assert solution.estimated_ufls_mw == pytest.approx(shed_mw.clip(0).sum(), abs=1e-3)
    assert solution.estimated_ufls_mw > 1


@pytest.mark.parametrize("name", ["la-palma/day-200", "el-hierro/day-017"])
def test_n_minus_1_gives_standards_optimum_on_a_real_day(name):
    by_rule = solve(name, n_minus_1)
    standard = fb.solve(name, "standard")
    assert (by_rule.status, by_rule.objective_eur) == ("optimal", pytest.approx(standard.objective_eur, rel=1e-6))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "hours"), [("la-palma-battery/day-200", 24), ("lanzarote-fuerteventura/day-200", 4)])
def test_a_rule_moves_batteries_and_takes_a_large_fleet(name, hours):
    day = load_first_hours(name, hours)
    by_rule = solve(day, with_batteries)
    standard = fb.solve(day, "standard")
    assert (by_rule.status, by_rule.objective_eur) == ("optimal", pytest.approx(standard.objective_eur, rel=2e-4))
    assert by_rule.schedule[:, day.system.battery_columns].any() == bool(day.system.batteries)


@pytest.mark.parametrize("rule", [n_minus_1, half_of_reserve, in_blocks, squares, earning])
@pytest.mark.parametrize("stores", [[battery()], [battery(), battery(name="Second"), ultracapacitor()]])
def test_beside_batteries_a_rule_has_the_optimum_of_its_open_model(rule, stores):
    day = day_of(dataclasses.replace(THREE, stores=stores), [9, 14, 8])
    by_rule = solve(day, rule)
    built = fb.build_model(day, fb.formulation(rule)).solve()
    assert (by_rule.status, by_rule.objective_eur) == ("optimal", pytest.approx(built.objective_eur, rel=3e-4, abs=1))


def test_a_rule_that_tells_equal_units_or_hours_apart_is_obeyed():
    def last_in_second_hour(hour):
        hour.require(hour.on[3] == (hour.index == 1), hour.on[0] == 0)

    day = day_of(system_of(*map(unit, "ABCD")), [9, 9, 9])
    solution = solve(day, last_in_second_hour)
    assert (solution.status, (solution.schedule[:, 3] > 0).tolist()) == ("optimal", [False, True, False])


def test_a_rule_keeps_a_margin_as_standard_does():
    def with_margin(hour):
        hour.require(hour.events.headroom_mw >= hour.events.loss_mw + hour.margin_mw)

    day = load_first_hours("la-palma/day-200", 8)
    by_rule = solve(day, with_margin, margin_sigmas=3)
    standard = fb.solve(day, "standard", margin_sigmas=3)
    assert by_rule.objective_eur == pytest.approx(standard.objective_eur, rel=1e-4)
    assert by_rule.objective_eur > solve(day, with_margin).objective_eur
    assert "a margin of 3" in by_rule.message


# A faulty rule below keeps each hour's variables here.
EARLIER_HOURS = []


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda h: h.require(h.output_mw * h.on <= 3), "product of variables is not linear.*test_user_rules.py, line"),
        (lambda h: h.require(h.output_mw**2 <= 3), "power of a variable"),
        (lambda h: h.require(1 / h.output_mw <= 3), "division by a variable"),
        (lambda h: h.shed(np.maximum(h.output_mw, 0)), "must be linear"),
        (lambda h: h.shed(np.sqrt(h.output_mw)), "must be linear"),
        (lambda h: h.pay(max(h.output_mw)), "not linear"),
        (lambda h: h.require(h.output_mw < 3), "other than <="),
        (lambda h: h.require(1 <= h.output_mw <= 3), "a chain"),
        (lambda h: h.pay(1 if h.on[0] else 0), "choice by a variable"),
        (lambda h: h.require(h.output_mw <= np.ones(5)), r"shape.*\(3,\).*\(5,\)"),
        (lambda h: h.shed(h.output_mw.sum()), r"each of the 3 events.*shape \(\)"),
        (lambda h: h.require(h.output_mw <= 6, where=[2]), "True or False for each constraint"),
        (lambda h: h.require(h.output_mw <= 6, where=h.on), "True or False for each constraint"),
        (lambda h: h.pay(np.where(h.on, 1, 0)), "choice by a variable"),
        (lambda h: h.pay(np.linalg.norm(h.on)), "norm does not take variables.*hour.cone"),
        (lambda h: h.require(h.on["A"] == 1), "unit_index"),
        (lambda h: h.require(h.output_mw), "takes a comparison"),
        (lambda h: h.require(h.output_mw <= np.nan), "not a number"),
        (lambda h: h.variables(2, upper=-1) and None, "begin at 0"),
        (lambda h: h.variables(10**7) and None, "up to 100,000"),
        (lambda h: h.output_mw <= 3, "pass constraints to hour.require"),
        (lambda h: h.outputs, "no attribute 'outputs'"),
        (lambda h: h.pay(-h.variables(1)), "earn without end"),
        (
            lambda h: EARLIER_HOURS.append(h.on) or h.require(EARLIER_HOURS[-min(len(EARLIER_HOURS), 2)] <= h.on),
            "another hour",
        ),
    ],
)
def test_a_mistake_in_a_rule_is_named(rule, message):
    EARLIER_HOURS.clear()
    with pytest.raises(fb.InputError, match=f"(?s)rule 'mine'.*{message}"):
        fb.solve(DAY, fb.formulation(rule, "mine"))


@pytest.mark.parametrize(
    "first_mw",
    [
        lambda p: np.where([True, False, False], p, 0),
        lambda p: 3 * np.mean(p * [1, 0, 0]),
        lambda p: np.array([p[0], 0 * p[1]]).sum(),
        lambda p: [0, 0, 1] @ np.eye(3)[::-1] @ p,
        lambda p: sum(p) - np.sum(np.delete(p, 0)),
        lambda p: np.array([p[0], p[0] / 2]).tolist()[0],
    ],
)
def test_a_rule_may_be_written_in_numpys_usual_ways(first_mw):
    assert solve(DAY, lambda hour: hour.require(first_mw(hour.output_mw) <= 3.5)).schedule[:, 0] == pytest.approx(3.5)


def test_a_rule_that_adds_nothing_or_is_no_method_yet_is_told_so(tmp_path):
    assert "adds nothing" in solve(DAY, lambda hour: None).message
    assert solve(DAY, lambda h: h.shed(np.array([h.output_mw[i] - 3 for i in range(3)]))).estimated_ufls_mw > 0
    with pytest.raises(fb.InputError, match="one argument"):
        fb.formulation(lambda a, b: None)
    with pytest.raises(fb.InputError, match=r"fb\.formulation\(rule\)"):
        fb.solve(DAY, n_minus_1)
    with pytest.raises(fb.InputError, match=r"fb\.formulation\(rule\)"):
        perform(Attempt(DAY, pack_method("mine", lambda h: h.pay(1), Project(), False), Settings()))


def test_an_infeasible_rule_names_itself_and_the_hour():
    def tight(hour):
        hour.require(hour.output_mw <= 4)

    solution = solve(DAY, tight)
    assert solution.status == "infeasible"
    assert "Hour 2 cannot be served" in solution.message
    assert "the rule 'tight'" in solution.message
    with as_large_fleet():
        assert "Hour 2 cannot be served" in solve(DAY, tight).message


@pytest.mark.parametrize("method", ["tobit", "preventive-cone", fb.formulation(squares)], ids=str)
def test_an_open_model_has_named_rows_and_columns(method):
    model = fb.build_model(load_first_hours("la-palma/day-200", 2), method).model
    rows = [row.name for row in model.linear_constraints()]
    columns = [column.name for column in model.variables()]
    assert {"balance_2", "min_up_1_11"} <= set(rows)
    assert (len(set(rows)), len(set(columns))) == (len(rows), len(columns))
    assert not [name for name in rows + columns if name.startswith(("aux", "row_"))]


@pytest.mark.parametrize("method", ["tobit", fb.formulation(n_minus_1)], ids=str)
def test_an_open_model_has_a_schedule_with_no_time_at_all(method):
    built = fb.build_model("la-palma/day-200", method)
    built.model.add_linear_constraint(built.on[3]["G11"] == 1)
    solution = built.solve(time_limit=0.001)
    assert (solution.status, fb.score(built.scenario, solution.schedule).violations) == ("feasible", [])
    assert solution.schedule[3, 10] > 0
    built = fb.build_model("la-palma/day-200", method)
    for hour in built.on:
        built.model.add_linear_constraint(hour["G5"] == 0)
    assert not built.solve(time_limit=0.001).schedule[:, 4].any()


@pytest.mark.slow
@pytest.mark.parametrize("track", ["day-ahead", "trade-off", "two-stage"])
def test_a_rule_has_the_row_of_the_built_in_method_that_it_states(track, tmp_path):
    def reserve(hour):
        hour.require(hour.events.headroom_mw >= hour.events.loss_mw + hour.margin_mw)

    methods = [fb.formulation(reserve), "standard"]
    options = {"margin_sigmas": 2} if track == "two-stage" else {}
    rows = fb.bench(methods, [load_first_hours("la-palma/day-200", 4)], track=track, out=tmp_path, **options).results
    by_rule, standard = (rows[rows.method == name].objective_eur.to_numpy() for name in ("reserve", "standard"))
    assert by_rule == pytest.approx(standard, rel=1e-5)


@pytest.mark.slow
def test_the_commands_take_a_rule_from_a_file(tmp_path):
    source = (
        "import fcuc_bench as fb\n\ndef rule(hour):\n    hour.require(hour.events.headroom_mw >= hour.events.loss_mw)\n"
    )
    (tmp_path / "mine.py").write_text(f"{source}\nmethod = fb.formulation(rule)\n", encoding="utf-8")
    day = "el-hierro/day-017"
    assert "optimal" in fcuc("solve", day, "--method", "mine.py:method", cwd=tmp_path).stdout
    assert (
        fcuc("export", day, "--format", "mps", "--method", "mine.py:method", "--out", "m", cwd=tmp_path).returncode == 0
    )
    assert "rule_row1_24_1" in next((tmp_path / "m").glob("*.mps")).read_text(encoding="utf-8")
    assert fcuc("bench", "--scenario", day, "--methods", "mine.py:method", "--out", "run", cwd=tmp_path).returncode == 0
    assert pd.read_csv(tmp_path / "run" / "results.csv").status.tolist() == ["optimal"]
    for command in (["solve", day, "--method"], ["bench", "--scenario", day, "--methods"]):
        assert "fb.formulation(rule)" in fcuc(*command, "mine.py:rule", cwd=tmp_path).stderr


def published_slack(system, output_mw, room_mw, lost, drop_hz):
    """Badesa and others' inequality for the interval in which the nadir falls, as its left side over its right."""
    unit_s, store_s = delivery_times_s(system, drop_hz)
    others = (output_mw > 0) & (np.arange(len(output_mw)) != lost)
    responses = [
        *zip(unit_s[others], (system.p_max_mw - output_mw)[others], strict=True),
        *zip(store_s, room_mw, strict=True),
    ]
    time_s, response_mw = np.array(sorted(responses)).T
    half_inertia = (system.inertia_mw_s_per_hz @ others + system.store_inertia_mw_s_per_hz) / 2
    loss_mw = output_mw[lost]
    done = np.array([(response_mw * np.minimum(t / time_s, 1)).sum() < loss_mw - 1e-6 for t in time_s])
    left = (half_inertia - (response_mw * time_s)[done].sum() / (4 * drop_hz)) * (response_mw / time_s)[~done].sum()
    return left / ((loss_mw - response_mw[done].sum()) ** 2 / (4 * drop_hz))


@pytest.mark.parametrize(
    ("name", "drop_hz"),
    [("la-palma/day-200", 2.5), pytest.param("la-palma-battery/day-017", 0.5, marks=pytest.mark.slow)],
)
def test_preventive_cone_keeps_the_published_inequality_and_no_more(name, drop_hz):
    day = load_first_hours(name, 3)
    solution = fb.solve(day, "preventive-cone", drop_hz=drop_hz, time_limit=30)
    units_mw = solution.schedule[:, day.system.unit_columns]
    rooms_mw = schedule_battery_room_mw(day, solution.schedule)
    slack = [published_slack(day.system, units_mw[t], rooms_mw[t], lost, drop_hz) for t, lost in np.argwhere(units_mw)]
    assert solution.status == "optimal"
    assert min(slack) == pytest.approx(1, abs=1e-3)
    assert solution.objective_eur > fb.solve(day, "preventive-cone", drop_hz=2 * drop_hz).objective_eur
