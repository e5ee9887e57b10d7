"""Stores in the simulator, the scorer, files and the environments."""

import dataclasses
import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.envs import CommitEnv, DispatchEnv, decode_observation, schedule_to_actions
from fcuc_bench.estimation.sampling import random_dispatches, with_moving_stores
from fcuc_bench.scoring.score import schedule_levels_mwh
from tests.support.helpers import battery, day_of, fcuc, system_of, ultracapacitor, unit
from tests.support.reference import reference_ufls

SUITES = "la-palma-ultracap", "la-palma-battery"


def island(*stores, **changes):
    return system_of(*(unit(name, inertia_s=3, a1_s=9) for name in "ABC"), stores=stores, **changes)


def violations_of(day, schedule_mw):
    return [(v.kind, v.hour, v.unit, round(v.amount, 6)) for v in fb.score(day, schedule_mw).violations]


def test_optimal_ufls_matches_the_reference_table(shared):
    table = pd.read_csv(shared / "la-palma" / "stores-reference.csv")
    plain = fb.load_system("la-palma")
    with_battery = dataclasses.replace(plain, stores=[fb.Store(name="B", power_mw=2, energy_mwh=4)])
    assert table["store"].nunique() == 2
    for name, rows in table.groupby("store"):
        system = with_battery if "batt" in name else fb.load_system("la-palma-ultracap")
        ufls_mw = fb.optimal_ufls(system, rows[list(plain.unit_names)].to_numpy())
        lost_unit_mw = ufls_mw[np.arange(len(rows)), list(map(plain.unit_index, rows["lost"]))]
        assert lost_unit_mw == pytest.approx(rows["optimal_ufls_mw"].to_numpy(), abs=0.005)


@given(testing.systems(stores=True).flatmap(lambda system: testing.outages(system, moving_stores=True)))
def test_optimal_ufls_matches_a_second_simulator(case):
    ufls_mw = fb.optimal_ufls(case.system, case.dispatch_mw, case.demand_mw)[case.lost]
    assert ufls_mw == pytest.approx(reference_ufls(case), abs=0.02)


def test_room_counts_a_stopped_charge_and_needs_a_quarter_of_an_hour_of_energy():
    # With both survivors at their maximum, only the battery's room is left for the loss of 6 MW.
    system = island(battery(power_mw=2, energy_mwh=8))
    for output_mw, level_mwh, room_mw in (
        (0, 4, 2),
        (-1.5, 4, 3.5),
        (0.5, 4, 1.5),
        (0, 0.25, 1),
        (-1, 0, 1),
        (1, 1.1, 0),
    ):
        ufls_mw = fb.optimal_ufls(system, [6, 10, 10, output_mw], level_mwh=level_mwh)
        assert (ufls_mw[0], ufls_mw[3]) == (pytest.approx(6 - room_mw, abs=0.002), 0)


def test_an_ultracapacitor_lifts_the_nadir_but_gives_nothing_in_the_steady_state():
    plain = island()
    helped = island(ultracapacitor())
    assert fb.frequency_nadir(helped, [4, 3, 3])[0] > fb.frequency_nadir(plain, [4, 3, 3])[0] + 0.3
    assert fb.optimal_ufls(helped, [6, 10, 10])[0] == pytest.approx(6)


def test_a_store_spares_the_relays():
    plain = fb.load_system("la-palma")
    dispatch_mw = [3, 3, 3, 0, 4, 4, 7, 0, 0, 0, 0]
    shed_mw = [
        fb.simulate_outage(system, dispatch_mw, "G5").shed_mw for system in (plain, *map(fb.load_system, SUITES))
    ]
    assert shed_mw[0] > 0 == shed_mw[1] == shed_mw[2]


def test_a_condenser_adds_inertia_and_lets_one_unit_run_alone():
    system = island(fb.Store(name="Condenser", power_mw=0, energy_mwh=0, shifts_energy=False, inertia_mw_s_per_hz=4))
    assert fb.initial_rocof(system, [8, 0, 0])[0] == pytest.approx(2)
    assert violations_of(day_of(system, [8]), [[8, 0, 0]]) == []


