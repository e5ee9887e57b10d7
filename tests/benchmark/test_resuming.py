"""Which rows of an earlier run are reused, and how a user's method is told from another."""

import dataclasses
import functools
import importlib
import linecache
import sys
from collections import deque
from pathlib import Path
from random import Random

import numpy as np
import pandas as pd
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.agents.weights import save_network, shipped_network
from fcuc_bench.benchmark import folder as folder_module
from fcuc_bench.benchmark.folder import rescore
from fcuc_bench.benchmark.user_code import survey
from fcuc_bench.studies.report.page import write_report
from tests.support.benchmarking import (
    DAY,
    bench,
    listed,
    objective,
    read_results,
    reporting,
    stop_after,
)
from tests.support.helpers import (
    ROOT,
    fcuc,
    load_first_hours,
    run_script,
)


@pytest.mark.slow
def test_a_rerun_reuses_only_rows_whose_inputs_are_unchanged(project):
    def calls(*extra):
        log = project / "calls"
        log.write_text("", encoding="utf-8")
        result = fcuc("bench", "--methods", "mine:plan", "--trust", *extra, cwd=project, CALLS=str(log))
        assert result.returncode == 0, result.stderr
        assert "may print" not in result.stdout
        return len(log.read_text(encoding="utf-8").split())

    assert [calls(), calls()] == [4, 0]
    next(project.glob("fcuc-results/rows/*.json")).write_text('{"format": "fcuc-r', encoding="utf-8")
    assert calls() == 1
    (project / "helper.py").write_text("FACTOR = 0.5\n", encoding="utf-8")
    assert calls() == 4
    assert (read_results(project / "fcuc-results").violations > 0).all()
    assert calls("--time-limit", 5) == 4


@pytest.mark.slow
def test_a_changed_scenario_is_not_reused_and_its_oracle_is_cached(tmp_path, home):
    day = load_first_hours("la-palma/day-200", 3)
    changed = dataclasses.replace(day, wind_mw=0 * day.wind_mw)
    runs = [fb.bench([listed], [scenario], out=tmp_path, trust=True) for scenario in (day, day, changed)]
    assert [run.reused for run in runs] == [0, 1, 0]
    assert runs[0].results.oracle_eur[0] == pytest.approx(fb.solve(day, "oracle").objective_eur)
    assert len(list(home.glob("references/*.json"))) == 2


TUNED = reporting("import json, os", "json.load(open('tuned.json')) if os.path.exists('tuned.json') else 1")
# It raises unless the file holds a number, which then decides its schedule.
FROM_FILE = "def plan(day):\n    mw = float(open('mw.txt').read())\n    return [[3, 3, 3], [mw, 5, 10 - mw]]\n"


def first_units_mw(run):
    return [fb.read_schedule(run.folder / file, DAY.system, 2)[1, 0] for file in run.results.schedule_file]


def test_a_file_that_a_method_looks_for_counts_once_it_exists(write):
    write("mine.py", TUNED)
    assert objective(bench(["mine.py:plan"])) == (0, 1)
    write("tuned.json", "2")
    assert objective(bench(["mine.py:plan"], trust=True)) == (1, 1)
    assert objective(bench(["mine.py:plan"])) == (0, 2)
    assert objective(bench(["mine.py:plan"], trust=True)) == (1, 2)


def test_an_edited_cache_that_the_method_wrote_counts(write):
    lines = "import pathlib", "cache = pathlib.Path('cache.txt')", "cache.exists() or cache.write_text('1')"
    write("mine.py", reporting(*lines, "int(cache.read_text())"))
    assert objective(bench(["mine.py:plan"])) == (0, 1)
    write("cache.txt", "2")
    assert objective(bench(["mine.py:plan"])) == (0, 2)


def test_the_rows_that_trust_would_keep_are_counted_before_any_runs(write, caplog):
    write("mine.py", TUNED)
    bench(["mine.py:plan"], seeds=[0, 1])
    assert not caplog.messages
    with pytest.raises(KeyboardInterrupt):
        bench(["mine.py:plan"], seeds=[0, 1, 2], progress=stop_after(0))
    (message,) = caplog.messages
    assert message.startswith("Running 2 rows of mine.py:plan again")
    assert "--trust" in message


