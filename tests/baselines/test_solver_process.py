"""The solver's own process: its failures, its interruption and its output."""

from unittest import mock

import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.solver.milp import backend
from tests.support.helpers import needs_signals, run_script


@pytest.mark.parametrize("method", ["tobit-literal", "standard", "oracle"])
def test_a_solvers_failure_is_not_called_a_timeout(method):
    with mock.patch.object(
        backend, "run_solver", return_value={"reason": "NUMERICAL_ERROR", "detail": "singular basis"}
    ):
        solution = fb.solve("la-palma/day-200", method)
    assert solution.status in ("feasible", "no-solution")
    assert "highs failed (numerical error: singular basis)" in solution.message
    assert "within the time limit" not in solution.message


@needs_signals
def test_ctrl_c_in_a_script_ends_the_solver_and_the_next_solve_works(tmp_path):
    script = """
        import _thread, os, signal, threading, time
        import fcuc_bench as fb
        from fcuc_bench.baselines.solver.milp import backend

        signal.signal(signal.SIGINT, signal.default_int_handler)
        fb.solve("la-palma/day-200")
        threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            fb.solve("la-palma/day-200", "tobit-literal", time_limit=1000)
        except KeyboardInterrupt:
            print(threading.active_count() <= 2, [solver.running for solver in backend._solvers])
        print(fb.solve("la-palma/day-200").status)
    """
    assert run_script(tmp_path, script) == "True [False]\noptimal\n"


def test_nothing_that_the_solver_prints_reaches_standard_output(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "if any('solver_process' in word for word in sys.orig_argv):\n"
        "    from ortools.math_opt.python import mathopt\n"
        "    real = mathopt.solve\n"
        "    mathopt.solve = lambda *a, **k: (os.write(1, b'debug'), open('spoke', 'w').close(), real(*a, **k))[2]\n",
        encoding="utf-8",
    )
    assert run_script(tmp_path, "import fcuc_bench as fb; print(fb.solve('la-palma/day-200').status)") == "optimal\n"
    assert (tmp_path / "spoke").exists()
