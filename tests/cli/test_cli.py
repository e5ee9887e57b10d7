import json
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from typer.testing import CliRunner

import fcuc_bench as fb
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.cli import app
from tests.support.helpers import fcuc, fcuc_command, needs_signals

DAY = "la-palma/day-200"
SCORE_KEYS = {"operation_cost_eur", "ufls_cost_eur", "penalty_eur", "total_cost_eur", "simulated_ufls_mw"}
SCORE_KEYS |= {"unavoidable_ufls_mw", "relay_shed_mw", "violations"}
SOLVE_KEYS = {"status", "objective_eur", "bound_eur", "estimated_ufls_mw", "solve_time_s"}


def invoke(*args):
    return CliRunner().invoke(app, list(map(str, args)), catch_exceptions=False)


def test_solve_writes_a_schedule_that_score_agrees_with(tmp_path):
    solved = fcuc("solve", DAY, "--method", "tobit", "--out", tmp_path / "plan.csv", "--json")
    scored = fcuc("score", DAY, tmp_path / "plan.csv", "--json")
    assert (solved.returncode, scored.returncode) == (0, 0)
    solution = json.loads(solved.stdout)
    result = json.loads(scored.stdout)
    assert set(solution) >= SCORE_KEYS | SOLVE_KEYS
    assert set(result) >= SCORE_KEYS
    assert result.items() <= solution.items()
    assert solution["status"] == "optimal"


def test_violations_exit_with_1(tmp_path):
    fb.write_schedule(tmp_path / "off.csv", fb.load_system("la-palma"), np.zeros((24, 11)))
    text = invoke("score", DAY, tmp_path / "off.csv")
    as_json = invoke("score", DAY, tmp_path / "off.csv", "--json")
    assert (text.exit_code, as_json.exit_code) == (1, 1)
    assert "Violations: 24" in text.stdout
    fb.write_schedule(tmp_path / "on.csv", fb.load_system("la-palma"), np.ones((24, 11)))
    assert "only 0 and 1" in invoke("score", DAY, tmp_path / "on.csv").stdout
    assert set(json.loads(as_json.stdout)["violations"][0]) == {"kind", "hour", "unit", "amount"}


def test_an_infeasible_day_exits_with_1_and_names_its_hour(tmp_path):
    rows = "".join(f"peak,{hour},{120 if hour == 7 else 30}\n" for hour in range(1, 25))
    (tmp_path / "day.csv").write_text("day,hour,demand_mw\n" + rows, encoding="utf-8")
    assert invoke("import", "mine", "--system", "la-palma", "--profiles", tmp_path / "day.csv").exit_code == 0
    result = fcuc("solve", "mine/peak", "--json", "--out", tmp_path / "plan.csv")
    assert (result.returncode, json.loads(result.stdout)["status"]) == (1, "infeasible")
    assert "Hour 7 cannot be served" in result.stderr
    assert not (tmp_path / "plan.csv").exists()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["solve", DAY, "--method", "tobbit"], "Did you mean 'tobit'"),
        (["solve", DAY, "--time-limit", "-1"], "positive number"),
        (["solve", DAY, "--ufls-cost", "nan"], "UFLS cost is nan"),
        (["solve", "el-hierro/day-001", "--method", "ppo"], "trained for la-palma"),
        (["solve", DAY, "--method", "my:plan"], "Cannot load the method"),
        (["solve", DAY, "--out", "m.mps"], "not as .mps"),
        (["solve", "la-palma"], "is a suite"),
        (["bench", "--split", "val"], "Did you mean 'validation'"),
        (["score", DAY, "missing.csv"], "missing.csv"),
        (["bench", "--suite", "quik"], "Did you mean 'quick'"),
        (["bench", "--methods", "nowhere:plan"], "No module named 'nowhere'"),
        (["list", "sytems"], "Did you mean 'systems'"),
        (["report", "."], "not a run's folder"),
        (["paper"], "fcuc import paper"),
        (["slove"], "solve"),
    ],
)
def test_bad_input_exits_with_2_and_no_traceback(args, message, tmp_path):
    result = fcuc(*args, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("command", [command.name for command in app.registered_commands])
def test_every_help_has_an_example(command):
    assert re.search(rf"Example: fcuc {command}\b", invoke(command, "--help").stdout)


def test_help_loads_nothing_heavy():
    loaded = fcuc("--help", PYTHONPROFILEIMPORTTIME="1").stderr
    assert "typer" in loaded
    assert not re.search(r"\b(ortools|numba|matplotlib|pandas|sklearn|torch)\b", loaded)


def test_environments_and_scoring_do_not_load_or_tools():
    code = "import sys, gymnasium, fcuc_bench as fb; gymnasium.make('fcuc_bench/Commit-v0', suite='quick'); fb.score"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'ortools' not in sys.modules"], check=True)


def test_list():
    everything = invoke("list").stdout
    assert all(name in everything for name in (*METHODS, "lanzarote-fuerteventura", "islands", "synthetic"))
    days = invoke("list", "scenarios", "--suite", "la-palma", "--split", "test").stdout
    assert days.count("la-palma/day-") == 28
    assert fb.load_scenario(DAY).content_hash in days


@needs_signals
def test_ctrl_c_stops_a_solve():
    command = fcuc_command("solve", DAY, "--method", "tobit-literal", "--time-limit", 1000)
    with subprocess.Popen(command, stderr=subprocess.PIPE, encoding="utf-8") as run:
        time.sleep(6)
        run.send_signal(signal.SIGINT)
        assert run.communicate(timeout=100)[1].strip() == "Interrupted."
    assert run.returncode == 130


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    code = "import fcuc_bench.model.forecast as f; assert -6 < f.normal(1, 2) < 6"
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file/x")}, check=True
    )