@pytest.mark.slow
def test_the_command_offers_trust_once_and_before_the_method_runs(write):
    command = "bench", "--scenario", "la-palma/day-200", "--methods", "mine.py:plan"
    write("mine.py", "def plan(day):\n    print('planning', flush=True)\n")
    assert "--trust" not in fcuc(*command).stderr
    said = fcuc(*command).stderr
    assert said.count("Running 1 row of mine.py:plan again") == 1
    assert said.index("--trust") < said.index("planning")
    assert "planning" not in fcuc(*command, "--trust").stderr


@pytest.mark.slow
def test_built_in_methods_weights_and_folders_need_no_trust(write):
    network = shipped_network("ppo-fleet")
    save_network(Path("weights.npz"), network)
    fb.write_schedule(f"theirs/{DAY.name}.csv", DAY.system, listed(DAY))
    methods = ["priority-list", "weights.npz", "./theirs"]
    assert [bench(methods).reused for _ in range(2)] == [0, 3]
    layers = [(2 * weight, bias) for weight, bias in network.layers]
    save_network(Path("weights.npz"), dataclasses.replace(network, layers=layers))
    assert bench(methods).reused == 2
    fb.write_schedule(f"theirs/{DAY.name}.csv", DAY.system, [[3, 3, 3], [4, 5, 6]])
    assert bench(methods).reused == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "file", "text"),
    [
        ("", "mine.py", "A = {}\n" + reporting("A")),
        ("from helper import A\n" + reporting("A"), "helper.py", "A = {}"),
        (reporting("import mypkg.core", "mypkg.core.A"), "mypkg/core.py", "A = {}"),
        (reporting("import importlib", "importlib.import_module('MY'.lower()).A"), "my/__init__.py", "A = {}"),
    ],
    ids=["its own", "imported", "imported late", "imported by a computed name"],
)
def test_a_changed_source_file_runs_again_even_on_trust(write, source, file, text):
    write("mine.py", source)
    write(file, text.format(1))
    assert [bench(["mine.py:plan"], trust=True).reused for _ in range(2)] == [0, 1]
    write(file, text.format(2))
    run = bench(["mine.py:plan"], trust=True)
    assert objective(run) == (0, 2)
    assert "has changed" in run.redone[0]


def test_a_module_that_is_edited_while_the_method_runs_is_not_trusted(write):
    write("late.py", "A = 1")
    write("mine.py", reporting("import late, pathlib", "pathlib.Path('late.py').write_text('A = 2')", "late.A"))
    assert objective(bench(["mine.py:plan"])) == (0, 1)
    assert objective(bench(["mine.py:plan"], trust=True)) == (0, 2)


@pytest.mark.slow
def test_a_row_of_code_that_was_imported_before_an_edit_is_not_the_edited_codes(write, tmp_path):
    write("mine.py", reporting("1"))
    script = """
        import pathlib, mine, fcuc_bench as fb
        from tests.support.benchmarking import bench, objective
        pathlib.Path("mine.py").write_text(pathlib.Path("mine.py").read_text().replace("1)", "2)"))
        print(*objective(bench([mine.plan], trust=True)))
    """
    root = str(ROOT)
    assert [run_script(tmp_path, script, PYTHONPATH=root).split() for _ in range(2)] == [["0", "1.0"], ["0", "2.0"]]


@pytest.mark.slow
def test_a_script_keeps_its_rows_when_trust_is_added_and_not_when_its_method_is_edited(tmp_path):
    def reused(heading, factor, option):
        script = f"""
            import fcuc_bench as fb
            {heading}
            class Planner:
                names = {{"G1", "G2", "G3", "G4"}}
                def __call__(self, day):
                    return [{factor} * day.system.p_min_mw] * 24
            print(fb.bench([Planner()], ["la-palma/day-200"], {option}).reused)
        """
        return int(run_script(tmp_path, script))

    assert [reused("", 1, ""), reused("x = 1; y = 2", 1, "trust=True"), reused("", 1.1, "trust=True")] == [0, 1, 0]


