"""One small test for each rule of the score."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.scenarios import import_paper
from tests.support.helpers import battery, day_of, system_of, unit

FIXED_EUR = 3 * (400 + 100 + 550)
TRIO = system_of(unit("A"), unit("B", p_max_mw=8), unit("C", p_max_mw=6))
WITH_BATTERY = dataclasses.replace(TRIO, stores=[battery()])


def fleet(**changes):
    return system_of(unit("A", **changes), unit("B"), unit("C"))


def score(schedule, demand_mw=None, wind_mw=None, *, system=None, initial_hours=(9, 9, 9), **options):
    demand_mw = np.sum(schedule, axis=1) if demand_mw is None else demand_mw
    return fb.score(day_of(system or fleet(), demand_mw, wind_mw, initial_hours=initial_hours, **options), schedule)


def violations_of(result):
    return [(v.kind, v.hour, v.unit, round(v.amount, 6)) for v in result.violations]


def test_operation_is_no_load_plus_blocks_counted_from_zero():
    assert score([[7, 2, 0]]).operation_cost_eur == pytest.approx(2 * 100 + (5 * 50 + 2 * 60) + 2 * 50)


@pytest.mark.parametrize(("hours_off", "start_eur"), [(1, 200), (2, 300), (3, 400), (30, 400)])
def test_a_start_costs_by_its_hours_off(hours_off, start_eur):
    running = score([[3, 3, 3]]).operation_cost_eur
    assert score([[3, 3, 3]], initial_hours=(-hours_off, 9, 9)).operation_cost_eur == pytest.approx(running + start_eur)
    within_day = score([[0, 3, 3]] * hours_off + [[3, 3, 3]]).operation_cost_eur
    assert within_day == pytest.approx(hours_off * 500 + running + start_eur)


def test_short_reserve_is_no_violation_but_is_paid_as_ufls():
    result = score([[10, 10, 0]])
    assert (result.violations, result.penalty_eur) == ([], 0)
    assert result.simulated_ufls_mw == pytest.approx(20)
    assert result.ufls_cost_eur == pytest.approx(20 * 22.831, abs=0.01)
    assert result.total_cost_eur == pytest.approx(result.operation_cost_eur + result.ufls_cost_eur)


def test_each_outage_is_priced_at_its_own_units_rate():
    assert score([[10, 10, 0]], system=fleet(outages_per_year=6)).ufls_cost_eur == pytest.approx(40 * 22.831, abs=0.01)


def test_an_hour_with_violations_pays_the_fixed_sum_once_and_each_amount():
    result = score([[3, 3, 3], [11, 1, 3]], [9, 17])
    assert violations_of(result) == [("unserved", 2, None, 2), ("limit", 2, "A", 1), ("limit", 2, "B", 1)]
    assert result.penalty_eur == pytest.approx(FIXED_EUR + 4 * 10_000)


def test_surplus_counts_only_beyond_what_can_be_curtailed():
    assert violations_of(score([[3, 3, 3]], [10], [4])) == []
    assert violations_of(score([[3, 3, 3]], [10], [4], curtailment=False)) == [("surplus", 1, None, 3)]
    assert violations_of(score([[3, 3, 3]], [8], [4])) == [("surplus", 1, None, 1)]


def test_ramps_bind_on_rising_falling_starting_and_stopping():
    system = fleet(ramp_up_mw_per_h=3, ramp_down_mw_per_h=4)
    result = score([[a, 3, 3] for a in (6, 9, 4.5, 0, 5)], system=system)
    assert violations_of(result) == [
        ("ramp", 1, "A", 1),
        ("ramp", 3, "A", 0.5),
        ("ramp", 4, "A", 0.5),
        ("ramp", 5, "A", 2),
    ]


def test_rocof_is_the_output_above_the_survivors_inertia_times_the_limit():
    assert violations_of(score([[3, 7, 0]], system=fleet(inertia_s=2.5))) == [("rocof", 1, "B", 2)]
    assert violations_of(score([[3, 0, 0]])) == [("rocof", 1, "A", 3)]


@pytest.mark.parametrize(("hours", "short_h"), [(1, 2), (2, 1), (3, 0)])
def test_minimum_times_count_hours_before_the_day_and_within_it(hours, short_h):
    on = [3, 3, 3]
    off = [0, 3, 3]
    for kind, field, held, switched, sign in (
        ("min-up", "min_up_h", on, off, 1),
        ("min-down", "min_down_h", off, on, -1),
    ):
        system = fleet(**{field: 3})
        before = score([switched], system=system, initial_hours=(sign * hours, 9, 9))
        within = score([held] * hours + [switched], system=system, initial_hours=(-sign * 9, 9, 9))
        assert violations_of(before) == ([(kind, 1, "A", short_h)] if short_h else [])
        assert violations_of(within) == ([(kind, hours + 1, "A", short_h)] if short_h else [])


def test_tolerances_end_at_a_kw_for_a_unit_and_five_for_the_balance():
    assert violations_of(score([[10.001, 1.999, 3]], [15.005])) == []
    assert [v.kind for v in score([[10.0012, 2, 3]], [15.007]).violations] == ["unserved", "limit"]


@pytest.mark.parametrize("cheat", [[0, -0.004, 0], [0.001, -0.001, 0], [0, 0.001, -0.001]])
def test_what_is_tolerated_gains_nothing(cheat):
    system = system_of(unit("A", block_eur_per_mwh=(10,)), unit("B"), unit("C", block_eur_per_mwh=(200,)))
    exact = np.array([[10, 9, 2.0]])
    cheated = score(exact + cheat, [21], system=system)
    assert cheated.violations == []
    assert cheated.total_cost_eur > score(exact, system=system).total_cost_eur


@given(st.data())
def test_drawn_schedules_keep_every_rule_of_a_single_unit(data):
    day = data.draw(testing.scenarios(data.draw(testing.systems(ramps=True)), max_hours=3))
    result = fb.score(day, data.draw(testing.schedules(day)))
    assert {violation.kind for violation in result.violations} <= {"unserved", "surplus", "rocof"}
    assert result.unavoidable_ufls_mw <= result.simulated_ufls_mw + 0.01


def test_a_data_frame_is_read_by_column_name():
    day = day_of(fleet(block_eur_per_mwh=(1,)), [9])
    assert fb.score(day, pd.DataFrame({"C": [0], "hour": [1], "B": [2], "A": [7]})) == fb.score(day, [[7, 2, 0]])


@pytest.mark.parametrize(("schedule", "message"), [([[1, 2]], "shape"), ([[1, np.nan, 2]], "nan"), (None, "None")])
def test_a_malformed_schedule_is_refused(schedule, message):
    with pytest.raises(fb.InputError, match=message):
        fb.score(day_of(fleet(), [9]), schedule)


def test_the_authors_own_schedule(shared):
    import_paper(shared / "la-palma/authors")
    day = fb.load_scenario("paper/summer-d4")
    result = fb.score(day, fb.read_schedule(shared / "la-palma/schedule-uc-summer-d4.csv", day.system))
    assert result.operation_cost_eur == pytest.approx(68_154.77, abs=0.005)
    assert {violation.kind for violation in result.violations} == {"rocof"}


def test_a_data_frames_rows_are_read_by_their_hour():
    day = day_of(system_of(*map(unit, "AB")), [9, 12, 15])
    frame = pd.DataFrame({"hour": [3, 1, 2], "A": [10, 4, 7], "B": [5, 5, 5]})
    assert fb.score(day, frame).violations == fb.score(day, frame.set_index("hour")).violations == []
    with pytest.raises(fb.InputError, match="missing or doubled"):
        fb.score(day, frame.assign(hour=[1, 1, 2]))
    with pytest.raises(fb.InputError, match="load_scenario"):
        fb.score("la-palma/day-200", frame)


@pytest.mark.parametrize(
    ("mistake", "hint"),
    [
        (lambda mw: mw.round(2), "look rounded to 0.01 MW"),
        (lambda mw: mw.round(), "look rounded to 1 MW"),
        (lambda mw: mw > 0, "only 0 and 1"),
        (lambda mw: mw * 1000, "not kW"),
        (lambda mw: mw / fb.load_system("la-palma").p_max_mw, "not in shares"),
        (lambda mw: mw.round(3), ""),
        (lambda mw: mw.round(2) * (np.arange(24) > 5)[:, None], ""),
    ],
)
def test_a_schedule_in_the_wrong_form_gets_a_hint(mistake, hint):
    day = fb.load_scenario("la-palma/day-200")
    found = fb.score(day, mistake(stored_reference(day).schedule)).hint
    assert hint in found if hint else not found


def test_a_frames_columns_are_matched_as_a_files_are(tmp_path):
    day = day_of(WITH_BATTERY, [9, 12])
    frame = pd.DataFrame({"Hour": [2, 1], " a": [6, 5], "b": [5, 5], "C": [0, 0], "battery": [1, -1]})
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert fb.score(day, frame) == fb.score(day, fb.read_schedule(tmp_path / "a.csv", WITH_BATTERY))
    assert fb.optimal_ufls(WITH_BATTERY, frame).shape == (2, 4)
    with pytest.raises(fb.InputError, match=r"no column for Battery. Did you mean 'batery'"):
        fb.score(day, frame.rename(columns={"battery": "batery"}))
    with pytest.raises(fb.InputError, match="appears twice"):
        fb.score(day, frame.assign(A=1))
    with pytest.warns(UserWarning, match="Battery has no column, and is idle. Not read: 'BESS'"):
        fb.score(day, frame.rename(columns={"battery": "BESS"}))


def test_a_clean_schedule_can_start_the_next_day():
    day = day_of(WITH_BATTERY, [8, 8.334], initial_hours=[2, 2, -1])
    result = fb.score(day, [[4, 4, 0, 0], [5, 5.001, 0, -1.667]])
    assert not result.violations
    assert result.levels_mwh == [[1.5], [1.5], [3]]
    assert result.next_state == {"initial_hours": [4, 4, -3], "initial_mw": [5, 5.001, 0], "initial_level_mwh": [3]}
    assert day_of(WITH_BATTERY, [9], **result.next_state).first_level_mwh == 3
    by_hand = day_of(WITH_BATTERY, [9], initial_mw=[10.0008, 1.9995, 0], initial_level_mwh=3.000002)
    assert (by_hand.initial_mw.tolist(), by_hand.first_level_mwh) == ([10, 2, 0], 3)
    assert day_of(WITH_BATTERY, [9], initial_level_mwh=-0.002).first_level_mwh == 0
    with pytest.raises(fb.InputError, match="above the stores' energy_mwh"):
        day_of(WITH_BATTERY, [9], initial_level_mwh=3.01)
    assert day_of(TRIO, [9], **fb.score(day_of(TRIO, [9]), [[5, 4, 0]]).next_state).initial_mw.tolist() == [5, 4, 0]