@given(st.data(), testing.systems(), st.booleans(), st.sampled_from([0.0, 2.0]))
def test_a_store_of_no_power_and_no_inertia_changes_nothing(data, system, shifts, energy_mwh):
    day = data.draw(testing.scenarios(system))
    schedule_mw = data.draw(testing.schedules(day))
    store = fb.Store(name="Nothing", power_mw=0, energy_mwh=energy_mwh, shifts_energy=shifts)
    other = dataclasses.replace(day, system=dataclasses.replace(system, stores=[store]))
    assert fb.score(other, schedule_mw) == fb.score(day, schedule_mw)
    assert fb.solve(other, "standard").objective_eur == fb.solve(day, "standard").objective_eur


@given(st.data(), testing.systems(stores=True))
def test_energy_is_conserved(data, system):
    day = data.draw(testing.scenarios(system))
    schedule_mw = data.draw(testing.schedules(day))
    output_mw = schedule_mw[:, system.battery_columns]
    levels_mwh = schedule_levels_mwh(day, schedule_mw)
    gained_mwh = system.battery_column("efficiency") * (-output_mw).clip(0).sum(axis=0) - output_mw.clip(0).sum(axis=0)
    assert levels_mwh[-1] - day.first_level_mwh == pytest.approx(gained_mwh, abs=1e-5)
    assert not [kind for kind, *_ in violations_of(day, schedule_mw) if kind.startswith("store")]


def test_breaking_power_or_energy_is_a_violation_and_the_level_is_then_clipped():
    day = day_of(island(battery()), [12, 10, 10])
    schedule_mw = [[5, 4.5, 0, 2.5], [6, 6, 0, -2], [6, 6, 0, -2]]
    assert violations_of(day, schedule_mw) == [
        ("store-power", 1, "Battery", 0.5),
        ("store-energy", 1, "Battery", 1.0),
        ("store-energy", 3, "Battery", 0.6),
    ]


def test_missing_energy_is_bought_back_and_a_surplus_is_worth_nothing():
    system = island(battery(), ufls_eur_per_mw=0)
    cost_eur = [fb.score(day_of(system, [12 + mw]), [[6, 6, 0, mw]]).operation_cost_eur for mw in (0, 0.9, -1)]
    assert (cost_eur[1] - cost_eur[0], cost_eur[2]) == (pytest.approx(0.9 * 60 / 0.9), cost_eur[0])


def test_a_schedule_file_keeps_the_battery_and_one_without_it_leaves_it_idle(tmp_path):
    system = island(battery(), ultracapacitor())
    schedule_mw = np.array([[7, 6, 0, -1.0], [5, 6, 0, 1]])
    fb.write_schedule(tmp_path / "a.csv", system, schedule_mw)
    assert (tmp_path / "a.csv").read_text(encoding="utf-8-sig").splitlines()[0] == "hour,A,B,C,Battery"
    assert (fb.read_schedule(tmp_path / "a.csv", system) == schedule_mw).all()
    (tmp_path / "b.csv").write_text("hour,C,B,A\n1,0,6,6\n", encoding="utf-8")
    assert fb.read_schedule(tmp_path / "b.csv", system).tolist() == [[6, 6, 0, 0]]
    assert "sign looks reversed" in fb.score(day_of(system, [12, 12]), schedule_mw * [1, 1, 1, -1]).hint


