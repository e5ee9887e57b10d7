"""Inputs that once gave a wrong number in silence, or a raw exception."""

import dataclasses
import json
import shutil
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.vector import AutoresetMode

import fcuc_bench as fb
from fcuc_bench._util.progress import silent
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.benchmark.folder import rescore
from fcuc_bench.exports.export import export
from fcuc_bench.exports.formats import pglib_document
from fcuc_bench.scenarios import import_pglib, import_series
from tests.support.helpers import CASES, STORED, battery, day_of, fcuc, run_script, system_of, unit

TRIO = system_of(unit("A"), unit("B", p_max_mw=8), unit("C", p_max_mw=6))
WITH_BATTERY = dataclasses.replace(TRIO, stores=[battery()])
OLD_ROTOR = "e6e4d2b133e8a75e", "dd1bc34127475120"


def exported(days, kind, out, method=None):
    return export(days, kind, out, "", method, Settings(), silent)


def pglib_file(path, day, change=lambda document: None):
    change(document := pglib_document(day))
    path.write_text(json.dumps(document), encoding="utf-8")
    return path


def test_pglib_states_go_by_name_whatever_the_files_order(tmp_path):
    day = day_of(TRIO, [9, 12], initial_hours=[3, -5, 7], initial_mw=[9, 0, 4])

    def reverse(document):
        document["thermal_generators"] = dict(reversed(document["thermal_generators"].items()))

    files = pglib_file(tmp_path / "a.json", day), pglib_file(tmp_path / "b.json", day, reverse)
    for own in import_pglib("mine", files).scenarios.values():
        assert (own.initial_hours.tolist(), own.initial_mw.tolist()) == ([3, -5, 7], [9, 0, 4])


def test_the_two_rts_instances_import_together_as_they_do_alone(shared):
    july, august = sorted((shared / "pglib-uc").glob("*.json"))
    states = []
    for files in ([july, august], [august]):
        day = import_pglib("rts", files).scenarios[august.stem]
        states.append(
            dict(zip(day.system.unit_names, zip(day.initial_hours, day.initial_mw, strict=True), strict=True))
        )
    assert states[0] == states[1]


@pytest.mark.parametrize("name", ["la-palma-ultracap/day-200", "la-palma-battery/day-100", "la-palma-weeks/week-03"])
def test_a_pglib_export_comes_back_with_its_scores(tmp_path, name):
    day = fb.load_scenario(name)
    back = import_pglib("back", pglib_file(tmp_path / "a.json", day), dynamics=day.system.name).scenarios["a"]
    assert (back.system.stores, back.system.hourly_trips) == (day.system.stores, day.system.hourly_trips)
    assert (back.realise(1, True).in_service == day.realise(1, True).in_service).all()
    schedule_mw = fb.solve(day, "priority-list").schedule
    assert fb.score(back, schedule_mw).total_cost_eur == pytest.approx(fb.score(day, schedule_mw).total_cost_eur)


def test_pglib_keys_that_are_unknown_and_starts_before_the_first_lag(tmp_path):
    day, path = day_of(TRIO, [9, 12], [1, 1]), tmp_path / "a.json"
    pglib_file(path, day, lambda d: d.update(renewable_generator=d.pop("renewable_generators")))
    with pytest.raises(fb.InputError, match=r"unknown key 'renewable_generator'. Did you mean 'renewable_generators'"):
        import_pglib("mine", path)
    pglib_file(path, day, lambda d: d["thermal_generators"]["A"].update(colour=1))
    assert import_pglib("mine", path).warnings == ("Keys that the format does not have were left out: 'colour'.",)
    steps = [{"lag": 3, "cost": 1}, {"lag": 5, "cost": 9}]
    (warning,) = import_pglib(
        "mine", pglib_file(path, day, lambda d: d["thermal_generators"]["B"].update(startup=steps))
    ).warnings
    assert "pglib's model charges the coldest" in warning
    assert warning.endswith(": B.")


