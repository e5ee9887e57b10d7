"""Users' files as methods, the reuse of their rows, and a run's folder and processes."""

import json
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
from fcuc_bench.benchmark.fingerprint import fingerprint
from fcuc_bench.report.estimator_board import named_estimators
from fcuc_bench.report.page import write_report
from fcuc_bench.scenarios.priority_list import priority_schedule
from tests.helpers import day_of, fcuc, fcuc_command, needs_signals, system_of, unit, wait_for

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
    assert bench(["a=bob/entry.py:plan"]).results.objective_eur[0] == 21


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "file", "text", "why"),
    [
        (["import mypkg.core", "mypkg.core.A"], "mypkg/core.py", "A = {}", "core.py has changed"),
        (["import importlib", "importlib.import_module('my' + 'pkg').A"], "mypkg/__init__.py", "A = {}", "__init__.py"),
        (["import numpy", "numpy.loadtxt('w.txt')"], "w.txt", "{}", "w.txt has changed"),
        (["import glob", "len(glob.glob('models/*'))"], "models/{}.bin", "", "the files in models"),
    ],
)
def test_a_row_is_run_again_when_what_its_method_loaded_has_changed(write, lines, file, text, why):
    write("mine.py", reporting(*lines))
    write(file.format(1), text.format(1))
    assert [bench(["mine.py:plan"]).reused for _ in range(2)] == [0, 1]
    write(file.format(2), text.format(2))
    run = bench(["mine.py:plan"])
    assert (run.reused, run.results.objective_eur[0]) == (0, 2)
    assert why in run.redone[0]


def test_a_variable_of_the_environment_counts_and_is_not_stored(write, monkeypatch):
    write("mine.py", reporting("import os", "len(os.environ.get('MODEL', 'a'))"))
    assert [bench(["mine.py:plan"]).reused for _ in range(2)] == [0, 1]
    monkeypatch.setenv("MODEL", "secret")
    assert bench(["mine.py:plan"]).results.objective_eur[0] == 6
    assert "secret" not in next(Path("fcuc-results/rows").iterdir()).read_text(encoding="utf-8")


def test_what_a_method_writes_or_asks_of_us_is_no_reason_to_run_it_again(write):
    lines = "import tempfile", "with tempfile.NamedTemporaryFile() as file: open(file.name).close()"
    write("mine.py", reporting(*lines, "open('log', 'a').write('x')", "fb.solve(day, 'standard').objective_eur"))
    assert [bench(["mine.py:plan"]).reused for _ in range(2)] == [0, 1]


def test_a_method_that_cannot_be_vouched_for_runs_again_and_is_told_why(write):
    write("mine.py", reporting("import subprocess, sys", "subprocess.call([sys.executable, '-V'])"))
    bench(["mine.py:plan"])
    run = bench(["mine.py:plan"])
    assert (run.reused, "started another program" in run.redone[0]) == (0, True)
    assert bench(["mine.py:plan"], trust=True).reused == 1


def test_captured_data_counts_with_its_labels_types_and_inner_state():
    a, b = [1], [2]

    def values():
        series = pd.Series([1.0, 2.0], ["G1", "G2"])
        return [
            *(series, series.set_axis(["G2", "G1"]), series.to_frame("x"), series.to_frame("y")),
            *(np.zeros(1), np.zeros(1, np.int64), np.ma.array([0.0], mask=True), np.ma.array([0.0], mask=False)),
            *(Random(1), Random(2), deque([1]), deque([2]), [a, b, a], [a, b, b], [[1], 2], [[1, 2]], 10**5000),
        ]

    first, again = ([fingerprint(lambda value=value: value) for value in values()] for _ in range(2))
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
def test_no_file_outlives_the_results_that_it_was_made_from(write):
    def stop(stage, done, total):
        if stage == "Scheduling":
            raise KeyboardInterrupt

    folder = bench([listed]).folder
    write_report(folder)
    bench([listed])
    assert (folder / "report.html").exists()
    with pytest.raises(KeyboardInterrupt):
        bench([listed], fresh=True, progress=stop)
    left = {path.name for path in folder.rglob("*") if path.is_file() and path.parent.name != "scenarios"}
    assert left - {".lock"} == {"run.json"}
    assert bench([listed]).reused == 0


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