def test_a_users_file_adds_a_store_to_an_island_and_a_run_keeps_it(tmp_path):
    (tmp_path / "own.toml").write_text(
        'format_version = 1\nextends = "la-gomera"\nname = "own"\n'
        '[[stores]]\nname = "Battery"\npower_mw = 2\nenergy_mwh = 3\nfull_response_hz = 0.5\n',
        encoding="utf-8",
    )
    system = fb.load_system(tmp_path / "own.toml")
    assert (system.units, system.stores) == (fb.load_system("la-gomera").units, (battery(),))
    day = day_of(island(battery(), ultracapacitor()), [9, 14], initial_level_mwh=2.5, final_level_mwh=0)
    run = fb.bench(["no-reserve"], [day], out=tmp_path / "run", reference=False)
    assert fcuc("rescore", run.folder).returncode == 0
    assert fb.read_schedule(run.folder / run.results["schedule_file"][0], day.system)[:, 3].sum() > 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"energy_mwh": 0}, "could give no power"),
        ({"full_response_hz": 49.5}, "a drop from nominal"),
        ({"full_response_hz": 0.1}, "beyond deadband_hz"),
        ({"efficiency": 90}, "efficiency"),
        ({"name": "a"}, "units or stores have the name"),
    ],
)
def test_a_bad_store_is_refused(changes, cause):
    with pytest.raises(fb.InputError, match=cause):
        island(battery(**changes))


@given(st.data(), testing.systems(stores=True), st.sampled_from([CommitEnv, DispatchEnv]), st.booleans())
def test_an_episodes_return_is_minus_its_score(data, system, kind, errors):
    day = data.draw(testing.scenarios(system))
    env = kind(day, forecast_error=errors)
    seed = data.draw(st.integers(0, 99))
    env.reset(seed=seed)
    env.action_space.seed(seed)
    steps = [env.step(env.action_space.sample()) for _ in range(day.hours)]
    result = fb.score(day.realise(seed) if errors else day, env.schedule_mw)
    assert sum(step[1] for step in steps) == pytest.approx(-result.total_cost_eur, rel=1e-9)
    assert not [v for v in result.violations if v.kind.startswith("store")]
    if day.hours > 1:
        seen_mwh = decode_observation(system, steps[0][0]).first_level_mwh
        assert seen_mwh == pytest.approx(schedule_levels_mwh(day, env.schedule_mw)[1], abs=1e-5)


def test_dispatch_sets_the_battery_and_it_shares_in_the_imbalance():
    day = day_of(island(battery(energy_mwh=8)), [12, 12])
    plan_mw = np.array([[7, 6, 0, -1.0], [6, 5.1, 0, 0.9]])
    played = []
    for errors in (False, True):
        env = DispatchEnv(day, forecast_error=errors)
        env.reset(seed=1)
        for action in schedule_to_actions(day, plan_mw):
            env.step(action)
        played.append(env.schedule_mw)
    assert played[0] == pytest.approx(plan_mw, abs=1e-5)
    error_mw = day.realise(1).demand_mw - day.demand_mw
    assert (np.sign((played[1] - plan_mw)[:, [0, 1, 3]]) == np.sign(error_mw)[:, None]).all()


def test_commit_uses_the_battery_for_what_the_units_cannot_do_and_then_refills_it():
    env = CommitEnv(day_of(island(battery(energy_mwh=8)), [12, 13, 12, 12], initial_mw=[6, 6, 0]))
    env.reset()
    for _ in range(4):
        env.step([1, 1, 0])
    # The RoCoF limit holds each of two units to 6 MW.
    assert env.schedule_mw[:, 3] == pytest.approx([0, 1, 0, 0])
    env.reset()
    for action in ([1, 1, 0], [1, 1, 0], [1, 1, 1], [1, 1, 1]):
        env.step(action)
    assert env.schedule_mw[:, 3] == pytest.approx([0, 1, -0.5 / 0.9, -0.5 / 0.9])


@pytest.mark.parametrize("name", ["Commit", "Dispatch"])
def test_only_a_battery_changes_the_spaces_and_gymnasium_accepts_them(name):
    plain, ultracap, shifting = (gym.make(f"fcuc_bench/{name}-v0", suite=suite) for suite in ("la-palma", *SUITES))
    assert (ultracap.observation_space, ultracap.action_space) == (plain.observation_space, plain.action_space)
    assert shifting.observation_space.shape[0] == plain.observation_space.shape[0] + 2
    assert shifting.action_space.shape[0] == plain.action_space.shape[0] + (name == "Dispatch")
    check_env(shifting.unwrapped)