@pytest.mark.slow
@pytest.mark.parametrize("edited", ["islet.toml", "units.csv"])
def test_an_import_whose_system_file_was_edited_says_so(tmp_path, edited):
    exported([fb.load_scenario("el-hierro/day-001")], "csv", tmp_path)
    (file := tmp_path / "islet.toml").write_text(
        'format_version = 1\nextends = "el-hierro"\nunits = "units.csv"\ndamping_pu = 1.0\n', encoding="utf-8"
    )
    before = import_series("mine", file, CASES / "load_mw.csv").scenarios["2021-07-05"]
    file.write_text(file.read_text(encoding="utf-8") + "# A comment.\n", encoding="utf-8")
    assert fb.load_suite("mine") == [before]
    text = (tmp_path / edited).read_text(encoding="utf-8")
    (tmp_path / edited).write_text(text.replace("1.0\n", "2.0\n").replace(",24.0,", ",48.0,"), encoding="utf-8")
    with pytest.warns(UserWarning, match=r"has changed since the import 'mine'.*run 'fcuc import mine' again"):
        assert fb.load_suite("mine") == [before]
    printed = fcuc("bench", "--suite", "mine", "--methods", "priority-list", "--no-reference", cwd=tmp_path).stderr
    assert printed.count(f"{edited} ") == 1


@pytest.mark.parametrize(
    "head",
    [
        "Problem:    tobit\nStatus:     INTEGER UNDEFINED\n",
        "Status:     INTEGER EMPTY\n",
        "Integer infeasible - objective value 0\n",
        "Stopped on time (no integer solution - continuous used) - objective value 9\n",
        "Model status\nInfeasible\n",
        "solution status: infeasible\n",
    ],
)
def test_a_solvers_file_that_holds_no_solution_is_refused(tmp_path, head):
    (tmp_path / "a.out").write_text(f"{head}  1 output_1_1   0   0   10\n", encoding="utf-8")
    with pytest.raises(fb.InputError, match="may have found no solution"):
        fb.read_schedule(tmp_path / "a.out", TRIO, 1)


def test_a_sparse_solution_of_another_island_is_refused(tmp_path):
    exported([day_of(TRIO, [9])], "mps", tmp_path, "standard")
    text = (tmp_path / "test_day.mps").read_text(encoding="utf-8")
    island = text.partition(" FX bound ")[2].split()[0]
    (path := tmp_path / "a.sol").write_text(f"{island} 1\noutput_1_1 5\noutput_1_2 4\n", encoding="utf-8")
    assert fb.read_schedule(path, TRIO, 1).tolist() == [[5, 4, 0]]
    with pytest.raises(fb.InputError, match="another island"):
        fb.read_schedule(path, system_of(*map(unit, "ABC")), 1)
    path.write_text("output_1_1 0.7\noutput_1_2 1.1\n", encoding="utf-8")
    with pytest.raises(fb.InputError, match="another island"):
        fb.read_schedule(path, TRIO, 1)


def test_an_objectives_constant_is_a_fixed_variable_whose_sign_no_solver_can_turn(tmp_path):
    day = day_of(WITH_BATTERY, [9], final_level_mwh=[3])
    exported([day], "mps", tmp_path, "tobit-certified")
    lines = [line.split() for line in (tmp_path / "test_day.mps").read_text(encoding="utf-8").splitlines()]
    assert ["rhs", "cost"] not in [words[:2] for words in lines]
    (fee_eur,) = (float(words[2]) for words in lines if words[0].startswith("island_"))
    assert fee_eur == pytest.approx(1.5 * 60 / 0.9)


def test_an_export_leaves_nothing_of_an_earlier_one_that_contradicts_it(tmp_path):
    exported([day_of(WITH_BATTERY, [9])], "csv", tmp_path)
    exported([day_of(TRIO, [9])], "csv", tmp_path)
    assert not {"stores.csv", "levels.csv"} & {path.name for path in tmp_path.iterdir()}
    (tmp_path / "stores.csv").write_text("mine", encoding="utf-8")
    with pytest.raises(fb.InputError, match=r"stores\.csv, not from an export"):
        exported([day_of(WITH_BATTERY, [9])], "csv", tmp_path)
    exported([day_of(TRIO, [9])], "mps", tmp_path, "standard")
    exported([fb.Scenario("other", TRIO, [9])], "mps", tmp_path, "no-reserve")
    assert "does not describe test_day.mps" in (tmp_path / "README-mps.md").read_text(encoding="utf-8")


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


