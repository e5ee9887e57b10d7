"""How methods are named, and loaded from files, folders and entry points."""

import sys

import pytest

import fcuc_bench as fb
from fcuc_bench.benchmark.method import resolve_methods
from fcuc_bench.studies.report.estimator_board import named_estimators
from tests.support.benchmarking import DAY, bench, listed, read_results, reporting
from tests.support.helpers import (
    fcuc,
)


def test_a_folder_of_schedules_and_an_entry_point(project):
    for day in fb.load_suite("quick")[:3]:
        fb.write_schedule(project / "theirs" / f"{day.name}.csv", day.system, listed(day))
    info = project / "plug-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: plug\nVersion: 1\n", encoding="utf-8")
    (info / "entry_points.txt").write_text("[fcuc_bench.methods]\nplugged = mine:plan\n", encoding="utf-8")
    assert fcuc("bench", "--methods", "theirs,plugged", "--out", "run", cwd=project).returncode == 0
    table = read_results(project / "run")
    assert table.status.tolist() == ["feasible"] * 3 + ["error"] + ["feasible"] * 4
    assert table.total_cost_eur[:3].tolist() == table.total_cost_eur[4:7].tolist()


def test_near_misses_are_pointed_the_right_way(tmp_path):
    day = fb.load_scenario("la-palma/day-017")
    file = tmp_path / "day.csv"
    file.write_text("hour", encoding="utf-8")
    for mistake, remedy in (
        (lambda: fb.load_scenario("la-palma/day-17"), "Did you mean 'la-palma/day-017'"),
        (lambda: fb.bench(str(file), [day], out=tmp_path / "run"), "use 'fcuc score'"),
        (lambda: fb.score(day, fb.solve(day, "priority-list")), r"Pass its \.schedule"),
    ):
        with pytest.raises(fb.InputError, match=remedy):
            mistake()


def test_files_of_one_name_are_each_their_own_with_their_own_siblings(write):
    for name, value in (("alice", 1), ("bob", 2)):
        write(f"{name}/entry.py", "import helper\n" + reporting("import late.core", "helper.A + late.core.B"))
        write(f"{name}/helper.py", f"A = {value}\n")
        write(f"{name}/late/core.py", f"B = {10 * value}\n")
    path = sys.path.copy()
    run = bench(["a=alice/entry.py:plan", "b=bob/entry.py:plan"])
    assert run.results.objective_eur.tolist() == [11, 22]
    assert (sys.path, "entry" in sys.modules, "helper" in sys.modules) == (path, False, False)
    write("bob/helper.py", "A = 1\n")
    assert bench(["a=bob/entry.py:plan"], trust=True).results.objective_eur[0] == 21


def test_estimators_in_files_of_one_name_keep_their_own_siblings(write):
    for name, value in (("alice", 1), ("bob", 2)):
        write(f"{name}/entry.py", "def estimate(mw, demand_mw):\n    import late\n    return late.A * demand_mw\n")
        write(f"{name}/late.py", f"A = {value}\n")
    found = named_estimators(DAY.system, ["a=alice/entry.py:estimate", "b=bob/entry.py:estimate"])
    assert [found[name](0, demand_mw=3) for name in "abab"] == [3, 6, 3, 6]


@pytest.mark.parametrize(("file", "message"), [("json.py", "also the name of a library"), ("no/plan.py", "no file")])
def test_a_file_that_cannot_be_its_own_module_is_refused(write, file, message):
    write("json.py", reporting("1"))
    with pytest.raises(fb.InputError, match=message):
        bench([f"{file}:plan"])


NAMED = """
import fcuc_bench as fb
def rule(hour): ...
def act(observation): ...
class Planner:
    name = "planner"
    def __call__(self, day): ...
method = fb.formulation(rule, "mine")
twin = fb.policy(act, name="mine")
like_ours = fb.formulation(rule, "standard")
unnamed = fb.policy(act)
planner = Planner()
"""


@pytest.mark.parametrize(
    ("typed", "names"),
    [
        ("mine.py:method mine.py:planner mine.py:unnamed", "mine planner mine.py:unnamed"),
        ("mine.py:twin other=mine.py:method", "mine other"),
        ("mine.py:method mine.py:twin", "mine.py:method mine.py:twin"),
        ("mine.py:method mine=mine.py:planner", "mine.py:method mine"),
        ("mine.py:like_ours standard", "mine.py:like_ours standard"),
    ],
)
def test_a_method_that_carries_a_name_keeps_it_unless_another_has_it(write, typed, names):
    write("mine.py", NAMED)
    assert [method.name for method in resolve_methods(typed.split())] == names.split()


def test_a_policy_has_its_name_in_python_too_and_one_method_twice_is_refused(write):
    assert resolve_methods([fb.policy(listed, name="mine")])[0].name == "mine"
    write("mine.py", NAMED)
    with pytest.raises(fb.InputError, match="Two methods are named"):
        resolve_methods(["mine.py:method", "mine.py:method"])
