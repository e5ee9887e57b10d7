"""Worker processes and clusters: a method that fails costs one row, and no process is left behind."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import fcuc_bench as fb
from fcuc_bench.benchmark.folder import rescore
from fcuc_bench.studies.report.page import write_report
from tests.support.benchmarking import (
    bench,
    listed,
    objective,
    read_results,
    reporting,
)
from tests.support.helpers import (
    cluster,
    fcuc,
    fcuc_command,
    needs_signals,
    wait_for,
)


@pytest.mark.slow
def test_a_method_that_raises_hangs_dies_or_returns_nonsense_costs_one_row(tmp_path):
    def moody(scenario):
        match scenario.name[-3:]:
            case "015":
                raise KeyError("no luck")
            case "016":
                time.sleep(1000)
            case "017":
                signal.raise_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
            case "018":
                return [[1, 2]]
            case "019":
                return None
            case "020":
                sys.exit(3)
        return listed(scenario)

    run = fb.bench(
        [moody, listed], [f"la-palma/day-0{day}" for day in range(15, 22)], out=tmp_path, time_limit=0.1, jobs=2
    )
    moody_rows = run.results[run.results.method == "moody"]
    assert moody_rows.status.tolist() == ["error", "timeout", "error", "error", "no-solution", "error", "feasible"]
    assert "no luck" in moody_rows.message[0]
    assert (moody_rows.total_cost_eur[:6] > 10 * moody_rows.oracle_eur[:6]).all()
    assert run.leaderboard[["method", "failed", "days"]].to_numpy().tolist() == [["listed", 0, 7], ["moody", 6, 7]]
    assert rescore(tmp_path) == (14, [])


@pytest.mark.slow
@needs_signals
def test_killed_and_resumed_parallel_and_serial_runs_agree(project, monkeypatch):
    command = ["bench", "--trust", "--methods", "mine:plan,standard", "--out"]
    assert fcuc(*command, "serial", cwd=project).returncode == 0
    monkeypatch.setenv("PAUSE", "0.3")
    for rows, stop in ((0, signal.SIGKILL), (1, signal.SIGINT), (3, signal.SIGKILL)):
        with subprocess.Popen(
            fcuc_command(*command, "killed"), cwd=project, stderr=subprocess.PIPE, encoding="utf-8"
        ) as run:
            wait_for(lambda rows=rows: len(list(project.glob("killed/**/*.json"))) > 4 + rows)
            run.send_signal(stop)
            # The pipe closes only when the worker has gone too.
            assert "Traceback" not in run.communicate(timeout=60)[1]
        assert run.returncode == (130 if stop == signal.SIGINT else -stop)
    with pytest.raises(fb.InputError, match="again to finish"):
        write_report(project / "killed")
    assert "from an earlier run" in fcuc(*command, "killed", "--jobs", 2, cwd=project).stdout
    pd.testing.assert_frame_equal(read_results(project / "killed"), read_results(project / "serial"))


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_agrees_with_a_serial_run(project, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    command = ["bench", "--methods", "mine:plan,tobit-certified", "--out"]
    assert fcuc(*command, "serial", cwd=project).returncode == 0
    monkeypatch.setenv("PAUSE", "1")
    calls = tmp_path / "calls"
    monkeypatch.setenv("CALLS", str(calls))
    with (
        cluster(tmp_path, workers=2) as (address, workers),
        subprocess.Popen(fcuc_command(*command, "dask", "--scheduler", address), cwd=project) as run,
    ):
        wait_for(lambda: calls.exists() and len(calls.read_text(encoding="utf-8").split()) >= 2)
        workers[0].kill()
        assert run.wait(300) == 0
    pd.testing.assert_frame_equal(read_results(project / "dask"), read_results(project / "serial"))


needs_proc = pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="reads /proc")


@pytest.mark.slow
def test_a_cluster_keeps_no_state_of_a_method_from_one_run_to_the_next(write, tmp_path):
    lines = "import os", f"int(os.environ.setdefault('TUNED', open({str(tmp_path / 'tuned.txt')!r}).read()))"
    write("mine.py", reporting(*lines))
    with cluster(tmp_path) as (address, _):
        for value in (1, 2):
            write("tuned.txt", str(value))
            assert objective(bench(["mine.py:plan"], scheduler=address)) == (0, value)
        assert objective(bench(["mine.py:plan"], scheduler=address, trust=True)) == (1, 2)


def test_a_name_that_is_not_utf8_in_an_error(write):
    def fails(day):
        raise OSError("cannot read caf\udce9.csv")

    assert "caf\\udce9.csv" in bench({"caf\udce9": fails}).results.message[0]
    assert "caf" in write_report(Path("fcuc-results")).read_text(encoding="utf-8")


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