def test_a_converters_inertia_counts_only_within_its_power():
    tiny = battery(power_mw=0.01, inertia_mw_s_per_hz=4)
    with pytest.warns(UserWarning, match=r"only 0\.004 of its 4 MW s/Hz.*synchronous = true"):
        capped = dataclasses.replace(TRIO, stores=[tiny])
    rotor = dataclasses.replace(TRIO, stores=[dataclasses.replace(tiny, synchronous=True)])
    assert fb.initial_rocof(capped, [8, 4, 0])[0] == pytest.approx(8 / 4.004)
    assert fb.initial_rocof(rotor, [8, 4, 0])[0] == pytest.approx(8 / 8)
    assert fb.optimal_ufls(capped, [8, 4, 0]) == pytest.approx(fb.optimal_ufls(TRIO, [8, 4, 0]), abs=0.02)
    # These are the hashes from before the cap.
    assert (rotor.content_hash, rotor.dynamics_hash) == OLD_ROTOR
    assert not {capped.content_hash, capped.dynamics_hash} & set(OLD_ROTOR)
    assert dataclasses.replace(TRIO, stores=[battery(inertia_mw_s_per_hz=0.8)]).content_hash == "7cc2f9594ae6b150"


def test_a_run_from_before_the_cap_opens_and_lists_its_corrected_figures(request):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        count, differences = rescore(STORED / "run-v1-uncapped")
    assert count == 1
    assert any("unavoidable_ufls_mw" in line for line in differences)


@pytest.mark.parametrize(
    ("text", "cause"), [("a = " + "[" * 5000 + "]" * 5000, "nested too deeply"), ("a = " + "9" * 5000, "of digits")]
)
def test_files_that_break_their_parser(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    (tmp_path / "a.json").write_text(text.removeprefix("a = "), encoding="utf-8")
    with pytest.raises(fb.InputError, match=rf"a\.toml: not valid TOML: .*{cause}"):
        fb.load_system(tmp_path / "a.toml")
    with pytest.raises(fb.InputError, match=r"a\.json: "):
        import_pglib("mine", tmp_path / "a.json")


@pytest.mark.parametrize("name", ["Commit", "Dispatch", "Fleet"])
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_mistyped_keyword_of_an_environment(name, make):
    with pytest.raises(fb.InputError, match=r"Unknown keyword 'forcast_error'. Did you mean 'forecast_error'"):
        make(f"fcuc_bench/{name}-v0", forcast_error=True)


@pytest.mark.parametrize("name", ["Commit", "Dispatch", "Fleet"])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_form_cuts_episodes_short_as_gymnasiums_does(name, mode):
    keys = {"scenario": [day_of(TRIO, [9] * 7), day_of(TRIO, [8] * 3)], "max_episode_steps": 5, "forecast_error": True}
    ours = gym.make_vec(f"fcuc_bench/{name}-v0", 3, autoreset_mode=mode, **keys)
    theirs = gym.make_vec(f"fcuc_bench/{name}-v0", 3, "sync", {"autoreset_mode": mode}, **keys)
    np.testing.assert_array_equal(ours.reset(seed=1)[0], theirs.reset(seed=1)[0])
    ours.action_space.seed(0)
    cuts = 0
    for _ in range(20):
        actions = ours.action_space.sample()
        step = ours.step(actions)
        np.testing.assert_equal(step[:4], theirs.step(actions)[:4])
        cuts += step[3].sum()
    assert cuts


@pytest.mark.parametrize("function", [fb.optimal_ufls, fb.unavoidable_ufls, fb.frequency_nadir])
def test_outputs_that_cannot_be_made_are_refused(function):
    with pytest.raises(fb.InputError, match="B is at 9 MW in row 1, but its output is from 0 to 8 MW"):
        function(TRIO, [[5, 5, 0], [5, 9, 0]])
    with pytest.raises(fb.InputError, match="Battery is at -3 MW"):
        function(WITH_BATTERY, [5, 5, 0, -3])
    assert function(TRIO, [10.0005, 5, 0]).shape == (3,)
    assert fb.score(day_of(TRIO, [14]), [[5, 9, 0]]).violations[0].kind == "limit"


def test_a_kernel_is_compiled_again_when_a_constant_that_it_reads_has_changed(tmp_path):
    copy = shutil.copytree(Path(fb.__file__).parent, tmp_path / "fcuc_bench", ignore=shutil.ignore_patterns("*.pyc"))
    script = "from fcuc_bench.model.forecast import mix; print(mix._python_dispatcher.stats.cache_path)"
    folders = [run_script(tmp_path, script)]
    for name in ("cli/console.py", "model/forecast.py"):
        (copy / name).write_text((copy / name).read_text(encoding="utf-8") + "# Edited.\n", encoding="utf-8")
        folders.append(run_script(tmp_path, script))
    assert folders[0] == folders[1] != folders[2]