def reports(day, value):
    return fb.Solution("feasible", listed(day), value)


def test_partials_under_one_name_each_have_their_own_rows(write):
    runs = [bench({"mine": functools.partial(reports, value=value)}, trust=True) for value in (1, 2, 1)]
    assert [objective(run) for run in runs] == [(0, 1), (0, 2), (1, 1)]
    assert [len(run.redone) for run in runs] == [0, 1, 0]


def checksum(method):
    return survey(method).checksum_with_source()


def test_lambdas_closures_and_partials_are_told_apart():
    def scaled(factor):
        return lambda day: factor * listed(day)

    def decorated_method(value):
        class Planner:
            @functools.wraps(listed)
            def plan(self, day):
                return self.value

        planner = Planner()
        planner.value = value
        return planner.plan

    def with_cached_helper(helper):
        return type("Planner", (), {"helper": functools.cache(helper)})()

    def methods():
        return [
            *(scaled(factor) for factor in (1, 1.0, True, np.ones(3), np.zeros(3), {"a": 1}, {"a": 2}, min, max)),
            *(lambda day: day + 1, lambda day: day - 1, lambda day, seed=0: day, lambda day, size=0: day),
            *(lambda: lambda: 1, (lambda: lambda: 1)(), (lambda: lambda: 2)()),
            *(fb.policy(listed, actions) for actions in ("commit", "fleet")),
            *(functools.partial(reports, value=value) for value in (1, 2)),
            *(functools.update_wrapper(functools.partial(reports, value=value), reports) for value in (1, 2)),
            *(decorated_method(value) for value in (1, 2)),
            *(with_cached_helper(helper) for helper in (lambda self: 1, lambda self: 2)),
        ]

    first, again = ([checksum(method) for method in methods()] for _ in range(2))
    assert first == again
    assert len(set(first)) == len(first)
    assert not any(survey(method).functions_without_source() for method in methods())


def test_a_function_with_no_source_is_never_trusted(write):
    methods = [eval(f"lambda day: reports(day, {value})", {"reports": reports}) for value in (1, 2)]
    runs = [bench({"mine": method}, trust=True) for method in methods]
    assert [objective(run) for run in runs] == [(0, 1), (0, 2)]
    assert "the source of its function <lambda> cannot be found" in runs[1].redone[0]


CELL = """
import dataclasses, functools, typing
class Sizes(typing.NamedTuple):
    hours: int = 2
@dataclasses.dataclass(frozen=True)
class Planner:
    sizes: Sizes = Sizes()
    @functools.cache
    def __call__(self, day):
        return [[{mw}] * 3] * self.sizes.hours
"""


def test_a_notebooks_method_is_known_by_its_text_wherever_its_cell_is(monkeypatch):
    def run_cell(name, text):
        monkeypatch.setitem(linecache.cache, name, (len(text), None, text.splitlines(keepends=True), name))
        namespace = {"__name__": "__main__"}
        exec(compile(text, name, "exec"), namespace)
        return namespace["Planner"]()

    first = run_cell("<cell 1>", CELL.format(mw=3))
    assert survey(first).functions_without_source() == []
    assert checksum(run_cell("<cell 2>", "x = 1\n" + CELL.format(mw=3))) == checksum(first)
    assert checksum(run_cell("<cell 3>", CELL.format(mw=4))) != checksum(first)


def test_a_function_from_before_a_reload_is_not_the_reloaded_one(write, tmp_path, monkeypatch):
    write("reloaded.py", reporting("1"))
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("reloaded")
    old_plan = module.plan
    write("reloaded.py", reporting("2"))
    importlib.reload(module)
    assert checksum(old_plan) != checksum(module.plan) == checksum(module.plan)
    del sys.modules["reloaded"]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"fresh": True}])
def test_a_run_that_is_stopped_halfway_loses_no_row(write, options):
    write("mine.py", FROM_FILE)
    write("mw.txt", "4")
    bench(["mine.py:plan"], seeds=[0, 1, 2])
    write("mw.txt", "6")
    with pytest.raises(KeyboardInterrupt):
        bench(["mine.py:plan"], seeds=[0, 1, 2], progress=stop_after(1), **options)
    with pytest.raises(fb.InputError, match="again to finish"):
        write_report(Path("fcuc-results"))
    run = bench(["mine.py:plan"], seeds=[0, 1, 2], trust=True)
    assert (run.reused, first_units_mw(run)) == (3, [6, 4, 4])
    assert rescore(run.folder) == (3, [])