@pytest.mark.slow
@pytest.mark.parametrize("suite", SUITES)
@pytest.mark.parametrize("name", ["certified", "headroom"])
def test_no_safe_estimator_overshoots_on_the_suites(suite, name):
    system = fb.load_system(suite)
    report = testing.check_estimator(system, fb.load_estimator(system, name), max_examples=200, moving_stores=True)
    assert report.positive_share > 0.05


@pytest.mark.slow
@settings(max_examples=8)
@given(testing.systems(3, 4, stores=True), st.integers(0, 99))
def test_no_safe_estimator_overshoots_at_any_level(system, seed):
    rng = np.random.default_rng(seed)
    dispatch_mw = with_moving_stores(system, random_dispatches(system, 1500, rng), rng)
    demand_mw = dispatch_mw[:, system.unit_columns].sum(axis=1)
    level_mwh = rng.random((1500, len(system.batteries))) ** 2 * system.battery_column("energy_mwh")
    optimal_mw = fb.optimal_ufls(system, dispatch_mw, demand_mw, level_mwh=level_mwh)
    for name in ("certified", "headroom"):
        estimate_mw = fb.load_estimator(system, name).estimate(dispatch_mw, demand_mw, level_mwh=level_mwh)
        assert (estimate_mw <= optimal_mw + 0.001).all()


def test_the_check_catches_an_estimator_that_forgets_a_charging_battery():
    system = island(battery())

    def as_if_idle(dispatch_mw):
        return fb.optimal_ufls(system, dispatch_mw * [1, 1, 1, 0])

    with pytest.raises(testing.Overshoot, match="Battery -"):
        testing.check_estimator(system, as_if_idle, max_examples=100, moving_stores=True)


@pytest.mark.slow
def test_exports_hold_the_stores_or_say_that_they_cannot(tmp_path):
    printed = {
        kind: fcuc("export", "la-palma-battery/day-016", "--format", kind, "--out", tmp_path, *more).stdout
        for kind, more in (("csv", []), ("pglib", []), ("mps", ["--method", "standard"]))
    }
    assert pd.read_csv(tmp_path / "stores.csv").loc[0, ["name", "power_mw", "charge_mw"]].tolist() == ["Battery", 4, 4]
    assert pd.read_csv(tmp_path / "levels.csv").loc[0, "initial_level_mwh"] == 4
    assert "cannot hold stores" in printed["pglib"]
    assert " discharge_24_1 " in (tmp_path / "la-palma-battery_day-016.mps").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_command_line_shows_what_each_method_does_with_stores_and_names_a_broken_level(tmp_path):
    listed = {line.split()[0]: line for line in fcuc("list", "methods").stdout.splitlines() if line.strip()}
    for method, treatment in (
        ("standard", "scheduled"),
        ("tobit", "idle"),
        ("analytical", "refused"),
        ("random", "by the"),
    ):
        assert f" {treatment} " in listed[method]
    day = fb.load_scenario("la-palma-battery/day-016")
    schedule_mw = fb.solve(day, "tobit").schedule
    schedule_mw[:3, -1] = 2
    fb.write_schedule(tmp_path / "plan.csv", day.system, schedule_mw)
    assert "2.000 MWh" in fcuc("score", day.name, tmp_path / "plan.csv").stdout
    found = json.loads(fcuc("score", day.name, tmp_path / "plan.csv", "--json").stdout)["violations"]
    assert {"kind": "store-energy", "hour": 3, "unit": "Battery", "amount": 2.0} in found


def test_a_store_that_is_meant_to_shift_no_energy_is_told_from_a_battery(tmp_path):
    with pytest.warns(UserWarning, match="set shifts_energy = false"):
        ultracapacitor(shifts_energy=True)
    (tmp_path / "a.csv").write_text("hour,A,B,C,Ultra\n1,6,6,0,0\n", encoding="utf-8")
    with pytest.raises(fb.InputError, match="'Ultra' shifts no energy"):
        fb.read_schedule(tmp_path / "a.csv", island(ultracapacitor()))
