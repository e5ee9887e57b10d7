"""Users' files as methods, the reuse of their rows, and a run's folder and processes."""

import dataclasses
import functools
import importlib
import json
import linecache
import os
import signal
import subprocess
import sys
import time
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
from fcuc_bench.benchmark.method import resolve_methods
from fcuc_bench.benchmark.user_code import survey
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.studies.report.estimator_board import named_estimators
from fcuc_bench.studies.report.page import write_report
from tests.support.helpers import (
    ROOT,
    cluster,
    day_of,
    fcuc,
    fcuc_command,
    needs_signals,
    run_script,
    system_of,
    unit,
    wait_for,
)

DAY = day_of(system_of(*map(unit, "ABC")), [9, 15])
needs_proc = pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="reads /proc")


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write_file(name, text):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")

    return write_file


def bench(methods, **options):
    return fb.bench(methods, [DAY], reference=False, **options)


def reporting(*lines):
    """A planner whose objective is the last line's value."""
    body = "".join(f"    {line}\n" for line in lines[:-1])
    return (
        f"import fcuc_bench as fb\ndef plan(day):\n{body}"
        f"    return fb.Solution('feasible', [[3, 3, 3], [5, 5, 5]], {lines[-1]})\n"
    )


def listed(day):
    return priority_schedule(day).schedule_mw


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


def test_so_are_estimators(write):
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


TUNED = reporting("import json, os", "json.load(open('tuned.json')) if os.path.exists('tuned.json') else 1")
# It raises unless the file holds a number, which then decides its schedule.
FROM_FILE = "def plan(day):\n    mw = float(open('mw.txt').read())\n    return [[3, 3, 3], [mw, 5, 10 - mw]]\n"


def objective(run):
    return run.reused, run.results.objective_eur[0]


def stop_after(rows):
    def progress(stage, done, total):
        if stage == "Scheduling" and done >= rows:
            raise KeyboardInterrupt

    return progress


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


@pytest.mark.slow
def test_a_cluster_keeps_no_state_of_a_method_from_one_run_to_the_next(write, tmp_path):
    lines = "import os", f"int(os.environ.setdefault('TUNED', open({str(tmp_path / 'tuned.txt')!r}).read()))"
    write("mine.py", reporting(*lines))
    with cluster(tmp_path) as (address, _):
        for value in (1, 2):
            write("tuned.txt", str(value))
            assert objective(bench(["mine.py:plan"], scheduler=address)) == (0, value)
        assert objective(bench(["mine.py:plan"], scheduler=address, trust=True)) == (1, 2)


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
def test_the_command_says_so_once_and_before_the_method_runs(write):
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
        from tests.benchmark.test_resuming import bench, objective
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


def test_captured_data_counts_with_its_labels_types_and_inner_state():
    a, b = [1], [2]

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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("figures", "status", "objective_eur"),
    [
        ({"objective_eur": np.float32(2.5), "bound_eur": -np.inf}, "feasible", 2.5),
        ({"objective_eur": np.nan, "message": None}, "feasible", np.nan),
        ({"objective_eur": np.array(3), "message": ["a"]}, "feasible", 3),
        ({"objective_eur": "cheap"}, "error", np.nan),
        ({"status": "solved"}, "error", np.nan),
    ],
)
def test_odd_figures_cost_at_most_their_row(write, figures, status, objective_eur):
    run = bench({"odd": lambda day: fb.Solution(**{"status": "feasible", "schedule": listed(day)} | figures)})
    assert run.results.status[0] == status
    assert run.results.objective_eur[0] == pytest.approx(objective_eur, nan_ok=True)


def test_a_name_that_is_not_utf8_in_an_error(write):
    def fails(day):
        raise OSError("cannot read caf\udce9.csv")

    assert "caf\\udce9.csv" in bench({"caf\udce9": fails}).results.message[0]
    assert "caf" in write_report(Path("fcuc-results")).read_text(encoding="utf-8")


@pytest.mark.slow
def test_no_table_or_report_outlives_the_results_that_it_was_made_from(write):
    folder = bench([listed]).folder
    write_report(folder)
    bench([listed], trust=True)
    assert (folder / "report.html").exists()
    with pytest.raises(KeyboardInterrupt):
        bench([listed], progress=stop_after(0))
    left = {path.name for path in (*folder.glob("*"), *folder.glob("figures/*")) if path.is_file()}
    assert left - {".lock"} == {"run.json"}


@pytest.mark.slow
def test_a_folder_has_one_writer_at_a_time(write):
    refusals = []

    def intrude(stage, done, total):
        for second in (lambda: bench(["priority-list"]), lambda: write_report(Path("fcuc-results"))):
            with pytest.raises(fb.InputError, match="another command is writing here"):
                second()
        refusals.append(fcuc("bench", "--methods", "oracle").returncode if not refusals else 2)

    bench([listed], progress=intrude)
    assert set(refusals) == {2}
    assert json.loads(Path("fcuc-results/run.json").read_text(encoding="utf-8"))["methods"] == ["listed"]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text(encoding="utf-8").rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


ENDLESS = """
import os, pathlib, numba
@numba.njit("f8(f8)")
def spin(x):
    while x > 0:
        x = x * 0.5 + 1
    return x
def plan(day):
    pathlib.Path("pid").write_text(f"{os.getpid()} ")
    spin(1.0)
"""


@pytest.mark.slow
@needs_proc
@needs_signals
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_no_process_outlives_the_command(write, stop):
    write("endless.py", ENDLESS)
    with subprocess.Popen(fcuc_command("bench", "--methods", "endless.py:plan"), stderr=subprocess.DEVNULL) as run:
        wait_for(lambda: Path("pid").exists() and Path("pid").read_text(encoding="utf-8").endswith(" "))
        time.sleep(0.5)
        run.send_signal(getattr(signal, stop))
    wait_for(lambda: not is_alive(int(Path("pid").read_text(encoding="utf-8"))))


@pytest.mark.slow
def test_an_endless_compiled_loop_is_stopped_near_its_time_limit(write):
    write("endless.py", ENDLESS)
    assert bench(["endless.py:plan"], time_limit=0.1).results.status[0] == "timeout"


@needs_proc
def test_a_method_that_dies_with_a_pool_is_an_error_and_leaves_no_process(write):
    lines = "import concurrent.futures as futures, os", "pool = futures.ProcessPoolExecutor(1)"
    write("mine.py", reporting(*lines, "print(pool.submit(os.getpid).result(), file=open('pid', 'w'))", "os._exit(3)"))
    row = bench(["mine.py:plan"], time_limit=1).results.iloc[0]
    assert (row.status, "status 3" in row.message) == ("error", True)
    wait_for(lambda: not is_alive(int(Path("pid").read_text(encoding="utf-8"))))
    assert is_alive(os.getpid())


@pytest.mark.slow
def test_only_the_seed_that_has_no_valid_schedule_is_ranked_apart(write):
    system = system_of(*(unit(name, outages_per_year=1000) for name in "ABC"), peak_demand_mw=30)
    day = day_of(system, [22, 22], initial_hours=[5, 5, 5])
    whole = [day.realise(seed, True).in_service.all() for seed in range(20)]
    seeds = [*np.flatnonzero(whole)[:2], whole.index(False)]
    run = fb.bench(["priority-list"], [day], track="hourly", trips=True, seeds=seeds)
    assert run.leaderboard[["servable", "seeds"]].to_numpy().tolist() == [[True, 2], [False, 1]]
    assert run.leaderboard.violations[0] == 0
    assert write_report(run.folder).exists()