@pytest.mark.slow
@pytest.mark.parametrize(("writes", "kept_mw"), [(1, 4), (2, 6)])
def test_a_kill_while_a_row_is_replaced_leaves_it_with_its_own_schedule(write, monkeypatch, writes, kept_mw):
    written = []

    def write_and_die(path, *args):
        fb.write_schedule(path, *args)
        written.append(path)
        if len(written) == writes:
            raise KeyboardInterrupt

    write("mine.py", FROM_FILE)
    write("mw.txt", "4")
    first = bench(["mine.py:plan"])
    write("mw.txt", "6")
    with monkeypatch.context() as patch:
        patch.setattr(folder_module, "write_schedule", write_and_die)
        with pytest.raises(KeyboardInterrupt):
            bench(["mine.py:plan"])
    run = bench(["mine.py:plan"], trust=True)
    assert (run.reused, first_units_mw(run)) == (1, [kept_mw])
    assert rescore(run.folder) == (1, [])
    bench(["mine.py:plan"])
    assert list(run.folder.glob("schedules/*")) == [run.folder / first.results.schedule_file[0]]


@pytest.mark.slow
def test_a_failed_replacement_is_shown_and_leaves_the_earlier_row_for_trust(write, caplog):
    write("mine.py", FROM_FILE)
    write("mw.txt", "4")
    bench(["mine.py:plan"])
    write("mw.txt", "broken")
    failed = bench(["mine.py:plan"])
    assert (failed.results.status[0], failed.displaced) == ("error", 0)
    assert [row["status"] for row in folder_module.RunFolder(failed.folder).rows()] == ["error"]
    run = bench(["mine.py:plan"], trust=True)
    assert (run.reused, run.displaced, first_units_mw(run)) == (1, 0, [4])
    assert "a later attempt failed" in caplog.messages[-1]
    assert [row["status"] for row in folder_module.RunFolder(run.folder).rows()] == ["feasible"]
    assert len(list(run.folder.glob("rows/*"))) == 1


def test_a_failure_is_tried_again_on_trust(write):
    write("mine.py", FROM_FILE)
    assert bench(["mine.py:plan"]).results.status[0] == "error"
    write("mw.txt", "4")
    assert first_units_mw(bench(["mine.py:plan"], trust=True)) == [4]


@pytest.mark.slow
def test_a_relay_study_schedules_with_a_users_code_again_unless_it_is_trusted(write):
    def calls_so_far(trust):
        with pytest.raises(KeyboardInterrupt):
            fb.tune_relays("la-palma", "mine.py:plan", days=1, jobs=1, progress=stop_once_scheduled, trust=trust)
        return Path("calls").read_text(encoding="utf-8").count("x")

    def stop_once_scheduled(stage, done, total):
        if stage == "Scheduling" and done == total:
            raise KeyboardInterrupt

    write("mine.py", "def plan(day):\n    print('x', file=open('calls', 'a'))\n")
    assert [calls_so_far(trust) for trust in (False, True, False)] == [3, 3, 6]


def test_captured_data_counts_with_its_labels_types_and_inner_state():
    a = [1]
    b = [2]

    def values():
        series = pd.Series([1.0, 2.0], ["G1", "G2"])
        return [
            *(series, series.set_axis(["G2", "G1"]), series.to_frame("x"), series.to_frame("y")),
            *(np.zeros(1), np.zeros(1, np.int64), np.ma.array([0.0], mask=True), np.ma.array([0.0], mask=False)),
            *(Random(1), Random(2), deque([1]), deque([2]), [a, b, a], [a, b, b], [[1], 2], [[1, 2]], 10**5000),
        ]

    first, again = ([survey(lambda value=value: value).checksum for value in values()] for _ in range(2))
    assert first == again
    assert len(set(first)) == len(first)
